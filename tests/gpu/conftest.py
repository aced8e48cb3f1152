"""Tests here take the fixture `gpu`, and run twice: in the simulator, and on a real GPU if any."""

import shutil
from functools import cache

import pytest

from dfbm.devices.choice import count_gpus
from tests.gpu import simulator


@cache
def why_no_gpu():
    try:
        count_gpus()
    except ValueError as error:
        return str(error)


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and why_no_gpu():
        pytest.skip(why_no_gpu())


@pytest.fixture
def simulated_gpus():
    """Two simulated GPUs."""
    if not shutil.which(simulator.COMPILER):
        pytest.skip("the simulator needs a C++ compiler")
    simulator.launches.clear()
    with simulator.simulated(gpus=2):
        yield simulator


@pytest.fixture(params=["simulated", pytest.param("real", marks=pytest.mark.gpu)])
def gpu(request):
    if request.param == "simulated":
        request.getfixturevalue("simulated_gpus")
    return request.param
