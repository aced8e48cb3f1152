"""How H varies within an ensemble, where it is no dimension of its own."""

import hashlib
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from dfbm.model import Array
from dfbm.model.arguments import check_array, check_hurst, check_real
from dfbm.model.formatting import counted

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


# Check how H varies, and how components are correlated. Sampling and verifying share this.


MAX_COMPONENTS = 256
_NOUNS = {"t": "step"}


def _at_midpoints(function: Any, times: Array) -> Any:
    edges = np.append(0.0, times[times > 0])
    middles = (edges[:-1] + edges[1:]) / 2
    try:
        values = function(middles.copy())
        if np.shape(values) == middles.shape:
            return values
    except (TypeError, ValueError):  # it takes one time only, as `math.sin` or an `if` does
        pass
    return [function(middle) for middle in middles.tolist()]


def listed_hursts(hurst: Any, along: str, count: int, times: Array) -> Array:
    """One for each of `count` samples, steps or components. A lone number stands for all."""
    if callable(hurst) and along == "t":
        hurst = _at_midpoints(hurst, times)
    if isinstance(hurst, str | bytes) or not np.iterable(hurst):
        return np.full(count, check_hurst(hurst))
    values, noun = check_array("hurst", cast(Any, hurst)), _NOUNS.get(along, along)
    if values.shape != (count,):
        got = f"{len(values):,}" if values.ndim == 1 else f"the shape {values.shape}"
        raise ValueError(
            f"hurst along {along} must have one value for each of {counted(count, noun)}, got {got}"
        )
    if (outside := (values <= 0) | (values >= 1)).any():
        raise ValueError(
            f"hurst must be strictly between 0 and 1, got {values[outside][0]} at {noun} "
            f"{outside.argmax()}"
        )
    return values


def component_count(components: Any, correlation: Any, hurst: Any, along: str) -> Any:
    """As given, or as the other options show it. None if there is no such dimension."""
    if components is not None:
        return components
    if along == "component" and np.iterable(hurst):
        return len(hurst)  # type: ignore[arg-type]
    if correlation is not None and check_array("correlation", correlation).ndim:
        return len(correlation)
    if correlation is not None or along == "component":
        option = "along 'component'" if correlation is None else "one number as correlation"
        raise ValueError(f"{option} needs components, the number of them")
    return None
