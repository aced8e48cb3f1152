"""The figure of a fit: the data, the likelihood, the displacements and the residuals."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.interpolate import PchipInterpolator

from dfbm.inference.likelihood.displacement import displacements
from dfbm.inference.likelihood.estimation import profile_curve
from dfbm.inference.likelihood.forecast_times import axis_times
from dfbm.inference.likelihood.profiles import Z_95
from dfbm.inference.likelihood.result import Fit, summary_of
from dfbm.inference.likelihood.summary import FitSummary
from dfbm.model import AnyArray, Array
from dfbm.plot.estimates import POPULATION_COLOURS, fitted_tracks, population_labels
from dfbm.plot.style import COLOURS, panel_axes, plain_log_ticks
from dfbm.plot.time_axis import broken_outline, drawn_times, label_times

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

_MAX_DRAWN_PATHS = 6
_MAX_AVERAGED_PATHS = 256  # in the mean squared displacement
_MAX_AVERAGED_VALUES = 2**19
_MAX_DOTS = 20_000  # residuals of one path, besides the outliers
_OUTLIER = 3  # standard deviations
_LOWEST_LOG_LIKELIHOOD = -6.0  # that the axis shows
_MANY_PATHS = 16  # over which the error of a fitted mean averages out of the displacement
_HIGH_HURST = 0.95
_VISIBLE_RATIO = 1.25  # between two curves of the displacement


def fit(fit: Fit, *, forecast: "xr.Dataset | None" = None, ax: Any = None) -> AnyArray:
    """Draw the data, the likelihood in H, the mean squared displacement and the residuals.

    With `each`, a histogram of H takes the likelihood's place; with `populations`, one of how sure
    each track's population is. If H was fixed, that panel has the first fitted parameter of the
    process, or else a histogram of the residuals. Of data with several H, the first is drawn.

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
    elif options.has_populations and len(summary.estimates[0].hurst) > 1:
        _draw_membership(axes[1], summary)
    elif names and names[0] in options.shape_names and not options.has_populations:
        _draw_likelihood(axes[1], summary, names[0])
    else:
        _draw_residual_histogram(axes[1], summary, numbers)
    _draw_displacement(axes[2], summary, numbers)
    _draw_residuals(axes[3], summary, numbers[:_MAX_DRAWN_PATHS])
    return axes


def _averaged_paths(summary: FitSummary) -> list[int]:
    """Return the fitted paths of some whole tracks, as many as the figure can use."""
    source = summary.data.sources[0]
    limit = _MAX_AVERAGED_PATHS
    if not source.tracks:
        limit = min(limit, _MAX_AVERAGED_VALUES // len(summary.data.time_axis.times))
    count = max(1, limit // len(source.components))
    tracks = source.spread(fitted_tracks(summary), count)
    paths = source.components.paths_of(tracks).ravel()
    is_fitted = np.isfinite(summary.estimates[0].values["drift"][paths])
    return [int(number) for number in paths[is_fitted][: max(1, limit)]]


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
        times, values = broken_outline(times, values - shift)
        ax.plot(drawn_times(summary.data, times), values, color=colour, linewidth=0.7)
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
    label_times(ax, summary.data)


def _draw_forecast(
    ax: "Axes", summary: FitSummary, forecast: "xr.Dataset", number: int, shift: float, colour: Any
) -> Any:
    """Draw one path's forecast, less `shift`, and return its error bars."""
    from matplotlib.colors import to_rgba

    times = drawn_times(summary.data, axis_times(summary.data, forecast["t"].to_index()))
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
    subject = summary.options.subject
    title = f"The {_symbol(name)} of each {subject}"
    ax.set(title=title, xlabel=_symbol(name), ylabel=f"{subject}s")


def _draw_membership(ax: "Axes", summary: FitSummary) -> None:
    """Draw the chance of each track's likeliest population, stacked by that population."""
    membership = summary.estimates[0].membership
    assert membership is not None
    chances = membership.chances[np.isfinite(membership.chances[:, 0])]
    count = chances.shape[1]
    likeliest = chances.argmax(axis=1)
    ax.hist(
        [chances[likeliest == number, number].clip(1 / count, 1) for number in range(count)],
        bins=20,
        range=(1 / count, 1),
        stacked=True,
        color=POPULATION_COLOURS[:count],
        label=population_labels(summary),
    )
    ax.set(title="How sure each track's population is", ylabel="tracks")
    ax.set_xlabel("chance of the likeliest population")
    ax.legend(fontsize="small", loc="upper left")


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
    """Draw the mean squared displacement of some paths, and that of the fitted process.

    If the fitted mean would set those two apart even under the right model, they are grey. The
    pair to compare is then the data less that mean, and what the model expects of those.
    """
    axis = summary.data.time_axis
    options = summary.options
    estimate = summary.estimates[0]
    counts = estimate.counts
    if options.each and options.drift:  # as H nears 1, sigma runs off and would swamp the rest
        hursts = estimate.hurst[estimate.entries[numbers]]
        numbers = np.compress(hursts < _HIGH_HURST, numbers).tolist() or numbers
    columns = displacements(summary.paths(0, numbers), counts, axis.ticks)
    lags = columns["lag"] * axis.unit
    # A path less its own drift ends about where it began, so the longest lags say nothing.
    longest = counts.scales.longest_path / 2 if options.drift or options.trend else np.inf
    short = columns["lag"] <= max(longest, columns["lag"][0])
    dots: dict[str, Any] = {"marker": "o", "linestyle": "none", "markersize": 4}

    at_short_lags = {name: values[short] for name, values in columns.items()}
    if _mean_matters(at_short_lags, is_averaged=len(numbers) >= _MANY_PATHS and not options.each):
        mean = "mean" if options.period or "trend" in options.names else "drift"
        label = f"data, with the {mean}"
        ax.loglog(lags, columns["raw"], color="0.5", fillstyle="none", label=label, **dots)
        ax.loglog(lags, columns["process"], "--", color="0.5", label=f"model, with no {mean}")
        label = f"data, less the {mean}"
        ax.loglog(lags[short], columns["measured"][short], color=COLOURS[0], label=label, **dots)
        label = "what the model expects of that"
        ax.loglog(lags[short], columns["expected"][short], color=COLOURS[1], label=label)
    else:
        ax.loglog(lags, columns["raw"], color=COLOURS[0], label="data", **dots)
        ax.loglog(lags, columns["process"], color=COLOURS[1], label="fitted model")
    for each in ax.xaxis, ax.yaxis:
        plain_log_ticks(each)
    xlabel = "lag in days" if summary.data.counts_days else "lag"
    ax.set(title="Mean squared displacement", xlabel=xlabel)
    ax.legend(fontsize="small")


def _mean_matters(columns: dict[str, Array], *, is_averaged: bool) -> bool:
    """Return whether the fitted mean visibly sets the raw displacement apart from the process's.

    A real drift raises it. An uncertain one lets it stray either way, unless that `is_averaged`
    out over many paths with one H. A fit with no mean has neither.
    """
    added_by_mean = columns["raw"] - columns["measured"]
    if (columns["expected"] + added_by_mean > _VISIBLE_RATIO * columns["process"]).any():
        return True
    is_uncertain = (columns["process"] > _VISIBLE_RATIO * columns["expected"]).any()
    return bool(is_uncertain) and not is_averaged


def _draw_residuals(ax: "Axes", summary: FitSummary, numbers: list[int]) -> None:
    """Draw the residuals of some paths. A long path is thinned, but keeps its outliers."""
    all_times = summary.data.time_axis.times
    size = 4 if len(all_times) < 200 else 2
    for number, colour in zip(numbers, COLOURS, strict=False):
        places, (residuals,) = next(summary.paths(0, [number])).residuals()
        shown = np.abs(residuals) > _OUTLIER
        shown[:: 1 + len(places) // _MAX_DOTS] = True
        shown_times = drawn_times(summary.data, all_times[places[shown]])
        ax.plot(shown_times, residuals[shown], ".", color=colour, markersize=size)
    for level in -Z_95, Z_95:
        ax.axhline(level, color="grey", linestyle=":", linewidth=1)
    ax.set(title="Residuals: white noise, if the model fits", ylabel="standard deviations")
    label_times(ax, summary.data)
