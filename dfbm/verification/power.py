"""What a pass is worth: the least errors that would have been caught, and when none would."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dfbm.model import Array
from dfbm.model.formatting import percent
from dfbm.verification import scores
from dfbm.verification.checks import SHARES
from dfbm.verification.resolution import Resolution
from dfbm.verification.statistics import Statistics

NEAR = 0.01  # a change of H whose effect is taken to be linear
_MISSED = 0.1  # the probability of missing an error of the stated size
COARSE = 0.9  # a walk that always moves by one rounding step has 1
_MOST_STEPS = 2 / 3  # a long grid hides up to half: those in the runs of neighbouring times

# The features' covariance at another H, less the identity.
Change = Callable[[float], Array]


@dataclass(frozen=True)
class Power:
    """Errors of these sizes would fail nine times in ten. None where no error would."""

    hurst: float | None
    scale: float | None  # relative; None too if the scale was fitted

    def __str__(self) -> str:
        parts = [f"tested H to ±{self.hurst:.2g}" if self.hurst else "these data cannot test H"]
        parts += [f"scale to ±{percent(self.scale)}"] if self.scale else []
        return (", " if self.hurst else "; tested ").join(parts)


def neighbour(hurst: float) -> float:
    return hurst + (NEAR if hurst < 0.5 else -NEAR)


def _scale_limits(evidence: Statistics, alpha: float) -> tuple[float, float]:
    """ln of the features' variance at which `scale` fails: below 0, and above."""
    dof, slack = evidence.sums.count * evidence.probe.features, evidence.pooled()
    factor, reach = float(slack.factor), float(slack.reach(dof))
    low, high = map(math.sqrt, scores.chi_square_limits(dof, alpha * SHARES["scale"] / 2))
    small, large = scores.chi_square_limits(dof, _MISSED)
    least = max(low * (1 - factor) - reach, 1e-100) ** 2 / large
    return math.log(least), math.log((high * (1 + factor) + reach) ** 2 / small)


def _roughness_limits(evidence: Statistics, alpha: float) -> tuple[float, float]:
    """The same for the ratio that `roughness` tests."""
    assert evidence.contrast
    dofs, room = [evidence.sums.count * part.shape[1] for part in evidence.contrast], 0.0
    for dof, directions in zip(dofs, evidence.contrast, strict=True):
        slack = evidence.pooled(directions)
        room -= 2 * math.log(max(1 - float(slack.factor + slack.reach(dof)), 1e-100))
    low, high = scores.ratio_limits(dofs, alpha * SHARES["roughness"] / 2)
    small, large = scores.ratio_limits(dofs, _MISSED)
    return math.log(low / large) - room, math.log(high / small) + room


def _hurst_limit(
    evidence: Statistics, hurst: float, change: Change, alpha: float, fit: bool
) -> float | None:
    limits = [] if fit else [_scale_limits(evidence, alpha)]
    limits += [_roughness_limits(evidence, alpha)] if evidence.contrast else []

    def effects(other: float) -> list[float]:
        matrix = change(other)

        def log_variance(directions: Array) -> float:
            mean = np.sum(matrix @ directions * directions) / directions.shape[1]
            return math.log(max(1 + float(mean), 1e-100))

        found = [] if fit else [log_variance(np.eye(len(matrix)))]
        if evidence.contrast:
            found.append(
                log_variance(evidence.contrast.rising) - log_variance(evidence.contrast.falling)
            )
        return found

    def margin(found: list[float]) -> float:
        """Above 1 if these effects are caught."""
        return max([1e-9, *(x / pair[x > 0] for x, pair in zip(found, limits, strict=True))])

    near, needed, caught = effects(neighbour(hurst)), [], False
    for sign, room in (-1, hurst), (1, 1 - hurst):
        size = NEAR / margin([x * sign * NEAR / (neighbour(hurst) - hurst) for x in near])
        if size > min(2 * NEAR, room / 5):  # too far for a straight line: bracket it
            low, high, size = 0.0, room, min(size, 0.98 * room)
            for _ in range(4):
                reached = margin(effects(hurst + sign * size))
                low, high = (low, size) if reached >= 1 else (size, high)
                if 1 <= reached < 1.08 or low >= 0.98 * room:
                    break
                size = min(max(1.03 * size / reached, (3 * low + high) / 4), (low + 49 * high) / 50)
            size = high
        needed.append(size)
        caught |= size < room
    return max(needed) if caught else None


def _rounded_up(value: float | None) -> float | None:
    if value is None:
        return None
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / unit) * unit:.2g}")


def power_of(
    evidence: Statistics, hurst: float, change: Change, alpha: float, fitted: bool
) -> Power:
    """Of `scale` and `roughness`, at the `alpha` of this H. The other checks only add to it."""
    if not evidence.probe.features:
        return Power(None, None)
    scale = None
    if not fitted:
        share = float(evidence.probe.shares.mean())
        low, high = ((math.exp(x) - share) / (1 - share) for x in _scale_limits(evidence, alpha))
        scale = max(1 - math.sqrt(max(low, 0)), math.sqrt(high) - 1)
    least_hurst = _hurst_limit(evidence, hurst, change, alpha, fitted)
    return Power(hurst=_rounded_up(least_hurst), scale=_rounded_up(scale))


def remedy(resolution: Resolution) -> str:
    """The digits that bring the rounding step to a quarter of a path's step or less."""
    rounding, finer = resolution.rounding, 4 * max(resolution.coarseness, 1)
    more = math.ceil(math.log(finer, rounding.base))
    if rounding.digits and rounding.base == 2:
        return "float32" if rounding.digits + more <= 24 else "float64"
    if rounding.digits:
        return f"{rounding.digits + more} significant digits"
    decimals = math.ceil(math.log10(finer / rounding.step) - 1e-9)
    if rounding.decimals is None or decimals < 1:
        return f"steps of {rounding.step / finer:.1g} ({max(decimals, 0)} decimals)"
    return f"{decimals} decimal{'s' * (decimals > 1)}"


def _lost_in_rounding(evidence: Statistics) -> str:
    """Whether the digits of the values or those of the covariance hide what is random."""
    random = evidence.variances > 0
    of_values = evidence.resolution.loose[random] / np.sqrt(evidence.variances[random])
    if np.median(evidence.variance_errors[random]) > np.median(of_values):
        return "at these times the paths vary by less than the rounding of the process's covariance"
    return "the paths vary too little beside their size for the digits that they have"


def _steps_lost_in_rounding(evidence: Statistics) -> str | None:
    """Why floating point hides most steps between the compared times, if it does."""
    in_covariance, in_values = evidence.hidden_steps(evidence.probe.columns)
    if np.sum(in_covariance | in_values) <= _MOST_STEPS * len(in_values):
        return None
    if in_values.sum() >= in_covariance.sum():
        fault = "the paths' steps are too small beside their values for the digits that they have"
    else:
        fault = "at these times the paths' steps are lost in the rounding of the covariance"
    return f"{fault}, so paths with other steps would look the same"


def obstacle(evidence: Statistics, alpha: float, fitted: bool) -> str | None:
    """Why checks that all passed are no pass, if so."""
    probe, coarseness = evidence.probe, evidence.resolution.coarseness
    empty = probe.features < 1 + fitted
    hidden = coarseness > COARSE or (coarseness > 0.05 and probe.resolved < 0.1)
    if hidden and not (fitted or empty) and probe.resolved >= 1 / 3:
        # A walk on the rounding's own lattice lacks the rounding errors. Would that have shown?
        hidden = math.log1p(-probe.shares.mean()) > _scale_limits(evidence, alpha)[0]
    if hidden or (empty and probe.resolved < 1 and coarseness > 0.05):
        return (
            f"the values are rounded to {evidence.resolution.rounding}, which is "
            f"{coarseness:.2g} times a path's typical step, so other paths would look the same; "
            f"{remedy(evidence.resolution)} would do"
        )
    if empty and probe.resolved < 1:
        return _lost_in_rounding(evidence)
    if empty:
        return "these times leave nothing to test" + " once the scale is fitted" * fitted
    return _steps_lost_in_rounding(evidence)
