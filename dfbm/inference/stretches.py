"""Paths with their gaps taken out: the values that are there, each with its time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
import pandas as pd

from dfbm.files.rounding import Rounding, rounding_of
from dfbm.files.tracks import Tracks
from dfbm.inference.bends import Spans
from dfbm.model import AnyArray, Array, Indices

LEAST_TIMES = 5  # for bends of two lengths
NOT_FINITE = "paths must be finite, but they hold infinity"
_BATCH = 2**17


@dataclass(frozen=True, eq=False)
class Stretches:
    """Values end to end, in runs that no bend may leave. A path is one run, unless it is broken."""

    times: Array
    values: Array
    runs: Indices  # the run of each value; they do not decrease
    paths: Indices  # and its path

    @classmethod
    def of_rows(cls, rows: AnyArray, times: Array, increments: bool = False) -> Self:
        """From (sample, t), with NaN for what is missing."""
        kept = ~np.isnan(rows)
        if increments:  # the end of a missing increment is the start of the next
            kept[:, :-1] |= kept[:, 1:]
        paths, places = np.nonzero(kept)
        return cls._present(times[places], rows[kept], paths, increments)

    @classmethod
    def of_tracks(cls, tracks: Tracks, times: Array, increments: bool) -> Self:
        places, values = tracks.places, tracks.values
        paths = np.repeat(np.arange(len(tracks.starts) - 1), np.diff(tracks.starts))
        if increments and is_shared(times, len(places)):
            after = 1 + np.flatnonzero((np.diff(places) > 1) & (np.diff(paths) == 0))
            places = np.insert(places, after, places[after] - 1)
            values, paths = np.insert(values, after, np.nan), np.insert(paths, after, paths[after])
        return cls._present(times[places], values, paths, increments)

    @classmethod
    def _present(cls, times: Array, values: AnyArray, paths: Indices, increments: bool) -> Self:
        if np.isinf(values).any():
            raise ValueError(NOT_FINITE)
        missing, wide = np.isnan(values), values.astype(np.float64, copy=False)
        if not increments:
            return cls(times, wide, paths, paths).where(~missing).informative()
        runs = np.cumsum(missing | (np.diff(paths, prepend=-1) > 0), dtype=np.int64)
        sums = pd.Series(np.where(missing, 0.0, wide)).groupby(runs).cumsum().to_numpy(values.dtype)
        return cls(times, sums.astype(np.float64), runs, paths).informative()

    def __len__(self) -> int:
        return len(self.values)

    def where(self, kept: AnyArray | slice) -> Self:
        if not isinstance(kept, slice) and kept.dtype == bool and kept.all():
            return self
        return type(self)(self.times[kept], self.values[kept], self.runs[kept], self.paths[kept])

    @cached_property
    def starts(self) -> Indices:
        return np.flatnonzero(np.diff(self.runs, prepend=-1))

    @cached_property
    def lengths(self) -> Indices:
        return np.diff(self.starts, append=len(self))

    @property
    def ranks(self) -> Indices:
        """The position of each value in its run."""
        return np.arange(len(self)) - np.repeat(self.starts, self.lengths)

    @cached_property
    def rounding(self) -> Rounding:
        """How the values were rounded. The first of each run is left out, as it is often added."""
        values = self.values.copy()
        values[self.starts] = np.nan
        return rounding_of(values)

    def informative(self) -> Self:
        """Without the runs that are too short."""
        return self.where(np.repeat(self.lengths >= LEAST_TIMES, self.lengths))

    def followed_by(self, later: Self) -> Self:
        if not len(self):
            return later
        return replace(
            self,
            times=np.append(self.times, later.times),
            values=np.append(self.values, later.values),
            runs=np.append(self.runs, later.runs + self.runs[-1] + 1),
            paths=np.append(self.paths, later.paths + self.paths[-1] + 1),
        )

    def batches(self) -> Iterator[Self]:
        """Parts of a bounded size. Only a very long run is cut, which loses a few of its bends."""
        cuts = np.arange(0, len(self), _BATCH)
        starts = self.starts[self.starts.searchsorted(cuts, "right") - 1]
        cuts = np.where(cuts - starts < _BATCH // 2, starts, cuts)
        for start, stop in pairwise([*cuts, len(self)]):
            if len(part := self.where(slice(start, stop)).informative()):
                yield part

    def spans(self, lag: int) -> tuple[Indices, Spans]:
        """The first value of each bend over `lag` values on either side, and its lengths."""
        first = np.flatnonzero(self.runs[: -2 * lag] == self.runs[2 * lag :])
        middle = self.times[first + lag]
        p, q = middle - self.times[first], self.times[first + 2 * lag] - middle
        return first, Spans(lag, len(first), p, q)

    def bends(self, first: Indices, spans: Spans) -> Array:
        a, b, c = (self.values[first + k * spans.lag] for k in range(3))
        ratio = np.sqrt(spans.p / spans.q)
        return np.asarray((c - b) * ratio - (b - a) / ratio)


def is_shared(times: Array, values: int) -> bool:
    """Whether the paths have one clock, so that a time which one of them skips is a gap in it."""
    if len(times) < max(2, 0.9 * values):
        return True
    steps = np.diff(times)
    multiples = steps / steps.min()
    return bool(np.abs(multiples - multiples.round()).max() < 0.01)
