"""Sort the rows of a long table into paths."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dfbm.files.contents import Contents
from dfbm.files.hints import Hints
from dfbm.files.recognition import is_ramp
from dfbm.files.tables.keys import Arrangement, arrange, as_written, hursts_in, in_order
from dfbm.files.tables.sheet import Sheet, Table
from dfbm.files.tracks import Tracks, distinct_times
from dfbm.model import AnyArray, Array, Indices
from dfbm.model.wording import counted, printable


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
