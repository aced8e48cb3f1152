"""What a store holds, from one listing and its small documents. No chunk is read."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dfbm.compute.labels import coordinates
from dfbm.store.layout import DOCUMENT, Layout, encode, read_document
from dfbm.store.location import PARTIAL, Location
from dfbm.store.objects import damaged, encoded

_STRUCTURE = ("data_type", "chunk_grid", "chunk_key_encoding", "codecs", "dimension_names")


class RewrittenStoreError(ValueError):
    """The arrays are another program's, though the root has dfbm's attributes."""


@dataclass(frozen=True, eq=False)
class Survey:
    layout: Layout
    missing: NDArray[np.bool_]  # (chunk, part): absent, or of the wrong size
    leftovers: list[str]  # temporary files of writers that were killed
    stored_bytes: int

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

    def missing_keys(self) -> list[str]:
        return [self.layout.parts[part].key(chunk) for chunk, part in np.argwhere(self.missing)]


def survey(location: Location, layout: Layout) -> Survey:
    missing = np.ones((layout.chunks, len(layout.parts)), bool)
    columns = {part.key(0).removesuffix("/0/0"): index for index, part in enumerate(layout.parts)}
    leftovers, total = [name for name in location.names() if PARTIAL.search(name)], 0
    for name in layout.arrays():
        expected = layout.part_bytes(name) if name in layout.variables else None
        for key, size in location.sizes(name):
            total += size
            if PARTIAL.search(key):
                leftovers.append(key)
            elif size == expected and key.endswith("/0"):
                folder, _, chunk = key[:-2].rpartition("/")
                if folder in columns and chunk.isdecimal() and int(chunk) < layout.chunks:
                    missing[int(chunk), columns[folder]] = False
    return Survey(layout, missing, leftovers, total)


def stale_documents(location: Location, layout: Layout) -> dict[str, bytes]:
    """The right content of each document or coordinate that is missing or wrong.

    An array of another structure is somebody's own copy with dfbm's attributes, not damage.
    """
    stale = {}
    for name, document in layout.arrays().items():
        key = f"{name}/{DOCUMENT}"
        found = read_document(location, key)
        fields = (*_STRUCTURE, "shape") if layout.complete else _STRUCTURE
        if found and any(found.get(field) != document[field] for field in fields):
            raise RewrittenStoreError(
                f"{location} was rewritten by another program: {key} does not match its "
                "description. If that file is merely damaged, delete it and run `dfbm repair`"
            )
        # What a user or zarr has added to a document is no damage.
        attributes = {**(found or {}).get("attributes", {}), **document["attributes"]}
        if found != {**(found or {}), **document, "attributes": attributes}:
            stale[key] = encode(document)
    for name, values in coordinates(layout.description).items():
        if location.read(f"{name}/c/0") != (content := encoded(values)):
            stale[f"{name}/c/0"] = content
    return stale


def require_whole(location: Location, layout: Layout) -> None:
    """Refuse a store that is unfinished, or that lacks anything."""
    stale, found = stale_documents(location, layout), survey(location, layout)
    if not layout.complete:
        raise ValueError(
            f"{location} is unfinished: {found.missing_chunks:,} of {layout.chunks:,} chunks "
            f"({found.missing_samples:,} of {layout.description.samples:,} samples) are missing. "
            "Run the same command again to finish it"
        )
    if keys := [*found.missing_keys(), *stale]:
        others = f", and so are {len(keys) - 1:,} more" if len(keys) > 1 else ""
        raise damaged(location, keys[0], f"is missing, cut short or changed{others}")
