"""Files of several named arrays: which array holds the paths, and which their times and H.

The reader of each format only lists its arrays, as `StoredArray`s. `NamedArrays` then chooses,
decodes and labels them alike for all, and says which were left out. An array is never passed over
in favour of a smaller one: the user is asked instead.
"""

import math
import re
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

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
    require_fits_in_memory,
    require_plausible_shape,
)
from dfbm.files.lists import natural_order, open_list, open_structs
from dfbm.files.options import ReaderOptions
from dfbm.files.recognition import is_hurst_name, is_time_name
from dfbm.files.stored_array import ROWS, STRUCTS, StoredArray
from dfbm.files.tables.frames import open_records
from dfbm.model import AnyArray

# The attributes in which CF names the arrays that only describe another.
_REFERENCES = ("bounds", "climatology", "grid_mapping", "ancillary_variables", "cell_measures")
_BOUNDS = re.compile(r".+_(?:bnds?|bounds)")
_NUMBER = re.compile(r"[-+]?\d[\d.]*(?:e[-+]?\d+)?")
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
        if stored.dtype.names:
            contents, used = self._open_records(name, options)
        else:
            options.refuse_table_options(allow_variable=True)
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
        """Give the array called `name` the coordinates that it lacks, and say which those are.

        Where the file does not name the dimensions, times and H go by their lengths. Times that
        fit two axes belong to the last, unless the options say otherwise.
        """
        used = set()
        given = given_dims(array, options)
        for other in self._vectors_in_reach(name):
            label = self.arrays[other]
            base = _base_name(other)
            is_time = self._is_time(other)
            is_hurst = is_hurst_name(base)
            shares_dims = len(label.dims) == len(label.shape) <= 1 and {*label.dims} <= {
                *array.dims
            }
            is_declared = other in self._coordinates or (base == "H" and "along" in array.attrs)
            fitting = [dim for dim in array.dims if array.sizes[dim] == label.size]
            if base in array.coords:
                continue
            if shares_dims and (is_declared or (is_time and label.dims)):
                names_samples = role_in_name(base) == "sample"
                if not is_time and not is_hurst and (label.dims != (base,) or names_samples):
                    continue
                dims = label.dims
            elif is_time and label.shape and fitting and not any(map(_is_time, array.coords)):
                usual = fitting[0] if options.transpose else fitting[-1]
                dims = (given["t"] if given.get("t") in fitting else usual,)
                base = base if is_time_name(base) else "t"
            elif is_hurst and base != "h" and label.shape and "H" not in array.coords:
                dims = (given.get("H") if given or array.ndim < 3 else array.dims[0],)
                base = "H"
                if dims[0] not in fitting:
                    continue
            else:
                continue
            values = label.load().ravel()
            shape = [array.sizes[dim] for dim in dims]
            if len(values) < math.prod(shape):
                raise ValueError(f"{listed([other])} has fewer values than its dimension")
            # Along an unlimited dimension, netCDF 4 stores only as much as was written of each.
            values = values[: math.prod(shape)].reshape(shape)
            array = array.assign_coords({base: (dims, values, without_encoding(label.attrs))})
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
        attrs = without_encoding(
            {**self.group_attrs.get(name.rpartition("/")[0], {}), **stored.attrs}
        )
        attrs.pop("coordinates", None)
        array, used = self.with_labels(xr.DataArray(values, dims=dims, attrs=attrs), name, options)
        if stored.local:
            return replace(open_array(array, options), local=True), used
        stored.require_written(dims.index(find_axes(array, options).dims["t"]))
        return open_array(array, options, partial(_read_decoded, stored.read, encoding)), used

    def _open_records(self, name: str, options: ReaderOptions) -> tuple[Contents, set[str]]:
        require_fits_in_memory(self.arrays[name].size, name)
        contents = open_records(self.arrays[name].load(), options)
        assert contents is not None
        return contents, set()

    def _open_tracks(self, name: str, options: ReaderOptions) -> tuple[Contents, set[str]]:
        """Read structs or rows. The times of rows are rows too, or one vector for all."""
        stored = self.arrays[name]
        require_fits_in_memory(stored.size, name)
        items = stored.load(options.missing.numbers)
        if stored.form == STRUCTS:
            return open_structs(items, name, options), set()
        for other in filter(self._is_time, self._in_reach(name)):
            label = self.arrays[other]
            if label.form == ROWS and label.shape == stored.shape:
                times = label.load()
            elif label.rank == 1 and label.size == max(map(len, items)):
                shared = label.load().ravel()
                times = [shared[: len(item)] for item in items]
            else:
                continue
            return open_list(items, options, times, time_attrs=label.attrs), {other}
        return open_list(items, options), set()

    def _split_fields(self, variable: str | None) -> tuple[str | None, str | None]:
        """Split ARRAY/X,Y into an array and its fields. The only likely array need not be named."""
        if variable is None or variable.strip("/") in self.arrays:
            return variable, None
        first, *others = variable.strip("/").split(",")
        name, _, field = first.rpartition("/")
        if not name and not self._named(variable) and len(likely := self._likely_paths()) == 1:
            name = likely[0]
        stored = self.arrays.get(name)
        if stored is None or not (stored.dtype.names or stored.form == STRUCTS):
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
            is_label = name in self._coordinates or base in described or _BOUNDS.fullmatch(base)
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
        timed = {name: x for name, x in arrays.items() if any(map(_is_time, x.dims))}
        arrays = timed or arrays
        total = sum(array.size for array in arrays.values())
        for name, array in arrays.items():
            if array.form == STRUCTS and array.size >= _MIN_STRUCT_SHARE * total:
                return [name]

        ranks = {name: x.rank for name, x in arrays.items() if x.form in ("", ROWS)}
        highest = max(ranks.values(), default=0)
        likely = [name for name, rank in ranks.items() if rank == highest]
        likely = [name for name in likely if "/" not in name] or likely
        # Arrays such as track1, track2 and so on count together.
        sizes = Counter[str]()
        for name, array in arrays.items():
            sizes[_NUMBER.sub("0", name)] += array.size
        largest = max((sizes[_NUMBER.sub("0", name)] for name in likely), default=-1)
        return likely + [name for name in arrays if sizes[_NUMBER.sub("0", name)] > largest]

    def _numbered_paths(self) -> list[str]:
        """Return vectors such as p1, p2 and p3 in order, if they are paths without times."""
        names = self._likely_paths()
        arrays = [self.arrays[name] for name in names]
        are_vectors = all(x.rank == 1 and x.dtype.kind in "fiu" and not x.form for x in arrays)
        if len(names) < 3 or not are_vectors or len({_NUMBER.sub("0", x) for x in names}) > 1:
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

    def _vectors_in_reach(self, name: str) -> Iterator[str]:
        for other in self._in_reach(name):
            array = self.arrays[other]
            if array.rank < 2 and not array.form and array.size <= MAX_VALUES_IN_MEMORY:
                yield other

    def _left_out(self, used: set[str]) -> str:
        """Return a note on the other arrays, but for coordinates; or an empty string."""
        unused = [
            name
            for name, array in self.arrays.items()
            if name not in used and (array.rank > 1 or name not in self._coordinates)
        ]
        return f"left out {listed(unused)}" if unused else ""


def _is_time(name: Hashable) -> bool:
    return role_in_name(name) == "t"


def _read_decoded(read: Slicer, encoding: Encoding, index: Index) -> AnyArray:
    return encoding.decode(read(index))
