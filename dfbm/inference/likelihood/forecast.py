"""One path at other times, given its data and the fitted parameters."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from dfbm.compute.building import watching
from dfbm.compute.chunks import choose_chunk
from dfbm.compute.datasets import labelled
from dfbm.compute.graph import lazy_arrays
from dfbm.ensemble.options import MAX_SAMPLES, grid_of, with_route
from dfbm.files.recognition import step_slack
from dfbm.inference.likelihood.data import PathSource
from dfbm.inference.likelihood.steps import Preprocessor
from dfbm.kernels.blas import one_blas_thread
from dfbm.laws.averaged import Averaged, averaged_variogram
from dfbm.laws.composed import Conditioned
from dfbm.laws.fbm import FBM
from dfbm.laws.law import ConstantHurst
from dfbm.laws.observations import ELAPSED, Fitted, Given, snapped
from dfbm.model import AnyArray, Array, Indices
from dfbm.model.arguments import whole_number
from dfbm.model.grid import rounding_slack
from dfbm.sampling.description import Description, Noise
from dfbm.sampling.noise import RANDOM
from dfbm.sampling.posterior import Posterior


class Parameters(NamedTuple):
    """In the data's units."""

    hurst: float
    sigma: float
    drift: float
    noise: float
    exposure: float


def observed_path(
    preprocessor: Preprocessor, places: Indices, values: AnyArray
) -> tuple[Array, Array, list[int]]:
    """Its times and values, with increments summed; and the places that follow a missing one."""
    if preprocessor.time_axis.start is None:
        return preprocessor.time_axis.times[places], preprocessor.levels(values, places), []
    ticks, (steps,), _ = preprocessor.steps(values[None], places)
    breaks = (1 + np.flatnonzero(np.isnan(steps))).tolist()
    return preprocessor.time_axis.time_of(ticks), np.append(0, np.nancumsum(steps)), breaks


def _whole_steps(observed: Array, breaks: list[int], wanted: Array) -> Array:
    """The ends of the wanted increments, and then their starts."""
    lengths = np.delete(np.diff(observed), np.array(breaks, int) - 1)
    step = lengths.mean()
    slack = step_slack(observed)
    if np.ptp(lengths) > 1e-6 * step + slack:
        raise ValueError("increments over uneven steps cannot be forecast: fit their sums instead")
    counts = np.round((wanted - observed[0]) / step)
    if np.abs(wanted - observed[0] - counts * step).max() > 1e-4 * step + slack:
        raise ValueError(f"these are increments, so times must be whole steps of {step:g}")
    return snapped(observed[0] + np.append(counts, counts - 1) * step, observed, step / 4)


@dataclass(frozen=True, eq=False)
class Forecast:
    """On a clock that starts at the earliest time, of the data or of those that are wanted."""

    given: Given
    times: Array
    places: Indices  # of the wanted times among them
    differenced: bool  # what is wanted is the change since the time before
    parameters: Parameters

    @classmethod
    def of(
        cls, source: PathSource, number: int, parameters: Parameters, wanted: Array
    ) -> "Forecast":
        time_axis = source.time_axis
        observed, values, breaks = observed_path(source.preprocessor, *source.paths([number])[0])
        if breaks and parameters.noise:
            raise ValueError("increments with both gaps and noise cannot be forecast")
        if differenced := time_axis.start is not None:
            times = _whole_steps(observed, breaks, wanted)
        else:
            slack = 1e-9 * time_axis.unit + rounding_slack(observed).max()
            times = snapped(wanted, observed, min(slack, np.diff(observed).min() / 4))
        wanted = times[: len(wanted)]
        origin = min(observed[0], times.min())
        times = np.unique(times - origin)
        times = times if times[-1] else np.append(times, observed[1] - origin)
        fitted, noise = Fitted(parameters.sigma, parameters.drift, breaks), [parameters.noise]
        given = Given.from_arrays(observed - origin, values, np.array(noise), fitted)
        return cls(given, times, times.searchsorted(wanted - origin), differenced, parameters)

    def _description(self, samples: int, seed: int) -> Description:
        hurst, exposure = self.parameters.hurst, self.parameters.exposure
        grid = grid_of(None, None, self.times, "float64")
        process = Averaged(exposure) if exposure else FBM
        description = Description(
            law=Conditioned(ConstantHurst(process, (hurst,)), self.given),
            samples=samples,
            grid=grid,
            noise=Noise(RANDOM, seed, order=0),
            path_coupling=True,
        )
        return with_route(description)

    def moments(self) -> tuple[Array, Array]:
        """The mean and the standard deviation."""
        with one_blas_thread(), watching("conditioning"):
            found = Posterior.build(self._description(1, 0), self.parameters.hurst)
            spread = found.conditional.standard_deviations()[self.differenced][found.places]
        mean = np.diff(found.mean[0], prepend=0) if self.differenced else found.mean[0]
        return mean[self.places], spread[self.places]

    def samples(self, samples: int, seed: int) -> xr.DataArray:
        """Lazy, and with no labels along t."""
        description = self._description(whole_number("samples", samples, 1, MAX_SAMPLES), seed)
        arrays = lazy_arrays(description, choose_chunk(description), None)
        paths = labelled(description, arrays, range(description.samples))["paths"].isel(H=0)
        paths = paths.drop_vars("t").assign_coords({ELAPSED: ("t", self.times)})
        if self.differenced:
            return paths.drop_vars(ELAPSED).diff("t").isel(t=self.places - 1).drop_attrs(deep=False)
        whole = np.array_equal(self.places, np.arange(len(self.times)))
        return paths if whole else paths.isel(t=self.places)


# The mean squared displacement of some paths, beside what the fitted model expects of them.
#
# With a drift, each path's chord is taken off first. That shrinks long displacements, and the
# model's figure allows for it.


_BINS = 24
_PAIRS = 4096  # at each lag of a path


def _pairs(times: Array, values: Array, model: Parameters, drift: bool) -> Iterable[Array]:
    """Rows of lags, squared displacements and their expectations."""

    def variance(lags: Array) -> Array:
        own = averaged_variogram(model.hurst, model.exposure, lags)
        return np.asarray(model.sigma**2 * own + 2 * model.noise**2 * (lags > 0))

    times, count = times - times[0], len(times)
    whole, rise = times[-1:], values[-1] - values[0]
    with_chord = (variance(times) - variance(whole - times)) / 2
    for lag in np.unique(np.geomspace(1, max(1, count // 4), _BINS).astype(int)):
        first = np.arange(0, count - lag, 1 + count // _PAIRS)
        first = first[times[first + lag] - times[first] <= max(whole / 4, np.diff(times).min())]
        lags = times[first + lag] - times[first]
        share = lags / whole * drift
        crossed = with_chord[first + lag] - with_chord[first]
        expected = variance(lags) - 2 * share * crossed + share**2 * variance(whole)
        yield np.array([lags, (values[first + lag] - values[first] - share * rise) ** 2, expected])


def displacements(paths: Iterable[tuple[Array, Array, Parameters]], drift: bool) -> Array:
    """The same rows, as means over bins of the lag."""
    rows = np.hstack([row for path in paths for row in _pairs(*path, drift)])
    logs = np.log(rows[0] / rows[0].min())
    bins = (logs / (logs.max() + 1e-9) * _BINS).astype(int)
    counts = np.bincount(bins)
    kept = counts >= min(8, counts.max())
    return np.array([np.bincount(bins, row)[kept] / counts[kept] for row in rows])
