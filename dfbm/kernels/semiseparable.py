"""Whiten series whose covariance is a band, and beyond the band a sum of exponentials.

Step i runs from times[i] to times[i + 1]. More than `band` steps apart, i > j have the covariance

    Σ_k weights_k · a_k(i) · a_k(j) · exp(−rates_k · (times[i] − times[j + 1] − window))

where a_k(i) = 1 − exp(−rates_k · length of step i). The Cholesky factor has the same form, so it is
made step by step, used, and never kept. What the earlier steps predict is a small state: an entry
for each of the next `band` steps, in a ring; one for a regressor; and one for each exponential.
`gram` holds the products of the factor's earlier columns in those terms.
"""

import math
from typing import Any

import numpy as np
from numba import boolean, float64, int64

from dfbm.kernels.jit import compiled, inlined, reads, writes
from dfbm.kernels.simd import (
    address,
    advance,
    exp,
    expm1,
    fma,
    load,
    maximum,
    row_of,
    spread,
    store,
)
from dfbm.model import Array

WIDTH = 8  # the state's size is a multiple of this
_BYTES = 8 * WIDTH
_LANES = 16  # series at a time
_TILE = 8 * _LANES
_SEGMENT = 64  # steps whose part of the factor stays in the cache
_GONE = -60.0  # an exponent below which nothing is left
_LEAST = 1e-12  # of a variance: if the earlier steps leave less, that is rounding


@inlined
def _aligned(rows: int, columns: int) -> Array:
    """Zeros whose vectors do not straddle two lines of the cache."""
    spare = np.zeros(rows * columns + WIDTH)
    first = -int64(spare.ctypes.data) // 8 % WIDTH
    return spare[first : first + rows * columns].reshape(rows, columns)


@inlined
def _generators(terms: Any, size: int, spans: Any, reach: Any, decay: Any, column: Any) -> None:
    """`reach` takes the state to the step that enters the band. `column` is this step's own."""
    (rates, weights), (length, gap, entering) = terms, spans
    for k in range(0, size, WIDTH):
        rate = load(rates, k, _BYTES)
        change = expm1(maximum(rate * -length, _GONE))
        store(decay, k, change + 1.0)
        store(column, k, 0.0 - change)
        far = exp(maximum(rate * -gap, _GONE)) * expm1(maximum(rate * -entering, _GONE))
        store(reach, k, 0.0 - far * load(weights, k, _BYTES))


@inlined
def _reached(gram: Any, size: int, first: int, reach: Any, out: Any) -> float:
    """Set `out` to gram · reach, and return reach · out."""
    for k in range(0, size, WIDTH):
        total = spread(0.0, load(gram, 0, _BYTES))
        for row in range(first, size):
            total = fma(load(gram, row * size + k, _BYTES), reach[row], total)
        store(out, k, total)
    square = 0.0
    for row in range(first, size):
        square += reach[row] * out[row]
    return square


@inlined
def _move_on(gram: Any, size: int, slot: int, inverse: float, rows: Any, entering: Any) -> None:
    """Finish the factor's column, give this step's slot to the entering one, and add the column."""
    (decay, column), (products, square) = rows, entering
    gram[slot * size + slot], products[slot] = products[slot], square
    for k in range(0, size, WIDTH):
        known = load(gram, slot * size + k, _BYTES) * load(decay, k, _BYTES)
        store(column, k, (load(column, k, _BYTES) - known) * inverse)
    for k in range(size):
        gram[slot * size + k] = gram[k * size + slot] = products[k]
    for row in range(size):
        own, left, right = advance(gram, row * size), decay[row], column[row]
        for k in range(0, size, WIDTH):
            kept = load(own, k, _BYTES) * (load(decay, k, _BYTES) * left)
            store(own, k, fma(load(column, k, _BYTES), right, kept))


@inlined
def _apply(factor: Any, scalars: Any, band: int, span: Any, state: Any, values: Any) -> None:
    """Turn a segment of one tile's values into residuals. The state ends with the two sums."""
    size, (start, count) = factor.shape[1] // 3, span
    slope, squares = load(state, size * _LANES, _TILE), load(state, (size + 1) * _LANES, _TILE)
    for j in range(count):
        slot, reach = (start + j) % band * _LANES, row_of(factor, j, 0)
        decay, column = advance(reach, size), advance(reach, 2 * size)
        z = (load(values, j * _LANES, _TILE) - load(state, slot, _TILE)) * scalars[j, 0]
        total = spread(0.0, z)
        for k in range(band + 1, size):
            old = load(state, k * _LANES, _TILE)
            total = fma(old, reach[k], total)
            store(state, k * _LANES, fma(z, column[k], old * decay[k]))
        store(state, slot, total)
        for k in range(band):
            store(state, k * _LANES, fma(z, column[k], load(state, k * _LANES, _TILE)))
        error = fma(slope, -column[band], z)
        slope, residual = fma(error, scalars[j, 1], slope), error * scalars[j, 2]
        squares = fma(residual, residual, squares)
        store(values, j * _LANES, residual)
    store(state, size * _LANES, slope)
    store(state, (size + 1) * _LANES, squares)


@compiled(
    times=reads(float64, 1),
    near=reads(float64, 2),
    groups=reads(int64, 2),
    values=reads(float64, 1),
    terms=reads(float64, 2),
    window=float64,
    nugget=float64,
    regress=boolean,
    sums=writes(float64, 2),
    residuals=writes(float64, 1),
)
def whiten(
    times: Array,
    near: Array,
    groups: Any,
    values: Array,
    terms: Array,
    window: float,
    nugget: float,
    regress: bool,
    sums: Array,
    residuals: Array,
) -> None:
    """Whiten groups of series. Those of a group share their times, and so their factor.

    A row of `groups` is (first time, steps, first series, series, first value), and a group's
    series lie end to end in `values`. near[i, l] is the covariance of steps i and i + l; an
    infinite variance marks a step that was not observed. `terms` has the rates and the weights,
    which start at column band + 1. `nugget` adds the differences of a white noise of that variance.

    With `regress`, each series has an unknown slope in time, and its residuals are the recursive
    ones, of which the first is 0. The rows of `sums` become, for each series: the squared
    residuals; the log-determinant, with that of the slope's precision; and the slope. `residuals`
    is laid out as `values`, or empty. All are NaN if the covariance is singular to rounding.
    """
    band, size = near.shape[1] - 1, terms.shape[1]
    factor, scalars = _aligned(_SEGMENT, 3 * size), np.empty((_SEGMENT, 3))
    gram, tile = _aligned(size + 1, size), _aligned(_SEGMENT, _LANES)
    states = _aligned(-(-groups[:, 3].max() // _LANES), (size + 2) * _LANES)
    exponentials, products = (row_of(terms, 0, 0), row_of(terms, 1, 0)), row_of(gram, size, 0)
    for group in range(len(groups)):
        origin, steps, first, count, offset = groups[group]
        gram[:], states[: -(-count // _LANES)] = 0, 0
        determinant = precision = 0.0
        for start in range(0, steps, _SEGMENT):
            length = min(_SEGMENT, steps - start)
            for j in range(length):
                i, slot, reach = origin + start + j, (start + j) % band, row_of(factor, j, 0)
                decay, column = advance(reach, size), advance(reach, 2 * size)
                spans = times[i + 1] - times[i], 0.0, 0.0
                if start + j + band < steps:
                    gap = times[i + band] - times[i] - window
                    spans = spans[0], gap, times[i + band + 1] - times[i + band]
                _generators(exponentials, size, spans, reach, decay, column)
                for lag in range(1, band + 1):
                    ahead = slot + lag - band * (slot + lag >= band)
                    decay[ahead], column[ahead] = 1, near[i, lag] - nugget * (lag == 1)
                decay[band], column[band] = 1, spans[0] * regress
                variance = near[i, 0] + 2 * nugget
                left = variance - gram[slot, slot]
                left = left if left >= _LEAST * variance else math.nan
                inverse, square = (
                    1 / math.sqrt(left),
                    _reached(address(gram), size, band + 1, reach, products),
                )
                _move_on(address(gram), size, slot, inverse, (decay, column), (products, square))
                determinant += math.log(left) if inverse else 0.0
                before, precision = precision, precision + column[band] ** 2
                scalars[j, 0] = inverse
                scalars[j, 1] = column[band] / precision if precision else 0.0
                scalars[j, 2] = math.sqrt(before / precision) if precision else 1.0
            for series in range(0, count, _LANES):
                lanes, at = min(_LANES, count - series), offset + series * steps + start
                for lane in range(lanes):
                    own = advance(address(values), at + lane * steps)
                    for j in range(length):
                        tile[j, lane] = own[j]
                state = row_of(states, series // _LANES, 0)
                _apply(factor, scalars, band, (start, length), state, address(tile))
                for lane in range(lanes if len(residuals) else 0):
                    own = advance(address(residuals), at + lane * steps)
                    for j in range(length):
                        own[j] = tile[j, lane]
                tile[:, lanes:] = 0
        determinant += math.log(precision) if precision else 0.0
        for series in range(count):
            state = row_of(states, series // _LANES, size * _LANES + series % _LANES)
            sums[0, first + series], sums[1, first + series] = state[_LANES], determinant
            sums[2, first + series] = state[0]
    factor[0, 0] = gram[0, 0] = tile[0, 0] = states[0, 0] = 0  # alive while pointers are in use
