"""Tempered fractional Brownian motion (Meerschaert and Sabzikar, 2013)."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy.special import kv, rgamma

from dfbm.laws.variogram import (
    SERIES_BELOW,
    SERIES_TERMS,
    VariogramProcess,
    leading_series,
    variogram_change,
)
from dfbm.model import Array

_SETTLED = 50.0  # time scales, after which the variance has settled to rounding
_EARLY = 1e-3  # a ratio of two times below which the plain formula for their covariance cancels


@dataclass(frozen=True)
class Tempered(VariogramProcess):
    """fBm whose kernel is damped by exp(−rate · lag).

    It starts at 0. It is fBm over times well below 1/rate, and its variance levels off beyond.

    Parameters
    ----------
    rate : float
        λ, greater than 0.

    Examples
    --------
    >>> import dfbm
    >>> dfbm.Ensemble(0.7, 10, steps=64, process=dfbm.processes.Tempered(2.0)).to_numpy().shape
    (10, 65)
    """

    rate: float

    name = "tempered"
    long_name = "tempered fractional Brownian motion"
    analytic = True
    bounds: ClassVar = {"rate": (0.0, math.inf)}  # for a fit

    def rough_scale(self, hurst: Any) -> float:
        return 1.0

    def variogram(self, hurst: float, lags: Array) -> Array:
        lags = np.asarray(lags)
        x = self.rate * lags
        gamma = math.gamma(1 + hurst)
        plateau = gamma / math.gamma(1 - hurst) * (2 / self.rate) ** (2 * hurst)
        result = np.full(lags.shape, plateau)

        near = x < SERIES_BELOW
        k = np.arange(SERIES_TERMS)
        rough = gamma * rgamma(k + 1) * rgamma(k + 1 + hurst)
        smooth = gamma * rgamma(k + 2) * rgamma(k + 2 - hurst)
        result[near] = leading_series(lags[near], x[near] / 2, hurst, rough, smooth)

        middle = ~near & (x < _SETTLED)
        correlation = 2 * (x[middle] / 2) ** hurst * kv(hurst, x[middle]) / math.gamma(hurst)
        result[middle] = plateau * (1 - correlation)
        return result

    def variance(self, hurst: float, t: Array) -> Array:
        return self.variogram(hurst, np.asarray(t, np.float64))

    def covariance(self, hurst: float, s: Array, t: Array) -> Array:
        both = self.variance(hurst, s) + self.variance(hurst, t)
        result = np.asarray((both - self.increment_variance(hurst, s, t)) / 2)
        earlier = np.asarray(np.minimum(s, t), np.float64)
        later = np.asarray(np.maximum(s, t), np.float64)
        early = (earlier > 0) & (earlier < _EARLY * later)
        if early.any():
            variogram = partial(self.variogram, hurst)
            changes, _ = variogram_change(variogram, (later - earlier)[early], earlier[early])
            result[early] = (variogram(earlier[early]) + changes) / 2
        return result
