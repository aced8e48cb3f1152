"""Build a sampler once for each H, and answer "give me samples a to b".

Eager, lazy, stored, resumed and streamed runs all come through here.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr

from dfbm.kernels.blas import one_blas_thread
from dfbm.laws.varying_hurst import Variation
from dfbm.model import AnyArray, Array, Block
from dfbm.sampling.components import EachComponent, mixing, singly
from dfbm.sampling.description import Description
from dfbm.sampling.footprint import tile_rows
from dfbm.sampling.route import Sampler
from dfbm.sampling.routes import ROUTES
from dfbm.sampling.tile import Stream, Tile

# The H of each sample, where it has its own.


def hursts_of(variation: Variation, seed: int, first: int, count: int) -> Array:
    """Of `count` samples from `first` on. It is NaN past a list's end, in a chunk's padding."""
    if law := variation.law:
        from dfbm.kernels.random import fill_normals

        fill_normals(seed, int(Stream.HURST), first, normals := np.empty((count, 1)))
        return np.asarray(law.low + (law.high - law.low) * ndtr(normals[:, 0]))
    found = variation.values[first : first + count]
    return np.append(found, np.full(count - len(found), np.nan))


_Empty = Callable[[tuple[int, ...], np.dtype[Any]], AnyArray]


def build_sampler(description: Description, hurst: float | None) -> Sampler:
    with one_blas_thread():
        if singly(description) is not description:
            return EachComponent(description, ROUTES[description.route])
        return ROUTES[description.route].build(description, hurst)


def _mirror(base: AnyArray, start: int, out: AnyArray) -> None:
    """Paired samples 2j and 2j + 1 are draw j and its negative. Samples are the first axis."""
    odd = start % 2
    plus, minus = out[odd::2], out[1 - odd :: 2]
    plus[:] = base[odd : odd + len(plus)]
    np.subtract(0, base[: len(minus)], out=minus)  # 0 − 0 is +0, where −0 is not


@dataclass(frozen=True, eq=False)
class Draw:
    """Some variables of an ensemble, by the samplers that they need."""

    description: Description
    samplers: Sequence[Sampler]  # of the wanted H, then the driver's if a variable needs it
    variables: Sequence[str]

    def _allocate(self, samples: int, empty: _Empty = np.empty) -> Block:
        hurst = tuple(sampler.hurst for sampler in self.samplers if sampler.hurst is not None)
        drawn = replace(self.description, hurst=hurst)
        return {
            name: empty(drawn.shape(name, samples), drawn.dtype_of(name)) for name in self.variables
        }

    def _fill_component(self, tile: Tile, block: Block, rows: tuple[slice | int, ...]) -> None:
        description, noise = self.description, self.description.noise
        if noise.order and noise.kind.seeded:
            noise.kind.fill(noise.seed, tile.first, tile.noise, tile.component)
        if "noise" in block:
            block["noise"][rows] = tile.noise
        for index, sampler in enumerate(self.samplers):
            for name, fill in sampler.fillers().items():
                if name in block:
                    fill(tile, block[name][(index,) * description.sample_axis(name) + rows])

    def _fill(self, tile: Tile, block: Block, rows: slice) -> None:
        description = self.description
        if description.variation and description.along == "sample":
            tile.hursts = hursts_of(description.variation, tile.seed, tile.first, tile.rows)
        if "H" in block:
            block["H"][rows] = tile.hursts
        if description.joint or not description.components:
            self._fill_component(tile, block, (rows,))
            return
        for component in range(description.components):
            tile.move(tile.first, tile.rows, component)
            self._fill_component(tile, block, (rows, component))
        if description.correlated:
            from dfbm.kernels.product import combine

            lower = mixing(description.correlated, description.components)
            for values in (values for values in block.values() if values.ndim > 1):
                for each in values.reshape(-1, *values.shape[-3:]):
                    combine(lower, each[rows])

    def _add_means(self, block: Block, rows: slice) -> None:
        """It comes last: mirroring and mixing apply to what is left of a conditioned path."""
        for index, sampler in enumerate(self.samplers):
            if sampler.mean is not None and "paths" in block:
                of_hurst = self.description.sample_axis("paths")
                (block["paths"][index] if of_hurst else block["paths"])[rows] += sampler.mean

    def _tiles(self, start: int, stop: int, supplied: AnyArray | None) -> Iterator[Tile]:
        noise = self.description.noise
        capacity = max(1, min(tile_rows(self.description), stop - start))
        tile = Tile(noise.seed, capacity, noise.order, shared=len(self.samplers) > 1)
        for first in range(start, stop, capacity):
            tile.move(first, min(capacity, stop - first))
            if supplied is not None:
                rows = supplied[first - start :][: tile.rows]
                tile.noise[: len(rows)], tile.noise[len(rows) :] = rows, 0  # a last chunk's padding
            elif not noise.kind.seeded:
                noise.kind.fill(noise.seed, first, tile.noise)  # it refuses, in its own words
            yield tile

    def pieces(
        self, start: int, stop: int, supplied: AnyArray | None
    ) -> Iterator[tuple[int, Block]]:
        """What `block` returns, as (first sample, piece). Each piece overwrites the one before."""
        paired = self.description.noise.kind.paired
        span = (start // 2, (stop + 1) // 2) if paired else (start, stop)
        base: Block = {}
        for tile in self._tiles(*span, supplied):
            if not base:
                base = self._allocate(tile.capacity)
                out = self._allocate(2 * tile.capacity) if paired else base
            self._fill(tile, base, slice(0, tile.rows))
            first, last = tile.first, tile.first + tile.rows
            if paired:
                first, last = max(start, 2 * first), min(stop, 2 * last)
                for name in self.variables:
                    axis = self.description.sample_axis(name)
                    drawn, mirrored = (each[name].swapaxes(0, axis) for each in (base, out))
                    _mirror(drawn, first, mirrored[: last - first])
            self._add_means(out, rows := slice(last - first))
            yield first, {name: out[name][self.description.rows(name, rows)] for name in out}

    def block(
        self, start: int, stop: int, supplied: AnyArray | None, empty: _Empty = np.empty
    ) -> Block:
        """Samples `start` to `stop`. `supplied` holds their rows of the user's own noise."""
        block = self._allocate(stop - start, empty)
        if self.description.noise.kind.paired:
            for first, piece in self.pieces(start, stop, supplied):
                for name, values in piece.items():
                    count = values.shape[self.description.sample_axis(name)]
                    rows = slice(first - start, first - start + count)
                    block[name][self.description.rows(name, rows)] = values
        else:
            for tile in self._tiles(start, stop, supplied):
                rows = slice(tile.first - start, tile.first - start + tile.rows)
                self._fill(tile, block, rows)
                self._add_means(block, rows)
        return block
