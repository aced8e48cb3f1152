"""The bin of each of many values, among edges of any spacing.

`numpy.searchsorted` finishes one search before it starts the next, and its branches cannot be
predicted. Here a block of searches advances together and without a branch, several times as fast.
Even edges need no search: the nearest one is computed, and only that is compared.
"""

from typing import Any

from numba import float64, int64, uint64

from dfbm.kernels.jit import compiled, inlined, reads, writes

_BLOCK = 256  # searches at a time
_UNEVENNESS = 0.25  # of a bin, by which an edge may be off and still count as even


@inlined
def _are_even(edges: Any, scale: float) -> bool:
    """Tell whether the edges are 1 / `scale` apart. Any that is not finite fails the test."""
    misplaced = 0
    for j in range(len(edges)):
        misplaced += not abs((edges[j] - edges[0]) * scale - j) < _UNEVENNESS
    return misplaced == 0


@inlined
def _compute_bins(values: Any, edges: Any, scale: float, bins: Any) -> None:
    first = edges[0]
    last = float64(len(edges) - 1)
    for i in range(len(values)):
        nearest = int64(min(max((values[i] - first) * scale + 0.5, 0.0), last))
        bins[i] = nearest + (edges[uint64(nearest)] <= values[i])


@inlined
def _search_bins(values: Any, edges: Any, bins: Any) -> None:
    for i in range(len(values)):
        bins[i] = 0
    candidates = len(edges) + 1
    while candidates > 1:
        half = candidates // 2
        for i in range(len(values)):
            bins[i] += half * (edges[uint64(bins[i] + half - 1)] <= values[i])
        candidates -= half


@compiled(values=reads(float64, 2, "C"), edges=reads(float64, 2), bins=writes(int64, 2, "C"))
def find_bins(values: Any, edges: Any, bins: Any) -> None:
    """Set `bins[j, i]` to the number of `edges[j]` that are at most `values[j, i]`.

    Each row of `edges` is sorted, and holds at least one edge. No value may be NaN.
    """
    for row in range(len(values)):
        own = edges[row]
        scale = (len(own) - 1) / (own[-1] - own[0])
        if _are_even(own, scale):
            _compute_bins(values[row], own, scale, bins[row])
        else:
            for start in range(0, values.shape[1], _BLOCK):
                stop = start + _BLOCK
                _search_bins(values[row, start:stop], own, bins[row, start:stop])
