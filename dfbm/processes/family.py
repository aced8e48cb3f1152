"""Check how H varies, and how components are correlated. Sampling and verifying share this."""

from typing import Any, cast

import numpy as np

from dfbm.model import Array
from dfbm.model.arguments import check_array, check_hurst
from dfbm.model.wording import counted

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
