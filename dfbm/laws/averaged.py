"""fBm as an instrument records it: each value is its mean over a window of time."""

from dataclasses import dataclass

import numpy as np

from dfbm.laws.variogram import VariogramProcess
from dfbm.model import Array

_APART = 4  # a ratio of lag and window past which the closed form cancels, and a series serves
_TERMS = 13


def averaged_variogram(hurst: float, window: float, lags: Array) -> Array:
    """The variance of the change between two such means, for lags of at least 0.

    It is G(lag) − G(0), where G(x) = (|x + w|^p + |x − w|^p − 2|x|^p) / (w² p (p − 1)) and
    p = 2H + 2.
    """
    if not window:
        return np.asarray(lags ** (2 * hurst))
    p, x = 2 * hurst + 2, np.asarray(lags / window)
    # 2 C(p, 2k) / (p (p − 1)) for k = 1, 2, …
    series = np.cumprod(np.append(1, (p - np.arange(2, 2 * _TERMS)) / np.arange(3, 2 * _TERMS + 1)))
    series, ends = series[::2][::-1], 2 / (p * (p - 1))
    found, short, long = np.empty(x.shape), x < 1 / _APART, x > _APART
    y = x[short]
    found[short] = y * y * np.polyval(series, y * y) - ends * y**p
    y = x[long]
    found[long] = y ** (2 * hurst) * np.polyval(series, 1 / (y * y)) - ends
    y = x[(between := ~(short | long))]
    found[between] = ends * (((y + 1) ** p + np.abs(y - 1) ** p) / 2 - y**p - 1)
    return np.asarray(found * window ** (2 * hurst))


@dataclass(frozen=True)
class Averaged(VariogramProcess):
    """Those means, less the one at t = 0. It is the process behind `fit` with an exposure."""

    exposure: float
    name = "averaged"

    def variogram(self, hurst: float, lags: Array) -> Array:
        return averaged_variogram(hurst, self.exposure, lags)

    def covariance(self, hurst: float, s: Array, t: Array) -> Array:
        spans = (self.variogram(hurst, np.asarray(lags)) for lags in (s, t))
        return np.asarray(sum(spans) - self.increment_variance(hurst, s, t)) / 2
