"""What dfbm asks of a route, which is a way to draw paths, and of the samplers that it builds.

A route sees only `Description.single_paths`: `components` and `draw` make the components from it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from dfbm.devices.device import Device
from dfbm.linalg.factor import PackedFactor
from dfbm.model import AnyArray, Array
from dfbm.sampling.description import Description
from dfbm.sampling.outputs import BROWNIAN, PATHS
from dfbm.sampling.tile import Tile

Filler = Callable[[Tile, AnyArray], None]  # fills an output's rows for the samples of a tile


class Sampler(ABC):
    """The matrices of one H, or of the driving Brownian motion if `hurst` is None."""

    nbytes: int
    mean: Array | None = None  # of conditioned paths, for each component; `fill` leaves it out

    def __init__(self, description: Description, hurst: float | None) -> None:
        self.description = description
        self.hurst = hurst

    def __sizeof__(self) -> int:
        return self.nbytes  # dask weighs transfers by this

    @abstractmethod
    def fill(self, tile: Tile, out: AnyArray) -> None:
        """Fill `out` with the tile's paths. A path must have the same bits in any tile."""

    def causal_factor(self, component: int) -> PackedFactor | None:
        """Return the factor of a component, if its paths are that times the streams' normals."""
        return None

    def fillers(self) -> dict[str, Filler]:
        """Return how to fill each output that this sampler has a part in, by name."""
        output = BROWNIAN if self.hurst is None else PATHS
        return {output.name: self.fill}


class ExactSampler(Sampler):
    """A sampler that works in float64, on the last `count` times. Before those, a path is 0."""

    count: int

    @abstractmethod
    def fill_random(self, tile: Tile, out: Array) -> None:
        """Fill `out` with the tile's paths at the last `count` times."""

    def fills_float32(self, device: Device) -> bool:
        """Return whether `fill_random` can also fill an array of float32, on this device."""
        return False

    def fill(self, tile: Tile, out: AnyArray) -> None:
        out[:, : -self.count] = 0
        if out.dtype == np.float64 or self.fills_float32(tile.device):
            self.fill_random(tile, out[:, -self.count :])
        else:
            in_float64 = tile.per_sample("paths", self.count)
            self.fill_random(tile, in_float64)
            out[:, -self.count :] = in_float64


class Footprint(NamedTuple):
    """A route's memory, in float64 entries."""

    kept: int  # by one sampler
    setup: int = 0  # more, while it is built
    per_row: int = 0  # scratch space for each sample of a tile
    per_tile: int = 0  # scratch space for a tile, however many samples it has
    per_gpu_row: int = 0  # more than `per_row`, on a GPU
    driver: int | None = None  # kept by the sampler of the Brownian motion, if that differs
    as_built: int = 0  # the part of `kept` that another worker takes without packing it again


def padded(size: int) -> int:
    """Return the side of a packed matrix, with the 64 columns that its panels may add."""
    return size + 64 if size else 0


class Route(ABC):
    """A way to draw paths. Its name is recorded, since a seed's samples depend on it.

    Only `build` may load Numba: the rest is asked while a run is being described.
    """

    name: ClassVar[str]
    on_request: ClassVar[bool] = False  # a user may ask for it in place of the first that fits
    runs_on_gpu: ClassVar[bool] = True  # its samplers compute only through their tile's device
    store_format: ClassVar[int] = 1  # the oldest format of stores that can record it
    tile_bytes: ClassVar[int] = 2**19  # of paths that are drawn at a time
    least_rows: ClassVar[int] = 96  # of a tile, to pay for reading the matrices of V
    tile_limit: ClassVar[int] = 2**25  # the most bytes of a tile, however long the paths are

    @abstractmethod
    def takes(self, description: Description) -> bool:
        """Return whether this route draws runs of this kind, whatever their size."""

    def exceeded_limit(self, description: Description) -> str | None:
        """Return the limit that a run of this route's kind goes past, in words, if there is one."""
        return None

    def advice(self, description: Description) -> str | None:
        """Return what to ask for instead, if that is much faster."""
        return None

    def algorithm(self, description: Description, hurst: float) -> str:
        """Return the name of the algorithm that will draw this H. It may be another route's."""
        return self.name

    @abstractmethod
    def build(self, description: Description, hurst: float | None) -> Sampler:
        """Do all the work that does not depend on the sample."""

    @abstractmethod
    def footprint(self, description: Description) -> Footprint:
        """Return bounds on the memory, without building anything."""
