"""The factor of stationary steps that are equally long and have no gaps.

It takes linear time if the process has a sum of exponentials, and else n².
"""

import math
from collections.abc import Iterator
from typing import Self

import numpy as np

from dfbm.laws.exponential_sums import least_distance
from dfbm.laws.measured import MeasuredLaw
from dfbm.linalg.factor import Block, Factor
from dfbm.linalg.regression import StepGroup
from dfbm.linalg.skeleton import SingularError
from dfbm.model import Array

_LEAST_HEAD = 5  # lags that take the closed form, besides those whose windows overlap
_NO_TERMS = np.empty(0)


def is_even(group: StepGroup) -> bool:
    """Return whether the steps are equally long, and none is missing."""
    return bool(np.ptp(np.diff(group.times)) == 0 and not group.missing.any())


class ToeplitzFactor(Factor):
    """The factor of `count` stationary steps, which is made anew for each use and never stored.

    Their autocovariance is `head` at the first lags, and Σ terms · ratiosⁱ at i lags past those.
    """

    def __init__(
        self, count: int, head: Array, terms: Array = _NO_TERMS, ratios: Array = _NO_TERMS
    ) -> None:
        if not head[0] > 0:
            raise SingularError("the steps have no variance")
        self.deviations = np.full(count, math.sqrt(head[0]))
        self._head = head / head[0]
        self._terms = terms / head[0]
        self._ratios = ratios
        self._pivots: Array | None = None

    @classmethod
    def from_law(cls, law: MeasuredLaw, group: StepGroup) -> Self:
        """Return the factor of a group whose steps are even, and stationary under this law."""
        count = len(group.missing)
        length = float(group.times[1])
        listed = count
        if (distance := least_distance(law.process)) is not None:
            overlap = max(0, math.ceil(law.window / length * (1 - 1e-9)) - 1)
            listed = min(count, _LEAST_HEAD + overlap + math.ceil(distance / law.tick / length))
        noise = np.zeros(listed + 1)
        noise[:2] = 2 * law.nugget + law.step_nugget, -law.nugget
        head = law.autocovariance(length, listed, group.start) + noise[:-1]
        if listed == count:
            return cls(count, head)
        gap = (listed - 1) * length - law.window
        rates, weights = law.exponential_sum(gap, count * length)
        terms = weights * (np.expm1(-rates * length) / rates) ** 2 * np.exp(-rates * gap)
        return cls(count, head, terms, np.exp(-rates * length))

    @property
    def log_determinant(self) -> float:  # type: ignore[override]
        pivots = self.band(1) if self._pivots is None else self._pivots
        return 2 * float(np.log(pivots).sum())

    def whiten(self, increments: Array, driver: Array | None = None) -> Array:
        # The kernel takes numbers far below 1 for 0, so each series gets a size near 1.
        sizes = np.maximum(np.abs(increments).max(axis=1, keepdims=True), 1e-300)
        series = np.ascontiguousarray(increments / sizes)
        self._pivots = self._run(series, 1)
        series *= sizes / self.deviations[0]
        return series

    def band(self, width: int) -> Array:
        return self._run(np.empty((0, len(self.deviations))), width)

    def blocks(self, *, backwards: bool = False) -> Iterator[Block]:
        count = len(self.deviations)
        rows, columns = np.triu_indices(count)
        upper = np.zeros((count, count))
        upper[rows, columns] = self.band(count)[rows, columns - rows]
        yield Block(upper / self.deviations, count)

    def _run(self, series: Array, width: int) -> Array:
        """Whiten the series in place by the correlation, and return diagonals of the factor."""
        from dfbm.kernels.toeplitz import whiten

        count = len(self.deviations)
        extra = max(0, min(width, count) - len(self._head))  # lags by which the head must grow
        powers = self._ratios ** np.arange(extra + 1)[:, None]
        u = np.append(self._head, powers[:-1] @ self._terms)
        v = np.zeros(count)
        v[: len(u)] = u

        used = len(self._terms)
        ratios = np.zeros(4 * math.ceil(used / 4))
        ratios[:used] = self._ratios
        terms = np.zeros((2 + len(series), len(ratios)))
        terms[:2, :used] = self._terms * powers[-1]
        band = np.zeros((count, width))
        whiten(u, v, terms, ratios, series, band)
        band *= self.deviations[0]
        return band
