"""A stand-in for CuPy, with which all of dfbm's code for a GPU runs on the CPU.

The kernels are compiled by the C++ compiler, with `simulator.hpp`. cuBLAS and cuFFT become NumPy.
A `pathwise` loop is compiled by Numba for the CPU.
"""

import ctypes
import hashlib
import os
import re
import subprocess
import tempfile
import threading
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.special
from numpy.lib.stride_tricks import as_strided

from dfbm.devices import choice, numba_cuda
from dfbm.devices.gpu import Gpu
from tests.gpu.arrays import ndarray, state, unwrap, wrap

COMPILER = os.environ.get("CXX", "g++")
SHARED_BYTES = 64 * 1024  # the least that a card has for one block
TOTAL_BYTES = 2**32
HEADER = Path(__file__).with_suffix(".hpp").read_text()
FAULTS = {
    1: "the arguments do not fit the parameters",
    2: "some threads wait for ever",
    3: "a thread wrote past the shared memory",
}

launches = []  # the GPU and the kernel of each launch
_running = threading.Lock()  # a program's state is global


class OutOfMemoryError(MemoryError):
    pass


@cache
def compiled(code):
    """Return the library of a program, in which `launch_NAME` starts each kernel."""
    text = HEADER + code
    for name in re.findall(r"^KERNEL (?:__launch_bounds__\(.*?\) )?(\w+)\(", code, re.MULTILINE):
        text += (
            f'\nextern "C" int launch_{name}(void** a, const long* s, const long* c)'
            f" {{ return simulator::launch({name}, a, s, c); }}"
        )
    shared = re.findall(r"extern __shared__ \w+ (\w+)\[\]", code)
    folder = Path(__file__).parent / "__pycache__"
    folder.mkdir(exist_ok=True)
    library = folder / f"{hashlib.sha256(text.encode()).hexdigest()[:16]}.so"
    if not library.exists():
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            built = Path(scratch, library.name)
            options = ["-std=c++17", "-O1", "-fno-strict-aliasing", "-shared", "-fPIC"]
            options += [f"-Wl,--defsym={name}=shared_memory" for name in shared]
            command = [COMPILER, *options, "-Wl,-Bsymbolic", "-x", "c++", "-", "-o", built]
            subprocess.run(command, input=text.encode(), check=True)
            built.replace(library)
    return ctypes.CDLL(str(library))


class Kernel:
    max_dynamic_shared_size_bytes = 48 * 1024

    def __init__(self, code, name):
        self.name = name
        self._function = getattr(compiled(code), f"launch_{name}")
        own_text = code.rpartition("#line")[2]
        self._in_turns = "__syncthreads" in own_text or "__shfl" in own_text

    def __call__(self, grid, block, parameters, shared_mem):
        assert shared_mem <= self.max_dynamic_shared_size_bytes <= SHARED_BYTES
        assert 0 < block[0] <= 1024
        values = []
        for parameter in parameters:
            if isinstance(parameter, ndarray):
                values.append(np.array(parameter.data.ptr))
            else:
                assert parameter.size == 1, "an array of the host is given to a kernel"
                values.append(np.array(parameter))
        addresses = np.array([value.ctypes.data for value in values])
        sizes = np.array([value.nbytes for value in values])
        configuration = np.array([len(values), grid[0], block[0], shared_mem, self._in_turns])
        with _running:
            fault = self._function(addresses.ctypes, sizes.ctypes, configuration.ctypes)
        assert not fault, f"{self.name}: {FAULTS[fault]}"
        launches.append((state.current, self.name))


class Device:
    def __init__(self, number):
        self._number = number
        self.synchronize = lambda: launches.append((number, "synchronize"))
        self.pci_bus_id = f"0000:{number:02}:00.0"

    def __enter__(self):
        self._before = state.current
        state.current = self._number

    def __exit__(self, *error):
        state.current = self._before


def empty(shape, dtype=float):
    """Return an array with all bits set, so that an entry that is never written shows."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    if size > TOTAL_BYTES // 2:
        raise OutOfMemoryError
    return ndarray(np.full(size, 0xFF, np.uint8).view(dtype).reshape(shape))


def asarray(values, order=None, blocking=False):
    return values if isinstance(values, ndarray) else ndarray(np.array(values, order=order))


def dgemm(handle, transa, transb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc):
    """BLAS's product, of matrices that are stored by columns."""

    def matrix(address, rows, columns, leading):
        assert leading >= max(1, rows)
        first = np.ctypeslib.as_array((ctypes.c_double * 1).from_address(address))
        return as_strided(first, (rows, columns), (8, 8 * leading))

    alpha, beta = (ctypes.c_double.from_address(address).value for address in (alpha, beta))
    out = matrix(c, m, n, ldc)
    out[:] = alpha * matrix(a, m, k, lda) @ matrix(b, k, n, ldb) + (beta * out if beta else 0)


def plan_1d(size, kind, batch):
    def fft(values, out, direction):
        assert values.shape == (batch, size)
        out.set(np.fft.ifft(unwrap(values), norm="forward"))

    return SimpleNamespace(fft=fft)


def on_arrays(function):
    return lambda *arguments, **keywords: wrap(function(*unwrap(arguments), **unwrap(keywords)))


def fake_cupy(gpus):
    runtime = SimpleNamespace(
        CUDARuntimeError=OSError,
        getDeviceCount=lambda: gpus,
        getDevice=lambda: state.current,
        getDeviceProperties=lambda number: {
            "totalGlobalMem": TOTAL_BYTES,
            "sharedMemPerBlockOptin": SHARED_BYTES,
        },
    )
    cuda = SimpleNamespace(
        runtime=runtime,
        Device=Device,
        memory=SimpleNamespace(OutOfMemoryError=OutOfMemoryError),
        get_current_stream=lambda: SimpleNamespace(synchronize=lambda: None),
        get_cublas_handle=lambda: 0,
        cublas=SimpleNamespace(CUBLAS_OP_N=0, dgemm=dgemm),
        cufft=SimpleNamespace(Plan1d=plan_1d, CUFFT_Z2Z=0, CUFFT_INVERSE=1),
    )
    return SimpleNamespace(
        cuda=cuda,
        RawModule=lambda code, options: SimpleNamespace(
            get_function=lambda name: Kernel(code, name)
        ),
        empty=empty,
        asarray=asarray,
        ascontiguousarray=on_arrays(np.ascontiguousarray),
        zeros=on_arrays(np.zeros),
        add=np.add,
    )


class NumbaKernel:
    """Runs the threads in turn. As on a GPU, one that meets an exception just ends."""

    makes_arrays = True
    least_arena_bytes = 0  # with less room, its threads fail

    def __init__(self, card, function, array_types):
        self._function = function

    def launch(self, threads, arena_bytes, arrays):
        if arena_bytes < self.least_arena_bytes:
            return
        times, *others = unwrap(arrays)
        times = times.view()
        times.flags.writeable = False
        for thread in range(threads):
            with suppress(ArithmeticError, IndexError, ValueError):
                self._function(thread, threads, (times, *others))


def replacements(gpus):
    """Return what to set, as (owner, name, value), for dfbm to see so many simulated GPUs."""
    cupy = fake_cupy(gpus)
    special = SimpleNamespace(
        ndtr=on_arrays(scipy.special.ndtr), ndtri=on_arrays(scipy.special.ndtri)
    )
    return [
        (choice, "_import_cupy", lambda: cupy),
        (choice, "_gpus", {}),
        (Gpu, "_special", special),
        (numba_cuda, "load", lambda: None),
        (numba_cuda, "NumbaKernel", NumbaKernel),
    ]


@contextmanager
def simulated(gpus=1):
    with pytest.MonkeyPatch.context() as patch:
        for replacement in replacements(gpus):
            patch.setattr(*replacement)
        yield


def install(gpus):
    """Simulate GPUs for the rest of this process's life, as a worker must."""
    for replacement in replacements(gpus):
        setattr(*replacement)
