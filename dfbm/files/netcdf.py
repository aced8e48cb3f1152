"""Read paths from a NetCDF or HDF5 file, which may be MATLAB's of version 7.3.

Arrays are read lazily: each task opens the file for itself, and closes it again. Arrays of records
and of ragged rows are read into memory.
"""

import errno
import math
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import xarray as xr

from dfbm.files.arrays import open_array, select_variable
from dfbm.files.contents import CHUNK_BYTES, Contents, unique_name
from dfbm.files.formats import (
    MAX_TIMES,
    decoding,
    naming_in_errors,
    require_fits_in_memory,
    require_plausible_shape,
    require_unpackable,
)
from dfbm.files.lists import open_list
from dfbm.files.named_arrays import (
    MAX_ARRAYS,
    NamedArrays,
    cell_array_shape,
    matlab_variable,
    require_few_arrays,
)
from dfbm.files.options import ReaderOptions
from dfbm.files.tables.frames import open_records
from dfbm.model import AnyArray

# The errors of a file system that has no locks, such as some SMB and NFS shares.
_NO_LOCKS = (errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOLCK, errno.ENOSYS)


class _ArraySize(NamedTuple):
    """What an HDF5 array claims to hold, and what it really takes on disk."""

    shape: tuple[int, ...]
    itemsize: int
    stored_bytes: int


def open_netcdf(path: Path, kind: str, options: ReaderOptions) -> Contents:
    """Open a file whose `kind` is "netcdf3", "netcdf4" (any HDF5) or "mat7.3"."""
    catalogue = _list_hdf5_arrays(path, kind)
    if contents := _open_if_records_or_ragged(path, catalogue, options):
        return contents
    options.refuse_table_options(allow_variable=True)
    if kind == "mat7.3":
        return _open_matlab(path, catalogue, options)
    read = partial(_read_hdf5_array, path)
    if contents := catalogue.open_numbered_paths(read, options):
        return contents

    group, variable = catalogue.choose_group(options.variable)
    with _open_dataset(path, kind, group) as dataset:
        array = select_variable(dataset, variable)
        name = f"{group}/{array.name}".lstrip("/")
        slicer = partial(_slice_netcdf, path, kind, group, array.name)
        if not catalogue.shapes:
            catalogue = NamedArrays({str(key): x.shape for key, x in dataset.items()})
        if kind != "netcdf3":
            array = catalogue.with_coordinates(array, name, read, options)
        return catalogue.with_source_noted(open_array(array, options, slicer), name, array)


def read_saved_netcdf(path: Path, kind: str) -> xr.Dataset | None:
    """Open a Dataset of dfbm's lazily, with all its variables. Return None for any other file."""
    shapes = _list_hdf5_arrays(path, kind).shapes.values()
    if any(len(shape) == 1 and shape[0] > 4 * MAX_TIMES for shape in shapes):
        return None  # an index would be read whole
    with _open_dataset(path, kind, "", indexes=True) as dataset:  # a read opens the file again
        samples = dataset.sizes.get("sample")
        if "dfbm_version" not in dataset.attrs or not samples:
            return None
        chunk_size = max(1, CHUNK_BYTES * samples // dataset.nbytes)
        return dataset.chunk(sample=chunk_size, token=unique_name())


def _list_hdf5_arrays(path: Path, kind: str) -> NamedArrays:
    """List the arrays of an HDF5 file, and refuse one that claims far more than is stored.

    NetCDF 3 is not HDF5, and gives an empty list.
    """
    if kind == "netcdf3":
        return NamedArrays({})
    sizes: dict[str, _ArraySize] = {}

    def visit(name: str, node: Any) -> bool | None:
        if _is_data_array(name, node):
            stored_elsewhere = node.is_virtual or node.external
            stored_bytes = node.nbytes if stored_elsewhere else node.id.get_storage_size()
            sizes[name] = _ArraySize(node.shape, node.dtype.itemsize, stored_bytes)
        return True if len(sizes) > MAX_ARRAYS else None  # anything but None ends the visit

    with decoding("NetCDF"), _open_hdf5(path) as file:
        for name in file:  # with the links, which `visititems` does not follow
            visit(name, file.get(name))
        file.visititems(visit)
    require_few_arrays(len(sizes))
    file_bytes = path.stat().st_size
    for name, size in sizes.items():
        require_plausible_shape(name, size.shape)
        claimed_bytes = math.prod(size.shape) * size.itemsize
        require_unpackable(name, claimed_bytes, max(size.stored_bytes, file_bytes))
    return NamedArrays({name: size.shape for name, size in sizes.items()})


def _is_data_array(name: str, node: Any) -> bool:
    """Return whether a node is an array, and not MATLAB's bookkeeping or a bare dimension."""
    if not isinstance(node, h5py.Dataset) or node.shape is None or name.startswith("#"):
        return False
    return "not a netCDF variable" not in str(node.attrs.get("NAME"))


def _open_if_records_or_ragged(
    path: Path, catalogue: NamedArrays, options: ReaderOptions
) -> Contents | None:
    """Read a vector of records, or of paths of any length. Return None for any other array.

    The option `variable` names the fields of records as ARRAY/FIELD.
    """
    shapes = catalogue.shapes
    name = (options.variable or "").strip("/")
    fields = ""
    if name not in shapes:
        name, _, fields = name.rpartition("/")
    if not name and len(likely := catalogue.likely_paths()) == 1:
        name = likely[0]
    if name not in shapes or len(shapes[name]) != 1:
        return None
    with decoding("HDF5"), _open_hdf5(path) as file:
        dtype = file[name].dtype
    ragged = isinstance(h5py.check_vlen_dtype(dtype), np.dtype) and not fields
    if not dtype.names and not ragged:
        return None
    require_fits_in_memory(shapes[name][0] * dtype.itemsize // 8, name)
    values = _read_hdf5_array(path, name)
    options = replace(options, variable=fields or None)
    contents = open_records(values, options) or open_list(list(values), options)
    return catalogue.with_source_noted(contents, name)


def _open_matlab(path: Path, stored: NamedArrays, options: ReaderOptions) -> Contents:
    """Open a MATLAB file of version 7.3, which stores axes in reverse, and a vector as a matrix."""
    with _open_hdf5(path) as file:
        classes = {name: file[name].attrs.get("MATLAB_class") for name in stored.shapes}
        shapes = {}
        for name, stored_shape in stored.shapes.items():
            shape = tuple(size for size in reversed(stored_shape) if size != 1)
            if classes[name] == b"cell":
                shapes[name] = cell_array_shape(shape)
            elif classes[name] != b"char":
                shapes[name] = shape
        catalogue = NamedArrays(shapes)
        name = catalogue.choose(matlab_variable(options))
        if classes[name] == b"cell":
            with decoding("a MATLAB file"):
                references = file[name][()].T.ravel()
                cells = [np.squeeze(file[reference][()].T) for reference in references]
            return catalogue.with_source_noted(open_list(cells, options), name)
        placeholder = np.broadcast_to(np.zeros((), file[name].dtype), shapes[name])

    def read_vector(name: str) -> AnyArray:
        return _read_hdf5_array(path, name).ravel()

    array = catalogue.with_coordinates(xr.DataArray(placeholder), name, read_vector, options)
    contents = open_array(array, options, partial(_slice_matlab, path, name))
    return catalogue.with_source_noted(contents, name, array)


def _cannot_lock(error: OSError) -> bool:
    """Return whether HDF5 refused a file only because no lock can be taken on it.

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


def _open_dataset(path: Path, kind: str, group: str, *, indexes: bool = False) -> xr.Dataset:
    """Open one group with xarray, with a lock if one can be taken. Times are left as numbers."""
    settings: dict[str, Any] = {
        "create_default_indexes": indexes,
        "decode_times": False,
        "decode_timedelta": False,
    }
    if kind == "netcdf3":
        settings.update(engine="scipy", mmap=True)
    else:
        settings.update(engine="h5netcdf", phony_dims="sort", group=group or None)
    with decoding("NetCDF"):
        try:
            return xr.open_dataset(path, **settings)
        except OSError as error:
            if kind == "netcdf3" or not _cannot_lock(error):
                raise
        return xr.open_dataset(path, driver_kwds={"locking": False}, **settings)


def _read_hdf5_array(path: Path, name: str) -> AnyArray:
    with decoding("HDF5"), _open_hdf5(path) as file:
        return np.asarray(file[name][()])


def _slice_netcdf(
    path: Path, kind: str, group: str, name: Hashable, index: tuple[slice, ...]
) -> AnyArray:
    with naming_in_errors(path), _open_dataset(path, kind, group) as dataset, decoding("NetCDF"):
        return dataset.variables[name][index].values


def _slice_matlab(path: Path, name: str, index: tuple[slice, ...]) -> AnyArray:
    """Read a part of an array. `index` is in MATLAB's order, and lacks the axes of length 1."""
    with naming_in_errors(path), decoding("a MATLAB file"), _open_hdf5(path) as file:
        slices = reversed(index)
        stored_index = tuple(0 if size == 1 else next(slices) for size in file[name].shape)
        return np.asarray(file[name][stored_index].T)
