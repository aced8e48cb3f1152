"""What every format is reduced to, and the lazy array made from it."""

import math
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from dfbm.files.dates import ReadOrigin, Times
from dfbm.files.formats import float_type, require_shape
from dfbm.files.head_sample import head_rows
from dfbm.files.spool import Spool
from dfbm.files.tracks import Tracks
from dfbm.model import AnyArray

READ_BYTES = 48 << 20

# Given the first and the last-plus-one sample, returns them with the axes of `Contents.values`.
ReadRows = Callable[[int, int], AnyArray]


@dataclass(frozen=True)
class Contents:
    """Values with axes ([H,] [component,] sample, t), and whatever their file says about them."""

    values: da.Array
    head: AnyArray  # the first few paths
    times: AnyArray | None = None
    lead: tuple[str, ...] = ()  # the dimensions before `sample`
    coords: dict[str, Any] = field(default_factory=dict)  # of H and of the components
    attrs: dict[Any, Any] = field(default_factory=dict)
    printed: bool = False  # it is text
    dated: bool = False  # the times are days of a calendar, which has no origin
    epoch: ReadOrigin = None  # the date at which they are 0, if that is known
    names: dict[str, AnyArray] = field(default_factory=dict)  # of each path, as a table has them
    local: bool = False  # only this process can read the values
    tracks: Tracks | None = None  # if some paths lack some times, where `values` has NaN
    what: str = ""  # where the values were found, for the report
    when: str = ""  # and the times
    notes: tuple[str, ...] = ()  # what was left out

    @classmethod
    def held(cls, read: ReadRows, shape: tuple[int, ...], dtype: Any = float) -> "Contents":
        """Of values in this process's memory or scratch files."""
        name, chunks = unique_name(), chunks_for(shape, dtype := np.dtype(dtype))
        size, lead = chunks[-2][0], (0,) * (len(shape) - 2)
        rows = partial(_block, read, size, shape[-2], dtype)
        graph = {
            (name, *lead, index, 0): (_Held(partial(rows, (index, 0))),)
            for index in range(len(chunks[-2]))
        }
        head = read(0, min(head_rows(shape[-1]), size)).astype(dtype)
        return cls(da.Array(graph, name, chunks, dtype=dtype), head, local=True)

    @classmethod
    def of_tracks(cls, tracks: Tracks, size: int, dtype: Any = float) -> "Contents":
        """Of paths that have some of `size` times each."""
        found = cls.held(partial(tracks.padded, size), (len(tracks), size), dtype)
        return replace(found, tracks=tracks if len(tracks.values) < len(tracks) * size else None)

    def at(self, times: Times) -> "Contents":
        return replace(self, times=times.values, dated=times.dated, epoch=times.epoch)

    def noting(self, *notes: str) -> "Contents":
        return replace(self, notes=(*self.notes, *filter(None, notes)))

    def telling(self, what: str, *notes: str) -> "Contents":
        """With where in the file the values were found."""
        return replace(self, what="; ".join(filter(None, [what, self.what]))).noting(*notes)

    def kept(self) -> "Contents":
        """A copy that outlives the file."""
        if self.local:
            return self
        spool, (*lead, _, size) = Spool(self.values.dtype), self.values.shape
        for block in self.values.to_delayed().ravel():
            rows = np.moveaxis(block.compute(scheduler="synchronous"), -2, 0)
            spool.append(rows.reshape(len(rows), -1))

        def read(start: int, stop: int) -> AnyArray:
            rows = spool.read(start, stop, np.arange(spool.width))
            return np.moveaxis(rows.reshape(-1, *lead, size), 0, -2)

        values = self.held(read, self.values.shape, spool.dtype).values
        return replace(self, values=values, local=True)


@dataclass(frozen=True, eq=False)
class _Held:
    """A task that reads here. Sent to a worker, it takes its values along."""

    read: Callable[[], AnyArray]

    def __call__(self) -> AnyArray:
        return self.read()

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (np.array, self.read())


def chunks_for(shape: tuple[int, ...], dtype: np.dtype[Any]) -> tuple[tuple[int, ...], ...]:
    """Cut along `sample` only."""
    if 0 in shape:
        raise ValueError(f"there are no values: the shape is {shape}")
    require_shape(shape)
    *hursts, samples, steps = shape
    size = max(1, READ_BYTES // (math.prod(hursts) * steps * dtype.itemsize))
    full, rest = divmod(samples, size)
    return *((count,) for count in hursts), (size,) * full + (rest,) * (rest > 0), (steps,)


def lazily(read: ReadRows, shape: tuple[int, ...], dtype: np.dtype[Any]) -> da.Array:
    """Make an array whose tasks each call `read`, which must be small and picklable."""
    dtype = float_type(dtype)
    chunks = chunks_for(shape, dtype)
    block = partial(_block, read, chunks[-2][0], shape[-2], dtype)
    meta = np.empty((0,) * len(shape), dtype)
    array: da.Array = da.map_blocks(block, chunks=chunks, meta=meta, name=unique_name())
    return array


def unique_name() -> str:
    """Name an array afresh, so that no scheduler serves the old contents of a rewritten file."""
    return f"read-paths-{uuid.uuid4().hex}"


def _block(
    read: ReadRows, size: int, samples: int, dtype: np.dtype[Any], block_id: tuple[int, ...] = ()
) -> AnyArray:
    start = block_id[-2] * size
    return np.require(read(start, min(start + size, samples)), dtype, ["C", "W", "E"])
