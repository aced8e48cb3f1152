"""The figure of fitted tracks, coloured by their population, by their H, or segment by segment."""

import math
from dataclasses import dataclass, replace
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dfbm.inference.likelihood.change_points import track_names
from dfbm.inference.likelihood.data import FitData, open_data
from dfbm.inference.likelihood.fit import arguments_of_fit, reading_of
from dfbm.inference.likelihood.forecast_times import axis_times
from dfbm.inference.likelihood.options import TRACK, FitOptions
from dfbm.inference.likelihood.result import Fit, summary_of
from dfbm.inference.likelihood.summary import FitSummary
from dfbm.inference.likelihood.tracks.advice import SURE
from dfbm.model import Array, Indices
from dfbm.model.formatting import counted
from dfbm.model.grid import thinned
from dfbm.plot.estimates import (
    POPULATION_COLOURS,
    Estimates,
    fitted_tracks,
    population_labels,
)
from dfbm.plot.style import COLOURS, literal, plain_log_ticks, single_axes
from dfbm.plot.time_axis import after_long_gaps, broken_outline, drawn_times, label_times

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_TRACKS = 300
_MAX_TRACKS_ON_GRID = 60
_MAX_TRACKS_AGAINST_TIME = 30
_MAX_READ_VALUES = 2**23  # unless one track has more
_MAX_LINE_POINTS = 2**14  # in the plane
_LEAST_CROWD = 5  # tracks; fewer are moved apart only if they all start at one point
_GRID_ASPECT = 1.6  # columns for each row
_PALE = 0.35  # the opacity of a track whose population is less sure
_UNFITTED = "0.85"  # a grey
_HURST_COLOURS = ("#08306B", "#1F8FD6", "#8C8C8C", "#F07F13", "#8B1500")  # from H = 0 to 1


@dataclass(frozen=True, eq=False)
class _Track:
    """One track, at the times at which it has all its coordinates."""

    number: int
    times: Array
    values: Array  # (coordinate, time): x and y, or a single one


def tracks(
    result: "Fit | pd.DataFrame", data: Any = None, *, ax: "Axes | None" = None, **options: Any
) -> "Axes":
    """Draw tracks in the plane, coloured by what was fitted to them.

    With `populations`, a track has the colour of its likeliest one, and is pale if the chance of
    that is below 90%. With `each="track"` the colour shows its H, and after `change_points` that of
    each segment; or D, if H was fixed. Of three coordinates the first two are drawn, and a single
    one is drawn against time.

    At most 300 tracks are drawn. Tracks that would hide each other, as when all start at the
    origin, are moved apart onto a grid. The title says both.

    Parameters
    ----------
    result : Fit or pandas.DataFrame
        From `dfbm.fit`; or from `dfbm.change_points`, or some rows of that.
    data, **options
        What `change_points` was given, but for `alpha`. Only the options that say how to read the
        data matter. A fit needs neither, since it has its data.
    ax : Axes, optional
        Unset: a new figure.

    Examples
    --------
    >>> import numpy as np, dfbm
    >>> from matplotlib.figure import Figure
    >>> steps = np.random.default_rng(1).normal(size=300) * np.repeat([1, 4], [100, 200])
    >>> segments = dfbm.change_points(steps.cumsum())
    >>> dfbm.plot.tracks(segments, steps.cumsum(), ax=Figure().subplots()).get_title()
    '1 track'
    """
    if isinstance(result, Fit):
        if data is not None or options:
            name = next(iter(options), "data")
            raise TypeError(f"{name} is for the result of change_points: a fit has its own data")
        return _draw_fit(result, ax)
    estimates = Estimates.from_result(result)
    if data is None:
        raise TypeError("segments need their data too, as in tracks(segments, data)")
    arguments = arguments_of_fit("tracks", data, options) | {"each": TRACK}
    opened = open_data(data, reading_of(arguments), FitOptions.from_arguments(arguments))
    return _draw_segments(result, estimates, opened, ax)


def _draw_fit(fit: Fit, ax: "Axes | None") -> "Axes":
    """Draw the tracks of a fit, but for those that it left out."""
    summary = summary_of(fit)
    summary.check_unchanged()
    data = summary.data
    options = summary.options
    shown, title = _choose_tracks(data, fitted_tracks(summary))
    numbers = np.array([track.number for track in shown], np.intp)
    ax = single_axes(ax)
    if options.has_populations:
        colours = _colour_by_population(ax, summary, numbers)
    elif options.each_track or (options.each and len(data.sources[0].components) == 1):
        colours = _colour_by_value(ax, Estimates.from_first_pass(summary))[numbers]
    else:
        colours = [COLOURS[0]] * len(shown)
    for track, colour in zip(shown, colours, strict=True):
        ax.plot(*_line(data, track), color=colour, linewidth=_line_width(shown))
    _label_axes(ax, data, title)
    return ax


def _draw_segments(
    table: pd.DataFrame, estimates: Estimates, data: FitData, ax: "Axes | None"
) -> "Axes":
    """Draw each segment in its colour, over its whole track in grey, and mark the changes."""
    numbers = _track_numbers(table, data)
    present, counts = np.unique(numbers, return_counts=True)
    shown, title = _choose_tracks(data, present, changed=present[counts > 1])
    spans = np.column_stack([axis_times(data, table[name]) for name in ("start", "stop")])
    ax = single_axes(ax)
    colours = _colour_by_value(ax, estimates)
    width = _line_width(shown)
    changes = []
    for track in shown:
        if not len(track.times):
            continue
        ax.plot(*_line(data, track), color=_UNFITTED, linewidth=width / 2, zorder=1)
        ends = set()
        for row in np.flatnonzero(numbers == track.number):
            first, last = (int(np.abs(track.times - time).argmin()) for time in spans[row])
            if data.options.increments:  # whose segments share no value, and so would not meet
                first = max(first - 1, 0)
            segment = _part_of(track, slice(first, last + 1))
            ax.plot(*_line(data, segment), color=colours[row], linewidth=width)
            ends |= {first, last}
        for end in sorted(ends - {0, len(track.times) - 1}):
            changes.append(_line(data, _part_of(track, slice(end, end + 1))))
    if changes:
        x, y = (np.concatenate(coordinate) for coordinate in zip(*changes, strict=True))
        size = 6 if len(shown) <= _MAX_TRACKS_AGAINST_TIME else 4
        ax.plot(x, y, "o", color="black", fillstyle="none", markersize=size, label="change")
        ax.legend(fontsize="small", loc="best")
    _label_axes(ax, data, title)
    return ax


def _track_numbers(table: pd.DataFrame, data: FitData) -> Indices:
    """Return the number in the data of each segment's track."""
    number_of = {name: number for number, name in enumerate(track_names(data))}
    try:
        return np.array([number_of[name] for name in table["track"]], np.intp)
    except KeyError as error:
        raise ValueError(
            f"the data have no track {error}: pass the data and the options that change_points had"
        ) from None


# Which tracks are drawn, and where


def _choose_tracks(
    data: FitData, numbers: Indices, changed: Indices | None = None
) -> tuple[list[_Track], str]:
    """Read as many of some tracks as can be told apart, `changed` ones first, with a title."""
    source = data.sources[0]
    is_plane = len(source.components) > 1
    first = numbers[:0] if changed is None else changed
    others = np.setdiff1d(numbers, first)

    def read(count: int) -> list[_Track]:
        chosen = source.spread(first, count)
        rest = source.spread(others, count - len(chosen))
        return _read_tracks(data, np.union1d(chosen, rest))

    affordable = max(1, _MAX_READ_VALUES * source.track_count // source.value_count)
    shown = read(min(affordable, _MAX_TRACKS if is_plane else _MAX_TRACKS_AGAINST_TIME))
    is_crowded = is_plane and _is_crowded(shown)
    if is_crowded:
        shown = _on_grid(read(min(affordable, _MAX_TRACKS_ON_GRID)))

    title = counted(len(numbers), "track")
    if len(shown) < len(numbers):
        title = f"{len(shown):,} of {title}"
        if len(first):
            title += ", first those that change"
    return shown, f"{title}, moved apart" if is_crowded else title


def _drawn_order(data: FitData) -> list[int]:
    """Return the components with x first, though a table such as trackpy's has y before it."""
    axes = data.sources[0].components.axes
    return sorted(range(len(axes)), key=lambda index: axes[index].zfill(9))


def _read_tracks(data: FitData, numbers: Indices) -> list[_Track]:
    """Read some tracks. In the plane, increments are summed to positions."""
    source = data.sources[0]
    size = len(source.components)
    paths = source.paths(source.components.paths_of(numbers).ravel().tolist())
    read = []
    for position, number in enumerate(numbers.tolist()):
        own = [paths[position * size + index] for index in _drawn_order(data)]
        # A track may lack a coordinate altogether. It has no place in the plane without x or y.
        needed = own[:2] + [path for path in own[2:] if len(path[0])]
        common = reduce(np.intersect1d, [places for places, _ in needed])
        rows = np.array([values[places.searchsorted(common)] for places, values in own[:2]])
        levels = source.preprocessor.levels(rows, common)
        if data.options.increments and size > 1:
            levels = levels.cumsum(axis=1)
        read.append(_Track(number, data.time_axis.times[common], levels))
    return read


def _extents(shown: list[_Track]) -> Array:
    """Return the longer side of the box around each track that has any point."""
    return np.array([np.ptp(track.values, axis=1).max() for track in shown if len(track.times)])


def _is_crowded(shown: list[_Track]) -> bool:
    """Return whether the tracks start so near each other that they would lie in one heap."""
    starts = np.array([track.values[:, 0] for track in shown if len(track.times)])
    if len(starts) < 2:
        return False
    if len(starts) < _LEAST_CROWD:
        return not np.ptp(starts, axis=0).any()
    return bool(starts.std(axis=0).max() < np.median(_extents(shown)) / 2)


def _on_grid(shown: list[_Track]) -> list[_Track]:
    """Move each track to a cell of a grid, in reading order. All keep their size."""
    columns = math.ceil(math.sqrt(_GRID_ASPECT * len(shown)))
    cell = np.quantile(_extents(shown), 0.85, method="higher")
    moved = []
    for position, track in enumerate(each for each in shown if len(each.times)):
        row, column = divmod(position, columns)
        centre = (track.values.min(axis=1) + track.values.max(axis=1)) / 2
        shift = cell * np.array([column, -row]) - centre
        moved.append(replace(track, values=track.values + shift[:, None]))
    return moved


def _part_of(track: _Track, positions: slice | Indices) -> _Track:
    return replace(track, times=track.times[positions], values=track.values[:, positions])


def _line(data: FitData, track: _Track) -> tuple[Any, Array]:
    """Return the x and y to draw of a track, with NaN in its long gaps."""
    if len(track.values) == 1:
        times, values = broken_outline(track.times, track.values[0])
        return drawn_times(data, times), values
    track = _part_of(track, thinned(len(track.times), _MAX_LINE_POINTS))
    x, y = np.insert(track.values, after_long_gaps(track.times, track.times), np.nan, axis=1)
    return x, y


def _line_width(shown: list[_Track]) -> float:
    return 1.1 if sum(len(track.times) for track in shown) < 5000 else 0.8


def _label_axes(ax: "Axes", data: FitData, title: str) -> None:
    """Name the axes by the coordinates, and give the two of the plane one scale."""
    names = [data.sources[0].components.names[index] for index in _drawn_order(data)]
    prefix = "logarithm of " if data.options.log else ""
    ax.set_title(title)
    if len(names) == 1:
        ax.set_ylabel("increment" if data.options.increments else f"{prefix}value")
        label_times(ax, data)
        return
    xlabel, ylabel = (
        literal(prefix + (name if isinstance(name, str) else f"component {name}"))
        for name in names[:2]
    )
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.set_aspect("equal", adjustable="datalim")


# Colours


def _colour_by_population(ax: "Axes", summary: FitSummary, numbers: Indices) -> list[Any]:
    """Return the colour of each of some tracks, and add a legend of the populations."""
    from matplotlib.colors import to_rgba
    from matplotlib.lines import Line2D

    membership = summary.estimates[0].membership
    assert membership is not None
    chances = membership.chances[numbers]
    is_sure = chances.max(axis=1) >= SURE
    handles = [
        Line2D([], [], color=colour, label=label)
        for colour, label in zip(POPULATION_COLOURS, population_labels(summary), strict=False)
    ]
    if not is_sure.all():
        label = f"pale: under {SURE:.0%} sure"
        handles.append(Line2D([], [], color="black", alpha=_PALE, label=label))
    ax.legend(
        handles=handles, fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=3
    )
    return [
        to_rgba(POPULATION_COLOURS[likeliest], 1 if sure else _PALE)
        for likeliest, sure in zip(chances.argmax(axis=1), is_sure, strict=True)
    ]


def _colour_by_value(ax: "Axes", estimates: Estimates) -> Any:
    """Return a colour for each estimate, by its H or else its D, and add a colour bar."""
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize

    if estimates.fixed_hurst:
        low, high = estimates.diffusion_range()
        values = estimates.diffusion[0].clip(low, high)
        colours: Any = colormaps["viridis"](np.linspace(0, 0.9, 10))  # but for the palest yellow
        norm: Normalize = LogNorm(low, high)
    else:
        values = estimates.hurst[0]
        colours = _HURST_COLOURS
        norm = Normalize(0, 1)
    colormap = LinearSegmentedColormap.from_list("tracks", colours).with_extremes(bad=_UNFITTED)
    scale = ScalarMappable(norm, colormap)
    bar = ax.figure.colorbar(scale, cax=ax.inset_axes((1.02, 0, 0.03, 1)))
    bar.ax.set_title("D" if estimates.fixed_hurst else "H", fontsize="medium")
    if estimates.fixed_hurst:
        plain_log_ticks(bar.ax.yaxis)
    return scale.to_rgba(np.ma.masked_invalid(values))
