"""Notice samples that occur twice, in memory that does not grow with their number.

A sample is remembered or not by its content, so both copies of it are, or neither.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtrc

from dfbm.model import Indices, Mask

_KEPT = 2**15  # of all samples, about this many are remembered
_CHUNKS = 2**18  # and the first sample of up to this many chunks

Entries = NDArray[np.uint64]  # rows of (hash, hash, sign, position), and for `Singles` a count


class Pair(NamedTuple):
    earlier: int
    later: int
    mirrored: bool

    def __str__(self) -> str:
        other = "itself" if self.earlier == self.later else f"sample {self.earlier}"
        return f"sample {self.later} repeats {other}" + " with the opposite sign" * self.mirrored


def remembered(hashes: Entries, places: Indices, samples: int, chunk: int) -> Entries:
    """`chunk` is the length of a chunk if these samples begin one, and else 0."""
    fractions = hashes[:, 0] * 2.0**-64
    kept = fractions * samples <= _KEPT
    kept[:1] |= fractions[:1] * samples <= _CHUNKS * chunk
    return np.column_stack([hashes[kept], places[: len(kept)][kept].astype(np.uint64)])


def _sorted(parts: list[Entries]) -> tuple[Entries, Mask, Pair | None]:
    """All entries by their hash; which are equal to the one before; and the earliest such pair."""
    entries = np.concatenate(parts)
    entries = entries[np.argsort(entries[:, 0], kind="stable")]
    again = np.zeros(len(entries), bool)
    again[1:] = (entries[1:, :2] == entries[:-1, :2]).all(axis=1)
    if not len(equal := np.flatnonzero(again)):
        return entries, again, None
    at = equal[entries[equal, 3].argmin()]
    earlier, later = entries[at - 1], entries[at]
    return entries, again, Pair(int(earlier[3]), int(later[3]), bool(earlier[2] != later[2]))


@dataclass(eq=False)
class Repeats:
    """Runs of samples that are too long to be equal by chance. Mostly one sample is."""

    entries: list[Entries] = field(default_factory=list)
    found: Pair | None = None

    def merge(self, later: Self) -> Self:
        self.found = self.found or later.found
        self.entries += later.entries
        if len(self.entries) > 256 or len(self.entries[-1]) > 4 * _KEPT:
            self.first_pair()
        return self

    def first_pair(self) -> Pair | None:
        if self.entries and not self.found:
            entries, _, self.found = _sorted(self.entries)
            self.entries = [entries]
        if self.found:
            self.entries = []
        return self.found


@dataclass(eq=False)
class Singles:
    """How often each sample occurs, where two may well be equal by chance."""

    entries: list[Entries] = field(default_factory=list)
    found: Pair | None = None

    @classmethod
    def of(cls, hashes: Entries, places: Indices, samples: int) -> Self:
        entries = remembered(hashes, places, samples, 0)
        return cls([np.column_stack([entries, np.ones(len(entries), np.uint64)])])

    def merge(self, later: Self) -> Self:
        self.found = self.found or later.found
        self.entries += later.entries
        if len(self.entries) > 256 or sum(map(len, self.entries)) > 4 * _KEPT:
            self._counts()
        return self

    def _counts(self) -> Entries:
        entries, again, pair = _sorted(self.entries)
        distinct = entries[~again]
        distinct[:, 4] = np.add.reduceat(entries[:, 4], np.flatnonzero(~again))
        self.entries, self.found = [distinct], self.found or pair
        return distinct[:, 4]

    def beyond_chance(self, samples: int, chance: float, level: float) -> Pair | None:
        """Two equal samples, if too many are for paths of probability exp(`chance`) at most."""
        if not self.entries:
            return None
        counts = self._counts()
        distinct, even = len(counts), int(np.count_nonzero(counts % 2 == 0))
        if not (surplus := int(counts.sum()) - distinct):
            return None
        # Whatever came before it, a sample equals one of those with at most this probability.
        tail = bdtrc(surplus - 1, samples, min(1.0, distinct * math.exp(chance)))
        # However likely a path is, chance gives it an odd count at least as often as an even one.
        parity = 2 * bdtrc(even - 1, distinct, 0.5)
        return self.found if min(tail, parity) < level / 2 else None
