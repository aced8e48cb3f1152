"""`dfbm fit`."""

import json
import re
import warnings
from typing import TYPE_CHECKING, Annotated, Any

from dfbm.cli import options
from dfbm.cli.clusters import client_for
from dfbm.cli.forecast_option import ForecastRequest, wanted_in
from dfbm.cli.options import option, switch
from dfbm.cli.plot import check_figure_file, save_fit_figure

if TYPE_CHECKING:
    import xarray as xr

    from dfbm.inference.likelihood.result import Fit

_ROWS = 200  # of a table on the terminal
_KEYWORD = re.compile(r"\b(each|noise|log|increments|transpose|drift)=True|time_column='none'")


def _in_flags(advice: str) -> str:
    """Put flags in place of Python's keywords. The text must quote nothing from the data."""
    return _KEYWORD.sub(lambda found: f"--{found[1] or 'time-column none'}", advice)


def _table(dataset: "xr.Dataset") -> str:
    from dfbm.model.wording import printable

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

    from dfbm.inference.likelihood.result import labels_apart

    low, high = found.interval
    columns = {"hurst": found.hurst, "low": low, "high": high}
    columns |= {name: getattr(found, name) for name in names}
    return xr.Dataset({name: labels_apart(values, columns) for name, values in columns.items()})


def _forecast(found: "Fit", wanted: ForecastRequest) -> "xr.Dataset":
    """The forecast. Of a file with both, it takes the dates if the data have dates."""
    from dfbm.inference.likelihood.result import account_of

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
    from dfbm.inference.likelihood.result import account_of, plain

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
