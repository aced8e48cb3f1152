"""Fit H to the way in which squared bends grow with their length, on any grid.

Divided by its variance under the true H, every squared bend has the same mean. So the log of
their average is the same at each lag, and within a lag they have no trend with their length.
The covariance of those conditions gives the standard error, and tests whether they all hold.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import chdtrc

from dfbm.inference.bends import Spans, is_even, sums_covariance
from dfbm.kernels.bins import LAGS
from dfbm.model import AnyArray, Array

LOWEST, HIGHEST = -1.0, 2.0  # the bends of a smooth curve grow as if H were 2
LEAST_TERMS = 30  # a condition that rests on fewer squares is too far from normal to test
_SIGMAS = 2.5  # this many standard errors reach the farther end of the likelihood's interval

_Measured = list[tuple[Spans, Array]]


class Scaling(NamedTuple):
    hurst: float
    stderr: float
    p_value: float  # small if no single H fits all the lengths


def _ratios(squares: Array, log_variances: Array) -> tuple[Array, float]:
    """Measured over expected squares, as shares that sum to 1, and the log of their mean."""
    with np.errstate(divide="ignore"):
        logs = np.log(squares) - log_variances
    ratios = np.exp(logs - logs.max())
    return ratios / ratios.sum(), float(logs.max() + np.log(ratios.mean()))


def _share(spans: Spans) -> float:
    """The weight of a lag. Longer bends overlap more, and so tell less."""
    return 1 / spans.lag


def _cost(measured: _Measured, hurst: float) -> float:
    """The negative log-likelihood of a bend, as if they were independent, at the best scale."""
    levels, sizes, shares = [], [], [_share(spans) for spans, _ in measured]
    for spans, squares in measured:
        log_variances = spans.log_variance(hurst)
        levels.append(_ratios(squares, log_variances)[1])
        sizes.append(log_variances.mean())
    level = np.log(np.average(np.exp(np.subtract(levels, max(levels))), weights=shares))
    return float(max(levels) + level + np.average(sizes, weights=shares))


class _Conditions:
    """The conditions at one H, as a regression on the log of the scale and on the error of H."""

    def __init__(self, measured: _Measured, times: Array, samples: float, hurst: float) -> None:
        weights, rows = {}, []
        for spans, squares in measured:
            growth = (spans.log_variance(hurst + 1e-4) - spans.log_variance(hurst - 1e-4)) / 2e-4
            ratios, level = _ratios(squares, spans.log_variance(hurst))
            terms = spans.count * samples
            rows.append([level, 1.0, growth.mean(), _share(spans), terms])
            weights[spans.lag] = np.broadcast_to(1 / spans.count, (1, spans.count))
            if growth.std() > 1e-3:
                trend = (growth - growth.mean()) / growth.std()
                terms /= np.mean(trend**4)
                rows.append([ratios @ trend, 0.0, growth.std(), _share(spans), terms])
                weights[spans.lag] = np.stack([np.ones(spans.count), trend]) / spans.count
        table = np.array(rows)
        self.values, self.design, self.shares = table[:, 0], table[:, 1:3], table[:, 3]
        self.normal = table[:, 4] >= LEAST_TERMS
        self.covariance = sums_covariance(times, weights, min(max(hurst, 0.01), 0.99)) / samples

    def regress(self, precision: AnyArray) -> tuple[float, float]:
        """The correction to H and its standard error, with these weights."""
        weighted = self.design.T @ precision
        solver = np.linalg.solve(weighted @ self.design, weighted)[1]
        return float(solver @ self.values), math.sqrt(solver @ self.covariance @ solver)

    def curvature(self) -> float:
        """The expected second derivative of `_cost`."""
        products = self.design.T * self.shares @ self.design
        return float(np.linalg.det(products) / products[0, 0] ** 2)

    def p_value(self) -> float:
        return misfit_chance(self.values, self.design, self.covariance, self.normal)


def misfit_chance(values: Array, design: Array, covariance: Array, kept: AnyArray) -> float:
    """That of so large a residual, in the regression of the `kept` values on their design."""
    if (freedom := kept.sum() - design.shape[1]) < 1:
        return 1.0
    covariance = covariance[kept][:, kept]
    # Conditions may be nearly the same; the ridge keeps their difference from being trusted.
    factor = np.linalg.cholesky(covariance + 0.02 * np.diag(covariance.diagonal()))
    design, values = (np.linalg.solve(factor, a[kept]) for a in (design, values))
    misfit = values - design @ np.linalg.lstsq(design, values)[0]
    return float(chdtrc(freedom, misfit @ misfit))


def widened(cost: Callable[[float], float], hurst: float, stderr: float, curvature: float) -> float:
    """The error of an estimate that a few short steps decide, whose likelihood is lopsided."""
    height, reach = cost(hurst) + curvature * (_SIGMAS * stderr) ** 2 / 2, _SIGMAS * stderr
    for side in (-1, 1) if 1e-3 < stderr < 1 else ():

        def excess(distance: float, side: int = side) -> float:
            return cost(hurst + side * distance) - height

        if excess(1.02 * reach) < 0:
            far = reach + 2
            reach = brentq(excess, reach, far, rtol=0.01) if excess(far) > 0 else far
    return reach / _SIGMAS


def _measured(squares: Array, times: Array, even: bool) -> _Measured | None:
    lags = [lag for lag in LAGS[:-1] if 2 * lag < len(times)]
    if len(lags) < 2 or not np.isfinite(squares).all() or not squares.any():
        return None
    measured, top = [], squares.max()
    for index, lag in enumerate(lags):
        spans = Spans.of(times, lag, even)
        bends = spans.squares(squares[index] / top, squares[index + 1] / top)
        if bends is None:
            return None
        measured.append((spans, bends.mean(keepdims=True) if even else bends))
    return measured


def sizes_by_time(squares: Array, times: Array, hurst: float) -> Array:
    """The shortest squared bends over their variance, which under fBm is the same at all times."""
    spans, top = Spans.of(times, LAGS[0], is_even(times)), squares.max()
    bends = spans.squares(squares[0] / top, squares[1] / top)
    return np.ones(1) if bends is None else _ratios(bends, spans.log_variance(hurst))[0]


def fit_scaling(squares: Array, times: Array, samples: float) -> Scaling | None:
    """From the summed squared increments at LAGS; None if the paths are too short or straight."""
    even = is_even(times)
    if not (measured := _measured(squares, times, even)):
        return None
    cost = partial(_cost, measured)
    hurst = float(minimize_scalar(cost, bounds=(LOWEST, HIGHEST), options={"xatol": 1e-7}).x)
    conditions = _Conditions(measured, times, samples, hurst)
    if even and conditions.normal.all():  # they are linear in H, so the best weights can be used
        correction, stderr = conditions.regress(np.linalg.inv(conditions.covariance))
        return Scaling(hurst + correction, stderr, conditions.p_value())
    stderr = conditions.regress(np.diag(conditions.shares))[1]
    stderr = widened(cost, hurst, stderr, conditions.curvature())
    return Scaling(hurst, stderr, conditions.p_value())
