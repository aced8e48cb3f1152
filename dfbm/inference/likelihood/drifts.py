"""The fitted drifts of many paths together, and the drift that they share.

Given the covariance, each path's fitted drift is normal about its true one, with a known variance,
and independent of the path's residuals. So the likelihood of paths with one drift, or with none, is
the restricted likelihood of the residuals times the density of the fitted drifts.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from dfbm.inference.likelihood.batch import Batch
from dfbm.inference.likelihood.model import Terms, deviance
from dfbm.inference.likelihood.source import PathSource
from dfbm.inference.likelihood.steps import PreparedPaths
from dfbm.laws.measured import MeasuredLaw
from dfbm.linalg.regression import Regression
from dfbm.model import Array, Indices

_LEAST_PATHS = 8  # whose drifts show how much they scatter
_NOISE_RATIOS = (3.0, 100.0, 1e6)  # to the variance of a step, that are tried for a slow path
_CLEAR_GAIN = 8.0  # in a path's deviance, for which one of those is taken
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
    def of_no_paths(cls, count: int) -> Self:
        return cls(0.0, 0.0, 0.0, *np.zeros((4, count)))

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
        cls, regress: Callable[[Batch], Regression], count: int, part: PreparedPaths
    ) -> Self:
        """Sum the terms that `regress` gives for the paths of a part, each with its own drift."""
        if part.batch is None:
            return cls.of_no_paths(count)
        batch = part.batch.with_drifts
        return cls.from_regression(regress(batch), part.components[batch.positions], count)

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
    regress = partial(Batch.regress, law=law)
    return source.map_reduce(partial(DriftSums.from_part, regress, len(source.components)))


def drift_of_unlike_paths(source: PathSource, law: MeasuredLaw, variance: float) -> SharedDrift:
    """Return the drift that paths share, if they may be unlike this pooled law and σ².

    Each is weighed by its own covariance: an error that fast paths allow is a flow to slow ones.
    """
    regress = partial(_regress_at_own_covariance, law, variance)
    sums = source.map_reduce(partial(DriftSums.from_part, regress, len(source.components)))
    return sums.shared_drift(1.0)


def _regress_at_own_covariance(law: MeasuredLaw, variance: float, batch: Batch) -> Regression:
    """Return each path's drift, with its variance at the path's own σ and share of noise."""
    counts = batch.degrees_of_freedom.clip(1)
    step_variance = float(law.variogram(np.ones(1))[0])
    noisier = [replace(law, nugget=law.nugget + ratio * step_variance) for ratio in _NOISE_RATIOS]
    table = np.array([batch.regress(each) for each in (law, *noisier)])  # (law, term, path)
    terms = Regression._make(table.transpose(1, 0, 2))
    deviances = deviance(np.maximum(terms.squares, 1e-300), terms.log_determinant, counts)
    deviances[0] -= _CLEAR_GAIN
    chosen = np.where(counts >= _LEAST_RESIDUALS, np.nan_to_num(deviances, nan=np.inf).argmin(0), 0)
    best = Regression._make(table[chosen, :, np.arange(len(counts))].T)

    own = best.squares / counts
    variances = np.where((counts >= _LEAST_RESIDUALS) & (own > 0), own, np.maximum(own, variance))
    return best._replace(drift_variance=best.drift_variance * variances)
