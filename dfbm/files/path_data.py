"""`open_paths`, through which every function takes its paths, and `PathData`, which it returns.

An Ensemble and a store describe themselves. xarray data stay as they are if their labels suit the
caller. Anything else goes to a reader. Whichever it was, `PathData` gives a lazy Dataset, a few
chosen samples, or the chunks for one pass, so that no caller need ask what the user passed.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from dask.base import compute, is_dask_collection

from dfbm.compute.datasets import labelled_dataset
from dfbm.compute.labels import PROCESS, is_own
from dfbm.compute.pools import require_compatible_cluster
from dfbm.compute.sources import DatasetSource, DrawnSource
from dfbm.compute.summaries import PATH_DIMS, Source
from dfbm.devices.choice import is_on_gpu, to_host
from dfbm.ensemble.ensemble import Ensemble
from dfbm.ensemble.mapped import Mapped, mapped_paths
from dfbm.ensemble.run import run_of
from dfbm.files.cf_times import has_cf_units
from dfbm.files.cf_values import fully_decoded
from dfbm.files.head_sample import head_rows, head_samples_of
from dfbm.files.options import CallerNeeds, Reading
from dfbm.files.reading import Provenance, read_paths, read_saved_dataset
from dfbm.files.recognition import is_increasing
from dfbm.files.time_axis import TimeAxis
from dfbm.files.times import undo_rounding
from dfbm.files.tracks import Tracks
from dfbm.functionals.evaluation import Remap
from dfbm.laws.process import KnownProcess
from dfbm.model.arguments import hurst_values
from dfbm.model.formatting import counted
from dfbm.store.location import locate
from dfbm.store.metadata import RewrittenStoreError, read_root
from dfbm.store.read import ForeignObjects, StoreSource, lazy_dataset


@dataclass(frozen=True, eq=False)
class PathData:
    """Paths from any source, of which no more than the first few have been read."""

    content: Ensemble | Mapped | StoreSource | xr.Dataset | xr.DataArray
    reader_provenance: Provenance | None = None  # if the paths went through a reader
    local: bool = False  # the chunks are views of this process's memory

    @property
    def dataset(self) -> xr.Dataset:
        """Every variable, as a lazy Dataset. A lone array is named `paths`."""
        if isinstance(self.content, StoreSource):
            return lazy_dataset(self.content.location, self.content.layout)
        if isinstance(self.content, Ensemble | Mapped):
            return self.content.to_xarray()
        return _as_dataset(self.content)

    @property
    def paths(self) -> xr.DataArray:
        """The variable `paths`, or the lone array under its own name."""
        return self.content if isinstance(self.content, xr.DataArray) else self.dataset["paths"]

    @property
    def is_drawn(self) -> bool:
        """True if the paths come straight from an Ensemble or a store."""
        return isinstance(self.content, Ensemble | StoreSource)

    @property
    def samples(self) -> int:
        """The number of samples."""
        if isinstance(self.content, Ensemble | Mapped | StoreSource):
            return self.content.samples
        return self.content.sizes.get("sample", 1)

    @property
    def process(self) -> KnownProcess | None:
        """The process that came with the paths, if any. A user's own cannot be known otherwise."""
        if isinstance(self.content, Ensemble):
            return run_of(self.content).description.process
        if isinstance(self.content, StoreSource):
            return None
        paths = self.dataset.data_vars.get("paths")
        return None if paths is None else paths.encoding.get(PROCESS)

    @property
    def time_axis(self) -> TimeAxis:
        """The times of the paths, and what they stand for."""
        if self.reader_provenance:
            return self.reader_provenance.time_axis
        return TimeAxis(self.paths["t"].values)

    @property
    def tracks(self) -> Tracks | None:
        """The paths end to end, if they were read with times of their own."""
        return self.reader_provenance.tracks if self.reader_provenance else None

    @property
    def account(self) -> str:
        """A line that says how the data were read; empty if there is nothing to say."""
        return self.reader_provenance.account if self.reader_provenance else ""

    def hurst_range(self) -> tuple[float, float]:
        """Return the least and the greatest H of the paths."""
        if isinstance(self.content, Ensemble):
            values = run_of(self.content).description.law.hursts
        elif isinstance(self.content, StoreSource):
            values = self.content.layout.description.law.hursts
        else:
            labels = self.paths["H"].data
            values = np.array(compute(labels.min(), labels.max()))
        return float(values.min()), float(values.max())

    def select_samples(self, positions: list[int]) -> xr.DataArray:
        """Return the paths of the samples at some positions."""
        if isinstance(self.content, Ensemble):
            return _draw_samples(self.content, positions)
        paths = self.paths
        if "sample" not in paths.dims:
            paths = paths.expand_dims("sample")
        paths = paths.isel(sample=positions)
        return paths if "sample" in paths.coords else paths.assign_coords(sample=positions)

    def source(
        self,
        arrange: Callable[[xr.Dataset], xr.Dataset] | None = None,
        foreign: ForeignObjects | None = None,
        process: KnownProcess | None = None,
    ) -> Source:
        """Return the chunks of `paths`, for one pass over them.

        Given a function to `arrange` xarray data, the chunks have every variable. Given `foreign`,
        a pass over a store skips the chunks that are not its own, and notes them there. `process`
        is the user's own process, which a store cannot hold.
        """
        if isinstance(self.content, Ensemble | Mapped):
            run = run_of(self.content)
            description = run.settled()
            names = [name for name in description.variables if arrange or name in ("paths", "H")]
            return DrawnSource(description, run.supplied, tuple(names))
        stored = (
            self.content
            if isinstance(self.content, StoreSource)
            else StoreSource.from_lazy_data(self.content)
        )
        if stored:
            return replace(
                stored, layout=stored.layout.with_covariance_from(process), foreign=foreign
            )
        dataset = arrange(self.dataset) if arrange else self.dataset[["paths"]]
        if not all(dataset.sizes.get(dim, 1) for dim in ("H", "sample")):
            raise ValueError("the data hold no paths")
        return DatasetSource(dataset, local=self.local)

    def before_mapping(self) -> tuple[Source, Remap] | None:
        """Return the paths from which these values were mapped, and the way to map them again.

        The result is None for data that are not a mapped run's, or if either cannot be had.
        """
        if isinstance(self.content, Mapped):
            run = run_of(self.content)
            description = run.settled()
            supplied = run.supplied
        elif isinstance(self.content, StoreSource) and self.content.layout.is_mapped:
            description = self.content.layout.description
            supplied = None
            if not (description.noise.kind.seeded and description.process.has_covariance):
                return None
        else:
            return None
        remap = Remap.of_run(description)
        drawn = description.with_stages(0)
        return None if remap is None else (DrawnSource(drawn, supplied, drawn.variables), remap)

    def provenance(self, template: xr.DataArray) -> Provenance:
        """Return what is known of the rounding of the values, and of the times in `template`.

        dfbm's own draws are not rounded, so none of them is looked at.
        """
        if self.reader_provenance:
            return self.reader_provenance
        times = template["t"].values
        if isinstance(self.content, Ensemble | StoreSource):
            return Provenance(TimeAxis(times), [])
        paths = self.paths
        # Looking costs a chunk, and a lazy array that is as dfbm made it has nothing to show.
        if paths.chunks and paths.data.name.startswith("dfbm-"):
            return Provenance(TimeAxis(times), [])
        rows = head_rows(len(times))
        if paths.chunks:
            require_compatible_cluster()
            rows = min(rows, paths.chunksizes["sample"][0] or 1)
        head = paths.isel(sample=slice(rows)).transpose(*PATH_DIMS, missing_dims="ignore")
        heads = head_samples_of(head.values)
        if is_own(paths.attrs):
            return Provenance(TimeAxis(times), heads)
        times, errors = undo_rounding(times, heads[0], from_text=False)
        return Provenance(TimeAxis(times, errors=errors), heads)


def _draw_samples(ensemble: Ensemble, positions: list[int]) -> xr.DataArray:
    """Draw some samples one by one, which is quicker than drawing the chunks that hold them."""
    description = run_of(ensemble).settled()
    sample_axis = -3 if description.law.components else -2
    paths = np.concatenate([ensemble.to_numpy(i, i + 1) for i in positions], axis=sample_axis)
    arrays = {"paths": paths.reshape(description.shape("paths", len(positions)))}
    if "H" in description.variables:
        arrays["H"] = np.ravel([ensemble.to_numpy(i, i + 1, variable="H") for i in positions])
    return labelled_dataset(description, arrays, positions)["paths"]


def _as_dataset(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    if isinstance(data, xr.Dataset):
        return data
    return data.drop_vars("paths", errors="ignore").to_dataset(name="paths")


def _decoded(data: xr.Dataset | xr.DataArray) -> xr.Dataset | xr.DataArray:
    """Mask the gaps that xarray leaves in the paths when it opens a file."""
    if isinstance(data, xr.DataArray):
        return fully_decoded(data)
    paths = data.data_vars.get("paths")
    if paths is None or is_own(data.attrs) or (decoded := fully_decoded(paths)) is paths:
        return data
    return data.assign(paths=decoded)


def _has_standard_layout(dataset: xr.Dataset) -> bool:
    """Return whether a Dataset's paths are already as a reader would arrange them."""
    paths = dataset.get("paths")
    if paths is None or set(paths.dims) - {"H", "component"} != {"sample", "t"}:
        return False
    if "t" not in paths.coords or paths.dtype.kind != "f" or paths["t"].dtype != np.float64:
        return False
    if has_cf_units(paths["t"].attrs):
        return False
    return bool(paths["t"].values.any()) and is_increasing(paths["t"].values)


def open_paths(
    data: Any,
    reading: Reading,
    suits: Callable[[xr.Dataset], bool] = _has_standard_layout,
    *,
    whole: bool = False,
    **needs: bool,
) -> PathData:
    """Open an Ensemble, a store, a file, an array, or a pandas or xarray object.

    xarray data stay as they are, with their labels and chunks, if `suits` accepts them and
    `reading` asks for nothing. With `whole`, so does a file in which xarray has saved a Dataset of
    dfbm's. `needs` has the fields of `CallerNeeds`.
    """
    if isinstance(data, PathData):
        return data
    if is_on_gpu(data):
        data = to_host(data)
    options_given = _options_given(reading)
    is_name = isinstance(data, str | os.PathLike)
    store = _store_at(data) if is_name else None
    if isinstance(data, Mapped) and not whole:  # its paths are of no known law, as anyone's are
        data = mapped_paths(data.to_xarray())
    if store and store.layout.is_mapped and not whole:
        data = mapped_paths(lazy_dataset(store.location, store.layout))
        store = None
        is_name = False
    if store or isinstance(data, Ensemble | Mapped):
        if options_given:
            raise ValueError(
                f"{options_given[0]} is for other tools' data; dfbm's own describe themselves"
            )
        return PathData(store or data)
    if is_name and whole and not options_given:
        saved = read_saved_dataset(data)
        if saved is not None:
            return PathData(saved)

    local = not is_name and not is_dask_collection(data)
    if isinstance(data, xr.Dataset | xr.DataArray):
        if suits is _has_standard_layout and _is_one_sample_of_components(data):
            data = data.expand_dims("sample")  # or a reader would take the components for samples
        if not options_given and suits(_as_dataset(data)):
            return PathData(_decoded(data), local=local)
    if not local:
        require_compatible_cluster()  # a reader may compute a first chunk
    paths, provenance = read_paths(data, CallerNeeds(**needs), **reading)
    return PathData(paths, provenance, local or provenance.local)


def functional_of(data: Any) -> str | None:
    """Return the name of the functional whose results these are, or None for any other data.

    They may be a Mapped, its Dataset, its store in any state, or a file that holds that Dataset.
    """
    if isinstance(data, Mapped):
        return str(run_of(data).description.attributes()["functional"])
    if isinstance(data, str | os.PathLike):
        with suppress(Exception):  # whatever is wrong, opening the data will report it
            if layout := read_root(locate(data)).layout:
                return layout.description.attributes().get("functional")
            data = read_saved_dataset(data)
    is_drawn = isinstance(data, xr.Dataset) and "dfbm_version" in data.attrs
    return data.attrs.get("functional") if is_drawn else None


def _options_given(reading: Reading) -> list[str]:
    """Return the names of the reading options that are set. Refuse an unknown name."""
    if unknown := sorted(reading.keys() - Reading.__optional_keys__):
        raise TypeError(f"got an unexpected keyword argument {unknown[0]!r}")
    return [name for name, value in reading.items() if value is not None and value is not False]


def _store_at(name: str | os.PathLike[str]) -> StoreSource | None:
    """Open the store of dfbm's that has this name. Return None for any other local file."""
    location = locate(name)
    with suppress(RewrittenStoreError):  # a copy that xarray made is read like anyone's Zarr
        if read_root(location).layout or "://" in str(location):
            return StoreSource.open(name)
    return None


def _is_one_sample_of_components(data: xr.Dataset | xr.DataArray) -> bool:
    return "component" in data.dims and "sample" in data.coords and "sample" not in data.dims


def with_hurst(paths: xr.DataArray, hurst: Any) -> xr.DataArray:
    """Give the coordinate H to paths that lack it: one value, or one for each along their axis."""
    values = hurst_values(hurst)
    count = paths.sizes.get("H", 1)
    if len(values) != count:
        raise ValueError(
            f"hurst must be {counted(count, 'value')} for these paths, got {list(values)}"
        )
    return paths.assign_coords(H=list(values) if "H" in paths.dims else values[0])
