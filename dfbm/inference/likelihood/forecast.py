"""Forecast a path: its law at other times, given its data and the fitted parameters.

That law is a conditioned one, like those of `Ensemble(given=...)`, so the same code gives its
moments and draws it. Unlike there, the path's start is unknown, and only the data tell its level.

A few times after the data have a quicker way, which takes one pass of the likelihood.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr
from scipy.linalg import solve_triangular

from dfbm.compute.chunks import choose_chunk
from dfbm.compute.datasets import labelled_dataset
from dfbm.compute.graph import lazy_arrays
from dfbm.compute.progress import setup_progress
from dfbm.ensemble.options import MAX_SAMPLES, check_grid, with_route
from dfbm.files.recognition import step_slack
from dfbm.inference.likelihood.family import first_fraction
from dfbm.inference.likelihood.fitted_paths import FittedPaths
from dfbm.kernels.blas import one_blas_thread
from dfbm.laws.averaged import averaged
from dfbm.laws.composed import Conditioned
from dfbm.laws.law import ConstantHurst
from dfbm.laws.observations import ELAPSED, FittedParameters, Given, snapped
from dfbm.laws.user_process import UserProcess
from dfbm.model import Array, Indices
from dfbm.model.arguments import whole_number
from dfbm.model.formatting import time_text
from dfbm.model.grid import rounding_slack
from dfbm.sampling.description import Description, Noise
from dfbm.sampling.noise import RANDOM
from dfbm.sampling.routes.causal import Posterior

_MAX_STEPS_AHEAD = 256  # for the quicker way
_MAX_IMPULSE_VALUES = 2**24  # the steps ahead, times the steps of the data


def moments(paths: FittedPaths, times: Array) -> tuple[Array, Array]:
    """Return the mean and the deviation of each path at times on the data's axis, as (path, t)."""
    if ahead := moments_ahead(paths, times):
        return ahead
    per_path = [Forecast.build(path, times).moments() for path in paths.single_paths()]
    mean, std = np.stack(per_path, axis=1)
    return mean, std


def _checked_times(paths: FittedPaths, times: Array) -> tuple[Array | None, Array]:
    """Return the starts of the increments that are asked for, if any, and the times themselves.

    A time that only rounding sets apart from one of the data's is moved onto it.
    """
    observed = paths.times
    starts = None
    if paths.options.increments:
        starts, times = _increment_bounds(observed, np.diff(observed)[paths.group.observed], times)
    else:
        slack = 1e-9 * paths.tick + rounding_slack(observed).max()
        times = snapped(times, observed, min(slack, np.diff(observed).min() / 4))

    family = paths.options.family
    earliest = float((times if starts is None else starts).min())
    if earliest < -1e-9 * paths.tick and not family.initial.stationary_increments:
        raise ValueError(f"{family.title} begins at the time 0, so it has no {time_text(earliest)}")
    fraction = first_fraction(times - observed[0]) if family.initial.whole_times else None
    if fraction is not None:
        raise ValueError(
            f"{family.title} has only times that are whole numbers after the data's, which "
            f"{time_text(observed[0] + fraction)} is not"
        )
    paths.warn_of_unseen_season(times)
    return starts, times


def _increment_bounds(observed: Array, lengths: Array, times: Array) -> tuple[Array, Array]:
    """Return the starts and the ends of the increments that end at these times, on even steps."""
    step = lengths.mean()
    slack = step_slack(observed)
    if np.ptp(lengths) > 1e-6 * step + slack:
        raise ValueError("increments over uneven steps cannot be forecast: fit their sums instead")
    first = observed[0]
    counts = np.round((times - first) / step)
    if np.abs(times - first - counts * step).max() > 1e-4 * step + slack:
        raise ValueError(f"these are increments, so times must be whole steps of {step:g}")
    starts = snapped(first + (counts - 1) * step, observed, step / 4)
    ends = snapped(first + counts * step, observed, step / 4)
    return starts, ends


def moments_ahead(paths: FittedPaths, times: Array) -> tuple[Array, Array] | None:
    """Return `moments` at a few times after the data, or None for other times.

    The paths are continued by steps of 0, and whitened. Each new residual is then minus a forecast,
    in units that an impulse in each new step shows.
    """
    starts, ends = _checked_times(paths, times)
    law = paths.law
    group = paths.group
    last = paths.times[-1]
    grid = np.unique(ends if starts is None else np.append(starts[starts != last], ends))
    count = len(grid)
    if grid[0] <= last or count > min(_MAX_STEPS_AHEAD, _MAX_IMPULSE_VALUES // len(group.times)):
        return None
    ahead = (grid - last) / paths.tick
    ahead = np.where(np.abs(ahead - np.round(ahead)) < 1e-12 * ahead, np.round(ahead), ahead)
    times = np.append(group.times, group.times[-1] + ahead)
    lengths = np.diff(times)
    if lengths[-count:].min() < min(
        lengths[:-count].min(), max(law.window, paths.usual_step / 100)
    ):
        return None  # so short a step may be lost in rounding
    if starts is not None and law.nugget:  # the next step would keep the last value's error
        return None

    path_count = len(group.steps)
    steps = np.zeros((path_count + count, len(lengths)))
    steps[:path_count, :-count] = paths.centred_steps
    steps[path_count:, -count:] = np.eye(count)
    missing = np.append(group.missing, np.zeros(count, bool))
    white = paths.whiten(group._replace(times=times, steps=steps, missing=missing))[:, -count:]
    if not np.isfinite(white).all():
        return None
    weights = solve_triangular(white[path_count:], np.eye(count), check_finite=False)
    means = np.diff(paths.mean(times[-count - 1 :])) - white[:path_count] @ weights
    if starts is None:
        means = paths.levels[:, -1:] + np.cumsum(means, axis=1)
        weights = np.cumsum(weights, axis=1)
    variances = (weights**2).sum(axis=0) - law.nugget - law.step_nugget
    places = grid.searchsorted(ends)
    std = np.sqrt(paths.variance * variances.clip(0))[places]
    means = means[:, places] + paths.season_correction(ends)
    return means, np.broadcast_to(std, (path_count, len(std)))


@dataclass(frozen=True, eq=False)
class Forecast:
    """The law of one path at the requested times, given its data.

    Its clock starts at the earliest of the observed and the requested times; or at the data's own
    0, if the increments of the process are not stationary.
    """

    path: FittedPaths
    given: Given
    grid: Array  # the requested times in order, each once; for increments, their starts too
    places: Indices  # of the requested times on the grid
    curved_mean: Array  # on the grid: the trend and the season, which the law does not hold
    correction: Array  # at the requested times: for a season that the data do not fix there

    @classmethod
    def build(cls, path: FittedPaths, times: Array) -> Self:
        """Set up the forecast of a single path, at times on the data's axis."""
        options = path.options
        breaks = (1 + np.flatnonzero(path.group.missing)).tolist()
        if breaks and path.law.nugget:
            raise ValueError(
                "increments with gaps and an error on their running sum cannot be forecast; for an "
                "error on each of them, fit with noise='values'"
            )
        starts, times = _checked_times(path, times)
        observed = path.times
        grid = times if starts is None else np.append(times, starts)
        origin = min(observed[0], grid.min()) if path.law.process.stationary_increments else 0.0

        def on_clock(data_times: Array) -> Array:
            elapsed = (data_times - origin).clip(0)
            return np.asarray(np.round(elapsed)) if path.law.process.whole_times else elapsed

        grid = np.unique(on_clock(grid))
        if grid[-1] == 0:  # a grid needs a time after 0
            grid = np.append(grid, on_clock(observed[1:2]))

        noise = path.parameters["noise"]
        fitted = FittedParameters(
            sigma=path.parameters["sigma"],
            drift=float(path.drift[0]),
            breaks=breaks,
            step_noise=noise if options.noise_on_steps else 0.0,
        )
        (values,) = path.running_sums - path.curved_mean(path.group.times)
        errors = np.array([0.0 if options.noise_on_steps else noise])
        return cls(
            path=path,
            given=Given.from_arrays(on_clock(observed), values, errors, fitted),
            grid=grid,
            places=grid.searchsorted(on_clock(times)),
            curved_mean=path.curved_mean((grid + origin - observed[0]) / path.tick)[0],
            correction=path.season_correction(times)[0],
        )

    def moments(self) -> tuple[Array, Array]:
        """Return the mean and the standard deviation at the requested times."""
        with one_blas_thread(), setup_progress("conditioning"):
            description = self._description(samples=1, seed=0)
            posterior = Posterior.build(description, self.path.law.hurst)
            value_stds, step_stds = posterior.conditional.standard_deviations()
        mean = posterior.mean[0] + self.curved_mean
        std = value_stds
        if self.path.options.increments:
            mean = np.diff(mean, prepend=0)
            std = step_stds
        return mean[self.places] + self.correction, std[posterior.places][self.places]

    def samples(self, samples: int, seed: int) -> xr.DataArray:
        """Return lazy samples at the requested times, with no labels along t."""
        description = self._description(whole_number("samples", samples, 1, MAX_SAMPLES), seed)
        arrays = lazy_arrays(description, choose_chunk(description), None)
        paths = labelled_dataset(description, arrays, range(description.samples))["paths"]
        paths = paths.isel(H=0).drop_vars("t")
        options = self.path.options
        curved_mean = self._corrected_mean()
        is_curved = bool(curved_mean.any())
        if is_curved:
            paths = paths.copy(data=paths.data + curved_mean)
        if options.increments:  # the attributes describe paths, which these are not
            return paths.diff("t").isel(t=self.places - 1).drop_attrs(deep=False)
        if is_curved or (options.exposure and not options.is_fbm):  # no attributes hold that law
            paths = paths.drop_attrs(deep=False)
        paths = paths.assign_coords({ELAPSED: ("t", self.grid)})
        is_whole_grid = np.array_equal(self.places, np.arange(len(self.grid)))
        return paths if is_whole_grid else paths.isel(t=self.places)

    def _corrected_mean(self) -> Array:
        """Return `curved_mean` with the correction in each requested value or increment."""
        correction = np.zeros(len(self.grid))
        correction[self.places] = self.correction
        if self.path.options.increments:
            correction = np.cumsum(correction)
        return self.curved_mean + correction

    def _description(self, samples: int, seed: int) -> Description:
        """Describe a run that draws the conditioned path on the grid."""
        hurst = self.path.law.hurst
        process = self.path.law.process
        if isinstance(process, UserProcess):
            process = UserProcess.wrap(process.user_object, [hurst], self.grid)
        process = averaged(process, self.path.options.exposure)
        description = Description(
            law=Conditioned(ConstantHurst(process, (hurst,)), self.given),
            samples=samples,
            grid=check_grid(None, None, self.grid, "float64"),
            noise=Noise(RANDOM, seed, order=0),
            path_coupling=True,
        )
        return with_route(description)
