"""Files of several named arrays: which array holds the paths, and which their times and H.

A `NamedArrays` answers that from the names and shapes alone, alike for every format. The readers of
the two simplest formats, NumPy's .npz and MATLAB's .mat up to version 7, are here as well.
"""

import math
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.lib import format as npy

from dfbm.files.arrays import open_array, open_npy
from dfbm.files.contents import Contents
from dfbm.files.formats import (
    MAX_VALUES_IN_MEMORY,
    decoding,
    listed,
    map_npy,
    require_fits_in_memory,
    require_plausible_shape,
    require_real,
    require_unpackable,
)
from dfbm.files.lists import open_list
from dfbm.files.options import ReaderOptions
from dfbm.files.recognition import is_hurst_name, is_time_name, name_pattern
from dfbm.files.scratch import extracted
from dfbm.model import AnyArray

MAX_ARRAYS = 100_000

# Reads a whole array, given its name.
ReadArray = Callable[[str], AnyArray]


def require_few_arrays(count: int) -> None:
    """Refuse a file that holds too many arrays to list."""
    if count > MAX_ARRAYS:
        raise ValueError(f"holds more than {MAX_ARRAYS:,} arrays, which is the limit")


def _base_name(name: str) -> str:
    return name.rpartition("/")[2]


@dataclass(frozen=True)
class NamedArrays:
    """The arrays of a file, by their full names, such as `sim/X` for one in a group."""

    shapes: Mapping[str, tuple[int, ...]]

    def likely_paths(self, group: str = "") -> list[str]:
        """Return the arrays that may hold the paths; `group` is a prefix such as `sim/`."""
        names = [name for name in self._data_names() if name.startswith(group)]
        if named_paths := [name for name in names if _base_name(name) == "paths"]:
            return named_paths
        ndim = min(2, max((len(self.shapes[name]) for name in names), default=0))
        return [name for name in names if len(self.shapes[name]) >= ndim]

    def choose(self, variable: str | None) -> str:
        """Return the array that holds the paths. `variable` may name it, or a group above it."""
        if not self.shapes:
            raise ValueError("there are no data variables")
        if variable is None:
            candidates = self.likely_paths()
            candidates = [name for name in candidates if "/" not in name] or candidates
            problem = "cannot tell which variable holds the paths"
        else:
            bare = variable.strip("/")
            candidates = (
                [name for name in self.shapes if name in (variable, bare)]
                or [name for name in self.shapes if _base_name(name) == bare]
                or self.likely_paths(f"{bare}/")
            )
            problem = f"there is {'more than one' if candidates else 'no'} variable {variable!r}"
        if len(candidates) != 1:
            names = self._data_names() or list(self.shapes)
            raise ValueError(f"{problem}; give --variable, one of: {listed(names)}")
        name = candidates[0]
        require_plausible_shape(name, self.shapes[name])
        return name

    def choose_group(self, variable: str | None) -> tuple[str, str | None]:
        """Return the group that holds the paths, and the variable to select in it.

        Within the root group, the choice is left to xarray's labels, which know a coordinate from
        a data variable.
        """
        if variable is None:
            in_root = any("/" not in name for name in self.likely_paths())
        else:
            in_root = variable in self.shapes and "/" not in variable
        if in_root or not self.shapes:
            return "", variable
        group, _, name = self.choose(variable).rpartition("/")
        return group, name

    def open_numbered_paths(self, read: ReadArray, options: ReaderOptions) -> Contents | None:
        """Read arrays such as p1, p2 and p3 as one path each. Return None if they are not so."""
        if options.variable is not None or any(map(is_time_name, map(_base_name, self.shapes))):
            return None
        names = self.likely_paths()
        if len(names) < 3 or any(len(self.shapes[name]) != 1 for name in names):
            return None
        patterns = set(map(name_pattern, names))
        if len(patterns) > 1 or None in patterns:
            return None
        require_fits_in_memory(sum(self.shapes[name][0] for name in names), "a list of paths")
        paths = [read(name) for name in sorted(names, key=lambda name: (len(name), name))]
        return replace(open_list(paths, options), values_source="each array is a path")

    def with_coordinates(
        self, array: xr.DataArray, name: str, read: ReadArray, options: ReaderOptions
    ) -> xr.DataArray:
        """Give the array called `name` the file's times and H, if it lacks them and they fit.

        Times that fit two axes belong to the last, or with `transpose` to the first.
        """
        for coordinate, source in self._coordinate_sources(name).items():
            dims = [dim for dim in array.dims if self.shapes[source] == (array.sizes[dim],)]
            if coordinate == "t":
                if dims and not any(is_time_name(str(label)) for label in array.coords):
                    dim = dims[0] if options.transpose else dims[-1]
                    array = array.assign_coords(t=(dim, read(source)))
            elif array.ndim == 3 and array.dims[0] in dims and "H" not in array.coords:
                array = array.assign_coords(H=(array.dims[0], read(source)))
        return array

    def with_source_noted(
        self, contents: Contents, name: str, array: xr.DataArray | None = None
    ) -> Contents:
        """Note that the paths came from the array `name`, and which arrays were left out.

        Those that serve as labels of `array` were not left out.
        """
        coords = set() if array is None else set(array.coords)
        dims = () if array is None else array.dims
        used = {name, *coords}
        for coordinate, source in self._coordinate_sources(name).items():
            if coordinate in coords or _base_name(source) in coords:
                used.add(source)
        unused = [x for x in self.shapes if x not in used and _base_name(x) not in dims]
        contents = contents.found_in(f"variable {listed([name])}")
        return contents.with_notes(f"left out {listed(unused)}") if unused else contents

    def _data_names(self) -> list[str]:
        """Return the arrays that are neither times nor values of H."""
        return [
            name
            for name, shape in self.shapes.items()
            if len(shape) > 1 or not (is_time_name(_base_name(name)) or _base_name(name) == "H")
        ]

    def _coordinate_sources(self, name: str) -> dict[str, str]:
        """Return the nearest arrays for "t" and for "H", in the group of `name` or above it."""
        sources = {}
        for other in sorted(self.shapes, key=len):  # so that a nearer one comes later
            base = _base_name(other)
            shape = self.shapes[other]
            if other == name or len(shape) > 1 or not name.startswith(other.removesuffix(base)):
                continue
            if is_time_name(base) and shape:
                sources["t"] = other
            elif is_hurst_name(base) and base != "h":
                sources["H"] = other
        return {
            coordinate: source
            for coordinate, source in sources.items()
            if math.prod(self.shapes[source]) <= MAX_VALUES_IN_MEMORY
        }


def open_npz(path: Path, options: ReaderOptions) -> Contents:
    """Open an archive of .npy files. Only the arrays that are needed are unpacked."""
    with zipfile.ZipFile(path) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        require_few_arrays(len(members))
        catalogue = NamedArrays({name: _npy_shape(archive, members[name]) for name in members})

        def read(name: str) -> AnyArray:
            with extracted(archive, members[name]) as file:
                return np.array(map_npy(file))

        if numbered := catalogue.open_numbered_paths(read, options):
            return numbered
        name = catalogue.choose(options.variable)
        with extracted(archive, members[name]) as file:
            array = catalogue.with_coordinates(xr.DataArray(map_npy(file)), name, read, options)
            contents = open_npy(file, options, array).detached()
            contents = catalogue.with_source_noted(contents, name, array)
            del array  # Windows cannot delete the file while it is mapped
        return contents


def _npy_shape(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> tuple[int, ...]:
    with decoding("a .npz archive"), archive.open(member) as file:
        if npy.read_magic(file) == (1, 0):
            return npy.read_array_header_1_0(file)[0]
        return npy.read_array_header_2_0(file)[0]


def matlab_variable(options: ReaderOptions) -> str | None:
    """Return the option `variable`, with MATLAB's `struct.field` spelled `struct/field`."""
    return None if options.variable is None else options.variable.replace(".", "/")


def cell_array_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return a shape for the catalogue, with one more axis for the paths in MATLAB's cells."""
    return (*shape, 0)


def open_mat(path: Path, options: ReaderOptions) -> Contents:
    """Read a MATLAB file of up to version 7 into memory. Later versions are HDF5."""
    variable = matlab_variable(options)
    arrays = _load_mat(path, variable)
    catalogue = NamedArrays(
        {
            name: cell_array_shape(array.shape) if array.dtype == object else array.shape
            for name, array in arrays.items()
        }
    )
    name = catalogue.choose(variable)
    values = arrays[name]
    if values.dtype == object:
        return catalogue.with_source_noted(open_list(list(values.ravel()), options), name)
    require_real(values.dtype)
    array = catalogue.with_coordinates(xr.DataArray(values), name, arrays.__getitem__, options)
    contents = replace(open_array(array, options), local=True)
    return catalogue.with_source_noted(contents, name, array)


def _load_mat(path: Path, variable: str | None) -> dict[str, AnyArray]:
    """Load every array; or, if `variable` names one, that and the vectors that may label it."""
    from scipy.io import loadmat, whosmat

    with decoding("a MATLAB file"), path.open("rb") as file:
        shapes = {name: shape for name, shape, _ in whosmat(file)}
    chosen = (variable or "").partition("/")[0]
    if chosen in shapes:
        shapes = {
            name: shape for name, shape in shapes.items() if name == chosen or min(shape) == 1
        }
    size = sum(map(math.prod, shapes.values()))
    require_fits_in_memory(size, "a MATLAB file of version 7 or less")
    require_unpackable("it", 8 * size, path.stat().st_size)
    with decoding("a MATLAB file"), path.open("rb") as file:
        loaded = loadmat(file, simplify_cells=True, variable_names=list(shapes))
    return _flatten_struct({name: x for name, x in loaded.items() if not name.startswith("__")})


def _flatten_struct(struct: dict[str, Any], prefix: str = "") -> dict[str, AnyArray]:
    """Return the numeric arrays and the cell arrays, with a struct's fields as `name/field`."""
    arrays = {}
    for name, value in struct.items():
        if isinstance(value, dict):
            arrays.update(_flatten_struct(value, f"{prefix}{name}/"))
        elif isinstance(value, np.ndarray) and value.dtype.kind in "fiucO":
            arrays[prefix + name] = value
    return arrays
