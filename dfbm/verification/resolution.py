"""What rounding does to paths that follow a law.

A value that is rounded to a step q well below what is unknown about it gains an independent error
of variance q²/12 (Sheppard's correction). The tests add that to the law. For a value that is not
resolved so well, they know only that it moved by less than the step.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from dfbm.files.head_sample import HeadSample
from dfbm.files.rounding import FLOAT32_BITS, Rounding
from dfbm.laws.path_law import PathLaw
from dfbm.model import Array, Indices
from dfbm.verification.differences import Moments

WIDEST_STEP = 1.5  # in standard deviations, for which Sheppard's correction is right to 1e-3

_NORMAL_QUANTILES = ndtri((np.arange(2048) + 0.5) / 2048)
_FLOAT32_EPSILON = 2.0**-23
_FLOAT64_EPSILON = 2.0**-52
_SMALL_CHANGE = 0.3  # the deviation, in rounding steps, of a change that is hardly ever two steps


class Tolerance(NamedTuple):
    """How far the root mean square of right values may lie from its target, relative to that."""

    target_error: Array  # the target itself is known no better
    value_error: Array  # errors in the values, of which only the size is known
    spacing: Array  # between the values that can occur; its effect averages out

    def margin(self, count: float) -> Array:
        """Return how far the errors of so many values may move their root mean square."""
        return np.asarray(self.value_error + self.spacing / math.sqrt(count))


@dataclass(frozen=True, eq=False, kw_only=True)
class Resolution:
    """The rounding errors of recorded paths. Each array has one entry for each time.

    The *modelled* errors are those whose variance is known: the independent and the carried ones.
    """

    rounding: Rounding
    steps: Array  # the coarsest to which the value is rounded
    independent_variance: Array  # of an error that the value shares with no other
    carried_variance: Array  # of the errors that all later values share
    unmodelled: Array  # the root mean square of errors about which nothing is assumed
    common_shift: float = 0.0  # the most by which all values are off together, as by rounding down
    uncertainty: float = 0.0  # the relative error of the two variances
    coarseness: float = 0.0  # the rounding step over the deviation of a path's step, typically

    @classmethod
    def build(
        cls,
        law: PathLaw,
        times: Array,
        head_sample: HeadSample | None,
        *,
        epsilon: float,
        relative: bool,
        mean: Moments | None,
        start_deviation: float,
    ) -> Self:
        """Work out the errors of paths that follow a law, and are rounded as their head sample is.

        `epsilon` is the machine epsilon of the values' type. Before the paths are tested, any
        conditional `mean` is taken off them, and if they are `relative`, their first value.
        `start_deviation` is the deviation of that value, if no head sample shows it.
        """
        deviations = np.sqrt(law.variance(times))
        rounding = head_sample.rounding if head_sample else Rounding()
        if (rounding.digits, rounding.base) == (FLOAT32_BITS, 2):
            epsilon = _FLOAT32_EPSILON

        centres = np.zeros(1)  # about which the recorded values vary
        if head_sample and relative and len(head_sample.paths):
            centres = head_sample.paths[:, 0]
        # There is room for a few operations in the type, and for one at the size of the start.
        unmodelled = 2 * epsilon * (deviations + start_deviation)
        unmodelled += 2 * _FLOAT64_EPSILON * np.abs(centres).max()
        if mean is not None:  # which is itself the solution of a large system
            centres = np.abs(mean.value).max(axis=0)
            unmodelled += epsilon * centres + 1e-7 * deviations + 1e-11 * np.ptp(mean.value)
            unmodelled += mean.error.max(axis=0)

        zeros = np.broadcast_to(0.0, len(times))
        unrounded = cls(
            rounding=rounding,
            steps=zeros,
            independent_variance=zeros,
            carried_variance=zeros,
            unmodelled=unmodelled,
        )
        if not head_sample or rounding == Rounding():
            return unrounded
        if head_sample.summed:
            return unrounded._with_rounded_increments(law, times, deviations, centres)
        has_exact_start = head_sample.same_start and len(head_sample.head) > 1
        return unrounded._with_rounded_values(
            law, times, deviations, centres, relative=relative, has_exact_start=has_exact_start
        )

    def _with_rounded_values(
        self,
        law: PathLaw,
        times: Array,
        deviations: Array,
        centres: Array,
        *,
        relative: bool,
        has_exact_start: bool,
    ) -> Self:
        """Add the errors of paths whose values were rounded one by one."""
        steps, variances = _steps_and_variances(self.rounding, deviations, centres)
        carried = np.zeros(len(times))
        if relative and not has_exact_start:  # the first value's error is taken off all the others
            carried[1:] = variances[0]
        return replace(
            self,
            steps=steps,
            independent_variance=np.where(deviations > 0, variances, 0.0),
            carried_variance=carried,
            common_shift=float(steps[0] if relative else self.rounding.step) / 2,
            uncertainty=1.0 if self.rounding.digits else 0.0,
            coarseness=_coarseness(variances, _increment_variances(law, times, deviations)),
        )

    def _with_rounded_increments(
        self, law: PathLaw, times: Array, deviations: Array, centres: Array
    ) -> Self:
        """Add the errors of paths that are the sums of rounded increments."""
        single = _increment_variances(law, times, deviations)
        sizes = np.sqrt(np.maximum(single, 0))
        steps, variances = _steps_and_variances(self.rounding, sizes, centres)
        double = law.increment_variance(times[:-2], times[2:])
        unknown = single.copy()  # of an increment, given the one before it
        unknown[2:] = _conditional_variance(single[1:-1], double, single[2:])
        is_resolved = unknown * WIDEST_STEP**2 >= steps**2
        unresolved_steps = np.where(~is_resolved & (sizes > 0), steps, 0.0)
        return replace(
            self,
            carried_variance=np.cumsum(np.where(is_resolved, steps**2 / 12, 0.0)),
            unmodelled=self.unmodelled + np.cumsum(unresolved_steps),
            uncertainty=2.0,  # for finer steps, and increments that were taken from rounded paths
            coarseness=_coarseness(variances, single),
        )

    def covariance(self, columns: Indices, *, worst: bool = False) -> Array:
        """Return the covariance of the modelled errors at some of the times.

        The `worst` case is that of a path which meets the coarsest steps.
        """
        variances = self.steps[columns] ** 2 / 12 if worst else self.independent_variance[columns]
        return np.diag(variances) + self.carried_variance[np.minimum.outer(columns, columns)]

    def error_bounds(self, count: int) -> Array:
        """Bound the root mean square of all errors at each time, over so many paths."""
        carried = np.sqrt(self.carried_variance) * (1 + 5 / math.sqrt(count))
        return np.asarray(self.unmodelled + self.steps / 2 + self.common_shift + carried)

    def added_variance(self, lag: int) -> Array:
        """Return the variance that the modelled errors add to each increment over `lag` steps."""
        independent = self.independent_variance
        carried = self.carried_variance
        return independent[lag:] + independent[:-lag] + carried[lag:] - carried[:-lag]

    def recorded_increment_variance(self, increment_variances: Array, lag: int) -> Array:
        """Return the variance of recorded increments, given that of the true ones.

        This holds however coarse the step is, if the values spread over many steps: a change d of
        less than a step q is recorded as ±q with probability |d| / q, and else as 0.
        """
        steps = np.sqrt(12 * self.independent_variance[lag:])
        sizes = np.sqrt(np.maximum(increment_variances, 0))
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            lost = np.exp(-2 * (np.pi * sizes / steps) ** 2) * (steps / np.pi) ** 2
        if_large = increment_variances + self.added_variance(lag) - np.where(steps > 0, lost, 0.0)
        if_small = steps * sizes * math.sqrt(2 / math.pi)
        return np.where(sizes < _SMALL_CHANGE * steps, if_small, if_large)

    def increment_targets(
        self, variances: Array, increment_variances: Array, lag: int
    ) -> tuple[Array, Tolerance]:
        """Return the variance against which recorded increments are tested, and its tolerance.

        The arguments are the variances of the true values, and of their increments at this lag.
        """
        exact = np.maximum(increment_variances, 1e-300)
        unmodelled = self.unmodelled[lag:] + self.unmodelled[:-lag]
        if self.rounding == Rounding():
            zeros = np.broadcast_to(0.0, len(exact))
            return exact, Tolerance(zeros, unmodelled / np.sqrt(exact), zeros)
        steps = self.steps[lag:]
        carried = self.carried_variance[lag:] - self.carried_variance[:-lag]
        unknown = _conditional_variance(variances[:-lag], variances[lag:], exact)
        unknown = np.minimum(unknown, variances[:-lag])
        is_resolved = (steps == 0) | (unknown * WIDEST_STEP**2 >= steps**2)
        added = np.where(is_resolved, self.added_variance(lag), 0.0)
        target = exact + added
        variance_error = self.uncertainty * added / target
        variance_error += correction_error(np.where(is_resolved, unknown, np.inf), steps)
        unresolved = np.where(is_resolved, 0.0, steps / 2 + self.steps[:-lag] / 2)
        return target, Tolerance(
            target_error=variance_error / 2,
            value_error=(unmodelled + unresolved) / np.sqrt(target),
            spacing=np.sqrt(np.where(is_resolved, steps**2 + 6 * carried, 0.0) / target),
        )


def correction_error(variances: Array, steps: Array) -> Array:
    """Return a bound on the relative error of Sheppard's correction for normal values."""
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        return np.where(steps > 0, 5 * np.exp(-2 * np.pi**2 * variances / steps**2), 0.0)


def _steps_and_variances(
    rounding: Rounding, deviations: Array, centres: Array
) -> tuple[Array, Array]:
    """Return the coarsest step that normal values are likely to meet, and the error variance."""
    largest = float(np.abs(centres).max())
    centres_vary = bool(np.ptp(centres))
    farthest = 2 * largest if centres_vary else largest
    steps = rounding.steps(farthest + 5 * deviations)
    if not rounding.digits:
        return steps, steps**2 / 12
    # With significant digits the step depends on the value, and most values meet a finer one.
    if centres_vary or not deviations.any():
        return steps, steps**2 / 24
    nodes = np.geomspace(deviations[deviations > 0].min(), deviations.max(), 48)
    values = largest + nodes[:, None] * _NORMAL_QUANTILES
    variances = np.mean(rounding.steps(values) ** 2, axis=1) / 12
    return steps, np.minimum(np.interp(deviations, nodes, variances), steps**2 / 12)


def _increment_variances(law: PathLaw, times: Array, deviations: Array) -> Array:
    """Return the variance of the first value, and of each increment after it."""
    return np.append(deviations[0] ** 2, law.increment_variance(times[:-1], times[1:]))


def _coarseness(error_variances: Array, increment_variances: Array) -> float:
    """Return the median of the rounding step over the deviation of an increment."""
    moves = increment_variances > 0
    steps = np.sqrt(12 * error_variances[moves])
    return float(np.median(steps / np.sqrt(increment_variances[moves])))


def _conditional_variance(early: Array, late: Array, between: Array) -> Array:
    """Return Var(Y | X), from Var X, Var Y and Var(Y − X)."""
    with np.errstate(divide="ignore", invalid="ignore"):
        explained = ((late - early - between) / (2 * np.sqrt(early))) ** 2
    return np.asarray(between - np.where(early > 0, explained, 0.0))
