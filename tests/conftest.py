import gc
import math
import os
import random
from collections import defaultdict

import pytest

os.environ.setdefault("DFBM_COMPILE_NOTICE", "0")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Apply `subsample(n, rest=MARK)`: a seeded one in n of a test's cases stay where they are."""
    cases = defaultdict(list)
    for item in items:
        marker = item.get_closest_marker("subsample")
        if marker and not item.get_closest_marker("calibration"):
            test = item.nodeid.partition("[")[0]
            cases[test, *marker.args, marker.kwargs["rest"]].append(item)
    for (test, one_in, rest), group in cases.items():
        random.Random(test).shuffle(group)
        for item in group[math.ceil(len(group) / one_in) :]:
            item.add_marker(rest)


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
