"""The curve of forward variance: its values, checked, and its means over the steps of a grid.

A curve may jump, and may have a spike on the day of an announcement. So it is integrated by
Simpson's rule on cells of half an hour or less, which are halved wherever it is not straight.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from dfbm.model import Array
from dfbm.model.arguments import check_real

MOST_VARIANCE = 25.0  # a volatility of 500%: more is taken for a mistake of units
_EARLY_TIME = 1e-3  # at which a new curve is tried
_CELL = 1 / (365 * 48)  # years
_CELLS = (2**10, 2**19)  # the least and the most, before any is halved
_TOLERANCE = 1e-11  # of the whole integral, by which a cell's midpoint may differ from its ends
_KEPT_GRIDS = 1024


def _call_with_number(function: Callable[[Any], Any], time: float) -> Any:
    try:
        return function(time)
    except (ValueError, ArithmeticError, LookupError) as error:
        raise ValueError(
            f"forward_variance needs a value at every time from 0 on, but at t = {time:.6g} it "
            f"raises {error!r}"
        ) from error


@dataclass(frozen=True, eq=False)
class ForwardVariance:
    """ξ(t), the mean of the variance at time t."""

    given: float | Callable[[Any], Any]
    _known_means: dict[bytes, Array] = field(default_factory=dict, repr=False)  # by their times

    def __reduce__(self) -> tuple[Any, ...]:
        return ForwardVariance, (self.given,)  # a store knows the curve by this too

    @classmethod
    def from_argument(cls, given: Any) -> Self:
        """Return the curve for a number or a function. It is checked again at each use."""
        if not callable(given) and np.ndim(given):
            raise TypeError(
                "forward_variance must be a number or a function of time: for a table, write as in "
                "`lambda t: numpy.interp(t, times, variances)`"
            )
        curve = cls(given if callable(given) else check_real("forward_variance", given, 0))
        curve.at(np.array([_EARLY_TIME]))
        return curve

    def at(self, times: Array) -> Array:
        """Return ξ at these times, or refuse values that are no variances."""
        values = self._evaluate(times.ravel()).reshape(times.shape)
        is_wrong = ~((values > 0) & (values <= MOST_VARIANCE))
        if is_wrong.any():
            where = f" at t = {times[is_wrong][0]:.6g}" if callable(self.given) else ""
            raise ValueError(
                f"forward_variance must be above 0 and at most {MOST_VARIANCE:g}, got "
                f"{values[is_wrong][0]:.6g}{where}. A volatility of 20% is a variance of 0.04"
            )
        return values

    def _evaluate(self, times: Array) -> Array:
        """Call the function with all the times; or with each, if it takes only numbers."""
        if not callable(self.given):
            return np.full(len(times), self.given)
        try:
            values = np.asarray(self.given(times.copy()))
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.shape != times.shape:
            values = np.array([_call_with_number(self.given, time) for time in times.tolist()])
        if values.shape != times.shape or values.dtype.kind not in "iuf":
            raise TypeError(
                f"forward_variance must give one real number for a time, got {values[0]!r}"
            )
        return values.astype(np.float64)

    def step_means(self, times: Array) -> Array:
        """Return the mean of ξ over each step between these times."""
        if not callable(self.given):
            return np.full(len(times) - 1, self.given)
        if len(self._known_means) > _KEPT_GRIDS:
            self._known_means.clear()
        means = self._known_means.get(times.tobytes())
        if means is None:
            means = self._integrals(times) / np.diff(times)
            self._known_means[times.tobytes()] = means
        return means

    def _integrals(self, times: Array) -> Array:
        span = times[-1] - times[0]
        cells = int(np.clip(span / _CELL, *_CELLS))
        edges = np.union1d(times, np.linspace(times[0], times[-1], cells, endpoint=False))
        at_edges = self.at(np.maximum(edges, 1e-12 * span))  # a formula may have no value at 0
        allowed = _TOLERANCE * span * at_edges.mean()
        starts = edges[:-1]
        widths = np.diff(edges)
        left = at_edges[:-1]
        right = at_edges[1:]
        steps = times.searchsorted(starts, "right") - 1
        integrals = np.zeros(len(times) - 1)
        while len(starts):
            middle = self.at(starts + widths / 2)
            is_bent = np.abs(left + right - 2 * middle) * widths > allowed
            if is_bent.sum() > _CELLS[1]:  # it is rough everywhere, so its errors cancel
                is_bent[:] = False
            areas = (left + 4 * middle + right) / 6 * widths
            integrals += np.bincount(steps[~is_bent], areas[~is_bent], len(integrals))
            widths = np.tile(widths[is_bent] / 2, 2)
            starts = np.append(starts[is_bent], starts[is_bent] + widths[: is_bent.sum()])
            left = np.append(left[is_bent], middle[is_bent])
            right = np.append(middle[is_bent], right[is_bent])
            steps = np.tile(steps[is_bent], 2)
        return integrals
