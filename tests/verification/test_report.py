"""A report says what was not tested, and shows users' text as text."""

import json

import numpy as np
import pytest

import dfbm
from tests.verification.recorded import exact


def test_a_pass_says_how_many_times_it_compared():

    class WhiteNoise(dfbm.Process):
        def covariance(self, hurst, s, t):
            return 1.0 * (s == t)

    paths = np.random.default_rng(1).standard_normal((300, 200))
    paths[:, 147] = paths[:, 22]  # two times that are not among those compared
    options = {"hurst": 0.5, "process": WhiteNoise(), "times": np.arange(1.0, 201)}
    report = dfbm.verify(paths, **options)
    assert report.passed
    # 33 spread out, and runs of 9, 17 and 9 that hold 2, 3 and 2 of those.
    assert "compared 61 of 200 times" in str(report)
    assert "compared 61 of 200 times" in report._repr_html_()
    keys = json.loads(report.to_json())
    assert (keys["compared_times"], keys["times"]) == (61, 200)
    assert not dfbm.verify(paths, all_times=True, **options).passed


def test_a_pass_at_all_times_says_so():
    assert "compared 101 of 101 times" in str(
        dfbm.verify(exact(0.3, 50, 100), hurst=0.3, all_times=True)
    )


@pytest.mark.filterwarnings("ignore:with brownian")
def test_several_h_with_one_brownian_motion_are_tested_alone(tmp_path):
    ensemble = dfbm.Ensemble([0.1, 0.3], 50, steps=8, brownian=True, seed=1)
    stored = ensemble.to_zarr(tmp_path)
    for source in ensemble, tmp_path, stored.compute():
        assert "with each other was not tested" in str(dfbm.verify(source))
    assert "each other" not in str(dfbm.verify(ensemble, hurst=0.1))


def test_escape_codes_in_a_name_are_spelt_out():
    class Brownian(dfbm.Process):
        name = "<b>µ\x1b[2J\nPASSED"

        def covariance(self, hurst, s, t):
            return np.minimum(s, t)

    report = dfbm.verify(exact(0.5, 50, 8), hurst=0.5, process=Brownian())
    assert r"against <b>µ\x1b[2J\nPASSED (alpha" in str(report)
    assert r"&lt;b&gt;µ\x1b[2J\nPASSED" in report._repr_html_()
    assert report.to_dict()["law"] == Brownian.name
