"""A user's own process. Only its covariance is used, and each value of that is checked."""

import copy
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy.linalg.lapack import dpotrf

from dfbm.model import Array
from dfbm.model.grid import thinned
from dfbm.model.process import KnownProcess, Process
from dfbm.model.wording import time_text
from dfbm.processes.digest import Digest
from dfbm.processes.parcel import packed, unpacked

_SYMMETRY = 1e-9  # of the largest covariance
_DEFINITENESS = 1e-9
MOST_CHECKED = 16_384  # steps, up to which a factor is checked at every pair of times


def _pair(s: float, t: float) -> str:
    return f"s = {time_text(s)}, t = {time_text(t)}"


@dataclass(frozen=True)
class Own(KnownProcess):
    """It stands for the user's object, or for the lack of it in a store that was just opened."""

    called: str
    digest: str  # the text of a `Digest`
    varies_at_zero: bool = field(default=False, compare=False)
    given: Any = field(default=None, compare=False, repr=False)

    precision = 1e-12  # its factor may add nearly as much, if it is singular to rounding

    @classmethod
    def of(cls, given: Process, hursts: Sequence[float], times: Array) -> Self:
        called = getattr(given, "name", None)
        called = called if isinstance(called, str) and called else type(given).__name__
        if isinstance(given, KnownProcess):  # a subclass of one of dfbm's, which has its name
            called = type(given).__name__
        own = cls(called, "", given=copy.copy(given))
        starts = []  # a variance that is not even finite at 0 is no 0 either
        with suppress(ValueError):  # `check` reports it
            starts = [own._values(h, np.zeros(1), np.zeros(1))[0] for h in hursts or [0.5]]
        digest = Digest.of(own._values, hursts, times)
        return replace(own, digest=str(digest), varies_at_zero=any(starts))

    def with_older_digest(self) -> Self:
        """The same process with the digest that lacks the run's times."""
        return replace(self, digest=str(Digest.parsed(self.digest).without_times()))

    def taking(self, other: KnownProcess | None, times: Array | None = None) -> Self:
        """A copy with the other's object, if that has this covariance; or else this one."""
        if isinstance(other, Own) and self.is_of(other, times):
            return replace(self, given=other.given)
        return self

    def is_of(self, other: KnownProcess, times: Array | None = None) -> bool:
        """Whether the other's object has this covariance. The run's times make the test finer."""
        if not isinstance(other, Own) or other.given is None:
            return False
        return other.has_digest(self.digest, times)

    def has_digest(self, digest: str, times: Array | None) -> bool:
        return Digest.parsed(digest).matches(self._values, times)

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrived, (self.called, self.digest, self.random_start, packed(self.given))

    def __deepcopy__(self, memo: object) -> Self:
        return self

    @property
    def label(self) -> str:
        return self.called

    @property
    def random_start(self) -> bool:
        return self.varies_at_zero

    @property
    def at_hand(self) -> bool:
        return self.given is not None

    @property
    def smooth(self) -> bool:
        """Whether the user vouches that no lone time or lag has a feature of its own."""
        flag = getattr(self.given, "smooth", False)
        return isinstance(flag, bool | np.bool_) and bool(flag)

    def checks_all_pairs(self, steps: int) -> bool:
        return not self.smooth and steps <= MOST_CHECKED

    def attributes(self) -> dict[str, Any]:
        return super().attributes() | {"covariance_digest": self.digest}

    def fault(self, hurst: float, what: str) -> ValueError:
        return ValueError(f"the covariance of {self.called!r} at hurst {hurst:g} {what}")

    def indefinite(self, hurst: float, time: float) -> ValueError:
        return self.fault(
            hurst,
            f"is not positive semi-definite: given the earlier times, the value at t = "
            f"{time_text(time)} would have a negative variance",
        )

    def _values(self, hurst: float, s: Array, t: Array) -> Array:
        self.require_at_hand()
        s, t = (np.array(each, np.float64) for each in np.broadcast_arrays(s, t))
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self.given.covariance(hurst, s, t))
        except Exception as error:
            cause = f"raised {type(error).__name__} on arrays of times s and t: {error}"
            raise self.fault(hurst, cause) from error
        if values.dtype.kind not in "biuf":
            raise self.fault(hurst, f"must be real numbers, got {values.dtype}")
        if values.ndim and values.shape != s.shape:
            cause = f"must have the shape of s and t, {s.shape}, got {values.shape}"
            raise self.fault(hurst, cause)
        return np.broadcast_to(values, s.shape).astype(np.float64)

    def covariance(self, hurst: float, s: Array, t: Array) -> Array:
        values = self._values(hurst, s, t)
        if not np.isfinite(values).all():
            at = np.unravel_index(np.isfinite(values).argmin(), values.shape)
            s, t = np.broadcast_arrays(s, t)
            raise self.fault(hurst, f"is not finite: it is {values[at]} at {_pair(s[at], t[at])}")
        return values

    def variance(self, hurst: float, t: Array) -> Array:
        return np.maximum(self.covariance(hurst, t, t), 0)  # `check` finds more than rounding

    def require_symmetric(self, hurst: float, s: Array, t: Array) -> None:
        forth, back = self.covariance(hurst, s[:, None], t), self.covariance(hurst, t, s[:, None])
        if (errors := np.abs(forth - back)).max() > _SYMMETRY * np.abs(forth).max():
            i, j = np.unravel_index(errors.argmax(), errors.shape)
            raise self.fault(
                hurst,
                f"is not symmetric: it is {forth[i, j]:.10g} at {_pair(s[i], t[j])}, and "
                f"{back[i, j]:.10g} the other way round",
            )

    def check(self, hurst: float, times: Array) -> None:
        """Refuse what a few of the times show to be no covariance. The factor checks the rest."""
        variances, middle = self.covariance(hurst, times, times), len(times) // 2
        run = np.arange(max(0, middle - 16), min(len(times), middle + 16))
        some = times[np.union1d(thinned(len(times), 128), [*run, variances.argmin()])]
        self.require_symmetric(hurst, some, some)
        matrix = self.covariance(hurst, some[:, None], some)
        if not matrix.any() and not variances.any():
            raise self.fault(hurst, "is 0 at all these times, so nothing is random")
        shift = _DEFINITENESS * np.abs(matrix).max() + 1e-300
        if failed := dpotrf(matrix + shift * np.eye(len(some)), lower=True)[1]:
            raise self.indefinite(hurst, some[failed - 1])


def _arrived(called: str, digest: str, random_start: bool, given: tuple[bytes, bytes]) -> Own:
    return Own(called, digest, random_start, unpacked(*given))
