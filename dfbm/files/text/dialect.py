"""How a text file spells its cells: encoding, separator and decimal mark."""

import codecs
import csv
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import BinaryIO

from dfbm.files.formats import MAX_LINE_BYTES
from dfbm.model.formatting import readable

Line = tuple[int, str]  # the number of a line, from 1, and its text

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_PLAIN = re.compile(r"-?[0-9]+[.,]?[0-9]*")  # the usual cell, which is quick to tell
_NUMERAL = re.compile(r"[-+−]?[.,]?\d[\d.,'’\s]*(?:[eEdD][-+−]?\d+)?")
_SPECIAL = re.compile(r"[-+]?(?:nan|inf|infinity)|NA", re.IGNORECASE)
_MISSING = re.compile(r"#.*|n/a|n\.a\.|null|none|missing|<na>|\\N|\.", re.IGNORECASE)
GAPS = ("", "NA", "N/A", "n/a", "#N/A", "NULL", "null", "None", "none", "<NA>", "\\N", ".")
_PERIOD = r"|^\d{4}(?:-\d\d|-?[QMW]\d+(?:-\d)?)$|^\d{8}[ T]\d\d:"
_WORD = re.compile(r"^[^\W\d]|[^\W\d]{2}|^\D+$|^\d+[-/.]\d+[-/.]\d+(?:\s|T|$)|^\d+:\d\d" + _PERIOD)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,'’\s])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")
_EITHER = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234: near one, or over a thousand?
_ONE_NUMBER = re.compile(r"[-+−]?\d+(?:,\d+)?(?:[eE][-+]?\d+)?")
_ENOUGH = 500  # cells that show the decimal mark
_TOKENS = 64  # of a line, that show whether it is mostly numbers
_MONEY = re.compile(r"^([-+−]?)[$€£¥] ?(?=[-.,\d])|(?<=\d)\s?[$€£¥]$")
_SPELLING = str.maketrans("−dD", "-ee")


def encoding_of(path: Path) -> str:
    """Detect the encoding. Digits are the same in every code page, so any one will do."""
    with path.open("rb") as file:
        start = file.read(1 << 16)
    for mark, name in _MARKS.items():
        if start.startswith(mark):
            return name
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if even or odd:
        raise ValueError("is not text, nor in any other format that dfbm reads")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def is_numeral(cell: str) -> bool:
    """Whether a cell looks like a number, whichever the decimal mark."""
    if _PLAIN.fullmatch(cell):
        return True
    cell = _MONEY.sub(r"\1", cell)
    return bool(_NUMERAL.fullmatch(cell) or _SPECIAL.fullmatch(cell)) and not is_word(cell)


def is_word(cell: str) -> bool:
    """Whether a cell is a name or a date, rather than a number or a mistyped one."""
    if _PLAIN.fullmatch(cell):
        return False
    return bool(_WORD.search(cell)) and not (_SPECIAL.fullmatch(cell) or _MISSING.fullmatch(cell))


def trimmed(cells: list[str]) -> list[str]:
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
        """Cut a line into cells, without the empty ones at its end."""
        return trimmed(self.cells(line))

    def cells(self, line: str) -> list[str]:
        line = line.strip() if self.separator == " " else line.rstrip("\r\n")
        if '"' in line:
            try:
                cells = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
            except csv.Error:
                cells = [line]
        elif self.separator != " ":
            cells = line.split(self.separator)
        else:  # a no-break space groups thousands
            cells = line.split() if line.isascii() else re.split(" +", line)
        return cells

    def number(self, cell: str) -> float:
        cell = cell.strip()
        if cell in self.gaps:
            return math.nan
        if not cell:
            raise ValueError("the cell is empty")
        if _SPECIAL.fullmatch(cell):
            return float("nan" if cell.upper() == "NA" else cell)
        text = _MONEY.sub(r"\1", cell).translate(_SPELLING)
        other = "," if self.decimal == "." else "."
        if other in text and _EITHER.fullmatch(text):
            raise ValueError(_either(cell))
        if (grouped := _GROUPED.fullmatch(text)) and grouped[1] != self.decimal:
            text = text.replace(grouped[1], "")
        if _NUMERAL.fullmatch(text):
            if other in text:
                raise ValueError(f"{cell!r} does not fit the decimal mark {self.decimal!r}")
            try:
                return float(text.replace(",", "."))
            except ValueError:
                pass
        raise ValueError(f"{cell[:40]!r} is not a number")

    def numbers(self, cells: list[str], columns: Sequence[int]) -> list[float]:
        """Parse the cells of a line, which stand in these columns, counted from 0."""
        text = "\n".join(cells)
        if "_" not in text and (self.decimal == "." or "." not in text):
            plain = cells if self.decimal == "." else text.replace(",", ".").split("\n")
            try:
                return list(map(float, plain))
            except ValueError:
                pass
        values = []
        for column, cell in zip(columns, cells, strict=False):
            try:
                values.append(self.number(cell))
            except ValueError as error:
                raise ValueError(f", column {column + 1}: {error}") from None
        return values


def sniff(lines: list[Line]) -> Dialect:
    """Find the dialect of a file's first lines, which are neither blank nor comments."""
    shares = [(_share_of_numbers(text), number, text[:2000].strip()) for number, text in lines]
    enough = 0.5 if any(share > 0.5 for share, _, _ in shares) else 0.0
    numeric = [(number, text) for share, number, text in shares if share > enough]
    if not numeric:
        raise ValueError("holds no rows of numbers")
    # The later half has no titles in it, and a column of decimal commas may hold whole numbers.
    votes = Counter(_separator(text) for _, text in numeric[len(numeric) // 2 :])
    del votes[None]
    separator = votes.most_common(1)[0][0] if votes else None
    if separator is None and any(_separator(text) == "," for _, text in numeric):
        separator = "," if all(_ONE_NUMBER.fullmatch(text) for _, text in numeric) else None
    if separator in (",", " "):
        titles = [text for number, text in lines if number < numeric[0][0]]
        if _is_one_column(numeric, titles[-1] if titles else "", separator):
            separator = ";"
    dialect = Dialect(separator or " ")
    return Dialect(dialect.separator, _decimal_mark(numeric, dialect))


def _share_of_numbers(line: str) -> float:
    """Count the last token twice, so that a labelled value is mostly a number."""
    numerals = [
        is_numeral(token)
        for token in re.split(r'[\s,;|"]+', line[:2000], maxsplit=_TOKENS)[:_TOKENS]
        if token
    ]
    return (sum(numerals) + numerals[-1]) / len(numerals) if numerals else 0.0


def _separator(line: str) -> str | None:
    bare = re.sub(r'"[^"]*"', "0", line)
    for separator in ";|":
        if separator in bare:
            return separator
    if re.search(r"(?<!,)\t", bare):
        return "\t"
    if "," in bare and (", " in bare or ":" in bare or not re.search(r"\d +[-+−]?\d", bare)):
        return ","
    return " " if " " in bare else None


def _is_one_column(numeric: list[Line], header: str, separator: str) -> bool:
    """Whether what looks like a separator is a decimal comma, or groups thousands."""
    texts = [text for _, text in numeric]
    patterns = _ONE_NUMBER, _GROUPED, re.compile(r"[-\d.]+")
    if not all(any(pattern.fullmatch(text) for pattern in patterns) for text in texts):
        for number, text in numeric:
            if separator == "," and "." not in text and re.search(r"^[-\d,]+,0\d", text):
                raise ValueError(
                    f"line {number}: commas seem to be both the separator and the decimal mark; "
                    "save the file with semicolons or decimal points"
                )
        return False
    if len(Dialect(separator).split(header)) > 1 and all(separator in text for text in texts):
        return False
    if any(separator not in text or re.search(r"[, ]0\d", text) for text in texts):
        return True
    if header and separator == ",":
        return True
    number, text = numeric[-1]
    raise ValueError(
        f"line {number}: {text!r} may be one number or several; "
        "add a header line, or write decimal points and no thousands separators"
    )


def _decimal_mark(numeric: list[Line], dialect: Dialect) -> str:
    votes: Counter[str] = Counter()
    doubt = None
    for number, text in numeric:
        if votes.total() > _ENOUGH:
            break
        for written in filter(is_numeral, map(str.strip, dialect.split(text))):
            cell = _MONEY.sub(r"\1", written)
            marks = re.findall("[.,]", cell)
            if _EITHER.fullmatch(cell):
                if marks == [","] or dialect.separator == ";":
                    doubt = doubt or f"line {number}: {_either(cell)}"
            elif marks and marks.count(marks[-1]) == 1:
                votes[marks[-1]] += 1
    if doubt and not votes:
        raise ValueError(doubt)
    return "," if votes[","] > votes["."] else "."


def _either(cell: str) -> str:
    return (
        f"{cell!r} may have a decimal mark or a thousands separator; "
        "write decimal points and no thousands separators"
    )


# A text file in blocks of whole lines, as bytes in which digits are ASCII.


BLOCK_BYTES = 4 << 20
_COMMENT = re.compile(
    r"\s*(?:#(?!N/A|[A-Z/0]+[!?]|#+\s*(?:[,;\t]|$))|%|//|```|\(\d+ rows?[a-z ]*\)\s*$)"
)


def is_blank(line: str) -> bool:
    """Whether a line has only separators. A lone "" is how pandas writes a missing value."""
    return not line.strip(' \t\n,;|"\xa0\x1a\ufeff') and line.strip() != '""'


def is_comment(line: str) -> bool:
    """Whether a line is a comment, or SQL's count of the rows. #N/A and #DIV/0! are cells."""
    return bool(_COMMENT.match(line))


def _count(block: bytes) -> int:
    return block.count(b"\n") + block.count(b"\r") - block.count(b"\r\n")


def _to_line_end(file: BinaryIO, ahead: int) -> int:
    """The bytes from there to the end of a line, if it is near. Reading them too spares a copy."""
    start = file.tell()
    file.seek(start + ahead)
    count = file.read(min(ahead, 1 << 16)).find(b"\n") + 1
    file.seek(start)
    return count


@dataclass(frozen=True)
class Text:
    path: Path
    encoding: str

    def decode(self, raw: bytes) -> str:
        return raw.decode("cp1252" if self.encoding == "cp1252" else "utf-8", "replace")

    def _pieces(self, size: int) -> Iterator[bytes]:
        with self.path.open("rb") as file:
            file.seek(len(codecs.BOM_UTF8) * (self.encoding == "utf-8-sig"))
            pieces = iter(lambda: file.read(size + _to_line_end(file, size)), b"")
            if self.encoding.startswith(("utf-16", "utf-32")):
                pieces = map(str.encode, codecs.iterdecode(pieces, self.encoding, "replace"))
            yield from pieces

    def blocks(self, size: int | None = None) -> Iterator[bytes]:
        waiting: list[bytes] = []
        length = index = 0
        for piece in self._pieces(size or BLOCK_BYTES):
            if end := piece.rfind(b"\n") + 1 or piece.rfind(b"\r", 0, -1) + 1:
                yield b"".join([*waiting, piece[:end]]) if length else piece[:end]
                waiting, length, index = [], 0, index + 1
            waiting.append(piece[end:])
            if (length := length + len(piece) - end) > MAX_LINE_BYTES:
                line, limit = self.lines_before(index, size) + 1, readable(MAX_LINE_BYTES)
                raise ValueError(f"line {line} is longer than the limit of {limit}")
        if length:
            yield b"".join(waiting)

    def lines_before(self, block: int, size: int | None = None) -> int:
        """Lines are counted only when one must be named."""
        return sum(map(_count, islice(self.blocks(size), block)))

    def lines(self) -> Iterator[Line]:
        raws = (raw for block in self.blocks(1 << 16) for raw in block.splitlines())
        return enumerate(map(self.decode, raws), 1)
