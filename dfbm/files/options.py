"""The options that say how to read other tools' data.

The user gives a `Reading`, and the function that reads gives a `CallerNeeds`. The readers of the
formats get what concerns them of both as `ReaderOptions`.
"""

from dataclasses import dataclass
from typing import Self, TypedDict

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


@dataclass(frozen=True)
class CallerNeeds:
    """What the calling function needs from the data."""

    relative: bool = False  # the first value of a path is its start, whatever it is
    summed: bool = True  # increments are to be added up
    complete: bool = False  # every path must have every time
    components: bool = False  # a third axis, or x beside y, holds components
    free: bool = False  # only differences of times matter, and the times keep their unit


@dataclass(frozen=True)
class ReaderOptions:
    """The reading options, and what the caller needs from the data, as the readers take them."""

    transpose: bool = False
    variable: str | None = None
    path_column: str | None = None
    time_column: str | None = None
    date_format: str | None = None
    last_time: float | None = None  # if `times` or `horizon` gave it
    times_given: bool = False  # an option gave all the times
    components: bool = False  # see `CallerNeeds.components`
    free_times: bool = False  # see `CallerNeeds.free`

    @classmethod
    def build(cls, reading: Reading, purpose: CallerNeeds, last_time: float | None) -> Self:
        """Combine the user's options with the caller's, and turn lists of names into text."""
        return cls(
            transpose=reading.get("transpose", False),
            variable=_text_option(reading, "variable"),
            path_column=_text_option(reading, "path_column"),
            time_column=_text_option(reading, "time_column"),
            date_format=_text_option(reading, "date_format"),
            last_time=last_time,
            times_given=reading.get("times") is not None,
            components=purpose.components,
            free_times=purpose.free,
        )

    def refuse_table_options(self, *, allow_variable: bool) -> None:
        """Refuse the options that name columns, for data that are not a table."""
        if self.variable is not None and not allow_variable:
            raise ValueError("--variable applies only to tables, and to files of several arrays")
        if self.path_column is not None or self.time_column is not None:
            raise ValueError("--path-column and --time-column apply only to tables")


def _text_option(reading: Reading, name: str) -> str | None:
    """Return an option as the command line spells it, with commas between several names."""
    value = reading.get(name)
    if value is None:
        return None
    if isinstance(value, list | tuple) and value:
        return ",".join(map(str, value))
    if not isinstance(value, str | int):
        raise TypeError(f"{name} must be a name or a list of names, got {type(value).__name__}")
    return str(value)
