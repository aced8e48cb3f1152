import shutil

import numpy as np
import pytest
import xarray as xr
import zarr

import dfbm
from dfbm.store.location import locate
from dfbm.store.write import repair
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
@pytest.mark.subsample(3, rest="slow")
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


OTHERS = [{"seed": 2}, {"hurst": [0.3001, 0.7001]}, {"horizon": 1.001}, {"process": "liouville"}]


@pytest.mark.parametrize("other", OTHERS, ids=str)
@pytest.mark.subsample(2, rest="slow")
def test_a_chunk_of_another_ensemble_is_noticed_and_repaired(store, other, tmp_path_factory):
    whole, source, key = contents(store), tmp_path_factory.mktemp("other"), "paths/c/1/2/0"
    options = {"hurst": [0.3, 0.7], "samples": 500, "steps": 16, "seed": 1}
    dfbm.Ensemble(**options | other).to_zarr(source, chunk=110)
    shutil.copy(source / key, store / key)
    opened = dfbm.open_zarr(store)
    for given in (store, opened, opened.paths):
        report = dfbm.verify(given)
        assert [verdict.passed for verdict in report.verdicts] == [True, False]
        assert f"chunk {key} of {store} holds other samples" in str(report)
    for use in (
        lambda: dfbm.expectation(store, lambda chunk: chunk.paths.max("t")),
        lambda: dfbm.Ensemble(**options | {"samples": 600}).to_zarr(store),
    ):
        with pytest.raises(ValueError, match=f"chunk {key} .* holds other samples.*dfbm repair"):
            use()
    assert key in repair(locate(store))
    assert contents(store)[key] == whole[key]
    assert dfbm.verify(store).passed


@pytest.mark.parametrize(
    ("key", "options", "kept"),
    [
        ("noise/c/1/0", {}, None),
        ("brownian/c/2/0", {"brownian": True, "dtype": "float32"}, None),
        ("coefficients/c/0/1/0", {"method": "strong"}, ["coefficients"]),
        ("paths/c/0/1/0", {"noise": "antithetic", "order": 0}, None),
    ],
)
def test_a_foreign_chunk_of_any_variable_is_noticed(key, options, kept, tmp_path):
    for seed in (1, 2):
        ensemble = dfbm.Ensemble(0.3, 90, steps=16, seed=seed, **options)
        ensemble.to_zarr(tmp_path / str(seed), chunk=33, variables=kept)
    assert dfbm.verify(tmp_path / "1").passed
    shutil.copy(tmp_path / "2" / key, tmp_path / "1" / key)
    assert not dfbm.verify(tmp_path / "1").passed
    assert repair(locate(tmp_path / "1")) == [key]


def test_repair_compares_every_sample(store):
    whole = contents(store)
    zarr.open_array(store / "paths")[1, 277, 5] += 0.001
    assert repair(locate(store)) == ["paths/c/1/2/0"]
    assert contents(store) == whole


def test_foreign_noise_is_not_used_to_repair_a_store_of_own_noise(tmp_path):
    for seed in (1, 2):
        noise = np.random.default_rng(seed).normal(size=(50, 4))
        ensemble = dfbm.Ensemble(0.3, 50, steps=8, noise=noise, seed=1)
        ensemble.to_zarr(store := tmp_path / str(seed), chunk=20)
    whole = contents(store)
    shutil.copy(tmp_path / "1/paths/c/0/1/0", store / "paths/c/0/1/0")
    assert not dfbm.verify(store, against="process").passed
    shutil.copy(tmp_path / "1/noise/c/1/0", store / "noise/c/1/0")
    for action in (lambda: dfbm.verify(store, against="process"), lambda: repair(locate(store))):
        with pytest.raises(ValueError, match="not the noise that the store was drawn from"):
            action()
    shutil.rmtree(store / "noise")
    shutil.rmtree(store / "paths")
    ensemble.to_zarr(store)
    assert contents(store) == whole
