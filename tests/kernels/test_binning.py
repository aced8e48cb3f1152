import numpy as np
import pytest

from dfbm.kernels.binning import find_bins


@pytest.mark.parametrize("count", [1, 2, 3, 8, 100])
def test_the_bins_are_numpys_also_on_an_edge_and_at_infinity(count):
    rng = np.random.default_rng(count)
    levels = np.r_[-np.inf, np.arange(-20.0, 21), np.inf]
    edges = np.sort(rng.choice(levels, (3, count)))
    values = rng.choice(np.r_[levels, levels + 0.5], (3, 700))
    bins = np.empty(values.shape, np.int64)
    find_bins(values, edges, bins)
    for row in range(3):
        np.testing.assert_array_equal(bins[row], edges[row].searchsorted(values[row], "right"))
