"""`pathwise`: a user's own loop over one path, as a compiled functional."""

import functools
import hashlib
import inspect
import pickle
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import cloudpickle
import numpy as np

from dfbm.devices.choice import device_of
from dfbm.devices.gpu import Gpu
from dfbm.functionals.base import CompiledFunctional, Functional, blocks_agree, try_on_samples
from dfbm.functionals.callables import function_name
from dfbm.functionals.operation import (
    Example,
    Inputs,
    Operation,
    dims_of,
    paths_name,
    times_of,
)
from dfbm.functionals.variables import reduce_with_cloudpickle
from dfbm.model import AnyArray, Array, Block
from dfbm.sampling.description import Description, Stage
from dfbm.sampling.outputs import BROWNIAN, HURST, Coordinate, Schema

if TYPE_CHECKING:
    from dfbm.functionals.compiler import Loop, LoopSource

OUTPUT = "output"  # the dimension of several values, unless there is one for each time
_VARIABLES = {"hurst": HURST.name, "brownian": BROWNIAN.name}  # of the data, by the parameter
_TRIAL_SAMPLES = 4
_FORM = "(t, path), and perhaps hurst and brownian"


def pathwise(function: Callable[..., Any]) -> "Pathwise":
    """Make a functional from a function of one path, which Numba compiles.

    Parameters
    ----------
    function : callable
        Takes `t` and `path` as float64 arrays. With components, `path` is (component, t). It may
        also name `hurst` and `brownian`. Any other parameter needs a default, or a value from
        `functools.partial`. It returns a number, or a tuple or 1-D array of a fixed length. An
        array with a value for each time lies along `t`, and any other along `output`.

    Raises
    ------
    TypeError
        When it is first used, if Numba cannot compile it. The message shows the line.

    Examples
    --------
    >>> import dfbm
    >>> @dfbm.pathwise
    ... def drawdown(t, path):
    ...     peak = worst = 0.0
    ...     for value in path:
    ...         peak = max(peak, value)
    ...         worst = max(worst, peak - value)
    ...     return worst
    >>> dfbm.Ensemble(0.3, 100, seed=1).map(drawdown).to_numpy().shape
    (100,)
    """
    return function if isinstance(function, Pathwise) else Pathwise(function)


class Pathwise(Functional):
    """A function of one path. It is compiled at each use at which its variables are new."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function  # as the user gave it
        self._inner: Any = function
        keywords = {}
        if isinstance(function, functools.partial) and not function.args:
            self._inner = function.func
            keywords = function.keywords
        plain = self.py_func
        if not inspect.isfunction(plain):
            raise TypeError(
                f"pathwise needs a Python function of {_FORM}, or a functools.partial of one with "
                f"keywords, got {function!r}"
            )
        functools.update_wrapper(self, plain, updated=())
        del self.__wrapped__  # type: ignore[attr-defined]  # a functional has its own signature
        self._arguments, self._constants = _read_parameters(plain, keywords)

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_with_cloudpickle(Pathwise, self.function)

    @property
    def py_func(self) -> Any:
        """The plain Python function, under the name that Numba gives it."""
        return getattr(self._inner, "py_func", self._inner)

    @property
    def label(self) -> str:
        return function_name(self.py_func)

    def __repr__(self) -> str:
        return f"dfbm.pathwise({self.label})"

    def frozen(self) -> "_PathwiseSnapshot":
        """Return this functional with the values that its variables have now."""
        from dfbm.functionals.snapshot import snapshot

        try:
            function = snapshot(self._inner)
            constants = cloudpickle.dumps(self._constants)
        except (TypeError, ValueError, pickle.PicklingError) as error:
            raise TypeError(
                f"Numba cannot compile {self.label}, which reads a variable that is no number, "
                f"array or function: {error}"
            ) from None
        return _PathwiseSnapshot(
            name=self.label, function=function, constants=constants, arguments=self._arguments
        )

    def __call__(self, data: Any, *more: Any, **keywords: Any) -> Any:
        """Return the values for xarray data; or, given `t` and `path`, call the plain function."""
        if more or keywords:
            return self.function(data, *more, **keywords)
        return self.frozen()(data)

    def stage(self, source: Description) -> Stage:
        stage = self.frozen().stage(source)
        if _is_random(stage, source):
            raise ValueError(
                f"{self.label} gives other values each time that it is called on the same path, "
                "so the seed would not fix them. It must draw no random numbers of its own: take "
                "them from a further component of the paths"
            )
        return replace(stage, functional=self)

    def with_keywords(self, given: "functools.partial[Any]") -> "Pathwise":
        return Pathwise(functools.partial(self.function, *given.args, **given.keywords))


def _is_random(stage: Stage, source: Description) -> bool:
    """Return whether a stage gives two results for the same few samples."""
    samples = range(min(source.samples, _TRIAL_SAMPLES))

    def differs(block: Block) -> bool:
        assert stage.compute is not None
        with suppress(Exception):  # it is raised again for the sample that has the fault
            first = stage.compute(source, block, samples)
            return not blocks_agree(first, stage.compute(source, block, samples), source.dtype)
        return False

    return try_on_samples(differs, source, len(samples))


@dataclass(frozen=True, eq=False, kw_only=True)
class _PathwiseSnapshot(CompiledFunctional):
    """A snapshot of a pathwise function. `compiler.LoopSource` explains the fields."""

    name: str
    function: bytes
    constants: bytes
    arguments: tuple[str, ...]

    @property
    def label(self) -> str:
        return self.name

    def inputs(self, schema: Schema) -> Inputs:
        paths = paths_name(schema, self.name)
        paths_dims = dims_of(schema, paths)
        core = ("component", "t") if "component" in paths_dims else ("t",)
        inputs: Inputs = {paths: core}
        for role, name in _VARIABLES.items():
            if role not in self.arguments:
                continue
            if name == paths or (name not in schema.outputs and name not in schema.coords):
                remedy = "the coordinate H" if name == HURST.name else "Ensemble(brownian=True)"
                raise ValueError(
                    f"{self.name} takes `{role}`, which these paths do not come with: it needs "
                    f"{remedy}"
                )
            dims = dims_of(schema, name)
            if not set(dims) <= set(paths_dims):
                raise ValueError(
                    f"{self.name} takes `{role}`, but that has the dimensions {dims}, and the "
                    f"paths only {paths_dims}"
                )
            inputs[name] = tuple(dim for dim in core if dim in dims)
        return inputs

    def check(self, schema: Schema) -> None:
        from dfbm.functionals.compiler import compiled_loop

        compiled_loop(self._source(self.inputs(schema)))

    def operation(self, schema: Schema, example: Example) -> Operation:
        from dfbm.functionals.compiler import compiled_loop

        times = times_of(schema, self.name)
        source = self._source(self.inputs(schema))
        loop = compiled_loop(source)
        result = loop.result

        def length_for(arguments: list[AnyArray]) -> int:
            arrays = [np.array(array, np.float64, order="C")[None] for array in arguments]
            return loop.length(times, *_with_every_role(source, arrays))

        length = result.length or example(length_for)
        if not length:
            raise ValueError(f"{self.name} returned an empty array: pad it, as with NaN")
        sizes = {}
        coords = {}
        if not result.is_number:
            is_path = result.length is None and length == len(times)
            sizes["t" if is_path else OUTPUT] = length
        if result.names:
            coords[OUTPUT] = Coordinate((OUTPUT,), np.array(result.names), {})
        return Operation(
            function=_CallLoop(source, times, length),
            long_name=self.name,
            dtype=result.dtype,
            sizes=sizes,
            coords=coords,
            token=hashlib.sha256(source.function + source.constants).hexdigest(),
        )

    def _source(self, inputs: Inputs) -> "LoopSource":
        from dfbm.functionals.compiler import LoopSource

        paths_core = next(iter(inputs.values()))
        other_ranks = [len(inputs.get(name, ())) for name in _VARIABLES.values()]
        return LoopSource(
            function=self.function,
            constants=self.constants,
            arguments=self.arguments,
            ranks=(1, len(paths_core), *other_ranks),
        )


def _read_parameters(
    function: Callable[..., Any], keywords: dict[str, Any]
) -> tuple[tuple[str, ...], dict[str, Any]]:
    """Return what each parameter of a function stands for, and the values of those that are fixed.

    Parameters are known by their names. The first two stand for `t` and `path` if they have others.
    """
    label = function_name(function)
    parameters = inspect.signature(function, follow_wrapped=False).parameters
    if unknown := keywords.keys() - parameters.keys():
        raise TypeError(f"{label} has no parameter {unknown.pop()!r}")
    unnamed = [role for role in ("t", "path") if role not in parameters]
    arguments = []
    constants = {}
    for position, (name, parameter) in enumerate(parameters.items()):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            raise TypeError(f"{label} must name its parameters, {_FORM}, but it has {parameter}")
        value = keywords.get(name, parameter.default)
        if name in ("t", "path", *_VARIABLES) and name not in keywords:
            arguments.append(name)
        elif value is not parameter.empty:
            arguments.append(f"constant_{position}")
            constants[arguments[-1]] = value
        elif position < 2 and ("t", "path")[position] in unnamed:
            arguments.append(("t", "path")[position])
        else:
            raise TypeError(
                f"{label} must take {_FORM}. Its parameter {name!r} needs a default, or a value "
                f"as in dfbm.pathwise(functools.partial({label}, {name}=1))"
            )
    if "path" not in arguments:
        raise TypeError(f"{label} must take {_FORM}, but it takes ({', '.join(parameters)})")
    return tuple(arguments), constants


def _with_every_role(source: "LoopSource", arrays: list[Array]) -> list[Array]:
    """Return the paths, their H and their Brownian motions. Zeros stand for what is not wanted."""
    paths, *others = arrays
    unused = np.zeros(len(paths), like=paths)
    return [paths, *(others.pop(0) if role in source.arguments else unused for role in _VARIABLES)]


@dataclass(frozen=True, eq=False)
class _CallLoop:
    """The function of a pathwise operation. It travels without its machine code."""

    source: "LoopSource"
    times: Array
    length: int

    def __reduce__(self) -> tuple[Any, ...]:
        return _CallLoop, (self.source, self.times, self.length)

    @functools.cached_property
    def _loop(self) -> "Loop":
        from dfbm.functionals.compiler import compiled_loop

        return compiled_loop(self.source)

    def __call__(self, *arrays: Array) -> AnyArray:
        arguments = _with_every_role(self.source, list(arrays))
        device = device_of(arrays[0])
        if isinstance(device, Gpu):
            from dfbm.functionals.gpu_loop import values_on_gpu

            return values_on_gpu(device, self.source, self.times, self.length, *arguments)
        return self._loop.values(self.times, self.length, *arguments)
