"""How a run is cut into chunks and tasks, and how much memory a worker then needs.

A chunk is a run of consecutive samples. A task works through one or more chunks, one at a time.
A mapped run keeps little of what it draws, so its chunks are also limited by that work.
In a store, each variable has one object (a file) for each chunk and each H.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

from dfbm.model.formatting import readable
from dfbm.sampling.description import Description
from dfbm.sampling.draw import MIB, piece_rows, sampler_bytes, scratch_bytes, setup_bytes, tile_rows

Job = tuple[Any, ...]  # a task as it is handed to a pool: a function, then its arguments

CHUNK_BYTES = 64 * MIB  # of a default chunk, across all variables
_MEAN_OBJECT_BYTES = 10 * MIB  # so that a terabyte has fewer than 100,000 objects
_STREAM_BYTES = 16 * MIB  # of a chunk that is summarised and dropped
_STREAM_SAMPLES = 128  # the fewest in such a chunk, if they fit in CHUNK_BYTES
_MAPPED_WORK_BYTES = 512 * MIB  # that are drawn and mapped for a default chunk of a mapped run
_MAPPED_STREAM_WORK_BYTES = 128 * MIB  # likewise, for one that is summarised and dropped
_MAPPED_STREAM_SAMPLES = 2**15  # the most in such a chunk, so that a tolerance is soon looked at
_ENDLESS_SAMPLES = 10**15  # more than any store grows to

_TASK_BYTES = 512 * MIB  # that a long task works through
_MAX_TASK_CHUNKS = 256
_ENOUGH_TASKS = 4096  # a run that has more than this gets longer ones

_PROCESS_BYTES = 200 * MIB  # Python and the libraries
_SUMS_BYTES = 8 * MIB  # the verifier's sums, apart from those for each time
_SUMS_BYTES_PER_TIME = 160  # for each H and component
_KILL_FRACTION = 0.95  # of its memory limit, at which dask ends a worker
_PAUSE_FRACTION = 0.8  # at which a worker pauses, until its memory is below that again


@dataclass(frozen=True)
class MemoryNeed:
    """The memory that a run needs in each worker, in bytes."""

    task: int  # for each thread
    resident: int = 0  # for the whole run: chiefly the samplers' matrices
    setup: int = 0  # while a sampler is built

    def check(self, limit: int, threads: int, owner: str) -> None:
        """Raise ValueError if a worker with this memory limit could not finish the run."""
        idle = _PROCESS_BYTES + self.resident
        peak = idle + max(self.setup, threads * self.task)
        if peak <= _KILL_FRACTION * limit and idle <= _PAUSE_FRACTION * limit:
            return
        if self.setup > threads * self.task:
            work = f"{readable(self.setup)} for the set-up"
        else:
            work = f"{threads} × {readable(self.task)} for tasks"
        raise ValueError(
            f"the plan needs {readable(peak)} of memory ({work}, "
            f"{readable(self.resident)} for matrices), but {owner} has "
            f"{readable(limit)}: use a smaller chunk, fewer threads or fewer steps"
        )


def count_chunks(samples: int, chunk: int) -> int:
    """Return how many chunks of this length hold the samples. The last may be shorter."""
    return -(-samples // chunk)


def chunk_samples(samples: int, chunk: int, index: int) -> range:
    """Return the numbers of the samples in one chunk of a run."""
    return range(samples)[index * chunk : (index + 1) * chunk]


def chunk_bytes(description: Description, chunk: int) -> int:
    """Return the size of `chunk` samples, across all variables and all H."""
    return chunk * description.bytes_per_sample(description.variables)


def _object_count(description: Description, variable: str) -> int:
    """Return how many stored objects a variable has for each chunk."""
    return len(description.sampler_hursts) if description.outputs[variable].per_hurst else 1


def _row_bytes(description: Description, variable: str) -> int:
    """Return the size of one sample in one stored object, which holds a single H."""
    return description.bytes_per_sample((variable,)) // _object_count(description, variable)


def _split_evenly(samples: int, chunks: int) -> int:
    """Return the length that divides the samples into so many nearly equal chunks."""
    return -(-samples // max(1, chunks))


def _even_chunk(samples: int, longest: int) -> int:
    """Return the length of the fewest nearly equal chunks that are no longer than `longest`."""
    return _split_evenly(samples, count_chunks(samples, max(1, longest)))


def _shortest_stored_chunk(description: Description, variables: tuple[str, ...]) -> int:
    """Return the shortest chunk whose objects average 10 MiB, unless one would pass 64 MiB."""
    objects = sum(_object_count(description, name) for name in variables)
    shortest = -(-_MEAN_OBJECT_BYTES * objects // description.bytes_per_sample(variables))
    held = (*variables, "noise") if description.has_coefficients else variables
    widest_row = max(_row_bytes(description, name) for name in held)
    # Paths that are not stored are still computed a chunk at a time.
    longest = CHUNK_BYTES // max(widest_row, _row_bytes(description, "paths") // 4)
    samples = description.samples
    return min(_split_evenly(samples, samples // shortest), _even_chunk(samples, longest))


def choose_chunk(
    description: Description, chunk: object = None, stored: tuple[str, ...] | None = None
) -> int:
    """Return the samples per chunk: the user's `chunk`, or else equal chunks of up to 64 MiB.

    `stored` names the variables that go into a store. Its chunks are longer if it would otherwise
    have too many objects.
    """
    longest = max(1, CHUNK_BYTES // chunk_bytes(description, 1))
    if chunk is None and description.stages:
        by_work = _MAPPED_WORK_BYTES // description.work_bytes()
        return _even_chunk(description.samples, min(longest, by_work))
    if chunk is None:
        shortest = _shortest_stored_chunk(description, stored) if stored else 1
        return max(shortest, _even_chunk(description.samples, longest))
    if isinstance(chunk, bool) or not isinstance(chunk, Integral):
        raise TypeError(f"chunk must be a whole number of samples, got {chunk!r}")
    if int(chunk) < 1:
        raise ValueError(f"chunk must be at least 1 sample, got {chunk}")
    # A chunk longer than the run leaves a store room to grow, within reason.
    if stored and not description.stages:
        endless = replace(description, samples=_ENDLESS_SAMPLES)
        longest = max(longest, _shortest_stored_chunk(endless, stored))
    return min(int(chunk), max(description.samples, longest))


def stream_chunk(description: Description) -> int:
    """Return the samples per chunk of a run that keeps nothing.

    The chunk is small for the sake of the cache, and a power of two for that of Sobol points.
    """
    sample_bytes = chunk_bytes(description, 1)
    shortest = min(_STREAM_SAMPLES, CHUNK_BYTES // sample_bytes)
    length = max(_STREAM_BYTES // sample_bytes, shortest, 1)
    if description.stages:
        by_work = max(1, _MAPPED_STREAM_WORK_BYTES // description.work_bytes())
        length = min(length, by_work, _MAPPED_STREAM_SAMPLES)
    return 1 << (length.bit_length() - 1)


def held_bytes(description: Description, chunk: int, variables: tuple[str, ...]) -> int:
    """Return how much of a stored chunk a task holds at once.

    That is up to 64 MiB, or one object or one sample if either is larger.
    """
    largest_object = chunk * max(_row_bytes(description, name) for name in variables)
    limit = max(CHUNK_BYTES, largest_object, chunk_bytes(description, 1))
    return min(chunk_bytes(description, chunk), limit)


def slice_rows(description: Description, chunk: int, variables: tuple[str, ...]) -> int:
    """Return how many samples of a stored chunk, across all H, a task reads at once."""
    longest = held_bytes(description, chunk, variables) // chunk_bytes(description, 1)
    return _even_chunk(chunk, longest)


def piece_bytes(description: Description, chunk: int, variables: tuple[str, ...]) -> int:
    """Return the size of the samples of one H that are drawn at a time for a store."""
    if description.stages:
        return min(chunk, piece_rows(description)) * description.bytes_per_sample(variables)
    rows = min(chunk, tile_rows(description))
    if description.noise.kind.paired:
        rows *= 3  # the draws, and the two samples that each of them gives
    return rows * sum(_row_bytes(description, name) for name in variables)


def task_bytes(description: Description, chunk: int, stored: tuple[str, ...] | None = None) -> int:
    """Return the peak memory of one task: its values, scratch space, and the verifier's sums."""
    series = len(description.sampler_hursts) * max(1, description.law.components)
    sums = _SUMS_BYTES + _SUMS_BYTES_PER_TIME * description.grid.size * series
    if stored:
        values = held_bytes(description, chunk, stored) + piece_bytes(description, chunk, stored)
    else:
        values = chunk_bytes(description, chunk)
    if not description.noise.kind.seeded:  # the user's float64 rows arrive in pieces, to be joined
        values += 2 * chunk * 8 * description.order
    return values + scratch_bytes(description, chunk) + sums


def memory_need(
    description: Description, chunk: int, stored: tuple[str, ...] | None = None
) -> MemoryNeed:
    """Return what a worker needs to draw the ensemble, or to store the variables `stored`."""
    return MemoryNeed(
        task=task_bytes(description, chunk, stored),
        resident=sampler_bytes(description),
        setup=setup_bytes(description),
    )


def longest_task(chunks: int, bytes_per_chunk: int) -> int:
    """Return the most chunks in a task: 512 MiB of them, or more if thousands of tasks remain."""
    return min(_MAX_TASK_CHUNKS, max(_TASK_BYTES // bytes_per_chunk, chunks // _ENOUGH_TASKS))


def split_into_tasks(chunks: int, longest: int) -> Iterator[slice]:
    """Group so many chunks into tasks of at most `longest` consecutive ones.

    Long tasks spare the scheduler. Those at the start are short, for early answers, and those at
    the end too, so that the workers finish together.
    """
    done = 0
    while done < chunks:
        count = max(1, min(longest, done // 8, (chunks - done) // 16))
        yield slice(done, done + count)
        done += count
