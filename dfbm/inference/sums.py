"""What one pass of `estimate_hurst` keeps, in memory that does not depend on the number of paths.

That is the sums for the fit, a count of the paths that are copies, and the head: the first values,
in which the diagnostics look for signs that the data are not fBm.
"""

import zlib
from dataclasses import dataclass
from functools import reduce
from typing import Self

import numpy as np
import xarray as xr

from dfbm.compute.copies import Copies, first_occurrences, hash_rows
from dfbm.compute.summaries import PerHurst, S, by_hurst, contiguous
from dfbm.files.tracks import Tracks
from dfbm.inference.gaps import (
    Contrasts,
    batches,
    segments_of,
    with_skipped_increments,
    without_short,
)
from dfbm.inference.increments import SAMPLE_PATHS, SAMPLE_VALUES, first_rows, first_values
from dfbm.inference.scaling import Stencils
from dfbm.kernels import LAGS
from dfbm.model import AnyArray, Array, Indices

_HEAD_VALUES = 2**16
_HEAD_TIMES = 2**14  # the most of those that come from one path
_COUNTED_PATHS = 1024  # distinct ones, whose copies are counted
_COMPARED_TIMES = 16  # at which paths are compared, to find copies
_SIGN_BIT = np.uint64(2**63)
_ROUNDING_BITS = np.uint64(2**20 - 1)  # of a step, in which copies may differ


@dataclass(eq=False)
class CompleteSums:
    """The sums of paths that have a value at every time."""

    count: int
    squares: Array  # (lag, t), as from `summed_squares`
    head: Array  # the first paths, or the start of each if they are long
    copies: Copies

    @classmethod
    def from_paths(cls, paths: AnyArray) -> Self:
        """Sum over an array (sample, t)."""
        columns = np.unique(_compared_positions(paths.shape[1]))
        squares, compared = _sum_and_pick(paths, columns)
        head = paths[:, :_HEAD_TIMES]
        head = np.array(head[: _HEAD_VALUES // head.shape[1]], np.float64)
        return cls(count=len(paths), squares=squares, head=head, copies=_count_copies(compared))

    def merge(self, later: Self) -> Self:
        self.count += later.count
        self.squares = self.squares + later.squares
        if room := _HEAD_VALUES // self.head.shape[1] - len(self.head):
            self.head = np.vstack([self.head, later.head[:room]])
        self.copies = self.copies.merge(later.copies)
        return self

    def distinct_head(self) -> Array:
        """Return the head without the paths that are copies of earlier ones."""
        compared = self.head[:, _compared_positions(self.head.shape[1])]
        return self.head[first_occurrences(_step_sizes(compared))]


@dataclass(eq=False)
class GappedSums:
    """The sums of paths that each have their own times."""

    count: int  # of segments
    size: int  # the number of all their values
    contrasts: Contrasts
    head: Tracks
    copies: Copies

    @classmethod
    def from_segments(cls, segments: Tracks, times: Array, seed: int = 0) -> Self | None:
        """Sum over the segments, or return None if none is long enough."""
        total = None
        for index, batch in enumerate(batches(segments)):
            is_early = batch.positions() < _HEAD_TIMES
            sums = cls(
                count=len(batch),
                size=len(batch.values),
                contrasts=Contrasts.from_segments(batch, times, seed << 32 | index),
                head=without_short(
                    batch.filter_values(is_early & (is_early.cumsum() <= _HEAD_VALUES))
                ),
                copies=_count_copies(_compared_values(batch)),
            )
            total = _merge_optional(total, sums)
        return total

    @classmethod
    def from_complete(cls, sums: CompleteSums, times: Array) -> Self:
        """Convert the sums of complete paths, so that they merge with those of paths with gaps."""

        def contrasts(batch: Tracks) -> Contrasts:
            start = int(batch.places[0])

            def squares_at(first: Indices, stencils: Stencils) -> Array:
                row = LAGS.index(stencils.lag)
                short, long = sums.squares[row : row + 2, start:]
                squares = stencils.squares(short, long) if stencils.count else None
                return np.zeros(stencils.count) if squares is None else squares

            return Contrasts.from_segments(batch, times, start, squares_at, sums.count)

        grid = _complete_tracks(np.zeros((1, len(times))))
        return cls(
            count=sums.count,
            size=sums.count * len(times),
            contrasts=reduce(Contrasts.merge, map(contrasts, batches(grid))),
            head=_complete_tracks(sums.head),
            copies=sums.copies,
        )

    def merge(self, later: Self) -> Self:
        self.count += later.count
        self.size += later.size
        self.contrasts = self.contrasts.merge(later.contrasts)
        room = _HEAD_VALUES - len(self.head.values)
        if room > 0:
            self.head = without_short(
                Tracks.concatenate([self.head, later.head.slice_values(0, room)])
            )
        self.copies = self.copies.merge(later.copies)
        return self

    def distinct_head(self) -> Tracks:
        """Return the head without the segments that are copies of earlier ones."""
        is_first = first_occurrences(_step_sizes(_compared_values(self.head)))
        return self.head.filter_paths(is_first)


@dataclass(eq=False)
class PathSums:
    """The sums of the paths of one H. Chunks without a gap are kept apart, being far quicker."""

    complete: CompleteSums | None
    gapped: GappedSums | None
    sample: Tracks  # the first values as they were passed, for `find_misreading`

    @classmethod
    def from_rows(cls, rows: AnyArray, times: Array, *, increments: bool, seed: int) -> Self:
        """Sum over an array (sample, t), which has NaN for what is missing."""
        paths = rows
        if increments:
            paths = np.cumsum(rows, axis=1, dtype=np.float64).astype(rows.dtype, copy=False)
        complete = CompleteSums.from_paths(paths)
        if np.isfinite(complete.squares[0]).all() or not np.isnan(rows).any():
            return cls(complete, None, _complete_tracks(first_rows(rows)))
        kept = ~np.isnan(rows)
        if increments:  # the end of a missing increment is the start of the next
            kept[:, :-1] |= kept[:, 1:]
        tracks = Tracks.where(kept, rows)
        segments = segments_of(tracks, increments=increments, dtype=rows.dtype)
        return cls(None, GappedSums.from_segments(segments, times, seed), first_values(tracks))

    def merge(self, later: Self) -> Self:
        sample = self.sample
        if len(sample) < SAMPLE_PATHS and len(sample.values) < SAMPLE_VALUES:
            sample = first_values(Tracks.concatenate([sample, later.sample]))
        return type(self)(
            complete=_merge_optional(self.complete, later.complete),
            gapped=_merge_optional(self.gapped, later.gapped),
            sample=sample,
        )


def sum_chunk(chunk: xr.Dataset, *, increments: bool) -> PerHurst[PathSums]:
    """Return the sums of a chunk, for each H and component."""
    times = unit_times(chunk["t"].values)
    seed = zlib.crc32(str(chunk["sample"].values[0]).encode())
    with np.errstate(all="ignore"):  # values that are too large are refused later
        sums = [
            PathSums.from_rows(rows, times, increments=increments, seed=seed)
            for rows in by_hurst(chunk)
        ]
    return PerHurst(sums)


def sum_tracks(tracks: Tracks, times: Array, *, increments: bool) -> PathSums:
    """Return the sums of paths that each have some of the `times`."""
    times = unit_times(times)
    if increments:
        tracks = with_skipped_increments(tracks, times)
    with np.errstate(all="ignore"):  # values that are too large are refused later
        segments = segments_of(tracks, increments=increments)
        return PathSums(None, GappedSums.from_segments(segments, times), first_values(tracks))


def summed_squares(paths: AnyArray) -> Array:
    """Return the squared increments at each of LAGS from each time, summed over the paths."""
    squares, _ = _sum_and_pick(paths, np.empty(0, np.int64))
    return squares


def unit_times(times: Array) -> Array:
    """Scale the times to a span of about 1, by a power of two, which rounds none of them."""
    _, exponent = np.frexp(times[-1] - times[0])
    return np.asarray(np.ldexp(times, -exponent), np.float64)


def _sum_and_pick(paths: AnyArray, columns: Indices) -> tuple[Array, Array]:
    """Return `summed_squares` and some columns of the paths, reading each row only once."""
    from dfbm.kernels.accumulate import add_paths

    sums = np.zeros((2 + len(LAGS), paths.shape[1]))  # the first two are of values and of squares
    picked = np.empty((len(paths), len(columns)))
    add_paths(contiguous(paths), columns, sums, picked)
    return sums[2:], picked


def _complete_tracks(rows: AnyArray) -> Tracks:
    """Return a copy of the rows of an array (sample, t) that has no gaps."""
    count, size = rows.shape
    return Tracks(
        starts=size * np.arange(count + 1),
        places=np.tile(np.arange(size), count),
        values=rows.astype(np.float64, order="C").ravel(),
    )


def _merge_optional(first: S | None, later: S | None) -> S | None:
    if first and later:
        return first.merge(later)
    return first or later


# Paths count as copies if the sizes of their steps between a few times agree.


def _compared_positions(lengths: Indices | int) -> Indices:
    """Return the evenly spread positions at which to compare a path, or each of several.

    A short path repeats its first position. That adds leading steps of 0, which the hash ignores.
    """
    last = np.asarray(lengths)[..., None] - 1
    positions = np.arange(_COMPARED_TIMES) * (last / (_COMPARED_TIMES - 1))
    positions[..., -1:] = last
    consecutive = np.maximum(last - np.arange(_COMPARED_TIMES)[::-1], 0)
    return np.asarray(np.where(last < _COMPARED_TIMES, consecutive, positions), np.int64)


def _compared_values(segments: Tracks) -> Array:
    """Return a row for each segment, of its values at the positions that are compared."""
    indices = segments.starts[:-1, None] + _compared_positions(segments.lengths)
    return np.asarray(segments.values[indices])


def _step_sizes(rows: Array) -> Array:
    """Return the sizes of each row's steps, without the bits that an offset may have rounded."""
    bits = np.diff(rows).view(np.uint64)
    bits &= ~(_SIGN_BIT | _ROUNDING_BITS)
    return np.asarray(bits.view(np.float64))


def _count_copies(rows: Array) -> Copies:
    return Copies(_COUNTED_PATHS).add(hash_rows(_step_sizes(rows)))
