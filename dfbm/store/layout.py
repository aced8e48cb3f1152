"""Format 1: the Zarr v3 documents and objects of a store (docs/store.md).

The documents are spelled out here, so that their bytes do not depend on a version of zarr.
"""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dfbm.compute.labels import coordinates, dataset_attributes, variable_attributes
from dfbm.sampling.description import DIMS, Description
from dfbm.store.location import Location
from dfbm.version import __version__

FORMAT = 1
DOCUMENT = "zarr.json"
ARRAYS = (*DIMS, "H", "t", "k")


class Part(NamedTuple):
    """One stored object of each chunk: a variable, for one H if it has that dimension."""

    variable: str
    h: int | None

    def key(self, chunk: int) -> str:
        return f"{self.variable}/c/{'' if self.h is None else f'{self.h}/'}{chunk}/0"


@dataclass(frozen=True)
class Layout:
    description: Description
    variables: tuple[str, ...]
    chunk: int
    complete: bool = False
    finished_samples: int = 0  # the length at which the store was last complete
    discarded: bool = False  # an overwrite has begun to delete it
    version: str = __version__  # of the dfbm that created it

    @property
    def chunks(self) -> int:
        return -(-self.description.samples // self.chunk)

    @cached_property
    def parts(self) -> list[Part]:
        each = range(len(self.description.hurst))
        return [Part(v, h) for v in self.variables for h in (each if "H" in DIMS[v] else [None])]

    def part_shape(self, variable: str) -> tuple[int, int]:
        return self.chunk, self.description.shape(variable, 0)[-1]

    def part_bytes(self, variable: str) -> int:
        rows, columns = self.part_shape(variable)
        return rows * columns * np.dtype(self.description.dtype).itemsize + 4

    @cached_property
    def fingerprint(self) -> str:
        """Names what decides the bytes of a chunk; `samples` does not."""
        decisive = {**self.description.attributes(), "samples": [self.variables, self.chunk]}
        return hashlib.sha256(json.dumps(decisive, sort_keys=True).encode()).hexdigest()[:32]

    def arrays(self) -> dict[str, dict[str, Any]]:
        """The document of each variable and coordinate."""
        description = self.description
        attrs = dataset_attributes(description, self.version)

        def document(name: str, dims: Any, shape: Any, chunk: Any, dtype: str) -> dict[str, Any]:
            return {
                "zarr_format": 3,
                "node_type": "array",
                "shape": list(shape),
                "data_type": dtype,
                "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(chunk)}},
                "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
                "fill_value": "NaN" if dtype.startswith("float") else 0,
                "codecs": [
                    {"name": "bytes", "configuration": {"endian": "little"}},
                    {"name": "crc32c"},
                ],
                "dimension_names": list(dims),
                "attributes": variable_attributes(name, attrs),
            }

        documents = {
            name: document(name, [name], values.shape, values.shape, values.dtype.name)
            for name, values in coordinates(description).items()
        }
        for name in self.variables:
            shape = description.shape(name, description.samples)
            chunk = (1, *self.part_shape(name))[-len(shape) :]
            documents[name] = document(name, DIMS[name], shape, chunk, description.dtype)
        documents["H"]["attributes"]["fingerprint"] = self.fingerprint
        return documents

    def root(self) -> dict[str, Any]:
        attributes = {
            "dfbm_format": FORMAT,
            **dataset_attributes(self.description, self.version),
            "variables": list(self.variables),
            "chunk": self.chunk,
            "fingerprint": self.fingerprint,
            "finished_samples": self.finished_samples,
            "state": "discarded" if self.discarded else "complete" if self.complete else "writing",
        }
        root = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        if self.complete:  # for other readers; dfbm never trusts it
            inline = {"kind": "inline", "must_understand": False, "metadata": self.arrays()}
            root["consolidated_metadata"] = inline
        return root

    def objects(self, chunks: range) -> Iterator[tuple[int, Part]]:
        return ((chunk, part) for chunk in chunks for part in self.parts)


def encode(document: dict[str, Any]) -> bytes:
    return json.dumps(document, indent=1, allow_nan=False).encode()


def read_document(location: Location, key: str) -> dict[str, Any] | None:
    """A JSON document, or None if it is missing or is not one."""
    try:
        document = json.loads(location.read(key) or b"")
    except ValueError:
        return None
    return document if isinstance(document, dict) else None


def find_layout(location: Location) -> Layout | None:
    """The layout of the dfbm store at a location, or None if that is not one."""
    root = read_document(location, DOCUMENT)
    if root is None and b"dfbm_format" in (location.read(DOCUMENT) or b""):
        raise ValueError(f"{location} is damaged: {DOCUMENT} is not valid JSON")
    attributes = (root or {}).get("attributes")
    if not isinstance(attributes, dict) or "dfbm_format" not in attributes:
        return None
    if attributes["dfbm_format"] != FORMAT:
        raise ValueError(
            f"{location} has store format {attributes['dfbm_format']}, and dfbm {__version__} "
            f"reads format {FORMAT}: upgrade dfbm"
        )
    try:
        state = ("writing", "complete", "discarded").index(attributes["state"])
        layout = Layout(
            Description.from_attributes(attributes),
            tuple(attributes["variables"]),
            int(attributes["chunk"]),
            state == 1,
            int(attributes["finished_samples"]),
            state == 2,
            attributes["dfbm_version"],
        )
        counted = not layout.complete or layout.finished_samples == layout.description.samples
        if counted and layout.fingerprint == attributes["fingerprint"]:
            return layout
    except (KeyError, TypeError, ValueError):
        pass
    raise ValueError(f"{location} is damaged: the description in {DOCUMENT} has been changed")


def read_layout(location: Location) -> Layout:
    if layout := find_layout(location):
        if layout.discarded:
            raise ValueError(f"{location} is unfinished: an overwrite was stopped; run it again")
        return layout
    if not location.names():
        raise FileNotFoundError(f"there is no store at {location}")
    raise ValueError(f"{location} is not a dfbm store")
