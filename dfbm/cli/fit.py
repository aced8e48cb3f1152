"""The command `dfbm fit`, and its tables."""

import json
import re
import warnings
from typing import TYPE_CHECKING, Annotated, Any

from dfbm.cli import options
from dfbm.cli.clusters import client_for
from dfbm.cli.options import option, switch
from dfbm.cli.plot import check_figure_file, save_fit_figure
from dfbm.cli.predict import make_forecast, parse_predict

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from dfbm.inference.likelihood.result import Fit

_MAX_TABLE_ROWS = 200  # on the terminal
_CLOSE_AIC = 2.01  # a difference that says little; one more parameter that is not needed adds 2


def fit(
    source: options.Data,
    process: Annotated[
        str | None,
        option("NAME", "fbm, liouville, ou, tempered, arfima[:ar1=0,…], or your FILE.py:NAME."),
    ] = None,
    fixed: Annotated[
        list[str] | None, option("NAME=VALUE", "Hold parameters, as in hurst=0.5,noise=0.3.")
    ] = None,
    compare: Annotated[
        bool, switch("--compare", "Rank several processes, and go on with the best.")
    ] = False,
    drift: Annotated[bool, option(None, "Fit a drift for each path.")] = True,
    trend: Annotated[bool, switch("--trend", "Let the drift change linearly.")] = False,
    period: Annotated[
        float | None, option("P", "Add a mean that repeats after this long, in the times' unit.")
    ] = None,
    noise: Annotated[bool, switch("--noise", "Fit measurement noise.")] = False,
    noise_values: Annotated[
        bool, switch("--noise-values", "Fit noise on each value as given, even an increment.")
    ] = False,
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
    """Fit a process to data, test the model, and forecast.

    The exit status is 0 whether or not the model fits.
    """
    import dfbm
    from dfbm.inference.likelihood.result import summary_of
    from dfbm.inference.likelihood.text import FitText

    if plot is not None:
        check_figure_file(plot)
    if noise and noise_values:
        raise ValueError("--noise does not go with --noise-values: choose where the error lies")
    if compare and process is not None:
        raise ValueError("--compare does not go with --process: it chooses the processes itself")
    request = parse_predict(",".join(predict)) if predict else None
    arguments: dict[str, Any] = {
        "fixed": _parse_fixed(fixed),
        "drift": drift,
        "trend": trend,
        "period": period,
        "noise": "values" if noise_values else noise,
        "exposure": exposure,
        "each": each,
        "log": log,
        "times": options.parse_times(times),
        "horizon": horizon,
        "increments": increments,
        "transpose": transpose,
        "variable": options.joined(variable),
        "path_column": options.joined(path_column),
        "time_column": time_column,
        "date_format": date_format,
        "missing": options.parse_missing(missing),
        "axes": axes,
    }
    if process is not None:
        arguments["process"] = options.parse_process(process, keep_class=True)

    # The summary and the figure may pass over the data again, so they need the workers too.
    with client_for(workers, scheduler, memory_limit), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "H is (at the edge|not to be)")  # the summary says it
        table = dfbm.compare(source, **arguments) if compare else None
        result = dfbm.fit(source, **arguments) if table is None else table["fit"].iloc[0]
        if not as_json:  # first, since the forecast may take long or fail
            text = FitText(summary_of(result))
            lines = [_keywords_to_flags(text.body()), text.reading_line()]
            if table is not None:
                lines.insert(0, _comparison_text(table))
            print("\n".join(filter(None, lines)), flush=True)
        forecast = None if request is None else make_forecast(result, request)
        if plot is not None:
            save_fit_figure(result, plot, forecast)
        if as_json:
            print(_as_json(result, forecast, table))
            return

    if each:
        print(_format_table(_results_per_path(result)))
    if forecast is not None:
        print("Forecast of the logarithm:" if log else "Forecast:")
        print(_format_table(forecast))


def _parse_fixed(texts: list[str] | None) -> dict[str, float]:
    """Read the values of `--fixed`, which may be given several times, or with commas."""
    fixed = {}
    for setting in ",".join(texts).split(",") if texts else []:
        name, _, value = (part.strip() for part in setting.partition("="))
        if name in fixed:
            raise ValueError(f"--fixed has {name!r} twice")
        try:
            fixed[name] = float(value)
        except ValueError:
            raise ValueError(f"--fixed must be written as in hurst=0.5, got {setting!r}") from None
    return fixed


def _keywords_to_flags(advice: str) -> str:
    """Put flags in place of Python's keywords. The text must quote nothing from the data."""
    from dfbm.inference.diagnostics import with_flags

    advice = advice.replace("noise='values'", "--noise-values")
    advice = advice.replace("drift=False", "--no-drift")
    advice = advice.replace("leave out fixed", "leave out --fixed")
    advice = re.sub(r"\b(process|period|exposure|time_column)=('?)([^ ']+)\2", r"--\1 \3", advice)
    return with_flags(advice).replace("--time_column", "--time-column")


def _comparison_text(table: "pd.DataFrame") -> str:
    """Return the table that `--compare` prints, with a line that says how to read it."""
    import pandas as pd

    from dfbm.inference.likelihood.text import p_value_text

    excess = table["aic"] - table["aic"].iloc[0]
    columns = {
        "process": table.index,
        "H": [f"{result.hurst:.3f}" for result in table["fit"]],
        "AIC": table["aic"].map("{:.1f}".format),
        "above the best": excess.map("{:.1f}".format),
        "p-value": table["p_value"].map(p_value_text),
    }
    lines = [pd.DataFrame(columns).to_string(index=False)]
    if rivals := list(table.index[1:][excess.iloc[1:] <= _CLOSE_AIC]):
        lines.append(f"Too near the best to be ruled out: {', '.join(rivals)}.")
    return "\n".join([*lines, "The best:"])


def _as_json(result: "Fit", forecast: "xr.Dataset | None", table: "pd.DataFrame | None") -> str:
    """Return what `--json` prints: `Fit.to_dict` with its advice in flags, and what was asked."""
    from dfbm.inference.likelihood.labels import to_json_value

    output = result.to_dict()
    for key in "misfits", "notes":
        output[key] = [_keywords_to_flags(advice) for advice in output[key]]
    if forecast is not None:
        output["predict"] = {name: to_json_value(forecast[name]) for name in ("t", *forecast)}
    if table is not None:
        output["compare"] = [
            {"process": name, "aic": each.aic, "p_value": each.p_value, "hurst": each.hurst}
            for name, each in table["fit"].items()
        ]
    return json.dumps(output, indent=2, allow_nan=False)


def _results_per_path(result: "Fit") -> "xr.Dataset":
    """Return the columns that `--each` prints: H with its interval, and all else that is fitted."""
    import numpy as np
    import xarray as xr

    from dfbm.inference.likelihood.labels import rename_clashing_labels
    from dfbm.inference.likelihood.result import summary_of

    summary = summary_of(result)
    low, high = result.interval
    columns = {"hurst": result.hurst, "low": low, "high": high}
    for name in summary.options.names[1:]:
        if name not in summary.options.fixed:
            values = np.array([estimate.values[name] for estimate in summary.estimates])
            if name in summary.options.family.limits:  # the data may not fix it
                values[np.array([each[name].is_open for each in summary.parameters])] = np.nan
            columns.setdefault(name, low.copy(data=values.reshape(low.shape)))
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
