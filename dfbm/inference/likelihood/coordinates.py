"""The coordinates in which a search moves: each parameter's range, stretched over the real line."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from scipy.special import expit, logit

EDGE = 1e-3  # a search stays this share of a bounded range away from its ends


class TimeScales(NamedTuple):
    """The lengths of time in some data, which set the ranges that are searched."""

    shortest_step: float
    mean_step: float
    longest_path: float

    def scaled(self, factor: float) -> "TimeScales":
        """Return the same lengths in another unit."""
        return TimeScales._make(factor * length for length in self)


@dataclass(frozen=True)
class Coordinate:
    """Maps the values of a parameter between its `limits` to *positions* on the real line.

    The map is a logit between two limits, a logarithm beside one, and an inverse sinh with none.
    """

    name: str
    limits: tuple[float, float]
    lower: float = float(logit(EDGE))  # the least position that is searched
    upper: float = float(logit(1 - EDGE))
    starts: tuple[float, ...] = ()  # positions, in order, from which a search may set out
    unit: float = 1.0  # the size of a usual value, if there are no limits

    def value(self, position: float) -> float:
        low, high = self.limits
        if math.isfinite(high - low):
            return low + (high - low) * float(expit(position))
        if math.isfinite(low):
            return low + math.exp(position)
        if math.isfinite(high):
            return high - math.exp(-position)
        return self.unit * math.sinh(position)

    def position(self, value: float) -> float:
        """Return the position of a value, or the nearest one that is searched."""
        low, high = self.limits
        if not low < value < high:
            return self.lower if value <= low else self.upper
        if math.isfinite(high - low):
            position = float(logit((value - low) / (high - low)))
        elif math.isfinite(low):
            position = math.log(value - low)
        elif math.isfinite(high):
            position = -math.log(high - value)
        else:
            position = math.asinh(value / self.unit)
        return min(max(position, self.lower), self.upper)

    def starting_from(self, values: Iterable[float]) -> Self:
        """Return this coordinate with these values among its starts."""
        return replace(self, starts=tuple(sorted({*self.starts, *map(self.position, values)})))


@dataclass(frozen=True)
class NoiseCoordinate(Coordinate):
    """The position ln(1 + (value / unit)²), which is even in a small variance and includes 0."""

    def value(self, position: float) -> float:
        return self.unit * math.sqrt(math.expm1(position))

    def position(self, value: float) -> float:
        return min(math.log1p((value / self.unit) ** 2), self.upper)


HURST = Coordinate("hurst", (0.0, 1.0), starts=(-3.5, 3.5))
