"""The Zarr v3 documents and objects of a store (docs/reference/store.md).

The documents are spelled out here, so that their bytes do not depend on a version of zarr.
"""

import base64
import hashlib
import json
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dfbm.compute.labels import (
    FAMILY,
    coordinates,
    dataset_attributes,
    dimension_of,
    variable_attributes,
)
from dfbm.laws.conditioned import Given
from dfbm.laws.process import KnownProcess
from dfbm.laws.registry import recorded
from dfbm.laws.user_process import UserProcess
from dfbm.laws.varying_hurst import Uniform, Variation
from dfbm.model.grid import Grid
from dfbm.sampling.description import COUPLINGS, METHODS, Description, Noise
from dfbm.sampling.noise import NOISES
from dfbm.sampling.outputs import VARIABLES
from dfbm.sampling.routes import ROUTES
from dfbm.version import __version__

FORMATS = 1, 2
_ALL_DENSE = "0.1.0"  # the release in which no quicker sampler stood in for a route's own
DOCUMENT = "zarr.json"
# The second copy of the description. Zarr's readers neither list nor copy a file inside an array.
RECORD = "H/dfbm.json"
# Attributes that only some descriptions have. In format 1 those of these names are a user's own.
SINCE_FORMAT_2 = (*FAMILY, "components", "hurst_law", "hurst_base64", "hurst_sha256")


class Part(NamedTuple):
    """One stored object of each chunk: a variable, for one H if it has that dimension."""

    variable: str
    h: int | None
    whole: int = 1  # the dimensions after `sample`, which are not cut

    @property
    def folder(self) -> str:
        return f"{self.variable}/c" + ("" if self.h is None else f"/{self.h}")

    def key(self, chunk: int) -> str:
        return f"{self.folder}/{chunk}" + "/0" * self.whole


def _variation(a: dict[str, Any]) -> Variation | None:
    if "along" not in a:
        return None
    if "hurst_law" in a:
        return Variation(a["along"], law=Uniform(*a["hurst"]))
    if "hurst_base64" not in a:
        return Variation(a["along"], np.array(a["hurst"], np.float64).tobytes())
    listed = base64.b64decode(a["hurst_base64"])
    if hashlib.sha256(listed).hexdigest() != a["hurst_sha256"]:
        raise ValueError("the list of H was changed")
    return Variation(a["along"], listed)


def _description(a: dict[str, Any]) -> Description:
    if a["dfbm_format"] == 1:
        a = {name: value for name, value in a.items() if name not in SINCE_FORMAT_2}
    variation = _variation(a)
    listed = np.array(a["times"], np.float64).tobytes() if "times" in a else None
    return Description(
        tuple(map(float, variation.values[:1] if variation else a["hurst"])),
        int(a["samples"]),
        Grid(int(a["steps"]), float(a["horizon"]), listed),
        METHODS[a["method"]],
        recorded(a),
        ROUTES[a["route"]].name,
        Noise(NOISES[a["noise"]], int(a["seed"]), int(a["order"]), a.get("noise_sha256", "")),
        a["dtype"],
        bool(a["with_brownian"]),
        a["dfbm_format"] > 1 and bool(COUPLINGS.index(a["coupling"])),
        verbatim=a["dfbm_version"] == _ALL_DENSE,  # so that a resumed store gets the same bytes
        variation=variation,
        components=int(a.get("components", 0)),
        correlated=np.array(a.get("correlation", ()), np.float64).tobytes(),
        given=Given.among(a),
    )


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
    def format(self) -> int:
        """The oldest that describes it, so that an older dfbm opens all that it understands."""
        description = self.description
        newer = description.own_coefficients or description.variation or description.components
        known = ROUTES[description.route].store_format, description.process.store_format
        return max(*known, 1 + bool(newer))

    @property
    def chunks(self) -> int:
        return -(-self.description.samples // self.chunk)

    @cached_property
    def parts(self) -> list[Part]:
        description, each = self.description, range(len(self.description.hurst))
        return [
            Part(name, h, len(self.part_shape(name)) - 1)
            for name in self.variables
            for h in (each if description.sample_axis(name) else [None])
        ]

    def part_shape(self, variable: str) -> tuple[int, ...]:
        description = self.description
        return description.shape(variable, self.chunk)[description.sample_axis(variable) :]

    def part_bytes(self, variable: str) -> int:
        return (
            math.prod(self.part_shape(variable)) * self.description.dtype_of(variable).itemsize + 4
        )

    @cached_property
    def fingerprint(self) -> str:
        """Names what decides the bytes of a chunk; `samples` does not."""
        description = self.description
        decisive = {**description.attributes(), "samples": [self.variables, self.chunk]}
        if "hurst" not in decisive:  # a list along `sample` grows with the store
            values = description.indices[: 1 if description.along == "sample" else None]
            decisive["hurst"] = hashlib.sha256(values.tobytes()).hexdigest()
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
                "attributes": variable_attributes(name, attrs, description.process),
            }

        documents = {
            name: document(name, [dimension_of(name, description)], v.shape, v.shape, v.dtype.name)
            for name, v in coordinates(description).items()
        }
        for name in self.variables:
            shape = description.shape(name, description.samples)
            chunk = (1, *self.part_shape(name))[-len(shape) :]
            dims, dtype = description.dims(name), description.dtype_of(name).name
            documents[name] = document(name, dims, shape, chunk, dtype)
            if description.variation and VARIABLES[name].per_hurst:  # for xarray's own reader
                documents[name]["attributes"]["coordinates"] = "H"
        documents["H"]["attributes"]["fingerprint"] = self.fingerprint
        return documents

    def _long_list(self) -> dict[str, str]:
        if not ((variation := self.description.variation) and variation.is_long):
            return {}
        digest, text = hashlib.sha256(variation.listed), base64.b64encode(variation.listed)
        return {"hurst_sha256": digest.hexdigest(), "hurst_base64": text.decode()}

    def taking(self, process: KnownProcess | None) -> "Layout":
        """The same with the object of a user's own process, if this is the one that it names."""
        if not isinstance(own := self.description.process, UserProcess):
            return self
        return self._with_process(own.taking(process, self.description.grid.times))

    def with_older_digest(self) -> "Layout":
        """A copy that names a user's own process by the digest that lacks the run's times."""
        if not isinstance(own := self.description.process, UserProcess):
            return self
        return self._with_process(own.with_older_digest())

    def _with_process(self, process: KnownProcess) -> "Layout":
        return replace(self, description=replace(self.description, process=process))

    def attributes(self) -> dict[str, Any]:
        """Of the root."""
        return {
            "dfbm_format": self.format,
            **dataset_attributes(self.description, self.version),
            # In format 1 an attribute of this name is a user's own.
            **({"coupling": self.description.coupling} if self.format > 1 else {}),
            **self._long_list(),
            "variables": list(self.variables),
            "chunk": self.chunk,
            "fingerprint": self.fingerprint,
            "finished_samples": self.finished_samples,
            "state": "discarded" if self.discarded else "complete" if self.complete else "writing",
        }

    @classmethod
    def from_attributes(cls, attributes: dict[str, Any]) -> "Layout | None":
        """None if they are not what `attributes` gives."""
        try:
            state = ("writing", "complete", "discarded").index(attributes["state"])
            layout = cls(
                _description(attributes),
                tuple(attributes["variables"]),
                int(attributes["chunk"]),
                state == 1,
                int(attributes["finished_samples"]),
                state == 2,
                attributes["dfbm_version"],
            )
            counted = not layout.complete or layout.finished_samples == layout.description.samples
            return layout if counted and layout.fingerprint == attributes["fingerprint"] else None
        except (KeyError, TypeError, ValueError):
            return None

    def samples_of(self, chunk: int) -> range:
        """The samples that a chunk holds, without its padding."""
        return range(self.description.samples)[chunk * self.chunk : (chunk + 1) * self.chunk]


def encode(document: dict[str, Any]) -> bytes:
    return json.dumps(document, indent=1).encode()


def decode(content: bytes) -> dict[str, Any] | None:
    """A JSON document, or None if this is not one."""
    try:
        document = json.loads(content)
    except ValueError:
        return None
    return document if isinstance(document, dict) else None


def is_own_spelling(content: bytes) -> bool:
    """Whether `encode` wrote this. zarr indents and orders a document in another way."""
    return content.startswith(b'{\n "zarr_format": 3,\n "node_type"')
