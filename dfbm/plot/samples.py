"""The figure of a few paths: against time, or as tracks in the plane."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, Unpack

import numpy as np
import xarray as xr

from dfbm.files.cf_times import are_cf_dates, cf_days
from dfbm.files.path_data import PathData, open_paths, with_hurst
from dfbm.files.reading import Reading
from dfbm.model import AnyArray, Hursts
from dfbm.model.arguments import check_flag, whole_number
from dfbm.model.grid import thinned
from dfbm.plot.style import (
    COLOURS,
    SINGLE_PANEL_SIZE,
    check_axes,
    curve_style,
    hurst_positions,
    label_dates,
    literal,
    marked_style,
    outline,
    panel_axes,
)

_MAX_PATHS = 1000
_MAX_PANELS = 48
_MAX_TRACK_POINTS = 2**17
_PANEL_SIZE = (3.6, 3.0)  # inches, for each of several


def paths(
    source: Any,
    samples: int | Sequence[int] = 5,
    *,
    hurst: Hursts | None = None,
    ax: Any = None,
    tracks: bool | None = None,
    **reading: Unpack[Reading],
) -> AnyArray:
    """Draw a few paths, in one panel for each H and component. Only their chunks are read.

    A sample keeps its colour across the panels, and ends in a marker that the legend names. A
    single path needs neither marker nor legend.

    Parameters
    ----------
    source, **reading
        As for `dfbm.verify`.
    samples : int or sequence of int
        How many to draw from the start, or their positions. At most 1,000.
    hurst : float or sequence of float, optional
        Which H to draw; unset, all. It labels data that do not say their H.
    ax : Axes or sequence of Axes, optional
        One for each panel.
    tracks : bool, optional
        Draw the second component against the first, in one panel. Unset: if there are just two.

    Returns
    -------
    ndarray of Axes
        One for each panel.

    Examples
    --------
    >>> import dfbm
    >>> from matplotlib.figure import Figure
    >>> ensemble = dfbm.Ensemble([0.2, 0.8], 10**9, steps=64, seed=1)
    >>> axes = dfbm.plot.paths(ensemble, [0, 123_456_789], ax=Figure().subplots(1, 2))
    >>> [ax.get_title() for ax in axes]
    ['H = 0.2', 'H = 0.8']
    """
    data = _load(open_paths(source, reading, is_drawable), samples, hurst)
    data = data.isel(t=data["t"].to_index().argsort(kind="stable"))
    tracks = data.sizes.get("component") == 2 if tracks is None else check_flag("tracks", tracks)
    panels = _split_into_panels(data, tracks)
    axes = _new_axes(len(panels), share_y=not tracks) if ax is None else check_axes(ax, len(panels))
    for position, (panel, panel_ax) in enumerate(zip(panels, axes, strict=True)):
        if tracks:
            _draw_tracks(panel, panel_ax)
        else:
            _draw_against_time(panel, panel_ax)
            if position == 0 or _is_leftmost(panel_ax):
                panel_ax.set_ylabel(_value_label(data))
        panel_ax.set_title(_title(panel))
    if 1 < data.sizes["sample"] <= len(COLOURS):
        axes[-1].legend(fontsize="x-small", ncols=2, loc="best")
    return axes


def is_drawable(dataset: xr.Dataset) -> bool:
    """Return whether a Dataset is labelled as dfbm's are, and so can be drawn without a reader.

    Raise ValueError if it is labelled so, but its paths have dimensions that cannot be drawn.
    """
    data = dataset.get("paths")
    if data is None or not {"t", "k"} & {*data.dims, *data.coords}:
        return False
    if set(data.dims) - {"H", "sample", "component"} != {"t"} or not data.size:
        raise ValueError(
            "paths must have the dimension t, perhaps with H, sample and component, and not be "
            f"empty; got {dict(data.sizes)}"
        )
    return True


def _sample_positions(samples: Any, available: int) -> list[int]:
    """Return the checked positions of the samples to draw, from a count or a list of them."""
    if isinstance(samples, str) or not np.iterable(samples):
        return list(range(min(whole_number("samples", samples, 1, _MAX_PATHS), available)))
    listed: Any = samples
    if not 1 <= len(listed) <= _MAX_PATHS:
        raise ValueError(f"samples must list 1 to {_MAX_PATHS:,} positions, got {len(listed):,}")
    return [whole_number("each of samples", position, 0, available - 1) for position in listed]


def _load(source: PathData, samples: Any, hurst: Hursts | None) -> xr.DataArray:
    """Load the chosen samples at the chosen H into memory."""
    data = source.select_samples(_sample_positions(samples, source.samples))
    if "H" not in data.coords:
        if hurst is None:
            return data.compute()
        data = with_hurst(data, hurst)
    if data["H"].ndim == 1 and "H" not in data["H"].dims:  # H labels another dimension
        if hurst is not None:
            (dim,) = data["H"].dims
            raise ValueError(f"hurst chooses among the dimension H, but H varies along {dim} here")
        return data.compute()
    if "H" not in data.dims:
        data = data.expand_dims("H")
    return data.isel(H=hurst_positions(data["H"], hurst)).compute()


def _split_into_panels(data: xr.DataArray, tracks: bool) -> list[xr.DataArray]:
    """Return the paths of each panel: one for each H, and for each component unless `tracks`."""
    if "component" in data.dims and "component" not in data.coords:
        data = data.assign_coords(component=range(data.sizes["component"]))
    if tracks:
        if data.sizes.get("component", 0) < 2:
            raise ValueError("tracks needs paths of at least two components")
        data = data.isel(component=slice(2))
    candidates = ["H"] if tracks else ["H", "component"]
    dims = [dim for dim in candidates if dim in data.dims]
    indices = list(np.ndindex(*(data.sizes[dim] for dim in dims)))
    if "component" in dims and len(indices) > _MAX_PANELS:
        raise ValueError(f"a figure is limited to {_MAX_PANELS} panels of components: select some")
    return [data.isel(dict(zip(dims, index, strict=True))) for index in indices]


def _new_axes(count: int, *, share_y: bool) -> AnyArray:
    """Make a figure of `count` panels, three to a row or two by two, and return their axes."""
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    axes = panel_axes(None, rows, columns, _PANEL_SIZE if count > 1 else SINGLE_PANEL_SIZE)
    if share_y:
        for ax in axes[1:count]:
            ax.sharey(axes[0])
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def _is_leftmost(ax: Any) -> bool:
    """Return whether the axes are in the first column of their grid, or in no grid."""
    cell = ax.get_subplotspec()
    return cell is None or bool(cell.is_first_col())


def _draw_against_time(data: xr.DataArray, ax: Any) -> None:
    """Draw each sample as a curve. An H that changes with time is drawn on a second y axis."""
    curves = data.transpose("sample", "t").values
    last_values = curves[:, -1].tolist()
    zone = getattr(data["t"].dtype, "tz", None)
    times = data["t"].values if zone is None else data["t"].to_index().tz_convert(None).to_numpy()
    time_label = "time t"
    if are_cf_dates(times):  # Matplotlib knows only the Gregorian calendar
        time_label = f"days since {str(times[0]).removesuffix(' 00:00:00')}"
        times = cf_days(times, times[0])
    for number, (label, curve) in enumerate(zip(_sample_labels(data), curves, strict=True)):
        x, y = outline(times, curve)
        ax.plot(x, y, label=label, **curve_style(number, y, last_values))
    if zone is None:
        ax.set_xlabel(time_label)
    else:
        label_dates(ax, zone)
    if "t" in _hurst_dims(data):
        hurst_ax = ax.twinx()
        x, y = outline(times, data["H"].values)
        hurst_ax.plot(x, y, "--", color="0.4", linewidth=1, drawstyle="steps-pre")
        hurst_ax.set(ylim=(0, 1), ylabel="H (dashed)")


def _draw_tracks(data: xr.DataArray, ax: Any) -> None:
    """Draw each sample's second component against its first, with a marker at its last point."""
    shown = data.isel(t=thinned(data.sizes["t"], _MAX_TRACK_POINTS))
    curves = shown.transpose("sample", "component", "t").values
    for number, (label, (x, y)) in enumerate(zip(_sample_labels(data), curves, strict=True)):
        last = np.flatnonzero(np.isfinite(x + y))[-1:].tolist()
        ax.plot(x, y, label=label, **marked_style(number, len(x), last))
    xlabel, ylabel = (literal(f"component {name}") for name in data["component"].values)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.set_aspect("equal", adjustable="datalim")


def _hurst_dims(data: xr.DataArray) -> tuple[Hashable, ...]:
    """Return the dimensions of the coordinate H, which are none if it is constant or absent."""
    return data["H"].dims if "H" in data.coords else ()


def _title(data: xr.DataArray) -> str:
    """Return the title of a panel: its H, unless each sample has another, and its component."""
    parts = []
    hurst_in_legend = "sample" in _hurst_dims(data) and data.sizes["sample"] > 1
    if "H" in data.coords and not hurst_in_legend:
        hursts = np.atleast_1d(data["H"].values)
        if "t" in _hurst_dims(data):
            parts.append(f"H from {hursts.min():.3g} to {hursts.max():.3g}")
        else:
            parts.append("H = " + ", ".join(f"{hurst:g}" for hurst in dict.fromkeys(hursts)))
    if "component" in data.coords and data["component"].ndim == 0:
        parts.append(f"component {data['component'].item()}")
    return literal(", ".join(parts))


def _sample_labels(data: xr.DataArray) -> list[str]:
    """Return the legend's entry for each sample, with its H if each has one of its own."""
    labels = [literal(f"sample {number}") for number in data["sample"].values]
    if "sample" not in _hurst_dims(data):
        return labels
    hursts = data["H"].values
    return [f"{label}, H = {hurst:.2f}" for label, hurst in zip(labels, hursts, strict=True)]


def _value_label(data: xr.DataArray) -> str:
    """Return the label of the y axis, from the name of the data."""
    return literal(str(data.attrs.get("long_name", data.name or "value")), width=30)
