"""`MeasuredLaw`: the law of a path's steps as an instrument gives them, with exposure and noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from dfbm.laws.arfima import Arfima
from dfbm.laws.averaged import (
    averaged_increment_variance,
    averaged_variogram,
    unordered_increment_variance,
)
from dfbm.laws.exponential_sums import ExponentialSum, exponential_sum
from dfbm.laws.fbm import FBM
from dfbm.laws.process import KnownProcess
from dfbm.model import Array, Indices

# Two variances of increments count as equal within these shares of themselves and of the path's.
_EQUAL_INCREMENTS = 1e-9
_PATH_ROUNDING = 1e-13


class DistinctLags(NamedTuple):
    """An array of lags, in a form in which a function is evaluated once for each whole lag."""

    values: Array
    places: Indices | None  # of each lag among the values; None if the values are all the lags

    @classmethod
    def from_lags(cls, lags: Array) -> Self:
        whole = lags.astype(np.intp)
        longest = int(whole.max(initial=0))
        if longest > 8 * lags.size or not np.array_equal(whole, lags):
            return cls(lags, None)
        is_present = np.zeros(longest + 1, bool)
        is_present[whole] = True
        return cls(np.flatnonzero(is_present).astype(float), (is_present.cumsum() - 1)[whole])

    def evaluate(self, function: Callable[[Array], Array]) -> Array:
        """Return the function at all the lags, in their own shape."""
        results = function(self.values)
        return results if self.places is None else results[self.places]


@dataclass(frozen=True)
class MeasuredLaw:
    """A process at one H and σ = 1, seen through a window and with errors. Times count in ticks.

    A `start` is the process's own time at the tick 0. Only `nugget` and `step_nugget` hold the
    errors: no method includes them.
    """

    process: KnownProcess
    hurst: float
    tick: float = 1.0  # in the process's own time
    window: float = 0.0  # over which each value is a mean
    nugget: float = 0.0  # the variance of an independent error on each value
    step_nugget: float = 0.0  # that of an independent error on each step

    def variogram(self, lags: Array, start: float = 0.0) -> Array:
        """Return the variance of the change over each lag, if the increments are stationary."""
        if self.process == FBM:
            return averaged_variogram(self.hurst, self.window * self.tick, lags * self.tick)
        first = 0.0 if self.process.stationary_increments else start

        def variance(s: Array, t: Array) -> Array:
            return unordered_increment_variance(self.process, self.hurst, first + s, first + t)

        if not self.window:
            return variance(np.zeros(1), lags * self.tick).reshape(lags.shape)
        window = self.window * self.tick
        return averaged_increment_variance(
            variance, window, np.zeros(1), lags * self.tick, stationary=True
        ).reshape(lags.shape)

    def increment_variance(self, s: Array, t: Array, start: float) -> Array:
        """Return the variance of the change between two times, in either order. It broadcasts."""
        if self.process.stationary_increments:
            return DistinctLags.from_lags(np.abs(t - s)).evaluate(self.variogram)
        variance = partial(unordered_increment_variance, self.process, self.hurst)
        s = start + s * self.tick
        t = start + t * self.tick
        if not self.window:
            return np.where(s == t, 0.0, variance(s, t))
        return averaged_increment_variance(
            variance, self.window * self.tick, s, t, stationary=False
        )

    def has_stationary_increments(self, times: Array, start: float) -> bool:
        """Return whether `variogram` holds at these times from 0.

        A user's process does not say so. Each value is compared with the next, the middle one and
        the last, which shows a feature even at a single time.
        """
        if self.process.stationary_increments:
            return True
        point_law = replace(self, window=0.0)
        rounding = (
            _PATH_ROUNDING * self.process.variance(self.hurst, start + times * self.tick).max()
        )
        for others in times[-1:], times[[len(times) // 2]], np.roll(times, 1):
            actual = point_law.increment_variance(times, others, start)
            expected = point_law.variogram(np.abs(times - others), start)
            if (np.abs(actual - expected) > _EQUAL_INCREMENTS * expected + rounding).any():
                return False
        return True

    def autocovariance(self, length: float, count: int, start: float = 0.0) -> Array:
        """Return the covariance of stationary steps of this length, at lags 0 … count − 1."""
        if isinstance(self.process, Arfima) and length * self.tick == 1:
            return self.process.autocovariance(self.hurst, count)  # which does not cancel
        variogram = self.variogram(length * np.abs(np.arange(-1.0, count + 1)), start)
        return np.diff(variogram, 2) / 2

    def exponential_sum(self, shortest: float, longest: float) -> ExponentialSum:
        """Return the density of the steps' covariance, by the distance between their windows."""
        tick = self.tick
        rates, weights = exponential_sum(self.process, self.hurst, shortest * tick, longest * tick)
        rates = rates * tick
        weights = weights * tick**2
        if self.window:
            weights *= (np.expm1(-rates * self.window) / (rates * self.window)) ** 2
        return ExponentialSum(rates, weights)
