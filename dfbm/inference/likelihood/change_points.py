"""The public function `change_points`."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dfbm.files.tracks import Tracks
from dfbm.inference.likelihood.counts import count_paths
from dfbm.inference.likelihood.data import FitData, open_data
from dfbm.inference.likelihood.estimators import shared_drift
from dfbm.inference.likelihood.fit import arguments_of_fit, reading_of
from dfbm.inference.likelihood.forecast_times import time_labels
from dfbm.inference.likelihood.options import TRACK, FitOptions
from dfbm.inference.likelihood.source import PathSource
from dfbm.inference.likelihood.tracks.estimation import NOISE_VALUES, shared_noise
from dfbm.inference.likelihood.tracks.segments import FITTED_COLUMNS, PLACE_COLUMNS, Segmenter
from dfbm.inference.likelihood.tracks.surfaces import Grid
from dfbm.kernels.blas import one_blas_thread
from dfbm.laws.law import conflict
from dfbm.model.arguments import check_real

_MAX_ALPHA = 0.5  # beyond which the p-values are too rough
_HEAVY_KURTOSIS = 3.2
_CLEAR_Z = 3.5
_FIRST_COLUMNS = ["track", "start", "stop"]


def change_points(data: Any, alpha: float = 0.05, **options: Any) -> pd.DataFrame:
    """Find where H or sigma changes along each track or series.

    A track's coordinates are taken together, and all tracks share the noise. A segment has at least
    8 steps. The steps must be Gaussian: an outlier, or a wrong link, can pass for a short segment.

    Parameters
    ----------
    data
        As for `fit`.
    alpha : float
        The chance that a track with no change is split. It is below ½.
    **options
        Those of `fit`, such as `noise`, `exposure` and `drift`; but not `each`, `populations`,
        `trend` or `period`. With ``fixed={"hurst": 0.5}`` only sigma may change.

    Returns
    -------
    pandas.DataFrame
        A row for each segment: its `track`, its `start` and `stop` in the data's times, and its
        `hurst` and `sigma`. Further columns, such as `hurst_low` and `hurst_high`, have the 95%
        intervals of those two and of the start. `attrs` has the `noise`, and the number of tracks
        that were long enough to be `tested`.

    Warns
    -----
    UserWarning
        If the steps have heavy tails, which raise the false alarms.

    Examples
    --------
    >>> import numpy as np, dfbm
    >>> steps = np.random.default_rng(1).normal(size=300) * np.repeat([1, 4], [100, 200])
    >>> dfbm.change_points(steps.cumsum())["start"].round(-1).tolist()
    [0.0, 100.0]
    """
    alpha = check_real("alpha", alpha, 0, _MAX_ALPHA)
    arguments = arguments_of_fit("change_points", data, options)
    fit_data = open_data(data, reading_of(arguments), _options_of(arguments))
    if len(fit_data.sources) > 1:
        raise ValueError(
            "change_points takes one set of paths, but these have several H: select one"
        )
    (source,) = fit_data.sources
    with one_blas_thread():
        if source.options.shared_drift:
            source = source.with_shared_drift(shared_drift(source).values)
        segmenter = _segmenter(source, alpha, arguments["progress"])
        segments = source.map_reduce_tracks(segmenter.table, "changes", arguments["progress"])
    if warning := _heavy_tails_warning(*segments.moments):
        warnings.warn(warning, stacklevel=2)
    table = _labelled(pd.concat(segments.parts, ignore_index=True), fit_data)
    table.attrs = {
        "alpha": alpha,
        "noise": segmenter.noise.value,
        "tested": segments.tested_count,
        "read": fit_data.how_read,
    }
    return table


def _options_of(arguments: Mapping[str, Any]) -> FitOptions:
    """Return the options with which each segment is fitted, or refuse those that do not suit."""
    asked = FitOptions.from_arguments(arguments)
    if asked.has_populations or (asked.each and not asked.each_track):
        other = "each" if asked.each else "populations"
        raise conflict("change_points", other, "it fits each segment of each track alone")
    if "trend" in asked.names or asked.period:
        other = "period" if asked.period else "trend"
        raise conflict("change_points", other, "take that mean off the data first")
    if not (asked.varies_hurst_and_sigma and asked.family.initial.stationary_increments):
        raise ValueError(
            "change_points finds changes of H and sigma, or of sigma alone: it needs a process "
            "with stationary increments, with sigma free and any other parameters held with fixed"
        )
    return FitOptions.from_arguments({**arguments, "each": TRACK})


def _segmenter(source: PathSource, alpha: float, progress: bool | None) -> Segmenter:
    """Return what finds the segments of a source's tracks, with their shared noise."""
    grid = Grid.for_data(source.model, count_paths(source), len(source.components))
    source.release()
    segmenter = Segmenter(source.preprocessor, grid, shared_noise(source), alpha)
    if not source.options.noise:
        return segmenter
    # A track that changes looks noisy as a whole. So the noise is fitted again, to its segments.
    sample, _ = source.sample(NOISE_VALUES)
    parts = sample.map_reduce_tracks(segmenter.pieces, "noise", progress).items
    pieces = sample.with_tracks(Tracks.concatenate(parts))
    return Segmenter(source.preprocessor, grid, shared_noise(pieces), alpha)


def _heavy_tails_warning(count: float, squares: float, fourth_powers: float) -> str | None:
    """Say if the residuals within the segments have tails that raise the false alarms."""
    kurtosis = count * fourth_powers / squares**2 if squares else 0.0
    if kurtosis < max(_HEAVY_KURTOSIS, 3 + _CLEAR_Z * math.sqrt(24 / max(count, 1))):
        return None
    return (
        f"large steps are too frequent within the segments: their kurtosis is {kurtosis:.1f}, not "
        "3. So more tracks are split by chance than alpha says, and some changes may be outliers "
        "or wrong links: look at those"
    )


def track_names(data: FitData) -> pd.Index:
    """Return the name of each track: its table's, a tuple if that has several, or its number."""
    labels = data.track_labels
    names = [labels[name].to_index() for name in labels.coords if name not in ("sample", "H")]
    if len(names) > 1:
        return pd.MultiIndex.from_arrays(names).to_flat_index()
    return pd.Index(names[0] if names else labels["sample"].to_index())


def _labelled(table: pd.DataFrame, data: FitData) -> pd.DataFrame:
    """Put the names of the tracks in place of their numbers, and times in place of their places."""
    table["track"] = track_names(data)[table["track"]]
    for column in PLACE_COLUMNS:
        times = np.asarray(data.time_axis.times, float)[table[column]]
        table[column] = time_labels(data, times).to_index()
    return table[[*_FIRST_COLUMNS, *FITTED_COLUMNS, "start_low", "start_high"]]
