"""The sum of exponentials, and the whitening that rests on it, against dense LAPACK and mpmath."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

from dfbm.laws.averaged import averaged_variogram
from dfbm.laws.exponential_sums import exponential_sum
from dfbm.laws.fbm import FBM
from dfbm.laws.measured import MeasuredLaw
from dfbm.linalg.exponentials import ExponentialFactor, ExponentialWhitener
from dfbm.linalg.regression import StepGroup
from dfbm.processes import OrnsteinUhlenbeck, Tempered
from tests.inference.likelihood import dense

GRIDS = {
    "even": np.arange(151.0),
    "Poisson": dense.poisson(150),
    "log": np.append(0, np.geomspace(1e-6, 100, 150)),
    "shorter than the band": np.arange(4.0),
}
BURSTS = np.append(0, np.cumsum(np.resize([1e-10, 3e-10, 1, 2e-10, 1e-6, 2, 1e-10], 40)))


def fbm(hurst, exposure=0.0, nugget=0.0):
    return MeasuredLaw(FBM, hurst, window=float(exposure), nugget=float(nugget))


def group_without_gaps(times, steps):
    return StepGroup(times, steps, np.zeros(steps.shape[1], bool), np.arange(len(steps)))


@pytest.mark.parametrize("hurst", [0.001, 0.3, 0.7, 0.999])
def test_the_exponentials_sum_to_the_power(hurst):
    rates, weights = exponential_sum(FBM, hurst, 0.01, 1e7)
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
@pytest.mark.subsample(3, rest="slow")
def test_the_terms_of_the_likelihood_are_lapacks(grid, exposure, nugget, drift, hurst):
    times = GRIDS[grid]
    steps = np.diff(dense.paths(hurst, 19, times, exposure=exposure, noise=nugget**0.5))
    missing = np.isin(np.arange(len(times) - 1), [20, 21, 70])
    groups = [
        group_without_gaps(times[:3], steps[:1, :2]),
        StepGroup(times, steps, missing, np.arange(19)),
    ]
    whitener = ExponentialWhitener(groups, float(exposure))
    short, *others = np.transpose(whitener.regress(fbm(hurst, exposure, nugget), drift=drift)[:3])

    expected = dense.sums(hurst, times[:3], steps[0, :2], exposure, nugget, drift)
    assert_allclose(short, expected, rtol=2e-7, atol=1e-8)
    for path in 0, 18:
        observed = np.where(missing, np.nan, steps[path])
        expected = dense.sums(hurst, times, observed, exposure, nugget, drift)
        assert_allclose(others[path], expected, rtol=2e-7, atol=1e-8)


def test_residuals_are_white():
    times = GRIDS["Poisson"]
    factor = np.linalg.cholesky(dense.step_covariance(0.8, times, 0.5, 0.2))
    steps = factor.T + np.outer(np.arange(150), np.diff(times))  # each path has another drift
    whitener = ExponentialWhitener([group_without_gaps(times, steps)], 0.5)
    ((residuals, _),) = whitener.whiten(fbm(0.8, 0.5, 0.2), drift=True)
    assert_allclose(residuals.T @ residuals, np.diag([0] + [1] * 149), atol=1e-7)


@pytest.mark.parametrize("hurst", [0.05, 0.6, 0.999])
@pytest.mark.parametrize("exposure", [0, 1e-10])
def test_steps_of_very_unlike_lengths_do_not_cancel(hurst, exposure):
    def variogram(s, t):
        lag = abs(mpmath.mpf(s) - mpmath.mpf(t))
        w = mpmath.mpf(exposure)
        p = 2 * mpmath.mpf(hurst) + 2
        if not exposure:
            return lag ** (p - 2)
        return ((lag + w) ** p + abs(lag - w) ** p - 2 * lag**p) / (w * w * p * (p - 1))

    with mpmath.workdps(80):
        table = np.array([[variogram(s, t) for s in BURSTS] for t in BURSTS])
        lower = np.linalg.cholesky((-np.diff(np.diff(table, axis=0), axis=1) / 2).astype(float))
    whitener = ExponentialWhitener([group_without_gaps(BURSTS, lower.T.copy())], float(exposure))
    ((residuals, _),) = whitener.whiten(fbm(hurst, exposure))
    assert_allclose(residuals, np.eye(40), atol=1e-6)


@pytest.mark.parametrize(
    ("hurst", "exposure", "nugget"), [(0.2, 0, 0), (0.5, 0, 0.3), (0.8, 2, 0.1)]
)
def test_the_factor_with_gaps_exposure_and_noise_is_lapacks(hurst, exposure, nugget):
    times = GRIDS["Poisson"]
    missing = np.isin(np.arange(150), [0, 20, 21, 67, 149])
    covariance = dense.step_covariance(hurst, times, exposure, nugget)[np.ix_(~missing, ~missing)]
    lower = np.linalg.cholesky(covariance)
    factor = ExponentialFactor(fbm(hurst, exposure, nugget), times, missing)
    assert_allclose(factor.transposed(np.eye(145))[0], lower, atol=1e-7)
    assert_allclose(factor.whiten(lower.T), np.eye(145), atol=1e-6)
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(covariance)[1], abs=1e-6)


def reverting_variogram(kind, hurst, rate, lag):
    """The closed forms of Ornstein–Uhlenbeck and of tempered fBm, in mpmath."""
    h = mpmath.mpf(hurst)
    x = rate * lag
    if not lag:
        return 0
    if kind is Tempered:
        matern = 2 * (x / 2) ** h * mpmath.besselk(h, x) / mpmath.gamma(h)
        return (
            mpmath.gamma(1 + h)
            / mpmath.gamma(1 - h)
            * (2 / mpmath.mpf(rate)) ** (2 * h)
            * (1 - matern)
        )
    smooth = mpmath.gamma(2 * h + 1) * (1 - mpmath.cosh(x)) / mpmath.mpf(rate) ** (2 * h)
    return lag ** (2 * h) * mpmath.hyp1f2(1, h + 0.5, h + 1, x * x / 4) + smooth


@pytest.mark.parametrize("kind", [OrnsteinUhlenbeck, Tempered])
@pytest.mark.parametrize("hurst", [0.001, 0.3, 0.5, 0.5001, 0.95])
@pytest.mark.parametrize("rate", [1e-5, 0.3, 8])
@pytest.mark.subsample(10, rest="slow")
def test_reverting_steps_of_very_unlike_lengths(kind, hurst, rate):
    times = BURSTS[:15]
    with mpmath.workdps(90):
        table = np.zeros((15, 15), object)
        for i, j in zip(*np.triu_indices(15), strict=True):
            lag = mpmath.mpf(times[j]) - mpmath.mpf(times[i])
            table[i, j] = table[j, i] = reverting_variogram(kind, hurst, rate, lag)
        lower = np.linalg.cholesky((-np.diff(np.diff(table, axis=0), axis=1) / 2).astype(float))
    whitener = ExponentialWhitener([group_without_gaps(times, lower.T.copy())])
    ((residuals, _),) = whitener.whiten(MeasuredLaw(kind(rate), hurst))
    assert_allclose(residuals, np.eye(14), atol=1e-6)
