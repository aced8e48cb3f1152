"""A few past increments that stand for all of them, as far as the future can tell."""

import math

import numpy as np
from scipy.linalg.lapack import dgeqp3, dtrtrs

from dfbm.model import Array, Indices

_SPACING = math.log(2) / 4  # in the logarithm of time; the rank grows by half as much
_CROWDING = 2.0  # of the picks near the last time, or they would not bound the error there
_NEXT, _FEW = 4, 48  # steps that are taken as they are: the next, or all that remain
GOLDEN = (math.sqrt(5) - 1) / 2
VALIDATION_ROWS = 6


def future_intervals(steps: Array, first: int, density: int) -> tuple[Array, Indices]:
    """Intervals that see all that the steps from `first` on see of the past; and some witnesses.

    After the next few steps they are evenly spread in the logarithm of time, whatever the grid
    does there. The witnesses are steps that have no part in choosing a skeleton, and so test it.
    """
    now, end, rest = steps[first, 0], steps[-1, 1], len(steps) - first
    turns = (first * VALIDATION_ROWS + np.arange(VALIDATION_ROWS)) * GOLDEN % 1
    if rest <= _FEW * density:
        return steps[first:], first + (rest * turns).astype(np.intp)
    start = steps[first + _NEXT, 0]
    span, spacing = math.log((end - now) / (start - now)), _SPACING / density
    reach = math.sqrt(span * (span + 2 * _CROWDING))
    logs = np.linspace(0, reach, max(math.ceil(reach / spacing), 12 * density))
    logs = np.hypot(logs, _CROWDING) - _CROWDING
    # From far beyond its own length, the past looks like a point.
    remote = max(16, int(np.searchsorted(logs, math.log((end - now) / now) - 3)))
    logs = np.concatenate([logs[:16], logs[16:remote:3], logs[remote:]])
    edges = np.unique(np.append(start, (now + (end - now) * np.exp(-logs[:-1])).clip(start)))
    # Half of the witnesses are spread by time, and half by number.
    by_time = np.searchsorted(steps[:, 1], now + (end - now) * np.exp(-span * turns[::2]))
    by_number = first + (rest ** turns[1::2]).astype(np.intp)
    witnesses = np.append(by_time, by_number).clip(first, len(steps) - 1)
    between = np.column_stack([edges[:-1], edges[1:]])
    return np.concatenate([steps[first : first + _NEXT], between]), witnesses


def interpolation(matrix: Array, tolerance: float) -> tuple[Indices, Array]:
    """A few columns, and the weights with which they give all columns to the tolerance."""
    factored, order, *_ = dgeqp3(matrix)
    rank = int(np.count_nonzero(np.abs(factored.diagonal()) > tolerance))
    order = order.astype(np.intp) - 1
    weights = np.zeros((rank, matrix.shape[1]))
    weights[np.arange(rank), order[:rank]] = 1
    if 0 < rank < matrix.shape[1]:
        weights[:, order[rank:]] = dtrtrs(factored[:rank, :rank], factored[:rank, rank:])[0]
    return order[:rank], weights
