"""A block recursion with a small state, and the running sums of its outputs.

A block is a matrix that takes the state and then its steps' inputs, and gives its steps' outputs
and then the next state. An output depends on no later input. Each entry is summed in one fixed
order, so that a row has the same bits in any batch.

Blocks are packed in panels of columns, as in `product`, without the zeros below the diagonal.
"""

import copy
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numba import float64, int64

from dfbm.kernels.jit import compiled, inlined, reads, writes
from dfbm.kernels.product import ROWS, aligned, check_contiguous_rows
from dfbm.kernels.simd import (
    address,
    address_at,
    advance,
    broadcast,
    fma,
    load,
    next_cache_line,
    prefetch,
    store,
    zip_high,
    zip_low,
)
from dfbm.model import Array

#: The most steps that a block may have.
MAX_BLOCK_STEPS = 64
#: The most numbers that a state may have.
MAX_STATE_SIZE = 192

# Columns of a panel. It is the same on every CPU, so that no worker has to pack a copy.
_WIDTH = 8
_BYTES = 8 * _WIDTH
_CARRY_SIZE = MAX_STATE_SIZE + _WIDTH  # a row's state, and then its running sum
_STRIDE = (
    MAX_STATE_SIZE + 2 * MAX_BLOCK_STEPS + _WIDTH
)  # between the rows of the kernel's work space


class PackedBlocks:
    """Consecutive blocks of a recursion, packed for the kernel.

    Each of `blocks` is a matrix, shaped (input, output), and its number of steps. A step has one
    output, and one or two `inputs`.
    """

    def __init__(self, blocks: Sequence[tuple[Array, int]], inputs: int) -> None:
        self._inputs = inputs
        # For each block: the size of its state, its steps, and the size of the next state.
        shapes = [
            (len(matrix) - inputs * steps, steps, matrix.shape[1] - steps)
            for matrix, steps in blocks
        ]
        self._shapes = np.array(shapes)
        self.steps = int(self._shapes[:, 1].sum())
        layouts = [list(_panels(shape, inputs)) for shape in shapes]
        lengths = [sum(depth for depth, _, _ in layout) for layout in layouts]
        self._starts = np.cumsum([0, *lengths])
        self._entries = aligned((self._starts[-1], _WIDTH))
        row = 0
        for (matrix, _), layout in zip(blocks, layouts, strict=True):
            for depth, start, stop in layout:
                self._entries[row : row + depth, : stop - start] = matrix[:depth, start:stop]
                row += depth

    @property
    def nbytes(self) -> int:
        return self._entries.nbytes

    def __len__(self) -> int:
        return len(self._shapes)

    def block(self, index: int) -> tuple[Array, int]:
        """Return a block's matrix, unpacked, and its number of steps."""
        shape = self._shapes[index].tolist()
        state, steps, next_state = shape
        matrix = np.zeros((state + self._inputs * steps, steps + next_state))
        row = int(self._starts[index])
        for depth, start, stop in _panels(shape, self._inputs):
            matrix[:depth, start:stop] = self._entries[row : row + depth, : stop - start]
            row += depth
        return matrix, steps

    def part(self, step: int, steps: int) -> "PackedBlocks":
        """Return the blocks that end within so many steps of one at which a block begins.

        There is at least one. They share the memory of these.
        """
        ends = self._shapes[:, 1].cumsum()
        start = int(ends.searchsorted(step, "right"))
        stop = max(start + 1, int(ends.searchsorted(step + steps, "right")))
        part = copy.copy(self)
        vars(part).update(
            _shapes=self._shapes[start:stop],
            _starts=self._starts[start : stop + 1] - self._starts[start],
            _entries=self._entries[self._starts[start] : self._starts[stop]],
            steps=int(ends[stop - 1]) - step,
        )
        return part

    def run(self, inputs: Sequence[Array], scales: Array, carried: Array, out: Array) -> None:
        """Set `out`, shaped (sample, step), to the running sums of `scales` times the outputs.

        `carried` starts as `new_carry`, and takes the state and the sum on to the next blocks.
        """
        if len(inputs) != self._inputs or any(array.shape != out.shape for array in inputs):
            raise ValueError(f"{self._inputs} inputs of shape {out.shape} are needed")
        if (len(carried), self.steps) != out.shape or len(scales) != self.steps:
            raise ValueError(f"cannot run {self.steps} steps into {out.shape}")
        check_contiguous_rows(*inputs, out)
        _run(self._entries, self._shapes, self._inputs, inputs[0], inputs[-1], scales, carried, out)


def new_carry(rows: int) -> Array:
    """Return the states and running sums with which a recursion starts."""
    return np.zeros((rows, _CARRY_SIZE))


def _panels(shape: Sequence[int], inputs: int) -> Iterator[tuple[int, int, int]]:
    """Yield the depth, the first column and the end of each panel of a block."""
    state, steps, next_state = shape
    for start in range(0, steps, _WIDTH):
        stop = min(start + _WIDTH, steps)
        yield state + inputs * stop, start, stop
    for start in range(steps, steps + next_state, _WIDTH):
        yield state + inputs * steps, start, min(start + _WIDTH, steps + next_state)


@inlined
def _copy_vectors(source: Any, count: int, target: Any) -> None:
    """Copy `count` numbers, rounded up to whole vectors."""
    for k in range(0, count, _WIDTH):
        store(target, k, load(source, k, _BYTES))


@inlined
def _copy_inputs(first: Any, second: Any, inputs: int, steps: int, target: Any) -> None:
    """Copy the inputs of some steps to `target`, interleaved if a step has two."""
    whole = steps - steps % _WIDTH
    for k in range(0, whole, _WIDTH):
        a = load(first, k, _BYTES)
        b = load(second, k, _BYTES)
        if inputs == 1:
            store(target, k, a)
        else:
            store(target, 2 * k, zip_low(a, b))
            store(target, 2 * k + _WIDTH, zip_high(a, b))
    for k in range(whole, steps):
        target[inputs * k] = first[k]
        target[inputs * k + inputs - 1] = second[k]


@inlined
def _multiply_panel(left: Any, panel: Any, depth: int, target: Any) -> None:
    """Multiply six rows of the work space by a panel, into six other rows of it."""
    sum0 = sum1 = sum2 = sum3 = sum4 = sum5 = broadcast(0, load(panel, 0, _BYTES))
    for k in range(depth):
        right = load(panel, k * _WIDTH, _BYTES)
        column = advance(left, k)
        sum0 = fma(column[0], right, sum0)
        sum1 = fma(column[_STRIDE], right, sum1)
        sum2 = fma(column[2 * _STRIDE], right, sum2)
        sum3 = fma(column[3 * _STRIDE], right, sum3)
        sum4 = fma(column[4 * _STRIDE], right, sum4)
        sum5 = fma(column[5 * _STRIDE], right, sum5)
    for row, total in enumerate((sum0, sum1, sum2, sum3, sum4, sum5)):
        store(target, row * _STRIDE, total)


@inlined
def _three_rows(first: Any, stride: int, rows: int) -> Any:
    """Return pointers to three rows. If there are fewer `rows`, the last one is repeated."""
    second = advance(first, min(1, rows - 1) * stride)
    third = advance(first, min(2, rows - 1) * stride)
    return first, second, third


@inlined
def _accumulate(values: Any, scales: Any, steps: int, initial: Any, out: Any) -> Any:
    """Write the running sums of `scales` times three rows of values, and return the last sums.

    Three rows are taken at a time, since each sum waits for the one before.
    """
    sum0, sum1, sum2 = initial
    for k in range(steps):
        scale = scales[k]
        sum0 = sum0 + values[0][k] * scale
        sum1 = sum1 + values[1][k] * scale
        sum2 = sum2 + values[2][k] * scale
        out[0][k] = sum0
        out[1][k] = sum1
        out[2][k] = sum2
    return sum0, sum1, sum2


@compiled(
    entries=reads(float64, 2),
    shapes=reads(int64, 2),
    inputs=int64,
    first=reads(float64, 2),
    second=reads(float64, 2),
    scales=reads(float64, 1),
    carried=writes(float64, 2),
    out=writes(float64, 2),
)
def _run(
    entries: Any,
    shapes: Any,
    inputs: int,
    first: Any,
    second: Any,
    scales: Any,
    carried: Any,
    out: Any,
) -> None:
    """Apply each block in turn to all the rows, six at a time."""
    work = np.zeros(2 * ROWS * _STRIDE + _WIDTH)
    left = next_cache_line(address(work))  # each row's state, and then its inputs
    outputs = advance(left, ROWS * _STRIDE)
    next_states = advance(outputs, MAX_BLOCK_STEPS)
    block = address(entries)
    column = 0  # of the block's first step
    for index in range(len(shapes)):
        state = shapes[index, 0]
        steps = shapes[index, 1]
        next_state = shapes[index, 2]
        panel = block
        for row in range(0, len(out), ROWS):
            height = min(ROWS, len(out) - row)
            for i in range(height):
                target = advance(left, i * _STRIDE)
                _copy_vectors(address_at(carried, row + i, 0), state, target)
                a = address_at(first, row + i, column)
                b = address_at(second, row + i, column)
                _copy_inputs(a, b, inputs, steps, advance(target, state))

            # Rows are visited in short pieces, which the processor does not foresee. So the
            # outputs of this piece and the inputs of the next are fetched during the products.
            next_row = row + ROWS
            next_column = column
            if next_row >= len(out):
                next_row = 0
                next_column = column + steps
            panel = block
            for k in range(0, steps, _WIDTH):
                depth = state + inputs * min(k + _WIDTH, steps)
                for i in range(ROWS):
                    prefetch(address_at(out, row + i, column + k), _WIDTH - 1)
                    prefetch(address_at(first, next_row + i, next_column + k), 0)
                    prefetch(address_at(second, next_row + i, next_column + k), 0)
                _multiply_panel(left, panel, depth, advance(outputs, k))
                panel = advance(panel, depth * _WIDTH)

            depth = state + inputs * steps
            for k in range(0, next_state, _WIDTH):
                _multiply_panel(left, panel, depth, advance(next_states, k))
                panel = advance(panel, depth * _WIDTH)
            for i in range(height):
                source = advance(next_states, i * _STRIDE)
                _copy_vectors(source, next_state, address_at(carried, row + i, 0))

            for i in range(0, height, 3):
                rows = height - i
                values = _three_rows(advance(outputs, i * _STRIDE), _STRIDE, rows)
                sums = _three_rows(address_at(out, row + i, column), out.strides[0] // 8, rows)
                p, q, r = _three_rows(
                    address_at(carried, row + i, MAX_STATE_SIZE), _CARRY_SIZE, rows
                )
                factors = advance(address(scales), column)
                p[0], q[0], r[0] = _accumulate(values, factors, steps, (p[0], q[0], r[0]), sums)
        block = panel
        column += steps
    work[0] = 0  # keeps the array alive while the pointers are in use


@compiled(values=reads(float64, 2), scales=reads(float64, 1), out=writes(float64, 2))
def running_sums(values: Array, scales: Array, out: Array) -> None:
    """Set `out` to the running sums of `scales` times `values`, along each row."""
    for row in range(0, len(out), 3):
        terms = _three_rows(address_at(values, row, 0), values.strides[0] // 8, len(out) - row)
        sums = _three_rows(address_at(out, row, 0), out.strides[0] // 8, len(out) - row)
        _accumulate(terms, address(scales), out.shape[1], (0.0, 0.0, 0.0), sums)
