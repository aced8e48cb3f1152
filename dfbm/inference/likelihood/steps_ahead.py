"""Continue the times of some data, for a forecast of so many steps ahead.

Dates continue in the pattern of the calendar that they follow: months, quarters or years, some days
of the week, or a number of days. They keep their time of day across daylight saving.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from dfbm.files.dates import Epoch, Origin, stamps_at
from dfbm.files.recognition import is_whole
from dfbm.inference.likelihood.data import Ruler
from dfbm.model import AnyArray, Array

_RECENT = 1000  # dates from which the pattern is found
_RECENT_DAYS = 40  # and the days of the week, which may have changed
_LEAST_SHARE = 0.6  # of the dates, that must follow a pattern; holidays move or remove the rest
_DAY = np.timedelta64(1, "D")
_HOUR = np.timedelta64(1, "h")
_LATEST = np.datetime64("9999-12-31")
# Dates as numbers: their unit, the date at which they are 0, and the range of plausible ones.
_Numbering = tuple[Any, str, float, float]
_SPREADSHEET_DAYS: _Numbering = ("D", "1899-12-30", 2e4, 8e4)
_UNIX_TIMES: tuple[_Numbering, ...] = (
    ("s", "1970-01-01", 1e8, 5e9),
    ("ms", "1970-01-01", 1e11, 5e12),
    ("us", "1970-01-01", 1e14, 5e15),
    ("ns", "1970-01-01", 1e17, 5e18),
)


def numbers_ahead(ruler: Ruler, own: Array, count: int) -> Array:
    """`count` times after the last of all the paths, the median step of the times `own` apart."""
    step = float(np.median(np.diff(own if len(own) > 1 else ruler.times)))
    # Far from 0 a single step has few digits. The ruler's unit comes from all the times.
    if is_whole(ruler.ticks) and abs(step / ruler.unit - round(step / ruler.unit)) < 0.2:
        step = round(step / ruler.unit) * ruler.unit
    return np.asarray(ruler.times[-1] + step * np.arange(1, count + 1))


def times_ahead(ruler: Ruler, own: Array, epoch: Origin, count: int) -> Any:
    """`count` times after the last of all the paths. `own` are the times of the first path."""
    if epoch is None:
        numbers = _numbered_dates_ahead(ruler, count)
        return numbers_ahead(ruler, own, count) if numbers is None else numbers

    own = own if len(own) > 1 else ruler.times
    stamps = stamps_at(ruler.times[-_RECENT:], epoch)
    if isinstance(epoch, Epoch) and (dates := _by_calendar(stamps, count)) is not None:
        return dates
    step = _usual(_steps_between(stamps_at(own, epoch)))
    return stamps[-1] + pd.TimedeltaIndex(step * np.arange(1, count + 1))


def _steps_between(stamps: Any) -> AnyArray:
    return np.asarray(stamps[1:] - stamps[:-1])


def _usual(steps: AnyArray) -> Any:
    """The median step; of an even count, the shorter of the two in the middle."""
    return np.sort(steps)[(len(steps) - 1) // 2]


def _numbered_dates_ahead(ruler: Ruler, count: int) -> Array | None:
    """The next times by the calendar, if these are dates as Unix or a spreadsheet numbers them.

    Unix times show themselves by being whole days apart. Any whole numbers could be a
    spreadsheet's days, so those must be known as dates by their name.
    """
    times = ruler.times[-_RECENT:]
    if not is_whole(times):
        return None
    numberings = (_SPREADSHEET_DAYS, *_UNIX_TIMES) if ruler.dated else _UNIX_TIMES
    for unit, origin, least, most in numberings:
        if least < times[-1] < most:
            zero = np.datetime64(origin)
            stamps = pd.DatetimeIndex(zero + times.astype(np.int64).astype(f"m8[{unit}]"))
            if (dates := _by_calendar(stamps, count)) is not None:
                return np.asarray((dates.to_numpy() - zero) / np.timedelta64(1, unit))
    return None


def _by_calendar(stamps: Any, count: int) -> Any:
    """The next dates, if these are whole days apart on the local clock; else None."""
    local = stamps.tz_localize(None).values
    days_before = np.round((local[-1] - local) / _DAY).astype(np.int64)
    # Dates in UTC, or at one fixed offset, move by an hour with daylight saving.
    shifts = np.abs(local[-1] - local - days_before * _DAY)
    if np.mean((shifts == 0 * _HOUR) | (shifts == _HOUR)) < 0.9 or not np.diff(days_before).all():
        return None
    if np.ptp(_steps_between(stamps)) == 0 * _HOUR and shifts.any():  # every 24 hours, say
        return None

    last = local[-1].astype("M8[D]")
    days = last - days_before * _DAY
    following = _days_after(days, count)
    if following[-1] > _LATEST:
        raise ValueError(f"{count:,} steps ahead is after the year 9999")
    time_of_day = (local[-1] - last).astype("m8[us]")
    dates = pd.DatetimeIndex(following + time_of_day)
    summer = np.ones(count, bool)  # of an hour that the clock repeats, take the first
    return dates.tz_localize(stamps.tz, ambiguous=summer, nonexistent="shift_forward")


def _days_after(days: AnyArray, count: int) -> AnyArray:
    gaps = np.diff(days)
    if gaps.min() < gaps.max():
        for pattern in _by_months, _by_weekdays:
            if (following := pattern(days, count)) is not None:
                return following
    return np.asarray(days[-1] + _usual(gaps) * np.arange(1, count + 1))


def _by_months(days: AnyArray, count: int) -> AnyArray | None:
    """The next days, if these fall on one day of every month, quarter or year; else None."""
    months = days.astype("M8[M]")
    usual = _usual(np.diff(months).astype(np.int64))
    if usual < 1:
        return None
    rules = _days_of_month(days)
    shares = [np.mean(rule(months) == days) for rule in rules]
    if max(shares) < _LEAST_SHARE:
        return None
    return rules[int(np.argmax(shares))](months[-1] + usual * np.arange(1, count + 1))


def _days_of_month(days: AnyArray) -> list[Callable[[AnyArray], AnyArray]]:
    """The rules that these days may follow, simplest first. Each gives its day of some months."""

    def first(months: AnyArray) -> AnyArray:
        return months.astype("M8[D]")

    def last(months: AnyArray) -> AnyArray:
        return np.asarray(first(months + 1) - _DAY)

    offset = np.bincount((days - first(days.astype("M8[M]"))).astype(np.int64)).argmax()
    weekday = np.arange(7) == np.bincount(_weekdays(days)).argmax()

    def numbered(months: AnyArray) -> AnyArray:
        return np.asarray(np.minimum(first(months) + offset * _DAY, last(months)))

    def nth_weekday(n: int) -> Callable[[AnyArray], AnyArray]:
        return lambda months: np.busday_offset(first(months), n, "forward", weekday)

    return [
        last,
        numbered,
        lambda months: np.busday_offset(last(months), 0, "backward"),
        lambda months: np.busday_offset(numbered(months), 0, "forward"),
        lambda months: np.busday_offset(numbered(months), 0, "backward"),
        *map(nth_weekday, range(4)),
        lambda months: np.busday_offset(last(months), 0, "backward", weekday),
    ]


def _weekdays(days: AnyArray) -> AnyArray:
    """From 0 for Monday."""
    return np.asarray((days.astype(np.int64) + 3) % 7)


def _by_weekdays(days: AnyArray, count: int) -> AnyArray | None:
    """The next days, if these fall on the same days of every week; else None."""
    days = days[-_RECENT_DAYS:]
    present = np.bincount(_weekdays(days), minlength=7)
    possible = np.bincount(_weekdays(np.arange(days[0], days[-1] + _DAY)), minlength=7)
    used = present > 0.2 * possible
    if used[5:].any():  # a day that is missing just once is a gap, unless it is part of a weekend
        used |= possible < 2
    if not used.any() or present[used].sum() < _LEAST_SHARE * possible[used].sum():
        return None
    if not used[5:].any() and used.sum() > 3:  # likewise a holiday
        used[:5] |= possible[:5] < 2
    return np.asarray(np.busday_offset(days[-1], np.arange(1, count + 1), "backward", used))
