"""How H varies within an ensemble, where it is no dimension of its own."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfbm.model import Array
from dfbm.model.arguments import check_real

ALONG = "H", "sample", "t", "component"


@dataclass(frozen=True)
class Uniform:
    """As `hurst`: each sample draws its own H, evenly between two bounds.

    H depends only on the seed and the sample's number. It is the coordinate `H`.

    Parameters
    ----------
    low, high : float
        With 0 < low < high < 1.

    Examples
    --------
    >>> import dfbm
    >>> data = dfbm.sample(dfbm.Uniform(0.1, 0.9), 10**9, seed=1)
    >>> data.paths.dims, data.H.dims
    (('sample', 't'), ('sample',))
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "low", check_real("Uniform's low", self.low, 0, 1))
        object.__setattr__(self, "high", check_real("Uniform's high", self.high, self.low, 1))


@dataclass(frozen=True)
class Variation:
    along: str
    listed: bytes = b""  # float64: one for each sample, step or component
    law: Uniform | None = None  # instead of the list

    @property
    def values(self) -> Array:
        """The list; or the bounds of the law."""
        return np.array([self.law.low, self.law.high]) if self.law else np.frombuffer(self.listed)

    @property
    def is_long(self) -> bool:
        """Whether the list is left out of a Dataset's attributes. It is the coordinate `H`."""
        return bool(self.listed) and self.along != "component"

    def attributes(self) -> dict[str, Any]:
        return {"along": self.along} | ({"hurst_law": "uniform"} if self.law else {})

    def __str__(self) -> str:
        low, high = self.values.min(), self.values.max()
        if self.law:
            return f"uniform from {low:g} to {high:g}, along sample"
        if self.is_long:
            return f"from {low:g} to {high:g}, along {self.along}"
        return ", ".join(f"{hurst:.12g}" for hurst in self.values) + f", along {self.along}"


def times_digest(times: Array) -> str:
    """Names the steps that an H along t belongs to. A selection of them has another law."""
    return hashlib.sha256(np.asarray(times[times > 0], np.float64).tobytes()).hexdigest()[:16]
