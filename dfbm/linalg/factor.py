"""`Factor`: the Cholesky factor T of the covariance of a path's increments.

With white normals z, T z are the increments. A factor is held as a block recursion with a white
state s. On each block of steps,

    x = L z + U s,    and the state then becomes    A s + W z,

where x are the increments over their deviations. A dense factor is the case of a single block.
With a driving Brownian motion, the driver's normals join z as a second input of each step.

A kind of factor need only yield its blocks; all that it can do follows from them. Arrays of normals
and of increments are shaped (sample, step).
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from dfbm.linalg.conditional import Conditional, StepObservations
from dfbm.model import Array

if TYPE_CHECKING:
    from dfbm.kernels.recursion import PackedBlocks

_PACKED_BLOCKS = 64  # that share one allocation, and one call of the kernel


class Block(NamedTuple):
    """Some consecutive steps of the recursion.

    `[s, z] @ matrix` is `[x, next s]`. With two inputs, the rows for z alternate between the driver
    and the path.
    """

    matrix: Array
    steps: int


class InaccurateError(ValueError):
    """The factor would not have the law that was asked for."""

    def __init__(self, message: str = "", step: int | None = None) -> None:
        super().__init__(message)
        self.step = step  # at which the covariance was not positive, if that is the cause


class Factor(ABC):
    """A lower triangular T for which T Tᵀ is the covariance of a path's increments."""

    deviations: Array  # of the increments
    log_determinant: float  # of their covariance, given the driver if there is one
    inputs = 1  # normals for each step: 2 with a driver, whose own comes first

    @abstractmethod
    def blocks(self, *, backwards: bool = False) -> Iterator[Block]:
        """Yield the blocks of the recursion, from the first or from the last."""

    def located_blocks(self, *, backwards: bool = False) -> Iterator[tuple[slice, int, Array]]:
        """Yield each block's steps, the size of the state that enters it, and its matrix."""
        done = 0
        for matrix, steps in self.blocks(backwards=backwards):
            start = len(self.deviations) - done - steps if backwards else done
            yield slice(start, start + steps), len(matrix) - self.inputs * steps, matrix
            done += steps

    def colour(self, normals: Sequence[Array], out: Array) -> None:
        """Set `out` to the paths, which are the running sums of T z. `normals` has each input."""
        state = np.empty((len(out), 0))
        for part, _, matrix in self.located_blocks():
            steps = part.stop - part.start
            inputs = np.stack([z[:, part] for z in normals], axis=-1).reshape(len(out), -1)
            outputs = np.hstack([state, inputs]) @ matrix
            out[:, part] = outputs[:, :steps] * self.deviations[part]
            state = outputs[:, steps:]
        np.cumsum(out, axis=1, out=out)

    def whiten(self, increments: Array, driver: Array | None = None) -> Array:
        """Return the normals z for which T z are these increments, given the driver's normals."""
        normals = np.empty(increments.shape)
        state = np.empty((len(increments), 0))
        for part, rank, matrix in self.located_blocks():
            steps = part.stop - part.start
            predicted = state @ matrix[:rank]
            if driver is not None:
                predicted += driver[:, part] @ matrix[rank::2]
            of_path = matrix[rank + self.inputs - 1 :: self.inputs]
            innovations = increments[:, part] / self.deviations[part] - predicted[:, :steps]
            lower = of_path[:, :steps].T
            z = solve_triangular(lower, innovations.T, lower=True, check_finite=False).T
            normals[:, part] = z
            state = predicted[:, steps:] + z @ of_path[:, steps:]
        return normals

    def transposed(self, weights: Array) -> list[Array]:
        """Return Tᵀ w for each input: the weights on its normals that w puts on the increments."""
        results = [np.empty(weights.shape) for _ in range(self.inputs)]
        state = np.empty((len(weights), 0))
        for part, rank, matrix in self.located_blocks(backwards=True):
            outputs = np.hstack([weights[:, part] * self.deviations[part], state]) @ matrix.T
            state = outputs[:, :rank]
            for index, result in enumerate(results):
                result[:, part] = outputs[:, rank + index :: self.inputs]
        return results

    def band(self, width: int) -> Array:
        """Return the first diagonals of T. Entry [j, lag] is T[j + lag, j], or 0 past the end."""
        band = np.zeros((len(self.deviations), width))
        states = np.empty((0, 0))  # what each of the latest normals has added to the state
        for part, rank, matrix in self.located_blocks():
            steps = part.stop - part.start
            of_path = matrix[rank + self.inputs - 1 :: self.inputs]
            outputs = np.vstack([states @ matrix[:rank], of_path])
            first = part.stop - len(outputs)  # the step of the earliest of those normals
            for lag in range(min(width, len(outputs))):
                columns = np.arange(max(part.start, first + lag), part.stop)
                entries = outputs[columns - lag - first, columns - part.start]
                band[columns - lag, lag] = entries * self.deviations[columns]
            states = outputs[-width:, steps:]
        return band

    def condition(self, observations: StepObservations, scale: float = 1.0) -> Conditional:
        """Return the law of `scale` times the path, given observations at the ends of its steps."""
        blocks = ((part, matrix) for part, _, matrix in self.located_blocks(backwards=True))
        return Conditional.from_blocks(blocks, scale * self.deviations, observations)


class SamplingFactor(Factor):
    """A factor that samplers hold: `colour` gives a path the same bits in any batch of paths."""

    width = 1  # components whose steps are interleaved, and whose running sums are kept apart

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """The memory that the factor takes."""


class PackedFactor(SamplingFactor):
    """Small blocks with a small state, packed for the kernel that runs the recursion."""

    def __init__(
        self,
        packs: Sequence["PackedBlocks"],
        deviations: Array,
        inputs: int,
        log_determinant: float,
    ) -> None:
        self._packs = packs
        self.deviations = deviations
        self.inputs = inputs
        self.log_determinant = log_determinant

    @property
    def nbytes(self) -> int:
        return self.deviations.nbytes + sum(pack.nbytes for pack in self._packs)

    def blocks(self, *, backwards: bool = False) -> Iterator[Block]:
        direction = -1 if backwards else 1
        for pack in self._packs[::direction]:
            for index in range(len(pack))[::direction]:
                yield Block(*pack.block(index))

    def blocks_from(self, step: int, steps: int) -> "PackedBlocks":
        """Return the block that begins at a step, with later ones for up to about so many steps."""
        for pack in self._packs:
            if step < pack.steps:
                return pack.part(step, steps)
            step -= pack.steps
        raise IndexError("the factor has no such step")

    def colour(self, normals: Sequence[Array], out: Array) -> None:
        from dfbm.kernels.recursion import new_carry

        carry = new_carry(len(out))
        start = 0
        for pack in self._packs:
            part = slice(start, start + pack.steps)
            pack.run([z[:, part] for z in normals], self.deviations[part], carry, out[:, part])
            start = part.stop


def pack_blocks(blocks: Iterable[Block], inputs: int = 1) -> list["PackedBlocks"]:
    """Pack blocks for a `PackedFactor` as they come, so that they are never all held twice."""
    from dfbm.kernels.recursion import PackedBlocks

    remaining = iter(blocks)
    packs = []
    while batch := list(islice(remaining, _PACKED_BLOCKS)):
        packs.append(PackedBlocks(batch, inputs))
    return packs


class MatrixFactor(SamplingFactor):
    """Blocks of any size, applied as plain products: a dense factor, or one with a large state.

    Its steps may be `width` interleaved components, whose running sums are kept apart. The blocks
    are packed as they come.
    """

    def __init__(
        self, blocks: Iterable[Block], deviations: Array, log_determinant: float, width: int = 1
    ) -> None:
        from dfbm.kernels.product import Matrix

        self._blocks = [(Matrix(matrix), steps) for matrix, steps in blocks]
        self.width = width
        self.deviations = deviations
        self.log_determinant = log_determinant

    @property
    def nbytes(self) -> int:
        return self.deviations.nbytes + sum(matrix.nbytes for matrix, _ in self._blocks)

    def blocks(self, *, backwards: bool = False) -> Iterator[Block]:
        for matrix, steps in reversed(self._blocks) if backwards else self._blocks:
            yield Block(matrix.entries(), steps)

    def colour(self, normals: Sequence[Array], out: Array) -> None:
        (z,) = normals
        state = np.empty((len(out), 0))
        start = 0
        for matrix, steps in self._blocks:
            part = slice(start, start + steps)
            outputs = np.empty((len(out), matrix.shape[1]))
            matrix.multiply(np.hstack([state, z[:, part]]), outputs)
            np.multiply(outputs[:, :steps], self.deviations[part], out=out[:, part])
            state = outputs[:, steps:]
            start = part.stop
        for component in range(self.width):
            increments = out[:, component :: self.width]
            np.cumsum(increments, axis=1, out=increments)


def conditional_factor(conditional: Conditional, start: int, stop: int) -> SamplingFactor:
    """Return the factor of a conditioned path's steps from `start` to `stop`, about their mean.

    The path must be known at the end of every step before `start`. The factor has no determinant,
    since it is singular at each exact observation.
    """
    from dfbm.kernels.recursion import MAX_BLOCK_STEPS, MAX_STATE_SIZE

    blocks = [Block(*block) for block in conditional.blocks_between(start, stop)]
    deviations = conditional.deviations[start:stop]
    if any(
        steps > MAX_BLOCK_STEPS or len(matrix) - steps > MAX_STATE_SIZE for matrix, steps in blocks
    ):
        return MatrixFactor(blocks, deviations, log_determinant=np.nan)
    return PackedFactor(pack_blocks(blocks), deviations, inputs=1, log_determinant=np.nan)
