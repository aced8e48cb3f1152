"""Pins of conditioned samples and of their store. Change the code, never the pins."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import dfbm
from tests.released import given_pins

HERE = Path(__file__).parent
PINS = json.loads((HERE / "given-2.json").read_text())


@pytest.mark.parametrize("case", PINS)
def test_a_seed_gives_the_pinned_samples(case):
    np.testing.assert_allclose(given_pins.values(case), PINS[case], rtol=0, atol=1e-6)


def test_a_store_opens_whole_and_is_recognised(tmp_path):
    store = shutil.copytree(HERE / "format-2-given.zarr", tmp_path / "store")
    found, ensemble = dfbm.open_zarr(store), given_pins.stored()
    np.testing.assert_allclose(found.paths[0], ensemble.to_numpy(), atol=1e-6)
    assert ensemble.to_zarr(store).identical(found)
