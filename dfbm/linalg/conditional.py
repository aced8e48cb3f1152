"""Condition a causal factor on observations of its path, in linear time.

Given the data, the path is again a recursion with a small state, so it is drawn as quickly as
before. The state gains a *register*: the path's change since its last exact observation.

Going backwards, a *message* ‖R x − r‖² holds all that later observations say about the state x. In
a block with the normals z, the observations and the message are linear constraints on z and on
their own errors, which are white too. One QR of the constraints gives

- the message for the block before,
- the mean of z, which is linear in x,
- the directions in which z is still free.

Those are turned so that the new factor is triangular. It is then the Cholesky factor of the
conditional covariance, which is unique. A step that ends at an exact observation takes no normal.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular

from dfbm.kernels.recursion import MOST_STATE, MOST_STEPS, PackedBlocks
from dfbm.linalg.factor import Factor, Wide
from dfbm.linalg.size import PACKED_BLOCKS
from dfbm.model import Array, Indices, Mask
from dfbm.model.progress import report_progress


class Observations(NamedTuple):
    """For the end of each step."""

    values: Array  # (component, step)
    noise: Array  # the deviation of the error; 0 if exact, and infinite if nothing was observed
    unlinked: Mask  # the value starts a new run of exact ones, and says nothing itself

    def at(self, part: slice) -> "Observations":
        return Observations(self.values[:, part], self.noise[part], self.unlinked[part])


class _Block(NamedTuple):
    matrix: Array  # as in a Factor
    steps: int
    offset: Array  # what the data add to its outputs, for each component


def _last_at(marked: Mask, values: Array) -> Array:
    """Before each step and after the last: the value at the latest marked step, or 0."""
    places = np.append(0, np.where(marked, np.arange(1, len(marked) + 1), 0))
    return np.pad(values, ((0, 0), (1, 0)))[:, np.maximum.accumulate(places)]


def _since_exact(seen: Observations) -> Observations:
    """With each value less the last exact one before it."""
    return seen._replace(values=seen.values - _last_at(seen.noise == 0, seen.values)[:, :-1])


def _with_register(matrix: Array, deviations: Array, exact: Mask) -> tuple[Array, Array]:
    """The block with the register as its first state; and the register at each step's end."""
    steps = len(deviations)
    runs: Indices = np.cumsum(exact) - exact
    adding = np.triu(runs[:, None] == runs) * deviations[:, None]
    registers = np.vstack([runs == 0, matrix[:, :steps] @ adding])
    wider = np.insert(np.pad(matrix, ((1, 0), (0, 0))), steps, 0.0, axis=1)
    wider[:, steps] = 0 if exact[-1] else registers[:, -1]
    return wider, registers


def _conditioned(
    matrix: Array, deviations: Array, seen: Observations, later: Array
) -> tuple[_Block, Array]:
    """A message is [R r], with a column of r for each component."""
    steps, count = len(deviations), len(seen.values)
    matrix, registers = _with_register(matrix, deviations, seen.noise == 0)
    size, used = len(matrix) - steps, np.isfinite(seen.noise) & ~seen.unlinked
    if not (used.any() or len(later)):
        return _Block(matrix, steps, np.zeros((count, 1))), np.empty((0, size + count))
    ahead = matrix[:, steps:] @ later[:, :-count].T if len(later) else matrix[:, :0]
    constraints = np.hstack([registers[:, used], ahead])
    errors = np.append(seen.noise[used], np.ones(len(later)))
    turn, upper = qr(np.vstack([constraints[size:], np.diag(errors)[errors > 0]]))
    sides = np.hstack(
        [constraints[:size].T, np.vstack([seen.values[:, used].T, later[:, -count:]])]
    )
    white = solve_triangular(upper[: len(errors)], sides, trans="T", check_finite=False)
    pulled = white.T @ turn[:steps, : len(errors)].T @ matrix[size:]
    left, own = turn[:steps, len(errors) :].T @ matrix[size:], np.zeros(matrix[size:].shape)
    if len(free := np.flatnonzero((seen.noise > 0) | seen.unlinked)):
        # The steps choose the turn, and not z: a long step would magnify the rounding of that.
        rotation, triangle = qr(left[:, free], check_finite=False)
        own[free] = (rotation * np.where(triangle.diagonal() < 0, -1, 1)).T @ left
    matrix = np.vstack([matrix[:size] - pulled[:size], own])
    return _Block(matrix, steps, pulled[size:]), qr(white, mode="r")[0][:size]


def _unknown_start(seen: Observations, later: Array) -> _Block:
    """The value at t = 0, of which nothing is known but what the data say."""
    count = len(seen.values)
    if seen.noise[0] == 0:
        return _Block(np.zeros((1, 2)), 1, np.column_stack([seen.values, np.zeros(count)]))
    rows = np.vstack([later.reshape(-1, 1 + count), np.append(1, seen.values) / seen.noise[0]])
    precision = rows[:, 0] @ rows[:, 0]
    mean = rows[:, 0] @ rows[:, 1:] / precision
    return _Block(np.full((1, 2), precision**-0.5), 1, np.column_stack([mean, mean]))


@dataclass(frozen=True, eq=False)
class Conditional:
    """A path given the data: its mean, and the factor of the rest."""

    blocks: Sequence[_Block]
    deviations: Array
    seen: Observations

    @classmethod
    def of(cls, factor: Factor, seen: Observations, scale: float = 1.0) -> "Conditional":
        """Of `scale` times the factor's path. One more step in `seen` is an unknown start."""
        start = len(seen.noise) - len(factor.deviations)
        deviations, changes = scale * factor.deviations, _since_exact(seen)
        own, later, blocks = changes.at(slice(start, None)), np.empty((0, len(seen.values))), []
        for part, _, _, matrix in factor.blocks(backwards=True):
            block, later = _conditioned(matrix, deviations[part], own.at(part), later)
            blocks.append(block)
            report_progress(len(deviations) - part.start, len(deviations))
        if start:
            blocks.append(_unknown_start(changes.at(slice(1)), later))
        else:  # the register starts at 0
            blocks[-1] = blocks[-1]._replace(matrix=blocks[-1].matrix[1:])
        return cls(blocks[::-1], np.append(np.ones(start), deviations), seen)

    @property
    def pinned(self) -> Mask:
        """The steps at whose end the path is known."""
        return np.asarray((self.seen.noise == 0) & ~np.logical_or.accumulate(self.seen.unlinked))

    def mean(self) -> Array:
        """(component, step)."""
        state, outputs = np.empty((len(self.seen.values), 0)), []
        for matrix, steps, offset in self.blocks:
            found = state @ matrix[:-steps] + offset
            outputs.append(found[:, :steps])
            state = found[:, steps:]
        sums = np.cumsum(np.hstack(outputs) * self.deviations, axis=1)
        errors = _last_at(self.pinned, sums - self.seen.values)[:, 1:]  # they would add up
        return np.where(self.pinned, self.seen.values, sums - errors)

    def spreads(self) -> tuple[Array, Array]:
        """The standard deviations of the values, and of the steps."""
        root, levels, changes, at = np.zeros((0, 1)), [], [], 0  # of the state, and of the value
        for matrix, steps, _ in self.blocks:
            found = np.vstack([root[:, :-1] @ matrix[:-steps], matrix[-steps:]])
            moves = found[:, :steps] * self.deviations[at : (at := at + steps)]
            values = np.cumsum(moves, axis=1)
            values[: len(root)] += root[:, -1:]
            levels.append(np.linalg.norm(values, axis=0))
            changes.append(np.linalg.norm(moves, axis=0))
            root = qr(np.hstack([found[:, steps:], values[:, -1:]]), mode="economic")[1]
        known = (self.seen.noise == 0) & ~self.seen.unlinked
        known[1:] &= self.seen.noise[:-1] == 0
        steps_left = np.where(known, 0.0, np.concatenate(changes))
        return np.where(self.pinned, 0.0, np.concatenate(levels)), steps_left

    def factor(self, start: int, stop: int) -> Factor:
        """Of the steps from `start` to `stop`, about their mean. All before must be pinned."""
        kept, at = list[tuple[Array, int]](), 0
        for matrix, steps, _ in self.blocks:
            first, last, at = max(start - at, 0), min(stop - at, steps), at + steps
            if first < last:
                state = (len(matrix) - steps) * bool(kept)
                rows = np.r_[:state, len(matrix) - steps + np.arange(first, last)]
                columns = np.r_[first:last, steps : matrix.shape[1] * (at < stop)]
                whole = (len(rows), len(columns)) == matrix.shape
                kept.append((matrix if whole else matrix[np.ix_(rows, columns)], last - first))
        if any(steps > MOST_STEPS or len(m) - steps > MOST_STATE for m, steps in kept):
            return Factor([Wide(kept, 1)], self.deviations[start:stop], 1, np.nan)
        stretches = [
            PackedBlocks(kept[i : i + PACKED_BLOCKS], 1) for i in range(0, len(kept), PACKED_BLOCKS)
        ]
        return Factor(stretches, self.deviations[start:stop], 1, np.nan)
