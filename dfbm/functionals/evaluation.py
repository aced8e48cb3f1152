"""Evaluate functionals in a pass over any source of chunks.

Where the source is drawn and the functionals are compiled, they become one more stage of its run.
Its chunks then hold only their results, and each functional is replaced by one that picks its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import xarray as xr

from dfbm.compute.labels import schema_of
from dfbm.compute.sources import DrawnSource
from dfbm.compute.summaries import Source
from dfbm.functionals.base import CompiledFunctional, Functional
from dfbm.functionals.callables import as_functional
from dfbm.functionals.labelled import schema_of_dataset
from dfbm.model import Block
from dfbm.sampling.description import Description, Stage
from dfbm.sampling.outputs import Schema

OfChunk = Callable[[xr.Dataset], Any]


def on_tiles(source: Source, functionals: Sequence[OfChunk]) -> tuple[Source, list[OfChunk]]:
    """Return a source, and for each functional a function that gives its results for a chunk of it.

    The chunks keep the attributes and the coordinates of the source's own, but perhaps none of its
    variables.
    """
    checked = [as_functional(functional).frozen() for functional in functionals]
    compiled = [each for each in checked if isinstance(each, CompiledFunctional)]
    if not (isinstance(source, DrawnSource) and 0 < len(compiled) == len(checked)):
        for functional in compiled:  # here, since a worker has neither the user's lines nor screen
            functional.check(schema_of_dataset(source.template()))
        return source, list(checked)
    stages = [functional.stage(source.description) for functional in checked]
    stage, pickers = _side_by_side(stages, schema_of(source.description))
    description = source.description.then(stage)
    return replace(source, description=description, names=description.variables), pickers


@dataclass(frozen=True)
class _SelectResult:
    """Picks one functional's DataArray from a chunk that holds the results of several."""

    variable: str
    name: str  # by which messages know the result
    names: dict[str, str]  # the functional's own, by those that they have in the chunk

    def __call__(self, chunk: xr.Dataset) -> xr.DataArray:
        array = chunk[self.variable].rename(self.name)
        return array.rename(self.names) if self.names else array


def _side_by_side(stages: list[Stage], source: Schema) -> tuple[Stage, list[OfChunk]]:
    """Return one stage that applies several to the same block, and how to pick each one's result.

    Two functionals may each add a dimension such as `level`, so the later ones' are renamed.
    """
    outputs = {}
    sizes = dict(source.sizes)
    coords = dict(source.coords)
    pickers: list[OfChunk] = []
    for number, stage in enumerate(stages):
        (output,) = stage.schema.outputs.values()
        added = [dim for dim, size in stage.schema.sizes.items() if source.sizes.get(dim) != size]
        renamed = {dim: f"{dim} {number}" for dim in added if dim in sizes}
        dims = tuple(renamed.get(dim, dim) for dim in output.dims)
        name = f"result {number}"
        outputs[name] = replace(output, name=name, dims=dims)
        for dim in added:
            new_dim = renamed.get(dim, dim)
            sizes[new_dim] = stage.schema.sizes[dim]
            if dim in stage.schema.coords:
                coords[new_dim] = stage.schema.coords[dim]._replace(dims=(new_dim,))
        pickers.append(_SelectResult(name, stage.label, {new: old for old, new in renamed.items()}))
    together = Stage(
        label=", ".join(stage.label for stage in stages),
        schema=Schema(outputs=outputs, sizes=sizes, coords=coords),
        inputs=tuple(dict.fromkeys(name for stage in stages for name in stage.inputs)),
        compute=partial(_compute_each, dict(zip(outputs, stages, strict=True))),
        is_compiled=True,
        stopping=stages[0].stopping if len(stages) == 1 else None,
        work_bytes=sum(stage.work_bytes for stage in stages),
    )
    return together, pickers


def _compute_each(
    stages: dict[str, Stage], source: Description, block: Block, samples: range
) -> Block:
    results = {}
    for name, stage in stages.items():
        assert stage.compute is not None
        (results[name],) = stage.compute(source, block, samples).values()
    return results


@dataclass(frozen=True)
class Remap:
    """Maps a chunk of paths as a run's stages do, whichever times the chunk has."""

    functionals: tuple[Functional, ...]
    dims: tuple[dict[str, tuple[str, ...]], ...]  # of each one's results, by their names

    @classmethod
    def of_run(cls, description: Description) -> Self | None:
        """Return the mapping of a run, or None if it has no code, as that of a store may not."""
        functionals = [stage.functional for stage in description.stages]
        if None in functionals:
            return None
        dims = [
            {name: output.dims for name, output in stage.schema.outputs.items()}
            for stage in description.stages
        ]
        return cls(tuple(functional.frozen() for functional in functionals), tuple(dims))

    def __call__(self, chunk: xr.Dataset) -> xr.Dataset:
        along_samples = {name: c for name, c in chunk.coords.items() if c.dims == ("sample",)}
        for functional, dims in zip(self.functionals, self.dims, strict=True):
            result = functional(chunk)
            if isinstance(result, xr.DataArray):
                (name,) = dims
                result = result.drop_vars(name, errors="ignore").to_dataset(name=name)
            arrays = {
                name: result[name].transpose(*own).drop_encoding() for name, own in dims.items()
            }
            chunk = xr.Dataset(arrays, attrs=chunk.attrs).assign_coords(along_samples)
        return chunk


def first_samples(source: Source, samples: int) -> Source:
    """Return a source that draws only the first samples of this one, if this one is drawn."""
    if isinstance(source, DrawnSource) and samples < source.samples:
        return replace(source, description=replace(source.description, samples=samples))
    return source
