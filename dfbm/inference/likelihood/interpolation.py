"""The best H of each of many paths, from their likelihoods at values of H that all share.

Paths with the same times then share every factor. Each path's sums are smooth in H, so Chebyshev
series give them between the nodes, which are doubled until the series have converged.

Long paths have narrow intervals. They are first tried in a window around a rough guess, which
needs a third of the nodes.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebval, chebvander
from scipy.fft import dct
from scipy.special import expit, logit

from dfbm.inference.likelihood.bundles import Bundle
from dfbm.inference.likelihood.profile import REACH, Z
from dfbm.model import Array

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
