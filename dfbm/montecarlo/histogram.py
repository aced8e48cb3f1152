"""The bins of a histogram, as the user gives them or as the values suggest, and their shares."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np

from dfbm.model import Array
from dfbm.model.arguments import whole_number
from dfbm.model.formatting import counted
from dfbm.montecarlo.counts import BinTable, Counts
from dfbm.montecarlo.dependence import Dependence, GroupedSums
from dfbm.montecarlo.form import Form
from dfbm.montecarlo.rarity import UNSEEN_COUNT_ERROR, with_least_error
from dfbm.montecarlo.values import Values

_MAX_CELLS = 2**24  # counts that a histogram keeps, over all its values and Sobol scramblings
_DEFAULT_BINS = 50  # or the square root of the number of samples, if that is less
_MAX_LATTICE = 10**5  # points, beyond which a bin holds too many for their number to show
_OFF_LATTICE = 0.01  # of a spacing, by which a value may be rounded

Bins = int | Array | None  # of one variable: a count, the edges, or as the values suggest


def check_bins(bins: Any) -> Bins | dict[Hashable, Bins]:
    """Return the argument `bins` in its working type: for all variables, or for each by name."""
    if isinstance(bins, Mapping):
        return {name: _check_one(item) for name, item in bins.items()}
    return _check_one(bins)


def _check_one(bins: Any) -> Bins:
    if bins is None:
        return None
    if isinstance(bins, Real):
        return whole_number("bins", bins, 1, _MAX_CELLS)
    edges = np.asarray(bins)
    if edges.dtype.kind not in "iuf":
        raise TypeError(f"bins must be a number of bins, or a list of their edges, got {bins!r}")
    if edges.ndim != 1 or len(edges) < 2:
        raise ValueError(f"bins must be a list of at least two edges, got the shape {edges.shape}")
    if not (edges[1:] >= edges[:-1]).all():
        raise ValueError("bins must be edges in rising order, and none may be NaN")
    return edges.astype(np.float64)


def bins_by_name(bins: Bins | dict[Hashable, Bins], form: Form) -> dict[Hashable, Bins]:
    """Return the bins of each variable of a form."""
    if not isinstance(bins, dict):
        return dict.fromkeys(form.frames, bins)
    if not form.is_dataset or bins.keys() != form.frames.keys():
        names = list(form.frames) if form.is_dataset else "none, being one array"
        raise ValueError(
            f"bins must name each variable of the values. It names {list(bins)}; they have {names}"
        )
    return {name: bins[name] for name in form.frames}


@dataclass(frozen=True)
class Span:
    """The least and the greatest finite value of a variable, and which infinities it has."""

    least: float
    greatest: float
    infinities: frozenset[float]

    @classmethod
    def from_values(cls, values: Array) -> Self:
        least = float(values.min())
        greatest = float(values.max())
        infinities = frozenset(filter(math.isinf, (least, greatest)))
        if infinities:
            is_finite = np.isfinite(values)
            least = float(np.where(is_finite, values, np.inf).min())
            greatest = float(np.where(is_finite, values, -np.inf).max())
        return cls(least, greatest, infinities)

    def merge(self, later: Self) -> Self:
        return type(self)(
            least=min(self.least, later.least),
            greatest=max(self.greatest, later.greatest),
            infinities=self.infinities | later.infinities,
        )

    def equal_edges(self, count: int) -> Array:
        """Return the edges of equal bins over the finite values, as NumPy chooses them."""
        least = self.least if self.least <= self.greatest else 0.0
        greatest = self.greatest if self.least <= self.greatest else 1.0
        margin = 0.5 if least == greatest else 0.0
        # Halving is exact, and keeps the widest range from overflowing.
        edges = 2 * np.linspace((least - margin) / 2, (greatest + margin) / 2, count + 1)
        edges[0] = min(edges[0], least)
        edges[-1] = max(edges[-1], greatest)
        return self._with_infinities(edges)

    def suggested_edges(self, ranked: Array, samples: int) -> Array:
        """Return the edges of equal bins that suit some of the values, and their number.

        Whole numbers and the times of a grid lie on a lattice. Each bin then holds equally many of
        its points, or the histogram would look like a comb. The first and the last may hold fewer.
        """
        count = min(_DEFAULT_BINS, math.ceil(math.sqrt(samples)))
        points = np.unique(ranked[np.isfinite(ranked)])
        if len(points) < 2 or not math.isfinite(width := self.greatest - self.least):
            return self.equal_edges(count if len(points) > 1 else 1)
        least_gap = float(np.diff(points).min())
        if width > _MAX_LATTICE * least_gap:
            return self.equal_edges(count)
        steps = round(width / least_gap)
        spacing = width / steps
        places = (points - self.least) / spacing
        if np.abs(places - places.round()).max() > _OFF_LATTICE:
            return self.equal_edges(count)
        first_points = _symmetric_division(steps + 1, count)
        return self._with_infinities(self.least + spacing * (first_points - 0.5))

    def _with_infinities(self, edges: Array) -> Array:
        """Add a bin for each infinity among the values, so that every sample is in some bin."""
        if np.inf in self.infinities:
            last = max(edges[-1], math.nextafter(self.greatest, np.inf))
            edges = np.concatenate([edges[:-1], [last, np.inf]])
        if -np.inf in self.infinities:
            edges = np.concatenate([[-np.inf], edges])
        return edges


def _symmetric_division(points: int, bins: int) -> Array:
    """Return the first point of each of about so many bins, and then the number of points.

    The two end bins are alike, so that a symmetric law has a symmetric histogram.
    """
    per_bin = math.ceil(points / bins)
    if points % 2 and not per_bin % 2:
        per_bin += 1
    left_over = points % per_bin
    at_each_end = (left_over + per_bin if left_over % 2 else left_over) // 2
    return np.unique([0, *range(at_each_end, points, per_bin), points])


def require_room(bins: Bins, columns: int, dependence: Dependence) -> None:
    """Refuse a histogram of so many columns that would keep too many counts."""
    count = len(bins) - 1 if isinstance(bins, np.ndarray) else bins or _DEFAULT_BINS
    cells = columns * count * max(1, dependence.noise.sequences)
    if cells > _MAX_CELLS:
        raise ValueError(
            f"a histogram may keep {_MAX_CELLS:,} counts, but {count:,} bins of "
            f"{counted(columns, 'value')} need {cells:,}: use fewer bins, or select some values"
        )


def bin_table(table: Array, edges: Array) -> BinTable:
    """Place values (sample, column) between edges. The last bin includes its right edge too."""
    # No value is at least NaN, so that stands for an edge above infinity.
    beyond = math.nextafter(edges[-1], np.inf) if edges[-1] < np.inf else np.nan
    return BinTable.from_values(table.T, np.append(edges[:-1], beyond))


def count_bins(values: Values, columns: slice, edges: Array) -> GroupedSums[Counts]:
    """Count some columns of one chunk between edges."""
    return values.grouped(bin_table(values.table[:, columns], edges))


def probabilities(
    counts: GroupedSums[Counts], bins: int, dependence: Dependence
) -> tuple[Array, Array]:
    """Return the share of all samples in each bin and its standard error, as (column, bin)."""
    overall = counts.estimators[0].overall
    least = UNSEEN_COUNT_ERROR * dependence.group_size / overall.count
    stderr = with_least_error(dependence.standard_error(counts).value, least)
    return overall.mean.reshape(-1, bins + 2)[:, 1:-1], stderr.reshape(-1, bins + 2)[:, 1:-1]
