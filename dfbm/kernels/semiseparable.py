"""Whiten series whose covariance is a band, and beyond the band a sum of exponentials.

Step i runs from times[i] to times[i + 1]. More than `band` steps apart, i > j have the covariance

    Σ_k weights_k · a_k(i) · a_k(j) · exp(−rates_k · (times[i] − times[j + 1] − window))

where a_k(i) = 1 − exp(−rates_k · length of step i). The Cholesky factor has the same form, so it is
made step by step, used, and never kept. What the earlier steps predict is a state of `size`
entries: one for each of the next `band` steps, in a ring of *slots*; one for a regressor; and one
for each exponential. `gram` holds the products of the factor's earlier columns in those terms.

A step's part of the factor is three vectors of that size, laid end to end:

    readout  takes the state to its prediction of the step that enters the band;
    decay    scales the state over this step;
    column   is what this step's innovation adds to the state.
"""

import math
from typing import Any

import numpy as np
from numba import boolean, float64, int64

from dfbm.kernels.jit import compiled, inlined, reads, writes
from dfbm.kernels.simd import (
    address,
    address_at,
    advance,
    broadcast,
    exp,
    expm1,
    fma,
    load,
    maximum,
    next_cache_line,
    store,
)
from dfbm.model import Array

WIDTH = 8  # the state's size is a multiple of this
_BYTES = 8 * WIDTH
_LANES = 16  # series in a tile, which are whitened together
_LANE_BYTES = 8 * _LANES
_SEGMENT = 64  # steps whose part of the factor stays in the cache
_LOWEST_EXPONENT = -60.0  # below which nothing is left of an exponential
_LEAST_INNOVATION = 1e-12  # as a share of the variance; any less is rounding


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
    lower: Array,
) -> None:
    """Whiten groups of series. The series of a group share their times, and so their factor.

    A row of `groups` is (first time, steps, first series, series, first value), and a group's
    series lie end to end in `values`. near[i, l] is the covariance of steps i and i + l; an
    infinite variance marks a step that was not observed. `terms` has the rates and the weights,
    which start at column band + 1. `nugget` adds the differences of a white noise of that variance.

    With `regress`, each series has an unknown slope in time, and its residuals are the recursive
    ones, of which the first is 0. The rows of `sums` become, for each series: the squared
    residuals; the log-determinant, with that of the slope's precision; the slope; and its variance.
    `residuals` is laid out as `values`, or empty. `lower` is laid out as `near`, or empty, and gets
    the band of the Cholesky factor. All are NaN if the covariance is singular to rounding.
    """
    near = np.ascontiguousarray(near)
    # Allocating in the kernel would make it slower to compile.
    size = terms.shape[1]
    tiles = -(-int(groups[:, 3].max()) // _LANES)
    per_segment = _SEGMENT * (3 * size + 3 + _LANES)
    work = np.zeros(WIDTH + per_segment + (size + 1) * size + tiles * (size + 2) * _LANES)
    _whiten(
        times, near, groups, values, terms, window, nugget, regress, work, sums, residuals, lower
    )


# Making the factor


@inlined
def _set_exponential_entries(
    step_factor: Any, size: int, rates: Any, weights: Any, length: float, entering: Any
) -> None:
    """Set a step's three vectors as the exponentials give them.

    `length` is that of this step. `entering` is the gap to the step that enters the band, and that
    step's length; both are 0 near the end, where none enters.
    """
    gap, entering_length = entering
    readout = step_factor
    decay = advance(step_factor, size)
    column = advance(step_factor, 2 * size)
    for k in range(0, size, WIDTH):
        rate = load(rates, k, _BYTES)
        change = expm1(maximum(rate * -length, _LOWEST_EXPONENT))
        store(decay, k, change + 1.0)
        store(column, k, 0.0 - change)
        over_gap = exp(maximum(rate * -gap, _LOWEST_EXPONENT))
        far = over_gap * expm1(maximum(rate * -entering_length, _LOWEST_EXPONENT))
        store(readout, k, 0.0 - far * load(weights, k, _BYTES))


@inlined
def _set_band_entries(
    step_factor: Any, size: int, band: int, slot: int, near: Any, nugget: float, regressor: float
) -> None:
    """Set a step's decay and column for the next `band` steps, and for the regressor."""
    decay = advance(step_factor, size)
    column = advance(step_factor, 2 * size)
    for lag in range(1, band + 1):
        later_slot = slot + lag if slot + lag < band else slot + lag - band
        decay[later_slot] = 1
        column[later_slot] = near[lag] - nugget if lag == 1 else near[lag]
    decay[band] = 1
    column[band] = regressor


@inlined
def _quadratic_form(gram: Any, size: int, first: int, readout: Any, products: Any) -> float:
    """Set `products` to gram · readout, and return readout · products.

    The entries of `readout` before `first` count as zero.
    """
    for k in range(0, size, WIDTH):
        total = broadcast(0.0, load(gram, 0, _BYTES))
        for row in range(first, size):
            total = fma(load(gram, row * size + k, _BYTES), readout[row], total)
        store(products, k, total)
    square = 0.0
    for row in range(first, size):
        square += readout[row] * products[row]
    return square


@inlined
def _update_gram(
    gram: Any, size: int, slot: int, step_factor: Any, inverse: float, products: Any, square: float
) -> None:
    """Finish a step's column, give its slot to the entering step, and add the column to `gram`.

    `inverse` is 1 over the innovation's standard deviation. `products` and `square` are the
    entering step's, from `_quadratic_form`.
    """
    decay = advance(step_factor, size)
    column = advance(step_factor, 2 * size)
    gram[slot * size + slot] = products[slot]
    products[slot] = square
    for k in range(0, size, WIDTH):
        predicted = load(gram, slot * size + k, _BYTES) * load(decay, k, _BYTES)
        store(column, k, (load(column, k, _BYTES) - predicted) * inverse)
    for k in range(size):
        gram[slot * size + k] = gram[k * size + slot] = products[k]
    for row in range(size):
        gram_row = advance(gram, row * size)
        row_decay = decay[row]
        row_entry = column[row]
        for k in range(0, size, WIDTH):
            decayed = load(gram_row, k, _BYTES) * (load(decay, k, _BYTES) * row_decay)
            store(gram_row, k, fma(load(column, k, _BYTES), row_entry, decayed))


@inlined
def _copy_band(column: Any, band: int, slot: int, inverse: float, out: Any) -> None:
    """Copy a step's entries of the Cholesky factor, from the diagonal down, out of their slots."""
    out[0] = 1 / inverse if inverse else 0.0
    for lag in range(1, band + 1):
        out[lag] = column[slot + lag if slot + lag < band else slot + lag - band]


# Applying the factor


@inlined
def _whiten_tile(
    factor: Any, scalars: Any, size: int, band: int, start: int, length: int, state: Any, tile: Any
) -> None:
    """Turn a segment of a tile's values, from step `start` on, into residuals.

    Each entry of `state` is a vector with a lane for each series. Two further entries hold the
    estimate of the slope and the sum of squared residuals. `scalars` has three numbers for each
    step: the scale of its innovation, the gain of the slope, and the scale of its residual.
    """
    slope = load(state, size * _LANES, _LANE_BYTES)
    squares = load(state, (size + 1) * _LANES, _LANE_BYTES)
    for j in range(length):
        slot = (start + j) % band * _LANES
        readout = advance(factor, 3 * size * j)
        decay = advance(readout, size)
        column = advance(readout, 2 * size)
        z = (load(tile, j * _LANES, _LANE_BYTES) - load(state, slot, _LANE_BYTES)) * scalars[3 * j]
        prediction = broadcast(0.0, z)
        for k in range(band + 1, size):
            old = load(state, k * _LANES, _LANE_BYTES)
            prediction = fma(old, readout[k], prediction)
            store(state, k * _LANES, fma(z, column[k], old * decay[k]))
        store(state, slot, prediction)
        for k in range(band):
            store(state, k * _LANES, fma(z, column[k], load(state, k * _LANES, _LANE_BYTES)))
        error = fma(slope, -column[band], z)
        slope = fma(error, scalars[3 * j + 1], slope)
        residual = error * scalars[3 * j + 2]
        squares = fma(residual, residual, squares)
        store(tile, j * _LANES, residual)
    store(state, size * _LANES, slope)
    store(state, (size + 1) * _LANES, squares)


@inlined
def _read_tile(values: Any, stride: int, lanes: int, length: int, tile: Any) -> None:
    """Copy `length` steps of some series, `stride` apart, into the first lanes of a tile."""
    for lane in range(lanes):
        for j in range(length):
            tile[j * _LANES + lane] = values[lane * stride + j]


@inlined
def _write_tile(tile: Any, lanes: int, length: int, out: Any, stride: int) -> None:
    """Copy `length` steps from the first lanes of a tile to series that are `stride` apart."""
    for lane in range(lanes):
        for j in range(length):
            out[lane * stride + j] = tile[j * _LANES + lane]


@inlined
def _clear(pointer: Any, count: int) -> None:
    for k in range(count):
        pointer[k] = 0.0


@compiled(
    times=reads(float64, 1),
    near=reads(float64, 2),
    groups=reads(int64, 2),
    values=reads(float64, 1),
    terms=reads(float64, 2),
    window=float64,
    nugget=float64,
    regress=boolean,
    work=writes(float64, 1),
    sums=writes(float64, 2),
    residuals=writes(float64, 1),
    lower=writes(float64, 2),
)
def _whiten(
    times: Array,
    near: Array,
    groups: Any,
    values: Array,
    terms: Array,
    window: float,
    nugget: float,
    regress: bool,
    work: Array,
    sums: Array,
    residuals: Array,
    lower: Array,
) -> None:
    """Make each group's factor a segment at a time, and apply that to each tile of its series."""
    band = near.shape[1] - 1
    size = terms.shape[1]
    state_size = (size + 2) * _LANES
    rates = address_at(terms, 0, 0)
    weights = address_at(terms, 1, 0)
    factor = next_cache_line(address(work))
    scalars = advance(factor, _SEGMENT * 3 * size)
    tile = advance(scalars, _SEGMENT * 3)
    gram = advance(tile, _SEGMENT * _LANES)
    products = advance(gram, size * size)
    states = advance(products, size)

    for group in range(len(groups)):
        first_time = groups[group, 0]
        steps = groups[group, 1]
        first_series = groups[group, 2]
        count = groups[group, 3]
        first_value = groups[group, 4]
        _clear(gram, size * size)
        _clear(states, -(-count // _LANES) * state_size)
        log_determinant = 0.0
        precision = 0.0  # of the slope

        for start in range(0, steps, _SEGMENT):
            length = min(_SEGMENT, steps - start)
            for j in range(length):
                i = first_time + start + j
                slot = (start + j) % band
                step_factor = advance(factor, 3 * size * j)
                duration = times[i + 1] - times[i]
                entering = 0.0, 0.0
                if start + j + band < steps:
                    gap = times[i + band] - times[i] - window
                    entering = gap, times[i + band + 1] - times[i + band]
                _set_exponential_entries(step_factor, size, rates, weights, duration, entering)
                covariances = address_at(near, i, 0)
                regressor = duration if regress else 0.0
                _set_band_entries(step_factor, size, band, slot, covariances, nugget, regressor)

                variance = covariances[0] + 2 * nugget
                innovation = variance - gram[slot * size + slot]
                if not innovation >= _LEAST_INNOVATION * variance:
                    innovation = math.nan
                inverse = 1 / math.sqrt(innovation)  # 0 for a step that was not observed
                square = _quadratic_form(gram, size, band + 1, step_factor, products)
                _update_gram(gram, size, slot, step_factor, inverse, products, square)
                log_determinant += math.log(innovation) if inverse else 0.0
                if len(lower):
                    column = advance(step_factor, 2 * size)
                    _copy_band(column, band, slot, inverse, address_at(lower, i, 0))

                white_regressor = step_factor[2 * size + band]
                earlier_precision = precision
                precision += white_regressor * white_regressor
                scalars[3 * j] = inverse
                scalars[3 * j + 1] = white_regressor / precision if precision else 0.0
                scalars[3 * j + 2] = math.sqrt(earlier_precision / precision) if precision else 1.0

            for series in range(0, count, _LANES):
                lanes = min(_LANES, count - series)
                offset = first_value + series * steps + start
                state = advance(states, series // _LANES * state_size)
                if lanes < _LANES:
                    _clear(tile, length * _LANES)
                _read_tile(advance(address(values), offset), steps, lanes, length, tile)
                _whiten_tile(factor, scalars, size, band, start, length, state, tile)
                if len(residuals):
                    _write_tile(tile, lanes, length, advance(address(residuals), offset), steps)

        log_determinant += math.log(precision) if precision else 0.0
        for series in range(count):
            totals = advance(states, series // _LANES * state_size + size * _LANES)
            lane = series % _LANES
            sums[0, first_series + series] = totals[_LANES + lane]
            sums[1, first_series + series] = log_determinant
            sums[2, first_series + series] = totals[lane]
            sums[3, first_series + series] = 1 / precision if precision else 0.0
