"""A figure of the paper's errors."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dfbm.model import Hursts
from dfbm.model.arguments import check_order, hurst_values
from dfbm.model.grid import thinned
from dfbm.plot.style import marked_style, one_axes
from dfbm.spectral import covariance_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    from matplotlib.colors import to_rgba
    from matplotlib.lines import Line2D

    if not np.iterable(orders) or not (sizes := sorted(set(map(check_order, orders)))):
        raise ValueError(f"orders must be a sequence of at least one order, got {orders!r}")
    table = {h: np.array([covariance_error(h, n) for n in sizes]) for h in hurst_values(hurst)}
    ax, keys = one_axes(ax), []
    for number, (h, found) in enumerate(table.items()):
        style = marked_style(number, len(sizes), list(thinned(len(sizes), 12)))
        colour = style["color"]
        # The two errors coincide near H = ½, so a thin dashed curve lies on a wide, pale one.
        (strong,) = ax.plot(sizes, found[:, 0], label=f"H = {h:g}", **style)
        strong.set(color=to_rgba(colour, 0.35), linewidth=4.5, markerfacecolor=colour)
        (weak,) = ax.plot(sizes, found[:, 1], linestyle="--", zorder=3, **style)
        weak.set(markerfacecolor="none", markeredgecolor=colour, markersize=9)
        keys.append(strong)
    keys.append(Line2D([], [], color="0.75", linewidth=4.5, label="strong, ε"))
    keys.append(Line2D([], [], color="0.3", linewidth=1, linestyle="--", label="weak, ε₁"))
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(yscale="log", xlabel="order L", ylabel="L² error of the covariance")
    ax.legend(handles=keys, fontsize="small", ncols=1 + len(table) // 4, loc="lower left")
    return ax
