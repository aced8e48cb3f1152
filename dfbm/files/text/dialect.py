"""How a text file spells its lines and cells: encoding, separator and decimal mark.

A `TextFile` gives a file's lines, and a `Dialect` cuts them into cells and reads the numbers.
`sniff` infers the dialect from the first lines. Where those could be read in two ways, as 1,234
can, it refuses to guess.
"""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import BinaryIO, NamedTuple, Self

from dfbm.files.formats import MAX_LINE_BYTES
from dfbm.files.numerals import (
    SPREADSHEET_ERROR,
    THOUSANDS,
    decimal_mark,
    is_numeral,
    parse_number,
    parse_plain_numbers,
)
from dfbm.model.formatting import readable

BLOCK_BYTES = 4 << 20

_SMALL_BLOCK_BYTES = 1 << 16
_SNIFFED_CHARACTERS = 2000  # of a line
_SNIFFED_TOKENS = 64  # of a line, to see whether it is mostly numbers
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}

_COMMENT = re.compile(rf"\s*(?:(?!{SPREADSHEET_ERROR.pattern})#|%|//|```|\(\d+ rows?[a-z ]*\)\s*$)")
# A line that begins as a comment does, but goes on as a row would whose first cell is a name.
_MARKED_ROW = re.compile(r"[#%]+[^\s,;|#%]+[\s,;|](?P<cells>.*\d.*)")
_DECIMAL_COMMA = re.compile(r"[-+−]?\d+(?:,\d+)?(?:[eE][-+]?\d+)?")
_DECIMAL_POINT = re.compile(r"[-\d.]+")


class Line(NamedTuple):
    """A line of a file, without its line end."""

    number: int  # from 1
    text: str


@dataclass(frozen=True)
class TextFile:
    """A text file, read in blocks of whole lines as bytes in which the digits are ASCII."""

    path: Path
    encoding: str
    marked_names: bool = False  # the names of some rows begin with # or %

    @classmethod
    def at(cls, path: Path) -> Self:
        """Detect the encoding of a file."""
        with path.open("rb") as file:
            return cls(path, _detect_encoding(file.read(_SMALL_BLOCK_BYTES)))

    @property
    def block_encoding(self) -> str:
        """The encoding of the blocks. UTF-16 and UTF-32 are converted to UTF-8."""
        return "cp1252" if self.encoding == "cp1252" else "utf-8"

    def decode(self, raw: bytes) -> str:
        """Decode a part of a block."""
        return raw.decode(self.block_encoding, "replace")

    def is_comment(self, line: str) -> bool:
        """Return whether a line is a comment, or SQL's count of rows. #N/A is a cell."""
        return bool(_COMMENT.match(line)) and not (self.marked_names and is_marked_row(line))

    def blocks(self, size: int | None = None) -> Iterator[bytes]:
        """Yield the file in blocks of about `size` bytes, which end where a line does."""
        unfinished: list[bytes] = []  # the parts of a line that has not ended yet
        unfinished_bytes = 0
        block_count = 0
        for piece in self._pieces(size or BLOCK_BYTES):
            # A last \r may be the first half of \r\n.
            end = piece.rfind(b"\n") + 1 or piece.rfind(b"\r", 0, -1) + 1
            if end:
                yield b"".join([*unfinished, piece[:end]]) if unfinished_bytes else piece[:end]
                unfinished = []
                unfinished_bytes = 0
                block_count += 1
            unfinished.append(piece[end:])
            unfinished_bytes += len(piece) - end
            if unfinished_bytes > MAX_LINE_BYTES:
                line = self.lines_before(block_count, size) + 1
                limit = readable(MAX_LINE_BYTES)
                raise ValueError(f"line {line} is longer than the limit of {limit}")
        if unfinished_bytes:
            yield b"".join(unfinished)

    def may_contain(self, characters: str) -> bool:
        """Return False if the file has none of these ASCII characters. This is a quick search."""
        buffer = bytearray(_SMALL_BLOCK_BYTES)  # it is reused, and so stays in the cache
        with self.path.open("rb", buffering=0) as file:
            while size := file.readinto(buffer):
                if any(buffer.find(code, 0, size) >= 0 for code in characters.encode()):
                    return True
        return False

    def lines(self) -> Iterator[Line]:
        """Yield the lines one by one, which suits only the first few."""
        blocks = self.blocks(_SMALL_BLOCK_BYTES)
        raw_lines = (raw for block in blocks for raw in block.splitlines())
        return (Line(number, self.decode(raw)) for number, raw in enumerate(raw_lines, 1))

    def lines_before(self, block: int, size: int | None = None) -> int:
        """Count the lines before a block. This reads the file again, so it is for messages only."""
        return sum(map(_count_line_ends, islice(self.blocks(size), block)))

    def _pieces(self, size: int) -> Iterator[bytes]:
        with self.path.open("rb") as file:
            if self.encoding == "utf-8-sig":
                file.seek(len(codecs.BOM_UTF8))
            pieces = iter(lambda: file.read(size + _bytes_to_line_end(file, size)), b"")
            if self.encoding.startswith(("utf-16", "utf-32")):
                pieces = map(str.encode, codecs.iterdecode(pieces, self.encoding, "replace"))
            yield from pieces


def _detect_encoding(start: bytes) -> str:
    """Detect the encoding of a file's first bytes. Any code page will do, as digits are alike."""
    for mark, name in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return name
    even_zeros = start[::2].count(0)
    odd_zeros = start[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(start) / 4 > 4 * min(even_zeros, odd_zeros):
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    if even_zeros or odd_zeros:
        raise ValueError("is not text, nor in any other format that dfbm reads")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def _bytes_to_line_end(file: BinaryIO, ahead: int) -> int:
    """Return how far the next line end lies beyond a point `ahead`, or 0 if it is not near.

    Reading up to there spares a copy of the block.
    """
    start = file.tell()
    file.seek(start + ahead)
    count = file.read(min(ahead, _SMALL_BLOCK_BYTES)).find(b"\n") + 1
    file.seek(start)
    return count


def _count_line_ends(block: bytes) -> int:
    return block.count(b"\n") + block.count(b"\r") - block.count(b"\r\n")


def is_blank(line: str) -> bool:
    """Return whether a line has only separators. A lone "" is pandas' missing value, not blank."""
    return not line.strip(' \t\n,;|"\xa0\x1a\ufeff') and line.strip() != '""'


def is_marked_row(line: str) -> bool:
    """Return whether a line may be a comment, or a row of numbers whose name begins with # or %."""
    match = _MARKED_ROW.match(line[:_SNIFFED_CHARACTERS])
    return bool(match and _share_of_numbers(match["cells"]) > 0.5)


def trimmed(cells: list[str]) -> list[str]:
    """Return a row without the empty cells at its end. The first cell always stays."""
    count = len(cells)
    while count > 1 and not cells[count - 1].strip():
        count -= 1
    return cells[:count]


@dataclass(frozen=True)
class Dialect:
    """A separator, where " " stands for any run of spaces, and a decimal mark."""

    separator: str
    decimal: str = "."
    gaps: tuple[str, ...] = ("NA",)  # cells that read as NaN

    def split(self, line: str) -> list[str]:
        """Cut a line into its cells, which may be quoted."""
        line = line.strip() if self.separator == " " else line.rstrip("\r\n")
        if '"' in line:
            try:
                return next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
            except csv.Error:
                return [line]
        if self.separator != " ":
            return line.split(self.separator)
        return line.split() if line.isascii() else re.split(" +", line)  # keep no-break spaces

    def parse_numbers(self, cells: list[str], columns: Sequence[int]) -> list[float]:
        """Parse some cells of a line. An error names the cell's column, to follow "line 7"."""
        if (values := parse_plain_numbers(cells, self.decimal)) is not None:
            return values
        values = []
        for column, cell in zip(columns, cells, strict=False):
            try:
                values.append(parse_number(cell, self.decimal, self.gaps))
            except ValueError as error:
                raise ValueError(f", column {column + 1}: {error}") from None
        return values


def sniff(lines: list[Line]) -> Dialect:
    """Find the dialect of a file's first lines, which are neither blank nor comments."""
    numeric = _numeric_lines(lines)
    separator = _commonest_separator(numeric)
    if separator in (",", " "):
        titles = [line.text for line in lines if line.number < numeric[0].number]
        if _is_one_column(numeric, titles[-1] if titles else "", separator):
            separator = ";"  # which occurs nowhere, so each line is one cell
    separator = separator or " "
    split = Dialect(separator).split
    cells = ((f"line {number}", cell.strip()) for number, text in numeric for cell in split(text))
    return Dialect(separator, decimal_mark(cells, point_may_group=separator == ";"))


def _numeric_lines(lines: list[Line]) -> list[Line]:
    """Return the start of each line that is mostly numbers; if none is, of each that has any."""
    shares = [_share_of_numbers(line.text[:_SNIFFED_CHARACTERS]) for line in lines]
    threshold = 0.5 if any(share > 0.5 for share in shares) else 0.0
    numeric = [
        Line(line.number, line.text[:_SNIFFED_CHARACTERS].strip())
        for line, share in zip(lines, shares, strict=True)
        if share > threshold
    ]
    if not numeric:
        raise ValueError("holds no rows of numbers")
    return numeric


def _share_of_numbers(line: str) -> float:
    """Return the share of numbers among a line's tokens.

    The last token counts twice, so that a line with one label and one value is mostly numbers.
    """
    tokens = re.split(r'[\s,;|"]+', line, maxsplit=_SNIFFED_TOKENS)[:_SNIFFED_TOKENS]
    tokens = [token for token in tokens if token]
    if not tokens:
        return 0.0
    return sum(map(is_numeral, [*tokens, tokens[-1]])) / len(tokens)


def _commonest_separator(lines: list[Line]) -> str | None:
    """Return the separator of most lines in the later half, which has no titles in it."""
    separators = [_separator_in(line.text) for line in lines]
    votes = Counter(filter(None, separators[len(lines) // 2 :]))
    if votes:
        return votes.most_common(1)[0][0]
    # A single column with decimal commas may have only whole numbers in its later half.
    if "," in separators and all(_DECIMAL_COMMA.fullmatch(line.text) for line in lines):
        return ","
    return None


def _separator_in(line: str) -> str | None:
    """Return what separates the cells of one line, or None if it seems to have only one."""
    unquoted = re.sub(r'"[^"]*"', "0", line)
    for separator in ";|":
        if separator in unquoted:
            return separator
    if re.search(r"(?<!,)\t", unquoted):
        return "\t"
    spaces_between_numbers = re.search(r"\d +[-+−]?\d", unquoted)
    if "," in unquoted and (", " in unquoted or ":" in unquoted or not spaces_between_numbers):
        return ","
    return " " if " " in unquoted else None


def _is_one_column(lines: list[Line], header: str, separator: str) -> bool:
    """Return whether what looks like a separator is a decimal comma, or groups thousands."""
    texts = [line.text for line in lines]
    if not all(map(_may_be_one_number, texts)):
        if separator == ",":
            _refuse_commas_in_both_roles(lines)
        return False
    in_every_line = all(separator in text for text in texts)
    if in_every_line and len(trimmed(Dialect(separator).split(header))) > 1:
        return False
    # A number of its own would not begin with a needless 0.
    if not in_every_line or any(re.search(r"[, ]0\d", text) for text in texts):
        return True
    if header and separator == ",":
        return True
    raise ValueError(
        f"line {lines[-1].number}: {lines[-1].text!r} may be one number or several; "
        "add a header line, or write decimal points and no thousands separators"
    )


def _may_be_one_number(text: str) -> bool:
    return any(form.fullmatch(text) for form in (_DECIMAL_COMMA, THOUSANDS, _DECIMAL_POINT))


def _refuse_commas_in_both_roles(lines: list[Line]) -> None:
    for number, text in lines:
        if "." not in text and re.search(r"^[-\d,]+,0\d", text):
            raise ValueError(
                f"line {number}: commas seem to be both the separator and the decimal mark; "
                "save the file with semicolons or decimal points"
            )
