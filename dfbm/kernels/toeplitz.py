"""Whiten stationary series by Schur's algorithm.

A Toeplitz covariance C, less itself moved one step down the diagonal, is u uᵀ − v vᵀ. The vector u
is the first column of C's Cholesky factor. Moving u down, and a hyperbolic rotation that clears the
next entry of v, give the next column. Each column is used at once, and never kept.

The autocovariance is a *head* of listed values, and past that a sum of geometric *terms*. Moving
and rotating keep that form, so a step costs only as much as the head and the terms are long.
"""

import math

from numba import float64

from dfbm.kernels.jit import compiled, inlined, reads, writes
from dfbm.model import Array

_LEAST_INNOVATION = 1e-12  # as a share of the variance; any less is rounding
_NEGLIGIBLE = 1e-120  # beside the variance of 1. Numbers near underflow would be slow


@inlined
def _next_value(terms: Array, ratios: Array) -> float:
    """Return the sum of some geometric terms, and move each on by one step."""
    first = second = third = fourth = 0.0  # so that no addition waits for the one before
    for k in range(len(terms) // 4):
        first += terms[4 * k]
        second += terms[4 * k + 1]
        third += terms[4 * k + 2]
        fourth += terms[4 * k + 3]
    for k in range(len(terms)):
        moved = terms[k] * ratios[k]
        terms[k] = moved if abs(moved) > _NEGLIGIBLE else 0.0
    return (first + second) + (third + fourth)


@inlined
def _rotate(u: Array, v: Array, count: int, reflection: float) -> None:
    """Rotate the first entries of u and v. Taking the new u for the new v is the stable way."""
    cosine = math.sqrt((1 - reflection) * (1 + reflection))
    secant = 1 / cosine
    for j in range(count):
        rotated = (u[j] - reflection * v[j]) * secant
        u[j] = rotated
        v[j] = cosine * v[j] - reflection * rotated


@compiled(
    u=writes(float64, 1, "C"),
    v=writes(float64, 1, "C"),
    terms=writes(float64, 2, "C"),
    ratios=reads(float64, 1, "C"),
    series=writes(float64, 2, "C"),
    band=writes(float64, 2, "C"),
)
def whiten(u: Array, v: Array, terms: Array, ratios: Array, series: Array, band: Array) -> None:
    """Turn each row of `series` into its residuals, and fill `band` with the factor's diagonals.

    `u` is the head of the autocorrelation, and `v` is the same with room for every step. The first
    two rows of `terms` are the terms at the first lag past the head, in a multiple of 4 columns,
    and a row of zeros follows for each series. All three are used up. band[j, lag] becomes the
    factor's entry (j + lag, j). If the matrix is singular to rounding, the results become NaN.
    """
    count = len(v)
    head = len(u)
    u_terms = terms[0]
    v_terms = terms[1]
    for step in range(count):
        rest = count - step
        listed = min(head, rest)
        if not u[0] * u[0] >= _LEAST_INNOVATION:
            u[0] = math.nan
        for lag in range(min(band.shape[1], listed)):
            band[step, lag] = u[lag]

        for row in range(len(series)):
            later = series[row, step:]
            residual = later[0] / u[0]
            for j in range(listed):
                later[j] -= residual * u[j]
            later[0] = residual
            if head < rest:
                predicted = terms[2 + row]
                for k in range(len(predicted)):
                    predicted[k] += residual * u_terms[k]
                later[head] -= _next_value(predicted, ratios)

        if head < rest:
            v[step + head] = _next_value(v_terms, ratios)
        if rest > 1:
            reflection = v[step + 1] / u[0]
            if not abs(reflection) < _NEGLIGIBLE:
                _rotate(u, v[step + 1 :], min(head, rest - 1), reflection)
                _rotate(u_terms, v_terms, len(ratios), reflection)
