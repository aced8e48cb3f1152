"""The z-scores have the tails that SciPy gives their statistics."""

import numpy as np
import pytest
from scipy import stats

from dfbm.verification import scores


@pytest.mark.parametrize("dof", [1, 30, 1e4, 2e5])
@pytest.mark.parametrize("z", [-5.5, 0.5, 5.5])
def test_chi_square_scores_have_the_right_tails(dof, z):
    ratio = stats.chi2.isf(stats.norm.sf(z), dof) / dof
    assert scores.chi_square(ratio, dof) == pytest.approx(z, abs=1e-3)


def test_binomial_scores_have_the_right_tails():
    z = scores.binomial([0, 3, 40], 1000, 0.02, 0.02)
    tails = [*stats.binom.cdf([0, 3], 1000, 0.02), stats.binom.sf(39, 1000, 0.02)]
    np.testing.assert_allclose(z, stats.norm.ppf(tails) * [1, 1, -1])


@pytest.mark.parametrize("dofs", [(3, 40), (500, 20), (2e5, 3e5)])
@pytest.mark.parametrize("z", [-4.0, 4.0])
def test_the_score_of_a_variance_ratio_has_the_tail_of_f(dofs, z):
    ratio = stats.f.isf(stats.norm.sf(z), *dofs)
    first = scores.MeanSquare(value=7 * ratio, dof=dofs[0], target_error=0, margin=0)
    second = scores.MeanSquare(value=7, dof=dofs[1], target_error=0, margin=0)
    assert scores.variance_ratio(first, second) == pytest.approx(z, abs=1e-3)
