"""How far the truncated series is from fBm, and the order that a tolerance needs."""

import math
import sys
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dfbm.model.arguments import MAX_ORDER, check_choice, check_hurst, check_order, check_real
from dfbm.spectral.basis import horizon_scale
from dfbm.spectral.brownian import EXPANSIONS
from dfbm.spectral.matrices import covariance_matrix, kernel_matrix, truncated_product
from dfbm.spectral.truncation import truncation_error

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
