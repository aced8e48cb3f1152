"""Exports by the real command: pipes, signals and writes that fail."""

import io
import json
import os
import resource
import signal
import subprocess
import sys
from contextlib import suppress

import pandas as pd
import psutil
import pytest
from numpy.testing import assert_array_equal

import dfbm
from tests.stores import DFBM, run, wait_until

pytestmark = pytest.mark.slow
OPTIONS = ["--hurst", "0.3", "--steps", "64", "--seed", "1"]
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}


def test_standard_output_holds_only_the_table():
    result = run("sample", "-", *OPTIONS, "--samples", 200, "--verify", "--json")
    table = pd.read_csv(io.BytesIO(result.stdout.encode()), engine="pyarrow")
    assert_array_equal(table.iloc[:, 2:], dfbm.Ensemble(0.3, 200, steps=64, seed=1).to_numpy())
    assert json.loads(result.stderr[result.stderr.index("{") :])["passed"]


def test_a_closed_pipe_ends_quietly():
    with subprocess.Popen([*DFBM, "sample", "-", *OPTIONS, "--samples", "1e12"], **PIPES) as job:
        assert job.stdout.readline().startswith("H,sample,0.0,0.015625,")
        job.stdout.close()
        words = [line for line in job.stderr.read().splitlines() if line.strip()]
    assert job.returncode == 0
    assert all(line.startswith("writing") for line in words)


def has_written(job, folder):
    for number in os.listdir(files := f"/proc/{job.pid}/fd"):
        with suppress(FileNotFoundError):
            path = f"{files}/{number}"
            if os.readlink(path).startswith(str(folder)) and os.stat(path).st_size > 10**6:
                return True
    return False


@pytest.mark.skipif(sys.platform != "linux", reason="looks into /proc")
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_export_leaves_the_old_file(number, tmp_path):
    (old := tmp_path / "a.csv").write_text("mine")
    command = [*DFBM, "sample", old, *OPTIONS, "--samples", "1e6", "--overwrite"]
    with subprocess.Popen(command, **PIPES) as job:
        wait_until(lambda: has_written(job, tmp_path), job)
        job.send_signal(number)
        message = job.communicate(timeout=120)[1]
    assert old.read_text() == "mine"
    if number != signal.SIGKILL:
        assert (job.returncode, os.listdir(tmp_path)) == (130, ["a.csv"])
        assert "Nothing is kept" in message.splitlines()[-1]


def test_a_write_that_fails_is_one_line_and_leaves_nothing(tmp_path):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1_500_000, 1_500_000))

    target = tmp_path / "a.nc"
    result = run("sample", target, *OPTIONS, "--samples", 10_000, preexec_fn=limit_files)
    assert (result.returncode, os.listdir(tmp_path)) == (2, [])
    assert "Nothing is kept: free some space" in result.stderr.splitlines()[-1]
    assert "Traceback" not in result.stderr


def test_memory_does_not_follow_the_size_of_the_file(tmp_path):
    target = tmp_path / "a.npy"
    command = [*DFBM, "sample", target, *OPTIONS, "--samples", "1.3e5", "--steps", "1024"]
    peak, two_threads = 0, os.environ | {"DASK_NUM_WORKERS": "2"}
    with psutil.Popen(command, env=two_threads, stderr=subprocess.DEVNULL) as job:
        while job.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, job.memory_info().rss)
                job.wait(0.02)
    assert peak < 0.7e9 < 1e9 < target.stat().st_size
    target.unlink()
