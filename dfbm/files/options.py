"""How to read other tools' data. `docs/reference/files.md` explains each option."""

from dataclasses import dataclass
from typing import TypedDict

from numpy.typing import ArrayLike


class Reading(TypedDict, total=False):
    """As the user gives them."""

    times: ArrayLike | None
    horizon: float | None
    increments: bool
    transpose: bool
    variable: str | None
    path_column: str | None
    time_column: str | None
    date_format: str | None


@dataclass(frozen=True)
class Purpose:
    """What the function that reads makes of the paths."""

    relative: bool = False  # the first value of a path is its start, whatever it is
    summed: bool = True  # increments are to be added up
    complete: bool = False  # every path must have every time
    components: bool = False  # a third axis, or x beside y, holds components
    free: bool = False  # only differences of times matter, and they keep their unit


@dataclass(frozen=True)
class Hints:
    """What a reader needs of both."""

    transpose: bool = False
    variable: str | None = None
    path_column: str | None = None
    time_column: str | None = None
    date_format: str | None = None
    end: float | None = None  # the last time, if an option gave it
    timed: bool = False  # an option gave all the times
    components: bool = False
    free: bool = False

    @classmethod
    def of(cls, reading: Reading, purpose: Purpose, end: float | None) -> "Hints":
        names = "variable", "path_column", "time_column", "date_format"
        texts = [_text(name, reading.get(name)) for name in names]
        variable, path, time, spelling = texts
        timed, transpose = reading.get("times") is not None, reading.get("transpose", False)
        more = end, timed, purpose.components, purpose.free
        return cls(transpose, variable, path, time, spelling, *more)

    def require_no_columns(self, variable: bool) -> None:
        """For data that are no table, and have no `variable` to choose either."""
        if self.variable is not None and not variable:
            raise ValueError("--variable applies only to tables, and to files of several arrays")
        if self.path_column is not None or self.time_column is not None:
            raise ValueError("--path-column and --time-column apply only to tables")


def _text(name: str, value: object) -> str | None:
    if isinstance(value, list | tuple) and value:
        return ",".join(map(str, value))
    if value is not None and not isinstance(value, str | int):
        raise TypeError(f"{name} must be a name or a list of names, got {type(value).__name__}")
    return None if value is None else str(value)
