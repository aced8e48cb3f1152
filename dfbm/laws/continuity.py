"""What a path does between two times of a grid, if it is fBm over short times.

The maximum of fBm over steps of length Δ falls short of its continuous maximum by about β(H) Δ^H.
Adding that to the values is the continuity correction, which Broadie, Glasserman and Kou gave for
Brownian motion (doi:10.1111/1467-9965.00035). There β = −ζ(½)/√(2π). At other H it is measured, by
`benchmarks/continuity.py`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from dfbm.model import Array

#: Below this H, no grid is fine enough to show that β has reached its limit.
LEAST_SETTLED_HURST = 0.2

_BROWNIAN_BETA = 0.5825971579390107
# ln(β / √((1 − H) / H)), less its value at H = ½, fitted to the measurements in powers of ln 2H.
_LOG_RATIO = Polynomial([0.0, -0.34411, -0.06707, -0.00408, 0.00259])
_LEAST_MEASURED_HURST = 0.02
# The share by which that fit may be off, at some H. At ½ it is exact.
_DOUBTS = {0.2: 0.01, 0.3: 0.003, 0.4: 0.003, 0.5: 0.0, 0.6: 0.003}

# The lag at which a covariance is asked how rough its paths are, as a share of the last time.
_LONGEST_LAG = 2.0**-14
_SHORTEST_LAG = 2.0**-18
_LAGS_IN_A_STEP = 16
_LAGS_FROM_ZERO = 64
_INDEX_SLACK = 0.01  # by which the index may differ between two lags, or come near 0 and 1


def beta(hurst: Any) -> Any:
    """Return β(H): the mean shortfall of a grid's maximum, over the deviation of its steps."""
    log_ratio = _LOG_RATIO(np.log(2 * np.maximum(hurst, _LEAST_MEASURED_HURST)))
    return _BROWNIAN_BETA * np.sqrt((1 - hurst) / hurst) * np.exp(log_ratio)


def beta_doubt(hurst: Any) -> Any:
    """Return the share by which β may be off: much where it is not settled, and 0 at H = ½."""
    settled = np.interp(hurst, list(_DOUBTS), list(_DOUBTS.values()))
    return np.where(hurst < LEAST_SETTLED_HURST, np.minimum(0.01 / hurst, 0.25), settled)


class LocalFbm(NamedTuple):
    """Within each step of a grid, a path is `scale` times fBm at `hurst`, plus a smoother part.

    Both broadcast to (path, step).
    """

    hurst: Array
    scale: Array

    def deviations(self, lengths: Array) -> Array:
        """Return the deviation of the rough part, over these lengths of time within each step."""
        return np.asarray(self.scale * lengths**self.hurst)


def halvings(deviations: Array, hurst: Any, tolerance: float) -> Array:
    """Return how often each step must be halved for its deviation to be at most the tolerance."""
    exact = np.log2(np.maximum(deviations / tolerance, 1)) / hurst
    return np.asarray(np.maximum(np.ceil(exact - 1e-9), 0))


def midpoint_variance(
    increment_variance: Callable[[Array, Array], Array], s: Array, t: Array
) -> Array:
    """Return the variance of the path's distance from the line between s and t, at the middle.

    For fBm it is (2^−2H − ¼)(t − s)^2H, and a smooth part adds almost nothing.
    """
    middle = (s + t) / 2
    halves = increment_variance(s, middle) + increment_variance(middle, t)
    return halves / 2 - increment_variance(s, t) / 4


def midpoint_share(hurst: Any) -> Any:
    """Return fBm's `midpoint_variance` over the variance of the step."""
    return 2.0 ** (-2 * hurst) - 0.25


def measure_local_fbm(
    increment_variance: Callable[[Array, Array], Array], times: Array
) -> LocalFbm | None:
    """Return the fBm that a process is within each step, or None if in some step it is none."""
    last = times[-1]
    lag = np.clip(np.diff(times).max() / _LAGS_IN_A_STEP, _SHORTEST_LAG * last, _LONGEST_LAG * last)
    middles = np.clip((times[:-1] + times[1:]) / 2, _LAGS_FROM_ZERO * lag, last - 4 * lag)
    short, middle, long = (
        midpoint_variance(increment_variance, middles - half, middles + half)
        for half in (lag, 2 * lag, 4 * lag)
    )
    with np.errstate(all="ignore"):
        hurst = np.log2(middle / short) / 2
        is_steady = np.abs(np.log2(long / middle) / 2 - hurst) < _INDEX_SLACK
    if not (is_steady & (short > 0) & (np.abs(hurst - 0.5) < 0.5 - _INDEX_SLACK / 2)).all():
        return None
    return LocalFbm(hurst, np.sqrt(short / midpoint_share(hurst)) / (2 * lag) ** hurst)
