"""What dfbm asks of a kind of noise."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from dfbm.model import Array


@dataclass(frozen=True)
class NoiseKind(ABC):
    """How the coefficients V are drawn, and so which samples depend on one another."""

    name: ClassVar[str]
    seeded: ClassVar[bool] = True  # otherwise the user supplies V, and its law is unknown
    paired: ClassVar[bool] = False  # samples 2j and 2j + 1 are draw j and its negative
    # If not 0, sample i is of sequence i mod this. Only the sequences are independent.
    sequences: ClassVar[int] = 0

    @abstractmethod
    def fill(self, seed: int, first: int, out: Array, component: int = 0) -> None:
        """Fill row i of `out` with V of draw `first + i`."""

    @property
    def dependent(self) -> bool:
        return self.paired or bool(self.sequences)

    @property
    def title(self) -> str:
        """Its name within a sentence."""
        return self.name
