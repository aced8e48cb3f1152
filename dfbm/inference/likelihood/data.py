"""Open the data of a fit, check that they can be fitted, and pass over their paths.

A search goes through the paths dozens of times. They are held in memory if they are few, and are
otherwise read again for each pass.
"""

import hashlib
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from dfbm.compute.pools import ThreadPool, in_order, stop_if_abandoned
from dfbm.compute.progress import progress_bar
from dfbm.compute.summaries import S, one_pass
from dfbm.files.options import Reading
from dfbm.files.path_data import PathData, open_paths
from dfbm.files.time_axis import CfUnits, Origin, ReplacedDates, TimeAxis
from dfbm.files.tracks import Tracks
from dfbm.inference.diagnostics import (
    find_formula,
    rounding_hint,
    rounding_variance,
    transpose_hint,
)
from dfbm.inference.increments import SAMPLE_PATHS, first_rows, first_values
from dfbm.inference.likelihood.model import Model
from dfbm.inference.likelihood.options import FitOptions
from dfbm.inference.likelihood.steps import (
    MAX_VALUE,
    MIN_STEPS,
    PreparedPaths,
    Preprocessor,
    check_step_count,
)
from dfbm.kernels.blas import one_blas_thread
from dfbm.model import AnyArray, Array, Indices
from dfbm.model.formatting import counted

_MAX_PATHS = 2**26  # each has a drift, at least, in memory
_MAX_COPIED_VALUES = 2**21  # that are kept from a user's array or file, which may change later
_MAX_HELD_VALUES = 2**25  # that are kept in memory between passes
_MAX_SAMPLE_CELLS = 2**19  # of an array, gaps included, that are read for its first values
_PART_VALUES = 2**21  # in the paths that one task takes
_SLOW_PART_VALUES = 2**13  # the same, if each path needs a search of its own
# Only so many paths, of so many values, are compared with formulas such as a line or a sine.
_MAX_FORMULA_PATHS = 4
_MAX_FORMULA_VALUES = 2**16


@dataclass(eq=False)
class PathSource:
    """The paths of one search, numbered from 0. Each component of a sample counts as a path."""

    path_data: PathData
    count: int  # of the paths
    preprocessor: Preprocessor
    _head: Tracks | None = None  # which stands in for all the paths
    _held: list[PreparedPaths] = field(default_factory=list)

    @property
    def time_axis(self) -> TimeAxis:
        return self.preprocessor.time_axis

    @property
    def options(self) -> FitOptions:
        return self.preprocessor.options

    @property
    def part_size(self) -> int:
        """The number of values that one task takes, roughly."""
        is_slow = self.options.each and not self.options.searches_only_hurst
        return _SLOW_PART_VALUES if is_slow else _PART_VALUES

    @property
    def model(self) -> Model:
        axis = self.time_axis
        return Model(self.options, axis.unit, first_time=max(float(axis.times[0]), 0.0))

    def with_options(self, options: FitOptions) -> Self:
        """Return the same paths, for a fit of another model."""
        preprocessor = replace(
            self.preprocessor, options=options.on_times(_times_of_path(self.time_axis))
        )
        return replace(self, preprocessor=preprocessor, _held=[])

    def head(self, size: int) -> Self:
        """Return a source that holds about `size` values: the first of the first paths."""
        lengths = self.tracks.lengths if self.tracks else [len(self.time_axis.times)] * size
        count = min(self.count, 1 + int(np.searchsorted(np.cumsum(lengths[:size]), size)))
        paths = [(places[:size], values[:size]) for places, values in self.paths([*range(count)])]
        places, values = map(np.concatenate, zip(*paths, strict=True))
        starts = np.cumsum([0, *(len(path) for path, _ in paths)])
        return replace(
            self, count=count, _head=Tracks(starts=starts, places=places, values=values), _held=[]
        )

    @property
    def tracks(self) -> Tracks | None:
        """The paths end to end, if they were read with times of their own."""
        return self._head or self.path_data.tracks

    def map_reduce(self, work: Callable[[PreparedPaths], S], progress: bool | None = False) -> S:
        """Make one pass: apply `work` to each part of the paths, and merge the results in order."""
        if not self._held:
            self._held = self._load()
        if not self._held:
            return self._stream(work, "fitting", progress)
        if len(self._held) == 1 and progress is False:
            return work(self._held[0])

        results = list[S]()
        tasks = ((_apply, work, part) for part in self._held)
        bar = progress_bar("fitting", self.count, show=progress, unit="paths")
        with closing(ThreadPool()) as pool, bar:
            for count, result in in_order(pool, tasks):
                results.append(result)
                bar.update(count)
        return reduce(lambda a, b: a.merge(b), results)

    def release(self) -> None:
        """Free the paths that were held for the passes."""
        self._held = []

    def paths(self, numbers: list[int]) -> list[tuple[Indices, AnyArray]]:
        """Return some paths without their gaps: the places among the times, and the values."""
        if tracks := self.tracks:
            spans = [slice(tracks.starts[number], tracks.starts[number + 1]) for number in numbers]
            paths = [(tracks.places[span], tracks.values[span]) for span in spans]
        else:
            components = self.count // self.path_data.samples
            samples, inverse = np.unique(np.floor_divide(numbers, components), return_inverse=True)
            rows = _as_rows(self.path_data.select_samples(samples.tolist()))
            rows = rows[inverse * components + np.mod(numbers, components)]
            paths = [(np.arange(len(row)), row) for row in rows]
        return [(places[~np.isnan(values)], values[~np.isnan(values)]) for places, values in paths]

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
            rows = _as_rows(self.path_data.select_samples(samples))[:, :_MAX_SAMPLE_CELLS]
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

    def _load(self) -> list[PreparedPaths]:
        """Prepare all the paths, to be held; or return no parts, if they are to be streamed."""
        if self.tracks:
            return list(self.preprocessor.prepare_tracks(self.tracks, self.part_size))
        is_small = self.count * len(self.time_axis.times) <= _MAX_HELD_VALUES
        # `each` makes a single pass, which is best made by the workers that hold the chunks.
        if is_small and (self.path_data.local or not self.options.each):
            return self._stream(_PartList.from_part, "reading", progress=False).parts
        return []

    def _stream(self, work: Callable[[PreparedPaths], S], label: str, progress: bool | None) -> S:
        """Make one pass that reads the paths chunk by chunk, on threads or on a cluster."""
        on_chunk = partial(_apply_to_chunk, work, self.preprocessor, self.part_size)
        return one_pass(self.path_data.source(), on_chunk, label, progress)


@dataclass(eq=False)
class _PartList:
    """The result of a pass that only collects the parts."""

    parts: list[PreparedPaths]

    @classmethod
    def from_part(cls, part: PreparedPaths) -> Self:
        return cls([part])

    def merge(self, later: Self) -> Self:
        self.parts += later.parts
        return self


def _apply(work: Callable[[PreparedPaths], S], part: PreparedPaths) -> tuple[int, S]:
    """Run `work` as a task, and return the number of the paths with its result."""
    stop_if_abandoned()
    with one_blas_thread():
        return part.count, work(part)


def _apply_to_chunk(
    work: Callable[[PreparedPaths], S], preprocessor: Preprocessor, size: int, chunk: xr.Dataset
) -> S:
    """Prepare a chunk in parts of about `size` values, and merge the results of `work` on them."""
    parts = preprocessor.prepare_rows(_as_rows(chunk["paths"]), size)
    return reduce(lambda a, b: a.merge(b), (_apply(work, part)[1] for part in parts))


def _as_rows(paths: xr.DataArray) -> AnyArray:
    """Return the values with the axes (path, t). A sample's components are consecutive rows."""
    values = paths.variable.transpose(..., "sample", "component", "t", missing_dims="ignore").values
    return values.reshape(-1, values.shape[-1])


@dataclass(frozen=True, eq=False)
class FitData:
    """The opened data of a fit, with what is needed to label its results and to read its times."""

    sources: list[PathSource]  # one for each H, if the data have that dimension
    labels: xr.DataArray  # has the dimensions and the coordinates of a value for each path
    how_read: str  # in words; empty if there is nothing to say
    epoch: Origin  # the date or the duration from which the times count days, if they do
    dates_replaced: bool  # the data's dates, or their column of times, were set aside
    cf_units: CfUnits | None  # if the times are CF's, and pandas cannot count their dates

    @property
    def cf_start(self) -> Any:
        """cftime's date from which the times count days, if they do; otherwise None."""
        return self.cf_units.start if self.cf_units else None

    @property
    def counts_days(self) -> bool:
        """True if the unit of the times is a day."""
        return self.epoch is not None or self.cf_start is not None

    @property
    def time_axis(self) -> TimeAxis:
        return self.sources[0].time_axis

    @property
    def options(self) -> FitOptions:
        return self.sources[0].options

    def with_options(self, options: FitOptions) -> Self:
        """Return the same data, for a fit of another model."""
        return replace(self, sources=[source.with_options(options) for source in self.sources])

    @property
    def pooled_labels(self) -> xr.DataArray:
        """The labels of a value that all paths share: a scalar, or an array along H."""
        return self.labels.isel({dim: 0 for dim in self.labels.dims if dim != "H"}, drop=True)


def open_data(data: Any, reading: Reading, options: FitOptions) -> FitData:
    """Open whatever holds the paths, and refuse data that cannot be fitted."""
    path_data = _open_paths(data, reading)
    if path_data.local or not options.each:  # else the workers that hold the chunks fit them
        path_data = _copied_if_small(path_data)
    labels = _path_labels(path_data)
    sources = _sources(path_data, labels, options)
    for source in sources:
        _check_randomness(source)

    epoch = sources[0].time_axis.epoch
    dates_replaced = str(reading.get("time_column") or "").lower() == "none"
    cf_units = epoch if isinstance(epoch, CfUnits) else None
    if isinstance(epoch, ReplacedDates | CfUnits):
        dates_replaced = True
        epoch = None
    return FitData(
        sources=sources,
        labels=labels,
        how_read=path_data.account,
        epoch=epoch,
        dates_replaced=dates_replaced,
        cf_units=cf_units,
    )


def _open_paths(data: Any, reading: Reading) -> PathData:
    """Open the data, after putting the forms that only `fit` takes into those of the readers."""
    times = reading.get("times")
    if isinstance(times, list | tuple | np.ndarray) and len(times) and np.ndim(times[0]):
        data = _as_long_table(data, times)
        reading = reading | Reading(times=None, path_column="path")
    is_column = isinstance(data, np.ndarray) and data.shape[1:] == (1,)
    if is_column and reading.get("axes") is None:  # a single column is one path
        data = data[:, 0]
        reading = reading | Reading(transpose=False)
    path_data = open_paths(data, reading, summed=False, free=True)
    if not isinstance(path_data.content, xr.DataArray) and path_data.samples > _MAX_PATHS:
        raise ValueError(f"fit is limited to {_MAX_PATHS:,} paths, got {path_data.samples:,}")
    return path_data


def _copied_if_small(path_data: PathData) -> PathData:
    """Return a copy in memory of small paths from an array or a file; others as they are."""
    if path_data.tracks or not isinstance(path_data.content, xr.DataArray | xr.Dataset):
        return path_data
    paths = path_data.paths
    if paths.size > _MAX_COPIED_VALUES:
        return path_data
    copy = paths.copy(data=np.array(paths.values))
    if any(len(sizes) > 1 for sizes in paths.chunks or ()):  # copies are sought within a chunk
        copy = copy.chunk(paths.chunksizes)
    return replace(path_data, content=copy, local=True)


def _as_long_table(paths: Any, times: Any) -> pd.DataFrame:
    """Put paths that each come with their own times into a table with a row for each time."""
    if not isinstance(paths, list | tuple | np.ndarray) or len(paths) != len(times):
        raise ValueError("times has a list for each path, so the data must be as many paths")
    tables = []
    for number, (path_times, path) in enumerate(zip(times, paths, strict=True)):
        values = np.ma.filled(np.ma.asarray(path, np.float64), np.nan)
        if len(path_times) != len(values) or values.ndim > 2 or values.size > 3 * len(values):
            raise ValueError(
                f"path {number} has the shape {values.shape}, but {len(path_times)} times"
            )
        coordinates = dict(zip("xyz", values.reshape(len(values), -1).T, strict=False))
        tables.append(pd.DataFrame({"path": number, "t": pd.Index(path_times)} | coordinates))
    return pd.concat(tables, ignore_index=True)


def _path_labels(path_data: PathData) -> xr.DataArray:
    """Return an array of zeros with the dimensions and the coordinates of a value for each path."""
    paths = path_data.paths
    if tracks := path_data.tracks:
        sizes = {"sample": len(tracks)}
    else:
        sizes = {dim: paths.sizes[dim] for dim in ("H", "sample", "component") if dim in paths.dims}
    if sizes.get("H") == 1:
        del sizes["H"]

    coords: dict[Any, Any] = {"sample": pd.RangeIndex(sizes["sample"])}
    coords |= {dim: paths[dim].variable for dim in sizes if dim in paths.coords}
    if path_data.reader_provenance and len(sizes) == 1:
        coords |= {
            name: ("sample", names) for name, names in path_data.reader_provenance.names.items()
        }
    labels = xr.DataArray(np.broadcast_to(0, list(sizes.values())), coords, list(sizes))
    if not 0 < labels.size <= _MAX_PATHS:
        raise ValueError(f"fit takes from 1 to {_MAX_PATHS:,} paths, got {labels.size:,}")
    return labels


def _sources(path_data: PathData, labels: xr.DataArray, options: FitOptions) -> list[PathSource]:
    """Return a source for each H of the data, or a single one if they lack that dimension."""
    time_axis = _time_axis(path_data, options.increments)
    shared_clock = True
    if options.increments and (tracks := path_data.tracks):
        shared_clock = tracks.share_clock(time_axis.times)
    preprocessor = Preprocessor(
        time_axis, options.on_times(_times_of_path(time_axis)), shared_clock
    )

    per_hurst = [path_data]
    if "H" in labels.dims:
        arrays = path_data.paths.transpose("H", ...)
        per_hurst = [
            PathData(paths, path_data.reader_provenance, path_data.local) for paths in arrays
        ]
    count = labels.size // len(per_hurst)
    return [PathSource(paths, count, preprocessor) for paths in per_hurst]


def _times_of_path(axis: TimeAxis) -> Array:
    """Return the times at which the path has a value. For increments, their start comes first."""
    if axis.start is None or np.isnan(axis.start):
        return axis.times
    return np.append(axis.start, axis.times)


def _time_axis(path_data: PathData, increments: bool) -> TimeAxis:
    """Return the data's time axis, and refuse one with too few or too many times."""
    time_axis = path_data.time_axis
    times = time_axis.times
    tracks = path_data.tracks
    if len(times) < (2 if increments else 3):
        raise too_short(f"a path has {counted(len(times), 'value')}", path_data.samples)
    if not tracks:
        check_step_count(len(times) - 1)
        return time_axis
    steps = np.diff(times[tracks.places])  # negative where a track ends
    return replace(time_axis, median_step=np.median(steps[steps > 0]) if steps.max() > 0 else 1.0)


def too_short(reason: str, path_count: int) -> ValueError:
    """Return the error for data that are too short. Many short paths may be a transposed table."""
    hint = transpose_hint(path_count, MIN_STEPS + 1)
    return ValueError(f"the data are too short: {reason}{hint}")


def _check_randomness(source: PathSource) -> None:
    """Refuse a few paths that are all a rounded formula, such as a line or a sine.

    The preprocessor leaves out every path that is exactly straight, but rounding hides that.
    """
    if source.count > _MAX_FORMULA_PATHS:
        return
    kinds = []
    hint = ""
    for number in range(source.count):
        ((places, values),) = source.paths([number])
        if not MIN_STEPS < len(values) <= _MAX_FORMULA_VALUES:
            return
        rows = values[None].astype(np.float64)
        if not 1 / MAX_VALUE < np.abs(rows).max() < MAX_VALUE:
            return
        rounding = rounding_variance(rows)
        kinds.append(find_formula(rows, source.time_axis.ticks[places], rounding))
        hint = rounding_hint(rows, rounding) or hint
    if all(kinds):
        words = {"constant": "constant", "straight lines": "a straight line"}
        kind = words.get(str(kinds[0]), "a smooth or periodic curve")
        raise ValueError(
            f"the data are {kind}, to within rounding, so there is nothing to fit{hint}"
        )
