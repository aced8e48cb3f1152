"""Owen-scrambled Sobol points.

Sample i is point i div 32 of scrambling i mod 32, so any leading run of samples holds 32
independent, equally good estimates, and their spread is an honest error.
"""

from scipy.special import ndtri

from dfbm.model import Array
from dfbm.model.noise_kind import NoiseKind
from dfbm.sampling.streams import Stream


class Sobol(NoiseKind):
    name, title, sequences = "sobol", "Sobol", 32

    def fill(self, seed: int, first: int, out: Array, component: int = 0) -> None:
        from dfbm.kernels.scrambling import fill_uniforms

        fill_uniforms(seed, Stream.SCRAMBLING.of(component), self.sequences, first, out)
        ndtri(out, out=out)
