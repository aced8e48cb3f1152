"""Plan a run for a GPU: refuse what it does not draw, and bound its chunks and its memory.

All of it is known without a GPU, so that a client that has none can plan for its workers.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from dfbm.devices.gpu import Gpu
from dfbm.model.formatting import readable
from dfbm.sampling.description import Description
from dfbm.sampling.draw import gpu_scratch_bytes, sampler_bytes
from dfbm.sampling.routes import ROUTES

_CHUNK_VALUES = 2**24  # of a chunk that is summed on the GPU
_CHUNK_SAMPLES = 2**21  # the most in such a chunk, so that a tolerance is soon looked at
_COUNT_BYTES = 3 * 8 * 2**24  # of the largest histogram, with the copies that counting makes
_TABLE_COPIES = 8  # of a chunk's values in float64, which summing or counting them may make


def refusal_of_function(label: str) -> ValueError:
    """Return the error for a function of a Dataset, which only the CPU can apply."""
    return ValueError(
        f"device 'cuda' takes the built-in functionals and dfbm.pathwise ones, but {label} is a "
        "function of a Dataset: write it for one path with dfbm.pathwise, or use the CPU"
    )


def require_drawable_on_gpu(description: Description) -> None:
    """Refuse a run that only the CPU draws, and name the part of it that is the cause."""
    if not ROUTES[description.route].runs_on_gpu:
        raise ValueError(
            f"device 'cuda' does not draw method {description.method.name!r} by the "
            f"{description.route} route: use the CPU, or method 'exact' without refine"
        )
    for stage in description.stages:
        if not stage.is_compiled:
            raise refusal_of_function(stage.label)


def _values_per_sample(description: Description) -> int:
    return sum(math.prod(description.shape(name, 1)) for name in description.variables)


def gpu_chunk(description: Description) -> int:
    """Return the samples that a GPU draws and sums in one task. It is a power of two."""
    length = min(_CHUNK_SAMPLES, max(1, _CHUNK_VALUES // _values_per_sample(description)))
    return 1 << (length.bit_length() - 1)


def gpu_draw_bytes(description: Description, samples: int, variables: tuple[str, ...]) -> int:
    """Return the most that a GPU holds to draw so many samples, with the result."""
    matrices = 2 * sampler_bytes(description)  # its copies keep more of their zeros
    result = samples * description.bytes_per_sample(variables)
    return matrices + result + gpu_scratch_bytes(description, samples)


def gpu_task_bytes(description: Description) -> int:
    """Return the most that a GPU holds to draw and sum one chunk."""
    samples = min(description.samples, gpu_chunk(description))
    sums = _TABLE_COPIES * 8 * samples * (_values_per_sample(description) + 1)
    return gpu_draw_bytes(description, samples, description.variables) + sums + _COUNT_BYTES


@contextmanager
def using_gpu(gpu: Gpu, need: Callable[[], int], remedy: str) -> Iterator[None]:
    """Use a GPU for work that takes up to `need()` bytes, and say so if its memory runs out."""
    with gpu.card.in_use():
        try:
            yield
        except gpu.card.cupy.cuda.memory.OutOfMemoryError:
            raise ValueError(
                f"device {gpu.name!r} has too little memory free for this, which takes up to "
                f"{readable(need())}: {remedy}"
            ) from None
