import shutil

import numpy as np
import pytest
import xarray as xr
import zarr

import dfbm
from dfbm.store.location import locate
from dfbm.store.repair import repair
from tests.stores import contents, identities


def flip(path, at=100):
    content = bytearray(path.read_bytes())
    content[min(at, len(content) - 1)] ^= 1
    path.write_bytes(content)


DAMAGE = {
    "deleted": lambda path: path.unlink(),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "emptied": lambda path: path.write_bytes(b""),
    "flipped": flip,
}


@pytest.fixture
def store(tmp_path):
    dfbm.Ensemble([0.3, 0.7], 500, steps=16, seed=1).to_zarr(tmp_path, chunk=110)
    return tmp_path


@pytest.mark.parametrize("key", ["paths/c/1/2/0", "paths/c/0/4/0", "noise/c/3/0", "t/c/0"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_is_an_error_that_names_the_chunk_and_repair_undoes_it(store, key, damage):
    whole, untouched = contents(store), identities(store)
    DAMAGE[damage](store / key)
    for read in (lambda: dfbm.open_zarr(store).compute(), lambda: dfbm.verify(store)):
        with pytest.raises(ValueError, match=f"chunk {key} of .*dfbm repair"):
            read()
    assert repair(locate(store)) == [key]
    assert contents(store) == whole
    del untouched[store / key]
    assert identities(store).items() >= untouched.items()


def test_a_chunk_deleted_after_opening_is_an_error_too(store):
    opened = dfbm.open_zarr(store)
    (store / "paths/c/0/1/0").unlink()
    with pytest.raises(ValueError, match=r"paths/c/0/1/0 .* is missing"):
        opened.paths.mean().compute()


def test_a_chunk_stored_twice_is_noticed_and_repaired(store):
    whole = contents(store)
    shutil.copy(store / "paths/c/1/0/0", store / "paths/c/1/3/0")
    report = dfbm.verify(store)
    assert [verdict.passed for verdict in report.verdicts] == [True, False]
    assert "sample 330 repeats sample 0" in str(report)
    assert repair(locate(store)) == ["paths/c/1/3/0"]
    assert contents(store) == whole


def test_a_lost_variable_is_repaired(store):
    whole = contents(store)
    shutil.rmtree(store / "noise")
    shutil.rmtree(store / "H")
    assert "noise/zarr.json" in repair(locate(store))
    assert contents(store) == whole
    assert repair(locate(store)) == []


@pytest.mark.parametrize(
    ("old", "new"),
    [('"seed": "1"', '"seed": "3"'), ('"samples": 500', '"samples": 400'), ("}", "")],
)
def test_a_changed_description_is_refused(store, old, new):
    root = store / "zarr.json"
    root.write_text(root.read_text().replace(old, new, 1))
    for action in (dfbm.open_zarr, lambda s: repair(locate(s))):
        with pytest.raises(ValueError, match="is damaged"):
            action(store)


def test_a_copy_made_by_xarray_is_not_taken_for_a_damaged_store(store, tmp_path_factory):
    copy = tmp_path_factory.mktemp("copy") / "half.zarr"
    xr.open_zarr(store).isel(sample=slice(220)).to_zarr(copy, consolidated=False)
    before = contents(copy)
    with pytest.raises(ValueError, match="rewritten by another program"):
        repair(locate(copy))
    assert contents(copy) == before
    assert dfbm.verify(copy).samples == 220


def test_a_note_added_with_zarr_is_no_damage(store):
    zarr.open_array(store / "paths").attrs["note"] = "mine"
    zarr.open_group(store).attrs["note"] = "mine"
    assert repair(locate(store)) == []
    assert dfbm.open_zarr(store).sizes["sample"] == 500


def test_a_store_of_own_noise_is_repaired_from_that_noise(tmp_path):
    ensemble = dfbm.Ensemble(0.3, 50, noise=np.random.default_rng(0).normal(size=(50, 4)), seed=1)
    ensemble.to_zarr(tmp_path, chunk=20)
    whole = contents(tmp_path)
    flip(tmp_path / "paths/c/0/2/0")
    repair(locate(tmp_path))
    assert contents(tmp_path) == whole
    flip(tmp_path / "noise/c/1/0")
    with pytest.raises(ValueError, match="your own noise"):
        repair(locate(tmp_path))
    ensemble.to_zarr(tmp_path)
    assert contents(tmp_path) == whole
