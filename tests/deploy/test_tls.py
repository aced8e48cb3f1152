"""Who may connect to a `dask scheduler` that uses the certificates of deploy/tls."""

import socket
import subprocess

import psutil
import pytest

from tests.deploy.processes import DEPLOY, PATIENCE, contents

IMPATIENT = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "2s"}


def test_keys_are_private_and_never_replaced(site):
    site.certificates("it's new")
    folder = site.folder / "it's new"
    before = contents(folder)
    assert set(before) == {"ca.pem", "member.pem", "member.key", "dask.yaml"}
    assert not (folder / "member.key").stat().st_mode & 0o077
    again = subprocess.run([DEPLOY / "tls/certificates.sh", folder], capture_output=True, text=True)
    assert again.returncode == 2
    assert "exists" in again.stderr
    assert contents(folder) == before


@pytest.mark.slow
def test_a_run_over_tls_equals_a_plain_one(site, plain_run):
    site.start_scheduler()
    servers = [site.scheduler, site.worker(), site.worker()]
    run = site.sample("--verify")
    assert run.wait(PATIENCE) == 0, run.output
    assert contents(site.store) == plain_run
    sockets = [c for server in servers for c in psutil.Process(server.pid).net_connections()]
    assert {c.laddr.ip for c in sockets if c.status == "LISTEN"} == {"127.0.0.1"}


@pytest.mark.slow
def test_strangers_are_refused_in_one_line(site):
    site.start_scheduler()
    nothing, foreign = str(site.folder / "absent"), site.certificates("foreign")
    assert "needs a TLS certificate" in site.sample(DASK_CONFIG=nothing).error()
    assert "same authority" in site.sample(DASK_CONFIG=foreign).error()

    plain = site.address.replace("tls://", "tcp://")
    assert "tls://" in site.sample(address=plain, DASK_CONFIG=nothing).error()

    # This one trusts the scheduler, so it is the scheduler that refuses.
    (site.folder / "foreign/ca.pem").write_bytes((site.folder / "tls/ca.pem").read_bytes())
    assert "certificate" in site.sample(DASK_CONFIG=foreign).error()

    (site.folder / "foreign/member.key").unlink()
    assert "cannot load the TLS files" in site.sample(DASK_CONFIG=foreign).error()
    assert not site.store.exists()


@pytest.mark.slow
def test_a_wrong_address_is_named(site):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        assert f"{address}: nothing listens" in site.sample(address=address, **IMPATIENT).error()
    assert "--scheduler must be an address" in site.sample(address="127.0.0.1").error()
    assert not site.store.exists()
