"""Increments, bridges, and geometric and Ornstein–Uhlenbeck processes, made from any paths."""

from functools import partial
from typing import Any, Unpack

import numpy as np
import xarray as xr
from scipy.linalg.lapack import dtbtrs
from scipy.special import exprel

from dfbm.compute.labels import PROCESS, recorded_correlation
from dfbm.derived.mapping import map_paths, open_with_times, screen_for
from dfbm.derived.source_law import (
    LabelledPaths,
    Pin,
    SourceLaw,
    increments_attributes,
    require_origin,
)
from dfbm.files.reading import Reading
from dfbm.laws.path_law import PathLaw
from dfbm.model import Array
from dfbm.model.arguments import check_finite


def increments(paths: Any, **reading: Unpack[Reading]) -> xr.DataArray:
    """Differences between successive values: fractional Gaussian noise, on an even grid.

    Parameters
    ----------
    paths, **reading
        As for `dfbm.verify`. If their times do not include 0, the first step starts from B(0) = 0.

    Returns
    -------
    xarray.DataArray
        One increment for each time after 0, labelled by the time at which it ends.

    Examples
    --------
    >>> import dfbm
    >>> noise = dfbm.derived.increments(dfbm.sample(0.3, 10, steps=4, seed=1))
    >>> noise.t.values
    array([0.25, 0.5 , 0.75, 1.  ])
    """
    array, times = open_with_times(paths, reading)
    require_origin(array, "increments")
    has_origin = times[0] == 0
    result = map_paths(
        array,
        np.diff if has_origin else partial(np.diff, prepend=0),
        name="increments",
        long_name="increment",
        skip=1 if has_origin else 0,
    )
    return result.assign_attrs(increments_attributes(array))


def bridge(
    paths: Any,
    end: float = 0.0,
    *,
    hurst: Any = None,
    process: Any = None,
    **reading: Unpack[Reading],
) -> xr.DataArray:
    """Paths conditioned to equal `end` at their last time T.

    X(t) = B(t) + (end − B(T)) C(t, T) / C(T, T), where C is the covariance of the paths.
    This is exact conditioning; subtracting a straight line is exact only at H = ½.

    Parameters
    ----------
    paths, **reading
        As for `dfbm.verify`; or a bridge.
    end : float
        The value at T.
    hurst : float or sequence, optional
        The Hurst index of paths that have no `H` coordinate.
    process : Process, optional
        Your own process again, for paths that were stored.

    Returns
    -------
    xarray.DataArray
        Paths with covariance C(s, t) − C(s, T) C(t, T) / C(T, T).

    Examples
    --------
    >>> import dfbm
    >>> pinned = dfbm.derived.bridge(dfbm.sample(0.3, 3, steps=8, seed=1), end=2.0)
    >>> pinned.sel(H=0.3, t=1.0).values
    array([2., 2., 2.])
    """
    array, times = open_with_times(paths, reading)
    end = check_finite("end", end)

    source = SourceLaw.from_paths(array, "bridge", process)
    if source.given:
        raise ValueError("bridge does not go with given: add the end to the observations in given")
    labelled = LabelledPaths.from_paths(array, source, hurst)
    if "component" in labelled.hursts.dims and np.ptp(labelled.hursts.values) > 0:
        _require_independent_components(array)
    pin = Pin(float(times[-1]), end)
    # Paths that are pinned at this time already need only be moved to the new end.
    weights = labelled.tabulate(source.unpinned(pin.time), partial(_regression_on_last, times))
    result = map_paths(
        labelled.paths,
        partial(_pin, end=end),
        weights,
        name="bridge",
        long_name="fractional bridge",
        screen=screen_for("bridge", labelled, source, affine=True),
    )
    if source.user_process:
        result.encoding[PROCESS] = source.user_process
    return result.assign_attrs(source.bridge_attributes(pin, labelled.stated_hurst))


def geometric(
    paths: Any,
    *,
    sigma: float = 1.0,
    mu: float = 0.0,
    start: float = 1.0,
    hurst: Any = None,
    process: Any = None,
    **reading: Unpack[Reading],
) -> xr.DataArray:
    """Geometric fBm: S(t) = start · exp(μ t + σ B(t) − ½ σ² Var B(t)).

    Parameters
    ----------
    paths, **reading
        As for `dfbm.verify`, and unscaled; or a bridge that ends at 0. For paths that were drawn
        with `given`, Var B is the process's own, so S is conditioned as B is.
    sigma : float
        The volatility σ, at least 0.
    mu : float
        The growth rate μ of the mean.
    start : float
        The factor in front, S(0).
    hurst : float or sequence, optional
        The Hurst index of paths that have no `H` coordinate.
    process : Process, optional
        Your own process again, for paths that were stored.

    Returns
    -------
    xarray.DataArray
        Log-normal paths with mean start · exp(μ t).

    Examples
    --------
    >>> import dfbm
    >>> paths = dfbm.sample(0.7, 10_000, steps=8, seed=1)
    >>> prices = dfbm.derived.geometric(paths, sigma=0.1, start=100.0)
    >>> round(float(prices.sel(t=1.0).mean()))
    100
    """
    array, times = open_with_times(paths, reading)
    sigma = check_finite("sigma", sigma, 0)
    mu = check_finite("mu", mu)
    start = check_finite("start", start)
    source = SourceLaw.from_paths(array, "geometric", process)
    if not source.is_centred:
        raise ValueError("geometric needs paths of mean 0, so a bridge must have end=0")
    if source.given and source.given.fitted:
        raise ValueError("geometric needs unscaled paths, and these are a fit's: use numpy.exp")
    labelled = LabelledPaths.from_paths(array, source, hurst)
    drift = labelled.tabulate(source, lambda law: mu * times - sigma**2 / 2 * law.variance(times))
    return map_paths(
        labelled.paths,
        partial(_exponentiate, sigma=sigma, start=start),
        drift,
        name="geometric",
        long_name="geometric fractional Brownian motion",
        screen=screen_for("geometric", labelled, source, affine=False),
    )


def ornstein_uhlenbeck(
    paths: Any,
    *,
    theta: float = 1.0,
    sigma: float = 1.0,
    mean: float = 0.0,
    start: float = 0.0,
    **reading: Unpack[Reading],
) -> xr.DataArray:
    """The solution of dX = θ (mean − X) dt + σ dB with X(0) = start.

    Parameters
    ----------
    paths, **reading
        As for `dfbm.verify`. If their times do not include 0, the first step starts from B(0) = 0.
    theta : float
        The rate θ of mean reversion, at least 0.
    sigma : float
        The volatility σ, at least 0.
    mean : float
        The level that X reverts to.
    start : float
        X(0).

    Returns
    -------
    xarray.DataArray
        X at the times of `paths`. For fBm its variance settles at σ² H Γ(2H) θ^(−2H).

    Notes
    -----
    The equation is solved exactly for B joined by straight lines, which is stable for any
    step. For fBm the root-mean-square error is at most σ Δ^H, with Δ the longest step. On an
    even grid with θ Δ ≪ 1 it settles at `σ √(θ |ζ(−2H)| / 2) Δ^(H+½)`.

    Examples
    --------
    >>> import dfbm
    >>> paths = dfbm.sample(0.5, 10_000, steps=64, seed=1)
    >>> rates = dfbm.derived.ornstein_uhlenbeck(paths, theta=5.0, mean=3.0)
    >>> round(float(rates.sel(t=1.0).mean()), 1), round(float(rates.sel(t=1.0).var()), 2)
    (3.0, 0.1)
    """
    array, times = open_with_times(paths, reading)
    require_origin(array, "ornstein_uhlenbeck")
    formula = partial(
        _revert_to_mean,
        theta=check_finite("theta", theta, 0),
        sigma=check_finite("sigma", sigma, 0),
        mean=check_finite("mean", mean),
        start=check_finite("start", start),
    )
    return map_paths(
        array,
        formula,
        xr.Variable("t", times),
        name="ornstein_uhlenbeck",
        long_name="fractional Ornstein–Uhlenbeck process",
    )


def _require_independent_components(paths: xr.DataArray) -> None:
    """Refuse correlated components that have an H each, which cannot be pinned one by one."""
    if np.count_nonzero(recorded_correlation(paths)) > paths.sizes["component"]:
        raise ValueError(
            "bridge does not go with correlation along 'component', since one's end then says "
            "more about another: select one component"
        )


def _regression_on_last(times: Array, law: PathLaw) -> Array:
    """Return C(t, T) / C(T, T) at each time, where T is the last."""
    with_last = law.covariance(times, times[-1:])[:, 0]
    if not with_last[-1] > 0:
        raise ValueError(f"bridge needs paths that are random at their last time, {times[-1]:g}")
    return np.asarray(with_last / with_last[-1])


def _pin(block: Array, weights: Array, end: float) -> Array:
    # In this order the last value is `end` to the last bit.
    return block - weights * block[..., -1:] + weights * end


def _exponentiate(block: Array, drift: Array, sigma: float, start: float) -> Array:
    return start * np.exp(drift + sigma * block)


def _revert_to_mean(
    block: Array, times: Array, theta: float, sigma: float, mean: float, start: float
) -> Array:
    """Solve the Ornstein–Uhlenbeck equation exactly, for paths joined by straight lines."""
    times = times.ravel()
    decay = theta * np.diff(times, prepend=0)
    steps = np.diff(block, prepend=0 if times[0] > 0 else block[..., :1])
    shocks = (sigma * exprel(-decay) * steps).reshape(-1, len(times))
    # Y_k − exp(−θ Δ_k) Y_(k−1) = shock_k is a lower bidiagonal system, one column for each path.
    bands = np.stack([np.ones(len(times)), -np.exp(-np.roll(decay, -1))])
    response = dtbtrs(bands, shocks.T, uplo="L", diag="U")[0].T if shocks.size else shocks
    expected = start - (mean - start) * np.expm1(-theta * times)
    return np.asarray(expected + response.reshape(block.shape))
