"""Prepare paths that are conditioned on observations for the usual checks.

Their conditional mean is taken off, and the times at which the law leaves them no freedom are set
apart. The rest is a centred Gaussian path, whose law is in `conditional_law`. At the times that
were set apart, the values are only compared with what they must be.
"""

from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from dfbm.laws.observations import ELAPSED, Given, check_given, snapped
from dfbm.model import AnyArray, Array, Mask
from dfbm.verification.conditional_law import ConditionalLaw, require_within_limits
from dfbm.verification.hypothesis import NullHypothesis
from dfbm.verification.resolution import Resolution

_FARTHEST = 6  # standard deviations from its mean that a value reaches


def with_elapsed_times(source: Any) -> xr.DataArray | xr.Dataset | None:
    """Return a fit's samples at the times of their law, in place of the data's own times.

    Return None if the source is not such samples, or has lost the coordinate of those times.
    """
    if not isinstance(source, xr.DataArray | xr.Dataset) or ELAPSED not in source.coords:
        return None
    paths = source.get("paths", source) if isinstance(source, xr.Dataset) else source
    given = Given.from_attributes(paths.attrs)
    if not given or not given.fitted:
        return None
    return source.assign_coords(t=source[ELAPSED].variable).drop_vars(ELAPSED)


def claimed_observations(
    paths: xr.DataArray, given: Any, times: Array, *, has_elapsed_times: bool
) -> Given | None:
    """Return the observations that the caller gives, or else those that the data record."""
    if given is not None:
        return check_given(given, times, paths.sizes.get("component", 0))
    recorded = Given.from_attributes(paths.attrs)
    if recorded and recorded.fitted and not has_elapsed_times:
        raise ValueError(
            f"these are a fit's samples, whose law needs their coordinate {ELAPSED!r}: pass them "
            "as an xarray object that has it"
        )
    return recorded


def aligned_times(times: Array, given: Given) -> Array:
    """Return the times, with an observation's own in place of one that differs only by rounding.

    Each observation takes at most one time, as it does when paths are drawn.
    """
    nearest = snapped(given.times, times)
    is_moved = (nearest != given.times) & ~np.isin(nearest, given.times)
    aligned = times.copy()
    aligned[times.searchsorted(nearest[is_moved])] = given.times[is_moved]
    return aligned


def left_random(
    hypothesis: NullHypothesis, given: Given, times: Array, lowest_hurst: float
) -> Mask:
    """Mark the times at which the observations leave the paths random.

    Raise ValueError if paths with these observations cannot be tested.
    """
    if hypothesis.sigma != 1:
        raise ValueError("given does not go with sigma")
    if hypothesis.origin is not None:
        raise ValueError("given does not go with relative")
    require_within_limits(given, len(times))
    given.require_possible(hypothesis.process.variance(lowest_hurst, given.times))
    is_random = ~np.isin(times, given.times[given.noise == 0])
    if not given.fitted:
        is_random &= hypothesis.prior(lowest_hurst).variance(times) > 0
    if not is_random.any():
        raise ValueError("these paths are given at all their times, so nothing is left to judge")
    return is_random


def given_row(given: Given, component: Any, paths: xr.DataArray) -> int:
    """Return the row of the given values that belongs to the component with this label."""
    if len(given.values) == 1:
        return 0
    labels = np.ravel(paths["component"]).tolist() if "component" in paths.coords else []
    are_numbers = set(labels) <= set(range(len(labels)))
    if paths.sizes.get("component") == len(given.values) and not are_numbers:
        return labels.index(component)
    if component is None and labels:  # one component was selected, and its label is a scalar
        component = labels[0]
    if component not in range(len(given.values)):
        raise ValueError("cannot tell which given values are these paths': keep `component`")
    return int(component)


class ConditionalMean(NamedTuple):
    """The conditional mean of one component, at every time of the paths."""

    mean: Array
    is_random: Mask
    tolerance: Array  # how far rounding may move a value

    @classmethod
    def from_law(
        cls, law: ConditionalLaw, row: int, times: Array, epsilon: float, resolution: Resolution
    ) -> Self:
        """Return the centring for one row of the given values, in a type with this `epsilon`."""
        given = law.given
        is_random = np.isin(times, law.times)
        is_exact = np.isin(given.times, times) & (given.noise == 0)
        mean = np.zeros(len(times))
        mean[times.searchsorted(given.times[is_exact])] = given.values[row, is_exact]
        mean[is_random] = law.mean.value[row]
        sizes = np.abs(mean) + _FARTHEST * np.sqrt(law.variance(law.times).max())
        steps = resolution.rounding.steps(np.where(is_random, sizes, np.abs(mean)))
        return cls(mean, is_random, steps + (4 * epsilon + 1e-9) * sizes)

    def centre(self, paths: AnyArray) -> tuple[Array, Array]:
        """Return the paths less their mean at the random times, and their errors at the others.

        Each error is the largest over the paths, or 0 if rounding explains that.
        """
        centred = paths - self.mean
        is_fixed = ~self.is_random
        errors = np.nan_to_num(np.abs(centred[:, is_fixed]), nan=np.inf).max(axis=0, initial=0)
        return centred[:, self.is_random], np.where(errors > self.tolerance[is_fixed], errors, 0.0)
