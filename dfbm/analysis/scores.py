"""Exact tail probabilities, expressed as the z-score of a normal with the same tail."""

from typing import Any

import numpy as np
from scipy.special import betainc, chdtr, chdtrc, ndtri

from dfbm.sampling.description import Array


def chi_square(ratio: Any, dof: float) -> Array:
    """For χ² / dof = `ratio`."""
    ratio = np.maximum(ratio, 0.0)
    # Wilson–Hilferty: right to 1e-3 past 1e5 degrees, where SciPy's series stop converging.
    z: Array = (np.cbrt(ratio) - 1 + 2 / (9 * dof)) / np.sqrt(2 / (9 * dof))
    if dof > 1e5:
        return z
    upper, lower = chdtrc(dof, ratio * dof), chdtr(dof, ratio * dof)
    exact = np.where(upper < lower, -ndtri(upper), ndtri(lower))
    return np.where(np.isfinite(exact), exact, np.sign(z) * np.maximum(np.abs(z), 38))


def variance(ratio: Any, dof: float, slack: Any) -> Array:
    """The same, for the best case when the true standard deviation may be off by `slack`."""
    ratio = np.maximum(ratio, 0.0)  # a difference of sums may round below zero
    large = ratio >= 1
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        best = ratio / np.where(large, 1 + slack, np.maximum(1 - slack, 0)) ** 2
    excused = np.where(large, best <= 1, ~(best < 1))
    return np.where(excused, 0.0, chi_square(np.where(excused, 1.0, best), dof))


def binomial(count: Any, trials: int, lowest: Any, highest: Any) -> Array:
    """For a count whose probability of success lies between two bounds."""
    count = np.asarray(count, np.float64)
    upper = np.where(count > 0, betainc(np.maximum(count, 1), trials - count + 1, highest), 1.0)
    failures = np.maximum(trials - count, 1)
    lower = np.where(count < trials, betainc(failures, count + 1, 1 - lowest), 1.0)
    z = -ndtri(np.clip(np.minimum(upper, lower), 1e-300, 0.5))
    return np.asarray(np.where(upper < lower, z, -z))
