"""Paths of several components, from samplers of single paths."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from dfbm.model import AnyArray, Array
from dfbm.sampling.description import Description
from dfbm.sampling.route import Route, Sampler
from dfbm.sampling.tile import Tile

_DETERMINED = 1e-12  # the variance of a component, given those before it, that is only rounding


@lru_cache(maxsize=4)
def mixing(correlated: bytes, count: int) -> Array:
    """The Cholesky factor of a correlation matrix, which may be singular."""
    matrix, lower = np.frombuffer(correlated).reshape(count, count), np.zeros((count, count))
    for j in range(count):
        rest = matrix[j:, j] - (lower[j:, :j] * lower[j, :j]).sum(axis=1)
        if rest[0] > _DETERMINED:
            lower[j:, j] = rest / np.sqrt(rest[0])
    return lower


def singly(description: Description) -> Description:
    """What the samplers of single paths draw. Each distinct H of the components has one."""
    if description.along != "component" or description.joint:
        return description
    hurst = tuple(dict.fromkeys(description.indices.tolist()))
    return replace(description, hurst=hurst, variation=None)


class EachComponent(Sampler):
    """Independent components that have an H each."""

    def __init__(self, description: Description, route: Route) -> None:
        super().__init__(description, description.hurst[0])
        plain = singly(description)
        samplers = {hurst: route.build(plain, hurst) for hurst in plain.hurst}
        self._samplers = [samplers[hurst] for hurst in description.indices.tolist()]
        self.nbytes = sum(sampler.nbytes for sampler in samplers.values())
        if means := [s.mean for s in self._samplers if s.mean is not None]:
            self.mean = np.array([mean[c % len(mean)] for c, mean in enumerate(means)])

    def fill(self, tile: Tile, out: AnyArray) -> None:
        self._samplers[tile.component].fill(tile, out)
