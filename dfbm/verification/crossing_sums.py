"""What the verifier sums between the components of a path."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from dfbm.model import Array, Indices
from dfbm.verification.probes import Probe

_ENTRIES = 256  # features of all components together that are tested one against another


@dataclass(frozen=True, eq=False)
class Crossing:
    """What is summed for the components of one H."""

    shared: int  # the number of features that they all have
    chosen: Indices

    @classmethod
    def of(cls, probes: Sequence[Probe]) -> Self:
        shared = min(probe.features for probe in probes)
        count = min(shared, max(2, _ENTRIES // len(probes)))
        return cls(shared, (shared - count) // 2 + np.arange(count))  # neighbouring steps

    def products(self, whites: Sequence[Array]) -> tuple[Array, Array]:
        pooled = np.array([white[:, : self.shared].ravel() for white in whites])
        single = np.hstack([white[:, self.chosen] for white in whites])
        return pooled @ pooled.T, single.T @ single
