"""Notes on the results of tracks, and on when a fit of tracks would serve better."""

import numpy as np

from dfbm.inference.likelihood.estimation import Estimate
from dfbm.inference.likelihood.options import LONG_EXPOSURE, MAX_POPULATIONS
from dfbm.inference.likelihood.source import PathSource
from dfbm.inference.likelihood.tracks.mixture import least_gain
from dfbm.model.formatting import counted

SURE = 0.9  # a chance of membership
_SHORT_PATH = 200  # steps, which hardly fix a noise of their own
_MANY_PATHS = 4
_MANY_POPULATIONS = 3


def track_notes(estimate: Estimate, source: PathSource) -> list[str]:
    """Return the notes that suit the way in which the paths were fitted."""
    options = source.options
    if options.by_track:
        own_notes = _population_notes if options.has_populations else _each_track_notes
        return _exposure_notes(estimate, source) + own_notes(estimate, source)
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


def _exposure_notes(estimate: Estimate, source: PathSource) -> list[str]:
    steps = source.options.exposure / (estimate.counts.scales.mean_step * source.model.tick)
    if steps <= LONG_EXPOSURE:
        return []
    return [f"the exposure, which is in the unit of the times, spans {steps:.3g} steps: check it"]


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
        note = "the data show only one population; short tracks can hide a second that is like it"
        if source.options.drift:
            note += ", above all if each has its own drift: try drift='shared'"
        return [note]
    sure = int((chances.max(axis=1) >= SURE).sum())
    tracks = counted(track_count, "track")
    notes = [f"{sure:,} of {tracks} are in one population with a chance of {SURE:.0%} or more"]
    for number in np.flatnonzero(estimate.intervals["sigma"][0] == 0).tolist():
        notes.append(f"the tracks of population {number} may not move at all, and then have no H")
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
