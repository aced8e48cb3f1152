"""`Sheet`, the one view of a table that every format gives.

A sheet has the headers and the first rows, from which the layout is found. The columns that matter
are then loaded, in one pass, as a `Table`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from dfbm.files.formats import listed
from dfbm.files.scratch import Spool
from dfbm.model import AnyArray, Array, Indices

PREVIEW_ROWS = 200  # the first rows of a table, from which its layout is found
_EDGE_COLUMNS = 128
_COMPARED_PATHS = 256  # that a doubtful first path is compared with
_COMPARED_CELLS = 1 << 20


class Table(NamedTuple):
    """The columns that were loaded from a sheet."""

    numbers: Spool  # the columns that were read as numbers, in the order asked for
    labels: dict[int, Any]  # a pandas Categorical for each column that was read as labels
    notes: tuple[str, ...] = ()  # for the user, on rows that were left out


@dataclass(frozen=True, eq=False)
class Sheet:
    """A table of which only the first rows have been read. Its columns are numbered from 0."""

    width: int
    headers: list[list[str]]  # each names every column; the last is the nearest to the data
    word_columns: frozenset[int]  # those that hold words or dates
    first_cells: Callable[[int], list[str]]  # of a column, without gaps and with decimal points
    load: Callable[[Sequence[int], Sequence[int]], Table]  # some as numbers, and some as labels
    first_line: int = 1  # of the data, in a text file
    from_text: bool = False
    ragged: bool = False  # the rows differ in length
    aligned: bool = True  # even so, a cell's place in its row gives its column
    indexed: bool = False  # the first column is pandas' index
    attrs: dict[str, Any] = field(default_factory=dict)

    @property
    def numeric(self) -> list[int]:
        """The columns that hold numbers."""
        return [column for column in range(self.width) if column not in self.word_columns]

    @property
    def edges(self) -> list[int]:
        """The columns that may have a role of their own: in a wide table, those near a side."""
        return edge_columns(self.width, _EDGE_COLUMNS)

    def names(self, column: int) -> list[str]:
        """Return a column's name in each header."""
        return [header[column] for header in self.headers if column < len(header)]

    def name(self, column: int) -> str:
        """Return the first name that a column has, or an empty string."""
        return next(filter(None, self.names(column)), "")

    def first_values(self, column: int) -> Array:
        """Return the numbers among the first cells of a column."""
        values = np.array(list(map(_number_or_nan, self.first_cells(column))), np.float64)
        return values[~np.isnan(values)]

    def could_label(self, column: int) -> bool:
        """Return whether a column begins with words or whole numbers, as labels do."""
        if column in self.word_columns:
            return True
        cells = map(_number_or_nan, self.first_cells(column))
        values = (value for value in cells if not math.isnan(value))
        first = next(values, None)
        return first is not None and first.is_integer() and all(map(float.is_integer, values))

    def find_columns(self, option: str, value: str) -> list[int]:
        """Return the columns that an option gives by name or by number from 1, between commas."""
        if columns := self._columns_named(value):
            return columns
        for name in map(str.strip, value.split(",")):
            if named := self._columns_named(name):
                columns += named
            elif name.isdecimal() and 0 < int(name) <= self.width:
                columns.append(int(name) - 1)
            else:
                titles = self.titles(range(self.width))
                raise ValueError(f"there is no column {name!r}; give {option}, one of: {titles}")
        return sorted(set(columns))

    def _columns_named(self, name: str) -> list[int]:
        """Return the columns that have exactly this name, or failing that, in any case."""
        for normalise in str, str.casefold:
            columns = {
                column
                for header in self.headers
                for column, title in enumerate(header)
                if normalise(title) == normalise(name)
            }
            if columns:
                return sorted(columns)
        return []

    def titles(self, columns: Sequence[int] | AnyArray, most: int = 12) -> str:
        """List some columns for a message, by their names or else their numbers from 1."""
        return listed((self.name(column) or column + 1 for column in columns), most)

    def describe(self, columns: Sequence[int] | AnyArray) -> str:
        """Name some columns in a sentence, as in "columns x, y" or "the index"."""
        if self.indexed and list(columns) == [0] and not self.name(0):
            return "the index"
        noun = "columns" if len(columns) > 1 else "column"
        return f"{noun} {self.titles(columns)}"

    def unused_note(self, used: Sequence[int]) -> str:
        """Return a note on the columns other than these, or an empty string if there are none."""
        unused = sorted(set(range(self.width)).difference(used))
        if unused == [0] and not self.name(0):
            return "left out the first column, which labels the rows"
        return f"left out {self.describe(unused)}" if unused else ""


@dataclass(frozen=True, eq=False)
class LoadedSheet:
    """A sheet with a row or a column for each path, together with what was loaded from it."""

    sheet: Sheet
    table: Table
    number_columns: Indices  # the sheet's column for each column of `table.numbers`
    first_rows: Array  # of `table.numbers`

    @classmethod
    def load(cls, sheet: Sheet, numbers: Sequence[int], labels: Sequence[int]) -> Self:
        """Load some columns as numbers and some as labels."""
        table = sheet.load(numbers, labels)
        spool = table.numbers
        # Later rows of a text file may be longer than those that the sheet has seen.
        further_columns = np.arange(sheet.width, sheet.width + spool.width - len(numbers))
        rows = min(len(spool), _COMPARED_PATHS, 4 + _COMPARED_CELLS // spool.width)
        first_rows = spool.read(0, rows, np.arange(spool.width)).astype(np.float64)
        return cls(sheet, table, np.append(numbers, further_columns), first_rows)

    def positions(self, columns: Sequence[int] | Indices) -> Indices:
        """Return where some columns of the sheet stand in `table.numbers`."""
        return np.searchsorted(self.number_columns, columns)

    def first_columns(self, columns: Indices, first_row: int) -> AnyArray:
        """Return the first few of some columns, from `first_row` down, with each as a row."""
        spool = self.table.numbers
        count = min(_COMPARED_PATHS, 2 + _COMPARED_CELLS // len(spool))
        return spool.read(first_row, len(spool), self.positions(columns[:count])).T


def edge_columns(width: int, count: int) -> list[int]:
    """Return the first and the last `count` columns of a table, in order."""
    return sorted({*range(width)[:count], *range(width)[-count:]})


def tidy_labels(codes: AnyArray, names: Any, gaps: Sequence[str] = ("",)) -> Any:
    """Return `names[codes]` as a Categorical, with the names stripped and the `gaps` missing."""
    import pandas as pd

    names = pd.Index(names)
    if names.inferred_type == "string":
        names = names.str.strip()
        names = names.where(~names.isin([*gaps, "NaN", "nan", "NaT"]))
    new_codes, distinct = pd.factorize(names)
    return pd.Categorical.from_codes(np.append(new_codes, -1).astype(np.int32)[codes], distinct)


def dropped_rows_note(names: Sequence[str]) -> str:
    """Return a note on rows of totals that were left out, or an empty string if there are none."""
    if not names:
        return ""
    noun = "rows" if len(names) > 1 else "row"
    return f"left out the {noun} {listed(names)}"


def _number_or_nan(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan
