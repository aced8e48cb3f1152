"""The times of a path."""

from dataclasses import dataclass

import numpy as np

from dfbm.model import Array, Indices

_SUMMED_ROUNDING = 2e-13  # of a time: what adding up 10,000 steps may lose
_STEPS_FROM_ZERO = 5e6  # a time that lies further out is forgiven only a millionth of a step


@dataclass(frozen=True)
class Grid:
    """The times of a path, as a value that is small for an even grid of any length."""

    steps: int  # the number of non-zero times
    horizon: float
    listed: bytes | None = None  # the float64 times, unless they divide [0, horizon] evenly

    @classmethod
    def from_times(cls, times: Array, horizon: float) -> "Grid":
        """Return the grid of these increasing times. It lists them only if they are not even."""
        steps = int(np.count_nonzero(times))
        if np.array_equal(times, np.linspace(0, horizon, steps + 1)):
            return cls(steps, horizon)
        return cls(steps, horizon, (times + 0.0).tobytes())  # adding 0 turns −0 into 0

    @property
    def times(self) -> Array:
        if self.listed is None:
            return np.linspace(0, self.horizon, self.steps + 1)
        return np.frombuffer(self.listed).copy()

    @property
    def last(self) -> float:
        """The last time, which need not be the horizon."""
        return self.horizon if self.listed is None else float(np.frombuffer(self.listed)[-1])

    @property
    def size(self) -> int:
        """The number of times, with t = 0 if that is one of them."""
        return self.steps + 1 if self.listed is None else len(self.listed) // 8

    @property
    def uniform(self) -> bool:
        """Whether the non-zero times are Δ, 2Δ, …, up to rounding."""
        if self.listed is None:
            return True
        later = self.times[-self.steps :]
        regular = np.arange(1, self.steps + 1) / self.steps * later[-1]
        return bool(np.abs(later - regular).max() <= 8 * np.finfo(float).eps * later[-1])


def rounding_slack(times: Array) -> Array:
    """Return how far from each of these increasing times a value may lie and still mean it.

    It is what adding up the steps may lose. But far from 0, as on clock times, that would be a real
    part of a step. So the slack is at most a millionth of the gap to the nearest time, unless two
    float spacings are more.
    """
    sizes = np.abs(times)
    gaps = np.diff(times, prepend=-np.inf, append=np.inf)
    steps = np.minimum(gaps[:-1], gaps[1:])
    if np.count_nonzero(times) == 1:  # a lone time shows no step, so take the unit for one
        steps = np.ones(len(times))
    summed = np.minimum(sizes, steps * max(len(times), _STEPS_FROM_ZERO))
    return np.asarray(np.maximum(_SUMMED_ROUNDING * summed, 2 * np.spacing(sizes)))


def nearest_places(times: Array, wanted: Array) -> Indices:
    """Return the index of the nearest of some increasing times, for each wanted time."""
    after = times.searchsorted(wanted).clip(max=len(times) - 1)
    before = np.maximum(after - 1, 0)
    # Compared by distances, since adjacent floats have no midpoint.
    return np.where(wanted - times[before] < times[after] - wanted, before, after)


def thinned(size: int, count: int) -> Indices:
    """Return at most `count` evenly spread indices below `size`, with the first and the last."""
    return np.unique(np.linspace(0, size - 1, min(size, count)).round().astype(np.intp))
