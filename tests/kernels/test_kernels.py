import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dfbm.kernels import fourier
from dfbm.kernels.product import Matrix
from dfbm.kernels.random import fill_normals
from dfbm.sampling.routes.fft import embedding_size


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.integers(1, 20),
    st.integers(1, 600),
    st.integers(1, 300),
    st.sampled_from(["float32", "float64"]),
    st.booleans(),
    st.booleans(),
)
def test_products_agree_with_numpy_and_stay_in_bounds(rows, depth, columns, dtype, add, triangular):
    rng = np.random.default_rng(0)
    left, right = rng.random((rows, depth)).astype(dtype), rng.random((depth, columns))
    right = np.triu(right) if triangular else right
    frame = np.ones((rows + 2, columns + 2), dtype)
    pickle.loads(pickle.dumps(Matrix(right, dtype))).multiply(left, frame[1:-1, 1:-1], add=add)
    expected = np.pad(left @ right + add, 1, constant_values=1)
    np.testing.assert_allclose(frame, expected, rtol=100 * np.finfo(dtype).eps)


def test_a_product_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match="cannot multiply"):
        Matrix(np.ones((3, 4))).multiply(np.ones((2, 3)), np.ones((2, 5)))


@pytest.mark.parametrize("steps", [1, 7, 16, 33, 48, 129, 256, 287, 1000, 1025, 5000])
def test_the_transform_is_numpys_inverse_real_fft(steps):
    size = embedding_size(steps)
    amplitudes = np.random.default_rng(steps).random(size + 1)
    frame = np.zeros((2, steps + 2))
    buffers = np.zeros((1, 2 * (size + fourier.PAD))), np.zeros(2 * size + fourier.PAD)
    tables = fourier.tables(size)
    fourier.fill_paths(9, 7, 4, buffers[0], True, amplitudes, *tables, buffers[1], frame[:, 1:-1])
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
