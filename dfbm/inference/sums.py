"""What one pass keeps of the paths of each H, in memory that does not depend on their number."""

import zlib
from dataclasses import dataclass
from functools import reduce
from typing import Self

import numpy as np
import xarray as xr

from dfbm.compute.copies import Copies, first_occurrences, hash_rows
from dfbm.compute.summaries import PerHurst, S, by_hurst, contiguous
from dfbm.inference.gaps import Contrasts, Stretches
from dfbm.inference.scaling import Spans
from dfbm.kernels import LAGS
from dfbm.model import AnyArray, Array, Indices

_HEAD_VALUES, _HEAD_TIMES = 2**16, 2**14
_MARKS = 1024
_MARKED_TIMES = 16


def _add(paths: AnyArray, columns: Indices) -> tuple[Array, Array]:
    from dfbm.kernels.accumulate import add_paths

    sums, picked = np.zeros((2 + len(LAGS), paths.shape[1])), np.empty((len(paths), len(columns)))
    add_paths(contiguous(paths), columns, sums, picked)
    return sums[2:], picked


def summed_squares(paths: AnyArray) -> Array:
    """The squared increments at each of LAGS from each time, summed over the paths."""
    return _add(paths, np.empty(0, np.int64))[0]


def _marked_times(size: int) -> Indices:
    return np.unique(np.linspace(0, size - 1, _MARKED_TIMES).astype(np.int64))


def _marks(picked: Array) -> Array:
    """The sizes of each row's steps, without the last bits, which rounding may have changed."""
    bits = np.abs(np.diff(picked)).view(np.uint64) & ~np.uint64(2**20 - 1)
    return np.asarray(bits.view(np.float64))


def _run_marks(part: Stretches) -> Array:
    """The same hash of each run. A short run repeats its last value, which adds nothing."""
    last = part.lengths[:, None] - 1
    places = np.arange(_MARKED_TIMES) * np.maximum(last / (_MARKED_TIMES - 1), 1)
    places[:, -1:] = last
    return _marks(part.values[part.starts[:, None] + np.minimum(places.astype(np.int64), last)])


def _copies(marks: Array) -> Copies:
    return Copies(_MARKS).add(hash_rows(marks))


@dataclass(eq=False)
class Tally:
    """Of paths that have every time."""

    count: int
    squares: Array
    head: Array  # the first paths, or the start of each if they are long
    copies: Copies

    @classmethod
    def of(cls, paths: AnyArray) -> Self:
        squares, picked = _add(paths, _marked_times(paths.shape[1]))
        head = paths[:, :_HEAD_TIMES]
        head = np.array(head[: _HEAD_VALUES // head.shape[1]], np.float64)
        return cls(len(paths), squares, head, _copies(_marks(picked)))

    def merge(self, later: Self) -> Self:
        self.count += later.count
        self.squares = self.squares + later.squares
        if room := _HEAD_VALUES // self.head.shape[1] - len(self.head):
            self.head = np.vstack([self.head, later.head[:room]])
        self.copies = self.copies.merge(later.copies)
        return self

    def distinct_head(self) -> Array:
        marks = _marks(np.ascontiguousarray(self.head[:, _marked_times(self.head.shape[1])]))
        return self.head[first_occurrences(marks)]


@dataclass(eq=False)
class GapTally:
    """Of paths that each have their own times."""

    count: int  # of runs
    size: int  # of all their values
    contrasts: Contrasts
    head: Stretches
    copies: Copies

    @classmethod
    def of(cls, stretches: Stretches, seed: int = 0) -> Self | None:
        """None if no run is long enough."""
        total = None
        for index, part in enumerate(stretches.batches()):
            head = part.where(np.flatnonzero(part.ranks < _HEAD_TIMES)[:_HEAD_VALUES]).informative()
            contrasts, copies = Contrasts.of(part, seed << 32 | index), _copies(_run_marks(part))
            total = _merged(total, cls(len(part.starts), len(part), contrasts, head, copies))
        return total

    @classmethod
    def of_whole(cls, tally: Tally, times: Array) -> Self:
        """The same of complete paths, from their sums."""

        def contrasts(part: Stretches) -> Contrasts:
            start = int(times.searchsorted(part.times[0]))

            def squared(first: Indices, spans: Spans) -> Array:
                row = LAGS.index(spans.lag)
                sums = tally.squares[row : row + 2, start:]
                squares = spans.squares(sums[0], sums[1]) if spans.count else None
                return np.zeros(spans.count) if squares is None else squares

            return Contrasts.of(part, start, squared, tally.count)

        parts = Stretches.of_rows(np.zeros((1, len(times))), times).batches()
        total = reduce(Contrasts.merge, map(contrasts, parts))
        head = Stretches.of_rows(tally.head, times)
        return cls(tally.count, tally.count * len(times), total, head, tally.copies)

    def merge(self, later: Self) -> Self:
        self.count += later.count
        self.size += later.size
        self.contrasts = self.contrasts.merge(later.contrasts)
        if (room := _HEAD_VALUES - len(self.head)) > 0:
            self.head = self.head.followed_by(later.head.where(slice(room)).informative())
        self.copies = self.copies.merge(later.copies)
        return self

    def distinct_head(self) -> Stretches:
        first = first_occurrences(_run_marks(self.head))
        return self.head.where(np.repeat(first, self.head.lengths))


@dataclass(eq=False)
class Tallied:
    """Of the paths of one H. Chunks without a gap are kept apart, since they are far quicker."""

    whole: Tally | None
    gapped: GapTally | None

    @classmethod
    def of(cls, rows: AnyArray, times: Array, increments: bool, seed: int) -> Self:
        paths = rows
        if increments:
            paths = np.cumsum(rows, axis=1, dtype=np.float64).astype(rows.dtype, copy=False)
        tally = Tally.of(paths)
        if np.isfinite(tally.squares[0]).all() or not np.isnan(rows).any():
            return cls(tally, None)
        return cls(None, GapTally.of(Stretches.of_rows(rows, times, increments), seed))

    def merge(self, later: Self) -> Self:
        return type(self)(_merged(self.whole, later.whole), _merged(self.gapped, later.gapped))


def _merged(first: S | None, later: S | None) -> S | None:
    return first.merge(later) if first and later else first or later


def unit_times(times: Array) -> Array:
    """Times of about the size 1, by a factor that rounds none of them."""
    return np.asarray(np.ldexp(times, -np.frexp(times[-1] - times[0])[1]), np.float64)


def tallies(chunk: xr.Dataset, increments: bool) -> PerHurst[Tallied]:
    times, seed = unit_times(chunk["t"].values), zlib.crc32(str(chunk["sample"].values[0]).encode())
    with np.errstate(all="ignore"):  # values that are too large are refused later
        return PerHurst([Tallied.of(rows, times, increments, seed) for rows in by_hurst(chunk)])
