"""The command `dfbm fit`, with the parser of its option `--predict`, and its tables."""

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

_MAX_TABLE_ROWS = 200  # on the terminal
_MAX_FILE_CHARACTERS = 2**26  # that are searched for dates
_STEPS_AHEAD = re.compile(r"\+\d+")
_WEEKDAY = re.compile(r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*", re.IGNORECASE)
_MONTH_AND_DAY = re.compile(r"(?:[a-z]+, )?[a-z]{3,}\.? \d\d?", re.IGNORECASE)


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
    missing: options.Missing = None,
    axes: options.Axes = None,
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
    from dfbm.inference.likelihood.fit import summary_of

    if plot is not None:
        check_figure_file(plot)
    request = _parse_predict(",".join(predict)) if predict else None
    grid = options.parse_times(times)
    with client_for(workers, scheduler, memory_limit), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "H is (at the edge|not to be)")  # the summary says it
        result = dfbm.fit(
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
            missing=options.parse_missing(missing),
            axes=axes,
        )
    if not as_json:  # first, since the forecast may take long or fail
        summary = summary_of(result)
        lines = [_keywords_to_flags(summary.body()), summary.reading_line()]
        print("\n".join(filter(None, lines)), flush=True)
    forecast = None if request is None else _forecast(result, request)
    if plot is not None:
        save_fit_figure(result, plot, forecast)

    if as_json:
        print(_as_json(result, forecast))
        return
    if each:
        print(_format_table(_results_per_path(result, drift=drift, noise=noise)))
    if forecast is not None:
        print("Forecast of the logarithm:" if log else "Forecast:")
        print(_format_table(forecast))


@dataclass(frozen=True)
class _ForecastRequest:
    """The times that `--predict` asks for. A file may give both numbers and dates."""

    steps_ahead: int | None = None
    numbers: Any = None  # a list or an array
    dates: Sequence[str] = ()  # as they were written


def _parse_predict(text: str) -> _ForecastRequest:
    """Read `+N`, the name of a file of times, or times with commas between them."""
    if _STEPS_AHEAD.fullmatch(text):
        return _ForecastRequest(steps_ahead=int(text))
    if _is_file_name(text):
        dates = _dates_in_file(text)
        try:
            return _ForecastRequest(numbers=options.parse_times(text), dates=dates)
        except ValueError:
            if not dates:
                raise
            return _ForecastRequest(dates=dates)
    cells = _split_cells(text)
    if not all(re.search(r"\d", cell) and not _STEPS_AHEAD.fullmatch(cell) for cell in cells):
        raise ValueError(
            f"--predict must be numbers or dates, with commas, or a file, or one +N; got {text!r}"
        )
    try:
        return _ForecastRequest(numbers=[float(cell) for cell in cells])
    except ValueError:
        return _ForecastRequest(dates=cells)


def _is_file_name(text: str) -> bool:
    """Return True if the file exists, or if the text has an extension and is not a date."""
    from dfbm.files.dates import is_date

    return os.path.exists(text) or bool(re.search(r"\.[A-Za-z]{2}", text) and not is_date(text))


def _dates_in_file(file: str) -> list[str]:
    """Return the first column of dates or durations in a text file; empty if there is none."""
    from dfbm.files.dates import is_date, is_duration

    if not os.path.isfile(file) or file.endswith(".npy"):
        return []
    with open(file, encoding="utf-8-sig", errors="replace") as stream:
        lines = stream.read(_MAX_FILE_CHARACTERS).splitlines()
    rows = (_split_cells(line) for line in lines if re.match(r"[^#]*\d", line))
    for row in rows:
        for column, cell in enumerate(row):
            if is_date(cell) or is_duration(cell):
                # `rows` goes on from the next one. A short row gives its last cell.
                return [cell] + [later[min(column, len(later) - 1)] for later in rows]
    return []


def _split_cells(line: str) -> list[str]:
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


def _forecast(result: "Fit", request: _ForecastRequest) -> "xr.Dataset":
    """Make the forecast. If a file gave numbers and dates, take the kind that the data have."""
    from dfbm.inference.likelihood.fit import summary_of
    from dfbm.inference.likelihood.forecast_times import times_ahead

    data = summary_of(result).data
    if request.steps_ahead is not None:
        return result.predict(times_ahead(data, request.steps_ahead))
    has_dates = data.counts_days or (data.dates_replaced and not data.cf_units)
    if request.numbers is None or (request.dates and has_dates):
        return result.predict(request.dates)
    return result.predict(request.numbers)


def _keywords_to_flags(advice: str) -> str:
    """Put flags in place of Python's keywords. The text must quote nothing from the data."""
    from dfbm.inference.diagnostics import with_flags

    return with_flags(advice).replace("time_column='none'", "--time-column none")


def _as_json(result: "Fit", forecast: "xr.Dataset | None") -> str:
    """Return what `--json` prints: `Fit.to_dict`, with its advice in flags, and the forecast."""
    from dfbm.inference.likelihood.fit import to_json_value

    output = result.to_dict()
    for key in "misfits", "notes":
        output[key] = [_keywords_to_flags(advice) for advice in output[key]]
    if forecast is not None:
        output["predict"] = {name: to_json_value(forecast[name]) for name in ("t", "mean", "std")}
    return json.dumps(output, indent=2, allow_nan=False)


def _results_per_path(result: "Fit", *, drift: bool, noise: bool) -> "xr.Dataset":
    """Return the columns that `--each` prints. The drift and the noise are there if fitted."""
    import xarray as xr

    from dfbm.inference.likelihood.fit import rename_clashing_labels

    low, high = result.interval
    columns = {"hurst": result.hurst, "low": low, "high": high, "sigma": result.sigma}
    if drift:
        columns["drift"] = result.drift
    if noise:
        columns["noise"] = result.noise
    columns["p_value"] = result.p_value
    return xr.Dataset(
        {name: rename_clashing_labels(values, columns) for name, values in columns.items()}
    )


def _format_table(dataset: "xr.Dataset") -> str:
    """Return the first rows of a Dataset as text for the terminal, with the labels on the left."""
    from dfbm.model.formatting import printable

    frame = dataset.to_dataframe().reset_index()
    hidden_rows = len(frame) - _MAX_TABLE_ROWS
    labels = [name for name in frame if name not in dataset.data_vars]
    frame = frame[[*labels, *dataset.data_vars]].head(_MAX_TABLE_ROWS)
    formats: dict[Any, Any] = dict.fromkeys(dataset.data_vars, "{:.6g}".format)
    for name in labels:
        if frame[name].dtype.kind == "f":
            formats[printable(name)] = _format_label
        elif frame[name].dtype.kind == "O":
            frame[name] = [printable(str(label)) for label in frame[name]]
    text = str(frame.rename(columns=printable).to_string(index=False, formatters=formats))
    if hidden_rows > 0:
        text += f"\n… and {hidden_rows:,} more rows, which --json gives"
    return text


def _format_label(number: float) -> str:
    """Write a number with enough digits that it can be typed in again, as a clock time needs.

    The last digit or two, which arithmetic spoils in 0.1 + 0.2, are left out unless it is large.
    """
    if number.is_integer():
        return f"{number:.0f}"
    return f"{number:.16g}" if abs(number) >= 1e9 else f"{number:.14g}"
