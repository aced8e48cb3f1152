"""Paths as the likelihood takes them: their steps, in groups that share their times."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby
from typing import NamedTuple, Self

import numpy as np

from dfbm.linalg.exponentials import Band, exponentials
from dfbm.model import Array, Indices, Mask

_WIDTH = 4  # of the band of covariances from the closed form, besides steps that overlap
MOST_OVERLAP = 64  # steps within one exposure


class Cohort(NamedTuple):
    """Paths with the same steps."""

    times: Array  # from 0
    steps: Array  # (path, step); 0 where the step is `absent`
    absent: Mask  # a missing increment
    places: Indices  # of the paths among those that were read

    @property
    def shape(self) -> tuple[int, int]:
        """The steps that are there, and all of them."""
        return len(self.absent) - int(np.count_nonzero(self.absent)), len(self.absent)

    def some(self, rows: Indices | Mask | slice) -> Self:
        return self._replace(steps=self.steps[rows], places=self.places[rows])


class Whitened(NamedTuple):
    """For each path, at σ = 1."""

    squares: Array  # of its residuals
    determinant: Array  # its logarithm; NaN if rounding has left the covariance singular
    slope: Array


def _width(times: Array, window: float) -> int:
    within = int((times.searchsorted(times + window * (1 - 1e-9)) - np.arange(len(times))).max())
    if window and within > MOST_OVERLAP:
        raise ValueError(
            f"exposure is limited to {MOST_OVERLAP} steps of the data, but it spans {within:,}; it "
            "is in the unit of the times. For longer windows, thin the data"
        )
    return _WIDTH + max(0, within - 1)


@dataclass(frozen=True, eq=False)
class Bundle:
    """Some cohorts, packed for the kernel. The paths keep that order."""

    cohorts: Sequence[Cohort]
    window: float  # over which each value is a mean
    drift: bool
    _last: dict[float, tuple[Array, Array]] = field(default_factory=dict)  # noise leaves these

    @classmethod
    def of(cls, cohorts: Sequence[Cohort], window: float, drift: bool) -> Self:
        return cls(sorted(cohorts, key=lambda cohort: cohort.shape), window, drift)

    def of_only(self, cohort: Cohort) -> Self:
        return type(self)([cohort], self.window, self.drift)

    def of_rows(self, rows: Indices | Mask) -> Self:
        """Some paths of its only cohort. What depends on the times alone is shared."""
        some = self.of_only(self.cohorts[0].some(rows))
        vars(some).update(_layout=self._layout, scales=self.scales)
        return some

    @cached_property
    def places(self) -> Indices:
        return np.concatenate([cohort.places for cohort in self.cohorts])

    @cached_property
    def freedom(self) -> Indices:
        """The residuals of each path. A drift takes one."""
        counts = [cohort.shape[0] - self.drift for cohort in self.cohorts]
        return np.repeat(counts, self._groups[:, 3])

    @cached_property
    def scales(self) -> tuple[float, float]:
        """The shortest step, and the longest path."""
        shortest = min(float(np.diff(cohort.times).min()) for cohort in self.cohorts)
        return shortest, max(float(cohort.times[-1]) for cohort in self.cohorts)

    @cached_property
    def _groups(self) -> Indices:
        counts, steps = np.array([cohort.steps.shape for cohort in self.cohorts]).T
        time, path, value = (np.cumsum(n) - n for n in (steps + 1, counts, counts * steps))
        return np.column_stack([time, steps, path, counts, value])

    @cached_property
    def _values(self) -> Array:
        each = [cohort.steps.ravel() for cohort in self.cohorts]
        return each[0] if len(each) == 1 else np.concatenate(each)

    @cached_property
    def _layout(self) -> tuple[Array, Mask, Band]:
        """The times end to end, and which of them begin an absent step."""
        width = max(_width(c.times, self.window) for c in self.cohorts) if self.window else _WIDTH
        times = np.concatenate([cohort.times for cohort in self.cohorts])
        absent = np.concatenate([part for c in self.cohorts for part in (c.absent, [False])])
        return times, absent, Band.of(times, width, self.window)

    def _covariance(self, hurst: float) -> tuple[Array, Array]:
        """The band, and the exponentials, as the kernel takes them."""
        from dfbm.kernels.semiseparable import WIDTH

        (_, absent, band), longest = self._layout, self.scales[1]
        near = band.covariances(hurst)
        near[absent, 0] = np.inf
        rates, weights = exponentials(hurst, min(band.least, longest), longest)
        if self.window:
            weights *= (np.expm1(-rates * self.window) / (rates * self.window)) ** 2
        first = near.shape[1]
        terms = np.zeros((2, -(-(first + len(rates)) // WIDTH) * WIDTH))
        terms[:, first : first + len(rates)] = rates, weights / rates**2
        return near, terms

    def _run(self, hurst: float, nugget: float, residuals: Array) -> Whitened:
        from dfbm.kernels.semiseparable import whiten

        if hurst not in self._last:
            self._last.clear()
            self._last[hurst] = self._covariance(hurst)
        (near, terms), sums = self._last[hurst], np.empty((3, len(self.places)))
        given = self._layout[0], near, self._groups, self._values, terms
        whiten(*given, self.window, nugget, self.drift, sums, residuals)
        return Whitened(*sums)

    def whitened(self, hurst: float, nugget: float) -> Whitened:
        """`nugget` is the variance of the noise, over σ²."""
        return self._run(hurst, nugget, np.empty(0))

    def residuals(self, hurst: float, nugget: float) -> Iterator[tuple[Array, Array]]:
        """For each run of paths that have equally many: their residuals, and those steps' lengths.

        Under the model the residuals are independent, and normal with the deviation σ.
        """
        self._run(hurst, nugget, values := np.empty(len(self._values)))
        pairs = zip(self.cohorts, np.split(values, self._groups[1:, 4]), strict=True)
        for _, alike in groupby(pairs, key=lambda pair: pair[0].shape[0]):
            found, lengths = [], []
            for cohort, part in alike:
                kept = np.flatnonzero(~cohort.absent) if cohort.absent.any() else slice(None)
                found.append(part.reshape(cohort.steps.shape)[:, kept][:, self.drift :])
                lengths.append(np.diff(cohort.times)[None, kept][:, self.drift :])
            if len(found) == 1:
                yield found[0], lengths[0]
            else:
                yield np.vstack(found), np.vstack(lengths).repeat([*map(len, found)], axis=0)
