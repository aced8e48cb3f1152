"""The inner loops, compiled with Numba.

    jit            the decorators that compile and cache a kernel
    simd           fixed-width vectors, pointers, and elementary functions of vectors
    random         counter-based normals, and scrambled Sobol points
    fourier        paths from a Fourier series with normal coefficients
    product        matrix products in a fixed order of summation
    symmetry       sums that use the symmetry of a grid about its middle
    recursion      a block recursion with a small state
    powers         differences and integrals of powers: the covariances of fBm's increments
    semiseparable  whitening by a banded plus exponential covariance
    accumulate     sums, counts and hashes of paths
    binning        the bin of each value, among any edges
    functionals    maxima, integrals, occupation and passage times, mean squared displacements
    bisection      the search of an exact path for its maximum or its first passage
    ode            equations driven by a path of straight lines
    runge_kutta    one step of such an equation, for many paths side by side
    stiff          one step of a stiff one, for one path
    bergomi        option prices under rough Bergomi, given the variance's driver
    bergomi_paths  paths of that model's price and variance
    blas           a limit of one BLAS thread, which needs no Numba

Kernels take arrays and numbers, and check no bounds. Each sums in a fixed order, so that a sample
has the same bits in any batch: to reorder their arithmetic is to change what a seed means.

Importing one of these modules loads Numba, so other folders import them where the work runs. The
constants that `accumulate` is compiled for stand here, to be had without Numba.
"""

import numpy as np

#: The lags, in steps, at which squared increments are summed.
LAGS = (1, 2, 4, 8)
#: The evenly spaced edges of the bins in which whitened values are counted.
EDGES = np.arange(-10, 11) / 2
