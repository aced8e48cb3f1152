"""The dense route of `exact`: any times, O(n²) a path.

Let T be the Cholesky factor of the covariance at the n non-zero times, so that B = T Y with Y
white, and let M = Cov(Y, V) = T⁻¹ G. Then Y = M V + (I − M Mᵀ)^½ z. Working on Y, rather than on
R − G Gᵀ, keeps the smallest increments as accurate as the largest.

The Cholesky factor is unique. So without `brownian` the causal route has the same samples, and
its sampler stands in wherever that is quicker and the two agree to rounding.
"""

from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular, svd

from dfbm.laws.liouville import LIOUVILLE
from dfbm.laws.process import Volterra
from dfbm.linalg.roots import inverse_root, root, symmetric_root
from dfbm.linalg.size import MOST_DENSE, interleaved
from dfbm.model import Array
from dfbm.model.progress import warn
from dfbm.sampling.clock import random_times, time_unit, unit_times
from dfbm.sampling.coupling import for_all_of_v, functionals, mode_steps, modes_cancel, orthonormal
from dfbm.sampling.description import Description
from dfbm.sampling.route import ExactSampler, Footprint, Route, Sampler, padded
from dfbm.sampling.routes.causal import CAUSAL
from dfbm.sampling.tile import Stream, Tile

_BLOCK = 512
_MAX_BROWNIAN_STEPS = 8_192  # it takes an eigendecomposition
_FEW_STEPS = 256  # the causal route costs about the same here
_EDGE = 1e-3  # nearer than this to H = 0 or 1, rounding shows in the factor
_HIGHEST_WITH_MODES = 0.99  # the root magnifies rounding: here to 7e-8, at the most steps
_ACCURACY = 1e-10  # of a covariance, relative to the two deviations
_STEP_ACCURACY = 1e-6  # of the variance that is new in a step
_SPOILT = 1e-5  # an error of a variance, relative to the largest one

_Factors = tuple[Array, dict[Stream, Array]]  # what multiplies V, and each stream of normals


class _Whitening:
    """T, held as the increments' deviations and the Cholesky factor of their correlation."""

    def __init__(self, process: Volterra, hurst: float, times: Array) -> None:
        # Within rounding of H = 1 the correlation is singular, and takes the least shift needed.
        for shift in (0.0, *np.logspace(-14, -8, 7)):
            correlation = process.increment_covariance(hurst, times)
            self._deviations = np.sqrt(np.maximum(correlation.diagonal(), 1e-300))[:, None]
            correlation /= self._deviations
            correlation /= self._deviations.T
            np.fill_diagonal(correlation, 1 + shift)
            try:
                self._factor = cholesky(correlation.T, overwrite_a=True).T
                return
            except LinAlgError:
                continue
        raise ValueError(f"times are too close together to tell apart at hurst {hurst}")

    def solve(self, levels: Array) -> Array:
        """T⁻¹ levels."""
        return self.solve_steps(np.diff(levels, axis=0, prepend=0.0))

    def solve_steps(self, changes: Array) -> Array:
        """T⁻¹ times the running sums of these changes, which are never formed."""
        scaled = changes / self._deviations
        return np.asarray(solve_triangular(self._factor, scaled, lower=True, check_finite=False))

    def consume(self, scale: float) -> Array:
        """scale · T, in the memory of the factor."""
        factor: Array = self.__dict__.pop("_factor")
        factor *= scale * self._deviations
        for i in range(1, len(factor)):
            factor[i] += factor[i - 1]
        return factor


class _Loading(NamedTuple):
    """M, with the directions and the eigenvalues in which I − M Mᵀ differs from I."""

    matrix: Array
    directions: Array
    unexplained: Array

    @classmethod
    def of(cls, matrix: Array) -> "_Loading":
        try:
            left, singular, right = svd(matrix, full_matrices=False)
        except LinAlgError:  # the quick driver can fail on clustered values; the slow one does not
            left, singular, right = svd(matrix, full_matrices=False, lapack_driver="gesvd")
        singular = np.minimum(singular, 1)  # correlations, so any excess is rounding
        return cls((left * singular) @ right, left, (1 - singular) * (1 + singular))

    def apply(self, rows: Array, eigenvalues: Array) -> Array:
        """Multiply `rows` in place by the function of I − M Mᵀ that has these eigenvalues."""
        for start in range(0, len(rows), _BLOCK):
            block = rows[start : start + _BLOCK]
            block += (block @ self.directions * (eigenvalues - 1)) @ self.directions.T
        return rows


def _whiten(
    description: Description, process: Volterra, hurst: float
) -> tuple[_Whitening, _Loading]:
    times, horizon = (
        unit_times(description),
        description.grid.horizon / time_unit(description),
    )
    whitening = _Whitening(process, hurst, times)
    modes = process.modes(hurst, description.order, times / horizon) * horizon**hurst
    return whitening, _Loading.of(whitening.solve(modes))


def _alone(description: Description, process: Volterra, hurst: float, stream: Stream) -> _Factors:
    whitening, loading = _whiten(description, process, hurst)
    factor = whitening.consume(time_unit(description) ** hurst)
    modes = factor @ loading.matrix
    return modes, {stream: loading.apply(factor, root(loading.unexplained))}


def _own_coefficients(description: Description, process: Volterra, hurst: float) -> _Factors:
    whitening = _Whitening(process, hurst, unit_times(description))
    factor = whitening.consume(time_unit(description) ** hurst)
    directions = orthonormal(functionals(len(factor), description.order) @ factor)[0]
    modes = for_all_of_v(directions, description.order) @ factor.T
    _Loading(directions.T, directions.T, np.empty(0)).apply(factor, np.zeros(len(directions)))
    return modes.T, {Stream.REMAINDER: factor}


def _variances(matrices: Iterable[Array]) -> Array:
    """Of the sum of these matrices, each applied to white noise of its own."""
    return np.asarray(sum(np.einsum("ij,ij->i", matrix, matrix) for matrix in matrices))


def _with_driver(
    description: Description, process: Volterra, hurst: float, *, by_steps: bool
) -> tuple[_Factors, float]:
    """Y = M V + C w + E z, where W has the white form U = N V + (I − N Nᵀ)^½ w.

    With `by_steps`, Y's covariances with V and U come from forms that do not cancel. The second
    result is the largest error in Y's variances, which should be 1.
    """
    times = unit_times(description)
    unit = time_unit(description)
    white, driver = _whiten(description, LIOUVILLE, 0.5)
    if by_steps:
        whitening = _Whitening(process, hurst, times)
        changes = np.empty((len(times), 0))
        if description.order:
            changes = mode_steps(description, process, hurst).T / unit**hurst
        loading = _Loading.of(whitening.solve_steps(changes))
        steps = np.column_stack([np.append(0.0, times[:-1]), times])
        cross = process.driver_block(hurst, steps, steps)
        cross = whitening.solve_steps(white.solve_steps(cross.T).T)
    else:
        whitening, loading = _whiten(description, process, hurst)
        cross = np.empty((len(times), len(times)))
        for i, t in enumerate(times):
            cross[i, : i + 1] = process.driver_covariance(hurst, t, times[: i + 1])
            cross[i, i + 1 :] = cross[i, i]
        cross = whitening.solve(white.solve(cross.T).T)
    # Cov(Y, U) = M Nᵀ + C (I − N Nᵀ)^½ gives C, and Cov(Y) = I then gives E.
    cross -= loading.matrix @ driver.matrix.T
    coupling = driver.apply(cross, inverse_root(driver.unexplained))
    rest = np.eye(len(times)) - loading.matrix @ loading.matrix.T - coupling @ coupling.T
    factor = whitening.consume(unit**hurst)
    remainders = {Stream.BROWNIAN: coupling, Stream.REMAINDER: symmetric_root(rest)}
    white_error = float(np.abs(_variances([loading.matrix, *remainders.values()]) - 1).max())
    coloured = {stream: factor @ part for stream, part in remainders.items()}
    return (factor @ loading.matrix, coloured), white_error


def _variance_errors(
    description: Description, hurst: float, factors: _Factors
) -> tuple[float, float]:
    """The largest error of a variance: relative to that variance, and to the largest of all.

    What a root or a shift adds to the covariance shows most in the variances.
    """
    modes, remainders = factors
    true = description.process.variance(hurst, random_times(description))
    errors = np.abs(_variances([modes, *remainders.values()]) - true)
    return float((errors / true).max()), float(errors.max() / true.max())


def _warn_if_inaccurate(description: Description, hurst: float, factors: _Factors) -> None:
    error, _ = _variance_errors(description, hurst, factors)
    if not error <= _ACCURACY:
        warn(
            f"the covariance of {description.process.label} at hurst {hurst:.12g} is drawn on "
            f"these times with a relative error of {error:.1e}, not the usual {_ACCURACY:.0e}"
        )


def _given_brownian(description: Description, process: Volterra, hurst: float) -> _Factors:
    """The paths jointly with their driver.

    A seed's samples come from differences of the values' covariances, which cancel on very short
    steps. If that spoils whole paths, the steps' own covariances stand in. If it spoils only the
    smallest values and steps, the seed keeps its samples, and the run warns.
    """
    factors, step_error = _with_driver(description, process, hurst, by_steps=False)
    value_error, path_error = _variance_errors(description, hurst, factors)
    if not path_error <= _SPOILT:
        del factors
        factors, step_error = _with_driver(description, process, hurst, by_steps=True)
        value_error, _ = _variance_errors(description, hurst, factors)
    if CAUSAL.excess(description):  # past its limits, so it is no remedy
        _warn_if_inaccurate(description, hurst, factors)
    elif not (value_error <= _ACCURACY and step_error <= _STEP_ACCURACY):
        warn(
            f"with brownian, these times have steps too short for the dense route at hurst "
            f"{hurst:.12g}: the variances of the values have a relative error of up to "
            f"{value_error:.0e}, and those of the shortest steps of {step_error:.0e}. Pass "
            "route='causal' (--route causal), which is exact"
        )
    return factors


class _Dense(ExactSampler):
    """Paths as a sum of matrix products: one for V, and one for each stream of normals."""

    def __init__(self, description: Description, hurst: float | None) -> None:
        from dfbm.kernels.product import Matrix

        super().__init__(description, hurst)
        process = description.process
        assert isinstance(process, Volterra)
        if hurst is None or (description.brownian and hurst == 0.5):  # the driver itself
            modes, remainders = _alone(description, LIOUVILLE, 0.5, Stream.BROWNIAN)
        elif description.brownian:
            modes, remainders = _given_brownian(description, process, hurst)
        elif description.own_coefficients and description.order:
            modes, remainders = _own_coefficients(description, process, hurst)
        else:
            modes, remainders = _alone(description, process, hurst, Stream.REMAINDER)
        if hurst is not None and not description.brownian:
            _warn_if_inaccurate(description, hurst, (modes, remainders))
        self.count, self._modes = len(modes), Matrix(modes.T) if modes.size else None
        self._remainders = {stream: Matrix(factor.T) for stream, factor in remainders.items()}
        self.nbytes = modes.nbytes + sum(factor.nbytes for factor in remainders.values())

    def fill_random(self, tile: Tile, out: Array) -> None:
        for index, (stream, factor) in enumerate(self._remainders.items()):
            factor.multiply(tile.normals(stream, out.shape[1]), out, add=index > 0)
        if self._modes:
            self._modes.multiply(tile.noise, out, add=True)


def _is_causal(description: Description, hurst: float | None) -> bool:
    """Whether the causal sampler stands in."""
    if hurst is None or description.brownian or description.verbatim:
        return False
    if not CAUSAL.takes(description) or description.grid.steps <= _FEW_STEPS:
        return False
    if description.order and not description.own_coefficients:
        return _EDGE <= hurst <= _HIGHEST_WITH_MODES and not modes_cancel(description, hurst)
    return _EDGE <= hurst <= 1 - _EDGE


class DenseRoute(Route):
    name = "dense"

    def takes(self, description: Description) -> bool:
        return not (description.method.truncated or description.given)

    def excess(self, description: Description) -> str | None:
        steps, brownian = description.grid.steps, description.brownian
        if description.general and (
            shared := CAUSAL.excess(description)
        ):  # it has the same entries
            return shared
        if steps <= (
            limit := _MAX_BROWNIAN_STEPS if brownian else MOST_DENSE // interleaved(description)
        ):
            return None
        case = "brownian" if brownian else f"process {description.process.label!r}"
        if not description.grid.uniform:
            case = "uneven times" + " and brownian" * brownian
        return f"method 'exact' with {case} is limited to {limit:,} steps, got {steps:,}"

    def advice(self, description: Description) -> str | None:
        if description.brownian and description.grid.steps > _FEW_STEPS:
            return (
                "route='causal' (--route causal) draws the same law much faster, though other "
                "samples for this seed"
            )
        return None

    def build(self, description: Description, hurst: float | None) -> Sampler:
        if description.general:
            return CAUSAL.build(description, hurst)
        if _is_causal(description, hurst):
            from dfbm.linalg.skeleton import InaccurateError

            with suppress(InaccurateError):
                return CAUSAL.build(description, hurst)
        return _Dense(description, hurst)

    def footprint(self, description: Description) -> Footprint:
        stands_in = [_is_causal(description, hurst) for hurst in description.hurst]
        if description.general or all(stands_in):
            return CAUSAL.footprint(description)
        wide, order = padded(description)
        steps, brownian = description.grid.steps, description.brownian
        setup = (7 * steps * brownian + 4 * description.order + 1024) * steps
        kept = wide * (wide * (1 + brownian) + order * (1 + any(stands_in)))
        return Footprint(kept, setup, steps * (1 + brownian))
