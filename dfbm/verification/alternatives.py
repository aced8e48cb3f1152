"""Compare other laws with the claimed one, to suggest what paths that failed may be instead."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from dfbm.laws.law import Law
from dfbm.model import Array
from dfbm.verification.checks import SHARES, run_checks
from dfbm.verification.hypothesis import NullHypothesis
from dfbm.verification.statistics import Statistics

_CLEAR = 20  # twice the log of a likelihood ratio that chance does not give
_WITHIN_NOISE = 9  # the same for three standard errors of one parameter
_NOISE = 4  # standard errors by which chance may move a scale or a misfit
_HURST_RANGE = 0.1  # on each side of an estimate, in which the best H is sought
_UNFIT = 1e100  # the deviance of a law that cannot be evaluated
# These checks rest on counts, or on pairs of paths, which cannot be whitened anew after the pass.
_NOT_REPEATABLE = ("gaussianity", "independence")
_LOG_FACTORS = np.linspace(-14, 14, 29)  # by which the times may be off: up to about a million

# The most misfit that another law may leave, as a share of what it removes.
MOST = 0.5
NEARLY_ALL = 0.1
ALL = 0.01


class LawComparison(NamedTuple):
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
    # By chance, count × distance / 2 is a χ² whose deviation is about `size`.
    dof = size * (size + 1) / 2
    return float(count * distance / 2 - dof - _NOISE * size)


def _inverse_root(evidence: Statistics, law: Law, time_factor: float) -> tuple[Array, float] | None:
    """The matrix that whitens the features anew under a law, and ln det of their covariance.

    Return None if the law cannot be evaluated at so many times the stated times.
    """
    basis = evidence.probe.basis._replace(times=time_factor * evidence.probe.basis.times)
    probe = replace(evidence.probe, basis=basis)
    try:
        covariance = probe.feature_covariance(law) + probe.added
        values, vectors = np.linalg.eigh(covariance / evidence.gain)
    except ValueError:  # a user's process need not exist at every H and time
        return None
    if not values[0] > 0:
        return None
    return vectors / np.sqrt(values) @ vectors.T, float(np.log(values).sum())


def compare(evidence: Statistics, law: Law, time_factor: float = 1.0) -> LawComparison | None:
    """Compare a law, at so many times the stated times. Return None if it cannot be evaluated."""
    white = evidence.white
    count = evidence.sums.count
    size = evidence.probe.features
    if size < 3 or not 0 < np.trace(white) < np.inf:
        return None
    if (whitening := _inverse_root(evidence, law, time_factor)) is None:
        return None
    root, log_determinant = whitening
    again = root.T @ white @ root
    gain = float(np.trace(again)) / size
    improvement = count * (size * math.log(np.trace(white) / size / gain) - log_determinant)
    return LawComparison(
        scale=math.sqrt(gain),
        scale_noise=_NOISE / math.sqrt(2 * count * size),
        improvement=float(improvement),
        excess=_excess(again, count),
    )


def would_pass(
    evidence: Statistics, law: Law, alpha: float, *, fitted: bool, time_factor: float = 1.0
) -> bool:
    """Whether the paths would pass under another law, as far as their sums can tell.

    With `fitted`, the law should have about the right scale already.
    """
    if (whitening := _inverse_root(evidence, law, time_factor)) is None:
        return False
    root = whitening[0] / math.sqrt(evidence.gain)
    sums = replace(
        evidence.sums,
        features=evidence.sums.features @ root,
        feature_products=root @ evidence.sums.feature_products @ root,
    )
    other = replace(
        evidence, law=law, times=time_factor * evidence.times, sums=sums, gain=1.0, span=(1.0, 1.0)
    )
    if fitted:
        other, _ = other.fitted(alpha * SHARES["scale"])
    checks = run_checks(other, alpha, 1, fitted=fitted)
    return all(check.passed for check in checks if check.name not in _NOT_REPEATABLE)


def best_hurst(
    evidence: Statistics, claim: NullHypothesis, estimate: float, sigma: float
) -> tuple[float, LawComparison | None]:
    """The H near an estimate at which the claimed process suits the paths best, and how well."""

    def deviance(hurst: float) -> float:
        comparison = compare(evidence, claim.law(hurst, sigma))
        return _UNFIT if comparison is None else -comparison.improvement

    bounds = max(estimate - _HURST_RANGE, 0.001), min(estimate + _HURST_RANGE, 0.999)
    best = float(minimize_scalar(deviance, bounds=bounds, options={"xatol": 1e-4}).x)
    return best, compare(evidence, claim.law(best, sigma))


def best_horizon(
    evidence: Statistics, claim: NullHypothesis, hurst: float, sigma: float, alpha: float
) -> float | None:
    """A round last time to which the times could be stretched for the paths to pass, if any.

    It is for a process with a time scale of its own. For a self-similar one, the scale says it.
    """

    def stretched(factor: float, scale: float = 1.0) -> Law:
        origin = None if claim.origin is None else factor * claim.origin
        return replace(claim, origin=origin).law(hurst, sigma * scale)

    def at(log_factor: float) -> LawComparison | None:
        factor = math.exp(log_factor)
        return compare(evidence, stretched(factor), factor)

    def deviance(log_factor: float) -> float:
        if (comparison := at(log_factor)) is None:
            return _UNFIT
        if claim.sigma is None:
            return -comparison.improvement
        gain = comparison.scale**2
        misscaled = evidence.sums.count * evidence.probe.features * (gain - 1 - math.log(gain))
        return misscaled - comparison.improvement

    rough = min(_LOG_FACTORS, key=deviance)
    best = minimize_scalar(deviance, bounds=(rough - 1, rough + 1), options={"xatol": 1e-4}).x
    comparison = at(best)
    if comparison is None or not comparison.explains(NEARLY_ALL):
        return None
    if claim.sigma is not None and not comparison.scale_agrees:
        return None
    last = float(evidence.times[-1])
    limit = deviance(best) + _WITHIN_NOISE
    fitted = claim.sigma is None
    scale = comparison.scale if fitted else 1.0

    def cures(end: float) -> bool:
        factor = end / last
        if deviance(math.log(factor)) >= limit:
            return False
        return would_pass(
            evidence, stretched(factor, scale), alpha, fitted=fitted, time_factor=factor
        )

    horizon = shortest(last * math.exp(best), cures)
    return horizon if cures(horizon) else None


def shortest(value: float, is_close: Callable[[float], bool]) -> float:
    """The value, rounded to the fewest digits that leave it close enough."""
    candidates = (float(f"{value:.{digits}g}") for digits in range(1, 6))
    return next(filter(is_close, candidates), value)
