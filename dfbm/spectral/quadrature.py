"""The spectral transform of an arbitrary function, by adaptive quadrature."""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial.legendre import leggauss
from numpy.typing import ArrayLike

from dfbm.model import Array
from dfbm.model.arguments import check_array, check_horizon, check_order
from dfbm.spectral.basis import basis_blocks, invert, legendre

_POINTS = 32
_TOLERANCE = 1e-13
# Enough halvings for t^(−1/2) at 0, the edge of square integrability.
_MAX_HALVINGS = 200
# More unresolved panels than this means noise, which halving does not cure.
_MAX_PANELS = 4096
# Next to an edge, yet off it: a singularity there is never evaluated, and a jump beyond the
# outermost Gauss node is still seen.
_PROBES = np.array([1e-9, 0.5, 1 - 1e-9])


def _weighted_samples(function: Callable[[Array], Array], order: int) -> tuple[Array, Array]:
    """Return nodes in (0, 1) and weight × value, on panels that resolve `function` and q_(L−1)."""
    roots, weights = leggauss(_POINTS)
    nodes, weights = (roots + 1) / 2, weights / 2
    interpolation = invert(weights[:, None] * legendre(_POINTS, nodes), _PROBES)
    # Legendre polynomials oscillate evenly in the angle of 2t − 1: four waves to a panel.
    edges = np.sin(np.linspace(0, np.pi / 2, order // 8 + 9)) ** 2
    left, right = edges[:-1, None], edges[1:, None]
    kept_times, kept_masses, scale = [], [], 0.0
    for _ in range(_MAX_HALVINGS):
        width = right - left
        times = left + width * np.concatenate((nodes, _PROBES))
        times = np.clip(times, np.nextafter(left, 1), np.nextafter(right, 0))
        values, probed = np.hsplit(function(times.ravel()).reshape(times.shape), [_POINTS])
        masses = width * weights * values
        scale = max(scale, np.abs(masses).sum())
        error = width * np.abs(values @ interpolation - probed)
        rough = ((error > _TOLERANCE * scale) & (width > 1e-13 * right)).any(axis=1)
        if rough.sum() > _MAX_PANELS:
            rough[:] = False
        kept_times.append(times[~rough, :_POINTS].ravel())
        kept_masses.append(masses[~rough].ravel())
        if not rough.any():
            return np.concatenate(kept_times), np.concatenate(kept_masses)
        middle = (left + right)[rough] / 2
        left, right = np.vstack((left[rough], middle)), np.vstack((middle, right[rough]))
    raise ValueError("function must be square-integrable, but it grows too fast towards t = 0")


def transform(function: Callable[[Array], ArrayLike], order: int, horizon: float = 1.0) -> Array:
    """Return the Legendre coefficients of a function: the spectral transform.

    The quadrature refines itself around kinks, jumps and singularities such as t^α.

    Parameters
    ----------
    function : callable
        Takes a one-dimensional array of times in (0, horizon) and returns the real values there.
    order, horizon
        As for `legendre`.

    Examples
    --------
    >>> import numpy as np
    >>> from dfbm import spectral
    >>> spectral.invert(spectral.transform(np.exp, 16), [0.0, 1.0]).round(8)
    array([1.        , 2.71828183])
    """
    order, horizon = check_order(order), check_horizon(horizon)
    if not callable(function):
        raise TypeError(f"function must be callable, got {type(function).__name__}")

    def on_unit_interval(times: Array) -> Array:
        values = check_array("the values of function", function(times * horizon))
        if values.shape not in ((), times.shape):
            raise ValueError(
                f"function must return one value per time, got shape {values.shape} "
                f"for {times.size} times"
            )
        return np.broadcast_to(values, times.shape)

    times, masses = _weighted_samples(on_unit_interval, order)
    coefficients = np.zeros(order)
    for rows, block in basis_blocks(order, times):
        coefficients += masses[rows] @ block
    return math.sqrt(horizon) * coefficients
