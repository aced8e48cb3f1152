"""`Output`: an array that a run makes, with its dimensions and its type.

The samplers fill the standard outputs, tile by tile. A mapped run has those of its functional
instead, which a `Schema` lists with their labels.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

from dfbm.laws.law import Law
from dfbm.model import AnyArray
from dfbm.model.grid import Grid


@dataclass(frozen=True, kw_only=True)
class Output:
    """One variable of a Dataset or a store."""

    name: str
    # A standard output's are for several H and no components; `Description.dims` has a run's own.
    dims: tuple[str, ...]
    long_name: str | None = None  # unset: the process's, for a standard output
    dtype: str | None = None  # unset: the ensemble's
    of_driver: bool = False  # the sampler of the Brownian motion fills it
    is_label: bool = False  # a coordinate, which is always kept with the rest

    @property
    def per_hurst(self) -> bool:
        """Whether it begins with the dimension H, which has an entry for each sampler."""
        return self.dims[:1] == ("H",)


class Coordinate(NamedTuple):
    """A label that is the same for all samples. It may have any dimensions, or none."""

    dims: tuple[str, ...]
    values: AnyArray
    attrs: dict[str, Any]


@dataclass(frozen=True)
class Origin:
    """The run of some paths that are as it drew them. It tells what they do between their times."""

    law: Law
    grid: Grid
    seed: int
    hurst_per_sample: bool = False

    def __deepcopy__(self, memo: object) -> Self:
        return self  # xarray copies it with each array, and it never changes


@dataclass(frozen=True, eq=False, kw_only=True)
class Schema:
    """All that is known of some labelled arrays, apart from their samples.

    Each output has its own dimensions and type. In a run those dimensions begin with `sample`, or
    with the run's H and then `sample`.
    """

    outputs: dict[str, Output]
    sizes: dict[str, int]  # of every dimension but `sample`
    coords: dict[str, Coordinate] = field(default_factory=dict)
    origin: Origin | None = None  # of the paths


PATHS = Output(name="paths", dims=("H", "sample", "t"))
NOISE = Output(name="noise", dims=("sample", "k"), long_name="white-noise coefficient")
COEFFICIENTS = Output(
    name="coefficients", dims=("H", "sample", "k"), long_name="Legendre coefficient"
)
BROWNIAN = Output(
    name="brownian", dims=("sample", "t"), long_name="driving Brownian motion", of_driver=True
)
# Where each component has its own H, the sampler of the paths fills their drivers too.
BROWNIAN_PER_COMPONENT = replace(BROWNIAN, dims=PATHS.dims, of_driver=False)
HURST = Output(name="H", dims=("sample",), long_name="Hurst index", dtype="float64", is_label=True)

STANDARD_OUTPUTS = {output.name: output for output in (PATHS, NOISE, COEFFICIENTS, BROWNIAN, HURST)}
