"""Dates, times of day and durations, as days."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import Enum
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeAlias

import numpy as np

from dfbm.model import Array

if TYPE_CHECKING:
    from pandas import Timedelta

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"\d{{1,4}}([-/.])\d\d?\1\d{{1,4}}(?:[ T,/].*)?|\d{{8}}[ T]\d.*|"
    r"\d{4}(?:-\d\d|-?[QM]\d\d?|-?W\d\d(?:-\d)?)|"
    rf"(?:[a-z]+,? )?(?:\d\d?[-. ]*{_MONTH}[-, ]*|{_MONTH}[- ](?:\d\d?,? )?)\d{{2,4}}(?:[ ,].*)?",
    re.IGNORECASE,
)
_DURATION = re.compile(r"(?:\d+ days?,? ?)?\d+:\d\d(?::\d\d(?:\.\d+)?)?|\d+ days?")
_DAYS = (
    *(f"%{a}{mark}%{b}{mark}%{y}" for a, b in ("md", "dm") for mark in "/-" for y in "Yy"),
    *(f"%d{mark}%{m}{mark}%{y}" for mark in "- " for m in "bB" for y in "Yy"),
    *(f"%{m} %d{comma} %Y" for m in "bB" for comma in (",", "")),
    *("%d.%m.%Y", "%d.%m.%y", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%d%b%Y", "%b %Y", "%B %Y"),
    *("%b-%y", "%b-%Y", "%YM%m", "%a, %d %b %Y", "%A, %B %d, %Y", "%A, %d %B %Y"),
)
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")
_ZONED = (" %H:%M:%S%z", " %H:%M:%S %z", " %H:%M:%S %Z", ", %H:%M", ", %H:%M:%S")
_UNITS = {
    "nanos": 864e11,
    "micro": 864e8,
    "milli": 864e5,
    "secon": 864e2,
    "minut": 1440,
    "hours": 24,
}
_GREGORIAN_BEGINS = (1582, 10, 15)  # CF's standard calendar is the Julian one before this day


@dataclass(frozen=True, eq=False)
class Epoch:
    """The date from which some times count days, and how their source wrote its dates."""

    start: Any  # a pandas Timestamp. It has a time zone only if the dates have one
    spellings: tuple[str, ...] = ()  # the formats that fit them, if they were text or numbers
    offsets: Any = None  # if their offset from UTC changes: a Series of each, by its first time

    def __add__(self, duration: Any) -> Self:
        return replace(self, start=self.start + duration)

    __radd__ = __add__

    def __str__(self) -> str:
        return str(self.start).removesuffix(" 00:00:00")


@dataclass(frozen=True)
class ForeignEpoch:
    """The origin of CF times whose dates pandas cannot count, as in a year of 360 days."""

    units: str  # of the times as they were read, such as "days since 1900-01-01 (noleap calendar)"


class NoEpoch(Enum):
    """Stands in for an epoch where the data had dates, but other times have replaced them."""

    DATES_REPLACED = "dates replaced"


# What the time 0 stands for. The times are days since an Epoch if the data have dates, and days
# since a Timedelta if they have durations. With None they are plain numbers.
Origin: TypeAlias = "Epoch | Timedelta | None"
# A reader may also say why times that were dates are now plain numbers.
ReadOrigin: TypeAlias = "Origin | ForeignEpoch | NoEpoch"


class Times(NamedTuple):
    values: Array
    dated: bool  # they count from no origin of the paths'
    epoch: ReadOrigin = None

    def of_rows(self, codes: Any) -> "Times":
        """A code of −1 is a missing time."""
        return self._replace(values=np.append(self.values, np.nan).take(codes))


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell[:80]))


def is_duration(cell: str) -> bool:
    return bool(_DURATION.fullmatch(cell[:80]))


def is_zoned(dates: Any) -> bool:
    """Whether a pandas or xarray object has a time zone, which its `.values` would lose."""
    return getattr(getattr(dates, "dtype", None), "tz", None) is not None


def elapsed(stamps: Any) -> Times:
    """Days since the earliest of some dates, periods or durations; NaN where one is missing."""
    import pandas as pd

    index = pd.Index(stamps)
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if index.dtype.kind not in "mM":
        instants = pd.to_datetime(index, utc=True)
        latest = index[instants.argmax()] if instants.notna().any() else None
        index = instants.tz_convert(getattr(latest, "tzinfo", None))
    first = index.min()
    days = np.asarray((index - first) / pd.Timedelta(days=1), np.float64)
    return Times(days, dated=True, epoch=Epoch(first) if index.dtype.kind == "M" else first)


def stamps_at(days: Array, epoch: "Epoch | Timedelta") -> Any:
    """The dates or durations that are these `days` after an epoch: the inverse of `elapsed`."""
    import pandas as pd

    # Days in float64 hold a date only to so many nanoseconds.
    error = 8 * np.spacing(np.abs(days).max()) * _UNITS["nanos"]
    resolution = 10 ** int(np.ceil(np.log10(max(error, 1))))
    counts = np.round(days * (_UNITS["nanos"] / resolution)).astype(np.int64)
    if resolution >= 1000:
        durations = (counts * (resolution // 1000)).astype("m8[us]")
    else:
        durations = (counts * resolution).astype("m8[ns]")
    return (epoch.start if isinstance(epoch, Epoch) else epoch) + pd.TimedeltaIndex(durations)


def since(times: Array, units: str, calendar: str) -> Times:
    """Read CF times, with units such as "hours since 2000-01-01".

    They become days, unless their unit is unknown or has no fixed length, as months have not.
    """
    import pandas as pd

    unit, _, origin = units.partition(" since ")
    per_day = _UNITS.get(unit[:5].lower())
    values = times / (per_day or 1)
    start = pd.to_datetime(origin, errors="coerce")
    if pd.isna(start):
        return Times(values, dated=True)
    if per_day is None and unit.strip().lower() not in ("days", "day", "d"):
        return Times(values, dated=True, epoch=ForeignEpoch(units))
    if not _is_gregorian(calendar, origin, start):
        epoch = ForeignEpoch(f"days since {origin} ({calendar} calendar)")
        return Times(values, dated=True, epoch=epoch)
    return Times(values, dated=True, epoch=Epoch(start))


def _is_gregorian(calendar: str, origin: str, start: Any) -> bool:
    """Whether pandas counts the days of a CF calendar rightly from `origin`, read as `start`."""
    year = re.match(r"\s*(\d+)-\d", origin)
    if year and int(year[1]) != start.year:  # pandas takes 1-1-1 for the year 2001
        return False
    if calendar.lower() in ("standard", "gregorian"):
        return (start.year, start.month, start.day) >= _GREGORIAN_BEGINS
    return calendar.lower() == "proleptic_gregorian"


def _parsed(texts: Any, spelling: str) -> Any:
    """The dates in the time zone of the latest, if that has one. NaT where a text does not fit."""
    import pandas as pd

    if re.fullmatch(r"%[ymd](?:%[YymdHMS])+", spelling):  # as numbers, they lost a leading zero
        width = len(spelling) + 2 * spelling.count("Y")
        texts = texts.str.replace(rf"^(\d{{{width - 1}}})$", r"0\1", regex=True)
    instants = pd.to_datetime(texts, format=spelling, errors="coerce", utc=True)
    if instants.isna().all():
        return instants
    latest = instants.argmax()
    return instants.tz_convert(pd.to_datetime(texts[latest : latest + 1], format=spelling).tz)


def _readings(texts: Any, spelling: str | None) -> dict[str, Any]:
    """The dates in each spelling that the first or the last of them fits."""
    if spelling is not None:
        return {spelling: _parsed(texts, spelling)}
    if is_duration(texts[0]):
        return {"durations": read_durations(texts)}
    if re.fullmatch(r"\d{4}-?Q\d", texts[0]):
        month = lambda match: f"-{3 * int(match[1]) - 2:02}"  # noqa: E731
        texts = texts.str.replace(r"-?Q(\d)$", month, regex=True)
    if re.match(r"\d{4}-?W", texts[0]):
        weeks = texts.str.replace(r"(W\d\d)$", r"\1-1", regex=True).str.replace("-W", "W")
        return {"ISO weeks": _parsed(weeks, "%GW%V-%u")}
    if re.match(r"\d{4}-\d", texts[0]) and not re.search("[AP]M$", texts[0]):
        return {"ISO8601": _parsed(texts, "ISO8601")}
    clocks = (*_CLOCKS[1:], *_ZONED) if ":" in texts[0] else _CLOCKS[:1]
    spellings = (day + clock for day in (*_DAYS, "%Y-%m-%d") for clock in clocks)
    return {s: _parsed(texts, s) for s in spellings if _parsed(texts[:1], s).notna().all()}


def _changing_offsets(texts: Any, dates: Any) -> Any:
    """A Series of the offsets from UTC in some texts, by their first local times; None for one."""
    import pandas as pd

    if getattr(dates, "tz", None) is None:
        return None
    parts = texts.str.extract(r":\d\d(?:[.,]\d+)? ?([+-])(\d\d):?(\d\d)?$")
    minutes = 60 * parts[1].astype(float).fillna(0) + parts[2].astype(float).fillna(0)
    offsets = pd.to_timedelta(np.where(parts[0] == "-", -minutes, minutes), "min")
    by_time = pd.Series(offsets, dates.tz_convert(None) + offsets).sort_index()
    changes = by_time[by_time != by_time.shift()]
    return changes if len(changes) > 1 else None


def days_of(labels: Any, spelling: str | None) -> Times:
    """For each row of a Categorical of dates, or of their text."""
    values, codes = labels.categories, np.asarray(labels.codes)
    if values.inferred_type != "string":
        return elapsed(values).of_rows(codes)
    readings = _readings(values, spelling)
    fitting = {s: elapsed(dates) for s, dates in readings.items() if dates.notna().all()}
    if not fitting:
        best = max(readings.values(), key=lambda dates: dates.notna().sum(), default=None)
        bad = values[0] if best is None else values[best.isna()][0]
        raise ValueError(
            f"{bad[:40]!r} is not a date like the others; give --date-format, such as %d/%m/%Y, "
            "or --time-column none to count the rows"
        )
    rows = {s: days.of_rows(codes) for s, days in fitting.items()}
    first = next(iter(rows.values()))
    spellings = tuple(rows)
    if not all(np.array_equal(first.values, days.values, equal_nan=True) for days in rows.values()):
        # Of day/month and month/day, the right one keeps the rows in order, if only one does.
        spellings = tuple(s for s in rows if len(set(np.sign(np.diff(rows[s].values))) - {0}) == 1)
        if len(spellings) != 1:
            raise _ambiguous(values[0], rows)
    chosen = rows[spellings[0]]
    if not isinstance(chosen.epoch, Epoch):
        return chosen
    offsets = _changing_offsets(values, readings[spellings[0]])
    formats = tuple(s for s in spellings if "%" in s)
    return chosen._replace(epoch=Epoch(chosen.epoch.start, formats, offsets))


def _ambiguous(text: str, spellings: Iterable[str]) -> ValueError:
    return ValueError(
        f"{text!r} may have the day or the month first; give --date-format "
        + " or ".join(f"'{spelling}'" for spelling in spellings)
    )


def read_durations(texts: Any) -> Any:
    """A TimedeltaIndex from texts such as 1:30 (hours and minutes) or 90s; NaT for other texts."""
    import pandas as pd

    return pd.to_timedelta(
        texts.str.replace(r"^(\d+:\d\d)$", r"\1:00", regex=True), errors="coerce"
    )


def read_like(texts: Any, epoch: Epoch) -> Any:
    """Read dates of one spelling: that of the epoch's source, or one that cannot be mistaken.

    A date may leave out the time of day, or add one. NaT stands for a text that does not fit.
    """
    days = [re.sub(r"[ T,]*%[HI].*", "", spelling) for spelling in epoch.spellings]
    for spellings in epoch.spellings, [day + clock for day in days for clock in _CLOCKS + _ZONED]:
        fitting = {s: _parsed(texts, s) for s in spellings if _fits(texts[0], s)}
        if fitting:
            first = next(iter(fitting.values()))
            if not all(first.equals(dates) for dates in fitting.values()):
                raise _ambiguous(texts[0], fitting)
            return first
    if re.fullmatch(r"\d{6}", texts[0]):
        return _parsed(texts, "%Y%m")
    if re.match(r"\d{4}[/.]|\d{4}-?[QWM]|.*[A-Za-z]{3}.*\d{4}", texts[0]):
        readings = list(_readings(texts, None).values())
        if readings:
            return readings[0]
    return _parsed(texts, "ISO8601")


def _fits(text: str, spelling: str) -> bool:
    """Whether a text has this spelling. Digits alone must fill it: 202412 is not 2 January."""
    import pandas as pd

    dates = _parsed(pd.Index([text]), spelling)
    if pd.isna(dates[0]):
        return False
    return not text.isdigit() or dates[0].strftime(spelling).lstrip("0") == text.lstrip("0")
