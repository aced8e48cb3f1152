"""The matrix that a sampler applies to its normals, found by feeding it unit vectors."""

import numpy as np

from dfbm.kernels import fourier
from dfbm.sampling.draw import build_sampler
from dfbm.sampling.routes.fft import embedding_size
from dfbm.sampling.tile import Stream, Tile


def linear_map(ensemble, hurst):
    """Shaped (normal, t); the first `order` rows belong to V. None asks for the Brownian motion."""
    description = ensemble._description
    order, steps = description.order, description.grid.steps
    if description.route == "fft":
        size = embedding_size(steps)
        widths = {Stream.CONDITIONING: order, "frequencies": 2 * (size + fourier.PAD)}
    else:
        widths = {Stream.REMAINDER: steps, Stream.BROWNIAN: steps}
    count = order + sum(widths.values())
    tile = Tile(0, count, order, shared=True)
    tile.noise[:] = np.eye(count, order)
    offset = order
    for name, width in widths.items():
        tile.is_new(name)
        tile.per_sample(name, width)[:] = np.eye(count, width, -offset)
        offset += width
    out = np.empty((count, description.grid.size))
    build_sampler(description, hurst).fill(tile, out)
    return out
