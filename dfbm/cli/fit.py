"""`dfbm fit`."""

import json
import os
import re
import warnings
from typing import TYPE_CHECKING, Annotated, Any

from dfbm.cli import options
from dfbm.cli.clusters import client_for
from dfbm.cli.options import option, switch
from dfbm.cli.plot import check_figure_file, save_fit_figure

if TYPE_CHECKING:
    import xarray as xr

    from dfbm.inference.likelihood.result import Fit

_ROWS = 200  # of a table on the terminal
_KEYWORD = re.compile(r"\b(each|noise|log|increments|transpose|drift)=True|time_column='none'")


def _in_flags(text: str) -> str:
    """Advice names Python's keywords."""
    return _KEYWORD.sub(lambda found: f"--{found[1] or 'time-column none'}", text)


def _wanted(text: str) -> Any:
    """Numbers, or the text of dates; or an int, for so many steps ahead."""
    if re.fullmatch(r"\+\d+", text):
        return int(text)
    if os.path.exists(text) or re.search(r"\.[A-Za-z]{2}", text):
        try:
            return options.times_in(text)
        except ValueError:
            with open(text, encoding="utf-8-sig", errors="replace") as file:
                if dates := re.findall(r"(?m)^\"?(\d{4}-\d\d[-\d:.TZ+ ]*)\"?$", file.read(2**26)):
                    return dates
            raise
    parts = [part.strip() for part in text.split(",")]
    return parts if re.match(r"\d{4}-\d", parts[0]) else options.numbers("--predict", text)


def _table(dataset: "xr.Dataset") -> str:
    frame = dataset.to_dataframe().reset_index()
    frame = frame[[name for name in frame if name not in dataset.data_vars] + [*dataset.data_vars]]
    more = f"\n… and {len(frame) - _ROWS:,} more rows, which --json gives" * (len(frame) > _ROWS)
    formats = dict.fromkeys(dataset.data_vars, "{:.6g}".format)
    return str(frame.head(_ROWS).to_string(index=False, formatters=formats)) + more


def _of_each(found: "Fit", names: list[str]) -> "xr.Dataset":
    import xarray as xr

    ends = dict(zip(("low", "high"), found.interval, strict=True))
    return xr.Dataset({"hurst": found.hurst} | ends | {n: getattr(found, n) for n in names})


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
    from dfbm.inference.likelihood.result import account_of, plain

    if plot is not None:
        check_figure_file(plot)
    wanted, grid = predict and _wanted(",".join(predict)), options.times_in(times)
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
        print(_in_flags(repr(found)), flush=True)
    wanted = account_of(found).intake.ahead(wanted) if isinstance(wanted, int) else wanted
    forecast = None if wanted is None else found.predict(wanted)
    if plot is not None:
        save_fit_figure(found, plot, forecast)
    if as_json:
        parts = {} if forecast is None else {n: plain(forecast[n]) for n in ("t", "mean", "std")}
        result = found.to_dict() | ({"predict": parts} if parts else {})
        print(_in_flags(json.dumps(result, indent=2, allow_nan=False)))
        return
    if each:
        print(_table(_of_each(found, ["sigma", *["drift"] * drift, *["noise"] * noise, "p_value"])))
    if forecast is not None:
        print(f"Forecast{' of the logarithm' * log}:\n{_table(forecast)}")
