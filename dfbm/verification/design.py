"""The design of the test of one marginal: what to measure, chosen from the law before the pass.

The covariance between all times would be too large, so the design picks a few *columns*: times
spread over the grid, and runs of neighbours. It then whitens the values there. The results are the
*features* of a path, which are independent standard normals if the path follows the law.

A value is left out of the features if rounding hides what is new in it.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import chdtri, erf

from dfbm.laws.path_law import PathLaw
from dfbm.model import Array, Indices, Mask
from dfbm.model.grid import thinned
from dfbm.verification.differences import Differences, Moments, covariances
from dfbm.verification.resolution import WIDEST_STEP, Resolution, Tolerance, correction_error

MAX_ALL_TIMES = 4097  # that can all be compared with one another
REPEATS_SHARE = 1e-3  # the share of alpha that is left for samples that are equal by chance

_TAILS = np.array([1e-5, 1e-4, 1e-3, 0.01, 0.05, 0.15, 0.3])
_RADIUS_LEVELS = np.concatenate([_TAILS, [0.5], 1 - _TAILS[::-1]])  # of `radius_quantiles`
_SPREAD_TIMES = 33
_END_RUN = 9  # neighbouring times at each end of the grid
_LEAST_HALF_RUN = 8  # neighbours on each side of the middle time
_MOST_HALF_RUN = 96
_HALF_RUN_VALUES = 2048  # over all paths, that a longer run aims at


class Basis(NamedTuple):
    """For each of some times, the increment from the time before, or else the value itself.

    Covariances are accurate in this basis, where those of the values may differ only by rounding.
    """

    times: Array
    is_increment: Mask

    @classmethod
    def choose(cls, law: PathLaw, times: Array, *, from_values: bool) -> tuple[Self, Moments]:
        """Return the most accurate basis at these times, and its covariance under a law.

        With `from_values`, that is no more accurate than the covariance of the values.
        """
        size = len(times)
        increments = cls(times, np.arange(size) > 0)
        if from_values:
            values = Differences.of_values(times)
            value, error = covariances(law, values, values)
            matrix = increments.matrix
            sizes = np.abs(matrix)
            return increments, Moments(matrix @ value @ matrix.T, sizes @ error @ sizes.T)
        values_then_increments = Differences(
            np.append(np.full(size, np.nan), increments.differences.start), np.tile(times, 2)
        )
        value, error = covariances(law, values_then_increments, values_then_increments)
        # An increment has up to four times the error of its values, and is worth that.
        value_errors, increment_errors = error.diagonal().reshape(2, size)
        is_increment = increments.is_increment & (increment_errors <= 8 * value_errors)
        places = np.arange(size) + np.where(is_increment, size, 0)
        chosen = np.ix_(places, places)
        return cls(times, is_increment), Moments(value[chosen], error[chosen])

    @property
    def differences(self) -> Differences:
        """The variables of this basis, each by the times at which it starts and ends."""
        start = np.where(self.is_increment, np.roll(self.times, 1), np.nan)
        return Differences(start, self.times)

    @property
    def matrix(self) -> Array:
        """The matrix that turns the values into this basis."""
        size = len(self.times)
        return np.asarray(np.eye(size) - np.eye(size, k=-1) * self.is_increment[:, None])


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """The times at which the paths of one marginal are compared, and their features there."""

    columns: Indices  # the places of those times among all
    all_times: bool  # the covariance of the values is tested between all times nonetheless
    whitening: Array  # (column, feature): makes the features from the values
    basis: Basis  # at those of the columns that the features use
    weights: Array  # (basis, feature): makes the same features from the basis
    tolerance: Tolerance  # of each feature
    rounding_covariance: Array  # the part of the features' covariance that rounding adds
    cells: Array  # the step between each feature's values given the earlier ones; 0 if unknown
    resolved_share: float  # of the random columns, those that rounding does not hide
    radius_quantiles: Array  # of the sum of a path's squared features
    log_chance: float  # ln of the most probability that a recorded path and its negative can have
    run_length: int  # consecutive samples that cannot repeat by chance

    @property
    def features(self) -> int:
        """The number of features."""
        return len(self.rounding_covariance)

    @property
    def rounding_shares(self) -> Array:
        """The share of each feature's variance that rounding adds."""
        return self.rounding_covariance.diagonal()

    def feature_covariance(self, law: PathLaw) -> Array:
        """Return the covariance of the features under any law, before rounding."""
        differences = self.basis.differences
        covariance = covariances(law, differences, differences).value
        return np.asarray(self.weights.T @ covariance @ self.weights)


def choose_design(
    law: PathLaw,
    times: Array,
    samples: int,
    resolution: Resolution,
    *,
    all_times: bool,
    alpha: float,
    from_values: bool,
) -> Design:
    """Choose the times to compare, and whiten the values there.

    With `from_values`, the features are only those that the covariance of the values resolves.
    """
    selection, weights, cells = _whiten(law, times, samples, resolution, from_values=from_values)
    features = len(weights)
    rows = weights @ selection.basis.matrix  # the same features, as sums of the values
    whitening = np.zeros((len(selection.columns), features))
    whitening[selection.kept] = rows.T
    rounding_covariance = rows @ resolution.covariance(selection.used) @ rows.T
    tolerance = _feature_tolerance(selection, weights, rounding_covariance, resolution)
    log_chance = _log_chance(selection, weights, tolerance, resolution)
    return Design(
        columns=selection.columns,
        all_times=all_times,
        whitening=whitening,
        basis=selection.basis,
        weights=weights.T,
        tolerance=tolerance,
        rounding_covariance=rounding_covariance,
        cells=cells,
        resolved_share=features / max(1, selection.random_count),
        radius_quantiles=chdtri(max(1, features), 1 - _RADIUS_LEVELS),
        log_chance=log_chance,
        run_length=_unrepeatable_run(log_chance, samples, alpha),
    )


# Choosing the values


class _BasisErrors(NamedTuple):
    """What is not known about the variables of a basis."""

    matrix: Array  # from the values to the basis
    unmodelled: Array  # the size of each value's error
    covariance: Array  # the rounding errors of the law's covariance in the basis

    def value_errors(self, rows: Array) -> Array:
        """Return the size of the error in each weighted sum of the basis."""
        return np.asarray(np.abs(rows @ self.matrix) @ self.unmodelled)

    def variance_errors(self, rows: Array) -> Array:
        """Return the error in the law's variance of each weighted sum of the basis."""
        return np.asarray(np.sum(np.abs(rows) @ self.covariance * np.abs(rows), axis=1))

    def relative_errors(self, rows: Array, variances: Array | float = 1.0) -> Array:
        """Return how far both kinds of error may move the deviation of each sum, relative to it."""
        with np.errstate(over="ignore"):
            from_values = self.value_errors(rows) / np.sqrt(variances)
            return np.asarray(from_values + self.variance_errors(rows) / variances)


class _Selection(NamedTuple):
    """The values that are whitened, and their law as they were recorded."""

    columns: Indices  # all the times that are compared
    random_count: int  # how many of those have a variance
    kept: Indices  # the places among `columns` of the random values that rounding does not hide
    conditional_variances: Array  # of each kept value, given those before it
    basis: Basis  # at the kept times
    covariance: Array  # of the basis, with what rounding adds
    errors: _BasisErrors

    @property
    def used(self) -> Indices:
        """The places of the kept values among all times."""
        return self.columns[self.kept]


def _choose_columns(size: int, half_run: int) -> Indices:
    """Return a spread of places on a grid, and runs of neighbours at its start, middle and end."""
    middle = size // 2
    runs = np.r_[:_END_RUN, middle - half_run : middle + half_run + 1, size - _END_RUN : size]
    return np.union1d(thinned(size, _SPREAD_TIMES), runs[(runs >= 0) & (runs < size)])


def _resolved_values(basis: Basis, covariance: Array, steps: Array) -> tuple[Indices, Array]:
    """Find the values that those before them leave unknown to well over a rounding step.

    Return their places and their conditional variances. Any sum of whole multiples of these values
    varies at least as much, so their errors are independent. `covariance` is that of the basis.
    """
    rest = covariance.copy()  # given the values that were chosen
    chosen = []
    variances = []
    for j, step in enumerate(steps):
        if rest[j, j] > max((step / WIDEST_STEP) ** 2, 1e-14 * covariance[j, j]):
            chosen.append(j)
            variances.append(rest[j, j])
            rest[j:, j:] -= np.outer(rest[j:, j], rest[j, j:] / rest[j, j])
        elif j + 1 < len(steps) and basis.is_increment[j + 1]:  # it starts where this one did
            rest[j + 1] += rest[j]
            rest[:, j + 1] += rest[:, j]
    return np.array(chosen, np.intp), np.array(variances)


def _select(
    law: PathLaw, times: Array, columns: Indices, resolution: Resolution, *, from_values: bool
) -> _Selection:
    """Keep those of the columns that are random, and that rounding does not hide."""
    random = np.flatnonzero(law.variance(times[columns]) > 0)
    kept = random
    basis, exact = Basis.choose(law, times[columns[kept]], from_values=from_values)
    variances = np.full(len(kept), np.inf)
    if resolution.steps[columns].any():
        resolved, variances = _resolved_values(basis, exact.value, resolution.steps[columns[kept]])
        kept = kept[resolved]
        basis, exact = Basis.choose(law, times[columns[kept]], from_values=from_values)
    used = columns[kept]
    return _Selection(
        columns=columns,
        random_count=len(random),
        kept=kept,
        conditional_variances=variances,
        basis=basis,
        covariance=exact.value + basis.matrix @ resolution.covariance(used) @ basis.matrix.T,
        errors=_BasisErrors(
            matrix=basis.matrix, unmodelled=resolution.unmodelled[used], covariance=exact.error
        ),
    )


# Whitening them


def _whiten(
    law: PathLaw, times: Array, samples: int, resolution: Resolution, *, from_values: bool
) -> tuple[_Selection, Array, Array]:
    """Return the selected values, the weights (feature, basis), and each feature's cell."""
    # A feature whose relative error is above the sampling noise would only dilute the rest.
    limit = min(0.05, 0.5 / samples**0.5)
    # Few paths make up for their number with a longer run, unless the law is too smooth for it.
    longest = min(_MOST_HALF_RUN, max(_LEAST_HALF_RUN, _HALF_RUN_VALUES // samples))
    for half_run in sorted({longest, _LEAST_HALF_RUN}, reverse=True):
        columns = _choose_columns(len(times), half_run)
        selection = _select(law, times, columns, resolution, from_values=from_values)
        weights = _innovation_weights(selection.covariance, selection.errors, limit)
        if weights is not None:
            on_lattice = not resolution.rounding.digits and resolution.coarseness > 0.01
            cell = resolution.rounding.step if on_lattice else 0.0
            return selection, weights, cell * weights.diagonal()
    weights = _pivoted_weights(selection.covariance, selection.errors, limit)
    return selection, weights, np.zeros(len(weights))


def _innovation_weights(covariance: Array, errors: _BasisErrors, limit: float) -> Array | None:
    """Return rows that give what is new in each value, or None if an error is above the limit."""
    try:
        factor = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        return None
    rows: Array = solve_triangular(factor, np.eye(len(factor)), lower=True)
    return rows if (errors.relative_errors(rows) <= limit).all() else None


def _pivoted_weights(covariance: Array, errors: _BasisErrors, limit: float) -> Array:
    """Orthonormalise the basis by Gram–Schmidt, least error first, up to the limit."""
    size = len(covariance)
    features = []
    candidates = np.eye(size)
    while len(candidates):
        variances = np.maximum(np.sum(candidates @ covariance * candidates, axis=1), 1e-300)
        relative_errors = errors.relative_errors(candidates, variances)
        relative_errors = np.where(variances > 1e-300, relative_errors, np.inf)
        best = int(relative_errors.argmin())
        if relative_errors[best] > limit:
            break
        feature = candidates[best] / math.sqrt(variances[best])
        candidates = np.delete(candidates, best, axis=0)
        for _ in range(2):  # a second pass removes what rounding left of the first
            candidates -= np.outer(candidates @ (covariance @ feature), feature)
        features.append(feature)
    return np.array(features).reshape(len(features), size)


# What rounding does to the features


def _feature_tolerance(
    selection: _Selection, weights: Array, rounding_covariance: Array, resolution: Resolution
) -> Tolerance:
    """Return how far the root mean square of each feature may be from 1."""
    rows = weights @ selection.basis.matrix
    steps = resolution.steps[selection.used]
    variance_errors = resolution.uncertainty * rounding_covariance.diagonal()
    variance_errors += (resolution.common_shift * rows.sum(axis=1)) ** 2
    variance_errors += correction_error(selection.conditional_variances, steps).max(initial=0)
    coarsest = resolution.covariance(selection.used, worst=True)
    return Tolerance(
        target_error=variance_errors / 2 + selection.errors.variance_errors(weights),
        value_error=selection.errors.value_errors(weights),
        spacing=np.sqrt(6 * np.sum(rows @ coarsest * rows, axis=1)),
    )


def _log_chance(
    selection: _Selection, weights: Array, tolerance: Tolerance, resolution: Resolution
) -> float:
    """Return ln of the most probability that a recorded path and its negative can have."""
    # A feature takes no value more often than its density's peak times the width of a cell.
    errors = selection.errors.relative_errors(weights)
    likeliest = np.maximum(0.6 * tolerance.spacing, errors) + 1e-15
    log_chance = float(np.log(np.minimum(likeliest, 1.0)).sum())
    if resolution.steps.any():  # nor does a value, given those before it
        cells = resolution.steps[selection.used] + 2 * selection.errors.unmodelled
        widths = cells / np.sqrt(8 * selection.conditional_variances)
        log_chance = min(log_chance, float(np.log(erf(widths) + 1e-15).sum()))
    return log_chance + math.log(2)


def _unrepeatable_run(log_chance: float, samples: int, alpha: float) -> int:
    """Return the number of consecutive samples that cannot repeat by chance."""
    if log_chance < -0.25:
        return math.ceil(math.log(samples**2 / (REPEATS_SHARE * alpha)) / -log_chance)
    return samples + 1
