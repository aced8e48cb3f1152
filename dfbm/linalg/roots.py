"""Square roots of covariance matrices that may be singular, the same on every machine.

The symmetric root does not depend on a choice of eigenvectors. But √x turns a rounding error of
1e-14 in a zero eigenvalue into 1e-7, so x/√(x + τ) stands in for it: that has a bounded slope,
and its square misses x by at most τ.
"""

import numpy as np
from scipy.linalg import eigh

from dfbm.model import Array

_TAU = 1e-12


def inverse_root(values: Array) -> Array:
    return np.asarray(1 / np.sqrt(np.maximum(values, 0) + _TAU))


def root(values: Array) -> Array:
    return np.asarray(np.maximum(values, 0) * inverse_root(values))


def symmetric_root(covariance: Array) -> Array:
    """The root of a matrix whose eigenvalues lie in [0, 1], from its lower triangle."""
    values, vectors = eigh(covariance, driver="evd")
    return np.asarray((vectors * root(values)) @ vectors.T)
