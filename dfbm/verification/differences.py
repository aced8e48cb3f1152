"""Covariances of a path's values and increments, each with a bound on its rounding error.

An increment can be far smaller than the values at its ends: on a grid far from 0, or between an
observation and a time next to it. Subtracting covariances of values then leaves only rounding. So
each covariance is taken from the first of three formulas that is accurate:

1. the covariances of the four values;
2. the variances of the four increments between those values;
3. for two short increments far apart, the same for longer ones about the same midpoints, scaled
   down. The covariance is smooth there, and so proportional to both lengths.

The last two need a process whose `increment_variance` does not cancel, and the third one that
exists between whole times.

Between two components that are not reversible in time, the last two do not hold. `CrossLaw` adds up
the covariances of the pieces of the increments instead.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from dfbm.laws.path_law import Affine, PathLaw, ProcessLaw
from dfbm.laws.process import JointVolterra, KnownProcess
from dfbm.model import AnyArray, Array

_ACCURATE = 1e-8  # error in a correlation, above which the next formula is tried
_PIECES = 256  # whose covariances with all others are held at a time
_WIDENED = 1e-3  # length of a widened increment, over its distance from the other one


class Differences(NamedTuple):
    """The random variables X(end) − X(start). Where `start` is NaN, X(end) itself."""

    start: Array
    end: Array

    @classmethod
    def of_values(cls, times: Array) -> Self:
        """Return the values themselves, at these times."""
        return cls(np.full(len(times), np.nan), times)

    def take(self, index: AnyArray | slice) -> Self:
        """Return some of these differences."""
        return type(self)(self.start[index], self.end[index])


class Moments(NamedTuple):
    """Means, variances or covariances, with the most that rounding may have changed each."""

    value: Array
    error: Array


class DerivedLaw(ABC):
    """A `PathLaw` whose values are differences under a `prior`, and which tracks their errors."""

    prior: PathLaw

    @abstractmethod
    def difference_covariance(self, rows: Differences, columns: Differences) -> Moments:
        """Return the matrix of covariances between two lists of differences."""

    @abstractmethod
    def difference_variance(self, differences: Differences) -> Moments:
        """Return the variance of each difference."""

    @property
    def precision(self) -> float:
        """The precision of the prior. The errors of this law come with its `Moments`."""
        return self.prior.precision

    def covariance(self, s: Array, t: Array) -> Array:
        return self.difference_covariance(Differences.of_values(s), Differences.of_values(t)).value

    def variance(self, t: Array) -> Array:
        return self.difference_variance(Differences.of_values(t)).value

    def increment_variance(self, s: Array, t: Array) -> Array:
        return self.difference_variance(Differences(s, t)).value


@dataclass(frozen=True)
class RelativeLaw(DerivedLaw):
    """The law of X(t) − X(origin), where X follows the prior."""

    prior: PathLaw
    origin: float

    def _under_prior(self, differences: Differences) -> Differences:
        """Return the same variables as differences of X, each value from the origin."""
        return differences._replace(start=np.nan_to_num(differences.start, nan=self.origin))

    def difference_covariance(self, rows: Differences, columns: Differences) -> Moments:
        return covariances(self.prior, self._under_prior(rows), self._under_prior(columns))

    def difference_variance(self, differences: Differences) -> Moments:
        return variances(self.prior, self._under_prior(differences))

    # These two also broadcast over an array of H, if the prior does.

    def variance(self, t: Array) -> Array:
        from_origin = self.prior.increment_variance(np.full(len(t), self.origin), t)
        return np.where(t != self.origin, np.maximum(from_origin, 0), 0.0)

    def increment_variance(self, s: Array, t: Array) -> Array:
        return self.prior.increment_variance(s, t)


class CrossLaw(DerivedLaw):
    """The covariance of a path at one H, in the rows, with one at another H on the same driver.

    It is no law of one path, since it is not symmetric. But it is transformed as one is.
    """

    def __init__(self, process: JointVolterra, row_hurst: float, column_hurst: float) -> None:
        self.prior = ProcessLaw(process, row_hurst)
        self._process = process
        self._hursts = (row_hurst, column_hurst)

    def difference_covariance(self, rows: Differences, columns: Differences) -> Moments:
        edges = np.union1d(0.0, np.nan_to_num(np.concatenate([*rows, *columns])))
        row_pieces, column_pieces = (
            np.column_stack([edges[:-1], edges[1:], np.full(len(edges) - 1, hurst)])
            for hurst in self._hursts
        )
        with_columns = np.empty((len(row_pieces), len(columns.end)))
        for start in range(0, len(row_pieces), _PIECES):
            batch = slice(start, start + _PIECES)
            block, _ = self._process.cross_block(row_pieces[batch], column_pieces)
            with_columns[batch] = _sum_pieces(block, edges, columns)
        value = _sum_pieces(with_columns.T, edges, rows).T
        row_variances, column_variances = (
            variances(ProcessLaw(self._process, hurst), differences).value
            for hurst, differences in zip(self._hursts, (rows, columns), strict=True)
        )
        return Moments(value, self.precision * np.sqrt(np.outer(row_variances, column_variances)))

    def difference_variance(self, differences: Differences) -> Moments:
        value, error = self.difference_covariance(differences, differences)
        return Moments(value.diagonal(), error.diagonal())


def _sum_pieces(values: Array, edges: Array, differences: Differences) -> Array:
    """Turn columns for the intervals between the edges into columns for these differences."""
    start, end = edges.searchsorted(np.nan_to_num(differences))
    bounds = np.sort([start, end], axis=0).T.ravel()
    sums = np.add.reduceat(np.pad(values, ((0, 0), (0, 1))), bounds, axis=1)[:, ::2]
    return np.asarray(sums * np.sign(end - start))


def has_accurate_increments(law: PathLaw) -> bool:
    """Tell whether the variance of an increment has a formula of its own, which does not cancel."""
    if isinstance(law, Affine):
        return has_accurate_increments(law.law)
    if not isinstance(law, ProcessLaw):
        return False
    return type(law.process).increment_variance is not KnownProcess.increment_variance


def variances(law: PathLaw, differences: Differences) -> Moments:
    """Return the variance of each difference under a law."""
    if isinstance(law, DerivedLaw):
        return law.difference_variance(differences)
    if isinstance(law, Affine):
        return _scaled(variances(law.law, _on_clock(law, differences)), law.sigma**2)
    start, end = differences
    is_value = np.isnan(start)
    is_increment = ~is_value & (start != end)
    value = np.zeros(len(end))
    value[is_value] = law.variance(end[is_value])
    value[is_increment] = _variance_between(law, start[is_increment], end[is_increment])
    size = np.abs(value)
    if not has_accurate_increments(law):
        size[is_increment] = _summed_deviations(law, differences.take(is_increment)) ** 2
    return Moments(value, law.precision * size)


def covariances(law: PathLaw, rows: Differences, columns: Differences) -> Moments:
    """Return the matrix of covariances between two lists of differences under a law."""
    if isinstance(law, DerivedLaw):
        return law.difference_covariance(rows, columns)
    if isinstance(law, Affine):
        unscaled = covariances(law.law, _on_clock(law, rows), _on_clock(law, columns))
        return _scaled(unscaled, law.sigma**2)
    if not len(rows.end) or not len(columns.end):
        shape = len(rows.end), len(columns.end)
        return Moments(np.zeros(shape), np.zeros(shape))
    result = _from_values(law, rows, columns)
    has_start = np.outer(~np.isnan(rows.start), ~np.isnan(columns.start))
    if not has_accurate_increments(law) or not has_start.any():
        return result
    row_deviations = np.sqrt(np.abs(variances(law, rows).value))
    column_deviations = row_deviations
    if columns is not rows:
        column_deviations = np.sqrt(np.abs(variances(law, columns).value))
    tolerance = _ACCURATE * np.outer(row_deviations, column_deviations)
    formulas = [_from_increments]
    if not (isinstance(law, ProcessLaw) and law.process.whole_times):
        formulas.append(_from_widened_increments)
    for formula in formulas:
        i, j = np.nonzero(has_start & (result.error > tolerance))
        if not len(i):
            break
        value, error = formula(law, rows.take(i), columns.take(j))
        better = error < result.error[i, j]
        result.value[i[better], j[better]] = value[better]
        result.error[i[better], j[better]] = error[better]
    return result


def _on_clock(law: Affine, differences: Differences) -> Differences:
    """Return the differences at the times at which the unscaled law is evaluated."""
    return Differences(law.clock(differences.start), law.clock(differences.end))


def _scaled(moments: Moments, factor: float) -> Moments:
    return Moments(factor * moments.value, factor * moments.error)


def _variance_between(law: PathLaw, s: Array, t: Array) -> Array:
    """Return Var(X(t) − X(s)), for times in either order."""
    return law.increment_variance(np.minimum(s, t), np.maximum(s, t))


def _distinct_times(differences: Differences) -> tuple[Array, AnyArray, AnyArray]:
    """Return the times that occur, and the place among them of each start and each end.

    A start of NaN gets the place after the last.
    """
    start, end = differences
    times = np.union1d(start[~np.isnan(start)], end)
    return times, times.searchsorted(start), times.searchsorted(end)


def _summed_deviations(law: PathLaw, differences: Differences) -> Array:
    """Return the sum of the deviations of each difference's two values; 0 if they are one."""
    times, start, end = _distinct_times(differences)
    deviations = np.append(np.sqrt(law.variance(times)), 0.0)
    return np.where(start == end, 0.0, deviations[start] + deviations[end])


def _from_values(law: PathLaw, rows: Differences, columns: Differences) -> Moments:
    """Return the matrix of covariances, by subtracting those of the values."""
    row_times, row_start, row_end = _distinct_times(rows)
    column_times, column_start, column_end = _distinct_times(columns)
    matrix = np.pad(law.covariance(row_times, column_times), (0, 1))
    matrix = matrix[row_end] - matrix[row_start]
    matrix = matrix[:, column_end] - matrix[:, column_start]
    sizes = np.outer(_summed_deviations(law, rows), _summed_deviations(law, columns))
    return Moments(matrix, law.precision * sizes)


def _from_increments(law: PathLaw, first: Differences, second: Differences) -> Moments:
    """Return the covariance of each pair of increments, from the variances between their ends."""
    between = partial(_variance_between, law)
    plus = between(first.start, second.end) + between(first.end, second.start)
    minus = between(first.start, second.start) + between(first.end, second.end)
    return Moments((plus - minus) / 2, law.precision * (plus + minus) / 2)


def _widened(increments: Differences, length: Array) -> tuple[Differences, Array]:
    """Lengthen increments to at least `length` about their midpoints; also return old over new."""
    start, end = increments
    margin = np.sign(end - start) * np.maximum(length - np.abs(end - start), 0) / 2
    wide = Differences(start - margin, end + margin)
    return wide, (end - start) / (wide.end - wide.start)


def _from_widened_increments(law: PathLaw, first: Differences, second: Differences) -> Moments:
    """Return the covariance of each pair of increments, scaled down from that of longer ones.

    The error is infinite for increments that touch.
    """
    first_low, first_high = np.sort(first, axis=0)
    second_low, second_high = np.sort(second, axis=0)
    gap = np.maximum(np.maximum(first_low, second_low) - np.minimum(first_high, second_high), 0)
    # A covariance need not be smooth at t = 0 either.
    first, first_ratio = _widened(first, _WIDENED * np.minimum(gap, first_low))
    second, second_ratio = _widened(second, _WIDENED * np.minimum(gap, second_low))
    value, error = _from_increments(law, first, second)
    time_error = np.spacing(np.maximum(first_high, second_high))
    midpoint_shift = 4 * time_error / np.where(gap > 0, gap, 1.0)
    error += np.abs(value) * (_WIDENED**2 + midpoint_shift)
    ratio = first_ratio * second_ratio
    return Moments(value * ratio, np.where(gap > 0, error * ratio, np.inf))
