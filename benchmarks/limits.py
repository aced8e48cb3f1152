"""What a path must cost on this machine: its normals, transform and products, each timed alone."""

from collections.abc import Callable, Mapping

import numpy as np
from scipy.fft import irfft

from benchmarks.timing import race
from dfbm.kernels import fourier
from dfbm.kernels.product import Matrix, aligned
from dfbm.kernels.random import fill_normals


def _repeated(count: int, action: object, *arguments: object) -> object:
    return lambda: [action(*arguments) is None for _ in range(count)]


def _touch(size: int) -> object:
    values = np.empty(size)
    values[::512] = 0
    return values


def part_costs(
    steps: int, wholes: Mapping[str, Callable[[], object]], rounds: int = 3
) -> dict[str, float]:
    """Return the seconds for a normal, a transform, a multiply-add and a fresh output value.

    Each runs on data in the cache, by the quicker of dfbm's kernel and SciPy's or BLAS's.
    `wholes` are complete runs. They are timed in turn with the parts, and are in the result too.
    """
    rows = max(1, 2**14 // steps)
    normals = aligned((1, 2 * (steps + fourier.PAD)))
    out = np.empty((rows, steps))
    work = aligned((2 * steps + fourier.PAD,))
    transform = (0, 0, 0, normals, False, np.ones(steps + 1), *fourier.tables(steps), work, out)
    left = np.ones((96, 64))
    right = np.ones((64, 256))
    product = aligned((96, 256))
    times = race(
        {
            "normal": _repeated(500, fill_normals, 1, 0, 0, np.empty((8, 2048))),
            "our transform": _repeated(500, fourier.fill_paths, *transform),
            "their transform": _repeated(500, irfft, np.ones((rows, steps + 1), complex)),
            "our product": _repeated(500, Matrix(right).multiply, left, product),
            "their product": _repeated(500, np.matmul, left, right, product),
            "value": lambda: _touch(2**25),
            **wholes,
        },
        rounds,
    )
    return {
        **{name: times[name] for name in wholes},
        "normal": times["normal"] / 500 / 2**14,
        "transform": min(times["our transform"], times["their transform"]) / 500 / rows,
        "multiply-add": min(times["our product"], times["their product"]) / 500 / (96 * 64 * 256),
        "value": times["value"] / 2**25,
    }


def least_seconds(costs: dict[str, float], steps: int, method: str, order: int) -> float:
    """Return the least time for the arithmetic of one path, without the memory for it."""
    if method == "strong":  # K V, and then the series on half of the grid
        return order * costs["normal"] + order * (order + steps / 2) * costs["multiply-add"]
    products = order * (2 * steps + order) * costs["multiply-add"]
    return 2 * (steps + order) * costs["normal"] + costs["transform"] + products
