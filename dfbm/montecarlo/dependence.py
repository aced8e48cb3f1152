"""Which samples depend on one another, and the standard error that follows.

Sample numbers say which samples are an antithetic pair, or share a Sobol scrambling. But a Dataset
may have been shuffled, sliced or relabelled. Numbers are believed if they still carry dfbm's
attribute `noise`, which relabelling drops; otherwise the data must bear them out.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self, cast

import numpy as np
import xarray as xr

from dfbm.compute.labels import PARENT_NOISE
from dfbm.compute.moments import Estimator, Independent, Moments, Paired, Scrambled
from dfbm.model import Array, Indices, Mask
from dfbm.sampling.noise import NOISES, SUPPLIED, NoiseKind

_POSITION = "dfbm position"  # numbers the samples if their labels are not whole numbers
_LEAST_PAIRS, _MOST_PAIRS = 16, 2**14
_LEAST_GROUPS = 8
_ADVICE = "; keep the `sample` coordinate that dfbm.sample and dfbm.open_zarr give"


def noise_of(dataset: xr.Dataset) -> NoiseKind:
    """The kind of noise that any part of the Dataset names; a dependent one comes first.

    If none is named it counts as the user's own, of which dfbm knows nothing.
    """
    names = {
        str(attrs.get(key))
        for attrs in (dataset.attrs, *(variable.attrs for variable in dataset.variables.values()))
        for key in ("noise", PARENT_NOISE)
    }
    kinds = [kind for name, kind in NOISES.items() if name in names and kind.seeded]
    if len(dependent := [kind for kind in kinds if kind.dependent]) > 1:
        mixed = " and ".join(kind.title for kind in dependent)
        raise ValueError(f"the variables mix {mixed} samples; take one kind at a time")
    return (*dependent, *kinds, SUPPLIED)[0]


def _has_copies(dataset: xr.Dataset) -> bool:
    """Whether independent samples repeat their numbers, as overlapping selections do."""
    if (noise := noise_of(dataset)).dependent or not noise.seeded or "sample" not in dataset.coords:
        return False
    index = dataset["sample"].to_index()
    return index.dtype.kind in "iu" and not index.is_unique and index.nunique() >= _LEAST_PAIRS


def numbered(dataset: xr.Dataset) -> xr.Dataset:
    """The Dataset with a number for each sample, and with partners and copies side by side."""
    if "sample" not in dataset.coords:
        return dataset
    index, noise = dataset["sample"].to_index(), noise_of(dataset)
    if index.dtype.kind not in "iu":
        return dataset.assign_coords({_POSITION: ("sample", np.arange(len(index)))})
    ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
    if not ordered and (noise.paired or _has_copies(dataset)):
        return dataset.isel(sample=np.argsort(index.values, kind="stable"))
    return dataset


def split_numbers(chunk: xr.Dataset) -> tuple[xr.Dataset, Indices]:
    """The chunk as its owner knows it, and the numbers of its samples."""
    if _POSITION in chunk.coords:
        return chunk.drop_vars(_POSITION), chunk[_POSITION].values
    return chunk, chunk["sample"].values.astype(np.int64)


def _rows(chunk: xr.Dataset) -> list[Array]:
    """Of each variable with real numbers for each sample, one table (sample, its last axis)."""
    tables = []
    for array in chunk.values():
        if "sample" in array.dims and array.dtype.kind == "f" and array.size:
            values = array.variable.transpose("sample", ...).values
            while values.ndim > 2:
                values = values[:, 0]
            tables.append(values.reshape(len(values), -1))
    return tables


def _mirror_counts(tables: list[Array], paired: Mask) -> Array:
    """For each variable, how often the next sample falls, and rises, as a `paired` one rises.

    An antithetic partner always falls, also after any monotone function such as exp.
    """
    first, counts = np.flatnonzero(paired)[:_MOST_PAIRS], np.zeros((len(tables), 2))
    for count, values in zip(counts, tables, strict=True):
        column = values[:, (values.shape[1] - 1) // 2 or -1]  # paths may be fixed at both ends
        ours, theirs = column[first], column[first + 1]
        theirs = theirs[np.lexsort((-theirs, ours))]
        count[:] = np.sum(theirs[1:] < theirs[:-1]), np.sum(theirs[1:] > theirs[:-1])
    return counts


def _are_mirrors(counts: Array) -> bool:
    return any(falls >= max(_LEAST_PAIRS, 100 * rises) for falls, rises in counts)


class Errors(NamedTuple):
    stderr: Any
    doubt: str | None = None


@dataclass(frozen=True, eq=False)
class Clues:
    """What the data say about their sample numbers."""

    mirrors: Array  # (pairs from an even or an odd number, variable, falls and rises)
    strays: bool = False  # whether partners were seen that the numbers do not pair
    averages: tuple[Scrambled, ...] = ()  # of each variable, by scrambling and in other groups

    def merge(self, later: Self) -> Self:
        averages = tuple(a.merge(b) for a, b in zip(self.averages, later.averages, strict=True))
        return type(self)(self.mirrors + later.mirrors, self.strays or later.strays, averages)


@dataclass(frozen=True, eq=False)
class Groupings:
    """An estimator for each way in which the samples may be grouped."""

    estimators: list[Estimator]
    clues: Clues

    def merge(self, later: Self) -> Self:
        pairs = zip(self.estimators, later.estimators, strict=True)
        merged = [cast(Any, a).merge(b) for a, b in pairs]  # each pair is of one type
        return type(self)(merged, self.clues.merge(later.clues))


def _plain(estimator: Estimator) -> Any:
    return Independent(estimator.overall).stderr


def _are_scramblings(groups: Scrambled, others: Scrambled) -> bool:
    """Whether groups agree more closely than those of independent samples do once in 10,000.

    Those of sorted samples do too, but then so do any other groups.
    """
    steady, also = (each.stderr < 0.55 * _plain(each) for each in (groups, others))
    return groups.groups == len(groups.scramblings) and bool((steady & ~also).any())


def _are_correlated(pairs: Estimator) -> bool:
    """Whether the values of partners are correlated, by more than five standard errors."""
    plain = _plain(pairs) ** 2
    return bool(np.any(np.abs(pairs.stderr**2 - plain) > 5 * plain / pairs.groups**0.5))


def _counted(estimator: Estimator, noise: NoiseKind) -> Errors:
    """Fewer groups than this are no surprise in a small sample, but are in a large one."""
    if estimator.groups >= _LEAST_GROUPS or estimator.overall.count <= 2 * estimator.groups:
        return Errors(estimator.stderr)
    return Errors(
        estimator.stderr,
        f"the samples hold too few independent groups for a standard error: {estimator.groups}. "
        f"{noise.title} sample i is of group i mod {noise.sequences}, so select consecutive "
        "samples",
    )


@dataclass(frozen=True)
class Dependence:
    noise: NoiseKind
    drawn: bool  # straight from an Ensemble or a store
    believed: bool  # whether the sample numbers are dfbm's
    copies: bool = False

    @classmethod
    def of(cls, template: xr.Dataset, dataset: xr.Dataset | None) -> Self:
        """From the template of a source, and its Dataset unless it is dfbm's own."""
        if dataset is None:
            return cls(noise_of(template), drawn=True, believed=True)
        believed = "noise" in template["sample"].attrs
        return cls(noise_of(template), False, believed, _has_copies(dataset))

    @property
    def _may_be_paired(self) -> bool:
        return self.noise.paired or not self.noise.seeded

    @property
    def size(self) -> int:
        """How many samples one chance event may show in."""
        return 2 if self.noise.paired else 1

    def clues(self, chunk: xr.Dataset, numbers: Indices) -> Clues:
        nothing = np.zeros((0, 0, 2))
        if self.noise.sequences and not self.believed:
            means = [table.mean(axis=1, dtype=np.float64) for table in _rows(chunk)]
            table = np.nan_to_num(np.reshape(means, (-1, len(numbers))).T, posinf=0, neginf=0)
            counts = self.noise.sequences, self.noise.sequences - 1
            return Clues(nothing, averages=tuple(Scrambled.of(table, numbers, n) for n in counts))
        if self.drawn or not self._may_be_paired:
            return Clues(nothing)
        tables, differ = _rows(chunk), np.diff(numbers) != 0
        pairings = [differ & (np.diff((numbers + shift) // 2) == 0) for shift in (0, 1)]
        apart, even = np.diff(numbers // 2) != 0, np.arange(len(differ)) % 2 == 0
        strays = any(_are_mirrors(_mirror_counts(tables, apart & side)) for side in (even, ~even))
        return Clues(np.array([_mirror_counts(tables, paired) for paired in pairings]), strays)

    def read(self, clues: Clues, values: Array, numbers: Indices) -> Groupings:
        if self.noise.sequences:
            return Groupings([Scrambled.of(values, numbers, self.noise.sequences)], clues)
        if self._may_be_paired:
            shifts = (0,) if self.drawn else (0, 1)
            return Groupings([Paired.of(values, numbers + shift) for shift in shifts], clues)
        if self.copies:  # by pairs, in case antithetic samples were joined to these
            return Groupings([Paired.of(values, numbers)], clues)
        return Groupings([Independent(Moments.of(values))], clues)

    def errors(self, groupings: Groupings) -> Errors:
        estimator, clues = groupings.estimators[0], groupings.clues
        for shifted, counts in zip(groupings.estimators, clues.mirrors, strict=False):
            if _are_mirrors(counts):
                return Errors(shifted.stderr)
        if self.noise.sequences:
            if self.believed or _are_scramblings(*clues.averages):
                return _counted(estimator, self.noise)
            doubt = f"cannot tell which {self.noise.title} samples share a scrambling"
            doubt += ", so stderr may be far off"
            return Errors(np.fmax(estimator.stderr, _plain(estimator)), doubt + _ADVICE)
        if clues.strays or (self.noise.paired and not self.believed):
            doubt = "cannot tell which samples are antithetic pairs, so stderr is an upper bound"
            return Errors(2**0.5 * _plain(estimator), doubt + _ADVICE)
        if not self.noise.seeded:  # pairs that matter show in the values, at one alignment only
            correlated = [each for each in groupings.estimators if _are_correlated(each)]
            return Errors(correlated[0].stderr if len(correlated) == 1 else _plain(estimator))
        return Errors(estimator.stderr)
