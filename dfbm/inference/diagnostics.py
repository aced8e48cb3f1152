"""Signs that data are not the paths that they were taken for, and the advice for each.

`verify`, `estimate_hurst` and `fit` all take their advice about misread data from here. The tests
here need nothing but the values. `verify` also knows the law that the values should have, so it
finds some of the same signs in its own sums, from paths that are too short for these tests.
"""

import re

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial.chebyshev import chebvander

from dfbm.files.head_sample import HeadSample
from dfbm.files.recognition import step_slack
from dfbm.files.rounding import Rounding
from dfbm.inference.scaling import is_even
from dfbm.model import Array

# The advice names Python's keywords. `with_flags` turns them into the options of the command.
LOOK_LIKE_INCREMENTS = (
    "the data look like increments rather than paths, as returns or yearly levels do: "
    "try increments=True"
)
IF_INCREMENTS = "if the data are increments, such as returns or yearly levels, try increments=True"
PATHS_ALREADY = "the data are paths already, not increments: leave out increments=True"
MAY_BE_INCREMENTS = f"noise would look much like so rough a path; {IF_INCREMENTS}"
MAY_BE_PATHS = (
    "a rough path, or a trend, would look much like these increments; if the data are paths "
    "already, leave out increments=True"
)
IF_TRANSPOSED = "if paths run down the columns, try transpose=True"
CORRELATED_NEIGHBOURS = f"neighbouring paths are correlated; {IF_TRANSPOSED}"
SMOOTH_PATHS = (
    "the paths are smooth at the finest lags, as after interpolation, averaging or a truncated "
    "series"
)
ROUNDING_LOWERS_HURST = "rounding lowers H: keep more digits"
IF_HIDDEN_BY_ROUNDING = "if the rounding hides their randomness, keep more digits, or fewer times"

_KEYWORD = re.compile(r"\b(\w+)=True")

_FORMULA_SLACK = 1.3  # what a formula may leave unexplained, over the size of the rounding errors
_RECURRENCE_ORDER = 4  # enough for any cubic, exponential, or sum of two sines
_MOST_DEGREE = 24  # of a polynomial that is fitted to a single path
_FEW_TIMES = 32  # fewer values fit a rich formula by chance, unless the fit is close


def with_flags(advice: str) -> str:
    """Rewrite keywords in advice as the command's flags: `transpose=True` becomes `--transpose`."""
    return _KEYWORD.sub(r"--\1", advice)


def transpose_hint(paths: int, least_values: int) -> str:
    """Return an ending for the error that paths are too short, if their transpose would not be."""
    return "; if paths run down the columns, see transpose" if paths >= least_values else ""


# Rounding


def rounding_variance(paths: Array, rounding: Rounding | None = None) -> Array:
    """Return the variance of each value's rounding error, for paths with axes (sample, t).

    Unless their `rounding` is given, it is found from the values.
    """
    changes = np.abs(np.diff(paths))
    if 0 < changes.min() == changes.max():  # a walk of equal steps is not rounded
        return np.zeros(paths.shape)
    if rounding is None:
        rounding = HeadSample(paths).rounding
    steps = np.maximum(rounding.steps(paths), np.spacing(np.abs(paths)))
    return np.asarray(steps**2 / 12)


def rounding_matters(bias: float, stderr: float) -> bool:
    """Tell whether rounding that lowers an estimate of H by `bias` is worth a warning."""
    return bias >= min(0.7 * stderr, 0.03)


def rounding_hint(values: Array, variances: Array) -> str:
    """Return an ending for the error that values are not random, if rounding may be the cause.

    `variances` are those of the rounding errors.
    """
    is_coarse = variances.mean() > 1e-8 * values.var() > 0
    return f". {IF_HIDDEN_BY_ROUNDING.capitalize()}" if is_coarse else ""


# Data with no randomness


def find_formula(paths: Array, times: Array, variances: Array, *, gaps: bool = False) -> str | None:
    """Name the kind of formula that leaves nothing of the paths but rounding errors, if any does.

    `variances` are those of the rounding errors. With `gaps`, the times may be what is left of an
    even grid.
    """
    if not np.ptp(paths, axis=1).any():
        return "constant"
    # Computing a formula in floats leaves several roundings, some of them of larger numbers.
    arithmetic = (64 * np.spacing(np.abs(paths).max()) + 1e-11 * np.ptp(paths)) ** 2
    allowed = _FORMULA_SLACK**2 * variances.mean() + arithmetic
    centred = paths - paths.mean(axis=1, keepdims=True)
    if _polynomial_misfit(centred, times, 1) <= allowed:
        return "straight lines"

    if len(times) < _FEW_TIMES:
        allowed = min(allowed, arithmetic + 1e-6 * centred.var())
    degree = max(2, min(len(times) // 4, _MOST_DEGREE)) if len(paths) == 1 else 2
    if _polynomial_misfit(centred, times, degree) <= allowed:
        return "smooth curves"

    if gaps:
        paths = _windows_without_gaps(paths, times)
        is_testable = len(paths) > 3 * _RECURRENCE_ORDER
    else:
        is_testable = len(times) > 3 * _RECURRENCE_ORDER and is_even(times)
    if is_testable and _recurrence_misfit(paths) <= allowed:
        return "smooth or periodic curves"
    return None


def _polynomial_misfit(paths: Array, times: Array, degree: int) -> float:
    """Return the residual variance of the paths about their least-squares polynomials."""
    scaled_times = 2 * (times - times[0]) / np.ptp(times) - 1
    basis = np.linalg.qr(chebvander(scaled_times, degree))[0]
    residuals = paths - paths @ basis @ basis.T
    return float(np.sum(residuals**2) / len(paths) / (len(times) - degree - 1))


def _recurrence_misfit(paths: Array) -> float:
    """Return the least mean square of a combination of adjacent values, with weights of norm 1."""
    windows = sliding_window_view(paths, _RECURRENCE_ORDER + 1, axis=1)
    windows = windows.reshape(-1, _RECURRENCE_ORDER + 1)
    return float(np.linalg.svd(windows, compute_uv=False)[-1] ** 2 / len(windows))


def _windows_without_gaps(paths: Array, times: Array) -> Array:
    """Return as rows the windows of a recurrence whose values are all the shortest step apart."""
    steps = np.diff(times)
    is_shortest = np.abs(steps - steps.min()) <= 1e-9 * steps.min() + step_slack(times)
    has_no_gap = sliding_window_view(is_shortest, _RECURRENCE_ORDER).all(axis=1)
    windows = sliding_window_view(paths, _RECURRENCE_ORDER + 1, axis=1)[:, has_no_gap]
    return np.asarray(windows.reshape(-1, _RECURRENCE_ORDER + 1))
