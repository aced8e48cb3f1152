"""The causal factor: a Cholesky factor in linear time, built one block of steps after another.

Seen from the future, the past of these processes has a rank of a few dozen. So a *skeleton* S of
past increments stands for it, and E(x | past) = C[x, S] G s for any later x, where C is the
correlation and the state s is white. For a block I:

1. U = C[I, S] G, and L Lᵀ = C[I, I] − U Uᵀ.
2. Some future rows of C choose the next skeleton among S and I, with the weights [J V]. A few
   *validation rows*, which have no part in the choice, test it.
3. [J G, (V − J G Uᵀ) L⁻ᵀ] is the next G times [A W], whose rows are orthonormal.

To keep the state's covariance G Gᵀ instead would lose twice the digits, and all of them near H = 1.

A driver's increments are white, and independent of all that came before them. So they are further
columns of C, which join the state for the length of a block.

The Cholesky factor is unique: another machine may choose other skeletons, and has the same paths.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular
from scipy.linalg.lapack import dgeqp3, dpotrf, dtrtrs

from dfbm.laws.increments import GOLDEN, Increments, KernelIncrements
from dfbm.linalg.factor import (
    Block,
    InaccurateError,
    MatrixFactor,
    PackedFactor,
    SamplingFactor,
    pack_blocks,
)
from dfbm.model import Array, Indices, Mask
from dfbm.model.progress import report_progress

_BLOCK_STEPS = 48  # then a step's own triangle and the state cost about the same
_SPACING = math.log(2) / 4  # of the future rows in log time; the rank grows by half as much
_CROWDING = 2.0  # of the future rows near the last time, or they would not bound the error there
_NEXT_STEPS = 4  # that are future rows as they are
_FEW_STEPS = 48  # if no more remain, all are future rows as they are
_DENSITIES = (1, 4, 16)  # of the future rows, tried in turn
_VALIDATION_ROWS = 6
_VALIDATION_SLACK = 10  # times the tolerance, by which a validation row may be missed


class SingularError(InaccurateError):
    """The correlation is singular to rounding. A shift of its diagonal may cure that."""


def causal_entries(times: Array, inputs: int) -> int:
    """Return a bound on the entries of fBm's causal factor, without building it.

    The bound is from trials, in which the rank grew with the range of scales around a block's end.
    """
    edges = np.append(0.0, times)
    cuts = np.arange(_BLOCK_STEPS, len(times), _BLOCK_STEPS)
    now = edges[cuts]
    past = edges[cuts - 3]
    future = edges[np.minimum(cuts + 3, len(times))]
    scales = np.minimum(now, times[-1] - now) / np.minimum(now - past, future - now)
    rank_after = np.append(10 + 3 * inputs + 2.4 * np.log2(scales), 0)
    rank_before = np.roll(rank_after, 1)
    to_steps = _BLOCK_STEPS * (rank_before + inputs * (_BLOCK_STEPS + 8) / 2)
    to_state = (rank_before + inputs * _BLOCK_STEPS) * np.ceil(rank_after / 8) * 8
    return int((to_steps + to_state).sum()) + len(times)


def _future_intervals(steps: Array, first: int, density: int) -> tuple[Array, Indices]:
    """Return intervals that depend on the past as the steps from `first` on do; and steps to test.

    After the next few steps the intervals are evenly spread in the logarithm of time, whatever the
    grid does there. Half of the steps to test are spread by time, and half by number.
    """
    now = steps[first, 0]
    end = steps[-1, 1]
    remaining = len(steps) - first
    phases = (first * _VALIDATION_ROWS + np.arange(_VALIDATION_ROWS)) * GOLDEN % 1
    if remaining <= _FEW_STEPS * density:
        return steps[first:], first + (remaining * phases).astype(np.intp)

    start = steps[first + _NEXT_STEPS, 0]
    span = math.log((end - now) / (start - now))
    reach = math.sqrt(span * (span + 2 * _CROWDING))
    count = max(math.ceil(reach / (_SPACING / density)), 12 * density)
    logs = np.hypot(np.linspace(0, reach, count), _CROWDING) - _CROWDING
    # From far beyond its own length, the past looks like a point, so fewer rows will do there.
    remote = max(16, int(np.searchsorted(logs, math.log((end - now) / now) - 3)))
    logs = np.concatenate([logs[:16], logs[16:remote:3], logs[remote:]])
    edges = np.unique(np.append(start, (now + (end - now) * np.exp(-logs[:-1])).clip(start)))
    between = np.column_stack([edges[:-1], edges[1:]])

    by_time = np.searchsorted(steps[:, 1], now + (end - now) * np.exp(-span * phases[::2]))
    by_number = first + (remaining ** phases[1::2]).astype(np.intp)
    to_test = np.append(by_time, by_number).clip(first, len(steps) - 1)
    return np.concatenate([steps[first : first + _NEXT_STEPS], between]), to_test


def _future_rows(increments: Increments, first: int, density: int) -> Array:
    """Return rows that stand for the increments from `first` on, and then the validation rows."""
    width = increments.width
    intervals, to_test = _future_intervals(increments.intervals, first // width, density)
    components = (first // width // 7 + np.arange(_VALIDATION_ROWS)) % width  # each has its turn
    validation = increments.steps[to_test * width + components]
    return np.concatenate([increments.rows_over(intervals, first), validation])


def _interpolative_decomposition(matrix: Array, tolerance: float) -> tuple[Indices, Array]:
    """Return a few columns, and the weights with which they give all columns to the tolerance."""
    factored, order, *_ = dgeqp3(matrix)
    rank = int(np.count_nonzero(np.abs(factored.diagonal()) > tolerance))
    order = order.astype(np.intp) - 1
    weights = np.zeros((rank, matrix.shape[1]))
    weights[np.arange(rank), order[:rank]] = 1
    if 0 < rank < matrix.shape[1]:
        weights[:, order[rank:]] = dtrtrs(factored[:rank, :rank], factored[:rank, rank:])[0]
    return order[:rank], weights


class _Skeleton(NamedTuple):
    """The increments that stand for the past, and how the state weighs them."""

    steps: Indices
    of_driver: Mask  # whether each is an increment of the driver
    root: Array  # G


class _Sweep:
    """One pass over the steps, which yields the factor's blocks and fills in its deviations."""

    def __init__(self, increments: Increments, inputs: int, shift: float) -> None:
        self._increments = increments
        self._inputs = inputs
        self._shift = shift
        self._driver_deviations = np.sqrt(increments.steps[:, 1] - increments.steps[:, 0])
        self.deviations = np.empty(len(increments.steps))
        self.log_determinant = 0.0

    def _covariances(self, rows: Array, steps: Indices, of_driver: Mask) -> tuple[Array, Array]:
        """Return the covariances of some rows with these steps, and the rounding in them."""
        increments = self._increments
        columns = increments.steps[steps]
        if not of_driver.any():
            return increments.block(rows, columns)
        assert isinstance(increments, KernelIncrements)
        values = np.empty((len(rows), len(steps)))
        rounding = np.zeros((len(rows), len(steps)))
        values[:, of_driver] = increments.process.driver_block(
            increments.hurst, rows, columns[of_driver]
        )
        values[:, ~of_driver], rounding[:, ~of_driver] = increments.block(rows, columns[~of_driver])
        return values, rounding

    def _next_skeleton(
        self, future: Array, rounding: Array, scales: Array
    ) -> tuple[Indices, Array] | None:
        """Return the columns that stand for all in the future rows, and their weights [J V].

        `scales` turns the columns into correlations. The result is None if the columns do not
        reproduce the validation rows.
        """
        tolerance = self._increments.tolerance
        differenced = self._increments.differenced
        sizes = np.ones(len(scales)) if differenced else scales
        future = future * sizes
        norms = np.sqrt(np.einsum("ij,ij->i", future, future))
        future /= np.maximum(np.maximum(norms, rounding @ sizes / tolerance), 1e-300)[:, None]
        kept, weights = _interpolative_decomposition(future[:-_VALIDATION_ROWS], tolerance)
        validation = future[-_VALIDATION_ROWS:]
        error = np.abs(validation - validation[:, kept] @ weights).max()
        if not error <= _VALIDATION_SLACK * tolerance:
            return None
        if differenced:
            weights *= scales / scales[kept, None]
        return kept, weights

    def _block(
        self, skeleton: _Skeleton, block_steps: Indices, density: int
    ) -> tuple[Array, _Skeleton] | None:
        """Return the block's matrix and the next skeleton, or None if that fails validation."""
        count = len(block_steps)
        rank = len(skeleton.steps)
        driver_count = count if self._inputs == 2 else 0
        # The columns are the skeleton, the driver's steps in the block, and the path's.
        steps = np.concatenate([skeleton.steps, block_steps[:driver_count], block_steps])
        of_driver = np.append(skeleton.of_driver, np.arange(driver_count + count) < driver_count)
        is_last = block_steps[-1] + 1 == len(self.deviations)
        rows = self._increments.steps[block_steps]
        if not is_last:
            rows = np.vstack([rows, _future_rows(self._increments, block_steps[-1] + 1, density)])
        values, rounding = self._covariances(rows, steps, of_driver)
        variances = values[:count, -count:].diagonal()
        if not (np.isfinite(values).all() and variances.min() > 0):
            step = int(block_steps[variances.argmin()])
            raise InaccurateError("the covariance of the increments is lost in rounding", step)
        self.deviations[block_steps] = np.sqrt(variances)
        scales = 1 / np.where(of_driver, self._driver_deviations[steps], self.deviations[steps])

        # Step 1 turns the block's correlations, in place, into [U L].
        outputs = values[:count] * scales * scales[-count:, None]
        on_past = outputs[:, :-count]
        on_block = outputs[:, -count:]
        on_past[:, :rank] = on_past[:, :rank] @ skeleton.root
        np.fill_diagonal(on_block, 1 + self._shift)
        lower, failed = dpotrf(on_block - on_past @ on_past.T, lower=True)
        if failed:
            step = int(block_steps[failed - 1])
            raise SingularError("the increments are too alike to tell apart", step)
        on_block[:] = lower

        # Step 2.
        if is_last:
            kept = np.empty(0, np.intp)
            weights = np.empty((0, len(steps)))
        elif chosen := self._next_skeleton(values[count:], rounding[count:], scales):
            kept, weights = chosen
        else:
            return None

        # Step 3.
        weights[:, :rank] = weights[:, :rank] @ skeleton.root
        innovations = weights[:, -count:] - weights[:, :-count] @ on_past.T
        weights[:, -count:] = solve_triangular(
            lower, innovations.T, lower=True, check_finite=False
        ).T
        to_state, root = qr(weights.T, mode="economic", check_finite=False)

        matrix = np.hstack([outputs.T, to_state])
        side_by_side = np.hstack(np.split(matrix[rank:], self._inputs))  # each step's inputs
        matrix[rank:] = side_by_side.reshape(driver_count + count, -1)
        self.log_determinant += 2 * np.log(lower.diagonal() * self.deviations[block_steps]).sum()
        return matrix, _Skeleton(steps[kept], of_driver[kept], root.T)

    def blocks(self) -> Iterator[Block]:
        """Yield the blocks in order. Each holds whole steps of all interleaved components."""
        from dfbm.kernels.recursion import MAX_STATE_SIZE

        width = self._increments.width
        total = len(self.deviations)
        length = width * max(_BLOCK_STEPS // width, 12)
        skeleton = _Skeleton(np.empty(0, np.intp), np.empty(0, bool), np.empty((0, 0)))
        for start in range(0, total, length):
            stop = min(start + length, total)
            for density in _DENSITIES:
                if result := self._block(skeleton, np.arange(start, stop), density):
                    break
            if result is None or len(result[1].steps) > MAX_STATE_SIZE * width:
                raise InaccurateError(f"the past has no low rank at step {stop:,}")
            matrix, skeleton = result
            yield Block(matrix, stop - start)
            report_progress(stop, total)


def skeleton_factor(
    increments: Increments, scale: float, inputs: int, shift: float
) -> SamplingFactor:
    """Return the unchecked factor of `scale` times the path. With 2 `inputs` it has a driver.

    `shift` is added to the diagonal of the correlation. SingularError says that it is too small.
    """
    sweep = _Sweep(increments, inputs, shift)
    factor: SamplingFactor
    if increments.width > 1:
        factor = MatrixFactor(sweep.blocks(), sweep.deviations, np.nan, increments.width)
    else:
        factor = PackedFactor(pack_blocks(sweep.blocks(), inputs), sweep.deviations, inputs, np.nan)
    # These two are known only now that the sweep has ended.
    factor.deviations = sweep.deviations * scale
    scaling = 2 * len(sweep.deviations) * math.log(scale)
    factor.log_determinant = float(sweep.log_determinant + scaling)
    return factor
