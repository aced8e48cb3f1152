"""Pins of long paths and of format 2. Change the code, never the pins.

long-1.json and format-1-long.zarr were written by dfbm 0.1.0, the others by the first to have them.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import dfbm
from tests.released import long_pins, private
from tests.stores import contents

HERE = Path(__file__).parent
PINS = {number: json.loads((HERE / f"long-{number}.json").read_text()) for number in (1, 2)}
CAUSAL = {"steps": 60, "process": "liouville", "brownian": True, "route": "causal"}
STORES = {
    "format-1-long": {"hurst": 0.3, "times": np.arange(1, 301) ** 2, "order": 2},
    "format-2-causal": {"hurst": [0.25, 0.75], "order": 3, **CAUSAL},
    "format-2-coupled": {"hurst": 0.25, "times": [0, 0.1, 0.5, 2], "order": 3, "coupling": "path"},
}


def copied(name, tmp_path):
    return shutil.copytree(HERE / f"{name}.zarr", tmp_path / "store")


def attributes(store):
    return json.loads((store / "zarr.json").read_text())["attributes"]


def as_pinned(number, case):
    """The pins were made without AVX-512, whose powers in NumPy differ in the last bit.

    Steps of 1e-9 beside steps of 1 magnify that at H = 0.97, in dfbm 0.1.0 as well.
    """
    features = np.show_config(mode="dicts")["SIMD Extensions"].get("found", [])
    wide = " ".join(name for name in features if name.startswith(("AVX512", "X86_V4")))
    if not (wide and number == 1 and "clustered" in case and '"order": 0' not in case):
        return long_pins.values(long_pins.cases(number)[case])
    code = f"from long_pins import *; print(values(cases({number})[{case!r}]))"
    environment = os.environ | {"NPY_DISABLE_CPU_FEATURES": wide}
    command = [sys.executable, "-c", code]
    return json.loads(subprocess.check_output(command, cwd=HERE, env=environment))


@pytest.mark.parametrize(
    ("number", "case"),
    [
        pytest.param(n, case, marks=[pytest.mark.slow] * (n == 1 and "brownian" in case))
        for n in PINS
        for case in PINS[n]
    ],
)
@pytest.mark.subsample(3, rest="slow")
def test_a_seed_gives_the_pinned_samples(number, case):
    np.testing.assert_allclose(as_pinned(number, case), PINS[number][case], rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", STORES)
def test_a_store_opens_whole_is_repaired_and_grows(name, tmp_path):
    store, expected = copied(name, tmp_path), dfbm.sample(samples=10, seed=1, **STORES[name])
    found = dfbm.open_zarr(store)
    assert list(found) == list(expected)
    for variable in found:
        first = expected[variable].isel(sample=found["sample"])
        np.testing.assert_allclose(found[variable], first, rtol=1e-6, atol=1e-6)
    (store / "paths/c/0/1/0").unlink()
    assert private.repair(store) == ["paths/c/0/1/0"]
    grown = dfbm.Ensemble(samples=10, **STORES[name]).to_zarr(store)
    np.testing.assert_allclose(grown.paths, expected.paths, rtol=1e-6, atol=1e-6)
    assert attributes(store)["dfbm_format"] == int(name.split("-")[1])


def test_a_released_dense_store_is_mended_by_the_dense_factor_itself(tmp_path, monkeypatch):
    private.break_causal_route(monkeypatch)
    (store := copied("format-1-long", tmp_path)).joinpath("paths/c/0/0/0").unlink()
    assert private.repair(store) == ["paths/c/0/0/0"]
    assert dfbm.Ensemble(samples=9, **STORES["format-1-long"]).to_zarr(store).sizes["sample"] == 9
    with pytest.raises(TypeError):
        dfbm.Ensemble(samples=9, **STORES["format-1-long"]).to_zarr(tmp_path / "new")


def test_what_the_release_could_have_written_has_its_description(tmp_path):
    dfbm.Ensemble(samples=6, seed=1, **STORES["format-1-long"]).to_zarr(tmp_path, 4)
    released = attributes(HERE / "format-1-long.zarr")
    assert attributes(tmp_path) == released | {"dfbm_version": dfbm.__version__}


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("format-1-long", {"route": "causal"}, "route dense, not causal"),
        ("format-1-long", {"coupling": "path"}, "coupling noise, not path"),
        ("format-2-causal", {"route": None}, "route causal, not dense"),
        ("format-2-coupled", {"coupling": None}, "coupling path, not noise"),
    ],
)
def test_another_route_or_coupling_is_never_mixed_into_a_store(name, change, message, tmp_path):
    before = contents(store := copied(name, tmp_path))
    other = dfbm.Ensemble(samples=20, **STORES[name] | change)
    with pytest.raises(FileExistsError, match=message):
        other.to_zarr(store)
    assert contents(store) == before
    other.to_zarr(store, overwrite=True)
    assert attributes(store)["dfbm_format"] == 3 - int(name.split("-")[1])
    assert ("coupling" in attributes(store)) == name.startswith("format-1")


def test_in_format_1_an_attribute_named_coupling_is_the_users(tmp_path):
    root = (store := copied("format-1-long", tmp_path)) / "zarr.json"
    document = json.loads(root.read_text())
    document["attributes"]["coupling"] = 0.25
    root.write_text(json.dumps(document))
    dfbm.Ensemble(samples=9, **STORES["format-1-long"]).to_zarr(store)
    assert attributes(store)["coupling"] == 0.25
