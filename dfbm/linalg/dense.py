"""The full, dense Cholesky factor of any increments: n² memory, but it needs no low rank."""

import numpy as np
from scipy.linalg.lapack import dpotrf

from dfbm.laws.increments import Increments
from dfbm.linalg.factor import Factor, Wide
from dfbm.linalg.skeleton import InaccurateError
from dfbm.linalg.validation import CheckedFactor, discrepancy
from dfbm.model import Array
from dfbm.model.progress import report_progress

ROWS = 256  # of the matrix that are worked out at a time
_SHIFTS = 0, 1, 10, 100, 1e3, 1e5  # of a variance, in units of its rounding


def full_bytes(count: int) -> int:
    """The memory that building it takes, for so many increments."""
    return 24 * count**2


def _correlation(increments: Increments) -> tuple[Array, Array]:
    """Its lower triangle, and the deviations."""
    steps, count = increments.steps, len(increments.steps)
    matrix, rounding = np.zeros((count, count)), np.empty(count)
    for start in range(0, count, ROWS):
        rows = slice(start, stop := min(start + ROWS, count))
        matrix[rows, :stop], errors = increments.block(steps[rows], steps[:stop])
        rounding[rows] = errors.diagonal(start)
        report_progress(stop * stop // count, count)
    variances = np.maximum(np.maximum(np.abs(matrix.diagonal()), rounding), 1e-300)
    matrix /= (deviations := np.sqrt(variances))
    matrix /= deviations[:, None]
    return matrix, deviations


def _factorised(increments: Increments) -> Factor:
    """A correlation that is singular to rounding takes the least shift that it needs."""
    (correlation, deviations), noise = _correlation(increments), increments.value_rounding()
    # White noise on the values, which does not add up along the path as noise on the steps would.
    own = (noise + np.append(0, noise[:-1])) / deviations**2 + 1e-14
    shared = noise[:-1] / deviations[:-1] / deviations[1:]
    for shift in _SHIFTS:
        shifted = correlation.copy()
        np.fill_diagonal(shifted, correlation.diagonal() + shift * own)
        np.fill_diagonal(shifted[1:], correlation.diagonal(-1) - shift * shared)
        upper, failed = dpotrf(shifted.T, overwrite_a=True)
        if not failed:
            del correlation
            determinant = 2 * np.log(upper.diagonal() * deviations).sum()
            return Factor(
                [Wide([(upper, len(upper))], increments.width)], deviations, 1, determinant
            )
    raise InaccurateError("the covariance is not positive definite").at(failed - 1)


def full_factor(increments: Increments) -> CheckedFactor:
    """The factor, and how far it is from the law. InaccurateError has the step at which none is."""
    factor = _factorised(increments)
    return CheckedFactor(factor, discrepancy(factor, increments, *increments.probes()))
