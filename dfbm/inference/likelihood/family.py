"""`Family`: a process whose parameters a fit has yet to find, from the argument `process`."""

import inspect
import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dfbm.inference.likelihood.coordinates import Coordinate, TimeScales
from dfbm.laws.arfima import Arfima
from dfbm.laws.fbm import FBM
from dfbm.laws.ornstein_uhlenbeck import OrnsteinUhlenbeck
from dfbm.laws.process import KnownProcess, Process
from dfbm.laws.registry import PROCESSES, UnknownProcessError, process_from_name
from dfbm.laws.tempered import Tempered
from dfbm.laws.user_process import UserProcess
from dfbm.model import Array
from dfbm.model.arguments import check_finite, check_real
from dfbm.model.formatting import printable, time_text
from dfbm.model.grid import thinned

RESERVED_NAMES = ("hurst", "sigma", "drift", "trend", "noise")  # the parameters of every fit

_TITLES = {OrnsteinUhlenbeck: "Fractional Ornstein–Uhlenbeck", Tempered: "Tempered fBm"}
# The names, in small letters alone, that stand for a process without a value of its rate.
_RATE_CLASSES = dict.fromkeys(("ou", "fou", "ornsteinuhlenbeck"), OrnsteinUhlenbeck) | {
    Tempered.name: Tempered
}
_BROWNIAN_NAMES = ("bm", "brownian", "brownianmotion", "wiener", "randomwalk")
_SLOWEST_RATE = 1e-3  # that is searched, times the longest path
_FASTEST_RATE = 100.0  # times the mean step
_START_RATIO = 6.0  # of two rates in a row from which a search may set out
_MAX_STARTS = 7
_SEARCHED_LOGARITHM = 14.0  # beyond the usual values of a user's parameter that has no limit
_PROBED_TIMES = 64
_ROUNDING = 1e-12  # of a time, as a share of the last


@dataclass(frozen=True, eq=False)
class Family:
    """A process with no parameter but H. Each subclass adds some.

    Values of parameters are always in the units of the data.
    """

    initial: KnownProcess  # the member at the values from which a search starts

    @property
    def title(self) -> str:
        """The name of the process, as a sentence begins with it."""
        return "fBm" if self.initial == FBM else self.initial.label.capitalize()

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        """The range of each parameter, by its name."""
        return {}

    @property
    def rate_name(self) -> str | None:
        """The name of the parameter that is a rate of return to the mean, if there is one."""
        return None

    @property
    def has_hurst(self) -> bool:
        """Whether H makes any difference to the process."""
        return True

    @property
    def initial_values(self) -> dict[str, float]:
        """The parameters of `initial`."""
        return self.initial.parameters

    @property
    def joint_starts(self) -> list[dict[str, float]]:
        """Values from which to search for peaks that no change of one parameter leads to."""
        return []

    @property
    def has_unknown_peaks(self) -> bool:
        """Whether the likelihood may have narrow peaks anywhere, which a wide search must find."""
        return False

    def process(self, values: Mapping[str, float]) -> KnownProcess:
        """Return the member with these values. ValueError says that there is none."""
        return self.initial

    def coordinates(self, scales: TimeScales) -> list[Coordinate]:
        """Return a coordinate for each parameter, for data with these lengths of time."""
        return []

    def checked_value(self, name: str, value: Any) -> float:
        """Return a value at which a user holds one of the parameters."""
        return check_real(f"fixed[{name!r}]", value, *self.limits[name])

    def on_times(self, times: Array, fixed: Mapping[str, float]) -> "Family":
        """Return the family for data at these times, or refuse times that it does not have."""
        if not self.initial.stationary_increments and times[0] < -_ROUNDING * times[-1]:
            raise ValueError(
                f"{self.title} begins at the time 0, but the data's first step begins at "
                f"{time_text(times[0])}: give other times"
            )
        return self


@dataclass(frozen=True, eq=False)
class RateFamily(Family):
    """Ornstein–Uhlenbeck or tempered fBm: fBm that returns to its mean at some rate."""

    has_start: bool = False  # the user gave the rate of `initial`

    @property
    def title(self) -> str:
        return next(title for kind, title in _TITLES.items() if isinstance(self.initial, kind))

    @property
    def rate_name(self) -> str:
        (name,) = self.initial.parameters
        return name

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        return {self.rate_name: (0.0, math.inf)}

    def process(self, values: Mapping[str, float]) -> KnownProcess:
        return type(self.initial)(**{self.rate_name: values[self.rate_name]})

    def coordinates(self, scales: TimeScales) -> list[Coordinate]:
        coordinate = Coordinate(
            self.rate_name,
            limits=(0.0, math.inf),
            lower=math.log(_SLOWEST_RATE / scales.longest_path),
            upper=math.log(_FASTEST_RATE / scales.mean_step),
        )
        starts = _spread(1 / scales.longest_path, 2 / scales.mean_step)
        if self.has_start:
            starts += self.initial_values.values()
        return [coordinate.starting_from(starts)]


@dataclass(frozen=True, eq=False)
class ArfimaFamily(Family):
    """ARFIMA of some orders, with a stationary autoregression and an invertible moving average."""

    initial: Arfima

    @property
    def title(self) -> str:
        return f"ARFIMA({len(self.initial.ar)}, d, {len(self.initial.ma)})"

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        """The range of each coefficient. A polynomial reaches it with all its roots at ±1."""
        limits = {}
        for name in self.initial_values:
            order = len(self.initial.ar if name.startswith("ar") else self.initial.ma)
            size = float(math.comb(order, int(name[2:])))
            limits[name] = (-size, size)
        return limits

    @property
    def joint_starts(self) -> list[dict[str, float]]:
        """Roots of the two polynomials that nearly cancel, where the likelihood has a ridge."""
        if not (self.initial.ar and self.initial.ma):
            return []
        zeros = dict.fromkeys(self.initial_values, 0.0)
        pairs = [(-0.9, 0.85), (-0.5, 0.6), (0.5, -0.6), (0.8, -0.9), (0.97, -0.9)]
        return [zeros | {"ar1": ar, "ma1": ma} for ar, ma in pairs]

    def process(self, values: Mapping[str, float]) -> KnownProcess:
        coefficients = [values[name] for name in self.initial_values]
        order = len(self.initial.ar)
        process = Arfima(ar=tuple(coefficients[:order]), ma=tuple(coefficients[order:]))
        # Each other moving average has the same law as an invertible one with another sigma.
        if len(process.ma) > 1 and np.abs(np.roots([1.0, *process.ma])).max() > 1:
            raise ValueError(f"a fit needs an invertible ma, which {process.ma} is not")
        return process

    def coordinates(self, scales: TimeScales) -> list[Coordinate]:
        # A large first coefficient and a low H mimic a small one and a high H.
        usual = {"ar1": [-0.6, 0.5, 0.85, 0.97], "ma1": [-0.9, -0.5, 0.6]}
        initial = self.initial_values
        return [
            Coordinate(name, limits).starting_from([0.0, initial[name], *usual.get(name, [])])
            for name, limits in self.limits.items()
        ]

    def on_times(self, times: Array, fixed: Mapping[str, float]) -> Family:
        if (elapsed := first_fraction(times - times[0])) is not None:
            raise ValueError(
                "arfima has only whole times, but one lies "
                f"{time_text(elapsed)} after the first: count the steps instead, "
                "with no horizon and with time_column='none'"
            )
        return self


@dataclass(frozen=True, eq=False)
class UserFamily(Family):
    """A user's `Process`, with the parameters that its attribute `bounds` names."""

    initial: UserProcess
    bounds: dict[str, tuple[float, float]]
    arguments: dict[str, Any]  # of the constructor, that give `initial`
    ignores_hurst: bool = False

    @property
    def title(self) -> str:
        return printable(self.initial.label)

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        return self.bounds

    @property
    def has_hurst(self) -> bool:
        return not self.ignores_hurst

    @property
    def initial_values(self) -> dict[str, float]:
        return {name: float(self.arguments[name]) for name in self.bounds}

    @property
    def has_unknown_peaks(self) -> bool:
        return True

    def process(self, values: Mapping[str, float]) -> UserProcess:
        if not self.bounds:
            return self.initial
        keywords = self.arguments | {name: values[name] for name in self.bounds}
        return replace(self.initial, user_object=type(self.initial.user_object)(**keywords))

    def coordinates(self, scales: TimeScales) -> list[Coordinate]:
        initial = self.initial_values
        return [
            _user_coordinate(name, limits, initial[name], scales)
            for name, limits in self.bounds.items()
        ]

    def checked_value(self, name: str, value: Any) -> float:
        low, high = self.bounds[name]
        number = check_finite(f"fixed[{name!r}]", value)
        if not low <= number <= high:
            raise ValueError(f"fixed[{name!r}] must be from {low:g} to {high:g}, got {value!r}")
        return number

    def on_times(self, times: Array, fixed: Mapping[str, float]) -> Family:
        super().on_times(times, fixed)
        probed = times[thinned(len(times), _PROBED_TIMES)].clip(0)
        hurst = fixed.get("hurst", 0.5)

        def matrix(process: UserProcess, hurst: float) -> Array:
            return process.covariance(hurst, probed[:, None], probed)

        rebuilt = self.process(self.initial_values)
        if not np.allclose(matrix(rebuilt, hurst), matrix(self.initial, hurst), 1e-9, 0):
            raise ValueError(
                f"{self.title} has another covariance when it is made anew from its attributes: "
                "keep each argument of its constructor in an attribute of the same name"
            )
        self.process(self.initial_values | dict(fixed)).check(hurst, probed)

        # A parameter may switch H off at its starting value, so another value is tried too.
        others = {name: _inner_value(*limits) for name, limits in self.bounds.items()}
        with suppress(ValueError):
            members = [
                self.process(values | dict(fixed)) for values in (self.initial_values, others)
            ]
            if all(np.array_equal(matrix(each, 0.3), matrix(each, 0.7)) for each in members):
                return replace(self, ignores_hurst=True)
        return self


def first_fraction(times: Array) -> float | None:
    """Return the first of these times that is no whole number, if there is one."""
    fractions = times[np.abs(times - np.round(times)) > 1e-9]
    return float(fractions[0]) if len(fractions) else None


def _spread(low: float, high: float) -> list[float]:
    """Return a few numbers from `low` to `high`, in geometric progression."""
    count = 1 + math.ceil(math.log(high / low) / math.log(_START_RATIO))
    return list(np.geomspace(low, high, min(count, _MAX_STARTS)).tolist())


def _inner_value(low: float, high: float) -> float:
    """Return a value well within these limits, either of which may be infinite."""
    return Coordinate("", (low, high)).value(0.1)


def _user_coordinate(
    name: str, limits: tuple[float, float], initial: float, scales: TimeScales
) -> Coordinate:
    """Return the coordinate of a user's parameter, which may be a share, a rate or a length."""
    low, high = limits
    if math.isfinite(high - low):
        coordinate = Coordinate(name, limits, starts=(-2.5, -0.8, 0.8, 2.5))
    elif math.isfinite(low) or math.isfinite(high):
        limit = low if math.isfinite(low) else high
        sizes = [1.0, abs(initial - limit) or 1.0, *scales, *(1 / length for length in scales)]
        logarithms = np.log(_spread(min(sizes), max(sizes)))
        starts = sorted((logarithms if limit == low else -logarithms).tolist())
        lower = starts[0] - _SEARCHED_LOGARITHM
        upper = starts[-1] + _SEARCHED_LOGARITHM
        coordinate = Coordinate(name, limits, lower, upper, tuple(starts))
    else:
        reach = _SEARCHED_LOGARITHM
        starts = [-3.0, -1.0, 0.0, 1.0, 3.0]
        coordinate = Coordinate(name, limits, -reach, reach, tuple(starts), abs(initial) or 1.0)
    return coordinate.starting_from([initial])


def _checked_bounds(kind: type, bounds: Any) -> dict[str, tuple[float, float]]:
    """Return the attribute `bounds` of a user's process, with None as an infinite limit."""
    expected = f"{kind.__name__}.bounds must map names to (low, high), as in {{'k': (0, 1)}}"
    checked = {}
    try:
        for name, (low, high) in bounds.items():
            low = -math.inf if low is None else float(low)
            high = math.inf if high is None else float(high)
            checked[name] = (low, high)
    except (AttributeError, TypeError, ValueError):
        raise TypeError(f"{expected}; got {bounds!r}") from None
    for name, (low, high) in checked.items():
        if not isinstance(name, str) or not low < high:
            raise ValueError(f"{expected}; got {name!r}: ({low:g}, {high:g})")
        if name in RESERVED_NAMES:
            raise ValueError(
                f"{kind.__name__}.bounds names {name!r}, which every fit has of its own: leave it "
                "out, or give it another name"
            )
    return checked


def _user_family(process: Process | type[Process]) -> UserFamily:
    """Return the family of a user's class, or of an instance, which gives the starting values."""
    kind = process if isinstance(process, type) else type(process)
    bounds = _checked_bounds(kind, getattr(process, "bounds", {}))
    signature = inspect.signature(kind).parameters
    if isinstance(process, type):
        defaults = {name: getattr(signature.get(name), "default", None) for name in bounds}
        arguments = {name: value for name, value in defaults.items() if np.isscalar(value)}
    else:
        names = [*signature, *bounds] if bounds else []
        arguments = {name: getattr(process, name) for name in names if hasattr(process, name)}
    knows_all = all(name in arguments for name in bounds)
    for name, (low, high) in bounds.items():
        value = check_finite(name, arguments.setdefault(name, _inner_value(low, high)))
        if not low <= value <= high:
            raise ValueError(f"{name} is {value:g}, outside its bounds ({low:g}, {high:g})")

    instance = process
    if bounds or isinstance(process, type):
        try:
            rebuilt = kind(**arguments)
        except TypeError as error:
            raise TypeError(
                f"{kind.__name__} must take the names in its attribute `bounds` as keywords, and "
                f"an instance must keep any other argument in an attribute of its name: {error}"
            ) from None
        if isinstance(process, type) or not knows_all:
            instance = rebuilt
    assert isinstance(instance, Process)
    return UserFamily(UserProcess.unchecked(instance), bounds, arguments)


def _named_process(name: str) -> KnownProcess | type[KnownProcess]:
    """Return the process or the class that a name stands for in a fit."""
    letters = re.sub("[^a-z0-9=]", "", name.lower())
    try:
        return _RATE_CLASSES.get(letters) or process_from_name(name)
    except UnknownProcessError:
        listed = ", ".join(map(repr, [*PROCESSES, "ou", Tempered.name, Arfima.name]))
        message = f"process must be one of {listed}, or a dfbm.Process, got {name!r}"
    if letters in _BROWNIAN_NAMES:
        message += ": for Brownian motion, fit 'fbm' with fixed={'hurst': 0.5}"
    elif letters.startswith(("ar", "ma", "farima")):
        message += ": give the orders by starting values, as in 'arfima:ar1=0,ar2=0,ma1=0'"
    elif ":" in name:
        message += ": starting values are written as in 'ou:theta=2' or 'tempered:rate=2'"
    raise ValueError(message)


def family_of(process: Any) -> Family:
    """Return the family that a name, a class or an instance stands for."""
    if isinstance(process, str):
        process = _named_process(process)
    kind = process if isinstance(process, type) else type(process)
    if not issubclass(kind, Process):
        raise TypeError(
            f"process must be a name, or a dfbm.Process or its class, got {kind.__name__}"
        )
    family: Family
    if kind in _TITLES:
        has_start = process is not kind
        family = RateFamily(process if has_start else process(1.0), has_start)
    elif kind is Arfima:
        family = ArfimaFamily(Arfima() if process is kind else process)
    elif isinstance(process, UserProcess):
        process.require_covariance()
        family = _user_family(process.user_object)
    elif isinstance(process, KnownProcess) and kind.__module__.startswith("dfbm."):
        family = Family(process)
    else:
        family = _user_family(process)
    return family
