"""The description at the root of a store, and its second copy, the record.

xarray replaces the root's attributes when it adds an array. So the root counts if dfbm wrote it,
and otherwise the record does. The root is changed first, and the record follows it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from dfbm.compute.labels import coordinates
from dfbm.store.backend import ConflictError, Document, Entry, Guard, Location
from dfbm.store.layout import (
    DOCUMENT,
    FORMATS,
    RECORD,
    SINCE_FORMAT_2,
    Layout,
    decode,
    encode,
    is_own_spelling,
)
from dfbm.store.objects import encoded
from dfbm.version import __version__

OPTIONAL = ("times", "noise_sha256")  # attributes that would change the description
_HEAD_BYTES = 192  # of the record: they hold its fingerprint and its state


class ReplacedStoreError(ValueError):
    """The store that a task was made for is not there."""


@dataclass(frozen=True)
class Root:
    """The top of a location, as it was when it was read."""

    document: Document | None
    layout: Layout | None  # None if this is no dfbm store
    notes: dict[str, Any] = field(default_factory=dict)  # the attributes that a user added

    @property
    def respelled(self) -> bool:
        """Whether another program was the last to write it."""
        return self.document is not None and not is_own_spelling(self.document.content)

    def guard(self, location: Location) -> Guard:
        return partial(_require_unchanged, location, self.document)


def _require_unchanged(location: Location, document: Document | None) -> None:
    if location.read(DOCUMENT) != document:
        raise ConflictError


def read_document(location: Location, key: str) -> dict[str, Any] | None:
    """A JSON document, or None if it is missing or is not one."""
    found = location.read(key)
    return found and decode(found.content)


def attributes_of(document: dict[str, Any] | None) -> dict[str, Any]:
    attributes = (document or {}).get("attributes")
    return attributes if isinstance(attributes, dict) else {}


def _damaged(location: Location, how: str) -> ValueError:
    remedy = f". To restore it, copy {RECORD} to {DOCUMENT}" * bool(read_record(location))
    return ValueError(f"{location} is damaged: {how}{remedy}")


def _layout(location: Location, attributes: dict[str, Any]) -> Layout | None:
    if attributes.get("dfbm_format", 1) not in FORMATS:
        raise ValueError(
            f"{location} has store format {attributes['dfbm_format']}, and dfbm {__version__} "
            f"reads formats up to {FORMATS[-1]}: upgrade dfbm"
        )
    return Layout.from_attributes(attributes) if "dfbm_format" in attributes else None


def read_record(location: Location) -> Layout | None:
    return _layout(location, attributes_of(read_document(location, RECORD)))


def _is_outdated(claimed: Layout, recorded: Layout) -> bool:
    """Whether xarray put back attributes that it read earlier, or from another store."""
    if claimed.fingerprint != recorded.fingerprint or recorded.discarded:
        return True
    more = claimed.description.samples - recorded.description.samples
    return more < 0 or (more == 0 and claimed.complete)


def read_root(location: Location) -> Root:
    document = location.read(DOCUMENT)
    if document is None:
        if read_record(location) is None:
            return Root(None, None)
        if (document := location.read(DOCUMENT)) is None:  # or a run has just created both
            raise _damaged(location, f"{DOCUMENT} is missing")
    decoded = decode(document.content)
    if decoded is None and (b"dfbm_format" in document.content or read_record(location)):
        raise _damaged(location, f"{DOCUMENT} is not valid JSON")
    attributes = attributes_of(decoded)
    layout = _layout(location, attributes)
    if layout is None and "dfbm_format" in attributes:
        unknown = "or names a process, route or noise that this dfbm lacks"
        raise _damaged(location, f"the description in {DOCUMENT} has been changed, {unknown}")
    if layout is None or not is_own_spelling(document.content):
        recorded = read_record(location)
        if recorded and (layout is None or _is_outdated(layout, recorded)):
            layout = recorded
    return Root(document, layout, notes_among(attributes, layout))


def notes_among(attributes: dict[str, Any], layout: Layout | None) -> dict[str, Any]:
    own = {*OPTIONAL, *(layout.attributes() if layout else ())}
    own |= {*SINCE_FORMAT_2, "hurst"} if layout and layout.format > 1 else set()
    return {name: value for name, value in attributes.items() if name not in own}


def existing_root(location: Location) -> tuple[Root, Layout]:
    """The root of a store that must be there, with its layout."""
    root = read_root(location)
    if root.layout and root.layout.discarded:
        raise ValueError(f"{location} is unfinished: an overwrite was stopped; run it again")
    if root.layout:
        return root, root.layout
    if not any(location.names()):
        raise FileNotFoundError(f"there is no store at {location}")
    if lost_fingerprint(location):
        raise ValueError(lost_description(location))
    raise ValueError(f"{location} is not a dfbm store")


def lost_description(location: Location) -> str:
    return (
        f"the description in {DOCUMENT} of {location} is lost: to restore it, run the command "
        "that wrote the store again, with its seed"
    )


def lost_fingerprint(location: Location) -> str | None:
    """What still names a store that has no record, once its root's attributes are replaced."""
    found = location.read(f"H/{DOCUMENT}")
    if found is None or not is_own_spelling(found.content):
        return None
    return attributes_of(decode(found.content)).get("fingerprint")


def _nodes(location: Location, folder: str = "") -> Iterator[tuple[str, dict[str, Any]]]:
    """The documents of all arrays and groups, the user's among them."""
    for name in sorted(location.names(folder)):
        path = f"{folder}/{name}".lstrip("/")
        document = read_document(location, f"{path}/{DOCUMENT}") if name != "." else None
        if document and document.get("node_type") in ("array", "group"):
            document.pop("consolidated_metadata", None)
            yield path, document
            if document["node_type"] == "group":
                yield from _nodes(location, path)


def _group(attributes: dict[str, Any]) -> dict[str, Any]:
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def _record(layout: Layout) -> bytes:
    attributes = layout.attributes()
    first = {name: attributes[name] for name in ("fingerprint", "state")}
    return encode(_group(first | attributes))


def commit(location: Location, root: Root, layout: Layout) -> Root:
    """Change the description, unless another writer has done so since `root` was read."""
    document = _group(layout.attributes() | root.notes)
    if layout.complete:  # for other readers; dfbm never trusts it
        nodes = layout.arrays() | dict(_nodes(location))
        inline = {"kind": "inline", "must_understand": False, "metadata": nodes}
        document["consolidated_metadata"] = inline
    content, record = encode(document), _record(layout)
    if root.document is None or root.document.content != content:
        location.swap(DOCUMENT, content, root.document, lambda: None)
    written = location.read(DOCUMENT)
    if written is None or written.content != content:
        raise ConflictError
    root = Root(written, layout, root.notes)
    if (old := location.read(RECORD)) is None or old.content != record:
        location.swap(RECORD, record, old, root.guard(location))
    return root


def require_same_store(location: Location, fingerprint: str) -> None:
    """Stop a task that sees another folder than the client does, or a store since replaced.

    A long list of times makes a description large, so the usual case reads only its beginning.
    """
    head = bytearray(_HEAD_BYTES)
    if location.read_into(RECORD, [memoryview(head)]) is None:
        axis = attributes_of(read_document(location, f"H/{DOCUMENT}"))
        if axis.get("fingerprint") == fingerprint:
            return
    elif fingerprint.encode() in head and b"discarded" not in head:
        return
    found = read_root(location).layout
    if found is None:
        raise ReplacedStoreError(
            f"a worker does not find this ensemble at {location}: it has been deleted or replaced, "
            "or the workers do not share that file system with the client"
        )
    if found.discarded or found.fingerprint != fingerprint:
        raise ReplacedStoreError(replaced(location, found))


def replaced(location: Location, found: Layout) -> str:
    if found.discarded:
        return f"another run changed {location} meanwhile: it is being replaced (--overwrite)"
    return (
        f"another run changed {location} meanwhile: this ensemble is replaced by a different one, "
        f"of seed {found.description.noise.seed}"
    )


# The small objects of a store: each array's document, and the coordinates.


_STRUCTURE = ("data_type", "chunk_grid", "chunk_key_encoding", "codecs", "dimension_names")


class RewrittenStoreError(ValueError):
    """The arrays are another program's, though the root has dfbm's attributes."""


class Stale(NamedTuple):
    found: Document | None
    right: bytes


def stale_documents(location: Location, layout: Layout) -> dict[str, Stale]:
    """Each document or coordinate that is missing or wrong.

    An array to which another program gave another structure is the user's own, and no damage.
    """
    stale, samples = {}, layout.description.samples
    for name, document in layout.arrays().items():
        key = f"{name}/{DOCUMENT}"
        stored = location.read(key)
        found = (stored and decode(stored.content)) or {}
        if stored and found and not is_own_spelling(stored.content):
            shapes = [document["shape"]]
            if name in layout.variables and not layout.complete:  # a growth, perhaps called off
                shapes += [found.get("shape")] * (layout.finished_samples == samples)
                shapes.append(list(layout.description.shape(name, layout.finished_samples)))
            restructured = any(found.get(field) != document[field] for field in _STRUCTURE)
            if restructured or found.get("shape") not in shapes:
                raise RewrittenStoreError(
                    f"{location} was rewritten by another program: {key} does not match its "
                    "description. If that file is merely damaged, delete it and run `dfbm repair`"
                )
        # What a user or zarr has added to a document is no damage.
        right = document | {"attributes": attributes_of(found) | document["attributes"]}
        if found != found | right:
            stale[key] = Stale(stored, encode(right))
    for name, values in coordinates(layout.description).items():
        stored, content = location.read(f"{name}/c/0"), encoded(values)
        if stored is None or stored.content != content:
            stale[f"{name}/c/0"] = Stale(stored, content)
    return stale


def _withdraw(location: Location, key: str, content: bytes) -> None:
    """Take back a document that landed in a store which has no such array any more."""
    root, found = read_root(location), location.read(key)
    kept = root.layout and not root.layout.discarded and key.split("/")[0] in root.layout.arrays()
    if found and found.content == content and not kept:
        location.remove([Entry(key, tag=found.tag)], root.guard(location))


def mend_documents(location: Location, layout: Layout, guard: Guard) -> None:
    for key, stale in stale_documents(location, layout).items():
        location.swap(key, stale.right, stale.found, guard)
        if stale.found is None:  # on S3, a request can arrive long after its guard has passed
            try:
                guard()
            except ConflictError:
                _withdraw(location, key, stale.right)
                raise
