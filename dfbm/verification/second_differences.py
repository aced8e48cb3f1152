"""Pool the second differences of all times, which sees what the probe's few times cannot.

Increments have long memory, but the change of slope from one to the next has not. So the mean of
their standardised squares has lighter tails than a χ² with a fixed part of their number as its
degrees of freedom, on any grid.
"""

from typing import NamedTuple

import numpy as np

from dfbm.kernels.bins import LAGS
from dfbm.model import Array
from dfbm.verification.evidence import Evidence

# By lag, a bound on the eigenvalues of their correlation matrix. The tests check it on many grids.
OVERLAPS = {1: 3, 4: 8}
_LEAST_DOF = 30
_BLURRED = 0.3  # the relative doubt of a variance from which its time is left out


class Pooled(NamedTuple):
    lag: int
    ratio: float  # of the measured to the expected variance, on average
    dof: float
    doubt: float  # of the ratio, from rounding
    share: float  # the part of the expected variance that rounding adds


def pooled(evidence: Evidence) -> list[Pooled]:
    """At each lag that has enough of them. A truncated series has none: its slopes do persist."""
    lags = [lag for lag in OVERLAPS if evidence.rough and 2 * lag < len(evidence.times)]
    return [found for lag in lags if (found := _pooled(evidence, lag))]


def _pooled(evidence: Evidence, lag: int) -> Pooled | None:
    lengths, index = evidence.times[lag:] - evidence.times[:-lag], LAGS.index(lag)
    quotient = lengths[lag:] / lengths[:-lag]
    early, late = 1 + quotient, 1 + 1 / quotient

    def combined(halves: Array, whole: Array, sign: int = -1) -> Array:
        """pq (v/q − u/p)² from u², v² and (u + v)², for increments u and v of lengths p and q."""
        return early * halves[:-lag] + late * halves[lag:] + sign * whole

    measured, expected, doubt = evidence.increments[index]
    measured2, expected2, doubt2 = evidence.increments[index + 1]
    target = combined(expected, expected2)
    errors = (
        x * ((1 + d.factor + d.offset) ** 2 - 1)
        for x, d in ((expected, doubt), (expected2, doubt2))
    )
    error = combined(next(errors), next(errors), 1)
    sharp = error < _BLURRED * target
    if (dof := evidence.sums.count * int(sharp.sum()) / OVERLAPS[lag]) < _LEAST_DOF:
        return None
    parts = (
        combined(measured, measured2),
        error,
        combined(evidence.spans[index], evidence.spans[index + 1]),
    )
    ratio, blur, unrounded = (float(np.mean(part[sharp] / target[sharp])) for part in parts)
    return Pooled(lag, ratio, dof, blur, 1 - unrounded)
