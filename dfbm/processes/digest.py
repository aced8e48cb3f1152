"""The text by which data name a user's covariance, since they cannot hold its code."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dfbm.model import Array
from dfbm.model.grid import thinned

Covariance = Callable[[float, Array, Array], Array]  # of H, s and t

_POINTS = np.append(np.geomspace(1e-4, 0.1, 7), np.arange(1, 26) * (5**0.5 - 1) / 2 % 1)
_NAMED_HURSTS = 8
_ROWS = 4  # whole rows of the covariance on the run's times


def _hashed(sums: Sequence[float]) -> str:
    """Each sum keeps nine digits, so that another machine's rounding gives the same hash."""
    text = " ".join(f"{value:.8e}" for value in sums)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _finite(values: Array) -> Array:
    return np.nan_to_num(values, posinf=0, neginf=0).ravel()


def _at_fixed_points(covariance: Covariance, hursts: Sequence[float], last: float) -> str:
    """A hash of the covariance at 33 shares of the last time."""
    times = last * np.append(_POINTS, 1)
    weights = 1 + np.outer(np.arange(1, 5), np.arange(len(times) ** 2) ** 1.5) * 2**0.5 % 1
    sums = []
    for hurst in hursts:
        values = _finite(covariance(hurst, times[:, None], times))
        sums += [*weights @ np.abs(values), weights[0] @ np.maximum(values, 0)]
    return _hashed(sums)


def _at_times(covariance: Covariance, hursts: Sequence[float], times: Array) -> str:
    """A hash of every time's variance, and of its covariance with the next and with a few more."""
    rows = times[thinned(len(times), _ROWS), None]
    pairs = [(times, times)]
    if len(times) > 1:
        pairs += [(times[:-1], times[1:]), (rows, times)]
    sums = []
    for hurst in hursts:
        for s, t in pairs:
            values = _finite(covariance(hurst, s, t))
            # Unequal weights show a feature that has only moved, and the smaller ones its sign.
            places = np.arange(len(values))
            weights = 1 + places * places % 1_000_003 * 2**0.5 % 1
            sums.append(float(weights @ np.where(values < 0, -values / 2, values)))
    return _hashed(sums)


def _grid_hash(times: Array) -> str:
    return hashlib.sha256((times + 0.0).astype("<f8").tobytes()).hexdigest()[:8]


@dataclass(frozen=True)
class Digest:
    """Hashes of a covariance, and where they were taken. Older data have only the first hash."""

    at_fixed_points: str
    last: float
    hursts: tuple[float, ...]
    grid: str = ""  # the run's times themselves
    at_times: str = ""  # the covariance on them

    @classmethod
    def of(cls, covariance: Covariance, hursts: Sequence[float], times: Array) -> Self:
        named = tuple(hursts[index] for index in thinned(len(hursts), _NAMED_HURSTS))
        last = float(times[-1])
        return cls(
            at_fixed_points=_at_fixed_points(covariance, named, last),
            last=last,
            hursts=named,
            grid=_grid_hash(times),
            at_times=_at_times(covariance, named, times),
        )

    @classmethod
    def parsed(cls, text: str) -> Self:
        hashes, last, *hursts = text.split()
        at_fixed_points, *on_run = hashes.split("-")[:3]
        return cls(at_fixed_points, float(last), tuple(map(float, hursts)), *on_run)

    def __str__(self) -> str:
        hashes = filter(None, [self.at_fixed_points, self.grid, self.at_times])
        return " ".join(["-".join(hashes), *map(repr, [self.last, *self.hursts])])

    def without_times(self) -> Self:
        """As older data have it."""
        return replace(self, grid="", at_times="")

    def matches(self, covariance: Covariance, times: Array | None) -> bool:
        """Whether a covariance has these hashes. `at_times` is tested only on the run's times."""
        if _at_fixed_points(covariance, self.hursts, self.last) != self.at_fixed_points:
            return False
        if times is None or _grid_hash(times) != self.grid:
            return True
        return _at_times(covariance, self.hursts, times) == self.at_times
