"""Compare stored objects with a fresh draw. A checksum cannot tell a chunk from another one."""

from contextlib import closing
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dfbm.compute.pools import current_pool
from dfbm.laws.user_process import UserProcess
from dfbm.model import AnyArray, Mask
from dfbm.model.grid import thinned
from dfbm.sampling.description import Description
from dfbm.sampling.draw import build_sampler
from dfbm.sampling.noise import noise_digest
from dfbm.sampling.outputs import VARIABLES
from dfbm.store.backend import Location
from dfbm.store.blocks import lazy_variable
from dfbm.store.layout import DOCUMENT, RECORD, Layout, Part, is_own_spelling
from dfbm.store.listing import Survey, keys_of, survey
from dfbm.store.metadata import RewrittenStoreError, Root, require_same_store, stale_documents
from dfbm.store.objects import DamagedChunkError, Reader, damaged, read_object
from dfbm.store.runner import Chunk, ChunkRunner, store_need

FOREIGN = "holds other samples than its description names"
_TOLERANCES = {"float64": 1e-5, "float32": 1e-4}  # another processor rounds differently
_VOTERS = 15  # samples


class Finding(IntEnum):
    SOUND = 1
    DAMAGED = 2  # missing, cut short, or failing its checksum
    FOREIGN = 3


def agree(description: Description, part: Part, stored: AnyArray, drawn: AnyArray) -> bool:
    hurst = description.hurst[part.h or 0] if VARIABLES[part.variable].per_hurst else 0.5
    # The usual size of such values, in case these happen to be near zero.
    usual = {"noise": 1.0, "coefficients": description.grid.horizon ** (hurst + 0.5)}
    least = 0.1 * usual.get(part.variable, description.grid.last**hurst)
    if description.variation or not description.process.self_similar:  # it has no such size
        least = 0.0
    scale = max(least, float(drawn.max()), -float(drawn.min()))
    with np.errstate(all="ignore"):
        error = stored - drawn
    return bool(np.abs(error, out=error).max() <= _TOLERANCES[description.dtype] * scale)


def _compare(chunk: Chunk, parts: list[Part], rows: range, *, whole: bool) -> list[int]:
    layout, description = chunk.layout, chunk.layout.description
    stored, findings = [], [Finding.SOUND] * len(parts)
    for column, part in enumerate(parts):
        length, *rest = layout.part_shape(part.variable)
        values = np.empty((length if whole else 1, *rest), description.dtype_of(part.variable))
        key = part.key(chunk.index)
        stored.append(values)
        try:
            if whole:
                read_object(chunk.location, key, values)
            else:
                reader = Reader(chunk.location, key, layout.part_bytes(part.variable))
                reader.peek(values, rows.start * values.nbytes)
        except DamagedChunkError:
            findings[column] = Finding.DAMAGED
    if chunk.samplers:
        for first, pieces in chunk.draw(parts, rows.start, rows.stop):
            for column, (part, drawn) in enumerate(zip(parts, pieces, strict=True)):
                found = stored[column][first - rows.start :][: len(drawn)]
                if findings[column] == Finding.SOUND and not agree(description, part, found, drawn):
                    findings[column] = Finding.FOREIGN
    return list(findings)


def _audit(chunk: Chunk, parts: list[Part], rows: range, *, whole: bool) -> list[int]:
    findings: list[int] = []
    while rest := parts[len(findings) :]:
        findings += _compare(chunk, rest[: chunk.fitting(rest, buffered=True)], rows, whole=whole)
    require_same_store(chunk.location, chunk.layout.fingerprint)
    return findings


def audit_whole(chunk: Chunk, parts: list[Part]) -> list[int]:
    """Check the checksum and every sample."""
    return _audit(chunk, parts, range(len(chunk.layout.samples_of(chunk.index))), whole=True)


def _of_samples(chunk: Chunk, parts: list[Part], count: int) -> list[list[int]]:
    """The findings on so many single samples, evenly spread from the first to the last."""
    rows = thinned(len(chunk.layout.samples_of(chunk.index)), count).tolist()
    return [_audit(chunk, parts, range(row, row + 1), whole=False) for row in rows]


def audit_ends(chunk: Chunk, parts: list[Part]) -> list[int]:
    """Read only the first sample and the last. A growth makes the last out of what was padding."""
    return list(np.max(_of_samples(chunk, parts, 2), axis=0))


def audit_most(chunk: Chunk, parts: list[Part]) -> list[int]:
    """Read some samples, and call an object foreign only if more than half of them are."""
    shares = np.mean(np.array(_of_samples(chunk, parts, _VOTERS)) == Finding.FOREIGN, axis=0)
    return [Finding.FOREIGN if share > 0.5 else Finding.SOUND for share in shares]


def belongs(location: Location, layout: Layout, index: int, part: Part) -> bool:
    """Whether one object is known to be right for this layout, with no sampler at hand."""
    description = layout.description
    known = description.noise.kind.seeded and description.process.has_covariance
    if part not in layout.parts or index >= layout.chunks or not known:
        return False
    wanted = (description.hurst[part.h or 0], None)
    hursts = description.samplers(layout.variables)
    samplers = [build_sampler(description, h) if h in wanted else None for h in hursts]
    return audit_ends(Chunk(location, layout, index, samplers, None), [part]) == [Finding.SOUND]


# Compare what a store holds with a fresh draw, before a run changes anything in it.


_COMPARED = 16  # chunks of each H, which decide whether a store has another process


def refuse_another_process(crew: ChunkRunner, findings: NDArray[np.uint8]) -> None:
    """Refuse a user's process if most of the intact chunks of some H disagree with it.

    A digest sees only some entries of a covariance, but a path depends on all of them. `findings`
    are those of `audit_whole`, by (chunk, part).
    """
    layout = crew.layout
    process = layout.description.process
    if not isinstance(process, UserProcess):
        return
    foreign = (findings == Finding.FOREIGN) & [part.variable == "paths" for part in layout.parts]
    counts = foreign.sum(axis=0)
    outvoted = counts > (findings == Finding.SOUND).sum(axis=0)
    # An only chunk has no others to vote with it, so its samples vote: a few changed are damage.
    only = foreign & outvoted & (counts == 1)
    mostly_foreign = crew.run(audit_most, only, "comparing") == Finding.FOREIGN
    if mostly_foreign.any() or (outvoted & (counts > 1)).any():
        raise ValueError(
            f"{crew.location} holds paths that {process.label!r} does not give. They were drawn "
            "from another covariance, or changed since, or drawn wrongly by an earlier release. "
            "The store is left as it is: pass the process that wrote it, choose another location, "
            "or overwrite it (--overwrite)"
        )


def require_same_process(crew: ChunkRunner) -> None:
    """Compare some chunks with a user's process: by their ends, and whole if one disagrees."""
    layout = crew.layout
    present = ~survey(crew.location, layout).missing
    compared = np.zeros(present.shape, bool)
    for column, part in enumerate(layout.parts):
        if part.variable == "paths":
            chunks = np.flatnonzero(present[:, column])
            compared[chunks[thinned(len(chunks), _COMPARED)], column] = True
    doubted = (crew.run(audit_ends, compared, "comparing") > Finding.SOUND).any(axis=0)
    refuse_another_process(crew, crew.run(audit_whole, compared & doubted, "checking"))


def audit_complete(crew: ChunkRunner) -> Mask:
    """Refuse to extend a complete store that holds other samples, while it still opens.

    Those may be a user's change, so only `repair` replaces them. The result flags the objects that
    are sound, by (chunk, part).
    """
    location, layout = crew.location, crew.layout
    findings = crew.run(audit_ends, ~survey(location, layout).missing, "checking")
    for key in keys_of(layout, findings == Finding.FOREIGN):
        raise damaged(location, key, FOREIGN)
    return np.asarray(findings == Finding.SOUND)


# Tell what dfbm wrote from a user's data that carry dfbm's attributes.


_COMPARED_BYTES = 2**28  # in full, before a store that another program wrote to is used
_COMPARED_OBJECTS = 256  # by their ends, if there is more


def _is_copy(location: Location, root: Root, layout: Layout) -> bool:
    """Whether another program saved all of this. It respells every document, with no record."""
    if not root.respelled or location.read_into(RECORD, [memoryview(bytearray(1))]) is not None:
        return False
    documents = (location.read(f"{name}/{DOCUMENT}") for name in layout.arrays())
    return not any(found and is_own_spelling(found.content) for found in documents)


def _copy_error(location: Location, consequence: str) -> RewrittenStoreError:
    return RewrittenStoreError(
        f"{location} is not a dfbm store but a copy with its attributes, rewritten by another "
        f"program such as xarray: {consequence}"
    )


def stored_noise(location: Location, layout: Layout) -> Any:
    """The user's own noise, or None unless the store was drawn from that and holds it whole."""
    if layout.description.noise.kind.seeded or "noise" not in layout.variables:
        return None
    noise = lazy_variable(location, layout, "noise")
    try:
        digest = noise_digest(noise, layout.description.dtype)
    except DamagedChunkError:
        return None
    if digest != layout.description.noise.digest:
        raise ValueError(
            f"the noise in {location} is not the noise that the store was drawn from: delete the "
            "folder 'noise' in it, and run the command that wrote it again"
        )
    return noise


def _changed_key(
    location: Location, found: Survey, variables: Any, *, all_of_it: bool
) -> str | None:
    """An object of these variables that is intact, but is not what dfbm would write."""
    layout = found.layout
    wanted = ~found.missing & [part.variable in variables for part in layout.parts]
    if not wanted.any():
        return None
    whole = all_of_it or found.stored_bytes <= _COMPARED_BYTES
    if not whole:
        places = np.flatnonzero(wanted)
        wanted[:] = False
        wanted.flat[places[np.linspace(0, len(places) - 1, _COMPARED_OBJECTS).astype(int)]] = True
    with closing(current_pool()) as pool:
        pool.check(store_need(location, layout))
        crew = ChunkRunner(pool, location, layout, stored_noise(location, layout), None)
        if all_of_it and not crew.can_draw:
            return next(keys_of(layout, wanted))
        findings = crew.run(audit_whole if whole else audit_ends, wanted, "checking")
    return next(keys_of(layout, findings == Finding.FOREIGN), None)


def _require_unedited(location: Location, found: Survey) -> None:
    """Refuse a store in which a user has saved other values over a whole variable."""
    if key := _changed_key(location, found, found.renewed, all_of_it=False):
        raise ValueError(
            f"another program has written other values into {location}, as in {key}, so dfbm will "
            "neither read nor replace them: open it with xarray. To draw them again, delete the "
            f"folder {key.partition('/')[0]!r} in it and run `dfbm repair`"
        )


def require_own(location: Location, root: Root) -> None:
    """Refuse to change what is the user's own work."""
    if (layout := root.layout) is None or layout.discarded:
        return
    if _is_copy(location, root, layout):
        raise _copy_error(location, "dfbm will not change it, even to overwrite or repair")
    stale_documents(location, layout)
    if root.respelled:
        _require_unedited(location, survey(location, layout))


def require_readable(location: Location, root: Root, found: Survey) -> None:
    """Refuse to read, under dfbm's description, values that another program has changed."""
    layout = found.layout
    if _is_copy(location, root, layout):
        lacking = not layout.complete or found.missing.any() or stale_documents(location, layout)
        if lacking or _changed_key(location, found, layout.variables, all_of_it=True):
            raise _copy_error(location, "it may hold other values, so open it with xarray")
    elif root.respelled:
        _require_unedited(location, found)
