"""Find samples that occur more than once, with either sign.

Each sample is reduced to a hash that its copies and its mirror image share. The caller chooses
which values to hash, and so what counts as a copy.

To bound the memory, only the samples with the least hashes are counted. They are a fair selection,
and since it goes by content, it holds either all the copies of a sample or none of them.
"""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dfbm.model import Array, Indices, Mask

_SELECTED_SAMPLES = 2**15  # `select_by_hash` takes about this many of all the samples
_SELECTED_CHUNKS = 2**18  # and the first sample of up to this many chunks
# Entries wait, unsorted, until there are more than so many, or more than so many tables of them.
_MOST_WAITING_ENTRIES = 3 * _SELECTED_SAMPLES
_MOST_WAITING_TABLES = 256

# The columns of a table of entries. `hash_rows` gives the first three.
_HASH, _SECOND_HASH, _SIGN, _NUMBER, _COUNT = range(5)

Hashes = NDArray[np.uint64]


class Pair(NamedTuple):
    """The numbers of two samples that are equal, or if `mirrored`, each other's negative."""

    earlier: int
    later: int
    mirrored: bool


def hash_rows(rows: Array, run: int = 1) -> Hashes:
    """Hash each `run` of consecutive rows, exactly but for its overall sign and any leading zeros.

    Return a row of (hash, second hash, sign) for each run.
    """
    from dfbm.kernels.accumulate import hash_runs

    hashes = np.empty((max(0, len(rows) - run + 1), 3), np.uint64)
    hash_runs(np.ascontiguousarray(rows, np.float64).view(np.uint64), run, hashes)
    return hashes


def first_occurrences(rows: Array) -> Mask:
    """Mark the rows that are neither a copy nor a mirror image of an earlier row."""
    if len(np.unique(np.abs(rows[:, -1]))) == len(rows):  # the usual case, which needs no hashes
        return np.ones(len(rows), bool)
    order, is_repeat = _sort_by_hash(hash_rows(rows))
    is_first = np.zeros(len(rows), bool)
    is_first[order[~is_repeat]] = True
    return is_first


def select_by_hash(hashes: Hashes, samples: int, chunk: int = 0) -> Mask:
    """Mark the hashes that are worth counting, in a batch out of so many `samples` in all.

    If the batch begins a chunk, `chunk` is the length of that. Its first sample is then favoured,
    so that a chunk which was stored twice is noticed.
    """
    fractions = hashes[:, _HASH] * 2.0**-64
    selected: Mask = fractions * samples <= _SELECTED_SAMPLES
    selected[:1] |= fractions[:1] * samples <= _SELECTED_CHUNKS * chunk
    return selected


@dataclass(eq=False)
class Copies:
    """A mergeable count of how often each distinct sample occurs.

    With a `capacity`, it keeps only so many distinct samples: those with the least hashes. Without
    one it keeps all that it is given, which the caller bounds with `select_by_hash`.
    """

    capacity: int | None = None
    _tables: list[Hashes] = field(default_factory=list)
    _first_pair: Pair | None = None

    def add(self, hashes: Hashes, numbers: Indices | None = None) -> Self:
        """Count further samples. Their `numbers` serve to name them in `first_pair`."""
        if numbers is None:
            numbers = np.arange(len(hashes))
        if self.capacity is not None and len(hashes) > self.capacity:
            least = np.flatnonzero(_among_least(hashes[:, _HASH], self.capacity))
            hashes = hashes[least]
            numbers = numbers[least]
        counts = np.ones(len(hashes), np.uint64)
        self._append([np.column_stack([hashes, numbers.astype(np.uint64), counts])])
        return self

    def merge(self, later: Self) -> Self:
        """Count the samples of `later` too, as if they had been added."""
        self._first_pair = self._first_pair or later._first_pair
        self._append(later._tables)
        return self

    def counts(self) -> Indices:
        """Return how often each of the distinct samples that are kept has occurred."""
        if not self._tables:
            return np.zeros(0, np.int64)
        self._compact()
        return self._tables[0][:, _COUNT].astype(np.int64)

    def first_pair(self) -> Pair | None:
        """Return the first two samples that were seen to be copies, if there are any."""
        if self._tables and not self._first_pair:
            self._compact()
        return self._first_pair

    def multiplicity(self) -> float:
        """Return the factor by which the copies raise the variance of a sum of even functions."""
        counts = self.counts().astype(np.float64)
        return float(counts @ counts / counts.sum())

    def _append(self, tables: list[Hashes]) -> None:
        self._tables += [table for table in tables if len(table)]
        if not self._tables:
            return
        waiting = self._tables[1:]
        is_full = (
            len(waiting) >= _MOST_WAITING_TABLES or sum(map(len, waiting)) > _MOST_WAITING_ENTRIES
        )
        if is_full or self.capacity is not None:
            self._compact()

    def _compact(self) -> None:
        """Replace the tables by one, which has a single entry for each distinct sample."""
        entries = np.concatenate(self._tables)
        order, is_repeat = _sort_by_hash(entries)
        entries = entries[order]
        if is_repeat.any():
            self._first_pair = self._first_pair or _earliest_pair(entries, is_repeat)
            counts = np.add.reduceat(entries[:, _COUNT], np.flatnonzero(~is_repeat))
            entries = entries[~is_repeat]
            entries[:, _COUNT] = counts
        self._tables = [entries[: self.capacity]]


def _sort_by_hash(entries: Hashes) -> tuple[Indices, Mask]:
    """Return the stable order by hash, and which entries then repeat the one before them."""
    order = np.argsort(entries[:, _HASH], kind="stable")
    hashes = entries[order, :_SIGN]
    is_repeat = np.zeros(len(entries), bool)
    is_repeat[1:] = (hashes[1:] == hashes[:-1]).all(axis=1)
    return order, is_repeat


def _earliest_pair(entries: Hashes, is_repeat: Mask) -> Pair:
    """Return the repeat with the lowest number, among entries that are sorted by their hash."""
    repeats = np.flatnonzero(is_repeat)
    index = repeats[entries[repeats, _NUMBER].argmin()]
    earlier = entries[index - 1]
    later = entries[index]
    return Pair(int(earlier[_NUMBER]), int(later[_NUMBER]), bool(earlier[_SIGN] != later[_SIGN]))


def _among_least(values: Hashes, count: int) -> Mask:
    """Mark the values that equal one of the `count` least distinct ones."""
    ordered = np.sort(values)
    distinct = ordered[np.append(True, ordered[1:] != ordered[:-1])]
    return np.asarray(values <= distinct[:count][-1])
