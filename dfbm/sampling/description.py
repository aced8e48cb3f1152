"""Everything that decides the numbers of an ensemble, as plain values."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dfbm.laws.conditioned import Given
from dfbm.laws.process import KnownProcess, Volterra
from dfbm.laws.varying_hurst import Variation, times_digest
from dfbm.model import Array
from dfbm.model.grid import Grid
from dfbm.sampling.noise import NoiseKind
from dfbm.sampling.outputs import VARIABLES


class Method(NamedTuple):
    name: str
    truncated: bool  # a Legendre series, and so biased
    pathwise: bool  # it follows the white noise, and does not merely match the law


EXACT = Method("exact", truncated=False, pathwise=True)
METHODS = {m.name: m for m in (EXACT, Method("strong", True, True), Method("weak", True, False))}
COUPLINGS = "noise", "path"  # whose coefficients V holds


@dataclass(frozen=True)
class Noise:
    """Where the white-noise coefficients V come from."""

    kind: NoiseKind
    seed: int
    order: int
    digest: str = ""  # SHA-256 of the user's array


@dataclass(frozen=True)
class Description:
    """A checked run. Sample i is a pure function of this and i."""

    hurst: tuple[float, ...]  # one for each sampler; with a `variation`, only its first value
    samples: int
    grid: Grid
    method: Method
    process: KnownProcess
    route: str  # its name in `sampling.routes`
    noise: Noise
    dtype: str
    brownian: bool
    own_coefficients: bool = False  # V is the path's, and not the white noise's
    # No quicker sampler may stand in for the route's own, though it would differ only by rounding.
    verbatim: bool = field(default=False, compare=False)
    variation: Variation | None = None
    components: int = 0  # 0 if that is no dimension
    correlated: bytes = b""  # their correlation in float64, unless they are independent
    given: Given | None = None

    @property
    def along(self) -> str:
        return self.variation.along if self.variation else "H"

    @property
    def indices(self) -> Array:
        """Every H; or the bounds of those that are drawn."""
        return self.variation.values if self.variation else np.array(self.hurst)

    @property
    def correlation(self) -> Array:
        size = self.components
        return (
            np.frombuffer(self.correlated).reshape(size, size) if self.correlated else np.eye(size)
        )

    @property
    def joint(self) -> bool:
        """Whether the components are no mixture of independent paths, and share one factor."""
        return self.along == "component" and bool(self.correlated and np.ptp(self.indices))

    @property
    def general(self) -> bool:
        """Whether it has no kernel on white noise, and is drawn from a covariance alone."""
        return self.joint or self.along in ("sample", "t") or not isinstance(self.process, Volterra)

    @property
    def coupling(self) -> str:
        return COUPLINGS[self.own_coefficients]

    @property
    def order(self) -> int:
        return self.noise.order

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(name for name, variable in VARIABLES.items() if variable.present(self))

    def samplers(self, variables: tuple[str, ...]) -> tuple[float | None, ...]:
        """The H whose samplers these variables need; None stands for the Brownian motion."""
        return self.hurst + (None,) * any(VARIABLES[name].of_driver for name in variables)

    def dims(self, variable: str) -> tuple[str, ...]:
        dims = VARIABLES[variable].dims
        dims = dims[1:] if self.variation and dims[0] == "H" else dims
        return (*dims[:-1], "component", dims[-1]) if self.components and len(dims) > 1 else dims

    def sample_axis(self, variable: str) -> int:
        """1 if the variable has the dimension H, and else 0."""
        return self.dims(variable).index("sample")

    def rows(self, variable: str, samples: slice) -> tuple[slice, ...]:
        """The index that selects these samples of a variable."""
        return (slice(None),) * self.sample_axis(variable) + (samples,)

    def shape(self, variable: str, samples: int) -> tuple[int, ...]:
        sizes = {"H": len(self.hurst), "sample": samples, "t": self.grid.size, "k": self.order}
        return tuple(sizes.get(dim, self.components) for dim in self.dims(variable))

    def dtype_of(self, variable: str) -> np.dtype[Any]:
        return np.dtype("float64" if VARIABLES[variable].is_label else self.dtype)

    def bytes_per_sample(self, variables: tuple[str, ...]) -> int:
        return sum(math.prod(self.shape(v, 1)) * self.dtype_of(v).itemsize for v in variables)

    def attributes(self) -> dict[str, Any]:
        """The flat, JSON-ready form that labels Datasets and stores."""
        attributes: dict[str, Any] = {
            **(
                {}
                if self.variation and self.variation.is_long
                else {"hurst": self.indices.tolist()}
            ),
            "samples": self.samples,
            "steps": self.grid.steps,
            "horizon": self.grid.horizon,
            "method": self.method.name,
            "order": self.order,
            **self.process.attributes(),
            "route": self.route,
            "seed": str(self.noise.seed),  # JSON readers round large integers
            "dtype": self.dtype,
            "noise": self.noise.kind.name,
            # NetCDF has no booleans, and xarray would offer an attribute "brownian" as a variable.
            "with_brownian": int(self.brownian),
        }
        if self.grid.listed is not None:
            attributes["times"] = self.grid.times.tolist()
        if self.own_coefficients:
            attributes["coupling"] = self.coupling
        if self.noise.digest:
            attributes["noise_sha256"] = self.noise.digest
        if self.variation:
            attributes |= self.variation.attributes()
        if self.along == "t":
            attributes["times_digest"] = times_digest(self.grid.times)
        if self.components:
            attributes["components"] = self.components
        if self.correlated:  # row by row, since NetCDF has no nested lists
            attributes["correlation"] = self.correlation.ravel().tolist()
        if self.given:
            attributes["given"] = self.given.text
            attributes |= {"random_start": 1} if self.given.fitted else {}
        return attributes
