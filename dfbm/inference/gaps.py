"""Fit H to paths that each have their own times, from sums whose size does not grow with them.

The gaps are taken out, which leaves segments: `Tracks` that no second difference may leave. A path
is one segment, unless a missing increment breaks it.

A contrast is a weighted sum of squared second differences, each divided by its variance. The
weights sum to 0 within every segment, so under the true H a contrast has the mean 0 whatever the
scale of each path. Otherwise fast particles that leave short tracks would pass for a smaller H.
The first contrast sets long second differences against short ones, and is solved for H. The others
set the lags apart, and test the fit.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike
from scipy.integrate import fixed_quad
from scipy.optimize import brentq

from dfbm.files.tracks import Tracks, increment_starts
from dfbm.inference.scaling import (
    BLOCK,
    HIGHEST_HURST,
    LEAST_TERMS,
    LOWEST_HURST,
    REACH,
    ScalingFit,
    Stencils,
    clip_hurst,
    hurst_derivative,
    residual_p_value,
    widen_stderr,
    window_sums,
)
from dfbm.kernels import LAGS
from dfbm.model import Array, Indices

LEAST_TIMES = 5  # for second differences of two lengths
NOT_FINITE = "paths must be finite, but they hold infinity"

_BATCH = 2**17  # values
_LAGS = LAGS[:-1]
_CONTRASTS = len(_LAGS)
_CELLS_PER_E_FOLD = 32  # in length; pooling within a cell moves H by about 1e-4 at most
_WINDOWS = 64  # that are sampled for the covariance of the contrasts

# The rows of a table of second differences, which `_Cells` sums.
_COUNT = 0
_LOG_LENGTHS = slice(1, 3)  # of the shorter increment, and of the longer
_WEIGHT = 3  # that of the lag
_CONTRAST_WEIGHTS = slice(_WEIGHT + 1, _WEIGHT + 1 + _CONTRASTS)
_SQUARE = _CONTRAST_WEIGHTS.stop  # times the weight of the lag
_CONTRAST_SQUARES = slice(_SQUARE + 1, _SQUARE + 1 + _CONTRASTS)  # times those of the contrasts
_ROWS = _CONTRAST_SQUARES.stop

# Gives the squares of the second differences that start at some values, with these stencils.
_Squares = Callable[[Indices, Stencils], Array]


def segments_of(tracks: Tracks, *, increments: bool, dtype: DTypeLike = np.float64) -> Tracks:
    """Drop the missing values; or sum the increments, starting anew at each missing one.

    The sums are rounded to `dtype`, which is that of the data.
    """
    if np.isinf(tracks.values).any():
        raise ValueError(NOT_FINITE)
    missing = np.isnan(tracks.values)
    if not increments:
        return without_short(tracks.filter_values(~missing) if missing.any() else tracks)
    steps = Tracks(
        starts=np.union1d(tracks.starts, np.flatnonzero(missing)),
        places=tracks.places,
        values=np.where(missing, 0.0, tracks.values),
    )
    sums = pd.Series(steps.values).groupby(steps.path_numbers()).cumsum()
    return without_short(replace(steps, values=sums.to_numpy().astype(dtype).astype(np.float64)))


def with_skipped_increments(tracks: Tracks, times: Array) -> Tracks:
    """Insert a NaN before each increment that begins later than the previous one ends."""
    begins = increment_starts(tracks.places, shared_clock=tracks.share_clock(times))
    after_gap = np.setdiff1d(1 + np.flatnonzero(begins[1:] > tracks.places[:-1]), tracks.starts)
    return Tracks(
        starts=tracks.starts + after_gap.searchsorted(tracks.starts),
        places=np.insert(tracks.places, after_gap, begins[after_gap]),
        values=np.insert(tracks.values, after_gap, np.nan),
    )


def without_short(segments: Tracks, least: int = LEAST_TIMES) -> Tracks:
    """Drop the segments that have fewer than `least` values."""
    return segments.filter_paths(segments.lengths >= least)


def batches(segments: Tracks) -> Iterator[Tracks]:
    """Yield parts of a bounded size.

    Only a very long segment is cut, which loses a few of its second differences.
    """
    cuts = np.arange(0, len(segments.values), _BATCH)
    starts = segments.starts[segments.starts.searchsorted(cuts, "right") - 1]
    cuts = np.where(cuts - starts < _BATCH // 2, starts, cuts)
    for start, stop in pairwise([*cuts, len(segments.values)]):
        if batch := without_short(segments.slice_values(start, stop)):
            yield batch


def stencils_of(segments: Tracks, times: Array, lag: int) -> tuple[Indices, Stencils]:
    """Return the first value of each second difference at a lag, and their stencils."""
    segment = segments.path_numbers()
    first = np.flatnonzero(segment[: -2 * lag] == segment[2 * lag :])
    value_times = times[segments.places]
    start, middle, end = (value_times[k * lag :][first] for k in range(3))
    return first, Stencils(lag, len(first), p=middle - start, q=end - middle)


def second_differences(segments: Tracks, first: Indices, stencils: Stencils) -> Array:
    """Return the second differences that start at the `first` values."""
    start, middle, end = (segments.values[k * stencils.lag :][first] for k in range(3))
    ratio = np.sqrt(stencils.p / stencils.q)
    return np.asarray((end - middle) * ratio - (middle - start) / ratio)


@dataclass(frozen=True, eq=False)
class _Cells:
    """Sums over the second differences whose two lengths are nearly the same."""

    keys: Indices
    table: Array  # (row, cell)
    norms: Array  # the root of the sum of fourth powers, which itself could overflow

    @classmethod
    def pool(cls, keys: Indices, table: Array, norms: Array) -> Self:
        """Add up the columns that have the same key."""
        cell, distinct = pd.factorize(keys)
        largest = norms.max() or 1.0
        sums = np.array([np.bincount(cell, row) for row in table], np.float64)
        return cls(distinct, sums, largest * np.sqrt(np.bincount(cell, (norms / largest) ** 2)))

    def merge(self, later: Self) -> Self:
        return self.pool(
            np.append(self.keys, later.keys),
            np.hstack([self.table, later.table]),
            np.append(self.norms, later.norms),
        )


@dataclass(frozen=True, eq=False)
class _Windows:
    """A sample of blocks of second differences, each with the steps around it.

    This is priority sampling: each block's size is divided by a uniform number, and the greatest
    are kept. One more is kept than is used, since its priority is the threshold.
    """

    priorities: Array
    sizes: Array  # the sum of the squared weights in each block
    paths: Array  # the number of paths that have each block
    steps: Array  # (window, step): their lengths
    segments: Indices  # (window, step); −1 for a step between two segments
    weights: Array  # (window, lag, contrast, the middle value of a second difference)

    @classmethod
    def sample(cls, batch: Tracks, times: Array, weights: Array, paths: int, seed: int) -> Self:
        """Sample the blocks of a batch, whose `weights` have the axes (lag, contrast, value)."""
        count = len(batch.values)
        sizes = np.add.reduceat((weights**2).sum(axis=(0, 1)), np.arange(0, count, BLOCK))
        priorities = paths * sizes / (1 - np.random.default_rng(seed).random(len(sizes)))
        blocks = np.argsort(-priorities)[: _WINDOWS + 1]
        blocks = blocks[sizes[blocks] > 0]
        # Beyond either end the same value repeats, on which no second difference is centred.
        indices = BLOCK * blocks[:, None] + np.arange(-REACH, BLOCK + REACH + 1)
        indices = indices.clip(0, count - 1)
        steps = np.diff(times[batch.places[indices]])
        segments = batch.path_numbers()[indices]
        is_inside = (np.diff(segments) == 0) & (steps > 0)
        return cls(
            priorities=priorities[blocks],
            sizes=sizes[blocks],
            paths=np.full(len(blocks), float(paths)),
            steps=steps,
            segments=np.where(is_inside, segments[:, 1:], -1),
            weights=np.moveaxis(weights[:, :, indices], 2, 0),
        )

    def merge(self, later: Self) -> Self:
        names = [field.name for field in fields(self)]
        both = {name: np.concatenate([getattr(self, name), getattr(later, name)]) for name in names}
        kept = np.argsort(-both["priorities"])[: _WINDOWS + 1]
        return type(self)(**{name: array[kept] for name, array in both.items()})

    def covariance(self, hurst: float, squared_weights: Array) -> Array:
        """Estimate the covariance of the contrasts.

        `squared_weights` are the sums for each contrast over all blocks, sampled or not.
        """
        threshold = self.priorities[_WINDOWS:].sum()  # 0 if every block is in the sample
        represented = np.maximum(self.paths, threshold / self.sizes)[:_WINDOWS]
        block = range(REACH, REACH + BLOCK)
        total = np.zeros((_CONTRASTS, _CONTRASTS))
        for window, factor in enumerate(represented):
            total += factor * self._sums(window, hurst, block)
        sampled = represented @ (self.weights[:_WINDOWS, ..., block] ** 2).sum(axis=(1, 3))
        ratios = np.divide(squared_weights, sampled, out=np.zeros(_CONTRASTS), where=sampled > 0)
        factors = np.sqrt(ratios)
        eigenvalues, axes = np.linalg.eigh(total + total.T)  # a sample may leave one just below 0
        return np.asarray(axes * eigenvalues.clip(0) @ axes.T * np.outer(factors, factors))

    def _sums(self, window: int, hurst: float, block: range) -> Array:
        """Return `window_sums` for one window, added over the lags: (contrast, contrast)."""
        segments = self.segments[window]
        steps = self.steps[window]
        steps = np.where(segments < 0, np.median(steps[segments >= 0]), steps)
        times = np.append(0.0, np.maximum(steps, 1e-13 * steps.sum()).cumsum())
        by_lag = zip(_LAGS, self.weights[window], strict=True)
        weights = {lag: rows[:, lag:-lag] for lag, rows in by_lag}
        sums = window_sums(times, weights, hurst, block, segments)
        return np.asarray(sums.reshape(len(_LAGS), _CONTRASTS, len(_LAGS), -1).sum(axis=(0, 2)))


def _fill_weights(table: Array, lengths: Array, lag_index: Indices, segment: Indices) -> None:
    """Fill in a table's weights. Its second differences have these lengths, lags and segments."""
    lag_weights = 1 / np.array(_LAGS)[lag_index]
    table[_WEIGHT] = lag_weights
    totals = np.bincount(segment, lag_weights).clip(1e-300)
    # Half the derivative in H of the log variance, at H = ½, where that variance is p + q.
    log_short, log_long = table[_LOG_LENGTHS]
    growth = log_short + log_long - np.log(lengths)
    for contrast, row in enumerate(table[_CONTRAST_WEIGHTS]):
        regressor = growth if contrast == 0 else lag_index == contrast
        means = np.bincount(segment, lag_weights * regressor) / totals
        row[:] = lag_weights * (regressor - means[segment])


@dataclass(frozen=True, eq=False)
class Contrasts:
    """Mergeable sums from which the contrasts and their covariance follow at any H."""

    cells: _Cells
    windows: _Windows
    weight_powers: Array  # (2, contrast): the sums of the weights' second and fourth powers

    @classmethod
    def from_segments(
        cls,
        batch: Tracks,
        times: Array,
        seed: int = 0,
        squares_at: _Squares | None = None,
        paths: int = 1,
    ) -> Self:
        """Sum over segments that are all long enough.

        `squares_at` replaces the squared second differences of their values. It may give sums over
        several `paths` with the same times.
        """

        def own_squares(first: Indices, stencils: Stencils) -> Array:
            return second_differences(batch, first, stencils) ** 2

        squares_at = squares_at or own_squares
        by_lag = [stencils_of(batch, times, lag) for lag in _LAGS]
        squares = np.hstack([squares_at(first, stencils) for first, stencils in by_lag])
        lag_index = np.repeat(np.arange(len(_LAGS)), [stencils.count for _, stencils in by_lag])
        middles = np.hstack([first + stencils.lag for first, stencils in by_lag])
        p, q = np.hstack([[stencils.p, stencils.q] for _, stencils in by_lag])

        table = np.empty((_ROWS, len(p)))
        table[_COUNT] = 1
        log_short, log_long = table[_LOG_LENGTHS]
        np.log(np.minimum(p, q), out=log_short)
        np.log(np.maximum(p, q), out=log_long)
        keys = np.rint(_CELLS_PER_E_FOLD * log_short) * 2**20
        keys += np.rint(_CELLS_PER_E_FOLD * log_long)
        _fill_weights(table, p + q, lag_index, batch.path_numbers()[middles])

        weights = table[_CONTRAST_WEIGHTS]
        weights_by_value = np.zeros((len(_LAGS), _CONTRASTS, len(batch.values)))
        weights_by_value[lag_index, :, middles] = weights.T
        windows = _Windows.sample(batch, times, weights_by_value, paths, seed)
        second = weights**2
        weight_powers = paths * np.array([second.sum(axis=1), (second**2).sum(axis=1)])

        squares /= p + q
        np.multiply(table[_WEIGHT:_SQUARE], squares, out=table[_SQUARE:])
        table[:_SQUARE] *= paths  # the squares are sums over the paths already
        # A sum of n squared normals has the mean square n (n + 2); their fourth powers add to 3n.
        norms = squares * (3 / (paths + 2)) ** 0.5
        return cls(_Cells.pool(keys.astype(np.int64), table, norms), windows, weight_powers)

    def merge(self, later: Self) -> Self:
        return type(self)(
            self.cells.merge(later.cells),
            self.windows.merge(later.windows),
            self.weight_powers + later.weight_powers,
        )

    def fit(self, multiplicity: float = 1.0) -> ScalingFit | None:
        """Estimate H, or return None if the paths are straight.

        Copies of paths raise the variance by their `multiplicity`.
        """
        table = self.cells.table
        if not np.isfinite(table).all():
            raise ValueError("some values are too large to be squared; rescale the paths")
        if not table[_SQUARE].any():
            return None
        hurst = self._solve()
        slopes = table[_CONTRAST_WEIGHTS] @ hurst_derivative(self._log_variance, hurst)
        second, fourth = self.weight_powers
        covariance = multiplicity * self.windows.covariance(clip_hurst(hurst), second)

        def cost(other: float) -> float:
            """Stand in for a negative log-likelihood, whose slope would be the contrast."""
            integrand = np.vectorize(self._first_contrast, [float])
            return -float(fixed_quad(integrand, hurst, other, n=4)[0])

        slope = abs(slopes[0])
        stderr = widen_stderr(cost, hurst, math.sqrt(covariance[0, 0]) / slope, slope)
        is_normal = (second**2 >= LEAST_TERMS * multiplicity * fourth) & (covariance.diagonal() > 0)
        p_value = residual_p_value(self._contrasts(hurst), slopes[:, None], covariance, is_normal)
        return ScalingFit(hurst, stderr, p_value)

    def kurtosis(self, hurst: float) -> tuple[float, float]:
        """Return the second differences' kurtosis over a normal's, and how many terms it has."""
        count = self.cells.table[_COUNT].sum()
        fourth_moment = np.sum((self.cells.norms * self._factors(hurst)) ** 2) / count
        return float(fourth_moment / 3), float(count / len(_LAGS))

    def _solve(self) -> float:
        """Return the H at which the first contrast is 0, or the end of the range nearest to it."""
        if self._first_contrast(LOWEST_HURST) <= 0:
            return LOWEST_HURST
        if self._first_contrast(HIGHEST_HURST) >= 0:
            return HIGHEST_HURST
        return float(brentq(self._first_contrast, LOWEST_HURST, HIGHEST_HURST, xtol=1e-7))

    def _first_contrast(self, hurst: float) -> float:
        return float(self._contrasts(hurst)[0])

    def _contrasts(self, hurst: float) -> Array:
        return np.asarray(self.cells.table[_CONTRAST_SQUARES] @ self._factors(hurst))

    def _factors(self, hurst: float) -> Array:
        """Return the factors that give each cell's squares the same mean, and an average of 1."""
        table = self.cells.table
        logs = self._log_variance(hurst)
        factors = np.exp(logs.min() - logs)
        return np.asarray(factors * (table[_WEIGHT].sum() / (table[_SQUARE] @ factors)))

    def _log_variance(self, hurst: float) -> Array:
        """Return the log of the mean of each cell's squares, which have been divided by p + q."""
        table = self.cells.table
        p, q = np.exp(table[_LOG_LENGTHS] / table[_COUNT])
        return np.asarray(Stencils(1, len(p), p=p, q=q).log_variance(hurst) - np.log(p + q))
