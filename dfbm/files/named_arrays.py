"""Files of several named arrays: which array holds the paths, and which their times and H.

The reader of each format only lists its arrays, as `StoredArray`s. `NamedArrays` then chooses,
decodes and labels them alike for all, and says which were left out. An array is never passed over
in favour of a smaller one: the user is asked instead.
"""

import math
import re
from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dfbm.files.arrays import Index, Slicer, open_array
from dfbm.files.axes import find_axes, given_dims, role_in_name
from dfbm.files.cf_times import has_cf_units
from dfbm.files.cf_values import Encoding, fully_decoded, without_encoding
from dfbm.files.contents import Contents
from dfbm.files.formats import (
    MAX_VALUES_IN_MEMORY,
    listed,
    natural_order,
    require_fits_in_memory,
    require_plausible_shape,
)
from dfbm.files.lists import open_list, open_structs
from dfbm.files.options import ReaderOptions
from dfbm.files.recognition import is_hurst_name, is_time_name, name_pattern
from dfbm.files.stored_array import ROWS, STRUCTS, StoredArray
from dfbm.files.tables.checks import COMPARED_COLUMNS
from dfbm.files.tables.layout import open_records
from dfbm.model import AnyArray

# The attributes in which CF names the arrays that only describe another.
_REFERENCES = ("bounds", "climatology", "grid_mapping", "ancillary_variables", "cell_measures")
_BOUNDS = re.compile(r".+_(?:bnds?|bounds)")
_SPATIAL_DIM = re.compile(r"[xyz]|r?lat(?:itude)?|r?lon(?:gitude)?|p?lev(?:el)?|depth|height")
_CHECKED_ROWS = 2**14  # of a matrix, that show whether it is a table
_MIN_STRUCT_SHARE = 0.9  # of a file's values, that a struct array must hold to be its paths


def open_dataset(dataset: xr.Dataset, options: ReaderOptions) -> Contents:
    """Find the paths in a Dataset in memory."""
    arrays = {
        str(name): StoredArray(
            shape=x.shape,
            dtype=x.dtype,
            read=partial(_slice_variable, dataset, name),
            dims=x.dims,
            attrs={key: x.encoding[key] for key in _REFERENCES if key in x.encoding}
            | without_encoding(x.attrs),
        )
        for name, x in dataset.variables.items()
    }
    coordinates = " ".join(map(str, dataset.coords))
    catalogue = NamedArrays(arrays, {"": {"coordinates": coordinates}})
    name = catalogue.choose(options.variable)
    times = [key for key, x in dataset.items() if is_time_name(str(key)) and x.ndim == 1]
    array = dataset.set_coords(times)[next(key for key in dataset.variables if str(key) == name)]
    array = fully_decoded(array.assign_attrs(without_encoding(dataset.attrs) | array.attrs))
    return open_array(catalogue.with_labels(array, name, options)[0], options)


def _slice_variable(dataset: xr.Dataset, name: Hashable, index: Index) -> AnyArray:
    return fully_decoded(dataset[name][index]).values


def _base_name(name: str) -> str:
    return name.rpartition("/")[2]


class _CoordinateSpec(NamedTuple):
    """The name and the dimensions that a label gets, as a coordinate of the paths."""

    name: str
    dims: tuple[Hashable, ...]


@dataclass(frozen=True, eq=False)
class NamedArrays:
    """The arrays of a file, by their full names, such as `sim/X` for one in a group."""

    arrays: Mapping[str, StoredArray]
    group_attrs: Mapping[str, Mapping[Any, Any]] = field(default_factory=dict)  # "" is the root

    def open(self, options: ReaderOptions) -> Contents:
        """Read the paths, from the array that the options name or else from the only likely one."""
        if options.variable is None and (names := self._numbered_paths()):
            options.refuse_table_options(allow_variable=True)
            require_fits_in_memory(sum(self.arrays[name].size for name in names), "a list of paths")
            paths = [self.arrays[name].load(options.missing.numbers).ravel() for name in names]
            contents = open_list(paths, options).found_in("each array is a path")
            return contents.with_notes(self._left_out(set(names)))

        variable, fields = self._split_fields(options.variable)
        name = self.choose(variable)
        stored = self.arrays[name]
        options = replace(options, variable=fields)
        if stored.form not in ("", ROWS, STRUCTS):
            raise ValueError(f"{listed([name])} is {stored.form}; save it as an array of numbers")
        if table := self._open_table(name, options):
            contents = table
            used: set[str] = set()
        else:
            options.refuse_table_options(allow_variable=stored.form == STRUCTS)
            open_form = self._open_tracks if stored.form else self.open_numbers
            contents, used = open_form(name, options)
        contents = contents.found_in(f"variable {listed([name])}")
        return contents.with_notes(self._left_out({name, *used}))

    def choose(self, variable: str | None) -> str:
        """Return the array that holds the paths. `variable` may name it, or a group above it."""
        if variable is None:
            candidates = self._likely_paths()
            problem = "cannot tell which variable holds the paths"
        else:
            candidates = self._named(variable)
            problem = f"there is {'more than one' if candidates else 'no'} variable {variable!r}"
        if len(candidates) == 1:
            require_plausible_shape(candidates[0], self.arrays[candidates[0]].shape)
            return candidates[0]
        if not self._data_names:
            raise ValueError("there are no data variables")
        names = sorted(self._data_names, key=lambda name: name not in candidates)
        raise ValueError(f"{problem}; give --variable, one of: {listed(names)}")

    def with_labels(
        self, array: xr.DataArray, name: str, options: ReaderOptions
    ) -> tuple[xr.DataArray, set[str]]:
        """Give the array called `name` the coordinates that it lacks, and say which those are."""
        used = set()
        for other in self._in_reach(name):
            label = self.arrays[other]
            if label.rank > 1 or label.form or label.size > MAX_VALUES_IN_MEMORY:
                continue
            place = self._named_place(other, array) or self._place_by_length(other, array, options)
            if place is None or place.name in array.coords:
                continue
            values = label.load().ravel()
            shape = [array.sizes[dim] for dim in place.dims]
            if len(values) < math.prod(shape):
                raise ValueError(f"{listed([other])} has fewer values than its dimension")
            # Along an unlimited dimension, netCDF 4 stores only as much as was written of each.
            values = values[: math.prod(shape)].reshape(shape)
            coordinate = xr.Variable(place.dims, values, without_encoding(label.attrs))
            array = array.assign_coords({place.name: coordinate})
            used.add(other)
        return array, used

    def open_numbers(self, name: str, options: ReaderOptions) -> tuple[Contents, set[str]]:
        """Open a plain array, and say which others label it."""
        stored = self.arrays[name]
        if self._joins_paths(stored):
            raise ValueError(
                f"{listed([name])} holds several paths end to end, as a ragged array of CF; "
                "save them as a long table, with a column that names the path"
            )
        encoding = stored.encoding(options.missing.numbers)
        if stored.local:
            values = stored.load()
        else:
            dtype = encoding.decode(np.zeros(0, stored.dtype)).dtype
            values = np.broadcast_to(np.zeros((), dtype), stored.shape)
        names = stored.dims or [None] * len(stored.shape)
        dims = [dim or f"dim_{axis}" for axis, dim in enumerate(names)]
        group = name.rpartition("/")[0]
        attrs = without_encoding({**self.group_attrs.get(group, {}), **stored.attrs})
        attrs.pop("coordinates", None)
        array, used = self.with_labels(xr.DataArray(values, dims=dims, attrs=attrs), name, options)
        if stored.local:
            return replace(open_array(array, options), local=True), used
        stored.require_written(dims.index(find_axes(array, options).dims["t"]))
        return open_array(array, options, partial(_read_decoded, stored.read, encoding)), used

    def _open_table(self, name: str, options: ReaderOptions) -> Contents | None:
        """Read records, or a matrix whose columns the options name; return None for paths.

        A matrix that has no labels is refused if it is plainly a table.
        """
        stored = self.arrays[name]
        names_columns = options.variable or options.path_column or options.time_column
        is_table = stored.is_bare_matrix and (names_columns or "year" in options.axes)
        if stored.dtype.names or is_table:
            require_fits_in_memory(stored.size, name)
            return open_records(stored.load(options.missing.numbers), options)
        is_narrow = stored.is_bare_matrix and stored.shape[1] <= COMPARED_COLUMNS
        if is_narrow and not any(map(self._is_time, self._in_reach(name))):
            first_rows = stored.read((slice(_CHECKED_ROWS), slice(None)))
            open_records(stored.encoding(options.missing.numbers).decode(first_rows), options)
        return None

    def _open_tracks(self, name: str, options: ReaderOptions) -> tuple[Contents, set[str]]:
        """Read structs or rows. The times of rows are rows too, or one vector for all."""
        stored = self.arrays[name]
        require_fits_in_memory(stored.size, name)
        items = stored.load(options.missing.numbers)
        if stored.form == STRUCTS:
            return open_structs(items, name, options), set()
        lengths = [item.size if len(item) == 1 else len(item) for item in items]
        for other in filter(self._is_time, self._in_reach(name)):
            label = self.arrays[other]
            if label.form == ROWS and label.shape == stored.shape:
                times = label.load()
            elif label.rank == 1 and label.size == max(lengths):
                shared = label.load().ravel()
                times = [shared[:length] for length in lengths]
            else:
                continue
            return open_list(items, options, times, time_attrs=label.attrs), {other}
        return open_list(items, options), set()

    def _split_fields(self, variable: str | None) -> tuple[str | None, str | None]:
        """Split ARRAY/X,Y into an array and its columns. X,Y will do for the only likely array."""
        if variable is None or variable.strip("/") in self.arrays:
            return variable, None
        first, *others = variable.strip("/").split(",")
        name, _, field = first.rpartition("/")
        if not name and not self._named(variable) and len(likely := self._likely_paths()) == 1:
            name = likely[0]
        stored = self.arrays.get(name)
        if stored is None:
            return variable, None
        has_fields = stored.dtype.names or stored.form == STRUCTS
        if not has_fields and not (stored.is_bare_matrix and field.isdecimal()):
            return variable, None
        return name, ",".join([field, *map(_base_name, others)])

    def _named(self, variable: str) -> list[str]:
        """Return the arrays that have this name, or else the likely ones in a group that has it."""
        bare = variable.strip("/")
        return (
            [name for name in self.arrays if name in (variable, bare)]
            or [name for name in self.arrays if _base_name(name) == bare]
            or self._likely_paths(f"{bare}/")
        )

    @cached_property
    def _coordinates(self) -> set[str]:
        """The arrays that the file declares as coordinates."""
        all_attrs = [*self.group_attrs.values(), *(x.attrs for x in self.arrays.values())]
        named = {name for attrs in all_attrs for name in str(attrs.get("coordinates", "")).split()}
        return {
            name
            for name, array in self.arrays.items()
            if _base_name(name) in named or array.dims == (_base_name(name),)
        }

    @cached_property
    def _data_names(self) -> list[str]:
        """The arrays that could be paths: not text, times, H, or what describes another array."""
        described = {
            _base_name(word.rstrip(":"))
            for array in self.arrays.values()
            for attribute in _REFERENCES
            for word in str(array.attrs.get(attribute, "")).split()
        }
        names = []
        for name, array in self.arrays.items():
            base = _base_name(name)
            is_label = (
                name in self._coordinates or base in described or bool(_BOUNDS.fullmatch(base))
            )
            if array.rank < 2 or array.form == ROWS:
                is_label = is_label or self._is_time(name) or base == "H"
            if not is_label and (array.form or array.dtype.kind in "fiucV"):
                names.append(name)
        return names

    def _likely_paths(self, group: str = "") -> list[str]:
        """Return the arrays that may hold the paths; `group` is a prefix such as `sim/`."""
        arrays = {name: self.arrays[name] for name in self._data_names if name.startswith(group)}
        if named_paths := [name for name in arrays if _base_name(name) == "paths"]:
            return [name for name in named_paths if "/" not in name] or named_paths
        if timed_sizes := [x.size for x in arrays.values() if _has_time_dim(x)]:
            largest = max(timed_sizes)
            arrays = {name: x for name, x in arrays.items() if not _is_static(x, largest)}
        total = sum(array.size for array in arrays.values())
        for name, array in arrays.items():
            if array.form == STRUCTS and array.size >= _MIN_STRUCT_SHARE * total:
                return [name]

        ranks = {name: x.rank for name, x in arrays.items() if x.form in ("", ROWS)}
        highest = max(ranks.values(), default=0)
        likely = [name for name, rank in ranks.items() if rank == highest]
        likely = [name for name in likely if "/" not in name] or likely
        sizes = Counter[str]()
        for name, array in arrays.items():
            sizes[_family(name)] += array.size
        largest = max((sizes[_family(name)] for name in likely), default=-1)
        return likely + [name for name in arrays if sizes[_family(name)] > largest]

    def _numbered_paths(self) -> list[str]:
        """Return vectors such as p1, p2 and p3 in order, if they are paths without times."""
        names = self._likely_paths()
        arrays = [self.arrays[name] for name in names]
        are_vectors = all(x.rank == 1 and x.dtype.kind in "fiu" and not x.form for x in arrays)
        if len(names) < 3 or not are_vectors or len({_family(x) for x in names}) > 1:
            return []
        dims = {dim for array in arrays for dim in array.dims}
        has_labels = any(_base_name(name) in dims for name in self._coordinates)
        return [] if has_labels or any(map(self._is_time, self.arrays)) else natural_order(names)

    def _is_time(self, name: str) -> bool:
        """Return whether an array is named as time, or holds dates and has no named dimension."""
        array = self.arrays[name]
        is_dated = array.dtype.kind == "M" or has_cf_units(array.attrs)
        return is_time_name(_base_name(name)) or (is_dated and not any(array.dims))

    def _joins_paths(self, stored: StoredArray) -> bool:
        """Return whether CF's attributes say that an array holds several paths end to end."""
        return any(
            (other.attrs.get("sample_dimension") in stored.dims and other.size > 1)
            if "sample_dimension" in other.attrs
            else ("instance_dimension" in other.attrs and other.dims == stored.dims)
            for other in self.arrays.values()
        )

    def _in_reach(self, name: str) -> list[str]:
        """Return the other arrays in the group of `name` and above it, the nearest first."""
        others = [
            x for x in self.arrays if x != name and name.startswith(x.removesuffix(_base_name(x)))
        ]
        return sorted(others, key=lambda x: (-x.count("/"), not is_time_name(_base_name(x))))

    def _named_place(self, name: str, array: xr.DataArray) -> _CoordinateSpec | None:
        """Place a label by the name of its dimension, if it may show the times, H or components."""
        label = self.arrays[name]
        base = _base_name(name)
        if len(label.shape) > 1 or len(label.dims) != len(label.shape):
            return None
        if name in self._coordinates:
            labels_own_dim = label.dims == (base,) and role_in_name(base) != "sample"
            is_needed = labels_own_dim or is_hurst_name(base) or is_time_name(base)
        else:
            is_needed = bool(label.dims) and (
                is_time_name(base) or (base == "H" and "along" in array.attrs)
            )
        return (
            _CoordinateSpec(base, label.dims)
            if is_needed and {*label.dims} <= {*array.dims}
            else None
        )

    def _place_by_length(
        self, name: str, array: xr.DataArray, options: ReaderOptions
    ) -> _CoordinateSpec | None:
        """Place times or H on an axis of their length. Times that fit two belong to the last."""
        label = self.arrays[name]
        base = _base_name(name)
        fitting = [dim for dim in array.dims if label.shape and array.sizes[dim] == label.size]
        given = given_dims(array, options)
        if self._is_time(name) and fitting and not any(is_time_name(str(x)) for x in array.coords):
            usual = fitting[0] if options.transpose else fitting[-1]
            dim = given["t"] if given.get("t") in fitting else usual
            return _CoordinateSpec(base if is_time_name(base) else "t", (dim,))
        hurst_dim = given.get("H") if given or array.ndim < 3 else array.dims[0]
        if is_hurst_name(base) and base != "h" and hurst_dim in fitting:
            return _CoordinateSpec("H", (hurst_dim,))
        return None

    def _left_out(self, used: set[str]) -> str:
        """Return a note on the other arrays, but for coordinates; or an empty string."""
        unused = [
            name
            for name, array in self.arrays.items()
            if name not in used and (array.rank > 1 or name not in self._coordinates)
        ]
        return f"left out {listed(unused)}" if unused else ""


def _family(name: str) -> str:
    """Return one name for arrays such as track1, track2 and so on, which count together."""
    return name_pattern(name) or name


def _has_time_dim(array: StoredArray) -> bool:
    return any(role_in_name(dim) == "t" for dim in array.dims)


def _is_static(array: StoredArray, timed_size: int) -> bool:
    """Return whether an array is a map, or a smaller table, beside one that varies in time."""
    if _has_time_dim(array) or not any(array.dims):
        return False
    return array.size < timed_size or all(_SPATIAL_DIM.fullmatch(str(dim)) for dim in array.dims)


def _read_decoded(read: Slicer, encoding: Encoding, index: Index) -> AnyArray:
    return encoding.decode(read(index))
