"""The coordinates and attributes of an ensemble, and the law that they name."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np

from dfbm.laws.fbm import FBM
from dfbm.laws.law import Law, ProcessLaw, Truncated
from dfbm.laws.process import KnownProcess, Volterra
from dfbm.laws.registry import recorded
from dfbm.laws.user_process import UserProcess
from dfbm.laws.varying_hurst import ALONG, times_digest
from dfbm.model import AnyArray
from dfbm.sampling.description import EXACT, METHODS, Description, Method
from dfbm.sampling.noise import NOISES, RANDOM, NoiseKind
from dfbm.sampling.outputs import VARIABLES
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
_OF_THE_PATH = {"noise": "whitened coefficient of the path", "k": "number of the coefficient"}
PARENT_NOISE = "parent_noise"  # of a derived array: the kind of noise of its paths
# These travel with a variable when it leaves its Dataset, and tell which law it follows.
_LAW = ("dfbm_version", "method", "process", "order", "horizon", "noise")
FAMILY = (
    "along",
    "times_digest",
    "correlation",
    "covariance_digest",
    "random_start",
    "given",
)  # if it has them
PROCESS = (
    "dfbm_process"  # in the encoding of paths: a user's own process, which attributes cannot hold
)


def dimension_of(coordinate: str, description: Description) -> str:
    return description.along if coordinate == "H" else coordinate


def coordinates(description: Description) -> dict[str, AnyArray]:
    """Every coordinate but those along `sample`, which are never whole arrays."""
    grid = description.grid
    values: dict[str, AnyArray] = {}
    if description.along == "t":  # t = 0 ends no step, and has the H of the first
        values["H"] = np.pad(description.indices, (grid.size - grid.steps, 0), "edge")
    elif description.along != "sample":
        values["H"] = description.indices.copy()
    values["t"] = grid.times
    if description.components:
        values["component"] = np.arange(description.components, dtype=np.int64)
    if description.order:
        values["k"] = np.arange(description.order, dtype=np.int64)
    return values


def dataset_attributes(description: Description, version: str = __version__) -> dict[str, Any]:
    return {"dfbm_version": version, **description.attributes()}


def variable_attributes(
    name: str, of_dataset: dict[str, Any], process: KnownProcess
) -> dict[str, Any]:
    if "coupling" in of_dataset and name in _OF_THE_PATH:
        return {"long_name": _OF_THE_PATH[name]}
    if (variable := VARIABLES.get(name)) is None:
        return {"long_name": LONG_NAMES[name]}
    keys = [*_LAW, *(key for key in FAMILY if key in of_dataset)] if variable.per_hurst else []
    law = {key: of_dataset[key] for key in keys}
    return {"long_name": variable.long_name or process.long_name or process.label, **law}


def _named(table: Mapping[str, _T], what: str, name: object) -> _T:
    if not isinstance(name, str) or name not in table:
        raise ValueError(
            f"the {what} {name!r} is not among this dfbm's ({', '.join(table)}): "
            "the data come from another version, or their attributes were changed"
        )
    return table[name]


def is_own(attrs: Mapping[Any, Any]) -> bool:
    """Whether these are the attributes of paths that dfbm drew."""
    return set(_LAW) - {"noise"} <= attrs.keys()


@dataclass(frozen=True)
class Recipe:
    """How paths were drawn. The defaults are what other tools' paths are taken for."""

    process: KnownProcess = FBM
    method: Method = EXACT
    noise: NoiseKind = RANDOM
    order: int = 0
    horizon: float = 1.0

    @classmethod
    def of(cls, attrs: Mapping[Any, Any]) -> Self:
        if not is_own(attrs):
            return cls()
        return cls(
            recorded(attrs),
            _named(METHODS, "method", attrs["method"]),
            _named(NOISES, "noise", attrs.get("noise") or RANDOM.name),
            int(attrs["order"]),
            float(attrs["horizon"]),
        )

    def taking(self, given: KnownProcess | None) -> Self:
        """The same with the object of a user's own process, if this is the one that it names."""
        own = self.process
        return replace(self, process=own.taking(given)) if isinstance(own, UserProcess) else self

    def law(self, hurst: float) -> Law:
        """What the method promises."""
        if not (self.method.truncated and isinstance(self.process, Volterra)):
            return ProcessLaw(self.process, hurst)
        matrix = self.process.series(hurst, self.order, self.method.pathwise)
        return Truncated(matrix * self.horizon ** (hurst + 0.5), self.horizon)


def along_of(paths: "xr.DataArray") -> str:
    """The dimension along which the H of these paths varies."""
    dims = paths["H"].dims if "H" in paths.coords else (paths.attrs.get("along"),)
    return str(dims[0]) if len(dims) == 1 and dims[0] in ALONG and dims[0] in paths.dims else "H"


def steps_hursts(paths: "xr.DataArray") -> AnyArray:
    """The H of each step, from the coordinate along t."""
    times = paths["t"].values
    if paths.attrs.get("times_digest") not in (None, times_digest(times)):
        raise ValueError(
            "the H of these paths changes with time, and their times are not those that were "
            "drawn, so their law is not known: use all the times, and select afterwards"
        )
    return np.asarray(paths["H"].values[times > 0])


def correlation_in(paths: "xr.DataArray") -> AnyArray:
    """Between the components that the paths still have, by their labels."""
    if "component" not in paths.dims or "correlation" not in paths.attrs:
        return np.eye(paths.sizes.get("component", 1))
    flat, labels = np.ravel(paths.attrs["correlation"]), paths["component"].values
    matrix: AnyArray = flat.reshape(math.isqrt(len(flat)), -1)
    numbered = labels.dtype.kind in "iu" and 0 <= labels.min() <= labels.max() < len(matrix)
    if "component" in paths.coords and numbered:
        return np.asarray(matrix[np.ix_(labels, labels)])
    if len(labels) != len(matrix):
        raise ValueError(
            f"cannot tell which of the {len(matrix)} correlated components these are: keep their "
            "numbers as the coordinate `component`"
        )
    return matrix
