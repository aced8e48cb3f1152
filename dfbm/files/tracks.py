"""Paths that each have their own times, kept end to end."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from dfbm.model import AnyArray, Array, Indices, Mask


@dataclass(frozen=True, eq=False)
class Tracks:
    """Path i is values[starts[i] : starts[i + 1]], at the times that `places` give beside them."""

    starts: Indices
    places: Indices  # among the times of all the paths; they increase within a path
    values: Array  # they may still hold NaN

    @classmethod
    def of_lengths(cls, lengths: Sequence[int] | Indices, values: Array) -> Self:
        """Of paths that all begin at the first time."""
        starts = np.append(0, np.cumsum(lengths))
        return cls(starts, np.arange(len(values)) - np.repeat(starts[:-1], lengths), values)

    @classmethod
    def where(cls, present: Mask, values: AnyArray) -> Self:
        starts = np.append(0, np.cumsum(present.sum(axis=1)))
        return cls(starts, np.nonzero(present)[1], values[present].astype(np.float64))

    @classmethod
    def joined(cls, each: Sequence[Self]) -> Self:
        if len(each) == 1:
            return each[0]
        starts = np.append(0, np.cumsum(np.concatenate([np.diff(one.starts) for one in each])))
        places = np.concatenate([one.places for one in each])
        return cls(starts, places, np.concatenate([one.values for one in each]))

    def keeping(self, kept: Mask) -> Self:
        starts = np.append(0, np.cumsum(kept))[self.starts]
        return type(self)(starts, self.places[kept], self.values[kept])

    def __len__(self) -> int:
        return len(self.starts) - 1

    def owners(self) -> Indices:
        """The path of each value."""
        return np.repeat(np.arange(len(self)), np.diff(self.starts))

    def padded(self, size: int, start: int, stop: int) -> Array:
        """Some paths at all `size` times, with NaN where they have no value."""
        part = slice(self.starts[start], self.starts[stop])
        if part.stop - part.start == (stop - start) * size:
            return self.values[part].reshape(-1, size).copy()
        rows = np.full((stop - start, size), np.nan)
        owners = np.repeat(np.arange(stop - start), np.diff(self.starts[start : stop + 1]))
        rows[owners, self.places[part]] = self.values[part]
        return rows


def distinct_times(times: Array, tolerance: float = 0.0) -> tuple[Array, Indices]:
    """The times in order, without those that only arithmetic sets apart; and the place of each."""
    import pandas as pd

    codes, values = pd.factorize(times, sort=True)
    slack = 4 * float(np.spacing(np.abs(values).max()))
    # Far from 0, times a few float spacings apart may truly differ, as microseconds since 1970 do.
    is_whole = slack >= 1 and np.array_equal(values, values.round())
    new = np.append(True, np.diff(values) > max(tolerance, slack))
    merged_spans = values[np.append(new[1:], True)] - values[new]
    if is_whole or merged_spans.max() > 2 * max(tolerance, slack):
        new[:] = True
    return values[new], codes if new.all() else (np.cumsum(new) - 1)[codes]
