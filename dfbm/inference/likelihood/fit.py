"""`fit`: check the arguments, open the data, and search."""

import html
import json
import secrets
import warnings
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dfbm.compute.progress import progress_bar
from dfbm.compute.tolerant_index import with_tolerant_indexes
from dfbm.files.dates import is_zoned
from dfbm.files.options import Reading
from dfbm.inference.likelihood.advice import misreadings, rounding_notes
from dfbm.inference.likelihood.estimation import one_by_one, together
from dfbm.inference.likelihood.forecast import Forecast
from dfbm.inference.likelihood.inputs import Options, take
from dfbm.inference.likelihood.summary import Account
from dfbm.inference.likelihood.time_parsing import wanted_times
from dfbm.kernels.blas import one_blas_thread
from dfbm.laws.conditioned import ELAPSED
from dfbm.model.arguments import check_finite, check_flag, whole_number

# `Fit`: what `fit` found, and forecasts from it.


_MAX_PREDICTED = 2**26  # paths × times
_MAX_SAMPLED = 1024  # paths at once
_APART = 0x9E3779B97F4A7C15  # between the seeds of two paths


def plain(value: Any) -> Any:
    """For JSON: NaN becomes None, and dates become text, with their offset if they have a zone."""
    if is_zoned(value):
        return [date.isoformat() for date in value.to_index()]
    array: Any = np.asarray(value)
    if array.dtype.kind == "f":
        numbers = array
        array = numbers.astype(object)
        array[np.isnan(numbers)] = None
        array[np.isinf(numbers)] = numbers[np.isinf(numbers)].astype(str)  # a path named "inf"
    elif array.dtype.kind == "m":
        array = np.array([str(pd.Timedelta(each)) for each in array.ravel()]).reshape(array.shape)
    elif array.dtype.kind not in "iu":
        array = (
            np.datetime_as_string(array, "auto") if array.dtype.kind == "M" else array.astype(str)
        )
    return array.tolist()


def labels_apart(labels: xr.DataArray, names: Collection[str]) -> xr.DataArray:
    """Rename the paths' labels that have one of these `names`: "mean" becomes "mean_label"."""
    for name in names:
        if name in labels.coords and name not in labels.dims:
            free = f"{name}_label"
            while free in labels.coords:
                free += "_"
            labels = labels.rename({name: free})
    return labels


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `fit` found. Printing it gives a summary in words.

    Each number is a float; or a DataArray, along `sample` with `each=True` and along `H` for data
    with that dimension. A path that was left out has NaN.

    Attributes
    ----------
    hurst
        The H of the greatest likelihood.
    stderr
        Its standard error, from the width of the interval.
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

    _account: Account

    def _labelled(self, name: str) -> Any:
        values, labels = self._account.column(name), self._account.intake.labels
        if not (self._account.options.each or (name == "drift" and values.shape[1] > 1)):
            labels = self._account.intake.shared_labels
        found = labels.copy(data=values.reshape(labels.shape)).rename(name)
        return found if found.ndim else float(found)

    hurst = cached_property(lambda self: self._labelled("hurst"))
    stderr = cached_property(lambda self: self._labelled("stderr"))
    interval = cached_property(lambda self: (self._labelled("low"), self._labelled("high")))
    sigma = cached_property(lambda self: self._labelled("sigma"))
    drift = cached_property(lambda self: self._labelled("drift"))
    noise = cached_property(lambda self: self._labelled("noise"))
    p_value = cached_property(lambda self: self._labelled("p_value"))

    def _chosen(self, path: int | None) -> tuple[list[int], xr.DataArray]:
        """The numbers of the paths, and the labels of a value for each."""
        labels, count = self._account.intake.labels, self._account.intake.supplies[0].count
        if path is None and count > 1:
            return list(range(count)), labels
        number = whole_number("path", 0 if path is None else path, 0, count - 1)
        if np.isnan(self._account.column("drift")[:, number]).any():
            raise ValueError(f"path {number} was left out of the fit, so it has no forecast")
        return [number], self._account.intake.shared_labels

    def _forecasts(self, numbers: list[int], wanted: Any) -> Iterator[Forecast | None]:
        for strand, supply in enumerate(self._account.intake.supplies):
            for number in numbers:
                parameters = self._account.parameters(strand, number)
                fitted = not np.isnan(parameters).any()
                yield Forecast.of(supply, number, parameters, wanted) if fitted else None

    def predict(self, times: Any, *, path: int | None = None) -> xr.Dataset:
        """The mean and the standard deviation of the path at other times, given its data.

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
        labels, wanted = wanted_times(times, self._account.intake)
        numbers, each = self._chosen(path)
        if each.size * len(wanted) > _MAX_PREDICTED:
            raise ValueError(
                f"predict is limited to {_MAX_PREDICTED:,} paths × times, got {each.size:,} × "
                f"{len(wanted):,}: choose one with path"
            )
        found = np.full((2, each.size, len(wanted)), np.nan)
        with progress_bar("predicting", each.size, unit="paths") as bar:
            for row, forecast in enumerate(self._forecasts(numbers, wanted)):
                found[:, row] = forecast.moments() if forecast else np.nan
                bar.update()
        each = labels_apart(each, ("t", "mean", "std"))
        dims, (mean, std) = (*each.dims, "t"), found.reshape(2, *each.shape, -1)
        variables = {"mean": (dims, mean), "std": (dims, std)}
        return with_tolerant_indexes(xr.Dataset(variables, {**each.coords, "t": labels}))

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
        labels, wanted = wanted_times(times, self._account.intake)
        numbers, each = self._chosen(path)
        if each.size > _MAX_SAMPLED:
            raise ValueError(f"sample is limited to {_MAX_SAMPLED:,} paths: choose one with path")
        key = secrets.randbits(63) if seed is None else seed
        key = whole_number("seed", key, 0, 2**64 - 1, floats=False)
        keys = cycle((key + _APART * number) % 2**64 for number in numbers)
        pairs = zip(self._forecasts(numbers, wanted), keys, strict=False)
        drawn = [None if one is None else one.samples(samples, own) for one, own in pairs]
        first = next(one for one in drawn if one is not None)
        if each.ndim:
            arrays = [first.data * np.nan if one is None else one.data for one in drawn]
            each = labels_apart(each.drop_vars("path", errors="ignore"), ("t", "H", ELAPSED))
            each = each.rename(sample="path") if "sample" in each.dims else each
            stacked = np.stack(arrays).reshape(*each.shape, *first.shape)
            coords = {**each.coords, "sample": first["sample"].variable}
            first = xr.DataArray(stacked, coords, (*each.dims, *first.dims), first.name)
        return with_tolerant_indexes(first.assign_coords(t=labels))

    def to_dict(self) -> dict[str, Any]:
        """The numbers and the words of the fit, in plain Python values."""
        account, names = self._account, ("hurst", "stderr", "sigma", "drift", "noise", "p_value")
        numbers = {name: plain(getattr(self, name)) for name in names}
        coords = dict(account.intake.labels.coords)
        if np.array_equal(coords["sample"], np.arange(coords["sample"].size)):
            del coords["sample"]
        return numbers | {
            "interval": [*map(plain, self.interval)],
            "labels": {str(name): plain(coords[name]) for name in coords},
            "paths": account.used,
            "left_out": dict(account.left_out),
            "steps": sum(outcome.steps for outcome in account.outcomes),
            "misfits": [cause for causes in account.misfits for cause in causes],
            "notes": account.notes,
            "read": account.intake.account or None,
        }

    def to_json(self) -> str:
        """`to_dict` as strict JSON."""
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    def __repr__(self) -> str:
        return str(self._account)

    def _repr_html_(self) -> str:
        return f'<pre style="white-space:pre-wrap">{html.escape(repr(self))}</pre>'


def account_of(fit: Fit) -> Account:
    return fit._account  # noqa: SLF001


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
    transpose, variable, path_column, time_column, date_format, progress : optional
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
        If the H of the paths together is at the edge of (0, 1).

    Examples
    --------
    >>> import dfbm
    >>> path = dfbm.Ensemble(0.3, 1, steps=4096, seed=1).to_numpy()[0]
    >>> found = dfbm.fit(path)
    >>> found.interval[0] < 0.3 < found.interval[1], found.p_value > 0.01
    (True, True)
    """
    flags = {"drift": drift, "noise": noise, "each": each, "log": log, "increments": increments}
    flags = {name: check_flag(name, value) for name, value in flags.items()}
    options = Options(exposure=check_finite("exposure", exposure, 0), **flags)
    if log and increments:
        raise ValueError("log does not go with increments: take the logarithm of the values first")
    reading = Reading(
        times=times, horizon=horizon, increments=increments, transpose=transpose, variable=variable
    )
    reading |= Reading(path_column=path_column, time_column=time_column, date_format=date_format)
    intake, search = take(data, reading, options), one_by_one if each else together
    outcomes, hints = [], []
    for supply in intake.supplies:
        with one_blas_thread():
            outcomes.append(search(supply, noise, progress))
        supply.release()
        hints += misreadings(outcomes[-1], supply, options)
        hints += rounding_notes(outcomes[-1], supply, options)
    account = Account(intake, options, outcomes, hints)
    for note in () if each else account.edges:
        warnings.warn(note, stacklevel=2)
    return Fit(account)
