"""`Output`: an array that an ensemble makes, with its dimensions, its type and its identity.

The samplers fill the standard outputs, tile by tile. A `ComputedOutput` is made from a finished
tile of others, while that is still in the cache, so its inputs need never be kept.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from dfbm.model import AnyArray, Array, Block


@dataclass(frozen=True, kw_only=True)
class Output:
    """One variable of a Dataset or a store."""

    name: str
    dims: tuple[str, ...]  # for several H and no components; `Description.dims` has a run's own
    long_name: str | None = None  # unset: the process's
    dtype: str | None = None  # unset: the ensemble's
    of_driver: bool = False  # the sampler of the Brownian motion fills it
    is_label: bool = False  # a coordinate, which is always kept with the rest

    @property
    def per_hurst(self) -> bool:
        """Whether the sampler of each H has a part in it. Its attributes then name its law."""
        return "H" in self.dims


@dataclass(frozen=True, kw_only=True)
class ComputedOutput(Output, ABC):
    """An output that is a function of finished samples. It has the dimension H if they do."""

    inputs: tuple[str, ...] = ("paths",)

    @property
    @abstractmethod
    def identity(self) -> str:
        """A text that differs between any two outputs whose values could differ."""

    @abstractmethod
    def compute(self, times: Array, inputs: Block) -> AnyArray:
        """Return the output for some samples. Each must depend only on its own inputs."""


PATHS = Output(name="paths", dims=("H", "sample", "t"))
NOISE = Output(name="noise", dims=("sample", "k"), long_name="white-noise coefficient")
COEFFICIENTS = Output(
    name="coefficients", dims=("H", "sample", "k"), long_name="Legendre coefficient"
)
BROWNIAN = Output(
    name="brownian", dims=("sample", "t"), long_name="driving Brownian motion", of_driver=True
)
HURST = Output(name="H", dims=("sample",), long_name="Hurst index", dtype="float64", is_label=True)

STANDARD_OUTPUTS = {output.name: output for output in (PATHS, NOISE, COEFFICIENTS, BROWNIAN, HURST)}
