"""What a request means for whatever is already at its location. Nothing here writes."""

from dataclasses import dataclass, replace

from dfbm.compute.chunks import choose_chunk
from dfbm.sampling.description import Description
from dfbm.store.layout import DOCUMENT, Layout, find_layout
from dfbm.store.location import PARTIAL, Location


@dataclass(frozen=True)
class Request:
    description: Description
    variables: tuple[str, ...]
    chunk: int | None
    any_seed: bool  # no seed was chosen, so a stored one is welcome
    overwrite: bool


@dataclass(frozen=True)
class Intent:
    layout: Layout  # what the store will be
    stored: Layout | None  # what it is now
    fresh: bool  # whether nothing stored is kept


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
    return tuple(name for name in available if name in names)


def _differences(stored: Layout, wanted: Layout) -> list[str]:
    old, new = (
        {**layout.description.attributes(), "variables": list(layout.variables)}
        for layout in (stored, wanted)
    )
    names = [name for name in {**old, **new} if old.get(name) != new.get(name)]
    return [
        f"other {name}"
        if name in ("times", "noise_sha256")
        else f"{name} {old[name]}, not {new[name]}"
        for name in names
        if name not in ("samples", "route")  # the route follows from the rest
    ]


def decide(location: Location, request: Request) -> Intent:
    description = request.description
    new = Layout(description, request.variables, choose_chunk(description, request.chunk))
    stored = find_layout(location)
    if stored is None:
        if [
            name
            for name in location.names()
            if PARTIAL.sub("", name) != DOCUMENT or name == DOCUMENT
        ]:
            raise FileExistsError(
                f"{location} holds something that is not a dfbm store, and dfbm will not touch "
                "it, even to overwrite: choose another location"
            )
        return Intent(new, None, True)
    if stored.discarded:
        return Intent(new, stored, True)

    samples, old = description.samples, stored.description
    if request.any_seed:
        description = replace(description, noise=replace(description.noise, seed=old.noise.seed))
    differences = _differences(stored, replace(new, description=description))
    if request.overwrite:
        # The same overwriting command, repeated after a kill, must go on rather than start again.
        same = not differences and samples == old.samples and not stored.finished_samples
        if not same or (request.chunk is not None and new.chunk != stored.chunk):
            return Intent(new, stored, True)
    if differences:
        raise FileExistsError(
            f"{location} holds a different ensemble ({'; '.join(differences)}): "
            "choose another location, or overwrite it (--overwrite)"
        )
    # Asking for the last finished length calls off a growth, and keeps its chunks for later.
    if samples > old.samples or samples == stored.finished_samples < old.samples:
        resized = replace(stored, description=replace(old, samples=samples), complete=False)
        return Intent(resized, stored, False)
    if samples < old.samples and not stored.complete:
        raise ValueError(
            f"{location} is an unfinished store of {old.samples:,} samples, and is never cut to "
            f"{samples:,}: ask for {old.samples} samples to finish it, or overwrite it"
        )
    return Intent(stored, stored, False)
