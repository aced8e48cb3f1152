"""Pins. A failure here is a broken promise: change the code, never these files.

format-1.zarr and samples-1.json were written by dfbm 0.1.0.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import dfbm
from tests.released import private

HERE = Path(__file__).parent
PINS = json.loads((HERE / "samples-1.json").read_text())
STORED = {"hurst": [0.25, 0.75], "times": [0, 0.1, 0.5, 2], "order": 3, "brownian": True, "seed": 1}


@pytest.mark.parametrize("pin", PINS, ids=lambda pin: json.dumps(pin["options"]))
def test_a_seed_gives_the_released_samples(pin):
    ensemble = dfbm.Ensemble(**{"hurst": 0.3, "samples": 10**10, "seed": 2026} | pin["options"])
    path = ensemble.to_numpy(2**32 + 1, 2**32 + 2)[0]
    assert ensemble.route == pin["route"]
    np.testing.assert_allclose(path[[1, len(path) // 3, -1]], pin["values"], rtol=0, atol=1e-6)


def test_a_store_of_format_1_opens_whole():
    stored = dfbm.open_zarr(HERE / "format-1.zarr")
    expected = dfbm.sample(samples=5, **STORED)
    assert set(stored.data_vars) == {"paths", "noise", "brownian"}
    for name in stored.variables:
        np.testing.assert_allclose(stored[name], expected[name], rtol=0, atol=1e-6)


def test_a_store_of_format_1_is_sound_and_can_grow(tmp_path):
    store = shutil.copytree(HERE / "format-1.zarr", tmp_path / "store")
    assert private.repair(store) == []
    grown = dfbm.Ensemble(samples=10, **STORED)
    np.testing.assert_allclose(grown.to_zarr(store).paths, grown.to_numpy(), rtol=0, atol=1e-6)
