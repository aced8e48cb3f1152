"""The user's own array, whose rows travel with each task."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from dfbm.model import AnyArray, Array
from dfbm.model.noise_kind import NoiseKind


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
