"""The checks of one marginal. Each has a known distribution, or a bound, at any number of samples.

A check is a family of tests. Its p-value is the smallest of theirs times their number, scaled up
by its share of alpha, so by the union bound all checks together raise a false alarm with a
probability of at most alpha, however the tests depend on one another.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import bdtrc, chdtr, ndtr

from dfbm.files.head_sample import NEGLIGIBLE
from dfbm.kernels import EDGES, LAGS
from dfbm.model import Array, Indices
from dfbm.verification import scores
from dfbm.verification.design import REPEATS_SHARE
from dfbm.verification.differences import Moments
from dfbm.verification.resolution import Tolerance
from dfbm.verification.scores import MeanSquare, Outcome, two_sided_p
from dfbm.verification.statistics import IncrementVariances, Statistics, mean_variance

# Each check's share of alpha. With REPEATS_SHARE they add up to 1.
SHARES = {
    "mean": 0.15,
    "variance": 0.1,
    "scale": 0.2,
    "roughness": 0.1,
    "covariance": 0.15,
    "increments": 0.07,
    "curvature": 0.03,
    "gaussianity": 0.15,
    "independence": 0.05 - REPEATS_SHARE,
}
# By lag, a bound on the eigenvalues of the second differences' correlation matrix. The tests check
# it on many grids.
OVERLAPS = {1: 3, 4: 8}
INFINITE_Z = 1e99  # stands for the score of what the law makes impossible

_LEAST_DOF = 30  # of the second differences at one lag
_MOST_ERROR = 0.3  # the relative error of a second difference's variance, from which it is left out


@dataclass(frozen=True)
class Check:
    """One family of tests, by its worst result."""

    name: str
    passed: bool
    p_value: float  # adjusted for every other test in the report
    z: float | None  # None where the outcome is certain
    where: str

    @classmethod
    def certain(cls, name: str, fault: str | None) -> Self:
        """Return a check that leaves nothing to chance: it fails if there is a `fault`."""
        if fault is None:
            return cls(name=name, passed=True, p_value=1.0, z=None, where="")
        return cls(name=name, passed=False, p_value=0.0, z=None, where=fault)

    @classmethod
    def from_outcome(cls, name: str, outcome: Outcome, alpha: float) -> Self:
        """Return the check whose worst test had this outcome, adjusted for all other tests."""
        p_value = min(1.0, outcome.p_value)
        z = outcome.z if abs(outcome.z) < INFINITE_Z else None
        return cls(name=name, passed=p_value > alpha, p_value=p_value, z=z, where=outcome.where)


class _Scores(NamedTuple):
    """The z-scores of some tests of one kind."""

    z: Array
    where: Callable[..., str]  # words for the test at an index into z


def run_checks(
    statistics: Statistics, alpha: float, multiplicity: int, *, fitted: bool
) -> list[Check]:
    """Run all the checks of one marginal, which has one of `multiplicity` equal parts of alpha.

    If the scale was `fitted`, that has spent the share of the check `scale`.
    """
    broken = np.flatnonzero(~np.isfinite(statistics.sums.squares))
    if len(broken):
        fault = f"NaN, infinity or overflow {at_time(statistics.times, broken[0])}"
        return [Check.certain("finite", fault)]
    checks = [Check.certain("finite", None)]
    for name, family in _FAMILIES.items():
        if fitted and name == "scale":
            continue
        with np.errstate(over="ignore", invalid="ignore"):
            groups = list(family(statistics))
        if groups:
            worst = _worst_outcome(groups, multiplicity, SHARES[name])
            checks.append(Check.from_outcome(name, worst, alpha))
    checks.append(Check.certain("repeats", _find_repeat(statistics, alpha / multiplicity)))
    if unmirrored := statistics.sums.unmirrored:
        checks.append(Check.certain("mirror", f"{unmirrored} antithetic pairs do not cancel"))
    return checks


def failed_checks(checks: Iterable[Check]) -> dict[str, Check]:
    """Return those of the checks that failed, by name."""
    return {check.name: check for check in checks if not check.passed}


def at_time(times: Array, index: int) -> str:
    """Return "at t = ..." for one of some increasing times."""
    return f"at t = {_time_text(times, index)}"


def unexplained_values(statistics: Statistics) -> Array:
    """Return the root mean square at times where the law and rounding allow none; elsewhere 0."""
    resolution = statistics.resolution
    errors = resolution.error_bounds(statistics.sums.count)
    is_random = statistics.variances > 0
    if is_random.any():  # summing a path in floating point leaves a little
        first = np.sqrt(statistics.variances[is_random][0])
        errors += 4 * resolution.unmodelled.max() + 4 * NEGLIGIBLE * first
    sizes = np.sqrt(statistics.mean_squares)
    return np.where(~is_random & (sizes > errors), sizes, 0.0)


# What the checks share


def _worst_outcome(groups: list[_Scores], multiplicity: int, share: float) -> Outcome:
    """Return the worst test of a check, among whose groups of tests its alpha is split evenly."""
    outcomes = []
    for z, where in groups:
        index = np.unravel_index(np.abs(z).argmax(), z.shape)
        score = float(
            np.nan_to_num(z[index], nan=INFINITE_Z, posinf=INFINITE_Z, neginf=-INFINITE_Z)
        )
        p_value = two_sided_p(score) * z.size * len(groups) * multiplicity / share
        outcomes.append(Outcome(min(1.0, p_value), score, where(*index)))
    return min(outcomes, key=lambda outcome: (outcome.p_value, -abs(outcome.z), outcome))


def _scores_at(where: str, z: Any) -> _Scores:
    """Return one or more scores that have the same words."""
    return _Scores(np.atleast_1d(z), lambda *index: where)


def _time_text(times: Array, index: int) -> str:
    """Return one of some increasing times, with the digits that tell it from its neighbours."""
    time = float(times[index])
    gap = np.diff(times[max(index - 1, 0) : index + 2]).min(initial=np.inf)
    texts = (f"{time:.{digits}g}" for digits in range(6, 18))
    return next(text for text in texts if abs(float(text) - time) <= gap / 100)


def _variance_scores(
    statistics: Statistics, ratio: Any, dof: float, target_error: Any, margin: Any
) -> Array:
    """Score mean squares over their targets, at the most favourable scale that is allowed."""
    low, high = statistics.scale_interval
    return scores.variance(ratio, dof, low * (1 - target_error), high * (1 + target_error), margin)


def _inverse_deviations(variances: Array) -> Array:
    """Return 1 / √variance, or 0 where there is no variance."""
    return 1 / np.where(variances > 0, np.sqrt(variances), np.inf)


def _feature_shifts(statistics: Statistics) -> Array:
    """Return how far each feature moves if rounding moves all the values together."""
    weights = np.abs(statistics.design.whitening.sum(axis=0))
    return np.asarray(statistics.resolution.common_shift * weights)


# The first and second moments


def _mean(statistics: Statistics) -> Iterator[_Scores]:
    """Test the mean at each time, and then the means of all features together."""
    count = statistics.sums.count
    _, highest_scale = statistics.scale_interval
    means = statistics.means
    errors = statistics.resolution.error_bounds(count)
    excess = np.sign(means) * np.maximum(np.abs(means) - errors, 0)
    largest = highest_scale * (1 + statistics.variance_errors + statistics.value_timing_error())
    z = excess * math.sqrt(count) * _inverse_deviations(statistics.variances) / largest
    yield _Scores(z, partial(at_time, statistics.times))

    if features := statistics.design.features:
        tolerance = statistics.tolerance
        sizes = np.abs(statistics.sums.features) / count - _feature_shifts(statistics)
        excess = np.maximum(sizes - tolerance.value_error - tolerance.spacing / count, 0)
        excess /= highest_scale * (1 + tolerance.target_error)
        ratio = count * np.mean(excess**2) / statistics.feature_variance
        yield _scores_at("over the whole path", np.maximum(scores.chi_square(ratio, features), 0))


def _variance(statistics: Statistics) -> Iterator[_Scores]:
    """Test the variance at each time."""
    count = statistics.sums.count
    inverse = _inverse_deviations(statistics.variances)
    ratio = np.where(statistics.variances > 0, statistics.mean_squares * inverse * inverse, 1.0)
    margin = statistics.resolution.error_bounds(count) * inverse
    target_error = statistics.variance_errors + statistics.value_timing_error()
    z = _variance_scores(statistics, ratio, count, target_error, margin)
    z = np.where(unexplained_values(statistics) > 0, np.inf, z)
    yield _Scores(z, partial(at_time, statistics.times))


def _scale(statistics: Statistics) -> Iterator[_Scores]:
    """Test the mean square of all features together."""
    if dof := statistics.sums.count * statistics.design.features:
        tolerance = statistics.pooled_tolerance()
        ratio = statistics.whitened_covariance.diagonal().mean()
        z = _variance_scores(statistics, ratio, dof, tolerance.target_error, tolerance.margin(dof))
        yield _scores_at("over the whole path", z)


def _roughness(statistics: Statistics) -> Iterator[_Scores]:
    """Test the ratio of the features' variances in the two halves of the contrast."""

    def mean_square(directions: Array) -> MeanSquare:
        tolerance = statistics.pooled_tolerance(directions)
        dof = statistics.sums.count * directions.shape[1]
        return MeanSquare(
            value=mean_variance(statistics.whitened_covariance, directions),
            dof=dof,
            target_error=float(tolerance.target_error),
            margin=float(tolerance.margin(dof)),
        )

    if contrast := statistics.contrast:
        z = scores.variance_ratio(mean_square(contrast.rising), mean_square(contrast.falling))
        yield _scores_at("between short and long increments", z)


def _covariance(statistics: Statistics) -> Iterator[_Scores]:
    """Test the covariance of each two compared values, and then of each two features."""
    columns = statistics.product_columns
    count = statistics.sums.count

    def where(i: int, j: int) -> str:
        first = _time_text(statistics.times, columns[i])
        second = _time_text(statistics.times, columns[j])
        return f"at s = {first}, t = {second}"

    timing_error = (
        statistics.increment_timing_error(columns[:, None], columns)
        + statistics.value_timing_error(columns)
        + statistics.value_timing_error(columns[:, None])
    )
    errors = statistics.resolution.error_bounds(count)[columns]
    tolerance = Tolerance(
        target_error=np.asarray(timing_error),
        value_error=errors * _inverse_deviations(statistics.variances[columns]),
        spacing=np.zeros(()),
    )
    measured = statistics.sums.products / count
    yield _Scores(_pair_scores(statistics, measured, statistics.covariance, tolerance), where)

    if features := statistics.design.features:
        errors = statistics.tolerance.target_error
        tolerance = statistics.tolerance._replace(target_error=np.add.outer(errors, errors))
        identity = Moments(np.eye(features), np.zeros((features, features)))
        z = _pair_scores(statistics, statistics.whitened_covariance, identity, tolerance)
        yield _scores_at("between whitened increments", z)


def _pair_scores(
    statistics: Statistics, measured: Array, expected: Moments, tolerance: Tolerance
) -> Array:
    """Score each pair of standardised values x, y by the worse of the variances of x ± y.

    The sign is that of the error in their covariance. The matrix has two entries for each pair, as
    the pair has two tests.
    """
    count = statistics.sums.count
    inverse = _inverse_deviations(expected.value.diagonal())
    measured = measured * inverse * inverse[:, None]
    correlation = expected.value * inverse * inverse[:, None]
    law_error = expected.error * inverse * inverse[:, None]
    law_error = np.add.outer(law_error.diagonal(), law_error.diagonal()) + 2 * law_error
    squares = np.add.outer(measured.diagonal(), measured.diagonal())
    margin = np.add.outer(tolerance.margin(count), tolerance.margin(count))
    margin += np.sqrt(1e-15 * squares / count)  # what cancels in forming x − y from products
    are_random = np.outer(inverse, inverse) > 0
    worst = np.zeros_like(measured)
    for sign in 1, -1:
        target = np.maximum(2 + 2 * sign * correlation, 1e-30)
        ratio = np.where(are_random, (squares + 2 * sign * measured) / target, 1.0)
        target_error = tolerance.target_error + (law_error + 1e-13) / target
        z = sign * _variance_scores(
            statistics, ratio, count, target_error, margin / np.sqrt(target)
        )
        worst = np.where(np.abs(z) > np.abs(worst), z, worst)
    return worst


def _increments(statistics: Statistics) -> Iterator[_Scores]:
    """Test the variance of the increment from each time, at each lag."""
    count = statistics.sums.count

    def where(lag: int, index: int) -> str:
        return f"at lag {lag} from t = {_time_text(statistics.times, index)}"

    for lag, (measured, expected, tolerance) in zip(LAGS, statistics.increments, strict=False):
        # Between two values that must be 0 there is no increment, and `variance` tests those.
        is_random = (statistics.variances[:-lag] > 0) | (statistics.variances[lag:] > 0)
        ratio = np.where(is_random, measured / expected, 1.0)
        margin = tolerance.margin(count)
        z = _variance_scores(statistics, ratio, count, tolerance.target_error, margin)
        yield _Scores(z, partial(where, lag))


# Second differences


class _SecondDifferences(NamedTuple):
    """The standardised squares of the second differences at one lag, averaged over all times."""

    lag: int
    ratio: float  # of the measured to the expected variance
    dof: float
    error: float  # of the ratio, from rounding
    rounding_share: float  # of the expected variance


def _curvature(statistics: Statistics) -> Iterator[_Scores]:
    """Test the second differences of all times, which sees what the design's few times cannot.

    Increments have long memory, but the change of slope from one to the next has not. So the mean
    of their standardised squares has lighter tails than a χ² with a fixed part of their number as
    its degrees of freedom, on any grid. The slopes of a truncated series do persist, so it has no
    such test.
    """
    if not statistics.locally_fbm:
        return
    by_lag = []
    for lag in OVERLAPS:
        if pooled := _pool_second_differences(statistics, lag):
            by_lag.append(pooled)
            target_error = 1 - math.sqrt(1 - pooled.error)
            z = _variance_scores(statistics, [pooled.ratio], pooled.dof, target_error, 0.0)
            yield _scores_at(f"in second differences at lag {lag}, over all times", z)

    # A fitted scale is known less well than these two means, so they are compared with each other.
    if len(by_lag) == 2 and statistics.scale_interval != (1, 1):
        # Rounding does not grow with the scale.
        imbalance = max(abs(end**-2 - 1) for end in statistics.scale_interval)
        score = scores.dependent_variance_ratio(
            [pooled.ratio for pooled in by_lag],
            [pooled.dof for pooled in by_lag],
            [pooled.error + imbalance * abs(pooled.rounding_share) for pooled in by_lag],
        )
        yield _scores_at("between second differences at lags 1 and 4", [score, 0])  # two tests


def _pool_second_differences(statistics: Statistics, lag: int) -> _SecondDifferences | None:
    """Average the second differences at one lag, unless too few of them are accurate."""
    if 2 * lag >= len(statistics.times):
        return None
    lengths = statistics.times[lag:] - statistics.times[:-lag]
    quotient = lengths[lag:] / lengths[:-lag]

    def combine(halves: Array, whole: Array) -> Array:
        """Return pq (v/q − u/p)² from u², v² and (u + v)², for increments of lengths p and q."""
        return (1 + quotient) * halves[:-lag] + (1 + 1 / quotient) * halves[lag:] - whole

    def variance_error(increments: IncrementVariances) -> Array:
        tolerance = increments.tolerance
        return increments.expected * ((1 + tolerance.target_error + tolerance.value_error) ** 2 - 1)

    index = LAGS.index(lag)
    single, double = statistics.increments[index : index + 2]
    measured = combine(single.measured, double.measured)
    expected = combine(single.expected, double.expected)
    error = combine(variance_error(single), -variance_error(double))  # errors never cancel
    unrounded = combine(*statistics.increment_variances[index : index + 2])
    is_accurate = error < _MOST_ERROR * expected
    dof = statistics.sums.count * int(is_accurate.sum()) / OVERLAPS[lag]
    if dof < _LEAST_DOF:
        return None

    def mean_ratio(variances: Array) -> float:
        return float(np.mean(variances[is_accurate] / expected[is_accurate]))

    return _SecondDifferences(
        lag=lag,
        ratio=mean_ratio(measured),
        dof=dof,
        error=mean_ratio(error),
        rounding_share=1 - mean_ratio(unrounded),
    )


# The distribution of the features


def _gaussianity(statistics: Statistics) -> Iterator[_Scores]:
    """Test the distribution of all features together, and that of each path's sum of squares."""
    if statistics.design.features:
        low, high = np.multiply(statistics.scale_interval, math.sqrt(statistics.feature_variance))
        z = _value_count_scores(statistics, low, high)
        yield _Scores(z, lambda i: f"in the share of whitened values below {EDGES[i]:g}")
        z = _radius_count_scores(statistics, low, high)
        yield _scores_at("in the spread of the paths' sizes", z)


def _value_count_scores(statistics: Statistics, low: float, high: float) -> Array:
    """Score the count of features below each of EDGES, for a deviation from `low` to `high`."""
    target_error, value_error, spacing = statistics.tolerance
    cells = statistics.design.cells
    shifts = _feature_shifts(statistics)
    shifts += 2 * value_error + np.where(cells > 0, 0.0, spacing / math.sqrt(2))
    scales = np.array([low * np.maximum(1 - target_error, 1e-9), high * (1 + target_error)])
    # Values that were spread evenly over their cells are nearly normal, and a little wider.
    scales = np.sqrt(np.maximum(scales**2 + np.outer([-1 / 6, 1 / 4], cells**2), 1e-18))
    edges = EDGES[:, None, None]  # (edge, scale, feature)
    least = ndtr((edges - shifts) / scales).min(axis=1).mean(axis=1)
    most = ndtr((edges + shifts) / scales).max(axis=1).mean(axis=1)
    below = np.cumsum(statistics.sums.value_counts)[:-1]
    return scores.binomial(below, statistics.sums.count * statistics.design.features, least, most)


def _radius_count_scores(statistics: Statistics, low: float, high: float) -> Array:
    """Score the count of paths within each radius, for a deviation from `low` to `high`."""
    design = statistics.design
    features = design.features
    pooled = statistics.pooled_tolerance()
    # With significant digits, rounding adds more to a large path than to a small one.
    coarsest_shares = statistics.tolerance.spacing**2 / 6
    unevenness = max(float(np.mean(coarsest_shares - design.rounding_shares)), 0) / 2
    margin = (2 * pooled.value_error + unevenness) * math.sqrt(features)
    # Rounded paths have only some sizes, which lie the closer the more features there are.
    margin += pooled.spacing / math.sqrt(2) * min(math.sqrt(features), 0.5 + 16 / features)
    radii = np.sqrt(design.radius_quantiles)
    inner = np.maximum(radii - margin, 0) / (high * (1 + pooled.target_error))
    outer = (radii + margin) / (low * max(1 - float(pooled.target_error), 1e-9))
    below = np.cumsum(statistics.sums.radius_counts)[:-1]
    count = statistics.sums.count
    return scores.binomial(below, count, chdtr(features, inner**2), chdtr(features, outer**2))


# The independence of the samples


def _independence(statistics: Statistics) -> Iterator[_Scores]:
    """Test the variance of the sum of two neighbouring samples' features."""
    if dof := statistics.sums.pairs * statistics.design.features:
        pooled = statistics.pooled_tolerance()
        ratio = statistics.sums.pair_squares / dof / statistics.feature_variance
        z = _variance_scores(
            statistics, ratio, dof, 2 * pooled.target_error, 2 * pooled.margin(dof)
        )
        yield _scores_at("between neighbouring samples", z)


def _find_repeat(statistics: Statistics, alpha: float) -> str | None:
    """Name two samples that are copies, unless chance explains all the copies that were seen."""
    level = REPEATS_SHARE * alpha / 2  # the other half is for runs of samples
    sums = statistics.sums
    pair = sums.run_copies.first_pair()
    counts = sums.sample_copies.counts()
    if not pair and _too_many_copies(counts, sums.count, statistics.design.log_chance, level):
        pair = sums.sample_copies.first_pair()
    if not pair:
        return None
    original = "itself" if pair.earlier == pair.later else f"sample {pair.earlier}"
    sign = " with the opposite sign" if pair.mirrored else ""
    return f"sample {pair.later} repeats {original}{sign}"


def _too_many_copies(counts: Indices, samples: int, log_chance: float, level: float) -> bool:
    """Tell whether distinct paths with these counts recur more often than chance explains.

    No path has a probability above exp(`log_chance`).
    """
    distinct = len(counts)
    surplus = int(counts.sum()) - distinct
    if not surplus:
        return False
    # Whatever came before it, a sample equals one of those with at most this probability.
    tail = bdtrc(surplus - 1, samples, min(1.0, distinct * math.exp(log_chance)))
    # However likely a path is, chance gives it an odd count at least as often as an even one.
    even = int(np.count_nonzero(counts % 2 == 0))
    parity = 2 * bdtrc(even - 1, distinct, 0.5)
    return bool(min(tail, parity) < level / 2)


_FAMILIES = {
    "mean": _mean,
    "variance": _variance,
    "scale": _scale,
    "roughness": _roughness,
    "covariance": _covariance,
    "increments": _increments,
    "curvature": _curvature,
    "gaussianity": _gaussianity,
    "independence": _independence,
}
