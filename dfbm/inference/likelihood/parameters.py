"""Each fitted parameter with its error, and the sentence for one that the data cannot fix."""

from typing import NamedTuple

import numpy as np

from dfbm.inference.likelihood.estimation import Estimate
from dfbm.inference.likelihood.options import FitOptions
from dfbm.inference.likelihood.profiles import Z_95
from dfbm.model import Array, Mask
from dfbm.model.formatting import counted

COLUMNS = ("estimate", "stderr", "low", "high")


class Parameter(NamedTuple):
    """One parameter in some fits. Each array has an entry for each fit."""

    estimate: Array
    low: Array
    high: Array
    is_cut: Mask  # the interval reaches a limit of the parameter
    is_open: Mask  # and the data do not fix the parameter, so it has no standard error

    @property
    def stderr(self) -> Array:
        """The width of the interval in standard errors; or its longer side, if a limit cuts it."""
        with np.errstate(invalid="ignore"):
            longer_side = np.maximum(self.high - self.estimate, self.estimate - self.low)
            half = np.where(self.is_cut, longer_side, (self.high - self.low) / 2)
        return np.where(self.is_open, np.nan, half / Z_95)

    @property
    def numbers(self) -> tuple[Array, Array, Array, Array]:
        """The `COLUMNS`."""
        return self.estimate, self.stderr, self.low, self.high


def parameters_of(estimate: Estimate, options: FitOptions) -> dict[str, Parameter]:
    """Return the parameters of an estimate that has all its intervals. A fixed one has no error."""
    limits = {"hurst": (0, 1), "sigma": (0, np.inf), "noise": (0, np.inf)} | options.family.limits
    parameters = {}
    for name in options.names:
        if name in options.fixed:
            value = np.where(np.isnan(estimate.hurst), np.nan, options.fixed[name])
            never = np.zeros(len(value), bool)
            parameters[name] = Parameter(value, value, value, is_cut=never, is_open=never)
        elif name in estimate.intervals:
            low, high = estimate.intervals[name]
            least, greatest = limits.get(name, (-np.inf, np.inf))
            is_cut = (low <= least) | (high >= greatest)
            # No noise at all is a model like any other, and H has its own note at an edge.
            is_open = np.isinf(high) if name in ("hurst", "noise") else is_cut
            parameters[name] = Parameter(estimate.values[name], low, high, is_cut, is_open)
    return parameters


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
            paths = counted(int(parameter.is_open.sum()), "path")
            notes.append(f"the data cannot fix the {name} of {paths}: its interval is open")
            continue
        low = float(parameter.low[0])
        high = float(parameter.high[0])
        if low <= least and high >= greatest:
            reason = "they allow any value"
        elif name != options.family.rate_name:
            limit = least if low <= least else greatest
            reason = (
                f"they allow any value from {low:.3g} to {high:.3g}, and {limit:g} is its limit"
            )
        elif low <= least:
            reason = (
                f"they show no return to a mean. If there is one, its time scale is over "
                f"{1 / high:.3g} {units}, in a record of {longest_path:.4g}"
            )
        else:
            reason = (
                f"the return to the mean is too quick for their steps. Its time scale is under "
                f"{1 / low:.3g} {units}"
            )
        notes.append(f"the data cannot fix {name}: {reason}")
    return notes
