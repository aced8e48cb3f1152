"""Times for a caller to whom only their differences matter. They keep their unit and origin."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from dfbm.files.contents import Contents
from dfbm.files.dates import ForeignEpoch, NoEpoch
from dfbm.files.recognition import printed_even_grid, step_slack
from dfbm.files.recording import Recording
from dfbm.model import Array


def increasing(times: ArrayLike, what: str) -> Array:
    array = np.asarray(times)
    if array.ndim != 1 or not array.size or array.dtype.kind not in "fiu":
        raise ValueError(f"{what} must be a one-dimensional array of numbers or dates")
    if not np.isfinite(array := array.astype(np.float64)).all():
        raise ValueError(
            f"{what} must be finite, but number {np.isfinite(array).argmin() + 1} is not"
        )
    if (gaps := np.diff(array)).min(initial=1) > 0:
        return array
    at = int(np.argmax(gaps <= 0))
    if gaps[at] < 0:
        raise ValueError(
            f"{what} must increase, but {array[at]:.15g} is followed by {array[at + 1]:.15g}"
        )
    raise ValueError(
        f"there are two values at one time: {what} have {array[at]:.15g} twice, as numbers "
        f"{at + 1} and {at + 2}. Remove one, or take their mean"
    )


def _evened(times: Array) -> Array:
    """Even times that were rounded finely, as 1/30 is to three decimals. Gaps stay."""
    steps = np.diff(times)
    if len(times) < 16 or np.ptp(steps) > 0.3 * steps.min():
        return times
    even = printed_even_grid(times)
    return times if even is None else even


def _labelled_steps(found: Contents, times: Array) -> tuple[Contents, Array]:
    """Increments that a calendar labels. Years stay, and any that are skipped are missing."""
    steps, count = np.diff(times), len(times)
    if found.epoch is None and count > 1 and steps.min() == 1 and not (steps % 1).any():
        return found, times
    when = f"{found.when}, which only label even steps"
    return replace(found, dated=False, epoch=None, when=when), np.arange(1.0, count + 1)


def _first_start(times: Array, labels: bool) -> float:
    """Where the first increment begins; NaN if nothing says so."""
    steps = np.diff(times)
    if labels or not steps.size:
        return float(times[0] - 1)
    if np.ptp(steps) <= 1e-6 * steps[0] + step_slack(times):
        return float(times[0] - steps.mean())
    return 0.0 if 0 < times[0] <= 10 * steps.max() else np.nan


def free_grid(
    found: Contents, recordings: list[Recording], given: Array | None, horizon: float | None
) -> tuple[Contents, Array, float | None]:
    """One time for each value; and for increments, the time at which the first begins."""
    (samples, count), increments, start = found.values.shape[-2:], recordings[0].summed, None
    had_dates = found.dated and given is None
    if given is not None:
        times, found = given, replace(found, dated=False, epoch=None, when="times as given")
    elif found.times is None:
        times = np.arange(count) + float(increments)
        found = replace(found, when=found.when or "even steps, as no times were found")
    elif found.times.dtype.kind not in "fiu":
        raise ValueError("the time coordinate holds text; give --times")
    else:
        times = increasing(found.times, "the days" if found.epoch is not None else "the times")
    if len(times) == count + 1 and (increments or times[0] == 0):
        start, times = float(times[0]) if increments else None, times[1:]
    elif len(times) == count - 1 and times[0] > 0 and all(r.starts_at_zero for r in recordings):
        times = np.append(0.0, times)
    elif len(times) != count:
        hint = "; they fit the other axis: see --transpose" if abs(len(times) - samples) < 2 else ""
        raise ValueError(f"there are {len(times)} times, but each path has {count} values{hint}")
    if increments and found.dated:
        found, times, start = *_labelled_steps(found, times), None
    elif given is None and found.epoch is None:
        times = _evened(times)
    if increments and start is None:
        padding = times[0] == 0 and all(recording.starts_at_zero for recording in recordings)
        start = np.nan if padding else _first_start(times, found.dated)
    first = times[0] if start is None or np.isnan(start) else start
    if horizon is not None and times[-1] > first:
        factor = horizon / (times[-1] - first)
        times, start = (times - first) * factor, start and (start - first) * factor
        found = replace(found, dated=False, epoch=None, when=f"{found.when}, over {horizon:g}")
    if isinstance(found.epoch, ForeignEpoch):
        found = replace(found, when=f"{found.when}, in {found.epoch.units}")
    elif found.epoch is not None:
        since = str(found.epoch).removesuffix(" 00:00:00")
        found = replace(found, when=f"{found.when}, in days since {since}")
    elif had_dates and not found.dated:
        found = replace(found, epoch=NoEpoch.DATES_REPLACED)
    return found, times, start
