import gc

import pytest


@pytest.fixture(autouse=True, scope="module")
def _spare_the_collector():
    """Hide what earlier files imported from the garbage collector, which takes a second over it."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def two_workers():
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": "2GB"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        yield cluster


@pytest.fixture
def client(two_workers):
    """A current client with two worker processes."""
    from distributed import Client

    with Client(two_workers) as connected:
        connected.wait_for_workers(2)
        yield connected
