"""Products with a packed matrix, against NumPy."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dfbm.kernels.product import Matrix


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    rows=st.integers(1, 20),
    depth=st.integers(1, 600),
    columns=st.integers(1, 300),
    dtype=st.sampled_from(["float32", "float64"]),
    add=st.booleans(),
    triangular=st.booleans(),
)
def test_products_agree_with_numpy_and_stay_in_bounds(rows, depth, columns, dtype, add, triangular):
    rng = np.random.default_rng(0)
    left = rng.random((rows, depth)).astype(dtype)
    right = rng.random((depth, columns))
    right = np.triu(right) if triangular else right
    frame = np.ones((rows + 2, columns + 2), dtype)
    pickle.loads(pickle.dumps(Matrix(right, dtype))).multiply(left, frame[1:-1, 1:-1], add=add)
    expected = np.pad(left @ right + add, 1, constant_values=1)
    np.testing.assert_allclose(frame, expected, rtol=100 * np.finfo(dtype).eps)


def test_a_product_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match="cannot multiply"):
        Matrix(np.ones((3, 4))).multiply(np.ones((2, 3)), np.ones((2, 5)))


def test_rows_that_are_not_contiguous_are_refused():
    with pytest.raises(ValueError, match="must be contiguous"):
        Matrix(np.ones((3, 4))).multiply(np.ones((2, 6))[:, ::2], np.ones((2, 4)))
