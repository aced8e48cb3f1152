"""A user computes lazy data through dask alone, where dfbm cannot compare versions of Python."""

import pickle

import dask.array as da
import pytest

import dfbm
from dfbm import derived

SERIES = dfbm.Ensemble(0.3, 20, steps=8, method="strong", order=4, seed=1)
LAZY = {
    "drawn": lambda _: dfbm.sample([0.3, 0.6], 20, steps=8, seed=1, brownian=True),
    "own noise": lambda _: dfbm.sample(0.3, 20, steps=8, noise=da.ones((20, 2))),
    "stored": SERIES.to_zarr,
    "summed": lambda store: SERIES.to_zarr(store, variables=["coefficients"]),
    "evaluated": lambda _: dfbm.evaluate(SERIES.to_xarray(), [0.1, 0.2]),
    "increments": lambda _: derived.increments(SERIES.to_xarray()),
    "bridge": lambda _: derived.bridge(SERIES.to_xarray()),
    "geometric": lambda _: derived.geometric(SERIES.to_xarray()),
    "reverting": lambda _: derived.ornstein_uhlenbeck(SERIES.to_xarray(), theta=1.0),
}


@pytest.mark.parametrize("kind", LAZY)
def test_a_lazy_graph_carries_no_bytecode(kind, tmp_path):
    """Bytecode can crash another Python. Plain pickle names a function, and refuses a closure."""
    graph = LAZY[kind](tmp_path).__dask_graph__()
    assert set(pickle.loads(pickle.dumps(graph))) == set(graph)
