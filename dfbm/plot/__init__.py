"""Figures of paths, of distributions, of fits, of verification reports and of the paper's errors.

Each function draws on the axes that it is given, or on a new figure, and returns the axes.
"""

from dfbm.plot.convergence import errors
from dfbm.plot.distributions import distribution
from dfbm.plot.fits import fit
from dfbm.plot.reports import covariance, increments, variance
from dfbm.plot.samples import paths

__all__ = ["covariance", "distribution", "errors", "fit", "increments", "paths", "variance"]
