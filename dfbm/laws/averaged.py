"""fBm as an instrument records it: each value is its mean over a window of time."""

from dataclasses import dataclass

import numpy as np

from dfbm.laws.variogram import VariogramProcess
from dfbm.model import Array

_SERIES_RATIO = (
    4  # a ratio of lag and window past which the closed form cancels, and a series serves
)
_TERMS = 13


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
