"""Apply a compiled functional to xarray data: lazy or in memory, with dimensions in any order.

On a GPU the data are CuPy's arrays, so only coordinates may be asked for their `values`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from dfbm.compute import labels
from dfbm.devices.choice import to_host
from dfbm.functionals.operation import (
    SAMPLE,
    START,
    Inputs,
    MakesOperations,
    paths_name,
    resized_dims,
    result_schema,
    with_start,
)
from dfbm.model import AnyArray
from dfbm.sampling.outputs import HURST, PATHS, Coordinate, Output, Schema


def apply_to_labelled(functional: MakesOperations, data: object) -> xr.DataArray:
    """Return a functional's values for a Dataset or a DataArray. They are lazy if the data are."""
    dataset = _as_dataset(data, functional.label)
    schema = schema_of_dataset(dataset)
    paths = dataset[paths_name(schema, functional.label)]
    start = _start_of(paths)
    if start is not None:
        schema = with_start(schema, start)
    inputs = functional.inputs(schema)

    def on_first_path(action: Callable[[list[AnyArray]], int]) -> int:
        return action(_first_path([_variable(dataset, schema, name) for name in inputs], inputs))

    operation = functional.operation(schema, on_first_path)
    (output,) = result_schema(schema, inputs, operation).outputs.values()
    inputs = inputs | operation.more_inputs
    variables = [
        _whole_along(_variable(dataset, schema, name), core) for name, core in inputs.items()
    ]
    seed = schema.origin.seed if schema.origin else 0
    resized = resized_dims(schema, operation) & set(paths.dims)
    values = xr.apply_ufunc(
        partial(operation.apply, [len(core) for core in inputs.values()], seed),
        *variables,
        input_core_dims=list(inputs.values()),
        output_core_dims=[list(operation.sizes)],
        exclude_dims=resized,
        dask="parallelized",
        output_dtypes=[operation.dtype],
        dask_gufunc_kwargs={"output_sizes": operation.sizes, "allow_rechunk": True},
        keep_attrs=False,
    )
    unchanged = set(output.dims) - resized
    unused = [name for name, coord in paths.coords.items() if set(coord.dims) - unchanged]
    coords = paths.drop_vars(unused).coords
    result = xr.DataArray(
        values, coords, name=output.name, attrs=_attributes(dataset, paths, output)
    )
    return result.assign_coords({name: tuple(coord) for name, coord in operation.coords.items()})


def _as_dataset(data: object, label: str) -> xr.Dataset:
    if isinstance(data, xr.DataArray):
        return data.drop_vars(PATHS.name, errors="ignore").to_dataset(name=PATHS.name)
    if isinstance(data, xr.Dataset):
        return data
    raise TypeError(
        f"{label} takes an xarray Dataset or DataArray, got {type(data).__name__}. For an "
        "Ensemble, write ensemble.map(functional); for an array, "
        "xarray.DataArray(array, dims=('sample', 't'), coords={'t': times})"
    )


def schema_of_dataset(dataset: xr.Dataset) -> Schema:
    """Return a Dataset's labels, without computing any. Only the times and H have values."""
    outputs = {
        str(name): Output(
            name=str(name),
            dims=tuple(map(str, variable.dims)),
            dtype=variable.dtype.str if isinstance(variable.dtype, np.dtype) else "object",
            is_label=name in dataset.coords,
        )
        for name, variable in dataset.variables.items()
        if name != "t"
    }
    coords = {}
    if "t" in dataset.coords and dataset["t"].dims == ("t",):
        coords["t"] = Coordinate(("t",), dataset["t"].to_index().to_numpy(), {})
    hursts = dataset.coords.get(HURST.name)
    if hursts is not None and not hursts.chunks and "sample" not in hursts.dims:
        coords[HURST.name] = Coordinate(tuple(map(str, hursts.dims)), hursts.values, {})
    paths = [array for array in dataset.data_vars.values() if "t" in array.dims]
    if PATHS.name in dataset.data_vars:
        paths = [dataset[PATHS.name]]
    origin = paths[0].encoding.get(labels.ORIGIN) if paths else None
    sizes = {str(dim): size for dim, size in dataset.sizes.items() if dim != "sample"}
    return Schema(outputs=outputs, sizes=sizes, coords=coords, origin=origin)


def _start_of(paths: xr.DataArray) -> AnyArray | None:
    """Return the start that dfbm noted on paths that it drew, for the components that are left."""
    if not paths.encoding.get(labels.START):
        return None
    start = np.array(paths.encoding[labels.START], paths.dtype)
    if len(start) == 1:
        return start
    components = paths.coords.get("component")
    if components is not None and np.isin(components, range(len(start))).all():
        return np.atleast_1d(start[components.values])
    return start if paths.sizes.get("component") == len(start) else None


def first_time_after_lost_start(data: object, label: str) -> float | None:
    """Return the first time of data that were made from dfbm's paths, if it is after t = 0.

    Return None if their start is known, as that of unchanged paths is.
    """
    dataset = _as_dataset(data, label)
    paths = dataset[paths_name(schema_of_dataset(dataset), label)]
    is_from_dfbm = labels.PARENT_NOISE in paths.attrs or labels.is_own(paths.attrs)
    if not is_from_dfbm or labels.START in paths.encoding or "t" not in paths.coords:
        return None
    times = paths["t"].values
    return float(times[0]) if times.dtype.kind == "f" and times[0] > 0 else None


def _variable(dataset: xr.Dataset, schema: Schema, name: str) -> xr.Variable:
    if name == START:
        return xr.Variable(schema.coords[name].dims, schema.coords[name].values)
    index = dataset.indexes.get(name) if name == SAMPLE else None
    lengths = dataset[paths_name(schema, name)].chunksizes.get(name)
    if lengths and isinstance(index, pd.RangeIndex):  # as a whole array it might fill the memory
        return xr.Variable(name, da.arange(index.start, index.stop, index.step, chunks=(lengths,)))
    return dataset.variables[name].to_base_variable()


def _whole_along(variable: xr.Variable, dims: tuple[str, ...]) -> xr.Variable:
    """Return a variable with one chunk along these dimensions, and with chunks no larger for it."""
    chunks = variable.chunksizes
    if not chunks or all(len(chunks[dim]) == 1 for dim in dims):
        return variable
    return variable.chunk(dict.fromkeys(variable.dims, "auto") | dict.fromkeys(dims, -1))


def _first_path(variables: list[xr.Variable], inputs: Inputs) -> list[AnyArray]:
    """Return an operation's arguments for the first path of the data."""
    arguments = []
    for variable, core in zip(variables, inputs.values(), strict=True):
        first = variable.isel({dim: 0 for dim in variable.dims if dim not in core})
        arguments.append(np.asarray(to_host(first.transpose(*core).data)))
    return arguments


def _attributes(dataset: xr.Dataset, paths: xr.DataArray, output: Output) -> dict[str, Any]:
    """Return a result's attributes. They keep the kind of noise, on which standard errors rest."""
    attributes = {"long_name": output.long_name}
    for attrs in dataset.attrs, paths.attrs:
        noise = attrs.get("noise", attrs.get(labels.PARENT_NOISE))
        if isinstance(noise, str):
            attributes[labels.PARENT_NOISE] = noise
    return attributes
