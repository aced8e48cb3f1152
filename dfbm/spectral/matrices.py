"""The kernel and the covariance of fBm, and their Legendre matrices.

The kernel operator K_H takes white noise to fBm. It is that of the Liouville process, J^(H+½),
applied to white noise that has first been mixed by a triangular operator U. `operators` defines the
matrices F^α, A^α and P^(−β). Functions that take no horizon work on [0, 1].
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy import sparse, special
from scipy.linalg import toeplitz

from dfbm.model import Array
from dfbm.model.arguments import check_array, check_choice, check_horizon, check_hurst, check_order
from dfbm.spectral.basis import horizon_scale, norms
from dfbm.spectral.operators import (
    running_product,
    scaled_integration,
    unit_integration,
    unit_multiplication,
    unit_power,
)

# The least H at which S is factorised. S has rank one at H = 0, and its other pivots grow in
# proportion to H. This keeps them from vanishing when 2H + 1 is rounded, and moves S by 1e-14.
_LEAST_HURST = 1e-14


def normalisation(hurst: float) -> float:
    """Return a_H, the constant in the kernel that makes Var B(1) = 1."""
    gammas = math.gamma(hurst + 0.5) * math.gamma(1.5 - hurst) / math.gamma(2 - 2 * hurst)
    return math.sqrt(2 * hurst * gammas)


def _gamma_ratio(a: float, b: float, count: int) -> Array:
    """Return Γ(k+a)/Γ(k+b) for k < count. A difference of log-gammas would lose four digits."""
    k = np.arange(count - 1, dtype=np.float64)
    return running_product(math.gamma(a) / math.gamma(b), (k + a) / (k + b))


def _jacobi_connection(a: float, b: float, order: int) -> Array:
    """Return the upper triangular matrix whose column n expands P_n^(a,0) in the P_m^(a,b)."""
    # The connection formula for a change in one Jacobi parameter: a factor in m, one in n + m and
    # one in n − m. It keeps the digits that a Gauss–Jacobi rule loses at high orders.
    m = np.arange(order, dtype=np.float64)
    by_row = (2 * m + a + b + 1) * _gamma_ratio(a + b + 1, a + 1, order)
    by_sum = _gamma_ratio(a + 1, a + b + 2, 2 * order - 1)
    by_difference = running_product(1.0, (b - m[:-1]) / (m[:-1] + 1))
    matrix: Array = toeplitz(np.eye(1, order)[0], by_difference)
    matrix *= sliding_window_view(by_sum, order)
    matrix *= by_row[:, None]
    return matrix


def liouville_mixing(hurst: float, order: int) -> Array:
    """Return the upper triangular Legendre matrix U with K_H = J^(H+½) U.

    With d = H − ½, U multiplies t^k by a_H Γ(k+1−d) Γ(k+1+d) / k!². It keeps the degree of a
    polynomial, so truncating it is exact.
    """
    # Multiplying t^k by Γ(k+1+b)/k! sends P_m^(a,b) to Γ(m+1+b)/m! P_m^(a+b,0). Do that with
    # b = −d and then b = d, each time after a change of basis: summed monomials would cancel.
    d = hurst - 0.5
    norm = norms(order)
    first = _jacobi_connection(0.0, -d, order)
    first *= np.outer(_gamma_ratio(1 - d, 1, order), norm)
    second = _jacobi_connection(-d, d, order)
    second *= (normalisation(hurst) * _gamma_ratio(1 + d, 1, order) / norm)[:, None]
    return second @ first


def kernel(hurst: float, s: ArrayLike, t: ArrayLike, horizon: float = 1.0) -> Array:
    """Evaluate k_H(t, s), the weight of the noise at time s in B_H(t) = ∫ k_H(t, s) dB(s).

    It includes the factor 1/Γ(H+½) that the paper's hypergeometric formula lacks.

    Parameters
    ----------
    hurst : float
        H, in (0, 1).
    s : array_like
        The time of the noise, at least 0: the paper's τ.
    t : array_like
        The time of the path, at least 0. Broadcast against `s`.
    horizon : float
        T, the end of the interval. The kernel is the same for every T.

    Returns
    -------
    ndarray
        Zero where s ≥ t. Infinite where 0 = s < t, unless H = ½.

    Examples
    --------
    >>> from dfbm import spectral
    >>> spectral.kernel(0.5, [0.2, 0.8], 0.6).round(12)  # Brownian motion: the unit step
    array([1., 0.])
    """
    hurst = check_hurst(hurst)
    check_horizon(horizon)
    s = check_array("s", s)
    t = check_array("t", t)
    if (s < 0).any() or (t < 0).any():
        raise ValueError("s and t must be at least 0")
    try:
        s, t = np.broadcast_arrays(s, t)
    except ValueError:
        raise ValueError(f"s and t must broadcast, got shapes {s.shape} and {t.shape}") from None

    d = hurst - 0.5
    values = np.where(s < t, 1.0 if d == 0 else np.inf, 0.0)
    inside = (s > 0) & (s < t)
    s = s[inside]
    t = t[inside]
    # The 2F1 as two positive terms, one an incomplete beta integral from s/t to 1. The series
    # itself is close to degenerate for H near 0, ½ and 1, where it loses digits.
    a = 2 - 2 * hurst
    b = hurst + 0.5
    leading = (1 + s / t) * (t - s) ** d * t**d / s**d
    integral = (1 - d) * s**d * special.beta(a, b) * special.betaincc(a, b, s / t)
    values[inside] = normalisation(hurst) / (2 * math.gamma(b)) * (leading + integral)
    return values


def _covariance(hurst: float, order: int) -> Array:
    """Return the paper's S, the symmetric part of F^(2H) 1ᵀ − Γ(2H+1) P^(−(2H+1))."""
    # Both terms take their exponent from the one rounded β: two values of H an ulp apart would make
    # S indefinite near H = 0.
    beta = 2 * hurst + 1
    half = scaled_integration(beta, order, -1 / (beta * (beta + 1)))
    half[:, 0] += unit_power(beta - 1, order)
    return (half + half.T) / 2


def truncated_product(hurst: float, order: int, rows: int | None = None) -> Array:
    """Return the strong method's K̃^H, or only its first rows, which take O(L²) operations."""
    # With gap = |H − ½| the paper's two cases are one: a_H P^(−min(2H, 1)) A^gap P^(−gap) A^(−gap).
    gap = abs(hurst - 0.5)
    matrix = normalisation(hurst) * unit_integration(min(2 * hurst, 1.0), order)[:rows]
    if gap:
        matrix = matrix @ unit_multiplication(gap, order)
        matrix = matrix @ unit_integration(gap, order)
        matrix = matrix @ unit_multiplication(-gap, order)
    return matrix


def _projection(hurst: float, order: int) -> Array:
    """Return the leading block of the true matrix of K_H."""
    # K_H = J^(H+½) U with U upper triangular, so this product of truncations is exact.
    return unit_integration(hurst + 0.5, order) @ liouville_mixing(hurst, order)


def _cholesky(hurst: float, order: int) -> Array:
    """Return the weak method's K̂^H, the lower Cholesky factor of S."""
    if hurst < 0.5:
        return np.asarray(np.linalg.cholesky(_covariance(max(hurst, _LEAST_HURST), order)))

    # Moved to a unit diagonal, S still has a condition number of order L^(2H+1), too much for
    # Cholesky near H = 1. So factor the covariance of the derivative of fBm, which is
    # Γ(2H+1) sym(P^(−(2H−1))) and has one of order L^(2H−1), and integrate that factor.
    half = scaled_integration(2 * hurst - 1, order + 1, 0.5)
    derivative_factor = np.linalg.cholesky(half + half.T)
    integration = sparse.csr_array(unit_integration(1, order + 1))
    columns = np.ascontiguousarray((integration @ derivative_factor).T)
    # Integration leaves one entry above the diagonal in each row. Givens rotations remove it.
    for j in range(order):
        a, b = columns[j : j + 2, j]
        rotation = np.array([[a, b], [-b, a]]) / math.hypot(a, b)
        columns[j : j + 2, j:] = rotation @ columns[j : j + 2, j:]
    return np.tril(columns[:order, :order].T)


_FORMS: dict[str, Callable[[float, int], Array]] = {
    "product": truncated_product,
    "projection": _projection,
    "cholesky": _cholesky,
}


def kernel_matrix(hurst: float, order: int, form: str = "product", horizon: float = 1.0) -> Array:
    """Return a matrix that turns white-noise coefficients V into Legendre coefficients of fBm.

    Parameters
    ----------
    hurst : float
        H, in (0, 1).
    order : int
        L, from 1 to 4096.
    form : {"product", "projection", "cholesky"}
        ``"product"`` is K̃^H, the paper's product of four truncated matrices: the strong
        approximation. ``"projection"`` holds the true entries of K^H. ``"cholesky"`` is K̂^H, the
        lower Cholesky factor of `covariance_matrix`: the weak approximation.
    horizon : float
        T, the end of the interval.

    Examples
    --------
    >>> import numpy as np
    >>> from dfbm import spectral
    >>> factor = spectral.kernel_matrix(0.3, 8, form="cholesky")
    >>> np.allclose(factor @ factor.T, spectral.covariance_matrix(0.3, 8))
    True
    """
    hurst = check_hurst(hurst)
    order = check_order(order)
    build = _FORMS[check_choice("form", form, _FORMS)]
    return horizon_scale(horizon, hurst + 0.5) * build(hurst, order)


def covariance_matrix(hurst: float, order: int, horizon: float = 1.0) -> Array:
    """Return S̄^H, the covariance of the first Legendre coefficients of fBm.

    Parameters
    ----------
    hurst : float
        H, in (0, 1).
    order, horizon
        As for `legendre`.

    Examples
    --------
    >>> from dfbm import spectral
    >>> spectral.covariance_matrix(0.5, 2).round(4)
    array([[0.3333, 0.1443],
           [0.1443, 0.1   ]])
    """
    hurst = check_hurst(hurst)
    order = check_order(order)
    return horizon_scale(horizon, 2 * hurst + 1) * _covariance(hurst, order)
