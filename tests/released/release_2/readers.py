"""What is read from other tools' files and objects: the values, their times and their labels."""

import bz2
import gzip
import lzma
import zipfile
from functools import partial
from pathlib import Path

import dask.array
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import scipy.io
import xarray as xr

import dfbm
from tests.released.release_2.inputs import fbm, with_gaps
from tests.released.release_2.survey import refusal

TOLERANCE = 2e-4  # as for the fits

_TIMES = np.array([0, 0.5, 1, 2, 2.5, 3, 4.5, 5, 6, 6.5, 8, 9, 9.5, 10, 11, 12.5, 13, 14, 15.5, 16])
_PATHS = np.hstack([np.zeros((4, 1)), fbm(0.6, 4, _TIMES[1:])]).round(6)
_DAYS = pd.bdate_range("2024-01-22", periods=20)
_NAMES = ["a", "b", "c", "d"]
_ROWS = pd.DataFrame(_PATHS)
_COLUMNS = pd.DataFrame(_PATHS.T, columns=_NAMES)
_TIMED = _COLUMNS.set_index(pd.Index(_TIMES, name="t"))
_DATED = _COLUMNS.set_index(_DAYS.rename("Date"))
_LONG = pd.DataFrame(
    {"particle": np.repeat([7, 8, 9, 12], 20), "t": np.tile(_TIMES, 4), "x": _PATHS.ravel()}
).iloc[np.arange(80) * 37 % 80]
_TRACKS = _LONG.assign(y=_LONG.x**2, mass=300.5)
_LABELLED = xr.DataArray(_PATHS.T, {"time": _TIMES}, ("time", "member"), name="X")
_BARE = {"header": False, "index": False}
_CSV = _ROWS.to_csv(**_BARE)


def _text(text, encoding="utf-8"):
    return lambda name: Path(name).write_bytes(text.encode(encoding))


def _packed(compress):
    return lambda name: Path(name).write_bytes(compress(_CSV.encode()))


def _dates(spelling):
    return partial(_DATED.to_csv, date_format=spelling)


def _zip(name):
    with zipfile.ZipFile(name, "w") as archive:
        archive.writestr("folder/paths.csv", _CSV)


def _hdf5(name):
    with h5py.File(name, "w") as file:
        file["sim/X"] = _PATHS
        file["sim/t"] = _TIMES
        file["other"] = -_PATHS


def _workbook(name):
    with pd.ExcelWriter(name) as book:
        (-_TIMED).to_excel(book, sheet_name="first")
        _DATED.to_excel(book, sheet_name="second")


def _parquet_folder(name):
    Path(name).mkdir()
    _LONG[:40].to_parquet(f"{name}/0.parquet", index=False)
    _LONG[40:].to_parquet(f"{name}/1.parquet", index=False)


def _cells(name):
    cells = np.empty(2, object)
    cells[:] = [_PATHS[0], _PATHS[1, :12]]
    scipy.io.savemat(name, {"tracks": cells})


def _with_times(name):
    np.savetxt("times.txt", _TIMES)
    np.save(name, _PATHS)


_PACKING = {"X": {"dtype": "int16", "scale_factor": 0.001, "add_offset": 1.0, "_FillValue": -32768}}
_PRICES = pd.DataFrame({"Close": 1200 + _PATHS[0], "Volume": 1e6 + 1e5 * _PATHS[1]}, _DATED.index)
_CALENDAR = {"year": _DAYS.year, "month": _DAYS.month, "day": _DAYS.day, "value": _PATHS[0]}

# name: what writes the file, and perhaps the reading options
_FILES = {
    "commas.csv": [_text(_CSV)],
    "tabs.tsv": [_text(_CSV.replace(",", "\t"))],
    "bars.txt": [_text(_CSV.replace(",", "|"))],
    "spaces.dat": [partial(np.savetxt, X=_PATHS, fmt="%14.6e", header="a comment")],
    "decimal commas.csv": [_text(_CSV.replace(",", ";").replace(".", ","))],
    "quoted.csv": [partial(_ROWS.to_csv, quoting=1, **_BARE)],
    "fortran.txt": [_text(_ROWS.to_csv(float_format="%.6E", sep=" ", **_BARE).replace("E", "D"))],
    "utf-16.csv": [_text(_CSV.replace("\n", "\r\n"), "utf-16")],
    "code page.csv": [_text("Größe in µm\n\n" + _TIMED.to_csv(), "cp1252")],
    "sql.txt": [_text(_LONG.to_csv(sep="|", index=False) + "(80 rows)\n")],
    "money.csv": [partial(_PRICES[["Close"]].to_csv, float_format="${:,.4f}".format)],
    "pandas.csv": [_ROWS.to_csv],
    "header of times.csv": [_TIMED.T.to_csv],
    "header of t=.csv": [partial(_ROWS.to_csv, header=[f"t={t}" for t in _TIMES], index=False)],
    "first row of times.csv": [partial(np.savetxt, X=[np.arange(20) / 4, *_PATHS], delimiter=",")],
    "column of times.csv": [_TIMED.to_csv],
    "named paths.csv": [partial(_ROWS.T.add_prefix("path_").to_csv, index=False)],
    "one column.csv": [partial(np.savetxt, X=_PATHS[0])],
    "transposed.csv": [partial(_COLUMNS.to_csv, **_BARE), {"transpose": True, "horizon": 3}],
    "increments.csv": [partial(np.savetxt, X=np.diff(_PATHS)), {"increments": True}],
    "empty cells.csv": [partial(pd.DataFrame(with_gaps(_PATHS)).to_csv, na_rep="NA", **_BARE)],
    "chosen columns.csv": [_TIMED.to_csv, {"variable": "B,4"}],
    "prices.csv": [_PRICES.to_csv, {"variable": "Close"}],
    "iso dates.csv": [_DATED.to_csv],
    "newest first.csv": [_DATED[::-1].to_csv],
    "german dates.csv": [_dates("%d.%m.%Y")],
    "american dates.csv": [_dates("%m/%d/%y")],
    "spelled dates.csv": [_dates("%b %d, %Y")],
    "digit dates.csv": [_dates("%Y%m%d")],
    "date format.csv": [_dates("%d/%m/%Y"), {"date_format": "%d/%m/%Y"}],
    "split dates.csv": [partial(pd.DataFrame(_CALENDAR).to_csv, index=False)],
    "quarters.csv": [_COLUMNS.set_index(pd.period_range("2001", periods=20, freq="Q")).to_csv],
    "trading days.csv": [_DATED.to_csv, {"time_column": "none"}],
    "long.csv": [partial(_LONG.to_csv, index=False)],
    "tracks.csv": [partial(_TRACKS.to_csv, index=False)],
    "missing rows.csv": [partial(_LONG[:70].to_csv, index=False)],
    "other names.csv": [
        partial(_TRACKS.to_csv, header=["who", "when", "u", "v", "w"], index=False),
        {"path_column": "who", "time_column": "when", "variable": "v"},
    ],
    "films.csv": [
        _LONG.assign(film=_LONG.particle % 2, particle=_LONG.particle // 9).to_csv,
        {"path_column": "film,particle", "variable": "x"},
    ],
    "paths.csv.gz": [_packed(gzip.compress)],
    "paths.csv.bz2": [_packed(bz2.compress)],
    "paths.csv.xz": [_packed(lzma.compress)],
    "paths.csv.zst": [_packed(partial(pa.compress, codec="zstd", asbytes=True))],
    "paths.zip": [_zip],
    "paths.npy": [partial(np.save, arr=_PATHS)],
    "fortran order.npy": [partial(np.save, arr=np.asfortranarray(_PATHS, "float32"))],
    "records.npy": [partial(np.save, arr=_LONG.to_records(index=False))],
    "times apart.npy": [_with_times, {"times": _TIMES, "horizon": 16}],
    "paths.npz": [partial(np.savez_compressed, X=_PATHS, t=_TIMES)],
    "chosen.npz": [partial(np.savez, X=_PATHS, Y=-_PATHS), {"variable": "Y"}],
    "paths.mat": [partial(scipy.io.savemat, mdict={"X": _PATHS, "t": _TIMES})],
    "cells.mat": [_cells],
    "groups.h5": [_hdf5, {"variable": "sim/X"}],
    "version 3.nc": [partial(_LABELLED.to_netcdf, engine="scipy")],
    "version 4.nc": [partial(_LABELLED.to_netcdf, engine="h5netcdf")],
    "packed.nc": [partial(_LABELLED.to_netcdf, engine="h5netcdf", encoding=_PACKING)],
    "dates.nc": [partial(_LABELLED.assign_coords(time=_DAYS).to_netcdf, engine="h5netcdf")],
    "version 2.zarr": [partial(_LABELLED.to_zarr, zarr_format=2)],
    "version 3.zarr": [partial(_LABELLED.to_zarr, zarr_format=3, consolidated=False)],
    "wide.parquet": [_TIMED.to_parquet],
    "long.parquet": [_TRACKS.to_parquet],
    "folder": [_parquet_folder],
    "sheet.xlsx": [_TIMED.to_excel],
    "sheets.xlsx": [_workbook, {"variable": "second/b"}],
}
_PLANAR = fbm(0.6, 80, range(1, 41)).reshape(40, 2, 40).transpose(0, 2, 1)
_OBJECTS = {
    "one path": _PATHS[0],
    "masked": np.ma.masked_invalid(with_gaps(_PATHS)),
    "dask": dask.array.from_array(_PATHS, chunks=(2, 10)),
    "list": [_PATHS[0], _PATHS[1, :12]],
    "list of tracks": [_PLANAR[0], _PLANAR[1, :35]],
    "coordinates last": _PLANAR,
    "Series": _DATED.a,
    "Series after dropna": pd.Series(with_gaps(_PATHS[0])).dropna(),
    "wide DataFrame": _TIMED,
    "long DataFrame": _TRACKS,
    "DataArray": _LABELLED,
    "Dataset": _LABELLED.to_dataset(),
}
_FITTED = ("column of times.csv", "german dates.csv", "tracks.csv", "dates.nc", "cells.mat")
_REFUSED = {
    "a word among numbers": _CSV.replace(str(_PATHS[2, 5]), "five"),
    "a short row": _CSV + "1,2,3\n" + _CSV,
    "two decimal marks": "0,5\n1,5\n2,5\n1,5\n0,5\n",
    "different quantities": _PRICES.to_csv(),
    "nothing": "",
}


def read(source, **options):
    """The steps and their times, and the quick estimate of H."""
    steps = dfbm.derived.increments(source, **options)
    return {
        "is": f"{steps.dtype} ({', '.join(steps.dims)})",
        "steps": steps.values,
        "t": steps.t.values,
        "estimate": [np.asarray(each) for each in dfbm.estimate_hurst(source, **options)],
    }


def written(name):
    write, *options = _FILES[name]
    write(name)
    return options[0] if options else {}


def read_file(name):
    return read(name, **written(name))


def fit_file(name):
    """`fit` keeps the times in their own unit, and the names of the paths."""
    summary = dfbm.fit(name, **written(name)).to_dict()
    return {key: summary[key] for key in ("hurst", "sigma", "drift", "labels", "paths", "steps")}


def refused():
    outcomes = {"no file": refusal(dfbm.estimate_hurst, "absent.csv")}
    for fault, text in _REFUSED.items():
        Path("faulty.csv").write_text(text)
        outcomes[fault] = refusal(dfbm.estimate_hurst, "faulty.csv")
    for name in ("chosen.npz", "sheets.xlsx"):
        written(name)
        outcomes[f"no choice in {name}"] = refusal(dfbm.estimate_hurst, name)
    return outcomes


CASES = {
    **{name: partial(read_file, name) for name in _FILES},
    **{name: partial(read, source) for name, source in _OBJECTS.items()},
    **{f"fit of {name}": partial(fit_file, name) for name in _FITTED},
    "refused": refused,
}
