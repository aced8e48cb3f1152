"""The H that a report shows beside its verdict."""

import math

import numpy as np

from dfbm.inference.hurst import HurstEstimate
from dfbm.inference.scaling import fit_scaling
from dfbm.kernels.bins import LAGS
from dfbm.verification.evidence import Evidence
from dfbm.verification.resolution import WIDEST

_LOOSE_MARGIN = 8  # `Resolution.loose` over the deviation of one rounding


def _rounding_share(evidence: Evidence) -> float:
    """The part of the second differences, on which the estimate rests, that is rounding."""
    if len(evidence.times) < 3 or not evidence.resolution.coarseness:
        return 0.0
    single, double = evidence.sums.by_time[2, :-1].mean(), evidence.sums.by_time[3, :-2].mean()
    if single * WIDEST**2 < evidence.sums.count * evidence.resolution.rounding.step**2:
        return 1.0
    added = evidence.resolution.added(1).mean()
    return float(3 * evidence.sums.count * added / (4 * single - double))


def _arithmetic_share(evidence: Evidence) -> float:
    """The same for the rounding of floating-point values, if no recording has shown it.

    It matters where the values are far larger than the steps, as on times far from 0.
    """
    if len(evidence.times) < 3 or evidence.resolution.coarseness:
        return 0.0
    single, double = (measured.mean() for measured, _, _ in evidence.increments[:2])
    variance = np.square(evidence.resolution.loose / _LOOSE_MARGIN).mean()
    return float(6 * variance / abs(4 * single - double))


def reported_hurst(evidence: Evidence, hurst: float | None, passed: bool) -> HurstEstimate | None:
    """Estimate H from the increments less their rounding; None if rounding is most of them.

    Given the law's `hurst`, what the law's increments differ from fBm's by is taken out too.
    """
    squares, count = evidence.sums.by_time[2:].copy(), evidence.sums.count
    with np.errstate(all="ignore"):
        if not 0 <= (share := _rounding_share(evidence)) < 0.5:
            return None
        if not (arithmetic := _arithmetic_share(evidence)) < 0.1:
            return None
        for row, lag, spans in zip(squares, LAGS, evidence.spans, strict=False):
            if share:
                row[:-lag] -= count * evidence.resolution.added(lag)
            if hurst is not None:
                lengths = evidence.times[lag:] - evidence.times[:-lag]
                row[:-lag] *= np.where(spans > 0, lengths ** (2 * hurst) / spans, 1.0)
    if (found := fit_scaling(squares, evidence.times, count)) is None:
        return None
    # Short of a pass, values may lie on their lattice for another reason than rounding.
    doubt = share * (evidence.resolution.doubt / 4 if passed else 1 / 2)
    return HurstEstimate(found.hurst, math.hypot(found.stderr / (1 - share), doubt, arithmetic))
