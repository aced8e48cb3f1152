"""What dfbm asks of a process. The covariance is enough; each subclass unlocks more."""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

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
        """Its name and parameters, as a user may write them."""
        parameters = ",".join(f"{name}={value!r}" for name, value in asdict(self).items())
        return f"{self.name}:{parameters}" if parameters else self.name

    @property
    def random_start(self) -> bool:
        """Whether it has a variance at t = 0."""
        return bool(self.variance(0.5, np.zeros(1))[0] > 0)

    @property
    def has_covariance(self) -> bool:
        """Whether its covariance can be evaluated."""
        return True

    def require_covariance(self) -> None:
        if not self.has_covariance:
            raise ValueError(
                f"these paths are of your own process {self.label!r}, and data never hold code: "
                "pass it again as process (--process FILE.py:NAME)"
            )

    def attributes(self) -> dict[str, Any]:
        return {"process": self.label} | ({"random_start": 1} if self.random_start else {})

    def variance(self, hurst: float, t: Array) -> Array:
        return self.covariance(hurst, t, t)

    def increment_variance(self, hurst: float, s: Array, t: Array) -> Array:
        """Var(B(t) − B(s)) for s < t."""
        return self.variance(hurst, s) + self.variance(hurst, t) - 2 * self.covariance(hurst, s, t)

    def other_kernels(self, hurst: float) -> dict[str, float]:
        """The kernels that other tools use for it, each with the scale that it gives the paths."""
        return {}


class Volterra(KnownProcess):
    """∫ k_H(t, s) dW(s) over s < t: self-similar, and the Brownian motion W itself at H = ½.

    It unlocks an order above 0, `brownian`, `strong`, `weak` and the causal route. Times lie in
    [0, 1]. Intervals are shaped (interval, 2), and any two are the same or do not overlap.
    """

    self_similar, store_format = True, 1
    highest_for_blocks: ClassVar[float] = 1.0  # the H past which `increment_block` is too coarse

    @abstractmethod
    def increment_covariance(self, hurst: float, times: Array) -> Array:
        """At least the lower triangle of the covariance of B(t₁), B(t₂) − B(t₁), and so on."""

    @abstractmethod
    def modes(self, hurst: float, order: int, times: Array) -> Array:
        """G_j, the kernel applied to the j-th Legendre polynomial, shaped (t, k)."""

    @abstractmethod
    def mode_changes(self, hurst: float, order: int, times: Array, lengths: Array) -> Array:
        """How much they change over steps that end at these times. It must not cancel."""

    @abstractmethod
    def driver_covariance(self, hurst: float, t: float, s: Array) -> Array:
        """E B(t) W(s) for 0 < s ≤ t."""

    @abstractmethod
    def increment_block(self, hurst: float, rows: Array, columns: Array) -> tuple[Array, Array]:
        """The covariances of the increments over two lists of intervals. It may load Numba.

        Rounding would pass for rank, so they must not cancel; or the second array says how far off
        that leaves each.
        """

    @abstractmethod
    def driver_block(self, hurst: float, rows: Array, columns: Array) -> Array:
        """The same of B's increments over `rows` with W's over `columns`. It must not cancel."""

    @abstractmethod
    def series(self, hurst: float, order: int, pathwise: bool) -> Array:
        """What turns V into the Legendre coefficients of `strong`, or else of `weak`."""


class Embeddable(Volterra):
    """One with stationary increments that embed in a circulant. It unlocks the FFT route."""

    stationary_increments = True

    @abstractmethod
    def autocovariance(self, hurst: float, count: int) -> Array:
        """The covariance of unit-step increments at lags 0 … count − 1, for count > 2."""
