"""Write, extend, overwrite and repair a store.

A run commits an unfinished description, writes the objects that are missing, and then commits a
complete one. A kill between any two steps leaves a store that the same call resumes. If another
writer changes the root meanwhile, a step raises ConflictError, and the run starts again from what
the root then says. docs/reference/store.md states the guarantees.
"""

import random
import re
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from dfbm.laws.registry import process_for
from dfbm.model import Mask
from dfbm.model.formatting import readable
from dfbm.store.audit import (
    OtherResultsError,
    Status,
    audit_before_writing,
    audit_ends,
    audit_whole,
    has_users_code,
    is_valid_object,
    require_changeable,
    require_same_code,
)
from dfbm.store.backend import OPEN_FILES, ConflictError, Entry, Guard, Location
from dfbm.store.chunks import StoredChunk, StoreMap, open_store_map
from dfbm.store.layout import DOCUMENT, Layout, Part, decode
from dfbm.store.metadata import (
    ReplacedStoreError,
    Root,
    commit,
    existing_root,
    read_backup,
    read_root,
    replaced_message,
    restore_documents,
    stale_documents,
    user_attributes_in,
)
from dfbm.store.objects import (
    ObjectWriter,
    dfbm_entries,
    flagged_keys,
    foreign_error,
    list_store,
    other_keys,
)
from dfbm.store.stages import with_functions
from dfbm.store.write_plan import WritePlan, update_plan

_ATTEMPTS = 12  # of a whole run, which starts again when another writer came first
_BACKOFF_SECONDS = 0.002  # the longest pause after the first attempt; it doubles with each
_WRITE_ROUNDS = 6  # of writing what is still missing
_DELETE_PASSES = 4  # a writer of the old ensemble may add a last object meanwhile
_UNDO_ATTEMPTS = 3
_MAX_OBJECTS = 10**9  # the client keeps a few bytes for each

_Result = TypeVar("_Result")


def write_store(
    location: Location, plan: WritePlan, supplied: Any, progress: bool | None
) -> Layout:
    """Carry out a write plan, and return the layout of the complete store.

    `supplied` is the user's own noise. Whatever can refuse the run does so before the first write.
    """
    root = read_root(location)
    plan = update_plan(location, plan, root.layout)
    require_changeable(location, replace(root, layout=plan.stored))
    description = plan.layout.description
    # Only its values show that a store is of a user's code, so even a complete one is compared. An
    # overwrite replaces paths that differ, but the ends of a mapped object may not show that.
    compare_code = (
        has_users_code(description)
        and _kept_layout(root, plan) is not None
        and (plan.layout.is_mapped or not plan.overwrite)
    )
    if not compare_code and _is_finished(location, plan.layout):
        return plan.layout
    require_room(location, plan)
    _require_free_names(location, plan)
    _require_free_folders(location, plan)

    with open_store_map(location, plan.layout, progress, supplied) as store:
        if not description.law.has_kernel:  # only its set-up can still refuse the run
            store.samplers.wait()
        run = _WriteRun(store, plan, compare_code)
        layout = _retry_on_conflict(location, run.attempt)
    if run.has_committed:
        _warn_of_shorter_arrays(location, layout)
    return layout


@dataclass(eq=False)
class _WriteRun:
    """The state that a write carries from one attempt to the next."""

    store: StoreMap
    plan: WritePlan
    compare_code: bool  # whether the stored values must still be compared with a user's code
    has_committed: bool = False

    def attempt(self) -> Layout:
        """Bring the store from whatever state it is in to completion, or raise ConflictError."""
        location = self.store.location
        root = read_root(location)  # the wait for a first worker may have taken hours
        self.plan = update_plan(location, self.plan, root.layout)
        finished = _is_finished(location, self.plan.layout)
        try:
            valid = self._audit(_kept_layout(root, self.plan), finished=finished)
        except OtherResultsError:
            if not self.plan.overwrite:
                raise
            self.plan = replace(self.plan, fresh=True)
            valid = self._audit(None, finished=finished)
        if finished:
            return self.plan.layout
        if self.plan.stored and self.plan.fresh:
            root = _discard(location, root, self.plan.stored)
        layout = replace(self.plan.layout, complete=False)
        root = replace(root, user_attributes=user_attributes_in(root.user_attributes, layout))
        root = commit(location, root, layout)
        self.has_committed = True
        self.plan = WritePlan(layout, stored=layout, fresh=False)
        return _finish(self.store.with_layout(layout), root, valid)

    def _audit(self, kept: Layout | None, *, finished: bool) -> Mask:
        """Refuse stored values that must not be built on, and flag those known to be valid.

        The flags are by (chunk, part) of the planned layout.
        """
        layout = self.plan.layout
        valid = np.zeros((layout.chunks, len(layout.parts)), bool)
        if kept is None:
            return valid
        reopening = kept.complete and not finished  # a complete store is about to be unfinished
        # Results that a changed function gives otherwise may be rare, so all objects are compared.
        every_object = reopening or (self.compare_code and layout.is_mapped and not finished)
        if every_object or self.compare_code:
            audited = audit_before_writing(
                self.store.with_layout(kept),
                every_object=every_object,
                compare_code=self.compare_code,
                refuse_foreign=reopening,
            )
            self.compare_code = False
            if every_object:
                # An extension changes which samples a last, partial chunk holds.
                samples = min(kept.description.samples, layout.description.samples)
                full_chunks = samples // kept.chunk
                valid[:full_chunks] = audited[:full_chunks]
        return valid


def _kept_layout(root: Root, plan: WritePlan) -> Layout | None:
    """Return the layout of what is stored and will stay, with the run's code attached."""
    if root.layout is None or plan.fresh:
        return None
    return root.layout.with_code_from(plan.layout.description)


def _is_finished(location: Location, layout: Layout) -> bool:
    """Return whether the layout is complete, and the store has its metadata and every object."""
    return (
        layout.complete
        and read_backup(location) in (None, layout)
        and not stale_documents(location, layout)
        and not list_store(location, layout).missing.any()
    )


def _retry_on_conflict(location: Location, attempt: Callable[[], _Result]) -> _Result:
    """Call `attempt` until no other writer interrupts it, with random pauses that grow."""
    for count in range(_ATTEMPTS):
        with suppress(ConflictError):
            return attempt()
        time.sleep(random.uniform(0, _BACKOFF_SECONDS * 2**count))
    raise OSError(f"other runs keep changing {location}: let them end, and run this one again")


def _finish(store: StoreMap, root: Root, valid: Mask) -> Layout:
    """Write the objects that are missing, and mark the store complete.

    The mark rests on a listing in which this run has written or audited every object. `valid` flags
    those, by (chunk, part). Any other may be from a writer of an ensemble since replaced.
    """
    location = store.location
    layout = store.layout
    guard = root.guard(location)
    for round_number in range(_WRITE_ROUNDS):
        guard()
        listing = list_store(location, layout)
        valid &= ~listing.missing
        statuses = store.apply(audit_ends, ~valid & ~listing.missing, "checking")
        valid |= statuses == Status.VALID
        foreign = statuses == Status.FOREIGN
        # What was in a complete store may be a user's change, so only `repair` replaces it.
        finished_chunks = layout.finished_samples // layout.chunk
        if key := next(flagged_keys(layout, foreign[:finished_chunks]), None):
            raise foreign_error(location, key)

        unwanted = [*listing.wrong_size, *map(Entry, flagged_keys(layout, foreign))]
        # A running writer's temporaries look like a killed one's, so they go first and last only.
        if round_number == 0 or valid.all():
            unwanted += listing.temporaries
        location.remove(unwanted, guard)
        restore_documents(location, layout, guard)

        if valid.all():
            complete = replace(layout, complete=True, finished_samples=layout.description.samples)
            final_guard = commit(location, root, complete).guard(location)
            final_guard()  # the store may be another run's by now
            return complete
        valid |= store.apply(_write_objects, ~valid, "writing") > 0
    key = next(flagged_keys(layout, ~valid | listing.missing))
    raise OSError(
        f"{key} was written {_WRITE_ROUNDS} times, but {location} does not hold it: another "
        "program keeps deleting it, or the storage ignores writes or deletes"
    )


def _write_objects(chunk: StoredChunk, parts: list[Part]) -> list[bool]:
    """Draw and write some objects of a chunk, and return whether each was created.

    One is not if another writer came first, or deleted its temporary file.
    """
    chunk.require_same_store()
    created: list[bool] = []
    while remaining := parts[len(created) :]:
        batch_size = chunk.batch_size(remaining, buffered=chunk.location.buffered)
        with OPEN_FILES.reserve(batch_size) as count:
            batch = remaining[:count]
            try:
                created += _write_padded(chunk, batch)
            except ConflictError:
                created += [False for _ in batch]
    return created


def _write_padded(chunk: StoredChunk, parts: list[Part]) -> list[bool]:
    """Write objects that are padded with the samples that follow, so no extension rewrites them.

    A functional cannot be given samples whose H or noise is not known, and it may fail past the
    last sample, as one does that looks its weight up. The padding is then zeros, as the tag says.
    """
    layout = chunk.layout
    description = layout.description
    if not layout.is_mapped or len(chunk.samples) == layout.chunk:
        return _write_batch(chunk, parts, layout.chunk)
    has_hurst_list = description.hurst_per_sample and description.law.simple.long_hurst_list
    if description.noise.kind.seeded and not has_hurst_list:
        # A fault that is not the padding's own comes again below.
        with suppress(LookupError, ValueError, ArithmeticError, AssertionError):
            return _write_batch(chunk, parts, layout.chunk)
    return _write_batch(chunk, parts, len(chunk.samples))


def _write_batch(chunk: StoredChunk, parts: list[Part], rows: int) -> list[bool]:
    """Write objects side by side, each piece as it is drawn. Return whether each was created.

    Only the first `rows` of each are drawn, and any others are zeros.
    """
    layout = chunk.layout
    with ExitStack() as stack:
        writers = []
        for part in parts:
            pending = chunk.location.create(chunk.key(part), layout.part_bytes(part.variable))
            writers.append(ObjectWriter(stack.enter_context(pending)))
        for _, pieces in chunk.draw(parts, range(rows)):
            for writer, piece in zip(writers, pieces, strict=True):
                writer.append(piece)
        for writer, part in zip(writers, parts, strict=True):
            if rows < layout.chunk:
                size = layout.value_bytes(part.variable) // layout.chunk * (layout.chunk - rows)
                writer.append(np.zeros(size, np.uint8))
            writer.finish(layout.tag(part, chunk.index), rows)
        chunk.require_same_store()
        entries = [writer.pending.publish() for writer in writers]
    try:
        chunk.require_same_store()
    except ReplacedStoreError:
        created = {part: entry for part, entry in zip(parts, entries, strict=True) if entry}
        _undo_objects(chunk, created)
        raise
    return [entry is not None for entry in entries]


def _undo_objects(chunk: StoredChunk, created: dict[Part, Entry]) -> None:
    """Delete objects that were written late into another run's store, unless they suit that too."""
    location = chunk.location
    for _ in range(_UNDO_ATTEMPTS):
        with suppress(ConflictError, ReplacedStoreError):
            root = read_root(location)
            current = root.layout
            unwanted = created
            if current and not current.discarded:
                unwanted = {
                    part: entry
                    for part, entry in created.items()
                    if not is_valid_object(location, current, chunk.index, part)
                }
            location.remove(unwanted.values(), root.guard(location))
            return


def _discard(location: Location, root: Root, old: Layout) -> Root:
    """Delete the arrays of a store, and no other file, and return its new root.

    The root is marked first, which stops the old ensemble's writers and outlasts a kill.
    """
    root = commit(location, root, replace(old, complete=False, discarded=True))
    guard = root.guard(location)
    try:
        for name in old.arrays():
            _delete_array(location, name, guard)
        guard()
    except ConflictError:
        # On S3 a late delete spares only objects of other content, and the next store may have the
        # same coordinates.
        current = read_root(location)
        if current.layout and not current.layout.discarded:
            restore_documents(location, current.layout, current.guard(location))
        raise
    except OSError:
        # Where deleting is refused outright, the old store stays as it was.
        if not old.discarded and not (old.complete and list_store(location, old).missing.any()):
            restore_documents(location, old, guard)
            commit(location, root, old)
        raise
    return root


def _delete_array(location: Location, name: str, guard: Guard) -> None:
    """Delete what dfbm wrote of one array, until a listing shows nothing of it."""
    passes = 0
    while remaining := next(dfbm_entries(location, name), None):
        if passes == _DELETE_PASSES:
            raise PermissionError(
                f"cannot delete {remaining.key} from {location}: it is still there after "
                f"{passes} tries"
            )
        location.remove(dfbm_entries(location, name), guard)
        passes += 1


def _warn_of_shorter_arrays(location: Location, layout: Layout) -> None:
    """Warn if a user's arrays in the store have another number of samples than dfbm's."""
    document = read_root(location).document
    root = (document and decode(document.content)) or {}
    nodes = (root.get("consolidated_metadata") or {}).get("metadata", {})
    samples = layout.description.samples
    shorter = []
    for name, node in nodes.items():
        sizes = dict(zip(node.get("dimension_names") or (), node.get("shape", ()), strict=False))
        is_users_array = "/" not in name and name not in layout.variables
        if is_users_array and sizes.get("sample", samples) != samples:
            shorter.append(name)
    if shorter:
        warnings.warn(
            f"{location} now has {samples:,} samples. Your own arrays in it are kept as they were, "
            f"so xarray.open_zarr needs drop_variables={shorter}",
            stacklevel=4,
        )


def require_room(location: Location, plan: WritePlan) -> None:
    """Refuse a store that would have too many objects, or for which the disk has no room."""
    layout = plan.layout
    free = location.free_bytes()
    objects = layout.chunks * len(layout.parts)
    if objects > _MAX_OBJECTS:
        raise ValueError(
            f"a store is limited to {_MAX_OBJECTS:,} objects, and this one would have "
            f"{objects:,}: use a larger chunk, or fewer samples"
        )
    needed = layout.chunks * sum(layout.part_bytes(part.variable) for part in layout.parts)
    if free is None or needed <= free:
        return
    if plan.stored:
        needed -= list_store(location, plan.stored).stored_bytes
    if needed > free:
        raise OSError(
            f"not enough disk space for {location}: the run needs {readable(needed)} "
            f"more, and {readable(free)} is free"
        )


def _require_free_names(location: Location, plan: WritePlan) -> None:
    """Refuse an overwrite if a user's array has the name of one that the new store adds."""
    if not plan.stored:
        return
    for name in sorted(set(plan.layout.arrays()) - set(plan.stored.arrays())):
        if location.read(f"{name}/{DOCUMENT}") or any(location.entries(name)):
            raise FileExistsError(f"{location} holds {name!r}, which dfbm did not write: move it")


def _require_free_folders(location: Location, plan: WritePlan) -> None:
    """Refuse an overwrite if a user's file lies in a folder whose name a new object needs.

    That can happen to an array that has fewer dimensions in the new store, and so shorter keys.
    """
    if not (plan.stored and plan.fresh):
        return
    old_depths = _key_depths(plan.stored)
    for name, depth in _key_depths(plan.layout).items():
        if depth >= old_depths.get(name, 0):
            continue
        below_an_object = re.compile(rf"{re.escape(name)}/c(/[0-9]+){{{depth - 1}}}/.*")
        for key in other_keys(location, name):
            if below_an_object.fullmatch(key):
                raise FileExistsError(
                    f"{location} holds {key!r}, which dfbm did not write, in a folder that a new "
                    "chunk must replace: move or delete it"
                )


def _key_depths(layout: Layout) -> dict[str, int]:
    """Return the number of slashes in the keys of each array's objects."""
    return {name: 1 + len(document.get("shape", ())) for name, document in layout.arrays().items()}


def repair(
    location: Location,
    progress: bool | None = None,
    process: object = None,
    functions: Sequence[Callable[..., Any]] = (),
) -> list[str]:
    """Audit every object of a store, draw the bad ones again, and return the keys written.

    `process` and `functions` are the user's own, if the store was made with any.
    """
    root, layout = existing_root(location)
    layout = attach_code(location, layout, process, functions)
    require_changeable(location, root)
    repaired: list[str] = []
    with open_store_map(location, layout, progress) as store:
        _retry_on_conflict(location, partial(_attempt_repair, store, repaired))
    return list(dict.fromkeys(repaired))


def attach_code(
    location: Location, layout: Layout, process: object, functions: Sequence[Callable[..., Any]]
) -> Layout:
    """Return the layout with the user's code that made the store, or refuse other code or none."""
    stored_process = layout.description.process
    if process is not None:
        passed_process = process_for(process, (), layout.description.grid.times)
        layout = layout.with_covariance_from(passed_process)
        attached = layout.description.process.has_covariance and not stored_process.has_covariance
        if not attached and passed_process != stored_process:
            raise ValueError(
                f"{location} was drawn from the process {stored_process.label!r}, and the "
                "one given has another covariance"
            )
    layout.description.process.require_covariance()
    return replace(layout, description=with_functions(layout.description, functions, str(location)))


def _attempt_repair(store: StoreMap, repaired: list[str]) -> None:
    """Repair a store, or raise ConflictError. The keys that need writing are added to a list."""
    location = store.location
    root, layout = existing_root(location)
    if layout.fingerprint != store.layout.fingerprint:
        raise ReplacedStoreError(replaced_message(location, layout))
    layout = layout.with_code_from(store.layout.description)
    unfinished = replace(layout, complete=False)
    guard = root.guard(location)
    store = store.with_layout(unfinished).with_stored_noise()

    stale = stale_documents(location, layout)
    present = ~list_store(location, layout).missing
    statuses = store.apply(audit_whole, present, "checking")
    require_same_code(store, statuses)

    repaired += stale
    restore_documents(location, layout, guard)
    valid = statuses == Status.VALID
    repaired += flagged_keys(layout, ~valid)
    if valid.all() and layout.complete:
        if repaired or root.rewritten:  # restores the backup, or what xarray took from the root
            commit(location, root, layout)
        return

    # Damaged objects are deleted first, so that a killed repair leaves an ordinary resume.
    location.remove(map(Entry, flagged_keys(layout, present & ~valid)), guard)
    root = commit(location, root, unfinished)
    if not store.can_draw and not valid.all():
        raise ValueError(
            f"{location} was drawn from your own noise, which it does not hold whole. The "
            "damaged chunks are removed: run the command that wrote it again to replace them"
        )
    _finish(store, root, valid)
