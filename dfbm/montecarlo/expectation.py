"""`expectation`: Monte Carlo means of a functional, streamed and never stored."""

import warnings
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, Unpack

import numpy as np
import xarray as xr

from dfbm.files.reading import Reading
from dfbm.functionals.evaluation import OfChunk
from dfbm.kernels.blas import one_blas_thread
from dfbm.montecarlo.form import Form
from dfbm.montecarlo.means import Estimate, Means, Sums
from dfbm.montecarlo.tolerance import LEAST_RARE_SAMPLES, Tolerance, least_samples
from dfbm.montecarlo.transform import DOMAIN_ERRORS, Transform
from dfbm.montecarlo.values import open_values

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
    device : {"cpu", "cuda"}, optional
        With "cuda", an NVIDIA GPU draws the samples of an Ensemble or a Mapped, and sums them. On a
        cluster each worker uses its own. The functionals must be built in, or `pathwise`.
    progress, **reading : optional
        As for `verify`.

    Returns
    -------
    xarray.Dataset
        `mean` and `stderr`; or for a Dataset, `NAME` and `NAME_stderr` for each of its variables.
        The attribute `samples` is the number used.

    Warns
    -----
    UserWarning
        If the samples run out before the tolerance is met; if a value rests on so few samples,
        as a rare event or a heavy tail does, that its standard error cannot be trusted; if
        antithetic or Sobol samples have lost the numbers that say which of them belong together;
        if a control's mean is plainly not 0; or if the transform is not finite, or far from
        linear, within the errors of the means.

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
    run = _Estimation(
        transform=None if transform is None else Transform(transform),
        tolerance=None if tolerance is None else Tolerance.from_argument(tolerance),
    )
    source = open_values(ensemble, functional, reading, controls, device)
    summarise = partial(Sums.from_values, joint=transform is not None)
    sums = source.one_pass(summarise, "sampling", progress, run.is_enough)
    estimate = run.estimate(sums)
    messages: list[str | None] = [*estimate.warnings]
    if run.tolerance and sums.count == source.samples:
        messages.append(run.tolerance.warning(estimate, source.samples))
    for message in filter(None, messages):
        warnings.warn(message, stacklevel=2)
    return _as_dataset(estimate, is_mean=transform is None).assign_attrs(samples=sums.count)


class _Estimation:
    """Turns the sums of a run into its answer, and says when there are enough of them."""

    def __init__(self, transform: Transform | None, tolerance: Tolerance | None) -> None:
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
        _variable_names(form)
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


def _variable_names(form: Form) -> list[tuple[Hashable, str]]:
    """Return the names of each variable's value and error in the answer, if none of them clash."""
    names: list[tuple[Hashable, str]] = [("mean", "stderr")]
    if form.is_dataset:
        names = [(name, f"{name}_stderr") for name in form.frames]
    form.require_free(name for pair in names for name in pair)
    return names


def _as_dataset(estimate: Estimate, is_mean: bool) -> xr.Dataset:
    value_name = "Monte Carlo mean" if is_mean else "function of Monte Carlo means"
    error_name = "standard error of the mean" if is_mean else "standard error"
    variables = {}
    coords: dict[Hashable, Any] = {}
    frames = estimate.form.frames.values()
    for (value, error), frame in zip(_variable_names(estimate.form), frames, strict=True):
        variables[value] = (frame.dims, estimate.value[frame.values], {"long_name": value_name})
        variables[error] = (frame.dims, estimate.stderr[frame.values], {"long_name": error_name})
        coords |= frame.coords.variables
    return xr.Dataset(variables, coords)
