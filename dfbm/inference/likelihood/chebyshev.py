"""Find the maxima of many paths at once, where only H has to be searched.

The likelihoods are taken at values of H that all paths share, so that paths with the same times
share every factor. Each path's sums are smooth in H, so Chebyshev series give them between these
nodes, which are doubled until the series have converged. Long paths have narrow intervals. They are
first tried in a window around a rough guess, which needs a third of the nodes.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebval, chebvander
from scipy.fft import dct
from scipy.special import expit, logit

from dfbm.inference.likelihood.batch import Batch
from dfbm.inference.likelihood.coordinates import HURST
from dfbm.inference.likelihood.intervals import SHARES_OF_INTERVAL, intervals_along_hurst
from dfbm.inference.likelihood.model import Model
from dfbm.inference.likelihood.profiles import Z_95
from dfbm.linalg.regression import Regression
from dfbm.model import Array

_STRETCH = 2.0  # of the logit's ends, so that most nodes lie at usual values of H
_MAX_DEGREE = 192
_WINDOW_SPACING = 0.75  # in the logit
_WINDOW_HALF_WIDTH = 1.25
_MIN_PATHS_FOR_WINDOWS = 32
_MIN_STEPS_FOR_WINDOWS = 200
# The last terms of a converged deviance, over the root of the path's length.
_TOLERANCE = 2e-4
_WINDOW_TOLERANCE = 1e-3  # in a window the terms fall faster
_GRID = np.linspace(-1, 1, 129)  # on which a minimum or a crossing is bracketed
_BISECTIONS = 15


class Maxima(NamedTuple):
    """Each path's best H and its interval, with its terms at that H and its other intervals."""

    hurst: Array
    low: Array
    high: Array
    squares: Array
    deviance: Array
    drift: Array
    # These are NaN unless all intervals were asked for.
    sigma_low: Array
    sigma_high: Array
    drift_low: Array
    drift_high: Array


def maximise_each(batch: Batch, model: Model, *, all_intervals: bool) -> Maxima | None:
    """Find the maximum of each path's likelihood without noise, by Chebyshev series in H.

    Return None if the series do not converge, as when rounding spoils the likelihood near H = 1.
    """

    def maximise_in(paths: Batch, hurst_range: HurstRange) -> Maxima | None:
        series = _chebyshev_series(paths, model, hurst_range)
        return series and _maxima(series, paths, model, hurst_range, all_intervals)

    steps = batch.groups[0].steps
    path_count, step_count = steps.shape
    is_large = path_count >= _MIN_PATHS_FOR_WINDOWS and step_count >= _MIN_STEPS_FOR_WINDOWS
    if len(batch.groups) > 1 or not is_large:
        return maximise_in(batch, HurstRange())

    table = np.empty((len(Maxima._fields), path_count))
    hursts = table[0]  # a view: each path's guess, until a window improves on it
    hursts[:] = _rough_hurst(steps)
    pending = np.ones(path_count, bool)
    for _ in range(2):
        centres = np.round(logit(hursts) / _WINDOW_SPACING) * _WINDOW_SPACING
        for centre in np.unique(centres[pending]).tolist():
            rows = np.flatnonzero(pending & (centres == centre))
            if maxima := maximise_in(batch.select(rows), HurstRange(centre)):
                table[:, rows] = maxima
                pending[rows] = (maxima.low == 0) | (maxima.high == 1)
    if pending.any():
        maxima = maximise_in(batch.select(pending), HurstRange())
        if maxima is None:
            return None
        table[:, pending] = maxima
    return Maxima._make(table)


def _rough_hurst(steps: Array) -> Array:
    """Guess each path's H from its second differences over one step and over two.

    The steps are taken to be even. The ratio of the two mean squares is then 4^H.
    """
    differences = np.diff(steps)
    count = differences.shape[1]
    lag_0, lag_1, lag_2 = (
        np.einsum("ij,ij->i", differences[:, lag:], differences[:, : count - lag])
        for lag in range(3)
    )
    ratio = (6 * lag_0 + 8 * lag_1 + 2 * lag_2) / np.maximum(lag_0, 1e-300)
    return np.asarray(np.log2(ratio.clip(1.07, 3.7)) / 2)  # H from 0.05 to 0.94


class HurstRange(NamedTuple):
    """A range of H, mapped onto [−1, 1]: a window around a logit, or else all that is searched."""

    centre: float | None = None

    def hurst(self, x: Array) -> Array:
        """Return the H at points of [−1, 1]."""
        if self.centre is None:
            return np.asarray(expit(HURST.upper * np.sinh(_STRETCH * x) / np.sinh(_STRETCH)))
        return np.asarray(expit(self.centre + _WINDOW_HALF_WIDTH * x))


class _Series(NamedTuple):
    """Chebyshev series over a range of H, each with the axes (term, path)."""

    deviance: Array  # less a constant
    log_squares: Array
    drift: Array
    log_drift_variance: Array


def _maxima(
    series: _Series, batch: Batch, model: Model, hurst_range: HurstRange, all_intervals: bool
) -> Maxima:
    """Find each path's maximum within a range of H. An interval that it cuts ends at 0 or 1."""
    best, least, low, high = minimum_and_interval(series.deviance)
    count = batch.degrees_of_freedom
    intervals = {}
    if all_intervals:
        x = low + (high - low) * SHARES_OF_INTERVAL[:, None]
        deviance, log_squares, drift, log_variance = (_evaluate(each, x) for each in series)
        zeros = np.zeros(x.shape)
        terms = Regression(np.exp(log_squares), zeros, drift, np.exp(log_variance), zeros, zeros)
        intervals = intervals_along_hurst(
            model, hurst_range.hurst(x), terms, deviance - least, count
        )
    unknown = np.full((2, len(best)), np.nan)
    sigma_low, sigma_high = intervals.get("sigma", unknown)
    drift_low, drift_high = intervals.get("drift", unknown)
    return Maxima(
        hurst=hurst_range.hurst(best),
        low=np.where(low == -1, 0.0, hurst_range.hurst(low)),
        high=np.where(high == 1, 1.0, hurst_range.hurst(high)),
        squares=np.exp(_evaluate(series.log_squares, best)),
        deviance=least - count * np.log(count),
        drift=_evaluate(series.drift, best),
        sigma_low=sigma_low,
        sigma_high=sigma_high,
        drift_low=drift_low,
        drift_high=drift_high,
    )


def minimum_and_interval(deviances: Array) -> tuple[Array, Array, Array, Array]:
    """Return where each series (term, path) is least, that least, and the ends of its interval."""
    on_grid = chebvander(_GRID, len(deviances) - 1) @ deviances
    last = len(_GRID) - 1

    lowest = on_grid.argmin(axis=0)
    derivatives = np.asarray(chebder(deviances), float)
    left = _GRID[np.maximum(lowest - 1, 0)]
    right = _GRID[np.minimum(lowest + 1, last)]
    best = _crossing(derivatives, 0.0, left, right)
    least = _evaluate(deviances, best)
    level = least + Z_95**2

    def interval_end(side: int) -> Array:
        """Return the ends on one side, where `side` times a point grows outwards."""
        outermost = np.where(on_grid < level, side * _GRID[:, None], -1).max(axis=0)
        inside = np.maximum(outermost, side * best)
        outside = _GRID[np.minimum(_GRID.searchsorted(inside, "right"), last)]
        end = _crossing(deviances, level, side * inside, side * outside)
        return np.where(outermost == 1, side, end)

    return best, least, interval_end(-1), interval_end(1)


def series_through(values: Array) -> Array:
    """Return the Chebyshev series through values (…, node, path), at the nodes from 1 to −1."""
    series = dct(values, type=1, axis=-2) / (values.shape[-2] - 1)
    series[..., [0, -1], :] /= 2
    return np.asarray(series)


def _chebyshev_series(batch: Batch, model: Model, hurst_range: HurstRange) -> _Series | None:
    """Return the series of each path, or None if they do not converge."""

    def at_nodes(angles: Array) -> Array:
        """Evaluate the four functions at the nodes cos(π · angle)."""
        hursts = hurst_range.hurst(np.cos(np.pi * angles)).tolist()
        laws = [model.law(model.options.fixed | {"hurst": hurst}) for hurst in hursts]
        terms = Regression._make(np.stack([batch.regress(law) for law in laws], axis=1))
        log_squares = np.log(terms.squares)
        deviances = batch.degrees_of_freedom * log_squares + terms.log_determinant
        log_variances = np.log(np.maximum(terms.drift_variance, 1e-300))
        return np.array([deviances, log_squares, terms.drift, log_variances])

    is_window = hurst_range.centre is not None
    degree = 8 if is_window else 12
    tolerance = _WINDOW_TOLERANCE if is_window else _TOLERANCE
    values = at_nodes(np.linspace(0, 1, degree + 1))
    while True:
        series = series_through(values)
        last_terms = np.abs(series[0, -1]) + np.abs(series[0, -2]) / 4
        if (last_terms < tolerance * np.sqrt(batch.degrees_of_freedom)).all():
            return _Series._make(series)
        if degree >= _MAX_DEGREE or np.isnan(series).any():
            return None
        between = at_nodes((np.arange(degree) + 0.5) / degree)
        values = np.insert(values, np.arange(1, degree + 1), between, axis=1)
        degree *= 2


def _evaluate(series: Array, x: Array) -> Array:
    """Evaluate each path's series at that path's point."""
    return np.asarray(chebval(x, series, tensor=False), float)


def _crossing(series: Array, level: Array | float, below: Array, above: Array) -> Array:
    """Find where each path's series passes a level, between a point below it and one above."""
    for _ in range(_BISECTIONS):
        middle = (below + above) / 2
        is_below = _evaluate(series, middle) < level
        below = np.where(is_below, middle, below)
        above = np.where(is_below, above, middle)
    return (below + above) / 2
