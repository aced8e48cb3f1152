"""The causal factor of a covariance whose own formula rounds, as one written with log Γ does.

Differences of such a covariance magnify its rounding, which a skeleton of increments then takes for
rank. So the skeleton is made of values, and leaves out all that lies below the measured rounding.
"""

import math

import numpy as np

from dfbm.kernels.recursion import MOST_STATE, Stretch
from dfbm.model import Array
from dfbm.model.process import KnownProcess
from dfbm.sampling.cholesky.factor import Factor
from dfbm.sampling.cholesky.increments import CovarianceIncrements
from dfbm.sampling.cholesky.size import MOST_DENSE, STRETCH
from dfbm.sampling.cholesky.sweep import InaccurateError

_POINTS = 128  # in a run along which the rounding is measured
_LEAST_ROUNDING = 2e-16
_MOST_ROUNDING = 1e-6  # more is a feature of the covariance
_MARGIN = 16  # times the rounding, which a skeleton leaves out of a whole row
_ADDING_UP = 300  # times the rounding, by which the finished factor may be off
_WORST_ACCURACY = 1e-5  # that is drawn, with a warning, and not refused
_SAME_SAMPLES = 1e-7  # of a path's scale, by which two factors of one law may differ


def _scatter(values: Array, order: int) -> float:
    """The deviation of white noise that has the same differences of this order."""
    return float(np.diff(values, order).std() / math.sqrt(math.comb(2 * order, order)))


def measured_rounding(process: KnownProcess, hurst: float, times: Array) -> float | None:
    """The scatter of the covariance about a smooth curve, over the largest variance.

    High differences remove the curve, and leave the rounding. If those of two orders disagree, or
    show a large scatter, the covariance is not smooth there, and the result is None.
    """
    span = times[-1] - times[0]
    step = span / max(len(times) - 1, 4 * _POINTS)
    run = times[-1] - step * np.arange(_POINTS)
    starts = np.array([times[0], times[len(times) // 4], times[0] + span / 2])
    starts = starts[starts <= times[0] + span / 2]
    rows = process.covariance(hurst, starts[:, None], run) / process.variance(hurst, times).max()
    coarse, fine = (
        max(_LEAST_ROUNDING, *(_scatter(row, order) for row in rows)) for order in (12, 24)
    )
    return fine if fine <= _MOST_ROUNDING and 1 / 3 < coarse / fine < 3 else None


class PathValues(CovarianceIncrements):
    """The values at the steps' ends, which stand in for the steps while a factor is built.

    `factor_of_increments` then turns that factor into one of the steps.
    """

    differenced = True

    def __init__(self, process: KnownProcess, hurst: float, times: Array, rounding: float) -> None:
        super().__init__(process, hurst, times)
        variances = process.variance(hurst, times)
        self._left_out = _MARGIN * rounding * variances.max()
        # Where the dense factor can be built, a seed has that factor's samples. Rounding moves
        # them by its share of the variance that is new at each step.
        self.least_innovation = rounding / _SAME_SAMPLES
        if np.count_nonzero(times) > MOST_DENSE:
            self.least_innovation = 0.0
            # The rounding is that of the largest variance, so it weighs most beside the smallest.
            spread = math.sqrt(variances.max() / variances[variances > 0].min())
            allowed = min(_ADDING_UP * rounding * spread, _WORST_ACCURACY)
            self.accuracy = max(self.accuracy, allowed)

    def block(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        values = self.process.covariance(self.hurst, rows[:, 1:], columns[:, 1])
        return values, np.full(values.shape, self._left_out / len(columns))


def factor_of_increments(of_values: Factor, least_innovation: float) -> Factor:
    """Turn a recursion that gives values into one that gives their differences.

    The state gains the block's last value. Each value must have at least `least_innovation` of its
    variance left, given the earlier ones.
    """
    blocks: list[tuple[Array, int]] = []
    for part, steps, rank, matrix in of_values.blocks():
        if rank >= MOST_STATE or matrix[rank:].diagonal().min() ** 2 < least_innovation:
            raise InaccurateError("the rounding of the covariance would show in the paths")
        scales = of_values.deviations[part]  # any will do, and these keep the entries near 1
        values = matrix[:, :steps] * scales
        changes = np.diff(values, prepend=0.0) / scales
        converted = np.hstack([changes, values[:, -1:] / scales[-1], matrix[:, steps:]])
        if part.start:
            from_last_value = np.zeros(converted.shape[1])
            from_last_value[0] = -of_values.deviations[part.start - 1] / scales[0]
            converted = np.vstack([from_last_value, converted])
        if part.stop == len(of_values.deviations):
            converted = converted[:, :steps]
        blocks.append((converted, steps))
    stretches = [Stretch(blocks[at : at + STRETCH], 1) for at in range(0, len(blocks), STRETCH)]
    return Factor(stretches, of_values.deviations, 1, of_values.log_determinant)
