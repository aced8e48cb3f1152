"""The paper's methods, `strong` and `weak`: a Legendre series with coefficients K V."""

from typing import Any

from numpy.typing import NDArray

from dfbm.sampling.description import Description
from dfbm.sampling.processes import PROCESSES
from dfbm.sampling.product import Matrix
from dfbm.sampling.tile import Tile
from dfbm.spectral import legendre


class Series:
    """Paths as one matrix product, in the ensemble's own precision."""

    def __init__(self, description: Description, hurst: float) -> None:
        grid, order = description.grid, description.order
        matrix = PROCESSES[description.process].series[description.method](hurst, order)
        matrix = matrix * grid.horizon ** (hurst + 0.5)
        basis = legendre(order, grid.times, horizon=grid.horizon)
        self._coefficients = Matrix(matrix.T, description.dtype)
        self._paths = Matrix((basis @ matrix).T, description.dtype)
        self.nbytes = self._coefficients.nbytes + self._paths.nbytes

    def fill(self, tile: Tile, out: NDArray[Any]) -> None:
        self._paths.multiply(tile.noise_as(out.dtype), out)

    def fill_coefficients(self, tile: Tile, out: NDArray[Any]) -> None:
        self._coefficients.multiply(tile.noise_as(out.dtype), out)
