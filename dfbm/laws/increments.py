"""What a factor is built from: the covariance of a law's steps, entry by entry.

Steps are used rather than values, since a short step keeps its digits only if it is never formed as
a difference of two large numbers. `Law.increments` chooses among the formulas here.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Self

import numpy as np

from dfbm.laws.arfima import ROUNDING, Arfima, running_sums, variogram_of
from dfbm.laws.process import KnownProcess, Volterra
from dfbm.laws.variogram import VariogramProcess, increment_block, variogram_change
from dfbm.model import Array, Indices
from dfbm.model.grid import thinned

GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread evenly over [0, 1), however many are taken
# The start of the first step of a process that is random at t = 0. That step is the value itself.
_NO_START = -1.0
_CHECKED_ENTRIES = 2**22  # of a covariance, against which its factor is checked at a time
# The rounding of a covariance's formula, and the nugget that outweighs it. They are tried in turn:
# two for elementary functions, and then one for special functions.
_ROUNDINGS_AND_NUGGETS = ((4e-16, 0.0), (4e-16, 2e-14), (3e-14, 5e-13))
_HIDDEN_INNOVATION = 1e-3  # the most that a shift may add to the variance that is new in a step
_ARFIMA_COARSENINGS = (30.0, 1000.0)  # tried in turn, if a skeleton takes rounding for rank
_SEAM = 8  # lags at which two formulas for an autocovariance are compared
_TABULATED_PER_STEP = 4  # lags, up to which an autocovariance is tabulated for the whole run


def spread_steps(times: Array) -> Indices:
    """Return a few steps at all scales. They lie well apart, where closed forms are accurate."""
    first_time = times[np.flatnonzero(times)[0]]
    targets = np.geomspace(first_time, times[-1], 6)[:-1]
    targets = np.append(targets, np.array([0.3, 0.6]) * times[-1])
    by_number = np.geomspace(1, len(times), 5).astype(np.intp)[:-1] - 1
    kept = [len(times) - 1]
    for step in np.union1d(np.searchsorted(times, targets), by_number)[::-1]:
        if times[step] < 0.9 * times[kept[-1]]:
            kept.append(step)
    return np.array(kept[::-1])


class Increments(ABC):
    """The covariance matrix of the steps of a path, which is never formed whole.

    An increment is a row: its start, its end, and whatever else its covariance depends on.
    """

    width = 1  # rows for each time: the components, if they are interleaved
    differenced = False  # short steps are rounded as much as long ones, so make a poor skeleton
    tolerance = 5e-13  # of a skeleton, relative to a row's norm
    accuracy = 1e-10  # of a factor's covariance, relative to the two deviations
    # An error is also allowed in proportion to the steps' summed variances, which at a small H are
    # far more than the path's.
    summed_tolerance = 1e-15
    # A causal factor may have so many times the allowed error. It is then drawn with a warning.
    slack = 1.0
    why_inaccurate = (
        "Digits are lost where steps are very short, or where the variance falls by many powers of "
        "ten"
    )
    shifts: tuple[float, ...] = (0.0, 1e-13, 1e-11)  # of the correlation's diagonal, tried in turn
    all_pairs = False  # whether its factor is compared with the covariance at every pair of times

    def __init__(self, times: Array) -> None:
        self.times = times  # at which the steps end
        # (start, end) of each step. The transpose makes each column contiguous, for searches.
        self.intervals: Array = np.array([np.append(0.0, times[:-1]), times]).T
        self.steps: Array = self.intervals  # the rows of all steps, in order of time

    @abstractmethod
    def block(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        """Return the covariances of two lists of increments, and the rounding error of each."""

    def rows_over(self, intervals: Array, first: int) -> Array:
        """Return increments over these intervals that stand for the steps from `first` on."""
        return intervals

    @abstractmethod
    def value_covariance(self, rows: Indices, columns: Indices) -> Array:
        """Return the covariance of the values at the ends of these steps, by another formula.

        A finished factor is checked against it.
        """

    def value_variance(self, steps: Indices) -> Array:
        """Return the variance of the value at the end of each of these steps."""
        return self.value_covariance(steps, steps).diagonal()

    def value_rounding(self) -> Array:
        """Return the rounding of each value's variance, if the increments inherit it."""
        return np.zeros(len(self.steps))

    def probes(self) -> tuple[Indices, Indices]:
        """Return the rows and columns of `value_covariance` at which every factor is checked."""
        steps = spread_steps(self.times)
        return steps, steps

    def probe_batches(self) -> Iterator[tuple[Indices, Indices]]:
        """Yield the rows and columns that check a causal factor, which sees only some entries."""
        yield self.probes()


class ProcessIncrements(Increments):
    """The steps of a process at one H."""

    def __init__(self, process: KnownProcess, hurst: float, times: Array) -> None:
        super().__init__(times)
        self.process = process
        self.hurst = hurst

    def value_covariance(self, rows: Indices, columns: Indices) -> Array:
        return self.process.covariance(self.hurst, self.times[rows, None], self.times[columns])

    def value_variance(self, steps: Indices) -> Array:
        return self.process.variance(self.hurst, self.times[steps])


class KernelIncrements(ProcessIncrements):
    """The steps of a `Volterra` process, which has formulas for them that do not cancel."""

    process: Volterra

    def block(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        return self.process.increment_block(self.hurst, rows, columns)


def _usual_accuracy(steps: int) -> float:
    """Return the error that is allowed in a factor built from a covariance alone."""
    return float(1e-10 * max(1.0, steps / 1024) ** 1.5)


class CovarianceIncrements(ProcessIncrements):
    """The steps of a process known only by its covariance, which loses digits on short steps."""

    summed_tolerance = 1e-13

    def __init__(self, process: KnownProcess, hurst: float, times: Array) -> None:
        super().__init__(process, hurst, times)
        self.accuracy = _usual_accuracy(len(times))
        self.all_pairs = process.checks_all_pairs(int(np.count_nonzero(times)))

    def probes(self) -> tuple[Indices, Indices]:
        return np.union1d([0], spread_steps(self.times)), np.arange(len(self.times))

    def probe_batches(self) -> Iterator[tuple[Indices, Indices]]:
        """Yield many whole rows, since a user's covariance may have a feature anywhere."""
        rows, columns = self.probes()
        height = _CHECKED_ENTRIES // len(columns)
        if not self.process.stationary_increments:
            rows = np.union1d(rows, thinned(len(columns), height))
        yield rows, columns
        if self.all_pairs:
            other_rows = np.setdiff1d(columns, rows)
            for start in range(0, len(other_rows), height):
                yield other_rows[start : start + height], columns


class DifferencedIncrements(CovarianceIncrements):
    """Steps as differences of any covariance. They cancel, and `block` says by how much.

    `rounding` is the relative error of the covariance's formula. `nugget` adds white noise to the
    values, as a share of their variance, so that rounding cannot make the matrix indefinite.
    """

    differenced = True

    def __init__(
        self, process: KnownProcess, hurst: float, times: Array, rounding: float, nugget: float
    ) -> None:
        super().__init__(process, hurst, times)
        self.steps[0, 0] = _NO_START
        self._rounding = rounding
        self._nugget = nugget
        self._by_variogram = isinstance(process, VariogramProcess) and not process.random_start

    def _covariance_terms(self, s: Array, t: Array) -> tuple[Array, Array]:
        """Return the covariance of the values at these times, and the size of its terms."""
        is_value = np.outer(s >= 0, t >= 0)  # the value at `_NO_START` is 0
        s = np.where(s < 0, self.times[0], s)[:, None]
        t = np.where(t < 0, self.times[0], t)
        s_variances = self.process.variance(self.hurst, s)
        t_variances = self.process.variance(self.hurst, t)
        if self._by_variogram:  # as in `_variogram_terms`, so that their rounding cancels in a sum
            spans = self.process.increment_variance(self.hurst, np.minimum(s, t), np.maximum(s, t))
            values = (s_variances + t_variances - spans) / 2
        else:
            values = self.process.covariance(self.hurst, s, t)
        with_nugget = values * np.where(s == t, 1 + self._nugget, 1.0)
        return with_nugget * is_value, np.maximum(s_variances, t_variances) * is_value

    def _variogram_terms(self, s: Array, t: Array) -> tuple[Array, Array]:
        """Return −½ Var(X(t) − X(s)) and its size.

        Its second differences are those of the covariance, and it is small at short lags.
        """
        earlier = np.minimum(s[:, None], t)
        later = np.maximum(s[:, None], t)
        halves = self.process.increment_variance(self.hurst, earlier, later) / 2
        return -halves, halves

    def _differences(self, rows: Array, columns: Array, *, by_lag: bool) -> tuple[Array, Array]:
        """Return `block`, as second differences of the variogram's terms or the covariance's."""
        s, row_ends = np.unique(rows, return_inverse=True)
        t, column_ends = np.unique(columns, return_inverse=True)
        values, sizes = self._variogram_terms(s, t) if by_lag else self._covariance_terms(s, t)
        values = values[row_ends[:, 1]] - values[row_ends[:, 0]]
        values = values[:, column_ends[:, 1]] - values[:, column_ends[:, 0]]
        sizes = sizes[row_ends[:, 1]] + sizes[row_ends[:, 0]]
        sizes = sizes[:, column_ends[:, 1]] + sizes[:, column_ends[:, 0]]
        return values, self._rounding / 2 * sizes

    def block(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        if not self.process.stationary_increments:
            return self._differences(rows, columns, by_lag=False)
        values, rounding = self._differences(rows, columns, by_lag=True)
        # The first step is a value, of which the variogram says nothing.
        for i in np.flatnonzero(rows[:, 0] < 0):
            values[[i]], rounding[[i]] = self._differences(rows[[i]], columns, by_lag=False)
        for j in np.flatnonzero(columns[:, 0] < 0):
            values[:, [j]], rounding[:, [j]] = self._differences(rows, columns[[j]], by_lag=False)
        return values, rounding

    def value_rounding(self) -> Array:
        if self.process.stationary_increments:
            return np.zeros(len(self.times))
        return self._rounding * self.process.variance(self.hurst, self.times)


class VariogramIncrements(CovarianceIncrements):
    """Steps from an analytic variogram: slower than differences, but right however short."""

    def __init__(self, process: VariogramProcess, hurst: float, times: Array) -> None:
        super().__init__(process, hurst, times)
        self._variogram = partial(process.variogram, hurst)
        if process.random_start:
            self.steps[0, 0] = _NO_START

    def _with_first_value(self, intervals: Array) -> tuple[Array, Array]:
        """Return the covariances of a stationary process's first value with these increments."""
        starts, ends = intervals.T
        later = starts != _NO_START
        values = self.process.variance(self.hurst, ends)
        rounding = np.zeros(len(intervals))
        lags = starts[later] - self.times[0]
        changes, rounding[later] = variogram_change(self._variogram, lags, (ends - starts)[later])
        values[later] = -changes / 2
        return values, rounding

    def block(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        values, rounding = increment_block(self._variogram, rows, columns)
        for i in np.flatnonzero(rows[:, 0] == _NO_START):
            values[i], rounding[i] = self._with_first_value(columns)
        for j in np.flatnonzero(columns[:, 0] == _NO_START):
            values[:, j], rounding[:, j] = self._with_first_value(rows)
        return values, rounding


def _exact_difference(a: Array, b: Array) -> tuple[Array, Array]:
    """Return a − b, and what rounding took from it."""
    difference = a - b
    taken = a - difference
    return difference, (a - (difference + taken)) + (taken - b)


class ArfimaIncrements(CovarianceIncrements):
    """Steps between whole times, each a sum of values of the noise.

    Their covariances are sums over a table of the autocovariance. These are second differences of
    its double running sum, which is held to twice the digits. If the times are far apart, the table
    stops short of the last, and the variogram's series serves beyond.
    """

    process: Arfima
    tolerance = 2e-14  # an oscillation may be far larger than the part of a row that adds up
    rounding = ROUNDING
    slack = 100.0
    why_inaccurate = (
        "Digits are lost where a root of ar or ma is near the unit circle, so that the values of "
        "the noise cancel in their sum"
    )

    def __init__(self, process: Arfima, hurst: float, times: Array) -> None:
        super().__init__(process, hurst, times)
        self._variogram = variogram_of(process, hurst)
        reach = self._variogram.reach
        count = 3 * reach
        if times[-1] <= max(count, _TABULATED_PER_STEP * len(times)):
            count = int(times[-1])
        self._autocovariance, self._sizes = self._tabulate(count)
        # A slow filter loses about as many digits as a path that is as long as its memory.
        self.accuracy = _usual_accuracy(max(len(times), min(10 * count, 3 * reach)))
        largest_shift = _HIDDEN_INNOVATION / process.predictability(hurst)
        self.shifts = tuple(
            shift for shift in (0.0, 1e-14, *self.shifts[1:]) if shift <= largest_shift
        )

    def coarsened(self, factor: float) -> Self:
        """Return these increments, if their rounding is so many times what it is taken to be."""
        coarser = copy.copy(self)
        coarser.tolerance *= factor
        coarser.rounding *= factor
        return coarser

    def _tabulate(self, count: int) -> tuple[Array, Array]:
        """Return the autocovariance, and its largest term at each lag or beyond.

        Where the filter gives way to the series the two differ by rounding, which counts as a term.
        """
        reach = self._variogram.reach
        filtered = self.process.autocovariance(self.hurst, min(count, reach + _SEAM))
        errors = self.process.filter_error(self.hurst, min(count, reach))
        far = self._variogram.far_autocovariance(np.arange(reach, count, dtype=np.float64))
        errors += np.abs(filtered[reach:] - far[:_SEAM]).max(initial=0)
        values = np.append(filtered[:reach], far)
        sizes = np.abs(values) + ROUNDING * values[0]
        sizes[:reach] *= np.abs(self.process.polynomials[1]).sum()
        sizes[:reach] += errors / ROUNDING
        return values, np.maximum.accumulate(sizes[::-1])[::-1].copy()

    @cached_property
    def _half_variogram(self) -> tuple[Array, Array]:
        """Half the variogram at each lag of the table, and what rounding took from it."""
        terms = self._autocovariance.copy()
        terms[0] /= 2
        slopes, lost_from_slopes = running_sums(terms)
        sums, lost = running_sums(slopes[1:])
        return sums, lost + np.cumsum(lost_from_slopes)

    def _from_table(self, gaps: Indices, longer: Indices, shorter: Indices) -> tuple[Array, Array]:
        """Return `_between` for sums that together span no more than the table."""
        sums, lost = self._half_variogram

        def change(starts: Indices) -> tuple[Array, Array]:
            ends = starts + shorter
            difference, rest = _exact_difference(sums[ends], sums[starts])
            return difference, rest + (lost[ends] - lost[starts])

        outer, outer_rest = change(gaps + longer)
        inner, inner_rest = change(gaps)
        values = (outer - inner) + (outer_rest - inner_rest)
        of_terms = self._sizes[gaps + 1] * shorter * np.sqrt(longer)
        of_sums = ROUNDING * np.abs(sums[gaps + longer + shorter])
        return values, np.abs(values) + of_terms + of_sums

    def _between(self, gaps: Indices, first: Indices, second: Indices) -> tuple[Array, Array]:
        """Return the covariances of two sums of these lengths, and the size of their terms.

        `gaps` counts the values between the sums.
        """
        reach = self._variogram.reach
        longer = np.maximum(first, second)
        shorter = np.minimum(first, second)
        values = np.empty(len(gaps))
        sizes = np.empty(len(gaps))
        near = gaps + first + second <= len(self._autocovariance)
        values[near], sizes[near] = self._from_table(gaps[near], longer[near], shorter[near])
        far = ~near & (gaps >= reach)
        values[far], sizes[far] = self._variogram.far_covariance(
            gaps[far].astype(float), longer[far].astype(float), shorter[far].astype(float)
        )
        split = ~near & ~far  # the longer sum is cut in two, of which one is far
        if split.any():
            gaps = gaps[split]
            inner = self._between(gaps, np.full(len(gaps), reach), shorter[split])
            outer = self._between(gaps + reach, longer[split] - reach, shorter[split])
            values[split], sizes[split] = np.add(inner, outer)
        return values, sizes

    def _variances(self, lengths: Indices) -> Array:
        """Return the variances of sums of these lengths."""
        sums, lost = self._half_variogram
        tabulated = 2 * (sums.take(lengths, mode="clip") + lost.take(lengths, mode="clip"))
        if (lengths < len(sums)).all():
            return tabulated
        beyond = self.process.variogram(self.hurst, lengths.astype(float))
        return np.where(lengths < len(sums), tabulated, beyond)

    def block(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        row_lengths = (rows[:, 1] - rows[:, 0]).astype(np.intp)
        column_lengths = (columns[:, 1] - columns[:, 0]).astype(np.intp)
        spans = np.maximum(rows[:, 1:] - columns[:, 0], columns[:, 1] - rows[:, :1]).astype(np.intp)
        # These are right for two steps of length 1, and the others are then replaced.
        values = self._autocovariance.take(spans - 1, mode="clip")
        sizes = self._sizes.take(spans - 1, mode="clip")
        are_single = np.outer(row_lengths == 1, column_lengths == 1)
        others = ~are_single | (spans > len(self._autocovariance))
        if others.any():
            gaps = spans - row_lengths[:, None] - column_lengths
            i, j = np.nonzero(others & (gaps >= 0))
            values[i, j], sizes[i, j] = self._between(gaps[i, j], row_lengths[i], column_lengths[j])
            same = others & (gaps < 0)
            values[same] = sizes[same] = self._variances(spans[same])
        return values, self.rounding * sizes

    def rows_over(self, intervals: Array, first: int) -> Array:
        """Return rows between whole times that stand for the steps from `first` on.

        An interval that is no step gives a sum, and also its last value alone, since an oscillation
        may cancel in the sum. So many values that they fix the filter's state come first.
        """
        steps = self.steps[first : first + len(intervals)]
        count = int(np.cumprod((intervals[: len(steps)] == steps).all(axis=1)).sum())
        if first + count == len(self.steps):
            return intervals
        sums = np.ceil(intervals[count:])
        following = self.steps[first, 0] + 1 + np.arange(count + self.process.extra_rank)
        ends = np.union1d(sums[:, 1], following[following <= self.times[-1]])
        is_longer = sums[:, 1] - sums[:, 0] > 1
        return np.concatenate(
            [intervals[:count], np.column_stack([ends - 1, ends]), sums[is_longer]]
        )


def increments_of_process(process: KnownProcess, hurst: float, times: Array) -> list[Increments]:
    """Return the formulas for the steps of a process that are worth trying, best first."""
    if isinstance(process, Volterra):
        return [KernelIncrements(process, hurst, times)]
    if isinstance(process, Arfima):
        finest = ArfimaIncrements(process, hurst, times)
        return [finest, *map(finest.coarsened, _ARFIMA_COARSENINGS)]
    return [
        DifferencedIncrements(process, hurst, times, rounding, nugget)
        for rounding, nugget in _ROUNDINGS_AND_NUGGETS
    ]
