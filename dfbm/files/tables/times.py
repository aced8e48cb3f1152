"""Find and read the times of a table: in one column, in a few together, or in the header."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from dfbm.files.dates import (
    elapsed_days,
    is_date,
    is_duration,
    parse_dates,
)
from dfbm.files.options import ReaderOptions
from dfbm.files.recognition import is_counter, is_time_name, is_whole
from dfbm.files.tables import roles
from dfbm.files.tables.sheet import Sheet, Table, tidy_labels
from dfbm.files.time_axis import Origin, ReadOrigin, TimeAxis
from dfbm.model import Array

_DATE_PARTS = ("year", "month", "day", "hour", "minute", "second")
_PACKED_DATE = re.compile(r"(?:1[89]|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])")  # 20240131
_NUMERIC_NAME = re.compile(r"(?:(?:time|t) ?= ?)?[-+]?[\d.,]+(?:e[-+]?\d+)?", re.IGNORECASE)
# What may stand before or after a time in a header: t=0.25, R's X0.25, or 0.25 s.
_TIME_AFFIX = re.compile(r"^(?:time|t|x)\s*[=_]?\s*|(?<=\d) ?(?:m?s|sec)$", re.IGNORECASE)
_MAX_LABEL_COLUMNS = 16  # beside columns that are named by their times


def time_candidates(sheet: Sheet) -> dict[int, int]:
    """Return each column that may hold times, with its rank in `roles.TIME`."""
    named = {column: roles.rank(sheet.names(column), roles.TIME) for column in sheet.edges}
    ranks = {
        column: rank
        for column, rank in named.items()
        if rank is not None and column not in sheet.word_columns
    }
    for column in sheet.word_columns:
        named_as_dates = named.get(column) in (roles.DATE_RANK, roles.YEAR_RANK)
        if named_as_dates or _mostly(is_date, sheet, column) or _mostly(is_duration, sheet, column):
            ranks[column] = roles.DATE_RANK
    if 0 not in ranks and _begins_with_packed_dates(sheet):
        ranks[0] = roles.DATE_RANK
    return ranks


def _mostly(test: Callable[[str], bool], sheet: Sheet, column: int) -> bool:
    """Return whether a column holds words, most of which pass a test."""
    if column not in sheet.word_columns:
        return False
    cells = sheet.first_cells(column)
    return 2 * sum(map(test, cells)) > len(cells)


def _begins_with_packed_dates(sheet: Sheet) -> bool:
    """Return whether the first column has no usual name, and holds days such as 20240131."""
    if roles.matches(sheet.names(0), roles.PATH + roles.VALUE + roles.QUANTITY):
        return False
    cells = sheet.first_cells(0)
    return len(set(cells)) > 4 and all(map(_PACKED_DATE.fullmatch, cells))


def find_time_columns(sheet: Sheet, options: ReaderOptions) -> list[int]:
    """Return the column of times, or those that together give a date; or an empty list."""
    if options.time_column is not None:
        if options.time_column.lower() == "none":
            return []
        return sheet.find_columns("--time-column", options.time_column)
    ranks = time_candidates(sheet)
    if parts := _date_part_columns(sheet, ranks):
        return parts
    named = [c for c in ranks if c not in sheet.word_columns and is_time_name(sheet.name(c))]
    if len(named) > 1:
        raise ValueError(
            f"{len(named)} columns are named as times; give --time-column, one of: "
            + sheet.titles(named)
        )
    days = [column for column in sorted(ranks) if _mostly(is_date, sheet, column)]
    hours = [column for column in sorted(ranks) if _mostly(is_duration, sheet, column)]
    if days and hours and roles.TIME_RANK not in ranks.values():
        days_lack_hours = ":" not in sheet.first_cells(days[0])[0]
        if days_lack_hours:
            return [days[0], hours[0]]

    def preference(column: int) -> tuple[bool, int, int]:
        # A column that does not vary may be the day on which all the paths were recorded.
        is_constant = len(set(sheet.first_cells(column))) < 2
        return is_constant, ranks[column], column

    return sorted(ranks, key=preference)[:1]


def _date_part_columns(sheet: Sheet, ranks: dict[int, int]) -> list[int]:
    """Return the columns year, month and so on, unless another column has whole times or dates."""
    by_name = {sheet.name(c).lower(): c for c in sheet.edges if c not in sheet.word_columns}
    if "year" not in by_name or "month" not in by_name or min(ranks.values()) < roles.STEP_RANK:
        return []
    return [by_name[part] for part in _DATE_PARTS if part in by_name]


def read_time_columns(
    sheet: Sheet,
    time_columns: list[int],
    table: Table,
    number_columns: Sequence[int],
    date_format: str | None,
) -> TimeAxis:
    """Return the time of each row. `number_columns` are those that `table.numbers` holds."""
    if sheet.word_columns.issuperset(time_columns):
        times = parse_dates(table.labels[time_columns[0]], date_format)
        for column in time_columns[1:]:
            hours = parse_dates(table.labels[column], None)
            epoch = _sum_of_origins(times.epoch, hours.epoch)
            times = TimeAxis(times.times + hours.times, dated=True, epoch=epoch)
        return times
    names = [sheet.name(column).lower() for column in time_columns]
    are_date_parts = {"year", "month"} <= set(names) <= set(_DATE_PARTS)
    if sheet.word_columns.intersection(time_columns) or (len(names) > 1 and not are_date_parts):
        raise ValueError("--time-column must be one column, or a date and a time of day")
    values = [
        table.numbers.column(number_columns.index(column)).astype(np.float64)
        for column in time_columns
    ]
    if are_date_parts:
        parts = pd.DataFrame({"day": 1} | dict(zip(names, values, strict=True)))
        return elapsed_days(pd.to_datetime(parts, errors="coerce"))
    return _read_numeric_times(sheet, time_columns[0], values[0], date_format)


def _sum_of_origins(first: ReadOrigin, second: ReadOrigin) -> Origin:
    """Return the origin of the sum of two columns, such as a date and a time of day."""
    if isinstance(first, pd.Timedelta):
        return first + second
    return second + first if isinstance(second, pd.Timedelta) else None


def _read_numeric_times(
    sheet: Sheet, column: int, values: Array, date_format: str | None
) -> TimeAxis:
    """Read a column of numbers, which may be dates such as 20240131 or 202401."""
    dated = roles.is_calendar(sheet.names(column))
    dated = dated or (column == 0 and _begins_with_packed_dates(sheet))
    finite = values[np.isfinite(values)]
    if dated and not date_format and finite.size and is_whole(finite):
        date_format = _packed_date_format(finite)
    if date_format is None:
        return TimeAxis(values, dated=dated)
    codes, days = pd.factorize(values)
    labels = pd.Categorical.from_codes(codes, [f"{day:.0f}" for day in days])
    return parse_dates(labels, date_format)


def _packed_date_format(numbers: Array) -> str | None:
    """Return the format in which all the numbers begin with a year from 1600 to 2200, if any."""
    for year_place, date_format in (1e4, "%Y%m%d"), (1e2, "%Y%m"):
        if (abs(numbers / year_place - 1900) < 300).all():
            return date_format
    return None


def columns_named_by_times(sheet: Sheet, columns: list[int]) -> list[int]:
    """Return the columns named by a number or a date, if only a few at the edges are not."""
    header = sheet.headers[-1]
    others = {
        column
        for column in set(sheet.edges).intersection(columns)
        if not (_NUMERIC_NAME.fullmatch(header[column]) or is_date(header[column]))
    }
    timed = [column for column in columns if column not in others]
    is_dfbm_export = header[:2] == ["H", "sample"]
    if len(others) <= _MAX_LABEL_COLUMNS and (len(timed) > len(others) or is_dfbm_export):
        return timed
    return []


def header_times(sheet: Sheet, columns: Sequence[int], options: ReaderOptions) -> TimeAxis | None:
    """Read times from names such as 0.25, t=0.25, R's X0.25 or dates.

    Return None for other names, and for those that only count, as 0, 1, 2 or t1, t2 do.
    """
    for header in reversed(sheet.headers):
        names = [header[column] for column in columns]
        if len(names) > 1 and all(map(is_date, names)):
            if options.times_given:
                return None
            return parse_dates(tidy_labels(np.arange(len(names)), names), options.date_format)
        if not _NUMERIC_NAME.fullmatch(_TIME_AFFIX.sub("", names[0])):
            continue
        numerals = [_TIME_AFFIX.sub("", name) for name in names]
        try:
            times = np.array([numeral.replace(",", ".") for numeral in numerals], dtype=float)
        except ValueError:
            continue
        only_counts = is_counter(times) if numerals == names else is_whole(times)
        # A header that dfbm wrote begins with its labels, and has a point in every time.
        is_dfbm_export = header[0] in ("H", "sample") and "." in names[0]
        if "=" in names[0] or is_dfbm_export or not only_counts:
            return TimeAxis(times, dated=False)
    return None
