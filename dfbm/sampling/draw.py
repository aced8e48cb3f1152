"""Build a sampler once for each H, and answer "give me samples a to b".

Eager, lazy, stored, resumed and streamed runs all come through here. Samples are made a tile at a
time, in these steps:

1. The noise fills V, and each sampler fills its outputs, one component after another.
2. Correlated components are mixed.
3. Antithetic samples are mirrored.
4. The mean of a conditioned path is added. The tile is then finished.
5. In a mapped run, the tile passes through each stage. A stage that is not compiled costs much for
   each call, so it gets several tiles at a time.

A run that only looks for a first passage may instead take the way of `early_stop`.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from dfbm.devices.device import CPU, Device
from dfbm.kernels.blas import one_blas_thread
from dfbm.linalg.factor import PackedFactor
from dfbm.model import AnyArray, Array, Block
from dfbm.sampling import early_stop
from dfbm.sampling.components import ComponentSampler, MixtureSampler
from dfbm.sampling.description import Description
from dfbm.sampling.outputs import HURST, NOISE, PATHS
from dfbm.sampling.route import Footprint, Sampler
from dfbm.sampling.routes import ROUTES
from dfbm.sampling.tile import Stream, Tile

MIB = 2**20
_LEAST_ROWS = 48  # of a tile at order 0
_MOST_ROWS = 1536
_PRODUCT_ROWS = 6  # that the kernels multiply at a time
_PIECE_BYTES = 8 * MIB  # of all that is made for the samples that pass through the stages at a time
_LARGEST_PIECE_BYTES = 64 * MIB  # if a smaller one would not fill a tile, as with many H
_PIECE_COPIES = 4  # of such a piece, which a user's function is taken to make
_GPU_TILE_BYTES = 2048 * MIB  # so that a kernel takes longer than Python does to launch the next
_MIN_PIVOT = 1e-12  # the variance of a component, given those before it, that is only rounding

Allocator = Callable[[tuple[int, ...], np.dtype[Any]], AnyArray]  # like `np.empty`


# How much memory the samplers use, known without building them.


def _footprint(description: Description) -> Footprint:
    """Return the memory of the sampler of one H, or of one factor for all components."""
    paths = description.with_stages(0).single_paths()
    footprint = ROUTES[description.route].footprint(paths)
    if description.mixture:  # the latents, and two rows in which they are summed
        latents = (paths.law.components + 2) * paths.grid.size
        return footprint._replace(per_row=footprint.per_row + latents)
    if description.has_driver_per_component:
        return footprint._replace(kept=footprint.kept + (footprint.driver or footprint.kept))
    return footprint


def tile_rows(description: Description) -> int:
    """Return the samples drawn at a time: a cache's worth, but enough to pay for the matrices."""
    law = description.law
    route = ROUTES[description.route]
    times = description.grid.size + (len(law.given.times) if law.given else 0)
    width = description.single_paths().law.joint_components
    row_bytes = 8 * (times * width + description.order)
    in_cache = route.tile_bytes // row_bytes
    least = route.least_rows if description.order else _LEAST_ROWS
    rows = max(least, in_cache - in_cache % _PRODUCT_ROWS)
    return max(1, min(rows, _MOST_ROWS, route.tile_limit // row_bytes))


def piece_rows(description: Description) -> int:
    """Return the most samples that pass through the stages of a mapped run at a time."""
    work = description.work_bytes()
    whole_tile = min(tile_rows(description), _LARGEST_PIECE_BYTES // work)
    return max(1, whole_tile, _PIECE_BYTES // work)


def sampler_bytes(description: Description, hursts: Sequence[float | None] = ()) -> int:
    """Return what a worker holds for the whole run: the matrices of these H, or else of all."""
    footprint = _footprint(description)
    # With an H for each component, one sampler holds the matrices of all of them.
    kept = (
        footprint.kept
        * len(description.single_paths().sampler_hursts)
        // len(description.sampler_hursts)
    )
    entries = 0
    for hurst in hursts or description.samplers(description.variables):
        entries += footprint.driver if hurst is None and footprint.driver else kept
    return 8 * entries


def setup_bytes(description: Description) -> int:
    """Return the most that building one sampler, or sending it, needs beside `sampler_bytes`."""
    footprint = _footprint(description)
    repacked = 2 * (footprint.kept - footprint.as_built)
    small_arrays = 10 * description.order**2 + 24 * description.grid.steps
    return 8 * (repacked + footprint.setup + small_arrays) + 16 * MIB


def _scratch_row_bytes(description: Description) -> int:
    """Return the size of a tile's buffers for one sample of a run that is not mapped."""
    row_bytes = 8 * (5 * description.order + _footprint(description).per_row)
    if description.dtype != "float64":
        row_bytes += 8 * description.grid.steps
    if description.noise.kind.paired:
        row_bytes += 3 * description.bytes_per_sample(description.variables)
    return row_bytes


def scratch_bytes(description: Description, samples: int) -> int:
    """Return the size of the buffers for drawing so many samples, beside the result."""
    if description.stages:
        rows = min(samples, piece_rows(description))
        pieces = _PIECE_COPIES * rows * description.work_bytes()
        return pieces + scratch_bytes(description.with_stages(0), rows)
    rows = min(samples, tile_rows(description))
    return rows * _scratch_row_bytes(description) + 8 * _footprint(description).per_tile + MIB


def _gpu_row_bytes(description: Description) -> int:
    """Return all that a tile on a GPU takes for one draw, its pass through any stages included."""
    row_bytes = _scratch_row_bytes(description.with_stages(0))
    row_bytes += 8 * (_footprint(description).per_gpu_row + 4)
    if not description.noise.kind.seeded:
        row_bytes += 8 * description.order
    if description.stages:
        samples = 2 if description.noise.kind.paired else 1
        row_bytes += _PIECE_COPIES * samples * description.work_bytes()
    return row_bytes


def gpu_tile_rows(description: Description) -> int:
    """Return the samples that a GPU draws at a time, and passes through any stages."""
    return max(1, _GPU_TILE_BYTES // _gpu_row_bytes(description))


def gpu_scratch_bytes(description: Description, samples: int) -> int:
    """Return the GPU's memory for drawing so many samples, beside the matrices and the result."""
    return min(samples, gpu_tile_rows(description)) * _gpu_row_bytes(description) + MIB


# Drawing


def _separate_components(description: Description) -> int:
    """Return the number of components that are drawn one by one, which may be 0."""
    return 0 if description.law.is_joint else description.law.components


def build_sampler(description: Description, hurst: float | None) -> Sampler:
    """Return the sampler of one H, or with None that of the driving Brownian motion."""
    description = description.with_stages(0)
    with one_blas_thread():
        if _separate_components(description):
            return ComponentSampler(description, hurst)
        if description.mixture:
            return MixtureSampler(description, hurst)
        return ROUTES[description.route].build(description, hurst)


def _mixing_matrix(correlation: Array) -> Array:
    """Return the Cholesky factor of a correlation matrix, which may be singular."""
    lower = np.zeros(correlation.shape)
    for j in range(len(correlation)):
        rest = correlation[j:, j] - (lower[j:, :j] * lower[j, :j]).sum(axis=1)
        if rest[0] > _MIN_PIVOT:
            lower[j:, j] = rest / np.sqrt(rest[0])
    return lower


def _mirror(draws: AnyArray, start: int, out: AnyArray) -> None:
    """Fill `out` with the samples from `start` on, where 2j and 2j + 1 are draw j and its negative.

    Samples lie along the first axis, and `draws` begins with draw `start // 2`.
    """
    odd = start % 2
    plus = out[odd::2]
    minus = out[1 - odd :: 2]
    plus[:] = draws[odd : odd + len(plus)]
    np.subtract(0, draws[: len(minus)], out=minus)  # 0 − 0 is +0, where −0 is not


def apply_stages(runs: Sequence[Description], block: Block, samples: range) -> Block:
    """Pass a block of the first run through the last stage of each later one. H goes along."""
    hursts = block[HURST.name] if runs[0].hurst_per_sample else None
    for source, run in pairwise(runs):
        compute = run.stages[-1].compute
        assert compute is not None, "a stage without its code cannot be drawn"
        if hursts is None:
            block = compute(source, block, samples)
        else:
            block = compute(source, block | {HURST.name: hursts.copy()}, samples)
            block[HURST.name] = hursts
    return block


class Draw:
    """Draws some variables of an ensemble.

    `samplers` are those of the wanted H, and then the driver's if a variable needs it. A mapped run
    needs those of all its H, since a functional may combine them. Wherever a method takes
    `supplied`, that is None, or the wanted rows of the user's own noise.

    The arrays that it gives are those of `device`. `capacity` is the most samples of a tile; unset,
    it suits the device.
    """

    def __init__(
        self,
        description: Description,
        samplers: Sequence[Sampler],
        variables: Sequence[str],
        device: Device = CPU,
        capacity: int | None = None,
    ) -> None:
        self.device = device
        suitable_rows = gpu_tile_rows if device.is_gpu else tile_rows
        self._capacity = capacity or suitable_rows(description)
        self.description = description
        self.samplers = samplers
        self.variables = variables
        # Looked up once, since they are needed for every tile.
        self._sample_axes = {name: description.sample_axis(name) for name in variables}
        self._components = _separate_components(description)

    def __sizeof__(self) -> int:
        return sum(sampler.nbytes for sampler in self.samplers)  # dask weighs transfers by this

    @cached_property
    def _mixing(self) -> Array:
        return _mixing_matrix(self.description.law.correlation)

    def _rows(self, name: str, samples: slice) -> tuple[slice, ...]:
        """Return the index that selects these samples of a variable."""
        return (slice(None), samples) if self._sample_axes[name] else (samples,)

    def _allocate(
        self, names: Sequence[str], samples: int, empty: Allocator | None = None
    ) -> Block:
        description = self.description
        empty = empty or self.device.empty
        hursts = sum(sampler.hurst is not None for sampler in self.samplers)
        return {
            name: empty(description.shape(name, samples, hursts), description.dtype_of(name))
            for name in names
        }

    def _tiles(self, start: int, stop: int, supplied: AnyArray | None) -> Iterator[Tile]:
        """Yield one tile, moved along the draws from `start` to `stop`."""
        noise = self.description.noise
        device = self.device
        capacity = max(1, min(self._capacity, stop - start))
        tile = Tile(noise.seed, capacity, noise.order, shared=len(self.samplers) > 1, device=device)
        hurst_per_sample = self.description.hurst_per_sample
        for first in range(start, stop, capacity):
            tile.move(first, min(capacity, stop - first))
            if supplied is not None:
                rows = supplied[first - start :][: tile.rows]
                tile.noise[: len(rows)] = device.array(rows)
                tile.noise[len(rows) :] = 0  # the padding of a store's last chunk
            elif not noise.kind.seeded:
                noise.kind.fill(tile)  # it refuses, in its own words
            if hurst_per_sample:
                uniforms = device.normal_cdf(tile.normals(Stream.HURST, 1)[:, 0])
                tile.hursts = device.array(hurst_per_sample.sample_hursts(first, uniforms))
            yield tile

    def _fill_component(self, tile: Tile, block: Block, index: tuple[slice | int, ...]) -> None:
        """Fill what `index` selects after the axis H: the tile's samples, and any one component."""
        noise = self.description.noise
        if noise.order and noise.kind.seeded:
            noise.kind.fill(tile)
        if NOISE.name in block:
            block[NOISE.name][index] = tile.noise
        for place, sampler in enumerate(self.samplers):
            for name, fill in sampler.fillers().items():
                if name in block:
                    values = block[name][place] if self._sample_axes[name] else block[name]
                    fill(tile, values[index])

    def _mix_components(self, block: Block, rows: slice) -> None:
        for name, values in block.items():
            if name != HURST.name:
                for of_one_hurst in values.reshape(-1, *values.shape[-3:]):
                    self.device.combine(self._mixing, of_one_hurst[rows])

    def _fill(self, tile: Tile, block: Block, rows: slice) -> None:
        """Fill these rows of the block with the tile's draws, about their mean."""
        if HURST.name in block:
            block[HURST.name][rows] = tile.hursts
        if not self._components:
            self._fill_component(tile, block, (rows,))
            return
        for component in range(self._components):
            tile.move(tile.first, tile.rows, component)
            self._fill_component(tile, block, (rows, component))
        if self.description.law.is_correlated:
            self._mix_components(block, rows)

    def _add_means(self, block: Block, rows: slice) -> None:
        if PATHS.name not in block:
            return
        paths = block[PATHS.name]
        for place, sampler in enumerate(self.samplers):
            if sampler.mean is not None:
                of_one_hurst = paths[place] if self._sample_axes[PATHS.name] else paths
                of_one_hurst[rows] += self.device.constant(sampler.mean)

    def _finish(self, block: Block, count: int) -> Block:
        """Return the wanted variables of the block's first `count` samples, with their means."""
        rows = slice(count)
        self._add_means(block, rows)
        return {name: values[self._rows(name, rows)] for name, values in block.items()}

    def _antithetic_pieces(self, start: int, stop: int) -> Iterator[tuple[int, Block]]:
        draws: Block = {}
        for tile in self._tiles(start // 2, (stop + 1) // 2, None):
            if not draws:
                draws = self._allocate(self.variables, tile.capacity)
                pairs = self._allocate(self.variables, 2 * tile.capacity)
            self._fill(tile, draws, slice(0, tile.rows))
            first = max(start, 2 * tile.first)
            count = min(stop, 2 * (tile.first + tile.rows)) - first
            for name in self.variables:
                axis = self._sample_axes[name]
                _mirror(draws[name].swapaxes(0, axis), first, pairs[name].swapaxes(0, axis)[:count])
            yield first, self._finish(pairs, count)

    def _mapped_pieces(
        self, start: int, stop: int, supplied: AnyArray | None
    ) -> Iterator[tuple[int, Block]]:
        """Yield the results of the stages: for each tile if they are compiled, else for several."""
        description = self.description
        runs = [description.with_stages(count) for count in range(len(description.stages) + 1)]
        inputs = list(description.stages[0].inputs)
        if description.hurst_per_sample and HURST.name not in inputs:
            inputs.append(HURST.name)
        draw = Draw(runs[0], self.samplers, inputs, self.device, self._capacity)
        rows = self._capacity if self.device.is_gpu else piece_rows(description)
        is_compiled = all(stage.is_compiled for stage in description.stages)
        if is_compiled and rows >= self._capacity:
            sample_axis = runs[0].sample_axis(inputs[0])
            for first, piece in draw.pieces(start, stop, supplied):
                samples = range(first, first + piece[inputs[0]].shape[sample_axis])
                results = apply_stages(runs, piece, samples)
                yield first, {name: results[name] for name in self.variables}
            return
        for first in range(start, stop, rows):
            count = min(rows, stop - first)
            samples = range(first, first + count)
            noise = None if supplied is None else supplied[first - start :][:count]
            if count == 1 and min(rows, description.samples) > 1:
                # NumPy may sum a lone row in another order, so a neighbour goes with it.
                samples = range(max(first - 1, 0), max(first + 1, 2))
                noise = None if noise is None else np.repeat(noise, 2, axis=0)
            results = apply_stages(runs, draw.block(samples.start, samples.stop, noise), samples)
            own = slice(first - samples.start, first - samples.start + count)
            yield first, {name: results[name][self._rows(name, own)] for name in self.variables}

    def _stopping_factors(self) -> list[list[PackedFactor]]:
        """Return the paths' factors, if the first stage may stop a path early and they allow it."""
        description = self.description
        is_compiled = all(stage.is_compiled for stage in description.stages)
        if self.device.is_gpu or not (is_compiled and description.stages[0].stopping):
            return []
        return early_stop.causal_factors(description, self.samplers)

    def _stopped_pieces(
        self, start: int, stop: int, factors: list[list[PackedFactor]]
    ) -> Iterator[tuple[int, Block]]:
        """Yield the results of the stages, the first of which draws only what it needs."""
        description = self.description
        runs = [description.with_stages(count + 1) for count in range(len(description.stages))]
        rule = description.stages[0].stopping
        assert rule is not None
        (name,) = runs[0].variables
        rows = min(early_stop.BATCH_ROWS, _PIECE_BYTES // runs[0].bytes_per_sample((name,)) + 1)
        for first in range(start, stop, rows):
            samples = range(first, min(first + rows, stop))
            values = rule.values(early_stop.passage_times(description, factors, rule, samples))
            block = {name: values.reshape(runs[0].shape(name, len(samples)))}
            results = apply_stages(runs, block, samples)
            yield first, {name: results[name] for name in self.variables}

    def pieces(
        self, start: int, stop: int, supplied: AnyArray | None
    ) -> Iterator[tuple[int, Block]]:
        """Yield samples `start` to `stop` as (first sample, piece). Each overwrites the last."""
        if self.description.stages and (factors := self._stopping_factors()):
            yield from self._stopped_pieces(start, stop, factors)
            return
        if self.description.stages:
            yield from self._mapped_pieces(start, stop, supplied)
            return
        if self.description.noise.kind.paired:
            yield from self._antithetic_pieces(start, stop)
            return
        block: Block = {}
        for tile in self._tiles(start, stop, supplied):
            block = block or self._allocate(self.variables, tile.capacity)
            self._fill(tile, block, slice(0, tile.rows))
            yield tile.first, self._finish(block, tile.rows)

    def block(
        self, start: int, stop: int, supplied: AnyArray | None, empty: Allocator | None = None
    ) -> Block:
        """Return samples `start` to `stop`, in new arrays or in those that `empty` gives."""
        block = self._allocate(self.variables, stop - start, empty)
        if self.description.noise.kind.paired or self.description.stages:
            for first, piece in self.pieces(start, stop, supplied):
                for name, values in piece.items():
                    count = values.shape[self._sample_axes[name]]
                    rows = slice(first - start, first - start + count)
                    block[name][self._rows(name, rows)] = values
        else:  # straight into the result
            for tile in self._tiles(start, stop, supplied):
                rows = slice(tile.first - start, tile.first - start + tile.rows)
                self._fill(tile, block, rows)
                self._add_means(block, rows)
        return block
