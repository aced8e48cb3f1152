"""The modes G_j, each kernel applied to a Legendre polynomial, and the matrices of the series."""

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from dfbm.laws.fbm import FBM
from dfbm.laws.liouville import LIOUVILLE
from dfbm.spectral import fractional_integration
from tests.contract import laws
from tests.spectral import reference

HURSTS = [1e-3, 0.3, 0.5, 0.8, 0.999]
TIMES = np.array([1e-7, 0.01, 0.37, 0.9999, 1])


@pytest.mark.parametrize(
    ("hurst", "order"),
    [
        *((hurst, 256) for hurst in HURSTS),
        *(pytest.param(hurst, 1024, marks=pytest.mark.slow) for hurst in (1e-3, 0.8)),
        *(pytest.param(hurst, 4096, marks=pytest.mark.calibration) for hurst in (1e-3, 0.8)),
    ],
)
def test_modes_agree_with_mpmath(hurst, order):
    with reference.precision(order // 2):
        for modes, operator in [
            (FBM.modes(hurst, order, TIMES), reference.fbm(hurst, order)),
            (
                LIOUVILLE.modes(hurst, order, TIMES),
                reference.integration(mp.mpf(hurst) + 0.5, order),
            ),
        ]:
            for j in (0, 1, 17, order - 1):
                expected = reference.values(operator, j, TIMES)
                assert_allclose(modes[:, j], expected, rtol=0, atol=1e-15 * order)


@pytest.mark.parametrize("modes", [FBM.modes, LIOUVILLE.modes])
def test_modes_start_at_zero_and_may_be_empty(modes):
    assert not modes(0.01, 64, np.array([0.0, 1.0]))[0].any()
    assert modes(0.3, 0, TIMES).shape == (5, 0)
    assert modes(0.3, 1, TIMES[:0]).shape == (0, 1)


@pytest.mark.parametrize("modes", [FBM.modes, LIOUVILLE.modes])
def test_brownian_modes_are_integrals_of_the_basis_across_blocks(modes):
    t = np.linspace(0, 1, 9000)
    assert_allclose(modes(0.5, 2, t).T, [t, 3**0.5 * t * (t - 1)], rtol=0, atol=1e-14)


def test_modes_add_up_to_the_covariance():
    t = np.array([0.2, 0.7])
    modes = FBM.modes(0.6, 1024, t)
    expected = (t**1.2 + t[:, None] ** 1.2 - abs(t - t[:, None]) ** 1.2) / 2
    assert_allclose(modes @ modes.T, expected, rtol=0, atol=5e-5)


@pytest.mark.parametrize("hurst", HURSTS)
def test_liouville_cholesky_agrees_with_mpmath(hurst):
    expected = laws.series_matrix("liouville", "weak", hurst, 20)
    assert_allclose(LIOUVILLE.series(hurst, 20, pathwise=False), expected, rtol=0, atol=1e-14)


@pytest.mark.parametrize("order", [512, pytest.param(4096, marks=pytest.mark.slow)])
@pytest.mark.parametrize("hurst", [0.2, 1 - 1e-16])
def test_liouville_cholesky_factors_the_square_of_the_kernel(hurst, order):
    factor = LIOUVILLE.series(hurst, order, pathwise=False)
    strong = fractional_integration(hurst + 0.5, order)
    assert factor.diagonal().min() > 0
    # The product of truncations is accurate only in its first columns.
    assert_allclose(factor @ factor[:4].T, strong @ strong[:4].T, rtol=0, atol=1e-9)
