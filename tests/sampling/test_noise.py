import dask.array as da
import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import dfbm


def test_antithetic_samples_come_in_opposite_pairs():
    data = dfbm.sample(0.3, 101, steps=200, noise="antithetic", brownian=True, seed=1, chunk=7)
    plain = dfbm.sample(0.3, 51, steps=200, brownian=True, seed=1)
    for name in ("paths", "noise", "brownian"):
        values = data[name].values
        np.testing.assert_array_equal(values[..., ::2, :], plain[name])
        np.testing.assert_array_equal(values[..., 1::2, :], -values[..., :-1:2, :])


def uniforms(start, stop, order=8, seed=1):
    noise = dfbm.sample(0.3, stop, steps=4, order=order, noise="sobol", seed=seed).noise
    return ndtr(noise[start:stop].values)


@pytest.mark.parametrize("start", [0, 32 * 256 * 5, 32 * 2**18 * 1000])
def test_each_scrambling_is_a_digital_net(start):
    points = uniforms(start, start + 32 * 256).reshape(256, 32, 8)
    strata = np.sort((points * 256).astype(int), axis=0)
    assert (strata == np.arange(256)[:, None, None]).all()
    for bits in range(9):  # the first two dimensions fill every dyadic box once
        cells = (points[..., 0] * 2**bits).astype(int) * 2 ** (8 - bits)
        cells += (points[..., 1] * 2 ** (8 - bits)).astype(int)
        assert (np.sort(cells, axis=0) == np.arange(256)[:, None]).all()


def test_scrambling_keeps_the_digits_that_scipys_points_share():
    plain = (stats.qmc.Sobol(40, scramble=False).random(64) * 64).astype(int)
    gray = np.arange(64) ^ np.arange(64) >> 1
    ours = (uniforms(0, 32 * 64, order=40)[::32][gray] * 64).astype(int)
    shared = [np.frexp(digits[:, None] ^ digits)[1] for digits in (plain, ours)]
    np.testing.assert_array_equal(*shared)


def test_scramblings_are_independent_and_each_point_is_uniform():
    points = np.concatenate([uniforms(0, 64, order=64, seed=seed) for seed in range(20)])
    first = points.reshape(20, 2, 32, 64)[:, 0]
    assert stats.kstest(first.ravel(), "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(first[:, :-1].ravel(), first[:, 1:].ravel())[0, 1]) < 0.02
    assert abs(np.corrcoef(first[..., :-1].ravel(), first[..., 1:].ravel())[0, 1]) < 0.02


def test_points_are_uniform_within_the_finest_cells():
    assert stats.kstest(uniforms(0, 512).ravel() * 2**18 % 1, "uniform").pvalue > 1e-3


def test_new_scramblings_take_over_when_the_points_run_out():
    first, later = (uniforms(start, start + 32, order=64) for start in (0, 32 * 2**18))
    assert abs(np.corrcoef(first.ravel(), later.ravel())[0, 1]) < 0.08


def test_sobol_paths_keep_their_exact_law():
    ensembles = (
        dfbm.Ensemble(0.2, 32, steps=16, order=8, noise="sobol", seed=s) for s in range(100)
    )
    assert dfbm.verify(np.concatenate([e.to_numpy() for e in ensembles]), hurst=0.2).passed


@pytest.mark.parametrize("wrap", [np.asarray, lambda values: da.from_array(values, (17, 5))])
@pytest.mark.parametrize("options", [{"steps": 200, "brownian": True}, {"method": "strong"}])
@pytest.mark.subsample(2, rest="slow")
def test_own_noise_takes_the_place_of_the_seeds(wrap, options):
    expected = dfbm.sample([0.3, 0.6], 60, order=12, seed=1, **options).compute()
    ensemble = dfbm.Ensemble([0.3, 0.6], 60, noise=wrap(expected.noise.values), seed=1, **options)
    assert ensemble.order == 12
    np.testing.assert_array_equal(ensemble.to_numpy(7, 50), expected.paths[:, 7:50])
    assert ensemble.to_xarray(chunk=25).equals(expected)


def test_own_noise_with_nan_is_refused_even_when_it_is_lazy():
    values = np.zeros((10, 4))
    values[7, 2] = np.nan
    with pytest.raises(ValueError, match="noise must be finite"):
        dfbm.Ensemble(0.3, 10, noise=values)
    with pytest.raises(ValueError, match="noise must be finite"):
        dfbm.sample(0.3, 10, noise=da.from_array(values)).paths.compute()
