"""A process as an instrument records it: each value is its mean over a window of time.

fBm has a closed form. For any other process, the variance of the change between two means follows
from V(s, t), the variance of X(t) − X(s), averaged over a time in each window. The places of the
two times in their windows differ by an offset that has a triangular density. V is rough where
s = t, so the nearer the windows are, the finer is the rule for that offset.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss

from dfbm.laws.fbm import FBM
from dfbm.laws.process import KnownProcess
from dfbm.laws.variogram import VariogramProcess
from dfbm.model import Array

_SERIES_RATIO = 4  # of lag and window, past which the closed form cancels and a series serves
_TERMS = 13

# Lags, in windows, from which each coarser rule has an error below 1e-13.
_MIDDLE_LAG = 2
_FAR_LAG = 64
_PAIRS_AT_ONCE = 2**13

IncrementVariance = Callable[[Array, Array], Array]  # of two times, in either order


def averaged_variogram(hurst: float, window: float, lags: Array) -> Array:
    """Return the variance of the change between two means over a window, for lags of at least 0.

    It is G(lag) − G(0), where G(x) = (|x + w|^p + |x − w|^p − 2|x|^p) / (w² p (p − 1)) and
    p = 2H + 2.
    """
    if not window:
        return np.asarray(lags ** (2 * hurst))
    p = 2 * hurst + 2
    x = np.asarray(lags / window)
    # The coefficients 2 C(p, 2k) / (p (p − 1)) for k = 1, 2, …, from the highest.
    ratios = (p - np.arange(2, 2 * _TERMS)) / np.arange(3, 2 * _TERMS + 1)
    series = np.cumprod(np.append(1, ratios))[::2][::-1]
    at_zero = 2 / (p * (p - 1))  # G(0), for a window of 1
    variogram = np.empty(x.shape)

    short = x < 1 / _SERIES_RATIO
    y = x[short]
    variogram[short] = y * y * np.polyval(series, y * y) - at_zero * y**p

    long = x > _SERIES_RATIO
    y = x[long]
    variogram[long] = y ** (2 * hurst) * np.polyval(series, 1 / (y * y)) - at_zero

    between = ~(short | long)
    y = x[between]
    variogram[between] = at_zero * (((y + 1) ** p + np.abs(y - 1) ** p) / 2 - y**p - 1)
    return np.asarray(variogram * window ** (2 * hurst))


def _gauss_rule(count: int) -> tuple[Array, Array]:
    """Return the nodes and the weights of Gauss and Legendre on [0, 1]."""
    nodes, weights = leggauss(count)
    return (nodes + 1) / 2, weights / 2


def _tanh_sinh_rule(spacing: float) -> tuple[Array, Array]:
    """Return nodes and weights on [0, 1] for a function that may be rough at both ends."""
    x = spacing * np.arange(-round(3.1 / spacing), round(3.1 / spacing) + 1)
    inner = np.pi / 2 * np.sinh(x)
    return (1 + np.tanh(inner)) / 2, np.pi / 4 * spacing * np.cosh(x) / np.cosh(inner) ** 2


_ROUGH_RULE = _tanh_sinh_rule(1 / 6)
_SMOOTH_RULE = _gauss_rule(8)
_PLACE_RULE = _gauss_rule(3)  # for the place in the window, if the increments are not stationary


def _near_offsets(lags: Array) -> tuple[Array, Array]:
    """Return offsets and weights, shaped (node, pair), in pieces that end where V is rough."""
    nodes, weights = _ROUGH_RULE
    rough = np.minimum(lags, 1)
    ones = np.ones(len(lags))
    pieces = [(-ones, 1 - rough), (-rough, rough), (0 * ones, ones)]
    offsets = np.vstack([start + np.outer(nodes, length) for start, length in pieces])
    sizes = np.vstack([np.outer(weights, length) for _, length in pieces])
    return offsets, sizes * (1 - np.abs(offsets))


def _middle_offsets(lags: Array) -> tuple[Array, Array]:
    """Return offsets and weights for windows that are apart: a Gauss rule on each side of 0."""
    nodes, weights = _SMOOTH_RULE
    return np.append(-nodes, nodes)[:, None], np.tile(weights * (1 - nodes), 2)[:, None]


def _far_offsets(lags: Array) -> tuple[Array, Array]:
    """Return the Gauss rule of three points for the triangular density."""
    return 0.4**0.5 * np.array([[-1], [0], [1]]), np.array([[5], [14], [5]]) / 24


def _mean_over_windows(
    variance: IncrementVariance, starts: Array, lags: Array, window: float, stationary: bool
) -> Array:
    """Return the mean of V over pairs of windows, which begin at `starts` and `lags` later."""
    places = list(zip(*_PLACE_RULE, strict=True))
    rules = (_near_offsets, _middle_offsets, _far_offsets)
    rule_numbers = np.digitize(lags / window, [_MIDDLE_LAG, _FAR_LAG])
    means = np.zeros(len(lags))
    for number, rule in enumerate(rules):
        pairs = np.flatnonzero(rule_numbers == number)
        for first in range(0, len(pairs), _PAIRS_AT_ONCE):
            part = pairs[first : first + _PAIRS_AT_ONCE]
            offsets, weights = rule(lags[part] / window)
            distances = lags[part] + window * offsets
            if stationary:
                means[part] = (weights * variance(np.zeros(1), np.abs(distances))).sum(axis=0)
                continue
            for place, share in places:
                s = starts[part] + window * (place * (1 - np.abs(offsets)) - offsets.clip(max=0))
                means[part] += share * (weights * variance(s, (s + distances).clip(0))).sum(axis=0)
    return means


def averaged_increment_variance(
    variance: IncrementVariance, window: float, s: Array, t: Array, *, stationary: bool
) -> Array:
    """Return the variance of the change between the means over windows that begin at s and at t."""
    mean = partial(_mean_over_windows, variance, window=window, stationary=stationary)
    lags = np.abs(t - s)
    between = mean(np.minimum(s, t).ravel(), lags.ravel()).reshape(lags.shape)
    if stationary:
        within = mean(np.zeros(1), np.zeros(1))[0]
    else:
        within_s, within_t = (mean(x.ravel(), np.zeros(x.size)).reshape(x.shape) for x in (s, t))
        within = (within_s + within_t) / 2
    return np.where(lags > 0, between - within, 0.0)


def unordered_increment_variance(process: KnownProcess, hurst: float, s: Array, t: Array) -> Array:
    """Return Var(X(t) − X(s)), whichever time is the earlier. It broadcasts."""
    if process.trusted:
        return process.increment_variance(hurst, np.minimum(s, t), np.maximum(s, t))
    return process.increment_variance(hurst, s, t)  # from the covariance, which is symmetric


@dataclass(frozen=True)
class Averaged(VariogramProcess):
    """Means of fBm over a window, less the one at t = 0: the process of `fit` with an exposure."""

    exposure: float
    name = "averaged"

    def variogram(self, hurst: float, lags: Array) -> Array:
        return averaged_variogram(hurst, self.exposure, lags)

    def covariance(self, hurst: float, s: Array, t: Array) -> Array:
        variances = self.variogram(hurst, np.asarray(s)) + self.variogram(hurst, np.asarray(t))
        return np.asarray(variances - self.increment_variance(hurst, s, t)) / 2


@dataclass(frozen=True)
class _AveragedProcess(KnownProcess):
    """Means of any process over a window, less the one at t = 0. No attribute can restore it."""

    base: KnownProcess
    exposure: float

    name = "averaged"
    trusted = True  # a fit has factorised it, at the times of its data

    @property
    def label(self) -> str:
        return f"{self.base.label}, averaged over {self.exposure!r}"

    def attributes(self) -> dict[str, Any]:
        return self.base.attributes() | {"process": self.label}

    def increment_variance(self, hurst: float, s: Array, t: Array) -> Array:
        variance = partial(unordered_increment_variance, self.base, hurst)
        return averaged_increment_variance(
            variance,
            self.exposure,
            np.asarray(s),
            np.asarray(t),
            stationary=self.stationary_increments,
        )

    def variance(self, hurst: float, t: Array) -> Array:
        return self.increment_variance(hurst, np.zeros(()), t)

    def covariance(self, hurst: float, s: Array, t: Array) -> Array:
        variances = self.variance(hurst, s) + self.variance(hurst, t)
        return np.asarray(variances - self.increment_variance(hurst, s, t)) / 2


class _AveragedStationary(_AveragedProcess):
    """Means over a window of a process whose increments are stationary."""

    stationary_increments = True


def averaged(process: KnownProcess, exposure: float) -> KnownProcess:
    """Return the process whose values are this one's means over a window, if that is above 0."""
    if not exposure:
        return process
    if process == FBM:
        return Averaged(exposure)
    kind = _AveragedStationary if process.stationary_increments else _AveragedProcess
    return kind(process, exposure)
