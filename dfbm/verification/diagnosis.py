"""Name the likely cause when a check fails. These are hints; only the checks decide.

Each rule takes a `Failure`, and returns a cause or None. `diagnose` gives the first cause that is
found, in the order of `_RULES`.

The advice about misread data is that of `inference.diagnostics`. Its signs are found here from the
sums of all paths against the claimed law, which works for paths of only a few steps too.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from dfbm.inference import diagnostics
from dfbm.kernels import LAGS
from dfbm.laws.process import KnownProcess
from dfbm.model import Array
from dfbm.verification.alternatives import best_horizon, round_to_fewest_digits, would_pass
from dfbm.verification.checks import SHARES, run_checks
from dfbm.verification.failure import CHANCE, FAR, FEW_PATHS, Failure, is_within
from dfbm.verification.statistics import Statistics

_MANY_PATHS = 1000  # from which times that are uneven enough to fail a check would show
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


# Measurements


def _fit_growth(statistics: Statistics, variances: Array, times: Array) -> _Growth | None:
    """Fit a power of time to the deviations, unless the times span too little for that."""
    later = (times > 0) & (variances > 0)
    if later.sum() < 3 or times[later][-1] < 2 * times[later][0]:  # as on times far from 0
        return None
    slope = np.polyfit(np.log(times[later]), np.log(variances[later]), 1)[0]
    return _Growth(power=slope / 2, noise=1 / math.sqrt(statistics.sums.count * later.sum()))


def _is_mean_at_fault(failure: Failure) -> bool:
    """Tell whether the mean failed by more than a wrong scale would make it."""
    sizes = {name: abs(check.z or 0) for name, check in failure.failed.items()}
    return sizes.get("mean", 0.0) > sizes.get("scale", 0.0) / 2


def _fitted_scale(failure: Failure) -> float | None:
    """Return the factor on the claimed scale at which every check would pass, if there is one."""
    if not failure.hypothesis.sigma or not failure.failed.keys() & {"scale", "curvature"}:
        return None
    fitted, scale = failure.statistics.at_fitted_scale(failure.alpha * SHARES["scale"])
    checks = run_checks(fitted, failure.alpha, 1, fitted=True)
    return scale if all(check.passed for check in checks) else None


# Wording


def _kernel_note(process: KnownProcess, hurst: float, sigma: float, noise: float) -> str:
    """Name in brackets a common other normalisation of the process, if one has this sigma."""
    for kernel, scale in process.other_kernels(hurst).items():
        if abs(sigma / scale - 1) < min(noise + 0.01, 0.05):
            return f" (the kernel {kernel} has sigma {scale:.6g})"
    return ""


def _describe_horizon(failure: Failure, horizon: float) -> tuple[str, str]:
    """Return the words for another last time, and the advice that goes with it."""
    advice = f"try --horizon {horizon:.6g}"
    if failure.hypothesis.listed_times:
        advice = "check the unit of --times"
    return f"a horizon of {horizon:.6g} instead of {failure.statistics.times[-1]:.6g}", advice


# Rules for how the data were read or made


def _constant(failure: Failure) -> str | None:
    """Recognise paths that never move."""
    if failure.statistics.increment_variances and not failure.statistics.mean_square_steps.any():
        return f"the paths are constant; {diagnostics.IF_HIDDEN_BY_ROUNDING}"
    return None


def _wrong_horizon(failure: Failure) -> str | None:
    """Recognise paths of a process with a time scale of its own, which pass at other times."""
    hypothesis = failure.hypothesis
    if "repeats" in failure.failed or hypothesis.drawn_by_dfbm or hypothesis.process.self_similar:
        return None
    if hypothesis.process.whole_times:
        return None
    horizon = best_horizon(
        failure.statistics, hypothesis, failure.hurst, failure.sigma, failure.alpha
    )
    if horizon is None or not is_within(horizon, _POSSIBLE_HORIZON):
        return None
    words, advice = _describe_horizon(failure, horizon)
    return f"the paths are as they would be with {words}: {advice}"


def _summed_twice(failure: Failure) -> str | None:
    """Recognise paths that were read as increments."""
    statistics = failure.statistics
    estimate = failure.estimate
    if failure.head_sample is None or not failure.summed or not statistics.increment_variances:
        return None
    measured, expected, _ = statistics.increments[0]
    growth = _fit_growth(statistics, measured / expected, statistics.times[1:])
    grows = growth is not None and growth.power > failure.hurst / 2 + 3 * growth.noise
    smooth = estimate is not None and estimate.hurst - 2 * estimate.stderr > 1
    # Values that are far too large for steps, while their differences are not.
    head = failure.head_sample.head
    far = np.square(head).mean() > FAR * np.square(np.diff(head)).mean()
    if smooth or far or grows:
        return diagnostics.with_flags(diagnostics.PATHS_ALREADY)
    return None


def _not_paths(failure: Failure) -> str | None:
    """Recognise a table that is transposed, or that holds increments."""
    statistics = failure.statistics
    hurst = failure.hurst
    if failure.hypothesis.drawn_by_dfbm or failure.summed or failure.wrong_start:
        return None
    if failure.estimate is not None and not failure.estimate.hurst < _ROUGH:
        return None
    # Neither rows of increments nor rows across paths spread out with time.
    growth = _fit_growth(statistics, statistics.mean_squares, statistics.times)
    if not growth or growth.power > hurst / 2 + growth.noise:
        return None
    expected = _fit_growth(statistics, statistics.variances, statistics.times)
    if not expected or expected.power < 0.75 * hurst:  # nor do the paths of a stationary process
        return None
    # Rows across paths resemble their neighbours.
    sums = statistics.sums
    size = np.trace(sums.feature_products) / sums.count
    if sums.pairs and size > 0 and sums.pair_squares / sums.pairs / size > _ALIKE:
        return diagnostics.with_flags(diagnostics.CORRELATED_NEIGHBOURS)
    starts_at_zero = statistics.times[0] == 0 and statistics.mean_squares[0] == 0
    if starts_at_zero and abs(growth.power) > min(3 * growth.noise, hurst / 4):
        return None  # they may be paths of a smaller H
    return diagnostics.with_flags(diagnostics.LOOK_LIKE_INCREMENTS)


def _repeated(failure: Failure) -> str | None:
    """Recognise samples that are copies of others, or their negatives."""
    if "repeats" not in failure.failed:
        return None
    if "opposite" in failure.failed["repeats"].where:
        return "the samples are antithetic, and so not independent: verify one of each pair"
    return "some samples occur twice: a chunk was stored twice, or a seed was used twice"


def _wrong_start(failure: Failure) -> str | None:
    """Recognise a wrong first value that nothing else explains."""
    if not failure.wrong_start or failure.statistics.variances[0] == 0:
        return failure.wrong_start
    # A first value that is random may seem too large because of another H, or of uneven times.
    other = failure.other_hurst
    if (other and other.suits) or failure.uneven_steps:
        return None
    return failure.wrong_start


def _clear_drift(failure: Failure) -> str | None:
    """Recognise a mean that is far from zero beside the paths' own spread, whatever their law."""
    statistics = failure.statistics
    dof = statistics.sums.count - 1
    if "mean" not in failure.failed or dof < FEW_PATHS:
        return None
    random = statistics.variances > 0
    squares = statistics.means[random] ** 2
    spreads = np.maximum(statistics.mean_squares[random] - squares, 0)
    limit = stdtrit(dof, CHANCE / len(statistics.times) / 2)  # of Student's t
    return _DRIFT if (dof * squares > limit**2 * spreads).any() else None


# Rules for the law


def _lattice_walk(failure: Failure) -> str | None:
    """Recognise steps that lack the variance which rounding would have added."""
    statistics = failure.statistics
    resolution = statistics.resolution
    if (
        not statistics.increment_variances
        or resolution.coarseness < _VISIBLE_LATTICE
        or resolution.rounding.digits
    ):
        return None
    if "scale" in failure.failed:
        excess = statistics.mean_square_steps.mean() - statistics.increment_variances[0].mean()
        is_walk = abs(excess) < resolution.added_variance(1).mean() / 2
    else:
        is_walk = "gaussianity" in failure.failed
    if not is_walk:
        return None
    return (
        f"the paths are not Gaussian: they move by {resolution.rounding.step:.3g} at a time, "
        "as a walk on a lattice does"
    )


def _other_process(failure: Failure) -> str | None:
    """Name another process under which the paths would pass."""
    if not failure.other_process:
        return None
    process, comparison = failure.other_process
    hypothesis = failure.hypothesis.against_process(process)

    def passes(sigma: float, *, fitted: bool) -> bool:
        law = hypothesis.marginal(failure.hurst, sigma)
        return would_pass(failure.statistics, law, failure.alpha, fitted=fitted)

    flags = f"--process {process.name}"
    if failure.hypothesis.process.whole_times and not hypothesis.stated_times:
        flags += f" --horizon {failure.statistics.times[-1]:.15g}"
    advice = f"the paths are more like another process: try {flags}"
    if hypothesis.sigma is not None and passes(hypothesis.sigma, fitted=False):
        return advice
    sigma = failure.sigma * comparison.scale
    if not passes(sigma, fitted=True):
        return None
    if hypothesis.sigma is None:
        return advice
    kernel = _kernel_note(process, failure.hurst, sigma, comparison.scale_noise)
    return (
        "the paths are more like another process, at another scale or horizon: "
        f"try {flags} --sigma fit{kernel}"
    )


def _uneven_steps(failure: Failure) -> str | None:
    """Recognise steps of several sizes where the law has one."""
    return failure.uneven_steps


def _steps_out_of_scale(failure: Failure) -> str | None:
    """Recognise steps of one wrong scale at every lag, from a late first value of another scale."""
    statistics = failure.statistics
    if len(statistics.increment_variances) < len(LAGS) or not failure.starts_late:
        return None
    steps = failure.step_ratios
    first = failure.first_value_ratio
    margin = 1 + failure.variance_noise
    if not 0 < steps.max() < margin * steps.min() or is_within(first / steps[0], margin):
        return None
    observation = f"the steps are {math.sqrt(steps[0]):.3g} times as large as expected"
    if failure.is_first_value_right:
        return f"{observation}, though the first value has the right size"
    return f"{observation}, and the first value {math.sqrt(first):.3g} times"


def _nearer_process(failure: Failure) -> str | None:
    """Name another process that suits the paths better, though they would fail under it too."""
    if not failure.other_process:
        return None
    process, _ = failure.other_process
    return f"the paths are more like the process {process.name}, but do not follow that one either"


def _shortest_steps(failure: Failure) -> str | None:
    """Recognise an error in the increments that fades as their lag grows."""
    errors = failure.lag_errors
    if not errors or not errors.fades or failure.hypothesis.truncated:
        return None
    scheme = "noise or an approximation"
    if failure.hypothesis.process.often_approximated:
        scheme = "a hybrid scheme"
    if failure.may_be_uneven and failure.statistics.sums.count < _MANY_PATHS:
        scheme = f"uneven times (--times), or with {scheme}"
    return f"the error is in the shortest steps, as with {scheme}: {errors.text}"


def _other_hurst(failure: Failure) -> str | None:
    """Recognise increments that scale as for another H."""
    other = failure.other_hurst
    if not other:
        return None
    if other.hurst >= 1 and failure.hypothesis.process.whole_times:
        return "neighbouring steps are more alike than any H would make them: check ar and ma"
    if other.hurst >= 1:
        return diagnostics.SMOOTH_PATHS
    cause = f"the increments scale as for another H, about {other.hurst:.3f}"
    if not other.suits and failure.statistics.design.features >= 3:  # fewer cannot be compared
        cause += ", but that H does not explain the whole paths"
    errors = failure.lag_errors
    if errors and failure.hypothesis.process.often_approximated and not other.suits_as_scaled:
        cause += f"; or a scheme on the grid, such as a hybrid one, errs: {errors.text}"
    return cause


def _wrong_scale(failure: Failure) -> str | None:
    """Recognise paths that pass at another scale, or if self-similar, at another horizon."""
    scale = _fitted_scale(failure)
    if scale is None:
        return None
    statistics = failure.statistics
    hypothesis = failure.hypothesis
    error = 1 / math.sqrt(2 * statistics.sums.count * max(statistics.design.features, 1))
    observation = f"the paths are {scale:.4g} times as large as expected"
    kernel = _kernel_note(hypothesis.process, failure.hurst, failure.sigma * scale, 4 * error)
    scale_cause = f"the scale is wrong: {observation}; if that is meant, try --sigma fit{kernel}"
    stretch = float(np.float64(scale) ** (1 / failure.hurst))
    horizon = stretch * float(statistics.times[-1])
    may_be_horizon = (
        hypothesis.process.self_similar
        and not hypothesis.drawn_by_dfbm
        and not hypothesis.hurst_per_step
    )
    if not may_be_horizon or not is_within(horizon, _POSSIBLE_HORIZON):
        return scale_cause
    noise = 3 * error / failure.hurst
    rounded = round_to_fewest_digits(horizon, lambda end: abs(math.log(end / horizon)) < noise)
    words, advice = _describe_horizon(failure, rounded)
    if not is_within(stretch, _LIKELY_HORIZON) and not is_within(horizon, _LIKELY_HORIZON):
        return f"{scale_cause}; {words} would have the same effect"
    return (
        f"the horizon or the scale is wrong: {observation}, as they would be with {words}; "
        f"{advice}, or if another scale is meant, --sigma fit{kernel}"
    )


def _failed_check(failure: Failure) -> str | None:
    """Say what the failed checks show by themselves, when no other law explains them."""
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
    """Recognise conditioned paths of another spread, or of another mean."""
    scale = _fitted_scale(failure)
    if scale is not None:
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
    _not_paths,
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
    if (
        failure.hypothesis.truncated
    ):  # smooth by design, so the estimate says nothing about a failure
        failure = replace(failure, estimate=None)
    rules = _CONDITIONED_RULES if failure.hypothesis.given else _RULES
    with np.errstate(all="ignore"):
        return next(filter(None, (rule(failure) for rule in rules)), None)
