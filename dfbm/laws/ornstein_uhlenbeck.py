"""The stationary fractional Ornstein–Uhlenbeck process, in forms that do not cancel."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import factorial, rgamma

from dfbm.laws.variogram import SERIES_BELOW, SERIES_TERMS, VariogramProcess, leading_series
from dfbm.model import Array

_ASYMPTOTIC = 40.0  # from here, the least term of the expansion is below rounding


def _middle_correlation(hurst: float, a: Array) -> Array:
    """Return the correlation at lags of a/θ that are too long for the series, but not yet far.

    It is (|x|^2H)″ averaged with the weight e^(−|x − a|), over 2 Γ(2H + 1). The part beyond a is
    Legendre's continued fraction for Γ(2H − 1, a), and the part before it a power series.
    """
    q = 2 * hurst - 1
    fraction = np.zeros(a.shape)
    for k in range(8 + int(110 / a.min(initial=_ASYMPTOTIC)), 0, -1):
        fraction = k * (k - q) / (a + (2 * k + 1 - q) - fraction)
    n = np.arange(int(30 + 2 * a.max(initial=0)), 0, -1)
    weights = 2 * hurst * q / (factorial(n) * (n - 1 + 2 * hurst))
    before = np.polyval(np.append(weights, 2 * hurst), a) * np.exp(-a)
    both = a**q * (2 * hurst * q / (a + 1 - q - fraction) + before)
    return np.asarray((both / math.gamma(2 * hurst + 1) + np.exp(-a)) / 2)


def _correlation(hurst: float, a: Array) -> Array:
    """Return the correlation at lags of a/θ that are too long for the series."""
    result = np.empty(a.shape)
    far = a >= _ASYMPTOTIC
    falling = np.cumprod(2 * hurst - np.arange(40))[1::2] / math.gamma(2 * hurst + 1)
    result[far] = a[far] ** (2 * hurst - 2) * np.polyval(falling[::-1], a[far] ** -2)
    result[~far] = _middle_correlation(hurst, a[~far])
    return result


@dataclass(frozen=True)
class OrnsteinUhlenbeck(VariogramProcess):
    """The stationary solution of dX = −θ X dt + dB, where B is fBm.

    It is exact at any step, and has the variance Γ(2H + 1) θ^(−2H) / 2 from t = 0 on.

    Parameters
    ----------
    theta : float
        The rate θ of mean reversion, greater than 0.

    Examples
    --------
    >>> import dfbm
    >>> process = dfbm.processes.OrnsteinUhlenbeck(theta=2.0)
    >>> float(process.covariance(0.5, 3.0, 3.0))
    0.25
    >>> dfbm.Ensemble(0.1, 10, steps=64, process=process).to_numpy().shape
    (10, 65)
    """

    theta: float

    name = "ornstein_uhlenbeck"
    long_name = "stationary fractional Ornstein–Uhlenbeck process"
    analytic = True
    bounds: ClassVar = {"theta": (0.0, math.inf)}  # for a fit

    def rough_scale(self, hurst: Any) -> float:
        return 1.0

    def _stationary_variance(self, hurst: float) -> float:
        return float(math.gamma(2 * hurst + 1) * self.theta ** (-2 * hurst) / 2)

    def _short_variogram(self, hurst: float, lags: Array) -> Array:
        k = 2 * np.arange(SERIES_TERMS)
        gamma = math.gamma(2 * hurst + 1)
        rough = gamma * rgamma(2 * hurst + k + 1)
        smooth = gamma * rgamma(k + 3)
        return leading_series(lags, self.theta * lags, hurst, rough, smooth)

    def variogram(self, hurst: float, lags: Array) -> Array:
        result = np.empty(np.shape(lags))
        near = self.theta * lags < SERIES_BELOW
        result[near] = self._short_variogram(hurst, lags[near])
        if not near.all():
            correlation = _correlation(hurst, self.theta * lags[~near])
            result[~near] = 2 * self._stationary_variance(hurst) * (1 - correlation)
        return result

    def covariance(self, hurst: float, s: Array, t: Array) -> Array:
        lags = np.asarray(np.abs(np.subtract(t, s, dtype=np.float64)))
        result = np.empty(lags.shape)
        near = self.theta * lags < SERIES_BELOW
        result[near] = (
            self._stationary_variance(hurst) - self._short_variogram(hurst, lags[near]) / 2
        )
        if not near.all():
            result[~near] = self._stationary_variance(hurst) * _correlation(
                hurst, self.theta * lags[~near]
            )
        return result

    def variance(self, hurst: float, t: Array) -> Array:
        return np.full(np.shape(t), self._stationary_variance(hurst))
