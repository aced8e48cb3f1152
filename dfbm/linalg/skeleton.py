"""Build the causal factor, one block of steps after another.

Seen from the future, the past of these processes has a rank of a few dozen. So a skeleton S of
past increments stands for it, and E(x | past) = C[x, S] G s for any later x, where C is the
correlation and the state s is white. For a block I:

1. U = C[I, S] G, and L Lᵀ = C[I, I] − U Uᵀ.
2. Some future rows of C choose the next skeleton among S and I, with the weights [J V].
3. [J G, (V − J G Uᵀ) L⁻ᵀ] is the next G times [A W], whose rows are orthonormal.

To keep the state's covariance G Gᵀ instead would lose twice the digits, and all of them near H = 1.

A driver's increments are white, and independent of all that came before them. So they are further
columns of C, which join the state for the length of a block.

The Cholesky factor is unique: another machine may choose other skeletons, and has the same paths.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import LinAlgError, qr, solve_triangular
from scipy.linalg.lapack import dpotrf

from dfbm.kernels.recursion import MOST_STATE, PackedBlocks
from dfbm.laws.increments import Increments, KernelIncrements
from dfbm.laws.intervals import VALIDATION_ROWS, interpolation
from dfbm.linalg.factor import Factor, Wide
from dfbm.linalg.size import PACKED_BLOCKS, block_rows
from dfbm.model import Array, Indices, Mask
from dfbm.model.progress import report_progress

_MISS = 10  # times the tolerance, which a witness may find
_DENSITIES = 1, 4, 16  # of the future rows, tried in turn


class InaccurateError(ValueError):
    """The factor would not have the law that was asked for."""

    step: int | None = None  # at which the covariance was not positive, if that is the cause

    def at(self, step: int) -> Self:
        self.step = int(step)
        return self


class _Past(NamedTuple):
    """The skeleton, and the state that goes with it."""

    steps: Indices
    of_driver: Mask  # whether each is an increment of the driver
    root: Array  # G


class _Sweep:
    def __init__(self, law: Increments, inputs: int, shift: float) -> None:
        self._law, self._steps, self._inputs, self._shift = law, law.steps, inputs, shift
        self._roots = np.sqrt(law.steps[:, 1] - law.steps[:, 0])  # the deviations of the driver
        self.deviations, self.log_determinant = np.empty(len(law.steps)), 0.0

    def _columns(self, rows: Array, steps: Indices, of_driver: Mask) -> tuple[Array, Array]:
        """The covariances of these rows with those increments, and the rounding in them."""
        law, columns = self._law, self._steps[steps]
        if not of_driver.any():
            return law.block(rows, columns)
        assert isinstance(law, KernelIncrements)
        values, rounding = np.empty((len(rows), len(steps))), np.zeros((len(rows), len(steps)))
        values[:, of_driver] = law.process.driver_block(law.hurst, rows, columns[of_driver])
        own = ~of_driver
        values[:, own], rounding[:, own] = law.block(rows, columns[own])
        return values, rounding

    def _block(self, past: _Past, own: Indices, density: int) -> tuple[Array, _Past] | None:
        """The block's matrix and the past after it, or None if a witness objects."""
        count, rank, driven = len(own), len(past.steps), (self._inputs - 1) * len(own)
        steps = np.concatenate([past.steps, own[:driven], own])
        of_driver = np.concatenate([past.of_driver, np.arange(driven + count) < driven])
        last = own[-1] + 1 == len(self._steps)
        future = [] if last else [self._law.future(own[-1] + 1, density)]
        values, rounding = self._columns(np.vstack([self._steps[own], *future]), steps, of_driver)
        variances = values[:count, -count:].diagonal()
        if not (np.isfinite(values).all() and variances.min() > 0):
            lost = InaccurateError("the covariance of the increments is lost in rounding")
            raise lost.at(own[variances.argmin()])
        self.deviations[own] = np.sqrt(variances)
        scales = 1 / np.where(of_driver, self._roots[steps], self.deviations[steps])

        near = values[:count] * scales * scales[-count:, None]
        known, rest = near[:, :-count], near[:, -count:]
        known[:, :rank] = known[:, :rank] @ past.root
        np.fill_diagonal(rest, 1 + self._shift)
        lower, failed = dpotrf(rest - known @ known.T, lower=True)
        if failed:
            raise LinAlgError(own[failed - 1])

        kept, weights = own[:0], np.empty((0, len(steps)))
        if not last:
            sizes = np.ones(len(scales)) if self._law.differenced else scales
            far, floor = values[count:] * sizes, rounding[count:] @ sizes
            norms = np.sqrt(np.einsum("ij,ij->i", far, far))
            far /= np.maximum(np.maximum(norms, floor / self._law.tolerance), 1e-300)[:, None]
            kept, weights = interpolation(far[:-VALIDATION_ROWS], self._law.tolerance)
            witnesses = far[-VALIDATION_ROWS:]
            if (
                not np.abs(witnesses - witnesses[:, kept] @ weights).max()
                <= _MISS * self._law.tolerance
            ):
                return None
            if self._law.differenced:
                weights *= scales / scales[kept, None]
        weights[:, :rank] = weights[:, :rank] @ past.root
        fresh = weights[:, -count:] - weights[:, :-count] @ known.T
        weights[:, -count:] = solve_triangular(lower, fresh.T, lower=True, check_finite=False).T
        onward, root = qr(weights.T, mode="economic", check_finite=False)

        rest[:] = lower
        matrix = np.hstack([near.T, onward])
        side_by_side = np.hstack(np.split(matrix[rank:], self._inputs))  # each step's inputs
        matrix[rank:] = side_by_side.reshape(driven + count, -1)
        self.log_determinant += 2 * np.log(lower.diagonal() * self.deviations[own]).sum()
        return matrix, _Past(steps[kept], of_driver[kept], root.T)

    def blocks(self) -> Iterator[tuple[Array, int]]:
        past = _Past(np.empty(0, np.intp), np.empty(0, bool), np.empty((0, 0)))
        rows = block_rows(self._law.width)
        for start in range(0, len(self._steps), rows):
            own = np.arange(start, min(start + rows, len(self._steps)))
            found = next(filter(None, (self._block(past, own, d) for d in _DENSITIES)), None)
            if found is None or len(found[1].steps) > MOST_STATE * self._law.width:
                raise InaccurateError(f"the past has no low rank at step {own[-1] + 1:,}")
            matrix, past = found
            yield matrix, len(own)
            report_progress(own[-1] + 1, len(self._steps))


def build_factor(law: Increments, scale: float, inputs: int, shift: float) -> Factor:
    """The factor of `scale` times the process, with `shift` added to the correlation's diagonal.

    It raises LinAlgError, with the step, if that is singular to rounding.
    """
    sweep = _Sweep(law, inputs, shift)
    blocks = sweep.blocks()
    stretches: list[PackedBlocks | Wide] = [Wide(blocks, law.width)] if law.width > 1 else []
    while some := [block for _, block in zip(range(PACKED_BLOCKS), blocks, strict=False)]:
        stretches.append(PackedBlocks(some, inputs))
    log_determinant = sweep.log_determinant + 2 * len(law.steps) * math.log(scale)
    return Factor(stretches, sweep.deviations * scale, inputs, float(log_determinant))
