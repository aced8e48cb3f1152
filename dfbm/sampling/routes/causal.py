"""The causal route of `exact`: any times, O(n) a path.

It is the dense route's formula, with the Cholesky factor T as a recursion (`sampling.cholesky`).
A law that has no kernel on white noise is drawn here whichever of the two routes it names.

With `brownian`, steps of W and B alternate, W first. So W's normals are its own increments, the
same for every H. `sampling.driver` makes them, and ξ, the part of V that they leave over. If E is
the covariance of B's normals with V, and Q = E (I − NᵀN)^(−½), those are Q ξ + (I − Q Qᵀ)^½ z.
"""

from typing import TYPE_CHECKING

import numpy as np

from dfbm.laws.process import Volterra
from dfbm.linalg.size import factor_entries, general_entries, interleaved
from dfbm.model import AnyArray, Array, Indices
from dfbm.model.arguments import require_in_float32
from dfbm.sampling.clock import random_times, time_unit, unconditioned, unit_times
from dfbm.sampling.conditioning import Posterior
from dfbm.sampling.coupling import (
    Driver,
    Loading,
    deviations,
    driver_loading,
    for_all_of_v,
    functionals,
    mode_steps,
    on_increments,
    orthonormal,
)
from dfbm.sampling.description import Description
from dfbm.sampling.route import ExactSampler, Footprint, Route, Sampler, padded
from dfbm.sampling.tile import Stream, Tile

if TYPE_CHECKING:
    from dfbm.linalg.factor import Factor

_MAX_STEPS = 2**20


class _Brownian(ExactSampler):
    def __init__(self, description: Description, hurst: float | None) -> None:
        super().__init__(description, hurst)
        self.count, self._roots = description.grid.steps, deviations(description)
        self._driver = Driver(description, driver_loading(description))
        self.nbytes = self._roots.nbytes + self._driver.nbytes

    def fill_random(self, tile: Tile, out: Array) -> None:
        from dfbm.kernels.recursion import running_sums

        running_sums(self._driver.normals(tile), self._roots, out)


def _factor(description: Description, hurst: float) -> "Factor":
    from dfbm.linalg.search import general_factor
    from dfbm.linalg.validation import causal_factor

    if description.general:
        return general_factor(description, hurst)
    process = description.process
    assert isinstance(process, Volterra)
    times, scale = unit_times(description), time_unit(description) ** hurst
    return causal_factor(process, hurst, times, scale, driven=description.brownian)


def _fixed(description: Description, hurst: float) -> Indices:
    """Where a process is pinned to 0, as a bridge is. Its factor would leave rounding there."""
    if description.process.self_similar or description.given:
        return np.empty(0, np.intp)
    return np.flatnonzero(description.process.variance(hurst, random_times(description)) == 0)


class _Causal(ExactSampler):
    """A path is T z + (V + z · weights) · modes. With a driver, ξ stands for V."""

    def __init__(
        self, description: Description, hurst: float, factor: "Factor", shown: Indices | None = None
    ) -> None:
        """`shown` are the factor's steps that end at the run's times, unless all do."""
        from dfbm.kernels.product import Matrix

        super().__init__(description, hurst)
        order, driven = description.order, description.brownian
        self._factor, self.count = factor, len(factor.deviations)
        self._fixed = _fixed(description, hurst)
        of_driver = driver_loading(description) if driven else None
        self._driver = Driver(description, of_driver) if driven else None
        self._swap = []
        if order:
            directions, feedback = self._loading(hurst, of_driver, shown)
            del of_driver
            self._swap.append(Matrix((feedback @ directions).T))
            modes = np.empty(directions.shape)
            self._factor.colour([np.zeros(modes.shape)] * driven + [directions], modes)
            del directions
            self._swap.append(Matrix(modes))
        parts = self._factor, self._driver, *self._swap
        self.nbytes = sum(part.nbytes for part in parts if part)

    def _loading(
        self, hurst: float, of_driver: Loading | None, shown: Indices | None
    ) -> tuple[Array, Array]:
        """Mᵀ, and the matrix that takes z's own part out of V."""
        description, order = self.description, self.description.order
        if description.own_coefficients:
            weights = functionals(self.count if shown is None else len(shown), order)
            if shown is not None:
                weights, own = np.zeros((len(weights), self.count)), weights
                weights[:, shown] = own
            (rows,) = self._factor.transposed(on_increments(weights))
            return np.ascontiguousarray(for_all_of_v(orthonormal(rows)[0], order)), -np.eye(order)
        given, process = of_driver.matrix if of_driver else None, description.process
        assert isinstance(process, Volterra)
        rows = self._factor.whiten(mode_steps(description, process, hurst), given)
        loading = Loading(of_driver.inverse_root() @ rows if of_driver else rows)
        return loading.matrix, loading.feedback()

    def fill_random(self, tile: Tile, out: Array) -> None:
        given = [self._driver.normals(tile)] if self._driver else []
        z = tile.normals(Stream.REMAINDER, self.count)
        self._factor.colour([*given, z], out)
        if self._swap:
            (weights, modes), change = self._swap, tile.per_sample("change", tile.noise.shape[1])
            if self._driver:
                self._driver.left_over(tile, change)
            else:
                change[:] = tile.noise
            weights.multiply(z, change, add=True)
            modes.multiply(change, out, add=True)
        if len(self._fixed):
            out[:, self._fixed] = 0


class _Conditioned(Sampler):
    """It draws from the first time that the observations leave open, to the run's last."""

    def __init__(self, description: Description, hurst: float) -> None:
        super().__init__(description, hurst)
        posterior = Posterior.of(description, hurst)
        if description.dtype == "float32":  # a steep pair of values may carry it far past them
            size = float(np.abs(posterior.mean).max())
            require_in_float32("the mean of the paths with these given values", size)
        self.mean, random, self._inner = posterior.mean, posterior.random, None
        self._columns = np.full(description.grid.size, -1)  # the last is 0
        self.nbytes = posterior.mean.nbytes + self._columns.nbytes
        if len(places := posterior.places[random]):
            start = int(posterior.law.pinned.argmin())
            factor = posterior.law.factor(start, places[-1] + 1)
            del posterior
            self._columns[random] = places - start
            self._inner = _Causal(description, hurst, factor, places - start)
            self.nbytes += self._inner.nbytes

    def fill(self, tile: Tile, out: AnyArray) -> None:
        wide = tile.per_sample("paths", 1 + (self._inner.count if self._inner else 0))
        wide[:, -1] = 0
        if self._inner:
            self._inner.fill_random(tile, wide[:, :-1])
        out[:] = wide.take(self._columns, axis=1, mode="wrap")


class _Joint(Sampler):
    """Correlated components that have an H each. It fills them all at once."""

    def __init__(self, description: Description, hurst: float) -> None:
        super().__init__(description, hurst)
        self._factor = _factor(description, hurst)
        self.nbytes = self._factor.nbytes

    def fill(self, tile: Tile, out: AnyArray) -> None:
        steps, width = self.description.grid.steps, self.description.components
        normals, paths = (tile.per_sample(name, steps * width) for name in ("joint", "paths"))
        for component in range(width):
            tile.move(tile.first, tile.rows, component)
            normals[:, component::width] = tile.normals(Stream.REMAINDER, steps)
        self._factor.colour([normals], paths)
        out[..., :-steps], out[..., -steps:] = 0, paths.reshape(-1, steps, width).swapaxes(1, 2)


class _Afresh(ExactSampler):
    """Each sample has its own H, and so its own factor. Those of a tile that agree share it."""

    def __init__(self, description: Description, hurst: float) -> None:
        super().__init__(description, hurst)
        self.count = len(random_times(description))
        self.nbytes = _factor(description, hurst).nbytes  # it fails now, if it is going to

    def fill_random(self, tile: Tile, out: Array) -> None:
        from dfbm.kernels.blas import one_blas_thread

        description, z = self.description, tile.normals(Stream.REMAINDER, self.count)
        hursts, out[:] = tile.hursts, 0
        with one_blas_thread():
            for hurst in np.unique(hursts[np.isfinite(hursts)]).tolist():
                paths = np.empty(z[(rows := hursts == hurst)].shape)
                _factor(description, hurst).colour([z[rows]], paths)
                paths[:, _fixed(description, hurst)] = 0
                out[rows] = paths


class CausalRoute(Route):
    name, on_request, store_format = "causal", True, 2
    least_rows = 48
    tile_limit = 48 * 8 * (_MAX_STEPS + 256)  # fewer rows would wait for the factor to be read

    def takes(self, description: Description) -> bool:
        return not description.method.truncated

    def excess(self, description: Description) -> str | None:
        process, hurst = description.process, float(description.indices.max())
        if isinstance(process, Volterra) and hurst > process.highest_for_blocks:
            return (
                f"the causal route is limited to hurst {process.highest_for_blocks} for process "
                f"{process.name!r}, got {hurst}"
            )
        steps, limit = description.grid.steps, _MAX_STEPS // interleaved(description)
        if steps <= limit and (steps := unconditioned(description).grid.steps) <= limit:
            return None
        if description.given:
            return f"given is limited to {limit:,} times, the run's included; got {steps:,}"
        return (
            f"the causal route is limited to {limit:,} steps, got {steps:,}; only fbm at even "
            "times, without brownian and with route unset, goes further"
        )

    def build(self, description: Description, hurst: float | None) -> Sampler:
        if hurst is None or (description.brownian and hurst == 0.5):  # the driver itself
            return _Brownian(description, hurst)
        if description.along == "sample":
            return _Afresh(description, hurst)
        if description.given or description.joint:
            return (_Conditioned if description.given else _Joint)(description, hurst)
        return _Causal(description, hurst, _factor(description, hurst))

    def footprint(self, description: Description) -> Footprint:
        if description.given:  # while it is built there is the prior's factor, and a plain copy
            prior = unconditioned(description)
            kept, setup, per_row, *_ = self.footprint(prior)
            factor, wide = general_entries(prior), padded(prior)[0]
            kept += factor // 4 + 4 * wide
            return Footprint(kept, setup + 4 * factor, per_row + wide, as_built=factor)
        grid, driven = description.grid, description.brownian
        (wide, order), inputs = padded(description), 1 + driven
        tall = 2 * wide * -(-description.order // 32) * 32  # a matrix of V, and its transpose
        of_driver = tall + 2 * order**2 + wide
        factor = factor_entries(grid.times[-grid.steps :], inputs)
        setup = (2 * inputs + 1) * description.order * wide + (24 + 16 * inputs) * wide + 2**20
        per_row = (inputs + (driven and order > 0)) * wide + 200
        if description.general:
            factor, width = general_entries(description), interleaved(description)
            # A covariance alone is checked against whole rows of itself.
            most = 2**21 * width if isinstance(description.process, Volterra) else 2**25
            per_row, setup = (
                per_row + 3 * width * wide,
                setup + 48 * width**2 * wide + min(most, 12 * (width * wide) ** 2),
            )
            if description.along == "sample":  # each task builds its own
                return Footprint(factor, setup, per_row, per_tile=factor + setup)
        kept = factor + tall + of_driver * driven
        return Footprint(kept, setup, per_row, driver=of_driver, as_built=factor)


CAUSAL = CausalRoute()
