"""Turn compressed files, pipes and standard input into a plain file for a reader."""

import atexit
import bz2
import gzip
import lzma
import os
import shutil
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from dfbm.files.formats import (
    MAX_LINE_BYTES,
    STDIN,
    decoding,
    format_of,
    listed,
    require_unpackable,
)
from dfbm.files.spool import scratch_space
from dfbm.store.backend import is_system_file

_PIECE = 4 << 20
_undeleted: set[str] = set()  # scratch folders that are no longer needed


def _zstd(file: Any) -> Any:
    import pyarrow as pa

    return pa.CompressedInputStream(file, "zstd")


_CODECS: dict[str, Callable[[Any], Any]] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
    "zstd": _zstd,
}


@atexit.register
def _delete_scratch_folders() -> None:
    for folder in _undeleted.copy():
        shutil.rmtree(folder, ignore_errors=True)
        if not os.path.exists(folder):
            _undeleted.discard(folder)


@contextmanager
def scratch_file() -> Iterator[Path]:
    """A name for a temporary file, which is deleted when the context ends.

    Windows cannot delete a file that is still open or memory-mapped, as one is while a traceback
    refers to its array. Such a file is deleted with the next scratch file, or when Python exits.
    """
    with scratch_space():
        folder = tempfile.mkdtemp(prefix="dfbm-")
    try:
        yield Path(folder) / "data"
    finally:
        _undeleted.add(folder)
        _delete_scratch_folders()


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


def _is_users_file(member: zipfile.ZipInfo) -> bool:
    """Whether a member is neither a folder, nor a file that macOS or Windows has added."""
    name = member.filename.replace("\\", "/")  # some tools on Windows write backslashes
    return not name.endswith("/") and not is_system_file(name)


def _only_member(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    members = [member for member in archive.infolist() if _is_users_file(member)]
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
