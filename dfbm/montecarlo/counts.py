"""Counts of samples in bins, with the standard errors of their shares for each kind of noise.

These are the estimators of `compute.moments` for values that say whether a sample is in a bin. They
take the same time for any number of bins, and all their sums are whole numbers, so that neither the
chunks nor the order of merging can change a bit of the result.

A cell is one bin of one column. With n samples of a group in a cell, s in the whole group, and the
share p of all samples in the cell, the spread between the groups is Σ (n − s p)².
"""

from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np

from dfbm.compute.moments import (
    Moments,
    UnfinishedPair,
    clustered_variance,
    join_ends,
    locate_pairs,
)
from dfbm.devices.choice import device_of
from dfbm.model import Array, Indices


@dataclass(frozen=True, eq=False)
class Counts:
    """The counts of independent samples, each of which is a group; and the base of others."""

    samples: int
    counts: Indices  # in each cell

    def merge(self, later: Self) -> Self:
        return type(self)(self.samples + later.samples, self.counts + later.counts)

    @property
    def overall(self) -> Moments:
        share = self.counts / self.samples
        return Moments(self.samples, share, share * (self.samples - self.counts))

    @property
    def groups(self) -> int:
        return self.samples

    @property
    def spread(self) -> Any:
        return self.overall.squares

    @property
    def stderr(self) -> Any:
        return np.sqrt(clustered_variance(self.spread, self.groups, self.samples))


@dataclass(frozen=True, eq=False)
class _GroupSums:
    """The sums over some groups from which their spread follows."""

    groups: int = 0
    size_squares: int = 0  # Σ s²
    weighted: Any = 0  # Σ n s
    squares: Any = 0  # Σ n²

    def merge(self, later: Self) -> Self:
        return type(self)(
            groups=self.groups + later.groups,
            size_squares=self.size_squares + later.size_squares,
            weighted=self.weighted + later.weighted,
            squares=self.squares + later.squares,
        )

    def with_groups(self, groups: list[Counts]) -> Self:
        """Return these sums with some more groups, given by their counts."""
        sums = self
        for group in groups:
            one = type(self)(
                groups=1,
                size_squares=group.samples**2,
                weighted=group.samples * group.counts,
                squares=group.counts**2,
            )
            sums = sums.merge(one)
        return sums


@dataclass(frozen=True, eq=False)
class _PairedCounts(Counts):
    """The counts in which samples 2j and 2j + 1 are one group, with any repeats of them."""

    inner: _GroupSums
    ends: list[UnfinishedPair[Counts]]

    def merge(self, later: Self) -> Self:
        ends, finished = join_ends(self.ends, later.ends)
        return type(self)(
            samples=self.samples + later.samples,
            counts=self.counts + later.counts,
            inner=self.inner.merge(later.inner).with_groups(finished),
            ends=ends,
        )

    @property
    def groups(self) -> int:
        return self.inner.groups + len(self.ends)

    @property
    def spread(self) -> Any:
        sums = self.inner.with_groups([pair.summary for pair in self.ends])
        share = self.counts / self.samples
        spread = sums.squares - 2 * share * sums.weighted + share**2 * sums.size_squares
        return np.maximum(spread, 0)


@dataclass(frozen=True, eq=False)
class _ScrambledCounts(Counts):
    """The counts in which each scrambling is a group."""

    sizes: Indices  # of each group
    by_group: Indices  # (group, cell)

    def merge(self, later: Self) -> Self:
        return type(self)(
            samples=self.samples + later.samples,
            counts=self.counts + later.counts,
            sizes=self.sizes + later.sizes,
            by_group=self.by_group + later.by_group,
        )

    @property
    def groups(self) -> int:
        return int(np.count_nonzero(self.sizes))

    @property
    def spread(self) -> Any:
        expected = np.outer(self.sizes, self.counts / self.samples)
        return np.square(self.by_group - expected).sum(axis=0)


@dataclass(frozen=True, eq=False)
class BinTable:
    """The cell of each of a chunk's values, ready to be counted in any grouping of its samples."""

    cells: Indices  # (column, sample)
    bins: int  # of each column
    cumulative: bool  # a value also counts in the later bins of its column

    @classmethod
    def from_values(cls, columns: Array, edges: Array, *, cumulative: bool = False) -> Self:
        """Place values (column, sample) among sorted edges: one row, or one for each column.

        A bin includes its left edge. The first bin lies below all edges, and the last above them.
        """
        bins = edges.shape[-1] + 1
        rows = edges.reshape(-1, bins - 1)
        # With one row of edges the values can be taken as they lie in memory.
        order: Literal["C", "F"] = "F" if len(rows) == 1 and columns.flags.f_contiguous else "C"
        values = columns.ravel(order).reshape(len(rows), -1)
        cells = device_of(values).find_bins(values, rows).reshape(columns.shape, order=order)
        if len(columns) > 1:
            cells += bins * np.arange(len(columns), like=cells)[:, None]
        return cls(cells, bins, cumulative)

    def independent(self) -> Counts:
        return Counts(self.cells.shape[1], self._count(self.cells))

    def paired(self, numbers: Indices) -> Counts:
        inner, ends = locate_pairs(numbers)
        sums = _GroupSums()
        for members in inner:
            sums = sums.merge(self._sum_groups(members))
        unfinished = []
        for number, positions in ends:
            cells = self.cells[:, positions]
            unfinished.append(UnfinishedPair(number, Counts(cells.shape[1], self._count(cells))))
        return _PairedCounts(len(numbers), self._count(self.cells), sums, unfinished)

    def scrambled(self, numbers: Indices, count: int) -> Counts:
        group = numbers % count
        size = len(self.cells) * self.bins
        by_group = self._count(self.cells + size * group, count).reshape(count, size)
        return _ScrambledCounts(
            samples=len(numbers),
            counts=by_group.sum(axis=0),
            sizes=np.bincount(group, minlength=count),
            by_group=by_group,
        )

    def _count(self, cells: Indices, copies: int = 1) -> Indices:
        """Count the cells in an array, whose numbers may run through several copies of them."""
        counts = device_of(cells).count_cells(
            cells.ravel("K"), copies * len(self.cells) * self.bins
        )
        return counts.reshape(-1, self.bins).cumsum(axis=1).ravel() if self.cumulative else counts

    def _sum_groups(self, members: Indices) -> _GroupSums:
        """Sum groups of one size, given the positions of their samples as (member, group).

        n² is the number of ways to choose a first and a second member that are both in the cell.
        """
        size, groups = members.shape
        cells = self.cells.take(members, axis=1)
        counts = self._count(cells)
        squares = counts
        for distance in range(1, size):
            first = cells[:, :-distance]
            second = cells[:, distance:]
            both = np.maximum(first, second) if self.cumulative else first[first == second]
            squares = squares + 2 * self._count(both)
        return _GroupSums(
            groups=groups, size_squares=groups * size**2, weighted=size * counts, squares=squares
        )
