"""Read times by the CF conventions, as in "hours since 1-1-1", in any of their calendars.

cftime knows the units and the calendars. Times become days since the origin of their units. If
pandas counts those days rightly the axis gets an `Epoch`, and otherwise `CfUnits`, whose dates
`cf_dates` and `cf_days` convert.
"""

import re
import warnings
from datetime import timedelta
from typing import Any

import cftime
import numpy as np
import pandas as pd

from dfbm.files.time_axis import CfUnits, Epoch, TimeAxis
from dfbm.model import AnyArray, Array

_UNITS = re.compile(r"\s*(\S.*?)\s+since\s+(\S.*?)\s*", re.IGNORECASE)
# cftime passes over whatever it does not understand in a date, so it is given only this form.
_CF_DATE = re.compile(
    r"(-?\d{1,5}-\d\d?-\d\d?)(?:[ T_](\d\d?:\d\d?(?::\d\d?(?:\.\d*)?)?))?"
    r" ?(Z|UTC|GMT|[-+]\d\d?(?::?\d\d)?| 0?0:00)?"
)
# A month or a year has no fixed length, and weeks and these are not units of cftime's.
_OWN_UNITS = re.compile(r"(?:common_|calendar_)?(?:years?|yrs?|months?|mons?|weeks?)")
_SHORT_UNITS_PER_DAY = {"nanoseconds": 864e11, "nanosecond": 864e11, "ns": 864e11, "us": 864e8}
_GREGORIAN_CALENDARS = ("standard", "proleptic_gregorian")
_GREGORIAN_YEARS = range(1583, 10_000)  # the standard calendar is the Julian one until 1582
_DAY = timedelta(days=1)


def has_cf_units(attrs: Any) -> bool:
    """Return whether some attributes give units such as "days since 2000-01-01"."""
    return bool(_UNITS.fullmatch(str(attrs.get("units", ""))))


def are_cf_dates(values: Any) -> bool:
    """Return whether an array holds cftime's dates, as xarray's CFTimeIndex does."""
    array = np.asarray(values)
    return array.dtype == object and array.size > 0 and isinstance(array.flat[0], cftime.datetime)


def read_cf_times(times: AnyArray, attrs: Any) -> TimeAxis:
    """Read the numbers of a coordinate that has CF units, and perhaps a calendar.

    They stay numbers that stand for no dates if they count months, or from an origin that is no
    date, such as "the start".
    """
    units = _UNITS.fullmatch(str(attrs["units"]))
    assert units is not None
    unit = units[1].lower()
    origin = units[2]
    calendar = str(attrs.get("calendar", "")).strip().lower() or "standard"
    numbers = times.astype(np.float64)
    if _OWN_UNITS.fullmatch(unit):
        return TimeAxis(numbers, dated=True, epoch=CfUnits(f"{unit} since {origin}"))
    try:
        days = numbers / _units_per_day(unit)
        start = _origin_date(origin, calendar)
    except ValueError as error:
        raise ValueError(
            f"cannot decode times in {units[0][:80]!r}, in the calendar {calendar[:40]!r} "
            f"({error}); give --times"
        ) from None
    if start is None:
        return TimeAxis(days, dated=True, epoch=CfUnits(f"days since {origin}"))
    return _days_since(days, start, is_zoned=_has_zone(origin))


def read_cf_dates(dates: Any) -> TimeAxis:
    """Return the days since the first of some of cftime's dates."""
    dates = np.asarray(dates)
    try:
        start = dates.min()
        return _days_since(cf_days(dates, start), start, is_zoned=False)
    except TypeError:
        raise ValueError("the dates must all be there, and be of one calendar") from None


def cf_days(dates: Any, start: Any) -> Array:
    """Return the days from one of cftime's dates to each of some others."""
    return np.array([(date - start) / _DAY for date in dates], np.float64)


def cf_dates(days: Array, start: Any) -> AnyArray:
    """Return the dates that lie some days after one of cftime's. This undoes `cf_days`."""
    # Days in float64 hold a date only to so many microseconds.
    error = 8 * np.spacing(np.abs(days).max()) * 864e8
    digits = -int(np.ceil(np.log10(max(error, 1))))
    return np.array([start + timedelta(microseconds=round(day * 864e8, digits)) for day in days])


def parse_cf_date(text: str, calendar: str) -> Any:
    """Return a date of a calendar, in UTC. Return None if the text is no date, or is ambiguous.

    Raise ValueError if the calendar has no such day.
    """
    text = " ".join(text.split())
    parts = _CF_DATE.fullmatch(text)
    if parts is None and re.match(r"\d{4}(?:\d{4})?(?!\d)|.*[A-Za-z]{3}.*\d{4}", text):
        stamp = pd.to_datetime(text, errors="coerce")
        parts = None if pd.isna(stamp) else _CF_DATE.fullmatch(stamp.isoformat())
    if parts is None:
        return None
    day, clock, zone = parts.groups("")
    offset = zone if zone.startswith(("-", "+")) else ""
    units = f"days since {day} {clock or '0:0'} {offset}"
    with warnings.catch_warnings(action="ignore", category=cftime.CFWarning):  # of years before 1
        return cftime.num2date(0, units.strip(), calendar)


def _units_per_day(unit: str) -> float:
    if unit in _SHORT_UNITS_PER_DAY:
        return _SHORT_UNITS_PER_DAY[unit]
    try:
        zero, one = cftime.num2date([0, 1], f"{unit} since 2000-01-01")
    except ValueError:
        raise ValueError("the unit is unknown") from None
    return float(_DAY / (one - zero))


def _origin_date(origin: str, calendar: str) -> Any:
    """Return the date from which times count, or None if they count from no known day."""
    lacks_year_zero = calendar in ("standard", "gregorian", "julian")
    if calendar == "none" or (lacks_year_zero and re.match(r"0+-", origin)):
        return None
    calendar = {"utc": "standard", "no_leap": "noleap", "360": "360_day", "365": "noleap"}.get(
        calendar, calendar
    )
    return parse_cf_date(origin, calendar)


def _has_zone(origin: str) -> bool:
    return bool(re.search(r"(?:Z|UTC|GMT|:\d\d?(?:\.\d*)? ?[-+][\d:]+)$", origin))


def _days_since(days: Array, start: Any, *, is_zoned: bool) -> TimeAxis:
    """Return an axis of days since one of cftime's dates, with the epoch that can convert them."""
    first_year = start.year + int(np.fmin.reduce(days, initial=0).clip(-1e7) // 365)
    is_gregorian = first_year in _GREGORIAN_YEARS and start.year in _GREGORIAN_YEARS
    if start.calendar in _GREGORIAN_CALENDARS and is_gregorian:
        stamp = pd.Timestamp(start.isoformat(), tz="UTC" if is_zoned else None)
        return TimeAxis(days, dated=True, epoch=Epoch(stamp))
    units = f"days since {str(start).removesuffix(' 00:00:00')} ({start.calendar} calendar)"
    return TimeAxis(days, dated=True, epoch=CfUnits(units, start))
