"""Whiten the steps of many paths at once, and fit a mean to each by generalised least squares.

This is all that the likelihood asks of a covariance. Paths with the same times form a group, and
share one `Factor`. A process joins in by giving that factor; the rest follows from its `whiten`
and its `log_determinant`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import qr, solve_triangular
from scipy.linalg.lapack import dormqr

from dfbm.laws.measured import MeasuredLaw
from dfbm.linalg.factor import Factor, InaccurateError
from dfbm.model import Array, Indices, Mask


class StepGroup(NamedTuple):
    """The steps of some paths that have the same times."""

    times: Array  # from 0; step i runs from times[i] to times[i + 1]
    steps: Array  # (path, step); 0 where the step is missing
    missing: Mask  # the steps that were not observed
    positions: Indices  # of the paths, among those from which the group was taken
    start: float = 0.0  # the data's own time at times[0], which matters to some processes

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
    """The terms of each path's likelihood, at σ = 1. They are NaN if rounding spoils the factor.

    A drift or a trend that is not fitted is 0, and so is its variance.
    """

    squares: Array  # the sum of the squared residuals
    log_determinant: Array  # of the covariance, plus that of the precision of the fitted mean
    drift: Array
    drift_variance: Array
    trend: Array
    trend_variance: Array

    @classmethod
    def without_trend(
        cls, squares: Array, log_determinant: Array, drift: Array, drift_variance: Array
    ) -> Self:
        zeros = np.zeros(len(squares))
        return cls(squares, log_determinant, drift, drift_variance, zeros, zeros)


class Whitened(NamedTuple):
    """The residuals of a group's paths, with the log-determinant that they share."""

    residuals: Array  # (path, observed step)
    log_determinant: float


@dataclass(frozen=True, eq=False)
class Whitener(ABC):
    """Whitens some groups of paths under any law of one family.

    The results have the paths of the first group, then those of the second, and so on.
    """

    groups: Sequence[StepGroup]

    @abstractmethod
    def factor(self, group: StepGroup, law: MeasuredLaw) -> Factor:
        """Return the factor of the covariance of a group's observed steps, at σ = 1.

        InaccurateError says that the covariance is singular to rounding.
        """

    def regress(self, law: MeasuredLaw, *, drift: bool) -> Regression:
        """Return the terms of each path's likelihood, with or without a drift of its own."""
        per_group = [self._regress_group(group, law, drift)[0] for group in self.groups]
        return Regression._make(np.hstack(per_group))

    def whiten(self, law: MeasuredLaw, *, drift: bool = False) -> list[Whitened]:
        """Return each group's residuals.

        A residual is the error of a step's forecast from the steps before it, over the deviation
        of that error. With `drift`, the forecast uses the drift of the earlier steps, and the
        first residual is 0.
        """
        per_group = (self._regress_group(group, law, drift) for group in self.groups)
        return [Whitened(white, float(terms.log_determinant[0])) for terms, white in per_group]

    def innovations(self, law: MeasuredLaw) -> Iterator[tuple[Array, Array]]:
        """Yield each group's residuals with no drift, and the log of each one's variance.

        That is the variance of the error of the step's forecast, by whose root it was divided.
        """
        for group in self.groups:
            factor = self.factor(group, law)
            yield factor.whiten(group.steps[:, group.observed]), 2 * np.log(factor.band(1)[:, 0])

    def whiten_with_band(self, law: MeasuredLaw, width: int) -> tuple[Array, Array]:
        """Return the residuals of the only group, and the first `width` diagonals of its factor.

        Both count the missing steps, whose residuals are 0. Entry [j, lag] of the band is the
        weight of residual j in step j + lag.
        """
        (group,) = self.groups
        factor = self.factor(group, law)
        residuals = np.zeros(group.steps.shape)
        residuals[:, group.observed] = factor.whiten(group.steps[:, group.observed])

        if not group.missing.any():
            return residuals, factor.band(width)
        observed = np.flatnonzero(~group.missing)
        band = np.zeros((len(group.missing), width))
        for lag, diagonal in enumerate(factor.band(width).T[: len(observed)]):
            distances = observed[lag:] - observed[: len(observed) - lag]
            (rows,) = np.nonzero(distances < width)
            band[observed[rows], distances[rows]] = diagonal[rows]
        return residuals, band

    def for_groups(self, groups: Sequence[StepGroup]) -> Self:
        """Return a whitener of the same family for other groups."""
        return replace(self, groups=groups)

    def with_steps(self, group: StepGroup) -> Self:
        """Return a whitener for other paths that have the times and the gaps of the only group."""
        return self.for_groups([group])

    def _regress_group(
        self, group: StepGroup, law: MeasuredLaw, drift: bool
    ) -> tuple[Regression, Array]:
        """Return the terms of the likelihood of a group's paths, and their recursive residuals."""
        count = len(group.steps)
        series = np.vstack([group.steps, np.diff(group.times)]) if drift else group.steps
        try:
            factor = self.factor(group, law)
            white = factor.whiten(series[:, group.observed])
            log_determinant = np.full(count, factor.log_determinant)
        except InaccurateError:
            white = np.full((len(series), group.observed_count), np.nan)
            log_determinant = np.full(count, np.nan)

        residuals = white[:count]
        slope = np.zeros(count)
        slope_variance = np.zeros(count)
        if drift:
            # A drift adds a multiple of each step's length. Column j has the fit to steps up to j.
            regressor = white[-1]
            precisions = np.cumsum(regressor**2)
            slopes = np.cumsum(residuals * regressor, axis=1) / precisions
            residuals[:, 0] = 0
            residuals[:, 1:] -= slopes[:, :-1] * regressor[1:]
            residuals[:, 1:] *= np.sqrt(precisions[:-1] / precisions[1:])
            log_determinant += np.log(precisions[-1])
            slope = slopes[:, -1]
            slope_variance += 1 / precisions[-1]
        squares = (residuals**2).sum(axis=1)
        return Regression.without_trend(squares, log_determinant, slope, slope_variance), residuals


class LeastSquares(NamedTuple):
    """White series, each regressed on the same white regressors."""

    coefficients: Array  # (series, regressor)
    root: Array  # root @ root.T is the covariance of a series' coefficients
    log_determinant: float  # of the coefficients' precision
    residuals: Array  # (series, steps less regressors)

    @classmethod
    def solve(cls, series: Array, regressors: Array) -> Self:
        """Regress by Householder's reflections. Both arrays have a column for each step.

        The reflections leave residuals that are exactly white, and each is near the plain residual
        of its own step. The first steps have none.
        """
        count = len(regressors)
        if not count:
            return cls(np.empty((len(series), 0)), np.empty((0, 0)), 0.0, series)
        (reflections, scales), upper = qr(regressors.T, mode="raw", check_finite=False)
        rotated, *_ = dormqr("L", "T", reflections, scales, series.T, 64 * len(series))
        inverse = solve_triangular(upper, np.eye(count), check_finite=False)
        return cls(
            coefficients=(inverse @ rotated[:count]).T,
            root=inverse,
            log_determinant=2 * float(np.log(np.abs(upper.diagonal())).sum()),
            residuals=rotated[count:].T,
        )
