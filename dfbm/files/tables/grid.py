"""A grid with a row for each year and a column for each month is one series, not twelve paths."""

import re

import numpy as np
import pandas as pd

from dfbm.files.options import ReaderOptions
from dfbm.files.tables import checks
from dfbm.files.tables.date_parts import are_years, period_number
from dfbm.files.tables.sheet import Sheet
from dfbm.model import Array

_MAX_WIDTH = 1000
_NUMBERED = re.compile(r"(?:[md]|month|day|value)?[ _]?(\d\d?)", re.IGNORECASE)


def is_declared_grid(options: ReaderOptions) -> bool:
    """Return whether the option `axes` says that a table is a grid."""
    return sorted(map(str.lower, options.axes)) in (["month", "year"], ["quarter", "year"])


def grid_as_series(sheet: Sheet, options: ReaderOptions) -> tuple[pd.DataFrame, list[int]] | None:
    """Return a grid of years by months or quarters as a long table, and the columns that it took.

    Return None for any other table, and if an option has taken the columns for paths.
    """
    is_declared = is_declared_grid(options)
    is_settled = options.axes or options.variable or options.time_column or options.transpose
    if (is_settled and not is_declared) or sheet.width > _MAX_WIDTH:
        return None
    if 0 in sheet.word_columns and (grid := _with_years_across(sheet)):
        return grid
    year = next((c for c in sheet.numeric[:3] if are_years(sheet.first_values(c))), sheet.width)
    later = [column for column in sheet.numeric if column > year]
    periods = _named_periods(sheet, later)
    if is_declared and not periods:
        if len(later) < 12:
            raise ValueError("--axes year,month needs a column of years, and twelve beside it")
        periods = later[:12]
    if not periods:
        if len(later) >= 12:
            _refuse_possible_grid(sheet, year, later)
        return None

    labels = [c for c in range(periods[0]) if c != year and sheet.name(c) and sheet.could_label(c)]
    table = sheet.load_columns([year, *periods], labels)
    series = _as_series(table.column(year), np.transpose(list(map(table.column, periods))))
    for column in labels:
        series[sheet.name(column)] = table.labels[column].repeat(len(periods))
    return series, [year, *periods, *labels]


def _named_periods(sheet: Sheet, columns: list[int]) -> list[int]:
    """Return the columns that are named for the twelve months, or for the four quarters."""
    for header in sheet.headers:
        named = [column for column in columns if period_number(header[column]) > 0]
        count = 4 if named and header[named[0]].startswith("Q") else 12
        numbers = [period_number(header[column]) for column in named[:count]]
        if numbers == [*range(1, count + 1)] and header[named[0]] != "M1":  # or is it member 1?
            return named[:count]
    return []


def _with_years_across(sheet: Sheet) -> tuple[pd.DataFrame, list[int]] | None:
    """Read a grid that has a row for each month and a column for each year, if it is one."""
    if list(map(period_number, sheet.first_cells(0)[:12])) != [*range(1, 13)]:
        return None
    columns = [c for c in sheet.numeric if re.fullmatch(r"[12]\d{3}", sheet.name(c))]
    if not columns:
        return None
    years = np.array([float(sheet.name(column)) for column in columns])
    cells = sheet.load_columns(columns).first_rows(columns)[:12].T
    return _as_series(years, cells), [0, *columns]


def _as_series(years: Array, cells: Array) -> pd.DataFrame:
    """Return cells with the axes (year, month or quarter) as a table with a row for each."""
    count = cells.shape[1]
    months = np.tile(np.arange(1, 13, 12 // count), len(years))
    return pd.DataFrame({"year": years.repeat(count), "month": months, "value": cells.ravel()})


def _refuse_possible_grid(sheet: Sheet, year: int, later: list[int]) -> None:
    """Refuse years beside columns that may be their months, or months beside their days."""
    steps = np.abs(np.diff(sheet.first_values(year)))
    if len(steps) < 3 or steps.max() != 1:
        return
    names = list(map(sheet.name, later))
    numbers = [int(match[1]) for match in map(_NUMBERED.fullmatch, names) if match]
    if numbers == [*range(1, 32)] and not steps.all():
        raise ValueError(
            "seems to have a row for each month and a column for each day; stack the days into one "
            "column. If each column is a path, give --transpose"
        )
    are_initials = "".join(name[:1] for name in names[:12]) == "JFMAMJJASOND"
    are_bare = len(later) <= 13 and sheet.are_unnamed(later)  # the last may be the year's mean
    if not steps.all() or not (numbers == [*range(1, 13)] or are_initials or are_bare):
        return
    if not checks.wander_apart(sheet.load_columns(later[:12]).first_rows(later[:12])):
        raise ValueError(
            f"{sheet.describe([year])} holds years, so the next twelve may be their months; if so, "
            "give --axes year,month. If they are twelve paths, give --axes t,sample"
        )
