"""A surface of implied volatilities: choose its samples and steps, and label it with its errors."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from dfbm.model import Array, Mask
from dfbm.model.arguments import check_array
from dfbm.model.progress import warn
from dfbm.models.option_prices import Options, Sampling, prices
from dfbm.models.parameters import MOST_LOG_STRIKE, Parameters
from dfbm.models.surface import (
    MOST_TRIED_FACTOR,
    GridBias,
    Volatilities,
    bias_factor,
    bias_samples,
    bias_share,
    bias_steps,
)

DEFAULT_SAMPLES = 2**16
DEFAULT_STEPS = 1024

# A run with a tolerance starts small, and is done again with what its errors call for.
_FIRST_SAMPLES = 2**13
_FIRST_STEPS = 256
_MARGIN = 0.9  # the share of the tolerance that the next run aims at
_NOISE_SHARE = 1 / 3  # of a bound on the bias, that may be its own sampling error
_MOST_RUNS = 8
# Its limits, where the user gives none. The last is some minutes of one core.
_MOST_SAMPLES = 2**24
_MOST_STEPS = 2**16
_MOST_VALUES = 2**33  # samples × steps


def check_options(maturities: Any, log_strikes: Any) -> Options:
    """Return the options for the arguments of `smile`, with a row of strikes for each maturity."""
    times = np.atleast_1d(check_array("maturities", maturities))
    strikes = np.atleast_1d(check_array("log_strikes", log_strikes))
    if times.ndim > 1 or not times.size:
        raise ValueError(f"maturities must be a number or a list of them, got shape {times.shape}")
    if times.min() <= 0:
        raise ValueError(f"maturities must be above 0, got {times.min():g}")
    if not strikes.size or strikes.shape[:-1] not in ((), times.shape):
        raise ValueError(
            f"log_strikes must be a list, or have a row for each of the {len(times)} maturities, "
            f"got the shape {strikes.shape}"
        )
    farthest = strikes.flat[np.abs(strikes).argmax()]
    if abs(farthest) > MOST_LOG_STRIKE:
        raise ValueError(
            f"log_strikes must be within ±{MOST_LOG_STRIKE:g}, got {farthest:g}: each is "
            "ln(strike / forward price), so 0 is at the money"
        )
    return Options(times, np.broadcast_to(strikes, (len(times), strikes.shape[-1])).copy())


@dataclass(frozen=True, eq=False, kw_only=True)
class Surface:
    """The volatilities of one model, their bias, and how both were sampled."""

    model: Parameters
    options: Options
    sampling: Sampling
    for_bias: Sampling
    volatilities: Volatilities
    bias: GridBias

    @classmethod
    def estimate(
        cls,
        model: Parameters,
        options: Options,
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
            for_bias=for_bias,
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


# A tolerance


def _for_error(samples: int, error: float, target: float) -> int:
    """Return the samples that bring a standard error down to its target."""
    return samples if error <= target else math.ceil(samples * (error / (_MARGIN * target)) ** 2)


def _steps_for(surface: Surface, bias: Array, tolerance: float) -> int:
    """Return the first doubling of a surface's steps at which this bias is within the tolerance."""
    steps = surface.sampling.steps
    finer = steps
    while finer < _MOST_STEPS:
        if (
            surface.worst(bias * bias_share(surface.model, surface.options, steps, finer))
            <= tolerance
        ):
            break
        finer *= 2
    return finer


def _for_bias(surface: Surface, tolerance: float, has_free_steps: bool) -> tuple[int, int]:
    """Return the steps, and the samples for the bias, that should bring it within the tolerance."""
    steps = surface.sampling.steps
    samples = surface.for_bias.samples
    bias = surface.bias
    is_above = surface.volatilities.is_priced & (bias.bound > tolerance)
    if not is_above.any():
        return steps, samples
    if not has_free_steps:
        if surface.worst(bias.bound - 2 * bias.noise) > tolerance:  # no samples would help
            return steps, samples
        return steps, _for_error(samples, surface.worst(bias.noise), _NOISE_SHARE * tolerance)
    noise_share = (bias.noise[is_above] / bias.bound[is_above]).max()
    return _steps_for(surface, bias.bound, _MARGIN * tolerance), _for_error(
        samples, noise_share, _NOISE_SHARE
    )


def _refined(surface: Surface, tolerance: float, samples: int | None, steps: int | None) -> Surface:
    """Return a surface that should meet the tolerance; or this one, if nothing more can be done."""
    sampling = surface.sampling
    volatilities = surface.volatilities
    new_samples = _for_error(sampling.samples, surface.worst(volatilities.stderr), tolerance)
    if not volatilities.is_priced.all():
        new_samples = max(new_samples, samples or DEFAULT_SAMPLES)
    new_steps, for_bias = _for_bias(surface, tolerance, has_free_steps=steps is None)
    if sampling.steps < bias_steps(new_steps) < new_steps:
        # The bias is first found where it will be, before a long run rests on it.
        new_steps = bias_steps(new_steps)
        new_samples = sampling.samples

    most = samples or min(_MOST_SAMPLES, _MOST_VALUES // new_steps)
    new = replace(sampling, samples=min(new_samples, most), steps=new_steps)
    for_bias = min(for_bias, most)
    if new == sampling and for_bias <= surface.for_bias.samples:
        return surface
    known = volatilities if new == sampling else None
    return Surface.estimate(surface.model, surface.options, new, for_bias, known)


def _warn_of_tolerance(surface: Surface, tolerance: float) -> None:
    sampling = surface.sampling
    kinds = {
        "standard error": (surface.volatilities.stderr, "samples"),
        "bias": (surface.bias.bound, "steps"),
    }
    for name, (errors, remedy) in kinds.items():
        worst = surface.worst(errors)
        if worst > tolerance:
            warn(
                f"with {sampling.samples:,} samples of {sampling.steps:,} steps, the volatility of "
                f"{surface.describe(errors == worst)} has a {name} of {worst:.3g}, above the "
                f"tolerance of {tolerance:g}: give more {remedy}"
            )


def find_surface(
    model: Parameters,
    options: Options,
    *,
    samples: int | None,
    steps: int | None,
    tolerance: float | None,
    seed: int,
    progress: bool | None,
) -> Surface:
    """Return the surface for the checked arguments of `smile`."""
    first = Sampling(
        samples=samples or DEFAULT_SAMPLES,
        steps=steps or DEFAULT_STEPS,
        seed=seed,
        progress=progress,
    )
    if tolerance is None:
        return Surface.estimate(model, options, first)
    first = replace(first, samples=min(first.samples, _FIRST_SAMPLES), steps=steps or _FIRST_STEPS)
    surface = Surface.estimate(model, options, first)
    for _ in range(_MOST_RUNS):
        refined = _refined(surface, tolerance, samples, steps)
        if refined is surface:
            break
        surface = refined
    _warn_of_tolerance(surface, tolerance)
    return surface


# The result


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
        "price": (volatilities.prices.mean, "price of the option out of the money"),
        "price_stderr": (volatilities.prices.stderr, "standard error of the price"),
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
        attrs={"samples": sampling.samples, "steps": sampling.steps, "seed": str(sampling.seed)},
    )
    strikes = surface.options.log_strikes
    if (strikes != strikes[0]).any():
        return dataset.assign_coords(log_strike=(dims, strikes))
    return dataset.assign_coords(log_strike=("strike", strikes[0]))
