"""Matrix products whose rows do not depend on one another.

BLAS picks its kernel, and so its rounding, from the shape of the batch; it also packs the same
matrix again on every call and starts threads of its own. Here a matrix is packed once, and each
entry is summed in one fixed order, so that a path has the same bits in any chunk.
"""

from typing import Any

import numpy as np
from numba import boolean, float64, int64
from numpy.typing import DTypeLike

from dfbm.kernels.jit import REAL, compiled, inlined, reads, writes
from dfbm.kernels.simd import WIDE, address, advance, fma, load, spread, store
from dfbm.model import AnyArray

ROWS = 6  # with a panel, these sums fill three quarters of the registers
PANEL = 256 if WIDE else 64  # bytes
_DEPTH = 256  # terms summed before they are added to the output
BLOCK = 128 * 1024  # bytes of the matrix that stay in the second-level cache


def aligned(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> AnyArray:
    """An array of zeros that starts on a cache line."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


class Matrix:
    """The right-hand factor of many products, packed for this CPU."""

    def __init__(self, entries: AnyArray, dtype: DTypeLike = np.float64) -> None:
        self.shape = depth, columns = entries.shape
        width = PANEL // np.dtype(dtype).itemsize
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
        return self.panels.transpose(1, 0, 2).reshape(self.shape[0], -1)[:, : self.shape[1]]

    def __reduce__(self) -> tuple[Any, ...]:
        # The receiving worker may have another CPU, and packs for its own.
        return Matrix, (np.ascontiguousarray(self.entries()), self.panels.dtype)

    def multiply(self, left: AnyArray, out: AnyArray, *, add: bool = False) -> None:
        """Set `out` to left @ self, or add that to it."""
        if (left.shape[1], out.shape[1]) != self.shape or len(left) != len(out):
            raise ValueError(f"cannot multiply {left.shape} by {self.shape} into {out.shape}")
        if any(a.shape[1] > 1 and a.strides[1] != a.itemsize for a in (left, out) if a.size):
            raise ValueError("rows must be contiguous")
        _multiply(left, self.panels, self._depths, out, add)


@inlined
def sums(left: Any, stride: int, rows: int, panel: Any, width: int, depth: int) -> Any:
    """Six rows times one panel. Missing rows repeat the last one."""
    a1, a2 = advance(left, min(1, rows - 1) * stride), advance(left, min(2, rows - 1) * stride)
    a3, a4 = advance(left, min(3, rows - 1) * stride), advance(left, min(4, rows - 1) * stride)
    a5 = advance(left, min(5, rows - 1) * stride)
    s0 = s1 = s2 = s3 = s4 = s5 = spread(0, load(panel, 0, PANEL))
    for k in range(depth):
        b = load(panel, k * width, PANEL)
        s0, s1, s2 = fma(left[k], b, s0), fma(a1[k], b, s1), fma(a2[k], b, s2)
        s3, s4, s5 = fma(a3[k], b, s3), fma(a4[k], b, s4), fma(a5[k], b, s5)
    return s0, s1, s2, s3, s4, s5


@inlined
def put(to: Any, stride: int, totals: Any, add: bool) -> None:
    s0, s1, s2, s3, s4, s5 = totals
    if add:
        s0, s1 = s0 + load(to, 0, PANEL), s1 + load(to, stride, PANEL)
        s2, s3 = s2 + load(to, 2 * stride, PANEL), s3 + load(to, 3 * stride, PANEL)
        s4, s5 = s4 + load(to, 4 * stride, PANEL), s5 + load(to, 5 * stride, PANEL)
    store(to, 0, s0)
    store(to, stride, s1)
    store(to, 2 * stride, s2)
    store(to, 3 * stride, s3)
    store(to, 4 * stride, s4)
    store(to, 5 * stride, s5)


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
    left_stride, out_stride = left.strides[0] // out.itemsize, out.strides[0] // out.itemsize
    scratch = np.empty(ROWS * width, out.dtype)
    edge = address(scratch)
    group = max(1, BLOCK // (PANEL * max(1, min(depth, _DEPTH))))
    for first in range(0, count, group):
        for k in range(0, depth, _DEPTH):
            adding = add or k > 0
            for row in range(0, rows, ROWS):
                height = min(ROWS, rows - row)
                a = advance(address(left), row * left_stride + k)
                for p in range(first, min(first + group, count)):
                    if depths[p] <= k:
                        continue
                    panel = advance(address(panels), (p * depth + k) * width)
                    totals = sums(a, left_stride, height, panel, width, min(_DEPTH, depths[p] - k))
                    to = advance(address(out), row * out_stride + p * width)
                    length = min(width, columns - p * width)
                    if height == ROWS and length == width:
                        put(to, out_stride, totals, adding)
                        continue
                    put(edge, width, totals, False)
                    for j in range(length):
                        for i in range(height):
                            at, value = i * out_stride + j, edge[i * width + j]
                            to[at] = value + to[at] if adding else value
    scratch[0] = 0  # keeps the buffer alive while the pointer is in use


# Linear combinations of a sample's components, summed in one fixed order.


_SPAN = 256  # values of each component at a time


@compiled(lower=reads(float64, 2), values=writes(REAL, 3, "C"))
def combine(lower: Any, values: Any) -> None:
    """Multiply (sample, component, t) in place by a lower triangle whose first row is 1."""
    total = np.empty(_SPAN)
    for sample in values:
        for start in range(0, sample.shape[1], _SPAN):
            for i in range(len(lower) - 1, 0, -1):
                total[:] = 0
                for k in range(i + 1):
                    row, weight = sample[k, start : start + _SPAN], lower[i, k]
                    for j in range(len(row)):
                        total[j] += weight * row[j]
                row = sample[i, start : start + _SPAN]
                for j in range(len(row)):
                    row[j] = total[j]
