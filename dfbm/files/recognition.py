"""Recognise times and indices, by their names and by their values."""

import re

import numpy as np
from numpy.typing import ArrayLike

from dfbm.files.rounding import rounding_of
from dfbm.model import Array

_TIME = re.compile(r"(?:t|times?|zeit|temps|tiempo)(?:\s*[(\[].*|[_ /](?:s|sec|years?))?", re.I)
_INDEX = re.compile(r"|unnamed: \d+|\.\.\.\d+|index|idx|id|.+[_ ]id|row|steps?", re.I)


def is_time_name(name: str) -> bool:
    return bool(_TIME.fullmatch(name))


def is_index_name(name: str) -> bool:
    """Whether a column is named as an index, or left unnamed as pandas and R leave theirs."""
    return bool(_INDEX.fullmatch(name))


def is_increasing(values: Array) -> bool:
    """Whether values could be times: finite, not negative and strictly increasing."""
    return bool(np.isfinite(values).all() and values[0] >= 0 and (np.diff(values) > 0).all())


def is_whole(values: Array) -> bool:
    return bool((values == np.round(values)).all())


def step_slack(times: Array) -> float:
    """How much the rounding of some increasing times may make equal steps differ.

    Far from 0 a few float spacings can be a whole step, as with microseconds since 1970. So it is
    at most a small part of the shortest step.
    """
    return float(min(8 * np.spacing(np.abs(times).max()), 0.3 * np.diff(times).min()))


def is_counter(values: Array) -> bool:
    """Whether values run 0, 1, 2, ... or 1, 2, 3, ..."""
    return values[0] in (0, 1) and np.array_equal(values, values[0] + np.arange(len(values)))


def printed_even_grid(times: Array) -> Array | None:
    """Return the evenly spaced times that give `times` when printed to as many digits."""
    if not _never_fall(times):
        return None
    rounding = rounding_of(times[times > 0], lattices=False)
    steps = rounding.steps(times) * 1.001  # a tie may go either way
    steps[0] *= times[0] > 0
    return even_grid(times, steps)


def _never_fall(times: Array) -> bool:
    return bool(0 <= times[0] < times[-1] < np.inf and (np.diff(times) >= 0).all())


def even_grid(times: Array, steps: ArrayLike) -> Array | None:
    """Return the evenly spaced times that round to `times`, unless they may fit by chance."""
    count = len(times)
    if count < 3 or not _never_fall(times):
        return None
    slack = np.full(count, min(4 * np.spacing(times[-1]), 0.15 * np.ptp(times) / (count - 1)))
    widths = (times[-1] - times[0]) / (count - 1) / np.maximum(steps, slack)
    # Times that all occur equally often are those of several paths, not rounded ones.
    repeats = count >= 16 and np.ptp(np.unique(times, return_counts=True)[1]) > 0
    if widths.min() >= 5 or np.log(np.maximum(widths[1:-1], 1)).sum() > 7 or repeats:
        slack += np.asarray(steps) / 2
    grids = [np.linspace(0, times[-1], count + 1)[1:], np.linspace(times[0], times[-1], count)]
    # The last time may have been rounded too, and then each time bounds the true spacing.
    for index in np.arange(count), np.arange(1, count + 1):
        low, high = ((times + sign * slack)[1:] / index[1:] for sign in (-1, 1))
        grids.append(index * (low.max() + high.min()) / 2)
    return next((grid for grid in grids if (np.abs(grid - times) <= slack).all()), None)


def is_ramp(values: Array) -> bool:
    """Whether they rise so evenly that they must be times or an index, and no path."""
    return len(values) >= 4 and is_increasing(values) and printed_even_grid(values) is not None


def are_times(first: Array, others: Array, end: float | None, where: str, fix: str) -> bool:
    """Decide whether the first of a table's unnamed paths is really their times."""
    if not is_increasing(first) or np.count_nonzero(first) < 2:
        return False
    if printed_even_grid(first) is not None:
        return not any(printed_even_grid(np.abs(other)) is not None for other in others)
    if end is not None and np.isclose(first[-1], end, rtol=1e-4, atol=0):
        return True
    # A short or smooth path may well rise all the way, but then so do others, and it does not
    # stop at a round number.
    common = any(is_increasing(other) or is_increasing(-other) for other in others)
    if end is not None or (common and float(f"{first[-1]:.2g}") != first[-1]):
        return False
    raise ValueError(
        f"{where} only increases, so it may be times or a path; "
        f"if it is times, {fix}; if it is a path, give --horizon or --times"
    )


def is_time_row(first: Array, others: Array) -> bool:
    """The same for an array, which nobody can label: only where a path is out of the question."""
    if not len(others) or len(first) < 5 or not is_increasing(first):
        return False
    with np.errstate(all="ignore"):
        signs = np.sign(np.diff(others))
    turns = (signs[:, 1:] * signs[:, :-1] < 0).mean(axis=1)
    if even_grid(first, 2 * float(np.spacing(np.float32(min(first[-1], 1e38))))) is not None:
        return bool(turns.any()) and not any(is_ramp(np.abs(other)) for other in others)
    # The chance that a path like the others never turns, allowing for its long memory.
    smoothest = float(np.quantile(turns, 0.1))
    return smoothest**2 * len(first) > 3 and len(first) > 32


def is_hurst_name(name: object) -> bool:
    return str(name).lower() in ("h", "hurst")
