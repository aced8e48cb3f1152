"""Tell data that a formula gives, up to their rounding, from data that are random."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.fft import dst, rfft
from scipy.optimize import minimize_scalar

from dfbm.files.head_sample import HeadSample
from dfbm.files.recognition import step_slack
from dfbm.files.rounding import Rounding
from dfbm.inference.scaling import is_even
from dfbm.model import Array

_SLACK = 1.3  # what a formula may leave unexplained, over the size of the rounding errors
_ORDER = 4  # a recurrence of this order gives any cubic, exponential, or sum of two sines
_DEGREE = 24


def rounding_variance(paths: Array, rounding: Rounding | None = None) -> Array:
    """The variance of each value's rounding error, for paths with axes (sample, t).

    Unless their `rounding` is given, it is found from the values.
    """
    changes = np.abs(np.diff(paths))
    if 0 < changes.min() == changes.max():  # a walk of equal steps is not rounded
        return np.zeros(paths.shape)
    if rounding is None:
        rounding = HeadSample(paths).rounding
    steps = np.maximum(rounding.steps(paths), np.spacing(np.abs(paths)))
    return np.asarray(steps**2 / 12)


def is_coarse(rounding: Array, values: Array) -> bool:
    """Whether rounding errors of these variances could hide the randomness of the values."""
    return bool(rounding.mean() > 1e-8 * values.var() > 0)


def rounding_matters(bias: float, stderr: float) -> bool:
    """Whether to tell the user of rounding that lowers an estimate of H by `bias`."""
    return bias >= min(0.7 * stderr, 0.03)


def _polynomial_misfit(paths: Array, times: Array, degree: int) -> float:
    basis = np.linalg.qr(chebvander(2 * (times - times[0]) / np.ptp(times) - 1, degree))[0]
    rest = paths - paths @ basis @ basis.T
    return float(np.sum(rest**2) / len(paths) / (len(times) - degree - 1))


def _recurrence_misfit(paths: Array) -> float:
    """The least mean square of a combination of neighbouring values, with weights of norm 1."""
    windows = np.lib.stride_tricks.sliding_window_view(paths, _ORDER + 1, axis=1)
    windows = windows.reshape(-1, _ORDER + 1)
    return float(np.linalg.svd(windows, compute_uv=False)[-1] ** 2 / len(windows))


def _even_windows(paths: Array, times: Array) -> Array:
    """The runs of just enough values for a recurrence that are all the least step apart."""
    steps, view = np.diff(times), np.lib.stride_tricks.sliding_window_view
    least = np.abs(steps - steps.min()) <= 1e-9 * steps.min() + step_slack(times)
    windows = view(paths, _ORDER + 1, axis=1)[:, view(least, _ORDER).all(axis=1)]
    return np.asarray(windows.reshape(-1, _ORDER + 1))


def formula(paths: Array, times: Array, rounding: Array, gaps: bool = False) -> str | None:
    """In words, the kind of formula that leaves nothing of the paths but their rounding."""
    if not np.ptp(paths, axis=1).any():
        return "constant"
    # Computing a formula in floats leaves several roundings, some of them of larger numbers.
    exact = (64 * np.spacing(np.abs(paths).max()) + 1e-11 * np.ptp(paths)) ** 2
    allowed = _SLACK**2 * rounding.mean() + exact
    centred = paths - paths.mean(axis=1, keepdims=True)
    if _polynomial_misfit(centred, times, 1) <= allowed:
        return "straight lines"
    if len(times) < 32:  # so few values fit richer formulas by chance, unless the fit is close
        allowed = min(allowed, exact + 1e-6 * centred.var())
    degree = max(2, min(len(times) // 4, _DEGREE)) if len(paths) == 1 else 2
    if _polynomial_misfit(centred, times, degree) <= allowed:
        return "smooth curves"
    if gaps:
        paths = _even_windows(paths, times)
    testable = len(paths) > 3 * _ORDER if gaps else len(times) > 3 * _ORDER and is_even(times)
    if testable and _recurrence_misfit(paths) <= allowed:
        return "smooth or periodic curves"
    return None


# Tell noise from rough paths, which look alike over a few steps but not over many.
#
# The sine transform of the increments makes them nearly independent under both laws, so the
# likelihood needs only the variance of each coefficient.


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
