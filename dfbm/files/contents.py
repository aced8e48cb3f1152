"""`Contents`, which every reader returns, and the lazy arrays that hold its values.

The arrays are chunked along `sample` only. Workers read the chunks of a binary file for themselves;
values that this process has parsed travel with their tasks.
"""

import math
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import dask.array as da
import numpy as np

from dfbm.files.components import Components
from dfbm.files.formats import float_type, require_sample_fits
from dfbm.files.head_sample import preview_rows
from dfbm.files.scratch import Spool
from dfbm.files.time_axis import TimeAxis
from dfbm.files.tracks import Tracks
from dfbm.model import AnyArray

CHUNK_BYTES = 48 << 20

# Given the first and the last-plus-one sample, returns them with the axes of `Contents.values`.
ReadSamples = Callable[[int, int], AnyArray]


@dataclass(frozen=True)
class Contents:
    """Values with axes ([H,] [component,] sample, t), and whatever their source says about them."""

    values: da.Array
    head: AnyArray  # the first few samples
    time_axis: TimeAxis | None = None
    row_dates: TimeAxis | None = None  # a table's dates, if its rows count as even steps
    leading_dims: tuple[str, ...] = ()  # the dimensions before `sample`
    coords: dict[str, Any] = field(default_factory=dict)  # of H and of the components
    attrs: dict[Any, Any] = field(default_factory=dict)
    names: dict[str, AnyArray] = field(default_factory=dict)  # a table's names for each path
    components: Components | None = None  # if a table or a list has several for each track
    local: bool = False  # only this process can read the values
    tracks: Tracks | None = None  # if some paths lack some times, where `values` has NaN
    # The rest is for the line that tells the user how the data were read.
    values_source: str = ""  # where the values were found
    notes: tuple[str, ...] = ()  # what was left out

    @classmethod
    def from_local(cls, read: ReadSamples, shape: tuple[int, ...], dtype: Any = float) -> Self:
        """Wrap values that lie in this process's memory or scratch files."""
        dtype = np.dtype(dtype)
        name = unique_name()
        chunks = chunks_for(shape, dtype)
        chunk_size = chunks[-2][0]
        leading_index = (0,) * (len(shape) - 2)
        read_chunk = partial(_read_chunk, read, chunk_size, shape[-2], dtype)
        graph = {
            (name, *leading_index, index, 0): (_LocalTask(partial(read_chunk, (index, 0))),)
            for index in range(len(chunks[-2]))
        }
        head = read(0, min(preview_rows(shape), chunk_size)).astype(dtype, copy=False)
        return cls(da.Array(graph, name, chunks, dtype=dtype), head, local=True)

    @classmethod
    def from_tracks(cls, tracks: Tracks, size: int, dtype: Any = float) -> Self:
        """Wrap paths that each have some of `size` times."""
        contents = cls.from_local(partial(tracks.padded, size), (len(tracks), size), dtype)
        has_gaps = len(tracks.values) < len(tracks) * size
        return replace(contents, tracks=tracks) if has_gaps else contents

    def with_times(self, time_axis: TimeAxis, source: str) -> Self:
        """Return a copy with these times, and with words for where they were found."""
        return replace(self, time_axis=replace(time_axis, source=source))

    def map_values(self, function: Callable[[AnyArray], AnyArray]) -> Self:
        """Apply a picklable function to all the paths but `tracks`. It may change their length."""
        head = function(self.head)
        chunks = (*self.values.chunks[:-1], head.shape[-1:])
        meta = np.empty((0,) * head.ndim, head.dtype)
        values = self.values.map_blocks(function, chunks=chunks, meta=meta)
        return replace(self, values=values, head=head)

    def with_notes(self, *notes: str) -> Self:
        """Return a copy with further notes. Empty ones are dropped."""
        return replace(self, notes=(*self.notes, *filter(None, notes)))

    def found_in(self, part: str) -> Self:
        """Return a copy that names the part of the file, such as a sheet, that holds the values."""
        return replace(self, values_source="; ".join(filter(None, [part, self.values_source])))

    def detached(self) -> Self:
        """Return a copy whose values can still be read once their file is deleted."""
        if self.local:
            return self
        *leading_shape, _, times = self.values.shape
        spool = Spool(self.values.dtype)
        for chunk in self.values.to_delayed().ravel():
            rows = np.moveaxis(chunk.compute(scheduler="synchronous"), -2, 0)
            spool.append(rows.reshape(len(rows), -1))

        def read(start: int, stop: int) -> AnyArray:
            rows = spool.read(start, stop, np.arange(spool.width))
            return np.moveaxis(rows.reshape(-1, *leading_shape, times), 0, -2)

        values = self.from_local(read, self.values.shape, spool.dtype).values
        return replace(self, values=values, local=True)


@dataclass(frozen=True, eq=False)
class _LocalTask:
    """A task that can read only in this process. Sent to a worker, it takes its values along."""

    read: Callable[[], AnyArray]

    def __call__(self) -> AnyArray:
        return self.read()

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (np.array, self.read())


def chunks_for(shape: tuple[int, ...], dtype: np.dtype[Any]) -> tuple[tuple[int, ...], ...]:
    """Return dask's chunks for paths of this shape, which are cut along `sample` only."""
    if 0 in shape:
        raise ValueError(f"there are no values: the shape is {shape}")
    require_sample_fits(shape)
    *leading_shape, samples, times = shape
    chunk_size = max(1, CHUNK_BYTES // (math.prod(leading_shape) * times * dtype.itemsize))
    sizes = (chunk_size,) * (samples // chunk_size)
    if remainder := samples % chunk_size:
        sizes += (remainder,)
    return *((size,) for size in leading_shape), sizes, (times,)


def lazy_array(read: ReadSamples, shape: tuple[int, ...], dtype: np.dtype[Any]) -> da.Array:
    """Make an array whose tasks each call `read`, which must be small and picklable."""
    dtype = float_type(dtype)
    chunks = chunks_for(shape, dtype)
    read_chunk = partial(_read_chunk, read, chunks[-2][0], shape[-2], dtype)
    meta = np.empty((0,) * len(shape), dtype)
    array: da.Array = da.map_blocks(read_chunk, chunks=chunks, meta=meta, name=unique_name())
    return array


def unique_name() -> str:
    """Return a new name for an array, so that no scheduler serves a rewritten file's old values."""
    return f"read-paths-{uuid.uuid4().hex}"


def _read_chunk(
    read: ReadSamples,
    chunk_size: int,
    samples: int,
    dtype: np.dtype[Any],
    block_id: tuple[int, ...] = (),
) -> AnyArray:
    """Read the chunk that dask numbers `block_id`, as a plain, contiguous and writable array."""
    start = block_id[-2] * chunk_size
    return np.require(read(start, min(start + chunk_size, samples)), dtype, ["C", "W", "E"])
