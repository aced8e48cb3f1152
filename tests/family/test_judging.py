"""`verify` passes each law, and fails its wrong twins."""

import numpy as np
import pytest

import dfbm
from dfbm.processes import OrnsteinUhlenbeck, Tempered
from tests.family import spectra
from tests.family.members import MEMBERS, RHO, UNEVEN, listed, member, subfractional, written
from tests.oracles import fbm_covariance

slow = pytest.mark.slow
calibration = pytest.mark.calibration
TWINS = {
    "uniform": {"hurst": dfbm.Uniform(0.12, 0.92)},
    "listed": {"hurst": listed(2000).round(1)},
    "ramp": {"hurst": lambda t: 0.38},
    "components": {"correlation": 0.55, "components": 2},
    "each": {"correlation": 0.06},
    "joint": {"correlation": 0.55},
    "tracks": {"correlation": 0.55, "components": 2},
    "ou": {"process": OrnsteinUhlenbeck(4)},
    "tempered": {"process": Tempered(3)},
    "own": {"process": subfractional(1.1)},
}


def failed(report):
    return {check.name for v in report.verdicts for check in v.checks if not check.passed}


def normal(covariance, samples, seed=0):
    root = np.linalg.cholesky(covariance)
    return np.random.default_rng(seed).standard_normal((samples, len(root))) @ root.T


GRIDS = {
    "even": {},
    "uneven": {"times": UNEVEN},
    "long": {"steps": 500, "dtype": "float32", "horizon": 0.9},
}


def twin_cases():
    """An H for each sample is costly on any but a short and even grid."""
    for name in MEMBERS:
        for label, grid in GRIDS.items():
            if not grid:
                marks = slow if name in ("tracks", "listed") else ()
            elif name in ("uniform", "listed", "tracks"):
                marks = slow if (name, label) == ("uniform", "long") else calibration
            else:
                marks = slow
            yield pytest.param(name, grid, marks=marks, id=f"{name}, {label}")


@pytest.mark.parametrize(("name", "grid"), list(twin_cases()))
@pytest.mark.subsample(2, rest="slow")
def test_it_passes_and_its_twin_fails(name, grid):
    right = member(name, 2000, **grid).to_xarray().paths.compute()
    assert dfbm.verify(right).passed
    twin = right.copy(data=member(name, 2000, **grid, **TWINS[name]).to_xarray().paths.values)
    assert dfbm.verify(twin).outcome == "failed"


def test_a_wrong_correlation_is_named_with_its_estimate():
    report = dfbm.verify(member("joint", 1000), correlation=0.3)
    assert failed(report) == {"correlation"}
    assert [verdict.component for verdict in report.verdicts] == [0, 1]
    where = report.verdicts[0].checks[-1].where
    assert float(where.split("about ")[1].split(",")[0]) == pytest.approx(0.6, abs=0.03)


def test_components_that_are_shuffled_or_lagged_fail():
    paths = dfbm.Ensemble(0.3, 1000, steps=17, correlation=RHO, seed=1).to_numpy()
    assert dfbm.verify(paths, hurst=0.3, correlation=RHO).passed
    lagged = np.stack([paths[:, 0, :-1], paths[:, 0, 1:] - paths[:, 0, 1:2]], axis=1)
    assert failed(dfbm.verify(lagged, hurst=0.3, horizon=16 / 17, correlation=0)) == {"correlation"}
    paths[:, 1] = paths[::-1, 1].copy()
    assert failed(dfbm.verify(paths, hurst=0.3, correlation=RHO)) == {"correlation"}


@slow
def test_a_selection_of_components_keeps_their_correlation():
    matrix = [[1, 0.7, -0.3], [0.7, 1, 0], [-0.3, 0, 1]]
    data = dfbm.sample(0.3, 1000, steps=8, correlation=matrix, seed=1).paths
    assert dfbm.verify(data.sel(component=[2, 0])).passed
    assert dfbm.verify(data.sel(component=1)).passed
    assert dfbm.verify(data.assign_coords(component=["x", "y", "z"])).passed
    assert failed(dfbm.verify(data.assign_coords(component=[0, 2, 1]))) == {"correlation"}
    scaled = 5 + data * np.array([[1], [3], [0.1]])
    assert dfbm.verify(scaled, sigma="fit", relative=True).passed
    assert dfbm.verify(dfbm.Ensemble(0.3, 500, steps=8, components=2, correlation=1, seed=1)).passed


def test_one_sample_with_a_wrong_h_is_found():
    hursts = listed(300)
    paths = dfbm.Ensemble(hursts, 300, steps=256, along="sample", seed=1).to_numpy()
    hursts[123] += 0.25 if hursts[123] < 0.5 else -0.25
    report = dfbm.verify(paths, hurst=hursts, along="sample")
    assert "in sample 123" in str(report)
    assert "do not have the H that labels them" in report.verdicts[0].cause


@pytest.mark.parametrize(
    ("runs", "most"),
    # At a rate of 0.1, more than 5 alarms in 20 runs have the chance 0.011.
    [pytest.param(20, 5, marks=slow), pytest.param(300, 30, marks=calibration)],
)
def test_paths_from_numpy_pass_and_false_alarms_keep_to_alpha(runs, most):
    times, hursts, alarms = UNEVEN[:12], np.resize([0.1, 0.45, 0.9], 60), np.zeros(3)
    schedule = np.repeat([0.2, 0.8], 6)
    joint = spectra.joint_matrix([0.3, 0.7], RHO, times).reshape(24, 24)
    changing = spectra.changing_matrix(schedule, times)
    for seed in range(runs):
        own = [normal(fbm_covariance(h, times), 1, [seed, i])[0] for i, h in enumerate(hursts)]
        claims = [
            (np.array(own), {"hurst": hursts, "along": "sample"}),
            (normal(changing, 60, seed), {"hurst": schedule, "along": "t"}),
            (
                normal(joint, 60, seed).reshape(60, 2, 12),
                {"hurst": [0.3, 0.7], "along": "component", "correlation": RHO},
            ),
        ]
        alarms += [not dfbm.verify(paths, times=times, alpha=0.1, **how) for paths, how in claims]
    assert (alarms <= most).all()


@slow
@pytest.mark.parametrize("grid", [{"steps": 2000}, {"times": np.geomspace(1e-9, 1, 400)}])
def test_steps_that_are_lost_in_a_covariances_rounding_raise_no_false_alarm(grid):
    smooth = written(lambda h, s, t: np.exp(-30 * (s - t) ** 2))
    assert dfbm.verify(dfbm.Ensemble(0.5, 500, process=smooth, seed=1, **grid)).passed
    late = {"times": 1000 + np.arange(300) / 1000, "process": subfractional()}
    assert dfbm.verify(dfbm.Ensemble(0.98, 500, seed=1, **late)).passed


@pytest.mark.parametrize(
    "samples", [pytest.param(300, marks=slow), pytest.param(2000, marks=calibration)]
)
def test_the_whole_range_of_h_on_times_of_every_scale(samples):
    options = {"times": np.geomspace(1e-20, 1, 60), "seed": 1}
    assert dfbm.verify(dfbm.Ensemble(dfbm.Uniform(0.001, 0.999), samples, **options)).passed


def test_a_bare_array_of_a_stationary_process_starts_at_time_0():
    paths = member("ou", 50_000, hurst=0.3, steps=2).to_numpy()
    assert dfbm.verify(paths, hurst=0.3, process=OrnsteinUhlenbeck(3)).passed


def test_rounded_paths_of_an_h_each_cannot_be_judged():
    ensemble = member("listed", 200)
    report = dfbm.verify(ensemble.to_numpy().round(1), hurst=ensemble.hurst, along="sample")
    assert report.outcome == "cannot judge"


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("uniform", {"sigma": "fit"}, "along 'sample' does not go with sigma fit"),
        ("uniform", {"all_times": True}, "along 'sample' does not go with all_times"),
        ("ramp", {"process": "liouville"}, "along 't' does not go with process 'liouville'"),
        ("ramp", {"correlation": RHO}, "needs the dimension 'component'"),
        ("ramp", {"hurst": [0.3, 0.4]}, "one value for each of 24 steps"),
        ("joint", {"correlation": 0.99}, "cannot exist"),
        ("ou", {"along": "t"}, "does not go with the dimensions"),
    ],
)
def test_a_claim_that_makes_no_sense_is_refused(name, options, message):
    with pytest.raises(ValueError, match=message):
        dfbm.verify(member(name, 20), **options)
