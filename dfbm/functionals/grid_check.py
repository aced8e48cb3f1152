"""How a statistic learns that its answer depends on the grid, and by how much.

A built-in functional may be called anywhere within a user's function. So the two do not pass
arguments, but share a context. While a statistic is `noting`, each maximum or passage says how it
watches its paths. The statistic may then evaluate some samples again while `varying` that, and
compare.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Self

from dfbm.model.progress import warn


class GridCheck(Enum):
    """A kind of functional whose values the grid may move, and how it is varied to show that."""

    # `monitoring` is unset. Varied, it is corrected; or on paths of no known law, it sees a grid
    # that is 8 times as coarse. The values move by about their bias.
    UNSET = auto()
    # It is corrected by a β that is not known exactly. Varied, β is lowered by `MAGNIFICATION`
    # times its doubt, and so the values move by that many times their bias.
    BETA = auto()
    # It is corrected, which leaves a smaller bias. Varied, it sees a coarser grid, on which the
    # values move by `MAGNIFICATION` times that bias.
    COARSER = auto()


MAGNIFICATION = 3


@dataclass
class GridNotes:
    """What the functionals that have run so far say of themselves."""

    checks: set[GridCheck] = field(default_factory=set)
    cautions: dict[str, None] = field(default_factory=dict)  # as a set that keeps its order

    def merge(self, later: Self) -> Self:
        self.checks |= later.checks
        self.cautions |= later.cautions
        return self

    def repeat(self) -> None:
        """Say all this again, to whoever is listening now."""
        for check in self.checks:
            note(check)
        for message in self.cautions:
            caution(message)


_notes: ContextVar[GridNotes | None] = ContextVar("notes", default=None)
_varied: ContextVar[GridCheck | None] = ContextVar("varied", default=None)


@contextmanager
def noting() -> Iterator[GridNotes]:
    """Collect the notes of the functionals that run within. Their cautions are not shown."""
    notes = GridNotes()
    token = _notes.set(notes)
    try:
        yield notes
    finally:
        _notes.reset(token)


@contextmanager
def varying(check: GridCheck) -> Iterator[None]:
    """Vary the functionals of this kind that are applied to labelled data within."""
    token = _varied.set(check)
    try:
        yield
    finally:
        _varied.reset(token)


def note(check: GridCheck) -> None:
    """Tell the statistic that is `noting`, if one is, that a functional of this kind is in use."""
    if notes := _notes.get():
        notes.checks.add(check)


def varied_kind() -> GridCheck | None:
    """Return the kind of functional that is to be varied now, if any."""
    return _varied.get()


def caution(message: str) -> None:
    """Warn that values may be further from the continuous path's than their errors say."""
    if notes := _notes.get():
        notes.cautions[message] = None
    else:
        warn(message)
