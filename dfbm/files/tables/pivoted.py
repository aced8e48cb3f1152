"""Paths in a row or a column each: which way they run, and which cells only label them."""

import re
import warnings
from collections import Counter
from dataclasses import replace

import numpy as np

from dfbm.files.contents import Contents
from dfbm.files.hints import Hints
from dfbm.files.recognition import (
    is_counter,
    is_increasing,
    is_index_name,
    is_ramp,
    is_time_name,
    is_whole,
)
from dfbm.files.tables import roles
from dfbm.files.tables.by_column import down_columns
from dfbm.files.tables.by_row import along_rows
from dfbm.files.tables.header import header_times, timed_columns
from dfbm.files.tables.keys import key_columns
from dfbm.files.tables.loaded import Loaded
from dfbm.files.tables.quantities import alike_by_name, named_values
from dfbm.files.tables.sheet import Sheet
from dfbm.files.tables.timeline import time_columns
from dfbm.model import Array


def open_wide(sheet: Sheet, clock: list[int], hints: Hints) -> Contents:
    timing = {*clock, *time_columns(sheet)}
    numeric = [column for column in sheet.numeric if column not in timing]
    if hints.variable is not None:
        chosen = named_values(sheet, hints.variable)
    else:
        chosen = _without_strays(sheet, numeric)
    if not chosen:
        raise ValueError("holds times but no paths")
    sure = hints.time_column is not None or hints.variable is not None
    clock, down = (clock, True) if sure else _direction(sheet, clock, chosen, hints)
    if hints.variable is None:
        chosen = _without_indices(sheet, chosen, down)
        named = chosen if hints.transpose and not clock else alike_by_name(sheet, chosen)
        down, chosen = down or named != chosen, named
    if down:
        numbers = sorted({*chosen, *({*clock} - sheet.words)})
        loaded = Loaded.of(sheet, numbers, [column for column in clock if column in sheet.words])
        found = down_columns(loaded, clock, hints)
    else:
        found = _any_way(sheet, chosen, hints)
    return replace(found, printed=sheet.printed)


def _without_strays(sheet: Sheet, columns: list[int]) -> list[int]:
    """Without a total, nor a seed or an H beside columns that are named by their times."""
    if not sheet.headers or len(columns) < 2:
        return columns
    if timed := timed_columns(sheet, columns):
        return timed
    edges, rest = {*sheet.edges} & {*columns}, columns[len(columns) // 2 :][:64]
    totals = {column for column in edges if roles.TOTAL.fullmatch(sheet.name(column))}
    usual = Counter(roles.stem(sheet.name(column)) for column in rest).most_common(1)[0][0]
    if usual and len(columns) >= 8:
        totals |= {c for c in edges if roles.has(sheet.names(c), roles.PATH + roles.QUANTITY)}
        totals |= {column for key in key_columns(sheet) for column in key}
    return [column for column in columns if column not in totals] or columns


def _runs_down(sheet: Sheet, columns: list[int]) -> bool | None:
    """Paths start alike, and their neighbouring values are closer than those of two paths."""
    cells = [sheet.first_values(column) for column in columns[:64]]
    block = np.array([each[: min(map(len, cells))] for each in cells]).T
    if min(block.shape) < 2:
        return None
    with warnings.catch_warnings(action="ignore"):
        row, column = np.ptp(block[0]) == 0, np.ptp(block[:, 0]) == 0
        down, along = (np.median(np.abs(np.diff(block, axis=axis))) for axis in (0, 1))
    if row != column:
        return bool(row)
    if (min(block.shape) >= 4 or len(block) >= 64) and down < 0.7 * along:
        return True
    return False if block.shape[1] >= 8 and along < 0.7 * down else None


def _may_run_down(sheet: Sheet, columns: list[int]) -> bool:
    """Text has a path in each row, unless its columns are called paths. Other tables need not."""
    named = all(roles.has([re.sub(r"\d", "", sheet.name(c))], roles.PATH[:1]) for c in columns[:64])
    return (named or not sheet.printed) and len(sheet.peek(columns[0])) >= 16


def _direction(
    sheet: Sheet, clock: list[int], columns: list[int], hints: Hints
) -> tuple[list[int], bool]:
    """The clock, unless it only labels the rows; and whether paths are known to run down."""
    first = columns[0]
    if not clock and len(columns) > 1 and sheet.headers and is_index_name(sheet.name(first)):
        columns, index = columns[1:], sheet.first_values(first)
    elif not clock and sheet.headers and 0 not in columns and is_index_name(sheet.name(0)):
        first, index = 0, sheet.first_values(0)
    else:
        index = np.empty(0)
    heading = header_times(sheet, columns, hints)
    if not clock:  # pandas leaves an index of times unnamed
        rising = len(index) > 1 and is_increasing(index - min(index[0], 0) * hints.free)
        unnamed = rising and not is_counter(index)
        if hints.transpose:
            return [first] * unnamed, len(sheet.peek(columns[0])) > 1
        numbered = heading is not None and not heading.dated and is_whole(heading.values)
        if heading is not None and not numbered:
            return [], False
        free = _may_run_down(sheet, columns)
        down = _runs_down(sheet, columns) if numbered or unnamed or free else None
        if (numbered or free) and down:
            return [first] * unnamed, True
        timed = unnamed and not numbered and not is_whole(index) and down is not False
        return [first] * timed, timed
    named, values = any(map(is_time_name, sheet.names(clock[0]))), sheet.first_values(clock[0])
    numbers = clock[0] not in sheet.words
    if (
        named
        and numbers
        and (len(columns) == 1 or heading is None or clock[0] or not is_whole(values))
    ):
        return clock, True
    if hints.transpose or len(columns) == 1:  # released readings take a count for an index here
        counts = numbers and not (named or hints.free) and len(values) > 0 and is_counter(values)
        return [] if counts else clock, True
    down = _runs_down(sheet, columns)
    if down is None and heading is not None:
        if heading.dated or not is_whole(heading.values):
            return [], False
        if numbers:
            raise ValueError(
                f"both the header and {sheet.columns(clock)} may hold the times; if paths run down "
                "the columns, add --transpose; if along the rows, leave that column unnamed"
            )
    return ([], False) if down is False else (clock, True)


def _without_indices(sheet: Sheet, columns: list[int], down: bool) -> list[int]:
    while sheet.headers and len(columns) > 1:
        name, values = sheet.name(columns[0]), sheet.first_values(columns[0])
        varies = len(values) == 1 or bool(values.any())
        whole = len(values) > 0 and is_whole(values)
        if (roles.rank([name], roles.PATH) == 0 and len(values) > 1) or name.lower() == "seed":
            index = whole and (varies or down)
        else:
            index = is_index_name(name) and varies and (whole or is_increasing(values))
        if not index:
            break
        columns = columns[1:]
    return columns


def _is_index(values: Array, others: Array) -> bool:
    """Whether an unnamed column numbers the rows."""
    distinct = 1 < len(values) == len(np.unique(values))
    fractions = not is_whole(others[~np.isnan(others)])
    return distinct and (is_counter(values) or (is_whole(values) and fractions))


def _any_way(sheet: Sheet, chosen: list[int], hints: Hints) -> Contents:
    """Where no name says that paths run down. They then run along, unless there is one column."""
    others = {*sheet.edges}.difference(chosen)
    keys = [[column for column in key if column in others] for key in key_columns(sheet)]
    names = [c for c in sorted(others) if roles.has(sheet.names(c), roles.PATH)]
    titles = [0] * (0 in sheet.words)
    loaded = Loaded.of(sheet, chosen, sorted({*titles, *keys[0], *keys[1], *names[:1]}))
    # A first row of numbers may be a header, and then says nothing about the first column.
    body = loaded.top[1:] if len(loaded.top) > 2 and not sheet.headers else loaded.top
    columns = loaded.numbers
    if len(columns) > 1 and _is_index(body[:, 0], body[:, 1:]):
        columns = columns[1:]
    if len(columns) == 1 and not keys[0]:
        return down_columns(loaded, [], hints, columns)
    first = body[:, loaded.places(columns[:1])[0]]
    if is_ramp(first) and not is_counter(first):
        raise ValueError(
            "the first column looks like times; if paths run down the columns, add --transpose"
        )
    return along_rows(loaded, columns, keys, names[:1], hints)
