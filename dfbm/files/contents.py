"""What every format is reduced to, and the lazy array made from it."""

import math
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from dfbm.files.formats import float_type
from dfbm.model import AnyArray

READ_BYTES = 48 << 20

# Given the first and the last-plus-one sample, returns them with axes ([H,] sample, t).
ReadRows = Callable[[int, int], AnyArray]


@dataclass(frozen=True)
class Contents:
    """Values with axes ([H,] sample, t), and whatever their file says about them."""

    values: da.Array
    head: AnyArray  # the first few paths
    times: AnyArray | None = None
    hurst: AnyArray | None = None
    attrs: dict[Any, Any] = field(default_factory=dict)
    printed: bool = False  # it is text
    # Labels of components, which then take the axis of H; and an H along `sample` or `t`.
    coords: dict[str, Any] = field(default_factory=dict)


def chunks_for(shape: tuple[int, ...], dtype: np.dtype[Any]) -> tuple[tuple[int, ...], ...]:
    """Cut along `sample` only."""
    if 0 in shape:
        raise ValueError(f"there are no values: the shape is {shape}")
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
