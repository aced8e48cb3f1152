"""Options that several commands share, and the reading of their values."""

import importlib
import os
import re
import runpy
import sys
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
    from dfbm.files.option_files import read_times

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


# The options for the family of processes, and the reading of their values.


ProcessName = Annotated[
    str | None,
    option(
        "NAME",
        "fbm, liouville, tempered:rate=R, ornstein_uhlenbeck:theta=T; or your own, as "
        "FILE.py:NAME or MODULE:NAME.",
    ),
]
Along = Annotated[
    str | None, option(None, "H, sample, t or component: along which --hurst varies.")
]
Correlation = Annotated[
    str | None,
    option("R|FILE", "Between components: one number, rows as in '1,0.5;0.5,1', or a file."),
]

Given = Annotated[
    str | None,
    option("T:X,…|FILE", "Condition on these values, or on those of a file with their times."),
]
GivenNoise = Annotated[float | None, option("SD", "The deviation of the given values' errors.")]


def _in_file(text: str) -> Any:
    """The numbers in it, if this is the name of a file and not numbers themselves."""
    if not re.search(r"/.*[A-Za-z]|\.[A-Za-z]{2}", text) and not (
        text[:1].isalpha() and os.path.exists(text)
    ):
        return None
    from dfbm.files.option_files import read_numbers

    return read_numbers(text).tolist()


def hurst_in(given: list[str], along: str | None) -> Any:
    """The values of --hurst, which may be repeated."""
    import dfbm

    if len(given) > 1:
        parts = [hurst_in([text], None) for text in given]
        if any(isinstance(part, dfbm.Uniform) for part in parts):
            raise ValueError("--hurst uniform cannot be given with another --hurst")
        return [h for part in parts for h in (part if isinstance(part, list) else [part])]
    text = given[0]
    if found := re.fullmatch(r"(?i)uniform[:(](.*?)\)?", text):
        bounds = numbers("--hurst uniform", re.sub("low=|high=", "", found[1]).replace(":", ","))
        if len(bounds) != 2:
            raise ValueError(f"--hurst must be written uniform:LOW,HIGH, got {text!r}")
        return dfbm.Uniform(*bounds)
    values = numbers("--hurst", text) if (read := _in_file(text)) is None else read
    lone = isinstance(values, list) and len(values) == 1 and along not in (None, "H")
    return values[0] if lone else values


def correlation_from(text: str | None) -> Any:
    if text is None:
        return None
    if (read := _in_file(text)) is not None:
        return read
    rows = [numbers("--correlation", row) for row in text.split(";")]
    if len(rows) > 1:
        return rows
    size = round(len(rows[0]) ** 0.5)
    if size == 1 == len(rows[0]):
        return rows[0][0]
    return [rows[0][start : start + size] for start in range(0, len(rows[0]), size)]


def given_from(text: str | None, noise: float | None) -> Any:
    if text is None:
        if noise is not None:
            raise ValueError("--given-noise needs --given")
        return None
    if ":" in text and not os.path.exists(text):
        pairs = [numbers("--given", pair.replace(":", ",")) for pair in text.split(",")]
        if any(len(pair) != 2 for pair in pairs):
            raise ValueError(f"--given must be a file, or written as in 0.5:1.2,1:0; got {text!r}")
        return *zip(*pairs, strict=True), noise or 0.0
    from dfbm.files.option_files import read_observations

    times, values, own = read_observations(text)
    if own is not None and noise is not None:
        raise ValueError(f"{text} has a column of noise: leave out --given-noise")
    return times, values, (noise or 0.0) if own is None else own


def process_in(text: str | None) -> Any:
    """Code runs only if it is named here, never because a store names it."""
    from dfbm import Process
    from dfbm.laws.registry import PROCESSES, WITH_PARAMETERS

    source, _, name = (text or "").rpartition(":")
    if not source or not name.isidentifier() or source in PROCESSES | WITH_PARAMETERS:
        return text
    if source.endswith(".py"):
        found = runpy.run_path(source).get(name)
    else:
        sys.path.append(os.getcwd())
        try:
            found = getattr(importlib.import_module(source), name, None)
        except ModuleNotFoundError as error:
            raise ValueError(f"--process {text}: {error}") from None
    found = found() if isinstance(found, type) and issubclass(found, Process) else found
    if not isinstance(found, Process):
        raise ValueError(f"--process {text}: {source} has no dfbm.Process named {name}")
    return found
