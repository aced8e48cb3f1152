"""Name the likely cause when a check fails. These are hints; only the checks decide.

Each rule takes a `Failure`, and returns a cause or None. `diagnose` gives the first cause that is
found, in the order of `_RULES`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import polygamma, stdtrit

from dfbm.files.head_sample import HeadSample
from dfbm.inference import diagnostics
from dfbm.inference.hurst import HurstEstimate
from dfbm.kernels import LAGS
from dfbm.laws.process import KnownProcess
from dfbm.laws.registry import PROCESSES
from dfbm.model import Array
from dfbm.model.formatting import percent
from dfbm.verification import scores
from dfbm.verification.alternatives import (
    ALL,
    MOST,
    LawComparison,
    best_horizon,
    best_hurst,
    compare,
    shortest,
    would_pass,
)
from dfbm.verification.checks import SHARES, Check, run_checks, strays
from dfbm.verification.hypothesis import NullHypothesis
from dfbm.verification.statistics import Statistics

_BEYOND_NOISE = 5  # standard errors from which a difference is worth naming
_CHANCE = 1e-4  # the same as a probability, over all times
_FEW_PATHS = 5  # below which the variance of a single step says too little
_MANY_PATHS = 1000  # from which times that are uneven enough to fail a check would show
_EVEN = 0.01  # the most that the lengths of even steps differ, relative to them
_UNEVEN = 1.1  # a ratio of two steps' variances that is worth naming
_FAR = 30  # the mean square of values over that of steps, from which they are of another kind
_HEAVY_TAILS = 4  # a fourth moment of standardised steps; a normal's is 3
_ROUGH = 0.25  # values that are not paths at all give an estimate of H below this
_ALIKE = 1.15  # ½ |w + w'|² over |w|² for neighbouring rows; independent ones give 1
_VISIBLE_LATTICE = 0.2  # a rounding step, over a path's step, whose errors would show
# A horizon is named first if it is within this factor of 1 or of the stated one.
_LIKELY_HORIZON = 1e6
_POSSIBLE_HORIZON = 1e12  # and is named at all only within this factor of 1

_DRIFT = "the mean is not zero: there is a drift or an offset"


class _Growth(NamedTuple):
    """The power of time with which a deviation grows, and the standard error of that."""

    power: float
    noise: float


class _OtherHurst(NamedTuple):
    """An estimate of H that is clearly not the claimed H."""

    hurst: float
    suits: bool  # the claimed process at that H explains all that failed, at some scale
    suits_as_scaled: bool = False  # it does so at the claimed scale


class _LagErrors(NamedTuple):
    """Errors in the variance of the increments, which depend on their lag."""

    text: str
    fades: bool  # they are all but gone at the longer lags


@dataclass(frozen=True, eq=False)
class Failure:
    """Paths that failed a check at one H, and the findings that several rules share."""

    evidence: Statistics
    failed: dict[str, Check]  # by name
    claim: NullHypothesis
    hurst: float
    sigma: float
    estimate: HurstEstimate | None
    recording: HeadSample | None
    alpha: float

    @property
    def summed(self) -> bool:
        """Whether the data were read as increments."""
        return self.recording is not None and self.recording.summed

    @cached_property
    def wrong_start(self) -> str | None:
        return _find_wrong_start(self)

    @cached_property
    def other_hurst(self) -> _OtherHurst | None:
        return _find_other_hurst(self)

    @cached_property
    def other_process(self) -> tuple[KnownProcess, LawComparison] | None:
        return _find_other_process(self)

    @cached_property
    def uneven_steps(self) -> str | None:
        return _find_uneven_steps(self)

    @cached_property
    def lag_errors(self) -> _LagErrors | None:
        return _find_lag_errors(self)


# Measurements


def _growth(evidence: Statistics, variances: Array, times: Array) -> _Growth | None:
    """Fit a power of time to the deviations, unless the times span too little for that."""
    later = (times > 0) & (variances > 0)
    if later.sum() < 3 or times[later][-1] < 2 * times[later][0]:  # as on times far from 0
        return None
    slope = np.polyfit(np.log(times[later]), np.log(variances[later]), 1)[0]
    return _Growth(power=slope / 2, noise=1 / math.sqrt(evidence.sums.count * later.sum()))


def _step_ratio(evidence: Statistics, index: int = 0) -> float:
    """The variance of the increments at one of `LAGS` over the expected, on average."""
    measured, expected, _ = evidence.increments[index]
    return float(np.mean(measured / expected))


def _variance_noise(evidence: Statistics) -> float:
    """How far chance may move the variance at one time, relative to it."""
    return _BEYOND_NOISE * math.sqrt(2 / evidence.sums.count)


def _starts_late(evidence: Statistics) -> bool:
    """Whether the law makes the first value far larger than any increment that is measured."""
    return bool(evidence.variances[0] > _FAR * evidence.spans[-1].max())


def _is_first_value_right(evidence: Statistics) -> bool:
    """Whether a random first value has the claimed variance, to within chance."""
    ratio = evidence.mean_squares[0] / evidence.variances[0]
    return _is_within(ratio, 1 + _variance_noise(evidence))


def _is_within(ratio: float, factor: float) -> bool:
    return bool(1 / factor <= ratio <= factor)


def _has_even_times(evidence: Statistics) -> bool:
    steps = np.diff(evidence.times)
    return len(steps) > 1 and bool(np.ptp(steps) < _EVEN * steps.min())


def _may_be_uneven(failure: Failure) -> bool:
    """Whether the times are even, and may be so only because nobody gave others."""
    claim = failure.claim
    return not claim.own and not claim.stated_times and _has_even_times(failure.evidence)


def _has_heavy_tails(recording: HeadSample | None) -> bool:
    """Whether the steps of the first paths, each over its own deviation, are far from normal."""
    if recording is None or not len(paths := recording.paths):
        return False
    squares = np.square(np.diff(paths - paths.mean(axis=0)))
    variances = squares.mean(axis=0)
    moving = variances > 0
    if not moving.any():
        return False
    return bool(np.square(squares[:, moving] / variances[moving]).mean() > _HEAVY_TAILS)


def _is_mean_at_fault(failure: Failure) -> bool:
    """Whether the mean failed by more than a wrong scale would make it."""
    sizes = {name: abs(check.z or 0) for name, check in failure.failed.items()}
    return sizes.get("mean", 0.0) > sizes.get("scale", 0.0) / 2


def _fitted_scale(failure: Failure) -> float | None:
    """The factor on the claimed scale at which every check would pass, if there is one."""
    if not failure.claim.sigma or not failure.failed.keys() & {"scale", "curvature"}:
        return None
    fitted, scale = failure.evidence.fitted(failure.alpha * SHARES["scale"])
    checks = run_checks(fitted, failure.alpha, 1, fitted=True)
    return scale if all(check.passed for check in checks) else None


# Findings that several rules share


def _find_wrong_start(failure: Failure) -> str | None:
    """Describe steps that suit the law, from a first value that does not."""
    evidence = failure.evidence
    claim = failure.claim
    if claim.origin is not None or failure.summed or claim.process.random_start:
        return None
    if not evidence.spans or not 0 < (ratio := _step_ratio(evidence)) < np.inf:
        return None
    if not _is_first_value_off(failure, ratio):
        return None
    fault = "do not start at 0"
    if evidence.times[0] > 0 and evidence.mean_squares[0] == 0:
        fault = f"start at t = {evidence.times[0]:g}, not at t = 0"
    noise = _variance_noise(evidence) / math.sqrt(len(evidence.times))
    if claim.sigma is not None and abs(math.log(ratio)) > 0.05 + noise:
        return f"the paths {fault}, and have another scale or horizon: try --relative --sigma fit"
    return f"the paths {fault}: try --relative"


def _is_first_value_off(failure: Failure, ratio: float) -> bool:
    """Whether the first value is wrong for steps that have `ratio` times the claimed variance."""
    evidence = failure.evidence
    if evidence.variances[0] == 0:
        return bool(strays(evidence)[0])
    if _starts_late(evidence) and _is_first_value_right(evidence):
        return False
    first = evidence.mean_squares[0]
    expected = ratio * evidence.variances[0]
    far = _FAR + 100 / evidence.sums.count  # few paths need a wider margin
    if first == 0 or first > far * max(evidence.mean_square_steps[0], expected):
        return True
    # A smaller excess counts only if H is about right, as another H gives one too.
    estimate = failure.estimate
    if estimate is None or abs(estimate.hurst - failure.hurst) >= failure.hurst / 2:
        return False
    return bool(first / expected > (_UNEVEN + _variance_noise(evidence)) ** 2)


def _find_other_hurst(failure: Failure) -> _OtherHurst | None:
    """Test the estimate of H, if it is clearly not the claimed H."""
    estimate = failure.estimate
    if estimate is None:
        return None
    noise = _BEYOND_NOISE * estimate.stderr
    if not abs(estimate.hurst - failure.hurst) > noise + 1e-3:  # the last digit that is shown
        return None
    if not 0 < estimate.hurst < 1:
        return _OtherHurst(estimate.hurst, suits=False)
    best, comparison = best_hurst(failure.evidence, failure.claim, estimate.hurst, failure.sigma)
    if comparison is None or not comparison.excess < ALL * max(comparison.improvement, 0):
        return _OtherHurst(estimate.hurst, suits=False)
    # The estimate takes the steps for fBm's, which those of other processes only resemble.
    is_biased = abs(best - estimate.hurst) > noise
    # The scale that suits best moves with H, so the noise of that H is a part of its own.
    scale_agrees = abs(comparison.scale - 1) < _BEYOND_NOISE * comparison.scale_noise
    return _OtherHurst(
        best if is_biased else estimate.hurst,
        suits=True,
        suits_as_scaled=failure.claim.sigma is not None and scale_agrees,
    )


def _find_other_process(failure: Failure) -> tuple[KnownProcess, LawComparison] | None:
    """Look for another process that explains most of what the claimed one leaves."""
    claim = failure.claim
    if claim.steps or claim.truncated:
        return None
    for process in (other for other in PROCESSES.values() if other != claim.process):
        law = replace(claim, against="process", process=process).law(failure.hurst, failure.sigma)
        if (comparison := compare(failure.evidence, law)) and comparison.explains(MOST):
            return process, comparison
    return None


def _find_uneven_steps(failure: Failure) -> str | None:
    """Describe steps whose variances differ from one another, beyond the law and chance."""
    evidence = failure.evidence
    other = failure.other_hurst
    if other and (other.suits or other.hurst >= 1):
        return None
    dof = evidence.sums.count - 1
    if dof < _FEW_PATHS or failure.claim.own or not _has_even_times(evidence):
        return None
    if _has_heavy_tails(failure.recording):
        return None
    measured, expected, _ = evidence.increments[0]
    ratios = (measured - np.diff(evidence.means) ** 2) / expected
    ratios = ratios[ratios > 0]
    if len(ratios) < 2 or not _UNEVEN * ratios.min() < ratios.max() < np.inf:
        return None
    # Either one step stands out, or all are spread more widely than the log of a χ² is.
    low, high = scores.chi_square_limits(dof, _CHANCE / len(ratios))
    chance = polygamma(1, dof / 2) * (1 + 4 * math.sqrt((2 + 4 / dof) / len(ratios)))
    if ratios.max() / ratios.min() < high / low and np.log(ratios).var() < chance:
        return None
    cause = "the scale or H changes with time"
    if _may_be_uneven(failure):
        cause = f"if the times are uneven, give them with --times; if not, {cause}"
    else:
        cause = f"if the times are right, {cause}, or the paths are conditioned"
    return (
        f"the steps are from {math.sqrt(ratios.min()):.3g} to {math.sqrt(ratios.max()):.3g} times "
        f"as large as expected: {cause}"
    )


def _find_lag_errors(failure: Failure) -> _LagErrors | None:
    """Describe the errors in the variance of the increments, if they depend on the lag."""
    evidence = failure.evidence
    if len(evidence.spans) < len(LAGS) or not (evidence.spans[0] > 0).all():
        return None
    errors = np.array([_step_ratio(evidence, index) - 1 for index in range(len(LAGS))])
    noise = np.sqrt(2 * np.array(LAGS) / evidence.sums.count / len(evidence.times))
    standard_errors = 1.5 if failure.claim.process.often_approximated else 3
    if not np.isfinite(errors).all() or np.ptp(errors) < standard_errors * noise[-1]:
        return None
    shown = ", ".join(("+" if error > 0 else "-") + percent(abs(error)) for error in errors)
    return _LagErrors(
        text=f"the variance of increments over 1, 2, 4 and 8 steps is off by {shown}",
        fades=bool((np.abs(errors[2:]) < abs(errors[0]) / 4 + 2 * noise[2:]).all()),
    )


# Wording


def _kernel(process: KnownProcess, hurst: float, sigma: float, noise: float) -> str:
    """Name a common other normalisation of the process that has this scale."""
    for kernel, scale in process.other_kernels(hurst).items():
        if abs(sigma / scale - 1) < min(noise + 0.01, 0.05):
            return f" (the kernel {kernel} has sigma {scale:.6g})"
    return ""


def _other_horizon(failure: Failure, horizon: float) -> tuple[str, str]:
    """The words for another last time, and the advice that goes with it."""
    advice = f"try --horizon {horizon:.6g}"
    if failure.claim.listed_times:
        advice = "check the unit of --times"
    return f"a horizon of {horizon:.6g} instead of {failure.evidence.times[-1]:.6g}", advice


# Rules for how the data were read or made


def _constant(failure: Failure) -> str | None:
    """Paths that never move."""
    if failure.evidence.spans and not failure.evidence.mean_square_steps.any():
        return f"the paths are constant; {diagnostics.IF_HIDDEN_BY_ROUNDING}"
    return None


def _wrong_horizon(failure: Failure) -> str | None:
    """Paths of a process with a time scale of its own, which pass at other times."""
    claim = failure.claim
    if "repeats" in failure.failed or claim.own or claim.process.self_similar:
        return None
    horizon = best_horizon(failure.evidence, claim, failure.hurst, failure.sigma, failure.alpha)
    if horizon is None or not _is_within(horizon, _POSSIBLE_HORIZON):
        return None
    words, advice = _other_horizon(failure, horizon)
    return f"the paths are as they would be with {words}: {advice}"


def _summed_twice(failure: Failure) -> str | None:
    """Paths that were read as increments."""
    evidence = failure.evidence
    estimate = failure.estimate
    if failure.recording is None or not failure.summed or not evidence.spans:
        return None
    measured, expected, _ = evidence.increments[0]
    growth = _growth(evidence, measured / expected, evidence.times[1:])
    grows = growth is not None and growth.power > failure.hurst / 2 + 3 * growth.noise
    smooth = estimate is not None and estimate.hurst - 2 * estimate.stderr > 1
    # Values that are far too large for steps, while their differences are not.
    head = failure.recording.head
    far = np.square(head).mean() > _FAR * np.square(np.diff(head)).mean()
    if smooth or far or grows:
        return diagnostics.with_flags(diagnostics.PATHS_ALREADY)
    return None


def _misread(failure: Failure) -> str | None:
    """A table that holds the right numbers in another arrangement."""
    evidence = failure.evidence
    hurst = failure.hurst
    if failure.claim.own or failure.summed or failure.wrong_start:
        return None
    if failure.estimate is not None and not failure.estimate.hurst < _ROUGH:
        return None
    # Neither rows of increments nor rows across paths spread out with time.
    growth = _growth(evidence, evidence.mean_squares, evidence.times)
    if not growth or growth.power > hurst / 2 + growth.noise:
        return None
    expected = _growth(evidence, evidence.variances, evidence.times)
    if not expected or expected.power < 0.75 * hurst:  # nor do the paths of a stationary process
        return None
    # Rows across paths resemble their neighbours.
    sums = evidence.sums
    size = np.trace(sums.feature_products) / sums.count
    if sums.pairs and size > 0 and sums.pair_squares / sums.pairs / size > _ALIKE:
        return diagnostics.with_flags(diagnostics.CORRELATED_NEIGHBOURS)
    starts_at_zero = evidence.times[0] == 0 and evidence.mean_squares[0] == 0
    if starts_at_zero and abs(growth.power) > min(3 * growth.noise, hurst / 4):
        return None  # they may be paths of a smaller H
    return diagnostics.with_flags(diagnostics.LOOK_LIKE_INCREMENTS)


def _repeated(failure: Failure) -> str | None:
    """Samples that are copies of others, or their negatives."""
    if "repeats" not in failure.failed:
        return None
    if "opposite" in failure.failed["repeats"].where:
        return "the samples are antithetic, and so not independent: verify one of each pair"
    return "some samples occur twice: a chunk was stored twice, or a seed was used twice"


def _wrong_start(failure: Failure) -> str | None:
    """A wrong first value that nothing else explains."""
    if not failure.wrong_start or failure.evidence.variances[0] == 0:
        return failure.wrong_start
    # A first value that is random may seem too large because of another H, or of uneven times.
    other = failure.other_hurst
    if (other and other.suits) or failure.uneven_steps:
        return None
    return failure.wrong_start


def _clear_drift(failure: Failure) -> str | None:
    """A mean that is far from zero beside the paths' own spread, whatever their law is."""
    evidence = failure.evidence
    dof = evidence.sums.count - 1
    if "mean" not in failure.failed or dof < _FEW_PATHS:
        return None
    random = evidence.variances > 0
    squares = evidence.means[random] ** 2
    spreads = np.maximum(evidence.mean_squares[random] - squares, 0)
    limit = stdtrit(dof, _CHANCE / len(evidence.times) / 2)  # of Student's t
    return _DRIFT if (dof * squares > limit**2 * spreads).any() else None


# Rules for the law


def _lattice_walk(failure: Failure) -> str | None:
    """Steps that lack the variance which rounding would have added."""
    evidence = failure.evidence
    resolution = evidence.resolution
    if not evidence.spans or resolution.coarseness < _VISIBLE_LATTICE or resolution.rounding.digits:
        return None
    if "scale" in failure.failed:
        excess = evidence.mean_square_steps.mean() - evidence.spans[0].mean()
        is_walk = abs(excess) < resolution.added(1).mean() / 2
    else:
        is_walk = "gaussianity" in failure.failed
    if not is_walk:
        return None
    return (
        f"the paths are not Gaussian: they move by {resolution.rounding.step:.3g} at a time, "
        "as a walk on a lattice does"
    )


def _other_process(failure: Failure) -> str | None:
    """Another process, under which the paths would pass."""
    if not failure.other_process:
        return None
    process, comparison = failure.other_process
    claim = replace(failure.claim, against="process", process=process)

    def passes(sigma: float, *, fitted: bool) -> bool:
        law = claim.law(failure.hurst, sigma)
        return would_pass(failure.evidence, law, failure.alpha, fitted=fitted)

    flags = f"--process {process.name}"
    advice = f"the paths are more like another process: try {flags}"
    if claim.sigma is not None and passes(claim.sigma, fitted=False):
        return advice
    sigma = failure.sigma * comparison.scale
    if not passes(sigma, fitted=True):
        return None
    if claim.sigma is None:
        return advice
    kernel = _kernel(process, failure.hurst, sigma, comparison.scale_noise)
    return (
        "the paths are more like another process, at another scale or horizon: "
        f"try {flags} --sigma fit{kernel}"
    )


def _uneven_steps(failure: Failure) -> str | None:
    """Steps of several sizes where the law has one."""
    return failure.uneven_steps


def _steps_out_of_scale(failure: Failure) -> str | None:
    """Steps of one wrong scale at every lag, from a late first value of another scale."""
    evidence = failure.evidence
    if len(evidence.spans) < len(LAGS) or not _starts_late(evidence):
        return None
    steps = np.array([_step_ratio(evidence, index) for index in range(len(LAGS))])
    first = evidence.mean_squares[0] / evidence.variances[0]
    margin = 1 + _variance_noise(evidence)
    if not 0 < steps.max() < margin * steps.min() or _is_within(first / steps[0], margin):
        return None
    finding = f"the steps are {math.sqrt(steps[0]):.3g} times as large as expected"
    if _is_first_value_right(evidence):
        return f"{finding}, though the first value has the right size"
    return f"{finding}, and the first value {math.sqrt(first):.3g} times"


def _nearer_process(failure: Failure) -> str | None:
    """Another process that suits the paths better, though they would fail under it too."""
    if not failure.other_process:
        return None
    process, _ = failure.other_process
    return f"the paths are more like the process {process.name}, but do not follow that one either"


def _shortest_steps(failure: Failure) -> str | None:
    """An error in the increments that fades as their lag grows."""
    errors = failure.lag_errors
    if not errors or not errors.fades or failure.claim.truncated:
        return None
    scheme = "noise or an approximation"
    if failure.claim.process.often_approximated:
        scheme = "a hybrid scheme"
    if _may_be_uneven(failure) and failure.evidence.sums.count < _MANY_PATHS:
        scheme = f"uneven times (--times), or with {scheme}"
    return f"the error is in the shortest steps, as with {scheme}: {errors.text}"


def _other_hurst(failure: Failure) -> str | None:
    """Increments that scale as for another H."""
    if not (other := failure.other_hurst):
        return None
    if other.hurst >= 1:
        return diagnostics.SMOOTH_PATHS
    cause = f"the increments scale as for another H, about {other.hurst:.3f}"
    if not other.suits and failure.evidence.probe.features >= 3:  # fewer cannot be compared
        cause += ", but that H does not explain the whole paths"
    errors = failure.lag_errors
    if errors and failure.claim.process.often_approximated and not other.suits_as_scaled:
        cause += f"; or a scheme on the grid, such as a hybrid one, errs: {errors.text}"
    return cause


def _wrong_scale(failure: Failure) -> str | None:
    """Paths that pass at another scale, which for a self-similar process is another horizon."""
    if (scale := _fitted_scale(failure)) is None:
        return None
    evidence = failure.evidence
    claim = failure.claim
    error = 1 / math.sqrt(2 * evidence.sums.count * max(evidence.probe.features, 1))
    finding = f"the paths are {scale:.4g} times as large as expected"
    kernel = _kernel(claim.process, failure.hurst, failure.sigma * scale, 4 * error)
    of_scale = f"the scale is wrong: {finding}; if that is meant, try --sigma fit{kernel}"
    stretch = float(np.float64(scale) ** (1 / failure.hurst))
    horizon = stretch * float(evidence.times[-1])
    may_be_horizon = claim.process.self_similar and not claim.own and not claim.steps
    if not may_be_horizon or not _is_within(horizon, _POSSIBLE_HORIZON):
        return of_scale
    noise = 3 * error / failure.hurst
    plain = shortest(horizon, lambda end: abs(math.log(end / horizon)) < noise)
    words, advice = _other_horizon(failure, plain)
    if not _is_within(stretch, _LIKELY_HORIZON) and not _is_within(horizon, _LIKELY_HORIZON):
        return f"{of_scale}; {words} would have the same effect"
    return (
        f"the horizon or the scale is wrong: {finding}, as they would be with {words}; {advice}, "
        f"or if another scale is meant, --sigma fit{kernel}"
    )


def _failed_check(failure: Failure) -> str | None:
    """What the failed checks say for themselves, when no other law explains them."""
    failed = failure.failed
    if _is_mean_at_fault(failure):
        return _DRIFT
    if "independence" in failed and "scale" not in failed:
        return "neighbouring samples are not independent"
    if "gaussianity" in failed and "scale" not in failed:
        return "the paths are not Gaussian"
    if failure.lag_errors:
        return failure.lag_errors.text
    if "roughness" in failed:
        return "short and long increments are out of proportion, as for another H"
    return None


def _wrong_conditional_law(failure: Failure) -> str | None:
    """Conditioned paths of another spread, or of another mean."""
    if (scale := _fitted_scale(failure)) is not None:
        return (
            f"the scale is wrong: the paths lie {scale:.4g} times as far from their conditional "
            "mean as expected"
        )
    return "the mean is not the conditional one" if _is_mean_at_fault(failure) else None


_Rule = Callable[[Failure], str | None]

_RULES: tuple[_Rule, ...] = (
    _constant,
    # At a wrong horizon, paths with a time scale may look like increments.
    _wrong_horizon,
    # Data that were misread fail most checks, including that of repeats.
    _summed_twice,
    _misread,
    _repeated,
    # The sums are taken about zero, so an offset or a drift distorts all that follows.
    _wrong_start,
    _clear_drift,
    # Each of these also moves the estimate of H and the scale.
    _lattice_walk,
    _other_process,
    _uneven_steps,
    _steps_out_of_scale,
    _nearer_process,
    _shortest_steps,
    # Another H also changes the scale, but not the reverse.
    _other_hurst,
    _wrong_scale,
    _failed_check,
)
_CONDITIONED_RULES: tuple[_Rule, ...] = (
    _constant,
    _summed_twice,
    _repeated,
    _wrong_conditional_law,
)


def diagnose(failure: Failure) -> str | None:
    """Return the likely cause of a failure, or None if no rule finds one."""
    if "finite" in failure.failed:
        return None
    if failure.claim.truncated:  # smooth by design, so the estimate says nothing about a failure
        failure = replace(failure, estimate=None)
    rules = _CONDITIONED_RULES if failure.claim.given else _RULES
    with np.errstate(all="ignore"):
        return next(filter(None, (rule(failure) for rule in rules)), None)
