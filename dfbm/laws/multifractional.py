"""A path whose steps are increments of fBm at their own H, all from one noise.

The covariance of two steps of indices a and b, a gap g apart, is

    −Re ∫ f_a(u) f_b(u) e^(−ug) d(ln u) / π,    f_a(u) = √w(a) e^(iπa/2) (1 − e^(−u·length)) u^(−a),

with w the spectral weight. So sums over all pairs of steps take linear time, which is how
`Multifractional` gives the covariance of the values. The sampler uses the closed form for each pair
instead, in `MultifractionalIncrements`, so each checks the other.
"""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from dfbm.laws.continuity import LocalFbm
from dfbm.laws.fbm import FBM, mean_hurst_block, spectral_weight
from dfbm.laws.increments import GOLDEN, Increments
from dfbm.laws.law import FEATURES_OF_A_KERNEL, NO_KERNEL, Restriction, conflict
from dfbm.laws.observations import Given
from dfbm.laws.path_law import PathLaw
from dfbm.laws.process import KnownProcess
from dfbm.laws.varying_hurst import VaryingHurst
from dfbm.model import AnyArray, Array, Indices
from dfbm.model.grid import Grid, nearest_places

_SPACING = 0.25  # of the trapezoid rule, whose error is exp(−π²/spacing)
_BATCH = 512  # steps that are evaluated at a time
_BAND = 8  # steps, up to which an increment's variance is summed pair by pair
_ROUNDING = 1e-15  # of a time
_MOST_TIMES = 4200  # for a matrix over all of them


def times_digest(times: Array) -> str:
    """Return a hash of the steps that an H along t belongs to. A selection has another law."""
    return hashlib.sha256(np.asarray(times[times > 0], np.float64).tobytes()).hexdigest()[:16]


def _edges(times: Array) -> Array:
    """Return 0 and the end of each step."""
    return np.append(0.0, times[times > 0])


def _at_midpoints(function: Any, times: Array) -> Any:
    """Return a user's function of time at the middle of each step."""
    edges = _edges(times)
    middles = (edges[:-1] + edges[1:]) / 2
    try:
        values = function(middles.copy())
        if np.shape(values) == middles.shape:
            return values
    except (TypeError, ValueError):  # it takes one time only, as `math.sin` or an `if` does
        pass
    return [function(middle) for middle in middles.tolist()]


@dataclass(frozen=True)
class HurstPerStep(VaryingHurst):
    """fBm with an H for each step of a grid."""

    grid: Grid

    along = "t"
    entry = "step"
    max_count = 2**20
    selection_hint = "times with one H, and call drop_attrs()"
    relative_rank = 3.0

    def __post_init__(self) -> None:
        if self.process != FBM:
            reason = f"only {FBM.name} has an H that changes with time"
            raise conflict(self.option, f"process {self.process.label!r}", reason)

    @classmethod
    def count(cls, samples: int, grid: Grid, components: int) -> int:
        return grid.steps

    @classmethod
    def check_hurst(cls, hurst: Any, count: int, grid: Grid) -> Array:
        """Return the H of each step. A function of time is taken at the middle of the step."""
        if callable(hurst):
            hurst = _at_midpoints(hurst, grid.times)
        return super().check_hurst(hurst, count, grid)

    @classmethod
    def from_hursts(cls, process: KnownProcess, hursts: Array, grid: Grid) -> Self:
        return cls(process, hursts.tobytes(), grid)

    def hurst_coordinate(self) -> Array:
        """Return an H for each time. t = 0 ends no step, and has the H of the first."""
        return np.pad(self.hursts, (self.grid.size - self.grid.steps, 0), "edge")

    def _hursts_between(self, times: Array) -> Array:
        """Return the H in the middle between each two of these times."""
        middles = (times[:-1] + times[1:]) / 2
        steps = _edges(self.grid.times).searchsorted(middles) - 1
        return self.hursts.take(steps, mode="clip")

    def on_grid(self, grid: Grid) -> Self:
        if grid.last > self.grid.last * (1 + _ROUNDING):
            raise ValueError(
                f"with {self.option}, H is known only up to t = {self.grid.last:g}, but the times "
                f"reach {grid.last:g}"
            )
        return self.from_hursts(self.process, self._hursts_between(_edges(grid.times)), grid)

    def local_fbm(self, hursts: Array, times: Array) -> LocalFbm:
        return LocalFbm(self._hursts_between(times)[None], np.ones(()))

    def require_bisectable(self) -> None:
        raise conflict("tolerance", self.option, "bisection needs one H for the whole path")

    def marginal(self, hurst: float) -> PathLaw:
        """Return the law of the path, with every H moved alike until their mean is `hurst`.

        The path's own law is that at the mean of its H. Others are its neighbours, against which
        the verifier states its power.
        """
        hursts = self.hursts
        moved = np.clip(hursts + (hurst - hursts.mean()), hursts / 100, 0.99 + hursts / 100)
        return Multifractional(_edges(self.grid.times), moved)

    def increments(self, hurst: float, times: Array) -> list[Increments]:
        return [MultifractionalIncrements(self.hursts, times)]

    def restrictions(self) -> Iterator[Restriction]:
        yield Restriction(self.option, FEATURES_OF_A_KERNEL, NO_KERNEL)

    def require_conditionable(self, given: Given) -> None:
        if not np.isin(given.times, _edges(self.grid.times)).all():
            reason = "H is known only for the run's steps, so the times must be among its own"
            raise conflict("given", self.option, reason)

    def attributes(self) -> dict[str, Any]:
        return super().attributes() | {"times_digest": times_digest(self.grid.times)}


class _StepSums(NamedTuple):
    """What a pass over some consecutive steps gives."""

    variances: Array  # of the running sums of the steps
    from_end: AnyArray  # the sum of their f at each node, decayed to the end of the last step
    from_start: AnyArray  # the same sum, decayed back to the start of the first


class _Quadrature:
    """Nodes u for the integral. Both tails are slow, so they are spread double-exponentially."""

    def __init__(self, lengths: Array, hursts: Array) -> None:
        low = -math.log(lengths.sum()) - 3
        high = 6 - math.log(lengths.min())
        low_tail = math.log(25 / (1 - hursts.max()))
        high_tail = math.log(25 / hursts.min())
        x = np.arange(low - low_tail, high + high_tail + _SPACING, _SPACING)
        self._logs = x - np.exp(low - x) + np.exp(x - high)
        self.rates = np.exp(self._logs.clip(-300, 300))
        self.weights = -_SPACING / np.pi * (1 + np.exp(low - x) + np.exp(x - high))

    def _integrands(self, lengths: Array, hursts: Array) -> tuple[AnyArray, Array]:
        """Return f and 1 − e^(−u·length), each shaped (step, node)."""
        hursts = hursts[:, None]
        losses = -np.expm1(-self.rates * lengths[:, None])
        sizes = losses * np.exp(np.minimum(self._logs + 300, 0) - hursts * self._logs)
        return sizes * (np.sqrt(spectral_weight(hursts)) * np.exp(0.5j * np.pi * hursts)), losses

    def sum_steps(self, lengths: Array, hursts: Array) -> _StepSums:
        """Sum the covariances of all pairs of these consecutive steps, in one pass."""
        from_end = np.zeros(len(self.rates), complex)
        from_start = np.zeros(len(self.rates), complex)
        starts = np.append(0.0, np.cumsum(lengths[:-1]))
        with_earlier = []  # the covariance of each step with the sum of those before it
        for first in range(0, len(lengths), _BATCH):
            batch = slice(first, first + _BATCH)
            values, losses = self._integrands(lengths[batch], hursts[batch])
            states = np.empty(values.shape, complex)
            for step, (value, loss) in enumerate(zip(values, losses, strict=True)):
                states[step] = from_end
                # A rounded 1 − loss would err the same way at every step.
                from_end = from_end + (value - from_end * loss)
            with_earlier.append((states * values).real @ self.weights)
            decays = np.exp(-self.rates * starts[batch, None])
            from_start = from_start + (values * decays).sum(axis=0)
        variances = np.cumsum(lengths ** (2 * hursts) + 2 * np.concatenate(with_earlier))
        return _StepSums(variances, from_end, from_start)


@dataclass(frozen=True, eq=False)
class Multifractional:
    """A `PathLaw` at the times `edges`, which start at 0. Step i ends at edge i + 1."""

    edges: Array
    hursts: Array

    @cached_property
    def _lengths(self) -> Array:
        return np.diff(self.edges)

    @cached_property
    def _quadrature(self) -> _Quadrature:
        return _Quadrature(self._lengths, self.hursts)

    def _running_variances(self, steps: slice) -> Array:
        """Return the variances of the running sums of these steps, taken in the slice's order."""
        lengths = self._lengths[steps]
        if not len(lengths):
            return lengths
        return self._quadrature.sum_steps(lengths, self.hursts[steps]).variances

    @cached_property
    def _variances(self) -> Array:
        return np.append(0.0, self._running_variances(slice(None)))

    @cached_property
    def precision(self) -> float:
        """The rounding of the sums. At a small H the steps' variances far exceed the path's."""
        summed = np.cumsum(self._lengths ** (2 * self.hursts))
        return 1e-14 * float(max(10, (summed / self._variances[1:]).max()))

    def _increment_variances_from(self, edge: int) -> Array:
        """Return the variance of the increment between one edge and every edge."""
        backwards = slice(edge - 1, None, -1) if edge else slice(0)
        before = self._running_variances(backwards)[::-1]
        return np.concatenate([before, [0], self._running_variances(slice(edge, None))])

    def _matrix(self, edges: Indices) -> Array:
        """Return the covariance at increasing edges after 0, from the pieces between them."""
        rule = self._quadrature
        pieces = np.zeros((len(edges), len(edges)))
        earlier = np.zeros((len(edges), len(rule.rates)), complex)
        for i, (start, stop) in enumerate(pairwise(np.append(0, edges))):
            sums = rule.sum_steps(self._lengths[start:stop], self.hursts[start:stop])
            pieces[i, :i] = (earlier[:i] @ (sums.from_start * rule.weights)).real
            pieces[:i, i] = pieces[i, :i]
            pieces[i, i] = sums.variances[-1]
            earlier[:i] *= np.exp(-rule.rates * (self.edges[stop] - self.edges[start]))
            earlier[i] = sums.from_end
        return pieces.cumsum(axis=0).cumsum(axis=1)

    def covariance(self, s: Array, t: Array) -> Array:
        rows = nearest_places(self.edges, s)
        columns = nearest_places(self.edges, t)
        edges = np.union1d(0, np.append(rows, columns))
        if len(edges) <= _MOST_TIMES and min(len(rows), len(columns)) > 2:
            matrix = np.pad(self._matrix(edges[1:]), (1, 0))
            return matrix[np.ix_(edges.searchsorted(rows), edges.searchsorted(columns))]
        if len(rows) > len(columns):
            return self.covariance(t, s).T
        matrix = np.empty((len(rows), len(columns)))
        for i, edge in enumerate(rows):
            sums = self._variances[edge] + self._variances - self._increment_variances_from(edge)
            matrix[i] = sums[columns] / 2
        return matrix

    def variance(self, t: Array) -> Array:
        return self._variances[nearest_places(self.edges, t)]

    def _lagged_covariance(self, lag: int) -> Array:
        """Return the covariance of each step with the one that is `lag` steps later."""
        early_hursts = self.hursts[:-lag]
        late_hursts = self.hursts[lag:]
        power = early_hursts + late_hursts
        starts = self.edges[: -lag - 1]
        ends = self.edges[1:-lag]

        def change(times: Array) -> Array:
            return np.asarray((times - starts) ** power - (times - ends) ** power)

        difference = change(self.edges[lag + 1 :]) - change(self.edges[lag:-1])
        return np.asarray(FBM.coherence(early_hursts, late_hursts) * difference / 2)

    def increment_variance(self, s: Array, t: Array) -> Array:
        first = nearest_places(self.edges, s)
        counts = nearest_places(self.edges, t) - first
        variances = np.zeros(len(first))
        is_short = counts <= _BAND
        for lag in range(int(counts[is_short].max(initial=0))):
            terms = 2 * self._lagged_covariance(lag) if lag else self._lengths ** (2 * self.hursts)
            for offset in range(_BAND - lag):
                within = is_short & (offset + lag < counts)
                variances[within] += terms[first[within] + offset]
        for edge in np.unique(first[~is_short]):
            from_edge = ~is_short & (first == edge)
            variances[from_edge] = self._increment_variances_from(edge)[edge + counts[from_edge]]
        return variances


class MultifractionalIncrements(Increments):
    """The steps of a path with an H for each. A row of `steps` is (start, end, H)."""

    tolerance = 1e-13  # late, smooth steps add up what a skeleton misses of a rough past
    summed_tolerance = 1e-14  # the rounding of `Multifractional`'s sums

    def __init__(self, hursts: Array, times: Array) -> None:
        super().__init__(times)
        self.steps = np.column_stack([self.intervals, hursts])
        self.accuracy = 1e-10 * max(1.0, len(times) / 2**16)
        self._law = Multifractional(np.append(0.0, times), hursts)
        self._lowest_from = np.minimum.accumulate(hursts[::-1])[::-1]
        self._highest_from = np.maximum.accumulate(hursts[::-1])[::-1]

    def block(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        row_hursts, i = np.unique(rows[:, 2], return_inverse=True)
        column_hursts, j = np.unique(columns[:, 2], return_inverse=True)
        coherences = FBM.coherence(row_hursts[:, None], column_hursts)[np.ix_(i, j)]
        values = mean_hurst_block(rows, columns) * coherences
        # An entry is proportional to a + b − 1, so it shows the rounding of that sum.
        slopes = np.abs(values) / (np.abs(rows[:, 2:] + columns[:, 2] - 1) + 1e-16)
        return values, 2e-16 * slopes

    def rows_over(self, intervals: Array, first: int) -> Array:
        """Return each interval at a few H that span those to come, and the next four steps.

        A later step's covariance with the past varies smoothly with its H, so a few H will do.
        """
        low = self._lowest_from[first]
        high = self._highest_from[first]
        hursts = [np.full(len(intervals), low)]
        if low < high:
            hursts.append(np.full(len(intervals), high))
            phases = np.arange(len(intervals)) * GOLDEN % 1
            for shift in (0, 1 / 4):
                hursts.append(low + (high - low) * np.sin(np.pi * (phases + shift)) ** 2)
        rows = [np.column_stack([intervals, column]) for column in hursts]
        return np.concatenate([*rows, self.steps[first : first + 4]])

    def value_covariance(self, rows: Indices, columns: Indices) -> Array:
        return self._law.covariance(self.times[rows], self.times[columns])
