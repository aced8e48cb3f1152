"""Values that rest on a few samples. Their spread is no measure of their error."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from dfbm.model import Array, Indices, Mask
from dfbm.model.given import Given

LEAST_EVENTS = 10
_LEAST_FOR_TAILS = 500  # fewer samples look lopsided even if their tail is light


@dataclass(frozen=True, eq=False)
class Commonest:
    """How often each value of the functional was at its least, at its greatest, and 0."""

    count: int
    levels: Array  # (3, ...): minus the least, the greatest, and 0
    hits: Indices

    @classmethod
    def of(cls, values: Array) -> Self:
        low, high = values.min(axis=0), values.max(axis=0)
        hits = [np.count_nonzero(values == level, axis=0) for level in (low, high, 0)]
        return cls(len(values), np.array([-low, high, np.zeros_like(low)]), np.array(hits))

    def merge(self, later: Self) -> Self:
        levels = np.maximum(self.levels, later.levels)
        hits = self.hits * (self.levels == levels) + later.hits * (later.levels == levels)
        return type(self)(self.count + later.count, levels, hits)

    @property
    def events(self) -> Any:
        """How many samples differed from the commonest of those."""
        return self.count - self.hits.max(axis=0)

    @property
    def jump(self) -> Any:
        """The distance between the two values of one that takes no others; else 0."""
        return np.where(self.hits[0] + self.hits[1] == self.count, self.levels[:2].sum(axis=0), 0)

    def is_rare(self, together: int) -> Any:
        """Where too few differed, if one event may show in so many samples `together`."""
        return (self.events < LEAST_EVENTS * together) & (10 * self.events <= self.count)

    def is_lopsided(self, mean: Any, together: int) -> Any:
        """Where a few samples as extreme as the farthest would outweigh all the others.

        For a value that is 0 or 1 this is `is_rare`. It also holds for a heavy tail, whose mean
        rests on events that have hardly been seen.
        """
        low, high = -self.levels[0], self.levels[1]
        weight = self.count * np.minimum(mean - low, high - mean)
        few = weight < LEAST_EVENTS * together * (high - low) * (1 - 1e-6)
        return few & (self.count >= _LEAST_FOR_TAILS * together)


def _fixed_times(chunk: xr.Dataset) -> Array:
    """The times at which all samples of a variable are the same: 0, given ones, a bridge's end."""
    times, fixed, given = chunk["t"].values, [], Given.among(chunk.attrs)
    known = np.append(0, given.times[given.noise == 0] if given else [])
    for array in chunk.values():
        if {"sample", "t"} <= set(array.dims):
            pinned = [len(times) - 1] if array.attrs.get("derived") == "bridge" else []
            places = np.union1d(np.flatnonzero(np.isin(times, known)), pinned).astype(int)
            values = array.variable.isel(t=places).transpose("t", "sample", ...).values
            same = (values == values[:, :1]).all(axis=tuple(range(1, values.ndim)))
            fixed += times[places[same]].tolist()
    return np.array(fixed)


def fixed_by_law(chunk: xr.Dataset, frame: xr.DataArray) -> Mask:
    """Where a functional's result is at such a time, along `t` or along a renamed copy of it."""
    result = np.zeros(frame.shape, bool)
    if "t" not in chunk.indexes:
        return result
    times = (frame if "t" in frame.indexes else chunk)["t"].values
    for axis, dim in enumerate(frame.dims):
        labels = frame[dim].values if dim in frame.indexes or dim != "t" else times
        if frame.shape[axis] == len(times) and np.array_equal(labels, times):
            np.moveaxis(result, axis, 0)[np.isin(times, _fixed_times(chunk))] = True
    return result
