"""Build the causal factor, and hand it over only if it has the process's law."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import LinAlgError

from dfbm.model import Array
from dfbm.model.process import Volterra
from dfbm.sampling.cholesky.factor import Factor
from dfbm.sampling.cholesky.increments import Increments, OfKernel
from dfbm.sampling.cholesky.sweep import InaccurateError, build_factor

_SHIFTS = 0.0, 1e-14, 1e-13, 1e-12, 1e-11
_HALF = 1e-4  # this near to H = ½, a path is its driver to within rounding


def _error(factor: Factor, law: Increments, scale: float) -> float:
    """The largest error at the probes, over what is allowed. It shares no code with the entries."""
    (rows, columns), places = law.probes(), np.arange(len(law.steps))
    reached = (places <= rows[:, None]) & (places % law.width == rows[:, None] % law.width)
    parts = factor.transposed(reached / scale)
    factor.colour(parts, found := np.empty(reached.shape))
    sizes = np.sqrt(law.variances(rows)), np.sqrt(law.variances(columns))
    squares = (factor.deviations.reshape(-1, law.width) / scale) ** 2
    summed = np.sqrt(squares.cumsum(axis=0)).ravel()
    allowed = law.accuracy * np.outer(*sizes)
    allowed = np.maximum(allowed, law.cancelling * np.outer(summed[rows], summed[columns]))
    errors = [(found[:, columns] / scale - law.levels(rows, columns)) / allowed]
    if factor.inputs == 2:
        assert isinstance(law, OfKernel)
        at, roots = law.times[rows], np.sqrt(np.diff(law.times, prepend=0.0))
        found = np.cumsum(parts[0] * roots, axis=1)[:, rows]
        crossed = [law.process.driver_covariance(law.hurst, t, np.minimum(at, t)) for t in at]
        spread = np.maximum(np.sqrt(at), 1e-4 * np.sqrt(at)[:, None])  # the closed form cancels
        errors.append((found - crossed) / (law.accuracy * sizes[0][:, None] * spread))
    return float(np.abs(errors).max())


def assured_factor(
    law: Increments, scale: float = 1.0, inputs: int = 1, shifts: Sequence[float] = _SHIFTS
) -> Factor:
    """A correlation that is singular to rounding takes the least shift needed, as in `dense`."""
    singular = InaccurateError("the increments are too alike to tell apart")
    for shift in shifts:
        try:
            factor = build_factor(law, scale, inputs, shift)
        except LinAlgError as error:
            singular.step = next((int(a) for a in error.args if isinstance(a, np.integer)), None)
            continue
        if (excess := _error(factor, law, scale)) <= 1:
            return factor
        raise InaccurateError(f"its covariance is off by {excess:.2g} times what is allowed")
    raise singular


def causal_factor(
    process: Volterra, hurst: float, times: Array, scale: float = 1.0, *, driven: bool = False
) -> Factor:
    """Of `scale` times the process, at times in (0, 1]. With `driven`, jointly with its driver."""
    shifts = _SHIFTS[3 if driven and abs(hurst - 0.5) < _HALF else 0 :]
    try:
        return assured_factor(OfKernel(process, hurst, times), scale, 1 + driven, shifts)
    except InaccurateError as error:
        raise InaccurateError(
            f"the causal route cannot draw {process.name} exactly at hurst {hurst} on these "
            f"times: {error}"
        ) from None
