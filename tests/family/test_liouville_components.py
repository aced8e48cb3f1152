"""Liouville components with an H each, and their drivers, against the closed form in mpmath."""

import json
import tracemalloc
from pathlib import Path

import mpmath as mp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dfbm
from dfbm.laws.liouville import LIOUVILLE
from dfbm.sampling.draw import Draw, build_sampler, setup_bytes
from dfbm.sampling.tile import Stream
from tests.family import spectra
from tests.family.members import UNEVEN, varied
from tests.oracles import awkward_times, joint_liouville_covariance, liouville_coherence

slow = pytest.mark.slow
BOTH = ["paths", "brownian"]
LONG = awkward_times(270)  # past the steps that a dense factor draws
ONE = np.ones((2, 2))
# Three drivers that two Brownian motions give.
PLANE = np.cos(np.subtract.outer([0, 1, 2.5], [0, 1, 2.5]))


def pair(r):
    return np.array([[1, r], [r, 1]])


def components(hursts, of_drivers, samples=1, **options):
    correlation = of_drivers * liouville_coherence(hursts)
    options = {"process": "liouville", "along": "component", "seed": 1} | options
    return dfbm.Ensemble(hursts, samples, correlation=correlation, **options)


@pytest.fixture
def covariance(monkeypatch):
    """Of the paths and any drivers at some of their times, when sample i has only normal i."""

    def of(ensemble, places):
        description = ensemble._description
        steps = description.grid.steps
        streams = {}

        def unit_vectors(seed, stream, first, out):
            assert stream % 8 in (Stream.REMAINDER, Stream.BROWNIAN, Stream.REFINEMENT)
            start = steps * streams.setdefault(stream, len(streams))
            out[:] = np.eye(*out.shape, first - start)

        monkeypatch.setattr("dfbm.kernels.random.fill_normals", unit_vectors)
        sampler = build_sampler(description, description.sampler_hursts[0])
        draw = Draw(description, [sampler], description.variables)
        draw.block(0, 1, None)  # which shows the streams
        block = draw.block(0, steps * len(streams), None)
        rows = np.hstack(list(block.values()))[..., places].reshape(steps * len(streams), -1)
        return rows.T @ rows

    return of


def assert_exact(covariance, ensemble, of_drivers):
    places = np.array([0, 1, ensemble.times.size // 2, -2, -1])
    hursts = list(ensemble.hurst)
    if ensemble._description.brownian:
        hursts += [0.5] * len(hursts)
        of_drivers = np.tile(of_drivers, (2, 2))
    expected = joint_liouville_covariance(hursts, of_drivers, ensemble.times[places])
    sizes = np.sqrt(expected.diagonal())
    assert (np.abs(covariance(ensemble, places) - expected) <= 1e-10 * np.outer(sizes, sizes)).all()


LAWS = {
    "one driver": ([0.1, 0.4], ONE),
    "opposite drivers, at the ends of H": ([0.99, 0.01], pair(-1)),
    "correlated": ([0.1, 0.4], pair(0.6)),
    "nearly one driver": ([0.1, 0.4], pair(1 - 1e-9)),
    "independent": ([0.1, 0.5], np.eye(2)),
    "one H": ([0.1, 0.1], pair(0.6)),
    "a sum of 1": ([0.25, 0.75], pair(0.9)),
    "a sum near 1": ([0.25, 0.75 + 1e-13], ONE),
    "close H": ([0.1, 0.1 + 1e-9], ONE),
    "nearly its driver": ([0.1, 0.5 + 1e-9], ONE),
    "a Brownian motion": ([0.1, 0.5], pair(-0.7)),
    "in a plane": ([0.1, 0.4, 0.1], PLANE),
    "a repeated path": ([0.1, 0.4, 0.1], np.ones((3, 3))),
}


@pytest.mark.parametrize("brownian", [False, True])
@pytest.mark.parametrize("name", LAWS)
def test_short_paths_have_the_law(covariance, name, brownian):
    hursts, of_drivers = LAWS[name]
    ensemble = components(hursts, of_drivers, times=UNEVEN, brownian=brownian)
    assert_exact(covariance, ensemble, of_drivers)


@pytest.mark.parametrize("grid", LONG)
@pytest.mark.parametrize("name", LAWS)
@pytest.mark.subsample(8, rest="slow")
def test_long_paths_have_the_law(covariance, name, grid):
    hursts, of_drivers = LAWS[name]
    ensemble = components(hursts, of_drivers, times=LONG[grid], brownian=True)
    assert ensemble.plan().algorithm == "causal"
    assert_exact(covariance, ensemble, of_drivers)


@pytest.mark.parametrize("horizon", [1e-40, 1e40])
def test_any_unit_of_time_will_do(covariance, horizon):
    ensemble = components([0.1, 0.9], ONE, times=UNEVEN * horizon, brownian=True)
    assert_exact(covariance, ensemble, ONE)


@pytest.mark.parametrize("brownian", [False, True])
@pytest.mark.parametrize("name", LAWS)
@pytest.mark.subsample(3, rest="slow")
def test_refined_paths_keep_their_values_and_have_the_law(covariance, name, brownian):
    hursts, of_drivers = LAWS[name]
    coarse = components(hursts, of_drivers, 3, steps=4, brownian=brownian)
    fine = coarse.refine(3)
    for variable in BOTH[: 1 + brownian]:
        kept = fine.to_numpy(variable=variable)[..., ::3]
        assert_array_equal(kept, coarse.to_numpy(variable=variable))
    assert_exact(covariance, fine, of_drivers)


@pytest.mark.parametrize(("a", "b"), [(0.1, 0.4), (0.25, 0.75), (0.99, 0.5), (0.01, 0.99)])
def test_very_short_steps_keep_their_digits(a, b):
    edges = np.array([0, 1e-14, 0.3, 0.3 + 1e-12, 0.3 + 3e-12, 1])
    steps = np.column_stack([edges[:-1], edges[1:]])

    def value(of_s, of_t, s, t):
        if s > t:
            return value(of_t, of_s, t, s)
        if s == 0:
            return 0
        if s == t:
            return t ** (of_s + of_t) / (of_s + of_t) / mp.gamma(of_s + 0.5) / mp.gamma(of_t + 0.5)
        series = mp.hyp2f1(1, 0.5 - of_t, of_s + 1.5, s / t)
        scale = mp.gamma(of_s + 1.5) * mp.gamma(of_t + 0.5)
        return s ** (of_s + 0.5) * t ** (of_t - 0.5) * series / scale

    def of_steps(first, second):
        times = list(map(mp.mpf, edges))
        values = [[value(mp.mpf(first), mp.mpf(second), s, t) for t in times] for s in times]
        return np.diff(np.diff(np.array(values), axis=0), axis=1).astype(float)

    with mp.workdps(50):
        expected = of_steps(a, b)
    rows, columns = (np.column_stack([steps, np.full(5, hurst)]) for hurst in (a, b))
    sizes = np.outer(np.diff(edges) ** a, np.diff(edges) ** b)
    assert_allclose(LIOUVILLE.cross_block(rows, columns)[0] / sizes, expected / sizes, atol=1e-13)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("sign", [1, -1])
def test_what_is_equal_has_equal_bits(sign, dtype):
    """Components 0, 1 and 2 share a driver, and the last is correlated with it."""
    signs = np.array([1, sign, sign, 0.6])
    of_drivers = np.outer(signs, signs) + np.diag([0, 0, 0, 0.64])
    ensemble = components(
        [0.07, 0.07, 0.5, 0.3], of_drivers, 9, steps=20, brownian=True, dtype=dtype
    )
    paths, brownian = ensemble.to_numpy(variable=BOTH)
    assert_array_equal(varied(brownian[:, 0]), sign * brownian[:, 1])
    assert_array_equal(paths[:, 0], sign * paths[:, 1])
    assert_array_equal(paths[:, 2], brownian[:, 1])
    assert not np.signbit(paths[..., 0]).any()


def test_the_limit_is_one_driver_however_it_is_computed():
    a, b = 0.07, 0.31
    options = {"process": "liouville", "along": "component", "brownian": True, "steps": 4}
    limit = 2 * np.sqrt(a * b) / (a + b)
    for value in limit, np.nextafter(limit, 1), (1 - ((a - b) / (a + b)) ** 2) ** 0.5:
        brownian = dfbm.Ensemble([a, b], 3, correlation=value, **options).to_numpy(
            variable="brownian"
        )
        assert_array_equal(varied(brownian[:, 0]), brownian[:, 1])


def test_what_cannot_exist_is_refused():
    with pytest.raises(ValueError, match=r"between components 0 and 1.*largest is ±0\.8$"):
        components([0.1, 0.4], pair(-1.001))
    with pytest.raises(ValueError, match=r"each pair could.* 0\.833333 times"):
        components([0.1, 0.4, 0.7], 1.6 * np.eye(3) - 0.6)
    with pytest.raises(ValueError, match=r"does not go with brownian: only .*'liouville'"):
        dfbm.Ensemble([0.1, 0.4], 1, along="component", brownian=True)


@pytest.mark.parametrize(
    ("name", "brownian", "store_format"),
    [("correlated", False, 3), ("one driver", True, 3), ("one H", True, 3), ("one H", False, 2)],
)
def test_a_store_is_extended_and_repaired(tmp_path, name, brownian, store_format):
    def ensemble(samples):
        return components(*LAWS[name], samples, steps=6, brownian=brownian)

    ensemble(10).to_zarr(tmp_path, chunk=4)
    attributes = json.loads((tmp_path / "zarr.json").read_text())["attributes"]
    assert attributes["dfbm_format"] == store_format
    Path(tmp_path, BOTH[brownian], "c/1/0/0").unlink()
    xr.testing.assert_identical(
        ensemble(15).to_zarr(tmp_path, chunk=4).compute(), ensemble(15).to_xarray().compute()
    )


@pytest.mark.parametrize("name", ["correlated", "independent"])
def test_a_functional_gets_each_path_with_its_own_driver(name):
    ensemble = components(*LAWS[name], 20, steps=8, brownian=True)
    paths, brownian = ensemble.to_numpy(variable=BOTH)
    mapped = ensemble.map(lambda data: (data.paths * data.brownian).isel(t=-1))
    assert_array_equal(mapped.to_numpy(), varied(paths * brownian)[..., -1])


def test_the_verifier_knows_the_joint_law_from_others():
    """The paths come from NumPy. Each wrong law has the right marginals and correlation."""
    hursts = [0.1, 0.6]
    times = np.arange(1, 9) / 8
    correlation = pair(0.3)
    right = joint_liouville_covariance(hursts, correlation / liouville_coherence(hursts), times)
    swapped = right[:8, 8:].T
    of_mean_hurst = spectra.joint_matrix(hursts, ONE, times)[0, :, 1] * right[7, 15]

    def report(cross):
        matrix = np.block([[right[:8, :8], cross], [cross.T, right[8:, 8:]]])
        normals = np.random.default_rng(1).standard_normal((4000, 16))
        paths = (normals @ np.linalg.cholesky(matrix).T).reshape(-1, 2, 8)
        claim = {"hurst": hursts, "along": "component", "correlation": correlation}
        return dfbm.verify(paths, times=times, process="liouville", **claim)

    assert report(right[:8, 8:]).passed
    for other in swapped, of_mean_hurst:
        assert "not correlated as claimed" in str(report(other))


@pytest.mark.parametrize(
    "times", [UNEVEN, pytest.param(1000 + LONG["clustered"], marks=slow)], ids=["near", "far"]
)
@pytest.mark.parametrize("name", LAWS)
@pytest.mark.subsample(3, rest="slow")
def test_the_verifier_passes_them(name, times):
    ensemble = components(*LAWS[name], 500, times=times, brownian=True)
    report = dfbm.verify(ensemble)
    assert report.passed
    assert "tested alone" not in str(report)


@pytest.mark.parametrize("r", [0, 0.9])
def test_the_verifier_takes_paths_from_their_first_point_and_in_any_order(r):
    paths = components([0.1, 0.6], pair(0.9), 2000, steps=16).to_xarray().paths.compute()
    later = paths.isel(component=[1, 0], t=slice(4, None))
    claim = pair(r) * liouville_coherence([0.6, 0.1])
    assert dfbm.verify(later, relative=True, correlation=claim).passed == bool(r)


@slow
@pytest.mark.parametrize(
    ("hursts", "r", "steps"),
    [
        ([0.1, 0.4], 1, 3000),
        ([0.1, 0.4], 0, 3000),
        ([0.1, 0.4], 0.5, 256),
        (np.linspace(0.1, 0.9, 8), 0.5, 256),
        (np.linspace(0.1, 0.9, 8), 0.5, 300),
    ],
)
def test_a_run_keeps_within_its_plan(hursts, r, steps):
    of_drivers = r + (1 - r) * np.eye(len(hursts))
    components(hursts[:2], pair(r), steps=260, brownian=True).to_numpy()  # loads the kernels
    ensemble = components(hursts, of_drivers, 100, steps=steps, brownian=True)
    plan = ensemble.plan()
    tracemalloc.start()
    try:
        ensemble.to_numpy(variable=BOTH)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= plan.matrix_bytes + max(plan.task_bytes, setup_bytes(ensemble._description))
