"""Laws compose, refuse what they cannot wrap, and come back whole from their attributes."""

import json
import pickle

import numpy as np
import pytest

from dfbm.laws.composed import STRONG, Conditioned, Truncated
from dfbm.laws.fbm import FBM
from dfbm.laws.law import ConstantHurst
from dfbm.laws.multifractional import HurstPerStep
from dfbm.laws.multivariate import HurstPerComponent, Multivariate
from dfbm.laws.observations import check_given
from dfbm.laws.registry import law_from_attributes, long_list_attributes
from dfbm.laws.tempered import Tempered
from dfbm.laws.varying_hurst import HurstPerSample, UniformHurst
from dfbm.model.grid import Grid

GRID = Grid(4, 1.0)
CORRELATION = np.array([[1, 0.3], [0.3, 1]])
EXACT = check_given(([0.5], [1.0]), GRID.times, 0)
NOISY_BETWEEN_STEPS = check_given(([0.4], [1.0], 0.1), GRID.times, 0)


def varying(kind, *hursts):
    return kind.from_hursts(FBM, np.array(hursts), GRID)


def correlated(law):
    return Multivariate.with_correlation(law, CORRELATION)


PLAIN = ConstantHurst(FBM, (0.3, 0.7))
PER_STEP = varying(HurstPerStep, 0.2, 0.3, 0.4, 0.5)
JOINT = correlated(varying(HurstPerComponent, 0.3, 0.7))
LAWS = [
    PLAIN,
    ConstantHurst(Tempered(2.0), (0.3, 0.7)),
    varying(HurstPerSample, 0.3, 0.7),
    varying(UniformHurst, 0.3, 0.7),
    PER_STEP,
    JOINT,
    Multivariate(varying(HurstPerComponent, 0.3, 0.7), 2),
    Multivariate(PLAIN, 2),
    correlated(PLAIN),
    Conditioned(PLAIN, NOISY_BETWEEN_STEPS),
    Conditioned(correlated(PER_STEP), EXACT),
]


@pytest.mark.parametrize("law", LAWS)
def test_a_law_comes_back_from_its_attributes_and_is_no_other(law):
    text = json.dumps({"dfbm_version": "0", **law.attributes(), **long_list_attributes(law)})
    recovered = law_from_attributes(json.loads(text), GRID)
    assert [other for other in LAWS if other == recovered] == [law]
    assert hash(recovered) == hash(law)
    assert pickle.loads(pickle.dumps(law)).process == law.process


@pytest.mark.parametrize(
    ("compose", "message"),
    [
        (lambda: Conditioned(varying(UniformHurst, 0.3, 0.7), EXACT), "with hurst Uniform"),
        (lambda: Conditioned(PER_STEP, NOISY_BETWEEN_STEPS), "given does not go with along 't'"),
        (lambda: Conditioned(JOINT, EXACT), "with correlation along 'component'"),
        (lambda: Conditioned(correlated(PLAIN), NOISY_BETWEEN_STEPS), "noisy values of one"),
        (lambda: Conditioned(Conditioned(PLAIN, EXACT), EXACT), "observations in one"),
        (lambda: Multivariate(Conditioned(PLAIN, EXACT), 2), "before any conditioning"),
        (lambda: Multivariate(Multivariate(PLAIN, 2), 2), "made of single paths"),
        (lambda: JOINT.with_process(Tempered(2.0)), "only fbm and liouville have a joint law"),
        (lambda: Truncated(PLAIN.with_process(Tempered(2.0)), STRONG, 8, 1.0), "no kernel"),
    ],
)
def test_a_constructor_refuses_what_it_cannot_wrap(compose, message):
    with pytest.raises(ValueError, match=message):
        compose()
