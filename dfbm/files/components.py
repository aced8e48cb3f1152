"""`Components`: which paths are the coordinates of one track, such as a particle's x and y."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from dfbm.model import AnyArray, Indices

# A name with x, y or z as a word of its own, as in "x", "x2", "head_x" and "POSITION_X (µm)".
_WITH_AXIS = re.compile(r"(?P<before>.*)(?<![a-z])(?P<axis>[xyz])(?![a-z])(?P<after>.*)", re.I)


@dataclass(frozen=True, eq=False)
class Components:
    """The coordinates of some tracks. By default each path is a track of its own."""

    names: tuple[Any, ...] = (0,)
    paths: Indices | None = None  # (track, component); None if a track's paths are consecutive
    track_labels: dict[str, AnyArray] = field(default_factory=dict)  # a table's, by their column

    @classmethod
    def from_column_names(cls, names: Sequence[str]) -> Self | None:
        """Return the tracks of a table with a column for each path, if its names show any."""
        tracks: dict[str, dict[str, int]] = {}
        for number, name in enumerate(names):
            match = _WITH_AXIS.fullmatch(name)
            if match is None:
                return None
            track = (match["before"] + match["after"]).strip("._-/ ")
            tracks.setdefault(track, {})[match["axis"].lower()] = number
        axes = sorted({axis for track in tracks.values() for axis in track})
        if len(axes) < 2 or len(axes) * len(tracks) != len(names):
            return None
        if any(len(track) < len(axes) for track in tracks.values()):
            return None
        paths = np.array([[track[axis] for axis in axes] for track in tracks.values()])
        labels = {"track": np.array(list(tracks), object)} if len(tracks) > 1 else {}
        return cls(tuple(axes), paths, labels)

    @property
    def axes(self) -> list[str]:
        """For each component x, y or z, if the names show that; and otherwise its number."""
        matches = [_WITH_AXIS.fullmatch(str(name)) for name in self.names]
        axes = [match["axis"].lower() for match in matches if match]
        return axes if len(set(axes)) == len(self) else [str(i) for i in range(len(self))]

    def __len__(self) -> int:
        return len(self.names)

    def paths_of(self, tracks: Indices) -> Indices:
        """Return the numbers of the paths of some tracks, with the axes (track, component)."""
        if self.paths is None:
            return np.add.outer(tracks * len(self), np.arange(len(self)))
        return self.paths[tracks]

    def of_paths(self, numbers: Indices) -> Indices:
        """Return which component each of some paths is."""
        if self.paths is None:
            return numbers % len(self)
        return self._of_each_path[numbers]

    def consecutive(self) -> Self:
        """Return the same components, for paths that were put in the order of their tracks."""
        return replace(self, paths=None)

    @cached_property
    def _of_each_path(self) -> Indices:
        assert self.paths is not None
        return np.argsort(self.paths, axis=None) % len(self)
