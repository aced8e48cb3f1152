"""The route of `Ensemble.refine`: the samples of a coarser run, with further times filled in.

The coarser run's own sampler draws each path, and `linalg.refinement` draws the rest given that.
Everything that follows a sampler is linear, so mixed components and mirrored samples still pass
through those of the coarser run.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dfbm.kernels.blas import one_blas_thread
from dfbm.linalg.factor import InaccurateError
from dfbm.linalg.refinement import Refinement
from dfbm.model import AnyArray, Array
from dfbm.model.grid import nearest_places
from dfbm.model.progress import as_half
from dfbm.sampling.coupling import driver_deviations
from dfbm.sampling.description import Description
from dfbm.sampling.route import Footprint, Route, Sampler, padded
from dfbm.sampling.routes.causal import CAUSAL, Posterior, fixed_columns, is_driver, prior_factor
from dfbm.sampling.tile import Stream, Tile

# Streams are numbered below this. Each refinement of a run adds it twice, once for its driver.
_STREAM_STRIDE = 2**16
_PACKED_GROWTH = 3  # the size of a factor's transpose or inverse, over that of the factor
_ARRAYS_PER_ROW = 9  # of the size of a fine path, which `Refinement` holds at a time


def _refinement(description: Description, hurst: float) -> Refinement:
    """Return the map from the coarser run's paths at this H to those of the run."""
    coarser = description.coarser()
    with as_half(0):
        fine = prior_factor(description, hurst)
    with as_half(1):
        coarse = prior_factor(coarser, hurst)
    try:
        return Refinement(
            coarse=coarse,
            fine=fine,
            places=nearest_places(description.random_times(), coarser.random_times()),
            driver=driver_deviations(description) if description.brownian else None,
        )
    except InaccurateError as error:
        raise InaccurateError(
            f"{description.process.label} at hurst {hurst:g} cannot be refined exactly: {error}. "
            "Draw the finer times in an Ensemble of their own"
        ) from None


class _RefinedSampler(Sampler):
    """Refines the paths of one H. With a driver it refines both, and gives the one that it is for.

    `coarse` holds the coarser run's samplers: that of the driver if it is needed, then the path's.
    """

    def __init__(
        self, description: Description, hurst: float | None, coarse: list[Sampler]
    ) -> None:
        super().__init__(description, hurst)
        self._coarse = coarse
        self._path_hurst = description.sampler_hursts[0] if hurst is None else hurst
        # A path that is its own driver is refined alone.
        self._run = replace(description, brownian=len(coarse) == 2)
        self._refinement = _refinement(self._run, self._path_hurst)
        self.nbytes = self._refinement.nbytes + sum(sampler.nbytes for sampler in coarse)

        # A factor's steps end at the random times, which include those of any observations.
        coarser = description.coarser()
        self._coarse_size = coarser.grid.size
        self._coarse_count = len(coarser.random_times())
        self._coarse_steps = coarser.random_times().searchsorted(coarser.grid.times, "right") - 1
        self._steps = description.random_times().searchsorted(description.grid.times, "right") - 1
        if description.law.given:
            self.mean = Posterior.build(description, self._path_hurst).mean
            kept = nearest_places(description.grid.times, coarser.grid.times)
            self.mean[:, kept] = coarse[-1].mean

    def _coarse_values(self, tile: Tile) -> Array:
        """Return the coarse paths about their mean, as `Refinement` takes them."""
        lanes = []
        for sampler in self._coarse:
            paths = np.empty((tile.rows, self._run.law.joint_components, self._coarse_size))
            sampler.fill(tile, paths if self._run.law.is_joint else paths[:, 0])
            lanes.append(paths)
        # A start at 0 goes into a last step, which is dropped. An observed time stays 0.
        values = np.zeros((tile.rows, self._coarse_count + 1, self._refinement.shape[1]))
        values[:, self._coarse_steps] = np.concatenate(lanes, axis=1).swapaxes(1, 2)
        return values[:, :-1]

    def _normals(self, tile: Tile) -> Array:
        """Return the normals of the fresh paths."""
        from dfbm.kernels.random import fill_normals

        steps, lanes = self._refinement.shape
        earlier_refinements = len(self._run.refines) - 1
        normals = np.empty((lanes, tile.rows, steps))
        for lane, of_lane in enumerate(normals):
            component = lane if self._run.law.is_joint else tile.component
            stream = Stream.REFINEMENT.for_component(component)
            stream += 2 * _STREAM_STRIDE * earlier_refinements
            if self._run.brownian and not lane:
                stream += _STREAM_STRIDE
            fill_normals(tile.seed, stream, tile.first, of_lane)
        return np.ascontiguousarray(normals.transpose(1, 2, 0))

    def _refine(self, tile: Tile) -> Array:
        """Return the tile's paths at the run's times, shaped (sample, lane, t)."""
        values = self._coarse_values(tile)
        normals = self._normals(tile)
        paths = np.zeros((tile.rows, normals.shape[1] + 1, normals.shape[2]))
        for hurst, rows in self._rows_by_hurst(tile):
            refinement = self._refinement
            if hurst != self._path_hurst:
                with one_blas_thread():
                    refinement = _refinement(self._run, hurst)
            refined = refinement.refine(values[rows], normals[rows])
            refined[:, fixed_columns(self._run, hurst)] = 0
            paths[rows, :-1] = refined
        return paths[:, self._steps].swapaxes(1, 2)

    def _rows_by_hurst(self, tile: Tile) -> list[tuple[float, slice | AnyArray]]:
        if not self._run.hurst_per_sample:
            return [(self._path_hurst, slice(None))]
        hursts = np.unique(tile.hursts[np.isfinite(tile.hursts)])  # the rest pad a store's chunk
        return [(hurst, tile.hursts == hurst) for hurst in hursts.tolist()]

    def fill(self, tile: Tile, out: AnyArray) -> None:
        if not self.description.brownian:
            out[:] = self._refine(tile).reshape(out.shape)
            return
        # The samplers of the path and of its driver make the same pair, so one of them does.
        name = ("refined", len(self._run.refines))
        lanes = len(self._coarse)
        pair = tile.buffer(name, (tile.capacity, lanes, out.shape[1]))[: tile.rows]
        if tile.is_new(name):
            pair[:] = self._refine(tile)
        out[:] = pair[:, 0 if self.hurst is None else -1]


class RefinedRoute(Route):
    """Draws a run that refines another. `route_of` finds the route of that one."""

    name = "refined"
    store_format = 3
    runs_on_gpu = False
    least_rows = CAUSAL.least_rows
    tile_limit = 2**26

    def __init__(self, route_of: Callable[[Description], Route]) -> None:
        self._route_of = route_of

    def takes(self, description: Description) -> bool:
        return bool(description.refines)

    def exceeded_limit(self, description: Description) -> str | None:
        excess = CAUSAL.exceeded_limit(description)
        return excess and f"refine needs the factor of the causal route: {excess.split(';')[0]}"

    def build(self, description: Description, hurst: float | None) -> Sampler:
        coarser = description.coarser()
        hursts = [hurst]
        if description.brownian:
            (path_hurst,) = description.sampler_hursts
            hursts = [None] if is_driver(description, path_hurst) else [None, path_hurst]
        coarse = [self._route_of(coarser).build(coarser, each) for each in hursts]
        return _RefinedSampler(description, hurst, coarse)

    def footprint(self, description: Description) -> Footprint:
        coarser = description.coarser()
        of_coarse = self._route_of(coarser).footprint(coarser)
        no_coefficients = replace(description.noise, order=0)
        fine = CAUSAL.footprint(replace(description, noise=no_coefficients))
        coarse = CAUSAL.footprint(replace(coarser, noise=no_coefficients))
        kept = of_coarse.kept + (1 + _PACKED_GROWTH) * fine.kept + 2 * _PACKED_GROWTH * coarse.kept
        lanes = description.law.joint_components
        if description.brownian:
            kept += of_coarse.driver or of_coarse.kept
            lanes = 2
        setup = max(of_coarse.setup, fine.setup + coarse.kept)
        return Footprint(
            kept=kept,
            setup=setup,
            per_row=of_coarse.per_row
            + _ARRAYS_PER_ROW * lanes * padded(description.factor_grid.steps),
            per_tile=of_coarse.per_tile + (kept + setup if description.hurst_per_sample else 0),
        )
