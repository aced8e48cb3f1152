"""The two ways to fit: all the paths pooled, or each path alone.

A pooled fit makes a pass over the paths for each law that the search tries, and a last one for
their means and the goodness of fit. Fitting each path alone takes a single pass.

Only H gets its interval at once. The others may take as many passes again, so they wait until
they are asked for: see `with_all_intervals`.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from dfbm.compute.progress import progress_bar
from dfbm.inference.likelihood.batch import Batch
from dfbm.inference.likelihood.chebyshev import Maxima, maximise_each
from dfbm.inference.likelihood.coordinates import EDGE
from dfbm.inference.likelihood.counts import Counts
from dfbm.inference.likelihood.data import PathSource
from dfbm.inference.likelihood.goodness_of_fit import (
    ResidualStatistics,
    TestResult,
    combined_p_value,
    run_tests,
)
from dfbm.inference.likelihood.intervals import Intervals, other_intervals
from dfbm.inference.likelihood.maximum import Maximum, find_maximum, standard_error
from dfbm.inference.likelihood.model import Evaluation, Likelihood, Model, Terms
from dfbm.inference.likelihood.profiles import profile
from dfbm.inference.likelihood.spectrum import FittedSpectrum
from dfbm.inference.likelihood.steps import PreparedPaths
from dfbm.kernels.blas import one_blas_thread
from dfbm.laws.measured import MeasuredLaw
from dfbm.linalg.regression import Regression
from dfbm.model import Array, Indices

# The passes that a pooled fit usually takes, for its progress bar.
_USUAL_PASSES = 24
_USUAL_PASSES_OF_SEVERAL = 190
_COARSEST_ROUNDING = 1 / 32  # of H, where paths share a factor for their tests


class Pooled(NamedTuple):
    """What only a fit of pooled paths keeps."""

    maximum: Maximum
    passes: dict[tuple[float, ...], Terms]  # see `Likelihood`
    statistics: ResidualStatistics
    spectrum: FittedSpectrum
    tests: dict[str, TestResult]


@dataclass(frozen=True, eq=False)
class Estimate:
    """The fitted parameters of one source's paths, in the data's units.

    An array has a single entry if the paths are pooled, and otherwise one for each path, track or
    population. The drift and the trend always have one for each path. What was left out has NaN.
    """

    values: dict[str, Array]  # the shape, sigma, noise, drift and trend: 0 if the model lacks it
    intervals: Intervals  # of fitted parameters; of H alone, unless `has_all_intervals`
    log_likelihood: Array
    parameter_count: Array  # that were fitted, with the coefficients of the means
    p_value: Array
    counts: Counts
    entries: Indices  # for each path, the entry that has its parameters
    has_all_intervals: bool = False
    pooled: Pooled | None = field(default=None, repr=False)

    @property
    def hurst(self) -> Array:
        return self.values["hurst"]

    @property
    def hurst_interval(self) -> tuple[Array, Array]:
        """The 95% interval of H, which is a point if H was fixed."""
        return self.intervals.get("hurst", (self.hurst, self.hurst))

    @property
    def stderr(self) -> Array:
        """The standard error of H."""
        return standard_error(self.hurst, *self.hurst_interval)

    @property
    def aic(self) -> Array:
        return 2 * (self.parameter_count - self.log_likelihood)

    @property
    def fitted_paths(self) -> Indices:
        """The numbers of the paths that were not left out."""
        return np.flatnonzero(np.isfinite(self.values["drift"]))


def estimate(source: PathSource, progress: bool | None) -> Estimate:
    """Fit the model of a source to its paths, and test it."""
    options = source.options
    with one_blas_thread():
        if options.each:
            # The summary has to know of open intervals, which only a process's parameters may have.
            result = _fit_each(source, progress, all_intervals=bool(options.family.limits))
        else:
            result = _fit_pooled(source, progress)
    source.release()
    return result


def with_all_intervals(source: PathSource, fitted: Estimate, progress: bool | None) -> Estimate:
    """Return the estimate of a source again, now with the interval of every fitted parameter."""
    if fitted.has_all_intervals:
        return fitted
    with one_blas_thread():
        if fitted.pooled is None:
            intervals = _fit_each(source, progress, all_intervals=True).intervals
        else:
            with progress_bar("intervals", None, show=progress, unit="passes") as bar:
                likelihood = pooled_likelihood(source, fitted.counts, bar.update)
                likelihood.passes.update(fitted.pooled.passes)
                maximum = fitted.pooled.maximum
                intervals = other_intervals(likelihood, maximum.peaks, maximum.hurst_interval)
            if source.count > 1:  # each path has its own mean
                intervals.pop("drift", None)
                intervals.pop("trend", None)
    source.release()
    return replace(fitted, intervals=intervals | fitted.intervals, has_all_intervals=True)


def profile_curve(source: PathSource, fitted: Estimate, name: str) -> tuple[Array, Array]:
    """Return values of a pooled fit's parameter of the shape, and the profile's height at each.

    They reach twice as far as the parameter's interval, which `fitted` must have.
    """
    assert fitted.pooled is not None
    likelihood = pooled_likelihood(source, fitted.counts)
    likelihood.passes.update(fitted.pooled.passes)
    coordinate = next(each for each in likelihood.shape_coordinates if each.name == name)
    peak = fitted.pooled.maximum.peaks[0]
    middle = coordinate.position(peak.values[name])
    sides = [coordinate.position(float(end[0])) - middle for end in fitted.intervals[name]]
    positions = middle + np.outer(sides, [0, 0.25, 0.5, 0.75, 1, 1.5, 2])
    positions = np.unique(positions.clip(coordinate.lower, coordinate.upper).round(9))
    with one_blas_thread():
        heights = profile(likelihood, coordinate, peak, positions)
    source.release()
    is_possible = np.isfinite(heights)
    return np.array([*map(coordinate.value, positions[is_possible])]), heights[is_possible]


def _mean_values(model: Model, drift: Array, trend: Array) -> dict[str, Array]:
    """Return each path's drift and trend in the data's units, from the fitted parts in ticks."""
    fixed = model.options.fixed
    return {
        "drift": drift / model.tick + fixed.get("drift", 0.0),
        "trend": trend / model.tick**2 + fixed.get("trend", 0.0),
    }


def _as_arrays(values: Mapping[str, float]) -> dict[str, Array]:
    return {name: np.array([value]) for name, value in values.items()}


def _hurst_intervals(model: Model, low: Any, high: Any) -> Intervals:
    """Return the intervals of a fit that has only that of H, if H was fitted."""
    if "hurst" in model.options.fixed:
        return {}
    return {"hurst": (np.atleast_1d(low), np.atleast_1d(high))}


# All the paths pooled


def _summed_terms(law: MeasuredLaw, batch: Batch | None) -> Terms:
    if batch is None:
        return Terms()
    return Terms._make(np.array(batch.regress(law)).sum(axis=1).tolist())


def _terms_of_part(law: MeasuredLaw, part: PreparedPaths) -> Terms:
    return _summed_terms(law, part.batch)


def pooled_likelihood(
    source: PathSource, counts: Counts, on_pass: Callable[[], object] = lambda: None
) -> Likelihood:
    """Return the likelihood of all the paths together. `on_pass` is called after each pass."""

    def terms_of(law: MeasuredLaw) -> Terms:
        terms = source.map_reduce(partial(_terms_of_part, law))
        on_pass()
        return terms

    return Likelihood(source.model, terms_of, counts.degrees_of_freedom, counts.scales)


@dataclass(eq=False)
class _LastPass:
    """The means of some paths, and their pooled residual statistics, at the maximum."""

    means: list[Array]  # for each part, rows of the drifts and the trends
    statistics: ResidualStatistics | None  # None if all the paths were left out

    @classmethod
    def from_part(cls, law: MeasuredLaw, variance: float, part: PreparedPaths) -> Self:
        means = np.full((2, part.count), np.nan)
        batch = part.batch
        if batch is None:
            return cls([means], None)
        regression = batch.regress(law)
        means[:, batch.positions] = regression.drift, regression.trend
        per_run = [
            ResidualStatistics.from_residuals(residuals / np.sqrt(variance), lengths)
            for residuals, lengths in batch.residuals(law)
        ]
        return cls([means], ResidualStatistics.concatenate(per_run).pooled())

    def merge(self, later: Self) -> Self:
        self.means += later.means
        if self.statistics is None:
            self.statistics = later.statistics
        elif later.statistics is not None:
            both = ResidualStatistics.concatenate([self.statistics, later.statistics])
            self.statistics = both.pooled()
        return self


def _fit_pooled(source: PathSource, progress: bool | None) -> Estimate:
    """Fit one shape, one σ and one level of noise to all the paths, and test the model."""
    names = source.options.fitted_covariance_names
    passes = _USUAL_PASSES if len(names) <= 2 else _USUAL_PASSES_OF_SEVERAL
    with progress_bar("fitting", passes, show=progress, unit="passes") as bar:

        def on_pass() -> None:
            bar.total = max(bar.total, bar.n + 2)  # this pass, and the last
            bar.update()

        counts = source.map_reduce(Counts.from_part)
        counts.check_enough(source.count, source.options)
        likelihood = pooled_likelihood(source, counts, on_pass)
        fitted = estimate_at(source, counts, likelihood, find_maximum(likelihood))
        bar.total = bar.n + 1
        bar.update()
    return fitted


def estimate_at(
    source: PathSource, counts: Counts, likelihood: Likelihood, maximum: Maximum
) -> Estimate:
    """Make the last pass over pooled paths, which fits their means and tests the model."""
    model = source.model
    best = maximum.peaks[0]
    law = model.law(best.values, best.nugget)
    last = source.map_reduce(partial(_LastPass.from_part, law, model.variance(best.values)))
    assert last.statistics is not None  # `check_enough` has seen a path
    values = _as_arrays(best.values)
    spectrum = FittedSpectrum(model, values, counts.scales.mean_step, counts.most_residuals)
    tests = run_tests(last.statistics, spectrum)
    mean_terms = counts.steps - counts.degrees_of_freedom
    return Estimate(
        values=values | _mean_values(model, *np.hstack(last.means)),
        intervals=_hurst_intervals(model, *maximum.hurst_interval),
        log_likelihood=np.array([-(best.deviance + counts.likelihood_constant) / 2]),
        parameter_count=np.array([len(model.options.fitted_covariance_names) + mean_terms]),
        p_value=combined_p_value(tests),
        counts=counts,
        entries=np.broadcast_to(0, source.count),
        pooled=Pooled(maximum, likelihood.passes, last.statistics, spectrum, tests),
    )


# Each path alone


class _PathFits(NamedTuple):
    """The fits of the paths of a batch. Each array has an entry for each path."""

    values: dict[str, Array]
    intervals: Intervals
    deviance: Array
    statistics: ResidualStatistics


class _TestedFits(NamedTuple):
    """The results of a part's paths that were fitted, which lie at `positions` among its paths."""

    positions: Indices
    values: dict[str, Array]
    intervals: Intervals
    scores: Array  # rows of the log-likelihood, the number of parameters and the p-value


@dataclass(eq=False)
class _SeparateFits:
    """The results of fitting each of some consecutive paths alone."""

    path_count: int
    counts: Counts
    parts: list[_TestedFits]

    def merge(self, later: Self) -> Self:
        self.parts += [
            part._replace(positions=self.path_count + part.positions) for part in later.parts
        ]
        self.path_count += later.path_count
        self.counts = self.counts.merge(later.counts)
        return self

    def gather(self, per_part: list[Any]) -> Array:
        """Join a result of each part along its last axis, with NaN for the paths left out."""
        fitted = np.hstack(per_part)
        result = np.full((*fitted.shape[:-1], self.path_count), np.nan)
        result[..., np.concatenate([part.positions for part in self.parts])] = fitted
        return result


def _fit_each(source: PathSource, progress: bool | None, *, all_intervals: bool) -> Estimate:
    """Fit every path alone, and test the model on each."""
    fits = source.map_reduce(partial(_fit_each_of_part, source.model, all_intervals), progress)
    fits.counts.check_enough(source.count, source.options)
    parts = fits.parts
    values = {name: fits.gather([part.values[name] for part in parts]) for name in parts[0].values}
    intervals = {}
    for name in parts[0].intervals:
        low, high = fits.gather([part.intervals[name] for part in parts])
        intervals[name] = (low, high)
    log_likelihood, parameter_count, p_value = fits.gather([part.scores for part in parts])
    return Estimate(
        values=values,
        intervals=intervals,
        log_likelihood=log_likelihood,
        parameter_count=parameter_count,
        p_value=p_value,
        counts=fits.counts,
        entries=np.arange(source.count),
        has_all_intervals=all_intervals,
    )


def _fit_each_of_part(model: Model, all_intervals: bool, part: PreparedPaths) -> _SeparateFits:
    """Fit every path of a part alone."""
    counts = Counts.from_part(part)
    batch = part.batch
    if batch is None:
        return _SeparateFits(part.count, counts, [])
    maxima = None
    if model.options.searches_only_hurst:
        maxima = maximise_each(batch, model, all_intervals=all_intervals)
    if maxima is None:
        fits = _search_each_path(batch, model, all_intervals)
    else:
        fits = _from_maxima(batch, model, maxima, all_intervals)

    spectrum = FittedSpectrum(model, fits.values, counts.scales.mean_step, counts.most_residuals)
    mean_terms = batch.step_counts - batch.degrees_of_freedom
    scores = [
        -(fits.deviance + batch.likelihood_constants()) / 2,
        len(spectrum.fitted) + mean_terms,
        combined_p_value(run_tests(fits.statistics, spectrum)),
    ]
    tested = _TestedFits(batch.positions, fits.values, fits.intervals, np.array(scores))
    return _SeparateFits(part.count, counts, [tested])


def _search_each_path(batch: Batch, model: Model, all_intervals: bool) -> _PathFits:
    """Give each path a search of its own."""
    evaluations: list[Evaluation] = []
    intervals = []
    statistics = []
    for path in batch.single_paths():
        counts = Counts.from_batch(path, Counter())
        terms_of = partial(_summed_terms, batch=path)
        likelihood = Likelihood(model, terms_of, counts.degrees_of_freedom, counts.scales)
        peaks, hurst_interval = find_maximum(likelihood)
        best = peaks[0]
        evaluations.append(best)
        intervals.append(_hurst_intervals(model, *hurst_interval))
        if all_intervals:
            intervals[-1] |= other_intervals(likelihood, peaks, hurst_interval)
        residuals, lengths = next(path.residuals(model.law(best.values, best.nugget)))
        residuals = residuals / np.sqrt(model.variance(best.values))
        statistics.append(ResidualStatistics.from_residuals(residuals, lengths))

    terms = Regression._make(np.transpose([evaluation.terms for evaluation in evaluations]))
    values = {
        name: np.array([each.values[name] for each in evaluations])
        for name in evaluations[0].values
    }
    return _PathFits(
        values=values | _mean_values(model, terms.drift, terms.trend),
        intervals=_joined(intervals),
        deviance=np.array([evaluation.deviance for evaluation in evaluations]),
        statistics=ResidualStatistics.concatenate(statistics),
    )


def _joined(per_path: Iterable[Intervals]) -> Intervals:
    """Return the intervals of several fits, one after another."""
    first, *others = per_path
    ends = {name: np.hstack([first[name], *(each[name] for each in others)]) for name in first}
    return {name: (low, high) for name, (low, high) in ends.items()}


def _from_maxima(batch: Batch, model: Model, maxima: Maxima, all_intervals: bool) -> _PathFits:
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
    return _PathFits(
        values=values | _mean_values(model, maxima.drift, zeros),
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
