"""How a run is cut into chunks and tasks, and the memory that each then needs."""

from collections.abc import Iterator
from numbers import Integral

from dfbm.sampling.description import Description
from dfbm.sampling.footprint import scratch_bytes

MIB = 2**20
CHUNK_BYTES = 64 * MIB
_STREAM_BYTES = 16 * MIB
_TASK_BYTES = 512 * MIB
_TASK_CHUNKS = 256


def readable(size: float) -> str:
    """A number of bytes, in decimal units."""
    for unit in ("B", "kB", "MB", "GB", "TB", "PB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} EB"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def chunk_bytes(description: Description, chunk: int) -> int:
    return chunk * description.bytes_per_sample(description.variables)


def choose_chunk(description: Description, chunk: object = None) -> int:
    """Samples per chunk: as given, or else equal chunks of at most 64 MiB across all variables."""
    fitting = max(1, CHUNK_BYTES // chunk_bytes(description, 1))
    if chunk is None:
        return -(-description.samples // -(-description.samples // fitting))
    if isinstance(chunk, bool) or not isinstance(chunk, Integral):
        raise TypeError(f"chunk must be a whole number of samples, got {chunk!r}")
    if int(chunk) < 1:
        raise ValueError(f"chunk must be at least 1 sample, got {chunk}")
    # A chunk longer than the run leaves a store room to grow, within reason.
    return min(int(chunk), max(description.samples, fitting))


def stream_chunk(description: Description) -> int:
    """Samples per chunk when nothing is kept: small for the cache, a power of two for Sobol."""
    each = chunk_bytes(description, 1)
    fitting = max(_STREAM_BYTES // each, min(128, CHUNK_BYTES // each), 1)
    return 1 << (fitting.bit_length() - 1)


def task_bytes(description: Description, chunk: int) -> int:
    """The peak of one task: a chunk, the sampler's scratch space, and the verifier's sums."""
    sums = 8 * MIB + 160 * description.grid.size * len(description.hurst)
    return chunk_bytes(description, chunk) + scratch_bytes(description) + sums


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
