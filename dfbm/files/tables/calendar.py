"""Dates that a table spreads over several columns, or over its rows and its columns.

The parts of a date, such as `YEAR,DOY`, label a row's time together. A grid with a row for each
year and a column for each month is one series. Neither is a set of paths.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dfbm.files.dates import elapsed_days
from dfbm.files.options import ReaderOptions
from dfbm.files.recognition import is_counter, is_whole
from dfbm.files.tables import checks, roles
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
_MONTHS = roles.role(
    *(
        f"(?:{start})[a-zäé]*"
        for start in (
            *("jan|jän|ene|gen", "f[eé][bv]", "m[aä]r|mrz|maa", "a[pbv]r", "ma[yig]|mei"),
            *("jun|juin|giu", "jul|juil|lug", "aug|ago|ao[uû]", "se[pt]", "o[cktu]t", "nov"),
            "d[eéi][cz]",
        )
    )
)
_SEASONS = "DJFMAMJJASONDJ"  # a season, such as DJF, stands for the month in its middle
_NUMBERED_PERIOD = re.compile(r"([MQ])(\d\d?)")  # M01, Q1
_CYCLES = (12, 24, 52, 53, 365, 366)  # the counts of months, hours, weeks and days


def _period_number(name: str) -> float:
    """Return the number of a month or a quarter from its name, such as Mar or Q1; or NaN."""
    if numbered := _NUMBERED_PERIOD.fullmatch(name):
        return float(numbered[2])
    if len(name) == 3 and name in _SEASONS:
        return _SEASONS.index(name) + 1.0
    rank = roles.rank([name], _MONTHS)
    return np.nan if rank is None else rank + 1.0


def _are_years(values: Array) -> bool:
    return len(values) > 0 and is_whole(values) and 1000 <= values.min() <= values.max() <= 2300


def _holds_part(sheet: Sheet, column: int, part: str) -> bool:
    """Return whether a column's name and first cells are those of one part of a date."""
    if column in sheet.word_columns:
        cells = sheet.first_cells(column)
        kind = "quarter" if cells and cells[0].startswith("Q") else "month"
        return part == kind and bool(cells) and all(_period_number(cell) > 0 for cell in cells)
    names, least, greatest = _PARTS[part]
    if not roles.matches(sheet.names(column), roles.role(names)):
        return False
    values = sheet.first_values(column)
    in_range = len(values) > 0 and least <= values.min() <= values.max() <= greatest
    return in_range and (is_whole(values) or part in ("day of year", *_DAYS_IN))


def is_date_part(sheet: Sheet, column: int) -> bool:
    """Return whether a column is a month, an hour or the like, by a name of several letters."""
    is_plain = len(sheet.name(column)) > 2 and not roles.TOTAL.fullmatch(sheet.name(column))
    return is_plain and any(_holds_part(sheet, column, part) for part in _PARTS)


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
        parts = _parts_in_order(numbers)
    values = {part: numbers[column] for part, column in parts.items()}
    for part in {"day of year", "week"}.intersection(parts) if len(parts) == 2 else ():
        # A day or a week that never starts anew is a count, and needs no year.
        is_count = np.nanmax(values[part]) > _PARTS[part][2] or np.nanstd(values["year"]) == 0
        if is_count and roles.matches(sheet.names(parts[part]), roles.TIME):
            return TimeAxis(values[part])

    month = values.get("month", 3 * values.get("quarter", np.ones(1)) - 2)
    day = values.get("day", values.get("day of year", np.ones(1)))
    valid = (month >= 1) & (month <= 12) & (values["year"] >= 0) & (day >= 1)
    months = (
        np.where(valid, 12 * (values["year"] - 1970) + month - 1, 0).astype(int).astype("M8[M]")
    )
    first_days = months.astype("M8[D]")
    period = np.timedelta64(12 if "day of year" in values else 1, "M")
    valid &= day < ((months + period).astype("M8[D]") - first_days).astype(int) + 1
    if "week" in values:  # by ISO 8601, the first is that of 4 January
        first_days = np.busday_offset(first_days + np.timedelta64(3, "D"), 0, "backward", "Mon")
        day = 7 * values["week"] - 6
    days = np.where(valid, day - 1 + days_in_clock_parts(table, parts), np.nan)
    return elapsed_days(first_days + (days * 864e8).round().astype("m8[us]"))


def days_in_clock_parts(table: Table, parts: dict[str, int]) -> Array | float:
    """Return the time of day that the hours, minutes and seconds among some parts add up to."""
    return sum(
        _numbers_in(table, parts[part]) * _DAYS_IN[part] for part in _DAYS_IN if part in parts
    )


def _numbers_in(table: Table, column: int) -> Array:
    if column not in table.labels:
        return table.column(column).astype(np.float64)
    labels = table.labels[column]
    numbers = [_period_number(str(name)) for name in labels.categories]
    return np.asarray(np.append(numbers, np.nan)[labels.codes])


def _parts_in_order(numbers: dict[int, Array]) -> dict[str, int]:
    """Take the first column for years, and tell the second's part by its greatest value."""
    years, second, *_ = numbers.values()
    if len(numbers) <= 6 and _are_years(years[np.isfinite(years)]):
        clock = list(_DAYS_IN)
        for names in ["quarter"], ["month", "day", *clock], ["week"], ["day of year", *clock]:
            if np.nanmax(second) <= _PARTS[names[0]][2] and len(numbers) <= 1 + len(names):
                return dict(zip(["year", *names], numbers, strict=False))
    raise ValueError(
        "--time-column must be one column, a date and a time of day, or the parts of a date from "
        "the year down"
    )


def may_be_date_parts(years: AnyArray, cycle: AnyArray) -> bool:
    """Return whether the distinct labels of two columns may be years, and their months or days."""
    if years.dtype.kind not in "fiu" or cycle.dtype.kind not in "fiu":
        return False
    return _are_years(years) and len(cycle) in _CYCLES and is_counter(np.sort(cycle))


def grid_as_series(sheet: Sheet, options: ReaderOptions) -> tuple[pd.DataFrame, list[int]] | None:
    """Return a grid of years by months or quarters as a long table, and the columns that it took.

    Return None for any other table, and if an option has taken the columns for paths.
    """
    is_told = "year" in options.axes
    options_given = (options.variable, options.time_column, options.transpose or None)
    if not is_told and (options.axes or any(option is not None for option in options_given)):
        return None
    if sheet.width > 1000 or not sheet.numeric:
        return None
    if 0 in sheet.word_columns and (across := _grid_with_years_across(sheet)):
        return across
    year = next((c for c in sheet.numeric[:3] if _are_years(sheet.first_values(c))), None)
    if year is None:
        if is_told:
            raise ValueError("--axes year,month needs a column of years, and twelve beside it")
        return None
    later = [column for column in sheet.numeric if column > year]
    periods = _period_columns(sheet, later)
    if not periods and is_told and len(later) >= 12:
        periods = later[:12]
    if not periods:
        _refuse_possible_grid(sheet, year, later)
        return None

    labels = [c for c in range(periods[0]) if c != year and sheet.name(c) and sheet.could_label(c)]
    table = sheet.load([year, *periods], labels)
    cells = np.transpose([table.column(column) for column in periods])
    series = _as_series(table.column(year), cells)
    for column in labels:
        series[sheet.name(column)] = table.labels[column].repeat(len(periods))
    return series, [year, *periods, *labels]


def _period_columns(sheet: Sheet, columns: list[int]) -> list[int]:
    """Return the columns that are named for the twelve months, or for the four quarters."""
    for header in sheet.headers:
        named = [column for column in columns if not np.isnan(_period_number(header[column]))]
        count = 4 if named and header[named[0]].startswith("Q") else 12
        numbers = [_period_number(header[column]) for column in named[:count]]
        if numbers == [*range(1, count + 1)] and header[named[0]] != "M1":  # or is it member 1?
            return named[:count]
    return []


def _grid_with_years_across(sheet: Sheet) -> tuple[pd.DataFrame, list[int]] | None:
    months = [_period_number(cell) for cell in sheet.first_cells(0)[:12]]
    columns = [c for c in sheet.numeric if re.fullmatch(r"[12]\d{3}", sheet.name(c))]
    if months != [*range(1, 13)] or not columns:
        return None
    table = sheet.load(columns, [])
    years = np.array([float(sheet.name(column)) for column in columns])
    cells = np.array([table.column(column)[:12] for column in columns])
    return _as_series(years, cells), [0, *columns]


def _as_series(years: Array, cells: Array) -> pd.DataFrame:
    """Return cells with the axes (year, month or quarter) as a table with a row for each."""
    months = np.tile(np.arange(1, 13, 12 // cells.shape[1]), len(years))
    columns = {"year": years.repeat(cells.shape[1]), "month": months, "value": cells.ravel()}
    return pd.DataFrame(columns)


def _refuse_possible_grid(sheet: Sheet, year: int, later: list[int]) -> None:
    """Refuse years beside columns that may be their months, or months beside their days."""
    years = sheet.first_values(year)
    if len(years) < 4 or (np.abs(np.diff(years)) > 1).any() or np.ptp(years) == 0:
        return
    numbers = [
        re.fullmatch(r"(?:[md]|month|day|value)?[ _]?0?(\d+)", sheet.name(c), re.I) for c in later
    ]
    count = next((size for size in (31, 12) if _count_to([n[1] for n in numbers if n], size)), 0)
    if count == 31 and len(set(years)) < len(years):
        raise ValueError(
            "seems to have a row for each month and a column for each day; stack the days into one "
            "column. If each column is a path, give --transpose"
        )
    letters = "".join(sheet.name(column)[:1] for column in later[:12])
    is_bare = len(later) in (12, 13) and sheet.are_unnamed(later)
    if not (count == 12 or is_bare or letters == "JFMAMJJASOND") or len(set(years)) < len(years):
        return
    if not checks.columns_wander_apart(sheet.load(later[:12], []).first_rows(later[:12])):
        raise ValueError(
            f"{sheet.describe([year])} holds years, so the next twelve may be their months; if so, "
            "give --axes year,month. If they are twelve paths, give --axes t,sample"
        )


def _count_to(numerals: list[str], size: int) -> bool:
    return list(map(int, numerals)) == [*range(1, size + 1)]
