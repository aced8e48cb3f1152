"""`Monitor`: a way to watch paths for their maximum, or for a level.

`GridMonitor` looks at the grid's times, and `CorrectedMonitor` first raises each value by what the
path gains on average in the step before it. `bisection.BisectingMonitor` draws further points.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from dfbm.devices.choice import device_of, to_host
from dfbm.devices.device import Shifts
from dfbm.functionals.grid_check import MAGNIFICATION, GridCheck
from dfbm.functionals.roughness import Roughness
from dfbm.laws.continuity import LEAST_SETTLED_HURST, beta, beta_doubt
from dfbm.model import AnyArray, Array

_LEAST_COARSE_STEPS = 2


class Paths(NamedTuple):
    """Some paths (path, t), and what else a monitor has asked to know of each."""

    values: Array
    start: Array | None = None  # from which it set out before its first time
    hurst: Array | None = None
    sample: Array | None = None
    component: Array | None = None
    seed: int = 0

    @property
    def starts(self) -> Array:
        """The values that say from which side each path comes to a level."""
        return self.values[:, 0] if self.start is None else self.start


class Monitor(ABC):
    """Finds the extremes and the passages of paths at some times."""

    work_bytes = 0  # for each path, as `Stage` counts them

    def __init__(self, times: Array) -> None:
        self.times = times

    @abstractmethod
    def maxima(self, paths: Paths, sign: float) -> Array:
        """Return the maximum of `sign` times each path."""

    @abstractmethod
    def passages(self, paths: Paths, levels: Array) -> Array:
        """Return the first time at which each path reaches each level; inf if it never does."""

    def crossings(self, paths: Paths, levels: Array) -> Array:
        """Return what `passages` does, but any time at which the level is reached will do."""
        return self.passages(paths, levels)


def _leave_out(row: AnyArray, stride: int) -> None:
    """Set a row of shifts to −∞ at all but every `stride`-th time, and the last."""
    for offset in range(1, stride):
        row[offset:-1:stride] = -np.inf


def coarser_stride(hurst: float) -> int:
    """Return how many steps make one on which the correction leaves 1 + `MAGNIFICATION` as much.

    What it leaves has one term in the step, and one in its power 2H. The first is the larger on
    most grids, so their sum is taken to grow with the power 2.5H, up to 1.
    """
    power = min(1, 2.5 * max(hurst, LEAST_SETTLED_HURST))
    return round(float((1 + MAGNIFICATION) ** (1 / power)))


class ShiftingMonitor(Monitor):
    """Adds a shift to each value, towards the level. A time whose shift is −∞ is not watched."""

    is_continuous: bool  # a passage may then lie between two times

    @abstractmethod
    def shifts(self, paths: Paths) -> Shifts:
        """Return the shifts of these paths, on their device."""

    def maxima(self, paths: Paths, sign: float) -> Array:
        return device_of(paths.values).shifted_maxima(paths.values, self.shifts(paths), sign)

    def passages(self, paths: Paths, levels: Array) -> Array:
        return self.passages_from(0, paths, levels)

    def passages_from(self, column: int, paths: Paths, levels: Array) -> Array:
        """Return the passages within a piece of the paths, which begins at this column."""
        device = device_of(paths.values)
        table, rows = self.shifts(paths)
        times = self.times
        if paths.values.shape[1] < len(times):
            piece = slice(column, column + paths.values.shape[1])
            table = table[:, piece]
            times = times[piece]
        passages = device.first_passages(
            paths.values, paths.starts, times, Shifts(table, rows), levels, self.is_continuous
        )
        if self.is_continuous and not column:  # a rough path exceeds its first value at once
            return np.where(paths.values[:, :1] == device.constant(levels), times[0], passages)
        return passages


class GridMonitor(ShiftingMonitor):
    """Watches the paths at their times, or at every `stride`-th of them."""

    is_continuous = False

    def __init__(self, times: Array, stride: int = 1) -> None:
        super().__init__(times)
        self._stride = stride
        self._table = np.zeros((1, len(times)))
        _leave_out(self._table[0], stride)

    def shifts(self, paths: Paths) -> Shifts:
        rows = np.zeros(len(paths.values), np.int64, like=paths.values)
        return Shifts(device_of(paths.values).constant(self._table), rows)

    def maxima(self, paths: Paths, sign: float) -> Array:
        if self._stride > 1:
            return super().maxima(paths, sign)
        maxima: Array = paths.values.max(axis=1) if sign > 0 else -paths.values.min(axis=1)
        return maxima


class CorrectedMonitor(ShiftingMonitor):
    """The continuity correction: each shift is β(H) times the deviation of the step before it.

    It may be `varied`, in a way that `GridCheck` describes.
    """

    is_continuous = True

    def __init__(self, roughness: Roughness, *, varied: GridCheck | None) -> None:
        super().__init__(roughness.times)
        self._roughness = roughness
        self._varied = varied
        self._table = self._table_for(roughness.hursts, like=np.empty(0))

    def shifts(self, paths: Paths) -> Shifts:
        device = device_of(paths.values)
        if paths.hurst is None:
            rows = np.zeros(len(paths.values), np.int64, like=paths.values)
        elif self._roughness.hurst_per_sample:
            # A store's last chunk is padded with samples whose H is NaN.
            hursts, rows = np.unique(
                np.nan_to_num(to_host(paths.hurst), nan=0.5), return_inverse=True
            )
            return Shifts(self._table_for(hursts, like=paths.values), device.array(rows))
        else:
            rows = np.searchsorted(device.constant(self._roughness.hursts), paths.hurst)
        return Shifts(device.constant(self._table), rows)

    def _table_for(self, hursts: Array, like: Array) -> Array:
        """Return a row of shifts for each H, on the device of `like`."""
        device = device_of(like)
        local = self._roughness.local(hursts)
        heights = beta(local.hurst) * local.deviations(self._roughness.lengths)
        if self._varied is GridCheck.BETA:
            heights *= 1 - MAGNIFICATION * beta_doubt(local.hurst)
        if self._varied is GridCheck.COARSER:
            return device.array(self._coarser_table(local.hurst, heights))
        table = device.empty((len(heights), len(self.times)))
        table[:, 0] = 0
        table[:, 1:] = device.array(heights)
        return table

    def _coarser_table(self, hurst: Array, heights: Array) -> Array:
        """Return the shifts of the grid that keeps every `coarser_stride`-th time."""
        lengths = np.diff(self.times)
        table = np.zeros((len(heights), len(self.times)))
        table[:, 1:] = heights
        for row, own in zip(table, np.broadcast_to(hurst, table[:, 1:].shape), strict=True):
            stride = max(1, min(coarser_stride(own.min()), len(lengths) // _LEAST_COARSE_STEPS))
            kept = np.union1d(np.arange(0, len(row), stride), len(row) - 1)
            before = kept[1:] - 1
            row[kept[1:]] *= (np.diff(self.times[kept]) / lengths[before]) ** own[before]
            _leave_out(row, stride)
        return table
