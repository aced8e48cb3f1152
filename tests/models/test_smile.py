"""Rough Bergomi's smile, against published values, closed forms and a plain simulation."""

import math
import warnings

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.optimize import brentq
from scipy.special import ndtr

import dfbm
from dfbm.kernels.bergomi import CONTROLS
from dfbm.models.option_prices import EuropeanOptions, _smiles
from dfbm.models.parameters import Parameters

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MODEL = dfbm.RoughBergomi(0.07, 1.9, -0.9, 0.235**2)
SMALL = {"samples": 4096, "steps": 32, "seed": 1}


def black(log_strike, deviation):
    side = np.where(np.asarray(log_strike) >= 0, 1, -1)
    d = deviation / 2 - log_strike / deviation
    return side * (ndtr(side * d) - np.exp(log_strike) * ndtr(side * (d - deviation)))


def quiet_model(*parameters):
    with warnings.catch_warnings(action="ignore"):
        return dfbm.RoughBergomi(*parameters)


def test_the_volatilities_of_mccrickerd_and_pakkanen():
    # Table 2 of arXiv:1708.02563, at 312 steps.
    smile = MODEL.smile(0.25, [-0.1787, 0, 0.1041], steps=312, seed=1)
    np.testing.assert_allclose(smile["volatility"][0], [0.2961, 0.2061, 0.1576], atol=6e-4)


@pytest.mark.parametrize(
    ("parameters", "price"),
    [((0.07, 1.9, -0.9, 0.235**2), 0.0791), ((0.02, 0.4, -0.7, 0.1), 0.1246)],
)
def test_the_calls_of_bayer_ben_hammouda_and_tempone(parameters, price):
    # arXiv:1812.08533, quoted second-hand: Monte Carlo values at 500 steps, good to 3e-4.
    smile = dfbm.RoughBergomi(*parameters).smile(1, 0, samples=2**15, steps=500, seed=1)
    assert smile["price_stderr"] < 1e-4
    assert abs(smile["price"] - price) < 3e-4 + 2 * smile["price_stderr"]


@pytest.mark.parametrize("rho", [0, -0.6, -1])
@pytest.mark.parametrize(
    "curve", [lambda t: 0.04 if t < 0.25 else 0.09, lambda t: np.where(t < 0.25, 0.04, 0.09)]
)
def test_without_eta_it_is_black_and_scholes(rho, curve):
    smile = dfbm.RoughBergomi(0.1, 0, rho, curve).smile([0.2, 1], [-0.1, 0, 0.1], **SMALL)
    variances = np.array([[0.04], [0.0775]])
    assert (
        abs(smile["volatility"] - np.sqrt(variances)) < 4 * smile["volatility_stderr"] + 1e-12
    ).all()
    prices = black(smile["log_strike"].values, np.sqrt(variances * [[0.2], [1]]))
    assert (abs(smile["price"] - prices) < 4 * smile["price_stderr"] + 1e-13).all()


@pytest.mark.parametrize("length", [1 / 365, 1 / 8760])
def test_a_spike_of_the_curve_counts_in_full(length):
    model = dfbm.RoughBergomi(0.1, 0, 0, lambda t: 0.04 + 2.0 * ((t > 0.1) & (t < 0.1 + length)))
    volatility = model.smile(2, 0, **SMALL)["volatility"].item()
    assert volatility == pytest.approx(math.sqrt(0.04 + length), rel=1e-9)
    assert model.vix(0.05, samples=100)["future"] == pytest.approx(math.sqrt(0.04 + 24 * length))


def test_a_curve_is_read_anew_at_each_use():
    levels = [0.04]
    model = dfbm.RoughBergomi(0.1, 0, 0, lambda t: levels[-1] + 0 * t)
    assert model.smile(1, 0, **SMALL)["volatility"].item() == pytest.approx(0.2)
    levels.append(0.09)
    assert model.smile(1, 0, **SMALL)["volatility"].item() == pytest.approx(0.3)


@pytest.mark.parametrize("rho", [-0.5, -0.9])
def test_a_far_strike_that_is_priced_has_an_honest_error(rho):
    model = dfbm.RoughBergomi(0.1, 0, rho, 0.04)
    with pytest.warns(UserWarning, match="too far out"):
        runs = [
            model.smile(1, np.linspace(-1.6, 1.6, 17), samples=4096, steps=1, seed=seed)
            for seed in range(10)
        ]
    errors = np.array([abs(run["volatility"] - 0.2) / run["volatility_stderr"] for run in runs])
    assert 30 <= np.isfinite(errors).sum() < 150
    assert np.nanmax(errors) < 4


def test_a_price_far_in_the_tail_keeps_its_digits():
    strikes = np.array([-3.5, -1, 2, 4])
    smile = dfbm.RoughBergomi(0.1, 0, 0, 0.04).smile(1, strikes, **SMALL)
    np.testing.assert_allclose(smile["price"][0], black(strikes, 0.2), rtol=1e-9)


@pytest.mark.parametrize("rho", [-0.9, 0.6])
def test_it_agrees_with_a_plain_simulation_on_the_same_grid(rho):
    hurst, eta, horizon, steps = 0.1, 1.5, 0.5, 4
    # The joint covariance of Y at three times and of W's four steps, by the midpoint rule.
    edges = np.linspace(0, horizon, steps + 1)
    nodes = np.linspace(0, 1, 4001) ** 10
    cells = (edges[1:, None] - nodes[::-1] * horizon / steps)[:, :-1].ravel()
    cells = np.union1d(cells, horizon)
    lags = np.maximum(edges[1:-1, None] - cells, 0)
    kernels = -np.diff(lags ** (hurst + 0.5)) / (hurst + 0.5) * np.sqrt(2 * hurst)
    in_step = (edges[:-1, None] <= cells[:-1]) & (cells[:-1] < edges[1:, None])
    loadings = np.vstack([kernels / np.diff(cells), in_step]) * np.sqrt(np.diff(cells))
    covariance = loadings @ loadings.T
    covariance[range(3), range(3)] = edges[1:-1] ** (2 * hurst)
    random = np.random.default_rng(1)
    y, dw = np.split(random.multivariate_normal(np.zeros(7), covariance, 10**6), [3], axis=1)
    variance = 0.04 * np.exp(
        eta * np.pad(y, ((0, 0), (1, 0))) - eta**2 / 2 * edges[:-1] ** (2 * hurst)
    )
    noise = rho * dw + np.sqrt((1 - rho**2) * horizon / steps) * random.standard_normal(dw.shape)
    last = np.exp((np.sqrt(variance) * noise - variance / 2 * horizon / steps).sum(axis=1))
    payoffs = np.maximum([np.exp(-0.2) - last, last - 1, last - np.exp(0.1)], 0)

    model = quiet_model(hurst, eta, rho, 0.04)
    smile = model.smile(horizon, [-0.2, 0, 0.1], samples=2**15, steps=steps, seed=1).isel(
        maturity=0
    )
    stderr = np.hypot(payoffs.std(axis=1) / 1000, smile["price_stderr"])
    assert (abs(smile["price"] - payoffs.mean(axis=1)) < 3.5 * stderr).all()
    price = smile["price"][0].item()
    volatility = brentq(lambda v: black(-0.2, v * np.sqrt(horizon)) - price, 0.01, 1, xtol=1e-14)
    assert smile["volatility"][0] == pytest.approx(volatility, rel=1e-10)


@pytest.mark.parametrize(
    "parameters", [(0.05, 3, -0.8, lambda t: 0.02 + t / 20), (0.3, 1, 0.7, 0.1)]
)
def test_every_control_has_the_mean_zero(parameters):
    options = EuropeanOptions(np.array([0.1, 2]), np.zeros((2, 1)))
    ensemble = dfbm.Ensemble(
        parameters[0],
        2**17,
        times=[0, 0.1, 0.15, 0.6, 1],
        process="liouville",
        brownian=True,
        order=0,
        seed=1,
    )
    smiles = _smiles([Parameters.from_arguments(*parameters)], options, ensemble.times)
    values = smiles.controls_and_prices(*ensemble.to_numpy(variable=["paths", "brownian"]))
    controls = values[..., :CONTROLS]
    stderr = controls.std(axis=1) / 2**8.5
    assert (abs(controls.mean(axis=1)) < 4 * stderr).all()
    assert (stderr < 0.01).all()


def test_each_maturity_has_a_grid_of_its_own():
    together = MODEL.smile([1 / 52, 1], [[-0.002, 0.002], [-0.3, 0.1]], samples=8192, seed=1)
    alone = MODEL.smile(1 / 52, [-0.002, 0.002], samples=8192, seed=1)
    np.testing.assert_allclose(together["volatility"][0], alone["volatility"][0], rtol=1e-10)
    assert together["log_strike"].dims == ("maturity", "strike")
    assert alone["volatility"].sel(strike=0.002) == alone["volatility"][0, 1]
    assert alone.to_dataframe()["log_strike"].tolist() == [-0.002, 0.002]
    # A daily grid has a skew of about −1.2 here.
    assert np.diff(alone["volatility"][0]) / 0.004 == pytest.approx(-1.70, abs=0.04)


# The errors


def test_the_standard_error_is_the_spread_between_seeds():
    runs = [MODEL.smile(1, [-0.3, 0, 0.1], samples=4096, steps=8, seed=seed) for seed in range(40)]
    spread = np.std([run["volatility"] for run in runs], axis=0, ddof=1)
    claimed = np.mean([run["volatility_stderr"] for run in runs], axis=0)
    np.testing.assert_allclose(spread, claimed, rtol=0.3)


@pytest.mark.slow
def test_the_bias_covers_the_distance_to_a_fine_grid_and_is_not_much_more():
    strikes = [-0.4, -0.1, 0, 0.1, 0.3]
    fine = MODEL.smile(1, strikes, steps=4096, seed=0)
    for steps in 3, 50, 256:
        run = MODEL.smile(1, strikes, steps=steps, seed=steps)
        distance = abs(run["volatility"] - fine["volatility"])
        stderr = np.hypot(run["volatility_stderr"], fine["volatility_stderr"])
        assert (distance < run["volatility_bias"] + 2 * stderr).all()
        assert (
            10 * stderr.max() < distance.max() < run["volatility_bias"].max() < 2 * distance.max()
        )


def test_a_tolerance_bounds_both_errors():
    smile = MODEL.smile(0.25, [-0.1, 0.1], tolerance=1e-3, seed=1)
    assert 2e-4 < smile["volatility_stderr"].max() <= 1e-3
    assert 2e-4 < smile["volatility_bias"].max() <= 1e-3
    assert smile.attrs["steps"] > 256


def test_a_tolerance_that_cannot_be_met_warns():
    with pytest.warns(UserWarning, match="above the tolerance") as caught:
        smile = MODEL.smile(1, [0, 0.2], tolerance=1e-4, **SMALL)
    assert [str(each.message).split()[-1] for each in caught] == ["samples", "steps"]
    assert smile.attrs == {"samples": 4096, "steps": 32, "seed": "1"}


@pytest.mark.parametrize("options", [SMALL, {"tolerance": 0.01, "seed": 1, "samples": 10_000}])
def test_a_strike_too_far_out_says_so(options):
    with pytest.warns(
        UserWarning, match=r"maturity 0\.02 and log-strike -3 \(and 2 more\) is too far"
    ):
        smile = MODEL.smile(0.02, [-3, 0, 0.3, 19], **options)
    for values in smile.values():
        assert np.isnan(values[0]).values.tolist() == [True, False, True, True]


def test_a_grid_too_coarse_to_judge_warns():
    with pytest.warns(UserWarning, match="bias may be above its bound"):
        dfbm.RoughBergomi(0.02, 5, -0.5, 0.04).smile(1, 0, **SMALL)


@pytest.mark.slow
def test_workers_give_the_same_surface(request):
    model = dfbm.RoughBergomi(0.1, 1.5, -0.7, lambda t: 0.04 + 0.01 * t)
    here = model.smile([0.5, 1], [-0.1, 0.1], samples=70_000, steps=8, seed=1)
    request.getfixturevalue("client")
    on_workers = model.smile([0.5, 1], [-0.1, 0.1], samples=70_000, steps=8, seed=1)
    np.testing.assert_allclose(on_workers.to_array(), here.to_array(), rtol=1e-8)


def test_the_figure_has_a_curve_and_a_band_for_each_maturity():
    smile = MODEL.smile([0.5, 1], [0.1, -0.1, 0], **SMALL)
    ax = dfbm.plot.smile(smile, ax=Figure().subplots())
    row = smile.isel(maturity=1, strike=[1, 2, 0])
    assert [line.get_label() for line in ax.lines] == ["0.5", "1"]
    assert np.array_equal(ax.lines[1].get_data(), [row["log_strike"], row["volatility"]])
    top = (row["volatility"] + 2 * row["volatility_stderr"] + row["volatility_bias"]).max()
    assert ax.collections[1].get_paths()[0].vertices[:, 1].max() == pytest.approx(top)
    with_quotes = dfbm.plot.smile(smile.sel(maturity=1), quotes=smile, ax=Figure().subplots())
    quoted = smile.sel(maturity=1).to_dataframe()[["log_strike", "volatility"]]
    assert np.array_equal(with_quotes.collections[0].get_offsets(), quoted)
    for part in smile.sel(maturity=1), smile.isel(strike=0), smile.isel(strike=0, maturity=0):
        assert dfbm.plot.smile(part, ax=Figure().subplots()).lines
    with pytest.raises(TypeError, match=r"RoughBergomi\.smile returns"):
        dfbm.plot.smile(smile["volatility"])


# Arguments


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"hurst": 0}, ValueError, "hurst must be"),
        ({"hurst": 1}, ValueError, "hurst must be"),
        ({"hurst": [0.1, 0.2]}, TypeError, "hurst must be"),
        ({"eta": -1}, ValueError, "eta must be finite and at least 0"),
        ({"rho": -1.01}, ValueError, "from -1 to 1"),
        ({"rho": np.nan}, ValueError, "rho must be finite"),
        ({"forward_variance": 0}, ValueError, "forward_variance must be"),
        ({"forward_variance": 400}, ValueError, "20% is a variance of 0.04"),
        ({"forward_variance": [0.04, 0.05]}, TypeError, "numpy.interp"),
        ({"forward_variance": lambda t: -0.04}, ValueError, "forward_variance must be above 0"),
    ],
)
def test_parameters_outside_the_model_are_refused_at_once(changes, error, words):
    with pytest.raises(error, match=words):
        dfbm.RoughBergomi(**{"hurst": 0.1, "eta": 1, "rho": 0, "forward_variance": 0.04} | changes)


def test_a_positive_rho_warns():
    with pytest.warns(UserWarning, match="no true martingale"):
        dfbm.RoughBergomi(0.1, 1, 0.1, 0.04)


@pytest.mark.parametrize(
    ("curve", "maturities", "strikes", "words"),
    [
        (0.04, [0, 1], 0, "maturities must be above 0"),
        (0.04, [], 0, "maturities must be a number or a list"),
        (0.04, [1, 2], np.zeros((3, 2)), "a row for each of the 2 maturities"),
        (0.04, 1, [90, 100], r"ln\(strike / forward price\)"),
        (0.04, 1, [np.nan], "log_strikes must be finite"),
        (0.04, 365, 0, "at most 100 years"),
        (lambda t: math.sqrt(0.5 - t), 1, 0, r"forward_variance needs a value.* t = 0\.5"),
        (lambda t: 0.04 - 0.08 * t, 1, 0, r"got 0 at t = 0\.5"),
    ],
)
def test_bad_options_are_refused(curve, maturities, strikes, words):
    with pytest.raises(ValueError, match=words):
        dfbm.RoughBergomi(0.4, 1, 0, curve).smile(maturities, strikes, **SMALL)
