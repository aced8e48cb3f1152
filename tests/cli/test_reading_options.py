"""The options that say how to read a file, and those that may be repeated."""

import json

import numpy as np
import pandas as pd
import pytest

from dfbm.files.path_data import open_paths
from tests.files.known import fbm

DAYS = np.array([0, 1, 2, 4, 7])


@pytest.mark.parametrize(
    "line",
    [
        "sample --samples 50 --steps 4 --seed 1 --verify --json",
        "verify both.npy --json",
        "errors --order 4 --json",
    ],
)
def test_a_repeated_hurst_gives_both(command, line):
    np.save("both.npy", [fbm(50, np.arange(5) / 4, hurst) for hurst in (0.3, 0.7)])
    status, out, _ = command(f"{line} --hurst 0.3 --hurst 0.7")
    assert status == 0
    assert json.loads(out) == json.loads(command(f"{line} --hurst 0.3,0.7")[1])
    assert json.loads(out) != json.loads(command(f"{line} --hurst 0.7")[1] or "0")


def test_options_name_the_columns_and_the_spelling(command, tmp_path):
    days = (pd.Timestamp("2024-01-02") + pd.to_timedelta(DAYS, "D")).strftime("%d/%m/%Y")
    table = pd.DataFrame({"who": np.repeat(range(400), 5), "when": np.tile(days, 400)})
    table = table.assign(a=fbm(400, DAYS / 7).ravel(), b=fbm(400, DAYS / 7, seed=2).ravel(), c=0.5)
    table.to_csv("t.csv", index=False)
    options = "--path-column who --time-column when --variable a --variable b"
    status, _, error = command(f"verify t.csv --hurst 0.3 {options}")
    assert (status, "--date-format" in error) == (2, True)
    status, out, _ = command(f"verify t.csv --hurst 0.3 {options} --date-format %d/%m/%Y --json")
    assert status == 0
    assert json.loads(out)["read"].startswith("800 paths at 5 times from 0 to 1; values from col")
    assert command(f"plot t.csv t.png {options} --date-format %d/%m/%Y")[0] == 0
    assert (tmp_path / "t.png").read_bytes().startswith(b"\x89PNG")


def test_the_times_of_a_file_forgive_rounding(command):
    np.save("paths.npy", paths := fbm(3, np.arange(101) / 100))
    read = open_paths("paths.npy", {}).paths
    np.testing.assert_array_equal(read.sel(t=0.35), paths[:, 35])
    assert read.sel(t=slice(0, 0.35)).sizes["t"] == 36


@pytest.mark.parametrize("marks", ["--missing -99.99 --missing M", "--missing=-99.99,M"])
def test_marks_for_missing_values(command, marks):
    values = (300 + fbm(1, np.arange(200))[0]).round(2).astype(object)
    values[[5, 50]] = [-99.99, "M"]
    pd.Series(values, pd.date_range("2020", periods=200)).to_csv("t.csv")
    status, out, _ = command(f"fit t.csv {marks} --json")
    assert (status, json.loads(out)["steps"]) == (0, 197)


def test_a_refusal_shows_the_first_rows_on_lines_of_their_own(command):
    pd.DataFrame({"Open": [1.5, 2.5], "Volume": [10, 20]}).to_csv("t.csv", index=False)
    status, _, error = command("fit t.csv")
    assert status == 2
    assert [line.split() for line in error.splitlines()[1:4]] == [
        ["column", "1", "2"],
        ["header", "Open", "Volume"],
        ["row", "1", "1.5", "10"],
    ]
