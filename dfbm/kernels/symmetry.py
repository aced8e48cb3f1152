"""Even and odd parts about the middle of a symmetric grid, which halve the work of a product.

The Legendre basis has q_k(T − t) = (−1)^k q_k(t). So with E and O the sums of the even and the odd
degrees at t, a series is E + O at t, and E − O at T − t. `MirroredBasis` sums a series in that way.
`fold` and `add_unfolded` split any rows into such parts, and put them together again.
"""

from typing import Any

import numpy as np
from numba import float64, int64
from numpy.typing import DTypeLike

from dfbm.kernels.jit import REAL, compiled, inlined, reads, writes
from dfbm.kernels.product import (
    GROUP_BYTES,
    PANEL_BYTES,
    ROWS,
    SUMS_BYTES,
    Matrix,
    panel_sums,
    store_sums,
)
from dfbm.kernels.simd import address, address_at, advance, load, reverse, stack_buffer, store
from dfbm.model import AnyArray, Array, Indices

_FOLD_LANES = 2  # the length of a folded row must be a multiple of twice this
_FOLD_BYTES = 8 * _FOLD_LANES


def by_parity(order: int) -> Indices:
    """Return the even degrees below `order`, and then the odd ones."""
    return np.concatenate([np.arange(0, order, 2), np.arange(1, order, 2)])


class MirroredBasis:
    """A Legendre basis on a symmetric grid, of which only the first half is kept.

    `first_half` is the basis, shaped (t, k), at the times up to the middle of the grid.
    """

    def __init__(self, first_half: Array, dtype: DTypeLike) -> None:
        self._half = Matrix(first_half.T[by_parity(first_half.shape[1])], dtype)
        self.nbytes = self._half.nbytes

    def multiply(self, coefficients: AnyArray, out: AnyArray) -> None:
        """Set each row of `out` to a series, whose coefficients are in the order of `by_parity`."""
        half = (out.shape[1] + 1) // 2
        if (coefficients.shape[1], half) != self._half.shape or len(coefficients) != len(out):
            raise ValueError(f"cannot sum {coefficients.shape} coefficients into {out.shape}")
        _sum_series(coefficients, self._half.panels, half, out)


@inlined
def _store_mirrored(
    evens: Any, even_offset: int, odd: Any, early: Any, late: Any, offset: int
) -> None:
    """Write the vector E + O to early[offset] on, and E − O, reversed, to late[offset] on."""
    even = load(evens, even_offset, PANEL_BYTES)
    store(early, offset, even + odd)
    store(late, offset, reverse(even - odd))


@compiled(left=reads(REAL, 2), panels=reads(REAL, 3), half=int64, out=writes(REAL, 2))
def _sum_series(left: Any, panels: Any, half: int, out: Any) -> None:
    count, depth, width = panels.shape
    rows, columns = out.shape
    left_stride = left.strides[0] // out.itemsize
    stride = out.strides[0] // out.itemsize
    even_terms = (depth + 1) // 2
    odd_terms = depth - even_terms
    evens = stack_buffer(out, SUMS_BYTES)
    odds = stack_buffer(out, SUMS_BYTES)
    group_size = max(1, 2 * GROUP_BYTES // (PANEL_BYTES * depth))
    for first in range(0, count, group_size):
        for row in range(0, rows, ROWS):
            height = min(ROWS, rows - row)
            even_left = advance(address(left), row * left_stride)
            odd_left = advance(even_left, even_terms)
            target = advance(address(out), row * stride)
            for p in range(first, min(first + group_size, count)):
                start = p * width
                even_panel = advance(address(panels), p * depth * width)
                odd_panel = advance(even_panel, even_terms * width)
                even = panel_sums(even_left, left_stride, height, even_panel, width, even_terms)
                store_sums(evens, width, even, False)
                odd = panel_sums(odd_left, left_stride, height, odd_panel, width, odd_terms)
                if height == ROWS and start + width <= columns - half:
                    early = advance(target, start)
                    late = advance(target, columns - start - width)
                    _store_mirrored(evens, 0, odd[0], early, late, 0)
                    _store_mirrored(evens, width, odd[1], early, late, stride)
                    _store_mirrored(evens, 2 * width, odd[2], early, late, 2 * stride)
                    _store_mirrored(evens, 3 * width, odd[3], early, late, 3 * stride)
                    _store_mirrored(evens, 4 * width, odd[4], early, late, 4 * stride)
                    _store_mirrored(evens, 5 * width, odd[5], early, late, 5 * stride)
                    continue
                # In the last rows, and at the middle of the grid, whole vectors do not fit.
                store_sums(odds, width, odd, False)
                for j in range(min(width, half - start)):
                    for i in range(height):
                        even_part = evens[i * width + j]
                        odd_part = odds[i * width + j]
                        target[i * stride + columns - 1 - start - j] = even_part - odd_part
                        target[i * stride + start + j] = even_part + odd_part


@compiled(values=reads(float64, 2), even=writes(float64, 2), odd=writes(float64, 2))
def fold(values: Array, even: Array, odd: Array) -> None:
    """Set `even` and `odd` to each row's first half plus and minus its mirrored second half."""
    half = even.shape[1]
    for row in range(len(values)):
        whole_row = address_at(values, row, 0)
        even_row = address_at(even, row, 0)
        odd_row = address_at(odd, row, 0)
        for i in range(0, half, _FOLD_LANES):
            early = load(whole_row, i, _FOLD_BYTES)
            late = reverse(load(whole_row, 2 * half - i - _FOLD_LANES, _FOLD_BYTES))
            store(even_row, i, early + late)
            store(odd_row, i, early - late)


@compiled(even=reads(float64, 2), odd=reads(float64, 2), values=writes(float64, 2))
def add_unfolded(even: Array, odd: Array, values: Array) -> None:
    """Add even + odd to each row's first half, and even − odd to its mirrored second half.

    This is the transpose of `fold`.
    """
    half = even.shape[1]
    for row in range(len(values)):
        whole_row = address_at(values, row, 0)
        even_row = address_at(even, row, 0)
        odd_row = address_at(odd, row, 0)
        for i in range(0, half, _FOLD_LANES):
            a = load(even_row, i, _FOLD_BYTES)
            b = load(odd_row, i, _FOLD_BYTES)
            mirror = 2 * half - i - _FOLD_LANES
            store(whole_row, i, load(whole_row, i, _FOLD_BYTES) + (a + b))
            store(whole_row, mirror, load(whole_row, mirror, _FOLD_BYTES) + reverse(a - b))
