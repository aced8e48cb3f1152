"""Minimise a smooth function of a few variables within a box, by Newton's method.

A fit needs dozens of short searches, each from near its end, of a function that is costly, badly
scaled, and infinite where there is no law. Newton's method takes one or two steps there, where
SciPy's quasi-Newton methods must first learn the curvature, and stop at an infinite value.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np
from scipy.optimize import lsq_linear

from dfbm.model import Array

Function = Callable[[Array], float]

_DIFFERENCES = (3e-3, 3e-4, 3e-5)  # the steps of the derivatives; a shorter one avoids an infinity
_LONGEST_STEP = 2.0  # along a direction with little curvature
_MAX_ITERATIONS = 60
_MAX_HALVINGS = 10


def _derivatives(
    function: Function, x: Array, lower: Array, upper: Array
) -> tuple[Array, Array] | None:
    """Return the gradient and the Hessian, or None if the function is infinite close by."""
    for h in _DIFFERENCES:
        centre = x.clip(lower + h, upper - h)
        steps = h * np.eye(len(x))
        middle = function(centre)
        above = np.array([function(centre + step) for step in steps])
        below = np.array([function(centre - step) for step in steps])
        if not np.isfinite([middle, *above, *below]).all():
            continue
        curvatures = above + below - 2 * middle
        hessian = np.diag(curvatures)
        for i, j in combinations(range(len(x)), 2):
            diagonal = steps[i] + steps[j]
            both = function(centre + diagonal) + function(centre - diagonal) - 2 * middle
            hessian[i, j] = hessian[j, i] = (both - curvatures[i] - curvatures[j]) / 2
        if np.isfinite(hessian).all():
            hessian /= h * h
            return (above - below) / (2 * h) + hessian @ (x - centre), hessian
    return None


def _step(gradient: Array, hessian: Array, lower: Array, upper: Array) -> Array:
    """Return the step within these bounds to the minimum of the quadratic, made convex."""
    # A variable that presses against its bound stays there, whatever its curvature is.
    free = ~(((lower >= 0) & (gradient > 0)) | ((upper <= 0) & (gradient < 0)))
    step = np.zeros(len(gradient))
    if not free.any():
        return step
    curvatures, directions = np.linalg.eigh(hessian[np.ix_(free, free)])
    slopes = gradient[free] @ directions
    curvatures = np.maximum(np.abs(curvatures), np.abs(slopes) / _LONGEST_STEP + 1e-12)
    step[free] = -directions @ (slopes / curvatures)
    if (step < lower).any() or (step > upper).any():
        roots = np.sqrt(curvatures)
        bounds = (lower[free], upper[free])
        step[free] = lsq_linear(roots[:, None] * directions.T, -slopes / roots, bounds, "bvls").x
    return step


def minimise(
    function: Function, start: Array, lower: Array, upper: Array, tolerance: float
) -> Array:
    """Return a local minimum. The search ends with a step that gains less than `tolerance`."""
    x = start.clip(lower, upper)
    value = function(x)
    if not len(x) or not np.isfinite(value):
        return x
    for _ in range(_MAX_ITERATIONS):
        derivatives = _derivatives(function, x, lower, upper)
        if derivatives is None:
            return x
        gradient, hessian = derivatives
        step = _step(gradient, hessian, lower - x, upper - x)
        expected = -float(gradient @ step) / 2

        for halvings in range(_MAX_HALVINGS):
            moved = (x + step / 2**halvings).clip(lower, upper)
            moved_value = function(moved)
            if moved_value < value:
                break
            if expected < tolerance * 2**halvings / 100:
                return x
        else:
            return x
        # Towards a limit the function levels off, and each step would gain only a share of it.
        while not halvings and value - moved_value > 1.15 * expected:
            further = (2 * moved - x).clip(lower, upper)
            further_value = function(further)
            if not further_value < moved_value:
                break
            moved = further
            moved_value = further_value

        is_done = max(value - moved_value, expected) < tolerance
        x = moved
        value = moved_value
        if is_done:
            break
    return x
