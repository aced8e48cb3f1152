"""A tile: a few consecutive samples, and the random numbers that all H share for them."""

from collections.abc import Hashable
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from dfbm.devices.device import CPU, Device
from dfbm.model import AnyArray, Array


class Stream(IntEnum):
    """The independent streams of normals that each sample has. A seed's samples depend on them."""

    NOISE = 0  # the white-noise coefficients V
    REMAINDER = 1  # what V leaves undetermined of an exact path
    CONDITIONING = 2  # the FFT route's z
    BROWNIAN = 3  # what V leaves undetermined of the driving Brownian motion
    SCRAMBLING = 4  # keys of Sobol scramblings
    HURST = 5  # the sample's own H
    BISECTION = 6  # the midpoints that a search draws, each known by its time
    REFINEMENT = 7  # the fresh path from which a refined one is made

    def for_component(self, component: Any) -> Any:
        """Return the number of this stream for one component of a path, or for each of several."""
        return self + 8 * component


class Tile:
    """Scratch space that moves along an ensemble. On the CPU it is small enough for the cache.

    Its buffers are known by name. They last from move to move, and are filled once after each.
    """

    def __init__(
        self, seed: int, capacity: int, order: int, *, shared: bool, device: Device = CPU
    ) -> None:
        self.device = device  # that holds the buffers, and works on them
        self.seed = seed
        self.capacity = capacity  # the most samples that it holds
        self.shared = shared  # whether several samplers will ask for the same normals
        self.hursts: Array = np.empty(0)  # of its samples, if each has its own
        self._order = order
        self._buffers: dict[Hashable, AnyArray] = {}
        self.move(0, capacity)

    def move(self, first: int, rows: int, component: int = 0) -> None:
        """Stand for one component of `rows` samples from `first` on. The caller fills `noise`."""
        self.first = first
        self.rows = rows
        self.component = component
        self._filled: set[Hashable] = set()
        self.noise: Array = self.per_sample("noise", self._order)

    def buffer(self, name: Hashable, shape: tuple[int, ...], dtype: DTypeLike = float) -> Any:
        """Return the aligned array of this name, which is made at the first call."""
        if name not in self._buffers:
            self._buffers[name] = self.device.buffer(shape, dtype)
        return self._buffers[name]

    def per_sample(self, name: Hashable, width: int, dtype: DTypeLike = float) -> Any:
        """Return a buffer with a row of this width for each of the tile's samples."""
        return self.buffer(name, (self.capacity, width), dtype)[: self.rows]

    def is_new(self, name: Hashable) -> bool:
        """Return whether this is the first time since the move that anyone asks for `name`."""
        new = name not in self._filled
        self.mark_filled(name)
        return new

    def mark_filled(self, name: Hashable) -> None:
        """Note that `name` is filled, until the next move."""
        self._filled.add(name)

    def normals(self, stream: Stream, count: int) -> Array:
        """Return the first `count` normals of a stream, for each sample."""
        # Rows that lie a power of two apart would crowd into a few sets of the cache.
        padding = 8 if count % 128 == 0 else 0
        values: Array = self.per_sample(stream, count + padding)[:, :count]
        if self.is_new(stream):
            number = stream.for_component(self.component)
            self.device.fill_normals(self.seed, number, self.first, values)
        return values

    def noise_as(self, dtype: np.dtype[Any]) -> AnyArray:
        """Return V in this precision."""
        if dtype == self.noise.dtype:
            return self.noise
        values: AnyArray = self.per_sample("narrow noise", self._order, dtype)
        if self.is_new("narrow noise"):
            values[:] = self.noise
        return values
