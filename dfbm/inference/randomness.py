"""Tell data that a formula gives, up to their rounding, from data that are random."""

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from dfbm.inference.bends import is_even
from dfbm.model import Array

_SLACK = 1.3  # what a formula may leave unexplained, over the size of the rounding errors
_ORDER = 4  # a recurrence of this order gives any cubic, exponential, or sum of two sines
_DEGREE = 24
# Values this much nearer to a line than rounding would leave them only crowd near round numbers,
# as a path with a steep, round drift does.
_CROWDED = 0.002


def _is_multiple(values: Array, step: float) -> bool:
    return bool(np.abs(values / step - np.round(values / step)).max() < 0.01)


def _decimal_step(values: Array) -> float:
    """The largest power of ten that divides all the values; 0 if that needs over 12 digits."""
    steps = 10.0 ** (np.floor(np.log10(np.abs(values).max())) - np.arange(13))
    changes = np.abs(np.diff(values))
    least = changes.min(where=changes > 1e3 * np.spacing(steps[0]), initial=np.inf)
    steps = steps[steps < 2 * least]  # values that only crowd near multiples are not rounded
    fitting = (s for s in steps if _is_multiple(values[:64], s) and _is_multiple(values, s))
    return float(next(fitting, 0.0))


def _lattice_step(paths: Array) -> float:
    """The spacing of values that were rounded, and perhaps scaled and shifted afterwards."""
    changes = np.abs(np.diff(paths)).ravel()
    gaps = np.diff(np.sort(changes), prepend=0.0)
    gaps = gaps[gaps > 1e3 * np.spacing(np.abs(paths).max())]
    return float(gaps.min()) if len(gaps) and _is_multiple(changes, gaps.min()) else 0.0


def _float_steps(sizes: Array) -> Array:
    with np.errstate(over="ignore"):
        narrow = sizes.astype(np.float32)
    return np.asarray(np.spacing(narrow if (narrow == sizes).all() else sizes), np.float64)


def rounding_variance(paths: Array) -> Array:
    """Of each value's rounding: to decimals, to significant digits, to a lattice or to floats."""
    sizes = np.abs(paths)
    values = paths[sizes > 1e-300]
    steps = np.abs(np.diff(paths))
    if not values.size or 0 < steps.min() == steps.max():  # a walk of equal steps is not rounded
        return np.zeros(paths.shape)
    decades = 10.0 ** np.floor(np.log10(np.maximum(sizes, 1e-300)))
    significant = decades * _decimal_step(values / decades[sizes > 1e-300])
    fixed = max(_decimal_step(values), _lattice_step(paths))
    return np.asarray(np.maximum(np.maximum(significant, _float_steps(sizes)), fixed) ** 2 / 12)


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
    least = np.abs(steps - steps.min()) <= 1e-9 * steps.min() + 8 * np.spacing(times[-1])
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
    if (off_line := _polynomial_misfit(centred, times, 1)) < _CROWDED * rounding.mean():
        allowed = exact + _SLACK**2 * float(np.mean(_float_steps(np.abs(paths)) ** 2))
    if off_line <= allowed:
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
