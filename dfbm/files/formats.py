"""What every reader does with a file: find it, detect its format, and refuse it if need be.

The format is detected from the first bytes, whatever the file is called. The message for a fault
starts with the file's name. A file can claim far more than it stores, so the limits
here are checked before memory or time is spent on it.
"""

import math
import os
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from dfbm.model import AnyArray
from dfbm.model.formatting import ErrorWithTable, printable, readable
from dfbm.store.backend import is_system_file
from dfbm.store.location import is_url

STDIN = Path("-")

MAX_COLUMNS = 5_000_000
MAX_LINE_BYTES = 128 << 20
MAX_TIMES = 2**26 + 1
MAX_VALUES_IN_MEMORY = 2**28
_MAX_VALUES = 2**42  # in an array that is read in chunks
_MAX_UNPACKED_BYTES = 2**40
_MAX_COMPRESSION_RATIO = 200  # random values compress by less than 20
_TRUSTED_BYTES = 256 << 20  # any file may unpack to this size, whatever the ratio

_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"CDF\x01": "netcdf3",
    b"CDF\x02": "netcdf3",
    b"\x89HDF": "netcdf4",
    b"PK\x03\x04": "zip",
    b"PAR1": "parquet",
    b"MATLAB 5.0 MAT": "mat5",
    b"MATLAB 7.3 MAT": "mat7.3",
    b"\x1f\x8b": "gzip",
    b"\xfd7zXZ": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
    **{b"BZh%d1AY" % level: "bzip2" for level in range(1, 10)},
}
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an .xls or encrypted workbook",
    b"CDF\x05": "NetCDF in the CDF-5 format",
    b"ARROW1": "a Feather file",
    b"SQLite format": "an SQLite database",
    b"RDX": "R's saved data",
    b"X\n\x00\x00": "R's saved data",
    b"\x80\x04\x95": "a pickle",
    b"\x80\x05\x95": "a pickle",
}
_MARKUP = {
    "HTML": (rb"<(?:!doctype html|html|table)", (b">",)),
    "XML": (rb"<[?!\w]", (b">",)),
    "JSON": (rb"[\[{]", (b"]", b"}")),
}
_TAR_SIGNATURE = slice(257, 262)  # the bytes at which a tar archive has "ustar"
_BINARY_SUFFIXES = (".npy", ".nc", ".npz", ".parquet")
_SAMPLED_FILES = 16  # of a folder, among which one must be Parquet
_LONGEST_NAME = 60  # characters of a name that a message shows


def existing_path(name: str | os.PathLike[str]) -> Path:
    """Return the absolute path of an existing file or folder, for workers to open; or STDIN."""
    if is_url(str(name)):
        raise ValueError(f"{name}: other tools' files are read from a local path; download it")
    if name == "-" and not STDIN.exists():
        return STDIN
    path = Path(name).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"{name}: no such file")
    return path.absolute()


def format_of(path: Path) -> str:
    """Return a file's or folder's format: "zarr", "text", "npz", "xlsx", or one of _SIGNATURES."""
    if path.is_dir():
        return _format_of_folder(path)
    if not path.is_file():
        raise ValueError("is a device; save the data to a file first")
    with path.open("rb") as file:
        start = file.read(_TAR_SIGNATURE.stop)
    for signature, name in _SIGNATURES.items():
        if start.startswith(signature):
            return _format_of_zip(path) if name == "zip" else name
    for signature, name in _UNSUPPORTED.items():
        if start.startswith(signature):
            raise ValueError(f"is {name}, which dfbm does not read; save it as .npy or CSV")
    if start[_TAR_SIGNATURE] == b"ustar":
        raise ValueError("is a tar archive; unpack the file that holds the paths")
    if path.suffix.lower() in _BINARY_SUFFIXES:
        raise ValueError(f"is empty or damaged: it does not start as a {path.suffix} file does")
    if markup := _markup_language(path, start):
        raise ValueError(f"is {markup}, which dfbm does not read; save the table as CSV")
    return "text"


def _markup_language(path: Path, start: bytes) -> str | None:
    """Name the language of a text that begins and ends as XML, HTML or JSON does."""
    start = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")  # in any encoding
    for language, (opening, last_characters) in _MARKUP.items():
        if re.match(opening, start, re.IGNORECASE):
            with path.open("rb") as file:
                file.seek(max(0, path.stat().st_size - len(start) - 64))
                if file.read().rstrip(b"\0 \t\r\n;").endswith(last_characters):
                    return language
    return None


def _format_of_folder(path: Path) -> str:
    if any((path / name).exists() for name in ("zarr.json", ".zarray", ".zgroup")):
        return "zarr"
    for file in islice(_table_files(path), _SAMPLED_FILES):
        with file.open("rb") as stream:
            if file.suffix == ".parquet" or _SIGNATURES.get(stream.read(4)) == "parquet":
                return "parquet"
    raise ValueError("is a folder, but not a Zarr array or group, nor of Parquet files")


def parquet_parts(folder: Path) -> list[Path]:
    """Return the files of a Parquet table, at any depth."""
    if (folder / "_delta_log").exists():
        raise ValueError(
            "is a Delta table, whose files hold deleted rows too; export it as Parquet"
        )
    return list(_table_files(folder))


def _table_files(folder: Path) -> Iterator[Path]:
    """Yield the files below a folder, but not what Spark, Arrow or a desktop keeps beside them."""
    for path in sorted(folder.iterdir()):
        is_partition = "=" in path.name and path.is_dir()
        if is_system_file(path.name) or (path.name.startswith((".", "_")) and not is_partition):
            continue
        if path.is_dir():
            yield from _table_files(path)
        elif path.is_file():
            yield path


def _format_of_zip(path: Path) -> str:
    with decoding("a zip archive"), zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if "xl/workbook.xml" in names:
        return "xlsx"
    if "mimetype" in names:
        raise ValueError("is an OpenDocument file, which dfbm does not read; save it as CSV")
    if names and all(name.endswith(".npy") and not is_system_file(name) for name in names):
        return "npz"
    return "zip"


def map_npy(path: Path) -> AnyArray:
    """Memory-map a .npy file. Nothing is ever unpickled."""
    with decoding("a complete .npy array of numbers"):
        array: AnyArray = np.load(path, mmap_mode="r", allow_pickle=False)
    return array


def natural_order(names: Iterable[str]) -> list[str]:
    """Sort names by the values of the numbers in them, so that part2 comes before part10."""

    def key(name: str) -> list[Any]:
        pieces = re.split(r"([0-9]+)", name)
        return [int(piece) if place % 2 else piece for place, piece in enumerate(pieces)]

    return sorted(names, key=key)


def listed(names: Iterable[object], most: int = 12) -> str:
    """Join the first few of some names from a file, in a form that is safe to print."""
    names = list(names)
    text = ", ".join(printable(str(name)[:_LONGEST_NAME]) for name in names[:most])
    if len(names) > most:
        text += f" and {len(names) - most:,} more"
    return text


@contextmanager
def naming_in_errors(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn a failure to read into a ValueError that starts with the file's name."""
    try:
        yield
    except ErrorWithTable as error:
        raise ErrorWithTable(f"{printable(str(path))}: {error}") from error
    except (ValueError, OSError) as error:
        raise ValueError(f"{path}: {printable(' '.join(str(error).split()))}") from error


@contextmanager
def decoding(format_name: str) -> Iterator[None]:
    """Report as damage whatever a format's library raises: they share no exception type."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"cannot be read as {format_name} ({error})") from error


def require_real(dtype: np.dtype[Any]) -> None:
    """Refuse complex numbers, text and dates."""
    if dtype.kind not in "fiu":
        raise ValueError(f"expected real numbers, but the values have type {dtype}")


def float_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the type as which real values are read: float32 stays, and the rest is float64."""
    require_real(dtype)
    return np.dtype("float32" if dtype.kind == "f" and dtype.itemsize == 4 else "float64")


def require_sample_fits(shape: Sequence[int]) -> None:
    """Refuse paths of shape ([H,] [component,] sample, t) if a single sample is too large."""
    *leading, _, times = shape
    if times > MAX_TIMES:
        raise ValueError(f"a path is limited to {MAX_TIMES:,} times, got {times:,}")
    require_fits_in_memory(math.prod(leading) * times, "one sample")


def require_fits_in_memory(count: int, what: str) -> None:
    """Refuse to hold `count` values in memory at once, if they are too many."""
    if count > MAX_VALUES_IN_MEMORY:
        raise ValueError(
            f"{what} is held in memory, and so limited to {MAX_VALUES_IN_MEMORY:,} values; "
            f"got {count:,}"
        )


def require_plausible_shape(name: str, shape: Sequence[int]) -> None:
    """Refuse an array that claims more values than could be read, even in chunks."""
    if math.prod(shape) > _MAX_VALUES:
        raise ValueError(f"{name} has the shape {tuple(shape)}, past the limit of 2^42 values")


def require_unpackable(what: str, size: int, stored: int) -> None:
    """Refuse `size` bytes that are claimed by, or unpacked from, far fewer `stored` on disk."""
    too_large = size > _MAX_UNPACKED_BYTES > stored
    too_compressed = size > max(_TRUSTED_BYTES, _MAX_COMPRESSION_RATIO * stored)
    if too_large or too_compressed:
        raise ValueError(
            f"{what} would unpack from {readable(stored)} to {readable(size)} or more; the limit "
            f"is {_MAX_COMPRESSION_RATIO}-fold, and {readable(_MAX_UNPACKED_BYTES)}. "
            "It is unwritten, or not random"
        )
