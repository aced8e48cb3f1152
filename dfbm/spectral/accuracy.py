"""How far the truncated series is from fBm, and the order that a tolerance needs.

R is the covariance function of fBm, S its matrix in a basis, and S̄ the leading L × L block of S.
The strong method has the covariance matrix S̃ instead. The paper measures two errors: ε₁, the norm
of what S̄ leaves out, and ε₂ = ‖S̄ − S̃‖. Together they make ε² = ε₁² + ε₂².

In the Legendre basis, ε₁² = ‖R‖² − ‖S̄‖² by Parseval. The two terms can agree to more digits than
a float holds (19 at H = 0.9, L = 4096), so both are computed in decimal arithmetic. That is cheap,
because the entries of S are rational in H and ‖S̄‖² takes O(L) operations.

The paper compares four other bases, for Brownian motion alone. Its kernel matrix is that of
integration, P_ij = (q_i, J q_j), and S_ij = (Q_i, Q_j), where Q_i(t) integrates q_i from t to 1.

Throughout, β = 2H + 1, and T = 1 in every function that takes no horizon.
"""

import math
import sys
from collections.abc import Callable
from decimal import Context, Decimal, getcontext, localcontext
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from dfbm.model import Array
from dfbm.model.arguments import MAX_ORDER, check_choice, check_hurst, check_order, check_real
from dfbm.spectral.basis import horizon_scale
from dfbm.spectral.matrices import covariance_matrix, kernel_matrix, truncated_product

_ROOT2 = math.sqrt(2)
# ε does not always fall at the lowest orders (H = 0.8, from 3 to 4), so a search tries them all.
_IRREGULAR_ORDERS = 16
_INTERPOLATIONS = 4  # in a search, before it turns to bisection
_COSTLY_ORDER = 512  # above which a search first tries a lower bound on ε
_BOUND_ROWS = 64  # of S̄ − S̃, which that bound counts


class CovarianceError(NamedTuple):
    """L² distances on [0, T]² between covariance functions; total² = truncation² + product²."""

    total: float  # ε, from fBm to the strong approximation
    truncation: float  # ε₁, from fBm to the weak one
    product: float  # ε₂, from the weak one to the strong


# ε₁ in the Legendre basis


def _squared_norm(beta: Decimal) -> Decimal:
    """Return ‖R‖², from the paper's appendix."""
    # Its Γ(β)²/Γ(2β+1) is B(β, β)/2β. The beta integral is twice its part over [0, ½], where the
    # binomial series gains a bit with every term.
    series = Decimal(0)
    term = Decimal(1)
    for k in range(4 * getcontext().prec):
        series += term / (beta + k)
        term *= (k + 1 - beta) / (2 * k + 2)
    return (2 * beta + 1) / (4 * beta * (2 * beta - 1)) - series / (beta * 2**beta)


def _squared_block_norm(beta: Decimal, order: int) -> Decimal:
    """Return ‖S̄‖², the sum of the squares of the leading block of S."""
    # With u = Γ(β) P^(−β) / √((2i+1)(2j+1)), the recurrence down the diagonals solves to
    # u_ij = u_(n,0) h(i+j) / h(n), where n = i − j. Only even n enter S. Along one diagonal
    # (2i+1)(2j+1) = (i+j+1)² − n², so its sum of squares is a difference of two running sums.
    h = [Decimal(1)]
    plain = [Decimal(0)]
    weighted = [Decimal(0)]
    for s in range(2, 2 * order, 2):
        h.append(h[-1] * (s - 1 - beta) / (s + 1 + beta))
        plain.append(plain[-1] + h[-1] ** 2)
        weighted.append(weighted[-1] + (h[-1] * (s + 1)) ** 2)

    # Row and column 0 also hold F^(2H), here divided by √(2n+1).
    u = 1 / (beta * (beta + 1))
    power = 1 / beta
    total = (power - u) ** 2 + u**2 * weighted[-1]
    for n in range(1, order):
        u *= (beta - n + 1) / (beta + n + 1)
        power *= (beta - n) / (beta + n)
        if n % 2:
            total += 2 * (2 * n + 1) * (power / 2) ** 2
        else:
            first = n // 2
            last = order - 1 - first
            inner = weighted[last] - weighted[first] - n * n * (plain[last] - plain[first])
            total += 2 * ((2 * n + 1) * (power / 2 - u) ** 2 + (u / h[first]) ** 2 * inner)
    return total


def truncation_error(hurst: float, order: int) -> float:
    """Return ε₁ on [0, 1], to the full precision of a float."""
    # ε₁ vanishes in proportion to H and to 1 − H, which costs that many digits twice over.
    digits = 60 - 2 * math.floor(math.log10(min(hurst, 1 - hurst)))
    with localcontext(Context(prec=digits)):
        beta = 2 * Decimal(hurst) + 1
        return float((_squared_norm(beta) - _squared_block_norm(beta, order)).sqrt())


# Brownian motion in other bases


class _Expansion(NamedTuple):
    """The truncated matrices P̄ and S̄ of one basis, and the norm ε₁ of the rest of S."""

    integration: Array
    covariance: Array
    truncation: float


def _truncation_by_parseval(covariance: Array) -> float:
    """Return ε₁ from ‖min(s, t)‖² = 1/6. Good to seven digits while ε₁ exceeds 5e-5."""
    return math.sqrt(1 / 6 - np.sum(covariance**2))


def _cosine(order: int) -> _Expansion:
    """Expand Brownian motion in the basis 1, √2 cos πt, √2 cos 2πt, …"""
    k = np.arange(order)
    odd = (k[:, None] + k) % 2 == 1
    integration = np.divide(
        4 / np.pi**2, k**2 - k[:, None] ** 2, out=np.zeros((order, order)), where=odd
    )
    integration[0] /= _ROOT2
    integration[:, 0] /= _ROOT2
    integration[0, 0] = 1 / 2

    variances = 1 / (np.pi * k[1:]) ** 2
    covariance = np.diag(np.concatenate(([1 / 3], variances)))
    covariance[0, 1:] = covariance[1:, 0] = -_ROOT2 * variances
    # Each further k adds 5/(πk)⁴ to ‖S‖². This tail is too small to be found by subtraction.
    return _Expansion(integration, covariance, math.sqrt(5 * special.zeta(4, order)) / np.pi**2)


def _fourier(order: int) -> _Expansion:
    """Expand Brownian motion in the basis 1, √2 sin 2πt, √2 cos 2πt, √2 sin 4πt, …"""
    size = order | 1  # whole pairs; an even order then drops the last cosine
    sin = np.arange(1, size, 2)
    cos = np.arange(2, size, 2)
    inverse = 1 / (np.pi * cos)  # of the angular frequency

    integration = np.zeros((size, size))
    integration[0, sin] = _ROOT2 * inverse
    integration[sin, cos] = inverse
    integration -= integration.T
    integration[0, 0] = 1 / 2

    covariance = np.diag(np.concatenate(([1 / 3], np.repeat(inverse**2, 2))))
    covariance[1::2, 1::2] += 2 * np.outer(inverse, inverse)
    covariance[0, sin] = covariance[sin, 0] = -inverse / _ROOT2
    covariance[0, cos] = covariance[cos, 0] = -_ROOT2 * inverse**2
    covariance = covariance[:order, :order]
    return _Expansion(integration[:order, :order], covariance, _truncation_by_parseval(covariance))


def _from_pulses(rows: Array, walsh: bool) -> Array:
    """Take the first axis from 2^n block pulses to Haar functions, or to Walsh's by sequency."""
    if len(rows) == 1:
        return rows
    coarse = (rows[::2] + rows[1::2]) / _ROOT2
    detail = (rows[::2] - rows[1::2]) / _ROOT2
    if walsh:
        # The fastest square wave turns k sign changes into 2^n − 1 − k.
        detail = _from_pulses(detail, walsh)[::-1]
    return np.concatenate((_from_pulses(coarse, walsh), detail))


def _matrix_from_pulses(matrix: Array, order: int, walsh: bool) -> Array:
    """Take both axes of a matrix from block pulses to the first Walsh or Haar functions."""
    rows = _from_pulses(matrix, walsh)[:order]
    return _from_pulses(rows.T.copy(), walsh)[:order].T


def _piecewise_constant(order: int, walsh: bool) -> _Expansion:
    """Expand Brownian motion in Walsh functions, or in Haar functions.

    The first 2^n of either span the same space as 2^n block pulses, which then stand for them.
    """
    size = 1 << (order - 1).bit_length()
    k = np.arange(size)
    integration = (np.tri(size) - np.eye(size) / 2) / size
    covariance = (np.minimum.outer(k, k) + 1 / 2 - np.eye(size) / 6) / size**2
    if order < size:
        integration = _matrix_from_pulses(integration, order, walsh)
        covariance = _matrix_from_pulses(covariance, order, walsh)
    return _Expansion(integration, covariance, _truncation_by_parseval(covariance))


_EXPANSIONS: dict[str, Callable[[int], _Expansion]] = {
    "cosine": _cosine,
    "walsh": partial(_piecewise_constant, walsh=True),
    "haar": partial(_piecewise_constant, walsh=False),
    "fourier": _fourier,
}
BASES = ("legendre", *_EXPANSIONS)


# The errors


def check_basis(basis: object, hurst: float) -> str:
    """Return the name of a basis in which the matrices are known at this H."""
    name = check_choice("basis", basis, BASES)
    if name != "legendre" and hurst != 0.5:
        raise ValueError(f"basis {name!r} needs hurst 0.5, got {hurst}; 'legendre' takes any")
    return name


def _unit_truncation(hurst: float, order: int, basis: str) -> float:
    """Return ε₁ on [0, 1], without the matrix products that ε needs."""
    if basis == "legendre":
        return truncation_error(hurst, order)
    return _EXPANSIONS[basis](order).truncation


# Cached because exponents and searches revisit orders, and the largest take seconds.
@lru_cache(maxsize=256)
def _unit_error(hurst: float, order: int, basis: str) -> CovarianceError:
    """Return ε, ε₁ and ε₂ on [0, 1]."""
    if basis == "legendre":
        strong = kernel_matrix(hurst, order)
        covariance = covariance_matrix(hurst, order)
        truncation = truncation_error(hurst, order)
    else:
        strong, covariance, truncation = _EXPANSIONS[basis](order)
    product = float(np.linalg.norm(covariance - strong @ strong.T))
    return CovarianceError(math.hypot(truncation, product), truncation, product)


def covariance_error(
    hurst: float, order: int, basis: str = "legendre", horizon: float = 1.0
) -> CovarianceError:
    """Return the paper's errors ε, ε₁ and ε₂ in the covariance function.

    Parameters
    ----------
    hurst : float
        H, in (0, 1).
    order : int
        L, from 1 to 4096.
    basis : {"legendre", "cosine", "walsh", "haar", "fourier"}
        All but the first need H = ½.
    horizon : float
        T, the end of the interval.

    Returns
    -------
    CovarianceError
        A named tuple of floats: `total` (ε), `truncation` (ε₁) and `product` (ε₂).

    Examples
    --------
    >>> from dfbm import spectral
    >>> error = spectral.covariance_error(0.1, 64)
    >>> round(error.total, 6), round(error.truncation, 6)
    (0.034217, 0.003894)
    """
    hurst = check_hurst(hurst)
    order = check_order(order)
    basis = check_basis(basis, hurst)
    scale = horizon_scale(horizon, 2 * hurst + 1)
    error = _unit_error(hurst, order, basis)
    return CovarianceError(scale * error.total, scale * error.truncation, scale * error.product)


def path_error(hurst: float, order: int, basis: str = "legendre", horizon: float = 1.0) -> float:
    """Return E ∫ (B − B̃)² dt over [0, T], for the strong approximation B̃ of the path B."""
    hurst = check_hurst(hurst)
    order = check_order(order)
    basis = check_basis(basis, hurst)
    scale = horizon_scale(horizon, 2 * hurst + 1)
    if basis == "legendre":
        strong = kernel_matrix(hurst, order)
        true = kernel_matrix(hurst, order, "projection")
    else:
        strong = true = _EXPANSIONS[basis](order).integration
    # By Itô's isometry this is ‖k − k̃‖², and ‖k‖² = ∫ t^(2H) dt. Unlike ε₁², the difference stays
    # far above rounding: about 1e-6 at its smallest.
    return scale * float(1 / (2 * hurst + 1) - np.sum(true**2) + np.sum((true - strong) ** 2))


def convergence_exponents(hurst: float, order: int, basis: str) -> tuple[float, float] | None:
    """Return γ in error ∝ L^(−γ) for ε and for ε₁, seen between half this order and this one.

    Return None at order 1, or where ε₁ underflows.
    """
    if order == 1:
        return None
    fine = covariance_error(hurst, order, basis)
    coarse = covariance_error(hurst, order // 2, basis)
    if fine.truncation < sys.float_info.min:
        return None
    order_ratio = order / (order // 2)
    return (
        math.log(coarse.total / fine.total, order_ratio),
        math.log(coarse.truncation / fine.truncation, order_ratio),
    )


# The order that a tolerance needs


def _lower_bound(hurst: float, order: int) -> float:
    """Bound ε from below by counting only the leading block of S̄ − S̃, which holds most of ε₂."""
    strong = truncated_product(hurst, order, _BOUND_ROWS)
    block = np.linalg.norm(covariance_matrix(hurst, _BOUND_ROWS) - strong @ strong.T)
    return math.hypot(truncation_error(hurst, order), block)


def _first_order_within(error: Callable[[int], float], tolerance: float, start: int) -> int | None:
    """Return the first order from `start` on at which `error` is within tolerance, if any is."""
    low = high = start
    while True:
        high_error = error(high)
        if high_error <= tolerance:
            break
        if high == MAX_ORDER:
            return None
        low = high
        low_error = high_error
        high = high + 1 if high < _IRREGULAR_ORDERS else min(2 * high, MAX_ORDER)
    # The errors are close to powers of the order, so interpolating logarithms takes two or three
    # evaluations where bisection takes ten. Bisection follows, for the bases where they are not.
    interpolations = _INTERPOLATIONS
    while high - low > 1:
        if interpolations and high_error > 0:
            interpolations -= 1
            share = math.log(low_error / tolerance) / math.log(low_error / high_error)
            guess = min(max(math.ceil(low * (high / low) ** share), low + 1), high - 1)
        else:
            guess = (low + high) // 2
        guess_error = error(guess)
        if guess_error > tolerance:
            low = guess
            low_error = guess_error
        else:
            high = guess
            high_error = guess_error
    return high


def smallest_orders(
    hurst: float, tolerance: float, basis: str = "legendre", horizon: float = 1.0
) -> tuple[int | None, int | None]:
    """Return the smallest orders with ε and with ε₁ within tolerance; None if past `MAX_ORDER`."""
    hurst = check_hurst(hurst)
    tolerance = check_real("tolerance", tolerance, 0)
    basis = check_basis(basis, hurst)
    scale = horizon_scale(horizon, 2 * hurst + 1)

    def truncation(order: int) -> float:
        return scale * _unit_truncation(hurst, order, basis)

    def total(order: int) -> float:
        # A lower bound that already misses the tolerance saves the O(L³) products.
        if basis == "legendre" and order > _COSTLY_ORDER:
            bound = scale * _lower_bound(hurst, order)
            if bound > tolerance:
                return bound
        return scale * _unit_error(hurst, order, basis).total

    weak_order = _first_order_within(truncation, tolerance, 1)
    if weak_order is None:
        return None, None
    # ε ≥ ε₁, so no smaller order can do.
    return _first_order_within(total, tolerance, weak_order), weak_order
