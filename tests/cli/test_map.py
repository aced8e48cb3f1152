"""`--map`, and the commands on a mapped store. Expected values are NumPy's, from the paths."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dfbm
from tests.stores import contents

RUN = "--hurst 0.3,0.7 --samples 30 --steps 8 --seed 1"
OWN = """
import numpy as np
import xarray as xr
LEVEL = 30
def rare(data):
    return data.paths.max("t") > LEVEL
def size(data):
    return abs(data.paths)
def several(data):
    end = data.paths.isel(t=-1)
    strikes = xr.DataArray([0.0, 0.5], {"strike": ["low, even", "high"]})
    never = xr.where(end > 0, np.inf, np.nan)
    return xr.Dataset({"call": (end - strikes).clip(0), "up": end > 0, "never": never})
"""


@pytest.fixture
def paths(command):
    Path("own.py").write_text(OWN)
    return dfbm.Ensemble([0.3, 0.7], 30, steps=8, seed=1).to_numpy()


def test_a_built_in_is_stored_shown_extended_and_repaired_by_its_name(command, paths):
    pilot = RUN.replace("30", "20")
    assert command(f"sample s {pilot} --chunk 8 --map crosses:level=0.5,1")[0] == 0
    assert command(f"sample s {RUN.removesuffix('--seed 1')} --map crosses:level=[0.5,1]")[0] == 0
    reached = paths.max(axis=-1)[..., None] >= [0.5, 1]
    np.testing.assert_array_equal(dfbm.open_zarr("s")["value"], reached)
    text = command("info s")[1]
    assert "functional  crosses:level=[0.5,1]" in text
    assert "value (H, sample, level) bool" in text
    assert json.loads(command("info s --json")[1])["functional"] == "crosses:level=[0.5,1]"
    whole = contents("s")
    Path("s/value/c/1/2/0").write_bytes(b"rubbish")
    assert command("repair s")[:2] == (0, "s: repaired value/c/1/2/0\n")
    assert contents("s") == whole


def test_a_chain_with_a_users_function_needs_it_again(command, paths):
    line = f"sample s {RUN} --chunk 8 --map own.py:size --map maximum"
    assert command(line)[0] == 0
    np.testing.assert_array_equal(dfbm.open_zarr("s")["value"], np.abs(paths).max(axis=-1))
    assert "size (your own) | maximum" in command("info s")[1]
    whole = contents("s")
    Path("moved.py").write_text(f"# a comment\n{OWN}")
    for again in (line, "repair s --map moved.py:size", "repair s --map own:size --map maximum"):
        Path("s/value/c/0/1").unlink()
        assert command(again)[0] == 0
        assert contents("s") == whole
    for refused, cause in {
        "repair s": "give --map FILE.py:size",
        "repair s --map own.py:rare": "the function size, not rare",
        f"sample s {RUN}": "your size | maximum, not the paths themselves",
        "verify s": "no law to test",
    }.items():
        status, _, message = command(refused)
        assert (status, cause in message) == (2, True), message
    assert contents("s") == whole


def test_a_dry_run_plans_and_notices_a_changed_function(command, paths):
    line = f"sample s {RUN} --map own.py:rare"
    assert "60 B of value" in command(f"{line} --dry-run")[1]
    assert not Path("s").exists()
    command(line)
    Path("own.py").write_text(OWN.replace("30", "40"))
    assert "another function rare: LEVEL 30, not 40" in command(f"{line} --dry-run")[2]


@pytest.mark.subsample(2, rest="slow")
@pytest.mark.parametrize("suffix", ["csv", "tsv.gz", "parquet", "nc"])
def test_a_dataset_is_exported_whole(suffix, command, paths):
    assert command(f"sample s {RUN} --chunk 8 --map own.py:several")[0] == 0
    assert command(f"export s stored.{suffix}")[0] == 0
    assert command(f"sample drawn.{suffix} {RUN} --map own.py:several")[0] == 0
    for file in (f"stored.{suffix}", f"drawn.{suffix}"):
        if suffix == "nc":
            xr.testing.assert_identical(xr.load_dataset(file), dfbm.open_zarr("s").compute())
            assert "no law to test" in command(f"verify {file}")[2]
            continue
        separator = "," if suffix == "csv" else "\t"
        if suffix == "parquet":
            table = pd.read_parquet(file)
        else:
            table = pd.read_csv(file, sep=separator, engine="pyarrow")
        end = paths[..., -1].T.ravel()
        expected = {
            "H": np.tile([0.3, 0.7], 30),
            "sample": np.repeat(range(30), 2),
            "call[strike=low, even]": end.clip(0),
            "call[strike=high]": (end - 0.5).clip(0),
            "up": end > 0,
            "never": np.where(end > 0, np.inf, np.nan),
        }
        pd.testing.assert_frame_equal(table, pd.DataFrame(expected), check_exact=True)


def test_npy_takes_one_variable_and_mapped_paths_are_a_table_of_times(command, paths):
    assert "choose one with --variable" in command(f"sample a.npy {RUN} --map own.py:several")[2]
    assert command(f"sample a.npy {RUN} --map own.py:several --variable up")[0] == 0
    np.testing.assert_array_equal(np.load("a.npy"), paths[..., -1] > 0, strict=True)
    assert command(f"sample b.csv {RUN} --map own.py:size")[0] == 0
    table = pd.read_csv("b.csv", index_col=["H", "sample"], engine="pyarrow")
    assert list(map(float, table.columns)) == list(np.arange(9) / 8)
    np.testing.assert_array_equal(table.loc[0.7], np.abs(paths[1]))


@pytest.mark.parametrize(
    ("options", "keywords", "header"),
    [
        ("--hurst 0.3 --components 2", {"components": 2}, ["H", "sample", "component", "value"]),
        (
            "--hurst uniform:0.2,0.8 --along sample",
            {"hurst": dfbm.Uniform(0.2, 0.8), "along": "sample"},
            ["H", "sample", "value"],
        ),
    ],
)
def test_a_row_is_labelled_as_a_path_is(options, keywords, header, command):
    line = f"{options} --samples 5 --steps 8 --seed 1 --map maximum"
    assert command(f"sample a.csv {line}")[0] == command(f"sample a.nc {line}")[0] == 0
    table = pd.read_csv("a.csv", engine="pyarrow")
    run = dfbm.Ensemble(samples=5, steps=8, seed=1, **{"hurst": 0.3} | keywords)
    assert list(table) == header
    np.testing.assert_array_equal(table["value"], run.to_numpy().max(axis=-1).ravel())
    np.testing.assert_array_equal(xr.load_dataset("a.nc")["value"].values.ravel(), table["value"])
    np.testing.assert_array_equal(table["H"].unique(), run.to_xarray()["H"])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("s --map maximun", "maximum"),
        ("s --map first_passage", "first_passage:level=1"),
        ("s --map first_passage:1", "first_passage:level=1"),
        ("s --map msd:lags=99", "at most the 8 steps"),
        ("s --map own.py", "own.py:NAME"),
        ("s --map own.py:LEVEL", "no function named LEVEL"),
        ("s --map absent.py:f", "absent.py"),
        ("s --map maximum --map maximum", "needs paths"),
        ("s --map maximum --verify", "no law to test"),
        ("s --map maximum --variables paths", "among value"),
        ("--map maximum", "give a STORE or a FILE"),
    ],
)
def test_bad_input_writes_nothing(options, cause, command, paths):
    status, _, message = command(f"sample {RUN} {options}")
    assert (status, cause in message) == (2, True), message
    assert not Path("s").exists()
