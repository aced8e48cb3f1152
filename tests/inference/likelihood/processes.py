"""Each process that `fit` knows, in closed forms and dense matrices. None of it uses dfbm.

A process here is its V(s, t), the variance of X(t) − X(s).
"""

import numpy as np
from scipy.linalg import cholesky, null_space, solve_triangular
from scipy.signal import lfilter
from scipy.special import gamma, gammaincc, hyp1f1, kv, poch


def by_lag(variogram):
    def variance(s, t):
        lags = np.abs(np.subtract(t, s))
        distinct, places = np.unique(lags, return_inverse=True)
        return variogram(distinct)[places].reshape(lags.shape)

    return variance


def fbm(hurst):
    return by_lag(lambda lags: lags ** (2 * hurst))


def ornstein_uhlenbeck(hurst, theta):
    """The covariance is (E |Y + θτ|^2H − (θτ)^2H) / 2θ^2H, where Y has Laplace's distribution."""
    p = 2 * hurst

    def variogram(lags):
        a = np.minimum(theta * lags, 60)
        beyond = gamma(p + 1) * (np.exp(a) * gammaincc(p + 1, a) + np.exp(-a))
        near = (beyond + a ** (p + 1) / (p + 1) * hyp1f1(1, p + 2, -a)) / 2 - a**p
        a = np.maximum(theta * lags, 60)
        far = sum(poch(p - k + 1, k) * a ** (p - k) for k in range(2, 20, 2))
        return (lags > 0) * (gamma(p + 1) - np.where(a > 60, far, near)) / theta**p

    return by_lag(variogram)


def tempered(hurst, rate):
    """Meerschaert and Sabzikar, doi:10.1016/j.spl.2013.06.016, scaled to fBm at short lags."""

    def variogram(lags):
        x = np.maximum(rate * lags, 1e-300)
        matern = 2 * (x / 2) ** hurst * kv(hurst, x) / gamma(hurst)
        plateau = gamma(1 + hurst) / gamma(1 - hurst) * (2 / rate) ** (2 * hurst)
        return (lags > 0) * plateau * (1 - matern)

    return by_lag(variogram)


def arfima(hurst, ar1=0.0, ma1=0.0, ar2=0.0):
    """Hosking's autocovariance, doi:10.1093/biomet/68.1.165, convolved with that of the ARMA."""
    d = hurst - 0.5
    impulse = lfilter([1, ma1], [1, -ar1, -ar2], np.eye(1, 600)[0])

    def variogram(lags):
        lags = np.round(lags).astype(int)
        k = np.arange(1, lags.max() + 600)
        noise = gamma(1 - 2 * d) / gamma(1 - d) ** 2 * np.cumprod(np.r_[1, (k - 1 + d) / (k - d)])
        both_sides = np.r_[noise[599:0:-1], noise]
        noise = np.convolve(both_sides, np.correlate(impulse, impulse, "full"), "valid")
        return np.r_[0, np.cumsum(2 * np.cumsum(noise) - noise[0])][lags]

    return by_lag(variogram)


def bifractional_covariance(hurst, k, s, t):
    p = 2 * hurst
    return ((s**p + t**p) ** k - np.abs(t - s) ** (p * k)) / 2**k


def bifractional(hurst, k):
    def variance(s, t):
        both = s ** (2 * hurst * k) + t ** (2 * hurst * k)
        return (s != t) * (both - 2 * bifractional_covariance(hurst, k, s, t))

    return variance


def averaged(variance, window, points=400):
    """V between the means over two windows, for a process with stationary increments."""
    x, w = np.polynomial.legendre.leggauss(points)
    x = (x + 1) / 2
    # The substitution crowds the points towards both ends, where V may be rough.
    nodes = x**4 / (x**4 + (1 - x) ** 4)
    weights = 2 * w * (x * (1 - x)) ** 3 / (x**4 + (1 - x) ** 4) ** 2

    def mean(lags):
        rough = np.minimum(lags / window, 1)[:, None]
        total = 0
        for start, length in (-1, 1 - rough), (-rough, rough), (0, 1 + 0 * rough):
            offsets = start + length * nodes
            spans = variance(0, lags[:, None] + window * offsets)
            total += (spans * (1 - np.abs(offsets)) * length) @ weights
        return total

    return by_lag(lambda lags: mean(lags) - mean(np.zeros(1)))


def step_covariance(variance, times, sigma=1.0, noise=0.0, step_noise=0.0):
    spans = sigma**2 * variance(times[:, None], times) + 2 * noise**2 * (1 - np.eye(len(times)))
    return -np.diff(np.diff(spans, axis=0), axis=1) / 2 + step_noise**2 * np.eye(len(times) - 1)


def paths(covariance, count=1, seed=1):
    """Paths from 0 whose steps have this covariance, as (path, time)."""
    steps = np.random.default_rng(seed).normal(size=(count, len(covariance))) @ cholesky(covariance)
    return np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0)))


def log_likelihood(covariance, steps, regressors=None):
    """The density of the steps, or of orthonormal contrasts that the regressors do not change."""
    kept = ~np.isnan(steps)
    covariance = covariance[np.ix_(kept, kept)]
    steps = steps[kept]
    if regressors is not None:
        contrasts = null_space(np.atleast_2d(regressors)[:, kept], rcond=1e-10)
        covariance = contrasts.T @ covariance @ contrasts
        steps = steps @ contrasts
    lower = cholesky(covariance, lower=True)
    white = solve_triangular(lower, steps, lower=True)
    return -(white @ white + len(white) * np.log(2 * np.pi)) / 2 - np.log(lower.diagonal()).sum()


def conditioned(covariance, steps, weights):
    """The mean and the covariance of `weights` @ steps, given those steps that are not NaN."""
    seen = ~np.isnan(steps)
    cross = weights @ covariance[:, seen]
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], cross.T).T
    return gain @ steps[seen], weights @ covariance @ weights.T - gain @ cross.T


def bounds(covariance_at, values):
    """The Cramér–Rao bound of each parameter, where σ is unknown too and the mean is known."""
    covariance = covariance_at(**values)
    slopes = [np.eye(len(covariance))]
    for name, value in values.items():
        h = 1e-4 * abs(value)
        low, high = (covariance_at(**values | {name: value + step}) for step in (-h, h))
        slopes.append(np.linalg.solve(covariance, (high - low) / (2 * h)))
    information = [[np.sum(a * b.T) / 2 for a in slopes] for b in slopes]
    return dict(zip(values, np.sqrt(np.linalg.inv(information).diagonal()[1:]), strict=True))
