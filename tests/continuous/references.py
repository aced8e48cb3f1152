"""Values in continuous time, from closed forms."""

import numpy as np
from scipy.special import ndtr

CONTINUOUS = {"monitoring": "continuous"}
BROWNIAN_MAXIMUM = np.sqrt(2 / np.pi)  # its mean on [0, 1]


def brownian_passage(level, time=1.0):
    """Lévy: the chance that Brownian motion has reached a level by a time."""
    return 2 * ndtr(-np.abs(level) / np.sqrt(time))


def assert_near(result, truth, slack=0.0):
    errors = np.abs(result["mean"].values.squeeze() - truth)
    assert (errors <= 3 * result.stderr.values.squeeze() + slack).all(), (result, truth)
