"""Forecast one path: its law at other times, given its data and the fitted parameters.

That law is a conditioned one, like those of `Ensemble(given=...)`, so the same code gives its
moments and draws it. Unlike there, the path's start is unknown, and only the data tell its level.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from dfbm.compute.chunks import choose_chunk
from dfbm.compute.datasets import labelled_dataset
from dfbm.compute.graph import lazy_arrays
from dfbm.compute.progress import setup_progress
from dfbm.ensemble.options import MAX_SAMPLES, check_grid, with_route
from dfbm.files.recognition import step_slack
from dfbm.inference.likelihood.data import PathSource
from dfbm.inference.likelihood.steps import Preprocessor
from dfbm.kernels.blas import one_blas_thread
from dfbm.laws.averaged import Averaged
from dfbm.laws.composed import Conditioned
from dfbm.laws.fbm import FBM
from dfbm.laws.law import ConstantHurst
from dfbm.laws.observations import ELAPSED, FittedParameters, Given, snapped
from dfbm.model import AnyArray, Array, Indices
from dfbm.model.arguments import whole_number
from dfbm.model.grid import rounding_slack
from dfbm.sampling.description import Description, Noise
from dfbm.sampling.noise import RANDOM
from dfbm.sampling.routes.causal import Posterior


class Parameters(NamedTuple):
    """The fitted model of one path, in the data's units."""

    hurst: float
    sigma: float
    drift: float
    noise: float
    exposure: float


class ObservedPath(NamedTuple):
    """The data of one path, as they were fitted. Increments have been summed."""

    times: Array
    values: Array
    breaks: list[int]  # the positions of the values that follow a missing increment


def observed_path(preprocessor: Preprocessor, places: Indices, values: AnyArray) -> ObservedPath:
    """Make a path of the values that were read, which lie at these places among the times."""
    axis = preprocessor.time_axis
    if axis.start is None:
        return ObservedPath(axis.times[places], preprocessor.levels(values, places), [])
    ticks, (steps,), _ = preprocessor.steps(values[None], places)
    breaks = (1 + np.flatnonzero(np.isnan(steps))).tolist()
    return ObservedPath(axis.time_of(ticks), np.append(0, np.nancumsum(steps)), breaks)


@dataclass(frozen=True, eq=False)
class Forecast:
    """The law of one path at the requested times, given its data.

    Its clock starts at the earliest of the observed and the requested times.
    """

    parameters: Parameters
    given: Given
    grid: Array  # the requested times in order, each once; for increments, their starts too
    places: Indices  # of the requested times on the grid
    increments: bool  # the forecast is of the change since the grid's time before

    @classmethod
    def build(cls, source: PathSource, number: int, parameters: Parameters, times: Array) -> Self:
        """Set up the forecast of a source's path, at times on the data's axis."""
        ((places, values),) = source.paths([number])
        observed = observed_path(source.preprocessor, places, values)
        if observed.breaks and parameters.noise:
            raise ValueError("increments with both gaps and noise cannot be forecast")

        increments = source.time_axis.start is not None
        if increments:
            starts, times = _increment_bounds(observed, times)
            grid = np.append(times, starts)
        else:
            slack = 1e-9 * source.time_axis.unit + rounding_slack(observed.times).max()
            times = snapped(times, observed.times, min(slack, np.diff(observed.times).min() / 4))
            grid = times
        origin = min(observed.times[0], grid.min())
        grid = np.unique(grid - origin)
        if grid[-1] == 0:  # a grid needs a time after 0
            grid = np.append(grid, observed.times[1] - origin)

        fitted = FittedParameters(parameters.sigma, parameters.drift, observed.breaks)
        noise = np.array([parameters.noise])
        return cls(
            parameters=parameters,
            given=Given.from_arrays(observed.times - origin, observed.values, noise, fitted),
            grid=grid,
            places=grid.searchsorted(times - origin),
            increments=increments,
        )

    def moments(self) -> tuple[Array, Array]:
        """Return the mean and the standard deviation at the requested times."""
        with one_blas_thread(), setup_progress("conditioning"):
            description = self._description(samples=1, seed=0)
            posterior = Posterior.build(description, self.parameters.hurst)
            value_stds, step_stds = posterior.conditional.standard_deviations()
        if self.increments:
            mean = np.diff(posterior.mean[0], prepend=0)
            std = step_stds[posterior.places]
        else:
            mean = posterior.mean[0]
            std = value_stds[posterior.places]
        return mean[self.places], std[self.places]

    def samples(self, samples: int, seed: int) -> xr.DataArray:
        """Return lazy samples at the requested times, with no labels along t."""
        description = self._description(whole_number("samples", samples, 1, MAX_SAMPLES), seed)
        arrays = lazy_arrays(description, choose_chunk(description), None)
        paths = labelled_dataset(description, arrays, range(description.samples))["paths"]
        paths = paths.isel(H=0).drop_vars("t")
        if self.increments:  # the attributes describe paths, which these are not
            return paths.diff("t").isel(t=self.places - 1).drop_attrs(deep=False)
        paths = paths.assign_coords({ELAPSED: ("t", self.grid)})
        is_whole_grid = np.array_equal(self.places, np.arange(len(self.grid)))
        return paths if is_whole_grid else paths.isel(t=self.places)

    def _description(self, samples: int, seed: int) -> Description:
        """Describe a run that draws the conditioned path on the grid."""
        exposure = self.parameters.exposure
        process = Averaged(exposure) if exposure else FBM
        description = Description(
            law=Conditioned(ConstantHurst(process, (self.parameters.hurst,)), self.given),
            samples=samples,
            grid=check_grid(None, None, self.grid, "float64"),
            noise=Noise(RANDOM, seed, order=0),
            path_coupling=True,
        )
        return with_route(description)


def _increment_bounds(observed: ObservedPath, times: Array) -> tuple[Array, Array]:
    """Return the starts and the ends of the increments that end at these times, on even steps."""
    lengths = np.delete(np.diff(observed.times), np.array(observed.breaks, int) - 1)
    step = lengths.mean()
    slack = step_slack(observed.times)
    if np.ptp(lengths) > 1e-6 * step + slack:
        raise ValueError("increments over uneven steps cannot be forecast: fit their sums instead")
    first = observed.times[0]
    counts = np.round((times - first) / step)
    if np.abs(times - first - counts * step).max() > 1e-4 * step + slack:
        raise ValueError(f"these are increments, so times must be whole steps of {step:g}")
    starts = snapped(first + (counts - 1) * step, observed.times, step / 4)
    ends = snapped(first + counts * step, observed.times, step / 4)
    return starts, ends
