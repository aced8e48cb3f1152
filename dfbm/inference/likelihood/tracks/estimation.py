"""Fit each track with its own H and σ, or fit populations of tracks.

Both take the likelihood of each track on a grid. The noise that tracks share is that of a mixture,
since one H and σ for tracks that differ would mistake those differences for noise.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from dfbm.compute.progress import progress_bar
from dfbm.compute.summaries import Collected
from dfbm.inference.likelihood.batch import Batch
from dfbm.inference.likelihood.counts import count_paths
from dfbm.inference.likelihood.estimation import Estimate, Membership, mean_values, quick_fit
from dfbm.inference.likelihood.goodness_of_fit import ResidualStatistics
from dfbm.inference.likelihood.model import Model
from dfbm.inference.likelihood.separate import (
    BatchFits,
    fit_separately,
    search_each,
)
from dfbm.inference.likelihood.source import PathSource
from dfbm.inference.likelihood.steps import PreparedPaths
from dfbm.inference.likelihood.tracks.maxima import Noise, TrackMaxima, track_intervals
from dfbm.inference.likelihood.tracks.mixture import Mixture
from dfbm.inference.likelihood.tracks.surfaces import BatchTracks, Grid, Surfaces, ratio_of
from dfbm.laws.measured import MeasuredLaw
from dfbm.model import Array, Indices
from dfbm.model.formatting import counted

MAX_MIXED_TRACKS = 2**18  # each has its likelihood in memory
NOISE_VALUES = 2**15  # of the tracks from which a shared noise is fitted


@dataclass(eq=False)
class _TrackSurfaces:
    """The likelihoods of those of some consecutive tracks that can be fitted."""

    track_count: int
    positions: list[Indices]  # of the tracks of each part
    parts: list[Surfaces]

    @classmethod
    def from_part(cls, grid: Grid, track_size: int, part: PreparedPaths) -> Self:
        if part.batch is None:
            return cls(part.count // track_size, [], [])
        tracks = BatchTracks(part.batch, track_size)
        surfaces, _ = tracks.surfaces(grid)
        # Half the digits are enough, since the splines stay smooth whatever their coefficients.
        surfaces = replace(surfaces, splines=surfaces.splines.astype(np.float32))
        return cls(part.count // track_size, [tracks.indices], [surfaces])

    def merge(self, later: Self) -> Self:
        self.positions += [self.track_count + positions for positions in later.positions]
        self.parts += later.parts
        self.track_count += later.track_count
        return self


def mixture_of(
    source: PathSource, progress: bool | None = False, *, precise: bool = False
) -> Mixture:
    """Return the likelihood of mixtures of a source's tracks.

    It is as precise as a single track needs; or if `precise`, as all of them together do.
    """
    track_size = len(source.components)
    fineness = source.track_count**0.05 if precise else 1.0
    grid = Grid.for_data(source.model, count_paths(source), track_size, fineness)
    work = partial(_TrackSurfaces.from_part, grid, track_size)
    tracks = source.map_reduce(work, progress)
    splines = np.concatenate([part.splines for part in tracks.parts], axis=-1)
    surfaces = Surfaces(grid, splines, np.concatenate([part.counts for part in tracks.parts]))
    return Mixture(surfaces, np.concatenate(tracks.positions), source.track_count)


def sample_for_mixture(source: PathSource, value_count: int) -> PathSource:
    """Return a sample of about so many values, for a fit of as many populations as it shows."""
    sample, _ = source.sample(value_count)
    return sample.with_options(replace(source.options.pooled(), populations=None))


def shared_noise(source: PathSource) -> Noise:
    """Return the noise of a source's tracks: the fixed one, or one fitted to a sample of them."""
    options = source.options
    if not options.noise:
        noise = options.fixed.get("noise", 0.0)
        return Noise(noise, noise, noise)
    if not options.varies_hurst_and_sigma:
        sample, _ = source.sample(NOISE_VALUES)
        _, pooled = quick_fit(sample, options.pooled())
        noise = float(pooled.values["noise"][0])
        return Noise(noise, np.nan, np.nan)
    mixture = mixture_of(sample_for_mixture(source, NOISE_VALUES))
    return mixture.noise(mixture.fit(None, start_count=1))  # roughly right populations will do


# Each track alone


def fit_tracks(
    source: PathSource, noise: Noise, progress: bool | None, *, complete: bool
) -> Estimate:
    """Fit every track alone. Only a `complete` fit has the intervals of σ and the p-values."""
    track_size = len(source.components)
    model = source.model
    if source.options.noise:
        model = replace(model, options=source.options.with_noise(noise.value))
    if source.options.varies_hurst_and_sigma:
        grid = Grid.for_data(source.model, count_paths(source), track_size)
        fit_batch = partial(fit_on_grid, grid, track_size, noise, complete)
    else:
        complete = True
        fit_batch = partial(search_each, model, track_size, True)
    fitted = fit_separately(source, model, fit_batch, progress, complete=complete)
    if not source.options.noise:
        return fitted
    is_fitted = np.where(np.isnan(fitted.hurst), np.nan, 1.0)
    intervals = fitted.intervals | {"noise": (noise.low * is_fitted, noise.high * is_fitted)}
    return replace(fitted, intervals=intervals)


def fit_on_grid(
    grid: Grid, track_size: int, noise: Noise, complete: bool, batch: Batch
) -> BatchFits:
    """Fit the tracks of a batch, each of which has `track_size` paths."""
    tracks = BatchTracks(batch, track_size)
    surfaces, mean_splines = tracks.surfaces(grid)
    best = TrackMaxima.find(surfaces, noise.value)
    values = _values(grid, best.position, grid.sigma(best.position, best.size), noise.value)

    means = np.zeros((2, len(batch.positions)))
    if mean_splines is not None:
        curves = grid.at_hurst(mean_splines, best.position[None, tracks.of_paths])
        ratio = ratio_of(best.size[None, tracks.of_paths], noise.value)
        means = grid.at_ratio(curves, ratio)[0][:, 0]

    return BatchFits(
        positions=tracks.indices,
        values=values,
        means=means,
        intervals=track_intervals(surfaces, best, noise, with_sigma=complete),
        deviance=best.deviance,
        statistics=_statistics(tracks, grid.model, values) if complete else None,
    )


def _statistics(tracks: BatchTracks, model: Model, values: dict[str, Array]) -> ResidualStatistics:
    """Return the statistics of each track's residuals, under its own parameters."""
    batch = tracks.batch
    per_group = []
    start = 0
    for group in batch.groups:
        group_batch = batch.for_group(group)
        own_tracks = tracks.of_paths[start : start + len(group.positions)]
        residuals = np.empty((len(own_tracks), batch.degrees_of_freedom[start]))
        for track in np.unique(own_tracks).tolist():
            own = {name: float(column[track]) for name, column in values.items()}
            rows = own_tracks == track
            law = model.law(own, model.nugget(own))
            white, lengths = next(group_batch.select(rows).residuals(law))
            residuals[rows] = white / np.sqrt(model.variance(own))
        per_group.append(ResidualStatistics.from_residuals(residuals, lengths))
        start += len(own_tracks)
    return ResidualStatistics.concatenate(per_group).pooled(tracks.of_paths)


def _values(grid: Grid, position: Array, sigma: Array, noise: float) -> dict[str, Array]:
    """Return the shape, σ and the noise of some tracks or populations."""
    options = grid.model.options
    values = {name: np.full(len(sigma), options.fixed[name]) for name in options.family.limits}
    values["hurst"] = grid.hurst(position)
    return values | {"sigma": sigma, "noise": np.full(len(sigma), noise)}


# Populations


def _means_of_part(laws: list[MeasuredLaw], part: PreparedPaths) -> Collected[Array]:
    """Return the drift and the trend of some paths under each law, as (path, law, term)."""
    means = np.full((part.count, len(laws), 2), np.nan)
    if batch := part.batch:
        for index, law in enumerate(laws):
            regression = batch.regress(law)
            means[batch.positions, index] = np.column_stack([regression.drift, regression.trend])
    return Collected([means])


def fit_populations(source: PathSource, progress: bool | None) -> Estimate:
    """Fit a mixture of populations. Each path gets the means of its track's likeliest one."""
    options = source.options
    if source.track_count > MAX_MIXED_TRACKS:
        raise ValueError(
            f"populations is limited to {MAX_MIXED_TRACKS:,} tracks, got {source.track_count:,}"
        )
    counts = count_paths(source)
    mixture = mixture_of(source, progress, precise=True)
    if len(mixture.surfaces) < (options.populations or 1):
        raise ValueError(
            f"{options.populations} populations need as many tracks, but the data have "
            f"{counted(len(mixture.surfaces), 'track')} to fit; for changes along one, see "
            "change_points"
        )
    best = mixture.fit(options.populations)
    count = len(best.position)
    with progress_bar("intervals", count, show=progress, unit="populations") as bar:
        intervals = mixture.intervals(best, bar.update)
    if options.noise:
        _, low, high = mixture.noise(best)
        intervals["noise"] = (np.full(count, low), np.full(count, high))

    chances = mixture.membership(best)
    entries = np.nan_to_num(chances).argmax(axis=1).repeat(len(source.components))
    model = source.model
    values = _values(
        mixture.surfaces.grid, best.position, np.exp(best.log_variance / 2), best.noise
    )
    shapes = [{name: float(values[name][k]) for name in values} for k in range(count)]
    laws = [model.law(shape, model.nugget(shape)) for shape in shapes]
    under_each_law = np.concatenate(source.map_reduce(partial(_means_of_part, laws)).items)
    drift, trend = under_each_law[np.arange(source.count), entries].T
    values |= mean_values(model, drift, trend)
    values["fraction"] = np.exp(best.log_fraction)

    per_population = len(set(options.fitted_covariance_names) - {"noise"})
    free_fractions = count - 1
    mean_terms = counts.steps - counts.degrees_of_freedom
    parameter_count = count * per_population + free_fractions + options.noise + mean_terms
    return Estimate(
        values=values,
        intervals=intervals,
        log_likelihood=np.array([-(best.deviance + counts.likelihood_constant) / 2]),
        parameter_count=np.array([parameter_count]),
        p_value=None,
        counts=counts,
        entries=entries,
        is_complete=True,
        membership=Membership(chances, best.last_gain),
    )
