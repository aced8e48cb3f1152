"""Tell a file's format from its first bytes, and report a fault under the file's name."""

import math
import os
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dfbm.model import AnyArray
from dfbm.model.formatting import printable, readable
from dfbm.store.backend import is_system_file
from dfbm.store.location import is_url

STDIN = Path("-")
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
_BINARY = (".npy", ".nc", ".npz", ".parquet")


def listed(names: Iterable[object], most: int = 12) -> str:
    """A file's names, for a message."""
    every = list(names)
    more = f" and {len(every) - most:,} more" * (len(every) > most)
    return ", ".join(printable(str(name)[:60]) for name in every[:most]) + more


def existing_path(name: str | os.PathLike[str]) -> Path:
    """Return the absolute path of an existing file or folder, for workers to open."""
    if is_url(str(name)):
        raise ValueError(f"{name}: other tools' files are read from a local path; download it")
    if name == "-" and not STDIN.exists():
        return STDIN
    path = Path(name).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"{name}: no such file")
    return path.absolute()


@contextmanager
def blame(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn a failure to read into a one-line ValueError that starts with the file's name."""
    try:
        yield
    except (ValueError, OSError) as error:
        raise ValueError(f"{path}: {printable(' '.join(str(error).split()))}") from error


@contextmanager
def decoding(what: str) -> Iterator[None]:
    """Report as damage whatever a format's library raises: they share no exception type."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"cannot be read as {what} ({error})") from error


def format_of(path: Path) -> str:
    """Return "zarr", "text", "npz", "xlsx", or a name from _SIGNATURES."""
    if path.is_dir():
        if any((path / name).exists() for name in ("zarr.json", ".zarray", ".zgroup")):
            return "zarr"
        if any(path.glob("*.parquet")) or any(path.glob("*=*/*.parquet")):
            return "parquet"
        raise ValueError("is a folder, but not a Zarr array or group, nor of Parquet files")
    if not path.is_file():
        raise ValueError("is a device; save the data to a file first")
    with path.open("rb") as file:
        start = file.read(262)
    for signature, name in _SIGNATURES.items():
        if start.startswith(signature):
            return _kind_of_zip(path) if name == "zip" else name
    for signature, name in _UNSUPPORTED.items():
        if start.startswith(signature):
            raise ValueError(f"is {name}, which dfbm does not read; save it as .npy or CSV")
    if start[257:262] == b"ustar":
        raise ValueError("is a tar archive; unpack the file that holds the paths")
    if path.suffix.lower() in _BINARY:
        raise ValueError(f"is empty or damaged: it does not start as a {path.suffix} file does")
    return "text"


def _kind_of_zip(path: Path) -> str:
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


def float_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Keep float32, and widen any other real type. Refuse complex numbers, text and dates."""
    if dtype.kind not in "fiu":
        raise ValueError(f"expected real numbers, but the values have type {dtype}")
    return np.dtype("float32" if dtype.kind == "f" and dtype.itemsize == 4 else "float64")


# What the readers refuse, before they spend memory or time on it.


MAX_COLUMNS = 5_000_000
MAX_LINE_BYTES = 128 << 20
MAX_TIMES = 2**26 + 1
MAX_VALUES = 2**42
MAX_HELD = 2**28  # values that must be in memory at once
MAX_UNPACKED = 2**40  # bytes
_TRUSTED = 256 << 20  # bytes that any file may unpack to
_MAX_RATIO = 200  # random values pack by less than 20


def require_shape(shape: Sequence[int]) -> None:
    """Of ([H,] sample, t)."""
    *lead, _, times = shape
    if times > MAX_TIMES:
        raise ValueError(f"a path is limited to {MAX_TIMES:,} times, got {times:,}")
    require_held(math.prod(lead) * times, "one sample")


def require_held(values: int, what: str) -> None:
    if values > MAX_HELD:
        raise ValueError(
            f"{what} is held in memory, and so limited to {MAX_HELD:,} values; got {values:,}"
        )


def require_claim(name: str, shape: Sequence[int]) -> None:
    if math.prod(shape) > MAX_VALUES:
        raise ValueError(f"{name} has the shape {tuple(shape)}, past the limit of 2^42 values")


def require_unpackable(what: str, size: int, stored: int) -> None:
    """Refuse `size` bytes that are claimed by, or unpacked from, far fewer on disk."""
    if size > MAX_UNPACKED > stored or size > max(_TRUSTED, _MAX_RATIO * stored):
        raise ValueError(
            f"{what} would unpack from {readable(stored)} to {readable(size)} or more; the limit "
            f"is {_MAX_RATIO}-fold, and {readable(MAX_UNPACKED)}. It is unwritten, or not random"
        )
