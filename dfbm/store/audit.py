"""Compare stored objects with a fresh draw, since a checksum cannot tell one chunk from another.

An object that is intact but holds other samples than the description names is called foreign. It
may be left from another ensemble, drawn from another covariance, or changed by the user. The audits
of single chunks come first here. The checks that follow them refuse, before a run changes anything,
a store of another process and a store that holds a user's own work.
"""

from collections.abc import Collection
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from dfbm.laws.user_process import UserProcess
from dfbm.model import AnyArray, Mask
from dfbm.model.grid import thinned
from dfbm.sampling.description import Description
from dfbm.sampling.draw import build_sampler
from dfbm.store.backend import Location
from dfbm.store.chunks import StoredChunk, StoreMap, open_store_map
from dfbm.store.layout import BACKUP, DOCUMENT, Layout, Part, is_written_by_dfbm
from dfbm.store.metadata import RewrittenStoreError, Root, stale_documents
from dfbm.store.objects import (
    DamagedChunkError,
    Listing,
    ObjectReader,
    damage_error,
    flagged_keys,
    list_store,
    read_object,
)

# Relative to the values' scale. Another processor rounds differently.
_TOLERANCES = {"float64": 1e-5, "float32": 1e-4}
_MAJORITY_SAMPLES = 15  # of one object, which decide whether most of it is foreign
_PROCESS_CHUNKS = 16  # of each H, which decide whether a store has another process
# A store that another program wrote to is compared in full up to this size; above it, by the first
# and last samples of so many objects.
_FULL_COMPARISON_BYTES = 2**28
_SPOT_CHECK_OBJECTS = 256


class Status(IntEnum):
    """The result of auditing one object. An object that was not audited has the code 0."""

    VALID = 1
    DAMAGED = 2  # missing, cut short, or failing its checksum
    FOREIGN = 3


def foreign_error(location: Location, key: str) -> DamagedChunkError:
    """Return the error that names a foreign object."""
    return damage_error(location, key, "holds other samples than its description names")


def values_agree(description: Description, part: Part, stored: AnyArray, drawn: AnyArray) -> bool:
    """Return whether stored values equal freshly drawn ones, apart from rounding."""
    # The usual size counts too, in case these values happen to be near zero.
    scale = max(0.1 * _usual_size(description, part), float(drawn.max()), -float(drawn.min()))
    with np.errstate(all="ignore"):
        error = stored - drawn
    return bool(np.abs(error, out=error).max() <= _TOLERANCES[description.dtype] * scale)


def _usual_size(description: Description, part: Part) -> float:
    """Return the order of magnitude of a part's values, or 0 if self-similarity gives none."""
    if not description.law.sweeps_hurst or not description.process.self_similar:
        return 0.0
    if part.variable == "noise":
        return 1.0
    hurst = 0.5  # of the Brownian motion
    if description.outputs[part.variable].per_hurst:
        hurst = description.sampler_hursts[part.hurst_index or 0]
    if part.variable == "coefficients":
        return float(description.grid.horizon ** (hurst + 0.5))
    return float(description.grid.last**hurst)


def audit_whole(chunk: StoredChunk, parts: list[Part]) -> list[int]:
    """Return the status of each object, from its checksum and all its samples."""
    return _audit(chunk, parts, None)


def audit_ends(chunk: StoredChunk, parts: list[Part]) -> list[int]:
    """Return the status of each object, from its first and last sample alone.

    The last counts because an extension turns a chunk's padding into samples.
    """
    return list(_audit_samples(chunk, parts, 2).max(axis=0))


def _audit_majority(chunk: StoredChunk, parts: list[Part]) -> list[int]:
    """Return FOREIGN for each object in which most of some samples are, and otherwise VALID."""
    fractions = (_audit_samples(chunk, parts, _MAJORITY_SAMPLES) == Status.FOREIGN).mean(axis=0)
    return [Status.FOREIGN if fraction > 0.5 else Status.VALID for fraction in fractions]


def _audit_samples(chunk: StoredChunk, parts: list[Part], count: int) -> AnyArray:
    """Return statuses by (sample, part), for `count` samples spread from the first to the last."""
    rows = thinned(len(chunk.samples), count).tolist()
    return np.array([_audit(chunk, parts, row) for row in rows])


def _audit(chunk: StoredChunk, parts: list[Part], row: int | None) -> list[int]:
    """Return the status of each object from one row, or from the whole of it if `row` is None."""
    statuses: list[int] = []
    while remaining := parts[len(statuses) :]:
        batch = remaining[: chunk.batch_size(remaining, buffered=True)]
        statuses += _audit_batch(chunk, batch, row)
    chunk.require_same_store()
    return statuses


def _audit_batch(chunk: StoredChunk, parts: list[Part], row: int | None) -> list[int]:
    """Audit objects that fit in memory together. Without samplers, only damage is noticed."""
    stored = [_read_if_intact(chunk, part, row) for part in parts]
    statuses: list[int] = [Status.DAMAGED if values is None else Status.VALID for values in stored]
    if not chunk.samplers:
        return statuses
    rows = range(len(chunk.samples)) if row is None else range(row, row + 1)
    for first, pieces in chunk.draw(parts, rows):
        for column, (part, values, drawn) in enumerate(zip(parts, stored, pieces, strict=True)):
            if values is None or statuses[column] == Status.FOREIGN:
                continue
            same_rows = values[first - rows.start :][: len(drawn)]
            if not values_agree(chunk.layout.description, part, same_rows, drawn):
                statuses[column] = Status.FOREIGN
    return statuses


def _read_if_intact(chunk: StoredChunk, part: Part, row: int | None) -> AnyArray | None:
    """Read one row of an object, or all of it if `row` is None. Return None if it is damaged."""
    layout = chunk.layout
    shape = layout.part_shape(part.variable)
    dtype = layout.description.dtype_of(part.variable)
    values = np.empty(shape if row is None else (1, *shape[1:]), dtype)
    try:
        if row is None:
            read_object(chunk.location, chunk.key(part), values)
        else:
            reader = ObjectReader(chunk.location, chunk.key(part), layout.part_bytes(part.variable))
            reader.read_unchecked(values, row * values.nbytes)
    except DamagedChunkError:
        return None
    return values


def is_valid_object(location: Location, layout: Layout, index: int, part: Part) -> bool:
    """Return whether one object is known to be right for a layout. This builds its own sampler."""
    description = layout.description
    can_draw = description.noise.kind.seeded and description.process.has_covariance
    if part not in layout.parts or index >= layout.chunks or not can_draw:
        return False
    needed = (description.sampler_hursts[part.hurst_index or 0], None)
    samplers = [
        build_sampler(description, hurst) if hurst in needed else None
        for hurst in description.samplers(layout.variables)
    ]
    return audit_ends(StoredChunk(location, layout, index, samplers), [part]) == [Status.VALID]


def audit_before_writing(store: StoreMap, *, every_object: bool, compare_process: bool) -> Mask:
    """Audit the ends of a store's objects, and flag those that are valid by (chunk, part).

    `compare_process` refuses a user's process that did not draw the store, as some of its chunks
    show. `every_object` refuses a store with any foreign object. That is for a complete store,
    which should go on opening: the values may be a user's change, so only `repair` replaces them.
    """
    layout = store.layout
    present = ~list_store(store.location, layout).missing
    compared = _spread_over_paths(layout, present)
    if every_object:
        statuses = store.apply(audit_ends, present, "checking")
    else:
        statuses = store.apply(audit_ends, compared, "comparing")
    if compare_process:
        suspect_parts = (compared & (statuses > Status.VALID)).any(axis=0)
        require_same_process(store, store.apply(audit_whole, compared & suspect_parts, "checking"))
    if every_object and (statuses == Status.FOREIGN).any():
        raise foreign_error(store.location, next(flagged_keys(layout, statuses == Status.FOREIGN)))
    return np.asarray(statuses == Status.VALID)


def _spread_over_paths(layout: Layout, present: Mask) -> Mask:
    """Flag a few of the present objects of `paths`, evenly spread over the chunks of each H."""
    chosen = np.zeros(present.shape, bool)
    for column, part in enumerate(layout.parts):
        if part.variable == "paths":
            chunks = np.flatnonzero(present[:, column])
            chosen[chunks[thinned(len(chunks), _PROCESS_CHUNKS)], column] = True
    return chosen


def require_same_process(store: StoreMap, statuses: NDArray[np.uint8]) -> None:
    """Refuse a user's process if most of the intact chunks of some H disagree with it.

    A digest sees only some entries of a covariance, but a path depends on all of them. `statuses`
    are those of `audit_whole`, by (chunk, part).
    """
    layout = store.layout
    process = layout.description.process
    if not isinstance(process, UserProcess):
        return
    foreign = (statuses == Status.FOREIGN) & [part.variable == "paths" for part in layout.parts]
    foreign_counts = foreign.sum(axis=0)
    in_majority = foreign_counts > (statuses == Status.VALID).sum(axis=0)
    # A single chunk is no majority, so its samples decide: if few have changed, that is damage.
    single = foreign & in_majority & (foreign_counts == 1)
    mostly_foreign = store.apply(_audit_majority, single, "comparing") == Status.FOREIGN
    if mostly_foreign.any() or (in_majority & (foreign_counts > 1)).any():
        raise ValueError(
            f"{store.location} holds paths that {process.label!r} does not give. They were drawn "
            "from another covariance, or changed since, or drawn wrongly by an earlier release. "
            "The store is left as it is: pass the process that wrote it, choose another location, "
            "or overwrite it (--overwrite)"
        )


def require_changeable(location: Location, root: Root) -> None:
    """Refuse to change a user's own data that carry dfbm's attributes."""
    layout = root.layout
    if layout is None or layout.discarded:
        return
    if _is_copy(location, root, layout):
        raise _copy_error(location, "dfbm will not change it, even to overwrite or repair")
    stale_documents(location, layout)  # it raises if an array has been given another structure
    if root.rewritten:
        _require_unedited(location, list_store(location, layout))


def require_readable(location: Location, root: Root, listing: Listing) -> None:
    """Refuse to read, under dfbm's description, values that another program has changed."""
    layout = listing.layout
    if _is_copy(location, root, layout):
        lacking = not layout.complete or listing.missing.any() or stale_documents(location, layout)
        if lacking or _find_foreign_key(location, listing, layout.variables, strict=True):
            raise _copy_error(location, "it may hold other values, so open it with xarray")
    elif root.rewritten:
        _require_unedited(location, listing)


def _is_copy(location: Location, root: Root, layout: Layout) -> bool:
    """Return whether another program saved the whole store: every document, and no backup."""
    if not root.rewritten or location.read_into(BACKUP, [memoryview(bytearray(1))]) is not None:
        return False
    documents = (location.read(f"{name}/{DOCUMENT}") for name in layout.arrays())
    return not any(document and is_written_by_dfbm(document.content) for document in documents)


def _copy_error(location: Location, consequence: str) -> RewrittenStoreError:
    return RewrittenStoreError(
        f"{location} is not a dfbm store but a copy with its attributes, rewritten by another "
        f"program such as xarray: {consequence}"
    )


def _require_unedited(location: Location, listing: Listing) -> None:
    """Refuse a store in which a user has saved other values over a whole variable."""
    if key := _find_foreign_key(location, listing, listing.recent_arrays, strict=False):
        raise ValueError(
            f"another program has written other values into {location}, as in {key}, so dfbm will "
            "neither read nor replace them: open it with xarray. To draw them again, delete the "
            f"folder {key.partition('/')[0]!r} in it and run `dfbm repair`"
        )


def _find_foreign_key(
    location: Location, listing: Listing, variables: Collection[str], *, strict: bool
) -> str | None:
    """Return the key of a foreign object among these variables, or None if none is found.

    `strict` compares every value however large the store is, and counts an object as foreign if it
    cannot be drawn again.
    """
    layout = listing.layout
    selected = ~listing.missing & [part.variable in variables for part in layout.parts]
    if not selected.any():
        return None
    in_full = strict or listing.stored_bytes <= _FULL_COMPARISON_BYTES
    if not in_full:
        positions = np.flatnonzero(selected)
        spread = np.linspace(0, len(positions) - 1, _SPOT_CHECK_OBJECTS).astype(int)
        selected[:] = False
        selected.flat[positions[spread]] = True
    with open_store_map(location, layout, progress=None) as store:
        store = store.with_stored_noise()
        if strict and not store.can_draw:
            return next(flagged_keys(layout, selected))
        statuses = store.apply(audit_whole if in_full else audit_ends, selected, "checking")
    return next(flagged_keys(layout, statuses == Status.FOREIGN), None)
