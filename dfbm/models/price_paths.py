"""Paths of the price and of its variance under rough Bergomi.

Two independent components are drawn: the Liouville process with its driver W, and the price's own
Brownian motion Z, which is that process at H = ½. On each step the price is lognormal, with the
variance at the step's start, so it is a martingale on any grid.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dfbm.ensemble.ensemble import Ensemble
from dfbm.ensemble.mapped import Mapped
from dfbm.model.progress import warn
from dfbm.models.parameters import Parameters

_FEW_TIMES = 32


@dataclass(frozen=True, eq=False)
class PriceAndVariance:
    """The functional of those two components that gives a model's paths.

    A store knows it by its name and its fields, which must therefore stay as they are.
    """

    model: Parameters

    def __call__(self, data: xr.Dataset) -> xr.Dataset:
        from dfbm.kernels.bergomi_paths import prices_and_variances

        times = data["t"].values
        from_zero = np.union1d(0.0, times)
        paths, brownian = (
            data[name].transpose("sample", "component", "t").values
            for name in ("paths", "brownian")
        )
        if len(from_zero) > len(times):
            paths, brownian = np.pad([paths, brownian], ((0, 0), (0, 0), (0, 0), (1, 0)))
        model = self.model
        curve = np.zeros(len(from_zero))
        curve[-len(times) :] = model.curve.at(times)
        price, variance = prices_and_variances(
            paths=np.ascontiguousarray(paths),
            brownian=np.ascontiguousarray(brownian),
            times=from_zero,
            scale=model.path_scale,
            rho=model.rho,
            log_variances=model.log_variance(from_zero),
            curve=curve,
            step_means=model.curve.step_means(from_zero),
        )
        shown = slice(-len(times), None)
        dims = ("sample", "t")
        variables = {
            "price": (dims, price[:, shown], {"long_name": "price"}),
            "variance": (dims, variance[:, shown], {"long_name": "variance"}),
        }
        return xr.Dataset(variables, {dim: data[dim].variable for dim in dims})


def price_paths(model: Parameters, samples: int, **grid_and_seed: Any) -> Mapped:
    """Return the model's paths. The keywords are those of `Ensemble`."""
    ensemble = Ensemble(
        [model.hurst, 0.5],
        samples,
        process="liouville",
        along="component",
        brownian=True,
        **grid_and_seed,
    )
    if grid_and_seed["times"] is not None and ensemble.steps < _FEW_TIMES and model.eta:
        warn(
            f"the price holds its variance fixed between each two times, so on only "
            f"{ensemble.steps} of them it is far from the model's. Give hundreds of times, and "
            "select those of your payoff afterwards"
        )
    return ensemble.map(PriceAndVariance(model))
