"""`estimate_hurst`, and its warnings that data are not independent paths of fBm."""

import math
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dfbm.compute.labels import hurst_kind
from dfbm.compute.summaries import PATH_DIMS, one_pass
from dfbm.files.path_data import open_paths
from dfbm.files.reading import Reading
from dfbm.inference import diagnostics
from dfbm.inference.estimation import FittedPaths, fit_paths
from dfbm.inference.gaps import LEAST_TIMES
from dfbm.inference.increments import Misreading, find_misreading
from dfbm.inference.sums import sum_chunk, sum_tracks
from dfbm.laws.composed import EXACT, METHODS
from dfbm.laws.fbm import FBM
from dfbm.laws.law import ConstantHurst
from dfbm.laws.registry import PROCESSES

_ALPHA = 1e-4  # the level of the test that one H fits all the lengths
_MARGIN = 0.05  # an estimate counts as at an end only if it rules out any H farther from it
_THINNINGS = (8, 64, 512)  # the steps at which the fit is repeated, to see coarser scales


class HurstEstimate(NamedTuple):
    """What `estimate_hurst` returns: floats, or DataArrays for several H or components.

    Attributes
    ----------
    hurst
        The estimate of H.
    stderr
        Its standard error.
    """

    hurst: Any
    stderr: Any


def estimate_hurst(
    paths: Any,
    *,
    times: Any = None,
    horizon: float | None = None,
    increments: bool = False,
    transpose: bool = False,
    variable: str | None = None,
    path_column: str | None = None,
    time_column: str | None = None,
    date_format: str | None = None,
    missing: Any = None,
    axes: Any = None,
    progress: bool | None = None,
) -> HurstEstimate:
    """Estimate the Hurst index of one long path or of an ensemble, in one streaming pass.

    Parameters
    ----------
    paths : array, xarray object, Ensemble, store or file
        Anything that `verify` takes. A 1-D array is one path. The grid may be uneven. The scale,
        the starting values and a linear drift do not matter. Paths may have gaps (NaN), unequal
        lengths or their own times; those with fewer than 5 values are left out.
    times, horizon, increments, transpose, variable : optional
        As for `verify`.
    path_column, time_column, date_format, missing, axes, progress : optional
        As for `verify`.

    Returns
    -------
    HurstEstimate
        A named tuple `(hurst, stderr)`. The estimate is not clipped to (0, 1). `stderr` takes
        the paths to be independent fBm, but counts copies and mirror images of a path once.

    Raises
    ------
    ValueError
        If the data have no randomness, as a line or a sine has none, or too much is missing.

    Warns
    -----
    UserWarning
        If the data are not like fBm, or may as well be increments as paths. It names the cause.

    Examples
    --------
    >>> import dfbm
    >>> path = dfbm.Ensemble(0.3, 1, steps=2**16, seed=1).to_numpy()[0]
    >>> round(dfbm.estimate_hurst(path).hurst, 1)
    0.3
    """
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
    path_data = open_paths(paths, reading, summed=False)
    tracks = path_data.tracks
    source = None if tracks else path_data.source()
    template = source.template()["paths"] if source else path_data.paths
    _require_one_hurst(template, path_data.samples)
    grid = template["t"].values
    if source:
        work = partial(sum_chunk, increments=increments)
        all_sums = one_pass(source, work, "estimating", progress).summaries
    else:
        assert tracks
        all_sums = [sum_tracks(tracks, grid, increments=increments)]
    truncated = _is_truncated(template.attrs)
    results = [
        fit_paths(sums, grid, truncated=truncated, increments=increments) for sums in all_sums
    ]

    frame = _result_frame(template)
    labels = _labelled_hursts(template, frame)
    account = path_data.account
    for index, (fitted, sums) in enumerate(zip(results, all_sums, strict=True)):
        label = labels[index] if len(labels) == len(results) else None
        misreading = None
        if not path_data.is_drawn:
            misreading = find_misreading(sums.sample, grid, increments=increments)
        reason = _diagnose(fitted, misreading)
        if reason := _reason_by_label(reason, fitted, template.attrs, label, increments=increments):
            subject = f"the estimate {fitted.fit.hurst:.3f} ± {fitted.fit.stderr:.2g}"
            if len(results) > 1:
                subject += f" at position {index} along {' and '.join(map(str, frame.dims))}"
            if account:
                reason += f" (read: {account})"
            verdict = "is not to be trusted"
            if reason.startswith((diagnostics.MAY_BE_INCREMENTS, diagnostics.MAY_BE_PATHS)):
                verdict = "depends on what the data are"
            warnings.warn(f"{subject} {verdict}: {reason}", stacklevel=2)

    hursts = [fitted.fit.hurst for fitted in results]
    stderrs = [fitted.fit.stderr for fitted in results]
    if len(results) == 1:
        return HurstEstimate(hursts[0], stderrs[0])
    return HurstEstimate(
        hurst=frame.copy(data=np.reshape(hursts, frame.shape)),
        stderr=frame.copy(data=np.reshape(stderrs, frame.shape)),
    )


def _require_one_hurst(template: xr.DataArray, samples: int) -> None:
    """Refuse paths that are too short to show an H, or that are labelled with a varying one."""
    size = len(template["t"])
    if size < LEAST_TIMES:
        hint = diagnostics.transpose_hint(samples, LEAST_TIMES)
        raise ValueError(f"paths need at least {LEAST_TIMES} times to estimate H, got {size}{hint}")
    kind = hurst_kind(template) if "along" in template.attrs else ConstantHurst
    pooled = {"sample": samples, "t": size}  # each H and each component gets its own estimate
    if pooled.get(kind.along, 1) > 1:
        raise ValueError(
            f"the H of these paths varies along {kind.along}, so they have no one H to estimate: "
            f"select {kind.selection_hint}"
        )


def _is_truncated(attrs: Mapping[Any, Any]) -> bool:
    """Tell whether the attributes are those of paths that dfbm drew as a truncated series."""
    return METHODS.get(str(attrs.get("method")), EXACT).truncated


def _result_frame(template: xr.DataArray) -> xr.DataArray:
    """Return zeros with the dimensions and coordinates of the estimates: H and component."""
    dims = [dim for dim in PATH_DIMS[:2] if dim in template.dims]
    coords = {
        name: coord.variable
        for name, coord in template.coords.items()
        if coord.dims and set(coord.dims) <= set(dims)
    }
    return xr.DataArray(np.zeros([template.sizes[dim] for dim in dims]), coords, dims)


def _labelled_hursts(template: xr.DataArray, frame: xr.DataArray) -> list[float]:
    """Return the H that the data state for each estimate, or an empty list if they state none."""
    if "H" not in template.coords or not set(template["H"].dims) <= set(frame.dims):
        return []
    return list((frame.variable + template["H"].variable).values.ravel().tolist())


def _reason_by_label(
    reason: str | None,
    fitted: FittedPaths,
    attrs: Mapping[Any, Any],
    label: float | None,
    *,
    increments: bool,
) -> str | None:
    """Return the `reason` not to trust a fit, or a better one that the data's labels give.

    The attributes of dfbm's own paths may say that they are not fBm, and `label` is their H.
    """
    if "derived" in attrs and not increments:
        return reason
    hurst, stderr, _ = fitted.fit
    misses_label = isinstance(label, float) and abs(hurst - label) > 3 * stderr
    if _is_truncated(attrs) and (reason or misses_label):
        return "the paths are a truncated series, smooth at the finest lags; method 'exact' is not"
    if misses_label:
        return PROCESSES.get(str(attrs.get("process")), FBM).caveat or reason
    return reason


def _diagnose(fitted: FittedPaths, misreading: Misreading | None) -> str | None:
    """Describe the first sign in the values that they are not fBm, with its likely cause."""
    # Paths that were read along the wrong axis look like noise too.
    if misreading and misreading.is_clear and fitted.correlation <= 0:
        return str(misreading)
    signs = (
        _correlated_neighbours,
        _estimate_at_an_end,
        _coarse_rounding,
        _heavy_tails,
        _irregular_steps,
        _several_scales,
        _estimate_out_of_range,
    )
    reason = next(filter(None, (sign(fitted) for sign in signs)), None)
    if not misreading or (reason and diagnostics.IF_INCREMENTS in reason):
        return reason
    return f"{reason}. Also, {misreading}" if reason else str(misreading)


def _correlated_neighbours(fitted: FittedPaths) -> str | None:
    """Describe paths that move together."""
    return diagnostics.CORRELATED_NEIGHBOURS if fitted.correlation > 0 else None


def _estimate_at_an_end(fitted: FittedPaths) -> str | None:
    """Describe an estimate whose interval reaches 0 or 1, and little else of (0, 1)."""
    hurst, stderr, _ = fitted.fit
    if hurst < 3 * stderr and hurst < _MARGIN - 3 * stderr:
        advice = f"{diagnostics.IF_INCREMENTS}; {diagnostics.IF_TRANSPOSED}"
        return f"the estimate is about 0 or less, as for noise: {advice}"
    if hurst > 1 - 3 * stderr and hurst > 1 - _MARGIN + 3 * stderr:
        return f"the estimate is about 1 or more, so {diagnostics.SMOOTH_PATHS}"
    return None


def _coarse_rounding(fitted: FittedPaths) -> str | None:
    """Describe rounding that lowers the estimate by a notable part of its error."""
    bias = fitted.rounding_bias()
    if bias is None or not diagnostics.rounding_matters(bias, fitted.fit.stderr):
        return None
    return (
        "the values are coarse beside the shortest steps, and "
        f"{diagnostics.ROUNDING_LOWERS_HURST}, or fewer times"
    )


def _heavy_tails(fitted: FittedPaths) -> str | None:
    """Describe second differences whose kurtosis is clearly above a normal's."""
    if any(ratio > 1.3 + 10 / math.sqrt(terms) for ratio, terms in fitted.kurtoses()):
        return (
            "some steps are far larger than the rest, as with jumps, outliers, a changing "
            "volatility or wrong times"
        )
    return None


def _irregular_steps(fitted: FittedPaths) -> str | None:
    """Describe a scale that jumps about in time. One that changes slowly does no harm."""
    shares, samples = fitted.shares()
    times = len(shares)
    if times < 3:
        return None
    # The variance of a share relative to its mean, from near neighbours so that a trend cancels.
    variance = max(np.mean((shares[lag:] - shares[:-lag]) ** 2) for lag in (1, 2)) * times**2 / 2
    # By chance that is a χ²'s, 2 / samples. Eight standard errors of the estimate are allowed.
    chance = 2 / samples * (1 + 8 * math.sqrt((3 + 12 / samples) / times))
    if variance > chance + 0.01:
        return (
            "the size of the steps changes from one time to the next, "
            "as when the times are wrong or an uneven grid is read without times="
        )
    return None


def _several_scales(fitted: FittedPaths) -> str | None:
    """Describe an H that differs between the fitted lags, or between those and longer ones."""
    causes = (
        "as happens with measurement noise, smoothing, mean reversion, a curved trend or wrong "
        "times"
    )
    fine = fitted.fit
    for step in _THINNINGS:
        coarse = fitted.thinned_fit(step)
        if coarse and abs(coarse.hurst - fine.hurst) > 4 * math.hypot(coarse.stderr, fine.stderr):
            thinned = f"every {step}th time gives {coarse.hurst:.2f}"
            return f"no single H fits all scales ({thinned}), {causes}"
    return f"no single H fits all scales, {causes}" if fine.p_value < _ALPHA else None


def _estimate_out_of_range(fitted: FittedPaths) -> str | None:
    """Describe an estimate that is not inside (0, 1), however imprecise it is."""
    if 0 < fitted.fit.hurst < 1:
        return None
    if fitted.fit.hurst <= 0:
        return "it is not above 0: the data are too few, or are noise (try increments=True)"
    return "it is not below 1: the data are too few, or are smooth at the finest lags"
