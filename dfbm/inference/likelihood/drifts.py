"""What the fitted drifts of many paths say together: a drift that they share, and confinement.

Given the covariance, each path's fitted drift is normal about its true one, with a known variance,
and independent of the path's residuals. So the likelihood of paths with one drift, or with none, is
the restricted likelihood of the residuals times the density of the fitted drifts.
"""

import math
from dataclasses import dataclass, fields
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtr, chdtrc

from dfbm.inference.likelihood.goodness_of_fit import TestResult
from dfbm.inference.likelihood.model import Evaluation, Likelihood, Terms, deviance
from dfbm.inference.likelihood.profiles import climb
from dfbm.inference.likelihood.source import PathSource
from dfbm.inference.likelihood.steps import PreparedPaths
from dfbm.laws.measured import MeasuredLaw
from dfbm.linalg.regression import Regression
from dfbm.model import Array, Indices

_LEAST_PATHS = 8  # whose drifts can show confinement
_SHARE_OF_EXCESS = 0.15  # of the false alarms, where too much scatter is a fault too
_WORTH_A_SEARCH = 1.0  # an upper bound of the likelihood ratio, below which it is taken as it is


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
    def from_part(cls, law: MeasuredLaw, count: int, part: PreparedPaths) -> Self:
        if part.batch is None:
            return cls(0.0, 0.0, 0.0, *np.zeros((4, count)))
        regression = part.batch.with_drifts.regress(law)
        return cls.from_regression(regression, part.components[part.batch.positions], count)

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


def scatter_test(
    source: PathSource, likelihood: Likelihood, best: Evaluation, sums: DriftSums
) -> TestResult:
    """Test whether the drifts scatter as much as they must. `sums` are those at the `best` fit.

    Whatever the true drifts are, the fitted ones scatter at least as much as their errors say.
    Those of confined paths scatter less. If the model has no drift for each path, too much scatter
    is a fault as well.

    The errors depend on H, which is estimated. So this takes the likelihood ratio of two fits: one
    in which the drifts scatter exactly as their errors say, and one in which that is free.
    """
    options = source.options
    model = likelihood.model
    centred = options.drift or options.shared_drift
    scatter, count = sums.scatter(centred=centred)
    shows_confinement = count >= _LEAST_PATHS
    # A process with a long time scale can hide a missing drift from the other tests.
    shows_drift = not options.drift and count > 0 and (shows_confinement or not options.is_fbm)
    if not (shows_confinement or shows_drift) or not scatter.squares > 0:
        return TestResult(np.full(1, np.nan))

    own_count = likelihood.degrees_of_freedom - (0 if options.drift else count)
    if own_count < 2 * _LEAST_PATHS:
        return TestResult(np.full(1, np.nan))

    own = Likelihood(
        model, lambda law: drift_sums(source, law).own_terms(), own_count, likelihood.scales
    )
    bound = Likelihood(
        model,
        lambda law: drift_sums(source, law).common_terms(centred=centred),
        own_count + count,
        likelihood.scales,
    )
    free_fit = own.remember(best, sums.own_terms())
    bound_fit = bound.remember(best, sums.common_terms(centred=centred))
    if not options.drift:
        free_fit = climb(own, free_fit)
        law = model.law(free_fit.values, free_fit.nugget)
        scatter, _ = drift_sums(source, law).scatter(centred=centred)
    free_deviance = free_fit.deviance + deviance(scatter.squares, scatter.log_determinant, count)
    is_excess = scatter.squares > count * model.variance(free_fit.values)
    if options.drift and not is_excess and bound_fit.deviance - free_deviance > _WORTH_A_SEARCH:
        bound_fit = climb(bound, bound_fit)

    squares = count * _variance_ratio(bound_fit.deviance - free_deviance, count, is_excess)
    too_little = chdtr(count, squares)
    too_much = chdtrc(count, squares)
    sign = 1.0 if is_excess else -1.0
    if not shows_confinement:  # doubled, since the ratio has longer tails near no mean reversion
        return TestResult(np.array([min(2 * too_much, 1)]), sign, weight=_SHARE_OF_EXCESS)
    if not shows_drift:
        return TestResult(np.array([too_little]), sign)
    p_value = min(too_little / (1 - _SHARE_OF_EXCESS), too_much / _SHARE_OF_EXCESS)
    return TestResult(np.array([p_value]), sign)


def _variance_ratio(gain: float, count: int, is_excess: bool) -> float:
    """Return the mean square at which so many standard normals gain this much by a free variance.

    That turns a likelihood ratio into a χ², whose tails are right even for a few paths.
    """
    gain = max(gain, 0.0) / count
    if not math.isfinite(gain):
        return 1.0
    far_end = math.log(2 * gain + 2) if is_excess else -gain - 2
    return math.exp(brentq(lambda log_ratio: math.expm1(log_ratio) - log_ratio - gain, 0, far_end))
