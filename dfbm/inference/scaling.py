"""Fit H to the way in which squared second differences grow with their length, on any grid.

For adjacent increments u and v of lengths p and q, the second difference is (v/q − u/p) √(pq).
Plain increments have long memory for H > ¾, and their mean square then converges slowly. Second
differences do not, and they ignore a linear drift too (Istas and Lang,
doi:10.1016/S0246-0203(97)80099-4).

Divided by its variance under the true H, every squared second difference has the same mean. So the
log of their average is the same at each lag, and within a lag they have no trend with their length.
The covariance of these moment conditions gives the standard error, and tests whether they all hold.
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
from dfbm.model import AnyArray, Array, Indices, Mask

# The range of the search. The second differences of a smooth curve grow as if H were 2.
LOWEST_HURST = -1.0
HIGHEST_HURST = 2.0
LEAST_TERMS = 30  # a condition that rests on fewer squares is too far from normal to test
BLOCK = 32  # second differences of each lag whose correlations are summed at a time
REACH = 20  # steps on each side of a block; squared correlations beyond are negligible

_MOST_BLOCKS = 48  # a longer grid is sampled
_GOLDEN_FRACTION = (5**0.5 - 1) / 2
_INTERVAL_ERRORS = 2.5  # standard errors that reach the farther end of the likelihood's interval
_RIDGE = 0.02  # added to the conditions' variances, relative to them


class ScalingFit(NamedTuple):
    """An estimate of H, with a p-value that is small if no single H fits all the lengths."""

    hurst: float
    stderr: float
    p_value: float


@dataclass(frozen=True, eq=False)
class Stencils:
    """The lengths p and q of the two increments in each of `count` second differences.

    Each increment covers `lag` steps. On an even grid one pair of lengths stands for all.
    """

    lag: int
    count: int
    p: Array
    q: Array

    @classmethod
    def on_grid(cls, times: Array, lag: int, *, even: bool) -> Self:
        """Return all the stencils of one lag, with the length of the grid as the unit."""
        needed = times[: 2 * lag + 1] if even else times
        lengths = (needed[lag:] - needed[:-lag]) / (times[-1] - times[0])
        return cls(lag, len(times) - 2 * lag, p=lengths[:-lag], q=lengths[lag:])

    def second_differences(self, paths: AnyArray) -> Array:
        """Return the second differences of paths on the grid, along their last axis."""
        changes = paths[..., self.lag :] - paths[..., : -self.lag]
        ratio = np.sqrt(self.p / self.q)
        return np.asarray(changes[..., self.lag :] * ratio - changes[..., : -self.lag] / ratio)

    def squares(self, short: Array, long: Array) -> Array | None:
        """Return squared second differences, from squared increments at this lag and twice it.

        Return None if they are lost in the rounding of that subtraction, as a straight line's are.
        """
        first = short[: self.count]
        second = short[self.lag : self.lag + self.count]
        parts = first * (1 + self.q / self.p) + second * (1 + self.p / self.q)
        squares = parts - long[: self.count]
        return np.maximum(squares, 0) if (squares > 1e-13 * parts).any() else None

    def log_variance(self, hurst: float) -> Array:
        """Return the log of each second difference's variance under fBm.

        The common factor 2 − 2H is left out, so that the result continues past both ends of (0, 1).
        """
        whole = self.p + self.q
        shape = np.zeros(len(whole))
        for part, other in (self.p, self.q), (self.q, self.p):
            log = np.log1p(other / part)
            shape += part / whole * log * exprel((2 - 2 * hurst) * log)
        return np.asarray(2 * hurst * np.log(whole) + np.log(shape))


# For each lag, the stencils and the mean squares of their second differences, up to a factor.
_SquaresByLag = list[tuple[Stencils, Array]]


def is_even(times: Array) -> bool:
    """Tell whether the steps are equal, to within the rounding of the times."""
    steps = np.diff(times)
    return len(steps) < 2 or bool(np.ptp(steps) <= 1e-9 * steps[0] + step_slack(times))


def hurst_derivative(function: Callable[[float], Array], hurst: float) -> Array:
    """Differentiate a function of H, by a central difference."""
    return (function(hurst + 1e-4) - function(hurst - 1e-4)) / 2e-4


def clip_hurst(hurst: float) -> float:
    """Return the nearest H to an estimate at which the covariance of fBm can be evaluated."""
    return min(max(hurst, 0.01), 0.99)


# The fit


def fit_scaling(squares: Array, times: Array, samples: float) -> ScalingFit | None:
    """Fit H to the squared increments at each of LAGS, summed over so many independent paths.

    `squares` has the axes (lag, t). Return None if the paths are too short, or straight.
    """
    even = is_even(times)
    by_lag = _squares_by_lag(squares, times, even=even)
    if not by_lag:
        return None
    cost = partial(_cost, by_lag)
    best = minimize_scalar(cost, bounds=(LOWEST_HURST, HIGHEST_HURST), options={"xatol": 1e-7})
    hurst = float(best.x)
    conditions = _MomentConditions(by_lag, times, samples, hurst)
    if even and conditions.is_normal.all():  # they are linear in H, so the best weights can be used
        correction, stderr = conditions.regress(np.linalg.inv(conditions.covariance))
        return ScalingFit(hurst + correction, stderr, conditions.p_value())
    _, stderr = conditions.regress(np.diag(conditions.weights))
    stderr = widen_stderr(cost, hurst, stderr, conditions.curvature())
    return ScalingFit(hurst, stderr, conditions.p_value())


def shares_by_time(squares: Array, times: Array, hurst: float) -> Array:
    """Return each time's share of the shortest squared second differences over their variances.

    `squares` are as for `fit_scaling`. Under fBm all the shares have the same mean.
    """
    stencils = Stencils.on_grid(times, LAGS[0], even=is_even(times))
    largest = squares.max()
    shortest = stencils.squares(squares[0] / largest, squares[1] / largest)
    if shortest is None:
        return np.ones(1)
    shares, _ = _ratios(shortest, stencils.log_variance(hurst))
    return shares


def _squares_by_lag(squares: Array, times: Array, *, even: bool) -> _SquaresByLag | None:
    """Turn squared increments into squared second differences, if two lags or more have any."""
    lags = [lag for lag in LAGS[:-1] if 2 * lag < len(times)]
    if len(lags) < 2 or not np.isfinite(squares).all() or not squares.any():
        return None
    by_lag = []
    largest = squares.max()
    for index, lag in enumerate(lags):
        stencils = Stencils.on_grid(times, lag, even=even)
        at_lag = stencils.squares(squares[index] / largest, squares[index + 1] / largest)
        if at_lag is None:
            return None
        by_lag.append((stencils, at_lag.mean(keepdims=True) if even else at_lag))
    return by_lag


def _ratios(squares: Array, log_variances: Array) -> tuple[Array, float]:
    """Return measured over expected squares, as shares that sum to 1, and the log of their mean."""
    with np.errstate(divide="ignore"):
        logs = np.log(squares) - log_variances
    ratios = np.exp(logs - logs.max())
    return ratios / ratios.sum(), float(logs.max() + np.log(ratios.mean()))


def _lag_weight(lag: int) -> float:
    """Return the weight of a lag. Longer second differences overlap more, and so tell less."""
    return 1 / lag


def _cost(by_lag: _SquaresByLag, hurst: float) -> float:
    """Return the negative log-likelihood of a second difference, at the best scale.

    It takes them to be independent.
    """
    weights = [_lag_weight(stencils.lag) for stencils, _ in by_lag]
    log_scales = []
    mean_log_variances = []
    for stencils, squares in by_lag:
        log_variances = stencils.log_variance(hurst)
        _, log_scale = _ratios(squares, log_variances)
        log_scales.append(log_scale)
        mean_log_variances.append(log_variances.mean())
    largest = max(log_scales)
    relative = np.log(np.average(np.exp(np.subtract(log_scales, largest)), weights=weights))
    return float(largest + relative + np.average(mean_log_variances, weights=weights))


class _MomentConditions:
    """The conditions at one H, as a regression on the log of the scale and on the error of H.

    Each lag has one for its level, and one for its trend if its stencils differ in length.
    """

    def __init__(self, by_lag: _SquaresByLag, times: Array, samples: float, hurst: float) -> None:
        values = []
        design = []
        weights = []
        terms = []  # the number of squares that each condition is worth
        coefficients = {}  # of the standardised squares in the conditions of each lag
        for stencils, squares in by_lag:
            count = stencils.count
            growth = hurst_derivative(stencils.log_variance, hurst)
            ratios, log_scale = _ratios(squares, stencils.log_variance(hurst))
            values.append(log_scale)
            design.append([1.0, growth.mean()])
            weights.append(_lag_weight(stencils.lag))
            terms.append(count * samples)
            coefficients[stencils.lag] = np.broadcast_to(1 / count, (1, count))
            if growth.std() > 1e-3:
                trend = (growth - growth.mean()) / growth.std()
                values.append(ratios @ trend)
                design.append([0.0, growth.std()])
                weights.append(_lag_weight(stencils.lag))
                terms.append(count * samples / np.mean(trend**4))
                coefficients[stencils.lag] = np.stack([np.ones(count), trend]) / count
        self.values = np.array(values)
        self.design = np.array(design)
        self.weights = np.array(weights)
        self.is_normal = np.array(terms) >= LEAST_TERMS
        self.covariance = sums_covariance(times, coefficients, clip_hurst(hurst)) / samples

    def regress(self, precision: AnyArray) -> tuple[float, float]:
        """Return the correction to H and its standard error, by least squares with this weight."""
        weighted = self.design.T @ precision
        solver = np.linalg.solve(weighted @ self.design, weighted)[1]
        return float(solver @ self.values), math.sqrt(solver @ self.covariance @ solver)

    def curvature(self) -> float:
        """Return the expected second derivative of `_cost`."""
        products = self.design.T * self.weights @ self.design
        return float(np.linalg.det(products) / products[0, 0] ** 2)

    def p_value(self) -> float:
        """Test whether the conditions hold together."""
        return residual_p_value(self.values, self.design, self.covariance, self.is_normal)


def residual_p_value(values: Array, design: Array, covariance: Array, kept: Mask) -> float:
    """Return the chance of so large a residual from regressing the `kept` values on a design."""
    dof = kept.sum() - design.shape[1]
    if dof < 1:
        return 1.0
    covariance = covariance[kept][:, kept]
    # Conditions may be nearly the same; the ridge keeps their difference from being trusted.
    factor = np.linalg.cholesky(covariance + _RIDGE * np.diag(covariance.diagonal()))
    design = np.linalg.solve(factor, design[kept])
    values = np.linalg.solve(factor, values[kept])
    residuals = values - design @ np.linalg.lstsq(design, values)[0]
    return float(chdtrc(dof, residuals @ residuals))


def widen_stderr(
    cost: Callable[[float], float], hurst: float, stderr: float, curvature: float
) -> float:
    """Widen a standard error until its interval covers that of a lopsided likelihood.

    That happens when a few short steps decide the estimate. `cost` is the negative log-likelihood,
    and `curvature` its expected second derivative at the estimate.
    """
    if not 1e-3 < stderr < 1:
        return stderr
    radius = _INTERVAL_ERRORS * stderr
    height = cost(hurst) + curvature * radius**2 / 2

    def excess(distance: float, side: int) -> float:
        return cost(hurst + side * distance) - height

    for side in (-1, 1):
        if excess(1.02 * radius, side) < 0:
            farthest = radius + 2
            if excess(farthest, side) > 0:
                radius = brentq(excess, radius, farthest, args=(side,), rtol=0.01)
            else:
                radius = farthest
    return radius / _INTERVAL_ERRORS


# The covariance of the conditions


def sums_covariance(times: Array, weights: dict[int, Array], hurst: float) -> Array:
    """Return the covariance of weighted sums of squared, standardised second differences of fBm.

    `weights` holds for each lag an array (sum, second difference). By Isserlis' theorem, two such
    squares have the covariance 2ρ².
    """
    parts = [
        factor * _block_sums(times, weights, hurst, block)
        for block, factor in _sampled_blocks(times, weights).items()
    ]
    total = np.sum(parts, axis=0)
    return np.asarray(total + total.T)


def _sampled_blocks(times: Array, weights: dict[int, Array]) -> dict[int, float]:
    """Choose the blocks to sum over, and say how many blocks each stands for."""
    count = math.ceil((len(times) - 1) / BLOCK)
    if count > 4 and is_even(times):  # all the inner blocks are alike
        return {0: 1, 1: count - 3, count - 2: 1, count - 1: 1}
    if count <= _MOST_BLOCKS:
        return dict.fromkeys(range(count), 1)
    shares = np.zeros(count)
    for lag, rows in weights.items():
        squares = (rows**2 / (rows**2).sum(axis=1, keepdims=True)).sum(axis=0)
        shares += np.bincount((lag + np.arange(len(squares))) // BLOCK, squares, count)
    shares /= shares.sum()
    # One from each stratum, at offsets that fall in step with no pattern of the grid.
    strata = np.arange(_MOST_BLOCKS)
    levels = (strata + (0.5 + strata * _GOLDEN_FRACTION) % 1) / _MOST_BLOCKS
    chosen, hits = np.unique(shares.cumsum().searchsorted(levels), return_counts=True)
    return dict(zip(chosen.tolist(), hits / _MOST_BLOCKS / shares[chosen], strict=True))


def _block_sums(times: Array, weights: dict[int, Array], hurst: float, block: int) -> Array:
    """Return `window_sums` for one block of the grid and the steps around it."""
    first = block * BLOCK
    start = max(0, first - REACH)
    window = times[start : first + BLOCK + REACH + 1]
    window_weights = {lag: rows[:, start:] for lag, rows in weights.items()}
    return window_sums(window, window_weights, hurst, range(first - start, first - start + BLOCK))


def window_sums(
    times: Array,
    weights: dict[int, Array],
    hurst: float,
    block: range,
    segments: Indices | None = None,
) -> Array:
    """Return Σ w w′ ρ² between the second differences centred in `block` and all on the `times`.

    `weights` are as for `sums_covariance`. If `segments` labels the steps, those with different
    labels are independent.
    """
    sums = sum(map(len, weights.values()))
    filters = []
    loadings = []
    centres = []
    first_row = 0
    for lag, rows in weights.items():
        filters.append(_second_difference_filters(times, lag))
        count = len(filters[-1])
        loading = np.zeros((sums, count))
        loading[first_row : first_row + len(rows)] = rows[:, :count]
        loadings.append(loading)
        centres.append(lag + np.arange(count))
        first_row += len(rows)
    matrix = np.vstack(filters)
    loading = np.hstack(loadings)
    inside = np.isin(np.hstack(centres), block)

    covariance = _step_covariance(times, hurst)
    if segments is not None:
        covariance *= segments[:, None] == segments
    product = matrix @ covariance
    deviations = np.sqrt(np.einsum("ij,ij->i", product, matrix))
    correlations = product[inside] @ matrix.T / deviations / deviations[inside, None]
    return np.asarray(loading[:, inside] @ correlations**2 @ loading.T)


def _second_difference_filters(times: Array, lag: int) -> Array:
    """Return the matrix that turns steps into second differences, each up to a factor."""
    steps = np.arange(len(times) - 1)
    first = np.arange(len(times) - lag)[:, None]
    is_covered = (first <= steps) & (steps < first + lag)
    slopes = is_covered / (times[first + lag] - times[first])
    filters = slopes[lag:] - slopes[:-lag]
    return np.asarray(filters / np.abs(filters).max(axis=1, keepdims=True))


def _step_covariance(times: Array, hurst: float) -> Array:
    """Return the covariance of fBm's steps, with the length of the grid as the unit.

    Differencing over the shorter of two steps first avoids cancellation.
    """
    unit = times[-1] - times[0]
    lengths = np.diff(times) / unit
    power = 2 * hurst
    early, late = np.triu_indices(len(lengths), 1)
    gap = (times[late] - times[early + 1]) / unit
    short, long = np.sort([lengths[early], lengths[late]], axis=0)

    def rise(start: Array) -> Array:
        end = start + short
        with np.errstate(divide="ignore"):  # neighbours have no gap, and expm1(−∞) is −1
            return np.asarray(-(end**power) * np.expm1(power * np.log1p(-short / end)))

    covariance = np.diag(lengths**power)
    covariance[early, late] = covariance[late, early] = (rise(gap + long) - rise(gap)) / 2
    return covariance
