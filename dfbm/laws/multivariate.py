"""fBm at several H from correlated noises (Amblard and Coeurjolly, arXiv:1007.0828).

With the correlation ρ at t = 1, two of them have the covariance of fBm at their mean H, times ρ.
"""

import math
from typing import Any

import numpy as np
from scipy.special import gamma

from dfbm.model import Array
from dfbm.model.arguments import check_array

_ROUNDING = 1e-12


def spectral_weight(hurst: Any) -> Any:
    """Γ(2H + 1) sin πH: 2π times the spectral density of fBm at frequency 1."""
    return gamma(2 * hurst + 1) * np.sin(np.pi * np.minimum(hurst, 1 - hurst))


def coherence(a: Any, b: Any) -> Any:
    """The correlation at t = 1 of two that share one noise, which is the most that it can be."""
    return np.sqrt(spectral_weight(a) * spectral_weight(b)) / spectral_weight((a + b) / 2)


def _rounded_down(value: float) -> str:
    unit = 10.0 ** (math.floor(math.log10(value)) - 5)
    return f"{math.floor(value / unit + 1e-7) * unit:.6g}"


def checked_correlation(given: Any, hursts: Array) -> Array:
    """The matrix for components of these H. One number stands for every pair."""
    matrix, count = check_array("correlation", given), len(hursts)
    if not matrix.ndim and count > 1:
        matrix = np.where(np.eye(count, dtype=bool), 1.0, matrix)
    if matrix.shape != (count, count):
        raise ValueError(
            f"correlation must have the shape (components, components), {(count, count)}, "
            f"got {matrix.shape}"
        )
    if (errors := np.abs(matrix - matrix.T)).max() > 1e-6:  # room for float32
        i, j = np.unravel_index(errors.argmax(), errors.shape)
        raise ValueError(
            f"correlation must be symmetric, but [{i}, {j}] is {matrix[i, j]:g} and [{j}, {i}] is "
            f"{matrix[j, i]:g}"
        )
    if np.abs(matrix.diagonal() - 1).max() > 1e-6:
        raise ValueError(f"correlation must have 1 on its diagonal, got {matrix.diagonal()}")
    matrix = (matrix + matrix.T) / 2
    np.fill_diagonal(matrix, 1)
    limits = coherence(hursts[:, None], hursts)
    of_noises = matrix / limits
    if np.abs(of_noises).max() > 1 + _ROUNDING:
        i, j = np.unravel_index(np.abs(of_noises).argmax(), matrix.shape)
        raise ValueError(
            f"correlation {matrix[i, j]:.10g} cannot exist between components {i} and {j}, of "
            f"hurst {hursts[i]:g} and {hursts[j]:g}: the largest is ±{_rounded_down(limits[i, j])}"
        )
    if (least := np.linalg.eigvalsh(of_noises)[0]) < -_ROUNDING:
        factor, largest = 1 / (1 - least), np.abs(matrix - np.eye(count)).max()
        raise ValueError(
            "correlation cannot exist, though each pair could: the joint covariance is not "
            f"positive semi-definite. It can at {_rounded_down(factor)} times these values off the "
            f"diagonal, so that the largest is ±{_rounded_down(factor * largest)}"
        )
    return matrix + 0.0
