"""The functionals of a mapped store: how they are recorded, compared, and given their code again.

A built-in functional is recorded by its text, and a user's function by its `Identity`. Beside each
stands the schema of its results, so that a store opens without any of them.
"""

import base64
import json
import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from dfbm.compute.labels import schema_of
from dfbm.functionals.builtin import BuiltIn
from dfbm.functionals.callables import as_functional
from dfbm.functionals.identity import differences_from, identified
from dfbm.functionals.parsing import parse_built_in
from dfbm.sampling.description import Description, Stage
from dfbm.sampling.outputs import Coordinate, Output, Schema
from dfbm.store.backend import is_system_file

# An array is a folder, on any system. Zarr keeps the names that begin with two underscores.
_UNFIT_NAME = re.compile(r'[/\\:*?"<>|\x00-\x1f]|^(__|\.|$)|[. ]$|^zarr\.json$')
_MAX_NAME_BYTES = 200
_MAX_ITEM_BYTES = 8  # Zarr has no long double


def ready_to_store(description: Description) -> Description:
    """Return a run with the identities of the user's functions, unless it cannot be stored."""
    if not description.stages:
        return description
    _require_storable(schema_of(description))
    ready = description.with_stages(0)
    for stage in description.stages:
        ready = ready.then(_with_identity(stage, ready))
    return ready


def _with_identity(stage: Stage, source: Description) -> Stage:
    return stage if isinstance(stage.functional, BuiltIn) else identified(stage, source)


def _require_storable(schema: Schema) -> None:
    """Refuse names that a folder cannot have, and values that Zarr cannot hold."""
    folders = {"h": "H"}  # which holds the backup of the description
    for name in (*schema.outputs, *schema.coords):
        if _UNFIT_NAME.search(name) or is_system_file(name) or len(name.encode()) > _MAX_NAME_BYTES:
            raise ValueError(f"a store cannot hold an array named {name!r}: give it a plainer name")
        if folders.setdefault(name.casefold(), name) != name:
            raise ValueError(
                f"a store cannot hold both {folders[name.casefold()]!r} and {name!r}, since some "
                f"file systems do not tell them apart: give {name!r} another name"
            )
    for name, output in schema.outputs.items():
        if np.dtype(output.dtype).itemsize > _MAX_ITEM_BYTES:
            raise ValueError(f"a store cannot hold {name!r} as {output.dtype}: make it float64")
    for name, (_, values, _) in schema.coords.items():
        is_number = values.dtype.kind in "biufmM" and values.dtype.itemsize <= _MAX_ITEM_BYTES
        if not is_number and not all(isinstance(label, str) for label in values.ravel().tolist()):
            raise ValueError(
                f"a store cannot hold the coordinate {name!r}, whose labels are such as "
                f"{values.ravel()[0]!r}: make them real numbers, dates or strings"
            )


# The attribute `stages`


def stages_text(description: Description) -> str:
    """Return the JSON text that records the functionals of a run."""
    records = []
    for count, stage in enumerate(description.stages):
        record: dict[str, Any] = {"functional": stage.label, "inputs": list(stage.inputs)}
        if stage.identity:
            record["identity"] = json.loads(stage.identity)
        records.append(record | _schema_record(description, count))
    return json.dumps(records)


def _schema_record(description: Description, count: int) -> dict[str, Any]:
    """Return the schema of one stage. A coordinate that the paths have too is only named."""
    schema = description.stages[count].schema
    of_paths = schema_of(description.with_stages(0)).coords
    coords = {}
    for name, (dims, values, attrs) in schema.coords.items():
        coords[name] = {"dims": list(dims), "attrs": attrs}
        if name not in of_paths or not _is_same_array(values, of_paths[name].values):
            coords[name] |= _array_record(values)
    variables = {
        name: {"dims": list(output.dims), "dtype": output.dtype, "long_name": output.long_name}
        for name, output in schema.outputs.items()
    }
    return {"variables": variables, "sizes": dict(sorted(schema.sizes.items())), "coords": coords}


def _is_same_array(first: Any, second: Any) -> bool:
    return bool(first.dtype == second.dtype and np.array_equal(first, second, equal_nan=True))


def _array_record(values: Any) -> dict[str, Any]:
    if values.dtype.kind in "biufmM":
        return {"dtype": values.dtype.str, "base64": base64.b64encode(values.tobytes()).decode()}
    return {"strings": list(map(str, values.ravel().tolist()))}


def with_recorded_stages(description: Description, text: str) -> Description:
    """Return a run with the stages that `stages_text` wrote. Only the built-in ones have code."""
    of_paths = schema_of(description).coords
    for record in json.loads(text):
        stage = Stage(
            label=record["functional"],
            identity=json.dumps(record["identity"]) if "identity" in record else "",
            schema=_parse_schema(record, of_paths),
            inputs=tuple(record["inputs"]),
        )
        if not stage.identity:
            # One that is refused is a later release's, whose values can still be read.
            with suppress(ValueError), warnings.catch_warnings(action="ignore"):
                stage = _with_code(stage, parse_built_in(stage.label).stage(description))
        description = description.then(stage)
    return description


def _parse_schema(record: dict[str, Any], of_paths: dict[str, Coordinate]) -> Schema:
    sizes = record["sizes"]
    coords = {}
    for name, coord in record["coords"].items():
        if "base64" in coord:
            values = np.frombuffer(base64.b64decode(coord["base64"]), coord["dtype"])
        elif "strings" in coord:
            values = np.array(coord["strings"], str)
        else:
            values = of_paths[name].values
        shape = [sizes[dim] for dim in coord["dims"]]
        coords[name] = Coordinate(tuple(coord["dims"]), values.reshape(shape), coord["attrs"])
    outputs = {
        name: Output(
            name=name,
            dims=tuple(variable["dims"]),
            dtype=variable["dtype"],
            long_name=variable["long_name"],
        )
        for name, variable in record["variables"].items()
    }
    if any(map(_UNFIT_NAME.search, (*outputs, *coords))):  # a name must not lead out of the store
        raise ValueError("not the name of an array")
    return Schema(outputs=outputs, sizes=sizes, coords=coords)


# Comparing a store's functionals with a request's


def stage_differences(stored: Description, request: Description) -> list[str]:
    """Return in words how the functionals of a store differ from those of a request."""
    old = stored.stages
    new = request.stages
    if list(map(_built_in_text, old)) != list(map(_built_in_text, new)):
        return [f"{_chain_text(old)}, not {_chain_text(new)}"]
    differences = []
    for count, (recorded, asked) in enumerate(zip(old, new, strict=True)):
        causes = differences_from(recorded, asked) if recorded.identity else []
        if causes and recorded.label != asked.label:
            differences.append(f"the function {recorded.label}, not {asked.label}")
        elif causes:
            differences.append(f"another function {recorded.label}: {'; '.join(causes)}")
        elif not differences and _has_other_results(stored, request, count):
            differences.append(f"other variables, types or coordinates from {recorded.label}")
    return differences


def _has_other_results(stored: Description, request: Description, count: int) -> bool:
    """Return whether a stage's schema differs, where that of the paths does not explain it."""
    of_paths = [schema_of(run.with_stages(0)) for run in (stored, request)]
    if of_paths[0].sizes != of_paths[1].sizes or stored.dtype != request.dtype:
        return False
    records = [_schema_record(run, count) for run in (stored, request)]
    for record in records:  # a long name may be that of the function
        for variable in record["variables"].values():
            del variable["long_name"]
    return records[0] != records[1]


def _built_in_text(stage: Stage) -> str | None:
    return None if stage.identity else stage.label


def _chain_text(stages: Sequence[Stage]) -> str:
    if not stages:
        return "the paths themselves"
    names = [f"your {stage.label}" if stage.identity else stage.label for stage in stages]
    return f"the results of {' | '.join(names)}"


# Code


def _with_code(recorded: Stage, made: Stage) -> Stage:
    return replace(
        recorded,
        compute=made.compute,
        is_compiled=made.is_compiled,
        functional=made.functional,
        stopping=made.stopping,
        work_bytes=made.work_bytes,
    )


def with_code_from(stored: Description, request: Description) -> Description:
    """Return a store's run with the code of a request's functionals, which are known to be its."""
    if not stored.stages:
        return stored
    pairs = zip(stored.stages, request.stages, strict=True)
    return replace(stored, stages=tuple(_with_code(recorded, made) for recorded, made in pairs))


def with_functions(
    stored: Description, functions: Sequence[Callable[..., Any]], place: str
) -> Description:
    """Return a store's run with all its code, or refuse functions that are not its own.

    `functions` are the whole chain, or only the user's own. `place` names the store in a message.
    """
    own = [stage.label for stage in stored.stages if stage.identity]
    given = list(map(as_functional, functions))
    if len(given) == len(own):
        given = [
            given.pop(0) if stage.identity else parse_built_in(stage.label)
            for stage in stored.stages
        ]
    elif len(given) != len(stored.stages):
        flags = " ".join(f"--map FILE.py:{name if name.isidentifier() else 'NAME'}" for name in own)
        remedy = f"A store never holds code: give {flags}" if own else "Leave out --map"
        raise ValueError(f"{place} holds {_chain_text(stored.stages)}. {remedy}")
    request = stored.with_stages(0)
    for count, functional in enumerate(given, start=1):
        request = request.then(_with_identity(functional.stage(request), request))
        if differences := stage_differences(stored.with_stages(count), request):
            raise ValueError(
                f"{place} was not written with the functionals given ({'; '.join(differences)}), "
                "and is left as it is"
            )
    return with_code_from(stored, request)
