"""The public function `fit`, and its result `Fit`."""

import html
import json
import secrets
import warnings
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dfbm.compute.datasets import with_tolerant_indexes
from dfbm.compute.progress import progress_bar
from dfbm.files.dates import is_zoned
from dfbm.files.options import Reading
from dfbm.inference.likelihood.advice import misreading_of, price_notes, rounding_notes
from dfbm.inference.likelihood.data import FitOptions, open_data
from dfbm.inference.likelihood.estimation import fit_each, fit_pooled
from dfbm.inference.likelihood.forecast import Forecast
from dfbm.inference.likelihood.forecast_times import read_times
from dfbm.inference.likelihood.summary import FitSummary
from dfbm.kernels.blas import one_blas_thread
from dfbm.laws.observations import ELAPSED
from dfbm.model import Array
from dfbm.model.arguments import check_finite, check_flag, whole_number

_MAX_PREDICTED_VALUES = 2**26  # paths × times
_MAX_SAMPLED_PATHS = 1024
_SEED_STRIDE = 0x9E3779B97F4A7C15  # between the seeds of two consecutive paths


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `fit`. Printing it gives a summary in words.

    Each number is a float; or a DataArray, along `sample` with `each=True` and along `H` for data
    with that dimension. A path that was left out has NaN.

    Attributes
    ----------
    hurst
        The H of the greatest likelihood.
    stderr
        The standard error of H, from the width of the interval.
    interval : (low, high)
        The 95% interval of H, from the profile likelihood.
    sigma
        The standard deviation of the path's change over one unit of time.
    drift
        The mean change over one unit of time. Each path has its own.
    noise
        The standard deviation of the measurement noise; 0 unless it was fitted.
    p_value
        Small if the model does not describe the data.
    """

    _summary: FitSummary

    @cached_property
    def hurst(self) -> Any:
        return self._labelled("hurst")

    @cached_property
    def stderr(self) -> Any:
        return self._labelled("stderr")

    @cached_property
    def interval(self) -> tuple[Any, Any]:
        return self._labelled("low"), self._labelled("high")

    @cached_property
    def sigma(self) -> Any:
        return self._labelled("sigma")

    @cached_property
    def drift(self) -> Any:
        return self._labelled("drift")

    @cached_property
    def noise(self) -> Any:
        return self._labelled("noise")

    @cached_property
    def p_value(self) -> Any:
        return self._labelled("p_value")

    def predict(self, times: Any, *, path: int | None = None) -> xr.Dataset:
        """Return the mean and the standard deviation of the path at other times, given its data.

        The fitted parameters are taken as known, so `std` leaves out their own uncertainty.

        Parameters
        ----------
        times : array_like
            In gaps, in the future or in the past. If the data have dates, these are dates too,
            in the data's notation or as in "2024-03-25"; or days since the first. Dates with no
            time zone are taken in the data's, which the result keeps. Pass a zoned index or
            coordinate itself, since its `.values` are in UTC.
        path : int, optional
            The position of one path. Unset: all of them.

        Returns
        -------
        xarray.Dataset
            `mean` and `std` along `t`, and along `sample` for several paths. They are of what
            was fitted, without its noise: of the logarithm with `log`, and of the increment
            that ends at each time with `increments`.
        """
        time_labels, numeric_times = read_times(times, self._summary.data)
        numbers, labels = self._select_paths(path)
        if labels.size * len(numeric_times) > _MAX_PREDICTED_VALUES:
            raise ValueError(
                f"predict is limited to {_MAX_PREDICTED_VALUES:,} paths × times, got "
                f"{labels.size:,} × {len(numeric_times):,}: choose one with path"
            )
        mean, std = np.full((2, labels.size, len(numeric_times)), np.nan)
        with progress_bar("predicting", labels.size, unit="paths") as bar:
            for row, (_, forecast) in enumerate(self._forecasts(numbers, numeric_times)):
                if forecast is not None:
                    mean[row], std[row] = forecast.moments()
                bar.update()

        labels = rename_clashing_labels(labels, ("t", "mean", "std"))
        dims = (*labels.dims, "t")
        shape = (*labels.shape, len(numeric_times))
        variables = {"mean": (dims, mean.reshape(shape)), "std": (dims, std.reshape(shape))}
        return with_tolerant_indexes(xr.Dataset(variables, {**labels.coords, "t": time_labels}))

    def sample(
        self, times: Any, samples: int, seed: int | None = None, *, path: int | None = None
    ) -> xr.DataArray:
        """Draw what `predict` describes: exact samples, conditioned on the data.

        Parameters
        ----------
        times, path
            As for `predict`.
        samples : int
            The number of samples, for each path.
        seed : int, optional
            The same seed gives the same samples.

        Returns
        -------
        xarray.DataArray
            Lazy, over (sample, t); for several paths, over (path, sample, t).
        """
        time_labels, numeric_times = read_times(times, self._summary.data)
        numbers, labels = self._select_paths(path)
        if labels.size > _MAX_SAMPLED_PATHS:
            raise ValueError(
                f"sample is limited to {_MAX_SAMPLED_PATHS:,} paths: choose one with path"
            )
        if seed is None:
            seed = secrets.randbits(63)
        seed = whole_number("seed", seed, 0, 2**64 - 1, floats=False)
        per_path = []
        for number, forecast in self._forecasts(numbers, numeric_times):
            path_seed = (seed + _SEED_STRIDE * number) % 2**64
            per_path.append(None if forecast is None else forecast.samples(samples, path_seed))
        return with_tolerant_indexes(_stack_samples(per_path, labels).assign_coords(t=time_labels))

    def to_dict(self) -> dict[str, Any]:
        """Return the numbers and the words of the fit, in plain Python values."""
        summary = self._summary
        names = "hurst", "stderr", "sigma", "drift", "noise", "p_value"
        numbers = {name: to_json_value(getattr(self, name)) for name in names}
        coords = dict(summary.data.labels.coords)
        if np.array_equal(coords["sample"], np.arange(coords["sample"].size)):
            del coords["sample"]
        return numbers | {
            "interval": [to_json_value(end) for end in self.interval],
            "labels": {str(name): to_json_value(coord) for name, coord in coords.items()},
            "paths": summary.path_count,
            "left_out": dict(summary.left_out),
            "steps": summary.step_count,
            "misfits": [cause for causes in summary.misfits for cause in causes],
            "notes": summary.notes,
            "read": summary.data.how_read or None,
        }

    def to_json(self) -> str:
        """Return `to_dict` as strict JSON."""
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    def __repr__(self) -> str:
        return str(self._summary)

    def _repr_html_(self) -> str:
        return f'<pre style="white-space:pre-wrap">{html.escape(repr(self))}</pre>'

    def _labelled(self, name: str) -> Any:
        """Return one result as a DataArray, or as a float if it is a single number."""
        summary = self._summary
        values = summary.values(name)
        is_per_path = summary.options.each or (name == "drift" and values.shape[1] > 1)
        labels = summary.data.labels if is_per_path else summary.data.pooled_labels
        array = labels.copy(data=values.reshape(labels.shape)).rename(name)
        return array if array.ndim else float(array)

    def _select_paths(self, path: int | None) -> tuple[list[int], xr.DataArray]:
        """Return the numbers of the paths that `path` asks for, and the labels of their results."""
        data = self._summary.data
        count = data.sources[0].count
        if path is None and count > 1:
            return list(range(count)), data.labels
        number = whole_number("path", 0 if path is None else path, 0, count - 1)
        if np.isnan(self._summary.values("drift")[:, number]).any():
            raise ValueError(f"path {number} was left out of the fit, so it has no forecast")
        return [number], data.pooled_labels

    def _forecasts(self, numbers: list[int], times: Array) -> Iterator[tuple[int, Forecast | None]]:
        """Yield each path's number and its forecast, source by source. One left out has None."""
        for index, source in enumerate(self._summary.data.sources):
            for number in numbers:
                parameters = self._summary.parameters(index, number)
                if np.isnan(parameters).any():
                    yield number, None
                else:
                    yield number, Forecast.build(source, number, parameters, times)


def fit(
    data: Any,
    *,
    times: Any = None,
    increments: bool = False,
    drift: bool = True,
    noise: bool = False,
    exposure: float = 0.0,
    each: bool = False,
    log: bool = False,
    horizon: float | None = None,
    transpose: bool = False,
    variable: str | None = None,
    path_column: str | None = None,
    time_column: str | None = None,
    date_format: str | None = None,
    missing: Any = None,
    axes: Any = None,
    progress: bool | None = None,
) -> Fit:
    """Fit fBm by its exact likelihood, on any times, and test whether it describes the data.

    The model of a path is start + drift · t + sigma · B_H(t). Paths share H, sigma and the noise;
    each has its own start and drift. Coordinates such as x and y count as separate paths.

    Parameters
    ----------
    data : array, list, pandas or xarray object, file, store or Ensemble
        One path or many. They may have gaps (NaN), unequal lengths and their own times.
    times : array_like, optional
        Numbers or dates, or a list of them for each path. Unset: those in the data, or else a
        step is 1. Dates count in days.
    increments : bool
        Each value is the change over one step.
    drift : bool
        Fit a drift. Without one the estimate of a large H is more precise.
    noise : bool
        Fit independent errors of measurement on the path's values.
    exposure : float
        Each value is the path's mean over a window of this length, in the unit of the times.
    each : bool
        Fit every path alone.
    log : bool
        The logarithm of the values is the path, as for prices.
    horizon : float, optional
        Scale the times so that this much passes from the first to the last.
    transpose, variable, path_column, time_column, date_format, missing, axes, progress : optional
        As for `verify`.

    Returns
    -------
    Fit

    Raises
    ------
    ValueError
        If the data are constant, a straight line or too short, or have two values at one time.

    Warns
    -----
    UserWarning
        If the H of the paths together is at the edge of (0, 1), or if the data are clearly
        increments that were passed as paths, or the reverse.

    Examples
    --------
    >>> import dfbm
    >>> path = dfbm.Ensemble(0.3, 1, steps=4096, seed=1).to_numpy()[0]
    >>> result = dfbm.fit(path)
    >>> result.interval[0] < 0.3 < result.interval[1], result.p_value > 0.01
    (True, True)
    """
    options = FitOptions(
        drift=check_flag("drift", drift),
        noise=check_flag("noise", noise),
        each=check_flag("each", each),
        log=check_flag("log", log),
        increments=check_flag("increments", increments),
        exposure=check_finite("exposure", exposure, 0),
    )
    if log and increments:
        raise ValueError("log does not go with increments: take the logarithm of the values first")
    reading = Reading(
        times=times,
        horizon=horizon,
        increments=increments,
        transpose=transpose,
        variable=variable,
        path_column=path_column,
        time_column=time_column,
        date_format=date_format,
        missing=missing,
        axes=axes,
    )
    fit_data = open_data(data, reading, options)

    fit_source = fit_each if each else fit_pooled
    estimates = []
    misreadings = []
    hints = []
    for source in fit_data.sources:
        with one_blas_thread():
            estimate = fit_source(source, options, progress)
        source.release()
        estimates.append(estimate)
        misreadings.append(misreading_of(estimate, source, options))
        hints += price_notes(estimate, source, options)
        hints += rounding_notes(estimate, source, options)

    summary = FitSummary(
        data=fit_data, options=options, estimates=estimates, misreadings=misreadings, hints=hints
    )
    for warning in summary.warnings:
        warnings.warn(warning, stacklevel=2)
    return Fit(summary)


def summary_of(fit: Fit) -> FitSummary:
    """Return the internals of a fit, for the command and the figure."""
    return fit._summary  # noqa: SLF001


def _stack_samples(per_path: list[xr.DataArray | None], labels: xr.DataArray) -> xr.DataArray:
    """Join the samples of several paths along the paths' dimensions. One left out gets NaN."""
    first = next(samples for samples in per_path if samples is not None)
    if not labels.ndim:
        return first
    arrays = [first.data * np.nan if samples is None else samples.data for samples in per_path]
    labels = rename_clashing_labels(labels.drop_vars("path", errors="ignore"), ("t", "H", ELAPSED))
    if "sample" in labels.dims:
        labels = labels.rename(sample="path")
    return xr.DataArray(
        np.stack(arrays).reshape(*labels.shape, *first.shape),
        coords={**labels.coords, "sample": first["sample"].variable},
        dims=(*labels.dims, *first.dims),
        name=first.name,
    )


def rename_clashing_labels(labels: xr.DataArray, names: Collection[str]) -> xr.DataArray:
    """Rename the paths' labels that have one of these `names`: "mean" becomes "mean_label"."""
    for name in names:
        if name in labels.coords and name not in labels.dims:
            new_name = f"{name}_label"
            while new_name in labels.coords:
                new_name += "_"
            labels = labels.rename({name: new_name})
    return labels


def to_json_value(value: Any) -> Any:
    """Convert a number or an array to what strict JSON can hold.

    NaN becomes None. Dates and durations become text, and dates with a time zone keep their offset.
    """
    if is_zoned(value):
        return [date.isoformat() for date in value.to_index()]
    array = np.asarray(value)
    kind = array.dtype.kind
    if kind in "iu":
        return array.tolist()
    if kind == "f":
        objects = array.astype(object)
        objects[np.isnan(array)] = None
        objects[np.isinf(array)] = array[np.isinf(array)].astype(str)  # a path may be named "inf"
        return objects.tolist()
    if kind == "m":
        texts = [str(pd.Timedelta(duration)) for duration in array.ravel()]
        return np.array(texts).reshape(array.shape).tolist()
    if kind == "M":
        return np.datetime_as_string(array, "auto").tolist()
    return array.astype(str).tolist()
