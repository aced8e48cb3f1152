"""What a pass is worth: the least errors that would have been caught, and when none would.

The power is worked out for the checks `scale` and `roughness` alone. The others only add to it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dfbm.files.rounding import FLOAT32_BITS
from dfbm.model import Array
from dfbm.model.formatting import counted, percent
from dfbm.verification import scores
from dfbm.verification.checks import SHARES
from dfbm.verification.resolution import Resolution
from dfbm.verification.statistics import Contrast, Statistics, mean_variance

# Values of `Resolution.coarseness`. A walk that always moves by one rounding step has 1.
COARSE = 0.9
_NOTICEABLE = 0.05

_SMALL_CHANGE = 0.01  # of H, whose effect is taken to be linear
_MISSED = 0.1  # the probability of missing an error of the stated size
_MOST_HIDDEN = 2 / 3  # of the steps; a long grid hides up to half: those between neighbouring times

# Gives the features' covariance at another H, less that at the claimed H.
CovarianceChange = Callable[[float], Array]


@dataclass(frozen=True)
class Power:
    """Errors of these sizes would fail nine times in ten. None where no error would."""

    hurst: float | None
    scale: float | None  # relative; None too if the scale was fitted

    def __str__(self) -> str:
        text = f"tested H to ±{self.hurst:.2g}" if self.hurst else "these data cannot test H"
        if self.scale:
            joint = "," if self.hurst else "; tested"
            text += f"{joint} scale to ±{percent(self.scale)}"
        return text


class _Limits(NamedTuple):
    """The changes in the log of a variance, or of a ratio of two, from which a check fails."""

    low: float  # below 0
    high: float

    def exceedance(self, change: float) -> float:
        """Return a change over the limit on its side: 1 or more if it would be caught."""
        return change / (self.high if change > 0 else self.low)


def nearby_hurst(hurst: float) -> float:
    """Return an H that differs a little from this one, towards ½."""
    return hurst + (_SMALL_CHANGE if hurst < 0.5 else -_SMALL_CHANGE)


def power_of_pass(
    statistics: Statistics, hurst: float, change: CovarianceChange, alpha: float, *, fitted: bool
) -> Power:
    """Return the least errors in H and in the scale that would fail, at this marginal's alpha."""
    if not statistics.design.features:
        return Power(hurst=None, scale=None)
    hurst_error = _least_hurst_error(statistics, hurst, change, alpha, fitted=fitted)
    scale_error = None if fitted else _least_scale_error(statistics, alpha)
    return Power(hurst=_rounded_up(hurst_error), scale=_rounded_up(scale_error))


def _scale_limits(statistics: Statistics, alpha: float) -> _Limits:
    """Return the limits of the check `scale` on ln of the features' variance."""
    dof = statistics.sums.count * statistics.design.features
    tolerance = statistics.pooled_tolerance()
    target_error = float(tolerance.target_error)
    margin = float(tolerance.margin(dof))
    low, high = map(math.sqrt, scores.chi_square_limits(dof, alpha * SHARES["scale"] / 2))
    small, large = scores.chi_square_limits(dof, _MISSED)
    least = max(low * (1 - target_error) - margin, 1e-100) ** 2 / large
    most = (high * (1 + target_error) + margin) ** 2 / small
    return _Limits(math.log(least), math.log(most))


def _roughness_limits(statistics: Statistics, contrast: Contrast, alpha: float) -> _Limits:
    """Return the limits of the check `roughness` on ln of its ratio of variances."""
    dofs = [statistics.sums.count * directions.shape[1] for directions in contrast]
    widening = 0.0
    for dof, directions in zip(dofs, contrast, strict=True):
        tolerance = statistics.pooled_tolerance(directions)
        error = float(tolerance.target_error + tolerance.margin(dof))
        widening -= 2 * math.log(max(1 - error, 1e-100))
    low, high = scores.variance_ratio_limits(dofs, alpha * SHARES["roughness"] / 2)
    small, large = scores.variance_ratio_limits(dofs, _MISSED)
    return _Limits(math.log(low / large) - widening, math.log(high / small) + widening)


def _least_scale_error(statistics: Statistics, alpha: float) -> float:
    """Return the least relative error in the scale that is caught in both directions."""
    share = float(statistics.design.rounding_shares.mean())  # which does not grow with the scale
    low, high = ((math.exp(end) - share) / (1 - share) for end in _scale_limits(statistics, alpha))
    return max(1 - math.sqrt(max(low, 0)), math.sqrt(high) - 1)


def _least_hurst_error(
    statistics: Statistics, hurst: float, change: CovarianceChange, alpha: float, *, fitted: bool
) -> float | None:
    """Return the least error in H that is caught in both directions; None if in neither."""
    contrast = statistics.contrast
    limits = []
    if not fitted:
        limits.append(_scale_limits(statistics, alpha))
    if contrast:
        limits.append(_roughness_limits(statistics, contrast, alpha))

    def effects(other: float) -> list[float]:
        """Return the change that another H makes in what each of the `limits` bounds."""
        matrix = change(other)

        def log_variance(directions: Array) -> float:
            return math.log(max(1 + mean_variance(matrix, directions), 1e-100))

        changes = []
        if not fitted:
            changes.append(log_variance(np.eye(len(matrix))))
        if contrast:
            changes.append(log_variance(contrast.rising) - log_variance(contrast.falling))
        return changes

    def exceedance(changes: list[float]) -> float:
        return max([1e-9, *map(_Limits.exceedance, limits, changes)])

    nearby = nearby_hurst(hurst)
    nearby_effects = effects(nearby)

    def least_error(sign: int, room: float) -> float:
        """Return the least error that is caught on one side, or `room` if none is."""
        linear = [effect * sign * _SMALL_CHANGE / (nearby - hurst) for effect in nearby_effects]
        size = _SMALL_CHANGE / exceedance(linear)
        if size > min(2 * _SMALL_CHANGE, room / 5):  # too far for a straight line
            return _bracket(lambda error: exceedance(effects(hurst + sign * error)), size, room)
        return size

    below = least_error(-1, hurst)
    above = least_error(1, 1 - hurst)
    return max(below, above) if below < hurst or above < 1 - hurst else None


def _bracket(function: Callable[[float], float], guess: float, end: float) -> float:
    """Return a point a little past that at which a rising function reaches 1, or else `end`.

    The function is costly, and about proportional to its argument, so few steps are taken.
    """
    low = 0.0
    high = end
    nearly_end = 0.98 * end
    point = min(guess, nearly_end)
    for _ in range(4):
        value = function(point)
        if value >= 1:
            high = point
        else:
            low = point
        if 1 <= value < 1.08 or low >= nearly_end:
            break
        point = min(max(1.03 * point / value, (3 * low + high) / 4), (low + 49 * high) / 50)
    return high


def _rounded_up(value: float | None) -> float | None:
    """Round a value up to two significant digits."""
    if value is None:
        return None
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / unit) * unit:.2g}")


# When a pass would mean nothing


def find_obstacle(statistics: Statistics, alpha: float, *, fitted: bool) -> str | None:
    """Return the reason why paths that failed no check cannot be judged, if there is one."""
    resolution = statistics.resolution
    has_features = statistics.design.features >= (2 if fitted else 1)
    if _is_too_coarse(statistics, alpha, fitted=fitted, has_features=has_features):
        return (
            f"the values are rounded to {resolution.rounding}, which is "
            f"{resolution.coarseness:.2g} times a path's typical step, so other paths would look "
            f"the same; {sufficient_digits(resolution)} would do"
        )
    if has_features:
        return _describe_hidden_steps(statistics)
    if statistics.design.resolved_share < 1:
        return _describe_hidden_values(statistics)
    if fitted:
        return "these times leave nothing to test once the scale is fitted"
    return "these times leave nothing to test"


def sufficient_digits(resolution: Resolution) -> str:
    """Name the digits that bring the rounding step to a quarter of a path's step or less."""
    rounding = resolution.rounding
    finer = 4 * max(resolution.coarseness, 1)
    digits = rounding.digits + math.ceil(math.log(finer, rounding.base))
    if rounding.digits and rounding.base == 2:
        return "float32" if digits <= FLOAT32_BITS else "float64"
    if rounding.digits:
        return f"{digits} significant digits"
    decimals = math.ceil(math.log10(finer / rounding.step) - 1e-9)
    if rounding.decimals is None or decimals < 1:
        return f"steps of {rounding.step / finer:.1g} ({max(decimals, 0)} decimals)"
    return counted(decimals, "decimal")


def _is_too_coarse(
    statistics: Statistics, alpha: float, *, fitted: bool, has_features: bool
) -> bool:
    """Tell whether the values are rounded so coarsely that wrong paths would look the same."""
    coarseness = statistics.resolution.coarseness
    resolved = statistics.design.resolved_share
    if coarseness <= _NOTICEABLE:
        return False
    if resolved < 0.1 or (resolved < 1 and not has_features):
        return True
    if coarseness <= COARSE:
        return False
    if fitted or not has_features or resolved < 1 / 3:
        return True
    # A walk on the rounding's own lattice lacks the rounding errors. Would that have shown?
    without_rounding = math.log1p(-statistics.design.rounding_shares.mean())
    return without_rounding > _scale_limits(statistics, alpha).low


def _describe_hidden_values(statistics: Statistics) -> str:
    """Say whether the digits of the values or those of the covariance hide all that is random."""
    is_random = statistics.variances > 0
    deviations = np.sqrt(statistics.variances[is_random])
    value_errors = statistics.resolution.unmodelled[is_random] / deviations
    if np.median(statistics.variance_errors[is_random]) > np.median(value_errors):
        return "at these times the paths vary by less than the rounding of the process's covariance"
    return "the paths vary too little beside their size for the digits that they have"


def _describe_hidden_steps(statistics: Statistics) -> str | None:
    """Say why floating point hides most steps between the compared times, if it does."""
    in_covariance, in_values = statistics.hidden_steps(statistics.design.columns)
    if np.sum(in_covariance | in_values) <= _MOST_HIDDEN * len(in_values):
        return None
    if in_values.sum() >= in_covariance.sum():
        fault = "the paths' steps are too small beside their values for the digits that they have"
    else:
        fault = "at these times the paths' steps are lost in the rounding of the covariance"
    return f"{fault}, so paths with other steps would look the same"
