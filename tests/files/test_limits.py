"""Input past a limit is refused at once, in a process with little memory and time."""

import gzip
import json
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr
from numpy.lib import format as npy

from tests.files.known import read_array

# The caps come after the imports. They are on processor time, which a busy machine leaves alone.
CAPPED = """
import json, resource, sys, time
import psutil, pyarrow.dataset
from dfbm.files.reading import read_paths

room = psutil.Process().memory_info().vms + (1500 << 20)
resource.setrlimit(resource.RLIMIT_AS, (room, room))
for name in sys.argv[1:]:
    resource.setrlimit(resource.RLIMIT_CPU, (int(time.process_time()) + 8, -1))
    try:
        read_paths(name)
    except ValueError as error:
        print(json.dumps([name, str(error)]), flush=True)
"""


def hdf5(path, shape, **more):
    with h5py.File(path, "w") as file:
        file.create_dataset("x", shape, "f8", chunks=True)
        for name, size in more.items():
            file.create_dataset(name, (size,), "f8", chunks=True)


def zarr_group(path, shape, chunks):
    group = zarr.open_group(path, mode="w")
    group.create_array("x", shape=shape, dtype="f8", chunks=chunks, dimension_names=["n", "t"])
    group.create_array("t", shape=shape[1:], dtype="f8", chunks=chunks[1:], dimension_names=["t"])


def header(shape):
    return {"descr": "<f8", "fortran_order": False, "shape": shape}


def npz(path):
    with zipfile.ZipFile(path, "w") as archive, archive.open("x.npy", "w") as file:
        npy.write_array_header_1_0(file, header((10**7, 10**7)))


def sparse_npy(path):
    with path.open("wb") as file:
        npy.write_array_header_1_0(file, header((1, 7 * 10**7)))
        file.truncate(file.tell() + 56 * 10**7)


def parquet(path):
    table = pa.table({"x": np.zeros(2**22)})
    with pq.ParquetWriter(path, table.schema) as writer:
        for _ in range(9):
            writer.write_table(table)


ROWS = b"0.5,0.25,0.75\n" * 300_000
CASES = {
    "wide.csv": (lambda p: p.write_bytes(b"1," * 20_000_000), "line 1 has 20,000,001 columns"),
    "wide.txt": (lambda p: p.write_bytes(b"1 " * 20_000_000), "line 1 has 20,000,000 columns"),
    "late.csv": (lambda p: p.write_bytes(ROWS + b"1," * 20_000_000), "line 300001 has 20,"),
    "line.gz": (lambda p: p.write_bytes(gzip.compress(b"1" * 2**22) * 999), "line 1 is longer"),
    "bomb.gz": (lambda p: p.write_bytes(gzip.compress(ROWS) * 2000), "the limit is 200-fold"),
    "twice.gz": (lambda p: p.write_bytes(gzip.compress(gzip.compress(ROWS))), "more than once"),
    "huge.h5": (lambda p: hdf5(p, (10**7, 10**7)), "limit of 2^42 values"),
    "long.h5": (lambda p: hdf5(p, (2, 10**11)), "the limit is 200-fold"),
    "unwritten.h5": (lambda p: hdf5(p, (10**8, 1000)), "the limit is 200-fold"),
    "times.h5": (lambda p: hdf5(p, (2, 10), t=10**11), "the limit is 200-fold"),
    "huge.zarr": (lambda p: zarr_group(p, (10**9, 10**6), (9, 9)), "limit of 2^42 values"),
    "long.zarr": (lambda p: zarr_group(p, (2, 10**11), (1, 9)), "limited to 268,435,456"),
    "chunk.zarr": (lambda p: zarr_group(p, (2, 9), (10**6, 10**6)), "limited to 268,435,456"),
    "unwritten.zarr": (lambda p: zarr_group(p, (10**9, 9), (1, 1)), "unwritten"),
    "huge.npz": (npz, "limit of 2^42 values"),
    "long.npy": (sparse_npy, "limited to 67,108,865 times"),
    "zeros.parquet": (parquet, "the limit is 200-fold"),
}


@pytest.mark.slow
def test_each_limit(tmp_path):
    for name, (write, _) in CASES.items():
        write(tmp_path / name)
    done = subprocess.run([sys.executable, "-c", CAPPED, *CASES], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr
    messages = dict(map(json.loads, done.stdout.splitlines()))
    assert {
        n: m for n, (_, words) in CASES.items() if words not in (m := messages.get(n, ""))
    } == {}


@pytest.mark.slow
def test_a_million_columns_are_within_them(saved):
    values = np.random.default_rng(1).integers(-99, 99, (2, 2**20 + 1)) / 4
    text = "\n".join(",".join(map(str, row)) for row in values.tolist())
    np.testing.assert_array_equal(read_array(saved(text)), values)
