"""Means and their standard errors, merged chunk by chunk, for each kind of noise."""

from dataclasses import dataclass
from functools import reduce
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from dfbm.sampling.description import SCRAMBLINGS, Array

Labels = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Moments:
    """Count, mean and summed squared deviations, which merge without cancellation (Chan et al.)."""

    count: int = 0
    mean: Any = 0.0
    squares: Any = 0.0

    @classmethod
    def of(cls, values: Array) -> Self:
        if not len(values):
            return cls()
        shifted = values - values[0]  # exact for a constant, and small beside a large mean
        mean = shifted.mean(axis=0)
        return cls(len(values), values[0] + mean, np.square(shifted - mean).sum(axis=0))

    def merge(self, later: Self) -> Self:
        if not self.count or not later.count:
            return self if self.count else later
        count, change = self.count + later.count, later.mean - self.mean
        between = change**2 * (self.count * later.count / count)
        mean = self.mean + change * (later.count / count)
        return type(self)(count, mean, self.squares + later.squares + between)

    @property
    def variance(self) -> Any:
        return self.squares / (self.count - 1) if self.count > 1 else self.mean * np.nan


class Estimator(Protocol):
    @classmethod
    def of(cls, values: Array, labels: Labels) -> Self:
        """From values along the first axis, and their sample numbers."""

    def merge(self, later: Self) -> Self: ...

    @property
    def overall(self) -> Moments: ...

    @property
    def stderr(self) -> Any: ...


@dataclass(frozen=True, eq=False)
class Independent:
    overall: Moments

    @classmethod
    def of(cls, values: Array, labels: Labels) -> Self:
        return cls(Moments.of(values))

    def merge(self, later: Self) -> Self:
        return type(self)(self.overall.merge(later.overall))

    @property
    def stderr(self) -> Any:
        return np.sqrt(self.overall.variance / self.overall.count)


@dataclass(frozen=True, eq=False)
class Paired:
    """Samples 2j and 2j + 1 count as one. A chunk may end between them, so its ends are kept."""

    overall: Moments
    pairs: Moments
    first: tuple[int, Array]
    last: tuple[int, Array]

    @classmethod
    def of(cls, values: Array, labels: Labels) -> Self:
        left = np.flatnonzero(labels[:-1] // 2 == labels[1:] // 2)
        pairs = Moments.of((values[left] + values[left + 1]) / 2)
        ends = ((int(labels[i]), values[i].copy()) for i in (0, -1))
        return cls(Moments.of(values), pairs, *ends)

    def merge(self, later: Self) -> Self:
        pairs = self.pairs.merge(later.pairs)
        if self.last[0] // 2 == later.first[0] // 2:
            pairs = pairs.merge(Moments(1, (self.last[1] + later.first[1]) / 2))
        return type(self)(self.overall.merge(later.overall), pairs, self.first, later.last)

    @property
    def stderr(self) -> Any:
        total = (self.overall.count - 2 * self.pairs.count) * self.overall.variance
        if self.pairs.count:
            total = total + 4 * self.pairs.count * self.pairs.variance
        return np.sqrt(total) / self.overall.count


@dataclass(frozen=True, eq=False)
class Scrambled:
    """Each Sobol scrambling counts as one."""

    groups: list[Moments]

    @classmethod
    def of(cls, values: Array, labels: Labels) -> Self:
        return cls([Moments.of(values[labels % SCRAMBLINGS == g]) for g in range(SCRAMBLINGS)])

    def merge(self, later: Self) -> Self:
        return type(self)([a.merge(b) for a, b in zip(self.groups, later.groups, strict=True)])

    @property
    def overall(self) -> Moments:
        return reduce(Moments.merge, self.groups)

    @property
    def stderr(self) -> Any:
        overall, groups = self.overall, [group for group in self.groups if group.count]
        spread = sum((group.count * (group.mean - overall.mean)) ** 2 for group in groups)
        correction = len(groups) / (len(groups) - 1) if len(groups) > 1 else np.nan
        return np.sqrt(correction * spread) / overall.count


ESTIMATORS: dict[Any, type[Estimator]] = {"antithetic": Paired, "sobol": Scrambled}
