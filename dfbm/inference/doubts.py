"""Signs that data are not independent paths of fBm, each with its likely cause."""

import math

import numpy as np

from dfbm.inference.findings import Findings
from dfbm.inference.randomness import rounding_matters
from dfbm.inference.stationary import SMOOTHEST_NOISE, is_noise, is_path

_ALPHA = 1e-4
_MARGIN = 0.05  # an estimate counts as at an end only if it rules out any H farther from it
_THINNINGS = (8, 64, 512)
_SCALES = (
    "no single H fits all scales{}, as happens with measurement noise, smoothing, "
    "mean reversion, a curved trend or wrong times"
)


def _dependent(found: Findings) -> str | None:
    if found.correlation > 0:
        return (
            "neighbouring paths are correlated; "
            "if the table has its paths down the columns, try transpose=True"
        )
    return None


def _summed_twice(found: Findings) -> str | None:
    if found.even and is_path(np.diff(found.rows)):
        return "the data look like paths already: leave out increments=True"
    return None


def _flat(found: Findings) -> str | None:
    hurst, stderr, _ = found.fit
    if hurst < 3 * stderr and hurst < _MARGIN - 3 * stderr:
        return (
            "the estimate is about 0 or less, as for noise: try increments=True if the data are "
            "increments, or transpose=True if the paths run down the columns"
        )
    return None


def _rounded(found: Findings) -> str | None:
    """Rounding adds white noise. Adding as much again shows how far it moves the estimate."""
    before, after = found.rounded_again()
    if (
        not before
        or not after
        or not rounding_matters(before.hurst - after.hurst, found.fit.stderr)
    ):
        return None
    return (
        "the values are coarse beside the shortest steps, and rounding lowers the estimate: "
        "keep more digits, or fewer times"
    )


def _smooth(found: Findings) -> str | None:
    hurst, stderr, _ = found.fit
    if hurst > 1 - 3 * stderr and hurst > 1 - _MARGIN + 3 * stderr:
        return (
            "the estimate is about 1 or more, so the paths are smooth at the finest lags, as after "
            "interpolation, averaging or a truncated series"
        )
    return None


def _bursts(found: Findings) -> str | None:
    if any(ratio > 1.3 + 10 / math.sqrt(terms) for ratio, terms in found.kurtoses()):
        return (
            "some steps are far larger than the rest, as with jumps, outliers, a changing "
            "volatility or wrong times"
        )
    return None


def _irregular(found: Findings) -> str | None:
    """A scale that changes slowly leaves the estimate alone. One that jumps about does not."""
    sizes, samples = found.sizes()
    if len(sizes) < 3:
        return None
    spread = max(np.mean((sizes[lag:] - sizes[:-lag]) ** 2) for lag in (1, 2)) * len(sizes) ** 2 / 2
    chance = 2 / samples * (1 + 8 * math.sqrt((3 + 12 / samples) / len(sizes)))
    if spread > chance + 0.01:
        return (
            "the size of the steps changes from one time to the next, "
            "as when the times are wrong or an uneven grid is read without times="
        )
    return None


def _outside(found: Findings) -> str | None:
    if 0 < found.fit.hurst < 1:
        return None
    if found.fit.hurst <= 0:
        return "it is not above 0: the data are too few, or are noise (try increments=True)"
    return "it is not below 1: the data are too few, or are smooth at the finest lags"


def _scales(found: Findings) -> str | None:
    fine = found.fit
    for step in _THINNINGS:
        coarse = found.thinned(step)
        if coarse and abs(coarse.hurst - fine.hurst) > 4 * math.hypot(coarse.stderr, fine.stderr):
            return _SCALES.format(f" (every {step}th time gives {coarse.hurst:.2f})")
    return _SCALES.format("") if fine.p_value < _ALPHA else None


def doubt(found: Findings, increments: bool) -> str | None:
    """The first reason not to trust the fit, if there is one."""
    if misread := _dependent(found) or (_summed_twice(found) if increments else None):
        return misread
    signs = _flat, _smooth, _rounded, _bursts, _irregular, _scales, _outside
    reason = next(filter(None, (sign(found) for sign in signs)), None)
    # The test for noise takes the steps as even. On other grids it may only explain a doubt.
    rough = found.fit.hurst < SMOOTHEST_NOISE + 3 * found.fit.stderr
    if rough and (reason or found.even) and is_noise(found.rows, found.scatter):
        return "the data look like increments rather than paths: try increments=True"
    return reason
