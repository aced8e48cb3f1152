"""Intervals cover, p-values are uniform on fBm, and small on what is not fBm."""

import numpy as np
import pytest
from scipy.signal import lfilter

import dfbm
from tests.inference.likelihood import dense

pytestmark = pytest.mark.filterwarnings("ignore:H is at the edge")
EVEN = np.arange(1025.0)


def assert_calibrated(hurst, low, high, p_value):
    """To three standard errors, and a little more for the tests' approximations."""
    low, high, p_value = map(np.asarray, (low, high, p_value))
    rates = {0.05: (low > hurst) | (hurst > high)} | {a: p_value < a for a in (0.01, 0.051, 0.5)}
    for level, events in rates.items():
        slack = 3 * (level * (1 - level) / len(events)) ** 0.5 + 0.08 * level
        assert events.mean() == pytest.approx(level, abs=slack)


@pytest.mark.parametrize("hurst", [0.1, 0.5, 0.85])
@pytest.mark.parametrize("times", [EVEN[:129], dense.poisson(128)], ids=["even", "Poisson"])
def test_single_paths(hurst, times):
    fit = dfbm.fit(dense.paths(hurst, 2000, times), times=times, each=True)
    assert_calibrated(hurst, *fit.interval, fit.p_value)


@pytest.mark.parametrize("hurst", [0.1, 0.5, 0.8])
def test_the_error_is_near_the_cramer_rao_bound(hurst):
    fit = dfbm.fit(dense.paths(hurst, 2000, EVEN[:129]), each=True, drift=False)
    assert 0.95 < np.mean((fit.hurst - hurst) ** 2) ** 0.5 / dense.bound(hurst, 128) < 1.1


each_size = pytest.mark.parametrize(
    "count",
    [pytest.param(80, marks=pytest.mark.slow), pytest.param(400, marks=pytest.mark.calibration)],
)


@each_size
def test_many_short_tracks(count):
    groups = dense.paths(0.7, 100 * count, EVEN[:9]).reshape(count, 100, 9)
    results = np.transpose([(*fit.interval, fit.p_value) for fit in map(dfbm.fit, groups)])
    assert_calibrated(0.7, *results)
    with pytest.raises(AssertionError):
        assert_calibrated(0.75, *results)


@each_size
def test_with_noise_exposure_and_uneven_times(count):
    times = dense.poisson(400, least=0.4)
    values = dense.paths(0.6, count, times, exposure=0.4, noise=0.4)
    fit = dfbm.fit(values, times=times, noise=True, exposure=0.4, each=True)
    assert_calibrated(0.6, *fit.interval, fit.p_value)
    assert np.median(fit.noise) == pytest.approx(0.4, abs=0.02)
    with pytest.raises(AssertionError):
        assert_calibrated(0.7, *fit.interval, fit.p_value)


def white(*shape):
    return np.random.default_rng(2).normal(size=shape)


def joined(*hursts):
    return np.hstack(
        [np.diff(dense.paths(h, 2, EVEN[:513], i)) for i, h in enumerate(hursts)]
    ).cumsum(1)


def mixed(hursts, scale=1):
    first, second = (dense.paths(h, 150, EVEN[:31], seed) for seed, h in enumerate(hursts))
    return np.vstack([first, scale * second])


FAULTS = {
    "measurement noise": lambda: white(8, 1024).cumsum(1) + white(1024, 8).T * 0.6,
    "mean over a window": lambda: white(16, 512 * 8).cumsum(1).reshape(16, -1, 8).mean(2),
    "changes along the paths": lambda: joined(0.35, 0.65),
    "large steps are too frequent": lambda: (white(1024) * (1 + 5 * (EVEN[1:] % 90 == 0))).cumsum(),
    "far larger than the rest": lambda: white(50_000).cumsum() + 9 * (np.arange(50_000) > 99),
    "confinement": lambda: lfilter([1], [1, -0.93], white(3, 1024)),
    "differ in roughness": lambda: mixed((0.3, 0.7)),
    "differ in scale": lambda: mixed((0.5, 0.5), 1.4),
    "on a lattice": lambda: np.sign(white(500)).cumsum(),
    "move together": lambda: (white(30, 100) + 0.5 * white(100, 30)[:, 7]).cumsum(1),
    "try period=4.65": lambda: white(2048).cumsum() + 0.9 * np.sin(1.35 * np.arange(2048)),
}


@pytest.mark.parametrize("words", FAULTS)
def test_what_is_not_fbm_fails_and_the_summary_says_why(words):
    fit = dfbm.fit(FAULTS[words]())
    assert fit.p_value < 1e-3
    assert "The model does not fit" in str(fit)
    assert words in str(fit)


@pytest.mark.parametrize(
    ("words", "remedy"),
    [("measurement noise", {"noise": True}), ("mean over a window", {"exposure": 1})],
)
def test_the_advice_works(words, remedy):
    fit = dfbm.fit(FAULTS[words](), **remedy)
    assert fit.p_value > 0.05
    assert abs(fit.hurst - 0.5) < 2.5 * fit.stderr
    assert "No sign against the model" in str(fit)


def test_weekends_in_which_nothing_moves_are_named():
    import pandas as pd

    prices = pd.Series(white(2000).cumsum(), pd.bdate_range("2015-01-01", periods=2000))
    assert "count trading days with time_column='none'" in str(dfbm.fit(prices))
    assert dfbm.fit(prices, time_column="none").p_value > 0.05


def test_each_says_when_too_many_paths_fail():
    assert "No sign against" in str(dfbm.fit(white(200, 200).cumsum(1), each=True))
    assert "does not fit them all" in str(dfbm.fit((white(200, 200) ** 3).cumsum(1), each=True))
