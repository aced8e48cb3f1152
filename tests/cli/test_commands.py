import io
import json
import sys

import numpy as np
import pytest

import dfbm
from tests.oracles import cholesky_paths
from tests.stores import contents, run
from tests.verification.recorded import exact

SMALL = "--hurst 0.3,0.7 --samples 1e3 --steps 16"


@pytest.mark.slow
def test_the_main_job_on_worker_processes(tmp_path):
    result = run(
        "sample", "a.zarr", *SMALL.split(), "--seed", 1, "--workers", 2, "--verify", cwd=tmp_path
    )
    assert result.returncode == 0, result.stderr
    assert [line.split()[:4] for line in result.stdout.splitlines()[2:]] == [
        ["H", "=", "0.3", "pass"],
        ["H", "=", "0.7", "pass"],
    ]
    shown = [line for line in result.stderr.splitlines() if line]
    assert {line.split(":")[0] for line in shown} == {"writing", "verifying"}
    expected = dfbm.Ensemble([0.3, 0.7], 1000, steps=16, seed=1).to_numpy()
    np.testing.assert_array_equal(dfbm.open_zarr(tmp_path / "a.zarr").paths, expected)


def test_repeating_a_command_keeps_the_seed_and_the_bytes(command, tmp_path):
    first = json.loads(command(f"sample a.zarr {SMALL} --json")[1])
    before = contents(tmp_path)
    assert json.loads(command(f"sample a.zarr {SMALL} --json --verify")[1])["seed"] == first["seed"]
    assert "all are kept" in command(f"sample a.zarr {SMALL} --samples 10")[1]
    assert contents(tmp_path) == before


def test_every_option_reaches_the_ensemble(command, tmp_path):
    (tmp_path / "times.csv").write_text("t\n0.5\n0.75\n2\n")
    np.save(tmp_path / "v.npy", noise := np.random.default_rng(0).normal(size=(9, 5)))
    line = "--times times.csv --horizon 3 --method strong --process liouville --dtype float32"
    line += " --noise v.npy --brownian --chunk 4 --seed 7 --variables paths,brownian"
    assert command(f"sample a.zarr --hurst 0.4 --samples 9 {line}")[0] == 0
    options = {"method": "strong", "process": "liouville", "dtype": "float32", "brownian": True}
    expected = dfbm.sample(0.4, 9, times=[0.5, 0.75, 2], horizon=3, noise=noise, **options)
    stored = dfbm.open_zarr("a.zarr")
    assert stored.equals(expected[["paths", "brownian"]].assign_coords(k=expected.k))
    assert stored.chunks["sample"] == (4, 4, 1)


def test_streaming_and_dry_runs_keep_nothing(command, tmp_path):
    status, out, _ = command(f"sample {SMALL} --seed 1 --verify --json")
    assert (status, json.loads(out)["report"]["samples"]) == (0, 1000)
    status, out, _ = command("sample a.zarr --hurst 0.3 --samples 1.2e10 --dry-run --json")
    assert (status, json.loads(out)["plan"]["bytes"]) == (0, 12 * 10**9 * 8 * (1025 + 64))
    assert "105 TB" in command("sample --hurst 0.3 --samples 1.2e10 --dry-run")[1]
    assert not list(tmp_path.iterdir())


def test_a_bias_larger_than_the_noise_is_announced_first(command):
    assert (
        "bias of strong will be larger" in command(f"sample {SMALL} --method strong --dry-run")[2]
    )
    assert not command("sample --hurst 0.7 --samples 30 --steps 4 --method weak --dry-run")[2]
    assert not command(f"sample {SMALL} --dry-run")[2]


def test_a_failed_verification_is_status_one(command):
    command(f"sample a.zarr {SMALL} --method strong --order 4 --seed 1")
    assert command("verify a.zarr")[0] == 0
    status, out, _ = command("verify a.zarr --against process --json")
    assert (status, json.loads(out)["passed"]) == (1, False)


@pytest.mark.parametrize("suffix", ["npy", "csv"])
@pytest.mark.subsample(2, rest="slow")
def test_other_tools_files(command, suffix):
    save = np.save if suffix == "npy" else lambda name, x: np.savetxt(name, x, "%.3f", ",")
    paths = cholesky_paths(0.7, 2000, np.arange(1, 65) / 16, seed=1)
    for name, values, cause, cure in [
        ("paths", paths, "horizon of 4", ""),
        ("steps", np.diff(paths, prepend=0), "--increments", "--increments"),
        ("columns", paths.T, "--transpose", "--transpose"),
    ]:
        save(f"{name}.{suffix}", values)
        status, out, err = command(f"verify {name}.{suffix} --hurst 0.7")
        assert status == (2 if (name, suffix) == ("columns", "csv") else 1)
        assert cause in (out + err).replace("of 3.9", "of 4")
        assert command(f"verify {name}.{suffix} --hurst 0.7 --horizon 4 {cure}")[0] == 0


def test_info_and_repair(command, tmp_path):
    command(f"sample a.zarr {SMALL} --chunk 300 --seed 5")
    size = sum(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file())
    found = json.loads(command("info a.zarr --json")[1])
    assert (found["state"], found["seed"], found["chunks"]) == ("complete", "5", 4)
    assert found["bytes"] == pytest.approx(size, rel=0.02)
    (tmp_path / "a.zarr/noise/c/3/0").unlink()
    assert "3 of 4 written" in command("info a.zarr")[1]
    assert json.loads(command("info a.zarr --json")[1])["samples_missing"] == 100
    assert command("verify a.zarr")[0] == 2
    assert command("repair a.zarr")[:2] == (0, "a.zarr: repaired noise/c/3/0\n")
    assert command("verify a.zarr")[0] == 0


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("sample a.zarr --samples 5", "--hurst"),
        ("sample a.zarr --hurst 0.3;0.4 --samples 5", "--hurst must be numbers"),
        ("sample a.zarr --hurst nan --samples 5", "hurst must be"),
        ("sample a.zarr --hurst 0.3 --samples many", "--samples must be a whole number"),
        ("sample a.zarr --hurst 0.3 --samples inf", "--samples must be a whole number"),
        (f"sample a.zarr {SMALL} --seed -1", "seed must be"),
        (f"sample a.zarr {SMALL} --workers 0", "--workers"),
        (f"sample a.zarr {SMALL} --workers 2 --scheduler 127.0.0.1:1", "not both"),
        (f"sample a.zarr {SMALL} --noise sobol --verify", "cannot judge Sobol"),
        (f"sample a.zarr {SMALL} --noise absent.npy", "absent.npy"),
        (f"sample a.zarr {SMALL} --colour red", "--colour"),
        ("sample a.zarr --hurst 0.3 --samples 5 --times absent.txt", "absent.txt"),
        ("sample a.zarr --hurst 0.3 --samples 1e12", "not enough disk space"),
        (f"sample {SMALL}", "give a STORE"),
        ("verify absent.zarr", "absent.zarr"),
        ("info absent.zarr", "there is no store"),
        ("repair absent.zarr", "there is no store"),
        ("simulate", "simulate"),
    ],
)
def test_bad_input_is_one_line_and_status_two(command, line, cause, tmp_path):
    status, out, err = command(line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("encoding", ["ascii", "latin-1", "cp1252", "utf-8"])
@pytest.mark.subsample(2, rest="calibration")
def test_every_command_prints_in_any_encoding(command, monkeypatch, encoding):
    store = "é×\udcff.zarr"  # with a byte that is no character at all
    lines = [
        f"sample {store} {SMALL} --seed 1 --method weak {x}" for x in ("--dry-run", "--verify")
    ]
    lines += [f"{name} {store}" for name in ("info", "verify", "repair")]
    lines += [
        f"plot {store} ü.png",
        "errors --hurst 0.3 --order 4,8",
        "errors --tolerance 0.1",
        "--help",
    ]
    lines += [f"{name} --help" for name in ("sample", "verify", "info", "repair", "plot", "errors")]
    printed = io.BytesIO()
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, io.TextIOWrapper(printed, encoding, write_through=True))
    for line in lines:
        assert command(line)[0] == 0, (line, printed.getvalue()[-300:])
    assert command("info absent×.zarr")[0] == 2
    assert (
        f"1 {'x' if encoding == 'ascii' else '×'} 1,000 samples".encode(encoding)
        in printed.getvalue()
    )


def test_each_claim_has_a_flag_and_each_outcome_a_status(command):
    paths = exact(0.2, 2000, 16, process="liouville")
    np.save("a.npy", 100 + 3 * paths)
    np.savetxt("coarse.csv", exact(0.9, 3, 1024), fmt="%.1f")
    flags = ["--process liouville", "--relative", "--sigma 3"]
    assert command(f"verify a.npy --hurst 0.2 {' '.join(flags)}")[0] == 0
    for flag in flags:
        assert command(f"verify a.npy --hurst 0.2 {' '.join(set(flags) - {flag})}")[0] == 1
    fitted = command("verify a.npy --hurst 0.2 --process liouville --relative --sigma fit --json")
    assert json.loads(fitted[1])["verdicts"][0]["sigma"] == pytest.approx(3, rel=0.02)
    assert command("verify a.npy --hurst 0.2 --sigma large")[0] == 2
    status, out, _ = command("verify coarse.csv --hurst 0.9")
    assert (status, out.split(":")[0]) == (3, "CANNOT JUDGE")
