"""What the verifier measures for one H, worked out from the law before the pass."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import chdtri, erf

from dfbm.laws.path_law import PathLaw
from dfbm.model import Array, Indices, Mask
from dfbm.model.grid import thinned
from dfbm.verification.differences import Differences, WithError, covariances
from dfbm.verification.resolution import WIDEST, Resolution, Slack, aliasing

_TAILS = np.array([1e-5, 1e-4, 1e-3, 0.01, 0.05, 0.15, 0.3])
RADIUS_LEVELS = np.concatenate([_TAILS, [0.5], 1 - _TAILS[::-1]])
MAX_ALL_TIMES = 4097
CHANCE_REPEAT = 1e-3  # the part of alpha that is left for samples that are equal by chance


class Basis(NamedTuple):
    """For each of some times, the increment from the time before, or else the value itself.

    Covariances are accurate in this basis, where those of the values may differ only by rounding.
    """

    times: Array
    is_increment: Mask

    @classmethod
    def of(cls, law: PathLaw, times: Array, *, from_values: bool) -> tuple[Self, WithError]:
        """The basis, and its covariance under a law.

        With `from_values`, that is no more accurate than the covariance of the values.
        """
        size = len(times)
        increments = cls(times, np.arange(size) > 0)
        if from_values:
            values = Differences.of_values(times)
            value, error = covariances(law, values, values)
            matrix = increments.matrix
            sizes = np.abs(matrix)
            return increments, WithError(matrix @ value @ matrix.T, sizes @ error @ sizes.T)
        both = Differences(
            np.append(np.full(size, np.nan), increments.differences.start), np.tile(times, 2)
        )
        value, error = covariances(law, both, both)
        # An increment has up to four times the error of its values, and is worth that.
        of_values, of_increments = error.diagonal().reshape(2, size)
        is_increment = increments.is_increment & (of_increments <= 8 * of_values)
        places = np.arange(size) + size * is_increment
        chosen = np.ix_(places, places)
        return cls(times, is_increment), WithError(value[chosen], error[chosen])

    @property
    def differences(self) -> Differences:
        start = np.where(self.is_increment, np.roll(self.times, 1), np.nan)
        return Differences(start, self.times)

    @property
    def matrix(self) -> Array:
        """The matrix that turns the values into this basis."""
        size = len(self.times)
        return np.asarray(np.eye(size) - np.eye(size, k=-1) * self.is_increment[:, None])


@dataclass(frozen=True, eq=False)
class Probe:
    columns: Indices  # a spread of times, and runs of neighbouring ones
    whitening: Array  # (column, feature): under the law, features are independent N(0, 1)
    basis: Basis  # at those of the columns that the features use
    weights: Array  # (basis, feature): the same features as `whitening`
    slack: Slack  # of each feature
    added: Array  # the part of the features' covariance that rounding adds
    cells: Array  # the step between each feature's values given the earlier ones; 0 if unknown
    resolved: float  # the part of the columns that rounding does not hide
    radii: Array  # quantiles of a sample's squared features, summed
    chance: float  # ln of the most probability that a recorded path and its negative can have
    run: int  # consecutive samples that cannot repeat by chance
    all_times: bool

    @property
    def features(self) -> int:
        return len(self.added)

    @property
    def shares(self) -> Array:
        return self.added.diagonal()

    def feature_covariance(self, law: PathLaw) -> Array:
        """The covariance of the features under any law."""
        differences = self.basis.differences
        covariance = covariances(law, differences, differences).value
        return np.asarray(self.weights.T @ covariance @ self.weights)


def _columns(size: int, reach: int) -> Indices:
    middle = size // 2
    runs = np.r_[:9, middle - reach : middle + reach + 1, size - 9 : size]
    return np.union1d(thinned(size, 33), runs[(runs >= 0) & (runs < size)])


def _resolved(basis: Basis, covariance: Array, steps: Array) -> tuple[Indices, Array]:
    """The values that those before them leave unknown to well over a step, and by what variance.

    Any sum of whole multiples of these varies at least as much, so their errors are independent.
    `covariance` is that of the basis.
    """
    rest = covariance.copy()  # given the values that were chosen
    chosen = []
    variances = []
    for j, step in enumerate(steps):
        if rest[j, j] > max((step / WIDEST) ** 2, 1e-14 * covariance[j, j]):
            chosen.append(j)
            variances.append(rest[j, j])
            rest[j:, j:] -= np.outer(rest[j:, j], rest[j, j:] / rest[j, j])
        elif j + 1 < len(steps) and basis.is_increment[j + 1]:  # it starts where this one did
            rest[j + 1] += rest[j]
            rest[:, j + 1] += rest[:, j]
    return np.array(chosen, np.intp), np.array(variances)


class _BasisErrors(NamedTuple):
    """What is not known about the variables of a basis."""

    matrix: Array  # from the values to the basis
    loose: Array  # the size of each value's error
    covariance: Array  # the rounding errors of the law's covariance in the basis

    def of_values(self, rows: Array) -> Array:
        """The size of the error in each weighted sum of the basis."""
        return np.asarray(np.abs(rows @ self.matrix) @ self.loose)

    def of_variances(self, rows: Array) -> Array:
        """The error in the law's variance of each weighted sum of the basis."""
        return np.asarray(np.sum(np.abs(rows) @ self.covariance * np.abs(rows), axis=1))

    def blur(self, rows: Array, variances: Array | float = 1.0) -> Array:
        """By how much both may move the deviation of each sum, relative to it."""
        with np.errstate(over="ignore"):
            of_values = self.of_values(rows) / np.sqrt(variances)
            return np.asarray(of_values + self.of_variances(rows) / variances)


def _innovations(covariance: Array, errors: _BasisErrors, limit: float) -> Array | None:
    """Rows that give what is new in each value, if none of them is blurred."""
    try:
        factor = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        return None
    rows: Array = solve_triangular(factor, np.eye(len(factor)), lower=True)
    return rows if (errors.blur(rows) <= limit).all() else None


def _pivoted(covariance: Array, errors: _BasisErrors, limit: float) -> Array:
    """Gram–Schmidt on the basis, taking the least blurred first, while any is sharp."""
    size, features = len(covariance), []
    candidates = np.eye(size)
    while len(candidates):
        variances = np.maximum(np.sum(candidates @ covariance * candidates, axis=1), 1e-300)
        blur = np.where(variances > 1e-300, errors.blur(candidates, variances), np.inf)
        best = int(blur.argmin())
        if blur[best] > limit:
            break
        feature = candidates[best] / math.sqrt(variances[best])
        candidates = np.delete(candidates, best, axis=0)
        for _ in range(2):  # a second pass removes what rounding left of the first
            candidates -= np.outer(candidates @ (covariance @ feature), feature)
        features.append(feature)
    return np.array(features).reshape(len(features), size)


class _Selection(NamedTuple):
    """The values that are whitened, and their law as they were recorded."""

    columns: Indices  # all the times that are compared
    random: int  # how many of those have a variance
    kept: Indices  # the places among `columns` of the random values that rounding does not hide
    unknown: Array  # the variance of each kept value, given those before it
    basis: Basis  # at the kept times
    covariance: Array  # of the basis, with what rounding adds
    errors: _BasisErrors

    @property
    def used(self) -> Indices:
        """The places of the kept values among all times."""
        return self.columns[self.kept]


def _select(
    law: PathLaw, times: Array, columns: Indices, resolution: Resolution, *, from_values: bool
) -> _Selection:
    """Keep those of the columns that are random, and that rounding does not hide."""
    random = np.flatnonzero(law.variance(times[columns]) > 0)
    kept = random
    basis, exact = Basis.of(law, times[columns[kept]], from_values=from_values)
    unknown = np.full(len(kept), np.inf)
    if resolution.steps[columns].any():
        resolved, unknown = _resolved(basis, exact.value, resolution.steps[columns[kept]])
        kept = kept[resolved]
        basis, exact = Basis.of(law, times[columns[kept]], from_values=from_values)
    used = columns[kept]
    return _Selection(
        columns=columns,
        random=len(random),
        kept=kept,
        unknown=unknown,
        basis=basis,
        covariance=exact.value + basis.matrix @ resolution.covariance(used) @ basis.matrix.T,
        errors=_BasisErrors(
            matrix=basis.matrix, loose=resolution.loose[used], covariance=exact.error
        ),
    )


def _whiten(
    law: PathLaw, times: Array, samples: int, resolution: Resolution, *, from_values: bool
) -> tuple[_Selection, Array, Array]:
    """Return the selected values, the weights (feature, basis), and each feature's cell."""
    # A feature that is blurred by more than the sampling noise would only dilute the rest.
    limit = min(0.05, 0.5 / samples**0.5)
    # Few paths make up for their number with a longer run, unless the law is too smooth for it.
    for reach in sorted({min(96, max(8, 2048 // samples)), 8}, reverse=True):
        columns = _columns(len(times), reach)
        selection = _select(law, times, columns, resolution, from_values=from_values)
        weights = _innovations(selection.covariance, selection.errors, limit)
        if weights is not None:
            on_lattice = not resolution.rounding.digits and resolution.coarseness > 0.01
            cell = resolution.rounding.step if on_lattice else 0.0
            return selection, weights, cell * weights.diagonal()
    weights = _pivoted(selection.covariance, selection.errors, limit)
    return selection, weights, np.zeros(len(weights))


def _slack(selection: _Selection, weights: Array, added: Array, resolution: Resolution) -> Slack:
    """How far each feature may be off, where `added` is their covariance from rounding."""
    rows = weights @ selection.basis.matrix
    doubts = resolution.doubt * added.diagonal() + (resolution.shift * rows.sum(axis=1)) ** 2
    doubts += aliasing(selection.unknown, resolution.steps[selection.used]).max(initial=0)
    coarsest = resolution.covariance(selection.used, worst=True)
    return Slack(
        factor=doubts / 2 + selection.errors.of_variances(weights),
        offset=selection.errors.of_values(weights),
        grain=np.sqrt(6 * np.sum(rows @ coarsest * rows, axis=1)),
    )


def _log_chance(
    selection: _Selection, weights: Array, slack: Slack, resolution: Resolution
) -> float:
    """ln of the most probability that a recorded path and its negative can have."""
    # A feature takes no value more often than its density's peak times the width of a cell.
    likeliest = np.maximum(0.6 * slack.grain, selection.errors.blur(weights)) + 1e-15
    chance = float(np.log(np.minimum(likeliest, 1.0)).sum())
    if resolution.steps.any():  # nor does a value, given those before it
        cells = resolution.steps[selection.used] + 2 * selection.errors.loose
        widths = cells / np.sqrt(8 * selection.unknown)
        chance = min(chance, float(np.log(erf(widths) + 1e-15).sum()))
    return chance + math.log(2)


def _unrepeatable_run(log_chance: float, samples: int, alpha: float) -> int:
    """The number of consecutive samples that cannot repeat by chance."""
    if log_chance < -0.25:
        return math.ceil(math.log(samples**2 / (CHANCE_REPEAT * alpha)) / -log_chance)
    return samples + 1


def design(
    law: PathLaw,
    times: Array,
    samples: int,
    resolution: Resolution,
    *,
    all_times: bool,
    alpha: float,
    from_values: bool,
) -> Probe:
    """Choose the times to compare, and whiten the values there.

    With `from_values`, the features are only those that the covariance of the values resolves.
    """
    selection, weights, cells = _whiten(law, times, samples, resolution, from_values=from_values)
    features = len(weights)
    rows = weights @ selection.basis.matrix  # the same features, as sums of the values
    whitening = np.zeros((len(selection.columns), features))
    whitening[selection.kept] = rows.T
    added = rows @ resolution.covariance(selection.used) @ rows.T
    slack = _slack(selection, weights, added, resolution)
    chance = _log_chance(selection, weights, slack, resolution)
    return Probe(
        columns=selection.columns,
        whitening=whitening,
        basis=selection.basis,
        weights=weights.T,
        slack=slack,
        added=added,
        cells=cells,
        resolved=features / max(1, selection.random),
        radii=chdtri(max(1, features), 1 - RADIUS_LEVELS),
        chance=chance,
        run=_unrepeatable_run(chance, samples, alpha),
        all_times=all_times,
    )
