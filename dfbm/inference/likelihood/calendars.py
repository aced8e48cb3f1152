"""Find the pattern of the calendar that some dates follow, and move dates along it.

The patterns are: a day of every month, quarter or year; some days of the week; a number of days;
and the opening hours of a week. Each is returned as a `Shift`. Those of whole days keep the time of
day across daylight saving.

The argument `counts` is the number of steps from each date to the next. It is above 1 where some
are known to be skipped.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dfbm.files.cf_times import cf_dates, cf_days, parse_cf_date
from dfbm.files.time_axis import Epoch
from dfbm.model import AnyArray, Array, Mask

# Given dates and whole numbers of either sign, returns the dates that lie so many steps later.
Shift = Callable[[Any, AnyArray], Any]

RECENT_TIMES = 1000  # of the data, in which a pattern or a notation is looked for
RECENT_DAYS = 40  # the same for the days of the week and their hours, which may have changed
_MIN_SHARE = 0.6  # of the dates, that must follow a pattern; holidays move or remove the rest
_SHORTEST_MONTH = 27  # days, less one for the time of day
_MIN_WEEKS = 3  # that show hours which differ between the days of the week
_HOUR = np.timedelta64(1, "h")
_DAY = np.timedelta64(1, "D")
_WEEK = np.timedelta64(7, "D")
_A_MONDAY = np.datetime64("1970-01-05")
_LAST_DATE = np.datetime64("9999-12-31")


def steps_between(stamps: Any) -> AnyArray:
    """Return the differences of an index of dates or durations, as NumPy's durations."""
    return np.asarray(stamps[1:] - stamps[:-1])


def median_step(steps: AnyArray) -> Any:
    """Return the median step; of an even count, the shorter of the two in the middle."""
    return np.sort(steps)[(len(steps) - 1) // 2]


# Whole months, in any calendar.


def gregorian_start(epoch: Epoch) -> Any:
    """Return an epoch's date on its local clock, as one of cftime's."""
    return parse_cf_date(epoch.start.tz_localize(None).isoformat(), "proleptic_gregorian")


def month_shift(days: Array, start: Any, counts: Any = 1) -> Shift | None:
    """Return the shift of days since one of cftime's dates, if they are whole months apart.

    They keep their distance from the start of the month, from its end, or from its middle, where
    climate models put a monthly mean.
    """
    if np.diff(days).min() < _SHORTEST_MONTH:
        return None
    months = _month_numbers(days, start)
    step = median_step(np.diff(months) // counts)
    firsts, lengths = _month_spans(months, start)
    fractions = np.array([1, 0, 0.5])  # of the month, from which the distance is kept
    offsets = days - (firsts + fractions[:, None] * lengths)
    usual = np.quantile(offsets, 0.5, axis=1, method="lower")
    shares = np.mean(np.abs(offsets - usual[:, None]) < 1e-4, axis=1)
    if shares.max() < _MIN_SHARE:
        return None
    best = shares.argmax()

    def shift(origins: Array, steps: AnyArray) -> Array:
        firsts, lengths = _month_spans(_month_numbers(origins, start) + step * steps, start)
        moved = firsts + fractions[best] * lengths + usual[best]
        overshoot = np.floor(moved - firsts - lengths + 1).clip(0)  # as for 30 February
        return np.asarray(moved - overshoot)

    return shift


def _month_numbers(days: Array, start: Any) -> AnyArray:
    """Return the month of each day since `start`, counted from January of the year 0."""
    distinct, inverse = np.unique(days, return_inverse=True)
    months = np.array([12 * date.year + date.month - 1 for date in cf_dates(distinct, start)])
    return np.asarray(months[inverse])


def _month_spans(months: AnyArray, start: Any) -> tuple[Array, Array]:
    """Return the day since `start` on which each month begins, and its length in days."""
    distinct, inverse = np.unique(months, return_inverse=True)
    midnight = start.replace(day=1, hour=0, minute=0, second=0, microsecond=0)

    def first_days(numbers: AnyArray) -> Array:
        return cf_days([midnight.replace(year=n // 12, month=n % 12 + 1) for n in numbers], start)

    firsts = first_days(distinct)
    lengths = first_days(distinct + 1) - firsts
    return firsts[inverse], lengths[inverse]


# Whole days.


def whole_day_shift(stamps: Any, counts: Any = 1) -> Shift | None:
    """Return the shift of a DatetimeIndex, if its dates are whole days apart on the local clock."""
    local = stamps.tz_localize(None).values
    days_before = np.round((local[-1] - local) / _DAY).astype(np.int64)
    # Dates in UTC, or at one fixed offset, move by an hour with daylight saving.
    drifts = np.abs(local[-1] - local - days_before * _DAY)
    share_on_the_hour = np.mean((drifts == 0 * _HOUR) | (drifts == _HOUR))
    if share_on_the_hour < 0.9 or not np.diff(days_before).all():
        return None
    if np.ptp(steps_between(stamps)) == 0 * _HOUR and drifts.any():  # every 24 hours, say
        return None
    days = local[-1].astype("M8[D]") - days_before * _DAY
    return partial(_shift_keeping_time_of_day, _day_shift(days, counts))


def _shift_keeping_time_of_day(day_shift: Shift, stamps: Any, steps: AnyArray) -> Any:
    local = stamps.tz_localize(None).values
    days = local.astype("M8[D]")
    moved = day_shift(days, steps)
    if moved.max() > _LAST_DATE:
        raise ValueError(f"{steps.max():,} steps ahead is after the year 9999")
    return _on_clock_of(moved + (local - days).astype("m8[us]"), stamps.tz)


def _on_clock_of(local: AnyArray, zone: Any) -> Any:
    """Return NumPy's dates as a DatetimeIndex in a time zone, which may be None."""
    summer = np.ones(len(local), bool)  # of an hour that the clock repeats, take the first
    return pd.DatetimeIndex(local).tz_localize(zone, ambiguous=summer, nonexistent="shift_forward")


def _day_shift(days: AnyArray, counts: Any) -> Shift:
    """Return the shift of NumPy's days by their monthly or weekly pattern, or their median step."""
    gaps = np.diff(days)
    if gaps.min() < gaps.max():
        shift = _day_of_month_shift(days, counts)
        # Where the steps are known to run through the gaps, those are not weekends.
        if shift is None and np.ptp(gaps / _DAY / counts) > 0:
            shift = _day_of_week_shift(days)
        if shift is not None:
            return shift
    step = max(median_step(gaps // counts), _DAY)
    return lambda origins, steps: origins + step * steps


def _day_of_month_shift(days: AnyArray, counts: Any) -> Shift | None:
    """Return the shift of days that fall on one day of every month, quarter or year; else None."""
    months = days.astype("M8[M]")
    step = median_step(np.diff(months).astype(np.int64) // counts)
    if step < 1:
        return None
    rules = _day_of_month_rules(days)
    shares = [np.mean(rule(months) == days) for rule in rules]
    if max(shares) < _MIN_SHARE:
        return None
    best_rule = rules[int(np.argmax(shares))]
    return lambda origins, steps: best_rule(origins.astype("M8[M]") + step * steps)


def _day_of_month_rules(days: AnyArray) -> list[Callable[[AnyArray], AnyArray]]:
    """List the rules that these days may follow, simplest first. Each maps months to its days."""

    def first(months: AnyArray) -> AnyArray:
        return months.astype("M8[D]")

    def last(months: AnyArray) -> AnyArray:
        return np.asarray(first(months + 1) - _DAY)

    usual_offset = np.bincount((days - first(days.astype("M8[M]"))).astype(np.int64)).argmax()
    usual_weekday = np.arange(7) == np.bincount(_weekdays(days)).argmax()  # as a mask of the week

    def numbered(months: AnyArray) -> AnyArray:
        return np.asarray(np.minimum(first(months) + usual_offset * _DAY, last(months)))

    def nth_weekday(n: int) -> Callable[[AnyArray], AnyArray]:
        return lambda months: np.busday_offset(first(months), n, "forward", usual_weekday)

    return [
        last,
        numbered,  # such as the 15th
        lambda months: np.busday_offset(last(months), 0, "backward"),  # the last working day
        lambda months: np.busday_offset(numbered(months), 0, "forward"),  # or the Monday after
        lambda months: np.busday_offset(numbered(months), 0, "backward"),  # or the Friday before
        *[nth_weekday(n) for n in range(4)],  # such as the third Friday
        lambda months: np.busday_offset(last(months), 0, "backward", usual_weekday),
    ]


def _day_of_week_shift(days: AnyArray) -> Shift | None:
    """Return the shift of days that fall on the same days of every week; else None."""
    present, possible = _weekday_counts(days[-RECENT_DAYS:])
    used = present > 0.2 * possible
    if used[5:].any():  # a day that is missing just once is a gap, unless it is part of a weekend
        used |= possible < 2
    if not used.any() or present[used].sum() < _MIN_SHARE * possible[used].sum():
        return None
    if not used[5:].any() and used.sum() > 3:  # a working day that is missing once is a holiday
        used[:5] |= possible[:5] < 2

    def shift(origins: AnyArray, steps: AnyArray) -> AnyArray:
        later = np.busday_offset(origins, steps, "backward", used)
        earlier = np.busday_offset(origins, steps, "forward", used)
        return np.where(steps > 0, later, earlier)

    return shift


def _weekday_counts(days: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Count each day of the week among some days, and among all from their first to their last."""
    present = np.bincount(_weekdays(days), minlength=7)
    possible = np.bincount(_weekdays(np.arange(days[0], days[-1] + _DAY)), minlength=7)
    return present, possible


def _weekdays(days: AnyArray) -> AnyArray:
    """Return the days of the week, from 0 for Monday. NumPy's day 0 was a Thursday."""
    return np.asarray((days.astype(np.int64) + 3) % 7)


# Opening hours.


def opening_hours_shifts(stamps: Any) -> list[Shift]:
    """List the shifts that may fit a DatetimeIndex with several dates in a day.

    The first has the same times on every working day. The second has those of each day of the week,
    as for a market that opens on Sunday evening.
    """
    local = np.unique(stamps.tz_localize(None).values)
    timetables = []
    times_of_day = _recurring_times(local, _DAY)
    if times_of_day is not None:
        weekdays = np.flatnonzero(_working_days(np.unique(local.astype("M8[D]"))))
        timetables.append((weekdays[:, None] * _DAY + times_of_day).ravel())
    if local[-1] - local[0] >= _MIN_WEEKS * _WEEK:
        times_of_week = _recurring_times(local, _WEEK)
        if times_of_week is not None:
            timetables.append(times_of_week)
    return [partial(_shift_in_timetable, timetable) for timetable in timetables]


def _recurring_times(local: AnyArray, period: np.timedelta64) -> AnyArray | None:
    """Return the times of a day or a week at which most have a date; None if few dates recur."""
    elapsed = local - _A_MONDAY
    times, present = np.unique(elapsed % period, return_counts=True)
    if present[present > 1].sum() < _MIN_SHARE * len(local):
        return None
    # The first and the last period may be incomplete.
    periods = len(np.unique(elapsed // period))
    possible = periods - (times < elapsed[0] % period) - (times > elapsed[-1] % period)
    usual = times[2 * present > possible]
    return usual if usual.size else None


def _working_days(days: AnyArray) -> Mask:
    """Mark the days of the week that some days cover. One missing weekday is a holiday."""
    present, possible = _weekday_counts(days)
    used: Mask = present > 0.2 * possible
    used[5:] |= used[5:].any() & (possible[5:] == 0)
    used[:5] |= possible[:5] < 2
    return used


def _shift_in_timetable(timetable: AnyArray, stamps: Any, steps: AnyArray) -> Any:
    """Move dates along a timetable, which lists the times of a week since Monday's midnight."""
    weeks, times = np.divmod(stamps.tz_localize(None).values - _A_MONDAY, _WEEK)
    at_or_before = timetable.searchsorted(times, "right") - 1
    at_or_after = timetable.searchsorted(times, "left")
    places = np.where(steps > 0, at_or_before, at_or_after) + steps
    more_weeks, places = np.divmod(places, len(timetable))
    return _on_clock_of(_A_MONDAY + (weeks + more_weeks) * _WEEK + timetable[places], stamps.tz)
