"""Recognise a table that has one row for each path and time, and the roles of its columns."""

from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from dfbm.files.contents import Contents
from dfbm.files.formats import require_held
from dfbm.files.options import Hints
from dfbm.files.recognition import is_index_name, is_ramp, is_whole
from dfbm.files.tables import roles
from dfbm.files.tables.roles import (
    Arrangement,
    are_numbered,
    arrange,
    as_written,
    hursts_in,
    in_order,
    key_columns,
    long_values,
    named_values,
)
from dfbm.files.tables.sheet import Sheet, Table
from dfbm.files.tables.times import read_clock, time_columns, told
from dfbm.files.tracks import Tracks, distinct_times
from dfbm.model import AnyArray, Array, Indices
from dfbm.model.formatting import counted, printable

# Sort the rows of a long table into paths.


def _combined(codes: list[Indices]) -> Indices:
    """One code for each combination, in their order."""
    total = codes[0]
    for each in codes[1:]:
        total = pd.factorize(total * (int(each.max()) + 2) + each + 1, sort=True)[0]
    return total


def gathered(
    sheet: Sheet,
    table: Table,
    keys: tuple[list[int], list[int], list[int]],
    times: Array | None,
    clock: list[int],
    columns: dict[int, AnyArray],
    hints: Hints,
) -> Contents:
    """Sort the rows into paths."""
    path, hurst, component = keys
    codes = {column: in_order(table.labels[column])[0] for column in (*path, *hurst, *component)}
    known = np.all([each >= 0 for each in codes.values()], axis=0)
    rows = np.flatnonzero(known if times is None else known & np.isfinite(times))
    if not rows.size:
        raise ValueError("no row has both a path and a time")
    lost, kept = len(known) - len(rows), rows if len(rows) < len(known) else slice(None)
    series = _combined([each[kept] for each in codes.values()])
    if times is None:
        grid, places = None, pd.Series(series).groupby(series).cumcount().to_numpy()
    else:
        grid, places = distinct_times(times[kept])
    size = int(places.max()) + 1
    if not (np.diff(stamps := series * size + places) > 0).all():
        order = np.argsort(stamps, kind="stable")
        rows, series, places = rows[order], series[order], places[order]
        kept = rows
        if (twice := np.flatnonzero(np.diff(stamps[order]) == 0)).size:
            raise _repeated(sheet, table, path, clock, int(rows[twice[0]]), times)
    starts = np.concatenate([[0], np.flatnonzero(series[1:] != series[:-1]) + 1, [len(series)]])
    each = [
        Tracks(starts, places, column[kept].astype(np.float64, copy=False))
        for column in columns.values()
    ]
    if grid is None and len(each) > 1 and is_ramp(each[0].values[: starts[1]]):
        raise ValueError("its first column of values rises evenly; if so, give it as --time-column")
    firsts = rows[starts[:-1]]
    plan = arrange(
        _combined([codes[column][firsts] for column in path]),
        hursts_in(table.labels[hurst[0]])[firsts] if hurst else None,
        table.labels[component[0]][firsts] if component else None,
    )
    found = _contents(Tracks.joined(each), size, _with_columns(plan, len(each), hints), table)
    if not plan.lead:
        names = {sheet.name(c) or "path": as_written(table.labels[c], firsts) for c in path}
        names = {name: np.tile(labels, len(each)) for name, labels in names.items()}
        if len(each) > 1:
            if "column" in names:  # the user's own, which the names of the value columns would hide
                names["column_label"] = names.pop("column")
            names["column"] = np.array([*map(sheet.name, columns)], object).repeat(len(firsts))
        found = replace(found, names=names)
    note = f"left out {counted(lost, 'row')} with no path or no time" * bool(lost)
    return replace(found, times=grid).noting(note)


def _with_columns(plan: Arrangement, count: int, hints: Hints) -> Arrangement:
    """Several columns of values are further paths, or components if the caller asks for those."""
    if count == 1:
        return plan
    orders = [plan.order + column * plan.order.size for column in range(count)]
    if hints.components and "component" not in plan.lead:
        return Arrangement(np.stack(orders, axis=-2), (*plan.lead, "component"), plan.coords)
    coords = {
        name: (dims, np.tile(labels, count) if dims == "sample" else labels)
        for name, (dims, labels) in plan.coords.items()
    }
    return Arrangement(np.concatenate(orders, axis=-1), plan.lead, coords)


def _contents(tracks: Tracks, size: int, plan: Arrangement, table: Table) -> Contents:
    dtype, order = table.numbers.dtype, plan.order
    gapped = len(tracks.values) < len(tracks) * size
    if not plan.lead or (gapped and plan.lead == ("component",) and "H" not in plan.coords):
        coords = {name: labels for name, labels in plan.coords.items() if name == "H"}
        return replace(Contents.of_tracks(tracks, size, dtype), coords=coords)

    def read(start: int, stop: int) -> Array:
        rows = [tracks.padded(size, i, i + 1) for i in order[..., start:stop].ravel().tolist()]
        return np.reshape(rows, (*order.shape[:-1], -1, size))

    found = Contents.held(read, (*order.shape, size), dtype)
    return replace(found, lead=plan.lead, coords=plan.coords)


def _repeated(
    sheet: Sheet, table: Table, path: list[int], clock: list[int], row: int, times: Any
) -> ValueError:
    name = ", ".join(f"{sheet.titles([c])} {printable(str(table.labels[c][row]))}" for c in path)
    time = table.labels[clock[0]][row] if clock[0] in table.labels else f"{times[row]:.12g}"
    return ValueError(
        f"{name} has two rows at {sheet.titles(clock)} {time}; remove one, or, if another column "
        f"tells such paths apart, give it too, as in --path-column {sheet.titles(path[:1])},OTHER"
    )


# Tell a long table by its numbers alone, where its columns lack the usual names.


NARROW = range(3, 7)  # the widths of a long table with no header
_MOST_KEYS = 8
_LEAST_ROWS = 20


def refuse_unnamed(sheet: Sheet, clock: list[int], hints: Hints) -> None:
    if sheet.headers or sheet.width not in NARROW or hints != Hints(components=hints.components):
        return
    first, second, last = (sheet.first_values(c) for c in (0, 1, sheet.width - 1))
    if len(last) < _LEAST_ROWS or is_whole(last) or clock:
        return
    for names, times in (first, second), (second, first):
        named = len(names) and is_whole(names) and 3 < 3 * len(set(names)) <= len(names)
        if named and len(times) and (is_whole(times) or is_ramp(times[:8])):
            raise ValueError(
                "seems to have one row for each path and time, but no header; add one, or give "
                "--path-column, --time-column and --variable as the columns' numbers, from 1"
            )


def _keys(sheet: Sheet, columns: list[int]) -> list[tuple[int, ...]]:
    """The pairs of columns, or else all of them, whose labels recur but together name each row."""
    labels = sheet.load([], columns).labels
    codes = pd.DataFrame({column: labels[column].codes for column in columns})
    recur = [c for c in columns if 1 < len(labels[c].categories) <= len(codes) / 2]
    if len(codes) < _LEAST_ROWS or len(recur) < 2:
        return []
    pairs: list[tuple[int, ...]] = [*combinations(recur, 2)]
    found = [pair for pair in pairs if not codes.duplicated(list(pair)).any()]
    return found or [tuple(recur)] * (not codes.duplicated(recur).any())


def step_column(sheet: Sheet, given: list[int], taken: set[int]) -> list[int]:
    """The column that numbers each path's rows, if one does. `given` name the paths."""
    named = [c for c in range(sheet.width) if sheet.name(c) and c not in taken]
    counts = [c for c in named if sheet.could_label(c) and not roles.is_measure(sheet.names(c))]
    values = [c for c in sheet.numeric if c not in counts and sheet.name(c)]
    wide = len(values) > 3 and are_numbered(sheet, values)
    if wide or not values or not 2 <= len(counts) <= _MOST_KEYS or sheet.words >= {*counts}:
        return []
    paths = {*given} or {c for c in counts if roles.has(sheet.names(c), roles.PATH)}
    found = [key for key in _keys(sheet, counts) if {*key} - paths - sheet.words]
    found = [key for key in found if {*given} <= {*key}]
    if len(found) == 1 and len(steps := {*found[0]} - paths) == 1:
        return [*steps]
    if found:
        raise ValueError(
            "seems to have one row for each path and time; give --path-column and --time-column, "
            f"from among: {sheet.titles(sorted({c for key in found for c in key}))}"
        )
    return []


_WIDEST = 128  # columns, unless an option says that the table is long


def _candidates(sheet: Sheet, clock: list[int], taken: set[int]) -> dict[int, int]:
    """The columns that may name the paths, with their ranks, as far as the first rows show."""
    stamps = list(zip(*map(sheet.peek, clock), strict=False))
    repeats = len(set(stamps)) < len(stamps)
    if len(clock) == 1 and clock[0] not in sheet.words:
        repeats = len({*np.sign(np.diff(sheet.first_values(clock[0])))} | {0}) > 2 or repeats
    named, others = {}, {}
    for column in sorted({*range(sheet.width)} - taken):
        names, cells = sheet.names(column), sheet.peek(column)
        if not sheet.could_label(column) or roles.has(names, roles.QUANTITY):
            continue
        if len(set(cells)) == len(cells) > 1 and not repeats:
            continue
        if (rank := roles.rank(names, roles.PATH)) is not None:
            named[column] = rank
        elif (repeats or len(set(cells)) == 1) and not roles.is_measure(names):
            others[column] = len(roles.PATH)
    found = named or (others if clock and len(others) <= 4 else {})
    return dict(sorted(found.items(), key=lambda item: item[1]))


def _choose(
    sheet: Sheet, ranks: dict[int, int], table: Table, repeats: bool, single: bool
) -> list[int]:
    """A name must be of several rows. If the times do not recur, it must be a usual one."""
    counts = {column: len(table.labels[column].categories) for column in ranks}
    fitting = [c for c in ranks if 1 < counts[c] < len(table.numbers) and (repeats or ranks[c] < 2)]
    if not fitting and single:
        return [column for column in ranks if counts[column] == 1][:1]
    if len(fitting) > 1 and ranks[fitting[0]] == len(roles.PATH):
        raise ValueError(
            "the times repeat; give --path-column, the column that names each row's path: "
            f"one of {sheet.titles(fitting)}"
        )
    # Tracks may be numbered afresh in each run.
    return [c for c in fitting if ranks[c] == ranks[fitting[0]] == 0] or fitting[:1]


def open_long(sheet: Sheet, clock: list[int], hints: Hints) -> Contents | None:
    """None if the table is not of this kind."""
    given = [] if hints.path_column is None else sheet.find("--path-column", hints.path_column)
    asked = [] if hints.variable is None else named_values(sheet, hints.variable)
    if not given and (sheet.width > _WIDEST or not sheet.headers):
        refuse_unnamed(sheet, clock, hints)
        return None
    hurst, component = ([c for c in key if c not in given + asked] for key in key_columns(sheet))
    hurst = [c for c in hurst if not sheet.name(c).islower() or len(sheet.name(c)) > 1]
    if not clock and hints.time_column is None:
        clock = step_column(sheet, given, {*hurst, *component, *asked})
    taken = {*clock, *hurst, *component, *asked, *time_columns(sheet)}
    ranks = dict.fromkeys(given, 0) or _candidates(sheet, clock, taken)
    free = [c for c in sheet.numeric if c not in taken | {*ranks} and not _is_serial(sheet, c)]
    usual = any(roles.has(sheet.names(c), roles.COORDINATE + roles.VALUE) for c in free)
    if not ranks or not (clock or given or asked or usual):
        return None
    try:
        values, doubt = asked or long_values(sheet, free), None
    except ValueError as error:  # it may yet turn out to have a column for each path
        values, doubt = free[:1], error
    numbers = sorted({*values, *(c for c in clock if c not in sheet.words)})
    table = sheet.load(numbers, sorted({*ranks, *hurst, *component, *({*clock} & sheet.words)}))
    require_held(len(table.numbers) * max(2, len(values)) // 2 * 2, "a long table")
    read = read_clock(sheet, clock, table, numbers, hints) if clock else None
    times, dated, epoch = read or (None, False, None)
    repeats = times is not None and any(pd.Index(t).has_duplicates for t in (times[:99_999], times))
    keyed = bool(hurst or component) and doubt is None
    if not (path := given or _choose(sheet, ranks, table, repeats, keyed)):
        return None
    if doubt is not None:
        raise doubt
    if hints.transpose:
        raise ValueError("has one row for each path and time; omit --transpose")
    columns = {c: table.numbers.column(numbers.index(c)) for c in values}
    moving = [c for c in values if asked or np.ptp(columns[c]) != 0] or values  # z is often all 0
    found = gathered(
        sheet, table, (path, hurst, component), times, clock, {c: columns[c] for c in moving}, hints
    )
    unused = {*range(sheet.width)} - {*path, *hurst, *component, *clock, *moving}
    what = f"values from {sheet.columns(moving)}, for each {sheet.titles(path + hurst + component)}"
    when = told(sheet, clock, found.times if dated else None)
    found = replace(found, dated=dated, epoch=epoch, what=what, when=when, printed=sheet.printed)
    return found.noting(*table.notes, sheet.left_out(list(unused)))


def _is_serial(sheet: Sheet, column: int) -> bool:
    names = sheet.names(column)
    serial = is_index_name(sheet.name(column)) or roles.has(names, roles.PATH)
    return serial and bool(sheet.headers) and sheet.could_label(column)
