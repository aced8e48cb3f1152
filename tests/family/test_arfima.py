"""ARFIMA: its formulas against mpmath, its sampler against them, and its whole times."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from scipy.special import binom

import dfbm
from dfbm.laws.law import ConstantHurst
from dfbm.laws.registry import process_from_name
from dfbm.linalg.search import factor_entries, find_factor
from dfbm.processes import Arfima
from tests.family import arfima

MIXED = Arfima(ar=(0.5, -0.2), ma=(0.3,))  # its roots are complex
MODELS = {
    "plain": Arfima(),
    "mixed": MIXED,
    "repeated root": Arfima(ar=(-0.6, -0.09)),
    "not invertible": Arfima(ma=(2.0, 0.0, -0.5)),
    "unit root of ma": Arfima(ma=(-1.0,)),
}
each_model = pytest.mark.parametrize("process", MODELS.values(), ids=MODELS)
WHOLE = "has only the whole times"


def ensemble(samples=10, hurst=0.7, **options):
    grid = {} if "times" in options else {"steps": 32}
    return dfbm.Ensemble(hurst, samples, **{"process": MIXED, "seed": 1} | grid | options)


# The formulas


@each_model
@pytest.mark.parametrize("hurst", [1e-4, 0.3, 0.5, 0.9999])
def test_the_autocovariance_and_the_variogram(process, hurst):
    model = process.ar, process.ma, hurst
    lags = [0, 1, 2, 7, 5000]
    expected = [arfima.autocovariance(*model, lag) for lag in lags]
    actual = process.autocovariance(hurst, 5001)[lags]
    assert_allclose(actual, expected, rtol=0, atol=1e-13 * expected[0])
    lags = np.array([[0, 1, 2], [7, 5000, 1e12]])
    expected = [[arfima.variogram(*model, lag) for lag in row] for row in lags]
    assert_allclose(process.variogram(hurst, lags), expected, rtol=1e-13)


def test_the_signs_are_those_of_an_arma_recursion():
    """x_t = 0.5 x_(t−1) + ε_t + 0.3 ε_(t−1) has the textbook's autocovariance."""
    variance = (1 + 2 * 0.5 * 0.3 + 0.3**2) / (1 - 0.5**2)
    first = (1 + 0.5 * 0.3) * (0.5 + 0.3) / (1 - 0.5**2)
    assert_allclose(Arfima([0.5], [0.3]).autocovariance(0.5, 3), [variance, first, first / 2])


@pytest.mark.parametrize("hurst", [0.1, 0.9, 0.97])
def test_a_lag_of_a_million_keeps_its_digits(hurst):
    expected = arfima.autocovariance((), (), hurst, 10**6)
    assert Arfima().autocovariance(hurst, 10**6 + 1)[-1] == pytest.approx(expected, 1e-12, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("ar1", [0.9999, -0.9999])
@pytest.mark.parametrize("hurst", [0.02, 0.8])
def test_a_root_at_the_limit(ar1, hurst):
    lags = [0, 1, 50]
    expected = [arfima.first_order_autocovariance(ar1, hurst, lag) for lag in lags]
    process = Arfima(ar1)
    assert_allclose(process.autocovariance(hurst, 51)[lags], expected, rtol=1e-11)
    assert process.variogram(hurst, np.array(1.0)) == pytest.approx(expected[0], 1e-11)


@pytest.mark.parametrize("count", [0, 1, 2])
@pytest.mark.parametrize("hurst", [0.3, 0.99])
def test_the_fewest_lags(count, hurst):
    assert Arfima().autocovariance(hurst, count).shape == (count,)
    assert MIXED.autocovariance(hurst, count).shape == (count,)


@pytest.mark.parametrize("hurst", [0.02, 0.98])
def test_steps_of_any_length_and_distance_keep_their_digits(hurst):
    times = np.array([1, 4, 900, 901, 1e9, 1e9 + 1, 1e9 + 3])
    increments, *_ = ConstantHurst(MIXED, (hurst,)).increments(hurst, times)
    steps = increments.steps
    expected = [
        [arfima.sum_covariance(MIXED.ar, MIXED.ma, hurst, a, b) for b in steps] for a in steps
    ]
    assert_allclose(increments.block(steps, steps)[0], expected, rtol=1e-11)


# The arguments and the label


@pytest.mark.parametrize(
    ("label", "process"),
    [
        ("arfima", Arfima()),
        ("arfima:ar1=0.5,ar2=-0.2,ma1=0.3", MIXED),
        ("arfima:ma1=1e-05,ma2=0.0", Arfima(ma=np.array([1e-5, -0.0]))),
    ],
)
def test_the_label_names_the_process(label, process):
    assert process.label == label
    assert {process_from_name(label)} == {process}


def test_a_name_may_give_its_terms_in_any_order_and_leave_some_out():
    assert process_from_name("arfima:ma1=2, ar3=0.5") == Arfima(ar=[0, 0, 0.5], ma=[2])


@pytest.mark.parametrize(
    "name", ["arfima:", "arfima:ar0=1", "arfima:ar=0.5", "arfima:d=0.2", "arfima:ma1=1,ma1=2"]
)
def test_a_wrong_name_is_refused_with_the_right_form(name):
    with pytest.raises(ValueError, match=r"arfima\[:ar1=NUMBER"):
        process_from_name(name)


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"ar": [1.0]}, "must be stationary"),
        ({"ar": [0.6, 0.6]}, "must be stationary"),
        ({"ar": [0.0, -1.0]}, "must be stationary"),
        ({"ar": [1e300, 1e300]}, "must be stationary"),
        ({"ar": [0.99995]}, "at least 1.0001"),
        ({"ar": [1.998, -0.998001]}, "too many roots"),
        ({"ar": [0.0] * 33}, "at most 32 terms"),
        ({"ma": [[1.0]]}, "sequence of numbers"),
        ({"ma": [np.nan]}, "finite"),
        ({"ma": [1e200]}, "must lie within"),
    ],
)
def test_terms_past_the_limits_are_refused_at_once(terms, words):
    with pytest.raises(ValueError, match=words):
        Arfima(**terms)


def test_noise_whose_innovations_are_lost_in_rounding_is_refused():
    with pytest.raises(ValueError, match="variance of its innovations"):
        ensemble(hurst=[0.3, 0.999999], process=Arfima(0.999))


# Whole times


def test_an_unset_horizon_is_the_steps():
    assert_array_equal(ensemble().times, np.arange(33))
    assert dfbm.Ensemble(0.3, 1, process="arfima").horizon == 1024
    assert_array_equal(ensemble(horizon=96).times, 3 * np.arange(33))
    assert_array_equal(ensemble(times=np.array([1, 3, 7]) * 0.1 * 30).times, [3, 9, 21])


_CONTINUOUS = dfbm.functionals.maximum(monitoring="continuous")
_BETWEEN = {
    "horizon": lambda: ensemble(horizon=1),
    "times": lambda: ensemble(times=[1, 2.5, 7]),
    "too late": lambda: ensemble(times=[1, 1e15]),
    "given": lambda: ensemble(given=(2.5, 1.0)),
    "factor": lambda: ensemble().refine(2),
    "added time": lambda: ensemble().refine(times=[40.5]),
    "continuous": lambda: ensemble().map(_CONTINUOUS),
    "extrapolate": lambda: dfbm.expectation(
        ensemble(), lambda chunk: chunk.paths.max("t"), extrapolate=True
    ),
    "verify": lambda: dfbm.verify(ensemble().to_numpy(), hurst=0.7, process=MIXED, horizon=1),
    "covariance": lambda: MIXED.covariance(0.7, 1.0, 2.5),
}


@pytest.mark.parametrize("ask", _BETWEEN.values(), ids=_BETWEEN)
def test_times_between_whole_ones_are_refused(ask):
    with pytest.raises(ValueError, match=WHOLE):
        ask()


@pytest.mark.slow
def test_a_maximum_over_whole_times_has_no_bias_from_its_grid():
    paths = ensemble(20_000, hurst=0.1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = dfbm.expectation(paths, dfbm.functionals.maximum())
    assert result["mean"].item() == pytest.approx(paths.to_numpy().max(axis=1).mean())


def test_gaps_can_be_refined():
    coarse = ensemble(500, steps=8, horizon=32)
    fine = coarse.refine(4)
    assert_array_equal(fine.to_numpy()[:, ::4], coarse.to_numpy())
    assert dfbm.verify(fine).passed


# The sampler


def drawn_covariance(factor, places):
    """The covariance that a factor gives the values at the ends of these steps."""
    summands = np.arange(len(factor.deviations)) <= np.array(places)[:, None]
    (weights,) = factor.transposed(summands.astype(float))
    return weights @ weights.T


def assert_draws_its_law(process, hurst, times, tolerance):
    law = ConstantHurst(process, (hurst,))
    factor = find_factor(law, hurst, times)
    places = [0, len(times) // 3, len(times) - 2, len(times) - 1]
    expected = arfima.path_covariance(process.ar, process.ma, hurst, times[places])
    deviations = np.sqrt(expected.diagonal())
    errors = (drawn_covariance(factor, places) - expected) / np.outer(deviations, deviations)
    assert np.abs(errors).max() < tolerance
    assert factor.nbytes <= 8 * min(factor_entries(law, times), 400 * len(times))


_TIMES = {
    "even": np.arange(1.0, 1001),
    "gaps": np.cumsum(np.arange(1000) % 3 + 1.0),
    "spreading": np.unique(np.geomspace(1, 1e12, 1000).round()),
}


def test_the_linear_time_factor_has_the_law():
    assert_draws_its_law(MIXED, 0.3, _TIMES["even"], 1e-12)


@pytest.mark.slow
@each_model
@pytest.mark.parametrize("hurst", [0.001, 0.5, 0.999])
@pytest.mark.parametrize("times", _TIMES.values(), ids=_TIMES)
def test_the_factor_has_the_law_on_any_whole_times(process, hurst, times):
    assert_draws_its_law(process, hurst, times, 1e-10)


@pytest.mark.slow
def test_a_long_path_has_the_law():
    assert_draws_its_law(MIXED, 0.05, np.arange(1.0, 2**15 + 1), 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "process",
    [
        Arfima(0.9999),
        Arfima(-0.9999),
        Arfima((1.7, -0.999)),
        Arfima((0.0,) * 31 + (0.9,), np.cos(np.arange(32) ** 2)),
    ],
    ids=["slow", "alternating", "cycle", "highest orders"],
)
@pytest.mark.parametrize("hurst", [0.02, 0.98])
def test_models_at_the_limits_are_drawn_in_linear_time(process, hurst):
    """Past 3,000 steps, a dense factor would warn."""
    paths = ensemble(300, hurst, process=process, steps=3100)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert dfbm.verify(paths).passed


def test_a_store_has_format_3_and_needs_no_object(tmp_path):
    stored = ensemble(200).to_zarr(tmp_path)
    assert stored.attrs["process"] == MIXED.label
    assert json.loads((tmp_path / "zarr.json").read_text())["attributes"]["dfbm_format"] == 3
    assert dfbm.verify(tmp_path).passed


@pytest.mark.slow
def test_derived_arrays_use_its_law():
    paths = ensemble(steps=4).to_xarray().paths
    law = arfima.path_covariance(MIXED.ar, MIXED.ma, 0.7, range(5))
    prices = dfbm.derived.geometric(paths, sigma=0.1)
    assert_allclose(prices, np.exp(0.1 * paths - 0.005 * law.diagonal()))
    bridge = paths.values - paths.values[..., -1:] * law[-1] / law[-1, -1]
    assert_allclose(dfbm.derived.bridge(paths), bridge, atol=1e-12)


# Other tools' data


@pytest.fixture(scope="module")
def noise():
    """MIXED at H = 0.2, from its difference equation after a long run-in."""
    count = 1024
    innovations = np.random.default_rng(5).standard_normal((600, count))
    weights = binom(0.3, np.arange(count)) * (-1.0) ** np.arange(count)  # of (1 − L)^0.3
    spectrum = np.fft.rfft(innovations, 2 * count) * np.fft.rfft(weights, 2 * count)
    fractional = np.fft.irfft(spectrum)[:, :count]
    return lfilter([1, 0.3], [1, -0.5, 0.2], fractional)[:, -48:]


def test_untimed_data_have_steps_of_one(noise):
    assert dfbm.verify(noise, hurst=0.2, process=MIXED, increments=True).passed
    assert dfbm.verify(noise.cumsum(axis=1), hurst=0.2, process=MIXED.label).passed


@pytest.mark.slow
def test_other_ways_to_give_the_data(noise):
    paths = np.pad(noise.cumsum(axis=1), ((0, 0), (1, 0)))
    claim = {"hurst": 0.2, "process": MIXED}
    daily = pd.DataFrame(paths.T, index=pd.date_range("2020-01-01", periods=49))
    assert dfbm.verify(daily, **claim).passed
    assert dfbm.verify(5 + 3 * paths[:, 7:], relative=True, sigma="fit", **claim).passed
    assert dfbm.verify(paths[:, ::2], horizon=48, **claim).passed
    assert dfbm.verify(paths[:, ::2], **claim).outcome == "failed"


@pytest.mark.parametrize(
    ("hurst", "process"),
    [
        (0.2, Arfima((0.5, -0.2), (-0.3,))),
        pytest.param(0.3, MIXED, marks=pytest.mark.slow),
        pytest.param(0.2, Arfima((0.6, -0.2), (0.3,)), marks=pytest.mark.slow),
        pytest.param(0.2, Arfima(), marks=pytest.mark.slow),
    ],
)
def test_a_wrong_law_fails_at_any_scale(noise, hurst, process):
    report = dfbm.verify(noise, hurst=hurst, process=process, increments=True, sigma="fit")
    assert report.outcome == "failed"
