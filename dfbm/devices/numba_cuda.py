"""Compile a Numba function for a GPU by numba-cuda, so that it means what it does on the CPU.

As it comes, numba-cuda checks no index, makes no array, lacks most of NumPy's ufuncs, and does not
load beside NumPy 2.5. This file supplies those four things. It uses private names to do so, which
is why the extra `gpu` allows only one minor version.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from typing import Any
from unittest.mock import patch

import numpy as np

from dfbm.devices.card import Card
from dfbm.devices.choice import INSTALL

#: The GPU's memory from which functions take the arrays that they make. It is set aside once.
HEAP_BYTES = 256 * 2**20
_ARRAYS_AT_A_TIME = 16  # each as large as a path, that a thread has room for
_BLOCK_THREADS = 64
_LEAST_BLOCKS = 128  # numba-cuda warns of fewer

# The ufuncs that CUDA's mathematical library must compute, and the function that stands for each.
_IN_MATH = {
    np.exp: math.exp,
    np.exp2: math.exp2,
    np.expm1: math.expm1,
    np.log1p: math.log1p,
    np.sqrt: math.sqrt,
}


def _lowering_of(function: Callable[[float], float]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_function(function, signature)(builder, arguments)

    return lower


@cache
def load() -> Any:
    """Return the module `numba.cuda`, with arrays and all of NumPy's ufuncs."""
    try:
        import_module("numba_cuda")
    except ImportError:
        raise ValueError(f"dfbm.pathwise on a GPU needs numba-cuda: {INSTALL}") from None
    with patch.object(np, "row_stack", getattr(np, "row_stack", np.vstack), create=True):
        import_module("numba.cuda.np.arrayobj")
    cuda = import_module("numba.cuda")
    cuda.config.CUDA_ENABLE_NRT = True

    for_gpu = import_module("numba.cuda.ufuncs").ufunc_db()
    for_cpu = import_module("numba.cuda.np.ufunc_db")
    for ufunc, function in _IN_MATH.items():
        for_gpu.setdefault(ufunc, dict.fromkeys(("f->f", "d->d"), _lowering_of(function)))
    for ufunc in for_cpu.get_ufuncs():
        for_gpu.setdefault(ufunc, for_cpu.get_ufunc_info(ufunc))
    return cuda


@contextmanager
def checking_indices() -> Iterator[None]:
    """Compile a check into each index. A thread that fails one ends, as at any exception."""
    context = import_module("numba.cuda.target").CUDATargetContext
    with patch.object(context, "enable_boundscheck", True):
        yield


def as_kernel(function: Any) -> Callable[..., None]:
    """Return the Python function of a kernel, whose first `threads` threads each call a function.

    They pass their own number, `threads`, and the tuple of arrays.
    """
    cuda = load()

    def kernel(threads: int, arrays: Any) -> None:
        thread = cuda.grid(1)
        if thread < threads:
            function(thread, threads, arrays)

    return kernel


class NumbaKernel:
    """A Numba function of (thread, threads, arrays), compiled for a card that is in use."""

    def __init__(self, card: Card, function: Any, array_types: Sequence[Any]) -> None:
        from numba import types

        self._card = card
        runtime = card.cupy.cuda.runtime
        if runtime.deviceGetLimit(runtime.cudaLimitMallocHeapSize) < HEAP_BYTES:
            with suppress(runtime.CUDARuntimeError):  # the size is fixed once the heap is in use
                runtime.deviceSetLimit(runtime.cudaLimitMallocHeapSize, HEAP_BYTES)
        self._heap_bytes = runtime.deviceGetLimit(runtime.cudaLimitMallocHeapSize)
        signature = (types.int64, types.Tuple(array_types))
        cuda = load()
        with checking_indices():
            self._kernel = cuda.jit(signature)(as_kernel(function))
        code = self._kernel.inspect_llvm(signature)
        self._makes_arrays = "NRT_MemInfo_alloc" in code or "NRT_MemInfo_new" in code

    def launch(self, paths: int, path_bytes: int, arrays: tuple[Any, ...]) -> None:
        """Start a thread for each path; or fewer, if the heap could not hold all their arrays."""
        threads = paths
        if self._makes_arrays:
            threads = min(paths, max(1, self._heap_bytes // (_ARRAYS_AT_A_TIME * path_bytes)))
        blocks = max(_LEAST_BLOCKS, -(-threads // _BLOCK_THREADS))
        stream = load().external_stream(self._card.cupy.cuda.get_current_stream().ptr)
        self._kernel[blocks, _BLOCK_THREADS, stream](threads, arrays)
