"""Pins of the family's samples and stores. Change the code, never the pins."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import dfbm
from tests.released import family_pins, private

HERE = Path(__file__).parent
PINS = json.loads((HERE / "family-2.json").read_text())


@pytest.mark.parametrize("case", PINS)
def test_a_seed_gives_the_pinned_samples(case):
    np.testing.assert_allclose(family_pins.values(case), PINS[case], rtol=0, atol=1e-6)


@pytest.mark.parametrize(("name", "case"), family_pins.STORES.items())
def test_a_store_opens_whole_and_is_recognised(name, case, tmp_path):
    store, ensemble = (
        shutil.copytree(HERE / f"{name}.zarr", tmp_path / "a"),
        family_pins.ensemble(case),
    )
    found, expected = dfbm.open_zarr(store), ensemble.to_xarray()
    np.testing.assert_allclose(found.paths, expected.paths, atol=1e-6)
    np.testing.assert_array_equal(found.H, expected.H)
    assert private.repair(store, process=ensemble.process) == []
    assert ensemble.to_zarr(store).identical(found)
