"""Figures of a verification report: the measured covariance and variances beside their targets."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy.special import chdtri

from dfbm.model import AnyArray, Array, Hursts
from dfbm.model.grid import thinned
from dfbm.plot.style import curve_style, hurst_positions, literal, outline, panel_axes, single_axes
from dfbm.verification.report import Report, caption
from dfbm.verification.verify import verify

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_CELLS = 257  # along a side of a covariance panel
_MAX_ROWS = 6  # values of H in an overview
_BAND_ALPHA = 0.01  # the chance that a right sampler's curve leaves the band anywhere
_Z_LIMIT = 5  # the z-score at each end of the colour bar


def covariance(
    report: Any, *, hurst: Hursts | None = None, ax: Any = None, **options: Any
) -> AnyArray:
    """Draw the empirical covariance, its target and their z-scores side by side.

    Parameters
    ----------
    report, hurst, **options
        As for `variance`.
    ax : sequence of Axes, optional
        Three for each H.

    Returns
    -------
    ndarray of Axes
        Shaped (H, 3).

    Examples
    --------
    >>> import dfbm
    >>> from matplotlib.figure import Figure
    >>> report = dfbm.verify(dfbm.Ensemble(0.3, 500, steps=16, seed=1))
    >>> dfbm.plot.covariance(report, ax=Figure().subplots(1, 3)).shape
    (1, 3)
    """
    datasets = _datasets_by_hurst(report, hurst, options)
    axes = panel_axes(ax, len(datasets), 3, (3.9, 3.1)).reshape(-1, 3)
    for dataset, row in zip(datasets, axes, strict=True):
        _draw_covariance_row(dataset, row)
    return axes


def variance(
    report: Any,
    *,
    hurst: Hursts | None = None,
    ratio: bool = False,
    ax: "Axes | None" = None,
    **options: Any,
) -> "Axes":
    """Draw the variance at each time against its target.

    With probability at least 99%, a right sampler's curve stays in the band at all times.

    Parameters
    ----------
    report, **options
        A Report; or paths, which `dfbm.verify` then tests with these options.
    hurst : float or sequence of float, optional
        Which H to draw. Unset, all.
    ratio : bool
        Divide by the target, which shows small errors.
    ax : Axes, optional
        Unset: a new figure.

    Examples
    --------
    >>> import dfbm
    >>> from matplotlib.figure import Figure
    >>> report = dfbm.verify(dfbm.Ensemble(0.3, 500, steps=16, seed=1))
    >>> dfbm.plot.variance(report, ratio=True, ax=Figure().subplots()).get_ylabel()
    'variance / target'
    """
    datasets = _datasets_by_hurst(report, hurst, options)
    ax = single_axes(ax)
    _draw_against_target(datasets, "variance", ratio, ax)
    ax.set_ylabel("variance / target" if ratio else "variance")
    return ax


def increments(
    report: Any,
    *,
    hurst: Hursts | None = None,
    lag: int = 1,
    ratio: bool = False,
    ax: "Axes | None" = None,
    **options: Any,
) -> "Axes":
    """Draw the variance of the increment from each time against its target.

    Parameters
    ----------
    report, hurst, ratio, ax, **options
        As for `variance`, which also explains the band.
    lag : {1, 2, 4, 8}
        The steps that an increment spans.

    Examples
    --------
    >>> import dfbm
    >>> from matplotlib.figure import Figure
    >>> report = dfbm.verify(dfbm.Ensemble(0.3, 500, steps=16, seed=1))
    >>> dfbm.plot.increments(report, lag=4, ax=Figure().subplots()).get_ylabel()
    '4-step increment variance'
    """
    datasets = _datasets_by_hurst(report, hurst, options)
    lags = datasets[0]["lag"].values.tolist()
    times = datasets[0].sizes["time"]
    if isinstance(lag, bool) or lag not in lags:
        raise ValueError(f"lag must be one of {lags}, got {lag!r}")
    if lag >= times:
        raise ValueError(f"lag {lag} needs at least {lag + 1} times, and the report has {times}")
    ax = single_axes(ax)
    if not ratio:
        ax.set_yscale("log")
    at_lag = [dataset.sel(lag=lag) for dataset in datasets]
    _draw_against_target(at_lag, "increment_variance", ratio, ax)
    quantity = f"{lag}-step increment variance"
    ax.set_ylabel(f"{quantity} / target" if ratio else quantity)
    return ax


def overview(report: Report) -> "Figure":
    """Draw a whole report: a row of covariances for each H, and below them the variances."""
    from matplotlib.figure import Figure

    verdicts = report.verdicts
    failures_first = sorted(range(len(verdicts)), key=lambda position: verdicts[position].passed)
    shown = failures_first[:_MAX_ROWS]
    heading = literal(str(report).splitlines()[0])
    if len(shown) < len(verdicts):
        heading += f"\n{len(shown)} of {len(verdicts)} values of H are shown, failures first"
    figure = Figure(figsize=(12, 3.5 * len(shown) + 4), layout="constrained")
    figure.suptitle(heading, fontweight="bold")
    subfigures: Any = figure.subfigures(len(shown) + 1, 1)
    *covariance_rows, last_row = subfigures
    for position, row in zip(shown, covariance_rows, strict=True):
        row.suptitle(literal(caption(report, position), 120))
        covariance(_select(report, [position]), ax=row.subplots(1, 3))
    plots = (variance, increments) if report.dataset.sizes["time"] > 1 else (variance,)
    axes = last_row.subplots(1, len(plots), squeeze=False)[0]
    for draw, ax in zip(plots, axes, strict=True):
        draw(_select(report, shown), ratio=True, ax=ax)
    return figure


def _select(report: Report, positions: list[int]) -> Report:
    """Return the report with its Dataset cut to these positions along H.

    Labels would not do, since other tools' data may claim one H twice.
    """
    return replace(report, dataset=report.dataset.isel(H=positions))


def _datasets_by_hurst(
    report: Any, hurst: Hursts | None, options: dict[str, Any]
) -> list[xr.Dataset]:
    """Return a report's Dataset at each chosen H. Paths in place of a report are verified first."""
    if not isinstance(report, Report):
        report = verify(report, hurst=hurst, **options)
        hurst = None  # the new report holds only the chosen ones
    elif options:
        raise TypeError(
            f"{next(iter(options))} is for paths that are yet to be verified, not for a Report"
        )
    labels = report.dataset["H"].values
    positions = hurst_positions(labels, hurst)
    if hurst is not None and "label" in report.dataset.coords:  # several components may share an H
        positions = np.flatnonzero(np.isin(labels, labels[positions])).tolist()
    return [report.dataset.isel(H=position) for position in positions]


def _label(dataset: xr.Dataset) -> str:
    """Return the name of one H, or of one component, for a title or a legend."""
    if "label" in dataset.coords:
        return literal(str(dataset["label"].item()))
    return f"H = {float(dataset['H']):g}"


def _cell_edges(times: Array) -> Array:
    """Return the boundaries of a cell around each time, halfway to its neighbours."""
    if len(times) == 1:
        return np.array([0.5 * times[0], 1.5 * times[0]])
    return np.concatenate([times[:1], (times[:-1] + times[1:]) / 2, times[-1:]])


def _draw_covariance_row(dataset: xr.Dataset, axes: AnyArray) -> None:
    """Draw the empirical covariance of one H, its target and their z-scores on three axes.

    A large matrix is thinned, but keeps its worst entry.
    """
    scores = np.nan_to_num(np.abs(dataset["z"].values), nan=np.inf, posinf=np.inf)
    worst = np.unravel_index(scores.argmax(), scores.shape)
    kept = np.union1d(thinned(len(scores), _MAX_CELLS), worst)
    dataset = dataset.isel(s=kept, t=kept)

    empirical_ax, target_ax, z_ax = axes
    target = dataset["target"].values
    limits = min(0, target.min()), target.max()
    _draw_matrix(dataset["covariance"], empirical_ax, "viridis", limits, "covariance")
    _draw_matrix(dataset["target"], target_ax, "viridis", limits, "covariance")
    _draw_matrix(dataset["z"], z_ax, "RdBu_r", (-_Z_LIMIT, _Z_LIMIT), "z-score")

    separator = "\n" if "label" in dataset.coords else ", "
    empirical_ax.set_title(f"empirical{separator}{_label(dataset)}")
    target_ax.set_title("target")
    all_finite = scores.max() < np.inf
    z_ax.set_title("difference, in standard errors" if all_finite else "grey: not finite")


def _draw_matrix(
    matrix: xr.DataArray, ax: "Axes", colormap: str, limits: tuple[float, float], quantity: str
) -> None:
    """Draw a matrix over (s, t), with a colour bar of `quantity`. Entries not finite are grey."""
    from matplotlib import colormaps

    edges = _cell_edges(matrix["t"].values)
    low, high = limits
    mesh = ax.pcolormesh(
        edges,
        edges,
        np.ma.masked_invalid(matrix.values),
        cmap=colormaps[colormap].with_extremes(bad="0.6"),
        vmin=low,
        vmax=high,
        rasterized=True,
    )
    ax.set(xlabel="time t", ylabel="time s", aspect="equal")
    if matrix.size == 1:
        ax.set(xticks=matrix["t"].values, yticks=matrix["s"].values)
    ax.figure.colorbar(mesh, cax=ax.inset_axes((1.04, 0, 0.05, 1)), label=quantity, extend="both")


def _draw_against_target(
    datasets: list[xr.Dataset], variable: str, ratio: bool, ax: "Axes"
) -> None:
    """Draw a variable of each Dataset, its target, and the band in which a right sampler stays."""
    last_values = [1.0] * len(datasets)  # at t = 1, or divided by their targets, all curves meet
    for number, dataset in enumerate(datasets):
        dataset = dataset.isel(time=dataset[f"{variable}_target"].values > 0)
        times = dataset["time"].values
        measured = dataset[variable].values
        target = dataset[f"{variable}_target"].values
        if ratio:
            with np.errstate(over="ignore"):
                measured = measured / target
            target = np.ones(len(times))
        label = _label(dataset)
        if not np.isfinite(measured).all():
            label += " (gaps: not finite)"
        x, y = outline(times, measured)
        ax.plot(x, y, label=label, **curve_style(number, y, last_values))
        is_last = number == len(datasets) - 1
        if is_last or not ratio:  # for ratios, one band serves every H
            _draw_target(times, target, dataset.attrs["samples"], ax, in_legend=is_last)
    ax.set_xlabel("time t")
    ax.margins(x=0.01, y=0.25 if ratio else 0.05)  # room for the legend beside the band
    ax.legend(fontsize="small", ncols=2 if ratio or len(datasets) > 3 else 1, loc="best")


def _draw_target(times: Array, target: Array, samples: int, ax: "Axes", *, in_legend: bool) -> None:
    """Draw a target variance, and the confidence band for its estimate from this many samples."""
    # N times measured over target is χ² with N degrees; the union bound covers all times.
    tail = _BAND_ALPHA / 2 / max(1, len(times))
    low, high = chdtri(samples, [1 - tail, tail]) / samples
    x, y = outline(times, target)
    if len(x) == 1:  # a band needs some width
        x = _cell_edges(x)
        y = y.repeat(2)
    prefix = "" if in_legend else "_"
    ax.plot(x, y, "k--", linewidth=0.8, label=f"{prefix}target", zorder=3)
    label = f"{prefix}{1 - _BAND_ALPHA:.0%} band, all times"
    ax.fill_between(x, low * y, high * y, color="0.5", alpha=0.18, linewidth=0, label=label)
