"""The built-in functionals, and their form as text, such as `first_passage:level=1`.

docs/reference/functionals.md states the definitions. All look only at the values on the grid.
"""

import inspect
import re
import warnings
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from dfbm.devices.choice import device_of
from dfbm.functionals.base import CompiledFunctional
from dfbm.functionals.operation import START, Example, Inputs, Operation, paths_name, times_of
from dfbm.model import AnyArray, Array
from dfbm.model.arguments import check_choice, check_finite, whole_number
from dfbm.sampling.description import Description, Stage
from dfbm.sampling.outputs import Coordinate, Schema

_MAX_LAG = 2**53  # past any grid, and still exact as a float
_UNEVEN_STEPS = 1e-3  # the relative spread of the steps, above which a grid counts as uneven


@dataclass(frozen=True, repr=False)
class BuiltIn(CompiledFunctional):
    """A functional that its name and its fields describe in full."""

    name: ClassVar[str]
    long_name: ClassVar[str]

    @property
    def label(self) -> str:
        """The text from which `parse_built_in` makes this functional again."""
        parameters = [f"{f.name}={_as_text(getattr(self, f.name))}" for f in fields(self)]
        return f"{self.name}:{','.join(parameters)}" if parameters else self.name

    def __repr__(self) -> str:
        parameters = [_as_text(getattr(self, f.name)) for f in fields(self)]
        return f"dfbm.functionals.{self.name}({', '.join(parameters)})"

    def inputs(self, schema: Schema) -> Inputs:
        return {paths_name(schema, self.name): ("t",)}

    def check(self, schema: Schema) -> None:
        self.inputs(schema)
        self.function(times_of(schema, self.name))

    def operation(self, schema: Schema, example: Example) -> Operation:
        listed = self.listed()
        return Operation(
            function=self.function(times_of(schema, self.name)),
            long_name=self.long_name,
            dtype=self.dtype(schema),
            sizes={dim: len(values) for dim, values in listed.items()},
            coords={
                dim: Coordinate((dim,), np.array(values), {}) for dim, values in listed.items()
            },
        )

    def listed(self) -> dict[str, tuple[float, ...]]:
        """Return the parameter that is a list, if there is one, by the dimension that it adds."""
        return {}

    def dtype(self, schema: Schema) -> str:
        """Return the type of the values."""
        return "float64"

    @abstractmethod
    def function(self, times: Array) -> Callable[..., AnyArray]:
        """Return the function of paths at these times, which are shaped (sample, t)."""


@dataclass(frozen=True, repr=False)
class _Extreme(BuiltIn):
    """A functional whose value is one of the path's own."""

    def dtype(self, schema: Schema) -> str:
        paths = schema.outputs[paths_name(schema, self.name)]
        return "float32" if np.dtype(paths.dtype) == np.float32 else "float64"


@dataclass(frozen=True, repr=False)
class _Maximum(_Extreme):
    """See `maximum`."""

    name = "maximum"
    long_name = "maximum"

    def function(self, times: Array) -> Callable[..., AnyArray]:
        return partial(np.max, axis=1)


@dataclass(frozen=True, repr=False)
class _Minimum(_Extreme):
    """See `minimum`."""

    name = "minimum"
    long_name = "minimum"

    def function(self, times: Array) -> Callable[..., AnyArray]:
        return partial(np.min, axis=1)


@dataclass(frozen=True, repr=False)
class _Argmax(BuiltIn):
    """See `argmax`."""

    name = "argmax"
    long_name = "time of the maximum"

    def function(self, times: Array) -> Callable[..., AnyArray]:
        return partial(_times_of_maxima, times)


def _times_of_maxima(times: Array, paths: Array) -> Array:
    places = paths.argmax(axis=1)  # that of the first NaN, if there is one
    maxima = paths[np.arange(len(paths), like=paths), places]
    return np.where(np.isnan(maxima), np.nan, device_of(paths).constant(times)[places])


@dataclass(frozen=True, repr=False)
class _Integral(BuiltIn):
    """See `integral`."""

    name = "integral"
    long_name = "integral over time"

    def function(self, times: Array) -> Callable[..., AnyArray]:
        return partial(_integrals, _trapezoid_weights(times, self.name))


def _trapezoid_weights(times: Array, name: str) -> Array:
    """Return the weight of each time: half of the steps on either side of it."""
    if len(times) < 2:
        raise ValueError(f"{name} needs at least two times, but the paths have one")
    halves = np.diff(times) / 2
    return np.pad(halves, (0, 1)) + np.pad(halves, (1, 0))


def _integrals(weights: Array, paths: Array) -> Array:
    return device_of(paths).weighted_sums(paths, weights)


@dataclass(frozen=True, repr=False)
class _OfLevel(BuiltIn):
    """A functional of one level, or of each of a list."""

    level: float | tuple[float, ...]

    @property
    def levels(self) -> Array:
        return np.array(self.level, np.float64, ndmin=1)

    def listed(self) -> dict[str, tuple[float, ...]]:
        return {"level": self.level} if isinstance(self.level, tuple) else {}

    def operation(self, schema: Schema, example: Example) -> Operation:
        operation = super().operation(schema, example)
        if np.dtype(schema.outputs[paths_name(schema, self.name)].dtype) != np.float32:
            return operation
        # A path that is on a level is so only once both are rounded alike.
        with np.errstate(over="ignore"):
            rounded = replace(self, level=tuple(self.levels.astype(np.float32).tolist()))
        return replace(operation, function=rounded.function(times_of(schema, self.name)))


@dataclass(frozen=True, repr=False)
class _Occupation(_OfLevel):
    """See `occupation`."""

    name = "occupation"
    long_name = "time above the level"

    def function(self, times: Array) -> Callable[..., AnyArray]:
        return partial(_times_above, _trapezoid_weights(times, self.name), self.levels)


def _times_above(weights: Array, levels: Array, paths: Array) -> Array:
    device = device_of(paths)
    durations = device.weights_above(paths, weights, levels)
    # A path that starts on the level and rises is above it for all of its first step.
    own_levels = device.constant(levels)
    durations += weights[0] * ((paths[:, :1] == own_levels) & (paths[:, 1:2] > own_levels))
    return np.where(np.isnan(paths.max(axis=1, keepdims=True)), np.nan, durations)


@dataclass(frozen=True, repr=False)
class _FirstPassage(_OfLevel):
    """See `first_passage`."""

    name = "first_passage"
    long_name = "time of first passage"

    def inputs(self, schema: Schema) -> Inputs:
        inputs = super().inputs(schema)
        if START in schema.coords:
            inputs[START] = ()
        return inputs

    def stage(self, source: Description) -> Stage:
        stage = super().stage(source)
        if source.stages and source.with_stages(0).start() is not None:
            self._warn_of_lost_start(source.grid.times[0])
        return stage

    def __call__(self, data: Any) -> Any:
        from dfbm.functionals.labelled import first_time_after_lost_start

        values = super().__call__(data)
        first_time = first_time_after_lost_start(data, self.name)
        if first_time is not None:
            self._warn_of_lost_start(first_time)
        return values

    def _warn_of_lost_start(self, first_time: float) -> None:
        warnings.warn(
            f"{self.name} takes each path to start at its first value, but these were made from "
            f"paths that may have set out before their first time, {first_time:g}. One that has "
            "passed the level by then is taken to come from the other side: put the time of the "
            "start among the ensemble's times",
            stacklevel=1,
        )

    def function(self, times: Array) -> Callable[..., AnyArray]:
        return partial(_passage_times, times, self.levels)


def _passage_times(times: Array, levels: Array, paths: Array, starts: Array | None = None) -> Array:
    starts = paths[:, 0] if starts is None else starts
    return device_of(paths).first_passages(paths, starts, times, levels)


@dataclass(frozen=True, repr=False)
class _Crosses(_FirstPassage):
    """See `crosses`."""

    name = "crosses"
    long_name = "whether the level is reached"

    def dtype(self, schema: Schema) -> str:
        return "bool"

    def function(self, times: Array) -> Callable[..., AnyArray]:
        return partial(_reached, super().function(times))


def _reached(passage_times: Callable[..., AnyArray], *arguments: Array) -> AnyArray:
    passages = passage_times(*arguments)
    if np.isnan(passages).any():
        raise ValueError(
            "crosses cannot say true or false for a path that has a gap (NaN) before it reaches "
            "the level: fill the gaps, or use first_passage, which gives NaN for such a path"
        )
    is_reached: AnyArray = np.isfinite(passages)
    return is_reached


@dataclass(frozen=True, repr=False)
class _Msd(BuiltIn):
    """See `msd`."""

    name = "msd"
    long_name = "mean squared displacement"

    lags: int | tuple[int, ...]

    def listed(self) -> dict[str, tuple[float, ...]]:
        return {"lag": self.lags} if isinstance(self.lags, tuple) else {}

    def function(self, times: Array) -> Callable[..., AnyArray]:
        lags = np.array(self.lags, np.int64, ndmin=1)
        steps = np.diff(times)
        if lags.max() > len(steps):
            raise ValueError(
                f"msd's lags must be at most the {len(steps):,} steps between the paths' times, "
                f"got {lags.max():,}"
            )
        if np.ptp(steps) > _UNEVEN_STEPS * steps.mean():
            warnings.warn(
                f"msd's lags count steps, and these last from {steps.min():.3g} to "
                f"{steps.max():.3g}: each lag mixes displacements over different durations",
                stacklevel=1,
            )
        return partial(_mean_squared_displacements, lags)


def _mean_squared_displacements(lags: AnyArray, paths: Array) -> Array:
    return device_of(paths).mean_squared_displacements(paths, lags)


# The public functions


def _one_or_several(name: str, given: Any, check: Callable[[str, Any], Any]) -> Any:
    """Return a checked number, or a tuple of different ones."""
    if isinstance(given, str | bytes) or not np.iterable(given):
        return check(name, given)
    dims = getattr(given, "dims", ())
    if "t" in dims or "sample" in dims:
        raise ValueError(
            f"{name} must be the same for every time and sample, but it has the dimensions "
            f"{dims}. For a moving level, subtract it from the paths"
        )
    entries = np.asarray(given) if hasattr(given, "shape") else given
    values = tuple(check(name, value) for value in entries)
    if not values:
        raise ValueError(f"{name} must hold at least one value")
    if len(set(values)) < len(values):
        repeated = next(value for value in values if values.count(value) > 1)
        raise ValueError(
            f"{name} must not repeat a value, but {repeated:g} is repeated: see numpy.unique"
        )
    return values


def maximum() -> BuiltIn:
    """Return the functional that gives the greatest of a path's values.

    Examples
    --------
    >>> import xarray as xr
    >>> from dfbm import functionals
    >>> path = xr.DataArray([0.0, 2.0, -1.0], coords={"t": [0.0, 0.5, 1.0]})
    >>> functionals.maximum()(path).item()
    2.0
    """
    return _Maximum()


def minimum() -> BuiltIn:
    """Return the functional that gives the least of a path's values."""
    return _Minimum()


def argmax() -> BuiltIn:
    """Return the functional that gives the first time at which a path has its greatest value."""
    return _Argmax()


def first_passage(level: ArrayLike) -> BuiltIn:
    """Return the functional that gives the first time at which a path has reached a level, or inf.

    A level is reached from whichever side the path starts. One at the start must be exceeded.

    Parameters
    ----------
    level : float, or a list of them
        A list adds the dimension `level`.

    Examples
    --------
    >>> import xarray as xr
    >>> from dfbm import functionals
    >>> path = xr.DataArray([0.0, 2.0, -1.0], coords={"t": [0.0, 0.5, 1.0]})
    >>> functionals.first_passage([1, -1, 3])(path).values
    array([0.5, 1. , inf])
    """
    return _FirstPassage(_one_or_several("level", level, check_finite))


def crosses(level: ArrayLike) -> BuiltIn:
    """Return the functional that tells whether a path reaches a level, as for `first_passage`."""
    return _Crosses(_one_or_several("level", level, check_finite))


def occupation(level: ArrayLike) -> BuiltIn:
    """Return the functional that gives the time that a path spends above a level.

    Each end of a step that is above the level counts for half of that step.

    Parameters
    ----------
    level : float, or a list of them
        A list adds the dimension `level`.
    """
    return _Occupation(_one_or_several("level", level, check_finite))


def integral() -> BuiltIn:
    """Return the functional that integrates a path over its times, by the trapezoid rule."""
    return _Integral()


def msd(lags: ArrayLike) -> BuiltIn:
    """Return the functional that gives a path's mean squared displacement, averaged over time.

    Parameters
    ----------
    lags : int, or a list of them
        In steps. A list adds the dimension `lag`.
    """
    return _Msd(_one_or_several("lags", lags, partial(whole_number, low=1, high=_MAX_LAG)))


# As text

BUILT_INS: dict[str, Callable[..., BuiltIn]] = {
    make.__name__: make
    for make in (maximum, minimum, argmax, first_passage, crosses, occupation, integral, msd)
}


def _as_text(value: float | tuple[float, ...]) -> str:
    if isinstance(value, tuple):
        return f"[{','.join(map(_as_text, value))}]"
    return repr(value).removesuffix(".0")


def _from_text(name: str, text: str) -> float | list[float]:
    """Return the number in a text, or the list if it has commas or brackets."""
    text = text.strip()
    try:
        numbers = [float(entry) for entry in text.removeprefix("[").removesuffix("]").split(",")]
    except ValueError:
        raise ValueError(f"{name} must be a number or a list of numbers, got {text!r}") from None
    return numbers if len(numbers) > 1 or text.startswith("[") else numbers[0]


def parse_built_in(text: str) -> BuiltIn:
    """Return the functional of a text such as `maximum`, `crosses:level=1` or `msd:lags=1,2,4`."""
    name, _, listed = text.partition(":")
    make = BUILT_INS[check_choice("a built-in functional", name.strip(), BUILT_INS)]
    expected = list(inspect.signature(make).parameters)
    # A comma ends a parameter only if another's name follows.
    entries = re.split(r",(?=\s*\w+\s*=)", listed) if listed.strip() else []
    pairs = [entry.partition("=") for entry in entries]
    if sorted(key.strip() for key, _, _ in pairs) != sorted(expected):
        form = ",".join(f"{key}=1" for key in expected)
        example = f"{make.__name__}:{form}" if expected else make.__name__
        raise ValueError(f"write this functional as in {example!r}, got {text!r}")
    return make(**{key.strip(): _from_text(key.strip(), value) for key, _, value in pairs})
