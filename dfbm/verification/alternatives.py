"""Compare other laws with the claimed one, to suggest what paths that failed may be instead."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from dfbm.model import Array
from dfbm.processes.laws import Law
from dfbm.verification.claim import Claim
from dfbm.verification.evidence import Evidence

_CLEAR = 20  # twice the log of a likelihood ratio that chance does not give
_WITHIN_NOISE = 9  # the same for three standard errors of one parameter
_LOG_FACTORS = np.linspace(-14, 14, 29)  # by which the times may be off: up to about a million


class Comparison(NamedTuple):
    """How well another law suits the whitened values, at the scale that suits them best."""

    scale: float  # relative to that law's own
    scale_noise: float  # four standard errors of `scale`, relative to it
    improvement: float  # twice the log of the likelihood ratio to the claim, also at its best scale
    excess: float  # the misfit that is left beyond chance, in the same unit

    @property
    def scale_agrees(self) -> bool:
        return abs(self.scale - 1) < self.scale_noise

    def explains(self, share: float) -> bool:
        """Whether it is clearly better, and leaves at most this share of what it gains."""
        return self.improvement > _CLEAR and self.excess < share * self.improvement


def _excess(white: Array, count: int) -> float:
    """How much further the features' products lie from a multiple of I than chance puts them."""
    size = len(white)
    distance = np.square(white * size / np.trace(white) - np.eye(size)).sum()
    return float(count * distance / 2 - size * (size + 1) / 2 - 4 * size)


def compare(e: Evidence, law: Law, time_factor: float = 1.0) -> Comparison | None:
    """Compare a law, at so many times the stated times. Return None if it cannot be evaluated."""
    white = e.white
    count = e.sums.count
    size = e.probe.features
    if size < 3 or not 0 < np.trace(white) < np.inf:
        return None
    basis = e.probe.basis._replace(times=time_factor * e.probe.basis.times)
    try:
        covariance = replace(e.probe, basis=basis).feature_covariance(law) + e.probe.added
        values, vectors = np.linalg.eigh(covariance / e.gain)
    except ValueError:  # a user's process need not exist at every H and time
        return None
    if not values[0] > 0:
        return None
    root = vectors / np.sqrt(values)
    again = root.T @ white @ root
    gain = float(np.trace(again)) / size
    improvement = count * (size * math.log(np.trace(white) / size / gain) - np.log(values).sum())
    return Comparison(
        scale=math.sqrt(gain),
        scale_noise=4 / math.sqrt(2 * count * size),
        improvement=float(improvement),
        excess=_excess(again, count),
    )


def best_hurst(
    e: Evidence, claim: Claim, estimate: float, sigma: float
) -> tuple[float, Comparison | None]:
    """The H near an estimate at which the claimed process suits the paths best, and how well."""

    def deviance(hurst: float) -> float:
        comparison = compare(e, claim.law(hurst, sigma))
        return 1e100 if comparison is None else -comparison.improvement

    bounds = max(estimate - 0.1, 0.001), min(estimate + 0.1, 0.999)
    best = float(minimize_scalar(deviance, bounds=bounds, options={"xatol": 1e-4}).x)
    return best, compare(e, claim.law(best, sigma))


def best_horizon(e: Evidence, claim: Claim, hurst: float, sigma: float) -> float | None:
    """A round last time to which the times could be stretched to suit the paths, if any.

    It is for a process with a time scale of its own. For a self-similar one, the scale says it.
    """

    def at(log_factor: float) -> Comparison | None:
        factor = math.exp(log_factor)
        origin = None if claim.origin is None else factor * claim.origin
        return compare(e, replace(claim, origin=origin).law(hurst, sigma), factor)

    def deviance(log_factor: float) -> float:
        if (comparison := at(log_factor)) is None:
            return 1e100
        if claim.sigma is None:
            return -comparison.improvement
        gain = comparison.scale**2
        misscaled = e.sums.count * e.probe.features * (gain - 1 - math.log(gain))
        return misscaled - comparison.improvement

    rough = min(_LOG_FACTORS, key=deviance)
    best = minimize_scalar(deviance, bounds=(rough - 1, rough + 1), options={"xatol": 1e-4}).x
    comparison = at(best)
    if comparison is None or not comparison.explains(0.1):
        return None
    if claim.sigma is not None and not comparison.scale_agrees:
        return None
    last = float(e.times[-1])
    limit = deviance(best) + _WITHIN_NOISE
    return shortest(last * math.exp(best), lambda end: deviance(math.log(end / last)) < limit)


def shortest(value: float, is_close: Callable[[float], bool]) -> float:
    """The value, rounded to the fewest digits that leave it close enough."""
    candidates = (float(f"{value:.{digits}g}") for digits in range(1, 6))
    return next(filter(is_close, candidates), value)
