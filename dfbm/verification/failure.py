"""What the sums of paths that failed a check show: the measurements behind a diagnosis.

Several rules of `diagnosis` ask the same questions, such as whether another H suits the paths.
`Failure` answers each of them once, when it is first asked.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import polygamma

from dfbm.files.head_sample import HeadSample
from dfbm.inference.hurst import HurstEstimate
from dfbm.kernels import LAGS
from dfbm.laws.process import KnownProcess
from dfbm.laws.registry import PROCESSES
from dfbm.model import Array
from dfbm.model.formatting import percent
from dfbm.verification import scores
from dfbm.verification.alternatives import (
    LEAVES_NOTHING,
    LEAVES_SOME,
    LawComparison,
    best_hurst,
    compare,
)
from dfbm.verification.checks import Check, unexplained_values
from dfbm.verification.hypothesis import NullHypothesis
from dfbm.verification.statistics import Statistics

CHANCE = 1e-4  # the probability, over all times, below which a difference is worth naming
FEW_PATHS = 5  # below which the variance of a single step says too little
FAR = 30  # the mean square of values over that of steps, from which they are of another kind

_BEYOND_NOISE = 5  # standard errors from which a difference is worth naming
_EVEN = 0.01  # the most that the lengths of even steps differ, relative to them
_UNEVEN = 1.1  # a ratio of two steps' variances that is worth naming
_HEAVY_TAILS = 4  # a fourth moment of standardised steps; a normal's is 3


class AlternativeHurst(NamedTuple):
    """An estimate of H that is clearly not the claimed H."""

    hurst: float
    suits: bool  # the claimed process at that H explains all that failed, at some scale
    suits_as_scaled: bool = False  # it does so at the claimed scale


class LagErrors(NamedTuple):
    """Errors in the variance of the increments, which depend on their lag."""

    text: str
    fades: bool  # they are all but gone at the longer lags


@dataclass(frozen=True, eq=False)
class Failure:
    """Paths that failed a check at one H, and what their sums show about the cause."""

    statistics: Statistics
    failed: dict[str, Check]  # by name
    hypothesis: NullHypothesis
    hurst: float  # as claimed
    sigma: float  # as claimed, or as fitted
    estimate: HurstEstimate | None
    head_sample: HeadSample | None  # None for dfbm's own draws
    alpha: float

    @property
    def summed(self) -> bool:
        """Whether the data were read as increments."""
        return self.head_sample is not None and self.head_sample.summed

    @property
    def variance_noise(self) -> float:
        """The most that chance moves the variance at one time, relative to it."""
        return _BEYOND_NOISE * math.sqrt(2 / self.statistics.sums.count)

    @property
    def starts_late(self) -> bool:
        """Whether the law makes the first value far larger than any increment that is measured."""
        return bool(
            self.statistics.variances[0] > FAR * self.statistics.increment_variances[-1].max()
        )

    @property
    def first_value_ratio(self) -> float:
        """The mean square of the first value over its claimed variance, which must not be 0."""
        return float(self.statistics.mean_squares[0] / self.statistics.variances[0])

    @property
    def is_first_value_right(self) -> bool:
        """Whether a random first value has the claimed variance, to within chance."""
        return is_within(self.first_value_ratio, 1 + self.variance_noise)

    @property
    def has_even_times(self) -> bool:
        """Whether there are two steps or more, all of about the same length."""
        steps = np.diff(self.statistics.times)
        return len(steps) > 1 and bool(np.ptp(steps) < _EVEN * steps.min())

    @property
    def may_be_uneven(self) -> bool:
        """Whether the times are even, and may be so only because nobody gave others."""
        return (
            not self.hypothesis.drawn_by_dfbm
            and not self.hypothesis.stated_times
            and self.has_even_times
        )

    @cached_property
    def step_ratios(self) -> Array:
        """The variance of the increments over the expected, on average, at each lag that fits."""
        by_lag = self.statistics.increments
        return np.array([np.mean(measured / expected) for measured, expected, _ in by_lag])

    @cached_property
    def wrong_start(self) -> str | None:
        """The description of a first value that does not suit the law, though the steps do."""
        return _find_wrong_start(self)

    @cached_property
    def other_hurst(self) -> AlternativeHurst | None:
        """The estimate of H, if it is clearly not the claimed H."""
        return _find_other_hurst(self)

    @cached_property
    def other_process(self) -> tuple[KnownProcess, LawComparison] | None:
        """Another process that suits the paths clearly better, and how well it does."""
        return _find_other_process(self)

    @cached_property
    def uneven_steps(self) -> str | None:
        """The description of steps of several sizes, where the law has one."""
        return _find_uneven_steps(self)

    @cached_property
    def lag_errors(self) -> LagErrors | None:
        """The errors in the variance of the increments, if they depend on the lag."""
        return _find_lag_errors(self)


def is_within(ratio: float, factor: float) -> bool:
    """Tell whether a ratio is within a factor of 1, either way."""
    return bool(1 / factor <= ratio <= factor)


def _find_wrong_start(failure: Failure) -> str | None:
    """Describe steps that suit the law, from a first value that does not."""
    statistics = failure.statistics
    hypothesis = failure.hypothesis
    if hypothesis.origin is not None or failure.summed or hypothesis.process.random_start:
        return None
    if not statistics.increment_variances:
        return None
    ratio = failure.step_ratios[0]
    if not 0 < ratio < np.inf or not _is_first_value_off(failure, ratio):
        return None
    fault = "do not start at 0"
    if statistics.times[0] > 0 and statistics.mean_squares[0] == 0:
        fault = f"start at t = {statistics.times[0]:g}, not at t = 0"
    noise = failure.variance_noise / math.sqrt(len(statistics.times))
    if hypothesis.sigma is not None and abs(math.log(ratio)) > 0.05 + noise:
        return f"the paths {fault}, and have another scale or horizon: try --relative --sigma fit"
    return f"the paths {fault}: try --relative"


def _is_first_value_off(failure: Failure, ratio: float) -> bool:
    """Tell whether the first value is wrong for steps of `ratio` times the claimed variance."""
    statistics = failure.statistics
    if statistics.variances[0] == 0:
        return bool(unexplained_values(statistics)[0])
    if failure.starts_late and failure.is_first_value_right:
        return False
    first = statistics.mean_squares[0]
    expected = ratio * statistics.variances[0]
    far = FAR + 100 / statistics.sums.count  # few paths need a wider margin
    if first == 0 or first > far * max(statistics.mean_square_steps[0], expected):
        return True
    # A smaller excess counts only if H is about right, as another H gives one too.
    estimate = failure.estimate
    if estimate is None or abs(estimate.hurst - failure.hurst) >= failure.hurst / 2:
        return False
    return bool(first / expected > (_UNEVEN + failure.variance_noise) ** 2)


def _find_other_hurst(failure: Failure) -> AlternativeHurst | None:
    """Test the estimate of H, if it is clearly not the claimed H."""
    estimate = failure.estimate
    if estimate is None:
        return None
    noise = _BEYOND_NOISE * estimate.stderr
    if not abs(estimate.hurst - failure.hurst) > noise + 1e-3:  # the last digit that is shown
        return None
    if not 0 < estimate.hurst < 1:
        return AlternativeHurst(estimate.hurst, suits=False)
    best, comparison = best_hurst(
        failure.statistics, failure.hypothesis, estimate.hurst, failure.sigma
    )
    suits = comparison and comparison.excess < LEAVES_NOTHING * max(comparison.improvement, 0)
    if comparison is None or not suits:
        return AlternativeHurst(estimate.hurst, suits=False)
    # The estimate takes the steps for fBm's, which those of other processes only resemble.
    is_biased = abs(best - estimate.hurst) > noise
    # The scale that suits best moves with H, so the noise of that H is a part of its own.
    scale_agrees = abs(comparison.scale - 1) < _BEYOND_NOISE * comparison.scale_noise
    return AlternativeHurst(
        best if is_biased else estimate.hurst,
        suits=True,
        suits_as_scaled=failure.hypothesis.sigma is not None and scale_agrees,
    )


def _find_other_process(failure: Failure) -> tuple[KnownProcess, LawComparison] | None:
    """Look for another process that explains most of what the claimed one leaves."""
    hypothesis = failure.hypothesis
    if hypothesis.hurst_per_step or hypothesis.truncated:
        return None
    for process in PROCESSES.values():
        if process == hypothesis.process:
            continue
        other = hypothesis.against_process(process)
        comparison = compare(failure.statistics, other.marginal(failure.hurst, failure.sigma))
        if comparison and comparison.explains(LEAVES_SOME):
            return process, comparison
    return None


def _find_uneven_steps(failure: Failure) -> str | None:
    """Describe steps whose variances differ from one another, beyond the law and chance."""
    statistics = failure.statistics
    other = failure.other_hurst
    if other and (other.suits or other.hurst >= 1):
        return None
    dof = statistics.sums.count - 1
    if dof < FEW_PATHS or failure.hypothesis.drawn_by_dfbm or not failure.has_even_times:
        return None
    if _has_heavy_tails(failure.head_sample):
        return None
    measured, expected, _ = statistics.increments[0]
    ratios = (measured - np.diff(statistics.means) ** 2) / expected
    ratios = ratios[ratios > 0]
    if len(ratios) < 2 or not _UNEVEN * ratios.min() < ratios.max() < np.inf:
        return None
    # Either one step stands out, or all are spread more widely than the log of a χ² is.
    low, high = scores.chi_square_limits(dof, CHANCE / len(ratios))
    chance = polygamma(1, dof / 2) * (1 + 4 * math.sqrt((2 + 4 / dof) / len(ratios)))
    if ratios.max() / ratios.min() < high / low and np.log(ratios).var() < chance:
        return None
    cause = "the scale or H changes with time"
    if failure.may_be_uneven:
        cause = f"if the times are uneven, give them with --times; if not, {cause}"
    else:
        cause = f"if the times are right, {cause}, or the paths are conditioned"
    return (
        f"the steps are from {math.sqrt(ratios.min()):.3g} to {math.sqrt(ratios.max()):.3g} times "
        f"as large as expected: {cause}"
    )


def _has_heavy_tails(head_sample: HeadSample | None) -> bool:
    """Tell whether the first paths' steps, each over its own deviation, are far from normal."""
    if head_sample is None:
        return False
    paths = head_sample.paths
    if not len(paths):
        return False
    squares = np.square(np.diff(paths - paths.mean(axis=0)))
    variances = squares.mean(axis=0)
    moving = variances > 0
    if not moving.any():
        return False
    return bool(np.square(squares[:, moving] / variances[moving]).mean() > _HEAVY_TAILS)


def _find_lag_errors(failure: Failure) -> LagErrors | None:
    """Describe the errors in the variance of the increments, if they depend on the lag."""
    statistics = failure.statistics
    if (
        len(statistics.increment_variances) < len(LAGS)
        or not (statistics.increment_variances[0] > 0).all()
    ):
        return None
    errors = failure.step_ratios - 1
    noise = np.sqrt(2 * np.array(LAGS) / statistics.sums.count / len(statistics.times))
    standard_errors = 1.5 if failure.hypothesis.process.often_approximated else 3
    if not np.isfinite(errors).all() or np.ptp(errors) < standard_errors * noise[-1]:
        return None
    shown = ", ".join(("+" if error > 0 else "-") + percent(abs(error)) for error in errors)
    return LagErrors(
        text=f"the variance of increments over 1, 2, 4 and 8 steps is off by {shown}",
        fades=bool((np.abs(errors[2:]) < abs(errors[0]) / 4 + 2 * noise[2:]).all()),
    )
