"""Build the causal factor, and hand it over only if it has the process's law."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from dfbm.model import Array, Indices
from dfbm.model.process import Volterra
from dfbm.sampling.cholesky.factor import Factor
from dfbm.sampling.cholesky.increments import Increments, OfKernel
from dfbm.sampling.cholesky.rounded_covariance import PathValues, factor_of_increments
from dfbm.sampling.cholesky.sweep import InaccurateError, build_factor
from dfbm.sampling.milestones import as_half, reached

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


def _driver_excess(law: OfKernel, rows: Indices, weights: Array) -> float:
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
        assert isinstance(law, OfKernel)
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
            reached(done, len(law.steps))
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
        return checked_factor(OfKernel(process, hurst, times), scale, 1 + driven, shifts).factor
    except InaccurateError as error:
        raise InaccurateError(
            f"the causal route cannot draw {process.name} exactly at hurst {hurst} on these "
            f"times: {error}"
        ) from None
