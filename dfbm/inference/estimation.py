"""Turn the sums of a pass into a fit of H, or into the reason why the data have no Hurst index.

The fit comes with the residual statistics from which `estimate_hurst` draws its warnings. They are
computed in one way for complete paths, and in another for paths with gaps.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd

from dfbm.files.rounding import rounding_of
from dfbm.files.tracks import Tracks
from dfbm.inference.diagnostics import find_formula, rounding_hint, rounding_variance
from dfbm.inference.gaps import (
    LEAST_TIMES,
    NOT_FINITE,
    Contrasts,
    second_differences,
    stencils_of,
    without_short,
)
from dfbm.inference.scaling import ScalingFit, Stencils, fit_scaling, is_even, shares_by_time
from dfbm.inference.sums import CompleteSums, GappedSums, PathSums, summed_squares, unit_times
from dfbm.kernels import LAGS
from dfbm.model import Array, Indices

_LEAST_THINNED_TIMES = 9  # of a thinned path
_LEAST_THINNED_VALUES = 64  # of all the thinned paths together
_SEGMENTS_TRIED = 64  # that must all follow a formula, for the data to be refused


class FittedPaths(Protocol):
    """A fit of H to some paths, with statistics that show whether they are like fBm."""

    @property
    def fit(self) -> ScalingFit: ...

    @property
    def correlation(self) -> float:
        """The correlation of neighbouring paths' second differences; 0 unless beyond chance."""

    def kurtoses(self) -> list[tuple[float, float]]:
        """Return kurtoses of the second differences over fBm's, each with its number of terms."""

    def shares(self) -> tuple[Array, float]:
        """Return each time's share of the standardised squares, and how many paths it sums."""

    def rounding_bias(self) -> float | None:
        """Return how far rounding has lowered the estimate, or None if that is negligible.

        Rounding adds white noise. Adding as much again shows how far it moves the estimate.
        """

    def thinned_fit(self, step: int) -> ScalingFit | None:
        """Fit one value in every `step`, or return None if that leaves too few."""


def fit_paths(sums: PathSums, times: Array, *, truncated: bool, increments: bool) -> FittedPaths:
    """Fit the paths of one H, or raise ValueError if they have no Hurst index.

    A `truncated` series is known to be random, however smooth it is.
    """
    gapped = sums.gapped
    if complete := sums.complete:
        _require_squarable(complete.head)
        if not np.isfinite(complete.squares).all():
            raise ValueError(NOT_FINITE)
        if not gapped:
            return _fit_complete(complete, times, truncated=truncated)
        gapped = GappedSums.from_complete(complete, unit_times(times)).merge(gapped)
    if not gapped:
        need = f"{LEAST_TIMES} increments in a row" if increments else f"{LEAST_TIMES} values"
        raise ValueError(f"too much is missing to estimate H: no path has {need}")
    return _fit_gapped(gapped, unit_times(times), truncated=truncated)


# Complete paths


def _fit_complete(sums: CompleteSums, times: Array, *, truncated: bool) -> FittedPaths:
    head = sums.distinct_head()
    rounding = rounding_variance(head)
    formula = None if truncated else find_formula(head, times[: head.shape[1]], rounding)
    if formula:
        rows, columns = sums.head.shape
        subject = "the paths" if rows == sums.count else f"the first {rows:,} paths"
        if columns < len(times):
            subject = f"the first {columns:,} values of {subject}"
        raise _not_random(formula, subject, rounding_hint(head, rounding))
    if len(sums.copies.counts()) == 1 < len(sums.head) and (sums.head == sums.head[0]).all():
        raise _all_identical(sums.count)

    samples = sums.count / sums.copies.multiplicity()
    fit = fit_scaling(sums.squares, times, samples)
    if not fit:
        raise _not_random("constant or straight")
    fitted = _CompletePaths(
        fit=fit, squares=sums.squares, times=times, samples=samples, rows=head, rounding=rounding
    )
    if fitted.correlation < 0:
        return replace(fitted, fit=_count_pairs_once(fit), samples=samples / 2)
    return fitted


@dataclass(frozen=True, eq=False)
class _CompletePaths:
    """`FittedPaths` that have a value at every time."""

    fit: ScalingFit
    squares: Array
    times: Array
    samples: float  # how many independent paths the sums are worth
    rows: Array  # the first values of a few distinct paths, with the axes (sample, t)
    rounding: Array  # the variance of the rounding errors of `rows`

    @property
    def _row_times(self) -> Array:
        return self.times[: self.rows.shape[1]]

    @cached_property
    def _residuals(self) -> Array:
        """The shortest second differences of `rows`, standardised."""
        stencils = Stencils.on_grid(self._row_times, 1, even=is_even(self._row_times))
        return _standardise(stencils.second_differences(self.rows), stencils, self.fit.hurst)

    @cached_property
    def correlation(self) -> float:
        norms = np.linalg.norm(self._residuals, axis=1)
        directions = self._residuals[norms > 0] / norms[norms > 0, None]
        if len(directions) < 2:
            return 0.0
        cosines = np.sum(directions[:-1] * directions[1:], axis=1)
        return _zero_if_chance(float(np.mean(cosines)), directions[1:].size)

    def kurtoses(self) -> list[tuple[float, float]]:
        shares, samples = self.shares()
        return [_kurtosis(shares, samples), _kurtosis(self._residuals**2, 1)]

    def shares(self) -> tuple[Array, float]:
        return shares_by_time(self.squares, self.times, self.fit.hurst), self.samples

    def rounding_bias(self) -> float | None:
        count = len(self.rows)
        times = self._row_times
        variances = self.rounding.mean(axis=0)
        noise = np.zeros((len(LAGS), len(times)))
        for row, lag in zip(noise, LAGS, strict=True):
            row[:-lag] = count * (variances[lag:] + variances[:-lag])
        # A steep drift would make any rounding look small beside the steps.
        slopes = (self.rows[:, -1:] - self.rows[:, :1]) / (times[-1] - times[0])
        squares = summed_squares(self.rows - slopes * (times - times[0]))
        if _is_negligible(noise[0], squares[0], self.fit.stderr):
            return None
        return _fall(fit_scaling(squares, times, count), fit_scaling(squares + noise, times, count))

    def thinned_fit(self, step: int) -> ScalingFit | None:
        times = self._row_times[::step]
        rows = self.rows[:, ::step]
        if len(times) < _LEAST_THINNED_TIMES or rows.size < _LEAST_THINNED_VALUES:
            return None
        return fit_scaling(summed_squares(rows), times, len(rows))


# Paths with gaps


def _fit_gapped(sums: GappedSums, times: Array, *, truncated: bool) -> FittedPaths:
    _require_squarable(sums.head.values)
    head = sums.distinct_head()
    # Each segment's first value is left out, since that is often added after the rounding.
    later_values = np.where(head.positions() > 0, head.values, np.nan)
    rounding = rounding_variance(head.values[None], rounding_of(later_values))[0]
    formula = None if truncated else _find_formula_of_segments(head, times, rounding)
    if formula:
        subject = "the paths" if sums.size == len(sums.head.values) else "the first values"
        raise _not_random(formula, subject, rounding_hint(head.values, rounding))
    if len(sums.copies.counts()) == 1 < sums.count:
        tiled = np.resize(head.values, len(sums.head.values))
        if np.array_equal(sums.head.values, tiled):
            raise _all_identical(sums.count)

    multiplicity = sums.copies.multiplicity()
    fit = sums.contrasts.fit(multiplicity)
    if not fit:
        raise _not_random("constant or straight")
    fitted = _GappedPaths(
        fit=fit,
        contrasts=sums.contrasts,
        multiplicity=multiplicity,
        head=head,
        times=times,
        rounding=rounding,
    )
    if fitted.correlation < 0:
        return replace(fitted, fit=_count_pairs_once(fit), multiplicity=2 * multiplicity)
    return fitted


def _find_formula_of_segments(head: Tracks, times: Array, rounding: Array) -> str | None:
    """Name the formula of the longest segment, if others of all lengths follow one too."""
    longest_first = np.argsort(-head.lengths)
    formulas = []
    for segment in longest_first[:: math.ceil(len(longest_first) / _SEGMENTS_TRIED)]:
        span = slice(head.starts[segment], head.starts[segment + 1])
        own_times = times[head.places[span]]
        formula = find_formula(head.values[None, span], own_times, rounding[span], gaps=True)
        if not formula:
            return None
        formulas.append(formula)
    return formulas[0]


@dataclass(frozen=True, eq=False)
class _GappedPaths:
    """`FittedPaths` that each have their own times."""

    fit: ScalingFit
    contrasts: Contrasts
    multiplicity: float  # the factor by which copies raise the variance of the sums
    head: Tracks  # a few distinct segments, perhaps cut short
    times: Array
    rounding: Array  # the variance of the rounding errors of the head's values

    def _residuals(self, segments: Tracks) -> tuple[Indices, Array]:
        """Return where the shortest second differences start, and their standardised values."""
        first, stencils = stencils_of(segments, self.times, 1)
        differences = second_differences(segments, first, stencils)
        if not stencils.count:
            return first, differences
        return first, _standardise(differences, stencils, self.fit.hurst)

    @cached_property
    def correlation(self) -> float:
        """The correlation of neighbouring paths, over the times that both have."""
        head = self.head
        # Segments that follow one another in time count as one path, which they often are.
        path = np.cumsum(np.diff(head.places, prepend=0) <= 0)
        keys = path * len(self.times) + head.places
        _, earlier, later = np.intersect1d(
            keys + len(self.times), keys, assume_unique=True, return_indices=True
        )
        segment = head.path_numbers()
        changes = np.diff(segment[earlier] + segment[later], prepend=-1)  # where either one does
        starts = np.append(np.flatnonzero(changes), len(changes))

        def residuals(kept: Indices) -> tuple[Indices, Array]:
            return self._residuals(Tracks(starts, head.places[kept], head.values[kept]))

        first, ours = residuals(earlier)
        _, theirs = residuals(later)
        pair = path[earlier][first]
        counts = np.bincount(pair)
        products = np.bincount(pair, ours * theirs)
        norms = np.sqrt(np.bincount(pair, ours**2)) * np.sqrt(np.bincount(pair, theirs**2))
        moving = norms > 0
        terms = int(counts[moving].sum())
        if not terms:
            return 0.0
        cosines = products[moving] / norms[moving]
        return _zero_if_chance(float(counts[moving] @ cosines / terms), terms)

    def kurtoses(self) -> list[tuple[float, float]]:
        kurtosis, terms = self.contrasts.kurtosis(self.fit.hurst)
        _, residuals = self._residuals(self.head)
        return [(kurtosis, terms / self.multiplicity), _kurtosis(residuals**2, 1)]

    def shares(self) -> tuple[Array, float]:
        first, residuals = self._residuals(self.head)
        place, _ = pd.factorize(self.head.places[first + 1], sort=True)
        counts = np.bincount(place)
        is_common = counts >= counts.max() / 2  # times that few paths have are left out
        means = (np.bincount(place, residuals**2) / counts)[is_common]
        return means / (means.sum() or 1.0), float(1 / np.mean(1 / counts[is_common]))

    def rounding_bias(self) -> float | None:
        head = self.head

        def noisy_squares(first: Indices, stencils: Stencils) -> Array:
            start, middle, end = (self.rounding[first + k * stencils.lag] for k in range(3))
            ratio = stencils.p / stencils.q
            noise = (start + middle) / ratio + 2 * middle + (middle + end) * ratio
            return np.asarray(second_differences(head, first, stencils) ** 2 + noise)

        first, stencils = stencils_of(head, self.times, 1)
        small_square = np.quantile(second_differences(head, first, stencils) ** 2, [0.05])
        if _is_negligible(2 * self.rounding.max(), small_square, self.fit.stderr):
            return None
        noisy = Contrasts.from_segments(head, self.times, squares_at=noisy_squares)
        return _fall(Contrasts.from_segments(head, self.times).fit(), noisy.fit())

    def thinned_fit(self, step: int) -> ScalingFit | None:
        thinned = self.head.filter_values(self.head.positions() % step == 0)
        thinned = without_short(thinned, _LEAST_THINNED_TIMES)
        if len(thinned.values) < _LEAST_THINNED_VALUES:
            return None
        return Contrasts.from_segments(thinned, self.times).fit()


# What both kinds share


def _standardise(differences: Array, stencils: Stencils, hurst: float) -> Array:
    """Scale second differences so that they all have the same variance under fBm."""
    logs = stencils.log_variance(hurst)
    return np.asarray(differences * np.exp((logs.min() - logs) / 2))


def _zero_if_chance(correlation: float, terms: int) -> float:
    """Return a correlation of so many terms, or 0 if it is slight or may be chance."""
    return correlation if abs(correlation) > max(0.1, 7 / math.sqrt(terms)) else 0.0


def _kurtosis(sums: Array, terms: float) -> tuple[float, float]:
    """Return the kurtosis over a normal's from sums of `terms` squares, and the squares' number."""
    count = sums.size * terms
    if not sums.any():
        return 0.0, count
    return float(np.mean((sums / sums.mean()) ** 2) / (1 + 2 / terms)), count


def _is_negligible(noise: Array, squares: Array, stderr: float) -> bool:
    """Tell whether adding `noise` to the squares would move H by far less than `stderr`."""
    return bool((noise <= 1e-3 * stderr * np.minimum(squares, np.median(squares))).all())


def _fall(before: ScalingFit | None, after: ScalingFit | None) -> float | None:
    """Return how much lower the second estimate is than the first, if there are both."""
    return before.hurst - after.hurst if before and after else None


def _count_pairs_once(fit: ScalingFit) -> ScalingFit:
    """Widen the error for antithetic pairs around a mean other than 0, which are not copies."""
    return fit._replace(stderr=fit.stderr * 2**0.5)


def _require_squarable(values: Array) -> None:
    size = np.abs(values).max()
    if 0 < size < 1e-140 or 1e140 < size < np.inf:
        raise ValueError(f"values of the size {size:.1g} cannot be squared; rescale the paths")


def _not_random(formula: str, subject: str = "the paths", hint: str = "") -> ValueError:
    return ValueError(
        f"{subject} are {formula}, to within their rounding; "
        f"data with no randomness have no Hurst index{hint}"
    )


def _all_identical(count: int) -> ValueError:
    return ValueError(
        f"all {count:,} paths are identical, so nothing in them is seen to be random; "
        "if they are copies of one random path, pass that path alone"
    )
