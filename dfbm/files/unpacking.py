"""Turn compressed files, pipes and standard input into a plain file for a reader."""

import bz2
import gzip
import lzma
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from dfbm.files.formats import STDIN, decoding, format_of, listed
from dfbm.files.limits import MAX_LINE_BYTES, require_unpackable
from dfbm.files.spool import scratch_space

_PIECE = 4 << 20


def _zstd(file: Any) -> Any:
    import pyarrow as pa

    return pa.CompressedInputStream(file, "zstd")


_CODECS: dict[str, Callable[[Any], Any]] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
    "zstd": _zstd,
}


@contextmanager
def scratch_file() -> Iterator[Path]:
    with ExitStack() as stack:
        with scratch_space():
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="dfbm-"))
        yield Path(folder) / "data"


def _copy(stream: Any, target: Path, kind: str, consumed: Callable[[], int] | None) -> None:
    size = 0
    with target.open("wb") as file:
        while True:
            with decoding(kind):
                piece = stream.read(_PIECE)
            if not piece:
                return
            size += len(piece)
            require_unpackable("it", size, consumed() if consumed else size)
            with scratch_space():
                file.write(piece)
                file.flush()
            # Text with no line end is refused by its reader, so an endless stream can stop here.
            if size > MAX_LINE_BYTES >= size - len(piece) and _is_one_line(target):
                return


def _is_one_line(path: Path) -> bool:
    with path.open("rb") as file:
        pieces = iter(lambda: file.read(_PIECE), b"")
        return format_of(path) == "text" and not any(b"\n" in p or b"\r" in p for p in pieces)


@contextmanager
def extracted(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[Path]:
    require_unpackable(member.filename, member.file_size, member.compress_size)
    with scratch_file() as target:
        with decoding("a zip archive"):
            stream = archive.open(member)
        with stream:
            _copy(stream, target, "a zip archive", None)
        yield target


def _only_member(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    members = [m for m in archive.infolist() if not m.is_dir() and "__MACOSX/" not in m.filename]
    if len(members) != 1:
        names = listed([member.filename for member in members]) or "no files"
        raise ValueError(f"is a zip archive of {names}; unpack the one that holds the paths")
    return members[0]


@contextmanager
def plain(path: Path) -> Iterator[Path]:
    """The file itself, or an unpacked copy that lasts as long as the context."""
    with ExitStack() as stack:
        if path == STDIN or path.is_fifo():
            if path == STDIN and (sys.stdin is None or sys.stdin.isatty()):
                raise ValueError("nothing is piped to standard input")
            stream = sys.stdin.buffer if path == STDIN else stack.enter_context(path.open("rb"))
            _copy(stream, path := stack.enter_context(scratch_file()), "a pipe", None)
        layers = 0
        while (kind := format_of(path)) in (*_CODECS, "zip"):
            if (layers := layers + 1) > 1:  # each layer would multiply the limit
                raise ValueError("is compressed more than once; unpack it")
            if kind == "zip":
                archive = stack.enter_context(zipfile.ZipFile(path))
                path = stack.enter_context(extracted(archive, _only_member(archive)))
                continue
            with path.open("rb") as file, _CODECS[kind](file) as stream:
                _copy(stream, path := stack.enter_context(scratch_file()), kind, file.tell)
        yield path
