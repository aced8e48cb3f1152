"""Exported files, as pandas, NumPy, Arrow and xarray read them."""

import io
import json
from functools import partial

import numpy as np
import pandas as pd
import pyarrow.parquet
import xarray as xr

from tests.released.command import run
from tests.released.release_2.survey import lasting

_RUNS = {
    "one H": "--hurst 0.3 --order 2",
    "two H": "--hurst 0.3,0.7 --order 2 --dtype float32",
    "components": "--hurst 0.3,0.7 --components 2 --correlation 0.4 --order 2",
    "uniform": "--hurst uniform:0.2,0.8",
    "along t": "--hurst 0.2,0.4,0.6,0.8 --along t",
    "along component": "--hurst 0.3,0.7 --along component",
    "given": "--hurst 0.3 --given 0.5:1 --process ou:theta=2",
    "driven": "--hurst 0.3 --method strong --order 2 --brownian",
}


def _table(table):
    return {"columns": " ".join(table.columns), "values": table.to_numpy(float)}


def read_back(name):
    if name.endswith(".npy"):
        array = np.load(name)
        return {"dtype": array.dtype.name, "values": array}
    if name.endswith((".nc", ".nc4")):
        return xr.load_dataset(name, engine="h5netcdf")
    if name.endswith((".parquet", ".pq")):
        table = pyarrow.parquet.read_table(name)
        attributes = lasting(json.loads(table.schema.metadata[b"dfbm"]))
        types = " ".join(map(str, table.schema.types))
        return _table(table.to_pandas()) | {"types": types, "attributes": attributes}
    return _table(pd.read_csv(name, sep="\t" if ".tsv" in name else ","))


def _succeed(line):
    status, printed = run(line)
    assert status == 0, line
    return printed


def _sample(target, run_name, more=""):
    return _succeed(f"sample {target} {_RUNS[run_name]} --samples 3 --steps 4 --seed 1 {more}")


def sampled(name, run_name, more=""):
    printed = _sample(name, run_name, more)
    return _table(pd.read_csv(io.StringIO(printed))) if name == "-" else read_back(name)


def exported(run_name, *requests):
    """Each request is the name of a file, and perhaps flags."""
    _sample("run.zarr", run_name, "--chunk 2")
    for request in requests:
        _succeed(f"export run.zarr {request}")
    return {request: read_back(request.split()[0]) for request in requests}


_EVERY_KIND = ("a.csv", "a.npy", "a.parquet", "a.nc")
CASES = {
    **{f"export, {name}": partial(exported, name, *_EVERY_KIND) for name in _RUNS},
    "export, other variables": partial(
        exported,
        "driven",
        "w.csv --variable brownian",
        "v.npy --variable noise",
        "c.pq --variable coefficients",
        "two.nc4 --variables paths,brownian",
    ),
    **{
        f"sample {name}": partial(sampled, name, "components")
        for name in (*_EVERY_KIND, "a.tsv", "a.csv.gz", "a.tsv.gz", "-")
    },
    "sample, a row for each value": partial(sampled, "a.parquet", "one H", "--steps 4100"),
}
