"""The coordinates and attributes of an ensemble, and the way back from them to its law.

Attributes travel with a variable through xarray, where users select and relabel. So the law of a
labelled array is read from its coordinates wherever they can say more than its attributes.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from dfbm.laws.composed import EXACT, METHODS, Method, Truncated
from dfbm.laws.fbm import FBM
from dfbm.laws.law import ConstantHurst, Law, SimpleLaw
from dfbm.laws.multifractional import times_digest
from dfbm.laws.process import KnownProcess
from dfbm.laws.registry import ALONG, OPTIONAL_LAW_ATTRIBUTES, process_from_attributes
from dfbm.model import AnyArray
from dfbm.sampling.description import Description
from dfbm.sampling.noise import NOISES, RANDOM, NoiseKind
from dfbm.sampling.outputs import STANDARD_OUTPUTS, Coordinate, Origin, Output, Schema
from dfbm.version import __version__

if TYPE_CHECKING:
    import xarray as xr

_T = TypeVar("_T")

LONG_NAMES = {
    "H": "Hurst index",
    "sample": "sample",
    "t": "time",
    "k": "Legendre degree",
    "component": "component",
}
_LONG_NAMES_WITH_PATH_COUPLING = {
    "noise": "whitened coefficient of the path",
    "k": "number of the coefficient",
}
# These travel with a variable when it leaves its Dataset, and tell which law it follows.
_LAW_ATTRIBUTES = ("dfbm_version", "method", "process", "order", "horizon", "noise")
PARENT_NOISE = "parent_noise"  # an attribute of a derived array: the kind of noise of its paths
# A key in the encoding of paths: a user's own process, which attributes cannot hold.
PROCESS = "dfbm_process"
# Another such key: `Description.start`, or () for None. It is lost when the values change.
START = "dfbm_start"
ORIGIN = "dfbm_origin"  # likewise, their `Origin`


# From a run to its labels


def dimension_of(coordinate: str, description: Description) -> str:
    """Return the dimension along which a coordinate lies."""
    return description.law.hurst_dimension if coordinate == "H" else coordinate


def coordinates(description: Description) -> dict[str, AnyArray]:
    """Return every coordinate but those along `sample`, which are never whole arrays."""
    law = description.law
    values: dict[str, AnyArray] = {}
    hursts = law.simple.hurst_coordinate()
    if hursts is not None:
        values["H"] = hursts
    values["t"] = description.grid.times
    if law.components:
        values["component"] = np.arange(law.components, dtype=np.int64)
    if description.has_coefficients:
        values["k"] = np.arange(description.order, dtype=np.int64)
    return values


def dataset_attributes(description: Description, version: str = __version__) -> dict[str, Any]:
    """Return the attributes of a run's Dataset, as this version of dfbm wrote them."""
    return {"dfbm_version": version, **description.attributes()}


def schema_of(description: Description) -> Schema:
    """Return the outputs of a run, mapped or not, with their own dimensions, types and labels."""
    outputs = {
        name: replace(output, dims=description.dims(name), dtype=description.dtype_of(name).name)
        for name, output in description.outputs.items()
    }
    if description.stages:
        return replace(description.stages[-1].schema, outputs=outputs)
    coords = {
        name: Coordinate(
            (dimension_of(name, description),), values, {"long_name": LONG_NAMES[name]}
        )
        for name, values in coordinates(description).items()
    }
    if description.path_coupling and "k" in coords:
        coords["k"].attrs["long_name"] = _LONG_NAMES_WITH_PATH_COUPLING["k"]
    sizes = {coord.dims[0]: len(coord.values) for coord in coords.values()}
    origin = Origin(
        law=description.drawn_law,
        grid=description.grid,
        seed=description.noise.seed,
        hurst_per_sample=description.hurst_per_sample is not None,
    )
    return Schema(outputs=outputs, sizes=sizes, coords=coords, origin=origin)


def output_attributes(
    name: str, description: Description, of_dataset: Mapping[Any, Any]
) -> dict[str, Any]:
    """Return the attributes of a run's output. A mapped one does not follow the law of the run."""
    output = description.outputs[name]
    if not description.stages or output.is_label:
        return variable_attributes(name, of_dataset, description.process)
    attributes = {"long_name": output.long_name} if output.long_name else {}
    return attributes | {PARENT_NOISE: description.noise.kind.name}


def variable_attributes(
    name: str,
    of_dataset: Mapping[Any, Any],
    process: KnownProcess,
    outputs: Mapping[str, Output] = STANDARD_OUTPUTS,
) -> dict[str, Any]:
    """Return the attributes of a variable or a coordinate, from those of its Dataset."""
    if "coupling" in of_dataset and name in _LONG_NAMES_WITH_PATH_COUPLING:
        return {"long_name": _LONG_NAMES_WITH_PATH_COUPLING[name]}
    if name not in outputs:
        return {"long_name": LONG_NAMES[name]}
    output = outputs[name]
    attributes = {"long_name": output.long_name or process.long_name or process.label}
    if output.per_hurst:
        optional = [key for key in OPTIONAL_LAW_ATTRIBUTES if key in of_dataset]
        attributes |= {key: of_dataset[key] for key in (*_LAW_ATTRIBUTES, *optional)}
    return attributes


# From labels to the law. Other tools' paths are taken for exact fBm from random noise.


def is_own(attrs: Mapping[Any, Any]) -> bool:
    """Return whether these are the attributes of paths that dfbm drew."""
    return set(_LAW_ATTRIBUTES) - {"noise"} <= attrs.keys()


def _look_up(table: Mapping[str, _T], what: str, name: object) -> _T:
    if not isinstance(name, str) or name not in table:
        raise ValueError(
            f"the {what} {name!r} is not among this dfbm's ({', '.join(table)}): "
            "the data come from another version, or their attributes were changed"
        )
    return table[name]


def recorded_process(attrs: Mapping[Any, Any]) -> KnownProcess:
    """Return the process of the paths that have these attributes."""
    return process_from_attributes(attrs) if is_own(attrs) else FBM


def recorded_method(attrs: Mapping[Any, Any]) -> Method:
    """Return the method that drew the paths that have these attributes."""
    return _look_up(METHODS, "method", attrs["method"]) if is_own(attrs) else EXACT


def recorded_noise(attrs: Mapping[Any, Any]) -> NoiseKind:
    """Return the kind of noise of the paths that have these attributes."""
    if is_own(attrs) and attrs.get("noise"):
        return _look_up(NOISES, "noise", attrs["noise"])
    return RANDOM


def as_drawn(law: Law, attrs: Mapping[Any, Any]) -> Law:
    """Return what the method in these attributes draws in the place of this law."""
    method = recorded_method(attrs)
    if method.truncated:
        return Truncated(law, method, int(attrs["order"]), float(attrs["horizon"]))
    return law


def hurst_kind(paths: "xr.DataArray") -> type[SimpleLaw]:
    """Return the class of law in which H varies as it does in these paths."""
    dims = paths["H"].dims if "H" in paths.coords else (paths.attrs.get("along"),)
    if len(dims) == 1 and dims[0] in paths.dims:
        return ALONG.get(str(dims[0]), ConstantHurst)
    return ConstantHurst


def recorded_hursts(paths: "xr.DataArray") -> AnyArray:
    """Return the values of the coordinate H. Along t those are of the steps, so t = 0 has none."""
    if "t" not in paths["H"].dims:
        return np.asarray(paths["H"].values)
    times = paths["t"].values
    if paths.attrs.get("times_digest") not in (None, times_digest(times)):
        raise ValueError(
            "the H of these paths changes with time, and their times are not those that were "
            "drawn, so their law is not known: use all the times, and select afterwards"
        )
    return np.asarray(paths["H"].values[times > 0])


def recorded_correlation(paths: "xr.DataArray") -> AnyArray:
    """Return the correlation of the components that the paths still have, by their labels."""
    if "component" not in paths.dims or "correlation" not in paths.attrs:
        return np.eye(paths.sizes.get("component", 1))
    entries = np.ravel(paths.attrs["correlation"])
    matrix: AnyArray = entries.reshape(math.isqrt(len(entries)), -1)
    labels = paths["component"].values
    numbered = labels.dtype.kind in "iu" and 0 <= labels.min() <= labels.max() < len(matrix)
    if "component" in paths.coords and numbered:
        return np.asarray(matrix[np.ix_(labels, labels)])
    if len(labels) != len(matrix):
        raise ValueError(
            f"cannot tell which of the {len(matrix)} correlated components these are: keep their "
            "numbers as the coordinate `component`"
        )
    return matrix
