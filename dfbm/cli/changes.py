"""`dfbm fit --changes`: find the segments of tracks, and print or draw them."""

import json
from typing import TYPE_CHECKING, Any

from dfbm.cli.fit_tables import TRACK_DIGITS, format_frame
from dfbm.cli.plot import save_segments_figure

if TYPE_CHECKING:
    import pandas as pd

_TIME_COLUMNS = ("start", "stop", "start_low", "start_high")


def report_changes(
    source: str, arguments: dict[str, Any], alpha: float | None, plot: str | None, *, as_json: bool
) -> None:
    """Print the result of `change_points` for these arguments of `fit`, and draw it to `plot`."""
    import dfbm
    from dfbm.files.path_data import open_paths
    from dfbm.inference.likelihood.fit import arguments_of_fit, reading_of
    from dfbm.inference.likelihood.options import FitOptions

    all_arguments = arguments_of_fit("change_points", source, arguments)
    options = FitOptions.from_arguments(all_arguments)
    # The figure needs the data too, and standard input can be read only once.
    data = open_paths(source, reading_of(all_arguments), summed=False, free=True)
    level = {} if alpha is None else {"alpha": alpha}
    segments = dfbm.change_points(data, **level, **arguments)
    if options.is_fbm:
        after_intervals = list(segments).index("start_low")
        segments.insert(after_intervals, "D", segments["sigma"] ** 2 / 2)
        segments.insert(after_intervals, "alpha", 2 * segments["hurst"])

    if not as_json:  # first, since the figure may fail
        print(_as_text(segments, has_noise=options.has_noise), flush=True)
    if plot is not None:
        save_segments_figure(segments, data, arguments, _heading(segments), plot)
    if as_json:
        print(_as_json(segments))


def _counts(segments: "pd.DataFrame") -> tuple[int, int, float]:
    """Return the number of tracks, of those that change, and of those that chance would split."""
    sizes = segments["track"].value_counts(dropna=False)
    return len(sizes), int((sizes > 1).sum()), segments.attrs["alpha"] * segments.attrs["tested"]


def _heading(segments: "pd.DataFrame") -> str:
    from dfbm.model.formatting import counted, percent

    tracks, changed, by_chance = _counts(segments)
    alpha = segments.attrs["alpha"]
    if tracks == 1:
        changes = counted(len(segments) - 1, "change") if changed else "no change"
        return f"Found {changes}; chance alone would split {percent(alpha)} of such tracks"
    expected = f"{by_chance:,.0f}" if by_chance >= 10 else f"{by_chance:.2g}"
    return (
        f"Found a change in {changed:,} of {tracks:,} tracks; at --alpha {alpha:g}, chance alone "
        f"would split up to about {expected}"
    )


def _as_text(segments: "pd.DataFrame", *, has_noise: bool) -> str:
    from dfbm.model.formatting import printable

    lines = [f"{_heading(segments)}."]
    if has_noise:
        lines.append(f"Noise: {segments.attrs['noise']:.4g}, for all tracks")
    numbers = [name for name in segments if name not in ("track", *_TIME_COLUMNS)]
    lines.append(format_frame(segments, numbers, digits=TRACK_DIGITS))
    if how_read := segments.attrs["read"]:
        lines.append(f"Read: {printable(how_read)}")
    return "\n".join(lines)


def _as_json(segments: "pd.DataFrame") -> str:
    tracks, changed, by_chance = _counts(segments)
    output = {
        "tracks": tracks,
        "changed": changed,
        "by_chance": by_chance,
        "alpha": segments.attrs["alpha"],
        "noise": float(segments.attrs["noise"]),
        "segments": {name: _json_column(segments[name]) for name in segments},
        "read": segments.attrs["read"] or None,
    }
    return json.dumps(output, indent=2, allow_nan=False)


def _json_column(column: "pd.Series") -> Any:
    """Return a column as a list. A track that several columns name becomes a list of its names."""
    import pandas as pd

    from dfbm.inference.likelihood.labels import to_json_value

    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return [date.isoformat() for date in column]
    if len(column) and isinstance(column.iloc[0], tuple):
        return [[to_json_value(name) for name in names] for names in column]
    return to_json_value(column)
