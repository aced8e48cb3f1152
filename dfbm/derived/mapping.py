"""Apply a function of whole paths to each chunk of a labelled array, after screening the chunk.

xarray keeps attributes through arithmetic, so `2 * paths` still claims the law of `paths`. Only the
values can tell. A screen compares them with the law in their fine detail, which neither a drift nor
a choice of samples changes much. It is no test, as `verify` is: it refuses only what is plain.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, NoReturn, Self

import dask.array as da
import numpy as np
import xarray as xr
from scipy.special import chdtr, chdtrc, fdtr

from dfbm.compute.datasets import with_tolerant_indexes
from dfbm.compute.labels import recorded_noise
from dfbm.derived.source_law import LabelledPaths, SourceLaw, derived_attributes
from dfbm.files.path_data import open_paths
from dfbm.files.reading import Reading
from dfbm.files.recognition import is_increasing
from dfbm.laws.path_law import PathLaw
from dfbm.model import AnyArray, Array, Indices, Mask
from dfbm.model.arguments import check_hurst
from dfbm.model.grid import thinned

_SCREENED_ROWS = 2048  # of a chunk, for each H
_SCREENED_ENTRIES = 2**22  # of an array in memory, for each group
_POOLED_ROWS = 64  # of a chunk, if each has an H of its own
_SCREENED_TIMES = 33
_CHANCE = 1e-12  # of refusing a chunk of unchanged paths, in each tail


class LawCheck(NamedTuple):
    """A check of a chunk of paths, which raises ValueError, and the labels that it needs."""

    check: Callable[[AnyArray, AnyArray], None]  # takes the paths, time last, and their labels
    labels: xr.Variable  # it broadcasts against the paths


def _refuse(function: str, fault: str) -> NoReturn:
    raise ValueError(
        f"{function} needs paths as they were drawn, but these do not have the law that their "
        f"attributes name: {fault}. To take them as plain fBm anyway, call their "
        "drop_attrs(deep=False) first"
    )


def _wrong_scale(variance: float) -> str:
    return f"they are about {variance**0.5:.3g} times as large (scale with sigma)"


def _is_extreme(probability: float) -> bool:
    return min(probability, 1 - probability) < _CHANCE


def _distinct_rows(rows: Array) -> Indices:
    """Return one of each set of copies and mirror images, which are no further evidence."""
    return np.unique(np.abs(rows).sum(axis=1), return_index=True)[1]


@dataclass(frozen=True, eq=False)
class _FineDetail:
    """The principal components of a law at a few times, less the largest quarter."""

    zeros: Mask  # the times at which the law has no variance
    whitening: Array  # (time, component), from the finest

    @classmethod
    def from_law(cls, law: PathLaw, times: Array) -> Self:
        zeros = law.variance(times) <= 0
        covariance = law.covariance(times, times) * np.outer(~zeros, ~zeros)
        variances, directions = np.linalg.eigh(covariance)
        resolved = np.flatnonzero(variances > max(1e-6 * variances[-1], 1e-300))
        fine = resolved[: len(resolved) - len(resolved) // 4]
        return cls(zeros, directions[:, fine] / np.sqrt(variances[fine]))

    def fault(self, rows: Array, *, affine: bool) -> str | None:
        """Return how these paths plainly differ from the law. With `affine`, scale and mean may."""
        rows = rows[np.isfinite(rows).all(axis=1)]
        rows = rows[_distinct_rows(rows)]
        count = float(len(rows))
        if count < (2 if affine else 1) or not self.whitening.size:
            return None
        if affine:  # about another mean, mirror images go unseen, so each path counts as a half
            rows = rows - rows.mean(axis=0)
            count = (count - 1) / 2
        elif np.abs(rows[:, self.zeros]).max(initial=0) > 1e-5 * np.abs(rows).max():
            return "they are not 0 where it is"

        squares = (rows @ self.whitening) ** 2
        width = squares.shape[1]
        variance = squares.mean()
        fine, coarse = np.array_split(squares, [width // 2], axis=1)
        if fine.any() and coarse.any():
            ratio = fine.mean() / coarse.mean()
            chance = fdtr(count * fine.shape[1], count * coarse.shape[1], ratio)
            if abs(ratio - 1) > 0.1 and _is_extreme(chance):
                return "their roughness is another"
        if not affine and _is_extreme(chdtr(squares.size, squares.sum())):
            return _wrong_scale(variance)
        if variance and chdtrc(width, squares.sum(axis=1).max() / variance) < _CHANCE / len(rows):
            return "some vary far more than the rest"
        return None


@dataclass(frozen=True, eq=False)
class _GroupCheck:
    """Checks groups of paths that share a law. A path's label is the number of its group."""

    function: str
    columns: Indices  # the times that are looked at
    details: list[_FineDetail]  # of each group
    affine: bool

    def __call__(self, block: AnyArray, groups: AnyArray) -> None:
        group_of_path = np.broadcast_to(groups[..., 0], block.shape[:-1])
        for group in np.unique(groups):
            members = np.flatnonzero(group_of_path == group)[:_SCREENED_ROWS]
            index = np.unravel_index(members, group_of_path.shape or (1,))
            rows = np.atleast_2d(block)[(*(axis[:, None] for axis in index), self.columns)]
            if fault := self.details[group].fault(rows.astype(np.float64), affine=self.affine):
                _refuse(self.function, fault)


@dataclass(frozen=True, eq=False)
class _PooledCheck:
    """Checks paths that each have their own H. One says little, so their scales are pooled."""

    function: str
    marginal: Callable[[float], PathLaw]
    times: Array

    def __call__(self, block: AnyArray, hursts: AnyArray) -> None:
        columns = thinned(len(self.times), _SCREENED_TIMES)
        # The first component stands for all, which may be correlated.
        rows = block[tuple(map(slice, hursts.shape[:-1]))].reshape(hursts.size, -1)
        rows = rows[:_POOLED_ROWS, columns].astype(np.float64)
        squares = [np.empty(0)]
        for row in _distinct_rows(rows):
            if np.isfinite(rows[row]).all():
                law = self.marginal(check_hurst(hursts.flat[row]))
                detail = _FineDetail.from_law(law, self.times[columns])
                squares.append((rows[row] @ detail.whitening) ** 2)
        pooled = np.concatenate(squares)
        if pooled.size and _is_extreme(chdtr(pooled.size, pooled.sum())):
            _refuse(self.function, _wrong_scale(pooled.mean()))


def screen_for(
    function: str, labelled: LabelledPaths, source: SourceLaw, *, affine: bool
) -> LawCheck | None:
    """Return the screen of a transform's input. With `affine`, any scale and any mean will do.

    There is none unless dfbm drew the paths, unconditioned, from noise whose law it knows.
    """
    if not source.attributes or not recorded_noise(source.attributes).seeded:
        return None
    if source.given or not source.is_centred:
        return None
    paths, hursts, _ = labelled
    times = paths["t"].values.astype(np.float64)
    if "along" in source.attributes and labelled.has_row_per_sample:
        return None if affine else LawCheck(_PooledCheck(function, source.marginal, times), hursts)

    columns = np.unique(np.linspace(0, len(times) - 1, _SCREENED_TIMES).astype(np.intp))
    details = [_FineDetail.from_law(law, times[columns]) for law in labelled.marginals(source)]
    groups = xr.Variable(hursts.dims, np.arange(hursts.size).reshape(hursts.shape))
    if "component" in paths.dims and "component" not in hursts.dims:
        count = paths.sizes["component"]  # they may be correlated, so each is a group of its own
        groups = groups + xr.Variable("component", hursts.size * np.arange(count))
        details = details * count
    return LawCheck(_GroupCheck(function, columns, details, affine), groups)


def _labels_decide(dataset: xr.Dataset) -> bool:
    """Return whether to take the data as labelled. If they have no times, no reader may guess."""
    paths = dataset.get("paths")
    return paths is not None and bool({"t", "k", "dfbm_version"} & {*paths.coords, *paths.attrs})


def open_with_times(data: Any, reading: Reading) -> tuple[xr.DataArray, Array]:
    """Return the paths in whatever the user passed, and their checked times."""
    paths = open_paths(data, reading, _labels_decide).paths
    if "t" not in paths.dims or "t" not in paths.coords:
        raise ValueError("paths must have a dimension 't' with the times as its coordinate")
    if paths.dtype.kind not in "fiu" or paths["t"].dtype.kind not in "fiu":
        raise TypeError("paths and their times must be real numbers")
    times = paths["t"].values.astype(np.float64)
    if not (times.any() and is_increasing(times)):
        raise ValueError("the times must be finite, at least 0, increasing, and reach beyond 0")
    return paths, times


def map_paths(
    paths: xr.DataArray,
    formula: Callable[..., Array],
    *tables: xr.Variable,
    name: str,
    long_name: str,
    skip: int = 0,
    screen: LawCheck | None = None,
) -> xr.DataArray:
    """Return `formula(chunk, *tables)` for each chunk of the paths, as a lazy array.

    The formula gets float64 with time last, and the tables broadcast against that. Its result
    lacks the first `skip` times. This works on the bare arrays, because aligning labels could
    expand the `sample` index.
    """
    variable = paths.variable
    if screen and variable.chunks is None:  # nothing need be drawn, so it can be checked at once
        _screen_now(variable, screen)
    elif screen:
        formula = partial(_screen_and_apply, screen.check, formula)
        tables = (screen.labels, *tables)
    if variable.chunks is None or len(variable.chunksizes["t"]) > 1:
        variable = variable.chunk({dim: -1 if dim == "t" else "auto" for dim in paths.dims})
    variable = variable.transpose(..., "t")

    data = variable.data
    dtype = np.dtype(np.float32 if paths.dtype == np.float32 else np.float64)
    result = da.map_blocks(
        partial(_apply_in_float64, formula, dtype),
        data,
        *[_chunked_like(table, variable) for table in tables],
        chunks=(*data.chunks[:-1], (data.shape[-1] - skip,)),
        meta=np.empty((0,) * data.ndim, dtype),
        token=name,
    )
    derived = xr.DataArray(
        xr.Variable(variable.dims, result).transpose(*paths.dims),
        coords=paths.coords.to_dataset().isel(t=slice(skip, None)).coords,
        name=name,
        attrs={"long_name": long_name, **derived_attributes(paths, name)},
    )
    return with_tolerant_indexes(derived)


def _broadcastable(table: xr.Variable, variable: xr.Variable) -> AnyArray:
    """Return the table's values with an axis for each of the variable's dimensions."""
    values: AnyArray = table.transpose(*variable.dims, missing_dims="ignore").data
    index = tuple(slice(None) if dim in table.dims else None for dim in variable.dims)
    return values[index or ...]


def _chunked_like(table: xr.Variable, variable: xr.Variable) -> Any:
    """Return the table as a dask array whose blocks broadcast against the variable's."""
    chunks = tuple(variable.chunksizes[dim] if dim in table.dims else 1 for dim in variable.dims)
    return da.asarray(_broadcastable(table, variable), chunks=chunks).rechunk(chunks)


def _screen_now(variable: xr.Variable, screen: LawCheck) -> None:
    """Screen the first paths of an array that is in memory."""
    rows = max(1, min(_SCREENED_ROWS, _SCREENED_ENTRIES // variable.sizes["t"]))
    first = {dim: slice(rows) for dim in variable.dims if dim not in ("t", *screen.labels.dims)}
    head = variable.isel(first).transpose(..., "t")
    screen.check(head.values, np.asarray(_broadcastable(screen.labels, head)))


def _screen_and_apply(
    check: Callable[[AnyArray, AnyArray], None],
    formula: Callable[..., Array],
    block: Array,
    labels: AnyArray,
    *tables: Array,
) -> Array:
    check(block, labels)
    return formula(block, *tables)


def _apply_in_float64(
    formula: Callable[..., Array], dtype: np.dtype[Any], block: AnyArray, *tables: Array
) -> AnyArray:
    return formula(block.astype(np.float64, copy=False), *tables).astype(dtype, copy=False)
