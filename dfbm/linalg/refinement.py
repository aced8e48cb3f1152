"""Draw a path on a fine grid through its values on a coarse one, exactly and in linear time.

With X a fresh fine path and x the coarse values, X + C_fc C_cc⁻¹ (x − X_c) has the law of the fine
path given x (Matheron's rule). The factors of the two grids apply the covariances: C_cc⁻¹ is
T_c⁻ᵀ T_c⁻¹, and C_fc is T_f T_fᵀ after each coarse step's weight is given to its parts. So the
correction is a change of the fresh path's normals.

Arrays are shaped (sample, step, lane). The lanes are the driver and the path, or the components
that one factor draws together, or else the one path.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.linalg import solve_triangular

from dfbm.linalg.factor import InaccurateError, SamplingFactor
from dfbm.model import Array, Indices

# By how much a refined path may miss a coarse value before it is set to that.
_MISS_OF_STEP = 1e-4  # times the deviation of the fine step that ends there
_MISS_OF_PATH = 1e-6  # times the size of the path, which is how far a seed fixes it
_PROBES = 4

_Block = tuple[Array, int]  # a matrix from [state, inputs] to [outputs, next state]; its outputs


class _Recursion:
    """Blocks that are applied one after another, which gives a row the same bits in any batch."""

    def __init__(self, blocks: Iterable[_Block], *, backwards: bool) -> None:
        from dfbm.kernels.product import Matrix

        self._blocks = [(Matrix(matrix), outputs) for matrix, outputs in blocks]
        self._backwards = backwards
        self._outputs = sum(outputs for _, outputs in self._blocks)
        self.nbytes = sum(matrix.nbytes for matrix, _ in self._blocks)

    def apply(self, inputs: Array) -> Array:
        """Return the outputs of all blocks for a table (sample, input)."""
        result = np.empty((len(inputs), self._outputs))
        unread = inputs
        unwritten = result
        state = np.empty((len(inputs), 0))
        for matrix, outputs in self._blocks:
            own_inputs, unread = self._take(unread, matrix.shape[0] - state.shape[1])
            own_outputs, unwritten = self._take(unwritten, outputs)
            product = np.empty((len(inputs), matrix.shape[1]))
            matrix.multiply(np.concatenate([state, own_inputs], axis=1), product)
            own_outputs[:] = product[:, :outputs]
            state = product[:, outputs:]
        return result

    def _take(self, table: Array, count: int) -> tuple[Array, Array]:
        """Return the columns of the next block, and those that are left."""
        if self._backwards:
            return table[:, -count:], table[:, :-count]
        return table[:, :count], table[:, count:]


def _inverse_blocks(factor: SamplingFactor, *, backwards: bool) -> Iterator[tuple[Array, int, int]]:
    """Yield the recursion from standardised increments to the path's normals, as the factor's.

    Each item is a matrix, the size of the state that enters it, and its steps.
    """
    for part, rank, matrix in factor.located_blocks(backwards=backwards):
        steps = part.stop - part.start
        own_rows = slice(rank + factor.inputs - 1, None, factor.inputs)
        of_path = matrix[own_rows]
        outputs = np.hstack([np.eye(steps), of_path[:, steps:]])
        of_increments = solve_triangular(of_path[:, :steps], outputs, check_finite=False)
        inverse = np.pad(matrix[:, steps:], ((0, 0), (steps, 0)))
        inverse -= matrix[:, :steps] @ of_increments
        inverse[own_rows] = of_increments
        yield inverse, rank, steps


def _transposed(matrix: Array, rank: int, steps: int) -> _Block:
    """Return the block that takes weights on a block's outputs to weights on its inputs."""
    return np.roll(matrix.T, (-steps, -rank), axis=(0, 1)), len(matrix) - rank


class Refinement:
    """The map from a coarse path and white normals to a fine path through it.

    `places` are the fine steps at whose ends the coarse ones end. `driver` has the deviations of
    the fine steps of the driving Brownian motion, if the factors have one.
    """

    def __init__(
        self,
        *,
        coarse: SamplingFactor,
        fine: SamplingFactor,
        places: Indices,
        driver: Array | None = None,
    ) -> None:
        self._fine = fine
        self._places = places
        self._driver = driver
        self._coarse_deviations = coarse.deviations.reshape(len(places), -1)
        self._fine_deviations = fine.deviations.reshape(-1, self._coarse_deviations.shape[1])
        if driver is not None:
            starts = np.append(0, places[:-1] + 1)
            of_driver = np.sqrt(np.add.reduceat(driver[: places[-1] + 1] ** 2, starts))
            self._coarse_deviations = np.column_stack([of_driver, coarse.deviations])
            self._fine_deviations = np.column_stack([driver, fine.deviations])
        self.shape = self._fine_deviations.shape

        self._whiten = _Recursion(
            ((matrix, steps) for matrix, _, steps in _inverse_blocks(coarse, backwards=False)),
            backwards=False,
        )
        self._whiten_transposed = _Recursion(
            (_transposed(*block) for block in _inverse_blocks(coarse, backwards=True)),
            backwards=True,
        )
        self._colour_transposed = _Recursion(
            (
                _transposed(matrix, rank, part.stop - part.start)
                for part, rank, matrix in fine.located_blocks(backwards=True)
            ),
            backwards=True,
        )
        parts = (fine, self._whiten, self._whiten_transposed, self._colour_transposed)
        self.nbytes = sum(part.nbytes for part in parts) + 3 * self._fine_deviations.nbytes
        self._check(coarse)

    def refine(self, values: Array, normals: Array) -> Array:
        """Return fine paths that have these values at the ends of the coarse steps."""
        paths = self._corrected(values, normals)
        paths[:, self._places] = values
        return paths

    def _colour(self, factor: SamplingFactor, deviations: Array, normals: Array) -> Array:
        """Return the paths that a factor makes of these normals."""
        paths = np.empty(normals.shape)
        if self._driver is None:
            factor.colour([normals.reshape(len(paths), -1)], paths.reshape(len(paths), -1))
            return paths
        of_path = np.empty(normals.shape[:2])
        factor.colour([normals[..., 0].copy(), normals[..., 1].copy()], of_path)
        paths[..., 0] = np.cumsum(normals[..., 0] * deviations[:, 0], axis=1)
        paths[..., 1] = of_path
        return paths

    def _corrected(self, values: Array, normals: Array) -> Array:
        """Return the fine paths by Matheron's rule. They meet the values only to rounding."""
        rows = len(values)
        fresh = self._colour(self._fine, self._fine_deviations, normals)
        misses = np.diff(values - fresh[:, self._places], axis=1, prepend=0.0)
        misses /= self._coarse_deviations
        whitened = self._whiten.apply(misses.reshape(rows, -1))
        coarse_weights = self._whiten_transposed.apply(whitened).reshape(misses.shape)
        if self._driver is not None:  # whose standardised increments are its own normals
            coarse_weights[..., 0] += misses[..., 0]
        coarse_weights /= self._coarse_deviations

        weights = np.zeros(normals.shape)  # steps after the last coarse one have none
        parts = np.diff(self._places, prepend=-1)
        weights[:, : parts.sum()] = np.repeat(coarse_weights, parts, axis=1)
        weights *= self._fine_deviations
        of_path = weights if self._driver is None else weights[..., 1]
        change = self._colour_transposed.apply(of_path.reshape(rows, -1)).reshape(normals.shape)
        if self._driver is not None:
            change[..., 0] += weights[..., 0]
        return self._colour(self._fine, self._fine_deviations, normals + change)

    def _check(self, coarse: SamplingFactor) -> None:
        """Refuse factors whose rounding keeps the rule from meeting the coarse values."""
        random = np.random.default_rng(0)
        coarse_normals = random.standard_normal((_PROBES, *self._coarse_deviations.shape))
        values = self._colour(coarse, self._coarse_deviations, coarse_normals)
        paths = self._corrected(values, random.standard_normal((_PROBES, *self.shape)))
        allowed = _MISS_OF_STEP * self._fine_deviations[self._places]
        allowed += _MISS_OF_PATH * np.abs(values).max(axis=(0, 1))
        if not (np.abs(paths[:, self._places] - values) <= allowed).all():
            raise InaccurateError("its values on the coarse grid nearly determine one another")
