"""The hybrid scheme (κ = 1) of Bennedsen, Lunde and Pakkanen, arXiv:1507.03004, in batched NumPy.

It approximates the Liouville process with its driver. The kernel's spectrum is made once, the
batches fit the cache, and their buffers are reused.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.fft import next_fast_len


def hybrid_batches(
    hurst: float, steps: int, paths: int, batch: int
) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield two parts of the Liouville process on (0, 1], and its driver's increments."""
    d = hurst - 0.5
    size = next_fast_len(2 * steps - 1, real=True)
    scale = steps**-hurst / math.gamma(d + 1)
    # Each step weighs the kernel's mean over it. The latest also has a part of its own.
    means = np.diff(np.arange(steps + 1.0) ** (d + 1)) / (d + 1)
    spectrum = np.fft.rfft(means * scale, size)
    residual = scale * math.sqrt(1 / (2 * hurst) - means[0] ** 2)
    rng = np.random.Generator(np.random.SFC64(1))  # the quickest that NumPy has
    normals = np.empty((batch, 2, steps))
    wide = np.empty((batch, size))
    transform = np.empty((batch, size // 2 + 1), complex)
    for start in range(0, paths, batch):
        count = min(batch, paths - start)
        w, z = rng.standard_normal(out=normals[:count]).transpose(1, 0, 2)
        np.fft.rfft(w, size, out=transform[:count])
        transform[:count] *= spectrum
        np.fft.irfft(transform[:count], size, out=wide[:count])
        z *= residual
        w *= steps**-0.5
        yield wide[:count, :steps], z, w


def hybrid(hurst: float, steps: int, paths: int, batch: int) -> tuple[np.ndarray, np.ndarray]:
    """Return paths of the Liouville process B on [0, 1], and of its driver W."""
    path, driver = np.zeros((2, paths, steps + 1))
    for number, (far, near, increments) in enumerate(hybrid_batches(hurst, steps, paths, batch)):
        rows = slice(number * batch, (number + 1) * batch)
        np.add(far, near, out=path[rows, 1:])
        np.cumsum(increments, axis=1, out=driver[rows, 1:])
    return path, driver
