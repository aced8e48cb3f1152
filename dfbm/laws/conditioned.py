"""Observations on which every sample is conditioned."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np

from dfbm.model import Array, Indices, Mask
from dfbm.model.arguments import check_array
from dfbm.model.formatting import counted, time_text
from dfbm.model.grid import rounding_slack

MAX_GIVEN = 2**20  # values; they travel in attributes and tasks
ELAPSED = "elapsed"  # a coordinate of a fit's samples: the times that their law has


class Fitted(NamedTuple):
    """What a fit adds to the process. The path's level is then known from the data alone."""

    sigma: float
    drift: float
    breaks: list[int]  # observations that follow a missing increment, and so say nothing


class _Parsed(NamedTuple):
    times: Array
    values: Array
    noise: Array
    fitted: Fitted | None


@lru_cache(maxsize=4)
def _parsed(text: str) -> _Parsed:
    known = json.loads(text)
    times, values, noise = (np.array(known[name], float) for name in ("times", "values", "noise"))
    fitted = Fitted(**known["fitted"]) if "fitted" in known else None
    times.flags.writeable = values.flags.writeable = False
    return _Parsed(times, np.atleast_2d(values), np.broadcast_to(noise, times.shape), fitted)


@dataclass(frozen=True)
class Given:
    text: str  # JSON, which is also the attribute `given`

    @classmethod
    def of(cls, times: Array, values: Array, noise: Array, fitted: Fitted | None = None) -> Self:
        """From increasing times."""
        known = {
            "times": times.tolist(),
            "values": values.tolist(),
            "noise": noise.tolist() if np.ptp(noise) else float(noise[0]),
        }
        more = {"fitted": fitted._asdict()} if fitted else {}
        return cls(json.dumps(known | more, separators=(",", ":")))

    @classmethod
    def among(cls, attrs: Mapping[Any, Any]) -> Self | None:
        """Those that the attributes of dfbm's own paths name. A user's own note is none."""
        text = attrs.get("given") if "dfbm_version" in attrs else None
        return cls(text) if isinstance(text, str) and text.startswith('{"times":') else None

    @property
    def times(self) -> Array:
        return _parsed(self.text).times

    @property
    def values(self) -> Array:
        """(component, time), with one row if all components have the same."""
        return _parsed(self.text).values

    @property
    def noise(self) -> Array:
        """The deviation of each one's error."""
        return _parsed(self.text).noise

    @property
    def fitted(self) -> Fitted | None:
        return _parsed(self.text).fitted

    def __str__(self) -> str:
        kind = "noisy" if self.noise.any() else "exact"
        first, last = map(time_text, self.times[[0, -1]])
        span = f"at t = {first}" if first == last else f"from t = {first} to {last}"
        return f"{counted(len(self.times), kind + ' observation')} {span}"


def snapped(times: Array, grid: Array, slack: Array | float | None = None) -> Array:
    """Move those that only rounding sets apart from a time of the grid onto it.

    For a small H even that distance would leave a visible variance.
    """
    after = grid.searchsorted(times).clip(0, len(grid) - 1)
    before = np.maximum(after - 1, 0)
    nearest = np.where(times - grid[before] < grid[after] - times, before, after)
    if slack is None:
        slack = rounding_slack(grid)[nearest]
    return np.where(np.abs(grid[nearest] - times) <= slack, grid[nearest], times)


def _arrays(given: Any) -> tuple[Array, Array, Array]:
    if not isinstance(given, tuple | list) or len(given) not in (2, 3):
        got = (
            counted(len(given), "item") if isinstance(given, tuple | list) else type(given).__name__
        )
        raise TypeError(f"given must be (times, values) or (times, values, noise_sd), got {got}")
    names = "the times", "the values", "the noise"
    times, values, noise = (
        np.atleast_1d(check_array(f"{name} in given", part))
        for name, part in zip(names, [*given, 0.0], strict=False)
    )
    if times.ndim != 1 or not times.size or values.ndim > 2 or values.shape[-1] != len(times):
        raise ValueError(
            "given needs one value for each of its times, or a row of them for each component; "
            f"got the shapes {times.shape} and {values.shape}"
        )
    if values.size > MAX_GIVEN:
        raise ValueError(f"given is limited to {MAX_GIVEN:,} values, got {values.size:,}")
    if times.min() < 0:
        raise ValueError(f"the times in given must be at least 0, got {times.min():g}")
    if noise.shape not in ((1,), times.shape) or noise.min() < 0:
        raise ValueError(
            "the noise in given must be a deviation of at least 0, or one for each time"
        )
    if max(np.abs(values).max(), noise.max(), times.max()) > 1e50:
        raise ValueError("the numbers in given must be below 1e50 in size")
    return times, np.atleast_2d(values), np.broadcast_to(noise, times.shape)


def _merged(times: Array, values: Array, noise: Array) -> tuple[Array, Array, Array]:
    """One observation for each time: the exact one, or else the weighted mean."""
    order = np.lexsort((noise, times))
    times, values, noise = times[order], values[:, order], noise[order]
    new: Mask = np.append(True, np.diff(times) > 0)
    if new.all():
        return times, values, noise
    firsts: Indices = np.flatnonzero(new)
    best = firsts[np.cumsum(new) - 1]
    if (clash := (noise == 0) & (values != values[:, best]).any(axis=0)).any():
        raise ValueError(
            f"given has two exact values at t = {time_text(times[clash][0])}: keep one, or give "
            "their noise"
        )
    weights = np.where(new, 1.0, noise[best] / np.where(noise > 0, noise, 1)) ** 2
    totals = np.add.reduceat(weights, firsts)
    means = np.add.reduceat(values * weights, firsts, axis=1) / totals
    return times[firsts], means, noise[firsts] / np.sqrt(totals)


def checked_given(given: Any, grid: Array, components: int) -> Given:
    """From a user's argument, for paths at these times."""
    times, values, noise = _arrays(given)
    if len(values) not in (1, components):
        raise ValueError(
            f"given has {len(values)} rows of values, but the paths have "
            + counted(max(components, 1), "component")
        )
    times, values, noise = _merged(snapped(times + 0.0, grid), values, noise)
    return Given.of(times, values[0] if len(values) == 1 else values, noise)


def require_possible(given: Given, variances: Array) -> None:
    """Refuse an exact value other than 0 at a time at which the process has no variance."""
    wrong = (variances == 0) & (given.noise == 0) & given.values.any(axis=0)
    if wrong.any() and not given.fitted:
        value = max(given.values[:, wrong.argmax()], key=abs)
        raise ValueError(
            f"given has the value {value:g} at t = {time_text(given.times[wrong][0])}, where the "
            "process is 0: subtract it from the values, or use fit(...).sample for data that start "
            "anywhere"
        )
