"""The law of paths given some observations, from the closed-form covariance and LAPACK."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from dfbm.model import AnyArray, Array, Mask
from dfbm.model.given import ELAPSED, Given
from dfbm.processes.laws import Altered, Law, Moved
from dfbm.verification.resolution import Resolution

MAX_OBSERVED = 8192
_MAX_ENTRIES = 2**27  # observations × times
_ENTRIES = 2**20  # of a covariance at a time


def require_within_limits(given: Given, times: int) -> None:
    if (count := len(given.times)) > MAX_OBSERVED or count * times > _MAX_ENTRIES:
        raise ValueError(
            f"verify is limited to {MAX_OBSERVED:,} given observations, and to {_MAX_ENTRIES:,} "
            f"observations × times; got {count:,} × {times:,}"
        )


def on_own_clock(source: Any) -> tuple[Any, bool]:
    """A fit's samples get the times of their law in place of the data's; and whether they did."""
    if not isinstance(source, xr.DataArray | xr.Dataset) or ELAPSED not in source.coords:
        return source, False
    paths = source.get("paths", source) if isinstance(source, xr.Dataset) else source
    if not ((given := Given.among(paths.attrs)) and given.fitted):
        return source, False
    return source.assign_coords(t=source[ELAPSED].variable).drop_vars(ELAPSED), True


@dataclass(frozen=True)
class _FromFirst(Altered):
    """A path with stationary increments, less its first observation."""

    time: float
    noise: float

    def _spans(self, s: Array, t: Array | float) -> Array:
        return self.law.increment_variance(np.minimum(s, t), np.maximum(s, t))

    def covariance(self, s: Array, t: Array) -> Array:
        both = self.variance(s)[:, None] + self.variance(t)
        return (both - self._spans(s[:, None], t)) / 2

    def variance(self, t: Array) -> Array:
        return self._spans(t, self.time) + self.noise**2

    def increment_variance(self, s: Array, t: Array) -> Array:
        return self.law.increment_variance(s, t)


def _left(variances: Array, explained: Array) -> Array:
    rest = variances - np.einsum("ij,ij->j", explained, explained)
    return np.asarray(np.maximum(rest, 1e-16 * variances))


@dataclass(frozen=True, eq=False)
class Conditioned:
    """It is a `Law` about its `mean`."""

    process: Law
    given: Given
    times: Array  # at which it will be asked most

    @cached_property
    def _prior(self) -> Law:
        if not (fitted := self.given.fitted):
            return self.process
        first = float(self.given.times[0]), float(self.given.noise[0])
        return _FromFirst(Moved(self.process, fitted.sigma), *first)

    @cached_property
    def _informative(self) -> Mask:
        random = self._prior.variance(self.given.times) > 0
        random[0] &= not self.given.fitted
        return random

    def _crossed(self, t: Array) -> Array:
        observed = self.given.times[self._informative]
        found, step = (
            np.empty((len(observed), len(t)), order="F"),
            _ENTRIES // len(self.given.times),
        )
        for start in range(0, len(t) * bool(len(observed)), step):
            found[:, start : start + step] = self._prior.covariance(observed, t[start:][:step])
        return found

    @cached_property
    def _lower(self) -> Array:
        matrix = self._crossed(self.given.times[self._informative])
        np.fill_diagonal(matrix, matrix.diagonal() + self.given.noise[self._informative] ** 2)
        try:
            return np.asarray(cholesky(matrix, lower=True, overwrite_a=True))
        except LinAlgError:
            raise ValueError("cannot judge: the given times are too close to tell apart") from None

    def _solved(self, columns: Array) -> Array:
        return np.asarray(solve_triangular(self._lower, columns, lower=True, overwrite_b=True))

    @cached_property
    def _table(self) -> Array:
        return self._solved(self._crossed(self.times))

    def _explained(self, t: Array) -> Array:
        """The covariance of the values at these times with the whitened observations."""
        places = self.times.searchsorted(t).clip(0, len(self.times) - 1)
        if "_table" in vars(self) and np.array_equal(self.times[places], t):
            return self._table[:, places]
        return self._solved(self._crossed(t))

    @cached_property
    def mean(self) -> Array:
        """(component, time)."""
        given, fitted = self.given, self.given.fitted
        drift = fitted.drift if fitted else 0.0
        level = (given.values[:, :1] - drift * given.times[0]) * bool(fitted)
        rest = (given.values - level - drift * given.times)[:, self._informative]
        return np.asarray(level + drift * self.times + self._solved(rest.T).T @ self._table)

    @cached_property
    def precision(self) -> float:
        """What is left of a variance has the rounding of all of it."""
        before = self._prior.variance(self.times)
        return 10 * self.process.precision * float((before / _left(before, self._table)).max())

    def covariance(self, s: Array, t: Array) -> Array:
        return self._prior.covariance(s, t) - self._explained(s).T @ self._explained(t)

    def variance(self, t: Array) -> Array:
        before, explained = self._prior.variance(t), self._explained(t)
        return _left(before, explained)

    def increment_variance(self, s: Array, t: Array) -> Array:
        before, explained = self._prior.increment_variance(s, t), self._explained(t)
        explained -= self._explained(s)
        return _left(before, explained)


def left_random(law: Law, given: Given, times: Array) -> Mask:
    """Those at which the paths are not known."""
    random = ~np.isin(times, given.times[given.noise == 0])
    return random if given.fitted else random & (law.variance(times) > 0)


class Centring(NamedTuple):
    """Takes the mean off some paths, and sets the times at which they are known apart."""

    random: Mask
    mean: Array  # at every time
    slack: Array  # how far rounding may move a value

    @classmethod
    def of(
        cls, law: Conditioned, row: int, times: Array, epsilon: float, resolution: Resolution
    ) -> "Centring":
        given, random, mean = law.given, np.isin(times, law.times), np.zeros(len(times))
        seen = np.isin(given.times, times) & (given.noise == 0)
        mean[times.searchsorted(given.times[seen])] = given.values[row, seen]
        mean[random] = law.mean[row]
        sizes = np.abs(mean) + 6 * np.sqrt(law.variance(law.times).max())
        steps = resolution.rounding.steps(np.where(random, sizes, np.abs(mean)))
        return cls(random, mean, steps + (4 * epsilon + 1e-9) * sizes)

    def __call__(self, rows: AnyArray) -> tuple[Array, Array]:
        """The random part; and at each other time, the largest error that is not rounding."""
        centred = rows - self.mean
        errors = np.nan_to_num(np.abs(centred[:, ~self.random]), nan=np.inf).max(axis=0, initial=0)
        return centred[:, self.random], np.where(errors > self.slack[~self.random], errors, 0.0)
