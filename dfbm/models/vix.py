"""Futures and calls on the VIX under rough Bergomi.

VIX² at T is the mean, over the window after T, of the forward variance as it is known at T:
ξ(u) exp(η Y_T(u) − Var(η Y_T(u)) / 2). Y_T(u) is the part of Y(u) that is driven before T. It is
smooth in u, so a few normals give it whole. No path is needed, and there is no grid in time.

The window is divided into cells that shrink towards T, where Y_T changes fastest.
"""

from functools import partial

import numpy as np
import xarray as xr

from dfbm.ensemble.ensemble import Ensemble
from dfbm.laws.liouville import LIOUVILLE
from dfbm.model import Array
from dfbm.model.progress import warn, warning_to
from dfbm.models.parameters import Parameters
from dfbm.montecarlo.expectation import expectation

_CELLS = 512
_GRADING = 3  # the power of a cell's number, as which its edges grow
_FACTORS = 12  # principal components of Y_T; further ones change a price by less than 1e-10
_LEAST_STDERRS = 15  # from 0, short of which a price and its error rest on a few samples
_BATCH = 256  # samples whose forward variances are held at a time


def _loadings(model: Parameters, maturity: float, lags: Array, shares: Array) -> Array:
    """Return (factor, cell): the weights of independent normals in η Y_T, the greatest first.

    `lags` are the cells' middles, from T, and `shares` are their lengths over the window's.
    """
    late = maturity + lags
    covariance = LIOUVILLE.covariance(model.hurst, late[:, None], late)
    covariance -= LIOUVILLE.covariance(model.hurst, lags[:, None], lags)
    roots = np.sqrt(shares)
    variances, vectors = np.linalg.eigh(covariance * roots * roots[:, None])
    variances = np.maximum(variances[::-1][:_FACTORS], 0)
    vectors = vectors.T[::-1][:_FACTORS]
    signs = np.where(vectors[:, -1] < 0, -1, 1)  # which LAPACK leaves open
    return np.asarray(model.path_scale * (signs * np.sqrt(variances))[:, None] * vectors / roots)


def _payoffs(loadings: Array, weights: Array, strikes: Array, chunk: xr.Dataset) -> xr.Dataset:
    normals = chunk["noise"].values
    batches = np.array_split(normals, len(normals) // _BATCH + 1)
    vix = np.sqrt(np.concatenate([np.exp(batch @ loadings) @ weights for batch in batches]))
    payoffs = {"future": xr.DataArray(vix, dims="sample")}
    if len(strikes):
        calls = np.maximum(vix[:, None] - strikes, 0)
        payoffs["call"] = xr.DataArray(calls, {"strike": strikes}, ("sample", "strike"))
    return xr.Dataset(payoffs)


def _without_unpriced(result: xr.Dataset) -> xr.Dataset:
    """Return the prices with NaN for any that rests on a few samples, and warn of those."""
    for name in "future", "call":
        is_priced = result[name] > _LEAST_STDERRS * result[f"{name}_stderr"]
        if is_priced.all():
            continue
        subject = "the future is too uncertain"
        if is_priced.ndim:
            far = result["strike"].values[~is_priced.values]
            subject = f"the calls at the strikes {', '.join(f'{k:g}' for k in far)} are too far out"
        warn(f"{subject} to be priced from {result.attrs['samples']:,} samples, and so NaN")
        for variable in name, f"{name}_stderr":
            result[variable] = result[variable].where(is_priced)
    return result


def vix_prices(
    model: Parameters,
    *,
    maturity: float,
    strikes: Array,
    window: float,
    samples: int,
    seed: int,
    progress: bool | None,
) -> xr.Dataset:
    """Return the Dataset of `RoughBergomi.vix`, for its checked arguments."""
    model.log_variance(np.array([maturity + window]))
    edges = np.linspace(0, 1, _CELLS + 1) ** _GRADING
    shares = np.diff(edges)
    loadings = _loadings(model, maturity, window * (edges[:-1] + shares / 2), shares)
    weights = shares * model.curve.step_means(maturity + window * edges)
    weights *= np.exp(-np.square(loadings).sum(axis=0) / 2)
    # Only the ensemble's coefficients are used: they are Sobol points, in 32 independent groups.
    normals = Ensemble(0.5, samples, steps=1, order=_FACTORS, noise="sobol", seed=seed)
    # Here it can warn only of rare values, which are judged below.
    with warning_to(lambda message: None):
        payoffs = partial(_payoffs, loadings, weights, strikes)
        result = expectation(normals, payoffs, progress=progress)
    if not len(strikes):
        none = xr.DataArray(strikes, {"strike": strikes}, "strike")
        result = result.assign(call=none, call_stderr=none)
    if model.eta:  # otherwise the VIX is not random
        result = _without_unpriced(result)
    return result.assign_attrs(seed=str(seed))
