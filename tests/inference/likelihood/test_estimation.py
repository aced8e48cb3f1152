"""The maximum of the likelihood, and the interval around it, against dense LAPACK."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize, minimize_scalar
from scipy.stats import chi2

import dfbm
from tests.inference.likelihood import dense

LEVEL = chi2.ppf(0.95, 1)


@pytest.mark.parametrize("drift", [False, True])
@pytest.mark.parametrize(("hurst", "exposure"), [(0.15, 0), (0.7, 0), (0.4, 0.05)])
@pytest.mark.subsample(2, rest="slow")
def test_the_estimates_and_the_interval_of_unequal_paths(hurst, exposure, drift):
    times = [7 + dense.poisson(n, n, 0.5) / 10 for n in (60, 35, 3, 90)]
    values = [3 * dense.paths(hurst, 1, t, len(t), exposure)[0] + drift * len(t) * t for t in times]
    data = [(t, np.diff(x)) for t, x in zip(times, values, strict=True)]

    def deviance(h):
        return dense.deviance(h, data, drift, exposure=exposure)[0]

    best = minimize_scalar(deviance, bounds=(0.01, 0.99), options={"xatol": 1e-8})
    fit = dfbm.fit(values, times=times, drift=drift, exposure=exposure)
    assert fit.hurst == pytest.approx(best.x, abs=2e-5)
    assert [deviance(end) - best.fun for end in fit.interval] == pytest.approx(
        [LEVEL] * 2, abs=0.01
    )
    assert fit.interval[0] < fit.hurst < fit.interval[1]
    curvature = (deviance(best.x + 1e-3) + deviance(best.x - 1e-3) - 2 * best.fun) / 1e-6
    assert fit.stderr == pytest.approx((2 / curvature) ** 0.5, rel=0.03)
    assert fit.sigma == pytest.approx(dense.deviance(fit.hurst, data, drift, exposure=exposure)[1])
    slopes = [dense.sums(fit.hurst, *path, exposure, drift=drift)[2] for path in data]
    assert_allclose(fit.drift, slopes, rtol=1e-6)
    assert fit.noise == 0


@pytest.mark.parametrize(
    ("hurst", "noise", "exposure"), [(0.7, 0.5, 0), (0.5, 0.4, 0.5), (0.6, 4, 0)]
)
@pytest.mark.subsample(2, rest="slow")
def test_with_noise(hurst, noise, exposure):
    times = dense.poisson(80, least=0.5)
    values = 2 * dense.paths(hurst, 6, times, exposure=exposure, noise=noise)
    data = [(times, steps) for steps in np.diff(values)]

    def deviance(h, log_nugget):
        return dense.deviance(h, data, exposure=exposure, nugget=np.exp(log_nugget))

    fit = dfbm.fit(values, times=times, noise=True, exposure=exposure)
    start = [hurst, 2 * np.log(noise)]
    bounds = [(0.01, 0.999), (-9, 9)]
    best = minimize(lambda x: deviance(*x)[0], start, bounds=bounds, options={"eps": 1e-6})
    at_fit, sigma = deviance(fit.hurst, 2 * np.log(fit.noise / fit.sigma))
    assert at_fit == pytest.approx(best.fun, abs=1e-3)
    assert fit.sigma == pytest.approx(sigma)
    profile = minimize_scalar(lambda x: deviance(fit.interval[0], x)[0], bounds=(-12, 6))
    assert profile.fun - best.fun == pytest.approx(LEVEL, abs=0.02)


def test_missing_increments_keep_the_memory_across_them():
    steps = np.diff(dense.paths(0.8, 1, times := np.arange(121.0))[0]) + 5
    steps[[0, 30, 31, 77]] = np.nan
    best = minimize_scalar(lambda h: dense.deviance(h, [(times, steps)])[0], bounds=(0.01, 0.99))
    assert dfbm.fit(steps, increments=True).hurst == pytest.approx(best.x, abs=3e-5)


@pytest.mark.parametrize("options", [{}, {"drift": False, "exposure": 0.5}, {"noise": True}])
@pytest.mark.filterwarnings("ignore:H is at the edge")
@pytest.mark.subsample(2, rest="slow")
def test_each_is_the_fit_of_each_path_alone(options):
    times = dense.poisson(100, least=0.5)
    values = np.vstack([dense.paths(h, 2, times, noise=0.1) for h in (0.02, 0.3, 0.7, 0.98)])
    values[1, 40:] = values[2, ::3] = values[3, 5:] = np.nan
    each = dfbm.fit(values, times=times, each=True, **options)
    assert np.isnan(each.hurst[3])
    assert "left out 1 path: too short" in str(each)
    for path in 0, 1, 2, 4, 5, 6, 7:
        alone = dfbm.fit(values[path], times=times, **options)
        assert_allclose(each.hurst[path], alone.hurst, atol=3e-4)
        assert_allclose([end[path] for end in each.interval], alone.interval, atol=3e-4)
        for name in "sigma", "drift", "noise", "stderr":
            assert_allclose(getattr(each, name)[path], getattr(alone, name), rtol=0.01, atol=1e-4)
        assert_allclose(each.p_value[path], alone.p_value, rtol=0.3, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("hurst", [0.1, 0.9])
@pytest.mark.subsample(2, rest="calibration")
def test_a_hundred_thousand_uneven_times(hurst, capsys):
    from scipy.fft import fft

    # Circulant embedding on a fine grid, of which one time in twenty is kept.
    size, rng = 2**21, np.random.default_rng(1)
    lags = np.arange(size + 1, dtype=np.longdouble)
    row = ((lags + 1) ** (2 * hurst) + abs(lags - 1) ** (2 * hurst)) / 2 - lags ** (2 * hurst)
    spectrum = fft(np.r_[row, row[-2:0:-1]].astype(float)).real.clip(0) / (2 * size)
    normals = rng.normal(size=2 * size) + 1j * rng.normal(size=2 * size)
    kept = np.sort(rng.choice(size, 10**5, replace=False))
    fit = dfbm.fit(fft(normals * spectrum**0.5).real.cumsum()[kept], times=kept, progress=True)
    assert abs(fit.hurst - hurst) < 3 * fit.stderr < 0.006
    assert fit.sigma == pytest.approx(1, abs=0.04)
    assert fit.p_value > 0.01
    assert "fitting: 100%" in capsys.readouterr().err


def test_times_that_an_exposure_blurs_together_are_refused_unless_there_is_noise():
    times = np.cumsum(np.resize([1e-9, 1e-9, 1e-9, 1], 400))
    values = np.random.default_rng(1).normal(size=100).cumsum().repeat(4)[:-3]
    values = np.append([0, 0, 0], values) + np.random.default_rng(2).normal(size=400) / 10
    for each in False, True:
        with pytest.raises(ValueError, match="cannot tell their values apart"):
            dfbm.fit(values, times=times, exposure=0.1, each=each)
    assert dfbm.fit(values, times=times, exposure=0.1, noise=True).noise == pytest.approx(
        0.1, rel=0.1
    )


@pytest.mark.parametrize("times", [np.arange(257.0), dense.poisson(256)], ids=["even", "Poisson"])
@pytest.mark.filterwarnings("ignore:H is at the edge")
@pytest.mark.subsample(2, rest="slow")
def test_many_long_paths_get_their_own_fits_from_windows(times):
    hursts = [0.01, 0.1, 0.4, 0.7, 0.9, 0.99]
    values = np.vstack([dense.paths(h, 6, times, seed) for seed, h in enumerate(hursts)])
    each = dfbm.fit(values, times=times, each=True)
    for path in range(0, 36, 3):
        alone = dfbm.fit(values[path], times=times)
        numbers = [values[path] for values in (each.hurst, *each.interval)]
        assert_allclose(numbers, [alone.hurst, *alone.interval], atol=3e-4)
        assert_allclose(each.drift[path], alone.drift, rtol=0.01, atol=1e-4)
