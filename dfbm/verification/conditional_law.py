"""The law of paths given some observations, from the closed-form covariance and LAPACK.

The conditional variance is the prior variance less what the observations explain. Next to an
observation, or far from t = 0, those two are nearly equal. So each value is first measured from
the observation that says most about it, and each observation from an earlier one. The conditional
law of these contrasts is the same, and their prior variances are small.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.linalg import LinAlgError, cholesky, solve_triangular
from scipy.sparse import csr_array

from dfbm.laws.observations import ELAPSED, Given
from dfbm.laws.path_law import Affine, PathLaw
from dfbm.model import AnyArray, Array, Indices, Mask
from dfbm.verification.differences import (
    DerivedLaw,
    Differences,
    WithError,
    covariances,
    has_accurate_increments,
    variances,
)
from dfbm.verification.resolution import Resolution

MAX_OBSERVED = 8192
_MAX_ENTRIES = 2**27  # observations × times
_ENTRIES = 2**19  # of a covariance at a time
_ARITHMETIC = 1e-15  # relative error that factoring and solving add to a covariance
_NONE = -1  # in place of the index of an observation


def require_within_limits(given: Given, times: int) -> None:
    if (count := len(given.times)) > MAX_OBSERVED or count * times > _MAX_ENTRIES:
        raise ValueError(
            f"verify is limited to {MAX_OBSERVED:,} given observations, and to {_MAX_ENTRIES:,} "
            f"observations × times; got {count:,} × {times:,}"
        )


def on_own_clock(source: Any) -> tuple[Any, bool]:
    """A fit's samples get the times of their law in place of the data's; and whether they did."""
    if not isinstance(source, xr.DataArray | xr.Dataset) or ELAPSED not in source.coords:
        return source, False
    paths = source.get("paths", source) if isinstance(source, xr.Dataset) else source
    if not ((given := Given.from_attributes(paths.attrs)) and given.fitted):
        return source, False
    return source.assign_coords(t=source[ELAPSED].variable).drop_vars(ELAPSED), True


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
        """For each time, the neighbouring observation from which its value differs least.

        It is `_NONE` where the value itself varies less. A fitted path has no level but that of
        its observations, so it always takes one.
        """
        times, _, noise = self._observations
        best = np.full(len(t), _NONE)
        least = np.full(len(t), np.inf) if self.given.fitted else self._law.variance(t)
        every = np.arange(len(times) - 1)
        least_noisy = np.flatnonzero(noise[every] == noise[every].min(initial=np.inf))
        groups = [every] if len(least_noisy) == len(every) else [every, least_noisy]
        for group in groups:
            following = times[group].searchsorted(t)
            for places in [following - 1] if earlier else [following - 1, following]:
                (rows,) = np.nonzero((places >= 0) & (places < len(group)))
                if not has_accurate_increments(self._law):  # no increment is then worth taking
                    rows = rows[times[group[places[rows]]] == t[rows]]
                candidates = group[places[rows]]
                spans = variances(self._law, Differences(times[candidates], t[rows])).value
                spread = spans + noise[candidates] ** 2
                better = spread < least[rows]
                best[rows[better]] = candidates[better]
                least[rows[better]] = spread[better]
        return best

    def _noise_of(self, observations: Indices) -> csr_array:
        """A row for each of these observations, which holds the deviation of its error."""
        noise = self._observations.noise
        places = np.arange(len(observations)), observations % len(noise)
        return csr_array((noise[observations], places), shape=(len(observations), len(noise)))

    def _contrasts(self, differences: Differences) -> tuple[_Contrasts, Indices]:
        """The differences with each value measured from an observation, and those anchors."""
        is_value = np.isnan(differences.start)
        anchors = np.full(len(is_value), _NONE)
        anchors[is_value] = self._anchors(differences.end[is_value])
        start = np.where(is_value, self._observations.times[anchors], differences.start)
        return _Contrasts(Differences(start, differences.end), -self._noise_of(anchors)), anchors

    @cached_property
    def _observed_pairs(self) -> tuple[Indices, Indices]:
        """The observations that say something, and the earlier one that each is measured from."""
        times = self._observations.times
        own = np.arange(1 if self.given.fitted else 0, len(times) - 1)
        return own, self._anchors(times[own], earlier=True)

    @cached_property
    def _observed(self) -> _Contrasts:
        own, anchors = self._observed_pairs
        times = self._observations.times
        noise = self._noise_of(own) - self._noise_of(anchors)
        return _Contrasts(Differences(times[anchors], times[own]), noise)

    def _prior_variance(self, contrasts: _Contrasts) -> WithError:
        value, error = variances(self._law, contrasts.differences)
        value = value + contrasts.noise.power(2).sum(axis=1)
        return WithError(value, error + _ARITHMETIC * np.abs(value))

    def _prior_covariance(self, rows: _Contrasts, columns: _Contrasts) -> WithError:
        value, error = covariances(self._law, rows.differences, columns.differences)
        value += (rows.noise @ columns.noise.T).toarray()
        return WithError(value, error + _ARITHMETIC * np.abs(value))

    def _blocks(self, count: int) -> list[slice]:
        """Slices of so many contrasts, whose covariances with the observed fit in memory."""
        step = _ENTRIES // len(self.given.times)
        return [slice(start, start + step) for start in range(0, count, step)]

    @cached_property
    def _factor(self) -> _Factor:
        observed = self._observed
        count = len(observed.differences.end)
        diagonal = self._prior_variance(observed)
        sizes = np.sqrt(np.abs(diagonal.value) + diagonal.error)
        matrix = np.empty((count, count), order="F")
        errors = np.empty(count)
        for block in self._blocks(count):
            some = _Contrasts(observed.differences.take(block), observed.noise[block])
            matrix[:, block], error = self._prior_covariance(observed, some)
            # The errors of a column's correlations are independent, so they add in squares.
            errors[block] = sizes[block] * np.linalg.norm(error / sizes[:, None], axis=0)
        try:
            return _Factor(cholesky(matrix, lower=True, overwrite_a=True), errors)
        except LinAlgError:
            raise ValueError(
                "cannot judge: the given times are too close for the covariance to tell them apart"
            ) from None

    def _solved(self, covariance: Array) -> tuple[Array, Array]:
        """L⁻¹ and (L Lᵀ)⁻¹ times some columns, where L is the factor of the observations."""
        lower = self._factor.lower
        whitened = solve_triangular(lower, covariance, lower=True, check_finite=False)
        weights = solve_triangular(lower, whitened, lower=True, trans="T", check_finite=False)
        return whitened, weights

    def _regression(self, contrasts: _Contrasts) -> _Regression:
        covariance, errors = self._prior_covariance(self._observed, contrasts)
        whitened, weights = self._solved(covariance)
        return _Regression(whitened=whitened, weights=weights, errors=errors)

    def _factor_error(self, weights: Array) -> Array:
        """The root of the error that the factor leaves in the variance of weighted sums."""
        return np.asarray(np.sqrt(self._factor.errors @ np.square(weights)))

    def difference_covariance(self, rows: Differences, columns: Differences) -> WithError:
        row_contrasts, _ = self._contrasts(rows)
        column_contrasts, _ = self._contrasts(columns)
        left = self._regression(row_contrasts)
        right = left if columns is rows else self._regression(column_contrasts)
        value, error = self._prior_covariance(row_contrasts, column_contrasts)
        value -= left.whitened.T @ right.whitened
        error += np.abs(left.weights).T @ right.errors + left.errors.T @ np.abs(right.weights)
        error += np.outer(self._factor_error(left.weights), self._factor_error(right.weights))
        return WithError(value, error)

    def _variance_left(self, contrasts: _Contrasts, regression: _Regression) -> WithError:
        value, error = self._prior_variance(contrasts)
        value -= np.square(regression.whitened).sum(axis=0)
        error += 2 * (np.abs(regression.weights) * regression.errors).sum(axis=0)
        error += self._factor_error(regression.weights) ** 2
        return WithError(np.maximum(value, error), error)

    @cached_property
    def _marginals(self) -> tuple[WithError, WithError]:
        """The conditional mean (component, time) and the conditional variance, at `times`."""
        times, values, _ = self._observations
        own, earlier = self._observed_pairs
        if self.given.fitted:
            drift = self.given.fitted.drift
            changes = values[:, own] - values[:, earlier] - drift * (times[own] - times[earlier])
        else:
            drift = 0.0
            changes = values[:, own] - values[:, earlier]
        whitened, weights = self._solved(changes.T)
        shape = len(values), len(self.times)
        mean = WithError(np.empty(shape), np.empty(shape))
        variance = WithError(np.empty(len(self.times)), np.empty(len(self.times)))
        for block in self._blocks(len(self.times)):
            contrasts, anchors = self._contrasts(Differences.of_values(self.times[block]))
            regression = self._regression(contrasts)
            variance.value[block], variance.error[block] = self._variance_left(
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
    def mean(self) -> WithError:
        """The conditional mean and its rounding error, shaped (component, time)."""
        return self._marginals[0]

    def difference_variance(self, differences: Differences) -> WithError:
        if np.isnan(differences.start).all() and np.array_equal(differences.end, self.times):
            return self._marginals[1]
        count = len(differences.end)
        result = WithError(np.empty(count), np.empty(count))
        for block in self._blocks(count):
            contrasts, _ = self._contrasts(differences.take(block))
            left = self._variance_left(contrasts, self._regression(contrasts))
            result.value[block] = left.value
            result.error[block] = left.error
        return self._between_known_values(differences, result)

    def _between_known_values(self, differences: Differences, result: WithError) -> WithError:
        """Replace the variance of an increment by the sum of its ends', if that errs less.

        That is so for a long increment between two values that are all but known.
        """
        (rows,) = np.nonzero(np.isin(differences.start, self.times))
        rows = rows[np.isin(differences.end[rows], self.times)]
        ends = self.times.searchsorted([differences.start[rows], differences.end[rows]])
        marginal = self._marginals[1]
        value = marginal.value[ends].sum(axis=0)
        error = value + 2 * marginal.error[ends].sum(axis=0)
        better = error < result.error[rows]
        result.value[rows[better]] = value[better]
        result.error[rows[better]] = error[better]
        return result


def left_random(law: PathLaw, given: Given, times: Array) -> Mask:
    """Those at which the paths are not known."""
    random = ~np.isin(times, given.times[given.noise == 0])
    return random if given.fitted else random & (law.variance(times) > 0)


class Centring(NamedTuple):
    """Takes the mean off some paths, and sets the times at which they are known apart."""

    random: Mask
    mean: Array  # at every time
    slack: Array  # how far rounding may move a value

    @classmethod
    def of(
        cls, law: ConditionalLaw, row: int, times: Array, epsilon: float, resolution: Resolution
    ) -> "Centring":
        given, random, mean = law.given, np.isin(times, law.times), np.zeros(len(times))
        seen = np.isin(given.times, times) & (given.noise == 0)
        mean[times.searchsorted(given.times[seen])] = given.values[row, seen]
        mean[random] = law.mean.value[row]
        sizes = np.abs(mean) + 6 * np.sqrt(law.variance(law.times).max())
        steps = resolution.rounding.steps(np.where(random, sizes, np.abs(mean)))
        return cls(random, mean, steps + (4 * epsilon + 1e-9) * sizes)

    def __call__(self, rows: AnyArray) -> tuple[Array, Array]:
        """The random part; and at each other time, the largest error that is not rounding."""
        centred = rows - self.mean
        errors = np.nan_to_num(np.abs(centred[:, ~self.random]), nan=np.inf).max(axis=0, initial=0)
        return centred[:, self.random], np.where(errors > self.slack[~self.random], errors, 0.0)
