"""The built-in functionals. docs/reference/functionals.md states their definitions.

Those that look for an extreme or a passage leave it to a `Monitor`.
"""

import warnings
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from dfbm.devices.choice import device_of
from dfbm.functionals.base import CompiledFunctional
from dfbm.functionals.monitor import Monitor, Paths
from dfbm.functionals.monitoring import Monitoring, MonitorWithInputs, Passages, PathsAdapter
from dfbm.functionals.operation import START, Example, Inputs, Operation, paths_name, times_of
from dfbm.model import AnyArray, Array
from dfbm.model.arguments import check_finite, whole_number
from dfbm.sampling.description import Description, Stage
from dfbm.sampling.outputs import Coordinate, Schema

_MAX_LAG = 2**53  # past any grid, and still exact as a float
_UNEVEN_STEPS = 1e-3  # the relative spread of the steps, above which a grid counts as uneven


@dataclass(frozen=True, repr=False)
class BuiltIn(CompiledFunctional):
    """A functional that its name and its fields describe in full."""

    name: ClassVar[str]
    long_name: ClassVar[str]

    def _parameters(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @property
    def label(self) -> str:
        """The text from which `parse_built_in` makes this functional again."""
        parameters = [f"{name}={_as_text(value)}" for name, value in self._parameters().items()]
        return f"{self.name}:{','.join(parameters)}" if parameters else self.name

    def __repr__(self) -> str:
        arguments = [
            f"{name}={value!r}" if name in vars(Monitoring()) else _as_text(value)
            for name, value in self._parameters().items()
        ]
        return f"dfbm.functionals.{self.name}({', '.join(arguments)})"

    def inputs(self, schema: Schema) -> Inputs:
        return {paths_name(schema, self.name): ("t",)}

    def check(self, schema: Schema) -> None:
        self.inputs(schema)
        self.calculation(schema)

    def operation(self, schema: Schema, example: Example) -> Operation:
        listed = self.listed()
        return replace(
            self.calculation(schema),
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
    def calculation(self, schema: Schema) -> Operation:
        """Return the operation for such data, without the type and the labels of its result."""


@dataclass(frozen=True, repr=False)
class _OnGrid(BuiltIn):
    """A functional that needs only the values of the paths, and their times."""

    def calculation(self, schema: Schema) -> Operation:
        function = self.function(times_of(schema, self.name), schema)
        return Operation(function=function, long_name=self.long_name)

    @abstractmethod
    def function(self, times: Array, schema: Schema) -> Callable[..., AnyArray]:
        """Return the function of paths at these times, which are shaped (sample, t)."""


@dataclass(frozen=True, repr=False)
class _Monitored(BuiltIn):
    """A functional that has the options `monitoring` and `tolerance`."""

    options: Monitoring = field(kw_only=True)

    def _parameters(self) -> dict[str, Any]:
        parameters = super()._parameters()
        options = vars(parameters.pop("options"))
        return parameters | {name: value for name, value in options.items() if value is not None}

    def _watching(
        self, schema: Schema, watch: MonitorWithInputs, function: Callable[[Paths], AnyArray]
    ) -> Operation:
        """Return the operation that gives a function the paths, and all that its monitor needs."""
        _, *inputs = self.inputs(schema) | watch.inputs
        return Operation(
            function=PathsAdapter(function, tuple(inputs)),
            long_name=self.long_name,
            more_inputs=watch.inputs,
            is_seeded=True,
            work_bytes=watch.monitor.work_bytes,
        )


@dataclass(frozen=True, repr=False)
class _Extreme(_Monitored):
    """The maximum of a path, or the negative of that of its negative."""

    sign: ClassVar[float]

    def dtype(self, schema: Schema) -> str:
        return "float32" if _is_float32(schema, self.name) else "float64"

    def calculation(self, schema: Schema) -> Operation:
        watch = self.options.watch(schema, self.name, levels=np.empty(0))
        return self._watching(schema, watch, partial(_extremes, watch.monitor, self.sign))


def _is_float32(schema: Schema, name: str) -> bool:
    return bool(np.dtype(schema.outputs[paths_name(schema, name)].dtype) == np.float32)


def _extremes(monitor: Monitor, sign: float, paths: Paths) -> Array:
    maxima = monitor.maxima(paths, sign)
    return maxima if sign > 0 else -maxima


@dataclass(frozen=True, repr=False)
class _Maximum(_Extreme):
    """See `maximum`."""

    name = "maximum"
    long_name = "maximum"
    sign = 1.0


@dataclass(frozen=True, repr=False)
class _Minimum(_Extreme):
    """See `minimum`."""

    name = "minimum"
    long_name = "minimum"
    sign = -1.0


@dataclass(frozen=True, repr=False)
class _Argmax(_OnGrid):
    """See `argmax`."""

    name = "argmax"
    long_name = "time of the maximum"

    def function(self, times: Array, schema: Schema) -> Callable[..., AnyArray]:
        return partial(_times_of_maxima, times)


def _times_of_maxima(times: Array, paths: Array) -> Array:
    places = paths.argmax(axis=1)  # that of the first NaN, if there is one
    maxima = paths[np.arange(len(paths), like=paths), places]
    return np.where(np.isnan(maxima), np.nan, device_of(paths).constant(times)[places])


@dataclass(frozen=True, repr=False)
class _Integral(_OnGrid):
    """See `integral`."""

    name = "integral"
    long_name = "integral over time"

    def function(self, times: Array, schema: Schema) -> Callable[..., AnyArray]:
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

    def levels(self, schema: Schema) -> Array:
        """Return the levels. A path that is on one is so only once both are rounded alike."""
        with np.errstate(over="ignore"):
            dtype = np.float32 if _is_float32(schema, self.name) else np.float64
            return np.array(self.level, dtype, ndmin=1).astype(np.float64)

    def listed(self) -> dict[str, tuple[float, ...]]:
        return {"level": self.level} if isinstance(self.level, tuple) else {}


@dataclass(frozen=True, repr=False)
class _Occupation(_OnGrid, _OfLevel):
    """See `occupation`."""

    name = "occupation"
    long_name = "time above the level"

    def function(self, times: Array, schema: Schema) -> Callable[..., AnyArray]:
        return partial(_times_above, _trapezoid_weights(times, self.name), self.levels(schema))


def _times_above(weights: Array, levels: Array, paths: Array) -> Array:
    device = device_of(paths)
    durations = device.weights_above(paths, weights, levels)
    # A path that starts on the level and rises is above it for all of its first step.
    own_levels = device.constant(levels)
    durations += weights[0] * ((paths[:, :1] == own_levels) & (paths[:, 1:2] > own_levels))
    return np.where(np.isnan(paths.max(axis=1, keepdims=True)), np.nan, durations)


@dataclass(frozen=True, repr=False)
class _FirstPassage(_Monitored, _OfLevel):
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

    def calculation(self, schema: Schema) -> Operation:
        levels = self.levels(schema)
        watch = self.options.watch(schema, self.name, levels)
        passages = Passages(watch, levels, as_events=self.dtype(schema) == "bool")
        operation = self._watching(schema, watch, passages)
        return replace(operation, stopping=passages.stopping_rule(schema))


@dataclass(frozen=True, repr=False)
class _Crosses(_FirstPassage):
    """See `crosses`."""

    name = "crosses"
    long_name = "whether the level is reached"

    def dtype(self, schema: Schema) -> str:
        return "bool"


@dataclass(frozen=True, repr=False)
class _Msd(_OnGrid):
    """See `msd`."""

    name = "msd"
    long_name = "mean squared displacement"

    lags: int | tuple[int, ...]

    def listed(self) -> dict[str, tuple[float, ...]]:
        return {"lag": self.lags} if isinstance(self.lags, tuple) else {}

    def function(self, times: Array, schema: Schema) -> Callable[..., AnyArray]:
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


def maximum(*, monitoring: str | None = None, tolerance: float | None = None) -> BuiltIn:
    """Return the functional that gives the greatest of a path's values.

    Parameters
    ----------
    monitoring : {"discrete", "continuous"}, optional
        "discrete" looks only at the paths' times. "continuous" corrects for what lies between them,
        so that the values have nearly the law of the continuous path's. Unset is "discrete", but
        `expectation` and `distribution` then warn if the grid moves their answer.
    tolerance : float, optional
        With "continuous", bisect each path exactly, wherever it matters, until a step's standard
        deviation is at most this. It takes milliseconds a path, and is for fBm and the Liouville
        process.

    Examples
    --------
    >>> import xarray as xr
    >>> from dfbm import functionals
    >>> path = xr.DataArray([0.0, 2.0, -1.0], coords={"t": [0.0, 0.5, 1.0]})
    >>> functionals.maximum()(path).item()
    2.0
    """
    return _Maximum(options=Monitoring.from_arguments(monitoring, tolerance))


def minimum(*, monitoring: str | None = None, tolerance: float | None = None) -> BuiltIn:
    """Return the functional that gives a path's least value. `maximum` explains the options."""
    return _Minimum(options=Monitoring.from_arguments(monitoring, tolerance))


def argmax() -> BuiltIn:
    """Return the functional that gives the first time at which a path has its greatest value."""
    return _Argmax()


def first_passage(
    level: ArrayLike, *, monitoring: str | None = None, tolerance: float | None = None
) -> BuiltIn:
    """Return the functional that gives the first time at which a path has reached a level, or inf.

    A level is reached from whichever side the path starts. One at the start must be exceeded.

    Parameters
    ----------
    level : float, or a list of them
        A list adds the dimension `level`.
    monitoring, tolerance : optional
        As for `maximum`. A continuous passage may lie between two times of the grid.

    Examples
    --------
    >>> import xarray as xr
    >>> from dfbm import functionals
    >>> path = xr.DataArray([0.0, 2.0, -1.0], coords={"t": [0.0, 0.5, 1.0]})
    >>> functionals.first_passage([1, -1, 3])(path).values
    array([0.5, 1. , inf])
    """
    levels = _one_or_several("level", level, check_finite)
    return _FirstPassage(levels, options=Monitoring.from_arguments(monitoring, tolerance))


def crosses(
    level: ArrayLike, *, monitoring: str | None = None, tolerance: float | None = None
) -> BuiltIn:
    """Return the functional that tells whether a path reaches a level, as for `first_passage`."""
    levels = _one_or_several("level", level, check_finite)
    return _Crosses(levels, options=Monitoring.from_arguments(monitoring, tolerance))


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


def _as_text(value: str | float | tuple[float, ...]) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, tuple):
        return f"[{','.join(map(_as_text, value))}]"
    return repr(value).removesuffix(".0")
