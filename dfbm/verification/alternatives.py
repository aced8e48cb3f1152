"""Compare other laws with the claimed one, to suggest what paths that failed may be instead.

The pass has summed the products of features that are white under the claimed law. Whitening those
sums anew gives the likelihood of another law, and most of its checks, without a second pass.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from dfbm.laws.path_law import PathLaw
from dfbm.model import Array
from dfbm.verification.checks import SHARES, run_checks
from dfbm.verification.hypothesis import NullHypothesis
from dfbm.verification.statistics import Statistics

_CLEAR = 20  # twice the log of a likelihood ratio that chance does not give
_WITHIN_NOISE = 9  # twice the log ratio at three standard errors of one parameter
_NOISE = 4  # standard errors by which chance may move a scale or a misfit
_HURST_RANGE = 0.1  # on each side of an estimate, in which the best H is sought
_UNFIT = 1e100  # the deviance of a law that cannot be evaluated
# These checks rest on counts, or on pairs of paths, which cannot be whitened anew after the pass.
_NOT_REPEATABLE = ("gaussianity", "independence")
# The logs of the factors by which the times may be off: up to about a million, either way.
_LOG_FACTORS = np.linspace(-14, 14, 29)

# The most misfit that another law may leave, as a share of what it removes.
LEAVES_SOME = 0.5
_LEAVES_LITTLE = 0.1
LEAVES_NOTHING = 0.01


class LawComparison(NamedTuple):
    """How well another law suits the whitened values, at the scale that suits them best."""

    scale: float  # relative to that law's own
    scale_noise: float  # four standard errors of `scale`, relative to it
    improvement: float  # twice the log of the likelihood ratio to the claim, also at its best scale
    excess: float  # the misfit that is left beyond chance, in the same unit

    @property
    def scale_agrees(self) -> bool:
        """Whether that law's own scale is the best one, to within chance."""
        return abs(self.scale - 1) < self.scale_noise

    def explains(self, share: float) -> bool:
        """Tell whether the law is clearly better, and leaves at most this share of its gain."""
        return self.improvement > _CLEAR and self.excess < share * self.improvement


def _excess(white: Array, count: int) -> float:
    """Return the distance of the features' covariance from a multiple of I, less chance's part."""
    size = len(white)
    distance = np.square(white * size / np.trace(white) - np.eye(size)).sum()
    # By chance, count × distance / 2 is a χ² whose deviation is about `size`.
    dof = size * (size + 1) / 2
    return float(count * distance / 2 - dof - _NOISE * size)


def _inverse_root(
    statistics: Statistics, law: PathLaw, time_factor: float
) -> tuple[Array, float] | None:
    """Return the matrix that whitens the features anew under a law, and ln det of their covariance.

    The times are stretched by `time_factor`. Return None if the law cannot be evaluated there.
    """
    basis = statistics.design.basis._replace(times=time_factor * statistics.design.basis.times)
    design = replace(statistics.design, basis=basis)
    try:
        covariance = design.feature_covariance(law) + design.rounding_covariance
        values, vectors = np.linalg.eigh(covariance / statistics.feature_variance)
    except ValueError:  # a user's process need not exist at every H and time
        return None
    if not values[0] > 0:
        return None
    return vectors / np.sqrt(values) @ vectors.T, float(np.log(values).sum())


def compare(statistics: Statistics, law: PathLaw, time_factor: float = 1.0) -> LawComparison | None:
    """Compare a law with the claimed one, at times that are stretched by `time_factor`.

    Return None if the law cannot be evaluated, or the features are too few to tell.
    """
    white = statistics.whitened_covariance
    count = statistics.sums.count
    size = statistics.design.features
    if size < 3 or not 0 < np.trace(white) < np.inf:
        return None
    whitening = _inverse_root(statistics, law, time_factor)
    if whitening is None:
        return None
    root, log_determinant = whitening
    rewhitened = root.T @ white @ root
    gain = float(np.trace(rewhitened)) / size
    improvement = count * (size * math.log(np.trace(white) / size / gain) - log_determinant)
    return LawComparison(
        scale=math.sqrt(gain),
        scale_noise=_NOISE / math.sqrt(2 * count * size),
        improvement=float(improvement),
        excess=_excess(rewhitened, count),
    )


def would_pass(
    statistics: Statistics, law: PathLaw, alpha: float, *, fitted: bool, time_factor: float = 1.0
) -> bool:
    """Tell whether the paths would pass under another law, as far as their sums show.

    If the scale is to be `fitted`, the law should have about the right one already.
    """
    whitening = _inverse_root(statistics, law, time_factor)
    if whitening is None:
        return False
    root = whitening[0] / math.sqrt(statistics.feature_variance)
    sums = replace(
        statistics.sums,
        features=statistics.sums.features @ root,
        feature_products=root @ statistics.sums.feature_products @ root,
    )
    other = replace(
        statistics,
        law=law,
        times=time_factor * statistics.times,
        sums=sums,
        feature_variance=1.0,
        scale_interval=(1.0, 1.0),
    )
    if fitted:
        other, _ = other.at_fitted_scale(alpha * SHARES["scale"])
    checks = run_checks(other, alpha, 1, fitted=fitted)
    return all(check.passed for check in checks if check.name not in _NOT_REPEATABLE)


def best_hurst(
    statistics: Statistics, hypothesis: NullHypothesis, estimate: float, sigma: float
) -> tuple[float, LawComparison | None]:
    """Return the H near an estimate at which the claimed process suits best, and how well."""

    def deviance(hurst: float) -> float:
        comparison = compare(statistics, hypothesis.marginal(hurst, sigma))
        return _UNFIT if comparison is None else -comparison.improvement

    bounds = max(estimate - _HURST_RANGE, 0.001), min(estimate + _HURST_RANGE, 0.999)
    best = float(minimize_scalar(deviance, bounds=bounds, options={"xatol": 1e-4}).x)
    return best, compare(statistics, hypothesis.marginal(best, sigma))


def best_horizon(
    statistics: Statistics, hypothesis: NullHypothesis, hurst: float, sigma: float, alpha: float
) -> float | None:
    """Return a round last time to which the times could be stretched for the paths to pass, if any.

    Only a process with a time scale of its own needs this search. For a self-similar one, the
    horizon follows from the scale.
    """

    def stretched_law(factor: float, scale: float = 1.0) -> PathLaw:
        origin = None if hypothesis.origin is None else factor * hypothesis.origin
        return replace(hypothesis, origin=origin).marginal(hurst, sigma * scale)

    def compare_at(log_factor: float) -> LawComparison | None:
        factor = math.exp(log_factor)
        return compare(statistics, stretched_law(factor), factor)

    def deviance(log_factor: float) -> float:
        comparison = compare_at(log_factor)
        if comparison is None:
            return _UNFIT
        if hypothesis.sigma is None:
            return -comparison.improvement
        gain = comparison.scale**2
        misscaled = statistics.sums.count * statistics.design.features * (gain - 1 - math.log(gain))
        return misscaled - comparison.improvement

    rough = min(_LOG_FACTORS, key=deviance)
    best = minimize_scalar(deviance, bounds=(rough - 1, rough + 1), options={"xatol": 1e-4}).x
    comparison = compare_at(best)
    if comparison is None or not comparison.explains(_LEAVES_LITTLE):
        return None
    if hypothesis.sigma is not None and not comparison.scale_agrees:
        return None
    last = float(statistics.times[-1])
    limit = deviance(best) + _WITHIN_NOISE
    fitted = hypothesis.sigma is None
    scale = comparison.scale if fitted else 1.0

    def passes_with(end: float) -> bool:
        factor = end / last
        if deviance(math.log(factor)) >= limit:
            return False
        return would_pass(
            statistics, stretched_law(factor, scale), alpha, fitted=fitted, time_factor=factor
        )

    horizon = round_to_fewest_digits(last * math.exp(best), passes_with)
    return horizon if passes_with(horizon) else None


def round_to_fewest_digits(value: float, is_close: Callable[[float], bool]) -> float:
    """Round a value to the fewest digits that leave it close enough."""
    candidates = (float(f"{value:.{digits}g}") for digits in range(1, 6))
    return next(filter(is_close, candidates), value)
