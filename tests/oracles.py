"""Closed forms that the tests expect, written apart from the package."""

import mpmath
import numpy as np


def fbm_covariance(hurst, times):
    s, t = np.asarray(times)[:, None], np.asarray(times)
    return (s ** (2 * hurst) + t ** (2 * hurst) - np.abs(t - s) ** (2 * hurst)) / 2


def liouville_pair(hurst, s, t):
    """E B(s) B(t) as an mpmath number."""
    s, t = mpmath.mpf(min(s, t)), mpmath.mpf(max(s, t))
    if s == 0:
        return mpmath.mpf(0)
    d = mpmath.mpf(hurst) - 0.5
    series = mpmath.hyp2f1(-d, 1, d + 2, s / t)
    return s ** (d + 1) * t**d * series / (d + 1) / mpmath.gamma(d + 1) ** 2


def liouville_covariance(hurst, times):
    with mpmath.workdps(30):
        return np.array([[float(liouville_pair(hurst, s, t)) for t in times] for s in times])


def cholesky_paths(hurst, samples, times, seed):
    """Exact fBm at positive times, from NumPy alone."""
    factor = np.linalg.cholesky(fbm_covariance(hurst, times))
    return np.random.default_rng(seed).standard_normal((samples, len(times))) @ factor.T
