"""Export samples in one pass, from an Ensemble's or a store's chunks into a file.

The name that the user gives decides between a file of some format, standard output and a store.
"""

import os
import warnings
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, BinaryIO, NamedTuple, Self

import xarray as xr

from dfbm.compute.progress import progress_bar
from dfbm.compute.sources import DrawnSource
from dfbm.files.export.encodings import (
    Encoding,
    NetcdfEncoding,
    NpyEncoding,
    ParquetEncoding,
    Schema,
    TextEncoding,
)
from dfbm.files.export.output import StandardOutput, WholeFile
from dfbm.store.folder import Folder
from dfbm.store.location import locate
from dfbm.store.metadata import read_root
from dfbm.store.read import StoreSource

_ENCODINGS: dict[str, Encoding] = {
    ".csv": TextEncoding(","),
    ".csv.gz": TextEncoding(",", compressed=True),
    ".tsv": TextEncoding("\t"),
    ".tsv.gz": TextEncoding("\t", compressed=True),
    ".npy": NpyEncoding(),
    ".nc": NetcdfEncoding(),
    ".nc4": NetcdfEncoding(),
    ".parquet": ParquetEncoding(),
    ".pq": ParquetEncoding(),
}
_CHOICES = ".csv, .tsv, .csv.gz, .npy, .nc or .parquet"
# Whoever gives one of these expects a file, and would be surprised by a store, which is a folder.
_OTHER_FORMATS = (
    "txt text dat tab asc psv json jsonl ndjson xml yaml yml html md "
    "xls xlsx xlsm xlsb ods mat rds rda rdata dta sav sas7bdat jld jld2 "
    "h5 hdf hdf4 hdf5 he5 cdf nc3 netcdf fits npz pkl pickle joblib pt pth safetensors bin raw "
    "arrow feather ipc orc avro parq db sqlite sqlite3 duckdb sql "
    "gz bz2 xz zst lz4 zip 7z tar tgz png jpg jpeg gif svg pdf eps tif tiff"
)
_FILE_SUFFIXES = (*_ENCODINGS, *(f".{suffix}" for suffix in _OTHER_FORMATS.split()))


class Destination(NamedTuple):
    """Where an export goes, and in which format."""

    output: WholeFile | StandardOutput
    encoding: Encoding

    @property
    def is_piped(self) -> bool:
        return isinstance(self.output, StandardOutput)


def file_target(name: str, overwrite: bool, other_choices: str = "") -> Destination:
    """Return the destination for a file's name or "-". Refuse a name that cannot be written.

    `other_choices` ends the message that lists the suffixes.
    """
    if name == "-":
        target = Destination(StandardOutput(), _ENCODINGS[".csv"])
    else:
        location = locate(name)
        encoding = _encoding_for(name)
        if encoding is None:
            suffix = os.path.splitext(name)[1]
            why = f"does not write {suffix} files" if suffix else "takes the format from the name"
            raise ValueError(f"{location}: dfbm {why}. End the name in {_CHOICES}{other_choices}")
        if not isinstance(location, Folder):
            raise ValueError(f"{location}: only a store can be written to a URL, and not a file")
        target = Destination(WholeFile(location.root, overwrite), encoding)
    target.output.require_free()
    return target


def target_unless_store(name: str, overwrite: bool) -> Destination | None:
    """Return the destination for a name, or None if the name means a store."""
    if name != "-" and _means_store(name):
        return None
    return file_target(name, overwrite, ", or in .zarr for a store")


def _means_store(name: str) -> bool:
    """Return whether a name lacks a file's suffix, or is that of a folder with something in it."""
    if not name.lower().endswith(_FILE_SUFFIXES):
        return True
    location = locate(name)
    may_be_folder = not isinstance(location, Folder) or os.path.isdir(location.root)
    if not may_be_folder or not any(location.names()):
        return False
    if read_root(location).layout:
        warnings.warn(
            f"{name} is a Zarr store, and stays one; `dfbm export` makes a file of it",
            stacklevel=1,
        )
    return True  # whatever else is there, the store's own rules protect it


def _encoding_for(name: str) -> Encoding | None:
    for suffix, encoding in _ENCODINGS.items():
        if name.lower().endswith(suffix):
            return encoding
    return None


@dataclass(frozen=True, eq=False)
class Export:
    """An export that is ready to run."""

    source: DrawnSource | StoreSource
    target: Destination
    schema: Schema

    @classmethod
    def build(
        cls, source: DrawnSource | StoreSource, target: Destination, variables: list[str] | None
    ) -> Self:
        """Prepare to export some variables. By default they are all that the format can hold."""
        everything = source.template()
        available = list(map(str, everything.data_vars))
        encoding = target.encoding
        is_mapped = "functional" in everything.attrs
        several = encoding.holds_several or (encoding.is_table and is_mapped)
        names = _choose_variables(available, variables, several)
        if isinstance(source, DrawnSource):
            needed = (name for name in source.names if name in names or name not in available)
            source = replace(source, names=tuple(needed))
        template = everything.drop_vars(set(everything.data_vars) - set(names))
        template = template.drop_dims(set(template.dims) - set(everything[names].dims))
        return cls(replace(source, bulky=True), target, Schema(template, source.samples))

    @property
    def size(self) -> int:
        """The approximate size of the file, in bytes."""
        return self.target.encoding.estimate_bytes(self.schema)

    def require_room(self) -> None:
        """Refuse to start if the file would not fit on its disk."""
        self.target.output.require_room(self.size)

    def run(self, progress: bool | None) -> bool:
        """Write the file. Return whether all was written: the reader of a pipe may leave early."""
        return self.target.output.fill(partial(self._write, progress=progress))

    def _write(self, file: BinaryIO, progress: bool | None) -> None:
        encoding = self.target.encoding
        results = self.source.summaries(partial(_encode, encoding, self.schema.names), progress)

        def pieces(bar: Any) -> Iterator[Any]:
            for samples, encoded in results:
                while encoded.pieces:  # each is freed once it is written
                    yield encoded.pieces.pop(0)
                bar.update(samples)

        with closing(results), progress_bar("writing", self.schema.samples, show=progress) as bar:
            encoding.write(file, self.schema, pieces(bar))


def _choose_variables(available: list[str], asked: list[str] | None, several: bool) -> list[str]:
    """Return the variables to write, in their usual order. `several` says if many would fit."""
    if asked is None:
        if several or len(available) == 1:
            return available
        if "paths" in available:
            return ["paths"]
        raise ValueError(
            f"this format holds one variable, and there are {', '.join(available)}: choose one "
            "with --variable, or write a .csv, .parquet or .nc file"
        )
    if unknown := [name for name in asked if name not in available]:
        raise ValueError(f"variables must be among {', '.join(available)}, got {unknown[0]!r}")
    names = [name for name in available if name in asked]
    if len(names) > 1 and not several:
        raise ValueError(
            f"this format holds one variable, and {' and '.join(names)} are asked for: "
            "write a file for each, with the same seed, or one .nc file"
        )
    return names


@dataclass(eq=False)
class _Encoded:
    """The encoded pieces of some consecutive chunks, as the result of a task."""

    pieces: list[Any]

    def merge(self, later: Self) -> Self:
        self.pieces += later.pieces
        return self


def _encode(encoding: Encoding, names: tuple[str, ...], chunk: xr.Dataset) -> _Encoded:
    return _Encoded(encoding.encode(names, chunk))
