"""NVIDIA's compilers take every kernel. They need the extra `gpu`, but no GPU."""

import re
from contextlib import nullcontext
from importlib import resources
from importlib.util import find_spec
from types import SimpleNamespace

import pytest

import dfbm
from dfbm.devices import fourier, numba_cuda, program
from dfbm.functionals.gpu_loop import loop_function
from tests.gpu.conftest import why_no_gpu
from tests.gpu.test_functionals import PATHWISE

pytestmark = [
    pytest.mark.cuda_toolkit,
    pytest.mark.skipif(not find_spec("cupy"), reason="it needs the extra gpu"),
]

FILES = [file.name for file in (resources.files("dfbm.devices") / "cuda").iterdir()]
CONSTANTS = {
    "short_series.cu": [fourier.short_constants(size) for size in (16, 1024, 3456, 8192)],
    "recursion.cu": [{"INPUTS": 1}, {"INPUTS": 2}],
}


@pytest.mark.parametrize("architecture", ["75", "90"])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("file", sorted(name for name in FILES if name.endswith(".cu")))
def test_the_kernels_compile_without_a_warning(file, dtype, architecture):
    from cuda.core import Program, ProgramOptions

    options = ProgramOptions(std="c++17", arch=f"sm_{architecture}", diag_error=[177, 550])
    for constants in CONSTANTS.get(file, [{}]):
        text = program.source(file, dtype, constants)
        machine_code = Program(text, "c++", options).compile("cubin").code
        names = re.findall(r"^KERNEL (?:__launch_bounds__\(.*?\) )?(\w+)\(", text, re.MULTILINE)
        assert names
        assert all(name.encode() in machine_code for name in names)


def assembly_of(function, options, monkeypatch):
    """The PTX of the kernel that calls a function for each path."""
    cuda = numba_cuda.load()
    card = SimpleNamespace(compute_capability=(9, 0))
    monkeypatch.setattr("numba.cuda.dispatcher.get_current_device", lambda: card)
    ensemble = dfbm.Ensemble(**{"hurst": 0.3} | options, samples=4, steps=40)
    (stage,) = ensemble.map(dfbm.pathwise(function))._run.description.stages
    loop, array_types = loop_function(stage.compute.operation.function.source)
    signature = numba_cuda.signature_of(array_types)
    with numba_cuda.as_on_the_cpu():
        return cuda.compile_ptx(numba_cuda.as_kernel(loop), signature, cc=(9, 0))[0]


@pytest.mark.parametrize("name", PATHWISE)
def test_pathwise_functions_compile_and_find_all_that_they_call(name, monkeypatch):
    from cuda.core import Program, ProgramOptions

    kernel = assembly_of(*PATHWISE[name], monkeypatch)
    needed = set(re.findall(r"\.extern\s+\.func\s+(?:\(.+?\)\s*)?(\w+)", kernel))
    assert "begin_arena" in needed
    options = ProgramOptions(
        arch="sm_90", relocatable_device_code=True, define_macro=("THREADS", "1")
    )
    arena = Program(program.text_of("arena.cuh"), "c++", options).compile("cubin").code
    assert {name for name in needed if name.encode() not in arena} <= {
        "numba_attempt_nocopy_reshape"
    }


def test_indices_are_checked_and_max_keeps_a_nan(monkeypatch):
    def kernel():
        return assembly_of(lambda t, path: max(path[123_456], path[0]), {}, monkeypatch)

    # Only a check of the index compares the length of the path with it.
    comparison = r"setp\.\w+\.[su]64\s.*, 12345[67];"
    assert re.search(comparison, kernel())
    assert "max.f64" not in kernel()
    monkeypatch.setattr(numba_cuda, "as_on_the_cpu", nullcontext)
    assert not re.search(comparison, kernel())
    assert "max.f64" in kernel()


def test_cupy_without_a_gpu_is_refused_in_one_line():
    if not why_no_gpu():
        pytest.skip("there is a GPU")
    assert re.fullmatch("device 'cuda' needs an NVIDIA GPU.*", why_no_gpu())
