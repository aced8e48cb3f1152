"""Each fitted parameter with its error, and the sentence for one that the data cannot fix."""

from typing import NamedTuple

import numpy as np

from dfbm.inference.likelihood.estimation import Estimate
from dfbm.inference.likelihood.maximum import standard_error
from dfbm.inference.likelihood.options import FitOptions
from dfbm.model import Array, Mask
from dfbm.model.formatting import counted


class Parameter(NamedTuple):
    """One parameter in some fits. Each array has an entry for each fit."""

    estimate: Array
    stderr: Array  # NaN where the interval is open
    low: Array
    high: Array

    @property
    def is_open(self) -> Mask:
        """Where the data do not fix the parameter."""
        return np.isnan(self.stderr) & ~np.isnan(self.estimate)


def parameters_of(estimate: Estimate, options: FitOptions) -> dict[str, Parameter]:
    """Return the parameters of an estimate that has all its intervals. A fixed one has no error."""
    limits = {"hurst": (0, 1), "sigma": (0, np.inf), "noise": (0, np.inf)} | options.family.limits
    limits["fraction"] = (0, 1)
    parameters = {}
    for name in [*options.names, "fraction"] if options.has_populations else options.names:
        if name in options.fixed:
            value = np.where(np.isnan(estimate.hurst), np.nan, options.fixed[name])
            parameters[name] = Parameter(value, value - value, value, value)
        elif name in estimate.intervals:
            value = estimate.values[name]
            low, high = estimate.intervals[name]
            least, greatest = limits.get(name, (-np.inf, np.inf))
            is_open = (low <= least) | (high >= greatest)
            # H has a note at an edge. No noise is a fair answer, and so is a fraction of 0 or 1.
            if name in ("hurst", "noise", "fraction"):
                is_open = np.isinf(high)
            stderr = np.where(is_open, np.nan, standard_error(value, low, high, (least, greatest)))
            parameters[name] = Parameter(value, stderr, low, high)
    return parameters


def diffusion_of(parameters: dict[str, Parameter]) -> dict[str, Parameter]:
    """Return α and D of fBm, whose mean squared displacement is 2 D t^α in each coordinate."""
    sigma = parameters["sigma"]
    value, low, high = (each**2 / 2 for each in (sigma.estimate, sigma.low, sigma.high))
    stderr = np.where(np.isnan(sigma.stderr), np.nan, standard_error(value, low, high, (0, np.inf)))
    alpha = Parameter._make(2 * each for each in parameters["hurst"])
    return {"alpha": alpha, "D": Parameter(value, stderr, low, high)}


def open_interval_note(
    parameters: dict[str, Parameter], options: FitOptions, longest_path: float, units: str
) -> list[str]:
    """Return a sentence on each parameter of the process that has an open interval."""
    notes = []
    for name, (least, greatest) in options.family.limits.items():
        parameter = parameters[name]
        if not parameter.is_open.any():
            continue
        if options.each:
            paths = counted(int(parameter.is_open.sum()), options.subject)
            notes.append(f"the data cannot fix the {name} of {paths}: its interval is open")
            continue
        low = float(parameter.low[0])
        high = float(parameter.high[0])
        if low <= least and high >= greatest:
            reason = "they allow any value"
        elif name != options.family.rate_name:
            limit = least if low <= least else greatest
            reason = (
                f"they allow any value from {low:.3g} to {high:.3g}, and {limit:g} is its limit. "
                "If the truth lies beyond that, the model is wrong, though its test may pass"
            )
        elif low <= least:
            reason = (
                f"they show no return to a mean. If there is one, its time scale is over "
                f"{1 / high:.3g} {units}, in a record of {longest_path:.4g}"
            )
        else:
            reason = (
                f"the return to the mean is too quick for their steps. Its time scale is under "
                f"{1 / low:.3g} {units}; if they are noise about a level, try increments=True"
            )
        notes.append(f"the data cannot fix {name}: {reason}")
    return notes
