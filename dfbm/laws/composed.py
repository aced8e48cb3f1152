"""Laws that wrap any other: conditioned on observations, or truncated to a Legendre series."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dfbm.laws.continuity import LocalFbm
from dfbm.laws.law import (
    FEATURES_OF_A_KERNEL,
    NO_KERNEL,
    ComposedLaw,
    Restriction,
    conflict,
)
from dfbm.laws.observations import Given
from dfbm.laws.path_law import PathLaw
from dfbm.laws.process import Volterra
from dfbm.model import Array
from dfbm.spectral import legendre

_BASIS_ENTRIES = 2**20  # of the Legendre basis, evaluated at a time


@dataclass(frozen=True)
class Conditioned(ComposedLaw):
    """The base law, given some observations of the path.

    `marginal` and `increments` are those of the base. The sampler conditions its factor
    (`linalg.conditional`), and the verifier its closed form (`verification.conditional_law`), so
    that a fault in one shows up against the other.
    """

    observations: Given

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.base.given:
            raise conflict("given", "given", "put all the observations in one")
        self.base.require_conditionable(self.observations)

    @property
    def given(self) -> Given:
        return self.observations

    def local_fbm(self, hursts: Array, times: Array) -> LocalFbm | None:
        # Forecasts are relabelled, and joined with those of other fits.
        if self.observations.fitted:
            return None
        return self.base.local_fbm(hursts, times)

    def restrictions(self) -> Iterator[Restriction]:
        yield Restriction("given", FEATURES_OF_A_KERNEL, "conditioning keeps no white noise")
        yield from self.base.restrictions()

    def attributes(self) -> dict[str, Any]:
        attributes = self.base.attributes() | {"given": self.observations.text}
        if self.observations.fitted:
            attributes["random_start"] = 1
        return attributes


class Method(NamedTuple):
    """A value of the option `method`."""

    name: str
    truncated: bool  # a Legendre series, and so biased
    pathwise: bool  # it follows the white noise, and does not merely match the law


EXACT = Method("exact", truncated=False, pathwise=True)
STRONG = Method("strong", truncated=True, pathwise=True)
WEAK = Method("weak", truncated=True, pathwise=False)
METHODS = {method.name: method for method in (EXACT, STRONG, WEAK)}


@dataclass(frozen=True, eq=False)
class SeriesLaw:
    """The `PathLaw` of a Legendre series on [0, horizon] whose coefficients are `matrix` @ V."""

    matrix: Array
    horizon: float

    precision = 1e-14

    def _basis(self, t: Array) -> Array:
        return legendre(len(self.matrix), t, horizon=self.horizon)

    def _variances(self, starts: Array | None, ends: Array) -> Array:
        """Return the variance of each increment; or, without starts, of each value."""
        variances = np.empty(len(ends))
        count = _BASIS_ENTRIES // len(self.matrix)
        for first in range(0, len(ends), count):
            part = slice(first, first + count)
            basis = self._basis(ends[part])
            if starts is not None:
                basis = basis - self._basis(starts[part])
            variances[part] = np.square(basis @ self.matrix).sum(axis=1)
        return variances

    def covariance(self, s: Array, t: Array) -> Array:
        return (self._basis(s) @ self.matrix) @ (self._basis(t) @ self.matrix).T

    def variance(self, t: Array) -> Array:
        return self._variances(None, t)

    def increment_variance(self, s: Array, t: Array) -> Array:
        return self._variances(s, t)


@dataclass(frozen=True)
class Truncated(ComposedLaw):
    """The law that the paper's `strong` or `weak` method draws in the place of the base law."""

    method: Method
    order: int
    horizon: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.process, Volterra):
            option = f"process {self.process.label!r}"
            raise conflict(option, f"method {self.method.name!r}", NO_KERNEL)

    def local_fbm(self, hursts: Array, times: Array) -> None:
        return None  # a polynomial is smooth

    def marginal(self, hurst: float) -> PathLaw:
        assert isinstance(self.process, Volterra)
        matrix = self.process.series(hurst, self.order, self.method.pathwise)
        return SeriesLaw(matrix * self.horizon ** (hurst + 0.5), self.horizon)
