"""What the verifier sums over the samples, one chunk at a time.

The sums are taken about the known mean of zero, so merging those of two chunks is adding them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from dfbm.compute.copies import Copies, hash_rows, select_by_hash
from dfbm.compute.summaries import PerHurst, by_hurst, contiguous
from dfbm.kernels import EDGES, LAGS
from dfbm.kernels.blas import one_blas_thread
from dfbm.model import AnyArray, Array, Indices
from dfbm.verification.conditioned_paths import ConditionalMean
from dfbm.verification.design import Design
from dfbm.verification.per_sample_hurst import LabelScores, Standardiser

_BATCH_VALUES = 2**16  # at a time, which bounds the temporaries
_CROSSED_FEATURES = 256  # of all components together, that are tested one against another


@dataclass(eq=False, kw_only=True)
class Sums:
    """Sums over the paths of one marginal."""

    count: int = 0
    by_time: Array  # rows: the values, their squares, and the squared increments at each of LAGS
    products: Array  # of the values at the design's times, or at all times
    features: Array
    feature_products: Array
    value_counts: Indices  # of the features, in the bins between EDGES
    radius_counts: Indices  # of the paths, in the bins between the design's `radius_quantiles`
    pairs: int = 0  # of neighbouring samples
    pair_squares: float = 0.0  # ½ |w + w'|², where w and w' are the features of such a pair
    unmirrored: int = 0  # antithetic samples that are not their partner's negative
    run_copies: Copies = field(default_factory=Copies)  # of runs too long to be equal by chance
    sample_copies: Copies = field(default_factory=Copies)  # of single samples, if those may be
    label_scores: LabelScores = field(default_factory=LabelScores)  # if each sample has its own H
    # The next three are 0 unless they apply, and are then arrays.
    given_errors: Any = 0.0  # at each time whose value is given: above 0 if a path misses it
    pooled_products: Any = 0.0  # see `CommonFeatures`; the first component holds those of all
    cross_products: Any = 0.0

    @classmethod
    def empty(cls, design: Design, times: int) -> Self:
        """Return the sums of no paths, at so many times."""
        compared = times if design.all_times else len(design.columns)
        return cls(
            by_time=np.zeros((2 + len(LAGS), times)),
            products=np.zeros((compared, compared)),
            features=np.zeros(design.features),
            feature_products=np.zeros((design.features, design.features)),
            value_counts=np.zeros(len(EDGES) + 1, np.int64),
            radius_counts=np.zeros(len(design.radius_quantiles) + 1, np.int64),
        )

    @property
    def values(self) -> Array:
        """The sum of the values at each time."""
        return np.asarray(self.by_time[0])

    @property
    def squares(self) -> Array:
        """The sum of the squared values at each time."""
        return np.asarray(self.by_time[1])

    @property
    def increment_squares(self) -> Array:
        """The sums of the squared increments, by lag and by the time at which they start."""
        return self.by_time[2:]

    def merge(self, later: Self) -> Self:
        """Add the sums of later samples to these."""
        for name, addend in vars(later).items():
            total = getattr(self, name)
            setattr(self, name, total.merge(addend) if hasattr(total, "merge") else total + addend)
        return self

    def add_paths(self, paths: AnyArray, design: Design, seed: int) -> tuple[Array, Array]:
        """Add some paths, and return their values at the design's times and their features."""
        from dfbm.kernels.accumulate import add_paths

        paths = contiguous(paths)
        picked = np.empty((len(paths), len(design.columns)))
        add_paths(paths, design.columns, self.by_time, picked)
        features = picked @ design.whitening
        compared = paths.astype(np.float64, copy=False) if design.all_times else picked
        self.add_features(compared, features, design, seed)
        return picked, features

    def add_features(self, values: Array, features: Array, design: Design, seed: int) -> None:
        """Add some paths to all sums but `by_time`, from their compared values and features."""
        from dfbm.kernels.accumulate import count_values

        self.count += len(features)
        self.products += values.T @ values
        self.features += np.ones(len(features)) @ features
        self.feature_products += features.T @ features

        if design.cells.any():  # spread each value over its cell, or the counts would show steps
            dither = np.random.default_rng(seed).uniform(-0.5, 0.5, features.shape)
            count_values(features + dither * design.cells, self.value_counts)
        else:
            count_values(features, self.value_counts)
        squared_radii = np.einsum("ij,ij->i", features, features)
        bins = design.radius_quantiles.searchsorted(squared_radii)
        self.radius_counts += np.bincount(bins, minlength=len(self.radius_counts))

        paired = len(features) - len(features) % 2
        products = np.einsum("ij,ij", features[:paired:2], features[1:paired:2])
        self.pair_squares += squared_radii[:paired].sum() / 2 + products
        self.pairs += paired // 2


@dataclass(frozen=True, eq=False)
class CommonFeatures:
    """The features whose products are summed between the components of one H."""

    count: int  # every component has at least so many
    crossed: Indices  # some neighbours among them, each of which is multiplied by each

    @classmethod
    def from_designs(cls, designs: Sequence[Design]) -> Self:
        count = min(design.features for design in designs)
        crossed = min(count, max(2, _CROSSED_FEATURES // len(designs)))
        return cls(count, (count - crossed) // 2 + np.arange(crossed))

    def pooled_products(self, by_component: Sequence[Array]) -> Array:
        """Return for each two components the sum of the products of their like features."""
        flat = np.array([features[:, : self.count].ravel() for features in by_component])
        return np.asarray(flat @ flat.T)

    def cross_products(self, by_component: Sequence[Array]) -> Array:
        """Return the sums of products of the `crossed` features, in a block for each component."""
        joined = np.hstack([features[:, self.crossed] for features in by_component])
        return np.asarray(joined.T @ joined)


class Measurement(NamedTuple):
    """What a task needs in order to sum the paths of one marginal."""

    place: int  # among `by_hurst` of a chunk
    design: Design
    standardiser: Standardiser | None  # if each sample has its own H
    centring: ConditionalMean | None  # if the paths are conditioned


class _Batch(NamedTuple):
    """Some consecutive samples of one marginal."""

    paths: AnyArray
    numbers: AnyArray  # the samples' labels
    hursts: Array  # of each sample; empty unless they differ
    begins_chunk: bool

    def even_samples(self) -> Self:
        """Return the batch without its odd-numbered samples."""
        is_even = self.numbers % 2 == 0
        return self._replace(
            paths=self.paths[is_even],
            numbers=self.numbers[is_even],
            hursts=self.hursts[is_even] if len(self.hursts) else self.hursts,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class ChunkSummariser:
    """The work on one chunk: a function that returns the sums of each marginal."""

    groups: Sequence[Sequence[Measurement]]  # the components of each H
    samples: int  # in all chunks
    chunk_length: int
    antithetic: bool
    relative: bool  # each path's first value is to be taken off it

    def __call__(self, chunk: xr.Dataset) -> PerHurst[Sums]:
        paths = by_hurst(chunk)
        labels = chunk.get_index("sample")
        numbers = labels if labels.dtype.kind in "iu" else range(len(labels))
        hursts = chunk["H"].values if self.groups[0][0].standardiser else np.empty(0)
        totals = []
        with one_blas_thread(), np.errstate(all="ignore"):  # NaN in the data fails a check later
            for group in self.groups:
                totals += self._sum_components(group, paths, numbers, hursts)
        return PerHurst(totals)

    def _sum_components(
        self, group: Sequence[Measurement], paths: list[AnyArray], numbers: Any, hursts: Array
    ) -> list[Sums]:
        """Return the sums of each component of one H, taking a batch of samples at a time."""
        count, times = paths[0].shape
        if centring := group[0].centring:
            times = int(centring.is_random.sum())
        totals = [Sums.empty(measurement.design, times) for measurement in group]
        common = CommonFeatures.from_designs([measurement.design for measurement in group])
        length = self._batch_length(group[0], paths[0])
        for start in range(0, count, length):
            rows = slice(start, start + length)
            batch_numbers = np.asarray(numbers[rows])
            features = []
            for sums, measurement in zip(totals, group, strict=True):
                batch = _Batch(
                    paths=paths[measurement.place][rows],
                    numbers=batch_numbers,
                    hursts=hursts[rows],
                    begins_chunk=start == 0,
                )
                features.append(self._add_batch(sums, measurement, batch))
            if len(group) > 1:
                totals[0].pooled_products += common.pooled_products(features)
                totals[0].cross_products += common.cross_products(features)
        return totals

    def _batch_length(self, measurement: Measurement, paths: AnyArray) -> int:
        """Return an even number of samples whose temporaries are small."""
        width = len(measurement.design.columns) + 4
        is_transformed = self.relative or measurement.standardiser or measurement.centring
        if is_transformed or self.antithetic or not paths.flags.c_contiguous:
            width = max(width, paths.shape[1] // 4)  # whole paths are copied
        return max(2, _BATCH_VALUES // width // 2 * 2)

    def _add_batch(self, sums: Sums, measurement: Measurement, batch: _Batch) -> Array:
        """Add a batch to the sums of its marginal, and return its features."""
        _, design, standardiser, centring = measurement
        seed = abs(int(batch.numbers[0]))
        if self.relative:
            relative = np.subtract(batch.paths, batch.paths[:, :1], dtype=np.float64)
            batch = batch._replace(paths=relative)
        if centring:
            centred, errors = centring.centre(batch.paths)
            batch = batch._replace(paths=centred)
            sums.given_errors += errors
        if self.antithetic:  # the even samples are independent, and decide the odd ones
            sums.unmirrored += _count_unmirrored(batch, centring)
            batch = batch.even_samples()

        if standardiser:
            by_time, values, features = standardiser.standardise(batch.paths, batch.hursts, seed)
            sums.by_time += by_time
            sums.add_features(values, features, design, seed)
            scores = standardiser.score_labels(features, batch.hursts, batch.numbers)
            sums.label_scores = sums.label_scores.merge(scores)
            picked = np.ascontiguousarray(batch.paths[:, design.columns], np.float64)
        else:
            picked, features = sums.add_paths(batch.paths, design, seed)
        self._add_hashes(sums, picked, batch, design.run_length)
        return features

    def _add_hashes(self, sums: Sums, picked: Array, batch: _Batch, run_length: int) -> None:
        """Remember some hashes of a batch's values at the design's times, to find copies."""
        hashes = hash_rows(picked, run_length)
        chunk_length = self.chunk_length if batch.begins_chunk else 0
        selected = select_by_hash(hashes, self.samples, chunk_length)
        sums.run_copies.add(hashes[selected], batch.numbers[: len(hashes)][selected])
        if run_length > 1:
            hashes = hash_rows(picked)
            selected = select_by_hash(hashes, self.samples)
            sums.sample_copies.add(hashes[selected], batch.numbers[selected])


def _count_unmirrored(batch: _Batch, centring: ConditionalMean | None) -> int:
    """Count the antithetic pairs in a batch whose two paths do not cancel."""
    first = np.flatnonzero((batch.numbers[:-1] % 2 == 0) & (np.diff(batch.numbers) == 1))
    tolerance = 2 * centring.tolerance[centring.is_random] if centring else 0
    cancels = np.abs(batch.paths[first] + batch.paths[first + 1]) <= tolerance
    return int((~cancels).any(axis=1).sum())
