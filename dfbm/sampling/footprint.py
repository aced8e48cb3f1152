"""How much memory the samplers use, known without building them."""

from collections.abc import Sequence

from dfbm.linalg.size import interleaved
from dfbm.sampling.components import singly
from dfbm.sampling.description import Description
from dfbm.sampling.route import Footprint
from dfbm.sampling.routes import ROUTES

MIB = 2**20


def _of_route(description: Description) -> Footprint:
    return ROUTES[description.route].footprint(singly(description))


def tile_rows(description: Description) -> int:
    """Samples drawn at a time: a cache's worth, but enough to pay for reading the matrices."""
    size = description.grid.size + (len(description.given.times) if description.given else 0)
    row = 8 * (size * interleaved(description) + description.order)
    route = ROUTES[description.route]
    wanted, least = route.tile_bytes // row, route.least_rows if description.order else 48
    return max(1, min(max(least, wanted - wanted % 6), 1536, route.tile_limit // row))


def sampler_bytes(description: Description, hursts: Sequence[float | None] = ()) -> int:
    """What a worker holds for the whole run: the matrices of these H, or else of all."""
    route, hursts = _of_route(description), hursts or description.samplers(description.variables)
    kept = route.kept * len(singly(description).hurst) // len(description.hurst)
    return 8 * sum((hurst is None and route.driver) or kept for hurst in hursts)


def setup_bytes(description: Description) -> int:
    """The most that building one sampler, or sending it, needs on top of that."""
    route, extra = _of_route(description), 10 * description.order**2 + 24 * description.grid.steps
    return 8 * (2 * (route.kept - route.as_built) + route.setup + extra) + 16 * MIB


def scratch_bytes(description: Description, samples: int) -> int:
    """The buffers for drawing so many samples, beside the result."""
    route, wide = _of_route(description), description.grid.steps * (description.dtype != "float64")
    row = 8 * (5 * description.order + wide + route.per_row)
    if description.noise.kind.paired:
        row += 3 * description.bytes_per_sample(description.variables)
    return min(samples, tile_rows(description)) * row + 8 * route.per_tile + MIB
