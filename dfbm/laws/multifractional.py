"""The law of a path whose steps are increments of fBm at their own H, all from one noise.

The covariance of two steps of indices a and b, a gap g apart, is

    −Re ∫ f_a(u) f_b(u) e^(−ug) d(ln u) / π,    f_a(u) = √w(a) e^(iπa/2) (1 − e^(−u·length)) u^(−a),

with w the spectral weight. So sums over all pairs of steps take linear time. The sampler uses the
closed form instead, and the two share no code.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dfbm.laws.multivariate import coherence, spectral_weight
from dfbm.model import AnyArray, Array, Indices

_STEP = 0.25  # of the trapezoid rule, whose error is exp(−π²/step)
_BATCH = 512
_BAND = 8  # steps, up to which an increment's variance is summed pair by pair
_MOST_TIMES = 4200  # for a matrix over all of them


class _Rule:
    """Nodes for the integral. Both tails are slow, so they are spread double-exponentially."""

    def __init__(self, lengths: Array, hursts: Array) -> None:
        low, high = -math.log(lengths.sum()) - 3, 6 - math.log(lengths.min())
        tails = math.log(25 / (1 - hursts.max())), math.log(25 / hursts.min())
        x = np.arange(low - tails[0], high + tails[1] + _STEP, _STEP)
        self._logs = x - np.exp(low - x) + np.exp(x - high)
        self.rates = np.exp(self._logs.clip(-300, 300))
        self.weights = -_STEP / np.pi * (1 + np.exp(low - x) + np.exp(x - high))

    def steps(self, lengths: Array, hursts: Array) -> Iterator[tuple[AnyArray, Array]]:
        """f and 1 − e^(−u·length), a batch of steps at a time."""
        for start in range(0, len(lengths), _BATCH):
            h, spans = hursts[start : start + _BATCH, None], lengths[start : start + _BATCH, None]
            losses = -np.expm1(-self.rates * spans)
            sizes = losses * np.exp(np.minimum(self._logs + 300, 0) - h * self._logs)
            yield sizes * (np.sqrt(spectral_weight(h)) * np.exp(0.5j * np.pi * h)), losses

    def sweep(self, lengths: Array, hursts: Array) -> tuple[Array, AnyArray, AnyArray]:
        """The variances of the running sums; and the whole sum's f, seen from after and before."""
        ahead, behind = np.zeros((2, len(self.rates)), complex)
        starts, crossed = np.append(0.0, np.cumsum(lengths[:-1])), []
        for batch, (values, losses) in enumerate(self.steps(lengths, hursts)):
            states = np.empty(values.shape, complex)
            for i, (value, loss) in enumerate(zip(values, losses, strict=True)):
                # A rounded 1 − loss would err the same way at every step.
                states[i], ahead = ahead, ahead + (value - ahead * loss)
            crossed.append((states * values).real @ self.weights)
            gaps = starts[batch * _BATCH :][:_BATCH, None]
            behind = behind + (values * np.exp(-self.rates * gaps)).sum(axis=0)
        return np.cumsum(lengths ** (2 * hursts) + 2 * np.concatenate(crossed)), ahead, behind


@dataclass(frozen=True, eq=False)
class Multifractional:
    """A `Law` at the times `edges`, which start at 0. Step i ends at edge i + 1."""

    edges: Array
    hursts: Array

    @cached_property
    def _lengths(self) -> Array:
        return np.diff(self.edges)

    @cached_property
    def _rule(self) -> _Rule:
        return _Rule(self._lengths, self.hursts)

    def _running(self, part: slice) -> Array:
        if not len(lengths := self._lengths[part]):
            return lengths
        return self._rule.sweep(lengths, self.hursts[part])[0]

    @cached_property
    def _variances(self) -> Array:
        return np.append(0.0, self._running(slice(None)))

    @cached_property
    def precision(self) -> float:
        """At a small H the steps' variances add up to far more than the path's."""
        summed = np.cumsum(self._lengths ** (2 * self.hursts))
        return 1e-14 * float(max(10, (summed / self._variances[1:]).max()))

    def _places(self, times: Array) -> Indices:
        """The index of the edge nearest to each time. Adjacent floats have no midpoint."""
        after = self.edges.searchsorted(times).clip(1, len(self.edges) - 1)
        return np.asarray(after - (times - self.edges[after - 1] < self.edges[after] - times))

    def _spans_from(self, place: int) -> Array:
        """The variance of the increment between one edge and each."""
        before = self._running(slice(place - 1, None, -1) if place else slice(0))[::-1]
        return np.concatenate([before, [0], self._running(slice(place, None))])

    def _matrix(self, places: Indices) -> Array:
        """Over increasing edges after 0, from the pieces between them."""
        rule, cuts = self._rule, np.append(0, places)
        pieces, ahead = (
            np.zeros((len(places),) * 2),
            np.zeros((len(places), len(rule.rates)), complex),
        )
        for i, part in enumerate(map(slice, cuts[:-1], cuts[1:])):
            variances, ahead[i], behind = rule.sweep(self._lengths[part], self.hursts[part])
            pieces[i, :i] = pieces[:i, i] = (ahead[:i] @ (behind * rule.weights)).real
            pieces[i, i] = variances[-1]
            ahead[:i] *= np.exp(-rule.rates * (self.edges[part.stop] - self.edges[part.start]))
        return pieces.cumsum(axis=0).cumsum(axis=1)

    def covariance(self, s: Array, t: Array) -> Array:
        rows, columns = self._places(s), self._places(t)
        places = np.union1d(0, np.append(rows, columns))
        if len(places) <= _MOST_TIMES and min(len(rows), len(columns)) > 2:
            matrix = np.pad(self._matrix(places[1:]), (1, 0))
            return matrix[np.ix_(places.searchsorted(rows), places.searchsorted(columns))]
        if len(rows) > len(columns):
            return self.covariance(t, s).T
        levels = self._variances
        return np.array([(levels[i] + levels - self._spans_from(i))[columns] / 2 for i in rows])

    def variance(self, t: Array) -> Array:
        return self._variances[self._places(t)]

    def _neighbours(self, apart: int) -> Array:
        """The covariance of each step with the one so many later."""
        a, b, edges = self.hursts[:-apart], self.hursts[apart:], self.edges
        (p, q), (r, s) = (
            (edges[: -apart - 1], edges[1:-apart]),
            (edges[apart:-1], edges[apart + 1 :]),
        )
        outer, inner = ((x - p) ** (a + b) - (x - q) ** (a + b) for x in (s, r))
        return np.asarray(coherence(a, b) * (outer - inner) / 2)

    def increment_variance(self, s: Array, t: Array) -> Array:
        first, counts = self._places(s), self._places(t) - self._places(s)
        result, short = np.zeros(len(first)), counts <= _BAND
        for apart in range(int(counts[short].max(initial=0))):
            pairs = 2 * self._neighbours(apart) if apart else self._lengths ** (2 * self.hursts)
            for offset in range(_BAND - apart):
                within = short & (offset + apart < counts)
                result[within] += pairs[first[within] + offset]
        for place in np.unique(first[~short]):
            those = ~short & (first == place)
            result[those] = self._spans_from(place)[place + counts[those]]
        return result
