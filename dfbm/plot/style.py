"""What all figures share: their axes and labels, and the style and size of their curves."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from dfbm.model import AnyArray, Array, Hursts
from dfbm.model.arguments import hurst_values
from dfbm.model.formatting import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

# Okabe and Ito's colours, but for the yellow. Seven colours and nine markers make 63 pairs.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv<>PX"
_FEW_POINTS = 12  # a curve of no more has a marker at each point
_MANY_POINTS = 200  # a curve of as many has a thinner line
_MAX_POINTS = 8192  # that are drawn of a curve: several to a pixel
_STAGGERED_MARKERS = 4  # along a curve that ends where another does
SINGLE_PANEL_SIZE = (6.4, 4.0)  # inches


def panel_axes(ax: Any, rows: int, columns: int, size: tuple[float, float]) -> AnyArray:
    """Return a flat array of `rows` × `columns` axes: the user's, or else those of a new figure.

    `size` is the width and height of each new panel, in inches.
    """
    if ax is not None:
        return check_axes(ax, rows * columns)
    import matplotlib.pyplot as plt

    width, height = size
    figure = plt.figure(figsize=(width * columns, height * rows), layout="constrained")
    return np.ravel(figure.subplots(rows, columns, squeeze=False))


def single_axes(ax: "Axes | None") -> "Axes":
    """Return the user's axes, or else those of a new figure with one panel."""
    return cast("Axes", panel_axes(ax, 1, 1, SINGLE_PANEL_SIZE)[0])


def check_axes(ax: Any, count: int) -> AnyArray:
    """Return the user's axes as a flat array, if there is one for each of `count` panels."""
    from matplotlib.axes import Axes

    axes = np.array(ax, object).ravel()
    if not all(isinstance(item, Axes) for item in axes):
        raise TypeError(f"ax must be Matplotlib axes, got {type(ax).__name__}")
    if len(axes) != count:
        raise ValueError(f"ax must be {count} axes, one for each panel, got {len(axes)}")
    return axes


def hurst_positions(labels: Any, hurst: Hursts | None) -> list[int]:
    """Return the positions of the values `hurst` among the labels of H; all if it is None."""
    available = np.atleast_1d(labels).tolist()
    chosen = available if hurst is None else hurst_values(hurst)
    if missing := [value for value in chosen if value not in available]:
        raise ValueError(f"hurst must be among those of the data, {available}, got {missing[0]}")
    if hurst is None:  # other tools' data may claim one H twice
        return list(range(len(available)))
    return [available.index(value) for value in chosen]


def literal(text: str, width: int | None = None) -> str:
    """Escape a label so that Matplotlib draws it as written, and wrap it to `width` characters.

    Matplotlib takes text between dollar signs for a formula, and leaves a label that begins with
    an underscore out of a legend.
    """
    text = printable(text)
    if width is not None:
        text = textwrap.fill(text, width)
    text = text.replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def label_dates(ax: "Axes", zone: Any) -> None:
    """Show the x axis on the clock of a time zone, and name the zone. The dates must be in UTC.

    If `zone` is None, the dates are shown as they are.
    """
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    clock = zone or "UTC"
    locator = AutoDateLocator(clock)  # type: ignore[no-untyped-call]
    formatter = ConciseDateFormatter(locator, clock)  # type: ignore[no-untyped-call]
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(formatter)
    ax.set_xlabel("date" if zone is None else literal(f"date ({zone})"))


def plain_log_ticks(axis: "Axis") -> None:
    """Label a logarithmic axis with plain numbers, which stay apart even on a short range."""
    from matplotlib.ticker import FuncFormatter

    def minor_label(value: float, _: int | None) -> str:
        low, high = sorted(axis.get_view_interval())
        is_round = f"{value:.0e}"[0] in "25"
        return f"{value:g}" if high < 4 * low or (is_round and high < 200 * low) else ""

    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(FuncFormatter(minor_label))


def curve_style(number: int, values: Array, last_values: Sequence[float]) -> dict[str, Any]:
    """Return the keywords of `Axes.plot` for curve `number` of a panel, with its markers placed.

    `last_values` holds the last value of every curve in the panel.
    """
    return marked_style(number, len(values), _marker_positions(number, values, last_values))


def marked_style(number: int, points: int, marker_positions: list[int]) -> dict[str, Any]:
    """Return the keywords of `Axes.plot` for curve `number`, which has this many points.

    Each curve has a marker of its own, so that colour is never the only cue.
    """
    return {
        "color": COLOURS[number % len(COLOURS)],
        "marker": _MARKERS[number % len(_MARKERS)] if marker_positions else "None",
        "markevery": marker_positions,
        "markersize": 6,
        "markeredgecolor": "white",
        "markeredgewidth": 0.6,
        "linewidth": 1.2 if points < _MANY_POINTS else 0.7,
    }


def _marker_positions(number: int, values: Array, last_values: Sequence[float]) -> list[int]:
    """Choose the points to mark: all of a short curve, or enough to tell a long one from others."""
    finite = np.flatnonzero(np.isfinite(values))
    if len(finite) <= _FEW_POINTS:
        return [int(position) for position in finite]
    if len(last_values) == 1:
        return []
    if len(np.unique(last_values, equal_nan=False)) == len(last_values):
        return [int(finite[-1])]
    # Curves that end together, as bridges do, are marked along their length, at staggered places.
    offset = (0.9 - 0.37 * number) % 1
    fractions = (np.arange(_STAGGERED_MARKERS) + offset) / _STAGGERED_MARKERS
    return [int(finite[int(fraction * len(finite))]) for fraction in fractions]


def outline(times: Array, values: Array) -> tuple[Array, Array]:
    """Return the times and values to draw of a curve, with NaN for values that are not finite.

    A long curve is reduced to its least and greatest value in each short bin of time, which looks
    the same.
    """
    values = np.where(np.isfinite(values), values, np.nan)
    if len(times) <= _MAX_POINTS:
        return times, values
    bin_starts = np.linspace(times[0], times[-1], _MAX_POINTS // 2, endpoint=False)
    first = np.unique(times.searchsorted(bin_starts))
    last = np.append(first[1:], len(times)) - 1
    least = np.fmin.reduceat(values, first)
    greatest = np.fmax.reduceat(values, first)
    return (
        np.column_stack([times[first], times[last]]).ravel(),
        np.column_stack([least, greatest]).ravel(),
    )
