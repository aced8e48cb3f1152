import tracemalloc

import dask
import numpy as np
import pandas as pd
import pytest

import dfbm


def never(*arguments, **options):
    raise AssertionError("something was computed")


@pytest.mark.slow
def test_a_billion_samples_are_lazy_and_any_slice_computes():
    dfbm.sample(0.3, 10)
    tracemalloc.start()
    with dask.config.set(scheduler=never):
        data = dfbm.sample([0.3, 0.6], 10**9, seed=1)
        assert "1000000000" in repr(data) + data._repr_html_()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6
    assert isinstance(data.indexes["sample"], pd.RangeIndex)
    tail = data.paths.sel(H=0.6, sample=slice(10**9 - 3, None))
    np.testing.assert_array_equal(tail, dfbm.Ensemble(0.6, 10**9, seed=1).to_numpy(10**9 - 3))


def test_too_many_chunks_are_refused_at_once():
    with pytest.raises(ValueError, match="limited to 10,000,000 chunks"):
        dfbm.sample(0.3, 10**15)


@pytest.mark.parametrize("chunk", [0, -1, 2.5, "auto"])
def test_a_bad_chunk_is_refused(chunk):
    with pytest.raises((ValueError, TypeError), match="chunk must be"):
        dfbm.sample(0.3, 10, chunk=chunk)


@pytest.mark.parametrize(
    ("options", "names"),
    [
        ({"order": 0}, {"paths"}),
        ({}, {"paths", "noise"}),
        ({"method": "strong", "brownian": True}, {"paths", "noise", "coefficients", "brownian"}),
    ],
)
def test_variables_have_their_dimensions_and_names(options, names):
    data = dfbm.sample(0.3, 10, steps=4, **options)
    dims = {"paths": "H sample t", "noise": "sample k", "coefficients": "H sample k"}
    assert set(data.data_vars) == names
    for name in names:
        assert data[name].dims == tuple(dims.get(name, "sample t").split())
    assert all(variable.attrs["long_name"] for variable in data.variables.values())


def test_different_ensembles_do_not_share_keys():
    variants = [{}, {"seed": 2}, {"order": 3}, {"horizon": 2.0}, {"noise": "antithetic"}]
    ensembles = [dfbm.Ensemble(0.3, 4, **{"steps": 4, "seed": 1} | v) for v in variants]
    together = dask.compute(*[ensemble.to_xarray().paths[0] for ensemble in ensembles])
    for ensemble, paths in zip(ensembles, together, strict=True):
        np.testing.assert_array_equal(paths, ensemble.to_numpy())


def test_evaluate_gives_the_paths_of_another_grid_lazily():
    options = {"method": "strong", "horizon": 2.0, "seed": 1}
    with dask.config.set(scheduler=never):
        paths = dfbm.evaluate(dfbm.sample([0.3, 0.8], 10**8, steps=4, **options), [1.9, 0.123])
    expected = dfbm.Ensemble([0.3, 0.8], 10**8, times=[0.123, 1.9], **options).to_numpy(5, 9)
    np.testing.assert_allclose(paths[:, 5:9], expected[..., ::-1], atol=1e-12)
    loaded = dfbm.sample(0.8, 9, steps=4, **options).isel(H=0).compute()
    np.testing.assert_allclose(dfbm.evaluate(loaded, 1.9)[5:], expected[1, :, 1], atol=1e-12)


def test_evaluate_refuses_what_it_cannot_do():
    with pytest.raises(ValueError, match="'strong' or 'weak'"):
        dfbm.evaluate(dfbm.sample(0.3, 4), [0.5])
    series = dfbm.sample(0.3, 4, method="weak")
    with pytest.raises(ValueError, match="between 0 and the horizon"):
        dfbm.evaluate(series, [1.5])
    with pytest.raises(ValueError, match="degrees 0, 1, 2"):
        dfbm.evaluate(series.isel(k=slice(1, None)), [0.5])
