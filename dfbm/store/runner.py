"""Run a task over chosen objects of a store, on workers that hold the samplers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dfbm.compute.building import build_watched
from dfbm.compute.chunks import (
    chunk_bytes,
    drawing_need,
    held_bytes,
    piece_bytes,
    task_bytes,
    tasks,
)
from dfbm.compute.pools import stop_if_abandoned
from dfbm.compute.progress import progress_bar
from dfbm.compute.tasks import Job, Need, Pool, hold, in_order
from dfbm.model import AnyArray, Indices, Mask
from dfbm.sampling.draw import Draw
from dfbm.sampling.noise import joined_noise
from dfbm.sampling.outputs import VARIABLES
from dfbm.store.backend import Location
from dfbm.store.layout import Layout, Part

_PARTS = 32  # of one chunk that a task takes, so that a chunk of many H keeps many workers busy


def store_need(location: Location, layout: Layout) -> Need:
    need = drawing_need(layout.description, layout.chunk)
    task = task_bytes(layout.description, layout.chunk, layout.variables)
    copies = (location.copies - 1) * held_bytes(layout.description, layout.chunk, layout.variables)
    return need._replace(task=task + copies, resident=need.resident + location.client_bytes)


def share_samplers(pool: Pool, layout: Layout, progress: bool | None) -> list[Any]:
    description = layout.description
    hursts = description.samplers(layout.variables)
    return [pool.share(build_watched, description, hurst, progress) for hurst in hursts]


def proven_samplers(pool: Pool, layout: Layout, progress: bool | None) -> list[Any]:
    """The same, once they are built. That is when a fault of a covariance shows."""
    samplers = share_samplers(pool, layout, progress)
    list(in_order(pool, [(len, samplers)]))
    return samplers


@dataclass(frozen=True, eq=False)
class Chunk:
    """One chunk, inside a task."""

    location: Location
    layout: Layout
    index: int
    samplers: list[Any]
    supplied: AnyArray | None  # its rows of the user's noise

    def fitting(self, parts: list[Part], *, buffered: bool) -> int:
        """How many of the parts, from the first, the plan has the memory to draw together."""
        layout, description = self.layout, self.layout.description
        room = held_bytes(description, layout.chunk, layout.variables)
        room += piece_bytes(description, layout.chunk, layout.variables)
        sizes = [
            piece_bytes(description, layout.chunk, (name,)) + buffered * layout.part_bytes(name)
            for name in (part.variable for part in parts)
        ]
        return max(1, int(np.searchsorted(np.cumsum(sizes), room + 4 * len(parts), "right")))

    def draw(self, parts: list[Part], start: int, stop: int) -> Iterator[tuple[int, list[Any]]]:
        """Some rows, piece by piece: the first row's number, and the values of each part."""
        names = list(dict.fromkeys(part.variable for part in parts))
        hs = sorted({part.h for part in parts if part.h is not None}) or [0]
        driven = any(VARIABLES[name].of_driver for name in names)
        wanted = [self.samplers[h] for h in hs] + self.samplers[-1:] * driven
        origin = self.index * self.layout.chunk
        supplied = None if self.supplied is None else self.supplied[start:]
        draw = Draw(self.layout.description, wanted, names)
        for first, piece in draw.pieces(origin + start, origin + stop, supplied):
            stop_if_abandoned()
            values = [piece[v] if h is None else piece[v][hs.index(h)] for v, h, _ in parts]
            yield first - origin, values


Chore = Callable[[Chunk, list[Part]], list[int]]  # a small number for each part


def _task(
    chore: Chore,
    location: Location,
    layout: Layout,
    samplers: list[Any],
    chunks: Indices,
    first: int,
    wanted: Mask,
    pieces: list[Any],
) -> tuple[Indices, int, NDArray[np.uint8]]:
    supplied = joined_noise(pieces, layout.description.dtype)
    outcomes = np.zeros(wanted.shape, "u1")
    for row, index in enumerate(chunks.tolist()):
        if parts := [layout.parts[first + column] for column in np.flatnonzero(wanted[row])]:
            chunk = Chunk(location, layout, index, samplers, supplied)
            outcomes[row, wanted[row]] = chore(chunk, parts)
    return chunks, first, outcomes


@dataclass(eq=False)
class ChunkRunner:
    pool: Pool
    location: Location
    layout: Layout
    supplied: Any  # the user's noise, if the samples come from it and it is at hand
    progress: bool | None
    built: list[Any] | None = None  # the samplers, if they are there already

    @property
    def can_draw(self) -> bool:
        description = self.layout.description
        known = self.supplied is not None or description.noise.kind.seeded
        return known and description.process.has_covariance

    @cached_property
    def _samplers(self) -> list[Any]:
        if self.can_draw and not self.built:
            return share_samplers(self.pool, self.layout, self.progress)
        return self.built or []

    @cached_property
    def _shared(self) -> tuple[Any, list[Any]]:
        return self.pool.share(partial(hold, self.layout)), self._samplers

    def of_layout(self, layout: Layout) -> "ChunkRunner":
        """A crew with the same samplers, for the same ensemble at another length."""
        return replace(self, layout=layout, built=self._samplers)

    def _jobs(self, chore: Chore, wanted: Mask, todo: Indices) -> Iterator[Job]:
        layout, supplied = self.layout, self.supplied
        size = chunk_bytes(layout.description, layout.chunk)
        for group in tasks(
            len(todo), size, singly=supplied is not None
        ):  # one chunk's noise a task
            chunks = todo[group.start : group.stop]
            samples = layout.samples_of(int(chunks[0]))
            rows = [] if supplied is None else self.pool.rows(supplied, samples.start, samples.stop)
            for first in range(0, len(layout.parts), _PARTS):
                flags = wanted[chunks, first : first + _PARTS]
                yield _task, chore, self.location, *self._shared, chunks, first, flags, rows

    def run(self, chore: Chore, wanted: Mask, label: str) -> NDArray[np.uint8]:
        """The outcome of each wanted object, by (chunk, part); 0 for the others."""
        layout, outcomes = self.layout, np.zeros(wanted.shape, np.uint8)
        if not len(todo := np.flatnonzero(wanted.any(axis=1))):
            return outcomes

        def count(chunks: Indices) -> int:
            last = int(chunks[-1])
            return (len(chunks) - 1) * layout.chunk + len(layout.samples_of(last))

        samples = layout.description.samples
        with progress_bar(label, samples, done=samples - count(todo), show=self.progress) as bar:
            for chunks, first, part in in_order(self.pool, self._jobs(chore, wanted, todo)):
                outcomes[chunks, first : first + _PARTS] = part
                if first + _PARTS >= len(layout.parts):
                    bar.update(count(chunks))
        return outcomes
