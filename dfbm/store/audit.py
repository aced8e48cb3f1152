"""Compare stored objects with a fresh draw, since a checksum cannot tell one chunk from another.

An object that is intact but holds other samples than the description names is called foreign. It
may be left from another ensemble, drawn from another covariance, or changed by the user. The audits
of single chunks come first here. The checks that follow them refuse, before a run changes anything,
a store of another process or function, and a store that holds a user's own work.
"""

from collections.abc import Collection
from contextlib import suppress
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
    ForeignChunkError,
    Listing,
    flagged_keys,
    foreign_error,
    list_store,
)

# Relative to the values' scale. Another processor rounds differently.
_TOLERANCES = {"float64": 1e-5, "float32": 1e-4}
_MAPPED_END_ROWS = 8  # at each end of a mapped object, since one result says little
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


class OtherResultsError(ValueError):
    """The user's code does not give the values that it once wrote into a mapped store."""


def values_agree(description: Description, part: Part, stored: AnyArray, drawn: AnyArray) -> bool:
    """Return whether stored values equal freshly drawn ones, apart from rounding."""
    if description.stages:
        return _results_agree(description, stored, drawn)
    # The usual size counts too, in case these values happen to be near zero.
    scale = max(0.1 * _usual_size(description, part), float(drawn.max()), -float(drawn.min()))
    with np.errstate(all="ignore"):
        error = stored - drawn
    return bool(np.abs(error, out=error).max() <= _TOLERANCES[description.dtype] * scale)


def _results_agree(description: Description, stored: AnyArray, drawn: AnyArray) -> bool:
    """Compare a functional's results, which may be of any type, infinite, or of unequal sizes."""
    if drawn.dtype.kind != "f":
        return np.array_equal(stored, drawn)
    tolerance = max(_TOLERANCES[description.dtype], _TOLERANCES.get(drawn.dtype.name, 0))
    sizes = np.abs(np.where(np.isfinite(drawn), drawn, 0))
    slack = tolerance * np.maximum(sizes, np.median(sizes, axis=0))
    with np.errstate(all="ignore"):
        is_close = (stored == drawn) | (np.abs(stored - drawn) <= slack)
    return bool((is_close | (np.isnan(stored) & np.isnan(drawn))).all())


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
    """Return the status of each object, from its first and last samples alone, and any tag.

    The last counts because an extension turns a chunk's padding into samples.
    """
    rows = range(len(chunk.samples))
    count = _MAPPED_END_ROWS if chunk.layout.is_mapped else 1
    ends = dict.fromkeys([rows[:count], rows[-count:]])
    return list(np.max([_audit(chunk, parts, end) for end in ends], axis=0))


def _audit_extremes(chunk: StoredChunk, parts: list[Part]) -> list[int]:
    """Return the status of each object, from the samples with its least and its greatest value.

    Where an event is rare, only those show that a functional has changed.
    """
    statuses = []
    for part in parts:
        rows = set()
        with suppress(DamagedChunkError):
            values = _read_rows(chunk, part, None)[: len(chunk.samples)].astype(np.float64)
            finite = np.where(np.isfinite(values), values, np.nan).reshape(len(values), -1)
            highest = np.fmax.reduce(finite, axis=1, initial=-np.inf)
            lowest = np.fmin.reduce(finite, axis=1, initial=np.inf)
            rows = {int(highest.argmax()), int(lowest.argmin())}
        of_rows = [_audit(chunk, [part], range(row, row + 1))[0] for row in rows]
        statuses.append(max(of_rows, default=Status.DAMAGED))
    return statuses


def _audit_tags(chunk: StoredChunk, parts: list[Part]) -> list[int]:
    """Return VALID for each object that has its own tag, and 0 for any other."""
    statuses = [0 for _ in parts]
    for column, part in enumerate(parts):
        with suppress(DamagedChunkError):
            statuses[column] = Status.VALID if chunk.reader(part).is_tagged() else 0
    return statuses


def _audit_majority(chunk: StoredChunk, parts: list[Part]) -> list[int]:
    """Return FOREIGN for each object in which most of some samples are, and otherwise VALID."""
    fractions = (_audit_samples(chunk, parts, _MAJORITY_SAMPLES) == Status.FOREIGN).mean(axis=0)
    return [Status.FOREIGN if fraction > 0.5 else Status.VALID for fraction in fractions]


def _audit_samples(chunk: StoredChunk, parts: list[Part], count: int) -> AnyArray:
    """Return statuses by (sample, part), for `count` samples spread from the first to the last."""
    rows = thinned(len(chunk.samples), count).tolist()
    return np.array([_audit(chunk, parts, range(row, row + 1)) for row in rows])


def _audit(chunk: StoredChunk, parts: list[Part], rows: range | None) -> list[int]:
    """Return the status of each object from some rows, or from all of it if `rows` is None."""
    statuses: list[int] = []
    while remaining := parts[len(statuses) :]:
        batch = remaining[: chunk.batch_size(remaining, buffered=True)]
        statuses += _audit_batch(chunk, batch, rows)
    chunk.require_same_store()
    return statuses


def _audit_batch(chunk: StoredChunk, parts: list[Part], rows: range | None) -> list[int]:
    """Audit objects that fit in memory together. Without samplers, no values are compared."""
    stored = {}
    statuses: list[int] = []
    for part in parts:
        try:
            stored[part] = _read_rows(chunk, part, rows)
            statuses.append(Status.VALID)
        except ForeignChunkError:
            statuses.append(Status.FOREIGN)
        except DamagedChunkError:
            statuses.append(Status.DAMAGED)
    if not chunk.samplers or not stored:
        return statuses
    rows = rows or range(len(chunk.samples))
    for first, pieces in chunk.draw(parts, rows):
        for column, (part, drawn) in enumerate(zip(parts, pieces, strict=True)):
            if statuses[column] != Status.VALID:
                continue
            same_rows = stored[part][first - rows.start :][: len(drawn)]
            if not values_agree(chunk.layout.description, part, same_rows, drawn):
                statuses[column] = Status.FOREIGN
    return statuses


def _read_rows(chunk: StoredChunk, part: Part, rows: range | None) -> AnyArray:
    """Read some rows of an object, or all of it if `rows` is None, or raise DamagedChunkError."""
    layout = chunk.layout
    shape = layout.part_shape(part.variable)
    dtype = layout.description.dtype_of(part.variable)
    values = np.empty(shape if rows is None else (len(rows), *shape[1:]), dtype)
    reader = chunk.reader(part)
    if rows is None:
        reader.read_next(values)
    else:
        reader.is_tagged()  # it raises for a tag that is not the object's own
        reader.read_unchecked(values, rows.start * values[:1].nbytes)
    return values


def is_valid_object(location: Location, layout: Layout, index: int, part: Part) -> bool:
    """Return whether one object is known to be right for a layout. This builds its own sampler."""
    description = layout.description
    can_draw = description.noise.kind.seeded and description.process.has_covariance
    if part not in layout.parts or index >= layout.chunks:
        return False
    if layout.is_mapped:
        return _audit_tags(StoredChunk(location, layout, index, []), [part]) == [Status.VALID]
    if not can_draw:
        return False
    needed = (description.sampler_hursts[part.hurst_index or 0], None)
    samplers = [
        build_sampler(description, hurst) if hurst in needed else None
        for hurst in description.samplers(layout.variables)
    ]
    return audit_ends(StoredChunk(location, layout, index, samplers), [part]) == [Status.VALID]


def has_users_code(description: Description) -> bool:
    """Return whether a run has a user's process or function, which only its values can confirm."""
    is_own_process = isinstance(description.process, UserProcess)
    return is_own_process or any(stage.identity for stage in description.stages)


def audit_before_writing(
    store: StoreMap, *, every_object: bool, compare_code: bool, refuse_foreign: bool
) -> Mask:
    """Audit the ends of a store's objects, and flag those that are valid by (chunk, part).

    `compare_code` refuses a user's process or function that did not make the store, as some of its
    chunks show. `refuse_foreign` refuses a store with any foreign object. That is for a complete
    store, which should go on opening: the values may be a user's change, so only `repair` replaces
    them.
    """
    layout = store.layout
    present = ~list_store(store.location, layout).missing
    compared = _spread_over_results(layout, present)
    if every_object:
        statuses = store.apply(audit_ends, present, "checking")
    else:
        statuses = store.apply(audit_ends, compared, "comparing")
    if compare_code and layout.is_mapped:
        _require_same_results(store, statuses)
        _require_same_results(store, store.apply(_audit_extremes, compared, "comparing"))
    elif compare_code:
        suspect_parts = (compared & (statuses > Status.VALID)).any(axis=0)
        require_same_code(store, store.apply(audit_whole, compared & suspect_parts, "checking"))
    if refuse_foreign and (statuses == Status.FOREIGN).any():
        raise foreign_error(store.location, next(flagged_keys(layout, statuses == Status.FOREIGN)))
    return np.asarray(statuses == Status.VALID)


def _spread_over_results(layout: Layout, present: Mask) -> Mask:
    """Flag a few of the present objects of the paths or results, evenly spread over the chunks."""
    chosen = np.zeros(present.shape, bool)
    for column, part in enumerate(layout.parts):
        if layout.is_mapped or part.variable == "paths":
            chunks = np.flatnonzero(present[:, column])
            chosen[chunks[thinned(len(chunks), _PROCESS_CHUNKS)], column] = True
    return chosen


def require_same_code(store: StoreMap, statuses: NDArray[np.uint8]) -> None:
    """Refuse a user's code that does not give the stored values, as `audit_whole` found them."""
    if not has_users_code(store.layout.description):
        return
    if store.layout.is_mapped:
        _require_same_results(store, statuses)
    else:
        _require_same_process(store, statuses)


def _require_same_results(store: StoreMap, statuses: NDArray[np.uint8]) -> None:
    """Refuse the code of a mapped run if it disagrees with any object that has its own tag.

    Such an object is as the store's function wrote it. An identity cannot see a file that the
    function reads, or the inside of a library.
    """
    tagged = store.apply(_audit_tags, statuses == Status.FOREIGN, "comparing") == Status.VALID
    if key := next(flagged_keys(store.layout, tagged), None):
        description = store.layout.description
        suspects = "a file, a library or anything else that it depends on"
        if isinstance(description.process, UserProcess):
            suspects = f"the process {description.process.label!r}, {suspects}"
        raise OtherResultsError(
            f"{store.location} holds values that {description.attributes()['functional']} does not "
            f"give any more, as in {key}. Its code is the same, but {suspects} may have changed. "
            "The store is left as it is: undo that change, choose another location, or overwrite "
            "it (--overwrite)"
        )


def _require_same_process(store: StoreMap, statuses: NDArray[np.uint8]) -> None:
    """Refuse a user's process if most of the intact chunks of some H disagree with it.

    A digest sees only some entries of a covariance, but a path depends on all of them.
    """
    layout = store.layout
    process = layout.description.process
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
