"""The kinds of noise: how the coefficients V are drawn, and so which samples depend on others."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from dfbm.model import AnyArray
from dfbm.sampling.tile import Stream, Tile

_HASHED_ENTRIES = 2**23  # of the user's noise at a time


@dataclass(frozen=True)
class NoiseKind(ABC):
    """A value of the option `noise`. Standard errors follow from what it declares."""

    name: ClassVar[str]
    seeded: ClassVar[bool] = True  # otherwise the user supplies V, and its law is unknown
    paired: ClassVar[bool] = False  # samples 2j and 2j + 1 are draw j and its negative
    # If not 0, sample i is of sequence i mod this. Only the sequences are independent.
    sequences: ClassVar[int] = 0

    @abstractmethod
    def fill(self, tile: Tile) -> None:
        """Fill `tile.noise` with V of the tile's draws."""

    @property
    def dependent(self) -> bool:
        """Whether some samples depend on one another."""
        return self.paired or bool(self.sequences)

    @property
    def title(self) -> str:
        """The name as it is written within a sentence."""
        return self.name


class Random(NoiseKind):
    """Independent standard normals."""

    name = "random"

    def fill(self, tile: Tile) -> None:
        stream = Stream.NOISE.for_component(tile.component)
        tile.device.fill_normals(tile.seed, stream, tile.first, tile.noise)


class Antithetic(Random):
    """Each random sample, and then its negative."""

    name = "antithetic"
    paired = True


class Sobol(NoiseKind):
    """Owen-scrambled Sobol points.

    Sample i is point i div 32 of scrambling i mod 32. So any leading run of samples holds 32
    independent, equally good estimates, and their spread is an honest error.
    """

    name = "sobol"
    title = "Sobol"
    sequences = 32

    def fill(self, tile: Tile) -> None:
        stream = Stream.SCRAMBLING.for_component(tile.component)
        tile.device.fill_sobol_normals(tile.seed, stream, self.sequences, tile.first, tile.noise)


class Supplied(NoiseKind):
    """The user's own array, whose rows travel with each task."""

    name = "user"
    seeded = False

    def fill(self, tile: Tile) -> None:
        raise ValueError("these samples come from your own noise, and no seed can stand in for it")


RANDOM = Random()
SUPPLIED = Supplied()
# By the names that stores use.
NOISES: dict[str, NoiseKind] = {
    kind.name: kind for kind in (RANDOM, Antithetic(), Sobol(), SUPPLIED)
}


def checked_noise(rows: Any, dtype: str) -> AnyArray:
    """Return rows of the user's noise in the ensemble's type, or refuse any that is not finite."""
    with np.errstate(over="ignore"):
        values = np.ascontiguousarray(rows, dtype)
    if not np.isfinite(values).all():
        raise ValueError("noise must be finite, but it holds NaN or infinity")
    return values


def joined_noise(pieces: Sequence[Any], dtype: str) -> AnyArray | None:
    """Return consecutive pieces of the user's noise as one checked array, or None if none."""
    return checked_noise(np.concatenate(pieces), dtype) if pieces else None


def noise_digest(supplied: Any, dtype: str) -> str:
    """Return the SHA-256 by which a store recognises the user's noise."""
    digest = hashlib.sha256()
    rows = max(1, _HASHED_ENTRIES // supplied.shape[1])
    for start in range(0, len(supplied), rows):
        digest.update(checked_noise(supplied[start : start + rows], dtype).data)
    return digest.hexdigest()
