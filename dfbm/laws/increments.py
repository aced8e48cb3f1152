"""What a factor is made from: the covariance of a law's increments, entry by entry."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import partial

import numpy as np

from dfbm.laws.fbm import FBM
from dfbm.laws.intervals import GOLDEN, VALIDATION_ROWS, future_intervals
from dfbm.laws.multifractional import Multifractional
from dfbm.laws.multivariate import coherence
from dfbm.laws.process import KnownProcess, Volterra
from dfbm.laws.user_process import UserProcess
from dfbm.laws.variogram import VariogramProcess, increment_block, variogram_change
from dfbm.model import Array, Indices
from dfbm.model.grid import thinned

_NOTHING = -1.0  # where the first step of a process starts, if that is random at t = 0
_CHECKED = 2**22  # entries of a covariance against which its factor is checked at a time


def spread_steps(times: Array) -> Indices:
    """A few steps at all scales. They lie well apart, where the closed forms are at their best."""
    least = times[np.flatnonzero(times)[0]]
    wanted = np.append(np.geomspace(least, times[-1], 6)[:-1], np.array([0.3, 0.6]) * times[-1])
    counted = np.geomspace(1, len(times), 5).astype(np.intp)[:-1] - 1
    kept = [len(times) - 1]
    for step in np.union1d(np.searchsorted(times, wanted), counted)[::-1]:
        if times[step] < 0.9 * times[kept[-1]]:
            kept.append(step)
    return np.array(kept[::-1])


def _intervals(times: Array) -> Array:
    return np.array([np.append(0.0, times[:-1]), times]).T  # each column is contiguous


class Increments(ABC):
    """Each is a row: its start, its end, and whatever else its covariance depends on."""

    times: Array
    steps: Array  # in order of time
    width = 1  # rows for each time: the components, if they are interleaved
    differenced = False  # short steps are rounded as much as long ones, so make a poor skeleton
    tolerance = 5e-13  # of a skeleton, relative to a row's norm
    accuracy = 1e-10  # of a factor's covariance, relative to the two deviations
    cancelling = 1e-15  # and to the steps' summed variances, far more than a path's at a small H
    all_pairs = False  # whether its factor is compared with the covariance at every pair of times

    @abstractmethod
    def block(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        """Their covariances, and how far off rounding may leave each."""

    def future(self, first: int, density: int) -> Array:
        """Rows that stand for the steps from `first` on, and then the witnesses."""
        rows, witnesses = future_intervals(self.steps, first, density)
        return np.concatenate([rows, self.steps[witnesses]])

    def probes(self) -> tuple[Indices, Indices]:
        """The values whose covariance a factor must show, as rows and columns."""
        return (steps := spread_steps(self.times)), steps

    def probe_batches(self) -> Iterator[tuple[Indices, Indices]]:
        """All the probes of a causal factor, which sees only some entries, a few at a time."""
        yield self.probes()

    @abstractmethod
    def levels(self, rows: Indices, columns: Indices) -> Array:
        """The covariance of the values at the ends of these steps, by another formula."""

    def variances(self, steps: Indices) -> Array:
        return self.levels(steps, steps).diagonal()

    def value_rounding(self) -> Array:
        """The rounding of each value's variance, if the increments inherit it."""
        return np.zeros(len(self.steps))


class ProcessIncrements(Increments):
    def __init__(self, process: KnownProcess, hurst: float, times: Array) -> None:
        self.process, self.hurst, self.times, self.steps = process, hurst, times, _intervals(times)

    def levels(self, rows: Indices, columns: Indices) -> Array:
        return self.process.covariance(self.hurst, self.times[rows, None], self.times[columns])

    def variances(self, steps: Indices) -> Array:
        return self.process.variance(self.hurst, self.times[steps])


class KernelIncrements(ProcessIncrements):
    """Of a process that has forms for them which do not cancel."""

    process: Volterra

    def block(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        return self.process.increment_block(self.hurst, rows, columns)


class CovarianceIncrements(ProcessIncrements):
    """Increments of a process known only by its covariance, which loses digits on short steps."""

    cancelling = 1e-13

    def __init__(self, process: KnownProcess, hurst: float, times: Array) -> None:
        super().__init__(process, hurst, times)
        self.accuracy = 1e-10 * max(1.0, len(times) / 1024) ** 1.5
        steps = int(np.count_nonzero(times))
        self.all_pairs = isinstance(process, UserProcess) and process.checks_all_pairs(steps)

    def probes(self) -> tuple[Indices, Indices]:
        return np.union1d([0], spread_steps(self.times)), np.arange(len(self.times))

    def probe_batches(self) -> Iterator[tuple[Indices, Indices]]:
        """Many whole rows, since a user's covariance may have a feature at any time or lag."""
        rows, columns = self.probes()
        height = _CHECKED // len(columns)
        if not self.process.stationary_increments:
            rows = np.union1d(rows, thinned(len(columns), height))
        yield rows, columns
        if self.all_pairs:
            rest = np.setdiff1d(columns, rows)
            for start in range(0, len(rest), height):
                yield rest[start : start + height], columns


class DifferencedIncrements(CovarianceIncrements):
    """Differences of any covariance. They cancel, and the factor takes no rounding for rank."""

    differenced = True

    def __init__(
        self, process: KnownProcess, hurst: float, times: Array, rounding: float, nugget: float
    ) -> None:
        """`nugget` is white noise on the values, over their variance. It outweighs rounding."""
        super().__init__(process, hurst, times)
        self.steps[0, 0], self._rounding, self._nugget = _NOTHING, rounding, nugget
        self._by_variogram = isinstance(process, VariogramProcess) and not process.random_start

    def _of_edges(self, s: Array, t: Array) -> tuple[Array, Array]:
        """The covariance of the values at these times, and the size of its terms."""
        real = np.outer(s >= 0, t >= 0)
        s, t = np.where(s < 0, self.times[0], s)[:, None], np.where(t < 0, self.times[0], t)
        of_s, of_t = (self.process.variance(self.hurst, each) for each in (s, t))
        if self._by_variogram:  # the terms of `_of_lags`, so that their rounding cancels in a sum
            spans = self.process.increment_variance(self.hurst, np.minimum(s, t), np.maximum(s, t))
            values = (of_s + of_t - spans) / 2
        else:
            values = self.process.covariance(self.hurst, s, t)
        return values * (real + self._nugget * (s == t) * real), np.maximum(of_s, of_t) * real

    def _of_lags(self, s: Array, t: Array) -> tuple[Array, Array]:
        """What differences to the same, if increments are stationary. It is small at short lags."""
        pairs = np.minimum(s[:, None], t), np.maximum(s[:, None], t)
        spans = self.process.increment_variance(self.hurst, *pairs) / 2
        return -spans, spans

    def _differences(self, rows: Array, columns: Array, by_lag: bool) -> tuple[Array, Array]:
        (s, i), (t, j) = (np.unique(each, return_inverse=True) for each in (rows, columns))
        values, sizes = (self._of_lags if by_lag else self._of_edges)(s, t)
        values, sizes = values[i[:, 1]] - values[i[:, 0]], sizes[i[:, 1]] + sizes[i[:, 0]]
        rounding = self._rounding / 2 * (sizes[:, j[:, 1]] + sizes[:, j[:, 0]])
        return values[:, j[:, 1]] - values[:, j[:, 0]], rounding

    def block(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        if not self.process.stationary_increments:
            return self._differences(rows, columns, False)
        values, rounding = self._differences(rows, columns, True)
        for at in np.flatnonzero(rows[:, 0] < 0):
            values[[at]], rounding[[at]] = self._differences(rows[[at]], columns, False)
        for at in np.flatnonzero(columns[:, 0] < 0):
            values[:, [at]], rounding[:, [at]] = self._differences(rows, columns[[at]], False)
        return values, rounding

    def value_rounding(self) -> Array:
        inherited = self._rounding * (not self.process.stationary_increments)
        return inherited * self.process.variance(self.hurst, self.times)


class VariogramIncrements(CovarianceIncrements):
    """Increments from an analytic variogram: slower than `DifferencedIncrements`, but right on any step."""

    def __init__(self, process: VariogramProcess, hurst: float, times: Array) -> None:
        super().__init__(process, hurst, times)
        self._variogram = partial(process.variogram, hurst)
        if process.random_start:
            self.steps[0, 0] = _NOTHING

    def _with_first_value(self, intervals: Array) -> tuple[Array, Array]:
        """The covariances of a stationary process's first value with these increments."""
        starts, ends = intervals.T
        later = starts != _NOTHING
        values = self.process.variance(self.hurst, ends)
        rounding = np.zeros(len(intervals))
        lags = starts[later] - self.times[0]
        changes, rounding[later] = variogram_change(self._variogram, lags, (ends - starts)[later])
        values[later] = -changes / 2
        return values, rounding

    def block(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        values, rounding = increment_block(self._variogram, rows, columns)
        for at in np.flatnonzero(rows[:, 0] == _NOTHING):
            values[at], rounding[at] = self._with_first_value(columns)
        for at in np.flatnonzero(columns[:, 0] == _NOTHING):
            values[:, at], rounding[:, at] = self._with_first_value(rows)
        return values, rounding


def _of_fbm(rows: Array, columns: Array) -> Array:
    """fBm's covariance of increments, each pair at the mean of the H that the two carry."""
    from dfbm.kernels.powers import mixed_differences

    mixed_differences(rows, columns, values := np.empty((len(rows), len(columns))))
    return values


class MultifractionalIncrements(Increments):
    """Each step has its own H."""

    def __init__(self, hursts: Array, times: Array) -> None:
        self.times, self.steps = times, np.column_stack([_intervals(times), hursts])
        self._law = Multifractional(np.append(0.0, times), hursts)
        # Late, smooth steps add up what a skeleton misses of a rough past.
        self.tolerance, self.accuracy = 1e-13, 1e-10 * max(1.0, len(times) / 2**16)
        self.cancelling = 1e-14  # that of the law's own sums
        self._later = [bound.accumulate(hursts[::-1])[::-1] for bound in (np.minimum, np.maximum)]

    def block(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        (a, i), (b, j) = (np.unique(each[:, 2], return_inverse=True) for each in (rows, columns))
        values = _of_fbm(rows, columns) * coherence(a[:, None], b)[np.ix_(i, j)]
        return values, 2e-16 * self._near_one(rows, columns, values)

    @staticmethod
    def _near_one(rows: Array, columns: Array, values: Array) -> Array:
        """An entry is proportional to a + b − 1, so it shows the rounding of that sum."""
        return np.asarray(np.abs(values) / (np.abs(rows[:, 2:] + columns[:, 2] - 1) + 1e-16))

    def future(self, first: int, density: int) -> Array:
        """The past is seen through two kernels, and the H of a row only weighs them."""
        rows, witnesses = future_intervals(self.steps[:, :2], first, density)
        low, high = (bound[first] for bound in self._later)
        turns = np.arange(len(rows)) * GOLDEN % 1
        kinds = [
            low,
            high,
            *(low + (high - low) * np.sin(np.pi * (turns + k / 4)) ** 2 for k in (0, 1)),
        ]
        every = np.vstack(
            [
                np.column_stack([rows, np.broadcast_to(h, len(rows))])
                for h in kinds[: 4 if low < high else 1]
            ]
        )
        return np.concatenate([every, self.steps[first : first + 4], self.steps[witnesses]])

    def levels(self, rows: Indices, columns: Indices) -> Array:
        return self._law.covariance(self.times[rows], self.times[columns])


class InterleavedIncrements(Increments):
    """Correlated components with an H each: all of the first step, then all of the second."""

    def __init__(self, hursts: Array, correlation: Array, times: Array) -> None:
        self.times, self.width = times, len(hursts)
        self._hursts, self._correlation, self._plain = hursts, correlation, _intervals(times)
        self.steps = self._of_all(self._plain)

    def _of_all(self, intervals: Array) -> Array:
        components = np.tile(np.arange(self.width), len(intervals))
        return np.column_stack(
            [intervals.repeat(self.width, 0), self._hursts[components], components]
        )

    def block(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        pairs = np.ix_(rows[:, 3].astype(np.intp), columns[:, 3].astype(np.intp))
        values = _of_fbm(rows, columns) * self._correlation[pairs]
        return values, np.zeros(values.shape)

    def future(self, first: int, density: int) -> Array:
        rows, witnesses = future_intervals(self._plain, first // self.width, density)
        turns = (first // self.width // 7 + np.arange(VALIDATION_ROWS)) % self.width
        return np.concatenate([self._of_all(rows), self.steps[witnesses * self.width + turns]])

    def probes(self) -> tuple[Indices, Indices]:
        steps = (spread_steps(self.times)[:, None] * self.width + np.arange(self.width)).ravel()
        return steps, steps

    def levels(self, rows: Indices, columns: Indices) -> Array:
        (s, i), (t, j) = (np.divmod(each, self.width) for each in (rows, columns))
        means = (self._hursts[i, None] + self._hursts[j]) / 2
        values = FBM.covariance(means, self.times[s, None], self.times[t])
        return np.asarray(values * self._correlation[np.ix_(i, j)])
