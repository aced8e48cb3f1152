"""Means and their standard errors, merged chunk by chunk, for each kind of noise.

Samples fall into independent groups: single samples, antithetic pairs, or Sobol scramblings. Each
kind has an estimator with the moments of all samples (`overall`), the number of `groups`, and the
`stderr` that follows from the spread between the groups.
"""

from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple, Self

import numpy as np

from dfbm.model import Array, Indices


@dataclass(frozen=True, eq=False)
class Moments:
    """Count, mean and summed squared deviations, which merge without cancellation (Chan et al.)."""

    count: int = 0
    mean: Any = 0.0
    squares: Any = 0.0

    @classmethod
    def from_values(cls, values: Array) -> Self:
        """Take the moments along the first axis."""
        if not len(values):
            return cls()
        shifted = values - values[0]  # exact for a constant, and small beside a large mean
        mean = shifted.mean(axis=0)
        return cls(len(values), values[0] + mean, np.square(shifted - mean).sum(axis=0))

    def merge(self, later: Self) -> Self:
        if not self.count:
            return later
        if not later.count:
            return self
        count = self.count + later.count
        change = later.mean - self.mean
        between = change**2 * (self.count * later.count / count)
        mean = self.mean + change * (later.count / count)
        return type(self)(count, mean, self.squares + later.squares + between)


@dataclass(frozen=True, eq=False)
class Independent:
    """The estimator for independent samples, each of which is a group."""

    overall: Moments

    def merge(self, later: Self) -> Self:
        return type(self)(self.overall.merge(later.overall))

    @property
    def groups(self) -> int:
        return self.overall.count

    @property
    def stderr(self) -> Any:
        count = self.overall.count
        if count < 2:
            return self.overall.mean * np.nan
        return np.sqrt(self.overall.squares / (count - 1) / count)


class _OpenPair(NamedTuple):
    """The samples seen so far of one pair, which another chunk may continue."""

    number: int
    moments: Moments


_MeansBySize = dict[int, Moments]  # for each size of group, the moments of those groups' means


@dataclass(frozen=True, eq=False)
class Paired:
    """The estimator in which samples 2j and 2j + 1 are one group, with any repeats of them."""

    overall: Moments
    inner: _MeansBySize
    ends: list[_OpenPair]  # the first pair and the last; or only one, if they are the same

    @classmethod
    def from_values(cls, values: Array, numbers: Indices) -> Self:
        """Sum the values of samples whose numbers are in order, rising or falling."""
        pairs = numbers // 2
        starts = np.flatnonzero(np.diff(pairs, prepend=pairs[0] - 1))
        inner_starts = starts[1:-1]
        inner_sizes = np.diff(starts)[1:]
        inner = {}
        for size in np.unique(inner_sizes).tolist():
            members = inner_starts[inner_sizes == size] + np.arange(size)[:, None]
            inner[size] = Moments.from_values(values[members].mean(axis=0))
        ends = [
            _OpenPair(int(pair), Moments.from_values(values[pairs == pair]))
            for pair in dict.fromkeys(pairs[[0, -1]])
        ]
        return cls(Moments.from_values(values), inner, ends)

    def merge(self, later: Self) -> Self:
        last = self.ends[-1]
        following = later.ends[0]
        if last.number == following.number:
            joined = _OpenPair(last.number, last.moments.merge(following.moments))
            ends = [*self.ends[:-1], joined, *later.ends[1:]]
        else:
            ends = self.ends + later.ends
        inner = _merge_by_size([self.inner, later.inner], ends[1:-1])
        if len(ends) > 2:
            ends = [ends[0], ends[-1]]
        return type(self)(self.overall.merge(later.overall), inner, ends)

    @property
    def groups(self) -> int:
        return len(self.ends) + sum(means.count for means in self.inner.values())

    @property
    def stderr(self) -> Any:
        spread = sum(
            size**2 * (means.squares + means.count * (means.mean - self.overall.mean) ** 2)
            for size, means in _merge_by_size([self.inner], self.ends).items()
        )
        return _clustered_stderr(spread, self.groups, self.overall.count)


@dataclass(frozen=True, eq=False)
class Scrambled:
    """The estimator in which each scrambling is a group. Of n, sample i is in number i mod n."""

    scramblings: list[Moments]

    @classmethod
    def from_values(cls, values: Array, numbers: Indices, count: int) -> Self:
        """Sum the values of samples with these numbers, in `count` scramblings."""
        scrambling = numbers % count
        return cls([Moments.from_values(values[scrambling == index]) for index in range(count)])

    def merge(self, later: Self) -> Self:
        pairs = zip(self.scramblings, later.scramblings, strict=True)
        return type(self)([ours.merge(theirs) for ours, theirs in pairs])

    @property
    def overall(self) -> Moments:
        return reduce(Moments.merge, self.scramblings)

    @property
    def groups(self) -> int:
        return sum(1 for scrambling in self.scramblings if scrambling.count)

    @property
    def stderr(self) -> Any:
        overall = self.overall
        spread = sum((group.count * (group.mean - overall.mean)) ** 2 for group in self.scramblings)
        return _clustered_stderr(spread, self.groups, overall.count)


Estimator = Independent | Paired | Scrambled


def _clustered_stderr(spread: Any, groups: int, samples: int) -> Any:
    """Return the cluster-robust standard error of a mean.

    `spread` sums the square of each group's total deviation from that mean.
    """
    correction = groups / (groups - 1) if groups > 1 else np.nan
    return np.sqrt(correction * spread) / samples


def _merge_by_size(parts: list[_MeansBySize], finished: list[_OpenPair]) -> _MeansBySize:
    """Merge the means of groups, with those of some pairs that no later chunk will continue."""
    parts = parts + [{pair.moments.count: Moments(1, pair.moments.mean)} for pair in finished]
    merged: _MeansBySize = {}
    for part in parts:
        for size, means in part.items():
            merged[size] = merged.get(size, Moments()).merge(means)
    return dict(sorted(merged.items()))
