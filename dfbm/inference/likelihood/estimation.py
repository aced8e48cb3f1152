"""The two ways to fit: all the paths pooled, or each path alone.

A pooled fit makes a pass over the paths for each H and nugget that the search tries, and a last
one for the drifts and the goodness of fit. Fitting each path alone takes a single pass.
"""

from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from typing import Self

import numpy as np

from dfbm.compute.progress import progress_bar
from dfbm.inference.likelihood.data import FitOptions, PathSource, too_short
from dfbm.inference.likelihood.goodness_of_fit import (
    ResidualStatistics,
    TestResult,
    combined_p_value,
    run_tests,
)
from dfbm.inference.likelihood.search import (
    EDGE,
    Maxima,
    Maximum,
    TimeScales,
    deviance,
    maximise,
    maximise_each,
    standard_error,
)
from dfbm.inference.likelihood.steps import COPY, MIN_STEPS, STRAIGHT, Batch, PreparedPaths
from dfbm.model import Array

# The passes that a pooled fit usually takes, for its progress bar.
_USUAL_PASSES = 24
_USUAL_PASSES_WITH_NOISE = 190
_COARSEST_ROUNDING = 1 / 32  # of H, where paths share a factor for their tests
_PER_PATH = "hurst", "low", "high", "variance", "nugget", "p_value", "slope"  # of an Estimate


@dataclass(frozen=True, eq=False)
class Estimate:
    """The fitted parameters of one source's paths, with time counted in ticks.

    An array has a single entry if the paths are pooled, and otherwise one for each path. A path
    that was left out has NaN.
    """

    hurst: Array
    low: Array  # the ends of the 95% interval of H
    high: Array
    variance: Array  # σ²
    nugget: Array  # the variance of the noise, over σ²
    p_value: Array
    slope: Array  # the drift, which is for each path even if they are pooled
    steps: int  # that were used
    left_out: Counter[str]  # paths, by the cause
    # Only a pooled fit has these.
    profile: dict[float, float] = field(default_factory=dict)  # see `Maximum`
    tests: dict[str, TestResult] = field(default_factory=dict)

    @property
    def stderr(self) -> Array:
        """The standard error of H."""
        return standard_error(self.hurst, self.low, self.high)


@dataclass(frozen=True, eq=False)
class _Counts:
    """How much some paths hold that can be fitted. Lengths of time are in ticks."""

    left_out: Counter[str]
    steps: int = 0
    degrees_of_freedom: int = 0
    most_residuals: int = 0  # of one path
    shortest_step: float = np.inf
    longest_step: float = 0.0
    longest_path: float = 0.0

    @classmethod
    def from_part(cls, part: PreparedPaths) -> Self:
        batch = part.batch
        if batch is None:
            return cls(part.left_out)
        shortest_step, longest_step = batch.step_range
        return cls(
            left_out=part.left_out,
            steps=int(batch.step_counts.sum()),
            degrees_of_freedom=int(batch.degrees_of_freedom.sum()),
            most_residuals=int(batch.degrees_of_freedom.max()),
            shortest_step=shortest_step,
            longest_step=longest_step,
            longest_path=batch.longest_path,
        )

    def merge(self, later: Self) -> Self:
        return type(self)(
            left_out=self.left_out + later.left_out,
            steps=self.steps + later.steps,
            degrees_of_freedom=self.degrees_of_freedom + later.degrees_of_freedom,
            most_residuals=max(self.most_residuals, later.most_residuals),
            shortest_step=min(self.shortest_step, later.shortest_step),
            longest_step=max(self.longest_step, later.longest_step),
            longest_path=max(self.longest_path, later.longest_path),
        )

    def check_enough(self, path_count: int) -> None:
        """Refuse data that leave too little to fit, and say why."""
        # H shows in the correlation of a path's residuals, or in steps of different lengths.
        shows_hurst = self.most_residuals > 1 or self.longest_step > 1.5 * self.shortest_step
        if self.steps >= MIN_STEPS and shows_hurst:
            return
        straight = self.left_out[STRAIGHT]
        if straight and straight + self.left_out[COPY] == path_count:
            raise ValueError("the data are constant or a straight line, so there is nothing to fit")
        raise too_short(
            f"a path needs {MIN_STEPS + 1} values that are not missing to be fitted alone, "
            "or 4 among others",
            path_count,
        )


@dataclass(frozen=True)
class _LikelihoodSums:
    """The terms of the likelihood at one H and nugget, summed over some paths."""

    squares: float = 0.0
    log_determinant: float = 0.0

    @classmethod
    def from_part(cls, hurst: float, nugget: float, part: PreparedPaths) -> Self:
        if part.batch is None:
            return cls()
        squares, log_determinant, _ = part.batch.regress(hurst, nugget)
        return cls(float(squares.sum()), float(log_determinant.sum()))

    def merge(self, later: Self) -> Self:
        squares = self.squares + later.squares
        return type(self)(squares, self.log_determinant + later.log_determinant)


@dataclass(eq=False)
class _LastPass:
    """The drifts of some paths, and their pooled residual statistics, at the maximum."""

    slopes: list[Array]  # an array for each part
    statistics: ResidualStatistics | None  # None if all the paths were left out

    @classmethod
    def from_part(cls, maximum: Maximum, variance: float, part: PreparedPaths) -> Self:
        slopes = np.full(part.count, np.nan)
        batch = part.batch
        if batch is None:
            return cls([slopes], None)
        slopes[batch.positions] = batch.regress(maximum.hurst, maximum.nugget).slope
        per_run = [
            ResidualStatistics.from_residuals(residuals / np.sqrt(variance), lengths)
            for residuals, lengths in batch.residuals(maximum.hurst, maximum.nugget)
        ]
        return cls([slopes], ResidualStatistics.concatenate(per_run).pooled())

    def merge(self, later: Self) -> Self:
        self.slopes += later.slopes
        if self.statistics is None:
            self.statistics = later.statistics
        elif later.statistics is not None:
            both = ResidualStatistics.concatenate([self.statistics, later.statistics])
            self.statistics = both.pooled()
        return self


def fit_pooled(source: PathSource, options: FitOptions, progress: bool | None) -> Estimate:
    """Fit one H, one σ and one level of noise to all the paths, and test the model."""
    passes = _USUAL_PASSES_WITH_NOISE if options.noise else _USUAL_PASSES
    with progress_bar("fitting", passes, show=progress, unit="passes") as bar:
        counts = source.map_reduce(_Counts.from_part)
        counts.check_enough(source.count)
        degrees_of_freedom = counts.degrees_of_freedom
        squares: dict[tuple[float, float], float] = {}

        def deviance_at(hurst: float, nugget: float) -> float:
            sums = source.map_reduce(partial(_LikelihoodSums.from_part, hurst, nugget))
            squares[hurst, nugget] = sums.squares
            bar.total = max(bar.total, bar.n + 2)  # this pass, and the last
            bar.update()
            return float(deviance(sums.squares, sums.log_determinant, degrees_of_freedom))

        scales = None
        if options.noise:
            exposure = options.exposure / source.time_axis.unit
            scales = TimeScales(exposure, counts.shortest_step, counts.longest_path)
        maximum = maximise(deviance_at, degrees_of_freedom, scales)
        variance = squares[maximum.hurst, maximum.nugget] / degrees_of_freedom
        last = source.map_reduce(partial(_LastPass.from_part, maximum, variance))
        bar.total = bar.n + 1
        bar.update()

    assert last.statistics is not None  # `check_enough` has seen a path
    hurst = np.array([maximum.hurst])
    nugget = np.array([maximum.nugget])
    tests = run_tests(last.statistics, hurst, nugget if options.noise else None)
    return Estimate(
        hurst=hurst,
        low=np.array([maximum.low]),
        high=np.array([maximum.high]),
        variance=np.array([variance]),
        nugget=nugget,
        p_value=combined_p_value(tests),
        slope=np.concatenate(last.slopes),
        steps=counts.steps,
        left_out=counts.left_out,
        profile=maximum.profile,
        tests=tests,
    )


@dataclass(eq=False)
class _SeparateFits:
    """The results of fitting each of some paths alone."""

    counts: _Counts
    tables: list[Array]  # one for each part, with a row for each name in `_PER_PATH`

    def merge(self, later: Self) -> Self:
        self.counts = self.counts.merge(later.counts)
        self.tables += later.tables
        return self


def fit_each(source: PathSource, options: FitOptions, progress: bool | None) -> Estimate:
    """Fit every path alone, and test the model on each."""
    exposure = options.exposure / source.time_axis.unit
    fits = source.map_reduce(partial(_fit_each_of_part, options.noise, exposure), progress)
    fits.counts.check_enough(source.count)
    per_path = dict(zip(_PER_PATH, np.hstack(fits.tables), strict=True))
    return Estimate(steps=fits.counts.steps, left_out=fits.counts.left_out, **per_path)


def _fit_each_of_part(noise: bool, exposure: float, part: PreparedPaths) -> _SeparateFits:
    """Fit every path of a part alone. The exposure is in ticks."""
    table = np.full((len(_PER_PATH), part.count), np.nan)
    if batch := part.batch:
        maxima = None if noise else maximise_each(batch)
        if maxima is None:
            maxima, nuggets, statistics = _search_each_path(batch, noise, exposure)
        else:
            nuggets = np.zeros(len(batch.positions))
            statistics = _statistics_at_rounded_hurst(batch, maxima)
        tests = run_tests(statistics, maxima.hurst, nuggets if noise else None)
        results = maxima._asdict()
        results["variance"] = maxima.squares / batch.degrees_of_freedom
        results["nugget"] = nuggets
        results["p_value"] = combined_p_value(tests)
        table[:, batch.positions] = [results[name] for name in _PER_PATH]
    return _SeparateFits(_Counts.from_part(part), [table])


def _search_each_path(
    batch: Batch, noise: bool, exposure: float
) -> tuple[Maxima, Array, ResidualStatistics]:
    """Give each path a search of its own, and return the maxima, the nuggets and the statistics."""
    table = np.empty((len(Maxima._fields), len(batch.positions)))
    nuggets = np.empty(len(batch.positions))
    statistics = []
    for column, path in enumerate(batch.single_paths()):
        scales = TimeScales(exposure, path.step_range[0], path.longest_path) if noise else None
        degrees_of_freedom = int(path.degrees_of_freedom[0])
        best = maximise(partial(_deviance_of_path, path), degrees_of_freedom, scales)
        (squares,), _, (slope,) = path.regress(best.hurst, best.nugget)
        table[:, column] = best.hurst, best.low, best.high, squares, slope
        nuggets[column] = best.nugget
        residuals, lengths = next(path.residuals(best.hurst, best.nugget))
        statistics.append(ResidualStatistics.from_residuals(_standardise(residuals), lengths))
    return Maxima._make(table), nuggets, ResidualStatistics.concatenate(statistics)


def _deviance_of_path(path: Batch, hurst: float, nugget: float) -> float:
    squares, log_determinant, _ = path.regress(hurst, nugget)
    return float(deviance(squares[0], log_determinant[0], int(path.degrees_of_freedom[0])))


def _statistics_at_rounded_hurst(batch: Batch, maxima: Maxima) -> ResidualStatistics:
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
            residuals[rows], lengths = next(group_batch.select(rows).residuals(hurst, 0.0))
        statistics.append(ResidualStatistics.from_residuals(_standardise(residuals), lengths))
        start = stop
    return ResidualStatistics.concatenate(statistics)


def _standardise(residuals: Array) -> Array:
    """Divide each path's residuals, in place, by their root mean square."""
    residuals /= np.sqrt(np.einsum("ij,ij->i", residuals, residuals) / residuals.shape[1])[:, None]
    return residuals
