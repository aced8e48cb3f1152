"""Find the H and the noise at which the likelihood is greatest, and the 95% interval of H.

The *deviance* is −2 ln of the likelihood, at the best σ and less a constant. With a drift it is
that of the steps' contrasts which no drift changes (REML). The *nugget* is the variance of the
noise over σ². H is searched as its logit.

`maximise` makes one search, by Brent's method. `maximise_each` finds the maxima of many paths
without noise, from their likelihoods at values of H that all share, so that paths with the same
times share every factor. Each path's sums are smooth in H, so Chebyshev series give them between
these nodes, which are doubled until the series have converged. Long paths have narrow intervals.
They are first tried in a window around a rough guess, which needs a third of the nodes.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebval, chebvander
from scipy.fft import dct
from scipy.optimize import brentq, minimize_scalar
from scipy.special import expit, logit

from dfbm.inference.likelihood.steps import Batch
from dfbm.laws.averaged import averaged_variogram
from dfbm.model import Array

EDGE = 1e-3  # the search stays this far inside (0, 1)
Z_95 = 1.959963984540054  # the 95% interval is where the deviance is within Z² of its minimum
_MAX_LOGIT = float(logit(1 - EDGE))

# A single search.
_FIRST_LOGITS = 0.0, -0.9, 0.9, -2.0, 2.0, -3.5, 3.5, -_MAX_LOGIT, _MAX_LOGIT
_FIRST_NUGGET = 0.3
_SINGULAR = 1e30  # stands for a deviance that rounding has spoilt
_OFFSET = 1e3  # added to an argument, so that a relative tolerance acts as an absolute one
_TOO_CLOSE = (
    "some times are so close together that the model cannot tell their values apart: "
    "thin them, or try noise=True"
)

# Chebyshev series.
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

DevianceFunction = Callable[[float, float], float]  # takes H and the nugget


class TimeScales(NamedTuple):
    """The lengths of time, in ticks, that set the range in which the nugget is searched."""

    exposure: float
    shortest_step: float
    longest_path: float


class Maximum(NamedTuple):
    """The result of one search. The interval of H ends at 0 or 1 if the data allow that edge."""

    hurst: float
    low: float
    high: float
    nugget: float
    profile: dict[float, float]  # the deviance above its minimum, at each H that was tried


class Maxima(NamedTuple):
    """Each path's best H and its interval, with the squared residuals and the drift at that H."""

    hurst: Array
    low: Array
    high: Array
    squares: Array
    slope: Array


def deviance(squares: Any, log_determinant: Any, degrees_of_freedom: Any) -> Any:
    """Return −2 ln of the likelihood at the best σ, less a constant, from its terms at σ = 1."""
    return degrees_of_freedom * np.log(squares / degrees_of_freedom) + log_determinant


def standard_error(hurst: Array, low: Array, high: Array) -> Array:
    """Return the standard error of H from its interval; from the longer side if 0 or 1 cuts it."""
    is_cut = (low == 0) | (high == 1)
    return np.where(is_cut, np.maximum(high - hurst, hurst - low), (high - low) / 2) / Z_95


def maximise(
    deviance_at: DevianceFunction, degrees_of_freedom: int, noise_scales: TimeScales | None
) -> Maximum:
    """Find the maximum of a likelihood. The nugget is fitted if `noise_scales` is given, else 0."""
    tolerance = min(3e-3, 0.03 / math.sqrt(degrees_of_freedom))  # a small part of a standard error
    nuggets: dict[float, float] = {}  # the best, at each logit that was tried

    def profile_deviance(x: float) -> float:
        if noise_scales is None:
            return deviance_at(float(expit(x)), 0.0)
        nuggets[x], minimum = _best_nugget(deviance_at, x, noise_scales, nuggets, tolerance)
        return minimum

    objective = _Objective(profile_deviance, -_MAX_LOGIT, _MAX_LOGIT)
    objective.minimise(_FIRST_LOGITS, tolerance / (30 if noise_scales is None else 3))
    if objective(objective.best) == _SINGULAR:
        raise ValueError(_TOO_CLOSE)
    low = objective.interval_end(-1, tolerance / 10)
    high = objective.interval_end(1, tolerance / 10)
    best = objective.best
    tried = sorted(objective.values.items())
    return Maximum(
        hurst=float(expit(best)),
        low=float(expit(low)),
        high=float(expit(high)),
        nugget=nuggets.get(best, 0.0),
        profile={float(expit(x)): value - objective(best) for x, value in tried},
    )


def _best_nugget(
    deviance_at: DevianceFunction,
    x: float,
    scales: TimeScales,
    known: dict[float, float],
    tolerance: float,
) -> tuple[float, float]:
    """Return the best nugget where the logit of H is x, and the deviance there.

    The search starts from the best nugget of the nearest logit that is `known`. Its variable is
    s = ln(1 + nugget / unit): even up to about the variance of the shortest step, and logarithmic
    beyond.
    """
    hurst = float(expit(x))
    lags = np.array([scales.shortest_step, scales.longest_path])
    step_variance, path_variance = averaged_variogram(hurst, scales.exposure, lags).tolist()
    unit = step_variance / 5
    upper = math.log1p(1e3 * path_variance / unit)
    objective = _Objective(lambda s: deviance_at(hurst, unit * math.expm1(s)), 0, upper)

    nearest = min(known, key=lambda other: abs(other - x), default=math.inf)
    step = min(1, 30 * tolerance + abs(x - nearest))
    start = min(math.log1p(known.get(nearest, _FIRST_NUGGET) / unit), upper - step)
    starts = [start, start + step]
    if start < 1 and unit < 0.01:  # a few very short steps may hide another minimum further on
        starts.append(math.log1p(0.1 / unit))
    best = objective.minimise(starts, tolerance)
    return unit * math.expm1(best), objective(best)


class _Objective:
    """A deviance as a function of one variable between two bounds. It remembers its values."""

    def __init__(self, function: Callable[[float], float], low: float, high: float) -> None:
        self._function = function
        self._low = low
        self._high = high
        self.values: dict[float, float] = {}

    def __call__(self, x: float) -> float:
        x = round(min(max(float(x), self._low), self._high), 11)  # undoes the rounding by _OFFSET
        if x not in self.values:
            value = self._function(x)
            self.values[x] = value if value < _SINGULAR else _SINGULAR  # NaN too
        return self.values[x]

    @property
    def best(self) -> float:
        """The point with the least value so far."""
        return min(self.values, key=self.values.__getitem__)

    def minimise(self, starts: Iterable[float], tolerance: float) -> float:
        """Return a minimum: walk downhill until two points bracket one, and then close in on it."""
        for start in starts:
            self(start)
        while True:
            points = sorted(self.values)
            best = self.best
            index = points.index(best)
            if 0 < index < len(points) - 1:
                break
            inwards = points[1] - best if index == 0 else points[-2] - best
            self(best - 2 * inwards)
            if len(self.values) == len(points):  # at a bound: it may be lower just inside
                self(best + math.copysign(min(10 * tolerance, abs(inwards) / 2), inwards))
                if self.best == best:
                    return best
        left = points[index - 1]
        right = points[index + 1]
        if self.values[best] < min(self.values[left], self.values[right]):
            bracket = [x + _OFFSET for x in (left, best, right)]
            minimize_scalar(lambda x: self(x - _OFFSET), bracket, tol=tolerance / _OFFSET)
        return self.best

    def interval_end(self, side: int, tolerance: float) -> float:
        """Return the lower (`side` −1) or the upper (+1) end of the 95% interval.

        The end is infinite if no point that was tried on that side lies outside the interval.
        """
        minimum = self.values[self.best]

        def excess(x: float) -> float:
            return math.sqrt(max(self(x) - minimum, 0)) - Z_95  # nearly linear on each side

        inside = side * max(side * x for x in self.values if excess(x) < 0)
        beyond = [side * x for x in self.values if side * x > side * inside]
        if not beyond:
            return side * math.inf
        outside = side * min(beyond)
        end = float(brentq(excess, inside, outside, xtol=tolerance))
        if self(outside) == _SINGULAR and self(end + 2 * side * tolerance) == _SINGULAR:
            raise ValueError(_TOO_CLOSE)  # rounding ends the interval, and not the data
        return end


def maximise_each(batch: Batch) -> Maxima | None:
    """Find the maximum of each path's likelihood without noise, by Chebyshev series in H.

    Return None if the series do not converge, as when rounding spoils the likelihood near H = 1.
    """
    steps = batch.groups[0].steps
    path_count, step_count = steps.shape
    is_large = path_count >= _MIN_PATHS_FOR_WINDOWS and step_count >= _MIN_STEPS_FOR_WINDOWS
    if len(batch.groups) > 1 or not is_large:
        return _maximise_in(batch, _HurstRange())

    table = np.empty((len(Maxima._fields), path_count))
    hursts = table[0]  # a view: each path's guess, until a window improves on it
    hursts[:] = _rough_hurst(steps)
    pending = np.ones(path_count, bool)
    for _ in range(2):
        centres = np.round(logit(hursts) / _WINDOW_SPACING) * _WINDOW_SPACING
        for centre in np.unique(centres[pending]).tolist():
            rows = np.flatnonzero(pending & (centres == centre))
            if maxima := _maximise_in(batch.select(rows), _HurstRange(centre)):
                table[:, rows] = maxima
                pending[rows] = (maxima.low == 0) | (maxima.high == 1)
    if pending.any():
        maxima = _maximise_in(batch.select(pending), _HurstRange())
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


class _HurstRange(NamedTuple):
    """A range of H, mapped onto [−1, 1]: a window around a logit, or else all that is searched."""

    centre: float | None = None

    def hurst(self, x: Array) -> Array:
        """Return the H at points of [−1, 1]."""
        if self.centre is None:
            return np.asarray(expit(_MAX_LOGIT * np.sinh(_STRETCH * x) / np.sinh(_STRETCH)))
        return np.asarray(expit(self.centre + _WINDOW_HALF_WIDTH * x))


def _maximise_in(batch: Batch, hurst_range: _HurstRange) -> Maxima | None:
    """Find each path's maximum within a range of H, or return None if the series do not converge.

    An interval that the range cuts ends at 0 or 1.
    """
    series = _chebyshev_series(batch, hurst_range)
    if series is None:
        return None
    deviances, log_squares, slopes = series
    on_grid = chebvander(_GRID, len(deviances) - 1) @ deviances
    last = len(_GRID) - 1

    lowest = on_grid.argmin(axis=0)
    derivatives = np.asarray(chebder(deviances), float)
    left = _GRID[np.maximum(lowest - 1, 0)]
    right = _GRID[np.minimum(lowest + 1, last)]
    best = _crossing(derivatives, 0.0, left, right)
    level = _evaluate(deviances, best) + Z_95**2

    def interval_end(side: int, edge: float) -> Array:
        """Return the ends on one side, where `side` times a point grows outwards."""
        outermost = np.where(on_grid < level, side * _GRID[:, None], -1).max(axis=0)
        inside = np.maximum(outermost, side * best)
        outside = _GRID[np.minimum(_GRID.searchsorted(inside, "right"), last)]
        end = hurst_range.hurst(_crossing(deviances, level, side * inside, side * outside))
        return np.where(outermost == 1, edge, end)

    return Maxima(
        hurst=hurst_range.hurst(best),
        low=interval_end(-1, 0.0),
        high=interval_end(1, 1.0),
        squares=np.exp(_evaluate(log_squares, best)),
        slope=_evaluate(slopes, best),
    )


def _chebyshev_series(batch: Batch, hurst_range: _HurstRange) -> Array | None:
    """Return the series of the deviance, of the squares' logarithm and of the slope.

    Each has the axes (term, path). Return None if they do not converge.
    """

    def at_nodes(angles: Array) -> Array:
        """Evaluate the three functions at the nodes cos(π · angle)."""
        hursts = hurst_range.hurst(np.cos(np.pi * angles)).tolist()
        regressions = [batch.regress(hurst, 0.0) for hurst in hursts]
        squares, log_determinant, slope = np.stack(regressions, axis=1)
        log_squares = np.log(squares)
        deviances = batch.degrees_of_freedom * log_squares + log_determinant  # less a constant
        return np.array([deviances, log_squares, slope])

    is_window = hurst_range.centre is not None
    degree = 8 if is_window else 12
    tolerance = _WINDOW_TOLERANCE if is_window else _TOLERANCE
    values = at_nodes(np.linspace(0, 1, degree + 1))
    while True:
        series = dct(values, type=1, axis=1) / degree
        series[:, [0, -1]] /= 2
        last_terms = np.abs(series[0, -1]) + np.abs(series[0, -2]) / 4
        if (last_terms < tolerance * np.sqrt(batch.degrees_of_freedom)).all():
            return np.asarray(series)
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
