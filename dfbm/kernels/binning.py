"""The bin of each of many values, among edges of any spacing.

`numpy.searchsorted` finishes one search before it starts the next, and its branches cannot be
predicted. Here a block of searches advances together and without a branch, several times as fast.
"""

from typing import Any

from numba import float64, int64, uint64

from dfbm.kernels.jit import compiled, reads, writes

_BLOCK = 256  # searches at a time


@compiled(values=reads(float64, 2, "C"), edges=reads(float64, 2), bins=writes(int64, 2, "C"))
def find_bins(values: Any, edges: Any, bins: Any) -> None:
    """Set `bins[j, i]` to the number of `edges[j]` that are at most `values[j, i]`.

    Each row of `edges` is sorted, and holds at least one edge.
    """
    for row in range(len(values)):
        row_edges = edges[row]
        for start in range(0, values.shape[1], _BLOCK):
            block = values[row, start : start + _BLOCK]
            places = bins[row, start : start + _BLOCK]
            for i in range(len(block)):
                places[i] = 0
            candidates = len(row_edges) + 1
            while candidates > 1:
                half = candidates // 2
                for i in range(len(block)):
                    is_above = row_edges[uint64(places[i] + half - 1)] <= block[i]
                    places[i] += half * is_above
                candidates -= half
