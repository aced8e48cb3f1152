"""The figure of a surface of implied volatilities: a curve for each maturity."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from dfbm.model.grid import thinned
from dfbm.models.quotes import Quotes
from dfbm.plot.style import marked_style, single_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BAND = 2  # standard errors, beside the bias
_BAND_OPACITY = 0.25
_MAX_CURVES = 24
_MAX_MARKERS = 7  # on a curve
_NEEDED = ("volatility", "volatility_stderr", "volatility_bias", "maturity", "log_strike")


def smile(surface: xr.Dataset, *, quotes: Any = None, ax: "Axes | None" = None) -> "Axes":
    """Draw the implied volatility against the log-strike, with a curve for each maturity.

    The band is the whole error: two standard errors, plus the bound on the grid's bias.

    Parameters
    ----------
    surface : Dataset
        What `RoughBergomi.smile` returned, or a selection from that, of up to 24 maturities.
    quotes : table, optional
        As for `RoughBergomi.calibrate`. Those at the drawn maturities are shown as crosses.
    ax : Axes, optional
        Unset: a new figure.

    Examples
    --------
    >>> import dfbm
    >>> from matplotlib.figure import Figure
    >>> model = dfbm.RoughBergomi(0.1, 1.5, -0.7, 0.04)
    >>> surface = model.smile([0.25, 1], [-0.1, 0, 0.1], samples=2000, steps=128, seed=1)
    >>> len(dfbm.plot.smile(surface, ax=Figure().subplots()).lines)
    2
    """
    from matplotlib.ticker import PercentFormatter

    if not isinstance(surface, xr.Dataset) or not set(_NEEDED) <= set(surface.variables):
        raise TypeError(
            "plot.smile takes the Dataset that RoughBergomi.smile returns, got "
            f"{type(surface).__name__}"
        )
    missing = [dim for dim in ("maturity", "strike") if dim not in surface.dims]
    whole = surface.expand_dims(missing)
    if set(whole.dims) != {"maturity", "strike"} or whole.sizes["maturity"] > _MAX_CURVES:
        raise ValueError(
            f"plot.smile draws one surface of up to {_MAX_CURVES} maturities, got "
            f"{dict(surface.sizes)}: select some"
        )
    checked = None if quotes is None else Quotes.from_table(quotes)
    axes = single_axes(ax)
    for number in range(whole.sizes["maturity"]):
        _draw_maturity(axes, whole.isel(maturity=number), checked)
    axes.set(xlabel="log-strike", ylabel="implied volatility")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(title="maturity", fontsize="small", ncols=1 + len(axes.lines) // 9)
    return axes


def _draw_maturity(ax: "Axes", row: xr.Dataset, quotes: Quotes | None) -> None:
    number = len(ax.lines)
    strikes = np.atleast_1d(row["log_strike"].values)
    order = strikes.argsort()
    volatilities = row["volatility"].values[order]
    errors = (_BAND * row["volatility_stderr"] + row["volatility_bias"]).values[order]
    markers = thinned(len(order), min(len(order), _MAX_MARKERS)).tolist()
    style = marked_style(number, len(order), markers)
    ax.plot(strikes[order], volatilities, label=f"{row['maturity'].item():.3g}", **style)
    if quotes is not None:
        rows, _ = quotes.places
        is_own = np.isclose(quotes.options.maturities[rows], row["maturity"].item())
        quoted = quotes.pick(quotes.options.log_strikes)[is_own]
        ax.scatter(
            quoted, quotes.volatilities[is_own], 20, style["color"], marker="x", linewidths=1
        )
    if len(order) == 1:  # a band would have no width
        ax.vlines(strikes, volatilities - errors, volatilities + errors, style["color"])
    ax.fill_between(
        strikes[order],
        volatilities - errors,
        volatilities + errors,
        color=style["color"],
        alpha=_BAND_OPACITY,
        linewidth=0,
    )
