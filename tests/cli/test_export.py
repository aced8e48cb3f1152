"""Files from `dfbm sample` and `dfbm export`, read by their usual readers."""

import errno
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import dfbm
from dfbm.files.export import encodings
from dfbm.files.export.output import WholeFile
from tests.stores import contents

RELEASED = Path(__file__).parents[1] / "released"
SMALL = "--hurst 0.3 --samples 5 --steps 4 --seed 1"
SUFFIXES = ["csv", "npy", "nc", "parquet"]
CASES = {
    "one H": ("--hurst 0.3", {"hurst": 0.3}),
    "float32": ("--hurst 0.3 --dtype float32", {"hurst": 0.3, "dtype": "float32"}),
    "several H": ("--hurst 0.3,0.7", {"hurst": [0.3, 0.7]}),
    "components": ("--hurst 0.3,0.7 --components 3", {"hurst": [0.3, 0.7], "components": 3}),
    "along sample": ("--hurst uniform:0.2,0.8", {"hurst": dfbm.Uniform(0.2, 0.8)}),
    "along t": ("--hurst 0.2,0.4,0.6,0.8 --along t", {"hurst": [0.2, 0.4, 0.6, 0.8], "along": "t"}),
    "along component": (
        "--hurst 0.3,0.7 --along component",
        {"hurst": [0.3, 0.7], "along": "component"},
    ),
}


@pytest.fixture
def short_chunks(monkeypatch):
    monkeypatch.setattr("dfbm.compute.sources.stream_chunk", lambda description: 2)


def table_in(name):
    if name.endswith("parquet"):
        return pd.read_parquet(name)
    return pd.read_csv(name, sep="\t" if ".tsv" in name else ",", engine="pyarrow")


def assert_holds(name, dataset, variable="paths"):
    array = dataset[variable].compute()
    if name.endswith("nc"):
        with xr.open_dataset(name) as found:
            dataset.to_netcdf("by_xarray.nc")
            with xr.open_dataset("by_xarray.nc") as expected:
                xr.testing.assert_identical(found, expected)
                assert found[variable].dtype == array.dtype
    elif name.endswith("npy"):
        expected = array.squeeze("H") if array.sizes.get("H") == 1 else array
        assert_array_equal(np.load(name), expected.values, strict=True)
    else:
        last = array.dims[-1]
        has_hurst = "H" in array.coords and "t" not in array["H"].dims and variable == "paths"
        labels = ["H"] * has_hurst + ["sample"] + ["component"] * ("component" in array.dims)
        table = table_in(name)
        assert list(table) == labels + [repr(t) for t in array[last].values.tolist()]
        assert not table.duplicated(labels).any()
        assert len(table) * array.sizes[last] == array.size
        assert {kind.kind for kind in table.dtypes.iloc[len(labels) :]} == {"f"}
        for row in table.to_numpy(float):
            place = dict(zip(labels, row, strict=False))
            path = array.sel({dim: place[dim] for dim in array.dims[:-1]})
            assert_array_equal(row[len(labels) :], path.values)
            assert not has_hurst or place["H"] == path["H"]


@pytest.mark.parametrize("suffix", [*SUFFIXES[:3], pytest.param("parquet", marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.subsample(3, rest="slow")
def test_a_file_holds_every_digit(command, short_chunks, case, suffix):
    line, options = CASES[case]
    ensemble = dfbm.Ensemble(samples=5, steps=4, seed=1, **options)
    assert command(f"sample a.{suffix} {line} --samples 5 --steps 4 --seed 1")[0] == 0
    assert os.listdir() == [f"a.{suffix}"]
    assert_holds(f"a.{suffix}", ensemble.to_xarray())


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(
    "store", ["format-1", pytest.param("format-2-listed", marks=pytest.mark.slow)]
)
def test_a_released_store_is_exported(command, store, suffix):
    shutil.copytree(RELEASED / f"{store}.zarr", "store")
    assert command(f"export store a.{suffix}")[0] == 0
    assert_holds(f"a.{suffix}", dfbm.open_zarr("store"))


def test_a_store_of_coefficients_gives_its_paths(command):
    command(f"sample store {SMALL} --method strong --variables coefficients --chunk 2")
    assert command("export store a.npy")[0] == 0
    expected = dfbm.Ensemble(0.3, 5, steps=4, seed=1, method="strong").to_numpy()
    np.testing.assert_allclose(np.load("a.npy"), expected, atol=1e-12)


@pytest.mark.parametrize("name", ["a.tsv", "a.csv.gz", "a.tsv.gz", "A.CSV"])
def test_other_spellings_of_text(command, short_chunks, name):
    assert command(f"sample {name} {SMALL}")[0] == 0
    assert_holds(name, dfbm.sample(0.3, 5, steps=4, seed=1))


@pytest.mark.parametrize("suffix", ["csv", "npy", "parquet"])
@pytest.mark.parametrize("variable", ["brownian", "noise"])
def test_another_variable_can_be_picked(command, variable, suffix):
    assert command(f"sample a.{suffix} {SMALL} --brownian --order 3 --variable {variable}")[0] == 0
    dataset = dfbm.sample(0.3, 5, steps=4, seed=1, brownian=True, order=3)
    assert_holds(f"a.{suffix}", dataset, variable)


@pytest.mark.slow
def test_netcdf_holds_all_variables_or_those_asked_for(command):
    options = {"steps": 4, "seed": 1, "brownian": True, "method": "strong", "noise": "antithetic"}
    line = "--hurst 0.3 --samples 6 --steps 4 --seed 1 --brownian --method strong"
    command(f"sample a.nc {line} --noise antithetic")
    assert_holds("a.nc", whole := dfbm.sample(0.3, 6, **options))
    command(f"sample b.nc {line} --noise antithetic --variables paths,brownian")
    assert_holds("b.nc", whole[["paths", "brownian"]])


def test_a_brownian_motion_that_is_left_out_is_mentioned(command):
    with pytest.warns(UserWarning, match="--variable brownian"):
        command(f"sample a.csv {SMALL} --brownian")


@pytest.mark.slow
def test_parquet_is_long_past_4097_times_and_names_the_law(command):
    for steps in (4096, 4097):
        command(f"sample {steps}.parquet --hurst 0.3,0.7 --samples 2 --steps {steps} --seed 1")
    assert len(pq.read_schema("4096.parquet")) == 2 + 4097
    table, paths = pd.read_parquet("4097.parquet"), dfbm.sample([0.3, 0.7], 2, steps=4097, seed=1)
    assert list(table) == ["H", "sample", "t", "value"]
    xr.testing.assert_equal(table.set_index(["H", "sample", "t"]).to_xarray().value, paths.paths)
    assert json.loads(pq.read_schema("4097.parquet").metadata[b"dfbm"]) == paths.paths.attrs


def test_parquet_is_written_in_row_groups(command, short_chunks, monkeypatch):
    monkeypatch.setattr(encodings, "_WIDE_GROUP_BYTES", 100)
    command(f"sample a.parquet {SMALL}")
    assert pq.read_metadata("a.parquet").num_row_groups == 2
    assert_holds("a.parquet", dfbm.sample(0.3, 5, steps=4, seed=1))


@pytest.mark.slow
@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(
    ("line", "for_npy"),
    [
        ("--hurst 0.3 --dtype float32", "--hurst 0.3"),
        ("--hurst 0.3,0.7", "--hurst 0.3,0.7"),
        ("--hurst 0.3 --components 2", "--hurst 0.3 --correlation 0"),
        ("--hurst 0.3,0.7 --along component", "--hurst 0.3,0.7 --along component"),
    ],
)
def test_a_file_goes_back_through_verify(command, line, for_npy, suffix):
    command(f"sample a.{suffix} {line} --samples 300 --steps 16 --seed 1")
    status, _, errors = command(f"verify a.{suffix} {for_npy * (suffix == 'npy')}")
    assert status == 0, errors


@pytest.mark.slow
def test_workers_write_the_same_file(command, client):
    command("sample a.csv --hurst 0.3 --samples 5 --steps 4 --seed 1")
    command(f"sample store {SMALL} --chunk 2")
    command("export store b.csv")
    command("export store b.nc")
    with xr.open_dataset("b.nc", lock=False) as found:
        assert_array_equal(found.paths[0], dfbm.Ensemble(0.3, 5, steps=4, seed=1).to_numpy())
    assert_holds("a.csv", dfbm.sample(0.3, 5, steps=4, seed=1))
    assert Path("a.csv").read_bytes() == Path("b.csv").read_bytes()


def test_json_verify_and_dry_run(command):
    line = "sample a.npy --hurst 0.3 --samples 200 --steps 8 --seed 1"
    assert json.loads(command(f"{line} --dry-run --json")[1])["bytes"] == 200 * 9 * 8
    assert os.listdir() == []
    result = json.loads(command(f"{line} --verify --json")[1])
    assert (result["file"], result["store"]) == (os.path.abspath("a.npy"), None)
    assert (result["bytes"], result["passed"]) == (os.path.getsize("a.npy"), True)


def test_the_seed_that_was_drawn_is_told(command):
    seed = int(command("sample a.npy --hurst 0.3 --samples 2 --steps 4")[1].split()[-1])
    assert_array_equal(np.load("a.npy"), dfbm.Ensemble(0.3, 2, steps=4, seed=seed).to_numpy())


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        *[
            (f"a.{end}", "does not write")
            for end in ["txt", "XLSX", "mat", "h5", "npz", "json", "csv.xz", "zarr.zip"]
        ],
        ("absent/a.csv", "there is no folder"),
        ("old.csv", "--overwrite"),
        ("old.csv --dry-run", "--overwrite"),
        ("empty.csv --overwrite", "is a folder"),
        ("full.csv --overwrite", "not a dfbm store"),
        ("pipe.csv --overwrite", "pipe or a device"),
        ("memory://a.csv", "only a store"),
        ("a.csv --variables paths,noise", "holds one variable"),
        ("a.csv --variables brownian", "among paths, noise"),
        ("a.npy --samples 1e15", "not enough disk space"),
    ],
)
def test_refusals_come_before_any_work(command, line, cause):
    os.mkdir("empty.csv"), os.mkdir("full.csv"), os.mkfifo("pipe.csv")
    for name in ("old.csv", "full.csv/mine"):
        Path(name).write_text("mine")
    before = sorted(Path().rglob("*"))
    status, output, errors = command(f"sample {SMALL} {line}")
    assert (status, output, errors.count("\n")) == (2, "", 1)
    assert cause in errors
    assert sorted(Path().rglob("*")) == before
    assert Path("old.csv").read_text() == "mine"


def test_overwrite_replaces_a_file_and_keeps_it_private(command):
    Path("a.csv").touch(0o600)
    assert command(f"sample a.csv {SMALL} --overwrite")[0] == 0
    assert (len(table_in("a.csv")), os.stat("a.csv").st_mode & 0o777) == (5, 0o600)


@pytest.mark.parametrize("name", ["run.csv", "run.txt"])
def test_a_store_with_the_name_of_a_file_still_grows(command, name):
    dfbm.Ensemble(0.3, 3, steps=4, seed=1).to_zarr(name)
    with pytest.warns(UserWarning, match="is a Zarr store"):
        assert command(f"sample {name} {SMALL}")[0] == 0
    assert dfbm.open_zarr(name).sizes["sample"] == 5
    before = contents(Path(name))
    assert command(f"export {name} {name} --overwrite")[0] == 2
    assert contents(Path(name)) == before


@pytest.mark.parametrize("name", ["h0.3", "run.v2", "a.csv.zarr"])
def test_other_names_are_stores(command, name):
    command(f"sample {name} {SMALL}")
    assert dfbm.open_zarr(name).sizes["sample"] == 5


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_damaged_store_leaves_the_old_file(command, suffix):
    command(f"sample store {SMALL} --chunk 2")
    chunk, old = Path("store/paths/c/0/2/0"), Path(f"a.{suffix}")
    chunk.write_bytes(b"\1" + chunk.read_bytes()[1:])
    old.write_text("mine")
    for _ in ("a flipped bit", "a lost chunk"):
        status, _, errors = command(f"export store {old} --overwrite")
        assert (status, "paths/c/0/2/0" in errors) == (2, True)
        assert (sorted(os.listdir()), old.read_text()) == ([old.name, "store"], "mine")
        chunk.unlink(missing_ok=True)


@pytest.mark.parametrize("system", ["usual", "no nameless files", "no links"])
def test_a_file_that_appears_meanwhile_stays(system, tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EPERM, "Operation not permitted")

    if system == "no nameless files":
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    if system == "no links":
        monkeypatch.setattr(os, "link", refuse)
    free, taken = tmp_path / "free", tmp_path / "taken"
    WholeFile(str(free), False).fill(lambda file: file.write(b"ours"))
    with pytest.raises(FileExistsError, match="appeared during the run"):
        WholeFile(str(taken), False).fill(lambda file: taken.write_text("theirs"))
    assert {p.name: p.read_text() for p in tmp_path.iterdir()} == {
        "free": "ours",
        "taken": "theirs",
    }


def test_escape_codes_do_not_reach_the_terminal(command):
    errors = command(f"sample \x1b[31m\x9b/a.csv {SMALL}")[2]
    assert r"\x1b[31m\x9b" in errors
    assert errors.rstrip("\n").isprintable()
