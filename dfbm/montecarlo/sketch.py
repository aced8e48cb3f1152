"""A sketch of where the values lie, from one pass and in nearly constant memory.

Level 0 of the sketch takes every sample, and each further level a quarter of those of the one
before. A level keeps only its lowest and its highest values. So the tails are kept whole, and
elsewhere the gaps between the kept values are a small share of their rank from the nearer end.

A hash of a sample's number and values decides how many levels it is in. The sketch therefore
depends on neither the chunks nor the order of the samples, and it needs to know no scale.
"""

from dataclasses import dataclass
from itertools import count as counting
from itertools import zip_longest
from typing import NamedTuple, Self

import numpy as np

from dfbm.devices.choice import device_of
from dfbm.model import Array, Indices
from dfbm.montecarlo.dependence import splitmix64

_LEVEL_BITS = 2  # of the hash, that must be 0 for each further level
_HASH_BITS = 64


class RankedValues(NamedTuple):
    """Some of the values in order, with what is known of their ranks among all the samples."""

    values: Array  # (column, rank)
    ranks: Array  # from 0; the same in every column
    spacings: Array  # the usual difference between a kept value's rank and the next

    @property
    def rank_errors(self) -> Array:
        """The standard deviation of each true rank about its estimate."""
        from_nearer_end = np.minimum(self.ranks, self.ranks[-1] - self.ranks)
        return np.asarray(np.sqrt(from_nearer_end * (self.spacings - 1)))

    def nearest(self, ranks: Array) -> Indices:
        """Return the positions of the kept values that are nearest to some ranks."""
        return np.searchsorted((self.ranks[1:] + self.ranks[:-1]) / 2, ranks)


@dataclass(eq=False)
class _Level:
    """The lowest and highest values of some samples, with others that are yet to be dropped."""

    count: int
    pieces: list[Array]  # each (column, value)

    def ends(self, keep: int) -> Array:
        """Return the `keep` lowest and `keep` highest values of each column, in no order."""
        values = np.concatenate(self.pieces, axis=1)
        if values.shape[1] <= 2 * keep:
            return values
        device_of(values).move_extremes_to_ends(values, keep)
        return np.concatenate([values[:, :keep], values[:, -keep:]], axis=1)


@dataclass(eq=False)
class Sketch:
    """The mergeable sketch of each column of a table."""

    keep: int  # values at each end of each level
    levels: list[_Level]

    @classmethod
    def from_values(cls, table: Array, numbers: Indices, keep: int) -> Self:
        """Sketch a table (sample, column), whose samples have these numbers."""
        # The values join in because other tools' numbers may repeat.
        hashes = splitmix64(splitmix64(numbers) + table.view(np.uint64).sum(axis=1))
        levels = []
        for zero_bits in counting(_LEVEL_BITS, _LEVEL_BITS):
            if not len(table) or zero_bits >= _HASH_BITS:
                break
            levels.append(_Level(len(table), [_Level(len(table), [table.T]).ends(keep)]))
            stays = np.flatnonzero(hashes >> np.uint64(_HASH_BITS - zero_bits) == 0)
            table = table[stays]
            hashes = hashes[stays]
        return cls(keep, levels)

    def merge(self, later: Self) -> Self:
        for ours, theirs in zip_longest(list(self.levels), later.levels):
            if ours is None:
                self.levels.append(theirs)
            elif theirs is not None:
                ours.count += theirs.count
                ours.pieces += theirs.pieces
                if sum(piece.shape[1] for piece in ours.pieces) > 3 * self.keep:
                    ours.pieces = [ours.ends(self.keep)]
        return self

    def ranked_values(self) -> RankedValues:
        """Return, for each range of ranks, the values of the densest level that has kept it."""
        samples = self.levels[0].count
        covered = -1.0  # the rank, from the nearer end, up to which denser levels reach
        values = []
        ranks = []
        spacings = []
        for level in self.levels:
            ends = np.sort(level.ends(self.keep), axis=1)
            positions = np.arange(ends.shape[1])
            positions[self.keep :] += level.count - ends.shape[1]
            spacing = samples / level.count
            level_ranks = (positions + 0.5) * spacing - 0.5
            from_nearer_end = np.minimum(level_ranks, samples - 1 - level_ranks)
            is_new = from_nearer_end > covered
            values.append(ends[:, is_new])
            ranks.append(level_ranks[is_new])
            spacings.append(np.full(is_new.sum(), spacing))
            covered = max(covered, from_nearer_end.max())
            if level.count == ends.shape[1]:
                break
        order = np.argsort(np.concatenate(ranks), kind="stable")
        return RankedValues(
            values=np.sort(np.concatenate(values, axis=1), axis=1),
            ranks=np.concatenate(ranks)[order],
            spacings=np.concatenate(spacings)[order],
        )
