"""The dense route of `exact`: any times, O(n²) a path.

Let T be the Cholesky factor of the covariance at the n non-zero times, so that B = T Y with Y
white, and let M = Cov(Y, V) = T⁻¹ G. Then Y = M V + (I − M Mᵀ)^½ z. Working on Y, rather than on
R − G Gᵀ, keeps the smallest increments as accurate as the largest. All of it is multiplied out, so
that a path is one product for V and one for each stream of normals. Stores of release 0.1.0 are
repaired with these bytes, so the arithmetic here is frozen.

The Cholesky factor is unique. So without `brownian` the causal route has the same samples, and
its sampler stands in wherever that is quicker and the two agree to rounding.
"""

from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import LinAlgError, svd

from dfbm.laws.liouville import LIOUVILLE
from dfbm.laws.process import Volterra
from dfbm.linalg.dense import (
    MAX_DENSE_STEPS,
    FrozenDenseFactor,
    inverse_root,
    root,
    symmetric_root,
)
from dfbm.linalg.factor import InaccurateError
from dfbm.linalg.search import FEW_STEPS
from dfbm.model import Array
from dfbm.model.progress import warn
from dfbm.sampling.coupling import (
    functionals,
    mode_steps,
    modes_cancel,
    orthonormalise,
    pad_to_order,
)
from dfbm.sampling.description import Description
from dfbm.sampling.route import ExactSampler, Footprint, Route, Sampler, padded
from dfbm.sampling.routes.causal import CAUSAL, DENSE, is_driver
from dfbm.sampling.tile import Stream, Tile

_BATCH_ROWS = 512
_MAX_BROWNIAN_STEPS = 8_192  # it takes an eigendecomposition
_EDGE = 1e-3  # nearer than this to H = 0 or 1, rounding shows in the factor
_HIGHEST_WITH_MODES = 0.99  # the root magnifies rounding: here to 7e-8, at the most steps
_ACCURACY = 1e-10  # of a covariance, relative to the two deviations
_STEP_ACCURACY = 1e-6  # of the variance that is new in a step
_MAX_VARIANCE_ERROR = 1e-5  # an error of a variance, relative to the largest one


class _Matrices(NamedTuple):
    """A path as a sum of matrices, each shaped (t, normal), times white noise."""

    modes: Array  # multiplies V
    remainders: dict[Stream, Array]  # each multiplies the normals of its stream


class _Loading(NamedTuple):
    """M, with the directions and the eigenvalues in which I − M Mᵀ differs from I.

    `coupling.Loading` does the same job at less cost, but rounds differently.
    """

    matrix: Array
    directions: Array
    unexplained: Array

    @classmethod
    def from_matrix(cls, matrix: Array) -> Self:
        try:
            left, singular, right = svd(matrix, full_matrices=False)
        except LinAlgError:  # the quick driver can fail on clustered values; the slow one does not
            left, singular, right = svd(matrix, full_matrices=False, lapack_driver="gesvd")
        singular = np.minimum(singular, 1)  # correlations, so any excess is rounding
        return cls((left * singular) @ right, left, (1 - singular) * (1 + singular))


def _scale_directions(rows: Array, directions: Array, gains: Array) -> Array:
    """Multiply the part of `rows` along each orthonormal direction by its gain, in place."""
    for start in range(0, len(rows), _BATCH_ROWS):
        batch = rows[start : start + _BATCH_ROWS]
        batch += (batch @ directions * (gains - 1)) @ directions.T
    return rows


def _whiten_steps(factor: FrozenDenseFactor, columns: Array) -> Array:
    """Return the normals behind each column of increments."""
    return factor.whiten(columns.T).T


def _whiten_values(factor: FrozenDenseFactor, columns: Array) -> Array:
    """Return T⁻¹ times each column of values."""
    return _whiten_steps(factor, np.diff(columns, axis=0, prepend=0.0))


def _factor_and_loading(
    description: Description, process: Volterra, hurst: float
) -> tuple[FrozenDenseFactor, _Loading]:
    """Return T and M, in the run's unit of time."""
    times = description.unit_times()
    horizon = description.grid.horizon / description.time_unit
    factor = FrozenDenseFactor(process, hurst, times)
    modes = process.modes(hurst, description.order, times / horizon) * horizon**hurst
    return factor, _Loading.from_matrix(_whiten_values(factor, modes))


def _with_noise_coupling(
    description: Description, process: Volterra, hurst: float, stream: Stream
) -> _Matrices:
    """Return T M and T (I − M Mᵀ)^½, where V holds the white noise's coefficients."""
    factor, loading = _factor_and_loading(description, process, hurst)
    matrix = factor.into_matrix(description.time_unit**hurst)
    modes = matrix @ loading.matrix
    remainder = _scale_directions(matrix, loading.directions, root(loading.unexplained))
    return _Matrices(modes, {stream: remainder})


def _with_path_coupling(description: Description, process: Volterra, hurst: float) -> _Matrices:
    """Return T Q and T (I − Q Qᵀ), where V holds the path's own coefficients."""
    factor = FrozenDenseFactor(process, hurst, description.unit_times())
    matrix = factor.into_matrix(description.time_unit**hurst)
    directions, _ = orthonormalise(functionals(len(matrix), description.order) @ matrix)
    modes = pad_to_order(directions, description.order) @ matrix.T
    remainder = _scale_directions(matrix, directions.T, np.zeros(len(directions)))
    return _Matrices(modes.T, {Stream.REMAINDER: remainder})


def _variances(matrices: Iterable[Array]) -> Array:
    """Return the variances of a sum of these matrices, each applied to white noise of its own."""
    return np.asarray(sum(np.einsum("ij,ij->i", matrix, matrix) for matrix in matrices))


def _driver_terms_from_values(
    description: Description, process: Volterra, hurst: float, of_driver: FrozenDenseFactor
) -> tuple[FrozenDenseFactor, _Loading, Array]:
    """Return T, M and Cov(Y, U), by differences of the values' covariances."""
    times = description.unit_times()
    factor, loading = _factor_and_loading(description, process, hurst)
    cross = np.empty((len(times), len(times)))
    for i, t in enumerate(times):
        cross[i, : i + 1] = process.driver_covariance(hurst, t, times[: i + 1])
        cross[i, i + 1 :] = cross[i, i]
    return factor, loading, _whiten_values(factor, _whiten_values(of_driver, cross.T).T)


def _driver_terms_from_steps(
    description: Description, process: Volterra, hurst: float, of_driver: FrozenDenseFactor
) -> tuple[FrozenDenseFactor, _Loading, Array]:
    """Return T, M and Cov(Y, U), by formulas for the steps that do not cancel."""
    times = description.unit_times()
    factor = FrozenDenseFactor(process, hurst, times)
    changes = np.empty((len(times), 0))
    if description.order:
        changes = mode_steps(description, process, hurst).T / description.time_unit**hurst
    loading = _Loading.from_matrix(_whiten_steps(factor, changes))
    steps = np.column_stack([np.append(0.0, times[:-1]), times])
    cross = process.driver_block(hurst, steps, steps)
    return factor, loading, _whiten_steps(factor, _whiten_steps(of_driver, cross.T).T)


def _joint_with_driver(
    description: Description, process: Volterra, hurst: float, *, by_steps: bool
) -> tuple[_Matrices, float]:
    """Return the matrices of a path with its driver, and the largest error in Y's unit variances.

    Y = M V + C w + E z, where the driver W has the white form U = N V + (I − N Nᵀ)^½ w.
    """
    of_driver, driver = _factor_and_loading(description, LIOUVILLE, 0.5)
    terms = _driver_terms_from_steps if by_steps else _driver_terms_from_values
    factor, loading, cross = terms(description, process, hurst, of_driver)
    # Cov(Y, U) = M Nᵀ + C (I − N Nᵀ)^½ gives C, and Cov(Y) = I then gives E.
    cross -= loading.matrix @ driver.matrix.T
    on_driver = _scale_directions(cross, driver.directions, inverse_root(driver.unexplained))
    rest = np.eye(len(cross)) - loading.matrix @ loading.matrix.T - on_driver @ on_driver.T
    matrix = factor.into_matrix(description.time_unit**hurst)
    white = {Stream.BROWNIAN: on_driver, Stream.REMAINDER: symmetric_root(rest)}
    step_error = float(np.abs(_variances([loading.matrix, *white.values()]) - 1).max())
    remainders = {stream: matrix @ part for stream, part in white.items()}
    return _Matrices(matrix @ loading.matrix, remainders), step_error


def _variance_errors(
    description: Description, hurst: float, matrices: _Matrices
) -> tuple[float, float]:
    """Return the largest error of a variance: relative to that variance, and to the largest of all.

    What a root or a shift adds to the covariance shows most in the variances.
    """
    true = description.process.variance(hurst, description.random_times())
    errors = np.abs(_variances([matrices.modes, *matrices.remainders.values()]) - true)
    return float((errors / true).max()), float(errors.max() / true.max())


def _warn_if_inaccurate(description: Description, hurst: float, matrices: _Matrices) -> None:
    error, _ = _variance_errors(description, hurst, matrices)
    if not error <= _ACCURACY:
        warn(
            f"the covariance of {description.process.label} at hurst {hurst:.12g} is drawn on "
            f"these times with a relative error of {error:.1e}, not the usual {_ACCURACY:.0e}"
        )


def _with_driver(description: Description, process: Volterra, hurst: float) -> _Matrices:
    """Return the matrices of paths that are drawn jointly with their driver.

    A seed's samples come from differences of the values' covariances, which cancel on very short
    steps. If that spoils whole paths, the steps' own covariances stand in. If it spoils only the
    smallest values and steps, the seed keeps its samples, and the run warns.
    """
    matrices, step_error = _joint_with_driver(description, process, hurst, by_steps=False)
    value_error, path_error = _variance_errors(description, hurst, matrices)
    if not path_error <= _MAX_VARIANCE_ERROR:
        del matrices
        matrices, step_error = _joint_with_driver(description, process, hurst, by_steps=True)
        value_error, _ = _variance_errors(description, hurst, matrices)
    if CAUSAL.exceeded_limit(description):  # past its limits, so it is no remedy
        _warn_if_inaccurate(description, hurst, matrices)
    elif not (value_error <= _ACCURACY and step_error <= _STEP_ACCURACY):
        warn(
            f"with brownian, these times have steps too short for the dense route at hurst "
            f"{hurst:.12g}: the variances of the values have a relative error of up to "
            f"{value_error:.0e}, and those of the shortest steps of {step_error:.0e}. Pass "
            "route='causal' (--route causal), which is exact"
        )
    return matrices


def _matrices(description: Description, hurst: float | None) -> _Matrices:
    """Return the matrices of one H, or of the Brownian motion, and warn if they are inaccurate."""
    process = description.process
    assert isinstance(process, Volterra)
    if hurst is None or is_driver(description, hurst):
        return _with_noise_coupling(description, LIOUVILLE, 0.5, Stream.BROWNIAN)
    if description.brownian:
        return _with_driver(description, process, hurst)
    if description.path_coupling and description.order:
        matrices = _with_path_coupling(description, process, hurst)
    else:
        matrices = _with_noise_coupling(description, process, hurst, Stream.REMAINDER)
    _warn_if_inaccurate(description, hurst, matrices)
    return matrices


class _DenseSampler(ExactSampler):
    """Paths as a sum of matrix products: one for V, and one for each stream of normals."""

    def __init__(self, description: Description, hurst: float | None) -> None:
        from dfbm.kernels.product import Matrix

        super().__init__(description, hurst)
        modes, remainders = _matrices(description, hurst)
        self.count = len(modes)
        self._modes = Matrix(modes.T) if modes.size else None
        self._remainders = {stream: Matrix(matrix.T) for stream, matrix in remainders.items()}
        self.nbytes = modes.nbytes + sum(matrix.nbytes for matrix in remainders.values())

    def fill_random(self, tile: Tile, out: Array) -> None:
        for index, (stream, matrix) in enumerate(self._remainders.items()):
            tile.device.multiply(tile.normals(stream, out.shape[1]), matrix, out, add=index > 0)
        if self._modes:
            tile.device.multiply(tile.noise, self._modes, out, add=True)


def _causal_stands_in(description: Description, hurst: float | None) -> bool:
    """Return whether the causal route's sampler draws this H, with the same samples."""
    if not description.law.has_kernel:
        return True
    if hurst is None or description.brownian or description.frozen_arithmetic:
        return False
    if description.grid.steps <= FEW_STEPS:
        return False
    if description.order and not description.path_coupling:
        return _EDGE <= hurst <= _HIGHEST_WITH_MODES and not modes_cancel(description, hurst)
    return _EDGE <= hurst <= 1 - _EDGE


class DenseRoute(Route):
    """Draws every exact law that is not conditioned, up to the size of a dense factor."""

    name = DENSE

    def takes(self, description: Description) -> bool:
        return not (description.method.truncated or description.law.given)

    def exceeded_limit(self, description: Description) -> str | None:
        if not description.law.has_kernel and (of_causal := CAUSAL.exceeded_limit(description)):
            return of_causal  # it has the same entries
        steps = description.grid.steps
        limit = MAX_DENSE_STEPS // description.law.joint_components
        if description.brownian:
            limit = _MAX_BROWNIAN_STEPS
        if steps <= limit:
            return None
        if description.grid.uniform:
            case = "brownian" if description.brownian else f"process {description.process.label!r}"
        else:
            case = "uneven times and brownian" if description.brownian else "uneven times"
        return f"method 'exact' with {case} is limited to {limit:,} steps, got {steps:,}"

    def advice(self, description: Description) -> str | None:
        if description.brownian and description.grid.steps > FEW_STEPS:
            return (
                "route='causal' (--route causal) draws the same law much faster, though other "
                "samples for this seed"
            )
        return None

    def algorithm(self, description: Description, hurst: float) -> str:
        if _causal_stands_in(description, hurst):
            return CAUSAL.algorithm(description, hurst)
        return self.name

    def build(self, description: Description, hurst: float | None) -> Sampler:
        if not description.law.has_kernel:  # its search for a factor ends with a dense one
            return CAUSAL.build(description, hurst)
        if _causal_stands_in(description, hurst):
            with suppress(InaccurateError):
                return CAUSAL.build(description, hurst)
        return _DenseSampler(description, hurst)

    def footprint(self, description: Description) -> Footprint:
        stands_in = [_causal_stands_in(description, hurst) for hurst in description.sampler_hursts]
        if all(stands_in):
            return CAUSAL.footprint(description)
        steps = description.grid.steps
        streams = 2 if description.brownian else 1
        matrices_of_v = 2 if any(stands_in) else 1
        columns = padded(steps) * streams + padded(description.order) * matrices_of_v
        setup = (4 * description.order + 1024) * steps
        if description.brownian:
            setup += 7 * steps**2
        return Footprint(kept=padded(steps) * columns, setup=setup, per_row=steps * streams)
