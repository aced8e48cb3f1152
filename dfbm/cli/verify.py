"""`dfbm verify`: test paths against their law, and exit with the outcome."""

from typing import TYPE_CHECKING, Annotated

import typer

from dfbm.cli import options
from dfbm.cli.clusters import client_for
from dfbm.cli.options import option, switch
from dfbm.cli.plot import check_figure_file, save_report_figure

if TYPE_CHECKING:
    from dfbm.verification.report import Report

_EXIT_FAILED = 1
_EXIT_CANNOT_JUDGE = 3


def verify(
    source: options.Data,
    hurst: Annotated[
        list[str] | None, option("H[,H…]", "The H that other tools' data claim.")
    ] = None,
    process: options.ProcessName = None,
    along: options.Along = None,
    correlation: options.Correlation = None,
    given: options.Given = None,
    given_noise: options.GivenNoise = None,
    sigma: Annotated[str, option("S|fit", "The paths are S times the process; fit finds S.")] = "1",
    relative: Annotated[
        bool, switch("--relative", "Measure each path from its first point.")
    ] = False,
    against: Annotated[
        str | None, option(None, "method (for dfbm's data) or process (for the rest).")
    ] = None,
    alpha: Annotated[float, option(None, "The chance of a false alarm, at most.")] = 1e-3,
    all_times: Annotated[
        bool, switch("--all-times", "Test the covariance between all times.")
    ] = False,
    times: options.Times = None,
    horizon: options.Horizon = None,
    increments: options.Increments = False,
    transpose: options.Transpose = False,
    variable: options.VariableName = None,
    path_column: options.PathColumn = None,
    time_column: options.TimeColumn = None,
    date_format: options.DateFormat = None,
    missing: options.Missing = None,
    axes: options.Axes = None,
    plot: Annotated[str | None, option("FILE", "Draw the report as PNG, SVG or PDF.")] = None,
    workers: options.Workers = None,
    memory_limit: options.MemoryLimit = None,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
) -> None:
    """Test whether paths follow their law.

    Exit status: 0 passed; 1 failed; 2 bad input; 3 the data are too coarse to judge.
    """
    import dfbm

    if plot is not None:
        check_figure_file(plot)
    # The files that options name are read first, so that a fault in one starts no cluster.
    claimed_hurst = options.parse_hurst(hurst)
    claimed_process = options.parse_process(process)
    claimed_correlation = options.parse_correlation(correlation)
    grid = options.parse_times(times)
    observations = options.parse_given(given, given_noise)
    with client_for(workers, scheduler, memory_limit):
        report = dfbm.verify(
            source,
            hurst=claimed_hurst,
            process=claimed_process,
            along=along,
            correlation=claimed_correlation,
            given=observations,
            sigma=_parse_sigma(sigma),
            relative=relative,
            against=against,
            alpha=alpha,
            all_times=all_times,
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
    print(report.to_json() if as_json else report, flush=True)
    if plot is not None:
        save_report_figure(report, plot)
    exit_unless_passed(report)


def exit_unless_passed(report: "Report") -> None:
    """End the command with the status of a report that failed, or that could not judge."""
    if not report.passed:
        raise typer.Exit(_EXIT_FAILED if report.outcome == "failed" else _EXIT_CANNOT_JUDGE)


def _parse_sigma(text: str) -> float | str:
    try:
        return text if text == "fit" else float(text)
    except ValueError:
        raise ValueError(f"--sigma must be a number or 'fit', got {text!r}") from None
