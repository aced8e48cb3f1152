"""`FittedPaths`: the data of some paths together with their fitted law and means.

Forecasts, backtests, residuals and displacements all start from it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dfbm.inference.likelihood.batch import Batch
from dfbm.inference.likelihood.estimation import Estimate
from dfbm.inference.likelihood.mean import Phases, smooth_season
from dfbm.inference.likelihood.options import FitOptions
from dfbm.inference.likelihood.source import PathSource
from dfbm.inference.likelihood.steps import Steps
from dfbm.laws.measured import MeasuredLaw
from dfbm.linalg.regression import LeastSquares, StepGroup, Whitener
from dfbm.linalg.whiteners import whitener_for
from dfbm.model import AnyArray, Array, Indices
from dfbm.model.formatting import time_text
from dfbm.model.progress import warn

_BLOCK_VALUES = 2**21  # of the paths that are read at a time


@dataclass(frozen=True, eq=False)
class FittedPaths:
    """Paths that have the same times and the same law. Arrays have the axes (path, time or step).

    The `group` and the means count time in ticks, from the start of these paths.
    """

    source: PathSource
    numbers: Indices  # of the paths in the source
    places: Indices  # of their values among the source's times
    read_values: AnyArray
    parameters: dict[str, float]  # that the paths share
    drift: Array  # of each path, in the data's units
    trend: Array

    @property
    def options(self) -> FitOptions:
        return self.source.options

    @property
    def tick(self) -> float:
        return self.source.time_axis.unit

    @cached_property
    def law(self) -> MeasuredLaw:
        model = self.source.model
        return model.law(self.parameters, model.nugget(self.parameters))

    @property
    def variance(self) -> float:
        """The multiple of the covariance of `law` that the paths have."""
        return float(self.source.model.variance(self.parameters))

    def with_parameters(self, values: dict[str, float]) -> Self:
        """Return the same paths, with the same means, under other values of some parameters."""
        other = replace(self, parameters=self.parameters | values)
        for name in "levels", "_steps", "group", "centred_steps":  # spare the work
            vars(other)[name] = getattr(self, name)
        return other

    def single_paths(self) -> Iterator[Self]:
        for row in range(len(self.numbers)):
            one = slice(row, row + 1)
            yield replace(
                self,
                numbers=self.numbers[one],
                read_values=self.read_values[one],
                drift=self.drift[one],
                trend=self.trend[one],
            )

    # The data

    @cached_property
    def levels(self) -> Array:
        """The values as they were fitted: with `log`, their logarithms."""
        return self.source.preprocessor.levels(self.read_values, self.places)

    @cached_property
    def _steps(self) -> Steps:
        return self.source.preprocessor.steps(self.read_values, self.places)

    @cached_property
    def group(self) -> StepGroup:
        """The steps, less the known part of their mean."""
        return self.source.preprocessor.group(self._steps, self.numbers)

    @property
    def usual_step(self) -> float:
        return float(self.group.times[-1]) / len(self.group.missing)

    @cached_property
    def times(self) -> Array:
        """The data's times at which the steps begin and end."""
        axis = self.source.time_axis
        return (
            axis.time_of(self._steps.ticks) if self.options.increments else axis.times[self.places]
        )

    @property
    def running_sums(self) -> Array:
        """The path at `times`. Increments are summed, and a missing one counts as 0."""
        if not self.options.increments:
            return self.levels
        return np.pad(np.nancumsum(self._steps.values, axis=1), ((0, 0), (1, 0)))

    @property
    def step_places(self) -> Indices:
        """The place among the source's times of the value at which each observed step ends."""
        return self.places[-self.group.observed_count :]

    # The mean

    @cached_property
    def _batch(self) -> Batch:
        return Batch(self.whitener(self.group), self.source.preprocessor.mean)

    @cached_property
    def _solution(self) -> LeastSquares:
        ((solution, _),) = self._batch.least_squares(self.law)
        return solution

    def mean_errors(self) -> Array:
        """Return the weight of some independent normals in the error of the fitted mean, at σ = 1.

        It has the axes (normal, time), and is 0 at the first time.
        """
        (design,) = self._batch.designs
        return np.pad(
            np.cumsum(self._solution.root.T @ design.regressors, axis=1), ((0, 0), (1, 0))
        )

    @cached_property
    def _season(self) -> Array:
        """The weight of each harmonic's cosine and sine, with the axes (path, wave)."""
        (design,) = self._batch.designs
        return self._solution.coefficients[:, self._batch.mean.polynomial_terms :] @ design.season

    def curved_mean(self, ticks: Array) -> Array:
        """Return what the trend and the season add to each path."""
        mean = np.outer(self.trend, (ticks * self.tick) ** 2 / 2)
        if self.options.period:
            mean += self._season @ self._batch.mean.waves(ticks)
        return mean

    def mean(self, ticks: Array) -> Array:
        """Return the mean of each path, but for its level."""
        return np.outer(self.drift, ticks * self.tick) + self.curved_mean(ticks)

    @cached_property
    def centred_steps(self) -> Array:
        """The steps less their fitted mean, and 0 where they are missing."""
        steps = self._steps.values - np.diff(self.mean(self.group.times))
        steps[:, self.group.missing] = 0
        return np.asarray(steps)

    # The season at other times

    @cached_property
    def _phases(self) -> Phases:
        """The phases of the values. That of an increment is at its end."""
        times = self.group.times
        mean = self._batch.mean
        if self.options.increments:
            return Phases(mean, times[1:][self.group.observed], powers=[1] if mean.trend else [])
        powers = [power for power, is_fitted in ((1, mean.drift), (2, mean.trend)) if is_fitted]
        return Phases(mean, times, powers)

    def _per_value(self, terms: Callable[[Array], Array], ticks: Array) -> Array:
        """Return what some terms of the mean add to a value, or to an increment that ends then."""
        if not self.options.increments:
            return terms(ticks)
        step = np.diff(self.group.times)[self.group.observed][0]
        return np.asarray(terms(ticks) - terms(ticks - step))

    def _smooth_mean(self) -> tuple[Array, Array]:
        """Fit a smooth season to the values, or to the increments, in place of the harmonics.

        Return each path's changes of the fitted drift and trend, and its weights of the waves.
        """
        group = self.group
        mean = self._batch.mean
        (design,) = self._batch.designs
        if not len(design.season):  # the waves differ from a polynomial only by rounding
            return np.zeros((len(group.steps), mean.polynomial_terms)), self._season
        seasonal_steps = self.centred_steps + np.diff(self._season @ mean.waves(group.times))
        polynomial = design.regressors[: mean.polynomial_terms]
        waves = mean.waves(group.times)
        waves = waves[:, 1:] if self.options.increments else np.diff(waves)
        # With no constant, the season in a gap would have to cancel its sum over all other phases.
        if self.options.increments and not mean.drift:
            polynomial = np.vstack([polynomial, np.diff(group.times)])
        sigma = np.sqrt(self.variance)
        steps = np.vstack([seasonal_steps / sigma, polynomial, waves])
        white = self.whiten(group._replace(steps=steps))
        series, polynomial, waves = np.split(white, [len(group.steps), len(steps) - len(waves)])
        weights = smooth_season(series, polynomial, waves)
        changes = LeastSquares.solve(series - weights @ waves, polynomial).coefficients
        return sigma * changes[:, : mean.polynomial_terms], sigma * weights

    def season_correction(self, times: Array) -> Array:
        """Return what to add to forecasts at these times, as (path, t), for a poorly known season.

        Where the harmonics are unreliable it replaces them by a smooth season, tilted to meet them
        at the data's phases on either side. If they hide the drift, it replaces the whole mean, and
        meets that at the data's times on either side.
        """
        correction = np.zeros((len(self.numbers), len(times)))
        if not self.options.period:
            return correction
        mean = self._batch.mean
        phases = self._phases
        ticks = (times - self.times[0]) / self.tick
        is_replaced = phases.hides_drift | phases.is_unreliable(ticks)
        if not is_replaced.any():
            return correction
        changes, weights = self._smooth_mean()

        def difference(at: Array) -> Array:
            total = weights @ mean.waves(at) - self._season @ self._per_value(mean.waves, at)
            if phases.hides_drift:
                total += changes @ self._per_value(mean.polynomial, at)
            return total

        ticks = ticks[is_replaced]
        sides = phases.neighbours_in_time(ticks) if phases.hides_drift else phases.neighbours(ticks)
        before, after = map(difference, sides.times)
        tilt = before + sides.share * (after - before)
        correction[:, is_replaced] = difference(ticks) - tilt
        return correction

    def warn_of_unseen_season(self, times: Array) -> None:
        """Warn of times in a part of the period at which the data do not fix the season."""
        if not self.options.period:
            return
        if self._phases.hides_drift and not np.isin(times, self.times).all():
            warn(
                "too few points of the period come twice in the data to tell the season from a "
                "drift or a trend, so the forecast guesses a smooth season, and its std leaves out "
                "the error of that guess"
            )
            return
        unseen = times[self._phases.is_unseen((times - self.times[0]) / self.tick)]
        if len(unseen):
            others = f" (nor of {len(unseen) - 1:,} more)" if len(unseen) > 1 else ""
            warn(
                f"the data have no value at the point of the period of the time "
                f"{time_text(unseen[0])}{others}, so the forecast there guesses a smooth season, "
                "and its std leaves out the error of that guess"
            )

    # Whitening

    def whitener(self, group: StepGroup) -> Whitener:
        """Return a whitener of some steps, for the law of these paths."""
        return whitener_for(self.law.process, self.law.window, [group])

    def whiten(self, group: StepGroup) -> Array:
        """Return the residuals of some steps that have the mean 0, at σ = 1."""
        (whitened,) = self.whitener(group).whiten(self.law)
        return whitened.residuals

    def residuals(self) -> tuple[Indices, Array]:
        """Return the residuals that the model's test takes, with their places among the times."""
        (residuals,) = self._batch.group_residuals(self.law)
        return self.places[-residuals.shape[1] :], residuals / np.sqrt(self.variance)


def fitted_paths(
    source: PathSource, estimate: Estimate, numbers: Sequence[int] | Indices
) -> Iterator[FittedPaths]:
    """Yield those of these paths that were fitted, in groups that are as large as they can be."""
    numbers = np.asarray(numbers)
    numbers = numbers[np.isfinite(estimate.values["drift"][numbers])]
    names = [*source.options.shape_names, "sigma", "noise"]
    count = len(numbers) if source.tracks else _BLOCK_VALUES // len(source.time_axis.times)
    for first in range(0, len(numbers), max(count, 1)):
        block = numbers[first : first + max(count, 1)].tolist()
        groups: dict[tuple[bytes, int], list[tuple[int, Indices, AnyArray]]] = {}
        entries = estimate.entries[block].tolist()
        for number, entry, (places, values) in zip(
            block, entries, source.paths(block), strict=True
        ):
            groups.setdefault((places.tobytes(), entry), []).append((number, places, values))
        for (_, entry), members in groups.items():
            own_numbers, (places, *_), rows = zip(*members, strict=True)
            yield FittedPaths(
                source=source,
                numbers=np.array(own_numbers),
                places=places,
                read_values=np.array(rows),
                parameters={name: float(estimate.values[name][entry]) for name in names},
                drift=estimate.values["drift"][[*own_numbers]],
                trend=estimate.values["trend"][[*own_numbers]],
            )
