"""Real signals and real failures of the disk, against the real command."""

import os
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import dfbm
from benchmarks.kills import VICTIMS, trials
from tests.stores import DFBM, contents, run, wait_until

OPTIONS = ["--hurst", "0.3", "--steps", "256", "--chunk", "1000", "--seed", "1"]


def assert_resumes(store, samples, whole):
    with pytest.raises(ValueError, match="unfinished"):
        dfbm.open_zarr(store)
    for target in (store, whole):
        dfbm.Ensemble(0.3, samples, steps=256, seed=1).to_zarr(target, chunk=1000)
    assert contents(store) == contents(whole)


def without_privileges(*command):
    """Root ignores permissions, unless it gives up the capability to."""
    if os.geteuid():
        return list(command)
    if not shutil.which("setpriv"):
        pytest.skip("needs setpriv to make a folder read-only for root")
    return ["setpriv", "--bounding-set=-dac_override", *command]


@pytest.mark.parametrize("workers", [[], ["--workers", "2"]])
@pytest.mark.slow
def test_ctrl_c_stops_and_says_how_to_go_on(workers, tmp_path):
    store = tmp_path / "store"
    command = [*DFBM, "sample", store, "--samples", "100000", *OPTIONS, *workers]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as job:
        wait_until((store / "noise/c/1/0").exists, job)
        os.killpg(job.pid, signal.SIGINT)
        message = job.communicate(timeout=120)[1]
    assert job.returncode == 130
    assert "run the same command again" in message.splitlines()[-1]
    assert "Traceback" not in message
    assert_resumes(store, 100_000, tmp_path / "whole")


@pytest.mark.parametrize(
    "kills",
    [pytest.param(3, marks=pytest.mark.slow), pytest.param(6, marks=pytest.mark.calibration)],
)
def test_kills_at_random_moments(kills, tmp_path):
    results = list(trials(tmp_path, kills, seed=2))
    assert {trial.victim for trial in results} == set(VICTIMS)
    assert [(trial.identical, trial.rewritten) for trial in results] == [(True, 0)] * kills
    assert any(trial.state != "complete" for trial in results)


@pytest.mark.slow
def test_a_write_that_the_system_refuses_is_one_line_and_resumable(tmp_path):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1_500_000, 1_500_000))

    result = run("sample", tmp_path / "store", "--samples", 3000, *OPTIONS, preexec_fn=limit_files)
    assert result.returncode == 2
    assert "free some space and run the same command again" in result.stderr.splitlines()[-1]
    assert_resumes(tmp_path / "store", 3000, tmp_path / "whole")


@pytest.mark.slow
def test_a_disk_that_fills_during_the_run(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=300m", "tmpfs", disk]).returncode:
        pytest.skip("needs the right to mount a small file system")
    try:
        command = [
            *DFBM,
            "sample",
            disk / "store",
            "--samples",
            "100000",
            *OPTIONS,
            "--workers",
            "2",
        ]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as job:
            wait_until((disk / "store/zarr.json").exists, job)
            (disk / "other").write_bytes(bytes(150 * 2**20))
            message = job.communicate(timeout=300)[1]
        assert job.returncode == 2
        assert "No space left on device" in message.splitlines()[-1]
        assert "Traceback" not in message
        (disk / "other").unlink()
        assert_resumes(disk / "store", 100_000, tmp_path / "whole")
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


@pytest.mark.slow
def test_a_read_only_target_is_one_line(tmp_path):
    tmp_path.chmod(0o555)
    command = without_privileges(*DFBM, "sample", tmp_path / "store", "--samples", "10", *OPTIONS)
    result = subprocess.run(command, capture_output=True, text=True)
    tmp_path.chmod(0o755)
    assert (result.returncode, result.stderr.count("\n")) == (2, 1)
    assert "Permission denied" in result.stderr


@pytest.mark.slow
@pytest.mark.parametrize("processor", [{}, {"NUMBA_CPU_NAME": "generic"}, {"WIDE": "1"}])
@pytest.mark.subsample(3, rest="calibration")
def test_a_read_only_install_on_another_processor_draws_the_same_paths(processor, tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(dfbm.__file__).parent, tmp_path / "dfbm", ignore=ignored)
    folders = [tmp_path, *(path for path in tmp_path.rglob("*") if path.is_dir())]
    script = (
        "import os, dfbm, dfbm.kernels.simd as simd; simd.WIDE ^= 'WIDE' in os.environ\n"
        "assert dfbm.__file__.startswith(os.getcwd())\n"
        "print(*dfbm.Ensemble(0.3, 7, steps=300, seed=1).to_numpy()[-1])"
    )
    environment = {"PATH": os.environ["PATH"], "HOME": str(tmp_path), **processor}
    for folder in folders:
        folder.chmod(0o555)
    command = without_privileges(sys.executable, "-c", script)
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    for folder in folders:
        folder.chmod(0o755)
    assert result.returncode == 0, result.stderr
    (notice,) = result.stderr.splitlines()
    assert "set NUMBA_CACHE_DIR" in notice
    assert not list(tmp_path.rglob("*.nbi"))
    expected = dfbm.Ensemble(0.3, 7, steps=300, seed=1).to_numpy()[-1]
    assert list(map(float, result.stdout.split())) == pytest.approx(expected, abs=1e-9)
