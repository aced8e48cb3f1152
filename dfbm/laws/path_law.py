"""The Gaussian law of one real-valued path, by its closed-form covariance.

`Law.marginal` gives one of these for each H. The verifier and the derived arrays compare data with
it, and transform it further. No sampler's code is involved.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dfbm.laws.process import KnownProcess
from dfbm.model import Array


class PathLaw(Protocol):
    """The law of a centred Gaussian path X. All times are 1-D arrays."""

    @property
    def precision(self) -> float:
        """The error of `covariance`, as a fraction of the product of the two deviations."""

    def covariance(self, s: Array, t: Array) -> Array:
        """Return the matrix E X(s_i) X(t_j)."""

    def variance(self, t: Array) -> Array:
        """Return Var X(t_i) for each time."""

    def increment_variance(self, s: Array, t: Array) -> Array:
        """Return Var(X(t_i) − X(s_i)) for each pair s_i < t_i."""


@dataclass(frozen=True)
class ProcessLaw:
    """A process at one value of H."""

    process: KnownProcess
    hurst: float

    @property
    def precision(self) -> float:
        return self.process.precision

    def covariance(self, s: Array, t: Array) -> Array:
        return self.process.covariance(self.hurst, s[:, None], t)

    def variance(self, t: Array) -> Array:
        return self.process.variance(self.hurst, t)

    def increment_variance(self, s: Array, t: Array) -> Array:
        return self.process.increment_variance(self.hurst, s, t)


@dataclass(frozen=True)
class Affine:
    """The law of sigma · X(t − origin), where X follows `law`. It is X(0) before the origin."""

    law: PathLaw
    sigma: float = 1.0
    origin: float = 0.0

    @property
    def precision(self) -> float:
        return self.law.precision

    def clock(self, t: Array) -> Array:
        """Return the times at which `law` is evaluated."""
        return np.maximum(t - self.origin, 0)

    def covariance(self, s: Array, t: Array) -> Array:
        return self.sigma**2 * self.law.covariance(self.clock(s), self.clock(t))

    def variance(self, t: Array) -> Array:
        return self.sigma**2 * self.law.variance(self.clock(t))

    def increment_variance(self, s: Array, t: Array) -> Array:
        return self.sigma**2 * self.law.increment_variance(self.clock(s), self.clock(t))


@dataclass(frozen=True)
class Pinned:
    """The law of a bridge: X, which follows `law`, given its value at one time, less its mean."""

    law: PathLaw
    time: float

    @property
    def precision(self) -> float:
        return self.law.precision

    def _regression(self, t: Array) -> Array:
        """Return the covariance of X(t) with the standardised value at the pinned time."""
        pin = np.array([self.time])
        return np.asarray(self.law.covariance(t, pin)[:, 0] / np.sqrt(self.law.variance(pin)))

    def covariance(self, s: Array, t: Array) -> Array:
        return self.law.covariance(s, t) - np.outer(self._regression(s), self._regression(t))

    def variance(self, t: Array) -> Array:
        return np.where(t == self.time, 0.0, self.law.variance(t) - self._regression(t) ** 2)

    def increment_variance(self, s: Array, t: Array) -> Array:
        explained = (self._regression(t) - self._regression(s)) ** 2
        return self.law.increment_variance(s, t) - explained
