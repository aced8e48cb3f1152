"""Label the results of a fit, and convert them to JSON."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dfbm.compute.datasets import with_tolerant_indexes
from dfbm.files.dates import is_zoned
from dfbm.laws.observations import ELAPSED
from dfbm.model import Array

_LEFT_OUT = "the error of the fitted parameters is left out"


def along_time(variables: dict[str, Array], labels: xr.DataArray, times: xr.Variable) -> xr.Dataset:
    """Return arrays with the axes (path, t) as a Dataset, along the paths' dimensions and t."""
    labels = rename_clashing_labels(labels, ("t", *variables))
    dims = (*labels.dims, "t")
    shape = (*labels.shape, times.size)
    arrays = {name: (dims, values.reshape(shape)) for name, values in variables.items()}
    return with_tolerant_indexes(xr.Dataset(arrays, {**labels.coords, "t": times}))


def forecast_dataset(
    mean: Array, std: Array, labels: xr.DataArray, times: xr.Variable, *, log: bool
) -> xr.Dataset:
    """Return a labelled forecast. That of a logarithm also has the mean of the value itself."""
    variables = {"mean": mean, "std": std}
    if log:
        with np.errstate(over="ignore"):
            variables["value_mean"] = np.exp(mean + std**2 / 2)
    dataset = along_time(variables, labels, times)
    dataset["std"].attrs["comment"] = _LEFT_OUT
    return dataset


def stack_samples(per_path: list[xr.DataArray | None], labels: xr.DataArray) -> xr.DataArray:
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
