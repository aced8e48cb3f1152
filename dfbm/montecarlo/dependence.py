"""Which samples depend on one another, and the standard error that follows.

Sample numbers say which samples are an antithetic pair, or share a Sobol scrambling. But a Dataset
may have been shuffled, sliced or relabelled. Numbers are trusted if they still carry dfbm's
attribute `noise`, which relabelling drops; otherwise the data must bear them out.

Dependence is judged from numbers and from order, not from equal values as in `compute.copies`. The
data may be any function of the paths, under which partners differ and strangers may agree.
"""

from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from dfbm.compute.labels import PARENT_NOISE
from dfbm.compute.moments import Estimator, Moments, Scrambled
from dfbm.model import AnyArray, Array, Indices, Mask
from dfbm.sampling.noise import NOISES, SUPPLIED, NoiseKind

_POSITION = "dfbm position"  # numbers the samples if their labels are not whole numbers
_LEAST_PAIRS = 16  # that must agree, for samples to count as paired
_MOST_PAIRS = 2**14  # that are looked at in a chunk
_LEAST_GROUPS = 8  # for a standard error
# The 32 scramblings of independent samples give this share of the plain error once in 10,000.
_STEADY_SHARE = 0.55
_ADVICE = "keep the `sample` coordinate that dfbm.sample and dfbm.open_zarr give"


class Grouped(Protocol):
    """The sums of some columns of values, in one grouping of the samples."""

    @property
    def overall(self) -> Moments:
        """The moments of all the samples."""

    @property
    def groups(self) -> int:
        """The number of independent groups."""

    @property
    def stderr(self) -> Any:
        """The standard error of each column's mean."""

    def merge(self, later: Self) -> Self:
        """Return the sums of these samples followed by the later ones."""


GroupedT = TypeVar("GroupedT", bound=Grouped)
_Grouped_co = TypeVar("_Grouped_co", bound=Grouped, covariant=True)


class GroupableTable(Protocol[_Grouped_co]):
    """A chunk's values, which can be summed in each grouping of its samples."""

    def independent(self) -> _Grouped_co:
        """Sum with a group for each sample."""

    def paired(self, numbers: Indices) -> _Grouped_co:
        """Sum with a group for samples 2j and 2j + 1."""

    def scrambled(self, numbers: Indices, count: int) -> _Grouped_co:
        """Sum with sample i in group i mod `count`."""


class StandardError(NamedTuple):
    """The standard error of each mean, whence it comes, and a warning if it may be wrong."""

    value: Any
    grouping: int | None  # the place of its estimator; None if it is that of independent samples
    warning: str | None = None


@dataclass(frozen=True, eq=False)
class NumberingChecks:
    """Mergeable statistics of the data, which show whether their sample numbers are right."""

    # `_order_counts` of the pairs that start at an even number, and of those at an odd one.
    order_counts: Array = field(default_factory=lambda: np.zeros((0, 0, 2)))
    has_stray_pairs: bool = False  # partners were seen that the numbers do not pair
    # The mean of each variable, grouped by scrambling, and in other groups as a control.
    group_means: tuple[Scrambled, ...] = ()

    def merge(self, later: Self) -> Self:
        pairs = zip(self.group_means, later.group_means, strict=True)
        return type(self)(
            order_counts=self.order_counts + later.order_counts,
            has_stray_pairs=self.has_stray_pairs or later.has_stray_pairs,
            group_means=tuple(ours.merge(theirs) for ours, theirs in pairs),
        )


@dataclass(frozen=True, eq=False)
class GroupedSums(Generic[GroupedT]):
    """An estimator for each way in which the samples may be grouped, and the means to choose."""

    estimators: list[GroupedT]
    numbering: NumberingChecks

    def merge(self, later: Self) -> Self:
        pairs = zip(self.estimators, later.estimators, strict=True)
        merged = [ours.merge(theirs) for ours, theirs in pairs]
        return type(self)(merged, self.numbering.merge(later.numbering))


@dataclass(frozen=True)
class Dependence:
    """What is known before the pass about how the samples depend on one another."""

    noise: NoiseKind
    is_drawn: bool  # the samples come straight from an Ensemble or a store
    is_trusted: bool  # their numbers are dfbm's
    repeats_numbers: bool = False

    @classmethod
    def from_data(cls, template: xr.Dataset, dataset: xr.Dataset | None) -> Self:
        """Read the template of a source, and its Dataset unless the samples are dfbm's own."""
        noise = _noise_kind(template)
        if dataset is None:
            return cls(noise, is_drawn=True, is_trusted=True)
        return cls(
            noise,
            is_drawn=False,
            is_trusted="noise" in template["sample"].attrs,
            repeats_numbers=_repeats_numbers(dataset),
        )

    @property
    def group_size(self) -> int:
        """The number of samples in which one chance event may show."""
        return 2 if self.noise.paired else 1

    @property
    def _may_be_paired(self) -> bool:
        return self.noise.paired or not self.noise.seeded

    def check_numbering(self, chunk: xr.Dataset, numbers: Indices) -> NumberingChecks:
        """Measure how far a chunk's data bear out its sample numbers, if those are in doubt."""
        if self.noise.sequences and not self.is_trusted:
            return _check_scramblings(_tables(chunk), numbers, self.noise.sequences)
        if self._may_be_paired and not self.is_drawn:
            return _check_pairs(_tables(chunk), numbers)
        return NumberingChecks()

    def estimators(self, table: GroupableTable[GroupedT], numbers: Indices) -> list[GroupedT]:
        """Sum a chunk's values in each way that its samples may be grouped."""
        if self.noise.sequences:
            return [table.scrambled(numbers, self.noise.sequences)]
        if self._may_be_paired:
            shifts = (0,) if self.is_drawn else (0, 1)
            return [table.paired(numbers + shift) for shift in shifts]
        if self.repeats_numbers:  # by pairs, in case antithetic samples were joined to these
            return [table.paired(numbers)]
        return [table.independent()]

    def standard_error(self, sums: GroupedSums[GroupedT]) -> StandardError:
        """Return the standard error of the grouping that the numbers and the data support."""
        estimators = sums.estimators
        for place, counts in enumerate(sums.numbering.order_counts):
            if _are_antithetic(counts):
                return StandardError(estimators[place].stderr, place)
        if self.noise.sequences:
            return self._error_of_scramblings(estimators[0], sums.numbering)
        if sums.numbering.has_stray_pairs or (self.noise.paired and not self.is_trusted):
            return StandardError(
                value=2**0.5 * plain_stderr(estimators[0]),
                grouping=None,
                warning="cannot tell which samples are antithetic pairs, so stderr is an upper "
                f"bound; {_ADVICE}",
            )
        if not self.noise.seeded:  # pairs that matter show in the values, at one alignment only
            places = [place for place, pairs in enumerate(estimators) if _are_correlated(pairs)]
            if len(places) == 1:
                return StandardError(estimators[places[0]].stderr, places[0])
            return StandardError(plain_stderr(estimators[0]), grouping=None)
        return StandardError(estimators[0].stderr, grouping=0)

    def _error_of_scramblings(
        self, estimator: Grouped, numbering: NumberingChecks
    ) -> StandardError:
        title = self.noise.title
        if not self.is_trusted and not _are_scramblings(*numbering.group_means):
            return StandardError(
                value=np.fmax(estimator.stderr, plain_stderr(estimator)),
                grouping=None,
                warning=f"cannot tell which {title} samples share a scrambling, so stderr may be "
                f"far off; {_ADVICE}",
            )
        # Few groups are no surprise in a small sample, but are in a large one.
        if estimator.groups >= _LEAST_GROUPS or estimator.overall.count <= 2 * estimator.groups:
            return StandardError(estimator.stderr, grouping=0)
        return StandardError(
            value=estimator.stderr,
            grouping=0,
            warning=f"the samples hold too few independent groups for a standard error: "
            f"{estimator.groups}. {title} sample i is of group i mod {self.noise.sequences}, "
            "so select consecutive samples",
        )


# Sample numbers


def with_numbers(dataset: xr.Dataset) -> xr.Dataset:
    """Give each sample a whole number, and put partners and repeated samples side by side."""
    if "sample" not in dataset.coords:
        return dataset
    index = dataset["sample"].to_index()
    noise = _noise_kind(dataset)
    if index.dtype.kind not in "iu":
        return dataset.assign_coords({_POSITION: ("sample", np.arange(len(index)))})
    is_ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
    if not is_ordered and (noise.paired or _repeats_numbers(dataset)):
        return dataset.isel(sample=np.argsort(index.values, kind="stable"))
    return dataset


def split_numbers(chunk: xr.Dataset, like: AnyArray) -> tuple[xr.Dataset, Indices]:
    """Return a chunk without what `with_numbers` added, and the numbers of its samples.

    They are on the device of `like`.
    """
    if _POSITION in chunk.coords:
        return chunk.drop_vars(_POSITION), chunk[_POSITION].values
    index = chunk.indexes.get("sample")
    if isinstance(index, pd.RangeIndex):
        return chunk, np.arange(index.start, index.stop, index.step, dtype=np.int64, like=like)
    return chunk, chunk["sample"].values.astype(np.int64)


def splitmix64(keys: AnyArray) -> NDArray[np.uint64]:
    """Return 64 bits for each whole number that look random: the last step of SplitMix64."""
    bits: NDArray[np.uint64] = keys.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def _noise_kind(dataset: xr.Dataset) -> NoiseKind:
    """Return the kind of noise that any part of the Dataset names, preferring a dependent one.

    If none is named it counts as the user's own, of which dfbm knows nothing.
    """
    names = set()
    for attrs in (dataset.attrs, *(variable.attrs for variable in dataset.variables.values())):
        names |= {str(attrs.get(key)) for key in ("noise", PARENT_NOISE)}
    kinds = [kind for name, kind in NOISES.items() if name in names and kind.seeded]
    dependent = [kind for kind in kinds if kind.dependent]
    if len(dependent) > 1:
        mixed = " and ".join(kind.title for kind in dependent)
        raise ValueError(f"the variables mix {mixed} samples; take one kind at a time")
    if dependent:
        return dependent[0]
    return kinds[0] if kinds else SUPPLIED


def _repeats_numbers(dataset: xr.Dataset) -> bool:
    """Tell whether independent samples repeat their numbers, as overlapping selections do."""
    noise = _noise_kind(dataset)
    if noise.dependent or not noise.seeded or "sample" not in dataset.coords:
        return False
    index = dataset["sample"].to_index()
    return index.dtype.kind in "iu" and not index.is_unique and index.nunique() >= _LEAST_PAIRS


# What the data show of their groups


def _tables(chunk: xr.Dataset) -> list[Array]:
    """Return a table (sample, last axis) of each variable that has floats for each sample."""
    tables = []
    for array in chunk.values():
        if "sample" in array.dims and array.dtype.kind == "f" and array.size:
            values = array.variable.transpose("sample", ...).values
            while values.ndim > 2:
                values = values[:, 0]
            tables.append(values.reshape(len(values), -1))
    return tables


def _check_pairs(tables: list[Array], numbers: Indices) -> NumberingChecks:
    """Look for antithetic partners among neighbours, both where the numbers pair them and not."""
    differ = np.diff(numbers) != 0
    counts = [
        _order_counts(tables, differ & (np.diff((numbers + shift) // 2) == 0)) for shift in (0, 1)
    ]
    unpaired = np.diff(numbers // 2) != 0
    at_even_place = np.arange(len(differ)) % 2 == 0
    has_stray_pairs = any(
        _are_antithetic(_order_counts(tables, unpaired & places))
        for places in (at_even_place, ~at_even_place)
    )
    return NumberingChecks(order_counts=np.array(counts), has_stray_pairs=has_stray_pairs)


def _order_counts(tables: list[Array], starts_pair: Mask) -> Array:
    """Count the falls and the rises of each pair's second sample, as the first one rises.

    The result has the axes (variable, 2). An antithetic partner always falls, also after any
    monotone function such as exp.
    """
    first = np.flatnonzero(starts_pair)[:_MOST_PAIRS]
    counts = np.zeros((len(tables), 2))
    for row, table in zip(counts, tables, strict=True):
        column = table[:, (table.shape[1] - 1) // 2 or -1]  # paths may be fixed at both ends
        partners = column[first + 1]
        partners = partners[np.lexsort((-partners, column[first]))]
        row[0] = np.sum(partners[1:] < partners[:-1])
        row[1] = np.sum(partners[1:] > partners[:-1])
    return counts


def _are_antithetic(order_counts: Array) -> bool:
    """Tell whether, in any variable, one of a pair nearly always falls as the other rises."""
    return any(falls >= max(_LEAST_PAIRS, 100 * rises) for falls, rises in order_counts)


def _are_correlated(pairs: Grouped) -> bool:
    """Tell whether the values of partners are correlated, by more than five standard errors."""
    plain_variance = plain_stderr(pairs) ** 2
    change = np.abs(pairs.stderr**2 - plain_variance)
    return bool(np.any(change > 5 * plain_variance / pairs.groups**0.5))


def _check_scramblings(tables: list[Array], numbers: Indices, scramblings: int) -> NumberingChecks:
    """Average each variable by scrambling, and as a control in one group fewer."""
    with np.errstate(invalid="ignore"):  # infinite values of both signs
        means = [table.mean(axis=1, dtype=np.float64) for table in tables]
    values = np.nan_to_num(np.reshape(means, (-1, len(numbers))).T, posinf=0, neginf=0)
    by_scrambling = Scrambled.from_values(values, numbers, scramblings)
    control = Scrambled.from_values(values, numbers, scramblings - 1)
    return NumberingChecks(group_means=(by_scrambling, control))


def _are_scramblings(groups: Scrambled, control: Scrambled) -> bool:
    """Tell whether the groups agree far more closely than groups of independent samples would.

    Those of sorted samples do too, but then so do the groups of the `control`.
    """
    if groups.groups < len(groups.sizes):
        return False
    is_steady = groups.stderr < _STEADY_SHARE * plain_stderr(groups)
    is_control_steady = control.stderr < _STEADY_SHARE * plain_stderr(control)
    return bool((is_steady & ~is_control_steady).any())


def plain_stderr(estimator: Grouped) -> Any:
    """Return the standard error that the samples would have if they were independent."""
    return Estimator(estimator.overall).stderr
