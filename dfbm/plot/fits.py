"""The figure of a fit: the data, the likelihood, the displacements and the residuals."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.interpolate import PchipInterpolator

from dfbm.files.cf_times import cf_days
from dfbm.files.time_axis import Epoch
from dfbm.inference.likelihood.fit import Fit, summary_of
from dfbm.inference.likelihood.forecast import Parameters, observed_path
from dfbm.inference.likelihood.search import Z_95
from dfbm.inference.likelihood.summary import FitSummary
from dfbm.laws.averaged import averaged_variogram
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
_LAG_BINS = 24
_MAX_PAIRS = 4096  # of values, at each lag of a path
_MIN_PAIRS = 8  # in a bin that is drawn
_MAX_DOTS = 20_000  # residuals of one path, besides the outliers
_OUTLIER = 3  # standard deviations
_LOWEST_LOG_LIKELIHOOD = -6.0  # that the axis shows
_MICROSECONDS_PER_DAY = 864e8


def fit(fit: Fit, *, forecast: "xr.Dataset | None" = None, ax: Any = None) -> AnyArray:
    """Draw the data, the likelihood in H, the mean squared displacement and the residuals.

    With `each=True`, a histogram of H takes the likelihood's place. Of data with several H, the
    first is drawn.

    Parameters
    ----------
    fit : Fit
        From `dfbm.fit`.
    forecast : xarray.Dataset, optional
        From `fit.predict(times)`, to draw beside the data.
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
    if summary.options.each:
        _draw_hurst_histogram(axes[1], summary)
    else:
        _draw_likelihood(axes[1], summary)
    _draw_displacement(axes[2], summary, numbers)
    _draw_residuals(axes[3], summary, numbers[:_MAX_DRAWN_PATHS])
    return axes


def overview(result: Fit, forecast: "xr.Dataset | None") -> "Figure":
    """Return a new figure with the four panels of a fit, under the first lines of its summary."""
    from matplotlib.figure import Figure

    summary = summary_of(result)
    heading = f"{summary.heading()}: H {summary.hurst_text(0)}"
    verdict = summary.verdict(0)[0].removesuffix(":")
    figure = Figure(figsize=(11, 7.8), layout="constrained")
    figure.suptitle("\n".join(textwrap.fill(line, 110) for line in (heading, verdict)))
    fit(result, forecast=forecast, ax=figure.subplots(2, 2))
    return figure


def _averaged_paths(summary: FitSummary) -> list[int]:
    """Return the numbers of the first paths that were fitted, as many as the figure can use."""
    limit = _MAX_AVERAGED_PATHS
    if not summary.data.sources[0].tracks:
        limit = max(1, min(limit, _MAX_AVERAGED_VALUES // len(summary.data.time_axis.times)))
    fitted = np.flatnonzero(np.isfinite(summary.estimates[0].slope))
    return [int(number) for number in fitted[:limit]]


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

    times = _axis_times_of_forecast(summary, forecast)
    mean = forecast["mean"].values.reshape(-1, len(times))[number]
    std = forecast["std"].values.reshape(-1, len(times))[number]
    style: dict[str, Any] = {"color": colour, "ecolor": to_rgba(colour, 0.3), "elinewidth": 1}
    return ax.errorbar(times, mean - shift, Z_95 * std, fmt=".", markersize=3, **style)


def _draw_hurst_histogram(ax: "Axes", summary: FitSummary) -> None:
    hursts = summary.estimates[0].hurst
    ax.hist(hursts[np.isfinite(hursts)], bins=30, color=COLOURS[0])
    ax.set(title="The H of each path", xlabel="H", ylabel="paths")


def _draw_likelihood(ax: "Axes", summary: FitSummary) -> None:
    """Draw the profile likelihood, interpolated between the values of H that the search tried."""
    estimate = summary.estimates[0]
    hurst = estimate.hurst[0]
    low = estimate.low[0]
    high = estimate.high[0]
    tried, deviances = np.array(list(estimate.profile.items())).T
    kept = (deviances > 0.01) | (tried == hurst)  # closer points add only rounding
    # The signed root of the deviance is nearly a straight line, so it interpolates well.
    signed_roots = np.sign(tried - hurst) * np.sqrt(deviances)
    signed_root = PchipInterpolator(tried[kept], signed_roots[kept])
    left = max(tried[0], 3 * low - 2 * hurst)
    right = min(tried[-1], 3 * high - 2 * hurst)
    grid = np.linspace(left, right, 200)

    ax.plot(grid, -(signed_root(grid) ** 2) / 2, color=COLOURS[0])
    ax.axvspan(low, high, color=COLOURS[0], alpha=0.15, linewidth=0, label="95% interval")
    ax.axhline(-(Z_95**2) / 2, color="grey", linestyle=":", linewidth=1)
    ax.set(title="The likelihood in H", xlabel="H", ylabel="log-likelihood, less its greatest")
    ax.set_ylim(_LOWEST_LOG_LIKELIHOOD, 0.5)
    ax.legend(fontsize="small", loc="lower center")


def _draw_displacement(ax: "Axes", summary: FitSummary, numbers: list[int]) -> None:
    """Draw the mean squared displacement of some paths, and what the fitted model expects of it."""
    source = summary.data.sources[0]
    pairs = []
    for number, (places, values) in zip(numbers, source.paths(numbers), strict=True):
        times, levels, breaks = observed_path(source.preprocessor, places, values)
        # Nothing is known of the displacement across a missing increment.
        run = max(np.split(np.arange(len(times)), breaks), key=len)
        model = summary.parameters(0, number)
        pairs += _squared_displacements(times[run], levels[run], model, summary.options.drift)
    lags, measured, expected = _average_by_lag(np.hstack(pairs))

    ax.loglog(lags, measured, "o", color=COLOURS[0], markersize=4, label="data")
    ax.loglog(lags, expected, color=COLOURS[1], label="fitted model")
    title = "Mean squared displacement"
    if summary.options.drift:
        title += ", less the drift"
    ax.set(title=title, xlabel="lag in days" if summary.data.counts_days else "lag")
    ax.legend(fontsize="small")


def _squared_displacements(
    times: Array, values: Array, model: Parameters, drift: bool
) -> list[Array]:
    """Return rows of lags, squared displacements and their expectations, for pairs of values.

    There is an array for each of several lags, up to a quarter of the path. With `drift`, the
    path's chord is taken off first. That shrinks long displacements, and the expectations allow
    for it.
    """

    def variogram(lags: Array) -> Array:
        of_path = model.sigma**2 * averaged_variogram(model.hurst, model.exposure, lags)
        return np.asarray(of_path + np.where(lags > 0, 2 * model.noise**2, 0))

    count = len(times)
    times = times - times[0]
    duration = times[-1:]
    longest_lag = max(times[-1] / 4, np.diff(times).min())
    rise = values[-1] - values[0]
    # The covariance of each value with the rise, less a constant.
    with_rise = (variogram(times) - variogram(duration - times)) / 2

    arrays = []
    for offset in np.unique(np.geomspace(1, max(1, count // 4), _LAG_BINS).astype(int)):
        first = np.arange(0, count - offset, 1 + count // _MAX_PAIRS)
        first = first[times[first + offset] - times[first] <= longest_lag]
        second = first + offset
        lags = times[second] - times[first]
        share = lags / duration if drift else 0.0  # of the rise, that the chord takes off
        squares = (values[second] - values[first] - share * rise) ** 2
        covariance = with_rise[second] - with_rise[first]
        expected = variogram(lags) - 2 * share * covariance + share**2 * variogram(duration)
        arrays.append(np.array([lags, squares, expected]))
    return arrays


def _average_by_lag(rows: Array) -> Array:
    """Average each row over logarithmic bins of the lags in the first. Sparse bins are dropped."""
    logs = np.log(rows[0] / rows[0].min())
    bins = (logs / (logs.max() + 1e-9) * _LAG_BINS).astype(int)
    counts = np.bincount(bins)
    kept = counts >= min(_MIN_PAIRS, counts.max())
    return np.array([np.bincount(bins, row)[kept] / counts[kept] for row in rows])


def _draw_residuals(ax: "Axes", summary: FitSummary, numbers: list[int]) -> None:
    """Draw the residuals of some paths. A long path is thinned, but keeps its outliers."""
    size = 4 if len(summary.data.time_axis.times) < 200 else 2
    for number, colour in zip(numbers, COLOURS, strict=False):
        times, residuals = summary.residuals(number)
        shown = np.abs(residuals) > _OUTLIER
        shown[:: 1 + len(times) // _MAX_DOTS] = True
        shown_times = _axis_times(summary, times[shown])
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


def _axis_times_of_forecast(summary: FitSummary, forecast: "xr.Dataset") -> Any:
    """Return a forecast's durations, dates or numbers in the form that `_axis_times` gives."""
    labels = forecast["t"].to_index()
    if labels.dtype.kind == "O":
        return cf_days(labels, summary.data.cf_start)
    if labels.dtype.kind == "m":
        return np.asarray((labels - summary.data.epoch) / np.timedelta64(1, "D"))
    if labels.dtype.kind == "M":
        return (labels if labels.tz is None else labels.tz_convert(None)).to_numpy()
    return _axis_times(summary, labels.to_numpy())


def _label_times(ax: "Axes", summary: FitSummary) -> None:
    epoch = summary.data.epoch
    if isinstance(epoch, Epoch):
        label_dates(ax, epoch.start.tz)
    else:
        cf_units = summary.data.cf_units
        ax.set_xlabel(printable(cf_units.units) if cf_units else "time", parse_math=False)
