"""Parse one block of lines. Arrow takes what is regular, and the dialect what Arrow will not."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import csv

from dfbm.files.formats import MAX_COLUMNS, require_held
from dfbm.files.text.dialect import Dialect, Text, is_blank, is_comment, trimmed
from dfbm.model import AnyArray, Array

_FEW_COLUMNS = 128  # Arrow is quicker if it is given more than these as one column
_MOST_COLUMNS = 4096  # and slower than Python if it is given more than these as they are
_PIECE = 1 << 20  # bytes that it parses at a time, which no line may exceed
_MARKED = re.compile(rb"\n([ \t]*[#%/`].{0,40})")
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


def _one_column(
    block: bytes, separator: bytes, labels: int
) -> tuple[AnyArray, list[int], list[list[bytes]]]:
    """A cell to a line, with zeros for the first `labels` of a row; each row's length; those."""
    if block[:1] in b"\r\n" or not block.endswith(b"\n"):
        block = block.lstrip(b"\r\n") + b"\n" * (not block.endswith(b"\n"))
    codes = np.frombuffer(block, np.uint8)
    cuts = codes == separator[0]
    column = cuts.view(np.uint8) * np.uint8(separator[0] ^ ord("\n"))
    column ^= codes
    lengths, names, start = [], [], 0
    while end := block.find(b"\n", start) + 1:
        lengths.append(int(np.count_nonzero(cuts[start:end])) + 1)
        row = []
        for _ in range(min(labels, lengths[-1] - 1)):
            row.append(block[start : (cut := block.find(separator, start))])
            column[start:cut], start = ord("0"), cut + 1
        names.append(row)
        start = end
    return column, lengths, names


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
        plain = _single_spaced(block) if self.dialect.separator == " " else block
        ways = [self._as_one_column] * (self.ragged or self.cells > _FEW_COLUMNS)
        for way in ways + [self._as_columns] * (self.cells <= _MOST_COLUMNS):
            with suppress(pa.ArrowInvalid):
                if (found := way(plain)) and self._is_all_data(block, found):
                    return found
        return self.carefully(block)

    def _is_all_data(self, block: bytes, found: Parsed) -> bool:
        """Arrow cannot tell a blank row from one of gaps, nor a comment from a label."""
        if not (values := found.numbers).size:
            return bool(found.labels)
        if self.numbers[0] and any(mark in block for mark in (b"#", b"%", b"/", b"`")):
            starts = _MARKED.findall(b"\n" + block.replace(b"\r", b"\n"))
            if any(is_comment(self.text.decode(start)) for start in starts):
                return False
        if not np.isnan(values[np.isnan(values[:, 0])]).all(axis=1).any():
            return True
        lines = map(self.text.decode, block.splitlines())
        return len(values) == sum(not is_blank(line) for line in lines)

    def _read(self, block: Any, names: Sequence[str], types: Any, skip_empty: bool) -> Any:
        reading = csv.ReadOptions(column_names=names, use_threads=False, block_size=_PIECE)
        parsing = csv.ParseOptions(delimiter=self.dialect.separator, ignore_empty_lines=skip_empty)
        converting = csv.ConvertOptions(
            column_types=types,
            include_columns=list(types),
            null_values=self.dialect.gaps,
            decimal_point=self.dialect.decimal,
        )
        pool = pa.system_memory_pool()  # Arrow's own reserves gigabytes of addresses
        table = csv.read_csv(pa.BufferReader(block), reading, parsing, converting, pool)
        return table

    @cached_property
    def _numeric(self) -> list[int]:
        return [*self.numbers, *range(self.width, self.cells if self.open_ended else 0)]

    def _as_columns(self, block: bytes) -> Parsed | None:
        types = dict.fromkeys(map(str, self._numeric), pa.float64())
        count, unused = len(types), range(self.width, 0 if self.open_ended else self.cells)
        types |= dict.fromkeys(map(str, self.labels), _LABEL)
        types |= dict.fromkeys(map(str, unused), pa.binary())
        table = self._read(block, list(map(str, range(self.cells))), types, skip_empty=True)
        if not table.num_rows:
            return None
        batch = table.combine_chunks(pa.system_memory_pool()).to_batches()[0]
        if any(batch[str(column)].total_values_length for column in unused):
            return None
        values = np.empty((batch.num_rows, 0))
        if count:
            options = {"row_major": False, "memory_pool": pa.system_memory_pool()}
            values = batch.select(range(count)).to_tensor(True, **options).to_numpy()
        return Parsed(values, [batch[str(column)] for column in self.labels])

    def _as_one_column(self, block: bytes) -> Parsed | None:
        first = self.numbers[0]
        adjacent = self.numbers[-1] - first == len(self.numbers) - 1
        if not adjacent or any(column >= first for column in self.labels):
            return None
        column, lengths, names = _one_column(block, self.dialect.separator.encode(), first)
        least = first + 1 if self.ragged else self.width
        most = MAX_COLUMNS if self.ragged and self.open_ended else self.cells
        if not lengths or min(lengths) < least or max(lengths) > most:
            return None
        flat = self._read(pa.py_buffer(column), ["0"], {"0": pa.float64()}, skip_empty=False)["0"]
        if len(flat) != sum(lengths) or any(n.count(b'"') % 2 for row in names for n in row):
            return None
        values = _matrix(lengths, flat.to_numpy(), self.width)
        if not self.open_ended and not np.isnan(values[:, self.width :]).all():
            return None
        labels = [_labels([row[c].strip(b'" ') for row in names]) for c in self.labels]
        return Parsed(values[:, first : None if self.open_ended else self.numbers[-1] + 1], labels)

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
