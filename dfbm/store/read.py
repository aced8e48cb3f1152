"""Open a whole store: as a lazy Dataset, or as a source of chunks."""

import os
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize
from numpy.typing import NDArray

from dfbm.compute.chunks import chunk_bytes, tasks
from dfbm.compute.datasets import labelled
from dfbm.compute.graph import chunked
from dfbm.compute.pools import Need, current_pool, hold, in_order
from dfbm.compute.series import evaluate, sum_series
from dfbm.compute.sources import Results, S, empty_dataset, summarise
from dfbm.store.fill import require_same_store, store_need
from dfbm.store.layout import Layout, Part, read_layout
from dfbm.store.location import Location, locate
from dfbm.store.objects import read_object
from dfbm.store.survey import require_whole


def _offered(layout: Layout) -> tuple[str, ...]:
    return tuple(dict.fromkeys(("paths", *layout.variables)))


def _read_block(
    location: Location,
    fingerprint: str,
    variable: str,
    empty: tuple[tuple[int, int], str],
    samples: int,
    index: tuple[int, ...],
) -> NDArray[Any]:
    require_same_store(location, fingerprint)
    values, chunk = np.empty(*empty), index[-2]
    read_object(location, Part(variable, index[0] if len(index) == 3 else None).key(chunk), values)
    values = values[: samples - chunk * len(values)]
    return values[None] if len(index) == 3 else values


def lazy_variable(location: Location, layout: Layout, name: str) -> Any:
    description = layout.description
    empty = (layout.part_shape(name), description.dtype)
    read = partial(_read_block, location, layout.fingerprint, name, empty, description.samples)
    token = tokenize(str(location), layout.fingerprint, description.samples)
    return chunked(read, description, name, layout.chunk, token)


def lazy_dataset(location: Location, layout: Layout) -> xr.Dataset:
    description = layout.description
    arrays = {name: lazy_variable(location, layout, name) for name in layout.variables}
    label = partial(
        labelled, description, samples=range(description.samples), version=layout.version
    )
    if "paths" not in arrays:
        arrays = {"paths": evaluate(label(arrays), description.grid.times).data, **arrays}
    return label(arrays)


def _read_task(
    work: Callable[[xr.Dataset], S], location: Location, layout: Layout, chunks: range
) -> tuple[int, S]:
    description = layout.description

    def read(chunk: int) -> xr.Dataset:
        require_same_store(location, layout.fingerprint)
        samples = range(description.samples)[chunk * layout.chunk : (chunk + 1) * layout.chunk]
        block = {
            name: np.empty(description.shape(name, layout.chunk), description.dtype)
            for name in layout.variables
        }
        for part in layout.parts:
            values = block[part.variable]
            read_object(location, part.key(chunk), values if part.h is None else values[part.h])
        block = {name: values[..., : len(samples), :] for name, values in block.items()}
        if "paths" not in block:
            grid = description.grid
            block["paths"] = sum_series(block["coefficients"], grid.times, grid.horizon)
        return labelled(description, block, samples, layout.version)

    return summarise(work, map(read, chunks))


@dataclass(frozen=True)
class Stored:
    """A whole store. A pass reads every variable, so it checks every checksum."""

    location: Location
    layout: Layout

    @classmethod
    def at(cls, store: object) -> "Stored":
        location = locate(store)
        layout = read_layout(location)
        require_whole(location, layout)
        return cls(location, layout)

    @property
    def samples(self) -> int:
        return self.layout.description.samples

    @property
    def chunk(self) -> int:
        return self.layout.chunk

    def template(self) -> xr.Dataset:
        return empty_dataset(self.layout.description, _offered(self.layout))

    def summaries(self, work: Callable[[xr.Dataset], S], names: tuple[str, ...]) -> Results[S]:
        location, layout = self.location, self.layout
        with closing(current_pool()) as pool:
            pool.check(Need(store_need(location, layout).task))
            shared = pool.share(partial(hold, work)), location, pool.share(partial(hold, layout))
            groups = tasks(layout.chunks, chunk_bytes(layout.description, layout.chunk))
            yield from in_order(pool, ((_read_task, *shared, group) for group in groups))


def open_zarr(store: str | os.PathLike[str]) -> xr.Dataset:
    """Open a complete store as a lazy Dataset.

    Parameters
    ----------
    store : path or URL

    Raises
    ------
    ValueError
        If the store is unfinished, lacks a chunk, or is of a newer format. A chunk that fails its
        checksum raises when it is read.

    Examples
    --------
    >>> import dfbm, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = dfbm.Ensemble(0.3, 100, steps=16, seed=1).to_zarr(folder)
    ...     dfbm.open_zarr(folder).paths.shape
    (1, 100, 17)
    """
    stored = Stored.at(store)
    return lazy_dataset(stored.location, stored.layout)
