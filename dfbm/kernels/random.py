"""Counter-based normals: Philox4x32-10, then Box–Muller.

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
    MANTISSA,
    ONE,
    address,
    advance,
    fma,
    load,
    polynomial,
    reinterpret,
    split,
    spread,
    sqrt,
    store,
    zip_high,
    zip_low,
)
from dfbm.model import Array

# Several registers at a time: each step waits for the one before, and one alone would stall.
_LANES = 16
_BYTES = 8 * _LANES
_BATCH = 256  # pairs between the two passes; 4 KiB
_LANE_NUMBERS = np.arange(_LANES, dtype=np.uint64)
_LOW, _HALF = np.uint64(0xFFFFFFFF), np.uint64(32)

# Taylor coefficients, highest first, to 1e-16 on the reduced ranges.
_ATANH = tuple(-4 / (2 * k + 1) for k in reversed(range(10)))
_SINE = tuple(
    (-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) / 2 ** (2 * k + 1)
    for k in reversed(range(8))
)
_COSINE = tuple(
    (-1) ** k * math.pi ** (2 * k) / math.factorial(2 * k) / 4**k for k in reversed(range(9))
)


@inlined
def _round(counter: Any, key: Any, number: int) -> Any:
    """Each 32-bit word sits in a 64-bit lane whose upper half is ignored."""
    c0, c1, c2, c3 = counter
    k0, k1 = key + uint64(number * 0x9E3779B9), (key >> _HALF) + uint64(number * 0xBB67AE85)
    first, second = (c0 & _LOW) * uint64(0xD2511F53), (c2 & _LOW) * uint64(0xCD9E8D57)
    return (second >> _HALF) ^ (c1 ^ k0), second, (first >> _HALF) ^ (c3 ^ k1), first


@inlined
def philox(counter: Any, key: Any) -> tuple[Any, Any]:
    """Philox4x32-10 (Salmon et al., doi:10.1145/2063384.2063405), on four words or vectors.

    It returns w0·2³² + w1 and w2·2³² + w3. The rounds are written out since LLVM keeps a loop.
    """
    c = _round(_round(_round(_round(_round(counter, key, 0), key, 1), key, 2), key, 3), key, 4)
    c = _round(_round(_round(_round(_round(c, key, 5), key, 6), key, 7), key, 8), key, 9)
    return (c[0] << _HALF) | (c[1] & _LOW), (c[2] << _HALF) | (c[3] & _LOW)


@inlined
def _radius(bits: Any) -> Any:
    """√(−2 ln u), from u = 2^e·m with m in [√½, √2) and ln m = 2 atanh((m − 1)/(m + 1))."""
    u = reinterpret((bits >> 12) | ONE) - (1 - 2.0**-53)
    exponent, m = split(u)
    s = (m - 1.0) / (m + 1.0)
    return sqrt(fma(exponent, -2 * LN_2, s * polynomial(_ATANH, s * s)))


@inlined
def _direction(bits: Any) -> tuple[Any, Any]:
    """cos 2πv and sin 2πv, from the nearest quarter turn and the x in [−½, ½) left over."""
    turned = bits + (1 << 61)
    x = reinterpret(((turned >> 10) & (MANTISSA - 3)) | ONE) - 1.5
    cosine = reinterpret(polynomial(_COSINE, x * x))
    sine = reinterpret(x * polynomial(_SINE, x * x))
    swap = (cosine ^ sine) & (0 - ((turned >> 62) & 1))
    return (
        reinterpret(cosine ^ swap ^ ((turned + (1 << 62)) >> 63 << 63)),
        reinterpret(sine ^ swap ^ (turned >> 63 << 63)),
    )


@inlined
def fill_pairs(key: Any, stream: Any, sample: Any, start: int, count: int, x: Any, y: Any) -> None:
    """Write the pairs at `count` positions from `start` on to the pointers x and y.

    It writes whole vectors: both need room for `count` rounded up to a multiple of 16.
    """
    lanes = load(address(_LANE_NUMBERS), 0, _BYTES)
    c1, c2, c3 = spread(stream, lanes), spread(sample, lanes), spread(sample >> 32, lanes)
    # Three short loops, since one long one overflows the registers and the reorder buffer.
    for batch in range(0, count, _BATCH):
        stop = min(batch + _BATCH, count)
        for i in range(batch, stop, _LANES):
            first, second = philox((lanes + (start + i), c1, c2, c3), key)
            store(x, i, reinterpret(first))
            store(y, i, reinterpret(second))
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
    scratch = np.empty(2 * _BATCH + 2 * _LANES)
    x = address(scratch)
    y, last = advance(x, _BATCH), advance(x, 2 * _BATCH)
    width = out.shape[1]
    for row in range(out.shape[0]):
        for column in range(0, width, 2 * _BATCH):
            count = min(2 * _BATCH, width - column)
            fill_pairs(seed, stream, first + row, column // 2, (count + 1) // 2, x, y)
            target = advance(address(out), row * (out.strides[0] // 8) + column)
            whole = count - count % (2 * _LANES)
            for i in range(0, count, 2 * _LANES):
                a, b = load(x, i // 2, _BYTES), load(y, i // 2, _BYTES)
                to = advance(target, i) if i < whole else last
                store(to, 0, zip_low(a, b))
                store(to, _LANES, zip_high(a, b))
            for i in range(whole, count):
                target[i] = last[i - whole]
    scratch[0] = 0.0  # keeps the buffer alive while the pointers are in use


# Owen-scrambled Sobol points. Point i is number i div n of scrambling i mod n.


_BITS = 18


@lru_cache(maxsize=4)
def _directions(order: int) -> NDArray[np.uint64]:
    """Joe and Kuo's direction numbers, shaped (bit, dimension), read off SciPy's sequence."""
    from scipy.stats.qmc import Sobol  # scipy.stats is slow to import

    sequence, rows = Sobol(order, scramble=False), []
    for bit in range(_BITS):
        # SciPy walks in Gray-code order, where point 2^(b+1) − 1 is direction number b alone.
        sequence.fast_forward(2 ** (bit + 1) - 1 - sequence.num_generated)
        rows.append(sequence.random(1)[0] * 2**_BITS)
    return np.array(rows).astype(np.uint64)


@inlined
def _hash(key: Any, node: Any) -> Any:
    """Output number `node` of SplitMix64 started at `key`."""
    z = key + node * uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> uint64(27))) * uint64(0x94D049BB133111EB)
    return z ^ (z >> uint64(31))


@inlined
def _scramble(point: Any, key: Any) -> float:
    """Flip each digit by a random bit that depends on the digits before it."""
    one = uint64(1)
    path = point | (one << uint64(_BITS))  # its prefixes number the nodes of the binary tree
    for top in range(_BITS, 0, -6):
        flips, node = _hash(key, path >> uint64(top)), one  # 63 bits serve six levels
        for level in range(top - 1, top - 7, -1):
            point ^= ((flips >> node) & one) << uint64(level)
            node = (node << one) | ((path >> uint64(level)) & one)
    digits = (point << uint64(52 - _BITS)) | (_hash(key, path) >> uint64(12 + _BITS))
    return float((int64(digits) + 0.5) * 2.0**-52)


@compiled(
    seed=uint64,
    stream=int64,
    count=int64,
    first=int64,
    directions=reads(uint64, 2),
    out=writes(float64, 2),
)
def _fill(seed: Any, stream: int, count: int, first: int, directions: Any, out: Array) -> None:
    points = np.empty(out.shape[1], np.uint64)
    for row in range(out.shape[0]):
        index, group = divmod(first + row, count)
        scrambling = uint64((index >> _BITS) * count + group)
        key = philox((uint64(0), uint64(stream), scrambling, scrambling >> uint64(32)), seed)[0]
        if row == 0 or group == 0:
            points[:] = 0
            for bit in range(_BITS):
                if (index >> bit) & 1:
                    for k in range(len(points)):
                        points[k] ^= directions[bit, k]
        for k in range(len(points)):
            out[row, k] = _scramble(points[k], _hash(key, uint64(k + 1)))


def fill_uniforms(seed: int, stream: int, scramblings: int, first: int, out: Array) -> None:
    """Fill row i of `out` with point `first + i`. Each 2¹⁸ points bring new scramblings."""
    _fill(seed, stream, scramblings, first, _directions(out.shape[1]), out)
