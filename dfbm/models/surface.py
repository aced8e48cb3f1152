"""`Surface`: implied volatilities with both of their errors, and the Dataset that holds them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr

from dfbm.model import Array, Mask
from dfbm.model.progress import warn
from dfbm.models.grid_bias import MOST_TRIED_FACTOR, GridBias, bias_factor, bias_samples, bias_steps
from dfbm.models.option_prices import EuropeanOptions, Sampling, prices
from dfbm.models.parameters import Parameters
from dfbm.models.volatilities import Volatilities


@dataclass(frozen=True, eq=False, kw_only=True)
class Surface:
    """The volatilities of one model, their bias, and how both were sampled."""

    model: Parameters
    options: EuropeanOptions
    sampling: Sampling
    samples_for_bias: int
    volatilities: Volatilities
    bias: GridBias

    @classmethod
    def estimate(
        cls,
        model: Parameters,
        options: EuropeanOptions,
        sampling: Sampling,
        least_for_bias: int = 0,
        volatilities: Volatilities | None = None,
    ) -> Self:
        """Draw the surface. `volatilities` are those of this sampling, if they are known."""
        if volatilities is None:
            volatilities = Volatilities.from_prices(options, prices([model], options, sampling)[0])
        for_bias = replace(sampling, samples=max(bias_samples(sampling.samples), least_for_bias))
        return cls(
            model=model,
            options=options,
            sampling=sampling,
            samples_for_bias=for_bias.samples,
            volatilities=volatilities,
            bias=GridBias.estimate(model, options, for_bias, volatilities),
        )

    def worst(self, errors: Array) -> float:
        """Return the largest of some errors, among the options that are priced."""
        return float(errors[self.volatilities.is_priced].max(initial=0))

    def describe(self, marked: Mask) -> str:
        """Name the first of the marked options, and count the others."""
        row, column = np.argwhere(marked)[0]
        text = (
            f"the option at maturity {self.options.maturities[row]:.6g} and log-strike "
            f"{self.options.log_strikes[row, column]:.6g}"
        )
        others = marked.sum() - 1
        return f"{text} (and {others} more)" if others else text

    def warn_of_coarse_grid(self) -> None:
        """Warn if the grid is coarser, for this model, than any on which the bias was tried."""
        factors = bias_factor(self.model, self.options, bias_steps(self.sampling.steps))
        if factors.max() > MOST_TRIED_FACTOR:
            warn(
                f"at eta = {self.model.eta:.3g} and hurst = {self.model.hurst:.3g} the variance "
                f"swings so widely within each of {self.sampling.steps:,} steps that the grid's "
                "bias may be above its bound: use more steps"
            )


def labelled_surface(surface: Surface) -> xr.Dataset:
    """Return the Dataset of `smile`, and warn of any option that is not priced."""
    volatilities = surface.volatilities
    sampling = surface.sampling
    if not volatilities.is_priced.all():
        warn(
            f"{surface.describe(~volatilities.is_priced)} is too far out to be priced from "
            f"{sampling.samples:,} samples, so its results are NaN: take a strike nearer the "
            "money, or more samples"
        )
    surface.warn_of_coarse_grid()
    variables = {
        "price": (volatilities.prices, "price of the option out of the money"),
        "price_stderr": (volatilities.price_stderr, "standard error of the price"),
        "volatility": (volatilities.values, "implied volatility"),
        "volatility_stderr": (volatilities.stderr, "standard error of the volatility"),
        "volatility_bias": (surface.bias.bound, "bound on the grid's bias of the volatility"),
    }
    dims = ("maturity", "strike")
    dataset = xr.Dataset(
        {
            name: (dims, np.where(volatilities.is_priced, values, np.nan), {"long_name": long_name})
            for name, (values, long_name) in variables.items()
        },
        coords={"maturity": surface.options.maturities},
        attrs=sampling.attributes(),
    )
    strikes = surface.options.log_strikes
    if (strikes != strikes[0]).any():
        return dataset.assign_coords(log_strike=(dims, strikes))
    # Without labels of its own, `sel(strike=0)` would quietly give the first strike.
    labels = ("strike", strikes[0], {"long_name": "log-strike"})
    return dataset.assign_coords(strike=labels, log_strike=labels)
