"""Lazy dask arrays of an ensemble. Nothing here is as long as `samples`, and nothing is drawn."""

import math
import threading
import weakref
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.blockwise import BlockIndex, blockwise
from dask.highlevelgraph import HighLevelGraph
from numpy.typing import DTypeLike, NDArray

from dfbm.compute.building import build_lazily
from dfbm.compute.chunks import CHUNK_BYTES
from dfbm.kernels.blas import one_blas_thread
from dfbm.laws.fbm import FBM
from dfbm.model import AnyArray, Array
from dfbm.model.grid import Grid
from dfbm.sampling.description import Description
from dfbm.sampling.draw import Draw
from dfbm.sampling.footprint import MIB
from dfbm.sampling.noise import checked_noise
from dfbm.sampling.outputs import VARIABLES, Variable
from dfbm.spectral import legendre

# Draw a lazy chunk into the memory of an earlier one that nothing refers to any more.
#
# The system zeroes fresh memory, which costs a third as much as drawing `strong` paths into it.


_LEAST_BYTES = 8 * MIB  # malloc reuses smaller blocks by itself
_spare: dict[int, NDArray[np.uint8]] = {}  # at most one for each thread
_owners: weakref.WeakSet[object] = weakref.WeakSet()


def _keep(owner: weakref.ref[object], thread: int, memory: NDArray[np.uint8]) -> None:
    if (alive := owner()) is not None:  # held, so that it cannot end before the next line
        _spare[thread] = memory
    del alive


def recycled(owner: object, shape: tuple[int, ...], dtype: DTypeLike) -> AnyArray:
    """Like `np.empty`. Spare memory is given back to the system when `owner` ends."""
    size, thread = math.prod(shape) * np.dtype(dtype).itemsize, threading.get_ident()
    if size < _LEAST_BYTES:
        return np.empty(shape, dtype)
    if owner not in _owners:
        _owners.add(owner)
        weakref.finalize(owner, _spare.clear)
    memory = _spare.pop(thread, None)
    if memory is None or len(memory) != size:
        memory = np.empty(size, np.uint8)
    # NumPy traces a view back no further than a memoryview, so every view keeps `lease` alive.
    lease = np.frombuffer(memory.data, dtype)
    weakref.finalize(lease, _keep, weakref.ref(owner), thread, memory)
    return lease.reshape(shape)


MAX_LAZY_CHUNKS = 10**7


def chunked(
    function: Callable[..., AnyArray],
    description: Description,
    variable: str,
    chunk: int,
    token: str,
    inputs: tuple[tuple[Any, tuple[str, ...]], ...] = (),
) -> Any:
    """A variable whose blocks are function(block index, *blocks of the inputs), one H a block."""
    whole, rest = divmod(description.samples, chunk)
    if whole > MAX_LAZY_CHUNKS:
        raise ValueError(
            f"a lazy Dataset is limited to {MAX_LAZY_CHUNKS:,} chunks, and this one has {whole:,}: "
            "pass a larger chunk, or stream it with dfbm.verify or dfbm.expectation"
        )
    dims, shape = description.dims(variable), description.shape(variable, description.samples)
    along = {"H": (1,) * len(description.hurst), "sample": (chunk,) * whole + (rest,) * (rest > 0)}
    chunks = tuple(along.get(dim, (size,)) for dim, size in zip(dims, shape, strict=True))
    name = f"dfbm-{variable}-{token}"
    arguments = [item for array, indices in inputs for item in (array.name, indices)]
    index, counts = BlockIndex(tuple(map(len, chunks))), {a.name: a.numblocks for a, _ in inputs}
    layer = blockwise(function, name, dims, index, dims, *arguments, numblocks=counts)
    graph = HighLevelGraph.from_collections(name, layer, [array for array, _ in inputs])
    return da.Array(
        graph, name, chunks, meta=np.empty((0,) * len(dims), description.dtype_of(variable))
    )


def _samplers(description: Description, hursts: tuple[float | None, ...]) -> Any:
    """One task for each sampler: built once, copied to each worker, and rebuilt if lost."""
    name = f"dfbm-sampler-{tokenize(description, hursts)}"
    graph = {(name, i): (partial(build_lazily, description, h),) for i, h in enumerate(hursts)}
    return da.Array(graph, name, ((1,) * len(hursts),), meta=np.empty(0, object))


def _block(
    variable: str, chunk: int, index: tuple[int, ...], sampler: Any, supplied: Any = None
) -> AnyArray:
    start = index[sampler.description.sample_axis(variable)] * chunk
    stop = min(start + chunk, sampler.description.samples)
    draw = Draw(sampler.description, [sampler], [variable])
    return draw.block(start, stop, supplied, partial(recycled, sampler))[variable]


def _lone_block(variable: str, chunk: int, index: tuple[int, ...], *inputs: Any) -> AnyArray:
    # dask wraps a block in a list for each dimension that the output lacks.
    return _block(variable, chunk, index, inputs[0][0], *inputs[1:])


def _plain_block(
    description: Description, variable: str, chunk: int, index: tuple[int, ...]
) -> AnyArray:
    start, stop = index[0] * chunk, min((index[0] + 1) * chunk, description.samples)
    return Draw(description, [], [variable]).block(start, stop, None)[variable]


def lazy_arrays(description: Description, chunk: int, supplied: Any = None) -> dict[str, Any]:
    """Every variable of the ensemble; `supplied` is the user's own noise."""
    if supplied is not None:
        supplied = da.asarray(supplied).rechunk((chunk, -1))
        supplied = supplied.map_blocks(checked_noise, description.dtype, dtype=description.dtype)
    token = tokenize(description, chunk, supplied)

    def lazy(name: str, variable: Variable) -> Any:
        if variable.is_label and description.variation and description.variation.listed:
            return da.from_array(description.indices, chunk, name=f"dfbm-{name}-{token}")
        if not (variable.per_hurst or variable.of_driver):  # V or H, which need no sampler
            # They do not depend on the times, and a list of those would travel with every task.
            variation = description.variation if variable.is_label else None
            bare = replace(description, grid=Grid(1, 1.0), process=FBM, variation=variation)
            plain = partial(_plain_block, bare, name, chunk)
            return chunked(plain, description, name, chunk, token) if supplied is None else supplied
        block = _block if description.sample_axis(name) else _lone_block
        hursts = (None,) if variable.of_driver else description.hurst
        rows = () if supplied is None else ((supplied, ("sample", variable.dims[-1])),)
        inputs = ((_samplers(description, hursts), ("H",)), *rows)
        return chunked(partial(block, name, chunk), description, name, chunk, token, inputs)

    return {name: lazy(name, VARIABLES[name]) for name in description.variables}


# Paths from Legendre coefficients, at any times.


def sum_series(coefficients: AnyArray, times: Array, horizon: float) -> AnyArray:
    """Σ_k coefficients[..., k] q_k(times), with the times along the last axis."""
    basis = legendre(coefficients.shape[-1], times, horizon=horizon).astype(coefficients.dtype)
    with one_blas_thread():
        return np.asarray(coefficients @ basis.T)


def lazy_sum(coefficients: Any, times: Array, horizon: float) -> Any:
    # Blocks of the result are cut along t, so that a long grid does not multiply their size.
    rows = int(np.prod(coefficients.chunksize[:-1]))
    columns = max(1, 2 * CHUNK_BYTES // (8 * max(1, rows)))
    axes = tuple(f"axis {i}" for i in range(coefficients.ndim - 1))
    return da.blockwise(
        sum_series,
        (*axes, "t"),
        *(coefficients.rechunk({-1: -1}), (*axes, "k")),
        *(da.from_array(times, columns), ("t",)),
        horizon=horizon,
        concatenate=True,
        meta=np.empty((0,) * coefficients.ndim, coefficients.dtype),
    )
