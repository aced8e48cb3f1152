"""The release of format 1 itself, taken from git, against today's code."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

import dfbm
from tests.released import private
from tests.stores import contents

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Consolidated metadata")]
RELEASE = "b271e9b"


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    folder, git = tmp_path_factory.mktemp("release"), ["git", "archive", RELEASE, "dfbm"]
    archive = subprocess.run(git, cwd=Path(__file__).parents[2], capture_output=True)
    if archive.returncode:
        pytest.skip("needs the repository's history")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)

    def call(*arguments):
        command = [sys.executable, "-m", "dfbm", *map(str, arguments)]
        result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
        return result.stdout

    assert call("--version").strip() == "0.1.0"
    return call


def sample(released, store, seed, samples, *options):
    line = f"--hurst 0.3 --steps 4 --order 2 --chunk 20 --seed {seed} --samples {samples}"
    return released("sample", store, *line.split(), *options)


def ensemble(seed, samples):
    return dfbm.Ensemble(0.3, samples, steps=4, order=2, seed=seed)


def write(store, seed, samples=40, overwrite=False):
    return ensemble(seed, samples).to_zarr(store, 20, overwrite, progress=False)


def holds(store, seed, samples):
    return dfbm.open_zarr(store).equals(ensemble(seed, samples).to_xarray())


def test_the_two_take_turns_on_one_store(released, tmp_path):
    write(store := tmp_path / "store", 1, 50)
    assert "PASSED" in released("verify", store)
    assert "nothing to repair" in released("repair", store)
    sample(released, store, 1, 70)
    assert holds(store, 1, 70)
    write(store, 1, 90)
    assert "90 samples" in released("verify", store)
    sample(released, store, 2, 50, "--overwrite")
    assert holds(store, 2, 50)


def test_its_stores_resume_repair_and_outlast_an_added_array(released, tmp_path):
    sample(released, store := tmp_path / "store", 1, 50)
    whole = contents(store)
    assert private.repair(store) == []
    assert contents(store) == whole
    for action in (private.repair, lambda copy: write(copy, 1, 50)):
        shutil.copytree(store, copy := tmp_path / action.__name__)
        (copy / "paths/c/0/1/0").unlink()
        action(copy)
        assert contents(copy).items() >= {k: v for k, v in whole.items() if "/" in k}.items()
        assert holds(copy, 1, 50)

    xr.open_zarr(store).to_zarr(copy := tmp_path / "copy")
    with pytest.raises(ValueError, match="rewritten by another program"):
        write(copy, 2, overwrite=True)

    xr.Dataset({"mine": ("x", [1.0])}).to_zarr(store, mode="a")  # it kept no second description
    for action in (dfbm.open_zarr, lambda store: write(store, 2, overwrite=True)):
        with pytest.raises((ValueError, OSError), match="is lost: to restore it, run the command"):
            action(store)
    write(store, 1, 50)
    assert holds(store, 1, 50)
    assert xr.open_zarr(store).mine.values.item() == 1
