"""Dates, times of day and durations, as days."""

import re
from typing import Any, NamedTuple

import numpy as np

from dfbm.model import Array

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


class Times(NamedTuple):
    values: Array
    dated: bool  # they count from no origin of the paths'
    epoch: Any = None  # if they are days: the pandas Timestamp or Timedelta at which they are 0

    def of_rows(self, codes: Any) -> "Times":
        """A code of −1 is a missing time."""
        return self._replace(values=np.append(self.values, np.nan).take(codes))


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell[:80]))


def is_duration(cell: str) -> bool:
    return bool(_DURATION.fullmatch(cell[:80]))


def elapsed(stamps: Any) -> Times:
    """Days since the earliest of some dates, periods or durations; NaN where one is missing."""
    import pandas as pd

    index = pd.Index(stamps)
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if index.dtype.kind not in "mM":
        index = pd.to_datetime(index, utc=True)
    days = np.asarray((index - index.min()) / pd.Timedelta(days=1), np.float64)
    return Times(days, dated=True, epoch=index.min())


def since(times: Array, units: str) -> Times:
    """From a CF time, with units such as "hours since 2000-01-01"."""
    import pandas as pd

    epoch = pd.to_datetime(units.partition(" since ")[2], errors="coerce", utc=True)
    days = times / _UNITS.get(units[:5].lower(), 1)
    return Times(days, dated=True, epoch=None if pd.isna(epoch) else epoch)


def _parsed(texts: Any, spelling: str) -> Any:
    import pandas as pd

    return pd.to_datetime(texts, format=spelling, errors="coerce", utc=True)


def _readings(texts: Any, spelling: str | None) -> dict[str, Any]:
    """The dates in each spelling that the first or the last of them fits."""
    import pandas as pd

    if spelling is not None:
        return {spelling: _parsed(texts, spelling)}
    if is_duration(texts[0]):
        seconds = texts.str.replace(r"^(\d+:\d\d)$", r"\1:00", regex=True)
        return {"durations": pd.to_timedelta(seconds, errors="coerce")}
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
    if all(np.array_equal(first.values, days.values, equal_nan=True) for days in rows.values()):
        return first
    # Of day/month and month/day, the right one keeps the rows in order, if only one does.
    ordered = [d for d in rows.values() if len(set(np.sign(np.diff(d.values))) - {0}) == 1]
    if len(ordered) != 1:
        raise ValueError(
            f"{values[0]!r} may have the day or the month first; give --date-format "
            + " or ".join(f"'{spelling}'" for spelling in rows)
        )
    return ordered[0]
