"""Condition a causal factor on observations of its path, in linear time.

Given the data, the path is again a recursion with a small state, so it is drawn as quickly as
before. The state gains a *register*: the path's change since its last exact observation. If
the steps themselves are observed, the register holds only the latest step.

Going backwards, a *message* ‖R x − r‖² holds all that later observations say about the state x. In
a block with the normals z, the observations and the message are linear constraints on z and on
their own errors, which are white too. One QR of the constraints gives

- the message for the block before,
- the mean of z, which is linear in x,
- the directions in which z is still free.

Those are rotated so that the new factor is triangular. It is then the Cholesky factor of the
conditional covariance, which is unique. A step that ends at an exact observation takes no normal.

A message is held as the matrix [R r], with a column of r for each component.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import qr, solve_triangular

from dfbm.model import Array, Indices, Mask
from dfbm.model.progress import report_progress


class StepObservations(NamedTuple):
    """What was observed at the end of each step."""

    values: Array  # (component, step)
    noise: Array  # the deviation of the error; 0 if exact, and infinite if nothing was observed
    unlinked: Mask  # the value starts a new run of exact ones, and says nothing itself
    of_steps: bool = False  # each value is that of its step, and not of the path

    def at(self, steps: slice) -> "StepObservations":
        return self._replace(
            values=self.values[:, steps], noise=self.noise[steps], unlinked=self.unlinked[steps]
        )


class _Block(NamedTuple):
    """A block of the conditioned recursion."""

    matrix: Array  # as in a `factor.Block`
    steps: int
    offset: Array  # what the data add to its outputs, for each component


def _latest_marked(marked: Mask, values: Array) -> Array:
    """Return the value at the latest marked step, or 0: before each step, and after the last."""
    places = np.append(0, np.where(marked, np.arange(1, len(marked) + 1), 0))
    return np.pad(values, ((0, 0), (1, 0)))[:, np.maximum.accumulate(places)]


def _as_registers(observations: StepObservations) -> StepObservations:
    """Return the observations with each value less the last exact one before it."""
    last_exact = _latest_marked(observations.noise == 0, observations.values)[:, :-1]
    return observations._replace(values=observations.values - last_exact)


def _with_register(matrix: Array, deviations: Array, resets: Mask) -> tuple[Array, Array]:
    """Return the block with the register as its first state, and the register after each step.

    `resets` marks the steps after which the register starts again from 0.
    """
    steps = len(deviations)
    runs: Indices = np.cumsum(resets) - resets  # the number of resets before each step
    summing = np.triu(runs[:, None] == runs) * deviations[:, None]
    registers = np.vstack([runs == 0, matrix[:, :steps] @ summing])
    wider = np.insert(np.pad(matrix, ((1, 0), (0, 0))), steps, 0.0, axis=1)
    wider[:, steps] = 0 if resets[-1] else registers[:, -1]
    return wider, registers


def _condition_block(
    matrix: Array, deviations: Array, observations: StepObservations, message: Array
) -> tuple[_Block, Array]:
    """Return the block given its observations and all later ones, and the message for its past."""
    steps = len(deviations)
    components = len(observations.values)
    resets = (observations.noise == 0) | observations.of_steps
    matrix, registers = _with_register(matrix, deviations, resets)
    rank = len(matrix) - steps
    used = np.isfinite(observations.noise) & ~observations.unlinked
    if not used.any() and not len(message):
        return _Block(matrix, steps, np.zeros((components, 1))), np.empty((0, rank + components))

    # Each constraint is a column: its weights on the state, and then on z.
    of_message = matrix[:, steps:] @ message[:, :-components].T if len(message) else matrix[:, :0]
    constraints = np.hstack([registers[:, used], of_message])
    errors = np.append(observations.noise[used], np.ones(len(message)))
    count = len(errors)
    basis, upper = qr(np.vstack([constraints[rank:], np.diag(errors)[errors > 0]]))
    targets = np.vstack([observations.values[:, used].T, message[:, -components:]])
    sides = np.hstack([constraints[:rank].T, targets])
    whitened = solve_triangular(upper[:count], sides, trans="T", check_finite=False)

    # The outputs through the mean of z, and through the directions in which z is free.
    of_mean = whitened.T @ basis[:steps, :count].T @ matrix[rank:]
    of_free = basis[:steps, count:].T @ matrix[rank:]
    of_normals = np.zeros(matrix[rank:].shape)
    random_steps = np.flatnonzero((observations.noise > 0) | observations.unlinked)
    if len(random_steps):
        # The steps choose the rotation, and not z: a long step would magnify the rounding of that.
        rotation, triangle = qr(of_free[:, random_steps], check_finite=False)
        signs = np.where(triangle.diagonal() < 0, -1, 1)
        of_normals[random_steps] = (rotation * signs).T @ of_free
    conditioned = np.vstack([matrix[:rank] - of_mean[:rank], of_normals])
    return _Block(conditioned, steps, of_mean[rank:]), qr(whitened, mode="r")[0][:rank]


def _unknown_start(observation: StepObservations, message: Array) -> _Block:
    """Return a block for the value at t = 0, of which nothing is known but what the data say."""
    components = len(observation.values)
    if observation.noise[0] == 0:
        offset = np.column_stack([observation.values, np.zeros(components)])
        return _Block(np.zeros((1, 2)), 1, offset)
    own_row = np.append(1, observation.values) / observation.noise[0]
    rows = np.vstack([message.reshape(-1, 1 + components), own_row])
    precision = rows[:, 0] @ rows[:, 0]
    mean = rows[:, 0] @ rows[:, 1:] / precision
    return _Block(np.full((1, 2), precision**-0.5), 1, np.column_stack([mean, mean]))


@dataclass(frozen=True, eq=False)
class Conditional:
    """A path given some observations: its mean, its deviations, and the recursion of the rest."""

    blocks: Sequence[_Block]
    deviations: Array  # of the steps before conditioning, which scale the blocks' outputs
    observations: StepObservations

    @classmethod
    def from_blocks(
        cls,
        backwards: Iterable[tuple[slice, Array]],
        deviations: Array,
        observations: StepObservations,
    ) -> Self:
        """Condition the blocks of a factor, which come from the last as (steps, matrix).

        If `observations` has one step more than the factor, the first is an unknown start.
        """
        start = len(observations.noise) - len(deviations)
        registers = _as_registers(observations)
        at_steps = registers.at(slice(start, None))
        message = np.empty((0, len(observations.values)))
        blocks = []
        for part, matrix in backwards:
            block, message = _condition_block(matrix, deviations[part], at_steps.at(part), message)
            blocks.append(block)
            report_progress(len(deviations) - part.start, len(deviations))
        if start:
            blocks.append(_unknown_start(registers.at(slice(1)), message))
        else:  # the register starts at 0
            blocks[-1] = blocks[-1]._replace(matrix=blocks[-1].matrix[1:])
        return cls(blocks[::-1], np.append(np.ones(start), deviations), observations)

    @property
    def pinned(self) -> Mask:
        """The steps at whose end the path is known."""
        after_a_break = np.logical_or.accumulate(self.observations.unlinked)
        return np.asarray((self.observations.noise == 0) & ~after_a_break)

    def mean(self) -> Array:
        """Return the mean of the path at the end of each step, shaped (component, step)."""
        values = self.observations.values
        state = np.empty((len(values), 0))
        increments = []
        for matrix, steps, offset in self.blocks:
            outputs = state @ matrix[:-steps] + offset
            increments.append(outputs[:, :steps])
            state = outputs[:, steps:]
        sums = np.cumsum(np.hstack(increments) * self.deviations, axis=1)
        rounding = _latest_marked(self.pinned, sums - values)[:, 1:]  # it would add up
        return np.where(self.pinned, values, sums - rounding)

    def standard_deviations(self) -> tuple[Array, Array]:
        """Return the standard deviation of each value, and that of each step."""
        root = np.zeros((0, 1))  # of the covariance of the state and the latest value
        of_values = []
        of_steps = []
        start = 0
        for matrix, steps, _ in self.blocks:
            outputs = np.vstack([root[:, :-1] @ matrix[:-steps], matrix[-steps:]])
            increments = outputs[:, :steps] * self.deviations[start : start + steps]
            values = np.cumsum(increments, axis=1)
            values[: len(root)] += root[:, -1:]
            of_values.append(np.linalg.norm(values, axis=0))
            of_steps.append(np.linalg.norm(increments, axis=0))
            root = qr(np.hstack([outputs[:, steps:], values[:, -1:]]), mode="economic")[1]
            start += steps
        exact = self.observations.noise == 0
        known_steps = exact & ~self.observations.unlinked
        known_steps[1:] &= exact[:-1]
        return (
            np.where(self.pinned, 0.0, np.concatenate(of_values)),
            np.where(known_steps, 0.0, np.concatenate(of_steps)),
        )

    def blocks_between(self, start: int, stop: int) -> list[tuple[Array, int]]:
        """Return the recursion of the steps from `start` to `stop`, as (matrix, steps) blocks.

        No state enters the first block, so the path must be pinned at every step before `start`.
        """
        kept: list[tuple[Array, int]] = []
        block_start = 0
        for matrix, steps, _ in self.blocks:
            first = max(start - block_start, 0)
            last = min(stop - block_start, steps)
            block_start += steps
            if first >= last:
                continue
            rank = len(matrix) - steps
            state_rows = np.arange(rank if kept else 0)
            state_columns = np.arange(steps, matrix.shape[1] if block_start < stop else steps)
            rows = np.append(state_rows, rank + np.arange(first, last))
            columns = np.append(np.arange(first, last), state_columns)
            is_whole = (len(rows), len(columns)) == matrix.shape
            kept.append((matrix if is_whole else matrix[np.ix_(rows, columns)], last - first))
        return kept
