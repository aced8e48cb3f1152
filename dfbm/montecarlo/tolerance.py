"""The standard errors that a run is to reach, and how many samples it takes to believe them."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from dfbm.model import Array
from dfbm.model.arguments import check_real
from dfbm.montecarlo.form import Form, aligned
from dfbm.montecarlo.means import Estimate, Means, Sums
from dfbm.montecarlo.rarity import LEAST_EVENTS

_LEAST_SAMPLES = 1024  # a standard error from fewer is too rough to stop on
# A value that has hardly varied may be a rare event that has not happened yet.
_LEAST_CONSTANT_SAMPLES = 2**16
LEAST_RARE_SAMPLES = 2**20  # if the event has happened, more are likely to come


@dataclass(frozen=True, eq=False)
class Tolerance:
    """The user's `tolerance`: one array for every variable, or one for each of some, by name."""

    given: xr.DataArray | Array | dict[Any, xr.DataArray | Array]

    @classmethod
    def from_argument(cls, tolerance: Any) -> Self:
        if isinstance(tolerance, Mapping):  # as a Dataset is
            if not tolerance:
                raise ValueError("tolerance must name at least one variable")
            return cls({name: _checked(item) for name, item in tolerance.items()})
        if not np.iterable(tolerance) and not isinstance(tolerance, xr.DataArray):
            tolerance = check_real("tolerance", tolerance, 0)
        return cls(_checked(tolerance))

    def for_columns(self, form: Form) -> Array:
        """Return the tolerance of each number of a result. A variable with none has infinity."""
        frames = form.frames
        if not form.is_dataset:
            frames = {"mean": next(iter(frames.values()))}
        by_name = self.given if isinstance(self.given, dict) else dict.fromkeys(frames, self.given)
        if unknown := [name for name in by_name if name not in frames]:
            raise ValueError(
                f"tolerance names {unknown[0]!r}, but the result has only {list(frames)}"
            )
        tolerances = np.full(form.size, np.inf)
        for name, given in by_name.items():
            tolerances[frames[name].values] = _broadcast(given, frames[name])
        return tolerances

    def warning(self, estimate: Estimate, samples: int) -> str | None:
        """Describe the number that is farthest above its tolerance, once all samples are used."""
        tolerances = self.for_columns(estimate.form)
        is_above = ~(estimate.stderr <= tolerances) & np.isfinite(tolerances)
        if not is_above.any():
            return None
        column = int(np.where(is_above, estimate.stderr / tolerances, 0).argmax())
        message = (
            f"all {samples:,} samples are used, and the standard error is "
            f"{estimate.stderr[column]:.3g}, above the tolerance of {tolerances[column]:g}"
        )
        if estimate.form.size == 1:
            return message
        return f"{message}, for {estimate.form.describe(is_above, column=column)}"


def _checked(tolerance: Any) -> xr.DataArray | Array:
    """Return tolerances as an array, labelled if they were, and refuse any that is not positive."""
    if isinstance(tolerance, pd.Series) and tolerance.index.name is not None:
        tolerance = xr.DataArray(tolerance)
    numbers = np.asarray(tolerance)
    if numbers.dtype.kind not in "iuf":
        raise TypeError(f"tolerance must be a number greater than 0, or several, got {tolerance!r}")
    if not (numbers > 0).all():
        raise ValueError(f"tolerance must be greater than 0, got {numbers[~(numbers > 0)][0]}")
    return tolerance if isinstance(tolerance, xr.DataArray) else numbers


def _broadcast(given: xr.DataArray | Array, frame: xr.DataArray) -> Array:
    """Spread tolerances over a variable: by their labels if they have any, or as NumPy does."""
    sizes = dict(frame.sizes)
    if not isinstance(given, xr.DataArray):
        with suppress(ValueError):
            return np.broadcast_to(given, frame.shape)
    elif set(given.dims) <= sizes.keys():
        return np.asarray(aligned(given, frame, given.dims, "tolerance").set_dims(sizes).values)
    shape = dict(given.sizes) if isinstance(given, xr.DataArray) else given.shape
    raise ValueError(f"tolerance has the shape {shape}, which does not fit a result of {sizes}")


def least_samples(sums: Sums, means: Means, tolerances: Array | None) -> float:
    """Return how many samples a run needs before its standard errors can be believed.

    `tolerances` are those of the means; or None, if the tolerance is on a function of them all.
    """
    matters = np.ones(sums.form.size, bool) if tolerances is None else np.isfinite(tolerances)
    is_rare = means.is_rare & matters
    is_errorless = (means.estimate.stderr == 0) & ~means.is_constant & matters
    least: float = _LEAST_SAMPLES
    if np.any(is_rare & means.has_varied):
        least = LEAST_RARE_SAMPLES
    elif np.any(is_rare | is_errorless):
        least = _LEAST_CONSTANT_SAMPLES
    is_rare_event = is_rare & sums.is_event[: sums.form.size]
    if tolerances is not None and is_rare_event.any():  # until it is known to be that unlikely
        events = LEAST_EVENTS * sums.dependence.group_size
        least = max(least, events / tolerances[is_rare_event].min())
    return least
