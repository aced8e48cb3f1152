"""The paths of `fourier`, each with amplitudes of its own, which never leave the cache.

A path's increments have the autocovariance γ_k, half the second difference of |k|^power. Its
circulant's eigenvalues are a cosine transform of that, and so the same series with all a_k = 1.
"""

import math
from typing import Any

import numpy as np
from numba import float64, int64, uint64

from dfbm.kernels.elementary import exp
from dfbm.kernels.fourier import PAD, synthesise
from dfbm.kernels.jit import compiled, inlined, reads, writes
from dfbm.kernels.normals import fill_pairs
from dfbm.kernels.simd import address, advance, fma, load, maximum, row_of, spread, sqrt, store
from dfbm.model import Array, Indices

_LANES = 16
_BYTES = 8 * _LANES
_TERMS = 28  # of the binomial series, which fall by k² each


def lag_tables(size: int) -> Array:
    """Rows of size + PAD entries: ln k; 1/k²; and the a and b that make a cosine transform."""
    lags = np.maximum(np.arange(size + PAD, dtype=np.float64), 2)
    return np.array([np.log(lags), lags**-2, np.ones(len(lags)), np.arange(len(lags)) == 0])


@inlined
def _autocovariance(power: float, size: int, lags: Array, binomials: Array, to: Any) -> None:
    binomials[0] = power * (power - 1) / 2
    for j in range(1, _TERMS):
        factors = (power - 2 * j) * (power - (2 * j + 1))
        binomials[j] = binomials[j - 1] * factors / ((2 * j + 1) * (2 * j + 2))
    for k in range(0, size + 1, _LANES):
        terms, x = _TERMS if k == 0 else 7 if k < 128 else 4, load(row_of(lags, 1, 0), k, _BYTES)
        series = spread(binomials[terms - 1], x)
        for j in range(terms - 2, -1, -1):
            series = fma(series, x, binomials[j])
        store(to, k, series * exp(load(address(lags), k, _BYTES) * (power - 2)))
    to[0], to[1] = 1.0, math.expm1((power - 1) * math.log(2))


@compiled(
    (
        *(uint64, int64, int64, reads(float64, 1), float64, reads(float64, 1), float64),
        *(reads(float64, 2), reads(int64, 1), reads(float64, 1), reads(int64, 1)),
        *(reads(float64, 1), reads(float64, 1), writes(float64, 2), writes(float64, 2)),
    )
)
def fill_own_paths(
    seed: int,
    stream: int,
    first: int,
    powers: Array,
    step: float,
    weights: Array,
    floor: float,
    lags: Array,
    radices: Indices,
    stages: Array,
    rows: Indices,
    turns: Array,
    lanes: Array,
    work: Array,
    out: Array,
) -> None:
    """Fill row i of `out` with sample `first + i`, whose steps have the variance step^powers[i].

    An amplitude is its weight times the root of its eigenvalue, or of `floor` if that is more.
    `weights` has m + PAD entries, and `work` three rows of 2 (m + PAD).
    """
    size, plan = len(weights) - PAD, (radices, stages, rows, turns, lanes)
    a, z, covariances = row_of(work, 0, 0), row_of(work, 1, 0), row_of(work, 2, 0)
    b, amplitudes = advance(a, size + PAD), advance(covariances, size + PAD)
    binomials, ones, first_only = np.empty(_TERMS), row_of(lags, 2, 0), row_of(lags, 3, 0)
    for i in range(len(out)):
        power, changes = powers[i], advance(amplitudes, 1)
        _autocovariance(power, size, lags, binomials, covariances)
        synthesise(ones, first_only, covariances, 0.0, size, plan, z, changes, size)
        amplitudes[0], scale = 0.0, step ** (power / 2)
        # The transform gives each eigenvalue less the first, which is a telescoping sum.
        summed = (size - 1.0) ** power * math.expm1(power * math.log1p(2 / (size - 1))) / 2
        for k in range(0, size + 1, _LANES):
            roots = sqrt(maximum(load(amplitudes, k, _BYTES) + summed, floor))
            store(amplitudes, k, roots * load(address(weights), k, _BYTES) * scale)
        fill_pairs(seed, stream, first + i, 0, size, a, b)
        drift = amplitudes[0] * a[0]
        synthesise(a, b, amplitudes, drift, size, plan, z, row_of(out, i, 0), out.shape[1])
