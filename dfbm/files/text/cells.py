"""Parse one block of lines. Arrow takes what is regular, and the dialect what Arrow will not."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import csv

from dfbm.files.limits import MAX_COLUMNS, require_held
from dfbm.files.text.dialect import Dialect, trimmed
from dfbm.files.text.lines import Text, is_blank, is_comment
from dfbm.model import Array

_MOST_COLUMNS = 4096  # Arrow's cost for each column tells beyond, so it gets them as one
_LABEL = pa.dictionary(pa.int32(), pa.binary())


class BadLineError(ValueError):
    """Its arguments are the line's number within its block, and what follows that in a message."""


class Parsed(NamedTuple):
    numbers: Array
    labels: list[Any]  # an Arrow dictionary array for each column


def too_wide(line: str, separator: str) -> str | None:
    if len(line) <= MAX_COLUMNS:
        return None
    count = line.count(separator) + 1
    if separator == " " and count > MAX_COLUMNS:
        count = _single_spaced(line.encode()).count(b" ") + 1
    words = f" has {count:,} columns, past the limit of {MAX_COLUMNS:,}; write a path down a column"
    return words if count > MAX_COLUMNS else None


def _single_spaced(block: bytes) -> bytes:
    """Without the spaces that align columns."""
    codes = np.frombuffer(block + b"\n", np.uint8)
    needless = (codes[:-1] == 32) & (codes[1:] <= 32)
    block = codes[:-1][~needless].tobytes() if needless.any() else block
    return block.replace(b"\n ", b"\n").removeprefix(b" ")


def _matrix(lengths: Sequence[int], flat: Array, least: int) -> Array:
    width = max(least, *lengths, 0)
    if len(flat) == len(lengths) * width:
        return flat.reshape(len(lengths), width)
    require_held(len(lengths) * width, "a block of rows of unequal length")
    values = np.full((len(lengths), width), np.nan)
    values[np.arange(width) < np.array(lengths)[:, None]] = flat
    return values


@dataclass(frozen=True, eq=False)
class Parser:
    text: Text
    dialect: Dialect
    first_line: int
    width: int  # the cells that a row must have
    cells: int  # that the first row has, with the empty ones at its end
    ragged: bool
    numbers: Sequence[int]
    labels: Sequence[int]
    open_ended: bool  # cells past `width` are numbers too

    def __call__(self, block: bytes) -> Parsed:
        try:
            plain = _single_spaced(block) if self.dialect.separator == " " else block
            long = self.ragged or self.cells > _MOST_COLUMNS
            found = self._as_one_column(plain) if long else self._as_columns(plain)
        except (pa.ArrowInvalid, IndexError):
            found = None
        return found if found and self._is_all_data(block, found) else self.carefully(block)

    def _is_all_data(self, block: bytes, found: Parsed) -> bool:
        """Arrow cannot tell a blank row from one of gaps, nor a comment from a label."""
        if not (values := found.numbers).size:
            return bool(found.labels)
        if self.numbers[0] and any(mark in block for mark in (b"#", b"%", b"//", b"`")):
            starts = (self.text.decode(line[:40]) for line in block.splitlines())
            if any(map(is_comment, starts)):
                return False
        if not np.isnan(values[np.isnan(values[:, 0])]).all(axis=1).any():
            return True
        lines = filter(None, block.splitlines())
        return not any(is_blank(self.text.decode(line)) for line in lines)

    def _read(self, block: bytes, names: Sequence[str], types: Any, skip_empty: bool) -> Any:
        reading = csv.ReadOptions(column_names=names, use_threads=False, block_size=len(block) + 1)
        parsing = csv.ParseOptions(delimiter=self.dialect.separator, ignore_empty_lines=skip_empty)
        converting = csv.ConvertOptions(
            column_types=types,
            include_columns=list(types),
            null_values=self.dialect.gaps,
            decimal_point=self.dialect.decimal,
        )
        pool = pa.system_memory_pool()  # Arrow's own reserves gigabytes of addresses
        table = csv.read_csv(pa.BufferReader(block), reading, parsing, converting, pool)
        return table.combine_chunks(pool).to_batches()[0]

    @cached_property
    def _numeric(self) -> list[int]:
        return [*self.numbers, *range(self.width, self.cells if self.open_ended else 0)]

    def _as_columns(self, block: bytes) -> Parsed | None:
        types = dict.fromkeys(map(str, self._numeric), pa.float64())
        count, unused = len(types), range(self.width, 0 if self.open_ended else self.cells)
        types |= dict.fromkeys(map(str, self.labels), _LABEL)
        types |= dict.fromkeys(map(str, unused), pa.binary())
        batch = self._read(block, list(map(str, range(self.cells))), types, skip_empty=True)
        if any(batch[str(column)].buffers()[2].size for column in unused):
            return None
        values = np.empty((batch.num_rows, 0))
        if count:
            options = {"row_major": False, "memory_pool": pa.system_memory_pool()}
            values = batch.select(range(count)).to_tensor(True, **options).to_numpy()
        return Parsed(values, [batch[str(column)] for column in self.labels])

    def _as_one_column(self, block: bytes) -> Parsed | None:
        first, separator = self.numbers[0], self.dialect.separator.encode()
        if len(self.numbers) != self.width - first or any(c >= first for c in self.labels):
            return None
        rows = [line.split(separator, first) for line in block.splitlines() if line]
        lengths = [row[first].count(separator) + 1 for row in rows]
        least = 0 if self.ragged else len(self.numbers)
        most = MAX_COLUMNS if self.ragged and self.open_ended else self.cells - first
        if not rows or min(lengths) < least or max(lengths) > most:
            return None
        if any(cell.count(b'"') % 2 for row in rows for cell in row[:first]):
            return None
        column = b"\n".join([row[first] for row in rows]).replace(separator, b"\n") + b"\n"
        flat = self._read(column, ["0"], {"0": pa.float64()}, skip_empty=False)["0"]
        if len(flat) != sum(lengths):
            return None
        values = _matrix(lengths, flat.to_numpy(zero_copy_only=False), len(self.numbers))
        if not self.open_ended and not np.isnan(values[:, len(self.numbers) :]).all():
            return None
        labels = [_labels([row[c].strip(b'" ') for row in rows]) for c in self.labels]
        return Parsed(values if self.open_ended else values[:, : len(self.numbers)], labels)

    def carefully(self, block: bytes) -> Parsed:
        """Line by line: it skips comments, reads every spelling of a number, and names a fault."""
        values: list[float] = []
        lengths, names = [], []
        for number, line in enumerate(map(self.text.decode, block.splitlines()), 1):
            if is_blank(line) or is_comment(line):
                continue
            try:
                cells = self._cells(line)
                columns = [*self.numbers, *range(self.width, len(cells))]
                values += self.dialect.numbers([cells[column] for column in columns], columns)
            except ValueError as error:
                raise BadLineError(number, str(error)) from None
            lengths.append(len(columns))
            names.append([cells[column] for column in self.labels])
        code = "cp1252" if self.text.encoding == "cp1252" else "utf-8"
        labels = [
            _labels([row[i].encode(code, "replace") for row in names])
            for i in range(len(self.labels))
        ]
        return Parsed(_matrix(lengths, np.array(values), len(self.numbers)), labels)

    def _cells(self, line: str) -> list[str]:
        if fault := too_wide(line, self.dialect.separator):
            raise ValueError(fault)
        cells = trimmed(every := self.dialect.cells(line))
        most = (MAX_COLUMNS if self.ragged else self.cells) if self.open_ended else self.width
        if len(cells) > most or (len(every) < self.width and not self.ragged):
            raise ValueError(
                f" has {len(cells)} cells, but line {self.first_line} has {self.width}; look for a "
                "stray separator or a footer, and end a shorter path with empty cells"
            )
        return cells + [""] * (self.width - len(cells))


def _labels(cells: list[bytes]) -> Any:
    return pa.array(cells, pa.binary()).dictionary_encode()
