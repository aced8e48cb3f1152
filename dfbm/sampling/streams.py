"""The independent streams of normals that each sample has."""

from enum import IntEnum


class Stream(IntEnum):
    NOISE = 0  # the white-noise coefficients V
    REMAINDER = 1  # what V leaves undetermined of an exact path
    CONDITIONING = 2  # the FFT route's z
    BROWNIAN = 3  # what V leaves undetermined of the driving Brownian motion
    SCRAMBLING = 4  # keys of Sobol scramblings
    HURST = 5  # the sample's own H

    def of(self, component: int) -> int:
        """Its number for one component of a path."""
        return self + 8 * component
