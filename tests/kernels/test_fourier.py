"""The Fourier series of a path, against NumPy's FFT."""

import numpy as np
import pytest

from dfbm.kernels import fourier
from dfbm.kernels.random import fill_normals
from dfbm.sampling.routes.fft import embedding_size


@pytest.mark.parametrize("steps", [1, 7, 16, 33, 48, 129, 256, 287, 1000, 1025, 5000])
def test_the_transform_is_numpys_inverse_real_fft(steps):
    size = embedding_size(steps)
    amplitudes = np.random.default_rng(steps).random(size + 1)
    frame = np.zeros((2, steps + 2))
    normals = np.zeros((1, 2 * (size + fourier.PAD)))
    work = np.zeros(2 * size + fourier.PAD)
    tables = fourier.tables(size)
    fourier.fill_paths(9, 7, 4, normals, True, amplitudes, *tables, work, frame[:, 1:-1])
    z = np.empty((2, 2 * size))
    fill_normals(9, 7, 4, z)
    spectrum = np.column_stack([np.zeros(2), z[:, 2::2] + 1j * z[:, 3::2], z[:, 1]]) * amplitudes
    y = 2 * size * np.fft.irfft(spectrum)
    expected = y[:, 1 : steps + 1] - y[:, :1] + np.arange(1, steps + 1) * amplitudes[0] * z[:, :1]
    np.testing.assert_allclose(frame, np.pad(expected, [(0, 0), (1, 1)]), rtol=0, atol=1e-11)


def test_the_embedding_is_the_least_smooth_size():
    sizes = sorted(16 * 2**a * 3**b for a in range(12) for b in range(8))
    for steps in range(1, 5000):
        assert embedding_size(steps) == next(size for size in sizes if size >= steps)
