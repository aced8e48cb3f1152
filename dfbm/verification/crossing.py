"""Test the covariance between components, on the features that each has for its own tests.

Two tests serve each pair. The squares of the sums, and of the differences, of like features see
an error in the correlation. Each feature against each other sees the rest, such as a lag.
"""

import math
from collections.abc import Sequence
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from dfbm.model import Array
from dfbm.verification import scores
from dfbm.verification.checks import Check
from dfbm.verification.claim import Claim
from dfbm.verification.crossing_sums import Crossing
from dfbm.verification.differences import Differences, covariances
from dfbm.verification.evidence import Evidence


class _Component(NamedTuple):
    name: object
    hurst: float
    sigma: float  # at which its features were made
    evidence: Evidence


class _Finding(NamedTuple):
    p: float  # adjusted for the tests of this pair
    z: float
    where: str


def _tail(squares: float, count: int, covariance: Array, doubt: float, share: float) -> float:
    """−ln of a bound on the tail of a sum of squares (Laurent and Massart, 2000, Lemma 1).

    The root mean square may be off by `doubt`, and the mean square by `share`. The result is
    negative for a sum that is too small.
    """
    size, mean = count * len(covariance), count * float(np.trace(covariance))
    root, spread = math.sqrt(max(squares, 0)), math.sqrt(count) * np.linalg.norm(covariance) + 1e-12
    excess = max(root - doubt * size**0.5, 0) ** 2 - mean - share * size
    if excess > 0:
        largest = np.abs(covariance).sum(axis=1).max() + 1e-12
        return float((excess / (spread + math.sqrt(spread**2 + 2 * largest * excess))) ** 2)
    lack = mean - share * size - (root + doubt * size**0.5) ** 2
    return float(-((max(lack, 0) / (2 * spread)) ** 2))


def _room(evidence: Evidence) -> tuple[float, float]:
    """How far a feature's deviation may be off; and the most of its variance that is rounding."""
    slack = evidence.slack
    low, high = evidence.span
    loose = float((slack.factor + slack.reach(evidence.sums.count)).max(initial=0)) + 1e-7
    return loose + max(high - 1, 1 - low), float(evidence.probe.shares.max(initial=0))


def _pair(
    crossing: Crossing, parts: Sequence[_Component], i: int, j: int, unit: Array, rho: float
) -> _Finding:
    """`unit` is the covariance of the two components' features at a correlation of 1."""
    first, a, b = parts[0].evidence.sums, parts[i].evidence, parts[j].evidence
    count, gains, size = first.count, np.sqrt([a.gain, b.gain]), len(crossing.chosen)
    doubt, share = np.add(_room(a), _room(b))
    pooled = first.pooled[np.ix_([i, j], [i, j])] / np.outer(gains, gains)
    mine, theirs = slice(i * size, (i + 1) * size), slice(j * size, (j + 1) * size)
    squares = first.crossed.diagonal()
    both = np.add.outer(squares[mine] / a.gain, squares[theirs] / b.gain) / count
    measured = first.crossed[mine, theirs] / (count * gains.prod())
    expected, found = rho * unit[np.ix_(crossing.chosen, crossing.chosen)], []
    between = f"between components {parts[i].name} and {parts[j].name}"
    estimate = pooled[0, 1] / count / (float(np.trace(unit)) or np.nan)
    for sign in 1, -1:
        covariance = 2 * np.eye(len(unit)) + sign * rho * (unit + unit.T)
        tail = _tail(np.trace(pooled) + 2 * sign * pooled[0, 1], count, covariance, doubt, share)
        z = sign * math.copysign(math.sqrt(2 * abs(tail)), tail)
        where = f"{between}, whose correlation is about {estimate:.3f}, not {rho:.6g}"
        found.append(_Finding(2 * math.exp(-abs(tail)), z, where))
        target = np.maximum(2 + 2 * sign * expected, 1e-30)
        reach = (doubt + math.sqrt(2 * share)) / np.sqrt(target)
        each = scores.variance((both + 2 * sign * measured) / target, count, 1, 1, reach)
        z = sign * float(each.flat[np.abs(each).argmax()])
        found.append(
            _Finding(2 * ndtr(-abs(z)) * each.size, z, f"{between}, at some times or lags")
        )
    p, z, where = min(found, key=lambda finding: finding.p)
    return _Finding(min(1.0, p * len(found)), z, where)


def correlation_checks(
    crossing: Crossing,
    components: Sequence[tuple[object, float, float, Evidence]],
    claim: Claim,
    correlation: Array,
    level: tuple[float, int],
) -> list[Check]:
    """For each component its worst pair, at an alpha that so many laws share."""
    parts, (alpha, laws) = [_Component(*each) for each in components], level
    worst: list[_Finding] = [_Finding(1.0, 0.0, "between components")] * len(parts)
    pairs, law = list(combinations(range(len(parts)), 2)), cache(claim.law)

    @cache
    def covariance(hurst: float, rows: tuple[bytes, ...], columns: tuple[bytes, ...]) -> Array:
        """Between two bases, given as bytes so that equal ones share the work."""
        first = Differences(*map(np.frombuffer, rows))
        second = Differences(*map(np.frombuffer, columns))
        return covariances(law(hurst), first, second).value

    bases = [tuple(t.tobytes() for t in part.evidence.probe.basis.differences) for part in parts]
    weights = [part.sigma * part.evidence.probe.weights[:, : crossing.shared] for part in parts]
    for i, j in pairs:
        hurst = (parts[i].hurst + parts[j].hurst) / 2
        unit = weights[i].T @ covariance(hurst, bases[i], bases[j]) @ weights[j]
        finding = _pair(crossing, parts, i, j, unit, float(correlation[i, j]))
        for k in i, j:
            worst[k] = min(worst[k], finding, key=lambda each: (each.p, -abs(each.z)))
    adjusted = [min(1.0, float(finding.p * len(pairs) * laws)) for finding in worst]
    return [
        Check("correlation", p > alpha, p, float(np.clip(finding.z, -1e99, 1e99)), finding.where)
        for p, finding in zip(adjusted, worst, strict=True)
    ]
