"""Tell data that a formula gives, up to their rounding, from data that are random."""

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from dfbm.files.recognition import step_slack
from dfbm.files.recording import Recording
from dfbm.files.rounding import Rounding
from dfbm.inference.bends import is_even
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
        rounding = Recording(paths).rounding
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
