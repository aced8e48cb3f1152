"""The FFT route of `exact`: fBm on a uniform grid, O(n log n + nL) a path.

It draws exact fBm X by circulant embedding, and then swaps X's own white-noise coefficients for
V. With Γ the covariance of the increments, those coefficients are Wᵀ ΔX + D z, where
W = Γ⁻¹ ΔG and D² = I − ΔGᵀ W. So B = X + G (V − Wᵀ ΔX − D z).

Where V is the path's own coefficients, X's are Wᵀ X with W = Fᵀ R⁻¹, and B = X + S Q (V − Wᵀ X).
S is the root of X's covariance that the circulant gives; `sampling.coupling` has the rest.
"""

import numpy as np
from scipy.fft import dct, irfft, rfft
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import LinearOperator, cg

from dfbm.devices.device import Device, FbmSpectrum
from dfbm.devices.fourier import ALWAYS_SHORT
from dfbm.laws.fbm import FBM
from dfbm.laws.process import Embeddable
from dfbm.linalg.dense import symmetric_root
from dfbm.model import Array
from dfbm.sampling.coupling import (
    CoefficientSwap,
    functionals,
    on_increments,
    orthonormalise,
    pad_to_order,
)
from dfbm.sampling.description import Description
from dfbm.sampling.route import ExactSampler, Footprint, Route, Sampler, padded
from dfbm.sampling.tile import Stream, Tile

_LONGEST_DENSE = 128  # steps beyond the order; the two routes cost about the same here
_LEAST_EIGENVALUE = 1e-14  # over a step's variance; it matters only next to H = 0 or 1
_SOLVED_ENTRIES = 2**16  # of right-hand sides at a time


def embedding_size(steps: int) -> int:
    """Return half the length of the circulant: the least 16·2^a·3^b that holds the steps."""
    sizes = []
    for threes in range(steps.bit_length()):
        size: int = 16 * 3**threes
        while size < steps:
            size *= 2
        sizes.append(size)
    return min(sizes)


def _spectrum(autocovariance: Array) -> Array:
    """Return the distinct eigenvalues of the circulant, which are positive for every H.

    They are a type I cosine transform, which SciPy does at twice the length. Its odd outputs are a
    type III transform of half the length, and its even ones a type I transform again.
    """
    spectrum = np.empty(len(autocovariance))
    lags = autocovariance
    unfilled = spectrum
    while len(lags) // 2 > 2048 and len(lags) % 2:
        half = len(lags) // 2
        unfilled[1::2] = dct(lags[:half] - lags[:half:-1], 3, overwrite_x=True)
        lags = lags[: half + 1] + lags[: half - 1 : -1]
        unfilled = unfilled[::2]
    unfilled[:] = dct(lags, 1)
    np.maximum(spectrum, _LEAST_EIGENVALUE * autocovariance[0], out=spectrum)
    return spectrum


def _amplitudes(spectrum: Array, deviation: float) -> Array:
    """Return the amplitude of each frequency in a path whose steps have this deviation.

    Summing the increments divides frequency k by |e^(πik/m) − 1|, and frequency 0 becomes a drift.
    So the transform yields the path itself, and no running sum is needed.
    """
    from dfbm.kernels.fourier import unit_circle

    size = len(spectrum) - 1
    amplitudes = np.sqrt(spectrum)
    amplitudes[1:] /= unit_circle(size + 1, 4 * size).imag[1:]
    amplitudes *= deviation / np.sqrt(16 * size)
    amplitudes[[0, -1]] *= np.sqrt([8, 2])  # these two take a real normal, not a complex one
    return np.asarray(amplitudes)


class _Toeplitz:
    """Solves with Γ, the leading block of the circulant, in O(n log n) a right-hand side.

    By Gohberg and Semencul, with x the first column of Γ⁻¹, Γ⁻¹ = (A Aᵀ − B Bᵀ) / x_0 for the lower
    triangular Toeplitz matrices whose first columns are x and (0, x_(n−1), …, x_1).
    """

    def __init__(self, spectrum: Array, size: int) -> None:
        self._spectrum = spectrum
        self._size = size
        self._length = 2 * (len(spectrum) - 1)  # of the circulant
        shape = (size, size)
        matrix = LinearOperator(shape, lambda x: self._filter(x, spectrum), dtype=float)
        inverse = LinearOperator(shape, lambda x: self._filter(x, 1 / spectrum), dtype=float)
        x, _ = cg(matrix, np.eye(1, size)[0], rtol=1e-15, maxiter=200, M=inverse)
        columns = np.stack([x, np.append(0.0, x[:0:-1])]) / np.sqrt(x[0])
        self._generators = rfft(columns, self._length)

    def _filter(self, rows: Array, gains: Array) -> Array:
        return np.asarray(irfft(rfft(rows, self._length) * gains)[..., : self._size])

    def _invert(self, rows: Array) -> Array:
        transform = rfft(rows, self._length)
        first, second = (
            generator * rfft(irfft(transform * generator.conj())[..., : self._size], self._length)
            for generator in self._generators
        )
        return np.asarray(irfft(first - second)[..., : self._size])

    def solve(self, rows: Array) -> Array:
        """Return rows @ Γ⁻¹, refined until the residual is rounding."""
        solution = self._invert(rows)
        for _ in range(3):
            residual = rows - self._filter(solution, self._spectrum)
            if np.abs(residual).max() <= 1e-13 * np.abs(rows).max():
                break
            solution = solution + self._invert(residual)
        return solution


def _swap_of_noise(description: Description, hurst: float, spectrum: Array) -> CoefficientSwap:
    """Return the map from X to B, where V holds the white noise's coefficients."""
    from dfbm.kernels.product import Matrix

    grid = description.grid
    order = description.order
    process = description.process
    assert isinstance(process, Embeddable)
    last = grid.last / grid.horizon
    modes = process.modes(hurst, order, np.arange(1, grid.steps + 1) / grid.steps * last).T
    changes = np.diff(modes, prepend=0.0) * (grid.steps / last) ** hurst
    covariance = _Toeplitz(spectrum, grid.steps)
    weights = np.empty(changes.shape)
    batch = max(1, _SOLVED_ENTRIES // grid.steps)
    for start in range(0, order, batch):
        weights[start : start + batch] = covariance.solve(changes[start : start + batch])
    explained = weights @ changes.T
    del changes
    rest = Matrix(-symmetric_root(np.eye(order) - (explained + explained.T) / 2))
    # Summation by parts: −Wᵀ ΔX is the differences of W times X itself.
    weights *= (grid.steps / grid.last) ** hurst
    on_values = Matrix(np.diff(weights, append=0.0).T)
    del weights
    return CoefficientSwap(weights=on_values, modes=Matrix(modes * grid.horizon**hurst), rest=rest)


def _swap_of_path(description: Description, hurst: float, spectrum: Array) -> CoefficientSwap:
    """Return the map from X to B, where V holds the path's own coefficients."""
    from dfbm.kernels.product import Matrix

    steps = description.grid.steps
    order = description.order
    gains = np.sqrt(spectrum) * (description.grid.last / steps) ** hurst
    length = 2 * (len(spectrum) - 1)
    rows = np.empty((order, length))
    for row, weights in zip(rows, on_increments(functionals(steps, order)), strict=True):
        row[:] = irfft(rfft(weights, length) * gains)
    rows, upper = orthonormalise(rows)
    for row in rows:
        row[:steps] = irfft(rfft(row) * gains)[:steps].cumsum()
    modes = Matrix(pad_to_order(rows[:, :steps], order))
    del rows, row, weights
    on_values = solve_triangular(-upper, functionals(steps, len(upper)), trans="T")
    return CoefficientSwap(weights=Matrix(pad_to_order(on_values, order).T), modes=modes)


class _CirculantSampler(ExactSampler):
    """Exact paths at Δ, 2Δ, …, nΔ."""

    def __init__(self, description: Description, hurst: float) -> None:
        super().__init__(description, hurst)
        grid = description.grid
        process = description.process
        assert isinstance(process, Embeddable)
        self.count = grid.steps
        spectrum = _spectrum(process.autocovariance(hurst, embedding_size(grid.steps) + 1))
        self._amplitudes = _amplitudes(spectrum, (grid.last / grid.steps) ** hurst)
        self._swap = None
        self.nbytes = self._amplitudes.nbytes
        if description.order:
            make_swap = _swap_of_path if description.path_coupling else _swap_of_noise
            self._swap = make_swap(description, hurst, spectrum)
            self.nbytes += self._swap.nbytes

    def fills_float32(self, device: Device) -> bool:
        return device.is_gpu and self._swap is None

    def fill_random(self, tile: Tile, out: Array) -> None:
        stream = Stream.REMAINDER.for_component(tile.component)
        tile.device.fill_series(tile, stream, self._amplitudes, out)
        if self._swap:
            self._swap.apply(tile, tile.noise, out, out)


class _PerSampleCirculantSampler(ExactSampler):
    """fBm with an H for each sample. The kernel works out fBm's spectrum, and then the path."""

    def __init__(self, description: Description, hurst: float) -> None:
        from dfbm.kernels import fourier

        super().__init__(description, hurst)
        self.count = description.grid.steps
        size = embedding_size(self.count)
        self._spectrum = FbmSpectrum(
            step=description.grid.last / self.count,
            weights=np.pad(_amplitudes(np.ones(size + 1), 1.0), (0, fourier.PAD - 1)),
            floor=_LEAST_EIGENVALUE,
            lags=fourier.lag_tables(size),
        )
        self.nbytes = self._spectrum.weights.nbytes + self._spectrum.lags.nbytes

    def fills_float32(self, device: Device) -> bool:
        return device.is_gpu

    def fill_random(self, tile: Tile, out: Array) -> None:
        stream = Stream.REMAINDER.for_component(tile.component)
        tile.device.fill_fbm_series(tile, stream, self._spectrum, tile.hursts, out)


class FftRoute(Route):
    """Draws stationary increments on a uniform grid, unless the path is short."""

    name = "fft"

    def takes(self, description: Description) -> bool:
        grid = description.grid
        if description.hurst_per_sample:  # its kernel knows no other spectrum than fBm's
            is_plain_fbm = description.law is description.law.simple and description.process == FBM
            return is_plain_fbm and grid.uniform
        if description.method.truncated or description.brownian:
            return False
        embeds = description.law.has_kernel and isinstance(description.process, Embeddable)
        return embeds and grid.steps > _LONGEST_DENSE + description.order and grid.uniform

    def build(self, description: Description, hurst: float | None) -> Sampler:
        assert hurst is not None
        if description.hurst_per_sample:
            return _PerSampleCirculantSampler(description, hurst)
        return _CirculantSampler(description, hurst)

    def footprint(self, description: Description) -> Footprint:
        size = embedding_size(description.grid.steps)
        for_cufft = 0 if size <= ALWAYS_SHORT else 4 * size
        if description.hurst_per_sample:
            return Footprint(
                kept=5 * size + 128,
                setup=4 * size,
                per_row=4,
                per_tile=8 * size,
                per_gpu_row=2 * size + for_cufft,
            )
        steps = padded(description.grid.steps)
        order = padded(description.order)
        return Footprint(
            kept=2 * embedding_size(steps) + (2 * steps + order) * order,
            setup=2 * size * order if description.path_coupling else 0,
            per_row=2 * size if len(description.sampler_hursts) > 1 else 0,
            per_tile=6 * size,
            per_gpu_row=for_cufft,
        )
