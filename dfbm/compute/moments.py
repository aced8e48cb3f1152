"""Means and their standard errors, merged chunk by chunk, for each kind of noise.

Samples fall into independent groups: single samples, antithetic pairs, or Sobol scramblings. Each
kind has an estimator with the moments of all samples (`overall`), the number of `groups`, and the
`covariance` and `stderr` of the means that follow from the spread between the groups.

Values come as a table (sample, column). The covariance of every two columns would take memory that
grows as the square of their number, so `Products` says which ones are wanted.
"""

from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Self

import numpy as np

from dfbm.compute.summaries import S
from dfbm.devices.choice import device_of
from dfbm.model import Array, Indices


class ProductBlock(NamedTuple):
    """The products of each column in `left[j]` with each column in `right[j]`, for every j."""

    left: Indices
    right: Indices


@dataclass(frozen=True, eq=False)
class Products:
    """The products of columns that are summed: the square of each, and then some blocks."""

    blocks: tuple[ProductBlock, ...] = ()

    def sums(self, deviations: Array) -> Array:
        """Return the sums over the rows of a table, as one vector."""
        parts = [np.square(deviations).sum(axis=0)]
        for left, right in self.blocks:
            parts.append((deviations.T[left] @ deviations.T[right].mT).ravel())
        return np.concatenate(parts)

    def split(self, sums: Array) -> tuple[Array, list[Array]]:
        """Return the squares in such a vector, and each block with the axes (j, left, right)."""
        blocks = []
        stop = len(sums)
        for left, right in reversed(self.blocks):
            start = stop - left.size * right.shape[1]
            blocks.append(sums[start:stop].reshape(*left.shape, right.shape[1]))
            stop = start
        return sums[:stop], blocks[::-1]


SQUARES = Products()


@dataclass(frozen=True, eq=False)
class Moments:
    """Count, mean and summed products of deviations, which merge without cancellation (Chan)."""

    count: int = 0
    mean: Any = 0.0
    squares: Any = 0.0  # as `products.sums` gives them
    products: Products = SQUARES

    @classmethod
    def from_values(cls, values: Array, products: Products = SQUARES) -> Self:
        """Take the moments of a table that has at least one row."""
        shifted = values - values[0]  # exact for a constant, and small beside a large mean
        mean = shifted.mean(axis=0)
        return cls(len(values), values[0] + mean, products.sums(shifted - mean), products)

    def merge(self, later: Self) -> Self:
        if not self.count:
            return later
        if not later.count:
            return self
        count = self.count + later.count
        change = later.mean - self.mean
        between = self.products.sums(change[None]) * (self.count * later.count / count)
        mean = self.mean + change * (later.count / count)
        return type(self)(count, mean, self.squares + later.squares + between, self.products)

    def squares_about(self, centre: Array) -> Any:
        """Return the summed products of the deviations from another centre than the mean."""
        return self.squares + self.count * self.products.sums((self.mean - centre)[None])


@dataclass(frozen=True, eq=False)
class Estimator:
    """The estimator for independent samples, each of which is a group; and the base of others."""

    overall: Moments

    def merge(self, later: Self) -> Self:
        return type(self)(self.overall.merge(later.overall))

    @property
    def groups(self) -> int:
        return self.overall.count

    @property
    def spread(self) -> Any:
        """The summed products of each group's total deviation from the mean."""
        return self.overall.squares

    @property
    def covariance(self) -> Array:
        """The covariances of the means, in the order of `Products.sums`."""
        return clustered_variance(self.spread, self.groups, self.overall.count)

    @property
    def stderr(self) -> Any:
        return np.sqrt(self.covariance[: len(self.overall.mean)])


def clustered_variance(spread: Array, groups: int, samples: int) -> Array:
    """Return the cluster-robust variance of a mean, from the `spread` between its groups."""
    correction = groups / (groups - 1) if groups > 1 else np.nan
    return spread * (correction / samples**2)


# Pairs


@dataclass(frozen=True, eq=False)
class UnfinishedPair(Generic[S]):
    """The samples seen so far of one pair, which another chunk may continue."""

    number: int
    summary: S


def locate_pairs(numbers: Indices) -> tuple[list[Indices], list[tuple[int, slice]]]:
    """Find the pairs among samples whose numbers are in order, rising or falling.

    A pair is samples 2j and 2j + 1 with any repeats of them, so it may have any size. Return the
    positions of the inner pairs as (member, pair) for each size, and then the number and the
    positions of the first pair and of the last; or of only one, if they are the same.
    """
    pairs = numbers // 2
    is_bound = np.ones_like(pairs, bool, shape=len(pairs) + 1)
    is_bound[1:-1] = pairs[1:] != pairs[:-1]
    bounds = np.flatnonzero(is_bound)
    starts = bounds[1:-2]
    sizes = bounds[2:-1] - starts
    inner = [
        starts[sizes == size] + np.arange(size, like=pairs)[:, None]
        for size in np.flatnonzero(np.bincount(sizes)).tolist()
    ]
    ends = []
    for place in sorted({0, len(bounds) - 2}):
        start, stop = bounds[place : place + 2].tolist()
        ends.append((int(pairs[start]), slice(start, stop)))
    return inner, ends


def join_ends(
    earlier: list[UnfinishedPair[S]], later: list[UnfinishedPair[S]]
) -> tuple[list[UnfinishedPair[S]], list[S]]:
    """Join the ends of two consecutive runs. Return the new ends, and the pairs finished by it."""
    ends = earlier + later
    last = earlier[-1]
    if last.number == later[0].number:
        joined = UnfinishedPair(last.number, last.summary.merge(later[0].summary))
        ends = [*earlier[:-1], joined, *later[1:]]
    if len(ends) <= 2:
        return ends, []
    return [ends[0], ends[-1]], [pair.summary for pair in ends[1:-1]]


_MeansBySize = dict[int, Moments]  # for each size of group, the moments of those groups' means


@dataclass(frozen=True, eq=False)
class Paired(Estimator):
    """The estimator in which samples 2j and 2j + 1 are one group, with any repeats of them."""

    inner: _MeansBySize
    ends: list[UnfinishedPair[Moments]]

    @classmethod
    def from_values(cls, values: Array, numbers: Indices, products: Products = SQUARES) -> Self:
        """Sum the values of samples whose numbers are in order, rising or falling."""
        inner, ends = locate_pairs(numbers)
        return cls(
            overall=Moments.from_values(values, products),
            inner={
                len(members): Moments.from_values(values[members].mean(axis=0), products)
                for members in inner
            },
            ends=[
                UnfinishedPair(number, Moments.from_values(values[rows])) for number, rows in ends
            ],
        )

    def merge(self, later: Self) -> Self:
        ends, finished = join_ends(self.ends, later.ends)
        inner = self._merge_by_size([self.inner, later.inner], finished)
        return type(self)(self.overall.merge(later.overall), inner, ends)

    @property
    def groups(self) -> int:
        return len(self.ends) + sum(means.count for means in self.inner.values())

    @property
    def spread(self) -> Any:
        by_size = self._merge_by_size([self.inner], [pair.summary for pair in self.ends])
        centre = self.overall.mean
        return sum(size**2 * means.squares_about(centre) for size, means in by_size.items())

    def _merge_by_size(self, parts: list[_MeansBySize], finished: list[Moments]) -> _MeansBySize:
        """Merge the means of groups, with those of some pairs that no later chunk will continue."""
        products = self.overall.products
        parts = parts + [{pair.count: Moments(1, pair.mean, 0.0, products)} for pair in finished]
        merged: _MeansBySize = {}
        for part in parts:
            for size, means in part.items():
                merged[size] = merged.get(size, Moments()).merge(means)
        return dict(sorted(merged.items()))


# Scramblings


@dataclass(frozen=True, eq=False)
class Scrambled(Estimator):
    """The estimator in which each scrambling is a group. Of n, sample i is in number i mod n."""

    sizes: Indices  # of each group
    deviations: Array  # (group, column): the total of a group's deviations from the overall mean

    @classmethod
    def from_values(
        cls, values: Array, numbers: Indices, count: int, products: Products = SQUARES
    ) -> Self:
        """Sum the values of samples with these numbers, in `count` scramblings."""
        overall = Moments.from_values(values, products)
        group = (numbers % count).astype(np.intp, copy=False)
        sizes = np.bincount(group, minlength=count)
        deviations = device_of(values).sum_groups(values - overall.mean, group, count)
        return cls(overall, sizes, deviations)

    def merge(self, later: Self) -> Self:
        overall = self.overall.merge(later.overall)
        deviations = self.deviations_from(overall.mean) + later.deviations_from(overall.mean)
        return type(self)(overall, self.sizes + later.sizes, deviations)

    def deviations_from(self, centre: Array) -> Array:
        """Return the total of each group's deviations from another centre than the mean."""
        return np.asarray(self.deviations + np.outer(self.sizes, self.overall.mean - centre))

    @property
    def groups(self) -> int:
        return int(np.count_nonzero(self.sizes))

    @property
    def spread(self) -> Any:
        return self.overall.products.sums(self.deviations)


@dataclass(frozen=True, eq=False)
class ValueTable:
    """A chunk's values, ready to be summed in any grouping of its samples."""

    values: Array
    products: Products = SQUARES

    def independent(self) -> Estimator:
        return Estimator(Moments.from_values(self.values, self.products))

    def paired(self, numbers: Indices) -> Estimator:
        return Paired.from_values(self.values, numbers, self.products)

    def scrambled(self, numbers: Indices, count: int) -> Estimator:
        return Scrambled.from_values(self.values, numbers, count, self.products)
