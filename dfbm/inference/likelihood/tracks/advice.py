"""Notes on the results of tracks, and on when a fit of tracks would serve better."""

import numpy as np

from dfbm.inference.likelihood.estimation import Estimate
from dfbm.inference.likelihood.options import MAX_POPULATIONS
from dfbm.inference.likelihood.source import PathSource
from dfbm.inference.likelihood.tracks.mixture import least_gain
from dfbm.model.formatting import counted

_SURE = 0.9  # a chance of membership
_SHORT_PATH = 200  # steps, which hardly fix a noise of their own
_MANY_PATHS = 4
_MANY_POPULATIONS = 3


def track_notes(estimate: Estimate, source: PathSource) -> list[str]:
    """Return the notes that suit the way in which the paths were fitted."""
    options = source.options
    if options.has_populations:
        return _population_notes(estimate, source)
    if options.each_track:
        return _each_track_notes(estimate, source)
    if not options.each:
        return []
    gains = []
    if len(source.components) > 1:
        gains.append("fit a track's coordinates together")
    is_short = estimate.counts.steps < _SHORT_PATH * source.count
    if options.noise and is_short and source.count >= _MANY_PATHS:
        gains.append("fit one noise to all the tracks")
    if not gains:
        return []
    return [f"each='track' would {' and '.join(gains)}, which gives a more precise H and sigma"]


def _each_track_notes(estimate: Estimate, source: PathSource) -> list[str]:
    notes = []
    count = int(np.isfinite(estimate.hurst).sum())
    if "hurst" in estimate.intervals and count > 1:
        low, high = estimate.hurst_interval
        notes.append(
            f"the interval of H lies below ½ for {counted(int((high < 0.5).sum()), 'track')}, and "
            f"above it for {int((low > 0.5).sum()):,}. If all had H = ½, chance would give about "
            f"{0.025 * count:,.0f} of each"
        )
    if source.options.noise and not source.options.varies_hurst_and_sigma:
        notes.append("the noise is from a pooled fit, and the intervals leave out its error")
    return notes


def _population_notes(estimate: Estimate, source: PathSource) -> list[str]:
    assert estimate.membership is not None
    chances, last_gain = estimate.membership
    chances = chances[np.isfinite(chances[:, 0])]
    track_count, count = chances.shape
    if count == 1:
        return ["the data show only one population; short tracks can hide a second that is like it"]
    sure = int((chances.max(axis=1) >= _SURE).sum())
    tracks = counted(track_count, "track")
    notes = [f"{sure:,} of {tracks} are in one population with a chance of {_SURE:.0%} or more"]
    if last_gain < least_gain(track_count):
        notes.append(
            f"the data do not need {count} populations, so these may be chance: try "
            "populations='auto'"
        )
    elif count >= _MANY_POPULATIONS:
        notes.append("a continuous spread of H or sigma also shows as several populations")
    if source.options.populations is None and count == MAX_POPULATIONS:
        notes.append(f"no more than {MAX_POPULATIONS} populations were tried")
    return notes
