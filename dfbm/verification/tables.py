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


def _values(evidence: Evidence, common: Array) -> tuple[Array, ...]:
    count, resolution = evidence.sums.count, evidence.resolution
    measured, target = evidence.sums.products / count, evidence.covariance.value
    if resolution.coarseness:
        target = target + resolution.covariance(evidence.product_columns)
    # By Isserlis' theorem a product has variance R(s, s) R(t, t) + R(s, t)².
    deviations = np.sqrt(target.diagonal())
    errors = np.hypot(np.outer(deviations, deviations), target) / np.sqrt(count)
    with np.errstate(invalid="ignore", over="ignore"):
        z = (measured - target) / np.where(errors > 0, errors, np.inf)
    increments = np.full((2, len(LAGS), len(evidence.times)), np.nan)
    for index, (lag, spans) in enumerate(zip(LAGS, evidence.spans, strict=False)):
        increments[:, index, :-lag] = evidence.increments[index][0], resolution.typical(spans, lag)
    mean = evidence.means
    variance = evidence.mean_squares
    expected = evidence.variances + resolution.own + resolution.carried
    shown = np.ix_(*[np.searchsorted(evidence.product_times, common)] * 2)
    return measured[shown], target[shown], z[shown], mean, variance, expected, *increments


def report_dataset(
    hursts: Sequence[float], evidences: Sequence[Evidence], labels: list[str] | None = None
) -> xr.Dataset:
    # A smooth law is probed at fewer times than a rough one.
    common = reduce(np.intersect1d, (evidence.product_times for evidence in evidences))
    first = evidences[0]
    columns = zip(*(_values(evidence, common) for evidence in evidences), strict=True)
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
