"""`Estimate`, the numbers of a fit; and the fit of one set of parameters to all the paths.

Such a *pooled* fit makes a pass over the paths for each law that the search tries, and a last one
for their means and the goodness of fit.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from dfbm.compute.progress import progress_bar
from dfbm.files.components import Components
from dfbm.inference.likelihood.batch import Batch
from dfbm.inference.likelihood.counts import Counts, count_paths
from dfbm.inference.likelihood.drift_scatter import flow_test, scatter_test
from dfbm.inference.likelihood.drifts import DriftSums, SharedDrift, drift_sums
from dfbm.inference.likelihood.goodness_of_fit import (
    ResidualStatistics,
    TestResult,
    combined_p_value,
    run_tests,
)
from dfbm.inference.likelihood.intervals import Intervals, other_intervals
from dfbm.inference.likelihood.maximum import Maximum, checked_peaks, find_maximum, standard_error
from dfbm.inference.likelihood.model import Likelihood, Model, Terms
from dfbm.inference.likelihood.options import FitOptions
from dfbm.inference.likelihood.profiles import profile
from dfbm.inference.likelihood.source import PathSource
from dfbm.inference.likelihood.spectrum import FittedSpectrum
from dfbm.inference.likelihood.steps import PreparedPaths
from dfbm.kernels.blas import one_blas_thread
from dfbm.laws.measured import MeasuredLaw
from dfbm.model import Array, Indices

# The passes that a pooled fit usually takes, for its progress bar.
_USUAL_PASSES = 24
_USUAL_PASSES_OF_SEVERAL = 190


class Pooled(NamedTuple):
    """What only a fit of pooled paths keeps."""

    maximum: Maximum
    passes: dict[tuple[float, ...], Terms]  # see `Likelihood`
    statistics: ResidualStatistics
    spectrum: FittedSpectrum
    tests: dict[str, TestResult]


class Membership(NamedTuple):
    """What only a fit of populations keeps."""

    chances: Array  # (track, population)
    last_gain: float  # the fall in the deviance that the last population brought


@dataclass(frozen=True, eq=False)
class Estimate:
    """The fitted parameters of one source's paths, in the data's units.

    An array has a single entry if the paths are pooled, and otherwise one for each path, track or
    population. The drift and the trend always have one for each path. What was left out has NaN.
    """

    values: dict[str, Array]  # the shape, sigma, noise, drift and trend: 0 if the model lacks it
    intervals: Intervals  # of fitted parameters; of H alone, unless `is_complete`
    log_likelihood: Array
    parameter_count: Array  # that were fitted, with the coefficients of the means
    p_value: Array | None  # None where the tests wait until they are asked for
    counts: Counts
    entries: Indices  # for each path, the entry that has its parameters
    is_complete: bool = False
    shared_drift: SharedDrift | None = None
    membership: Membership | None = field(default=None, repr=False)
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


def pooled_intervals(source: PathSource, fitted: Estimate, progress: bool | None) -> Intervals:
    """Return the intervals of a pooled fit's parameters other than H."""
    assert fitted.pooled is not None
    with progress_bar("intervals", None, show=progress, unit="passes") as bar:
        likelihood = pooled_likelihood(source, fitted.counts, bar.update)
        likelihood.passes.update(fitted.pooled.passes)
        maximum = fitted.pooled.maximum
        intervals = other_intervals(likelihood, maximum.peaks, maximum.hurst_interval)
    if source.count > 1:  # each path has its own mean
        intervals.pop("drift", None)
        intervals.pop("trend", None)
    return intervals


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


def mean_values(model: Model, drift: Array, trend: Array) -> dict[str, Array]:
    """Return each path's drift and trend in the data's units, from the fitted parts in ticks."""
    fixed = model.options.fixed
    return {
        "drift": drift / model.tick + fixed.get("drift", 0.0),
        "trend": trend / model.tick**2 + fixed.get("trend", 0.0),
    }


def _as_arrays(values: Mapping[str, float]) -> dict[str, Array]:
    return {name: np.array([value]) for name, value in values.items()}


def hurst_intervals(model: Model, low: Any, high: Any) -> Intervals:
    """Return the intervals of a fit that has only that of H, if H was fitted."""
    if "hurst" in model.options.fixed:
        return {}
    return {"hurst": (np.atleast_1d(low), np.atleast_1d(high))}


def summed_terms(law: MeasuredLaw, batch: Batch | None) -> Terms:
    if batch is None:
        return Terms()
    return Terms._make(np.array(batch.regress(law)).sum(axis=1).tolist())


def _terms_of_part(law: MeasuredLaw, part: PreparedPaths) -> Terms:
    return summed_terms(law, part.batch)


def pooled_likelihood(
    source: PathSource, counts: Counts, on_pass: Callable[[], object] = lambda: None
) -> Likelihood:
    """Return the likelihood of all the paths together. `on_pass` is called after each pass."""

    def terms_of(law: MeasuredLaw) -> Terms:
        if source.options.shared_drift:
            terms = drift_sums(source, law).common_terms()
        else:
            terms = source.map_reduce(partial(_terms_of_part, law))
        on_pass()
        return terms

    return Likelihood(source.model, terms_of, counts.degrees_of_freedom, counts.scales)


@dataclass(eq=False)
class _LastPass:
    """The means of some paths, and their pooled residual statistics, at the maximum."""

    means: list[Array]  # for each part, rows of the drifts and the trends
    statistics: ResidualStatistics | None  # None if all the paths were left out
    drift_sums: DriftSums

    @classmethod
    def from_part(
        cls, law: MeasuredLaw, variance: float, components: Components, part: PreparedPaths
    ) -> Self:
        size = len(components)
        means = np.full((2, part.count), np.nan)
        batch = part.batch
        if batch is None:
            return cls([means], None, DriftSums.of_no_paths(size))
        regression = batch.regress(law)
        means[:, batch.positions] = regression.drift, regression.trend
        if not batch.mean.drift:
            regression = batch.with_drifts.regress(law)
        sums = DriftSums.from_regression(regression, part.components[batch.positions], size)
        stride = size if components.paths is None else 1  # to the same coordinate of another track
        return cls([means], residual_statistics(batch, law, variance, stride), sums)

    def merge(self, later: Self) -> Self:
        self.means += later.means
        self.drift_sums = self.drift_sums.merge(later.drift_sums)
        if self.statistics is None:
            self.statistics = later.statistics
        elif later.statistics is not None:
            both = ResidualStatistics.concatenate([self.statistics, later.statistics])
            self.statistics = both.pooled()
        return self


def residual_statistics(
    batch: Batch, law: MeasuredLaw, variance: float, stride: int = 1
) -> ResidualStatistics:
    """Return the statistics of all the residuals of a batch together, for a multiple of a law."""
    per_run = [
        ResidualStatistics.from_residuals(residuals / np.sqrt(variance), lengths, stride)
        for residuals, lengths in batch.residuals(law)
    ]
    return ResidualStatistics.concatenate(per_run).pooled()


def fit_pooled(source: PathSource, progress: bool | None) -> Estimate:
    """Fit one shape, one σ and one level of noise to all the paths, and test the model."""
    names = source.options.fitted_covariance_names
    passes = _USUAL_PASSES if len(names) <= 2 else _USUAL_PASSES_OF_SEVERAL
    with progress_bar("fitting", passes, show=progress, unit="passes") as bar:

        def on_pass() -> None:
            bar.total = max(bar.total, bar.n + 2)  # this pass, and the last
            bar.update()

        counts = count_paths(source)
        likelihood = pooled_likelihood(source, counts, on_pass)
        fitted = estimate_at(source, counts, likelihood, find_maximum(likelihood))
        bar.total = bar.n + 1
        bar.update()
    return fitted


def quick_fit(sample: PathSource, options: FitOptions) -> tuple[PathSource, Estimate]:
    """Fit and test pooled paths under other options, but find no interval."""
    source = sample.with_options(options)
    counts = count_paths(source)
    likelihood = pooled_likelihood(source, counts)
    maximum = Maximum(checked_peaks(likelihood), (0.0, 1.0))
    return source, estimate_at(source, counts, likelihood, maximum)


def estimate_at(
    source: PathSource, counts: Counts, likelihood: Likelihood, maximum: Maximum
) -> Estimate:
    """Make the last pass over pooled paths, which fits their means and tests the model."""
    model = source.model
    best = maximum.peaks[0]
    law = model.law(best.values, best.nugget)
    variance = model.variance(best.values)
    shared_drift = None
    if model.options.shared_drift:
        shared_drift = drift_sums(source, law).shared_drift(variance)
        known = source.preprocessor.shared_drift
        source = source.with_shared_drift(shared_drift.values + (0 if known is None else known))
    last = source.map_reduce(partial(_LastPass.from_part, law, variance, source.components))
    assert last.statistics is not None  # `check_enough` has seen a path
    values = _as_arrays(best.values)
    spectrum = FittedSpectrum(model, values, counts.scales.mean_step, counts.most_residuals)
    tests = run_tests(
        last.statistics,
        spectrum,
        drifts=scatter_test(source, likelihood, best, last.drift_sums),
        flow=flow_test(model.options, last.drift_sums),
    )
    mean_terms = counts.steps - counts.degrees_of_freedom
    return Estimate(
        values=values | mean_values(model, *np.hstack(last.means)),
        intervals=hurst_intervals(model, *maximum.hurst_interval),
        log_likelihood=np.array([-(best.deviance + counts.likelihood_constant) / 2]),
        parameter_count=np.array([len(model.options.fitted_covariance_names) + mean_terms]),
        p_value=combined_p_value(tests),
        counts=counts,
        entries=np.broadcast_to(0, source.count),
        shared_drift=shared_drift,
        pooled=Pooled(maximum, likelihood.passes, last.statistics, spectrum, tests),
    )
