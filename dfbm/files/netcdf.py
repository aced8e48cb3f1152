"""List the arrays of a NetCDF or HDF5 file.

They are read lazily: each task opens the file for itself, and closes it again. HDF5 reads a part
that was never written as its fill value, which is usually 0. Unless that value marks a gap, such an
array is refused.
"""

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

from dfbm.files.arrays import Index
from dfbm.files.cf_values import Encoding
from dfbm.files.contents import CHUNK_BYTES, Contents, unique_name
from dfbm.files.formats import (
    MAX_TIMES,
    decoding,
    listed,
    naming_in_errors,
    require_plausible_shape,
    require_unpackable,
)
from dfbm.files.named_arrays import NamedArrays
from dfbm.files.options import ReaderOptions
from dfbm.files.stored_array import MAX_ARRAYS, ROWS, StoredArray, require_few_arrays
from dfbm.model import AnyArray

# The errors of a file system that has no locks, such as some SMB and NFS shares.
_NO_LOCKS = (errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOLCK, errno.ENOSYS)
# The attributes in which HDF5 and netCDF keep their own structure.
_HIDDEN = ("CLASS", "NAME", "DIMENSION_", "REFERENCE_LIST", "_Netcdf4", "_NCProperties", "_nc3_")
# HDF5's own fill value may be a true value, such as a start. Outside this range it marks a gap.
_ORDINARY_FILLS = (-99, 1e9)


def open_netcdf3(path: Path, options: ReaderOptions) -> Contents:
    """Open a file in netCDF's classic format."""
    with _open_netcdf3(path) as dataset:
        arrays = {
            str(name): StoredArray(
                shape=variable.shape,
                dtype=variable.dtype,
                read=partial(_slice_netcdf3, path, name),
                dims=variable.dims,
                attrs=variable.attrs,
                is_cf=True,
            )
            for name, variable in dataset.variables.items()
        }
    return NamedArrays(arrays, {"": dataset.attrs}).open(options)


def open_hdf5(path: Path, options: ReaderOptions) -> Contents:
    """Open an HDF5 file, such as one of netCDF 4."""
    return _list_hdf5(path).open(options)


def read_saved_netcdf(path: Path, kind: str) -> xr.Dataset | None:
    """Open a Dataset of dfbm's lazily, with all its variables. Return None for any other file."""
    settings: dict[str, Any] = {"engine": "scipy", "mmap": True}
    if kind != "netcdf3":
        catalogue = _list_hdf5(path)
        shapes = [array.shape for array in catalogue.arrays.values()]
        has_long_index = any(len(shape) == 1 and shape[0] > 4 * MAX_TIMES for shape in shapes)
        if has_long_index or "dfbm_version" not in catalogue.group_attrs.get("", {}):
            return None
        for array in catalogue.arrays.values():
            array.require_written(len(array.shape) - 1)
        settings = {"engine": "h5netcdf", "phony_dims": "sort"}
    open_lazily = partial(xr.open_dataset, path, decode_times=False, decode_timedelta=False)
    with decoding("NetCDF"):
        try:
            dataset = open_lazily(**settings)
        except OSError as error:
            if kind == "netcdf3" or not _cannot_lock(error):
                raise
            dataset = open_lazily(driver_kwds={"locking": False}, **settings)
    with dataset:  # a read opens the file again
        samples = dataset.sizes.get("sample")
        if "dfbm_version" not in dataset.attrs or not samples:
            return None
        chunk_size = max(1, CHUNK_BYTES * samples // dataset.nbytes)
        return dataset.chunk(sample=chunk_size, token=unique_name())


def hdf5_file(path: Path) -> Any:
    """Open an HDF5 file for reading, with a lock if one can be taken."""
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if not _cannot_lock(error):
            raise
    return h5py.File(path, "r", locking=False)


def require_plausible(path: Path, node: Any) -> None:
    """Refuse an HDF5 array that claims far more than is stored."""
    name = node.name.lstrip("/")
    require_plausible_shape(name, node.shape)
    if not node.is_virtual and not node.external:
        stored_bytes = max(node.id.get_storage_size(), path.stat().st_size)
        require_unpackable(name, math.prod(node.shape) * node.dtype.itemsize, stored_bytes)


def _cannot_lock(error: OSError) -> bool:
    """Return whether HDF5 refused a file only because no lock can be taken on it.

    Either the file system has no locks, or this process has the file open without one already.
    """
    return error.errno in _NO_LOCKS or "locking flag values don't match" in str(error)


def _open_netcdf3(path: Path) -> xr.Dataset:
    """Open the numbers as they are stored. Only rows of characters are joined."""
    with decoding("NetCDF"):
        return xr.open_dataset(
            path,
            engine="scipy",
            mmap=True,
            create_default_indexes=False,
            mask_and_scale=False,
            decode_times=False,
            decode_timedelta=False,
            decode_coords=False,
        )


def _slice_netcdf3(path: Path, name: Hashable, index: Index) -> AnyArray:
    with naming_in_errors(path), _open_netcdf3(path) as dataset, decoding("NetCDF"):
        return dataset.variables[name][index].values


def _list_hdf5(path: Path) -> NamedArrays:
    nodes = {}

    def visit(name: str, node: Any) -> bool | None:
        is_array = isinstance(node, h5py.Dataset) and node.shape is not None
        if is_array and name not in nodes and not _is_bare_dimension(node):
            nodes[name] = node
        return True if len(nodes) > MAX_ARRAYS else None  # anything but None ends the visit

    with decoding("NetCDF"):
        file = hdf5_file(path)
    with file:
        with decoding("NetCDF"):
            for name in file:  # with the links, which `visititems` does not follow
                visit(name, file.get(name))
            file.visititems(visit)
        require_few_arrays(len(nodes))
        for node in nodes.values():
            require_plausible(path, node)
        with decoding("NetCDF"):
            arrays = {name: _describe(path, name, node) for name, node in nodes.items()}
            groups = {name.rpartition("/")[0] for name in nodes}
            return NamedArrays(arrays, {name: _attributes(file[name or "/"]) for name in groups})


def _is_bare_dimension(node: Any) -> bool:
    return bool(node.is_scale) and "not a netCDF variable" in str(node.attrs.get("NAME"))


def _describe(path: Path, name: str, node: Any) -> StoredArray:
    attrs = _attributes(node)
    dims = _dimension_names(node)
    row_type = h5py.check_vlen_dtype(node.dtype)
    has_rows = isinstance(row_type, np.dtype)
    is_text = h5py.check_string_dtype(node.dtype) is not None
    is_characters = node.dtype == "S1" and node.ndim > 1 and any(dims)
    count = None
    if has_rows:  # the rows lie in the file's heap, of which HDF5 does not tell the size
        first_rows = node[:64].ravel() if node.ndim else [node[()]]
        count = node.size * sum(map(len, first_rows)) // max(1, len(first_rows))
    if node.dtype.kind in "fiu" and node.dtype.itemsize > 1 and "_FillValue" not in attrs:
        lowest, highest = _ORDINARY_FILLS
        is_mark = node.fillvalue <= lowest or node.fillvalue > highest
        if is_mark and not _is_filled_with_gaps(node, attrs):
            attrs["_FillValue"] = node.fillvalue
    stored = StoredArray(
        shape=node.shape[:-1] if is_characters else node.shape,
        dtype=row_type if has_rows else np.dtype(str) if is_text else node.dtype,
        read=partial(_slice_characters if is_characters else _slice_hdf5, path, name),
        dims=dims[:-1] if is_characters else dims,
        attrs=attrs,
        is_cf=True,
        form=ROWS if has_rows else "",
        count=count,
    )
    if _is_written(path, node):
        return stored
    return replace(stored, require_written=partial(_require_gaps, path, name, attrs))


def _attributes(node: Any) -> dict[str, Any]:
    """Return a node's own attributes, with text as str and a lone number as a scalar."""
    attrs = {}
    for name in node.attrs:
        if name.startswith(_HIDDEN):
            continue
        value = node.attrs[name]
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.flat[0]
        if isinstance(value, bytes):
            value = value.decode(errors="replace")
        attrs[name] = "" if isinstance(value, h5py.Empty) else value
    return attrs


def _dimension_names(node: Any) -> tuple[str | None, ...]:
    """Return the name of each axis: its label, or that of its scale, as netCDF 4 has them."""
    if node.ndim == 1 and node.is_scale:
        return (str(node.name).rpartition("/")[2],)
    if not {"DIMENSION_LIST", "DIMENSION_LABELS"} & {*node.attrs}:
        return (None,) * int(node.ndim)
    names: list[str] = [axis[0].name if len(axis) else axis.label for axis in node.dims]
    return tuple(name.rpartition("/")[2] or None for name in names)


def _slice_hdf5(path: Path, name: str, index: Index) -> AnyArray:
    with naming_in_errors(path), decoding("HDF5"), hdf5_file(path) as file:
        node = file[name]
        if h5py.check_string_dtype(node.dtype):
            return np.asarray(node.asstr(errors="replace")[index], str)
        return np.asarray(node[index])


def _slice_characters(path: Path, name: str, index: Index) -> AnyArray:
    characters = _slice_hdf5(path, name, index)
    return np.ascontiguousarray(characters, "U1").view(f"U{characters.shape[-1]}")[..., 0]


def _require_gaps(path: Path, name: str, attrs: dict[str, Any], time_axis: int) -> None:
    """Refuse an array with parts that were never written, unless they are read as gaps."""
    with decoding("HDF5"), hdf5_file(path) as file:
        node = file[name]
        is_filled = node.id.get_create_plist().get_fill_time() != h5py.h5d.FILL_TIME_NEVER
        if (is_filled and _is_filled_with_gaps(node, attrs)) or _lacks_only_start(node, time_axis):
            return
    raise ValueError(
        f"parts of {listed([name])} were never written, and no fill value marks them as gaps: "
        "the file is incomplete"
    )


def _is_filled_with_gaps(node: Any, attrs: dict[str, Any]) -> bool:
    if node.dtype.kind not in "fiu":
        return False
    fill = np.array([node.fillvalue], node.dtype)
    return bool(np.isnan(Encoding.from_attributes(attrs, node.dtype).decode(fill)).all())


def _is_written(path: Path, node: Any) -> bool:
    if node.is_virtual:
        files = {source.file_name for source in node.virtual_sources()}
        return all((path.parent / file).exists() or Path(file).exists() for file in files)
    if node.chunks:
        return bool(node.id.get_num_chunks() >= math.prod(_chunk_counts(node)))
    return bool(node.id.get_storage_size() or node.external or not node.size)


def _lacks_only_start(node: Any, time_axis: int) -> bool:
    """Return whether all but the first time was written, as a simulation may leave it at 0."""
    if not node.chunks or node.chunks[time_axis] > 1 or node.dtype.kind not in "fiu":
        return False
    times: list[int] = []
    node.id.chunk_iter(lambda chunk: times.append(chunk.chunk_offset[time_axis]))
    counts = _chunk_counts(node)
    counts[time_axis] -= 1
    return bool(times and np.count_nonzero(times) == math.prod(counts))


def _chunk_counts(node: Any) -> list[int]:
    return [math.ceil(size / chunk) for size, chunk in zip(node.shape, node.chunks, strict=True)]
