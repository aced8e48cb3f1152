"""Parse one block of lines into numbers and labels.

Arrow is tried first, since it is many times quicker. A block that Arrow rejects is read line by
line, which skips comments, takes the rarer spellings of a number, and names the line at fault.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import csv

from dfbm.files.formats import MAX_COLUMNS, require_fits_in_memory
from dfbm.files.text.dialect import Dialect, TextFile, is_blank, trimmed
from dfbm.model import AnyArray, Array

_FEW_COLUMNS = 128  # Arrow is quicker if it is given more than these as one column
_MOST_COLUMNS = 4096  # and slower than Python if it is given more than these as they are
_ARROW_BLOCK_BYTES = 1 << 20  # that it parses at a time, which no line may exceed
_COMMENT_MARKS = (b"#", b"%", b"/", b"`")
_MARKED_LINE = re.compile(rb"\n([ \t]*[#%/`].{0,200})")
_LABEL_TYPE = pa.dictionary(pa.int32(), pa.binary())


class BadLineError(ValueError):
    """A fault in a block. Its arguments are the line's number there, and the rest of a message."""


class ParsedBlock(NamedTuple):
    """The rows of one block."""

    numbers: Array
    labels: list[Any]  # an Arrow dictionary array for each column
    comments: int = 0  # the lines that were skipped as such


class _OneColumn(NamedTuple):
    """A block, rewritten with one cell to a line."""

    text: AnyArray  # the bytes, with zeros in place of the labels
    row_lengths: list[int]
    labels: list[list[bytes]]  # of each row


@dataclass(frozen=True, eq=False, kw_only=True)
class BlockParser:
    """Parses some columns of any block of one file."""

    file: TextFile
    dialect: Dialect
    first_line: int  # of the data
    width: int  # the cells that a row must have
    padded_width: int  # the cells of the first row, with the empty ones at its end
    ragged: bool  # the rows may differ in length
    numbers: Sequence[int]  # the columns to read as numbers
    labels: Sequence[int]  # the columns to read as labels
    open_ended: bool  # cells past `width` are numbers too

    def __call__(self, block: bytes) -> ParsedBlock:
        methods = []
        if self.numbers and (self.ragged or self.padded_width > _FEW_COLUMNS):
            methods.append(self._parse_as_one_column)
        if self.padded_width <= _MOST_COLUMNS:
            methods.append(self._parse_as_columns)
        regular = _single_spaced(block) if self.dialect.separator == " " else block
        for parse in methods:
            with suppress(pa.ArrowInvalid):
                parsed = parse(regular)
                if parsed is not None and self._has_only_data(block, parsed):
                    return parsed
        return self._parse_line_by_line(block)

    def _has_only_data(self, block: bytes, parsed: ParsedBlock) -> bool:
        """Check that Arrow took no comment for a label, nor a blank row for one of gaps."""
        values = parsed.numbers
        if not values.size:
            return bool(parsed.labels)
        if self.numbers[0] > 0 and any(mark in block for mark in _COMMENT_MARKS):
            starts = _MARKED_LINE.findall(b"\n" + block.replace(b"\r", b"\n"))
            if any(self.file.is_comment(self.file.decode(start)) for start in starts):
                return False
        starting_with_gap = values[np.isnan(values[:, 0])]
        if not np.isnan(starting_with_gap).all(axis=1).any():
            return True
        lines = map(self.file.decode, block.splitlines())
        return len(values) == sum(1 for line in lines if not is_blank(line))

    def _read_with_arrow(
        self, block: Any, names: Sequence[str], types: dict[str, Any], *, skip_empty: bool
    ) -> Any:
        """Return an Arrow table of those columns in `names` that have an entry in `types`."""
        return csv.read_csv(
            pa.BufferReader(block),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=_ARROW_BLOCK_BYTES),
            csv.ParseOptions(delimiter=self.dialect.separator, ignore_empty_lines=skip_empty),
            csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=self.dialect.gaps,
                decimal_point=self.dialect.decimal,
            ),
            pa.system_memory_pool(),  # Arrow's own pool reserves gigabytes of addresses
        )

    @cached_property
    def _number_names(self) -> list[str]:
        """Arrow's names for the columns that are read as numbers."""
        further = range(self.width, self.padded_width) if self.open_ended else ()
        return list(map(str, [*self.numbers, *further]))

    def _parse_as_columns(self, block: bytes) -> ParsedBlock | None:
        """Parse a block whose rows all have the same length. Return None if it is irregular."""
        padding = [] if self.open_ended else list(map(str, range(self.width, self.padded_width)))
        types = dict.fromkeys(self._number_names, pa.float64())
        types |= dict.fromkeys(map(str, self.labels), _LABEL_TYPE)
        types |= dict.fromkeys(padding, pa.binary())
        names = list(map(str, range(self.padded_width)))
        table = self._read_with_arrow(block, names, types, skip_empty=True)
        if not table.num_rows:
            return None
        pool = pa.system_memory_pool()
        batch = table.combine_chunks(pool).to_batches()[0]
        if any(batch[name].total_values_length for name in padding):
            return None
        values = np.empty((batch.num_rows, 0))
        if self._number_names:
            numbers = batch.select(range(len(self._number_names)))
            tensor = numbers.to_tensor(null_to_nan=True, row_major=False, memory_pool=pool)
            values = tensor.to_numpy()
        return ParsedBlock(values, [batch[str(column)] for column in self.labels])

    def _parse_as_one_column(self, block: bytes) -> ParsedBlock | None:
        """Parse long or ragged rows as if each cell had a line of its own.

        Return None unless the numbers are adjacent, with any labels before them.
        """
        first = self.numbers[0]
        last = self.numbers[-1]
        if last - first != len(self.numbers) - 1 or any(column >= first for column in self.labels):
            return None
        text, lengths, row_labels = _as_one_column(block, self.dialect.separator.encode(), first)
        shortest = first + 1 if self.ragged else self.width
        longest = MAX_COLUMNS if self.ragged and self.open_ended else self.padded_width
        if not lengths or min(lengths) < shortest or max(lengths) > longest:
            return None
        types = {"0": pa.float64()}
        cells = self._read_with_arrow(pa.py_buffer(text), ["0"], types, skip_empty=False)["0"]
        cut_inside_quotes = any(label.count(b'"') % 2 for row in row_labels for label in row)
        if len(cells) != sum(lengths) or cut_inside_quotes:
            return None
        values = _padded_matrix(lengths, cells.to_numpy(), self.width)
        if not self.open_ended and not np.isnan(values[:, self.width :]).all():
            return None
        labels = [
            _label_array([row[column].strip(b'" ') for row in row_labels]) for column in self.labels
        ]
        stop = None if self.open_ended else last + 1
        return ParsedBlock(values[:, first:stop], labels)

    def _parse_line_by_line(self, block: bytes) -> ParsedBlock:
        values: list[float] = []
        lengths = []
        comments = 0
        labels: dict[int, list[bytes]] = {column: [] for column in self.labels}
        for number, line in enumerate(map(self.file.decode, block.splitlines()), 1):
            if is_blank(line):
                continue
            if self.file.is_comment(line):
                comments += 1
                continue
            try:
                cells = self._split_row(line)
                columns = [*self.numbers, *range(self.width, len(cells))]
                values += self.dialect.parse_numbers([cells[column] for column in columns], columns)
            except ValueError as error:
                raise BadLineError(number, str(error)) from None
            lengths.append(len(columns))
            for column, names in labels.items():
                names.append(cells[column].encode(self.file.block_encoding, "replace"))
        numbers = _padded_matrix(lengths, np.array(values), len(self.numbers))
        return ParsedBlock(numbers, list(map(_label_array, labels.values())), comments)

    def _split_row(self, line: str) -> list[str]:
        """Return at least `width` cells of a line. Refuse a line that has too many or too few."""
        if fault := too_wide(line, self.dialect.separator):
            raise ValueError(fault)
        padded_cells = self.dialect.split(line)
        cells = trimmed(padded_cells)
        longest = self.width
        if self.open_ended:
            longest = MAX_COLUMNS if self.ragged else self.padded_width
        if len(cells) > longest or (len(padded_cells) < self.width and not self.ragged):
            raise ValueError(
                f" has {len(cells)} cells, but line {self.first_line} has {self.width}; look for a "
                "stray separator or a footer, and end a shorter path with empty cells"
            )
        return cells + [""] * (self.width - len(cells))


def too_wide(line: str, separator: str) -> str | None:
    """If a line has too many columns to be split, return a message to follow "line 7"."""
    if len(line) <= MAX_COLUMNS:
        return None
    count = line.count(separator) + 1
    if separator == " " and count > MAX_COLUMNS:
        count = _single_spaced(line.encode()).count(b" ") + 1
    if count <= MAX_COLUMNS:
        return None
    return f" has {count:,} columns, past the limit of {MAX_COLUMNS:,}; write a path down a column"


def _single_spaced(block: bytes) -> bytes:
    """Remove the spaces that only align columns, so that one stands between two cells."""
    codes = np.frombuffer(block + b"\n", np.uint8)
    needless = (codes[:-1] == ord(" ")) & (codes[1:] <= ord(" "))
    if needless.any():
        block = codes[:-1][~needless].tobytes()
    return block.replace(b"\n ", b"\n").removeprefix(b" ")


def _as_one_column(block: bytes, separator: bytes, label_count: int) -> _OneColumn:
    """Turn each separator into a line end, and take out the first `label_count` cells of a row."""
    if block[:1] in b"\r\n" or not block.endswith(b"\n"):
        ending = b"" if block.endswith(b"\n") else b"\n"
        block = block.lstrip(b"\r\n") + ending
    codes = np.frombuffer(block, np.uint8)
    is_separator = codes == separator[0]
    # An exclusive or, at just the separators, turns each into a line end.
    text = is_separator.view(np.uint8) * np.uint8(separator[0] ^ ord("\n"))
    text ^= codes
    lengths = []
    labels = []
    start = 0
    while end := block.find(b"\n", start) + 1:
        length = int(np.count_nonzero(is_separator[start:end])) + 1
        row_labels = []
        for _ in range(min(label_count, length - 1)):
            cut = block.find(separator, start)
            row_labels.append(block[start:cut])
            text[start:cut] = ord("0")
            start = cut + 1
        lengths.append(length)
        labels.append(row_labels)
        start = end
    return _OneColumn(text, lengths, labels)


def _padded_matrix(lengths: Sequence[int], values: Array, min_width: int) -> Array:
    """Cut values into rows of these lengths, and pad the shorter ones with NaN."""
    width = max([min_width, *lengths])
    if len(values) == len(lengths) * width:
        return values.reshape(len(lengths), width)
    require_fits_in_memory(len(lengths) * width, "a block of rows of unequal length")
    matrix = np.full((len(lengths), width), np.nan)
    matrix[np.arange(width) < np.array(lengths)[:, None]] = values
    return matrix


def _label_array(cells: list[bytes]) -> Any:
    return pa.array(cells, pa.binary()).dictionary_encode()
