"""Settle the time of each value, from the options and from what the data say.

Most callers count times from the start of the process, so dates are shifted and scaled. To a fit
only the differences of times matter, and it takes *free* times, which keep their unit and origin.
Even times that were rounded are restored for both.

The dates of increments only label their steps. A step that they skip is a missing increment, unless
it falls on a night, a weekend or a holiday of a working calendar.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import stdtr

from dfbm.files.cf_times import are_cf_dates
from dfbm.files.contents import Contents
from dfbm.files.dates import elapsed_days, is_date, is_zoned, parse_dates, step_numbers
from dfbm.files.head_sample import HeadSample
from dfbm.files.options import CallerNeeds, ReaderOptions
from dfbm.files.recognition import (
    MANY_TIMES,
    even_grid,
    is_increasing,
    is_whole,
    printed_even_grid,
    step_slack,
)
from dfbm.files.rounding import rounding_of
from dfbm.files.time_axis import CfUnits, ReplacedDates, TimeAxis
from dfbm.model import Array
from dfbm.model.formatting import counted
from dfbm.model.grid import rounding_slack

_NO_TIMES = "even steps, as no times were found"
_NEGLIGIBLE_TIME = 1e-12  # a first time that is this fraction of a later one stands for 0
_FINE_ROUNDING = 200  # times whose steps are this many rounding errors were computed, not typed
_SIGNIFICANCE = 1e-6  # the p-value below which the paths show that their times are uneven


def given_times(times: ArrayLike | None, date_format: str | None, *, free: bool) -> TimeAxis | None:
    """Return the option `times`, which may be numbers, dates or durations."""
    if times is None:
        return None
    if (dates := _as_dates(times, date_format)) is not None:
        return replace(dates, source="times from the given dates")
    check = _checked_free_times if free else _checked_times
    return TimeAxis(check(times, "times"), source="times as given")


def _as_dates(times: ArrayLike, date_format: str | None) -> TimeAxis | None:
    if is_zoned(times):
        return elapsed_days(times.to_index() if isinstance(times, xr.DataArray) else times)
    if np.ndim(times) != 1 or np.asarray(times).dtype.kind not in "mMOU":
        return None
    index = pd.Index(times)
    if index.inferred_type == "string" and is_date(index[0]):
        return parse_dates(pd.Categorical(index, index.unique()), date_format)
    if index.inferred_type.startswith(("date", "time", "period")) or are_cf_dates(index):
        return elapsed_days(index)
    return None


def last_time(given: TimeAxis | None, horizon: float | None) -> float | None:
    """Return the last time according to the options `times` and `horizon`, which must agree."""
    if horizon is not None and not 0 < horizon < np.inf:
        raise ValueError(f"horizon must be a finite number > 0, got {horizon}")
    if given is None or given.dated:
        return horizon
    times = given.times
    # A horizon may be typed to nine digits, but far from 0 the ninth is worth many steps.
    slack = min(1e-9 * abs(times[-1]), np.diff(times[-2:]).min(initial=np.inf) / 4)
    if horizon is not None and abs(horizon - times[-1]) > max(slack, rounding_slack(times)[-1]):
        raise ValueError(
            f"the times end at {times[-1]:.15g}, not at the horizon {horizon:.15g}; give one"
        )
    return float(times[-1])


def settle_times(
    contents: Contents,
    heads: list[HeadSample],
    given: TimeAxis | None,
    horizon: float | None,
    options: ReaderOptions,
) -> TimeAxis:
    """Return a time for each value of a path. Times that are `given` replace the data's own."""
    axis = given or contents.time_axis
    if axis is not None and axis.times.dtype.kind not in "fiu":
        raise ValueError("the time coordinate holds text; give --times")
    if axis is not None and axis.dated and not heads[0].summed:
        steps = np.diff(axis.times)
        if steps.size and steps.max() > 1.5 * steps.min() and given is None:
            # Many who study markets count only the trading days.
            remark = "(gaps count as time, unless --time-column none)"
            axis = replace(axis, source=f"{axis.source} {remark}")
    is_given = given is not None and not given.dated
    if options.needs.free:
        return _free_times(contents, axis, heads, horizon, is_given=is_given)
    return _times_from_zero(contents, axis, heads, horizon, is_given=is_given, needs=options.needs)


def _times_from_zero(
    contents: Contents,
    axis: TimeAxis | None,
    heads: list[HeadSample],
    horizon: float | None,
    *,
    is_given: bool,
    needs: CallerNeeds,
) -> TimeAxis:
    """Count the times from the start of the process, which with `relative` is the first value."""
    count = contents.values.shape[-1]
    increments = heads[0].summed
    includes_start = (needs.relative and not increments) or all(head.starts_fixed for head in heads)
    is_own = "dfbm_version" in contents.attrs
    if axis is None or _only_labels(axis, increments):
        labels = None if axis is None or len(axis.times) < count else _as_step_labels(axis, count)
        numbers = np.arange(1.0, count + 1) if labels is None else labels.times
        numbers = numbers - numbers[0] + (0 if includes_start else 1)
        if not numbers[-1]:
            single = "a single value" if needs.relative else "a single 0"
            raise ValueError(f"each path is {single}; if paths run the other way, see --transpose")
        times = numbers * ((horizon or 1.0) / numbers[-1])
        times[-1] = horizon or 1.0
        source = _NO_TIMES if labels is None else labels.source
        step = (horizon or 1.0) / numbers[-1]
        return TimeAxis(times, source, assumed=horizon is None, label_step=step)

    times = axis.times
    source = axis.source
    if axis.dated:
        if not np.isfinite(times).all() or (np.diff(times) <= 0).any():
            raise ValueError("the dates must all be there, and strictly increasing")
        times = times - times[0] + (0 if includes_start else np.median(np.diff(times)))
        times = times / times[-1]
        source += f", scaled to end at {horizon or 1:g}"
    elif not (is_given or is_own or increments) and _count_from_one(times, heads):
        times = times - 1
        source += ", less 1, as paths are 0 there"
    elif not (is_given or needs.summed) and times[0] < 0:  # an estimate takes only differences
        times = times - times[0] + (times[1:2] - times[0] if increments else 0)
    if not is_given:
        times = _checked_data_times(times)

    if len(times) == count + 1 and times[0] == 0:
        times = times[1:]
    elif len(times) == count - 1 and times[0] > 0 and includes_start:
        times = np.append(0.0, times)
    _require_time_for_each_value(times, contents)
    if increments and times[0] == 0 and not includes_start:
        raise ValueError("the first increment ends at t = 0; give --times with each step's end")

    errors = None
    if not is_own and not axis.dated:
        times, errors = undo_rounding(times, heads[0], from_text=axis.from_text)
    scale = horizon / times[-1] if not is_given and horizon and times[-1] else 1.0
    return TimeAxis(
        times=times * scale,
        source=source,
        dated=axis.dated,
        errors=None if errors is None else errors * scale,
        assumed=axis.dated and horizon is None,
    )


def _only_labels(axis: TimeAxis, increments: bool) -> bool:
    """Return whether some times tell the steps apart, but do not say how long they are."""
    if axis.dated:
        return increments or len(axis.times) < 2
    return axis.is_index and len(np.unique(np.diff(axis.times))) < 2


def _count_from_one(times: Array, heads: list[HeadSample]) -> bool:
    """Return whether whole times begin at 1, where several paths are all 0."""
    if len(heads[0].head) < 2 or len(times) < 2 or times[0] != 1 or not is_whole(times):
        return False
    return not any(head.head[:, 0].any() for head in heads)


def _as_step_labels(axis: TimeAxis, count: int) -> TimeAxis:
    """Number the last `count` steps that some dates label, from 1."""
    axis = replace(axis, times=axis.times[-count:])
    numbers = step_numbers(axis) if axis.dated else np.arange(1.0, count + 1)
    source = f"{axis.source}, which only label even steps"
    if skipped := int(numbers[-1]) - count:
        source += f", with {counted(skipped, 'step')} missing"
    elif axis.dated and count > 1 and np.diff(axis.times).max() > 1.5 * np.diff(axis.times).min():
        source += ", so weekends and other breaks are closed up"
    return TimeAxis(numbers, source, label_step=1.0)


def _checked_data_times(times: Array) -> Array:
    """Check times that came with the data, with messages that say how to replace them."""
    if (first := times.min()) < -_NEGLIGIBLE_TIME * abs(times.max()):
        raise ValueError(
            f"the data's times must be >= 0, but begin at {first:g}; shift them, or give --times"
        )
    return _checked_times(times, "the data's own times")


def _checked_times(times: ArrayLike, what: str) -> Array:
    """Return times that are finite, not negative and strictly increasing, or refuse them."""
    array = np.asarray(times)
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


def _free_times(
    contents: Contents,
    axis: TimeAxis | None,
    heads: list[HeadSample],
    horizon: float | None,
    *,
    is_given: bool,
) -> TimeAxis:
    """Keep the times in the data's own unit, and from their own origin. With none, a step is 1."""
    count = contents.values.shape[-1]
    increments = heads[0].summed
    starts_at_zero = all(head.starts_at_zero for head in heads)
    row_dates = contents.row_dates if axis is None else None
    axis = axis or TimeAxis(np.arange(count) + (1.0 if increments else 0.0), _NO_TIMES)
    times = _checked_free_times(axis.times, "the times" if axis.epoch is None else "the days")

    start = None
    if len(times) == count + 1 and (increments or times[0] == 0):
        start = float(times[0]) if increments else None
        times = times[1:]
    elif len(times) == count - 1 and times[0] > 0 and starts_at_zero:
        times = np.append(0.0, times)
    _require_time_for_each_value(times, contents)
    axis = replace(axis, times=times)
    dates = axis if axis.dated else row_dates

    if increments and axis.dated:
        labels = _as_step_labels(axis, count)
        are_years = axis.epoch is None and np.array_equal(np.diff(times), np.diff(labels.times))
        axis = (
            replace(axis, source=labels.source, label_step=1.0)
            if are_years and count > 1
            else labels
        )
        start = float(axis.times[0] - 1)
    elif not is_given and axis.epoch is None:
        axis = replace(axis, times=_restore_fine_grid(times))
    if increments and start is None:
        first_is_padding = times[0] == 0 and starts_at_zero
        start = np.nan if first_is_padding else _start_of_first_step(axis.times)
    axis = replace(axis, start=start)

    steps = None if axis.dated else axis.times
    shift = 0.0
    scale = 1.0
    first = float(axis.times[0] if start is None or np.isnan(start) else start)
    if horizon is not None and axis.times[-1] > first:
        shift = first
        scale = horizon / (axis.times[-1] - first)
        axis = _stretched(axis, shift, scale, source=f"{axis.source}, over {horizon:g}")
    if isinstance(axis.epoch, CfUnits):
        return replace(axis, source=f"{axis.source}, in {axis.epoch.units}")
    if axis.epoch is not None:
        origin = str(axis.epoch).removesuffix(" 00:00:00")
        return replace(axis, source=f"{axis.source}, in days since {origin}")
    if dates is None or axis.dated:
        return axis
    assert not isinstance(dates.epoch, ReplacedDates)
    replaced = ReplacedDates(dates.times, dates.epoch, steps=steps, shift=shift, scale=scale)
    return replace(axis, epoch=replaced)


def _stretched(axis: TimeAxis, shift: float, scale: float, *, source: str) -> TimeAxis:
    """Subtract `shift` from free times, and multiply them by `scale`. They are then no dates."""
    return TimeAxis(
        times=(axis.times - shift) * scale,
        source=source,
        start=None if axis.start is None else (axis.start - shift) * scale,
        label_step=axis.label_step * scale,
    )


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


def _start_of_first_step(ends: Array) -> float:
    """Return where the first increment begins, given where each ends; NaN if nothing shows it."""
    steps = np.diff(ends)
    if not steps.size:
        return float(ends[0] - 1)
    if np.ptp(steps) <= 1e-6 * steps[0] + step_slack(ends):
        return float(ends[0] - steps.mean())
    return 0.0 if 0 < ends[0] <= 10 * steps.max() else np.nan
