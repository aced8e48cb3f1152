"""Create, fill, finish. A kill between any two steps leaves a store that the same call resumes."""

from contextlib import closing
from dataclasses import replace
from typing import Any

from dfbm.compute.chunks import readable
from dfbm.compute.pools import Pool, current_pool
from dfbm.store.fill import fill, store_need
from dfbm.store.intent import Intent
from dfbm.store.layout import DOCUMENT, Layout, encode, find_layout
from dfbm.store.location import Location, write
from dfbm.store.survey import Survey, stale_documents, survey

_MAX_OBJECTS = 10**9  # the client keeps a byte for each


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


def _discard(location: Location, old: Layout) -> None:
    """Delete the old arrays, and no other file. The root says so first, in case of a kill."""
    write(location, DOCUMENT, encode(replace(old, complete=False, discarded=True).root()))
    for name in old.arrays():
        location.remove(name)


def _require_free_names(location: Location, intent: Intent) -> None:
    owned = intent.stored.arrays() if intent.stored else {}
    if taken := sorted(set(intent.layout.arrays()) - set(owned) & set(location.names())):
        raise FileExistsError(f"{location} holds {taken[0]!r}, which dfbm did not write: move it")


def complete(
    pool: Pool, location: Location, found: Survey, given: Any, progress: bool | None
) -> Layout:
    """Write what the survey found missing, and then mark the store complete."""
    layout = replace(found.layout, complete=False)
    write(location, DOCUMENT, encode(layout.root()))
    for key in found.leftovers:
        location.remove(key)
    for key, content in stale_documents(location, layout).items():
        write(location, key, content)
    if found.missing.any():
        fill(pool, location, found, given, progress)
        found = survey(location, layout)  # the marker rests on what is there, not on reports
        if found.missing.any():
            raise OSError(
                f"{found.missing_keys()[0]} was written but is not in {location}: "
                "run the same command again"
            )
        for key in found.leftovers:
            location.remove(key)
    layout = replace(layout, complete=True, finished_samples=layout.description.samples)
    write(location, DOCUMENT, encode(layout.root()))
    return layout


def write_store(location: Location, intent: Intent, given: Any, progress: bool | None) -> Layout:
    """Carry out an intent. Everything that can refuse it does so before the first write."""
    layout = intent.layout
    stale = stale_documents(location, intent.stored) if intent.stored and not intent.fresh else {}
    if layout.complete and not stale and not survey(location, layout).missing.any():
        return layout
    require_room(location, intent)
    _require_free_names(location, intent)
    with closing(current_pool()) as pool:
        pool.check(store_need(location, layout))
        if find_layout(location) != intent.stored:  # the first worker may have taken hours
            raise FileExistsError(f"another run changed {location} while this one was starting")
        if intent.stored and intent.fresh:
            _discard(location, intent.stored)
        return complete(pool, location, survey(location, layout), given, progress)
