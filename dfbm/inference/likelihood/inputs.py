"""Open whatever holds the paths, as `fit` takes it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dfbm.files.dates import ForeignEpoch, NoEpoch, Origin
from dfbm.files.options import Reading
from dfbm.files.path_data import PathData, open_paths
from dfbm.inference.diagnostics import (
    find_formula,
    rounding_hint,
    rounding_variance,
    transpose_hint,
)
from dfbm.inference.gaps import is_shared
from dfbm.inference.likelihood.data import LEAST_STEPS, MAX_LENGTH, Preparation, Ruler, Supply
from dfbm.inference.likelihood.steps_ahead import numbers_ahead, times_ahead
from dfbm.laws.conditioned import MAX_GIVEN
from dfbm.model.arguments import whole_number
from dfbm.model.formatting import counted

MAX_PATHS = 2**26  # each has a drift, at least, in memory
_COPIED = 2**21  # values
_LOOKED_AT, _LONGEST_LOOK = 4, 2**16  # paths, and their values, that may show a formula


@dataclass(frozen=True)
class Options:
    drift: bool
    noise: bool
    exposure: float
    each: bool
    log: bool
    increments: bool


@dataclass(frozen=True, eq=False)
class Intake:
    supplies: list[Supply]  # one for each H, if the data have that dimension
    labels: xr.DataArray  # with the dimensions and coordinates of a value for each path
    account: str  # how the data were read
    epoch: Origin
    dates_replaced: bool  # the data's dates, or their column of times, were set aside
    foreign_units: str  # of CF times whose dates cannot be counted; otherwise empty

    @property
    def ruler(self) -> Ruler:
        return self.supplies[0].preparation.ruler

    @property
    def shared_labels(self) -> xr.DataArray:
        """Those of one value for all the paths."""
        return self.labels.isel({dim: 0 for dim in self.labels.dims if dim != "H"}, drop=True)

    def ahead(self, steps: int) -> Any:
        """So many times after the last, in the pattern of the data's own."""
        count = whole_number("the steps ahead", steps, 1, MAX_GIVEN)
        own, _ = self.supplies[0].levels(0)
        if self.foreign_units:
            return numbers_ahead(self.ruler, own, count)
        return times_ahead(self.ruler, own, self.epoch, count)


def _as_long_table(data: Any, times: Any) -> pd.DataFrame | None:
    """If each path comes with its own times."""
    if not isinstance(times, list | tuple | np.ndarray) or not len(times) or not np.ndim(times[0]):
        return None
    if not isinstance(data, list | tuple | np.ndarray) or len(data) != len(times):
        raise ValueError("times has a list for each path, so the data must be as many paths")
    tables = []
    for number, (own, path) in enumerate(zip(times, data, strict=True)):
        values = np.ma.filled(np.ma.asarray(path, np.float64), np.nan)
        if len(own) != len(values) or values.ndim > 2 or values.size > 3 * len(values):
            raise ValueError(f"path {number} has the shape {values.shape}, but {len(own)} times")
        columns = dict(zip("xyz", values.reshape(len(values), -1).T, strict=False))
        tables.append(pd.DataFrame({"path": number, "t": pd.Index(own)} | columns))
    return pd.concat(tables, ignore_index=True)


def _labels(opened: PathData) -> xr.DataArray:
    paths, read = opened.paths, opened.read
    sizes = {dim: paths.sizes[dim] for dim in ("H", "sample", "component") if dim in paths.dims}
    if read and read.tracks:
        sizes = {"sample": len(read.tracks)}
    if sizes.get("H") == 1:
        del sizes["H"]
    coords: dict[Any, Any] = {"sample": pd.RangeIndex(sizes["sample"])}
    coords |= {dim: paths[dim].variable for dim in sizes if dim in paths.coords}
    if read and len(sizes) == 1:
        coords |= {name: ("sample", labels) for name, labels in read.names.items()}
    return xr.DataArray(np.broadcast_to(0, [*sizes.values()]), coords, [*sizes])


def _ruler(opened: PathData, increments: bool) -> tuple[Ruler, bool]:
    """With whether the paths share one clock."""
    read, times = opened.read, opened.paths["t"].values
    tracks = read.tracks if read else None
    if len(times) < 3 - increments:
        hint = transpose_hint(opened.samples, LEAST_STEPS + 1)
        raise ValueError(f"the data are too short: a path has {counted(len(times), 'value')}{hint}")
    if not tracks and len(times) > MAX_LENGTH + 1:
        raise ValueError(f"fit is limited to paths of {MAX_LENGTH:,} steps, got {len(times) - 1:,}")
    steps = np.diff(times[tracks.places] if tracks else times)
    usual = np.median(steps[steps > 0]) if steps.max() > 0 else 1.0
    ruler = Ruler.of(times, read.start if read else None, bool(read and read.dated), usual)
    return ruler, not (tracks and increments) or is_shared(times, len(tracks.places))


def _require_randomness(supply: Supply) -> None:
    """Rounding would hide a line or a sine from the exact check that each path gets."""
    kinds = []
    hint = ""
    for number in range(supply.count if supply.count <= _LOOKED_AT else 0):
        ((places, values),) = supply.paths([number])
        rows, times = values[None].astype(np.float64), supply.preparation.ruler.ticks[places]
        if (
            not LEAST_STEPS < len(values) <= _LONGEST_LOOK
            or not 1e-100 < np.abs(rows).max() < 1e100
        ):
            return
        rounding = rounding_variance(rows)
        kinds.append(find_formula(rows, times, rounding))
        hint = rounding_hint(rows, rounding) or hint
    if kinds and all(kinds):
        kind = "a straight line" if kinds[0] == "straight lines" else "a smooth or periodic curve"
        kind = "constant" if kinds[0] == "constant" else kind
        raise ValueError(
            f"the data are {kind}, to within rounding, so there is nothing to fit{hint}"
        )


def take(data: Any, reading: Reading, options: Options) -> Intake:
    if (table := _as_long_table(data, reading.get("times"))) is not None:
        data, reading = table, reading | Reading(times=None, path_column="path")
    if type(data) is np.ndarray and data.size <= _COPIED:
        data = data.copy()  # forecasts read it later, when the caller may have changed it
    if isinstance(data, np.ndarray) and data.shape[1:] == (1,):
        data, reading = data[:, 0], reading | Reading(transpose=False)
    opened = open_paths(data, reading, summed=False, free=True)
    if not isinstance(opened.content, xr.DataArray) and opened.samples > MAX_PATHS:
        raise ValueError(f"fit is limited to {MAX_PATHS:,} paths, got {opened.samples:,}")
    if not (labels := _labels(opened)).size or labels.size > MAX_PATHS:
        raise ValueError(f"fit takes from 1 to {MAX_PATHS:,} paths, got {labels.size:,}")
    ruler, shared = _ruler(opened, options.increments)
    exposure = options.exposure / ruler.unit
    preparation = Preparation(ruler, options.log, options.drift, exposure, options.each, shared)
    strands, read = [opened], opened.read
    if "H" in labels.dims:
        strands = [
            PathData(paths, read, opened.local) for paths in opened.paths.transpose("H", ...)
        ]
    count, slow = labels.size // len(strands), options.each and options.noise
    supplies = [Supply(strand, count, preparation, slow) for strand in strands]
    for supply in supplies:
        _require_randomness(supply)
    epoch = read.epoch if read else None
    counts_rows = str(reading.get("time_column") or "").lower() == "none"
    dates_replaced = counts_rows or isinstance(epoch, NoEpoch | ForeignEpoch)
    foreign_units = epoch.units if isinstance(epoch, ForeignEpoch) else ""
    if isinstance(epoch, NoEpoch | ForeignEpoch):
        epoch = None
    return Intake(
        supplies=supplies,
        labels=labels,
        account=read.account if read else "",
        epoch=epoch,
        dates_replaced=dates_replaced,
        foreign_units=foreign_units,
    )
