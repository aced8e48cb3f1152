"""A client, a scheduler, two workers and an S3 service, each on a host of its own."""

import hashlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import dfbm
from tests.deploy.network import Network
from tests.deploy.processes import DFBM, PATIENCE, RUN, contents, until
from tests.store.server import settings

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]
SAMPLES = 800  # eight chunks, since each costs dozens of TLS connections
DIGESTS = """
import hashlib, json, s3fs
system = s3fs.S3FileSystem()
found = system.cat(system.find("runs/a"))
print(json.dumps({k[len("runs/a/"):]: hashlib.sha256(v).hexdigest() for k, v in found.items()}))
"""


@pytest.fixture
def network():
    if os.geteuid() or not (shutil.which("ip") and shutil.which("nft")):
        pytest.skip("needs root, iproute2 and nftables")
    network = Network(["client", "scheduler", "first", "second", "s3"])
    try:
        network.build()
        yield network
    finally:
        network.remove()


class Hosts:
    def __init__(self, site, network):
        self.site, self.network, at = site, network, network.addresses
        self.scheduler, key = f"tls://{at['scheduler']}:8786", site.folder / "s3.pem"
        request = "openssl req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN=s3 -addext"
        rest = [f"subjectAltName=IP:{at['s3']}", "-keyout", key, "-out", key]
        subprocess.run([*request.split(), *rest], check=True, capture_output=True)
        site.environment |= settings(f"https://{at['s3']}:9000") | {
            "AWS_CA_BUNDLE": str(key),
            "DASK_CONFIG": site.certificates("tls"),
            "DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "10s",
            "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "600s",  # a worker outlasts its cut
            "PYTHONPATH": str(ROOT),
        }
        self.python("s3", "-m", "tests.store.server", at["s3"], 9000, key).await_line("https://")
        self.output("import s3fs; s3fs.S3FileSystem().mkdir('runs')")
        self.dask("scheduler", "scheduler", "--protocol=tls").await_line("Scheduler at")

    def python(self, host, *arguments):
        return self.site.start(self.network.on(host, sys.executable, *arguments))

    def dask(self, host, *arguments):
        here = f"--host={self.network.addresses[host]}", "--dashboard-address=127.0.0.1:0"
        return self.python(host, "-m", "dask", *arguments, *here)

    def worker(self, host, *options):
        worker = self.dask(host, "worker", self.scheduler, "--nthreads=1", "--no-nanny", *options)
        worker.await_line("Registered to")
        return worker

    def output(self, script):
        process = self.python("client", "-c", script)
        assert process.wait(PATIENCE) == 0, process.output
        return process.output

    def sample(self, *options):
        command = [*DFBM, "sample", "s3://runs/a", *RUN, f"--samples={SAMPLES}", *options]
        command += ["--scheduler", self.scheduler]
        return self.site.start(self.network.on("client", *command))


@pytest.mark.parametrize("overwritten", [False, True])
@pytest.mark.subsample(2, rest="calibration")
def test_a_worker_that_is_cut_off_in_mid_write_does_no_harm(network, site, overwritten):
    hosts = Hosts(site, network)
    first = hosts.worker("first", f"--preload={Path(__file__).with_name('latch.py')}")
    run = hosts.sample(*["--seed=6"] * overwritten)
    first.await_state((site.folder / "latched").exists, "the fourth upload")
    hosts.worker("second")
    network.cut("first")
    (site.folder / "go").touch()
    assert run.wait(PATIENCE) == 0, run.output
    if overwritten:
        run = hosts.sample("--overwrite", "--verify")
        assert run.wait(PATIENCE) == 0, run.output
    assert not (site.folder / "answered").exists()

    # The store first: the worker would quit on hearing that the scheduler has given it up.
    network.let_through("first", "s3")
    answered = site.folder / "answered"
    assert until(lambda: answered.exists() and answered.read_text(), "the upload") == "refused"
    network.heal("first")
    dfbm.Ensemble([0.3, 0.8], SAMPLES, steps=64, seed=5).to_zarr(site.store, chunk=100)
    expected = {key: hashlib.sha256(data).hexdigest() for key, data in contents(site.store).items()}
    assert json.loads(hosts.output(DIGESTS)) == expected
