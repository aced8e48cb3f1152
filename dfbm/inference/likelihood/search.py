"""Find the H, and the noise, at which the likelihood is greatest; and the interval around it.

The deviance is −2 ln of the likelihood, at the best σ and less a constant. With a drift it is
that of the steps' contrasts which no drift changes (REML). H is searched as its logit.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebval, chebvander
from scipy.fft import dct
from scipy.optimize import brentq, minimize_scalar
from scipy.special import expit, logit

from dfbm.inference.likelihood.whitening import Bundle
from dfbm.laws.averaged import averaged_variogram
from dfbm.model import Array

EDGE = 1e-3  # the search stays this far inside (0, 1)
REACH = float(logit(1 - EDGE))
Z = 1.959963984540054  # the 95% interval is where the deviance is within Z² of its least
_SCAN = -REACH, -3.5, -2.0, -0.9, 0.0, 0.9, 2.0, 3.5, REACH
_SINGULAR = 1e30  # stands for a deviance that rounding has spoilt
_TOO_CLOSE = (
    "some times are so close together that the model cannot tell their values apart: "
    "thin them, or try noise=True"
)
_FAR = 1e3  # added to an argument, so that a relative tolerance acts as an absolute one


def deviance(squares: Any, determinant: Any, freedom: Any) -> Any:
    return freedom * np.log(squares / freedom) + determinant


class Best(NamedTuple):
    hurst: float
    low: float
    high: float
    nugget: float
    curve: dict[float, float]  # the deviance above its least, at each H that was tried


class _Curve:
    """A function on an interval, which remembers its values."""

    def __init__(self, function: Callable[[float], float], low: float, high: float) -> None:
        self._function, self._bounds, self.seen = function, (low, high), dict[float, float]()

    def __call__(self, x: float) -> float:
        x = round(min(max(float(x), self._bounds[0]), self._bounds[1]), 11)
        if x not in self.seen:
            value = self._function(x)
            self.seen[x] = value if value < _SINGULAR else _SINGULAR
        return self.seen[x]

    @property
    def best(self) -> float:
        return min(self.seen, key=self.seen.__getitem__)

    def descend(self, starts: Iterable[float], tolerance: float) -> float:
        """Walk downhill until the least value lies between two others, and then close in on it."""
        for start in starts:
            self(start)
        while True:
            points, best = sorted(self.seen), self.best
            at = points.index(best)
            if 0 < at < len(points) - 1:
                break
            gap = points[1] - best if at == 0 else points[-2] - best
            self(best - 2 * gap)
            if len(self.seen) == len(points):  # at a bound: it may be lower just inside
                self(best + math.copysign(min(10 * tolerance, abs(gap) / 2), gap))
                if self.best == best:
                    return best
        bracket = [x + _FAR for x in points[at - 1 : at + 2]]
        if self.seen[best] < min(self.seen[points[at - 1]], self.seen[points[at + 1]]):
            minimize_scalar(lambda x: self(x - _FAR), bracket, tol=tolerance / _FAR)
        return self.best

    def end(self, way: int, tolerance: float) -> float:
        """The furthest point on this side that is within the interval; infinite if none is not."""
        least = self.seen[self.best]

        def excess(x: float) -> float:
            return math.sqrt(max(self(x) - least, 0)) - Z

        inner = way * max(way * x for x in self.seen if excess(x) < 0)
        outer = way * min((way * x for x in self.seen if way * x > way * inner), default=math.inf)
        if math.isinf(outer):
            return outer
        end = float(brentq(excess, inner, outer, xtol=tolerance))
        if self(outer) == _SINGULAR == self(end + 2 * way * tolerance):
            raise ValueError(_TOO_CLOSE)
        return end


def maximise(
    function: Callable[[float, float], float],
    freedom: int,
    noise: tuple[float, float, float] | None,
) -> Best:
    """`function` is the deviance at an H and a nugget, which is the noise's variance over σ².

    To fit that too, `noise` gives the exposure, the shortest step and the longest path.
    """
    nuggets, tolerance = dict[float, float](), min(3e-3, 0.03 / math.sqrt(freedom))

    def profile(x: float) -> float:
        hurst = float(expit(x))
        if noise is None:
            return function(hurst, 0.0)
        # It is searched evenly up to the variance of the shortest step, and then by its logarithm.
        least, most = averaged_variogram(hurst, noise[0], np.array(noise[1:])).tolist()
        floor, near = least / 5, min(nuggets, key=lambda other: abs(other - x), default=math.inf)
        top, step = math.log1p(1e3 * most / floor), min(1, 30 * tolerance + abs(x - near))
        inner = _Curve(lambda s: function(hurst, floor * math.expm1(s)), 0, top)
        start = min(math.log1p(nuggets.get(near, 0.3) / floor), top - step)
        starts = [start, start + step]
        if start < 1 and floor < 0.01:  # a few very short steps may hide a valley further on
            starts.append(math.log1p(0.1 / floor))
        best = inner.descend(starts, tolerance)
        nuggets[x] = floor * math.expm1(best)
        return inner(best)

    outer = _Curve(profile, -REACH, REACH)
    outer.descend(sorted(_SCAN, key=abs), tolerance / (3 if noise else 30))
    if outer(outer.best) == _SINGULAR:
        raise ValueError(_TOO_CLOSE)
    low, high = (float(expit(outer.end(way, tolerance / 10))) for way in (-1, 1))
    best = outer.best
    curve = {float(expit(x)): value - outer(best) for x, value in sorted(outer.seen.items())}
    return Best(float(expit(best)), low, high, nuggets.get(best, 0.0), curve)


# The best H of each of many paths, from their likelihoods at values of H that all share.
#
# Paths with the same times then share every factor. Each path's sums are smooth in H, so Chebyshev
# series give them between the nodes, which are doubled until the series have converged.
#
# Long paths have narrow intervals. They are first tried in a window around a rough guess, which
# needs a third of the nodes.


_STRETCH = 2.0  # of the logit's ends, so that most nodes lie at usual values of H
_MOST = 192  # intervals between nodes
_APART, _HALF_WIDTH = 0.75, 1.25  # of the windows, in the logit
_MANY, _LONG = 32, 200  # paths and steps from which windows pay
# The last terms of a deviance, over the root of the path's length. In a window they fall faster.
_TAILS = 2e-4, 1e-3
_GRID = np.linspace(-1, 1, 129)
_HALVINGS = 15


class Bests(NamedTuple):
    """For each path."""

    hurst: Array
    low: Array
    high: Array
    squares: Array
    slope: Array


class _Span(NamedTuple):
    """Some values of H, laid on [−1, 1]: a window around a logit, or else all."""

    centre: float | None = None

    def hurst(self, x: Array) -> Array:
        if self.centre is None:
            return np.asarray(expit(REACH * np.sinh(_STRETCH * x) / np.sinh(_STRETCH)))
        return np.asarray(expit(self.centre + _HALF_WIDTH * x))


def _series(bundle: Bundle, span: _Span) -> Array | None:
    """Of the deviance, the squares' logarithm and the slope; each is (term, path)."""

    def at(places: Array) -> Array:
        hursts = span.hurst(np.cos(np.pi * places)).tolist()
        squares, determinant, slope = np.stack([bundle.whitened(h, 0.0) for h in hursts], axis=1)
        return np.array([bundle.freedom * np.log(squares) + determinant, np.log(squares), slope])

    values = at(np.linspace(0, 1, 13 if span.centre is None else 9))
    while True:
        count = values.shape[1] - 1
        series = dct(values, type=1, axis=1) / count
        series[:, [0, -1]] /= 2
        tail = np.abs(series[0, -1]) + np.abs(series[0, -2]) / 4
        if (tail < _TAILS[span.centre is not None] * np.sqrt(bundle.freedom)).all():
            return np.asarray(series)
        if count >= _MOST or np.isnan(series).any():
            return None
        between = at((np.arange(count) + 0.5) / count)
        values = np.insert(values, np.arange(1, count + 1), between, axis=1)


def _at(series: Array, x: Array) -> Array:
    """Each path's series at its own point."""
    return np.asarray(chebval(x, series, tensor=False), float)


def _crossing(series: Array, level: Array | float, below: Array, above: Array) -> Array:
    """Where each path's series passes the level, between a point below it and one above."""
    for _ in range(_HALVINGS):
        middle = (below + above) / 2
        low = _at(series, middle) < level
        below, above = np.where(low, middle, below), np.where(low, above, middle)
    return (below + above) / 2


def _best_within(bundle: Bundle, span: _Span) -> Bests | None:
    """An interval that the span cuts ends at 0 or 1."""
    if (series := _series(bundle, span)) is None:
        return None
    deviances, squares, slopes = series
    table, last = chebvander(_GRID, len(deviances) - 1) @ deviances, len(_GRID) - 1
    at, rise = table.argmin(axis=0), np.asarray(chebder(deviances), float)
    best = _crossing(rise, 0.0, _GRID[np.maximum(at - 1, 0)], _GRID[np.minimum(at + 1, last)])
    level, ends = _at(deviances, best) + Z**2, []
    for way in -1, 1:
        inside = np.where(table < level, way * _GRID[:, None], -1).max(axis=0)
        inner = np.maximum(inside, way * best)
        outer = _GRID[np.minimum(_GRID.searchsorted(inner, "right"), last)]
        end = span.hurst(_crossing(deviances, level, way * inner, way * outer))
        ends.append(np.where(inside == 1, way > 0, end))
    return Bests(span.hurst(best), ends[0], ends[1], np.exp(_at(squares, best)), _at(slopes, best))


def _guess(steps: Array) -> Array:
    """H from the second differences over one step and over two, as if the steps were even."""
    bends = np.diff(steps)
    same, next_, second = (
        np.einsum("ij,ij->i", bends[:, lag:], bends[:, : bends.shape[1] - lag]) for lag in range(3)
    )
    ratio = (6 * same + 8 * next_ + 2 * second) / np.maximum(same, 1e-300)
    return np.asarray(np.log2(ratio.clip(1.07, 3.7)) / 2)


def best_of_each(bundle: Bundle) -> Bests | None:
    """None if the series do not converge, as when rounding spoils the likelihood near H = 1."""
    steps = bundle.cohorts[0].steps
    if len(bundle.cohorts) > 1 or len(steps) < _MANY or steps.shape[1] < _LONG:
        return _best_within(bundle, _Span())
    found, waiting = np.empty((len(Bests._fields), len(steps))), np.ones(len(steps), bool)
    found[0] = _guess(steps)
    for _ in range(2):
        centres = np.round(logit(found[0]) / _APART) * _APART
        for centre in np.unique(centres[waiting]).tolist():
            rows = np.flatnonzero(waiting & (centres == centre))
            if bests := _best_within(bundle.of_rows(rows), _Span(centre)):
                found[:, rows], waiting[rows] = bests, (bests.low == 0) | (bests.high == 1)
    if waiting.any():
        if (bests := _best_within(bundle.of_rows(waiting), _Span())) is None:
            return None
        found[:, waiting] = bests
    return Bests(*found)
