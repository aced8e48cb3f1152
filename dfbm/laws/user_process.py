"""A user's own process. Only its covariance is used, and each value of that is checked.

Data cannot hold the user's code, so they name the covariance by a `Digest` of its values. Workers
get the user's object by pickle, with the code of its module in case they cannot import that.
"""

import copy
import hashlib
import pickle
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg.lapack import dpotrf

from dfbm.laws.process import KnownProcess, Process
from dfbm.model import Array
from dfbm.model.formatting import time_text
from dfbm.model.grid import thinned

_ASYMMETRY = 1e-9  # that is put down to rounding, relative to the largest covariance
_INDEFINITENESS = 1e-9  # likewise
# The shares of the last time at which every digest takes the covariance.
_FIXED_POINTS = np.append(np.geomspace(1e-4, 0.1, 7), np.arange(1, 26) * (5**0.5 - 1) / 2 % 1)
_HASHED_HURSTS = 8
_HASHED_ROWS = 4  # whole rows of the covariance on the run's times

Covariance = Callable[[float, Array, Array], Array]  # of H, s and t


def _hash_sums(sums: Sequence[float]) -> str:
    """Hash nine digits of each sum, so that another machine's rounding gives the same hash."""
    text = " ".join(f"{value:.8e}" for value in sums)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _finite(values: Array) -> Array:
    return np.nan_to_num(values, posinf=0, neginf=0).ravel()


def _hash_at_fixed_points(covariance: Covariance, hursts: Sequence[float], last: float) -> str:
    """Hash the covariance at 33 shares of the last time."""
    times = last * np.append(_FIXED_POINTS, 1)
    weights = 1 + np.outer(np.arange(1, 5), np.arange(len(times) ** 2) ** 1.5) * 2**0.5 % 1
    sums = []
    for hurst in hursts:
        values = _finite(covariance(hurst, times[:, None], times))
        sums += [*weights @ np.abs(values), weights[0] @ np.maximum(values, 0)]
    return _hash_sums(sums)


def _hash_at_times(covariance: Covariance, hursts: Sequence[float], times: Array) -> str:
    """Hash every time's variance, and its covariance with the next time and with a few more."""
    rows = times[thinned(len(times), _HASHED_ROWS), None]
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
    return _hash_sums(sums)


def _hash_times(times: Array) -> str:
    return hashlib.sha256((times + 0.0).astype("<f8").tobytes()).hexdigest()[:8]


@dataclass(frozen=True)
class Digest:
    """Hashes of a covariance, and where they were taken. Older data have only the first hash."""

    at_fixed_points: str
    last: float  # the last time of the run
    hursts: tuple[float, ...]
    grid: str = ""  # the hash of the run's times themselves
    at_times: str = ""  # the hash of the covariance on them

    @classmethod
    def compute(cls, covariance: Covariance, hursts: Sequence[float], times: Array) -> Self:
        """Return the digest of a covariance, for a run with these H and times."""
        hashed = tuple(hursts[index] for index in thinned(len(hursts), _HASHED_HURSTS))
        last = float(times[-1])
        return cls(
            at_fixed_points=_hash_at_fixed_points(covariance, hashed, last),
            last=last,
            hursts=hashed,
            grid=_hash_times(times),
            at_times=_hash_at_times(covariance, hashed, times),
        )

    @classmethod
    def parse(cls, text: str) -> Self:
        """Return the digest that `str` wrote."""
        hashes, last, *hursts = text.split()
        at_fixed_points, *on_run = hashes.split("-")[:3]
        return cls(at_fixed_points, float(last), tuple(map(float, hursts)), *on_run)

    def __str__(self) -> str:
        hashes = filter(None, [self.at_fixed_points, self.grid, self.at_times])
        return " ".join(["-".join(hashes), *map(repr, [self.last, *self.hursts])])

    def without_times(self) -> Self:
        """Return the digest as older data have it, with nothing of the run's times."""
        return replace(self, grid="", at_times="")

    def matches(self, covariance: Covariance, times: Array | None) -> bool:
        """Return whether a covariance has these hashes. `at_times` needs the run's times."""
        if _hash_at_fixed_points(covariance, self.hursts, self.last) != self.at_fixed_points:
            return False
        if times is None or _hash_times(times) != self.grid:
            return True
        return _hash_at_times(covariance, self.hursts, times) == self.at_times


class _Pickles(NamedTuple):
    """A user's object, pickled in two ways."""

    by_reference: bytes  # as cloudpickle does it, which takes a notebook's class whole
    with_module: bytes  # with the code of the object's module too


_cloudpickle_registry = threading.Lock()  # its list of modules is one for the whole process


def _pickle(value: Any) -> _Pickles:
    """Pickle a user's object for workers that may not be able to import its class."""
    import cloudpickle

    with _cloudpickle_registry:
        by_reference = cloudpickle.dumps(value)
        with_module = by_reference
        module = sys.modules.get(type(value).__module__)
        if (
            module is not None
            and module.__name__.partition(".")[0] not in ("__main__", "builtins", "dfbm")
            and module.__name__ not in cloudpickle.list_registry_pickle_by_value()
        ):
            cloudpickle.register_pickle_by_value(module)
            with suppress(Exception):  # its globals may hold anything
                with_module = cloudpickle.dumps(value)
            cloudpickle.unregister_pickle_by_value(module)
    return _Pickles(by_reference, with_module)


def _unpickle(user_name: str, digest: str, random_start: bool, pickles: _Pickles) -> "UserProcess":
    try:
        user_object = pickle.loads(pickles.by_reference)
    except (ImportError, AttributeError):
        user_object = pickle.loads(pickles.with_module)
    return UserProcess(user_name, digest, random_start, user_object)


def _pair_text(s: float, t: float) -> str:
    return f"s = {time_text(s)}, t = {time_text(t)}"


@dataclass(frozen=True)
class UserProcess(KnownProcess):
    """A user's `Process`; or, in data that were just opened, only its name and digest."""

    user_name: str
    digest: str  # the text of a `Digest`
    varies_at_zero: bool = field(default=False, compare=False)
    user_object: Any = field(default=None, compare=False, repr=False)

    precision = 1e-12  # its factor may add nearly as much, if it is singular to rounding

    @classmethod
    def unchecked(cls, process: Process) -> Self:
        """Return a copy of the user's object, with no digest: only its covariance may be used."""
        name = getattr(process, "name", None)
        # A subclass of one of dfbm's processes has inherited a name that is not its own.
        if not isinstance(name, str) or not name or isinstance(process, KnownProcess):
            name = type(process).__name__
        return cls(name, "", user_object=copy.copy(process))

    @classmethod
    def wrap(cls, process: Process, hursts: Sequence[float], times: Array) -> Self:
        """Return a copy of the user's object, with its digest for a run of these H and times."""
        wrapped = cls.unchecked(process)
        evaluate = wrapped._evaluate  # noqa: SLF001
        zero = np.zeros(1)
        variances_at_zero = []  # one that is not even finite is no 0 either
        with suppress(ValueError):  # `check` reports it
            variances_at_zero = [evaluate(h, zero, zero)[0] for h in hursts or [0.5]]
        digest = Digest.compute(evaluate, hursts, times)
        return replace(wrapped, digest=str(digest), varies_at_zero=any(variances_at_zero))

    def __reduce__(self) -> tuple[Any, ...]:
        pickles = _pickle(self.user_object)
        return _unpickle, (self.user_name, self.digest, self.random_start, pickles)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    @property
    def label(self) -> str:
        return self.user_name

    @property
    def random_start(self) -> bool:
        return self.varies_at_zero

    def attributes(self) -> dict[str, Any]:
        return super().attributes() | {"covariance_digest": self.digest}

    # Telling one user's process from another

    @property
    def has_covariance(self) -> bool:
        return self.user_object is not None

    def is_same_as(self, other: KnownProcess, times: Array | None = None) -> bool:
        if not isinstance(other, UserProcess) or not other.has_covariance:
            return False
        return Digest.parse(self.digest).matches(other._evaluate, times)  # noqa: SLF001

    def with_covariance_from(self, other: KnownProcess | None, times: Array | None = None) -> Self:
        if isinstance(other, UserProcess) and self.is_same_as(other, times):
            return replace(self, user_object=other.user_object)
        return self

    def with_older_digest(self) -> Self:
        return replace(self, digest=str(Digest.parse(self.digest).without_times()))

    def require_unchanged(self, hurst: float, times: Array) -> None:
        """Refuse an object whose covariance is no longer the one in the digest."""
        self.require_covariance()
        if not self.is_same_as(self, times):
            raise self.fault(hurst, "has changed since the Ensemble was made: make that again")

    # The covariance, and its checks

    @property
    def known_smooth(self) -> bool:
        """Whether the user vouches that no lone time or lag has a feature of its own."""
        flag = getattr(self.user_object, "smooth", False)
        return isinstance(flag, bool | np.bool_) and bool(flag)

    def _evaluate(self, hurst: float, s: Array, t: Array) -> Array:
        """Call the user's covariance on copies of the times. The result may not be finite."""
        self.require_covariance()
        s, t = (np.array(times, np.float64) for times in np.broadcast_arrays(s, t))
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self.user_object.covariance(hurst, s, t))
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
        values = self._evaluate(hurst, s, t)
        if not np.isfinite(values).all():
            at = np.unravel_index(np.isfinite(values).argmin(), values.shape)
            s, t = np.broadcast_arrays(s, t)
            cause = f"is not finite: it is {values[at]} at {_pair_text(s[at], t[at])}"
            raise self.fault(hurst, cause)
        return values

    def variance(self, hurst: float, t: Array) -> Array:
        return np.maximum(self.covariance(hurst, t, t), 0)  # `check` finds more than rounding

    def require_symmetric(self, hurst: float, s: Array, t: Array) -> None:
        """Refuse a covariance that changes when one of `s` and one of `t` swap places."""
        forth = self.covariance(hurst, s[:, None], t)
        back = self.covariance(hurst, t, s[:, None])
        errors = np.abs(forth - back)
        if errors.max() > _ASYMMETRY * np.abs(forth).max():
            i, j = np.unravel_index(errors.argmax(), errors.shape)
            raise self.fault(
                hurst,
                f"is not symmetric: it is {forth[i, j]:.10g} at {_pair_text(s[i], t[j])}, and "
                f"{back[i, j]:.10g} the other way round",
            )

    def check(self, hurst: float, times: Array) -> None:
        """Refuse what a few of the times show to be no covariance. The factor checks the rest."""
        variances = self.covariance(hurst, times, times)
        middle = len(times) // 2
        neighbours = np.arange(max(0, middle - 16), min(len(times), middle + 16))
        checked = times[np.union1d(thinned(len(times), 128), [*neighbours, variances.argmin()])]
        self.require_symmetric(hurst, checked, checked)
        matrix = self.covariance(hurst, checked[:, None], checked)
        if not matrix.any() and not variances.any():
            raise self.fault(hurst, "is 0 at all these times, so nothing is random")
        shift = _INDEFINITENESS * np.abs(matrix).max() + 1e-300
        _, failed = dpotrf(matrix + shift * np.eye(len(checked)), lower=True)
        if failed:
            raise self.indefinite(hurst, checked[failed - 1])
