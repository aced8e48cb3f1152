"""How white normals Y depend on V, when there are too many of them for an n × n matrix.

With M = Cov(Y, V), Y = M V + (I − M Mᵀ)^½ z. That root is I − M (I + (I − MᵀM)^½)⁻¹ Mᵀ, so
Y = z + M (V − (I + (I − MᵀM)^½)⁻¹ Mᵀ z), and every root is of order L. Arrays hold Mᵀ.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh

from dfbm.model import Array
from dfbm.model.description import Description
from dfbm.model.process import Volterra
from dfbm.sampling.clock import time_unit, unit_times
from dfbm.sampling.roots import inverse_root, root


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
