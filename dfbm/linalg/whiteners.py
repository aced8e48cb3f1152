"""Choose how the steps of a fit are whitened, by the process, the times and their number.

A process with a sum of exponentials at all distances takes that, in linear time on any times. Any
other takes the quickest factor that its steps allow:

- Toeplitz, for stationary steps that are even and have no gaps;
- dense, for few steps;
- the causal factor of `linalg.skeleton`, in linear time.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpotrf

from dfbm.laws.exponential_sums import has_exponential_sum, least_distance
from dfbm.laws.increments import Increments
from dfbm.laws.measured import DistinctLags, MeasuredLaw
from dfbm.laws.process import KnownProcess
from dfbm.linalg.exponentials import ExponentialWhitener
from dfbm.linalg.factor import Block, Factor, InaccurateError
from dfbm.linalg.regression import StepGroup, Whitener
from dfbm.linalg.skeleton import SingularError, skeleton_factor
from dfbm.linalg.toeplitz import ToeplitzFactor, is_even
from dfbm.model import Array, Indices

_MAX_TOEPLITZ_STEPS = 2**16  # past which the causal factor is quicker
_MANY_PATHS = 32  # more are whitened quicker by a dense factor, if that is small
_USUAL_DENSE_STEPS = 1536  # past which the causal factor is quicker
_MAX_DENSE_STEPS = 8192  # for a covariance that has no causal factor
_BATCH_ROWS = 128  # of a dense covariance, that are worked out at a time
_ROUNDING = 4e-16  # of a covariance's formula
_LEAST_INNOVATION = 1e-12  # as a share of the variance; any less is rounding


class DenseFactor(Factor):
    """The Cholesky factor of a whole matrix, of which only the lower triangle is read."""

    def __init__(self, covariance: Array) -> None:
        variances = covariance.diagonal().copy()
        self._upper, failed = dpotrf(covariance.T, overwrite_a=True)
        pivots = self._upper.diagonal()
        if failed or not (pivots**2 >= _LEAST_INNOVATION * variances).all():
            raise SingularError("the covariance is not positive definite")
        self.deviations = np.sqrt(variances)
        self.log_determinant = 2 * float(np.log(pivots).sum())

    def blocks(self, *, backwards: bool = False) -> Iterator[Block]:
        yield Block(self._upper / self.deviations, len(self._upper))

    def whiten(self, increments: Array, driver: Array | None = None) -> Array:
        white = solve_triangular(self._upper, increments.T, trans="T", check_finite=False)
        return np.asarray(white.T)


class _MeasuredSteps(Increments):
    """The observed steps of a group, with their errors, as second differences of V(s, t)."""

    differenced = True

    def __init__(self, group: StepGroup, law: MeasuredLaw, *, stationary: bool) -> None:
        super().__init__(group.times[1:])
        self.times = self.times[group.observed]
        self.intervals = self.intervals[group.observed]
        self.steps = self.intervals
        self._law = law
        self._start = group.start
        self._stationary = stationary

    def _spans(self, s: Array, t: Array) -> Array:
        """Return the variance of the measured change from each of `s` to each of `t`."""
        law = self._law
        if self._stationary:
            lags = DistinctLags.from_lags(np.abs(t - s[:, None]))
            spans = lags.evaluate(lambda values: law.variogram(values, self._start))
        else:
            spans = law.increment_variance(s[:, None], t, self._start)
        if law.nugget:
            spans += 2 * law.nugget * (s[:, None] != t)
        return spans

    def block(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        s, row_ends = np.unique(rows, return_inverse=True)
        t, column_ends = np.unique(columns, return_inverse=True)
        spans = self._spans(s, t)
        changes = spans[row_ends[:, 1]] - spans[row_ends[:, 0]]
        values = (changes[:, column_ends[:, 0]] - changes[:, column_ends[:, 1]]) / 2
        if self._law.step_nugget:
            values += self._law.step_nugget * (rows[:, :1] == columns[:, 0])
        sizes = spans[row_ends[:, 1]].max(axis=1, keepdims=True)
        if not self._law.process.trusted:  # its increments are differences of the variances
            own_times = self._start + self._law.tick * rows[:, 1:]
            sizes = np.maximum(sizes, self._law.process.variance(self._law.hurst, own_times))
        return values, np.broadcast_to(2 * _ROUNDING * sizes, values.shape)

    def rows_over(self, intervals: Array, first: int) -> Array:
        """Return the intervals, with their ends moved onto times that the process has."""
        if not self._law.process.whole_times:
            return intervals
        whole = np.round(intervals * self._law.tick) / self._law.tick
        return np.asarray(whole[whole[:, 1] > whole[:, 0]])

    def value_covariance(self, rows: Indices, columns: Indices) -> Array:
        s = np.append(0.0, self.times[rows])
        t = np.append(0.0, self.times[columns])
        spans = self._spans(s, t)
        return np.asarray(spans[1:, :1] + spans[:1, 1:] - spans[1:, 1:]) / 2

    def lower_triangle(self) -> Array:
        """Return the whole covariance, of which at least the lower triangle is filled."""
        count = len(self.steps)
        matrix = np.zeros((count, count))
        for start in range(0, count, _BATCH_ROWS):
            stop = start + _BATCH_ROWS
            matrix[start:stop, :stop], _ = self.block(self.steps[start:stop], self.steps[:stop])
        return matrix


@dataclass(frozen=True, eq=False)
class CovarianceWhitener(Whitener):
    """Whitens the steps of a process of which only the covariance is known."""

    def factor(self, group: StepGroup, law: MeasuredLaw) -> Factor:
        try:
            return self._quickest_factor(group, law)
        except ValueError as error:  # a user's formula may fail at some values of its parameters
            raise InaccurateError(str(error)) from error

    def _quickest_factor(self, group: StepGroup, law: MeasuredLaw) -> Factor:
        count = group.observed_count
        stationary = law.has_stationary_increments(group.times, group.start)
        is_quick = count <= _MAX_TOEPLITZ_STEPS or least_distance(law.process) is not None
        prefers_dense = len(group.steps) > _MANY_PATHS and count <= _USUAL_DENSE_STEPS
        if stationary and is_even(group) and is_quick and not prefers_dense:
            return ToeplitzFactor.from_law(law, group)

        steps = _MeasuredSteps(group, law, stationary=stationary)
        if count > _USUAL_DENSE_STEPS:
            with suppress(InaccurateError):
                return skeleton_factor(steps, scale=1.0, inputs=1, shift=0.0)
        if count > _MAX_DENSE_STEPS:
            raise InaccurateError("the covariance has no causal factor")
        return DenseFactor(steps.lower_triangle())


def whitener_for(process: KnownProcess, window: float, groups: Sequence[StepGroup]) -> Whitener:
    """Return the whitener of some groups, for this process at any values of its parameters."""
    if has_exponential_sum(process):
        return ExponentialWhitener(groups, window)
    return CovarianceWhitener(groups)
