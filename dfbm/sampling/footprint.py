"""How much memory the samplers use, known without building them."""

from collections.abc import Sequence

from dfbm.sampling.description import Description
from dfbm.sampling.route import Footprint
from dfbm.sampling.routes import ROUTES

MIB = 2**20
_LEAST_ROWS = 48  # of a tile at order 0
_MOST_ROWS = 1536
_PRODUCT_ROWS = 6  # that the kernels multiply at a time


def _footprint(description: Description) -> Footprint:
    return ROUTES[description.route].footprint(description.single_paths())


def tile_rows(description: Description) -> int:
    """Return the samples drawn at a time: a cache's worth, but enough to pay for the matrices."""
    law = description.law
    route = ROUTES[description.route]
    times = description.grid.size + (len(law.given.times) if law.given else 0)
    row_bytes = 8 * (times * law.joint_components + description.order)
    in_cache = route.tile_bytes // row_bytes
    least = route.least_rows if description.order else _LEAST_ROWS
    rows = max(least, in_cache - in_cache % _PRODUCT_ROWS)
    return max(1, min(rows, _MOST_ROWS, route.tile_limit // row_bytes))


def sampler_bytes(description: Description, hursts: Sequence[float | None] = ()) -> int:
    """Return what a worker holds for the whole run: the matrices of these H, or else of all."""
    footprint = _footprint(description)
    # With an H for each component, one sampler holds the matrices of all of them.
    kept = footprint.kept * len(description.single_paths().hurst) // len(description.hurst)
    entries = 0
    for hurst in hursts or description.samplers(description.variables):
        entries += footprint.driver if hurst is None and footprint.driver else kept
    return 8 * entries


def setup_bytes(description: Description) -> int:
    """Return the most that building one sampler, or sending it, needs beside `sampler_bytes`."""
    footprint = _footprint(description)
    repacked = 2 * (footprint.kept - footprint.as_built)
    small_arrays = 10 * description.order**2 + 24 * description.grid.steps
    return 8 * (repacked + footprint.setup + small_arrays) + 16 * MIB


def scratch_bytes(description: Description, samples: int) -> int:
    """Return the size of the buffers for drawing so many samples, beside the result."""
    footprint = _footprint(description)
    row_bytes = 8 * (5 * description.order + footprint.per_row)
    if description.dtype != "float64":
        row_bytes += 8 * description.grid.steps
    if description.noise.kind.paired or description.computed:
        row_bytes += 3 * description.bytes_per_sample(description.variables)
    return min(samples, tile_rows(description)) * row_bytes + 8 * footprint.per_tile + MIB
