"""A fit, and what the data show beside it: once for complete paths, once for those with gaps."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd

from dfbm.inference.diagnostics import find_formula, rounding_hint, rounding_variance
from dfbm.inference.gaps import LEAST_TIMES, NOT_FINITE, Contrasts, Stretches
from dfbm.inference.scaling import Scaling, Spans, fit_scaling, is_even, sizes_by_time
from dfbm.inference.sums import GapTally, Tallied, Tally, summed_squares, unit_times
from dfbm.kernels import LAGS
from dfbm.model import Array, Indices

_LEAST_THINNED, _LEAST_VALUES = 9, 64  # of a thinned path, and of all of them
_CLUSTERED = 0.25  # a little more than Poisson times have


class Findings(Protocol):
    """What the doubts are drawn from."""

    @property
    def fit(self) -> Scaling: ...

    @property
    def correlation(self) -> float:
        """Between the bends of each path and the next; 0 unless it is clearly more than chance."""

    @property
    def rows(self) -> Array:
        """The first values, as (sample, t)."""

    @property
    def even(self) -> bool:
        """Whether `rows` may be taken to be at even times."""

    @property
    def scatter(self) -> float:
        """That of their steps, as `is_noise` takes it."""

    def kurtoses(self) -> list[tuple[float, float]]:
        """Of the bends over that of fBm's, each with how many bends it rests on."""

    def sizes(self) -> tuple[Array, float]:
        """Each time's share of the standardised squared bends, and of how many paths it is."""

    def rounded_again(self) -> tuple[Scaling | None, Scaling | None]:
        """Fits without and with as much noise as rounding has added; None if that is negligible."""

    def thinned(self, step: int) -> Scaling | None:
        """The fit to one value in so many, if that leaves enough."""


def _beyond_chance(correlation: float, terms: int) -> float:
    return correlation if abs(correlation) > max(0.1, 7 / math.sqrt(terms)) else 0.0


def _standardised(bends: Array, spans: Spans, hurst: float) -> Array:
    """Each of the same variance under fBm."""
    logs = spans.log_variance(hurst)
    return np.asarray(bends * np.exp((logs.min() - logs) / 2))


def _kurtosis(squares: Array, terms: float) -> tuple[float, float]:
    """From sums of this many squares each."""
    spread = np.mean((squares / squares.mean()) ** 2) / (1 + 2 / terms) if squares.any() else 0.0
    return float(spread), squares.size * terms


def _is_negligible(noise: Array, squares: Array, stderr: float) -> bool:
    return bool((noise <= 1e-3 * stderr * np.minimum(squares, np.median(squares))).all())


@dataclass(frozen=True, eq=False)
class WholeFindings:
    fit: Scaling
    squares: Array
    times: Array
    samples: float  # how many independent paths the sums are worth
    rows: Array  # a few distinct paths, perhaps cut short
    rounding: Array  # the variance of the rounding of their values
    scatter = 0.0

    @property
    def even(self) -> bool:
        return is_even(self.times)

    @property
    def _head_times(self) -> Array:
        return self.times[: self.rows.shape[1]]

    @cached_property
    def _bends(self) -> Array:
        spans = Spans.of(self._head_times, 1, is_even(self._head_times))
        return _standardised(spans.bends(self.rows), spans, self.fit.hurst)

    @cached_property
    def correlation(self) -> float:
        norms = np.linalg.norm(self._bends, axis=1)
        rows = self._bends[norms > 0] / norms[norms > 0, None]
        if len(rows) < 2:
            return 0.0
        return _beyond_chance(float(np.mean(np.sum(rows[:-1] * rows[1:], axis=1))), rows[1:].size)

    def kurtoses(self) -> list[tuple[float, float]]:
        return [_kurtosis(*self.sizes()), _kurtosis(self._bends**2, 1)]

    def sizes(self) -> tuple[Array, float]:
        return sizes_by_time(self.squares, self.times, self.fit.hurst), self.samples

    def rounded_again(self) -> tuple[Scaling | None, Scaling | None]:
        count, times, variances = len(self.rows), self._head_times, self.rounding.mean(axis=0)
        noise = np.zeros((len(LAGS), len(times)))
        for row, lag in zip(noise, LAGS, strict=True):
            row[:-lag] = count * (variances[lag:] + variances[:-lag])
        # A steep drift would make any rounding look small beside the steps.
        slopes = (self.rows[:, -1:] - self.rows[:, :1]) / (times[-1] - times[0])
        squares = summed_squares(self.rows - slopes * (times - times[0]))
        if _is_negligible(noise[0], squares[0], self.fit.stderr):
            return None, None
        return fit_scaling(squares, times, count), fit_scaling(squares + noise, times, count)

    def thinned(self, step: int) -> Scaling | None:
        times, rows = self._head_times[::step], self.rows[:, ::step]
        if len(times) < _LEAST_THINNED or rows.size < _LEAST_VALUES:
            return None
        return fit_scaling(summed_squares(rows), times, len(rows))


@dataclass(frozen=True, eq=False)
class GapFindings:
    fit: Scaling
    contrasts: Contrasts
    multiplicity: float
    head: Stretches  # a few distinct paths, perhaps cut short
    rounding: Array  # the variance of the rounding of their values

    def _bends(self, part: Stretches) -> tuple[Indices, Array]:
        """The shortest, standardised, and the value at which each starts."""
        first, spans = part.spans(1)
        bends = part.bends(first, spans)
        return first, _standardised(bends, spans, self.fit.hurst) if spans.count else bends

    @cached_property
    def correlation(self) -> float:
        """Taken over the times that two neighbours both have."""
        head = self.head
        path, (place, times) = pd.factorize(head.paths)[0], pd.factorize(head.times, sort=True)
        keys = path * len(times) + place
        _, upper, lower = np.intersect1d(keys + len(times), keys, True, return_indices=True)
        runs = head.runs[upper] + head.runs[lower]  # it changes where either does
        (first, a), (_, b) = (
            self._bends(Stretches(head.times[side], head.values[side], runs, runs))
            for side in (upper, lower)
        )
        pair = path[upper][first]
        counts, products = np.bincount(pair), np.bincount(pair, a * b)
        norms = np.sqrt(np.bincount(pair, a * a)) * np.sqrt(np.bincount(pair, b * b))
        if not (terms := int(counts[kept := norms > 0].sum())):
            return 0.0
        return _beyond_chance(float(counts[kept] @ (products[kept] / norms[kept]) / terms), terms)

    @cached_property
    def rows(self) -> Array:
        """The runs with their gaps closed, cut to the length that keeps the most of them."""
        lengths = np.sort(self.head.lengths)[::-1]
        length = lengths[np.argmax(lengths * np.log(lengths) * np.arange(1, len(lengths) + 1))]
        starts = self.head.starts[self.head.lengths >= length]
        return np.asarray(self.head.values[starts[:, None] + np.arange(length)])

    @cached_property
    def _doublings(self) -> Array:
        """How much the mean log of a length grows from 1 step to 2, from 2 to 4, and so on."""
        times, runs = self.head.times, self.head.runs
        lags = [2**k for k in range(12) if 2**k < self.rows.shape[1]]
        logs = [np.log((times[k:] - times[:-k])[runs[k:] == runs[:-k]]).mean() for k in lags]
        return np.diff(logs)

    @property
    def even(self) -> bool:
        """Closing gaps nearly keeps the power law of fBm, unless the times come in clusters."""
        return bool(np.diff(self._doublings).min() > -_CLUSTERED)

    @property
    def scatter(self) -> float:
        return float(np.clip(1 - 1 / np.expm1(self._doublings[0]), 0, 0.5))

    def kurtoses(self) -> list[tuple[float, float]]:
        spread, terms = self.contrasts.kurtosis(self.fit.hurst)
        return [(spread, terms / self.multiplicity), _kurtosis(self._bends(self.head)[1] ** 2, 1)]

    def sizes(self) -> tuple[Array, float]:
        """At the times that most paths have."""
        first, bends = self._bends(self.head)
        place = pd.factorize(self.head.times[first + 1], sort=True)[0]
        counts = np.bincount(place)
        kept = counts >= counts.max() / 2
        sizes = (np.bincount(place, bends**2) / counts)[kept]
        return sizes / (sizes.sum() or 1.0), float(1 / np.mean(1 / counts[kept]))

    def rounded_again(self) -> tuple[Scaling | None, Scaling | None]:
        head = self.head

        def noise(first: Indices, spans: Spans) -> Array:
            a, b, c = (self.rounding[first + k * spans.lag] for k in range(3))
            ratio = spans.p / spans.q
            return np.asarray((a + b) / ratio + 2 * b + (b + c) * ratio)

        def noisy(first: Indices, spans: Spans) -> Array:
            return np.asarray(head.bends(first, spans) ** 2 + noise(first, spans))

        small = np.quantile(head.bends(*head.spans(1)) ** 2, [0.05])
        if _is_negligible(2 * self.rounding.max(), small, self.fit.stderr):
            return None, None
        return Contrasts.of(head).fit(), Contrasts.of(head, 0, noisy).fit()

    def thinned(self, step: int) -> Scaling | None:
        part = self.head.where(self.head.ranks % step == 0)
        part = part.where(np.repeat(part.lengths >= _LEAST_THINNED, part.lengths))
        return Contrasts.of(part).fit() if len(part) >= _LEAST_VALUES else None


# From what a pass has kept to a fit, or to the reason why the data have no Hurst index.


_TRIED = 64  # runs that must all follow a formula


def _no_index(kind: str, paths: str = "the paths", hint: str = "") -> ValueError:
    return ValueError(
        f"{paths} are {kind}, to within their rounding; data with no randomness have no Hurst index"
        + hint
    )


def _identical(count: int) -> ValueError:
    return ValueError(
        f"all {count:,} paths are identical, so nothing in them is seen to be random; "
        "if they are copies of one random path, pass that path alone"
    )


def _require_squarable(values: Array) -> None:
    size = np.abs(values).max()
    if 0 < size < 1e-140 or 1e140 < size < np.inf:
        raise ValueError(f"values of the size {size:.1g} cannot be squared; rescale the paths")


def _require_finite(tally: Tally) -> None:
    _require_squarable(tally.head)
    if not np.isfinite(tally.squares).all():
        raise ValueError(NOT_FINITE)


def _paired(fit: Scaling) -> Scaling:
    """For antithetic pairs, around a mean that is not zero."""
    return fit._replace(stderr=fit.stderr * 2**0.5)


def _whole(tally: Tally, times: Array, series: bool) -> WholeFindings:
    head = tally.distinct_head()
    rounding = rounding_variance(head)
    if not series and (kind := find_formula(head, times[: head.shape[1]], rounding)):
        rows, columns = tally.head.shape
        paths = "the paths" if rows == tally.count else f"the first {rows:,} paths"
        start = f"the first {columns:,} values of " * (columns < len(times))
        raise _no_index(kind, start + paths, rounding_hint(head, rounding))
    if len(tally.copies.counts()) == 1 < len(tally.head) and (tally.head == tally.head[0]).all():
        raise _identical(tally.count)
    samples = tally.count / tally.copies.multiplicity()
    if not (fit := fit_scaling(tally.squares, times, samples)):
        raise _no_index("constant or straight")
    found = WholeFindings(fit, tally.squares, times, samples, head, rounding)
    return replace(found, fit=_paired(fit), samples=samples / 2) if found.correlation < 0 else found


def _formula_of_runs(head: Stretches, rounding: Array) -> str | None:
    """That of the longest run, if others from all over the head follow one too."""
    order, kinds = np.argsort(-head.lengths), []
    for run in order[:: -(-len(order) // _TRIED)]:
        part = slice(head.starts[run], head.starts[run] + head.lengths[run])
        kinds.append(
            find_formula(head.values[None, part], head.times[part], rounding[part], gaps=True)
        )
        if not kinds[-1]:
            return None
    return kinds[0]


def _gapped(tally: GapTally, series: bool) -> GapFindings:
    _require_squarable(tally.head.values)
    head = tally.distinct_head()
    rounding = rounding_variance(head.values[None], head.rounding)[0]
    if not series and (kind := _formula_of_runs(head, rounding)):
        paths = "the paths" if tally.size == len(tally.head) else "the first values"
        raise _no_index(kind, paths, rounding_hint(head.values, rounding))
    if len(tally.copies.counts()) == 1 < tally.count:
        each = tally.head.values
        if np.array_equal(each, np.resize(head.values, len(each))):
            raise _identical(tally.count)
    multiplicity = tally.copies.multiplicity()
    if not (fit := tally.contrasts.fit(multiplicity)):
        raise _no_index("constant or straight")
    found = GapFindings(fit, tally.contrasts, multiplicity, head, rounding)
    if found.correlation < 0:
        return replace(found, fit=_paired(fit), multiplicity=2 * multiplicity)
    return found


def fitted(tallied: Tallied, times: Array, series: bool, increments: bool) -> Findings:
    """Fit the paths of one H, or refuse them. A truncated `series` is random, however smooth."""
    whole, gapped = tallied.whole, tallied.gapped
    if whole:
        _require_finite(whole)
        if not gapped:
            return _whole(whole, times, series)
        gapped = GapTally.of_whole(whole, unit_times(times)).merge(gapped)
    if not gapped:
        need = f"{LEAST_TIMES} increments in a row" if increments else f"{LEAST_TIMES} values"
        raise ValueError(f"too much is missing to estimate H: no path has {need}")
    return _gapped(gapped, series)
