"""The fitted drifts of many paths together, and the drift that they share.

Given the covariance, each path's fitted drift is normal about its true one, with a known variance,
and independent of the path's residuals. So the likelihood of paths with one drift, or with none, is
the restricted likelihood of the residuals times the density of the fitted drifts.
"""

from dataclasses import dataclass, fields
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from dfbm.inference.likelihood.model import Terms
from dfbm.inference.likelihood.source import PathSource
from dfbm.inference.likelihood.steps import PreparedPaths
from dfbm.laws.measured import MeasuredLaw
from dfbm.linalg.regression import Regression
from dfbm.model import Array, Indices

_LEAST_PATHS = 8  # whose drifts show how much they scatter
_LEAST_RESIDUALS = 6  # that show the σ of a path


class SharedDrift(NamedTuple):
    """The drift of each component, in ticks, and its standard error."""

    values: Array
    stderr: Array


@dataclass(frozen=True, eq=False)
class DriftSums:
    """Sums over some paths, each fitted with a drift of its own at σ = 1.

    The arrays have an entry for each component. A drift's weight is 1 over its variance.
    """

    squares: float
    log_determinant: float
    log_variances: float  # of the drifts
    paths: Array
    weights: Array
    weighted_drifts: Array
    weighted_squares: Array

    @classmethod
    def from_regression(cls, regression: Regression, components: Indices, count: int) -> Self:
        """Sum the terms of some paths. `components` says which of `count` each path is."""
        weights = 1 / regression.drift_variance
        per_component = partial(np.bincount, components, minlength=count)
        return cls(
            squares=float(regression.squares.sum()),
            log_determinant=float(regression.log_determinant.sum()),
            log_variances=float(np.log(regression.drift_variance).sum()),
            paths=per_component().astype(float),
            weights=per_component(weights).astype(float),
            weighted_drifts=per_component(weights * regression.drift).astype(float),
            weighted_squares=per_component(weights * regression.drift**2).astype(float),
        )

    @classmethod
    def from_part(
        cls, law: MeasuredLaw, count: int, part: PreparedPaths, usual_variance: float = 0.0
    ) -> Self:
        """Sum a part. Given a usual σ², each drift's variance is at its path's own σ instead."""
        if part.batch is None:
            return cls(0.0, 0.0, 0.0, *np.zeros((4, count)))
        batch = part.batch.with_drifts
        regression = batch.regress(law)
        if usual_variance:
            own = regression.squares / batch.degrees_of_freedom.clip(1)
            is_known = (batch.degrees_of_freedom >= _LEAST_RESIDUALS) & (own > 0)
            variances = np.where(is_known, own, np.maximum(own, usual_variance))
            regression = regression._replace(drift_variance=regression.drift_variance * variances)
        return cls.from_regression(regression, part.components[batch.positions], count)

    def merge(self, later: Self) -> Self:
        names = [field.name for field in fields(self)]
        return type(self)(**{name: vars(self)[name] + vars(later)[name] for name in names})

    @property
    def means(self) -> Array:
        """The best drift for each component's paths to share; NaN if it has none."""
        return self.weighted_drifts / np.where(self.paths > 0, self.weights, np.nan)

    def scatter(self, *, centred: bool) -> tuple[Terms, int]:
        """Return the terms of the density of the drifts, and their degrees of freedom.

        The true drifts are 0; or if `centred`, they are the same within each component.
        """
        squares = float(self.weighted_squares.sum())
        count = int(self.paths.sum())
        if not centred:
            return Terms(squares, self.log_variances), count
        used = self.paths > 0
        squares -= float(self.weighted_drifts[used] @ self.means[used])
        log_determinant = self.log_variances + float(np.log(self.weights[used]).sum())
        return Terms(max(squares, 0.0), log_determinant), count - int(used.sum())

    def own_terms(self) -> Terms:
        """Return the terms of the likelihood if each path has its own drift."""
        return Terms(self.squares, self.log_determinant)

    def common_terms(self, *, centred: bool = True) -> Terms:
        """Return the terms of the likelihood if the drifts are as `scatter` takes them."""
        return self.own_terms().merge(self.scatter(centred=centred)[0])

    def shared_drift(self, variance: float) -> SharedDrift:
        """Return the shared drift. Its error grows if the drifts scatter more than σ² allows."""
        terms, count = self.scatter(centred=True)
        if count >= _LEAST_PATHS:
            variance = max(variance, terms.squares / count)
        weights = np.where(self.paths > 0, self.weights, np.nan)
        return SharedDrift(self.means, np.sqrt(variance / weights))


def drift_sums(source: PathSource, law: MeasuredLaw) -> DriftSums:
    """Make a pass over the paths, in which each has a drift of its own."""
    return source.map_reduce(partial(DriftSums.from_part, law, len(source.components)))


def drift_of_unlike_paths(source: PathSource, law: MeasuredLaw, variance: float) -> SharedDrift:
    """Return the drift that paths share, if each may have another σ² than this pooled one.

    Each is weighed by its own, since an error that fast paths would allow is a flow to slow ones.
    """
    work = partial(DriftSums.from_part, law, len(source.components), usual_variance=variance)
    return source.map_reduce(work).shared_drift(1.0)
