"""A text file in blocks of whole lines, as bytes in which digits are ASCII."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import BinaryIO

from dfbm.files.limits import MAX_LINE_BYTES
from dfbm.files.text.dialect import Line
from dfbm.model.wording import readable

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
