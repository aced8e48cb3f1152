"""Which objects a store holds, from a listing. No chunk is read."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dfbm.model import Mask
from dfbm.store.backend import PARTIAL, Entry, Location
from dfbm.store.layout import DOCUMENT, RECORD, Layout

_NUMBER = "(?:0|[1-9][0-9]*)"
# What dfbm writes in the folder of an array, or a link that stands for such a folder.
_OWN = re.compile(rf"\w+(/c(/{_NUMBER})*|/{re.escape(DOCUMENT)}|/dfbm\.json)?({PARTIAL})?")


@dataclass(frozen=True, eq=False)
class Survey:
    layout: Layout
    missing: Mask  # (chunk, part): absent, or of the wrong size
    misfits: list[Entry]  # those of the wrong size
    leftovers: list[Entry]  # temporary files, of writers that were killed or are still running
    stored_bytes: int
    renewed: list[str]  # the variables whose objects are all as recent as the record, or more

    @property
    def missing_chunks(self) -> int:
        return int(self.missing.any(axis=1).sum())

    @property
    def missing_bytes(self) -> int:
        sizes = [self.layout.part_bytes(part.variable) for part in self.layout.parts]
        return sum(int(n) * size for n, size in zip(self.missing.sum(axis=0), sizes, strict=True))

    @property
    def missing_samples(self) -> int:
        layout = self.layout
        padding = layout.chunks * layout.chunk - layout.description.samples
        return self.missing_chunks * layout.chunk - padding * bool(self.missing[-1].any())


def keys_of(layout: Layout, flags: Mask) -> Iterator[str]:
    """The keys of the objects that are flagged by (chunk, part)."""
    for chunk in map(int, np.flatnonzero(flags.any(axis=1))):
        yield from (layout.parts[part].key(chunk) for part in np.flatnonzero(flags[chunk]))


def own_entries(location: Location, name: str) -> Iterator[Entry]:
    """What dfbm wrote of one array, apart from the record. A user's files there are left out."""
    entries = location.entries(name, follow=False)
    return (entry for entry in entries if _OWN.fullmatch(entry.key) and entry.key != RECORD)


def others_keys(location: Location, name: str) -> Iterator[str]:
    """The files in the folder of one array that a user or a desktop has put there."""
    entries = location.entries(name, follow=False)
    yield from (entry.key for entry in entries if not _OWN.fullmatch(entry.key))
    yield from location.desktop_files(name)


def survey(location: Location, layout: Layout) -> Survey:
    missing = np.ones((layout.chunks, len(layout.parts)), bool)
    columns = {part.folder: index for index, part in enumerate(layout.parts)}
    leftovers = [Entry(n) for n in location.names() if re.fullmatch(DOCUMENT + PARTIAL, n)]
    misfits, total, recorded = [], 0, 0.0
    oldest: dict[str, float] = {}
    for name in layout.arrays():
        expected = layout.part_bytes(name) if name in layout.variables else None
        whole = next((part.whole for part in layout.parts if part.variable == name), 1)
        chunk_key = re.compile(rf"(.*)/({_NUMBER})" + "/0" * whole)
        for entry in location.entries(name):
            total += entry.size
            found = chunk_key.fullmatch(entry.key)
            if found and found[1] in columns and int(found[2]) < layout.chunks:
                oldest[name] = min(entry.modified, oldest.get(name, np.inf))
                if entry.size == expected:
                    missing[int(found[2]), columns[found[1]]] = False
                else:
                    misfits.append(entry)
            elif entry.key == RECORD:
                recorded = entry.modified
            elif entry.key.endswith(".partial") and _OWN.fullmatch(entry.key):
                leftovers.append(entry)
    renewed = [name for name, modified in oldest.items() if modified >= recorded]
    return Survey(layout, missing, misfits, leftovers, total, renewed)
