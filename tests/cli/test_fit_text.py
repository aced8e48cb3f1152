"""`dfbm fit` shows users' text as text, and takes their dates as they write them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dfbm

VALUES = np.random.default_rng(3).normal(size=(2, 16)).cumsum(axis=1)
DAYS = pd.bdate_range(end="2024-03-22", periods=16, name="date")


def long_table(column, names):
    table = pd.DataFrame({column: np.repeat(names, 16), "frame": np.tile(range(16), 2)})
    table.assign(x=VALUES.ravel()).to_csv("long.csv", index=False)


@pytest.mark.parametrize("spelling", ["%Y%m%d", "%d.%m.%Y", "%a, %d %b %Y", "%b %d, %Y"])
def test_a_file_of_dates_as_pandas_writes_it(command, spelling):
    pd.Series(VALUES[0], DAYS, name="close").to_csv("prices.csv", date_format=spelling)
    wanted = pd.to_datetime(["2024-03-25", "2024-04-02"]).strftime(spelling)
    pd.DataFrame({"date": wanted}).to_csv("days.csv")
    result = json.loads(command("fit prices.csv --json --predict days.csv")[1])
    assert result["predict"]["t"] == ["2024-03-25", "2024-04-02"]


def test_dates_on_the_command_line(command):
    pd.Series(VALUES[0], DAYS, name="close").to_csv("prices.csv", date_format="%Y%m%d")
    for times in "20240325,20240326", "25-Mar-2024,2024-03-26", "+2":
        lines = command(f"fit prices.csv --predict {times}")[1].splitlines()
        assert [line.split()[0] for line in lines[-2:]] == ["2024-03-25", "2024-03-26"]


def test_a_clock_time_keeps_its_digits(command):
    pd.DataFrame({"t": 1.7e9 + np.arange(16) / 4, "x": VALUES[0]}).to_csv("a.csv", index=False)
    lines = command("fit a.csv --predict +2")[1].splitlines()
    assert [line.split()[0] for line in lines[-2:]] == ["1700000004", "1700000004.25"]


def test_names_are_not_rewritten_as_flags(command):
    pd.DataFrame({"t": range(16), "noise=True": VALUES[0]}).to_csv("a.csv", index=False)
    result = json.loads(command("fit a.csv --json")[1])
    assert result["labels"] == {"column": ["noise=True"]}
    assert "column noise=True" in result["read"]
    assert "column noise=True" in command("fit a.csv")[1]


@pytest.mark.parametrize("column", ["sigma", "hurst", "low", "mean", "std", "t", "sample"])
@pytest.mark.subsample(2, rest="slow")
def test_a_column_named_like_a_result(command, column):
    long_table(column, ["ann", "bob"])
    line = f"fit long.csv --path-column {column} --time-column frame --each --predict 15"
    status, out, _ = command(line)
    assert (status, out.count("ann"), out.count("bob")) == (0, 2, 2)
    result = json.loads(command(f"{line} --json")[1])
    assert result["labels"] == {column: ["ann", "bob"]}
    assert result["predict"]["mean"] == pytest.approx(VALUES[:, -1:])


def test_a_path_column_named_column_stays_beside_the_names_of_the_values(command):
    rows = [
        f"{name},{time},{x},{-x}"
        for name, path in zip(["ann", "bob"], VALUES, strict=True)
        for time, x in enumerate(path)
    ]
    Path("two.csv").write_text("\n".join(["column,t,x,y", *rows]))
    line = "fit two.csv --path-column column --variable x,y --each --json"
    labels = json.loads(command(line)[1])["labels"]
    assert labels == {"column_label": ["ann", "bob"] * 2, "column": ["x", "x", "y", "y"]}


def test_the_name_of_an_output_is_spelled_out(command):
    for name in "a\x1b[2J.zarr", "a\x1b[2J.csv":
        assert r"a\x1b[2J" in command(f"sample {name} --hurst 0.3 --samples 2 --steps 4")[1]


def test_escape_codes_are_spelled_out(command):
    long_table("track\x1b[5m", ["\x1b[2Jann", "b\x07\x9bob"])
    status, out, error = command("fit long.csv --path-column 1 --each --predict +1")
    assert status == 0
    assert (out + error).replace("\n", "").isprintable()
    assert out.count(r"\x1b[2Jann") == 2


def test_info_spells_out_a_process_name(command):
    class Brownian(dfbm.Process):
        name = "A\x1b[2J"

        def covariance(self, hurst, s, t):
            return np.minimum(s, t)

    dfbm.Ensemble(0.5, 2, steps=4, process=Brownian(), seed=1).to_zarr(Path("a.zarr"))
    assert r"A\x1b[2J" in command("info a.zarr")[1]
