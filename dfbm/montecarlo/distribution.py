"""`distribution`: histograms and quantiles of a functional, in memory that the samples do not grow.

A histogram with given edges is counted in one pass. Anything else needs a first pass over the
values, and is counted in a second pass; or at once, if the values were few enough to be kept.
"""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Self, Unpack

import numpy as np
import xarray as xr

from dfbm.compute.summaries import merge
from dfbm.files.reading import Reading
from dfbm.functionals.evaluation import OfChunk
from dfbm.model import Array
from dfbm.montecarlo.counts import Counts
from dfbm.montecarlo.dependence import Dependence, GroupedSums
from dfbm.montecarlo.distribution_parts import (
    DistributionEstimate,
    Histogram,
    QuantileTable,
    as_dataset,
    with_grid_bias,
)
from dfbm.montecarlo.form import Form
from dfbm.montecarlo.histogram import (
    Bins,
    Span,
    bins_by_name,
    check_bins,
    count_bins,
    probabilities,
    require_room,
)
from dfbm.montecarlo.quantiles import QuantileCounts, Quantiles, check_quantiles, extremity_warning
from dfbm.montecarlo.sketch import Sketch
from dfbm.montecarlo.values import Values, ValueSource, open_values

_MAX_SKETCHED_COLUMNS = 2**13
_KEPT_VALUES = 2**21  # a run with no more keeps them, and needs no second pass
# A level of the sketch keeps so many values at each end, over all columns and for each one.
_SKETCH_BUDGET = 2**19
_LEAST_SKETCH = 256
_MOST_SKETCH = 4096

_AllBins = Bins | dict[Hashable, Bins]


def distribution(
    ensemble: Any,
    functional: OfChunk | None = None,
    *,
    bins: Any = None,
    quantiles: Any = None,
    device: Any = None,
    progress: bool | None = None,
    **reading: Unpack[Reading],
) -> xr.Dataset:
    """Estimate the histogram or the quantiles of a functional of the paths, with their errors.

    Parameters
    ----------
    ensemble, functional, device
        As for `expectation`. The values may be infinite, but not NaN.
    bins : sequence of float, int or dict, optional
        The edges of the bins, which may be infinite. A bin includes its left edge, and the last
        its right edge too. A number gives so many equal bins over the finite values, and one more
        for each infinity among them. A dict has the bins of each variable of a Dataset.
        If neither this nor `quantiles` is set, up to 50 bins are chosen.
    quantiles : float or sequence of float, optional
        Probabilities from 0 to 1.
    progress, **reading : optional
        As for `verify`.

    Returns
    -------
    xarray.Dataset
        `probability` and `probability_stderr` along `bin`: the share of all samples in each bin.
        The coordinate `bin` has the centres, and `bin_left` and `bin_right` the edges.
        `quantiles` and `quantiles_stderr` along `q`. The values' other dimensions come first.
        For a Dataset, each of the four names begins with that of the variable and an underscore.
        The attribute `samples` is the number used.

    Warns
    -----
    UserWarning
        If a quantile has fewer than 10 samples beyond it; if antithetic or Sobol samples have
        lost the numbers that say which of them belong together; if the grid moves a maximum or a
        passage whose `monitoring` is unset; or if a value in continuous time is not settled.

    Examples
    --------
    >>> import dfbm
    >>> ensemble = dfbm.Ensemble(0.3, 4096, steps=16, noise="sobol", seed=1)
    >>> end = lambda chunk: chunk.paths.sel(H=0.3, t=1.0)
    >>> result = dfbm.distribution(ensemble, end, bins=[-1, 0, 1], quantiles=0.975)
    >>> result.probability.values.round(1), result.quantiles.values.round()
    (array([0.3, 0.3]), array([2.]))
    """
    request = _Request(
        has_histogram=bins is not None or quantiles is None,
        bins=check_bins(bins),
        q=None if quantiles is None else check_quantiles(quantiles),
    )
    source = open_values(ensemble, functional, reading, device=device)
    first_pass = None
    if request.needs_first_pass:
        first_pass = source.one_pass(
            _FirstPassOfChunk(request, source.samples), "surveying", progress
        )
        request = request.settled(first_pass, source)
    if first_pass and first_pass.kept is not None:
        all_counts = reduce(merge, map(request.count, first_pass.kept))
    else:
        all_counts = source.one_pass(request.count, "counting", progress)
    parts = request.parts(all_counts, source.dependence)
    messages = request.warnings(all_counts, source.dependence, source.samples)
    if source.notes.checks:
        parts, of_grid = with_grid_bias(parts, source, all_counts.form)
        messages += of_grid
    for message in [*source.notes.cautions, *messages]:
        warnings.warn(message, stacklevel=2)
    return as_dataset(parts, all_counts.form).assign_attrs(samples=source.samples)


@dataclass(eq=False)
class _FirstPass:
    """What the first pass keeps of some samples."""

    form: Form
    spans: list[Span]  # of each variable
    sketch: Sketch | None
    kept: list[Values] | None  # the chunks themselves

    def merge(self, later: Self) -> Self:
        self.form.require_same(later.form, "the functional")
        self.spans = list(map(merge, self.spans, later.spans))
        if self.sketch and later.sketch:
            self.sketch = self.sketch.merge(later.sketch)
        if self.kept and later.kept:
            self.kept += [replace(values, form=self.form) for values in later.kept]
        return self


@dataclass(frozen=True, eq=False)
class _AllCounts:
    """What the last pass keeps of some samples."""

    form: Form
    histograms: list[GroupedSums[Counts]]  # of each variable, if any are wanted
    quantiles: QuantileCounts | None

    def merge(self, later: Self) -> Self:
        if later.form is not self.form:
            self.form.require_same(later.form, "the functional")
        quantiles = None
        if self.quantiles and later.quantiles:
            quantiles = self.quantiles.merge(later.quantiles)
        return type(self)(self.form, list(map(merge, self.histograms, later.histograms)), quantiles)


@dataclass(frozen=True, eq=False)
class _Request:
    """What the user asks for, and once it is `settled`, where to count for that."""

    has_histogram: bool
    bins: _AllBins
    q: Array | None
    quantiles: Quantiles | None = None

    @property
    def _given_bins(self) -> list[Bins]:
        if not self.has_histogram:
            return []
        return list(self.bins.values()) if isinstance(self.bins, dict) else [self.bins]

    @property
    def needs_sketch(self) -> bool:
        return self.q is not None or any(bins is None for bins in self._given_bins)

    @property
    def needs_first_pass(self) -> bool:
        return self.needs_sketch or any(isinstance(bins, int) for bins in self._given_bins)

    def check(self, values: Values) -> None:
        """Refuse NaN, too many bins, and names that do not fit the values' own."""
        if np.isnan(values.table.min()):
            raise ValueError(
                f"{values.fault(np.isnan(values.table), 'NaN')}, which has no place in a "
                "distribution: replace it, as with `.fillna(numpy.inf)`, or leave that sample out"
            )
        names = ["q", "quantiles", "quantiles_stderr"] if self.q is not None else []
        if self.has_histogram:
            names += ["bin", "bin_left", "bin_right", "probability", "probability_stderr"]
            for name, bins in bins_by_name(self.bins, values.form).items():
                require_room(bins, values.form.frames[name].size, values.dependence)
        prefixes = [f"{name}_" for name in values.form.frames] if values.form.is_dataset else []
        values.form.require_free(prefix + name for prefix in ["", *prefixes] for name in names)

    def settled(self, first_pass: _FirstPass, source: ValueSource) -> Self:
        """Return the request with edges for all its bins, and those for its quantiles."""
        ranked = first_pass.sketch.ranked_values() if first_pass.sketch else None
        quantiles = None
        if ranked and self.q is not None:
            quantiles = Quantiles.from_ranked_values(self.q, ranked, source.dependence)
        if not self.has_histogram:
            return replace(self, quantiles=quantiles)
        form = first_pass.form
        edges = bins_by_name(self.bins, form)
        for (name, columns), span in zip(form.columns().items(), first_pass.spans, strict=True):
            if isinstance(count := edges[name], int):
                edges[name] = span.equal_edges(count)
            elif ranked and edges[name] is None:
                edges[name] = span.suggested_edges(ranked.values[columns], source.samples)
        bins = edges if form.is_dataset else next(iter(edges.values()))
        return replace(self, bins=bins, quantiles=quantiles)

    def _edges(self, form: Form) -> dict[Hashable, Array]:
        """Return the edges of each variable that gets a histogram."""
        by_name = bins_by_name(self.bins, form) if self.has_histogram else {}
        return {name: np.asarray(edges) for name, edges in by_name.items()}

    def count(self, values: Values) -> _AllCounts:
        """Count one chunk."""
        self.check(values)
        columns = values.form.columns()
        edges = self._edges(values.form)
        return _AllCounts(
            form=values.form,
            histograms=[count_bins(values, columns[name], edges[name]) for name in edges],
            quantiles=self.quantiles.count(values) if self.quantiles else None,
        )

    def warnings(self, all_counts: _AllCounts, dependence: Dependence, samples: int) -> list[str]:
        """Return what the user must be told of the answer."""
        sums = (
            all_counts.quantiles.below_probes if all_counts.quantiles else all_counts.histograms[0]
        )
        messages = [dependence.standard_error(sums).warning]
        if self.q is not None:
            messages.append(extremity_warning(self.q, samples, dependence.group_size))
        return [message for message in messages if message]

    def parts(self, all_counts: _AllCounts, dependence: Dependence) -> list[DistributionEstimate]:
        """Return the histograms and the quantiles of each variable."""
        form = all_counts.form
        parts: list[DistributionEstimate] = []
        edges = self._edges(form)
        are_shared = len({each.tobytes() for each in edges.values()}) == 1
        for name, counts in zip(edges, all_counts.histograms, strict=True):
            shares, stderr = probabilities(counts, len(edges[name]) - 1, dependence)
            dim = "bin" if are_shared else f"{name}_bin"
            parts.append(Histogram(name, shares, stderr, dim=dim, edges=edges[name]))
        if self.quantiles and all_counts.quantiles:
            quantiles, stderr = self.quantiles.estimate(all_counts.quantiles, dependence)
            for name, own in form.columns().items():
                parts.append(QuantileTable(name, quantiles[own], stderr[own], q=self.quantiles.q))
        return parts


@dataclass(frozen=True)
class _FirstPassOfChunk:
    """The first pass's work on one chunk."""

    request: _Request
    samples: int  # of the whole run

    def __call__(self, values: Values) -> _FirstPass:
        self.request.check(values)
        form = values.form
        is_kept = self.samples * form.size <= _KEPT_VALUES
        sketch = None
        if self.request.needs_sketch:
            if form.size > _MAX_SKETCHED_COLUMNS and not is_kept:
                raise ValueError(
                    f"quantiles and chosen bins allow {_MAX_SKETCHED_COLUMNS:,} values for each "
                    f"sample, got {form.size:,}: select some of them, or give only `bins`"
                )
            keep = int(np.clip(_SKETCH_BUDGET // form.size, _LEAST_SKETCH, _MOST_SKETCH))
            sketch = Sketch.from_values(
                values.table, values.numbers, keep=self.samples if is_kept else keep
            )
        return _FirstPass(
            form=form,
            spans=[Span.from_values(values.table[:, part]) for part in form.columns().values()],
            sketch=sketch,
            kept=[values.detached()] if is_kept else None,
        )
