"""The times of a forecast: those that a user gives, or so many steps after the data's last.

`read_times` takes numbers, "+N", or dates or durations in the notation and the time zone of the
data's own. Numbers are times on the data's axis. Dates are converted to that axis, even where steps
or a horizon have replaced them in the fit. `time_labels` and `axis_times` convert each way for
results, and `times_ahead` continues the data's times.
"""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dfbm.files.dates import is_zoned
from dfbm.files.recognition import is_whole
from dfbm.files.time_axis import CfUnits, Epoch, ReplacedDates, TimeAxis
from dfbm.inference.likelihood.calendars import (
    RECENT_TIMES,
    gregorian_start,
    median_step,
    month_shift,
    steps_between,
    whole_day_shift,
)
from dfbm.inference.likelihood.data import FitData
from dfbm.inference.likelihood.step_dates import StepDates, dates_at, days_at
from dfbm.inference.likelihood.user_dates import (
    as_coordinate,
    read_dates,
    restore_zone,
    warn_of_lost_zone,
)
from dfbm.laws.observations import MAX_GIVEN
from dfbm.model import AnyArray, Array, Mask
from dfbm.model.arguments import check_array, whole_number
from dfbm.model.formatting import printable, time_text
from dfbm.model.progress import warn

_STEPS_AHEAD = re.compile(r"\+\d+")
_DATE_KINDS = "mMOU"  # NumPy's kinds of durations, dates, objects and text

# A packed date is one that is written as a number, such as 20240325.
_MIN_PACKED_DATE = 10**7  # as days, that would be 27,000 years
_PACKED_FORMATS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


class _SerialDates(NamedTuple):
    """A convention that writes a date as a count of units since an origin."""

    unit: Any  # as NumPy names it
    origin: str
    lowest: float  # of the plausible counts
    highest: float


_SPREADSHEET_DAYS = _SerialDates("D", "1899-12-30", lowest=2e4, highest=8e4)
_UNIX_TIMES = (
    _SerialDates("s", "1970-01-01", lowest=1e8, highest=5e9),
    _SerialDates("ms", "1970-01-01", lowest=1e11, highest=5e12),
    _SerialDates("us", "1970-01-01", lowest=1e14, highest=5e15),
    _SerialDates("ns", "1970-01-01", lowest=1e17, highest=5e18),
)


def read_times(times: Any, data: FitData) -> tuple[xr.Variable, Array]:
    """Return a user's times as the coordinate of a forecast, and as numbers on the data's axis."""
    if isinstance(times, str) and _STEPS_AHEAD.fullmatch(times.strip()):
        return _read_steps_ahead(int(times), data)
    if isinstance(times, list | tuple):
        times = [restore_zone(time) for time in times]
    else:
        times = restore_zone(times)
    labels = _as_labels(times)
    if labels.dtype.kind not in _DATE_KINDS:
        numbers = check_array("times", labels)
        if not _stand_for_dates(numbers, data):
            return xr.Variable("t", np.asarray(labels)), numbers
        labels = _packed_dates_as_text(numbers, data)

    epoch = _date_epoch(data)
    if epoch is None:
        raise _numbers_needed(data)
    dates = read_dates(labels, epoch, other_numbers=_other_numbers(data))
    warn_of_lost_zone(times, dates)
    days = check_array("times", days_at(dates, epoch))
    return as_coordinate(dates), _times_of_days(days, data, whole_steps=True)


def time_labels(data: FitData, times: Array) -> xr.Variable:
    """Return labels along `t` for times on the data's axis.

    They are dates or durations if the data had those, and otherwise the numbers themselves.
    """
    epoch = _date_epoch(data)
    if epoch is None:
        return xr.Variable("t", np.asarray(times))
    days = np.asarray(times, np.float64)
    if not days.size:
        return time_labels(data, data.time_axis.times[:1])[:0]
    replaced = data.time_axis.epoch
    if isinstance(replaced, ReplacedDates):
        positions = replaced.positions_at(days)
        step_dates = _step_dates(replaced)
        days = positions if step_dates is None else step_dates.days_of(positions)
    return as_coordinate(dates_at(days, epoch))


def axis_times(data: FitData, labels: Any) -> Array:
    """Return the numbers on the data's axis for the `t` of a result. This undoes `time_labels`."""
    index = labels.to_index() if isinstance(labels, xr.DataArray | xr.Variable) else labels
    index = pd.Index(index)
    if index.dtype.kind not in _DATE_KINDS:
        return np.asarray(index, np.float64)
    epoch = _date_epoch(data)
    if epoch is None:
        raise _numbers_needed(data)
    if isinstance(epoch, Epoch) and (index.tz is None) != (epoch.start.tz is None):
        # xarray gives zoned dates in UTC where it drops their zone.
        index = pd.to_datetime(index, utc=True).tz_convert(epoch.start.tz)
    return _times_of_days(days_at(index, epoch), data, whole_steps=False)


def _as_labels(times: Any) -> Any:
    """Return the times as a one-dimensional array, or as an index if they have a time zone."""
    if is_zoned(times) and np.ndim(times):
        times = times.to_index() if hasattr(times, "to_index") else pd.Index(times)
    labels = times if isinstance(times, pd.Index) else np.atleast_1d(times)
    if labels.ndim != 1 or not 0 < len(labels) <= MAX_GIVEN:
        raise ValueError(
            f"times must be a list of 1 to {MAX_GIVEN:,} numbers or dates, got the shape "
            f"{labels.shape}"
        )
    return labels


# The data's dates, whether or not they are the times of the fit.


def _date_epoch(data: FitData) -> Any:
    """Return the Epoch, Timedelta or CfUnits of the data's dates; None if they have no dates."""
    epoch = data.time_axis.epoch
    if isinstance(epoch, ReplacedDates):
        epoch = epoch.epoch if epoch.are_in_order else None
    return None if isinstance(epoch, CfUnits) and epoch.start is None else epoch


def _other_numbers(data: FitData) -> str:
    """Describe the data's times for a message, if they are not days; else return an empty text."""
    first, last = data.time_axis.times[[0, -1]]
    return "" if data.counts_days else f"numbers, in which the data run from {first:g} to {last:g}"


def _step_dates(replaced: ReplacedDates) -> StepDates | None:
    """Return the dates of the steps, if the data's dates only label steps."""
    if replaced.steps is None:
        return None
    return StepDates(steps=replaced.steps, days=replaced.days, epoch=replaced.epoch)


def _times_of_days(days: Array, data: FitData, *, whole_steps: bool) -> Array:
    """Convert days since the epoch to times. With `whole_steps`, refuse one between two steps."""
    replaced = data.time_axis.epoch
    if not isinstance(replaced, ReplacedDates):
        return days
    step_dates = _step_dates(replaced)
    if step_dates is None:
        return replaced.times_at(days)
    steps = step_dates.steps_of(days)
    between = np.flatnonzero(steps % 1)
    if whole_steps and between.size:
        neighbours = step_dates.days_of(np.floor(steps[between[0]]) + np.arange(2))
        dates = dates_at(np.append(days[between[0]], neighbours), replaced.epoch)
        date, before, after = (str(date).removesuffix(" 00:00:00") for date in dates)
        raise ValueError(
            f"with these options the data are even steps, and {date} is not one of them: "
            f"it lies between {before} and {after}"
        )
    return replaced.times_at(steps)


# Numbers that may be dates.


def _stand_for_dates(numbers: Array, data: FitData) -> bool:
    """Return True for dates such as 20240325, and False for numbers on the data's axis."""
    first, last = data.time_axis.times[[0, -1]]
    is_large = numbers >= _MIN_PACKED_DATE
    like_months = _are_packed_months(numbers)
    if data.cf_start is not None:
        is_remote = np.abs(numbers - last) > 2 * (last - first)
        return bool((is_large | (like_months & is_remote)).any())
    if isinstance(data.epoch, Epoch) and _are_packed_dates(numbers, data.epoch):
        return True
    is_far_beyond = numbers.min() > 100 * last
    if data.dates_replaced and is_far_beyond and (is_large | like_months).all():
        if not isinstance(_date_epoch(data), Epoch | CfUnits) or not is_whole(numbers):
            raise _numbers_needed(data)
        return True
    _warn_of_numbers(numbers, data, is_far_beyond=is_far_beyond)
    return False


def _packed_dates_as_text(numbers: Array, data: FitData) -> AnyArray:
    """Return dates such as 20240325 as text that the reader of the data's calendar takes."""
    if not isinstance(_date_epoch(data), CfUnits):
        return np.char.mod("%d", numbers)
    packed = re.compile(r"^(\d{4})(\d\d)(\d\d)?$")
    return np.array([packed.sub(_unpacked_date, f"{number:.15g}") for number in numbers])


def _unpacked_date(digits: re.Match[str]) -> str:
    return "-".join(digits.groups("01"))


def _are_packed_months(numbers: Array) -> Mask:
    """Mark the numbers that could be a year and a month, as 202403 is."""
    years, months = np.divmod(numbers, 100)
    return np.asarray((years >= 1600) & (years < 2300) & np.isin(months, range(1, 13)))


def _are_packed_dates(numbers: Array, epoch: Epoch) -> bool:
    """Return True if numbers are dates such as 20240325, and False if they count days."""
    is_date: Mask = numbers >= _MIN_PACKED_DATE
    for spelling in epoch.spellings:
        example = epoch.start.strftime(spelling)
        if example.isdigit():
            # A number has lost the zero that a day or a month may begin with.
            digits = len(example) if spelling.startswith("%Y") else len(example) - 1
            is_date |= numbers >= 10 ** (digits - 1)
    if _are_packed_months(numbers).all():
        return True
    if is_date.any() and not (is_date.all() and is_whole(numbers)):
        other = numbers[~is_date | (numbers % 1 != 0)][0]
        raise ValueError(
            f"times must be all dates, or all days since the first date; {other:.15g} is not a "
            f"date, and {numbers[is_date][0]:.15g} is too large for days"
        )
    return bool(is_date.any())


def _warn_of_numbers(numbers: Array, data: FitData, *, is_far_beyond: bool) -> None:
    """Warn of times that are taken as plain numbers, but may be meant as dates."""
    like_months = _are_packed_months(numbers)
    like_days = _are_packed_months(numbers // 100) & (numbers % 100 < 32)
    if data.epoch is not None:
        _warn_of_years(numbers, data)
    elif is_far_beyond and (like_months | like_days).all():
        first, last = data.time_axis.times[[0, -1]]
        warn(
            f"{numbers[0]:.0f} is taken as a number, not as a date: the data's times run from "
            f"{first:g} to {last:g}. If a column holds dates, give --time-column and --date-format"
        )
    elif not data.dates_replaced:
        _warn_of_packed_data(data.time_axis.times[-RECENT_TIMES:])


def _numbers_needed(data: FitData) -> ValueError:
    """Return the error for dates that are asked of data whose times are numbers."""
    first, last = data.time_axis.times[[0, -1]]
    if data.cf_units:
        return ValueError(
            f"the data's times are {printable(data.cf_units.units)}, which are not converted to "
            f"dates: give numbers in that unit, in which the data run from {time_text(first)} to "
            f"{time_text(last)}"
        )
    message = "the data's times are numbers or steps, so these must be numbers too"
    if data.dates_replaced:
        message += (
            f", and not dates: with these options the data's times run from {first:g} to {last:g}"
        )
    replaced = data.time_axis.epoch
    if isinstance(replaced, ReplacedDates) and not replaced.are_in_order:
        message += (
            ". The data's dates stand for those only if each row has one, they increase, and "
            "all the paths have the same"
        )
    return ValueError(message)


def _warn_of_years(numbers: Array, data: FitData) -> None:
    """Warn if numbers of days look like years, and the data's dates are monthly or rarer."""
    if not isinstance(data.epoch, Epoch) or not is_whole(numbers):
        return
    days = data.time_axis.times
    first_year = data.epoch.start.year
    last_year = first_year + days[-1] / 365
    like_years = first_year <= numbers.min() and numbers.max() <= last_year + 100
    if like_years and np.median(np.diff(days)) >= 28:
        warn(
            f"{numbers[0]:g} is taken as days since {data.epoch}; "
            f"for the year, write a date such as {numbers[0]:04.0f}-01-01"
        )


def _warn_of_packed_data(times: Array) -> None:
    """Warn if the data's own times were read as numbers, but look like dates such as 2024010423."""
    last = f"{times[-1]:.0f}"
    spelling = _PACKED_FORMATS.get(len(last))
    if spelling is None or not is_whole(times):
        return
    if spelling == "%Y%m" and len(times) <= 12:  # they could be a count, from 200001
        return
    texts = pd.Index([f"{time:.0f}" for time in times])
    dates = pd.to_datetime(texts, format=spelling, errors="coerce")
    if dates.strftime(spelling).equals(texts) and 1900 <= dates[-1].year < 2100:
        warn(
            f"the data's times, such as {last}, look like dates but were taken as numbers, in the "
            f"fit and in the forecast. If they are dates, give --date-format {spelling}"
        )


# Steps ahead.


def _read_steps_ahead(steps: int, data: FitData) -> tuple[xr.Variable, Array]:
    """Return the labels and the times of so many steps after the data's last."""
    replaced = data.time_axis.epoch
    epoch = _date_epoch(data)
    if not isinstance(replaced, ReplacedDates) or epoch is None:
        return read_times(times_ahead(data, steps), data)
    count = whole_number("the steps ahead", steps, 1, MAX_GIVEN)
    positions = replaced.positions_at(_first_path_times(data))
    if replaced.steps is not None:
        stride = median_step(np.diff(np.round(positions)))
        times = replaced.times_at(replaced.steps[-1] + stride * np.arange(1, count + 1))
        return time_labels(data, times), times
    dates = _dates_ahead(TimeAxis(replaced.days), positions, epoch, count)
    return as_coordinate(dates), replaced.times_at(days_at(dates, epoch))


def times_ahead(data: FitData, steps: int) -> Any:
    """Return so many numbers, dates or durations after the last time of all the paths.

    They follow the calendar if the data's times do, and are otherwise the first path's median
    step apart. They are numbers if other times have replaced the data's dates.
    """
    count = whole_number("the steps ahead", steps, 1, MAX_GIVEN)
    axis = data.time_axis
    path_times = _first_path_times(data)
    if data.counts_days:
        return _dates_ahead(axis, path_times, axis.epoch, count)
    serial_dates = None if data.cf_units else _serial_dates_ahead(axis, count)
    return _numbers_ahead(axis, path_times, count) if serial_dates is None else serial_dates


def _first_path_times(data: FitData) -> Array:
    """Return the times of the first path, or those of all the paths if it has no step."""
    path_times, _ = data.sources[0].levels(0)
    return path_times if len(path_times) > 1 else data.time_axis.times


def _dates_ahead(axis: TimeAxis, path_days: Array, epoch: Any, count: int) -> Any:
    """Continue days since an epoch as dates or durations, by the calendar or one path's step."""
    days = axis.times[-RECENT_TIMES:]
    steps = np.arange(1, count + 1)
    if isinstance(epoch, CfUnits):
        if shift := month_shift(days, epoch.start):
            return dates_at(shift(days[-1:], steps), epoch)
        return dates_at(_numbers_ahead(axis, path_days, count), epoch)

    stamps = dates_at(days, epoch)
    if isinstance(epoch, Epoch):
        if shift := whole_day_shift(stamps):
            return shift(stamps[-1:], steps)
        if shift := month_shift(days, gregorian_start(epoch)):
            return dates_at(shift(days[-1:], steps), epoch)
    step = median_step(steps_between(dates_at(path_days, epoch)))
    return stamps[-1] + pd.TimedeltaIndex(step * steps)


def _numbers_ahead(axis: TimeAxis, path_times: Array, count: int) -> Array:
    """Continue the axis by the median step of one path's times."""
    step = float(np.median(np.diff(path_times)))
    # Far from 0 a single step has few digits. The axis's unit comes from all the times.
    ticks = round(step / axis.unit)
    if is_whole(axis.ticks) and abs(step / axis.unit - ticks) < 0.2:
        step = ticks * axis.unit
    return np.asarray(axis.times[-1] + step * np.arange(1, count + 1))


def _serial_dates_ahead(axis: TimeAxis, count: int) -> Array | None:
    """Continue by the calendar, if the times are dates as Unix or a spreadsheet numbers them.

    Unix times show themselves by being whole days apart. Any whole numbers could be a
    spreadsheet's days, so those must be known as dates by their name. Otherwise return None.
    """
    times = axis.times[-RECENT_TIMES:]
    if not is_whole(times):
        return None
    conventions = (_SPREADSHEET_DAYS, *_UNIX_TIMES) if axis.dated else _UNIX_TIMES
    for unit, origin, lowest, highest in conventions:
        if lowest < times[-1] < highest:
            zero = np.datetime64(origin)
            stamps = pd.DatetimeIndex(zero + times.astype(np.int64).astype(f"m8[{unit}]"))
            if shift := whole_day_shift(stamps):
                dates = shift(stamps[-1:], np.arange(1, count + 1))
                return np.asarray((dates.to_numpy() - zero) / np.timedelta64(1, unit))
    return None
