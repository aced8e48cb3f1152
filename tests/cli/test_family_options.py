"""The family from the command line."""

import json

import numpy as np
import pytest

import dfbm
from tests.family.members import RHO, listed
from tests.stores import run

MINE = """
import dfbm
import numpy as np

class Walk(dfbm.Process):
    def covariance(self, hurst, s, t):
        return np.minimum(s, t) ** (2 * hurst)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--hurst uniform:0.1,0.9", {"hurst": dfbm.Uniform(0.1, 0.9)}),
        ("--hurst h.npy --along sample", {"hurst": listed(300), "along": "sample"}),
        ("--hurst h.csv --along t", {"hurst": listed(8), "along": "t"}),
        ("--hurst 0.3 --components 2 --correlation 0.6", {"hurst": 0.3, "correlation": RHO}),
        ("--hurst 0.3 --correlation rho.txt", {"hurst": 0.3, "correlation": RHO}),
        (
            "--hurst 0.3,0.7 --along component --correlation 1,0.6;0.6,1",
            {"hurst": [0.3, 0.7], "along": "component", "correlation": RHO},
        ),
        (
            "--hurst 0.1,0.4 --along component --correlation 0.8 --process liouville --brownian",
            {"hurst": [0.1, 0.4], "along": "component", "correlation": 0.8}
            | {"process": "liouville", "brownian": True},
        ),
        ("--hurst 0.3 --process tempered:rate=2", {"hurst": 0.3, "process": "tempered:rate=2"}),
        ("--hurst 0.3 --process arfima:ar1=0.5", {"hurst": 0.3, "process": "arfima:ar1=0.5"}),
    ],
)
def test_every_command(command, flags, options):
    np.save("h.npy", listed(300))
    np.savetxt("h.csv", listed(8))
    np.savetxt("rho.txt", RHO)
    status, out, _ = command(
        f"sample a.zarr --samples 300 --steps 8 --seed 1 --verify --json {flags}"
    )
    assert (status, json.loads(out)["passed"]) == (0, True)
    assert dfbm.open_zarr("a.zarr").identical(dfbm.sample(samples=300, steps=8, seed=1, **options))
    for line in "info a.zarr", "repair a.zarr", "verify a.zarr --plot r.png", "plot a.zarr p.png":
        assert command(line)[0] == 0


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--hurst uniform:0.1", "uniform:LOW,HIGH"),
        ("--hurst words.csv --along t", "words.csv: "),
        ("--hurst none.npy --along t", "none.npy"),
        ("--hurst 0.3 --correlation 1,0.5,0.5", "rectangular"),
        ("--hurst 0.3 --process mine.py:Run", "has no dfbm.Process named Run"),
        ("--hurst 0.3 --process nowhere:Walk", "No module named 'nowhere'"),
    ],
)
def test_bad_values(command, tmp_path, flags, message):
    (tmp_path / "words.csv").write_text("low\nhigh\n")
    (tmp_path / "mine.py").write_text(MINE)
    status, _, error = command(f"sample --samples 9 --dry-run {flags}")
    assert (status, message in error) == (2, True)


@pytest.mark.parametrize(
    ("flag", "content", "expected"),
    [
        ("hurst", "H\r\n0,25\r\n0,5\r\n", [0.25, 0.5]),
        ("hurst", ",0\n0,0.25\n1,0.5\n", [0.25, 0.5]),
        ("hurst", "axis,weight,H\nx,7,0.25\ny,8,0.5\n", [0.25, 0.5]),
        ("correlation", ",a,b\na,1.0,0.5\nb,0.5,1.0\n", [1, 0.5, 0.5, 1]),
        ("correlation", ",0,1\n0,1.0,0.5\n1,0.5,1.0\n", [1, 0.5, 0.5, 1]),
        ("correlation", "1;0,5\n0,5;1\n", [1, 0.5, 0.5, 1]),
    ],
)
def test_files_as_pandas_and_spreadsheets_write_them(command, tmp_path, flag, content, expected):
    (tmp_path / "in.csv").write_text(content)
    line = f"sample --samples 9 --dry-run --json --along component --{flag} in.csv"
    line += " --hurst 0.3,0.4" * (flag != "hurst")
    status, out, error = command(line)
    assert (status, error) == (0, "")
    assert json.loads(out)[flag] == expected


def test_another_tools_paths_with_a_file_of_their_h(command):
    np.save(
        "paths.npy", dfbm.Ensemble(listed(200), 200, steps=16, along="sample", seed=1).to_numpy()
    )
    for hursts, status in (listed(200), 0), (listed(200)[::-1], 1):
        np.savetxt("h.csv", hursts)
        assert command("verify paths.npy --hurst h.csv --along sample")[0] == status


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mine.py:Walk", "mine:Walk"])
@pytest.mark.subsample(2, rest="calibration")
def test_a_users_process_on_workers(name, tmp_path):
    (tmp_path / "mine.py").write_text(MINE)
    line = f"sample a.zarr --hurst 0.3 --samples 500 --steps 8 --seed 1 --process {name}"
    result = run(*line.split(), "--workers", 2, "--verify", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    (tmp_path / "a.zarr/paths/c/0/0/0").unlink()
    assert "--process" in run("repair", "a.zarr", cwd=tmp_path).stderr
    for verb in "repair", "verify":
        assert run(verb, "a.zarr", "--process", name, cwd=tmp_path).returncode == 0
