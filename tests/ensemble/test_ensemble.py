import copy
import pickle
import subprocess
import sys
import tracemalloc
from xml.etree.ElementTree import fromstring

import numpy as np
import pytest
import xarray as xr

import dfbm

REFUSED = [
    ({"hurst": 0}, "hurst must be a number strictly between 0 and 1"),
    ({"hurst": 1}, "hurst must be a number strictly between 0 and 1"),
    ({"hurst": [0.3, np.nan]}, "hurst must .* got nan"),
    ({"hurst": "0.3"}, "hurst must be a number"),
    ({"hurst": []}, "hurst must hold at least one"),
    ({"hurst": [[0.3, 0.4]]}, "hurst must be a number"),
    ({"hurst": [0.3, 0.5, 0.3]}, "0.3 is repeated"),
    ({"samples": 0}, "samples must be a whole number from 1"),
    ({"samples": 2.5}, "samples must be a whole number"),
    ({"samples": True}, "samples must be a whole number"),
    ({"samples": np.inf}, "samples must be a whole number"),
    ({"steps": 0}, "steps must be a whole number from 1"),
    ({"steps": 10**12}, "steps must be a whole number from 1 to 67,108,864"),
    ({"steps": 4, "times": [1, 2]}, "either steps or times"),
    ({"times": [0.5, 0.2]}, "increasing, but 0.5 is followed by 0.2"),
    ({"times": [0.2, 0.2]}, "0.2 is repeated"),
    ({"times": [-1, 1]}, "times must be at least 0"),
    ({"times": [0]}, "not only 0"),
    ({"times": []}, "times must be a non-empty"),
    ({"times": [[1, 2]]}, "1-D"),
    ({"times": [1, np.nan]}, "times must be finite"),
    ({"times": [1e-300, 1]}, "of the horizon apart"),
    ({"times": [0.5, 2], "horizon": 1}, "times must not pass the horizon"),
    ({"horizon": 0}, "horizon must be"),
    ({"horizon": 1e30, "dtype": "float32"}, "horizon must be"),
    ({"seed": -1}, "seed must be a whole number from 0"),
    ({"seed": 2**64}, "seed must be a whole number from 0"),
    ({"seed": 1.0}, "seed must be a whole number"),
    ({"method": "fast"}, "method must be one of 'exact', 'strong', 'weak'"),
    ({"process": "ou"}, "process must be one of 'fbm', 'liouville'"),
    ({"dtype": "int8"}, "dtype must be one of"),
    ({"order": -1}, "order must be a whole number from 0 to 4,096"),
    ({"order": 10**6}, "order must be a whole number from 0 to 4,096"),
    ({"order": 0, "method": "strong"}, "0 needs 'exact'"),
    ({"order": 0, "noise": "sobol"}, "order must be at least 1 for noise 'sobol'"),
    ({"order": 4096, "steps": 2**20}, "steps × order is limited"),
    ({"times": np.arange(1, 2**20 + 2) ** 2}, "causal route is limited to 1,048,576 steps"),
    ({"steps": 2**20 + 1, "process": "liouville"}, "causal route is limited to 1,048,576"),
    ({"steps": 2**26, "brownian": True}, "causal route is limited to 1,048,576"),
    ({"steps": 2**20 + 1, "route": "causal"}, "causal route is limited to 1,048,576"),
    ({"route": "quick"}, "route must be one of"),
    ({"route": "dense"}, "route 'dense' cannot be asked for.* lead to 'fft'"),
    ({"route": "causal", "method": "strong"}, "route 'causal' does not draw .* method 'strong'"),
    ({"coupling": True}, "coupling must be one of 'noise', 'path'"),
    ({"coupling": "path", "method": "weak"}, "coupling 'path' needs .* got method 'weak'"),
    ({"coupling": "path", "brownian": True}, "coupling 'path' does not go with brownian"),
    ({"method": "weak", "brownian": True}, "'weak' has no driving Brownian motion"),
    ({"brownian": "yes"}, "brownian must be True or False"),
    ({"noise": "halton"}, "noise must be one of"),
    ({"noise": None}, "noise must be one of"),
    ({"noise": np.zeros((9, 4))}, "noise must have shape"),
    ({"noise": np.zeros((10, 4)), "order": 5}, "order must equal the 4 columns"),
]


@pytest.mark.parametrize(("options", "message"), REFUSED)
def test_bad_arguments_are_refused_by_name(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dfbm.Ensemble(**{"hurst": 0.3, "samples": 10} | options)


@pytest.mark.parametrize(("start", "stop"), [(-1, None), (11, None), (5, 4), (0, 11)])
def test_a_slice_outside_the_ensemble_is_refused(start, stop):
    with pytest.raises(ValueError, match=r"(start|stop) must be"):
        dfbm.Ensemble(0.3, 10).to_numpy(start, stop)


def test_more_than_memory_is_refused():
    with pytest.raises(ValueError, match="more than this machine's memory"):
        dfbm.Ensemble(0.3, 10**12).to_numpy()


def test_defaults():
    ensemble = dfbm.Ensemble(0.3, 1e3)
    assert (ensemble.samples, ensemble.steps, ensemble.horizon) == (1000, 1024, 1.0)
    assert (ensemble.method, ensemble.order, ensemble.dtype) == ("exact", 64, "float64")
    assert [dfbm.Ensemble(0.3, 1, steps=n).order for n in (16_384, 16_385)] == [64, 0]
    assert dfbm.Ensemble(0.3, 1, steps=16_385, method="weak").order == 64
    assert dfbm.Ensemble(0.3, 1, times=[1, 7]).horizon == 7
    assert dfbm.Ensemble([0.3], 2, steps=4).to_numpy().shape == (1, 2, 5)
    assert dfbm.Ensemble(np.array(0.3), 2, steps=4, dtype=np.float32).to_numpy().shape == (2, 5)


@pytest.mark.parametrize(
    ("options", "route"),
    [
        ({"steps": 2**21}, "fft"),
        ({"times": np.arange(1, 16_385) ** 2}, "dense"),
        ({"times": np.arange(1, 16_386) ** 2}, "causal"),
        ({"times": np.arange(2**20 + 1) ** 2}, "causal"),
        ({"steps": 16_384, "process": "liouville"}, "dense"),
        ({"steps": 16_385, "process": "liouville"}, "causal"),
        ({"steps": 8192, "brownian": True}, "dense"),
        ({"steps": 8193, "brownian": True}, "causal"),
        ({"steps": 2**20, "brownian": True}, "causal"),
        ({"method": "strong"}, "series"),
    ],
)
def test_the_causal_route_is_chosen_only_past_the_dense_routes_limits(options, route):
    assert dfbm.Ensemble(0.3, 1, **options).route == route
    assert dfbm.Ensemble(0.3, 1, **options, route=route).route == route


def test_the_plan_says_when_the_causal_route_would_be_much_faster():
    slow = dfbm.Ensemble(0.1, 10, brownian=True).plan()
    assert "route='causal'" in slow.advice == slow.to_dict()["advice"]
    assert slow.advice in repr(slow)
    for options in {"route": "causal"}, {"steps": 16}, {"brownian": False}, {"method": "strong"}:
        assert dfbm.Ensemble(0.1, 10, **{"brownian": True} | options).plan().advice is None


def test_a_variable_that_the_ensemble_lacks_is_refused():
    with pytest.raises(ValueError, match="variable must be one of 'paths', 'noise', got 'brown"):
        dfbm.Ensemble(0.3, 10).to_numpy(variable="brownian")


def test_an_unset_seed_is_drawn_once_and_survives_copying():
    ensemble = dfbm.Ensemble(0.3, 3, steps=4)
    copies = [pickle.loads(pickle.dumps(ensemble)), copy.deepcopy(ensemble)]
    for other in (*copies, dfbm.Ensemble(0.3, 3, steps=4, seed=ensemble.seed)):
        np.testing.assert_array_equal(other.to_numpy(), ensemble.to_numpy())
    assert dfbm.Ensemble(0.3, 3).seed != ensemble.seed


def test_listed_uniform_times_are_the_same_run_as_steps():
    expected = dfbm.Ensemble(0.3, 3, steps=500, horizon=5, seed=1).to_numpy()
    listed = dfbm.Ensemble(0.3, 3, times=np.arange(1, 501) * 0.01, seed=1).to_numpy()
    np.testing.assert_allclose(listed, expected[:, 1:], atol=1e-12)


def test_the_covariance_broadcasts_and_does_not_cancel():
    assert dfbm.covariance(0.25, 1, 4) == pytest.approx((1 + 2 - 3**0.5) / 2)
    assert dfbm.covariance([[0.2], [0.7]], 0, [0, 1, 2]).tolist() == [[0] * 3] * 2
    assert dfbm.covariance(0.9, 1e-20, 1) == pytest.approx(0.9e-20, rel=1e-10, abs=0)
    s, t = xr.DataArray([1, 2], dims="s"), xr.DataArray([1, 2, 3], dims="t")
    np.testing.assert_allclose(dfbm.covariance(0.5, s, t), [[1, 1, 1], [1, 2, 2]])
    for arguments in [(1, 1, 1), (0.5, -1, 1), (np.nan, 1, 1)]:
        with pytest.raises(ValueError, match="must be"):
            dfbm.covariance(*arguments)


def test_the_plan_of_a_hundred_terabytes():
    plan = dfbm.Ensemble([0.2, 0.8], 6 * 10**9).plan()
    assert plan.bytes == 6 * 10**9 * 8 * (2 * 1025 + 64)
    assert 2**25 < plan.chunk * 8 * (2 * 1025 + 64) <= 2**26
    assert plan.chunks == -(-6 * 10**9 // plan.chunk)
    assert "101 TB" in repr(plan)
    assert "101 TB" in plan._repr_html_()
    assert not plan.bias[0.2].dominates


def test_the_plan_predicts_the_bias_of_brownian_motion_at_order_one():
    # The series is V/2 at every time: its covariance is ¼, against min(s, t) up to 1.
    bias = dfbm.Ensemble(0.5, 200, method="strong", order=1).plan().bias[0.5]
    assert (bias.covariance, bias.increments, bias.noise) == pytest.approx((0.75, 1, 0.1))


def test_an_ensemble_shows_its_description():
    ensemble = dfbm.Ensemble([0.2, 0.8], 10**12, seed=77)
    for text in (repr(ensemble), ensemble._repr_html_()):
        assert all(part in text for part in ("0.2, 0.8", "1,000,000,000,000", "77", "exact"))


@pytest.mark.parametrize(
    "options",
    [
        {"hurst": [0.2, 0.8], "steps": 1024},
        {"hurst": 0.3, "steps": 16, "order": 4},
        {"hurst": 0.3, "steps": 2**17, "dtype": "float32"},
        pytest.param(
            {"hurst": [0.2, 0.8], "steps": 512, "noise": "antithetic", "brownian": True},
            marks=pytest.mark.slow,
        ),
        {"hurst": 0.3, "steps": 4096, "method": "strong"},
        {"hurst": [0.2, 0.8], "steps": 3000, "route": "causal", "brownian": True},
        {"hurst": 0.3, "steps": 5000, "process": "liouville"},
        {"hurst": 0.3, "steps": 20_000, "coupling": "path"},
    ],
)
@pytest.mark.slow
@pytest.mark.subsample(2, rest="calibration")
def test_measured_memory_stays_within_the_plan(options, tmp_path):
    import dask

    from dfbm.sampling.draw import setup_bytes

    dfbm.verify(dfbm.Ensemble(samples=4, seed=1, **options).to_zarr(tmp_path / "warm"))
    chunk = dfbm.Ensemble(samples=10**9, **options).plan().chunk
    ensemble = dfbm.Ensemble(samples=2 * chunk, seed=1, **options)
    plan, setup = ensemble.plan(chunk), setup_bytes(ensemble._description)
    tracemalloc.start()
    try:
        with dask.config.set(num_workers=1):
            ensemble.to_zarr(tmp_path / "store", chunk)
            dfbm.verify(tmp_path / "store")
            ensemble.to_numpy(0, chunk)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert plan.task_bytes / 3 < peak <= plan.matrix_bytes + max(plan.task_bytes, setup)


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("import dfbm", "dask numba matplotlib numpy"),
        ("import dfbm.cli", "dask numba matplotlib numpy"),
        ("import dfbm; dfbm.Ensemble(0.3, 10**9, method='weak').plan()", "dask numba xarray"),
        ("import dfbm; dfbm.sample(0.3, 10**9)", "numba matplotlib"),
    ],
)
@pytest.mark.slow
def test_imports_are_no_heavier_than_the_work(code, unwanted):
    script = f"{code}; import sys; print(sorted(set({unwanted.split()}) & set(sys.modules)))"
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout.strip() == "[]", result.stderr


def test_the_types_of_results_are_public():
    ensemble = dfbm.Ensemble(0.3, 200, steps=16, seed=1)
    results = ensemble.plan(), dfbm.verify(ensemble), dfbm.estimate_hurst(ensemble)
    assert tuple(map(type, results)) == (dfbm.Plan, dfbm.Report, dfbm.HurstEstimate)


def test_a_notebook_gets_tables_that_are_well_formed_and_say_what_the_text_says():
    ensemble = dfbm.Ensemble([0.3, 0.7], 500, steps=16, seed=1)
    report = dfbm.verify(ensemble.to_numpy(), hurst=[0.3, 0.5])
    described, verdicts = (
        [[" ".join(cell.itertext()) for cell in row] for row in fromstring(page).iter("tr")]
        for page in (ensemble._repr_html_(), report._repr_html_().replace("<br>", "<br/>"))
    )
    assert dict(described)["size"] == "392 kB of paths, noise"  # 500 × (2 × 17 + 64) × 8
    assert [row[:2] for row in verdicts[1:]] == [["0.3", "✓ pass"], ["0.5", "✗ FAIL"]]
    assert report.verdicts[1].cause in verdicts[2][2]
