"""deploy/slurm/sample.py, on the real SLURM of deploy/slurm/one-node.sh."""

import os
import shutil
import sys
from pathlib import Path

import psutil
import pytest

from tests.deploy.processes import DEPLOY, PATH_CHUNKS, PATIENCE, RATION, RUN, contents

SAMPLE = [sys.executable, DEPLOY / "slurm/sample.py", "--jobs=2", "--cores=1", "--memory=1GB"]
SAMPLE += ["--walltime=5", "--interface=lo", "paths.zarr", *RUN]

pytestmark = pytest.mark.slow


@pytest.fixture
def one_node():
    if os.geteuid() or not shutil.which("sbatch"):
        give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        give_up("needs root, and Debian's slurm-wlm, munge and iproute2")
    return DEPLOY / "slurm/one-node.sh"


def listeners(pid):
    """The local addresses, in hexadecimal, of all that listen in the network of a process."""
    tables = [Path(f"/proc/{pid}/net/{name}") for name in ("tcp", "tcp6")]
    rows = [row.split() for t in tables if t.exists() for row in t.read_text().splitlines()]
    return [row[1].split(":")[0] for row in rows if row[3] == "0A"]


def test_a_run_outlives_its_jobs(site, one_node, plain_run):
    run = site.start(
        [one_node, *SAMPLE, "--lifetime=0.4"],
        DASK_DISTRIBUTED__WORKER__PRELOAD=repr([RATION]),
        DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT="2s",
        RATION=str(PATH_CHUNKS // 3),  # two jobs are not enough
    )
    run.await_line("writing")
    family = psutil.Process(run.pid).children(recursive=True)
    (inside,) = psutil.Process(run.pid).children()
    # Two each for SLURM, the scheduler and a worker.
    run.await_state(lambda: len(listeners(inside.pid)) >= 6, "a worker to listen")
    assert set(listeners(inside.pid)) == {"0100007F"}

    assert run.wait(PATIENCE) == 0, run.output
    assert contents(site.store) == plain_run
    logs = [log.read_text() for log in site.folder.glob("dfbm-logs/*.err")]
    assert len(logs) > 2
    assert any("worker-lifetime-reached" in log for log in logs)
    assert "Traceback" not in run.output
    assert not list(site.folder.glob(".dask-jobqueue*")), "a key is left behind"
    assert not any(process.is_running() for process in family)


def test_a_job_that_slurm_refuses_is_an_error(site, one_node):
    run = site.start([one_node, *SAMPLE], DASK_JOBQUEUE__SLURM__QUEUE="absent")
    assert run.wait(PATIENCE) == 2, run.output
    assert "invalid partition" in run.output.splitlines()[-1]
    assert not site.store.exists()


@pytest.mark.parametrize(
    ("mistake", "complaint"), [("--hurst=2", "hurst"), ("--lifetime=5", "--lifetime must")]
)
def test_a_mistake_costs_no_job(site, mistake, complaint):
    run = site.start([*SAMPLE, mistake])
    assert run.wait(PATIENCE) == 2, run.output
    assert complaint in run.output.splitlines()[-1]
    assert not (site.folder / "dfbm-logs").exists()
