"""Open a complete store: as a lazy Dataset, or as a source of chunks for a statistic."""

import os
from collections import deque
from collections.abc import Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Generic, Self

import numpy as np
import xarray as xr
from dask.base import tokenize

from dfbm.compute.chunks import slice_rows
from dfbm.compute.datasets import empty_dataset, labelled_dataset
from dfbm.compute.graph import lazy_sum, sum_series
from dfbm.compute.labels import PROCESS
from dfbm.compute.pools import stop_if_abandoned
from dfbm.compute.summaries import S, Summaries, Summarise, merge
from dfbm.model import Block
from dfbm.store.audit import require_readable, values_agree
from dfbm.store.backend import Location
from dfbm.store.chunks import StoredChunk, lazy_variable, open_store_map, part_values
from dfbm.store.layout import Layout
from dfbm.store.location import locate
from dfbm.store.metadata import (
    ReplacedStoreError,
    existing_root,
    read_root,
    require_same_store,
    stale_documents,
)
from dfbm.store.objects import (
    DamagedChunkError,
    damage_error,
    flagged_keys,
    foreign_error,
    list_store,
)

_PARTS_AT_ONCE = 8  # whose first sample is drawn together; one of each H may fill a task's memory

# Names the first foreign object of each H, by the index of that H; None stands for the variables
# that lack the dimension H.
ForeignObjects = dict[int | None, str]


def open_zarr(store: str | os.PathLike[str]) -> xr.Dataset:
    """Open a complete store as a lazy Dataset.

    Parameters
    ----------
    store : path or URL
        A folder, or an s3:// URL.

    Raises
    ------
    ValueError
        If the store is unfinished, lacks a chunk, or is of a newer format. A chunk that fails its
        checksum raises when it is read.

    Examples
    --------
    >>> import dfbm, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = dfbm.Ensemble(0.3, 100, steps=16, seed=1).to_zarr(folder)
    ...     dfbm.open_zarr(folder).paths.shape
    (1, 100, 17)
    """
    source = StoreSource.open(store)
    return lazy_dataset(source.location, source.layout)


def lazy_dataset(location: Location, layout: Layout) -> xr.Dataset:
    """Return a store's lazy Dataset, without checking it. Paths that it lacks are summed lazily."""
    description = layout.description
    arrays = {name: lazy_variable(location, layout, name) for name in layout.variables}
    if layout.sums_paths:
        grid = description.grid
        arrays = {"paths": lazy_sum(arrays["coefficients"], grid.times, grid.horizon), **arrays}
    dataset = labelled_dataset(description, arrays, range(description.samples), layout.version)
    for variable in dataset.data_vars.values():
        variable.encoding["source"] = str(location)  # as xarray's own readers do
    return dataset


@dataclass(frozen=True)
class StoreSource:
    """A complete store as a source of chunks. A pass reads every variable, and every checksum.

    It also compares the first sample of each object with a fresh draw. An object that differs is an
    error, unless there is a dictionary `foreign`, which then receives the error's message. In a
    mapped store it reads each object's tag instead, and a wrong one is always an error.
    """

    location: Location
    layout: Layout
    foreign: ForeignObjects | None = None
    bulky: bool = False  # a summary is as large as its chunk, so few may be held

    @classmethod
    def open(cls, store: object) -> Self:
        """Open a store, unless it is unfinished, lacks anything, or has been given other values."""
        location = locate(store)
        root, layout = existing_root(location)
        stale = stale_documents(location, layout)
        listing = list_store(location, layout)
        require_readable(location, root, listing)
        if not layout.complete:
            raise ValueError(
                f"{location} is unfinished: {listing.missing_chunks:,} of {layout.chunks:,} chunks "
                f"({listing.missing_samples:,} of {layout.description.samples:,} samples) are "
                "missing. Run the same command again to finish it"
            )
        if fault_count := int(listing.missing.sum()) + len(stale):
            require_same_store(location, layout.fingerprint)
            key = next(flagged_keys(layout, listing.missing), None) or next(iter(stale))
            fault = "is missing, cut short or changed"
            if fault_count > 1:
                fault += f", and so are {fault_count - 1:,} more"
            raise damage_error(location, key, fault)
        return cls(location, layout)

    @classmethod
    def from_lazy_data(cls, data: xr.Dataset | xr.DataArray) -> Self | None:
        """Return the store of lazy data that are just as `open_zarr` gave them, and else None."""
        paths = data.get("paths") if isinstance(data, xr.Dataset) else data
        if paths is None or not paths.chunks or "source" not in paths.encoding:
            return None
        if not any(name.startswith("dfbm-") for name in paths.data.dask.layers):
            return None
        location = locate(paths.encoding["source"])
        layout = read_root(location).layout
        if layout is None or not layout.complete or layout.is_mapped:
            return None
        layout = layout.with_covariance_from(paths.encoding.get(PROCESS))
        dataset = lazy_dataset(location, layout)
        reopened = dataset if isinstance(data, xr.Dataset) else dataset.paths
        return cls(location, layout) if tokenize(data) == tokenize(reopened) else None

    @property
    def samples(self) -> int:
        return self.layout.description.samples

    @property
    def chunk(self) -> int:
        return slice_rows(self.layout.description, self.layout.chunk, self.layout.variables)

    def template(self) -> xr.Dataset:
        names = self.layout.variables
        if self.layout.sums_paths:
            names = ("paths", *names)
        return empty_dataset(self.layout.description, names, self.layout.version)

    def summaries(self, summarise: Summarise[S], progress: bool | None) -> Summaries[S]:
        function = partial(_read_and_summarise, summarise)
        with open_store_map(self.location, self.layout, progress) as store:
            results = store.with_stored_noise().reduce(function, merge, bulky=self.bulky)
            for count, result in results:
                self._report(result.foreign_keys)
                yield count, result.summary

    def _report(self, foreign_keys: ForeignObjects) -> None:
        """Raise an error for a foreign object, or note its message if the caller collects them."""
        for hurst_index, key in foreign_keys.items():
            error = foreign_error(self.location, key)
            if self.foreign is None:
                raise error
            self.foreign.setdefault(hurst_index, str(error))


@dataclass(eq=False)
class _AuditedSummary(Generic[S]):
    """The summary of some stored chunks, with the keys of the first foreign objects among them."""

    summary: S
    foreign_keys: ForeignObjects

    def merge(self, later: Self) -> Self:
        self.summary = self.summary.merge(later.summary)
        for hurst_index, key in later.foreign_keys.items():
            self.foreign_keys.setdefault(hurst_index, key)
        return self


def _read_and_summarise(summarise: Summarise[S], chunk: StoredChunk) -> _AuditedSummary[S]:
    reader = _ChunkReader(chunk)
    slices = reader.slices()
    try:
        # Slices of mere padding are read too, for the checksums.
        nonempty = filter(lambda dataset: dataset.sizes["sample"], slices)
        summary = reduce(merge, map(summarise, nonempty))
    except (DamagedChunkError, ReplacedStoreError, CancelledError, OSError):
        raise
    except Exception:
        deque(slices, maxlen=0)  # read on: if the checksums show damage, that is the better error
        raise
    return _AuditedSummary(summary, reader.foreign_keys)


class _ChunkReader:
    """Reads all the objects of a chunk side by side, in slices that fit in a task's memory.

    A chunk of many H has several slices, and its checksums are checked with the last.
    """

    def __init__(self, chunk: StoredChunk) -> None:
        self._chunk = chunk
        self._readers = {part: chunk.reader(part) for part in chunk.layout.parts}
        self.foreign_keys: ForeignObjects = {}

    def slices(self) -> Iterator[xr.Dataset]:
        """Return the slices, each of which is read when it is asked for, and is not kept."""
        layout = self._chunk.layout
        length = slice_rows(layout.description, layout.chunk, layout.variables)
        starts = range(0, layout.chunk, length)
        return map(self._read, (range(layout.chunk)[start : start + length] for start in starts))

    def _read(self, rows: range) -> xr.Dataset:
        """Read the next rows of every object, and return those that are samples, not padding."""
        stop_if_abandoned()
        layout = self._chunk.layout
        description = layout.description
        block = {
            name: np.empty(description.shape(name, len(rows)), description.dtype_of(name))
            for name in layout.variables
        }
        try:
            for part, reader in self._readers.items():
                reader.read_next(part_values(block, part))
        finally:  # afterwards, since the store may be replaced at any moment before
            self._chunk.require_same_store()
        if self._chunk.samplers and rows.start == 0:
            self._audit_first_sample(block)

        samples = self._chunk.samples[rows.start : rows.stop]
        block = {name: block[name][description.rows(name, slice(len(samples)))] for name in block}
        if layout.sums_paths:
            grid = description.grid
            block["paths"] = sum_series(block["coefficients"], grid.times, grid.horizon)
        return labelled_dataset(description, block, samples, layout.version)

    def _audit_first_sample(self, block: Block) -> None:
        """Note the objects whose first sample differs from a fresh draw."""
        chunk = self._chunk
        layout = chunk.layout
        if not layout.description.noise.kind.seeded:
            chunk = replace(chunk, supplied=block["noise"][:1])
        for first in range(0, len(layout.parts), _PARTS_AT_ONCE):
            parts = layout.parts[first : first + _PARTS_AT_ONCE]
            _, drawn_rows = next(chunk.draw(parts, range(1)))
            for part, drawn in zip(parts, drawn_rows, strict=True):
                if not values_agree(layout.description, part, part_values(block, part)[:1], drawn):
                    self.foreign_keys.setdefault(part.hurst_index, chunk.key(part))
