"""Fit H to paths that each have their own times, from sums whose size does not grow with them.

A contrast is a weighted sum of squared bends, each divided by its variance. The weights sum to 0
within every path, so under the true H it has the mean 0 whatever the scale of each. Otherwise
fast particles that leave short tracks would pass for a smaller H. The first contrast sets long
bends against short ones, and is solved for H. The others set the lags apart, and test the fit.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.integrate import fixed_quad
from scipy.optimize import brentq

from dfbm.inference.bends import BLOCK, REACH, Spans, window_sums
from dfbm.inference.scaling import HIGHEST, LEAST_TERMS, LOWEST, Scaling, misfit_chance, widened
from dfbm.inference.stretches import Stretches
from dfbm.kernels.bins import LAGS
from dfbm.model import AnyArray, Array, Indices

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
