"""Delete the arrays of a store, and no other file, to make way for another ensemble."""

from dataclasses import replace

from dfbm.store.documents import mend_documents
from dfbm.store.layout import Layout
from dfbm.store.medium import ConflictError, Guard, Location
from dfbm.store.root import Root, commit, read_root
from dfbm.store.survey import own_entries, survey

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
