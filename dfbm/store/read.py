"""Open a whole store: as a lazy Dataset, or as a source of chunks."""

import os
from collections import deque
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from dfbm.compute.chunks import chunk_bytes, most_underway, slice_rows, tasks
from dfbm.compute.datasets import labelled
from dfbm.compute.graph import lazy_sum, sum_series
from dfbm.compute.labels import PROCESS
from dfbm.compute.pools import current_pool
from dfbm.compute.sources import empty_dataset
from dfbm.compute.summaries import Results, S, Work, summarise
from dfbm.compute.tasks import hold, in_order
from dfbm.model import Block
from dfbm.store.audit import FOREIGN, agree, require_readable, stored_noise
from dfbm.store.backend import Location
from dfbm.store.blocks import lazy_variable
from dfbm.store.layout import Layout, Part
from dfbm.store.listing import keys_of, survey
from dfbm.store.location import locate
from dfbm.store.metadata import (
    ReplacedStoreError,
    existing_root,
    read_root,
    require_same_store,
    stale_documents,
)
from dfbm.store.objects import DamagedChunkError, Reader, damaged
from dfbm.store.runner import Chunk, share_samplers, store_need

Foreign = dict[int | None, str]  # by the place of its H, an intact object of another ensemble


def lazy_dataset(location: Location, layout: Layout) -> xr.Dataset:
    description = layout.description
    arrays = {name: lazy_variable(location, layout, name) for name in layout.variables}
    if "paths" not in arrays:
        grid = description.grid
        arrays = {"paths": lazy_sum(arrays["coefficients"], grid.times, grid.horizon), **arrays}
    dataset = labelled(description, arrays, range(description.samples), layout.version)
    for variable in dataset.data_vars.values():
        variable.encoding["source"] = str(location)  # as xarray's own readers do
    return dataset


def _values(block: Block, part: Part) -> Any:
    return block[part.variable] if part.h is None else block[part.variable][part.h]


def _note_foreign(chunk: Chunk, block: Block, foreign: Foreign) -> None:
    """Compare the first sample of each object with a fresh draw."""
    layout = chunk.layout
    if not layout.description.noise.kind.seeded:
        chunk = replace(chunk, supplied=block["noise"][:1])
    for first in range(0, len(layout.parts), 8):  # few, since one sample may fill a task's memory
        parts = layout.parts[first : first + 8]
        for part, row in zip(parts, next(chunk.draw(parts, 0, 1))[1], strict=True):
            if not agree(layout.description, part, _values(block, part)[:1], row):
                foreign.setdefault(part.h, part.key(chunk.index))


def _slices(chunk: Chunk, foreign: Foreign) -> Iterator[xr.Dataset]:
    """A chunk of many H is read a few rows at a time, and its checksums come with the last."""
    location, layout, description = chunk.location, chunk.layout, chunk.layout.description
    samples = layout.samples_of(chunk.index)
    sizes = {part.key(chunk.index): layout.part_bytes(part.variable) for part in layout.parts}
    readers = [Reader(location, key, size) for key, size in sizes.items()]

    def read(start: int, count: int) -> xr.Dataset:
        shapes = {name: description.shape(name, count) for name in layout.variables}
        block = {
            name: np.empty(shape, description.dtype_of(name)) for name, shape in shapes.items()
        }
        try:
            for part, reader in zip(layout.parts, readers, strict=True):
                reader.fill(_values(block, part))
        finally:  # afterwards, since the store may be replaced at any moment before
            require_same_store(location, layout.fingerprint)
        if chunk.samplers and not start:
            _note_foreign(chunk, block, foreign)
        kept = samples[start : start + count]
        block = {name: block[name][description.rows(name, slice(len(kept)))] for name in block}
        if "paths" not in block:
            grid = description.grid
            block["paths"] = sum_series(block["coefficients"], grid.times, grid.horizon)
        return labelled(description, block, kept, layout.version)

    rows = slice_rows(description, layout.chunk, layout.variables)
    starts = range(0, layout.chunk, rows)
    return map(read, starts, (min(rows, layout.chunk - start) for start in starts))


def _read_task(
    work: Work[S],
    location: Location,
    layout: Layout,
    samplers: list[Any],
    indices: range,
) -> tuple[tuple[int, S], Foreign]:
    foreign: Foreign = {}
    current: list[Iterator[xr.Dataset]] = []

    def filled() -> Iterator[xr.Dataset]:
        for index in indices:
            current[:] = [_slices(Chunk(location, layout, index, samplers, None), foreign)]
            yield from filter(lambda part: part.sizes["sample"], current[0])

    try:
        return summarise(work, filled()), foreign
    except (DamagedChunkError, ReplacedStoreError, CancelledError, OSError):
        raise
    except Exception:
        deque(current[0], 0)  # damage is the better explanation, if the checksums show any
        raise


@dataclass(frozen=True)
class Stored:
    """A whole store. A pass reads every variable, so it checks every checksum.

    It also compares the first sample of each object with a fresh draw. An object that differs
    is an error, unless there is a `foreign` in which to say what is wrong.
    """

    location: Location
    layout: Layout
    foreign: Foreign | None = None
    bulky: bool = False  # a summary is as large as its chunk, so few may be held

    @classmethod
    def at(cls, store: object) -> "Stored":
        """Refuse a store that is unfinished, lacks anything, or has been given other values."""
        location = locate(store)
        root, layout = existing_root(location)
        stale, found = stale_documents(location, layout), survey(location, layout)
        require_readable(location, root, found)
        if not layout.complete:
            raise ValueError(
                f"{location} is unfinished: {found.missing_chunks:,} of {layout.chunks:,} chunks "
                f"({found.missing_samples:,} of {layout.description.samples:,} samples) are "
                "missing. Run the same command again to finish it"
            )
        if count := int(found.missing.sum()) + len(stale):
            require_same_store(location, layout.fingerprint)
            others = f", and so are {count - 1:,} more" if count > 1 else ""
            key = next(keys_of(layout, found.missing), None) or next(iter(stale))
            raise damaged(location, key, f"is missing, cut short or changed{others}")
        return cls(location, layout)

    @classmethod
    def behind(cls, data: xr.Dataset | xr.DataArray) -> "Stored | None":
        """The store, if these are its lazy data just as `open_zarr` gave them."""
        paths = data.get("paths") if isinstance(data, xr.Dataset) else data
        if paths is None or not paths.chunks or "source" not in paths.encoding:
            return None
        if not any(name.startswith("dfbm-") for name in paths.data.dask.layers):
            return None
        location = locate(paths.encoding["source"])
        if (layout := read_root(location).layout) is None or not layout.complete:
            return None
        opened = lazy_dataset(location, layout := layout.taking(paths.encoding.get(PROCESS)))
        same = tokenize(data) == tokenize(opened if isinstance(data, xr.Dataset) else opened.paths)
        return cls(location, layout) if same else None

    @property
    def samples(self) -> int:
        return self.layout.description.samples

    @property
    def chunk(self) -> int:
        return slice_rows(self.layout.description, self.layout.chunk, self.layout.variables)

    def template(self) -> xr.Dataset:
        offered = tuple(dict.fromkeys(("paths", *self.layout.variables)))
        return empty_dataset(self.layout.description, offered, self.layout.version)

    def summaries(self, work: Work[S], progress: bool | None) -> Results[S]:
        location, layout = self.location, self.layout
        with closing(current_pool()) as pool:
            pool.check(store_need(location, layout))
            known = (
                layout.description.noise.kind.seeded or stored_noise(location, layout) is not None
            )
            known = known and layout.description.process.has_covariance
            shared = pool.share(partial(hold, work)), location, pool.share(partial(hold, layout))
            samplers = share_samplers(pool, layout, progress) if known else []
            size = chunk_bytes(layout.description, layout.chunk)
            groups = tasks(layout.chunks, size, singly=self.bulky)
            jobs = ((_read_task, *shared, samplers, group) for group in groups)
            for result, foreign in in_order(pool, jobs, most_underway(size, self.bulky)):
                for h, key in foreign.items():
                    if self.foreign is None:
                        raise damaged(location, key, FOREIGN)
                    self.foreign.setdefault(h, str(damaged(location, key, FOREIGN)))
                yield result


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
    stored = Stored.at(store)
    return lazy_dataset(stored.location, stored.layout)
