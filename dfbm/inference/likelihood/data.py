"""From values and times as they were read, to the steps that the likelihood takes."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from dfbm.compute.copies import first_occurrences
from dfbm.compute.pools import Threads, stop_if_abandoned
from dfbm.compute.progress import progress_bar
from dfbm.compute.summaries import S, one_pass
from dfbm.compute.tasks import in_order
from dfbm.files.path_data import PathData
from dfbm.files.tracks import Tracks
from dfbm.inference.likelihood.whitening import Bundle, Cohort
from dfbm.kernels.blas import one_blas_thread
from dfbm.model import AnyArray, Array, Indices, Mask

MAX_LENGTH = 2**22  # steps of a path
MAX_RANGE = 1e15  # a path's length over its shortest step
LEAST_STEPS = 7  # for a fit
SHORT, STILL, COPY = "too short", "constant or straight", "a copy or a mirror image of another"
_LARGEST = 1e100  # of a step, or of its inverse


class Ruler(NamedTuple):
    """The times of the data, and the same in a unit near their usual step."""

    times: Array
    unit: float
    ticks: Array  # whole numbers if the times are even but for gaps
    start: float | None  # for increments: the tick at which the first begins, or NaN
    dated: bool  # the times are a calendar's. An increment then spans one tick, even after a gap

    @classmethod
    def of(cls, times: Array, start: float | None, dated: bool, usual: float) -> Self:
        since, steps = times - times[0], np.diff(times)
        # The shortest step has lost the most by rounding, which would miscount a long gap.
        counts = np.round(steps / steps[steps < 1.3 * steps.min()].mean()).cumsum()
        unit, slack = since[-1] / counts[-1], 8 * np.spacing(np.abs(times).max())
        # Where the float spacing is a visible part of a step, only that much is forgiven.
        slack = max(min(slack, 1e-3 * unit), min(slack / 4, 0.1 * unit))
        if np.abs(since[1:] - unit * counts).max() <= slack and usual < 64 * unit:
            ticks = np.append(0, counts)
        else:
            ticks = since / (unit := 2.0 ** np.round(np.log2(usual)))
        first = None if start is None else (start - times[0]) / unit
        whole = first is not None and abs(first + 1) < 1e-6 + slack / unit
        return cls(times, float(unit), ticks, -1.0 if whole else first, dated)

    def time_of(self, ticks: Array) -> Array:
        return np.asarray(self.times[0] + ticks * self.unit)


class Series(NamedTuple):
    """Some paths with the same times."""

    ticks: Array
    steps: Array  # (path, step); NaN for a missing increment
    rounding: Array  # for each path, the most that arithmetic may have left in a step


@dataclass(frozen=True, eq=False)
class Portion:
    """Some consecutive paths."""

    count: int
    bundle: Bundle | None  # of those that inform
    left_out: Counter[str]


@dataclass(frozen=True, eq=False)
class Preparation:
    ruler: Ruler
    log: bool
    drift: bool
    exposure: float  # in ticks
    each: bool
    shared: bool = True  # the paths have one clock, so a time that one of them skips is a gap

    def levels(self, values: AnyArray, places: Indices) -> Array:
        """The values as they are fitted."""
        found = values.astype(np.float64, copy=False)
        fault = np.isinf(found) | (found <= 0) if self.log else np.isinf(found)
        if fault.any():
            at = np.unravel_index(fault.argmax(), fault.shape)
            need = "log needs values above 0" if np.isfinite(found[at]) else "values must be finite"
            time = self.ruler.times[places[at[-1]]]
            raise ValueError(
                f"{need}, but one is {found[at]:g}, at time {time:.13g}; NaN marks a missing value"
            )
        return np.log(found) if self.log else found

    def series(self, values: AnyArray, places: Indices) -> Series:
        """From (path, time) with no NaN, at these places among all the times."""
        levels, ticks, start = self.levels(values, places), self.ruler.ticks, self.ruler.start
        epsilon = np.finfo(values.dtype).eps * (1 if values.dtype == np.float32 else 16)
        sizes = np.maximum(levels.max(axis=1, initial=0), -levels.min(axis=1, initial=0))
        rounding = 2 * epsilon * (sizes + self.log)
        if start is None:
            return Series(ticks[places], np.diff(levels), rounding)
        ends = ticks[places]
        starts = np.append(start, ticks)[places] if self.shared else np.append(np.nan, ends[:-1])
        starts = ends - 1 if self.ruler.dated else starts
        known = ~np.isnan(starts[: len(ends)])
        edges = np.union1d(starts[: len(ends)][known], ends[known])
        steps = np.full((len(levels), max(len(edges) - 1, 0)), np.nan)
        steps[:, edges.searchsorted(ends[known]) - 1] = levels[:, known]
        return Series(edges, steps, rounding)

    def _cohort(self, found: Series, paths: Indices, left_out: Counter[str]) -> Cohort | None:
        ticks, steps, rounding = found
        absent = np.isnan(steps[0])
        if (count := len(absent) - absent.sum()) < (LEAST_STEPS if self.each else 1 + self.drift):
            left_out[SHORT] += len(paths)
            return None
        lengths = np.diff(ticks)
        if len(absent) > MAX_LENGTH:
            raise ValueError(
                f"fit is limited to paths of {MAX_LENGTH:,} steps, got {len(absent):,}"
            )
        if ticks[-1] - ticks[0] > MAX_RANGE * lengths.min():
            raise ValueError(f"fit is limited to paths of {MAX_RANGE:g} times their shortest step")
        if absent.any():
            steps, lengths = np.where(absent, 0.0, steps), lengths * ~absent
        line = np.outer(steps.sum(axis=1) / lengths.sum(), lengths)
        line *= self.drift or count > 2  # without a drift, two equal steps are no fault
        line -= steps
        sizes = np.maximum(line.max(axis=1), -line.min(axis=1))
        kept: Mask = sizes > rounding
        if not 1 / _LARGEST < sizes[kept].min(initial=1) <= sizes.max(initial=1) < _LARGEST:
            raise ValueError("fit is limited to steps between 1e-100 and 1e100; rescale the values")
        left_out[STILL] += len(kept) - int(kept.sum())
        if not self.each and count >= LEAST_STEPS and len(paths) > 1:
            first = first_occurrences(steps)
            left_out[COPY] += int((kept & ~first).sum())
            kept &= first
        cohort = Cohort(ticks - ticks[0], steps, absent, paths)
        return cohort if kept.all() else cohort.some(kept) if kept.any() else None

    def _part(self, count: int, each: list[tuple[Series, Indices]]) -> Portion:
        left_out = Counter[str]()
        cohorts = list(filter(None, (self._cohort(*pair, left_out) for pair in each)))
        bundle = Bundle.of(cohorts, self.exposure, self.drift) if cohorts else None
        return Portion(count, bundle, +left_out)

    def of_rows(self, rows: AnyArray, size: int) -> Iterator[Portion]:
        """From (path, time) with NaN for gaps, in parts of about `size` values."""
        step = max(1, size // rows.shape[1] // 2 * 2)
        for some in (rows[start : start + step] for start in range(0, len(rows), step)):
            if (gaps := np.isnan(some)).any():
                yield from self.of_tracks(Tracks.where(~gaps, some), size)
            else:
                found = self.series(some, np.arange(some.shape[1]))
                yield self._part(len(some), [(found, np.arange(len(some)))])

    def of_tracks(self, tracks: Tracks, size: int) -> Iterator[Portion]:
        tracks = tracks.keeping(~np.isnan(tracks.values))
        cuts = tracks.starts.searchsorted(np.arange(0, tracks.starts[-1] + 1, min(size, 2**18)))
        for first, last in pairwise(np.unique([*cuts, len(tracks)]).tolist()):
            alike: dict[bytes, list[tuple[Series, int]]] = {}
            for path, (start, stop) in enumerate(
                pairwise(tracks.starts[first : last + 1].tolist())
            ):
                found = self.series(tracks.values[None, start:stop], tracks.places[start:stop])
                key = np.diff(found.ticks).tobytes() + np.isnan(found.steps).tobytes()
                alike.setdefault(key, []).append((found, path))
            yield self._part(last - first, [*map(_stacked, alike.values())])


def _stacked(alike: list[tuple[Series, int]]) -> tuple[Series, Indices]:
    each, paths = zip(*alike, strict=True)
    ticks, steps, rounding = zip(*each, strict=True)
    return Series(ticks[0], np.vstack(steps), np.concatenate(rounding)), np.array(paths)


# The paths of one fit, which a search goes through again and again.


_HELD = 2**25  # values that are kept in memory between passes
_PART = 2**21  # values
_SMALL_PART = 2**13  # where each path needs a search of its own


def _rows(paths: xr.DataArray) -> AnyArray:
    """(path, t), with a sample's components side by side."""
    values = paths.variable.transpose(..., "sample", "component", "t", missing_dims="ignore").values
    return values.reshape(-1, values.shape[-1])


def _applied(work: Callable[[Portion], S], part: Portion) -> tuple[int, S]:
    stop_if_abandoned()
    with one_blas_thread():
        return part.count, work(part)


def _on_chunk(work: Callable[[Portion], S], cut: Callable[[AnyArray], Any], chunk: xr.Dataset) -> S:
    found = (_applied(work, part)[1] for part in cut(_rows(chunk["paths"])))
    return reduce(lambda a, b: a.merge(b), found)


@dataclass(eq=False)
class _Parts:
    each: list[Portion]

    def merge(self, later: Self) -> Self:
        self.each += later.each
        return self


@dataclass(eq=False)
class Supply:
    """It holds the paths if they are few, and otherwise reads them once for each pass."""

    opened: PathData
    count: int
    preparation: Preparation
    slow: bool  # a pass does much work on each path
    _held: list[Portion] = field(default_factory=list)

    @property
    def tracks(self) -> Tracks | None:
        return self.opened.read.tracks if self.opened.read else None

    @property
    def is_drawn(self) -> bool:
        """Whether the paths come straight from an Ensemble or a store."""
        return not isinstance(self.opened.content, xr.DataArray | xr.Dataset)

    @property
    def _size(self) -> int:
        return _SMALL_PART if self.slow else _PART

    @property
    def _cut(self) -> Callable[[AnyArray], Iterator[Portion]]:
        return partial(self.preparation.of_rows, size=self._size)

    def _parts(self) -> list[Portion]:
        """None of them, if they are to be streamed."""
        small = self.count * len(self.preparation.ruler.times) <= _HELD
        if self.tracks and not self._held:
            self._held = list(self.preparation.of_tracks(self.tracks, self._size))
        elif not self._held and small and (self.opened.local or not self.preparation.each):
            source, gather = self.opened.source(), partial(_on_chunk, _one_part, self._cut)
            self._held = one_pass(source, gather, "reading", False).each
        return self._held

    def total(self, work: Callable[[Portion], S], progress: bool | None = False) -> S:
        """The merged summaries of all the parts."""
        if not (parts := self._parts()):
            on_chunk = partial(_on_chunk, work, self._cut)
            return one_pass(self.opened.source(), on_chunk, "fitting", progress)
        if len(parts) == 1 and progress is False:
            return work(parts[0])
        found = list[S]()
        bar = progress_bar("fitting", self.count, show=progress, unit="paths")
        with closing(Threads()) as pool, bar:
            for count, each in in_order(pool, ((_applied, work, part) for part in parts)):
                found.append(each)
                bar.update(count)
        return reduce(lambda a, b: a.merge(b), found)

    def paths(self, numbers: list[int]) -> list[tuple[Indices, AnyArray]]:
        """The values that some have, with their places among the times."""
        if tracks := self.tracks:
            spans = (slice(*tracks.starts[number : number + 2]) for number in numbers)
            each = [(tracks.places[span], tracks.values[span]) for span in spans]
        else:
            width = self.count // self.opened.samples
            samples, inverse = np.unique(np.floor_divide(numbers, width), return_inverse=True)
            rows = _rows(self.opened.picked(samples.tolist()))
            rows = rows[inverse * width + np.mod(numbers, width)]
            each = [(np.arange(len(row)), row) for row in rows]
        return [(places[~np.isnan(values)], values[~np.isnan(values)]) for places, values in each]

    def levels(self, number: int) -> tuple[Array, Array]:
        """One path's times, and its values as they are fitted."""
        ((places, values),) = self.paths([number])
        return self.preparation.ruler.times[places], self.preparation.levels(values, places)

    def release(self) -> None:
        self._held = []


def _one_part(part: Portion) -> _Parts:
    return _Parts([part])
