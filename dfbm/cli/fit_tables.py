"""The tables that `dfbm fit` prints: of processes, paths, tracks and forecasts."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from dfbm.inference.likelihood.result import Fit

TRACK_DIGITS = 4  # fewer than for a path, since a track's row has more columns
_MAX_ROWS = 200  # on the terminal
_MAX_MEMBERSHIP_ROWS = 20
_CLOSE_AIC = 2.01  # a difference that says little; one more parameter that is not needed adds 2


def comparison_text(table: "pd.DataFrame") -> str:
    """Return the table that `--compare` prints, with a line that says how to read it."""
    import pandas as pd

    from dfbm.inference.likelihood.text import p_value_text

    excess = table["aic"] - table["aic"].iloc[0]
    columns = {
        "process": table.index,
        "H": [f"{result.hurst:.3f}" for result in table["fit"]],
        "AIC": table["aic"].map("{:.1f}".format),
        "above the best": excess.map("{:.1f}".format),
        "p-value": table["p_value"].map(p_value_text),
    }
    lines = [pd.DataFrame(columns).to_string(index=False)]
    if rivals := list(table.index[1:][excess.iloc[1:] <= _CLOSE_AIC]):
        lines.append(f"Too near the best to be ruled out: {', '.join(rivals)}.")
    return "\n".join([*lines, "The best:"])


def paths_text(result: "Fit") -> str:
    """Return the table of `--each`: H with its interval, and all else that is fitted."""
    from dfbm.inference.likelihood.result import summary_of

    low, high = result.interval
    columns = {"hurst": result.hurst, "low": low, "high": high}
    for name, values in _fitted_columns(result, summary_of(result).options.names[1:]).items():
        columns.setdefault(name, values)
    return format_table(_as_dataset(columns | {"p_value": result.p_value}))


def tracks_text(result: "Fit") -> str:
    """Return the table of `--each-track`: H and sigma with their intervals, and alpha and D."""
    from dfbm.inference.likelihood.result import summary_of

    summary = summary_of(result)
    options = summary.options
    hurst = result.hurst
    low, high = result.interval
    columns = {"hurst": hurst, "hurst_low": low, "hurst_high": high}
    columns |= _fitted_columns(result, options.shape_names[1:])
    sigmas = [parameters["sigma"] for parameters in summary.parameters]
    columns["sigma"] = result.sigma
    columns["sigma_low"] = _labelled_like(hurst, [sigma.low for sigma in sigmas])
    columns["sigma_high"] = _labelled_like(hurst, [sigma.high for sigma in sigmas])
    if options.is_fbm:
        columns |= {"alpha": 2 * hurst, "D": result.sigma**2 / 2}
    columns["p_value"] = result.p_value
    return format_frame(_track_frame(columns), list(columns), digits=TRACK_DIGITS)


def membership_text(result: "Fit") -> str:
    """Return the table of `--populations`: the likeliest population of the first tracks."""
    membership = result.membership
    chance = membership.max("population", skipna=False)
    likeliest = membership.fillna(0).argmax("population")
    columns = {"population": chance * 0 + likeliest, "chance": chance}  # NaN if it was left out
    table = format_frame(_track_frame(columns), list(columns), 3, _MAX_MEMBERSHIP_ROWS)
    return f"The likeliest population of each track:\n{table}"


def _fitted_columns(result: "Fit", names: list[str]) -> dict[str, "xr.DataArray"]:
    """Return those of some parameters that were fitted, with NaN where the data do not fix one."""
    import numpy as np

    from dfbm.inference.likelihood.result import summary_of

    summary = summary_of(result)
    columns = {}
    for name in names:
        if name not in summary.options.fixed:
            values = np.array([estimate.values[name] for estimate in summary.estimates])
            if name in summary.options.family.limits:
                values[np.array([each[name].is_open for each in summary.parameters])] = np.nan
            columns[name] = _labelled_like(result.hurst, values)
    return columns


def _labelled_like(labels: "xr.DataArray", values: Any) -> "xr.DataArray":
    import numpy as np

    return labels.copy(data=np.reshape(values, labels.shape))


def _as_dataset(columns: dict[str, Any]) -> "xr.Dataset":
    """Join columns that have the same labels. A label that is named like a column is renamed."""
    import xarray as xr

    from dfbm.inference.likelihood.labels import rename_clashing_labels

    return xr.Dataset(
        {name: rename_clashing_labels(values, columns) for name, values in columns.items()}
    )


def _track_frame(columns: dict[str, Any]) -> "pd.DataFrame":
    """Return a row for each track, which begins with its name, or else with its number."""
    dataset = _as_dataset(columns)
    frame = _as_frame(dataset)
    has_names = any(dataset[name].dims == ("sample",) for name in {*dataset.coords} - {"sample"})
    return frame.drop(columns="sample") if has_names else frame


def _as_frame(dataset: "xr.Dataset") -> "pd.DataFrame":
    """Return a Dataset as rows, with the labels on the left."""
    frame = dataset.to_dataframe().reset_index()
    labels = [name for name in frame if name not in dataset.data_vars]
    return frame[[*labels, *dataset.data_vars]]


def format_table(dataset: "xr.Dataset") -> str:
    """Return the first rows of a Dataset as text for the terminal, with the labels on the left."""
    return format_frame(_as_frame(dataset), list(dataset.data_vars))


def format_frame(
    frame: "pd.DataFrame", results: list[Any], digits: int = 6, max_rows: int = _MAX_ROWS
) -> str:
    """Return the first rows as text. The columns `results` are rounded; the others are labels."""
    from dfbm.model.formatting import printable

    hidden_rows = len(frame) - max_rows
    frame = frame.head(max_rows).copy()
    formats: dict[Any, Any] = {}
    for name in frame:
        if name in results:
            formats[name] = lambda value: f"{value:.{digits}g}"
        elif frame[name].dtype.kind == "f":
            formats[printable(name)] = _format_label
        elif frame[name].dtype.kind == "O":
            frame[name] = [printable(_label_text(label)) for label in frame[name]]
    text = str(frame.rename(columns=printable).to_string(index=False, formatters=formats))
    if hidden_rows > 0:
        text += f"\n… and {hidden_rows:,} more rows, which --json gives"
    return text


def _label_text(label: Any) -> str:
    """Write a name, or the several names that make up a track's."""
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _format_label(number: float) -> str:
    """Write a number with enough digits that it can be typed in again, as a clock time needs.

    The last digit or two, which arithmetic spoils in 0.1 + 0.2, are left out unless it is large.
    """
    if number.is_integer():
        return f"{number:.0f}"
    return f"{number:.16g}" if abs(number) >= 1e9 else f"{number:.14g}"
