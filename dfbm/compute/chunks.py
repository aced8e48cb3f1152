"""How a run is cut into chunks and tasks, and the memory that each then needs."""

import math
from collections.abc import Iterator
from dataclasses import replace
from numbers import Integral

from dfbm.compute.tasks import Need
from dfbm.sampling.description import Description
from dfbm.sampling.footprint import MIB, sampler_bytes, scratch_bytes, setup_bytes, tile_rows
from dfbm.sampling.outputs import VARIABLES

CHUNK_BYTES = 64 * MIB
_OBJECT_BYTES = 10 * MIB  # so that a terabyte has fewer than 100,000 objects
_STREAM_BYTES = 16 * MIB
_TASK_BYTES = 512 * MIB
_TASK_CHUNKS = 256
_UNDERWAY_BYTES = 256 * MIB


def chunk_bytes(description: Description, chunk: int) -> int:
    return chunk * description.bytes_per_sample(description.variables)


def _row_bytes(description: Description, variable: str) -> int:
    """Of one sample in one stored object, which holds one H."""
    each = description.bytes_per_sample((variable,))
    return each // len(description.hurst) if VARIABLES[variable].per_hurst else each


def _equal_chunk(samples: int, longest: int) -> int:
    return -(-samples // -(-samples // max(1, longest)))


def _few_objects(description: Description, variables: tuple[str, ...]) -> int:
    """The chunk that gives a store's objects their least mean size, while none is too large."""
    objects = sum(len(description.hurst) if VARIABLES[name].per_hurst else 1 for name in variables)
    shortest = -(-_OBJECT_BYTES * objects // description.bytes_per_sample(variables))
    widest = max(_row_bytes(description, name) for name in (*variables, "noise"))
    # Paths that are not stored are still computed a chunk at a time.
    longest = CHUNK_BYTES // max(widest, _row_bytes(description, "paths") // 4)
    samples = description.samples
    return min(-(-samples // max(1, samples // shortest)), _equal_chunk(samples, longest))


def choose_chunk(
    description: Description, chunk: object = None, stored: tuple[str, ...] | None = None
) -> int:
    """Samples per chunk: as given, or else equal chunks of at most 64 MiB across all variables.

    A store of the variables `stored` has longer ones if it would have too many objects.
    """
    fitting = max(1, CHUNK_BYTES // chunk_bytes(description, 1))
    if chunk is None:
        least = _few_objects(description, stored) if stored else 1
        return max(least, _equal_chunk(description.samples, fitting))
    if isinstance(chunk, bool) or not isinstance(chunk, Integral):
        raise TypeError(f"chunk must be a whole number of samples, got {chunk!r}")
    if int(chunk) < 1:
        raise ValueError(f"chunk must be at least 1 sample, got {chunk}")
    # A chunk longer than the run leaves a store room to grow, within reason.
    if stored:
        fitting = max(fitting, _few_objects(replace(description, samples=10**15), stored))
    return min(int(chunk), max(description.samples, fitting))


def stream_chunk(description: Description) -> int:
    """Samples per chunk when nothing is kept: small for the cache, a power of two for Sobol."""
    each = chunk_bytes(description, 1)
    fitting = max(_STREAM_BYTES // each, min(128, CHUNK_BYTES // each), 1)
    return 1 << (fitting.bit_length() - 1)


def held_bytes(description: Description, chunk: int, variables: tuple[str, ...]) -> int:
    """How much of a chunk a task holds at once: 64 MiB, or one object or one sample if more."""
    largest = chunk * max(_row_bytes(description, name) for name in variables)
    most = max(CHUNK_BYTES, largest, chunk_bytes(description, 1))
    return min(chunk_bytes(description, chunk), most)


def slice_rows(description: Description, chunk: int, variables: tuple[str, ...]) -> int:
    """The samples of all H that fit in that."""
    fitting = held_bytes(description, chunk, variables) // chunk_bytes(description, 1)
    return _equal_chunk(chunk, fitting)


def piece_bytes(description: Description, chunk: int, variables: tuple[str, ...]) -> int:
    """The rows of one H that are drawn at a time on their way into a store."""
    rows = min(chunk, tile_rows(description)) * (3 if description.noise.kind.paired else 1)
    return rows * sum(_row_bytes(description, name) for name in variables)


def task_bytes(description: Description, chunk: int, stored: tuple[str, ...] | None = None) -> int:
    """The peak of one task: its part of a chunk, scratch space, and the verifier's sums."""
    sums = 8 * MIB + 160 * description.grid.size * len(description.hurst) * max(
        1, description.components
    )
    values = chunk_bytes(description, chunk)
    if stored:
        values = held_bytes(description, chunk, stored) + piece_bytes(description, chunk, stored)
    if not description.noise.kind.seeded:  # its rows arrive in pieces, and are joined
        values += 2 * chunk * 8 * description.order
    return values + scratch_bytes(description, chunk) + sums


def drawing_need(description: Description, chunk: int) -> Need:
    task = task_bytes(description, chunk)
    return Need(task, sampler_bytes(description), setup_bytes(description))


def most_underway(bytes_each: int, bulky: bool) -> float:
    """How many tasks may be under way. There is a limit if their results are as large as chunks."""
    return max(2, _UNDERWAY_BYTES // bytes_each) if bulky else math.inf


def longest_task(chunks: int, bytes_each: int) -> int:
    """In chunks: half a gigabyte's worth, or more if that still leaves thousands of tasks."""
    return min(_TASK_CHUNKS, max(_TASK_BYTES // bytes_each, chunks // 4096))


def tasks(chunks: int, bytes_each: int, *, singly: bool = False) -> Iterator[range]:
    """Group chunks into tasks, which work through them one at a time.

    Long tasks spare the scheduler. Those at the start are short, for early answers, and those at
    the end too, so that the workers finish together.
    """
    longest = 1 if singly else longest_task(chunks, bytes_each)
    done = 0
    while done < chunks:
        count = max(1, min(longest, done // 8, (chunks - done) // 16))
        yield range(done, done + count)
        done += count
