"""Import this in a fork server, so that its children need not each load the common kernels."""

import numpy as np

from dfbm.kernels.product import Matrix
from dfbm.kernels.random import fill_normals

fill_normals(0, 0, 0, np.empty((1, 1)))
Matrix(np.ones((1, 1))).multiply(np.ones((1, 1)), np.empty((1, 1)))
