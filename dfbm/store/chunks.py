"""Access to the chunks of a store: by functions that are mapped over them, or as a dask array."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
from dask.base import tokenize
from numpy.typing import NDArray

from dfbm.compute.chunk_map import Chunk, ChunkMap, SharedSamplers
from dfbm.compute.chunks import MemoryNeed, held_bytes, memory_need, piece_bytes
from dfbm.compute.graph import blockwise_variable
from dfbm.compute.pools import open_pool, stop_if_abandoned
from dfbm.model import AnyArray, Block, Mask
from dfbm.sampling.draw import Draw
from dfbm.sampling.noise import noise_digest
from dfbm.store.backend import Location
from dfbm.store.layout import CHECKSUM_BYTES, Layout, Part
from dfbm.store.metadata import require_same_store
from dfbm.store.object_tag import ObjectTag
from dfbm.store.objects import DamagedChunkError, ObjectReader

_Result = TypeVar("_Result")


@dataclass(frozen=True, eq=False)
class StoredChunk:
    """One chunk of a store, inside a task, with what is needed to draw it again."""

    location: Location
    layout: Layout
    index: int
    samplers: list[Any]  # of each H, then of the driver; empty if the chunk cannot be drawn
    supplied: AnyArray | None = None  # the chunk's rows of the user's own noise

    @property
    def samples(self) -> range:
        """The numbers of the chunk's samples, without its padding."""
        return self.layout.samples_of(self.index)

    def key(self, part: Part) -> str:
        """Return the key of one of the chunk's objects."""
        return part.key(self.index)

    def reader(self, part: Part) -> ObjectReader:
        """Return a reader of one of the chunk's objects."""
        layout = self.layout
        tag = layout.tag(part, self.index)
        return ObjectReader(self.location, self.key(part), layout.value_bytes(part.variable), tag)

    def require_same_store(self) -> None:
        """Raise ReplacedStoreError unless the location still holds the chunk's ensemble."""
        require_same_store(self.location, self.layout.fingerprint)

    def batch_size(self, parts: list[Part], *, buffered: bool) -> int:
        """Return how many of the parts, from the first, a task has the memory to draw together.

        `buffered` says that the whole object of each is held in memory meanwhile.
        """
        layout = self.layout
        if layout.is_mapped:  # one draw gives them all, and they take no more than a chunk
            return len(parts)
        budget = held_bytes(layout.description, layout.chunk, layout.variables)
        budget += piece_bytes(layout.description, layout.chunk, layout.variables)
        budget += CHECKSUM_BYTES * len(parts)
        sizes = []
        for part in parts:
            size = piece_bytes(layout.description, layout.chunk, (part.variable,))
            sizes.append(size + layout.part_bytes(part.variable) if buffered else size)
        return max(1, int(np.searchsorted(np.cumsum(sizes), budget, "right")))

    def draw(self, parts: list[Part], rows: range) -> Iterator[tuple[int, list[AnyArray]]]:
        """Draw some rows of the chunk, piece by piece. Each piece overwrites the one before.

        Yields the piece's first row, counted from the start of the chunk, and each part's values.
        """
        names = list(dict.fromkeys(part.variable for part in parts))
        samplers, parts_in_piece = self._samplers_for(parts)
        origin = self.index * self.layout.chunk
        supplied = None if self.supplied is None else self.supplied[rows.start :]
        draw = Draw(self.layout.description, samplers, names)
        for first, piece in draw.pieces(origin + rows.start, origin + rows.stop, supplied):
            stop_if_abandoned()
            yield first - origin, [part_values(piece, part) for part in parts_in_piece]

    def _samplers_for(self, parts: list[Part]) -> tuple[list[Any], list[Part]]:
        """Return the samplers that some parts need, and the parts numbered by their H alone."""
        if self.layout.is_mapped:  # a functional may combine several H
            return self.samplers, parts
        hurst_indices = sorted({part.hurst_index for part in parts if part.hurst_index is not None})
        hurst_indices = hurst_indices or [0]
        samplers = [self.samplers[index] for index in hurst_indices]
        if any(self.layout.description.outputs[part.variable].of_driver for part in parts):
            samplers.append(self.samplers[-1])
        positions: dict[int | None, int] = {index: n for n, index in enumerate(hurst_indices)}
        numbered = [part._replace(hurst_index=positions.get(part.hurst_index)) for part in parts]
        return samplers, numbered


def part_values(block: Block, part: Part) -> AnyArray:
    """Return the view of a block that belongs in one object."""
    values = block[part.variable]
    return values if part.hurst_index is None else values[part.hurst_index]


# A function of some objects of one chunk, which returns a code from 0 to 255 for each of them.
ObjectFunction = Callable[[StoredChunk, list[Part]], Sequence[int]]


@dataclass(frozen=True, eq=False)
class StoreMap:
    """The `ChunkMap` of a store: it hands each function a `StoredChunk`."""

    location: Location
    layout: Layout
    samplers: SharedSamplers
    supplied: Any = None  # the user's own noise, if the samples come from that and it is available

    @property
    def can_draw(self) -> bool:
        """True if the noise and all the user's code are available, to draw the samples again."""
        description = self.samplers.description
        has_noise = self.supplied is not None or description.noise.kind.seeded
        has_functionals = all(stage.compute for stage in self.layout.description.stages)
        return has_noise and description.process.has_covariance and has_functionals

    def with_layout(self, layout: Layout) -> Self:
        """Return the map of the same ensemble in another layout, such as one of another length.

        It shares the samplers, unless another release created that store: the release decides which
        sampler gives a store's bytes.
        """
        samplers = self.samplers
        if layout.version != self.layout.version:
            samplers = replace(samplers, description=layout.description)
        return replace(self, layout=layout, samplers=samplers)

    def with_stored_noise(self) -> Self:
        """Return the map that draws from the user's noise as the store holds it, if it does."""
        return replace(self, supplied=_stored_noise(self.location, self.layout))

    def apply(self, function: ObjectFunction, selected: Mask, label: str) -> NDArray[np.uint8]:
        """Apply a function to the objects that `selected` flags, with a progress bar.

        Returns the function's codes by (chunk, part), and 0 for the other objects.
        """
        on_chunk = partial(_apply_to_objects, function, self.location, self.layout)
        chunks = self._chunk_map(self.supplied)
        return chunks.apply_to_parts(on_chunk, selected, label, self.samplers.progress)

    def reduce(
        self,
        function: Callable[[StoredChunk], _Result],
        combine: Callable[[_Result, _Result], _Result],
        *,
        bulky: bool,
    ) -> Generator[tuple[int, _Result], None, None]:
        """Reduce over all chunks, as `ChunkMap.reduce` does, with a function that reads them whole.

        The user's noise is not sent, since the function reads that with the other variables. The
        chunks of a mapped store get no samplers, since their tags vouch for them.
        """
        on_chunk = partial(_apply_to_chunk, function, self.location, self.layout)
        chunks = self._chunk_map(None, draws=not self.layout.is_mapped)
        return chunks.reduce(on_chunk, combine, bulky=bulky)

    def _chunk_map(self, supplied: Any, *, draws: bool = True) -> ChunkMap:
        return ChunkMap(
            pool=self.samplers.pool,
            description=self.layout.description,
            chunk=self.layout.chunk,
            samplers=self.samplers if draws and self.can_draw else None,
            supplied=supplied,
        )


def _apply_to_chunk(
    function: Callable[[StoredChunk], _Result], location: Location, layout: Layout, chunk: Chunk
) -> _Result:
    return function(StoredChunk(location, layout, chunk.index, chunk.samplers, chunk.supplied))


def _apply_to_objects(
    function: ObjectFunction, location: Location, layout: Layout, chunk: Chunk
) -> Sequence[int]:
    parts = [layout.parts[number] for number in chunk.parts]
    return _apply_to_chunk(lambda stored: function(stored, parts), location, layout, chunk)


@contextmanager
def open_store_map(
    location: Location, layout: Layout, progress: bool | None, supplied: Any = None
) -> Iterator[StoreMap]:
    """Open the map over a store on the current pool, unless its workers lack the memory."""
    with open_pool(_memory_need(location, layout)) as pool:
        samplers = SharedSamplers(pool, layout.description, layout.variables, progress)
        yield StoreMap(location, layout, samplers, supplied)


def _memory_need(location: Location, layout: Layout) -> MemoryNeed:
    """Return what a worker needs for the tasks of a store, with what its back end adds."""
    need = memory_need(layout.description, layout.chunk, layout.variables)
    copy_bytes = held_bytes(layout.description, layout.chunk, layout.variables)
    return replace(
        need,
        task=need.task + (location.copies - 1) * copy_bytes,
        resident=need.resident + location.client_bytes,
    )


def _stored_noise(location: Location, layout: Layout) -> Any:
    """Return the user's own noise, or None unless the store was drawn from it and holds it all."""
    if layout.description.noise.kind.seeded or layout.is_mapped or "noise" not in layout.variables:
        return None
    noise = lazy_variable(location, layout, "noise")
    try:
        digest = noise_digest(noise, layout.description.dtype)
    except DamagedChunkError:
        return None
    if digest != layout.description.noise.digest:
        raise ValueError(
            f"the noise in {location} is not the noise that the store was drawn from: delete the "
            "folder 'noise' in it, and run the command that wrote it again"
        )
    return noise


def lazy_variable(location: Location, layout: Layout, name: str) -> Any:
    """Return a stored variable as a dask array, with one block for each object."""
    description = layout.description
    reader = _BlockReader(
        location=location,
        fingerprint=layout.fingerprint,
        variable=name,
        shape=layout.part_shape(name),
        dtype=description.dtype_of(name),
        samples=description.samples,
        is_tagged=layout.is_mapped,
    )
    # The fingerprint covers only the first of the H that are listed along `sample`.
    hursts = description.law.simple.long_hurst_list
    token = tokenize(str(location), layout.fingerprint, description.samples, hursts)
    return blockwise_variable(reader, description, name, layout.chunk, token)


@dataclass(frozen=True)
class _BlockReader:
    """Reads the blocks of one variable. It travels with every task, so it holds no whole layout."""

    location: Location
    fingerprint: str
    variable: str
    shape: tuple[int, ...]  # of one object, with the samples first
    dtype: np.dtype[Any]
    samples: int  # in the store
    is_tagged: bool

    def __call__(self, index: tuple[int, ...]) -> AnyArray:
        has_hurst = len(index) > len(self.shape)
        chunk = index[1] if has_hurst else index[0]
        part = Part(self.variable, index[0] if has_hurst else None, len(self.shape) - 1)
        values = np.empty(self.shape, self.dtype)
        samples = min(len(values), self.samples - chunk * len(values))  # the rest is padding
        key = part.key(chunk)
        tag = ObjectTag(self.fingerprint, key, samples) if self.is_tagged else None
        try:
            ObjectReader(self.location, key, values.nbytes, tag).read_next(values)
        finally:  # afterwards, since the store may be replaced at any moment before
            require_same_store(self.location, self.fingerprint)
        values = values[:samples]
        return values[None] if has_hurst else values
