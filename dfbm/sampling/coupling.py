"""V as the path's own leading coefficients, which is `coupling="path"`.

F takes a few linear functionals of a path S z, and Sᵀ Fᵀ = Q R with R's diagonal positive. Then
Qᵀ z holds those functionals, each whitened given the ones before, whatever root S is. The normals
z + Q (V − Qᵀ z) are white too, so the path stays exact, and its coefficients are V.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh, qr, solve_triangular

from dfbm.laws.liouville import LIOUVILLE
from dfbm.laws.process import Volterra
from dfbm.linalg.roots import inverse_root, root
from dfbm.model import Array
from dfbm.sampling.clock import time_unit, unit_times
from dfbm.sampling.description import Description
from dfbm.sampling.tile import Stream, Tile

_CONDITION = 1e9


def functionals(count: int, order: int) -> Array:
    """F on `count` values: their sum, the last one, and then cosines. There are at most `count`."""
    degrees = np.maximum(np.arange(min(order, count)) - 1, 0)
    rows = np.outer(degrees, np.pi * (np.arange(count) + 0.5) / count)
    np.cos(rows, out=rows)
    rows[1:2, :-1] = 0
    return rows


def on_increments(weights: Array) -> Array:
    """Turn weights on a path's values into weights on its increments, in place."""
    np.cumsum(weights[:, ::-1], axis=1, out=weights[:, ::-1])
    return weights


def orthonormal(rows: Array) -> tuple[Array, Array]:
    """Qᵀ and R from F S, which is lost. Its condition reaches millions: no Gram matrix will do.

    They stop at the first functional that rounding would decide, as it can on very uneven times.
    """
    q, r = qr(rows.T, mode="economic", overwrite_a=True, check_finite=False)
    signs = np.where(r.diagonal() < 0, -1.0, 1.0)
    q *= signs
    unit = r / np.linalg.norm(r, axis=0)
    np.fill_diagonal(unit, np.maximum(np.abs(unit.diagonal()), 1e-30) * signs)
    with np.errstate(all="ignore"):
        gains = np.linalg.norm(solve_triangular(unit, np.eye(len(r))), axis=0)
    count = int(np.argmin(np.append(gains < _CONDITION, False)))
    return q.T[:count], (r * signs[:, None])[:count, :count]


def for_all_of_v(rows: Array, order: int) -> Array:
    """With rows of zeros for the columns of V that are left over."""
    return rows if len(rows) == order else np.pad(rows, ((0, order - len(rows)), (0, 0)))


# How white normals Y depend on V, when there are too many of them for an n × n matrix.
#
# With M = Cov(Y, V), Y = M V + (I − M Mᵀ)^½ z. That root is I − M (I + (I − MᵀM)^½)⁻¹ Mᵀ, so
# Y = z + M (V − (I + (I − MᵀM)^½)⁻¹ Mᵀ z), and every root is of order L. Arrays hold Mᵀ.


def modes_cancel(description: Description, hurst: float) -> bool:
    """Whether some steps are so short that differences of the modes would spoil MᵀM."""
    times = unit_times(description)
    return bool(((times / np.diff(times, prepend=0.0)) ** (2 * hurst)).sum() > 1e18)


def mode_steps(description: Description, process: Volterra, hurst: float) -> Array:
    """Cov(V, ΔB), shaped (k, step)."""
    unit, order = time_unit(description), description.order
    times, horizon = unit_times(description), description.grid.horizon / unit
    if modes_cancel(description, hurst):
        lengths = np.diff(times, prepend=0.0) / horizon
        changes = process.mode_changes(hurst, order, times / horizon, lengths).T * horizon**hurst
    else:  # rounded as `dense` rounds them
        changes = np.diff(
            process.modes(hurst, order, times / horizon).T * horizon**hurst, prepend=0
        )
    changes *= unit**hurst
    return np.asarray(changes)


class Loading:
    def __init__(self, matrix: Array) -> None:
        explained, self._directions = eigh(matrix @ matrix.T, driver="evd")
        self._unexplained = np.maximum(1 - explained, 0)
        # They are correlations, so any excess over 1 is rounding.
        shrink = 1 / np.sqrt(np.maximum(explained, 1))
        self.matrix: Array = (self._directions * shrink) @ self._directions.T @ matrix

    def _of(self, function: Callable[[Array], Array]) -> Array:
        return np.asarray((self._directions * function(self._unexplained)) @ self._directions.T)

    def root(self) -> Array:
        """(I − MᵀM)^½."""
        return self._of(root)

    def inverse_root(self) -> Array:
        return self._of(inverse_root)

    def feedback(self) -> Array:
        """−(I + (I − MᵀM)^½)⁻¹."""
        return self._of(lambda values: -1 / (1 + root(values)))


# The normals of the driving Brownian motion on the causal route: its increments, standardised.
#
# If N is their covariance with V, and w is white, they are N V + (I − N Nᵀ)^½ w. Then
# ξ = (I − NᵀN)^½ V − Nᵀ w is white too, and independent of them.


def deviations(description: Description) -> Array:
    return np.sqrt(np.diff(description.grid.times[-description.grid.steps :], prepend=0.0))


def driver_loading(description: Description) -> Loading | None:
    if not description.order:
        return None
    return Loading(mode_steps(description, LIOUVILLE, 0.5) / deviations(description))


class _Whole:
    """Products with N and with its transpose."""

    def __init__(self, rows: Array) -> None:
        from dfbm.kernels.product import Matrix

        self._project, self._spread = Matrix(rows.T), Matrix(rows)
        self.degrees, self.nbytes = np.arange(len(rows)), self._project.nbytes + self._spread.nbytes

    def project(self, tile: Tile, w: Array, out: Array) -> None:
        self._project.multiply(w, out)

    def spread(self, tile: Tile, change: Array, w: Array, add: bool = True) -> None:
        self._spread.multiply(change, w, add=add)


class _Mirrored:
    """The same in half the time. On an even grid, each degree is even or odd about the middle."""

    def __init__(self, rows: Array) -> None:
        from dfbm.kernels.symmetry import by_parity

        self._half, self._evens = rows.shape[1] // 2, (len(rows) + 1) // 2
        self._parts = _Whole(rows[::2, : self._half]), _Whole(rows[1::2, : self._half])
        self.degrees, self.nbytes = by_parity(len(rows)), sum(p.nbytes for p in self._parts)

    def _halves(self, tile: Tile) -> list[Array]:
        both = tile.per_sample("halves", 2 * self._half + 8)
        return [both[:, : self._half], both[:, self._half : -8]]

    def project(self, tile: Tile, w: Array, out: Array) -> None:
        from dfbm.kernels.symmetry import fold

        fold(w, *(halves := self._halves(tile)))
        for part, half, to in zip(self._parts, halves, np.hsplit(out, [self._evens]), strict=True):
            part.project(tile, half, to)

    def spread(self, tile: Tile, change: Array, w: Array) -> None:
        from dfbm.kernels.symmetry import add_unfolded

        halves, changes = self._halves(tile), np.hsplit(change, [self._evens])
        for part, half, some in zip(self._parts, halves, changes, strict=True):
            part.spread(tile, some, half, add=False)
        even, odd = halves
        add_unfolded(even, odd, w)


class Driver:
    """The first sampler to ask for the normals on a tile works them out for all."""

    def __init__(self, description: Description, loading: Loading | None) -> None:
        from dfbm.kernels.product import Matrix

        grid, self.nbytes = description.grid, 0
        self._count = grid.steps
        if loading:
            mirrored = grid.listed is None and grid.steps % 4 == 0 and description.order > 1
            self._n = (_Mirrored if mirrored else _Whole)(loading.matrix)
            degrees = self._n.degrees
            self._feedback = Matrix(loading.feedback()[np.ix_(degrees, degrees)])
            self._root = Matrix(loading.root())
            self.nbytes = self._n.nbytes + self._feedback.nbytes + self._root.nbytes

    def normals(self, tile: Tile) -> Array:
        w, order = tile.normals(Stream.BROWNIAN, self._count), tile.noise.shape[1]
        if order and tile.is_new("projection"):
            found, change = tile.per_sample("projection", order), tile.per_sample("change", order)
            self._n.project(tile, w, found)
            np.take(tile.noise, self._n.degrees, axis=1, out=change, mode="clip")
            self._feedback.multiply(found, change, add=True)
            self._n.spread(tile, change, w)
        return w

    def left_over(self, tile: Tile, out: Array) -> None:
        """Set `out` to ξ, once the tile has its normals."""
        out[:, self._n.degrees] = -tile.per_sample("projection", out.shape[1])
        self._root.multiply(tile.noise, out, add=True)
