"""Convert dates, times of day and durations to days since an origin, and back.

Text is tried against every usual date format. If two formats give different dates, as day/month and
month/day do, the one that keeps the rows in order is taken; failing that, the user must choose.
pandas is imported only where it is needed, since the command line checks its arguments here.
"""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dfbm.files.time_axis import Epoch, TimeAxis
from dfbm.model import Array, Mask

if TYPE_CHECKING:
    from pandas import Timedelta

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"\d{1,4}([-/.])\d\d?\1\d{1,4}(?:[ T,/].*)?"  # 2024-01-31, 31.01.24 16:00
    r"|\d{8}[ T]\d.*"  # 20240131 16:00
    r"|\d{4}(?:-\d\d|-?[QM]\d\d?|-?W\d\d(?:-\d)?)"  # 2024-01, 2024Q1, 2024-W05
    # Wed, 31 Jan 2024; Jan 31, 2024
    rf"|(?:[a-z]+,? )?(?:\d\d?[-. ]*{_MONTH}[-, ]*|{_MONTH}[- ](?:\d\d?,? )?)\d{{2,4}}(?:[ ,].*)?",
    re.IGNORECASE,
)
_DURATION = re.compile(r"(?:\d+ days?,? ?)?\d+:\d\d(?::\d\d)?(?:\.\d+)?(?: ?[AaPp][Mm])?|\d+ days?")
_LONGEST_DATE = 80  # characters

# The formats for strptime, in the order in which they are tried.
_DAY_FORMATS = (
    *("%m/%d/%Y", "%m/%d/%y", "%m-%d-%Y", "%m-%d-%y"),
    *("%d/%m/%Y", "%d/%m/%y", "%d-%m-%Y", "%d-%m-%y"),
    *("%d-%b-%Y", "%d-%b-%y", "%d-%B-%Y", "%d-%B-%y"),
    *("%d %b %Y", "%d %b %y", "%d %B %Y", "%d %B %y"),
    *("%b %d, %Y", "%b %d %Y", "%B %d, %Y", "%B %d %Y"),
    *("%d.%m.%Y", "%d.%m.%y", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%d%b%Y", "%b %Y", "%B %Y"),
    *("%b-%y", "%b-%Y", "%YM%m", "%a, %d %b %Y", "%A, %B %d, %Y", "%A, %d %B %Y", "%Y-%m-%d"),
)
_TIME_OF_DAY_FORMATS = (
    *(" %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p"),
    *(" %H:%M:%S%z", " %H:%M:%S %z", " %H:%M:%S %Z", ", %H:%M", ", %H:%M:%S"),
)

_NANOSECONDS_PER_DAY = 864e11
_LONGEST_HOLIDAY = 14  # days. Some markets close for ten at the lunar new year
_MAX_SHARE_OF_BREAKS = 1 / 3  # of the steps between dates that follow a step of a day or less
# Calendar times with no epoch, by their least size: Unix's in ns, µs, ms and s; a spreadsheet's
# days; years. Each has the days in its unit.
_DAYS_PER_UNIT = {
    1e17: 1 / 864e11,
    1e14: 1 / 864e8,
    1e11: 1 / 864e5,
    1e8: 1 / 864e2,
    2e4: 1,
    0: 365.25,
}


def is_date(cell: str) -> bool:
    """Return whether some text looks like a date, with or without a time of day."""
    return bool(_DATE.fullmatch(cell[:_LONGEST_DATE]))


def is_duration(cell: str) -> bool:
    """Return whether some text looks like a duration or a time of day, such as 1:30 or 2 days."""
    return bool(_DURATION.fullmatch(cell[:_LONGEST_DATE]))


def is_stamp(cell: str) -> bool:
    """Return whether some text looks like a date, a duration or a time of day."""
    return is_date(cell) or is_duration(cell)


def is_zoned(dates: Any) -> bool:
    """Return whether a pandas or xarray object has a time zone, which its `.values` would lose."""
    return getattr(getattr(dates, "dtype", None), "tz", None) is not None


def elapsed_days(stamps: Any) -> TimeAxis:
    """Return the days since the earliest of some dates, periods or times; NaN for a gap."""
    import pandas as pd

    from dfbm.files.cf_times import are_cf_dates, read_cf_dates

    index = pd.Index(stamps)
    if index.dtype == object and are_cf_dates(index):
        return read_cf_dates(index)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.inferred_type == "time":  # of day
        index = pd.to_timedelta(
            [None if pd.isna(time) else f"{time:%H:%M:%S.%f}" for time in index]
        )
    if index.dtype.kind not in "mM":  # Python's objects, whose time zones may differ
        instants = pd.to_datetime(index, utc=True)
        latest = index[instants.argmax()] if instants.notna().any() else None
        index = instants.tz_convert(getattr(latest, "tzinfo", None))
    first = index.min()
    days = np.asarray((index - first) / pd.Timedelta(days=1), np.float64)
    return TimeAxis(days, dated=True, epoch=Epoch(first) if index.dtype.kind == "M" else first)


def stamps_at(days: Array, epoch: "Epoch | Timedelta") -> Any:
    """Return the dates or durations that lie `days` after an epoch. This undoes `elapsed_days`."""
    import pandas as pd

    # Days in float64 hold a date only to so many nanoseconds.
    error = 8 * np.spacing(np.abs(days).max()) * _NANOSECONDS_PER_DAY
    resolution = 10 ** int(np.ceil(np.log10(max(error, 1))))
    counts = np.round(days * (_NANOSECONDS_PER_DAY / resolution)).astype(np.int64)
    if resolution >= 1000:
        durations = (counts * (resolution // 1000)).astype("m8[us]")
    else:
        durations = (counts * resolution).astype("m8[ns]")
    origin = epoch.start if isinstance(epoch, Epoch) else epoch
    return origin + pd.TimedeltaIndex(durations)


def step_numbers(axis: TimeAxis) -> Array:
    """Number the even steps that some dates label, from 1. The number of a missing one is skipped.

    A working calendar is one that regularly lacks a day of the week, or a part of the day. Its
    breaks are not missing steps, unless they are longer than any holiday. Nor does anything count
    as missing among dates that follow no step.
    """
    days = axis.times.astype(np.float64)
    if axis.epoch is None:
        size = np.abs(np.nan_to_num(days)).max()
        days *= next(length for least, length in _DAYS_PER_UNIT.items() if size >= least)
    lengths = np.diff(days)
    counts = np.ones(len(lengths))
    if len(lengths) and (lengths > 0).all():
        short = np.quantile(lengths, 0.25, method="lower")
        step = lengths[np.abs(lengths / short - 1) < 0.4].mean()  # months differ in length
        multiples = lengths / step
        # Events such as trades skip most seconds, and yet none of them is missing.
        are_events = step < 1.25 and np.mean(multiples > 1.5) > _MAX_SHARE_OF_BREAKS
        if np.mean(np.abs(multiples - multiples.round()) < 0.25) > 0.9 and not are_events:
            counts = np.maximum(multiples.round(), 1)
        if counts.max() > 1 and (share := _working_share(days - days[0], step)) < 1:
            counts = np.where(lengths > _LONGEST_HOLIDAY, np.ceil(share * counts), 1)
    return np.append(1.0, 1 + counts.cumsum())


def _working_share(days: Array, step: float) -> float:
    """Return the share of the week that some days, counted from 0, regularly cover."""
    share = 1.0
    if step < 1.25:
        share *= _regular_slots(days, length=1, period=7).mean()
    if step < 0.75:
        per_day = min(24, round(1 / step))
        share *= _regular_slots(days, length=1 / per_day, period=per_day).mean()
    return share


def _regular_slots(days: Array, length: float, period: int) -> Mask:
    """Mark the slots of a period, such as the days of a week, that are not usually left empty."""
    slots = np.unique(np.floor(days / length + 0.1)).astype(np.int64)
    filled = np.bincount(slots % period, minlength=period)
    possible = (slots[-1] - np.arange(period)) // period + 1
    return np.asarray(filled >= 0.2 * possible * (filled.max() / possible.max()))


def parse_dates(labels: Any, date_format: str | None) -> TimeAxis:
    """Return the day of each row of a Categorical of dates, durations or their text.

    Without a `date_format`, the format is inferred from the text.
    """
    texts = labels.categories
    codes = np.asarray(labels.codes)
    if texts.inferred_type != "string":
        return elapsed_days(texts).take(codes)
    attempts = _parse_in_likely_formats(texts, date_format)
    days_by_format = {
        name: elapsed_days(dates).take(codes)
        for name, dates in attempts.items()
        if dates.notna().all()
    }
    if not days_by_format:
        best = max(attempts.values(), key=lambda dates: dates.notna().sum(), default=None)
        bad = texts[0] if best is None else texts[best.isna()][0]
        raise ValueError(
            f"{bad[:40]!r} is not a date like the others; give --date-format, such as %d/%m/%Y, "
            "or --time-column none to count the rows"
        )
    formats = _choose_formats(days_by_format, example=texts[0])
    days = days_by_format[formats[0]]
    if not isinstance(days.epoch, Epoch):
        return days
    epoch = Epoch(
        start=days.epoch.start,
        spellings=tuple(name for name in formats if "%" in name),
        offsets=_changing_offsets(texts, attempts[formats[0]]),
    )
    return replace(days, epoch=epoch)


def _parse_in_likely_formats(texts: Any, date_format: str | None) -> dict[str, Any]:
    """Parse an Index of texts in each format that the first one fits, or in the one given."""
    if date_format is not None:
        return {date_format: _parse_in_format(texts, date_format)}
    if is_duration(texts[0]):
        return {"durations": read_durations(texts)}
    if re.fullmatch(r"\d{4}-?Q\d", texts[0]):
        texts = texts.str.replace(r"-?Q(\d)$", _first_month_of_quarter, regex=True)
    if re.match(r"\d{4}-?W", texts[0]):
        weeks = texts.str.replace(r"(W\d\d)$", r"\1-1", regex=True).str.replace("-W", "W")
        return {"ISO weeks": _parse_in_format(weeks, "%GW%V-%u")}
    if re.match(r"\d{4}-\d", texts[0]) and not re.search("[AP]M$", texts[0]):
        return {"ISO8601": _parse_in_format(texts, "ISO8601")}
    endings = _TIME_OF_DAY_FORMATS if ":" in texts[0] else ("", " %H%M%S")
    formats = [day + ending for day in _DAY_FORMATS for ending in endings]
    likely = [name for name in formats if _parse_in_format(texts[:1], name).notna().all()]
    return {name: _parse_in_format(texts, name) for name in likely}


def _first_month_of_quarter(quarter: re.Match[str]) -> str:
    return f"-{3 * int(quarter[1]) - 2:02}"


def _parse_in_format(texts: Any, date_format: str) -> Any:
    """Return dates in the time zone of the latest, if that has one; NaT where a text is none."""
    import pandas as pd

    if re.fullmatch(r"%[ymd](?:%[YymdHMS])+", date_format):  # as numbers, they lost a leading zero
        width = len(date_format) + 2 * date_format.count("Y")
        texts = texts.str.replace(rf"^(\d{{{width - 1}}})$", r"0\1", regex=True)
    instants = pd.to_datetime(texts, format=date_format, errors="coerce", utc=True)
    if instants.isna().all():
        return instants
    latest = instants.argmax()
    return instants.tz_convert(pd.to_datetime(texts[latest : latest + 1], format=date_format).tz)


def _choose_formats(days_by_format: dict[str, TimeAxis], example: str) -> list[str]:
    """Return all the formats if they give the same days, or else the one that orders the rows."""
    first, *others = (days.times for days in days_by_format.values())
    if all(np.array_equal(first, other, equal_nan=True) for other in others):
        return list(days_by_format)
    ordering = [name for name, days in days_by_format.items() if _is_monotone(days.times)]
    if len(ordering) != 1:
        raise _ambiguity_error(example, days_by_format)
    return ordering


def _is_monotone(values: Array) -> bool:
    directions = set(np.sign(np.diff(values))) - {0}
    return len(directions) == 1


def _ambiguity_error(text: str, formats: Iterable[str]) -> ValueError:
    choices = " or ".join(f"'{date_format}'" for date_format in formats)
    return ValueError(f"{text!r} may have the day or the month first; give --date-format {choices}")


def _changing_offsets(texts: Any, dates: Any) -> Any:
    """Return a Series of the texts' offsets from UTC, by the local time at which each first holds.

    Return None if the offset never changes.
    """
    import pandas as pd

    if getattr(dates, "tz", None) is None:
        return None
    parts = texts.str.extract(r":\d\d(?:[.,]\d+)? ?([+-])(\d\d):?(\d\d)?$")
    minutes = 60 * parts[1].astype(float).fillna(0) + parts[2].astype(float).fillna(0)
    offsets = pd.to_timedelta(np.where(parts[0] == "-", -minutes, minutes), "min")
    by_time = pd.Series(offsets, dates.tz_convert(None) + offsets).sort_index()
    changes = by_time[by_time != by_time.shift()]
    return changes if len(changes) > 1 else None


def read_durations(texts: Any) -> Any:
    """Return a TimedeltaIndex of texts such as 1:30, 1:30 PM or 90s; NaT for others.

    Two numbers are hours and minutes, but minutes and seconds if they have a fraction, as 1:30.5.
    """
    import pandas as pd

    texts = texts.str.replace(r"(?i)^(\d\d?)(:.*?) ?([ap])m$", _on_24_hour_clock, regex=True)
    texts = texts.str.replace(r"^(\d+:\d\d)$", r"\1:00", regex=True)
    texts = texts.str.replace(r"^(\d+):(\d\d\.\d+)$", r"\1min \2s", regex=True)
    return pd.to_timedelta(texts, errors="coerce")


def _on_24_hour_clock(time: re.Match[str]) -> str:
    hour, rest, half = time.groups()
    return f"{int(hour) % 12 + (12 if half in 'pP' else 0)}{rest}"


def parse_dates_like(texts: Any, epoch: Epoch) -> Any:
    """Read dates of one format: that of the epoch's source, or one that cannot be mistaken.

    A date may leave out the time of day, or add one. NaT stands for a text that does not fit.
    """
    days = [re.sub(r"[ T,]*%[HI].*", "", date_format) for date_format in epoch.spellings]
    variants = [day + ending for day in days for ending in ("", *_TIME_OF_DAY_FORMATS)]
    for formats in epoch.spellings, variants:
        attempts = {
            name: _parse_in_format(texts, name) for name in formats if _has_format(texts[0], name)
        }
        if attempts:
            first, *others = attempts.values()
            if not all(first.equals(other) for other in others):
                raise _ambiguity_error(texts[0], attempts)
            return first
    if re.fullmatch(r"\d{6}", texts[0]):
        return _parse_in_format(texts, "%Y%m")
    # A date is unambiguous if it has the year first, or names the month.
    if re.match(r"\d{4}[/.]|\d{4}-?[QWM]|.*[A-Za-z]{3}.*\d{4}", texts[0]):
        attempts = _parse_in_likely_formats(texts, None)
        if attempts:
            return next(iter(attempts.values()))
    return _parse_in_format(texts, "ISO8601")


def _has_format(text: str, date_format: str) -> bool:
    """Return whether a text has this format. Digits must fill it: 202412 is not 2 January."""
    import pandas as pd

    date = _parse_in_format(pd.Index([text]), date_format)[0]
    if pd.isna(date):
        return False
    return not text.isdigit() or date.strftime(date_format).lstrip("0") == text.lstrip("0")
