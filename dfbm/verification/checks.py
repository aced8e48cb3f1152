"""The verifier's tests. Each has a known distribution, or a bound, at any number of samples.

A check is a family of tests. Its p-value is the smallest of theirs times their number, scaled up
by its share of alpha, so by the union bound all checks together raise a false alarm with a
probability of at most alpha, however the tests depend on one another.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import bdtrc, chdtr, ndtr

from dfbm.files.head_sample import NEGLIGIBLE
from dfbm.kernels import EDGES, LAGS
from dfbm.model import Array, Indices
from dfbm.verification import scores
from dfbm.verification.differences import WithError
from dfbm.verification.probes import CHANCE_REPEAT
from dfbm.verification.resolution import Slack
from dfbm.verification.statistics import Statistics, distinct_time_text

# Pool the second differences of all times, which sees what the probe's few times cannot.
#
# Increments have long memory, but the change of slope from one to the next has not. So the mean of
# their standardised squares has lighter tails than a χ² with a fixed part of their number as its
# degrees of freedom, on any grid.


# By lag, a bound on the eigenvalues of their correlation matrix. The tests check it on many grids.
OVERLAPS = {1: 3, 4: 8}
_LEAST_DOF = 30
_BLURRED = 0.3  # the relative doubt of a variance from which its time is left out


class Pooled(NamedTuple):
    lag: int
    ratio: float  # of the measured to the expected variance, on average
    dof: float
    doubt: float  # of the ratio, from rounding
    share: float  # the part of the expected variance that rounding adds


def pooled(evidence: Statistics) -> list[Pooled]:
    """At each lag that has enough of them. A truncated series has none: its slopes do persist."""
    lags = [lag for lag in OVERLAPS if evidence.rough and 2 * lag < len(evidence.times)]
    return [found for lag in lags if (found := _pooled(evidence, lag))]


def _pooled(evidence: Statistics, lag: int) -> Pooled | None:
    lengths, index = evidence.times[lag:] - evidence.times[:-lag], LAGS.index(lag)
    quotient = lengths[lag:] / lengths[:-lag]
    early, late = 1 + quotient, 1 + 1 / quotient

    def combined(halves: Array, whole: Array, sign: int = -1) -> Array:
        """pq (v/q − u/p)² from u², v² and (u + v)², for increments u and v of lengths p and q."""
        return early * halves[:-lag] + late * halves[lag:] + sign * whole

    measured, expected, doubt = evidence.increments[index]
    measured2, expected2, doubt2 = evidence.increments[index + 1]
    target = combined(expected, expected2)
    errors = (
        x * ((1 + d.factor + d.offset) ** 2 - 1)
        for x, d in ((expected, doubt), (expected2, doubt2))
    )
    error = combined(next(errors), next(errors), 1)
    sharp = error < _BLURRED * target
    if (dof := evidence.sums.count * int(sharp.sum()) / OVERLAPS[lag]) < _LEAST_DOF:
        return None
    parts = (
        combined(measured, measured2),
        error,
        combined(evidence.spans[index], evidence.spans[index + 1]),
    )
    ratio, blur, unrounded = (float(np.mean(part[sharp] / target[sharp])) for part in parts)
    return Pooled(lag, ratio, dof, blur, 1 - unrounded)


@dataclass(frozen=True)
class Check:
    """One family of tests, by its worst result."""

    name: str
    passed: bool
    p_value: float  # adjusted for every other test in the report
    z: float | None  # None where the outcome is certain
    where: str


class _Tests(NamedTuple):
    z: Array
    where: Callable[..., str]  # from an index into z


def _variances(evidence: Statistics, ratio: Any, dof: float, factor: Any, reach: Any) -> Array:
    """Scores of mean squares over their targets, at the kindest scale that the evidence allows."""
    low, high = evidence.span
    return scores.variance(ratio, dof, low * (1 - factor), high * (1 + factor), reach)


def _inverse(deviations: Array) -> Array:
    return 1 / np.where(deviations > 0, deviations, np.inf)


def _mean(evidence: Statistics) -> Iterator[_Tests]:
    count = evidence.sums.count
    means = evidence.means
    excess = np.sign(means) * np.maximum(np.abs(means) - evidence.resolution.bounds(count), 0)
    largest = evidence.span[1] * (1 + evidence.variance_errors + evidence.timing(None, slice(None)))
    z = excess * math.sqrt(count) * _inverse(np.sqrt(evidence.variances)) / largest
    yield _Tests(z, lambda i: f"at t = {distinct_time_text(evidence.times, i)}")
    if features := evidence.probe.features:
        shift = evidence.resolution.shift * np.abs(evidence.probe.whitening.sum(axis=0))
        slack = evidence.slack
        excess = np.abs(evidence.sums.features) / count - shift - slack.offset - slack.grain / count
        excess = np.maximum(excess, 0) / (evidence.span[1] * (1 + evidence.slack.factor))
        z = np.maximum(scores.chi_square(count * np.mean(excess**2) / evidence.gain, features), 0)
        yield _Tests(np.atleast_1d(z), lambda _: "over the whole path")


def strays(evidence: Statistics) -> Array:
    """Where the law has no variance, the root mean square that is not explained; elsewhere 0."""
    errors, random = evidence.resolution.bounds(evidence.sums.count), evidence.variances > 0
    if random.any():  # summing a path in floating point leaves a little
        first = np.sqrt(evidence.variances[random][0])
        errors += 4 * evidence.resolution.loose.max() + 4 * NEGLIGIBLE * first
    found = np.sqrt(evidence.mean_squares)
    return np.where(~random & (found > errors), found, 0.0)


def _variance(evidence: Statistics) -> Iterator[_Tests]:
    count, inverse = evidence.sums.count, _inverse(np.sqrt(evidence.variances))
    ratio = np.where(evidence.variances > 0, evidence.mean_squares * inverse * inverse, 1.0)
    reach = evidence.resolution.bounds(count) * inverse
    factor = evidence.variance_errors + evidence.timing(None, slice(None))
    z = np.where(strays(evidence) > 0, np.inf, _variances(evidence, ratio, count, factor, reach))
    yield _Tests(z, lambda i: f"at t = {distinct_time_text(evidence.times, i)}")


def _scale(evidence: Statistics) -> Iterator[_Tests]:
    if dof := evidence.sums.count * evidence.probe.features:
        slack = evidence.pooled()
        ratio = evidence.white.diagonal().mean()
        z = _variances(evidence, ratio, dof, slack.factor, slack.reach(dof))
        yield _Tests(np.atleast_1d(z), lambda _: "over the whole path")


def _roughness(evidence: Statistics) -> Iterator[_Tests]:
    if evidence.contrast:
        squares, dofs, limits = [], [], []
        for directions in evidence.contrast:
            slack, dof = evidence.pooled(directions), evidence.sums.count * directions.shape[1]
            squares.append(np.sum(evidence.white @ directions * directions) / directions.shape[1])
            dofs.append(dof)
            limits.append((float(slack.factor), float(slack.reach(dof))))
        z = scores.variance_ratio(squares, dofs, limits)
        yield _Tests(np.atleast_1d(z), lambda _: "between short and long increments")


def _pairs(evidence: Statistics, measured: Array, expected: WithError, slack: Slack) -> Array:
    """For each pair of standardised values x, y, the worse of the variances of x + y and x − y.

    The sign is that of the error in their covariance.
    """
    count, inverse = evidence.sums.count, _inverse(np.sqrt(expected.value.diagonal()))
    measured = measured * inverse * inverse[:, None]
    correlation = expected.value * inverse * inverse[:, None]
    rounding = expected.error * inverse * inverse[:, None]
    rounding = np.add.outer(rounding.diagonal(), rounding.diagonal()) + 2 * rounding
    both, worst = np.add.outer(measured.diagonal(), measured.diagonal()), np.zeros_like(measured)
    errors = np.add.outer(slack.reach(count), slack.reach(count))
    errors += np.sqrt(1e-15 * both / count)  # what cancels in forming x − y from products
    for sign in (1, -1):
        target = np.maximum(2 + 2 * sign * correlation, 1e-30)
        ratio = np.where(np.outer(inverse, inverse) > 0, (both + 2 * sign * measured) / target, 1.0)
        factor = slack.factor + (rounding + 1e-13) / target
        z = sign * _variances(evidence, ratio, count, factor, errors / np.sqrt(target))
        worst = np.where(np.abs(z) > np.abs(worst), z, worst)
    return worst


def _covariance(evidence: Statistics) -> Iterator[_Tests]:
    # A symmetric matrix has two entries for each pair, as the pair has two tests.
    columns, count = evidence.product_columns, evidence.sums.count
    deviations = np.sqrt(evidence.variances[columns])
    errors = evidence.resolution.bounds(count)[columns] * _inverse(deviations)
    timing = evidence.timing(columns[:, None], columns)
    timing = timing + evidence.timing(None, columns) + evidence.timing(None, columns[:, None])
    slack = Slack(np.asarray(timing), errors, np.zeros(()))
    z = _pairs(evidence, evidence.sums.products / count, evidence.covariance, slack)

    def where(i: int, j: int) -> str:
        first = distinct_time_text(evidence.times, columns[i])
        second = distinct_time_text(evidence.times, columns[j])
        return f"at s = {first}, t = {second}"

    yield _Tests(z, where)
    if features := evidence.probe.features:
        factor = evidence.slack.factor
        slack = evidence.slack._replace(factor=np.add.outer(factor, factor))
        identity = WithError(np.eye(features), np.zeros((features, features)))
        z = _pairs(evidence, evidence.white, identity, slack)
        yield _Tests(z, lambda i, j: "between whitened increments")


def _increments(evidence: Statistics) -> Iterator[_Tests]:
    count = evidence.sums.count
    for lag, (measured, expected, slack) in zip(LAGS, evidence.increments, strict=False):
        # Between two values that must be 0 there is no increment, and `variance` tests those.
        random = (evidence.variances[:-lag] > 0) | (evidence.variances[lag:] > 0)
        ratio = np.where(random, measured / expected, 1.0)
        z = _variances(evidence, ratio, count, slack.factor, slack.reach(count))
        yield _Tests(
            z, lambda i, lag=lag: f"at lag {lag} from t = {distinct_time_text(evidence.times, i)}"
        )


def _curvature(evidence: Statistics) -> Iterator[_Tests]:
    found = pooled(evidence)
    for lag, ratio, dof, doubt, _ in found:
        z = _variances(evidence, [ratio], dof, 1 - math.sqrt(1 - doubt), 0.0)
        yield _Tests(z, lambda _, lag=lag: f"in second differences at lag {lag}, over all times")
    if len(found) == 2 and evidence.span != (1, 1):  # a fitted scale is known less well than these
        unscaled = max(abs(end**-2 - 1) for end in evidence.span)  # rounding does not grow with it
        doubts = [each.doubt + unscaled * abs(each.share) for each in found]
        score = scores.disagreement([f.ratio for f in found], [f.dof for f in found], doubts)
        yield _Tests(np.array([score, 0]), lambda _: "between second differences at lags 1 and 4")


def _gaussianity(evidence: Statistics) -> Iterator[_Tests]:
    if not (features := evidence.probe.features):
        return
    count, (low, high) = evidence.sums.count, np.multiply(evidence.span, math.sqrt(evidence.gain))
    shift = evidence.resolution.shift * np.abs(evidence.probe.whitening.sum(axis=0))
    factor, offset, grain = evidence.slack
    cells = evidence.probe.cells
    shift += 2 * offset + np.where(cells > 0, 0.0, grain / math.sqrt(2))
    scales = np.array([low * np.maximum(1 - factor, 1e-9), high * (1 + factor)])
    # Values that were spread evenly over their cells are nearly normal, and a little wider.
    scales = np.sqrt(np.maximum(scales**2 + np.outer([-1 / 6, 1 / 4], cells**2), 1e-18))
    least = ndtr((EDGES[:, None, None] - shift) / scales).min(axis=1).mean(axis=1)
    most = ndtr((EDGES[:, None, None] + shift) / scales).max(axis=1).mean(axis=1)
    z = scores.binomial(np.cumsum(evidence.sums.value_counts)[:-1], count * features, least, most)
    yield _Tests(z, lambda i: f"in the share of whitened values below {EDGES[i]:g}")
    slack, radii = evidence.pooled(), np.sqrt(evidence.probe.radii)
    # With significant digits, rounding adds more to a large path than to a small one.
    uneven = max(float(np.mean(evidence.slack.grain**2 / 6 - evidence.probe.shares)), 0) / 2
    reach = (2 * slack.offset + uneven) * math.sqrt(features)
    # Rounded paths have only some sizes, which lie the closer the more features there are.
    reach += slack.grain / math.sqrt(2) * min(math.sqrt(features), 0.5 + 16 / features)
    inner = np.maximum(radii - reach, 0) / (high * (1 + slack.factor))
    outer = (radii + reach) / (low * max(1 - float(slack.factor), 1e-9))
    below = np.cumsum(evidence.sums.radius_counts)[:-1]
    z = scores.binomial(below, count, chdtr(features, inner**2), chdtr(features, outer**2))
    yield _Tests(z, lambda _: "in the spread of the paths' sizes")


def _independence(evidence: Statistics) -> Iterator[_Tests]:
    if dof := evidence.sums.pairs * evidence.probe.features:
        slack, ratio = evidence.pooled(), evidence.sums.pair_squares / dof / evidence.gain
        z = _variances(evidence, ratio, dof, 2 * slack.factor, 2 * slack.reach(dof))
        yield _Tests(np.atleast_1d(z), lambda _: "between neighbouring samples")


_FAMILIES = {  # with each one's share of alpha
    "mean": (_mean, 0.15),
    "variance": (_variance, 0.1),
    "scale": (_scale, 0.2),
    "roughness": (_roughness, 0.1),
    "covariance": (_covariance, 0.15),
    "increments": (_increments, 0.07),
    "curvature": (_curvature, 0.03),
    "gaussianity": (_gaussianity, 0.15),
    "independence": (_independence, 0.05 - CHANCE_REPEAT),
}
SHARES = {name: share for name, (_, share) in _FAMILIES.items()}


def _certain(name: str, fault: str | None) -> Check:
    return Check(name, fault is None, float(fault is None), None, fault or "")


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


def _repeat(evidence: Statistics, alpha: float) -> str | None:
    """Name two samples that are copies, unless chance explains all the copies that were seen."""
    level = CHANCE_REPEAT * alpha / 2  # the other half is for runs of samples
    sums = evidence.sums
    pair = sums.run_copies.first_pair()
    counts = sums.sample_copies.counts()
    if not pair and _too_many_copies(counts, sums.count, evidence.probe.chance, level):
        pair = sums.sample_copies.first_pair()
    if not pair:
        return None
    original = "itself" if pair.earlier == pair.later else f"sample {pair.earlier}"
    sign = " with the opposite sign" if pair.mirrored else ""
    return f"sample {pair.later} repeats {original}{sign}"


def run_checks(evidence: Statistics, alpha: float, laws: int, *, fitted: bool) -> list[Check]:
    """All checks of one H, out of `laws` that share alpha. A fit has spent the share of `scale`."""
    broken = np.flatnonzero(~np.isfinite(evidence.sums.by_time[1]))
    if len(broken):
        time = distinct_time_text(evidence.times, broken[0])
        return [_certain("finite", f"NaN, infinity or overflow at t = {time}")]
    checks = [_certain("finite", None)]
    for name, (family, share) in _FAMILIES.items():
        with np.errstate(over="ignore", invalid="ignore"):
            groups = [] if fitted and name == "scale" else list(family(evidence))
        results = []
        for z, where in groups:
            worst = np.unravel_index(np.abs(z).argmax(), z.shape)
            score = float(np.nan_to_num(z[worst], nan=1e99, posinf=1e99, neginf=-1e99))
            p = 2 * ndtr(-abs(score)) * z.size * len(groups) * laws / share
            results.append((min(1.0, float(p)), -abs(score), score, where(*worst)))
        if results:
            p, _, score, place = min(results)
            checks.append(Check(name, p > alpha, p, score if abs(score) < 1e99 else None, place))
    checks.append(_certain("repeats", _repeat(evidence, alpha / laws)))
    if evidence.sums.unmirrored:
        checks.append(
            _certain("mirror", f"{evidence.sums.unmirrored} antithetic pairs do not cancel")
        )
    return checks
