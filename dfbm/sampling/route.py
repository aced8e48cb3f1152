"""What dfbm asks of a route, which is an algorithm that draws paths."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from dfbm.model import AnyArray, Array
from dfbm.sampling.description import Description
from dfbm.sampling.tile import Tile


class Sampler(ABC):
    """The matrices of one H, or of the driving Brownian motion if `hurst` is None."""

    nbytes: int
    mean: Array | None = None  # of conditioned paths, for each component; `fill` leaves it out

    def __init__(self, description: Description, hurst: float | None) -> None:
        self.description, self.hurst = description, hurst

    def __sizeof__(self) -> int:
        return self.nbytes  # dask weighs transfers by this

    @abstractmethod
    def fill(self, tile: Tile, out: AnyArray) -> None:
        """Fill `out` with the tile's paths. A path must have the same bits in any tile."""

    def fillers(self) -> dict[str, Callable[[Tile, AnyArray], None]]:
        """How to fill each variable that it has a part in."""
        return {"brownian" if self.hurst is None else "paths": self.fill}


class ExactSampler(Sampler):
    """It works in float64, and on the last `count` times. At the one before, a path is 0."""

    count: int

    @abstractmethod
    def fill_random(self, tile: Tile, out: Array) -> None: ...

    def fill(self, tile: Tile, out: AnyArray) -> None:
        out[:, : -self.count] = 0
        if out.dtype == np.float64:
            self.fill_random(tile, out[:, -self.count :])
        else:
            wide = tile.per_sample("paths", self.count)
            self.fill_random(tile, wide)
            out[:, -self.count :] = wide


class Footprint(NamedTuple):
    """A route's memory, in float64 entries."""

    kept: int  # by one sampler
    setup: int = 0  # more, while it is built
    per_row: int = 0  # scratch space for each sample of a tile
    per_tile: int = 0
    driver: int | None = None  # kept by the sampler of the Brownian motion, if that differs
    as_built: int = 0  # the part of `kept` that another worker takes without packing it again


def padded(description: Description) -> tuple[int, int]:
    """The steps and the order, with the 64 columns that a matrix's panels may add."""
    return description.grid.steps + 64, description.order + 64 * (description.order > 0)


class Route(ABC):
    """Only `build` may load Numba: the rest is asked while a run is being described."""

    name: ClassVar[str]
    on_request: ClassVar[bool] = False  # a user may ask for it in place of the first that fits
    store_format: ClassVar[int] = 1  # the first that knows it
    tile_bytes: ClassVar[int] = 2**19  # of paths that are drawn at a time
    least_rows: ClassVar[int] = 96  # of a tile, to pay for reading the matrices of V
    tile_limit: ClassVar[int] = 2**25  # the most of them, however long they are

    @abstractmethod
    def takes(self, description: Description) -> bool: ...

    def excess(self, description: Description) -> str | None:
        """The limit that a description which it takes goes past, if there is one."""
        return None

    def advice(self, description: Description) -> str | None:
        """What to ask for instead, if that is much faster."""
        return None

    @abstractmethod
    def build(self, description: Description, hurst: float | None) -> Sampler:
        """Do all the work that does not depend on the sample."""

    @abstractmethod
    def footprint(self, description: Description) -> Footprint: ...
