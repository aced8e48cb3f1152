"""Read the times at which a forecast is wanted, in the notation of the data's own."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from dfbm.files.dates import Epoch, read_durations, read_like
from dfbm.files.recognition import is_whole
from dfbm.inference.likelihood.intake import Intake
from dfbm.model import AnyArray, Array, Mask
from dfbm.model.arguments import check_array
from dfbm.model.given import MAX_GIVEN

_LEAST_DAY = 10**7  # a number this large is a date, as 20240325 is; as days it is 27,000 years
_CALLER = 3  # the stack level of the code that called `predict` or `sample`


def wanted_times(times: Any, intake: Intake) -> tuple[Any, Array]:
    """The times as labels for a forecast, and as numbers in the unit of the data's times."""
    labels = _listed(times)
    epoch = intake.epoch
    if labels.dtype.kind not in "mMOU":
        numbers = check_array("times", labels)
        if not isinstance(epoch, Epoch) or not _are_dates(numbers, epoch):
            _require_no_dates(numbers, intake)
            if doubt := _doubt_about_days(numbers, intake) or _doubt_about_steps(numbers, intake):
                warnings.warn(doubt, stacklevel=_CALLER)
            return np.asarray(labels), numbers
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
        start = epoch.start
    else:
        index = _durations(index)
        start = epoch
    return index.rename(None), check_array("times", (index - start) / pd.Timedelta(days=1))


def _listed(times: Any) -> Any:
    """A one-dimensional array or index, which keeps the time zone of its dates."""
    if getattr(getattr(times, "dtype", None), "tz", None) is not None and np.ndim(times):
        times = times.to_index() if hasattr(times, "to_index") else pd.Index(times)
    labels = times if isinstance(times, pd.Index) else np.atleast_1d(times)
    if labels.ndim != 1 or not 0 < len(labels) <= MAX_GIVEN:
        raise ValueError(
            f"times must be a list of 1 to {MAX_GIVEN:,} numbers or dates, got the shape "
            f"{labels.shape}"
        )
    return labels


def _numbers_needed(intake: Intake) -> ValueError:
    message = "the data's times are numbers or steps, so these must be numbers too"
    if intake.dates_replaced:
        first, last = intake.ruler.times[[0, -1]]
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
