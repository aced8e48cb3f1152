"""The model of `fit` in dense matrices and LAPACK, and paths from it. None of it uses dfbm."""

from functools import lru_cache

import numpy as np
from scipy.linalg import cholesky, solve_triangular


def variogram(hurst, lags, exposure=0.0):
    """The variance of the change over each lag, between means over windows of length `exposure`."""
    lags = np.abs(lags).astype(np.longdouble)
    w = np.longdouble(exposure)
    p = 2 * hurst + 2
    if not exposure:
        return lags ** (2 * hurst)
    return ((lags + w) ** p + abs(lags - w) ** p - 2 * lags**p - 2 * w**p) / (w * w * p * (p - 1))


def step_covariance(hurst, times, exposure=0.0, nugget=0.0):
    """The covariance of the steps between these times."""
    return _of_steps(float(hurst), tuple(times), float(exposure), float(nugget)).copy()


@lru_cache(maxsize=1)  # paths often share their times, and powers of long doubles are slow
def _of_steps(hurst, times, exposure, nugget):
    lags = np.subtract.outer(*[np.asarray(times, np.longdouble)] * 2)
    spans = variogram(hurst, lags, exposure) + 2 * nugget * (lags != 0)
    return (-np.diff(np.diff(spans, axis=0), axis=1) / 2).astype(float)


def paths(hurst, count, times, seed=1, exposure=0.0, noise=0.0):
    """Exact paths from 0, with sigma 1, as (path, time)."""
    normals = np.random.default_rng(seed).normal(size=(count, len(times) - 1))
    steps = normals @ cholesky(step_covariance(hurst, times, exposure, noise**2))
    return np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0)))


def sums(hurst, times, steps, exposure=0.0, nugget=0.0, drift=True):
    """The squares, the log-determinant and the slope of one path. A step may be NaN."""
    kept = ~np.isnan(steps)
    lower = cholesky(
        step_covariance(hurst, times, exposure, nugget)[np.ix_(kept, kept)], lower=True
    )
    y, x = solve_triangular(lower, np.c_[steps, np.diff(times)][kept], lower=True).T
    log_determinant = 2 * np.log(lower.diagonal()).sum()
    slope = 0.0
    if drift:
        slope = (x @ y) / (x @ x)
        log_determinant += np.log(x @ x)
    return np.sum((y - slope * x) ** 2), log_determinant, slope


def deviance(hurst, data, drift=True, **model):
    """The deviance at the best σ, and that σ. `data` has (times, steps) for each path."""
    squares, determinant, _ = np.sum([sums(hurst, *path, drift=drift, **model) for path in data], 0)
    freedom = sum(np.isfinite(steps).sum() - drift for _, steps in data)
    return freedom * np.log(squares) + determinant, np.sqrt(squares / freedom)


def kriged(fit, times, values, wanted, exposure=0.0):
    """The mean and the covariance of the path, from the changes since its first observation."""
    every = np.r_[times[1:], wanted]
    first = variogram(fit.hurst, every - times[0], exposure)
    spans = variogram(fit.hurst, np.subtract.outer(every, every), exposure)
    c = (fit.sigma**2 * (first[:, None] + first - spans) / 2).astype(float) + fit.noise**2
    n = len(times) - 1
    trend = values[0] + fit.drift * (every - times[0])
    gain = np.linalg.solve(c[:n, :n] + fit.noise**2 * np.eye(n), c[:n, n:]).T
    return trend[n:] + gain @ (values[1:] - trend[:n]), c[n:, n:] - gain @ c[:n, n:]


def bound(hurst, steps):
    """The Cramér–Rao bound on the error of H, for even steps, an unknown σ and no drift."""
    low, at, high = (step_covariance(hurst + h, np.arange(steps + 1)) for h in (-1e-5, 0, 1e-5))
    m = np.linalg.solve(at, (high - low) / 2e-5)
    return ((np.sum(m * m.T) - np.trace(m) ** 2 / steps) / 2) ** -0.5


def poisson(steps, seed=1, least=0.0):
    """Times from 0, whose steps are `least` plus a standard exponential."""
    return np.append(0, np.cumsum(least + np.random.default_rng(seed).exponential(size=steps)))
