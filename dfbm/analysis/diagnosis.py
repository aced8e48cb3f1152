"""Name the likely cause when a check fails. These are hints; only the checks decide."""

import math

import numpy as np

from dfbm.analysis.checks import Check, Evidence
from dfbm.analysis.hurst import HurstEstimate


def _misread(e: Evidence, hurst: float, estimate: HurstEstimate | None) -> str | None:
    """A table that holds the right numbers in another arrangement."""
    variances = e.sums.by_time[1] / e.sums.count
    later = (e.times > 0) & (variances > 0)
    if later.sum() < 3:
        return None
    growth = np.polyfit(np.log(e.times[later]), np.log(variances[later]), 1)[0] / 2
    rough = estimate is None or estimate.hurst < 0.25
    if not rough or growth > hurst / 2 + 1 / math.sqrt(e.sums.count * later.sum()):
        return None
    # Neither rows of increments nor rows across paths spread out with time; the latter resemble
    # their neighbours.
    size = np.trace(e.sums.feature_products) / e.sums.count
    if e.sums.pairs and size > 0 and e.sums.pair_squares / e.sums.pairs / size > 1.15:
        return "the table looks transposed, with paths down the columns: try --transpose"
    if e.times[0] == 0 and variances[0] == 0:
        return None
    return "the data look like increments rather than paths: try --increments"


def _wrong_scale(e: Evidence, hurst: float) -> str | None:
    if len(e.times) > 1:
        measured, expected = e.increments(0)
    else:
        measured, expected = e.sums.by_time[1] / e.sums.count, e.law.variance(e.times)
    ratio = float(np.mean(measured / np.maximum(expected, 1e-300)))
    if not 0 < ratio < np.inf:
        return "the paths are constant" if ratio == 0 else None
    at_end = e.sums.by_time[1, -1] / e.sums.count / e.law.variance(e.times[-1:])[0]
    if abs(at_end / ratio - 1) > 0.01 + 5 * math.sqrt(2 / e.sums.count):
        return None
    with np.errstate(over="ignore"):
        horizon = e.times[-1] * np.float64(ratio) ** (0.5 / hurst)
    return (
        f"the scale is wrong: the paths are {math.sqrt(ratio):.4g} times as large as expected, "
        f"as they would be with a horizon of {horizon:.4g} instead of {e.times[-1]:.4g}"
    )


def diagnose(
    e: Evidence, checks: list[Check], hurst: float, estimate: HurstEstimate | None, foreign: bool
) -> str | None:
    failed = {check.name: check for check in checks if not check.passed}
    if not failed or "finite" in failed:
        return None
    count, first = e.sums.count, e.sums.by_time[:2, 0] / e.sums.count
    if foreign and (cause := _misread(e, hurst, estimate)):
        return cause
    if "repeats" in failed and e.sums.by_time[2].any():
        return "some samples occur twice: a chunk was stored twice, or a seed was used twice"
    if (
        e.times[0] == 0
        and e.law.variance(e.times[:1])[0] == 0
        and first[1] > 1e-9 * e.sums.by_time[1].max() / count
    ):
        return "the paths do not start at 0"
    if estimate and abs(estimate.hurst - hurst) > 5 * estimate.stderr + 1e-3:
        if estimate.hurst >= 1:
            return "the paths are smooth at the finest lags, as a truncated series is"
        return f"the increments scale as for another H, about {estimate.hurst:.3f}"
    if (
        "mean" in failed
        and abs(failed["mean"].z or 0) > abs(failed.get("scale", failed["mean"]).z or 0) / 2
    ):
        return "the mean is not zero: there is a drift or an offset"
    if "scale" in failed and (cause := _wrong_scale(e, hurst)):
        return cause
    if "independence" in failed and "scale" not in failed:
        return "neighbouring samples are not independent"
    if "gaussianity" in failed and "scale" not in failed:
        return "the paths are not Gaussian"
    return None
