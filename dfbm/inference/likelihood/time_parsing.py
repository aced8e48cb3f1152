"""Read the times at which a forecast is wanted, in the notation of the data's own."""

import warnings
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dfbm.files.dates import Epoch, is_zoned, read_durations, read_like
from dfbm.files.recognition import is_whole
from dfbm.inference.likelihood.inputs import Intake
from dfbm.laws.conditioned import MAX_GIVEN
from dfbm.model import AnyArray, Array, Mask
from dfbm.model.arguments import check_array
from dfbm.model.formatting import printable, time_text

_LEAST_DAY = 10**7  # a number this large is a date, as 20240325 is; as days it is 27,000 years
_CALLER = 3  # the stack level of the code that called `predict` or `sample`
# xarray gives one date of a zoned coordinate in UTC, without the zone. It does keep the
# coordinate's attributes, so this one tells such a date from one on the local clock.
_SCALAR_ZONE = "scalar_time_zone"
_PACKED = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_PACKED_CHECKED = 1000  # of the data's last times


def wanted_times(times: Any, intake: Intake) -> tuple[xr.Variable, Array]:
    """The times as the coordinate of a forecast, and as numbers in the unit of the data's times."""
    times = [*map(_rezoned, times)] if isinstance(times, list | tuple) else _rezoned(times)
    labels = _listed(times)
    epoch = intake.epoch
    if labels.dtype.kind not in "mMOU":
        numbers = check_array("times", labels)
        if not isinstance(epoch, Epoch) or not _are_dates(numbers, epoch):
            _require_no_dates(numbers, intake)
            doubt = (
                _doubt_about_days(numbers, intake)
                or _doubt_about_steps(numbers, intake)
                or _doubt_about_packed_dates(intake)
            )
            if doubt:
                warnings.warn(doubt, stacklevel=_CALLER)
            return xr.Variable("t", np.asarray(labels)), numbers
        labels = np.char.mod("%d", numbers)
    if epoch is None:
        raise _numbers_needed(intake)

    index = pd.Index(labels)
    if isinstance(epoch, Epoch):
        parts = _dates_by_spelling(index, epoch)
        if epoch.start.tz is None and any(part.dt.tz is not None for part in parts):
            message = "the data's dates have no time zone, so they are taken to be in UTC"
            warnings.warn(message, stacklevel=_CALLER)
        index = pd.Index(pd.concat([_in_zone(part, epoch) for part in parts]).sort_index())
        if _may_have_lost_zone(times) and not _is_utc(index):
            warnings.warn(_lost_zone_warning(epoch), stacklevel=_CALLER)
        start = epoch.start
    else:
        index = _durations(index)
        start = epoch
    attrs = {_SCALAR_ZONE: "UTC"} if is_zoned(index) else {}
    days = check_array("times", (index - start) / pd.Timedelta(days=1))
    return xr.Variable("t", index.rename(None), attrs), days


def _rezoned(time: Any) -> Any:
    """One date of a forecast's coordinate, with a time zone again. Anything else is unchanged."""
    if not isinstance(time, xr.DataArray | xr.Variable) or time.ndim:
        return time
    if time.dtype.kind == "O":
        return time.values.item()
    if time.dtype.kind == "M" and _SCALAR_ZONE in time.attrs:
        return pd.Timestamp(time.values[()], tz="UTC")
    return time


def _may_have_lost_zone(times: Any) -> bool:
    """Whether these are naive dates in a form that pandas or xarray gives to zoned ones, in UTC."""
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
    """Whether the local clock shows UTC at all these dates, as it does if they have no zone."""
    return dates.tz is None or bool(dates.tz_localize(None).equals(dates.tz_convert(None)))


def _lost_zone_warning(epoch: Epoch) -> str:
    return (
        f"these NumPy dates have no time zone, and are taken on the clock of {epoch.start.tz}. If "
        "they came from zoned dates, as by .values, they are in UTC and the forecast is for the "
        "wrong times: pass the index or the coordinate itself. For local dates, pass "
        "pandas.to_datetime(times)"
    )


def _listed(times: Any) -> Any:
    """A one-dimensional array or index, which keeps the time zone of its dates."""
    if is_zoned(times) and np.ndim(times):
        times = times.to_index() if hasattr(times, "to_index") else pd.Index(times)
    labels = times if isinstance(times, pd.Index) else np.atleast_1d(times)
    if labels.ndim != 1 or not 0 < len(labels) <= MAX_GIVEN:
        raise ValueError(
            f"times must be a list of 1 to {MAX_GIVEN:,} numbers or dates, got the shape "
            f"{labels.shape}"
        )
    return labels


def _numbers_needed(intake: Intake) -> ValueError:
    first, last = intake.ruler.times[[0, -1]]
    if intake.foreign_units:
        return ValueError(
            f"the data's times are {printable(intake.foreign_units)}, which are not converted to "
            f"dates: give numbers in that unit, in which the data run from {time_text(first)} to "
            f"{time_text(last)}"
        )
    message = "the data's times are numbers or steps, so these must be numbers too"
    if intake.dates_replaced:
        message += (
            f", and not dates: with these options the data's times run from {first:g} to {last:g}"
        )
    return ValueError(message)


def _require_no_dates(numbers: Array, intake: Intake) -> None:
    """Refuse 20240325 where the data's dates were set aside, and only their rows are counted."""
    like_dates = (numbers >= _LEAST_DAY) | _are_months(numbers)
    if intake.dates_replaced and like_dates.all() and numbers.min() > 100 * intake.ruler.times[-1]:
        raise _numbers_needed(intake)


def _are_months(numbers: Array) -> Mask:
    """Which numbers could be a year and a month, as 202403 is."""
    years, months = np.divmod(numbers, 100)
    return np.asarray((years >= 1600) & (years < 2300) & np.isin(months, range(1, 13)))


def _are_dates(numbers: Array, epoch: Epoch) -> bool:
    """Whether numbers are dates such as 20240325, rather than days since the first date."""
    dates: Mask = numbers >= _LEAST_DAY
    for spelling in epoch.spellings:
        if (example := epoch.start.strftime(spelling)).isdigit():
            # A number has lost the zero that a day or a month may begin with.
            digits = len(example) - (not spelling.startswith("%Y"))
            dates |= numbers >= 10 ** (digits - 1)
    if _are_months(numbers).all():
        return True
    if dates.any() and not (dates.all() and is_whole(numbers)):
        odd = numbers[~dates | (numbers % 1 != 0)][0]
        raise ValueError(
            f"times must be all dates, or all days since the first date; {odd:.15g} is not a date, "
            f"and {numbers[dates][0]:.15g} is too large for days"
        )
    return bool(dates.any())


def _doubt_about_days(numbers: Array, intake: Intake) -> str | None:
    """A warning if numbers look like years, and the data are monthly or rarer."""
    if not isinstance(intake.epoch, Epoch) or not is_whole(numbers):
        return None
    times = intake.ruler.times
    first = intake.epoch.start.year
    like_years = first <= numbers.min() and numbers.max() <= first + times[-1] / 365 + 100
    if not like_years or np.median(np.diff(times)) < 28:
        return None
    return (
        f"{numbers[0]:g} is taken as days since {intake.epoch}; "
        f"for the year, write a date such as {numbers[0]:04.0f}-01-01"
    )


def _doubt_about_steps(numbers: Array, intake: Intake) -> str | None:
    """A warning if numbers look like dates, but no dates were found in the data."""
    like_dates = _are_months(numbers) | (_are_months(numbers // 100) & (numbers % 100 < 32))
    first, last = intake.ruler.times[[0, -1]]
    if intake.epoch is not None or not like_dates.all() or numbers.min() <= 100 * last:
        return None
    return (
        f"{numbers[0]:.0f} is taken as a number, not as a date: the data's times run from "
        f"{first:g} to {last:g}. If a column holds dates, give --time-column and --date-format"
    )


def _doubt_about_packed_dates(intake: Intake) -> str | None:
    """A warning if the data's own times look like dates, as 2024010423 does, but are numbers."""
    times = intake.ruler.times[-_PACKED_CHECKED:]
    last = f"{times[-1]:.0f}"
    spelling = _PACKED.get(len(last))
    if intake.epoch is not None or intake.dates_replaced or spelling is None or not is_whole(times):
        return None
    if spelling == "%Y%m" and len(times) <= 12:  # they could be a count, from 200001
        return None
    texts = pd.Index([f"{time:.0f}" for time in times])
    dates = pd.to_datetime(texts, format=spelling, errors="coerce")
    if not dates.strftime(spelling).equals(texts) or not 1900 <= dates[-1].year < 2100:
        return None
    return (
        f"the data's times, such as {last}, look like dates but were taken as numbers, in the fit "
        f"and in the forecast. If they are dates, give --date-format {spelling}"
    )


def _durations(index: Any) -> Any:
    try:
        is_text = index.inferred_type == "string"
        durations = read_durations(index) if is_text else pd.to_timedelta(index)
    except (ValueError, TypeError):
        durations = None
    if durations is None or durations.hasnans:
        raise ValueError("times must be durations, written as in 1:30:00, or days")
    return durations


def _dates_by_spelling(index: Any, epoch: Epoch) -> list[pd.Series]:
    """The dates in groups that are written alike, each a Series by their positions."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return [pd.Series(index)]
    texts = pd.Series(index.map(_as_text))
    shapes: AnyArray = texts.str.replace(r"\d", "0", regex=True).to_numpy()
    parts = []
    for _, alike in texts.groupby(shapes):
        dates = read_like(pd.Index(alike), epoch)
        if dates.hasnans:
            raise _not_a_date(alike[dates.isna()].iloc[0], epoch)
        parts.append(pd.Series(dates, alike.index))
    return parts


def _as_text(label: Any) -> str:
    return str(label.isoformat() if hasattr(label, "isoformat") else label).strip()


def _not_a_date(text: str, epoch: Epoch) -> ValueError:
    examples = [epoch.start.strftime(spelling) for spelling in epoch.spellings[:1]]
    examples = [*dict.fromkeys([*examples, epoch.start.date().isoformat()])]
    return ValueError(
        f"times must be dates, written as in {' or '.join(map(repr, examples))}, or days since "
        f"the first; got {text[:40]!r}"
    )


def _in_zone(dates: pd.Series, epoch: Epoch) -> pd.Series:
    """The dates in the data's time zone. Those without a zone are on the data's local clock."""
    zone = epoch.start.tz
    if dates.dt.tz is not None:
        return dates.dt.tz_convert(zone)
    if epoch.offsets is not None:
        places = epoch.offsets.index.to_numpy().searchsorted(dates.to_numpy(), "right")
        in_utc = dates - epoch.offsets.to_numpy()[np.maximum(places - 1, 0)]
        return in_utc.dt.tz_localize("UTC").dt.tz_convert(zone)
    zoned = dates.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if (unclear := dates[zoned.isna() & dates.notna()]).size:
        raise ValueError(
            f"the clocks of {zone} skip or repeat {unclear.iloc[0]}, as daylight saving begins "
            "or ends; give its offset from UTC"
        )
    return zoned
