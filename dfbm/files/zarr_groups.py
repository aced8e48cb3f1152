"""List the arrays of another tool's Zarr group, or open a lone array.

Zarr reads a chunk that was never written as the fill value, so an unfinished store would pass for
paths that are 0. Every chunk is therefore looked for before any is read.
"""

import base64
import math
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr

from dfbm.files.arrays import Index
from dfbm.files.contents import Contents
from dfbm.files.formats import (
    MAX_VALUES_IN_MEMORY,
    decoding,
    naming_in_errors,
    require_fits_in_memory,
    require_plausible_shape,
    require_unpackable,
)
from dfbm.files.named_arrays import NamedArrays
from dfbm.files.options import ReaderOptions
from dfbm.files.stored_array import MAX_ARRAYS, StoredArray, require_few_arrays
from dfbm.model import AnyArray, Mask
from dfbm.store.backend import SYSTEM_FILES

# A shard's index has an offset and a length for each chunk, and then perhaps a checksum.
_INDEX_ENTRY_BYTES = 16
_CHECKSUM_BYTES = 4
_ABSENT = np.iinfo(np.uint64).max  # the offset of a chunk that was never written


def open_zarr_node(path: Path, options: ReaderOptions) -> Contents:
    """Open a Zarr array or group, with or without xarray's dimension names."""
    with decoding("Zarr"):
        node = zarr.open(path, mode="r")
    if isinstance(node, zarr.Group):
        arrays = {}
        for name, array in _list_arrays(node).items():
            if options.variable is None:  # otherwise only those that are read are checked
                _require_readable_size(path / name, array)
            arrays[name] = _describe(path / name, array)
        attrs = {name.rpartition("/")[0]: dict(node.attrs) for name in arrays}
        return NamedArrays(arrays, attrs).open(options)
    options.refuse_table_options(allow_variable=True)
    if options.variable is not None:
        raise ValueError("is a single array, so --variable does not apply")
    return NamedArrays({"paths": _describe(path, node)}).open_numbers("paths", options)[0]


def read_saved_zarr(path: Path) -> xr.Dataset | None:
    """Open a Dataset of dfbm's lazily, with all its variables. Return None for any other store."""
    with decoding("Zarr"):
        node = zarr.open(path, mode="r")
        if not isinstance(node, zarr.Group) or "dfbm_version" not in node.attrs:
            return None
    for name, array in _list_arrays(node).items():
        _require_readable_size(path / name, array)
    with decoding("Zarr"), _ignoring_system_files():
        dataset: xr.Dataset = xr.open_zarr(path, consolidated=False)
    for label, variable in dataset.variables.items():
        if variable.ndim:
            _require_all_chunks(path / str(label), time_axis=variable.ndim - 1)
    return dataset if "sample" in dataset.dims else None


@contextmanager
def _ignoring_system_files() -> Iterator[None]:
    """Silence Zarr's warning about each file that macOS or Windows has added to a group."""
    names = "|".join(re.escape(name) for name in SYSTEM_FILES)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", rf"Object at (.*/)?({names}|\._.*) is not recognized")
        yield


def _list_arrays(group: Any) -> dict[str, Any]:
    """Return the arrays in a group and in all groups below it, by their full names."""
    with decoding("Zarr"), _ignoring_system_files():
        nodes = list(islice(group.members(max_depth=None), MAX_ARRAYS + 1))
    require_few_arrays(len(nodes))
    return {name: node for name, node in sorted(nodes) if isinstance(node, zarr.Array)}


def _open_zarr_array(path: Path) -> Any:
    with decoding("Zarr"):
        return zarr.open_array(path, mode="r")


def _describe(path: Path, array: Any) -> StoredArray:
    """Describe an array without reading it.

    xarray writes `_FillValue` in base64, or in Zarr format 2 as the array's own fill value.
    """
    with decoding("Zarr"):
        attrs = dict(array.attrs)
        dims = attrs.pop("_ARRAY_DIMENSIONS", None)
        if dims is not None and array.dtype.kind in "fiu" and array.fill_value:
            attrs.setdefault("_FillValue", array.fill_value)
        fill = attrs.get("_FillValue")
        if isinstance(fill, str) and len(fill) == 12 and fill.endswith("="):  # a float64
            attrs["_FillValue"] = np.frombuffer(base64.b64decode(fill), "<f8")[0]
        dims = dims or getattr(array.metadata, "dimension_names", None) or ()
    return StoredArray(
        shape=array.shape,
        dtype=array.dtype,
        read=partial(_slice, path),
        dims=tuple(dims),
        attrs=attrs,
        is_cf=True,
        require_written=partial(_require_all_chunks, path),
    )


def _slice(path: Path, index: Index) -> AnyArray:
    with naming_in_errors(path), decoding("Zarr"):
        values = np.asarray(_open_zarr_array(path)[index])
    return np.array(values.tolist()) if values.dtype.kind == "T" else values


def _require_readable_size(path: Path, array: Any) -> None:
    """Refuse an array that is too large, since a chunk is read whole, and so is an index."""
    require_plausible_shape(path.name, array.shape)
    require_fits_in_memory(math.prod(array.chunks), f"a chunk of {path.name}")
    if array.ndim == 1:
        require_fits_in_memory(array.shape[0], path.name)
    if math.prod(array.shape) <= MAX_VALUES_IN_MEMORY // 8:
        return
    chunk_file = next((file for file in path.rglob("[0-9]*") if file.is_file()), None)
    if chunk_file is None:
        require_unpackable(path.name, array.nbytes, stored=0)
    else:
        chunk_bytes = math.prod(array.chunks) * array.dtype.itemsize
        require_unpackable(path.name, chunk_bytes, chunk_file.stat().st_size)


def _require_all_chunks(path: Path, time_axis: int) -> None:
    """Refuse an array with a missing chunk. Each file holds one chunk, or a shard of several."""
    array = _open_zarr_array(path)
    _require_readable_size(path, array)
    file_shape = array.shards or array.chunks
    chunks_per_file = tuple(a // b for a, b in zip(file_shape, array.chunks, strict=True))
    file_counts = [math.ceil(a / b) for a, b in zip(array.shape, file_shape, strict=True)]
    # Zarr does not write a chunk that is all fill value, as one of t = 0 alone may well be.
    first_time_is_optional = array.chunks[time_axis] == 1 and not array.fill_value
    require_fits_in_memory(math.prod(chunks_per_file), "the index of a shard")
    for number in range(math.prod(file_counts)):  # np.ndindex would first list every count
        position = tuple(map(int, np.unravel_index(number, file_counts)))
        key = array.metadata.encode_chunk_key(position)
        if not (path / key).is_file():
            absent = np.ones(chunks_per_file, dtype=bool)
        elif array.shards:
            absent = _absent_from_shard(path / key, array.metadata.codecs[0], chunks_per_file)
        else:
            continue
        corners = np.argwhere(absent) * array.chunks + np.multiply(position, file_shape)
        needed = (corners < array.shape).all(axis=1)
        if first_time_is_optional:
            needed &= corners[:, time_axis] > 0
        if needed.any():
            raise ValueError(
                f"chunk {key} of {path.name} is missing or partly written: the store is incomplete"
            )


def _absent_from_shard(shard: Path, codec: Any, chunk_counts: tuple[int, ...]) -> Mask:
    """Return, for each chunk of a shard, whether the shard's index marks it as never written."""
    index_bytes = _INDEX_ENTRY_BYTES * math.prod(chunk_counts)
    with decoding("Zarr"), shard.open("rb") as file:
        if codec.to_dict()["configuration"]["index_location"] == "end":
            checksums = len(codec.index_codecs) - 1
            file.seek(-index_bytes - _CHECKSUM_BYTES * checksums, os.SEEK_END)
        offsets = np.frombuffer(file.read(index_bytes), np.uint64)[::2]
        return np.asarray(offsets.reshape(chunk_counts) == _ABSENT)
