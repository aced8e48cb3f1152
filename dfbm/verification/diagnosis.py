"""Name the likely cause when a check fails. These are hints; only the checks decide."""

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np

from dfbm.files.recording import Recording
from dfbm.inference.hurst import HurstEstimate
from dfbm.kernels.bins import LAGS
from dfbm.model import Array
from dfbm.model.process import KnownProcess
from dfbm.model.wording import percent
from dfbm.processes import PROCESSES
from dfbm.verification.checks import SHARES, Check, run_checks, strays
from dfbm.verification.claim import Claim
from dfbm.verification.evidence import Evidence


def _growth(e: Evidence, variances: Array, times: Array) -> tuple[float, float] | None:
    """The power of time with which the deviation grows, and the noise of that."""
    later = (times > 0) & (variances > 0)
    if later.sum() < 3:
        return None
    slope = np.polyfit(np.log(times[later]), np.log(variances[later]), 1)[0]
    return slope / 2, 1 / math.sqrt(e.sums.count * later.sum())


def _step_ratio(e: Evidence, index: int = 0) -> float:
    """The increments' variance over the expected, on average."""
    if not e.spans:
        return float(e.sums.by_time[1, 0] / e.sums.count / max(e.variances[0], 1e-300))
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
        far = first > (30 + 100 / count) * steps
        off = far or first == 0 or (suits and size > (1.1 + noise) ** 2)
    if not off:
        return None
    late = e.times[0] > 0 and first == 0
    fault = f"start at t = {e.times[0]:g}, not at t = 0" if late else "do not start at 0"
    scaled = not fitted and abs(math.log(ratio)) > 0.05 + noise / math.sqrt(len(e.times))
    return f"the paths {fault}: try --relative" + " --sigma fit" * scaled


def _excess(white: Array, count: int) -> float:
    """How much further the features' products lie from a multiple of I than chance puts them."""
    size = len(white)
    distance = np.square(white * size / np.trace(white) - np.eye(size)).sum()
    return float(count * distance / 2 - size * (size + 1) / 2 - 4 * size)


def _other_process(e: Evidence, claim: Claim, hurst: float, sigma: float) -> str | None:
    """Another process that explains most of what this one leaves."""
    white = e.white
    count = e.sums.count
    if claim.steps or e.probe.features < 3 or not 0 < np.trace(white) < np.inf:
        return None
    size = e.probe.features
    for process in (other for other in PROCESSES.values() if other != claim.process):
        law = replace(claim, against="process", process=process).law(hurst, sigma)
        covariance = e.probe.feature_covariance(law) + e.probe.added
        values, vectors = np.linalg.eigh(covariance / e.gain)
        if values[0] <= 0:
            continue
        root = vectors / np.sqrt(values)
        again = root.T @ white @ root
        gain = float(np.trace(again)) / size
        # Twice the log of the ratio of the likelihoods, each at its best scale.
        better = count * (size * math.log(np.trace(white) / size / gain) - np.log(values).sum())
        if better > 20 and _excess(again, count) < better / 2:
            flags, fit = f"--process {process.name}", sigma * math.sqrt(gain)
            noise = 4 / math.sqrt(2 * count * size)
            if claim.sigma is None or abs(fit / claim.sigma - 1) < noise:
                return f"the paths are more like another process: try {flags}"
            flags += " --sigma fit" + _kernel(process, hurst, fit, noise)
            return f"the paths are more like another process, at another scale: try {flags}"
    return None


def _kernel(process: KnownProcess, hurst: float, sigma: float, noise: float) -> str:
    """Name a common other normalisation of the process that has this scale."""
    for kernel, scale in process.other_kernels(hurst).items():
        if abs(sigma / scale - 1) < min(noise + 0.01, 0.05):
            return f" (the kernel {kernel} has sigma {scale:.6g})"
    return ""


def _wrong_scale(e: Evidence, claim: Claim, hurst: float, sigma: float) -> str | None:
    ratio, count = _step_ratio(e), e.sums.count
    if e.spans:  # what rounding adds does not grow with the scale
        measured, expected, _ = e.increments[0]
        spans = np.maximum(e.spans[0], 1e-300)
        ratio = float(np.mean((measured - (expected - spans)) / spans))
    if not 0 < ratio < np.inf:
        return None
    with np.errstate(over="ignore"):
        horizon = e.times[-1] * np.float64(ratio) ** (0.5 / hurst)
    noise = 4 / math.sqrt(2 * count * len(e.times))
    alike = f", as they would be with a horizon of {horizon:.4g} instead of {e.times[-1]:.4g}"
    alike *= claim.process.self_similar and not claim.steps
    return (
        f"the scale is wrong: the paths are {math.sqrt(ratio):.4g} times as large as expected"
        f"{alike}; if that is meant, try --sigma fit"
    ) + _kernel(claim.process, hurst, sigma * math.sqrt(ratio), noise)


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
            return "the mean is not the conditional one" if "mean" in failed else None
        return start or _wrong_law(e, failed, claim, hurst, sigma, estimate, alpha)


def _wrong_law(
    e: Evidence,
    failed: dict[str, Check],
    claim: Claim,
    hurst: float,
    sigma: float,
    estimate: HurstEstimate | None,
    alpha: float,
) -> str | None:
    if cause := _lattice_walk(e, failed):
        return cause
    if not claim.truncated and (cause := _other_process(e, claim, hurst, sigma)):
        return cause
    profile, fades = _by_lag(e, claim) or (None, False)
    if fades and not claim.truncated:
        return f"the error is in the shortest steps, as with a hybrid scheme: {profile}"
    if estimate and abs(estimate.hurst - hurst) > 5 * estimate.stderr + 1e-3:
        if estimate.hurst >= 1:
            return "the paths are smooth at the finest lags, as a truncated series is"
        cause = f"the increments scale as for another H, about {estimate.hurst:.3f}"
        if profile and claim.process.often_approximated:
            cause += f"; or a scheme on the grid, such as a hybrid one, errs: {profile}"
        return cause
    worst = defaultdict(float, {name: abs(check.z or 0) for name, check in failed.items()})
    if claim.sigma and failed.keys() & {"scale", "curvature"}:
        again = run_checks(e.fitted(alpha * SHARES["scale"])[0], alpha, 1, fitted=True)
        if all(c.passed for c in again) and (cause := _wrong_scale(e, claim, hurst, sigma)):
            return cause
    if worst["mean"] > worst["scale"] / 2:
        return "the mean is not zero: there is a drift or an offset"
    if "independence" in failed and "scale" not in failed:
        return "neighbouring samples are not independent"
    if "gaussianity" in failed and "scale" not in failed:
        return "the paths are not Gaussian"
    if not profile and "roughness" in failed:
        return "short and long increments are out of proportion, as for another H"
    return profile
