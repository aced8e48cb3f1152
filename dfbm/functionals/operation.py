"""`Operation`: what a compiled functional does to NumPy arrays, and needs of their labels."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from dfbm.devices.choice import device_of
from dfbm.model import AnyArray, Array
from dfbm.sampling.description import StoppingRule
from dfbm.sampling.outputs import PATHS, Coordinate, Output, Schema

VALUE = "value"  # the name of a result that has no dimension t
# A coordinate for operations alone: the value from which the paths set out before their first time.
START = "start of the paths"
SAMPLE = "sample"  # as an input, each path's number

Inputs = dict[str, tuple[str, ...]]  # the core dimensions of some variables or coordinates, by name
# Calls a function with an operation's arguments for one path, to learn the length of its result.
Example = Callable[[Callable[[list[AnyArray]], int]], int]


@dataclass(frozen=True, eq=False, kw_only=True)
class Operation:
    """A function of arrays that works on their core dimensions, as a generalised ufunc does.

    Each argument has one axis that counts the paths, and then its core dimensions. So has the
    result. The arguments are float64 in C order, and the function must not change them.
    On a GPU they are that device's arrays, and may be float32.
    """

    function: Callable[..., AnyArray]
    long_name: str
    dtype: str = "float64"
    sizes: dict[str, int] = field(default_factory=dict)  # of the result's core dimensions
    coords: dict[str, Coordinate] = field(default_factory=dict)  # that the data do not have
    token: str = ""  # what decides the values, beside the functional's label and its data
    # The arguments after those that the functional's `inputs` names, with their core dimensions.
    more_inputs: Inputs = field(default_factory=dict)
    is_seeded: bool = False  # the function also takes the keyword `seed`, that of the paths
    work_bytes: int = 0  # for each path, as `Stage` counts them
    stopping: StoppingRule | None = None

    def apply(self, ranks: list[int], seed: int, *arrays: AnyArray) -> AnyArray:
        """Return the result for arrays that have so many core axes, after any that broadcast."""
        device = device_of(arrays[0])
        leading = arrays[0].shape[: arrays[0].ndim - ranks[0]]
        arguments = []
        for array, rank in zip(arrays, ranks, strict=True):
            core = array.shape[array.ndim - rank :]
            whole = device.array(array)  # a coordinate is the host's
            if whole.shape != leading + core:
                whole = np.broadcast_to(whole, leading + core)
            arguments.append(device.as_paths(whole).reshape(math.prod(leading), *core))
        keywords = {"seed": seed} if self.is_seeded else {}
        values = self.function(*arguments, **keywords).astype(self.dtype, copy=False)
        return values.reshape(leading + tuple(self.sizes.values()))


class MakesOperations(Protocol):
    """A compiled functional. `base.CompiledFunctional` explains the members."""

    @property
    def label(self) -> str: ...

    def inputs(self, schema: Schema) -> Inputs: ...

    def operation(self, schema: Schema, example: Example) -> Operation: ...


# The labels of the result


def result_name(dims: tuple[Any, ...]) -> str:
    """Return the name of the variable that holds a functional's DataArray."""
    return PATHS.name if "t" in dims else VALUE


def with_start(schema: Schema, start: Array) -> Schema:
    """Return the schema with the start of its paths: one value, or one for each component."""
    coordinate = Coordinate((), start[0], {})
    if len(start) > 1:
        coordinate = Coordinate(("component",), start, {})
    return replace(schema, coords=schema.coords | {START: coordinate})


def dims_of(schema: Schema, name: str) -> tuple[str, ...]:
    """Return the dimensions of a variable or a coordinate."""
    return schema.outputs[name].dims if name in schema.outputs else schema.coords[name].dims


def kept_dims(schema: Schema, inputs: Inputs) -> tuple[str, ...]:
    """Return the dimensions of the paths that an operation keeps."""
    name, core = next(iter(inputs.items()))
    return tuple(dim for dim in dims_of(schema, name) if dim not in core)


def resized_dims(schema: Schema, operation: Operation) -> set[str]:
    """Return the dimensions of the data that have another length in an operation's result."""
    return {dim for dim, size in operation.sizes.items() if schema.sizes.get(dim, size) != size}


def result_schema(schema: Schema, inputs: Inputs, operation: Operation) -> Schema:
    """Return the schema of an operation's result, with the labels of the data that still apply."""
    kept = kept_dims(schema, inputs)
    for dim in operation.sizes:
        if dim in kept:
            raise ValueError(
                f"the functional adds the dimension {dim!r}, which the paths already have: "
                "rename theirs"
            )
    dims = (*kept, *operation.sizes)
    unchanged = set(dims) - resized_dims(schema, operation)
    coords = {
        name: coord
        for name, coord in schema.coords.items()
        if name not in (START, SAMPLE) and set(coord.dims) <= unchanged
    }
    output = Output(
        name=result_name(dims), dims=dims, long_name=operation.long_name, dtype=operation.dtype
    )
    return Schema(
        outputs={output.name: output},
        sizes={dim: schema.sizes[dim] for dim in kept if dim != "sample"} | operation.sizes,
        coords=coords | operation.coords,
    )


# What compiled functionals ask of their data


def paths_name(schema: Schema, label: str) -> str:
    """Return the name of the paths among some data: `paths`, or else the one variable along t."""
    variables = {name: output for name, output in schema.outputs.items() if not output.is_label}
    names = [name for name, output in variables.items() if "t" in output.dims]
    if PATHS.name in names:
        names = [PATHS.name]
    if len(names) > 1:
        raise ValueError(
            f"{label} cannot tell which of {', '.join(names)} are the paths: select one, or name "
            "it `paths`"
        )
    if not names:
        held = ", ".join(f"{name} {output.dims}" for name, output in variables.items())
        raise ValueError(
            f"{label} needs paths along a dimension named 't', but got {held or 'nothing'}"
        )
    dtype = np.dtype(variables[names[0]].dtype)
    if dtype.kind not in "biuf":
        raise TypeError(f"{label} needs paths of real numbers, got {dtype}")
    return names[0]


def times_of(schema: Schema, label: str) -> Array:
    """Return the times as increasing numbers: days for dates, and positions if there are none."""
    if not schema.sizes["t"]:
        raise ValueError(f"{label} needs at least one time, but the dimension t is empty")
    if "t" not in schema.coords:
        return np.arange(schema.sizes["t"], dtype=np.float64)
    values = schema.coords["t"].values
    if values.dtype.kind == "M" or hasattr(values[0], "timetuple"):  # dates, of any calendar
        values = values - values[:1]
    if values.dtype.kind == "O" and hasattr(values[0], "total_seconds"):
        values = values.astype("timedelta64[us]")
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "D")
    if values.dtype.kind not in "iuf":
        raise TypeError(f"{label} needs times that are numbers or dates, got {values[0]!r}")
    times = np.array(values, np.float64)
    if not np.isfinite(times).all() or (np.diff(times) <= 0).any():
        raise ValueError(
            f"{label} needs finite times that increase, with none repeated: sort the data by t"
        )
    return times
