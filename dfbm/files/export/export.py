"""One pass from a source of chunks into a file."""

import os
import warnings
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, BinaryIO, NamedTuple, Self

import xarray as xr

from dfbm.compute.progress import progress_bar
from dfbm.compute.sources import Drawn
from dfbm.files.export.arrays import NetcdfEncoding, NpyEncoding
from dfbm.files.export.output import StandardOutput, WholeFile
from dfbm.files.export.schema import Encoding, Schema
from dfbm.files.export.tables import Delimited, ParquetEncoding
from dfbm.sampling.outputs import STANDARD_OUTPUTS
from dfbm.store.folder import Folder
from dfbm.store.location import locate
from dfbm.store.metadata import read_root
from dfbm.store.read import Stored

# What a name asks for: a file of some format, standard output, or a store.


ENCODINGS: dict[str, Encoding] = {
    ".csv": Delimited(","),
    ".csv.gz": Delimited(",", compressed=True),
    ".tsv": Delimited("\t"),
    ".tsv.gz": Delimited("\t", compressed=True),
    ".npy": NpyEncoding(),
    ".nc": NetcdfEncoding(),
    ".nc4": NetcdfEncoding(),
    ".parquet": ParquetEncoding(),
    ".pq": ParquetEncoding(),
}
_CHOICES = ".csv, .tsv, .csv.gz, .npy, .nc or .parquet"
# Whoever gives one of these expects a file, and would be surprised by a folder.
_OTHER_FORMATS = (
    "txt text dat tab asc psv json jsonl ndjson xml yaml yml html md "
    "xls xlsx xlsm xlsb ods mat rds rda rdata dta sav sas7bdat jld jld2 "
    "h5 hdf hdf4 hdf5 he5 cdf nc3 netcdf fits npz pkl pickle joblib pt pth safetensors bin raw "
    "arrow feather ipc orc avro parq db sqlite sqlite3 duckdb sql "
    "gz bz2 xz zst lz4 zip 7z tar tgz png jpg jpeg gif svg pdf eps tif tiff"
)
_FILE_SUFFIXES = (*ENCODINGS, *(f".{suffix}" for suffix in _OTHER_FORMATS.split()))


class Destination(NamedTuple):
    outlet: WholeFile | StandardOutput
    encoding: Encoding

    @property
    def is_piped(self) -> bool:
        return isinstance(self.outlet, StandardOutput)


def _encoding_of(name: str) -> Encoding | None:
    return next((each for end, each in ENCODINGS.items() if name.lower().endswith(end)), None)


def file_target(name: str, overwrite: bool, otherwise: str = "") -> Destination:
    """Refuse a name under which no file can be written."""
    if name == "-":
        target = Destination(StandardOutput(), ENCODINGS[".csv"])
    else:
        location = locate(name)
        if (encoding := _encoding_of(name)) is None:
            suffix = os.path.splitext(name)[1]
            what = f"does not write {suffix} files" if suffix else "takes the format from the name"
            raise ValueError(f"{location}: dfbm {what}. End the name in {_CHOICES}{otherwise}")
        if not isinstance(location, Folder):
            raise ValueError(f"{location}: only a store can be written to a URL, and not a file")
        target = Destination(WholeFile(location.root, overwrite), encoding)
    target.outlet.require_free()
    return target


def target_unless_store(name: str, overwrite: bool) -> Destination | None:
    """None if the name means a store: it has no file's suffix, or a store is there already."""
    if name != "-":
        if not name.lower().endswith(_FILE_SUFFIXES):
            return None
        location = locate(name)
        is_file = isinstance(location, Folder) and not os.path.isdir(location.root)
        if not is_file and any(location.names()):
            if read_root(location).layout:
                warnings.warn(
                    f"{name} is a Zarr store, and stays one; `dfbm export` makes a file of it",
                    stacklevel=1,
                )
            return None  # whatever else is there, the store's own rules protect it
    return file_target(name, overwrite, ", or in .zarr for a store")


@dataclass(eq=False)
class _Pieces:
    each: list[Any]

    def merge(self, later: Self) -> Self:
        self.each += later.each
        return self


def _encode(encoding: Encoding, names: tuple[str, ...], chunk: xr.Dataset) -> _Pieces:
    return _Pieces(encoding.pieces(names, chunk))


def _chosen(offered: list[str], asked: list[str] | None, several: bool) -> list[str]:
    if asked is None:
        return offered if several else ["paths"]
    if unknown := [name for name in asked if name not in offered]:
        raise ValueError(f"variables must be among {', '.join(offered)}, got {unknown[0]!r}")
    names = [name for name in offered if name in asked]
    if len(names) > 1 and not several:
        raise ValueError(
            f"this format holds one variable, and {' and '.join(names)} are asked for: "
            "write a file for each, with the same seed, or one .nc file"
        )
    return names


@dataclass(frozen=True, eq=False)
class Export:
    source: Drawn | Stored
    target: Destination
    cargo: Schema

    @classmethod
    def of(cls, source: Drawn | Stored, target: Destination, variables: list[str] | None) -> Self:
        whole = source.template()
        names = _chosen(list(map(str, whole.data_vars)), variables, target.encoding.holds_several)
        if isinstance(source, Drawn):
            needed = (
                name for name in source.names if name in names or STANDARD_OUTPUTS[name].is_label
            )
            source = replace(source, names=tuple(needed))
        frame = whole.drop_vars(set(whole.data_vars) - set(names))
        frame = frame.drop_dims(set(frame.dims) - set(whole[names].dims))
        return cls(replace(source, bulky=True), target, Schema(frame, source.samples))

    @property
    def size(self) -> int:
        """About how many bytes it will take."""
        return self.target.encoding.size(self.cargo)

    def require_room(self) -> None:
        self.target.outlet.require_room(self.size)

    def run(self, progress: bool | None) -> bool:
        """Return whether all was written: the reader of a pipe may leave early."""
        return self.target.outlet.fill(partial(self._write, progress=progress))

    def _write(self, file: BinaryIO, progress: bool | None) -> None:
        encoding = self.target.encoding
        parts = self.source.summaries(partial(_encode, encoding, self.cargo.names), progress)

        def pieces(bar: Any) -> Iterator[Any]:
            for count, part in parts:
                while part.each:  # each is freed once it is written
                    yield part.each.pop(0)
                bar.update(count)

        with closing(parts), progress_bar("writing", self.cargo.samples, show=progress) as bar:
            encoding.write(file, self.cargo, pieces(bar))
