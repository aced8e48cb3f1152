"""Matrix products whose rows do not depend on one another.

BLAS picks its kernel, and so its rounding, from the shape of the batch; it also packs the same
matrix again on every call and starts threads of its own. Here a matrix is packed once, and each
entry is summed in one fixed order, so that a path has the same bits in any chunk.

A packed matrix is cut into *panels*: a few adjacent columns, whose row is one vector. Six rows of
the left factor are multiplied by a panel at a time, with the sums kept in registers.
"""

from typing import Any

import numpy as np
from numba import boolean, float64, int64
from numpy.typing import DTypeLike

from dfbm.kernels.jit import REAL, compiled, inlined, reads, writes
from dfbm.kernels.simd import (
    CACHE_LINE,
    WIDE,
    address,
    advance,
    broadcast,
    fma,
    load,
    stack_buffer,
    store,
)
from dfbm.model import AnyArray

ROWS = 6  # with a panel, the sums of this many rows fill three quarters of the registers
PANEL_BYTES = 256 if WIDE else 64  # of one row of a panel
SUMS_BYTES = ROWS * PANEL_BYTES
GROUP_BYTES = 128 * 1024  # of the panels that stay in the second-level cache together
_DEPTH = 256  # terms summed before they are added to the output
_SPAN = 256  # values of each component that `combine` takes at a time


def aligned(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> AnyArray:
    """Return an array of zeros that starts on a cache line."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def check_contiguous_rows(*matrices: AnyArray) -> None:
    """Refuse a matrix whose rows a kernel could not read through a pointer."""
    for matrix in matrices:
        if matrix.size and matrix.shape[1] > 1 and matrix.strides[1] != matrix.itemsize:
            raise ValueError("rows must be contiguous")


class Matrix:
    """The right-hand factor of many products, packed for this CPU."""

    def __init__(self, entries: AnyArray, dtype: DTypeLike = np.float64) -> None:
        depth, columns = entries.shape
        self.shape = depth, columns
        width = PANEL_BYTES // np.dtype(dtype).itemsize
        self.panels = aligned((-(-columns // width), depth, width), dtype)
        # Rows past a panel's last non-zero one are skipped, which halves a triangular product.
        self._depths = np.zeros(len(self.panels), np.int64)
        for index, panel in enumerate(self.panels):
            part = entries[:, index * width : (index + 1) * width]
            panel[:, : part.shape[1]] = part
            self._depths[index] = np.flatnonzero(panel.any(axis=1)).max(initial=0) + 1

    @property
    def nbytes(self) -> int:
        return self.panels.nbytes

    def entries(self) -> AnyArray:
        """Return the matrix as an ordinary array."""
        depth, columns = self.shape
        return self.panels.transpose(1, 0, 2).reshape(depth, -1)[:, :columns]

    def __reduce__(self) -> tuple[Any, ...]:
        # The receiving worker may have another CPU, and packs for its own.
        return Matrix, (np.ascontiguousarray(self.entries()), self.panels.dtype)

    def multiply(self, left: AnyArray, out: AnyArray, *, add: bool = False) -> None:
        """Set `out` to left @ self, or add that to it."""
        if (left.shape[1], out.shape[1]) != self.shape or len(left) != len(out):
            raise ValueError(f"cannot multiply {left.shape} by {self.shape} into {out.shape}")
        check_contiguous_rows(left, out)
        _multiply(left, self.panels, self._depths, out, add)


@inlined
def panel_sums(left: Any, stride: int, rows: int, panel: Any, width: int, depth: int) -> Any:
    """Return six vectors: the rows of `left`, `stride` apart, times `depth` rows of a panel.

    If there are fewer than six `rows`, the last one is repeated.
    """
    row1 = advance(left, min(1, rows - 1) * stride)
    row2 = advance(left, min(2, rows - 1) * stride)
    row3 = advance(left, min(3, rows - 1) * stride)
    row4 = advance(left, min(4, rows - 1) * stride)
    row5 = advance(left, min(5, rows - 1) * stride)
    sum0 = sum1 = sum2 = sum3 = sum4 = sum5 = broadcast(0, load(panel, 0, PANEL_BYTES))
    for k in range(depth):
        right = load(panel, k * width, PANEL_BYTES)
        sum0 = fma(left[k], right, sum0)
        sum1 = fma(row1[k], right, sum1)
        sum2 = fma(row2[k], right, sum2)
        sum3 = fma(row3[k], right, sum3)
        sum4 = fma(row4[k], right, sum4)
        sum5 = fma(row5[k], right, sum5)
    return sum0, sum1, sum2, sum3, sum4, sum5


@inlined
def store_sums(target: Any, stride: int, sums: Any, add: bool) -> None:
    """Write six vectors to rows that are `stride` apart, or add them to those rows."""
    sum0, sum1, sum2, sum3, sum4, sum5 = sums
    if add:
        sum0 = sum0 + load(target, 0, PANEL_BYTES)
        sum1 = sum1 + load(target, stride, PANEL_BYTES)
        sum2 = sum2 + load(target, 2 * stride, PANEL_BYTES)
        sum3 = sum3 + load(target, 3 * stride, PANEL_BYTES)
        sum4 = sum4 + load(target, 4 * stride, PANEL_BYTES)
        sum5 = sum5 + load(target, 5 * stride, PANEL_BYTES)
    store(target, 0, sum0)
    store(target, stride, sum1)
    store(target, 2 * stride, sum2)
    store(target, 3 * stride, sum3)
    store(target, 4 * stride, sum4)
    store(target, 5 * stride, sum5)


@compiled(
    left=reads(REAL, 2),
    panels=reads(REAL, 3),
    depths=reads(int64, 1),
    out=writes(REAL, 2),
    add=boolean,
)
def _multiply(left: Any, panels: Any, depths: Any, out: Any, add: bool) -> None:
    count, depth, width = panels.shape
    rows, columns = out.shape
    left_stride = left.strides[0] // out.itemsize
    out_stride = out.strides[0] // out.itemsize
    edge = stack_buffer(out, SUMS_BYTES)  # takes the sums that would overrun `out`
    group_size = max(1, GROUP_BYTES // (PANEL_BYTES * max(1, min(depth, _DEPTH))))
    for first in range(0, count, group_size):
        for k in range(0, depth, _DEPTH):
            adding = add or k > 0
            for row in range(0, rows, ROWS):
                height = min(ROWS, rows - row)
                factors = advance(address(left), row * left_stride + k)
                for p in range(first, min(first + group_size, count)):
                    if depths[p] <= k:
                        continue
                    panel = advance(address(panels), (p * depth + k) * width)
                    terms = min(_DEPTH, depths[p] - k)
                    sums = panel_sums(factors, left_stride, height, panel, width, terms)
                    target = advance(address(out), row * out_stride + p * width)
                    length = min(width, columns - p * width)
                    if height == ROWS and length == width:
                        store_sums(target, out_stride, sums, adding)
                        continue
                    store_sums(edge, width, sums, False)
                    for j in range(length):
                        for i in range(height):
                            offset = i * out_stride + j
                            value = edge[i * width + j]
                            target[offset] = value + target[offset] if adding else value


@compiled(lower=reads(float64, 2), values=writes(REAL, 3, "C"))
def combine(lower: Any, values: Any) -> None:
    """Replace the components of each sample by linear combinations of them, in place.

    `values` is shaped (sample, component, t). `lower` is a lower triangle whose first row is 1.
    """
    total = np.empty(_SPAN)
    for sample in values:
        for start in range(0, sample.shape[1], _SPAN):
            # From the last component to the first, so that each reads only unchanged ones.
            for i in range(len(lower) - 1, 0, -1):
                total[:] = 0
                for k in range(i + 1):
                    row = sample[k, start : start + _SPAN]
                    weight = lower[i, k]
                    for j in range(len(row)):
                        total[j] += weight * row[j]
                row = sample[i, start : start + _SPAN]
                for j in range(len(row)):
                    row[j] = total[j]
