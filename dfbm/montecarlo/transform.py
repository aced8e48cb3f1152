"""A function of the means, with its error: the delta method by divided differences.

The function is called at the means, and to either side of them along each direction in which they
err independently. The steps are in units of the error itself, so neither the scale of the means nor
the tolerance of a root finder matters. The first differences give the error. The second add to it,
and show whether the function is linear enough for a standard error to mean anything.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dfbm.model import Array
from dfbm.montecarlo.form import Form, Labelled, arrays_of
from dfbm.montecarlo.means import Estimate

# How a function fails at numbers that it cannot take, as a root finder does that finds no root.
DOMAIN_ERRORS = (ValueError, ArithmeticError, RuntimeError)

_STEP = 3**0.5  # in standard errors: the points of the three-point Gauss–Hermite rule
_SHORTER_STEPS = (1, 1 / 16, 1 / 256)  # times that, tried in turn while the function raises
_EPS = float(np.finfo(float).eps)
_LEAST_STEP = 1024 * _EPS  # relative to the mean that moves most, so that rounding is no matter
_NONLINEAR = 0.2  # a second-order term of more than this many standard errors is reported


@dataclass(frozen=True)
class Transform:
    """The user's function of the means."""

    function: Callable[[Any], Any]

    def evaluate(self, form: Form, means: Array) -> tuple[Form, Array]:
        """Return the form and the numbers of the function's value at these means."""
        with np.errstate(all="ignore"):  # what is not finite is reported once, with its labels
            result = _as_labelled(self.function(form.labelled(means)))
        numbers = [np.ravel(array.values) for array in arrays_of(result).values()]
        return Form.from_result(result), np.concatenate(numbers, dtype=np.float64)

    def apply(self, means: Estimate, directions: Array) -> Estimate:
        """Return the function's value and its error. `directions` are the errors of the means."""
        form, value = self.evaluate(means.form, means.value)
        slopes = np.zeros(len(value))  # the sums of squares, over the directions
        curvatures = np.zeros(len(value))
        bias = np.zeros(len(value))
        failure = None
        with np.errstate(all="ignore"):
            for direction in directions:
                slope, curvature, error = self._differences(means, direction, form, value)
                slopes = np.hypot(slopes, slope)
                curvatures = np.hypot(curvatures, curvature)
                bias += curvature
                failure = failure or error
            stderr = np.hypot(slopes, 2**0.5 * curvatures)
        is_known = np.isfinite(value) & np.isfinite(stderr) & ~np.isnan(means.stderr).any()
        stderr = np.where(is_known, stderr, np.nan)

        messages = []
        if not np.isfinite(value).all():
            subject = form.describe(~np.isfinite(value), "the transformed value")
            messages.append(f"{subject} is NaN or infinite, so it has no standard error")
        if (is_lost := np.isfinite(value) & ~is_known).any():
            messages.append(
                f"{form.describe(is_lost, 'the transformed value')} is not finite within the "
                "errors of the means, so its standard error is NaN; it needs more samples"
            )
        if failure:
            messages.append(
                f"the transform fails within the errors of the means, with {failure!r}, so its "
                "standard error cannot be trusted; it needs more samples"
            )
        if (is_curved := np.maximum(np.abs(bias), curvatures) > _NONLINEAR * stderr).any():
            messages.append(
                f"{form.describe(is_curved, 'the transformed value')} is far from linear within "
                "the errors of the means, so it is biased and its standard error is rough; it "
                "needs more samples, or a smooth transform"
            )
        return Estimate(form, value, stderr, means.warnings + messages)

    def _differences(
        self, means: Estimate, direction: Array, form: Form, value: Array
    ) -> tuple[Array, Array, Exception | None]:
        """Return the terms of first and second order for one standard error in a direction.

        The last item is the exception, if any, that forced a shorter step.
        """
        relative = np.nanmax(np.abs(direction / means.value), initial=0)
        longest = max(_STEP, _LEAST_STEP / relative) if relative > _EPS**2 else _STEP
        failure = None
        for step in np.multiply(longest, _SHORTER_STEPS):
            try:
                form_above, above = self.evaluate(means.form, means.value + step * direction)
                form_below, below = self.evaluate(means.form, means.value - step * direction)
            except DOMAIN_ERRORS as error:
                failure = failure or error
                continue
            _require_same_sizes(form, form_above)
            _require_same_sizes(form, form_below)
            bend = (above - value) + (below - value)
            bend = np.where(np.abs(bend) <= 16 * _EPS * np.abs(value), 0, bend)
            return (above - below) / (2 * step), bend / (2 * step**2), failure
        return np.full(len(value), np.nan), np.full(len(value), np.nan), failure


def _require_same_sizes(form: Form, other: Form) -> None:
    """Refuse a result of another shape. Its labels may move, since they may be made of means."""
    ours, theirs = ([dict(frame.sizes) for frame in each.frames.values()] for each in (form, other))
    if ours != theirs:
        raise ValueError(
            f"the transform must return the same shape every time, got {ours} and then {theirs}"
        )


def _as_labelled(result: Any) -> Labelled:
    """Return what a transform gave as an xarray object of real numbers."""
    if isinstance(result, Mapping) and not isinstance(result, xr.Dataset):
        labelled: Labelled = xr.Dataset({name: _as_array(item) for name, item in result.items()})
    else:
        labelled = result if isinstance(result, xr.Dataset) else _as_array(result)
    arrays = arrays_of(labelled).values()
    if not arrays or any(array.dtype.kind not in "biuf" for array in arrays):
        raise TypeError(
            "the transform must return real numbers: one, an array, a DataArray or a Dataset; got "
            f"{type(result).__name__} of {[str(array.dtype) for array in arrays]}"
        )
    if "sample" in labelled.dims:
        raise TypeError("the transform gets means, so its result cannot have a dimension 'sample'")
    return labelled


def _as_array(item: Any) -> xr.DataArray:
    if isinstance(item, xr.DataArray):
        return item
    return xr.DataArray(item if isinstance(item, pd.Series | pd.DataFrame) else np.asarray(item))
