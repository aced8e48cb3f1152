"""The paths of a series at new times."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dfbm.compute.datasets import with_tolerant_indexes
from dfbm.compute.graph import lazy_sum, sum_series
from dfbm.compute.labels import LONG_NAMES, is_own, recorded_process, variable_attributes
from dfbm.files.path_data import open_paths
from dfbm.model.arguments import check_array, check_times


def evaluate(dataset: Any, times: ArrayLike) -> xr.DataArray:
    """Evaluate the paths of a `strong` or `weak` ensemble at new times.

    Parameters
    ----------
    dataset : Ensemble, store, xarray object or file
        It must hold dfbm's `coefficients`, or be them. A selection of samples and H will do.
    times : array_like
        One time or several, between 0 and the horizon, in any order.

    Returns
    -------
    xarray.DataArray
        `paths`, lazy unless the coefficients are in memory.

    Examples
    --------
    >>> import dfbm
    >>> dataset = dfbm.sample(0.7, 10, method="strong", seed=1)
    >>> dict(dfbm.evaluate(dataset, [0.123, 0.456]).sizes)
    {'H': 1, 'sample': 10, 't': 2}
    """
    data = open_paths(dataset, {}, lambda labelled: True, whole=True).dataset
    coefficients = data.get("coefficients", data.get("paths"))
    if coefficients is None or "k" not in coefficients.coords or not is_own(coefficients.attrs):
        raise ValueError(
            "evaluate needs the coefficients of a 'strong' or 'weak' ensemble; "
            "'exact' paths exist only at the times they were drawn for"
        )
    degrees = coefficients["k"].values
    if degrees.ndim != 1 or not np.array_equal(degrees, np.arange(degrees.size)):
        raise ValueError("evaluate needs the coefficients of degrees 0, 1, 2, … in order")
    coefficients = coefficients.transpose(..., "k")
    horizon = float(coefficients.attrs["horizon"])
    asked = check_array("times", times)
    if asked.ndim > 1 or not asked.size:
        raise ValueError(f"times must be a number or a sequence of them, got shape {asked.shape}")
    check_times(asked, horizon)
    new_times = np.atleast_1d(asked)
    sum_at = lazy_sum if coefficients.chunks else sum_series
    coords = {name: coord for name, coord in coefficients.coords.items() if "k" not in coord.dims}
    coords["t"] = xr.DataArray(new_times, dims="t", attrs={"long_name": LONG_NAMES["t"]})
    paths = xr.DataArray(
        sum_at(coefficients.data, new_times, horizon),
        coords=coords,
        dims=(*coefficients.dims[:-1], "t"),
        name="paths",
        attrs=variable_attributes(
            "paths", coefficients.attrs, recorded_process(coefficients.attrs)
        ),
    )
    return with_tolerant_indexes(paths if asked.ndim else paths.isel(t=0))
