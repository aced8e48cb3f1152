"""Choose the search that suits a model, and find its greatest likelihood and the interval of H."""

from typing import NamedTuple

import numpy as np

from dfbm.inference.likelihood.brent import NoiseScales, maximise
from dfbm.inference.likelihood.coordinates import HURST
from dfbm.inference.likelihood.model import Evaluation, Likelihood
from dfbm.inference.likelihood.profiles import Z_95, climb, find_peaks, interval
from dfbm.linalg.skeleton import SingularError
from dfbm.model import Array

_HIGHER_PEAK = 0.01  # a fall in the deviance that is more than the error of a search
_MAX_RESTARTS = 3


class Maximum(NamedTuple):
    """The result of a search. The interval of H ends at 0 or 1 if the data allow that edge."""

    peaks: list[Evaluation]  # the local maxima of the likelihood, best first
    hurst_interval: tuple[float, float]


def standard_error(
    estimate: Array, low: Array, high: Array, limits: tuple[float, float] = (0, 1)
) -> Array:
    """Return the standard error from an interval; from its longer side if a limit cuts it."""
    is_cut = (low <= limits[0]) | (high >= limits[1])
    with np.errstate(invalid="ignore"):
        return (
            np.where(is_cut, np.maximum(high - estimate, estimate - low), (high - low) / 2) / Z_95
        )


def find_maximum(likelihood: Likelihood) -> Maximum:
    """Return the maximum of a likelihood, or raise ValueError if it is nowhere finite."""
    options = likelihood.model.options
    names = [each.name for each in likelihood.coordinates(options.fixed)]
    is_noisy_fbm = options.is_fbm and not (options.noise_on_steps or "sigma" in options.fixed)
    if names == ["hurst"] or (is_noisy_fbm and names == ["hurst", "noise"]):
        return _by_brent(likelihood)

    peaks = checked_peaks(likelihood)
    if "hurst" in options.fixed:
        return Maximum(peaks, (options.fixed["hurst"], options.fixed["hurst"]))
    for restarts in range(_MAX_RESTARTS + 1):
        low, high = interval(likelihood, HURST, peaks)
        best_tried = min(likelihood.all_evaluations(), key=lambda evaluation: evaluation.deviance)
        if best_tried.deviance > peaks[0].deviance - _HIGHER_PEAK or restarts == _MAX_RESTARTS:
            break
        peaks.insert(0, climb(likelihood, best_tried))  # the profile has come upon a higher peak
    return Maximum(peaks, (low.value, high.value))


def checked_peaks(likelihood: Likelihood) -> list[Evaluation]:
    """Return the peaks of a likelihood, best first, or raise ValueError if there is none."""
    peaks = find_peaks(likelihood)
    if not peaks:
        raise _no_likelihood(likelihood)
    return peaks


def _by_brent(likelihood: Likelihood) -> Maximum:
    """Search along H, and along the noise if that is fitted."""
    model = likelihood.model
    fixed = likelihood.fixed

    def evaluation_at(hurst: float, nugget: float) -> Evaluation:
        shape = fixed | {"hurst": hurst}
        if fixed.get("noise"):  # and sigma too
            nugget = model.nugget(shape)
        return likelihood.evaluate(shape, nugget, fixed)

    scales = None
    if model.options.noise:
        shortest_step, _, longest_path = likelihood.scales
        scales = NoiseScales(model.options.exposure / model.tick, shortest_step, longest_path)
    try:
        hurst, low, high, nugget = maximise(
            lambda hurst, nugget: evaluation_at(hurst, nugget).deviance,
            likelihood.degrees_of_freedom,
            scales,
        )
    except SingularError:
        raise _no_likelihood(likelihood) from None
    return Maximum([evaluation_at(hurst, nugget)], (low, high))


def _no_likelihood(likelihood: Likelihood) -> ValueError:
    """Return the error for a covariance that is singular, or is none, wherever it was tried."""
    options = likelihood.model.options
    family = options.family
    try:
        family.process(family.initial_values | options.fixed)
    except ValueError as refusal:  # of the fixed values
        return refusal
    if any(terms.squares == 0 for terms in likelihood.passes.values()):
        return ValueError("the data are exactly their mean, so there is nothing to fit")
    if family.initial.trusted:
        return ValueError(
            "some times are so close together that the model cannot tell their values apart: "
            "thin them, or try noise=True"
        )
    return ValueError(
        f"the covariance of {family.title} is not positive definite at the data's times, or is "
        "singular to rounding there: if the process is smooth, try noise=True"
    )
