"""The mean squared displacement of some paths, beside what the fitted model expects of them.

With a drift, each path's chord is taken off first. That shrinks long displacements, and the
model's figure allows for it.
"""

from collections.abc import Iterable

import numpy as np

from dfbm.inference.likelihood.forecast import Parameters
from dfbm.model import Array
from dfbm.processes.averaged import averaged_variogram

_BINS = 24
_PAIRS = 4096  # at each lag of a path


def _pairs(times: Array, values: Array, model: Parameters, drift: bool) -> Iterable[Array]:
    """Rows of lags, squared displacements and their expectations."""

    def variance(lags: Array) -> Array:
        own = averaged_variogram(model.hurst, model.exposure, lags)
        return np.asarray(model.sigma**2 * own + 2 * model.noise**2 * (lags > 0))

    times, count = times - times[0], len(times)
    whole, rise = times[-1:], values[-1] - values[0]
    with_chord = (variance(times) - variance(whole - times)) / 2
    for lag in np.unique(np.geomspace(1, max(1, count // 4), _BINS).astype(int)):
        first = np.arange(0, count - lag, 1 + count // _PAIRS)
        first = first[times[first + lag] - times[first] <= max(whole / 4, np.diff(times).min())]
        lags = times[first + lag] - times[first]
        share = lags / whole * drift
        crossed = with_chord[first + lag] - with_chord[first]
        expected = variance(lags) - 2 * share * crossed + share**2 * variance(whole)
        yield np.array([lags, (values[first + lag] - values[first] - share * rise) ** 2, expected])


def displacements(paths: Iterable[tuple[Array, Array, Parameters]], drift: bool) -> Array:
    """The same rows, as means over bins of the lag."""
    rows = np.hstack([row for path in paths for row in _pairs(*path, drift)])
    logs = np.log(rows[0] / rows[0].min())
    bins = (logs / (logs.max() + 1e-9) * _BINS).astype(int)
    counts = np.bincount(bins)
    kept = counts >= min(8, counts.max())
    return np.array([np.bincount(bins, row)[kept] / counts[kept] for row in rows])
