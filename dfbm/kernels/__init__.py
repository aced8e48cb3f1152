"""Numba: SIMD, Philox, the FFT, products and sums.

Importing a kernel loads Numba, so other folders do that where the work runs.
"""

import numpy as np

# The constants that `accumulate` is compiled for, to be had without loading Numba.


LAGS = (1, 2, 4, 8)
EDGES = np.arange(-10, 11) / 2  # for counting whitened values
