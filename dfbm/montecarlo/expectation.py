"""Monte Carlo estimates of a functional, streamed and never stored.

A standard error comes from the spread of the values. That is no measure of the error if they rest
on a few samples, as those of a rare event or a heavy tail do. So the extremes of the values are
counted too. They decide when to warn, and when it is too early to stop at a tolerance.
"""

import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, Self, Unpack

import numpy as np
import xarray as xr

from dfbm.compute.moments import Moments
from dfbm.compute.summaries import one_pass
from dfbm.files.path_data import open_paths
from dfbm.files.reading import Reading
from dfbm.kernels.blas import one_blas_thread
from dfbm.laws.observations import Given
from dfbm.model import Array, Indices, Mask
from dfbm.model.arguments import check_real
from dfbm.montecarlo.dependence import (
    Dependence,
    GroupedSums,
    StandardError,
    split_numbers,
    with_numbers,
)

_LEAST_EVENTS = 10  # a value that has varied in fewer samples is rare
_LEAST_FOR_TAILS = 500  # fewer samples look lopsided even if their tail is light
_LEAST_SAMPLES = 1024  # a standard error from fewer is too rough to stop on
# A value that has hardly varied may be a rare event that has not happened yet.
_LEAST_CONSTANT_SAMPLES = 2**16
_LEAST_RARE_SAMPLES = 2**20  # if the event has happened, more are likely to come


def expectation(
    ensemble: Any,
    functional: Callable[[xr.Dataset], xr.DataArray],
    *,
    tolerance: float | None = None,
    progress: bool | None = None,
    **reading: Unpack[Reading],
) -> xr.Dataset:
    """Estimate the mean of a functional of the paths, on the current dask client or on threads.

    Parameters
    ----------
    ensemble : Ensemble, store, xarray object, array or file
        The paths, in any form that `verify` takes.
    functional : callable
        Takes one chunk as an in-memory Dataset, and returns a DataArray with a `sample`
        dimension. Its other dimensions are kept. In the Dataset a lone array is `paths`.
    tolerance : float, optional
        Stop once every standard error is at most this.
    progress, **reading : optional
        As for `verify`.

    Returns
    -------
    xarray.Dataset
        `mean` and `stderr`. The attribute `samples` is the number used.

    Warns
    -----
    UserWarning
        If the samples run out before the tolerance is met; if a value rests on so few samples,
        as a rare event or a heavy tail does, that its standard error cannot be trusted; or if
        antithetic or Sobol samples have lost the numbers that say which of them belong together.

    Examples
    --------
    >>> import dfbm
    >>> ensemble = dfbm.Ensemble([0.3, 0.7], 4096, steps=16, noise="sobol", seed=1)
    >>> result = dfbm.expectation(ensemble, lambda chunk: chunk.paths.sel(t=1.0) ** 2)
    >>> result["mean"].values.round(1)
    array([1., 1.])
    """
    if not callable(functional):
        raise TypeError(f"functional must be callable, got {type(functional).__name__}")
    if tolerance is not None:
        tolerance = check_real("tolerance", tolerance, 0)
    opened = open_paths(ensemble, reading, _has_samples, whole=True)
    source = opened.source(with_numbers)
    # The user may have moved or relabelled the samples of an xarray object.
    is_xarray = isinstance(opened.content, xr.Dataset | xr.DataArray)
    dependence = Dependence.from_data(source.template(), opened.dataset if is_xarray else None)
    alias = opened.content.name if isinstance(opened.content, xr.DataArray) else None

    def is_enough(sums: _Sums) -> bool:
        return tolerance is not None and sums.meets(tolerance)

    work = _SumChunk(functional, dependence, alias)
    sums = one_pass(source, work, "sampling", progress, is_enough)
    stderr, warning = sums.standard_error()
    messages = [warning, sums.rarity_warning()]
    if tolerance and not np.all(stderr <= tolerance):
        messages.append(
            f"all {source.samples:,} samples are used, and the standard error is "
            f"{np.max(stderr):.3g}, above the tolerance of {tolerance:g}"
        )
    for message in filter(None, messages):
        warnings.warn(message, stacklevel=2)
    variables = {
        "mean": (sums.frame.dims, sums.moments.mean, {"long_name": "Monte Carlo mean"}),
        "stderr": (sums.frame.dims, stderr, {"long_name": "standard error of the mean"}),
    }
    return xr.Dataset(variables, sums.frame.coords, {"samples": sums.moments.count})


def _has_samples(dataset: xr.Dataset) -> bool:
    """Tell whether a Dataset can be used as it is, rather than be arranged by a reader."""
    # dfbm's own names, or a lone sample's label, show data that a reader would only misread.
    if "sample" not in dataset.dims and {"sample", "k"} & dataset.coords.keys():
        raise TypeError(f"the data need a dimension 'sample', but have {dict(dataset.sizes)}")
    return "sample" in dataset.dims


@dataclass(frozen=True, eq=False)
class _Extremes:
    """How often each value of the functional was at its least, at its greatest, and 0.

    Every array has the shape of one sample's value.
    """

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
        return (self.events < _LEAST_EVENTS * group_size) & (10 * self.events <= self.count)

    def is_lopsided(self, mean: Any, group_size: int) -> Any:
        """Mark the values in which a few samples like the farthest would outweigh all the others.

        For a value that is 0 or 1 this is `is_rare`. It also holds for a heavy tail, whose mean
        rests on events that have hardly been seen.
        """
        weight = self.count * np.minimum(mean - self.least, self.greatest - mean)
        few = weight < _LEAST_EVENTS * group_size * (self.greatest - self.least) * (1 - 1e-6)
        return few & (self.count >= _LEAST_FOR_TAILS * group_size)


@dataclass(frozen=True, eq=False)
class _Sums:
    """The mergeable summary of the functional's values on some samples."""

    dependence: Dependence
    grouped: GroupedSums
    extremes: _Extremes
    frame: xr.DataArray  # has the dimensions and coordinates of one sample's value
    fixed: Mask  # where it is no surprise if the value does not vary
    is_event: bool  # whether the values are true or false

    def merge(self, later: Self) -> Self:
        frame = self.frame
        same_shape = frame.dims == later.frame.dims and frame.shape == later.frame.shape
        if not same_shape or not frame.coords.equals(later.frame.coords):
            raise ValueError(
                "the functional must return the same dimensions and coordinates for every chunk, "
                f"got {dict(frame.sizes)} and then other ones, {dict(later.frame.sizes)}"
            )
        return replace(
            self,
            grouped=self.grouped.merge(later.grouped),
            extremes=self.extremes.merge(later.extremes),
            fixed=self.fixed & later.fixed,
        )

    @property
    def moments(self) -> Moments:
        return self.grouped.estimators[0].overall

    @property
    def constant(self) -> Any:
        """A mask of the values that never varied, and never could."""
        return self.fixed & (self.extremes.events == 0)

    @property
    def rare(self) -> Any:
        """A mask of the values that rest on too few samples for their spread to be trusted."""
        group_size = self.dependence.group_size
        lopsided = self.extremes.is_lopsided(self.moments.mean, group_size)
        return (self.extremes.is_rare(group_size) | lopsided) & ~self.constant

    def standard_error(self) -> StandardError:
        """Return the standard error of each mean.

        If the groups of samples all agree about an event, their spread would give 0. Two standard
        errors are then made to reach as far as the rule of three.
        """
        stderr, warning = self.dependence.standard_error(self.grouped)
        jump = np.where(self.constant, 0, 1) if self.is_event else self.extremes.jump
        least = 1.5 * jump / self.extremes.count
        return StandardError(np.where(stderr < 1e-3 * least, least, stderr), warning)

    def meets(self, tolerance: float) -> bool:
        """Tell whether every standard error is within the tolerance, from enough samples."""
        stderr = self.standard_error().value
        rare = self.rare
        least: float = _LEAST_SAMPLES
        if np.any(rare & (self.extremes.events > 0)):
            least = _LEAST_RARE_SAMPLES
        elif np.any(rare | ((stderr == 0) & ~self.constant)):
            least = _LEAST_CONSTANT_SAMPLES
        if self.is_event and np.any(rare):  # until its probability is known to be that small
            least = max(least, _LEAST_EVENTS * self.dependence.group_size / tolerance)
        return self.extremes.count >= least and bool(np.all(stderr <= tolerance))

    def rarity_warning(self) -> str | None:
        """Describe the rare value that varied least, if any is rare."""
        rare = self.rare
        if not np.any(rare):
            return None
        count = self.extremes.count
        events = np.where(rare, self.extremes.events, np.inf)
        index = np.unravel_index(events.argmin(), events.shape)
        subject = "the value"
        if index:
            places = zip(self.frame.dims, index, strict=True)
            labels = [f"{dim} = {self.frame.get_index(dim)[at]}" for dim, at in places]
            subject += f" at {', '.join(labels)}"
        if rare.sum() > 1:
            subject += f" (and {rare.sum() - 1:,} more like it)"
        if events[index] >= 2 * _LEAST_EVENTS:
            return (
                f"{subject} rests on a few extreme samples of {count:,}, so its error "
                "may be far above its standard error; a heavy tail needs more samples"
            )
        if events[index]:
            return (
                f"{subject} varied in only {events[index]:.0f} of {count:,} samples, "
                "too few to trust its standard error; a rare event needs more samples"
            )
        return (
            f"{subject} never varied in {count:,} samples. Unless it is constant, it "
            f"hides a rare event, with a probability of up to {min(1, 3 / count):.1g}"
        )


@dataclass(frozen=True)
class _SumChunk:
    """The work on one chunk: apply the functional, check its values, and sum them."""

    functional: Callable[[xr.Dataset], xr.DataArray]
    dependence: Dependence
    alias: Hashable  # the name that a lone array had, if it had one

    def __call__(self, chunk: xr.Dataset) -> _Sums:
        chunk, numbers = split_numbers(chunk)
        labels = chunk["sample"].values
        numbering = self.dependence.check_numbering(chunk, numbers)
        if self.alias is not None and self.alias not in chunk:
            chunk = chunk.assign({self.alias: chunk["paths"]})
        with one_blas_thread():
            result = _check_result(self.functional(chunk), len(labels))
            values = np.asarray(result.transpose("sample", ...).values, np.float64)
        finite = np.isfinite(values).reshape(len(labels), -1).all(axis=1)
        if not finite.all():
            raise ValueError(
                f"the functional returned NaN or infinity for sample {labels[finite.argmin()]}"
            )
        dims = [dim for dim in result.dims if dim != "sample"]
        coords = {
            name: coord.variable
            for name, coord in result.coords.items()
            if "sample" not in coord.dims
        }
        frame = xr.DataArray(np.zeros(values.shape[1:], bool), coords, dims)
        return _Sums(
            dependence=self.dependence,
            grouped=GroupedSums(self.dependence.estimators(values, numbers), numbering),
            extremes=_Extremes.from_values(values),
            frame=frame,
            fixed=_fixed_by_law(chunk, frame),
            is_event=result.dtype == bool,
        )


def _check_result(result: object, samples: int) -> xr.DataArray:
    """Return what the functional gave, if it holds real numbers for each of the chunk's samples."""
    if not isinstance(result, xr.DataArray):
        raise TypeError(f"the functional must return a DataArray, got {type(result).__name__}")
    if result.sizes.get("sample") != samples:
        raise ValueError(
            f"the functional must keep the chunk's sample dimension of {samples}, "
            f"but it returned the dimensions {dict(result.sizes)}"
        )
    if result.dtype.kind not in "biuf":
        raise TypeError(f"the functional must return real numbers, got {result.dtype}")
    return result


def _fixed_by_law(chunk: xr.Dataset, frame: xr.DataArray) -> Mask:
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
            values = array.variable.isel(t=places).transpose("t", "sample", ...).values
            is_fixed[places] |= (values == values[:, :1]).all(axis=tuple(range(1, values.ndim)))
    return is_fixed
