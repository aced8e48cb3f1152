"""Figures of paths, distributions, fits, smiles, verification reports and the paper's errors.

Each function draws on the axes that it is given, or on a new figure, and returns the axes.
"""

from dfbm.plot.convergence import errors
from dfbm.plot.distributions import distribution
from dfbm.plot.fits import fit
from dfbm.plot.reports import covariance, increments, variance
from dfbm.plot.samples import paths
from dfbm.plot.smiles import smile

__all__ = [
    "covariance",
    "distribution",
    "errors",
    "fit",
    "increments",
    "paths",
    "smile",
    "variance",
]
