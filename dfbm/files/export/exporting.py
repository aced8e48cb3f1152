"""One pass from a source of chunks into a file."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, BinaryIO, Self

import xarray as xr

from dfbm.compute.progress import progress_bar
from dfbm.compute.sources import Drawn
from dfbm.files.export.cargo import Cargo, Encoding
from dfbm.files.export.targets import Destination
from dfbm.model.variables import VARIABLES
from dfbm.store.read import Stored


@dataclass(eq=False)
class _Pieces:
    each: list[Any]

    def merge(self, later: Self) -> Self:
        self.each += later.each
        return self


def _encode(encoding: Encoding, names: tuple[str, ...], chunk: xr.Dataset) -> _Pieces:
    return _Pieces(encoding.pieces(names, chunk))


def _chosen(offered: list[str], asked: list[str] | None, several: bool) -> list[str]:
    if asked is None:
        return offered if several else ["paths"]
    if unknown := [name for name in asked if name not in offered]:
        raise ValueError(f"variables must be among {', '.join(offered)}, got {unknown[0]!r}")
    names = [name for name in offered if name in asked]
    if len(names) > 1 and not several:
        raise ValueError(
            f"this format holds one variable, and {' and '.join(names)} are asked for: "
            "write a file for each, with the same seed, or one .nc file"
        )
    return names


@dataclass(frozen=True, eq=False)
class Export:
    source: Drawn | Stored
    target: Destination
    cargo: Cargo

    @classmethod
    def of(cls, source: Drawn | Stored, target: Destination, variables: list[str] | None) -> Self:
        whole = source.template()
        names = _chosen(list(map(str, whole.data_vars)), variables, target.encoding.holds_several)
        if isinstance(source, Drawn):
            needed = (name for name in source.names if name in names or VARIABLES[name].is_label)
            source = replace(source, names=tuple(needed))
        frame = whole.drop_vars(set(whole.data_vars) - set(names))
        frame = frame.drop_dims(set(frame.dims) - set(whole[names].dims))
        return cls(replace(source, bulky=True), target, Cargo(frame, source.samples))

    @property
    def size(self) -> int:
        """About how many bytes it will take."""
        return self.target.encoding.size(self.cargo)

    def require_room(self) -> None:
        self.target.outlet.require_room(self.size)

    def run(self, progress: bool | None) -> bool:
        """Return whether all was written: the reader of a pipe may leave early."""
        return self.target.outlet.fill(partial(self._write, progress=progress))

    def _write(self, file: BinaryIO, progress: bool | None) -> None:
        encoding = self.target.encoding
        parts = self.source.summaries(partial(_encode, encoding, self.cargo.names), progress)

        def pieces(bar: Any) -> Iterator[Any]:
            for count, part in parts:
                while part.each:  # each is freed once it is written
                    yield part.each.pop(0)
                bar.update(count)

        with closing(parts), progress_bar("writing", self.cargo.samples, show=progress) as bar:
            encoding.write(file, self.cargo, pieces(bar))
