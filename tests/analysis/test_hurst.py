import numpy as np
import pytest

import dfbm
from tests.oracles import cholesky_paths


@pytest.mark.parametrize("hurst", [0.1, 0.9])
def test_one_long_path_gives_h(hurst):
    for path in dfbm.Ensemble(hurst, 5, steps=2**16, horizon=250, seed=1).to_numpy():
        assert dfbm.estimate_hurst(path).hurst == pytest.approx(hurst, abs=0.02)


@pytest.mark.parametrize(("hurst", "uneven"), [(0.15, False), (0.9, False), (0.7, True)])
def test_the_standard_error_is_the_spread_of_the_estimates(hurst, uneven):
    steps = np.random.default_rng(0).uniform(0.2, 1.8, 400) if uneven else np.ones(400)
    times = np.cumsum(steps) / 400
    groups = cholesky_paths(hurst, 400, times, seed=1).reshape(100, 4, 400)
    found = np.array([dfbm.estimate_hurst(group, times=times) for group in groups])
    z = (found[:, 0] - hurst) / found[:, 1]
    assert abs(z.mean()) < 0.35
    assert 0.8 < z.std() < 1.25


def test_several_h_are_labelled():
    estimate = dfbm.estimate_hurst(dfbm.sample([0.2, 0.7], 200, seed=1))
    assert (abs(estimate.hurst - estimate.hurst.H) < 4 * estimate.stderr).all()


@pytest.mark.parametrize(
    ("path", "message"),
    [([0.1, 0.3, 0.2], "at least 5"), (np.zeros(50), "constant"), ([np.nan] * 9, "finite")],
)
def test_paths_without_an_h_are_refused(path, message):
    with pytest.raises(ValueError, match=message):
        dfbm.estimate_hurst(np.array(path))
