"""Read the dates or durations that a user gives, in the notation and the zone of the data's own."""

from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dfbm.files.cf_times import parse_cf_date
from dfbm.files.dates import is_zoned, parse_dates_like, read_durations
from dfbm.files.time_axis import CfUnits, Epoch
from dfbm.model import AnyArray
from dfbm.model.progress import warn

# xarray gives one date of a zoned coordinate in UTC, without the zone. It does keep the
# coordinate's attributes, so this one tells such a date from one on the local clock.
_SCALAR_ZONE = "scalar_time_zone"


def read_dates(labels: Any, epoch: Any, *, other_numbers: str) -> Any:
    """Return labels as an index of dates or durations, or as cftime's dates, as the epoch is.

    An error offers days instead, or the `other_numbers` if those describe the data's times.
    """
    index = pd.Index(labels)
    if isinstance(epoch, CfUnits):
        return _read_cf_dates(index, epoch.start, other_numbers or f"days since {epoch.start}")
    if isinstance(epoch, Epoch):
        return _read_stamps(index, epoch, other_numbers or "days since the first")
    return _read_durations(index, other_numbers or "days")


def as_coordinate(dates: Any) -> xr.Variable:
    """Return an index of dates or durations, or an array of cftime's dates, as the labels `t`."""
    attrs = {_SCALAR_ZONE: "UTC"} if is_zoned(dates) else {}
    return xr.Variable("t", dates.rename(None) if isinstance(dates, pd.Index) else dates, attrs)


def _read_cf_dates(index: Any, start: Any, numbers: str) -> AnyArray:
    """Read dates in the data's calendar, which may have a 30 February."""
    dates = []
    for text in map(_as_text, index):
        try:
            date = parse_cf_date(text, start.calendar)
        except ValueError:
            date = None
        if date is None:
            raise ValueError(
                f"times must be dates of the {start.calendar} calendar, written as in "
                f"'2024-03-25', or {numbers}; got {text[:40]!r}"
            )
        dates.append(date)
    return np.array(dates)


def _read_durations(index: Any, numbers: str) -> Any:
    """Return the labels as a TimedeltaIndex."""
    try:
        is_text = index.inferred_type == "string"
        durations = read_durations(index) if is_text else pd.to_timedelta(index)
    except (ValueError, TypeError):
        durations = None
    if durations is None or durations.hasnans:
        raise ValueError(f"times must be durations, written as in 1:30:00, or {numbers}")
    return durations


def _read_stamps(index: Any, epoch: Epoch, numbers: str) -> Any:
    """Return the labels as a DatetimeIndex, in the data's time zone."""
    groups = _dates_by_spelling(index, epoch, numbers)
    if epoch.start.tz is None and any(dates.dt.tz is not None for dates in groups):
        warn("the data's dates have no time zone, so they are taken to be in UTC")
    return pd.Index(pd.concat([_to_data_zone(dates, epoch) for dates in groups]).sort_index())


def _dates_by_spelling(index: Any, epoch: Epoch, numbers: str) -> list[pd.Series]:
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
            raise _not_a_date(group[dates.isna()].iloc[0], epoch, numbers)
        groups.append(pd.Series(dates, group.index))
    return groups


def _as_text(label: Any) -> str:
    return str(label.isoformat() if hasattr(label, "isoformat") else label).strip()


def _not_a_date(text: str, epoch: Epoch, numbers: str) -> ValueError:
    """Return the error for text that is no date, with the data's first date as an example."""
    examples = [epoch.start.strftime(spelling) for spelling in epoch.spellings[:1]]
    examples.append(epoch.start.date().isoformat())
    choices = " or ".join(repr(example) for example in dict.fromkeys(examples))
    return ValueError(
        f"times must be dates, written as in {choices}, or {numbers}; got {text[:40]!r}"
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


def restore_zone(time: Any) -> Any:
    """Give one date of a forecast's coordinate its time zone again. Nothing else is changed."""
    if not isinstance(time, xr.DataArray | xr.Variable) or time.ndim:
        return time
    if time.dtype.kind == "O":
        return time.values.item()
    if time.dtype.kind == "M" and _SCALAR_ZONE in time.attrs:
        return pd.Timestamp(time.values[()], tz="UTC")
    return time


def warn_of_lost_zone(times: Any, dates: Any) -> None:
    """Warn if the user's `times` were read as these zoned `dates`, but may be meant in UTC."""
    if is_zoned(dates) and _may_have_lost_zone(times) and not _is_utc(dates):
        warn(
            "these NumPy dates have no time zone, and are taken on the clock of "
            f"{dates.tz}. If they came from zoned dates, as by .values, they are in UTC "
            "and the forecast is for the wrong times: pass the index or the coordinate itself. "
            "For local dates, pass pandas.to_datetime(times)"
        )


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
    """Return True if the local clock shows UTC at all these zoned dates."""
    return bool(dates.tz_localize(None).equals(dates.tz_convert(None)))
