"""Settle the time of each value, from the options and from what the file says."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dfbm.analysis.readers.labels import is_increasing
from dfbm.analysis.readers.source import Source


def checked(times: ArrayLike, what: str) -> NDArray[np.float64]:
    """Return valid times as float64."""
    array: NDArray[Any] = np.asarray(times)
    if array.ndim != 1 or not array.size or array.dtype.kind not in "fiu":
        raise ValueError(f"{what} must be a one-dimensional array of numbers")
    array = array.astype(np.float64)
    if not is_increasing(array):
        raise ValueError(f"{what} must be finite, >= 0 and strictly increasing")
    return array


def last_time(times: NDArray[np.float64] | None, horizon: float | None) -> float | None:
    """Return the last time according to the options, which must agree."""
    if horizon is not None and not 0 < horizon < np.inf:
        raise ValueError(f"horizon must be a finite number > 0, got {horizon}")
    if times is None:
        return horizon
    if horizon is not None and not np.isclose(horizon, times[-1], rtol=1e-9, atol=0):
        raise ValueError(
            f"the times end at {times[-1]:g}, not at the horizon {horizon:g}; give one"
        )
    return float(times[-1])


def grid_for(
    source: Source, times: NDArray[np.float64] | None, horizon: float | None, increments: bool
) -> NDArray[np.float64]:
    """Return one time for each value of a path."""
    samples, count = source.values.shape[-2:]
    if times is None:
        times = _own_times(source, horizon)
    if times is None:
        steps = count - source.starts_at_zero
        if not steps:
            raise ValueError("each path is a single 0; if paths run the other way, see --transpose")
        times = np.linspace(0, horizon or 1.0, steps + 1)
    if len(times) == count + 1 and times[0] == 0:
        return times[1:]
    if len(times) == count - 1 and times[0] > 0 and source.starts_at_zero:
        return np.append(0.0, times)
    if len(times) != count:
        hint = "; they fit the other axis: see --transpose" if abs(len(times) - samples) < 2 else ""
        raise ValueError(f"there are {len(times)} times, but each path has {count} values{hint}")
    if increments and times[0] == 0 and not source.starts_at_zero:
        raise ValueError("the first increment ends at t = 0; give --times with each step's end")
    return times


def _own_times(source: Source, horizon: float | None) -> NDArray[np.float64] | None:
    if source.times is None:
        return None
    if source.times.dtype.kind not in "fiu":
        raise ValueError("the time coordinate holds dates, durations or text; give --times")
    times = checked(source.times, "the data's own times")
    return times if horizon is None or not times[-1] else times * (horizon / times[-1])
