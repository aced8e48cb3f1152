"""A Fourier series with normal coefficients: normals in, one path out, within the cache.

With m complex normals a_k + i b_k and amplitudes s_0 … s_m, a path is

    B_j = y_j − y_0 + j s_0 a_0,
    y_j = (−1)^j s_m b_0 + 2 Σ_(0<k<m) s_k Re((a_k + i b_k) e^(πijk/m)).

The real transform of length 2m is one complex transform of length m. That in turn is four of
length m/4, one in each lane of a vector, and a last radix-4 step across the lanes. Only the first
half of the circle is wanted, so the last step makes half of its outputs.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numba import boolean, float64, int64, uint64
from numpy.typing import NDArray

from dfbm.kernels.jit import compiled, inlined, reads, writes
from dfbm.kernels.random import fill_pairs
from dfbm.kernels.simd import (
    address,
    advance,
    evens,
    exp,
    fma,
    high_halves,
    load,
    low_halves,
    maximum,
    negative,
    odds,
    reverse,
    row_of,
    spread,
    sqrt,
    store,
    zip_high,
    zip_low,
)
from dfbm.model import Array, Indices

#: Spare elements after each buffer; an odd number of cache lines keeps buffers in different sets.
PAD = 24
_SIN_60 = math.sqrt(3) / 2
_LANE_NUMBERS = np.arange(4.0)


class Tables(NamedTuple):
    """What a transform of length m needs, whatever the amplitudes."""

    radices: Indices
    stages: Array  # twiddles of each stage in turn, as (cos, sin)
    rows: Indices  # where the stages leave each output
    turns: Array  # cos and sin of πk/m, for k = 0, 4, 8, …
    lanes: Array  # for l < 4: cos πl/m, sin πl/m, cos 2πl/m, sin 2πl/m


def unit_circle(count: int, parts: int) -> NDArray[np.complex128]:
    """exp(2πik/parts) for k < count, as products of two short tables."""
    fine = np.exp(2j * np.pi / parts * np.arange(256))
    coarse = np.exp(2j * np.pi / parts * np.arange(0, count, 256))
    return np.outer(coarse, fine).ravel()[:count]


@lru_cache(maxsize=4)
def tables(size: int) -> Tables:
    """The tables for a size m = 16·2^a·3^b."""
    length = rest = size // 4
    radices = []
    for radix in (3, 4, 2):
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    radices.sort()  # the last stage, which needs no twiddles, is then of radix 4
    circle = unit_circle(3 * length, size)
    stages, rows, span = [], np.zeros(1, np.int64), length
    for radix in radices:
        step, span = size // span, span // radix
        stages.append(circle[step * np.outer(np.arange(span), np.arange(1, radix))].ravel())
        rows = np.add.outer(span * np.arange(radix), rows).ravel()
    single, double = unit_circle(4, 2 * size), unit_circle(4, size)
    return Tables(
        np.array(radices, np.int64),
        np.concatenate(stages).view(np.float64),
        rows,
        unit_circle(length, size // 2).view(np.float64),
        np.concatenate([single.real, single.imag, double.real, double.imag]),
    )


@inlined
def _times(re: Any, im: Any, cos: Any, sin: Any) -> tuple[Any, Any]:
    return fma(re, cos, negative(im * sin)), fma(re, sin, im * cos)


@inlined
def _get(z: Any, row: int) -> tuple[Any, Any]:
    """A row is one cache line: four real parts, then four imaginary parts."""
    return load(z, 8 * row, 32), load(z, 8 * row + 4, 32)


@inlined
def _set(z: Any, row: int, value: tuple[Any, Any]) -> None:
    store(z, 8 * row, value[0])
    store(z, 8 * row + 4, value[1])


@inlined
def _pack(a: Any, b: Any, amplitudes: Any, turns: Any, lanes: Any, size: int, z: Any) -> None:
    """Z_k = (Y_k + conj Y_(m−k)) + i e^(πik/m) (Y_k − conj Y_(m−k)): z_j is y_2j + i y_(2j+1)."""
    lane_cos, lane_sin = _get(lanes, 0)
    for row in range(size // 4):
        k, mirror = 4 * row, size - 4 * row - 3
        s, t = load(amplitudes, k, 32), load(amplitudes, mirror, 32)
        ar, ai = s * load(a, k, 32), s * load(b, k, 32)
        br, bi = reverse(t * load(a, mirror, 32)), reverse(t * load(b, mirror, 32))
        cos, sin = _times(lane_cos, lane_sin, turns[2 * row], turns[2 * row + 1])
        dr, di = _times(ar - br, ai + bi, cos, sin)
        _set(z, row, (ar + br - di, ai - bi + dr))
    z[0], z[4] = amplitudes[size] * b[0], -amplitudes[size] * b[0]


@inlined
def _radix_2(z: Any, span: int, w: Any) -> None:
    for j in range(span):
        (ar, ai), (br, bi) = _get(z, j), _get(z, j + span)
        _set(z, j, (ar + br, ai + bi))
        _set(z, j + span, _times(ar - br, ai - bi, w[2 * j], w[2 * j + 1]))


@inlined
def _radix_3(z: Any, span: int, w: Any) -> None:
    for j in range(span):
        (ar, ai), (br, bi), (cr, ci) = _get(z, j), _get(z, j + span), _get(z, j + 2 * span)
        sr, si, dr, di = br + cr, bi + ci, (br - cr) * _SIN_60, (bi - ci) * _SIN_60
        mr, mi = fma(sr, -0.5, ar), fma(si, -0.5, ai)
        _set(z, j, (ar + sr, ai + si))
        _set(z, j + span, _times(mr - di, mi + dr, w[4 * j], w[4 * j + 1]))
        _set(z, j + 2 * span, _times(mr + di, mi - dr, w[4 * j + 2], w[4 * j + 3]))


@inlined
def _butterfly(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any, Any, Any]:
    """The four sums a + i^q b + i^2q c + i^3q d."""
    pr, pi, mr, mi = a[0] + c[0], a[1] + c[1], a[0] - c[0], a[1] - c[1]
    sr, si, dr, di = b[0] + d[0], b[1] + d[1], b[0] - d[0], b[1] - d[1]
    return (pr + sr, pi + si), (mr - di, mi + dr), (pr - sr, pi - si), (mr + di, mi - dr)


@inlined
def _radix_4(z: Any, span: int, w: Any) -> None:
    for j in range(span):
        j1, j2, j3 = j + span, j + 2 * span, j + 3 * span
        a, b, c, d = _butterfly(_get(z, j), _get(z, j1), _get(z, j2), _get(z, j3))
        _set(z, j, a)
        _set(z, j1, _times(b[0], b[1], w[6 * j], w[6 * j + 1]))
        _set(z, j2, _times(c[0], c[1], w[6 * j + 2], w[6 * j + 3]))
        _set(z, j3, _times(d[0], d[1], w[6 * j + 4], w[6 * j + 5]))


@inlined
def _transform(z: Any, length: int, radices: Any, stages: int, w: Any) -> None:
    """Decimation in frequency, in place; the outputs end in digit-reversed order."""
    whole = length
    for stage in range(stages - 1):
        radix = radices[stage]
        span = whole // radix
        for start in range(0, length, whole):
            block = advance(z, 8 * start)
            if radix == 4:
                _radix_4(block, span, w)
            elif radix == 3:
                _radix_3(block, span, w)
            else:
                _radix_2(block, span, w)
        w, whole = advance(w, 2 * (radix - 1) * span), span
    for j in range(0, length, 4):
        a, b, c, d = _butterfly(_get(z, j), _get(z, j + 1), _get(z, j + 2), _get(z, j + 3))
        _set(z, j, a)
        _set(z, j + 1, b)
        _set(z, j + 2, c)
        _set(z, j + 3, d)


@inlined
def _transpose(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any, Any, Any]:
    e, f, g, h = evens(a, b), odds(a, b), evens(c, d), odds(c, d)
    return low_halves(e, g), low_halves(f, h), high_halves(e, g), high_halves(f, h)


@inlined
def _emit(y: Any, j: int, origin: float, drift: float, path: Any, steps: int, spare: Any) -> None:
    """Write B_j … B_(j+7), as far as they lie in 1 … steps, to path[j − 1] on."""
    index = load(address(_LANE_NUMBERS), 0, 32) + float(j)
    whole = j > 0 and j + 7 <= steps
    to = advance(path, j - 1) if whole else spare
    store(to, 0, fma(index, drift, zip_low(y[0], y[1]) - origin))
    store(to, 4, fma(index + 4.0, drift, zip_high(y[0], y[1]) - origin))
    if not whole:
        for i in range(max(j, 1), min(j + 8, steps + 1)):
            path[i - 1] = spare[i - j]


@inlined
def _finish(
    z: Any, size: int, rows: Any, turns: Any, lanes: Any, drift: float, path: Any, steps: int
) -> None:
    origin = (z[0] + z[2]) + (z[1] + z[3])
    if steps == size:
        path[size - 1] = (z[0] + z[2]) - (z[1] + z[3]) - origin + size * drift
    lane_cos, lane_sin = _get(lanes, 1)
    spare = advance(z, 2 * size)
    for p in range(0, size // 4, 4):
        a, b = _get(z, rows[p]), _get(z, rows[p + 1])
        c, d = _get(z, rows[p + 2]), _get(z, rows[p + 3])
        re, im = _transpose(a[0], b[0], c[0], d[0]), _transpose(a[1], b[1], c[1], d[1])
        c1, s1 = _times(lane_cos, lane_sin, turns[p], turns[p + 1])
        c2, s2 = _times(c1, s1, c1, s1)
        c3, s3 = _times(c2, s2, c1, s1)
        y = _butterfly(
            (re[0], im[0]),
            _times(re[1], im[1], c1, s1),
            _times(re[2], im[2], c2, s2),
            _times(re[3], im[3], c3, s3),
        )
        _emit(y[0], 2 * p, origin, drift, path, steps, spare)
        _emit(y[1], 2 * p + size // 2, origin, drift, path, steps, spare)


@inlined
def synthesise(
    a: Any, b: Any, amplitudes: Any, drift: float, size: int, plan: Any, z: Any, path: Any, n: int
) -> None:
    """Write B_1 … B_n to `path`. `plan` holds the `Tables`; the other arrays are pointers."""
    radices, stages, rows, turns, lanes = plan
    _pack(a, b, amplitudes, address(turns), address(lanes), size, z)
    _transform(z, size // 4, address(radices), len(radices), address(stages))
    _finish(z, size, address(rows), address(turns), address(lanes), drift, path, n)


@compiled(
    seed=uint64,
    stream=int64,
    first=int64,
    normals=writes(float64, 2),
    draw=boolean,
    amplitudes=reads(float64, 1),
    radices=reads(int64, 1),
    stages=reads(float64, 1),
    rows=reads(int64, 1),
    turns=reads(float64, 1),
    lanes=reads(float64, 1),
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
    stages: Array,
    rows: Indices,
    turns: Array,
    lanes: Array,
    work: Array,
    out: Array,
) -> None:
    """Fill row i of `out` with B_1 … B_n of sample `first + i`.

    A row of `normals` holds a and then b, each padded by PAD. With `draw` they are drawn first;
    a single row is then enough, and is used again for each path. `work` has 2m + PAD elements.
    """
    size, z = len(amplitudes) - 1, address(work)
    for i in range(out.shape[0]):
        a = advance(address(normals), i % normals.shape[0] * (normals.strides[0] // 8))
        b = advance(a, size + PAD)
        if draw:
            fill_pairs(seed, stream, first + i, 0, size, a, b)
        path, plan = row_of(out, i, 0), (radices, stages, rows, turns, lanes)
        synthesise(
            a, b, address(amplitudes), amplitudes[0] * a[0], size, plan, z, path, out.shape[1]
        )


# The paths of `fourier`, each with amplitudes of its own, which never leave the cache.
#
# A path's increments have the autocovariance γ_k, half the second difference of |k|^power. Its
# circulant's eigenvalues are a cosine transform of that, and so the same series with all a_k = 1.


_LANES = 16
_BYTES = 8 * _LANES
_TERMS = 28  # of the binomial series, which fall by k² each


def lag_tables(size: int) -> Array:
    """Rows of size + PAD entries: ln k; 1/k²; and the a and b that make a cosine transform."""
    lags = np.maximum(np.arange(size + PAD, dtype=np.float64), 2)
    return np.array([np.log(lags), lags**-2, np.ones(len(lags)), np.arange(len(lags)) == 0])


@inlined
def _autocovariance(power: float, size: int, lags: Array, binomials: Array, to: Any) -> None:
    binomials[0] = power * (power - 1) / 2
    for j in range(1, _TERMS):
        factors = (power - 2 * j) * (power - (2 * j + 1))
        binomials[j] = binomials[j - 1] * factors / ((2 * j + 1) * (2 * j + 2))
    for k in range(0, size + 1, _LANES):
        terms, x = _TERMS if k == 0 else 7 if k < 128 else 4, load(row_of(lags, 1, 0), k, _BYTES)
        series = spread(binomials[terms - 1], x)
        for j in range(terms - 2, -1, -1):
            series = fma(series, x, binomials[j])
        store(to, k, series * exp(load(address(lags), k, _BYTES) * (power - 2)))
    to[0], to[1] = 1.0, math.expm1((power - 1) * math.log(2))


@compiled(
    seed=uint64,
    stream=int64,
    first=int64,
    powers=reads(float64, 1),
    step=float64,
    weights=reads(float64, 1),
    floor=float64,
    lags=reads(float64, 2),
    radices=reads(int64, 1),
    stages=reads(float64, 1),
    rows=reads(int64, 1),
    turns=reads(float64, 1),
    lanes=reads(float64, 1),
    work=writes(float64, 2),
    out=writes(float64, 2),
)
def fill_own_paths(
    seed: int,
    stream: int,
    first: int,
    powers: Array,
    step: float,
    weights: Array,
    floor: float,
    lags: Array,
    radices: Indices,
    stages: Array,
    rows: Indices,
    turns: Array,
    lanes: Array,
    work: Array,
    out: Array,
) -> None:
    """Fill row i of `out` with sample `first + i`, whose steps have the variance step^powers[i].

    An amplitude is its weight times the root of its eigenvalue, or of `floor` if that is more.
    `weights` has m + PAD entries, and `work` three rows of 2 (m + PAD).
    """
    size, plan = len(weights) - PAD, (radices, stages, rows, turns, lanes)
    a, z, covariances = row_of(work, 0, 0), row_of(work, 1, 0), row_of(work, 2, 0)
    b, amplitudes = advance(a, size + PAD), advance(covariances, size + PAD)
    binomials, ones, first_only = np.empty(_TERMS), row_of(lags, 2, 0), row_of(lags, 3, 0)
    for i in range(len(out)):
        power, changes = powers[i], advance(amplitudes, 1)
        _autocovariance(power, size, lags, binomials, covariances)
        synthesise(ones, first_only, covariances, 0.0, size, plan, z, changes, size)
        amplitudes[0], scale = 0.0, step ** (power / 2)
        # The transform gives each eigenvalue less the first, which is a telescoping sum.
        summed = (size - 1.0) ** power * math.expm1(power * math.log1p(2 / (size - 1))) / 2
        for k in range(0, size + 1, _LANES):
            roots = sqrt(maximum(load(amplitudes, k, _BYTES) + summed, floor))
            store(amplitudes, k, roots * load(address(weights), k, _BYTES) * scale)
        fill_pairs(seed, stream, first + i, 0, size, a, b)
        drift = amplitudes[0] * a[0]
        synthesise(a, b, amplitudes, drift, size, plan, z, row_of(out, i, 0), out.shape[1])
