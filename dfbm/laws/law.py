"""A process at one H, and the laws made from that. Data are compared with these."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dfbm.laws.process import KnownProcess
from dfbm.model import Array
from dfbm.spectral import legendre


class Law(Protocol):
    """A centred Gaussian process. Times are 1-D arrays."""

    @property
    def precision(self) -> float:
        """The error of `covariance`, as a fraction of the product of the two deviations."""

    def covariance(self, s: Array, t: Array) -> Array:
        """The matrix over s and t."""

    def variance(self, t: Array) -> Array: ...

    def increment_variance(self, s: Array, t: Array) -> Array:
        """Var(B(t) − B(s)) for each pair s < t."""


@dataclass(frozen=True)
class ProcessLaw:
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


@dataclass(frozen=True, eq=False)
class Truncated:
    """The Legendre series with coefficients `matrix` @ V."""

    matrix: Array
    horizon: float
    precision = 1e-14

    def _basis(self, t: Array) -> Array:
        return legendre(len(self.matrix), t, horizon=self.horizon)

    def _norms(self, s: Array | None, t: Array) -> Array:
        result, step = np.empty(len(t)), 2**20 // len(self.matrix)
        for start in range(0, len(t), step):
            part = slice(start, start + step)
            basis = self._basis(t[part]) - (0 if s is None else self._basis(s[part]))
            result[part] = np.square(basis @ self.matrix).sum(axis=1)
        return result

    def covariance(self, s: Array, t: Array) -> Array:
        return (self._basis(s) @ self.matrix) @ (self._basis(t) @ self.matrix).T

    def variance(self, t: Array) -> Array:
        return self._norms(None, t)

    def increment_variance(self, s: Array, t: Array) -> Array:
        return self._norms(s, t)


@dataclass(frozen=True)
class Altered:
    law: Law

    @property
    def precision(self) -> float:
        return self.law.precision


@dataclass(frozen=True)
class Affine(Altered):
    """`sigma` times another law, with its clock started at `origin`."""

    sigma: float = 1.0
    origin: float = 0.0

    def clock(self, t: Array) -> Array:
        """The times at which the other law is evaluated."""
        return np.maximum(t - self.origin, 0)

    def covariance(self, s: Array, t: Array) -> Array:
        return self.sigma**2 * self.law.covariance(self.clock(s), self.clock(t))

    def variance(self, t: Array) -> Array:
        return self.sigma**2 * self.law.variance(self.clock(t))

    def increment_variance(self, s: Array, t: Array) -> Array:
        return self.sigma**2 * self.law.increment_variance(self.clock(s), self.clock(t))
