"""Tail probabilities of χ², F and binomial statistics, as z-scores.

A statistic's z-score is the value of a standard normal that has the same tail. Where the null
distribution is known only within bounds, the score is that of the most favourable case, so that
the test stays conservative.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betainc, chdtr, chdtrc, chdtri, fdtri, gammaincinv, ndtr, ndtri

from dfbm.model import Array

# Past these degrees of freedom SciPy's series stop converging, and the normal approximation of
# Wilson and Hilferty to the cube root of a χ² is right to 1e-3.
_LARGE_DOF = 1e5
_UNDERFLOW = 38  # the z-score beyond which a tail probability underflows
# The two ways in which two statistics can differ: (sign of the score, the larger, the smaller).
_ORDERINGS = (1, 0, 1), (-1, 1, 0)


class Outcome(NamedTuple):
    """The worst of some tests."""

    p_value: float  # multiplied by the number of those tests
    z: float
    where: str  # in words, for the report


class MeanSquare(NamedTuple):
    """A mean square that is a multiple of a χ², but for small errors."""

    value: float
    dof: float
    target_error: float  # of its expected root, relative to that
    margin: float  # how far errors in the values may have moved its root


def two_sided_p(z: float) -> float:
    """Return the probability that a standard normal is farther from 0 than z."""
    return float(2 * ndtr(-abs(z)))


def chi_square(ratio: Any, dof: float) -> Array:
    """Return the z-score of χ² / dof = `ratio`."""
    ratio = np.maximum(ratio, 0.0)
    approximate: Array = (np.cbrt(ratio) - 1 + 2 / (9 * dof)) / np.sqrt(2 / (9 * dof))
    if dof > _LARGE_DOF:
        return approximate
    upper = chdtrc(dof, ratio * dof)
    lower = chdtr(dof, ratio * dof)
    exact = np.where(upper < lower, -ndtri(upper), ndtri(lower))
    extreme = np.sign(approximate) * np.maximum(np.abs(approximate), _UNDERFLOW)
    return np.where(np.isfinite(exact), exact, extreme)


def chi_square_limits(dof: float, tail: float) -> tuple[float, float]:
    """Return the values of χ² / dof that have the probability `tail` below them, and above."""
    if dof > _LARGE_DOF:
        roots = 1 - 2 / (9 * dof) + np.array([1, -1]) * ndtri(tail) * math.sqrt(2 / (9 * dof))
        return float(roots[0] ** 3), float(roots[1] ** 3)
    low = 2 * float(gammaincinv(dof / 2, tail)) / dof
    return max(low, 1e-300), float(chdtri(dof, tail)) / dof


def variance(ratio: Any, dof: float, low: Any, high: Any, margin: Any) -> Array:
    """Return the z-scores of some mean squares, each given as a ratio to its target.

    The true deviation lies between `low` and `high` times the target's, and errors have moved the
    root mean square by as much as `margin`. Only the two extremes are scored: the rest get 0.
    """
    root = np.sqrt(np.maximum(ratio, 0.0))  # a difference of sums may round below zero
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        least = (np.maximum(root - margin, 0) / high) ** 2
        most = ((root + margin) / np.maximum(low, 0)) ** 2
    nearest_to_one = np.where(least > 1, least, np.fmin(most, 1.0))
    z = np.zeros(nearest_to_one.shape)
    for place in {int(nearest_to_one.argmin()), int(nearest_to_one.argmax())}:
        if nearest_to_one.flat[place] != 1:
            z.flat[place] = chi_square(nearest_to_one.flat[place], dof)
    return z


def variance_ratio(first: MeanSquare, second: MeanSquare) -> float:
    """Return the z-score of an F test that two independent mean squares have the same target."""
    squares, dofs, target_errors, margins = np.transpose([first, second])
    roots = np.sqrt(np.maximum(squares, 0))
    least = np.maximum(roots - margins, 0) / (1 + target_errors)
    most = (roots + margins) / np.maximum(1 - target_errors, 1e-30)
    for sign, large, small in _ORDERINGS:
        if least[large] > most[small]:
            z = _f_score((most[small] / least[large]) ** 2, dofs[large], dofs[small])
            return sign * max(z, 0.0)
    return 0.0


def _f_score(inverse: float, a: float, b: float) -> float:
    """Return the z-score of F = 1 / `inverse`, with a and b degrees of freedom."""
    # Paulson's form of Wilson–Hilferty, for where the tail underflows.
    root = np.cbrt(inverse)
    u = 2 / (9 * a)
    v = 2 / (9 * b)
    approximate = float((1 - v - (1 - u) * root) / math.sqrt(v + u * root**2))
    if min(a, b) > _LARGE_DOF:
        return approximate
    tail = betainc(b / 2, a / 2, b * inverse / (b * inverse + a))
    return float(-ndtri(tail)) if tail > 0 else max(approximate, _UNDERFLOW)


def variance_ratio_limits(dofs: Sequence[float], tail: float) -> tuple[float, float]:
    """Return the values of F that have the probability `tail` below them, and above."""
    a, b = dofs
    if min(a, b) > _LARGE_DOF:
        limit = math.exp(ndtri(tail) * math.sqrt(2 / a + 2 / b))
        return limit, 1 / limit
    low = max(float(fdtri(a, b, tail)), 1e-100)
    inverse_of_high = max(float(fdtri(b, a, tail)), 1e-100)
    return low, 1 / inverse_of_high


def dependent_variance_ratio(
    ratios: Sequence[float], dofs: Sequence[float], errors: Sequence[float]
) -> float:
    """Return a z-score for two χ² / dof with one unknown factor, however they depend on each other.

    The score is the least that the larger of their own scores can be, so it counts as two tests.
    `errors` are the relative errors of the `ratios`.
    """
    roots = np.cbrt(np.maximum(ratios, 0))
    least = roots * np.cbrt(np.maximum(1 - np.array(errors), 0))
    most = roots * np.cbrt(np.maximum(1 + np.array(errors), 0))
    variances = 2 / (9 * np.array(dofs))  # of the cube roots
    for sign, large, small in _ORDERINGS:
        gap = least[large] * (1 - variances[small]) - most[small] * (1 - variances[large])
        if gap > 0:
            spread = np.sqrt(variances[[small, large]]) @ [least[large], most[small]]
            return float(sign * gap / spread)
    return 0.0


def binomial(count: Any, trials: int, lowest: Any, highest: Any) -> Array:
    """Return the z-score of a count of successes, whose probability lies between two bounds."""
    count = np.asarray(count, np.float64)
    upper = np.where(count > 0, betainc(np.maximum(count, 1), trials - count + 1, highest), 1.0)
    failures = np.maximum(trials - count, 1)
    lower = np.where(count < trials, betainc(failures, count + 1, 1 - lowest), 1.0)
    z = -ndtri(np.clip(np.minimum(upper, lower), 1e-300, 0.5))
    return np.asarray(np.where(upper < lower, z, -z))
