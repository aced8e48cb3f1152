"""The hybrid scheme (κ = 1) of Bennedsen, Lunde and Pakkanen, arXiv:1507.03004, in batched NumPy.

It approximates the Liouville process with its driver. The kernel's spectrum is made once, the
batches fit the cache, and their buffers are reused.
"""

import math

import numpy as np
from scipy.fft import next_fast_len


def hybrid(hurst: float, steps: int, paths: int, batch: int) -> tuple[np.ndarray, np.ndarray]:
    """Return paths of the Liouville process B on [0, 1], and of its driver W."""
    d = hurst - 0.5
    size = next_fast_len(2 * steps - 1, real=True)
    scale = steps**-hurst / math.gamma(d + 1)
    # Each step weighs the kernel's mean over it. The latest also has a part of its own.
    means = np.diff(np.arange(steps + 1.0) ** (d + 1)) / (d + 1)
    spectrum = np.fft.rfft(means * scale, size)
    residual = scale * math.sqrt(1 / (2 * hurst) - means[0] ** 2)
    rng = np.random.Generator(np.random.SFC64(1))  # the quickest that NumPy has
    path, driver = np.zeros((2, paths, steps + 1))
    normals = np.empty((batch, 2, steps))
    wide = np.empty((batch, size))
    transform = np.empty((batch, size // 2 + 1), complex)
    for start in range(0, paths, batch):
        rows = slice(start, start + batch)
        count = min(batch, paths - start)
        w, z = rng.standard_normal(out=normals[:count]).transpose(1, 0, 2)
        np.fft.rfft(w, size, out=transform[:count])
        transform[:count] *= spectrum
        np.fft.irfft(transform[:count], size, out=wide[:count])
        z *= residual
        np.add(wide[:count, :steps], z, out=path[rows, 1:])
        w *= steps**-0.5
        np.cumsum(w, axis=1, out=driver[rows, 1:])
    return path, driver
