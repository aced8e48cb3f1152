"""The spectral representation of fBm in Legendre polynomials.

After K. Rybakov, *Spectral Representation and Simulation of Fractional Brownian Motion*,
Computation 13(1):19, 2025, doi:10.3390/computation13010019.

A vector of coefficients is shaped (order,), and a matrix (order, order).
"""

from dfbm.spectral.accuracy import covariance_error
from dfbm.spectral.basis import invert, legendre, transform
from dfbm.spectral.matrices import covariance_matrix, kernel, kernel_matrix
from dfbm.spectral.operators import fractional_integration, multiplication, power, reflection

__all__ = [
    "covariance_error",
    "covariance_matrix",
    "fractional_integration",
    "invert",
    "kernel",
    "kernel_matrix",
    "legendre",
    "multiplication",
    "power",
    "reflection",
    "transform",
]
