"""A source whose chunks are drawn and summarised on a GPU. Only the summaries come back.

Without a cluster, one thread keeps the GPU busy. On a cluster each worker has a GPU of its own, as
far as its machine has enough, and the threads of a worker take turns on that.
"""

import threading
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import xarray as xr

from dfbm.compute.chunk_map import Chunk, ChunkMap, SharedSamplers
from dfbm.compute.chunks import CHUNK_BYTES, MemoryNeed
from dfbm.compute.datasets import empty_dataset, labelled_dataset
from dfbm.compute.gpu_plan import (
    gpu_chunk,
    gpu_task_bytes,
    require_drawable_on_gpu,
    using_gpu,
)
from dfbm.compute.pools import ThreadPool, current_worker, in_order, open_pool
from dfbm.compute.sources import DrawnSource
from dfbm.compute.summaries import S, Source, Summaries, Summarise, merge
from dfbm.devices.choice import CUDA, gpu_identities, open_gpu, to_host
from dfbm.devices.gpu import Gpu
from dfbm.sampling.description import Description, Stage
from dfbm.sampling.draw import Draw, sampler_bytes, setup_bytes

_CLAIM = "dfbm gpu"  # the key of a worker's GPU, among what the scheduler knows of the worker

_claiming = threading.Lock()
_claimed: dict[str, int] = {}  # the GPU of each worker in this process, by its address


def _claim_gpu(address: str, identities: list[str], dask_scheduler: Any) -> int:
    """Give a worker the first of its GPUs that the fewest others have. The scheduler runs this."""
    worker = dask_scheduler.workers[address]
    users = Counter(
        other.extra.get(_CLAIM)
        for other in dask_scheduler.workers.values()
        if other.host == worker.host and other is not worker
    )
    worker.extra[_CLAIM] = min(identities, key=users.__getitem__)
    return identities.index(worker.extra[_CLAIM])


def _own_gpu(name: str) -> Gpu:
    """Return the GPU that a task is to use. For a worker, "cuda" is the one that it has claimed."""
    worker = current_worker()
    if worker is None or name != CUDA:
        return open_gpu(name)
    with _claiming:
        if worker.address not in _claimed:
            _claimed[worker.address] = _number_for(worker)
    return open_gpu(f"{CUDA}:{_claimed[worker.address]}")


def _number_for(worker: Any) -> int:
    """Return the number of the GPU that a worker is to keep for its life."""
    from distributed import Client

    identities = gpu_identities()
    if len(identities) == 1:
        return 0
    with Client(worker.scheduler.address, set_as_default=False, security=worker.security) as client:
        return int(client.run_on_scheduler(_claim_gpu, worker.address, identities))


def _require_gpu(name: str) -> None:
    _own_gpu(name)


def _draw_and_summarise(
    summarise: Summarise[S],
    stages: tuple[Stage, ...],
    names: tuple[str, ...],
    gpu_name: str,
    chunk: Chunk,
) -> S:
    description = replace(chunk.samplers[0].description, stages=stages)
    gpu = _own_gpu(gpu_name)
    with using_gpu(gpu, partial(gpu_task_bytes, description), "free some, or use the CPU"):
        draw = Draw(description, chunk.samplers, names, gpu)
        block = draw.block(chunk.samples.start, chunk.samples.stop, chunk.supplied)
        return to_host(summarise(labelled_dataset(description, block, chunk.samples)))


@dataclass(frozen=True, eq=False)
class GpuSource:
    """A source whose chunks hold CuPy's arrays. `DrawnSource` explains the fields."""

    description: Description
    supplied: Any
    names: tuple[str, ...]
    gpu_name: str

    @property
    def samples(self) -> int:
        return self.description.samples

    @property
    def chunk(self) -> int:
        chunk = gpu_chunk(self.description)
        if self.supplied is None:
            return chunk
        return min(chunk, CHUNK_BYTES // (8 * self.description.order))  # the host holds its noise

    def template(self) -> xr.Dataset:
        return empty_dataset(self.description, self.names)

    def summaries(self, summarise: Summarise[S], progress: bool | None) -> Summaries[S]:
        description = self.description
        need = MemoryNeed(
            task=3 * CHUNK_BYTES,
            resident=sampler_bytes(description),
            setup=setup_bytes(description),
        )
        with open_pool(need, one_thread=True) as pool:
            gpu_name = self.gpu_name
            if isinstance(pool, ThreadPool):  # whose thread has another current GPU than this one
                gpu_name = open_gpu(gpu_name).name
            list(in_order(pool, [(_require_gpu, gpu_name)]))  # before the samplers are built
            chunks = ChunkMap(
                pool=pool,
                description=description,
                chunk=self.chunk,
                samplers=SharedSamplers(pool, description, self.names, progress),
                supplied=self.supplied,
            )
            function = partial(
                _draw_and_summarise, summarise, description.stages, self.names, gpu_name
            )
            yield from chunks.reduce(function, merge)


def on_gpu(source: Source, gpu_name: str) -> GpuSource:
    """Return a source of the same samples that a GPU draws, or refuse if none can."""
    if not isinstance(source, DrawnSource):
        raise ValueError(
            f"device {gpu_name!r} draws its own samples, so it takes an Ensemble or a Mapped, and "
            "not paths that are stored or drawn already: pass the ensemble, or use the CPU"
        )
    require_drawable_on_gpu(source.description)
    return GpuSource(source.description, source.supplied, source.names, gpu_name)
