"""`dfbm fit` on the tracks of particles."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dfbm.cli.fit_flags import keywords_to_flags
from tests.plot.particles import long_table, sped_up, walks


@pytest.fixture
def mixed(command):
    """Six tracks with D = ½ and two with D = 50."""
    values = walks(8, 60)
    values[6:] *= 10
    long_table(values).to_csv("a.csv", index=False)


@pytest.fixture
def changing(command):
    """Three tracks, of which the second has D = 5,000 after frame 30."""
    values = walks(3, 61)
    values[1] = sped_up(values[1], 30, 100)
    table = long_table(values)
    table.to_csv("a.csv", index=False)
    return table


def read_table(lines):
    return pd.read_csv(io.StringIO("\n".join(lines)), sep=r"\s+")


def test_a_row_for_each_track(command, mixed):
    status, out, _ = command("fit a.csv --each-track")
    table = read_table(out.splitlines()[-9:])
    assert (status, list(table["particle"])) == (0, [f"p{number}" for number in range(8)])
    assert list(table["D"]) == pytest.approx([0.5] * 6 + [50] * 2, rel=0.5)
    assert list(table["alpha"]) == pytest.approx(2 * table["hurst"], rel=1e-3)
    assert table.eval("hurst_low < hurst < hurst_high and sigma_low < sigma < sigma_high").all()


@pytest.mark.parametrize(
    ("line", "shape"),
    [
        ("--each a.csv", (16,)),
        ("--drift a.csv", (16,)),
        ("--each track a.csv", (8, 2)),
        ("a.csv --each=track --drift=shared", (2,)),
        ("--drift shared a.csv --each track", (2,)),
        ("--shared-drift a.csv", (2,)),
    ],
)
def test_spellings(command, mixed, line, shape):
    result = json.loads(command(f"fit {line} --fixed hurst=0.5 --json")[1])
    assert np.shape(result["drift"]) == shape
    if "track" in line:
        assert len(result["sigma"]) == 8


def test_a_source_named_like_the_word_of_a_flag(command):
    np.savetxt("track", walks(3, 30, 1)[:, 0])
    assert "each of 3 paths" in command("fit --each track")[1]
    assert "each of 3 tracks" in command("fit --each track track")[1]


def test_the_advice_leads_to_the_populations(command, mixed):
    assert "try --populations auto, or --each-track" in command("fit a.csv")[1]
    status, out, _ = command("fit a.csv --populations auto --fixed hurst=0.5 --plot a.svg")
    assert (status, list(read_table(out.splitlines()[-9:])["population"])) == (0, [0] * 6 + [1] * 2)
    assert "D of 2 populations" in Path("a.svg").read_text(encoding="utf-8")


def test_changes_from_standard_input_with_a_figure(command, changing, monkeypatch):
    text = changing.replace({"p1": "p\x1b"}).to_csv(index=False)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    status, out, _ = command("fit - --changes --alpha 0.001 --fixed noise=0.01 --plot a.svg")
    heading, noise, *rows, read = out.splitlines()
    assert (status, noise, read[:5]) == (0, "Noise: 0.01, for all tracks", "Read:")
    assert "1 of 3 tracks" in heading
    assert heading.endswith("about 0.003.")
    table = read_table(rows).query(r"track == 'p\\x1b'")
    assert list(table["stop"]) == [30, 60]
    assert list(table["D"]) == pytest.approx([0.5, 5000], rel=0.5)
    assert "H and D of 4 segments" in Path("a.svg").read_text(encoding="utf-8")


def test_changes_as_json_with_two_columns_of_names(command, changing):
    changing.assign(cell=7).to_csv("a.csv", index=False)
    line = "fit a.csv --path-column cell,particle --changes --alpha 0.001 --json"
    result = json.loads(command(line)[1], parse_constant=pytest.fail)
    assert (result["tracks"], result["changed"], result["by_chance"]) == (3, 1, 0.003)
    assert result["segments"]["start"] == [0, 0, 30, 0]
    assert {str(name) for name in result["segments"]["track"][2]} == {"7", "p1"}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--each --each-track", "--each does not go with --each-track"),
        ("--each track --populations 2", "--populations does not go with --each-track"),
        ("--changes --populations auto", "--changes does not go with --populations"),
        ("--changes --predict +1", "--changes does not go with --predict"),
        ("--changes --compare", "--compare does not go with --changes"),
        ("--drift shared --no-drift", "--shared-drift does not go with --no-drift"),
        ("--alpha 0.1", "--alpha needs --changes"),
        ("--changes --alpha 0.7", "--alpha must be"),
        ("--changes --fixed sigma=1", "--changes finds changes"),
        ("--populations two", "--populations must be a whole number or auto"),
        ("--populations 9", "--populations must be a whole number from 1 to 8"),
        ("--process bm", "--fixed hurst=0.5"),
    ],
)
def test_bad_flags(command, mixed, flags, message):
    status, out, error = command(f"fit a.csv {flags}")
    assert (status, out, message in error, error.count("\n")) == (2, "", True, 1)


def test_advice_in_flags():
    advice = "try drift='shared', or drift=True; find where with change_points, or each=True"
    expected = "try --shared-drift, or --drift; find where with --changes, or --each"
    assert keywords_to_flags(advice) == expected
