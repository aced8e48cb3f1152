import gc
import tracemalloc

import dask
import numpy as np
import pytest

import dfbm
from dfbm.compute.graph import pooled_empty

SHAPE = (1100, 1025)  # 9 MB


class Owner:
    pass


def test_memory_is_used_again_once_it_is_free():
    owner = Owner()
    first = pooled_empty(owner, SHAPE, float)
    first[:] = 7
    del first
    decoy = np.ones(SHAPE)  # takes the memory, had it gone back to malloc
    assert (pooled_empty(owner, SHAPE, float) == 7).all()
    assert (decoy == 1).all()


@pytest.mark.parametrize(
    "view", [lambda a: a, lambda a: a[5:, -1].T[::2], lambda a: a.view(np.uint8), memoryview]
)
def test_memory_is_not_used_again_while_a_view_of_it_lives(view):
    owner = Owner()
    kept = view(pooled_empty(owner, SHAPE, float))
    gc.collect()
    assert not np.shares_memory(np.asarray(kept), pooled_empty(owner, SHAPE, float))


def test_large_chunks_have_the_same_samples_and_leave_no_memory_behind():
    ensemble = dfbm.Ensemble([0.3, 0.6], 5000, method="strong", seed=1)
    expected, paths = ensemble.to_numpy(), ensemble.to_xarray(SHAPE[0]).paths
    with dask.config.set(num_workers=2):
        np.testing.assert_array_equal(paths, expected)
        np.testing.assert_array_equal(paths[..., 100:], expected[..., 100:])
        tracemalloc.start()
        largest = paths.max("sample", skipna=False).values
        gc.collect()
        held = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
    np.testing.assert_array_equal(largest, expected.max(axis=1))
    assert held < 4e6
