"""Dense Cholesky factors and matrix square roots, by LAPACK. They take n² memory, but any rank."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import LinAlgError, cholesky, eigh, solve_triangular
from scipy.linalg.lapack import dpotrf

from dfbm.laws.increments import Increments
from dfbm.laws.process import Volterra
from dfbm.linalg.factor import Block, Factor, InaccurateError, MatrixFactor
from dfbm.linalg.validation import CheckedFactor, discrepancy
from dfbm.model import Array
from dfbm.model.progress import report_progress

MAX_DENSE_STEPS = 16_384  # a factor of 2 GiB
BATCH_ROWS = 256  # of a matrix that are worked out at a time
_SHIFTS = (0, 1, 10, 100, 1e3, 1e5)  # of a variance, in units of its rounding
_ROOT_FLOOR = 1e-12  # τ in `root`


def dense_bytes(count: int) -> int:
    """Return the memory that `dense_factor` takes to build, for so many increments."""
    return 24 * count**2


def _correlation(increments: Increments) -> tuple[Array, Array]:
    """Return the lower triangle of the increments' correlation matrix, and their deviations."""
    steps = increments.steps
    count = len(steps)
    matrix = np.zeros((count, count))
    rounding = np.empty(count)
    for start in range(0, count, BATCH_ROWS):
        stop = min(start + BATCH_ROWS, count)
        matrix[start:stop, :stop], errors = increments.block(steps[start:stop], steps[:stop])
        rounding[start:stop] = errors.diagonal(start)
        report_progress(stop * stop // count, count)
    deviations = np.sqrt(np.maximum(np.maximum(np.abs(matrix.diagonal()), rounding), 1e-300))
    matrix /= deviations
    matrix /= deviations[:, None]
    return matrix, deviations


def _factorise(increments: Increments) -> MatrixFactor:
    """Return the factor. A correlation that is singular to rounding takes the least shift needed.

    The shift is white noise on the values, which does not add up along the path as noise on the
    steps would. It adds to the diagonal, and takes from the entries beside that.
    """
    correlation, deviations = _correlation(increments)
    noise = increments.value_rounding()
    on_diagonal = (noise + np.append(0, noise[:-1])) / deviations**2 + 1e-14
    beside_diagonal = noise[:-1] / deviations[:-1] / deviations[1:]
    for shift in _SHIFTS:
        shifted = correlation.copy()
        np.fill_diagonal(shifted, correlation.diagonal() + shift * on_diagonal)
        np.fill_diagonal(shifted[1:], correlation.diagonal(-1) - shift * beside_diagonal)
        upper, failed = dpotrf(shifted.T, overwrite_a=True)
        if not failed:
            del correlation
            log_determinant = 2 * np.log(upper.diagonal() * deviations).sum()
            blocks = [Block(upper, len(upper))]
            return MatrixFactor(blocks, deviations, log_determinant, increments.width)
    raise InaccurateError("the covariance is not positive definite", int(failed) - 1)


def dense_factor(increments: Increments) -> CheckedFactor:
    """Return the dense factor of any increments, and how far it is from their law.

    If none exists, InaccurateError has the step at which it failed.
    """
    factor = _factorise(increments)
    return CheckedFactor(factor, discrepancy(factor, increments, *increments.probes()))


class FrozenDenseFactor(Factor):
    """The dense factor of a process with a kernel, exactly as release 0.1.0 computed it.

    Old stores are repaired with its bytes, so none of its arithmetic may change.
    """

    def __init__(self, process: Volterra, hurst: float, times: Array) -> None:
        # Within rounding of H = 1 the correlation is singular, and takes the least shift needed.
        for shift in (0.0, *np.logspace(-14, -8, 7)):
            correlation = process.increment_covariance(hurst, times)
            self.deviations = np.sqrt(np.maximum(correlation.diagonal(), 1e-300))
            correlation /= self.deviations[:, None]
            correlation /= self.deviations
            np.fill_diagonal(correlation, 1 + shift)
            try:
                self._lower: Array = cholesky(correlation.T, overwrite_a=True).T
            except LinAlgError:
                continue
            self.log_determinant = 2 * np.log(self._lower.diagonal() * self.deviations).sum()
            return
        raise ValueError(f"times are too close together to tell apart at hurst {hurst}")

    def blocks(self, *, backwards: bool = False) -> Iterator[Block]:
        yield Block(self._lower.T, len(self._lower))

    def whiten(self, increments: Array, driver: Array | None = None) -> Array:
        scaled = (increments / self.deviations).T
        return np.asarray(solve_triangular(self._lower, scaled, lower=True, check_finite=False).T)

    def into_matrix(self, scale: float) -> Array:
        """Return the matrix from the normals to `scale` times the values, shaped (t, normal).

        The matrix takes over the factor's memory, so the factor cannot be used afterwards.
        """
        matrix = self._lower
        del self._lower
        matrix *= scale * self.deviations[:, None]
        for row in range(1, len(matrix)):
            matrix[row] += matrix[row - 1]
        return matrix


def inverse_root(eigenvalues: Array) -> Array:
    """Return 1/√(x + τ), which is the inverse of `root` wherever x is well above τ."""
    return np.asarray(1 / np.sqrt(np.maximum(eigenvalues, 0) + _ROOT_FLOOR))


def root(eigenvalues: Array) -> Array:
    """Return x/√(x + τ): a square root that is the same on every machine.

    √x would turn a rounding error of 1e-14 in a zero eigenvalue into 1e-7. This has a bounded
    slope, and its square misses x by at most τ.
    """
    return np.asarray(np.maximum(eigenvalues, 0) * inverse_root(eigenvalues))


def symmetric_root(covariance: Array) -> Array:
    """Return the symmetric root of a matrix with eigenvalues in [0, 1], from its lower triangle.

    Unlike other roots of a singular matrix, it does not depend on a choice of eigenvectors.
    """
    eigenvalues, vectors = eigh(covariance, driver="evd")
    return np.asarray((vectors * root(eigenvalues)) @ vectors.T)
