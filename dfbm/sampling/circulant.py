"""The FFT route of `exact`: fBm on a uniform grid, O(n log n + nL) a path.

It draws exact fBm X by circulant embedding, and then swaps X's own white-noise coefficients for
V. With Γ the covariance of the increments, those coefficients are Wᵀ ΔX + D z, where
W = Γ⁻¹ ΔG and D² = I − ΔGᵀ W. So B = X + G (V − Wᵀ ΔX − D z).
"""

import numpy as np
from scipy.fft import rfft

from dfbm.sampling import fourier
from dfbm.sampling.description import Array, Description, embedding_size
from dfbm.sampling.fbm import autocovariance
from dfbm.sampling.normals import Stream
from dfbm.sampling.product import Matrix
from dfbm.sampling.roots import symmetric_root
from dfbm.sampling.tile import Tile
from dfbm.sampling.toeplitz import Toeplitz
from dfbm.spectral.modes import fbm_modes


def _spectrum(hurst: float, size: int) -> Array:
    """The embedding's eigenvalues, positive for every H (Craigmile, doi:10.1111/1467-9892.00318).

    The floor matters only within rounding of H = 0 or 1.
    """
    lags = autocovariance(hurst, size + 1)
    return np.asarray(np.maximum(rfft(np.concatenate([lags, lags[-2:0:-1]])).real, 1e-14))


class _Conditioning:
    """The map from X to B."""

    def __init__(self, description: Description, hurst: float, spectrum: Array) -> None:
        grid, order = description.grid, description.order
        last = grid.times[-1] / grid.horizon
        modes = fbm_modes(hurst, order, np.arange(1, grid.steps + 1) / grid.steps * last).T
        changes = np.diff(modes, prepend=0.0) * (grid.steps / last) ** hurst
        covariance, weights = Toeplitz(spectrum, grid.steps), np.empty(changes.shape)
        batch = max(1, 2**16 // grid.steps)
        for start in range(0, order, batch):
            weights[start : start + batch] = covariance.solve(changes[start : start + batch])
        explained = weights @ changes.T
        del changes
        self._rest = Matrix(-symmetric_root(np.eye(order) - (explained + explained.T) / 2))
        # Summation by parts: −Wᵀ ΔX is the differences of W times X itself.
        weights *= (grid.steps / grid.times[-1]) ** hurst
        self._weights = Matrix(np.diff(weights, append=0.0).T)
        del weights
        self._modes = Matrix(modes * grid.horizon**hurst)
        self.nbytes = self._rest.nbytes + self._weights.nbytes + self._modes.nbytes

    def apply(self, tile: Tile, paths: Array) -> None:
        order = tile.noise.shape[1]
        change = tile.per_sample("change", order)
        change[:] = tile.noise
        self._weights.multiply(paths, change, add=True)
        self._rest.multiply(tile.normals(Stream.CONDITIONING, order), change, add=True)
        self._modes.multiply(change, paths, add=True)


class Circulant:
    """Exact fBm at Δ, 2Δ, …, nΔ."""

    def __init__(self, description: Description, hurst: float) -> None:
        grid = description.grid
        size = embedding_size(grid.steps)
        spectrum = _spectrum(hurst, size)
        # Summing the increments divides frequency k by |e^(πik/m) − 1|, and frequency 0 becomes
        # a drift. So the transform yields the path itself, and no running sum is needed.
        amplitudes = np.sqrt(spectrum / (2 * size)) * (grid.times[-1] / grid.steps) ** hurst
        amplitudes[1:] /= 2 * np.sin(np.pi / (2 * size) * np.arange(1, size + 1))
        amplitudes[1:-1] /= np.sqrt(2)  # a complex normal has two parts
        self._amplitudes: Array = amplitudes
        self._swap = _Conditioning(description, hurst, spectrum) if description.order else None
        self.nbytes = amplitudes.nbytes + (self._swap.nbytes if self._swap else 0)

    def fill(self, tile: Tile, out: Array) -> None:
        size = len(self._amplitudes) - 1
        shape = (tile.capacity if tile.shared else 1, 2 * (size + fourier.PAD))
        fourier.fill_paths(
            tile.seed,
            tile.first,
            tile.buffer("frequencies", shape),
            tile.is_new("frequencies"),
            self._amplitudes,
            *fourier.tables(size),
            tile.buffer("transform", (2 * size + fourier.PAD,)),
            out,
        )
        if self._swap:
            self._swap.apply(tile, out)
