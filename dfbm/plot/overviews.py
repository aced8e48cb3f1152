"""The whole figures that `dfbm fit --plot` writes: several panels under a heading."""

import textwrap
from typing import TYPE_CHECKING, Any

from dfbm.inference.likelihood.result import Fit, summary_of
from dfbm.inference.likelihood.text import FitText
from dfbm.plot.fits import fit
from dfbm.plot.scatter import diffusion
from dfbm.plot.trajectories import tracks

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

_WIDTH = 11  # inches
_HEADING_WIDTH = 110  # characters
_TRACKS_AND_DIFFUSION = (3, 2)  # the widths of those panels


def fit_overview(result: Fit, forecast: "xr.Dataset | None" = None) -> "Figure":
    """Return a new figure with the four panels of a fit, under the first lines of its summary.

    A fit of each track, or of populations, also gets its tracks and H against D.
    """
    summary = summary_of(result)
    text = FitText(summary)
    heading = text.heading()
    if not summary.options.has_populations:  # whose H are in the legends
        heading += f": H {text.hurst_text(0)}"
    lines = [heading, text.verdict(0)[0].removesuffix(":")]
    if not summary.options.by_track:
        figure = _new_figure(7.8, lines)
        fit(result, forecast=forecast, ax=figure.subplots(2, 2))
        return figure

    figure = _new_figure(12, lines)
    rows: Any = figure.subfigures(2, 1, height_ratios=(3, 5))
    left, right = rows[0].subplots(1, 2, width_ratios=_TRACKS_AND_DIFFUSION)
    tracks(result, ax=left)
    diffusion(result, right)
    fit(result, forecast=forecast, ax=rows[1].subplots(2, 2))
    return figure


def segments_overview(
    segments: "pd.DataFrame", data: Any, options: dict[str, Any], heading: str
) -> "Figure":
    """Return a new figure of the result of `change_points`: the tracks, beside H against D."""
    figure = _new_figure(5, [heading])
    left, right = figure.subplots(1, 2, width_ratios=_TRACKS_AND_DIFFUSION)
    tracks(segments, data, ax=left, **options)
    diffusion(segments, right)
    return figure


def _new_figure(height: float, heading: list[str]) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(_WIDTH, height), layout="constrained")
    figure.suptitle("\n".join(textwrap.fill(line, _HEADING_WIDTH) for line in heading))
    return figure
