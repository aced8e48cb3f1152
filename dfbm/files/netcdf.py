"""Paths in a NetCDF or HDF5 file, which may be MATLAB's."""

import errno
import math
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from dfbm.files import named_arrays
from dfbm.files.arrays import open_array, select
from dfbm.files.contents import READ_BYTES, Contents, unique_name
from dfbm.files.formats import (
    MAX_TIMES,
    blame,
    decoding,
    require_claim,
    require_held,
    require_unpackable,
)
from dfbm.files.lists import open_list, open_records
from dfbm.files.options import Hints
from dfbm.model import AnyArray

# The errors of a file system that has no locks, such as some SMB and NFS shares.
_NO_LOCKS = (errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOLCK, errno.ENOSYS)


def _cannot_lock(error: OSError) -> bool:
    """Whether HDF5 refused a file only because no lock can be taken on it.

    Either the file system has no locks, or this process has the file open without one already.
    """
    return error.errno in _NO_LOCKS or "locking flag values don't match" in str(error)


def _open_hdf5(path: Path) -> Any:
    """Open an HDF5 file for reading, with a lock if one can be taken."""
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if not _cannot_lock(error):
            raise
    return h5py.File(path, "r", locking=False)


def _survey(path: Path, version: str) -> dict[str, tuple[int, ...]]:
    """The shape of each array of an HDF5 file, which may claim far more than it stores."""
    if version == "netcdf3":
        return {}
    found: dict[str, Any] = {}

    def note(name: str, node: Any) -> bool | None:
        if isinstance(node, h5py.Dataset) and node.shape is not None and not name.startswith("#"):
            elsewhere = node.is_virtual or node.external
            bare = "not a netCDF variable" in str(node.attrs.get("NAME"))
            if not bare:
                stored = node.nbytes if elsewhere else node.id.get_storage_size()
                found[name] = node.shape, node.dtype.itemsize, stored
        return len(found) > named_arrays.MAX_MEMBERS or None

    with decoding("NetCDF"), _open_hdf5(path) as file:
        for name in file:  # with the links, which `visititems` does not follow
            note(name, file.get(name))
        file.visititems(note)
    named_arrays.require_few(len(found))
    size = path.stat().st_size
    for name, (shape, itemsize, stored) in found.items():
        require_claim(name, shape)
        require_unpackable(name, math.prod(shape) * itemsize, max(stored, size))
    return {name: shape for name, (shape, *_) in found.items()}


def open_netcdf(path: Path, version: str, hints: Hints) -> Contents:
    """Open a file, which each task opens for itself."""
    shapes, read = _survey(path, version), partial(_whole, path)
    if found := _open_compound(path, shapes, hints):
        return found
    hints.require_no_columns(variable=True)
    if version == "mat7.3":
        return _open_matlab(path, shapes, hints)
    if names := named_arrays.numbered_paths(shapes, hints.variable):
        return replace(open_list(list(map(read, names)), hints), what="each array is a path")
    group, variable = "", hints.variable
    if shapes and not named_arrays.in_root(shapes, variable):
        group, _, variable = named_arrays.pick(shapes, variable).rpartition("/")
    with _open(path, version, group) as dataset:
        array = select(dataset, variable)
        name = f"{group}/{array.name}".lstrip("/")
        slicer = partial(_slice_netcdf, path, version, group, array.name)
        shapes = shapes or {str(key): each.shape for key, each in dataset.items()}
        if version != "netcdf3":
            array = named_arrays.with_labels(array, name, shapes, read, not hints.transpose)
        return open_array(array, hints, slicer).telling(*named_arrays.about(name, shapes, array))


def _open_compound(path: Path, shapes: named_arrays.Shapes, hints: Hints) -> Contents | None:
    """An array of records, whose fields `variable` names as ARRAY/FIELD; or one of whole paths."""
    wanted = (hints.variable or "").strip("/")
    array, _, fields = (wanted, "", "") if wanted in shapes else wanted.rpartition("/")
    names = [array] if array in shapes else [] if array else named_arrays.likely_paths(shapes)
    if len(names) != 1 or len(shapes[name := names[0]]) != 1:
        return None
    with decoding("HDF5"), _open_hdf5(path) as file:
        dtype = file[name].dtype
    ragged = isinstance(h5py.check_vlen_dtype(dtype), np.dtype) and not fields
    if not dtype.names and not ragged:
        return None
    require_held(shapes[name][0] * dtype.itemsize // 8, name)
    values, hints = _whole(path, name), replace(hints, variable=fields or None)
    found = open_records(values, hints) or open_list(list(values), hints)
    return found.telling(*named_arrays.about(name, shapes, xr.DataArray()))


def _open_matlab(path: Path, shapes: named_arrays.Shapes, hints: Hints) -> Contents:
    """MATLAB stores its axes in reverse, and a vector as a matrix."""
    squeezed = {name: tuple(n for n in shape[::-1] if n != 1) for name, shape in shapes.items()}
    with _open_hdf5(path) as file:
        kinds = {name: file[name].attrs.get("MATLAB_class") for name in shapes}
        squeezed = {
            n: (*s, 0) if kinds[n] == b"cell" else s
            for n, s in squeezed.items()
            if kinds[n] != b"char"
        }
        name = named_arrays.pick(squeezed, hints.variable and hints.variable.replace(".", "/"))
        if kinds[name] == b"cell":
            with decoding("a MATLAB file"):
                cells = [np.squeeze(file[cell][()].T) for cell in file[name][()].T.ravel()]
            return open_list(cells, hints).telling(
                *named_arrays.about(name, squeezed, xr.DataArray())
            )
        array = xr.DataArray(np.broadcast_to(np.zeros((), file[name].dtype), squeezed[name]))
    read = partial(_whole, path)
    array = named_arrays.with_labels(
        array, name, squeezed, lambda n: read(n).ravel(), not hints.transpose
    )
    found = open_array(array, hints, partial(_slice_matlab, path, name))
    return found.telling(*named_arrays.about(name, squeezed, array))


def whole_netcdf(path: Path, version: str) -> xr.Dataset | None:
    if any(
        len(shape) == 1 and shape[0] > 4 * MAX_TIMES for shape in _survey(path, version).values()
    ):
        return None
    with _open(path, version, "", indexes=True) as dataset:  # a read opens the file again
        if "dfbm_version" not in dataset.attrs or not (count := dataset.sizes.get("sample")):
            return None
        rows = max(1, READ_BYTES * count // dataset.nbytes)
        return dataset.chunk(sample=rows, token=unique_name())


def _open(path: Path, version: str, group: str, *, indexes: bool = False) -> xr.Dataset:
    options: dict[str, Any] = {"engine": "h5netcdf", "phony_dims": "sort", "group": group or None}
    if version == "netcdf3":
        options = {"engine": "scipy", "mmap": True}
    options["create_default_indexes"] = indexes
    options["decode_times"] = False
    options["decode_timedelta"] = False
    with decoding("NetCDF"):
        try:
            return xr.open_dataset(path, **options)
        except OSError as error:
            if version == "netcdf3" or not _cannot_lock(error):
                raise
        return xr.open_dataset(path, driver_kwds={"locking": False}, **options)


def _whole(path: Path, name: str) -> AnyArray:
    with decoding("HDF5"), _open_hdf5(path) as file:
        return np.asarray(file[name][()])


def _slice_netcdf(
    path: Path, version: str, group: str, name: Hashable, index: tuple[slice, ...]
) -> AnyArray:
    with blame(path), _open(path, version, group) as dataset, decoding("NetCDF"):
        return dataset.variables[name][index].values


def _slice_matlab(path: Path, name: str, index: tuple[slice, ...]) -> AnyArray:
    with blame(path), decoding("a MATLAB file"), _open_hdf5(path) as file:
        parts = iter(index[::-1])
        return np.asarray(
            file[name][tuple(0 if n == 1 else next(parts) for n in file[name].shape)].T
        )
