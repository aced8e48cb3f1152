"""A figure of a few paths."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import xarray as xr

from dfbm.compute.labels import along_of
from dfbm.files.path_data import PathData, open_paths, with_hurst
from dfbm.files.reading import Reading
from dfbm.model import AnyArray, Hursts
from dfbm.model.arguments import check_flag, whole_number
from dfbm.model.grid import thinned
from dfbm.plot.style import (
    COLOURS,
    curve_style,
    label_dates,
    literal,
    marked_style,
    outline,
    panels_on,
    places_of,
)

_MAX_PATHS = 1000
_MAX_PANELS = 48
_MAX_TRACK_POINTS = 2**17


def _positions(samples: Any, available: int) -> list[int]:
    if isinstance(samples, str) or not np.iterable(samples):
        return list(range(min(whole_number("samples", samples, 1, _MAX_PATHS), available)))
    listed: Any = samples
    if not 1 <= len(listed) <= _MAX_PATHS:
        raise ValueError(f"samples must list 1 to {_MAX_PATHS:,} positions, got {len(listed):,}")
    return [whole_number("each of samples", i, 0, available - 1) for i in listed]


def is_drawable(dataset: xr.Dataset) -> bool:
    if (data := dataset.get("paths")) is None or not {"t", "k"} & {*data.dims, *data.coords}:
        return False
    if set(data.dims) - {"H", "sample", "component"} != {"t"} or not data.size:
        raise ValueError(
            "paths must have the dimension t, perhaps with H, sample and component, and not be "
            f"empty; got {dict(data.sizes)}"
        )
    return True


def _load(opened: PathData, samples: Any, hurst: Hursts | None) -> xr.DataArray:
    """Only the wanted paths, in memory."""
    data = opened.picked(_positions(samples, opened.samples))
    if "H" not in data.coords:
        if hurst is None:
            return data.compute()
        data = with_hurst(data, hurst)
    if (along := along_of(data)) != "H":
        if hurst is not None:
            raise ValueError(
                f"hurst chooses among the dimension H, but H varies along {along} here"
            )
        return data.compute()
    data = data if "H" in data.dims else data.expand_dims("H")
    return data.isel(H=places_of(data["H"], hurst)).compute()


def _title(data: xr.DataArray) -> str:
    parts = []
    if "H" in data.coords and (along_of(data) != "sample" or data.sizes["sample"] == 1):
        hursts = np.atleast_1d(data["H"].values)
        ends = f"{hursts.min():.3g} to {hursts.max():.3g}"
        listed = ", ".join(f"{hurst:g}" for hurst in dict.fromkeys(hursts))
        parts.append(f"H from {ends}" if along_of(data) == "t" else f"H = {listed}")
    if "component" in data.coords and not data["component"].ndim:
        parts.append(f"component {data['component'].item()}")
    return literal(", ".join(parts))


def _names(data: xr.DataArray) -> list[str]:
    names = [literal(f"sample {label}") for label in data["sample"].values]
    if "H" not in data.coords or along_of(data) != "sample":
        return names
    return [f"{name}, H = {h:.2f}" for name, h in zip(names, data["H"].values, strict=True)]


def _over_time(data: xr.DataArray, ax: Any) -> None:
    curves = data.transpose("sample", "t").values
    ends = curves[:, -1].tolist()
    zone = getattr(data["t"].dtype, "tz", None)
    times = data["t"].values if zone is None else data["t"].to_index().tz_convert(None).to_numpy()
    for number, (name, curve) in enumerate(zip(_names(data), curves, strict=True)):
        x, y = outline(times, curve)
        ax.plot(x, y, label=name, **curve_style(number, y, ends))
    if zone is None:
        ax.set_xlabel("time t")
    else:
        label_dates(ax, zone)
    if "H" in data.coords and along_of(data) == "t":
        right, (x, y) = ax.twinx(), outline(times, data["H"].values)
        right.plot(x, y, "--", color="0.4", linewidth=1, drawstyle="steps-pre")
        right.set(ylim=(0, 1), ylabel="H (dashed)")


def _as_tracks(data: xr.DataArray, ax: Any) -> None:
    """Each ends in its marker."""
    shown = data.isel(t=thinned(data.sizes["t"], _MAX_TRACK_POINTS))
    curves = shown.transpose("sample", "component", "t").values
    for number, (name, (x, y)) in enumerate(zip(_names(data), curves, strict=True)):
        last = np.flatnonzero(np.isfinite(x + y))[-1:].tolist()
        ax.plot(x, y, label=name, **marked_style(number, len(x), last))
    xlabel, ylabel = (literal(f"component {name}") for name in data["component"].values)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.set_aspect("equal", adjustable="datalim")


def _panels(data: xr.DataArray, tracks: bool) -> list[xr.DataArray]:
    if "component" in data.dims and "component" not in data.coords:
        data = data.assign_coords(component=range(data.sizes["component"]))
    if tracks and data.sizes.get("component", 0) < 2:
        raise ValueError("tracks needs paths of at least two components")
    data = data.isel(component=slice(2)) if tracks else data
    dims = [dim for dim in ("H", "component")[: 2 - tracks] if dim in data.dims]
    places = list(np.ndindex(*(data.sizes[dim] for dim in dims)))
    if "component" in dims and len(places) > _MAX_PANELS:
        raise ValueError(f"a figure is limited to {_MAX_PANELS} panels of components: select some")
    return [data.isel(dict(zip(dims, place, strict=True))) for place in places]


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
    count = len(panels := _panels(data, tracks))
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    if ax is None:
        axes = panels_on(None, rows, columns, (3.6, 3.0) if count > 1 else (6.4, 4.0))
        for other in axes[1 : 1 if tracks else count]:
            other.sharey(axes[0])
        for spare in axes[count:]:
            spare.remove()
    else:
        axes = panels_on(ax, 1, count, (0, 0))
    for place, (each, panel) in enumerate(zip(axes, panels, strict=False)):
        (_as_tracks if tracks else _over_time)(panel, each)
        each.set_title(_title(panel))
        first = not each.get_subplotspec() or each.get_subplotspec().is_first_col() or not place
        if first and not tracks:
            each.set_ylabel(literal(str(data.attrs.get("long_name", data.name or "value")), 30))
    if 1 < data.sizes["sample"] <= len(COLOURS):
        axes[count - 1].legend(fontsize="x-small", ncols=2, loc="best")
    return axes[:count]
