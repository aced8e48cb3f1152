"""The figure of a fit: the data, the likelihood, the displacements and the residuals."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.interpolate import PchipInterpolator

from dfbm.files.time_axis import Epoch
from dfbm.inference.likelihood.displacement import displacements
from dfbm.inference.likelihood.estimation import profile_curve
from dfbm.inference.likelihood.forecast_times import axis_times
from dfbm.inference.likelihood.profiles import Z_95
from dfbm.inference.likelihood.result import Fit, summary_of
from dfbm.inference.likelihood.summary import FitSummary
from dfbm.inference.likelihood.text import FitText
from dfbm.model import AnyArray, Array
from dfbm.model.formatting import printable
from dfbm.plot.style import COLOURS, label_dates, outline, panel_axes

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_DRAWN_PATHS = 6
_MAX_AVERAGED_PATHS = 256  # in the mean squared displacement
_MAX_AVERAGED_VALUES = 2**19
_MAX_DOTS = 20_000  # residuals of one path, besides the outliers
_OUTLIER = 3  # standard deviations
_LOWEST_LOG_LIKELIHOOD = -6.0  # that the axis shows
_MICROSECONDS_PER_DAY = 864e8


def fit(fit: Fit, *, forecast: "xr.Dataset | None" = None, ax: Any = None) -> AnyArray:
    """Draw the data, the likelihood in H, the mean squared displacement and the residuals.

    With `each=True`, a histogram of H takes the likelihood's place. If H was fixed, that panel has
    the first fitted parameter of the process, or else a histogram of the residuals. Of data with
    several H, the first is drawn.

    Parameters
    ----------
    fit : Fit
        From `dfbm.fit`.
    forecast : xarray.Dataset, optional
        From `fit.predict(times)` or `fit.backtest()`, to draw beside the data.
    ax : four Matplotlib axes, optional
        Unset: a new figure.

    Returns
    -------
    ndarray of axes
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"expected the result of dfbm.fit, got {type(fit).__name__}")
    summary = summary_of(fit)
    axes = panel_axes(ax, 2, 2, (5.5, 3.6))
    path_count = summary.data.labels.size
    if forecast is not None and forecast["mean"].size != forecast.sizes["t"] * path_count:
        raise ValueError("forecast must be of all the paths: call predict without path")

    numbers = _averaged_paths(summary)
    _draw_data(axes[0], summary, numbers[:_MAX_DRAWN_PATHS], forecast)
    options = summary.options
    names = options.fitted_covariance_names
    if options.each and names:
        _draw_histogram(axes[1], summary, names[0])
    elif names and names[0] in options.shape_names:
        _draw_likelihood(axes[1], summary, names[0])
    else:
        _draw_residual_histogram(axes[1], summary, numbers)
    _draw_displacement(axes[2], summary, numbers)
    _draw_residuals(axes[3], summary, numbers[:_MAX_DRAWN_PATHS])
    return axes


def overview(result: Fit, forecast: "xr.Dataset | None") -> "Figure":
    """Return a new figure with the four panels of a fit, under the first lines of its summary."""
    from matplotlib.figure import Figure

    summary = summary_of(result)
    text = FitText(summary)
    heading = f"{text.heading()}: H {text.hurst_text(0)}"
    verdict = text.verdict(0)[0].removesuffix(":")
    figure = Figure(figsize=(11, 7.8), layout="constrained")
    figure.suptitle("\n".join(textwrap.fill(line, 110) for line in (heading, verdict)))
    fit(result, forecast=forecast, ax=figure.subplots(2, 2))
    return figure


def _averaged_paths(summary: FitSummary) -> list[int]:
    """Return the numbers of the first paths that were fitted, as many as the figure can use."""
    limit = _MAX_AVERAGED_PATHS
    if not summary.data.sources[0].tracks:
        limit = max(1, min(limit, _MAX_AVERAGED_VALUES // len(summary.data.time_axis.times)))
    return [int(number) for number in summary.estimates[0].fitted_paths[:limit]]


def _draw_data(
    ax: "Axes", summary: FitSummary, numbers: list[int], forecast: "xr.Dataset | None"
) -> None:
    """Draw some paths with their forecasts. Several paths are moved to start at 0."""
    source = summary.data.sources[0]
    options = summary.options
    several = source.count > 1
    shift = 0.0
    for number, colour in zip(numbers, COLOURS, strict=False):
        times, values = source.levels(number)
        if several and not options.increments:
            shift = values[0]
        times, values = outline(times, values - shift)
        ax.plot(_axis_times(summary, times), values, color=colour, linewidth=0.7)
        if forecast is not None:
            bars = _draw_forecast(
                ax, summary, forecast, number, shift, colour if several else COLOURS[1]
            )
            if number == numbers[0]:
                bars.set_label("forecast, with 95% bars")
                ax.legend(fontsize="small")

    if options.log:
        ylabel = "logarithm"
    elif options.increments:
        ylabel = "increment"
    else:
        ylabel = "value"
    if shift:
        ylabel += ", less the first"
    title = f"The data: {len(numbers)} of {source.count:,} paths" if several else "The data"
    ax.set(title=title, ylabel=ylabel)
    _label_times(ax, summary)


def _draw_forecast(
    ax: "Axes", summary: FitSummary, forecast: "xr.Dataset", number: int, shift: float, colour: Any
) -> Any:
    """Draw one path's forecast, less `shift`, and return its error bars."""
    from matplotlib.colors import to_rgba

    times = _axis_times(summary, axis_times(summary.data, forecast["t"].to_index()))
    mean = forecast["mean"].values.reshape(-1, len(times))[number]
    std = forecast["std"].values.reshape(-1, len(times))[number]
    style: dict[str, Any] = {"color": colour, "ecolor": to_rgba(colour, 0.3), "elinewidth": 1}
    return ax.errorbar(times, mean - shift, Z_95 * std, fmt=".", markersize=3, **style)


def _symbol(name: str) -> str:
    return "H" if name == "hurst" else name


def _draw_histogram(ax: "Axes", summary: FitSummary, name: str) -> None:
    """Draw how a parameter varies over paths that were fitted alone."""
    values = summary.estimates[0].values[name]
    ax.hist(values[np.isfinite(values)], bins=30, color=COLOURS[0])
    ax.set(title=f"The {_symbol(name)} of each path", xlabel=_symbol(name), ylabel="paths")


def _draw_residual_histogram(ax: "Axes", summary: FitSummary, numbers: list[int]) -> None:
    residuals = np.concatenate([each.residuals()[1].ravel() for each in summary.paths(0, numbers)])
    ax.hist(residuals, bins=40, density=True, color=COLOURS[0], label="data")
    grid = np.linspace(-4, 4, 200)
    ax.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), color=COLOURS[1], label="normal")
    ax.set(title="The distribution of the residuals", xlabel="standard deviations")
    ax.legend(fontsize="small")


def _draw_likelihood(ax: "Axes", summary: FitSummary, name: str) -> None:
    """Draw the profile likelihood of a parameter, interpolated between a dozen of its values."""
    estimate = summary.estimates[0]
    if name not in estimate.intervals:
        estimate = summary.complete_estimates[0]
    values, deviances = profile_curve(summary.data.sources[0], estimate, name)
    best = values[deviances.argmin()]
    # The signed root of the deviance is nearly a straight line, so it interpolates well.
    signed_root = PchipInterpolator(values, np.sign(values - best) * np.sqrt(deviances.clip(0)))
    grid = np.interp(np.linspace(0, len(values) - 1, 241), np.arange(len(values)), values)
    heights = -(signed_root(grid) ** 2) / 2
    low, high = (float(end[0].clip(values[0], values[-1])) for end in estimate.intervals[name])

    ax.plot(grid, heights, color=COLOURS[0])
    ax.axvspan(low, high, color=COLOURS[0], alpha=0.15, linewidth=0, label="95% interval")
    ax.axhline(-(Z_95**2) / 2, color="grey", linestyle=":", linewidth=1)
    if name == summary.options.family.rate_name and values[-1] > 30 * values[0]:
        ax.set_xscale("log")
    ax.set(title=f"The likelihood in {_symbol(name)}", xlabel=_symbol(name))
    ax.set(ylabel="log-likelihood, less its greatest", ylim=(_LOWEST_LOG_LIKELIHOOD, 0.5))
    ax.legend(fontsize="small", loc="lower center")


def _draw_displacement(ax: "Axes", summary: FitSummary, numbers: list[int]) -> None:
    """Draw the mean squared displacement of some paths, and what the fitted model expects of it."""
    axis = summary.data.time_axis
    columns = displacements(summary.paths(0, numbers), summary.estimates[0].counts, axis.ticks)
    lags = columns["lag"] * axis.unit
    ax.loglog(lags, columns["measured"], "o", color=COLOURS[0], markersize=4, label="data")
    ax.loglog(lags, columns["expected"], color=COLOURS[1], label="fitted model")
    options = summary.options
    title = "Mean squared displacement"
    if options.period or "trend" in options.names:
        title += ", less the mean"
    elif "drift" in options.names:
        title += ", less the drift"
    ax.set(title=title, xlabel="lag in days" if summary.data.counts_days else "lag")
    ax.legend(fontsize="small")


def _draw_residuals(ax: "Axes", summary: FitSummary, numbers: list[int]) -> None:
    """Draw the residuals of some paths. A long path is thinned, but keeps its outliers."""
    all_times = summary.data.time_axis.times
    size = 4 if len(all_times) < 200 else 2
    for number, colour in zip(numbers, COLOURS, strict=False):
        places, (residuals,) = next(summary.paths(0, [number])).residuals()
        shown = np.abs(residuals) > _OUTLIER
        shown[:: 1 + len(places) // _MAX_DOTS] = True
        shown_times = _axis_times(summary, all_times[places[shown]])
        ax.plot(shown_times, residuals[shown], ".", color=colour, markersize=size)
    for level in -Z_95, Z_95:
        ax.axhline(level, color="grey", linestyle=":", linewidth=1)
    ax.set(title="Residuals: white noise, if the model fits", ylabel="standard deviations")
    _label_times(ax, summary)


def _axis_times(summary: FitSummary, times: Array) -> Any:
    """Return the data's times as Matplotlib takes them: numbers, or dates (in UTC, if zoned)."""
    epoch = summary.data.epoch
    if not isinstance(epoch, Epoch):
        return times
    elapsed = (times * _MICROSECONDS_PER_DAY).astype("m8[us]")
    return epoch.start.to_datetime64().astype("M8[us]") + elapsed


def _label_times(ax: "Axes", summary: FitSummary) -> None:
    epoch = summary.data.epoch
    if isinstance(epoch, Epoch):
        label_dates(ax, epoch.start.tz)
    else:
        cf_units = summary.data.cf_units
        ax.set_xlabel(printable(cf_units.units) if cf_units else "time", parse_math=False)
