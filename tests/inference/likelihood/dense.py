"""The model of `fit` in dense matrices and LAPACK, and paths from it. None of it uses dfbm."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular


def variogram(hurst, lags, exposure=0.0):
    lags, w, p = np.abs(lags).astype(np.longdouble), np.longdouble(exposure), 2 * hurst + 2
    if not exposure:
        return lags ** (2 * hurst)
    return ((lags + w) ** p + abs(lags - w) ** p - 2 * lags**p - 2 * w**p) / (w * w * p * (p - 1))


def of_steps(hurst, times, exposure=0.0, nugget=0.0):
    """The covariance of the steps between these times."""
    lags = np.subtract.outer(*[np.asarray(times, np.longdouble)] * 2)
    spans = variogram(hurst, lags, exposure) + 2 * nugget * (lags != 0)
    return (-np.diff(np.diff(spans, axis=0), axis=1) / 2).astype(float)


def paths(hurst, count, times, seed=1, exposure=0.0, noise=0.0):
    normals = np.random.default_rng(seed).normal(size=(count, len(times) - 1))
    steps = normals @ cholesky(of_steps(hurst, times, exposure, noise**2))
    return np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0)))


def sums(hurst, times, steps, exposure=0.0, nugget=0.0, drift=True):
    """The squares, the log-determinant and the slope of one path. A step may be NaN."""
    kept = ~np.isnan(steps)
    lower = cholesky(of_steps(hurst, times, exposure, nugget)[np.ix_(kept, kept)], lower=True)
    y, x = solve_triangular(lower, np.c_[steps, np.diff(times)][kept], lower=True).T
    slope, determinant = drift * (x @ y) / (x @ x), 2 * np.log(lower.diagonal()).sum()
    return np.sum((y - slope * x) ** 2), determinant + drift * np.log(x @ x), slope


def deviance(hurst, data, drift=True, **model):
    """Of (times, steps) for each path; with the best σ."""
    squares, determinant, _ = np.sum([sums(hurst, *path, drift=drift, **model) for path in data], 0)
    freedom = sum(np.isfinite(steps).sum() - drift for _, steps in data)
    return freedom * np.log(squares) + determinant, np.sqrt(squares / freedom)


def kriged(fit, times, values, wanted, exposure=0.0):
    """The mean and the covariance of the path, from the changes since its first observation."""
    every = np.r_[times[1:], wanted]
    first = variogram(fit.hurst, every - times[0], exposure)
    spans = variogram(fit.hurst, np.subtract.outer(every, every), exposure)
    c = (fit.sigma**2 * (first[:, None] + first - spans) / 2).astype(float) + fit.noise**2
    n, trend = len(times) - 1, values[0] + fit.drift * (every - times[0])
    gain = np.linalg.solve(c[:n, :n] + fit.noise**2 * np.eye(n), c[:n, n:]).T
    return trend[n:] + gain @ (values[1:] - trend[:n]), c[n:, n:] - gain @ c[:n, n:]


def bound(hurst, steps):
    """Cramér–Rao, for even steps, an unknown σ and no drift."""
    low, at, high = (of_steps(hurst + h, np.arange(steps + 1)) for h in (-1e-5, 0, 1e-5))
    m = np.linalg.solve(at, (high - low) / 2e-5)
    return ((np.sum(m * m.T) - np.trace(m) ** 2 / steps) / 2) ** -0.5


def poisson(steps, seed=1, least=0.0):
    return np.append(0, np.cumsum(least + np.random.default_rng(seed).exponential(size=steps)))
