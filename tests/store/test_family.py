"""Stores of the whole family: resumed, grown and repaired, on disk and on S3."""

import json

import numpy as np
import pytest
import xarray as xr

import dfbm
from dfbm.store.location import locate
from dfbm.store.write import repair
from tests.family.members import MEMBERS, RHO, listed, member, subfractional
from tests.stores import contents

QUICK = "listed", "components"


def assert_holds(store, ensemble):
    xr.testing.assert_identical(dfbm.open_zarr(store).compute(), ensemble.to_xarray().compute())


def cases():
    """A bucket holds the same objects as a folder, so CI tries it with two members only."""
    for name in MEMBERS:
        if name in QUICK:
            yield "folder", name
            yield pytest.param("bucket", name, marks=pytest.mark.slow)
        else:
            yield pytest.param("folder", name, marks=pytest.mark.slow)
            yield pytest.param("bucket", name, marks=pytest.mark.calibration)


@pytest.mark.parametrize(("place", "name"), list(cases()), indirect=["place"])
def test_it_grows_resumes_and_is_repaired(name, place):
    member(name, 13).to_zarr(url := place.url("a"), chunk=5)
    for samples in 14, 23:  # within the last chunk, and beyond it
        member(name, samples, seed=None).to_zarr(url)
        assert_holds(url, ensemble := member(name, samples))
    whole = place.objects("a")
    lost, flipped = (max(k for k in whole if k.startswith(f"{v}/c/")) for v in ("paths", "H"))
    place.delete(f"a/{lost}")
    ensemble.to_zarr(url)
    assert place.objects("a") == whole
    place.put(f"a/{flipped}", whole[flipped][::-1])
    assert repair(locate(url), process=ensemble.process) == [flipped]
    assert place.objects("a") == whole


@pytest.mark.parametrize("name", ["uniform", "ramp", "joint", "ou"])
def test_it_is_format_2_and_xarray_reads_it(name, tmp_path):
    ours = member(name, 7).to_zarr(tmp_path, chunk=3)
    theirs = xr.open_zarr(tmp_path)
    assert theirs.attrs["dfbm_format"] == 2
    xr.testing.assert_equal(theirs.paths, ours.paths.drop_vars("sample"))


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("listed", {"hurst": np.where(np.arange(12) == 4, 0.5, listed(12))}, "other hurst"),
        ("listed", {"hurst": dfbm.Uniform(0.1, 0.9)}, "hurst_law unset, not uniform"),
        ("uniform", {"hurst": dfbm.Uniform(0.1, 0.8)}, r"hurst \[0.1, 0.9\], not"),
        ("ramp", {"hurst": lambda t: 0.3}, "other hurst"),
        ("joint", {"correlation": None}, "other correlation"),
        ("each", {"along": "H", "hurst": 0.3, "components": 3}, "along component, not unset"),
        ("ou", {"process": "ou:theta=3.5"}, "theta=3.0, not ornstein_uhlenbeck:theta=3.5"),
        ("own", {"process": subfractional(1.000001)}, "another covariance"),
    ],
)
def test_another_law_is_never_mixed_into_a_store(name, change, message, tmp_path):
    member(name, 9).to_zarr(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(FileExistsError, match=message):
        member(name, 12, **change).to_zarr(tmp_path)
    assert contents(tmp_path) == before
    (other := member(name, 12, **change)).to_zarr(tmp_path, overwrite=True)
    assert_holds(tmp_path, other)


def test_a_store_of_a_users_process_opens_without_it_and_needs_it_for_the_rest(tmp_path):
    member("own", 300).to_zarr(tmp_path)
    assert dfbm.expectation(tmp_path, lambda chunk: chunk.paths[..., -1]).samples == 300
    for needy in dfbm.verify, dfbm.derived.geometric, lambda store: repair(locate(store)):
        with pytest.raises(ValueError, match=r"own process 'Subfractional'.*pass it again"):
            needy(tmp_path)
    with pytest.raises(ValueError, match="the one given has another covariance"):
        repair(locate(tmp_path), process=subfractional(2))
    assert dfbm.verify(tmp_path, process=subfractional()).passed
    assert dfbm.verify(tmp_path, process=subfractional(2)).outcome == "failed"
    assert dfbm.derived.bridge(tmp_path, process=subfractional()).std() > 0.1
    attributes = json.loads((tmp_path / "zarr.json").read_text())["attributes"]
    assert (attributes["process"], attributes["covariance_digest"].split()[1:]) == (
        "Subfractional",
        ["1.0", "0.3", "0.6"],
    )


def test_a_chunk_of_other_samples_is_noticed_whatever_the_scale(tmp_path):
    ensemble = member("own", 40, process=subfractional(1e-20), correlation=RHO)
    ensemble.to_zarr(tmp_path, chunk=20)
    (tmp_path / "paths/c/1/0/0/0").write_bytes((tmp_path / "paths/c/1/1/0/0").read_bytes())
    report = dfbm.verify(tmp_path, process=ensemble.process)
    assert [v.checks[-1].name == "origin" for v in report.verdicts] == [False, False, True, True]


def test_in_format_1_attributes_with_the_familys_names_are_the_users(tmp_path):
    dfbm.Ensemble(0.3, 4, steps=4, seed=1).to_zarr(tmp_path)
    document = json.loads((root := tmp_path / "zarr.json").read_text())
    document["attributes"] |= {"along": "the coast", "components": "many"}
    root.write_text(json.dumps(document))
    dfbm.Ensemble(0.3, 9, steps=4).to_zarr(tmp_path)
    assert json.loads(root.read_text())["attributes"]["along"] == "the coast"
    member("ou", 4).to_zarr(tmp_path, overwrite=True)
    assert_holds(tmp_path, member("ou", 4))
