"""The options that several commands share, and the parsers of their values.

A parser turns the text of an option into the argument that dfbm's functions take, and returns None
for an option that is unset. The functions check the values.
"""

import importlib
import os
import re
import runpy
import sys
from decimal import Decimal, InvalidOperation
from typing import Annotated, Any

import typer

_MAX_COUNT = 10**30  # beyond any limit of dfbm's, and still quick to turn into an int
# A slash and a later letter, or a suffix. Neither "1/2" nor "1.e-3" looks like a file.
_FILE_NAME = re.compile(r"/.*[A-Za-z]|\.[A-Za-z]{2}")
_UNIFORM = re.compile(r"uniform[:(](?P<bounds>.*?)\)?", re.IGNORECASE)


def option(metavar: str | None, text: str, *names: str, **limits: Any) -> Any:
    """Declare an option with the help `text`. Without `names`, its parameter names it."""
    return typer.Option(*names, metavar=metavar, help=text, **limits)


def switch(name: str, text: str) -> Any:
    """Declare a flag that takes no value, and has no --no- form."""
    return typer.Option(name, help=text)


Json = Annotated[bool, switch("--json", "Print the result as JSON.")]
Store = Annotated[str, typer.Argument(metavar="STORE", help="A folder, or an s3:// URL.")]

# Where the work runs.
Workers = Annotated[
    int | None, option("N", "Start N local worker processes. Unset: use threads.", min=1)
]
MemoryLimit = Annotated[str | None, option("SIZE", "For each local worker, such as 2GB.")]
Scheduler = Annotated[str | None, option("ADDRESS", "Use a running dask scheduler.")]

# The data, and how to read them.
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
Missing = Annotated[
    list[str] | None, option("MARK", "What marks a missing value, such as -99.99; or none.")
]
Axes = Annotated[str | None, option("NAMES", "The axes of a bare array, as in sample,component,t.")]

# The law of the paths.
ProcessName = Annotated[
    str | None,
    option(
        "NAME",
        "fbm, liouville, tempered:rate=R, ornstein_uhlenbeck:theta=T, arfima or "
        "arfima:ar1=A,ma1=M; or your own, as FILE.py:NAME or MODULE:NAME.",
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


def joined(repeats: list[str] | None) -> str | None:
    """Join the values of a repeated option with commas, as if it had been given once."""
    return ",".join(repeats) if repeats else None


def parse_numbers(flag: str, text: str) -> list[float]:
    """Parse numbers separated by commas. `flag` names the option in an error."""
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"{flag} must be numbers separated by commas, got {text!r}") from None


def parse_count(flag: str, text: str) -> int:
    """Parse a whole number, which may be written as 1e6. `flag` names the option in an error."""
    try:
        value = Decimal(text)
        if value == value.to_integral_value() and abs(value) < _MAX_COUNT:
            return int(value)
    except InvalidOperation:
        pass
    raise ValueError(f"{flag} must be a whole number, such as 20000 or 1e6, got {text!r}")


def parse_times(file: str | None) -> Any:
    """Read the times in the file that --times names."""
    from dfbm.files.option_files import read_times

    return None if file is None else read_times(file)


def parse_missing(repeats: list[str] | None) -> list[str] | None:
    """Parse --missing into its marks. Commas separate them, but for the one in -99,99."""
    if not repeats:
        return None
    marks = []
    for text in repeats:
        marks += [text] if re.fullmatch(r"-?\d+,\d+", text) else text.split(",")
    return marks


def parse_hurst(repeats: list[str] | None) -> Any:
    """Parse --hurst, which may be repeated, into a number, a list of numbers or a `Uniform`."""
    from dfbm import Uniform

    if repeats is None:
        return None
    parts = [_parse_one_hurst(text) for text in repeats]
    if len(parts) == 1:
        return parts[0]
    hursts = []
    for part in parts:
        if isinstance(part, Uniform):
            raise ValueError("--hurst uniform cannot be given with another --hurst")
        hursts += part if isinstance(part, list) else [part]
    return hursts


def _parse_one_hurst(text: str) -> Any:
    """Parse one --hurst: numbers, the name of a file of them, or uniform:LOW,HIGH."""
    from dfbm import Uniform

    if uniform := _UNIFORM.fullmatch(text):
        listed = re.sub("low=|high=", "", uniform["bounds"]).replace(":", ",")
        bounds = parse_numbers("--hurst uniform", listed)
        if len(bounds) != 2:
            raise ValueError(f"--hurst must be written uniform:LOW,HIGH, got {text!r}")
        return Uniform(*bounds)
    if _names_a_file(text):
        return _read_numbers(text)
    hursts = parse_numbers("--hurst", text)
    # A number stands for every sample, step or component, which a list of one would not.
    return hursts[0] if len(hursts) == 1 else hursts


def parse_correlation(text: str | None) -> Any:
    """Parse --correlation into one number or the rows of a matrix."""
    if text is None:
        return None
    if _names_a_file(text):
        return _read_numbers(text)
    rows = [parse_numbers("--correlation", row) for row in text.split(";")]
    if len(rows) > 1:
        return rows
    entries = rows[0]
    if len(entries) == 1:
        return entries[0]
    size = round(len(entries) ** 0.5)  # a square matrix may be written without its semicolons
    return [entries[start : start + size] for start in range(0, len(entries), size)]


def _names_a_file(text: str) -> bool:
    """Return whether an option that takes numbers was given the name of a file instead."""
    return bool(_FILE_NAME.search(text)) or (text[:1].isalpha() and os.path.exists(text))


def _read_numbers(file: str) -> Any:
    """Read a file into a number, a list of numbers or a list of rows."""
    from dfbm.files.option_files import read_numbers

    return read_numbers(file).tolist()


def parse_given(text: str | None, noise: float | None) -> Any:
    """Parse --given and --given-noise into the observations' times, values and noise."""
    if text is None:
        if noise is not None:
            raise ValueError("--given-noise needs --given")
        return None
    if ":" in text and not os.path.exists(text):
        pairs = [parse_numbers("--given", pair.replace(":", ",")) for pair in text.split(",")]
        if any(len(pair) != 2 for pair in pairs):
            raise ValueError(f"--given must be a file, or written as in 0.5:1.2,1:0; got {text!r}")
        times, values = zip(*pairs, strict=True)
        return times, values, noise or 0.0
    return _read_given(text, noise)


def _read_given(file: str, noise: float | None) -> Any:
    """Read observations from a file, whose noise is either a column of it or `noise`."""
    from dfbm.files.option_files import read_observations

    times, values, noise_column = read_observations(file)
    if noise_column is None:
        return times, values, noise or 0.0
    if noise is not None:
        raise ValueError(f"{file} has a column of noise: leave out --given-noise")
    return times, values, noise_column


def parse_process(text: str | None, *, keep_class: bool = False) -> Any:
    """Load the user's `Process` that FILE.py:NAME or MODULE:NAME names; return other text as it is.

    A user's code runs only if it is named here, never because a store names it. A class is made
    into an instance, unless `keep_class`.
    """
    from dfbm import Process
    from dfbm.laws.registry import PROCESSES, WITH_PARAMETERS

    source, _, name = (text or "").rpartition(":")
    if not source or not name.isidentifier() or source in PROCESSES | WITH_PARAMETERS:
        return text
    process = load_object("--process", source, name)
    if isinstance(process, type) and issubclass(process, Process):
        return process if keep_class else process()
    if not isinstance(process, Process):
        raise ValueError(f"--process {text}: {source} has no dfbm.Process named {name}")
    return process


def load_object(flag: str, source: str, name: str) -> Any:
    """Return the object of this name in a Python file or a module, or None if there is none."""
    is_file = source.endswith(".py")
    # A file can import its neighbours, as it could if it were run.
    sys.path.append(os.path.dirname(os.path.abspath(source)) if is_file else os.getcwd())
    try:
        if is_file:
            return runpy.run_path(source).get(name)
        return getattr(importlib.import_module(source), name, None)
    except ModuleNotFoundError as error:
        raise ValueError(f"{flag} {source}:{name}: {error}") from None
