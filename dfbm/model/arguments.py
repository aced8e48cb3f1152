"""Argument checks: each returns the value in its working type, or raises naming the argument."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dfbm.model import Array

# A matrix of this order takes 128 MiB, and a product of two takes seconds.
MAX_ORDER = 4096
_MOST_DEVIATIONS = 9  # by which a Gaussian value ever strays from its mean


def _as_float(name: str, value: object, allowed: str) -> float:
    """Return a real number as a float. `allowed` says in words what the argument may be."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be {allowed}, got {value!r}")
    try:
        return float(value)
    except OverflowError:
        return math.inf


def check_real(name: str, value: object, low: float, high: float = math.inf) -> float:
    """Return `value` as a float strictly between `low` and `high`."""
    allowed = (
        f"a finite number greater than {low:g}"
        if high == math.inf
        else f"a number strictly between {low:g} and {high:g}"
    )
    number = _as_float(name, value, allowed)
    if not low < number < high:
        raise ValueError(f"{name} must be {allowed}, got {number!r}")
    return number


def check_finite(name: str, value: object, least: float = -math.inf) -> float:
    """Return `value` as a finite float of at least `least`."""
    number = _as_float(name, value, "a number")
    if not math.isfinite(number) or number < least:
        limit = f" and at least {least:g}" if math.isfinite(least) else ""
        raise ValueError(f"{name} must be finite{limit}, got {number!r}")
    return number


def whole_number(name: str, value: object, low: int, high: int, *, floats: bool = True) -> int:
    """Return an integer from `low` to `high`. With `floats`, a whole float such as 1e6 counts."""
    message = f"{name} must be a whole number from {low:,} to {high:,}, got {value!r}"
    if isinstance(value, bool) or not isinstance(value, Real if floats else Integral):
        raise TypeError(message)
    number: Any = value
    if not low <= number <= high or number != int(number):
        raise ValueError(message)
    return int(number)


def check_hurst(value: object) -> float:
    return check_real("hurst", value, 0, 1)


def hurst_values(hurst: Any) -> tuple[float, ...]:
    """Return one H or a sequence of them as a tuple, in which none is repeated."""
    if isinstance(hurst, str | bytes) or not np.iterable(hurst):
        return (check_hurst(hurst),)
    values = tuple(map(check_hurst, np.asarray(hurst) if hasattr(hurst, "shape") else hurst))
    if not values:
        raise ValueError("hurst must hold at least one value, strictly between 0 and 1")
    if len(set(values)) < len(values):
        repeated = next(value for value in values if values.count(value) > 1)
        raise ValueError(f"hurst must not repeat a value, but {repeated} is repeated")
    return values


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def check_horizon(value: object) -> float:
    return check_real("horizon", value, 0)


def check_order(value: object) -> int:
    allowed = f"order must be an integer from 1 to {MAX_ORDER}"
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{allowed}, got {value!r}")
    if not 1 <= int(value) <= MAX_ORDER:
        raise ValueError(f"{allowed}, got {value}")
    return int(value)


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    """Return `value` if it is one of these names."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def check_array(name: str, values: ArrayLike) -> Array:
    """Return `values` as a float64 array of finite numbers."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} must be a rectangular array of real numbers") from None
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be real numbers, got values of type {array.dtype}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, got NaN or infinity")
    return array.astype(np.float64, copy=False)


def check_times(values: ArrayLike, horizon: float) -> Array:
    """Return times in [0, horizon] as fractions of the horizon."""
    times = check_array("times", values)
    # The slack admits a last time computed as steps * (horizon / steps).
    outside = (times < 0) | (times > horizon * (1 + 1e-15))
    if outside.any():
        raise ValueError(
            f"times must lie between 0 and the horizon, {horizon}, got {times[outside][0]}"
        )
    return np.minimum(times / horizon, 1.0)


def require_in_float32(subject: str, size: float, *, random: bool = False) -> None:
    """Refuse a size that float32 would turn into infinity; or, as a deviation, into zeros."""
    limits = np.finfo(np.float32)
    most = float(limits.max) / (_MOST_DEVIATIONS if random else 1)
    if size > most or (random and 0 < size < float(limits.smallest_normal)):
        raise ValueError(
            f"{subject} is {size:.3g}, which dtype 'float32' cannot hold: use 'float64', or a "
            "unit in which the paths are nearer to 1"
        )
