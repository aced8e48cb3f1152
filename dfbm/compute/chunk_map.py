"""The map over the chunks of an ensemble, and the samplers that its tasks share.

Drawing a stream, and reading, writing, auditing or repairing a store, are each a function of one
`Chunk`. `ChunkMap` does the rest. It builds each sampler once on the pool, groups the chunks into
tasks, sends each task its rows of the user's noise, keeps a bounded number of tasks in flight, and
gives their results in order.
"""

import math
import operator
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any, Generic, TypeVar

import numpy as np
import psutil
from numpy.typing import NDArray

from dfbm.compute.chunks import (
    Job,
    MemoryNeed,
    chunk_bytes,
    chunk_samples,
    count_chunks,
    longest_task,
    split_into_tasks,
)
from dfbm.compute.pools import Pool, current_worker, identity, in_order, stop_if_abandoned
from dfbm.compute.progress import progress_bar, setup_progress
from dfbm.model import AnyArray, Indices, Mask
from dfbm.model.progress import warning_to
from dfbm.sampling.description import Description
from dfbm.sampling.draw import MIB, build_sampler, sampler_bytes, setup_bytes
from dfbm.sampling.noise import joined_noise
from dfbm.sampling.route import Sampler

_SMALL_MATRIX_BYTES = 64 * MIB  # below this, samplers are built without a check of memory
_PARTS_PER_TASK = 32  # of one chunk, so that a chunk of many H keeps many workers busy
_PENDING_BYTES = 256 * MIB  # of bulky results that are being computed, or wait for their turn

_Result = TypeVar("_Result")


def require_memory(
    description: Description, hursts: Sequence[float | None], result_bytes: int
) -> None:
    """Refuse samplers that the calling process could not hold beside a result of this size."""
    matrix_bytes = sampler_bytes(description, hursts)
    if matrix_bytes < _SMALL_MATRIX_BYTES:
        return
    need = MemoryNeed(task=result_bytes, resident=matrix_bytes, setup=setup_bytes(description))
    worker = current_worker()
    if worker and worker.memory_manager.memory_limit:
        need.check(worker.memory_manager.memory_limit, 1, f"worker {worker.address}")
    need.check(psutil.virtual_memory().total, 1, "this machine")


def build_with_progress(
    description: Description, hurst: float | None, progress: bool | None = None
) -> Sampler:
    """Build the sampler of one H. Its progress and warnings reach the user, also from a worker."""
    with ExitStack() as stack:
        if current_worker():
            import distributed

            stack.enter_context(warning_to(distributed.warn))  # it repeats them on the clients
        if hurst is not None and progress is not False:
            label = f"setting up H = {hurst:g}" if description.law.sweeps_hurst else "setting up"
            stack.enter_context(setup_progress(label))
        return build_sampler(description, hurst)


@dataclass(eq=False)
class SharedSamplers:
    """The samplers that some variables need. The pool builds each once, when it is first used."""

    pool: Pool
    description: Description
    variables: tuple[str, ...]
    progress: bool | None

    @cached_property
    def handles(self) -> list[Any]:
        """The pool's handles for the samplers: of each H, then of the driver if it is needed."""
        drawn = self.description.with_stages(0)  # so that no functional travels with each sampler
        return [
            self.pool.share(build_with_progress, drawn, hurst, self.progress)
            for hurst in self.description.samplers(self.variables)
        ]

    def wait(self) -> None:
        """Build the samplers now, and raise whatever error their set-up meets."""
        list(in_order(self.pool, [(len, self.handles)]))


@dataclass(frozen=True, eq=False)
class Chunk:
    """One chunk, as a mapped function receives it inside a task."""

    index: int
    samples: range
    samplers: list[Any]  # in the order of `SharedSamplers.handles`; empty if the map has none
    supplied: AnyArray | None  # the chunk's rows of the user's own noise
    parts: list[int]  # under `ChunkMap.apply_to_parts`, the numbers of the parts to work on


@dataclass(frozen=True, eq=False)
class _Task:
    """The chunks that one task works through, and which parts of them."""

    indices: range | Indices
    first_part: int = 0
    selected: Mask | None = None  # by (position in `indices`, part number − `first_part`)

    def parts(self, position: int) -> list[int]:
        if self.selected is None:
            return []
        return [self.first_part + int(part) for part in np.flatnonzero(self.selected[position])]


@dataclass(frozen=True, eq=False)
class _Reduction(Generic[_Result]):
    """What all the tasks of one map have in common. It is sent to each worker once."""

    function: Callable[[Chunk], _Result]
    combine: Callable[[_Result, _Result], _Result]
    samples: int
    chunk: int
    dtype: str


def _run_task(
    reduction: _Reduction[_Result], samplers: list[Any], task: _Task, noise_pieces: list[Any]
) -> _Result:
    """Combine the results of a task's chunks. Each chunk is freed before the next is made."""
    supplied = joined_noise(noise_pieces, reduction.dtype)

    def apply(position: int) -> _Result:
        stop_if_abandoned()
        index = int(task.indices[position])
        chunk = Chunk(
            index=index,
            samples=chunk_samples(reduction.samples, reduction.chunk, index),
            samplers=samplers,
            supplied=supplied,
            parts=task.parts(position),
        )
        return reduction.function(chunk)

    return reduce(reduction.combine, map(apply, range(len(task.indices))))


def _part_codes(function: Callable[[Chunk], Sequence[int]], chunk: Chunk) -> bytes:
    return bytes(function(chunk)) if chunk.parts else b""


@dataclass(frozen=True, eq=False)
class ChunkMap:
    """Applies functions to the chunks of one ensemble, on a pool.

    The functions are pickled if the pool is a cluster. One may run twice on a chunk, even at the
    same time, since a task that seems lost is sent again.
    """

    pool: Pool
    description: Description
    chunk: int  # samples per chunk
    samplers: SharedSamplers | None  # None if nothing is to be drawn
    supplied: Any = None  # the user's own noise, as a NumPy or dask array

    def reduce(
        self,
        function: Callable[[Chunk], _Result],
        combine: Callable[[_Result, _Result], _Result],
        *,
        bulky: bool = False,
    ) -> Generator[tuple[int, _Result], None, None]:
        """Apply a function to every chunk, and yield (sample count, result) for each task in order.

        A task folds the results of its chunks with `combine(earlier, later)`. `bulky` says that
        a result is as large as its chunk: a task then takes one chunk, and few are under way.
        """
        indices = range(count_chunks(self.description.samples, self.chunk))
        tasks = map(_Task, self._group(indices, bulky=bulky))
        max_pending = math.inf
        if bulky:
            max_pending = max(2, _PENDING_BYTES // chunk_bytes(self.description, self.chunk))
        for task, result in self._run(function, combine, tasks, max_pending):
            yield self._count_samples(task.indices), result

    def apply_to_parts(
        self,
        function: Callable[[Chunk], Sequence[int]],
        selected: Mask,
        label: str,
        progress: bool | None,
    ) -> NDArray[np.uint8]:
        """Apply a function to chosen parts of chunks, such as their objects in a store.

        `selected` flags them by (chunk, part). The function returns a code from 0 to 255 for each
        of `chunk.parts`. The result holds the codes by (chunk, part), and 0 for all other parts.
        """
        codes = np.zeros(selected.shape, np.uint8)
        indices = np.flatnonzero(selected.any(axis=1))
        if not len(indices):
            return codes
        part_count = selected.shape[1]
        # One draw gives all the parts of a mapped chunk.
        per_task = part_count if self.description.stages else _PARTS_PER_TASK
        tasks = (
            _Task(group, first, selected[group, first : first + per_task])
            for group in self._group(indices)
            for first in range(0, part_count, per_task)
        )
        total = self.description.samples
        done = total - self._count_samples(indices)
        with progress_bar(label, total, done=done, show=progress) as bar:
            for task, result in self._run(partial(_part_codes, function), operator.add, tasks):
                assert task.selected is not None
                positions, parts = np.nonzero(task.selected)
                chunks = np.asarray(task.indices)[positions]
                codes[chunks, task.first_part + parts] = np.frombuffer(result, np.uint8)
                if task.first_part + per_task >= part_count:
                    bar.update(self._count_samples(task.indices))
        return codes

    def _samples_of(self, index: int) -> range:
        return chunk_samples(self.description.samples, self.chunk, int(index))

    def _count_samples(self, indices: range | Indices) -> int:
        """Return how many samples these chunks hold. Only the last of them can be short."""
        return (len(indices) - 1) * self.chunk + len(self._samples_of(indices[-1]))

    def _group(self, indices: range | Indices, *, bulky: bool = False) -> Iterator[range | Indices]:
        """Cut the numbers of some chunks into those of each task."""
        # A task holds all its rows of the user's noise at once, so it then takes one chunk.
        if bulky or self.supplied is not None:
            longest = 1
        else:
            longest = longest_task(len(indices), self.chunk * self.description.work_bytes())
        return (indices[positions] for positions in split_into_tasks(len(indices), longest))

    def _run(
        self,
        function: Callable[[Chunk], _Result],
        combine: Callable[[_Result, _Result], _Result],
        tasks: Iterable[_Task],
        max_pending: float = math.inf,
    ) -> Iterator[tuple[_Task, _Result]]:
        """Run the tasks on the pool, and yield each with its result, in order."""
        reduction = _Reduction(
            function=function,
            combine=combine,
            samples=self.description.samples,
            chunk=self.chunk,
            dtype=self.description.dtype,
        )
        shared_reduction = self.pool.share(partial(identity, reduction))
        samplers = self.samplers.handles if self.samplers else []
        pending: deque[_Task] = deque()

        def jobs() -> Iterator[Job]:
            noise_pieces: list[Any] = []
            for task in tasks:
                # The tasks for the later parts of a chunk reuse the noise of its first.
                if self.supplied is not None and task.first_part == 0:
                    samples = self._samples_of(task.indices[0])
                    noise_pieces = self.pool.share_rows(self.supplied, samples.start, samples.stop)
                pending.append(task)
                yield _run_task, shared_reduction, samplers, task, noise_pieces

        for result in in_order(self.pool, jobs(), max_pending):
            yield pending.popleft(), result
