"""Create, fill, finish. A kill between any two steps leaves a store that the same call resumes."""

import random
import re
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import psutil

from dfbm.compute.pools import current_pool
from dfbm.laws.user_process import UserProcess
from dfbm.model import Mask
from dfbm.model.formatting import readable
from dfbm.store.audit import (
    FOREIGN,
    Finding,
    audit_complete,
    audit_ends,
    belongs,
    require_own,
    require_same_process,
)
from dfbm.store.backend import ConflictError, Entry, Guard, Location
from dfbm.store.layout import DOCUMENT, Layout, Part, decode
from dfbm.store.listing import keys_of, others_keys, own_entries, survey
from dfbm.store.metadata import (
    ReplacedStoreError,
    Root,
    commit,
    mend_documents,
    notes_among,
    read_record,
    read_root,
    require_same_store,
    stale_documents,
)
from dfbm.store.objects import Appender, damaged
from dfbm.store.runner import Chunk, ChunkRunner, proven_samplers, store_need
from dfbm.store.write_plan import WritePlan, reconsider

# Share a process's limit of open files between the threads that write.


_changed = threading.Condition()
_total = _taken = 0


def _affordable() -> int:
    """Half of what is left under the limit; the rest is for sockets, imports and the caller."""
    try:
        import resource
    except ImportError:  # Windows
        return 256
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    if not 0 <= limit < 8192:
        return 4096
    return max(2, (limit - int(psutil.Process().num_fds())) // 2)


@contextmanager
def open_files(wanted: int) -> Iterator[int]:
    """How many files this thread may keep open: at least one, and perhaps after a wait."""
    global _total, _taken
    with _changed:
        _changed.wait_for(lambda: not _taken or _total - _taken >= 2)
        if not _taken:
            _total = _affordable()
        granted = max(1, min(wanted, (_total - _taken) // 4))
        _taken += granted + 1  # and one for what it reads meanwhile
    try:
        yield granted
    finally:
        with _changed:
            _taken -= granted + 1
            _changed.notify_all()


# Draw the objects of one chunk into a store. Drawing and writing are one step.


def _withdraw(chunk: Chunk, created: dict[Part, Entry]) -> None:
    """Take back what landed in a store that had become another's, unless it is right there too."""
    location = chunk.location
    for _ in range(3):
        with suppress(ConflictError, ReplacedStoreError):
            root = read_root(location)
            now = root.layout if root.layout and not root.layout.discarded else None
            right = [part for part in created if now and belongs(location, now, chunk.index, part)]
            wrong = [entry for part, entry in created.items() if part not in right]
            location.remove(wrong, root.guard(location))
            return


def _write(chunk: Chunk, parts: list[Part]) -> list[int]:
    location, layout = chunk.location, chunk.layout
    with ExitStack() as stack:
        drafts = (location.draft(p.key(chunk.index), layout.part_bytes(p.variable)) for p in parts)
        files = [Appender(stack.enter_context(draft)) for draft in drafts]
        # The last chunk is padded with the samples that follow, so growth never rewrites it.
        for _, pieces in chunk.draw(parts, 0, layout.chunk):
            for file, piece in zip(files, pieces, strict=True):
                file.append(piece)
        for file in files:
            file.end()
        require_same_store(location, layout.fingerprint)
        entries = [file.draft.publish() for file in files]
    try:
        require_same_store(location, layout.fingerprint)
    except ReplacedStoreError:
        _withdraw(chunk, {p: entry for p, entry in zip(parts, entries, strict=True) if entry})
        raise
    return [entry is not None for entry in entries]


def write_parts(chunk: Chunk, parts: list[Part]) -> list[int]:
    """Whether each was created. Another writer may have come first, or taken the draft away."""
    require_same_store(chunk.location, chunk.layout.fingerprint)
    created: list[int] = []
    while rest := parts[len(created) :]:
        with open_files(chunk.fitting(rest, buffered=chunk.location.buffered)) as count:
            try:
                created += _write(chunk, rest[:count])
            except ConflictError:
                created += [False] * count
    return created


# Delete the arrays of a store, and no other file, to make way for another ensemble.


_PASSES = 4  # a writer of the old ensemble may add a last object meanwhile


def _empty(location: Location, name: str, guard: Guard) -> None:
    passes = 0
    while left := next(own_entries(location, name), None):
        if passes == _PASSES:
            raise PermissionError(
                f"cannot delete {left.key} from {location}: it is still there after {passes} tries"
            )
        location.remove(own_entries(location, name), guard)
        passes += 1


def discard(location: Location, root: Root, old: Layout) -> Root:
    """The root says so first, which stops the old ensemble's writers and outlasts a kill."""
    root = commit(location, root, replace(old, complete=False, discarded=True))
    guard = root.guard(location)
    try:
        for name in old.arrays():
            _empty(location, name, guard)
        guard()
    except ConflictError:
        # On S3 a late delete spares only other content, and the next store has the same axes.
        now = read_root(location)
        if now.layout and not now.layout.discarded:
            mend_documents(location, now.layout, now.guard(location))
        raise
    except OSError:
        # Where deleting is refused outright, the old store stays as it was.
        if not old.discarded and not (old.complete and survey(location, old).missing.any()):
            mend_documents(location, old, guard)
            commit(location, root, old)
        raise
    return root


_MAX_OBJECTS = 10**9  # the client keeps a few bytes for each
_ROUNDS = 6  # of writing what is still missing
_ATTEMPTS = 12  # of starting again after another writer came first
T = TypeVar("T")


def require_room(location: Location, intent: WritePlan) -> None:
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


def _require_free_names(location: Location, intent: WritePlan) -> None:
    if intent.stored:
        for name in sorted(set(intent.layout.arrays()) - set(intent.stored.arrays())):
            if location.read(f"{name}/{DOCUMENT}") or any(location.entries(name)):
                raise FileExistsError(
                    f"{location} holds {name!r}, which dfbm did not write: move it"
                )


def _require_free_folders(location: Location, intent: WritePlan) -> None:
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


def finish(crew: ChunkRunner, root: Root, sound: Mask) -> Layout:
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


def _kept(root: Root, intent: WritePlan) -> Layout | None:
    """What is stored and will stay, with the object of the run's process."""
    if root.layout is None or intent.fresh:
        return None
    return root.layout.taking(intent.layout.description.process)


def _audited(kept: Layout | None, crew: ChunkRunner) -> Mask:
    """The objects of the crew's layout that a complete store is found to hold already."""
    sound = np.zeros((crew.layout.chunks, len(crew.layout.parts)), bool)
    if kept and kept.complete:
        full = kept.description.samples // kept.chunk  # a growth changes a last, partial chunk
        sound[:full] = audit_complete(crew.of_layout(kept))[:full]
    return sound


def write_store(
    location: Location, intent: WritePlan, supplied: Any, progress: bool | None
) -> Layout:
    """Carry out an intent. Everything that can refuse it does so before the first write."""
    root = read_root(location)
    intent = reconsider(location, intent, root.layout)
    require_own(location, replace(root, layout=intent.stored))
    description = intent.layout.description
    kept = _kept(root, intent)
    if _is_finished(location, intent.layout):
        if kept and isinstance(description.process, UserProcess):
            with closing(current_pool()) as pool:
                pool.check(store_need(location, kept))
                require_same_process(ChunkRunner(pool, location, kept, supplied, progress))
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
        crew = ChunkRunner(pool, location, layout, supplied, progress, built)
        sound = _audited(_kept(root, intent), crew)
        root = commit(location, replace(root, notes=notes_among(root.notes, layout)), layout)
        intent = WritePlan(layout, layout, False)
        return finish(crew, root, sound)

    with closing(current_pool()) as pool:
        pool.check(store_need(location, intent.layout))
        built = None
        if description.general or description.given:  # only their set-up can still refuse the run
            built = proven_samplers(pool, intent.layout, progress)
        if kept and isinstance(description.process, UserProcess) and not intent.overwrite:
            require_same_process(ChunkRunner(pool, location, kept, supplied, progress, built))
        layout = persistently(location, attempt)
    _warn_of_shorter_arrays(location, layout)
    return layout
