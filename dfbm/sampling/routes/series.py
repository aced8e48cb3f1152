"""The paper's methods, `strong` and `weak`: a Legendre series with coefficients K V."""

from dfbm.laws.liouville import LIOUVILLE
from dfbm.laws.process import Volterra
from dfbm.model import AnyArray
from dfbm.sampling.description import Description
from dfbm.sampling.outputs import COEFFICIENTS
from dfbm.sampling.route import Filler, Footprint, Route, Sampler, padded
from dfbm.sampling.tile import Tile
from dfbm.spectral import legendre


class _SeriesSampler(Sampler):
    """Paths by matrix products, in the ensemble's own precision."""

    def __init__(self, description: Description, hurst: float | None) -> None:
        from dfbm.kernels.product import Matrix
        from dfbm.kernels.symmetry import MirroredBasis, by_parity

        super().__init__(description, hurst)
        process = description.process
        if hurst is None:  # the Brownian motion is the Liouville process at H = ½
            process = LIOUVILLE
            hurst = 0.5
        assert isinstance(process, Volterra)
        grid = description.grid
        order = description.order
        dtype = description.dtype
        matrix = process.series(hurst, order, description.method.pathwise)
        matrix = matrix * grid.horizon ** (hurst + 0.5)
        self._to_coefficients = Matrix(matrix.T, dtype)
        self._to_paths: Matrix | MirroredBasis
        self._to_coefficients_by_parity = None
        if grid.listed is None and grid.steps > 2 * order:  # then it pays to form K V first
            first_half = legendre(order, grid.times[: grid.steps // 2 + 1], horizon=grid.horizon)
            self._to_paths = MirroredBasis(first_half, dtype)
            self._to_coefficients_by_parity = Matrix(matrix[by_parity(order)].T, dtype)
        else:
            basis = legendre(order, grid.times, horizon=grid.horizon)
            self._to_paths = Matrix((basis @ matrix).T, dtype)
        self.nbytes = 2 * self._to_coefficients.nbytes + self._to_paths.nbytes

    def fill(self, tile: Tile, out: AnyArray) -> None:
        inputs = tile.noise_as(out.dtype)
        if self._to_coefficients_by_parity:
            coefficients = tile.per_sample("coefficients", inputs.shape[1], out.dtype)
            self._to_coefficients_by_parity.multiply(inputs, coefficients)
            inputs = coefficients
        self._to_paths.multiply(inputs, out)

    def _fill_coefficients(self, tile: Tile, out: AnyArray) -> None:
        self._to_coefficients.multiply(tile.noise_as(out.dtype), out)

    def fillers(self) -> dict[str, Filler]:
        fillers = super().fillers()
        if self.hurst is not None:
            fillers[COEFFICIENTS.name] = self._fill_coefficients
        return fillers


class SeriesRoute(Route):
    """Draws every truncated method, on any times."""

    name = "series"
    runs_on_gpu = False
    tile_bytes = 2**21  # its paths are written once and never read back, so may leave the cache

    def takes(self, description: Description) -> bool:
        return description.method.truncated

    def build(self, description: Description, hurst: float | None) -> Sampler:
        return _SeriesSampler(description, hurst)

    def footprint(self, description: Description) -> Footprint:
        order = padded(description.order)
        return Footprint(kept=(padded(description.grid.steps) + 2 * order) * order)
