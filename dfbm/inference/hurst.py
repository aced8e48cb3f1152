"""Estimate H from how the size of a path's bends grows with their length."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dfbm.compute.labels import along_of
from dfbm.compute.summaries import SERIES, one_pass
from dfbm.files.door import open_paths
from dfbm.files.reading import Reading
from dfbm.inference.doubts import Fitted, doubt, neighbour_correlation, standard_bends
from dfbm.inference.randomness import formula, rounding_variance
from dfbm.inference.scaling import fit_scaling
from dfbm.inference.tally import Tally, tallies
from dfbm.model import Array
from dfbm.model.description import EXACT, METHODS
from dfbm.processes import PROCESSES
from dfbm.processes.fbm import FBM

_LEAST_TIMES = 5
_SERIES = "the paths are a truncated series, smooth at the finest lags; method 'exact' is not"


class HurstEstimate(NamedTuple):
    """What `estimate_hurst` returns: floats, or DataArrays for several H or components."""

    hurst: Any
    stderr: Any


def _no_index(kind: str, paths: str = "the paths", *, coarse: bool = False) -> ValueError:
    return ValueError(
        f"{paths} are {kind}, to within their rounding; data with no randomness have no Hurst index"
        + ". If the rounding hides it, keep more digits, or fewer times" * bool(coarse)
    )


def _is_series(attrs: Mapping[Any, Any]) -> bool:
    return METHODS.get(str(attrs.get("method")), EXACT).truncated


def _fitted(tally: Tally, times: Array, series: bool, summed: bool) -> Fitted:
    """Fit the paths of one H, or refuse them. A truncated `series` is random, however smooth."""
    size = np.abs(tally.head).max()
    if 0 < size < 1e-140 or 1e140 < size < np.inf:
        raise ValueError(f"values of the size {size:.1g} cannot be squared; rescale the paths")
    if not np.isfinite(tally.squares).all():
        raise ValueError("paths must be finite, but they hold NaN or infinity")
    head = tally.distinct_head()
    head_times, rounding = times[: head.shape[1]], rounding_variance(head)
    if not series and (kind := formula(head, head_times, rounding)):
        rows, columns = tally.head.shape
        paths = "the paths" if rows == tally.count else f"the first {rows:,} paths"
        start = f"the first {columns:,} values of " * (columns < len(times))
        raise _no_index(kind, start + paths, coarse=rounding.mean() > 1e-8 * head.var())
    if len(tally.marks) == 1 < len(tally.head) and (tally.head == tally.head[0]).all():
        raise ValueError(
            f"all {tally.count:,} paths are identical, so nothing in them is seen to be random; "
            "if they are copies of one random path, pass that path alone"
        )
    samples = tally.count / tally.multiplicity
    if not (fit := fit_scaling(tally.squares, times, samples)):
        raise _no_index("constant or straight")
    bends = standard_bends(head, head_times, fit.hurst)
    if neighbour_correlation(bends) < 0:  # antithetic pairs, around a mean that is not zero
        fit, samples = fit._replace(stderr=fit.stderr * 2**0.5), samples / 2
    return Fitted(fit, tally.squares, times, samples, head, rounding, bends, summed)


def _reason(found: Fitted, attrs: Mapping[Any, Any], label: object) -> str | None:
    """Why not to trust the fit. dfbm's own paths may say that they are not fBm, and with what H."""
    reason, (hurst, stderr, _) = doubt(found), found.fit
    if "derived" in attrs and not found.summed:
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
    progress: bool | None = None,
) -> HurstEstimate:
    """Estimate the Hurst index of one long path or of an ensemble, in one streaming pass.

    Parameters
    ----------
    paths : array, xarray object, Ensemble, store or file
        Anything that `verify` takes. A 1-D array is one path. The grid may be uneven. The scale,
        the starting values and a linear drift do not matter.
    times, horizon, increments, transpose, variable, progress : optional
        As for `verify`.

    Returns
    -------
    HurstEstimate
        A named tuple `(hurst, stderr)`. The estimate is not clipped to (0, 1). `stderr` takes
        the paths to be independent fBm, but counts copies and mirror images of a path once.

    Raises
    ------
    ValueError
        If the data have no randomness, as a line or a sine has none.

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
        times=times, horizon=horizon, increments=increments, transpose=transpose, variable=variable
    )
    source = open_paths(paths, reading).source()
    template = source.template()["paths"]
    grid = template["t"].values
    if len(grid) < _LEAST_TIMES:
        hint = "; if they run down the columns, see transpose" * (source.samples >= _LEAST_TIMES)
        raise ValueError(
            f"paths need at least {_LEAST_TIMES} times to estimate H, got {len(grid)}{hint}"
        )
    along = along_of(template) if "along" in template.attrs else "H"
    if along == "t" or (along == "sample" and source.samples > 1):
        raise ValueError(
            f"the H of these paths varies along {along}, so they have no one H to estimate: select "
            + ("one sample" if along == "sample" else "times with one H, and call drop_attrs()")
        )
    series = _is_series(template.attrs)
    each = one_pass(source, tallies, "estimating", progress).each
    found = [_fitted(tally, grid, series, increments) for tally in each]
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
    for index, fitted in enumerate(found):
        label = labels[index] if len(labels) == len(found) else None
        if reason := _reason(fitted, template.attrs, label):
            hurst, stderr, _ = fitted.fit
            place = f" at position {index} along {' and '.join(dims)}" if len(found) > 1 else ""
            warnings.warn(
                f"the estimate {hurst:.3f} ± {stderr:.2g}{place} is not to be trusted: {reason}",
                stacklevel=2,
            )
    hursts, stderrs = [f.fit.hurst for f in found], [f.fit.stderr for f in found]
    if len(found) == 1:
        return HurstEstimate(hursts[0], stderrs[0])
    shaped = (np.reshape(values, [*sizes.values()]) for values in (hursts, stderrs))
    return HurstEstimate(*(xr.DataArray(values, coords, dims) for values in shaped))
