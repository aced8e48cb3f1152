"""Paths of the price and of the variance under rough Bergomi, from their Gaussian paths."""

import math
from typing import Any

import numpy as np
from numba import float64

from dfbm.kernels.jit import compiled, inlined, reads, writes
from dfbm.kernels.simd import address, exp, load, maximum, minimum, store
from dfbm.model import Array

_LANES = 32
_BYTES = 8 * _LANES
_LARGEST_EXPONENT = 700.0


@inlined
def _exponentiate(values: Any) -> None:
    """Replace each value by its exponential. They must be a whole number of vectors."""
    for j in range(0, len(values), _LANES):
        x = maximum(load(address(values), j, _BYTES), -_LARGEST_EXPONENT)
        store(address(values), j, exp(minimum(x, _LARGEST_EXPONENT)))


@compiled(
    paths=reads(float64, 3, "C"),
    brownian=reads(float64, 3, "C"),
    times=reads(float64, 1, "C"),
    scale=float64,
    rho=float64,
    log_variances=reads(float64, 1, "C"),
    curve=reads(float64, 1, "C"),
    step_roots=reads(float64, 1, "C"),
    out=writes(float64, 3, "C"),
)
def _fill(
    paths: Any,
    brownian: Any,
    times: Any,
    scale: float,
    rho: float,
    log_variances: Any,
    curve: Any,
    step_roots: Any,
    out: Any,
) -> None:
    size = len(times)
    own_share = math.sqrt(1 - rho * rho)
    roots = np.zeros(-(-size // _LANES) * _LANES)  # √(v / ξ)
    prices = np.zeros(len(roots))
    for i in range(len(paths)):
        for j in range(size):
            roots[j] = scale / 2 * paths[i, 0, j] - log_variances[j] / 4
        _exponentiate(roots)
        prices[0] = 0.0
        for j in range(size - 1):
            volatility = roots[j] * step_roots[j]
            shared = brownian[i, 0, j + 1] - brownian[i, 0, j]
            own = brownian[i, 1, j + 1] - brownian[i, 1, j]
            drift = volatility * (times[j + 1] - times[j]) / 2
            prices[j + 1] = prices[j] + volatility * (rho * shared + own_share * own - drift)
        _exponentiate(prices)
        for j in range(size):
            out[0, i, j] = prices[j]
            out[1, i, j] = roots[j] * roots[j] * curve[j]


def prices_and_variances(
    *,
    paths: Array,
    brownian: Array,
    times: Array,
    scale: float,
    rho: float,
    log_variances: Array,
    curve: Array,
    step_means: Array,
) -> Array:
    """Return (price or variance, sample, t), for times that begin at 0.

    `paths` and `brownian` are (sample, component, t). `scale` times component 0 of the paths is
    ηY, whose variances are `log_variances`. The Brownian motions are W and Z. `curve` is ξ at the
    times, and `step_means` are its means between them.
    """
    out = np.empty((2, len(paths), len(times)))
    _fill(paths, brownian, times, scale, rho, log_variances, curve, np.sqrt(step_means), out)
    return out
