"""Paths of several components, which may be correlated and may have an H each.

Components with one H are a linear mixture of independent paths. With several H they are not, and
`joint` has their laws.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfbm.laws.fbm import FBM
from dfbm.laws.increments import Increments
from dfbm.laws.joint import JointFbmIncrements, mixture_of_latents
from dfbm.laws.law import ComposedLaw, ConstantHurst, Feature, Law, Mixture, Restriction, conflict
from dfbm.laws.observations import Given
from dfbm.laws.process import JointVolterra, KnownProcess
from dfbm.laws.varying_hurst import VaryingHurst
from dfbm.model import Array
from dfbm.model.arguments import check_array
from dfbm.model.grid import Grid

MAX_COMPONENTS = 256
_ROUNDING = 1e-12  # of a correlation
_ASYMMETRY = 1e-6  # that a user's matrix may have, which leaves room for float32


@dataclass(frozen=True)
class HurstPerComponent(VaryingHurst):
    """A process with an H for each component. `Multivariate` must wrap it, and correlates them."""

    along = "component"
    entry = "component"
    max_count = MAX_COMPONENTS
    why_no_drivers = "only components of process 'liouville' are drawn with their drivers"

    @classmethod
    def count(cls, samples: int, grid: Grid, components: int) -> int:
        return components

    @classmethod
    def hursts_by_component(cls, hursts: Array, components: int) -> Array:
        return hursts

    @classmethod
    def identifying_hursts(cls, hursts: Array) -> tuple[float, ...]:
        return tuple(hursts.tolist())

    @property
    def long_hurst_list(self) -> bytes:
        return b""

    @property
    def has_drivers(self) -> bool:
        return isinstance(self.process, JointVolterra)

    def hurst_text(self) -> str:
        return ", ".join(f"{hurst:.12g}" for hurst in self.hursts) + f", along {self.along}"

    def single_paths(self) -> Law:
        distinct = dict.fromkeys(self.hursts.tolist())
        return ConstantHurst(self.process, tuple(distinct))

    def component_hursts(self, hurst: float) -> list[float]:
        return list(self.hursts.tolist())

    def restrictions(self) -> Iterator[Restriction]:
        yield from self._only_exact_at_order_0(Feature.SUPPLIED_NOISE, Feature.SOBOL_NOISE)
        yield from super().restrictions()


@dataclass(frozen=True)
class Multivariate(ComposedLaw):
    """`count` components, each of which follows the base law."""

    count: int
    correlation_bytes: bytes = b""  # the matrix in float64; empty if they are independent

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.base.components or self.base.given:
            raise ValueError("components must be made of single paths, before any conditioning")
        if self.is_joint and self.process != FBM and not self._has_latents:
            reason = "only fbm and liouville have a joint law at several H"
            raise conflict(self._joint_option, f"process {self.process.label!r}", reason)

    @classmethod
    def with_correlation(cls, base: Law, correlation: Array) -> "Multivariate":
        """Return the law whose components have this checked correlation matrix."""
        count = len(correlation)
        if np.array_equal(correlation, np.eye(count)):
            return cls(base, count)
        return cls(base, count, np.asarray(correlation, np.float64).tobytes())

    @property
    def _joint_option(self) -> str:
        return f"correlation along {HurstPerComponent.along!r}"

    @property
    def components(self) -> int:
        return self.count

    @property
    def correlation(self) -> Array:
        if not self.correlation_bytes:
            return np.eye(self.count)
        return np.frombuffer(self.correlation_bytes).reshape(self.count, self.count)

    @property
    def is_correlated(self) -> bool:
        return bool(self.correlation_bytes)

    @property
    def has_kernel(self) -> bool:
        return self.base.has_kernel

    @property
    def is_joint(self) -> bool:
        first = self.simple.sampler_hursts[0]
        return self.is_correlated and len(set(self.component_hursts(first))) > 1

    @property
    def _has_latents(self) -> bool:
        return self.is_joint and isinstance(self.process, JointVolterra)

    def mixture(self, *, drivers: bool) -> Mixture | None:
        if not self._has_latents:
            return None
        return mixture_of_latents(self, drivers=drivers)

    def increments(self, hurst: float, times: Array) -> list[Increments]:
        assert not self._has_latents, "a factor draws the latents, and not the components"
        if self.is_joint:
            return [JointFbmIncrements(self.hursts, self.correlation, times)]
        return self.base.increments(hurst, times)

    def single_paths(self) -> Law:
        return self if self.is_joint else self.base.single_paths()

    def component_hursts(self, hurst: float) -> list[float]:
        return self.base.component_hursts(hurst) or [hurst] * self.count

    def restrictions(self) -> Iterator[Restriction]:
        yield from self.base.restrictions()
        yield Restriction(
            option="correlation" if self.is_correlated else "components",
            features=(Feature.SUPPLIED_NOISE, Feature.SOBOL_NOISE),
            reason="each component needs noise of its own",
        )

    def require_conditionable(self, given: Given) -> None:
        self.base.require_conditionable(given)
        if self.is_joint:
            reason = "one component's values then say more about another"
            raise conflict("given", self._joint_option, reason)
        if self.is_correlated and given.noise.any():
            reason = "noisy values of one component then say more about another"
            raise conflict("given", "correlation", reason)

    @property
    def store_format(self) -> int:
        return 3 if self._has_latents else super().store_format

    def attributes(self) -> dict[str, Any]:
        attributes = self.base.attributes() | {"components": self.count}
        if self.is_correlated:  # row by row, since NetCDF has no nested lists
            attributes["correlation"] = self.correlation.ravel().tolist()
        return attributes


def _rounded_down(value: float) -> str:
    """Return a positive limit to six digits, so that a user who copies it keeps within it."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 5)
    return f"{math.floor(value / unit + 1e-7) * unit:.6g}"


def _check_matrix(correlation: Any, count: int) -> Array:
    """Return a user's `correlation` as a symmetric matrix with 1 on its diagonal."""
    matrix = check_array("correlation", correlation)
    if not matrix.ndim and count > 1:
        matrix = np.where(np.eye(count, dtype=bool), 1.0, matrix)
    if matrix.shape != (count, count):
        raise ValueError(
            f"correlation must have the shape (components, components), {(count, count)}, "
            f"got {matrix.shape}"
        )
    asymmetry = np.abs(matrix - matrix.T)
    if asymmetry.max() > _ASYMMETRY:
        i, j = np.unravel_index(asymmetry.argmax(), asymmetry.shape)
        raise ValueError(
            f"correlation must be symmetric, but [{i}, {j}] is {matrix[i, j]:g} and [{j}, {i}] is "
            f"{matrix[j, i]:g}"
        )
    if np.abs(matrix.diagonal() - 1).max() > _ASYMMETRY:
        raise ValueError(f"correlation must have 1 on its diagonal, got {matrix.diagonal()}")
    matrix = (matrix + matrix.T) / 2
    np.fill_diagonal(matrix, 1)
    return matrix + 0.0  # adding 0 turns −0 into 0


def check_correlation(correlation: Any, process: KnownProcess, hursts: Array) -> Array:
    """Return the correlation matrix of components with these H, or refuse one that cannot exist.

    One number stands for every pair.
    """
    matrix = _check_matrix(correlation, len(hursts))
    limits = process.coherence(hursts[:, None], hursts)
    of_noises = matrix / limits
    if np.abs(of_noises).max() > 1 + _ROUNDING:
        i, j = np.unravel_index(np.abs(of_noises).argmax(), matrix.shape)
        raise ValueError(
            f"correlation {matrix[i, j]:.10g} cannot exist between components {i} and {j}, of "
            f"hurst {hursts[i]:g} and {hursts[j]:g}: the largest is ±{_rounded_down(limits[i, j])}"
        )
    least_eigenvalue = np.linalg.eigvalsh(of_noises)[0]
    if least_eigenvalue < -_ROUNDING:
        shrinkage = 1 / (1 - least_eigenvalue)
        largest = np.abs(matrix - np.eye(len(hursts))).max()
        raise ValueError(
            "correlation cannot exist, though each pair could: the joint covariance is not "
            f"positive semi-definite. It can at {_rounded_down(shrinkage)} times these values off "
            f"the diagonal, so that the largest is ±{_rounded_down(shrinkage * largest)}"
        )
    return matrix
