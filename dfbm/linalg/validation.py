"""Build the causal factor, and hand it over only if it has the law's covariance.

A skeleton sees only some entries of the covariance. So the finished factor is compared, at the
law's probes, with a second formula: that for the covariance of the values.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from dfbm.laws.increments import Increments, KernelIncrements
from dfbm.laws.process import Volterra
from dfbm.linalg.factor import Factor, InaccurateError, SamplingFactor
from dfbm.linalg.skeleton import SingularError, skeleton_factor
from dfbm.model import Array, Indices
from dfbm.model.progress import as_half, report_progress

_SHIFTS = (0.0, 1e-14, 1e-13, 1e-12, 1e-11)  # of the correlation's diagonal, tried in turn
_NEAR_HALF = 1e-4  # this near to H = ½, a path is its driver to within rounding
_SHIFTS_NEAR_HALF = (1e-12, 1e-11)
_PINNED = 1e-7  # a deviation that falls to this share in one step is 0 but for rounding
_CACHED_ENTRIES = 2**16  # that are compared at a time


class Discrepancy(NamedTuple):
    """The largest difference between a factor's covariance and the law's."""

    excess: float  # over what the factor's rounding may leave; above 1, the factor is wrong
    relative: float  # over the two values' deviations

    def worse(self, other: "Discrepancy") -> "Discrepancy":
        """Return the larger of each measure. NaN is the largest."""
        return Discrepancy(*np.maximum(self, other).tolist())


class CheckedFactor(NamedTuple):
    """A factor, and how far it was found to be from its law."""

    factor: SamplingFactor
    discrepancy: Discrepancy


def _driver_excess(increments: KernelIncrements, rows: Indices, weights: Array) -> float:
    """Return the error of the covariance with the driver, over what is allowed.

    `weights` are those of the driver's normals in the value at the end of each of these steps.
    """
    process = increments.process
    times = increments.times[rows]
    driver_deviations = np.sqrt(np.diff(increments.times, prepend=0.0))
    actual = np.cumsum(weights * driver_deviations, axis=1)[:, rows]
    expected = [process.driver_covariance(increments.hurst, t, np.minimum(times, t)) for t in times]
    sizes = np.maximum(np.sqrt(times), 1e-4 * np.sqrt(times)[:, None])  # the closed form cancels
    allowed = increments.accuracy * np.sqrt(increments.value_variance(rows))[:, None] * sizes
    return float(np.abs((actual - expected) / allowed).max())


def _unless_pinned(deviations: Array) -> Array:
    """Return the deviations, but infinity where the path is pinned, as a bridge is at its end."""
    before = np.append(0.0, deviations[:-1])
    return np.where(deviations > _PINNED * before, deviations, np.inf)


def discrepancy(
    factor: Factor, increments: Increments, rows: Indices, columns: Indices, scale: float = 1.0
) -> Discrepancy:
    """Compare the factor with the law's covariance of the values at the ends of these steps.

    The rows must be among the columns. The factor is that of `scale` times the law.
    """
    width = increments.width
    steps = np.arange(len(increments.steps))
    summands = (steps <= rows[:, None]) & (steps % width == rows[:, None] % width)
    weights = factor.transposed(summands / scale)
    covariances = np.empty(summands.shape)
    factor.colour(weights, covariances)
    if len(columns) < len(steps):
        covariances = covariances[:, columns]

    deviations = np.sqrt(increments.value_variance(columns))
    random_deviations = _unless_pinned(deviations)
    step_variances = (factor.deviations.reshape(-1, width) / scale) ** 2
    summed = np.sqrt(step_variances.cumsum(axis=0)).ravel()[columns]
    worst = Discrepancy(0.0, 0.0)
    height = max(1, _CACHED_ENTRIES // len(columns))
    for start in range(0, len(rows), height):
        batch = slice(start, start + height)
        diagonal = columns.searchsorted(rows[batch])[:, None]
        expected = increments.value_covariance(rows[batch], columns)
        errors = np.abs(covariances[batch] / scale - expected)
        allowed = np.maximum(
            increments.accuracy * deviations[diagonal] * deviations,
            increments.summed_tolerance * summed[diagonal] * summed,
        )
        relative = (errors / random_deviations).max(axis=1, keepdims=True)
        relative /= random_deviations[diagonal]
        worst = worst.worse(Discrepancy((errors / allowed).max(), relative.max()))
    if factor.inputs == 2:
        assert isinstance(increments, KernelIncrements)
        worst = worst.worse(Discrepancy(_driver_excess(increments, rows, weights[0]), 0.0))
    return worst


def _validate(factor: Factor, increments: Increments, scale: float) -> Discrepancy:
    """Compare at all the law's probes, and stop at the first that shows the factor to be wrong."""
    worst = Discrepancy(0.0, 0.0)
    done = 0
    for rows, columns in increments.probe_batches():
        worst = worst.worse(discrepancy(factor, increments, rows, columns, scale))
        if not worst.excess <= increments.slack:
            raise InaccurateError(
                f"its covariance is off by {worst.excess:.2g} times what is allowed"
            )
        done += len(rows)
        if increments.all_pairs:
            report_progress(done, len(increments.steps))
    return worst


def checked_factor(
    increments: Increments,
    shifts: Sequence[float],
    *,
    scale: float = 1.0,
    inputs: int = 1,
    convert: Callable[[SamplingFactor], SamplingFactor] | None = None,
) -> CheckedFactor:
    """Return the causal factor of `scale` times the law, or raise InaccurateError.

    A correlation that is singular to rounding takes the least of the shifts that it needs.
    `convert` is applied to the skeleton's factor before that is checked.
    """
    for shift in shifts:
        try:
            with as_half(0) if increments.all_pairs else nullcontext():
                factor = skeleton_factor(increments, scale, inputs, shift)
            break
        except SingularError:
            if shift == shifts[-1]:
                raise
    if convert:
        factor = convert(factor)
    with as_half(1):
        return CheckedFactor(factor, _validate(factor, increments, scale))


def causal_factor(
    process: Volterra, hurst: float, times: Array, scale: float = 1.0, *, driven: bool = False
) -> SamplingFactor:
    """Return the checked factor of `scale` times a process with a kernel, at times in (0, 1].

    With `driven` it is the factor of the path jointly with its driving Brownian motion.
    """
    shifts = _SHIFTS_NEAR_HALF if driven and abs(hurst - 0.5) < _NEAR_HALF else _SHIFTS
    increments = KernelIncrements(process, hurst, times)
    try:
        return checked_factor(increments, shifts, scale=scale, inputs=2 if driven else 1).factor
    except InaccurateError as error:
        raise InaccurateError(
            f"the causal route cannot draw {process.name} exactly at hurst {hurst} on these "
            f"times: {error}"
        ) from None
