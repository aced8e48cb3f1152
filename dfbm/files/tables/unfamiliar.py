"""Tell a long table by its numbers alone, where its columns lack the usual names."""

from itertools import combinations

import pandas as pd

from dfbm.files.hints import Hints
from dfbm.files.recognition import is_ramp, is_whole
from dfbm.files.tables import roles
from dfbm.files.tables.quantities import are_numbered
from dfbm.files.tables.sheet import Sheet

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
