"""What dfbm asks of a process. The covariance is enough; each subclass unlocks more."""

import math
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, fields
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from dfbm.laws.continuity import LocalFbm, measure_local_fbm
from dfbm.model import Array
from dfbm.model.formatting import time_text

MAX_CHECKED_STEPS = 16_384  # up to which a factor is checked at every pair of times
_MAX_WHOLE_TIME = 1e14  # past which rounding is a visible part of a unit step
_WHOLE_ROUNDING = 1e-15  # of a time, by which it may miss the whole number that it means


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
    """A process as dfbm holds it. One with parameters is a frozen dataclass of floats.

    `covariance`, `variance` and `increment_variance` define the law, and they broadcast. The
    verifier tests exact paths against those three, so a fault in any other method shows.
    """

    name: ClassVar[str]
    long_name: ClassVar[str] = ""  # on its paths; unset: `label`
    title: ClassVar[str] = ""  # of its law, in a report; unset: `label`
    store_format: ClassVar[int] = 2  # the oldest format of stores that can record it
    precision: ClassVar[float] = 1e-13  # of `covariance`, relative to the two deviations
    self_similar: ClassVar[bool] = False  # B(ct) has the law of c^H B(t)
    stationary_increments: ClassVar[bool] = False
    whole_times: ClassVar[bool] = False  # it exists only at t = 0, 1, 2, …
    broadcasts_over_hurst: ClassVar[bool] = False  # its two variances broadcast over an array of H
    # Its covariance is known to be valid and smooth, and to keep the digits of short steps. That
    # of any other process is checked at every pair of times.
    trusted: ClassVar[bool] = False
    locally_fbm: ClassVar[bool] = False  # neighbouring increments are correlated as fBm's are
    # Hints for a user whose paths fail verification, or give a wrong estimate of H.
    often_approximated: ClassVar[bool] = False  # other tools draw it by schemes on the grid
    caveat: ClassVar[str] = ""

    @property
    def parameters(self) -> dict[str, float]:
        """The value of each parameter, by the name that it has in `label`."""
        return {name: float(value) for name, value in asdict(self).items()}

    @classmethod
    def from_parameters(cls, parameters: dict[str, float]) -> Self | None:
        """Return the process with these `parameters`, or None if their names are not its own."""
        if list(parameters) != [field.name for field in fields(cls)]:
            return None
        return cls(**parameters)

    @classmethod
    def label_form(cls) -> str:
        """Return the pattern of the labels of a process with parameters, for messages."""
        return f"{cls.name}:" + ",".join(f"{field.name}=NUMBER" for field in fields(cls))

    @property
    def label(self) -> str:
        """The name and the parameters, as a user may write them."""
        parameters = ",".join(f"{name}={value!r}" for name, value in self.parameters.items())
        return f"{self.name}:{parameters}" if parameters else self.name

    @property
    def random_start(self) -> bool:
        """Whether the value at t = 0 has a variance."""
        return bool(self.variance(0.5, np.zeros(1))[0] > 0)

    @property
    def extra_rank(self) -> int:
        """The count of numbers that sum up its past, beyond those that fBm's needs."""
        return 0

    def attributes(self) -> dict[str, Any]:
        """Return the attributes that record the process in Datasets and stores."""
        attributes: dict[str, Any] = {"process": self.label}
        if self.random_start:
            attributes["random_start"] = 1
        return attributes

    def require_continuous_time(self, option: str) -> None:
        """Refuse an option that looks between the times, if the process does not exist there."""
        if self.whole_times:
            raise ValueError(f"{self._only_whole_times}, so it does not go with {option}")

    @property
    def _only_whole_times(self) -> str:
        return f"process {self.label!r} has only the whole times 0, 1, 2, …"

    def checked_times(self, times: ArrayLike, name: str = "the times") -> Array:
        """Return the times as floats, or raise ValueError if the process does not exist at one.

        With `whole_times`, a time that misses a whole number only by rounding is moved onto it.
        """
        times = np.asarray(times, np.float64)
        if not self.whole_times:
            return times
        whole = np.rint(times)
        is_whole = np.abs(times - whole) <= _WHOLE_ROUNDING * whole
        valid = is_whole & (whole <= _MAX_WHOLE_TIME)
        if not valid.all():
            limit = f" up to {_MAX_WHOLE_TIME:.0e}" if is_whole[~valid][0] else ""
            time = float(times[~valid][0])
            raise ValueError(f"{self._only_whole_times}{limit}, but {name} include {time!r}")
        return np.asarray(whole)

    def variance(self, hurst: float, t: Array) -> Array:
        """Return Var B(t)."""
        return self.covariance(hurst, t, t)

    def increment_variance(self, hurst: float, s: Array, t: Array) -> Array:
        """Return Var(B(t) − B(s)) for s < t."""
        return self.variance(hurst, s) + self.variance(hurst, t) - 2 * self.covariance(hurst, s, t)

    def coherence(self, a: Any, b: Any) -> Any:
        """Return the correlation at t = 1 of paths at H = a and at H = b that one noise drives.

        No two components of these H can have a larger one. It broadcasts. A process without a joint
        law at several H sets no limit here, since `Multivariate` refuses it.
        """
        return np.ones(np.broadcast(a, b).shape)

    def other_kernels(self, hurst: float) -> dict[str, float]:
        """Return the kernels that other tools use for this process, with the scale of each."""
        return {}

    def rough_scale(self, hurst: Any) -> Any:
        """Return the multiple of fBm that the process is over short times, if a formula is known.

        It broadcasts over an array of H. With None, `local_fbm` measures it from the covariance.
        """
        return None

    def local_fbm(self, hursts: Array, times: Array) -> LocalFbm | None:
        """Return the fBm that paths of these H are within each step, or None if they are none."""
        if self.whole_times:
            return None
        column = hursts[:, None]
        scale = self.rough_scale(column)
        if scale is not None:
            return LocalFbm(column, np.asarray(scale))
        self.require_covariance()
        measured = []
        for hurst in hursts.tolist():
            local = measure_local_fbm(partial(self.increment_variance, hurst), times)
            if local is None:
                return None
            measured.append(local)
        return LocalFbm(*np.stack(measured, axis=1))

    # Checks of the covariance

    @property
    def known_smooth(self) -> bool:
        """Whether it is known that no lone time or lag has a feature of its own."""
        return self.trusted

    def checks_all_pairs(self, steps: int) -> bool:
        """Return whether a factor of so many steps is checked at every pair of times."""
        return not self.known_smooth and steps <= MAX_CHECKED_STEPS

    def fault(self, hurst: float, what: str) -> ValueError:
        """Return the error that says what is wrong with the covariance."""
        return ValueError(f"the covariance of {self.label!r} at hurst {hurst:g} {what}")

    def indefinite(self, hurst: float, time: float) -> ValueError:
        """Return the error for a covariance whose Cholesky factor fails at this time."""
        return self.fault(
            hurst,
            f"is not positive semi-definite: given the earlier times, the value at t = "
            f"{time_text(time)} would have a negative variance",
        )

    def require_declared_scaling(self, hurst: float) -> None:
        """Refuse a process that is declared `self_similar`, but does not scale with this H."""
        if self.self_similar:
            at_one, at_four = self.variance(hurst, np.array([1.0, 4.0]))
            if not math.isclose(at_four, 4 ** (2 * hurst) * at_one, rel_tol=1e-6):
                raise self.fault(hurst, "does not grow as t^2H, so it is not self-similar")

    def require_drawable(self, hurst: float) -> None:
        """Refuse the largest H of a run, if rounding would hide what is new in each step."""

    # Data hold no code, so a user's own process has to be passed again, and recognised.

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


class Volterra(KnownProcess):
    """A process ∫ k_H(t, s) dW(s) over s < t, where W is a Brownian motion.

    It must be self-similar with the index H, since samplers work on [0, 1] and scale the result. It
    unlocks `coupling="noise"`, `brownian`, `strong` and `weak`. The modes take times in [0, 1].
    Intervals are shaped (interval, 2), and any two are the same or do not overlap.
    """

    self_similar = True
    trusted = True
    store_format = 1
    max_causal_hurst: ClassVar[float] = 1.0  # the H past which `increment_block` is too coarse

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

    def smooth_part(self, hurst: float, shortest: float) -> tuple[Array, Array]:
        """Return what the process over `rough_scale` lacks of being fBm, as nodes u and weights.

        That part is the sum of weight · (t + u)^(H − ½), each times an independent normal. The
        nodes, a multiple of 16 in number, serve for steps within [0, 1] down to the shortest. A
        process that has a `rough_scale` must give them.
        """
        raise NotImplementedError

    @abstractmethod
    def series(self, hurst: float, order: int, pathwise: bool) -> Array:
        """Return the matrix from V to the Legendre coefficients of `strong`, or else of `weak`."""


class JointVolterra(Volterra):
    """A `Volterra` process whose paths at several H, on one driver, have a known joint law.

    It unlocks correlated components with an H each, and `brownian` with them. At H = ½ it must be
    its driver, so that the same formulas give the covariances with that.
    """

    @abstractmethod
    def coherence(self, a: Any, b: Any) -> Any:
        """Return the correlation at t = 1 of the paths at H = a and at H = b. It broadcasts."""

    @abstractmethod
    def cross_covariance(self, a: Array, b: Array, s: Array, t: Array) -> Array:
        """Return E B_a(s) B_b(t), at positive times that are equal or far apart. It broadcasts."""

    @abstractmethod
    def cross_block(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        """Return what `increment_block` does, for increments (start, end, H) on one driver."""


class Embeddable(Volterra):
    """A `Volterra` process whose stationary increments embed in a circulant, for the FFT route."""

    stationary_increments = True

    @abstractmethod
    def autocovariance(self, hurst: float, count: int) -> Array:
        """Return the covariance of unit-step increments at lags 0 … count − 1, for count > 2."""
