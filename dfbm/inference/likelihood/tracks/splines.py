"""Interpolate smooth functions on [0, 1] from few values, in a form that is quick to evaluate.

The values are taken at even nodes. A quintic spline through them needs few, and unlike a polynomial
it keeps the error of a rough stretch to that stretch. It is then replaced by a cubic B-spline on
finer knots, whose value at any point takes only four coefficients.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.linalg import toeplitz

from dfbm.model import Array, Indices


@dataclass(frozen=True)
class Axis:
    """One variable of some functions. With a single node they do not depend on it."""

    node_count: int

    @property
    def nodes(self) -> Array:
        """The points at which the functions are needed, in rising order."""
        return np.linspace(0, 1, self.node_count)

    @property
    def varies(self) -> bool:
        return self.node_count > 1

    @property
    def interval_count(self) -> int:
        """The number of the cubic's pieces, at which it errs about as much as the quintic."""
        return 3 * self.node_count // 2

    @cached_property
    def to_coefficients(self) -> Array:
        """The matrix from a function's values at the nodes to the coefficients of its spline."""
        size = self.interval_count + 3
        if not self.varies:
            return np.ones((size, 1))
        quintic = make_interp_spline(self.nodes, np.eye(self.node_count), k=5)
        at_knots = quintic(np.linspace(0, 1, self.interval_count + 1))
        equations = toeplitz(np.pad([4 / 6, 1 / 6], (0, size - 2)))
        # The first two pieces are one cubic, and so are the last two.
        equations[0, :5] = equations[-1, -5:] = [1, -4, 6, -4, 1]
        return np.asarray(np.linalg.solve(equations, np.pad(at_knots, ((1, 1), (0, 0)))))

    def locate(self, points: Array) -> tuple[Indices, Array]:
        """Return the first of each point's four coefficients, and its place within its piece."""
        scaled = points * self.interval_count
        first = np.minimum(scaled.astype(np.intp), self.interval_count - 1)
        return first, scaled - first

    def weights(self, place: Array) -> Array:
        """Return the weights of the four coefficients in the value, along a new first axis."""
        rest = 1 - place
        first = rest * rest * rest / 6
        last = place * place * place / 6
        return np.array(
            [first, 2 / 3 - place * place + 3 * last, 2 / 3 - rest * rest + 3 * first, last]
        )

    def slope_weights(self, place: Array) -> Array:
        """Return the weights of the four coefficients in the derivative."""
        rest = 1 - place
        weights = [
            -rest * rest / 2,
            place * (1.5 * place - 2),
            rest * (2 - 1.5 * rest),
            place * place / 2,
        ]
        return self.interval_count * np.array(weights)
