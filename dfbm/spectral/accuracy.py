"""How far the truncated series is from fBm, and the order that a tolerance needs."""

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

# ε₁ in the Legendre basis: the norm of what truncating the covariance of fBm leaves out.
#
# By Parseval ε₁² = ‖R‖² − ‖S̄‖². The two terms can agree to more digits than a float holds (19 at
# H = 0.9, L = 4096), so both are computed in decimal arithmetic. That is cheap, because the entries
# of S are rational in H and ‖S̄‖² takes O(L) operations. Throughout, β = 2H + 1 and T = 1.


def _squared_norm(beta: Decimal) -> Decimal:
    """Return ‖R‖², from the paper's appendix."""
    # Its Γ(β)²/Γ(2β+1) is B(β, β)/2β. The beta integral is twice its part over [0, ½], where the
    # binomial series gains a bit with every term.
    series, term = Decimal(0), Decimal(1)
    for k in range(4 * getcontext().prec):
        series += term / (beta + k)
        term *= (k + 1 - beta) / (2 * k + 2)
    return (2 * beta + 1) / (4 * beta * (2 * beta - 1)) - series / (beta * 2**beta)


def _squared_block_norm(beta: Decimal, order: int) -> Decimal:
    """Return ‖S̄‖²."""
    # With u = Γ(β) P^(−β) / √((2i+1)(2j+1)), the recurrence down the diagonals solves to
    # u_ij = u_(n,0) h(i+j) / h(n), where n = i − j. Only even n enter S. Along one diagonal
    # (2i+1)(2j+1) = (i+j+1)² − n², so its sum of squares is a difference of two running sums.
    h, plain, weighted = [Decimal(1)], [Decimal(0)], [Decimal(0)]
    for s in range(2, 2 * order, 2):
        h.append(h[-1] * (s - 1 - beta) / (s + 1 + beta))
        plain.append(plain[-1] + h[-1] ** 2)
        weighted.append(weighted[-1] + (h[-1] * (s + 1)) ** 2)

    # Row and column 0 also hold F^(2H), here divided by √(2n+1).
    u, power = 1 / (beta * (beta + 1)), 1 / beta
    total = (power - u) ** 2 + u**2 * weighted[-1]
    for n in range(1, order):
        u *= (beta - n + 1) / (beta + n + 1)
        power *= (beta - n) / (beta + n)
        if n % 2:
            total += 2 * (2 * n + 1) * (power / 2) ** 2
        else:
            first, last = n // 2, order - 1 - n // 2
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


# Brownian motion in the bases that the paper compares with Legendre's, on [0, 1].
#
# The kernel matrix is that of integration, P_ij = (q_i, J q_j), and the covariance matrix is
# S_ij = (Q_i, Q_j), where Q_i(t) is the integral of q_i from t to 1.


_ROOT2 = math.sqrt(2)


class Expansion(NamedTuple):
    """The truncated matrices P̄ and S̄ of one basis, and the norm ε₁ of the rest of S."""

    integration: Array
    covariance: Array
    truncation: float


def _parseval(covariance: Array) -> float:
    """Return ε₁ from ‖min(s, t)‖² = 1/6. Good to seven digits while ε₁ exceeds 5e-5."""
    return math.sqrt(1 / 6 - np.sum(covariance**2))


def _cosine(order: int) -> Expansion:
    """1, √2 cos πt, √2 cos 2πt, …"""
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
    return Expansion(integration, covariance, math.sqrt(5 * special.zeta(4, order)) / np.pi**2)


def _fourier(order: int) -> Expansion:
    """1, √2 sin 2πt, √2 cos 2πt, √2 sin 4πt, …"""
    size = order | 1  # whole pairs; an even order then drops the last cosine
    sin, cos = np.arange(1, size, 2), np.arange(2, size, 2)
    inverse = 1 / (np.pi * cos)  # of the angular frequency

    integration = np.zeros((size, size))
    integration[0, sin], integration[sin, cos] = _ROOT2 * inverse, inverse
    integration -= integration.T
    integration[0, 0] = 1 / 2

    covariance = np.diag(np.concatenate(([1 / 3], np.repeat(inverse**2, 2))))
    covariance[1::2, 1::2] += 2 * np.outer(inverse, inverse)
    covariance[0, sin] = covariance[sin, 0] = -inverse / _ROOT2
    covariance[0, cos] = covariance[cos, 0] = -_ROOT2 * inverse**2
    covariance = covariance[:order, :order]
    return Expansion(integration[:order, :order], covariance, _parseval(covariance))


def _from_pulses(rows: Array, walsh: bool) -> Array:
    """Take the first axis from 2^n block pulses to Haar functions, or to Walsh's by sequency."""
    if len(rows) == 1:
        return rows
    coarse, detail = (rows[::2] + rows[1::2]) / _ROOT2, (rows[::2] - rows[1::2]) / _ROOT2
    if walsh:
        # The fastest square wave turns k sign changes into 2^n − 1 − k.
        detail = _from_pulses(detail, walsh)[::-1]
    return np.concatenate((_from_pulses(coarse, walsh), detail))


def _piecewise_constant(order: int, walsh: bool) -> Expansion:
    """Walsh or Haar functions. 2^n of either span 2^n block pulses, which then stand for them."""
    size = 1 << (order - 1).bit_length()
    k = np.arange(size)
    integration = (np.tri(size) - np.eye(size) / 2) / size
    covariance = (np.minimum.outer(k, k) + 1 / 2 - np.eye(size) / 6) / size**2
    if order < size:
        integration, covariance = (
            _from_pulses(_from_pulses(matrix, walsh)[:order].T.copy(), walsh)[:order].T
            for matrix in (integration, covariance)
        )
    return Expansion(integration, covariance, _parseval(covariance))


EXPANSIONS: dict[str, Callable[[int], Expansion]] = {
    "cosine": _cosine,
    "walsh": partial(_piecewise_constant, walsh=True),
    "haar": partial(_piecewise_constant, walsh=False),
    "fourier": _fourier,
}


BASES = ("legendre", *EXPANSIONS)


class CovarianceError(NamedTuple):
    """L² distances on [0, T]² between covariance functions; total² = truncation² + product²."""

    total: float  # ε, from fBm to the strong approximation
    truncation: float  # ε₁, from fBm to the weak one
    product: float  # ε₂, from the weak one to the strong


def check_basis(basis: object, hurst: float) -> str:
    """Return the name of a basis in which the matrices are known at this H."""
    name = check_choice("basis", basis, BASES)
    if name != "legendre" and hurst != 0.5:
        raise ValueError(f"basis {name!r} needs hurst 0.5, got {hurst}; 'legendre' takes any")
    return name


def _truncation(hurst: float, order: int, basis: str) -> float:
    if basis == "legendre":
        return truncation_error(hurst, order)
    return EXPANSIONS[basis](order).truncation


# Cached because exponents and searches revisit orders, and the largest take seconds.
@lru_cache(maxsize=256)
def _unit_error(hurst: float, order: int, basis: str) -> CovarianceError:
    if basis == "legendre":
        strong, covariance = kernel_matrix(hurst, order), covariance_matrix(hurst, order)
        truncation = truncation_error(hurst, order)
    else:
        strong, covariance, truncation = EXPANSIONS[basis](order)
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
    hurst, order = check_hurst(hurst), check_order(order)
    basis, scale = check_basis(basis, hurst), horizon_scale(horizon, 2 * hurst + 1)
    return CovarianceError(*(scale * part for part in _unit_error(hurst, order, basis)))


def path_error(hurst: float, order: int, basis: str = "legendre", horizon: float = 1.0) -> float:
    """Return E ∫ (B − B̃)² dt over [0, T], for the strong approximation B̃ of the path B."""
    hurst, order = check_hurst(hurst), check_order(order)
    basis, scale = check_basis(basis, hurst), horizon_scale(horizon, 2 * hurst + 1)
    if basis == "legendre":
        strong, true = kernel_matrix(hurst, order), kernel_matrix(hurst, order, "projection")
    else:
        strong = true = EXPANSIONS[basis](order).integration
    # By Itô's isometry this is ‖k − k̃‖², and ‖k‖² = ∫ t^(2H) dt. Unlike ε₁², the difference stays
    # far above rounding: about 1e-6 at its smallest.
    return scale * float(1 / (2 * hurst + 1) - np.sum(true**2) + np.sum((true - strong) ** 2))


def convergence_exponents(hurst: float, order: int, basis: str) -> tuple[float, float] | None:
    """Return γ in error ∝ L^(−γ) for ε and for ε₁, seen between half this order and this one.

    There is none at order 1, or where ε₁ underflows.
    """
    if order == 1:
        return None
    fine, coarse = (covariance_error(hurst, size, basis) for size in (order, order // 2))
    if fine.truncation < sys.float_info.min:
        return None
    step = order / (order // 2)
    total, truncation = coarse.total / fine.total, coarse.truncation / fine.truncation
    return math.log(total, step), math.log(truncation, step)


def _total_from_below(hurst: float, order: int, rows: int = 64) -> float:
    """Bound ε from below by counting only the leading block of S̄ − S̃, which holds most of ε₂."""
    strong = truncated_product(hurst, order, rows)
    block = np.linalg.norm(covariance_matrix(hurst, rows) - strong @ strong.T)
    return math.hypot(truncation_error(hurst, order), block)


def _first_within(error: Callable[[int], float], tolerance: float, start: int) -> int | None:
    """Return the first order from `start` on at which `error` is within tolerance."""
    low = high = start
    while (at_high := error(high)) > tolerance:
        if high == MAX_ORDER:
            return None
        low, at_low = high, at_high
        # ε does not always fall at the lowest orders (H = 0.8, from 3 to 4), so try each of those.
        high = high + 1 if high < 16 else min(2 * high, MAX_ORDER)
    # The errors are close to powers of the order, so interpolating logarithms takes two or three
    # evaluations where bisection takes ten. Bisection follows, for the bases where they are not.
    interpolations = 4
    while high - low > 1:
        if interpolations and at_high > 0:
            interpolations -= 1
            share = math.log(at_low / tolerance) / math.log(at_low / at_high)
            guess = min(max(math.ceil(low * (high / low) ** share), low + 1), high - 1)
        else:
            guess = (low + high) // 2
        if (value := error(guess)) > tolerance:
            low, at_low = guess, value
        else:
            high, at_high = guess, value
    return high


def smallest_orders(
    hurst: float, tolerance: float, basis: str = "legendre", horizon: float = 1.0
) -> tuple[int | None, int | None]:
    """Return the smallest orders with ε and with ε₁ within tolerance; None if past `MAX_ORDER`."""
    hurst, tolerance = check_hurst(hurst), check_real("tolerance", tolerance, 0)
    basis, scale = check_basis(basis, hurst), horizon_scale(horizon, 2 * hurst + 1)
    weak = _first_within(lambda order: scale * _truncation(hurst, order, basis), tolerance, 1)
    if weak is None:
        return None, None

    def total(order: int) -> float:
        # A lower bound that already misses the tolerance saves the O(L³) products.
        if basis == "legendre" and order > 512:
            bound = scale * _total_from_below(hurst, order)
            if bound > tolerance:
                return bound
        return scale * _unit_error(hurst, order, basis).total

    # ε ≥ ε₁, so no smaller order can do.
    return _first_within(total, tolerance, weak), weak
