"""Monte Carlo estimates of a functional, streamed and never stored."""

import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Self, Unpack

import numpy as np
import xarray as xr

from dfbm.compute.moments import Moments
from dfbm.compute.summaries import one_pass
from dfbm.files.path_data import open_paths
from dfbm.files.reading import Reading
from dfbm.kernels.blas import one_blas_thread
from dfbm.laws.conditioned import Given
from dfbm.model import Array, Indices, Mask
from dfbm.model.arguments import check_real
from dfbm.montecarlo.dependence import Dependence, Errors, Groupings, numbered, split_numbers

# Values that rest on a few samples. Their spread is no measure of their error.


LEAST_EVENTS = 10
_LEAST_FOR_TAILS = 500  # fewer samples look lopsided even if their tail is light


@dataclass(frozen=True, eq=False)
class Commonest:
    """How often each value of the functional was at its least, at its greatest, and 0."""

    count: int
    levels: Array  # (3, ...): minus the least, the greatest, and 0
    hits: Indices

    @classmethod
    def of(cls, values: Array) -> Self:
        low, high = values.min(axis=0), values.max(axis=0)
        hits = [np.count_nonzero(values == level, axis=0) for level in (low, high, 0)]
        return cls(len(values), np.array([-low, high, np.zeros_like(low)]), np.array(hits))

    def merge(self, later: Self) -> Self:
        levels = np.maximum(self.levels, later.levels)
        hits = self.hits * (self.levels == levels) + later.hits * (later.levels == levels)
        return type(self)(self.count + later.count, levels, hits)

    @property
    def events(self) -> Any:
        """How many samples differed from the commonest of those."""
        return self.count - self.hits.max(axis=0)

    @property
    def jump(self) -> Any:
        """The distance between the two values of one that takes no others; else 0."""
        return np.where(self.hits[0] + self.hits[1] == self.count, self.levels[:2].sum(axis=0), 0)

    def is_rare(self, together: int) -> Any:
        """Where too few differed, if one event may show in so many samples `together`."""
        return (self.events < LEAST_EVENTS * together) & (10 * self.events <= self.count)

    def is_lopsided(self, mean: Any, together: int) -> Any:
        """Where a few samples as extreme as the farthest would outweigh all the others.

        For a value that is 0 or 1 this is `is_rare`. It also holds for a heavy tail, whose mean
        rests on events that have hardly been seen.
        """
        low, high = -self.levels[0], self.levels[1]
        weight = self.count * np.minimum(mean - low, high - mean)
        few = weight < LEAST_EVENTS * together * (high - low) * (1 - 1e-6)
        return few & (self.count >= _LEAST_FOR_TAILS * together)


def _fixed_times(chunk: xr.Dataset) -> Array:
    """The times at which all samples of a variable are the same: 0, given ones, a bridge's end."""
    times, fixed, given = chunk["t"].values, [], Given.among(chunk.attrs)
    known = np.append(0, given.times[given.noise == 0] if given else [])
    for array in chunk.values():
        if {"sample", "t"} <= set(array.dims):
            pinned = [len(times) - 1] if array.attrs.get("derived") == "bridge" else []
            places = np.union1d(np.flatnonzero(np.isin(times, known)), pinned).astype(int)
            values = array.variable.isel(t=places).transpose("t", "sample", ...).values
            same = (values == values[:, :1]).all(axis=tuple(range(1, values.ndim)))
            fixed += times[places[same]].tolist()
    return np.array(fixed)


def fixed_by_law(chunk: xr.Dataset, frame: xr.DataArray) -> Mask:
    """Where a functional's result is at such a time, along `t` or along a renamed copy of it."""
    result = np.zeros(frame.shape, bool)
    if "t" not in chunk.indexes:
        return result
    times = (frame if "t" in frame.indexes else chunk)["t"].values
    for axis, dim in enumerate(frame.dims):
        labels = frame[dim].values if dim in frame.indexes or dim != "t" else times
        if frame.shape[axis] == len(times) and np.array_equal(labels, times):
            np.moveaxis(result, axis, 0)[np.isin(times, _fixed_times(chunk))] = True
    return result


# A standard error from fewer samples is too rough to stop on; and a value that has hardly varied
# may be a rare event that has not happened yet.
_LEAST_SAMPLES = 1024
_LEAST_CONSTANT_SAMPLES = 2**16


@dataclass(frozen=True, eq=False)
class _Partial:
    groupings: Groupings
    commonest: Commonest
    frame: xr.DataArray  # the dimensions and coordinates of one sample's value
    fixed: Mask  # where it is no surprise that it does not vary
    is_event: bool  # whether it is true or false

    def merge(self, later: Self) -> Self:
        mine, theirs = self.frame, later.frame
        same = mine.dims == theirs.dims and mine.shape == theirs.shape
        if not same or not mine.coords.equals(theirs.coords):
            raise ValueError(
                "the functional must return the same dimensions and coordinates for every chunk, "
                f"got {dict(mine.sizes)} and then other ones, {dict(theirs.sizes)}"
            )
        groupings = self.groupings.merge(later.groupings)
        commonest = self.commonest.merge(later.commonest)
        return type(self)(groupings, commonest, mine, self.fixed & later.fixed, self.is_event)

    @property
    def overall(self) -> Moments:
        return self.groupings.estimators[0].overall

    @property
    def constant(self) -> Any:
        """Where the value never varied, and never could."""
        return self.fixed & (self.commonest.events == 0)

    def rare(self, dependence: Dependence) -> Any:
        lopsided = self.commonest.is_lopsided(self.overall.mean, dependence.size)
        return (self.commonest.is_rare(dependence.size) | lopsided) & ~self.constant

    def errors(self, dependence: Dependence) -> Errors:
        """If an event's groups all agree, two standard errors reach as far as the rule of three."""
        stderr, doubt = dependence.errors(self.groupings)
        jump = ~self.constant if self.is_event else self.commonest.jump
        least = 1.5 * jump / self.commonest.count
        return Errors(np.where(stderr < 1e-3 * least, least, stderr), doubt)


@dataclass(frozen=True)
class _Apply:
    functional: Callable[[xr.Dataset], xr.DataArray]
    dependence: Dependence
    alias: Hashable  # the name that a lone array had, if it had one

    def __call__(self, chunk: xr.Dataset) -> _Partial:
        chunk, numbers = split_numbers(chunk)
        labels, clues = chunk["sample"].values, self.dependence.clues(chunk, numbers)
        if self.alias is not None and self.alias not in chunk:
            chunk = chunk.assign({self.alias: chunk["paths"]})
        with one_blas_thread():
            result = _checked(self.functional(chunk), len(labels))
            values = np.asarray(result.transpose("sample", ...).values, np.float64)
        finite = np.isfinite(values).reshape(len(labels), -1).all(axis=1)
        if not finite.all():
            raise ValueError(
                f"the functional returned NaN or infinity for sample {labels[finite.argmin()]}"
            )
        dims = [dim for dim in result.dims if dim != "sample"]
        coords = {name: c.variable for name, c in result.coords.items() if "sample" not in c.dims}
        frame = xr.DataArray(np.zeros(values.shape[1:], bool), coords, dims)
        groupings = self.dependence.read(clues, values, numbers)
        fixed = fixed_by_law(chunk, frame)
        return _Partial(groupings, Commonest.of(values), frame, fixed, result.dtype == bool)


def _checked(result: object, samples: int) -> xr.DataArray:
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


def _has_samples(dataset: xr.Dataset) -> bool:
    # dfbm's own names, or a lone sample's label, show data that a reader would only misread.
    if "sample" not in dataset.dims and {"sample", "k"} & dataset.coords.keys():
        raise TypeError(f"the data need a dimension 'sample', but have {dict(dataset.sizes)}")
    return "sample" in dataset.dims


def _is_within(total: _Partial, dependence: Dependence, tolerance: float) -> bool:
    stderr, rare = total.errors(dependence).stderr, total.rare(dependence)
    least: float = _LEAST_SAMPLES
    if np.any(rare | ((stderr == 0) & ~total.constant)):
        least = _LEAST_CONSTANT_SAMPLES
    if np.any(rare & (total.commonest.events > 0)):  # it does happen, so more are likely to come
        least *= 16
    if total.is_event and np.any(rare):  # until its probability is known to be that small
        least = max(least, LEAST_EVENTS * dependence.size / tolerance)
    return total.commonest.count >= least and bool(np.all(stderr <= tolerance))


def _rarity(total: _Partial, rare: Any) -> str:
    """Name the value that varied least."""
    events, count = np.where(rare, total.commonest.events, np.inf), total.commonest.count
    frame, index = total.frame, np.unravel_index(events.argmin(), events.shape)
    places = [f"{dim} = {frame[dim].values[i]}" for dim, i in zip(frame.dims, index, strict=True)]
    where = f" at {', '.join(places)}" if places else ""
    others = f" (and {rare.sum() - 1:,} more like it)" if rare.sum() > 1 else ""
    if events[index] >= 2 * LEAST_EVENTS:
        return (
            f"the value{where}{others} rests on a few extreme samples of {count:,}, so its error "
            "may be far above its standard error; a heavy tail needs more samples"
        )
    if events[index]:
        return (
            f"the value{where}{others} varied in only {events[index]:.0f} of {count:,} samples, "
            "too few to trust its standard error; a rare event needs more samples"
        )
    return (
        f"the value{where}{others} never varied in {count:,} samples. Unless it is constant, it "
        f"hides a rare event, with a probability of up to {min(1, 3 / count):.1g}"
    )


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
    source = opened.source(numbered)
    loose = isinstance(opened.content, xr.Dataset | xr.DataArray)  # samples may have been moved
    dependence = Dependence.of(source.template(), opened.dataset if loose else None)

    def enough(total: _Partial) -> bool:
        return tolerance is not None and _is_within(total, dependence, tolerance)

    alias = opened.content.name if isinstance(opened.content, xr.DataArray) else None
    total = one_pass(source, _Apply(functional, dependence, alias), "sampling", progress, enough)
    overall, frame = total.overall, total.frame
    (stderr, doubt), rare = total.errors(dependence), total.rare(dependence)
    doubts = [doubt, _rarity(total, rare) if np.any(rare) else None]
    if tolerance and not np.all(stderr <= tolerance):
        doubts.append(
            f"all {source.samples:,} samples are used, and the standard error is "
            f"{np.max(stderr):.3g}, above the tolerance of {tolerance:g}"
        )
    for message in filter(None, doubts):
        warnings.warn(message, stacklevel=2)
    values = {
        "mean": (overall.mean, "Monte Carlo mean"),
        "stderr": (stderr, "standard error of the mean"),
    }
    variables = {name: (frame.dims, v, {"long_name": text}) for name, (v, text) in values.items()}
    return xr.Dataset(variables, frame.coords, {"samples": overall.count})
