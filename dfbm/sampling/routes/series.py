"""The paper's methods, `strong` and `weak`: a Legendre series with coefficients K V."""

from collections.abc import Callable

from dfbm.laws.liouville import LIOUVILLE
from dfbm.laws.process import Volterra
from dfbm.model import AnyArray
from dfbm.sampling.description import Description
from dfbm.sampling.route import Footprint, Route, Sampler, padded
from dfbm.sampling.tile import Tile
from dfbm.spectral import legendre


class _Series(Sampler):
    """Paths by matrix products, in the ensemble's own precision."""

    def __init__(self, description: Description, hurst: float | None) -> None:
        from dfbm.kernels.product import Matrix
        from dfbm.kernels.symmetry import MirroredBasis, by_parity

        super().__init__(description, hurst)
        process, hurst = (LIOUVILLE, 0.5) if hurst is None else (description.process, hurst)
        assert isinstance(process, Volterra)
        grid, order, dtype = description.grid, description.order, description.dtype
        matrix = process.series(hurst, order, description.method.pathwise)
        matrix = matrix * grid.horizon ** (hurst + 0.5)
        self._coefficients = Matrix(matrix.T, dtype)
        self._paths: Matrix | MirroredBasis
        self._sorted = None
        if grid.listed is None and grid.steps > 2 * order:  # then it pays to form K V first
            first_half = legendre(order, grid.times[: grid.steps // 2 + 1], horizon=grid.horizon)
            self._paths = MirroredBasis(first_half, dtype)
            self._sorted = Matrix(matrix[by_parity(order)].T, dtype)
        else:
            basis = legendre(order, grid.times, horizon=grid.horizon)
            self._paths = Matrix((basis @ matrix).T, dtype)
        self.nbytes = 2 * self._coefficients.nbytes + self._paths.nbytes

    def fill(self, tile: Tile, out: AnyArray) -> None:
        inputs = tile.noise_as(out.dtype)
        if self._sorted:
            coefficients = tile.per_sample("coefficients", inputs.shape[1], out.dtype)
            self._sorted.multiply(inputs, coefficients)
            inputs = coefficients
        self._paths.multiply(inputs, out)

    def _fill_coefficients(self, tile: Tile, out: AnyArray) -> None:
        self._coefficients.multiply(tile.noise_as(out.dtype), out)

    def fillers(self) -> dict[str, Callable[[Tile, AnyArray], None]]:
        own = {} if self.hurst is None else {"coefficients": self._fill_coefficients}
        return {**super().fillers(), **own}


class SeriesRoute(Route):
    name = "series"
    tile_bytes = 2**21  # its paths are written once and never read back, so may leave the cache

    def takes(self, description: Description) -> bool:
        return description.method.truncated

    def build(self, description: Description, hurst: float | None) -> Sampler:
        return _Series(description, hurst)

    def footprint(self, description: Description) -> Footprint:
        steps, order = padded(description)
        return Footprint((steps + 2 * order) * order)
