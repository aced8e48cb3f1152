"""Find and read the times of a table: in one column, in a few together, or in the header."""

import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from dfbm.files.dates import elapsed_days, is_date, is_duration, is_stamp, parse_dates
from dfbm.files.missing import mask
from dfbm.files.options import ReaderOptions
from dfbm.files.recognition import is_counter, is_time_name, is_whole
from dfbm.files.tables import roles
from dfbm.files.tables.date_parts import date_parts, is_date_part, read_date_parts, time_of_day
from dfbm.files.tables.sheet import Layout, Sheet, Table, tidy_labels
from dfbm.files.time_axis import TimeAxis
from dfbm.model import Array

_PACKED_DAY = re.compile(r"(?:1[89]|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])")  # 20240131
_PACKED_MONTH = re.compile(r"(?:1[89]|20)\d\d(?:0[1-9]|1[0-2])")  # 202401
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
        is_clock = named.get(column) is not None and _mostly(_has_colon, sheet, column)
        if named_as_dates or is_clock or _mostly(is_stamp, sheet, column):
            ranks[column] = roles.DATE_RANK
    for column in sheet.edges:
        if _holds_packed_dates(sheet, column):
            ranks[column] = min(roles.DATE_RANK, ranks.get(column, roles.DATE_RANK))
    # Beside other times, a T or a DAY that goes up and down is a temperature, or a ticker.
    in_doubt = [
        column
        for column, rank in ranks.items()
        if sheet.name(column) == "T" or (rank >= roles.STEP_RANK and not sheet.could_label(column))
    ]
    wandering = [column for column in in_doubt if sheet.rises_and_falls(column)]
    if any(not sheet.rises_and_falls(column) for column in ranks):
        return {column: rank for column, rank in ranks.items() if column not in wandering}
    return ranks


def _has_colon(cell: str) -> bool:
    return ":" in cell


def _mostly(test: Callable[[str], bool], sheet: Sheet, column: int) -> bool:
    """Return whether a column holds words, most of which pass a test."""
    if column not in sheet.word_columns:
        return False
    cells = sheet.first_cells(column)
    return 2 * sum(map(test, cells)) > len(cells)


def _holds_packed_dates(sheet: Sheet, column: int) -> bool:
    """Return whether the first column, or one named for times, holds dates such as 20240131.

    Months such as 202401 must pass the end of a year, or they could be a count.
    """
    names = sheet.names(column)
    is_free = column == 0 and not roles.matches(names, roles.PATH + roles.VALUE + roles.QUANTITY)
    if not is_free and not roles.matches(names, roles.TIME + roles.PART_OF_DATE):
        return False
    cells = sheet.first_cells(column)
    if len(set(cells)) > 12 and all(map(_PACKED_MONTH.fullmatch, cells)):
        return True
    is_plain = len(set(cells)) > 4 or roles.rank(names, roles.TIME) == roles.DATE_RANK
    return is_plain and bool(cells) and all(map(_PACKED_DAY.fullmatch, cells))


def find_time_columns(sheet: Sheet, options: ReaderOptions, taken: Sequence[int]) -> list[int]:
    """Return the column of times, or those that together give a date; or an empty list.

    Options have given other roles to the columns that are `taken`.
    """
    if options.time_column is not None:
        if options.time_column.lower() == "none":
            return []
        return sheet.find_columns("--time-column", options.time_column)
    ranks = {c: rank for c, rank in time_candidates(sheet).items() if c not in taken}
    others = [column for column in sheet.edges if column not in taken]
    if min(ranks.values(), default=roles.STEP_RANK) >= roles.STEP_RANK:
        parts = date_parts(sheet, others)
        columns = list(parts.values())
        # In a yearly series, a day of the year is the value, such as the day on which ice melts.
        has_values = bool(taken) or any(
            _may_hold_values(sheet, c) for c in others if c not in columns
        )
        if len(parts) > 1 and has_values and ("month" in parts or _repeats(sheet, columns[0])):
            return columns
    named = [c for c in ranks if c not in sheet.word_columns and is_time_name(sheet.name(c))]
    if len(named) > 1:
        raise ValueError(
            f"{len(named)} columns are named as times; give --time-column, one of: "
            + sheet.titles(named)
        )
    days = [c for c in sorted(ranks) if _mostly(is_date, sheet, c) or _holds_packed_dates(sheet, c)]
    has_plain_times = roles.TIME_RANK in ranks.values()
    if days and not has_plain_times and (clock := _clock_columns(sheet, days[0], others)):
        return [days[0], *clock]
    return _likeliest(sheet, ranks)


def _clock_columns(sheet: Sheet, day: int, columns: list[int]) -> list[int]:
    """Return those of some columns that give the time of day beside a column of dates."""
    clock = [column for column in columns if _mostly(is_duration, sheet, column)][:1]
    cells = sheet.first_cells(day)
    if clock and ":" not in cells[0]:
        return clock
    are_days = not any(":" in cell.removesuffix(" 00:00:00") for cell in cells)
    if not are_days or not _repeats(sheet, day):
        return []
    return clock or list(date_parts(sheet, columns, below_day=True).values())


def _likeliest(sheet: Sheet, ranks: dict[int, int]) -> list[int]:
    def preference(column: int) -> tuple[bool, int, int]:
        # A column that does not vary may be the day on which all the paths were recorded.
        is_constant = len(set(sheet.first_cells(column))) < 2
        return is_constant, ranks[column], column

    return sorted(ranks, key=preference)[:1]


def _repeats(sheet: Sheet, column: int) -> bool:
    return len(set(sheet.first_cells(column))) < len(sheet.first_cells(column))


def _may_hold_values(sheet: Sheet, column: int) -> bool:
    return column not in sheet.word_columns and not roles.is_serial_number(sheet, column)


def read_time_columns(
    sheet: Sheet, table: Table, columns: list[int], options: ReaderOptions
) -> TimeAxis:
    """Return the time of each row, with NaN where it has none."""
    first, *others = columns
    others_are_words = sheet.word_columns.issuperset(others)
    if first in sheet.word_columns and (others_are_words or not is_date_part(sheet, first)):
        axis = parse_dates(table.labels[first], options.date_format)
    elif others and not _holds_packed_dates(sheet, first):
        return _with_source(read_date_parts(sheet, table, columns), sheet, columns)
    else:
        values = mask(table.column(first).astype(np.float64), options.missing.negative_numbers)
        axis = _read_numeric_times(sheet, first, values, options.date_format)
    if others_are_words:
        for column in others:
            axis = _sum_of_times(axis, parse_dates(table.labels[column], None))
    else:
        axis = replace(axis, times=axis.times + time_of_day(sheet, table, others))
    return _with_source(axis, sheet, columns)


def read_row_dates(
    sheet: Sheet, layout: Layout, row_count: int, options: ReaderOptions
) -> TimeAxis | None:
    """Return the date of each row of a table whose rows count as even steps, or else None.

    Only a caller that takes free times gets them, to label its results. The paths do not depend on
    them, so dates that cannot be read are no error.
    """
    counts_rows = options.time_column is not None and not layout.time
    if not counts_rows or not options.needs.free or options.times_given:
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            columns = find_time_columns(sheet, replace(options, time_column=None), layout.used)
            if not _may_hold_dates(sheet, columns, options):
                return None
            table = sheet.load_columns([*columns, layout.values[0]])
            dates = read_time_columns(sheet, table, columns, options)
    except (ValueError, TypeError, OverflowError):
        return None
    return dates if dates.epoch is not None and len(dates.times) == row_count else None


def _may_hold_dates(sheet: Sheet, columns: list[int], options: ReaderOptions) -> bool:
    """Return whether some columns of times may be dates or durations, by their first rows."""
    if len(columns) != 1:
        return bool(columns)
    (column,) = columns
    return column in sheet.word_columns or bool(options.date_format) or _is_dated(sheet, column)


def _is_dated(sheet: Sheet, column: int) -> bool:
    """Return whether a column of numbers comes from a calendar, by its name or by its digits."""
    rank = roles.rank(sheet.names(column), roles.TIME)
    return rank in (roles.DATE_RANK, roles.YEAR_RANK) or _holds_packed_dates(sheet, column)


def _with_source(axis: TimeAxis, sheet: Sheet, columns: list[int]) -> TimeAxis:
    return replace(axis, source=f"times from {sheet.describe(columns)}", from_text=sheet.from_text)


def _sum_of_times(first: TimeAxis, second: TimeAxis) -> TimeAxis:
    """Return the sum of two columns, such as a date and a time of day."""
    epoch = None
    if isinstance(first.epoch, pd.Timedelta):
        epoch = first.epoch + second.epoch
    elif isinstance(second.epoch, pd.Timedelta):
        epoch = second.epoch + first.epoch
    return TimeAxis(first.times + second.times, dated=True, epoch=epoch)


def _read_numeric_times(
    sheet: Sheet, column: int, values: Array, date_format: str | None
) -> TimeAxis:
    """Read a column of numbers, which may be dates such as 20240131 or 202401."""
    dated = _is_dated(sheet, column)
    finite = values[np.isfinite(values)]
    if not date_format and _are_years_point_months(finite):
        values = np.round(100 * values)
        date_format = "%Y%m"
    if dated and not date_format and finite.size and is_whole(finite):
        for year_place, packed_format in (1e4, "%Y%m%d"), (1e2, "%Y%m"):
            if (abs(finite / year_place - 1900) < 300).all():
                date_format = packed_format
    if not date_format and _are_packed_clock_times(finite):
        seconds = values // 10_000 * 3600 + values // 100 % 100 * 60 + values % 100
        return elapsed_days(pd.to_timedelta(seconds, "s"))
    if date_format is None:
        return TimeAxis(values, dated=dated)
    codes, days = pd.factorize(values)
    labels = pd.Categorical.from_codes(codes, [f"{day:.0f}" for day in days])
    return parse_dates(labels, date_format)


def _are_packed_clock_times(values: Array) -> bool:
    """Return whether numbers are such as 93007 for 9:30:07. A count would pass 60 to 99 too."""
    if not values.size or not 10_000 <= values.min() <= values.max() < 240_000:
        return False
    minutes = values // 100
    seconds = values % 100
    is_in_range = is_whole(values) and seconds.max() < 60 and (minutes % 100).max() < 60
    return bool(is_in_range and np.ptp(minutes) > 1 and len(np.unique(seconds)) >= 20)


def _are_years_point_months(values: Array) -> bool:
    """Return whether numbers run 1980.01 to 1980.12, 1981.01 and so on, unlike decimal years."""
    if not values.size or not 1000 <= values.min() <= values.max() - 1 <= 2300:
        return False
    return np.array_equal(np.unique(np.round(100 * (values % 1), 1)), np.arange(1, 13))


def columns_named_by_times(sheet: Sheet, columns: list[int]) -> list[int]:
    """Return the columns named by a number or a time, if only a few at the edges are not."""
    header = sheet.headers[-1]
    others = {
        column
        for column in set(sheet.edges).intersection(columns)
        if not (_NUMERIC_NAME.fullmatch(header[column]) or is_stamp(header[column]))
    }
    timed = [column for column in columns if column not in others]
    is_dfbm_export = header[:2] == ["H", "sample"]
    if len(others) <= _MAX_LABEL_COLUMNS and (len(timed) > len(others) or is_dfbm_export):
        return timed
    return []


def header_times(sheet: Sheet, columns: Sequence[int], options: ReaderOptions) -> TimeAxis | None:
    """Read times from names such as 0.25, t=0.25, R's X0.25, dates or durations.

    Return None for other names, and for those that only count, as 0, 1, 2 or t1, t2 do.
    """
    source = "times from the header"
    for header in reversed(sheet.headers):
        names = [header[column] for column in columns]
        if len(names) > 1 and all(map(is_stamp, names)):
            if options.times_given:
                return None
            dates = parse_dates(tidy_labels(np.arange(len(names)), names), options.date_format)
            return replace(dates, source=source)
        if not _NUMERIC_NAME.fullmatch(_TIME_AFFIX.sub("", names[0])):
            continue
        numerals = [_TIME_AFFIX.sub("", name) for name in names]
        try:
            times = np.array([numeral.replace(",", ".") for numeral in numerals], dtype=float)
        except ValueError:
            continue
        if len(sheet.headers) > 1 and len(set(names)) < len(names):  # as a particle's over x and y
            continue
        only_counts = is_counter(times) if numerals == names else is_whole(times)
        # A header that dfbm wrote begins with its labels, and has a point in every time.
        is_dfbm_export = header[0] in ("H", "sample") and "." in names[0]
        if "=" in names[0] or is_dfbm_export or not only_counts:
            return TimeAxis(times, source=source, from_text=sheet.from_text)
    return None
