"""The covariance of distant increments of fBm, as a short sum of exponentials.

Its density at a distance τ is H (2H − 1) τ^(−a) with a = 2 − 2H, and

    τ^(−a) = ∫ exp(a x − τ eˣ) dx / Γ(a)

The trapezoidal rule converges geometrically there. Its endless slow terms are nearly polynomial
over the length of a path, so a small Gauss rule stands for all of them.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
from scipy.linalg import eigh

from dfbm.laws.averaged import averaged_variogram
from dfbm.laws.fbm import power_step
from dfbm.model import Array, Indices, Mask

_SPACING = 0.39  # of x. The rule errs by about exp(−π² / spacing)
_FASTEST = 22.0  # rate × the least distance
_SLOW = 2.0  # rate × the greatest distance, below which the Gauss rule takes over
_GAUSS = 6


@lru_cache(maxsize=256)
def _slow_terms(exponent: float) -> tuple[Array, Array]:
    """The rule for the points exp(−k · spacing), k ≥ 0, each weighed by its power `exponent`."""
    moments = -1 / np.expm1(-_SPACING * (exponent + np.arange(2 * _GAUSS)))
    orders = np.add.outer(np.arange(_GAUSS), np.arange(_GAUSS))
    points, polynomials = eigh(moments[orders + 1], moments[orders], check_finite=False)
    return points, (moments[:_GAUSS] @ polynomials) ** 2


def exponentials(hurst: float, least: float, most: float) -> tuple[Array, Array]:
    """Rates and weights that give the density from the `least` distance to the `most`."""
    exponent, slow = 2 - 2 * hurst, _SLOW / most
    count = math.ceil(math.log(_FASTEST / least / slow) / _SPACING)
    points, weights = _slow_terms(exponent)
    fast = np.exp(_SPACING * np.arange(1, count))
    scale = hurst * (2 * hurst - 1) / math.gamma(exponent) * _SPACING * slow**exponent
    return slow * np.append(points, fast), scale * np.append(weights, fast**exponent)


# The covariance of each step with the next few, from the variogram g.
#
# Two steps a gap apart have the covariance (R(gap + long) − R(gap)) / 2, where R(x) is
# g(x + short) − g(x). That cancels if x is far larger than the short step. There R is a mean of g's
# slope over the short step and the windows, and a rule of two points gives it.


_FAR = 200  # times the short step and the window. The rule errs by its inverse to the fourth


@dataclass(frozen=True, eq=False)
class Band:
    lags: Array  # (time, k): to the time k + 1 later
    window: float
    least: float  # distance between steps beyond the band; infinite if there are none
    delicate: tuple[Indices, Indices]  # the entries that would cancel
    sizes: Array  # their gap, short step and long step

    @classmethod
    def of(cls, times: Array, width: int, window: float) -> Self:
        """From the times of several paths, end to end, each from 0."""
        ahead = np.lib.stride_tricks.sliding_window_view(np.pad(times, (0, width + 1)), width + 2)
        lags, steps = ahead[:, 1:] - ahead[:, :1], np.diff(ahead)
        within: Mask = np.logical_and.accumulate(steps > 0, axis=1)  # one path
        least = lags[within[:, -1], width - 1].min(initial=np.inf) - window
        short = np.minimum(steps[:, :1], steps[:, 1:])
        rows, later = np.nonzero(within[:, 1:] & (lags[:, 1:] > _FAR * (short + window) + short))
        gaps, long = (
            ahead[rows, later + 1] - ahead[rows, 1],
            np.maximum(steps[rows, 0], steps[rows, later + 1]),
        )
        sizes = np.array([gaps, short[rows, later], long])
        return cls(np.abs(lags), window, float(least), (rows, later + 1), sizes)

    def _without_cancelling(self, hurst: float) -> Array:
        (gap, short, long), power = self.sizes, 2 * hurst - 1
        points = gap + short / 2 + np.outer([-1, 1], np.sqrt(short**2 / 12 + self.window**2 / 6))
        found, apart = np.empty(len(gap)), gap > _FAR * (short + self.window)
        slopes = power_step(points[:, apart], long[apart], power).mean(axis=0)
        found[apart] = hurst * short[apart] * slopes
        gap, short, long = self.sizes[:, ~apart]
        edges = averaged_variogram(hurst, self.window, np.array([gap, gap + short]))
        slopes = ((points[:, ~apart] + long) ** power).mean(axis=0)
        found[~apart] = hurst * short * slopes - (edges[1] - edges[0]) / 2
        return found

    def covariances(self, hurst: float) -> Array:
        """(step, lag). Entries that reach into another path mean nothing."""
        found = np.diff(averaged_variogram(hurst, self.window, self.lags), prepend=0.0)
        found[:-1, 1:] = (found[:-1, 1:] - found[1:, :-1]) / 2
        if self.sizes.size:
            found[self.delicate] = self._without_cancelling(hurst)
        return found
