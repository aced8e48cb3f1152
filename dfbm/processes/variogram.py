"""Processes that are given by the variance of an increment, as a function of its length."""

from abc import abstractmethod
from dataclasses import fields
from typing import ClassVar

import numpy as np

from dfbm.model import Array
from dfbm.model.arguments import check_real
from dfbm.model.process import KnownProcess

SERIES_BELOW = 2.0  # lengths, in units of the time scale
SERIES_TERMS = 14


def leading_series(lags: Array, scaled: Array, hurst: float, rough: Array, smooth: Array) -> Array:
    """lag^2H (Σ rough_k x^2k − x^(2−2H) Σ smooth_k x^2k), where x is the `scaled` lag."""
    square = scaled * scaled
    rest = scaled ** (2 - 2 * hurst) * np.polyval(smooth[::-1], square)
    return np.asarray(lags ** (2 * hurst) * (np.polyval(rough[::-1], square) - rest))


class WithRate(KnownProcess):
    """It has stationary increments, and one parameter: the inverse of its time scale."""

    stationary_increments = True
    analytic: ClassVar[bool] = False  # its variogram is, above lag 0; see `short_intervals`

    def __post_init__(self) -> None:
        (name,) = (field.name for field in fields(self))
        value = check_real(name, check_real(name, getattr(self, name), 0), 1e-50, 1e50)
        object.__setattr__(self, name, value)

    @abstractmethod
    def variogram(self, hurst: float, lags: Array) -> Array:
        """The variance of increments over lags of at least 0. It must not cancel."""

    def increment_variance(self, hurst: float, s: Array, t: Array) -> Array:
        return self.variogram(hurst, np.abs(np.subtract(t, s, dtype=np.float64)))
