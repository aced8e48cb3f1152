"""Which columns of a table are paths of one ensemble, and which are other quantities."""

import warnings
from collections.abc import Sequence

import numpy as np

from dfbm.files.tables import roles
from dfbm.files.tables.sheet import Sheet
from dfbm.model import Array

_UNLIKE = 30  # the ratio of the sizes of two columns' steps
_FEW = 12  # columns
_LEAST_ROWS = 128


def _ask(sheet: Sheet, columns: Sequence[int], why: str) -> ValueError:
    return ValueError(
        f"{why}; give --variable, one or more (with commas) of: {sheet.titles(columns)}"
    )


def named_values(sheet: Sheet, variable: str) -> list[int]:
    columns = sheet.find("--variable", variable)
    if words := [column for column in columns if column in sheet.words]:
        raise ValueError(f"--variable must name numbers, but {sheet.titles(words)} holds words")
    return columns


def are_numbered(sheet: Sheet, columns: Sequence[int]) -> bool:
    """Whether their names differ at most in a number."""
    names = [sheet.name(column) for column in (*columns[:64], *columns[-64:])]
    return len({roles.stem(name) or name for name in names}) == 1


def _axes(sheet: Sheet, columns: Sequence[int]) -> list[int]:
    """x, y and z. With both pixels and microns, the first of each will do."""
    found = [column for column in columns if roles.has(sheet.names(column), roles.COORDINATE)]
    return sorted({roles.axis(sheet.name(column)): column for column in reversed(found)}.values())


def _coordinates(sheet: Sheet, columns: Sequence[int]) -> list[int]:
    """The same, unless they are just three of many letters or numbered paths."""
    others = [sheet.name(c) for c in columns if not roles.has(sheet.names(c), roles.COORDINATE)]
    stems = [stem for name in others if (stem := roles.stem(name))]
    if any(len(name) < 2 for name in others) or 2 * len(stems) > max(len(others), 2):
        return []
    return _axes(sheet, columns)


def long_values(sheet: Sheet, columns: Sequence[int]) -> list[int]:
    """Of a table with a row for each path and time, among its columns that have no other role."""
    if not columns:
        raise ValueError("has no column of values beside those of the paths and their times")
    usual = [column for column in columns if roles.has(sheet.names(column), roles.VALUE)]
    found = axes if len(axes := _axes(sheet, columns)) > 1 else _coordinates(sheet, columns)
    if bool(found) != bool(usual) and len(usual) < 2:
        return found or usual
    if not are_numbered(sheet, columns):
        raise _ask(sheet, columns, "cannot tell which columns hold the values")
    return list(columns)


def alike_by_name(sheet: Sheet, columns: list[int]) -> list[int]:
    """Of a table with a column for each path."""
    if len(columns) < 2 or are_numbered(sheet, columns):
        return columns
    if found := _coordinates(sheet, columns):
        return found
    # Several quantities of several tickers have two rows of names.
    for header in sheet.headers:
        names = {header[column].lower() for column in columns}
        known = sum(roles.has([name], roles.QUANTITY) for name in names)
        if len(names) > 1 and 3 * known >= len(names):
            raise _ask(sheet, columns, "its columns are different quantities, not like paths")
    return columns


def require_alike_in_size(sheet: Sheet, columns: Sequence[int], top: Array) -> None:
    """Given the first rows of those columns."""
    if len(top) < 8 or not sheet.headers or are_numbered(sheet, columns):
        return
    with warnings.catch_warnings(action="ignore"):  # a column may begin with a long gap
        sizes = np.nanmean(np.abs(np.diff(top, axis=0)), axis=0)
    sizes = sizes[np.isfinite(sizes)]
    if sizes.size and sizes.max() > _UNLIKE * sizes.min():
        raise _ask(sheet, columns, "its columns move on very different scales, unlike paths")


def require_apart(sheet: Sheet, columns: Sequence[int], top: Array) -> None:
    """A return does not wander as its price does; nor does a day's high less its low."""
    if len(columns) < 2 or len(columns) > _FEW or are_numbered(sheet, columns):
        return
    if len(top := top[np.isfinite(top).all(axis=1)]) < _LEAST_ROWS:
        return
    series = np.c_[top, np.diff(top, axis=1)]
    spread, steps = series.var(axis=0), np.diff(series, axis=0).var(axis=0)
    wander = spread[: len(columns)] > 6 * steps[: len(columns)]
    # White noise has half the variance of its steps. fBm that wanders so has several times theirs.
    if wander.any() and (spread <= 0.8 * steps + 1e-12 * spread.max()).any():
        raise _ask(sheet, columns, "its columns are different quantities, not like paths")
