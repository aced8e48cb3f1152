"""`PathSource`: the paths of a fit, and a pass over them.

A search goes through the paths dozens of times. They are held in memory if they are few, and are
otherwise read again for each pass.
"""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from itertools import pairwise
from typing import Self, TypeVar

import numpy as np
import xarray as xr

from dfbm.compute.pools import ThreadPool, current_pool, in_order, stop_if_abandoned
from dfbm.compute.progress import progress_bar
from dfbm.compute.summaries import Collected, S, one_pass
from dfbm.files.components import Components
from dfbm.files.path_data import PathData
from dfbm.files.time_axis import TimeAxis
from dfbm.files.tracks import Tracks
from dfbm.inference.increments import SAMPLE_PATHS, first_rows, first_values
from dfbm.inference.likelihood.model import Model
from dfbm.inference.likelihood.options import FitOptions
from dfbm.inference.likelihood.steps import PreparedPaths, Preprocessor
from dfbm.kernels.blas import one_blas_thread
from dfbm.model import AnyArray, Array, Indices, Mask
from dfbm.model.grid import thinned

_LEAST_SAMPLED_TRACKS = 4
_MAX_HELD_VALUES = 2**25  # that are kept in memory between passes
_MAX_SAMPLE_CELLS = 2**19  # of an array, gaps included, that are read for its first values
_PART_VALUES = 2**21  # in the paths that one task takes
_TRACK_PART_VALUES = 2**15  # the same, if each track's likelihood is taken on a grid
_SLOW_PART_VALUES = 2**13  # the same, if each path needs a search of its own

_Part = TypeVar("_Part", PreparedPaths, Tracks)


@dataclass(eq=False)
class PathSource:
    """The paths of one search, numbered from 0. Each component of a sample counts as a path."""

    path_data: PathData
    count: int  # of the paths
    preprocessor: Preprocessor
    _tracks: Tracks | None = None  # which stand in for the paths of `path_data`
    _held: list[PreparedPaths] = field(default_factory=list)

    @property
    def time_axis(self) -> TimeAxis:
        return self.preprocessor.time_axis

    @property
    def options(self) -> FitOptions:
        return self.preprocessor.options

    @property
    def components(self) -> Components:
        return self.preprocessor.components

    @property
    def track_count(self) -> int:
        return self.count // len(self.components)

    @property
    def part_size(self) -> int:
        """The number of values that one task takes, roughly."""
        options = self.options
        if options.by_track and options.varies_hurst_and_sigma:
            return _TRACK_PART_VALUES
        return (
            _SLOW_PART_VALUES if options.each and not options.searches_only_hurst else _PART_VALUES
        )

    @property
    def model(self) -> Model:
        axis = self.time_axis
        return Model(self.options, axis.unit, first_time=max(float(axis.times[0]), 0.0))

    def with_options(self, options: FitOptions) -> Self:
        """Return the same paths, for a fit of another model."""
        preprocessor = replace(
            self.preprocessor,
            options=options_on_axis(options, self.time_axis),
            shared_drift=self.preprocessor.shared_drift if options.shared_drift else None,
        )
        return replace(self, preprocessor=preprocessor, _held=[])

    def with_shared_drift(self, drift: Array) -> Self:
        """Return the same paths, with this as the known drift of each component, in ticks."""
        preprocessor = replace(self.preprocessor, shared_drift=np.nan_to_num(drift))
        return replace(self, preprocessor=preprocessor, _held=[])

    def with_tracks(self, tracks: Tracks) -> Self:
        """Return a source of other paths on the same times. A track's must be consecutive."""
        preprocessor = replace(self.preprocessor, components=self.components.consecutive())
        return replace(self, count=len(tracks), preprocessor=preprocessor, _tracks=tracks, _held=[])

    def select_tracks(self, numbers: Indices) -> Self:
        """Return a source that holds some tracks in memory, each with its paths in a row."""
        return self.with_tracks(self._read(self.components.paths_of(numbers).ravel()))

    def head(self, size: int) -> Self:
        """Return a source that holds about `size` values: the first of the first paths."""
        lengths = self.tracks.lengths if self.tracks else [len(self.time_axis.times)] * size
        count = min(self.count, 1 + int(np.searchsorted(np.cumsum(lengths[:size]), size)))
        tracks = self._read(np.arange(count))
        tracks = tracks.filter_values(tracks.positions() < size)
        return replace(self, count=count, _tracks=tracks, _held=[])

    def spread(self, numbers: Indices, count: int) -> Indices:
        """Choose `count` of some tracks: evenly, or the first if each would need a chunk read."""
        return numbers[thinned(len(numbers), count)] if self.path_data.local else numbers[:count]

    def sample(self, size: int) -> tuple[Self, Indices]:
        """Return a source that holds about `size` values of tracks that move, and their numbers.

        It has a few tracks even if they are long, and then only their first values.
        """
        wanted = max(1 + size * self.track_count // max(self.value_count, 1), _LEAST_SAMPLED_TRACKS)
        longest = size // min(self.track_count, _LEAST_SAMPLED_TRACKS)
        count = wanted
        while True:
            numbers = self.spread(np.arange(self.track_count), count)
            tracks = self._read(self.components.paths_of(numbers).ravel())
            tracks = tracks.filter_values(tracks.positions() < longest)
            is_moving = _moves(tracks).reshape(len(numbers), -1).any(axis=1)
            if 2 * is_moving.sum() >= wanted or count >= self.track_count:
                break
            count *= 2
        if is_moving.any():
            tracks = tracks.filter_paths(is_moving.repeat(len(self.components)))
            numbers = numbers[is_moving]
        return self.with_tracks(tracks), numbers

    @property
    def value_count(self) -> int:
        """The number of values in all the paths, at most."""
        return len(self.tracks.values) if self.tracks else self.count * len(self.time_axis.times)

    @property
    def tracks(self) -> Tracks | None:
        """The paths end to end, if they were read with times of their own."""
        return self._tracks or self.path_data.tracks

    def map_reduce(self, work: Callable[[PreparedPaths], S], progress: bool | None = False) -> S:
        """Make one pass: apply `work` to each part of the paths, and merge the results in order."""
        if not self._held:
            self._held = self._load()
        if not self._held:
            return self._stream(work, "fitting", progress)
        if len(self._held) == 1 and progress is False:
            return work(self._held[0])
        return self._on_pool(work, self._held, "fitting", progress)

    def map_reduce_tracks(
        self, work: Callable[[Tracks], S], label: str, progress: bool | None
    ) -> S:
        """Make one pass as `map_reduce` does, but over a few whole tracks at a time, as read."""
        size = _SLOW_PART_VALUES
        together = len(self.components)
        if self.tracks:
            return self._on_pool(work, _split(self.tracks, size, together), label, progress)
        on_chunk = partial(_apply_to_tracks, work, size, together)
        return one_pass(self.path_data.source(), on_chunk, label, progress)

    def release(self) -> None:
        """Free the paths that were held for the passes."""
        self._held = []

    def paths(self, numbers: list[int]) -> list[tuple[Indices, AnyArray]]:
        """Return some paths without their gaps: the places among the times, and the values."""
        tracks = self._read(np.array(numbers, np.intp))
        spans = pairwise(tracks.starts.tolist())
        return [(tracks.places[start:stop], tracks.values[start:stop]) for start, stop in spans]

    def levels(self, number: int) -> tuple[Array, Array]:
        """Return one path's times, and its values as they are fitted."""
        ((places, values),) = self.paths([number])
        return self.time_axis.times[places], self.preprocessor.levels(values, places)

    def first_levels(self) -> Tracks:
        """Return the `first_values` of the paths, as they are fitted."""
        tracks = self.tracks
        if not tracks:
            count = min(SAMPLE_PATHS, 1 + _MAX_SAMPLE_CELLS // len(self.time_axis.times))
            samples = list(range(min(count, self.path_data.samples)))
            rows = self._rows(samples)[:, :_MAX_SAMPLE_CELLS]
            if not np.isnan(rows).any():
                rows = first_rows(rows)
            tracks = Tracks.where(~np.isnan(rows), rows)
        tracks = first_values(tracks)
        return replace(tracks, values=self.preprocessor.levels(tracks.values, tracks.places))

    def fingerprint(self) -> bytes:
        """Return a hash of the first path, which shows whether a user has overwritten the data."""
        if self.tracks or self.path_data.is_drawn:  # neither can change
            return b""
        ((_, values),) = self.paths([0])
        return hashlib.sha256(values.tobytes()).digest()

    def _rows(self, samples: list[int]) -> AnyArray:
        """Return the paths of some samples, with the axes (path, t)."""
        return _as_rows(loaded(self.path_data.select_samples(samples), local=self.path_data.local))

    def _read(self, numbers: Indices) -> Tracks:
        """Return some paths without their gaps, in the type of number that the data have."""
        if self.tracks:
            tracks = self.tracks.select_paths(numbers)
            return tracks.filter_values(~np.isnan(tracks.values))
        per_sample = self.count // self.path_data.samples
        samples, inverse = np.unique(numbers // per_sample, return_inverse=True)
        rows = self._rows(samples.tolist())
        return _without_gaps(rows[inverse * per_sample + numbers % per_sample])

    def _on_pool(
        self, work: Callable[[_Part], S], parts: Iterable[_Part], label: str, progress: bool | None
    ) -> S:
        """Apply `work` to parts that are in memory. Only tracks are worth sending to a cluster."""
        results = list[S]()
        tasks = ((partial(_apply, work, part),) for part in parts)
        pool = current_pool() if self.options.by_track else ThreadPool()
        with closing(pool), progress_bar(label, self.count, show=progress, unit="paths") as bar:
            for count, result in in_order(pool, tasks):
                results.append(result)
                bar.update(count)
        return reduce(lambda a, b: a.merge(b), results)

    def _load(self) -> list[PreparedPaths]:
        """Prepare all the paths, to be held; or return no parts, if they are to be streamed."""
        if self.tracks:
            return list(self.preprocessor.prepare_tracks(self.tracks, self.part_size))
        is_small = self.count * len(self.time_axis.times) <= _MAX_HELD_VALUES
        # A single pass is best made by the workers that hold the chunks.
        if is_small and (self.path_data.local or not self.options.is_one_pass):
            return self._stream(_collect, "reading", progress=False).items
        return []

    def _stream(self, work: Callable[[PreparedPaths], S], label: str, progress: bool | None) -> S:
        """Make one pass that reads the paths chunk by chunk, on threads or on a cluster."""
        on_chunk = partial(_apply_to_chunk, work, self.preprocessor, self.part_size)
        return one_pass(self.path_data.source(), on_chunk, label, progress)


def _collect(part: PreparedPaths) -> Collected[PreparedPaths]:
    return Collected([part])


def _apply(work: Callable[[_Part], S], part: _Part) -> tuple[int, S]:
    """Run `work` as a task, and return the number of the paths with its result."""
    stop_if_abandoned()
    with one_blas_thread():
        return len(part) if isinstance(part, Tracks) else part.count, work(part)


def _apply_to_chunk(
    work: Callable[[PreparedPaths], S], preprocessor: Preprocessor, size: int, chunk: xr.Dataset
) -> S:
    """Prepare a chunk in parts of about `size` values, and merge the results of `work` on them."""
    # Only a reader's paths need their numbers, and its samples count from 0.
    first = 0 if preprocessor.components.paths is None else int(chunk["sample"][0])
    parts = preprocessor.prepare_rows(_as_rows(chunk["paths"]), size, first)
    return reduce(lambda a, b: a.merge(b), (_apply(work, part)[1] for part in parts))


def _apply_to_tracks(work: Callable[[Tracks], S], size: int, together: int, chunk: xr.Dataset) -> S:
    """Split a chunk into parts of about `size` values, and merge the results of `work` on them."""
    parts = _split(_without_gaps(_as_rows(chunk["paths"])), size, together)
    return reduce(lambda a, b: a.merge(b), (_apply(work, part)[1] for part in parts))


def _split(tracks: Tracks, size: int, together: int) -> Iterator[Tracks]:
    for part in tracks.parts(size, together):
        yield tracks.select_paths(np.arange(part.start, part.stop))


def _moves(tracks: Tracks) -> Mask:
    """Mark the paths whose value changes at least twice."""
    paths = tracks.path_numbers()
    is_change = (np.diff(tracks.values) != 0) & (np.diff(paths) == 0)
    return np.bincount(paths[1:][is_change], minlength=len(tracks)) >= 2


def _without_gaps(rows: AnyArray) -> Tracks:
    """Return the rows of an array as paths, in the same type of number."""
    present = ~np.isnan(rows)
    return Tracks(
        np.append(0, np.cumsum(present.sum(axis=1))), np.nonzero(present)[1], rows[present]
    )


def loaded(paths: xr.DataArray, *, local: bool) -> xr.DataArray:
    """Compute lazy paths. `local` ones need no threads, which would hang in a forked process."""
    return paths.compute(scheduler="synchronous") if local else paths.compute()


def _as_rows(paths: xr.DataArray) -> AnyArray:
    """Return the values with the axes (path, t). A sample's components are consecutive rows."""
    values = paths.variable.transpose(..., "sample", "component", "t", missing_dims="ignore").values
    return values.reshape(-1, values.shape[-1])


def options_on_axis(options: FitOptions, axis: TimeAxis) -> FitOptions:
    """Return the options for data at these times. For increments, their start counts too."""
    if axis.start is None or np.isnan(axis.start):
        return options.on_times(axis.times)
    return options.on_times(np.append(axis.start, axis.times))
