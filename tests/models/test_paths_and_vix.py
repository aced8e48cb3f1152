"""Rough Bergomi's paths and its VIX, against closed forms and a published value."""

import math

import numpy as np
import pytest
from scipy.integrate import quad

import dfbm

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def curve(t):
    return 0.04 + 0.02 * t


MODEL = dfbm.RoughBergomi(0.1, 1.2, -0.7, curve)


def is_mean(samples, expected):
    errors = np.abs(samples.mean(axis=0) - expected)
    return (errors <= 4 * samples.std(axis=0) / math.sqrt(len(samples)) + 1e-12).all()


@pytest.mark.parametrize("times", [[0, 0.1, 0.5, 2], [0.1, 0.5, 2]])
def test_the_moments_of_the_price_and_the_variance(times):
    with pytest.warns(UserWarning, match="on only 3 of them"):
        paths = MODEL.paths(200_000, times=times, seed=1)
    price, variance = paths.to_numpy(variable=["price", "variance"])
    times = np.array(times)
    assert is_mean(price, 1)
    assert is_mean(variance, curve(times))
    assert is_mean(-2 * np.log(price), 0.04 * times + 0.01 * times**2)
    y = (np.log(variance / curve(times)) + 1.2**2 / 2 * times**0.2) / 1.2
    assert is_mean(y**2, times**0.2)
    # Over the first step the log-price is normal, with a known covariance with Y.
    covariance = -0.7 * math.sqrt(0.041) * math.sqrt(0.2) * 0.1**0.6 / 0.6
    assert is_mean(np.log(price[:, -3]) * y[:, -3], covariance)


def test_the_paths_and_the_smile_have_one_law():
    last = MODEL.paths(200_000, steps=16, horizon=0.5, seed=1).to_numpy(variable="price")[:, -1]
    prices = MODEL.smile(0.5, [-0.2, 0.1], steps=16, seed=2)["price"].values[0]
    assert is_mean(np.maximum([math.exp(-0.2) - last, last - math.exp(0.1)], 0).T, prices)


def test_a_seed_gives_nearby_models_nearby_paths():
    def prices(hurst, rho):
        model = dfbm.RoughBergomi(hurst, 1.2, rho, 0.04)
        return model.paths(100, steps=300, seed=1).to_numpy(variable="price")

    for hurst, rho in (0.1, -0.7), (0.5, 0):
        assert 0 < np.abs(prices(hurst - 1e-3, rho - 1e-3) - prices(hurst, rho)).mean() < 1e-3


def test_the_paths_are_lazy_and_stored_like_any_others(tmp_path):
    paths = MODEL.paths(50, steps=40, seed=1)
    lazy = paths.to_xarray(chunk=7)
    assert {name: array.dims for name, array in lazy.items()} == dict.fromkeys(
        ["price", "variance"], ("sample", "t")
    )
    assert set(lazy.coords) == {"sample", "t"}
    assert np.array_equal(lazy["price"], paths.to_numpy(variable="price"))
    MODEL.paths(20, steps=40, seed=1).to_zarr(tmp_path / "a", chunk=10)
    assert paths.to_zarr(tmp_path / "a").equals(lazy)
    for other in (0.1, 1.3, -0.7, curve), (0.1, 1.2, -0.7, lambda t: 0.04):
        with pytest.raises(FileExistsError):
            dfbm.RoughBergomi(*other).paths(50, steps=40, seed=1).to_zarr(tmp_path / "a")


@pytest.mark.slow
def test_workers_draw_the_same_paths(client):
    paths = dfbm.RoughBergomi(0.1, 1.2, -0.7, lambda t: 0.04 + t / 9).paths(50, steps=40, seed=1)
    assert np.array_equal(paths.to_xarray(chunk=20)["price"], paths.to_numpy(variable="price"))


# VIX


def test_the_future_of_bourgey():
    # From F. Bourgey's notebook on multilevel Monte Carlo for VIX options.
    vix = dfbm.RoughBergomi(0.1, 0.3, -0.9, 0.235**2).vix(0.5, samples=2**16, seed=1)
    assert abs(vix["future"] - 0.234022) < 1e-6 + 3 * vix["future_stderr"] < 4e-6
    assert vix["call"].shape == (0,)


def test_at_one_half_the_vix_is_lognormal():
    # Y_T(u) is then W(T) for every u.
    strikes = np.array([0, 0.2, 0.3])
    vix = dfbm.RoughBergomi(0.5, 1, -0.5, curve).vix(2, strikes, window=0.5, samples=2**15, seed=1)
    level = math.sqrt(curve(2.25))

    def payoff(z, strike):
        value = level * math.exp(z / math.sqrt(2) - 0.5)
        return max(value - strike, 0) * math.exp(-z * z / 2) / math.sqrt(2 * math.pi)

    calls = [quad(payoff, -9, 9, args=(strike,), limit=200)[0] for strike in strikes]
    assert (abs(vix["call"] - calls) < 4 * vix["call_stderr"]).all()
    assert (vix["call_stderr"] < 1e-4).all()
    assert vix["future"] == pytest.approx(vix["call"][0])


def test_a_call_too_far_out_says_so():
    with pytest.warns(UserWarning, match="calls at the strikes 1, 4 are too far out"):
        vix = MODEL.vix(0.25, [0.2, 1, 4], samples=8192, seed=1)
    assert np.isnan(vix["call"]).values.tolist() == [False, True, True]


def test_the_spread_of_the_squared_vix():
    # For a small η, E VIX = √ξ (1 − η² s / 8), where s is the variance of Y_T's mean.
    hurst, eta, maturity, window = 0.05, 0.05, 0.02, 0.25
    power = hurst + 0.5

    def mean_kernel(s):
        return ((s + window) ** power - s**power) / (power * window)

    spread = 2 * hurst * quad(lambda s: mean_kernel(s) ** 2, 0, maturity)[0]
    vix = dfbm.RoughBergomi(hurst, eta, 0, 1).vix(maturity, window=window, seed=1)
    assert 8 * (1 - vix["future"]) / eta**2 == pytest.approx(spread, rel=0.01)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"maturity": 0}, "maturity, in years, must be"),
        ({"maturity": 1, "strikes": [0.2, 20]}, "a VIX of 20 is 0.2"),
        ({"maturity": 1, "window": 30}, "window, in years, must be"),
        ({"maturity": 1, "samples": 10}, "samples must be"),
    ],
)
def test_bad_arguments_of_vix_are_refused(arguments, words):
    with pytest.raises(ValueError, match=words):
        MODEL.vix(**arguments)
