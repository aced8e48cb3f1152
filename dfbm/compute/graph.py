"""Lazy dask arrays: the variables of an ensemble, and paths summed from their coefficients.

Building one draws nothing, and makes nothing that is as long as the number of samples.

A large block is drawn into the memory of an earlier one that nothing refers to any more. Fresh
memory is zeroed by the system, which costs a third as much as drawing `strong` paths into it.
"""

import math
import threading
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.blockwise import BlockIndex, blockwise
from dask.highlevelgraph import HighLevelGraph
from numpy.typing import DTypeLike, NDArray

from dfbm.compute.chunk_map import build_with_progress, require_memory
from dfbm.compute.chunks import CHUNK_BYTES, chunk_samples
from dfbm.kernels.blas import one_blas_thread
from dfbm.model import AnyArray, Array, Block
from dfbm.sampling.description import Description
from dfbm.sampling.draw import MIB, Draw
from dfbm.sampling.noise import checked_noise
from dfbm.sampling.route import Sampler
from dfbm.spectral import legendre

MAX_LAZY_CHUNKS = 10**7
_MIN_POOLED_BYTES = 8 * MIB  # malloc reuses smaller blocks by itself

_spare_buffers: dict[int, NDArray[np.uint8]] = {}  # by thread, so at most one for each
_buffer_owners: weakref.WeakSet[object] = weakref.WeakSet()


def pooled_empty(owner: object, shape: tuple[int, ...], dtype: DTypeLike) -> AnyArray:
    """Return an array as `np.empty` does, in the memory of an earlier one if that is free.

    The spare memory is given back to the system when `owner` is collected.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < _MIN_POOLED_BYTES:
        return np.empty(shape, dtype)
    if owner not in _buffer_owners:
        _buffer_owners.add(owner)
        weakref.finalize(owner, _spare_buffers.clear)
    thread = threading.get_ident()
    buffer = _spare_buffers.pop(thread, None)
    if buffer is None or len(buffer) != size:
        buffer = np.empty(size, np.uint8)
    # NumPy traces a view back no further than a memoryview, so every view keeps `base` alive.
    base = np.frombuffer(buffer.data, dtype)
    weakref.finalize(base, _return_buffer, weakref.ref(owner), thread, buffer)
    return base.reshape(shape)


def _return_buffer(owner: weakref.ref[object], thread: int, buffer: NDArray[np.uint8]) -> None:
    """Keep a freed buffer for its thread's next array, unless its owner has been collected."""
    living_owner = owner()  # held, so that it cannot be collected before the buffer is kept
    if living_owner is not None:
        _spare_buffers[thread] = buffer


def _chunk_lengths(samples: int, chunk: int) -> tuple[int, ...]:
    """Return the length of each chunk of a lazy array, unless there would be too many."""
    full_chunks, remainder = divmod(samples, chunk)
    if full_chunks > MAX_LAZY_CHUNKS:
        raise ValueError(
            f"a lazy Dataset is limited to {MAX_LAZY_CHUNKS:,} chunks, and this one has "
            f"{full_chunks:,}: pass a larger chunk, or stream it with dfbm.verify or "
            "dfbm.expectation"
        )
    lengths = (chunk,) * full_chunks
    return (*lengths, remainder) if remainder else lengths


def blockwise_variable(
    function: Callable[..., AnyArray],
    description: Description,
    variable: str,
    chunk: int,
    token: str,
    inputs: Sequence[tuple[Any, tuple[str, ...]]] = (),
) -> Any:
    """Return a variable as a dask array of one layer, with a block for each H and chunk.

    A block is `function(block index, *blocks of the inputs)`. Each input is a dask array with the
    names of its dimensions. `token` must differ between arrays whose values differ.
    """
    lengths = {"sample": _chunk_lengths(description.samples, chunk)}
    if description.sample_axis(variable):
        lengths["H"] = (1,) * len(description.sampler_hursts)
    dims = description.dims(variable)
    shape = description.shape(variable, description.samples)
    chunks = tuple(lengths.get(dim, (size,)) for dim, size in zip(dims, shape, strict=True))

    arguments = [BlockIndex(tuple(map(len, chunks))), dims]
    for array, array_dims in inputs:
        arguments += [array.name, array_dims]
    dependencies = [array for array, _ in inputs]
    numblocks = {array.name: array.numblocks for array in dependencies}
    name = f"dfbm-{variable}-{token}"
    layer = blockwise(function, name, dims, *arguments, numblocks=numblocks)
    graph = HighLevelGraph.from_collections(name, layer, dependencies)
    meta = np.empty((0,) * len(dims), description.dtype_of(variable))
    return da.Array(graph, name, chunks, meta=meta)


def lazy_arrays(description: Description, chunk: int, supplied: Any = None) -> dict[str, Any]:
    """Return every variable of the ensemble as a dask array. `supplied` is the user's own noise."""
    if supplied is not None:
        supplied = da.asarray(supplied).rechunk((chunk, -1))
        supplied = supplied.map_blocks(checked_noise, description.dtype, dtype=description.dtype)
    token = tokenize(description, chunk, supplied)
    if description.stages:
        return _lazy_mapped_arrays(description, chunk, supplied, token)
    return {
        name: _lazy_array(description, name, chunk, supplied, token)
        for name in description.variables
    }


def _lazy_array(description: Description, name: str, chunk: int, supplied: Any, token: str) -> Any:
    variable = description.outputs[name]
    if variable.is_label and description.law.simple.long_hurst_list:
        return da.from_array(description.law.hursts, chunk, name=f"dfbm-{name}-{token}")

    if not (variable.per_hurst or variable.of_driver):  # V or H, which need no sampler
        if supplied is not None:
            return supplied
        function = partial(_draw_without_sampler, description.without_paths(), name, chunk)
        return blockwise_variable(function, description, name, chunk, token)

    hursts = (None,) if variable.of_driver else description.sampler_hursts
    inputs: list[tuple[Any, tuple[str, ...]]] = [(_lazy_samplers(description, hursts), ("H",))]
    if supplied is not None:
        inputs.append((supplied, ("sample", variable.dims[-1])))
    draw = _draw_block if description.sample_axis(name) else _draw_block_without_hurst
    return blockwise_variable(partial(draw, name, chunk), description, name, chunk, token, inputs)


def _lazy_mapped_arrays(
    description: Description, chunk: int, supplied: Any, token: str
) -> dict[str, Any]:
    """Return the variables of a mapped run. One task makes a chunk of them all, for all H."""
    drawn = description.with_stages(0)
    lengths = _chunk_lengths(description.samples, chunk)
    inputs: list[tuple[Any, tuple[str, ...]]] = [(_lazy_draw(description, token), ("draw",))]
    if supplied is not None:
        inputs.append((supplied, ("sample", "k")))
    blocks_name = f"dfbm-mapped-{token}"
    arguments = [BlockIndex((len(lengths),)), ("sample",)]
    for array, dims in inputs:
        arguments += [array.name, dims]
    numblocks = {array.name: array.numblocks for array, _ in inputs}
    function = partial(_map_block, chunk)
    layer = blockwise(function, blocks_name, ("sample",), *arguments, numblocks=numblocks)
    graph = HighLevelGraph.from_collections(blocks_name, layer, [array for array, _ in inputs])
    blocks = da.Array(graph, blocks_name, (lengths,), meta=np.empty(0, object))

    arrays = {}
    for name, output in description.outputs.items():
        if output.is_label:
            arrays[name] = _lazy_array(drawn, name, chunk, supplied, token)
            continue
        sizes = dict(zip(output.dims, description.shape(name, 0), strict=True))
        del sizes["sample"]
        arrays[name] = da.blockwise(
            itemgetter(name),
            output.dims,
            blocks,
            ("sample",),
            new_axes=sizes,
            name=f"dfbm-{name}-of-{token}",
            meta=np.empty((0,) * len(output.dims), output.dtype),
        )
    return arrays


def _lazy_draw(description: Description, token: str) -> Any:
    """Return a dask array whose one block is the `Draw` of a mapped run, with its samplers.

    So the functionals travel to each worker once. It is one layer, since dask would otherwise write
    out the tasks of all chunks, even if few are wanted.
    """
    samplers = _lazy_samplers(
        description.with_stages(0), description.samplers(description.variables)
    )
    name = f"dfbm-draw-{token}"
    task = partial(Draw, description, variables=description.variables), samplers.__dask_keys__()
    return da.Array({**samplers.dask, (name, 0): task}, name, ((1,),), meta=np.empty(0, object))


def _map_block(
    chunk: int, index: tuple[int, ...], draws: list[Draw], supplied: Sequence[Any] = (None,)
) -> Block:
    """Draw and map one chunk. dask hands over each input as the list of its blocks."""
    (draw,) = draws
    samples = chunk_samples(draw.description.samples, chunk, index[0])
    return draw.block(samples.start, samples.stop, supplied[0])


def _lazy_samplers(description: Description, hursts: tuple[float | None, ...]) -> Any:
    """Return a dask array whose blocks are the samplers.

    Each is a task, so it is built once, copied to each worker, and built again if it is lost.
    """
    name = f"dfbm-sampler-{tokenize(description, hursts)}"
    graph = {
        (name, index): (partial(_build_if_it_fits, description, hurst),)
        for index, hurst in enumerate(hursts)
    }
    return da.Array(graph, name, ((1,) * len(hursts),), meta=np.empty(0, object))


def _build_if_it_fits(description: Description, hurst: float | None) -> Sampler:
    """Build a sampler in a lazy graph, where no plan has checked the worker's memory."""
    require_memory(description, [hurst], 0)
    return build_with_progress(description, hurst)


def _draw_block(
    variable: str, chunk: int, index: tuple[int, ...], sampler: Sampler, supplied: Any = None
) -> AnyArray:
    description = sampler.description
    samples = chunk_samples(description.samples, chunk, index[description.sample_axis(variable)])
    draw = Draw(description, [sampler], [variable])
    block = draw.block(samples.start, samples.stop, supplied, partial(pooled_empty, sampler))
    return block[variable]


def _draw_block_without_hurst(
    variable: str, chunk: int, index: tuple[int, ...], samplers: list[Sampler], supplied: Any = None
) -> AnyArray:
    """Draw a block that lacks the dimension H, for which dask wraps the one sampler in a list."""
    return _draw_block(variable, chunk, index, samplers[0], supplied)


def _draw_without_sampler(
    description: Description, variable: str, chunk: int, index: tuple[int, ...]
) -> AnyArray:
    samples = chunk_samples(description.samples, chunk, index[0])
    return Draw(description, [], [variable]).block(samples.start, samples.stop, None)[variable]


def sum_series(coefficients: AnyArray, times: Array, horizon: float) -> AnyArray:
    """Return Σ_k coefficients[..., k] q_k(times), where q_k is the Legendre basis on [0, horizon].

    The times run along the last axis of the result.
    """
    basis = legendre(coefficients.shape[-1], times, horizon=horizon).astype(coefficients.dtype)
    with one_blas_thread():
        return np.asarray(coefficients @ basis.T)


def lazy_sum(coefficients: Any, times: Array, horizon: float) -> Any:
    """Return the Legendre series of a dask array of coefficients at these times, lazily."""
    # Blocks of the result are cut along t, so that a long grid does not multiply their size.
    rows = int(np.prod(coefficients.chunksize[:-1]))
    times_per_block = max(1, 2 * CHUNK_BYTES // (8 * max(1, rows)))
    axes = tuple(f"axis {axis}" for axis in range(coefficients.ndim - 1))
    return da.blockwise(
        sum_series,
        (*axes, "t"),
        coefficients.rechunk({-1: -1}),
        (*axes, "k"),
        da.from_array(times, times_per_block),
        ("t",),
        horizon=horizon,
        concatenate=True,
        meta=np.empty((0,) * coefficients.ndim, coefficients.dtype),
    )
