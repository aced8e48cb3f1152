"""Blocks of any size, as plain products: a dense factor, or one with a very large state."""

from collections.abc import Iterable, Sequence

import numpy as np

from dfbm.kernels.product import Matrix
from dfbm.model import Array


class Wide:
    """It stands in for a `Stretch` that is a whole factor with one input.

    Its steps are `width` interleaved components, which are summed apart.
    """

    def __init__(self, blocks: Iterable[tuple[Array, int]], width: int) -> None:
        self._blocks, self._width = [(Matrix(matrix), steps) for matrix, steps in blocks], width
        self.steps = sum(steps for _, steps in self._blocks)
        self.nbytes = sum(matrix.nbytes for matrix, _ in self._blocks)

    def __len__(self) -> int:
        return len(self._blocks)

    def block(self, index: int) -> tuple[Array, int]:
        matrix, steps = self._blocks[index]
        return matrix.entries(), steps

    def run(self, inputs: Sequence[Array], scales: Array, carried: Array, out: Array) -> None:
        (normals,), state, at = inputs, np.empty((len(out), 0)), 0
        for matrix, steps in self._blocks:
            part, found = slice(at, at := at + steps), np.empty((len(out), matrix.shape[1]))
            matrix.multiply(np.hstack([state, normals[:, part]]), found)
            np.multiply(found[:, :steps], scales[part], out=out[:, part])
            state = found[:, steps:]
        for component in range(self._width):
            np.cumsum(own := out[:, component :: self._width], axis=1, out=own)
