"""A store's metadata: the description at its root, the backup of that, and the arrays' documents.

xarray replaces the root's attributes when it adds an array, so the description has a backup in
`H/dfbm.json`. The root counts if dfbm wrote it, and otherwise the backup does. A change goes to the
root first, and then to the backup.

The documents of the arrays and the coordinates follow from the description. Any that is missing or
wrong is called stale, and can be written again.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from dfbm.store.backend import ConflictError, Document, Entry, Guard, Location
from dfbm.store.layout import (
    BACKUP,
    DOCUMENT,
    FORMATS,
    SINCE_FORMAT_2,
    Layout,
    decode,
    encode,
    group_document,
    is_written_by_dfbm,
)
from dfbm.store.objects import encode_object
from dfbm.version import __version__

OPTIONAL_ATTRIBUTES = ("times", "noise_sha256")  # their mere presence changes the description
_BACKUP_HEAD_BYTES = 192  # they hold the fingerprint and the state, which come first
# The fields of an array's document that, with its shape, decide where its values lie.
_STRUCTURE = ("data_type", "chunk_grid", "chunk_key_encoding", "codecs", "dimension_names")


class ReplacedStoreError(ValueError):
    """The store that a task was made for is not there."""


class RewrittenStoreError(ValueError):
    """The arrays are another program's, though the root has dfbm's attributes."""


@dataclass(frozen=True)
class Root:
    """The root document of a location, as it was when it was read."""

    document: Document | None
    layout: Layout | None  # None if this is no dfbm store
    user_attributes: dict[str, Any] = field(default_factory=dict)

    @property
    def rewritten(self) -> bool:
        """True if another program was the last to write the document."""
        return self.document is not None and not is_written_by_dfbm(self.document.content)

    def guard(self, location: Location) -> Guard:
        """Return a function that raises ConflictError once the root differs from this one."""
        return partial(_require_unchanged, location, self.document)


def _require_unchanged(location: Location, document: Document | None) -> None:
    if location.read(DOCUMENT) != document:
        raise ConflictError


def read_document(location: Location, key: str) -> dict[str, Any] | None:
    """Return a JSON document, or None if it is missing or is not one."""
    document = location.read(key)
    return decode(document.content) if document else None


def _attributes(document: dict[str, Any] | None) -> dict[str, Any]:
    """Return the attributes in a Zarr document, or none if it is missing or malformed."""
    attributes = (document or {}).get("attributes")
    return attributes if isinstance(attributes, dict) else {}


def _parse_layout(location: Location, attributes: dict[str, Any]) -> Layout | None:
    """Return the layout that root attributes describe, if any. Refuse a newer format."""
    if "dfbm_format" not in attributes:
        return None
    if attributes["dfbm_format"] not in FORMATS:
        raise ValueError(
            f"{location} has store format {attributes['dfbm_format']}, and dfbm {__version__} "
            f"reads formats up to {FORMATS[-1]}: upgrade dfbm"
        )
    return Layout.from_attributes(attributes)


def read_backup(location: Location) -> Layout | None:
    """Return the layout in the backup of the description, or None if there is no valid one."""
    return _parse_layout(location, _attributes(read_document(location, BACKUP)))


def read_root(location: Location) -> Root:
    """Read the root of a location, which may be empty or hold something else than a store."""
    document = location.read(DOCUMENT)
    if document is None:
        if read_backup(location) is None:
            return Root(None, None)
        document = location.read(DOCUMENT)  # a run may just have created both
        if document is None:
            raise _damaged_root_error(location, f"{DOCUMENT} is missing")

    decoded = decode(document.content)
    if decoded is None and (b"dfbm_format" in document.content or read_backup(location)):
        raise _damaged_root_error(location, f"{DOCUMENT} is not valid JSON")
    attributes = _attributes(decoded)
    layout = _parse_layout(location, attributes)
    if layout is None and "dfbm_format" in attributes:
        raise _damaged_root_error(
            location,
            f"the description in {DOCUMENT} has been changed, or names a process, route or noise "
            "that this dfbm lacks",
        )

    if layout is None or not is_written_by_dfbm(document.content):
        backup = read_backup(location)
        if backup and (layout is None or _is_outdated(layout, backup)):
            layout = backup
    return Root(document, layout, user_attributes_in(attributes, layout))


def _damaged_root_error(location: Location, fault: str) -> ValueError:
    message = f"{location} is damaged: {fault}"
    if read_backup(location):
        message += f". To restore it, copy {BACKUP} to {DOCUMENT}"
    return ValueError(message)


def _is_outdated(at_root: Layout, backup: Layout) -> bool:
    """Return whether xarray put back attributes that it had read earlier, or from another store."""
    if at_root.fingerprint != backup.fingerprint or backup.discarded:
        return True
    extra_samples = at_root.description.samples - backup.description.samples
    return extra_samples < 0 or (extra_samples == 0 and at_root.complete)


def user_attributes_in(attributes: dict[str, Any], layout: Layout | None) -> dict[str, Any]:
    """Return the root attributes whose names a store of this layout does not reserve."""
    reserved = set(OPTIONAL_ATTRIBUTES)
    if layout:
        reserved.update(layout.attributes())
        if layout.format > 1:
            reserved.update(SINCE_FORMAT_2, ["hurst"])
        if layout.format > 2:
            reserved.update(["stages", "refines"])
    return {name: value for name, value in attributes.items() if name not in reserved}


def existing_root(location: Location) -> tuple[Root, Layout]:
    """Return the root and the layout of a store, or raise an error that says why there is none."""
    root = read_root(location)
    if root.layout and root.layout.discarded:
        raise ValueError(f"{location} is unfinished: an overwrite was stopped; run it again")
    if root.layout:
        return root, root.layout
    if not any(location.names()):
        raise FileNotFoundError(f"there is no store at {location}")
    if read_axis_fingerprint(location):
        raise ValueError(lost_description_message(location))
    raise ValueError(f"{location} is not a dfbm store")


def read_axis_fingerprint(location: Location) -> str | None:
    """Return the fingerprint that the array H carries, if dfbm wrote that array's document.

    This is all that identifies a store without a backup, once its root's attributes are replaced.
    """
    document = location.read(f"H/{DOCUMENT}")
    if document is None or not is_written_by_dfbm(document.content):
        return None
    return _attributes(decode(document.content)).get("fingerprint")


def lost_description_message(location: Location) -> str:
    """Return the message for a store that has a fingerprint but no description."""
    return (
        f"the description in {DOCUMENT} of {location} is lost: to restore it, run the command "
        "that wrote the store again, with its seed"
    )


def replaced_message(location: Location, current: Layout) -> str:
    """Return the message for a run that finds its store taken over by the layout `current`."""
    if current.discarded:
        return f"another run changed {location} meanwhile: it is being replaced (--overwrite)"
    message = (
        f"another run changed {location} meanwhile: this ensemble is replaced by a different one, "
        f"of seed {current.description.noise.seed}"
    )
    if current.is_mapped:
        message += f", mapped by {current.description.attributes()['functional']}"
    return message


def require_same_store(location: Location, fingerprint: str) -> None:
    """Stop a task whose store has been replaced, or that sees another folder than the client.

    A long list of times makes a description large, so the usual case reads only its beginning.
    """
    head = bytearray(_BACKUP_HEAD_BYTES)
    if location.read_into(BACKUP, [memoryview(head)]) is None:
        if _attributes(read_document(location, f"H/{DOCUMENT}")).get("fingerprint") == fingerprint:
            return
    elif fingerprint.encode() in head and b"discarded" not in head:
        return
    current = read_root(location).layout
    if current is None:
        raise ReplacedStoreError(
            f"a worker does not find this ensemble at {location}: it has been deleted or replaced, "
            "or the workers do not share that file system with the client"
        )
    if current.discarded or current.fingerprint != fingerprint:
        raise ReplacedStoreError(replaced_message(location, current))


def commit(location: Location, root: Root, layout: Layout) -> Root:
    """Write a layout to the root and its backup, and return the new root.

    Raises ConflictError if another writer has changed the root since `root` was read.
    """
    document = group_document(layout.attributes() | root.user_attributes)
    if layout.complete:  # for other readers; dfbm never trusts it
        document["consolidated_metadata"] = {
            "kind": "inline",
            "must_understand": False,
            "metadata": layout.arrays() | dict(_node_documents(location)),
        }
    content = encode(document)
    if root.document is None or root.document.content != content:
        location.swap(DOCUMENT, content, root.document, lambda: None)
    written = location.read(DOCUMENT)
    if written is None or written.content != content:
        raise ConflictError
    new_root = Root(written, layout, root.user_attributes)

    backup = _encode_backup(layout)
    old_backup = location.read(BACKUP)
    if old_backup is None or old_backup.content != backup:
        location.swap(BACKUP, backup, old_backup, new_root.guard(location))
    return new_root


def _encode_backup(layout: Layout) -> bytes:
    """Return the content of the backup. What `require_same_store` looks for comes first."""
    attributes = layout.attributes()
    head = {name: attributes[name] for name in ("fingerprint", "state")}
    return encode(group_document(head | attributes))


def _node_documents(location: Location, folder: str = "") -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the path and the document of every array and group, the user's among them."""
    for name in sorted(location.names(folder)):
        if name == ".":
            continue
        path = f"{folder}/{name}".lstrip("/")
        document = read_document(location, f"{path}/{DOCUMENT}")
        if document and document.get("node_type") in ("array", "group"):
            document.pop("consolidated_metadata", None)
            yield path, document
            if document["node_type"] == "group":
                yield from _node_documents(location, path)


class StaleDocument(NamedTuple):
    """A document or coordinate as it is stored, if at all, and the content that it should have."""

    stored: Document | None
    correct: bytes


def stale_documents(location: Location, layout: Layout) -> dict[str, StaleDocument]:
    """Return each array's document and each coordinate that is missing or wrong, by its key.

    An array to which another program gave another structure is the user's own, and no damage. It
    raises RewrittenStoreError.
    """
    stale = {}
    for name, expected in layout.arrays().items():
        key = f"{name}/{DOCUMENT}"
        stored = location.read(key)
        actual = (stored and decode(stored.content)) or {}
        rewritten = stored and actual and not is_written_by_dfbm(stored.content)
        if rewritten and not _has_same_structure(layout, name, actual, expected):
            raise RewrittenStoreError(
                f"{location} was rewritten by another program: {key} does not match its "
                "description. If that file is merely damaged, delete it and run `dfbm repair`"
            )
        # What a user or zarr has added to a document is no damage.
        correct = expected | {"attributes": _attributes(actual) | expected["attributes"]}
        compared = correct.keys() - (_STRUCTURE if rewritten else ())
        if any(actual.get(field_name) != correct[field_name] for field_name in compared):
            stale[key] = StaleDocument(stored, encode(correct))
    for name, (_, values, _) in layout.coordinates().items():
        key = f"{name}/c" + "/0" * values.ndim
        stored = location.read(key)
        content = encode_object(values)
        if stored is None or stored.content != content:
            stale[key] = StaleDocument(stored, content)
    return stale


def _structure(document: dict[str, Any]) -> str:
    """Return the fields that lay an array's values out, however zarr has spelled them.

    It leaves out an empty list of dimensions, and the order of the bytes of a type that has one.
    """
    text = json.dumps([document.get(name) or None for name in _STRUCTURE], sort_keys=True)
    return text.replace('"configuration": {"endian": "little"}, ', "")


def _has_same_structure(
    layout: Layout, name: str, actual: dict[str, Any], expected: dict[str, Any]
) -> bool:
    """Return whether an array's document still lays its values out as dfbm does."""
    if _structure(actual) != _structure(expected):
        return False
    shape = actual.get("shape")
    if shape == expected.get("shape"):
        return True
    if layout.complete or name not in layout.variables:
        return False
    if layout.finished_samples == layout.description.samples:
        return True  # an extension was called off, and its length is not known
    return bool(shape == list(layout.description.shape(name, layout.finished_samples)))


def restore_documents(location: Location, layout: Layout, guard: Guard) -> None:
    """Write every stale document and coordinate."""
    for key, stale in stale_documents(location, layout).items():
        location.swap(key, stale.correct, stale.stored, guard)
        if stale.stored is None:  # on S3, a request can arrive long after its guard has passed
            try:
                guard()
            except ConflictError:
                _undo_document(location, key, stale.correct)
                raise


def _undo_document(location: Location, key: str, content: bytes) -> None:
    """Delete a document that was written late, into a store that has no such array any more."""
    root = read_root(location)
    stored = location.read(key)
    array = key.split("/")[0]
    is_needed = root.layout and not root.layout.discarded and array in root.layout.arrays()
    if stored and stored.content == content and not is_needed:
        location.remove([Entry(key, tag=stored.tag)], root.guard(location))
