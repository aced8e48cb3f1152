"""The Zarr v3 documents and objects of a store (docs/reference/store.md).

The documents are spelled out here, so that their bytes do not depend on a version of zarr.
"""

import hashlib
import json
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dfbm.compute.labels import coordinates, dataset_attributes, dimension_of, variable_attributes
from dfbm.laws.composed import METHODS
from dfbm.laws.process import KnownProcess
from dfbm.laws.registry import OPTIONAL_LAW_ATTRIBUTES, law_from_attributes, long_list_attributes
from dfbm.laws.user_process import UserProcess
from dfbm.model.grid import Grid
from dfbm.sampling.description import COUPLINGS, NOISE_COUPLING, Description, Noise
from dfbm.sampling.noise import NOISES
from dfbm.sampling.routes import ROUTES
from dfbm.version import __version__

FORMATS = 1, 2
_ALL_DENSE = "0.1.0"  # the release in which no quicker sampler stood in for a route's own
DOCUMENT = "zarr.json"
# The second copy of the description. Zarr's readers neither list nor copy a file inside an array.
RECORD = "H/dfbm.json"
# Attributes that only some descriptions have. In format 1 those of these names are a user's own.
SINCE_FORMAT_2 = (
    *OPTIONAL_LAW_ATTRIBUTES,
    "components",
    "hurst_law",
    "hurst_base64",
    "hurst_sha256",
)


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


def _description(attributes: dict[str, Any]) -> Description:
    """Return the run that the attributes of a store's root describe."""
    coupling = NOISE_COUPLING
    if attributes["dfbm_format"] == 1:
        attributes = {key: value for key, value in attributes.items() if key not in SINCE_FORMAT_2}
    else:
        coupling = attributes["coupling"]
    if coupling not in COUPLINGS:
        raise ValueError(f"unknown coupling {coupling!r}")
    listed = np.array(attributes["times"], np.float64).tobytes() if "times" in attributes else None
    grid = Grid(int(attributes["steps"]), float(attributes["horizon"]), listed)
    return Description(
        law=law_from_attributes(attributes, grid),
        samples=int(attributes["samples"]),
        grid=grid,
        noise=Noise(
            kind=NOISES[attributes["noise"]],
            seed=int(attributes["seed"]),
            order=int(attributes["order"]),
            digest=attributes.get("noise_sha256", ""),
        ),
        method=METHODS[attributes["method"]],
        route=ROUTES[attributes["route"]].name,
        dtype=attributes["dtype"],
        brownian=bool(attributes["with_brownian"]),
        path_coupling=coupling != NOISE_COUPLING,
        verbatim=attributes["dfbm_version"] == _ALL_DENSE,  # so that it gets the same bytes again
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
        of_coupling = 2 if description.path_coupling else 1
        of_route = ROUTES[description.route].store_format
        return max(description.law.store_format, of_route, of_coupling)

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
        if "hurst" not in decisive:
            decisive["hurst"] = description.law.simple.long_list_digest()
        return hashlib.sha256(json.dumps(decisive, sort_keys=True).encode()).hexdigest()[:32]

    def arrays(self) -> dict[str, dict[str, Any]]:
        """The document of each variable and coordinate."""
        description = self.description
        attrs = dataset_attributes(description, self.version)
        outputs = description.outputs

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
                "attributes": variable_attributes(name, attrs, description.process, outputs),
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
            if outputs[name].per_hurst and not description.law.sweeps_hurst:  # for xarray's reader
                documents[name]["attributes"]["coordinates"] = "H"
        documents["H"]["attributes"]["fingerprint"] = self.fingerprint
        return documents

    def taking(self, process: KnownProcess | None) -> "Layout":
        """Return this layout with the code of a user's process, if it names that process."""
        description = self.description
        if not isinstance(process, UserProcess):  # no other has code, and the times may be many
            return self
        attached = description.process.with_covariance_from(process, description.grid.times)
        return self._with_process(attached)

    def with_older_digest(self) -> "Layout":
        """Return a copy that names a user's process by the digest that lacks the run's times."""
        return self._with_process(self.description.process.with_older_digest())

    def _with_process(self, process: KnownProcess) -> "Layout":
        if process is self.description.process:
            return self
        return replace(self, description=self.description.with_process(process))

    def attributes(self) -> dict[str, Any]:
        """Of the root."""
        return {
            "dfbm_format": self.format,
            **dataset_attributes(self.description, self.version),
            # In format 1 an attribute of this name is a user's own.
            **({"coupling": self.description.coupling} if self.format > 1 else {}),
            **long_list_attributes(self.description.law),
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
