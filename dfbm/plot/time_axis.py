"""The axis of time in the figures of fitted data: its numbers or dates, and its gaps."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dfbm.files.time_axis import Epoch
from dfbm.inference.likelihood.data import FitData
from dfbm.inference.likelihood.forecast_times import time_labels
from dfbm.model import Array, Indices
from dfbm.model.formatting import printable
from dfbm.plot.style import label_dates, outline

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MICROSECONDS_PER_DAY = 864e8
# A curve is broken at a gap of more than so many usual steps, and this share of its whole time.
_LONG_GAP_STEPS = 8
_LONG_GAP_SHARE = 0.005


def drawn_times(data: FitData, times: Array) -> Any:
    """Return the data's times as Matplotlib takes them: numbers, or dates (in UTC, if zoned)."""
    if isinstance(data.epoch, Epoch):
        elapsed = (times * _MICROSECONDS_PER_DAY).astype("m8[us]")
        return data.epoch.start.to_datetime64().astype("M8[us]") + elapsed
    labels = time_labels(data, times).to_index()  # dates, if the fit counted their rows
    if not isinstance(labels, pd.DatetimeIndex):
        return times
    return (labels if labels.tz is None else labels.tz_convert(None)).to_numpy()


def label_times(ax: "Axes", data: FitData) -> None:
    """Name the x axis, and give it dates if `drawn_times` gives those."""
    first = time_labels(data, data.time_axis.times[:1]).to_index()
    if isinstance(data.epoch, Epoch):
        label_dates(ax, data.epoch.start.tz)
    elif isinstance(first, pd.DatetimeIndex):
        label_dates(ax, first.tz)
    else:
        ax.set_xlabel(printable(data.cf_units.units) if data.cf_units else "time", parse_math=False)


def broken_outline(times: Array, values: Array) -> tuple[Array, Array]:
    """Return the `outline` of a curve, with a NaN in each long gap so that no line crosses it."""
    shown_times, shown = outline(times, values)
    after = after_long_gaps(times, shown_times)
    return np.insert(shown_times, after, shown_times[after]), np.insert(shown, after, np.nan)


def after_long_gaps(times: Array, shown_times: Array) -> Indices:
    """Return the positions of the `shown_times` that follow a long gap in a curve's `times`."""
    if len(times) < 2:
        return np.zeros(0, np.intp)
    usual_step = float(np.median(np.diff(times)))
    long_gap = max(_LONG_GAP_STEPS * usual_step, _LONG_GAP_SHARE * (times[-1] - times[0]))
    return 1 + np.flatnonzero(np.diff(shown_times) > long_gap)
