"""Paths in another tool's Zarr array or group."""

import base64
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from dfbm.files import named_arrays
from dfbm.files.arrays import open_array, select, time_axis
from dfbm.files.contents import Contents, unique_name
from dfbm.files.formats import (
    MAX_HELD,
    blame,
    decoding,
    require_claim,
    require_held,
    require_unpackable,
)
from dfbm.files.options import Hints
from dfbm.model import AnyArray, Mask
from dfbm.store.backend import SYSTEM_FILES

_ABSENT = np.iinfo(np.uint64).max  # in a shard's index, the offset of a chunk never written
_ENCODING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")


@contextmanager
def _ignoring_system_files() -> Iterator[None]:
    """Silence Zarr's warning about each file that macOS or Windows has added to a group."""
    names = "|".join(re.escape(name) for name in SYSTEM_FILES)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", rf"Object at (.*/)?({names}|\._.*) is not recognized")
        yield


def _arrays(group: Any) -> dict[str, Any]:
    with decoding("Zarr"), _ignoring_system_files():
        nodes = list(islice(group.members(max_depth=None), named_arrays.MAX_MEMBERS + 1))
    named_arrays.require_few(len(nodes))
    return {name: node for name, node in sorted(nodes) if isinstance(node, zarr.Array)}


def open_zarr_node(path: Path, hints: Hints) -> Contents:
    """Open a Zarr array or group, with or without xarray's dimension names."""
    with decoding("Zarr"):
        node = zarr.open(path, mode="r")
    if not isinstance(node, zarr.Group):
        if hints.variable is not None:
            raise ValueError("is a single array, so --variable does not apply")
        return _open_array(path, xr.DataArray(_describe(path, "")), hints)
    shapes = {name: array.shape for name, array in _arrays(node).items()}
    group, variable = "", hints.variable
    if not named_arrays.in_root(shapes, variable):
        group, _, variable = named_arrays.pick(shapes, variable).rpartition("/")
    names = [base for folder, _, base in (n.rpartition("/") for n in shapes) if folder == group]
    variables = {name: _describe(path / group / name, f"{name}_") for name in names}
    array = select(xr.Dataset(variables, attrs=dict(node.attrs)), variable)
    name = f"{group}/{array.name}".lstrip("/")
    for label, coordinate in array.coords.items():
        if coordinate.dims == (array.dims[time_axis(array, hints)],):
            _require_chunks(path / group / str(label), 0)

    def read(other: str) -> AnyArray:
        _require_chunks(path / other, 0)
        return _slice(path / other, (slice(None),))

    array = named_arrays.with_labels(array, name, shapes, read, not hints.transpose)
    return _open_array(path / name, array, hints).telling(*named_arrays.about(name, shapes, array))


def _open_array(path: Path, array: xr.DataArray, hints: Hints) -> Contents:
    _require_chunks(path, time_axis(array, hints))
    return open_array(array, hints, partial(_slice, path))


def whole_group(path: Path) -> xr.Dataset | None:
    with decoding("Zarr"):
        node = zarr.open(path, mode="r")
        if not isinstance(node, zarr.Group) or "dfbm_version" not in node.attrs:
            return None
    for name, array in _arrays(node).items():
        _require_size(path / name, array)
    with decoding("Zarr"), _ignoring_system_files():
        dataset: xr.Dataset = xr.open_zarr(path, consolidated=False)
    for label, variable in dataset.variables.items():
        if variable.ndim:
            _require_chunks(path / str(label), variable.ndim - 1)
    return dataset if "sample" in dataset.dims else None


def _open(path: Path) -> Any:
    with decoding("Zarr"):
        return zarr.open_array(path, mode="r")


def _require_size(path: Path, array: Any) -> None:
    """Before anything is read: an index of xarray's is read whole, and so is a chunk."""
    require_claim(path.name, array.shape)
    require_held(math.prod(array.chunks), f"a chunk of {path.name}")
    if array.ndim == 1:
        require_held(array.shape[0], path.name)
    if math.prod(array.shape) > MAX_HELD // 8:
        first = next((f for f in path.rglob("[0-9]*") if f.is_file()), None)
        size = math.prod(array.chunks) * array.dtype.itemsize if first else array.nbytes
        require_unpackable(path.name, size, first.stat().st_size if first else 0)


def _encoding(array: Any) -> dict[str, Any]:
    """The CF attributes. xarray keeps `_FillValue` in base64, or in format 2 as the fill value."""
    found = {key: array.attrs[key] for key in _ENCODING if key in array.attrs}
    if "_ARRAY_DIMENSIONS" in array.attrs and array.fill_value:
        found.setdefault("_FillValue", array.fill_value)
    if isinstance(fill := found.get("_FillValue"), str) and array.dtype.kind in "fiu":
        coded = len(fill) == 12 and fill.endswith("=")
        found["_FillValue"] = (
            np.frombuffer(base64.b64decode(fill), "<f8")[0] if coded else float(fill)
        )
    return found if array.dtype.kind in "fiu" else {}


def _decoded(array: Any, values: AnyArray) -> AnyArray:
    if not (encoding := _encoding(array)):
        return values
    if "_FillValue" in encoding and values.dtype.kind == "f":
        encoding["_FillValue"] = values.dtype.type(encoding["_FillValue"])
    dims = [f"dim_{axis}" for axis in range(values.ndim)]
    return xr.decode_cf(xr.Dataset({"values": (dims, values, encoding)}))["values"].values


def _describe(path: Path, prefix: str) -> xr.Variable:
    """Wrap an array without reading it."""
    _require_size(path, array := _open(path))
    with decoding("Zarr"):
        attrs = dict(array.attrs)
        dims = attrs.pop("_ARRAY_DIMENSIONS", None) or getattr(
            array.metadata, "dimension_names", None
        )
        dims = [
            dim or f"{prefix}dim_{axis}" for axis, dim in enumerate(dims or [None] * array.ndim)
        ]
        dtype = _decoded(array, np.zeros(1, array.dtype)).dtype
    whole = partial(_slice, path, (slice(None),) * array.ndim)
    key = unique_name()
    chunks = tuple((size,) for size in array.shape)
    data = da.Array({(key, *(0,) * array.ndim): (whole,)}, key, chunks, dtype=dtype)
    return xr.Variable(dims, data, {k: v for k, v in attrs.items() if k not in _ENCODING})


def _slice(path: Path, index: tuple[slice, ...]) -> AnyArray:
    with blame(path), decoding("Zarr"):
        array = _open(path)
        return _decoded(array, np.asarray(array[index]))


def _require_chunks(path: Path, time: int) -> None:
    """Refuse an array with a missing chunk, which Zarr would read as the fill value."""
    array = _open(path)
    outer = array.shards or array.chunks
    inner = tuple(size // part for size, part in zip(outer, array.chunks, strict=True))
    counts = [math.ceil(size / part) for size, part in zip(array.shape, outer, strict=True)]
    # Zarr does not write a chunk that is all fill value, as one of t = 0 alone may well be.
    optional = array.chunks[time] == 1 and not array.fill_value
    require_held(math.prod(inner), "the index of a shard")
    for number in range(math.prod(counts)):  # np.ndindex would first list every count
        position = tuple(map(int, np.unravel_index(number, counts)))
        key = array.metadata.encode_chunk_key(position)
        if not (path / key).is_file():
            absent = np.ones(inner, dtype=bool)
        elif array.shards:
            absent = _absent_from_shard(path / key, array.metadata.codecs[0], inner)
        else:
            continue
        starts = np.argwhere(absent) * array.chunks + np.multiply(position, outer)
        lost = (starts < array.shape).all(axis=1) & ((starts[:, time] > 0) | (not optional))
        if lost.any():
            raise ValueError(
                f"chunk {key} of {path.name} is missing or partly written: the store is incomplete"
            )


def _absent_from_shard(shard: Path, codec: Any, inner: tuple[int, ...]) -> Mask:
    """Read a shard's index: an offset and a length for each chunk, then perhaps a checksum."""
    size = 16 * math.prod(inner)
    with decoding("Zarr"), shard.open("rb") as file:
        if codec.to_dict()["configuration"]["index_location"] == "end":
            file.seek(-size - 4 * (len(codec.index_codecs) - 1), 2)
        offsets = np.frombuffer(file.read(size), np.uint64)[::2]
        return np.asarray(offsets.reshape(inner) == _ABSENT)
