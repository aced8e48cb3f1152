"""The H of each sample, where it has its own."""

import numpy as np
from scipy.special import ndtr

from dfbm.model import Array
from dfbm.model.variation import Variation
from dfbm.sampling.streams import Stream


def hursts_of(variation: Variation, seed: int, first: int, count: int) -> Array:
    """Of `count` samples from `first` on. It is NaN past a list's end, in a chunk's padding."""
    if law := variation.law:
        from dfbm.kernels.normals import fill_normals

        fill_normals(seed, int(Stream.HURST), first, normals := np.empty((count, 1)))
        return np.asarray(law.low + (law.high - law.low) * ndtr(normals[:, 0]))
    found = variation.values[first : first + count]
    return np.append(found, np.full(count - len(found), np.nan))
