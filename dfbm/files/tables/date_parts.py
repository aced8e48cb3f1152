"""Dates that a table spreads over several columns, such as `YEAR,DOY` or `year,month,day`."""

import re
from collections.abc import Sequence

import numpy as np

from dfbm.files.dates import elapsed_days
from dfbm.files.recognition import is_counter, is_whole
from dfbm.files.tables import roles
from dfbm.files.tables.sheet import Sheet, Table
from dfbm.files.time_axis import TimeAxis
from dfbm.model import AnyArray, Array

# Each part of a date: its usual names, and its least and greatest value.
_PARTS = {
    "year": (r"year|yr|yy|yyyy|jahr|annee|année|a[nñ]o|anno", 0, 9999),
    "quarter": (r"quarter|qtr|q|quartal", 1, 4),
    "month": (r"month|mon?|m|mm|mn|mn?th|monat|mois|mese?", 1, 13),  # 13 is the yearly mean
    "week": (r"(?:iso)?week|wk|woche|kw", 1, 53),
    "day": (r"day|dy|da|d|dd|dom|tag|jour|d[ií]a", 1, 31),
    "day of year": (r"doy|dayofyear|(?:[yj]|julian|year)?day|julian|ddd|dy|tag", 1, 366.999),
    "hour": (r"hours?|hr|hh|he|hourending|stunde|heure|hora", 0, 24),
    "minute": (r"minutes?|min|mm|mn|mi", 0, 59.999),
    "second": (r"seconds?|sec|ss", 0, 60),
}
_DAYS_IN = {"hour": 1 / 24, "minute": 1 / 1440, "second": 1 / 86400}
# The beginnings of the months' names in English, German, French, Spanish, Italian and Dutch.
_MONTH_STARTS = (
    "jan|jän|ene|gen  f[eé][bv]  m[aä]r|mrz|maa  a[pbv]r  ma[yig]|mei  jun|juin|giu  jul|juil|lug  "
    "aug|ago|ao[uû]  se[pt]  o[cktu]t  nov  d[eéi][cz]"
)
_MONTHS = roles.role(*(f"(?:{start})[a-zäé]*" for start in _MONTH_STARTS.split()))
_SEASONS = "DJFMAMJJASONDJ"  # a season, such as DJF, stands for the month in its middle
_NUMBERED_PERIOD = re.compile(r"([MQ])(\d\d?)")  # M01, Q1
_OTHER_PERIODS_OF_A_YEAR = (24, 26, 36, 46, 73)  # such as half-months, dekads and pentads
_PERIODS_OF_A_YEAR = (12, 52, 53, 365, 366, *_OTHER_PERIODS_OF_A_YEAR)
_PERIODS_OF_A_DAY = (24, 25, 48, 50, 96, 100, 144, 288)  # a change of the clocks adds an hour
_WRONG_PARTS = (
    "--time-column must be one column, a date and a time of day, or the parts of a date from the "
    "year down"
)


def period_number(name: str) -> float:
    """Return the number of a month or a quarter from its name, such as Mar or Q1; or NaN."""
    if numbered := _NUMBERED_PERIOD.fullmatch(name):
        return float(numbered[2])
    if len(name) == 3 and name in _SEASONS:
        return _SEASONS.index(name) + 1.0
    rank = roles.rank([name], _MONTHS)
    return np.nan if rank is None else rank + 1.0


def are_years(values: Array) -> bool:
    """Return whether some numbers could be years of the present era."""
    return len(values) > 0 and is_whole(values) and 1000 <= values.min() <= values.max() <= 2300


def _holds_part(sheet: Sheet, column: int, part: str) -> bool:
    """Return whether a column's name and first cells are those of one part of a date."""
    if column in sheet.word_columns:
        cells = sheet.first_cells(column)
        kind = "quarter" if cells and cells[0].startswith("Q") else "month"
        return part == kind and bool(cells) and all(period_number(cell) > 0 for cell in cells)
    names, least, greatest = _PARTS[part]
    if not roles.matches(sheet.names(column), roles.role(names)):
        return False
    values = sheet.first_values(column)
    in_range = len(values) > 0 and least <= values.min() <= values.max() <= greatest
    return in_range and (is_whole(values) or part in ("day of year", *_DAYS_IN))


def is_date_part(sheet: Sheet, column: int) -> bool:
    """Return whether a column is a month, an hour or the like, by a name of several letters."""
    is_plain = len(sheet.name(column)) > 2 and not roles.TOTAL.fullmatch(sheet.name(column))
    if not is_plain or not any(_holds_part(sheet, column, part) for part in _PARTS):
        return False
    return sheet.could_label(column) or not sheet.rises_and_falls(column)  # unlike a ticker DAY


def date_parts(sheet: Sheet, columns: Sequence[int], *, below_day: bool = False) -> dict[str, int]:
    """Return those of some columns that are the parts of one date, from the year down.

    With `below_day`, another column gives the day, and only the hour and its parts are looked for.
    """
    unused = list(columns)
    parts: dict[str, int] = {}

    def take(*names: str) -> bool:
        """Take a column for each of these parts, as far as there is one."""
        for name in names:
            column = next((c for c in unused if _holds_part(sheet, c, name)), None)
            if column is None:
                return False
            parts[name] = column
            unused.remove(column)
        return True

    has_day = below_day
    if not below_day and take("year"):
        has_day = take("month", "day")
        if not has_day and take("day of year"):
            has_day = True
            parts.pop("month", None)
        if len(parts) == 1 and not take("quarter"):
            take("week")
    if has_day:
        take(*_DAYS_IN)
    return parts


def read_date_parts(sheet: Sheet, table: Table, columns: Sequence[int]) -> TimeAxis:
    """Return the date of each row, or NaN where its parts make none.

    Columns without the usual names are taken in their order, from the year down.
    """
    parts = date_parts(sheet, columns)
    numbers = {column: _numbers_in(table, column) for column in columns}
    if len(parts) < len(columns):
        years, periods, *finer = numbers.values()
        is_other_period = np.nanmax(periods) in _OTHER_PERIODS_OF_A_YEAR
        if is_other_period and not finer and np.nanmax(years) > np.nanmin(years):
            return TimeAxis(years + _share_of_cycle(periods), dated=True)
        parts = _parts_in_order(numbers)
    values = {part: numbers[column] for part, column in parts.items()}
    last = list(parts)[-1]
    if len(parts) == 2 and roles.matches(sheet.names(parts[last]), roles.TIME):
        # A day or a week that never starts anew is a count, and needs no year.
        is_one_year = np.nanmin(values["year"]) == np.nanmax(values["year"])
        if is_one_year or np.nanmax(values[last]) > _PARTS[last][2]:
            return TimeAxis(values[last])
    clock = np.round(_days_in_clock_parts(table, parts) * 864e8 * np.ones(len(table.numbers)))
    return elapsed_days(_days_from_parts(values) + clock.astype("m8[us]"))


def _days_from_parts(values: dict[str, Array]) -> AnyArray:
    """Return the day that the parts down to a day give, or NaT. A period begins on its first."""
    ones = np.ones(len(values["year"]))
    month = values.get("month", 3 * values.get("quarter", ones) - 2)
    day = values.get("day", values.get("day of year", ones))
    months = (12 * (values["year"] - 1970) + month - 1).astype("M8[M]")
    if "week" in values:  # by ISO 8601, the first is that of 4 January
        monday = np.busday_offset(months + np.timedelta64(3, "D"), 0, "backward", "Mon")
        return np.asarray(monday + (values["week"] - 1).astype("m8[W]"))
    days = months + np.round((day - 1) * 864e8).astype("m8[us]")
    period = "M8[Y]" if "day of year" in values else "M8[M]"
    is_valid = (month >= 1) & (month <= 12) & (days.astype(period) == months.astype(period))
    return np.where(is_valid, days, np.datetime64("NaT", "us"))


def time_of_day(sheet: Sheet, table: Table, columns: list[int]) -> Array | float:
    """Return the part of a day that some columns give: hours and minutes, or numbered periods."""
    clock = date_parts(sheet, columns, below_day=True)
    if len(clock) == len(columns):
        return _days_in_clock_parts(table, clock)
    if len(columns) > 1:
        raise ValueError(_WRONG_PARTS)
    return _share_of_cycle(_numbers_in(table, columns[0]))


def _share_of_cycle(periods: Array) -> Array:
    """Return how far into a day or a year each of its numbered periods begins."""
    numbers = np.unique(periods[np.isfinite(periods)])
    if not len(numbers) or not is_counter(numbers):
        raise ValueError(_WRONG_PARTS)
    return np.asarray((periods - numbers[0]) / len(numbers))


def _days_in_clock_parts(table: Table, parts: dict[str, int]) -> Array | float:
    """Return the time of day that the hours, minutes and seconds among some parts add up to."""
    return sum(
        _numbers_in(table, parts[part]) * _DAYS_IN[part] for part in _DAYS_IN if part in parts
    )


def _numbers_in(table: Table, column: int) -> Array:
    if column not in table.labels:
        return table.column(column).astype(np.float64)
    labels = table.labels[column]
    numbers = [period_number(str(name)) for name in labels.categories]
    return np.asarray(np.append(numbers, np.nan)[labels.codes])


def _parts_in_order(numbers: dict[int, Array]) -> dict[str, int]:
    """Take the first column for years, and tell the second's part by its greatest value."""
    years, *later = numbers.values()
    if len(numbers) <= 6 and are_years(years[np.isfinite(years)]):
        clock = list(_DAYS_IN)
        for names in ["quarter"], ["month", "day", *clock], ["week"], ["day of year", *clock]:
            pairs = zip(later, names, strict=False)
            are_in_range = all(np.nanmax(values) <= _PARTS[name][2] for values, name in pairs)
            if are_in_range and len(later) <= len(names):
                return dict(zip(["year", *names], numbers, strict=False))
    raise ValueError(_WRONG_PARTS)


def may_be_date_parts(years: AnyArray, cycle: AnyArray) -> bool:
    """Return whether the distinct labels of two columns may be years, and their months or days."""
    is_cycle = _counts_to(cycle, _PERIODS_OF_A_YEAR)
    return is_cycle and years.dtype.kind in "fiu" and are_years(years)


def may_be_periods_of_a_day(cycle: AnyArray) -> bool:
    """Return whether the distinct labels of a column may number the hours or the like of a day."""
    return _counts_to(cycle, _PERIODS_OF_A_DAY)


def _counts_to(labels: AnyArray, counts: tuple[int, ...]) -> bool:
    return labels.dtype.kind in "fiu" and len(labels) in counts and is_counter(np.sort(labels))
