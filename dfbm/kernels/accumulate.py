"""Sums, counts and hashes of the rows of a chunk, with each row read from memory once."""

from typing import Any

import numpy as np
from numba import float64, int64, uint64

from dfbm.kernels import EDGES, LAGS
from dfbm.kernels.jit import REAL, compiled, inlined, reads, writes

_LAST_BIN = len(EDGES)
_LOWEST_EDGE = float(EDGES[0])
_BIN_WIDTH = float(EDGES[1] - EDGES[0])
_SPAN = 512  # times at a stretch, so that four rows and their sums stay in the first-level cache


@inlined
def _slice_rows(rows: Any, start: int, stop: int) -> Any:
    return rows[0][start:stop], rows[1][start:stop], rows[2][start:stop], rows[3][start:stop]


@inlined
def _add_values(rows: Any, weight: float, totals: Any, squares: Any) -> None:
    """Add four rows to `totals` and their squares to `squares`, both times `weight`."""
    for j in range(len(rows[0])):
        a = float64(rows[0][j])
        b = float64(rows[1][j])
        c = float64(rows[2][j])
        d = float64(rows[3][j])
        totals[j] += weight * ((a + b) + (c + d))
        squares[j] += weight * ((a * a + b * b) + (c * c + d * d))


@inlined
def _add_squared_increments(early: Any, late: Any, weight: float, squares: Any) -> None:
    """Add the squares of late − early, for four rows of each, to `squares`, times `weight`."""
    for j in range(len(early[0])):
        a = float64(late[0][j]) - float64(early[0][j])
        b = float64(late[1][j]) - float64(early[1][j])
        c = float64(late[2][j]) - float64(early[2][j])
        d = float64(late[3][j]) - float64(early[3][j])
        squares[j] += weight * ((a * a + b * b) + (c * c + d * d))


@compiled(
    paths=reads(REAL, 2, "C"),
    columns=reads(int64, 1),
    sums=writes(float64, 2, "C"),
    picked=writes(float64, 2),
)
def add_paths(paths: Any, columns: Any, sums: Any, picked: Any) -> None:
    """Add paths, shaped (sample, t), to sums over samples, and copy some columns to `picked`.

    Row 0 of `sums` takes the values and row 1 their squares. Row 2 + k takes the squared increments
    over LAGS[k] steps, each at the time at which it starts.
    """
    count, size = paths.shape
    i = 0
    while i < count:
        # Four rows at a time save loads and stores; a lone row is taken four times at weight ¼.
        step = 1 if i + 4 <= count else 0
        weight = 1.0 if step else 0.25
        rows = paths[i], paths[i + step], paths[i + 2 * step], paths[i + 3 * step]
        for start in range(0, size, _SPAN):
            span = _slice_rows(rows, start, start + _SPAN)
            _add_values(span, weight, sums[0, start:], sums[1, start:])
            for index, lag in enumerate(LAGS):
                stop = max(start, min(start + _SPAN, size - lag))
                early = _slice_rows(rows, start, stop)
                late = _slice_rows(rows, start + lag, stop + lag)
                _add_squared_increments(early, late, weight, sums[2 + index, start:])
        for row in range(i, i + 1 + 3 * step):
            for j in range(len(columns)):
                picked[row, j] = paths[row, columns[j]]
        i += 1 + 3 * step


@compiled(values=reads(float64, 2, "C"), counts=writes(int64, 1, "C"))
def count_values(values: Any, counts: Any) -> None:
    """Add to `counts` the values below the first of EDGES, between each two, and above the last."""
    bins = np.empty(values.shape[1], np.int32)
    for row in values:
        # Two loops, since only the first can be vectorised.
        for j in range(len(row)):
            position = (row[j] - _LOWEST_EDGE) * (1 / _BIN_WIDTH) + 1
            bins[j] = np.int32(min(position, _LAST_BIN) if position > 0 else 0.0)
        for j in range(len(row)):
            counts[np.uint32(bins[j])] += 1


@compiled(bits=reads(uint64, 2, "C"), run=int64, hashes=writes(uint64, 2, "C"))
def hash_runs(bits: Any, run: int, hashes: Any) -> None:
    """Set hashes[i] to two hashes of the `run` rows from row i on, and to their sign bit.

    `bits` is a view of floats. The sign is that of the first value that is not zero, and is taken
    out before hashing, so that a run and its negative have the same two hashes.
    """
    magnitude = uint64(2**63 - 1)
    for i in range(len(hashes)):
        sign = uint64(0)
        for word in bits[i : i + run].ravel():
            if word & magnitude:
                sign = word & ~magnitude
                break
        # The multipliers are those of SplitMix64.
        first = uint64(0)
        second = uint64(0)
        for row in range(i, i + run):
            for word in bits[row]:
                word = word ^ sign if word & magnitude else uint64(0)
                word ^= word >> uint64(31)
                first = first * uint64(0x9E3779B97F4A7C15) + word
                second = (second ^ (second >> uint64(29))) * uint64(0x94D049BB133111EB) + word
        hashes[i, 0] = (first ^ (first >> uint64(32))) * uint64(0xBF58476D1CE4E5B9)
        hashes[i, 1] = second
        hashes[i, 2] = sign
