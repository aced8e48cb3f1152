"""Settle the time of each value, from the options and from what the data say.

Most callers need `times_from_zero`: the process starts at t = 0, so dates are shifted and scaled.
To a fit only the differences of times matter, and it takes `free_times`, which keep their unit and
origin. Both restore even times that were rounded.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import stdtr

from dfbm.files.contents import Contents
from dfbm.files.dates import (
    CfUnits,
    ReplacedDates,
    Times,
    elapsed_days,
    is_date,
    is_zoned,
    parse_dates,
)
from dfbm.files.head_sample import HeadSample
from dfbm.files.options import Reading
from dfbm.files.recognition import (
    MANY_TIMES,
    even_grid,
    is_increasing,
    is_whole,
    printed_even_grid,
    step_slack,
)
from dfbm.files.rounding import rounding_of
from dfbm.model import AnyArray, Array
from dfbm.model.grid import rounding_slack

NO_TIMES_FOUND = "even steps, as no times were found"
_TIMES_AS_GIVEN = "times as given"
_NEGLIGIBLE_TIME = 1e-12  # a first time that is this fraction of a later one stands for 0
_FINE_ROUNDING = 200  # times whose steps are this many rounding errors were computed, not typed
_SIGNIFICANCE = 1e-6  # the p-value below which the paths show that their times are uneven


def parse_times_option(reading: Reading, *, free: bool) -> tuple[Array | None, Times | None]:
    """Return the option `times` as checked numbers, or else as dates. Both are None without it."""
    times = reading.get("times")
    if times is None:
        return None, None
    if (dates := _as_dates(times, reading.get("date_format"))) is not None:
        return None, dates
    check = _checked_free_times if free else _checked_times
    return check(times, "times"), None


def _as_dates(times: ArrayLike, date_format: str | None) -> Times | None:
    """Convert dates or durations to days. Return None for anything else."""
    if is_zoned(times):
        return elapsed_days(times.to_index() if isinstance(times, xr.DataArray) else times)
    if np.ndim(times) != 1 or np.asarray(times).dtype.kind not in "mMOU":
        return None
    index = pd.Index(times)
    if index.inferred_type == "string" and is_date(index[0]):
        return parse_dates(pd.Categorical(index, index.unique()), date_format)
    if index.inferred_type.startswith(("date", "timedelta", "period")):
        return elapsed_days(index)
    return None


def last_time(times: Array | None, horizon: float | None) -> float | None:
    """Return the last time according to the options `times` and `horizon`, which must agree."""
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


def times_from_zero(
    contents: Contents,
    heads: list[HeadSample],
    given_times: Array | None,
    horizon: float | None,
    *,
    relative: bool,
) -> tuple[Contents, Array, Array | None]:
    """Find the time of each value of a path, counted from the start of the process.

    Return the contents with a note on their times, the times, and how far rounding may have moved
    each, if at all. With `relative`, the first value of a path is its start, whatever it is.
    """
    increments = heads[0].summed
    includes_start = (relative and not increments) or all(head.starts_fixed for head in heads)
    times_in_data = given_times is None
    if given_times is not None:
        contents = replace(contents, times_source=_TIMES_AS_GIVEN)
        times = given_times
    else:
        contents = _with_origin_at_start(contents, heads, horizon, includes_start)
        if contents.times is None:
            return contents, _even_times(contents, horizon, includes_start, relative), None
        times = _checked_data_times(contents.times)

    count = contents.values.shape[-1]
    if len(times) == count + 1 and times[0] == 0:
        times = times[1:]
    elif len(times) == count - 1 and times[0] > 0 and includes_start:
        times = np.append(0.0, times)
    _require_time_for_each_value(times, contents)
    if increments and times[0] == 0 and not includes_start:
        raise ValueError("the first increment ends at t = 0; give --times with each step's end")

    errors = None
    are_exact = "dfbm_version" in contents.attrs or (times_in_data and contents.dated)
    if not are_exact:
        from_text = times_in_data and contents.from_text
        times, errors = undo_rounding(times, heads[0], from_text=from_text)
    scale = horizon / times[-1] if times_in_data and horizon and times[-1] else 1.0
    return contents, times * scale, None if errors is None else errors * scale


def _with_origin_at_start(
    contents: Contents, heads: list[HeadSample], horizon: float | None, includes_start: bool
) -> Contents:
    """Count the data's times from the paths' start, if they count by a calendar or from 1."""
    times = contents.times
    if times is None or times.dtype.kind not in "fiu":
        return contents
    increments = heads[0].summed
    if contents.dated and (increments or len(times) < 2):
        source = "the dates only label even steps"
        return replace(contents, times=None, dated=False, times_source=source)
    if contents.dated:
        if not np.isfinite(times).all() or (np.diff(times) <= 0).any():
            raise ValueError("the dates must all be there, and strictly increasing")
        first_time = 0 if includes_start else np.median(np.diff(times))
        times = times - times[0] + first_time
        source = f"{contents.times_source}, scaled to end at {horizon or 1:g}"
        return replace(contents, times=times / times[-1], times_source=source)
    if increments or len(heads[0].head) < 2 or len(times) < 2 or "dfbm_version" in contents.attrs:
        return contents
    all_start_at_zero = not any(head.head[:, 0].any() for head in heads)
    if all_start_at_zero and times[0] == 1 and is_whole(times):
        source = f"{contents.times_source}, less 1, as paths are 0 there"
        return replace(contents, times=times - 1, times_source=source)
    return contents


def _even_times(
    contents: Contents, horizon: float | None, includes_start: bool, relative: bool
) -> Array:
    """Return even times up to the horizon, for data that have none."""
    count = contents.values.shape[-1]
    steps = count - 1 if includes_start else count
    if not steps:
        single = "a single value" if relative else "a single 0"
        raise ValueError(f"each path is {single}; if paths run the other way, see --transpose")
    return np.linspace(0, horizon or 1.0, steps + 1)[-count:]


def _checked_data_times(times: AnyArray) -> Array:
    """Check times that came with the data, with messages that say how to replace them."""
    _require_numbers(times)
    if (first := times.min()) < -_NEGLIGIBLE_TIME * abs(times.max()):
        raise ValueError(
            f"the data's times must be >= 0, but begin at {first:g}; shift them, or give --times"
        )
    return _checked_times(times, "the data's own times")


def _checked_times(times: ArrayLike, what: str) -> Array:
    """Return times that are finite, not negative and strictly increasing, or refuse them."""
    array: AnyArray = np.asarray(times)
    if array.ndim != 1 or not array.size or array.dtype.kind not in "fiu":
        raise ValueError(f"{what} must be a one-dimensional array of numbers")
    array = array.astype(np.float64)
    if len(array) > 1 and -_NEGLIGIBLE_TIME * array[1] < array[0] < 0:
        array[0] = 0.0
    if is_increasing(array):
        return array
    if (even := printed_even_grid(array)) is not None:  # rounding has made neighbours equal
        return even
    message = f"{what} must be finite, >= 0 and strictly increasing"
    if (np.diff(array) == 0).any():
        message += "; some are equal, perhaps by rounding"
    raise ValueError(message)


def _require_numbers(times: AnyArray) -> None:
    if times.dtype.kind not in "fiu":
        raise ValueError("the time coordinate holds text; give --times")


def _require_time_for_each_value(times: Array, contents: Contents) -> None:
    samples, count = contents.values.shape[-2:]
    if len(times) == count:
        return
    message = f"there are {len(times)} times, but each path has {count} values"
    if abs(len(times) - samples) < 2:
        message += "; they fit the other axis: see --transpose"
    raise ValueError(message)


def undo_rounding(times: Array, head: HeadSample, *, from_text: bool) -> tuple[Array, Array | None]:
    """Restore even times that were rounded. For uneven ones, also return how far off each may be.

    The second result is None if the times are taken to be exact.
    """
    if len(times) > 1 and times[0] < _NEGLIGIBLE_TIME * times[1] and head.starts_at_zero:
        times = np.append(0.0, times[1:])
    if even_grid(times, 0.0) is not None or len(times) < 2:
        return times, None
    whole = is_whole(times)
    many = len(times) >= MANY_TIMES
    even = printed_even_grid(times)
    if even is not None and (many or (from_text and not whole)):
        return (times if _were_drawn_at(times, head) else even), None
    rounding = rounding_of(times[times > 0])
    if whole or not (rounding.digits or rounding.decimals):
        return times, None
    errors = np.where(times > 0, rounding.steps(times) / 2, 0.0)
    # A short list of round numbers means just those numbers, unless they are nearly even.
    if many or even is not None or np.median(np.diff(times) / errors[1:]) > _FINE_ROUNDING:
        return times, errors
    return times, None


def _were_drawn_at(times: Array, head: HeadSample) -> bool:
    """Return whether the paths move further in the longer steps, so that these are truly longer.

    This is a one-sided t-test of the correlation between the steps and the squared increments.
    """
    degrees = len(times) - 3
    with np.errstate(all="ignore"):
        squares = np.square(np.diff(head.paths)).sum(axis=0)
        r = np.corrcoef(np.diff(times), squares)[0, 1]
        return bool(stdtr(degrees, -r * np.sqrt(degrees / (1 - r * r))) < _SIGNIFICANCE)


def free_times(
    contents: Contents, heads: list[HeadSample], given_times: Array | None, horizon: float | None
) -> tuple[Contents, Array, float | None]:
    """Find the time of each value of a path, in the data's own unit and from their own origin.

    Return the contents with a note on their times, the times, and for increments the time at which
    the first one begins, which is NaN if nothing shows it.
    """
    increments = heads[0].summed
    had_dates = contents.dated and given_times is None
    contents, times = _choose_free_times(contents, given_times, increments)

    count = contents.values.shape[-1]
    start = None
    if len(times) == count + 1 and (increments or times[0] == 0):
        if increments:
            start = float(times[0])
        times = times[1:]
    elif len(times) == count - 1 and times[0] > 0 and all(head.starts_at_zero for head in heads):
        times = np.append(0.0, times)
    _require_time_for_each_value(times, contents)

    if increments and contents.dated:
        contents, times = _as_step_labels(contents, times)
        start = None
    elif given_times is None and contents.epoch is None:
        times = _restore_fine_grid(times)
    if increments and start is None:
        first_is_padding = times[0] == 0 and all(head.starts_at_zero for head in heads)
        start = np.nan if first_is_padding else _start_of_first_step(times, contents.dated)

    first = times[0] if start is None or np.isnan(start) else start
    if horizon is not None and times[-1] > first:
        scale = horizon / (times[-1] - first)
        times = (times - first) * scale
        if start:
            start = (start - first) * scale
        source = f"{contents.times_source}, over {horizon:g}"
        contents = replace(contents, dated=False, epoch=None, times_source=source)
    return _with_origin_noted(contents, had_dates), times, start


def _choose_free_times(
    contents: Contents, given_times: Array | None, increments: bool
) -> tuple[Contents, Array]:
    """Take the times from the option, or else from the data, or else count the steps."""
    if given_times is not None:
        return replace(contents, dated=False, epoch=None, times_source=_TIMES_AS_GIVEN), given_times
    if contents.times is None:
        times = np.arange(contents.values.shape[-1]) + (1.0 if increments else 0.0)
        return replace(contents, times_source=contents.times_source or NO_TIMES_FOUND), times
    _require_numbers(contents.times)
    what = "the times" if contents.epoch is None else "the days"
    return contents, _checked_free_times(contents.times, what)


def _checked_free_times(times: ArrayLike, what: str) -> Array:
    """Return times of any sign that are finite and strictly increasing, or refuse them."""
    array = np.asarray(times)
    if array.ndim != 1 or not array.size or array.dtype.kind not in "fiu":
        raise ValueError(f"{what} must be a one-dimensional array of numbers or dates")
    array = array.astype(np.float64)
    finite = np.isfinite(array)
    if not finite.all():
        raise ValueError(f"{what} must be finite, but number {finite.argmin() + 1} is not")
    steps = np.diff(array)
    if (steps > 0).all():
        return array
    bad = int(np.argmax(steps <= 0))
    if steps[bad] < 0:
        raise ValueError(
            f"{what} must increase, but {array[bad]:.15g} is followed by {array[bad + 1]:.15g}"
        )
    raise ValueError(
        f"there are two values at one time: {what} have {array[bad]:.15g} twice, as numbers "
        f"{bad + 1} and {bad + 2}. Remove one, or take their mean"
    )


def _restore_fine_grid(times: Array) -> Array:
    """Restore even times that were rounded finely, as 1/30 is to three decimals. Gaps stay."""
    steps = np.diff(times)
    if len(times) < MANY_TIMES or np.ptp(steps) > 0.3 * steps.min():
        return times
    even = printed_even_grid(times)
    return times if even is None else even


def _as_step_labels(contents: Contents, times: Array) -> tuple[Contents, Array]:
    """Number the increments that dates label. Years are kept, and a skipped year is a gap."""
    steps = np.diff(times)
    are_years = contents.epoch is None and len(steps) and steps.min() == 1 and is_whole(steps)
    if are_years:
        return contents, times
    source = f"{contents.times_source}, which only label even steps"
    contents = replace(contents, dated=False, epoch=None, times_source=source)
    return contents, np.arange(1.0, len(times) + 1)


def _start_of_first_step(ends: Array, are_labels: bool) -> float:
    """Return where the first increment begins, given where each ends; NaN if nothing shows it."""
    steps = np.diff(ends)
    if are_labels or not steps.size:
        return float(ends[0] - 1)
    if np.ptp(steps) <= 1e-6 * steps[0] + step_slack(ends):
        return float(ends[0] - steps.mean())
    return 0.0 if 0 < ends[0] <= 10 * steps.max() else np.nan


def _with_origin_noted(contents: Contents, had_dates: bool) -> Contents:
    """Note what free times count from, or else that other times have replaced the dates."""
    source = contents.times_source
    if isinstance(contents.epoch, CfUnits):
        return replace(contents, times_source=f"{source}, in {contents.epoch.units}")
    if contents.epoch is not None:
        origin = str(contents.epoch).removesuffix(" 00:00:00")
        return replace(contents, times_source=f"{source}, in days since {origin}")
    if had_dates and not contents.dated:
        return replace(contents, epoch=ReplacedDates.BY_OTHER_TIMES)
    return contents
