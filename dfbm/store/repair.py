"""Find the damaged objects of a store, and draw them again."""

from contextlib import closing
from dataclasses import replace

from dfbm.compute.pools import current_pool
from dfbm.laws.registry import process_for
from dfbm.store.audit import Finding, audit_whole, refuse_another_process, require_own, stored_noise
from dfbm.store.backend import Entry, Location
from dfbm.store.layout import Layout
from dfbm.store.listing import keys_of, survey
from dfbm.store.metadata import (
    ReplacedStoreError,
    commit,
    existing_root,
    mend_documents,
    replaced,
    stale_documents,
)
from dfbm.store.runner import ChunkRunner, store_need
from dfbm.store.write import finish, persistently


def with_process(location: Location, layout: Layout, process: object) -> Layout:
    """Refuse to go on without the process that the store was drawn from."""
    description = layout.description
    if process is not None:
        given = process_for(process, (), description.grid.times)
        layout = layout.taking(given)
        taken = layout.description.process.has_covariance and not description.process.has_covariance
        if not taken and given != description.process:
            raise ValueError(
                f"{location} was drawn from the process {description.process.label!r}, and the "
                "one given has another covariance"
            )
    layout.description.process.require_covariance()
    return layout


def repair(location: Location, progress: bool | None = None, process: object = None) -> list[str]:
    """Make a store whole, and return the keys that had to be written."""
    root, first = existing_root(location)
    first = with_process(location, first, process)
    require_own(location, root)
    repaired: dict[str, None] = {}

    def attempt() -> None:
        root, layout = existing_root(location)
        if layout.fingerprint != first.fingerprint:
            raise ReplacedStoreError(replaced(location, layout))
        layout = layout.taking(first.description.process)
        guard, unfinished = root.guard(location), replace(layout, complete=False)
        crew = ChunkRunner(pool, location, unfinished, stored_noise(location, layout), progress)
        stale = stale_documents(location, layout)
        found = survey(location, layout)
        findings = crew.run(audit_whole, ~found.missing, "checking")
        refuse_another_process(crew, findings)
        repaired.update(dict.fromkeys(stale))
        mend_documents(location, layout, guard)
        sound = findings == Finding.SOUND
        repaired.update(dict.fromkeys(keys_of(layout, ~sound)))
        if sound.all() and layout.complete:
            if repaired or root.respelled:  # restores the record, or what xarray took from the root
                commit(location, root, layout)
            return
        # Damage becomes absence first, so that a killed repair leaves an ordinary resume.
        location.remove(map(Entry, keys_of(layout, ~sound & ~found.missing)), guard)
        root = commit(location, root, unfinished)
        if not crew.can_draw and not sound.all():
            raise ValueError(
                f"{location} was drawn from your own noise, which it does not hold whole. The "
                "damaged chunks are removed: run the command that wrote it again to replace them"
            )
        finish(crew, root, sound)

    with closing(current_pool()) as pool:
        pool.check(store_need(location, first))
        persistently(location, attempt)
    return list(repaired)
