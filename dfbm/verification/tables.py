"""The numbers behind a report, as a labelled Dataset."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import xarray as xr

from dfbm.compute.labels import LONG_NAMES
from dfbm.kernels.bins import LAGS
from dfbm.model import Array
from dfbm.verification.evidence import Evidence

_VARIABLES = {
    "covariance": (("s", "t"), "empirical covariance"),
    "target": (("s", "t"), "target covariance"),
    "z": (("s", "t"), "z-score of the covariance"),
    "mean": (("time",), "empirical mean"),
    "variance": (("time",), "empirical variance"),
    "variance_target": (("time",), "target variance"),
    "increment_variance": (("lag", "time"), "empirical variance of increments"),
    "increment_variance_target": (("lag", "time"), "target variance of increments"),
}


def _values(e: Evidence, common: Array) -> tuple[Array, ...]:
    count, resolution = e.sums.count, e.resolution
    measured, target = e.sums.products / count, e.covariance.value
    if resolution.coarseness:
        target = target + resolution.covariance(e.product_columns)
    # By Isserlis' theorem a product has variance R(s, s) R(t, t) + R(s, t)².
    deviations = np.sqrt(target.diagonal())
    errors = np.hypot(np.outer(deviations, deviations), target) / np.sqrt(count)
    with np.errstate(invalid="ignore", over="ignore"):
        z = (measured - target) / np.where(errors > 0, errors, np.inf)
    increments = np.full((2, len(LAGS), len(e.times)), np.nan)
    for index, (lag, spans) in enumerate(zip(LAGS, e.spans, strict=False)):
        increments[:, index, :-lag] = e.increments[index][0], resolution.typical(spans, lag)
    mean, variance = e.sums.by_time[:2] / count
    expected = e.variances + resolution.own + resolution.carried
    shown = np.ix_(*[np.searchsorted(e.product_times, common)] * 2)
    return measured[shown], target[shown], z[shown], mean, variance, expected, *increments


def report_dataset(
    hursts: Sequence[float], evidence: Sequence[Evidence], labels: list[str] | None = None
) -> xr.Dataset:
    # A smooth law is probed at fewer times than a rough one.
    first, common = evidence[0], reduce(np.intersect1d, (e.product_times for e in evidence))
    columns = zip(*(_values(e, common) for e in evidence), strict=True)
    coords = {
        "H": (list(hursts), LONG_NAMES["H"]),
        "s": (common, "time s"),
        "t": (common, "time t"),
        "time": (first.times, "time"),
        "lag": (list(LAGS), "lag in steps"),
    }
    variables = {
        name: (("H", *dims), np.stack(values), {"long_name": long_name})
        for (name, (dims, long_name)), values in zip(_VARIABLES.items(), columns, strict=True)
    }
    axes = {name: (name, values, {"long_name": text}) for name, (values, text) in coords.items()}
    if labels:  # H alone does not say whose numbers these are
        axes["label"] = "H", labels, {"long_name": "the paths that were tested"}
    return xr.Dataset(variables, axes, {"samples": first.sums.count})
