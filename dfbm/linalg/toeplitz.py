"""Solve with the covariance of fractional Gaussian noise, in O(n log n) a right-hand side."""

import numpy as np
from scipy.fft import irfft, rfft
from scipy.sparse.linalg import LinearOperator, cg

from dfbm.model import Array


class Toeplitz:
    """Γ, the leading n × n block of the circulant whose distinct eigenvalues are `spectrum`."""

    def __init__(self, spectrum: Array, size: int) -> None:
        self._spectrum, self._size, self._circle = spectrum, size, 2 * (len(spectrum) - 1)
        shape = (size, size)
        matrix = LinearOperator(shape, lambda x: self._filter(x, spectrum), dtype=float)
        inverse = LinearOperator(shape, lambda x: self._filter(x, 1 / spectrum), dtype=float)
        x, _ = cg(matrix, np.eye(1, size)[0], rtol=1e-15, maxiter=200, M=inverse)
        # Gohberg–Semencul: with x the first column of Γ⁻¹, Γ⁻¹ = (A Aᵀ − B Bᵀ) / x_0 for the
        # lower triangular Toeplitz matrices whose first columns are x and (0, x_(n−1), …, x_1).
        columns = np.stack([x, np.append(0.0, x[:0:-1])]) / np.sqrt(x[0])
        self._generators = rfft(columns, self._circle)

    def _filter(self, rows: Array, gains: Array) -> Array:
        return np.asarray(irfft(rfft(rows, self._circle) * gains)[..., : self._size])

    def _invert(self, rows: Array) -> Array:
        transform = rfft(rows, self._circle)
        first, second = (
            generator * rfft(irfft(transform * generator.conj())[..., : self._size], self._circle)
            for generator in self._generators
        )
        return np.asarray(irfft(first - second)[..., : self._size])

    def solve(self, rows: Array) -> Array:
        """rows @ Γ⁻¹, refined until the residual is rounding."""
        solution = self._invert(rows)
        for _ in range(3):
            residual = rows - self._filter(solution, self._spectrum)
            if np.abs(residual).max() <= 1e-13 * np.abs(rows).max():
                break
            solution = solution + self._invert(residual)
        return solution
