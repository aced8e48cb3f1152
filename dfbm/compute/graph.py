"""Lazy dask arrays of an ensemble. Nothing here is as long as `samples`, and nothing is drawn."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.blockwise import BlockIndex, blockwise
from dask.highlevelgraph import HighLevelGraph

from dfbm.compute.building import build_lazily
from dfbm.compute.recycling import recycled
from dfbm.model import AnyArray
from dfbm.model.description import Description
from dfbm.model.grid import Grid
from dfbm.model.variables import VARIABLES, Variable
from dfbm.processes.fbm import FBM
from dfbm.sampling.draw import Draw
from dfbm.sampling.noises.supplied import checked_noise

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
