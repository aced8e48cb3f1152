"""Real processes for the tests of deployments, and the run that they all make."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import psutil

DEPLOY = Path(__file__).parents[2] / "deploy"
RATION = str(Path(__file__).with_name("ration.py"))
DFBM = [sys.executable, "-m", "dfbm"]
RUN = ["--hurst=0.3,0.8", "--samples=3000", "--steps=64", "--chunk=100", "--seed=5"]
PATH_CHUNKS = 60
PATIENCE = 180  # seconds until a test gives up


def contents(store):
    return {str(p.relative_to(store)): p.read_bytes() for p in store.rglob("*") if p.is_file()}


def until(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.1)
    return value


def clean_environment():
    return {name: value for name, value in os.environ.items() if not name.startswith("DASK_")}


class Process(subprocess.Popen):
    def __init__(self, command, folder, log, environment):
        self.folder, self._log = folder, log
        with log.open("w") as file:
            super().__init__(
                command,
                cwd=folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
            )

    @property
    def output(self):
        return self._log.read_text()

    def await_state(self, condition, what):
        until(lambda: condition() or self.poll() is not None, what)
        assert condition(), self.output

    def await_line(self, text):
        self.await_state(lambda: text in self.output, repr(text))

    def await_stall(self):
        self.await_state((self.folder / f"stalled-{self.pid}").exists, "the worker to stall")

    def error(self, status=2):
        """The one line with which dfbm gave up."""
        assert self.wait(PATIENCE) == status, self.output
        progress = ("writing:", "waiting for a worker")
        lines = [s for s in self.output.splitlines() if s.strip() and not s.startswith(progress)]
        assert len(lines) == 1, self.output
        return lines[0]

    def end(self):
        if self.poll() is None:
            family = psutil.Process(self.pid).children(recursive=True)
            self.kill()
            for child in family:
                try:
                    child.kill()
                except psutil.NoSuchProcess:
                    continue
        self.wait()


class Site:
    """A folder, an environment and the processes started in them."""

    def __init__(self, folder):
        self.folder, self.store = folder, folder / "paths.zarr"
        self.environment, self.processes = clean_environment(), []
        self.environment["DASK_TEMPORARY_DIRECTORY"] = str(folder)

    def start(self, command, folder=None, **environment):
        log = self.folder / f"{len(self.processes)}.log"
        process = Process(command, folder or self.folder, log, self.environment | environment)
        self.processes.append(process)
        return process

    def certificates(self, name):
        script = DEPLOY / "tls/certificates.sh"
        subprocess.run([script, self.folder / name], check=True, capture_output=True)
        return str(self.folder / name / "dask.yaml")

    def start_scheduler(self, *options, **environment):
        self.environment["DASK_CONFIG"] = self.certificates("tls")
        file = self.folder / "scheduler.json"
        command = [sys.executable, "-m", "dask", "scheduler", "--protocol=tls", "--port=0"]
        command += ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0", *options]
        self.scheduler = self.start([*command, f"--scheduler-file={file}"], **environment)
        self.scheduler.await_state(
            lambda: file.exists() and file.read_text().endswith("}"), "the scheduler"
        )
        self.address = json.loads(file.read_text())["address"]

    def worker(self, *options, ration=None, python=(), **settings):
        command = [sys.executable, *python, "-m", "dask", "worker", self.address, "--nthreads=1"]
        command += ["--no-nanny", "--host=127.0.0.1", "--dashboard-address=127.0.0.1:0", *options]
        if ration is not None:
            command, settings["RATION"] = [*command, f"--preload={RATION}"], str(ration)
        worker = self.start(command, **settings)
        worker.await_line("Registered to")
        return worker

    def sample(self, *options, store=None, address=None, **environment):
        command = [*DFBM, "sample", store or self.store, *RUN, *options]
        return self.start([*command, "--scheduler", address or self.address], **environment)
