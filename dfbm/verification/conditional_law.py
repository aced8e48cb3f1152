"""The law of paths given some observations, from the closed-form covariance and LAPACK.

The conditional variance is the prior variance less what the observations explain. Next to an
observation, or far from t = 0, those two are nearly equal. So each value is first measured from
the observation that says most about it, and each observation from an earlier one. The conditional
law of these contrasts is the same, and their prior variances are small.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular
from scipy.sparse import csr_array

from dfbm.laws.observations import Given
from dfbm.laws.path_law import Affine, PathLaw
from dfbm.model import Array, Indices
from dfbm.verification.differences import (
    DerivedLaw,
    Differences,
    Moments,
    covariances,
    has_accurate_increments,
    variances,
)

_MAX_OBSERVED = 8192
_MAX_ENTRIES = 2**27  # observations × times
_BLOCK_ENTRIES = 2**19  # of a covariance at a time
_ARITHMETIC = 1e-15  # relative error that factoring and solving add to a covariance
_NONE = -1  # in place of the index of an observation


def require_within_limits(given: Given, times: int) -> None:
    """Refuse more observations, or more times with them, than a dense factor can serve."""
    count = len(given.times)
    if count > _MAX_OBSERVED or count * times > _MAX_ENTRIES:
        raise ValueError(
            f"verify is limited to {_MAX_OBSERVED:,} given observations, and to {_MAX_ENTRIES:,} "
            f"observations × times; got {count:,} × {times:,}"
        )


class _Observations(NamedTuple):
    """The observations that are random, and then one at `_NONE`: the constant 0, at no time."""

    times: Array
    values: Array  # (component, observation)
    noise: Array


class _Contrasts(NamedTuple):
    """Differences of the path, plus multiples of the observations' standardised errors."""

    differences: Differences
    noise: csr_array  # (contrast, observation)


class _Factor(NamedTuple):
    """The Cholesky factor of the covariance of the observed contrasts, and the errors of that."""

    lower: Array
    # A weighted sum of the contrasts has a variance that is off by at most weights² @ errors.
    errors: Array


class _Regression(NamedTuple):
    """Some contrasts regressed on the observed ones. The arrays are (observed, contrast)."""

    whitened: Array  # the covariances with the whitened observations
    weights: Array
    errors: Array  # of the covariances with the observed contrasts


@dataclass(frozen=True, eq=False)
class ConditionalLaw(DerivedLaw):
    """The law of the paths less their conditional `mean`.

    A variance that is lost in its own rounding error is reported as that error.
    """

    prior: PathLaw
    given: Given
    times: Array  # at which the paths are random

    @cached_property
    def _law(self) -> PathLaw:
        """The prior at the scale of the observations."""
        fitted = self.given.fitted
        return Affine(self.prior, fitted.sigma) if fitted else self.prior

    @cached_property
    def _observations(self) -> _Observations:
        given = self.given
        random = (self._law.variance(given.times) > 0) | bool(given.fitted)
        return _Observations(
            times=np.append(given.times[random], np.nan),
            values=np.pad(given.values[:, random], ((0, 0), (0, 1))),
            noise=np.append(given.noise[random], 0.0),
        )

    def _anchors(self, t: Array, *, earlier: bool = False) -> Indices:
        """Return for each time the neighbouring observation from which its value differs least.

        That is `_NONE` where the value itself varies less. A fitted path has no level but that of
        its observations, so it always takes one. With `earlier`, later observations are left out.
        """
        times, _, noise = self._observations
        best = np.full(len(t), _NONE)
        least = np.full(len(t), np.inf) if self.given.fitted else self._law.variance(t)
        every = np.arange(len(times) - 1)
        least_noisy = np.flatnonzero(noise[every] == noise[every].min(initial=np.inf))
        groups = [every] if len(least_noisy) == len(every) else [every, least_noisy]
        for group in groups:
            following = times[group].searchsorted(t)
            neighbours = [following - 1] if earlier else [following - 1, following]
            for places in neighbours:
                (rows,) = np.nonzero((places >= 0) & (places < len(group)))
                if not has_accurate_increments(self._law):  # no increment is then worth taking
                    rows = rows[times[group[places[rows]]] == t[rows]]
                candidates = group[places[rows]]
                between = variances(self._law, Differences(times[candidates], t[rows])).value
                spread = between + noise[candidates] ** 2
                better = spread < least[rows]
                best[rows[better]] = candidates[better]
                least[rows[better]] = spread[better]
        return best

    def _noise_rows(self, observations: Indices) -> csr_array:
        """Return a row for each of these observations, which holds the deviation of its error."""
        noise = self._observations.noise
        places = np.arange(len(observations)), observations % len(noise)
        return csr_array((noise[observations], places), shape=(len(observations), len(noise)))

    def _contrasts(self, differences: Differences) -> tuple[_Contrasts, Indices]:
        """Measure each value from an observation; return these contrasts and their anchors."""
        is_value = np.isnan(differences.start)
        anchors = np.full(len(is_value), _NONE)
        anchors[is_value] = self._anchors(differences.end[is_value])
        start = np.where(is_value, self._observations.times[anchors], differences.start)
        return _Contrasts(Differences(start, differences.end), -self._noise_rows(anchors)), anchors

    @cached_property
    def _observed_pairs(self) -> tuple[Indices, Indices]:
        """The observations that say something, and the earlier one that each is measured from."""
        times = self._observations.times
        informative = np.arange(1 if self.given.fitted else 0, len(times) - 1)
        return informative, self._anchors(times[informative], earlier=True)

    @cached_property
    def _observed(self) -> _Contrasts:
        """The contrasts whose values are known."""
        informative, anchors = self._observed_pairs
        times = self._observations.times
        noise = self._noise_rows(informative) - self._noise_rows(anchors)
        return _Contrasts(Differences(times[anchors], times[informative]), noise)

    def _prior_variance(self, contrasts: _Contrasts) -> Moments:
        """Return the variance of each contrast before conditioning."""
        value, error = variances(self._law, contrasts.differences)
        value = value + contrasts.noise.power(2).sum(axis=1)
        return Moments(value, error + _ARITHMETIC * np.abs(value))

    def _prior_covariance(self, rows: _Contrasts, columns: _Contrasts) -> Moments:
        """Return the matrix of covariances between two lists of contrasts before conditioning."""
        value, error = covariances(self._law, rows.differences, columns.differences)
        value += (rows.noise @ columns.noise.T).toarray()
        return Moments(value, error + _ARITHMETIC * np.abs(value))

    def _blocks(self, count: int) -> list[slice]:
        """Cut so many contrasts into slices whose covariances with the observed fit in memory."""
        step = _BLOCK_ENTRIES // len(self.given.times)
        return [slice(start, start + step) for start in range(0, count, step)]

    @cached_property
    def _factor(self) -> _Factor:
        """The Cholesky factor of the observed contrasts."""
        observed = self._observed
        count = len(observed.differences.end)
        diagonal = self._prior_variance(observed)
        sizes = np.sqrt(np.abs(diagonal.value) + diagonal.error)
        matrix = np.empty((count, count), order="F")
        errors = np.empty(count)
        for block in self._blocks(count):
            columns = _Contrasts(observed.differences.take(block), observed.noise[block])
            matrix[:, block], error = self._prior_covariance(observed, columns)
            # The errors of a column's correlations are independent, so they add in squares.
            errors[block] = sizes[block] * np.linalg.norm(error / sizes[:, None], axis=0)
        try:
            return _Factor(cholesky(matrix, lower=True, overwrite_a=True), errors)
        except LinAlgError:
            raise ValueError(
                "cannot judge: the given times are too close for the covariance to tell them apart"
            ) from None

    def _solve(self, covariance: Array) -> tuple[Array, Array]:
        """Return L⁻¹ and (L Lᵀ)⁻¹ times some columns, where L is the factor of the observations."""
        lower = self._factor.lower
        whitened = solve_triangular(lower, covariance, lower=True, check_finite=False)
        weights = solve_triangular(lower, whitened, lower=True, trans="T", check_finite=False)
        return whitened, weights

    def _regression(self, contrasts: _Contrasts) -> _Regression:
        """Regress some contrasts on the observed ones."""
        covariance, errors = self._prior_covariance(self._observed, contrasts)
        whitened, weights = self._solve(covariance)
        return _Regression(whitened=whitened, weights=weights, errors=errors)

    def _factor_error(self, weights: Array) -> Array:
        """Return the root of the error that the factor leaves in the variance of weighted sums."""
        return np.asarray(np.sqrt(self._factor.errors @ np.square(weights)))

    def difference_covariance(self, rows: Differences, columns: Differences) -> Moments:
        row_contrasts, _ = self._contrasts(rows)
        column_contrasts, _ = self._contrasts(columns)
        left = self._regression(row_contrasts)
        right = left if columns is rows else self._regression(column_contrasts)
        value, error = self._prior_covariance(row_contrasts, column_contrasts)
        value -= left.whitened.T @ right.whitened
        error += np.abs(left.weights).T @ right.errors + left.errors.T @ np.abs(right.weights)
        error += np.outer(self._factor_error(left.weights), self._factor_error(right.weights))
        return Moments(value, error)

    def _residual_variance(self, contrasts: _Contrasts, regression: _Regression) -> Moments:
        """Return the variance of each contrast that its regression does not explain."""
        value, error = self._prior_variance(contrasts)
        value -= np.square(regression.whitened).sum(axis=0)
        error += 2 * (np.abs(regression.weights) * regression.errors).sum(axis=0)
        error += self._factor_error(regression.weights) ** 2
        return Moments(np.maximum(value, error), error)

    @cached_property
    def _mean_and_variance(self) -> tuple[Moments, Moments]:
        """The conditional mean (component, time) and the conditional variance, at `times`."""
        times, values, _ = self._observations
        informative, earlier = self._observed_pairs
        changes = values[:, informative] - values[:, earlier]
        drift = 0.0
        if self.given.fitted:
            drift = self.given.fitted.drift
            changes = changes - drift * (times[informative] - times[earlier])
        whitened, weights = self._solve(changes.T)
        shape = len(values), len(self.times)
        mean = Moments(np.empty(shape), np.empty(shape))
        variance = Moments(np.empty(len(self.times)), np.empty(len(self.times)))
        for block in self._blocks(len(self.times)):
            contrasts, anchors = self._contrasts(Differences.of_values(self.times[block]))
            regression = self._regression(contrasts)
            variance.value[block], variance.error[block] = self._residual_variance(
                contrasts, regression
            )
            elapsed = np.nan_to_num(self.times[block] - times[anchors])
            level = values[:, anchors] + drift * elapsed
            mean.value[:, block] = level + whitened.T @ regression.whitened
            mean.error[:, block] = np.abs(weights).T @ regression.errors + np.outer(
                self._factor_error(weights), self._factor_error(regression.weights)
            )
        return mean, variance

    @property
    def mean(self) -> Moments:
        """The conditional mean and its rounding error, shaped (component, time)."""
        mean, _ = self._mean_and_variance
        return mean

    def difference_variance(self, differences: Differences) -> Moments:
        if np.isnan(differences.start).all() and np.array_equal(differences.end, self.times):
            _, variance = self._mean_and_variance
            return variance
        count = len(differences.end)
        result = Moments(np.empty(count), np.empty(count))
        for block in self._blocks(count):
            contrasts, _ = self._contrasts(differences.take(block))
            residual = self._residual_variance(contrasts, self._regression(contrasts))
            result.value[block] = residual.value
            result.error[block] = residual.error
        return self._between_known_values(differences, result)

    def _between_known_values(self, differences: Differences, result: Moments) -> Moments:
        """Replace the variance of an increment by the sum of its ends', if that errs less.

        That is so for a long increment between two values that are all but known.
        """
        (rows,) = np.nonzero(np.isin(differences.start, self.times))
        rows = rows[np.isin(differences.end[rows], self.times)]
        ends = self.times.searchsorted([differences.start[rows], differences.end[rows]])
        _, variance = self._mean_and_variance
        value = variance.value[ends].sum(axis=0)
        error = value + 2 * variance.error[ends].sum(axis=0)
        better = error < result.error[rows]
        result.value[rows[better]] = value[better]
        result.error[rows[better]] = error[better]
        return result
