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


@pytest.mark.parametrize(("low", "high"), [(0, 1), (-0.3, 7e-3), (1e9, 1e9 + 1e-4), (0, 1e-320)])
def test_so_are_those_of_even_edges_and_of_their_neighbours(low, high):
    edges = np.linspace(low, high, 38)
    values = np.r_[edges, np.nextafter(edges, -np.inf), -np.inf, np.inf, 1e308, -1e308]
    bins = np.empty((1, len(values)), np.int64)
    find_bins(values[None], edges[None], bins)
    np.testing.assert_array_equal(bins[0], edges.searchsorted(values, "right"))
