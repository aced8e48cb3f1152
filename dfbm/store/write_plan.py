"""Decide what a request to write means for whatever is already at its location.

The store may be created, resumed, extended, overwritten or left as it is, or the request may be
refused. docs/reference/store.md has the table of cases. Nothing here writes.
"""

import re
from dataclasses import dataclass, replace
from typing import Any

from dfbm.sampling.description import Description
from dfbm.store.backend import PARTIAL, Location
from dfbm.store.layout import DOCUMENT, Layout
from dfbm.store.metadata import (
    OPTIONAL_ATTRIBUTES,
    lost_description_message,
    read_axis_fingerprint,
    read_document,
    read_root,
    replaced_message,
)
from dfbm.store.stages import ready_to_store, stage_differences, with_code_from

# How a message names a difference in an attribute whose values are too long to print.
_UNPRINTED_DIFFERENCES = {
    **{name: f"other {name}" for name in OPTIONAL_ATTRIBUTES},
    "correlation": "other correlation",
    "times_digest": "other times",
    "refines": "refined from other times, or not refined",
    "given": "other given observations",
    "covariance_digest": "another covariance",
}


@dataclass(frozen=True)
class WritePlan:
    """The store that a run will leave, and what becomes of the one that is there."""

    layout: Layout  # what the store will be
    stored: Layout | None  # what it is now
    fresh: bool  # whether nothing stored is kept
    overwrite: bool = False  # whether kept chunks that hold other values may be replaced


def choose_variables(description: Description, variables: object) -> tuple[str, ...]:
    """Check the user's argument, and return the variables to store, in their standard order."""
    available = description.variables
    if variables is None:
        return available
    names = [variables] if isinstance(variables, str) else variables
    if not isinstance(names, list | tuple | set | frozenset):
        raise TypeError(f"variables must be a list of names, got {variables!r}")
    if unknown := [name for name in names if name not in available]:
        raise ValueError(
            f"variables must be among {', '.join(available)} for this ensemble, got {unknown[0]!r}"
        )
    if description.stages:
        results = description.stages[-1].schema.outputs
        if not results.keys() & set(names):
            raise ValueError(f"variables must include at least one of {', '.join(results)}")
    elif not {"paths", "coefficients"} & set(names):
        alternative = " or 'coefficients'" if "coefficients" in available else ""
        raise ValueError(f"variables must include 'paths'{alternative}")
    return tuple(name for name in available if name in names or description.outputs[name].is_label)


def plan_write(
    location: Location, request: Layout, *, any_seed: bool, any_chunk: bool, overwrite: bool
) -> WritePlan:
    """Return the plan for writing the requested layout at a location, or refuse the request.

    `any_seed` and `any_chunk` say that the user chose no seed or no chunk, so a stored one will do.
    """
    request = replace(request, description=ready_to_store(request.description))
    stored = _find_store(location, request)
    if stored is None or stored.discarded:
        return WritePlan(request, stored, fresh=True)

    older = request.with_older_digest()
    if older.description.process == stored.description.process and not overwrite:
        request = older  # a store keeps the digest that it has
    description = request.description
    if any_seed:
        noise = replace(description.noise, seed=stored.description.noise.seed)
        description = replace(description, noise=noise)
    differences = _differences(stored, replace(request, description=description))

    samples = description.samples
    stored_samples = stored.description.samples
    if overwrite:
        # The same overwriting command, repeated after a kill, must go on rather than start again.
        is_repeated = (
            not differences
            and samples == stored_samples
            and not stored.finished_samples
            and (any_chunk or request.chunk == stored.chunk)
        )
        if not is_repeated:
            return WritePlan(request, stored, fresh=True)
    if differences:
        raise FileExistsError(
            f"{location} holds a different ensemble ({'; '.join(differences)}): "
            "choose another location, or overwrite it (--overwrite)"
        )

    kept = _completed_by_request(stored, request)
    # Asking for the last finished length gives up an unfinished extension. Its chunks are kept.
    gives_up_extension = samples == stored.finished_samples < stored_samples
    if samples > stored_samples or gives_up_extension:
        return WritePlan(kept.with_samples(samples), stored, fresh=False)
    if samples < stored_samples and not stored.complete:
        raise ValueError(
            f"{location} is an unfinished store of {stored_samples:,} samples, and is never cut to "
            f"{samples:,}: ask for {stored_samples} samples to finish it, or overwrite it"
        )
    return WritePlan(kept, stored, fresh=False, overwrite=overwrite)


def update_plan(location: Location, plan: WritePlan, current: Layout | None) -> WritePlan:
    """Adapt a plan to the store's current layout, which another run may have changed.

    A run joins another of the same ensemble, and overwrites only the ensemble that it first saw.
    """
    if current == plan.stored:
        return plan
    if current is None:
        if _recover_layout(location, plan.layout) == plan.stored:
            return plan
        raise FileNotFoundError(f"the store at {location} was deleted while this run needed it")
    if current.discarded or _differences(current, plan.layout):
        if plan.fresh and plan.stored and current.fingerprint == plan.stored.fingerprint:
            return WritePlan(plan.layout, current, fresh=True)
        raise FileExistsError(replaced_message(location, current))

    samples = plan.layout.description.samples
    stored_samples = current.description.samples
    kept = _completed_by_request(current, plan.layout)
    if samples > stored_samples:
        return WritePlan(kept.with_samples(samples), current, fresh=False)
    if samples < stored_samples and not current.complete:
        raise FileExistsError(
            f"another run changed {location} meanwhile: it is extending it to "
            f"{stored_samples:,} samples"
        )
    return WritePlan(kept, current, fresh=False)


def _find_store(location: Location, request: Layout) -> Layout | None:
    """Return the layout of the store at a location, or None if it is empty. Refuse all else."""
    # Listed before the root is read: a run that starts meanwhile writes its root first.
    is_empty = all(re.fullmatch(DOCUMENT + PARTIAL, name) for name in location.names())
    stored = read_root(location).layout
    if stored or is_empty:
        return stored
    if recovered := _recover_layout(location, request):
        return recovered
    if read_axis_fingerprint(location):
        raise FileExistsError(f"{lost_description_message(location)}, or choose another location")
    raise FileExistsError(
        f"{location} holds something that is not a dfbm store, and dfbm will not touch "
        "it, even to overwrite: choose another location"
    )


def _recover_layout(location: Location, request: Layout) -> Layout | None:
    """Return the layout of a store that has lost its description, if it is the requested ensemble.

    Its length, chunk and version come from an array's document. Its fingerprint confirms the rest.
    """
    fingerprint = read_axis_fingerprint(location)
    if not fingerprint:
        return None
    name = "coefficients" if request.sums_paths else request.variables[0]
    axis = request.description.sample_axis(name)
    document = read_document(location, f"{name}/{DOCUMENT}") or {}
    try:
        samples = document["shape"][axis]
        # A functional's results do not name their release, which has no bearing on their bytes.
        version = request.version if request.is_mapped else document["attributes"]["dfbm_version"]
        layout = Layout(
            description=replace(request.description, samples=samples),
            variables=request.variables,
            chunk=document["chunk_grid"]["configuration"]["chunk_shape"][axis],
            finished_samples=samples,
            version=version,
        )
        candidates = (layout, layout.with_older_digest())
        return next((match for match in candidates if match.fingerprint == fingerprint), None)
    except (KeyError, IndexError, TypeError):  # the document is missing or malformed
        return None


def _compared_attributes(layout: Layout) -> dict[str, Any]:
    """Return the attributes in which two layouts of one ensemble agree."""
    attributes = layout.description.attributes() | {
        "variables": list(layout.variables),
        "coupling": layout.description.coupling,
    }
    del attributes["samples"]
    attributes.pop("functional", None)  # only a name; the stages themselves are compared
    return attributes


def _differences(stored: Layout, request: Layout) -> list[str]:
    """Return in words how two ensembles differ, other than in their length or their chunk."""
    old = _compared_attributes(stored)
    new = _compared_attributes(request)
    names = [name for name in old | new if old.get(name) != new.get(name)]
    if len(names) > 1 and "route" in names:
        names.remove("route")  # it mostly follows from the rest
    differences = stage_differences(stored.description, request.description)
    if differences and "variables" in names:
        names.remove("variables")
    differences += [
        _UNPRINTED_DIFFERENCES.get(name)
        or f"{name} {old.get(name, 'unset')}, not {new.get(name, 'unset')}"
        for name in names
    ]
    lists = [layout.description.law.simple.long_hurst_list for layout in (stored, request)]
    shorter, longer = sorted(lists, key=len)
    if not longer.startswith(shorter):  # one list of H may continue the other
        differences.append("other hurst")
    return list(dict.fromkeys(differences))


def _completed_by_request(stored: Layout, request: Layout) -> Layout:
    """Return a stored layout with what only the request has: the user's code, and later H."""
    new = request.description
    old = with_code_from(stored.description, new)
    law = new.law if len(new.law.hursts) > len(old.law.hursts) else old.law
    return replace(stored, description=replace(old, law=law.with_process(new.process)))
