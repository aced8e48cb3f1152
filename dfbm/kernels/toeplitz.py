"""Whiten stationary series by Schur's algorithm, in n² time and linear memory.

A Toeplitz covariance C, less itself moved one step down the diagonal, is u uᵀ − v vᵀ. The vector u
is the first column of C's Cholesky factor. Moving u down, and a hyperbolic rotation that clears the
next entry of v, give the next column. Each column is used at once, and never kept.
"""

import math

from numba import float64

from dfbm.kernels.jit import compiled, writes
from dfbm.model import Array

_LEAST_INNOVATION = 1e-12  # as a share of the variance; any less is rounding


@compiled(
    u=writes(float64, 1, "C"),
    v=writes(float64, 1, "C"),
    series=writes(float64, 2, "C"),
    band=writes(float64, 2, "C"),
)
def whiten(u: Array, v: Array, series: Array, band: Array) -> None:
    """Turn each row of `series` into its residuals, and fill `band` with the factor's diagonals.

    `u` and `v` both start as the autocovariance over the standard deviation, and are used up.
    band[j, lag] becomes the factor's entry (j + lag, j). If the covariance is singular to rounding,
    the results are NaN from there on.
    """
    count = len(u)
    least_pivot = math.sqrt(_LEAST_INNOVATION) * u[0]
    for step in range(count):
        rest = count - step
        if not u[0] >= least_pivot:
            u[0] = math.nan
        for lag in range(min(band.shape[1], rest)):
            band[step, lag] = u[lag]

        for row in range(len(series)):
            later = series[row, step:]
            residual = later[0] / u[0]
            for j in range(rest):
                later[j] -= residual * u[j]
            later[0] = residual

        if rest > 1:
            tail = v[step + 1 :]
            reflection = tail[0] / u[0]
            cosine = math.sqrt((1 - reflection) * (1 + reflection))
            secant = 1 / cosine
            for j in range(rest - 1):
                rotated = (u[j] - reflection * tail[j]) * secant
                u[j] = rotated
                tail[j] = cosine * tail[j] - reflection * rotated  # this order is the stable one
