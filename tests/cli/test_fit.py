"""`dfbm fit`, and `--given`."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dfbm
from tests.inference.likelihood import dense

DAYS = pd.date_range("2024-01-01", periods=200, name="date")
LOGS = dense.paths(0.3, 1, np.arange(200))[0] / 10


@pytest.fixture
def prices(command):
    pd.Series(np.exp(LOGS), DAYS, name="close").to_csv("prices.csv")
    return dfbm.fit(LOGS)


def test_json_with_a_forecast(command, prices):
    Path("days.csv").write_text("date\n2024-07-19\n2024-07-20\n")
    Path("numbers.txt").write_text("200\n201\n")
    expected = prices.predict([200, 201])
    for times in "+2", "2024-07-19,2024-07-20", "200 --predict 201", "days.csv", "numbers.txt":
        status, out, _ = command(f"fit prices.csv --log --json --predict {times}")
        result = json.loads(out)
        assert status == 0
        assert result["interval"] == pytest.approx(prices.interval, abs=1e-5)
        assert result["predict"]["mean"] == pytest.approx(expected["mean"].values, abs=1e-5)
    assert "days since 2024-01-01" in result["read"]


def test_the_summary_advises_in_flags(command):
    rng = np.random.default_rng(1)
    np.save("noisy.npy", rng.normal(size=(8, 1000)).cumsum(1) + rng.normal(size=(8, 1000)))
    status, out, _ = command("fit noisy.npy")
    assert (status, "does not fit" in out, "try --noise" in out) == (0, True, True)
    assert "No sign against the model" in command("fit noisy.npy --noise --no-drift")[1]
    lines = command("fit noisy.npy --each")[1].splitlines()
    assert lines[-9].split() == ["sample", "hurst", "low", "high", "sigma", "drift", "p_value"]


def test_the_options_of_the_model_have_flags(command):
    steps = np.diff(LOGS)
    np.save("steps.npy", steps)
    flags = "--process arfima:ar1=0 --fixed hurst=0.3,ar1=0.1 --trend --period 7 --noise-values"
    result = json.loads(command(f"fit steps.npy --increments {flags} --json")[1])
    options = {"fixed": {"hurst": 0.3, "ar1": 0.1}, "trend": True, "period": 7, "noise": "values"}
    expected = dfbm.fit(steps, increments=True, process=dfbm.processes.Arfima([0]), **options)
    assert result["aic"] == pytest.approx(expected.aic)
    assert list(result["parameters"]) == ["hurst", "ar1", "sigma", "drift", "trend", "noise"]


@pytest.mark.slow
def test_compare_goes_on_with_the_best(command, prices):
    status, out, _ = command("fit prices.csv --log --compare --predict +1")
    rows = [line.split()[0] for line in out.splitlines()[1:6]]
    assert (status, rows[-1], sorted(rows)) == (0, "bm", ["bm", "fbm", "fou", "ou", "tempered"])
    assert "value_mean" in out
    result = json.loads(command("fit prices.csv --log --compare --json")[1])
    assert [row["process"] for row in result["compare"]] == rows
    assert result["aic"] == result["compare"][0]["aic"]


@pytest.mark.slow
def test_a_users_class_is_fitted_from_a_file(command, prices):
    Path("mine.py").write_text("from tests.inference.likelihood.cases import Mixed")
    status, out, _ = command("fit prices.csv --log --process mine.py:Mixed --each")
    assert (status, out.split()[0]) == (0, "Mixed")
    assert "weight" in out.splitlines()[-2]


@pytest.mark.parametrize(
    "options",
    [
        "--log --predict +5",
        "--each --increments",
        "--log --process ou --fixed hurst=0.5 --period 7",
        "--log --time-column none --fixed hurst=0.3 --predict 2024-08-01",
    ],
)
@pytest.mark.subsample(4, rest="slow")
def test_the_figure(command, prices, options):
    assert command(f"fit prices.csv {options} --plot fit.png")[0] == 0
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit prices.csv --predict soon", "--predict must be numbers"),
        ("fit prices.csv --plot fit.txt", ".png, .svg or .pdf"),
        ("fit prices.csv --fixed 0.5", "as in hurst=0.5"),
        ("fit prices.csv --compare --process ou", "chooses the processes itself"),
        ("fit prices.csv --noise --noise-values", "choose where the error lies"),
        ("fit absent.csv", "absent.csv"),
        ("sample --hurst 0.3 --samples 1 --dry-run --given 1:2:3", "written as in 0.5:1.2"),
        ("sample --hurst 0.3 --samples 1 --dry-run --given-noise 1", "needs --given"),
    ],
)
def test_bad_input(command, prices, line, message):
    status, out, error = command(line)
    assert (status, out, message in error, error.count("\n")) == (2, "", True, 1)


@pytest.mark.parametrize(
    ("option", "text"),
    [
        ("0.5:1.2,1:-1 --given-noise 0.1", ""),
        ("seen.csv --given-noise 0.1", "0.5 1.2\n1 -1\n"),
        ("seen.csv", "t,x,noise\ns,mm,mm\n0.5,1.2,0.1\n1,-1,0.1\n"),
        ("seen.csv", ",x,time,noise\n0,1.2,0.5,0.1\n1,-1,1,0.1\n"),
    ],
)
def test_given(command, option, text):
    Path("seen.csv").write_text(text)
    assert (
        command(f"sample a.npy --hurst 0.3 --samples 500 --steps 8 --seed 1 --given {option}")[0]
        == 0
    )
    ensemble = dfbm.Ensemble(0.3, 500, steps=8, seed=1, given=([0.5, 1], [1.2, -1], 0.1))
    np.testing.assert_array_equal(np.load("a.npy"), ensemble.to_numpy())
    assert command(f"verify a.npy --hurst 0.3 --given {option}")[0] == 0
    assert command("verify a.npy --hurst 0.3")[0] == 1
