"""`dfbm plot`, and the figure files that commands write."""

import io
import os
import secrets
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dfbm.cli import options
from dfbm.cli.options import option

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from dfbm.inference.likelihood.result import Fit
    from dfbm.verification.report import Report

_SUFFIXES = (".png", ".svg", ".pdf")
_DPI = 120


def plot(
    source: options.Data,
    file: Annotated[str, typer.Argument(metavar="FILE", help="A .png, .svg or .pdf file.")],
    samples: Annotated[int, option("N", "How many paths to draw.", min=1, max=1000)] = 5,
    start: Annotated[int, option("I", "The first sample to draw.", min=0)] = 0,
    hurst: Annotated[
        list[str] | None, option("H[,H…]", "Which H to draw, or that a file has.")
    ] = None,
    tracks: Annotated[
        bool | None, option(None, "Draw component 1 against 0. Unset: if there are just two.")
    ] = None,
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
) -> None:
    """Draw a few paths, in one panel for each H and component."""
    check_figure_file(file)
    hursts = None if hurst is None else options.parse_numbers("--hurst", ",".join(hurst))

    import matplotlib.pyplot as plt

    from dfbm.files.path_data import open_paths
    from dfbm.files.reading import Reading
    from dfbm.plot.samples import is_drawable, paths

    reading = Reading(
        times=options.parse_times(times),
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
    data = open_paths(source, reading, is_drawable)
    available = data.samples
    if start >= available:
        raise ValueError(f"--start must be below the source's {available:,} samples, got {start:,}")
    positions = range(start, min(start + samples, available))
    plt.switch_backend("agg")  # whatever the user's settings say, there may be no display
    figure = paths(data, positions, hurst=hursts, tracks=tracks)[0].figure
    try:
        _save(figure, file)
    finally:
        plt.close(figure)


def check_figure_file(file: str) -> None:
    """Refuse, before any work, a file that could not be written after it."""
    if "://" in file or Path(file).suffix.lower() not in _SUFFIXES:
        raise ValueError(f"the figure must be a local .png, .svg or .pdf file, got {file!r}")
    target = _real_path(file)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {file}: there is no folder {target.parent}")
    if file.endswith(os.sep) or (target.exists() and not target.is_file()):
        raise ValueError(f"cannot write {file}: it names a folder or a device, not a file")
    if not all(os.access(path, os.W_OK) for path in (target.parent, target) if path.exists()):
        raise PermissionError(f"cannot write {file}: it or its folder is read-only")


def save_fit_figure(fit: "Fit", file: str, forecast: Any) -> None:
    """Write the figure of `dfbm fit --plot`, with the forecast unless that is None."""
    from dfbm.plot.overviews import fit_overview

    _save(fit_overview(fit, forecast), file)


def save_segments_figure(
    segments: "pd.DataFrame", data: Any, arguments: dict[str, Any], heading: str, file: str
) -> None:
    """Write the figure of `dfbm fit --changes --plot`. `arguments` say how to read the data."""
    from dfbm.plot.overviews import segments_overview

    _save(segments_overview(segments, data, arguments, heading), file)


def save_report_figure(report: "Report", file: str) -> None:
    """Write the figure of `dfbm verify --plot`."""
    from dfbm.plot.reports import overview

    _save(overview(report), file)


def _save(figure: "Figure", file: str) -> None:
    """Write the figure to the file in one step, so that a failure leaves what was there."""
    from dfbm.store.folder import retry_while_busy

    target = _real_path(file)
    image = io.BytesIO()
    figure.savefig(image, format=Path(file).suffix[1:].lower(), dpi=_DPI)
    partial = target.with_name(f".dfbm-{secrets.token_hex(8)}.partial")
    try:
        partial.write_bytes(image.getvalue())
        if target.exists():
            with suppress(OSError):  # exFAT and network shares have no such permissions
                partial.chmod(target.stat().st_mode)
        retry_while_busy(lambda: partial.replace(target))
    except OSError as error:
        raise OSError(error.errno, error.strerror, file) from error
    finally:
        partial.unlink(missing_ok=True)


def _real_path(file: str) -> Path:
    return Path(os.path.realpath(os.path.expanduser(file)))
