"""The sums behind `expectation`, and the means and joint errors that follow from them.

The joint errors are given as a few directions in which the means err independently. They come from
the groups themselves for Sobol samples, and else from the whole covariance of the columns. If that
would be too large, the samples are dealt into batches, which stand in for the groups.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from dfbm.compute.moments import Estimator, ProductBlock, Products, Scrambled, ValueTable
from dfbm.model import Array, Indices, Mask
from dfbm.montecarlo.controls import Controls, Regression, Residuals, regression_blocks
from dfbm.montecarlo.dependence import Dependence, GroupedSums, splitmix64
from dfbm.montecarlo.extrapolation import GridSums
from dfbm.montecarlo.form import Form
from dfbm.montecarlo.rarity import (
    UNSEEN_COUNT_ERROR,
    Extremes,
    fixed_by_law,
    rarity_warning,
    with_least_error,
)
from dfbm.montecarlo.values import Values

_MAX_JOINT_COLUMNS = 256  # whose whole covariance is kept
_BATCHES = 256  # so an error from them is itself good to about 6%
_LEAST_EIGENVALUE = 1e-15  # times the greatest: a smaller one is lost in rounding, but may not be 0
_LEAST_RANGE = 1e-150  # of a value whose squared deviations do not underflow


class Estimate(NamedTuple):
    """The numbers of an answer with their standard errors, and what the user must be told."""

    form: Form
    value: Array
    stderr: Array
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class _BatchTable:
    """A chunk's values, to be summed in batches that keep each group of samples whole."""

    values: Array
    numbers: Indices

    def independent(self) -> Scrambled:
        return self.scrambled(splitmix64(self.numbers), _BATCHES)

    def paired(self, numbers: Indices) -> Scrambled:
        return self.scrambled(splitmix64(numbers // 2), _BATCHES)

    def scrambled(self, numbers: Any, count: int) -> Scrambled:
        return Scrambled.from_values(self.values, numbers, count)


@dataclass(frozen=True, eq=False)
class Sums:
    """The mergeable summary of some samples. Its columns are the values, and then the controls."""

    dependence: Dependence
    form: Form
    control_form: Form | None
    blocks: tuple[ProductBlock, ...]  # of the regression on the controls
    grouped: GroupedSums[Estimator]
    batches: GroupedSums[Scrambled] | None
    extremes: Extremes
    residuals: Residuals | None
    is_fixed: Mask  # the values in which it is no surprise if they do not vary
    is_event: Mask  # the columns that are true or false
    grids: GridSums | None  # if the values are extrapolated

    @classmethod
    def from_values(cls, values: Values, *, joint: bool) -> Self:
        """Sum one chunk. With `joint`, keep what the joint errors of the means need."""
        table = values.table
        _require_finite(values)
        dependence = values.dependence
        blocks = regression_blocks(values.form, values.control_form) if values.control_form else ()
        products = Products(blocks)
        batches = None
        if joint and (dependence.noise.sequences or table.shape[1] > _MAX_JOINT_COLUMNS):
            batches = values.grouped(_BatchTable(table, values.numbers))
        elif joint:
            columns = np.arange(table.shape[1])[None]
            products = Products((*blocks, ProductBlock(columns, columns)))
        grouped = values.grouped(ValueTable(table, products))
        overall = grouped.estimators[0].overall
        return cls(
            dependence=dependence,
            form=values.form,
            control_form=values.control_form,
            blocks=blocks,
            grouped=grouped,
            batches=batches,
            extremes=Extremes.from_values(table),
            residuals=Residuals.from_values(table, overall, blocks) if blocks else None,
            is_fixed=fixed_by_law(values.chunk, values.form),
            is_event=values.is_event,
            grids=values.grids,
        )

    def merge(self, later: Self) -> Self:
        self.form.require_same(later.form, "the functional")
        residuals = None
        if self.control_form and later.control_form and self.residuals and later.residuals:
            self.control_form.require_same(later.control_form, "controls")
            residuals = self.residuals.merge(later.residuals)
        return replace(
            self,
            grouped=self.grouped.merge(later.grouped),
            batches=self.batches.merge(later.batches) if self.batches and later.batches else None,
            extremes=self.extremes.merge(later.extremes),
            residuals=residuals,
            is_fixed=self.is_fixed & later.is_fixed,
            grids=self.grids.merge(later.grids) if self.grids and later.grids else None,
        )

    @property
    def count(self) -> int:
        """The number of samples."""
        return self.extremes.count


def _require_finite(values: Values) -> None:
    """Refuse values that have no finite mean, and say what to ask instead of an infinite one."""
    is_finite = np.isfinite(values.table)
    if is_finite.all():
        return
    is_nan = np.isnan(values.table)
    if is_nan.any():
        raise ValueError(values.fault(is_nan, "NaN or infinity"))
    raise ValueError(
        f"{values.fault(~is_finite, 'infinite')}, as the time to a level that was never reached "
        "is. NaN or infinity leaves no finite mean: cap the value, as with `.clip(max=1)`; average "
        "whether it is finite, as functionals.crosses does; or use dfbm.distribution, which takes "
        "infinite values"
    )


class Means:
    """The mean of each value with its error, after any controls, and which are in doubt."""

    def __init__(self, sums: Sums) -> None:
        self._sums = sums
        self._error = sums.dependence.standard_error(sums.grouped)
        self._overall = sums.grouped.estimators[0].overall
        self._values = slice(sums.form.size)
        self._group_size = sums.dependence.group_size

    @cached_property
    def estimate(self) -> Estimate:
        sums = self._sums
        mean = self._overall.mean
        stderr = self._stderr[self._values]
        events = sums.extremes.events[self._values]
        warnings = [
            self._error.warning,
            rarity_warning(sums.form, self._is_rare_itself, events, sums.count),
            self._underflow_warning(),
        ]
        if self._regression:
            mean = self._regression.adjust(mean[None])[0]
            stderr = stderr * np.sqrt(self._regression.share)
            warnings += self._regression.warnings + self._residual_warnings()
        return Estimate(sums.form, mean, stderr, [message for message in warnings if message])

    @cached_property
    def is_constant(self) -> Mask:
        """The values that never varied, and never could."""
        return np.asarray(self._sums.is_fixed & (self._sums.extremes.events[self._values] == 0))

    @property
    def is_rare(self) -> Mask:
        """The values whose error rests on too few samples to be trusted."""
        return self._is_rare_itself | self._is_explained | self._has_rare_residual

    @property
    def has_varied(self) -> Mask:
        """The values that varied in some sample, in a way that their controls do not explain."""
        return np.asarray((self._sums.extremes.events[self._values] > 0) & ~self._is_explained)

    def directions(self) -> Array:
        """Return independent errors of the means as rows, each one standard deviation long.

        Only the correlations come from `_root`, so each mean has exactly its own standard error.
        """
        root = self._regression.adjust(self._root()) if self._regression else self._root()
        stderr = self.estimate.stderr
        varies = stderr > 0
        root = root[:, varies]
        if not root.size:
            return np.zeros((0, len(stderr)))
        # A mean whose error is a bound, and not a spread, errs in a direction of its own.
        unseen = np.flatnonzero(~root.any(axis=0))
        extra = np.zeros((min(len(unseen), _BATCHES), root.shape[1]))
        extra[np.arange(len(unseen)) % _BATCHES, unseen] = 1
        root = np.vstack([root, extra])
        _, lengths, axes = np.linalg.svd(root / np.linalg.norm(root, axis=0), full_matrices=False)
        directions = np.zeros((len(lengths), len(stderr)))
        directions[:, varies] = lengths[:, None] * axes * stderr[varies]
        return directions

    def _root(self) -> Array:
        """Return a table whose products of columns are in proportion to the means' covariances."""
        if self._sums.batches:
            return self._sums.batches.estimators[self._error.grouping or 0].deviations
        _, blocks = self._overall.products.split(self._estimator.spread)
        covariance = blocks[-1][0]
        scales = np.sqrt(np.diag(covariance))
        divisors = np.where(scales > 0, scales, 1)
        eigenvalues, vectors = np.linalg.eigh(covariance / divisors / divisors[:, None])
        eigenvalues = np.maximum(eigenvalues, _LEAST_EIGENVALUE * eigenvalues[-1])
        return np.asarray(np.sqrt(eigenvalues)[:, None] * vectors.T * scales)

    @property
    def _estimator(self) -> Estimator:
        """The sums in the grouping that gave the standard errors."""
        place = self._error.grouping
        return Estimator(self._overall) if place is None else self._sums.grouped.estimators[place]

    @cached_property
    def _stderr(self) -> Array:
        """The standard error of each column's plain mean, which is never 0 for an event."""
        extremes = self._sums.extremes
        jump = np.where(self._sums.is_event, 1, extremes.jump)
        jump[self._values][self.is_constant] = 0
        return with_least_error(self._error.value, UNSEEN_COUNT_ERROR * jump / extremes.count)

    @cached_property
    def _rare_columns(self) -> Mask:
        extremes = self._sums.extremes
        is_lopsided = extremes.is_lopsided(self._overall.mean, self._group_size)
        return np.asarray(extremes.is_rare(self._group_size) | is_lopsided)

    @property
    def _is_rare_itself(self) -> Mask:
        return self._rare_columns[self._values] & ~self.is_constant

    @cached_property
    def _regression(self) -> Regression | None:
        sums = self._sums
        if sums.control_form is None:
            return None
        controls = Controls(
            form=sums.control_form,
            blocks=sums.blocks,
            estimator=self._estimator,
            stderr=self._stderr,
            is_constant=sums.extremes.events == 0,
            is_rare=self._rare_columns,
        )
        return controls.regress()

    @cached_property
    def _is_explained(self) -> Mask:
        """The values that never differed from a linear function of their controls."""
        if self._regression is None:
            return np.zeros(self._sums.form.size, bool)
        return self._regression.is_exact

    @cached_property
    def _has_rare_residual(self) -> Mask:
        sums = self._sums
        if self._regression is None or sums.residuals is None:
            return np.zeros(sums.form.size, bool)
        is_inexact = self._regression.is_controlled & ~self._regression.is_exact
        are_lopsided = sums.residuals.are_lopsided(sums.count, self._group_size)
        return is_inexact & are_lopsided & ~self._is_rare_itself

    def _underflow_warning(self) -> str | None:
        extremes = self._sums.extremes
        ranges = (extremes.greatest - extremes.least)[self._values]
        is_tiny = (ranges > 0) & (ranges < _LEAST_RANGE)
        if not is_tiny.any():
            return None
        return (
            f"{self._sums.form.describe(is_tiny)} varies by less than {_LEAST_RANGE:g}, so its "
            "standard error is lost in rounding: use a smaller unit"
        )

    def _residual_warnings(self) -> list[str | None]:
        form = self._sums.form
        count = self._sums.count
        messages: list[str | None] = []
        if self._is_explained.any():
            messages.append(
                f"{form.describe(self._is_explained)} never varied in {count:,} samples, apart "
                "from a linear function of its controls. Unless it is exactly that, it hides a "
                f"rare event, with a probability of up to {min(1, 3 / count):.1g}"
            )
        if self._has_rare_residual.any():
            messages.append(
                f"what the controls leave of {form.describe(self._has_rare_residual)} rests on a "
                f"few extreme samples of {count:,}, so its error may be far above its standard "
                "error; a rare event or a heavy tail needs more samples"
            )
        return messages
