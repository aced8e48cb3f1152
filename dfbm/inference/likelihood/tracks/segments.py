"""Divide tracks into segments at their changes, and fit each segment.

A track is cut at its likeliest change, and so is each piece, until no piece has one. Where that
gave several, each is then tested and placed again between its two neighbours.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from dfbm.compute.summaries import Collected
from dfbm.files.tracks import Tracks
from dfbm.inference.likelihood.batch import Batch
from dfbm.inference.likelihood.steps import MAX_STEPS, Preprocessor
from dfbm.inference.likelihood.tracks.estimation import fit_on_grid
from dfbm.inference.likelihood.tracks.maxima import Noise
from dfbm.inference.likelihood.tracks.scan import LEAST_STEPS, find_changes
from dfbm.inference.likelihood.tracks.surfaces import Grid
from dfbm.model import Array

# Of `alpha`, that a track's pieces divide among them. A further change has to be clearer than the
# first, since it is looked for in tracks that already have one.
_SHARE_FOR_PIECES = 0.5
_MAX_ROUNDS = 3  # in which the changes of a track are placed again
FITTED_COLUMNS = ("hurst", "sigma", "hurst_low", "hurst_high", "sigma_low", "sigma_high")
PLACE_COLUMNS = ("start", "stop", "start_low", "start_high")


class Boundary(NamedTuple):
    """The last value before a change, by its position in its track; and its 95% interval."""

    last: int
    low: int
    high: int


class Segment(NamedTuple):
    """A stretch of a track, from one value to another, by their positions in it."""

    track: int
    first: int
    last: int


@dataclass(eq=False)
class SegmentTable:
    """The segments of some consecutive tracks. `PLACE_COLUMNS` hold places among the times."""

    track_count: int
    tested_count: int  # of the tracks, that are long enough to have a change
    moments: Array  # the residuals' number, and the sums of their squares and fourth powers
    parts: list[pd.DataFrame]

    def merge(self, later: Self) -> Self:
        self.parts += [part.assign(track=part["track"] + self.track_count) for part in later.parts]
        self.track_count += later.track_count
        self.tested_count += later.tested_count
        self.moments = self.moments + later.moments
        return self


@dataclass(frozen=True, eq=False)
class Segmenter:
    """Finds the segments of tracks, each of whose paths are consecutive."""

    preprocessor: Preprocessor
    grid: Grid
    noise: Noise
    alpha: float

    @property
    def track_size(self) -> int:
        """The number of paths in a track."""
        return len(self.preprocessor.components)

    def table(self, tracks: Tracks) -> SegmentTable:
        """Return the segments of some tracks, each with its H and σ."""
        tracks = _at_common_times(tracks, self.track_size)
        boundaries = self._boundaries(tracks)
        segments = self._segments(tracks, boundaries)
        # A coordinate that a track lacks has no values, and so begins where the next one does.
        path_starts = tracks.starts[:: self.track_size]
        rows = []
        for track, own in boundaries.items():
            # The start of the track is certain, and that of a later segment has an interval.
            intervals = [(0, 0)]
            intervals += [(each.low + self._shift, each.high + self._shift) for each in own]
            for segment, (low, high) in zip(segments[track], intervals, strict=True):
                values = path_starts[track] + np.array([segment.first, segment.last, low, high])
                rows.append([track, *tracks.places[values]])
        table = pd.DataFrame(
            np.reshape(rows, (-1, 5)).astype(np.intp), columns=["track", *PLACE_COLUMNS]
        )
        in_order = [segment for own in segments.values() for segment in own]
        table[list(FITTED_COLUMNS)], moments = self._fit(tracks, in_order)
        lengths = self._lengths(tracks)
        tested_count = sum(length > 2 * LEAST_STEPS for length in lengths)
        return SegmentTable(len(lengths), tested_count, moments, [table])

    def pieces(self, tracks: Tracks) -> Collected[Tracks]:
        """Return the segments of some tracks as tracks of their own."""
        tracks = _at_common_times(tracks, self.track_size)
        segments = self._segments(tracks, self._boundaries(tracks))
        return Collected([self._cut(tracks, [each for own in segments.values() for each in own])])

    @property
    def _shift(self) -> int:
        """How far after a boundary the next segment begins. Those of a path share that value."""
        return int(self.preprocessor.options.increments)

    def _lengths(self, tracks: Tracks) -> list[int]:
        """Return the number of values of each track."""
        return [int(length) for length in tracks.lengths.reshape(-1, self.track_size).max(axis=1)]

    def _boundaries(self, tracks: Tracks) -> dict[int, list[Boundary]]:
        """Return the changes in order, for each track that has any value."""
        lengths = self._lengths(tracks)
        boundaries: dict[int, list[Boundary]] = {t: [] for t, n in enumerate(lengths) if n}
        pending = [Segment(track, 0, lengths[track] - 1) for track in boundaries]
        while pending:
            changes = self._changes(tracks, pending)
            pending = []
            for (track, first, last), boundary in changes.items():
                boundaries[track] = sorted([*boundaries[track], boundary])
                pending.append(Segment(track, first, boundary.last))
                pending.append(Segment(track, boundary.last + self._shift, last))

        unsettled = {track: own for track, own in boundaries.items() if len(own) > 1}
        for _ in range(_MAX_ROUNDS):
            moved = self._between_neighbours(
                tracks, self._between_neighbours(tracks, unsettled, 0), 1
            )
            boundaries |= moved
            unsettled = {
                track: own
                for track, own in moved.items()
                if [each.last for each in own] != [each.last for each in unsettled[track]]
            }
        return boundaries

    def _between_neighbours(
        self, tracks: Tracks, boundaries: dict[int, list[Boundary]], first: int
    ) -> dict[int, list[Boundary]]:
        """Test and place every second change again, from the `first` on. The others stay."""
        spans: dict[Segment, Boundary] = {}
        for track, own in self._segments(tracks, boundaries).items():
            pairs = list(zip(pairwise(own), boundaries[track], strict=True))[first::2]
            spans |= {Segment(track, a.first, b.last): old for (a, b), old in pairs}
        changes = self._changes(tracks, list(spans))
        result = dict(boundaries)
        for span, old in spans.items():
            kept = [each for each in result[span.track] if each != old]
            result[span.track] = sorted([*kept, changes[span]] if span in changes else kept)
        return result

    def _segments(
        self, tracks: Tracks, boundaries: dict[int, list[Boundary]]
    ) -> dict[int, list[Segment]]:
        """Return the segments of each track, in order."""
        lengths = self._lengths(tracks)
        segments = {}
        for track, own in boundaries.items():
            firsts = [0, *(each.last + self._shift for each in own)]
            lasts = [*(each.last for each in own), lengths[track] - 1]
            segments[track] = [Segment(track, *ends) for ends in zip(firsts, lasts, strict=True)]
        return segments

    def _changes(self, tracks: Tracks, segments: list[Segment]) -> dict[Segment, Boundary]:
        """Return the likeliest change of each segment that has a significant one."""
        lengths = self._lengths(tracks)
        segments = [each for each in segments if each.last - each.first >= 2 * LEAST_STEPS]
        shares = np.array([(last - first + 1) / lengths[track] for track, first, last in segments])
        levels = self.alpha * np.where(shares == 1, 1, _SHARE_FOR_PIECES * shares)
        boundaries = {}
        for offset, batch in self._batches(tracks, segments):
            for change in find_changes(
                batch, self.track_size, self.grid, self.noise.value, levels[offset:]
            ):
                segment = segments[offset + change.track]
                boundaries[segment] = Boundary(
                    last=segment.last - change.later_steps,
                    low=segment.last - change.most_later_steps,
                    high=segment.last - change.fewest_later_steps,
                )
        return boundaries

    def _fit(self, tracks: Tracks, segments: list[Segment]) -> tuple[Array, Array]:
        """Return the `FITTED_COLUMNS` of some segments, and the `moments` of their residuals."""
        table = np.full((len(segments), len(FITTED_COLUMNS)), np.nan)
        moments = np.zeros(3)
        for offset, batch in self._batches(tracks, segments):
            fits = fit_on_grid(self.grid, self.track_size, self.noise, True, batch)
            hurst = fits.values["hurst"]
            intervals = {"hurst": (hurst, hurst)} | fits.intervals
            columns = [hurst, fits.values["sigma"], *intervals["hurst"], *intervals["sigma"]]
            table[offset + fits.positions] = np.transpose(columns)
            assert fits.statistics is not None
            sums = fits.statistics.counts, fits.statistics.energies, fits.statistics.fourth_powers
            moments += [each.sum() for each in sums]
        return table, moments

    def _batches(self, tracks: Tracks, segments: list[Segment]) -> Iterator[tuple[int, Batch]]:
        """Yield the segments in batches, each with the number of its first one."""
        if not segments:
            return
        offset = 0
        for part in self.preprocessor.prepare_tracks(self._cut(tracks, segments), MAX_STEPS):
            if part.batch:
                yield offset, part.batch
            offset += part.count // self.track_size

    def _cut(self, tracks: Tracks, segments: list[Segment]) -> Tracks:
        """Return some segments as tracks of their own."""
        numbers, firsts, lasts = np.array(segments, np.intp).reshape(-1, 3).T
        paths = tracks.select_paths(self.preprocessor.components.paths_of(numbers).ravel())
        segment_of_value = paths.path_numbers() // self.track_size
        positions = paths.positions()
        return paths.filter_values(
            (firsts[segment_of_value] <= positions) & (positions <= lasts[segment_of_value])
        )


def _at_common_times(tracks: Tracks, track_size: int) -> Tracks:
    """Keep the times at which a track has all its coordinates, but for any that it never has."""
    tracks = tracks.filter_values(~np.isnan(tracks.values))
    track_of_value = tracks.path_numbers() // track_size
    keys = track_of_value * (tracks.places.max(initial=0) + 1) + tracks.places
    _, inverse, counts = np.unique(keys, return_inverse=True, return_counts=True)
    coordinates = (tracks.lengths.reshape(-1, track_size) > 0).sum(axis=1)
    return tracks.filter_values(counts[inverse] == coordinates[track_of_value])
