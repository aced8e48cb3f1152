"""The verifier's statistics: sums about the known mean of zero, so merging is adding."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import xarray as xr

from dfbm.compute.copies import Copies, hash_rows, select_by_hash
from dfbm.compute.summaries import PerHurst, by_hurst, contiguous
from dfbm.kernels import EDGES, LAGS
from dfbm.kernels.blas import one_blas_thread
from dfbm.model import AnyArray, Array, Indices
from dfbm.verification.conditional_law import Centring
from dfbm.verification.per_sample_hurst import Labelling, Standardiser
from dfbm.verification.probes import RADIUS_LEVELS, Probe

# What the verifier sums between the components of a path.


_ENTRIES = 256  # features of all components together that are tested one against another


@dataclass(frozen=True, eq=False)
class Crossing:
    """What is summed for the components of one H."""

    shared: int  # the number of features that they all have
    chosen: Indices

    @classmethod
    def of(cls, probes: Sequence[Probe]) -> Self:
        shared = min(probe.features for probe in probes)
        count = min(shared, max(2, _ENTRIES // len(probes)))
        return cls(shared, (shared - count) // 2 + np.arange(count))  # neighbouring steps

    def products(self, whites: Sequence[Array]) -> tuple[Array, Array]:
        pooled = np.array([white[:, : self.shared].ravel() for white in whites])
        single = np.hstack([white[:, self.chosen] for white in whites])
        return pooled @ pooled.T, single.T @ single


_PICKED = 2**16  # values at a time, which bounds the temporaries


@dataclass(eq=False)
class Sums:
    """Of the paths of one H."""

    count: int
    by_time: Array  # rows: values, squares, squared increments at each lag
    products: Array  # between the probe's times, or all times
    features: Array
    feature_products: Array
    value_counts: Indices
    radius_counts: Indices
    pairs: int = 0
    pair_squares: float = 0.0  # ½ |w + w'|² over neighbouring samples
    unmirrored: int = 0  # antithetic samples that are not their partner's negative
    run_copies: Copies = field(default_factory=Copies)  # of runs too long to be equal by chance
    sample_copies: Copies = field(default_factory=Copies)  # of single samples, if those may be
    labelling: Labelling = field(default_factory=Labelling)  # if each sample has its own H
    pooled: Any = 0.0  # `Crossing.products` of all components, which the first of them holds
    crossed: Any = 0.0
    unheeded: Any = 0.0  # at each time at which the paths are given: above 0 if one is not that

    @classmethod
    def empty(cls, probe: Probe, size: int) -> Self:
        kept, features = size if probe.all_times else len(probe.columns), probe.features
        return cls(
            0,
            np.zeros((2 + len(LAGS), size)),
            np.zeros((kept, kept)),
            np.zeros(features),
            np.zeros((features, features)),
            np.zeros(len(EDGES) + 1, np.int64),
            np.zeros(len(RADIUS_LEVELS) + 1, np.int64),
        )

    def merge(self, later: Self) -> Self:
        for name, value in vars(later).items():
            mine = getattr(self, name)
            setattr(self, name, mine.merge(value) if hasattr(mine, "merge") else mine + value)
        return self

    def add(self, paths: AnyArray, probe: Probe, seed: int) -> tuple[Array, Array]:
        """Take in some rows, and return their values at the probe's times and their features."""
        from dfbm.kernels.accumulate import add_paths

        paths = contiguous(paths)
        picked = np.empty((len(paths), len(probe.columns)))
        add_paths(paths, probe.columns, self.by_time, picked)
        kept = paths.astype(np.float64, copy=False) if probe.all_times else picked
        self.add_features(kept, white := picked @ probe.whitening, probe, seed)
        return picked, white

    def add_features(self, values: Array, white: Array, probe: Probe, seed: int) -> None:
        from dfbm.kernels.accumulate import count_values

        self.products += values.T @ values
        self.features += np.ones(len(white)) @ white
        self.feature_products += white.T @ white
        if probe.cells.any():  # spread each value over its cell, or the counts would show the steps
            spread = np.random.default_rng(seed).uniform(-0.5, 0.5, white.shape)
            count_values(white + spread * probe.cells, self.value_counts)
        else:
            count_values(white, self.value_counts)
        radii = np.einsum("ij,ij->i", white, white)
        bins = probe.radii.searchsorted(radii)
        self.radius_counts += np.bincount(bins, minlength=len(probe.radii) + 1)
        even = len(white) - len(white) % 2
        products = np.einsum("ij,ij", white[:even:2], white[1:even:2])
        self.pair_squares += radii[:even].sum() / 2 + products
        self.pairs += even // 2
        self.count += len(white)


@dataclass(frozen=True, eq=False)
class Measure:
    """The work on one chunk."""

    groups: Sequence[Sequence[tuple[int, Probe]]]  # the components of each H, with their places
    samples: int
    chunk: int
    paired: bool
    relative: bool
    standardisers: Mapping[int, Standardiser]  # by place, if each sample has its own H
    centrings: Mapping[int, Centring]  # by place, if the paths are conditioned

    def __call__(self, chunk: xr.Dataset) -> PerHurst[Sums]:
        paths, labels = by_hurst(chunk), chunk.get_index("sample")
        if labels.dtype.kind not in "iu":
            labels = range(len(labels))
        hursts = chunk["H"].values if self.standardisers else np.empty(0)
        with one_blas_thread(), np.errstate(all="ignore"):  # NaN in the data fails a check later
            found = [self._group(paths, labels, hursts, group) for group in self.groups]
        return PerHurst([sums for group in found for sums in group])

    def _group(
        self, paths: list[AnyArray], labels: Any, hursts: Array, group: Sequence[tuple[int, Probe]]
    ) -> list[Sums]:
        (count, size), probes = paths[0].shape, [probe for _, probe in group]
        if centring := self.centrings.get(group[0][0]):
            size = int(centring.random.sum())
        each, crossing = [Sums.empty(probe, size) for probe in probes], Crossing.of(probes)
        copied = self.paired or self.relative or hursts.size or centring
        copied = copied or not paths[0].flags.c_contiguous
        width = max(len(probes[0].columns) + 4, paths[0].shape[1] // 4 if copied else 0)
        step = max(2, _PICKED // width // 2 * 2)
        for start in range(0, count, step):
            part, chunk = slice(start, start + step), 0 if start else self.chunk
            names = np.asarray(labels[part])
            whites = [
                self._add(sums, strand, (paths[strand[0]][part], names, hursts[part]), chunk)
                for sums, strand in zip(each, group, strict=True)
            ]
            if len(group) > 1:
                pooled, crossed = crossing.products(whites)
                each[0].pooled, each[0].crossed = each[0].pooled + pooled, each[0].crossed + crossed
        return each

    def _add(
        self, sums: Sums, strand: tuple[int, Probe], batch: tuple[AnyArray, ...], chunk: int
    ) -> Array:
        """Take in some rows with their names and H, and return their features."""
        (place, probe), (rows, names, hursts) = strand, batch
        seed = abs(int(names[0]))
        if self.relative:
            rows = np.subtract(rows, rows[:, :1], dtype=np.float64)
        if centring := self.centrings.get(place):
            rows, errors = centring(rows)
            sums.unheeded += errors
        if self.paired:  # the even samples are independent, and decide the odd ones
            first = np.flatnonzero((names[:-1] % 2 == 0) & (np.diff(names) == 1))
            slack = 2 * centring.slack[centring.random] if centring else 0
            mirrored = np.abs(rows[first] + rows[first + 1]) <= slack
            sums.unmirrored += int((~mirrored).any(axis=1).sum())
            even = names % 2 == 0
            rows, names, hursts = rows[even], names[even], hursts[even[: len(hursts)]]
        if standardiser := self.standardisers.get(place):
            by_time, values, white = standardiser(rows, hursts, seed)
            sums.by_time += by_time
            sums.add_features(values, white, probe, seed)
            sums.labelling = sums.labelling.merge(standardiser.labelling(white, hursts, names))
            picked = np.ascontiguousarray(rows[:, probe.columns], np.float64)
        else:
            picked, white = sums.add(rows, probe, seed)
        hashes = hash_rows(picked, probe.run)
        selected = select_by_hash(hashes, self.samples, chunk)
        sums.run_copies.add(hashes[selected], names[: len(hashes)][selected])
        if probe.run > 1:
            hashes = hash_rows(picked)
            selected = select_by_hash(hashes, self.samples)
            sums.sample_copies.add(hashes[selected], names[selected])
        return white
