"""The joint laws of correlated components that have an H each. One factor draws all their steps.

Those of fBm come from correlated noises (Amblard and Coeurjolly, arXiv:1007.0828). Two of them with
the correlation ρ at t = 1 have the covariance of fBm at their mean H, times ρ.

Those of a `JointVolterra` process come from correlated Brownian motions, which are themselves that
process at H = ½. Components and drivers may then repeat one another, and would have no factor. So
the factor is that of latent paths, or *latents*: for each distinct H, the paths on independent
drivers that span those of its components. Each component, and each driver, is a linear combination
of the latents of its H.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from dfbm.laws.fbm import FBM, mean_hurst_block
from dfbm.laws.increments import Increments, spread_steps
from dfbm.laws.law import ComposedLaw, Law, Mixture
from dfbm.laws.process import JointVolterra
from dfbm.laws.varying_hurst import VaryingHurst
from dfbm.model import Array, Indices

_DRIVER_HURST = 0.5
_ROUNDING = 4e-12  # of the drivers' correlations; `check_correlation` lets a quarter of it pass
_ALIKE = 1e-7  # an eigenvalue of the latents' correlation at one time, near which rounding shows
_OWN_SHARE = 3e-11  # of the variance of such latents, which comes from a driver of their own


class InterleavedIncrements(Increments):
    """The steps of components with an H each: the first step of all, then the second, and so on.

    A row of `steps` is (start, end, H, component). `weights` multiply the covariances of each two
    components.
    """

    def __init__(self, hursts: Array, weights: Array, times: Array) -> None:
        super().__init__(times)
        self.width = len(hursts)
        self._hursts = hursts
        self._weights = weights
        self.steps = self.rows_over(self.intervals, 0)

    @abstractmethod
    def _unweighted_block(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        """Return what `block` would at weights of 1."""

    @abstractmethod
    def _unweighted_covariance(self, a: Array, b: Array, s: Array, t: Array) -> Array:
        """Return E B_a(s) B_b(t) at a weight of 1, where a and b are the two H."""

    def rows_over(self, intervals: Array, first: int) -> Array:
        components = np.tile(np.arange(self.width), len(intervals))
        repeated = intervals.repeat(self.width, axis=0)
        return np.column_stack([repeated, self._hursts[components], components])

    def block(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        weights = self._weights[np.ix_(rows[:, 3].astype(np.intp), columns[:, 3].astype(np.intp))]
        values, rounding = self._unweighted_block(rows, columns)
        return values * weights, rounding * np.abs(weights)

    def probes(self) -> tuple[Indices, Indices]:
        steps = (spread_steps(self.times)[:, None] * self.width + np.arange(self.width)).ravel()
        return steps, steps

    def value_covariance(self, rows: Indices, columns: Indices) -> Array:
        row_steps, row_components = np.divmod(rows, self.width)
        column_steps, column_components = np.divmod(columns, self.width)
        values = self._unweighted_covariance(
            self._hursts[row_components, None],
            self._hursts[column_components],
            self.times[row_steps, None],
            self.times[column_steps],
        )
        return np.asarray(values * self._weights[np.ix_(row_components, column_components)])


class JointFbmIncrements(InterleavedIncrements):
    """The steps of components of fBm. The weights are their correlations at t = 1."""

    def _unweighted_block(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        values = mean_hurst_block(rows, columns)
        return values, np.zeros(values.shape)

    def _unweighted_covariance(self, a: Array, b: Array, s: Array, t: Array) -> Array:
        return FBM.covariance((a + b) / 2, s, t)


class LatentIncrements(InterleavedIncrements):
    """The steps of latents. The weights are the correlations of their drivers.

    Close H on one driver, or many, are so alike that rounding would leave them without a factor.
    Each then gets a trace of a driver of its own. Unlike a shift of the diagonal, that keeps each
    latent's own law, and does not add up along a rough path.
    """

    tolerance = 1e-13
    slack = 1e3
    why_inaccurate = "Digits are lost on long paths whose H are close, and which share a driver"
    shifts = (0.0, 3e-15, 3e-14, 3e-13, 1e-11)

    def __init__(self, process: JointVolterra, hursts: Array, weights: Array, times: Array) -> None:
        super().__init__(hursts, weights, times)
        self._process = process
        at_one_time = weights * process.coherence(hursts[:, None], hursts)
        self._are_alike = np.linalg.eigvalsh(at_one_time)[0] < _ALIKE

    def _unweighted_block(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        values, rounding = self._process.cross_block(rows, columns)
        if self._are_alike:
            values[rows[:, 3:] != columns[:, 3]] *= 1 - _OWN_SHARE
        return values, rounding

    def _unweighted_covariance(self, a: Array, b: Array, s: Array, t: Array) -> Array:
        return self._process.cross_covariance(a, b, s, t)


@dataclass(frozen=True)
class LatentPaths(ComposedLaw):
    """Paths with an H each, on correlated drivers, of which none is a combination of the others."""

    driver_bytes: bytes  # the correlation matrix of the drivers, in float64

    @property
    def components(self) -> int:
        return len(self.hursts)

    @property
    def is_joint(self) -> bool:
        return True

    def single_paths(self) -> Law:
        return self

    def increments(self, hurst: float, times: Array) -> list[Increments]:
        assert isinstance(self.process, JointVolterra)
        of_drivers = np.frombuffer(self.driver_bytes).reshape(self.components, -1)
        return [LatentIncrements(self.process, self.hursts, of_drivers, times)]


def _driver_vectors(correlation: Array) -> Array:
    """Return each driver's weights on as few independent Brownian motions as give them all.

    It is a Cholesky factor with pivots. Equal or opposite drivers get exactly such rows.
    """
    rest = correlation.copy()
    columns = []
    while rest.diagonal().max() > _ROUNDING:
        pivot = rest.diagonal().argmax()
        columns.append(rest[pivot] / np.sqrt(rest[pivot, pivot]))
        rest -= np.outer(columns[-1], columns[-1])
    vectors = np.column_stack(columns)
    # Each driver copies the first one whose correlations are its own, or their negatives.
    for later, row in enumerate(correlation):
        signs = np.sign(row)[:, None]
        first = (np.abs(signs * correlation - row).max(axis=1) <= _ROUNDING).argmax()
        vectors[later] = signs[first] * vectors[first]
    return vectors


def _orthonormal_basis(vectors: Array) -> Array:
    """Return orthonormal rows that span these, by Gram–Schmidt."""
    basis = np.empty((0, vectors.shape[1]))
    for vector in vectors:
        rest = vector
        for _ in range(2):  # the second pass removes what rounding left of the first
            rest = rest - ((basis * rest).sum(axis=1)[:, None] * basis).sum(axis=0)
        length = np.sqrt((rest * rest).sum())
        if length > _ROUNDING:
            basis = np.vstack([basis, rest / length])
    return basis


def _products(first: Array, second: Array) -> Array:
    """Return the inner products of two lists of rows. Unlike a BLAS, it treats all rows alike."""
    return np.asarray((first[:, None] * second).sum(axis=2))


@lru_cache(maxsize=16)
def mixture_of_latents(law: Law, *, drivers: bool) -> Mixture:
    """Return the latents of correlated components with an H each, and the weights that mix them."""
    process = law.process
    simple = law.simple
    assert isinstance(process, JointVolterra)
    assert isinstance(simple, VaryingHurst)
    count = law.components
    hursts = law.hursts
    vectors = _driver_vectors(law.correlation / process.coherence(hursts[:, None], hursts))
    if drivers:
        hursts = np.append(np.full(count, _DRIVER_HURST), hursts)
        vectors = np.vstack([vectors, vectors])

    bases = {
        hurst: _orthonormal_basis(vectors[hursts == hurst])
        for hurst in dict.fromkeys(hursts.tolist())
    }
    latent_hursts = np.repeat(list(bases), [len(basis) for basis in bases.values()])
    latent_vectors = np.vstack(list(bases.values()))
    weights = _products(vectors, latent_vectors) * (hursts[:, None] == latent_hursts)
    correlation = _products(latent_vectors, latent_vectors)
    correlation = np.where(
        latent_hursts[:, None] == latent_hursts, np.eye(len(correlation)), correlation
    )
    latents = LatentPaths(replace(simple, listed=latent_hursts.tobytes()), correlation.tobytes())
    return Mixture(latents, weights[-count:], weights[:count] if drivers else None)
