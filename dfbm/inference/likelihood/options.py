"""The arguments of `fit` that choose the model, and their checks."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import pandas as pd
import xarray as xr

from dfbm.inference.likelihood.family import Family, family_of
from dfbm.laws.fbm import FBM
from dfbm.laws.law import conflict
from dfbm.model import Array
from dfbm.model.arguments import check_finite, check_flag, check_real

NOISE_ON_VALUES = "values"
# The most parameters of a process that are fitted. The passes grow with their number squared.
MAX_PARAMETERS = 8
_TITLES_AT_HALF = {"fBm": "Brownian motion", "Fractional Ornstein–Uhlenbeck": "Ornstein–Uhlenbeck"}


@dataclass(frozen=True, eq=False)
class FitOptions:
    """The checked options. `drift`, `trend` and `noise` are True if they are to be estimated."""

    family: Family
    fixed: dict[str, float]  # in the data's units
    drift: bool
    trend: bool
    period: float  # 0 if there is none
    noise: bool
    noise_on_steps: bool  # the errors are on each increment, and not on their running sum
    exposure: float
    each: bool
    log: bool
    increments: bool

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> Self:
        """Check the arguments of `fit`, each alone and with the others."""
        family = family_of(arguments["process"])
        held = _checked_fixed(as_mapping(arguments["fixed"]), family)
        drift = check_flag("drift", arguments["drift"])
        trend = check_flag("trend", arguments["trend"])
        increments = check_flag("increments", arguments["increments"])
        period = arguments["period"]
        noise = arguments["noise"]
        on_values = isinstance(noise, str)
        if on_values and noise != NOISE_ON_VALUES:
            raise TypeError(f"noise must be True or False, or 'values', got {noise!r}")
        options = cls(
            family=family,
            fixed=held,
            drift=drift and "drift" not in held,
            trend=trend and "trend" not in held,
            period=0.0 if period is None else check_real("period", period, 0),
            noise=(on_values or check_flag("noise", noise)) and "noise" not in held,
            noise_on_steps=on_values and increments,
            exposure=check_finite("exposure", arguments["exposure"], 0),
            each=check_flag("each", arguments["each"]),
            log=check_flag("log", arguments["log"]),
            increments=increments,
        )
        if (count := len(family.limits.keys() - held)) > MAX_PARAMETERS:
            raise ValueError(
                f"fit is limited to a process with {MAX_PARAMETERS} parameters besides H, got "
                f"{count}: hold some with fixed"
            )
        if options.log and increments:
            raise conflict("log", "increments", "take the logarithm of the values first")
        if not drift and held.get("drift"):
            raise conflict("a fixed drift", "drift=False", "that holds the drift at 0")
        if not drift and options.trend and "drift" not in held:
            reason = "to start the drift from 0, say fixed={'drift': 0} instead"
            raise conflict("trend=True", "drift=False", reason)
        if options.exposure and family.initial.whole_times:
            reason = "it has only whole times, and so no mean over a window"
            raise conflict("exposure", f"process {family.initial.name!r}", reason)
        return options

    def on_times(self, times: Array) -> Self:
        """Return the options for data at these times, or refuse times that the process lacks."""
        family = self.family.on_times(times, self.fixed)
        fixed = self.fixed if family.has_hurst else {"hurst": 0.5} | self.fixed
        return replace(self, family=family, fixed=fixed)

    @property
    def title(self) -> str:
        """The name of the model, as a sentence begins with it."""
        title = self.family.title
        return _TITLES_AT_HALF.get(title, title) if self.fixed.get("hurst") == 0.5 else title

    @cached_property
    def is_fbm(self) -> bool:
        return self.family.initial == FBM

    @property
    def has_noise(self) -> bool:
        """Whether the model has errors of measurement, of a fitted size or a fixed one."""
        return self.noise or bool(self.fixed.get("noise"))

    @property
    def noise_keyword(self) -> str:
        """The argument that adds an error to each value of these data."""
        return "noise='values'" if self.increments else "noise=True"

    @cached_property
    def shape_names(self) -> list[str]:
        """The names of H and of the parameters of the process."""
        return ["hurst", *self.family.limits]

    @property
    def names(self) -> list[str]:
        """The names of all the parameters in the model, whether they are fitted or fixed."""
        optional = {"drift": self.drift, "trend": self.trend, "noise": self.noise}
        present = [name for name, is_fitted in optional.items() if is_fitted or name in self.fixed]
        return [*self.shape_names, "sigma", *present]

    @property
    def searches_only_hurst(self) -> bool:
        """Whether H, sigma and perhaps a drift are all that is fitted, with no noise."""
        is_plain = not (self.has_noise or self.trend or self.period)
        return is_plain and self.fitted_covariance_names == ["hurst", "sigma"]

    @property
    def fitted_covariance_names(self) -> list[str]:
        """The names of the fitted parameters, but for those of the mean."""
        return [name for name in self.names if name not in (*self.fixed, "drift", "trend")]


def as_mapping(fixed: Any) -> dict[str, Any]:
    """Return the argument `fixed`, which may also be a column of an earlier fit's `parameters`."""
    if fixed is None:
        return {}
    if isinstance(fixed, xr.DataArray) and fixed.ndim == 1:
        fixed = fixed.to_series()
    if isinstance(fixed, xr.Dataset) or not isinstance(fixed, Mapping | pd.Series):
        raise TypeError(
            "fixed must map names to numbers, as {'hurst': 0.5} and the `parameters.estimate` of "
            f"one fit do; got {type(fixed).__name__}"
        )
    return dict(fixed.items())


def _checked_fixed(fixed: Mapping[str, Any], family: Family) -> dict[str, float]:
    """Return the values that a user holds, each within the range of its parameter."""
    checked = {}
    for name, value in fixed.items():
        label = f"fixed[{name!r}]"
        if getattr(value, "shape", None) == ():
            value = value.item()
        if name in family.limits:
            checked[name] = family.checked_value(name, value)
        elif name == "hurst":
            checked[name] = check_real(label, value, 0, 1)
        elif name == "sigma":
            checked[name] = check_real(label, value, 0)
        elif name == "noise":
            checked[name] = check_finite(label, value, 0)
        elif name in ("drift", "trend"):
            checked[name] = check_finite(label, value)
        else:
            known = ", ".join(["hurst", *family.limits, "sigma", "drift", "trend", "noise"])
            raise ValueError(f"fixed names {name!r}, but {family.title} has only {known}")
    return checked
