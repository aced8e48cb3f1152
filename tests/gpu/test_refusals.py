"""What cannot run on a GPU is refused in one line that names the cause."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import dfbm
from dfbm.devices import choice
from dfbm.devices.device import Device
from dfbm.devices.gpu import Gpu

ENSEMBLE = dfbm.Ensemble(0.3, 100, steps=8, seed=1)
USES = [
    lambda ensemble: ensemble.to_device(),
    lambda ensemble: ensemble.batches(10, device="cuda"),
    lambda ensemble: dfbm.expectation(ensemble, device="cuda"),
    lambda ensemble: dfbm.distribution(ensemble, device="cuda"),
]


def assert_refused(action, words, error=ValueError):
    with pytest.raises(error, match=words) as refusal:
        action()
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize("use", USES)
def test_without_cupy(use, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert_refused(lambda: use(ENSEMBLE), "needs CuPy: install dfbm with its gpu extra")


@pytest.mark.parametrize("use", USES)
def test_without_a_driver(use, monkeypatch):
    def count():
        raise OSError("cudaErrorInsufficientDriver: the driver is too old\nand more")

    runtime = SimpleNamespace(getDeviceCount=count, CUDARuntimeError=OSError)
    cupy = SimpleNamespace(cuda=SimpleNamespace(runtime=runtime))
    monkeypatch.setattr(choice, "_import_cupy", lambda: cupy)
    assert_refused(lambda: use(ENSEMBLE), "needs an NVIDIA GPU.*cudaErrorInsufficientDriver")


@pytest.mark.parametrize("use", [*USES, lambda ensemble: ensemble.plan(device="cuda")])
def test_runs_that_only_the_cpu_draws(use):
    assert_refused(lambda: use(dfbm.Ensemble(0.3, 10, method="weak")), "method 'weak'")

    def last_value(data):
        return data.paths.isel(t=-1)

    assert_refused(lambda: use(ENSEMBLE.map(last_value)), "last_value is a function of a Dataset")


def test_functions_of_a_dataset_and_other_data():
    def end(data):
        return data.paths.isel(t=-1)

    words = "end is a function of a Dataset"
    assert_refused(lambda: dfbm.expectation(ENSEMBLE, end, device="cuda"), words)
    assert_refused(lambda: dfbm.expectation(ENSEMBLE, controls=end, device="cuda"), words)
    for data in ENSEMBLE.to_xarray(), np.zeros(100):
        assert_refused(lambda data=data: dfbm.distribution(data, device="cuda"), "an Ensemble")


@pytest.mark.parametrize(
    ("device", "error"),
    [("gpu", ValueError), ("cuda:", ValueError), ("mps", ValueError), (0, TypeError)],
)
def test_unknown_devices(device, error):
    assert_refused(lambda: ENSEMBLE.batches(10, device=device), "device must be 'cpu'", error)


def test_a_gpu_that_is_not_there_or_is_too_small(gpu):
    assert_refused(lambda: ENSEMBLE.batches(10, device="cuda:99"), "no device 'cuda:99'")
    huge = dfbm.Ensemble(0.3, 10**9)
    assert_refused(huge.to_device, "take 8.2 TB, more than the .* of device 'cuda:0'")
    nearly_all = choice.open_gpu("cuda").card.total_bytes // 8200
    assert_refused(lambda: huge.to_device(0, nearly_all), "too little memory free.*fewer samples")


def test_a_forked_process(gpu, monkeypatch):
    batches = ENSEMBLE.batches(10, device="cuda")
    monkeypatch.setattr(choice.os, "getpid", lambda: -1)
    assert_refused(lambda: batches[0], "forked.*num_workers=0")


def test_no_operation_of_a_gpu_falls_back_to_the_cpus():
    operations = {name for name in vars(Device) if not name.startswith("_")}
    assert operations <= set(vars(Gpu))


def test_the_cpu_and_a_plan_load_no_library_for_gpus():
    code = (
        "import sys, dfbm\n"
        "ensemble = dfbm.Ensemble(0.3, 10**9, steps=8)\n"
        "assert 0 < ensemble.plan(device='cuda').device_bytes < 4e9\n"
        "assert 'device_bytes' not in ensemble.plan().to_dict()\n"
        "ensemble.batches(4, device='cpu')[0]\n"
        "print({'cupy', 'numba_cuda'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_missing_compiler_of_pathwise_functions(monkeypatch):
    from dfbm.devices import numba_cuda

    monkeypatch.setitem(sys.modules, "numba_cuda", None)
    assert_refused(numba_cuda.load.__wrapped__, "needs numba-cuda: install dfbm with its gpu")


def test_an_equation(gpu):
    assert_refused(ENSEMBLE.map(dfbm.SDE(0, 1, 0)).to_device, "does not solve an SDE")
