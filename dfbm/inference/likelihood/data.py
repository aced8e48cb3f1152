"""Open the data of a fit, label their paths, and check that they can be fitted."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from dfbm.files.components import Components
from dfbm.files.options import Reading
from dfbm.files.path_data import PathData, open_paths
from dfbm.files.recognition import rises_evenly
from dfbm.files.time_axis import CfUnits, Origin, ReplacedDates, TimeAxis
from dfbm.inference.diagnostics import (
    find_formula,
    rounding_hint,
    rounding_variance,
    transpose_hint,
)
from dfbm.inference.likelihood.options import FitOptions
from dfbm.inference.likelihood.source import PathSource, loaded, options_on_axis
from dfbm.inference.likelihood.steps import (
    MAX_VALUE,
    MIN_STEPS,
    Preprocessor,
    check_step_count,
)
from dfbm.model.formatting import counted

_MAX_PATHS = 2**26  # each has a drift, at least, in memory
_MAX_COPIED_VALUES = 2**21  # that are kept from a user's array or file, which may change later
_MAX_COORDINATES = 3
_FEW = 8  # tracks, or times
# Only so many paths, of so many values, are compared with formulas such as a line or a sine.
_MAX_FORMULA_PATHS = 4
_MAX_FORMULA_VALUES = 2**16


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
    def track_labels(self) -> xr.DataArray:
        """The labels of a value for each track, if the fit takes a track's paths together."""
        return self.labels.isel(component=0, drop=True, missing_dims="ignore")

    @property
    def pooled_labels(self) -> xr.DataArray:
        """The labels of a value that all paths share: a scalar, or an array along H."""
        return self.labels.isel({dim: 0 for dim in self.labels.dims if dim != "H"}, drop=True)


def open_data(data: Any, reading: Reading, options: FitOptions) -> FitData:
    """Open whatever holds the paths, and refuse data that cannot be fitted."""
    if options.by_track or options.shared_drift:
        data, reading = _with_axes_of_tracks(data, reading)
    path_data = _open_paths(data, reading)
    if path_data.local or not options.is_one_pass:  # else the workers that hold the chunks fit them
        path_data = _copied_if_small(path_data)
    labels = _path_labels(path_data)
    sources = _sources(path_data, labels, options)
    for source in sources:
        _check_randomness(source)
    if options.has_populations and len(sources) > 1:
        raise ValueError("populations takes one set of paths, but these have several H: select one")
    if options.by_track:
        components = sources[0].components
        labels = _track_labels(labels, components)
        if components.paths is not None:
            sources = [each.select_tracks(np.arange(each.track_count)) for each in sources]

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


def _with_axes_of_tracks(data: Any, reading: Reading) -> tuple[Any, Reading]:
    """Take a short axis of a bare array for x, y and z, where a reader would take it otherwise."""
    if reading.get("axes") or reading.get("transpose") or reading.get("variable"):
        return data, reading
    is_list = isinstance(data, list) and all(isinstance(item, np.ndarray) for item in data)
    is_stack = is_list and len({item.shape for item in data}) == 1 and data[0].ndim == 2
    if not (is_stack or isinstance(data, np.ndarray)) or _are_per_path(reading.get("times")):
        return data, reading
    array = np.ma.stack(data) if is_stack else data
    if array.ndim == 2 and 1 < array.shape[1] <= _MAX_COORDINATES < len(array):
        array = array[None]  # one track
    if array.ndim != 3 or min(array.shape[1:]) > _MAX_COORDINATES:
        return data, reading
    if min(array.shape[:2]) > _FEW:  # a reader takes it so, after checks of its own
        return data, reading
    if array.shape[2] > array.shape[1]:
        return array, reading | Reading(axes="sample,component,t")
    if rises_evenly(np.asarray(array[0, :, 0], float)):  # a column of times
        return data, reading
    return array, reading | Reading(axes="sample,t,component")


def _are_per_path(times: Any) -> bool:
    return isinstance(times, list | tuple | np.ndarray) and bool(len(times) and np.ndim(times[0]))


def _open_paths(data: Any, reading: Reading) -> PathData:
    """Open the data, after putting the forms that only `fit` takes into those of the readers."""
    times = reading.get("times")
    if _are_per_path(times):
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
    copy = paths.copy(data=np.array(loaded(paths, local=path_data.local).values))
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


def _components(path_data: PathData, labels: xr.DataArray) -> Components:
    """Return which paths are the coordinates of each track."""
    provenance = path_data.reader_provenance
    if provenance and provenance.components:
        return provenance.components
    if "component" in labels.dims:
        return Components(tuple(labels["component"].values.tolist()))
    return Components()


def _track_labels(labels: xr.DataArray, components: Components) -> xr.DataArray:
    """Return the labels of the same paths, with the dimension `component` after `sample`."""
    names = {name: ("sample", values) for name, values in components.track_labels.items()}
    names.pop("sample", None)
    if "component" in labels.dims:
        return labels.assign_coords(names)
    if len(components) == 1:
        return labels
    shape = (labels.size // len(components), len(components))
    coords = {"sample": pd.RangeIndex(shape[0]), "component": list(components.names)}
    return xr.DataArray(np.broadcast_to(0, shape), names | coords, ("sample", "component"))


def _sources(path_data: PathData, labels: xr.DataArray, options: FitOptions) -> list[PathSource]:
    """Return a source for each H of the data, or a single one if they lack that dimension."""
    time_axis = _time_axis(path_data, options.increments)
    shared_clock = True
    if options.increments and (tracks := path_data.tracks):
        shared_clock = tracks.share_clock(time_axis.times)
    components = _components(path_data, labels)
    count = labels.size // labels.sizes.get("H", 1)
    if options.shared_drift and count == len(components):  # one track shares it with no other
        options = replace(options, drift=True, shared_drift=False)
    options = options_on_axis(options, time_axis)
    preprocessor = Preprocessor(time_axis, options, shared_clock, components)

    per_hurst = [path_data]
    if "H" in labels.dims:
        arrays = path_data.paths.transpose("H", ...)
        per_hurst = [
            PathData(paths, path_data.reader_provenance, path_data.local) for paths in arrays
        ]
    return [PathSource(paths, count, preprocessor) for paths in per_hurst]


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
