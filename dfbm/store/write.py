"""Create, fill, finish. A kill between any two steps leaves a store that the same call resumes."""

import random
import re
import time
import warnings
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from dfbm.compute.pools import current_pool
from dfbm.model import Mask
from dfbm.model.wording import readable
from dfbm.processes.own import Own
from dfbm.store.audit import FOREIGN, Finding, audit_ends
from dfbm.store.crew import Crew, proven_samplers, store_need
from dfbm.store.discard import discard
from dfbm.store.documents import mend_documents, stale_documents
from dfbm.store.fill import write_parts
from dfbm.store.intent import Intent, reconsider
from dfbm.store.layout import DOCUMENT, Layout, decode
from dfbm.store.medium import ConflictError, Entry, Location
from dfbm.store.objects import damaged
from dfbm.store.ownership import require_own
from dfbm.store.precheck import audit_complete, require_same_process
from dfbm.store.root import Root, commit, notes_among, read_record, read_root
from dfbm.store.survey import keys_of, others_keys, survey

_MAX_OBJECTS = 10**9  # the client keeps a few bytes for each
_ROUNDS = 6  # of writing what is still missing
_ATTEMPTS = 12  # of starting again after another writer came first
T = TypeVar("T")


def require_room(location: Location, intent: Intent) -> None:
    layout, free = intent.layout, location.free_bytes()
    if (objects := layout.chunks * len(layout.parts)) > _MAX_OBJECTS:
        raise ValueError(
            f"a store is limited to {_MAX_OBJECTS:,} objects, and this one would have "
            f"{objects:,}: use a larger chunk, or fewer samples"
        )
    needed = layout.chunks * sum(layout.part_bytes(part.variable) for part in layout.parts)
    if free is None or needed <= free:
        return
    held = survey(location, intent.stored).stored_bytes if intent.stored else 0
    if needed - held > free:
        raise OSError(
            f"not enough disk space for {location}: the run needs {readable(needed - held)} "
            f"more, and {readable(free)} is free"
        )


def _require_free_names(location: Location, intent: Intent) -> None:
    if intent.stored:
        for name in sorted(set(intent.layout.arrays()) - set(intent.stored.arrays())):
            if location.read(f"{name}/{DOCUMENT}") or any(location.entries(name)):
                raise FileExistsError(
                    f"{location} holds {name!r}, which dfbm did not write: move it"
                )


def _require_free_folders(location: Location, intent: Intent) -> None:
    """Refuse an overwrite if another's file would keep a folder alive that a chunk must replace."""
    if not (intent.stored and intent.fresh):
        return
    old = {part.variable: part.key(0).count("/") for part in intent.stored.parts}
    new = {part.variable: part.key(0).count("/") for part in intent.layout.parts}
    for name in (name for name in new if new[name] < old.get(name, 0)):
        below_a_chunk = re.compile(rf"{name}/c(/[0-9]+){{{new[name] - 1}}}/.*")
        for key in others_keys(location, name):
            if below_a_chunk.fullmatch(key):
                raise FileExistsError(
                    f"{location} holds {key!r}, which dfbm did not write, in a folder that a new "
                    "chunk must replace: move or delete it"
                )


def persistently(location: Location, attempt: Callable[[], T]) -> T:
    for count in range(_ATTEMPTS):
        with suppress(ConflictError):
            return attempt()
        time.sleep(random.uniform(0, 0.002 * 2**count))
    raise OSError(f"other runs keep changing {location}: let them end, and run this one again")


def finish(crew: Crew, root: Root, sound: Mask) -> Layout:
    """Write what is missing, and mark the store complete.

    The mark rests on a listing, in which this run has written or checked every object. `sound`
    flags those, by (chunk, part). Any other may be from a writer of an ensemble since replaced.
    """
    location, layout, guard = crew.location, crew.layout, root.guard(crew.location)
    for count in range(_ROUNDS):
        guard()
        found = survey(location, layout)
        sound &= ~found.missing
        findings = crew.run(audit_ends, ~sound & ~found.missing, "checking")
        sound |= findings == Finding.SOUND
        foreign = findings == Finding.FOREIGN
        # What was in a complete store may be a user's change, so only `repair` replaces it.
        for key in keys_of(layout, foreign[: layout.finished_samples // layout.chunk]):
            raise damaged(location, key, FOREIGN)
        wrong = [*found.misfits, *map(Entry, keys_of(layout, foreign))]
        # A running writer's temporaries look like a killed one's, so they go first and last only.
        location.remove(wrong + found.leftovers * (not count or bool(sound.all())), guard)
        mend_documents(location, layout, guard)
        if sound.all():
            layout = replace(layout, complete=True, finished_samples=layout.description.samples)
            commit(location, root, layout).guard(location)()  # or it is another run's by now
            return layout
        sound |= crew.run(write_parts, ~sound, "writing") > 0
    key = next(keys_of(layout, ~sound | found.missing))
    raise OSError(
        f"{key} was written {_ROUNDS} times, but {location} does not hold it: another program "
        "keeps deleting it, or the storage ignores writes or deletes"
    )


def _is_finished(location: Location, layout: Layout) -> bool:
    marked = layout.complete and read_record(location) in (None, layout)
    sound = marked and not stale_documents(location, layout)
    return sound and not survey(location, layout).missing.any()


def _warn_of_shorter_arrays(location: Location, layout: Layout) -> None:
    document = read_root(location).document
    nodes = ((document and decode(document.content)) or {}).get("consolidated_metadata") or {}
    shorter = [
        name
        for name, node in nodes.get("metadata", {}).items()
        for dim, size in zip(node.get("dimension_names") or (), node.get("shape", ()), strict=False)
        if dim == "sample" and size != layout.description.samples and "/" not in name
        if name not in layout.variables
    ]
    if shorter:
        warnings.warn(
            f"{location} now has {layout.description.samples:,} samples. Your own arrays in it are "
            f"kept as they were, so xarray.open_zarr needs drop_variables={shorter}",
            stacklevel=4,
        )


def _kept(root: Root, intent: Intent) -> Layout | None:
    """What is stored and will stay, with the object of the run's process."""
    if root.layout is None or intent.fresh:
        return None
    return root.layout.taking(intent.layout.description.process)


def _audited(kept: Layout | None, crew: Crew) -> Mask:
    """The objects of the crew's layout that a complete store is found to hold already."""
    sound = np.zeros((crew.layout.chunks, len(crew.layout.parts)), bool)
    if kept and kept.complete:
        full = kept.description.samples // kept.chunk  # a growth changes a last, partial chunk
        sound[:full] = audit_complete(crew.of_layout(kept))[:full]
    return sound


def write_store(location: Location, intent: Intent, supplied: Any, progress: bool | None) -> Layout:
    """Carry out an intent. Everything that can refuse it does so before the first write."""
    root = read_root(location)
    intent = reconsider(location, intent, root.layout)
    require_own(location, replace(root, layout=intent.stored))
    description = intent.layout.description
    kept = _kept(root, intent)
    if _is_finished(location, intent.layout):
        if kept and isinstance(description.process, Own):
            with closing(current_pool()) as pool:
                pool.check(store_need(location, kept))
                require_same_process(Crew(pool, location, kept, supplied, progress))
        return intent.layout
    require_room(location, intent)
    _require_free_names(location, intent)
    _require_free_folders(location, intent)

    def attempt() -> Layout:
        nonlocal intent
        root = read_root(location)  # the first worker may have taken hours
        intent = reconsider(location, intent, root.layout)
        if _is_finished(location, intent.layout):
            return intent.layout
        if intent.stored and intent.fresh:
            root = discard(location, root, intent.stored)
        layout = replace(intent.layout, complete=False)
        crew = Crew(pool, location, layout, supplied, progress, built)
        sound = _audited(_kept(root, intent), crew)
        root = commit(location, replace(root, notes=notes_among(root.notes, layout)), layout)
        intent = Intent(layout, layout, False)
        return finish(crew, root, sound)

    with closing(current_pool()) as pool:
        pool.check(store_need(location, intent.layout))
        built = None
        if description.general or description.given:  # only their set-up can still refuse the run
            built = proven_samplers(pool, intent.layout, progress)
        if kept and isinstance(description.process, Own) and not intent.overwrite:
            require_same_process(Crew(pool, location, kept, supplied, progress, built))
        layout = persistently(location, attempt)
    _warn_of_shorter_arrays(location, layout)
    return layout
