"""Tell a file's format from its first bytes, and report a fault under the file's name."""

import os
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dfbm.model import AnyArray
from dfbm.model.wording import printable
from dfbm.store.location import is_url
from dfbm.store.medium import is_system_file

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
