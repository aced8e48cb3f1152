"""Observations on which every sample is conditioned: the option `given`."""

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
_LARGEST_NUMBER = 1e50  # so that products of variances do not overflow


class FittedParameters(NamedTuple):
    """What a fit adds to the process. The path's level is then known from the data alone."""

    sigma: float
    drift: float
    breaks: list[int]  # observations that follow a missing increment, and so say nothing
    step_noise: float = 0.0  # the deviation of an error on each increment, if the data have one


class _Parsed(NamedTuple):
    """The contents of the JSON text of a `Given`."""

    times: Array
    values: Array
    noise: Array
    fitted: FittedParameters | None


@lru_cache(maxsize=4)
def _parse(text: str) -> _Parsed:
    """Return the read-only arrays in the JSON text of a `Given`."""
    document = json.loads(text)
    times = np.array(document["times"], float)
    values = np.array(document["values"], float)
    noise = np.array(document["noise"], float)
    times.flags.writeable = False
    values.flags.writeable = False
    return _Parsed(
        times=times,
        values=np.atleast_2d(values),
        noise=np.broadcast_to(noise, times.shape),
        fitted=FittedParameters(**document["fitted"]) if "fitted" in document else None,
    )


@dataclass(frozen=True)
class Given:
    """Observed values of a path, at increasing times, each with the deviation of its error."""

    text: str  # JSON, which is also the attribute `given`

    @classmethod
    def from_arrays(
        cls, times: Array, values: Array, noise: Array, fitted: FittedParameters | None = None
    ) -> Self:
        """Return the observations at these increasing times. One `noise` may stand for all."""
        document: dict[str, Any] = {
            "times": times.tolist(),
            "values": values.tolist(),
            "noise": noise.tolist() if np.ptp(noise) else float(noise[0]),
        }
        if fitted:
            document["fitted"] = fitted._asdict()
        if fitted and not fitted.step_noise:  # which older releases do not know
            del document["fitted"]["step_noise"]
        return cls(json.dumps(document, separators=(",", ":")))

    @classmethod
    def from_attributes(cls, attrs: Mapping[Any, Any]) -> Self | None:
        """Return the observations that dfbm recorded. A user's own note named `given` is none."""
        text = attrs.get("given")
        if "dfbm_version" in attrs and isinstance(text, str) and text.startswith('{"times":'):
            return cls(text)
        return None

    @property
    def times(self) -> Array:
        return _parse(self.text).times

    @property
    def values(self) -> Array:
        """The values, shaped (component, time). One row serves all components."""
        return _parse(self.text).values

    @property
    def noise(self) -> Array:
        """The deviation of each observation's error, which is 0 for an exact one."""
        return _parse(self.text).noise

    @property
    def fitted(self) -> FittedParameters | None:
        """The fitted parameters, if these observations are the data of a forecast."""
        return _parse(self.text).fitted

    def require_possible(self, variances: Array) -> None:
        """Refuse an exact value other than 0 at a time at which the process has no variance."""
        impossible = (variances == 0) & (self.noise == 0) & self.values.any(axis=0)
        if impossible.any() and not self.fitted:
            value = max(self.values[:, impossible.argmax()], key=abs)
            raise ValueError(
                f"given has the value {value:g} at t = {time_text(self.times[impossible][0])}, "
                "where the process is 0: subtract it from the values, or use fit(...).sample for "
                "data that start anywhere"
            )

    def __str__(self) -> str:
        kind = "noisy" if self.noise.any() else "exact"
        first, last = map(time_text, self.times[[0, -1]])
        span = f"at t = {first}" if first == last else f"from t = {first} to {last}"
        return f"{counted(len(self.times), kind + ' observation')} {span}"


def snapped(times: Array, grid: Array, slack: Array | float | None = None) -> Array:
    """Return the times, with each that is within rounding of a time of the grid moved onto it.

    For a small H even that distance would leave a visible variance. `slack` replaces the distance
    that counts as rounding.
    """
    after = grid.searchsorted(times).clip(0, len(grid) - 1)
    before = np.maximum(after - 1, 0)
    nearest = np.where(times - grid[before] < grid[after] - times, before, after)
    if slack is None:
        slack = rounding_slack(grid)[nearest]
    return np.where(np.abs(grid[nearest] - times) <= slack, grid[nearest], times)


def _check_arrays(given: Any) -> tuple[Array, Array, Array]:
    """Return the times, the values as (component, time) and the noise of a user's `given`."""
    expected = "given must be (times, values) or (times, values, noise_sd)"
    if not isinstance(given, tuple | list):
        raise TypeError(f"{expected}, got {type(given).__name__}")
    if len(given) not in (2, 3):
        raise TypeError(f"{expected}, got {counted(len(given), 'item')}")
    times = np.atleast_1d(check_array("the times in given", given[0]))
    values = np.atleast_1d(check_array("the values in given", given[1]))
    noise = np.atleast_1d(check_array("the noise in given", given[2] if len(given) == 3 else 0.0))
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
    if max(np.abs(values).max(), noise.max(), times.max()) > _LARGEST_NUMBER:
        raise ValueError("the numbers in given must be below 1e50 in size")
    return times, np.atleast_2d(values), np.broadcast_to(noise, times.shape)


def _merge_repeated_times(times: Array, values: Array, noise: Array) -> tuple[Array, Array, Array]:
    """Sort the observations, and keep one for each time: the exact one, or the weighted mean."""
    order = np.lexsort((noise, times))
    times = times[order]
    values = values[:, order]
    noise = noise[order]
    is_first: Mask = np.append(True, np.diff(times) > 0)
    if is_first.all():
        return times, values, noise
    firsts: Indices = np.flatnonzero(is_first)
    least_noisy = firsts[np.cumsum(is_first) - 1]  # among those at the same time
    contradicts = (noise == 0) & (values != values[:, least_noisy]).any(axis=0)
    if contradicts.any():
        raise ValueError(
            f"given has two exact values at t = {time_text(times[contradicts][0])}: keep one, or "
            "give their noise"
        )
    weights = np.where(is_first, 1.0, noise[least_noisy] / np.where(noise > 0, noise, 1)) ** 2
    totals = np.add.reduceat(weights, firsts)
    means = np.add.reduceat(values * weights, firsts, axis=1) / totals
    return times[firsts], means, noise[firsts] / np.sqrt(totals)


def check_given(given: Any, grid: Array, components: int) -> Given:
    """Return a user's argument `given` as observations of paths at the times `grid`."""
    times, values, noise = _check_arrays(given)
    if len(values) not in (1, components):
        raise ValueError(
            f"given has {len(values)} rows of values, but the paths have "
            + counted(max(components, 1), "component")
        )
    times = snapped(times + 0.0, grid)  # adding 0 turns −0 into 0
    times, values, noise = _merge_repeated_times(times, values, noise)
    return Given.from_arrays(times, values[0] if len(values) == 1 else values, noise)
