"""The table of docs/reference/processes.md, and the arguments that are refused."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import pytest

import dfbm
from dfbm.processes import OrnsteinUhlenbeck, Tempered
from tests.contract import laws
from tests.family.members import RHO, subfractional, varied, written

# By its heading: the options, and the words by which a refusal names them.
HEADINGS = {
    "along sample": ({"hurst": dfbm.Uniform(0.2, 0.8)}, "hurst Uniform"),
    "along t": ({"hurst": lambda t: 0.3 + t / 3, "along": "t"}, "along 't'"),
    "along component": ({"hurst": [0.3, 0.6], "along": "component"}, "along 'component'"),
    "with correlation": (
        {"hurst": [0.3, 0.6], "along": "component", "correlation": RHO},
        "along 'component'",
    ),
    "components": ({"hurst": [0.3, 0.6], "correlation": RHO}, "component"),
    "other processes": ({"process": Tempered(2)}, "process 'tempered"),
    "uneven times": ({"steps": None, "times": [0.1, 0.15, 0.5, 1]}, "times"),
    'route="causal"': ({"route": "causal"}, "route"),
    "components=": ({"components": 2}, "components"),
    'brownian with process="liouville"': (
        {"brownian": True, "process": "liouville"},
        "(brownian|process 'liouville')",
    ),
    "liouville": ({"process": "liouville"}, "process 'liouville'"),
    "another process": ({"process": subfractional()}, "process 'Subfractional'"),
    "antithetic": ({"noise": "antithetic"}, "noise 'antithetic'"),
    "sobol": ({"noise": "sobol"}, "noise 'sobol'"),
    "array as noise": ({"noise": np.random.default_rng(1).normal(size=(128, 3))}, "noise"),
    'coupling="path"': ({"coupling": "path"}, "coupling"),
    'coupling="noise"': ({"coupling": "noise", "order": 3}, "coupling"),
    "brownian": ({"brownian": True}, "brownian"),
    "given": ({"given": (0.5, 0.1)}, "given"),
    "strong": ({"method": "strong"}, "method 'strong'"),
}


def cells():
    page = (Path(__file__).parents[2] / "docs/reference/processes.md").read_text(encoding="utf-8")
    lines = page.partition("## Which options combine")[2].partition("\n## ")[0].splitlines()
    head, _, *rows = (line.strip("| ").split(" | ") for line in lines if line.startswith("|"))
    for row in rows:
        for column, cell in zip(head[1:], row[1:], strict=True):
            if cell != "–":
                yield pytest.param(column, row[0], cell, id=f"{column} / {row[0]}")


def meaning(heading):
    return HEADINGS[max((key for key in HEADINGS if key in heading.replace("`", "")), key=len)]


@pytest.mark.parametrize(("column", "row", "cell"), list(cells()))
@pytest.mark.subsample(2, rest="slow")
def test_the_table(column, row, cell):
    (first, one), (second, other) = meaning(column), meaning(row)
    options = {"hurst": 0.3, "samples": 128, "steps": 4, "seed": 1} | first | second
    if cell == "no":
        with pytest.raises(ValueError, match="does not go with") as refusal:
            dfbm.Ensemble(**options)
        assert re.fullmatch(f"(?=.*{one})(?=.*{other}).*", str(refusal.value))
        return
    assert cell == "yes"
    if isinstance(options["hurst"], dfbm.Uniform):
        options["samples"] = 32  # each may need a set-up of its own
    ensemble = dfbm.Ensemble(**options)
    if "sobol" in row:
        paths = ensemble.to_xarray().paths.squeeze().compute()  # which `verify` would refuse
        distance = laws.Distance(*laws.moments(paths, **options))
        assert distance(paths.values, independent=False) < 6
        assert distance(paths.values, independent=False, scale=0.75) > 6
    else:
        assert dfbm.verify(ensemble, against="process" if "array" in row else None).passed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"along": "time"}, "along must be one of"),
        ({"hurst": [0.3] * 9, "along": "sample"}, "one value for each of 10 samples, got 9"),
        ({"hurst": [0.3] * 5, "along": "t"}, "one value for each of 4 steps, got 5"),
        ({"hurst": lambda t: 2 * t, "along": "t"}, "got 1.25 at step 2"),
        ({"hurst": lambda t: np.nan, "along": "t"}, "hurst must be finite"),
        ({"hurst": lambda t: 0.3}, "only with along 't'"),
        ({"hurst": dfbm.Uniform(0.1, 0.2), "along": "t"}, "Uniform does not go with along 't'"),
        ({"hurst": dfbm.Uniform(0.1, 0.2), "brownian": True}, "^hurst Uniform (?!.*along)"),
        ({"hurst": dfbm.Uniform(0.1, 0.2), "given": (1, 0)}, "^given .* Uniform(?!.*along)"),
        ({"along": "sample", "brownian": True}, "^along 'sample' does not go with brownian"),
        ({"correlation": RHO, "noise": "sobol"}, "^correlation does not go with noise 'sobol'"),
        ({"samples": 10**9, "along": "sample"}, "limited to 4,194,304 values.*Uniform"),
        ({"steps": 2**26, "along": "t"}, "limited to 1,048,576 values"),
        ({"steps": 2**21, "process": subfractional()}, "limited to 1,048,576 steps"),
        ({"along": "component"}, "needs components"),
        ({"hurst": [0.3, 0.4], "along": "component", "components": 3}, "3 components, got 2"),
        ({"components": 0}, "components must be a whole number from 1 to 256"),
        ({"components": 3, "correlation": RHO}, r"shape \(components, components\)"),
        ({"correlation": 0.5}, "needs components"),
        ({"correlation": [[1, 0.5], [0.4, 1]]}, r"symmetric, but \[0, 1\] is 0.5"),
        ({"correlation": [[2, 0.5], [0.5, 1]]}, "1 on its diagonal"),
        ({"correlation": [[1, 1.1], [1.1, 1]]}, "the largest is ±1$"),
        ({"correlation": [[1, np.nan], [np.nan, 1]]}, "correlation must be finite"),
        (
            {"hurst": np.linspace(0.4, 0.6, 17), "along": "component", "correlation": 0.1},
            "limited to 16 components",
        ),
        ({"hurst": 0.99999, "along": "sample", "process": "liouville"}, "limited to hurst 0.9999"),
        ({"process": Tempered}, r"pass Tempered\(…\)"),
        ({"process": "tempered"}, "'tempered:rate=NUMBER'"),
        ({"process": "tempered:rate=-1"}, "rate must be a finite number greater than 0"),
        ({"process": "os:getcwd"}, "process must be one of"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dfbm.Ensemble(**{"hurst": 0.3, "samples": 10, "steps": 4} | options)


@pytest.mark.parametrize(
    ("make", "arguments"),
    [(dfbm.Uniform, (0, 0.5)), (dfbm.Uniform, (0.6, 0.5)), (OrnsteinUhlenbeck, (np.inf,))],
)
def test_bad_parameters(make, arguments):
    with pytest.raises(ValueError, match=r"(low|high|theta) must be"):
        make(*arguments)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (lambda h, s, t: np.minimum(s, t) + s * t**2, r"not symmetric: .* at s = 0\.5, t = 1,"),
        (lambda h, s, t: np.minimum(s, t) / (t != 0.75), r"not finite: .* at s = 0\.75, t = 0\.75"),
        (lambda h, s, t: np.maximum(s, t), r"not positive semi-definite: .* t = 0\.25"),
        (lambda h, s, t: -s * t, "not positive semi-definite"),
        (lambda h, s, t: 0 * s, "nothing is random"),
        (lambda h, s, t: min(s, t), "raised ValueError on arrays of times"),
        (lambda h, s, t: s * t * 1j, "must be real numbers"),
        (lambda h, s, t: None, "must be real numbers"),
        (lambda h, s, t: np.ones(3), "must have the shape of s and t"),
    ],
)
def test_what_is_no_covariance_is_refused_with_its_fault_and_its_place(formula, message):
    with pytest.raises(ValueError, match=f"the covariance of 'Written' at hurst 0.3 .*{message}"):
        dfbm.Ensemble(0.3, 10, steps=4, process=written(formula))


@pytest.mark.parametrize(
    ("fault", "message"), [(0.5, "not symmetric"), (np.nan, "not finite"), (None, "not positive")]
)
def test_a_fault_between_the_times_that_are_checked_first_loses_no_store(fault, message, tmp_path):
    def formula(h, s, t):
        forth, back = ((x == 102) & (y == 402) for x, y in ((s, t), (t, s)))
        return np.minimum(s, t) + (np.where(forth, fault, 0) if fault else 9 * (forth | back))

    old = dfbm.Ensemble(0.3, 3, steps=4, seed=1).to_zarr(tmp_path).compute()
    ensemble = dfbm.Ensemble(0.3, 3, steps=512, horizon=512, process=written(formula))
    with pytest.raises(ValueError, match=message):
        ensemble.to_zarr(tmp_path, overwrite=True)
    assert dfbm.open_zarr(tmp_path).identical(old)


def test_a_fault_is_named_past_the_limit_of_the_dense_factor_too():
    def formula(h, s, t):
        return np.minimum(s, t) + 9 * ((s + t == 601) & (abs(s - t) == 1))

    ensemble = dfbm.Ensemble(0.3, 3, steps=2**15, horizon=2**15, process=written(formula))
    with pytest.raises(ValueError, match=r"not positive semi-definite: .* at t = 301 "):
        ensemble.to_numpy()


def test_a_process_may_have_any_attributes_and_is_taken_as_it_was():
    @dataclasses.dataclass
    class Walk(dfbm.Process):
        variance: float
        precision: list

        def covariance(self, hurst, s, t):
            return self.variance * self.precision[0] * np.minimum(s, t)

    walk = Walk(4, [1])
    ensemble = dfbm.Ensemble(0.3, 5, steps=4, process=walk, seed=1)
    walk.variance = 9
    brownian = dfbm.Ensemble(0.5, 5, steps=4, order=0, seed=1)
    np.testing.assert_allclose(ensemble.to_numpy(), 2 * varied(brownian.to_numpy()))
    walk.precision[0] = 2  # as a global of a notebook may change
    with pytest.raises(ValueError, match="has changed since the Ensemble was made"):
        ensemble.to_xarray().compute()
