"""Check the options of a smile, and choose the samples and steps that its tolerance needs."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from dfbm.model.arguments import check_array
from dfbm.model.progress import warn
from dfbm.models.grid_bias import bias_share, bias_steps
from dfbm.models.option_prices import EuropeanOptions, Sampling
from dfbm.models.parameters import MOST_LOG_STRIKE, MOST_MATURITY, Parameters
from dfbm.models.surface import Surface

DEFAULT_SAMPLES = 2**16
DEFAULT_STEPS = 1024

# A run with a tolerance starts small, and is done again with what its errors call for.
_FIRST_SAMPLES = 2**13
_FIRST_STEPS = 256
_MARGIN = 0.9  # the share of the tolerance that the next run aims at
_NOISE_SHARE = 0.4  # of the bias or the tolerance, that the bias's own sampling error may be
_MOST_RUNS = 8
# Its limits, where the user gives none. The last is some minutes of one core.
_MOST_SAMPLES = 2**24
_MOST_STEPS = 2**16
_MOST_VALUES = 2**33  # samples × steps


def check_options(maturities: Any, log_strikes: Any) -> EuropeanOptions:
    """Return the options for the arguments of `smile`, with a row of strikes for each maturity."""
    times = np.atleast_1d(check_array("maturities", maturities))
    strikes = np.atleast_1d(check_array("log_strikes", log_strikes))
    if times.ndim > 1 or not times.size:
        raise ValueError(f"maturities must be a number or a list of them, got shape {times.shape}")
    is_wrong = (times <= 0) | (times > MOST_MATURITY)
    if is_wrong.any():
        raise ValueError(
            f"maturities must be above 0 and at most {MOST_MATURITY:g} years, got "
            f"{times[is_wrong][0]:g}"
        )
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
    return EuropeanOptions(times, np.broadcast_to(strikes, (len(times), strikes.shape[-1])).copy())


# A tolerance


def _samples_for(samples: int, error: float, target: float) -> int:
    """Return the samples that bring a standard error down to its target."""
    return samples if error <= target else math.ceil(samples * (error / (_MARGIN * target)) ** 2)


def _needed_steps(surface: Surface, tolerance: float) -> int:
    """Return the first doubling of a surface's steps at which its bias should be small enough."""
    steps = surface.sampling.steps
    bias = surface.bias.bound
    if surface.worst(bias) <= tolerance:
        return steps
    finer = steps
    while finer < _MOST_STEPS:
        finer *= 2
        share = bias_share(surface.model, surface.options, steps, finer)
        if surface.worst(bias * share) <= _MARGIN * tolerance:
            break
    return finer


def _needed_for_bias(surface: Surface, tolerance: float) -> int:
    """Return the samples for the bias at which its own error no longer keeps it too large."""
    bias = surface.bias
    is_above = surface.volatilities.is_priced & (bias.bound > tolerance)
    allowed = _NOISE_SHARE * np.maximum(bias.bound - bias.noise, tolerance)
    excess = (bias.noise / allowed)[is_above].max(initial=0)
    return _samples_for(surface.samples_for_bias, excess, 1)


def _refined(surface: Surface, tolerance: float, samples: int | None, steps: int | None) -> Surface:
    """Return a surface that is nearer the tolerance; or this one, if nothing more can be done.

    `samples` and `steps` are the user's.
    """
    old = surface.sampling
    volatilities = surface.volatilities
    new_samples = _samples_for(old.samples, surface.worst(volatilities.stderr), tolerance)
    if not volatilities.is_priced.all():
        new_samples = max(new_samples, samples or DEFAULT_SAMPLES)
    new_steps = steps or _needed_steps(surface, tolerance)
    if old.steps < bias_steps(new_steps) < new_steps:
        # The bias is first found on the grid that it will come from, before a long run rests on it.
        new_steps = bias_steps(new_steps)
        new_samples = old.samples

    most = samples or min(_MOST_SAMPLES, _MOST_VALUES // new_steps)
    new = replace(old, samples=min(new_samples, most), steps=new_steps)
    for_bias = min(_needed_for_bias(surface, tolerance), most)
    if new != old:
        return Surface.estimate(surface.model, surface.options, new, for_bias)
    if for_bias > surface.samples_for_bias:
        return Surface.estimate(surface.model, surface.options, old, for_bias, volatilities)
    return surface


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
    options: EuropeanOptions,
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
