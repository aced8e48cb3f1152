"""`Model` turns values of the parameters into a law, and `Likelihood` tries them on some data.

The *deviance* is −2 ln of the likelihood, less a constant. With a fitted mean it is that of the
steps' contrasts which no such mean changes (REML). The *shape* is H with the parameters of the
process. A pass over the data depends on the shape and on the *nugget*, the variance of the noise
over σ². The best σ then has a closed form.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dfbm.inference.likelihood.coordinates import HURST, Coordinate, NoiseCoordinate, TimeScales
from dfbm.inference.likelihood.options import FitOptions
from dfbm.laws.measured import MeasuredLaw

Values = Mapping[str, float]  # of parameters, in the data's units
Position = Mapping[str, float]  # of a search, along each coordinate

STEP_SIZE = "size of the shortest step"  # a coordinate, whose name no parameter can have

_NUGGET_UNIT = 0.2  # of the variance of the shortest step
_MAX_NOISE_STARTS = 6


@dataclass(frozen=True, eq=False)
class Model:
    """The model of a fit, for data whose time counts in ticks."""

    options: FitOptions
    tick: float
    first_time: float

    def law(self, shape: Values, nugget: float = 0.0) -> MeasuredLaw:
        """Return the law at σ = 1. ValueError says that the process has no such shape."""
        options = self.options
        return MeasuredLaw(
            process=options.family.process(shape),
            hurst=shape["hurst"],
            tick=1.0 if options.is_fbm else self.tick,  # fBm is the same at every scale
            window=options.exposure / self.tick,
            nugget=0.0 if options.noise_on_steps else nugget,
            step_nugget=nugget if options.noise_on_steps else 0.0,
        )

    def scale(self, hurst: Any) -> Any:
        """Return the factor that converts σ from the data's unit of time to that of `law`."""
        return self.tick**hurst if self.options.is_fbm else 1.0

    def variance(self, values: Mapping[str, Any]) -> Any:
        """Return σ² in the unit of time of `law`, whose covariance it multiplies."""
        return (values["sigma"] * self.scale(values["hurst"])) ** 2

    def nugget(self, values: Mapping[str, Any]) -> Any:
        return values["noise"] ** 2 / self.variance(values)


class Terms(NamedTuple):
    """The sums of a `Regression` over some paths. Those of the mean serve only for one path."""

    squares: float = 0.0
    log_determinant: float = 0.0
    drift: float = 0.0
    drift_variance: float = 0.0
    trend: float = 0.0
    trend_variance: float = 0.0

    def merge(self, later: "Terms") -> "Terms":
        return Terms._make(a + b for a, b in zip(self, later, strict=True))


_IMPOSSIBLE = Terms(squares=math.nan)


class Evaluation(NamedTuple):
    """The likelihood at one point. Its deviance is infinite if there is no such law."""

    values: dict[str, float]  # the shape, sigma and the noise
    nugget: float
    terms: Terms
    deviance: float


def deviance(squares: Any, log_determinant: Any, degrees_of_freedom: Any) -> Any:
    """Return the deviance at the best σ, from the terms of the likelihood at σ = 1."""
    return degrees_of_freedom * np.log(squares / degrees_of_freedom) + log_determinant


class Likelihood:
    """The likelihood of some paths together. It remembers its passes over them.

    `held` is always the values that a search may not change: the user's fixed ones, and for a
    profile one more. A search moves along the shape, and along at most one other coordinate. With
    u as the `nugget_unit`, that is

    - "noise", at the position ln(1 + nugget / u), if the noise is free;
    - `STEP_SIZE`, at the position ln √(σ² u), if the noise is held above 0 and σ is free.
    """

    def __init__(
        self,
        model: Model,
        terms_of: Callable[[MeasuredLaw], Terms],
        degrees_of_freedom: int,
        scales: TimeScales,
    ) -> None:
        """`terms_of` makes a pass over the data. `scales` are in ticks."""
        self.model = model
        self.degrees_of_freedom = degrees_of_freedom
        self.scales = scales
        self.fixed = model.options.fixed
        self.passes: dict[tuple[float, ...], Terms] = {}  # by the shape and the nugget
        self.shape_coordinates = [
            HURST,
            *model.options.family.coordinates(scales.scaled(model.tick)),
        ]
        self._terms_of = terms_of
        self._step_variances: dict[tuple[float, ...], float] = {}  # by the shape

    def evaluate(self, shape: Values, nugget: float, held: Values) -> Evaluation:
        """Return the likelihood at a shape and a nugget, with the best σ that `held` allows."""
        values = {name: shape[name] for name in self.model.options.shape_names}
        key = (*values.values(), nugget)
        if key not in self.passes:
            self.passes[key] = self._pass(values, nugget)
        terms = self.passes[key]
        if not (terms.squares > 0 and math.isfinite(terms.log_determinant)):
            return Evaluation(
                values | {"sigma": math.nan, "noise": math.nan}, nugget, terms, math.inf
            )

        count = self.degrees_of_freedom
        scale = self.model.scale(shape["hurst"])
        variance = terms.squares / count
        total = float(deviance(terms.squares, terms.log_determinant, count))
        if "sigma" in held or held.get("noise"):
            best = variance
            variance = (
                (held["sigma"] * scale) ** 2 if "sigma" in held else held["noise"] ** 2 / nugget
            )
            total += count * (best / variance - 1 - math.log(best / variance))
        values["sigma"] = held.get("sigma", math.sqrt(variance) / scale)
        values["noise"] = held.get("noise", math.sqrt(variance * nugget))
        return Evaluation(values, nugget, terms, total)

    def remember(self, point: Evaluation, terms: Terms) -> Evaluation:
        """Return the likelihood at the shape and nugget of `point`, whose pass gave these terms."""
        shape = [point.values[name] for name in self.model.options.shape_names]
        self.passes[(*shape, point.nugget)] = terms
        return self.evaluate(point.values, point.nugget, self.fixed)

    def all_evaluations(self) -> list[Evaluation]:
        """Return every possible point that was tried, with only the user's values held."""
        names = self.model.options.shape_names
        evaluations = [
            self.evaluate(dict(zip(names, shape, strict=True)), nugget, self.fixed)
            for *shape, nugget in self.passes
            if nugget or not self.fixed.get("noise")
        ]
        return [evaluation for evaluation in evaluations if math.isfinite(evaluation.deviance)]

    def _pass(self, shape: Values, nugget: float) -> Terms:
        try:
            law = self.model.law(shape, nugget)
        except ValueError:  # as for an autoregression that is not stationary
            return _IMPOSSIBLE
        return self._terms_of(law) if math.isfinite(nugget) else _IMPOSSIBLE

    # Positions of a search

    def coordinates(self, held: Values) -> list[Coordinate]:
        """Return the coordinates along which a search may move."""
        free = [coordinate for coordinate in self.shape_coordinates if coordinate.name not in held]
        if self.model.options.noise and "noise" not in held:
            free.append(self.noise_coordinate(unit=1.0))
        elif held.get("noise") and "sigma" not in held:
            middle = math.log(held["noise"])
            free.append(Coordinate(STEP_SIZE, (0.0, math.inf), middle - 20, middle + 40))
        return free

    def noise_coordinate(self, unit: float) -> NoiseCoordinate:
        """Return a coordinate for noise from 0 to far above the path's own changes."""
        shortest, mean, longest = self.scales
        unevenness = math.log(mean / shortest)
        count = min(4 + round(unevenness), _MAX_NOISE_STARTS)
        starts = (4 + 2 * unevenness) * np.linspace(0, 1, count) ** 1.5
        upper = math.log1p(1e3 / _NUGGET_UNIT * (longest / shortest) ** 2)
        return NoiseCoordinate("noise", (0.0, math.inf), 0.0, upper, tuple(starts.tolist()), unit)

    def nugget_unit(self, shape: Values) -> float:
        """Return a nugget that begins to matter to the shortest step, or NaN if there is no law."""
        key = tuple(shape[name] for name in self.model.options.shape_names)
        if key not in self._step_variances:
            lags = np.array([self.scales.shortest_step])
            try:
                (variance,) = self.model.law(shape).variogram(lags, self.model.first_time)
            except ValueError:
                variance = math.nan
            self._step_variances[key] = float(variance) if variance > 0 else math.nan
        return _NUGGET_UNIT * self._step_variances[key]

    def at(self, position: Position, held: Values) -> Evaluation:
        """Return the likelihood at a position, which may lack the coordinates that are held."""
        shape = {
            each.name: held[each.name] if each.name in held else each.value(position[each.name])
            for each in self.shape_coordinates
        }
        if self.model.options.noise and "noise" not in held:
            nugget = self.nugget_unit(shape) * math.expm1(position["noise"])
        elif not held.get("noise"):
            nugget = 0.0
        elif "sigma" in held:
            nugget = self.model.nugget({**shape, **held})
        else:
            nugget = self.nugget_unit(shape) * (held["noise"] / math.exp(position[STEP_SIZE])) ** 2
        return self.evaluate(shape, nugget, held)

    def position_of(self, evaluation: Evaluation) -> dict[str, float]:
        """Return the position of an evaluation along every coordinate that a search may have."""
        values = evaluation.values
        position = {each.name: each.position(values[each.name]) for each in self.shape_coordinates}
        if self.model.options.has_noise:
            unit = self.nugget_unit(values)
            position["noise"] = math.log1p(evaluation.nugget / unit)
            position[STEP_SIZE] = math.log(self.model.variance(values) * unit) / 2
        return position
