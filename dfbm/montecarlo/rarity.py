"""Whether a mean rests on too few samples for its standard error to be trusted.

A standard error comes from the spread of the values. That is no measure of the error if they rest
on a few samples, as those of a rare event or a heavy tail do. So the extremes of the values are
counted too. They decide when to warn, and when it is too early to stop at a tolerance.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from dfbm.devices.choice import to_host
from dfbm.laws.observations import Given
from dfbm.model import Array, Indices, Mask
from dfbm.montecarlo.form import Form

LEAST_EVENTS = 10  # a value that has varied in fewer samples is rare
LEAST_FOR_TAILS = 500  # fewer samples look lopsided even if their tail is light
# The standard error, in samples, of a count that shows no spread. Two of them reach the rule of
# three: the 95% bound on an event that was never seen.
UNSEEN_COUNT_ERROR = 1.5


@dataclass(frozen=True, eq=False)
class Extremes:
    """How often each column of a table was at its least, at its greatest, and 0."""

    count: int
    least: Array
    greatest: Array
    at_least: Indices
    at_greatest: Indices
    at_zero: Indices

    @classmethod
    def from_values(cls, values: Array) -> Self:
        least = values.min(axis=0)
        greatest = values.max(axis=0)
        return cls(
            count=len(values),
            least=least,
            greatest=greatest,
            at_least=np.count_nonzero(values == least, axis=0),
            at_greatest=np.count_nonzero(values == greatest, axis=0),
            at_zero=np.count_nonzero(values == 0, axis=0),
        )

    def merge(self, later: Self) -> Self:
        least = np.minimum(self.least, later.least)
        greatest = np.maximum(self.greatest, later.greatest)
        return type(self)(
            count=self.count + later.count,
            least=least,
            greatest=greatest,
            at_least=np.where(self.least == least, self.at_least, 0)
            + np.where(later.least == least, later.at_least, 0),
            at_greatest=np.where(self.greatest == greatest, self.at_greatest, 0)
            + np.where(later.greatest == greatest, later.at_greatest, 0),
            at_zero=self.at_zero + later.at_zero,
        )

    @property
    def events(self) -> Any:
        """The number of samples that differed from the commonest of those three levels."""
        return self.count - np.max([self.at_least, self.at_greatest, self.at_zero], axis=0)

    @property
    def jump(self) -> Any:
        """The distance between the extremes of a value that takes no other level; otherwise 0."""
        has_two_levels = self.at_least + self.at_greatest == self.count
        return np.where(has_two_levels, self.greatest - self.least, 0)

    def is_rare(self, group_size: int) -> Any:
        """Mark the values that varied too seldom, if one event shows in `group_size` samples."""
        return (self.events < LEAST_EVENTS * group_size) & (10 * self.events <= self.count)

    def is_lopsided(self, mean: Any, group_size: int) -> Any:
        """Mark the values in which a few samples like the farthest would outweigh all the others.

        For a value that is 0 or 1 this is `is_rare`. It also holds for a heavy tail, whose mean
        rests on events that have hardly been seen.
        """
        weight = self.count * np.minimum(mean - self.least, self.greatest - mean)
        few = weight < LEAST_EVENTS * group_size * (self.greatest - self.least) * (1 - 1e-6)
        return few & (self.count >= LEAST_FOR_TAILS * group_size)


def with_least_error(stderr: Any, least: Any) -> Array:
    """Put `least` in the place of an error that is 0 only because all groups of samples agree."""
    return np.asarray(np.where(stderr < 1e-3 * least, least, stderr))


def rarity_warning(form: Form, rare: Mask, events: Indices, count: int) -> str | None:
    """Describe the rare value that varied least, if any is rare."""
    if not rare.any():
        return None
    column = int(np.where(rare, events, np.inf).argmin())
    subject = form.describe(rare, column=column)
    if events[column] >= 2 * LEAST_EVENTS:
        return (
            f"{subject} rests on a few extreme samples of {count:,}, so its error "
            "may be far above its standard error; a heavy tail needs more samples"
        )
    if events[column]:
        return (
            f"{subject} varied in only {events[column]:.0f} of {count:,} samples, "
            "too few to trust its standard error; a rare event needs more samples"
        )
    return (
        f"{subject} never varied in {count:,} samples. Unless it is constant, it "
        f"hides a rare event, with a probability of up to {min(1, 3 / count):.1g}"
    )


def fixed_by_law(chunk: xr.Dataset, form: Form) -> Mask:
    """Mark the columns in which it is no surprise if the value does not vary."""
    return np.concatenate([_fixed_in_frame(chunk, frame).ravel() for frame in form.frames.values()])


def _fixed_in_frame(chunk: xr.Dataset, frame: xr.DataArray) -> Mask:
    """Mark the values at times when the paths are fixed, along `t` or a renamed copy of it."""
    fixed = np.zeros(frame.shape, bool)
    if "t" not in chunk.indexes:
        return fixed
    # Times are taken as indexes, because an array of their values would drop a time zone.
    times = (frame if "t" in frame.indexes else chunk).get_index("t")
    for axis, dim in enumerate(frame.dims):
        is_time = dim == "t" or frame.get_index(dim).equals(times)
        if is_time and frame.shape[axis] == len(times):
            fixed_times = chunk.get_index("t")[_is_fixed_time(chunk)]
            np.moveaxis(fixed, axis, 0)[times.isin(fixed_times)] = True
    return fixed


def _is_fixed_time(chunk: xr.Dataset) -> Mask:
    """Mark the times at which all samples of a variable agree: 0, given ones, a bridge's end."""
    times = chunk.get_index("t")
    given = Given.from_attributes(chunk.attrs)
    is_known = times.isin(np.append(0.0, given.times[given.noise == 0] if given else []))
    is_fixed = np.zeros(len(times), bool)
    for array in chunk.values():
        if {"sample", "t"} <= set(array.dims):
            places = np.flatnonzero(is_known)
            if array.attrs.get("derived") == "bridge":
                places = np.union1d(places, [len(times) - 1])
            values = array.variable.isel(t=places).transpose("t", "sample", ...).data
            agree = (values == values[:, :1]).all(axis=tuple(range(1, values.ndim)))
            is_fixed[places] |= np.asarray(to_host(agree))
    return is_fixed
