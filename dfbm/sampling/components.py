"""Samplers that make the components of a path from what a route draws.

A route sees only `Description.single_paths`. That is either one path at a time, or all the latents
of a `Mixture` together.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from dfbm.laws.law import ConstantHurst
from dfbm.linalg.factor import PackedFactor
from dfbm.model import AnyArray, Array
from dfbm.sampling.description import Description
from dfbm.sampling.outputs import BROWNIAN, PATHS
from dfbm.sampling.route import Filler, Sampler
from dfbm.sampling.routes import ROUTES
from dfbm.sampling.tile import Tile


def _single_samplers(description: Description, hurst: float | None) -> list[Sampler]:
    """Return the sampler of one component's paths, and then that of its driver if it has one."""
    paths = description.single_paths()
    route = ROUTES[description.route]
    if hurst is None or not description.has_driver_per_component:
        return [route.build(paths, hurst)]
    paths = replace(paths, law=ConstantHurst(description.process, (hurst,)))
    return [route.build(paths, hurst), route.build(paths, None)]


class ComponentSampler(Sampler):
    """Draws one component at a time, each by the sampler of single paths at its H."""

    def __init__(self, description: Description, hurst: float | None) -> None:
        super().__init__(description, hurst)
        law = description.law
        hursts = [None] * law.components if hurst is None else law.component_hursts(hurst)
        by_hurst = {value: _single_samplers(description, value) for value in dict.fromkeys(hursts)}
        self._samplers = [by_hurst[value] for value in hursts]
        self.nbytes = sum(sampler.nbytes for own in by_hurst.values() for sampler in own)
        means = [own[0].mean for own in self._samplers if own[0].mean is not None]
        if len(by_hurst) == 1:
            self.mean = self._samplers[0][0].mean
        elif means:  # each has a row for every component, or one row for all
            self.mean = np.array([mean[index % len(mean)] for index, mean in enumerate(means)])

    def _fillers_of(self, component: int) -> dict[str, Filler]:
        own = self._samplers[component]
        return {name: fill for sampler in own for name, fill in sampler.fillers().items()}

    def _fill_output(self, name: str, tile: Tile, out: AnyArray) -> None:
        self._fillers_of(tile.component)[name](tile, out)

    def fill(self, tile: Tile, out: AnyArray) -> None:
        self._samplers[tile.component][0].fill(tile, out)

    def causal_factor(self, component: int) -> PackedFactor | None:
        return self._samplers[component][0].causal_factor(0)

    def fillers(self) -> dict[str, Filler]:
        return {name: partial(self._fill_output, name) for name in self._fillers_of(0)}


class MixtureSampler(Sampler):
    """Draws all the latents of a `Mixture`, and sums them into the paths and their drivers."""

    def __init__(self, description: Description, hurst: float | None) -> None:
        super().__init__(description, hurst)
        mixture = description.mixture
        assert mixture is not None
        self._weights = {PATHS.name: mixture.paths}
        if mixture.drivers is not None:
            self._weights[BROWNIAN.name] = mixture.drivers
        latents = description.single_paths()
        self._sampler = ROUTES[description.route].build(latents, latents.sampler_hursts[0])
        self._shape = (latents.law.components, latents.grid.size)
        self.nbytes = self._sampler.nbytes

    def _latents(self, tile: Tile) -> Array:
        """Return the tile's latents, shaped (sample, latent, t). All outputs share one draw."""
        latents: Array = tile.buffer("latents", (tile.capacity, *self._shape))[: tile.rows]
        if tile.is_new("latents"):
            self._sampler.fill(tile, latents)
            tile.mark_filled("latents")  # again, since that moved the tile from latent to latent
        return latents

    def _fill_output(self, name: str, tile: Tile, out: AnyArray) -> None:
        """Sum the latents term by term, so that equal weights give equal bits in any batch."""
        latents = self._latents(tile)
        total = tile.per_sample("sum of latents", latents.shape[2])
        for component, weights in enumerate(self._weights[name]):
            total[:] = 0
            for latent in np.flatnonzero(weights).tolist():
                total += float(weights[latent]) * latents[:, latent]
            out[:, component] = total

    def fill(self, tile: Tile, out: AnyArray) -> None:
        self._fill_output(PATHS.name, tile, out)

    def fillers(self) -> dict[str, Filler]:
        return {name: partial(self._fill_output, name) for name in self._weights}
