"""What users put in, beside or in the place of a store."""

import json
import shutil
import warnings

import numpy as np
import pytest
import xarray as xr
import zarr

import dfbm
from tests.store.runs import ensemble, repair_url, undisturbed, write
from tests.stores import contents

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
OPENERS = pytest.mark.parametrize("opened", [dfbm.open_zarr, xr.open_zarr], ids=["dfbm", "xarray"])
CHANGES = [
    lambda store: write(store, 1),
    lambda store: write(store, 1, 80),
    lambda store: write(store, 1, overwrite=True),
    lambda store: write(store, 2, overwrite=True),
    repair_url,
]


@pytest.fixture
def store(tmp_path):
    write(tmp_path / "store", 1, 50)
    return tmp_path / "store"


@pytest.mark.parametrize(
    "names",
    [
        ["run[0-9]", "run*", "run?", "**"],
        ["run 1", "run1 ", "r%75n1", "a+b#c&d", "{é,::,'}", "run"],
    ],
    ids=["patterns", "others"],
)
@pytest.mark.subsample(2, rest="slow")
def test_a_name_is_never_a_pattern(place, names):
    for key, content in undisturbed(3).items():
        place.put(f"run1/{key}", content)
    for name in names:
        write(place.url(name), 1)
        stored = write(place.url(name), 2, overwrite=True)
        assert stored.equals(ensemble(2).to_xarray())
        assert place.objects(name) == undisturbed(2)
    assert place.objects("run1") == undisturbed(3)


def test_another_file_system_takes_names_literally_too():
    write("memory://runs/run1", 3)
    write("memory://runs/run[0-9]", 1)
    assert write("memory://runs/run[0-9]", 2, 70, overwrite=True).equals(
        ensemble(2, 70).to_xarray()
    )
    assert repair_url("memory://runs/run1") == []
    assert dfbm.open_zarr("memory://runs/run1").equals(ensemble(3).to_xarray())


def test_an_overwrite_keeps_a_users_files_among_the_arrays(place):
    write(place.url("a"), 1)
    mine = dict.fromkeys(["paths/notes.txt", "paths/c/0/plot.png", "H/x", "paths2/c/0"], b"mine")
    mine[f"download.{'0' * 32}.partial"] = b"mine"
    for key, content in mine.items():
        place.put(f"a/{key}", content)
    write(place.url("a"), 2, overwrite=True)
    assert place.objects("a") == undisturbed(2) | mine


@pytest.mark.parametrize("linked", ["paths", "paths/c", "noise/c/1/0"])
def test_an_overwrite_does_not_delete_through_a_link(store, linked):
    before, view = contents(store), shutil.copytree(store, store.parent / "view")
    (shutil.rmtree if (view / linked).is_dir() else type(view).unlink)(view / linked)
    (view / linked).symlink_to(store / linked)
    assert write(view, 2, overwrite=True).equals(ensemble(2).to_xarray())
    assert contents(store) == before


def doubled(data):
    data.paths.values *= 2
    return data


def one_value_changed(data):
    data.paths.values[0, 27, 2] += 0.01
    return data


@pytest.mark.parametrize("consolidated", [True, False])
@pytest.mark.parametrize(
    "edit", [doubled, one_value_changed, lambda data: data.assign(paths=data.paths + 1)]
)
@pytest.mark.subsample(2, rest="slow")
def test_a_changed_copy_is_the_users(store, edit, consolidated):
    copy = store.parent / "copy"
    edit(xr.open_zarr(store).load()).to_zarr(copy, consolidated=consolidated)
    before = contents(copy)
    for action in [*CHANGES[1:], dfbm.open_zarr, lambda store: write(store, 1, 50)]:
        with pytest.raises(ValueError, match="rewritten by another program"):
            action(copy)
    assert contents(copy) == before
    assert dfbm.verify(copy).samples == 50


def test_an_unchanged_copy_opens_but_is_the_users_too(store):
    xr.open_zarr(store).to_zarr(copy := store.parent / "copy")
    assert dfbm.open_zarr(copy).equals(ensemble(1, 50).to_xarray())
    with pytest.raises(ValueError, match="will not change it"):
        write(copy, 2, overwrite=True)


@OPENERS
@pytest.mark.parametrize("edit", [doubled, one_value_changed])
def test_paths_that_are_changed_in_place_are_the_users(store, opened, edit):
    edit(opened(store).load()).drop_vars("sample", errors="ignore").to_zarr(store, mode="a")
    before = contents(store)
    for action in [*CHANGES[1:], dfbm.open_zarr, dfbm.verify]:
        with pytest.raises(ValueError, match="another program has written other values"):
            action(store)
    assert contents(store) == before
    shutil.rmtree(store / "paths")
    repair_url(store)
    assert dfbm.open_zarr(store).equals(ensemble(1, 50).to_xarray())


def test_samples_that_a_user_appended_are_not_taken_for_ours(store):
    xr.open_zarr(store).load().to_zarr(store, append_dim="sample")
    before = contents(store)
    for action in [*CHANGES[1:], dfbm.open_zarr]:
        with pytest.raises(ValueError, match="rewritten by another program"):
            action(store)
    assert contents(store) == before


@OPENERS
def test_a_statistic_can_be_put_beside_the_data(place, opened):
    write(url := place.url("a"), 1, 50)
    result = opened(url).paths.var("sample").compute().to_dataset(name="variance")
    result.assign_attrs(author="me", times="three", scale=np.nan).to_zarr(url, mode="a")
    result.to_zarr(url, group="results/first", mode="a")
    assert dfbm.open_zarr(url).identical(ensemble(1, 50).to_xarray())
    assert dfbm.verify(url).passed
    for seed, options in [(1, {}), (2, {"overwrite": True})]:
        assert write(url, seed, 70, **options).identical(ensemble(seed, 70).to_xarray())
        plain = xr.open_zarr(url)
        assert (plain.sizes["sample"], plain.attrs["seed"], plain.author) == (70, str(seed), "me")
        np.testing.assert_array_equal(plain["variance"], result["variance"])
        assert zarr.open_group(url, mode="r")["results/first/variance"].shape == (1, 5)


@OPENERS
def test_saving_a_whole_dataset_again_does_not_spoil_growth(store, opened):
    """xarray fills the padding of the last chunk with NaN."""
    data = opened(store).load()
    data.assign(peak=data.paths.max("t")).to_zarr(store, mode="a")
    assert dfbm.verify(store).passed
    with pytest.warns(UserWarning, match=r"drop_variables=\['peak'"):
        assert write(store, 1, 55).equals(ensemble(1, 55).to_xarray())
    np.testing.assert_array_equal(zarr.open_group(store)["peak"][:], data.paths.max("t"))


def test_attributes_from_earlier_or_from_another_store_do_not_relabel_it(store):
    write(other := store.parent / "other", 2, 70)
    results = [xr.open_zarr(s).mean("sample", keep_attrs=True).compute() for s in (store, other)]
    write(store, 1, 70)
    for result in results:
        result.rename(paths="mean").drop_vars("noise").to_zarr(store, mode="a")
        assert dfbm.open_zarr(store).identical(ensemble(1, 70).to_xarray())
    assert repair_url(store) == []
    assert json.loads((store / "zarr.json").read_text())["attributes"]["seed"] == "1"


def test_growth_keeps_the_attributes_that_a_user_added(store):
    zarr.open_group(store).attrs["project"] = "mine"
    zarr.open_array(store / "paths").attrs["units"] = "m"
    with warnings.catch_warnings(action="error"):
        write(store, 1, 70)
    plain = xr.open_zarr(store)
    assert (plain.project, plain.paths.units, plain.sizes["sample"]) == ("mine", "m", 70)


def test_a_users_array_is_not_overwritten_for_its_name(store):
    xr.Dataset({"brownian": ("x", [1.0])}).to_zarr(store, mode="a")
    before = contents(store)
    with pytest.raises(FileExistsError, match="'brownian', which dfbm did not write"):
        write(store, 2, overwrite=True, brownian=True)
    assert contents(store) == before


def test_a_lost_root_is_restored_from_the_record(store):
    (store / "zarr.json").unlink()
    with pytest.raises(ValueError, match=r"copy H/dfbm\.json to zarr\.json"):
        dfbm.open_zarr(store)
    shutil.copy(store / "H/dfbm.json", store / "zarr.json")
    assert dfbm.open_zarr(store).identical(ensemble(1, 50).to_xarray())
