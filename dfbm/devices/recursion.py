"""A `Factor` on a GPU: its block recursion, from normals straight to the values of paths.

The host first folds the deviations and the running sum into the blocks. The state then begins with
the path's last value, and the outputs are values and no longer increments. Small blocks are applied
by one kernel, `cuda/recursion.cu`, and large ones as products by cuBLAS.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dfbm.devices.card import Card
from dfbm.devices.program import WARP
from dfbm.linalg.factor import SamplingFactor
from dfbm.model import Array

# As `cuda/recursion.cu` has them.
_PATHS = 32
_PANEL = 8
_TERMS = 4
_MAX_WARPS = 16


class _BlockShape(NamedTuple):
    """The sizes of a block, whose `[state, normals] @ matrix` is `[values, next state]`."""

    state: int
    steps: int
    next_state: int

    def depth(self, inputs: int) -> int:
        """Return the rows of a panel, with their padding, if a step has so many normals."""
        return _TERMS * math.ceil((self.state + inputs * self.steps) / _TERMS)

    @property
    def panels(self) -> int:
        """The panels that hold the columns. The next state begins a new one."""
        return math.ceil(self.steps / _PANEL) + math.ceil(self.next_state / _PANEL)


def _blocks_of_values(factor: SamplingFactor) -> Iterator[tuple[_BlockShape, Array]]:
    """Yield the blocks of a recursion whose outputs are the running sums of the factor's.

    Its state is the last value of each component, and then the factor's own state.
    """
    width = factor.width
    for part, rank, matrix in factor.located_blocks():
        steps = part.stop - part.start
        increments = matrix[:, :steps] * factor.deviations[part]
        values = increments.reshape(len(matrix), -1, width).cumsum(axis=1).reshape(-1, steps)
        columns = [values]
        if part.stop < len(factor.deviations):
            columns += [values[:, -width:], matrix[:, steps:]]
        summed = np.hstack(columns)
        next_state = summed.shape[1] - steps
        if not part.start:
            yield _BlockShape(rank, steps, next_state), summed
            continue
        # Each component's last value is added to its values here, the last of them included.
        of_last_values = np.zeros((width, summed.shape[1]))
        for component in range(width):
            of_last_values[component, component : steps + width : width] = 1
        yield _BlockShape(width + rank, steps, next_state), np.vstack([of_last_values, summed])


def _in_panels(shape: _BlockShape, matrix: Array) -> Array:
    """Return a block's entries as (panel, row, column)."""
    parts = np.hsplit(matrix, [shape.steps])
    more_rows = (0, -len(matrix) % _TERMS)
    padded = np.hstack([np.pad(part, (more_rows, (0, -part.shape[1] % _PANEL))) for part in parts])
    return padded.reshape(len(padded), -1, _PANEL).swapaxes(0, 1)


def _stride(shapes: Sequence[_BlockShape], inputs: int) -> int:
    """Return the length of a path's row in shared memory. At 4 mod 8, rows share no banks."""
    return max(shape.depth(inputs) for shape in shapes) // 8 * 8 + 4


def _shared_bytes(stride: int) -> int:
    return 2 * _PATHS * stride * 8


class _KernelRecursion:
    """Blocks whose inputs fit in shared memory."""

    def __init__(self, card: Card, factor: SamplingFactor, shapes: Sequence[_BlockShape]) -> None:
        inputs = factor.inputs
        self._program = card.program("recursion.cu", INPUTS=inputs)
        self._shapes = card.upload(np.array(shapes, np.int64))
        self._stride = _stride(shapes, inputs)
        self._threads = WARP * min(_MAX_WARPS, max(shape.panels for shape in shapes))
        entries = sum(_PANEL * shape.panels * shape.depth(inputs) for shape in shapes)
        self._entries = card.cupy.empty(entries)
        start = 0
        for shape, matrix in _blocks_of_values(factor):  # one by one, to spare the host's memory
            panels = _in_panels(shape, matrix).ravel()
            self._entries[start : start + len(panels)].set(panels)
            start += len(panels)

    def colour(self, normals: Sequence[Array], out: Array) -> None:
        self._program.launch(
            "run_recursion",
            self._entries,
            self._shapes,
            self._stride,
            normals[0],
            normals[-1],
            out,
            blocks=-(-len(out) // _PATHS),
            threads=self._threads,
            shared_bytes=_shared_bytes(self._stride),
        )


class _ProductRecursion:
    """Blocks of any size: a dense factor, or one with a large state."""

    def __init__(self, card: Card, factor: SamplingFactor) -> None:
        self._card = card
        self._blocks = [(shape, card.upload(matrix)) for shape, matrix in _blocks_of_values(factor)]

    def colour(self, normals: Sequence[Array], out: Array) -> None:
        card = self._card
        state = card.cupy.empty((len(out), 0))
        start = 0
        for shape, matrix in self._blocks:
            part = slice(start, start + shape.steps)
            terms = [
                (z[:, part], matrix[shape.state + index :: len(normals)])
                for index, z in enumerate(normals)
            ]
            if shape.state:
                terms.append((state, matrix[: shape.state]))
            state = card.cupy.empty((len(out), shape.next_state))
            for index, (left, rows) in enumerate(terms):
                card.multiply(left, rows[:, : shape.steps], out[:, part], add=index > 0)
                if shape.next_state:
                    card.multiply(left, rows[:, shape.steps :], state, add=index > 0)
            start = part.stop


def copy_factor(card: Card, factor: SamplingFactor) -> _KernelRecursion | _ProductRecursion:
    """Return a factor's copy on a card, whose `colour` does what the factor's own does."""
    shapes = [shape for shape, _ in _blocks_of_values(factor)]
    if _shared_bytes(_stride(shapes, factor.inputs)) <= card.shared_bytes:
        return _KernelRecursion(card, factor, shapes)
    return _ProductRecursion(card, factor)
