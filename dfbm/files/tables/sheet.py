"""`Sheet`, the one view of a table that every format gives.

A sheet has the headers and the first rows, from which a layout is proposed. The columns that matter
are then loaded, in one pass, as a `Table`.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dfbm.files.formats import listed
from dfbm.files.recognition import has_default_names, is_whole
from dfbm.files.scratch import Spool
from dfbm.model import AnyArray, Array, Indices
from dfbm.model.formatting import printable

PREVIEW_ROWS = 200  # the first rows of a table, from which its layout is proposed
SHOWN_ROWS = 3  # in a refusal
INDEX_OF_STEPS = "step"  # the name that pandas' unnamed index gets if it may count the steps
_SHOWN_COLUMNS = 12
_SHOWN_CHARACTERS = 16  # of a cell
_EDGE_COLUMNS = 128
_COMPARED_PATHS = 256  # that show whether the paths are alike
_COMPARED_CELLS = 1 << 20


@dataclass(frozen=True, kw_only=True)
class Layout:
    """The columns that have each role. Any of the lists may be empty."""

    values: list[int] = field(default_factory=list)
    time: list[int] = field(default_factory=list)  # one column, or the parts of a date
    path: list[int] = field(default_factory=list)  # together they name a row's path
    hurst: list[int] = field(default_factory=list)
    component: list[int] = field(default_factory=list)
    time_is_index: bool = False  # the times may only number the rows

    @property
    def labels(self) -> list[int]:
        """The columns that together identify one path."""
        return self.path + self.hurst + self.component

    @property
    def used(self) -> list[int]:
        """All the columns that have a role."""
        return self.labels + self.time + self.values


class Table(NamedTuple):
    """The columns that were loaded from a sheet."""

    numbers: Spool  # the columns that were read as numbers
    number_columns: Indices  # the sheet's column for each of those, in order
    labels: dict[int, Any]  # a pandas Categorical for each column that was read as labels
    notes: tuple[str, ...] = ()  # for the user, on rows that were left out

    def positions(self, columns: Sequence[int] | Indices) -> Indices:
        """Return where some columns of the sheet stand in `numbers`."""
        return np.searchsorted(self.number_columns, columns)

    def column(self, column: int) -> AnyArray:
        """Return all the numbers in one column of the sheet."""
        return self.numbers.read(0, len(self.numbers), self.positions([column]))[:, 0]

    def first_rows(self, columns: Sequence[int] | Indices) -> Array:
        """Return the first rows of some columns."""
        count = min(len(self.numbers), _COMPARED_PATHS, 4 + _COMPARED_CELLS // len(columns))
        return self.numbers.read(0, count, self.positions(columns)).astype(np.float64)

    def first_columns(self, columns: Sequence[int]) -> AnyArray:
        """Return the whole of the first few of some columns, each as a row."""
        count = min(_COMPARED_PATHS, 2 + _COMPARED_CELLS // len(self.numbers))
        return self.numbers.read(0, len(self.numbers), self.positions(columns[:count])).T


@dataclass(frozen=True, eq=False, kw_only=True)
class Sheet:
    """A table of which only the first rows have been read. Its columns are numbered from 0."""

    width: int
    headers: list[list[str]]  # each names every column; the last is the nearest to the data
    top_rows: list[Sequence[Any]]  # a few rows of data, as they were split
    word_columns: frozenset[int]  # those that hold words or dates
    first_cells: Callable[[int], list[str]]  # of a column, without gaps and with decimal points
    load: Callable[[Sequence[int], Sequence[int]], Table]  # some as numbers, and some as labels
    notes: tuple[str, ...] = ()  # for the user, on rows above the data that were left out
    first_line: int = 1  # of the data, in a text file
    from_text: bool = False
    ragged: bool = False  # the rows differ in length
    aligned: bool = True  # even so, a cell's place in its row gives its column
    counted: bool = False  # a line above the data counts the columns, and is no header
    indexed: bool = False  # the first column is pandas' index
    partitioned: bool = False  # the rows have been regrouped, and their order says nothing
    attrs: dict[str, Any] = field(default_factory=dict)

    @property
    def numeric(self) -> list[int]:
        """The columns that hold numbers."""
        return [column for column in range(self.width) if column not in self.word_columns]

    @property
    def edges(self) -> list[int]:
        """The columns that may have a role of their own: in a wide table, those near a side."""
        return edge_columns(self.width, _EDGE_COLUMNS)

    @property
    def has_unnamed_index(self) -> bool:
        """Whether the first column is an index of pandas' that has no name of its own."""
        return self.indexed and self.name(0) in ("", INDEX_OF_STEPS)

    def load_columns(self, numbers: Sequence[int], labels: Sequence[int] = ()) -> Table:
        """Load some columns as numbers, unless they hold words, and some others as labels."""
        as_numbers = set(numbers) - self.word_columns
        as_labels = {*numbers, *labels} - as_numbers
        return self.load(sorted(as_numbers), sorted(as_labels))

    def names(self, column: int) -> list[str]:
        """Return a column's name in each header."""
        return [header[column] for header in self.headers if column < len(header)]

    def name(self, column: int) -> str:
        """Return the first name that a column has, or an empty string."""
        return next(filter(None, self.names(column)), "")

    def are_unnamed(self, columns: Sequence[int] | Indices) -> bool:
        """Return whether some columns have no names, or only a library's: 0, 1, 2 or V1, V2, V3."""
        first = [column for column in columns[:_EDGE_COLUMNS] if column < self.width]
        return all(has_default_names([header[c] for c in first]) for header in self.headers)

    def first_values(self, column: int) -> Array:
        """Return the numbers among the first cells of a column."""
        values = np.array(list(map(_number_or_nan, self.first_cells(column))), np.float64)
        return values[~np.isnan(values)]

    def could_label(self, column: int) -> bool:
        """Return whether a column begins with words or whole numbers, as labels do."""
        if column in self.word_columns:
            return True
        if _number_or_nan(next(reversed(self.first_cells(column)), "")) % 1 > 0:
            return False  # one cell settles the usual case
        values = self.first_values(column)
        return bool(np.isfinite(values).any()) and is_whole(values)

    def is_in_runs(self, column: int) -> bool:
        """Return whether a column begins with long runs of equal cells, as sorted labels do."""
        cells = np.array(self.first_cells(column))
        return bool(4 * np.count_nonzero(cells[1:] != cells[:-1]) < len(cells))

    def rises_and_falls(self, column: int) -> bool:
        """Return whether a column often goes each way, as values do and times do not."""
        steps = np.diff(self.first_values(column))
        return bool(min(np.sum(steps > 0), np.sum(steps < 0)) > len(steps) / 5)

    def find_columns(self, option: str, value: str) -> list[int]:
        """Return the columns that an option gives by name or by number from 1, between commas.

        Names from different headers narrow the choice: head,tail,x is the x of head and of tail.
        """
        parts = [value] if self._columns_named(value)[1] else map(str.strip, value.split(","))
        by_header: dict[int | None, list[int]] = {}
        for name in parts:
            header, columns = self._columns_named(name)
            if not columns and name.isdecimal() and 0 < int(name) <= self.width:
                columns = [int(name) - 1]
            if not columns and len(self.headers) > 1 and "/" in name:
                levels = [set(self._columns_named(level)[1]) for level in name.split("/")]
                columns = sorted(set.intersection(*levels))
            if not columns:
                titles = self.titles(range(self.width))
                raise ValueError(f"there is no column {name!r}; give {option}, one of: {titles}")
            by_header.setdefault(header, []).extend(columns)
        chosen = list(dict.fromkeys(c for columns in by_header.values() for c in columns))
        common = set(chosen).intersection(*by_header.values())
        return sorted(common) if common and len(by_header) > 1 and None not in by_header else chosen

    def _columns_named(self, name: str) -> tuple[int | None, list[int]]:
        """Return the first header that has a name, in any case, and the columns of that name."""
        for spelling in str, str.casefold:
            for number, header in enumerate(self.headers):
                columns = [c for c, title in enumerate(header) if spelling(title) == spelling(name)]
                if columns:
                    return number, columns
        return None, []

    def title(self, column: int) -> str:
        """Return a name that tells a column from the others, such as head/x; or else its number."""
        name = self.name(column)
        if not name or self._name_counts[name] == 1:
            return name or str(column + 1)
        levels = [header[column] for header in self._varying_headers]
        if len(self.headers) > 1 and any(levels):
            return "/".join(dict.fromkeys(filter(None, levels)))
        return f"{name} ({column + 1})"

    @cached_property
    def _varying_headers(self) -> list[list[str]]:
        return [header for header in self.headers if len(set(filter(None, header[1:]))) > 1]

    @cached_property
    def _name_counts(self) -> Counter[str]:
        if len(self.headers) == 1:
            return Counter(self.headers[0])
        return Counter(map(self.name, range(self.width)))

    def titles(self, columns: Sequence[int] | AnyArray, most: int = 12) -> str:
        """List the first few of some columns for a message."""
        return listed([*map(self.title, columns[:most]), *columns[most:]], most)

    def option_value(self, columns: Sequence[int]) -> str:
        """Spell some columns as an option takes them."""
        return ",".join(map(self.title, columns))

    def distinct_names(self, columns: Sequence[int] | AnyArray) -> AnyArray:
        """Return the first names of some columns, or their titles if those names repeat."""
        names = list(map(self.name, columns))
        if len(self.headers) > 1 and len(set(names)) < len(names):
            names = list(map(self.title, columns))
        return np.array(names, object)

    def describe(self, columns: Sequence[int] | AnyArray) -> str:
        """Name some columns in a sentence, as in "columns x, y" or "the index"."""
        if list(columns) == [0] and self.has_unnamed_index:
            return "the index"
        noun = "columns" if len(columns) > 1 else "column"
        return f"{noun} {self.titles(columns)}"

    def preview(self) -> str:
        """Return the first rows as they were split, under the numbers of their columns."""
        rows: list[tuple[str, Sequence[Any]]] = [
            ("header", names) for names in self.headers[:SHOWN_ROWS]
        ]
        if self.headers and all(map(str.isdecimal, self.headers[0][-2:])):
            rows[0] = ("column", self.headers[0])  # options take these numbers before ours
        else:
            rows.insert(0, ("column", range(1, self.width + 1)))
        rows += [(f"row {number}", cells) for number, cells in enumerate(self.top_rows, 1)]
        columns = [[label for label, _ in rows]]
        for column in sorted({*range(self.width)[: _SHOWN_COLUMNS - 1], self.width - 1}):
            if column >= _SHOWN_COLUMNS:
                columns.append(["…"] * len(rows))
            columns.append(
                [_shortened(row[column]) if column < len(row) else "" for _, row in rows]
            )
        padded = [[cell.ljust(max(map(len, cells))) for cell in cells] for cells in columns]
        return "\n".join("  " + "  ".join(cells).rstrip() for cells in zip(*padded, strict=True))


def edge_columns(width: int, count: int) -> list[int]:
    """Return the first and the last `count` columns of a table, in order."""
    return sorted({*range(width)[:count], *range(width)[-count:]})


def tidy_labels(codes: AnyArray, names: Any, gaps: Sequence[str] = ("",)) -> Any:
    """Return `names[codes]` as a Categorical, with the names stripped and the `gaps` missing.

    Among names in capitals, such as tickers and countries, NA is a name too.
    """
    import pandas as pd

    names = pd.Index(names)
    if names.inferred_type == "string":
        names = names.str.strip()
        is_gap = names.isin([*gaps, "NaN", "nan", "NaT"])
        others = names[~is_gap]
        if "NA" in names and len(others) and others.str.fullmatch(r"[A-Z]{1,5}").all():
            is_gap &= names != "NA"
        names = names.where(~is_gap)
    new_codes, distinct = pd.factorize(names)
    return pd.Categorical.from_codes(np.append(new_codes, -1).astype(np.int32)[codes], distinct)


def _shortened(cell: Any) -> str:
    text = str(cell)
    return printable(
        text if len(text) <= _SHOWN_CHARACTERS else text[: _SHOWN_CHARACTERS - 1] + "…"
    )


def _number_or_nan(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan
