"""H and D of each track, segment or population, as the figures of tracks take them."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from dfbm.inference.likelihood.result import Fit, summary_of
from dfbm.inference.likelihood.summary import FitSummary
from dfbm.inference.likelihood.tracks.segments import FITTED_COLUMNS
from dfbm.model import Array, Indices, Mask
from dfbm.model.formatting import percent
from dfbm.plot.style import COLOURS

POPULATION_COLOURS = (*COLOURS, "#882255")  # one for each of the eight that a fit may have
_EDGE = 0.05  # an H so near to 0 or 1 may come with any D
_TAIL = 0.005  # the share of the values of D that may lie beyond each end of their scale


@dataclass(frozen=True, eq=False)
class Estimates:
    """Each array has the rows estimate, low and high, and a column for each of the `subject`.

    What was left out of the fit has NaN.
    """

    subject: str  # "track", "path", "segment" or "population"
    hurst: Array
    diffusion: Array

    @classmethod
    def from_result(cls, result: Any) -> Self:
        """Take the estimates from a fit, or from the table of `change_points`."""
        if isinstance(result, Fit):
            summary = summary_of(result)
            parameters = summary.parameters[0]
            hurst, sigma = (
                np.array([each.estimate, each.low, each.high])
                for each in (parameters["hurst"], parameters["sigma"])
            )
            return cls(summary.options.subject, hurst, sigma**2 / 2)
        check_segments(result)
        hurst, sigma = (
            result[[name, f"{name}_low", f"{name}_high"]].to_numpy(float).T
            for name in ("hurst", "sigma")
        )
        return cls("segment", hurst, sigma**2 / 2)

    @classmethod
    def from_first_pass(cls, summary: FitSummary) -> Self:
        """Take a fit's estimates with no interval of D, which would cost a pass over the data."""
        estimate = summary.estimates[0]
        hurst = np.array([estimate.hurst, *estimate.hurst_interval])
        diffusion = np.tile(estimate.values["sigma"] ** 2 / 2, (3, 1))
        return cls(summary.options.subject, hurst, diffusion)

    @property
    def is_fitted(self) -> Mask:
        return np.asarray(np.isfinite(self.hurst[0]) & ~np.isnan(self.diffusion[0]))

    @property
    def fixed_hurst(self) -> float | None:
        """The H that all were given, or None if it was fitted."""
        values = self.hurst[:, self.is_fitted]
        return float(values[0, 0]) if values.size and np.ptp(values) == 0 else None

    @property
    def is_reliable(self) -> Mask:
        """Where the data fix D: its interval stays above 0, and H is away from its edges."""
        low = self.diffusion[1]
        is_inside = np.abs(self.hurst[0] - 0.5) < 0.5 - _EDGE
        reliable: Mask = (low > 0) & (is_inside | bool(self.fixed_hurst))
        return reliable if reliable.any() else self.is_fitted

    def diffusion_range(self) -> tuple[float, float]:
        """Return the ends of a logarithmic scale that holds nearly all the reliable values of D."""
        values = self.diffusion[0, self.is_reliable]
        values = values[(values > 0) & np.isfinite(values)]
        if not len(values):
            return 0.1, 10.0
        low = np.quantile(values, _TAIL, method="lower")
        high = np.quantile(values, 1 - _TAIL, method="higher")
        return float(low) / 1.25, float(high) * 1.25


def check_segments(table: Any) -> None:
    """Refuse anything but some rows of a table from `change_points`."""
    if not isinstance(table, pd.DataFrame):
        raise TypeError(
            f"expected the result of dfbm.fit or dfbm.change_points, got {type(table).__name__}"
        )
    if missing := [
        name for name in ("track", "start", "stop", *FITTED_COLUMNS) if name not in table
    ]:
        raise ValueError(
            f"expected a table from dfbm.change_points, but this has no column {missing[0]}"
        )
    if table.empty:
        raise ValueError("the table has no segments to draw")


def population_labels(summary: FitSummary) -> list[str]:
    """Return a legend's entry for each population: its number, its H or else its D, its share."""
    values = summary.estimates[0].values
    labels = []
    for number, fraction in enumerate(values["fraction"]):
        if "hurst" in summary.options.fixed:
            value = f"D = {values['sigma'][number] ** 2 / 2:.3g}"
        else:
            value = f"H = {values['hurst'][number]:.2f}"
        labels.append(f"{number}: {value}, {percent(fraction)}")
    return labels


def fitted_tracks(summary: FitSummary) -> Indices:
    """Return the numbers of the tracks of which some coordinate was fitted."""
    source = summary.data.sources[0]
    paths = source.components.paths_of(np.arange(source.track_count))
    return np.flatnonzero(np.isfinite(summary.estimates[0].values["drift"])[paths].any(axis=1))
