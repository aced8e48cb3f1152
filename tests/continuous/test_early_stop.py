"""A causal path is drawn only until its passages are known, and the values are the same."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import dfbm
from dfbm import functionals as F
from dfbm.kernels import random
from dfbm.sampling import early_stop

UNEVEN = np.cumsum(np.random.default_rng(1).uniform(0.1, 1, 700)) / 400


@pytest.fixture
def drawn(monkeypatch):
    """The number of normals that each call of the early stop has drawn."""
    counts = []
    fill = random.fill_later_normals

    def counting(seed, stream, samples, start, out):
        counts.append(out.size)
        fill(seed, stream, samples, start, out)

    monkeypatch.setattr(random, "fill_later_normals", counting)
    return counts


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"hurst": [0.3, 0.7], "noise": "antithetic", "dtype": "float32"},
        {"times": UNEVEN, "process": "liouville", "brownian": True},
        {"process": "ou:theta=1", "components": 2},
        {"hurst": [0.7, 0.3], "along": "component", "components": 2},
        {"hurst": lambda t: 0.3 + 0.4 * t, "along": "t"},
    ],
)
@pytest.mark.filterwarnings("ignore:.*too near")
def test_the_values_are_those_of_whole_paths(options, drawn, monkeypatch):
    monkeypatch.setattr(early_stop, "BATCH_ROWS", 64)
    options = options if "times" in options else {"steps": 3500} | options
    ensemble = dfbm.Ensemble(
        **{"hurst": 0.3} | options, samples=99, route="causal", order=0, seed=1
    )
    paths = ensemble.to_xarray().compute()
    for functional in (
        F.first_passage([0.5, -0.2, 0]),
        F.crosses(1),
        F.first_passage([0.7, 0], monitoring="continuous"),
    ):
        drawn.clear()
        expected = functional(paths).isel(sample=slice(1, None))
        assert_array_equal(ensemble.map(functional).to_numpy(1).squeeze(), expected.squeeze())
        assert drawn


def test_few_steps_are_drawn_for_a_statistic_and_for_a_store(drawn, tmp_path):
    ensemble = dfbm.Ensemble(0.1, 2000, steps=4096, route="causal", order=0, seed=1)
    crosses = F.crosses(0.5, monitoring="discrete")
    result = dfbm.expectation(ensemble, crosses)
    assert 0 < sum(drawn) < 0.08 * 2000 * 4096
    drawn.clear()
    stored = ensemble.map(crosses).to_zarr(tmp_path / "hits.zarr")
    assert 0 < sum(drawn) < 0.08 * 2000 * 4096
    assert result["mean"].item() == pytest.approx((ensemble.to_numpy().max(axis=1) >= 0.5).mean())
    assert stored["value"].mean().compute().item() == pytest.approx(result["mean"].item())


@pytest.mark.parametrize(
    "options", [{"order": 4}, {"components": 2, "correlation": 0.5}, {"given": ([0.5], [0.2])}]
)
def test_other_paths_are_drawn_whole(options, drawn):
    ensemble = dfbm.Ensemble(0.3, 20, steps=400, route="causal", seed=1, **{"order": 0} | options)
    passage = F.first_passage(0.5)
    expected = passage(ensemble.to_xarray()).squeeze()
    assert_array_equal(ensemble.map(passage).to_numpy(), expected)
    assert not drawn
