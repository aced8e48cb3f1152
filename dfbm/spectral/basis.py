"""The orthonormal Legendre basis q_j, its fractional integrals J^β q_j, and series in it.

`invert` sums a series. `transform` finds the series of any function, by adaptive quadrature.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.polynomial.legendre import leggauss
from numpy.typing import ArrayLike

from dfbm.model import Array
from dfbm.model.arguments import MAX_ORDER, check_array, check_horizon, check_order, check_times

_BLOCK_TIMES = 4096  # at most, in a block of the basis
_BLOCK_ENTRIES = 2**22  # at most: 32 MiB

_GAUSS_POINTS = 32  # in each panel of the quadrature
_TOLERANCE = 1e-13  # of a panel's error, as a share of the integral of |function|
_NARROWEST_PANEL = 1e-13  # as a share of its right edge
# Enough halvings for t^(−1/2) at 0, the edge of square integrability.
_MAX_HALVINGS = 200
# More unresolved panels than this means noise, which halving does not cure.
_MAX_PANELS = 4096
# Where in a panel its interpolant is checked. Two are next to an edge, yet off it: a singularity
# there is never evaluated, and a jump beyond the outermost Gauss node is still seen.
_CHECK_POINTS = np.array([1e-9, 0.5, 1 - 1e-9])


def norms(order: int) -> Array:
    """Return √(2j+1), which makes the Legendre polynomial P_j orthonormal on [0, 1]."""
    return np.sqrt(2 * np.arange(order, dtype=np.float64) + 1)


def horizon_scale(horizon: object, exponent: float, log_divisor: float = 0.0) -> float:
    """Return horizon**exponent / exp(log_divisor), which carries a result from [0, 1] to [0, T]."""
    length = check_horizon(horizon)
    try:
        return math.exp(exponent * math.log(length) - log_divisor)
    except OverflowError:
        raise ValueError(f"horizon {length:g} to the power {exponent:g} overflows") from None


def basis_blocks(order: int, times: Array, beta: float = 0.0) -> Iterator[tuple[slice, Array]]:
    """Yield (rows, J^β q_j at times[rows]) on [0, 1], shaped (t, k), in blocks of at most 32 MiB.

    At β = 0 these are the values of the basis itself.
    """
    size = min(_BLOCK_TIMES, _BLOCK_ENTRIES // max(order, 1))
    for start in range(0, times.size, size):
        rows = slice(start, start + size)
        x = 2 * times[rows] - 1
        block = np.empty((order, x.size))
        # J^β P_j = j!/Γ(j+β+1) t^β P_j^(−β,β). With that factor taken in, Jacobi's recurrence is
        # (j+1+β) g_(j+1) = (2j+1) x g_j − (j−β) g_(j−1), from g_(−1) = −g_0. Unlike the textbook
        # form it has no pole at β = 1.
        current = times[rows] ** beta / math.gamma(beta + 1)
        previous = -current
        for j in range(order):
            np.multiply(current, math.sqrt(2 * j + 1), out=block[j])
            following = ((2 * j + 1) * x * current - (j - beta) * previous) / (j + 1 + beta)
            previous = current
            current = following
        yield rows, block.T


def basis_changes(order: int, times: Array, lengths: Array, beta: float) -> Array:
    """Return the change of J^β q_j over steps of `lengths` that end at `times`, shaped (t, k).

    The recurrence of `basis_blocks` is differenced, so that short steps keep their digits.
    """
    x = 2 * (times - lengths) - 1
    share = np.minimum(lengths / times, 1)
    value = times**beta / math.gamma(beta + 1)
    with np.errstate(divide="ignore"):  # a step from 0
        change = -value * np.expm1(beta * np.log1p(-share))
    previous_value = -value
    previous_change = -change
    changes = np.empty((order, times.size))
    for j in range(order):
        changes[j] = change * math.sqrt(2 * j + 1)
        a = (2 * j + 1) / (j + 1 + beta)
        b = (j - beta) / (j + 1 + beta)
        next_change = a * (x * change + 2 * lengths * value) - b * previous_change
        next_value = a * (2 * times - 1) * value - b * previous_value
        previous_value = value
        previous_change = change
        value = next_value
        change = next_change
    return changes.T


def legendre(order: int, times: ArrayLike, horizon: float = 1.0) -> Array:
    """Evaluate the orthonormal Legendre basis q_0, …, q_(L−1) of [0, T].

    Parameters
    ----------
    order : int
        L, the number of basis functions, from 1 to 4096.
    times : array_like
        Times in [0, horizon].
    horizon : float
        T, the end of the interval.

    Returns
    -------
    ndarray
        Shaped (t, k): the shape of `times`, then one axis of length `order`.

    Examples
    --------
    >>> from dfbm import spectral
    >>> spectral.legendre(3, [0.0, 1.0]) ** 2
    array([[1., 3., 5.],
           [1., 3., 5.]])
    """
    order = check_order(order)
    horizon = check_horizon(horizon)
    unit_times = check_times(times, horizon)
    values = np.empty((unit_times.size, order))
    for rows, block in basis_blocks(order, unit_times.ravel()):
        np.divide(block, math.sqrt(horizon), out=values[rows])
    return values.reshape(*unit_times.shape, order)


def invert(coefficients: ArrayLike, times: ArrayLike, horizon: float = 1.0) -> Array:
    """Sum a Legendre series at the given times: the spectral inversion.

    Parameters
    ----------
    coefficients : array_like
        Shaped (..., k): one series along the last axis, of 1 to 4096 terms.
    times, horizon
        As for `legendre`.

    Returns
    -------
    ndarray
        Shaped (..., t).

    Examples
    --------
    >>> from dfbm import spectral
    >>> spectral.invert([1 / 2, 3**0.5 / 6], [0.25, 0.5, 1.0])  # the series of f(t) = t
    array([0.25, 0.5 , 1.  ])
    """
    series = check_array("coefficients", coefficients)
    horizon = check_horizon(horizon)
    if series.ndim == 0 or not 1 <= series.shape[-1] <= MAX_ORDER:
        raise ValueError(
            f"coefficients must have a last axis of length 1 to {MAX_ORDER}, "
            f"got shape {series.shape}"
        )
    unit_times = check_times(times, horizon)
    values = np.empty((*series.shape[:-1], unit_times.size))
    for rows, block in basis_blocks(series.shape[-1], unit_times.ravel()):
        values[..., rows] = series @ block.T / math.sqrt(horizon)
    return values.reshape(series.shape[:-1] + unit_times.shape)


def _weighted_samples(function: Callable[[Array], Array], order: int) -> tuple[Array, Array]:
    """Return the nodes of a quadrature on (0, 1), and weight × value at each.

    Panels are halved until Gauss's rule resolves both `function` and q_(L−1) on each of them.
    """
    roots, weights = leggauss(_GAUSS_POINTS)
    nodes = (roots + 1) / 2
    weights = weights / 2
    interpolation = invert(weights[:, None] * legendre(_GAUSS_POINTS, nodes), _CHECK_POINTS)
    # Legendre polynomials oscillate evenly in the angle of 2t − 1: four waves to a panel.
    edges = np.sin(np.linspace(0, np.pi / 2, order // 8 + 9)) ** 2
    left = edges[:-1, None]
    right = edges[1:, None]
    kept_times = []
    kept_masses = []
    scale = 0.0
    for _ in range(_MAX_HALVINGS):
        width = right - left
        times = left + width * np.concatenate((nodes, _CHECK_POINTS))
        times = np.clip(times, np.nextafter(left, 1), np.nextafter(right, 0))
        all_values = function(times.ravel()).reshape(times.shape)
        values, check_values = np.hsplit(all_values, [_GAUSS_POINTS])
        masses = width * weights * values
        scale = max(scale, np.abs(masses).sum())
        error = width * np.abs(values @ interpolation - check_values)
        unresolved = ((error > _TOLERANCE * scale) & (width > _NARROWEST_PANEL * right)).any(axis=1)
        if unresolved.sum() > _MAX_PANELS:
            unresolved[:] = False
        kept_times.append(times[~unresolved, :_GAUSS_POINTS].ravel())
        kept_masses.append(masses[~unresolved].ravel())
        if not unresolved.any():
            return np.concatenate(kept_times), np.concatenate(kept_masses)
        middle = (left + right)[unresolved] / 2
        left = np.vstack((left[unresolved], middle))
        right = np.vstack((middle, right[unresolved]))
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
    order = check_order(order)
    horizon = check_horizon(horizon)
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
