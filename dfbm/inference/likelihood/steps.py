"""Turn values and times, as they were read, into the batches of steps that the likelihood takes.

The likelihood depends on a path only through its steps, the changes from each value to the next.
Paths with the same times form a group, which shares one factor of the covariance. A batch holds
several groups, so that many short tracks with different gaps are still whitened in one call.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dfbm.compute.copies import first_occurrences
from dfbm.files.components import Components
from dfbm.files.time_axis import Epoch, TimeAxis
from dfbm.files.tracks import Tracks, increment_starts
from dfbm.inference.likelihood.batch import Batch
from dfbm.inference.likelihood.mean import MIN_CYCLES, Mean
from dfbm.inference.likelihood.options import FitOptions
from dfbm.linalg.regression import StepGroup
from dfbm.linalg.whiteners import whitener_for
from dfbm.model import AnyArray, Array, Indices, Mask

MIN_STEPS = 7  # for a fit
MAX_STEPS = 2**22  # of a path
MAX_VALUE = 1e100  # the limit of a step's size, and of its inverse
_MAX_TIME_RANGE = 1e15  # a path's length over its shortest step
_MAX_TRACK_VALUES = 2**18  # in one batch of paths with gaps

# Why a path is left out, in the words of the summary.
TOO_SHORT = "too short"
FEW_CYCLES = "shorter than two periods"
STRAIGHT = "constant or straight"
COPY = "a copy or a mirror image of another"


class Steps(NamedTuple):
    """The steps of some paths that have the same times, before any path is left out."""

    ticks: Array  # step i runs from ticks[i] to ticks[i + 1]
    values: Array  # (path, step); NaN for a missing increment
    rounding: Array  # for each path, the greatest error that arithmetic may have left in a step


@dataclass(frozen=True, eq=False)
class PreparedPaths:
    """Some consecutive paths: a batch of those that can be fitted, and a count of the others."""

    components: Indices  # which coordinate of its track each path is
    batch: Batch | None  # None if all are left out
    left_out: Counter[str]  # paths, by the cause

    @property
    def count(self) -> int:
        """The number of all the paths."""
        return len(self.components)


@dataclass(frozen=True, eq=False)
class Preprocessor:
    """Turns the values that were read into batches, and leaves out paths that tell nothing of H.

    `places` always says where some values lie among the times of the `time_axis`. `first` is the
    number of the first of some paths, among all.
    """

    time_axis: TimeAxis
    options: FitOptions
    shared_clock: bool  # a time that one of the paths skips is a gap in it
    components: Components
    shared_drift: Array | None = None  # of each component, in ticks, once it is known

    @property
    def track_size(self) -> int:
        """The number of consecutive paths that are fitted together, and so stay in one part."""
        return len(self.components) if self.options.by_track else 1

    @cached_property
    def mean(self) -> Mean:
        """The mean of the paths, in ticks."""
        axis = self.time_axis
        step = axis.median_step or float(np.median(np.diff(axis.times)))
        unit = "days" if isinstance(axis.epoch, Epoch) else "units of time"
        return Mean.from_options(self.options, axis.unit, step, unit)

    def prepare_rows(self, rows: AnyArray, size: int, first: int = 0) -> Iterator[PreparedPaths]:
        """Prepare an array (path, time), with NaN for gaps, in parts of about `size` values."""
        together = 2 * self.track_size  # antithetic pairs stay in one part too
        height = max(self.track_size, size // rows.shape[1] // together * together)
        for start in range(0, len(rows), height):
            block = rows[start : start + height]
            gaps = np.isnan(block)
            if gaps.any():
                yield from self.prepare_tracks(Tracks.where(~gaps, block), size, first + start)
            else:
                steps = self.steps(block, np.arange(block.shape[1]))
                yield self._prepare(first + start, len(block), [(steps, np.arange(len(block)))])

    def prepare_tracks(self, tracks: Tracks, size: int, first: int = 0) -> Iterator[PreparedPaths]:
        """Prepare paths that have their own times, in parts of about `size` values."""
        tracks = tracks.filter_values(~np.isnan(tracks.values))
        if len(tracks.values) == len(tracks) * len(self.time_axis.times):
            yield from self.prepare_rows(tracks.values.reshape(len(tracks), -1), size, first)
            return
        is_stationary = self.options.family.initial.stationary_increments
        for part in tracks.parts(min(size, _MAX_TRACK_VALUES), self.track_size):
            by_times: dict[bytes, dict[int, Steps]] = {}
            spans = pairwise(tracks.starts[part.start : part.stop + 1].tolist())
            for position, (start, stop) in enumerate(spans):
                steps = self.steps(tracks.values[None, start:stop], tracks.places[start:stop])
                times = np.diff(steps.ticks) if is_stationary else steps.ticks
                key = times.tobytes() + np.isnan(steps.values).tobytes()
                by_times.setdefault(key, {})[position] = steps
            candidates = [_stack(paths) for paths in by_times.values()]
            yield self._prepare(first + part.start, len(part), candidates)

    def levels(self, values: AnyArray, places: Indices) -> Array:
        """Check the values, and return them as they are fitted: with `log`, their logarithms."""
        levels = values.astype(np.float64, copy=False)
        invalid = np.isinf(levels)
        if self.options.log:
            invalid |= levels <= 0
        if invalid.any():
            index = np.unravel_index(invalid.argmax(), invalid.shape)
            value = levels[index]
            need = "log needs values above 0" if np.isfinite(value) else "values must be finite"
            time = self.time_axis.times[places[index[-1]]]
            raise ValueError(
                f"{need}, but one is {value:g}, at time {time:.13g}; NaN marks a missing value"
            )
        return np.log(levels) if self.options.log else levels

    def steps(self, values: AnyArray, places: Indices) -> Steps:
        """Return the steps of values that have the axes (path, time) and hold no NaN."""
        levels = self.levels(values, places)
        epsilon = np.finfo(values.dtype).eps * (1 if values.dtype == np.float32 else 16)
        sizes = np.maximum(levels.max(axis=1, initial=0), -levels.min(axis=1, initial=0))
        if self.options.log:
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

    def group(self, steps: Steps, positions: Indices, first: int = 0) -> StepGroup:
        """Return the steps as a group, less any part of their mean that is known."""
        ticks, values, _ = steps
        times = ticks - ticks[0]
        missing = np.isnan(values[0])
        if self.mean.known_drift or self.mean.known_trend:
            values = values - self.mean.known_steps(times)
        if self.shared_drift is not None:
            drifts = self.shared_drift[self.components.of_paths(first + positions)]
            values = values - np.outer(drifts, np.diff(times))
        if missing.any():
            values = np.where(missing, 0.0, values)
        start = max(float(self.time_axis.time_of(ticks[:1])[0]), 0.0)
        return StepGroup(times, values, missing, positions, start)

    def batch(self, groups: Sequence[StepGroup]) -> Batch:
        """Return a batch of the groups, sorted so that equally long paths are neighbours."""
        groups = sorted(groups, key=lambda group: (group.observed_count, len(group.missing)))
        window = self.options.exposure / self.time_axis.unit
        return Batch(whitener_for(self.options.family.initial, window, groups), self.mean)

    def _prepare(
        self, first: int, count: int, candidates: list[tuple[Steps, Indices]]
    ) -> PreparedPaths:
        """Prepare `count` paths. Each candidate for a group has its steps and its positions."""
        left_out = Counter[str]()
        groups = []
        for steps, positions in candidates:
            usable = self._usable_paths(steps, left_out)
            if usable.any():
                group = self.group(steps, positions, first)
                groups.append(group if usable.all() else group.select(usable))
        components = self.components.of_paths(np.arange(first, first + count))
        batch = self.batch(groups) if groups else None
        return PreparedPaths(components, batch, +left_out)  # the plus drops causes with no path

    def _usable_paths(self, steps: Steps, left_out: Counter[str]) -> Mask:
        """Mark the paths that can be fitted, and count the others in `left_out`."""
        ticks, values, rounding = steps
        missing = np.isnan(values[0])
        observed_count = len(missing) - missing.sum()
        if observed_count < self._min_steps:
            left_out[TOO_SHORT] += len(values)
            return np.zeros(len(values), bool)
        lengths = np.diff(ticks)
        if ticks[-1] - ticks[0] + lengths.max() < MIN_CYCLES * self.mean.period * (1 - 1e-9):
            left_out[FEW_CYCLES] += len(values)
            return np.zeros(len(values), bool)
        check_step_count(len(lengths))
        if ticks[-1] - ticks[0] > _MAX_TIME_RANGE * lengths.min():
            raise ValueError(
                f"fit is limited to paths of {_MAX_TIME_RANGE:g} times their shortest step"
            )
        if missing.any():
            values = np.where(missing, 0.0, values)
            lengths = np.where(missing, 0.0, lengths)

        # Without a drift, two equal steps may be chance, and only a constant path is left out.
        sizes = _largest_steps(values, lengths, detrend=self.options.drift or observed_count > 2)
        usable: Mask = sizes > rounding
        if not 1 / MAX_VALUE < sizes[usable].min(initial=1) <= sizes.max(initial=1) < MAX_VALUE:
            raise ValueError("fit is limited to steps between 1e-100 and 1e100; rescale the values")
        left_out[STRAIGHT] += len(usable) - int(usable.sum())

        if not self.options.each and observed_count >= MIN_STEPS and len(values) > 1:
            is_original = first_occurrences(values)
            left_out[COPY] += int((usable & ~is_original).sum())
            usable &= is_original
        return usable

    @property
    def _min_steps(self) -> int:
        """The fewest steps that a path needs: enough for a fit alone, or for one residual."""
        terms = self.mean.polynomial_terms + 2 * self.mean.harmonics
        if self.options.each_track:  # its interval shows how little a short track says
            return 2 + terms
        if self.options.each:
            return MIN_STEPS + terms - int(self.mean.drift)
        return 1 + terms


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
