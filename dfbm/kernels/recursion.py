"""A block recursion with a small state, and the running sums of what it gives.

A block is a matrix that takes the state and then its steps' inputs, and gives its steps' outputs
and then the next state. An output depends on no later input. Each entry is summed in one fixed
order, so that a row has the same bits in any batch.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numba import float64, int64

from dfbm.kernels.jit import compiled, inlined, reads, writes
from dfbm.kernels.product import ROWS, aligned
from dfbm.kernels.simd import (
    address,
    advance,
    fma,
    load,
    prefetch,
    row_of,
    spread,
    store,
    zip_high,
    zip_low,
)
from dfbm.model import Array

# Columns of a panel. It is the same on every CPU, so that no worker has to pack a copy.
_WIDTH = 8
_BYTES = 8 * _WIDTH
MOST_STEPS, MOST_STATE = 64, 192  # of a block
_CARRY = MOST_STATE + _WIDTH  # a row's state, and then its sum
_STRIDE = MOST_STATE + 2 * MOST_STEPS + _WIDTH


def _panels(state: int, steps: int, following: int, inputs: int) -> Iterator[tuple[int, int, int]]:
    """The depth, the first column and the end of each panel."""
    for start in range(0, steps, _WIDTH):
        stop = min(start + _WIDTH, steps)
        yield state + inputs * stop, start, stop
    for start in range(steps, steps + following, _WIDTH):
        yield state + inputs * steps, start, min(start + _WIDTH, steps + following)


class PackedBlocks:
    """Some consecutive blocks, packed. A step has one input or two, and one output."""

    def __init__(self, blocks: Sequence[tuple[Array, int]], inputs: int) -> None:
        """From each block's matrix, shaped (input, output), and its number of steps."""
        self._inputs = inputs
        self._shapes = np.array([(len(m) - inputs * n, n, m.shape[1] - n) for m, n in blocks])
        self.steps = int(self._shapes[:, 1].sum())
        cuts = [list(_panels(a, n, b, inputs)) for a, n, b in self._shapes.tolist()]
        self._starts = np.cumsum([0] + [sum(depth for depth, _, _ in cut) for cut in cuts])
        self._entries = aligned((self._starts[-1], _WIDTH))
        for (matrix, _), cut, at in zip(blocks, cuts, self._starts.tolist(), strict=False):
            for depth, start, stop in cut:
                self._entries[at : at + depth, : stop - start] = matrix[:depth, start:stop]
                at += depth

    @property
    def nbytes(self) -> int:
        return self._entries.nbytes

    def __len__(self) -> int:
        return len(self._shapes)

    def block(self, index: int) -> tuple[Array, int]:
        """As it was given."""
        (state, steps, following), at = self._shapes[index].tolist(), int(self._starts[index])
        matrix = np.zeros((state + self._inputs * steps, steps + following))
        for depth, start, stop in _panels(state, steps, following, self._inputs):
            matrix[:depth, start:stop] = self._entries[at : at + depth, : stop - start]
            at += depth
        return matrix, steps

    def run(self, inputs: Sequence[Array], scales: Array, carried: Array, out: Array) -> None:
        """Set `out` to the running sums of `scales` times the outputs.

        `carried` starts as `new_carry`, and takes the state and the sum on to the next stretch.
        """
        if len(inputs) != self._inputs or any(a.shape != out.shape for a in inputs):
            raise ValueError(f"{self._inputs} inputs of shape {out.shape} are needed")
        if (len(carried), self.steps) != out.shape or len(scales) != self.steps:
            raise ValueError(f"cannot run {self.steps} steps into {out.shape}")
        if any(a.shape[1] > 1 and a.strides[1] != 8 for a in (*inputs, out) if a.size):
            raise ValueError("rows must be contiguous")
        pair = inputs[0], inputs[-1]
        _run(self._entries, self._shapes, self._inputs, *pair, scales, carried, out)


def new_carry(rows: int) -> Array:
    return np.zeros((rows, _CARRY))


@inlined
def _gather(first: Any, second: Any, inputs: int, steps: int, to: Any) -> None:
    whole = steps - steps % _WIDTH
    for k in range(0, whole, _WIDTH):
        a, b = load(first, k, _BYTES), load(second, k, _BYTES)
        if inputs == 1:
            store(to, k, a)
        else:
            store(to, 2 * k, zip_low(a, b))
            store(to, 2 * k + _WIDTH, zip_high(a, b))
    for k in range(whole, steps):
        to[inputs * k], to[inputs * k + inputs - 1] = first[k], second[k]


@inlined
def _panel(left: Any, panel: Any, depth: int, to: Any) -> None:
    s0 = s1 = s2 = s3 = s4 = s5 = spread(0, load(panel, 0, _BYTES))
    for k in range(depth):
        b, a = load(panel, k * _WIDTH, _BYTES), advance(left, k)
        s0, s1, s2 = fma(a[0], b, s0), fma(a[_STRIDE], b, s1), fma(a[2 * _STRIDE], b, s2)
        s3, s4 = fma(a[3 * _STRIDE], b, s3), fma(a[4 * _STRIDE], b, s4)
        s5 = fma(a[5 * _STRIDE], b, s5)
    for row, total in enumerate((s0, s1, s2, s3, s4, s5)):
        store(to, row * _STRIDE, total)


@inlined
def _add_up(values: Any, scales: Any, steps: int, totals: Any, to: Any) -> Any:
    """Three rows at a time, since each sum waits for the one before."""
    (a, b, c), (p, q, r), (x, y, z) = values, totals, to
    for k in range(steps):
        scale = scales[k]
        p, q, r = p + a[k] * scale, q + b[k] * scale, r + c[k] * scale
        x[k], y[k], z[k] = p, q, r
    return p, q, r


@inlined
def _three(first: Any, stride: int, rows: int) -> Any:
    """Pointers to three rows. Missing ones repeat the last."""
    return (
        first,
        advance(first, min(1, rows - 1) * stride),
        advance(first, min(2, rows - 1) * stride),
    )


@compiled(
    entries=reads(float64, 2),
    shapes=reads(int64, 2),
    inputs=int64,
    a=reads(float64, 2),
    b=reads(float64, 2),
    scales=reads(float64, 1),
    carried=writes(float64, 2),
    out=writes(float64, 2),
)
def _run(
    entries: Any, shapes: Any, inputs: int, a: Any, b: Any, scales: Any, carried: Any, out: Any
) -> None:
    scratch = np.zeros(2 * ROWS * _STRIDE + _WIDTH)
    left = advance(address(scratch), -int64(scratch.ctypes.data) // 8 % _WIDTH)
    results, block, at = advance(left, ROWS * _STRIDE), address(entries), 0
    for index in range(len(shapes)):
        state, steps, following = shapes[index, 0], shapes[index, 1], shapes[index, 2]
        panel = block
        for row in range(0, len(out), ROWS):
            height = min(ROWS, len(out) - row)
            for i in range(height):
                to = advance(left, i * _STRIDE)
                for k in range(0, state, _WIDTH):
                    store(to, k, load(row_of(carried, row + i, 0), k, _BYTES))
                rows = row_of(a, row + i, at), row_of(b, row + i, at)
                _gather(rows[0], rows[1], inputs, steps, advance(to, state))
            panel = block
            later, ahead_at = (row + ROWS, at) if row + ROWS < len(out) else (0, at + steps)
            for k in range(0, steps, _WIDTH):
                depth = state + inputs * min(k + _WIDTH, steps)
                # Rows are visited in short pieces, which the processor does not foresee.
                for i in range(ROWS):
                    prefetch(row_of(out, row + i, at + k), _WIDTH - 1)
                    prefetch(row_of(a, later + i, ahead_at + k), 0)
                    prefetch(row_of(b, later + i, ahead_at + k), 0)
                _panel(left, panel, depth, advance(results, k))
                panel = advance(panel, depth * _WIDTH)
            for k in range(0, following, _WIDTH):
                _panel(left, panel, state + inputs * steps, advance(results, MOST_STEPS + k))
                panel = advance(panel, (state + inputs * steps) * _WIDTH)
            for i in range(height):
                ahead, kept = advance(results, i * _STRIDE), row_of(carried, row + i, 0)
                for k in range(0, following, _WIDTH):
                    store(kept, k, load(ahead, MOST_STEPS + k, _BYTES))
            for i in range(0, height, 3):
                found = _three(advance(results, i * _STRIDE), _STRIDE, height - i)
                sums = _three(row_of(out, row + i, at), out.strides[0] // 8, height - i)
                p, q, r = _three(row_of(carried, row + i, MOST_STATE), _CARRY, height - i)
                factors = advance(address(scales), at)
                p[0], q[0], r[0] = _add_up(found, factors, steps, (p[0], q[0], r[0]), sums)
        block, at = panel, at + steps
    scratch[0] = 0  # keeps the buffer alive while the pointers are in use


@compiled(values=reads(float64, 2), scales=reads(float64, 1), out=writes(float64, 2))
def running_sums(values: Array, scales: Array, out: Array) -> None:
    """Set `out` to the running sums of `scales` times `values`, along each row."""
    for row in range(0, len(out), 3):
        terms = _three(row_of(values, row, 0), values.strides[0] // 8, len(out) - row)
        sums = _three(row_of(out, row, 0), out.strides[0] // 8, len(out) - row)
        _add_up(terms, address(scales), out.shape[1], (0.0, 0.0, 0.0), sums)
