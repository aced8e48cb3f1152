"""The likelihood and its maximum, against dense LAPACK."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize, minimize_scalar
from scipy.stats import chi2

import dfbm
from dfbm.inference.likelihood.whitening import Bundle, Cohort
from dfbm.laws.averaged import averaged_variogram
from dfbm.linalg.exponentials import exponentials
from tests.inference.likelihood import dense

LEVEL = chi2.ppf(0.95, 1)
GRIDS = {
    "even": np.arange(151.0),
    "Poisson": dense.poisson(150),
    "log": np.append(0, np.geomspace(1e-6, 100, 150)),
    "shorter than the band": np.arange(4.0),
}


@pytest.mark.parametrize("hurst", [0.001, 0.3, 0.7, 0.999])
def test_the_exponentials_sum_to_the_power(hurst):
    rates, weights = exponentials(hurst, 0.01, 1e7)
    lags = np.geomspace(0.01, 1e7, 2000)
    exact = hurst * (2 * hurst - 1) * lags ** (2 * hurst - 2)
    assert_allclose(np.exp(-np.outer(lags, rates)) @ weights, exact, rtol=5e-8)


@pytest.mark.parametrize("hurst", [0.05, 0.5, 0.8])
@pytest.mark.parametrize("lag", [1e-6, 0.4, 0.6, 2, 7.9, 8.1, 1e6])
def test_the_averaged_variogram_is_a_mean_over_two_windows(hurst, lag):
    def change(u):  # two windows of length 2 are u apart with a triangular density
        return (abs(lag + u) ** (2 * hurst) - abs(u) ** (2 * hurst)) * (2 - abs(u)) / 4

    with mpmath.workdps(30):
        exact = mpmath.quad(change, sorted({-2, -min(lag, 2), 0, 2}))
    assert averaged_variogram(hurst, 2.0, np.array([lag])) == pytest.approx(float(exact), rel=1e-11)


@pytest.mark.parametrize("hurst", [0.01, 0.3, 0.5, 0.9])
@pytest.mark.parametrize(
    ("grid", "exposure", "nugget", "drift"),
    [(grid, 0, 0, drift) for grid in GRIDS for drift in (False, True)]
    + [("log", 0, 0.3, True), ("even", 1, 0, True), ("even", 2.5, 0.1, False)]
    + [("Poisson", 0.7, 0.1, True)],
)
def test_the_sums_are_lapacks(grid, exposure, nugget, drift, hurst):
    times = GRIDS[grid]
    steps = np.diff(dense.paths(hurst, 19, times, exposure=exposure, noise=nugget**0.5))
    absent = np.isin(np.arange(len(times) - 1), [20, 21, 70])
    cohorts = [
        Cohort(times, steps, absent, np.arange(19)),
        Cohort(times[:3], steps[:1, :2], absent[:2], np.array([19])),
    ]
    bundle = Bundle.of(cohorts, float(exposure), drift)
    found = dict(zip(bundle.places, np.transpose(bundle.whitened(hurst, nugget)), strict=True))
    for path in 0, 18:
        own = np.where(absent, np.nan, steps[path])
        expected = dense.sums(hurst, times, own, exposure, nugget, drift)
        assert_allclose(found[path], expected, rtol=2e-7, atol=1e-8)
    expected = dense.sums(hurst, times[:3], steps[0, :2], exposure, nugget, drift)
    assert_allclose(found[19], expected, rtol=2e-7, atol=1e-8)


def test_residuals_are_white():
    times, count = GRIDS["Poisson"], 150
    factor = np.linalg.cholesky(dense.of_steps(0.8, times, 0.5, 0.2))
    steps = factor.T + np.outer(np.arange(count), np.diff(times))  # each has another drift
    bundle = Bundle.of([Cohort(times, steps, np.zeros(count, bool), np.arange(count))], 0.5, True)
    ((residuals, _),) = bundle.residuals(0.8, 0.2)
    assert_allclose(residuals.T @ residuals, np.eye(count - 1), atol=1e-7)


@pytest.mark.parametrize("drift", [False, True])
@pytest.mark.parametrize(("hurst", "exposure"), [(0.15, 0), (0.7, 0), (0.4, 0.05)])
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
def test_with_noise(hurst, noise, exposure):
    times = dense.poisson(80, least=0.5)
    values = 2 * dense.paths(hurst, 6, times, exposure=exposure, noise=noise)
    data = [(times, steps) for steps in np.diff(values)]

    def deviance(h, log_nugget):
        return dense.deviance(h, data, exposure=exposure, nugget=np.exp(log_nugget))

    fit = dfbm.fit(values, times=times, noise=True, exposure=exposure)
    start, bounds = [hurst, 2 * np.log(noise)], [(0.01, 0.999), (-9, 9)]
    best = minimize(lambda x: deviance(*x)[0], start, bounds=bounds, options={"eps": 1e-6})
    own, sigma = deviance(fit.hurst, 2 * np.log(fit.noise / fit.sigma))
    assert own == pytest.approx(best.fun, abs=1e-3)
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
def test_each_is_the_fit_of_each_path_alone(options):
    times = dense.poisson(100, least=0.5)
    values = np.vstack([dense.paths(h, 2, times, noise=0.1) for h in (0.02, 0.3, 0.7, 0.98)])
    values[1, 40:], values[2, ::3], values[3, 5:] = np.nan, np.nan, np.nan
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


BURSTS = np.append(0, np.cumsum(np.resize([1e-10, 3e-10, 1, 2e-10, 1e-6, 2, 1e-10], 40)))


@pytest.mark.parametrize("hurst", [0.05, 0.6, 0.999])
@pytest.mark.parametrize("exposure", [0, 1e-10])
def test_steps_of_very_unlike_lengths_do_not_cancel(hurst, exposure):
    def spans(s, t):
        lag, w, p = (
            abs(mpmath.mpf(s) - mpmath.mpf(t)),
            mpmath.mpf(exposure),
            2 * mpmath.mpf(hurst) + 2,
        )
        if not exposure:
            return lag ** (p - 2)
        return ((lag + w) ** p + abs(lag - w) ** p - 2 * lag**p) / (w * w * p * (p - 1))

    with mpmath.workdps(80):
        table = np.array([[spans(s, t) for s in BURSTS] for t in BURSTS])
        lower = np.linalg.cholesky((-np.diff(np.diff(table, axis=0), axis=1) / 2).astype(float))
    cohort = Cohort(BURSTS, lower.T.copy(), np.zeros(40, bool), np.arange(40))
    ((residuals, _),) = Bundle.of([cohort], float(exposure), False).residuals(hurst, 0.0)
    assert_allclose(residuals, np.eye(40), atol=1e-6)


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
def test_many_long_paths_get_their_own_fits_from_windows(times):
    hursts = [0.01, 0.1, 0.4, 0.7, 0.9, 0.99]
    values = np.vstack([dense.paths(h, 6, times, seed) for seed, h in enumerate(hursts)])
    each = dfbm.fit(values, times=times, each=True)
    for path in range(0, 36, 3):
        alone = dfbm.fit(values[path], times=times)
        found = [one[path] for one in (each.hurst, *each.interval)]
        assert_allclose(found, [alone.hurst, *alone.interval], atol=3e-4)
        assert_allclose(each.drift[path], alone.drift, rtol=0.01, atol=1e-4)
