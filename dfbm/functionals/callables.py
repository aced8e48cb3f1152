"""Any function of a Dataset as a functional.

The shape of its results must be known before anything is drawn, so it is first tried on a few
samples. It is then tried on each half of those alone. If that changes their values, it
mixes samples, and its results would depend on the chunks.
"""

import inspect
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from types import FunctionType
from typing import TYPE_CHECKING, Any

import numpy as np

from dfbm.compute.labels import schema_of
from dfbm.functionals.base import Functional, blocks_agree, try_on_samples
from dfbm.functionals.builtin import BUILT_INS
from dfbm.functionals.grid_check import noting
from dfbm.functionals.operation import result_name
from dfbm.functionals.variables import FixedFunction, reduce_with_cloudpickle
from dfbm.kernels.blas import one_blas_thread
from dfbm.model import Block
from dfbm.sampling.description import Description, Stage
from dfbm.sampling.draw import piece_rows
from dfbm.sampling.outputs import HURST, Coordinate, Output, Schema

if TYPE_CHECKING:
    import xarray as xr

_TRIAL_SAMPLES = 7  # so that its halves differ in length, and the second starts at an odd number


def as_functional(function: object, name: str = "functional") -> Functional:
    """Return any callable as a `Functional`. `name` is that of the argument, for a message."""
    if isinstance(function, Functional):
        return function
    if isinstance(function, partial) and isinstance(function.func, Functional):
        return function.func.with_keywords(function)
    if not callable(function):
        is_several = isinstance(function, list | tuple | dict)
        raise TypeError(
            f"{name} must be callable, got {type(function).__name__}"
            + (". For several, write a function that returns a Dataset" if is_several else "")
        )
    for built_in, make in BUILT_INS.items():
        if function is make:
            raise TypeError(
                f"dfbm.functionals.{built_in} makes a functional when it is called: "
                f"write {built_in}(...), with its parentheses"
            )
    if inspect.isfunction(function) and _required_parameters(function) > 1:
        raise TypeError(
            f"{name} must take one argument, a Dataset, but {function_name(function)} takes "
            f"{inspect.signature(function)}. Give a function of (t, path) to dfbm.pathwise first"
        )
    return DatasetFunction(function)


def _required_parameters(function: FunctionType) -> int:
    return function.__code__.co_argcount - len(function.__defaults__ or ())


def function_name(function: Any) -> str:
    """Return the name by which a user knows a callable."""
    if isinstance(function, partial):
        return function_name(function.func)
    return str(getattr(function, "__name__", type(function).__name__))


@dataclass(frozen=True, eq=False)
class DatasetFunction(Functional):
    """A user's function of a Dataset. On a run it gets a Dataset of its own for each piece."""

    function: Callable[[Any], Any]

    @property
    def label(self) -> str:
        return function_name(self.function)

    def __call__(self, data: Any) -> Any:
        return self.function(data)

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_with_cloudpickle(DatasetFunction, self.function)

    def stage(self, source: Description) -> Stage:
        samples = min(source.samples, _TRIAL_SAMPLES, max(2, piece_rows(source)))
        with noting() as notes:  # of any built-in functionals that it calls
            schema, is_pure = try_on_samples(partial(self._trial, source, samples), source, samples)
        notes.repeat()
        if not is_pure:
            raise ValueError(
                f"{self.label} gives a sample another value when other samples come with it, "
                "so its results would depend on the chunks. A functional must treat each "
                "sample alone, and use no random numbers of its own: take means over `sample` "
                "afterwards, from mapped.to_xarray() or by dfbm.expectation"
            )
        return Stage(
            label=self.label,
            schema=schema,
            inputs=source.variables,
            compute=partial(_compute, FixedFunction.from_function(self.function), schema),
            functional=self,
            token=uuid.uuid4().hex,
        )

    def _trial(self, source: Description, count: int, block: Block) -> tuple[Schema, bool]:
        """Return the schema of the results for a block, and whether each half agrees alone."""
        halves = [half for half in (range(count // 2), range(count // 2, count)) if half]
        blocks = [_copy_of_rows(block, source, half) for half in halves]
        whole = _call(self.function, source, block, range(count))
        schema = _schema_of_result(whole, source)
        for half, own_block in zip(halves, blocks, strict=True):
            together = _arrays(whole.isel(sample=list(half)), schema, half)
            alone = _compute(self.function, schema, source, own_block, half)
            if not blocks_agree(together, alone, source.dtype):
                return schema, False
        return schema, True


def _copy_of_rows(block: Block, source: Description, samples: range) -> Block:
    rows = slice(samples.start, samples.stop)
    return {name: array[source.rows(name, rows)].copy() for name, array in block.items()}


def _compute(
    function: Callable[[Any], Any],
    schema: Schema,
    source: Description,
    block: Block,
    samples: range,
) -> Block:
    with noting():  # the trial has given the cautions
        return _arrays(_call(function, source, block, samples), schema, samples)


def _call(
    function: Callable[[Any], Any], source: Description, block: Block, samples: range
) -> "xr.Dataset":
    """Return a function's result for a block as a Dataset, if it has a row for each sample."""
    import xarray as xr

    from dfbm.compute.datasets import labelled_dataset

    with one_blas_thread():
        result = function(labelled_dataset(source, block, samples))
    if isinstance(result, xr.DataArray):
        name = result_name(result.dims)
        result = result.drop_vars(name, errors="ignore").to_dataset(name=name)
    if not isinstance(result, xr.Dataset):
        raise TypeError(
            f"the functional must return a DataArray or a Dataset, got {type(result).__name__}. "
            "For a function of NumPy arrays, see dfbm.pathwise"
        )
    if not result.data_vars:
        raise ValueError("the functional returned a Dataset with no variables")
    for key, array in result.data_vars.items():
        if array.sizes.get("sample") != len(samples):
            raise ValueError(
                f"the functional must keep the sample dimension of {len(samples)}, but its "
                f"{key!r} has the dimensions {dict(array.sizes)}"
            )
        if array.dtype.kind not in "biuf":
            raise TypeError(f"the functional must return real numbers, got {array.dtype}")
    if "sample" in result.coords and not np.array_equal(result["sample"], samples):
        raise ValueError("the functional must keep the samples in their order, with their numbers")
    return result


def _shared_coordinates(result: "xr.Dataset") -> dict[str, Coordinate]:
    """Return the coordinates of a result that do not vary with the sample."""
    return {
        str(name): Coordinate(
            dims=tuple(map(str, variable.dims)),
            values=np.asarray(variable.values),
            attrs={key: value for key, value in variable.attrs.items() if isinstance(value, str)},
        )
        for name, variable in result.coords.variables.items()
        if "sample" not in variable.dims
    }


def _schema_of_result(result: "xr.Dataset", source: Description) -> Schema:
    """Return the schema of a result, whose variables get `sample` first, after the run's own H."""
    drawn = source.with_stages(0)
    used_dims = {dim for array in result.data_vars.values() for dim in array.dims}
    coords = {
        name: coord
        for name, coord in _shared_coordinates(result).items()
        if set(coord.dims) <= used_dims
    }
    if drawn.hurst_per_sample and HURST.name in (*result.data_vars, *used_dims, *coords):
        raise ValueError(
            "the name H is kept for each sample's Hurst index, which comes with the results: "
            "give the functional's another name"
        )
    leading = ["sample"]
    if drawn.law.sweeps_hurst and result.sizes.get("H") == len(drawn.sampler_hursts):
        leading = ["H", "sample"]
    # xarray hands a long name on through arithmetic, after which it is wrong.
    inherited = {output.long_name for output in schema_of(source).outputs.values()}
    inherited |= {drawn.process.long_name, drawn.process.label}
    outputs = {}
    for name, array in result.data_vars.items():
        if not isinstance(name, str):
            raise TypeError(f"the functional's variables must have strings as names, got {name!r}")
        dims = [dim for dim in leading if dim in array.dims]
        dims += [str(dim) for dim in array.dims if dim not in leading]
        long_name = array.attrs.get("long_name")
        outputs[name] = Output(
            name=name,
            dims=tuple(dims),
            long_name=long_name
            if isinstance(long_name, str) and long_name not in inherited
            else None,
            dtype=array.dtype.name,
        )
    sizes = {str(dim): size for dim, size in result.sizes.items() if dim in used_dims - {"sample"}}
    for dim, size in sizes.items():
        if not size:
            raise ValueError(f"the functional returned no values: its dimension {dim!r} is empty")
    return Schema(outputs=outputs, sizes=sizes, coords=coords)


def _arrays(result: "xr.Dataset", schema: Schema, samples: range) -> Block:
    """Return the arrays of a result, if it has the variables, types and labels of the schema."""
    difference = _difference(result, schema)
    if difference:
        raise ValueError(
            "a functional must return the same variables, dimensions, coordinates and types for "
            f"any samples, but for samples {samples.start:,} to {samples.stop - 1:,} {difference}"
        )
    return {
        name: np.asarray(result.variables[name].transpose(*output.dims).values, output.dtype)
        for name, output in schema.outputs.items()
    }


def _difference(result: "xr.Dataset", schema: Schema) -> str | None:
    """Return in words how a result departs from the schema, if it does."""
    if set(result.data_vars) != set(schema.outputs):
        return f"it gave {list(result.data_vars)}, and before {list(schema.outputs)}"
    for name, output in schema.outputs.items():
        variable = result.variables[name]
        sizes = {dim: size for dim, size in variable.sizes.items() if dim != "sample"}
        expected = {dim: schema.sizes[dim] for dim in output.dims if dim != "sample"}
        if sizes != expected:
            return f"{name!r} has the sizes {sizes}, and before {expected}"
        if not np.can_cast(variable.dtype, np.dtype(output.dtype)):
            return f"{name!r} is {variable.dtype}, and before {output.dtype}"
    for name, coord in schema.coords.items():
        labels = result.variables.get(name)
        has_nan = coord.values.dtype.kind in "fmM"
        if labels is None or not np.array_equal(labels.values, coord.values, equal_nan=has_nan):
            return f"the coordinate {name!r} has changed"
    return None
