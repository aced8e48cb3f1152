"""The loops of the built-in functionals, over paths that are shaped (sample, t).

A sum over time is kept in 16 partial sums, whatever the CPU's registers hold. They are added in a
fixed order, so a path gives the same bits in any batch.
"""

from typing import Any

import numpy as np
from numba import boolean, float64, int64

from dfbm.kernels.jit import compiled, inlined, reads, writes
from dfbm.kernels.simd import (
    address,
    address_at,
    broadcast,
    fma,
    if_above,
    load,
    maximum,
    stack_buffer,
    store,
)

_LANES = 16
_BYTES = 8 * _LANES
_SPAN = 64  # values that are compared with a level before the loop asks whether one has reached it


@inlined
def _zeros(buffer: Any) -> Any:
    """Return a vector of zeros."""
    return broadcast(0.0, load(buffer, 0, _BYTES))


@inlined
def _add_lanes(sums: Any, buffer: Any) -> Any:
    """Return the sum of a vector's lanes, which pass through the buffer."""
    store(buffer, 0, sums)
    total = 0.0
    for lane in range(0, _LANES, 4):
        total += (buffer[lane] + buffer[lane + 1]) + (buffer[lane + 2] + buffer[lane + 3])
    return total


@compiled(paths=reads(float64, 2, "C"), weights=reads(float64, 1, "C"), out=writes(float64, 1))
def weighted_sums(paths: Any, weights: Any, out: Any) -> None:
    """Set out[i] to the sum of paths[i] times the weights."""
    buffer = stack_buffer(paths, _BYTES)
    size = paths.shape[1]
    whole = size - size % _LANES
    for i in range(len(paths)):
        path = address_at(paths, i, 0)
        sums = _zeros(buffer)
        for j in range(0, whole, _LANES):
            sums = sums + load(path, j, _BYTES) * load(address(weights), j, _BYTES)
        total = _add_lanes(sums, buffer)
        for j in range(whole, size):
            total += path[j] * weights[j]
        out[i] = total


@compiled(
    paths=reads(float64, 2, "C"),
    weights=reads(float64, 1, "C"),
    levels=reads(float64, 1),
    out=writes(float64, 2),
)
def weights_above(paths: Any, weights: Any, levels: Any, out: Any) -> None:
    """Set out[i, k] to the sum of the weights of the times at which paths[i] exceeds levels[k]."""
    buffer = stack_buffer(paths, _BYTES)
    size = paths.shape[1]
    whole = size - size % _LANES
    for i in range(len(paths)):
        path = address_at(paths, i, 0)
        for k in range(len(levels)):
            level = levels[k]
            sums = _zeros(buffer)
            for j in range(0, whole, _LANES):
                weight = load(address(weights), j, _BYTES)
                sums = sums + if_above(load(path, j, _BYTES), level, weight)
            total = _add_lanes(sums, buffer)
            for j in range(whole, size):
                if path[j] > level:
                    total += weights[j]
            out[i, k] = total


@compiled(paths=reads(float64, 2, "C"), lags=reads(int64, 1), out=writes(float64, 2))
def mean_squared_displacements(paths: Any, lags: Any, out: Any) -> None:
    """Set out[i, k] to the mean square of the changes of paths[i] over lags[k] steps."""
    buffer = stack_buffer(paths, _BYTES)
    for i in range(len(paths)):
        early = address_at(paths, i, 0)
        for k in range(len(lags)):
            late = address_at(paths, i, lags[k])
            count = paths.shape[1] - lags[k]
            whole = count - count % _LANES
            sums = _zeros(buffer)
            for j in range(0, whole, _LANES):
                changes = load(late, j, _BYTES) - load(early, j, _BYTES)
                sums = sums + changes * changes
            total = _add_lanes(sums, buffer)
            for j in range(whole, count):
                change = late[j] - early[j]
                total += change * change
            out[i, k] = total / count


@compiled(
    paths=reads(float64, 2, "C"),
    shifts=reads(float64, 2),
    rows=reads(int64, 1),
    sign=float64,
    out=writes(float64, 1),
)
def shifted_maxima(paths: Any, shifts: Any, rows: Any, sign: float, out: Any) -> None:
    """Set out[i] to the maximum of sign × paths[i] plus the shifts, or to NaN if there is one.

    Its shifts are shifts[rows[i]]. A shift of −∞ leaves its time out.
    """
    buffer = stack_buffer(paths, _BYTES)
    size = paths.shape[1]
    whole = size - size % _LANES
    for i in range(len(paths)):
        path = address_at(paths, i, 0)
        shift = address_at(shifts, rows[i], 0)
        gaps = _zeros(buffer)  # stays 0, unless a value is NaN
        highs = broadcast(-np.inf, gaps)
        for j in range(0, whole, _LANES):
            values = load(path, j, _BYTES)
            highs = maximum(fma(values, sign, load(shift, j, _BYTES)), highs)
            gaps = fma(values, 0.0, gaps)
        gap = _add_lanes(gaps, buffer)
        store(buffer, 0, highs)
        highest = -np.inf
        for lane in range(_LANES):
            highest = max(highest, buffer[lane])
        for j in range(whole, size):
            highest = max(highest, sign * path[j] + shift[j])
            gap += 0.0 * path[j]
        out[i] = highest + gap


@inlined
def _first_not_below(path: Any, shift: Any, size: int, sign: float, bound: float) -> int:
    """Return the first index at which sign × path + shift is at least `bound`, or is NaN.

    The result is `size` if there is none.
    """
    first = 0
    while first + _SPAN <= size:
        below = 0
        for j in range(_SPAN):
            below += sign * path[first + j] + shift[first + j] < bound
        if below < _SPAN:
            break
        first += _SPAN
    while first < size and sign * path[first] + shift[first] < bound:
        first += 1
    return first


@compiled(
    paths=reads(float64, 2),
    starts=reads(float64, 1),
    times=reads(float64, 1),
    shifts=reads(float64, 2),
    rows=reads(int64, 1),
    levels=reads(float64, 1),
    interpolate=boolean,
    out=writes(float64, 2),
)
def first_passages(
    paths: Any,
    starts: Any,
    times: Any,
    shifts: Any,
    rows: Any,
    levels: Any,
    interpolate: bool,
    out: Any,
) -> None:
    """Set out[i, k] to the first time at which paths[i] reaches levels[k] from starts[i].

    Each value is first moved towards the level by its shift, as for `shifted_maxima`. A level that
    equals the start must be exceeded. The time is inf if the level is never reached, and NaN if a
    NaN comes first. With `interpolate`, it lies on the line from the last time before.
    """
    size = paths.shape[1]
    for i in range(len(paths)):
        path = address_at(paths, i, 0)
        shift = address_at(shifts, rows[i], 0)
        for k in range(len(levels)):
            level = levels[k]
            sign = -1.0 if starts[i] > level else 1.0
            bound = np.nextafter(level, np.inf) if starts[i] == level else sign * level
            first = _first_not_below(path, shift, size, sign, bound)
            if first == size:
                out[i, k] = np.inf
                continue
            out[i, k] = np.nan if np.isnan(path[first]) else times[first]
            before = first - 1
            while interpolate and before >= 0 and shift[before] == -np.inf:
                before -= 1
            if interpolate and before >= 0:
                below = sign * path[before] + shift[before]
                share = (bound - below) / (sign * path[first] + shift[first] - below)
                out[i, k] = times[before] + share * (times[first] - times[before])
