"""Paths in a row or a column each: which way they run, and which cells only label them."""

import re
import warnings
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from dfbm.files.contents import Contents
from dfbm.files.dates import Times
from dfbm.files.formats import listed, require_held
from dfbm.files.options import Hints
from dfbm.files.recognition import (
    are_times,
    is_counter,
    is_increasing,
    is_index_name,
    is_ramp,
    is_time_name,
    is_whole,
    printed_even_grid,
)
from dfbm.files.rounding import rounding_of
from dfbm.files.tables import roles
from dfbm.files.tables.roles import (
    alike_by_name,
    arrange,
    as_written,
    hursts_in,
    in_order,
    key_columns,
    named_values,
    require_alike_in_size,
    require_apart,
)
from dfbm.files.tables.sheet import PEEK_CELLS, PEERS, Loaded, Sheet
from dfbm.files.tables.times import header_times, read_clock, time_columns, timed_columns, told
from dfbm.files.tracks import Tracks
from dfbm.model import AnyArray, Array, Indices
from dfbm.model.formatting import counted

# Paths that run along the rows of a table.


def along_rows(
    loaded: Loaded, columns: Indices, keys: list[list[int]], names: list[int], hints: Hints
) -> Contents:
    sheet, (spool, labels, notes), places = loaded.sheet, loaded.table, loaded.places(columns)
    top, rows = loaded.top[:, places], np.arange(len(spool))
    times = header_times(sheet, columns.tolist(), hints) if columns[-1] < sheet.width else None
    when, line = "times from the header" * (times is not None), f"line {sheet.first_line}"
    if 0 in sheet.words and is_time_name(sheet.peek(0)[0]):
        times, rows, when = Times(top[0], False), rows[1:], f"times from {line}"
    elif times is None and len(top) > 1 and is_counter(top[0]):
        rows, notes = rows[1:], (*notes, f"left out {line}, which counts the columns")
    elif (
        times is None
        and len(top) > 1
        and are_times(top[0], top[1:], hints.end, line, "start it with 't'")
    ):
        times, rows, when = Times(top[0], False), rows[1:], f"times from {line}"
    rows, note = _without_totals(loaded, rows, places)
    (hurst, component), size = keys, len(places)
    plan = arrange(
        in_order(labels[names[0]])[0][rows] if names else _ranks(labels, component, rows),
        hursts_in(labels[hurst[0]])[rows] if hurst else None,
        labels[component[0]][rows] if component else None,
    )
    order = rows[plan.order]

    def read(start: int, stop: int) -> AnyArray:
        wanted = order[..., start:stop]
        return spool.take(wanted.ravel(), places).reshape(*wanted.shape, size)

    if sheet.ragged and not plan.lead:
        require_held(len(rows) * size, "a table whose rows differ in length")
        values = read(0, len(rows))
        inside = np.logical_or.accumulate(~np.isnan(values[:, ::-1]), axis=1)[:, ::-1]
        found = Contents.of_tracks(Tracks.where(inside, values), size)
    else:
        found = Contents.held(read, (*order.shape, size), spool.dtype)
    if times is not None:
        found = found.at(times)
    if names and not plan.lead:
        found = replace(found, names={"path": as_written(labels[names[0]], order)})
    unused = {*range(sheet.width)} - {*columns.tolist(), *hurst, *component}
    what = "each row is a path" + f", with its {sheet.titles(hurst + component)}" * any(keys)
    found = replace(found, lead=plan.lead, coords=plan.coords, what=what, when=when)
    return found.noting(*notes, note, sheet.left_out(list(unused)))


def _ranks(labels: dict[int, object], component: list[int], rows: Indices) -> Indices:
    """With no names, the nth row of each component is of the nth sample."""
    if not component:
        return np.arange(len(rows))
    codes = in_order(labels[component[0]])[0][rows]
    return np.asarray(pd.Series(codes).groupby(codes).cumcount())


def _without_totals(loaded: Loaded, rows: Indices, places: Indices) -> tuple[Indices, str]:
    """Those that are named so; or the last, if it is the sum or the mean of the others."""
    spool, labels, _ = loaded.table
    if 0 in labels and 0 in loaded.sheet.words:
        names = labels[0].categories
        totals = [name for name in names if roles.TOTAL.fullmatch(str(name)[:20])]
        named = np.asarray(labels[0].isin(totals))[rows]
        if 0 < named.sum() == len(totals) < len(rows):
            return rows[~named], f"left out the row{'s' * (len(totals) > 1)} {listed(totals)}"
    if len(rows) < 4 or len(places) < 4 or len(spool) > 2**22:
        return rows, ""
    *others, last = spool.take(rows, places[-8:]).astype(np.float64)
    with np.errstate(all="ignore"):
        total, step = np.sum(others, axis=0), rounding_of(last).steps(last)
        slack = 1e-9 * np.abs(total) + step * len(rows) ** 0.5 * 2
        for word, count in ("sum", 1), ("mean", len(rows) - 1):
            margin = np.maximum(slack / count, step)
            clear = np.median(np.std(others, axis=0) * len(rows) ** 0.5 / count / margin) > 30
            if clear and (np.abs(last - total / count) <= margin).all():
                return rows[:-1], f"left out the last row, which is the {word} of the others"
    return rows, ""


# Paths that run down the columns of a table.


_NAMED = 2**16  # columns whose names are kept


def down_columns(
    loaded: Loaded, clock: list[int], hints: Hints, columns: Indices | None = None
) -> Contents:
    sheet, (spool, _, notes), top = loaded.sheet, loaded.table, loaded.top
    if sheet.ragged and not sheet.aligned:
        raise ValueError("its rows differ in length, and spaces do not show which cells are empty")
    columns = np.setdiff1d(loaded.numbers, clock) if columns is None else columns
    places, count = loaded.places(columns), len(spool)
    skip = int(not sheet.headers and len(places) > 1 and is_counter(top[0, places]))
    rows, times, when = None, None, ""
    if clock and not (hints.timed and sheet.words >= {*clock}):
        times = read_clock(sheet, clock, loaded.table, loaded.numbers.tolist(), hints)
        times, rows = _in_time_order(sheet, clock, times._replace(values=times.values[skip:]))
        when = told(sheet, clock, times.values if times.dated else None)
        lost = count - skip - len(times.values)
        notes += (f"left out {counted(lost, 'row')} with no time" * bool(lost),)
    if len(places) > 1 and hints.variable is None:
        left = spool.read(skip, count, places[: min(PEERS, 2 + PEEK_CELLS // count)]).T
        if is_counter(left[0]):
            left, columns, places = left[1:], columns[1:], places[1:]
        if not clock and len(left) > 1:
            if are_times(left[0], left[1:], hints.end, "the first column", "name it 't'"):
                times, when = Times(np.array(left[0]), False), "times from the first column"
                clock, columns, places = [int(columns[0])], columns[1:], places[1:]
            if not sheet.headers and is_ramp(first := top[0, places]) and not is_counter(first):
                raise ValueError(
                    f"line {sheet.first_line} looks like times; if each row is a path, "
                    "omit --transpose"
                )
        require_alike_in_size(sheet, columns.tolist(), top[:, places])
        if times is not None and times.dated:
            require_apart(sheet, columns.tolist(), top[:, places])

    def read(start: int, stop: int) -> AnyArray:
        values = spool.read(skip, count, places[start:stop])
        return (values if rows is None else values[rows]).T

    size = count - skip if rows is None else len(rows)
    found = Contents.held(read, (len(places), size), spool.dtype)
    if times is not None:
        found = found.at(times)
    what = f"the path is {sheet.columns(columns)}"
    if len(columns) > 1:
        what = "each column is a path" + f" ({sheet.titles(columns, 4)})" * bool(sheet.headers)
    if sheet.headers and len(columns) <= _NAMED:
        found = replace(found, names={"column": np.array([*map(sheet.name, columns)], object)})
    unused = {*range(sheet.width)} - {*columns.tolist(), *clock}
    return replace(found, what=what, when=when).noting(*notes, sheet.left_out(list(unused)))


def _in_time_order(sheet: Sheet, clock: list[int], times: Times) -> tuple[Times, Indices | None]:
    """With the rows that give that order, unless they stand in it."""
    values = times.values
    if (np.diff(values) > 0).all() and np.isfinite(values).all():
        return times, None
    if not times.dated and printed_even_grid(values) is not None:
        return times, None  # rounding has made neighbours equal
    rows = np.argsort(values, kind="stable")[: np.count_nonzero(~np.isnan(values))]
    if not rows.size:
        raise ValueError(f"{sheet.columns(clock)} holds no times")
    if (twice := np.flatnonzero(np.diff(values[rows]) == 0)).size:
        first, second = rows[twice[0] : twice[0] + 2] + 1
        raise ValueError(
            f"the times in {sheet.columns(clock)} repeat, as in rows {first} and {second} of the "
            "data: there are two values at one time. Remove one; or, if each row holds one value "
            "of one path, give --path-column"
        )
    # One wrong time among ordered ones is a slip, which sorting would hide.
    falls = np.flatnonzero(np.diff(values) < 0)
    if 0 < len(falls) <= len(values) / 20 or (len(falls) == 1 and len(values) > 3):
        raise ValueError(
            f"the times in {sheet.columns(clock)} must increase, but fall at row {falls[0] + 2} "
            "of the data; mend it, or sort the rows"
        )
    return times._replace(values=values[rows]), rows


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
