"""Right data fail no more often than alpha, and not so rarely that the tests must be blunt.

`make calibrate` measures the rate of each case on 200 seeds. CI runs the first few of them, which
would show a rate that is several times too high.
"""

import numpy as np
import pytest
from scipy import stats

import dfbm
from tests.oracles import cholesky_paths

ALPHA = 0.2  # large, so that a few hundred seeds can tell
slow, calibration = pytest.mark.slow, pytest.mark.calibration


def within_alpha(reports):
    alarms = [not report.passed for report in reports]
    return stats.binomtest(sum(alarms), len(alarms), ALPHA, "greater").pvalue > 0.01


def check(verify, seeds, wrong_sigma):
    """`verify(seed, sigma)` judges right data of scale 1. The twin claims another scale."""
    reports = [verify(seed, 1) for seed in range(seeds)]
    assert within_alpha(reports)
    assert sum(not report.passed for report in reports) >= ALPHA * seeds // 8
    assert not within_alpha(verify(seed, wrong_sigma) for seed in range(3))


@pytest.mark.parametrize(
    ("samples", "steps", "seeds"),
    [
        (30, 16, 40),
        pytest.param(30, 16, 200, marks=slow),
        pytest.param(1000, 128, 40, marks=slow),
        pytest.param(2_000_000, 2, 8, marks=slow),
        pytest.param(1000, 128, 200, marks=calibration),
        pytest.param(2_000_000, 2, 200, marks=calibration),
    ],
)
def test_on_paths_from_numpy(samples, steps, seeds):
    times = np.arange(1, steps + 1) / steps

    def verify(seed, sigma):
        paths = cholesky_paths(0.3, samples, times, seed)
        return dfbm.verify(paths, hurst=0.3, sigma=sigma, alpha=ALPHA)

    check(verify, seeds, wrong_sigma=1 + 5 / np.sqrt(samples * steps))


@pytest.mark.parametrize(
    "seeds", [pytest.param(16, marks=slow), pytest.param(200, marks=calibration)]
)
@pytest.mark.parametrize(
    "options",
    [
        {"samples": 30},
        {"samples": 3000, "steps": 256, "dtype": "float32"},
        {"samples": 500, "steps": 256, "method": "strong", "dtype": "float32"},
        {"samples": 500, "steps": 64, "method": "weak"},
        {"samples": 500, "steps": 64, "process": "liouville"},
        {"samples": 501, "steps": 64, "noise": "antithetic"},
    ],
)
@pytest.mark.subsample(2, rest="calibration")
def test_on_ensembles_of_several_h(options, seeds):
    def verify(seed, sigma):
        ensemble = dfbm.Ensemble([0.1, 0.95], seed=seed, **options)
        return dfbm.verify(ensemble, sigma=sigma, alpha=ALPHA)

    check(verify, seeds, wrong_sigma=1.05)
