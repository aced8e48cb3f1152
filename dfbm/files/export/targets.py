"""What a name asks for: a file of some format, standard output, or a store."""

import os
import warnings
from typing import NamedTuple

from dfbm.files.export.cargo import Encoding
from dfbm.files.export.delimited import Delimited
from dfbm.files.export.netcdf_file import NetcdfEncoding
from dfbm.files.export.npy_file import NpyEncoding
from dfbm.files.export.outlets import StandardOutput, WholeFile
from dfbm.files.export.parquet_file import ParquetEncoding
from dfbm.store.folder import Folder
from dfbm.store.location import locate
from dfbm.store.root import read_root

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
