"""What dfbm asks of a process. The covariance is enough; each subclass unlocks more."""

import math
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from typing import Any, ClassVar, Self

import numpy as np

from dfbm.model import Array


class Process(ABC):
    """A centred Gaussian process. Subclass it, define `covariance`, and pass an instance.

    It then samples, stores, runs on workers and verifies. Its attribute `name`, or else the
    name of its class, labels the data.

    The sampler is compared with the covariance at every pair of times, up to 16,384 steps, and a
    longer run warns. If the covariance is smooth away from s = t, with no feature at single times
    or lags, set `smooth = True` in the class: then only some pairs are compared, with no warning.

    Examples
    --------
    >>> import dfbm
    >>> class Subfractional(dfbm.Process):
    ...     def covariance(self, hurst, s, t):
    ...         p = 2 * hurst
    ...         return s**p + t**p - ((s + t) ** p + abs(t - s) ** p) / 2
    >>> dfbm.verify(dfbm.Ensemble(0.3, 1000, steps=32, process=Subfractional(), seed=1)).passed
    True
    """

    @abstractmethod
    def covariance(self, hurst: float, s: Array, t: Array) -> Array:
        """E X(s) X(t), element by element, for one H and arrays of times."""


@dataclass(frozen=True)
class KnownProcess(Process):
    """A process as dfbm holds it. Its fields are its parameters.

    The verifier relies on `covariance`, `variance` and `increment_variance`, which broadcast.
    The other methods serve the samplers, so a fault in one of them fails verification.
    """

    name: ClassVar[str]
    long_name: ClassVar[str] = ""  # on its paths; unset: `label`
    title: ClassVar[str] = ""  # of its law, in a report; unset: `label`
    store_format: ClassVar[int] = 2  # the first that knows it
    precision: ClassVar[float] = 1e-13  # of `covariance`, relative to the two deviations
    self_similar: ClassVar[bool] = False  # B(ct) has the law of c^H B(t)
    stationary_increments: ClassVar[bool] = False
    many_hursts: ClassVar[bool] = False  # its two variances broadcast over an array of H
    locally_fbm: ClassVar[bool] = False  # neighbouring increments are correlated as fBm's are
    # Hints for a user whose paths fail verification, or give a wrong estimate of H.
    often_approximated: ClassVar[bool] = False  # other tools draw it by schemes on the grid
    caveat: ClassVar[str] = ""

    @property
    def label(self) -> str:
        """The name and the parameters, as a user may write them."""
        parameters = ",".join(f"{name}={value!r}" for name, value in asdict(self).items())
        return f"{self.name}:{parameters}" if parameters else self.name

    @property
    def random_start(self) -> bool:
        """Whether the value at t = 0 has a variance."""
        return bool(self.variance(0.5, np.zeros(1))[0] > 0)

    def attributes(self) -> dict[str, Any]:
        """Return the attributes that record the process in Datasets and stores."""
        attributes: dict[str, Any] = {"process": self.label}
        if self.random_start:
            attributes["random_start"] = 1
        return attributes

    def variance(self, hurst: float, t: Array) -> Array:
        """Return Var B(t)."""
        return self.covariance(hurst, t, t)

    def increment_variance(self, hurst: float, s: Array, t: Array) -> Array:
        """Return Var(B(t) − B(s)) for s < t."""
        return self.variance(hurst, s) + self.variance(hurst, t) - 2 * self.covariance(hurst, s, t)

    def other_kernels(self, hurst: float) -> dict[str, float]:
        """Return the kernels that other tools use for this process, with the scale of each."""
        return {}

    # The rest matters only for a user's own process, whose code is not in the data that name it.

    @property
    def has_covariance(self) -> bool:
        """Whether `covariance` can be evaluated."""
        return True

    def require_covariance(self) -> None:
        """Ask for the user's object, if the covariance cannot be evaluated without it."""
        if not self.has_covariance:
            raise ValueError(
                f"these paths are of your own process {self.label!r}, and data never hold code: "
                "pass it again as process (--process FILE.py:NAME)"
            )

    def is_same_as(self, other: "KnownProcess", times: Array | None = None) -> bool:
        """Return whether the other has this covariance. The run's times make the test finer."""
        return self == other

    def with_covariance_from(
        self, other: "KnownProcess | None", times: Array | None = None
    ) -> Self:
        """Return this process, with the other's code if that has this covariance."""
        return self

    def with_older_digest(self) -> Self:
        """Return this process as release 0.2 named it."""
        return self

    def checks_all_pairs(self, steps: int) -> bool:
        """Return whether a factor of so many steps is checked at every pair of times."""
        return False


class Volterra(KnownProcess):
    """A self-similar process ∫ k_H(t, s) dW(s) over s < t, where W is a Brownian motion.

    It unlocks an order above 0, `brownian`, `strong` and `weak`. Times lie in [0, 1]. Intervals are
    shaped (interval, 2), and any two are the same or do not overlap.
    """

    self_similar = True
    store_format = 1
    highest_for_blocks: ClassVar[float] = 1.0  # the H past which `increment_block` is too coarse

    def is_its_driver(self, hurst: float) -> bool:
        """Return whether the process at this H is W itself, as fBm is at H = ½."""
        if hurst != 0.5:
            return False
        one = np.ones(1)
        moments = (self.variance(hurst, one)[0], self.driver_covariance(hurst, 1.0, one)[0])
        return all(math.isclose(moment, 1) for moment in moments)  # then E (B(1) − W(1))² = 0

    @abstractmethod
    def increment_covariance(self, hurst: float, times: Array) -> Array:
        """Return at least the lower triangle of the covariance of B(t₁), B(t₂) − B(t₁), …"""

    @abstractmethod
    def modes(self, hurst: float, order: int, times: Array) -> Array:
        """Return the modes G_k(t), the kernel applied to each Legendre polynomial, as (t, k)."""

    @abstractmethod
    def mode_changes(self, hurst: float, order: int, times: Array, lengths: Array) -> Array:
        """Return the modes' changes over steps that end at these times, without cancelling."""

    @abstractmethod
    def driver_covariance(self, hurst: float, t: float, s: Array) -> Array:
        """Return E B(t) W(s) for 0 < s ≤ t."""

    @abstractmethod
    def increment_block(self, hurst: float, rows: Array, columns: Array) -> tuple[Array, Array]:
        """Return the covariances of the increments over two lists of intervals, and their errors.

        Rounding would pass for rank, so the formula must not cancel, or else the errors must say
        by how much it does. It may load Numba.
        """

    @abstractmethod
    def driver_block(self, hurst: float, rows: Array, columns: Array) -> Array:
        """Return the covariances of B's increments over `rows` with W's over `columns`.

        The formula must not cancel.
        """

    @abstractmethod
    def series(self, hurst: float, order: int, pathwise: bool) -> Array:
        """Return the matrix from V to the Legendre coefficients of `strong`, or else of `weak`."""


class Embeddable(Volterra):
    """A `Volterra` process whose stationary increments embed in a circulant, for the FFT route."""

    stationary_increments = True

    @abstractmethod
    def autocovariance(self, hurst: float, count: int) -> Array:
        """Return the covariance of unit-step increments at lags 0 … count − 1, for count > 2."""
