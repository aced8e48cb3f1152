"""How an exact path comes to have the coefficients V, whatever algorithm drew it.

A path is first drawn from white normals z alone, and so has coefficients of its own.
`CoefficientSwap` then replaces those by V, along the modes, which leaves the law exact. V may be of
two kinds.

**The white noise's coefficients** (`coupling="noise"`). With M = Cov(Y, V) for the whitened
increments Y, Y = M V + (I − M Mᵀ)^½ z. That root is I − M (I + (I − MᵀM)^½)⁻¹ Mᵀ, so
Y = z + M (V − (I + (I − MᵀM)^½)⁻¹ Mᵀ z), and every root is of order L. `Loading` holds Mᵀ.

**The path's own** (`coupling="path"`). F takes a few linear functionals of a path S z, and
Sᵀ Fᵀ = Q R with R's diagonal positive. Then Qᵀ z holds those functionals, each whitened given the
ones before, whatever root S is. The normals z + Q (V − Qᵀ z) are white too.

The driving Brownian motion is of the first kind. If N is the covariance of its standardised
increments with V, and w is white, they are N V + (I − N Nᵀ)^½ w. Then ξ = (I − NᵀN)^½ V − Nᵀ w is
white too, and independent of them. `Driver` makes both.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.linalg import eigh, qr, solve_triangular

from dfbm.laws.liouville import LIOUVILLE
from dfbm.laws.process import Volterra
from dfbm.linalg.dense import inverse_root, root
from dfbm.model import Array
from dfbm.sampling.description import Description
from dfbm.sampling.tile import Stream, Tile

if TYPE_CHECKING:
    from dfbm.kernels.product import Matrix

_WORST_CONDITION = 1e9  # of a functional given those before it, past which rounding decides it
_CANCELLING = 1e18  # the summed (t / step)^2H, past which differences of the modes cancel


class CoefficientSwap(NamedTuple):
    """Adds (V − the path's own coefficients) · modes to each path.

    The path's own coefficients are linear in some inputs, which are the path or its normals. Where
    those do not determine them, the rest comes from the stream `CONDITIONING`.
    """

    weights: "Matrix"  # from the inputs to minus the coefficients
    modes: "Matrix"  # from the coefficients to the path
    rest: "Matrix | None" = None  # from the stream's normals to minus the coefficients

    @property
    def nbytes(self) -> int:
        return sum(matrix.nbytes for matrix in self if matrix is not None)

    def apply(self, tile: Tile, target: Array, inputs: Array, paths: Array) -> None:
        """Give the paths the coefficients `target`, which is V or a driver's ξ."""
        order = target.shape[1]
        change = tile.per_sample("change", order)
        change[:] = target
        tile.device.multiply(inputs, self.weights, change, add=True)
        if self.rest is not None:
            normals = tile.normals(Stream.CONDITIONING, order)
            tile.device.multiply(normals, self.rest, change, add=True)
        tile.device.multiply(change, self.modes, paths, add=True)


# The path's own coefficients


def functionals(count: int, order: int) -> Array:
    """Return F for `count` values: their sum, the last one, then cosines; at most `count` rows."""
    degrees = np.maximum(np.arange(min(order, count)) - 1, 0)
    rows = np.outer(degrees, np.pi * (np.arange(count) + 0.5) / count)
    np.cos(rows, out=rows)
    rows[1:2, :-1] = 0
    return rows


def on_increments(weights: Array) -> Array:
    """Turn weights on a path's values into weights on its increments, in place."""
    np.cumsum(weights[:, ::-1], axis=1, out=weights[:, ::-1])
    return weights


def orthonormalise(rows: Array) -> tuple[Array, Array]:
    """Return Qᵀ and R from the rows F S, which are overwritten.

    Their condition reaches millions, so no Gram matrix will do. The result stops at the first
    functional that rounding would decide, as it can on very uneven times.
    """
    q, r = qr(rows.T, mode="economic", overwrite_a=True, check_finite=False)
    signs = np.where(r.diagonal() < 0, -1.0, 1.0)
    q *= signs
    unit = r / np.linalg.norm(r, axis=0)
    np.fill_diagonal(unit, np.maximum(np.abs(unit.diagonal()), 1e-30) * signs)
    with np.errstate(all="ignore"):
        conditions = np.linalg.norm(solve_triangular(unit, np.eye(len(r))), axis=0)
    count = int(np.argmin(np.append(conditions < _WORST_CONDITION, False)))
    return q.T[:count], (r * signs[:, None])[:count, :count]


def pad_to_order(rows: Array, order: int) -> Array:
    """Return the rows, with a row of zeros for each coefficient that has no functional."""
    return rows if len(rows) == order else np.pad(rows, ((0, order - len(rows)), (0, 0)))


# The white noise's coefficients


def modes_cancel(description: Description, hurst: float) -> bool:
    """Return whether some steps are so short that differences of the modes would spoil MᵀM."""
    times = description.unit_times()
    return bool(((times / np.diff(times, prepend=0.0)) ** (2 * hurst)).sum() > _CANCELLING)


def mode_steps(description: Description, process: Volterra, hurst: float) -> Array:
    """Return Cov(V, ΔB), the change of each mode over each step, shaped (k, step)."""
    order = description.order
    times = description.unit_times()
    horizon = description.grid.horizon / description.time_unit
    if modes_cancel(description, hurst):
        lengths = np.diff(times, prepend=0.0) / horizon
        changes = process.mode_changes(hurst, order, times / horizon, lengths).T * horizon**hurst
    else:  # rounded as the dense route rounds them
        modes = process.modes(hurst, order, times / horizon).T * horizon**hurst
        changes = np.diff(modes, prepend=0)
    changes *= description.time_unit**hurst
    return np.asarray(changes)


class Loading:
    """Mᵀ, the covariance of V with some white normals, and functions of I − MᵀM."""

    def __init__(self, matrix: Array) -> None:
        explained, self._directions = eigh(matrix @ matrix.T, driver="evd")
        self._unexplained = np.maximum(1 - explained, 0)
        # They are correlations, so any excess over 1 is rounding.
        shrinkage = 1 / np.sqrt(np.maximum(explained, 1))
        self.matrix: Array = (self._directions * shrinkage) @ self._directions.T @ matrix

    def _matrix_function(self, function: Callable[[Array], Array]) -> Array:
        return np.asarray((self._directions * function(self._unexplained)) @ self._directions.T)

    def root(self) -> Array:
        """Return (I − MᵀM)^½."""
        return self._matrix_function(root)

    def inverse_root(self) -> Array:
        """Return (I − MᵀM)^−½."""
        return self._matrix_function(inverse_root)

    def feedback(self) -> Array:
        """Return −(I + (I − MᵀM)^½)⁻¹."""
        return self._matrix_function(lambda eigenvalues: -1 / (1 + root(eigenvalues)))


# The driving Brownian motion


def driver_deviations(description: Description) -> Array:
    """Return the deviation of each step of the Brownian motion."""
    grid = description.grid
    return np.sqrt(np.diff(grid.times[-grid.steps :], prepend=0.0))


def driver_loading(description: Description) -> Loading | None:
    """Return Nᵀ, or None at order 0."""
    if not description.order:
        return None
    return Loading(mode_steps(description, LIOUVILLE, 0.5) / driver_deviations(description))


class _Products:
    """Products with N and with its transpose."""

    def __init__(self, rows: Array) -> None:
        from dfbm.kernels.product import Matrix

        self._to_coefficients = Matrix(rows.T)
        self._to_steps = Matrix(rows)
        self.degrees = np.arange(len(rows))  # in the order in which the coefficients are held
        self.nbytes = self._to_coefficients.nbytes + self._to_steps.nbytes

    def project(self, tile: Tile, normals: Array, out: Array) -> None:
        """Set `out` to Nᵀ times each row of normals."""
        tile.device.multiply(normals, self._to_coefficients, out)

    def expand(self, tile: Tile, coefficients: Array, normals: Array, add: bool = True) -> None:
        """Add N times each row of coefficients to the normals, or put it in their place."""
        tile.device.multiply(coefficients, self._to_steps, normals, add=add)


class _SymmetricProducts:
    """`_Products` in half the time. On an even grid, each row is even or odd about the middle."""

    def __init__(self, rows: Array) -> None:
        from dfbm.kernels.symmetry import by_parity

        self._half = rows.shape[1] // 2
        self._even_count = (len(rows) + 1) // 2
        self._even = _Products(rows[::2, : self._half])
        self._odd = _Products(rows[1::2, : self._half])
        self.degrees = by_parity(len(rows))
        self.nbytes = self._even.nbytes + self._odd.nbytes

    def _halves(self, tile: Tile) -> tuple[Array, Array]:
        """Return buffers for the even and the odd part of each row of normals."""
        both = tile.per_sample("halves", 2 * self._half + 8)
        return both[:, : self._half], both[:, self._half : -8]

    def project(self, tile: Tile, normals: Array, out: Array) -> None:
        even, odd = self._halves(tile)
        tile.device.fold(normals, even, odd)
        self._even.project(tile, even, out[:, : self._even_count])
        self._odd.project(tile, odd, out[:, self._even_count :])

    def expand(self, tile: Tile, coefficients: Array, normals: Array) -> None:
        even, odd = self._halves(tile)
        self._even.expand(tile, coefficients[:, : self._even_count], even, add=False)
        self._odd.expand(tile, coefficients[:, self._even_count :], odd, add=False)
        tile.device.add_unfolded(even, odd, normals)


class Driver:
    """The standardised increments of the driving Brownian motion, on the causal route.

    The first sampler to ask for them on a tile works them out for all.
    """

    def __init__(self, description: Description, loading: Loading | None) -> None:
        from dfbm.kernels.product import Matrix

        grid = description.grid
        self._steps = grid.steps
        self.nbytes = 0
        if loading is None:
            return
        self._products: _Products | _SymmetricProducts
        if grid.listed is None and grid.steps % 4 == 0 and description.order > 1:
            self._products = _SymmetricProducts(loading.matrix)
        else:
            self._products = _Products(loading.matrix)
        degrees = self._products.degrees
        self._feedback = Matrix(loading.feedback()[np.ix_(degrees, degrees)])
        self._root = Matrix(loading.root())
        self.nbytes = self._products.nbytes + self._feedback.nbytes + self._root.nbytes

    def normals(self, tile: Tile) -> Array:
        """Return the standardised increments of the tile's Brownian motions."""
        normals = tile.normals(Stream.BROWNIAN, self._steps)
        order = tile.noise.shape[1]
        if order and tile.is_new("projection"):
            projection = tile.per_sample("projection", order)
            change = tile.per_sample("change", order)
            self._products.project(tile, normals, projection)
            tile.noise.take(tile.device.constant(self._products.degrees), axis=1, out=change)
            tile.device.multiply(projection, self._feedback, change, add=True)
            self._products.expand(tile, change, normals)
        return normals

    def residual_coefficients(self, tile: Tile) -> Array:
        """Return ξ, the part of V that the increments leave over. Call `normals` first."""
        order = tile.noise.shape[1]
        residual_coefficients: Array = tile.per_sample("change", order)
        degrees = tile.device.constant(self._products.degrees)
        residual_coefficients[:, degrees] = -tile.per_sample("projection", order)
        tile.device.multiply(tile.noise, self._root, residual_coefficients, add=True)
        return residual_coefficients
