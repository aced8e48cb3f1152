"""Paths that each have their own times, stored end to end like the rows of a sparse matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from dfbm.model import AnyArray, Array, Indices, Mask


@dataclass(frozen=True, eq=False)
class Tracks:
    """Paths that each have values at only some times of a common grid.

    Path i has the values `values[starts[i] : starts[i + 1]]`. The same slice of `places` says at
    which times of the grid.
    """

    starts: Indices
    places: Indices  # indices into the grid; they increase within a path
    values: Array  # they may still hold NaN

    @classmethod
    def from_lengths(cls, lengths: Sequence[int] | Indices, values: Array) -> Self:
        """Return paths that all begin at the first time and skip none."""
        starts = np.append(0, np.cumsum(lengths))
        return cls(starts, np.arange(len(values)) - np.repeat(starts[:-1], lengths), values)

    @classmethod
    def where(cls, present: Mask, values: AnyArray) -> Self:
        """Return the rows of a (sample, t) matrix, each at the times where `present` is true."""
        starts = np.append(0, np.cumsum(present.sum(axis=1)))
        return cls(starts, np.nonzero(present)[1], values[present].astype(np.float64))

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Join several sets of paths on the same grid."""
        if len(parts) == 1:
            return parts[0]
        lengths = np.concatenate([part.lengths for part in parts])
        starts = np.append(0, np.cumsum(lengths))
        places = np.concatenate([part.places for part in parts])
        return cls(starts, places, np.concatenate([part.values for part in parts]))

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def lengths(self) -> Indices:
        """The number of values in each path."""
        return np.diff(self.starts)

    def filter_values(self, kept: Mask) -> Self:
        """Return the same paths with only the values where `kept` is true."""
        starts = np.append(0, np.cumsum(kept))[self.starts]
        return type(self)(starts, self.places[kept], self.values[kept])

    def filter_paths(self, kept: Mask) -> Self:
        """Return only the paths where `kept` is true."""
        if kept.all():
            return self
        kept_values = np.repeat(kept, self.lengths)
        starts = np.append(0, np.cumsum(self.lengths[kept]))
        return type(self)(starts, self.places[kept_values], self.values[kept_values])

    def slice_values(self, start: int, stop: int) -> Self:
        """Return a view of a range of the values, in as much of their paths as it holds."""
        stop = min(stop, len(self.values))
        inside = slice(self.starts.searchsorted(start, "right"), self.starts.searchsorted(stop))
        starts = np.concatenate([[start], self.starts[inside], [stop]]) - start
        return type(self)(starts, self.places[start:stop], self.values[start:stop])

    def parts(self, size: int, together: int = 1) -> list[range]:
        """Divide the paths into runs of about `size` values, in multiples of `together` paths."""
        firsts = self.starts.searchsorted(np.arange(0, self.starts[-1] + 1, size))
        cuts = np.unique([*(firsts // together * together), len(self)])
        return [range(first, last) for first, last in pairwise(cuts.tolist())]

    def select_paths(self, numbers: Indices) -> Self:
        """Return the paths with these numbers, in that order."""
        lengths = self.starts[numbers + 1] - self.starts[numbers]
        starts = np.append(0, np.cumsum(lengths))
        indices = np.arange(starts[-1]) + np.repeat(self.starts[numbers] - starts[:-1], lengths)
        return type(self)(starts, self.places[indices], self.values[indices])

    def path_numbers(self) -> Indices:
        """Return, for each value, the number of the path that it belongs to."""
        return np.repeat(np.arange(len(self)), self.lengths)

    def positions(self) -> Indices:
        """Return, for each value, its position in its path."""
        return np.arange(len(self.values)) - np.repeat(self.starts[:-1], self.lengths)

    def share_clock(self, times: Array) -> bool:
        """Tell whether the paths have one clock, so that a time which one skips is a gap in it."""
        if len(times) < max(2, 0.9 * len(self.values)):
            return True
        steps = np.diff(times)
        multiples = steps / steps.min()
        return bool(np.abs(multiples - multiples.round()).max() < 0.01)

    def padded(self, size: int, start: int, stop: int) -> Array:
        """Return a range of paths at all `size` times, with NaN where they have no value."""
        part = slice(self.starts[start], self.starts[stop])
        if part.stop - part.start == (stop - start) * size:
            return self.values[part].reshape(-1, size).copy()
        rows = np.full((stop - start, size), np.nan)
        row_numbers = np.repeat(np.arange(stop - start), np.diff(self.starts[start : stop + 1]))
        rows[row_numbers, self.places[part]] = self.values[part]
        return rows

    def timed_from_own_starts(self, times: Array) -> tuple[Self, Array]:
        """Shift each path in time so that it begins at 0. Return the paths and their new grid."""
        paths = self.path_numbers()
        elapsed = times[self.places] - times[self.places[self.starts[paths]]]
        shortest_step = np.diff(elapsed)[np.diff(paths) == 0].min(initial=np.inf)
        tolerance = min(16 * np.spacing(times[-1]), shortest_step / 4)
        grid, places = distinct_times(elapsed, float(tolerance))
        return type(self)(self.starts, places, self.values), grid

    def largest_complete_part(self, size: int, *, from_first_time: bool) -> tuple[Mask, Mask]:
        """Choose paths and times, so that each path has each time and most values are kept.

        Return a mask of the paths, and one of the `size` times. The times are ranked, and some
        number of the first are taken: by how many paths have them, or with `from_first_time` in
        their own order.
        """
        ranks = np.arange(size)
        if not from_first_time:
            counts = np.bincount(self.places, minlength=size)
            ranks = np.argsort(np.argsort(-counts, kind="stable"))
        # A path's depth is the first rank that it lacks.
        paths = self.path_numbers()
        value_ranks = ranks[self.places]
        sorted_ranks = value_ranks[np.lexsort((value_ranks, paths))]
        unbroken = sorted_ranks == np.arange(len(paths)) - self.starts[paths]
        depths = np.bincount(paths[unbroken], minlength=len(self))
        # The n deepest paths share as many times as the last of them has. One time is of no use.
        descending = np.sort(depths)[::-1]
        shared_values = np.where(descending > 1, descending, 0) * np.arange(1, len(depths) + 1)
        depth = descending[np.argmax(shared_values)]
        return depths >= depth, ranks < depth


def increment_starts(places: Indices, *, shared_clock: bool) -> Indices:
    """Return the place at which each of a path's increments begins, given those at which they end.

    On a shared clock that is the grid's previous time, and otherwise the path's. With no such time
    it is −1.
    """
    return places - 1 if shared_clock else np.append(-1, places)[:-1]


def distinct_times(times: Array, tolerance: float = 0.0) -> tuple[Array, Indices]:
    """Return the distinct times in order, and the index among them of each of `times`.

    Times count as equal if they differ only by `tolerance`, or by the errors of arithmetic.
    """
    import pandas as pd

    codes, values = pd.factorize(times, sort=True)
    arithmetic_error = 4 * float(np.spacing(np.abs(values).max()))
    tolerance = max(tolerance, arithmetic_error)
    is_new = np.append(True, np.diff(values) > tolerance)
    # Far from 0, times a few float spacings apart may truly differ, as microseconds since 1970 do.
    are_large_integers = arithmetic_error >= 1 and np.array_equal(values, values.round())
    merged_spans = values[np.append(is_new[1:], True)] - values[is_new]
    if are_large_integers or merged_spans.max() > 2 * tolerance or is_new.all():
        return values, codes
    return values[is_new], (np.cumsum(is_new) - 1)[codes]
