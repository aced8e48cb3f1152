"""Estimate H from how the variance of increments grows with their length.

It uses the change of slope between two adjacent increments. Plain increments have long memory
for H > ¾, and their mean square then converges slowly; these do not, and they ignore a linear
drift too (Istas and Lang, doi:10.1016/S0246-0203(97)80099-4).
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from dfbm.analysis.inputs import paths_source
from dfbm.analysis.probes import LAGS
from dfbm.analysis.sums import by_hurst, contiguous
from dfbm.compute.progress import progress_bar
from dfbm.sampling.description import Array

_WINDOW = 96  # times over which the correlations are summed for the standard error


class HurstEstimate(NamedTuple):
    """Floats for one H; DataArrays along H for several."""

    hurst: Any
    stderr: Any


def _bends(first: Array, second: Array, whole: Array, times: Array, lag: int) -> Array:
    """Σ (v/q − u/p)² from Σu², Σv² and Σ(u + v)², for increments u, v of lengths p, q."""
    lengths = (times[lag:] - times[:-lag]) / (times[-1] - times[0])
    p, q = lengths[:-lag], lengths[lag:]
    return np.asarray(first * q / p + second * p / q - (whole - first - second))


def _log_ratios(squares: Array, times: Array, lags: list[int], hurst: float) -> Array:
    """At each lag, the log of the measured over the expected mean square, up to a constant."""
    result, unit = [], times / (times[-1] - times[0])
    for index, lag in enumerate(lags):
        measured, size = squares[index], len(times) - 2 * lag
        expected = (unit[lag:] - unit[:-lag]) ** (2 * hurst)
        wide = (unit[2 * lag :] - unit[:size]) ** (2 * hurst)
        sums = _bends(measured[:size], measured[lag:-lag], squares[index + 1][:size], times, lag)
        result.append(np.mean(sums / _bends(expected[:size], expected[lag:], wide, times, lag)))
    return np.log(np.maximum(result, 1e-300))


def _log_covariance(times: Array, lags: list[int], hurst: float) -> Array:
    """The covariance of those logs for one path of fBm: 2 Σ ρ² over pairs, by Isserlis' theorem."""
    start = max(0, (len(times) - _WINDOW) // 2)
    local = times[start : start + _WINDOW]
    local = (local - local[0]) / (local[-1] - local[0])
    kernel = -(np.abs(np.subtract.outer(local, local)) ** (2 * hurst)) / 2
    filters, eye = [], np.eye(len(local))
    for lag in lags:
        slopes = (eye[lag:] - eye[:-lag]) / (local[lag:] - local[:-lag])[:, None]
        rows = slopes[lag:] - slopes[:-lag]
        filters.append(rows / np.sqrt(np.sum(rows @ kernel * rows, axis=1))[:, None])
    # The sum over pairs grows with the smaller of the two counts, and is divided by their product.
    sums = np.array([[np.sum((a @ kernel @ b.T) ** 2) for b in filters] for a in filters])
    counts = np.array([len(rows) for rows in filters])
    whole = np.maximum.outer(counts, counts) + len(times) - len(local)
    return np.asarray(2 * sums / np.minimum.outer(counts, counts) / whole)


def estimate_from(squares: Array, times: Array, samples: int) -> HurstEstimate | None:
    """From the summed squared increments at LAGS; None if the paths are too short or are flat."""
    lags = [lag for lag in LAGS[:-1] if 2 * lag < len(times)]
    if len(lags) < 2 or not np.isfinite(squares).all() or not squares.any():
        return None
    squares = squares / squares.max()
    design = np.column_stack([np.ones(len(lags)), 2 * np.log(lags)])
    estimate = 0.5
    for _ in range(12):  # on a uniform grid only the weights change after the first round
        guess = min(max(estimate, 0.01), 0.99)
        logs, covariance = (
            _log_ratios(squares, times, lags, guess),
            _log_covariance(times, lags, guess),
        )
        if logs.min() <= math.log(1e-300):
            return None
        weighted = np.linalg.solve(covariance, design)
        spread = np.linalg.inv(design.T @ weighted)
        previous, estimate = estimate, guess + float((spread @ weighted.T @ logs)[1])
        stderr = math.sqrt(spread[1, 1] / samples)
        if abs(estimate - previous) < 0.05 * stderr:
            break
    return HurstEstimate(estimate, stderr)


@dataclass(eq=False)
class _Squares:
    values: Array

    def merge(self, later: Self) -> Self:
        self.values = self.values + later.values
        return self


def _measure(chunk: xr.Dataset) -> _Squares:
    from dfbm.analysis.accumulate import add_paths

    paths = by_hurst(chunk)
    sums = np.zeros((len(paths), 2 + len(LAGS), paths.shape[-1]))
    for rows, total in zip(paths, sums, strict=True):
        add_paths(contiguous(rows), np.empty(0, np.int64), total, np.empty((len(rows), 0)))
    return _Squares(sums[:, 2:])


def estimate_hurst(paths: Any, *, times: Any = None) -> HurstEstimate:
    """Estimate the Hurst index of one long path or of an ensemble, in one streaming pass.

    Parameters
    ----------
    paths : array, xarray object, Ensemble, store or file
        Anything that `verify` takes. A 1-D array is one path. The scale does not matter.
    times : array_like, optional
        For unlabelled paths on an uneven grid.

    Returns
    -------
    HurstEstimate
        A named tuple `(hurst, stderr)`. The estimate is not clipped: paths that are smooth at
        the finest lags give more than 1. `stderr` takes the paths to be independent fBm.

    Examples
    --------
    >>> import dfbm
    >>> path = dfbm.Ensemble(0.3, 1, steps=2**16, seed=1).to_numpy()[0]
    >>> round(dfbm.estimate_hurst(path).hurst, 1)
    0.3
    """
    source = paths_source(paths, times=times)
    template = source.template()["paths"]
    if template.sizes["t"] < 5:
        raise ValueError(f"paths need at least 5 times to estimate H, got {template.sizes['t']}")
    total = _Squares(np.zeros(()))
    with progress_bar("estimating", source.samples) as bar:
        for count, part in source.summaries(_measure, ("paths",)):
            total.merge(part)
            bar.update(count)
    if not np.isfinite(total.values).all():
        raise ValueError("paths must be finite, but they hold NaN or infinity")
    mirrored = 2 if template.attrs.get("noise") == "antithetic" else 1
    independent = max(1, source.samples // mirrored)
    found = [estimate_from(squares, template["t"].values, independent) for squares in total.values]
    estimates = [estimate for estimate in found if estimate]
    if len(estimates) < len(found):
        raise ValueError("paths that are constant or straight have no Hurst index")
    if len(estimates) == 1:
        return estimates[0]
    coords = {"H": template["H"]} if "H" in template.coords else None
    return HurstEstimate(
        *(xr.DataArray(list(c), coords, "H") for c in zip(*estimates, strict=True))
    )
