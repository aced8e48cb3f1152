"""The figure of a distribution: its histogram as a density, or its quantiles, with their band."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from dfbm.model import Array
from dfbm.model.formatting import percent
from dfbm.model.grid import thinned
from dfbm.montecarlo.distribution import distribution as estimate_distribution
from dfbm.plot.style import SINGLE_PANEL_SIZE, literal, marked_style, panel_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BAND = 2  # standard errors to either side
_BAND_OPACITY = 0.25
_MAX_CURVES = 12  # in a panel
_MAX_MARKERS = 8  # on a curve
_PANEL_SIZE = (4.2, 3.4)  # inches, of one among several
_LEAST_NOTED = 1e-9  # a share of the samples outside the drawn bins that is no rounding error
_KINDS = ("probability", "quantiles")  # a variable that has both is drawn as the first


class _Panel(NamedTuple):
    """What `dfbm.distribution` gave for one variable."""

    name: str
    kind: str
    estimate: xr.DataArray
    stderr: xr.DataArray


def distribution(source: Any, functional: Any = None, *, ax: Any = None, **options: Any) -> Any:
    """Draw a histogram as a density, with a band of two standard errors to either side.

    A result that has only quantiles is drawn as the probability below each of them.

    Parameters
    ----------
    source : Dataset, or paths or values in any form
        What `dfbm.distribution` returned, or a selection from that. Anything else is passed to it.
        There is a curve for each H, level or other label, up to 12.
    functional, **options : optional
        As for `dfbm.distribution`.
    ax : Axes or sequence of Axes, optional
        One for each variable. Unset: a new figure.

    Returns
    -------
    Axes
        Or an array of them, for a result of several variables.

    Examples
    --------
    >>> import dfbm
    >>> from matplotlib.figure import Figure
    >>> result = dfbm.distribution([0.1, 0.2, 0.3, 0.7], bins=[0, 0.5, 1])
    >>> ax = dfbm.plot.distribution(result, ax=Figure().subplots())
    >>> ax.lines[0].get_ydata()
    array([1.5, 0.5])
    """
    panels = _panels(source)
    if not panels and _is_answer(source):
        raise TypeError(
            "this is a result of dfbm.expectation, which holds no distribution: pass the ensemble "
            "and the functional instead"
        )
    if not panels:
        panels = _panels(estimate_distribution(source, functional, **options))
    elif functional is not None or options:
        raise TypeError(
            "a functional and options are for paths, but this is already a distribution"
        )
    curves = [_curves(panel) for panel in panels]
    size = SINGLE_PANEL_SIZE if len(panels) == 1 else _PANEL_SIZE
    axes = panel_axes(ax, 1, len(panels), size)
    for own_ax, panel, own_curves in zip(axes, panels, curves, strict=True):
        draw = _draw_histogram if panel.kind == "probability" else _draw_quantiles
        for number, (label, place) in enumerate(own_curves):
            draw(own_ax, number, label, panel.estimate[place], panel.stderr[place])
        own_ax.set_xlabel(literal(panel.name))
        if own_ax.get_legend_handles_labels()[0]:
            own_ax.legend(fontsize="small")
    return axes[0] if len(axes) == 1 else axes


def _is_answer(source: Any) -> bool:
    """Return whether this is a summary of samples, rather than the samples themselves."""
    is_summary = isinstance(source, xr.Dataset) and "samples" in source.attrs
    return is_summary and "sample" not in source.dims


def _panels(source: Any) -> list[_Panel]:
    """Return the variables of a result of `dfbm.distribution`; none, if this is no such result."""
    if not isinstance(source, xr.Dataset) or "sample" in source.dims:
        return []
    panels: dict[str, _Panel] = {}
    for kind in _KINDS:
        for key in map(str, source.data_vars):
            if key.endswith(kind) and f"{key}_stderr" in source:
                name = key.removesuffix(kind).removesuffix("_") or "value"
                panels.setdefault(name, _Panel(name, kind, source[key], source[f"{key}_stderr"]))
    return list(panels.values())


def _axis(estimate: xr.DataArray) -> Hashable:
    """Return the dimension of the bins or of the quantiles."""
    for dim in estimate.dims:
        if f"{dim}_left" in estimate.coords:
            return dim
    if "q" not in estimate.dims:
        raise ValueError("a distribution needs its dimension `bin` or `q`: select with a list")
    return "q"


def _curves(panel: _Panel) -> list[tuple[str, dict[Hashable, int]]]:
    """Return the label of each curve, and its positions along the other dimensions."""
    estimate = panel.estimate
    axis = _axis(estimate)
    sizes = {dim: size for dim, size in estimate.sizes.items() if dim != axis}
    count = int(np.prod(list(sizes.values())))
    if count > _MAX_CURVES:
        raise ValueError(
            f"a panel takes {_MAX_CURVES} curves, but {sizes} make {count:,}: select some with "
            ".sel from the result of dfbm.distribution"
        )
    curves = []
    for index in np.ndindex(*sizes.values()):
        place = dict(zip(sizes, index, strict=True))
        labels = [f"{dim} = {_text(estimate.get_index(dim)[at])}" for dim, at in place.items()]
        curves.append((", ".join(labels), place))
    return curves


def _text(label: Any) -> str:
    return f"{label:g}" if isinstance(label, float) else str(label)


def _style(number: int, values: Array) -> dict[str, Any]:
    return marked_style(number, len(values), list(thinned(len(values), _MAX_MARKERS)))


def _draw_histogram(
    ax: "Axes", number: int, label: str, probability: xr.DataArray, stderr: xr.DataArray
) -> None:
    """Draw the bins of finite width. The legend says what share of the samples is in none."""
    (dim,) = probability.dims
    left = probability[f"{dim}_left"].values
    right = probability[f"{dim}_right"].values
    is_drawn = np.isfinite(left) & np.isfinite(right) & (left < right)
    if not is_drawn.any():
        raise ValueError("a density needs a bin of finite width, and this histogram has none")
    left = left[is_drawn]
    right = right[is_drawn]
    density = probability.values[is_drawn] / (right - left)
    reach = _BAND * stderr.values[is_drawn] / (right - left)
    outside = 1 - probability.values[is_drawn].sum()
    if outside > _LEAST_NOTED:
        note = f"{percent(outside)} outside"
        label = f"{label} ({note})" if label else note

    style = _style(number, density)
    ax.plot(left / 2 + right / 2, density, linestyle="None", **style)
    # A break after any bin whose neighbour has been left out.
    is_joined = np.append(right[:-1] == left[1:], True)
    x = np.column_stack([left, right, np.where(is_joined, right, np.nan)]).ravel()
    style["markevery"] = []  # the legend shows the marker all the same
    ax.plot(x, density.repeat(3), label=literal(label), **style)
    low = np.maximum(density - reach, 0).repeat(3)
    high = (density + reach).repeat(3)
    band = ax.fill_between(x, low, high, color=style["color"], alpha=_BAND_OPACITY, linewidth=0)
    # The axis starts at 0 and still scales itself, as it must for later curves or a logarithm.
    ax.update_datalim([(left[0], 0)])
    band.sticky_edges.y.append(0)
    ax.set_ylabel("probability density")


def _draw_quantiles(
    ax: "Axes", number: int, label: str, quantiles: xr.DataArray, stderr: xr.DataArray
) -> None:
    """Draw the probability below each finite quantile. An infinite error breaks the band."""
    order = np.argsort(quantiles["q"].values)
    order = order[np.isfinite(quantiles.values[order])]
    levels = quantiles["q"].values[order]
    values = quantiles.values[order]
    reach = _BAND * stderr.values[order]
    style = _style(number, values)
    ax.plot(values, levels, label=literal(label), **style)
    ax.fill_betweenx(
        levels,
        values - reach,
        values + reach,
        color=style["color"],
        alpha=_BAND_OPACITY,
        linewidth=0,
    )
    ax.set_ylabel("probability below")
