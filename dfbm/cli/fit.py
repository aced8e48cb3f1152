"""`dfbm fit`."""

import json
import os
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from dfbm.cli import options
from dfbm.cli.clusters import client_for
from dfbm.cli.options import option, switch
from dfbm.cli.plot import check_figure_file, save_fit_figure

if TYPE_CHECKING:
    import xarray as xr

    from dfbm.inference.likelihood.fit import Fit


# Parse the option `--predict` of `dfbm fit`.


_LONGEST_FILE = 2**26  # characters that are read
_WEEKDAY = re.compile(r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*", re.IGNORECASE)
_MONTH_AND_DAY = re.compile(r"(?:[a-z]+, )?[a-z]{3,}\.? \d\d?", re.IGNORECASE)


@dataclass(frozen=True)
class ForecastRequest:
    """What `--predict` asks for. A file may give both numbers and dates."""

    steps_ahead: int | None = None
    numbers: Any = None  # a list or an array
    dates: Sequence[str] = ()  # as they were written


def _cells(line: str) -> list[str]:
    """Split at commas, semicolons and tabs, but not within a date such as "Mon, Mar 25, 2024"."""
    cells: list[str] = []
    for part in re.split(r"[,;\t]", line):
        cell = part.strip().strip('"')
        before = cells[-1] if cells else ""
        is_year = _MONTH_AND_DAY.fullmatch(before) and re.match(r"\d{4}\b", cell)
        is_clock = re.search(r"\d{4}$", before) and re.match(r"\d\d?:\d\d", cell)
        if _WEEKDAY.fullmatch(before) or is_year or is_clock:
            cells[-1] += f", {cell}"
        else:
            cells.append(cell)
    return cells


def _dates_in(file: str) -> list[str]:
    """The first column of dates or durations in a text file; empty if there is none."""
    from dfbm.files.dates import is_date, is_duration

    if not os.path.isfile(file) or file.endswith(".npy"):
        return []
    with open(file, encoding="utf-8-sig", errors="replace") as stream:
        lines = stream.read(_LONGEST_FILE).splitlines()
    rows = (_cells(line) for line in lines if re.match(r"[^#]*\d", line))
    for row in rows:
        for column, cell in enumerate(row):
            if is_date(cell) or is_duration(cell):
                return [cell, *(later[min(column, len(later) - 1)] for later in rows)]
    return []


def _names_a_file(text: str) -> bool:
    from dfbm.files.dates import is_date

    return os.path.exists(text) or bool(re.search(r"\.[A-Za-z]{2}", text) and not is_date(text))


def wanted_in(text: str) -> ForecastRequest:
    """Read `+N`, the name of a file of times, or times with commas between them."""
    if re.fullmatch(r"\+\d+", text):
        return ForecastRequest(steps_ahead=int(text))
    if _names_a_file(text):
        dates = _dates_in(text)
        try:
            return ForecastRequest(numbers=options.times_in(text), dates=dates)
        except ValueError:
            if not dates:
                raise
            return ForecastRequest(dates=dates)
    cells = _cells(text)
    if not all(re.search(r"\d", cell) and not re.fullmatch(r"\+\d+", cell) for cell in cells):
        raise ValueError(
            f"--predict must be numbers or dates, with commas, or a file, or one +N; got {text!r}"
        )
    try:
        return ForecastRequest(numbers=[float(cell) for cell in cells])
    except ValueError:
        return ForecastRequest(dates=cells)


_ROWS = 200  # of a table on the terminal
_KEYWORD = re.compile(r"\b(each|noise|log|increments|transpose|drift)=True|time_column='none'")


def _in_flags(advice: str) -> str:
    """Put flags in place of Python's keywords. The text must quote nothing from the data."""
    return _KEYWORD.sub(lambda found: f"--{found[1] or 'time-column none'}", advice)


def _table(dataset: "xr.Dataset") -> str:
    from dfbm.model.formatting import printable

    frame = dataset.to_dataframe().reset_index()
    more = f"\n… and {len(frame) - _ROWS:,} more rows, which --json gives" * (len(frame) > _ROWS)
    labels = [name for name in frame if name not in dataset.data_vars]
    frame = frame[[*labels, *dataset.data_vars]].head(_ROWS)
    formats: dict[Any, Any] = dict.fromkeys(dataset.data_vars, "{:.6g}".format)
    for name in labels:
        if frame[name].dtype.kind == "f":  # a clock time needs all its digits
            formats[printable(name)] = _all_digits
        elif frame[name].dtype.kind == "O":
            frame[name] = [printable(str(label)) for label in frame[name]]
    return str(frame.rename(columns=printable).to_string(index=False, formatters=formats)) + more


def _all_digits(number: float) -> str:
    """A label that can be typed in again, which the six digits of a time in a message cannot.

    It leaves out the last digit or two, which arithmetic spoils in 0.1 + 0.2, unless it is large.
    """
    if number.is_integer():
        return f"{number:.0f}"
    return f"{number:.16g}" if abs(number) >= 1e9 else f"{number:.14g}"


def _of_each(found: "Fit", names: list[str]) -> "xr.Dataset":
    import xarray as xr

    from dfbm.inference.likelihood.fit import labels_apart

    low, high = found.interval
    columns = {"hurst": found.hurst, "low": low, "high": high}
    columns |= {name: getattr(found, name) for name in names}
    return xr.Dataset({name: labels_apart(values, columns) for name, values in columns.items()})


def _forecast(found: "Fit", wanted: ForecastRequest) -> "xr.Dataset":
    """The forecast. Of a file with both, it takes the dates if the data have dates."""
    from dfbm.inference.likelihood.fit import account_of

    intake = account_of(found).intake
    if wanted.steps_ahead is not None:
        return found.predict(intake.ahead(wanted.steps_ahead))
    has_dates = intake.epoch is not None or (intake.dates_replaced and not intake.foreign_units)
    if wanted.numbers is None or (wanted.dates and has_dates):
        return found.predict(wanted.dates)
    return found.predict(wanted.numbers)


def fit(
    source: options.Data,
    drift: Annotated[bool, option(None, "Fit a drift for each path.")] = True,
    noise: Annotated[bool, switch("--noise", "Fit measurement noise.")] = False,
    exposure: Annotated[
        float, option("W", "Each value is a mean over a window this long, in the times' unit.")
    ] = 0.0,
    each: Annotated[bool, switch("--each", "Fit every path alone.")] = False,
    log: Annotated[bool, switch("--log", "The logarithm of the values is the path.")] = False,
    predict: Annotated[
        list[str] | None,
        option("TIMES", "Forecast at these times or dates, at a file's, or +N steps ahead."),
    ] = None,
    times: options.Times = None,
    horizon: Annotated[
        float | None, option("T", "The time from the first value to the last.")
    ] = None,
    increments: options.Increments = False,
    transpose: options.Transpose = False,
    variable: options.VariableName = None,
    path_column: options.PathColumn = None,
    time_column: options.TimeColumn = None,
    date_format: options.DateFormat = None,
    plot: Annotated[str | None, option("FILE", "Draw the fit as PNG, SVG or PDF.")] = None,
    workers: options.Workers = None,
    memory_limit: options.MemoryLimit = None,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
) -> None:
    """Fit fBm to data, test the model, and forecast.

    The exit status is 0 whether or not the model fits.
    """
    import dfbm
    from dfbm.inference.likelihood.fit import account_of, plain

    if plot is not None:
        check_figure_file(plot)
    wanted = wanted_in(",".join(predict)) if predict else None
    grid = options.times_in(times)
    with client_for(workers, scheduler, memory_limit), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "H is at the edge")  # the summary says it
        found = dfbm.fit(
            source,
            drift=drift,
            noise=noise,
            exposure=exposure,
            each=each,
            log=log,
            times=grid,
            horizon=horizon,
            increments=increments,
            transpose=transpose,
            variable=options.joined(variable),
            path_column=options.joined(path_column),
            time_column=time_column,
            date_format=date_format,
        )
    if not as_json:
        account = account_of(found)
        lines = [_in_flags(account.findings()), account.reading()]
        print("\n".join(filter(None, lines)), flush=True)
    forecast = None if wanted is None else _forecast(found, wanted)
    if plot is not None:
        save_fit_figure(found, plot, forecast)
    if as_json:
        parts = {} if forecast is None else {n: plain(forecast[n]) for n in ("t", "mean", "std")}
        result = found.to_dict() | ({"predict": parts} if parts else {})
        for key in "misfits", "notes":
            result[key] = [_in_flags(advice) for advice in result[key]]
        print(json.dumps(result, indent=2, allow_nan=False))
        return
    if each:
        print(_table(_of_each(found, ["sigma", *["drift"] * drift, *["noise"] * noise, "p_value"])))
    if forecast is not None:
        print(f"Forecast{' of the logarithm' * log}:\n{_table(forecast)}")
