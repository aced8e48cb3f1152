"""The best H of each of many paths, from their likelihoods at values of H that all share.

Paths with the same times then share every factor. Each path's sums are smooth in H, so Chebyshev
series give them between the nodes, which are doubled until the series have converged.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebval, chebvander
from scipy.fft import dct
from scipy.special import expit

from dfbm.inference.likelihood.bundles import Bundle
from dfbm.inference.likelihood.profile import REACH, Z
from dfbm.model import Array

_STRETCH = 2.0  # of the logit's ends, so that most nodes lie at usual values of H
_FIRST, _MOST = 12, 192  # intervals between nodes
_TAIL = 2e-4  # the last terms of a deviance, over the root of the path's length
_GRID = np.linspace(-1, 1, 129)
_HALVINGS = 18


class Bests(NamedTuple):
    """For each path."""

    hurst: Array
    low: Array
    high: Array
    squares: Array
    slope: Array


def _hurst(x: Array) -> Array:
    return np.asarray(expit(REACH * np.sinh(_STRETCH * x) / np.sinh(_STRETCH)))


def _series(bundle: Bundle) -> Array | None:
    """Of the deviance, the squares' logarithm and the slope; each is (term, path)."""

    def at(places: Array) -> Array:
        hursts = _hurst(np.cos(np.pi * places)).tolist()
        squares, determinant, slope = np.stack([bundle.whitened(h, 0.0) for h in hursts], axis=1)
        return np.array([bundle.freedom * np.log(squares) + determinant, np.log(squares), slope])

    values = at(np.linspace(0, 1, _FIRST + 1))
    while True:
        count = values.shape[1] - 1
        series = dct(values, type=1, axis=1) / count
        series[:, [0, -1]] /= 2
        if (np.abs(series[0, -2:]) < _TAIL * np.sqrt(bundle.freedom)).all():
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


def best_of_each(bundle: Bundle) -> Bests | None:
    """None if the series do not converge, as when rounding spoils the likelihood near H = 1."""
    if (series := _series(bundle)) is None:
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
        end = _hurst(_crossing(deviances, level, way * inner, way * outer))
        ends.append(np.where(inside == 1, way > 0, end))
    return Bests(_hurst(best), ends[0], ends[1], np.exp(_at(squares, best)), _at(slopes, best))
