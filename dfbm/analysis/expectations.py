"""Monte Carlo estimates of a functional, streamed and never stored."""

import warnings
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from dfbm.analysis.inputs import own_source
from dfbm.analysis.moments import ESTIMATORS, Estimator, Independent
from dfbm.compute.progress import progress_bar
from dfbm.compute.sources import Labelled, Source
from dfbm.spectral.checks import check_real
from dfbm.store.read import Stored

# A standard error from fewer samples is too rough to stop on; and one of exactly zero may only
# mean that a rare event has not happened yet.
_LEAST_SAMPLES = 1024
_LEAST_CONSTANT_SAMPLES = 2**16


@dataclass(frozen=True, eq=False)
class _Partial:
    estimator: Estimator
    frame: xr.DataArray  # the dimensions and coordinates of one sample's value

    def merge(self, later: Self) -> Self:
        mine, theirs = self.frame, later.frame
        same = mine.dims == theirs.dims and mine.shape == theirs.shape
        if not same or not mine.coords.equals(theirs.coords):
            raise ValueError(
                "the functional must return the same dimensions and coordinates for every chunk, "
                f"got {dict(mine.sizes)} and then other ones, {dict(theirs.sizes)}"
            )
        return type(self)(self.estimator.merge(later.estimator), mine)


@dataclass(frozen=True)
class _Apply:
    functional: Callable[[xr.Dataset], xr.DataArray]
    estimator: type[Estimator]

    def __call__(self, chunk: xr.Dataset) -> _Partial:
        from dfbm.sampling.threads import one_blas_thread

        labels = chunk["sample"].values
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
        return _Partial(self.estimator.of(values, labels), frame)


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


def _source(ensemble: Any) -> Source:
    if isinstance(ensemble, xr.Dataset) and ensemble.sizes.get("sample"):
        return Stored.behind(ensemble) or Labelled(ensemble)
    if source := own_source(ensemble):
        return source
    if isinstance(ensemble, str) or hasattr(ensemble, "__fspath__"):
        raise FileNotFoundError(f"there is no dfbm store at {ensemble}")
    raise TypeError(
        "ensemble must be an Ensemble, a store or a Dataset of samples, "
        f"got {type(ensemble).__name__}"
    )


def _is_within(estimator: Estimator, tolerance: float) -> bool:
    stderr = estimator.stderr
    least = _LEAST_SAMPLES if np.all(stderr > 0) else _LEAST_CONSTANT_SAMPLES
    return estimator.overall.count >= least and bool(np.all(stderr <= tolerance))


def expectation(
    ensemble: Any,
    functional: Callable[[xr.Dataset], xr.DataArray],
    *,
    tolerance: float | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Estimate the mean of a functional of the paths, on the current dask client or on threads.

    Parameters
    ----------
    ensemble : Ensemble, store or xarray.Dataset
    functional : callable
        Takes one chunk as an in-memory Dataset, and returns a DataArray with a `sample`
        dimension. Its other dimensions are kept.
    tolerance : float, optional
        Stop once every standard error is at most this. It warns if the samples run out first.
    progress : bool, optional
        Whether to show a progress bar. Unset, it appears if the run takes a few seconds.

    Returns
    -------
    xarray.Dataset
        `mean` and `stderr`. The attribute `samples` is the number used.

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
    source = _source(ensemble)
    template = source.template()
    noise = template.attrs.get("noise") or template.get("paths", template).attrs.get("noise")
    work = _Apply(functional, ESTIMATORS.get(noise, Independent))
    parts = source.summaries(work, tuple(map(str, template.data_vars)))
    total = None
    with closing(parts), progress_bar("sampling", source.samples, show=progress) as bar:
        for count, part in parts:
            total = total.merge(part) if total else part
            bar.update(count)
            if tolerance and _is_within(total.estimator, tolerance):
                break
    assert total is not None
    estimator, frame = total.estimator, total.frame
    if tolerance and not np.all(estimator.stderr <= tolerance):
        warnings.warn(
            f"all {source.samples:,} samples are used, and the standard error is "
            f"{np.max(estimator.stderr):.3g}, above the tolerance of {tolerance:g}",
            stacklevel=2,
        )
    values = {
        "mean": (estimator.overall.mean, "Monte Carlo mean"),
        "stderr": (estimator.stderr, "standard error of the mean"),
    }
    variables = {name: (frame.dims, v, {"long_name": text}) for name, (v, text) in values.items()}
    return xr.Dataset(variables, frame.coords, {"samples": estimator.overall.count})
