"""`Law`: the joint distribution of all the values of a sample.

A `SimpleLaw` is a process together with its H, which may vary along one dimension. A `ComposedLaw`
wraps another law, as in `Conditioned(Multivariate(ConstantHurst(FBM, (0.3,)), 2), given)`. A
constructor raises ValueError for what it cannot wrap, so any law that exists is a valid one.

The sampler, the store, the verifier and the derived arrays all ask the law:

- its parameters and dimensions;
- its covariance, in two forms: `marginal` for checks, and `increments` for factors;
- the options of a run with which it cannot be drawn;
- the attributes that record it. `registry.law_from_attributes` is the way back.

Laws are immutable, and are equal if their parameters are.
"""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any, NamedTuple, Self

import numpy as np

from dfbm.laws.continuity import LocalFbm
from dfbm.laws.increments import Increments, increments_of_process
from dfbm.laws.observations import Given
from dfbm.laws.path_law import PathLaw, ProcessLaw
from dfbm.laws.process import KnownProcess, Volterra
from dfbm.model import Array
from dfbm.model.arguments import hurst_values
from dfbm.model.grid import Grid


class Feature(Enum):
    """An option of a run with which not every law can be drawn."""

    SERIES = auto()  # the method is `strong` or `weak`
    BROWNIAN = auto()  # the driving Brownian motion is drawn too
    NOISE_COUPLING = auto()  # V holds coefficients of the driving white noise
    COEFFICIENTS = auto()  # the order is above 0
    SUPPLIED_NOISE = auto()
    SOBOL_NOISE = auto()
    ANTITHETIC_NOISE = auto()


FEATURES_OF_A_KERNEL = (Feature.SERIES, Feature.BROWNIAN, Feature.NOISE_COUPLING)
NO_KERNEL = "it has no kernel on white noise"


class Restriction(NamedTuple):
    """Some features with which a law cannot be drawn, and the words of the refusal."""

    option: str  # the argument that asked for the law, as the user wrote it
    features: tuple[Feature, ...]
    reason: str


class Mixture(NamedTuple):
    """Components as linear combinations of some paths that are drawn together, the latents."""

    latents: "Law"  # its components are the latents
    paths: Array  # the weights, shaped (component, latent)
    drivers: Array | None  # likewise for the components' drivers, if they were asked for


def conflict(option: str, other: str, reason: str) -> ValueError:
    """Return the error for two options that do not go together."""
    return ValueError(f"{option} does not go with {other}: {reason}")


@dataclass(frozen=True)
class Law(ABC):
    """The law of the samples of an ensemble."""

    process: KnownProcess

    # Parameters and dimensions

    @property
    @abstractmethod
    def simple(self) -> "SimpleLaw":
        """The innermost law, which holds the process and its H."""

    @property
    def hursts(self) -> Array:
        """Every value of H; or only the two bounds, if there is one for each of many samples."""
        return self.simple.hurst_array()

    @property
    def hurst_dimension(self) -> str:
        """The dimension along which H varies: "H", "sample", "t" or "component"."""
        return self.simple.along

    @property
    def sweeps_hurst(self) -> bool:
        """Whether H is a dimension of its own, so that each sample has a path for every H."""
        return isinstance(self.simple, ConstantHurst)

    @property
    def components(self) -> int:
        """The number of coordinates of a path, or 0 if `component` is no dimension."""
        return 0

    @property
    def correlation(self) -> Array:
        """The correlation matrix of the components."""
        return np.eye(self.components)

    @property
    def is_correlated(self) -> bool:
        """Whether any two components depend on each other."""
        return False

    @property
    def given(self) -> Given | None:
        """The observations on which every sample is conditioned."""
        return None

    @abstractmethod
    def with_process(self, process: KnownProcess) -> Self:
        """Return this law with another process in the place of its own."""

    def on_grid(self, grid: Grid) -> Self:
        """Return this law for a grid that has all the times of its own, or only some of them."""
        return self

    # The covariance

    @abstractmethod
    def marginal(self, hurst: float) -> PathLaw:
        """Return the law of one component's path at this H, before any conditioning.

        Where H changes along the path, `hurst` is its mean.
        """

    @abstractmethod
    def increments(self, hurst: float, times: Array) -> list[Increments]:
        """Return formulas for the covariance of the steps that end at these times, best first.

        `hurst` chooses among several H. A law whose one factor involves all its H ignores it.
        """

    # Between the times of a grid

    @abstractmethod
    def local_fbm(self, hursts: Array, times: Array) -> LocalFbm | None:
        """Return the fBm that paths of these H are between each two times, if they are one."""

    @abstractmethod
    def require_bisectable(self) -> None:
        """Raise ValueError unless a path, given its grid, is that of a `Volterra` process."""

    # Drawing

    @property
    def has_kernel(self) -> bool:
        """Whether a path is just that of a `Volterra` process at one H.

        Then V may hold the coefficients of its white noise, and the routes ask the process itself.
        Any other law is drawn from its `increments`.
        """
        return False

    @property
    def is_joint(self) -> bool:
        """Whether the components must be drawn together, being no mixture of independent paths."""
        return False

    @property
    def joint_components(self) -> int:
        """The number of components that one factor draws."""
        return self.components if self.is_joint else 1

    def single_paths(self) -> "Law":
        """Return the law of the independent paths from which the components are mixed."""
        return self

    def mixture(self, *, drivers: bool) -> Mixture | None:
        """Return how to make the components, and perhaps their drivers, from other joint paths.

        None means that a factor draws the components themselves, or that `single_paths` serve.
        """
        return None

    def component_hursts(self, hurst: float) -> list[float]:
        """Return the H of each component, for one of `simple.sampler_hursts`."""
        return [hurst] * self.components

    @abstractmethod
    def restrictions(self) -> Iterator[Restriction]:
        """Yield the features with which this law cannot be drawn."""

    def require_conditionable(self, given: Given) -> None:  # noqa: B027 (most laws always are)
        """Raise ValueError unless each path can be conditioned, alone, on these observations."""

    # Labels

    @property
    def store_format(self) -> int:
        """The first format of stores that can record this law."""
        if self.sweeps_hurst and not self.components and not self.given:
            return self.process.store_format
        return max(self.process.store_format, 2)

    @abstractmethod
    def attributes(self) -> dict[str, Any]:
        """Return the flat, JSON-ready attributes that record this law in Datasets and stores."""


@dataclass(frozen=True)
class SimpleLaw(Law):
    """A process with its values of H. Each subclass lets them vary along another dimension."""

    along = ""  # that dimension, which is also the value of `along` that asks for the subclass
    selection_hint = ""  # what a user may select of its paths to have one H, for messages
    relative_rank = 1.25  # a bound on the size of its causal factor, over that of fBm's

    @classmethod
    def count(cls, samples: int, grid: Grid, components: int) -> int:
        """Return the number of values of H that a run of this size needs, or 0 if any will do."""
        return 0

    @classmethod
    @abstractmethod
    def check_hurst(cls, hurst: Any, count: int, grid: Grid) -> Array:
        """Return the values of a user's `hurst`, of which there must be `count`."""

    @classmethod
    def refuse_function(cls, hurst: Any) -> None:
        """Raise TypeError for a function of time, where a law needs the values themselves."""
        if callable(hurst):
            raise TypeError(
                f"hurst may be a function of time only with along 't', got along {cls.along!r}"
            )

    @classmethod
    def identifying_hursts(cls, hursts: Array) -> tuple[float, ...]:
        """Return those of its H at which a user's covariance is checked and hashed."""
        return tuple(hursts.tolist())

    @classmethod
    def hursts_by_component(cls, hursts: Array, components: int) -> Array:
        """Return an H for each component, by which to check their correlation."""
        return np.full(components, hursts[0])  # with one H, any correlation can exist

    @classmethod
    @abstractmethod
    def from_hursts(cls, process: KnownProcess, hursts: Array, grid: Grid) -> "SimpleLaw":
        """Return the law with these checked values of H."""

    @abstractmethod
    def hurst_array(self) -> Array:
        """Return what `Law.hursts` holds."""

    @property
    def sampler_hursts(self) -> tuple[float, ...]:
        """The H by which each sampler is known. Where H varies, the first stands for all."""
        return (float(self.hursts[0]),)

    @property
    def long_hurst_list(self) -> bytes:
        """The float64 values of H, if they are too many for attributes; and else nothing."""
        return b""

    def long_list_digest(self) -> str:
        """Return a hash of the part of `long_hurst_list` that stays the same when a store grows."""
        return hashlib.sha256(self.long_hurst_list).hexdigest()

    def hurst_coordinate(self) -> Array | None:
        """Return the coordinate H, unless it is drawn along with the samples."""
        return self.hursts.copy()

    def hurst_argument(self) -> Any:
        """Return a value of the argument `hurst` that gives this law."""
        return self.hursts if self.long_hurst_list else tuple(self.hursts.tolist())

    def hurst_text(self) -> str:
        """Return the values of H in words, for a summary of the run."""
        return ", ".join(f"{hurst:.12g}" for hurst in self.hursts)

    @property
    def simple(self) -> Self:
        return self

    def with_process(self, process: KnownProcess) -> Self:
        return replace(self, process=process)

    def marginal(self, hurst: float) -> PathLaw:
        return ProcessLaw(self.process, hurst)

    def increments(self, hurst: float, times: Array) -> list[Increments]:
        return increments_of_process(self.process, hurst, times)

    def local_fbm(self, hursts: Array, times: Array) -> LocalFbm | None:
        return self.process.local_fbm(hursts, times)

    def require_bisectable(self) -> None:
        if not isinstance(self.process, Volterra) or self.process.rough_scale(0.5) is None:
            reason = "only fbm and liouville are bisected"
            raise conflict("tolerance", f"process {self.process.label!r}", reason)

    def restrictions(self) -> Iterator[Restriction]:
        if not isinstance(self.process, Volterra):
            yield Restriction(f"process {self.process.label!r}", FEATURES_OF_A_KERNEL, NO_KERNEL)

    def attributes(self) -> dict[str, Any]:
        attributes = {} if self.long_hurst_list else {"hurst": self.hursts.tolist()}
        return attributes | self.process.attributes()


@dataclass(frozen=True)
class ConstantHurst(SimpleLaw):
    """A process at one H, or at each of several. All H are drawn from the same normals."""

    values: tuple[float, ...]

    along = "H"

    @classmethod
    def check_hurst(cls, hurst: Any, count: int, grid: Grid) -> Array:
        cls.refuse_function(hurst)
        return np.array(hurst_values(hurst))

    @classmethod
    def from_hursts(cls, process: KnownProcess, hursts: Array, grid: Grid) -> Self:
        return cls(process, tuple(hursts.tolist()))

    def hurst_array(self) -> Array:
        return np.array(self.values)

    @property
    def sampler_hursts(self) -> tuple[float, ...]:
        return self.values

    @property
    def has_kernel(self) -> bool:
        return isinstance(self.process, Volterra)


@dataclass(frozen=True)
class ComposedLaw(Law):
    """A law that is made from another, the `base`, whose parameters and covariance it inherits.

    It does not inherit the base's kernel, so the routes never take it for the plain process.
    """

    process: KnownProcess = field(init=False, repr=False, compare=False)
    base: Law

    def __post_init__(self) -> None:
        object.__setattr__(self, "process", self.base.process)

    @property
    def simple(self) -> SimpleLaw:
        return self.base.simple

    @property
    def components(self) -> int:
        return self.base.components

    @property
    def correlation(self) -> Array:
        return self.base.correlation

    @property
    def is_correlated(self) -> bool:
        return self.base.is_correlated

    @property
    def given(self) -> Given | None:
        return self.base.given

    def with_process(self, process: KnownProcess) -> Self:
        return replace(self, base=self.base.with_process(process))

    def marginal(self, hurst: float) -> PathLaw:
        return self.base.marginal(hurst)

    def increments(self, hurst: float, times: Array) -> list[Increments]:
        return self.base.increments(hurst, times)

    def on_grid(self, grid: Grid) -> Self:
        return replace(self, base=self.base.on_grid(grid))

    def local_fbm(self, hursts: Array, times: Array) -> LocalFbm | None:
        return self.base.local_fbm(hursts, times)

    def require_bisectable(self) -> None:
        self.base.require_bisectable()

    @property
    def is_joint(self) -> bool:
        return self.base.is_joint

    def single_paths(self) -> Law:
        return replace(self, base=self.base.single_paths())

    def component_hursts(self, hurst: float) -> list[float]:
        return self.base.component_hursts(hurst)

    def restrictions(self) -> Iterator[Restriction]:
        yield from self.base.restrictions()
        yield Restriction(f"the law {type(self).__name__}", FEATURES_OF_A_KERNEL, NO_KERNEL)

    def require_conditionable(self, given: Given) -> None:
        self.base.require_conditionable(given)

    def attributes(self) -> dict[str, Any]:
        return self.base.attributes()
