"""The loop that calls a user's function for each path on a GPU, with one thread for each.

A thread that meets an exception just ends. So each marks the paths that it has finished, and the
first path without a mark is given to the CPU's loop, which raises the error with the user's line.
If that runs, the thread had no room for the function's arrays, and fewer threads try again.
"""

import pickle
from functools import lru_cache
from typing import Any

import numba
import numpy as np
from numba import types

from dfbm.devices import numba_cuda
from dfbm.devices.choice import to_host
from dfbm.devices.gpu import Gpu
from dfbm.functionals.compiler import IN_LOOP, LOOP_FILE, LoopSource, compiled_loop, locate_failure
from dfbm.model import AnyArray, Array
from dfbm.model.formatting import readable

_KEPT_KERNELS = 32
_ARENA_GROWTH = 8  # a thread's first room for arrays, over a path; and each later one over the last
_LARGEST_ARENA = 2**31

_LOOP = """
def fill(thread, threads, arrays):
    times, paths, hursts, brownians, out, is_done = arrays
    for i in range(thread, len(paths), threads):
        if is_done[i]:
            continue
        value = function({arguments})
        values = {conversion}
        if len(values) != out.shape[1]:
            return
        for j in range(len(values)):
            out[i, j] = values[j]
        is_done[i] = True
"""


def loop_function(source: LoopSource) -> tuple[Any, list[Any]]:
    """Return the loop of one thread as a Numba function, and the types of its arrays."""
    result = compiled_loop(source).result
    arguments = ", ".join(IN_LOOP.get(name, name) for name in source.arguments)
    text = _LOOP.format(arguments=arguments, conversion=result.conversion)
    namespace = {"function": pickle.loads(source.function), "np": np}
    namespace |= pickle.loads(source.constants)
    exec(compile(text, LOOP_FILE, "exec"), namespace)
    array_types = [
        types.Array(types.float64, 1, "C", readonly=True),  # all threads share the times
        *(types.Array(types.float64, rank + 1, "C") for rank in source.ranks[1:]),
        numba.typeof(np.empty((1, 1), result.dtype)),
        types.boolean[::1],
    ]
    return numba.njit(namespace["fill"]), array_types


@lru_cache(maxsize=_KEPT_KERNELS)
def _kernel(gpu: Gpu, source: LoopSource) -> numba_cuda.NumbaKernel:
    numba_cuda.load()
    try:
        return numba_cuda.NumbaKernel(gpu.card, *loop_function(source))
    except Exception as error:  # the compiler's passes and the linker each have their own
        function = pickle.loads(source.function).py_func
        raise TypeError(
            f"{function.__name__} cannot be compiled for a GPU: {locate_failure(function, error)}\n"
            "A GPU has less of Python and NumPy than the CPU. It may not change t, or read over "
            "64 KiB of arrays from outside. The manual's page on GPUs lists the rest"
        ) from None


def values_on_gpu(
    gpu: Gpu, source: LoopSource, times: Array, length: int, *arrays: Array
) -> AnyArray:
    """Return the function's values for some paths, with their H and their Brownian motions."""
    loop = compiled_loop(source)
    kernel = _kernel(gpu, source)
    count = len(arrays[0])
    out = gpu.empty((count, length), loop.result.dtype)
    is_done = np.zeros(count, bool, like=out)
    arena_bytes = _ARENA_GROWTH * 8 * max(arrays[0][0].size, length) if kernel.makes_arrays else 0
    while arena_bytes <= _LARGEST_ARENA:
        # The arenas together take no more memory than the paths, unless a single one does.
        threads = max(1, arrays[0].nbytes // arena_bytes) if arena_bytes else count
        copies = [array.astype(np.float64, order="C") for array in arrays]  # which it may change
        kernel.launch(threads, arena_bytes, (gpu.constant(times), *copies, out, is_done))
        if is_done.all():
            return out
        del copies
        first = int(is_done.argmin())
        failed = [to_host(array[first : first + 1]).astype(np.float64) for array in arrays]
        loop.values(times, length, *failed)
        if not arena_bytes:
            break
        arena_bytes *= _ARENA_GROWTH
    raise ValueError(
        f"{loop.name} raises an error on the GPU, or makes over {readable(_LARGEST_ARENA)} of "
        "arrays for one path, though it runs on the CPU: use the CPU"
    )
