"""Find the damaged objects of a store, and draw them again."""

from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dfbm.compute.chunks import chunk_bytes, tasks
from dfbm.compute.pools import Pool, current_pool, hold, in_order
from dfbm.compute.progress import progress_bar
from dfbm.store.fill import require_same_store, share_samplers, store_need
from dfbm.store.layout import DOCUMENT, Layout, encode, read_layout
from dfbm.store.location import Location, write
from dfbm.store.objects import DamagedChunkError, read_object
from dfbm.store.read import lazy_variable
from dfbm.store.survey import Survey, stale_documents, survey
from dfbm.store.write import complete


def _inspect(
    location: Location, layout: Layout, samplers: list[Any], chunks: range
) -> tuple[range, NDArray[np.bool_]]:
    """A checksum cannot tell a chunk from a copy of another, so its first row is drawn too."""
    from dfbm.sampling.draw import draw

    require_same_store(location, layout.fingerprint)
    bad = np.zeros((len(chunks), len(layout.parts)), bool)
    for row, chunk in enumerate(chunks):
        start = chunk * layout.chunk
        first = draw(samplers, start, start + 1, layout.variables) if samplers else {}
        for column, part in enumerate(layout.parts):
            values = np.empty(layout.part_shape(part.variable), layout.description.dtype)
            try:
                read_object(location, part.key(chunk), values)
            except DamagedChunkError:
                bad[row, column] = True
                continue
            if first:
                expected = first[part.variable][0 if part.h is None else (part.h, 0)]
                scale = np.abs(values[:64]).max()  # another machine rounds differently
                bad[row, column] = not np.abs(values[0] - expected).max() <= 1e-4 * scale
    return chunks, bad


def _scan(pool: Pool, location: Location, found: Survey, progress: bool | None) -> None:
    layout = found.layout
    samplers = [] if layout.description.noise.kind == "user" else share_samplers(pool, layout)
    shared, samples = pool.share(partial(hold, layout)), range(layout.description.samples)
    groups = tasks(layout.chunks, chunk_bytes(layout.description, layout.chunk))
    with progress_bar("checking", len(samples), show=progress) as bar:
        for chunks, bad in in_order(
            pool, ((_inspect, location, shared, samplers, g) for g in groups)
        ):
            found.missing[chunks.start : chunks.stop] = bad
            bar.update(len(samples[chunks.start * layout.chunk : chunks.stop * layout.chunk]))


def _stored_noise(location: Location, found: Survey) -> Any:
    layout = found.layout
    if layout.description.noise.kind != "user" or not found.missing.any():
        return None
    if "noise" not in layout.variables or any("noise" in key for key in found.missing_keys()):
        raise ValueError(
            f"{location} was drawn from your own noise, which it does not hold whole. The damaged "
            "chunks are removed: run the command that wrote it again to replace them"
        )
    return lazy_variable(location, layout, "noise")


def repair(location: Location, progress: bool | None = None) -> list[str]:
    """Make a store whole, and return the keys that had to be written."""
    layout = read_layout(location)
    stale = stale_documents(location, layout)
    with closing(current_pool()) as pool:
        pool.check(store_need(location, layout))
        for key, content in stale.items():
            write(location, key, content)
        found = survey(location, layout)
        _scan(pool, location, found, progress)
        keys = found.missing_keys()
        if keys or not layout.complete:
            # Damage becomes absence first, so that a killed repair leaves an ordinary resume.
            absent = set(survey(location, layout).missing_keys())
            for key in set(keys) - absent:
                location.remove(key)
            write(location, DOCUMENT, encode(replace(layout, complete=False).root()))
            complete(pool, location, found, _stored_noise(location, found), progress)
    return [*stale, *keys]
