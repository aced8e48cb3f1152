"""The Legendre matrices of the paper's elementary operators, each in O(L²) operations.

F^α holds the coefficients of t^α, A^α multiplies by t^α, M reverses time, and P^(−β) is fractional
integration of order β. The functions named `unit_…` work on [0, 1] and do not check their
arguments. The public ones check them, and scale the result to [0, T].
"""

import math

import numpy as np

from dfbm.model import Array
from dfbm.model.arguments import check_choice, check_horizon, check_order, check_real
from dfbm.spectral.basis import horizon_scale, norms


def running_product(first: float, ratios: Array) -> Array:
    """Return the sequence that starts at `first` and has the given ratios of successive terms."""
    return np.cumprod(np.insert(ratios, 0, first), dtype=np.float64)


def signs(order: int) -> Array:
    """Return (−1)^j, the parity of q_j about the middle of the interval."""
    return np.where(np.arange(order) % 2, -1.0, 1.0)


def unit_power(alpha: float, order: int) -> Array:
    """Return F^α, the coefficients of t^α on [0, 1], for α > −1."""
    i = np.arange(order - 1, dtype=np.float64)
    return norms(order) * running_product(1 / (alpha + 1), (alpha - i) / (alpha + i + 2))


def unit_multiplication(alpha: float, order: int) -> Array:
    """Return A^α, the matrix of multiplication by t^α on [0, 1], for α > −1."""
    # A commutes with multiplication by 2t − 1, whose matrix is tridiagonal with off-diagonal b:
    # b_(j+1) A_(i,j+1) = b_(i+1) A_(i+1,j) + b_i A_(i−1,j) − b_j A_(i,j−1). Each column is one
    # entry shorter at both ends than the last, so the first needs 2L − 1 entries.
    size = 2 * order - 1
    i = np.arange(1, size + 1)
    b = np.concatenate(([0.0], i / np.sqrt(4.0 * i * i - 1)))
    matrix = np.empty((order, order))
    previous = np.zeros(size + 2)
    column = unit_power(alpha, size)
    for j in range(order):
        matrix[j, j:] = matrix[j:, j] = column[: order - j]
        following = (
            b[j + 2 : size - j] * column[2:]
            + b[j + 1 : size - j - 1] * column[:-2]
            - b[j] * previous[2:-2]
        )
        previous = column
        column = following / b[j + 1]
    return matrix


def scaled_integration(beta: float, order: int, corner: float) -> Array:
    """Return the multiple of P^(−β) whose first entry is `corner`, for β ≥ 0."""
    # With p_ij = P_ij / √((2i+1)(2j+1)), column 0 is proportional to F^β, and down each diagonal
    # p_ij = p_(i−1,j−1) (i+j−1−β) / (i+j+1+β). These are products only, so even the smallest
    # entries keep their relative accuracy.
    norm = norms(order)
    sign = signs(order)
    index_sum = np.arange(2 * order, dtype=np.float64)
    ratio = (index_sum - 1 - beta) / (index_sum + 1 + beta)
    matrix = np.empty((order, order))
    column = corner * (beta + 1) * unit_power(beta, order) / norm
    for j in range(order):
        entries = column * norm[j:] * norm[j]
        matrix[j:, j] = entries
        matrix[j, j:] = entries * sign[: order - j]
        column = column[:-1] * ratio[2 * j + 2 : order + j + 1]
    return matrix


def unit_integration(beta: float, order: int) -> Array:
    """Return P^(−β), the matrix of fractional integration on [0, 1], for β ≥ 0."""
    return scaled_integration(beta, order, 1 / math.gamma(beta + 2))


def power(alpha: float, order: int, horizon: float = 1.0) -> Array:
    """Return F^α, the Legendre coefficients of t^α.

    Parameters
    ----------
    alpha : float
        The exponent, greater than −1/2.
    order, horizon
        As for `legendre`.

    Examples
    --------
    >>> from dfbm import spectral
    >>> spectral.power(1, 3).round(4)
    array([0.5   , 0.2887, 0.    ])
    """
    alpha = check_real("alpha", alpha, -0.5)
    order = check_order(order)
    return horizon_scale(horizon, alpha + 0.5) * unit_power(alpha, order)


def multiplication(alpha: float, order: int, horizon: float = 1.0) -> Array:
    """Return A^α, the symmetric matrix of multiplication by t^α.

    Parameters
    ----------
    alpha : float
        The exponent, greater than −1/2.
    order, horizon
        As for `legendre`.

    Examples
    --------
    >>> from dfbm import spectral
    >>> spectral.multiplication(1, 2).round(4)
    array([[0.5   , 0.2887],
           [0.2887, 0.5   ]])
    """
    alpha = check_real("alpha", alpha, -0.5)
    order = check_order(order)
    return horizon_scale(horizon, alpha) * unit_multiplication(alpha, order)


def reflection(order: int, horizon: float = 1.0) -> Array:
    """Return M, the matrix of the time reversal f(t) → f(T − t).

    Parameters
    ----------
    order : int
        L, from 1 to 4096.
    horizon : float
        T, the end of the interval. M is the same for every T.

    Examples
    --------
    >>> from dfbm import spectral
    >>> spectral.reflection(4).diagonal()
    array([ 1., -1.,  1., -1.])
    """
    check_horizon(horizon)
    return np.diag(signs(check_order(order)))


def fractional_integration(
    beta: float, order: int, side: str = "left", horizon: float = 1.0
) -> Array:
    """Return P^(−β) or D^(−β), the matrix of Riemann–Liouville integration of order β.

    Parameters
    ----------
    beta : float
        The order of integration, greater than 0.
    order : int
        L, from 1 to 4096.
    side : {"left", "right"}
        Integrate from 0 to t, giving P^(−β), or from t to T, giving its transpose D^(−β).
    horizon : float
        T, the end of the interval.

    Examples
    --------
    >>> from dfbm import spectral
    >>> spectral.fractional_integration(1, 2).round(4)[:, 0]  # the integral of 1 is t
    array([0.5   , 0.2887])
    """
    beta = check_real("beta", beta, 0)
    order = check_order(order)
    check_choice("side", side, ("left", "right"))
    # T^β and Γ(β+2) each overflow long before their quotient does.
    matrix = scaled_integration(beta, order, horizon_scale(horizon, beta, math.lgamma(beta + 2)))
    return matrix if side == "left" else matrix.T
