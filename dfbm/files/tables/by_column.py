"""Paths that run down the columns of a table."""

from dataclasses import replace

import numpy as np

from dfbm.files.contents import Contents
from dfbm.files.dates import Times
from dfbm.files.hints import Hints
from dfbm.files.recognition import (
    are_times,
    is_counter,
    is_ramp,
    printed_even_grid,
)
from dfbm.files.tables.loaded import PEEK_CELLS, PEERS, Loaded
from dfbm.files.tables.quantities import require_alike_in_size, require_apart
from dfbm.files.tables.sheet import Sheet
from dfbm.files.tables.timeline import read_clock, told
from dfbm.model import AnyArray, Indices
from dfbm.model.wording import counted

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
