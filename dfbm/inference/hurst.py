"""Estimate H from how the size of a path's bends grows with their length."""

import math
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dfbm.compute.labels import along_of
from dfbm.compute.summaries import SERIES, one_pass
from dfbm.files.path_data import open_paths
from dfbm.files.reading import Reading
from dfbm.files.tracks import Tracks
from dfbm.inference import diagnostics
from dfbm.inference.estimation import Findings, fitted
from dfbm.inference.gaps import LEAST_TIMES, Stretches
from dfbm.inference.sums import GapTally, Tallied, tallies, unit_times
from dfbm.laws.fbm import FBM
from dfbm.laws.registry import PROCESSES
from dfbm.model import Array
from dfbm.sampling.description import EXACT, METHODS

# Signs that data are not independent paths of fBm, each with its likely cause.


_ALPHA = 1e-4
_MARGIN = 0.05  # an estimate counts as at an end only if it rules out any H farther from it
_THINNINGS = (8, 64, 512)
_SCALES = (
    "no single H fits all scales{}, as happens with measurement noise, smoothing, "
    "mean reversion, a curved trend or wrong times"
)


def _dependent(found: Findings) -> str | None:
    if found.correlation > 0:
        return diagnostics.CORRELATED_NEIGHBOURS
    return None


def _summed_twice(found: Findings) -> str | None:
    if found.even and diagnostics.look_like_paths(np.diff(found.rows)):
        return diagnostics.PATHS_ALREADY
    return None


def _flat(found: Findings) -> str | None:
    hurst, stderr, _ = found.fit
    if hurst < 3 * stderr and hurst < _MARGIN - 3 * stderr:
        return (
            "the estimate is about 0 or less, as for noise: "
            f"{diagnostics.IF_INCREMENTS}; {diagnostics.IF_TRANSPOSED}"
        )
    return None


def _rounded(found: Findings) -> str | None:
    """Rounding adds white noise. Adding as much again shows how far it moves the estimate."""
    before, after = found.rounded_again()
    if (
        not before
        or not after
        or not diagnostics.rounding_matters(before.hurst - after.hurst, found.fit.stderr)
    ):
        return None
    return (
        "the values are coarse beside the shortest steps, and "
        f"{diagnostics.ROUNDING_LOWERS_HURST}, or fewer times"
    )


def _smooth(found: Findings) -> str | None:
    hurst, stderr, _ = found.fit
    if hurst > 1 - 3 * stderr and hurst > 1 - _MARGIN + 3 * stderr:
        return f"the estimate is about 1 or more, so {diagnostics.SMOOTH_PATHS}"
    return None


def _bursts(found: Findings) -> str | None:
    if any(ratio > 1.3 + 10 / math.sqrt(terms) for ratio, terms in found.kurtoses()):
        return (
            "some steps are far larger than the rest, as with jumps, outliers, a changing "
            "volatility or wrong times"
        )
    return None


def _irregular(found: Findings) -> str | None:
    """A scale that changes slowly leaves the estimate alone. One that jumps about does not."""
    sizes, samples = found.sizes()
    if len(sizes) < 3:
        return None
    spread = max(np.mean((sizes[lag:] - sizes[:-lag]) ** 2) for lag in (1, 2)) * len(sizes) ** 2 / 2
    chance = 2 / samples * (1 + 8 * math.sqrt((3 + 12 / samples) / len(sizes)))
    if spread > chance + 0.01:
        return (
            "the size of the steps changes from one time to the next, "
            "as when the times are wrong or an uneven grid is read without times="
        )
    return None


def _outside(found: Findings) -> str | None:
    if 0 < found.fit.hurst < 1:
        return None
    if found.fit.hurst <= 0:
        return "it is not above 0: the data are too few, or are noise (try increments=True)"
    return "it is not below 1: the data are too few, or are smooth at the finest lags"


def _scales(found: Findings) -> str | None:
    fine = found.fit
    for step in _THINNINGS:
        coarse = found.thinned(step)
        if coarse and abs(coarse.hurst - fine.hurst) > 4 * math.hypot(coarse.stderr, fine.stderr):
            return _SCALES.format(f" (every {step}th time gives {coarse.hurst:.2f})")
    return _SCALES.format("") if fine.p_value < _ALPHA else None


def doubt(found: Findings, increments: bool) -> str | None:
    """The first reason not to trust the fit, if there is one."""
    if misread := _dependent(found) or (_summed_twice(found) if increments else None):
        return misread
    signs = _flat, _smooth, _rounded, _bursts, _irregular, _scales, _outside
    reason = next(filter(None, (sign(found) for sign in signs)), None)
    # The test for noise takes the steps as even. On other grids it may only explain a doubt.
    least_hurst = found.fit.hurst - 3 * found.fit.stderr
    if (reason or found.even) and diagnostics.look_like_increments(
        found.rows, least_hurst, found.scatter
    ):
        return diagnostics.LOOK_LIKE_INCREMENTS
    return reason


_SERIES = "the paths are a truncated series, smooth at the finest lags; method 'exact' is not"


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


def _is_series(attrs: Mapping[Any, Any]) -> bool:
    return METHODS.get(str(attrs.get("method")), EXACT).truncated


def _tallied(tracks: Tracks, times: Array, increments: bool) -> Tallied:
    with np.errstate(all="ignore"):  # values that are too large are refused later
        return Tallied(
            None, GapTally.of(Stretches.of_tracks(tracks, unit_times(times), increments))
        )


def _reason(
    found: Findings, attrs: Mapping[Any, Any], label: object, increments: bool
) -> str | None:
    """Why not to trust the fit. dfbm's own paths may say that they are not fBm, and with what H."""
    reason, (hurst, stderr, _) = doubt(found, increments), found.fit
    if "derived" in attrs and not increments:
        return reason
    missed = isinstance(label, float) and abs(hurst - label) > 3 * stderr
    if _is_series(attrs) and (reason or missed):
        return _SERIES
    return (missed and PROCESSES.get(str(attrs.get("process")), FBM).caveat) or reason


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
    path_column, time_column, date_format, progress : optional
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
        If the data are not like fBm. It names the likely cause.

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
    )
    opened = open_paths(paths, reading, summed=False)
    tracks, account = (opened.read.tracks, opened.read.account) if opened.read else (None, "")
    source = None if tracks else opened.source()
    template = source.template()["paths"] if source else opened.paths
    grid = template["t"].values
    if len(grid) < LEAST_TIMES:
        hint = diagnostics.transpose_hint(opened.samples, LEAST_TIMES)
        raise ValueError(
            f"paths need at least {LEAST_TIMES} times to estimate H, got {len(grid)}{hint}"
        )
    along = along_of(template) if "along" in template.attrs else "H"
    if along == "t" or (along == "sample" and opened.samples > 1):
        raise ValueError(
            f"the H of these paths varies along {along}, so they have no one H to estimate: select "
            + ("one sample" if along == "sample" else "times with one H, and call drop_attrs()")
        )
    series = _is_series(template.attrs)
    if source:
        each = one_pass(
            source, partial(tallies, increments=increments), "estimating", progress
        ).each
    else:
        assert tracks
        each = [_tallied(tracks, grid, increments)]
    found = [fitted(tally, grid, series, increments) for tally in each]
    dims = [dim for dim in SERIES[:2] if dim in template.dims]
    sizes = {dim: template.sizes[dim] for dim in dims}
    coords = {n: c.variable for n, c in template.coords.items() if c.dims and {*c.dims} <= {*dims}}
    labels = []
    if "H" in template.coords and {*template["H"].dims} <= {*dims}:
        labels = (
            (xr.Variable(dims, np.zeros([*sizes.values()])) + template["H"].variable)
            .values.ravel()
            .tolist()
        )
    for index, findings in enumerate(found):
        label = labels[index] if len(labels) == len(found) else None
        if reason := _reason(findings, template.attrs, label, increments):
            hurst, stderr, _ = findings.fit
            place = f" at position {index} along {' and '.join(dims)}" if len(found) > 1 else ""
            warnings.warn(
                f"the estimate {hurst:.3f} ± {stderr:.2g}{place} is not to be trusted: {reason}"
                + f" (read: {account})" * bool(account),
                stacklevel=2,
            )
    hursts, stderrs = [f.fit.hurst for f in found], [f.fit.stderr for f in found]
    if len(found) == 1:
        return HurstEstimate(hursts[0], stderrs[0])
    shaped = (np.reshape(values, [*sizes.values()]) for values in (hursts, stderrs))
    return HurstEstimate(*(xr.DataArray(values, coords, dims) for values in shaped))
