"""Bends: the change of slope between two adjacent increments, and their moments under fBm.

For increments u and v of lengths p and q, the bend is (v/q − u/p) √(pq). Plain increments have
long memory for H > ¾, and their mean square then converges slowly. Bends do not, and they ignore
a linear drift too (Istas and Lang, doi:10.1016/S0246-0203(97)80099-4).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import exprel

from dfbm.files.recognition import step_slack
from dfbm.model import AnyArray, Array, Indices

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
