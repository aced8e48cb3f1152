"""The options that say how to read other tools' data.

The user gives a `Reading`, and the function that reads gives a `CallerNeeds`. The readers of the
formats get what concerns them of both as `ReaderOptions`.
"""

from dataclasses import dataclass
from numbers import Real
from typing import Any, Self, TypedDict

import numpy as np
from numpy.typing import ArrayLike


class Reading(TypedDict, total=False):
    """The reading options as the user gives them. `docs/reference/files.md` explains each."""

    times: ArrayLike | None
    horizon: float | None
    increments: bool
    transpose: bool
    variable: str | None
    path_column: str | None
    time_column: str | None
    date_format: str | None
    missing: Any
    axes: Any


@dataclass(frozen=True)
class CallerNeeds:
    """What the calling function needs from the data. None of it changes a table's layout."""

    relative: bool = False  # the first value of a path is its start, whatever it is
    summed: bool = True  # increments are to be added up. The estimators take them as they are
    complete: bool = False  # every path must have every time
    components: bool = False  # a third axis, or x beside y, holds components
    free: bool = False  # only differences of times matter, and the times keep their unit


@dataclass(frozen=True)
class MissingMarks:
    """The user's marks for a missing value."""

    numbers: tuple[float, ...] = ()
    words: tuple[str, ...] = ()
    none: bool = False  # the user says that every other number is a true value

    @property
    def negative_numbers(self) -> tuple[float, ...]:
        """The marks that also stand for a missing time or name. One such as 0 is a proper one."""
        return tuple(mark for mark in self.numbers if mark < 0)

    @classmethod
    def from_option(cls, missing: Any) -> Self:
        """Take a mark or a list of them. "none" or an empty list says that there are no more."""
        if missing is None:
            return cls()
        is_list = np.iterable(missing) and not isinstance(missing, str | bytes)
        numbers = []
        words = []
        for mark in missing if is_list else [missing]:
            if isinstance(mark, bool) or not isinstance(mark, str | Real):
                raise TypeError(f"missing must be numbers or texts, got {type(mark).__name__}")
            try:
                numbers.append(float(str(mark).replace(",", ".").replace("−", "-")))
            except ValueError:
                words.append(str(mark).strip())
        return cls(tuple(numbers), tuple(words), none="none" in words or not (numbers or words))


@dataclass(frozen=True)
class ReaderOptions:
    """The reading options, and what the caller needs from the data, as the readers take them."""

    increments: bool = False
    transpose: bool = False
    variable: str | None = None
    path_column: str | None = None
    time_column: str | None = None
    date_format: str | None = None
    missing: MissingMarks = MissingMarks()
    axes: tuple[str, ...] = ()  # their names, as the user spells them
    last_time: float | None = None  # if `times` or `horizon` gave it
    times_given: bool = False  # an option gave all the times
    needs: CallerNeeds = CallerNeeds()

    @classmethod
    def build(cls, reading: Reading, needs: CallerNeeds, last_time: float | None) -> Self:
        """Combine the user's options with the caller's, and turn lists of names into text."""
        axes = _text_option(reading, "axes")
        if axes is not None and reading.get("transpose"):
            raise ValueError("--axes says which way the paths run; omit --transpose")
        return cls(
            increments=reading.get("increments", False),
            transpose=reading.get("transpose", False),
            variable=_text_option(reading, "variable"),
            path_column=_text_option(reading, "path_column"),
            time_column=_text_option(reading, "time_column"),
            date_format=_text_option(reading, "date_format"),
            missing=MissingMarks.from_option(reading.get("missing")),
            axes=() if axes is None else tuple(map(str.strip, axes.split(","))),
            last_time=last_time,
            times_given=reading.get("times") is not None,
            needs=needs,
        )

    def refuse_table_options(self, *, allow_variable: bool) -> None:
        """Refuse the options that name columns, for data that are not a table."""
        if self.variable is not None and not allow_variable:
            raise ValueError("--variable applies only to tables, and to files of several arrays")
        if self.path_column is not None or self.time_column is not None:
            raise ValueError("--path-column and --time-column apply only to tables")


def _text_option(reading: Reading, name: str) -> str | None:
    """Return an option as the command line spells it.

    Commas stand between several names, and slashes between the levels of one, as in head/x.
    """
    value = reading.get(name)
    if value is None:
        return None
    if isinstance(value, list | tuple) and value:
        levels = (item if isinstance(item, tuple) else (item,) for item in value)
        return ",".join("/".join(map(str, names)) for names in levels)
    if not isinstance(value, str | int):
        raise TypeError(f"{name} must be a name or a list of names, got {type(value).__name__}")
    return str(value)
