"""Sum a Legendre series on a symmetric grid, with half of the multiplications.

q_k(T − t) = (−1)^k q_k(t). So with E and O the sums of the even and the odd degrees at t, the
series is E + O at t, and E − O at T − t.
"""

from typing import Any

import numpy as np
from numba import float64, int64
from numpy.typing import DTypeLike

from dfbm.kernels.jit import REAL, compiled, inlined, reads, writes
from dfbm.kernels.product import BLOCK, PANEL, ROWS, Matrix, put, sums
from dfbm.kernels.simd import address, advance, load, reverse, row_of, store
from dfbm.model import AnyArray, Array, Indices


def by_parity(order: int) -> Indices:
    """The even degrees, and then the odd ones."""
    return np.concatenate([np.arange(0, order, 2), np.arange(1, order, 2)])


class MirroredBasis:
    def __init__(self, first_half: Array, dtype: DTypeLike) -> None:
        """From the basis, shaped (t, k), at the times up to the middle of the grid."""
        self._half = Matrix(first_half.T[by_parity(first_half.shape[1])], dtype)
        self.nbytes = self._half.nbytes

    def multiply(self, coefficients: AnyArray, out: AnyArray) -> None:
        """Set `out` to the series. The coefficients are in the order of `by_parity`."""
        half = (out.shape[1] + 1) // 2
        if (coefficients.shape[1], half) != self._half.shape or len(coefficients) != len(out):
            raise ValueError(f"cannot sum {coefficients.shape} coefficients into {out.shape}")
        _multiply(coefficients, self._half.panels, half, out)


@inlined
def _unfold(evens: Any, offset: int, odd: Any, early: Any, late: Any, at: int) -> None:
    even = load(evens, offset, PANEL)
    store(early, at, even + odd)
    store(late, at, reverse(even - odd))


@compiled(left=reads(REAL, 2), panels=reads(REAL, 3), half=int64, out=writes(REAL, 2))
def _multiply(left: Any, panels: Any, half: int, out: Any) -> None:
    count, depth, width = panels.shape
    rows, columns = out.shape
    left_stride, stride = left.strides[0] // out.itemsize, out.strides[0] // out.itemsize
    scratch = np.empty(2 * ROWS * width, out.dtype)
    evens = address(scratch)
    odds, split = advance(evens, ROWS * width), (depth + 1) // 2
    group = max(1, 2 * BLOCK // (PANEL * depth))
    for first in range(0, count, group):
        for row in range(0, rows, ROWS):
            height = min(ROWS, rows - row)
            a, to = advance(address(left), row * left_stride), advance(address(out), row * stride)
            for p in range(first, min(first + group, count)):
                panel, start = advance(address(panels), p * depth * width), p * width
                put(evens, width, sums(a, left_stride, height, panel, width, split), False)
                b, panel = advance(a, split), advance(panel, split * width)
                odd = sums(b, left_stride, height, panel, width, depth - split)
                if height == ROWS and start + width <= columns - half:
                    early, late = advance(to, start), advance(to, columns - start - width)
                    _unfold(evens, 0, odd[0], early, late, 0)
                    _unfold(evens, width, odd[1], early, late, stride)
                    _unfold(evens, 2 * width, odd[2], early, late, 2 * stride)
                    _unfold(evens, 3 * width, odd[3], early, late, 3 * stride)
                    _unfold(evens, 4 * width, odd[4], early, late, 4 * stride)
                    _unfold(evens, 5 * width, odd[5], early, late, 5 * stride)
                    continue
                put(odds, width, odd, False)
                for j in range(min(width, half - start)):
                    for i in range(height):
                        e, o = evens[i * width + j], odds[i * width + j]
                        to[i * stride + columns - 1 - start - j] = e - o
                        to[i * stride + start + j] = e + o
    scratch[0] = 0  # keeps the buffer alive while the pointers are in use


# Split rows into their even and odd parts about the middle, and put them together again.


_LANES = 2  # a row's length must be a multiple of twice this
_BYTES = 8 * _LANES


@compiled(values=reads(float64, 2), even=writes(float64, 2), odd=writes(float64, 2))
def fold(values: Array, even: Array, odd: Array) -> None:
    """Set `even` and `odd` to each row's first half plus and minus its mirrored second half."""
    half = even.shape[1]
    for row in range(len(values)):
        whole, e, o = row_of(values, row, 0), row_of(even, row, 0), row_of(odd, row, 0)
        for i in range(0, half, _LANES):
            a, b = load(whole, i, _BYTES), reverse(load(whole, 2 * half - i - _LANES, _BYTES))
            store(e, i, a + b)
            store(o, i, a - b)


@compiled(even=reads(float64, 2), odd=reads(float64, 2), values=writes(float64, 2))
def add_unfolded(even: Array, odd: Array, values: Array) -> None:
    """The transpose of `fold`, added to `values`."""
    half = even.shape[1]
    for row in range(len(values)):
        whole, e, o = row_of(values, row, 0), row_of(even, row, 0), row_of(odd, row, 0)
        for i in range(0, half, _LANES):
            a, b, late = load(e, i, _BYTES), load(o, i, _BYTES), 2 * half - i - _LANES
            store(whole, i, load(whole, i, _BYTES) + (a + b))
            store(whole, late, load(whole, late, _BYTES) + reverse(a - b))
