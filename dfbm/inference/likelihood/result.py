"""`Fit`, the result of `fit`."""

import html
import json
import secrets
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from dfbm.compute.datasets import with_tolerant_indexes
from dfbm.compute.progress import progress_bar
from dfbm.inference.likelihood.backtest import MAX_AHEAD, MAX_BAND_ENTRIES, backtest
from dfbm.inference.likelihood.batched_forecast import forecast_all
from dfbm.inference.likelihood.displacement import displacements
from dfbm.inference.likelihood.estimation import Estimate
from dfbm.inference.likelihood.fitted_paths import FittedPaths
from dfbm.inference.likelihood.forecast import Forecast, moments, moments_ahead
from dfbm.inference.likelihood.forecast_times import read_times, time_labels
from dfbm.inference.likelihood.labels import (
    along_time,
    forecast_dataset,
    rename_clashing_labels,
    stack_samples,
    to_json_value,
)
from dfbm.inference.likelihood.parameters import Parameter, diffusion_of
from dfbm.inference.likelihood.summary import FitSummary
from dfbm.inference.likelihood.text import FitText
from dfbm.kernels.blas import one_blas_thread
from dfbm.model import Array, Indices
from dfbm.model.arguments import whole_number
from dfbm.model.progress import warn

_MAX_RESULT_VALUES = 2**26  # paths × times
_MAX_SAMPLED_PATHS = 1024
_SEED_STRIDE = 0x9E3779B97F4A7C15  # between the seeds of two consecutive paths

# Turns some paths into results: the paths that each is for, the columns that it fills, and arrays
# (path, column) to fill them with.
_Results = Iterator[tuple[FittedPaths, Indices | slice, Iterable[Array]]]


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `fit`. Printing it gives a summary in words.

    Each number is a float; or a DataArray, along `sample` with `each`, along `population` with
    `populations`, and along `H` for data with that dimension. A path that was left out has NaN.

    Attributes
    ----------
    hurst
        The H of the greatest likelihood.
    stderr
        The standard error of H, from the width of the interval.
    interval : (low, high)
        The 95% interval of H, from the profile likelihood.
    sigma
        The multiple of the process. For fBm it is the standard deviation of the path's change over
        one unit of time.
    drift
        The mean change over one unit of time. Each path has its own, unless it is shared: then it
        lies along `component`.
    noise
        The standard deviation of the measurement noise; 0 unless it was fitted.
    p_value
        Small if the model does not describe the data.
    log_likelihood
        The logarithm of the density of the steps; with a fitted drift, trend or period, of the part
        of them that no such mean changes. Compare it only between fits with the same such terms.
    aic
        Twice the number of fitted parameters, less twice the log-likelihood. Lower is better, among
        fits of the same values that fit the same of a drift, a trend and a period.
    """

    _summary: FitSummary

    @cached_property
    def hurst(self) -> Any:
        return self._value("hurst")

    @cached_property
    def stderr(self) -> Any:
        return self._labelled("stderr", lambda estimate: estimate.stderr)

    @cached_property
    def interval(self) -> tuple[Any, Any]:
        low = self._labelled("low", lambda estimate: estimate.hurst_interval[0])
        high = self._labelled("high", lambda estimate: estimate.hurst_interval[1])
        return low, high

    @cached_property
    def sigma(self) -> Any:
        return self._value("sigma")

    @cached_property
    def drift(self) -> Any:
        summary = self._summary
        data = summary.data
        if summary.options.shared_drift:
            names = data.sources[0].components.names
            labels = data.pooled_labels
            if len(names) > 1:
                labels = labels.expand_dims(component=list(names), axis=-1)
            return _with_labels("drift", [each.estimate for each in summary.shared_drifts], labels)
        is_per_path = summary.options.is_one_pass or data.sources[0].count > 1
        labels = data.labels if is_per_path else data.pooled_labels
        return _with_labels("drift", [each.values["drift"] for each in summary.estimates], labels)

    @cached_property
    def noise(self) -> Any:
        if not self._summary.options.by_track:
            return self._value("noise")
        shared = [np.nanmax(each.values["noise"]) for each in self._summary.estimates]
        return _with_labels("noise", shared, self._summary.data.pooled_labels)

    @cached_property
    def p_value(self) -> Any:
        summary = self._summary
        return self._score("p_value", map(summary.p_values, range(len(summary.estimates))))

    @cached_property
    def log_likelihood(self) -> Any:
        return self._score("log_likelihood", (e.log_likelihood for e in self._summary.estimates))

    @cached_property
    def aic(self) -> Any:
        return self._score("aic", (each.aic for each in self._summary.estimates))

    @cached_property
    def fractions(self) -> xr.DataArray:
        """The share of the tracks in each population. `parameters` has its error."""
        fractions = self._summary.estimates[0].values.get("fraction", np.ones(1))
        coords = {"population": np.arange(len(fractions))}
        return xr.DataArray(fractions, coords, "population", "fractions")

    @cached_property
    def membership(self) -> xr.DataArray:
        """The chance that each track is in each population, along `sample` and `population`."""
        summary = self._summary
        labels = rename_clashing_labels(summary.data.track_labels, ("population",))
        labels = labels.expand_dims(population=self.fractions["population"].values, axis=-1)
        membership = summary.estimates[0].membership
        chances = membership.chances if membership else np.ones(labels.shape)
        return labels.copy(data=chances).rename("membership")

    @cached_property
    def parameters(self) -> xr.Dataset:
        """The `estimate`, `stderr`, `low` and `high` of each parameter, along `parameter`.

        The 95% intervals are from the profile likelihood. If the data cannot fix a parameter, its
        interval is open: it ends at the parameter's limit, `stderr` is NaN, and `estimate` is only
        the value that forecasts use. A fixed parameter has no error. Several pooled paths have no
        entry for the drift and the trend, since each path has its own. Populations also have a
        `fraction`.
        """
        summary = self._summary
        names = list(summary.parameters[0])
        labels = rename_clashing_labels(self._entry_labels, ("parameter", *Parameter._fields))
        table = [[each[name] for name in names] for each in summary.parameters]
        columns = np.transpose(table, (2, 0, 3, 1)).reshape(
            len(Parameter._fields), *labels.shape, len(names)
        )
        dims = (*labels.dims, "parameter")
        variables = {
            name: (dims, values) for name, values in zip(Parameter._fields, columns, strict=True)
        }
        return xr.Dataset(variables, {**labels.coords, "parameter": names})

    @cached_property
    def residuals(self) -> xr.DataArray:
        """The error of each value's forecast from those before it, over its standard deviation.

        They lie along `t`, and are white noise if the model fits. A gap has NaN, as do the first
        values of a path, which its level and its mean use up.
        """

        def results(all_paths: Iterable[FittedPaths]) -> _Results:
            for paths in all_paths:
                places, residuals = paths.residuals()
                yield paths, places, [residuals]

        data = self._summary.data
        times = data.time_axis.times
        (residuals,), labels = self._per_path("residuals", results, None, (1, len(times)))
        return along_time({"residuals": residuals}, labels, time_labels(data, times))["residuals"]

    @cached_property
    def msd(self) -> xr.Dataset:
        """The mean squared displacement of all the paths, along `lag`, in the unit of the times.

        `raw` is that of the path as it is, and `process` is what the model gives a path with no
        mean. `measured` has the fitted mean taken off, and `expected` is what the model expects of
        that. `pairs` counts the displacements at each lag.
        """
        summary = self._summary
        axis = summary.data.time_axis
        per_source = []
        for index, estimate in enumerate(summary.estimates):
            paths = summary.paths(index, estimate.fitted_paths)
            columns = displacements(paths, estimate.counts, axis.ticks)
            lags = columns.pop("lag") * axis.unit
            variables = {name: ("lag", values) for name, values in columns.items()}
            per_source.append(xr.Dataset(variables, {"lag": lags}))
        if len(per_source) == 1:
            return per_source[0]
        return xr.concat(per_source, summary.data.labels["H"], join="outer")

    def predict(self, times: Any, *, path: int | None = None) -> xr.Dataset:
        """Return the mean and the standard deviation of the path at other times, given its data.

        The fitted parameters are taken as known, so `std` leaves out their own uncertainty.

        Parameters
        ----------
        times : array_like or str
            In gaps, in the future or in the past; or "+3" for three steps after the last value.
            If the data have dates, these are dates too, in the data's notation or as in
            "2024-03-25"; or days since the first. Dates with no time zone are taken in the data's,
            which the result keeps. Pass a zoned index or coordinate itself, since its `.values`
            are in UTC.
        path : int, optional
            The position of one path. Unset: all of them.

        Returns
        -------
        xarray.Dataset
            `mean` and `std` along `t`, and along `sample` for several paths. They are of what
            was fitted, without its noise: of the logarithm with `log`, and of the increment
            that ends at each time with `increments`. With `log`, `value_mean` is the mean of
            the value itself.
        """
        t, numeric_times = read_times(times, self._summary.data)

        def results(all_paths: Iterable[FittedPaths]) -> _Results:
            anywhere = partial(moments, times=numeric_times)
            ahead = partial(moments_ahead, times=numeric_times)
            for paths, arrays in forecast_all(all_paths, anywhere, ahead):
                yield paths, slice(None), arrays

        (mean, std), labels = self._per_path("predict", results, path, (2, len(numeric_times)))
        return forecast_dataset(mean, std, labels, t, log=self._summary.options.log)

    def backtest(self, ahead: int = 1, *, path: int | None = None) -> xr.Dataset:
        """Forecast each value of the data from those at least `ahead` steps before it.

        The parameters are this fit's, and so have seen the whole of its data. For a test out of
        sample, fit the earlier data, and then fit all with `fixed=earlier.parameters.estimate`.
        That cannot hold a season, nor the drifts of several paths, and warns if it meets them.

        Parameters
        ----------
        ahead : int
            From 1 to 1,024. The steps are the data's rows, and a gap counts its own.
        path : int, optional
            The position of one path. Unset: all of them.

        Returns
        -------
        xarray.Dataset
            As for `predict`, along the data's own `t`. But `std` includes any noise, as the values
            do. A gap has NaN, and so has a value of a path that is too early for a forecast.
        """
        ahead = whole_number("ahead", ahead, 1, MAX_AHEAD)
        summary = self._summary
        steps = max(estimate.counts.most_residuals for estimate in summary.estimates)
        if steps * ahead > MAX_BAND_ENTRIES:
            raise ValueError(
                f"backtest is limited to {MAX_BAND_ENTRIES:,} steps × ahead, got "
                f"{steps:,} × {ahead:,}"
            )
        _warn_of_means_in_sample(summary)
        times = summary.data.time_axis.times

        def results(all_paths: Iterable[FittedPaths]) -> _Results:
            forecast = partial(backtest, ahead=ahead)
            for paths, arrays in forecast_all(all_paths, forecast, forecast):
                yield paths, paths.step_places, arrays

        (mean, std), labels = self._per_path("backtest", results, path, (2, len(times)))
        t = time_labels(summary.data, times)
        return forecast_dataset(mean, std, labels, t, log=summary.options.log)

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
        t, numeric_times = read_times(times, self._summary.data)
        numbers, labels = self._select_paths(path)
        if labels.size > _MAX_SAMPLED_PATHS:
            raise ValueError(
                f"sample is limited to {_MAX_SAMPLED_PATHS:,} paths: choose one with path"
            )
        if seed is None:
            seed = secrets.randbits(63)
        seed = whole_number("seed", seed, 0, 2**64 - 1, floats=False)
        per_path: list[xr.DataArray | None] = []
        for index in range(len(self._summary.estimates)):
            drawn = {}
            for paths in self._summary.paths(index, numbers):
                for number, one in zip(paths.numbers.tolist(), paths.single_paths(), strict=True):
                    path_seed = (seed + _SEED_STRIDE * number) % 2**64
                    drawn[number] = Forecast.build(one, numeric_times).samples(samples, path_seed)
            per_path += [drawn.get(number) for number in numbers]
        return with_tolerant_indexes(stack_samples(per_path, labels).assign_coords(t=t))

    def to_dict(self) -> dict[str, Any]:
        """Return the numbers and the words of the fit, in plain Python values."""
        summary = self._summary
        names = "hurst", "stderr", "sigma", "drift", "noise", "p_value", "log_likelihood", "aic"
        numbers = {name: to_json_value(getattr(self, name)) for name in names}
        coords = dict(summary.data.labels.coords)
        if np.array_equal(coords["sample"], np.arange(coords["sample"].size)):
            del coords["sample"]
        parameters = self._to_json_columns(summary.parameters)
        indices = range(len(summary.estimates))
        if summary.options.is_fbm:
            diffusion = self._to_json_columns([*map(diffusion_of, summary.parameters)])
            for name, columns in diffusion.items():
                numbers[name] = columns["estimate"]
                numbers[f"{name}_interval"] = [columns["low"], columns["high"]]
        if summary.options.shared_drift:
            errors = np.reshape(
                [each.stderr for each in summary.shared_drifts], np.shape(self.drift)
            )
            numbers["drift_stderr"] = to_json_value(errors)
        if summary.options.has_populations:
            numbers["fractions"] = to_json_value(self.fractions)
            numbers["membership"] = to_json_value(self.membership)
        return numbers | {
            "process": summary.options.title,
            "parameters": parameters,
            "interval": [to_json_value(end) for end in self.interval],
            "labels": {str(name): to_json_value(coord) for name, coord in coords.items()},
            "paths": summary.path_count,
            "left_out": dict(summary.left_out),
            "steps": summary.step_count,
            "misfits": [cause for causes in summary.misfits for cause in causes],
            "not_ruled_out": [fault for index in indices for fault in summary.not_ruled_out(index)],
            "notes": list(summary.notes),
            "read": summary.data.how_read or None,
        }

    def to_json(self) -> str:
        """Return `to_dict` as strict JSON."""
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    def __repr__(self) -> str:
        return str(FitText(self._summary))

    def _repr_html_(self) -> str:
        return f'<pre style="white-space:pre-wrap">{html.escape(repr(self))}</pre>'

    def _value(self, name: str) -> Any:
        return self._labelled(name, lambda estimate: estimate.values[name])

    def _labelled(self, name: str, of_estimate: Callable[[Estimate], Array]) -> Any:
        """Return a result that each set of parameters has."""
        values = [of_estimate(estimate) for estimate in self._summary.estimates]
        return _with_labels(name, values, self._entry_labels)

    def _score(self, name: str, per_source: Iterable[Array]) -> Any:
        """Return a result that each fit has, of which populations make only one."""
        summary = self._summary
        labels = self._entry_labels if summary.options.each else summary.data.pooled_labels
        return _with_labels(name, list(per_source), labels)

    @property
    def _entry_labels(self) -> xr.DataArray:
        """The labels of a value for each set of parameters."""
        summary = self._summary
        if summary.options.has_populations:
            return self.fractions
        if summary.options.each:
            return summary.data.track_labels if summary.options.each_track else summary.data.labels
        return summary.data.pooled_labels

    def _to_json_columns(self, per_source: list[dict[str, Parameter]]) -> dict[str, Any]:
        """Return the estimate, the error and the interval of some parameters, as plain values."""
        shape = self._entry_labels.shape
        return {
            name: {
                column: to_json_value(np.reshape([each[name][index] for each in per_source], shape))
                for index, column in enumerate(Parameter._fields)
            }
            for name in per_source[0]
        }

    def _select_paths(self, path: int | None) -> tuple[list[int], xr.DataArray]:
        """Return the numbers of the paths that `path` asks for, and the labels of their results."""
        data = self._summary.data
        count = data.sources[0].count
        if path is None and count > 1:
            return list(range(count)), data.labels
        number = whole_number("path", 0 if path is None else path, 0, count - 1)
        if any(np.isnan(each.values["drift"][number]) for each in self._summary.estimates):
            raise ValueError(f"path {number} was left out of the fit, so it has no forecast")
        return [number], data.pooled_labels

    def _per_path(
        self,
        name: str,
        work: Callable[[Iterable[FittedPaths]], _Results],
        path: int | None,
        shape: tuple[int, int],
    ) -> tuple[Array, xr.DataArray]:
        """Return the results of `work` as (result, path, column), with the labels of the paths.

        `shape` counts the results and the columns. Whatever `work` does not fill is NaN.
        """
        numbers, labels = self._select_paths(path)
        result_count, column_count = shape
        if labels.size * column_count > _MAX_RESULT_VALUES:
            remedy = "fit fewer paths" if name == "residuals" else "choose one with path"
            raise ValueError(
                f"{name} is limited to {_MAX_RESULT_VALUES:,} paths × times, got "
                f"{labels.size:,} × {column_count:,}: {remedy}"
            )
        results = np.full((result_count, labels.size, column_count), np.nan)
        with progress_bar(name, labels.size, unit="paths") as bar, one_blas_thread():
            for index in range(len(self._summary.estimates)):
                for paths, columns, arrays in work(self._summary.paths(index, numbers)):
                    rows = index * len(numbers) + paths.numbers - numbers[0]
                    cells = np.ix_(rows, np.arange(column_count)[columns])
                    for result, array in zip(results, arrays, strict=True):
                        result[cells] = array
                    bar.update(len(rows))
        return results, labels


def _with_labels(name: str, per_source: list[Any], labels: xr.DataArray) -> Any:
    """Return one result as a DataArray, or as a float if it is a single number."""
    array = labels.copy(data=np.reshape(per_source, labels.shape)).rename(name)
    return array if array.ndim else float(array)


def _warn_of_means_in_sample(summary: FitSummary) -> None:
    """Warn if a backtest with all else fixed still has means that were fitted to its data."""
    options = summary.options
    if options.fitted_covariance_names:
        return
    if options.period:
        warn("the season was fitted to all the data, so this backtest is not wholly out of sample")
    elif (options.drift or options.shared_drift or options.trend) and summary.data.sources[
        0
    ].count > 1:
        warn(
            "each path's drift was fitted to all its data, so this backtest is not wholly out of "
            "sample: fit with drift=False, or one path at a time with its drift fixed"
        )


def summary_of(fit: Fit) -> FitSummary:
    """Return the internals of a fit, for the command and the figure."""
    return fit._summary  # noqa: SLF001
