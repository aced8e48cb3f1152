"""Fit every path, or every track, alone. That takes a single pass over the data."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from dfbm.inference.likelihood.batch import Batch
from dfbm.inference.likelihood.chebyshev import Maxima, maximise_each
from dfbm.inference.likelihood.coordinates import EDGE
from dfbm.inference.likelihood.counts import Counts
from dfbm.inference.likelihood.estimation import (
    Estimate,
    hurst_intervals,
    mean_values,
    residual_statistics,
    summed_terms,
)
from dfbm.inference.likelihood.goodness_of_fit import (
    ResidualStatistics,
    combined_p_value,
    run_tests,
)
from dfbm.inference.likelihood.intervals import Intervals, other_intervals
from dfbm.inference.likelihood.maximum import find_maximum, standard_error
from dfbm.inference.likelihood.model import Evaluation, Likelihood, Model
from dfbm.inference.likelihood.source import PathSource
from dfbm.inference.likelihood.spectrum import FittedSpectrum
from dfbm.inference.likelihood.steps import PreparedPaths
from dfbm.model import Array, Indices

_COARSEST_ROUNDING = 1 / 32  # of H, where paths share a factor for their tests


class BatchFits(NamedTuple):
    """The fits of the paths or the tracks of a batch. An array has an entry for each fit."""

    positions: Indices  # of the fits, among the paths or the tracks of the part
    values: dict[str, Array]  # the shape, sigma and the noise
    means: Array  # rows of the drift and the trend of each path of the batch, in ticks
    intervals: Intervals
    deviance: Array
    statistics: ResidualStatistics | None  # None if the tests are to wait


class _TestedFits(NamedTuple):
    """The results of those paths or tracks of a part that were fitted."""

    positions: Indices
    values: dict[str, Array]
    intervals: Intervals
    scores: Array  # rows of the log-likelihood, the number of parameters and any p-value


@dataclass(eq=False)
class _SeparateFits:
    """The results of fitting each of some consecutive paths or tracks alone."""

    fit_count: int  # with those that were left out
    counts: Counts
    means: list[Array]  # for each part, rows of the drifts and the trends of all its paths
    parts: list[_TestedFits]

    @classmethod
    def from_part(
        cls,
        model: Model,
        fit_batch: Callable[[Batch], BatchFits],
        track_size: int,
        part: PreparedPaths,
    ) -> Self:
        """Fit and test each run of `track_size` paths."""
        counts = Counts.from_part(part)
        means = np.full((2, part.count), np.nan)
        batch = part.batch
        if batch is None:
            return cls(part.count // track_size, counts, [means], [])
        fits = fit_batch(batch)
        means[:, batch.positions] = fits.means

        def per_fit(per_path: Any) -> Array:
            return np.bincount(batch.positions // track_size, per_path)[fits.positions].astype(
                float
            )

        spectrum = FittedSpectrum(
            model, fits.values, counts.scales.mean_step, counts.most_residuals
        )
        scores = [
            -(fits.deviance + per_fit(batch.likelihood_constants())) / 2,
            len(spectrum.fitted) + per_fit(batch.step_counts - batch.degrees_of_freedom),
        ]
        if fits.statistics is not None:
            scores.append(combined_p_value(run_tests(fits.statistics, spectrum)))
        tested = _TestedFits(fits.positions, fits.values, fits.intervals, np.array(scores))
        return cls(part.count // track_size, counts, [means], [tested])

    def merge(self, later: Self) -> Self:
        self.parts += [
            part._replace(positions=self.fit_count + part.positions) for part in later.parts
        ]
        self.means += later.means
        self.fit_count += later.fit_count
        self.counts = self.counts.merge(later.counts)
        return self

    def gather(self, per_part: list[Any]) -> Array:
        """Join a result of each part along its last axis, with NaN for what was left out."""
        fitted = np.hstack(per_part)
        result = np.full((*fitted.shape[:-1], self.fit_count), np.nan)
        result[..., np.concatenate([part.positions for part in self.parts])] = fitted
        return result


def fit_separately(
    source: PathSource,
    model: Model,
    fit_batch: Callable[[Batch], BatchFits],
    progress: bool | None,
    *,
    complete: bool,
) -> Estimate:
    """Apply `fit_batch` to every part of a source. `complete` says that it leaves nothing out."""
    track_size = source.preprocessor.track_size
    fits = source.map_reduce(
        partial(_SeparateFits.from_part, model, fit_batch, track_size), progress
    )
    fits.counts.check_enough(source.count, source.options)
    parts = fits.parts
    values = {name: fits.gather([part.values[name] for part in parts]) for name in parts[0].values}
    intervals = {}
    for name in parts[0].intervals:
        low, high = fits.gather([part.intervals[name] for part in parts])
        intervals[name] = (low, high)
    log_likelihood, parameter_count, *p_values = fits.gather([part.scores for part in parts])
    return Estimate(
        values=values | mean_values(model, *np.hstack(fits.means)),
        intervals=intervals,
        log_likelihood=log_likelihood,
        parameter_count=parameter_count,
        p_value=p_values[0] if p_values else None,
        counts=fits.counts,
        entries=np.arange(source.count) // track_size,
        is_complete=complete,
    )


def fit_paths(source: PathSource, progress: bool | None, *, complete: bool) -> Estimate:
    """Fit and test every path alone. Only a `complete` fit has the intervals besides that of H."""
    fit_batch = partial(_fit_paths_of_batch, source.model, complete)
    return fit_separately(source, source.model, fit_batch, progress, complete=complete)


def _fit_paths_of_batch(model: Model, all_intervals: bool, batch: Batch) -> BatchFits:
    maxima = None
    if model.options.searches_only_hurst:
        maxima = maximise_each(batch, model, all_intervals=all_intervals)
    if maxima is None:
        return search_each(model, 1, all_intervals, batch)
    return _from_maxima(batch, model, maxima, all_intervals)


def search_each(model: Model, track_size: int, all_intervals: bool, batch: Batch) -> BatchFits:
    """Give each run of `track_size` paths a search of its own."""
    evaluations: list[Evaluation] = []
    intervals = []
    statistics = []
    means = np.empty((2, batch.positions.max() + 1))
    for paths in batch.split(track_size):
        counts = Counts.from_batch(paths, Counter())
        terms_of = partial(summed_terms, batch=paths)
        likelihood = Likelihood(model, terms_of, counts.degrees_of_freedom, counts.scales)
        peaks, hurst_interval = find_maximum(likelihood)
        best = peaks[0]
        evaluations.append(best)
        own = hurst_intervals(model, *hurst_interval)
        if all_intervals:
            own |= other_intervals(likelihood, peaks, hurst_interval)
        if track_size > 1:  # each path has its own mean
            own = {name: ends for name, ends in own.items() if name not in ("drift", "trend")}
        intervals.append(own)
        law = model.law(best.values, best.nugget)
        regression = paths.regress(law)
        means[:, paths.positions] = regression.drift, regression.trend
        statistics.append(residual_statistics(paths, law, model.variance(best.values)))

    names = evaluations[0].values
    return BatchFits(
        positions=np.unique(batch.positions // track_size),
        values={name: np.array([each.values[name] for each in evaluations]) for name in names},
        means=means[:, batch.positions],
        intervals=_joined(intervals),
        deviance=np.array([evaluation.deviance for evaluation in evaluations]),
        statistics=ResidualStatistics.concatenate(statistics),
    )


def _joined(per_path: Iterable[Intervals]) -> Intervals:
    """Return the intervals of several fits, one after another."""
    first, *others = per_path
    ends = {name: np.hstack([first[name], *(each[name] for each in others)]) for name in first}
    return {name: (low, high) for name, (low, high) in ends.items()}


def _from_maxima(batch: Batch, model: Model, maxima: Maxima, all_intervals: bool) -> BatchFits:
    """Return the fits whose maxima were found together."""
    options = model.options
    zeros = np.zeros(len(maxima.hurst))
    values = {name: zeros + options.fixed[name] for name in options.family.limits}
    values["hurst"] = maxima.hurst
    values["sigma"] = np.sqrt(maxima.squares / batch.degrees_of_freedom) / model.scale(maxima.hurst)
    values["noise"] = zeros
    intervals = {"hurst": (maxima.low, maxima.high)}
    if all_intervals:
        intervals["sigma"] = (maxima.sigma_low, maxima.sigma_high)
    if all_intervals and options.drift:
        intervals["drift"] = (maxima.drift_low, maxima.drift_high)
    return BatchFits(
        positions=batch.positions,
        values=values,
        means=np.array([maxima.drift, zeros]),
        intervals=intervals,
        deviance=maxima.deviance,
        statistics=_statistics_at_rounded_hurst(batch, model, maxima),
    )


def _statistics_at_rounded_hurst(batch: Batch, model: Model, maxima: Maxima) -> ResidualStatistics:
    """Return each path's residual statistics, at a round H within half a standard error of its own.

    The paths of a group then share a few factors. A path that is alone in its group keeps its H.
    """
    stderr = standard_error(maxima.hurst, maxima.low, maxima.high)
    spacing = 2.0 ** np.floor(np.log2(stderr.clip(1e-9, _COARSEST_ROUNDING)))
    rounded = (np.round(maxima.hurst / spacing) * spacing).clip(EDGE, 1 - EDGE)

    statistics = []
    start = 0
    for group in batch.groups:
        stop = start + len(group.positions)
        hursts = (maxima.hurst if len(group.positions) == 1 else rounded)[start:stop]
        group_batch = batch if len(batch.groups) == 1 else batch.for_group(group)
        residuals = np.empty((len(hursts), batch.degrees_of_freedom[start]))
        for hurst in np.unique(hursts).tolist():
            rows = hursts == hurst
            law = model.law(model.options.fixed | {"hurst": hurst})
            residuals[rows], lengths = next(group_batch.select(rows).residuals(law))
        statistics.append(ResidualStatistics.from_residuals(_standardise(residuals), lengths))
        start = stop
    return ResidualStatistics.concatenate(statistics)


def _standardise(residuals: Array) -> Array:
    """Divide each path's residuals, in place, by their root mean square."""
    residuals /= np.sqrt(np.einsum("ij,ij->i", residuals, residuals) / residuals.shape[1])[:, None]
    return residuals
