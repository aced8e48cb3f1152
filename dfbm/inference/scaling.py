"""Fit H to the way in which squared bends grow with their length, on any grid.

Divided by its variance under the true H, every squared bend has the same mean. So the log of
their average is the same at each lag, and within a lag they have no trend with their length.
The covariance of those conditions gives the standard error, and tests whether they all hold.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import chdtrc, exprel

from dfbm.files.recognition import step_slack
from dfbm.kernels import LAGS
from dfbm.model import AnyArray, Array, Indices

# Bends: the change of slope between two adjacent increments, and their moments under fBm.
#
# For increments u and v of lengths p and q, the bend is (v/q − u/p) √(pq). Plain increments have
# long memory for H > ¾, and their mean square then converges slowly. Bends do not, and they ignore
# a linear drift too (Istas and Lang, doi:10.1016/S0246-0203(97)80099-4).


BLOCK = 32  # bends of each lag whose correlations are summed at a time
REACH = 20  # steps on each side of a block; squared correlations beyond are negligible
_BLOCKS = 48  # a longer grid is sampled


def is_even(times: Array) -> bool:
    """Whether the steps are equal, to within the rounding of the times."""
    steps = np.diff(times)
    return len(steps) < 2 or bool(np.ptp(steps) <= 1e-9 * steps[0] + step_slack(times))


@dataclass(frozen=True, eq=False)
class Spans:
    """The lengths p and q of each bend at one lag. An even grid has one pair for all."""

    lag: int
    count: int
    p: Array
    q: Array

    @classmethod
    def of(cls, times: Array, lag: int, even: bool) -> Self:
        needed = times[: 2 * lag + 1] if even else times
        lengths = (needed[lag:] - needed[:-lag]) / (times[-1] - times[0])
        return cls(lag, len(times) - 2 * lag, lengths[:-lag], lengths[lag:])

    def bends(self, paths: AnyArray) -> Array:
        changes = paths[..., self.lag :] - paths[..., : -self.lag]
        ratio = np.sqrt(self.p / self.q)
        return np.asarray(changes[..., self.lag :] * ratio - changes[..., : -self.lag] / ratio)

    def squares(self, short: Array, long: Array) -> Array | None:
        """Squared bends, from the squared increments at this lag and at twice this lag.

        None if they are lost in the rounding of that subtraction, as a straight line's are.
        """
        first, second = short[: self.count], short[self.lag : self.lag + self.count]
        parts = first * (1 + self.q / self.p) + second * (1 + self.p / self.q)
        bends = parts - long[: self.count]
        return np.maximum(bends, 0) if (bends > 1e-13 * parts).any() else None

    def log_variance(self, hurst: float) -> Array:
        """Under fBm, without the common factor 2 − 2H. So it continues past both ends of (0, 1)."""
        whole = self.p + self.q
        shape = np.zeros(len(whole))
        for part, other in (self.p, self.q), (self.q, self.p):
            log = np.log1p(other / part)
            shape += part / whole * log * exprel((2 - 2 * hurst) * log)
        return np.asarray(2 * hurst * np.log(whole) + np.log(shape))


def _step_covariance(times: Array, hurst: float) -> Array:
    """Between fBm's increments. Differencing over the shorter of two first avoids cancellation."""
    unit = times[-1] - times[0]
    lengths, power = np.diff(times) / unit, 2 * hurst
    early, late = np.triu_indices(len(lengths), 1)
    gap = (times[late] - times[early + 1]) / unit
    short, long = np.sort([lengths[early], lengths[late]], axis=0)

    def rise(start: Array) -> Array:
        end = start + short
        with np.errstate(divide="ignore"):  # neighbours have no gap, and expm1(−∞) is −1
            return np.asarray(-(end**power) * np.expm1(power * np.log1p(-short / end)))

    result = np.diag(lengths**power)
    result[early, late] = result[late, early] = (rise(gap + long) - rise(gap)) / 2
    return result


def window_sums(
    local: Array, weights: dict[int, Array], hurst: float, block: range, runs: Indices | None = None
) -> Array:
    """Σ w w′ ρ² between the bends that are centred in `block` and all those at the `local` times.

    Steps are independent if their `runs` differ.
    """
    steps, size = np.arange(len(local) - 1), sum(map(len, weights.values()))
    filters, loads, centres, row = [], [], [], 0
    for lag, rows in weights.items():
        first = np.arange(len(local) - lag)[:, None]
        slopes = ((first <= steps) & (steps < first + lag)) / (local[first + lag] - local[first])
        bends = slopes[lag:] - slopes[:-lag]
        load = np.zeros((size, len(bends)))
        load[row : row + len(rows)] = rows[:, : len(bends)]
        filters.append(bends / np.abs(bends).max(axis=1, keepdims=True))
        loads.append(load)
        centres.append(lag + np.arange(len(bends)))
        row += len(rows)
    matrix, load = np.vstack(filters), np.hstack(loads)
    inside = np.isin(np.hstack(centres), block)
    covariance = _step_covariance(local, hurst)
    product = matrix @ (covariance if runs is None else covariance * (runs[:, None] == runs))
    deviations = np.sqrt(np.einsum("ij,ij->i", product, matrix))
    correlations = product[inside] @ matrix.T / deviations / deviations[inside, None]
    return np.asarray(load[:, inside] @ correlations**2 @ load.T)


def _block_sums(times: Array, weights: dict[int, Array], hurst: float, block: int) -> Array:
    first = block * BLOCK
    start = max(0, first - REACH)
    loads = {lag: rows[:, start:] for lag, rows in weights.items()}
    inside = range(first - start, first - start + BLOCK)
    return window_sums(times[start : first + BLOCK + REACH + 1], loads, hurst, inside)


def _blocks(times: Array, weights: dict[int, Array]) -> dict[int, float]:
    """The blocks to sum, and for how many each stands."""
    count = -(-(len(times) - 1) // BLOCK)
    if count > 4 and is_even(times):
        return {0: 1, 1: count - 3, count - 2: 1, count - 1: 1}
    if count <= _BLOCKS:
        return dict.fromkeys(range(count), 1)
    share = np.zeros(count)
    for lag, rows in weights.items():
        squares = (rows**2 / (rows**2).sum(axis=1, keepdims=True)).sum(axis=0)
        share += np.bincount((lag + np.arange(len(squares))) // BLOCK, squares, count)
    share /= share.sum()
    # One from each stratum, at offsets that fall in step with no pattern of the grid.
    strata = np.arange(_BLOCKS)
    levels = (strata + (0.5 + strata * (5**0.5 - 1) / 2) % 1) / _BLOCKS
    chosen, hits = np.unique(share.cumsum().searchsorted(levels), return_counts=True)
    return dict(zip(chosen.tolist(), hits / _BLOCKS / share[chosen], strict=True))


def sums_covariance(times: Array, weights: dict[int, Array], hurst: float) -> Array:
    """The covariance of weighted sums of squared, standardised bends of one path of fBm.

    `weights` holds for each lag an array (sum, bend). By Isserlis' theorem two such squares have
    the covariance 2ρ².
    """
    blocks = _blocks(times, weights).items()
    total = np.sum([n * _block_sums(times, weights, hurst, block) for block, n in blocks], axis=0)
    return np.asarray(total + total.T)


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
