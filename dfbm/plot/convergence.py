"""The figure of the paper's covariance errors, as they fall with the order."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dfbm.model import Array, Hursts
from dfbm.model.arguments import check_order, hurst_values
from dfbm.model.grid import thinned
from dfbm.plot.style import marked_style, single_axes
from dfbm.spectral import covariance_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_MAX_MARKERS = 12  # on a curve


def errors(
    hurst: Hursts = (0.1, 0.3, 0.5, 0.7, 0.9),
    orders: Sequence[int] = (4, 8, 16, 32, 64, 128, 256),
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the covariance errors of `strong` (ε) and `weak` (ε₁) on [0, 1] against the order.

    Parameters
    ----------
    hurst : float or sequence of float
        A pair of curves for each.
    orders : sequence of int
        The values of L.
    ax : Axes, optional
        Unset: a new figure.

    Examples
    --------
    >>> import dfbm
    >>> from matplotlib.figure import Figure
    >>> ax = dfbm.plot.errors(0.1, [4, 64], ax=Figure().subplots())
    >>> ax.lines[0].get_ydata().round(6)
    array([0.105598, 0.034217])
    """
    from matplotlib.lines import Line2D

    sizes = sorted(set(map(check_order, orders))) if np.iterable(orders) else []
    if not sizes:
        raise ValueError(f"orders must be a sequence of at least one order, got {orders!r}")
    errors_by_hurst = {
        value: np.array([covariance_error(value, size) for size in sizes])
        for value in hurst_values(hurst)
    }
    ax = single_axes(ax)
    handles = [
        _draw_pair(ax, number, value, sizes, table)
        for number, (value, table) in enumerate(errors_by_hurst.items())
    ]
    handles.append(Line2D([], [], color="0.75", linewidth=4.5, label="strong, ε"))
    handles.append(Line2D([], [], color="0.3", linewidth=1, linestyle="--", label="weak, ε₁"))
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(yscale="log", xlabel="order L", ylabel="L² error of the covariance")
    columns = 1 + len(errors_by_hurst) // 4
    ax.legend(handles=handles, fontsize="small", ncols=columns, loc="lower left")
    return ax


def _draw_pair(ax: "Axes", number: int, hurst: float, orders: list[int], table: Array) -> "Line2D":
    """Draw ε and ε₁ of one H, the first two columns of `table`. Return the curve for the legend.

    The two errors coincide near H = ½, so a thin dashed curve lies on a wide, pale one.
    """
    from matplotlib.colors import to_rgba

    style = marked_style(number, len(orders), list(thinned(len(orders), _MAX_MARKERS)))
    colour = style["color"]
    (strong,) = ax.plot(orders, table[:, 0], label=f"H = {hurst:g}", **style)
    strong.set(color=to_rgba(colour, 0.35), linewidth=4.5, markerfacecolor=colour)
    (weak,) = ax.plot(orders, table[:, 1], linestyle="--", zorder=3, **style)
    weak.set(markerfacecolor="none", markeredgecolor=colour, markersize=9)
    return strong
