"""Statistics in one pass over the samples.

A statistic has three steps. A function summarises each chunk, the summaries are merged in the order
of their samples, and the caller turns the last one into its answer.
"""

from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass
from typing import Generic, Protocol, Self, TypeVar

import numpy as np
import xarray as xr

from dfbm.compute.progress import progress_bar
from dfbm.model import AnyArray

PATH_DIMS = (
    "H",
    "component",
    "sample",
    "t",
)  # the order of dimensions in which statistics take paths


class Summary(Protocol):
    """What a statistic keeps of some consecutive samples."""

    def merge(self, later: Self) -> Self:
        """Return the summary of these samples followed by the later ones. It may reuse `self`."""


T = TypeVar("T")
S = TypeVar("S", bound=Summary)
Summarise = Callable[[xr.Dataset], S]  # makes the summary of one chunk
Summaries = Generator[tuple[int, S], None, None]  # each with the number of samples that it covers


def merge(earlier: S, later: S) -> S:
    """Return the summary of two consecutive runs of samples."""
    return earlier.merge(later)


@dataclass(eq=False)
class Collected(Generic[T]):
    """A summary that keeps one item of each run of samples, in order."""

    items: list[T]

    def merge(self, later: Self) -> Self:
        self.items += later.items
        return self


@dataclass(eq=False)
class PerHurst(Generic[S]):
    """One summary for each H, and within that for each component."""

    summaries: list[S]

    def merge(self, later: Self) -> Self:
        pairs = zip(self.summaries, later.summaries, strict=True)
        return type(self)([first.merge(second) for first, second in pairs])


class Source(Protocol):
    """Samples that can be summarised chunk by chunk: drawn, stored, or held by xarray."""

    @property
    def samples(self) -> int:
        """The number of samples."""

    @property
    def chunk(self) -> int:
        """The most samples that are summarised at a time."""

    def template(self) -> xr.Dataset:
        """Return the Dataset with all its labels and no samples."""

    def summaries(self, summarise: Summarise[S], progress: bool | None) -> Summaries[S]:
        """Summarise every chunk, and yield the summaries of consecutive runs of them, in order."""


def one_pass(
    source: Source,
    summarise: Summarise[S],
    label: str,
    progress: bool | None,
    enough: Callable[[S], bool] = lambda total: False,
) -> S:
    """Return the summary of all the samples, or of the first ones whose summary is `enough`."""
    summaries = source.summaries(summarise, progress)
    total: S | None = None
    with closing(summaries), progress_bar(label, source.samples, show=progress) as bar:
        for count, summary in summaries:
            total = summary if total is None else total.merge(summary)
            bar.update(count)
            if enough(total):
                break
    assert total is not None
    return total


def contiguous(paths: AnyArray) -> AnyArray:
    """Return the paths as the kernels take them: in C order, and float32 or else float64."""
    return np.ascontiguousarray(paths, np.float32 if paths.dtype == np.float32 else np.float64)


def by_hurst(chunk: xr.Dataset) -> list[AnyArray]:
    """Return a chunk's paths as (sample, t), for each H and within that for each component."""
    values = chunk.variables["paths"].transpose(*PATH_DIMS, missing_dims="ignore").values
    return [values[index] for index in np.ndindex(values.shape[:-2])]
