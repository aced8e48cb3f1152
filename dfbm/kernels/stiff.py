"""Cross one step of an equation by the linearly implicit Euler method, extrapolated to order 6.

It takes one path at a time, and is stable however stiff the equation is. It gets every path that
the explicit method gives up, so it is also the one to say why a solution ends. `ode` explains the
equation and its slope.

A part is crossed in 1, 2, … 6 Euler steps, and the results are extrapolated by Neville's rule. The
last two orders differ by about the error. But no Euler step looks at the part's first times, or
at its last values of x, so a jump there would pass unseen. The slopes at both ends are therefore
extrapolated too, and compared with the true ones.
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
# What is extrapolated: the change of x over a part, and the slopes at its two ends.
_CHANGE = 0
_FIRST_SLOPE = 1
_LAST_SLOPE = 2

_DECAY = 1e-3  # an error is relative to the new value, or to this share of the old one
_MINUTE_PART = 1e-8  # of a step: in a shorter part, an error is allowed that is a shift in time
_TIME_SHIFT = 1e-12  # of a step: that shift
_ROUNDING = 1e-16  # of the largest component, which may be all that there is of another
_DIFFERENCE = 1e-8  # the relative change of a component, by which the Jacobian is found


class Workspace(NamedTuple):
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
    factors: Any  # L and U of I − length × Jacobian, for the length of an Euler step
    pivots: Any
    table: Any  # (order, what is extrapolated, component), from the highest order down
    errors: Any


@inlined
def new_workspace(function: int, components: int, noises: int, walls: Any) -> Workspace:
    return Workspace(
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
        factors=np.empty((components, components)),
        pivots=np.empty(components, np.int64),
        table=np.empty((_ORDER, 3, components)),
        errors=np.empty(components),
    )


@inlined
def _call_slope(step: Step, path: Workspace, s: float, x: Any, out: Any) -> bool:
    t = step.start + min(s, 1.0) * step.length
    call_address(
        path.function, (t, address(x), step.length, address(path.increments), address(out))
    )
    total = 0.0
    for slope in out:
        total += 0.0 * slope
    return total == 0


@inlined
def _slope(step: Step, path: Workspace, s: float, x: Any, out: Any) -> bool:
    """Set `out` to the slope at (s, x), and return whether it is finite.

    If there is none at a point beyond a wall, that on the wall stands in.
    """
    if _call_slope(step, path, s, x, out):
        return True
    for i in range(len(x)):
        path.within_walls[i] = min(max(x[i], path.walls[0, i]), path.walls[1, i])
    return _call_slope(step, path, s, path.within_walls, out)


@inlined
def _find_jacobian(step: Step, path: Workspace, s: float, part: float) -> None:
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
def _factorise(path: Workspace, length: float) -> float:
    """Factorise I − length × Jacobian by Gauss's elimination. Return its determinant's sign."""
    matrix = path.factors
    size = len(matrix)
    for i in range(size):
        for j in range(size):
            matrix[i, j] = (i == j) - length * path.jacobian[i, j]
    sign = 1.0
    for column in range(size):
        pivot = column
        for i in range(column + 1, size):
            if abs(matrix[i, column]) > abs(matrix[pivot, column]):
                pivot = i
        path.pivots[column] = pivot
        if (pivot != column) != (matrix[pivot, column] < 0):
            sign = -sign
        for j in range(column, size):
            matrix[column, j], matrix[pivot, j] = matrix[pivot, j], matrix[column, j]
        for i in range(column + 1, size):
            matrix[i, column] /= matrix[column, column]
            for j in range(column + 1, size):
                matrix[i, j] -= matrix[i, column] * matrix[column, j]
    return sign


@inlined
def _solve(path: Workspace, vector: Any) -> None:
    """Multiply a vector by the inverse of the matrix that was last factorised."""
    size = len(vector)
    for column in range(size):
        pivot = path.pivots[column]
        vector[column], vector[pivot] = vector[pivot], vector[column]
        for i in range(column + 1, size):
            vector[i] -= path.factors[i, column] * vector[column]
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            vector[i] -= path.factors[i, j] * vector[j]
        vector[i] /= path.factors[i, i]


@inlined
def _grows_too_fast(path: Workspace, part: float) -> bool:
    """Return whether the solution plainly moves away from an equilibrium within this part.

    An implicit method would move it towards that equilibrium instead, and see no error. A rate of
    growth above 1 / part shows in one of Gershgorin's discs, or in the sign of a determinant.
    """
    moves = False
    for i in range(len(path.x)):
        least_rate = path.jacobian[i, i]
        for j in range(len(path.x)):
            least_rate -= abs(path.jacobian[i, j]) if j != i else 0.0
        if path.slope[i] and least_rate * part > 1:
            return True
        moves |= path.slope[i] != 0
    return moves and _factorise(path, part) < 0


@inlined
def _euler_steps(step: Step, path: Workspace, s: float, part: float, count: int) -> bool:
    """Fill a row of the table from so many Euler steps. Return whether all slopes were finite."""
    table = path.table
    row = count - 1
    length = part / count
    _factorise(path, length)
    for i in range(len(path.x)):
        table[row, _CHANGE, i] = 0.0
    for number in range(count):
        for i in range(len(path.x)):
            path.trial_x[i] = path.x[i] + table[row, _CHANGE, i]
        if not _slope(step, path, s + (number + 1) * length, path.trial_x, path.trial_slope):
            return False
        _solve(path, path.trial_slope)
        for i in range(len(path.x)):
            table[row, _CHANGE, i] += length * path.trial_slope[i]
            table[row, _LAST_SLOPE, i] = path.trial_slope[i]
            if number == 0:
                table[row, _FIRST_SLOPE, i] = path.trial_slope[i]
    return True


@inlined
def _try_part(step: Step, path: Workspace, s: float, part: float) -> bool:
    """Set `trial_x` to x at the end of a part, with its slope. Return whether all was finite."""
    table = path.table
    for row in range(_ORDER):
        if not _euler_steps(step, path, s, part, row + 1):
            return False
        for lower in range(row - 1, -1, -1):
            weight = (lower + 1) / (row - lower)
            for kind in range(table.shape[1]):
                for i in range(len(path.x)):
                    finer = table[lower + 1, kind, i]
                    table[lower, kind, i] = finer + (finer - table[lower, kind, i]) * weight
    for i in range(len(path.x)):
        path.trial_x[i] = path.x[i] + table[0, _CHANGE, i]
    return _slope(step, path, s + part, path.trial_x, path.trial_slope)


@inlined
def _estimate_errors(path: Workspace, part: float) -> None:
    """Set the errors of the part just tried. A wrong slope at an end counts for one Euler step."""
    table = path.table
    first_defect = table[0, _FIRST_SLOPE]
    last_defect = table[0, _LAST_SLOPE]
    for i in range(len(path.x)):
        first_defect[i] -= path.slope[i]
        last_defect[i] -= path.trial_slope[i]
    # A stiff component soon forgets a defect, and the first one long before the part ends.
    _solve(path, first_defect)
    _solve(path, first_defect)
    _solve(path, last_defect)
    for i in range(len(path.x)):
        unseen = (abs(first_defect[i]) + abs(last_defect[i])) * part / _ORDER
        path.errors[i] = abs(table[0, _CHANGE, i] - table[1, _CHANGE, i]) + unseen


@inlined
def _margin(step: Step, path: Workspace, part: float) -> float:
    """Return the error that is allowed of the part just tried, over its estimated error.

    A relative error need not shrink with the part where a component is 0 and its slope is not
    smooth. So a minute part may also err by a shift in time. Near a pole that would allow anything,
    and `first_speed` prevents it.
    """
    _estimate_errors(path, part)
    largest = 0.0
    for value in path.x:
        largest = max(largest, abs(value))
    margin = MOST_FACTOR**_ORDER
    for i in range(len(path.x)):
        if not math.isfinite(path.trial_x[i] + path.errors[i]):
            return 0.0
        allowed = step.tolerance * max(_DECAY * abs(path.x[i]), abs(path.trial_x[i]))
        allowed += _ROUNDING * largest + TINY
        if part < _MINUTE_PART:
            speed = max(abs(path.slope[i]), abs(path.trial_slope[i]))
            allowed += _TIME_SHIFT * min(speed, path.first_speed[i])
        margin = min(margin, allowed / path.errors[i])
    return margin


@inlined
def _find_first_speed(step: Step, path: Workspace) -> None:
    for i in range(len(path.x)):
        path.first_speed[i] = abs(path.before[i])
    for end in range(2):
        if _slope(step, path, float(end), path.before, path.trial_slope):
            for i in range(len(path.x)):
                path.first_speed[i] += abs(path.trial_slope[i])


@inlined
def finish_step(step: Step, path: Workspace, s: float) -> tuple[int, float]:
    """Take a path from s to the end of the step. Return how that ended, and the s reached."""
    _find_first_speed(step, path)
    part = 1.0 - s
    is_at_edge = False  # of the slope's domain: a part left it, and only minute ones came since
    for _ in range(MAX_PARTS):
        if not _slope(step, path, s, path.x, path.slope):
            return UNDEFINED, s
        _find_jacobian(step, path, s, part)
        margin = 0.0
        while not margin > 1:
            if s + part == s or part < TINY:
                return (UNDEFINED if is_at_edge else SINGULAR), s
            if _grows_too_fast(path, part):
                part *= LEAST_FACTOR
                continue
            tried = part
            is_finite = _try_part(step, path, s, tried)
            is_at_edge = not is_finite or (is_at_edge and tried < _TIME_SHIFT)
            margin = _margin(step, path, tried) if is_finite else 0.0
            part *= max(SAFETY * margin ** (1 / _ORDER), LEAST_FACTOR)
        for i in range(len(path.x)):
            path.x[i] = path.trial_x[i]
        if tried >= 1.0 - s:
            return SOLVED, 1.0
        s += tried
        part = min(part, 1.0 - s)
    return UNFINISHED, s
