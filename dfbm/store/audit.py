"""Compare stored objects with a fresh draw. A checksum cannot tell a chunk from another one."""

from enum import IntEnum

import numpy as np

from dfbm.model import AnyArray
from dfbm.model.description import Description
from dfbm.model.grid import thinned
from dfbm.model.variables import VARIABLES
from dfbm.sampling.draw import build_sampler
from dfbm.store.crew import Chunk
from dfbm.store.layout import Layout, Part
from dfbm.store.medium import Location
from dfbm.store.objects import DamagedChunkError, Reader, read_object
from dfbm.store.root import require_same_store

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
    known = description.noise.kind.seeded and description.process.at_hand
    if part not in layout.parts or index >= layout.chunks or not known:
        return False
    wanted = (description.hurst[part.h or 0], None)
    hursts = description.samplers(layout.variables)
    samplers = [build_sampler(description, h) if h in wanted else None for h in hursts]
    return audit_ends(Chunk(location, layout, index, samplers, None), [part]) == [Finding.SOUND]
