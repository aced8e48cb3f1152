"""Paths from a Fourier series with normal coefficients, each made without leaving the cache.

With m complex normals a_k + i b_k and amplitudes s_0 … s_m, a path is

    B_j = y_j − y_0 + j s_0 a_0,
    y_j = (−1)^j s_m b_0 + 2 Σ_(0<k<m) s_k Re((a_k + i b_k) e^(πijk/m)).

The real transform of length 2m is one complex transform of length m. That in turn is four of
length m/4, one in each lane of a vector, and a last radix-4 step across the lanes. Only the first
half of the circle is wanted, so the last step makes half of its outputs.

The amplitudes are either given, or made for each path from a power, 2H. The increments then have
the autocovariance γ_k, half the second difference of |k|^power. The eigenvalues of its circulant
are a cosine transform of γ, which is the same series with γ for amplitudes and all a_k = 1.

In the code, `size` is m, and a complex vector is a pair (real parts, imaginary parts). A *row* of
the work space z holds one such pair in one cache line.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numba import boolean, float64, int64, uint64
from numpy.typing import NDArray

from dfbm.kernels.jit import compiled, expanded, inlined, reads, writes
from dfbm.kernels.random import fill_pairs
from dfbm.kernels.simd import (
    address,
    address_at,
    advance,
    broadcast,
    exp,
    fma,
    load,
    maximum,
    negative,
    reverse,
    sqrt,
    stack_buffer,
    store,
    transpose,
    zip_high,
    zip_low,
)
from dfbm.model import Array, Indices

#: Spare elements after each buffer; an odd number of cache lines keeps buffers in different sets.
PAD = 24
_BYTES = 32  # of the transform's vectors, which have four lanes
_LANE_NUMBERS = np.arange(4.0)
_SIN_60 = math.sqrt(3) / 2

_LAG_LANES = 16  # lags or frequencies at a time, in making the amplitudes
_LAG_BYTES = 8 * _LAG_LANES
_TERMS = 28  # at most, of the binomial series of γ_k; each is smaller by a factor of k²
_TERM_BYTES = 8 * _TERMS


class Tables(NamedTuple):
    """What a transform of length m needs, whatever the amplitudes."""

    radices: Indices  # of each stage
    twiddles: Array  # of each stage in turn, as (cos, sin)
    output_rows: Indices  # where the stages leave each output
    row_angles: Array  # cos and sin of πk/m, for k = 0, 4, 8, …
    lane_angles: Array  # for l < 4: cos πl/m, sin πl/m, cos 2πl/m, sin 2πl/m


_TABLE_TYPES = {
    "radices": reads(int64, 1),
    "twiddles": reads(float64, 1),
    "output_rows": reads(int64, 1),
    "row_angles": reads(float64, 1),
    "lane_angles": reads(float64, 1),
}


def unit_circle(count: int, parts: int) -> NDArray[np.complex128]:
    """Return exp(2πik/parts) for k < count, as products of two short tables."""
    fine = np.exp(2j * np.pi / parts * np.arange(256))
    coarse = np.exp(2j * np.pi / parts * np.arange(0, count, 256))
    return np.outer(coarse, fine).ravel()[:count]


@lru_cache(maxsize=4)
def tables(size: int) -> Tables:
    """Return the tables of the transform for a size m = 16·2^a·3^b."""
    length = size // 4
    radices = _radices(length)
    circle = unit_circle(3 * length, size)
    twiddles = []
    output_rows = np.zeros(1, np.int64)
    span = length
    for radix in radices:
        step = size // span
        span //= radix
        twiddles.append(circle[step * np.outer(np.arange(span), np.arange(1, radix))].ravel())
        output_rows = np.add.outer(span * np.arange(radix), output_rows).ravel()
    single = unit_circle(4, 2 * size)
    double = unit_circle(4, size)
    return Tables(
        radices=np.array(radices, np.int64),
        twiddles=np.concatenate(twiddles).view(np.float64),
        output_rows=output_rows,
        row_angles=unit_circle(length, size // 2).view(np.float64),
        lane_angles=np.concatenate([single.real, single.imag, double.real, double.imag]),
    )


def _radices(length: int) -> list[int]:
    """Factorise a length. The last stage, which needs no twiddles, gets the radix 4."""
    radices = []
    for radix in (3, 4, 2):
        while length % radix == 0:
            radices.append(radix)
            length //= radix
    return sorted(radices)


def lag_tables(size: int) -> Array:
    """Return four rows of size + PAD entries: ln k, 1/k², and the a and b of a cosine transform."""
    lags = np.maximum(np.arange(size + PAD, dtype=np.float64), 2)
    return np.array([np.log(lags), lags**-2, np.ones(len(lags)), np.arange(len(lags)) == 0])


# The complex transform


@inlined
def _load_row(z: Any, row: int) -> tuple[Any, Any]:
    return load(z, 8 * row, _BYTES), load(z, 8 * row + 4, _BYTES)


@inlined
def _store_row(z: Any, row: int, value: tuple[Any, Any]) -> None:
    store(z, 8 * row, value[0])
    store(z, 8 * row + 4, value[1])


@inlined
def _rotate(value: tuple[Any, Any], cos: Any, sin: Any) -> tuple[Any, Any]:
    """Multiply a complex vector by cos + i sin."""
    real, imag = value
    return fma(real, cos, negative(imag * sin)), fma(real, sin, imag * cos)


@inlined
def _butterfly(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any, Any, Any]:
    """Return a + i^q b + i^2q c + i^3q d for q = 0, 1, 2, 3, from four complex vectors."""
    even_sum = a[0] + c[0], a[1] + c[1]
    even_difference = a[0] - c[0], a[1] - c[1]
    odd_sum = b[0] + d[0], b[1] + d[1]
    odd_difference = b[0] - d[0], b[1] - d[1]
    return (
        (even_sum[0] + odd_sum[0], even_sum[1] + odd_sum[1]),
        (even_difference[0] - odd_difference[1], even_difference[1] + odd_difference[0]),
        (even_sum[0] - odd_sum[0], even_sum[1] - odd_sum[1]),
        (even_difference[0] + odd_difference[1], even_difference[1] - odd_difference[0]),
    )


@inlined
def _radix_2(z: Any, span: int, w: Any) -> None:
    """Apply a stage with the twiddles w to a block of 2·span rows."""
    for j in range(span):
        a = _load_row(z, j)
        b = _load_row(z, j + span)
        _store_row(z, j, (a[0] + b[0], a[1] + b[1]))
        _store_row(z, j + span, _rotate((a[0] - b[0], a[1] - b[1]), w[2 * j], w[2 * j + 1]))


@inlined
def _radix_3(z: Any, span: int, w: Any) -> None:
    """Apply a stage with the twiddles w to a block of 3·span rows."""
    for j in range(span):
        a = _load_row(z, j)
        b = _load_row(z, j + span)
        c = _load_row(z, j + 2 * span)
        total = b[0] + c[0], b[1] + c[1]
        difference = (b[0] - c[0]) * _SIN_60, (b[1] - c[1]) * _SIN_60
        middle = fma(total[0], -0.5, a[0]), fma(total[1], -0.5, a[1])
        _store_row(z, j, (a[0] + total[0], a[1] + total[1]))
        second = middle[0] - difference[1], middle[1] + difference[0]
        _store_row(z, j + span, _rotate(second, w[4 * j], w[4 * j + 1]))
        third = middle[0] + difference[1], middle[1] - difference[0]
        _store_row(z, j + 2 * span, _rotate(third, w[4 * j + 2], w[4 * j + 3]))


@inlined
def _radix_4(z: Any, span: int, w: Any) -> None:
    """Apply a stage with the twiddles w to a block of 4·span rows."""
    for j in range(span):
        a, b, c, d = _butterfly(
            _load_row(z, j),
            _load_row(z, j + span),
            _load_row(z, j + 2 * span),
            _load_row(z, j + 3 * span),
        )
        _store_row(z, j, a)
        _store_row(z, j + span, _rotate(b, w[6 * j], w[6 * j + 1]))
        _store_row(z, j + 2 * span, _rotate(c, w[6 * j + 2], w[6 * j + 3]))
        _store_row(z, j + 3 * span, _rotate(d, w[6 * j + 4], w[6 * j + 5]))


@inlined
def _transform(z: Any, length: int, radices: Any, stages: int, twiddles: Any) -> None:
    """Transform each lane of `length` rows in place, by decimation in frequency.

    The outputs end in digit-reversed order.
    """
    block_rows = length
    for stage in range(stages - 1):
        radix = radices[stage]
        span = block_rows // radix
        for start in range(0, length, block_rows):
            block = advance(z, 8 * start)
            if radix == 4:
                _radix_4(block, span, twiddles)
            elif radix == 3:
                _radix_3(block, span, twiddles)
            else:
                _radix_2(block, span, twiddles)
        twiddles = advance(twiddles, 2 * (radix - 1) * span)
        block_rows = span
    for j in range(0, length, 4):
        a, b, c, d = _butterfly(
            _load_row(z, j), _load_row(z, j + 1), _load_row(z, j + 2), _load_row(z, j + 3)
        )
        _store_row(z, j, a)
        _store_row(z, j + 1, b)
        _store_row(z, j + 2, c)
        _store_row(z, j + 3, d)


# From normals to a path


@inlined
def _pack_spectrum(
    a: Any, b: Any, amplitudes: Any, size: int, row_angles: Any, lane_angles: Any, z: Any
) -> None:
    """Set z to the spectrum Z whose complex transform is y_2j + i y_(2j+1).

    With Y_k = s_k (a_k + i b_k), Z_k = (Y_k + conj Y_(m−k)) + i e^(πik/m) (Y_k − conj Y_(m−k)).
    """
    lane_phases = _load_row(lane_angles, 0)
    for row in range(size // 4):
        k = 4 * row
        mirror = size - k - 3
        scale = load(amplitudes, k, _BYTES)
        mirror_scale = load(amplitudes, mirror, _BYTES)
        real = scale * load(a, k, _BYTES)
        imag = scale * load(b, k, _BYTES)
        mirror_real = reverse(mirror_scale * load(a, mirror, _BYTES))
        mirror_imag = reverse(mirror_scale * load(b, mirror, _BYTES))
        cos, sin = _rotate(lane_phases, row_angles[2 * row], row_angles[2 * row + 1])
        odd_real, odd_imag = _rotate((real - mirror_real, imag + mirror_imag), cos, sin)
        _store_row(z, row, (real + mirror_real - odd_imag, imag - mirror_imag + odd_real))
    z[0] = amplitudes[size] * b[0]
    z[4] = -amplitudes[size] * b[0]


@inlined
def _write_eight(
    y: Any, j: int, origin: float, drift: float, path: Any, steps: int, spare: Any
) -> None:
    """Write B_j … B_(j+7), as far as they lie in 1 … steps, to path[j − 1] on.

    The complex vector y holds y_j … y_(j+7), and `origin` is y_0.
    """
    index = load(address(_LANE_NUMBERS), 0, _BYTES) + float(j)
    all_fit = j > 0 and j + 7 <= steps
    target = advance(path, j - 1) if all_fit else spare
    store(target, 0, fma(index, drift, zip_low(y[0], y[1]) - origin))
    store(target, 4, fma(index + 4.0, drift, zip_high(y[0], y[1]) - origin))
    if not all_fit:
        for i in range(max(j, 1), min(j + 8, steps + 1)):
            path[i - 1] = spare[i - j]


@inlined
def _write_path(
    z: Any,
    size: int,
    output_rows: Any,
    row_angles: Any,
    lane_angles: Any,
    drift: float,
    path: Any,
    steps: int,
) -> None:
    """Take the last radix-4 step, across the lanes of z, and write B_1 … B_steps to `path`."""
    origin = (z[0] + z[2]) + (z[1] + z[3])
    if steps == size:
        path[size - 1] = (z[0] + z[2]) - (z[1] + z[3]) - origin + size * drift
    lane_phases = _load_row(lane_angles, 1)
    spare = advance(z, 2 * size)
    for p in range(0, size // 4, 4):
        a = _load_row(z, output_rows[p])
        b = _load_row(z, output_rows[p + 1])
        c = _load_row(z, output_rows[p + 2])
        d = _load_row(z, output_rows[p + 3])
        real = transpose(a[0], b[0], c[0], d[0])
        imag = transpose(a[1], b[1], c[1], d[1])
        cos1, sin1 = _rotate(lane_phases, row_angles[p], row_angles[p + 1])
        cos2, sin2 = _rotate((cos1, sin1), cos1, sin1)
        cos3, sin3 = _rotate((cos2, sin2), cos1, sin1)
        y = _butterfly(
            (real[0], imag[0]),
            _rotate((real[1], imag[1]), cos1, sin1),
            _rotate((real[2], imag[2]), cos2, sin2),
            _rotate((real[3], imag[3]), cos3, sin3),
        )
        _write_eight(y[0], 2 * p, origin, drift, path, steps, spare)
        _write_eight(y[1], 2 * p + size // 2, origin, drift, path, steps, spare)


@expanded
def _sum_series(
    a: Any, b: Any, amplitudes: Any, drift: float, size: int, plan: Any, z: Any, path: Any, n: int
) -> None:
    """Write B_1 … B_n to `path`, with `drift` for s_0 a_0.

    `plan` is a tuple of the `Tables`. The other arrays are pointers.
    """
    radices, twiddles, output_rows, row_angles, lane_angles = plan
    rows = address(row_angles)
    lanes = address(lane_angles)
    _pack_spectrum(a, b, amplitudes, size, rows, lanes, z)
    _transform(z, size // 4, address(radices), len(radices), address(twiddles))
    _write_path(z, size, address(output_rows), rows, lanes, drift, path, n)


@compiled(
    seed=uint64,
    stream=int64,
    first=int64,
    normals=writes(float64, 2),
    draw=boolean,
    amplitudes=reads(float64, 1),
    **_TABLE_TYPES,
    work=writes(float64, 1),
    out=writes(float64, 2),
)
def fill_paths(
    seed: int,
    stream: int,
    first: int,
    normals: Array,
    draw: bool,
    amplitudes: Array,
    radices: Indices,
    twiddles: Array,
    output_rows: Indices,
    row_angles: Array,
    lane_angles: Array,
    work: Array,
    out: Array,
) -> None:
    """Fill row i of `out` with B_1 … B_n of sample `first + i`.

    A row of `normals` holds a and then b, each padded by PAD. With `draw` they are drawn first;
    a single row is then enough, and is used again for each path. `work` has 2m + PAD elements.
    """
    size = len(amplitudes) - 1
    plan = radices, twiddles, output_rows, row_angles, lane_angles
    count, steps = out.shape
    for i in range(count):
        a = address_at(normals, i % len(normals), 0)
        b = advance(a, size + PAD)
        if draw:
            fill_pairs(seed, stream, first + i, 0, size, a, b)
        drift = amplitudes[0] * a[0]
        path = address_at(out, i, 0)
        _sum_series(a, b, address(amplitudes), drift, size, plan, address(work), path, steps)


# Amplitudes for each path


@inlined
def _autocovariance(power: float, size: int, lags: Array, out: Any) -> None:
    """Write γ_0 … γ_m to the pointer `out`. From k = 2 on, γ_k is a binomial series in 1/k²."""
    binomials = stack_buffer(lags, _TERM_BYTES)
    binomials[0] = power * (power - 1) / 2
    for j in range(1, _TERMS):
        factors = (power - 2 * j) * (power - (2 * j + 1))
        binomials[j] = binomials[j - 1] * factors / ((2 * j + 1) * (2 * j + 2))
    logarithms = address_at(lags, 0, 0)
    inverse_squares = address_at(lags, 1, 0)
    for k in range(0, size + 1, _LAG_LANES):
        if k == 0:
            terms = _TERMS
        elif k < 128:
            terms = 7
        else:
            terms = 4
        x = load(inverse_squares, k, _LAG_BYTES)
        series = broadcast(binomials[terms - 1], x)
        for j in range(terms - 2, -1, -1):
            series = fma(series, x, binomials[j])
        store(out, k, series * exp(load(logarithms, k, _LAG_BYTES) * (power - 2)))
    out[0] = 1.0
    out[1] = math.expm1((power - 1) * math.log(2))


@compiled(
    seed=uint64,
    stream=int64,
    first=int64,
    powers=reads(float64, 1),
    step=float64,
    weights=reads(float64, 1),
    floor=float64,
    lags=reads(float64, 2),
    **_TABLE_TYPES,
    work=writes(float64, 2),
    out=writes(float64, 2),
)
def fill_paths_with_powers(
    seed: int,
    stream: int,
    first: int,
    powers: Array,
    step: float,
    weights: Array,
    floor: float,
    lags: Array,
    radices: Indices,
    twiddles: Array,
    output_rows: Indices,
    row_angles: Array,
    lane_angles: Array,
    work: Array,
    out: Array,
) -> None:
    """Fill row i of `out` with sample `first + i`, whose steps have the variance step^powers[i].

    An amplitude is its weight times the root of its eigenvalue, or of `floor` if that is more.
    `weights` has m + PAD entries, `lags` is from `lag_tables`, and `work` has three rows of
    2 (m + PAD).
    """
    size = len(weights) - PAD
    plan = radices, twiddles, output_rows, row_angles, lane_angles
    count, steps = out.shape
    a = address_at(work, 0, 0)
    b = address_at(work, 0, size + PAD)
    z = address_at(work, 1, 0)
    covariances = address_at(work, 2, 0)
    amplitudes = address_at(work, 2, size + PAD)
    cosine_a = address_at(lags, 2, 0)
    cosine_b = address_at(lags, 3, 0)
    for i in range(count):
        power = powers[i]
        _autocovariance(power, size, lags, covariances)

        # The transform gives each eigenvalue less the first, which is a telescoping sum.
        differences = advance(amplitudes, 1)
        _sum_series(cosine_a, cosine_b, covariances, 0.0, size, plan, z, differences, size)
        amplitudes[0] = 0.0
        eigenvalue_0 = (size - 1.0) ** power * math.expm1(power * math.log1p(2 / (size - 1))) / 2
        scale = step ** (power / 2)
        for k in range(0, size + 1, _LAG_LANES):
            roots = sqrt(maximum(load(amplitudes, k, _LAG_BYTES) + eigenvalue_0, floor))
            store(amplitudes, k, roots * load(address(weights), k, _LAG_BYTES) * scale)

        fill_pairs(seed, stream, first + i, 0, size, a, b)
        drift = amplitudes[0] * a[0]
        _sum_series(a, b, amplitudes, drift, size, plan, z, address_at(out, i, 0), steps)
