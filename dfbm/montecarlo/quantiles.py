"""Quantiles and their standard errors, from exact counts between the kept values of a sketch.

The sketch says roughly where each quantile lies. The values are then counted in narrow intervals
around there, with the least and the greatest in each. Each kept value has an interval to itself, so
a value that many samples share is found exactly. Within an interval the values are interpolated.

The standard error is Woodruff's. The share of samples below a quantile has a standard error like
any probability's, and the quantiles that far to either side show what it is in values. It needs no
density. How much antithetic or Sobol samples change it is counted at a few probes nearby.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from dfbm.model import Array, Indices
from dfbm.model.arguments import check_array
from dfbm.montecarlo.counts import BinTable, Counts
from dfbm.montecarlo.dependence import Dependence, GroupedSums, plain_stderr
from dfbm.montecarlo.rarity import LEAST_EVENTS, UNSEEN_COUNT_ERROR
from dfbm.montecarlo.sketch import RankedValues
from dfbm.montecarlo.values import Values

_SURE = 4.5  # a kept value's rank is surely within so many of its standard deviations
_REACH = 2  # standard errors to either side of a quantile, over which the slope is taken
_LEAST_REACH = 24  # ranks, unless even independent samples would need fewer
_BAND = np.linspace(-4, 4, 33)  # in plain standard errors: where that slope may be needed
_PROBES = np.linspace(-2, 2, 7)  # in standard deviations of a kept value's rank
_COARSE_INTERVALS = 32  # over all ranks, in case a quantile is not where the sketch says
# The gaps between kept values are divided into parts: as many as give the usual number of intervals
# in all columns, or a few if that is more and the limit allows.
_USUAL_INTERVALS = 2**16
_SOBOL_INTERVALS = 2**19  # since the error of Sobol samples may be only a few ranks
_MOST_PARTS = 256
_FEW_PARTS = 4
_INTERVAL_LIMIT = 2**21
_LARGEST = float(np.finfo(float).max)


def check_quantiles(quantiles: Any) -> Array:
    """Return the argument `quantiles` as an array of probabilities."""
    q = np.atleast_1d(check_array("quantiles", quantiles))
    if q.ndim != 1 or not len(q):
        raise ValueError(f"quantiles must be one probability or a list of them, got {quantiles!r}")
    if (outside := (q < 0) | (q > 1)).any():
        raise ValueError(
            f"quantiles must be from 0 to 1, as 0.95 is for 95%, got {q[outside][0]:g}"
        )
    return q


def extremity_warning(q: Array, samples: int, group_size: int) -> str | None:
    """Describe the quantiles that have too few samples beyond them, if any have."""
    tails = np.minimum(q, 1 - q)
    needed = LEAST_EVENTS * group_size
    are_extreme = tails * samples < needed * (1 - 1e-6)
    if not are_extreme.any():
        return None
    least = tails.min()
    remedy = f"it needs {needed / least:,.0f}" if least else "no sample shows where the values end"
    others = f" (and {are_extreme.sum() - 1:,} more)" if are_extreme.sum() > 1 else ""
    return (
        f"the quantile q = {q[tails.argmin()]:.12g}{others} is too extreme for {samples:,} "
        f"samples, so its error may be far above its standard error; {remedy}"
    )


@dataclass(frozen=True, eq=False)
class Intervals:
    """The count, least and greatest of the values in each interval, all as (column, interval)."""

    counts: Indices
    least: Array
    greatest: Array

    @classmethod
    def from_values(cls, columns: Array, edges: Array) -> Self:
        table = BinTable.from_values(columns, edges)
        shape = (len(columns), table.bins)
        least = np.full_like(columns, np.inf, order="C", shape=shape)
        greatest = np.full_like(least, -np.inf)
        np.minimum.at(least.ravel(), table.cells.ravel(), columns.ravel())
        np.maximum.at(greatest.ravel(), table.cells.ravel(), columns.ravel())
        return cls(table.independent().counts.reshape(shape), least, greatest)

    def merge(self, later: Self) -> Self:
        np.add(self.counts, later.counts, out=self.counts)
        np.minimum(self.least, later.least, out=self.least)
        np.maximum(self.greatest, later.greatest, out=self.greatest)
        return self

    def quantile(self, ranks: Array) -> Array:
        """Return the values at ranks (column, any), between two samples as NumPy has them."""
        ranks = np.clip(ranks, 0, self.counts[0].sum() - 1)
        below = np.floor(ranks)
        return _between(self._value(below), self._value(np.ceil(ranks)), ranks - below)

    def rank_error(self, ranks: Array, tails: Array) -> Array:
        """Return by how many ranks `quantile` may be off, at ranks that are `tails` from an end.

        The values in an interval lie at random, and their density changes over about `tails` ranks.
        """
        place, _ = self._locate(np.floor(ranks))
        inner = np.maximum(self.counts.ravel()[place] - 2, 0)
        inner = np.where(self.least.ravel()[place] < self.greatest.ravel()[place], inner, 0)
        return np.asarray(np.hypot(np.sqrt(inner) / 2, inner**2 / (8 * np.maximum(tails, 1))))

    def _locate(self, ranks: Array) -> tuple[Indices, Array]:
        """Return the flat position of the interval of each whole rank, and the rank within it."""
        counts = self.counts.ravel()
        stops = counts.cumsum()
        flat_ranks = ranks + self.counts[0].sum() * np.arange(len(self.counts))[:, None]
        place = np.searchsorted(stops, flat_ranks, side="right")
        return place, flat_ranks - (stops[place] - counts[place])

    def _value(self, ranks: Array) -> Array:
        place, within = self._locate(ranks)
        fraction = within / np.maximum(self.counts.ravel()[place] - 1, 1)
        return _between(self.least.ravel()[place], self.greatest.ravel()[place], fraction)


def _between(low: Array, high: Array, fraction: Any) -> Array:
    """Interpolate without overflow. The ends come out exactly, and may be infinite."""
    with np.errstate(invalid="ignore"):
        mixed = np.clip(low * (1 - fraction) + high * fraction, low, high)
    return np.select([fraction == 0, fraction == 1, np.isnan(mixed)], [low, high, low], mixed) + 0.0


class QuantileCounts(NamedTuple):
    """What the second pass keeps of some samples for their quantiles."""

    intervals: Intervals
    below_probes: GroupedSums[Counts]

    def merge(self, later: Self) -> Self:
        intervals = self.intervals.merge(later.intervals)
        return type(self)(intervals, self.below_probes.merge(later.below_probes))


@dataclass(frozen=True, eq=False)
class Quantiles:
    """The quantiles that are wanted, and where to count for them. The edges are (column, edge)."""

    q: Array
    edges: Array
    probes: Array

    @classmethod
    def from_ranked_values(cls, q: Array, ranked: RankedValues, dependence: Dependence) -> Self:
        last = ranked.ranks[-1]
        targets = np.sort(q) * last
        nearest_target = np.searchsorted((targets[1:] + targets[:-1]) / 2, ranked.ranks)
        distances = np.abs(ranked.ranks - targets[nearest_target])
        rank_errors = ranked.rank_errors
        is_near = distances <= _SURE * rank_errors + 2 * ranked.spacings

        plain_errors = np.sqrt(targets * (1 - np.sort(q)))
        band = targets[:, None] + np.outer(np.maximum(plain_errors, _REACH), _BAND)
        is_near[ranked.nearest(band)] = True
        is_near[ranked.nearest(np.linspace(0, last, _COARSE_INTERVALS + 1))] = True
        near = ranked.values[:, is_near]
        parts = 1
        if ranked.spacings.max() > 1:  # or there is no sample in any gap
            usual = _SOBOL_INTERVALS if dependence.noise.sequences else _USUAL_INTERVALS
            few = min(_FEW_PARTS, _INTERVAL_LIMIT // near.size)
            parts = max(1, few, min(_MOST_PARTS, usual // near.size))

        probes = targets[:, None] + np.outer(rank_errors[ranked.nearest(targets)], _PROBES)
        at_probes = ranked.values[:, np.unique(ranked.nearest(probes))]
        return cls(q, edges=_edges(near, parts), probes=_edges(at_probes, parts=1))

    def count(self, values: Values) -> QuantileCounts:
        """Count one chunk."""
        columns = np.ascontiguousarray(values.table.T, like=values.table)
        below_probes = BinTable.from_values(columns, self.probes, cumulative=True)
        return QuantileCounts(
            Intervals.from_values(columns, self.edges), values.grouped(below_probes)
        )

    def estimate(self, counts: QuantileCounts, dependence: Dependence) -> tuple[Array, Array]:
        """Return the quantiles and their standard errors, as (column, q)."""
        intervals = counts.intervals
        samples = counts.below_probes.estimators[0].samples
        ranks = np.tile(self.q * (samples - 1), (len(self.edges), 1))
        tails = np.minimum(ranks, samples - 1 - ranks)
        plain_error = np.sqrt(samples * self.q * (1 - self.q))
        rank_error = plain_error * self._error_ratios(counts.below_probes, dependence)
        rank_error = np.maximum(rank_error, UNSEEN_COUNT_ERROR)
        rank_error = np.hypot(rank_error, intervals.rank_error(ranks, tails))
        is_bounded = _REACH * rank_error <= tails  # or the interval would reach past the samples
        rank_error = np.where(is_bounded, rank_error, UNSEEN_COUNT_ERROR)

        quantiles = intervals.quantile(ranks)
        below, above = _reaches(intervals, quantiles, ranks, _REACH * rank_error)
        # Beside a value that many samples share, the whole error lies on the other side.
        is_tied = (below == 0) | (above == 0)
        of_ties = np.maximum(below, above) / _REACH
        # Over a few ranks the slope is mostly noise.
        reach = np.maximum(_REACH * rank_error, np.minimum(_LEAST_REACH, _REACH * plain_error))
        below, above = _reaches(intervals, quantiles, ranks, reach)
        of_slope = (below / 2 + above / 2) * (rank_error / reach)
        return quantiles, np.where(is_bounded, np.where(is_tied, of_ties, of_slope), np.inf)

    def _error_ratios(self, below_probes: GroupedSums[Counts], dependence: Dependence) -> Array:
        """Return the error of the share below each quantile, over that of independent samples."""
        shape = (len(self.probes), -1)
        estimator = below_probes.estimators[0]
        shares = estimator.overall.mean.reshape(shape)
        errors = dependence.standard_error(below_probes).value.reshape(shape)
        varies = (shares > 0) & (shares < 1)
        plain_errors = np.where(varies, plain_stderr(estimator).reshape(shape), 1)
        ratios = np.where(varies, errors / plain_errors, dependence.group_size**0.5)
        nearest = [np.where(varies, abs(shares - each), np.inf).argmin(axis=1) for each in self.q]
        return np.take_along_axis(ratios, np.column_stack(nearest), axis=1)


def _reaches(
    intervals: Intervals, quantiles: Array, ranks: Array, reach: Array
) -> tuple[Array, Array]:
    """Return how far below and above the quantiles the values lie that are `reach` ranks away."""
    low = intervals.quantile(ranks - reach)
    high = intervals.quantile(ranks + reach)
    with np.errstate(invalid="ignore", over="ignore"):
        below = np.where(low == quantiles, 0, quantiles - low)
        above = np.where(high == quantiles, 0, high - quantiles)
    return below, above


def _edges(ranked: Array, parts: int) -> Array:
    """Return edges that put each kept value, and each infinity, in an interval of its own.

    The gaps between the kept values are divided into so many equal parts.
    """
    points = np.clip(ranked, -_LARGEST, _LARGEST)
    infinite = np.tile([-_LARGEST, np.inf], (len(points), 1))
    with np.errstate(over="ignore", under="ignore"):
        edges = [infinite, points, np.nextafter(points, np.inf)]
    edges += [_between(points[:, :-1], points[:, 1:], part / parts) for part in range(1, parts)]
    return np.sort(np.concatenate(edges, axis=1), axis=1)
