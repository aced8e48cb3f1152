"""Real workers that join, leave, die, or are not what the client needs."""

import shutil
import signal
import sysconfig
from pathlib import Path

import pytest

import dfbm
from tests.deploy.processes import PATIENCE, contents

pytestmark = pytest.mark.slow


@pytest.fixture(params=["cannot import dfbm", "has dfbm 0.0.1"])
def wrong(request, tmp_path):
    """How to start a worker with a wrong installation, and what dfbm should say of it."""
    packages = tmp_path / "packages"
    packages.mkdir()
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if "dfbm" not in entry.name:
            (packages / entry.name).symlink_to(entry)
    if "0.0.1" in request.param:
        shutil.copytree(Path(dfbm.__file__).parent, packages / "dfbm")
        (packages / "dfbm/version.py").write_text('__version__ = "0.0.1"\n')
    return {"python": ["-S"], "PYTHONPATH": str(packages)}, request.param


def test_a_wrong_worker_is_reported_before_any_write_or_when_it_joins(site, wrong):
    settings, complaint = wrong
    site.start_scheduler()
    good, early = site.worker(ration=10), site.worker(**settings)
    assert complaint in site.sample().error()
    assert not site.store.exists()

    early.end()
    run = site.sample()
    good.await_stall()
    site.worker(**settings)
    assert complaint in run.error()


def test_all_workers_are_replaced_mid_run(site, plain_run):
    # The scheduler forgives no death, so it is dfbm that must try the tasks again.
    site.start_scheduler(DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES="0")
    run = site.sample()
    run.await_line("waiting for a worker")
    for ending in (signal.SIGKILL, signal.SIGTERM):
        workers = [site.worker(ration=6), site.worker(ration=6)]
        workers[0].await_stall()
        for worker in workers:
            worker.send_signal(ending)
        for worker in workers:
            worker.wait(PATIENCE)
    assert run.poll() is None, run.output
    site.worker()
    assert run.wait(PATIENCE) == 0, run.output
    assert contents(site.store) == plain_run
    assert "Traceback" not in run.output


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGTERM])
def test_a_lost_scheduler_ends_the_run(site, ending):
    site.start_scheduler()
    worker, run = site.worker(ration=10), site.sample()
    worker.await_stall()
    site.scheduler.send_signal(ending)
    assert "scheduler was lost" in run.error()


def test_ctrl_c_ends_a_run_whose_workers_are_gone(site):
    site.start_scheduler()
    worker, run = site.worker(ration=10), site.sample()
    worker.await_stall()
    worker.end()
    run.await_line("waiting for a worker")
    run.send_signal(signal.SIGINT)
    assert "again to resume" in run.error(130)


@pytest.mark.skipif(not Path("/proc/self/cwd").exists(), reason="needs Linux's /proc")
def test_a_worker_that_sees_another_folder_writes_nothing(site):
    (elsewhere := site.folder / "elsewhere").mkdir()
    site.start_scheduler()
    site.worker(folder=elsewhere)
    # One name for a different folder in each process, like a disk that is local to each node.
    assert "do not share that file system" in site.sample(store="/proc/self/cwd/a.zarr").error()
    assert not list(elsewhere.iterdir())


def test_a_worker_with_too_little_memory_is_refused(site):
    site.start_scheduler()
    site.worker("--memory-limit=1GB", "--nthreads=200")
    assert "the plan needs" in site.sample().error()
    assert not site.store.exists()
