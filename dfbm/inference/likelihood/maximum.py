"""Choose the search that suits a model, and find its greatest likelihood and the interval of H."""

from typing import NamedTuple

import numpy as np

from dfbm.inference.likelihood.coordinates import HURST
from dfbm.inference.likelihood.model import Likelihood, Trial
from dfbm.inference.likelihood.profiles import Z_95, climb, find_peaks, interval
from dfbm.inference.likelihood.search import TOO_CLOSE, NoiseScales, maximise
from dfbm.model import Array

_HIGHER_PEAK = 0.01  # a fall in the deviance that is more than the error of a search
_MAX_RESTARTS = 3


class Maximum(NamedTuple):
    """The result of a search. The interval of H ends at 0 or 1 if the data allow that edge."""

    peaks: list[Trial]  # the local maxima of the likelihood, best first
    hurst_interval: tuple[float, float]


def standard_error(hurst: Array, low: Array, high: Array) -> Array:
    """Return the standard error of H from its interval; from the longer side if 0 or 1 cuts it."""
    is_cut = (low == 0) | (high == 1)
    return np.where(is_cut, np.maximum(high - hurst, hurst - low), (high - low) / 2) / Z_95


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
        best_tried = min(likelihood.all_trials(), key=lambda trial: trial.deviance)
        if best_tried.deviance > peaks[0].deviance - _HIGHER_PEAK or restarts == _MAX_RESTARTS:
            break
        peaks.insert(0, climb(likelihood, best_tried))  # the profile has come upon a higher peak
    return Maximum(peaks, (low.value, high.value))


def checked_peaks(likelihood: Likelihood) -> list[Trial]:
    """Return the peaks of a likelihood, best first, or raise ValueError if there is none."""
    peaks = find_peaks(likelihood)
    if not peaks:
        raise _no_likelihood(likelihood)
    return peaks


def _by_brent(likelihood: Likelihood) -> Maximum:
    """Search along H, and along the noise if that is fitted."""
    model = likelihood.model
    fixed = likelihood.fixed

    def trial_at(hurst: float, nugget: float) -> Trial:
        shape = fixed | {"hurst": hurst}
        if fixed.get("noise"):  # and sigma too
            nugget = model.nugget(shape)
        return likelihood.trial(shape, nugget, fixed)

    scales = None
    if model.options.noise:
        shortest_step, _, longest_path = likelihood.scales
        scales = NoiseScales(model.options.exposure / model.tick, shortest_step, longest_path)
    try:
        hurst, low, high, nugget = maximise(
            lambda hurst, nugget: trial_at(hurst, nugget).deviance,
            likelihood.degrees_of_freedom,
            scales,
        )
    except ValueError as error:
        if str(error) == TOO_CLOSE:
            raise _no_likelihood(likelihood) from None
        raise
    return Maximum([trial_at(hurst, nugget)], (low, high))


def _no_likelihood(likelihood: Likelihood) -> ValueError:
    """Return the error for a covariance that is singular, or is none, wherever it was tried."""
    options = likelihood.model.options
    family = options.family
    family.process(
        family.initial_values | options.fixed
    )  # fixed values may be refused, with a cause
    if any(terms.squares == 0 for terms in likelihood.passes.values()):
        return ValueError("the data are exactly their mean, so there is nothing to fit")
    if family.example.trusted:
        return ValueError(TOO_CLOSE)
    return ValueError(
        f"the covariance of {family.title} is not positive definite at the data's times, or is "
        "singular to rounding there: if the process is smooth, try noise=True"
    )
