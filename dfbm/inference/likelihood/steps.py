"""Turn values and times, as they were read, into the batches of steps that the likelihood takes.

The likelihood depends on a path only through its steps, the changes from each value to the next.
Paths with the same times form a group, which shares one factor of the covariance. A batch holds
several groups, so that many short tracks with different gaps are still whitened in one call.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from dfbm.compute.copies import first_occurrences
from dfbm.files.time_axis import TimeAxis
from dfbm.files.tracks import Tracks, increment_starts
from dfbm.linalg.regression import Regression, StepGroup, Whitener
from dfbm.model import AnyArray, Array, Indices, Mask

MIN_STEPS = 7  # for a fit
MAX_STEPS = 2**22  # of a path
MAX_VALUE = 1e100  # the limit of a step's size, and of its inverse
_MAX_TIME_RANGE = 1e15  # a path's length over its shortest step
_MAX_TRACK_VALUES = 2**18  # in one batch of paths with gaps

# Why a path is left out, in the words of the summary.
TOO_SHORT = "too short"
STRAIGHT = "constant or straight"
COPY = "a copy or a mirror image of another"


class Steps(NamedTuple):
    """The steps of some paths that have the same times, before any path is left out."""

    ticks: Array  # step i runs from ticks[i] to ticks[i + 1]
    values: Array  # (path, step); NaN for a missing increment
    rounding: Array  # for each path, the greatest error that arithmetic may have left in a step


@dataclass(frozen=True, eq=False)
class Batch:
    """Groups of paths that are whitened together. Arrays over paths follow the groups' order."""

    whitener: Whitener
    drift: bool  # each path has an unknown drift

    @property
    def groups(self) -> Sequence[StepGroup]:
        return self.whitener.groups

    @cached_property
    def positions(self) -> Indices:
        """The position of each path among those from which the batch was made."""
        return np.concatenate([group.positions for group in self.groups])

    @cached_property
    def step_counts(self) -> Indices:
        """The number of observed steps of each path."""
        counts = [group.observed_count for group in self.groups]
        return np.repeat(counts, [len(group.positions) for group in self.groups])

    @cached_property
    def degrees_of_freedom(self) -> Indices:
        """The number of residuals of each path. A drift takes one."""
        return self.step_counts - 1 if self.drift else self.step_counts

    @cached_property
    def step_range(self) -> tuple[float, float]:
        """The lengths of the shortest and of the longest step, in ticks."""
        lengths = np.concatenate([np.diff(group.times) for group in self.groups])
        return float(lengths.min()), float(lengths.max())

    @cached_property
    def longest_path(self) -> float:
        """The longest time from a path's first value to its last, in ticks."""
        return max(float(group.times[-1]) for group in self.groups)

    def for_group(self, group: StepGroup) -> "Batch":
        """Return a batch of this one group, under the same model."""
        return Batch(self.whitener.for_group(group), self.drift)

    def select(self, rows: Indices | Mask) -> "Batch":
        """Return a batch with some paths of the only group."""
        return Batch(self.whitener.select(rows), self.drift)

    def single_paths(self) -> Iterator["Batch"]:
        """Yield a batch for each path."""
        for group in self.groups:
            for row in range(len(group.positions)):
                yield self.for_group(group.select(slice(row, row + 1)))

    def regress(self, hurst: float, nugget: float) -> Regression:
        """Return the terms of each path's likelihood. `nugget` is the noise's variance over σ²."""
        return self.whitener.regress(hurst, nugget, drift=self.drift)

    def residuals(self, hurst: float, nugget: float) -> Iterator[tuple[Array, Array]]:
        """Yield the residuals, and the lengths of their steps, for each run of equally long paths.

        Both have the axes (path, step), but the lengths have one row if the paths share them.
        Under the model the residuals are independent, and normal with the deviation σ.
        """
        first = 1 if self.drift else 0  # a drift uses up the first step
        per_group = self.whitener.residuals(hurst, nugget, drift=self.drift)
        pairs = zip(self.groups, per_group, strict=True)
        for _, run in groupby(pairs, key=lambda pair: pair[0].observed_count):
            residuals = []
            lengths = []
            for group, values in run:
                residuals.append(values[:, first:])
                lengths.append(np.diff(group.times)[None, group.observed][:, first:])
            if len(residuals) == 1:
                yield residuals[0], lengths[0]
            else:
                path_counts = [len(values) for values in residuals]
                yield np.vstack(residuals), np.vstack(lengths).repeat(path_counts, axis=0)


@dataclass(frozen=True, eq=False)
class PreparedPaths:
    """Some consecutive paths: a batch of those that can be fitted, and a count of the others."""

    count: int  # of all the paths
    batch: Batch | None  # None if all are left out
    left_out: Counter[str]  # paths, by the cause


@dataclass(frozen=True, eq=False)
class Preprocessor:
    """Turns the values that were read into batches, and leaves out paths that tell nothing of H.

    `places` always says where some values lie among the times of the `time_axis`.
    """

    time_axis: TimeAxis
    make_whitener: Callable[[Sequence[StepGroup]], Whitener]  # for the process that is fitted
    log: bool
    drift: bool
    each: bool
    shared_clock: bool  # a time that one of the paths skips is a gap in it

    def prepare_rows(self, rows: AnyArray, size: int) -> Iterator[PreparedPaths]:
        """Prepare an array (path, time), with NaN for gaps, in parts of about `size` values."""
        height = max(1, size // rows.shape[1] // 2 * 2)  # even, to keep antithetic pairs together
        for start in range(0, len(rows), height):
            block = rows[start : start + height]
            gaps = np.isnan(block)
            if gaps.any():
                yield from self.prepare_tracks(Tracks.where(~gaps, block), size)
            else:
                steps = self.steps(block, np.arange(block.shape[1]))
                yield self._prepare(len(block), [(steps, np.arange(len(block)))])

    def prepare_tracks(self, tracks: Tracks, size: int) -> Iterator[PreparedPaths]:
        """Prepare paths that have their own times, in parts of about `size` values."""
        tracks = tracks.filter_values(~np.isnan(tracks.values))
        first_values = np.arange(0, tracks.starts[-1] + 1, min(size, _MAX_TRACK_VALUES))
        cuts = np.unique([*tracks.starts.searchsorted(first_values), len(tracks)])
        for first, last in pairwise(cuts.tolist()):
            by_times: dict[bytes, dict[int, Steps]] = {}
            spans = pairwise(tracks.starts[first : last + 1].tolist())
            for position, (start, stop) in enumerate(spans):
                steps = self.steps(tracks.values[None, start:stop], tracks.places[start:stop])
                key = np.diff(steps.ticks).tobytes() + np.isnan(steps.values).tobytes()
                by_times.setdefault(key, {})[position] = steps
            yield self._prepare(last - first, [_stack(paths) for paths in by_times.values()])

    def levels(self, values: AnyArray, places: Indices) -> Array:
        """Check the values, and return them as they are fitted: with `log`, their logarithms."""
        levels = values.astype(np.float64, copy=False)
        invalid = np.isinf(levels)
        if self.log:
            invalid |= levels <= 0
        if invalid.any():
            index = np.unravel_index(invalid.argmax(), invalid.shape)
            value = levels[index]
            need = "log needs values above 0" if np.isfinite(value) else "values must be finite"
            time = self.time_axis.times[places[index[-1]]]
            raise ValueError(
                f"{need}, but one is {value:g}, at time {time:.13g}; NaN marks a missing value"
            )
        return np.log(levels) if self.log else levels

    def steps(self, values: AnyArray, places: Indices) -> Steps:
        """Return the steps of values that have the axes (path, time) and hold no NaN."""
        levels = self.levels(values, places)
        epsilon = np.finfo(values.dtype).eps * (1 if values.dtype == np.float32 else 16)
        sizes = np.maximum(levels.max(axis=1, initial=0), -levels.min(axis=1, initial=0))
        if self.log:
            sizes += 1  # a value's relative error is an absolute one in its logarithm
        rounding = 2 * epsilon * sizes

        axis = self.time_axis
        ends = axis.ticks[places]
        if axis.start is None:
            return Steps(ends, np.diff(levels), rounding)

        # The values are increments. Where one does not begin at the end of the one before, a
        # missing step lies between them. One whose start is unknown is dropped.
        begins = increment_starts(places, shared_clock=self.shared_clock)
        first_start = axis.start_tick if self.shared_clock else np.nan
        starts = np.where(begins < 0, first_start, axis.ticks[begins])
        known = ~np.isnan(starts)
        edges = np.union1d(starts[known], ends[known])
        steps = np.full((len(levels), max(len(edges) - 1, 0)), np.nan)
        steps[:, edges.searchsorted(ends[known]) - 1] = levels[:, known]
        return Steps(edges, steps, rounding)

    def batch(self, groups: Sequence[StepGroup]) -> Batch:
        """Return a batch of the groups, sorted so that equally long paths are neighbours."""
        groups = sorted(groups, key=lambda group: (group.observed_count, len(group.missing)))
        return Batch(self.make_whitener(groups), self.drift)

    def _prepare(self, count: int, candidates: list[tuple[Steps, Indices]]) -> PreparedPaths:
        """Prepare `count` paths. Each candidate for a group has its steps and its positions."""
        left_out = Counter[str]()
        groups = []
        for steps, positions in candidates:
            if group := self._usable_group(steps, positions, left_out):
                groups.append(group)
        batch = self.batch(groups) if groups else None
        return PreparedPaths(count, batch, +left_out)  # the plus drops causes with no path

    def _usable_group(
        self, steps: Steps, positions: Indices, left_out: Counter[str]
    ) -> StepGroup | None:
        """Return the paths that can be fitted, if any, and count the others in `left_out`."""
        ticks, values, rounding = steps
        missing = np.isnan(values[0])
        observed_count = len(missing) - missing.sum()
        if observed_count < self._min_steps:
            left_out[TOO_SHORT] += len(positions)
            return None
        lengths = np.diff(ticks)
        check_step_count(len(lengths))
        if ticks[-1] - ticks[0] > _MAX_TIME_RANGE * lengths.min():
            raise ValueError(
                f"fit is limited to paths of {_MAX_TIME_RANGE:g} times their shortest step"
            )
        if missing.any():
            values = np.where(missing, 0.0, values)
            lengths = np.where(missing, 0.0, lengths)

        # Without a drift, two equal steps may be chance, and only a constant path is left out.
        sizes = _largest_steps(values, lengths, detrend=self.drift or observed_count > 2)
        usable: Mask = sizes > rounding
        if not 1 / MAX_VALUE < sizes[usable].min(initial=1) <= sizes.max(initial=1) < MAX_VALUE:
            raise ValueError("fit is limited to steps between 1e-100 and 1e100; rescale the values")
        left_out[STRAIGHT] += len(usable) - int(usable.sum())

        if not self.each and observed_count >= MIN_STEPS and len(positions) > 1:
            is_original = first_occurrences(values)
            left_out[COPY] += int((usable & ~is_original).sum())
            usable &= is_original

        if not usable.any():
            return None
        group = StepGroup(ticks - ticks[0], values, missing, positions)
        return group if usable.all() else group.select(usable)

    @property
    def _min_steps(self) -> int:
        """The fewest steps that a path needs: enough for a fit alone, or for one residual."""
        if self.each:
            return MIN_STEPS
        return 2 if self.drift else 1


def check_step_count(count: int) -> None:
    """Refuse a path with too many steps."""
    if count > MAX_STEPS:
        raise ValueError(f"fit is limited to paths of {MAX_STEPS:,} steps, got {count:,}")


def _stack(paths: dict[int, Steps]) -> tuple[Steps, Indices]:
    """Join single paths that have the same steps in time, and return their positions too."""
    ticks, values, rounding = zip(*paths.values(), strict=True)
    return Steps(ticks[0], np.vstack(values), np.concatenate(rounding)), np.array(list(paths))


def _largest_steps(values: Array, lengths: Array, *, detrend: bool) -> Array:
    """Return the size of each path's largest step; with `detrend`, less that of its chord."""
    if detrend:
        deviations = np.outer(values.sum(axis=1) / lengths.sum(), lengths)
        deviations -= values
    else:
        deviations = values
    return np.asarray(np.maximum(deviations.max(axis=1), -deviations.min(axis=1)))
