"""`StepDates`: the date of every step, for data whose dates only label even steps.

That is so for increments, and for a table whose rows are counted. A step of the data has its own
date. Any other is counted along the calendar's pattern, from the data's date before it, or back
from the first.
"""

from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from dfbm.files.cf_times import cf_dates, cf_days
from dfbm.files.dates import stamps_at
from dfbm.files.time_axis import CfUnits, Epoch
from dfbm.inference.likelihood.calendars import (
    RECENT_DAYS,
    RECENT_TIMES,
    Shift,
    gregorian_start,
    median_step,
    month_shift,
    opening_hours_shifts,
    steps_between,
    whole_day_shift,
)
from dfbm.model import Array, Mask

_MAX_COMPARED_TIMES = 2**18  # in which opening hours are looked for
_HOUR = 1 / 24  # days


def dates_at(days: Array, epoch: Any) -> Any:
    """Return the dates, durations or cftime's dates that lie some days after an epoch."""
    return cf_dates(days, epoch.start) if isinstance(epoch, CfUnits) else stamps_at(days, epoch)


def days_at(dates: Any, epoch: Any) -> Array:
    """Return the days from an epoch to an index of dates or durations. This undoes `dates_at`."""
    if isinstance(epoch, CfUnits):
        return cf_days(dates, epoch.start)
    origin = epoch.start if isinstance(epoch, Epoch) else epoch
    return np.asarray((dates - origin) / pd.Timedelta(days=1), np.float64)


@dataclass(frozen=True, eq=False)
class StepDates:
    """Converts between the numbers of steps and their dates, which are days since an epoch."""

    steps: Array  # of the data: whole numbers that increase
    days: Array  # the date of each
    epoch: Any  # an Epoch, a Timedelta, or CfUnits that have a start

    def days_of(self, steps: Array) -> Array:
        """Return the days of some steps. A fraction of a step lies between two days."""
        nearest = np.round(steps)
        is_fraction = np.abs(steps - nearest) > 1e-6 + 8 * np.spacing(np.abs(steps))
        whole = np.where(is_fraction, np.floor(steps), nearest)
        days = self._days_of_whole(whole)
        lengths = self._days_of_whole(whole[is_fraction] + 1) - days[is_fraction]
        days[is_fraction] += (steps - whole)[is_fraction] * lengths
        return days

    def steps_of(self, days: Array) -> Array:
        """Return the steps of some days. A day that is no step gets a fraction."""
        places = self.days.searchsorted(days - self._slack(days)).clip(max=len(self.days) - 1)
        steps: Array = self.steps[places]
        others = np.abs(self.days[places] - days) > self._slack(days)
        if others.any():
            steps[others] = self._search(days[others])
        return steps

    def _search(self, days: Array) -> Array:
        """Find the steps of days that are not the data's, by bisection."""
        mean_step = (self.days[-1] - self.days[0]) / (self.steps[-1] - self.steps[0])
        beyond = days - days.clip(self.days[0], self.days[-1])
        low = np.floor(np.interp(days, self.days, self.steps) + beyond / mean_step)
        high = low + 1
        width = 1
        while (too_late := self._days_of_whole(low) > days).any():
            high[too_late] = low[too_late]
            low[too_late] -= width
            width *= 2
        width = 1
        while (too_early := self._days_of_whole(high) <= days).any():
            low[too_early] = high[too_early]
            high[too_early] += width
            width *= 2
        while (unsettled := np.flatnonzero(high - low > np.spacing(np.abs(high)).clip(1))).size:
            middle = np.floor((low[unsettled] + high[unsettled]) / 2)
            is_early = self._days_of_whole(middle) <= days[unsettled]
            low[unsettled[is_early]] = middle[is_early]
            high[unsettled[~is_early]] = middle[~is_early]

        before = self._days_of_whole(low)
        after = self._days_of_whole(high)
        steps = low + (days - before) / (after - before)
        steps = np.where(self._are_same_step(days, before), low, steps)
        return np.asarray(np.where(self._are_same_step(days, after), high, steps))

    def _are_same_step(self, days: Array, step_days: Array) -> Mask:
        """Mark the days that are those of steps. Daylight saving may move a zoned date an hour."""
        distances = np.abs(days - step_days)
        is_zoned = isinstance(self.epoch, Epoch) and self.epoch.start.tz is not None
        if is_zoned and self._shortest_step > 22 * _HOUR:
            distances = np.minimum(distances, np.abs(distances - _HOUR))
        return np.asarray(distances <= self._slack(days))

    def _days_of_whole(self, steps: Array) -> Array:
        places = (self.steps.searchsorted(steps, "right") - 1).clip(0)
        counts = (steps - self.steps[places]).astype(np.int64)
        days: Array = self.days[places]
        others = counts != 0
        if others.any():
            days[others] = self._shift(days[others], counts[others])

        # A long break may count as more steps than the calendar has in it. The extra ones are put
        # just before its end.
        skipped = np.flatnonzero((counts > 0) & (steps < self.steps[-1]))
        ends = places[skipped] + 1
        remaining = self.steps[ends] - steps[skipped]
        latest = self.days[ends] - self._shortest_step / 2 * remaining / (remaining + 1)
        days[skipped] = np.minimum(days[skipped], latest)
        return days

    def _slack(self, days: Array) -> Array:
        """Return how far rounding may have moved some days, in the conversion to dates and back."""
        size = np.maximum(np.abs(days), np.abs(self.days[[0, -1]]).max())
        rounding = np.maximum(64 * np.spacing(size), 1e-6 * self._shortest_step)
        return np.asarray(np.minimum(rounding, self._shortest_step / 4))

    @cached_property
    def _shortest_step(self) -> float:
        return float((np.diff(self.days) / np.diff(self.steps)).min())

    @cached_property
    def _shift(self) -> Shift:
        """The pattern, for days since the epoch, that best leads from each date to the next."""
        days = self.days[-RECENT_TIMES:]
        counts = np.diff(self.steps[-RECENT_TIMES:]).astype(np.int64)
        if isinstance(self.epoch, CfUnits):
            dates = cf_dates(days, self.epoch.start)
            step = median_step(np.diff(dates) / counts) / timedelta(days=1)
            return month_shift(days, self.epoch.start, counts) or partial(_shift_evenly, step)

        stamps = stamps_at(days, self.epoch)
        step = median_step(steps_between(stamps) / counts) / np.timedelta64(1, "D")
        evenly = partial(_shift_evenly, step)
        if not isinstance(self.epoch, Epoch):
            return evenly
        if shift := whole_day_shift(stamps, counts):
            return partial(self._shift_as_dates, shift)
        if shift := month_shift(days, gregorian_start(self.epoch), counts):
            return shift
        return self._best_within_days(evenly) if step < 1 else evenly

    def _best_within_days(self, evenly: Shift) -> Shift:
        """Return the shift by opening hours if that gives more of the dates than an even one."""
        first = self.days.searchsorted(self.days[-1] - RECENT_DAYS)
        first = np.clip(first, len(self.days) - _MAX_COMPARED_TIMES, len(self.days) - 2)
        days = self.days[first:]
        counts = np.diff(self.steps[first:]).astype(np.int64)

        def hits(shift: Shift) -> int:
            errors = np.abs(shift(days[:-1], counts) - days[1:])
            return int(np.count_nonzero(errors <= self._slack(days[1:])))

        by_hours = opening_hours_shifts(stamps_at(days, self.epoch))
        shifts: list[Shift] = [
            evenly,
            *(partial(self._shift_as_dates, shift) for shift in by_hours),
        ]
        return max(shifts, key=hits)

    def _shift_as_dates(self, shift: Shift, days: Array, counts: Any) -> Array:
        return days_at(shift(stamps_at(days, self.epoch), counts), self.epoch)


def _shift_evenly(step: float, days: Array, counts: Any) -> Array:
    return np.asarray(days + step * counts)
