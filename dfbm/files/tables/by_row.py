"""Paths that run along the rows of a table."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dfbm.files.contents import Contents
from dfbm.files.dates import Times
from dfbm.files.formats import listed
from dfbm.files.hints import Hints
from dfbm.files.limits import require_held
from dfbm.files.recognition import (
    are_times,
    is_counter,
    is_time_name,
)
from dfbm.files.rounding import rounding_of
from dfbm.files.tables import roles
from dfbm.files.tables.header import header_times
from dfbm.files.tables.keys import arrange, as_written, hursts_in, in_order
from dfbm.files.tables.loaded import Loaded
from dfbm.files.tracks import Tracks
from dfbm.model import AnyArray, Indices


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
