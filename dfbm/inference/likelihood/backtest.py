"""Forecast every value of a path from the values some steps before it, in one pass.

The steps are L z, where L is the Cholesky factor and z are the residuals. A forecast from earlier
values lacks just the latest few residuals, so its error needs only a band of L.
"""

import numpy as np

from dfbm.files.recognition import is_whole
from dfbm.inference.likelihood.fitted_paths import FittedPaths
from dfbm.model import Array, Indices

MAX_AHEAD = 1024
MAX_BAND_ENTRIES = 2**26  # the steps of a path, times the steps ahead


def _step_rows(paths: FittedPaths) -> Indices:
    """Return the row of the data at which each step begins or ends. A gap counts its rows."""
    source = paths.source
    group = paths.group
    rows = paths.places
    if source.tracks and not is_whole(source.time_axis.ticks):  # other paths' times are no gaps
        rows = np.arange(len(rows))
    if not paths.options.increments:
        return rows
    ends = np.zeros(len(group.times), np.intp)
    ends[1:][group.observed] = rows[-group.observed_count :]
    before_observed = np.flatnonzero(np.append(True, group.missing))
    ends[before_observed] = ends[before_observed + 1] - 1
    return ends


def backtest(paths: FittedPaths, ahead: int) -> tuple[Array, Array]:
    """Return the mean and the deviation of the forecasts at `step_places`, as (path, step).

    They are of the values as measured, with any noise. A value too early to have one gets NaN.
    """
    group = paths.group._replace(steps=paths.centred_steps)
    count = len(group.missing)
    width = min(ahead, count)
    residuals, band = paths.whitener(group).whiten_with_band(paths.law, width)
    rows = _step_rows(paths)
    known = rows.searchsorted(rows[1:] - ahead, "right")  # the times that each forecast may use
    unknown = np.arange(2, count + 2) - np.maximum(known, 1)  # the latest residuals that it lacks
    if not paths.options.increments:  # a value is the sum of the steps
        band = np.cumsum(band, axis=1)

    errors = np.zeros(residuals.shape)
    variances = np.zeros(count)
    for lag in range(width):
        weights = np.where(unknown[lag:] > lag, band[: count - lag, lag], 0.0)
        errors[:, lag:] += weights * residuals[:, : count - lag]
        variances[lag:] += weights**2
    if not paths.options.increments:  # nothing is known of the level before the first value
        variances[known == 0] = np.nan
        errors[:, known == 0] = np.nan

    mean = paths.levels[:, -group.observed_count :] - errors[:, group.observed]
    std = np.sqrt(paths.variance * variances[group.observed])
    return mean, np.broadcast_to(std, mean.shape)
