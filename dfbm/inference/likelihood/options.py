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
from dfbm.model.arguments import check_finite, check_flag, check_real, whole_number

NOISE_ON_VALUES = "values"
SHARED = "shared"
TRACK = "track"
AUTO = "auto"
MAX_POPULATIONS = 8
LONG_EXPOSURE = 1.5  # steps; a longer one is more likely in the wrong unit than meant
# The most parameters of a process that are fitted. The passes grow with their number squared.
MAX_PARAMETERS = 8
_TITLES_AT_HALF = {"fBm": "Brownian motion", "Fractional Ornstein–Uhlenbeck": "Ornstein–Uhlenbeck"}


@dataclass(frozen=True, eq=False)
class FitOptions:
    """The checked options. `drift`, `trend` and `noise` are True if they are to be estimated."""

    family: Family
    fixed: dict[str, float]  # in the data's units
    drift: bool  # for each path
    shared_drift: bool  # one for each component, which all the tracks have
    trend: bool
    period: float  # 0 if there is none
    noise: bool
    noise_on_steps: bool  # the errors are on each increment, and not on their running sum
    exposure: float
    each: bool  # each path, or each track, has its own parameters
    each_track: bool
    populations: int | None  # None if the data are to choose
    log: bool
    increments: bool

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> Self:
        """Check the arguments of `fit`, each alone and with the others."""
        family = family_of(arguments["process"])
        held = _checked_fixed(as_mapping(arguments["fixed"]), family)
        drift = _flag_or_word("drift", arguments["drift"], SHARED)
        noise = _flag_or_word("noise", arguments["noise"], NOISE_ON_VALUES)
        each = _flag_or_word("each", arguments["each"], TRACK)
        trend = check_flag("trend", arguments["trend"])
        increments = check_flag("increments", arguments["increments"])
        period = arguments["period"]
        options = cls(
            family=family,
            fixed=held,
            drift=drift is True and "drift" not in held,
            shared_drift=drift == SHARED and "drift" not in held,
            trend=trend and "trend" not in held,
            period=0.0 if period is None else check_real("period", period, 0),
            noise=bool(noise) and "noise" not in held,
            noise_on_steps=noise == NOISE_ON_VALUES and increments,
            exposure=check_finite("exposure", arguments["exposure"], 0),
            each=bool(each),
            each_track=each == TRACK,
            populations=_checked_populations(arguments["populations"]),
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
        if options.shared_drift and (options.trend or options.period):
            other = "trend=True" if options.trend else "period"
            raise conflict("drift='shared'", other, "that gives each path a mean of its own")
        if options.has_populations and options.each:
            raise conflict("populations", "each", "its tracks share the parameters of a population")
        if options.has_populations and not options.varies_hurst_and_sigma:
            raise ValueError(
                "populations differ in H and sigma, or in sigma alone: leave sigma free, and hold "
                "any other parameters of the process with fixed"
            )
        return options

    def pooled(self) -> Self:
        """Return the same model, but with one set of parameters for all the paths."""
        return replace(self, each=False, each_track=False, populations=1)

    def with_noise(self, noise: float) -> Self:
        """Return the same model, with the noise held at this size."""
        return replace(self, fixed=self.fixed | {"noise": noise}, noise=False)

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
    def has_populations(self) -> bool:
        return self.populations != 1

    @property
    def by_track(self) -> bool:
        """Whether the coordinates of a track must be fitted together."""
        return self.each_track or self.has_populations

    @property
    def is_one_pass(self) -> bool:
        """Whether a fit does nearly all its work in a single pass over the paths."""
        return self.each or self.has_populations

    @property
    def subject(self) -> str:
        """What has parameters of its own, unless all the paths are pooled."""
        if self.has_populations:
            return "population"
        return "track" if self.each_track else "path"

    @property
    def varies_hurst_and_sigma(self) -> bool:
        """Whether sigma is fitted, and of the process's other parameters at most H."""
        return "sigma" not in self.fixed and self.family.limits.keys() <= self.fixed.keys()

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
        optional = {
            "drift": self.drift or self.shared_drift,
            "trend": self.trend,
            "noise": self.noise,
        }
        present = [name for name, is_fitted in optional.items() if is_fitted or name in self.fixed]
        return [*self.shape_names, "sigma", *present]

    @property
    def searches_only_hurst(self) -> bool:
        """Whether H, sigma and perhaps a drift are all that is fitted, with no noise."""
        is_plain = not (self.has_noise or self.trend or self.period or self.by_track)
        return is_plain and self.fitted_covariance_names == ["hurst", "sigma"]

    @property
    def fitted_covariance_names(self) -> list[str]:
        """The names of the fitted parameters, but for those of the mean."""
        return [name for name in self.names if name not in (*self.fixed, "drift", "trend")]


def _flag_or_word(name: str, value: Any, word: str) -> bool | str:
    """Check an argument that is True, False or one word."""
    if not isinstance(value, str):
        return check_flag(name, value)
    if value != word:
        raise TypeError(f"{name} must be True or False, or {word!r}, got {value!r}")
    return word


def _checked_populations(value: Any) -> int | None:
    if not isinstance(value, str):
        return whole_number("populations", value, 1, MAX_POPULATIONS)
    if value != AUTO:
        raise TypeError(f"populations must be a number or {AUTO!r}, got {value!r}")
    return None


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
