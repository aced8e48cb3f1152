"""Settle the time of each value, from the options and from what the file says."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import stdtr

from dfbm.files.contents import Contents
from dfbm.files.dates import ForeignEpoch, NoEpoch, Times, days_of, elapsed, is_date, is_zoned
from dfbm.files.head_sample import HeadSample
from dfbm.files.recognition import even_grid, is_increasing, is_whole, printed_even_grid, step_slack
from dfbm.files.rounding import rounding_of
from dfbm.model import AnyArray, Array
from dfbm.model.grid import rounding_slack

_MANY = 16  # times that are not likely to be a list written by hand
_RESIDUE = 1e-12  # a first time that is this part of the second stands for 0


def checked(times: ArrayLike, what: str) -> Array:
    array: AnyArray = np.asarray(times)
    if array.ndim != 1 or not array.size or array.dtype.kind not in "fiu":
        raise ValueError(f"{what} must be a one-dimensional array of numbers")
    array = array.astype(np.float64)
    if len(array) > 1 and -_RESIDUE * array[1] < array[0] < 0:
        array[0] = 0.0
    if is_increasing(array):
        return array
    if (even := printed_even_grid(array)) is None:  # rounding may have made neighbours equal
        equal = "; some are equal, perhaps by rounding" * bool((np.diff(array) == 0).any())
        raise ValueError(f"{what} must be finite, >= 0 and strictly increasing{equal}")
    return even


def given_dates(times: ArrayLike | None, spelling: str | None) -> Times | None:
    """In days, if the option `times` holds dates or durations."""
    if is_zoned(times):
        return elapsed(times.to_index() if isinstance(times, xr.DataArray) else times)
    if times is None or np.ndim(times) != 1 or np.asarray(times).dtype.kind not in "mMOU":
        return None
    index = pd.Index(times)
    if index.inferred_type == "string" and is_date(index[0]):
        return days_of(pd.Categorical(index, index.unique()), spelling)
    dated = index.inferred_type.startswith(("date", "timedelta", "period"))
    return elapsed(index) if dated else None


def with_origin(
    found: Contents, recordings: list[HeadSample], horizon: float | None, relative: bool
) -> Contents:
    """Time from the paths' start, where the data count from elsewhere: by a calendar, or from 1."""
    if (times := found.times) is None or times.dtype.kind not in "fiu":
        return found
    increments = recordings[0].summed
    if found.dated and (increments or len(times) < 2):
        return replace(found, times=None, dated=False, when="the dates only label even steps")
    if found.dated:
        if not np.isfinite(times).all() or (np.diff(times) <= 0).any():
            raise ValueError("the dates must all be there, and strictly increasing")
        from_zero = relative or all(each.starts_fixed for each in recordings)
        times = times - times[0] + (0 if from_zero else np.median(np.diff(times)))
        when = f"{found.when}, scaled to end at {horizon or 1:g}"
        return replace(found, times=times / times[-1], when=when)
    several = len(recordings[0].head) > 1 and len(times) > 1 and not increments
    zeros = several and not any(each.head[:, 0].any() for each in recordings)
    if zeros and times[0] == 1 and is_whole(times) and "dfbm_version" not in found.attrs:
        return replace(found, times=times - 1, when=f"{found.when}, less 1, as paths are 0 there")
    return found


def last_time(times: Array | None, horizon: float | None) -> float | None:
    """Return the last time according to the options, which must agree."""
    if horizon is not None and not 0 < horizon < np.inf:
        raise ValueError(f"horizon must be a finite number > 0, got {horizon}")
    if times is None:
        return horizon
    # A horizon may be typed to nine digits, but far from 0 the ninth is worth many steps.
    slack = min(1e-9 * abs(times[-1]), np.diff(times[-2:]).min(initial=np.inf) / 4)
    if horizon is not None and abs(horizon - times[-1]) > max(slack, rounding_slack(times)[-1]):
        raise ValueError(
            f"the times end at {times[-1]:.15g}, not at the horizon {horizon:.15g}; give one"
        )
    return float(times[-1])


def grid_for(
    contents: Contents,
    recordings: list[HeadSample],
    times: Array | None,
    horizon: float | None,
    relative: bool,
) -> tuple[Array, Array | None]:
    """Return one time for each value of a path, and how far rounding may have moved each."""
    samples, count = contents.values.shape[-2:]
    increments = recordings[0].summed
    from_zero = (relative and not increments) or all(each.starts_fixed for each in recordings)
    own = times is None
    if times is None and (times := _own_times(contents)) is None:
        if not (steps := count - from_zero):
            single = "a single value" if relative else "a single 0"
            raise ValueError(f"each path is {single}; if paths run the other way, see --transpose")
        return np.linspace(0, horizon or 1.0, steps + 1)[-count:], None
    if len(times) == count + 1 and times[0] == 0:
        times = times[1:]
    elif len(times) == count - 1 and times[0] > 0 and from_zero:
        times = np.append(0.0, times)
    elif len(times) != count:
        hint = "; they fit the other axis: see --transpose" if abs(len(times) - samples) < 2 else ""
        raise ValueError(f"there are {len(times)} times, but each path has {count} values{hint}")
    if increments and times[0] == 0 and not from_zero:
        raise ValueError("the first increment ends at t = 0; give --times with each step's end")
    errors = None
    if "dfbm_version" not in contents.attrs and not (own and contents.dated):
        times, errors = unrounded(times, recordings[0], printed=own and contents.printed)
    factor = horizon / times[-1] if own and horizon and times[-1] else 1.0
    return times * factor, None if errors is None else errors * factor


def _own_times(contents: Contents) -> Array | None:
    if contents.times is None:
        return None
    if contents.times.dtype.kind not in "fiu":
        raise ValueError("the time coordinate holds text; give --times")
    if (first := contents.times.min()) < -_RESIDUE * abs(contents.times.max()):
        raise ValueError(
            f"the data's times must be >= 0, but begin at {first:g}; shift them, or give --times"
        )
    return checked(contents.times, "the data's own times")


def unrounded(times: Array, recording: HeadSample, printed: bool) -> tuple[Array, Array | None]:
    """Restore even times that were rounded. Of uneven ones, say how far off each may be."""
    if len(times) > 1 and times[0] < _RESIDUE * times[1] and recording.starts_at_zero:
        times = np.append(0.0, times[1:])
    if even_grid(times, 0.0) is not None or len(times) < 2:
        return times, None
    whole, many, even = is_whole(times), len(times) >= _MANY, printed_even_grid(times)
    if even is not None and (many or (printed and not whole)):
        return times if _steps_follow(times, recording) else even, None
    rounding = rounding_of(times[times > 0])
    if whole or not (rounding.digits or rounding.decimals):
        return times, None
    errors = np.where(times > 0, rounding.steps(times) / 2, 0.0)
    # A short list of round numbers means just those numbers, unless they are nearly even.
    doubtful = many or even is not None or np.median(np.diff(times) / errors[1:]) > 200
    return times, errors if doubtful else None


def _steps_follow(times: Array, recording: HeadSample) -> bool:
    """Whether the paths step further where these times do, and so were drawn at just these."""
    with np.errstate(all="ignore"):
        squares = np.square(np.diff(recording.paths)).sum(axis=0)
        r = np.corrcoef(np.diff(times), squares)[0, 1]
        return bool(stdtr(len(times) - 3, -r * np.sqrt((len(times) - 3) / (1 - r * r))) < 1e-6)


# Times for a caller to whom only their differences matter. They keep their unit and origin.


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
    found: Contents, recordings: list[HeadSample], given: Array | None, horizon: float | None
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
