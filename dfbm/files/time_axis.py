"""`TimeAxis`: the times of some paths as numbers, and what those numbers stand for.

A reader makes one from a column, a header or a coordinate. `settle_times` then fits it to the
values and the options. `fit`, `verify` and `estimate_hurst` all take their times from the result.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np

from dfbm.model import AnyArray, Array

if TYPE_CHECKING:
    from pandas import Timedelta

_MAX_TICKS_PER_STEP = 64  # if the median step has more, the times are taken to be uneven


@dataclass(frozen=True, eq=False)
class Epoch:
    """The date from which some times count days, and how their source wrote its dates."""

    start: Any  # a pandas Timestamp. It has a time zone only if the dates have one
    spellings: tuple[str, ...] = ()  # the formats that fit the dates, if they were text or numbers
    offsets: Any = None  # if their offset from UTC changes: a Series of each, by its first time

    def __add__(self, duration: Any) -> Self:
        return replace(self, start=self.start + duration)

    __radd__ = __add__

    def __str__(self) -> str:
        return str(self.start).removesuffix(" 00:00:00")


@dataclass(frozen=True)
class CfUnits:
    """The origin of CF times whose dates pandas cannot count, as in a year of 360 days."""

    units: str  # of the times as they were read, such as "days since 1900-01-01 (noleap calendar)"
    start: Any = None  # cftime's date, if the times are days since one; months stand for no dates


@dataclass(frozen=True, eq=False)
class ReplacedDates:
    """Stands in for an epoch where the data had dates, but other times have replaced them.

    A date's *position* is the number of its step if the dates only label steps, and otherwise its
    day. Its time is (position − shift) · scale.
    """

    days: Array  # of each date, since the epoch; NaN where a row has none, or the paths disagree
    epoch: "Origin | CfUnits"  # None if the dates are plain numbers, as years are
    steps: Array | None = None  # the number of each date's step, if the dates only label steps
    shift: float = 0.0
    scale: float = 1.0

    @cached_property
    def are_in_order(self) -> bool:
        """True if every row has a date, and each is later than the one before."""
        return bool(np.isfinite(self.days).all() and (np.diff(self.days) > 0).all())

    def times_at(self, positions: Array) -> Array:
        """Convert positions to times."""
        return (positions - self.shift) * self.scale

    def positions_at(self, times: Array) -> Array:
        """Convert times to positions."""
        return times / self.scale + self.shift


# What the time 0 stands for. The times are days since an Epoch if the data have dates, and days
# since a Timedelta if they have durations. With None they are plain numbers.
Origin: TypeAlias = "Epoch | Timedelta | None"
# A reader may also say why times that were dates are plain numbers.
ReadOrigin: TypeAlias = "Origin | CfUnits | ReplacedDates"


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """The times of all the paths. A path with gaps has only some of them."""

    times: AnyArray
    source: str = ""  # where they were found, in words for the user
    dated: bool = False  # they come from a calendar, so the paths do not start at their 0
    epoch: ReadOrigin = None
    from_text: bool = False  # so they may have lost digits
    is_index: bool = False  # they number the rows; if they are even, they give no scale of time

    # These are known once the times are settled.
    errors: Array | None = None  # the most that rounding may have moved each time
    assumed: bool = False  # neither the data nor the options gave their scale
    start: float | None = None  # at which the first increment begins, or NaN; None for paths
    label_step: float = 0.0  # if the times only label steps, this long; a longer one has a gap
    median_step: float | None = None  # within paths that have times of their own

    def take(self, indices: Any) -> Self:
        """Return the times at some indices, with NaN for the index −1."""
        return replace(self, times=np.append(self.times, np.nan).take(indices))

    @property
    def unit(self) -> float:
        """The length of a *tick*, a unit of time that is near the usual step."""
        return self._unit_and_ticks[0]

    @property
    def ticks(self) -> Array:
        """The times in ticks, from 0. They are whole numbers if the times are even but for gaps."""
        return self._unit_and_ticks[1]

    @cached_property
    def start_tick(self) -> float:
        """The tick at which the first increment begins, or NaN if that is unknown."""
        tick = np.nan if self.start is None else (self.start - self.times[0]) / self.unit
        return -1.0 if abs(tick + 1) < 1e-6 + self._slack(self.unit) / self.unit else float(tick)

    def time_of(self, ticks: Array) -> Array:
        """Convert ticks to times."""
        return np.asarray(self.times[0] + ticks * self.unit)

    @cached_property
    def _unit_and_ticks(self) -> tuple[float, Array]:
        elapsed = self.times - self.times[0]
        steps = np.diff(self.times)
        median_step = self.median_step or np.median(steps)
        # The shortest step has lost the most by rounding, which would miscount a long gap.
        single_step = steps[steps < 1.3 * steps.min()].mean()
        counts = np.round(steps / single_step).cumsum()
        unit = float(elapsed[-1] / counts[-1])
        is_even = np.abs(elapsed[1:] - unit * counts).max() <= self._slack(unit)
        if is_even and median_step < _MAX_TICKS_PER_STEP * unit:
            return unit, np.append(0, counts)
        unit = float(2.0 ** np.round(np.log2(median_step)))  # dividing by a power of 2 is exact
        return unit, elapsed / unit

    def _slack(self, unit: float) -> float:
        """Return how far arithmetic may have moved a time that is meant to be a whole tick."""
        slack = 8 * float(np.spacing(np.abs(self.times).max()))
        # Where the float spacing is a visible part of a step, only that much is allowed.
        return max(min(slack, 1e-3 * unit), min(slack / 4, 0.1 * unit))
