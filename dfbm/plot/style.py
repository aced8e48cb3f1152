"""What all figures share: axes, colours, and curves of a size that can be drawn."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from dfbm.model import AnyArray, Array, Hursts
from dfbm.model.arguments import hurst_values
from dfbm.model.formatting import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, but for the yellow. Seven colours and nine markers make 63 pairs.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv<>PX"
_FEW_POINTS = 12
_MAX_POINTS = 8192  # of a curve: several to a pixel


def literal(text: str, width: int | None = None) -> str:
    """A label that Matplotlib draws as it is written, in lines of at most `width` characters.

    Matplotlib takes text between dollar signs for a formula, and leaves a label that begins with
    an underscore out of a legend.
    """
    text = printable(text)
    if width is not None:
        text = textwrap.fill(text, width)
    text = text.replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def label_dates(ax: "Axes", zone: Any) -> None:
    """Show the x axis on the clock of a time zone, and name it. Its dates must be in UTC.

    With the zone None, the dates are shown as they are.
    """
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    locator = AutoDateLocator(zone or "UTC")  # type: ignore[no-untyped-call]
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, zone or "UTC"))  # type: ignore[no-untyped-call]
    ax.set_xlabel("date" if zone is None else literal(f"date ({zone})"))


def _marked(number: int, values: Array, ends: Sequence[float]) -> list[int]:
    """Few points are all marked. Otherwise a marker only tells a curve from others."""
    known = np.flatnonzero(np.isfinite(values))
    if len(known) <= _FEW_POINTS:
        return [int(place) for place in known]
    if len(ends) == 1:
        return []
    if len(np.unique(ends, equal_nan=False)) == len(ends):
        return [int(known[-1])]
    # Curves that end together, as bridges do, are marked along their length, at staggered places.
    shares = (np.arange(4) + (0.9 - 0.37 * number) % 1) / 4
    return [int(known[int(share * len(known))]) for share in shares]


def curve_style(number: int, values: Array, ends: Sequence[float]) -> dict[str, Any]:
    """The style of one curve in a panel whose curves have the last values `ends`."""
    return marked_style(number, len(values), _marked(number, values, ends))


def marked_style(number: int, points: int, marked: list[int]) -> dict[str, Any]:
    """A colour, and a marker at the places `marked`, so that colour is never the only cue."""
    return {
        "color": COLOURS[number % len(COLOURS)],
        "marker": _MARKERS[number % len(_MARKERS)] if marked else "None",
        "markevery": marked,
        "markersize": 6,
        "markeredgecolor": "white",
        "markeredgewidth": 0.6,
        "linewidth": 1.2 if points < 200 else 0.7,
    }


def outline(times: Array, values: Array) -> tuple[Array, Array]:
    """The curve; or, if it is long, its least and greatest values in each short span of time."""
    values = np.where(np.isfinite(values), values, np.nan)
    if len(times) <= _MAX_POINTS:
        return times, values
    spans = np.linspace(times[0], times[-1], _MAX_POINTS // 2, endpoint=False)
    first = np.unique(times.searchsorted(spans))
    ends = times[first], times[np.append(first[1:], len(times)) - 1]
    extremes = np.fmin.reduceat(values, first), np.fmax.reduceat(values, first)
    return np.column_stack(ends).ravel(), np.column_stack(extremes).ravel()


def panels_on(given: Any, rows: int, columns: int, size: tuple[float, float]) -> AnyArray:
    """A flat array of axes: those given, or new ones of this size each."""
    from matplotlib.axes import Axes

    if given is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
        return np.ravel(figure.subplots(rows, columns, squeeze=False))
    axes = np.array(given, object).ravel()
    if not all(isinstance(ax, Axes) for ax in axes):
        raise TypeError(f"ax must be Matplotlib axes, got {type(given).__name__}")
    if len(axes) != rows * columns:
        raise ValueError(f"ax must be {rows * columns} axes, one for each panel, got {len(axes)}")
    return axes


def one_axes(given: "Axes | None") -> "Axes":
    return cast("Axes", panels_on(given, 1, 1, (6.4, 4.0))[0])


def places_of(labels: Any, hurst: Hursts | None) -> list[int]:
    """Where the wanted values of H lie among the labels."""
    known = np.atleast_1d(labels).tolist()
    wanted = known if hurst is None else hurst_values(hurst)
    if missing := [h for h in wanted if h not in known]:
        raise ValueError(f"hurst must be among those of the data, {known}, got {missing[0]}")
    return list(range(len(known))) if hurst is None else [known.index(h) for h in wanted]
