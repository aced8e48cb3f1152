"""Extrapolate a functional from the paths' own grid and three coarser ones to continuous time.

Every 4th time of an exact path is an exact path. On steps of length Δ, the mean of a functional is
off by about a Δ^H + b Δ, so a weighted sum of its values on three grids cancels both terms. That
sum is one value for each sample, and its standard error is found as any other's.

What the sum leaves is judged from two other sums: one of the three coarser grids, and one that
cancels Δ^2H in the place of Δ. `bias` is the greater of their distances from the first, plus a
share of the whole correction, since all three may be off alike.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np
import xarray as xr

from dfbm.compute import labels
from dfbm.compute.moments import Moments
from dfbm.compute.summaries import one_pass
from dfbm.devices.choice import device_of, to_host
from dfbm.functionals.grid_check import noting
from dfbm.functionals.labelled import schema_of_dataset
from dfbm.functionals.operation import paths_name, times_of
from dfbm.laws.composed import METHODS
from dfbm.laws.continuity import LEAST_SETTLED_HURST
from dfbm.model import Array, Indices, Mask
from dfbm.model.grid import thinned
from dfbm.montecarlo.form import Form
from dfbm.montecarlo.values import Values, ValueSource

LEAST_STEPS = 16
_GRIDS = 4
_MOST_RATIO = 4  # of the steps of two successive grids
_COARSEST_STEPS = 4
_DIVISOR_SLACK = 1.6  # by which a stride may be off, for the sake of even steps
_LEAST_GROWTH = 0.95  # of the usual step, times the root of what even steps grow by
_SMOOTH = 0.99  # an index from which paths count as smooth, with the terms Δ and Δ²
_LEAST_INDEX = 0.02
_INDEX_SAMPLES = 4096  # from which the index is measured, at most
_SHARED_ERROR = 2  # times steps^−2H, the share of the correction by which all fits may be off
# The grids have not settled if the fits disagree by this share of the values' deviation, and the
# bias is that share.
_DISAGREEMENT = 0.04
_LARGE_BIAS = 0.1
_SURE = 3  # standard errors, by which a difference shows
_SHRINKING = 0.95  # the least by which the values' changes must shrink from coarse grids to fine
_LEAST_CHANGES = 50  # samples that must change between the finest grids, for that to be judged
_LEAST_CHANGING_SHARE = 0.25  # of the values that are not 0; a barrier's grid changes only a few
_ROUNDING = 1e-6  # of the values, below which a change does not count


# The grids


def coarser_columns(steps: int) -> list[Indices]:
    """Return the times that each of the three coarser grids keeps, by their places."""
    if steps < LEAST_STEPS:
        raise ValueError(
            f"extrapolate compares coarser grids, so it needs at least {LEAST_STEPS} steps, got "
            f"{steps}"
        )
    ratio = min(_MOST_RATIO, max(2, (steps / _COARSEST_STEPS) ** (1 / (_GRIDS - 1))))
    grids = []
    count = steps
    for power in range(1, _GRIDS):
        count = _step_count(steps, steps / ratio**power, below=count)
        grids.append(thinned(steps + 1, count + 1))
    return grids


def _step_count(steps: int, wanted: float, below: int) -> int:
    """Return a number of steps near the wanted one. An even divisor keeps the middle time."""
    most = min(wanted * _DIVISOR_SLACK, below / _DIVISOR_SLACK)
    counts = np.arange(max(2, math.ceil(wanted / _DIVISOR_SLACK)), math.floor(most) + 1)
    divisors = counts[steps % counts == 0]
    for candidates in divisors[divisors % 2 == 0], divisors, counts:
        if len(candidates):
            return int(candidates[np.abs(np.log(candidates / wanted)).argmin()])
    return max(1, below // 2)


def _are_clustered(times: Array) -> bool:
    """Return whether leaving out times hardly lengthens the steps in which most time is spent."""
    lengths = np.diff(times)
    coarser = np.diff(times[coarser_columns(len(lengths))[0]])
    growth = np.square(coarser).sum() / np.square(lengths).sum()
    return bool(growth < _LEAST_GROWTH * math.sqrt(len(lengths) / len(coarser)))


def _on_columns(chunk: xr.Dataset, columns: Indices) -> xr.Dataset:
    """Return a chunk at some of its times, with attributes that say so."""
    coarse = chunk.isel(t=columns).copy(deep=True)
    if labels.is_own(coarse.attrs):
        coarse.attrs["steps"] = int(np.count_nonzero(coarse["t"].values))
        if "times" in coarse.attrs:
            coarse.attrs["times"] = coarse["t"].values.tolist()
    return coarse


@lru_cache(maxsize=1024)
def _fits(times: bytes, index: float) -> Array:
    """Return the weights (fit, grid) of the three sums, for paths of this Hurst index."""
    all_times = np.frombuffer(times)
    grids = [all_times, *(all_times[columns] for columns in coarser_columns(len(all_times) - 1))]
    lengths = [np.diff(grid) / np.ptp(grid) for grid in grids]

    def weights(first_grid: int, powers: tuple[float, float]) -> Array:
        used = lengths[first_grid : first_grid + 3]
        terms = [[(own ** (1 + power)).sum() for own in used] for power in (0, *powers)]
        solved = np.linalg.solve(terms, [1, 0, 0])
        return np.pad(solved, (first_grid, _GRIDS - 3 - first_grid))

    main = (index, 1.0) if index < _SMOOTH else (1.0, 2.0)
    other = (main[0], 2 * index if index < 0.45 else main[1] + 0.5)
    return np.array([weights(0, main), weights(1, main), weights(0, other)])


# The roughness of the paths


@dataclass(frozen=True, eq=False)
class _HurstIndex:
    """The Hurst index of a chunk's paths, by their H and component; None if each has its own."""

    index: xr.DataArray | None

    def merge(self, later: Self) -> Self:
        return self

    @classmethod
    def of_chunk(cls, chunk: xr.Dataset) -> Self:
        """Take the paths' own H if their law says that it is their roughness; else measure it."""
        schema = schema_of_dataset(chunk)
        paths = chunk[paths_name(schema, "extrapolate")]
        law = schema.origin.law if schema.origin else None
        if law:
            law.process.require_continuous_time("extrapolate")
        hursts = paths.coords.get("H")
        if hursts is not None and hursts.dims == ("sample",) and "along" in paths.attrs:
            return cls(None)
        if law and hursts is not None and np.isin(hursts, law.hursts).all():
            times = times_of(schema, "extrapolate")
            if law.process.rough_scale(0.5) and law.local_fbm(law.hursts[:1], times[:2]):
                return cls(hursts.min("t") if "t" in hursts.dims else hursts)
        return cls(_measured_index(paths))


def _measured_index(paths: xr.DataArray) -> xr.DataArray:
    """Return H from the sizes of the paths' second differences over one step and over two."""
    values = paths.copy(data=to_host(paths.data)).variable.astype(float)

    def mean_size(lag: int) -> xr.Variable:
        early, middle, late = (
            values.isel(t=slice(start, start + values.sizes["t"] - 2 * lag))
            for start in (0, lag, 2 * lag)
        )
        return abs(early - 2 * middle + late).mean(["sample", "t"])

    with np.errstate(all="ignore"):
        ratios = mean_size(2) / mean_size(1)
        index = np.nan_to_num(np.log2(ratios.values), nan=1.0).clip(_LEAST_INDEX, 1.0)
    coords = {name: c for name, c in paths.coords.items() if not {"sample", "t"} & set(c.dims)}
    return xr.DataArray(index.round(3), coords, ratios.dims)


def _index_of_columns(index: xr.DataArray, form: Form) -> Array:
    """Return the index of each of a result's values: that of its label, or else the least."""
    columns = np.empty(form.size)
    for frame in form.frames.values():
        own = index
        for dim in index.dims:
            if (
                dim in frame.coords
                and dim in index.coords
                and np.isin(frame[dim], index[dim]).all()
            ):
                own = own.sel({dim: frame[dim].variable})
            else:
                own = own.min([dim])
        columns[frame.values] = (own.variable + 0 * frame.variable).transpose(*frame.dims).values
    return columns


# The values on all the grids


@dataclass(frozen=True, eq=False)
class _Convergence:
    """How the values change between the two finest grids, and between the two coarsest."""

    fine: Array  # the summed squares of the values on the finer of the two
    fine_changes: Array  # and of their changes to the other
    coarse: Array
    coarse_changes: Array
    changed: Array  # the number of samples that change from the finest grid
    nonzero: Array  # and that are not 0 on it

    @classmethod
    def of_tables(cls, tables: list[Array]) -> Self:
        """Sum the tables (sample, column) of the four grids, the finest first."""
        return cls(
            fine=np.square(tables[0]).sum(axis=0),
            fine_changes=np.square(tables[1] - tables[0]).sum(axis=0),
            coarse=np.square(tables[2]).sum(axis=0),
            coarse_changes=np.square(tables[3] - tables[2]).sum(axis=0),
            changed=(tables[1] != tables[0]).sum(axis=0),
            nonzero=(tables[0] != 0).sum(axis=0),
        )

    def merge(self, later: Self) -> Self:
        return type(self)(**{name: own + vars(later)[name] for name, own in vars(self).items()})

    def diverges(self, samples: int) -> Mask:
        """Mark the values whose relative changes do not shrink as the grids get finer."""
        return np.asarray(
            (self.changed >= min(_LEAST_CHANGES, samples))
            & (self.changed >= _LEAST_CHANGING_SHARE * self.nonzero)
            & (self.fine_changes > _ROUNDING**2 * self.fine)
            & (self.fine_changes * self.coarse >= _SHRINKING**2 * self.coarse_changes * self.fine)
        )


@dataclass(frozen=True, eq=False)
class GridSums:
    """What shows how far extrapolated values may be off. Each has an entry for each column."""

    departures: list[Moments]  # from the main fit: of the two other fits, and of the finest grid
    finest: Moments
    shared_errors: Array  # the summed shares of the correction by which all fits may be off
    least_index: Array
    changes: _Convergence
    are_times_clustered: bool

    def merge(self, later: Self) -> Self:
        pairs = zip(self.departures, later.departures, strict=True)
        return replace(
            self,
            departures=[ours.merge(theirs) for ours, theirs in pairs],
            finest=self.finest.merge(later.finest),
            shared_errors=self.shared_errors + later.shared_errors,
            least_index=np.minimum(self.least_index, later.least_index),
            changes=self.changes.merge(later.changes),
        )

    def bias(self, effect: Callable[[Array], Array] = np.abs) -> Array:
        """Return the bound on the bias. `effect` gives the size of a move of the means."""
        first, second, finest = (each.mean for each in self.departures)
        shared_error = self.shared_errors / self.finest.count
        return np.maximum(effect(first), effect(second)) + effect(shared_error * finest)

    def warnings(self, form: Form) -> list[str]:
        """Return what the user must be told of values whose limit the grids do not show."""
        if self.are_times_clustered and (is_changing := self.changes.changed > 0).any():
            return [
                "the times are so clustered that coarser grids have much the same long steps, and "
                f"cannot show what those hide. So the error of {form.describe(is_changing)} may "
                "be above its bias: extrapolate from even steps"
            ]
        if (is_diverging := self.changes.diverges(self.finest.count)).any():
            return [
                f"{form.describe(is_diverging)} changes as much between fine grids as between "
                "coarse ones, so the grids do not settle, and neither the result nor its bias can "
                "be trusted. Is the number of steps built into the functional? Take the steps from "
                "the times, and select by time and not by position"
            ]
        deviations = np.sqrt(self.finest.squares / self.finest.count)

        def shows(departure: Moments) -> Mask:
            noise = _SURE * np.sqrt(departure.squares) / departure.count
            least = np.maximum(noise, _DISAGREEMENT * deviations)
            return np.asarray(np.abs(departure.mean) > least)

        coarser_fit, other_fit, finest_grid = self.departures
        is_moved = shows(finest_grid)
        disagrees = shows(coarser_fit) | shows(other_fit)
        if (is_too_rough := is_moved & (self.least_index <= LEAST_SETTLED_HURST)).any():
            return [
                f"the grids do not settle for {form.describe(is_too_rough)}, so its error may be "
                f"above its bias: at H = {LEAST_SETTLED_HURST} and below, no grid is fine enough "
                "to extrapolate from"
            ]
        if (is_unsettled := disagrees & (self.bias() > _LARGE_BIAS * deviations)).any():
            return [
                f"the grids do not settle for {form.describe(is_unsettled)}, so its error may be "
                "above its bias: use more steps, and see that the number of steps is not built "
                "into the functional"
            ]
        return []


@dataclass(frozen=True, eq=False)
class _ReadOnGrids:
    """Evaluates a chunk on all four grids, and gives the extrapolated values."""

    read: Callable[[xr.Dataset], Values]
    read_coarse: Callable[[xr.Dataset], Values]  # which leaves out the controls
    times: Array
    are_times_clustered: bool
    index: xr.DataArray | None

    def __call__(self, chunk: xr.Dataset) -> Values:
        coarse = [_on_columns(chunk, columns) for columns in coarser_columns(len(self.times) - 1)]
        own_index = to_host(chunk["H"].data) if self.index is None else None
        values = self.read(chunk)
        form = values.form
        finest = values.table[:, : form.size]
        tables = [finest, *(self._table(each, form) for each in coarse)]
        if not all(np.isfinite(table).all() for table in tables):  # which is refused, by its sample
            return replace(values, table=np.hstack([sum(tables), values.table[:, form.size :]]))

        if self.index is None:
            index = np.asarray(own_index).round(3).clip(_LEAST_INDEX)[:, None]
        else:
            index = _index_of_columns(self.index, form)[None]
        distinct, places = np.unique(index, return_inverse=True)
        fits = np.array([_fits(self.times.tobytes(), each) for each in distinct.tolist()])
        weights = device_of(finest).array(
            np.moveaxis(fits[places.reshape(index.shape)], (2, 3), (0, 1))
        )
        # As sums of changes, the fits leave a value that no grid changes exactly as it is.
        changes = [table - finest for table in tables[1:]]
        main, *others = (
            fit[1] * changes[0] + fit[2] * changes[1] + fit[3] * changes[2] for fit in weights
        )
        shared_error = np.minimum(1, _SHARED_ERROR * (len(self.times) - 1.0) ** (-2 * index))
        if self.are_times_clustered:
            shared_error[:] = 1
        grids = GridSums(
            departures=[Moments.from_values(each - main) for each in (*others, 0.0)],
            finest=Moments.from_values(finest),
            shared_errors=len(finest) * shared_error.mean(axis=0),
            least_index=index.min(axis=0),
            changes=_Convergence.of_tables(tables),
            are_times_clustered=self.are_times_clustered,
        )
        table = np.hstack([finest + main, values.table[:, form.size :]])
        return replace(values, table=table, grids=grids)

    def _table(self, chunk: xr.Dataset, form: Form) -> Array:
        """Return the values on a coarser grid, or say why the functional has none there."""
        try:
            with noting():  # the cautions about a coarser grid are not the user's concern
                values = self.read_coarse(chunk)
            form.require_same(values.form, "the functional")
        except (LookupError, ValueError) as error:
            raise ValueError(
                f"extrapolate gives the functional the paths at fewer times, here "
                f"{chunk.sizes['t']:,}, and it fails there ({type(error).__name__}: {error}). It "
                "must not have the number of steps built in, or return a value for each time. Take "
                "the steps from the times, and interpolate at any time but the first and the last"
            ) from error
        return values.table


def extrapolated(source: ValueSource) -> ValueSource:
    """Return the source of a functional's values in the limit of ever finer grids."""
    if source.paths is None:
        raise ValueError(
            "extrapolate needs the paths, to evaluate the functional on coarser grids: pass the "
            "ensemble or its paths with the functional, or the Mapped itself"
        )
    of_paths = source.from_paths()
    template = of_paths.source.template()
    times = times_of(schema_of_dataset(template), "extrapolate")
    are_times_clustered = _are_clustered(times)
    method = (
        METHODS.get(template.attrs.get("method", "")) if labels.is_own(template.attrs) else None
    )
    if method and method.truncated:
        source.notes.cautions[
            f"paths of method {method.name!r} are smooth series, so their limit in continuous time "
            "is not that of the process, and bias does not cover the difference: use method 'exact'"
        ] = None
    first = source.from_paths(min(of_paths.source.chunk, _INDEX_SAMPLES)).source
    first_chunk = one_pass(first, _HurstIndex.of_chunk, "sampling", False, lambda _: True)
    read = _ReadOnGrids(
        read=of_paths.read,
        read_coarse=of_paths.read_without_controls,
        times=times,
        are_times_clustered=are_times_clustered,
        index=first_chunk.index,
    )
    return replace(of_paths, reader=read)
