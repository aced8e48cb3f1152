"""Paths with their gaps taken out: the values that are there, each with its time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
import pandas as pd
from scipy.integrate import fixed_quad
from scipy.optimize import brentq

from dfbm.files.rounding import Rounding, rounding_of
from dfbm.files.tracks import Tracks
from dfbm.inference.scaling import (
    BLOCK,
    HIGHEST,
    LEAST_TERMS,
    LOWEST,
    REACH,
    Scaling,
    Spans,
    misfit_chance,
    widened,
    window_sums,
)
from dfbm.kernels import LAGS
from dfbm.model import AnyArray, Array, Indices

LEAST_TIMES = 5  # for bends of two lengths
NOT_FINITE = "paths must be finite, but they hold infinity"
_BATCH = 2**17


@dataclass(frozen=True, eq=False)
class Stretches:
    """Values end to end, in runs that no bend may leave. A path is one run, unless it is broken."""

    times: Array
    values: Array
    runs: Indices  # the run of each value; they do not decrease
    paths: Indices  # and its path

    @classmethod
    def of_rows(cls, rows: AnyArray, times: Array, increments: bool = False) -> Self:
        """From (sample, t), with NaN for what is missing."""
        kept = ~np.isnan(rows)
        if increments:  # the end of a missing increment is the start of the next
            kept[:, :-1] |= kept[:, 1:]
        paths, places = np.nonzero(kept)
        return cls._present(times[places], rows[kept], paths, increments)

    @classmethod
    def of_tracks(cls, tracks: Tracks, times: Array, increments: bool) -> Self:
        places, values = tracks.places, tracks.values
        paths = np.repeat(np.arange(len(tracks.starts) - 1), np.diff(tracks.starts))
        if increments and is_shared(times, len(places)):
            after = 1 + np.flatnonzero((np.diff(places) > 1) & (np.diff(paths) == 0))
            places = np.insert(places, after, places[after] - 1)
            values, paths = np.insert(values, after, np.nan), np.insert(paths, after, paths[after])
        return cls._present(times[places], values, paths, increments)

    @classmethod
    def _present(cls, times: Array, values: AnyArray, paths: Indices, increments: bool) -> Self:
        if np.isinf(values).any():
            raise ValueError(NOT_FINITE)
        missing, wide = np.isnan(values), values.astype(np.float64, copy=False)
        if not increments:
            return cls(times, wide, paths, paths).where(~missing).informative()
        runs = np.cumsum(missing | (np.diff(paths, prepend=-1) > 0), dtype=np.int64)
        sums = pd.Series(np.where(missing, 0.0, wide)).groupby(runs).cumsum().to_numpy(values.dtype)
        return cls(times, sums.astype(np.float64), runs, paths).informative()

    def __len__(self) -> int:
        return len(self.values)

    def where(self, kept: AnyArray | slice) -> Self:
        if not isinstance(kept, slice) and kept.dtype == bool and kept.all():
            return self
        return type(self)(self.times[kept], self.values[kept], self.runs[kept], self.paths[kept])

    @cached_property
    def starts(self) -> Indices:
        return np.flatnonzero(np.diff(self.runs, prepend=-1))

    @cached_property
    def lengths(self) -> Indices:
        return np.diff(self.starts, append=len(self))

    @property
    def ranks(self) -> Indices:
        """The position of each value in its run."""
        return np.arange(len(self)) - np.repeat(self.starts, self.lengths)

    @cached_property
    def rounding(self) -> Rounding:
        """How the values were rounded. The first of each run is left out, as it is often added."""
        values = self.values.copy()
        values[self.starts] = np.nan
        return rounding_of(values)

    def informative(self) -> Self:
        """Without the runs that are too short."""
        return self.where(np.repeat(self.lengths >= LEAST_TIMES, self.lengths))

    def followed_by(self, later: Self) -> Self:
        if not len(self):
            return later
        return replace(
            self,
            times=np.append(self.times, later.times),
            values=np.append(self.values, later.values),
            runs=np.append(self.runs, later.runs + self.runs[-1] + 1),
            paths=np.append(self.paths, later.paths + self.paths[-1] + 1),
        )

    def batches(self) -> Iterator[Self]:
        """Parts of a bounded size. Only a very long run is cut, which loses a few of its bends."""
        cuts = np.arange(0, len(self), _BATCH)
        starts = self.starts[self.starts.searchsorted(cuts, "right") - 1]
        cuts = np.where(cuts - starts < _BATCH // 2, starts, cuts)
        for start, stop in pairwise([*cuts, len(self)]):
            if len(part := self.where(slice(start, stop)).informative()):
                yield part

    def spans(self, lag: int) -> tuple[Indices, Spans]:
        """The first value of each bend over `lag` values on either side, and its lengths."""
        first = np.flatnonzero(self.runs[: -2 * lag] == self.runs[2 * lag :])
        middle = self.times[first + lag]
        p, q = middle - self.times[first], self.times[first + 2 * lag] - middle
        return first, Spans(lag, len(first), p, q)

    def bends(self, first: Indices, spans: Spans) -> Array:
        a, b, c = (self.values[first + k * spans.lag] for k in range(3))
        ratio = np.sqrt(spans.p / spans.q)
        return np.asarray((c - b) * ratio - (b - a) / ratio)


def is_shared(times: Array, values: int) -> bool:
    """Whether the paths have one clock, so that a time which one of them skips is a gap in it."""
    if len(times) < max(2, 0.9 * values):
        return True
    steps = np.diff(times)
    multiples = steps / steps.min()
    return bool(np.abs(multiples - multiples.round()).max() < 0.01)


# Fit H to paths that each have their own times, from sums whose size does not grow with them.
#
# A contrast is a weighted sum of squared bends, each divided by its variance. The weights sum to 0
# within every path, so under the true H it has the mean 0 whatever the scale of each. Otherwise
# fast particles that leave short tracks would pass for a smaller H. The first contrast sets long
# bends against short ones, and is solved for H. The others set the lags apart, and test the fit.


_LAGS = LAGS[:-1]
_FINENESS = 32  # cells to a factor e in length; pooling within them moves H by about 1e-4 at most
_WINDOWS = 64
# The rows of a table of cells. From _WEIGHTS on: the plain weight, then that of each contrast.
_COUNT, _SHORT, _LONG, _WEIGHTS = range(4)
_SQUARES = _WEIGHTS + 1 + len(_LAGS)

Squared = Callable[[Indices, Spans], Array]  # the squares of the bends that start at these values


@dataclass(frozen=True, eq=False)
class _Cells:
    """Sums over the bends of nearly the same two lengths."""

    keys: Indices
    table: Array
    norms: Array  # the root of the sum of fourth powers, which itself could overflow

    @classmethod
    def pooled(cls, keys: Indices, table: Array, norms: Array) -> Self:
        cell, distinct = pd.factorize(keys)
        top = norms.max() or 1.0
        sums = np.array([np.bincount(cell, row) for row in table], np.float64)
        return cls(distinct, sums, top * np.sqrt(np.bincount(cell, (norms / top) ** 2)))

    def merge(self, later: Self) -> Self:
        keys, norms = np.append(self.keys, later.keys), np.append(self.norms, later.norms)
        return self.pooled(keys, np.hstack([self.table, later.table]), norms)


@dataclass(frozen=True, eq=False)
class _Windows:
    """A sample of blocks of bends, with their surroundings. Heavier ones are likelier to be in it.

    This is priority sampling: of weight over a uniform number, the greatest are kept.
    """

    priorities: Array
    sizes: Array  # the squared weights in each block
    copies: Array  # how many paths have it
    steps: Array  # (window, step)
    runs: Indices  # of each step; −1 between two runs
    weights: Array  # (window, lag, contrast, the middle value of a bend)

    @classmethod
    def of(cls, part: Stretches, weights: Array, copies: int, rng: np.random.Generator) -> Self:
        sizes = np.add.reduceat((weights**2).sum(axis=(0, 1)), np.arange(0, len(part), BLOCK))
        priorities = copies * sizes / (1 - rng.random(len(sizes)))
        blocks = np.argsort(-priorities)[: _WINDOWS + 1]
        blocks = blocks[sizes[blocks] > 0]
        # Beyond either end the same value repeats, on which no bend is centred.
        places = (BLOCK * blocks[:, None] + np.arange(-REACH, BLOCK + REACH + 1)).clip(
            0, len(part) - 1
        )
        steps, runs = np.diff(part.times[places]), part.runs[places]
        runs = np.where((np.diff(runs) == 0) & (steps > 0), runs[:, 1:], -1)
        local = np.moveaxis(weights[:, :, places], 2, 0)
        counts = np.full(len(blocks), float(copies))
        return cls(priorities[blocks], sizes[blocks], counts, steps, runs, local)

    def merge(self, later: Self) -> Self:
        pairs = zip(vars(self).values(), vars(later).values(), strict=True)
        joined: list[AnyArray] = [np.concatenate(pair) for pair in pairs]
        kept = np.argsort(-joined[0])[: _WINDOWS + 1]
        return type(self)(*(array[kept] for array in joined))

    def covariance(self, hurst: float, powers: Array) -> Array:
        """Of the contrasts. `powers` are the sums of all their squared weights, sampled or not."""
        threshold = self.priorities[_WINDOWS:].sum()
        stands = np.maximum(self.copies, threshold / self.sizes)[:_WINDOWS]
        total, block = np.zeros((len(_LAGS),) * 2), range(REACH, REACH + BLOCK)
        for times, steps, runs, weights in zip(
            stands, self.steps, self.runs, self.weights, strict=False
        ):
            steps = np.where(runs < 0, np.median(steps[runs >= 0]), steps)
            local = np.append(0.0, np.maximum(steps, 1e-13 * steps.sum()).cumsum())
            loads = {lag: rows[:, lag:-lag] for lag, rows in zip(_LAGS, weights, strict=True)}
            sums = window_sums(local, loads, hurst, block, runs)
            total += times * sums.reshape((len(_LAGS),) * 4).sum(axis=(0, 2))
        seen = stands @ (self.weights[:_WINDOWS, ..., block] ** 2).sum(axis=(1, 3))
        factors = np.sqrt(np.divide(powers, seen, out=np.zeros(len(seen)), where=seen > 0))
        sizes, axes = np.linalg.eigh(total + total.T)  # a sample may leave one just below 0
        return np.asarray(axes * sizes.clip(0) @ axes.T * np.outer(factors, factors))


@dataclass(frozen=True, eq=False)
class Contrasts:
    """All that the fit needs of some paths."""

    cells: _Cells
    windows: _Windows
    powers: Array  # the sums of the second and of the fourth powers of each contrast's weights

    @classmethod
    def of(
        cls, part: Stretches, seed: int = 0, squared: Squared | None = None, copies: int = 1
    ) -> Self:
        """Of runs that are long enough. `squared` may sum over several `copies` of their times."""
        found = [part.spans(lag) for lag in _LAGS]
        squares = np.hstack([squared(*f) if squared else part.bends(*f) ** 2 for f in found])
        level = np.repeat(np.arange(len(_LAGS)), [spans.count for _, spans in found])
        middles = np.hstack([first + spans.lag for first, spans in found])
        p, q = np.hstack([[spans.p, spans.q] for _, spans in found])
        table = np.empty((2 * _SQUARES - _WEIGHTS, len(p)))
        table[_COUNT], table[_SHORT], table[_LONG] = 1, np.minimum(p, q), np.maximum(p, q)
        short, long = np.log(table[_SHORT:_WEIGHTS], out=table[_SHORT:_WEIGHTS])
        keys = (np.rint(_FINENESS * short) * 2**20 + np.rint(_FINENESS * long)).astype(np.int64)

        share, run = 1 / np.array(_LAGS)[level], part.runs[middles] - part.runs[0]
        totals = np.bincount(run, share).clip(1e-300)
        # Half the derivative of a bend's log variance in H, at ½, where that variance is p + q.
        growth = short + long - np.log(p + q)
        table[_WEIGHTS], weights = share, table[_WEIGHTS + 1 : _SQUARES]
        for index, row in enumerate(weights):
            trait = level == index if index else growth
            row[:] = share * (trait - (np.bincount(run, share * trait) / totals)[run])

        placed = np.zeros((len(_LAGS), len(weights), len(part)))
        placed[level, :, middles] = weights.T
        windows = _Windows.of(part, placed, copies, np.random.default_rng(seed))
        second = weights**2
        powers = copies * np.array([second.sum(axis=1), (second**2).sum(axis=1)])
        squares /= p + q
        np.multiply(table[_WEIGHTS:_SQUARES], squares, out=table[_SQUARES:])
        table[:_SQUARES] *= copies
        return cls(_Cells.pooled(keys, table, squares * (3 / (copies + 2)) ** 0.5), windows, powers)

    def merge(self, later: Self) -> Self:
        cells, windows = self.cells.merge(later.cells), self.windows.merge(later.windows)
        return type(self)(cells, windows, self.powers + later.powers)

    def _log_variance(self, hurst: float) -> Array:
        """Of each cell's squares, which have been divided by p + q."""
        table = self.cells.table
        p, q = np.exp(table[_SHORT:_WEIGHTS] / table[_COUNT])
        return np.asarray(Spans(1, len(p), p, q).log_variance(hurst) - np.log(p + q))

    def _factors(self, hurst: float) -> Array:
        """What gives each cell's squares the same mean, and their weighted average the value 1."""
        table, logs = self.cells.table, self._log_variance(hurst)
        factors = np.exp(logs.min() - logs)
        return np.asarray(factors * (table[_WEIGHTS].sum() / (table[_SQUARES] @ factors)))

    def _values(self, hurst: float) -> Array:
        return np.asarray(self.cells.table[_SQUARES + 1 :] @ self._factors(hurst))

    def kurtosis(self, hurst: float) -> tuple[float, float]:
        """That of the standardised bends over a normal's, and how many bends it is worth."""
        table = self.cells.table
        fourth = np.sum((self.cells.norms * self._factors(hurst)) ** 2) / table[_COUNT].sum()
        return float(fourth / 3), float(table[_COUNT].sum() / len(_LAGS))

    def fit(self, multiplicity: float = 1.0) -> Scaling | None:
        """None if the paths are straight. Copies raise the variance by their `multiplicity`."""
        table = self.cells.table
        if not np.isfinite(table).all():
            raise ValueError("some values are too large to be squared; rescale the paths")
        if not table[_SQUARES].any():
            return None

        def trend(hurst: float) -> float:
            return float(self._values(hurst)[0])

        if trend(LOWEST) <= 0:
            hurst = LOWEST
        else:
            hurst = HIGHEST if trend(HIGHEST) >= 0 else brentq(trend, LOWEST, HIGHEST, xtol=1e-7)
        growth = (self._log_variance(hurst + 1e-4) - self._log_variance(hurst - 1e-4)) / 2e-4
        slopes = table[_WEIGHTS + 1 : _SQUARES] @ growth
        second, fourth = self.powers
        covariance = multiplicity * self.windows.covariance(min(max(hurst, 0.01), 0.99), second)

        def cost(other: float) -> float:
            """What stands for the negative log-likelihood: the contrast is its slope."""
            return -float(fixed_quad(np.vectorize(trend, [float]), hurst, other, n=4)[0])

        slope = abs(slopes[0])
        stderr = widened(cost, hurst, math.sqrt(covariance[0, 0]) / slope, slope)
        normal = (second**2 >= LEAST_TERMS * multiplicity * fourth) & (covariance.diagonal() > 0)
        chance = misfit_chance(self._values(hurst), slopes[:, None], covariance, normal)
        return Scaling(hurst, stderr, chance)
