"""What a request means for whatever is already at its location. Nothing here writes."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace

from dfbm.sampling.description import Description
from dfbm.store.backend import PARTIAL, Location
from dfbm.store.layout import DOCUMENT, Layout
from dfbm.store.metadata import (
    OPTIONAL,
    lost_description,
    lost_fingerprint,
    read_document,
    read_root,
    replaced,
)

_VAGUE = {name: f"other {name}" for name in (*OPTIONAL, "correlation")} | {
    "times_digest": "other times",
    "given": "other given observations",
    "covariance_digest": "another covariance",
}


@dataclass(frozen=True)
class WritePlan:
    layout: Layout  # what the store will be
    stored: Layout | None  # what it is now
    fresh: bool  # whether nothing stored is kept
    overwrite: bool = False  # whether chunks that hold something else may be replaced


def choose_variables(description: Description, variables: object) -> tuple[str, ...]:
    """The variables to keep, in their standard order."""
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
    if not {"paths", "coefficients"} & set(names):
        either = " or 'coefficients'" if "coefficients" in available else ""
        raise ValueError(f"variables must include 'paths'{either}")
    return tuple(name for name in available if name in names or description.outputs[name].is_label)


def _differences(stored: Layout, wanted: Layout) -> list[str]:
    old, new = (
        layout.description.attributes()
        | {"variables": list(layout.variables), "coupling": layout.description.coupling}
        for layout in (stored, wanted)
    )
    names = [name for name in old | new if old.get(name) != new.get(name) and name != "samples"]
    names = [name for name in names if name != "route"] or names  # it mostly follows from the rest
    found = [
        _VAGUE.get(n) or f"{n} {old.get(n, 'unset')}, not {new.get(n, 'unset')}" for n in names
    ]
    lists = [layout.description.law.simple.long_list for layout in (stored, wanted)]
    shorter, longer = sorted(lists, key=len)
    if not longer.startswith(shorter):  # one list of H may continue the other
        found.append("other hurst")
    return list(dict.fromkeys(found))


def _continued(stored: Layout, wanted: Layout) -> Layout:
    """The same ensemble, with what only its request holds: a process's object, and later H."""
    old, new = stored.description, wanted.description
    law = new.law if len(new.law.hursts) > len(old.law.hursts) else old.law
    return replace(stored, description=replace(old, law=law.with_process(new.process)))


def _recognised(location: Location, wanted: Layout) -> Layout | None:
    """A store with no description left, if its fingerprint shows it to be the wanted ensemble."""
    if fingerprint := lost_fingerprint(location):
        name = "paths" if "paths" in wanted.variables else "coefficients"
        document = read_document(location, f"{name}/{DOCUMENT}") or {}
        with suppress(KeyError, IndexError, TypeError):
            samples = document["shape"][axis := wanted.description.sample_axis(name)]
            description = replace(wanted.description, samples=samples)
            chunk = document["chunk_grid"]["configuration"]["chunk_shape"][axis]
            found = Layout(description, wanted.variables, chunk, finished_samples=samples)
            found = replace(found, version=document["attributes"]["dfbm_version"])
            for named in found, found.with_older_digest():
                if named.fingerprint == fingerprint:
                    return named
    return None


def decide(
    location: Location, new: Layout, *, any_seed: bool, any_chunk: bool, overwrite: bool
) -> WritePlan:
    """With `any_seed` or `any_chunk` the user chose none, so a stored one is welcome."""
    description = new.description
    # Listed before the root is read: a run that starts meanwhile writes its root first.
    occupied = not all(re.fullmatch(DOCUMENT + PARTIAL, name) for name in location.names())
    stored = read_root(location).layout or (_recognised(location, new) if occupied else None)
    if stored is None:
        if occupied and lost_fingerprint(location):
            raise FileExistsError(f"{lost_description(location)}, or choose another location")
        if occupied:
            raise FileExistsError(
                f"{location} holds something that is not a dfbm store, and dfbm will not touch "
                "it, even to overwrite: choose another location"
            )
        return WritePlan(new, None, True)
    if stored.discarded:
        return WritePlan(new, stored, True)

    samples, old = description.samples, stored.description
    older = new.with_older_digest().description
    if older.process == old.process and not overwrite:  # a store keeps the digest that it has
        description = older
        new = replace(new, description=older)
    if any_seed:
        description = replace(description, noise=replace(description.noise, seed=old.noise.seed))
    differences = _differences(stored, replace(new, description=description))
    if overwrite:
        # The same overwriting command, repeated after a kill, must go on rather than start again.
        same = not differences and samples == old.samples and not stored.finished_samples
        if not same or (not any_chunk and new.chunk != stored.chunk):
            return WritePlan(new, stored, True)
    if differences:
        raise FileExistsError(
            f"{location} holds a different ensemble ({'; '.join(differences)}): "
            "choose another location, or overwrite it (--overwrite)"
        )
    kept = _continued(stored, new)
    # Asking for the last finished length gives up an unfinished extension. Its chunks are kept.
    if samples > old.samples or samples == stored.finished_samples < old.samples:
        resized = replace(
            kept, description=replace(kept.description, samples=samples), complete=False
        )
        return WritePlan(resized, stored, False)
    if samples < old.samples and not stored.complete:
        raise ValueError(
            f"{location} is an unfinished store of {old.samples:,} samples, and is never cut to "
            f"{samples:,}: ask for {old.samples} samples to finish it, or overwrite it"
        )
    return WritePlan(kept, stored, False, overwrite)


def reconsider(location: Location, intent: WritePlan, found: Layout | None) -> WritePlan:
    """What is left of an intent, now that another run may have changed the store.

    A run joins another of the same ensemble, and overwrites only the ensemble that it first saw.
    """
    wanted, seen = intent.layout, intent.stored
    if found == seen or (found is None and _recognised(location, wanted) == seen):
        return intent
    if found is None:
        raise FileNotFoundError(f"the store at {location} was deleted while this run needed it")
    if found.discarded or _differences(found, wanted):
        if intent.fresh and seen and found.fingerprint == seen.fingerprint:
            return WritePlan(wanted, found, True)
        raise FileExistsError(replaced(location, found))
    samples, theirs = wanted.description.samples, found.description.samples
    kept = _continued(found, wanted)
    if samples > theirs:
        grown = replace(kept.description, samples=samples)
        return WritePlan(replace(found, description=grown, complete=False), found, False)
    if samples < theirs and not found.complete:
        raise FileExistsError(
            f"another run changed {location} meanwhile: it is extending it to {theirs:,} samples"
        )
    return WritePlan(kept, found, False)
