"""What the first few paths show: how the values were rounded, and whether they start at 0."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dfbm.files.rounding import Rounding, rounding_of
from dfbm.model import AnyArray, Array

NEGLIGIBLE = 1e-6  # a first value that is this fraction of a step stands for 0
_MAX_HEAD_PATHS = 256
_MAX_HEAD_VALUES = 2**16
_PREVIEW_VALUES = 2**20  # in which marks for missing values are looked for
_IMPLAUSIBLE = 1e-9  # a coincidence with less than this probability is taken to have a cause


@dataclass(frozen=True, eq=False)
class HeadSample:
    """The first paths of one H, as they are stored."""

    head: AnyArray  # (sample, t)
    summed: bool = False  # the values are increments, which the reader adds up

    @cached_property
    def same_start(self) -> bool:
        """Whether all the paths have the same first value."""
        return bool((self.head[:, 0] == self.head[0, 0]).all())

    @cached_property
    def rounding(self) -> Rounding:
        """The rounding of the values, apart from a shared start, which is often added later."""
        if self.same_start and min(self.head.shape) > 1:
            return rounding_of(self.head[:, 1:])
        return rounding_of(self.head)

    @property
    def paths(self) -> Array:
        """The paths whose values are all finite, added up if they are stored as increments."""
        values = self.head[np.isfinite(self.head).all(axis=1)].astype(np.float64)
        return np.cumsum(values, axis=1) if self.summed else values

    @property
    def starts_at_zero(self) -> bool:
        """Whether the first values are 0, or what arithmetic or packing has left of 0."""
        first = np.abs(self.head[:, 0])
        if not first.any():
            return True
        following = np.abs(self.head[:, 1:9])
        following = following[np.isfinite(following)]
        if not following.size:
            return False
        if first.max() <= NEGLIGIBLE * np.median(following):
            return True
        arithmetic_error = 8 * np.finfo(self.head.dtype).eps * np.abs(self.head).max()
        if len(first) > 1 and first.max() <= arithmetic_error < np.inf:
            return True
        return self.same_start and bool(first[0] <= 0.501 * self.rounding.step)

    @property
    def starts_fixed(self) -> bool:
        """Whether the first values are not random: all 0, or all equal and not by rounding."""
        if self.starts_at_zero:
            return True
        if self.summed or not self.same_start or self.head.shape[1] < 2:
            return False
        with np.errstate(all="ignore"):
            # The chance that rounding makes two values equal, if they spread as the second ones do.
            second = self.head[:, 1].astype(np.float64)
            tie_chance = (self.rounding.steps(second).max() + 1e-300) / second.std()
            return bool(np.minimum(tie_chance, 1) ** (len(second) - 1) < _IMPLAUSIBLE)


def head_rows(times: int) -> int:
    """Return how many paths make a head sample, if each has this many times."""
    return max(1, min(_MAX_HEAD_PATHS, _MAX_HEAD_VALUES // times))


def preview_rows(shape: tuple[int, ...]) -> int:
    """Return how many samples a reader looks at, of paths ([H,] [component,] sample, t)."""
    return max(head_rows(shape[-1]), _PREVIEW_VALUES // math.prod((*shape[:-2], shape[-1])))


def head_samples_of(paths: AnyArray, summed: bool = False) -> list[HeadSample]:
    """Return a head sample for each H and component of paths ([H,] [component,] sample, t)."""
    head = paths[..., : head_rows(paths.shape[-1]), :]
    return [HeadSample(rows, summed) for rows in head.reshape(-1, *head.shape[-2:])]
