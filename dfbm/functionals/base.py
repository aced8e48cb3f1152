"""`Functional`: a function from paths to values, which can also be a stage of a run.

A compiled functional knows nothing of xarray or of runs. From the labels of its data it makes an
`Operation` on NumPy arrays, which works along their last axes and keeps all the others. This file
applies that to the tiles of a run, and `labelled` applies it to xarray data.
"""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, TypeVar

import numpy as np

from dfbm.compute.chunk_map import build_with_progress
from dfbm.compute.labels import schema_of
from dfbm.devices.device import CPU
from dfbm.functionals.operation import (
    SAMPLE,
    Example,
    Inputs,
    Operation,
    dims_of,
    kept_dims,
    result_schema,
    with_start,
)
from dfbm.model import AnyArray, Block
from dfbm.sampling.description import Description, Stage
from dfbm.sampling.draw import Draw, apply_stages
from dfbm.sampling.outputs import HURST, Coordinate, Schema

_Result = TypeVar("_Result")


class Functional(ABC):
    """A function of a Dataset of paths, which returns a DataArray or a Dataset."""

    @property
    @abstractmethod
    def label(self) -> str:
        """The name by which results and messages know the functional."""

    @abstractmethod
    def __call__(self, data: Any) -> Any:
        """Return the functional's values for a Dataset or a DataArray."""

    @abstractmethod
    def stage(self, source: Description) -> Stage:
        """Return the stage that applies the functional to the samples of a run."""

    def frozen(self) -> "Functional":
        """Return the functional as a `CompiledFunctional` if it can be one, and else as it is."""
        return self

    def with_keywords(self, given: "partial[Any]") -> "Functional":
        """Return the functional that a `functools.partial` of this one stands for."""
        raise TypeError(f"{self.label} takes no further arguments, but was given as {given!r}")


def _made_up_block(drawn: Description, samples: int) -> Block:
    """Return a block like the first samples of a run that is not mapped. The paths are Brownian."""
    random = np.random.default_rng(0)
    block = {}
    for name in drawn.variables:
        values = random.standard_normal(drawn.shape(name, samples))
        if name == HURST.name and drawn.hurst_per_sample:
            values = drawn.hurst_per_sample.sample_hursts(0, CPU.normal_cdf(values))
        elif "t" in drawn.dims(name):
            values = np.cumsum(values * np.sqrt(np.diff(drawn.grid.times, prepend=0)), axis=-1)
        block[name] = values.astype(drawn.dtype_of(name))
    return block


@lru_cache(maxsize=1)
def _drawn_block(drawn: Description, samples: int) -> Block:
    """Return samples of the law of a run that is not mapped. Any noise of the user's is made up."""
    samplers = [build_with_progress(drawn, hurst) for hurst in drawn.samplers(drawn.variables)]
    supplied = None
    if not drawn.noise.kind.seeded:
        supplied = np.random.default_rng(0).standard_normal((samples, drawn.order))
    return Draw(drawn, samplers, drawn.variables).block(0, samples, supplied)


def try_on_samples(
    action: Callable[[Block], _Result], source: Description, samples: int
) -> _Result:
    """Return what an action makes of a few samples like a run's, to learn the shape of its results.

    They are made up, so that no sampler need be built. An action that refuses those, as one that
    checks their law may, gets real ones.
    """
    runs = [source.with_stages(count) for count in range(len(source.stages) + 1)]
    with warnings.catch_warnings(action="ignore"):
        with suppress(Exception):
            return action(apply_stages(runs, _made_up_block(runs[0], samples), range(samples)))
        block = {name: array.copy() for name, array in _drawn_block(runs[0], samples).items()}
        return action(apply_stages(runs, block, range(samples)))


def blocks_agree(first: Block, second: Block, paths_dtype: str) -> bool:
    """Return whether two results differ at most by their own rounding, or by that of the paths."""
    return all(_arrays_agree(first[name], second[name], paths_dtype) for name in first)


def _arrays_agree(first: AnyArray, second: AnyArray, paths_dtype: str) -> bool:
    if first.dtype.kind != "f":
        return np.array_equal(first, second)
    tolerance = float(np.sqrt(max(np.finfo(first.dtype).eps, np.finfo(paths_dtype).eps)))
    scale = np.abs(first[np.isfinite(first)]).max(initial=0)
    return np.allclose(first, second, rtol=0, atol=tolerance * scale, equal_nan=True)


# Compiled functionals


class CompiledFunctional(Functional):
    """A functional that is an `Operation` on each path."""

    def __call__(self, data: Any) -> Any:
        from dfbm.functionals.labelled import apply_to_labelled

        return apply_to_labelled(self, data)

    @abstractmethod
    def inputs(self, schema: Schema) -> Inputs:
        """Return the operation's arguments for such data. The paths come first."""

    @abstractmethod
    def check(self, schema: Schema) -> None:
        """Raise the errors, and give the warnings, that the labels of such data call for."""

    @abstractmethod
    def operation(self, schema: Schema, example: Example) -> Operation:
        """Return the operation for such data, or refuse them."""

    def stage(self, source: Description) -> Stage:
        schema = schema_of(source)
        start = source.start()
        if start is not None:
            schema = with_start(schema, start.astype(source.dtype))
        # Each block has its own numbers of samples.
        numbers = Coordinate((SAMPLE,), np.empty(0, np.int64), {})
        schema = replace(schema, coords=schema.coords | {SAMPLE: numbers})
        inputs = self.inputs(schema)

        def on_first_path(action: Callable[[list[AnyArray]], int]) -> int:
            first = _Arguments(schema, inputs).first
            return try_on_samples(lambda block: action(first(block)), source, 1)

        operation = self.operation(schema, on_first_path)
        result = result_schema(schema, inputs, operation)
        (name,) = result.outputs
        all_inputs = inputs | operation.more_inputs
        paths = math.prod(schema.sizes.get(dim, 1) for dim in kept_dims(schema, inputs))
        return Stage(
            label=self.label,
            schema=result,
            inputs=tuple(name for name in all_inputs if name in schema.outputs),
            compute=_ApplyToBlock(operation, _Arguments(schema, all_inputs), name),
            is_compiled=True,
            functional=self,
            token=operation.token,
            stopping=None if source.stages else operation.stopping,
            work_bytes=paths * operation.work_bytes,
        )


class _Arguments:
    """Takes an operation's arguments from a block, with their axes in the order that it needs."""

    def __init__(self, schema: Schema, inputs: Inputs) -> None:
        kept = kept_dims(schema, inputs)
        self.ranks = [len(core) for core in inputs.values()]
        self._constants = {
            name: schema.coords[name].values for name in inputs if name not in schema.outputs
        }
        self._orders = {}
        self._new_axes = {}
        for name, core in inputs.items():
            dims = dims_of(schema, name)
            wanted = (*kept, *core)
            self._orders[name] = [dims.index(dim) for dim in wanted if dim in dims]
            self._new_axes[name] = tuple(slice(None) if dim in dims else None for dim in wanted)

    def take(self, block: Block, samples: range = range(0)) -> list[AnyArray]:
        """Return views that broadcast against one another, of a block of these samples."""
        arrays = block | self._constants
        if SAMPLE in self._constants:
            arrays[SAMPLE] = np.arange(samples.start, samples.stop)
        return [
            np.transpose(arrays[name], order)[self._new_axes[name]]
            for name, order in self._orders.items()
        ]

    def first(self, block: Block) -> list[AnyArray]:
        """Return the arguments for the block's first path."""
        pairs = zip(self.take(block), self.ranks, strict=True)
        return [array[(0,) * (array.ndim - rank)] for array, rank in pairs]


@dataclass(frozen=True, eq=False)
class _ApplyToBlock:
    """The `compute` of a compiled functional's stage."""

    operation: Operation
    arguments: _Arguments
    name: str

    def __call__(self, source: Description, block: Block, samples: range) -> Block:
        arrays = self.arguments.take(block, samples)
        return {self.name: self.operation.apply(self.arguments.ranks, source.noise.seed, *arrays)}
