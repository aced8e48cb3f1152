"""Closed forms that the tests expect, written apart from the package."""

from functools import cache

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


@cache
def _liouville_entry(hurst, early, late):
    with mpmath.workdps(30):
        return float(liouville_pair(hurst, early, late))


def liouville_covariance(hurst, times):
    return np.array([[_liouville_entry(hurst, *sorted((s, t))) for t in times] for s in times])


@cache
def _liouville_cross_entry(of_early, of_late, early, late):
    """E Y_a(s) Y_b(t) on one driver, for s ≤ t."""
    if early == 0:
        return 0.0
    with mpmath.workdps(30):
        a, b, s, t = map(mpmath.mpf, (of_early, of_late, early, late))
        series = mpmath.hyp2f1(1, 0.5 - b, a + 1.5, s / t)
        scale = mpmath.gamma(a + 1.5) * mpmath.gamma(b + 0.5)
        return float(s ** (a + 0.5) * t ** (b - 0.5) * series / scale)


def liouville_coherence(hursts):
    """The correlations at one time of Liouville paths on one driver."""
    return 2 * np.sqrt(np.outer(hursts, hursts)) / np.add.outer(hursts, hursts)


def joint_liouville_covariance(hursts, of_drivers, times):
    """Of Liouville paths whose drivers have this correlation. Rows run over H, and then times."""
    values = [(float(time), float(hurst)) for hurst in hursts for time in times]
    matrix = np.empty((len(values), len(values)))
    for i, j in zip(*np.triu_indices(len(values)), strict=True):
        (early, of_early), (late, of_late) = sorted((values[i], values[j]))
        matrix[i, j] = matrix[j, i] = _liouville_cross_entry(of_early, of_late, early, late)
    return matrix * np.kron(of_drivers, np.ones((len(times), len(times))))


def cholesky_paths(hurst, samples, times, seed):
    """Exact fBm at positive times, from NumPy alone."""
    factor = np.linalg.cholesky(fbm_covariance(hurst, times))
    return np.random.default_rng(seed).standard_normal((samples, len(times))) @ factor.T


def fbm_pair(hurst, s, t):
    s, t, power = mpmath.mpf(s), mpmath.mpf(t), 2 * mpmath.mpf(hurst)
    return (s**power + t**power - abs(t - s) ** power) / 2


def liouville_with_driver(hurst, t, s):
    """E B(t) W(s) as an mpmath number."""
    t, s, power = mpmath.mpf(t), mpmath.mpf(min(s, t)), mpmath.mpf(hurst) + 0.5
    return (t**power - (t - s) ** power) / mpmath.gamma(power + 1)


def fbm_with_driver(hurst, t, s):
    """The same for fBm: the Molchan–Golosov kernel, integrated by parts."""
    t, s, d = mpmath.mpf(t), mpmath.mpf(min(s, t)), mpmath.mpf(hurst) - 0.5
    if s == 0:
        return s
    total = t ** (d + 1) * mpmath.betainc(1 - d, 1 + d, 0, s / t)
    if s < t:
        total += (t - s) ** d * (s * mpmath.hyp2f1(-d, d, d + 1, 1 - t / s) - t**d * s ** (1 - d))
    gamma = mpmath.gamma
    return (
        total / (d + 1) * mpmath.sqrt((2 * d + 1) * gamma(1 - d) / gamma(d + 1) / gamma(1 - 2 * d))
    )


PAIRS = {"fbm": fbm_pair, "liouville": liouville_pair}
WITH_DRIVER = {"fbm": fbm_with_driver, "liouville": liouville_with_driver}


def awkward_times(steps):
    """Positive times up to 1, of each kind."""
    rng = np.random.default_rng(1)
    bursts = np.where(rng.random(steps) < 0.03, 1, 10 ** rng.uniform(-9, -4, steps))
    gaps = {"even": np.ones(steps), "Poisson": rng.exponential(size=steps), "clustered": bursts}
    times = {name: np.cumsum(lengths) / np.cumsum(lengths)[-1] for name, lengths in gaps.items()}
    return times | {"log": np.geomspace(1e-12, 1, steps)}
