"""The paths of one fit, which a search goes through again and again."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any, Self

import numpy as np
import xarray as xr

from dfbm.compute.jobs import in_order
from dfbm.compute.pools import Threads, stop_if_abandoned
from dfbm.compute.progress import progress_bar
from dfbm.compute.summaries import S, one_pass
from dfbm.files.door import Opened
from dfbm.files.tracks import Tracks
from dfbm.inference.likelihood.preparation import Portion, Preparation
from dfbm.kernels.blas import one_blas_thread
from dfbm.model import AnyArray, Array, Indices

_HELD = 2**25  # values that are kept in memory between passes
_PART = 2**21  # values
_SMALL_PART = 2**13  # where each path needs a search of its own


def _rows(paths: xr.DataArray) -> AnyArray:
    """(path, t), with a sample's components side by side."""
    values = paths.variable.transpose(..., "sample", "component", "t", missing_dims="ignore").values
    return values.reshape(-1, values.shape[-1])


def _applied(work: Callable[[Portion], S], part: Portion) -> tuple[int, S]:
    stop_if_abandoned()
    with one_blas_thread():
        return part.count, work(part)


def _on_chunk(work: Callable[[Portion], S], cut: Callable[[AnyArray], Any], chunk: xr.Dataset) -> S:
    found = (_applied(work, part)[1] for part in cut(_rows(chunk["paths"])))
    return reduce(lambda a, b: a.merge(b), found)


@dataclass(eq=False)
class _Parts:
    each: list[Portion]

    def merge(self, later: Self) -> Self:
        self.each += later.each
        return self


@dataclass(eq=False)
class Supply:
    """It holds the paths if they are few, and otherwise reads them once for each pass."""

    opened: Opened
    count: int
    preparation: Preparation
    slow: bool  # a pass does much work on each path
    _held: list[Portion] = field(default_factory=list)

    @property
    def tracks(self) -> Tracks | None:
        return self.opened.read.tracks if self.opened.read else None

    @property
    def is_drawn(self) -> bool:
        """Whether the paths come straight from an Ensemble or a store."""
        return not isinstance(self.opened.content, xr.DataArray | xr.Dataset)

    @property
    def _size(self) -> int:
        return _SMALL_PART if self.slow else _PART

    @property
    def _cut(self) -> Callable[[AnyArray], Iterator[Portion]]:
        return partial(self.preparation.of_rows, size=self._size)

    def _parts(self) -> list[Portion]:
        """None of them, if they are to be streamed."""
        small = self.count * len(self.preparation.ruler.times) <= _HELD
        if self.tracks and not self._held:
            self._held = list(self.preparation.of_tracks(self.tracks, self._size))
        elif not self._held and small and (self.opened.local or not self.preparation.each):
            source, gather = self.opened.source(), partial(_on_chunk, _one_part, self._cut)
            self._held = one_pass(source, gather, "reading", False).each
        return self._held

    def total(self, work: Callable[[Portion], S], progress: bool | None = False) -> S:
        """The merged summaries of all the parts."""
        if not (parts := self._parts()):
            on_chunk = partial(_on_chunk, work, self._cut)
            return one_pass(self.opened.source(), on_chunk, "fitting", progress)
        if len(parts) == 1 and progress is False:
            return work(parts[0])
        found = list[S]()
        bar = progress_bar("fitting", self.count, show=progress, unit="paths")
        with closing(Threads()) as pool, bar:
            for count, each in in_order(pool, ((_applied, work, part) for part in parts)):
                found.append(each)
                bar.update(count)
        return reduce(lambda a, b: a.merge(b), found)

    def paths(self, numbers: list[int]) -> list[tuple[Indices, AnyArray]]:
        """The values that some have, with their places among the times."""
        if tracks := self.tracks:
            spans = (slice(*tracks.starts[number : number + 2]) for number in numbers)
            each = [(tracks.places[span], tracks.values[span]) for span in spans]
        else:
            width = self.count // self.opened.samples
            samples, inverse = np.unique(np.floor_divide(numbers, width), return_inverse=True)
            rows = _rows(self.opened.picked(samples.tolist()))
            rows = rows[inverse * width + np.mod(numbers, width)]
            each = [(np.arange(len(row)), row) for row in rows]
        return [(places[~np.isnan(values)], values[~np.isnan(values)]) for places, values in each]

    def levels(self, number: int) -> tuple[Array, Array]:
        """One path's times, and its values as they are fitted."""
        ((places, values),) = self.paths([number])
        return self.preparation.ruler.times[places], self.preparation.levels(values, places)

    def release(self) -> None:
        self._held = []


def _one_part(part: Portion) -> _Parts:
    return _Parts([part])
