"""Paths as other tools make and record them, from NumPy and SciPy alone."""

import math
from functools import cache, partial

import numpy as np
from scipy.linalg import toeplitz

from tests.oracles import fbm_covariance, liouville_covariance


def failed(report):
    """Return the names of the checks that failed, in any verdict."""
    return {check.name for v in report.verdicts for check in v.checks if not check.passed}


@cache
def _factor(hurst, steps, process):
    covariance = fbm_covariance if process == "fbm" else liouville_covariance
    return np.linalg.cholesky(covariance(hurst, np.arange(1, steps + 1) / steps))


def exact(hurst, samples, steps, seed=1, process="fbm"):
    """Return exact paths at even times from 0 to 1."""
    normals = np.random.default_rng(seed).standard_normal((samples, steps))
    return np.pad(normals @ _factor(hurst, steps, process).T, [(0, 0), (1, 0)])


def _hybrid_weights(hurst, steps):
    """Return the weights of each step's Brownian increment, and of what its integral adds."""
    a = hurst + 0.5
    scale = steps**-hurst / math.gamma(hurst + 0.5)
    far = np.triu(toeplitz(np.diff(np.arange(steps + 1.0) ** a) / a))
    return scale * np.vstack([far, math.sqrt(1 / (2 * hurst) - 1 / a**2) * np.eye(steps)])


def hybrid(hurst, samples, steps, seed=1):
    """Bennedsen, Lunde and Pakkanen's scheme with κ = 1 (doi:10.1007/s00780-017-0335-5)."""
    normals = np.random.default_rng(seed).standard_normal((samples, 2 * steps))
    return normals @ _hybrid_weights(hurst, steps)


def hybrid_covariance(hurst, steps):
    weights = _hybrid_weights(hurst, steps)
    return weights.T @ weights


def significant(values, digits):
    steps = 10.0 ** (np.floor(np.log10(np.where(values == 0, 1, np.abs(values)))) + 1 - digits)
    return np.round(values / steps) * steps


def packed(values, bits):
    """Round values as NetCDF's scale_factor and add_offset do."""
    step = np.ptp(values) / (2**bits - 1)
    return np.round((values - values.min()) / step) * step + values.min()


ROUNDINGS = {
    **{f"{n} decimals": partial(np.round, decimals=n) for n in (1, 2, 3, 4, 6)},
    **{f"{n} digits": partial(significant, digits=n) for n in (3, 4, 6)},
    **{f"{n} bits": partial(packed, bits=n) for n in (8, 16)},
    "float16": lambda x: x.astype(np.float16).astype(np.float32),
    "float32": lambda x: x.astype(np.float32),
    "cut off": lambda x: np.trunc(x * 1e4) / 1e4,
}
