"""The one door: whatever holds paths goes in, and comes out as `PathData`."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from dask.base import compute, is_dask_collection

from dfbm.compute.datasets import labelled
from dfbm.compute.labels import PROCESS, is_own
from dfbm.compute.pools import require_compatible_cluster
from dfbm.compute.sources import Drawn, Labelled
from dfbm.compute.summaries import SERIES, Source
from dfbm.ensemble.ensemble import Ensemble, run_of
from dfbm.files.head_sample import Provenance, head_rows, head_samples_of
from dfbm.files.options import Purpose, Reading
from dfbm.files.reading import read_paths, read_whole
from dfbm.files.recognition import is_increasing
from dfbm.files.time_axis import unrounded
from dfbm.laws.process import KnownProcess
from dfbm.model.arguments import hurst_values
from dfbm.model.formatting import counted
from dfbm.store.location import locate
from dfbm.store.metadata import RewrittenStoreError, read_root
from dfbm.store.read import Foreign, Stored, lazy_dataset


def _as_dataset(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    if isinstance(data, xr.Dataset):
        return data
    return data.drop_vars("paths", errors="ignore").to_dataset(name="paths")


@dataclass(frozen=True, eq=False)
class PathData:
    """Paths, of which no more than the first few have been read."""

    content: Ensemble | Stored | xr.Dataset | xr.DataArray
    read: Provenance | None = None  # if a reader arranged them
    local: bool = False  # the chunks are views of this process's memory

    @property
    def dataset(self) -> xr.Dataset:
        """Every variable, lazily. A lone array is named `paths`."""
        if isinstance(content := self.content, Stored):
            return lazy_dataset(content.location, content.layout)
        return content.to_xarray() if isinstance(content, Ensemble) else _as_dataset(content)

    @property
    def paths(self) -> xr.DataArray:
        return self.content if isinstance(self.content, xr.DataArray) else self.dataset["paths"]

    @property
    def samples(self) -> int:
        if isinstance(self.content, Ensemble | Stored):
            return self.content.samples
        return self.content.sizes.get("sample", 1)

    @property
    def process(self) -> KnownProcess | None:
        """A user's own process, if it came with the paths."""
        if isinstance(content := self.content, Ensemble):
            return run_of(content).description.process
        if isinstance(content, Stored):
            return None
        return next(
            (v.encoding.get(PROCESS) for n, v in self.dataset.items() if n == "paths"), None
        )

    def hurst_range(self) -> tuple[float, float]:
        if isinstance(content := self.content, Ensemble):
            values = run_of(content).description.law.hursts
        elif isinstance(content, Stored):
            values = content.layout.description.law.hursts
        else:
            labels = self.paths["H"].data
            values = np.array(compute(labels.min(), labels.max()))
        return float(values.min()), float(values.max())

    def picked(self, positions: list[int]) -> xr.DataArray:
        """Some samples. An Ensemble draws them singly, which is quicker than by the chunk."""
        if isinstance(content := self.content, Ensemble):
            description = run_of(content).settled()
            axis = -2 - bool(description.law.components)
            rows = np.concatenate([content.to_numpy(i, i + 1) for i in positions], axis=axis)
            arrays = {"paths": rows.reshape(description.shape("paths", len(positions)))}
            if "H" in description.variables:
                arrays["H"] = np.ravel(
                    [content.to_numpy(i, i + 1, variable="H") for i in positions]
                )
            return labelled(description, arrays, positions)["paths"]
        data = self.paths
        data = (data if "sample" in data.dims else data.expand_dims("sample")).isel(
            sample=positions
        )
        return data if "sample" in data.coords else data.assign_coords(sample=positions)

    def source(
        self,
        arrange: Callable[[xr.Dataset], xr.Dataset] | None = None,
        foreign: Foreign | None = None,
        process: KnownProcess | None = None,
    ) -> Source:
        """The chunks of `paths`; or, given a way to `arrange` xarray data, of every variable.

        Given `foreign`, a pass over a store goes past chunks that are not its own, and notes them.
        """
        if isinstance(content := self.content, Ensemble):
            description, supplied = run_of(content).settled(), run_of(content).supplied
            names = (n for n in description.variables if arrange or n in ("paths", "H"))
            return Drawn(description, supplied, tuple(names))
        if stored := content if isinstance(content, Stored) else Stored.behind(content):
            return replace(stored, layout=stored.layout.taking(process), foreign=foreign)
        dataset = arrange(self.dataset) if arrange else self.dataset[["paths"]]
        if not all(dataset.sizes.get(dim, 1) for dim in ("H", "sample")):
            raise ValueError("the data hold no paths")
        return Labelled(dataset, local=self.local)

    def provenance(self, template: xr.DataArray) -> Provenance:
        """How the values were recorded. Nothing need be known of dfbm's own draws."""
        times = template["t"].values
        if self.read or isinstance(self.content, Ensemble | Stored):
            return self.read or Provenance(times, [])
        # Looking costs a chunk, and a lazy array that is as dfbm made it has nothing to show.
        if (data := self.paths).chunks and data.data.name.startswith("dfbm-"):
            return Provenance(times, [])
        rows = head_rows(len(times))
        if data.chunks:
            require_compatible_cluster()
            rows = min(rows, data.chunksizes["sample"][0] or 1)
        head = data.isel(sample=slice(rows)).transpose(*SERIES, missing_dims="ignore")
        recordings = head_samples_of(head.values)
        if is_own(data.attrs):
            return Provenance(times, recordings)
        times, errors = unrounded(times, recordings[0], printed=False)
        return Provenance(times, recordings, errors)


def _is_regular(dataset: xr.Dataset) -> bool:
    """Whether its paths are as a reader would arrange them."""
    paths = dataset.get("paths")
    if paths is None or set(paths.dims) - {"H", "component"} != {"sample", "t"}:
        return False
    if "t" not in paths.coords or paths.dtype.kind != "f" or paths["t"].dtype != np.float64:
        return False
    return bool(paths["t"].values.any()) and is_increasing(paths["t"].values)


def _is_one_sample_of_components(data: Any) -> bool:
    """A reader would take them for samples."""
    if not isinstance(data, xr.Dataset | xr.DataArray):
        return False
    return "component" in data.dims and "sample" in {*data.coords} - {*data.dims}


def _store(name: str | os.PathLike[str]) -> Stored | None:
    location = locate(name)
    with suppress(RewrittenStoreError):  # a copy that xarray made is read like anyone's Zarr
        if read_root(location).layout or "://" in str(location):
            return Stored.at(name)
    return None


def open_paths(
    data: Any,
    reading: Reading,
    suits: Callable[[xr.Dataset], bool] = _is_regular,
    *,
    whole: bool = False,
    **purpose: bool,
) -> PathData:
    """Open an Ensemble, a store, a file, an array or an xarray object.

    xarray data stay as they are, with their labels and chunks, if they are what `suits` the caller
    and `reading` asks for nothing. With `whole`, so does a file of a Dataset that dfbm made.
    `purpose` has the fields of `Purpose`.
    """
    if isinstance(data, PathData):
        return data
    if unknown := sorted(reading.keys() - Reading.__optional_keys__):
        raise TypeError(f"got an unexpected keyword argument {unknown[0]!r}")
    asked = [name for name, value in reading.items() if value is not None and value is not False]
    named = isinstance(data, str | os.PathLike)
    if own := data if isinstance(data, Ensemble) else named and _store(data):
        if asked:
            raise ValueError(f"{asked[0]} is for other tools' data; dfbm's own describe themselves")
        return PathData(own)
    if named and whole and not asked and (saved := read_whole(data)) is not None:
        return PathData(saved)
    local = not named and not is_dask_collection(data)
    if suits is _is_regular and _is_one_sample_of_components(data):
        data = data.expand_dims("sample")
    if isinstance(data, xr.Dataset | xr.DataArray) and not asked and suits(_as_dataset(data)):
        return PathData(data, local=local)
    if not local:
        require_compatible_cluster()  # a reader may compute a first block
    paths, provenance = read_paths(data, Purpose(**purpose), **reading)
    return PathData(paths, provenance, local or provenance.local)


def with_hurst(paths: xr.DataArray, hurst: Any) -> xr.DataArray:
    """Paths that lack the coordinate H, with it."""
    values, count = hurst_values(hurst), paths.sizes.get("H", 1)
    if len(values) != count:
        raise ValueError(
            f"hurst must be {counted(count, 'value')} for these paths, got {list(values)}"
        )
    return paths.assign_coords(H=list(values) if "H" in paths.dims else values[0])
