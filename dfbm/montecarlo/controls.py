"""Control variates: values whose mean is known to be 0, and which explain a part of the error.

Each value is regressed on its controls, and its estimate is the intercept. The regression is
between independent groups of samples, since only their spread is the error. Coefficients that are
best for single samples would remove what antithetic or Sobol samples have already removed, and
often add to the error. With G groups, K controls, and T² the squared distance of the controls'
means from 0 in their own standard errors, the variance of the intercept is

    (variance of the mean that the controls leave) × (G − 1 + T²) / (G − 1 − K).

Sobol samples have 32 groups, too few for many coefficients. Many controls are therefore first
combined into one, by a regression between the samples.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import fdtrc

from dfbm.compute.moments import Estimator, Moments, ProductBlock
from dfbm.devices.choice import device_of, to_host
from dfbm.model import Array, Indices, Mask
from dfbm.montecarlo.form import Form, aligned
from dfbm.montecarlo.rarity import LEAST_EVENTS, LEAST_FOR_TAILS

_MAX_CONTROLS = 256  # of one value; the work on a sample grows as the square of their number
_GROUPS_PER_COEFFICIENT = 4  # with fewer, the controls are combined
_LEAST_FREEDOM = 2  # degrees of freedom that the coefficients must leave
_FALSE_ALARMS = 1e-6  # the chance that right controls with normal means are called wrong
_COLLINEAR = 1e-10  # a combination of standardised controls with no more variance is constant
_ROUNDING = 1e-12  # a share of a variance that may be rounding, even in float32
_NEGLIGIBLE = 1e-12  # a constant control that is no larger counts as 0


def regression_blocks(values: Form, controls: Form) -> tuple[ProductBlock, ...]:
    """Return the products that regress each variable on its controls, whose columns come last.

    A control goes with the value that has its labels, along any dimension that both have. Along its
    other dimensions, and along `control`, it is several controls. Row j of a block has the values
    and then the controls on the left, and the controls on the right.
    """
    control_dims = {dim for frame in controls.frames.values() for dim in frame.dims} - {"control"}
    blocks = []
    for frame in values.frames.values():
        shared = {dim: size for dim, size in frame.sizes.items() if dim in control_dims}
        rows = math.prod(shared.values())
        parts = []
        for control in controls.frames.values():
            variable = aligned(control, frame, shared.keys() & set(control.dims), "a control")
            parts.append(variable.set_dims(shared | dict(variable.sizes)).values.reshape(rows, -1))
        right = values.size + np.hstack(parts)
        if right.shape[1] > _MAX_CONTROLS:
            raise ValueError(
                f"a value may have {_MAX_CONTROLS} controls, got {right.shape[1]:,}: select some, "
                "or sum them over a dimension"
            )
        outputs = frame.variable.transpose(*shared, ...).values.reshape(rows, -1)
        blocks.append(ProductBlock(np.hstack([outputs, right]), right))
    return tuple(blocks)


def _outputs(block: ProductBlock) -> Indices:
    """Return the columns of a block's values, as (row, value)."""
    return block.left[:, : -block.right.shape[1]]


class _LeastSquares(NamedTuple):
    """The regressions of one block."""

    coefficients: Array  # (row, value, control)
    explained: Array  # (row, value): how much of the variance
    whitener: Array  # (row, control, combination): combines the controls into standard ones, or 0

    @property
    def rank(self) -> Indices:
        """The number of independent controls in each row."""
        return np.asarray(np.count_nonzero(self.whitener.any(axis=1), axis=1))


def _least_squares(covariance: Array, usable: Mask) -> _LeastSquares:
    """Solve the regressions of a block, on the controls that are usable and vary.

    The controls are standardised first, so that their units do not decide which are collinear.
    """
    count = covariance.shape[2]
    variances = np.diagonal(covariance[:, -count:], axis1=1, axis2=2)
    usable = usable & (variances > 0) & np.isfinite(variances)
    scales = usable / np.sqrt(np.where(usable, variances, 1))
    scaled = np.where(usable[:, None], covariance, 0) * scales[:, None]
    correlation = np.where(usable[:, :, None], scaled[:, -count:], 0) * scales[:, :, None]
    eigenvalues, vectors = np.linalg.eigh(correlation)
    weights = (eigenvalues > _COLLINEAR) / np.sqrt(np.maximum(eigenvalues, _COLLINEAR))
    rotation = vectors * weights[:, None]
    loadings = scaled[:, :-count] @ rotation
    whitener = scales[:, :, None] * rotation
    return _LeastSquares(loadings @ whitener.mT, np.square(loadings).sum(axis=2), whitener)


@dataclass(frozen=True, eq=False)
class Residuals:
    """The sizes of what the controls leave of each value, by each chunk's own regression.

    A value with a tame spread may differ from its controls only in a rare event, as an option deep
    in the money does from its forward. Its error then rests on that event.
    """

    total: Array
    greatest: Array

    @classmethod
    def from_values(cls, values: Array, moments: Moments, blocks: tuple[ProductBlock, ...]) -> Self:
        columns = sum(_outputs(block).size for block in blocks)
        total = np.zeros(columns)
        greatest = np.zeros(columns)
        deviations = (values - moments.mean).T
        _, covariances = moments.products.split(to_host(moments.squares))
        for block, covariance in zip(blocks, covariances, strict=False):
            fit = _least_squares(covariance, np.ones(block.right.shape, bool))
            outputs = _outputs(block)
            explained = device_of(values).array(fit.coefficients) @ deviations[block.right]
            sizes = np.abs(deviations[outputs] - explained)
            total[outputs] = to_host(sizes.sum(axis=2))
            greatest[outputs] = to_host(sizes.max(axis=2))
        return cls(total, greatest)

    def merge(self, later: Self) -> Self:
        return type(self)(self.total + later.total, np.maximum(self.greatest, later.greatest))

    def are_lopsided(self, count: int, group_size: int) -> Mask:
        """Mark the values in which a few residuals like the largest would outweigh all others."""
        are_few = self.total < LEAST_EVENTS * group_size * self.greatest
        return are_few & (count >= LEAST_FOR_TAILS * group_size)


@dataclass(frozen=True, eq=False)
class Regression:
    """The values' means after their controls have been used."""

    blocks: tuple[ProductBlock, ...]
    coefficients: list[Array]  # of each block, as (row, value, control)
    share: Array  # of each mean's variance that remains, the error of the coefficients included
    is_controlled: Mask  # for each value
    is_exact: Mask  # the value is a linear function of its controls in every sample
    warnings: list[str]

    def adjust(self, table: Array) -> Array:
        """Return the values' columns of a table, less what the controls' columns explain."""
        adjusted = table[:, : len(self.share)].copy()
        for block, coefficients in zip(self.blocks, self.coefficients, strict=True):
            explained = coefficients @ table.T[block.right]
            adjusted[:, _outputs(block)] -= np.moveaxis(explained, 2, 0)
        return adjusted


class _BlockFit(NamedTuple):
    """The regressions of one block between the groups. The last three are by (row, value)."""

    coefficients: Array
    explained: Array
    rank: Indices  # the number of coefficients that were fitted to the groups
    distance: Array  # T²


@dataclass(frozen=True, eq=False)
class Controls:
    """The controls of a run, and what its sums show of them. Masks are over all columns."""

    form: Form
    blocks: tuple[ProductBlock, ...]
    estimator: Estimator
    stderr: Array
    is_constant: Mask
    is_rare: Mask

    def regress(self) -> Regression:
        """Fit the coefficients, leaving out the controls that are constant or in doubt."""
        overall = self.estimator.overall
        groups = self.estimator.groups
        variances, covariances = overall.products.split(self.estimator.covariance)
        plain_variances, plain_covariances = overall.products.split(Estimator(overall).covariance)
        is_flat = ~(variances > _ROUNDING * plain_variances)  # as if it cancels within each pair
        is_biased = self._is_biased(is_flat, plain_variances)
        usable = ~(is_flat | is_biased | self.is_rare)

        values = len(variances) - self.form.size
        share = np.ones(values)
        is_controlled = np.zeros(values, bool)
        is_exact = np.zeros(values, bool)
        in_conflict = np.zeros(len(variances), bool)
        lacks_groups = False
        coefficients = []
        for place, block in enumerate(self.blocks):
            outputs = _outputs(block)
            by_sample = _least_squares(plain_covariances[place], usable[block.right])
            fit = self._fit_to_groups(block, covariances[place], usable[block.right], by_sample)
            freedom = groups - 1 - fit.rank
            has_freedom = freedom >= _LEAST_FREEDOM
            conflicts = has_freedom & _is_far(fit.distance, fit.rank, groups, len(outputs))
            is_used = (fit.rank > 0) & has_freedom & ~conflicts & ~is_flat[outputs]
            left = 1 - fit.explained / np.where(is_used, variances[outputs], 1)
            inflation = (groups - 1 + fit.distance) / np.maximum(freedom, 1)
            share[outputs] = np.where(is_used, np.maximum(left, np.finfo(float).eps) * inflation, 1)
            coefficients.append(np.where(is_used[:, :, None], fit.coefficients, 0))
            is_controlled[outputs] = is_used
            is_all_explained = by_sample.explained >= (1 - _ROUNDING) * plain_variances[outputs]
            is_exact[outputs] = is_used & is_all_explained
            in_conflict[block.right[conflicts.any(axis=1)]] = True
            lacks_groups |= bool(np.any((fit.rank > 0) & ~has_freedom))

        warnings = self._warnings(is_biased, in_conflict & usable, lacks_groups)
        return Regression(
            blocks=self.blocks,
            coefficients=coefficients,
            share=share,
            is_controlled=is_controlled,
            is_exact=is_exact,
            warnings=warnings,
        )

    def _is_biased(self, is_flat: Mask, plain_variances: Array) -> Mask:
        """Mark the columns whose mean is plainly not 0."""
        overall = self.estimator.overall
        rounding = np.sqrt(_ROUNDING * plain_variances * overall.count)
        slack = np.where(self.is_constant, _NEGLIGIBLE, np.where(is_flat, rounding, 0))
        excess = np.maximum(np.abs(overall.mean) - slack, 0)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            distance = np.square(excess / self.stderr)
        return _is_far(distance, np.array(1), self.estimator.groups, self.form.size)

    def _fit_to_groups(
        self, block: ProductBlock, covariance: Array, usable: Mask, by_sample: _LeastSquares
    ) -> _BlockFit:
        """Regress between the groups: on each control, or on their combination if they are many."""
        groups = self.estimator.groups
        means = self.estimator.overall.mean[block.right]
        fit = _least_squares(covariance, usable)
        rank = by_sample.rank.max()
        are_many = _GROUPS_PER_COEFFICIENT * rank > groups
        if not are_many or self.estimator.overall.count < _GROUPS_PER_COEFFICIENT * groups:
            shape = fit.explained.shape
            distance = np.square(means[:, None] @ fit.whitener).sum(axis=2)
            return _BlockFit(
                coefficients=fit.coefficients,
                explained=fit.explained,
                rank=np.broadcast_to(fit.rank[:, None], shape),
                distance=np.broadcast_to(distance, shape),
            )
        weights = by_sample.coefficients
        count = block.right.shape[1]
        variance = (weights @ covariance[:, -count:] * weights).sum(axis=2)
        varies = variance > 0
        variance = np.where(varies, variance, np.inf)
        slope = (weights * covariance[:, :-count]).sum(axis=2) / variance
        return _BlockFit(
            coefficients=slope[:, :, None] * weights,
            explained=slope**2 * np.where(varies, variance, 0),
            rank=varies.astype(np.intp),
            distance=np.square(weights @ means[:, :, None])[:, :, 0] / variance,
        )

    def _warnings(self, is_biased: Mask, in_conflict: Mask, lacks_groups: bool) -> list[str]:
        """Say which controls were left out, and why."""
        own = slice(len(is_biased) - self.form.size, None)
        is_rare = (self.is_rare & ~self.is_constant)[own]
        is_biased = is_biased[own] & ~is_rare
        messages = []
        if is_biased.any():
            column = is_biased.argmax()
            messages.append(
                f"{self._describe(is_biased)} has the mean "
                f"{self.estimator.overall.mean[own][column]:.3g} ± {self.stderr[own][column]:.2g}, "
                "which is plainly not 0, so it is left out: subtract its exact mean on this grid"
            )
        if is_rare.any():
            messages.append(
                f"{self._describe(is_rare)} rests on a few samples, as a rare event or a heavy "
                "tail does, so it is left out"
            )
        if in_conflict.any():
            messages.append(
                f"{self._describe(in_conflict[own])} is left out, since a combination of these "
                "controls has a mean that is plainly not 0: subtract their exact means on this grid"
            )
        if lacks_groups:
            messages.append(
                f"the controls are left out, since {self.estimator.groups} independent samples are "
                "too few to fit their coefficients"
            )
        return messages

    def _describe(self, marked: Mask) -> str:
        """Name the marked controls. An array's name counts unless it was inherited from paths."""
        is_named = self.form.is_dataset or not self.form.frames.keys() & {None, "paths"}
        return replace(self.form, is_dataset=is_named).describe(marked, "the control")


def _is_far(distance: Array, count: Indices, groups: int, tests: int) -> Mask:
    """Tell by Hotelling's test whether `count` means, at the squared `distance`, are not all 0."""
    count = np.maximum(count, 1)
    freedom = np.maximum(groups - count, 1)
    ratio = distance * freedom / (count * max(groups - 1, 1))
    return np.asarray(fdtrc(count, freedom, ratio) < _FALSE_ALARMS / tests)
