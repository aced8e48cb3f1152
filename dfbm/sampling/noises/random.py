"""Independent standard normals."""

from dfbm.model import Array
from dfbm.model.noise_kind import NoiseKind
from dfbm.sampling.streams import Stream


class Random(NoiseKind):
    name = "random"

    def fill(self, seed: int, first: int, out: Array, component: int = 0) -> None:
        from dfbm.kernels.normals import fill_normals

        fill_normals(seed, Stream.NOISE.of(component), first, out)
