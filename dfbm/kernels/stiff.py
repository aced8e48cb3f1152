"""Cross one step of an equation by the linearly implicit Euler method, extrapolated to order 6.

It takes one path at a time, and is stable however stiff the equation is. It also gets the paths
whose slopes are not smooth or not finite, so it is the one to say why a solution ends. `ode`
explains the equation and its slope.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dfbm.kernels.jit import inlined
from dfbm.kernels.runge_kutta import LEAST_FACTOR, MOST_FACTOR, SAFETY, TINY, Step
from dfbm.kernels.simd import address, call_address

# How a step ends.
SOLVED = 0
UNDEFINED = 1  # the slope is not finite just ahead
SINGULAR = 2  # it is finite, but no part is short enough
UNFINISHED = 3  # the parts are too many

MAX_PARTS = 200_000  # in one step

_ORDER = 6
_DECAY = 1e-3  # an error is relative to the new value, or to this share of the old one
_SHORT_PART = 1e-8  # of a step. In a shorter part,
_TIME_SLACK = 1e-12  # an error is allowed that amounts to a shift by this share of the step
_ROUNDING = 1e-16  # of the largest component, which may be all that there is of another
_DIFFERENCE = 1e-8  # the relative change of a component, by which the Jacobian is found


class Path(NamedTuple):
    """The arrays of one path that the method works on. Vectors are by component."""

    function: int  # the address of the C function for its slope
    x: Any
    before: Any  # x at the start of the step
    increments: Any
    walls: Any  # (low or high, component)
    trial_x: Any
    within_walls: Any
    slope: Any  # at x
    trial_slope: Any
    first_speed: Any  # a bound on the slope that may excuse an error, from the start of the step
    jacobian: Any
    matrix: Any
    changes: Any  # (order, component): a row of the table of extrapolation


@inlined
def new_path(function: int, components: int, noises: int, walls: Any) -> Path:
    return Path(
        function=function,
        x=np.empty(components),
        before=np.empty(components),
        increments=np.empty(noises),
        walls=walls,
        trial_x=np.empty(components),
        within_walls=np.empty(components),
        slope=np.empty(components),
        trial_slope=np.empty(components),
        first_speed=np.empty(components),
        jacobian=np.empty((components, components)),
        matrix=np.empty((components, components)),
        changes=np.empty((_ORDER, components)),
    )


@inlined
def _call_slope(step: Step, path: Path, s: float, x: Any, out: Any) -> bool:
    t = step.start + min(s, 1.0) * step.length
    call_address(
        path.function, (t, address(x), step.length, address(path.increments), address(out))
    )
    total = 0.0
    for slope in out:
        total += 0.0 * slope
    return total == 0


@inlined
def _slope(step: Step, path: Path, s: float, x: Any, out: Any) -> bool:
    """Set `out` to the slope at (s, x), and return whether it is finite.

    If there is none at a point beyond a wall, that on the wall stands in.
    """
    if _call_slope(step, path, s, x, out):
        return True
    for i in range(len(x)):
        path.within_walls[i] = min(max(x[i], path.walls[0, i]), path.walls[1, i])
    return _call_slope(step, path, s, path.within_walls, out)


@inlined
def _find_jacobian(step: Step, path: Path, s: float, part: float) -> None:
    """Set the Jacobian by differences. The method's order does not depend on its accuracy."""
    for j in range(len(path.x)):
        for i in range(len(path.x)):
            path.trial_x[i] = path.x[i]
        size = abs(path.x[j]) or abs(path.slope[j]) * part or 1.0
        path.trial_x[j] += max(_DIFFERENCE * size, TINY)
        is_finite = _slope(step, path, s, path.trial_x, path.trial_slope)
        for i in range(len(path.x)):
            difference = (path.trial_slope[i] - path.slope[i]) / (path.trial_x[j] - path.x[j])
            path.jacobian[i, j] = difference if is_finite else 0.0


@inlined
def _solve_linear(path: Path, length: float, vector: Any) -> float:
    """Multiply a vector by (I − length × Jacobian)⁻¹, and return the sign of that determinant."""
    sign = 1.0
    matrix = path.matrix
    size = len(vector)
    for i in range(size):
        for j in range(size):
            matrix[i, j] = (i == j) - length * path.jacobian[i, j]
    for column in range(size):
        pivot = column
        for i in range(column + 1, size):
            if abs(matrix[i, column]) > abs(matrix[pivot, column]):
                pivot = i
        if (pivot != column) != (matrix[pivot, column] < 0):
            sign = -sign
        for j in range(column, size):
            matrix[column, j], matrix[pivot, j] = matrix[pivot, j], matrix[column, j]
        vector[column], vector[pivot] = vector[pivot], vector[column]
        for i in range(column + 1, size):
            factor = matrix[i, column] / matrix[column, column]
            vector[i] -= factor * vector[column]
            for j in range(column + 1, size):
                matrix[i, j] -= factor * matrix[column, j]
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            vector[i] -= matrix[i, j] * vector[j]
        vector[i] /= matrix[i, i]
    return sign


@inlined
def _grows_too_fast(path: Path, part: float) -> bool:
    """Return whether the solution plainly moves away from an equilibrium within this part.

    An implicit method would move it towards that equilibrium instead, and see no error.
    """
    moves = False
    for i in range(len(path.x)):
        least_rate = path.jacobian[i, i]  # of Gershgorin's disc
        for j in range(len(path.x)):
            least_rate -= abs(path.jacobian[i, j]) if j != i else 0.0
        if path.slope[i] and least_rate * part > 1:
            return True
        moves |= path.slope[i] != 0
        path.trial_slope[i] = 0.0
    return moves and _solve_linear(path, part, path.trial_slope) < 0


@inlined
def _extrapolate(step: Step, path: Path, s: float, part: float) -> bool:
    """Find the change of x over a part, and return whether all its slopes were finite.

    The part is crossed in 1, 2, … Euler steps, and the results are extrapolated by Neville's rule.
    `changes[0]` ends with the highest order, and `changes[1]` with the one below.
    """
    size = len(path.x)
    changes = path.changes
    for row in range(_ORDER):
        length = part / (row + 1)
        for i in range(size):
            changes[row, i] = 0.0
        for count in range(1, row + 2):
            for i in range(size):
                path.trial_x[i] = path.x[i] + changes[row, i]
            if not _slope(step, path, s + count * length, path.trial_x, path.trial_slope):
                return False
            _solve_linear(path, length, path.trial_slope)
            for i in range(size):
                changes[row, i] += length * path.trial_slope[i]
        for lower in range(row - 1, -1, -1):
            for i in range(size):
                difference = changes[lower + 1, i] - changes[lower, i]
                changes[lower, i] = changes[lower + 1, i] + difference * (lower + 1) / (row - lower)
    for i in range(size):
        path.trial_x[i] = path.x[i] + changes[0, i]
    return _slope(step, path, s + part, path.trial_x, path.trial_slope)


@inlined
def _margin(step: Step, path: Path, part: float) -> float:
    """Return the error that is allowed of the part just tried, over its estimated error.

    A relative error need not shrink with the part where a component is 0 and its slope is not
    smooth. So a short part may also err by a minute shift in time. Near a pole that
    would allow anything, and `first_speed` prevents it.
    """
    largest = 0.0
    for value in path.x:
        largest = max(largest, abs(value))
    margin = MOST_FACTOR**_ORDER
    for i in range(len(path.x)):
        if not math.isfinite(path.trial_x[i]):
            return 0.0
        allowed = step.tolerance * max(_DECAY * abs(path.x[i]), abs(path.trial_x[i]))
        allowed += _ROUNDING * largest + TINY
        if part < _SHORT_PART:
            speed = max(abs(path.slope[i]), abs(path.trial_slope[i]))
            allowed += _TIME_SLACK * min(speed, path.first_speed[i])
        margin = min(margin, allowed / abs(path.changes[0, i] - path.changes[1, i]))
    return margin


@inlined
def _find_first_speed(step: Step, path: Path) -> None:
    for i in range(len(path.x)):
        path.first_speed[i] = abs(path.before[i])
    for end in range(2):
        if _slope(step, path, float(end), path.before, path.trial_slope):
            for i in range(len(path.x)):
                path.first_speed[i] += abs(path.trial_slope[i])


@inlined
def finish_step(step: Step, path: Path, s: float) -> tuple[int, float]:
    """Take a path from s to the end of the step. Return how that ended, and the s reached."""
    _find_first_speed(step, path)
    part = 1.0 - s
    is_defined = True
    for _ in range(MAX_PARTS):
        if not _slope(step, path, s, path.x, path.slope):
            return UNDEFINED, s
        _find_jacobian(step, path, s, part)
        margin = 0.0
        while not margin > 1:
            if s + part == s or part < TINY:
                return (SINGULAR if is_defined else UNDEFINED), s
            if _grows_too_fast(path, part):
                part *= LEAST_FACTOR
                continue
            tried = part
            is_finite = _extrapolate(step, path, s, tried)
            is_defined = is_finite and (is_defined or tried > _TIME_SLACK)
            margin = _margin(step, path, tried) if is_finite else 0.0
            part *= max(SAFETY * margin ** (1 / _ORDER), LEAST_FACTOR)
        for i in range(len(path.x)):
            path.x[i] = path.trial_x[i]
        if tried >= 1.0 - s:
            return SOLVED, 1.0
        s += tried
        part = min(part, 1.0 - s)
    return UNFINISHED, s
