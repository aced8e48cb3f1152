"""Time dfbm on an NVIDIA GPU: beside Davies–Harte on that GPU, one core, and the card's memory.

It needs the extra `gpu`. PyTorch's Davies–Harte takes part if PyTorch is installed.
"""

import itertools
import statistics
import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import cupy
import numpy as np

import dfbm
from benchmarks.publish import machine, publish, table
from benchmarks.timing import on_cores
from dfbm import functionals

HURST = 0.3
STEPS = 1024
PATHS = 2**19
CPU_PATHS = 4096
DTYPES = ("float64", "float32")
RUNS = {
    "order 0": {"order": 0},
    "order 64": {"order": 64},
    "`Uniform` H": {"hurst": dfbm.Uniform(0.05, 0.95)},
    "causal, order 0": {"order": 0, "route": "causal"},
    "causal, order 0, with `brownian`": {"order": 0, "route": "causal", "brownian": True},
}


def ensemble(samples: int, dtype: str, hurst: Any = HURST, **options: Any) -> dfbm.Ensemble:
    return dfbm.Ensemble(hurst, samples, steps=STEPS, seed=1, dtype=dtype, **options)


def seconds(action: Callable[[], object], rounds: int = 7) -> float:
    """Return the median time of a call until the GPU has finished, after one call to warm up."""
    times = []
    for _ in range(rounds + 1):
        cupy.cuda.runtime.deviceSynchronize()
        start = time.perf_counter()
        action()
        cupy.cuda.runtime.deviceSynchronize()
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:])


# Davies–Harte from a library's own normals and FFT


def _eigenvalues() -> np.ndarray:
    """Return all the eigenvalues of the circulant, for steps of the variance STEPS^(−2H)."""
    lags = np.diff(np.abs(np.arange(-1.0, STEPS + 2)) ** (2 * HURST), 2) / 2
    return np.fft.fft(np.concatenate([lags, lags[-2:0:-1]])).real * STEPS ** (-2 * HURST)


class CuPy:
    def __init__(self, dtype: str) -> None:
        self.library = cupy
        self.dtype = np.dtype(dtype)
        self._generator = cupy.random.RandomState(
            1, cupy.cuda.curand.CURAND_RNG_PSEUDO_PHILOX4_32_10
        )

    def array(self, values: np.ndarray) -> Any:
        return cupy.asarray(values, self.dtype)

    def empty(self, *shape: int) -> Any:
        return cupy.empty(shape, self.dtype)

    def complex_normals(self, rows: int, columns: int) -> Any:
        normals = self._generator.standard_normal((rows, 2 * columns), self.dtype)
        return normals.view(np.result_type(self.dtype, np.complex64))


class PyTorch:
    def __init__(self, dtype: str) -> None:
        import torch

        self.library = torch
        self._options = {"dtype": getattr(torch, dtype), "device": "cuda"}

    def array(self, values: np.ndarray) -> Any:
        return self.library.tensor(values, **self._options)

    def empty(self, *shape: int) -> Any:
        return self.library.empty(shape, **self._options)

    def complex_normals(self, rows: int, columns: int) -> Any:
        return self.library.view_as_complex(self.library.randn(rows, columns, 2, **self._options))


def by_real_fft(library: CuPy | PyTorch, batch: int) -> Any:
    """Return PATHS paths without their first 0, each from a real transform."""
    scale = np.sqrt(_eigenvalues()[: STEPS + 1] / (4 * STEPS))
    scale[[0, -1]] *= np.sqrt(2)
    scale = library.array(scale)
    out = library.empty(PATHS, STEPS)
    for start in range(0, PATHS, batch):
        spectra = library.complex_normals(batch, STEPS + 1)
        spectra *= scale
        spectra.imag[:, ::STEPS] = 0  # cuFFT does not ignore these two
        increments = library.library.fft.irfft(spectra, norm="forward")[:, :STEPS]
        library.library.cumsum(increments, 1, out=out[start : start + batch])
    return out


def by_complex_fft(library: CuPy | PyTorch, batch: int) -> Any:
    """Return PATHS paths without their first 0, two from each complex transform."""
    scale = library.array(np.sqrt(_eigenvalues() / (2 * STEPS)))
    out = library.empty(PATHS, STEPS)
    half = batch // 2
    for start in range(0, PATHS, batch):
        spectra = library.complex_normals(half, 2 * STEPS)
        spectra *= scale
        increments = library.library.fft.fft(spectra)[:, :STEPS]
        library.library.cumsum(increments.real, 1, out=out[start : start + half])
        library.library.cumsum(increments.imag, 1, out=out[start + half : start + batch])
    return out


def quickest_davies_harte(library: CuPy | PyTorch) -> float:
    """Return the seconds of the quickest transform and batch. Each must have fBm's variance."""
    times = []
    for draw, batch in itertools.product((by_real_fft, by_complex_fft), (2**11, 2**14, 2**17)):
        variance = float((draw(library, batch)[:, STEPS // 2 - 1] ** 2).mean())
        if abs(variance / 0.5 ** (2 * HURST) - 1) > 0.02:
            raise AssertionError(f"{draw.__name__} has the variance {variance} at t = ½")
        times.append(seconds(partial(draw, library, batch), rounds=3))
    return min(times)


# The tables


def nanoseconds(total: float) -> str:
    return f"{total / PATHS * 1e9:.1f} ns"


def paths_table() -> str:
    rows = []
    for (name, options), dtype in itertools.product(RUNS.items(), DTYPES):
        run = ensemble(PATHS, dtype, **options)
        names = ["paths", "brownian"] if options.get("brownian") else ["paths"]
        on_gpu = seconds(partial(run.to_device, variable=names))
        with on_cores(1):
            on_cpu = seconds(partial(run.to_numpy, 0, CPU_PATHS, variable=names), 3) / CPU_PATHS
        ratio = f"{on_cpu * PATHS / on_gpu:,.0f}×"
        share = len(names) * writing_seconds(dtype) / on_gpu
        rows.append([name, dtype, nanoseconds(on_gpu), ratio, f"{share:.0%}"])
    return table(["paths", "type", "a path", "÷ one core", "of the rate of writing"], rows)


def writing_seconds(dtype: str) -> float:
    """Return the time that the card takes merely to set the bytes of PATHS paths."""
    out = cupy.empty((PATHS, STEPS + 1), dtype)
    return seconds(partial(out.data.memset_async, 0x5A, out.nbytes))


def davies_harte_table() -> str:
    libraries = [CuPy, PyTorch] if find_spec("torch") else [CuPy]
    ours = {dtype: seconds(ensemble(PATHS, dtype, order=0).to_device) for dtype in DTYPES}
    rows = [["dfbm, order 0", *map(nanoseconds, ours.values())]]
    for library in libraries:
        theirs = {dtype: quickest_davies_harte(library(dtype)) for dtype in DTYPES}
        cells = [f"{nanoseconds(theirs[key])}, {theirs[key] / ours[key]:.1f}×" for key in DTYPES]
        rows.append([f"Davies–Harte in {library.__name__}", *cells])
    rows.append(["only writing the paths", *(nanoseconds(writing_seconds(key)) for key in DTYPES)])
    return table(["a path", *DTYPES], rows)


@dfbm.pathwise
def drawdown(t: Any, path: Any) -> float:
    peak = worst = 0.0
    for value in path:
        peak = max(peak, value)
        worst = max(worst, peak - value)
    return worst


def terabyte_table() -> str:
    mean_maximum, corrected = (
        partial(dfbm.expectation, functional=functionals.maximum(monitoring=monitoring))
        for monitoring in ("discrete", "continuous")
    )
    cases = {
        "mean maximum, order 0": (mean_maximum, 0),
        "mean maximum, order 64": (mean_maximum, 64),
        "mean maximum in continuous time, order 0": (corrected, 0),
        "mean drawdown by `pathwise`, order 0": (partial(dfbm.expectation, functional=drawdown), 0),
    }
    rows = []
    for name, (statistic, order) in cases.items():
        cells = []
        for dtype in DTYPES:
            samples = -(-(10**12) // ((STEPS + 1) * np.dtype(dtype).itemsize))
            statistic(
                ensemble(2**21, dtype, order=order), device="cuda", progress=False
            )  # compiles
            start = time.perf_counter()
            statistic(ensemble(samples, dtype, order=order), device="cuda", progress=False)
            elapsed = time.perf_counter() - start
            share = writing_seconds(dtype) * samples / PATHS / elapsed
            cells.append(f"{elapsed:.1f} s, {share:.0%}")
        rows.append([name, *cells])
    return table(["a terabyte of paths", *DTYPES], rows)


def main() -> None:
    card = cupy.cuda.runtime.getDeviceProperties(0)["name"].decode()
    libraries = ["numpy", "numba", "numba-cuda", *(["torch"] if find_spec("torch") else [])]
    host = machine(*libraries).removeprefix("Measured on ").removesuffix(".")
    publish(
        "reference/gpu.md",
        "card",
        f"Measured on an {card}, beside {host}, CuPy {cupy.__version__}.",
    )
    publish("reference/gpu.md", "paths", paths_table())
    publish("reference/gpu.md", "terabyte", terabyte_table())
    publish("reference/gpu.md", "baselines", davies_harte_table())


if __name__ == "__main__":
    main()
