"""The covariance of distant increments of fBm, as a short sum of exponentials.

Its density at a distance τ is H (2H − 1) τ^(−a) with a = 2 − 2H, and

    τ^(−a) = ∫ exp(a x − τ eˣ) dx / Γ(a)

The trapezoidal rule converges geometrically there. Its endless slow terms are nearly polynomial
over the length of a path, so a small Gauss rule stands for all of them.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.linalg import eigh

from dfbm.model import Array

_SPACING = 0.39  # of x. The rule errs by about exp(−π² / spacing)
_FASTEST = 22.0  # rate × the least distance
_SLOW = 2.0  # rate × the greatest distance, below which the Gauss rule takes over
_GAUSS = 6


@lru_cache(maxsize=256)
def _slow_terms(exponent: float) -> tuple[Array, Array]:
    """The rule for the points exp(−k · spacing), k ≥ 0, each weighed by its power `exponent`."""
    moments = -1 / np.expm1(-_SPACING * (exponent + np.arange(2 * _GAUSS)))
    orders = np.add.outer(np.arange(_GAUSS), np.arange(_GAUSS))
    points, polynomials = eigh(moments[orders + 1], moments[orders], check_finite=False)
    return points, (moments[:_GAUSS] @ polynomials) ** 2


def exponentials(hurst: float, least: float, most: float) -> tuple[Array, Array]:
    """Rates and weights that give the density from the `least` distance to the `most`."""
    exponent, slow = 2 - 2 * hurst, _SLOW / most
    count = math.ceil(math.log(_FASTEST / least / slow) / _SPACING)
    points, weights = _slow_terms(exponent)
    fast = np.exp(_SPACING * np.arange(1, count))
    scale = hurst * (2 * hurst - 1) / math.gamma(exponent) * _SPACING * slow**exponent
    return slow * np.append(points, fast), scale * np.append(weights, fast**exponent)
