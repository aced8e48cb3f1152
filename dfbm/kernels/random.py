"""Random numbers that are pure functions of a seed, a stream and the number of a sample.

Normals come from Philox4x32-10 and then Box–Muller. Uniforms are Owen-scrambled Sobol points, whose
scramblings take their keys from Philox.

docs/reference/seeds.md gives the mapping. It is part of what a seed means, so it never changes.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numba import float64, int64, uint64
from numpy.typing import NDArray

from dfbm.kernels.jit import compiled, inlined, reads, writes
from dfbm.kernels.simd import (
    LN_2,
    MANTISSA_MASK,
    ONE_BITS,
    address,
    address_at,
    advance,
    broadcast,
    exponent_and_mantissa,
    fma,
    load,
    polynomial,
    reinterpret,
    sqrt,
    stack_buffer,
    store,
    zip_high,
    zip_low,
)
from dfbm.model import Array

# Several registers at a time: each step waits for the one before, and one alone would stall.
_LANES = 16
_BYTES = 8 * _LANES
_LANE_NUMBERS = np.arange(_LANES, dtype=np.uint64)
_BATCH = 256  # pairs of normals that pass through each stage together; 4 KiB
_SCRATCH_BYTES = 8 * (2 * _BATCH + 2 * _LANES)

_WORD_BITS = np.uint64(32)
_WORD_MASK = np.uint64(0xFFFFFFFF)
_PHILOX_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
_PHILOX_KEY_STEPS = (0x9E3779B9, 0xBB67AE85)

# Taylor coefficients in the square of the argument, highest first, to 1e-16 on the reduced ranges:
# of −4 atanh(s)/s, sin(πx/2)/x and cos(πx/2).
_ATANH = tuple(-4 / (2 * k + 1) for k in reversed(range(10)))
_SINE = tuple(
    (-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) / 2 ** (2 * k + 1)
    for k in reversed(range(8))
)
_COSINE = tuple(
    (-1) ** k * math.pi ** (2 * k) / math.factorial(2 * k) / 4**k for k in reversed(range(9))
)

_SOBOL_BITS = 18  # a scrambling serves 2¹⁸ points
_LEVELS_PER_HASH = 6  # the 63 nodes of a binary tree of this depth each take one bit of a hash


# Philox


@inlined
def _round(words: Any, key: Any, number: int) -> Any:
    """Apply one round of Philox. Each 32-bit word sits in 64 bits whose upper half is ignored."""
    c0, c1, c2, c3 = words
    k0 = key + uint64(number * _PHILOX_KEY_STEPS[0])
    k1 = (key >> _WORD_BITS) + uint64(number * _PHILOX_KEY_STEPS[1])
    first = (c0 & _WORD_MASK) * uint64(_PHILOX_MULTIPLIERS[0])
    second = (c2 & _WORD_MASK) * uint64(_PHILOX_MULTIPLIERS[1])
    return (second >> _WORD_BITS) ^ (c1 ^ k0), second, (first >> _WORD_BITS) ^ (c3 ^ k1), first


@inlined
def philox(counter: Any, key: Any) -> tuple[Any, Any]:
    """Apply Philox4x32-10 (Salmon et al., doi:10.1145/2063384.2063405) to four words or vectors.

    The four words of the result are returned as w0·2³² + w1 and w2·2³² + w3.
    """
    # The rounds are written out since LLVM would keep a loop.
    words = _round(counter, key, 0)
    words = _round(words, key, 1)
    words = _round(words, key, 2)
    words = _round(words, key, 3)
    words = _round(words, key, 4)
    words = _round(words, key, 5)
    words = _round(words, key, 6)
    words = _round(words, key, 7)
    words = _round(words, key, 8)
    w0, w1, w2, w3 = _round(words, key, 9)
    return (w0 << _WORD_BITS) | (w1 & _WORD_MASK), (w2 << _WORD_BITS) | (w3 & _WORD_MASK)


# Normals


@inlined
def _radius(bits: Any) -> Any:
    """Return √(−2 ln u), for the uniform u that the top 52 bits give.

    With u = 2^e·m and m in [√½, √2), ln m = 2 atanh((m − 1)/(m + 1)).
    """
    u = reinterpret((bits >> 12) | ONE_BITS) - (1 - 2.0**-53)
    exponent, m = exponent_and_mantissa(u)
    s = (m - 1.0) / (m + 1.0)
    return sqrt(fma(exponent, -2 * LN_2, s * polynomial(_ATANH, s * s)))


@inlined
def _direction(bits: Any) -> tuple[Any, Any]:
    """Return cos 2πv and sin 2πv, for the uniform v that the top 52 bits give."""
    # An eighth of a turn further on, the top two bits are the nearest quarter turn. The others give
    # what is left over, an x in [−½, ½) quarter turns.
    turned = bits + (1 << 61)
    x = reinterpret(((turned >> 10) & (MANTISSA_MASK - 3)) | ONE_BITS) - 1.5
    cosine = reinterpret(polynomial(_COSINE, x * x))
    sine = reinterpret(x * polynomial(_SINE, x * x))
    # An odd number of quarter turns swaps the two, and the quadrant sets their signs.
    swap = (cosine ^ sine) & (0 - ((turned >> 62) & 1))
    cosine_sign = (turned + (1 << 62)) >> 63 << 63
    sine_sign = turned >> 63 << 63
    return reinterpret(cosine ^ swap ^ cosine_sign), reinterpret(sine ^ swap ^ sine_sign)


@inlined
def fill_pairs(seed: Any, stream: Any, sample: Any, start: int, count: int, x: Any, y: Any) -> None:
    """Write `count` pairs of a sample's normals, from pair `start` on, to the pointers x and y.

    Whole vectors are written: both need room for `count` rounded up to a multiple of 16.
    """
    lanes = load(address(_LANE_NUMBERS), 0, _BYTES)
    c1 = broadcast(stream, lanes)
    c2 = broadcast(sample, lanes)
    c3 = broadcast(sample >> 32, lanes)
    # Three short loops, since one long one overflows the registers and the reorder buffer.
    for batch in range(0, count, _BATCH):
        stop = min(batch + _BATCH, count)
        for i in range(batch, stop, _LANES):
            radius_bits, angle_bits = philox((lanes + (start + i), c1, c2, c3), seed)
            store(x, i, reinterpret(radius_bits))
            store(y, i, reinterpret(angle_bits))
        for i in range(batch, stop, _LANES):
            store(x, i, _radius(reinterpret(load(x, i, _BYTES))))
        for i in range(batch, stop, _LANES):
            radius = load(x, i, _BYTES)
            cosine, sine = _direction(reinterpret(load(y, i, _BYTES)))
            store(x, i, radius * cosine)
            store(y, i, radius * sine)


@compiled(seed=uint64, stream=int64, first=int64, out=writes(float64, 2))
def fill_normals(seed: int, stream: int, first: int, out: Array) -> None:
    """Fill row i of `out` with the leading normals of a stream of sample `first + i`."""
    x = stack_buffer(out, _SCRATCH_BYTES)
    y = advance(x, _BATCH)
    remainder = advance(x, 2 * _BATCH)  # takes the vectors that would overrun a row
    rows, width = out.shape
    for row in range(rows):
        for column in range(0, width, 2 * _BATCH):
            count = min(2 * _BATCH, width - column)
            fill_pairs(seed, stream, first + row, column // 2, (count + 1) // 2, x, y)
            normals = address_at(out, row, column)
            whole = count - count % (2 * _LANES)
            for i in range(0, count, 2 * _LANES):
                a = load(x, i // 2, _BYTES)
                b = load(y, i // 2, _BYTES)
                target = advance(normals, i) if i < whole else remainder
                store(target, 0, zip_low(a, b))
                store(target, _LANES, zip_high(a, b))
            for i in range(whole, count):
                normals[i] = remainder[i - whole]


@compiled(seed=uint64, stream=int64, samples=reads(int64, 1), start=int64, out=writes(float64, 2))
def fill_later_normals(seed: int, stream: int, samples: Any, start: int, out: Array) -> None:
    """Fill row i of `out` with the normals of a stream of samples[i], from number `start` on."""
    x = stack_buffer(out, _SCRATCH_BYTES)
    y = advance(x, _BATCH)
    stop = start + out.shape[1]
    for row in range(len(out)):
        normals = address_at(out, row, -start)
        for first in range(start // 2, (stop + 1) // 2, _BATCH):
            pairs = min(_BATCH, (stop + 1) // 2 - first)
            fill_pairs(seed, stream, samples[row], first, pairs, x, y)
            for number in range(max(start, 2 * first), min(stop, 2 * (first + pairs))):
                normals[number] = (y if number % 2 else x)[number // 2 - first]


@inlined
def sample_key(seed: Any, stream: int, sample: int) -> Any:
    """Return 64 random bits for a stream of a sample, as the key of further random numbers."""
    number = uint64(sample)
    key, _ = philox((uint64(0), uint64(stream), number, number >> _WORD_BITS), seed)
    return key


@inlined
def labelled_normal(key: Any, label: float) -> float:
    """Return the normal that belongs to a number, such as a time. Others have independent ones."""
    bits = np.float64(label).view(np.uint64)
    radius_bits, angle_bits = philox((bits, bits >> _WORD_BITS, uint64(0), uint64(0)), key)
    u = (int64(radius_bits >> uint64(12)) + 0.5) * 2.0**-52
    v = int64(angle_bits >> uint64(12)) * 2.0**-52
    return math.sqrt(-2 * math.log(u)) * math.cos(2 * math.pi * v)


# Sobol points


def fill_uniforms(seed: int, stream: int, scramblings: int, first: int, out: Array) -> None:
    """Fill row i of `out` with scrambled Sobol point `first + i`.

    With n scramblings, point i is number i div n of scrambling i mod n. After 2¹⁸ points of each,
    the sequence starts again with new scramblings.
    """
    _fill_uniforms(seed, stream, scramblings, first, direction_numbers(out.shape[1]), out)


@lru_cache(maxsize=4)
def direction_numbers(dimensions: int) -> NDArray[np.uint64]:
    """Return Joe and Kuo's direction numbers, shaped (bit, dimension), from SciPy's sequence."""
    from scipy.stats.qmc import Sobol  # scipy.stats is slow to import

    sequence = Sobol(dimensions, scramble=False)
    rows = []
    for bit in range(_SOBOL_BITS):
        # SciPy walks in Gray-code order, where point 2^(b+1) − 1 is direction number b alone.
        sequence.fast_forward(2 ** (bit + 1) - 1 - sequence.num_generated)
        rows.append(sequence.random(1)[0] * 2**_SOBOL_BITS)
    return np.array(rows).astype(np.uint64)


@inlined
def _splitmix(key: Any, index: Any) -> Any:
    """Return output number `index` of SplitMix64 started at `key`."""
    z = key + index * uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> uint64(27))) * uint64(0x94D049BB133111EB)
    return z ^ (z >> uint64(31))


@inlined
def _scramble(digits: Any, key: Any) -> float:
    """Return the number in (0, 1) that Owen's scrambling makes of one coordinate of a point.

    Each binary digit is flipped by a random bit that depends on the digits before it, and random
    digits follow the last.
    """
    one = uint64(1)
    path = digits | (one << uint64(_SOBOL_BITS))  # its prefixes number the nodes of the binary tree
    for top in range(_SOBOL_BITS, 0, -_LEVELS_PER_HASH):
        flips = _splitmix(key, path >> uint64(top))
        node = one
        for level in range(top - 1, top - 1 - _LEVELS_PER_HASH, -1):
            digits ^= ((flips >> node) & one) << uint64(level)
            node = (node << one) | ((path >> uint64(level)) & one)
    further_digits = _splitmix(key, path) >> uint64(12 + _SOBOL_BITS)
    mantissa = (digits << uint64(52 - _SOBOL_BITS)) | further_digits
    return float((int64(mantissa) + 0.5) * 2.0**-52)


@compiled(
    seed=uint64,
    stream=int64,
    scramblings=int64,
    first=int64,
    directions=reads(uint64, 2),
    out=writes(float64, 2),
)
def _fill_uniforms(
    seed: Any, stream: int, scramblings: int, first: int, directions: Any, out: Array
) -> None:
    rows, dimensions = out.shape
    point = np.empty(dimensions, np.uint64)  # before scrambling
    for row in range(rows):
        index, group = divmod(first + row, scramblings)
        key = sample_key(seed, stream, (index >> _SOBOL_BITS) * scramblings + group)
        if row == 0 or group == 0:
            point[:] = 0
            for bit in range(_SOBOL_BITS):
                if (index >> bit) & 1:
                    for k in range(dimensions):
                        point[k] ^= directions[bit, k]
        for k in range(dimensions):
            out[row, k] = _scramble(point[k], _splitmix(key, uint64(k + 1)))
