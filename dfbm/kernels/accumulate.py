"""Sums, counts and hashes: one pass over a chunk, each row read from memory once."""

from typing import Any

import numpy as np
from numba import float64, int64, uint64

from dfbm.kernels import EDGES, LAGS
from dfbm.kernels.jit import REAL, compiled, inlined, reads, writes

_BINS = len(EDGES)
_LOWEST, _WIDTH = float(EDGES[0]), float(EDGES[1] - EDGES[0])
_SPAN = 512  # times at a stretch, so that four rows and their sums stay in the first-level cache


@inlined
def _add_levels(a: Any, b: Any, c: Any, d: Any, weight: float, totals: Any, squares: Any) -> None:
    for j in range(len(a)):
        w, x, y, z = float64(a[j]), float64(b[j]), float64(c[j]), float64(d[j])
        totals[j] += weight * ((w + x) + (y + z))
        squares[j] += weight * ((w * w + x * x) + (y * y + z * z))


@inlined
def _add_increments(early: Any, late: Any, weight: float, squares: Any) -> None:
    (a, b, c, d), (e, f, g, h) = early, late
    for j in range(len(a)):
        w, x = float64(e[j]) - float64(a[j]), float64(f[j]) - float64(b[j])
        y, z = float64(g[j]) - float64(c[j]), float64(h[j]) - float64(d[j])
        squares[j] += weight * ((w * w + x * x) + (y * y + z * z))


@inlined
def _cut(rows: Any, start: int, stop: int) -> Any:
    return rows[0][start:stop], rows[1][start:stop], rows[2][start:stop], rows[3][start:stop]


@compiled(
    paths=reads(REAL, 2, "C"),
    columns=reads(int64, 1),
    sums=writes(float64, 2, "C"),
    picked=writes(float64, 2),
)
def add_paths(paths: Any, columns: Any, sums: Any, picked: Any) -> None:
    """Add to the rows of `sums`: values, squares, squared increments at each lag. Pick columns."""
    count, size = paths.shape
    i = 0
    while i < count:
        # Four rows at a time save loads and stores; a lone row is taken four times at weight ¼.
        step = 1 if i + 4 <= count else 0
        rows = paths[i], paths[i + step], paths[i + 2 * step], paths[i + 3 * step]
        weight = 1.0 if step else 0.25
        for start in range(0, size, _SPAN):
            a, b, c, d = _cut(rows, start, start + _SPAN)
            _add_levels(a, b, c, d, weight, sums[0, start:], sums[1, start:])
            for index, lag in enumerate(LAGS):
                stop = max(start, min(start + _SPAN, size - lag))
                early, late = _cut(rows, start, stop), _cut(rows, start + lag, stop + lag)
                _add_increments(early, late, weight, sums[2 + index, start:])
        for row in range(i, i + 1 + 3 * step):
            for j in range(len(columns)):
                picked[row, j] = paths[row, columns[j]]
        i += 1 + 3 * step


@compiled(values=reads(float64, 2, "C"), counts=writes(int64, 1, "C"))
def count_values(values: Any, counts: Any) -> None:
    """Count the values below the first of EDGES, between each two, and above the last."""
    bins = np.empty(values.shape[1], np.int32)
    for row in values:
        for j in range(len(row)):
            position = (row[j] - _LOWEST) * (1 / _WIDTH) + 1
            bins[j] = np.int32(min(position, _BINS) if position > 0 else 0.0)
        for j in range(len(row)):
            counts[np.uint32(bins[j])] += 1


@compiled(bits=reads(uint64, 2, "C"), run=int64, hashes=writes(uint64, 2, "C"))
def hash_runs(bits: Any, run: int, hashes: Any) -> None:
    """Two hashes of each run of consecutive rows, which its negative shares; and its sign."""
    magnitude = uint64(2**63 - 1)
    for i in range(len(hashes)):
        first = second = sign = uint64(0)
        for word in bits[i : i + run].ravel():
            if word & magnitude:
                sign = word & ~magnitude
                break
        for row in range(i, i + run):
            for word in bits[row]:
                word = word ^ sign if word & magnitude else uint64(0)
                word ^= word >> uint64(31)
                first = first * uint64(0x9E3779B97F4A7C15) + word
                second = (second ^ (second >> uint64(29))) * uint64(0x94D049BB133111EB) + word
        first = (first ^ (first >> uint64(32))) * uint64(0xBF58476D1CE4E5B9)
        hashes[i, 0], hashes[i, 1], hashes[i, 2] = first, second, sign
