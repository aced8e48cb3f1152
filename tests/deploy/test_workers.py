"""Real workers that join, leave, die, or are not what the client needs."""

import re
import shutil
import signal
import sys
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


@pytest.mark.subsample(2, rest="calibration")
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
@pytest.mark.subsample(2, rest="calibration")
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


def test_a_worker_with_too_little_memory_is_refused_when_it_joins(site):
    site.start_scheduler()
    good, run = site.worker(ration=10), site.sample()
    good.await_stall()
    site.worker("--memory-limit=1GB", "--nthreads=200", ration=0)
    assert "the plan needs" in run.error()


OTHER_PYTHON = """
import sys
from pathlib import Path

import distributed.versions

info = distributed.versions.get_system_info() | {"python": "3.99.0.final.0"}
distributed.versions.get_system_info = info.copy


def note_code(event, arguments):
    modules = "cloudpickle", "dfbm", "builtins"
    if event == "pickle.find_class" and arguments[0].startswith(modules):
        Path("code-arrived").touch()


sys.addaudithook(note_code)
"""


@pytest.mark.parametrize("who", ["the scheduler", "worker"])
@pytest.mark.subsample(2, rest="calibration")
def test_another_python_is_refused_before_any_code_is_sent(site, who):
    (preload := site.folder / "other.py").write_text(OTHER_PYTHON)
    site.start_scheduler(*[f"--preload={preload}"] * (who != "worker"))
    site.worker(*[f"--preload={preload}"] * (who == "worker"))
    assert re.search(f"{who}.* runs Python 3.99, but the client runs 3", site.sample().error())
    for call in (
        "dfbm.Ensemble(0.3, 9).to_zarr('a')",
        "dfbm.Ensemble(0.3, 9, noise=da.ones((9, 2))).to_zarr('a')",
        "dfbm.verify(da.ones((9, 9)), hurst=0.3)",
    ):
        script = "import dfbm, distributed, dask.array as da\n"
        script += f"client = distributed.Client('{site.address}')\n"
        run = site.start([sys.executable, "-c", script + call])
        assert run.wait(PATIENCE) == 1
        assert "runs Python 3.99" in run.output
    assert not (site.folder / "code-arrived").exists()


GREEDY = """
import time, dfbm, numpy as np
from distributed import Client

def greedy(chunk):
    np.kept = np.ones({megabytes} * 2**17)
    time.sleep({seconds})
    return chunk.paths.isel(t=-1)

if __name__ == "__main__":
    from dfbm.compute import cluster
    {patience}
    loopback = dict(host="127.0.0.1", dashboard_address="127.0.0.1:0", silence_logs=50)
    with Client(n_workers=1, threads_per_worker=1, memory_limit="1GB", **loopback):
        dfbm.expectation({source}, greedy)
"""


def run_greedy(site, script, **environment):
    """What a run said while it went on, and the error that ended it."""
    (site.folder / "greedy.py").write_text(script)
    run = site.start([sys.executable, "greedy.py"], **environment)
    assert run.wait(PATIENCE) == 1, run.output
    said, _, raised = run.output.partition("RuntimeError: ")
    return said, raised


@pytest.mark.parametrize(
    ("patience", "forgiven"),
    [
        pytest.param("cluster._LOSSES_TO_WARN = 1", "1", id="four deaths"),
        pytest.param("", "3", id="eight deaths", marks=pytest.mark.calibration),
    ],
)
@pytest.mark.parametrize("source", ["Ensemble", "sample"])
@pytest.mark.subsample(2, rest="calibration")
def test_a_run_whose_workers_keep_dying_says_so_and_stops(site, source, patience, forgiven):
    script = GREEDY.format(
        source=f"dfbm.{source}(0.3, 9, steps=4)", megabytes=1200, seconds=60, patience=patience
    )
    environment = {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": forgiven}
    if source == "Ensemble":
        environment["DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT"] = "0.1s"
    said, raised = run_greedy(site, script, **environment)
    assert "workers were lost" in said
    assert raised.startswith("workers keep dying")


def test_a_run_whose_workers_have_paused_says_so_and_stops(site):
    script = GREEDY.format(
        source="dfbm.sample(0.3, 99, steps=4, chunk=9)",
        megabytes=400,
        seconds=1,
        patience="cluster._PAUSE_SECONDS_TO_WARN, cluster._PAUSE_SECONDS_TO_STOP = 2, 6",
    )
    said, raised = run_greedy(site, script, DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE="0.45")
    assert "workers have paused" in said
    assert raised.startswith("workers have paused")
