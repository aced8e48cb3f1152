"""A statistic is a summary of each chunk, and a way to merge two of them."""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import reduce
from typing import Generic, Protocol, Self, TypeVar

import numpy as np
import xarray as xr

from dfbm.compute.pools import stop_if_abandoned
from dfbm.compute.progress import progress_bar
from dfbm.model import AnyArray


class Summary(Protocol):
    def merge(self, later: Self) -> Self:
        """The summary of these samples followed by the later ones. It may reuse `self`."""


SERIES = "H", "component", "sample", "t"
S = TypeVar("S", bound=Summary)
Work = Callable[[xr.Dataset], S]  # the summary of one chunk
Results = Generator[tuple[int, S], None, None]


@dataclass(eq=False)
class PerHurst(Generic[S]):
    each: list[S]

    def merge(self, later: Self) -> Self:
        return type(self)([a.merge(b) for a, b in zip(self.each, later.each, strict=True)])


class Source(Protocol):
    """Samples that can be had chunk by chunk."""

    @property
    def samples(self) -> int: ...

    @property
    def chunk(self) -> int: ...

    def template(self) -> xr.Dataset:
        """The Dataset with no samples in it."""

    def summaries(self, work: Work[S], progress: bool | None) -> Results[S]:
        """Apply `work` to each chunk; yield (samples, summary) in order."""


def summarise(work: Work[S], chunks: Iterator[xr.Dataset]) -> tuple[int, S]:
    """One task's part of a reduction. Each chunk is freed before the next is made."""

    def part(chunk: xr.Dataset) -> tuple[int, S]:
        stop_if_abandoned()
        return chunk.sizes["sample"], work(chunk)

    return reduce(lambda a, b: (a[0] + b[0], a[1].merge(b[1])), map(part, chunks))


def one_pass(
    source: Source,
    work: Work[S],
    label: str,
    progress: bool | None,
    enough: Callable[[S], bool] = lambda total: False,
) -> S:
    """The summary of all the samples, or of the first that are `enough`."""
    parts, total = source.summaries(work, progress), None
    with closing(parts), progress_bar(label, source.samples, show=progress) as bar:
        for count, part in parts:
            total = part if total is None else total.merge(part)
            bar.update(count)
            if enough(total):
                break
    assert total is not None
    return total


def contiguous(paths: AnyArray) -> AnyArray:
    return np.ascontiguousarray(paths, np.float32 if paths.dtype == np.float32 else np.float64)


def by_hurst(chunk: xr.Dataset) -> list[AnyArray]:
    """A chunk's paths as (sample, t), for each H and within that for each component."""
    values = chunk.variables["paths"].transpose(*SERIES, missing_dims="ignore").values
    return [values[place] for place in np.ndindex(values.shape[:-2])]
