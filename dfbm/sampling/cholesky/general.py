"""The factor of a law that has no kernel on white noise: causal where it can be, else dense.

The Cholesky factor is unique, so the two give the same samples.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg.lapack import dpotrf

from dfbm.model import Array
from dfbm.model.description import Description
from dfbm.model.process import Volterra
from dfbm.processes.own import Own
from dfbm.sampling.cholesky.assurance import assured_factor
from dfbm.sampling.cholesky.factor import Factor
from dfbm.sampling.cholesky.increments import (
    Changing,
    Differenced,
    Increments,
    Interleaved,
    OfKernel,
)
from dfbm.sampling.cholesky.size import MOST_DENSE, few_entries
from dfbm.sampling.cholesky.sweep import InaccurateError
from dfbm.sampling.cholesky.wide import Wide
from dfbm.sampling.clock import random_times

# A covariance's rounding, and the nugget: of elementary functions, and then of special ones.
_ROUNDINGS = (4e-16, 0.0), (4e-16, 2e-14), (3e-14, 5e-13)
_SHIFTS = 0, 1, 10, 100, 1e3, 1e5  # of a variance, in units of its rounding
_CAUSAL_SHIFTS = 0.0, 1e-13, 1e-11
_ROWS = 256  # of a dense matrix that are worked out at a time


def _candidates(description: Description, hurst: float) -> Iterator[Increments]:
    process, times = description.process, random_times(description)
    if description.along == "t":
        yield Changing(description.indices, times)
    elif description.joint:
        yield Interleaved(description.indices, description.correlation, times)
    elif isinstance(process, Volterra):
        yield OfKernel(process, hurst, times)
    else:
        yield from (Differenced(process, hurst, times, *each) for each in _ROUNDINGS)


def _correlation(increments: Increments) -> tuple[Array, Array]:
    """Its lower triangle, and the deviations."""
    steps, count = increments.steps, len(increments.steps)
    matrix, rounding = np.zeros((count, count)), np.empty(count)
    for start in range(0, count, _ROWS):
        rows = slice(start, stop := min(start + _ROWS, count))
        matrix[rows, :stop], errors = increments.block(steps[rows], steps[:stop])
        rounding[rows] = errors.diagonal(start)
    variances = np.maximum(np.maximum(np.abs(matrix.diagonal()), rounding), 1e-300)
    matrix /= (deviations := np.sqrt(variances))
    matrix /= deviations[:, None]
    return matrix, deviations


def _dense(increments: Increments, description: Description, hurst: float) -> Factor:
    """A correlation that is singular to rounding takes the least shift needed."""
    process, times = description.process, increments.times
    if isinstance(process, Own):
        for start in range(0, len(times), _ROWS):
            process.require_symmetric(hurst, times[start : start + _ROWS], times[: start + _ROWS])
    (correlation, deviations), noise = _correlation(increments), increments.value_rounding()
    # White noise on the values, which does not add up along the path as noise on the steps would.
    own = (noise + np.append(0, noise[:-1])) / deviations**2 + 1e-14
    shared = noise[:-1] / deviations[:-1] / deviations[1:]
    for shift in _SHIFTS:
        shifted = correlation.copy()
        np.fill_diagonal(shifted, correlation.diagonal() + shift * own)
        np.fill_diagonal(shifted[1:], correlation.diagonal(-1) - shift * shared)
        upper, failed = dpotrf(shifted.T, overwrite_a=True)
        if not failed:
            del correlation
            determinant = 2 * np.log(upper.diagonal() * deviations).sum()
            return Factor(
                [Wide([(upper, len(upper))], increments.width)], deviations, 1, determinant
            )
    time = times[(failed - 1) // increments.width]
    if isinstance(process, Own):
        raise process.indefinite(hurst, time)
    raise ValueError(f"times near {time:g} are too close together to tell apart at hurst {hurst}")


def _name_the_fault(process: Own, hurst: float, law: Increments, step: int | None) -> None:
    """Raise if the causal factor failed because this is no covariance."""
    process.require_symmetric(hurst, law.times[law.probes()[0]], law.times)
    if step is not None:
        process.check(hurst, law.times[max(0, step - 100) : step + 20])


def general_factor(description: Description, hurst: float) -> Factor:
    process, candidates = description.process, list(_candidates(description, hurst))
    if isinstance(process, Own) and not process.is_unchanged():
        raise process.fault(hurst, "has changed since the Ensemble was made: make that again")
    count, cause = description.grid.steps * candidates[0].width, None
    for increments in candidates if count > few_entries(description) else ():
        try:
            return assured_factor(increments, shifts=_CAUSAL_SHIFTS)
        except InaccurateError as error:
            cause = cause or error.with_traceback(None)  # its frames hold the failed factor
    if count <= MOST_DENSE:
        return _dense(candidates[0], description, hurst)
    if isinstance(process, Own) and cause:
        _name_the_fault(process, hurst, candidates[0], cause.step)
    raise InaccurateError(
        f"the causal route cannot draw {process.label} exactly on these times: {cause}. The "
        f"dense route, which could, is limited to {MOST_DENSE:,} steps, got {count:,}"
    )
