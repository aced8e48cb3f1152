"""Laws whose H varies within an ensemble: what they all share, and an H for each sample."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self, cast

import numpy as np

from dfbm.laws.law import Feature, Restriction, SimpleLaw, conflict
from dfbm.laws.observations import Given
from dfbm.laws.process import KnownProcess
from dfbm.model import Array
from dfbm.model.arguments import check_array, check_hurst, check_real
from dfbm.model.formatting import counted
from dfbm.model.grid import Grid


@dataclass(frozen=True)
class Uniform:
    """A value for `hurst` with which each sample draws its own H, evenly between two bounds.

    H depends only on the seed and the sample's number. It is the coordinate `H`.

    Parameters
    ----------
    low, high : float
        With 0 < low < high < 1.

    Examples
    --------
    >>> import dfbm
    >>> data = dfbm.sample(dfbm.Uniform(0.1, 0.9), 10**9, seed=1)
    >>> data.paths.dims, data.H.dims
    (('sample', 't'), ('sample',))
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "low", check_real("Uniform's low", self.low, 0, 1))
        object.__setattr__(self, "high", check_real("Uniform's high", self.high, self.low, 1))


@dataclass(frozen=True)
class VaryingHurst(SimpleLaw):
    """A process with an H for each sample, step or component. One sampler draws them all."""

    listed: bytes  # the values of H in float64, as bytes so that laws compare and hash

    entry = ""  # what one value of H belongs to, for messages
    max_count = 0  # of the values that a run may list; they travel in a store's description
    past_max_count = ""  # what to use instead
    why_no_drivers = "the driving Brownian motion is drawn only for one H, or for a list of them"

    @classmethod
    def require_few(cls, count: int) -> None:
        """Refuse a run that would list too many values of H."""
        if count > cls.max_count:
            raise ValueError(
                f"hurst along {cls.along} is limited to {cls.max_count:,} values, got {count:,}"
                + cls.past_max_count
            )

    @classmethod
    def check_hurst(cls, hurst: Any, count: int, grid: Grid) -> Array:
        """Return one H for each of `count` entries. A lone number stands for all."""
        cls.refuse_function(hurst)
        if isinstance(hurst, str | bytes) or not np.iterable(hurst):
            return np.full(count, check_hurst(hurst))
        values = check_array("hurst", cast(Any, hurst))
        if values.shape != (count,):
            got = f"{len(values):,}" if values.ndim == 1 else f"the shape {values.shape}"
            raise ValueError(
                f"hurst along {cls.along} must have one value for each of "
                f"{counted(count, cls.entry)}, got {got}"
            )
        outside = (values <= 0) | (values >= 1)
        if outside.any():
            raise ValueError(
                f"hurst must be strictly between 0 and 1, got {values[outside][0]} at {cls.entry} "
                f"{outside.argmax()}"
            )
        return values

    @classmethod
    def identifying_hursts(cls, hursts: Array) -> tuple[float, ...]:
        """Return only the first H, since the list is long, and may grow with a store."""
        return (float(hursts[0]),)

    @classmethod
    def from_hursts(cls, process: KnownProcess, hursts: Array, grid: Grid) -> Self:
        return cls(process, hursts.tobytes())

    def hurst_array(self) -> Array:
        return np.frombuffer(self.listed)

    @property
    def long_hurst_list(self) -> bytes:
        return self.listed

    @property
    def option(self) -> str:
        """The argument that made H vary, as the user wrote it."""
        return f"along {self.along!r}"

    @property
    def has_drivers(self) -> bool:
        """Whether each path can be drawn with its driving Brownian motion."""
        return False

    def hurst_text(self) -> str:
        return f"from {self.hursts.min():g} to {self.hursts.max():g}, along {self.along}"

    def attributes(self) -> dict[str, Any]:
        return super().attributes() | {"along": self.along}

    def _only_exact_at_order_0(self, *noises: Feature) -> Iterator[Restriction]:
        """Yield the restrictions of a law that has no coefficients V, nor these kinds of noise."""
        reason = f"an H for each {self.along} is drawn by method 'exact' at order 0"
        yield Restriction(self.option, (*noises, Feature.SERIES), reason)
        if not self.has_drivers:
            yield Restriction(self.option, (Feature.BROWNIAN,), self.why_no_drivers)
        yield Restriction(self.option, (Feature.COEFFICIENTS,), reason)


@dataclass(frozen=True)
class HurstPerSample(VaryingHurst):
    """Each sample has its own H, from a list."""

    along = "sample"
    entry = "sample"
    max_count = 2**22
    past_max_count = "; dfbm.Uniform has no limit"
    selection_hint = "one sample"

    @classmethod
    def count(cls, samples: int, grid: Grid, components: int) -> int:
        return samples

    def sample_hursts(self, first: int, uniforms: Array) -> Array:
        """Return the H of the samples from `first` on, each of which has one of these uniforms.

        Past the end of the list, in the padding of a store's last chunk, H is NaN.
        """
        hursts = self.hursts[first : first + len(uniforms)]
        return np.append(hursts, np.full(len(uniforms) - len(hursts), np.nan))

    def long_list_digest(self) -> str:
        return hashlib.sha256(self.hursts[:1].tobytes()).hexdigest()

    def hurst_coordinate(self) -> None:
        return None

    def restrictions(self) -> Iterator[Restriction]:
        noises = (Feature.SUPPLIED_NOISE, Feature.SOBOL_NOISE, Feature.ANTITHETIC_NOISE)
        yield from self._only_exact_at_order_0(*noises)
        yield from super().restrictions()

    def require_conditionable(self, given: Given) -> None:
        reason = "each H has a conditional law of its own; give a list of a few H"
        raise conflict("given", self.option, reason)


@dataclass(frozen=True)
class UniformHurst(HurstPerSample):
    """Each sample draws its own H, evenly between the two listed values."""

    @classmethod
    def check_hurst(cls, hurst: Any, count: int, grid: Grid) -> Array:
        return np.array([hurst.low, hurst.high])

    @classmethod
    def require_few(cls, count: int) -> None:
        """Accept any number of samples, since nothing is listed."""

    @classmethod
    def identifying_hursts(cls, hursts: Array) -> tuple[float, ...]:
        return tuple(hursts.tolist())

    def hurst_argument(self) -> Uniform:
        return Uniform(*self.hursts.tolist())

    def sample_hursts(self, first: int, uniforms: Array) -> Array:
        low, high = self.hursts.tolist()
        hursts: Array = low + (high - low) * uniforms
        return hursts

    @property
    def long_hurst_list(self) -> bytes:
        return b""

    @property
    def option(self) -> str:
        return "hurst Uniform"

    def hurst_text(self) -> str:
        return f"uniform {super().hurst_text()}"

    def attributes(self) -> dict[str, Any]:
        return super().attributes() | {"hurst_law": "uniform"}
