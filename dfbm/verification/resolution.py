"""What rounding does to paths that follow a law.

A value that is rounded to a step q well below what is unknown about it gains an independent error
of variance q²/12 (Sheppard's correction). The tests add that to the law. For a value that is not
resolved so well, they know only that it moved by less than the step.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from dfbm.files.head_sample import HeadSample
from dfbm.files.rounding import SINGLE, Rounding
from dfbm.laws.path_law import PathLaw
from dfbm.model import Array, Indices
from dfbm.verification.differences import WithError

WIDEST = 1.5  # step, in standard deviations, for which the correction is right to 1e-3
_QUANTILES = ndtri((np.arange(2048) + 0.5) / 2048)


class Slack(NamedTuple):
    """How far the root mean square of a right value may lie from its target, relative to it."""

    factor: Array  # the target itself is known no better
    offset: Array  # errors of which only the size is known
    grain: Array  # the step between the values that can occur, which averages out

    def reach(self, count: float) -> Array:
        return np.asarray(self.offset + self.grain / math.sqrt(count))


def aliasing(variances: Array, steps: Array) -> Array:
    """A bound on the relative error of Sheppard's correction."""
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        return np.where(steps > 0, 5 * np.exp(-2 * np.pi**2 * variances / steps**2), 0.0)


def _steps_and_variances(
    rounding: Rounding, deviations: Array, centres: Array
) -> tuple[Array, Array]:
    """The coarsest step that normal values are likely to meet, and the variance of their error."""
    largest, varied = float(np.abs(centres).max()), bool(np.ptp(centres))
    steps = rounding.steps(largest * (1 + varied) + 5 * deviations)
    if not rounding.digits:
        return steps, steps**2 / 12
    if varied or not deviations.any():
        return steps, steps**2 / 24
    nodes = np.geomspace(deviations[deviations > 0].min(), deviations.max(), 48)
    means = np.mean(rounding.steps(largest + nodes[:, None] * _QUANTILES) ** 2, axis=1) / 12
    return steps, np.minimum(np.interp(deviations, nodes, means), steps**2 / 12)


def _unknown_part(early: Array, late: Array, between: Array) -> Array:
    """Var(Y | X), from Var X, Var Y and Var(Y − X)."""
    with np.errstate(divide="ignore", invalid="ignore"):
        known = ((late - early - between) / (2 * np.sqrt(early))) ** 2
    return np.asarray(between - np.where(early > 0, known, 0.0))


@dataclass(frozen=True, eq=False)
class Resolution:
    """The errors of recorded paths. Each array has one entry for each time."""

    rounding: Rounding
    steps: Array  # the coarsest to which the value is rounded
    own: Array  # the variance of an error that the value shares with no other
    carried: Array  # the variance of errors that all later values share
    loose: Array  # the root mean square of errors about which nothing is assumed
    shift: float  # the most by which all values may be off together, as by rounding down
    doubt: float  # the relative error of `own` and `carried`
    coarseness: float  # the rounding step over the deviation of one step of a path, typically

    @classmethod
    def of(
        cls,
        law: PathLaw,
        times: Array,
        epsilon: float,
        recording: HeadSample | None,
        relative: bool,
        mean: WithError | None = None,
        level: float = 0.0,
    ) -> Self:
        """For values of a type with this machine `epsilon`, from which any `mean` is taken off.

        `level` is the deviation of a first value that is taken off, if no `recording` shows it.
        """
        deviations, zeros = np.sqrt(law.variance(times)), np.broadcast_to(0.0, len(times))
        rounding = recording.rounding if recording else Rounding()
        if (rounding.digits, rounding.base) == (SINGLE, 2):
            epsilon = 2.0**-23
        starts = np.zeros(1)
        if recording and relative and len(recording.paths):
            starts = recording.paths[:, 0]
        # There is room for a few operations in the type, and for one at the size of the start.
        loose = 2 * epsilon * (deviations + level) + 2.0**-51 * np.abs(starts).max()
        if mean is not None:  # which is itself the solution of a large system
            starts = np.abs(mean.value).max(axis=0)
            loose += epsilon * starts + 1e-7 * deviations + 1e-11 * np.ptp(mean.value)
            loose += mean.error.max(axis=0)
        if not recording or rounding == Rounding():
            return cls(rounding, zeros, zeros, zeros, loose, 0.0, 0.0, 0.0)
        edges = np.append(0.0, times)
        spans = np.append(deviations[0] ** 2, law.increment_variance(edges[1:-1], edges[2:]))
        sizes = np.sqrt(np.maximum(spans, 0))
        rounded = sizes if recording.summed else deviations
        steps, own = _steps_and_variances(rounding, rounded, starts)
        moving = sizes > 0
        coarseness = float(np.median(np.sqrt(12 * own[moving]) / sizes[moving]))
        if recording.summed:
            pairs = law.increment_variance(times[:-2], times[2:])
            unknown = spans.copy()  # of an increment, given the one before it
            unknown[2:] = _unknown_part(spans[1:-1], pairs, spans[2:])
            fine = unknown * WIDEST**2 >= steps**2
            loose += np.cumsum(np.where(fine, 0.0, steps * moving))
            carried = np.cumsum(steps**2 / 12 * fine)
            # The doubt covers finer steps, and increments that were taken from rounded paths.
            return cls(rounding, zeros, zeros, carried, loose, 0.0, 2.0, coarseness)
        carried = np.zeros(len(times))
        if relative and not (recording.same_start and len(recording.head) > 1):
            carried[1:] = own[0]
        own = np.where(deviations > 0, own, 0.0)
        shift = float(steps[0] if relative else rounding.step) / 2
        doubt = float(bool(rounding.digits))
        return cls(rounding, steps, own, carried, loose, shift, doubt, coarseness)

    def covariance(self, columns: Indices, *, worst: bool = False) -> Array:
        """Of the modelled errors; with `worst`, for a path that meets the coarsest steps."""
        own = self.steps[columns] ** 2 / 12 if worst else self.own[columns]
        return np.diag(own) + self.carried[np.minimum.outer(columns, columns)]

    def bounds(self, count: int) -> Array:
        """The most that the root mean square of all errors at each time can be."""
        carried = np.sqrt(self.carried) * (1 + 5 / math.sqrt(count))
        return np.asarray(self.loose + self.steps / 2 + self.shift + carried)

    def added(self, lag: int) -> Array:
        """The variance that the modelled errors add to each increment over `lag` steps."""
        return self.own[lag:] + self.own[:-lag] + self.carried[lag:] - self.carried[:-lag]

    def typical(self, spans: Array, lag: int) -> Array:
        """The variance of recorded increments at any step, if the values spread over many steps.

        A change d of less than a step q is recorded as ±q with probability |d| / q, and else as 0.
        """
        steps, sizes = np.sqrt(12 * self.own[lag:]), np.sqrt(np.maximum(spans, 0))
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            lost = np.exp(-2 * (np.pi * sizes / steps) ** 2) * (steps / np.pi) ** 2
        wide = spans + self.added(lag) - np.where(steps > 0, lost, 0.0)
        return np.where(sizes < 0.3 * steps, steps * sizes * math.sqrt(2 / math.pi), wide)

    def increments(self, variances: Array, spans: Array, lag: int) -> tuple[Array, Slack]:
        """The variance of recorded increments, given those of the true values and increments."""
        spans, loose = np.maximum(spans, 1e-300), self.loose[lag:] + self.loose[:-lag]
        if self.rounding == Rounding():
            zeros = np.broadcast_to(0.0, len(spans))
            return spans, Slack(zeros, loose / np.sqrt(spans), zeros)
        steps, carried = self.steps[lag:], self.carried[lag:] - self.carried[:-lag]
        unknown = _unknown_part(variances[:-lag], variances[lag:], spans)
        unknown = np.minimum(unknown, variances[:-lag])
        fine = (steps == 0) | (unknown * WIDEST**2 >= steps**2)
        added = np.where(fine, self.added(lag), 0.0)
        target = spans + added
        factor = self.doubt * added / target + aliasing(np.where(fine, unknown, np.inf), steps)
        offset = loose + np.where(fine, 0.0, steps / 2 + self.steps[:-lag] / 2)
        grain = np.sqrt(np.where(fine, steps**2 + 6 * carried, 0.0) / target)
        return target, Slack(factor / 2, offset / np.sqrt(target), grain)
