"""Name the likely cause when a check fails. These are hints; only the checks decide."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import polygamma

from dfbm.files.recording import Recording
from dfbm.inference.hurst import HurstEstimate
from dfbm.kernels.bins import LAGS
from dfbm.model import Array
from dfbm.model.process import KnownProcess
from dfbm.model.wording import percent
from dfbm.processes import PROCESSES
from dfbm.verification import scores
from dfbm.verification.alternatives import best_horizon, best_hurst, compare, shortest
from dfbm.verification.checks import SHARES, Check, run_checks, strays
from dfbm.verification.claim import Claim
from dfbm.verification.evidence import Evidence

_FEW_PATHS = 5  # below which the variance of a single step says too little
_MANY_PATHS = 1000  # from which times that are uneven enough to fail a check would show
_UNEVEN = 1.1  # a ratio of two steps' variances that is worth naming


def _growth(e: Evidence, variances: Array, times: Array) -> tuple[float, float] | None:
    """The power of time with which the deviation grows, and the noise of that."""
    later = (times > 0) & (variances > 0)
    if later.sum() < 3 or times[later][-1] < 2 * times[later][0]:  # as on times far from 0
        return None
    slope = np.polyfit(np.log(times[later]), np.log(variances[later]), 1)[0]
    return slope / 2, 1 / math.sqrt(e.sums.count * later.sum())


def _step_ratio(e: Evidence, index: int = 0) -> float:
    """The increments' variance over the expected, on average."""
    measured, expected, _ = e.increments[index]
    return float(np.mean(measured / expected))


def _summed_twice(
    e: Evidence, hurst: float, estimate: HurstEstimate | None, recording: Recording
) -> str | None:
    if not e.spans:
        return None
    growth = _growth(e, np.divide(*e.increments[0][:2]), e.times[1:])
    smooth = estimate is not None and estimate.hurst - 2 * estimate.stderr > 1
    # Values that are far too large for steps, while their differences are not.
    far = np.square(recording.head).mean() > 30 * np.square(np.diff(recording.head)).mean()
    if smooth or far or (growth and growth[0] > hurst / 2 + 3 * growth[1]):
        return "these are paths already, not increments: omit --increments"
    return None


def _misread(e: Evidence, hurst: float, estimate: HurstEstimate | None) -> str | None:
    """A table that holds the right numbers in another arrangement."""
    variances = e.sums.by_time[1] / e.sums.count
    growth = _growth(e, variances, e.times)
    rough = estimate is None or estimate.hurst < 0.25
    if not growth or not rough or growth[0] > hurst / 2 + growth[1]:
        return None
    expected = _growth(e, e.variances, e.times)
    if not expected or expected[0] < 0.75 * hurst:  # nor do the paths of a stationary process
        return None
    # Neither rows of increments nor rows across paths spread out with time; the latter resemble
    # their neighbours.
    size = np.trace(e.sums.feature_products) / e.sums.count
    if e.sums.pairs and size > 0 and e.sums.pair_squares / e.sums.pairs / size > 1.15:
        return "the table looks transposed, with paths down the columns: try --transpose"
    if e.times[0] == 0 and variances[0] == 0 and abs(growth[0]) > min(3 * growth[1], hurst / 4):
        return None  # they do start at 0, and may be paths of a smaller H
    return "the data look like increments rather than paths: try --increments"


def _wrong_start(
    e: Evidence, hurst: float, estimate: HurstEstimate | None, fitted: bool
) -> str | None:
    """Steps that suit the law, from a first value that does not."""
    if not e.spans or not 0 < (ratio := _step_ratio(e)) < np.inf:
        return None
    count, first = e.sums.count, e.sums.by_time[1, 0] / e.sums.count
    noise = 5 * math.sqrt(2 / count)
    if e.variances[0] == 0:
        off = bool(strays(e)[0])
    else:
        size, steps = first / (ratio * e.variances[0]), e.sums.by_time[2, 0] / count
        suits = estimate is not None and abs(estimate.hurst - hurst) < hurst / 2
        far = first > (30 + 100 / count) * max(steps, ratio * e.variances[0])
        off = far or first == 0 or (suits and size > (1.1 + noise) ** 2)
    if not off:
        return None
    late = e.times[0] > 0 and first == 0
    fault = f"start at t = {e.times[0]:g}, not at t = 0" if late else "do not start at 0"
    scaled = not fitted and abs(math.log(ratio)) > 0.05 + noise / math.sqrt(len(e.times))
    if scaled:
        return f"the paths {fault}, and have another scale or horizon: try --relative --sigma fit"
    return f"the paths {fault}: try --relative"


def _may_be_uneven(e: Evidence, claim: Claim) -> bool:
    """Whether the times are even, and may be so only because nobody gave others."""
    steps = np.diff(e.times)
    return not claim.own and len(steps) > 1 and bool(np.ptp(steps) < 0.01 * steps.min())


def _has_heavy_tails(recording: Recording | None) -> bool:
    """Whether the steps of the first paths, each over its own deviation, are far from normal."""
    if recording is None or not len(paths := recording.paths):
        return False
    squares = np.square(np.diff(paths - paths.mean(axis=0)))
    variances = squares.mean(axis=0)
    moving = variances > 0
    return bool(moving.any() and np.square(squares[:, moving] / variances[moving]).mean() > 4)


def _uneven_steps(e: Evidence, claim: Claim, recording: Recording | None) -> str | None:
    """Steps whose variances differ from one another, beyond what the law and chance allow."""
    dof = e.sums.count - 1
    if dof < _FEW_PATHS or not _may_be_uneven(e, claim) or _has_heavy_tails(recording):
        return None
    measured, expected, _ = e.increments[0]
    ratios = (measured - np.diff(e.sums.by_time[0] / e.sums.count) ** 2) / expected
    ratios = ratios[ratios > 0]
    if len(ratios) < 2 or not _UNEVEN * ratios.min() < ratios.max() < np.inf:
        return None
    # Either one step stands out, or all are spread more widely than the log of a χ² is.
    low, high = scores.chi_square_limits(dof, 1e-4 / len(ratios))
    chance = polygamma(1, dof / 2) * (1 + 4 * math.sqrt((2 + 4 / dof) / len(ratios)))
    if ratios.max() / ratios.min() < high / low and np.log(ratios).var() < chance:
        return None
    return (
        f"the steps are from {math.sqrt(ratios.min()):.3g} to {math.sqrt(ratios.max()):.3g} times "
        "as large as expected: if the times are uneven, give them with --times; if not, the scale "
        "or H changes with time"
    )


def _other_horizon(e: Evidence, claim: Claim, horizon: float) -> tuple[str, str]:
    """The words for another last time, and the advice that goes with it."""
    advice = "check the unit of --times" if claim.listed_times else f"try --horizon {horizon:.6g}"
    return f"a horizon of {horizon:.6g} instead of {e.times[-1]:.6g}", advice


def _wrong_horizon(e: Evidence, claim: Claim, hurst: float, sigma: float) -> str | None:
    """Paths of a process with a time scale of its own, which suit it at other times."""
    if claim.own or claim.given or claim.process.self_similar:
        return None
    if (horizon := best_horizon(e, claim, hurst, sigma)) is None:
        return None
    words, advice = _other_horizon(e, claim, horizon)
    return f"the paths are as they would be with {words}: {advice}"


def _other_process(e: Evidence, claim: Claim, hurst: float, sigma: float) -> str | None:
    """Another process that explains most of what this one leaves."""
    if claim.steps or claim.truncated:
        return None
    for process in (other for other in PROCESSES.values() if other != claim.process):
        law = replace(claim, against="process", process=process).law(hurst, sigma)
        if (comparison := compare(e, law)) and comparison.explains(0.5):
            flags = f"--process {process.name}"
            if claim.sigma is None or comparison.scale_agrees:
                return f"the paths are more like another process: try {flags}"
            kernel = _kernel(process, hurst, sigma * comparison.scale, comparison.scale_noise)
            return (
                "the paths are more like another process, at another scale or horizon: "
                f"try {flags} --sigma fit{kernel}"
            )
    return None


class _OtherHurst(NamedTuple):
    """An estimate of H that is clearly not the claimed H."""

    hurst: float
    suits: bool  # the claimed process at that H explains nearly all that failed, at some scale
    suits_as_scaled: bool = False  # it does so at the claimed scale


def _other_hurst(
    e: Evidence, claim: Claim, hurst: float, sigma: float, estimate: HurstEstimate | None
) -> _OtherHurst | None:
    if estimate is None or not abs(estimate.hurst - hurst) > 5 * estimate.stderr + 1e-3:
        return None
    if not 0 < estimate.hurst < 1:
        return _OtherHurst(estimate.hurst, suits=False)
    best, comparison = best_hurst(e, claim, estimate.hurst, sigma)
    if comparison is None or not comparison.excess < 0.01 * max(comparison.improvement, 0):
        return _OtherHurst(estimate.hurst, suits=False)
    # The estimate takes the steps for fBm's, which those of other processes only resemble.
    is_biased = abs(best - estimate.hurst) > 5 * estimate.stderr
    # The scale that suits best moves with H, so the noise of that H is a part of its own.
    as_scaled = claim.sigma is not None and abs(comparison.scale - 1) < 5 * comparison.scale_noise
    return _OtherHurst(best if is_biased else estimate.hurst, suits=True, suits_as_scaled=as_scaled)


def _kernel(process: KnownProcess, hurst: float, sigma: float, noise: float) -> str:
    """Name a common other normalisation of the process that has this scale."""
    for kernel, scale in process.other_kernels(hurst).items():
        if abs(sigma / scale - 1) < min(noise + 0.01, 0.05):
            return f" (the kernel {kernel} has sigma {scale:.6g})"
    return ""


def _wrong_scale(e: Evidence, claim: Claim, hurst: float, sigma: float, scale: float) -> str:
    """For paths that are `scale` times as large as claimed, and right otherwise."""
    error = 1 / math.sqrt(2 * e.sums.count * max(e.probe.features, 1))
    finding = f"the paths are {scale:.4g} times as large as expected"
    kernel = _kernel(claim.process, hurst, sigma * scale, 4 * error)
    horizon = float(e.times[-1] * np.float64(scale) ** (1 / hurst))
    if claim.own or claim.steps or not claim.process.self_similar or not 0 < horizon < np.inf:
        return f"the scale is wrong: {finding}; if that is meant, try --sigma fit{kernel}"
    plain = shortest(horizon, lambda end: abs(math.log(end / horizon)) < 3 * error / hurst)
    words, advice = _other_horizon(e, claim, plain)
    return (
        f"the horizon or the scale is wrong: {finding}, as they would be with {words}; {advice}, "
        f"or if another scale is meant, --sigma fit{kernel}"
    )


def _lattice_walk(e: Evidence, failed: dict[str, Check]) -> str | None:
    """Steps that lack the variance which rounding would have added."""
    if not e.spans or e.resolution.coarseness < 0.2 or e.resolution.rounding.digits:
        return None
    count, plain = e.sums.count, e.spans[0].mean()
    measured, added = e.sums.by_time[2, :-1].mean() / count, e.resolution.added(1).mean()
    whole = abs(measured - plain) < added / 2 and "scale" in failed
    if whole or ("gaussianity" in failed and "scale" not in failed):
        return (
            f"the paths are not Gaussian: they move by {e.resolution.rounding.step:.3g} at a time, "
            "as a walk on a lattice does"
        )
    return None


def _by_lag(e: Evidence, claim: Claim) -> tuple[str, bool] | None:
    """The errors of the increments, if they depend on the lag; and whether they soon fade."""
    if len(e.spans) < len(LAGS):
        return None
    errors = np.array([_step_ratio(e, index) - 1 for index in range(len(LAGS))])
    noise = np.sqrt(2 * np.array(LAGS) / e.sums.count / len(e.times))
    least = 1.5 if claim.process.often_approximated else 3
    if not np.isfinite(errors).all() or np.ptp(errors) < least * noise[-1]:
        return None
    shown = ", ".join(("+" if error > 0 else "-") + percent(abs(error)) for error in errors)
    fades = bool((np.abs(errors[2:]) < abs(errors[0]) / 4 + 2 * noise[2:]).all())
    return f"the variance of increments over 1, 2, 4 and 8 steps is off by {shown}", fades


def _shortest_steps(e: Evidence, claim: Claim, profile: str) -> str:
    """For an error in the increments that fades as their lag grows."""
    scheme = "a hybrid scheme" if claim.process.often_approximated else "noise or an approximation"
    if _may_be_uneven(e, claim) and e.sums.count < _MANY_PATHS:
        scheme = f"uneven times (--times), or with {scheme}"
    return f"the error is in the shortest steps, as with {scheme}: {profile}"


def _worst(failed: dict[str, Check], name: str) -> float:
    """The size of the z of a check that failed; 0 if it passed."""
    return abs(failed[name].z or 0) if name in failed else 0.0


def _is_mean_at_fault(failed: dict[str, Check]) -> bool:
    return _worst(failed, "mean") > _worst(failed, "scale") / 2


def diagnose(
    e: Evidence,
    checks: list[Check],
    claim: Claim,
    hurst: float,
    sigma: float,
    estimate: HurstEstimate | None,
    recording: Recording | None,
    alpha: float,
) -> str | None:
    failed = {check.name: check for check in checks if not check.passed}
    if "finite" in failed:
        return None
    if e.spans and not e.sums.by_time[2].any():
        return "the paths are constant; if rounding made them so, keep more digits"
    if claim.truncated:  # smooth by design, so the estimate says nothing about a failure
        estimate = None
    with np.errstate(all="ignore"):
        summed = recording is not None and recording.summed
        start = None
        if claim.origin is None and not (summed or claim.process.random_start or claim.given):
            start = _wrong_start(e, hurst, estimate, claim.sigma is None)
        if "repeats" not in failed and (cause := _wrong_horizon(e, claim, hurst, sigma)):
            return cause
        if recording and summed and (cause := _summed_twice(e, hurst, estimate, recording)):
            return cause
        if not (claim.own or summed or start or claim.given) and (
            cause := _misread(e, hurst, estimate)
        ):
            return cause
        if "repeats" in failed and "opposite" in failed["repeats"].where:
            return "the samples are antithetic, and so not independent: verify one of each pair"
        if "repeats" in failed:
            return "some samples occur twice: a chunk was stored twice, or a seed was used twice"
        if claim.given:
            return "the mean is not the conditional one" if _is_mean_at_fault(failed) else None
        other = _other_hurst(e, claim, hurst, sigma, estimate)
        suits = other is not None and other.suits
        smooth = other is not None and other.hurst >= 1
        uneven = None if suits or smooth else _uneven_steps(e, claim, recording)
        # A first value that is random may seem too large for one of those two reasons.
        if start and not (e.variances[0] > 0 and (suits or uneven)):
            return start
        cause = _lattice_walk(e, failed) or _other_process(e, claim, hurst, sigma) or uneven
        return cause or _wrong_law(e, failed, claim, hurst, sigma, other, alpha)


def _wrong_law(
    e: Evidence,
    failed: dict[str, Check],
    claim: Claim,
    hurst: float,
    sigma: float,
    other: _OtherHurst | None,
    alpha: float,
) -> str | None:
    profile, fades = _by_lag(e, claim) or (None, False)
    if profile and fades and not claim.truncated:
        return _shortest_steps(e, claim, profile)
    if other and other.hurst >= 1:
        return "the paths are smooth at the finest lags, as a truncated series is"
    if other:
        cause = f"the increments scale as for another H, about {other.hurst:.3f}"
        if not other.suits and e.probe.features >= 3:
            cause += ", but that H does not explain the whole paths"
        if profile and claim.process.often_approximated and not other.suits_as_scaled:
            cause += f"; or a scheme on the grid, such as a hybrid one, errs: {profile}"
        return cause
    if claim.sigma and failed.keys() & {"scale", "curvature"}:
        fitted, scale = e.fitted(alpha * SHARES["scale"])
        if all(check.passed for check in run_checks(fitted, alpha, 1, fitted=True)):
            return _wrong_scale(e, claim, hurst, sigma, scale)
    if _is_mean_at_fault(failed):
        return "the mean is not zero: there is a drift or an offset"
    if "independence" in failed and "scale" not in failed:
        return "neighbouring samples are not independent"
    if "gaussianity" in failed and "scale" not in failed:
        return "the paths are not Gaussian"
    if not profile and "roughness" in failed:
        return "short and long increments are out of proportion, as for another H"
    return profile
