"""A user's own process. Only its covariance is used, and each value of that is checked."""

import copy
import hashlib
import pickle
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy.linalg.lapack import dpotrf

from dfbm.laws.process import KnownProcess, Process
from dfbm.model import Array
from dfbm.model.formatting import time_text
from dfbm.model.grid import thinned

# The text by which data name a user's covariance, since they cannot hold its code.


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


# Send a user's object to workers that may not be able to import its class.


_registry = threading.Lock()  # cloudpickle's list of modules is one for the whole process


def packed(value: Any) -> tuple[bytes, bytes]:
    """As usual, which takes a notebook's class whole; and with the code of its module too."""
    import cloudpickle

    with _registry:
        usual = whole = cloudpickle.dumps(value)
        module = sys.modules.get(type(value).__module__)
        own = module and module.__name__.partition(".")[0] not in ("__main__", "builtins", "dfbm")
        if module and own and module.__name__ not in cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(module)
            with suppress(Exception):  # its globals may hold anything
                whole = cloudpickle.dumps(value)
            cloudpickle.unregister_pickle_by_value(module)
    return usual, whole


def unpacked(usual: bytes, whole: bytes) -> Any:
    try:
        return pickle.loads(usual)
    except (ImportError, AttributeError):
        return pickle.loads(whole)


_SYMMETRY = 1e-9  # of the largest covariance
_DEFINITENESS = 1e-9
MOST_CHECKED = 16_384  # steps, up to which a factor is checked at every pair of times


def _pair(s: float, t: float) -> str:
    return f"s = {time_text(s)}, t = {time_text(t)}"


@dataclass(frozen=True)
class UserProcess(KnownProcess):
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
        if isinstance(other, UserProcess) and self.is_of(other, times):
            return replace(self, given=other.given)
        return self

    def is_of(self, other: KnownProcess, times: Array | None = None) -> bool:
        """Whether the other's object has this covariance. The run's times make the test finer."""
        if not isinstance(other, UserProcess) or other.given is None:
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
    def has_covariance(self) -> bool:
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
        self.require_covariance()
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


def _arrived(
    called: str, digest: str, random_start: bool, given: tuple[bytes, bytes]
) -> UserProcess:
    return UserProcess(called, digest, random_start, unpacked(*given))
