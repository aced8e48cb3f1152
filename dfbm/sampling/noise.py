"""What dfbm asks of a kind of noise."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtri

from dfbm.model import AnyArray, Array
from dfbm.sampling.tile import Stream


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


# Independent standard normals.


class Random(NoiseKind):
    name = "random"

    def fill(self, seed: int, first: int, out: Array, component: int = 0) -> None:
        from dfbm.kernels.random import fill_normals

        fill_normals(seed, Stream.NOISE.of(component), first, out)


# Each random sample, and then its negative.


class Antithetic(Random):
    name, paired = "antithetic", True


# Owen-scrambled Sobol points.
#
# Sample i is point i div 32 of scrambling i mod 32, so any leading run of samples holds 32
# independent, equally good estimates, and their spread is an honest error.


class Sobol(NoiseKind):
    name, title, sequences = "sobol", "Sobol", 32

    def fill(self, seed: int, first: int, out: Array, component: int = 0) -> None:
        from dfbm.kernels.random import fill_uniforms

        fill_uniforms(seed, Stream.SCRAMBLING.of(component), self.sequences, first, out)
        ndtri(out, out=out)


# The user's own array, whose rows travel with each task.


class Supplied(NoiseKind):
    name, seeded = "user", False

    def fill(self, seed: int, first: int, out: Array, component: int = 0) -> None:
        raise ValueError("these samples come from your own noise, and no seed can stand in for it")


def checked_noise(rows: Any, dtype: str) -> AnyArray:
    """Rows of the user's noise as the ensemble holds them."""
    with np.errstate(over="ignore"):
        values = np.ascontiguousarray(rows, dtype)
    if not np.isfinite(values).all():
        raise ValueError("noise must be finite, but it holds NaN or infinity")
    return values


def joined_noise(pieces: Sequence[Any], dtype: str) -> AnyArray | None:
    return checked_noise(np.concatenate(pieces), dtype) if pieces else None


def noise_digest(supplied: Any, dtype: str) -> str:
    """The SHA-256 by which a store recognises the user's noise."""
    digest, rows = hashlib.sha256(), max(1, 2**23 // supplied.shape[1])
    for start in range(0, len(supplied), rows):
        digest.update(checked_noise(supplied[start : start + rows], dtype).data)
    return digest.hexdigest()


# One file for each kind of noise, and the table of them by the names that stores use.


RANDOM, SUPPLIED = Random(), Supplied()
NOISES: dict[str, NoiseKind] = {
    kind.name: kind for kind in (RANDOM, Antithetic(), Sobol(), SUPPLIED)
}
