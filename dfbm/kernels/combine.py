"""Linear combinations of a sample's components, summed in one fixed order."""

from typing import Any

import numpy as np
from numba import float32, float64

from dfbm.kernels.jit import compiled, reads, writes

_SPAN = 256  # values of each component at a time


@compiled(*[(reads(float64, 2), writes(t, 3).copy(layout="C")) for t in (float64, float32)])
def combine(lower: Any, values: Any) -> None:
    """Multiply (sample, component, t) in place by a lower triangle whose first row is 1."""
    total = np.empty(_SPAN)
    for sample in values:
        for start in range(0, sample.shape[1], _SPAN):
            for i in range(len(lower) - 1, 0, -1):
                total[:] = 0
                for k in range(i + 1):
                    row, weight = sample[k, start : start + _SPAN], lower[i, k]
                    for j in range(len(row)):
                        total[j] += weight * row[j]
                row = sample[i, start : start + _SPAN]
                for j in range(len(row)):
                    row[j] = total[j]
