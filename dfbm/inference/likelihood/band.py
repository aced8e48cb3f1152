"""The covariance of each step with the next few, from the variogram g.

Two steps a gap apart have the covariance (R(gap + long) − R(gap)) / 2, where R(x) is
g(x + short) − g(x). That cancels if x is far larger than the short step. There R is a mean of g's
slope over the short step and the windows, and a rule of two points gives it.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dfbm.model import Array, Indices, Mask
from dfbm.processes.averaged import averaged_variogram
from dfbm.processes.fbm import power_step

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
