"""What the first few paths show about how all of them were recorded."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from dfbm.files.dates import ReadOrigin
from dfbm.files.rounding import Rounding, rounding_of
from dfbm.files.tracks import Tracks
from dfbm.model import AnyArray, Array

NEGLIGIBLE = 1e-6  # a first value that is this part of a step stands for 0


def head_rows(size: int) -> int:
    """How many paths of this length to look at."""
    return max(1, min(256, 2**16 // size))


@dataclass(frozen=True, eq=False)
class HeadSample:
    """The first paths of one H, as they are stored."""

    head: AnyArray  # (sample, t)
    summed: bool = False  # they are increments, which the reader adds up

    @cached_property
    def same_start(self) -> bool:
        return bool((self.head[:, 0] == self.head[0, 0]).all())

    @cached_property
    def rounding(self) -> Rounding:
        # A start that all paths share was often put there afterwards.
        fixed = self.same_start and len(self.head) > 1
        return rounding_of(self.head[:, 1:] if fixed and self.head.shape[1] > 1 else self.head)

    @property
    def paths(self) -> Array:
        """Those that are finite."""
        values = self.head[np.isfinite(self.head).all(axis=1)].astype(np.float64)
        return np.cumsum(values, axis=1) if self.summed else values

    @property
    def starts_at_zero(self) -> bool:
        """Whether the first values are 0, or what arithmetic or packing has left of it."""
        first, following = np.abs(self.head[:, 0]), np.abs(self.head[:, 1:9])
        if not first.any():
            return True
        if not following.size or not np.isfinite(following).any():
            return False
        if first.max() <= NEGLIGIBLE * np.median(following[np.isfinite(following)]):
            return True
        residue = 8 * np.finfo(self.head.dtype).eps * np.abs(self.head).max()
        if len(first) > 1 and first.max() <= residue < np.inf:
            return True
        return self.same_start and bool(first[0] <= 0.501 * self.rounding.step)

    @property
    def starts_fixed(self) -> bool:
        """Whether the first values are not random: all 0, or all equal and not by rounding."""
        if self.starts_at_zero or self.summed or not self.same_start or self.head.shape[1] < 2:
            return self.starts_at_zero
        with np.errstate(all="ignore"):
            second = self.head[:, 1].astype(np.float64)
            chance = (self.rounding.steps(second).max() + 1e-300) / second.std()
            return bool(np.minimum(chance, 1) ** (len(second) - 1) < 1e-9)


class Provenance(NamedTuple):
    """What a reader hands on beside the values."""

    times: Array
    recordings: list[HeadSample]  # one for each H; none for dfbm's own draws
    time_errors: Array | None = None  # the most that each time may have been moved by rounding
    assumed: bool = False  # neither the data nor the options said anything about time
    tracks: Tracks | None = None  # the same paths, if they do not all have every time
    account: str = ""  # how the data were read
    local: bool = False  # only this process can read the values
    dated: bool = False  # the times are a calendar's; they are scaled, unless they are free
    epoch: ReadOrigin = None  # of free times
    start: float | None = None  # of free times: where the first increment begins, or NaN
    names: Mapping[str, AnyArray] = MappingProxyType({})  # of each path, as a table has them


def head_samples_of(head: AnyArray, summed: bool = False) -> list[HeadSample]:
    """From the first paths, with axes ([H,] sample, t)."""
    return [HeadSample(rows, summed) for rows in head.reshape(-1, *head.shape[-2:])]
