"""The orthonormal Legendre basis, its fractional integrals, and series in it."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.polynomial.legendre import leggauss
from numpy.typing import ArrayLike

from dfbm.model import Array
from dfbm.model.arguments import MAX_ORDER, check_array, check_horizon, check_order, check_times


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

    With β = 0 this is the basis itself.
    """
    size = min(4096, 2**22 // max(order, 1))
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
            previous, current = current, following
        yield rows, block.T


def basis_changes(order: int, times: Array, lengths: Array, beta: float) -> Array:
    """Return the change of J^β q_j over steps that end at `times`, shaped (t, k).

    The recurrence of `basis_blocks` is differenced, so that short steps keep their digits.
    """
    x, share = 2 * (times - lengths) - 1, np.minimum(lengths / times, 1)
    value = times**beta / math.gamma(beta + 1)
    with np.errstate(divide="ignore"):  # a step from 0
        change = -value * np.expm1(beta * np.log1p(-share))
    earlier_value, earlier_change, result = -value, -change, np.empty((order, times.size))
    for j in range(order):
        result[j] = change * math.sqrt(2 * j + 1)
        ahead, back = (2 * j + 1) / (j + 1 + beta), (j - beta) / (j + 1 + beta)
        next_change = ahead * (x * change + 2 * lengths * value) - back * earlier_change
        next_value = ahead * (2 * times - 1) * value - back * earlier_value
        earlier_value, earlier_change, value, change = value, change, next_value, next_change
    return result.T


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
    order, horizon = check_order(order), check_horizon(horizon)
    unit = check_times(times, horizon)
    values = np.empty((unit.size, order))
    for rows, block in basis_blocks(order, unit.ravel()):
        np.divide(block, math.sqrt(horizon), out=values[rows])
    return values.reshape(*unit.shape, order)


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
    series, horizon = check_array("coefficients", coefficients), check_horizon(horizon)
    if series.ndim == 0 or not 1 <= series.shape[-1] <= MAX_ORDER:
        raise ValueError(
            f"coefficients must have a last axis of length 1 to {MAX_ORDER}, "
            f"got shape {series.shape}"
        )
    unit = check_times(times, horizon)
    values = np.empty((*series.shape[:-1], unit.size))
    for rows, block in basis_blocks(series.shape[-1], unit.ravel()):
        values[..., rows] = series @ block.T / math.sqrt(horizon)
    return values.reshape(series.shape[:-1] + unit.shape)


# The spectral transform of an arbitrary function, by adaptive quadrature.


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
