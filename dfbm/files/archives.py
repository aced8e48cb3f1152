"""Paths in a NumPy .npz archive or a MATLAB file."""

import math
import zipfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.lib import format as npy

from dfbm.files import named_arrays
from dfbm.files.arrays import open_array, open_npy
from dfbm.files.contents import Contents
from dfbm.files.formats import decoding, float_type, map_npy, require_held, require_unpackable
from dfbm.files.lists import open_list
from dfbm.files.options import Hints
from dfbm.files.unpacking import extracted
from dfbm.model import AnyArray

_NPZ, _MAT = "a .npz archive", "a MATLAB file"


def _shape(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> tuple[int, ...]:
    with decoding(_NPZ), archive.open(member) as file:
        first = npy.read_magic(file) == (1, 0)
        return (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)[0]


def open_npz(path: Path, hints: Hints) -> Contents:
    with zipfile.ZipFile(path) as archive:
        files = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        named_arrays.require_few(len(files))
        shapes = {name: _shape(archive, member) for name, member in files.items()}

        def read(name: str) -> AnyArray:
            with extracted(archive, files[name]) as file:
                return np.array(map_npy(file))

        if names := named_arrays.numbered_paths(shapes, hints.variable):
            return replace(open_list(list(map(read, names)), hints), what="each array is a path")
        name = named_arrays.pick(shapes, hints.variable)
        with extracted(archive, files[name]) as file:
            array = xr.DataArray(map_npy(file))
            array = named_arrays.with_labels(array, name, shapes, read, not hints.transpose)
            contents = open_npy(file, hints, array).kept()
            about = named_arrays.about(name, shapes, array)
            del array  # Windows cannot delete the file while it is mapped
        return contents.telling(*about)


def _flattened(value: Any, name: str) -> dict[str, Any]:
    """The numeric arrays and the cells, with the fields of a struct as name/field."""
    if isinstance(value, dict):
        return {
            k: v
            for key, each in value.items()
            for k, v in _flattened(each, f"{name}{key}/").items()
        }
    kept = isinstance(value, np.ndarray) and value.dtype.kind in "fiucO"
    return {name.rstrip("/"): value} if kept else {}


def open_mat(path: Path, hints: Hints) -> Contents:
    """Up to version 7. Later files are HDF5."""
    from scipy.io import loadmat, whosmat

    with decoding(_MAT), path.open("rb") as file:
        listing = whosmat(file)
    wanted = (hints.variable or "").replace(".", "/").partition("/")[0]
    if wanted in [name for name, *_ in listing]:
        listing = [each for each in listing if each[0] == wanted or min(each[1]) == 1]
    size = sum(math.prod(shape) for _, shape, _ in listing)
    require_held(size, "a MATLAB file of version 7 or less")
    require_unpackable("it", 8 * size, path.stat().st_size)
    with decoding(_MAT), path.open("rb") as file:
        loaded = loadmat(file, simplify_cells=True, variable_names=[name for name, *_ in listing])
    arrays = _flattened({k: v for k, v in loaded.items() if not k.startswith("__")}, "")
    shapes = {n: (*a.shape, 0) if a.dtype == object else a.shape for n, a in arrays.items()}
    name = named_arrays.pick(shapes, hints.variable and hints.variable.replace(".", "/"))
    if arrays[name].dtype == object:
        found, array = open_list(list(arrays[name].ravel()), hints), xr.DataArray()
    else:
        float_type(arrays[name].dtype)
        read = partial(dict.__getitem__, arrays)
        array = named_arrays.with_labels(
            xr.DataArray(arrays[name]), name, shapes, read, not hints.transpose
        )
        found = replace(open_array(array, hints), local=True)
    return found.telling(*named_arrays.about(name, shapes, array))
