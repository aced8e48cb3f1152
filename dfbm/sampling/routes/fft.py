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

from dfbm.laws.process import Embeddable
from dfbm.linalg.roots import symmetric_root
from dfbm.linalg.toeplitz import Toeplitz
from dfbm.model import Array
from dfbm.sampling.coupling import for_all_of_v, functionals, on_increments, orthonormal
from dfbm.sampling.description import Description
from dfbm.sampling.route import ExactSampler, Footprint, Route, Sampler, padded
from dfbm.sampling.tile import Stream, Tile

_LONGEST_DENSE = 128  # steps beyond the order; the two routes cost about the same here
_FLOOR = 1e-14  # of an eigenvalue. It matters only within rounding of H = 0 or 1


def embedding_size(steps: int) -> int:
    """Half the circle: the least 16·2^a·3^b that holds the steps."""
    odd_parts: list[int] = [16 * 3**b for b in range(steps.bit_length())]
    return min(part << (-(-steps // part) - 1).bit_length() for part in odd_parts)


def _spectrum(lags: Array) -> Array:
    """The eigenvalues of the circulant with this autocovariance, positive for every H."""
    spectrum = rest = np.empty(len(lags))
    # They are a type I cosine transform, which SciPy does at twice the length. Its odd outputs are
    # a type III transform of half the length, and its even ones a type I transform again.
    while (half := len(lags) // 2) > 2048 and len(lags) % 2:
        rest[1::2] = dct(lags[:half] - lags[:half:-1], 3, overwrite_x=True)
        lags, rest = lags[: half + 1] + lags[: half - 1 : -1], rest[::2]
    rest[:] = dct(lags, 1)
    return np.maximum(spectrum, _FLOOR, out=spectrum)


def _amplitudes(spectrum: Array, deviation: float) -> Array:
    """Summing the increments divides frequency k by |e^(πik/m) − 1|, and frequency 0 becomes a
    drift. So the transform yields the path itself, and no running sum is needed.
    """
    from dfbm.kernels.fourier import unit_circle

    amplitudes, size = np.sqrt(spectrum), len(spectrum) - 1
    amplitudes[1:] /= unit_circle(size + 1, 4 * size).imag[1:]
    amplitudes *= deviation / np.sqrt(16 * size)
    amplitudes[[0, -1]] *= np.sqrt([8, 2])  # these two take a real normal, not a complex one
    return np.asarray(amplitudes)


class _Conditioning:
    """The map from X to B."""

    def __init__(self, description: Description, hurst: float, spectrum: Array) -> None:
        from dfbm.kernels.product import Matrix

        grid, order, process = description.grid, description.order, description.process
        assert isinstance(process, Embeddable)
        last = grid.last / grid.horizon
        modes = process.modes(hurst, order, np.arange(1, grid.steps + 1) / grid.steps * last).T
        changes = np.diff(modes, prepend=0.0) * (grid.steps / last) ** hurst
        covariance, weights = Toeplitz(spectrum, grid.steps), np.empty(changes.shape)
        batch = max(1, 2**16 // grid.steps)
        for start in range(0, order, batch):
            weights[start : start + batch] = covariance.solve(changes[start : start + batch])
        explained = weights @ changes.T
        del changes
        self._rest = Matrix(-symmetric_root(np.eye(order) - (explained + explained.T) / 2))
        # Summation by parts: −Wᵀ ΔX is the differences of W times X itself.
        weights *= (grid.steps / grid.last) ** hurst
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


class _OwnCoefficients:
    """The map from X to B, where V is the path's own coefficients."""

    def __init__(self, description: Description, hurst: float, spectrum: Array) -> None:
        from dfbm.kernels.product import Matrix

        steps, order = description.grid.steps, description.order
        gains = np.sqrt(spectrum) * (description.grid.last / steps) ** hurst
        circle = 2 * (len(spectrum) - 1)
        rows = np.empty((order, circle))
        for row, weights in zip(rows, on_increments(functionals(steps, order)), strict=True):
            row[:] = irfft(rfft(weights, circle) * gains)
        rows, upper = orthonormal(rows)
        for row in rows:
            row[:steps] = irfft(rfft(row) * gains)[:steps].cumsum()
        self._modes = Matrix(for_all_of_v(rows[:, :steps], order))
        del rows, row, weights
        rows = solve_triangular(-upper, functionals(steps, len(upper)), trans="T")
        self._weights = Matrix(for_all_of_v(rows, order).T)
        self.nbytes = self._weights.nbytes + self._modes.nbytes

    def apply(self, tile: Tile, paths: Array) -> None:
        change = tile.per_sample("change", tile.noise.shape[1])
        change[:] = tile.noise
        self._weights.multiply(paths, change, add=True)
        self._modes.multiply(change, paths, add=True)


class _Circulant(ExactSampler):
    """Exact fBm at Δ, 2Δ, …, nΔ."""

    def __init__(self, description: Description, hurst: float | None) -> None:
        super().__init__(description, hurst)
        grid, process = description.grid, description.process
        assert isinstance(process, Embeddable)
        assert hurst is not None
        self.count, size = grid.steps, embedding_size(grid.steps)
        spectrum = _spectrum(process.autocovariance(hurst, size + 1))
        self._amplitudes = _amplitudes(spectrum, (grid.last / grid.steps) ** hurst)
        swap = _OwnCoefficients if description.own_coefficients else _Conditioning
        self._swap = swap(description, hurst, spectrum) if description.order else None
        self.nbytes = self._amplitudes.nbytes + (self._swap.nbytes if self._swap else 0)

    def fill_random(self, tile: Tile, out: Array) -> None:
        from dfbm.kernels import fourier

        size = len(self._amplitudes) - 1
        shape = (tile.capacity if tile.shared else 1, 2 * (size + fourier.PAD))
        normals, new = tile.buffer("frequencies", shape), tile.is_new("frequencies")
        work, tables = tile.buffer("transform", (2 * size + fourier.PAD,)), fourier.tables(size)
        seed, stream, first = tile.seed, Stream.REMAINDER.of(tile.component), tile.first
        fourier.fill_paths(seed, stream, first, normals, new, self._amplitudes, *tables, work, out)
        if self._swap:
            self._swap.apply(tile, out)


class _OwnSpectrum(ExactSampler):
    """Each sample has its own H. The kernel works out its spectrum, and then its path."""

    def __init__(self, description: Description, hurst: float | None) -> None:
        from dfbm.kernels import fourier

        super().__init__(description, hurst)
        self.count, size = description.grid.steps, embedding_size(description.grid.steps)
        self._weights = np.pad(_amplitudes(np.ones(size + 1), 1.0), (0, fourier.PAD - 1))
        self._lags = fourier.lag_tables(size)
        self.nbytes = self._weights.nbytes + self._lags.nbytes

    def fill_random(self, tile: Tile, out: Array) -> None:
        from dfbm.kernels import fourier

        hursts, grid = tile.hursts, self.description.grid
        out[(count := np.isfinite(hursts).sum()) :] = 0
        stream, step = Stream.REMAINDER.of(tile.component), grid.last / grid.steps
        tables = fourier.tables(len(self._weights) - fourier.PAD)
        law = 2 * hursts, step, self._weights, _FLOOR, self._lags
        work = tile.buffer("transform", (3, 2 * len(self._weights)))
        fourier.fill_own_paths(tile.seed, stream, tile.first, *law, *tables, work, out[:count])


class FftRoute(Route):
    name = "fft"

    def takes(self, description: Description) -> bool:
        grid, embeds = description.grid, isinstance(description.process, Embeddable)
        embeds = embeds and not description.given
        if description.along == "sample":
            return embeds and grid.uniform
        plain = not (description.method.truncated or description.brownian or description.general)
        return embeds and plain and grid.steps > _LONGEST_DENSE + description.order and grid.uniform

    def build(self, description: Description, hurst: float | None) -> Sampler:
        return (_OwnSpectrum if description.along == "sample" else _Circulant)(description, hurst)

    def footprint(self, description: Description) -> Footprint:
        (steps, order), size = padded(description), embedding_size(description.grid.steps)
        if description.along == "sample":
            return Footprint(5 * size + 128, 4 * size, 4, 8 * size)
        kept = 2 * embedding_size(steps) + (2 * steps + order) * order
        setup = 2 * size * order * description.own_coefficients
        return Footprint(kept, setup, 2 * size * (len(description.hurst) > 1), 6 * size)
