"""`expectation`: Monte Carlo means of a functional, streamed and never stored."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, Unpack

import numpy as np
import xarray as xr

from dfbm.files.reading import Reading
from dfbm.functionals.evaluation import OfChunk
from dfbm.kernels.blas import one_blas_thread
from dfbm.model import Array
from dfbm.model.arguments import check_flag
from dfbm.model.progress import warn
from dfbm.montecarlo.extrapolation import extrapolated
from dfbm.montecarlo.form import Form
from dfbm.montecarlo.grid_bias import grid_biases, worst_of
from dfbm.montecarlo.means import Estimate, Means, Sums
from dfbm.montecarlo.tolerance import LEAST_RARE_SAMPLES, Tolerance, least_samples
from dfbm.montecarlo.transform import DOMAIN_ERRORS, Transform
from dfbm.montecarlo.values import ValueSource, open_values

# A transform may be slow, so its error is found only when the last one foretells that it may do:
# at this share of the samples that it foretells, and within these multiples of the samples so far.
_PREDICTED_SHARE = 0.8
_LEAST_GROWTH = 1.05
_MOST_GROWTH = 2


def expectation(
    ensemble: Any,
    functional: OfChunk | None = None,
    *,
    controls: OfChunk | None = None,
    transform: Callable[[Any], Any] | None = None,
    tolerance: Any = None,
    extrapolate: bool = False,
    device: Any = None,
    progress: bool | None = None,
    **reading: Unpack[Reading],
) -> xr.Dataset:
    """Estimate the mean of a functional of the paths, on the current dask client or on threads.

    Parameters
    ----------
    ensemble : Ensemble, Mapped, store, xarray object, array or file
        The paths, in any form that `verify` takes; or values that were made from paths.
    functional : callable, optional
        One of `dfbm.functionals`, or a function that takes one chunk as an in-memory Dataset, and
        returns a DataArray or a Dataset with a `sample` dimension. Its other dimensions are kept.
        In the chunk a lone array is `paths`. Unset: the values are averaged as they are.
    controls : callable, optional
        A functional whose mean is known to be 0. What it explains is taken out of the error.
        Several lie along a dimension `control`, or are the variables of a Dataset.
    transform : callable, optional
        A smooth function of the means, which it gets in the functional's form. The result is then
        its value, with the error of that value.
    tolerance : float, array, DataArray, dict or Dataset, optional
        Stop once every standard error of the result is at most this, or at most its own.
    extrapolate : bool
        Estimate the mean in continuous time, for any functional, from its values on the paths' grid
        and on three coarser ones. A Mapped is mapped again on each. It needs 16 steps or more.
    device : {"cpu", "cuda"}, optional
        With "cuda", an NVIDIA GPU draws the samples of an Ensemble or a Mapped, and sums them. On a
        cluster each worker uses its own. The functionals must be built in, or `pathwise`.
    progress, **reading : optional
        As for `verify`.

    Returns
    -------
    xarray.Dataset
        `mean` and `stderr`; or for a Dataset, `NAME` and `NAME_stderr` for each of its variables.
        With `extrapolate`, `bias` or `NAME_bias` bounds what the limit may still be off.
        The attribute `samples` is the number used.

    Warns
    -----
    UserWarning
        If the samples run out before the tolerance is met; if a value rests on so few samples,
        as a rare event or a heavy tail does, that its standard error cannot be trusted; if
        antithetic or Sobol samples have lost the numbers that say which of them belong together;
        if a control's mean is plainly not 0; if the transform is not finite, or far from
        linear, within the errors of the means; if the grid moves a maximum or a passage whose
        `monitoring` is unset; or if a value in continuous time is not settled.

    Examples
    --------
    >>> import dfbm
    >>> ensemble = dfbm.Ensemble([0.3, 0.7], 4096, steps=16, noise="sobol", seed=1)
    >>> result = dfbm.expectation(ensemble, lambda chunk: chunk.paths.sel(t=1.0) ** 2)
    >>> result["mean"].values.round(1)
    array([1., 1.])
    """
    if transform is not None and not callable(transform):
        raise TypeError(f"transform must be callable, got {type(transform).__name__}")
    extrapolate = check_flag("extrapolate", extrapolate)
    run = _Estimation(
        has_bias=extrapolate,
        transform=None if transform is None else Transform(transform),
        tolerance=None if tolerance is None else Tolerance.from_argument(tolerance),
    )
    source = open_values(ensemble, functional, reading, controls, device)
    if extrapolate:
        source = extrapolated(source)
    summarise = partial(Sums.from_values, joint=transform is not None)
    sums = source.one_pass(summarise, "sampling", progress, run.is_enough)
    estimate = run.estimate(sums)
    messages: list[str | None] = [*estimate.warnings]
    if run.tolerance and sums.count == source.samples:
        messages.append(run.tolerance.warning(estimate, source.samples))
    bias = None
    if sums.grids:
        bias = sums.grids.bias(partial(run.effect, sums))
        messages += sums.grids.warnings(sums.form)
    elif source.notes.checks:
        estimate, of_grid = _with_grid_bias(estimate, source, sums, run)
        messages += of_grid
    for message in filter(None, [*source.notes.cautions, *messages]):
        warn(message)
    return _as_dataset(estimate, bias, is_mean=transform is None).assign_attrs(samples=sums.count)


def _with_grid_bias(
    estimate: Estimate, source: ValueSource, sums: Sums, run: "_Estimation"
) -> tuple[Estimate, list[str]]:
    """Return the answer with any wider errors that its grid calls for, and the warnings of that."""
    ranges = (sums.extremes.greatest - sums.extremes.least)[: sums.form.size]
    jumps = np.where(sums.is_event[: sums.form.size], 1, ranges)
    messages = []
    for bias in grid_biases(source, sums.form, sums.count, Means(sums).estimate.stderr, jumps):
        size = run.effect(sums, bias.size) if bias.size.any() else np.zeros(estimate.form.size)
        matters = bias.matters(size, estimate.stderr)
        if not matters.any():
            continue
        worst = worst_of(matters, size, estimate.stderr)
        subject = estimate.form.describe(matters, column=worst)
        messages.append(bias.warning(subject, size[worst], estimate.stderr[worst]))
        if bias.widens:
            wider = np.hypot(estimate.stderr, np.where(matters, size, 0))
            estimate = estimate._replace(stderr=wider)
    return estimate, messages


class _Estimation:
    """Turns the sums of a run into its answer, and says when there are enough of them."""

    def __init__(
        self, *, transform: Transform | None, tolerance: Tolerance | None, has_bias: bool
    ) -> None:
        self._has_bias = has_bias
        self.tolerance = tolerance
        self._transform = transform
        self._has_begun = False
        self._next_check = 0.0  # the samples at which the transform's error is next found
        self._latest: tuple[int, Estimate] | None = None  # with its number of samples

    def estimate(self, sums: Sums) -> Estimate:
        """Return the answer that these sums give."""
        if self._latest is None or self._latest[0] != sums.count:
            with one_blas_thread():
                means = Means(sums)
                estimate = means.estimate
                if self._transform:
                    estimate = self._transform.apply(estimate, means.directions())
            self._latest = (sums.count, estimate)
        return self._latest[1]

    def effect(self, sums: Sums, move: Array) -> Array:
        """Return by how much the answer changes if the means move so far. It may be infinite."""
        if self._transform is None:
            return np.abs(move)
        value = self.estimate(sums).value
        try:
            _, moved = self._transform.evaluate(sums.form, Means(sums).estimate.value + move)
        except DOMAIN_ERRORS:
            return np.full(len(value), np.inf)
        return np.where(np.isnan(moved), np.inf, np.abs(moved - value))

    def is_enough(self, sums: Sums) -> bool:
        """Tell whether every standard error is within its tolerance, from enough samples."""
        if not self._has_begun:
            self._has_begun = True
            self._fail_early(sums)
        if self.tolerance is None or sums.count < self._next_check:
            return False
        means = Means(sums)
        if self._transform:
            has_samples = sums.count >= least_samples(sums, means, None)
            return has_samples and self._transform_meets(self.tolerance, sums)
        tolerances = self.tolerance.for_columns(sums.form)
        has_samples = sums.count >= least_samples(sums, means, tolerances)
        return has_samples and bool(np.all(means.estimate.stderr <= tolerances))

    def _fail_early(self, sums: Sums) -> None:
        """Meet a fault in the transform, the tolerance or the names after the first chunk."""
        form = sums.form
        if self._transform:
            try:
                form, _ = self._transform.evaluate(form, Means(sums).estimate.value)
            except DOMAIN_ERRORS:  # the means of one chunk may well be out of its range
                return
        _variable_names(form, has_bias=self._has_bias)
        if self.tolerance:
            self.tolerance.for_columns(form)

    def _transform_meets(self, tolerance: Tolerance, sums: Sums) -> bool:
        """Tell whether the transformed values are within their tolerance, and plan the next check.

        More samples may mend a value that fails or is not finite, so it is waited for as long as a
        rare event is. After that it is reported, and cannot keep the run from ending.
        """
        is_patient = sums.count < LEAST_RARE_SAMPLES
        self._next_check = _MOST_GROWTH * sums.count
        try:
            estimate = self.estimate(sums)
        except DOMAIN_ERRORS:
            if is_patient:
                return False
            raise
        tolerances = tolerance.for_columns(estimate.form)
        ratios = (estimate.stderr / tolerances)[np.isfinite(tolerances)]
        if is_patient and np.isnan(ratios).any():
            return False
        worst = min(np.nanmax(ratios, initial=0), _MOST_GROWTH)
        growth = np.clip(_PREDICTED_SHARE * worst**2, _LEAST_GROWTH, _MOST_GROWTH)
        self._next_check = growth * sums.count
        return bool(worst <= 1)


def _variable_names(form: Form, *, has_bias: bool) -> list[list[Hashable]]:
    """Return the names of each variable's value, error and any bias, if none of them clash."""
    errors = ["stderr", "bias"] if has_bias else ["stderr"]
    names: list[list[Hashable]] = [["mean", *errors]]
    if form.is_dataset:
        names = [[name, *(f"{name}_{error}" for error in errors)] for name in form.frames]
    form.require_free(name for own in names for name in own)
    return names


def _as_dataset(estimate: Estimate, bias: Array | None, is_mean: bool) -> xr.Dataset:
    parts = {
        "Monte Carlo mean" if is_mean else "function of Monte Carlo means": estimate.value,
        "standard error of the mean" if is_mean else "standard error": estimate.stderr,
    }
    if bias is not None:
        parts["bound on the bias that extrapolation leaves"] = bias
    variables = {}
    coords: dict[Hashable, Any] = {}
    all_names = _variable_names(estimate.form, has_bias=bias is not None)
    for names, frame in zip(all_names, estimate.form.frames.values(), strict=True):
        for name, (long_name, numbers) in zip(names, parts.items(), strict=True):
            variables[name] = (frame.dims, numbers[frame.values], {"long_name": long_name})
        coords |= frame.coords.variables
    return xr.Dataset(variables, coords)
