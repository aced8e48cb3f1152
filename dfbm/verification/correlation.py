"""Test the covariance between components, on the features that each has for its own checks.

Two kinds of test serve each pair. The squares of the sums, and of the differences, of like features
see an error in the correlation. Each feature against each other sees the rest, such as a lag.

These tests take the law of each component alone to be right, so they run once all have passed.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from dfbm.model import Array
from dfbm.verification import scores
from dfbm.verification.checks import Check
from dfbm.verification.differences import Differences, covariances
from dfbm.verification.hypothesis import Marginal, NullHypothesis
from dfbm.verification.scores import Outcome, two_sided_p
from dfbm.verification.statistics import Statistics
from dfbm.verification.sums import CommonFeatures


class Component(NamedTuple):
    """One of the components of a path, which has passed its own checks."""

    marginal: Marginal
    sigma: float  # at which its features were made
    statistics: Statistics


@dataclass(frozen=True, eq=False, kw_only=True)
class _Pair:
    """The sums of two components' features, and what the hypothesis expects of them."""

    where: str  # the words for the pair
    count: int  # of samples
    correlation: float  # as claimed
    unit_covariance: Array  # between their common features, at a correlation of 1
    pooled_products: Array  # 2 × 2: summed over the samples and the common features
    crossed_covariance: Array  # expected between their crossed features
    crossed_products: Array  # measured between those
    crossed_squares: Array  # the sum of the two mean squares, for each entry of that
    deviation_error: float  # how far the deviation of a sum of two features may be off
    rounding_share: float  # the most of its variance that is rounding

    def test_correlation(self, sign: int) -> Outcome:
        """Test the sum of the squares of x + sign · y, over all like features x and y."""
        unit = self.unit_covariance
        pooled = self.pooled_products
        exponent = self._tail_exponent(
            np.trace(pooled) + 2 * sign * pooled[0, 1],
            2 * np.eye(len(unit)) + sign * self.correlation * (unit + unit.T),
        )
        estimate = pooled[0, 1] / self.count / (float(np.trace(unit)) or np.nan)
        return Outcome(
            2 * math.exp(-abs(exponent)),
            sign * math.copysign(math.sqrt(2 * abs(exponent)), exponent),
            f"{self.where}, whose correlation is about {estimate:.3f}, not {self.correlation:.6g}",
        )

    def test_cross_covariance(self, sign: int) -> Outcome:
        """Test the variance of x + sign · y, for each crossed feature x and each y."""
        target = np.maximum(2 + 2 * sign * self.crossed_covariance, 1e-30)
        ratio = (self.crossed_squares + 2 * sign * self.crossed_products) / target
        margin = (self.deviation_error + math.sqrt(2 * self.rounding_share)) / np.sqrt(target)
        z = scores.variance(ratio, self.count, 1, 1, margin)
        worst = sign * float(z.flat[np.abs(z).argmax()])
        return Outcome(two_sided_p(worst) * z.size, worst, f"{self.where}, at some times or lags")

    def test(self) -> Outcome:
        """Return the worst of all tests of this pair."""
        outcomes = []
        for sign in 1, -1:
            outcomes += [self.test_correlation(sign), self.test_cross_covariance(sign)]
        worst = min(outcomes, key=lambda outcome: outcome.p_value)
        return worst._replace(p_value=min(1.0, worst.p_value * len(outcomes)))

    def _tail_exponent(self, squares: float, covariance: Array) -> float:
        """Return −ln of a bound on the tail of a sum of squares of normals with this covariance.

        The bound is Lemma 1 of Laurent and Massart (2000). The result is negated for a sum that is
        too small.
        """
        terms = self.count * len(covariance)
        mean = self.count * float(np.trace(covariance))
        spread = math.sqrt(self.count) * np.linalg.norm(covariance) + 1e-12
        root = math.sqrt(max(squares, 0))
        root_error = self.deviation_error * terms**0.5
        rounding = self.rounding_share * terms
        excess = max(root - root_error, 0) ** 2 - mean - rounding
        if excess > 0:
            largest = np.abs(covariance).sum(axis=1).max() + 1e-12  # a bound on the eigenvalues
            return float((excess / (spread + math.sqrt(spread**2 + 2 * largest * excess))) ** 2)
        shortfall = mean - rounding - (root + root_error) ** 2
        return float(-((max(shortfall, 0) / (2 * spread)) ** 2))


def correlation_checks(
    components: Sequence[Component],
    common: CommonFeatures,
    hypothesis: NullHypothesis,
    alpha: float,
    multiplicity: int,
) -> list[Check]:
    """Return for each component the check of its worst pair.

    All the pairs together have one of `multiplicity` equal parts of alpha.
    """
    between = cache(hypothesis.between)

    @cache
    def basis_covariance(
        hursts: tuple[float, float], rows: tuple[bytes, ...], columns: tuple[bytes, ...]
    ) -> Array:
        """Return the covariance between two bases, given as bytes so that equal ones share it."""
        first = Differences._make(map(np.frombuffer, rows))
        second = Differences._make(map(np.frombuffer, columns))
        law, correlation, _ = between(*hursts)
        return covariances(law, first, second).value / correlation

    bases = []
    weights = []
    for _, sigma, statistics in components:
        bases.append(tuple(times.tobytes() for times in statistics.design.basis.differences))
        weights.append(sigma * statistics.design.weights[:, : common.count])

    pairs = list(combinations(range(len(components)), 2))
    worst = [Outcome(1.0, 0.0, "between components")] * len(components)
    for i, j in pairs:
        hursts = (components[i].marginal.hurst, components[j].marginal.hurst)
        unit = weights[i].T @ basis_covariance(hursts, bases[i], bases[j]) @ weights[j]
        correlation = float(hypothesis.law.correlation[i, j])
        pair = _make_pair(components, i, j, common, unit, correlation)
        # The difference of nearly equal components may be little but the sampler's error.
        outcome = replace(pair, rounding_share=pair.rounding_share + between(*hursts).error).test()
        for k in i, j:
            worst[k] = min(worst[k], outcome, key=lambda test: (test.p_value, -abs(test.z)))
    return [
        Check.from_outcome("correlation", Outcome(p * len(pairs) * multiplicity, z, where), alpha)
        for p, z, where in worst
    ]


def _make_pair(
    components: Sequence[Component],
    i: int,
    j: int,
    common: CommonFeatures,
    unit_covariance: Array,
    correlation: float,
) -> _Pair:
    """Pick the sums of components i and j out of those of all, at their fitted scales."""
    sums = components[0].statistics.sums
    first = components[i].statistics
    second = components[j].statistics
    deviations = np.sqrt([first.feature_variance, second.feature_variance])
    size = len(common.crossed)
    rows = slice(i * size, (i + 1) * size)
    columns = slice(j * size, (j + 1) * size)
    squares = sums.cross_products.diagonal()
    crossed_squares = np.add.outer(
        squares[rows] / first.feature_variance, squares[columns] / second.feature_variance
    )
    pooled_products = sums.pooled_products[np.ix_([i, j], [i, j])]
    names = f"{components[i].marginal.component} and {components[j].marginal.component}"
    return _Pair(
        where=f"between components {names}",
        count=sums.count,
        correlation=correlation,
        unit_covariance=unit_covariance,
        pooled_products=pooled_products / np.outer(deviations, deviations),
        crossed_covariance=correlation * unit_covariance[np.ix_(common.crossed, common.crossed)],
        crossed_products=sums.cross_products[rows, columns] / (sums.count * deviations.prod()),
        crossed_squares=crossed_squares / sums.count,
        deviation_error=_deviation_error(first) + _deviation_error(second),
        rounding_share=_rounding_share(first) + _rounding_share(second),
    )


def _deviation_error(statistics: Statistics) -> float:
    """Return the most that the deviation of a feature may be off, by rounding or a fitted scale."""
    tolerance = statistics.tolerance
    errors = tolerance.target_error + tolerance.margin(statistics.sums.count)
    low, high = statistics.scale_interval
    return float(errors.max(initial=0)) + 1e-7 + max(high - 1, 1 - low)


def _rounding_share(statistics: Statistics) -> float:
    """Return the largest share of a feature's variance that rounding adds."""
    return float(statistics.design.rounding_shares.max(initial=0))
