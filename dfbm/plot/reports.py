"""Figures of what `verify` found."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy.special import chdtri

from dfbm.model import AnyArray, Array, Hursts
from dfbm.model.grid import thinned
from dfbm.plot.style import curve_style, literal, one_axes, outline, panels_on, places_of
from dfbm.verification.report import Report, caption
from dfbm.verification.verify import verify

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_CELLS = 257  # along a side of a covariance panel
_MAX_ROWS = 6  # values of H in an overview
_BAND_MISS = 0.01
_Z_LIMIT = 5


def _numbers(report: Any, hurst: Hursts | None, options: dict[str, Any]) -> list[xr.Dataset]:
    """The report's Dataset at each wanted H."""
    if not isinstance(report, Report):
        report, hurst = verify(report, hurst=hurst, **options), None
    elif options:
        raise TypeError(
            f"{next(iter(options))} is for paths that are yet to be verified, not for a Report"
        )
    labels = report.dataset["H"].values
    places = places_of(labels, hurst)
    if hurst is not None and "label" in report.dataset.coords:  # all components that have it
        places = np.flatnonzero(np.isin(labels, labels[places])).tolist()
    return [report.dataset.isel(H=place) for place in places]


def _name(data: xr.Dataset) -> str:
    if "label" in data.coords:
        return literal(str(data["label"].item()))
    return f"H = {float(data['H']):g}"


def _edges(times: Array) -> Array:
    """Cell boundaries, halfway between the times."""
    if len(times) == 1:
        return np.array([0.5 * times[0], 1.5 * times[0]])
    return np.concatenate([times[:1], (times[:-1] + times[1:]) / 2, times[-1:]])


def _covariance_row(data: xr.Dataset, axes: AnyArray) -> None:
    from matplotlib import colormaps

    scores = np.nan_to_num(np.abs(data["z"].values), nan=np.inf, posinf=np.inf)
    worst = np.unravel_index(scores.argmax(), scores.shape)
    kept = np.union1d(thinned(len(scores), _MAX_CELLS), worst)
    data = data.isel(s=kept, t=kept)
    edges, target = _edges(data["t"].values), data["target"].values
    same = ("viridis", min(0, target.min()), target.max())
    errors = "difference, in standard errors" if scores.max() < np.inf else "grey: not finite"
    panels = {
        "covariance": (
            "empirical" + ("\n" if "label" in data.coords else ", ") + _name(data),
            *same,
        ),
        "target": ("target", *same),
        "z": (errors, "RdBu_r", -_Z_LIMIT, _Z_LIMIT),
    }
    for ax, (name, (title, colours, low, high)) in zip(axes, panels.items(), strict=True):
        values = np.ma.masked_invalid(data[name].values)
        cmap = colormaps[colours].with_extremes(bad="0.6")
        mesh = ax.pcolormesh(edges, edges, values, cmap=cmap, vmin=low, vmax=high, rasterized=True)
        ax.set(xlabel="time t", ylabel="time s", title=title, aspect="equal")
        if len(kept) == 1:
            ax.set(xticks=data["t"].values, yticks=data["s"].values)
        label = "z-score" if name == "z" else "covariance"
        ax.figure.colorbar(mesh, cax=ax.inset_axes((1.04, 0, 0.05, 1)), label=label, extend="both")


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
    each = _numbers(report, hurst, options)
    axes = panels_on(ax, len(each), 3, (3.9, 3.1)).reshape(-1, 3)
    for data, row in zip(each, axes, strict=True):
        _covariance_row(data, row)
    return axes


def _against_target(each: list[xr.Dataset], name: str, ratio: bool, ax: "Axes") -> None:
    """Draw the variable `name`, its target, and the band in which a right sampler stays."""
    ends = [1.0] * len(each)  # at t = 1, or divided by their targets, all curves meet
    for number, data in enumerate(each):
        data = data.isel(time=data[f"{name}_target"].values > 0)
        times, measured, target = (data[key].values for key in ("time", name, f"{name}_target"))
        if ratio:
            with np.errstate(over="ignore"):
                measured, target = measured / target, np.ones(len(times))
        x, y = outline(times, measured)
        gaps = "" if np.isfinite(measured).all() else " (gaps: not finite)"
        ax.plot(x, y, label=_name(data) + gaps, **curve_style(number, y, ends))
        if ratio and number < len(each) - 1:  # one band then serves every H
            continue
        # N times measured over target is χ² with N degrees; the union bound covers all times.
        count, tail = data.attrs["samples"], _BAND_MISS / 2 / max(1, len(times))
        low, high = chdtri(count, [1 - tail, tail]) / count
        x, y = outline(times, target)
        if len(x) == 1:
            x, y = _edges(x), y.repeat(2)
        hidden = "_" * (number < len(each) - 1)  # from the legend
        ax.plot(x, y, "k--", linewidth=0.8, label=f"{hidden}target", zorder=3)
        label = f"{hidden}{1 - _BAND_MISS:.0%} band, all times"
        ax.fill_between(x, low * y, high * y, color="0.5", alpha=0.18, linewidth=0, label=label)
    ax.set_xlabel("time t")
    ax.margins(x=0.01, y=0.25 if ratio else 0.05)  # room for the legend beside the band
    ax.legend(fontsize="small", ncols=2 if ratio or len(each) > 3 else 1, loc="best")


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
    each, ax = _numbers(report, hurst, options), one_axes(ax)
    _against_target(each, "variance", ratio, ax)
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
    each = _numbers(report, hurst, options)
    lags, times = each[0]["lag"].values.tolist(), each[0].sizes["time"]
    if isinstance(lag, bool) or lag not in lags:
        raise ValueError(f"lag must be one of {lags}, got {lag!r}")
    if lag >= times:
        raise ValueError(f"lag {lag} needs at least {lag + 1} times, and the report has {times}")
    ax = one_axes(ax)
    if not ratio:
        ax.set_yscale("log")
    _against_target([data.sel(lag=lag) for data in each], "increment_variance", ratio, ax)
    ax.set_ylabel(f"{lag}-step increment variance" + (" / target" if ratio else ""))
    return ax


def _part(report: Report, places: list[int]) -> Report:
    # By place, since other tools' data may claim one H twice.
    return replace(report, dataset=report.dataset.isel(H=places))


def overview(report: Report) -> "Figure":
    """A row of covariances for each H, above the variances of values and increments."""
    from matplotlib.figure import Figure

    verdicts = report.verdicts
    shown = sorted(range(len(verdicts)), key=lambda place: verdicts[place].passed)[:_MAX_ROWS]
    heading = literal(str(report).splitlines()[0])
    if len(shown) < len(verdicts):
        heading += f"\n{len(shown)} of {len(verdicts)} values of H are shown, failures first"
    figure = Figure(figsize=(12, 3.5 * len(shown) + 4), layout="constrained")
    figure.suptitle(heading, fontweight="bold")
    rows: Any = figure.subfigures(len(shown) + 1, 1)
    for place, row in zip(shown, rows, strict=False):
        row.suptitle(literal(caption(report, place), 120))
        covariance(_part(report, [place]), ax=row.subplots(1, 3))
    panels = (variance, increments)[: min(2, report.dataset.sizes["time"])]
    for draw, ax in zip(panels, rows[-1].subplots(1, len(panels), squeeze=False)[0], strict=True):
        draw(_part(report, shown), ratio=True, ax=ax)
    return figure
