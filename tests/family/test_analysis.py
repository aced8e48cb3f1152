"""What only some members of the family need of workers, derived arrays, estimates and plots."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import dfbm
from tests.family import spectra
from tests.family.members import RHO, UNEVEN, member, varied


@pytest.mark.slow
def test_a_process_from_a_module_that_the_workers_lack(client, tmp_path, monkeypatch):
    (tmp_path / "beside_the_notebook.py").write_text(
        "import dfbm, numpy\n"
        "SCALE = 4\n"
        "class Walk(dfbm.Process):\n"
        "    def covariance(self, hurst, s, t):\n"
        "        return SCALE * numpy.minimum(s, t)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    process = __import__("beside_the_notebook").Walk()
    stored = dfbm.Ensemble(0.3, 500, steps=8, process=process, seed=1).to_zarr(tmp_path / "a")
    assert_allclose(
        stored.paths[0], 2 * dfbm.Ensemble(0.5, 500, steps=8, order=0, seed=1).to_numpy()
    )
    assert dfbm.verify(stored).passed


def test_antithetic_components_with_their_driver():
    options = {"steps": 8, "correlation": RHO, "brownian": True, "noise": "antithetic"}
    data = dfbm.sample([0.3, 0.5], 4001, seed=1, chunk=333, **options).compute()
    assert_array_equal(data.paths[:, 1::2], -data.paths[:, :-1:2])
    assert_array_equal(data.paths.sel(H=0.5), data.brownian)
    assert_allclose(data.brownian[..., -1], data.noise[..., 0], atol=1e-5)
    assert_allclose(np.cov(data.brownian[..., -1].T), RHO, atol=0.1)
    assert dfbm.verify(data).passed


def test_the_drift_of_geometric_is_that_of_each_paths_own_law():
    def variances(data):
        return (2 * (data.paths - np.log(dfbm.derived.geometric(data)))).values

    data = member("uniform", 5, horizon=9).to_xarray(chunk=2)
    assert_allclose(variances(data), data.t.values ** (2 * data.H.values[:, None]), atol=1e-12)
    data = member("ramp", 1, times=UNEVEN).to_xarray()
    assert_allclose(variances(data)[0], spectra.changing_matrix(data.H.values, UNEVEN).diagonal())


@pytest.mark.parametrize("name", ["tracks", "components"])
def test_paths_that_were_scaled_are_not_taken_for_their_law(name):
    with xr.set_options(keep_attrs=True):
        scaled = 1.5 * member(name, 100).to_xarray().paths
    for paths in scaled, scaled.compute():
        with pytest.raises(ValueError, match=r"they are about 1\.[45]\d* times as large"):
            dfbm.derived.geometric(paths).compute()


def test_a_selection_of_times_has_lost_the_law_of_an_h_along_t():
    thinned = member("ramp", 50).to_xarray().isel(t=slice(None, None, 2))
    for function in dfbm.verify, dfbm.derived.geometric, dfbm.derived.bridge:
        with pytest.raises(ValueError, match="times are not those that were drawn"):
            function(thinned)


def test_a_stationary_process_is_not_taken_to_start_from_0():
    for function in dfbm.derived.increments, dfbm.derived.ornstein_uhlenbeck:
        with pytest.raises(ValueError, match="where this process is not 0"):
            function(member("ou", 5, times=UNEVEN))
    assert dfbm.verify(dfbm.derived.increments(member("ou", 500)), increments=True).passed


def test_estimates_are_for_each_component_and_never_pooled_over_several_h():
    found = dfbm.estimate_hurst(member("each", 200, steps=128))
    assert found.hurst.dims == ("component",)
    assert (abs(found.hurst - found.hurst.H) < 4 * found.stderr).all()
    one = dfbm.estimate_hurst(member("each", 9, steps=4096).to_xarray().isel(sample=3))
    assert_allclose(one.hurst, [0.3, 0.7, 0.3], atol=0.07)
    for name in "uniform", "ramp":
        with pytest.raises(ValueError, match="no one H to estimate"):
            dfbm.estimate_hurst(member(name, 9))


def test_two_components_are_drawn_as_tracks():
    ensemble = member("tracks", 9)
    (ax,) = dfbm.plot.paths(ensemble, [7], ax=Figure().subplots())
    assert_array_equal(ax.lines[0].get_data(), varied(ensemble.to_numpy()[7]))
    assert ax.lines[0].get_label() == f"sample 7, H = {ensemble.to_numpy(variable='H')[7]:.2f}"
    axes = dfbm.plot.paths(member("joint", 2), tracks=False, ax=Figure().subplots(2))
    assert [ax.get_title() for ax in axes] == ["H = 0.3, component 0", "H = 0.7, component 1"]
    assert_array_equal(axes[1].lines[1].get_ydata(), member("joint", 2).to_numpy()[1, 1])


def test_an_h_along_t_that_is_constant_may_also_be_stated_to_a_bridge():
    paths = dfbm.sample(0.5, 10, steps=8, along="t", seed=1).paths
    straight = paths - paths["t"] * paths.isel(t=-1, drop=True)
    np.testing.assert_allclose(dfbm.derived.bridge(paths, hurst=0.5), straight, atol=1e-12)
    with pytest.raises(ValueError, match=r"hurst is 0\.3, but"):
        dfbm.derived.bridge(paths, hurst=0.3)
