"""Options that several commands share, and the reading of their values."""

from decimal import Decimal, InvalidOperation
from typing import Annotated, Any

import typer


def option(metavar: str | None, text: str, *names: str, **limits: Any) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, **limits)


def switch(name: str, text: str) -> Any:
    return typer.Option(name, help=text)


Json = Annotated[bool, switch("--json", "Print the result as JSON.")]
Store = Annotated[str, typer.Argument(metavar="STORE", help="A folder, or an s3:// URL.")]
Workers = Annotated[
    int | None, option("N", "Start N local worker processes. Unset: use threads.", min=1)
]
MemoryLimit = Annotated[str | None, option("SIZE", "For each local worker, such as 2GB.")]
Scheduler = Annotated[str | None, option("ADDRESS", "Use a running dask scheduler.")]
Times = Annotated[str | None, option("FILE", "A text or .npy file of increasing times.")]
Data = Annotated[
    str,
    typer.Argument(
        metavar="SOURCE", help="A store; a table or an array in a file; or - for standard input."
    ),
]
Horizon = Annotated[float | None, option("T", "The end of an even grid. Unset: 1.")]
Increments = Annotated[bool, switch("--increments", "The data are increments.")]
Transpose = Annotated[bool, switch("--transpose", "Paths run down the columns.")]
VariableName = Annotated[
    list[str] | None, option("NAME", "The variable, or the columns, that hold the paths.")
]
PathColumn = Annotated[
    list[str] | None, option("NAME", "In a long table, the columns that name each row's path.")
]
TimeColumn = Annotated[str | None, option("NAME", "The column of times; none to count the rows.")]
DateFormat = Annotated[str | None, option("FORMAT", "How dates are spelled, such as %d/%m/%Y.")]


def times_in(file: str | None) -> Any:
    from dfbm.files.times import read_times

    return None if file is None else read_times(file)


def joined(given: list[str] | None) -> str | None:
    """An option that takes a list may be repeated."""
    return ",".join(given) if given else None


def numbers(option: str, text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"{option} must be numbers separated by commas, got {text!r}") from None


def count(option: str, text: str) -> int:
    """A whole number, which may be written as 1e6."""
    try:
        value = Decimal(text)
        if value == value.to_integral_value() and abs(value) < 10**30:
            return int(value)
    except InvalidOperation:
        pass
    raise ValueError(f"{option} must be a whole number, such as 20000 or 1e6, got {text!r}")
