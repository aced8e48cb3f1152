"""Tell noise from rough paths, which look alike over a few steps but not over many.

The sine transform of the increments makes them nearly independent under both laws, so the
likelihood needs only the variance of each coefficient.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.fft import dst, rfft
from scipy.optimize import minimize_scalar

from dfbm.model import Array

_STEPS = 2048
SMOOTHEST_NOISE = 0.35  # the H that increments of fBm stay below, if they are taken for a path
_ROUGHEST = 0.05  # fBm of a smaller H is white noise for most purposes
_EVIDENCE = 3.0  # a log-likelihood ratio

_Variogram = Callable[[Array, float], Array]


def _of_paths(lags: Array, hurst: float, scatter: float = 0.0) -> Array:
    """The variance of fBm's change over each lag; its mean, if the steps have a `scatter`."""
    return np.maximum(lags - scatter * (1 - 2 * hurst), 0) ** (2 * hurst) * (lags > 0)


def _of_noise(lags: Array, hurst: float) -> Array:
    """The same for fractional Gaussian noise."""
    power = 2 * hurst
    return np.asarray(2 - (lags + 1) ** power + 2 * lags**power - np.abs(lags - 1) ** power)


def _coefficient_variances(variogram: Array) -> Array:
    """Σ sin(θi) sin(θj) Cov(step i, step j) for θ = πk/size, up to a factor."""
    size = len(variogram)
    terms = np.append(variogram[1], np.diff(variogram, 2))
    cosines = rfft(terms * (size - np.arange(size - 1)), 2 * size).real[1:-1]
    sines = -rfft(terms, 2 * size).imag[1:-1]
    variances: Array = cosines + sines / np.tan(np.pi * np.arange(1, size) / size)
    return np.maximum(variances, 1e-300)


def _least_cost(values: Array, law: _Variogram, low: float, high: float) -> float:
    """The negative log-likelihood at the best scale, and the best H in a range."""
    steps = np.diff(values[:, : _STEPS + 1])
    powers, lags = np.mean(dst(steps, 1) ** 2, axis=0), np.arange(steps.shape[1] + 1.0)
    if not powers.any():
        return 0.0

    def cost(hurst: float) -> float:
        variances = _coefficient_variances(law(lags, hurst))
        return float(np.log(np.mean(powers / variances)) + np.log(variances).mean())

    found = minimize_scalar(cost, bounds=(low, high), options={"xatol": 1e-3})
    return steps.size / 2 * float(found.fun)


def is_noise(values: Array, scatter: float = 0.0) -> bool:
    """Whether values at even times are clearly more like fBm's increments than like fBm.

    At random times, the geometric mean of the length of k steps is about k − `scatter`.
    """
    noise, law = _least_cost(values, _of_noise, 0.01, 0.99), partial(_of_paths, scatter=scatter)
    if _least_cost(values, law, _ROUGHEST, 0.99) < noise + _EVIDENCE:
        return False
    return noise < _least_cost(values, law, 1e-4, _ROUGHEST) + _EVIDENCE


def is_path(values: Array) -> bool:
    """Whether they are clearly more like fBm than like its increments."""
    paths = _least_cost(values, _of_paths, _ROUGHEST, 0.99)
    return paths + _EVIDENCE < _least_cost(values, _of_noise, 0.01, 0.9999)
