import json
import os
import shutil
import warnings
from functools import partial

import numpy as np
import pytest
import xarray as xr
import zarr

import dfbm
from dfbm.store import location
from dfbm.store.write import write_store
from tests.stores import contents, identities


def ensemble(samples=100, **options):
    return dfbm.Ensemble(**{"hurst": [0.3, 0.7], "steps": 16, "seed": 1} | options, samples=samples)


class Stop(BaseException):
    pass


def stop_after(monkeypatch, renames):
    """Stop the writer as it makes its n-th file appear, with the litter that a kill would leave."""
    remaining = iter(range(renames))

    def publish(original, source, target):
        if next(remaining, None) is None:
            shutil.copy(source, source[:-40] + "f" * 32 + ".partial")
            raise Stop
        original(source, target)

    for name in ("replace", "link"):
        monkeypatch.setattr(os, name, partial(publish, getattr(os, name)))


def stopped(monkeypatch, renames, write):
    with monkeypatch.context() as patch:
        stop_after(patch, renames)
        try:
            write()
        except Stop:
            return True
    return False


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"order": 0, "dtype": "float32", "seed": 2**64 - 1},
        {"steps": None, "times": [0.1, 0.7, 0.75], "brownian": True, "noise": "antithetic"},
        {"method": "strong", "process": "liouville", "noise": "sobol"},
        {"hurst": np.linspace(0.1, 0.9, 40), "order": 2},
    ],
)
def test_a_store_holds_the_ensemble_and_plain_xarray_opens_it(options, tmp_path):
    expected = ensemble(**options).to_xarray().compute()
    assert ensemble(**options).to_zarr(tmp_path, chunk=33).identical(expected)
    assert dfbm.open_zarr(tmp_path).identical(expected)
    with warnings.catch_warnings(action="error"):
        plain = xr.open_zarr(tmp_path).compute()
    assert plain.equals(expected.drop_vars("sample"))
    assert plain.attrs.items() >= expected.attrs.items()
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "paths")[:], expected.paths)


def test_a_stop_at_any_write_resumes_to_the_same_bytes(tmp_path, monkeypatch):
    ensemble().to_zarr(tmp_path / "whole", chunk=60)
    renames, store = 0, tmp_path / "store"
    while stopped(monkeypatch, renames, lambda: ensemble().to_zarr(store, chunk=60)):
        if renames < 17:  # after that, only the backup of the description is behind
            with pytest.raises(ValueError, match=r"unfinished|not a dfbm store"):
                dfbm.open_zarr(store)
        before = identities(store)
        ensemble().to_zarr(store, chunk=60)
        assert contents(store) == contents(tmp_path / "whole")
        assert identities(store).items() >= before.items()
        shutil.rmtree(store)
        renames += 1
    assert renames == 18  # two roots and backups, five documents, three coordinates, six chunks


@pytest.mark.parametrize("renames", range(8))
@pytest.mark.subsample(2, rest="slow")
def test_growth_keeps_the_old_chunks_even_if_it_is_stopped(renames, tmp_path, monkeypatch):
    store = tmp_path / "store"
    ensemble(100).to_zarr(store, chunk=60)
    before = identities(store)
    assert stopped(monkeypatch, renames, lambda: ensemble(170).to_zarr(store))
    if renames % 2:  # the growth is called off, and then asked for again
        assert ensemble(100).to_zarr(store).equals(ensemble(100).to_xarray())
    ensemble(170).to_zarr(store)
    ensemble(170).to_zarr(tmp_path / "whole", chunk=60)
    assert contents(store) == contents(tmp_path / "whole")
    assert identities(store).items() >= before.items()


def test_fewer_samples_never_cut_a_store(tmp_path, monkeypatch):
    assert stopped(monkeypatch, 13, lambda: ensemble(100).to_zarr(tmp_path, chunk=30))
    with pytest.raises(ValueError, match="unfinished store of 100 samples"):
        ensemble(10).to_zarr(tmp_path)
    with pytest.raises(ValueError, match=r"unfinished: \d of 4 chunks \(\d+ of 100 samples\)"):
        dfbm.verify(tmp_path)
    ensemble(100).to_zarr(tmp_path)
    before = contents(tmp_path)
    assert ensemble(10).to_zarr(tmp_path).sizes["sample"] == 100
    assert contents(tmp_path) == before


def test_an_unset_seed_continues_with_the_stored_one(tmp_path):
    first, again = ensemble(seed=None), ensemble(200, seed=None)
    first.to_zarr(tmp_path)
    assert "drawn at first use" in repr(again)
    assert again.plan().chunks == 1
    again.to_zarr(tmp_path)
    assert again.seed == first.seed
    seen = ensemble(seed=None)
    assert seen.seed != first.seed
    with pytest.raises(FileExistsError, match="seed"):
        seen.to_zarr(tmp_path)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"seed": 2}, "seed 1, not 2"),
        ({"hurst": 0.3}, "hurst"),
        ({"order": 8}, "order 64, not 8"),
        ({"dtype": "float32"}, "dtype"),
        ({"steps": None, "times": np.linspace(0, 1, 17) ** 2}, "other times"),
        ({"noise": np.ones((100, 64))}, "noise random, not user"),
    ],
)
def test_another_ensemble_is_left_alone_unless_it_is_overwritten(options, named, tmp_path):
    store = tmp_path / "store"
    ensemble().to_zarr(store, chunk=10)
    (store / "notes.txt").write_text("mine")
    before = contents(store)
    with pytest.raises(FileExistsError, match=f"different ensemble.*{named}"):
        ensemble(**options).to_zarr(store)
    assert contents(store) == before
    ensemble(**options).to_zarr(store, overwrite=True)
    ensemble(**options).to_zarr(tmp_path / "fresh")
    assert contents(store) == contents(tmp_path / "fresh") | {"notes.txt": before["notes.txt"]}


@pytest.mark.parametrize("renames", [2, 3, 4, 14])
def test_a_stopped_overwrite_goes_on_and_never_mixes_ensembles(renames, tmp_path, monkeypatch):
    store = tmp_path / "store"
    ensemble().to_zarr(store)
    assert stopped(monkeypatch, renames, lambda: ensemble(seed=2).to_zarr(store, overwrite=True))
    with pytest.raises(ValueError, match="unfinished"):
        dfbm.open_zarr(store)
    before = identities(store)
    ensemble(seed=2).to_zarr(store, overwrite=True)
    ensemble(seed=2).to_zarr(tmp_path / "fresh")
    assert contents(store) == contents(tmp_path / "fresh")
    assert identities(store).items() >= before.items()


@pytest.mark.parametrize("kind", ["folder", "zarr", "copy", "file"])
@pytest.mark.parametrize("overwrite", [False, True])
def test_what_is_not_a_dfbm_store_is_never_touched(kind, overwrite, tmp_path):
    target = tmp_path / "target"
    if kind == "folder":
        (target / "paths").mkdir(parents=True)
        (target / "paths" / "thesis.tex").write_text("years of work")
    elif kind == "file":
        target.write_text("years of work")
    else:
        data = ensemble().to_xarray() if kind == "copy" else xr.Dataset({"paths": ("t", [1.0])})
        data.to_zarr(target, consolidated=False)
    before = contents(tmp_path)
    with pytest.raises((FileExistsError, ValueError), match=r"not a dfbm store|is a file"):
        ensemble().to_zarr(target, overwrite=overwrite)
    assert contents(tmp_path) == before


def test_a_store_that_changes_while_a_run_waits_is_left_alone(tmp_path):
    ensemble().to_zarr(tmp_path)
    waiting = ensemble(200)._run.write_plan(location.locate(tmp_path), None, False, None)
    ensemble(seed=2).to_zarr(tmp_path, overwrite=True)
    before = contents(tmp_path)
    with pytest.raises(FileExistsError, match="another run changed"):
        write_store(location.locate(tmp_path), waiting, None, False)
    assert contents(tmp_path) == before


def test_a_dataset_opened_before_an_overwrite_does_not_read_the_new_store(tmp_path):
    old = ensemble().to_zarr(tmp_path)
    ensemble(seed=2).to_zarr(tmp_path, overwrite=True)
    with pytest.raises(ValueError, match="replaced"):
        old.compute()


def test_a_run_that_cannot_fit_the_disk_is_refused_before_it_starts(tmp_path):
    with pytest.raises(OSError, match=r"not enough disk space.*8\.71 PB"):
        dfbm.Ensemble(0.3, 10**12).to_zarr(tmp_path / "store")
    assert not (tmp_path / "store").exists()


def test_a_store_of_coefficients_is_small_and_still_offers_paths(tmp_path):
    series = ensemble(steps=1024, method="weak", order=16, horizon=3.0)
    series.to_zarr(tmp_path, variables=["coefficients"])
    size = sum(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file())
    assert size < 2 * 100 * 16 * 8 + 20_000
    opened = dfbm.open_zarr(tmp_path)
    assert set(opened.data_vars) == {"paths", "coefficients"}
    assert opened.paths.chunks
    np.testing.assert_allclose(opened.paths, series.to_numpy(), atol=1e-12)
    assert dfbm.verify(tmp_path).passed


@pytest.mark.parametrize("variables", [["coefficients"], ["noise"], [], ["path"], 3])
def test_variables_must_give_paths(variables, tmp_path):
    with pytest.raises((ValueError, TypeError), match="variables must"):
        ensemble().to_zarr(tmp_path, variables=variables)


def test_a_newer_format_is_refused_by_name_and_is_not_overwritten(tmp_path):
    ensemble().to_zarr(tmp_path)
    root = json.loads((tmp_path / "zarr.json").read_text())
    root["attributes"]["dfbm_format"] = 4
    (tmp_path / "zarr.json").write_text(json.dumps(root))
    for action in (dfbm.open_zarr, dfbm.verify, lambda s: ensemble().to_zarr(s, overwrite=True)):
        with pytest.raises(ValueError, match=r"store format 4.*upgrade"):
            action(tmp_path)
