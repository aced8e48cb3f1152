"""The form of a functional's result: which variable and labels each of its numbers has.

The statistics work on flat tables, with one column for each number that a sample gives. A `Form`
leads from the columns back to xarray objects, and to words for a warning.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from dfbm.model import Array, Mask
from dfbm.model.formatting import printable

Labelled = xr.DataArray | xr.Dataset


def arrays_of(data: Labelled) -> dict[Hashable, xr.DataArray]:
    """Return the variables of a Dataset, or a lone array, by name."""
    return dict(data.data_vars) if isinstance(data, xr.Dataset) else {data.name: data}


@dataclass(frozen=True, eq=False)
class Form:
    """The variables of a result, with their dimensions and coordinates apart from `sample`."""

    frames: dict[Hashable, xr.DataArray]  # each holds the numbers of its variable's columns
    is_dataset: bool

    @classmethod
    def from_result(cls, result: Labelled) -> Self:
        frames = {}
        start = 0
        for name, array in arrays_of(result).items():
            sizes = {dim: size for dim, size in array.sizes.items() if dim != "sample"}
            coords = {
                label: coord.variable
                for label, coord in array.coords.items()
                if "sample" not in coord.dims
            }
            shape = tuple(sizes.values())
            columns = start + np.arange(np.prod(shape, dtype=int)).reshape(shape)
            frames[name] = xr.DataArray(columns, coords, list(sizes))
            start += columns.size
        return cls(frames, isinstance(result, xr.Dataset))

    @property
    def size(self) -> int:
        """The number of columns."""
        return sum(frame.size for frame in self.frames.values())

    def columns(self) -> dict[Hashable, slice]:
        """Return the columns of each variable."""
        slices = {}
        start = 0
        for name, frame in self.frames.items():
            slices[name] = slice(start, start + frame.size)
            start += frame.size
        return slices

    def labelled(self, numbers: Array) -> Labelled:
        """Return a number for each column as the DataArray or Dataset that has this form."""
        arrays = {
            name: frame.copy(deep=False, data=np.asarray(numbers[frame.values]))
            for name, frame in self.frames.items()
        }
        return xr.Dataset(arrays) if self.is_dataset else next(iter(arrays.values()))

    def require_same(self, other: Self, subject: str) -> None:
        """Refuse another form than this, which `subject` returned on another call."""
        is_same = self.is_dataset == other.is_dataset
        if is_same and self.is_dataset:
            is_same = list(self.frames) == list(other.frames)
        if not is_same:
            raise ValueError(
                f"{subject} must return the same variables every time, got {list(self.frames)} "
                f"and then {list(other.frames)}"
            )
        for ours, theirs in zip(self.frames.values(), other.frames.values(), strict=True):
            same_shape = ours.dims == theirs.dims and ours.shape == theirs.shape
            if not same_shape or not ours.coords.equals(theirs.coords):
                raise ValueError(
                    f"{subject} must return the same dimensions and coordinates every time, "
                    f"got {dict(ours.sizes)} and then other ones, {dict(theirs.sizes)}"
                )

    def require_free(self, new_names: Iterable[Hashable]) -> None:
        """Refuse names for an answer that repeat, or that a dimension or a coordinate has."""
        taken = {name for frame in self.frames.values() for name in (*frame.dims, *frame.coords)}
        for name in new_names:
            if name in taken:
                raise ValueError(
                    f"the answer would have the name {name!r} twice: rename the variable, "
                    "dimension or coordinate of the values that it comes from"
                )
            taken.add(name)

    def describe(self, marked: Mask, noun: str = "the value", column: int | None = None) -> str:
        """Name one of the marked columns, by default the first, and say how many more there are."""
        if column is None:
            column = int(marked.argmax())
        name, columns = next(item for item in self.columns().items() if column < item[1].stop)
        frame = self.frames[name]
        words = f"{noun} {name!r}" if self.is_dataset else noun
        if frame.dims:
            index = np.unravel_index(column - columns.start, frame.shape)
            places = zip(frame.dims, index, strict=True)
            words += " at " + ", ".join(f"{dim} = {frame.get_index(dim)[at]}" for dim, at in places)
        if marked.sum() > 1:
            words += f" (and {marked.sum() - 1:,} more like it)"
        return printable(words)


def aligned(array: xr.DataArray, frame: xr.DataArray, dims: Iterable[Hashable], what: str) -> Any:
    """Return an array's variable with the frame's labels, in their order, along some dimensions."""
    variable = array.variable
    for dim in dims:
        if dim in array.indexes and dim in frame.indexes:
            ours = array.get_index(dim)
            wanted = frame.get_index(dim)
            if not ours.equals(wanted):
                positions = ours.get_indexer(wanted) if ours.is_unique else np.array([-1])
                if (positions < 0).any():
                    raise ValueError(
                        f"{what} must have each label of the value along {dim!r} once, but has "
                        f"{list(ours[:5])} where the value has {list(wanted[:5])}"
                    )
                variable = variable.isel({dim: positions})
        elif array.sizes[dim] != frame.sizes[dim]:
            raise ValueError(
                f"{what} must match the value along {dim!r}, but has the length "
                f"{array.sizes[dim]} where the value has {frame.sizes[dim]}"
            )
    return variable
