"""The times on which a Cholesky factor is built."""

import math
from dataclasses import replace

import numpy as np

from dfbm.model import Array
from dfbm.model.grid import Grid
from dfbm.sampling.description import Description


def unconditioned(description: Description) -> Description:
    """The same process, at the observed times as well as the run's."""
    if description.given is None:
        return description
    times = np.union1d(description.grid.times, description.given.times)
    grid = Grid.of(times, max(description.grid.horizon, float(times[-1])))
    return replace(description, grid=grid, given=None)


def time_unit(description: Description) -> float:
    """A power of two near the horizon. Dividing by it is exact, and so keeps the smallest gaps."""
    return float(2.0 ** math.ceil(math.log2(description.grid.horizon)))


def random_times(description: Description) -> Array:
    """The times at which a path is random."""
    return description.grid.times[
        0 if description.process.random_start else -description.grid.steps :
    ]


def unit_times(description: Description) -> Array:
    """The same in that unit, for a self-similar process."""
    return random_times(description) / time_unit(description)
