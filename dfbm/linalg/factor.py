"""What the causal factor T does: colour, whiten, apply its transpose, give its determinant.

On each block of steps, the increments over their deviations are x = L z + U s, and the state then
becomes A s + W z. With a driver, its own normals join z as further inputs. Arrays are shaped
(sample, step).
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from dfbm.kernels.product import Matrix
from dfbm.kernels.recursion import PackedBlocks, new_carry
from dfbm.model import Array

# Blocks of any size, as plain products: a dense factor, or one with a very large state.


class Wide:
    """It stands in for a `PackedBlocks` that is a whole factor with one input.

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


@dataclass(frozen=True, eq=False)
class Factor:
    stretches: Sequence[PackedBlocks | Wide]
    deviations: Array  # of the increments
    inputs: int  # normals for each step: 2 with a driver, whose own comes first
    log_determinant: float  # of the increments' covariance, given the driver if there is one

    @property
    def nbytes(self) -> int:
        return self.deviations.nbytes + sum(stretch.nbytes for stretch in self.stretches)

    def blocks(self, *, backwards: bool = False) -> Iterator[tuple[slice, int, int, Array]]:
        """Each block's steps, their number, the size of the state that enters, and its matrix."""
        way, at = (-1, len(self.deviations)) if backwards else (1, 0)
        for stretch in self.stretches[::way]:
            for index in range(len(stretch))[::way]:
                matrix, steps = stretch.block(index)
                start, at = min(at, at + way * steps), at + way * steps
                yield slice(start, start + steps), steps, len(matrix) - self.inputs * steps, matrix

    def colour(self, normals: Sequence[Array], out: Array) -> None:
        """Set `out` to the paths, which are the running sums of the increments."""
        carried, at = new_carry(len(out)), 0
        for stretch in self.stretches:
            part = slice(at, at := at + stretch.steps)
            stretch.run([z[:, part] for z in normals], self.deviations[part], carried, out[:, part])

    def whiten(self, increments: Array, driver: Array | None = None) -> Array:
        """The normals that give these increments, along with the driver's normals."""
        normals, state = np.empty(increments.shape), np.empty((len(increments), 0))
        for part, steps, rank, matrix in self.blocks():
            known = state @ matrix[:rank]
            if driver is not None:
                known += driver[:, part] @ matrix[rank::2]
            own = matrix[rank + self.inputs - 1 :: self.inputs]
            news = increments[:, part] / self.deviations[part] - known[:, :steps]
            z = solve_triangular(own[:, :steps].T, news.T, lower=True, check_finite=False).T
            normals[:, part], state = z, known[:, steps:] + z @ own[:, steps:]
        return normals

    def transposed(self, weights: Array) -> list[Array]:
        """The weights on each input that weigh the increments so."""
        results = [np.empty(weights.shape) for _ in range(self.inputs)]
        state = np.empty((len(weights), 0))
        for part, _, rank, matrix in self.blocks(backwards=True):
            found = np.hstack([weights[:, part] * self.deviations[part], state]) @ matrix.T
            state = found[:, :rank]
            for index, result in enumerate(results):
                result[:, part] = found[:, rank + index :: self.inputs]
        return results
