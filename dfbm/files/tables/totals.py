"""Recognise the rows and columns that summarise the others, such as a total or a mean."""

import warnings
from collections.abc import Sequence
from functools import partial

import numpy as np

from dfbm.files.formats import listed
from dfbm.files.rounding import rounding_of
from dfbm.files.tables import roles
from dfbm.files.tables.sheet import Sheet, Table
from dfbm.model import Array, Indices

_MAX_ROWS_TO_SUM = 2**22  # in search of an unnamed row of totals
_MANY_COLUMNS = 8


def totals_note(names: Sequence[str]) -> str:
    """Return a note on rows of totals that were left out, or an empty string if there are none."""
    noun = "rows" if len(names) > 1 else "row"
    return f"left out the {noun} {listed(names)} (a summary)" if names else ""


def is_total_column(sheet: Sheet, column: int, columns: list[int]) -> bool:
    """Return whether one of some columns is named as a summary, and is one.

    The name is enough beside many paths, unless those are tickers, such as ALL. Beside a few
    columns, `mean` may be the very series, and the values must show what it is.
    """
    if not roles.TOTAL.fullmatch(sheet.name(column)):
        return False
    paths = [c for c in columns[:64] if not roles.TOTAL.fullmatch(sheet.name(c))]
    are_many = len(paths) > _MANY_COLUMNS or (len(paths) > 1 and roles.are_numbered(sheet, paths))
    if are_many and not all(roles.TICKER.fullmatch(sheet.name(c)) for c in [column, *paths]):
        return True
    values = sheet.first_values(column)
    for others in paths, [c for c in columns if c != column]:
        complete = [other for other in map(sheet.first_values, others) if len(other) == len(values)]
        if len(complete) > 1 and _is_statistic(values, np.array(complete)):
            return True
    return False


def _is_statistic(values: Array, others: Array) -> bool:
    """Return whether some values are a statistic of the rows of `others`, or else their count."""
    statistics = (np.sum, np.mean, np.median, np.min, np.max, np.std, partial(np.std, ddof=1))
    with warnings.catch_warnings(action="ignore"):  # some may be infinite
        misses = [np.abs(values - np.apply_along_axis(f, 0, others)) for f in statistics]
        return bool(np.median(misses, axis=1).min() <= 0.02 * values.std() or not values.std())


def without_total_rows(
    sheet: Sheet, table: Table, rows: Indices, columns: Indices
) -> tuple[Indices, str]:
    """Drop the rows named as totals, or else a last row that is one. Also return a note on that."""
    if 0 in table.labels and 0 in sheet.word_columns:
        labels = table.labels[0]
        totals = [name for name in labels.categories if roles.TOTAL.fullmatch(str(name)[:20])]
        is_total = np.asarray(labels.isin(totals))[rows]
        if 0 < is_total.sum() == len(totals) < len(rows):
            return rows[~is_total], totals_note(totals)
    if 4 <= len(rows) <= _MAX_ROWS_TO_SUM and len(columns) >= 4:
        last_columns = table.numbers.take(rows, table.positions(columns[-8:]))
        if summary := _summary_in_last_row(last_columns.astype(np.float64)):
            return rows[:-1], f"left out the last row, which is the {summary} of the others"
    return rows, ""


def _summary_in_last_row(values: Array) -> str | None:
    """Return "sum" or "mean" if the last row is that of the others, more closely than by chance."""
    *others, last = values
    root_count = len(values) ** 0.5
    with np.errstate(all="ignore"):
        total = np.sum(others, axis=0)
        resolution = rounding_of(last).steps(last)
        total_error = 1e-9 * np.abs(total) + resolution * root_count * 2
        for summary, divisor in ("sum", 1), ("mean", len(others)):
            margin = np.maximum(total_error / divisor, resolution)
            spread = np.std(others, axis=0) * root_count / divisor
            if np.median(spread / margin) > 30 and (np.abs(last - total / divisor) <= margin).all():
                return summary
    return None
