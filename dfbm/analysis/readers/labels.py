"""Recognise times and indices, by their names and by their values."""

import re
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

_TIME = re.compile(r"(?:t|times?|zeit|temps|tiempo)(?:\s*[(\[].*|[_ /](?:s|sec|years?))?", re.I)
_INDEX = re.compile(r"|unnamed: \d+|\.\.\.\d+|index|idx|id|.+[_ ]id|row|steps?", re.I)


def is_time_name(name: str) -> bool:
    """Whether a column, a variable or a dimension is named as time."""
    return bool(_TIME.fullmatch(name))


def is_index_name(name: str) -> bool:
    """Whether a column is named as an index, or left unnamed as pandas and R leave theirs."""
    return bool(_INDEX.fullmatch(name))


def is_increasing(values: NDArray[np.float64]) -> bool:
    """Whether values could be times: finite, not negative and strictly increasing."""
    return bool(np.isfinite(values).all() and values[0] >= 0 and (np.diff(values) > 0).all())


def is_whole(values: NDArray[np.float64]) -> bool:
    """Whether all values are whole numbers."""
    return bool((values == np.round(values)).all())


def is_counter(values: NDArray[np.float64]) -> bool:
    """Whether values run 0, 1, 2, ... or 1, 2, 3, ..."""
    return values[0] in (0, 1) and np.array_equal(values, values[0] + np.arange(len(values)))


def printed_step(values: NDArray[np.float64], peak: float) -> float:
    """Find the step to which `values` were rounded, as it applies to a value of size `peak`."""
    values = values[np.isfinite(values) & (values != 0)]
    if not values.size:
        return 0.0
    printed = [Decimal(repr(x)).normalize() for x in values[:: 1 + values.size // 4000].tolist()]
    digits = [len(number.as_tuple().digits) for number in printed]
    places = [number.adjusted() + 1 - count for number, count in zip(printed, digits, strict=True)]
    place = min(places)
    # With fixed decimals nine values in ten reach the last place; with a fixed count of
    # significant digits only the smallest do.
    most = max(digits)
    if places.count(place) < len(places) / 2 <= sum(count >= most - 1 for count in digits):
        place = max(place, Decimal(repr(float(peak))).adjusted() + 1 - most)
    return float(f"1e{place}")


def even_grid(times: NDArray[np.float64], step: float) -> NDArray[np.float64] | None:
    """Return the evenly spaced times that round to `times`, if rounding to `step` is slight."""
    count = len(times)
    if count < 3 or not is_increasing(times):
        return None
    slack = 4 * np.spacing(times[-1])
    if (times[-1] - times[0]) / (count - 1) >= 5 * step:
        slack += step / 2
    for grid in np.linspace(0, times[-1], count + 1)[1:], np.linspace(times[0], times[-1], count):
        if np.abs(grid - times).max() <= slack:
            return grid
    return None
