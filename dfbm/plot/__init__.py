"""Figures of paths, distributions, fits, tracks, smiles, reports and the paper's errors.

Each function draws on the axes that it is given, or on a new figure, and returns the axes.
"""

from dfbm.plot.convergence import errors
from dfbm.plot.distributions import distribution
from dfbm.plot.fits import fit
from dfbm.plot.reports import covariance, increments, variance
from dfbm.plot.samples import paths
from dfbm.plot.scatter import diffusion
from dfbm.plot.smiles import smile
from dfbm.plot.trajectories import tracks

__all__ = [
    "covariance",
    "diffusion",
    "distribution",
    "errors",
    "fit",
    "increments",
    "paths",
    "smile",
    "tracks",
    "variance",
]
