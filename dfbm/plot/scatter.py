"""The figure of H against the diffusion coefficient D, for tracks, segments or populations."""

from typing import TYPE_CHECKING, Any

import numpy as np

from dfbm.inference.likelihood.result import Fit, summary_of
from dfbm.inference.likelihood.summary import FitSummary
from dfbm.model import Array, Indices
from dfbm.model.formatting import counted
from dfbm.plot.estimates import POPULATION_COLOURS, Estimates, population_labels
from dfbm.plot.style import COLOURS, plain_log_ticks, single_axes

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_FEW_POINTS = 8  # that all get their bars
_TYPICAL_BARS = 3
_MANY_POINTS = 400  # beyond which they are drawn smaller and paler
_MAX_BAR_FACTOR = 3  # by which the axis of D grows at either end, to hold the bars


def diffusion(result: "Fit | pd.DataFrame", ax: "Axes | None" = None) -> "Axes":
    """Draw H against the diffusion coefficient D = σ²/2, on a logarithmic axis.

    Each track, path or segment is a point, and a few typical ones have their 95% intervals as
    bars. A D that the data do not fix may lie beyond the axis, and is then a triangle at its end.
    Populations, and a pooled fit, have a point with bars each. If H was fixed, the vertical axis
    counts the tracks instead.

    Parameters
    ----------
    result : Fit or pandas.DataFrame
        From `dfbm.fit` or `dfbm.change_points`. Of data with several H, the first is drawn.
    ax : Axes, optional
        Unset: a new figure.

    Examples
    --------
    >>> import numpy as np, dfbm
    >>> from matplotlib.figure import Figure
    >>> walks = np.random.default_rng(1).normal(size=(20, 50, 2)).cumsum(axis=1)
    >>> dfbm.plot.diffusion(dfbm.fit(walks, each="track"), Figure().subplots()).get_title()
    'H and D of 20 tracks'
    """
    estimates = Estimates.from_result(result)
    ax = single_axes(ax)
    ax.set(xscale="log", xlabel="D = σ²/2")
    plain_log_ticks(ax.xaxis)
    subjects = counted(int(estimates.is_fitted.sum()), estimates.subject)
    if isinstance(result, Fit) and not summary_of(result).options.each:
        summary = summary_of(result)
        _draw_populations(ax, estimates, summary)
        if not summary.options.has_populations:
            subjects = "all the paths together"
    elif estimates.fixed_hurst:
        _draw_histogram(ax, estimates)
    else:
        _draw_points(ax, estimates)

    if estimates.fixed_hurst:
        ax.set_title(f"D of {subjects}, with H = {estimates.fixed_hurst:g}")
    else:
        ax.axhline(0.5, color="grey", linestyle=":", linewidth=1, label="H = ½")
        ax.set(title=f"H and D of {subjects}", ylabel="H", ylim=(-0.03, 1.03))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", loc="best")
    return ax


def _draw_points(ax: "Axes", estimates: Estimates) -> None:
    """Draw a point for each estimate, and the bars of a few."""
    with_bars = _typical(estimates)
    low, high = _set_limits(ax, estimates, with_bars)
    hurst = estimates.hurst[0, estimates.is_fitted]
    values = estimates.diffusion[0, estimates.is_fitted]
    crowding = max(1.0, len(values) / _MANY_POINTS) ** 0.5
    style: dict[str, Any] = {
        "color": COLOURS[0],
        "linestyle": "none",
        "markeredgewidth": 0,
        "markersize": max(1.5, 5 / crowding**0.5),
        "alpha": max(0.1, 0.6 / crowding**0.5),
        "rasterized": crowding > 1,
    }
    inside = (low <= values) & (values <= high)
    ax.plot(values[inside], hurst[inside], marker="o", **style)
    label = f"{int((~inside).sum()):,} beyond the axis"
    style |= {"color": "0.4", "markersize": 6, "clip_on": False}
    for beyond, end, marker in (values < low, low, "<"), (values > high, high, ">"):
        if beyond.any():
            ax.plot(np.full(beyond.sum(), end), hurst[beyond], marker=marker, label=label, **style)
            label = ""
    with_bars = np.intersect1d(with_bars, np.flatnonzero(estimates.is_fitted)[inside])
    if len(with_bars):
        label = "95% intervals" if len(values) <= _FEW_POINTS else "typical 95% intervals"
        x = estimates.diffusion[:, with_bars]
        _draw_bars(ax, x, estimates.hurst[:, with_bars], COLOURS[1], label)


def _typical(estimates: Estimates) -> Indices:
    """Choose the estimates that get bars: from low, middle and high H, one of median D."""
    (numbers,) = np.nonzero(estimates.is_fitted)
    if len(numbers) <= _FEW_POINTS:
        return numbers
    ranked = numbers[estimates.hurst[0, numbers].argsort()]
    chosen = []
    for part in np.array_split(ranked, 2 * _TYPICAL_BARS + 1)[1::2]:
        chosen.append(part[estimates.diffusion[0, part].argsort()[len(part) // 2]])
    return np.array(chosen)


def _draw_histogram(ax: "Axes", estimates: Estimates) -> None:
    """Draw how D is distributed. The first and the last bin also count what lies beyond them."""
    low, high = estimates.diffusion_range()
    values = estimates.diffusion[0, estimates.is_fitted]
    ax.hist(values.clip(low, high), np.geomspace(low, high, 31).tolist(), color=COLOURS[0])
    ax.set_ylabel(f"{estimates.subject}s")
    ax.locator_params(axis="y", integer=True)


def _draw_populations(ax: "Axes", estimates: Estimates, summary: FitSummary) -> None:
    """Draw each population with its bars; against its fraction, if H was fixed."""
    labels = ["95% intervals"]
    fractions = np.ones((3, 1))
    if summary.options.has_populations:
        labels = population_labels(summary)
        fraction = summary.parameters[0]["fraction"]
        fractions = np.array([fraction.estimate, fraction.low, fraction.high])
    heights = estimates.hurst
    if estimates.fixed_hurst:
        heights = fractions
        ax.set(ylabel="fraction of the tracks", ylim=(0, 1.03))
    _set_limits(ax, estimates, np.arange(len(labels)))
    for number, label in enumerate(labels):
        x = estimates.diffusion[:, [number]]
        size = 4 + 6 * fractions[0, number] ** 0.5
        _draw_bars(ax, x, heights[:, [number]], POPULATION_COLOURS[number], label, size)


def _set_limits(ax: "Axes", estimates: Estimates, with_bars: Indices) -> tuple[float, float]:
    """Set and return the ends of the axis of D, which holds the bars unless they are very long."""
    least, greatest = estimates.diffusion_range()
    ends = estimates.diffusion[:, with_bars]
    ends = ends[np.isfinite(ends) & (ends > 0)]  # an open interval runs to the end of any axis
    low = max(ends.min(initial=least), least / _MAX_BAR_FACTOR)
    high = min(ends.max(initial=greatest), greatest * _MAX_BAR_FACTOR)
    margin = max(1.1, (high / low) ** 0.05)
    return ax.set_xlim(low / margin, high * margin)


def _draw_bars(ax: "Axes", x: Array, y: Array, colour: str, label: str, size: float = 4) -> None:
    """Draw points with bars. `x` and `y` have the rows estimate, low and high."""
    low, high = ax.get_xlim()
    marker = "<" if x[0].max() < low else ">" if x[0].min() > high else "o"  # beyond the axis
    x = x.clip(low, high)
    ax.errorbar(
        x[0],
        y[0],
        xerr=np.abs(x[1:] - x[0]),
        yerr=np.abs(y[1:] - y[0]),
        fmt=marker,
        clip_on=False,
        color=colour,
        markersize=size,
        elinewidth=1.2,
        capsize=2,
        label=label,
        zorder=3,
    )
