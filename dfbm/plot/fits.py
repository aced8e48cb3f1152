"""The figure of a fit: the data, the likelihood, the displacements and the residuals."""

import textwrap
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from scipy.interpolate import PchipInterpolator

from dfbm.files.dates import Epoch
from dfbm.inference.likelihood.fit import Fit, account_of
from dfbm.inference.likelihood.forecast import displacements, observed_path
from dfbm.inference.likelihood.search import Z
from dfbm.inference.likelihood.summary import Account
from dfbm.model import AnyArray, Array
from dfbm.plot.style import COLOURS, label_dates, outline, panels_on

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DRAWN, _MOST, _VALUES = 6, 256, 2**19  # paths that are drawn; paths and values that are averaged
_TOP = 12.0  # of the deviance's axis
_DOTS = 20_000


def _on_axis(account: Account, times: Array) -> Any:
    """Numbers; or dates, in UTC if they have a time zone."""
    epoch = account.intake.epoch
    if not isinstance(epoch, Epoch):
        return times
    return epoch.start.to_datetime64().astype("M8[us]") + (times * 864e8).astype("m8[us]")


def _forecast_on_axis(account: Account, forecast: "xr.Dataset") -> Any:
    labels = forecast["t"].to_index()
    if labels.dtype.kind == "m":
        return np.asarray((labels - account.intake.epoch) / np.timedelta64(1, "D"))
    if labels.dtype.kind == "M":
        return (labels if labels.tz is None else labels.tz_convert(None)).to_numpy()
    return _on_axis(account, labels.to_numpy())


def _label_times(ax: "Axes", account: Account) -> None:
    epoch = account.intake.epoch
    if isinstance(epoch, Epoch):
        label_dates(ax, epoch.start.tz)
    else:
        ax.set_xlabel("time")


def _data(ax: "Axes", account: Account, numbers: list[int], forecast: "xr.Dataset | None") -> None:
    from matplotlib.colors import to_rgba

    supply, options = account.intake.supplies[0], account.options
    for number, colour in zip(numbers[:_DRAWN], COLOURS, strict=False):
        times, values = supply.levels(number)
        shift = values[0] * (supply.count > 1 and not options.increments)
        times, values = outline(times, values - shift)
        ax.plot(_on_axis(account, times), values, color=colour, linewidth=0.7)
        if forecast is not None:
            at = _forecast_on_axis(account, forecast)
            mean, std = (forecast[n].values.reshape(-1, len(at))[number] for n in ("mean", "std"))
            label = "forecast, with 95% bars" if number == numbers[0] else None
            own = colour if supply.count > 1 else COLOURS[1]
            bars = {"ecolor": to_rgba(own, 0.3), "elinewidth": 1, "label": label}
            ax.errorbar(at, mean - shift, Z * std, fmt=".", color=own, ms=3, **cast("Any", bars))
            ax.legend(fontsize="small")
    what = "logarithm" if options.log else "increment" if options.increments else "value"
    some = f": {min(_DRAWN, len(numbers))} of {supply.count:,} paths" * (supply.count > 1)
    ax.set(title="The data" + some, ylabel=what + ", less the first" * bool(shift))
    _label_times(ax, account)


def _likelihood(ax: "Axes", account: Account) -> None:
    outcome = account.outcomes[0]
    if account.options.each:
        ax.hist(outcome.hurst[np.isfinite(outcome.hurst)], bins=30, color=COLOURS[0])
        ax.set(title="The H of each path", xlabel="H", ylabel="paths")
        return
    (hurst,), (low,), (high,) = outcome.hurst, outcome.low, outcome.high
    tried, excess = np.array([*outcome.curve.items()]).T
    kept = (excess > 0.01) | (tried == hurst)  # closer points add only rounding
    root = PchipInterpolator(tried[kept], (np.sign(tried - hurst) * np.sqrt(excess))[kept])
    span = max(tried[0], 3 * low - 2 * hurst), min(tried[-1], 3 * high - 2 * hurst)
    ax.plot(grid := np.linspace(*span, 200), -(root(grid) ** 2) / 2, color=COLOURS[0])
    ax.axvspan(low, high, color=COLOURS[0], alpha=0.15, linewidth=0, label="95% interval")
    ax.axhline(-(Z**2) / 2, color="grey", linestyle=":", linewidth=1)
    ax.set(title="The likelihood in H", xlabel="H", ylabel="log-likelihood, less its greatest")
    ax.set_ylim(-_TOP / 2, 0.5)
    ax.legend(fontsize="small", loc="lower center")


def _displacement(ax: "Axes", account: Account, numbers: list[int]) -> None:
    supply, paths = account.intake.supplies[0], []
    for number, (places, values) in zip(numbers, supply.paths(numbers), strict=True):
        times, levels, breaks = observed_path(supply.preparation, places, values)
        run = max(np.split(np.arange(len(times)), breaks), key=len)
        paths.append((times[run], levels[run], account.parameters(0, number)))
    lags, measured, expected = displacements(paths, account.options.drift)
    ax.loglog(lags, measured, "o", color=COLOURS[0], markersize=4, label="data")
    ax.loglog(lags, expected, color=COLOURS[1], label="fitted model")
    title = "Mean squared displacement" + ", less the drift" * account.options.drift
    ax.set(title=title, xlabel="lag" + " in days" * (account.intake.epoch is not None))
    ax.legend(fontsize="small")


def _residuals(ax: "Axes", account: Account, numbers: list[int]) -> None:
    for number, colour in zip(numbers[:_DRAWN], COLOURS, strict=False):
        times, residuals = account.residuals(number)
        every = (np.arange(len(times)) % (1 + len(times) // _DOTS) == 0) | (np.abs(residuals) > 3)
        size = 4 if len(account.intake.ruler.times) < 200 else 2
        ax.plot(_on_axis(account, times[every]), residuals[every], ".", color=colour, ms=size)
    for level in -Z, Z:
        ax.axhline(level, color="grey", linestyle=":", linewidth=1)
    ax.set(title="Residuals: white noise, if the model fits", ylabel="standard deviations")
    _label_times(ax, account)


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
    account, axes = account_of(fit), panels_on(ax, 2, 2, (5.5, 3.6))
    supply = account.intake.supplies[0]
    if (
        forecast is not None
        and forecast["mean"].size != forecast.sizes["t"] * account.intake.labels.size
    ):
        raise ValueError("forecast must be of all the paths: call predict without path")
    most = (
        _MOST if supply.tracks else max(1, min(_MOST, _VALUES // len(account.intake.ruler.times)))
    )
    numbers = np.flatnonzero(np.isfinite(account.outcomes[0].slope))[:most].tolist()
    _data(axes[0], account, numbers, forecast)
    _likelihood(axes[1], account)
    _displacement(axes[2], account, numbers)
    _residuals(axes[3], account, numbers)
    return axes


def overview(found: Fit, forecast: "xr.Dataset | None") -> "Figure":
    """The same on a figure of its own, under the first lines of the summary."""
    from matplotlib.figure import Figure

    figure, account = Figure(figsize=(11, 7.8), layout="constrained"), account_of(found)
    heading = f"{account.heading()}: H {account.rows(0)[0][1]}"
    verdict = account.verdict(0)[0].removesuffix(":")
    figure.suptitle("\n".join(textwrap.fill(line, 110) for line in (heading, verdict)))
    fit(found, forecast=forecast, ax=figure.subplots(2, 2))
    return figure
