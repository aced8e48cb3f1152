"""A grid with a row for each year and a column for each month is one series, not twelve paths.

Quarters are taken likewise. The months may begin anywhere, as those of a water year do in October.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dfbm.files.options import ReaderOptions
from dfbm.files.recognition import is_counter
from dfbm.files.tables import checks, roles
from dfbm.files.tables.date_parts import are_years, is_date_part, period_number
from dfbm.files.tables.sheet import Sheet
from dfbm.files.tables.times import time_candidates
from dfbm.model import Array

_MAX_WIDTH = 1000
_NUMBERED = re.compile(r"(?:[md]|month|day|value)?[ _]?(\d\d?)", re.IGNORECASE)
_QUARTER = re.compile(r"(?:q|qtr|quarter)[ _.]?(\d\d?)", re.IGNORECASE)
_CODE = re.compile(r"[MQ]\d+")  # M01 or Q1, which may also be a member or a gauge
# Names that stand for months or quarters only as a whole row.
_WHOLE_ROWS = ("I II III IV", "DJ JF FM MA AM MJ JJ JA AS SO ON ND")


def is_declared_grid(options: ReaderOptions) -> bool:
    """Return whether the option `axes` says that a table is a grid."""
    return _declared_periods(options) > 0


def _declared_periods(options: ReaderOptions) -> int:
    """Return the number of periods in a year according to the option `axes`, or 0."""
    axes = ",".join(sorted(map(str.lower, options.axes)))
    return {"month,year": 12, "quarter,year": 4}.get(axes, 0)


def grid_as_series(sheet: Sheet, options: ReaderOptions) -> tuple[pd.DataFrame, list[int]] | None:
    """Return a grid of years by months or quarters as a long table, and the columns that it took.

    Return None for any other table, and if an option has taken the columns for paths.
    """
    declared = _declared_periods(options)
    is_settled = options.axes or options.time_column or options.transpose
    if (is_settled and not declared) or sheet.width > _MAX_WIDTH:
        return None
    if 0 in sheet.word_columns and not options.variable and (grid := _with_years_across(sheet)):
        return grid
    year = next((c for c in sheet.numeric[:3] if _holds_years(sheet, c)), sheet.width)
    later = [column for column in sheet.numeric if column > year]
    if later and options.variable:
        later = sorted(sheet.find_columns("--variable", options.variable))
    periods = _named_periods(sheet, later)
    if declared and not periods:
        if len(later) < declared:
            raise ValueError(
                f"--axes {','.join(options.axes)} needs a column of years, and {declared} beside it"
            )
        periods = dict(zip(later, range(1, declared + 1), strict=False))
    if not periods:
        if len(later) >= 12 and not options.variable:
            _refuse_possible_grid(sheet, year, later)
        _refuse_days_by_months(sheet, options)
        return None
    if not declared and _has_finer_times(sheet, year, periods):
        return None

    columns = list(periods)
    if len(_named_periods(sheet, [c for c in later if c not in periods])) == len(periods):
        raise roles.choice_error(sheet, later, "has several grids of years by months side by side")
    labels = _label_columns(sheet, year, columns)
    table = sheet.load_columns([year, *columns], labels)
    are_codes = all(_CODE.fullmatch(sheet.name(column)) for column in columns)
    if are_codes and not declared and checks.wander_apart(table.first_rows(columns)):
        return None
    cells = np.transpose(list(map(table.column, columns)))
    series = _as_series(table.column(year), list(periods.values()), cells)
    for column in labels:
        series[sheet.name(column)] = table.labels[column].repeat(len(columns))
    return series, [year, *columns, *labels]


def _holds_years(sheet: Sheet, column: int) -> bool:
    """Return whether a column holds years: by its name, or as they mostly follow one another."""
    values = sheet.first_values(column)
    if roles.rank(sheet.names(column), roles.TIME) == roles.YEAR_RANK:
        return sheet.could_label(column) and 0 <= values.min() <= values.max() < 10_000
    steps = np.abs(np.diff(values))
    return are_years(values) and bool(2 * np.count_nonzero(steps <= 1) >= len(steps))


def _named_periods(sheet: Sheet, columns: list[int]) -> dict[int, int]:
    """Return the number of each column that is named for a month, or else for a quarter.

    All twelve or all four must be there, and no more. Seasons and totals may follow them.
    """
    for header in sheet.headers:
        names = [header[column] for column in columns]
        for row in map(str.split, _WHOLE_ROWS):
            if names[: len(row)] == row and "V" not in names:
                return dict(zip(columns, range(1, len(row) + 1), strict=False))
        quarters = {c: int(match[1]) for c in columns if (match := _QUARTER.fullmatch(header[c]))}
        months = {c: period_number(header[c]) for c in columns if c not in quarters}
        named = [column for column, number in months.items() if number > 0]
        has_more = any(number > 13 for number in months.values())  # M13 is the yearly mean
        is_complete = sorted(months[column] for column in named[:12]) == [*range(1, 13)]
        if is_complete and not has_more and "M1" not in names:  # or is it member 1?
            return {column: int(months[column]) for column in named[:12]}
        if sorted(quarters.values()) == [1, 2, 3, 4]:
            return quarters
    return {}


def _has_finer_times(sheet: Sheet, year: int, periods: dict[int, int]) -> bool:
    """Return whether another column dates the rows within their years."""
    others = [c for c in sheet.edges if c != year and c not in periods and sheet.name(c)]
    candidates = time_candidates(sheet)
    finer = [c for c in others if candidates.get(c) == roles.DATE_RANK or is_date_part(sheet, c)]
    return any(len(set(sheet.first_cells(column))) > 1 for column in finer)


def _label_columns(sheet: Sheet, year: int, periods: list[int]) -> list[int]:
    """Return the columns that may name the series. Whole numbers on the right are summaries."""
    named = [c for c in range(sheet.width) if c != year and c not in periods and sheet.name(c)]
    return [
        column
        for column in named
        if sheet.could_label(column)
        and (
            column < periods[0]
            or column in sheet.word_columns
            or roles.is_serial_number(sheet, column)
        )
    ]


def _with_years_across(sheet: Sheet) -> tuple[pd.DataFrame, list[int]] | None:
    """Read a grid that has a row for each month and a column for each year, if it is one."""
    labels = sheet.first_cells(0)
    numbers = list(map(period_number, labels))
    columns = [c for c in sheet.numeric if re.fullmatch(r"[12]\d{3}", sheet.name(c))]
    if not columns or sorted(numbers[:12]) != [*range(1, 13)]:
        return None
    if further := [label for label in labels[12:] if not _is_summary(label)]:
        raise ValueError(
            f"has a row for each month and a column for each year, but then the row {further[0]}; "
            "give each series a table of its own. If each column is a path, give --transpose"
        )
    years = np.array([float(sheet.name(column)) for column in columns])
    cells = sheet.load_columns(columns).first_rows(columns)[:12].T
    return _as_series(years, list(map(int, numbers[:12])), cells), [0, *columns]


def _is_summary(label: str) -> bool:
    return bool(roles.TOTAL.fullmatch(label)) or label.lower() in ("annual", "ann", "year")


def _as_series(years: Array, periods: Sequence[int], cells: Array) -> pd.DataFrame:
    """Return cells with the axes (year, month or quarter) as a table with a row for each.

    If the periods run on through the new year, a row is named for the year in which it ends.
    """
    count = len(periods)
    numbers = np.array(periods)
    if (np.diff(numbers) % count == 1).all():
        numbers = numbers[-1] + np.arange(1 - count, 1)
    months = (12 * years[:, None] + (numbers - 1) * (12 // count)).ravel()
    return pd.DataFrame({"year": months // 12, "month": months % 12 + 1, "value": cells.ravel()})


def _refuse_days_by_months(sheet: Sheet, options: ReaderOptions) -> None:
    """Refuse one year's calendar, with a row for each day and a column for each month."""
    days = sheet.first_values(0)
    counts_days = 28 <= len(days) <= 31 and is_counter(days) and is_date_part(sheet, 0)
    if counts_days and not options.variable and len(_named_periods(sheet, sheet.numeric)) == 12:
        raise ValueError(
            "seems to have a row for each day and a column for each month; stack the months into "
            "one column. If each column is a path, give --transpose"
        )


def _refuse_possible_grid(sheet: Sheet, year: int, later: list[int]) -> None:
    """Refuse years beside columns that may be their months, or months beside their days."""
    steps = np.abs(np.diff(sheet.first_values(year)))
    if len(steps) < 3 or steps.max() > 1:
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
