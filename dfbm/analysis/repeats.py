"""Notice samples that occur twice, in memory that does not grow with their number."""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtrc

ROWS = 2**15  # of all samples, about this many are remembered
_CHUNKS = 2**18  # and the first sample of up to this many chunks


@dataclass(eq=False)
class Repeats:
    """A sample is remembered or not by its content, so both copies of it are, or neither."""

    entries: list[NDArray[np.uint64]] = field(default_factory=list)  # (hash, hash, position)
    found: tuple[int, int] | None = None

    @classmethod
    def of(
        cls, hashes: NDArray[np.uint64], places: NDArray[np.int64], samples: int, chunk: int
    ) -> Self:
        """`chunk` is the length of a chunk if these samples begin one, and else 0."""
        fractions = hashes[:, 0] * 2.0**-64
        kept = fractions * samples <= ROWS
        kept[:1] |= fractions[:1] * samples <= _CHUNKS * chunk
        return cls([np.column_stack([hashes[kept], places[: len(kept)][kept].astype(np.uint64)])])

    def merge(self, later: Self) -> Self:
        self.found = self.found or later.found
        self.entries += later.entries
        if len(self.entries) > 256 or len(self.entries[-1]) > 4 * ROWS:
            self.first_pair()
        return self

    def first_pair(self) -> tuple[int, int] | None:
        """The places of two equal samples, if any were seen."""
        if self.entries and not self.found:
            entries = np.concatenate(self.entries)
            entries = entries[np.argsort(entries[:, 0], kind="stable")]
            equal = np.flatnonzero((entries[1:, :2] == entries[:-1, :2]).all(axis=1))
            self.entries = [entries]
            if len(equal):
                at = equal[entries[equal + 1, 2].argmin()]
                self.found = int(entries[at, 2]), int(entries[at + 1, 2])
        if self.found:
            self.entries = []
        return self.found


@dataclass(eq=False)
class Singles:
    """Every sample of a small set in which two may well be equal by chance."""

    entries: list[NDArray[np.uint64]] = field(default_factory=list)  # as in `Repeats`

    def merge(self, later: Self) -> Self:
        self.entries += later.entries
        return self

    def beyond_chance(self, chance: float, level: float) -> tuple[int, int] | None:
        """Two equal samples, if too many are for paths of probability exp(`chance`) at most."""
        if not self.entries:
            return None
        entries = np.concatenate(self.entries)
        count = len(entries)
        surplus = count - len(np.unique(entries[:, 0]))
        # Whatever came before it, a sample equals one of those with at most this probability.
        each = min(1.0, count * math.exp(chance))
        if surplus and bdtrc(surplus - 1, count, each) < level:
            return Repeats([entries]).first_pair()
        return None
