"""The times of a forecast: those that a user gives, or so many steps after the data's last.

`read_times` takes numbers, dates or durations, in the notation and the time zone of the data's own.

`times_ahead` continues the data's times. Dates continue in the pattern of the calendar that they
follow: months, quarters or years, some days of the week, or a number of days. They keep their time
of day across daylight saving.
"""

import re
from collections.abc import Callable
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dfbm.files.cf_times import cf_dates, cf_days, parse_cf_date
from dfbm.files.dates import is_zoned, parse_dates_like, read_durations, stamps_at
from dfbm.files.recognition import is_whole
from dfbm.files.time_axis import Epoch, TimeAxis
from dfbm.inference.likelihood.data import FitData
from dfbm.laws.observations import MAX_GIVEN
from dfbm.model import AnyArray, Array, Mask
from dfbm.model.arguments import check_array, whole_number
from dfbm.model.formatting import printable, time_text
from dfbm.model.progress import warn

_RECENT_TIMES = 1000  # of the data, in which a pattern or a notation is looked for
_RECENT_DAYS = 40  # the same for the days of the week, which may have changed
_MIN_SHARE = 0.6  # of the dates, that must follow a pattern; holidays move or remove the rest
_SHORTEST_MONTH = 27  # days, less one for the time of day
_DAY = np.timedelta64(1, "D")
_HOUR = np.timedelta64(1, "h")
_LAST_DATE = np.datetime64("9999-12-31")

# A packed date is one that is written as a number, such as 20240325.
_MIN_PACKED_DATE = 10**7  # as days, that would be 27,000 years
_PACKED_FORMATS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# xarray gives one date of a zoned coordinate in UTC, without the zone. It does keep the
# coordinate's attributes, so this one tells such a date from one on the local clock.
_SCALAR_ZONE = "scalar_time_zone"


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
    if isinstance(times, list | tuple):
        times = [_restore_zone(time) for time in times]
    else:
        times = _restore_zone(times)
    labels = _as_labels(times)
    if data.cf_start is not None:
        return _read_cf_times(labels, data)
    epoch = data.epoch
    if labels.dtype.kind not in "mMOU":  # neither durations, dates, objects nor text
        numbers = check_array("times", labels)
        if not (isinstance(epoch, Epoch) and _are_packed_dates(numbers, epoch)):
            _check_numbers(numbers, data)
            return xr.Variable("t", np.asarray(labels)), numbers
        labels = np.char.mod("%d", numbers)
    if epoch is None:
        raise _numbers_needed(data)

    if isinstance(epoch, Epoch):
        index = _read_dates(pd.Index(labels), epoch)
        if _may_have_lost_zone(times) and not _is_utc(index):
            warn(
                "these NumPy dates have no time zone, and are taken on the clock of "
                f"{epoch.start.tz}. If they came from zoned dates, as by .values, they are in UTC "
                "and the forecast is for the wrong times: pass the index or the coordinate itself. "
                "For local dates, pass pandas.to_datetime(times)"
            )
        elapsed = index - epoch.start
    else:
        index = _read_durations(pd.Index(labels))
        elapsed = index - epoch
    attrs = {_SCALAR_ZONE: "UTC"} if is_zoned(index) else {}
    days = check_array("times", elapsed / pd.Timedelta(days=1))
    return xr.Variable("t", index.rename(None), attrs), days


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


# Numbers that may be dates.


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


def _check_numbers(numbers: Array, data: FitData) -> None:
    """Refuse, or warn of, times that are taken as plain numbers but may be meant as dates."""
    is_far_beyond = numbers.min() > 100 * data.time_axis.times[-1]
    like_months = _are_packed_months(numbers)
    like_dates = (numbers >= _MIN_PACKED_DATE) | like_months
    if data.dates_replaced and is_far_beyond and like_dates.all():
        raise _numbers_needed(data)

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
        _warn_of_packed_data(data.time_axis.times[-_RECENT_TIMES:])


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


# Durations, dates and time zones.


def _read_cf_times(labels: Any, data: FitData) -> tuple[xr.Variable, Array]:
    """Read numbers of days, or dates in the data's calendar, which may have a 30 February."""
    start = data.cf_start
    if labels.dtype.kind not in "mMOU":
        numbers = check_array("times", labels)
        first, last = data.time_axis.times[[0, -1]]
        is_remote = np.abs(numbers - last) > 2 * (last - first)
        is_packed = (numbers >= _MIN_PACKED_DATE) | (_are_packed_months(numbers) & is_remote)
        if not is_packed.any():
            return xr.Variable("t", np.asarray(labels)), numbers
        labels = [re.sub(r"^(\d{4})(\d\d)(\d\d)?$", _unpacked_date, f"{x:.15g}") for x in numbers]
    dates = []
    for text in map(_as_text, pd.Index(labels)):
        try:
            date = parse_cf_date(text, start.calendar)
        except ValueError:
            date = None
        if date is None:
            raise ValueError(
                f"times must be dates of the {start.calendar} calendar, written as in "
                f"'2024-03-25', or days since {start}; got {text[:40]!r}"
            )
        dates.append(date)
    return xr.Variable("t", np.array(dates)), cf_days(dates, start)


def _unpacked_date(digits: re.Match[str]) -> str:
    return "-".join(digits.groups("01"))


def _read_durations(index: Any) -> Any:
    """Return the labels as a TimedeltaIndex."""
    try:
        is_text = index.inferred_type == "string"
        durations = read_durations(index) if is_text else pd.to_timedelta(index)
    except (ValueError, TypeError):
        durations = None
    if durations is None or durations.hasnans:
        raise ValueError("times must be durations, written as in 1:30:00, or days")
    return durations


def _read_dates(index: Any, epoch: Epoch) -> Any:
    """Return the labels as a DatetimeIndex, in the data's time zone."""
    groups = _dates_by_spelling(index, epoch)
    if epoch.start.tz is None and any(dates.dt.tz is not None for dates in groups):
        warn("the data's dates have no time zone, so they are taken to be in UTC")
    return pd.Index(pd.concat([_to_data_zone(dates, epoch) for dates in groups]).sort_index())


def _dates_by_spelling(index: Any, epoch: Epoch) -> list[pd.Series]:
    """Read dates in groups that are written alike. Each group is indexed by its positions."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return [pd.Series(index)]
    texts = pd.Series(index.map(_as_text))
    patterns: AnyArray = texts.str.replace(r"\d", "0", regex=True).to_numpy()
    groups = []
    for _, group in texts.groupby(patterns):
        dates = parse_dates_like(pd.Index(group), epoch)
        if dates.hasnans:
            raise _not_a_date(group[dates.isna()].iloc[0], epoch)
        groups.append(pd.Series(dates, group.index))
    return groups


def _as_text(label: Any) -> str:
    return str(label.isoformat() if hasattr(label, "isoformat") else label).strip()


def _not_a_date(text: str, epoch: Epoch) -> ValueError:
    """Return the error for text that is no date, with the data's first date as an example."""
    examples = [epoch.start.strftime(spelling) for spelling in epoch.spellings[:1]]
    examples.append(epoch.start.date().isoformat())
    choices = " or ".join(repr(example) for example in dict.fromkeys(examples))
    return ValueError(
        f"times must be dates, written as in {choices}, or days since the first; got {text[:40]!r}"
    )


def _to_data_zone(dates: pd.Series, epoch: Epoch) -> pd.Series:
    """Convert dates to the data's time zone. Those without a zone are on the data's local clock."""
    zone = epoch.start.tz
    if dates.dt.tz is not None:
        return dates.dt.tz_convert(zone)
    if epoch.offsets is not None:  # the data give only offsets: take that of the date before
        places = epoch.offsets.index.to_numpy().searchsorted(dates.to_numpy(), "right")
        in_utc = dates - epoch.offsets.to_numpy()[np.maximum(places - 1, 0)]
        return in_utc.dt.tz_localize("UTC").dt.tz_convert(zone)
    zoned = dates.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    unclear = dates[zoned.isna() & dates.notna()]
    if unclear.size:
        raise ValueError(
            f"the clocks of {zone} skip or repeat {unclear.iloc[0]}, as daylight saving begins "
            "or ends; give its offset from UTC"
        )
    return zoned


def _restore_zone(time: Any) -> Any:
    """Give one date of a forecast's coordinate its time zone again. Nothing else is changed."""
    if not isinstance(time, xr.DataArray | xr.Variable) or time.ndim:
        return time
    if time.dtype.kind == "O":
        return time.values.item()
    if time.dtype.kind == "M" and _SCALAR_ZONE in time.attrs:
        return pd.Timestamp(time.values[()], tz="UTC")
    return time


def _may_have_lost_zone(times: Any) -> bool:
    """Return True for naive dates in a form that pandas or xarray gives to zoned ones, in UTC."""
    if isinstance(times, list | tuple):
        return any(map(_may_have_lost_zone, times))
    if isinstance(times, xr.DataArray | xr.Variable):
        is_naive = isinstance(times.dtype, np.dtype) and times.dtype.kind == "M"
        return is_naive and (not times.ndim or _SCALAR_ZONE in times.attrs)
    if not isinstance(times, np.ndarray | np.datetime64):
        return False
    first = np.ravel(times)[0]
    return isinstance(first, np.datetime64) or (type(first) is datetime and first.tzinfo is None)


def _is_utc(dates: Any) -> bool:
    """Return True if the local clock shows UTC at all these dates, or if they have no zone."""
    return dates.tz is None or bool(dates.tz_localize(None).equals(dates.tz_convert(None)))


# Steps ahead.


def times_ahead(data: FitData, steps: int) -> Any:
    """Return so many numbers, dates or durations after the last time of all the paths.

    They follow the calendar if the data's times do, and are otherwise the first path's median
    step apart.
    """
    count = whole_number("the steps ahead", steps, 1, MAX_GIVEN)
    axis = data.time_axis
    path_times, _ = data.sources[0].levels(0)
    if len(path_times) < 2:
        path_times = axis.times

    if data.cf_start is not None:
        days = _months_ahead(axis.times, data.cf_start, count)
        days = _numbers_ahead(axis, path_times, count) if days is None else days
        return cf_dates(days, data.cf_start)
    if data.epoch is None:
        serial_dates = None if data.cf_units else _serial_dates_ahead(axis, count)
        return _numbers_ahead(axis, path_times, count) if serial_dates is None else serial_dates

    stamps = stamps_at(axis.times[-_RECENT_TIMES:], data.epoch)
    if isinstance(data.epoch, Epoch):
        dates = _dates_ahead(stamps, count)
        if dates is not None:
            return dates
        start = parse_cf_date(data.epoch.start.tz_localize(None).isoformat(), "proleptic_gregorian")
        if (days := _months_ahead(axis.times, start, count)) is not None:
            return stamps_at(days, data.epoch)
    step = _median_step(_steps_between(stamps_at(path_times, data.epoch)))
    return stamps[-1] + pd.TimedeltaIndex(step * np.arange(1, count + 1))


def _numbers_ahead(axis: TimeAxis, path_times: Array, count: int) -> Array:
    """Continue the axis by the median step of one path's times."""
    step = float(np.median(np.diff(path_times)))
    # Far from 0 a single step has few digits. The axis's unit comes from all the times.
    ticks = round(step / axis.unit)
    if is_whole(axis.ticks) and abs(step / axis.unit - ticks) < 0.2:
        step = ticks * axis.unit
    return np.asarray(axis.times[-1] + step * np.arange(1, count + 1))


def _months_ahead(days: Array, start: Any, count: int) -> Array | None:
    """Continue days since one of cftime's dates, if they are whole months apart; else None.

    They keep their distance from the start of the month, from its end, or from its middle, where
    climate models put a monthly mean.
    """
    days = days[-_RECENT_TIMES:]
    if np.diff(days).min() < _SHORTEST_MONTH:
        return None
    months = np.array([12 * date.year + date.month - 1 for date in cf_dates(days, start)])
    months = np.append(months, months[-1] + _median_step(np.diff(months)) * np.arange(1, count + 1))

    def first_days(numbers: AnyArray) -> Array:
        midnight = start.replace(day=1, hour=0, minute=0, second=0, microsecond=0)
        return cf_days([midnight.replace(year=n // 12, month=n % 12 + 1) for n in numbers], start)

    firsts = first_days(months)
    lengths = first_days(months + 1) - firsts
    anchors = firsts + np.array([[1], [0], [0.5]]) * lengths
    offsets = days - anchors[:, : len(days)]
    usual = np.quantile(offsets, 0.5, axis=1, method="lower", keepdims=True)
    shares = np.mean(np.abs(offsets - usual) < 1e-4, axis=1)
    if shares.max() < _MIN_SHARE:
        return None
    following = (anchors + usual)[shares.argmax()]
    overshoot = np.floor(following - firsts - lengths + 1).clip(0)  # as for 30 February
    return np.asarray((following - overshoot)[len(days) :])


def _serial_dates_ahead(axis: TimeAxis, count: int) -> Array | None:
    """Continue by the calendar, if the times are dates as Unix or a spreadsheet numbers them.

    Unix times show themselves by being whole days apart. Any whole numbers could be a
    spreadsheet's days, so those must be known as dates by their name. Otherwise return None.
    """
    times = axis.times[-_RECENT_TIMES:]
    if not is_whole(times):
        return None
    conventions = (_SPREADSHEET_DAYS, *_UNIX_TIMES) if axis.dated else _UNIX_TIMES
    for unit, origin, lowest, highest in conventions:
        if lowest < times[-1] < highest:
            zero = np.datetime64(origin)
            stamps = pd.DatetimeIndex(zero + times.astype(np.int64).astype(f"m8[{unit}]"))
            dates = _dates_ahead(stamps, count)
            if dates is not None:
                return np.asarray((dates.to_numpy() - zero) / np.timedelta64(1, unit))
    return None


def _dates_ahead(stamps: Any, count: int) -> Any:
    """Continue a DatetimeIndex whose dates are whole days apart on the local clock; else None."""
    local = stamps.tz_localize(None).values
    days_before = np.round((local[-1] - local) / _DAY).astype(np.int64)
    # Dates in UTC, or at one fixed offset, move by an hour with daylight saving.
    shifts = np.abs(local[-1] - local - days_before * _DAY)
    share_on_the_hour = np.mean((shifts == 0 * _HOUR) | (shifts == _HOUR))
    if share_on_the_hour < 0.9 or not np.diff(days_before).all():
        return None
    if np.ptp(_steps_between(stamps)) == 0 * _HOUR and shifts.any():  # every 24 hours, say
        return None

    last_day = local[-1].astype("M8[D]")
    following = _days_ahead(last_day - days_before * _DAY, count)
    if following[-1] > _LAST_DATE:
        raise ValueError(f"{count:,} steps ahead is after the year 9999")
    time_of_day = (local[-1] - last_day).astype("m8[us]")
    dates = pd.DatetimeIndex(following + time_of_day)
    summer = np.ones(count, bool)  # of an hour that the clock repeats, take the first
    return dates.tz_localize(stamps.tz, ambiguous=summer, nonexistent="shift_forward")


def _days_ahead(days: AnyArray, count: int) -> AnyArray:
    """Continue some days by their monthly or weekly pattern, or else by their median step."""
    gaps = np.diff(days)
    if gaps.min() < gaps.max():
        for continuation in _continue_monthly, _continue_weekly:
            following = continuation(days, count)
            if following is not None:
                return following
    return np.asarray(days[-1] + _median_step(gaps) * np.arange(1, count + 1))


def _continue_monthly(days: AnyArray, count: int) -> AnyArray | None:
    """Return the next days, if these fall on one day of every month, quarter or year; else None."""
    months = days.astype("M8[M]")
    step = _median_step(np.diff(months).astype(np.int64))
    if step < 1:
        return None
    rules = _day_of_month_rules(days)
    shares = [np.mean(rule(months) == days) for rule in rules]
    if max(shares) < _MIN_SHARE:
        return None
    best_rule = rules[int(np.argmax(shares))]
    return best_rule(months[-1] + step * np.arange(1, count + 1))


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


def _continue_weekly(days: AnyArray, count: int) -> AnyArray | None:
    """Return the next days, if these fall on the same days of every week; else None."""
    days = days[-_RECENT_DAYS:]
    present = np.bincount(_weekdays(days), minlength=7)
    possible = np.bincount(_weekdays(np.arange(days[0], days[-1] + _DAY)), minlength=7)
    used = present > 0.2 * possible
    if used[5:].any():  # a day that is missing just once is a gap, unless it is part of a weekend
        used |= possible < 2
    if not used.any() or present[used].sum() < _MIN_SHARE * possible[used].sum():
        return None
    if not used[5:].any() and used.sum() > 3:  # a working day that is missing once is a holiday
        used[:5] |= possible[:5] < 2
    return np.asarray(np.busday_offset(days[-1], np.arange(1, count + 1), "backward", used))


def _weekdays(days: AnyArray) -> AnyArray:
    """Return the days of the week, from 0 for Monday. NumPy's day 0 was a Thursday."""
    return np.asarray((days.astype(np.int64) + 3) % 7)


def _steps_between(stamps: Any) -> AnyArray:
    return np.asarray(stamps[1:] - stamps[:-1])


def _median_step(steps: AnyArray) -> Any:
    """Return the median step; of an even count, the shorter of the two in the middle."""
    return np.sort(steps)[(len(steps) - 1) // 2]
