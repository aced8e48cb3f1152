"""Apply a function of whole paths to each chunk of a labelled array."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import dask.array as da
import numpy as np
import xarray as xr
from scipy.special import chdtr, chdtrc, fdtr

from dfbm.compute.labels import recorded_noise
from dfbm.compute.tolerant_index import with_tolerant_indexes
from dfbm.derived.attributes import Gaussian, derived_attributes
from dfbm.files.path_data import open_paths, with_hurst
from dfbm.files.reading import Reading
from dfbm.files.recognition import is_increasing
from dfbm.laws.observations import Given
from dfbm.laws.path_law import PathLaw
from dfbm.model import AnyArray, Array, Indices, Mask
from dfbm.model.arguments import check_finite, check_hurst
from dfbm.model.grid import thinned

# Notice paths that were changed after they were drawn.
#
# xarray keeps attributes through arithmetic, so `2 * paths` still claims the law of `paths`. Only
# the values can tell. They are compared in their fine detail, which neither a drift nor a choice of
# samples changes much.


_TIMES, SCREENED_ROWS = 33, 2048
_POOLED_ROWS = 64
_CHANCE = 1e-12  # of refusing a chunk of unchanged paths, in each tail


def _refuse(function: str, fault: str) -> None:
    raise ValueError(
        f"{function} needs paths as they were drawn, but these do not have the law that their "
        f"attributes name: {fault}. To take them as plain fBm anyway, call their "
        "drop_attrs(deep=False) first"
    )


def _scaled(variance: float) -> str:
    return f"they are about {variance**0.5:.3g} times as large (scale with sigma)"


def _is_extreme(probability: float) -> bool:
    return min(probability, 1 - probability) < _CHANCE


@dataclass(frozen=True, eq=False)
class _Detail:
    zeros: Mask  # the times at which the law has no variance
    whitening: Array  # (time, feature), from the finest

    @classmethod
    def of(cls, law: PathLaw, times: Array) -> Self:
        zeros = law.variance(times) <= 0
        covariance = law.covariance(times, times) * np.outer(~zeros, ~zeros)
        sizes, directions = np.linalg.eigh(covariance)
        resolved = np.flatnonzero(sizes > max(1e-6 * sizes[-1], 1e-300))
        fine = resolved[: len(resolved) - len(resolved) // 4]
        return cls(zeros, directions[:, fine] / np.sqrt(sizes[fine]))

    def fault(self, rows: Array, affine: bool) -> str | None:
        rows = rows[np.isfinite(rows).all(axis=1)]
        # A copy or a mirror image of a path is no further evidence.
        rows = rows[np.unique(np.abs(rows).sum(axis=1), return_index=True)[1]]
        count = float(len(rows))
        if count <= affine or not self.whitening.size:
            return None
        if affine:  # about another mean, mirror images go unseen, so each path counts as a half
            rows, count = rows - rows.mean(axis=0), (count - 1) / 2
        elif np.abs(rows[:, self.zeros]).max(initial=0) > 1e-5 * np.abs(rows).max():
            return "they are not 0 where it is"
        squares = (rows @ self.whitening) ** 2
        width, size = squares.shape[1], squares.mean()
        fine, coarse = np.array_split(squares, [width // 2], axis=1)
        if fine.any() and coarse.any():
            ratio = fine.mean() / coarse.mean()
            chance = fdtr(count * fine.shape[1], count * coarse.shape[1], ratio)
            if abs(ratio - 1) > 0.1 and _is_extreme(chance):
                return "their roughness is another"
        if not affine and _is_extreme(chdtr(squares.size, squares.sum())):
            return _scaled(size)
        if size and chdtrc(width, squares.sum(axis=1).max() / size) < _CHANCE / len(rows):
            return "some vary far more than the rest"
        return None


@dataclass(frozen=True, eq=False)
class Screen:
    """Refuses paths that are plainly not of their law."""

    function: str
    columns: Indices
    details: list[_Detail]  # for each H
    affine: bool  # whether any scale and any mean will do

    @classmethod
    def of(cls, function: str, laws: list[PathLaw], times: Array, affine: bool) -> Self:
        columns = np.unique(np.linspace(0, len(times) - 1, _TIMES).astype(np.intp))
        return cls(function, columns, [_Detail.of(law, times[columns]) for law in laws], affine)

    def __call__(self, block: AnyArray, places: AnyArray) -> None:
        """Check paths with time last. `places` broadcasts to them, and says which H each has."""
        owners = np.broadcast_to(places[..., 0], block.shape[:-1])
        for place in np.unique(places):
            first = np.flatnonzero(owners == place)[:SCREENED_ROWS]
            index = np.unravel_index(first, owners.shape or (1,))
            picked = np.atleast_2d(block)[(*(axis[:, None] for axis in index), self.columns)]
            if fault := self.details[place].fault(picked.astype(np.float64), self.affine):
                _refuse(self.function, fault)


@dataclass(frozen=True, eq=False)
class ScreenOfEach:
    """The same for paths with an H each. One path says little, so their scales are pooled."""

    function: str
    law: Callable[[float], PathLaw]
    times: Array

    def __call__(self, block: AnyArray, hursts: AnyArray) -> None:
        columns, squares = thinned(len(self.times), _TIMES), [np.empty(0)]
        # The first component stands for all, which may be correlated.
        rows = block[tuple(map(slice, hursts.shape[:-1]))].reshape(hursts.size, -1)
        rows = rows[:_POOLED_ROWS, columns].astype(np.float64)
        for row in np.unique(np.abs(rows).sum(axis=1), return_index=True)[1]:
            if np.isfinite(rows[row]).all():
                detail = _Detail.of(self.law(check_hurst(hursts.flat[row])), self.times[columns])
                squares.append((rows[row] @ detail.whitening) ** 2)
        if (pooled := np.concatenate(squares)).size and _is_extreme(
            chdtr(pooled.size, pooled.sum())
        ):
            _refuse(self.function, _scaled(pooled.mean()))


_Check = Callable[[AnyArray, AnyArray], None]
_Screened = tuple[_Check, xr.Variable]  # with each H, or its place among the screen's laws


def _stands(dataset: xr.Dataset) -> bool:
    """Whether its labels decide. If they show that there are no times, a reader must not guess."""
    paths = dataset.get("paths")
    return paths is not None and bool({"t", "k", "dfbm_version"} & {*paths.coords, *paths.attrs})


def prepare(data: Any, reading: Reading) -> tuple[xr.DataArray, Array]:
    """Return the checked paths and their times."""
    paths = open_paths(data, reading, _stands).paths
    if "t" not in paths.dims or "t" not in paths.coords:
        raise ValueError("paths must have a dimension 't' with the times as its coordinate")
    if paths.dtype.kind not in "fiu" or paths["t"].dtype.kind not in "fiu":
        raise TypeError("paths and their times must be real numbers")
    times = paths["t"].values.astype(np.float64)
    if not (times.any() and is_increasing(times)):
        raise ValueError("the times must be finite, at least 0, increasing, and reach beyond 0")
    return paths, times


@dataclass(frozen=True, eq=False)
class Laws:
    """The law of an array at each of its H."""

    paths: xr.DataArray
    known: Gaussian
    labels: xr.Variable
    given: float | None

    @classmethod
    def of(cls, paths: xr.DataArray, known: Gaussian, hurst: Any) -> Self:
        if np.ndim(hurst) and "H" not in paths.coords:
            paths, hurst = with_hurst(paths, hurst), None
        hurst = known.hurst if hurst is None else check_finite("hurst", hurst)
        if "H" in paths.coords:
            labels = paths["H"].variable
            if hurst is None and (known.changing or labels.dims == ("sample",)):
                return cls(paths, known, xr.Variable((), 0.5) if known.changing else labels, None)
        elif hurst is None:
            raise ValueError("the paths have no H coordinate; give hurst")
        else:
            labels = xr.Variable((), known.hurst or hurst)
        if hurst is not None and not np.allclose(labels.values, hurst, rtol=1e-6, atol=0):
            raise ValueError(f"hurst is {hurst}, but the paths have H = {labels.values}")
        if not all(0 < value < 1 for value in labels.values.ravel()):
            raise ValueError(f"hurst must be strictly between 0 and 1, got {labels.values}")
        return cls(paths, known, labels, hurst)

    def _each(self, known: Gaussian) -> list[PathLaw]:
        return [known.law(value) for value in self.labels.values.ravel().tolist()]

    def table(self, known: Gaussian, row: Callable[[PathLaw], Array]) -> xr.Variable:
        """Tabulate a function of time that depends on the law, for each H."""
        if self.labels.dims == ("sample",):  # as long as the paths, so it stays lazy
            size, _ = self.paths.sizes["t"], known.drawn_law
            cut = self.paths.chunksizes.get("sample", max(1, 2**23 // size))
            labels = self.labels.chunk({"sample": cut}).data[:, None]
            chunks, work = (labels.chunks[0], (size,)), partial(_rows, known, row, size)
            lazy = labels.map_blocks(work, chunks=chunks, meta=np.empty((0, 0)))
            return xr.Variable(("sample", "t"), lazy)
        rows = np.array([row(law) for law in self._each(known)])
        shape = (*self.labels.shape, self.paths.sizes["t"])
        return xr.Variable((*self.labels.dims, "t"), rows.reshape(shape))

    def screen(self, function: str, affine: bool) -> _Screened | None:
        """None unless dfbm drew the paths, from noise whose law it knows."""
        source, labels = self.known.source, self.labels
        if not source or not recorded_noise(source).seeded or not self.known.centred:
            return None
        if Given.from_attributes(source):  # their law is not the one that `known` gives
            return None
        times = self.paths["t"].values.astype(np.float64)
        if "along" in source and labels.dims == ("sample",):
            return None if affine else (ScreenOfEach(function, self.known.law, times), labels)
        screen = Screen.of(function, self._each(self.known), times, affine)
        places = xr.Variable(labels.dims, np.arange(labels.size).reshape(labels.shape))
        if "component" in self.paths.dims and "component" not in labels.dims:
            count = self.paths.sizes["component"]  # they may be correlated, so each stands alone
            places = places + xr.Variable("component", labels.size * np.arange(count))
            screen = replace(screen, details=screen.details * count)
        return screen, places


def _rows(known: Gaussian, row: Callable[[PathLaw], Array], size: int, hursts: Array) -> Array:
    values, places = np.unique(hursts.ravel(), return_inverse=True)
    return np.reshape([row(known.law(check_hurst(hurst))) for hurst in values], (-1, size))[places]


def derive(
    paths: xr.DataArray,
    name: str,
    long_name: str,
    formula: Callable[..., Array],
    *tables: xr.Variable,
    skip: int = 0,
    screen: _Screened | None = None,
) -> xr.DataArray:
    """Apply `formula` to each chunk, time last. It drops the first `skip` times.

    This works on the bare arrays, because aligning labels could expand the `sample` index.
    """
    variable = paths.variable
    if screen and variable.chunks is None:  # nothing need be drawn, so it can be checked at once
        _check_now(variable, *screen)
    elif screen:
        formula, tables = partial(_screened, screen[0], formula), (screen[1], *tables)
    if variable.chunks is None or len(variable.chunksizes["t"]) > 1:
        variable = variable.chunk({dim: -1 if dim == "t" else "auto" for dim in paths.dims})
    variable = variable.transpose(..., "t")
    data = variable.data
    extras = []
    for table in tables:
        chunks = [variable.chunksizes[dim] if dim in table.dims else 1 for dim in variable.dims]
        extras.append(
            da.asarray(_aligned(table, variable), chunks=tuple(chunks)).rechunk(tuple(chunks))
        )
    dtype = np.dtype(np.float32 if paths.dtype == np.float32 else np.float64)
    cut, meta = (*data.chunks[:-1], (data.shape[-1] - skip,)), np.empty((0,) * data.ndim, dtype)
    work = partial(_in_double, formula, dtype)
    result = da.map_blocks(work, data, *extras, chunks=cut, meta=meta, token=name)
    coords = paths.coords.to_dataset().isel(t=slice(skip, None)).coords
    derived = xr.Variable(variable.dims, result).transpose(*paths.dims)
    attrs = {"long_name": long_name, **derived_attributes(paths, name)}
    return with_tolerant_indexes(xr.DataArray(derived, coords=coords, name=name, attrs=attrs))


def _aligned(table: xr.Variable, variable: xr.Variable) -> AnyArray:
    """The table's values, ready to broadcast against the variable's."""
    values: AnyArray = table.transpose(*variable.dims, missing_dims="ignore").data
    return values[tuple(slice(None) if dim in table.dims else None for dim in variable.dims) or ...]


def _check_now(variable: xr.Variable, screen: _Check, places: xr.Variable) -> None:
    rows = max(1, min(SCREENED_ROWS, 2**22 // variable.sizes["t"]))
    first = {dim: slice(rows) for dim in variable.dims if dim not in ("t", *places.dims)}
    head = variable.isel(first).transpose(..., "t")
    screen(head.values, np.asarray(_aligned(places, head)))


def _screened(
    screen: _Check, formula: Callable[..., Array], block: Array, places: AnyArray, *tables: Array
) -> Array:
    screen(block, places)
    return formula(block, *tables)


def _in_double(
    formula: Callable[..., Array], dtype: np.dtype[Any], block: AnyArray, *tables: Array
) -> AnyArray:
    return formula(block.astype(np.float64, copy=False), *tables).astype(dtype, copy=False)
