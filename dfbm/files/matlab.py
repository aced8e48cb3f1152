"""List the variables of a MATLAB file, of version 7 or less or of version 7.3, which is HDF5.

Both are first put in one form: a struct is a dict, a cell array or a struct array is a list, text
is None, and numbers are an array. What is not loaded is a `StoredArray`: a plain array of version
7.3, which is read lazily, or an object. A struct's fields are then listed as `name/field`.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dfbm.files.arrays import Index, Slicer
from dfbm.files.axes import given_roles
from dfbm.files.cf_values import as_records
from dfbm.files.contents import Contents
from dfbm.files.formats import (
    decoding,
    listed,
    naming_in_errors,
    require_fits_in_memory,
    require_unpackable,
)
from dfbm.files.named_arrays import NamedArrays
from dfbm.files.netcdf import hdf5_file, require_plausible
from dfbm.files.options import ReaderOptions
from dfbm.files.recognition import is_time_name
from dfbm.files.stored_array import ROWS, STRUCTS, StoredArray, require_few_arrays
from dfbm.model import AnyArray

_CLASSES_WITHOUT_PATHS = (
    "char",
    "string",
    "datetime",
    "duration",
    "categorical",
    "function_handle",
)
_MAX_DEPTH = 32  # of structs and cells within one another


def open_mat(path: Path, options: ReaderOptions) -> Contents:
    """Read a MATLAB file of up to version 7 into memory."""
    from scipy.io import loadmat, whosmat

    try:
        with decoding("a MATLAB file"), path.open("rb") as file:
            shapes = {name: shape for name, shape, _ in whosmat(file)}
    except ValueError:  # SciPy cannot list an object, such as a table; `loadmat` reports damage
        shapes = {}
    if (chosen := _chosen_variable(options)) in shapes:  # the vectors may be its times and H
        shapes = {name: x for name, x in shapes.items() if name == chosen or min(x) == 1}
    size = sum(map(math.prod, shapes.values()))
    require_fits_in_memory(size, "a MATLAB file of version 7 or less")
    require_unpackable("it", 8 * size, path.stat().st_size)
    with decoding("a MATLAB file"), path.open("rb") as file:
        loaded = loadmat(file, variable_names=list(shapes) if chosen in shapes else None)
    # The contents of all objects lie in one block, in a format that MATLAB does not publish.
    hidden_values = np.size(loaded.get("__function_workspace__", ())) // 8
    variables = {
        _own_name(name, value): _from_scipy(value, hidden_values)
        for name, value in loaded.items()
        if not name.startswith("__")
    }
    return _open_variables(variables, options)


def open_mat73(path: Path, options: ReaderOptions) -> Contents:
    """Open a MATLAB file of version 7.3."""
    with decoding("a MATLAB file"):
        file = hdf5_file(path)
    with file, decoding("a MATLAB file"):
        chosen = _chosen_variable(options)
        reader = _Hdf5Reader(path, file)
        variables = {}
        for name, node in file.items():
            is_needed = chosen not in file or name == chosen or is_time_name(name)
            if not name.startswith("#") and (is_needed or _is_plain(node)):
                variables[name] = reader.convert(node)
    return _open_variables(variables, options)


def _chosen_variable(options: ReaderOptions) -> str:
    return (options.variable or "#").replace(".", "/").strip("/").partition("/")[0]


def _open_variables(variables: dict[str, Any], options: ReaderOptions) -> Contents:
    axis_count = len(given_roles(options)) if options.axes else None
    fields = _fields(variables, "/")
    arrays = {name: _describe(x) for name, x in fields if isinstance(x, StoredArray) or _count(x)}
    require_few_arrays(len(arrays))
    for name, array in arrays.items():
        if not array.form and len(array.shape) != axis_count:  # MATLAB's vectors are matrices
            shape = tuple(size for size in array.shape if size != 1)
            read = partial(_slice_squeezed, array.read, array.shape)
            arrays[name] = replace(array, shape=shape, read=read)
    if options.variable is not None:
        options = replace(options, variable=options.variable.replace(".", "/"))
    return NamedArrays(arrays).open(options)


def _slice_squeezed(read: Slicer, shape: tuple[int, ...], index: Index) -> AnyArray:
    slices = iter(index)
    values = read(tuple(slice(None) if size == 1 else next(slices) for size in shape))
    return np.squeeze(values, tuple(axis for axis, size in enumerate(shape) if size == 1))


def _fields(struct: dict[str, Any], separator: str) -> Iterator[tuple[str, Any]]:
    """Yield a struct's fields, and those of the structs within it, by their full names."""
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from ((name + separator + inner, x) for inner, x in _fields(value, separator))
        else:
            yield name, value


def _describe(value: Any) -> StoredArray:
    if isinstance(value, StoredArray):
        return value
    if isinstance(value, np.ndarray):
        return StoredArray.in_memory(value)
    if all(isinstance(item, dict) for item in value):
        return _describe_structs(value)
    if all(map(_is_numbers, value)):
        if all(item.size == 1 for item in value):
            return StoredArray.in_memory(np.concatenate(value, axis=None))
        return StoredArray.in_memory(np.fromiter(value, object), ROWS, _count(value))
    return _unreadable("a cell array of unlike things, or of further cells", _count(value))


def _describe_structs(structs: list[dict[str, Any]]) -> StoredArray:
    """Describe a struct array, whose elements are tracks, or else the rows of a table."""
    count = _count(structs)
    numbers = [{name: x for name, x in _fields(item, ".") if _is_numbers(x)} for item in structs]
    sizes = [field.size for element in numbers for field in element.values()]
    if 2 * sum(sizes) < count:
        names = listed(structs[0])
        return _unreadable(f"a struct array whose fields ({names}) hold cells or objects", count)
    names_of_first = numbers[0].keys()
    if set(sizes) != {1} or any(element.keys() != names_of_first for element in numbers):
        return StoredArray.in_memory(np.fromiter(numbers, object), STRUCTS, count)
    columns = {name: np.concatenate([x[name] for x in numbers], axis=None) for name in numbers[0]}
    return StoredArray.in_memory(as_records(columns))


def _is_numbers(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "fiu"


def _count(value: Any) -> int:
    """Return the number of values in a variable, at any depth."""
    if isinstance(value, dict | list):
        return sum(map(_count, value.values() if isinstance(value, dict) else value))
    return 0 if value is None else int(value.size)


def _unreadable(what: str, count: int) -> StoredArray:
    return StoredArray.in_memory(np.empty(0), what, count)


def _object(matlab_class: str, count: int) -> StoredArray:
    what = f"a MATLAB {matlab_class[:40]!r} object, which only MATLAB can read"
    return _unreadable(what, 0 if matlab_class in _CLASSES_WITHOUT_PATHS else count)


def _own_name(name: str, value: Any) -> str:
    """Return a variable's name. SciPy calls an object None, and has the name in its first field."""
    is_object = name == "None" and "s0" in (value.dtype.names or ())
    return str(value["s0"].item().decode(errors="replace")) if is_object else name


def _from_scipy(value: Any, hidden_values: int) -> Any:
    if type(value) is np.ndarray and value.dtype.kind in "fiuc":
        return value
    from scipy.io.matlab import MatlabFunction, MatlabOpaque
    from scipy.sparse import issparse

    if issparse(value):
        return _unreadable("a sparse matrix", value.nnz)
    if isinstance(value, MatlabOpaque):
        matlab_class = value["s2" if "s2" in (value.dtype.names or ()) else "_Class"].item()
        is_bytes = isinstance(matlab_class, bytes)
        return _object(matlab_class.decode() if is_bytes else matlab_class, hidden_values)
    if isinstance(value, MatlabFunction) or not isinstance(value, np.ndarray):
        return None
    if value.dtype.names:
        structs = [
            {name: _from_scipy(element[name], hidden_values) for name in value.dtype.names}
            for element in np.asarray(value).ravel()
        ]
        return structs[0] if len(structs) == 1 else structs
    if value.dtype == object:
        cells = [_from_scipy(cell, hidden_values) for cell in value.ravel()]
        return cells[0] if len(cells) == 1 else cells
    return None


def _is_plain(node: Any) -> bool:
    return isinstance(node, h5py.Dataset) and node.dtype.kind != "O"


class _Hdf5Reader:
    """Converts the nodes of a file of version 7.3, which stores the axes in reverse."""

    def __init__(self, path: Path, file: Any) -> None:
        self._path = path
        self._file = file
        self._loaded_values = 0

    def convert(self, node: Any, depth: int = 0, *, load: bool = False) -> Any:
        """Convert a node. Without `load`, a plain array is left in the file."""
        if depth > _MAX_DEPTH:
            raise ValueError(f"its structs and cells are nested more than {_MAX_DEPTH} deep")
        matlab_class = np.asarray(node.attrs.get("MATLAB_class", b"")).astype(str).item()
        if matlab_class == "char":
            return None
        if "MATLAB_object_decode" in node.attrs:
            return _object(matlab_class, self._hidden_values())
        if "MATLAB_sparse" in node.attrs:
            return _unreadable("a sparse matrix", node["data"].size if "data" in node else 0)
        if isinstance(node, h5py.Group):
            return self._struct(node, depth + 1, load=load)
        if node.attrs.get("MATLAB_empty"):  # the array holds its own shape
            return np.empty((0, 0))
        require_plausible(self._path, node)
        if node.dtype.names:
            return _unreadable("complex", node.size)
        if _is_plain(node) and not load:
            read = partial(_slice_reversed, self._path, node.name)
            return StoredArray(node.shape[::-1], node.dtype, read)
        self._loaded_values += node.size
        require_fits_in_memory(self._loaded_values, "what MATLAB's cells and struct arrays hold")
        if _is_plain(node):
            return node[()].T
        references = node[()].T.ravel()
        return [self.convert(self._file[item], depth + 1, load=True) for item in references]

    def _struct(self, group: Any, depth: int, *, load: bool) -> Any:
        """Convert a struct. In a struct array each field is like a cell array, but has no class."""
        fields = {name: self.convert(node, depth, load=load) for name, node in group.items()}
        if not fields or any(
            not isinstance(fields[name], list) or "MATLAB_class" in node.attrs
            for name, node in group.items()
        ):
            return fields
        return [dict(zip(fields, row, strict=True)) for row in zip(*fields.values(), strict=True)]

    def _hidden_values(self) -> int:
        """Return how many numbers the file's objects hold in all, at most."""
        nodes = self._file.get("#refs#", {}).values()
        return sum(node.size for node in nodes if _is_plain(node) and node.dtype.kind == "f")


def _slice_reversed(path: Path, name: str, index: Index) -> AnyArray:
    with naming_in_errors(path), decoding("a MATLAB file"), hdf5_file(path) as file:
        return np.asarray(file[name][index[::-1]].T)
