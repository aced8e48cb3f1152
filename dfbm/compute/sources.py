"""Two sources of chunks: a description to draw from, and an xarray Dataset."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import delayed

from dfbm.compute.building import build_watched
from dfbm.compute.chunks import (
    CHUNK_BYTES,
    chunk_bytes,
    drawing_need,
    most_underway,
    stream_chunk,
    tasks,
)
from dfbm.compute.datasets import labelled
from dfbm.compute.pools import Threads, current_pool
from dfbm.compute.summaries import Results, S, Work, summarise
from dfbm.compute.tasks import Job, Need, Pool, hold, in_order
from dfbm.compute.tolerant_index import with_tolerant_indexes
from dfbm.sampling.description import Description
from dfbm.sampling.draw import Draw
from dfbm.sampling.noise import joined_noise
from dfbm.version import __version__


def empty_dataset(
    description: Description, names: tuple[str, ...], version: str = __version__
) -> xr.Dataset:
    arrays = {
        name: np.empty(description.shape(name, 0), description.dtype_of(name)) for name in names
    }
    return labelled(description, arrays, range(0), version)


def _draw_task(
    work: Work[S], samplers: list[Any], names: tuple[str, ...], starts: range, pieces: list[Any]
) -> tuple[int, S]:
    description = samplers[0].description
    draw, supplied = Draw(description, samplers, names), joined_noise(pieces, description.dtype)

    def chunk(start: int) -> xr.Dataset:
        stop = min(start + starts.step, starts.stop)
        rows = None if supplied is None else supplied[start - starts.start :]
        return labelled(description, draw.block(start, stop, rows), range(start, stop))

    return summarise(work, map(chunk, starts))


@dataclass(frozen=True, eq=False)
class Drawn:
    """Samples that are drawn as they are needed, and never kept."""

    description: Description
    supplied: Any
    names: tuple[str, ...]  # of the variables to draw
    bulky: bool = False  # a summary is as large as its chunk, so few may be held

    @property
    def samples(self) -> int:
        return self.description.samples

    @property
    def chunk(self) -> int:
        return stream_chunk(self.description)

    def template(self) -> xr.Dataset:
        return empty_dataset(self.description, self.names)

    def _jobs(self, pool: Pool, work: Any, progress: bool | None) -> Iterator[Job]:
        description, supplied, names, chunk = (
            self.description,
            self.supplied,
            self.names,
            self.chunk,
        )
        hursts = description.samplers(names)
        samplers = [pool.share(build_watched, description, hurst, progress) for hurst in hursts]
        # A task holds all its rows of the user's noise at once, so it then takes one chunk.
        size = chunk_bytes(description, chunk)
        for group in tasks(
            -(-self.samples // chunk), size, singly=self.bulky or supplied is not None
        ):
            starts = range(group.start * chunk, min(group.stop * chunk, self.samples), chunk)
            rows = [] if supplied is None else pool.rows(supplied, starts.start, starts.stop)
            yield _draw_task, work, samplers, names, starts, rows

    def summaries(self, work: Work[S], progress: bool | None) -> Results[S]:
        with closing(current_pool()) as pool:
            pool.check(drawing_need(self.description, self.chunk))
            jobs = self._jobs(pool, pool.share(partial(hold, work)), progress)
            size = chunk_bytes(self.description, self.chunk)
            yield from in_order(pool, jobs, most_underway(size, self.bulky))


def _loaded_task(work: Work[S], part: xr.Dataset) -> tuple[int, S]:
    # A copy, so that the work cannot change the caller's data.
    return summarise(work, iter([part.compute(scheduler="synchronous").copy(deep=True)]))


def _lazy_task(work: Work[S], frame: Any, *blocks: Any) -> tuple[int, S]:
    rest, layout = frame
    pairs = zip(layout, blocks, strict=True)
    filled = {name: (dims, data, attrs) for (name, dims, attrs), data in pairs}
    return summarise(work, iter([rest.assign(filled)]))


class Labelled:
    """Any Dataset with a `sample` dimension; `local` if its chunks are views of local memory."""

    def __init__(self, dataset: xr.Dataset, *, local: bool = False) -> None:
        self._local = local
        self.samples = dataset.sizes["sample"]
        if "sample" not in dataset.coords:
            dataset = dataset.assign_coords(sample=pd.RangeIndex(self.samples))
        self._dataset = with_tolerant_indexes(dataset)
        along = [v for v in dataset.data_vars.values() if "sample" in v.dims]
        fitting = max(1, CHUNK_BYTES * self.samples // max(1, sum(v.nbytes for v in along)))
        lazy = [v.chunksizes["sample"] for v in along if v.chunks]
        self._lengths = lazy[0] if lazy else None
        self.chunk = max(self._lengths) if self._lengths else max(1, fitting // 4)

    def template(self) -> xr.Dataset:
        return self._dataset.isel(sample=slice(0, 0))

    def _bounds(self) -> Iterator[tuple[int, int]]:
        start = 0
        for length in self._lengths or (self.chunk,) * -(-self.samples // self.chunk):
            if length:
                yield start, min(start + length, self.samples)
            start += length

    def summaries(self, work: Work[S], progress: bool | None) -> Results[S]:
        dataset = self._dataset
        if self._local or self._lengths is None:  # sending it to a cluster would only cost
            with closing(Threads()) as threads:
                parts = (dataset.isel(sample=slice(a, b)) for a, b in self._bounds())
                yield from in_order(threads, ((_loaded_task, work, part) for part in parts))
            return
        with closing(current_pool()) as pool:
            pool.check(Need(dataset.nbytes // self.samples * self.chunk))
            bounds, done, shared = list(self._bounds()), 0, delayed(work, traverse=False)
            while done < len(bounds):  # a batch at a time, so that the graph stays small
                batch = bounds[done : done + max(pool.window, min(done, 32 * pool.window))]
                yield from pool.compute(_delayed(shared, dataset, batch))
                done += len(batch)


def _delayed(work: Any, dataset: xr.Dataset, bounds: list[tuple[int, int]]) -> list[Any]:
    origin = bounds[0][0]
    part = dataset.isel(sample=slice(origin, bounds[-1][1]))
    names = [name for name, variable in part.data_vars.items() if "sample" in variable.dims]
    lengths = tuple(stop - start for start, stop in bounds)
    arrays = [part[name].variable for name in names]
    arrays = [a.chunk({dim: lengths if dim == "sample" else -1 for dim in a.dims}) for a in arrays]
    blocks = [array.data.to_delayed().ravel() for array in arrays]
    layout = [(name, a.dims, a.attrs) for name, a in zip(names, arrays, strict=True)]
    rest = part.drop_vars(names).compute()
    rests = (rest.isel(sample=slice(a - origin, b - origin)) for a, b in bounds)
    frames = (delayed(partial(hold, (each, layout)))() for each in rests)
    return [delayed(_lazy_task)(work, *inputs) for inputs in zip(frames, *blocks, strict=True)]
