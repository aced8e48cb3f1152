"""Two sources of chunks for a statistic: an ensemble that is drawn, and an xarray Dataset.

The third, a store, is in `store/read.py`.
"""

from collections.abc import Hashable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd
import xarray as xr
from dask.delayed import delayed

from dfbm.compute.chunk_map import Chunk, ChunkMap, SharedSamplers
from dfbm.compute.chunks import CHUNK_BYTES, MemoryNeed, count_chunks, memory_need, stream_chunk
from dfbm.compute.datasets import empty_dataset, labelled_dataset, with_tolerant_indexes
from dfbm.compute.labels import ORIGIN, START
from dfbm.compute.pools import ThreadPool, identity, in_order, open_pool, stop_if_abandoned
from dfbm.compute.summaries import S, Summaries, Summarise, merge
from dfbm.sampling.description import Description, Stage
from dfbm.sampling.draw import Draw

_MAX_BATCH = 32  # times the tasks in flight: the most chunks of lazy data in one graph

# A variable's name, dimensions, attributes and encoding.
_Header = tuple[Hashable, tuple[Hashable, ...], dict[Any, Any], dict[Any, Any]]


def _draw_and_summarise(
    summarise: Summarise[S], stages: tuple[Stage, ...], names: tuple[str, ...], chunk: Chunk
) -> S:
    # A sampler has the rest of the description, which so need not be sent a second time.
    description = replace(chunk.samplers[0].description, stages=stages)
    draw = Draw(description, chunk.samplers, names)
    block = draw.block(chunk.samples.start, chunk.samples.stop, chunk.supplied)
    return summarise(labelled_dataset(description, block, chunk.samples))


@dataclass(frozen=True, eq=False)
class DrawnSource:
    """A source whose samples are drawn as they are needed, and never kept."""

    description: Description
    supplied: Any  # the user's own noise, or None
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

    def summaries(self, summarise: Summarise[S], progress: bool | None) -> Summaries[S]:
        with open_pool(memory_need(self.description, self.chunk)) as pool:
            chunks = ChunkMap(
                pool=pool,
                description=self.description,
                chunk=self.chunk,
                samplers=SharedSamplers(pool, self.description, self.names, progress),
                supplied=self.supplied,
            )
            function = partial(_draw_and_summarise, summarise, self.description.stages, self.names)
            yield from chunks.reduce(function, merge, bulky=self.bulky)


class DatasetSource:
    """A source made of any Dataset that has the dimension `sample`.

    Its values need no sampler, and lazy ones bring their own dask graph. So it gives its tasks to a
    pool directly, without a `ChunkMap`. `local` says that its chunks are views of local memory.
    """

    def __init__(self, dataset: xr.Dataset, *, local: bool = False) -> None:
        self._local = local
        self.samples = dataset.sizes["sample"]
        if "sample" not in dataset.coords:
            dataset = dataset.assign_coords(sample=pd.RangeIndex(self.samples))
        self._dataset = with_tolerant_indexes(dataset)
        arrays = [array for array in dataset.data_vars.values() if "sample" in array.dims]
        lazy_arrays = [array for array in arrays if array.chunks]
        self._lazy_lengths = lazy_arrays[0].chunksizes["sample"] if lazy_arrays else None
        if self._lazy_lengths:
            self.chunk = max(self._lazy_lengths)
        else:
            total_bytes = max(1, sum(array.nbytes for array in arrays))
            self.chunk = max(1, CHUNK_BYTES * self.samples // total_bytes // 4)

    def template(self) -> xr.Dataset:
        return self._dataset.isel(sample=slice(0, 0))

    def summaries(self, summarise: Summarise[S], progress: bool | None) -> Summaries[S]:
        if self._local or self._lazy_lengths is None:  # sending it to a cluster would only cost
            return self._summarise_locally(summarise)
        return self._summarise_lazily(summarise)

    def _chunk_slices(self) -> Iterator[slice]:
        """Yield the samples of each chunk that has any."""
        lengths = self._lazy_lengths or (self.chunk,) * count_chunks(self.samples, self.chunk)
        start = 0
        for length in lengths:
            if length:
                yield slice(start, min(start + length, self.samples))
            start += length

    def _summarise_locally(self, summarise: Summarise[S]) -> Summaries[S]:
        chunks = (self._dataset.isel(sample=samples) for samples in self._chunk_slices())
        with closing(ThreadPool()) as pool:
            yield from in_order(pool, ((_load_and_summarise, summarise, chunk) for chunk in chunks))

    def _summarise_lazily(self, summarise: Summarise[S]) -> Summaries[S]:
        """Compute the chunks in batches that grow, so that no graph is large."""
        need = MemoryNeed(task=self._dataset.nbytes // self.samples * self.chunk)
        with open_pool(need) as pool:
            slices = list(self._chunk_slices())
            shared = delayed(summarise, traverse=False)
            done = 0
            while done < len(slices):
                count = max(pool.max_in_flight, min(done, _MAX_BATCH * pool.max_in_flight))
                batch = slices[done : done + count]
                yield from pool.compute(_delayed_summaries(shared, self._dataset, batch))
                done += len(batch)


def _load_and_summarise(summarise: Summarise[S], chunk: xr.Dataset) -> tuple[int, S]:
    stop_if_abandoned()
    # A copy, so that the function cannot change the caller's data.
    loaded = chunk.compute(scheduler="synchronous").copy(deep=True)
    return loaded.sizes["sample"], summarise(loaded)


def _assemble_and_summarise(
    summarise: Summarise[S], frame: tuple[xr.Dataset, list[_Header]], *blocks: Any
) -> tuple[int, S]:
    """Summarise a chunk, given its labels and the computed block of each variable."""
    labels, headers = frame
    variables = {
        name: (dims, block, attrs, encoding)
        for (name, dims, attrs, encoding), block in zip(headers, blocks, strict=True)
    }
    chunk = labels.assign(variables)
    return chunk.sizes["sample"], summarise(chunk)


def _delayed_summaries(summarise: Any, dataset: xr.Dataset, slices: list[slice]) -> list[Any]:
    """Return a dask.delayed (sample count, summary) for each of some consecutive chunks."""
    origin = slices[0].start
    batch = dataset.isel(sample=slice(origin, slices[-1].stop))
    lengths = tuple(samples.stop - samples.start for samples in slices)
    names = [name for name, array in batch.data_vars.items() if "sample" in array.dims]

    headers: list[_Header] = []
    blocks = []  # by variable, then by chunk
    for name in names:
        variable = batch[name].variable
        variable = variable.chunk(dict.fromkeys(variable.dims, -1) | {"sample": lengths})
        encoding = {
            key: variable.encoding[key] for key in (START, ORIGIN) if key in variable.encoding
        }
        headers.append((name, variable.dims, variable.attrs, encoding))
        blocks.append(variable.data.to_delayed().ravel())

    labels = batch.drop_vars(names).compute()
    frames = []
    for samples in slices:
        chunk_labels = labels.isel(sample=slice(samples.start - origin, samples.stop - origin))
        frames.append(delayed(partial(identity, (chunk_labels, headers)))())
    return [
        delayed(_assemble_and_summarise)(summarise, *inputs)
        for inputs in zip(frames, *blocks, strict=True)
    ]
