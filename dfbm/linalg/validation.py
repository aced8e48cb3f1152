"""Build the causal factor, and hand it over only if it has the process's law."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from dfbm.kernels.recursion import MOST_STATE, PackedBlocks
from dfbm.laws.increments import CovarianceIncrements, Increments, KernelIncrements
from dfbm.laws.process import KnownProcess, Volterra
from dfbm.linalg.factor import Factor
from dfbm.linalg.size import MOST_DENSE, PACKED_BLOCKS
from dfbm.linalg.skeleton import InaccurateError, build_factor
from dfbm.model import Array, Indices
from dfbm.model.progress import as_half, report_progress

# The causal factor of a covariance whose own formula rounds, as one written with log Γ does.
#
# Differences of such a covariance magnify its rounding, which a skeleton of increments then takes
# for rank. So the skeleton is made of values, and leaves out all that lies below the measured
# rounding.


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
    stretches = [
        PackedBlocks(blocks[at : at + PACKED_BLOCKS], 1)
        for at in range(0, len(blocks), PACKED_BLOCKS)
    ]
    return Factor(stretches, of_values.deviations, 1, of_values.log_determinant)


_SHIFTS = 0.0, 1e-14, 1e-13, 1e-12, 1e-11
_HALF = 1e-4  # this near to H = ½, a path is its driver to within rounding
_PINNED = 1e-7  # a deviation that falls to this share in one step is 0 but for rounding
_CACHED = 2**16  # entries that are compared at a time


class Discrepancy(NamedTuple):
    """The largest difference between a factor's covariance and the process's."""

    excess: float  # over what the factor's rounding may leave; above 1, the factor is wrong
    relative: float  # over the two values' deviations

    def joined(self, other: "Discrepancy") -> "Discrepancy":
        """The worse of each. NaN is the worst."""
        return Discrepancy(*np.maximum(self, other).tolist())


class CheckedFactor(NamedTuple):
    factor: Factor
    discrepancy: Discrepancy


def _driver_excess(law: KernelIncrements, rows: Indices, weights: Array) -> float:
    """The error of the covariance with the driver, whose normals have these weights in each row."""
    at = law.times[rows]
    roots = np.sqrt(np.diff(law.times, prepend=0.0))
    found = np.cumsum(weights * roots, axis=1)[:, rows]
    crossed = [law.process.driver_covariance(law.hurst, t, np.minimum(at, t)) for t in at]
    spread = np.maximum(np.sqrt(at), 1e-4 * np.sqrt(at)[:, None])  # the closed form cancels
    allowed = law.accuracy * np.sqrt(law.variances(rows))[:, None] * spread
    return float(np.abs((found - crossed) / allowed).max())


def _random(deviations: Array) -> Array:
    """The deviations, but infinite where the process is pinned, as a bridge is at its end."""
    before = np.append(0.0, deviations[:-1])
    return np.where(deviations > _PINNED * before, deviations, np.inf)


def discrepancy(
    factor: Factor, law: Increments, rows: Indices, columns: Indices, scale: float = 1.0
) -> Discrepancy:
    """Compare the factor with a formula for the covariance of the values at these steps.

    The rows must be among the columns.
    """
    places = np.arange(len(law.steps))
    summands = (places <= rows[:, None]) & (places % law.width == rows[:, None] % law.width)
    weights = factor.transposed(summands / scale)
    covariances = np.empty(summands.shape)
    factor.colour(weights, covariances)
    if len(columns) < len(places):
        covariances = covariances[:, columns]

    deviations = np.sqrt(law.variances(columns))
    random = _random(deviations)
    squares = (factor.deviations.reshape(-1, law.width) / scale) ** 2
    summed = np.sqrt(squares.cumsum(axis=0)).ravel()[columns]
    worst = Discrepancy(0.0, 0.0)
    height = max(1, _CACHED // len(columns))
    for start in range(0, len(rows), height):
        some = slice(start, start + height)
        own = columns.searchsorted(rows[some])[:, None]
        errors = np.abs(covariances[some] / scale - law.levels(rows[some], columns))
        allowed = np.maximum(
            law.accuracy * deviations[own] * deviations, law.cancelling * summed[own] * summed
        )
        relative = (errors / random).max(axis=1, keepdims=True) / random[own]
        worst = worst.joined(Discrepancy((errors / allowed).max(), relative.max()))
    if factor.inputs == 2:
        assert isinstance(law, KernelIncrements)
        worst = worst.joined(Discrepancy(_driver_excess(law, rows, weights[0]), 0.0))
    return worst


def _require_law(factor: Factor, law: Increments, scale: float) -> Discrepancy:
    """Compare at all the law's probes, and stop at the first that shows the factor to be wrong."""
    worst = Discrepancy(0.0, 0.0)
    done = 0
    for rows, columns in law.probe_batches():
        worst = worst.joined(discrepancy(factor, law, rows, columns, scale))
        if not worst.excess <= 1:
            raise InaccurateError(
                f"its covariance is off by {worst.excess:.2g} times what is allowed"
            )
        done += len(rows)
        if law.all_pairs:
            report_progress(done, len(law.steps))
    return worst


def checked_factor(
    law: Increments, scale: float = 1.0, inputs: int = 1, shifts: Sequence[float] = _SHIFTS
) -> CheckedFactor:
    """The causal factor of `scale` times the law, or InaccurateError.

    A correlation that is singular to rounding takes the least of the shifts that it needs.
    """
    singular = InaccurateError("the increments are too alike to tell apart")
    for shift in shifts:
        try:
            with as_half(0) if law.all_pairs else nullcontext():
                factor = build_factor(law, scale, inputs, shift)
        except LinAlgError as error:
            singular.step = next((int(a) for a in error.args if isinstance(a, np.integer)), None)
            continue
        if isinstance(law, PathValues):
            factor = factor_of_increments(factor, law.least_innovation)
        with as_half(1):
            return CheckedFactor(factor, _require_law(factor, law, scale))
    raise singular


def causal_factor(
    process: Volterra, hurst: float, times: Array, scale: float = 1.0, *, driven: bool = False
) -> Factor:
    """Of `scale` times the process, at times in (0, 1]. With `driven`, jointly with its driver."""
    shifts = _SHIFTS[3 if driven and abs(hurst - 0.5) < _HALF else 0 :]
    try:
        return checked_factor(
            KernelIncrements(process, hurst, times), scale, 1 + driven, shifts
        ).factor
    except InaccurateError as error:
        raise InaccurateError(
            f"the causal route cannot draw {process.name} exactly at hurst {hurst} on these "
            f"times: {error}"
        ) from None
