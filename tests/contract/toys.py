"""Two processes that give nothing but their covariance. The whole contract holds for them too."""

import numpy as np

from dfbm.laws.process import KnownProcess


class Subfractional(KnownProcess):
    name, self_similar = "subfractional", True

    def covariance(self, hurst, s, t):
        power = 2 * hurst
        return s**power + t**power - ((s + t) ** power + np.abs(t - s) ** power) / 2


class Stationary(KnownProcess):
    """It is random at t = 0, and has a time scale."""

    name, stationary_increments = "stationary", True

    def covariance(self, hurst, s, t):
        return np.exp(-(np.abs(3 * (t - s)) ** (2 * hurst)))


TOYS = {toy.name: toy for toy in (Subfractional(), Stationary())}
