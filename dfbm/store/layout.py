"""The format of a store: its Zarr v3 documents, and the keys and shapes of its objects.

docs/reference/store.md describes the format. The documents are spelled out here, so that their
bytes do not depend on a version of zarr.
"""

import hashlib
import json
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from dfbm.compute.chunks import chunk_samples, count_chunks
from dfbm.compute.labels import dataset_attributes, output_attributes, schema_of
from dfbm.laws.composed import METHODS
from dfbm.laws.process import KnownProcess
from dfbm.laws.registry import OPTIONAL_LAW_ATTRIBUTES, law_from_attributes, long_list_attributes
from dfbm.laws.user_process import UserProcess
from dfbm.model import AnyArray
from dfbm.sampling.description import COUPLINGS, NOISE_COUPLING, CoarserRun, Description, Noise
from dfbm.sampling.noise import NOISES
from dfbm.sampling.outputs import Coordinate
from dfbm.sampling.routes import ROUTES
from dfbm.store.object_tag import TRAILER_BYTES, ObjectTag
from dfbm.store.stages import stages_text, with_code_from, with_recorded_stages
from dfbm.version import __version__

FORMATS = 1, 2, 3
MAPPED_FORMAT = 3
DOCUMENT = "zarr.json"  # the key of the root's document, and the name of each array's
# The backup of the description. Zarr's readers neither list nor copy a file inside an array.
BACKUP = "H/dfbm.json"
CHECKSUM_BYTES = 4  # the CRC-32C that ends each object
# Attributes that only some descriptions have. In format 1, attributes of these names are a user's.
SINCE_FORMAT_2 = (
    *OPTIONAL_LAW_ATTRIBUTES,
    "components",
    "hurst_law",
    "hurst_base64",
    "hurst_sha256",
)
# This release let no quicker sampler stand in for a route's own. Its stores are drawn that way
# still, so that a resumed or repaired one gets the same bytes.
_VERBATIM_RELEASE = "0.1.0"
_BYTES_CODEC = {"name": "bytes", "configuration": {"endian": "little"}}
_TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


class Part(NamedTuple):
    """One of the objects that every chunk has: a variable, for one H if it has that dimension."""

    variable: str
    hurst_index: int | None
    uncut_dims: int = 1  # the number of dimensions after `sample`, which are stored whole

    @property
    def folder(self) -> str:
        """The beginning that the keys of this part share, in all chunks."""
        if self.hurst_index is None:
            return f"{self.variable}/c"
        return f"{self.variable}/c/{self.hurst_index}"

    def key(self, chunk: int) -> str:
        """Return the key of this part's object in the chunk of that number."""
        return f"{self.folder}/{chunk}" + "/0" * self.uncut_dims


@dataclass(frozen=True)
class Layout:
    """All that the root of a store says: the ensemble, how it is cut, and how far it is written."""

    description: Description
    variables: tuple[str, ...]  # those that are stored
    chunk: int  # samples per chunk
    complete: bool = False
    finished_samples: int = 0  # the length at which the store was last complete
    discarded: bool = False  # an overwrite has begun to delete it
    version: str = __version__  # of the dfbm that created it

    @property
    def format(self) -> int:
        """The oldest format that describes the store, so that older releases open all they can."""
        description = self.description
        if self.is_mapped:
            return MAPPED_FORMAT
        coupling_format = 2 if description.path_coupling else 1
        route_format = ROUTES[description.route].store_format
        driver_format = 3 if description.has_driver_per_component else 1
        return max(description.law.store_format, route_format, coupling_format, driver_format)

    @property
    def is_mapped(self) -> bool:
        """Whether the store holds the results of functionals, in objects that are tagged."""
        return bool(self.description.stages)

    @property
    def sums_paths(self) -> bool:
        """Whether the paths are not stored, but summed from their coefficients on reading."""
        return not self.is_mapped and "paths" not in self.variables

    @property
    def state(self) -> str:
        """The root attribute `state`."""
        if self.discarded:
            return "discarded"
        return "complete" if self.complete else "writing"

    @property
    def chunks(self) -> int:
        """The number of chunks."""
        return count_chunks(self.description.samples, self.chunk)

    def samples_of(self, chunk: int) -> range:
        """Return the samples in the chunk of that number, without its padding."""
        return chunk_samples(self.description.samples, self.chunk, chunk)

    @cached_property
    def parts(self) -> list[Part]:
        """The objects that make up each chunk, by variable and then by H."""
        parts = []
        for name in self.variables:
            uncut_dims = len(self.part_shape(name)) - 1
            if self.description.sample_axis(name):  # the dimension H stands before `sample`
                indices = range(len(self.description.sampler_hursts))
                parts += [Part(name, index, uncut_dims) for index in indices]
            else:
                parts.append(Part(name, None, uncut_dims))
        return parts

    def part_shape(self, variable: str) -> tuple[int, ...]:
        """Return the shape of the values in one object of a variable, with the samples first."""
        description = self.description
        return description.shape(variable, self.chunk)[description.sample_axis(variable) :]

    def part_bytes(self, variable: str) -> int:
        """Return the size of one object of a variable, with its checksum and any tag."""
        trailer = TRAILER_BYTES if self.is_mapped else 0
        return self.value_bytes(variable) + CHECKSUM_BYTES + trailer

    def value_bytes(self, variable: str) -> int:
        """Return the size of the values in one object of a variable."""
        return math.prod(self.part_shape(variable)) * self.description.dtype_of(variable).itemsize

    def tag(self, part: Part, chunk: int) -> ObjectTag | None:
        """Return the tag that an object must have, if the store's objects have any."""
        if not self.is_mapped:
            return None
        return ObjectTag(self.fingerprint, part.key(chunk), len(self.samples_of(chunk)))

    @cached_property
    def _stage_attributes(self) -> dict[str, str]:
        return {"stages": stages_text(self.description)} if self.is_mapped else {}

    @cached_property
    def fingerprint(self) -> str:
        """A hash of all that decides the bytes of a chunk, which the number of samples does not."""
        description = self.description
        hashed = {**description.attributes(), "samples": [self.variables, self.chunk]}
        hashed |= self._stage_attributes
        if "hurst" not in hashed:
            hashed["hurst"] = description.law.simple.long_list_digest()
        return hashlib.sha256(json.dumps(hashed, sort_keys=True).encode()).hexdigest()[:32]

    def with_samples(self, samples: int) -> Self:
        """Return the layout of this store at another length, which is still to be finished."""
        return replace(self, description=replace(self.description, samples=samples), complete=False)

    def with_covariance_from(self, process: KnownProcess | None) -> Self:
        """Return this layout with the code of a user's process, if it names that process."""
        description = self.description
        if not isinstance(process, UserProcess):  # no other has code, and the times may be many
            return self
        attached = description.process.with_covariance_from(process, description.grid.times)
        return self._with_process(attached)

    def with_code_from(self, request: Description) -> Self:
        """Return this layout with the code of a run that is known to be the store's own."""
        layout = self.with_covariance_from(request.process)
        return replace(layout, description=with_code_from(layout.description, request))

    def with_older_digest(self) -> Self:
        """Return a copy that names a user's process by the digest that lacks the run's times."""
        return self._with_process(self.description.process.with_older_digest())

    def _with_process(self, process: KnownProcess) -> Self:
        if process is self.description.process:
            return self
        return replace(self, description=self.description.with_process(process))

    def coordinates(self) -> dict[str, Coordinate]:
        """Return the coordinates as they are stored, each in one object."""
        coords = schema_of(self.description).coords
        return {name: _stored_coordinate(coordinate) for name, coordinate in coords.items()}

    def arrays(self) -> dict[str, dict[str, Any]]:
        """Return the Zarr document of each coordinate and variable, by its name.

        The folder H holds the backup. If a functional leaves no such array, it is an empty group.
        """
        description = self.description
        dataset_attrs = dataset_attributes(description, self.version)
        coords = self.coordinates()
        documents = {}
        for name, (dims, values, attrs) in coords.items():
            documents[name] = _array_document(
                dims=dims,
                shape=values.shape,
                chunk_shape=values.shape,
                dtype=_data_type(values),
                attributes=dict(attrs),
            )
        for name in self.variables:
            attributes = output_attributes(name, description, dataset_attrs)
            if labels := self._labels_of(name, coords):
                attributes["coordinates"] = " ".join(labels)  # as xarray expects them
            chunk_shape = self.part_shape(name)
            if description.sample_axis(name):
                chunk_shape = (1, *chunk_shape)  # an object holds one H
            documents[name] = _array_document(
                dims=description.dims(name),
                shape=description.shape(name, description.samples),
                chunk_shape=chunk_shape,
                dtype=description.dtype_of(name).name,
                attributes=attributes,
            )
            if self.is_mapped:
                documents[name]["codecs"] = [_shard_codec(documents[name])]
        documents.setdefault("H", group_document({}))
        documents["H"]["attributes"]["fingerprint"] = self.fingerprint
        return documents

    def _labels_of(self, variable: str, coords: dict[str, Coordinate]) -> list[str]:
        """Return the arrays that label a variable, and are not the index of a dimension."""
        description = self.description
        outputs = description.outputs
        if not self.is_mapped:
            return ["H"] if outputs[variable].per_hurst and not description.law.sweeps_hurst else []
        if outputs[variable].is_label:
            return []
        labels = [name for name, output in outputs.items() if output.is_label]
        for name, coord in coords.items():
            if coord.dims != (name,) and set(coord.dims) <= set(description.dims(variable)):
                labels.append(name)
        return labels

    def attributes(self) -> dict[str, Any]:
        """Return the attributes of the store's root."""
        attributes = {
            "dfbm_format": self.format,
            **dataset_attributes(self.description, self.version),
        }
        if self.format > 1:  # in format 1, an attribute of this name is a user's
            attributes["coupling"] = self.description.coupling
        return {
            **attributes,
            **long_list_attributes(self.description.law),
            **self._stage_attributes,
            "variables": list(self.variables),
            "chunk": self.chunk,
            "fingerprint": self.fingerprint,
            "finished_samples": self.finished_samples,
            "state": self.state,
        }

    @classmethod
    def from_attributes(cls, attributes: dict[str, Any]) -> Self | None:
        """Return the layout that a root's attributes describe, or None if they are not valid."""
        try:
            layout = cls(
                description=_parse_description(attributes),
                variables=tuple(attributes["variables"]),
                chunk=int(attributes["chunk"]),
                complete=attributes["state"] == "complete",
                finished_samples=int(attributes["finished_samples"]),
                discarded=attributes["state"] == "discarded",
                version=attributes["dfbm_version"],
            )
            is_valid = (
                layout.state == attributes["state"]
                and (not layout.complete or layout.finished_samples == layout.description.samples)
                and layout.fingerprint == attributes["fingerprint"]
            )
        except (KeyError, TypeError, ValueError):
            return None
        return layout if is_valid else None


def _parse_description(attributes: dict[str, Any]) -> Description:
    """Return the run that the attributes of a store's root describe."""
    coupling = NOISE_COUPLING
    if attributes["dfbm_format"] == 1:
        attributes = {key: value for key, value in attributes.items() if key not in SINCE_FORMAT_2}
    else:
        coupling = attributes["coupling"]
    if coupling not in COUPLINGS:
        raise ValueError(f"unknown coupling {coupling!r}")
    grid = CoarserRun.from_record(attributes).grid
    # In older formats, attributes of these names are a user's.
    since_format_3 = attributes if attributes["dfbm_format"] >= MAPPED_FORMAT else {}
    refines = map(CoarserRun.from_record, json.loads(since_format_3.get("refines", "[]")))
    description = Description(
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
        refines=tuple(run._replace(route=ROUTES[run.route].name) for run in refines),
        frozen_arithmetic=attributes["dfbm_version"] == _VERBATIM_RELEASE,
    )
    if "stages" not in since_format_3:
        return description
    return with_recorded_stages(description, attributes["stages"])


def _stored_coordinate(coordinate: Coordinate) -> Coordinate:
    """Return a coordinate with its dates or durations as whole numbers, by the CF conventions."""
    dims, values, attrs = coordinate
    if values.dtype.kind not in "mM":
        return coordinate
    unit = _TIME_UNITS[np.datetime_data(values.dtype)[0]]
    encoding = {"units": unit, "dtype": values.dtype.name}
    if values.dtype.kind == "M":
        encoding = {"units": f"{unit} since 1970-01-01", "calendar": "proleptic_gregorian"}
    return Coordinate(dims, values.astype(np.int64), attrs | encoding)


def _data_type(values: AnyArray) -> str:
    return values.dtype.name if values.dtype.kind in "biuf" else "string"


def _fill_value(dtype: str) -> object:
    if dtype.startswith("float"):
        return "NaN"
    return {"bool": False, "string": ""}.get(dtype, 0)


def _shard_codec(document: dict[str, Any]) -> dict[str, Any]:
    """Return the codec that makes each chunk of an array a shard, which has room for a tag."""
    configuration = {
        "chunk_shape": document["chunk_grid"]["configuration"]["chunk_shape"],
        "codecs": document["codecs"],
        "index_codecs": [_BYTES_CODEC],
        "index_location": "end",
    }
    return {"name": "sharding_indexed", "configuration": configuration}


def group_document(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return the Zarr document of a group."""
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def _array_document(
    *,
    dims: tuple[str, ...],
    shape: tuple[int, ...],
    chunk_shape: tuple[int, ...],
    dtype: str,
    attributes: dict[str, Any],
) -> dict[str, Any]:
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(shape),
        "data_type": dtype,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(chunk_shape)}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": _fill_value(dtype),
        "codecs": [
            {"name": "vlen-utf8", "configuration": {}} if dtype == "string" else _BYTES_CODEC,
            {"name": "crc32c"},
        ],
        "dimension_names": list(dims),
        "attributes": attributes,
    }


def encode(document: dict[str, Any]) -> bytes:
    """Return the bytes that dfbm stores for a JSON document."""
    return json.dumps(document, indent=1).encode()


def decode(content: bytes) -> dict[str, Any] | None:
    """Return the JSON document in these bytes, or None if they hold none."""
    try:
        document = json.loads(content)
    except ValueError:
        return None
    return document if isinstance(document, dict) else None


def is_written_by_dfbm(content: bytes) -> bool:
    """Return whether `encode` wrote a document. zarr indents and orders one in another way."""
    return content.startswith(b'{\n "zarr_format": 3,\n "node_type"')
