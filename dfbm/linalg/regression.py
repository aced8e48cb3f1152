"""Whiten the steps of many paths at once, and fit a drift to each by generalised least squares.

This is all that the likelihood asks of a covariance. Paths with the same times form a group, and
share one `Factor`. A process joins in by giving that factor; the rest follows from its `whiten`
and its `log_determinant`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from dfbm.linalg.factor import Factor
from dfbm.model import Array, Indices, Mask


class StepGroup(NamedTuple):
    """The steps of some paths that have the same times."""

    times: Array  # from 0; step i runs from times[i] to times[i + 1]
    steps: Array  # (path, step); 0 where the step is missing
    missing: Mask  # the steps that were not observed
    positions: Indices  # of the paths, among those from which the group was taken

    @property
    def observed_count(self) -> int:
        """The number of steps that were observed, in one path."""
        return len(self.missing) - int(np.count_nonzero(self.missing))

    @property
    def observed(self) -> Indices | slice:
        """An index of the observed steps. If that is all of them, indexing makes no copy."""
        return np.flatnonzero(~self.missing) if self.missing.any() else slice(None)

    def select(self, rows: Indices | Mask | slice) -> Self:
        """Return a group with only some of the paths."""
        return self._replace(steps=self.steps[rows], positions=self.positions[rows])


class Regression(NamedTuple):
    """The terms of each path's likelihood, at σ = 1. They are NaN if rounding spoils the factor."""

    squares: Array  # the sum of the squared residuals
    log_determinant: Array  # of the covariance; with a drift, plus the logarithm of its precision
    slope: Array  # the drift, or 0 if none is fitted


@dataclass(frozen=True, eq=False)
class Whitener(ABC):
    """Whitens some groups of paths under one process, at any H and any level of noise.

    A `nugget` is the variance of an independent error on each value, over σ². The results have
    the paths of the first group, then those of the second, and so on.
    """

    groups: Sequence[StepGroup]

    @abstractmethod
    def factor(self, group: StepGroup, hurst: float, nugget: float) -> Factor:
        """Return the factor of the covariance of a group's observed steps, at σ = 1."""

    def regress(self, hurst: float, nugget: float, *, drift: bool) -> Regression:
        """Return the terms of each path's likelihood, with or without a drift of its own."""
        per_group = [
            _regress_group(self.factor(group, hurst, nugget), group, drift)[0]
            for group in self.groups
        ]
        return Regression._make(np.hstack(per_group))

    def residuals(self, hurst: float, nugget: float, *, drift: bool) -> list[Array]:
        """Return each group's residuals, with the axes (path, observed step).

        A residual is the error of a step's forecast from the steps before it, over the deviation
        of that error. With `drift`, the forecast uses the drift of the earlier steps, and the
        first residual is 0.
        """
        return [
            _regress_group(self.factor(group, hurst, nugget), group, drift)[1]
            for group in self.groups
        ]

    def for_group(self, group: StepGroup) -> Self:
        """Return a whitener of the same process for another group."""
        return replace(self, groups=[group])

    def select(self, rows: Indices | Mask) -> Self:
        """Return a whitener for some paths of the only group."""
        (group,) = self.groups
        return self.for_group(group.select(rows))


def _regress_group(factor: Factor, group: StepGroup, drift: bool) -> tuple[Regression, Array]:
    """Return the terms of the likelihood of a group's paths, and their recursive residuals."""
    residuals = factor.whiten(group.steps[:, group.observed])
    log_determinant = np.full(len(residuals), factor.log_determinant)
    slope = np.zeros(len(residuals))
    if drift:
        # A drift adds a multiple of each step's length. Column j has the fit to the steps up to j.
        (regressor,) = factor.whiten(np.diff(group.times)[None, group.observed])
        precisions = np.cumsum(regressor**2)
        slopes = np.cumsum(residuals * regressor, axis=1) / precisions
        residuals[:, 0] = 0
        residuals[:, 1:] -= slopes[:, :-1] * regressor[1:]
        residuals[:, 1:] *= np.sqrt(precisions[:-1] / precisions[1:])
        log_determinant += np.log(precisions[-1])
        slope = slopes[:, -1]
    return Regression((residuals**2).sum(axis=1), log_determinant, slope), residuals
