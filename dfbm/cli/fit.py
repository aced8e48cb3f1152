"""The command `dfbm fit`."""

import json
import warnings
from typing import TYPE_CHECKING, Annotated, Any

from dfbm.cli import options
from dfbm.cli.changes import report_changes
from dfbm.cli.clusters import client_for
from dfbm.cli.fit_flags import check_flags, errors_in_flags, keywords_to_flags
from dfbm.cli.fit_tables import (
    comparison_text,
    format_table,
    membership_text,
    paths_text,
    tracks_text,
)
from dfbm.cli.options import option, switch
from dfbm.cli.plot import check_figure_file, save_fit_figure
from dfbm.cli.predict import make_forecast, parse_predict

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from dfbm.inference.likelihood.result import Fit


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
    shared_drift: Annotated[
        bool, switch("--shared-drift", "Fit one drift to all the tracks. Also: --drift shared.")
    ] = False,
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
    each_track: Annotated[
        bool, switch("--each-track", "Fit each track, x and y together. Also: --each track.")
    ] = False,
    populations: Annotated[
        str | None, option("N|auto", "Fit so many kinds of track, or as many as the data show.")
    ] = None,
    changes: Annotated[
        bool, switch("--changes", "Find where H or sigma changes along each track.")
    ] = False,
    alpha: Annotated[
        float | None,
        option("P", "With --changes, the chance of splitting a track that has none. Unset: 0.05."),
    ] = None,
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
    population_count = _parse_populations(populations)
    check_flags(
        {
            "--process": process is not None,
            "--compare": compare,
            "--no-drift": not drift,
            "--shared-drift": shared_drift,
            "--trend": trend,
            "--period": period is not None,
            "--noise": noise,
            "--noise-values": noise_values,
            "--each": each,
            "--each-track": each_track,
            "--populations": population_count != 1,
            "--changes": changes,
            "--alpha": alpha is not None,
            "--predict": bool(predict),
        }
    )
    request = parse_predict(",".join(predict)) if predict else None
    arguments: dict[str, Any] = {
        "fixed": _parse_fixed(fixed),
        "drift": "shared" if shared_drift else drift,
        "trend": trend,
        "period": period,
        "noise": "values" if noise_values else noise,
        "exposure": exposure,
        "each": "track" if each_track else each,
        "populations": population_count,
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

    if changes:
        with client_for(workers, scheduler, memory_limit), errors_in_flags():
            report_changes(source, arguments, alpha, plot, as_json=as_json)
        return

    # The summary and the figure may pass over the data again, so they need the workers too.
    with client_for(workers, scheduler, memory_limit), errors_in_flags(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "H is (at the edge|not to be)")  # the summary says it
        table = dfbm.compare(source, **arguments) if compare else None
        result = dfbm.fit(source, **arguments) if table is None else table["fit"].iloc[0]
        if not as_json:  # first, since the forecast may take long or fail
            text = FitText(summary_of(result))
            lines = [keywords_to_flags(text.body()), text.reading_line()]
            if table is not None:
                lines.insert(0, comparison_text(table))
            print("\n".join(filter(None, lines)), flush=True)
        forecast = None if request is None else make_forecast(result, request)
        if plot is not None:
            save_fit_figure(result, plot, forecast)
        if as_json:
            print(_as_json(result, forecast, table))
            return
        if each:
            print(paths_text(result))
        elif each_track:
            print(tracks_text(result))
        elif result.fractions.size > 1:
            print(membership_text(result))

    if forecast is not None:
        print("Forecast of the logarithm:" if log else "Forecast:")
        print(format_table(forecast))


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


def _parse_populations(text: str | None) -> int | str:
    if text is None:
        return 1
    if text == "auto":
        return text
    try:
        return int(text)
    except ValueError:
        raise ValueError(f"--populations must be a whole number or auto, got {text!r}") from None


def _as_json(result: "Fit", forecast: "xr.Dataset | None", table: "pd.DataFrame | None") -> str:
    """Return what `--json` prints: `Fit.to_dict` with its advice in flags, and what was asked."""
    from dfbm.inference.likelihood.labels import to_json_value

    output = result.to_dict()
    for key in "misfits", "notes":
        output[key] = [keywords_to_flags(advice) for advice in output[key]]
    if forecast is not None:
        output["predict"] = {name: to_json_value(forecast[name]) for name in ("t", *forecast)}
    if table is not None:
        output["compare"] = [
            {"process": name, "aic": each.aic, "p_value": each.p_value, "hurst": each.hurst}
            for name, each in table["fit"].items()
        ]
    return json.dumps(output, indent=2, allow_nan=False)
