"""Recognise times and indices in other tools' data, by their names and by their values.

Times that were even before they were printed or stored as float32 are restored here too.
"""

import re

import numpy as np
from numpy.typing import ArrayLike

from dfbm.files.rounding import rounding_of
from dfbm.model import Array

_TIME = re.compile(r"(?:t|times?|zeit|temps|tiempo)(?:\s*[(\[].*|[_ /](?:s|sec|years?))?", re.I)
_INDEX = re.compile(
    r"|unnamed: \d+|\.\.\.\d+|index|idx|id|.+[_ ](?:id|no|nr|code)|row|record|steps?", re.I
)
_DEFAULT_NAME = re.compile(r"(?:[vxcf]|_c|col|column|var|field|unnamed:)?[ _]?(\d+)", re.I)
MANY_TIMES = 16  # so many are not likely to be a list written by hand


def is_time_name(name: str) -> bool:
    """Return whether a name is `t` or a word for time, with or without a unit."""
    return bool(_TIME.fullmatch(name))


def is_index_name(name: str) -> bool:
    """Return whether a column is named as an index, or unnamed as pandas and R leave theirs."""
    return bool(_INDEX.fullmatch(name))


def is_hurst_name(name: object) -> bool:
    """Return whether a name is `H` or `hurst`, in any case."""
    return str(name).lower() in ("h", "hurst")


def has_default_names(names: list[str]) -> bool:
    """Return whether some columns are only counted, as libraries do that find no header."""
    numbered = list(map(_DEFAULT_NAME.fullmatch, filter(None, names)))
    numbers = [int(match[1][:18]) for match in numbered if match]
    return len(numbers) == len(numbered) and max(numbers, default=0) <= len(names) + 8


def name_pattern(name: str) -> str | None:
    """Return what the names p1, p2, … have in common: "p0". Return None if there is no number."""
    return re.sub(r"[-+]?[\d.,]+(?:e[-+]?\d+)?", "0", name) if re.search(r"\d", name) else None


def is_count_with_gaps(values: Array) -> bool:
    """Return whether values mostly rise by 1, as an index does after `dropna`."""
    steps, counts = np.unique(np.diff(values), return_counts=True)
    return bool(len(steps) and steps[0] == 1 and is_whole(steps) and 2 * counts[0] > counts.max())


def is_increasing(values: Array) -> bool:
    """Return whether values could be times: finite, not negative and strictly increasing."""
    return bool(np.isfinite(values).all() and values[0] >= 0 and (np.diff(values) > 0).all())


def is_whole(values: Array) -> bool:
    """Return whether all the values are whole numbers."""
    return bool((values == np.round(values)).all())


def is_counter(values: Array) -> bool:
    """Return whether values run 0, 1, 2, ... or 1, 2, 3, ..."""
    return values[0] in (0, 1) and np.array_equal(values, values[0] + np.arange(len(values)))


def rises_evenly(values: Array) -> bool:
    """Return whether values rise so evenly that they must be times or an index, and no path."""
    return len(values) >= 4 and is_increasing(values) and printed_even_grid(values) is not None


def step_slack(times: Array) -> float:
    """Return how much the rounding of some increasing times may make equal steps differ.

    Far from 0 a few float spacings can be a whole step, as with microseconds since 1970. So the
    result is at most a small part of the shortest step.
    """
    return float(min(8 * np.spacing(np.abs(times).max()), 0.3 * np.diff(times).min()))


def printed_even_grid(times: Array) -> Array | None:
    """Return the evenly spaced times that give `times` when printed to as many digits, or None."""
    if not _may_be_rounded_times(times):
        return None
    rounding = rounding_of(times[times > 0], lattices=False)
    resolution = rounding.steps(times) * 1.001  # a tie may go either way
    if times[0] == 0:
        resolution[0] = 0
    return even_grid(times, resolution)


def even_grid(times: Array, resolution: ArrayLike) -> Array | None:
    """Return the evenly spaced times that give `times` when rounded to `resolution`, or None.

    Coarse rounding could make a few uneven times fit by chance, so these must fit exactly.
    """
    count = len(times)
    if count < 3 or not _may_be_rounded_times(times):
        return None
    slack = np.full(count, min(4 * np.spacing(times[-1]), 0.15 * np.ptp(times) / (count - 1)))
    if _is_fit_convincing(times, np.maximum(resolution, slack)):
        slack += np.asarray(resolution) / 2
    grids = [np.linspace(0, times[-1], count + 1)[1:], np.linspace(times[0], times[-1], count)]
    # The last time may have been rounded too, and then each time bounds the true spacing.
    for index in np.arange(count), np.arange(1, count + 1):
        lowest = ((times - slack)[1:] / index[1:]).max()
        highest = ((times + slack)[1:] / index[1:]).min()
        grids.append(index * (lowest + highest) / 2)
    return next((grid for grid in grids if (np.abs(grid - times) <= slack).all()), None)


def _may_be_rounded_times(times: Array) -> bool:
    """Return whether values could be times, if rounding has made some neighbours equal."""
    return bool(0 <= times[0] < times[-1] < np.inf and (np.diff(times) >= 0).all())


def _is_fit_convincing(times: Array, resolution: Array) -> bool:
    """Return whether uneven times would hardly fit an even grid to within this resolution."""
    count = len(times)
    odds_against = (times[-1] - times[0]) / (count - 1) / resolution  # for each time
    if odds_against.min() >= 5 or np.log(np.maximum(odds_against[1:-1], 1)).sum() > 7:
        return True
    # Coarse rounding repeats times. Those that all occur equally often are of several paths.
    return bool(count >= MANY_TIMES and np.ptp(np.unique(times, return_counts=True)[1]) > 0)


def holds_times_in_table(
    first: Array, others: Array, last_time: float | None, where: str, remedy: str
) -> bool:
    """Decide whether the first of a table's unnamed paths is really the times of the others.

    `last_time` is what the options give, if anything. A doubtful case is refused, with a message
    that says `where` the values are, and the `remedy` that would label them as times.
    """
    if not is_increasing(first) or np.count_nonzero(first) < 2:
        return False
    if printed_even_grid(first) is not None:
        return not any(printed_even_grid(np.abs(other)) is not None for other in others)
    if last_time is not None:
        return bool(np.isclose(first[-1], last_time, rtol=1e-4, atol=0))
    # A short or smooth path may well rise all the way, but then so do others, and it does not
    # stop at a round number.
    others_are_monotone = any(is_increasing(other) or is_increasing(-other) for other in others)
    ends_at_round_number = float(f"{first[-1]:.2g}") == first[-1]
    if others_are_monotone and not ends_at_round_number:
        return False
    raise ValueError(
        f"{where} only increases, so it may be times or a path; "
        f"if it is times, {remedy}; if it is a path, give --horizon or --times"
    )


def holds_times_in_array(first: Array, others: Array) -> bool:
    """Decide whether the first row of an array is the times of the other rows.

    A user cannot label a row of an array, so nothing is refused. The row is taken for times only
    where a path is out of the question.
    """
    if not len(others) or len(first) < 5 or not is_increasing(first):
        return False
    with np.errstate(all="ignore"):
        signs = np.sign(np.diff(others))
    turn_rates = (signs[:, 1:] * signs[:, :-1] < 0).mean(axis=1)
    float32_resolution = 2 * float(np.spacing(np.float32(min(first[-1], 1e38))))
    if even_grid(first, float32_resolution) is not None:
        return bool(turn_rates.any()) and not any(rises_evenly(np.abs(other)) for other in others)
    # A path like the others must be unlikely never to turn, allowing for its long memory.
    low_turn_rate = float(np.quantile(turn_rates, 0.1))
    return low_turn_rate**2 * len(first) > 3 and len(first) > 32
