"""A table whose head has been seen, and the columns that are then read from it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dfbm.files.formats import listed
from dfbm.files.spool import Spool
from dfbm.model import AnyArray, Array, Indices

_EDGE = 128


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan


class Table(NamedTuple):
    numbers: Spool
    labels: dict[int, Any]  # a pandas Categorical for each column that was read as labels
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Sheet:
    """Columns are counted from 0, words and all."""

    width: int
    headers: list[list[str]]  # each has a name for every column; the last is the nearest
    words: frozenset[int]  # the columns of words or dates
    peek: Callable[[int], list[str]]  # the first cells of a column, with a decimal point
    load: Callable[[Sequence[int], Sequence[int]], Table]  # some as numbers, and some as labels
    first_line: int = 1
    printed: bool = False  # it is text
    ragged: bool = False  # its rows differ in length
    aligned: bool = True  # even so, a cell's place in its row gives its column
    indexed: bool = False  # its first column is pandas' index
    attrs: dict[str, Any] = field(default_factory=dict)

    @property
    def numeric(self) -> list[int]:
        return [column for column in range(self.width) if column not in self.words]

    @property
    def edges(self) -> list[int]:
        """The columns that may have a role of their own: all, or those near a side."""
        return sorted({*range(self.width)[:_EDGE], *range(self.width)[-_EDGE:]})

    def could_label(self, column: int) -> bool:
        """Whether it begins with words or whole numbers."""
        if column in self.words:
            return True
        values = (value for value in map(_number, self.peek(column)) if not math.isnan(value))
        return next(values, 0.5).is_integer() and all(value.is_integer() for value in values)

    def columns(self, columns: Sequence[int] | AnyArray) -> str:
        if self.indexed and list(columns) == [0] and not self.name(0):
            return "the index"
        return f"column{'s' * (len(columns) > 1)} {self.titles(columns)}"

    def names(self, column: int) -> list[str]:
        return [header[column] for header in self.headers if column < len(header)]

    def name(self, column: int) -> str:
        return next(filter(None, self.names(column)), "")

    def titles(self, columns: Sequence[int] | AnyArray, most: int = 12) -> str:
        """For a message."""
        return listed((self.name(column) or column + 1 for column in columns), most)

    def first_values(self, column: int) -> Array:
        """Those that are numbers."""
        values = np.array(list(map(_number, self.peek(column))), np.float64)
        return values[~np.isnan(values)]

    def find(self, option: str, given: str) -> list[int]:
        """The columns that an option names, or numbers from 1, with commas between them."""
        found = self._called(given)
        for name in [] if found else given.split(","):
            name = name.strip()
            if not (columns := self._called(name)) and name.isdecimal():
                columns = [int(name) - 1] * (0 < int(name) <= self.width)
            if not columns:
                titles = self.titles(range(self.width))
                raise ValueError(f"there is no column {name!r}; give {option}, one of: {titles}")
            found += columns
        return sorted(set(found))

    def _called(self, name: str) -> list[int]:
        for fold in str, str.casefold:
            found = {
                column
                for header in self.headers
                for column, title in enumerate(header)
                if fold(title) == fold(name)
            }
            if found:
                return sorted(found)
        return []

    def left_out(self, columns: Sequence[int]) -> str:
        if list(columns) == [0] and not self.name(0):
            return "left out the first column, which labels the rows"
        return f"left out {self.columns(sorted(columns))}" if columns else ""


def tidy_labels(codes: AnyArray, names: Any, gaps: Sequence[str] = ("",)) -> Any:
    """A Categorical, in which the spaces around a name do not count, and gaps are missing."""
    import pandas as pd

    names = pd.Index(names)
    if names.inferred_type == "string":
        names = (stripped := names.str.strip()).where(~stripped.isin([*gaps, "NaN", "nan", "NaT"]))
    places, distinct = pd.factorize(names)
    return pd.Categorical.from_codes(np.append(places, -1).astype(np.int32)[codes], distinct)


# The columns of a table that may hold paths, once they have been read.


PEERS = 256  # paths that a doubtful first one is compared with
PEEK_CELLS = 1 << 20


@dataclass(frozen=True, eq=False)
class Loaded:
    sheet: Sheet
    table: Table
    numbers: Indices  # the sheet's column for each of the table's
    top: Array  # the first rows of those

    @classmethod
    def of(cls, sheet: Sheet, numbers: Sequence[int], labels: Sequence[int]) -> "Loaded":
        spool = (table := sheet.load(numbers, labels)).numbers
        more = np.arange(sheet.width, sheet.width + spool.width - len(numbers))
        rows = min(len(spool), PEERS, 4 + PEEK_CELLS // spool.width)
        top = spool.read(0, rows, np.arange(spool.width)).astype(np.float64)
        return cls(sheet, table, np.append(numbers, more), top)

    def places(self, columns: Sequence[int] | Indices) -> Indices:
        return np.searchsorted(self.numbers, columns)
